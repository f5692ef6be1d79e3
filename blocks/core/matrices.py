"""How a matrix is held: dense, sparse, or as a sparse one plus a product of low rank."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from .arrays import Array, Sparse

_ALWAYS_DENSE = 300
_LEAST_FILL = 1 / 16  # BLAS handles about so many entries while a sparse product handles one


@dataclass(frozen=True, eq=False)
class LowRank:
    """base + left @ right, with all three sparse. A product with an array is an array."""

    base: Sparse
    left: Sparse
    right: Sparse

    __array_ufunc__ = None  # so that NumPy leaves ``array @ matrix`` to `__rmatmul__`

    @property
    def shape(self) -> tuple[int, int]:
        return int(self.base.shape[0]), int(self.base.shape[1])

    def __getitem__(self, index: Any) -> LowRank:
        rows, columns = index if isinstance(index, tuple) else (index, slice(None))
        return LowRank(self.base[rows][:, columns], self.left[rows], self.right[:, columns])

    def __abs__(self) -> LowRank:
        """Return a bound on each entry's size, which also measures the terms that gave it."""
        return LowRank(abs(self.base), abs(self.left), abs(self.right))

    def __mul__(self, columns: Array) -> LowRank:
        """Scale each column by its own number."""
        base, right = (sparse.csr_array(part * columns) for part in (self.base, self.right))
        return LowRank(base, self.left, right)

    def __matmul__(self, other: Array) -> Array:
        return np.asarray(self.base @ other + self.left @ (self.right @ other))

    def __rmatmul__(self, other: Array | Sparse) -> Any:
        base, left = other @ self.base, other @ self.left
        if sparse.issparse(other):
            return LowRank(base, left, self.right)
        base += left @ self.right
        return base

    def toarray(self) -> Array:
        return np.asarray(self.base.toarray() + self.left @ self.right.toarray())


Matrix: TypeAlias = Array | Sparse | LowRank


def is_filled(entries: int, shape: tuple[int, ...]) -> bool:
    """Whether dense arithmetic is the quicker for a matrix with so many entries."""
    return max(shape) <= _ALWAYS_DENSE or entries > _LEAST_FILL * shape[0] * shape[1]


def by_fill(matrix: Sparse) -> Array | Sparse:
    """Return the matrix in the form that multiplies quicker."""
    if not is_filled(matrix.nnz, matrix.shape):
        return matrix
    # SciPy multiplies by a sparse matrix on the right without a copy only in Fortran's order.
    return np.asarray(matrix.toarray(order="F" if max(matrix.shape) > _ALWAYS_DENSE else "C"))


def dense(matrix: Matrix) -> Array:
    """Return the matrix as an array."""
    return matrix if isinstance(matrix, np.ndarray) else np.asarray(matrix.toarray())


def multiplied_out(matrix: Matrix) -> Array | Sparse:
    """Return an ordinary matrix, dense or sparse."""
    if not isinstance(matrix, LowRank):
        return matrix
    # Each entry of the left factor brings one row of the right into the product.
    entries = int(np.diff(matrix.right.indptr)[matrix.left.indices].sum())
    if is_filled(entries, matrix.shape):
        return matrix.toarray()
    return sparse.csr_array(matrix.base + matrix.left @ matrix.right)
