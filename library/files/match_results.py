"""The results and scores of a long table's matches, as both sides' payoffs.

A win pays 1, a loss 0, and a draw ½.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nashloop.blocks.core import Array

from .csv_cells import Row
from .labels import label_key
from .long_columns import Roles
from .long_headings import words
from .normal_form import GameFileError, at_line, column_name, excerpt

_DRAWS = ("draw", "tie", "drawn", "tied")
_DRAW_CODES = (*_DRAWS, "d", "t", "x")


class Codes(NamedTuple):
    """A way to write results, and the words in the headings of the two sides that it speaks of."""

    description: str
    first_wins: tuple[str, ...]
    second_wins: tuple[str, ...]
    first_side: tuple[str, ...]
    second_side: tuple[str, ...]


_HOME_OR_AWAY = Codes(
    description="H, D or A",
    first_wins=("h", "home", "home win"),
    second_wins=("a", "away", "away win"),
    first_side=("home", "host", "hometeam"),
    second_side=("away", "visitor", "visitors", "visiting", "guest", "road", "awayteam"),
)
_WIN_OR_LOSS = Codes(
    description="W, D or L",
    first_wins=("w", "win", "won"),
    second_wins=("l", "loss", "lose", "lost"),
    first_side=(),
    second_side=("opponent", "opp"),
)


def results(body: list[Row], roles: Roles, headings: Sequence[str], ordered: bool) -> Array:
    """Return both sides' payoffs in each match, from a column of winners' names or of codes.

    ``ordered`` says that the caller has named the columns, and so which side is the first.
    """
    assert roles.winner is not None
    sides = {row.cells[k] for row in body for k in roles.actions}
    if not ordered and all(headings[k] in sides for k in roles.actions):
        raise GameFileError("the first line is a match; add a header such as home,away,result")
    readings: dict[Codes | None, list[float | None]] = {
        None: [_by_name(*(row.cells[k] for k in (*roles.actions, roles.winner))) for row in body]
    }
    for codes in (_HOME_OR_AWAY, _WIN_OR_LOSS):
        readings[codes] = [_by_code(row.cells[roles.winner], codes) for row in body]
    # A tie goes to the winners' names, so that a team may be called A.
    best = min(readings, key=lambda codes: readings[codes].count(None))
    if None in readings[best]:
        raise _unknown_result(body[readings[best].index(None)], roles, headings, best)
    first = np.array(readings[best], dtype=float)
    if best and _sides_are_reversed(best, roles, headings, ordered):
        first = 1 - first
    return np.column_stack([first, 1 - first])


def _by_name(first: str, second: str, winner: str) -> float | None:
    """Return the first side's payoff, or ``None`` if the winner is neither side, nor a draw."""
    if winner == first == second:
        return 0.5
    if winner in (first, second):
        return float(winner == first)
    return 0.5 if label_key(winner) in _DRAWS else None


def _by_code(result: str, codes: Codes) -> float | None:
    """Return the payoff of the side that the codes speak of first, or ``None`` for other text."""
    result = label_key(result)
    if result in codes.first_wins:
        return 1.0
    if result in codes.second_wins:
        return 0.0
    return 0.5 if result in _DRAW_CODES else None


def _sides_are_reversed(codes: Codes, roles: Roles, headings: Sequence[str], ordered: bool) -> bool:
    """Return whether the codes' first side, such as the home team, is the second player."""
    first, second = (set(words(headings[k])) for k in roles.actions)
    in_order = bool(first.intersection(codes.first_side) or second.intersection(codes.second_side))
    in_reverse = bool(
        first.intersection(codes.second_side) or second.intersection(codes.first_side)
    )
    if in_order != in_reverse:
        return in_reverse
    if ordered or (codes is _WIN_OR_LOSS and roles.actions == sorted(roles.actions)):
        return False
    side = "the home side" if codes is _HOME_OR_AWAY else "the side that W and L speak of"
    if not all(headings):
        raise GameFileError(f"it is unclear which column is {side}; add a header")
    example = ",".join(headings[k] for k in (*roles.actions, roles.winner or 0))
    raise GameFileError(
        f"the results are {codes.description}, but it is unclear which column is {side}; "
        f"name that one first, as in columns={example!r}"
    )


def _unknown_result(
    row: Row, roles: Roles, headings: Sequence[str], codes: Codes | None
) -> GameFileError:
    assert roles.winner is not None
    if codes:
        wanted = f"the result must be {codes.description}, as on other lines"
    else:
        first, second = (excerpt(row.cells[k]) for k in roles.actions)
        wanted = f"the winner must be {first}, {second} or 'draw'"
    found = f"{excerpt(row.cells[roles.winner])} in {column_name(headings, roles.winner)}"
    return at_line(row.line, f"{wanted}; got {found}. Remove a match that was not played")


def by_higher_score(scores: Array) -> Array:
    """Return both sides' payoffs, where the side with the higher score has won."""
    ahead, behind = scores[:, 0] > scores[:, 1], scores[:, 0] < scores[:, 1]
    first = np.select([ahead, behind], [1.0, 0.0], default=0.5)
    return np.column_stack([first, 1 - first])


def shares(scores: Array, body: list[Row], column_names: list[str]) -> Array:
    """Return each side's share of the games on each line."""
    for row, (first, second) in zip(body, scores.tolist(), strict=True):
        if min(first, second) < 0 or not 0 < first + second < np.inf:
            raise at_line(
                row.line,
                f"{first:g} to {second:g} is no count of games won ({' and '.join(column_names)}); "
                "remove the line if the two never met, or give scores='winner' if the higher "
                "score wins",
            )
    won: Array = scores / scores.sum(axis=1, keepdims=True)
    return won
