"""The check that a loop fails in some game of a class. See docs/classes-of-games.md.

A class is an `AnyGame` block. Its counterexample is a linear game U(x) = Ax, and two things are
checked: that the game belongs to the class, and that the witness, such as an unstable rest point,
holds for the loop with that game in the block's place.
"""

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
"""The most that a counterexample's players have together, as it is tested in rationals."""


def linear_game(actions: Layout, matrix: Array) -> Game:
    """Return the game U(x) = matrix @ x."""
    return Game(actions=actions, matrix=sparse.csr_array(matrix), title="counterexample")


def game_in(witness: Witness | None) -> Game | None:
    """Return the game that a witness names, or None if it names none or is malformed."""
    if witness is None or witness.actions is None or witness.payoffs is None:
        return None
    try:
        actions = as_layout(witness.actions, "actions")
    except NashloopError:
        return None
    matrix, size = witness.payoffs, sum(actions)
    if getattr(matrix, "dtype", None) != np.float64 or matrix.shape != (size, size):
        return None
    if size > MOST_ACTIONS or not np.isfinite(matrix).all():
        return None
    return linear_game(actions, matrix)


def belongs(game: Game, game_class: AnyGame) -> bool:
    """Whether a linear game U(x) = Ax has a class's μ and Lipschitz constant L, in rationals.

    Let the columns of M span the differences of mixed strategies. Then the two conditions are
    2μ·MᵀM − Mᵀ(A + Aᵀ)M ⪰ 0 and L²·MᵀM − (AM)ᵀAM ⪰ 0.
    """
    M = rationals(moves_from(offsets(game.actions)[:-1], owners(game.actions)).dense())
    AM = rationals(game.matrix.toarray()) @ M
    squared_norm = M.T @ M
    conditions = []
    if game_class.hypomonotonicity is not None:
        mu, inner_product = rational(game_class.hypomonotonicity), M.T @ AM
        conditions.append(squared_norm * (2 * mu) - inner_product - inner_product.T)
    if game_class.lipschitz is not None:
        conditions.append(squared_norm * rational(game_class.lipschitz) ** 2 - AM.T @ AM)
    return all(is_semidefinite(matrix) for matrix in conditions)


def closed_by(diagram: Wiring, names: Iterable[str], game: Game) -> Wiring:
    """Return the diagram with one game in place of each of these blocks."""
    for name in names:
        diagram = replaced(diagram, name, GameMap(game))
    return diagram


def refutes(diagram: Wiring, loop: CutLoop, witness: Witness) -> bool:
    """Whether an untrusted witness holds; if the loop has a class of games, in a game of it."""
    if not loop.classes:
        names_a_game = witness.actions is not None or witness.payoffs is not None
        return not names_a_game and witness_holds(loop, witness)
    game = game_in(witness)
    if game is None or max(game.actions) < 2 or diagram.input_name is not None:
        return False
    for name, game_class in loop.classes.items():
        layout = loop.diagram_flat.network.nodes[name].layout
        has_allowed_size = game_class.covers_any_size or game.actions == layout
        if not (has_allowed_size and belongs(game, game_class)):
            return False
    try:
        closed = CutLoop(closed_form(closed_by(diagram, loop.classes, game)))
        return witness_holds(closed, witness)
    except (NashloopError, RuleNotApplicable):  # such as sizes that do not fit the other blocks
        return False
