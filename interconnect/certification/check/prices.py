"""Integrators that price a linear constraint on the strategies, and the proof that they can rest.

See "A price on a constraint" in docs/proofs/integrators.md.
"""

import numpy as np

from nashloop.blocks.core.arrays import Array
from nashloop.blocks.core.exact_numbers import Exact, floats, rationals
from nashloop.blocks.core.layout import offsets

from ...numerics.exact_matrix import ExactMatrix
from .cut_loop import CutLoop
from .seen_part import echelon
from .supply_rates import pair_learners

_STEPS = 200


def prices_among(loop: CutLoop, integrators: list[str]) -> list[str]:
    """Return the integrators that are not learners' scores, and so can only be prices."""
    loop = loop.at_rest

    def without_learners() -> list[str]:
        kept = [node for node in loop.network.nodes.values() if not node.is_gain]
        wires = loop.exact.inputs({node.name for node in kept})
        moving = wires.where(loop.moving[wires.entries.columns])
        learners = pair_learners(loop, moving, kept).absorbed
        return [name for name in integrators if name not in learners]

    return loop.cached("prices", without_learners) if integrators else []


def is_strictly_feasible(loop: CutLoop, rows: ExactMatrix) -> bool:
    """Whether some fully mixed strategies are shown to meet the constraints Ex − b = 0.

    ``rows`` gives Ex − b over the outputs. A guess is moved onto the constraints in rationals.
    """
    slopes = rows.columns(loop.strategies)
    sources, values = loop.constant_outputs
    constant = rationals((rows.columns(sources) @ ExactMatrix.column(values)).dense()[:, 0])
    near = rationals(_interior_guess(loop, floats(slopes.dense()), floats(constant)))
    starts = offsets(loop.layout)[:-1]
    near[starts] += 1 - np.add.reduceat(near, starts)
    miss = rationals((slopes @ ExactMatrix.column(near)).dense()[:, 0]) + constant
    # The shortest exact step onto the constraints; there is none if they contradict one another.
    on_moves = slopes @ loop.moves
    factors = solution((on_moves @ on_moves.T).dense(), -miss)
    if factors is None:
        return False
    step = loop.moves @ (on_moves.T @ ExactMatrix.column(factors))
    return bool((near + rationals(step.dense()[:, 0]) > 0).all())


def solution(matrix: Exact, known: Exact) -> Exact | None:
    """Return an exact solution of matrix @ x = known, if there is one."""
    size = matrix.shape[1]
    form, pivots = echelon(ExactMatrix.of(np.column_stack([rationals(matrix), known])))
    if size in pivots:
        return None
    x = rationals(np.zeros(size))
    x[pivots] = rationals(form.dense()[:, size])
    return x


def _interior_guess(loop: CutLoop, slopes: Array, constant: Array) -> Array:
    """Walk from equal shares towards the constraints by affine scaling. It is not trusted."""
    starts, player = offsets(loop.layout)[:-1], loop.player_of_action
    shares = 1 / np.array(loop.layout)[player]
    row_sizes = np.abs(slopes).max(axis=1)
    row_sizes = np.where(row_sizes > 0, row_sizes, 1)
    slopes, constant = slopes.T / row_sizes, constant / row_sizes
    for _ in range(_STEPS):
        weights = shares[:, None] ** 2
        means = np.add.reduceat(weights * slopes, starts) / np.add.reduceat(weights, starts)
        scaled = shares[:, None] * (slopes - means[player])
        miss = shares @ slopes + constant
        if not (np.isfinite(scaled).all() and np.isfinite(miss).all()):
            break
        relative = np.linalg.lstsq(scaled.T, -miss, rcond=1e-13)[0]
        fall = -2 * relative.min()  # over 1 if the whole step would more than halve a share
        if not 0 < fall < np.inf:
            break
        shares = shares * (1 + relative / max(fall, 1.0))
        if fall <= 1:
            break
    return np.asarray(np.nan_to_num(shares))
