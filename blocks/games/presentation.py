"""A game as an equation in LaTeX, and as a table for notebooks."""

import math
from itertools import islice
from typing import Any, Protocol

import numpy as np

from ..core.arrays import Array, Sparse
from ..core.layout import Layout
from ..core.markup import card, left_out, paragraph, table
from ..core.notation import Notation, grouped, matrix
from ..core.recipe import call_text, recipe_of
from ..core.wording import shortened

_MOST_PROFILES, _MOST_ACTIONS = 16, 10


class Shown(Protocol):
    """What is read of a `Game`."""

    @property
    def actions(self) -> Layout: ...
    @property
    def matrix(self) -> Sparse: ...
    @property
    def title(self) -> str: ...
    @property
    def players(self) -> tuple[str, ...] | None: ...
    @property
    def labels(self) -> tuple[tuple[str, ...], ...] | None: ...
    @property
    def stacked_tensors(self) -> Array | None: ...
    def _arguments(self) -> dict[str, Any]: ...


def _bimatrix(game: Shown) -> tuple[Sparse, Sparse] | None:
    """Return A and B, if there are two players and neither meets their own population."""
    if game.matrix is None or len(game.actions) != 2:
        return None
    top, bottom = game.matrix[: (n := game.actions[0])], game.matrix[n:]
    if top[:, :n].count_nonzero() or bottom[:, n:].count_nonzero():
        return None
    return top[:, n:], bottom[:, :n].T


def write_payoffs(page: Notation, game: Shown, x: str, u: str) -> None:
    """Write u = U(x)."""
    tensors = game.stacked_tensors
    if pair := _bimatrix(game):
        A, B = map(page.parameter, "AB", pair)
        page.equation(u, matrix([["0", A], [B + r"^\top", "0"]]) + grouped(x))
    elif game.matrix is not None:
        page.equation(u, rf"{page.parameter('A', game.matrix)}\,{grouped(x)}")
    elif "offset" in (given := game._arguments()):
        A = page.parameter("A", given["matrix"])
        b = page.parameter("b", tuple(given["offset"].tolist()), "channel")
        page.equation(u, rf"{A}\,{grouped(x)} + {b}")
    elif tensors is None:
        if recipe_of(function := given["function"]):  # it is one of ours
            function._write_equations(page, x, u)
        else:
            name = shortened(game.title) or call_text(function)
            page.equation(u, f"{page.described('U', 'the payoff function', name)}({x})")
    elif tensors[0].size > _MOST_PROFILES:
        words = f"the expected payoff of each action, in a game of {len(tensors)} players"
        page.equation(u, f"{page.described('U', words)}({x})")
    else:
        x, order = page.named(x), "profile $a$, in lexical order"
        for p, tensor in enumerate(tensors):
            values = page.parameter(f"T^{{({p})}}", tensor.ravel(), order)
            others = " ".join(f"{x}^{{({q})}}_{{a_{q}}}" for q in range(len(tensors)) if q != p)
            page.equation(f"{u}^{{({p})}}_i", rf"\sum_{{a:\,a_{p} = i}} {values}(a)\,{others}")


def game_html(game: Shown) -> str:
    """Return the payoffs as a table, or its first corner if it is large."""
    players, size, tensors = len(game.actions), sum(game.actions), game.stacked_tensors
    if pair := _bimatrix(game):
        A, B = (own[:_MOST_ACTIONS, :_MOST_ACTIONS].toarray() for own in pair)
        cells = [
            [f"{_payoff(a)}, {_payoff(b)}" for a, b in zip(*n, strict=True)]
            for n in zip(A, B, strict=True)
        ]
        parts = [
            paragraph(
                f"Rows: {_player(game, 0)}. Columns: {_player(game, 1)}. Payoffs in that order."
            ),
            _grid(_actions(game, 0), _actions(game, 1), cells),
            left_out(A.size, math.prod(game.actions), "profiles"),
        ]
    elif game.matrix is not None:
        corner = game.matrix[:_MOST_ACTIONS, :_MOST_ACTIONS].toarray()
        names = [
            f"{_player(game, p)}: " * (players > 1) + action
            for p in range(min(players, _MOST_ACTIONS))
            for action in _actions(game, p)
        ][:_MOST_ACTIONS]
        parts = [
            paragraph("What the row's action earns against the column's."),
            _grid(names, names, [list(map(_payoff, row)) for row in corner]),
            left_out(len(names), size, "actions"),
        ]
    elif tensors is not None:
        shown = range(min(players, _MOST_ACTIONS))
        rows = [
            [_action(game, p, profile[p]) for p in shown]
            + [_payoff(tensors[p][profile]) for p in shown]
            for profile in islice(np.ndindex(*game.actions), _MOST_PROFILES)
        ]
        names = [_player(game, p) for p in shown]
        parts = [
            table([*names, *(f"to {own}" for own in names)], rows, labels=len(names)),
            left_out(len(rows), math.prod(game.actions), "profiles"),
            left_out(len(names), players, "players"),
        ]
    else:
        rows = [
            [_player(game, p), ", ".join(_actions(game, p)) + ", …" * (count > _MOST_ACTIONS)]
            for p, count in enumerate(game.actions[:_MOST_ACTIONS])
        ]
        parts = [
            paragraph("The payoffs are a function of the strategies."),
            table(["player", "actions"], rows, labels=2),
            left_out(len(rows), players, "players"),
        ]
    who = "one population" if players == 1 else f"{players:,} players"
    sizes = (
        " × ".join(map(str, game.actions)) + " actions"
        if players <= 6
        else f"{size:,} actions in all"
    )
    return card(f"{shortened(game.title, 120) or 'Game'}: {who}, {sizes}", parts)


def _payoff(value: float) -> str:
    return f"{value + 0.0:.6g}"


def _player(game: Shown, player: int) -> str:
    return shortened(game.players[player] if game.players else "") or f"player {player}"


def _action(game: Shown, player: int, action: int) -> str:
    return shortened(game.labels[player][action] if game.labels else "") or str(action)


def _actions(game: Shown, player: int) -> list[str]:
    return [_action(game, player, k) for k in range(min(game.actions[player], _MOST_ACTIONS))]


def _grid(rows: list[str], columns: list[str], cells: list[list[str]]) -> str:
    return table(["", *columns], ([name, *own] for name, own in zip(rows, cells, strict=True)))
