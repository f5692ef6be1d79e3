"""Rational points of an LMI that has no strictly feasible one. Nothing here is trusted.

A solver's floats never land on the boundary of the cone. So we first find, by linear programs,
vectors that the matrix must send to 0, and solve those equations exactly. What is left is strictly
feasible as a rule, and there rounding does no harm. This is partial facial reduction.
"""

import numpy as np

from nashloop.blocks.core.arrays import Array
from nashloop.blocks.core.entries import Entries
from nashloop.blocks.core.exact_numbers import Exact, rationals

from ...numerics.exact_matrix import ExactMatrix
from ..check.composition.zero_on_constants import null_space
from ..check.seen_part import echelon, stacked
from .composed_lmi import can_be_positive
from .lmi import most_negative


def semidefinite_point(bases: ExactMatrix, probes: ExactMatrix) -> Exact | None:
    """Return a rational v, ending in 1, for which the symmetric matrix Z(v) seems semidefinite.

    Each column of ``bases`` is one unknown's matrix, row after row. The ``probes`` are rows t for
    which t·Z(v)t may have to be 0.
    """
    size = probes.shape[1]
    images = [_image(probes[k : k + 1]) for k in range(probes.shape[0])]
    squares = stacked([probes[k : k + 1] @ image for k, image in enumerate(images)]) @ bases
    span = ExactMatrix.diagonal(np.ones(bases.shape[1]))  # its columns span the v that are left
    undecided = np.ones(len(images), dtype=bool)
    while span[span.shape[0] - 1 :]:  # while the last entry of v can be nonzero
        values = (squares @ span).rounded().toarray()
        positive = values.any(axis=1)
        if positive.any():
            positive[positive] = can_be_positive(values[positive])
        forced = np.flatnonzero(undecided & ~positive)
        if not forced.size:
            return _interior_point(bases @ span, span, size)
        # For a semidefinite Z, t·Zt = 0 means Zt = 0.
        undecided[forced] = False
        span = span @ null_space(stacked([images[k] for k in forced]) @ bases @ span)
    return None


def _image(probe: ExactMatrix) -> ExactMatrix:
    """Return the matrix that takes Z, row after row, to Zt."""
    size = probe.shape[1]
    _, columns, values = probe.entries
    rows = np.arange(size).repeat(len(columns))
    places = rows * size + np.tile(columns, size)
    return ExactMatrix(Entries(rows, places, np.tile(values, size)), size, size * size)


def _interior_point(bases: ExactMatrix, span: ExactMatrix, size: int) -> Exact | None:
    """Solve on a principal part that has the rank of all the matrices together."""
    rows, unknowns, values = bases.entries
    side_by_side = Entries(unknowns * size + rows // size, rows % size, values)
    kept = echelon(ExactMatrix(side_by_side, bases.shape[1] * size, size))[1]
    matrices: Array = bases.rounded().toarray().T.reshape(-1, size, size)[:, kept][:, :, kept]
    scale = np.sqrt(np.abs(matrices).max(axis=(0, 2)))
    for _ in range(3):  # a close call is tried again, in the units of its own answer
        scaled = matrices / np.outer(scale, scale)
        normal = np.trace(scaled, axis1=1, axis2=2) / len(kept)
        solution = most_negative([-scaled], np.zeros(len(normal), dtype=bool), normal)
        if solution is None or solution[1] < -1e-6:
            return None
        amounts, margin = solution
        if margin > 1e-7:
            break
        scale = scale * np.sqrt(np.maximum(np.tensordot(amounts, scaled, 1).diagonal(), 1e-6))
    point = rationals((span @ ExactMatrix.column(amounts)).dense()[:, 0])
    return point / point[-1] if point[-1] > 0 else None
