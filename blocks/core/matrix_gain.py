"""Proved bounds on the gain of a matrix."""

import math

import numpy as np
from scipy import sparse

from .arrays import EPS, Array, Sparse
from .balls import TINY, Ball
from .definite import norms_are_below
from .entries import Entries
from .layout import Layout, owners

_DENSE_CHANNELS = 600
_MOST_MATRICES = 1024


def matrix_gain(matrix: Sparse, layout: Layout, on_tangent: np.ndarray) -> float:
    """Bound |Δy|/|Δu|, where Δu sums to 0 over the channels of each player that is ``on_tangent``.

    There a row may lose any constant, such as its mean. With no such player, each entry may have
    been rounded once; else it must be exact, as the subtraction would magnify a rounding.
    """
    small = max(matrix.shape) <= _DENSE_CHANNELS
    sizes = np.array(layout)
    channels = np.arange(sizes.sum())
    membership = Entries(owners(layout), channels, np.ones(len(channels)))
    sum_by_player = membership.matrix(len(layout), len(channels))
    rows, players, sums = Entries.of(matrix @ sum_by_player.T)
    loses_mean = on_tangent[players]
    if not small and loses_mean.any():  # a sparse row stays sparse
        filled = ((matrix != 0) @ sum_by_player.T)[rows, players]
        loses_mean &= 2 * filled >= sizes[players]
    means = Entries(rows, players, sums / sizes[players]).where(loses_mean)
    centred = matrix - means.matrix(matrix.shape[0], len(layout)) @ sum_by_player
    return spectral_bound(centred.toarray()[None]) if small else _rough_bound(centred)


def spectral_bound(matrices: Array) -> float:
    """Bound the spectral norms of a stack of matrices, whose entries were each rounded once."""
    rough = _rough_bound(matrices)
    if len(matrices) > _MOST_MATRICES or not 1e-100 < rough < 1e100:
        return rough
    bound = float(np.linalg.norm(matrices, 2, axis=(1, 2)).max()) * (1 + 1e-9)
    enclosed = Ball(matrices, EPS * np.abs(matrices) + TINY)
    return bound if bound < rough and norms_are_below(enclosed, bound) else rough


def _rough_bound(matrices: Array | Sparse) -> float:
    """Return √(‖·‖₁‖·‖∞), which is above the spectral norm, widened for its own rounding."""
    sizes = abs(matrices)
    axes = (0, 1) if sparse.issparse(sizes) else (-2, -1)
    root = math.prod(math.sqrt(sizes.sum(axis=axis).max() + TINY) for axis in axes)
    return float(root * (1 + (max(sizes.shape[-2:]) + 8) * EPS))
