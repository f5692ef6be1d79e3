"""How strongly payoffs couple two players in the 1-norm, which many actions do not add to."""

import numpy as np

from ..core.arrays import EPS, Array
from ..core.balls import TINY, Ball

_MOST_COMPARISONS = 3e7


def couplings(matrices: Ball) -> Array:
    """Return, for each matrix A of a stack, a c with a·Ab ≤ c‖a‖₁‖b‖₁ where a and b sum to 0.

    The least c is a quarter of the largest (eᵢ − eⱼ)·A(eₖ − eₗ). Where that takes too long to find,
    half the range of A serves, with or without its rows' and columns' means.
    """
    A = matrices.mid
    rounding = matrices.radius.max(axis=(1, 2)) + 8 * EPS * np.abs(A).max(axis=(1, 2)) + TINY
    if A.size * A.shape[1] <= _MOST_COMPARISONS:
        spreads = [np.ptp(A[:, [i]] - A[:, i:], axis=2).max(axis=1) for i in range(A.shape[1])]
        return np.asarray(np.max(spreads, axis=0) / 4 + rounding)
    centred = A - A.mean(axis=1, keepdims=True)
    centred = centred - centred.mean(axis=2, keepdims=True)
    ranges = np.minimum(np.ptp(A, axis=(1, 2)), np.ptp(centred, axis=(1, 2)))
    return np.asarray(ranges / 2 + 2 * rounding)


def self_couplings(matrices: Ball) -> Array:
    """Return, for each square A of a stack, a c with a·Aa ≤ c‖a‖₁² where a sums to 0.

    a·Aa only grows with the diagonal, so a low diagonal may be raised, which narrows A's range.
    """
    size = matrices.mid.shape[1]
    diagonal = np.eye(size, dtype=bool)
    lowest = np.where(diagonal, np.inf, matrices.mid).min(axis=(1, 2), keepdims=True)
    raised = np.where(diagonal, np.maximum(matrices.mid, lowest), matrices.mid)
    return np.minimum(couplings(matrices), couplings(Ball(raised, matrices.radius)))
