"""Exact rational numbers, matrices and polynomials, and the way to and from floats."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np
from flint import fmpq, fmpq_mat

from ...core.arrays import Array
from ...core.exact_numbers import Rational, nearest, rational

# FLINT's types, which mypy does not follow.
Matrix: TypeAlias = Any
Polynomial: TypeAlias = Any


def log2(value: Rational) -> float:
    """Return log₂|value| of a nonzero number of any size."""
    return math.log2(abs(int(value.p))) - math.log2(int(value.q))


def power_of_two(exponent: float) -> Rational:
    """Return 2 to the nearest whole power."""
    return fmpq(2) ** round(exponent)


def exact(array: Array) -> Matrix:
    """Return a float array's exact value, as a rational matrix."""
    return fmpq_mat(*array.shape, [rational(value) for value in array.ravel().tolist()])


def rounded(matrix: Matrix) -> Array:
    """Return the nearest float array."""
    values = [nearest(value) for value in matrix.entries()]
    return np.array(values, dtype=np.float64).reshape(matrix.nrows(), matrix.ncols())


def identity(size: int) -> Matrix:
    """Return I."""
    matrix = fmpq_mat(size, size)
    for i in range(size):
        matrix[i, i] = 1
    return matrix


def submatrix(matrix: Matrix, rows: Sequence[int], columns: Sequence[int]) -> Matrix:
    """Return the given rows and columns."""
    return fmpq_mat(len(rows), len(columns), [matrix[i, j] for i in rows for j in columns])


def vstack(*matrices: Matrix) -> Matrix:
    """Stack matrices of one width."""
    entries = [value for matrix in matrices for value in matrix.entries()]
    return fmpq_mat(sum(matrix.nrows() for matrix in matrices), matrices[0].ncols(), entries)


def hstack(*matrices: Matrix) -> Matrix:
    """Join matrices of one height."""
    return vstack(*(matrix.transpose() for matrix in matrices)).transpose()


def block_diagonal(matrices: Iterable[Matrix]) -> Matrix:
    """Join matrices corner to corner."""
    blocks = list(matrices)
    joined = fmpq_mat(sum(b.nrows() for b in blocks), sum(b.ncols() for b in blocks))
    top = left = 0
    for block in blocks:
        for i in range(block.nrows()):
            for j in range(block.ncols()):
                joined[top + i, left + j] = block[i, j]
        top, left = top + block.nrows(), left + block.ncols()
    return joined


def row_space(matrix: Matrix) -> tuple[Matrix, list[int]]:
    """Return a basis of the rows with no entry above 2, and the columns in which it is I."""
    reduced, rank = matrix.rref()
    rows, columns = range(rank), range(matrix.ncols())
    basis = submatrix(reduced, rows, columns)
    pivots = [next(j for j in columns if basis[i, j] != 0) for i in rows]
    while 0 < rank < len(columns):
        size, row, column = max((abs(basis[i, j]), i, j) for i in rows for j in columns)
        if size <= 2:
            break
        # Each exchange at least doubles the volume of the pivot columns, so this ends.
        pivots[row] = column
        basis = submatrix(basis, rows, pivots).solve(basis)
    return basis, pivots


def null_space(matrix: Matrix) -> Matrix:
    """Return well-conditioned columns that span the kernel."""
    basis, pivots = row_space(matrix)
    free = [j for j in range(matrix.ncols()) if j not in pivots]
    kernel = fmpq_mat(matrix.ncols(), len(free))
    for k, column in enumerate(free):
        kernel[column, k] = 1
        for row, pivot in enumerate(pivots):
            kernel[pivot, k] = -basis[row, column]
    return kernel
