"""A game as an equation in LaTeX, as a table for notebooks, and as a caption."""

import math
from itertools import islice
from typing import Any, Protocol

import numpy as np

from ..core.arrays import Array, Sparse
from ..core.certificate import Summary
from ..core.layout import Layout
from ..core.markup import card, left_out, paragraph, table
from ..core.notation import Notation, grouped, matrix
from ..core.recipe import call_text, recipe_of
from ..core.wording import caption_number, listed, shortened

_MOST_PROFILES, _MOST_ACTIONS = 16, 10


class ShownGame(Protocol):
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


def _bimatrix(game: ShownGame) -> tuple[Sparse, Sparse] | None:
    """Return A and B, if there are two players and neither meets their own population."""
    if game.matrix is None or len(game.actions) != 2:
        return None
    n = game.actions[0]
    top, bottom = game.matrix[:n], game.matrix[n:]
    if top[:, :n].count_nonzero() or bottom[:, n:].count_nonzero():
        return None
    return top[:, n:], bottom[:, :n].T


def write_payoffs(page: Notation, game: ShownGame, x: str, u: str) -> None:
    """Write u = U(x)."""
    if pair := _bimatrix(game):
        A, B = map(page.parameter, "AB", pair)
        page.equation(u, matrix([["0", A], [B + r"^\top", "0"]]) + grouped(x))
    elif game.matrix is not None:
        page.equation(u, rf"{page.parameter('A', game.matrix)}\,{grouped(x)}")
    elif game.stacked_tensors is not None:
        _write_tensors(page, game.stacked_tensors, x, u)
    else:
        _write_function(page, game, x, u)


def _write_function(page: Notation, game: ShownGame, x: str, u: str) -> None:
    """Write affine payoffs or a formula of the library's, or else name the user's function."""
    arguments = game._arguments()
    if "offset" in arguments:
        A = page.parameter("A", arguments["matrix"])
        b = page.parameter("b", tuple(arguments["offset"].tolist()), "channel")
        page.equation(u, rf"{A}\,{grouped(x)} + {b}")
        return
    function = arguments["function"]
    if recipe_of(function):  # only the library's functions have one
        function._write_equations(page, x, u)
    else:
        name = shortened(game.title) or call_text(function)
        page.equation(u, f"{page.described('U', 'the payoff function', name)}({x})")


def _write_tensors(page: Notation, tensors: Array, x: str, u: str) -> None:
    """Write each player's expected payoffs as a sum over profiles, or in words if they are many."""
    if tensors[0].size > _MOST_PROFILES:
        words = f"the expected payoff of each action, in a game of {len(tensors)} players"
        page.equation(u, f"{page.described('U', words)}({x})")
        return
    x = page.named(x)
    for p, tensor in enumerate(tensors):
        values = page.parameter(f"T^{{({p})}}", tensor.ravel(), "profile $a$, in lexical order")
        others = " ".join(f"{x}^{{({q})}}_{{a_{q}}}" for q in range(len(tensors)) if q != p)
        page.equation(f"{u}^{{({p})}}_i", rf"\sum_{{a:\,a_{p} = i}} {values}(a)\,{others}")


def mu_summary(mu: float, *, estimated: bool = False) -> Summary:
    """Return a game's verdict for a picture, which is favourable if it is known to be monotone."""
    if estimated:
        return f"μ ≈ {caption_number(mu)}", False
    kind = "hypomonotone" if mu > 0 else "monotone"
    return f"{kind}, μ = {caption_number(mu)}", mu <= 0


def game_html(game: ShownGame) -> str:
    """Return the payoffs as a table, or its first corner if it is large."""
    if pair := _bimatrix(game):
        parts = _bimatrix_html(game, *pair)
    elif game.matrix is not None:
        parts = _matrix_html(game)
    elif game.stacked_tensors is not None:
        parts = _profiles_html(game, game.stacked_tensors)
    else:
        parts = _actions_html(game)
    players = len(game.actions)
    who = "one population" if players == 1 else f"{players:,} players"
    if players <= 6:
        sizes = " × ".join(map(str, game.actions)) + " actions"
    else:
        sizes = f"{sum(game.actions):,} actions in all"
    return card(f"{shortened(game.title, 120) or 'Game'}: {who}, {sizes}", parts)


def _bimatrix_html(game: ShownGame, A: Sparse, B: Sparse) -> list[str]:
    """Show two players' payoffs, as a pair in each cell."""
    A, B = (payoffs[:_MOST_ACTIONS, :_MOST_ACTIONS].toarray() for payoffs in (A, B))
    rows, columns = A.shape
    cells = [
        [f"{_payoff(A[i, j])}, {_payoff(B[i, j])}" for j in range(columns)] for i in range(rows)
    ]
    return [
        paragraph(f"Rows: {_player(game, 0)}. Columns: {_player(game, 1)}. Payoffs in that order."),
        _grid(_actions(game, 0), _actions(game, 1), cells),
        left_out(A.size, math.prod(game.actions), "profiles"),
    ]


def _matrix_html(game: ShownGame) -> list[str]:
    """Show the matrix over all the players' actions."""
    players = len(game.actions)
    names = []
    for player in range(min(players, _MOST_ACTIONS)):
        prefix = f"{_player(game, player)}: " if players > 1 else ""
        names += [prefix + action for action in _actions(game, player)]
    names = names[:_MOST_ACTIONS]
    corner = game.matrix[:_MOST_ACTIONS, :_MOST_ACTIONS].toarray()
    return [
        paragraph("What the row's action earns against the column's."),
        _grid(names, names, [list(map(_payoff, row)) for row in corner]),
        left_out(len(names), sum(game.actions), "actions"),
    ]


def _profiles_html(game: ShownGame, tensors: Array) -> list[str]:
    """Show a row for each pure profile: the players' actions, and then their payoffs."""
    shown = range(min(len(game.actions), _MOST_ACTIONS))
    rows = []
    for profile in islice(np.ndindex(*game.actions), _MOST_PROFILES):
        actions = [_action(game, player, profile[player]) for player in shown]
        payoffs = [_payoff(tensors[player][profile]) for player in shown]
        rows.append(actions + payoffs)
    names = [_player(game, player) for player in shown]
    return [
        table([*names, *(f"to {name}" for name in names)], rows, labels=len(names)),
        left_out(len(rows), math.prod(game.actions), "profiles"),
        left_out(len(names), len(game.actions), "players"),
    ]


def _actions_html(game: ShownGame) -> list[str]:
    """Show each player's actions, for a game that has no table of payoffs."""
    rows = []
    for player, count in enumerate(game.actions[:_MOST_ACTIONS]):
        actions = [_action(game, player, k) for k in range(min(count, _MOST_ACTIONS + 1))]
        rows.append([_player(game, player), listed(actions, _MOST_ACTIONS, "…")])
    return [
        paragraph("The payoffs are a function of the strategies."),
        table(["player", "actions"], rows, labels=2),
        left_out(len(rows), len(game.actions), "players"),
    ]


def _payoff(value: float) -> str:
    return f"{value + 0.0:.6g}"


def _player(game: ShownGame, player: int) -> str:
    """Return a player's name, or else their number."""
    return shortened(game.players[player] if game.players else "") or f"player {player}"


def _action(game: ShownGame, player: int, action: int) -> str:
    """Return an action's label, or else its number."""
    return shortened(game.labels[player][action] if game.labels else "") or str(action)


def _actions(game: ShownGame, player: int) -> list[str]:
    """Return the labels of a player's first actions."""
    return [_action(game, player, k) for k in range(min(game.actions[player], _MOST_ACTIONS))]


def _grid(rows: list[str], columns: list[str], cells: list[list[str]]) -> str:
    """Return a table with these headings for its rows and columns."""
    return table(["", *columns], ([name, *row] for name, row in zip(rows, cells, strict=True)))
