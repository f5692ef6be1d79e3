"""Gambit's format for games in strategic form, ``.nfg``."""

import re
from array import array
from collections.abc import Callable, Iterable, Iterator
from math import prod

import numpy as np

from nashloop.blocks.core import Array

from .nfg_names import for_gambit, names_comment, restored
from .normal_form import MAX_PAYOFFS, GameFileError, NormalForm, at_line, check_size, excerpt
from .numerals import format_number, parse_number

# Commas are optional wherever they may stand, so they count as space.
_TOKEN = re.compile(r'"(?:[^"\\]++|\\.)*+"|[{}"]|[^\s,{}"]+', re.DOTALL)
_ESCAPE = re.compile(r'\\(["\\])')

# The format has no populations, so the comment carries that; other programs see two players.
_ONE_POPULATION = "nashloop 1: one population, written as a symmetric game of two players"


class Tokens:
    """A cursor over the text; ``next`` is the coming token, or "" at the end."""

    def __init__(self, text: str) -> None:
        self._text = text
        self._matches = _TOKEN.finditer(text)
        self.next, self.position = "", 0
        self.take()

    def take(self) -> str:
        """Return the coming token and move past it."""
        token, match = self.next, next(self._matches, None)
        self.next, self.position = (match[0], match.start()) if match else ("", self.position)
        if self.next == '"':
            raise self.error('a string is never closed; inside one, write a quote as \\"')
        return token

    def error(self, problem: str, position: int | None = None) -> GameFileError:
        """Return an error on the line of a position, by default that of the coming token."""
        end = self.position if position is None else position
        return at_line(self._text.count("\n", 0, end) + 1, problem)

    def unexpected(self, wanted: str) -> GameFileError:
        """Return the error for a coming token that is not the wanted one."""
        found = excerpt(self.next) if self.next else "the end of the file"
        hint = '; use straight quotes (")' if self.next.startswith(tuple("“”„‘'")) else ""
        return self.error(f"expected {wanted}, but found {found}{hint}")

    def skip(self, token: str) -> bool:
        """Move past the coming token if it is this one, and return whether it was."""
        if self.next != token:
            return False
        self.take()
        return True

    def expect(self, token: str, purpose: str) -> None:
        """Move past a token that must come."""
        if not self.skip(token):
            raise self.unexpected(f"'{token}' {purpose}")

    @property
    def at_string(self) -> bool:
        """Whether a quoted string comes next."""
        return self.next.startswith('"')

    def string(self, what: str) -> str:
        """Return a quoted string's content."""
        if not self.at_string:
            raise self.unexpected(f"{what} in double quotes")
        return _ESCAPE.sub(r"\1", self.take()[1:-1])

    def strings(self, what: str) -> list[str]:
        """Return one or more strings in braces."""
        self.expect("{", f"before {what}")
        found = [self.string(what)]
        while self.at_string:
            found.append(self.string(what))
        self.expect("}", f"after {what}")
        return found

    def payoff(self) -> float:
        """Return a finite number."""
        value = parse_number(self.next)
        if value is None:
            raise self.unexpected("a payoff, a finite number such as -2, 0.5, 1e3 or 1/3")
        self.take()
        return value

    def whole_number(self, what: str, lowest: int, highest: int) -> int:
        """Return an integer within bounds."""
        if not re.fullmatch(r"\d{1,18}", self.next) or not lowest <= int(self.next) <= highest:
            raise self.unexpected(f"{what} from {lowest} to {highest:,}")
        return int(self.take())


def parse_nfg(text: str) -> NormalForm:
    """Return the game in the text of an ``.nfg`` file."""
    tokens = Tokens(text)
    tokens.expect("NFG", "at the start of a Gambit file")
    tokens.expect("1", "as the format's version")
    if not (tokens.skip("R") or tokens.skip("D")):
        raise tokens.unexpected("the letter R or D")
    title = tokens.string("the title")
    players = tokens.strings("the players' names")
    actions, labels = _strategies(tokens, len(players))
    comment = tokens.string("the comment") if tokens.at_string else ""
    body = _outcome_body if tokens.next == "{" else _payoff_body
    by_profile = body(tokens, actions)
    # The first player's action varies fastest.
    tables = [payoffs.reshape(actions, order="F") for payoffs in by_profile.T]
    return restored(NormalForm(tables, title, players, labels, _ONE_POPULATION in comment), comment)


def _strategies(tokens: Tokens, players: int) -> tuple[list[int], list[list[str]]]:
    """Return each player's number of actions and labels; the file gives one or the other."""
    start = tokens.position
    tokens.expect("{", "before the strategies")
    entries: list[int | list[str]] = []
    while not tokens.skip("}"):
        if tokens.next == "{":
            entries.append(tokens.strings("a player's strategies"))
        else:
            what = "'}' or a number of strategies, within the limit"
            entries.append(tokens.whole_number(what, 1, MAX_PAYOFFS))
    if len(entries) != players:
        raise tokens.error(
            f"{players} player(s) are named, but {len(entries)} have strategies", start
        )
    actions = [entry if isinstance(entry, int) else len(entry) for entry in entries]
    try:
        check_size(actions)
    except GameFileError as error:
        raise tokens.error(str(error), start) from None
    return actions, [[""] * entry if isinstance(entry, int) else entry for entry in entries]


def _payoff_body(tokens: Tokens, actions: list[int]) -> Array:
    """Return a row of payoffs for each profile, from a flat list of them."""
    count = len(actions) * prod(actions)
    payoffs = remaining_values(tokens, tokens.payoff, count, "payoffs", actions)
    return payoffs.reshape(-1, len(actions))


def _outcome_body(tokens: Tokens, actions: list[int]) -> Array:
    """Return a row of payoffs for each profile, from outcomes and each profile's outcome."""
    players = len(actions)
    payoffs = array("d", [0.0] * players)  # outcome 0 pays everyone zero
    tokens.expect("{", "before the outcomes")
    while not tokens.skip("}"):
        start, before = tokens.position, len(payoffs)
        tokens.expect("{", "before an outcome, or '}' after the last")
        tokens.string("the outcome's name")
        while tokens.next not in ("{", "}"):
            payoffs.append(tokens.payoff())
        if (found := len(payoffs) - before) != players:
            hint = "; decimals take a point, not a comma" if found > players else ""
            raise tokens.error(
                f"an outcome has {found} payoff(s) for {players} player(s){hint}", start
            )
        tokens.expect("}", "after an outcome")
    outcomes = np.asarray(payoffs).reshape(-1, players)

    def index() -> int:
        return tokens.whole_number("an outcome's number", 0, len(outcomes) - 1)

    chosen = remaining_values(tokens, index, prod(actions), "outcome numbers", actions)
    return outcomes.take(chosen.astype(np.int64), axis=0)


def remaining_values(
    tokens: Tokens, read: Callable[[], float], count: int, what: str, actions: list[int]
) -> Array:
    """Read exactly ``count`` values, which must end the file."""
    values = array("d")
    while tokens.next and len(values) < count:
        values.append(read())
    position, found = tokens.position, len(values)
    while tokens.next:
        tokens.payoff()
        found += 1
    if found != count:
        shape = " × ".join(map(str, actions))
        where = "the file ends here" if found < count else "the surplus starts here"
        problem = f"a {shape} game needs {count} {what}, but there are {found}; {where}"
        raise tokens.error(problem, position)
    return np.asarray(values)


def nfg_lines(form: NormalForm) -> Iterator[str]:
    """Yield the lines of an ``.nfg`` file, with one profile's payoffs on each line of the body."""
    comments = [_ONE_POPULATION if form.one_population else "", names_comment(form)]
    form, actions = for_gambit(form), form.tables[0].shape
    players = _braced(map(_string, form.players or [""] * len(actions)))
    yield f"NFG 1 R {_string(form.title)} {players}"
    if form.labels:
        yield _braced(_braced(map(_string, labels)) for labels in form.labels)
    else:
        yield _braced(map(str, actions))
    yield _string("; ".join(filter(None, comments)))
    yield ""
    for profile in np.column_stack([table.ravel(order="F") for table in form.tables]):
        yield " ".join(map(format_number, profile.tolist()))


def _braced(words: Iterable[str]) -> str:
    return "{ " + " ".join(words) + " }"


def _string(text: str) -> str:
    return '"' + text.replace('"', '\\"') + '"'
