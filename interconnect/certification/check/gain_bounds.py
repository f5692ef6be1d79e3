"""Proved gains of static blocks: a γ with |Δy| ≤ γ|Δu| for the inputs that the loop gives them."""

import math
from itertools import permutations

import numpy as np
from scipy import sparse

from nashloop.blocks.core.arrays import EPS, Array, Sparse
from nashloop.blocks.core.balls import TINY, Ball
from nashloop.blocks.core.definite import is_positive
from nashloop.blocks.core.entries import Entries
from nashloop.blocks.core.exact_numbers import floats
from nashloop.blocks.core.layout import Layout, owners

from ...model.network import Node, length
from ...numerics.exact_matrix import ExactMatrix
from .claim import RuleNotApplicable
from .cut_loop import CutLoop

_DENSE_CHANNELS = 600
_MOST_SLICES = 1024


def gain_of(loop: CutLoop, node: Node) -> float:
    """Return the gain of a block other than a choice map, or raise `RuleNotApplicable`."""
    if node.equations.delay:
        return 1.0  # d/dt ∫|Δu|², over the delay's past, is |Δu|² − |Δy|²
    if node.equations.states:
        raise RuleNotApplicable(f"block '{node.name}' is nonlinear and has states")
    inputs = loop.exact.linear_part[0][node.inputs]
    with np.errstate(all="ignore"):
        if node.equations.linear:
            gain = _of_matrix(node, _on_tangent(loop, inputs, node.input_layout))
        elif node.is_multilinear and node.game:
            gain = _of_tensors(loop, node, inputs)
        else:
            gain = _declared(loop, node, inputs)
    if not gain < math.inf:
        raise RuleNotApplicable(f"the gain of block '{node.name}' is beyond double precision")
    return gain


def _declared(loop: CutLoop, node: Node, inputs: ExactMatrix) -> float:
    gain = node.certificate._gain
    if gain == math.inf or length(node.inputs) != length(node.outputs):
        needed = "lipschitz= of Game.from_function" if node.is_game else "an output_index above 0"
        raise RuleNotApplicable(f"block '{node.name}' has no known gain; declare {needed}")
    if node.is_game and loop.seats(inputs, node.layout) is None:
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
    moving = np.ones(loop.exact.width, dtype=bool)
    moving[loop.strategies] = moving[loop.constant_outputs[0]] = False
    totals = _totals(layout) @ inputs
    steady = np.ones(len(layout), dtype=bool)
    steady[totals.entries.rows[moving[totals.entries.columns]]] = False
    steady[(totals.columns(loop.strategies) @ loop.moves).entries.rows] = False
    return steady


def _of_matrix(node: Node, on_tangent: np.ndarray) -> float:
    """Return a matrix's norm. On inputs that sum to 0, a row may lose any constant: its mean."""
    shape, layout = (length(node.outputs), length(node.inputs)), node.input_layout
    exact = ExactMatrix((node.equations.exact or node.equations).D, *shape)
    matrix, small = exact.rounded(), max(shape) <= _DENSE_CHANNELS
    if exact.entries.values.dtype != object:  # else the subtraction would magnify a rounding
        totals, sizes = _totals(layout).rounded(), np.array(layout)
        rows, players, sums = Entries.of(matrix @ totals.T)
        wanted = on_tangent[players]
        if not small and wanted.any():  # a sparse row stays sparse
            filled = ((matrix != 0) @ totals.T)[rows, players]
            wanted &= 2 * filled >= sizes[players]
        means = Entries(rows, players, sums / sizes[players]).where(wanted)
        matrix = matrix - means.matrix(shape[0], len(layout)) @ totals
    return _norm(matrix.toarray()[None]) if small else _rough_norm(matrix)


def _of_tensors(loop: CutLoop, node: Node, inputs: ExactMatrix) -> float:
    """Bound each block of the Jacobian by its largest slice, times the other inputs' 1-norms."""
    layout, tensors = node.layout, node.game._tensors if node.game else None
    assert tensors is not None
    on_tangent, sizes = _on_tangent(loop, inputs, layout), _one_norms(loop, node, inputs)
    blocks = np.zeros((len(layout), len(layout)))
    for p, q in permutations(range(len(layout)), 2):
        slices = np.moveaxis(tensors[p], (p, q), (-2, -1)).reshape(-1, layout[p], layout[q])
        bound = Ball(_norm(slices - on_tangent[q] * slices.mean(axis=-1, keepdims=True)))
        for size in np.delete(sizes, [p, q]):
            bound = bound * size
        blocks[p, q] = bound.upper
    return _norm(blocks[None])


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
    seats, actions, shares = totals.columns(loop.strategies).entries
    largest = np.zeros((len(node.layout), len(loop.layout)))
    np.maximum.at(largest, (seats, loop.player[actions]), floats(shares))
    fixed = totals.columns(sources) @ ExactMatrix.column(np.abs(values))
    bound = largest.sum(axis=1) + floats(fixed.dense())[:, 0]
    return np.asarray(bound * (1 + (len(loop.layout) + 4) * EPS) + TINY)


def _norm(matrices: Array) -> float:
    """Bound the spectral norms of a stack of matrices, whose entries were each rounded once."""
    rough = _rough_norm(matrices)
    if len(matrices) > _MOST_SLICES or not 1e-100 < rough < 1e100:
        return rough
    bound = float(np.linalg.norm(matrices, 2, axis=(1, 2)).max()) * (1 + 1e-9)
    enclosed = Ball(matrices, EPS * np.abs(matrices) + TINY)
    room = Ball(bound * np.eye(matrices.shape[-1])) * bound - enclosed.mT @ enclosed
    return bound if bound < rough and is_positive(room) else rough


def _rough_norm(matrices: Array | Sparse) -> float:
    """Return √(‖·‖₁‖·‖∞), which is above the spectral norm; rounded up, likewise."""
    sizes = abs(matrices)
    axes = (0, 1) if sparse.issparse(sizes) else (-2, -1)
    root = math.prod(math.sqrt(sizes.sum(axis=axis).max() + TINY) for axis in axes)
    return float(root * (1 + (max(sizes.shape[-2:]) + 8) * EPS))
