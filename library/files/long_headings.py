"""What the headings of a long table say: which are actions or payoffs, and whose."""

import re
from collections.abc import Sequence

_ACTION = re.compile(
    r"row|col|column|player|action|strategy|strat|agent|policy|move|choice|deck|team|opponent"
    r"|model"
)
_PAYOFF = re.compile(
    r"u|pi|π|points|goals|(payoff|payout|util|utility|reward|score|return|profit|value|result"
    r"|outcome|fitness|winrate|rate)s?|utilities"
)
_OTHER_QUANTITY = re.compile(
    r"n|count|games|matches|samples|weight|std|stdev|stddev|sd|se|sem|stderr|var|variance|error|ci"
    r"|min|max|loss|losses|draws|ties|costs?|prob|probability"
)
_BOOKKEEPING = re.compile(
    r"((match|game|round|seed|run|trial|episode|rep|repeat|repetition|replicate|iteration|sample)"
    r"( (id|no|number))?|id|index|date|time|timestamp|notes?|comments?|remarks?|unnamed \d+)"
)
# Words that say which player a column belongs to.
_PLAYER_NUMBERS = dict.fromkeys(("row", "home", "white"), 1)
_PLAYER_NUMBERS |= dict.fromkeys(("col", "column", "away", "black", "opponent"), 2)


def words(heading: str) -> list[str]:
    """Return the words and numbers of a heading such as ``rowPayoff_1``."""
    return re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading).casefold())


def names_action(heading: str) -> bool:
    """Return whether a heading has a word such as "strategy"."""
    return any(map(_ACTION.fullmatch, words(heading)))


def names_payoff(heading: str) -> bool:
    """Return whether a heading has a word such as "reward"."""
    return any(map(_PAYOFF.fullmatch, words(heading)))


def names_other_quantity(heading: str) -> bool:
    """Return whether a heading has a word such as "count" or "std", which no payoff's has."""
    return any(map(_OTHER_QUANTITY.fullmatch, words(heading)))


def is_bookkeeping(heading: str, column: Sequence[str]) -> bool:
    """Return whether a column is an index, a seed, a date or the like."""
    if not words(heading):  # an index, as pandas and R write it
        return all(map(str.isdigit, column)) and len(set(column)) == len(column)
    return bool(_BOOKKEEPING.fullmatch(" ".join(words(heading))))


def common_words(headings: list[str], columns: list[int]) -> set[str]:
    """Return the words that the headings of all these columns have."""
    return set.intersection(*(set(words(headings[k])) for k in columns))


def _distinctive(word_sets: list[set[str]]) -> list[set[str]]:
    """Return the words of each set that no other set has."""
    return [
        word_set.difference(*word_sets[:k], *word_sets[k + 1 :])
        for k, word_set in enumerate(word_sets)
    ]


def payoffs_by_owner(
    headings: list[str], actions: list[int], payoffs: list[int]
) -> list[int] | None:
    """Return each player's column of payoffs, if a word of its heading is that player's alone."""
    # Three letters of a word suffice, so that "col_payoff" goes with "column".
    stems = {k: {word[:3] for word in words(headings[k])} for k in (*actions, *payoffs)}
    order = []
    for marks in _distinctive([stems[k] for k in actions]):
        marked = [k for k in payoffs if marks & stems[k]]
        if len(marked) != 1:
            return None
        order.append(marked[0])
    return order if sorted(order) == sorted(payoffs) else None


def of_one_player(headings: list[str], actions: list[int], payoffs: list[int]) -> bool:
    """Return whether several headings all name the same player, as NPV_A and Risk_A do."""
    marks = _distinctive([set(words(headings[k])) for k in actions])
    owners = {
        tuple(player for player, mark in enumerate(marks) if mark & set(words(headings[k])))
        for k in payoffs
    }
    numbered = in_players_order(headings, payoffs) is not None
    return len(payoffs) > 1 and not numbered and len(owners) == 1 and len(owners.pop()) == 1


def in_players_order(headings: list[str], columns: list[int]) -> list[int] | None:
    """Return the columns in the players' order, if their headings give one."""
    numbers = {k: _player_numbers(headings[k]) for k in columns}
    if sorted(numbers.values()) == [(), (2,)]:  # such as "deck" and "opponent"
        numbers = {k: number or (1,) for k, number in numbers.items()}
    if len(set(numbers.values()) - {()}) < len(columns):
        return None
    return sorted(columns, key=lambda k: numbers[k])


def _player_numbers(heading: str) -> tuple[int, ...]:
    """Return the numbers in a heading, where "row" counts as 1 and "col" as 2."""
    numbers = []
    for word in words(heading):
        if word.isdecimal():
            numbers.append(int(word[:9]))
        elif word in _PLAYER_NUMBERS:
            numbers.append(_PLAYER_NUMBERS[word])
    return tuple(numbers)


def sets_actions_apart(headings: list[str], actions: list[int], rest: list[int]) -> bool:
    """Return whether the headings of these columns of actions differ in kind from the rest."""
    in_actions, in_rest = common_words(headings, actions), common_words(headings, rest)
    headed = all(headings[k] for k in actions)
    if headed and len(rest) == len(actions) and payoffs_by_owner(headings, actions, rest):
        return not in_actions or in_actions != in_rest
    if all(names_action(headings[k]) for k in actions) and not all(
        names_action(headings[k]) for k in rest
    ):
        return True
    return len(rest) > 1 and bool(in_actions and in_rest) and in_actions != in_rest
