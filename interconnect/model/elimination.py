"""Sparse linear systems that are triangular but for small loops."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from nashloop.blocks.core import Array, Entries, Indices, Sparse

LARGEST_LOOP = 3000
"""The most channels in one loop; its solution is a dense matrix."""
_WORST_CONDITION = 1e12


class UnsolvableLoopError(Exception):
    """A loop is singular or too large; callers say which blocks ``channels`` belong to."""

    def __init__(self, channels: Indices) -> None:
        self.channels = channels


def loops(matrix: Sparse) -> Iterator[tuple[Indices, Array]]:
    """Yield the strongly connected parts, all those of one size together.

    For k parts of n channels, that is their channels, k × n, and their dense matrices, k × n × n.
    """
    if not matrix.shape[0]:
        return
    _, part = connected_components(matrix, directed=True, connection="strong")
    size = np.bincount(part)[part]
    entries = matrix.tocoo()
    inside = part[entries.row] == part[entries.col]
    rows, columns, values = entries.row[inside], entries.col[inside], entries.data[inside]
    place = np.empty(len(part), dtype=np.int64)
    for width in np.unique(size).tolist():
        members = np.flatnonzero(size == width)
        members = members[np.argsort(part[members], kind="stable")]
        if width > LARGEST_LOOP:
            raise UnsolvableLoopError(members[:width])
        place[members] = np.arange(len(members))
        of_this_size = size[rows] == width
        dense = np.zeros((len(members), width))
        dense[place[rows[of_this_size]], place[columns[of_this_size]] % width] = values[
            of_this_size
        ]
        yield members.reshape(-1, width), dense.reshape(-1, width, width)


def solve(coupling: Sparse, known: Sparse, *, diagonal: float = 1.0) -> Sparse:
    """Return the X with diagonal · X = coupling @ X + known, or raise `UnsolvableLoopError`."""
    size = coupling.shape[0]
    if not size or (diagonal == 1 and not coupling.nnz):
        return known
    count, part = connected_components(coupling, directed=True, connection="strong")
    if diagonal != 1 or count < size or coupling.diagonal().any():
        # Solve within each part, which leaves only the coupling between parts.
        inverse = Entries.join(_inverse(*loop, diagonal) for loop in loops(coupling))
        entries = coupling.tocoo()
        between = entries.data * (part[entries.row] != part[entries.col])
        scale = inverse.matrix(size, size)
        coupling = scale @ Entries(entries.row, entries.col, between).matrix(size, size)
        known = scale @ known
    # What is left is nilpotent, and (I − N)⁻¹ = (I + N)(I + N²)(I + N⁴)...
    while coupling.nnz:
        known = known + coupling @ known
        coupling = coupling @ coupling
    return sparse.csr_array(known)


def _inverse(members: Indices, coupling: Array, diagonal: float) -> Entries:
    """Return the entries of (diagonal · I − coupling)⁻¹ for some parts, as `loops` yields them."""
    identity = diagonal * np.eye(members.shape[1])
    singular = np.linalg.slogdet(identity - coupling).sign == 0
    if not singular.any():
        inverse = np.linalg.inv(identity - coupling)
        # The spectral radius of this is a condition number that is free of the channels' units.
        # Its row sums bound that, and are cheaper.
        amplification = np.abs(inverse) @ (identity + np.abs(coupling))
        singular = ~np.isfinite(amplification).all(axis=(1, 2))
        if not singular.any() and amplification.sum(axis=2).max() > _WORST_CONDITION:
            singular = np.abs(np.linalg.eigvals(amplification)).max(axis=1) > _WORST_CONDITION
    if singular.any():
        raise UnsolvableLoopError(members[singular.argmax()])
    rows, columns = np.broadcast_arrays(members[:, :, None], members[:, None, :])
    return Entries(rows.ravel(), columns.ravel(), np.asarray(inverse.ravel(), dtype=np.float64))
