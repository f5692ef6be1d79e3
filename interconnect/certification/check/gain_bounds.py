"""What a loop guarantees of a block's input, and so the γ with |Δy| ≤ γ|Δu| that it proves."""

import math

import numpy as np

from nashloop.blocks.core.arrays import EPS, Array
from nashloop.blocks.core.balls import TINY
from nashloop.blocks.core.exact_numbers import floats
from nashloop.blocks.core.layout import Layout, owners
from nashloop.blocks.core.matrix_gain import matrix_gain
from nashloop.blocks.games.tensors import TensorPayoff
from nashloop.blocks.transport_delay import ENERGY_GAIN

from ...model.network import Node, length
from ...numerics.exact_matrix import ExactMatrix
from .claim import RuleNotApplicable
from .cut_loop import CutLoop


def gain_of(loop: CutLoop, node: Node) -> float:
    """Return the gain of a block other than a choice map, or raise `RuleNotApplicable`."""
    if node.equations.delay:
        return ENERGY_GAIN
    if node.equations.states:
        raise RuleNotApplicable(f"block '{node.name}' is nonlinear and has states")
    inputs = loop.exact.linear_part[0][node.inputs]  # as rows over all the blocks' outputs
    tensors = node.game.stacked_tensors if node.is_multilinear and node.game else None
    with np.errstate(all="ignore"):
        if node.equations.linear:
            entries = (node.equations.exact or node.equations).D
            matrix = ExactMatrix(entries, length(node.outputs), length(node.inputs))
            unrounded = matrix.entries.values.dtype != object
            on_tangent = _on_tangent(loop, inputs, node.input_layout) & unrounded
            gain = matrix_gain(matrix.rounded(), node.input_layout, on_tangent)
        elif tensors is not None:
            on_tangent = _on_tangent(loop, inputs, node.layout)
            gain = TensorPayoff(tensors).gain(on_tangent, _one_norms(loop, node, inputs))
        else:
            gain = _declared_gain(loop, node, inputs)
    if not gain < math.inf:
        raise RuleNotApplicable(f"the gain of block '{node.name}' is beyond double precision")
    return gain


def _declared_gain(loop: CutLoop, node: Node, inputs: ExactMatrix) -> float:
    """Return the gain that a block's certificate states, if it holds for these inputs."""
    gain = node.certificate.static_gain
    if gain == math.inf or length(node.inputs) != length(node.outputs):
        needed = "lipschitz= of Game.from_function" if node.is_game else "an output_index above 0"
        raise RuleNotApplicable(f"block '{node.name}' has no known gain; declare {needed}")
    if node.is_game and not loop.stays_in_action_sets(node, inputs):
        raise RuleNotApplicable(
            f"the game '{node.name}' is not fed straight from choice maps, "
            "and its Lipschitz constant holds only on the simplices"
        )
    return gain


def _totals(layout: Layout) -> ExactMatrix:
    """Return the matrix that adds up each player's channels."""
    return ExactMatrix.picking(owners(layout), len(layout)).T


def _on_tangent(loop: CutLoop, inputs: ExactMatrix, layout: Layout) -> np.ndarray:
    """Return, for each player of a block's input, whether its channels keep a constant sum."""
    is_free = np.ones(loop.exact.width, dtype=bool)  # neither a strategy nor a constant
    is_free[loop.strategies] = is_free[loop.constant_outputs[0]] = False
    totals = _totals(layout) @ inputs
    steady = np.ones(len(layout), dtype=bool)
    # A sum changes if it reads a free signal, or if some move along a simplex changes it.
    steady[totals.entries.rows[is_free[totals.entries.columns]]] = False
    steady[(totals.columns(loop.strategies) @ loop.moves).entries.rows] = False
    return steady


def _one_norms(loop: CutLoop, node: Node, inputs: ExactMatrix) -> Array:
    """Bound the 1-norm of each player's input, which is convex in each strategy that it reads."""
    sources, values = loop.constant_outputs
    if not np.isin(inputs.entries.columns, np.append(loop.strategies, sources)).all():
        raise RuleNotApplicable(
            f"the game '{node.name}' reads more than strategies and constants, "
            "so its slope has no known bound"
        )
    sizes = inputs.entries._replace(values=np.abs(inputs.entries.values))
    totals = _totals(node.layout) @ ExactMatrix(sizes, *inputs.shape)
    # So each strategy adds at most what its heaviest action does.
    game_players, actions, gains = totals.columns(loop.strategies).entries
    largest = np.zeros((len(node.layout), len(loop.layout)))
    np.maximum.at(largest, (game_players, loop.player_of_action[actions]), floats(gains))
    fixed = totals.columns(sources) @ ExactMatrix.column(np.abs(values))
    bound = largest.sum(axis=1) + floats(fixed.dense())[:, 0]
    return np.asarray(bound * (1 + (len(loop.layout) + 4) * EPS) + TINY)
