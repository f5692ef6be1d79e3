"""What each column of a long table holds."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from .csv_cells import is_gap, is_payoff_or_score
from .labels import label_key, partners
from .long_headings import (
    common_words,
    in_players_order,
    is_bookkeeping,
    names_action,
    names_other_quantity,
    names_payoff,
    of_one_player,
    payoffs_by_owner,
)
from .long_or_matrix import HOW_TO_NAME_COLUMNS, Columns, is_long, is_text
from .normal_form import GameFileError, TableOptions, column_name, excerpt


class Roles(NamedTuple):
    """The columns of each player's actions, and of their payoffs or else of who won."""

    actions: list[int]
    payoffs: list[int]
    winner: int | None = None


def find_roles(header: list[str] | None, columns: Columns, options: TableOptions) -> Roles | None:
    """Return the columns' roles, or ``None`` if the table is a matrix."""
    if options.columns is not None:
        roles = _as_given(header or [], options.columns)
    else:
        headings = header or [""] * len(columns)
        used = [k for k, column in enumerate(columns) if headings[k] or any(column)]
        if header:
            used = [k for k in used if not is_bookkeeping(header[k], columns[k])]
        if not (options.asks_for_long or _looks_long(headings, columns, used)):
            return None
        roles = _from_headings(headings, columns, used, options)
    if len(roles.payoffs) == 1 and _holds_results(columns[roles.payoffs[0]]):
        return Roles(roles.actions, [], winner=roles.payoffs[0])
    return roles


def _looks_long(headings: list[str], columns: Columns, used: list[int]) -> bool:
    if is_long(headings, columns, used):
        return True
    # A heading such as "run", which was taken for bookkeeping, may be a player's after all.
    headed = [k for k, heading in enumerate(headings) if heading]
    return (
        len(headed) > len(used) and not is_text(columns[0]) and is_long(headings, columns, headed)
    )


def _holds_results(column: Sequence[str]) -> bool:
    """Return whether most cells are words, such as H, D and A or the winners' names."""
    in_words = sum(
        count
        for cell, count in Counter(column).items()
        if cell[:1].isalpha() and not (is_payoff_or_score(cell) or is_gap(cell))
    )
    return 2 * in_words > len(column)


def _from_headings(
    headings: list[str], columns: Columns, used: list[int], options: TableOptions
) -> Roles:
    """Return the roles that the headings give, or else actions first and payoffs second."""
    for k in used:
        if label_key(headings[k]) == "winner":
            return _with_winner(headings, used, k)
    numeric = [k for k in used if not is_text(columns[k])]
    payoffs = [k for k in numeric if names_payoff(headings[k])]
    if not payoffs or len(payoffs) == len(used):
        payoffs = used[(len(used) + 1) // 2 :]
    actions = [k for k in used if k not in payoffs]
    if others := [k for k in numeric if names_other_quantity(headings[k])]:
        raise _unclear(headings, used, others)
    if not (len(actions) == len(payoffs) > 1 or (len(actions), len(payoffs)) == (2, 1)):
        unexplained = [k for k in actions if not names_action(headings[k])]
        raise _unclear(headings, used, [k for k in unexplained if k not in actions[:2]])
    if any(headings) and options.layout != "long" and not _are_payoffs(headings, actions, payoffs):
        raise _unclear(headings, used, payoffs[1:])
    actions = in_players_order(headings, actions) or actions
    return Roles(actions, _payoffs_in_order(headings, actions, payoffs))


def _unclear(headings: list[str], used: list[int], suspects: list[int]) -> GameFileError:
    """Return the error for columns whose roles are unclear; ``suspects`` are the likely cause."""
    listed = ", ".join(excerpt(headings[k]) if headings[k] else str(k + 1) for k in used[:12])
    problem = f"this table has a line for each profile, but the roles of its columns ({listed})"
    problem += " are unclear"
    if not any(headings):
        return GameFileError(f"{problem}; add a header, and {HOW_TO_NAME_COLUMNS}")
    if suspects:
        names = " and ".join(column_name(headings, k) for k in suspects[:4])
        problem += f": {names} may be neither a player's actions nor a player's payoffs"
    return GameFileError(f"{problem}; {HOW_TO_NAME_COLUMNS}")


def _are_payoffs(headings: list[str], actions: list[int], payoffs: list[int]) -> bool:
    """Return whether the headings are those of one quantity for each player."""
    if of_one_player(headings, actions, payoffs):
        return False
    names = [headings[k] for k in payoffs]
    return bool(
        all(map(names_payoff, names))
        or common_words(headings, payoffs)
        or payoffs_by_owner(headings, actions, payoffs)
        or "".join(names).lower() in ("ab", "abc", "uv", "uvw")
    )


def _with_winner(headings: list[str], used: list[int], winner: int) -> Roles:
    others = [k for k in used if k != winner]
    if losers := [k for k in others if label_key(headings[k]) == "loser"]:
        return Roles([winner, losers[0]], [], winner)
    if len(others) != 2:
        listed = ", ".join(excerpt(headings[k]) for k in others[:12])
        raise GameFileError(
            f"it is unclear which columns ({listed}) hold the two sides of a match; name them and "
            "then the winner's or the payoffs', as in columns='home,away,winner'"
        )
    return Roles(others, [], winner)


def _payoffs_in_order(headings: list[str], actions: list[int], payoffs: list[int]) -> list[int]:
    """Match ``col_payoff`` to ``col``; failing that, go by the headings' numbers, or by place."""
    if len(payoffs) == 1:
        return payoffs
    if by_owner := payoffs_by_owner(headings, actions, payoffs):
        return by_owner
    by_number = in_players_order(headings, payoffs)
    if by_number is None:  # the payoffs stand in the file in the same order as the actions
        return [payoffs[sorted(actions).index(k)] for k in actions]
    if by_number != payoffs and not in_players_order(headings, actions):
        heading = excerpt(headings[by_number[0]])
        raise GameFileError(f"it is unclear whose payoffs {heading} are; {HOW_TO_NAME_COLUMNS}")
    return by_number


def _as_given(header: list[str], wanted: Sequence[str]) -> Roles:
    """Return the roles of the columns that the caller has named."""
    column_of = partners(wanted, header)
    for place, name in enumerate(wanted):
        if place not in column_of:
            raise GameFileError(
                f"columns: {excerpt(name)} must be named once, and head exactly one column; "
                f"the headings are {', '.join(map(excerpt, header[:20])) or 'missing'}"
            )
    places, keys = list(column_of.values()), [label_key(name) for name in wanted]
    if keys == ["winner", "loser"] or keys[2:] == ["winner"]:
        return Roles(places[:2], [], places[keys.index("winner")])
    if len(places) < 3 or (len(places) > 3 and len(places) % 2):
        raise GameFileError(f"columns has {len(places)} name(s); {HOW_TO_NAME_COLUMNS}")
    half = (len(places) + 1) // 2
    return Roles(places[:half], places[half:])
