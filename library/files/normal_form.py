"""The payoff tables that every format holds, and their passage to and from a `Game`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import prod
from typing import Literal, TypeAlias

import numpy as np

from nashloop.blocks import Game
from nashloop.blocks.core import Array, NashloopError, offsets

from .labels import label_key, matching_order, partners

Kind: TypeAlias = Literal["one-population", "two-population", "zero-sum", "common-interest"]
TableLayout: TypeAlias = Literal["matrix", "two-matrices", "pairs", "long"]
Labels: TypeAlias = Literal["rows", "columns", "both", "none"]
Totals: TypeAlias = Literal["drop", "keep"]
Scores: TypeAlias = Literal["winner", "share"]

MAX_PAYOFFS = 10_000_000
MAX_PLAYERS = 32


class GameFileError(NashloopError):
    """A game cannot be read, converted or written as asked."""


def at_line(line: int, problem: str) -> GameFileError:
    """Return the error for a problem on one line; `read_game` adds the file's name."""
    return GameFileError(f"line {line}: {problem}")


def excerpt(text: str) -> str:
    """Return a short, one-line quotation for a message."""
    return repr(text if len(text) <= 40 else text[:37] + "...")


def column_name(headings: Sequence[str], k: int) -> str:
    """Return how a message names a column: by its heading, or else by its number."""
    return f"column {excerpt(headings[k]) if headings[k] else k + 1}"


@dataclass(frozen=True)
class NormalForm:
    """One payoff table a player, or a lone matrix whose meaning a `Kind` settles.

    ``notes`` says what a reader left out or assumed, and becomes a warning.
    """

    tables: Sequence[Array]
    title: str = ""
    players: Sequence[str] | None = None
    labels: Sequence[Sequence[str]] | None = None
    one_population: bool = False
    notes: Sequence[str] = ()


@dataclass(frozen=True)
class TableOptions:
    """What the caller of `read_game` says of a table; whatever is ``None`` is detected."""

    kind: Kind | None = None
    layout: TableLayout | None = None
    labels: Labels | None = None
    decimal: str | None = None
    totals: Totals | None = None
    columns: Sequence[str] | None = None
    scores: Scores | None = None

    @property
    def asks_for_long(self) -> bool:
        """Whether the options say that the table has a line for each profile or match."""
        return self.layout == "long" or self.columns is not None or self.scores is not None


def check_size(actions: Sequence[int]) -> None:
    """Refuse a game whose full tables would be enormous, before any is made."""
    if len(actions) > MAX_PLAYERS:
        raise GameFileError(
            f"this game has {len(actions):,} players, and the limit for full payoff tables is "
            f"{MAX_PLAYERS}; keep a network game as Game.polymatrix"
        )
    # A lone player's payoffs are stored as a square matrix.
    payoffs = len(actions) * prod(actions) if len(actions) > 1 else actions[0] ** 2
    if payoffs > MAX_PAYOFFS:
        raise GameFileError(
            f"a game with {' × '.join(map(str, actions))} actions is too large: the limit is "
            f"{MAX_PAYOFFS:,} payoffs; build a larger one with Game.polymatrix or Game.from_tensors"
        )


def check_choice(name: str, value: object, choices: Sequence[str]) -> None:
    """Refuse a value that an option does not have; ``None`` leaves the option unset."""
    if value is not None and not (isinstance(value, str) and value in choices):
        raise GameFileError(f"{name} must be {' or '.join(map(repr, choices))}; got {value!r:.40}")


def to_game(form: NormalForm, kind: Kind | None) -> Game:
    """Return the game. ``kind`` completes a lone matrix, and is checked against a pair."""
    may_be_symmetric = len(form.tables) == 1 and kind in (None, "two-population")
    if may_be_symmetric or kind == "one-population":
        form = matched_by_label(form, strictly=kind is not None)
    tables, players, labels = list(form.tables), form.players, form.labels
    if len(tables) == 1 and tables[0].ndim == 2:
        kind = kind or _kind_of_lone_matrix(tables[0], labels)
        tables.append(second_table(tables[0], kind))
    elif kind is not None or form.one_population:
        kind = kind or "one-population"
        check_pair(tables, kind)
    if kind == "one-population":
        game = Game.symmetric(tables[0])
        players = players and players[:1]
        labels = labels and [labels[0] if any(labels[0]) else labels[1]]
    else:
        game = Game.from_tensors(tables)
    return game.named(
        title=form.title,
        players=players if players and any(players) else None,
        labels=labels if labels and any(map(any, labels)) else None,
    )


def matched_by_label(form: NormalForm, *, strictly: bool) -> NormalForm:
    """Return the game with its columns in the order of its rows, if both have the same labels.

    ``strictly`` refuses labels that differ, if pairing them by place would part two that agree.
    """
    if not form.labels or len(form.labels) != 2 or len(form.labels[0]) != len(form.labels[1]):
        return form
    rows, columns = form.labels
    if (order := matching_order(rows, columns)) is not None:
        tables = [table[:, order] for table in form.tables]
        return replace(form, tables=tables, labels=[rows, [columns[k] for k in order]])
    for i, j in partners(rows, columns).items():
        if strictly and i != j and not rows[i].isdigit():
            raise GameFileError(
                f"{excerpt(rows[i])} is row {i + 1} but column {j + 1}, and they cannot be matched "
                f"by label{without_partner(form.labels)}; spell each action alike in both"
            )
    return form


def without_partner(labels: Sequence[Sequence[str]] | None) -> str:
    """Name a label that stands on one side only, where others stand on both."""
    if not labels or not (found := partners(*labels)):
        return ""
    rows, columns = labels
    for word, side, matched in ("row", rows, set(found)), ("column", columns, set(found.values())):
        for k, label in enumerate(side):
            if k not in matched:
                return f" ({word} {excerpt(label)} has no partner)"
    return ""


def _kind_of_lone_matrix(A: Array, labels: Sequence[Sequence[str]] | None) -> Kind:
    """Return "one-population", unless the matrix's shape or labels speak against it."""
    height, width = A.shape
    if height != width:
        raise GameFileError(
            f"one {height} × {width} matrix is not square, so it is not one population"
            f"{without_partner(labels)}; "
            "add the second player's payoffs, or give kind='zero-sum' or kind='common-interest'"
            f"{_other_readings(height, width)}{_reading_as_long(labels)}"
        )
    if labels and all(map(any, labels)):
        for row, column in zip(*labels, strict=True):
            if label_key(row) == label_key(column):
                continue
            raise GameFileError(
                f"one matrix is ambiguous when its rows and columns differ, as {excerpt(row)} and "
                f"{excerpt(column)} do{without_partner(labels)}; give "
                "kind='zero-sum' or kind='common-interest' for two players, or "
                "kind='one-population' if both list the same actions in the same order"
            )
    return "one-population"


def _reading_as_long(labels: Sequence[Sequence[str]] | None) -> str:
    """Return advice for a matrix whose headings may be those of a long table."""
    if not labels or len(labels[1]) < 3 or not all(labels[1]) or partners(*labels):
        return ""
    return (
        "; if a file has a line for each profile, name its columns of actions and of payoffs, "
        "as in columns='row,col,u1,u2'"
    )


def _other_readings(height: int, width: int) -> str:
    """Return advice for a matrix whose shape suggests that it was meant otherwise."""
    if height == 2 * width:
        return "; if these are two matrices, put a blank row between them"
    if width == 2 * height:
        return '; if these are pairs, quote each one, as in "3,1"'
    if abs(height - width) == 1:
        line, option = ("row", "columns") if height > width else ("column", "rows")
        return f"; if a file's first {line} holds labels, give labels={option!r}"
    return ""


def second_table(A: Array, kind: Kind) -> Array:
    """Return the second player's payoffs in the game of this kind that pays the first A."""
    if kind in ("zero-sum", "common-interest"):
        return -A if kind == "zero-sum" else A
    if A.shape[0] != A.shape[1]:
        raise GameFileError(f"kind={kind!r} needs a square matrix; got {A.shape[0]} × {A.shape[1]}")
    return A.T


def check_pair(tables: Sequence[Array], kind: Kind) -> None:
    """Refuse payoffs that are not those of a two-player game of this kind."""
    if len(tables) != 2:
        raise GameFileError(f"kind={kind!r} is for two players, not {len(tables)}; leave it out")
    if kind != "two-population" and not np.array_equal(tables[1], second_table(tables[0], kind)):
        rule = {"one-population": "the transpose of", "zero-sum": "minus"}.get(kind, "equal to")
        raise GameFileError(
            f"this game is not {kind}: the second player's payoffs are not {rule} the first's; "
            "give kind='two-population' to take both as they stand"
        )


def from_game(game: Game) -> NormalForm:
    """Return every player's full table; one population becomes the pair (A, Aᵀ)."""
    if len(game.actions) == 1 and game.matrix is not None:
        check_size(game.actions * 2)
        A = game.matrix.toarray()
        players, labels = game.players and game.players * 2, game.labels and game.labels * 2
        return NormalForm([A, A.T], game.title, players, labels, one_population=True)
    if game.matrix is None and game.stacked_tensors is None:
        raise GameFileError("a game given by a function has no payoff table to write")
    check_size(game.actions)
    tables = _expanded(game) if game.stacked_tensors is None else list(game.stacked_tensors)
    return NormalForm(tables, game.title, game.players, game.labels)


def _expanded(game: Game) -> list[Array]:
    """Add up each player's pairwise payoffs at every profile."""
    starts = offsets(game.actions)
    played = np.indices(game.actions, sparse=True)
    tables = []
    for p, size in enumerate(game.actions):
        table = np.zeros(game.actions)
        for q, other in enumerate(game.actions):
            pair = game.matrix[starts[p] : starts[p] + size, starts[q] : starts[q] + other]
            if not pair.count_nonzero():
                continue
            if p == q:
                raise GameFileError(
                    f"player {p} is a population that also meets itself, "
                    "which no table of payoffs at pure profiles can express"
                )
            with np.errstate(over="ignore"):
                table += pair.toarray()[played[p], played[q]]
        if not np.isfinite(table).all():
            raise GameFileError(f"the payoffs of player {p} overflow when added; scale them down")
        tables.append(table)
    return tables
