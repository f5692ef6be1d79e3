"""A game of a class in which a loop is refuted: its membership, and its witness."""

from collections.abc import Iterable

import numpy as np
from scipy import sparse

from nashloop.blocks.core.arrays import Array
from nashloop.blocks.core.definite import is_semidefinite
from nashloop.blocks.core.errors import NashloopError
from nashloop.blocks.core.exact_numbers import rational, rationals
from nashloop.blocks.core.layout import Layout, as_layout, offsets, owners
from nashloop.blocks.games.any_game import AnyGame
from nashloop.blocks.games.game import Game, GameMap

from ...model.wiring import Wiring, replaced
from .claim import RuleNotApplicable, Witness
from .cut_loop import CutLoop, closed_form, moves_from
from .witnesses import witness_holds

MOST_ACTIONS = 64
"""Of all the players of a counterexample."""


def linear_game(actions: Layout, matrix: Array) -> Game:
    """Return the game U(x) = matrix @ x."""
    return Game(actions=actions, matrix=sparse.csr_array(matrix), title="counterexample")


def game_in(witness: Witness | None) -> Game | None:
    """Return the game that a witness speaks of, if it names one in due form."""
    if witness is None or witness.actions is None or witness.payoffs is None:
        return None
    try:
        actions, matrix = as_layout(witness.actions, "actions"), witness.payoffs
    except NashloopError:
        return None
    fits = getattr(matrix, "dtype", None) == np.float64 and matrix.shape == (sum(actions),) * 2
    if not (fits and sum(actions) <= MOST_ACTIONS and np.isfinite(matrix).all()):
        return None
    return linear_game(actions, matrix)


def belongs(game: Game, to: AnyGame) -> bool:
    """Whether a linear game has a class's μ and Lipschitz constant, in rationals."""
    moves = rationals(moves_from(offsets(game.actions)[:-1], owners(game.actions)).dense())
    payoffs, squares = rationals(game.matrix.toarray()) @ moves, moves.T @ moves
    slacks = []
    if to.hypomonotonicity is not None:
        gains = moves.T @ payoffs
        slacks.append(squares * (2 * rational(to.hypomonotonicity)) - gains - gains.T)
    if to.lipschitz is not None:
        slacks.append(squares * rational(to.lipschitz) ** 2 - payoffs.T @ payoffs)
    return all(map(is_semidefinite, slacks))


def closed_by(diagram: Wiring, names: Iterable[str], game: Game) -> Wiring:
    """Return the diagram with one game in place of each of these blocks."""
    for name in names:
        diagram = replaced(diagram, name, GameMap(game))
    return diagram


def refutes(diagram: Wiring, loop: CutLoop, witness: Witness) -> bool:
    """Whether a witness from anywhere holds; for a class of games, in a game of that class."""
    if not loop.classes:
        return witness.actions is None and witness.payoffs is None and witness_holds(loop, witness)
    if (
        (game := game_in(witness)) is None
        or max(game.actions) < 2
        or diagram.input_name is not None
    ):
        return False
    for name, games in loop.classes.items():
        fits = games.covers_any_size or game.actions == loop.diagram_flat.network.nodes[name].layout
        if not (fits and belongs(game, games)):
            return False
    try:
        return witness_holds(CutLoop(closed_form(closed_by(diagram, loop.classes, game))), witness)
    except (NashloopError, RuleNotApplicable):
        return False
