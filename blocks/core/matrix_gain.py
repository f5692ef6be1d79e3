"""Proved bounds on the gain of a matrix."""

import math

import numpy as np
from scipy import sparse

from .arrays import EPS, Array, Sparse
from .balls import TINY, Ball
from .definite import is_positive
from .entries import Entries
from .layout import Layout, owners

_DENSE_CHANNELS = 600
_MOST_SLICES = 1024


def matrix_gain(matrix: Sparse, layout: Layout, on_tangent: np.ndarray) -> float:
    """Bound |Δy|/|Δu|, where Δu sums to 0 over the channels of each player that is ``on_tangent``.

    There a row may lose any constant, such as its mean. With no such player, each entry may have
    been rounded once; else it must be exact, as the subtraction would magnify a rounding.
    """
    small, sizes = max(matrix.shape) <= _DENSE_CHANNELS, np.array(layout)
    channels = np.arange(sizes.sum())
    totals = Entries(owners(layout), channels, np.ones(len(channels))).matrix(
        len(layout), len(channels)
    )
    rows, players, sums = Entries.of(matrix @ totals.T)
    wanted = on_tangent[players]
    if not small and wanted.any():  # a sparse row stays sparse
        filled = ((matrix != 0) @ totals.T)[rows, players]
        wanted &= 2 * filled >= sizes[players]
    means = Entries(rows, players, sums / sizes[players]).where(wanted)
    matrix = matrix - means.matrix(matrix.shape[0], len(layout)) @ totals
    return spectral_bound(matrix.toarray()[None]) if small else _rough_bound(matrix)


def spectral_bound(matrices: Array) -> float:
    """Bound the spectral norms of a stack of matrices, whose entries were each rounded once."""
    rough = _rough_bound(matrices)
    if len(matrices) > _MOST_SLICES or not 1e-100 < rough < 1e100:
        return rough
    bound = float(np.linalg.norm(matrices, 2, axis=(1, 2)).max()) * (1 + 1e-9)
    enclosed = Ball(matrices, EPS * np.abs(matrices) + TINY)
    room = Ball(bound * np.eye(matrices.shape[-1])) * bound - enclosed.mT @ enclosed
    return bound if bound < rough and is_positive(room) else rough


def _rough_bound(matrices: Array | Sparse) -> float:
    """Return √(‖·‖₁‖·‖∞), which is above the spectral norm; rounded up, likewise."""
    sizes = abs(matrices)
    axes = (0, 1) if sparse.issparse(sizes) else (-2, -1)
    root = math.prod(math.sqrt(sizes.sum(axis=axis).max() + TINY) for axis in axes)
    return float(root * (1 + (max(sizes.shape[-2:]) + 8) * EPS))
