"""Sparse matrices in which nothing is rounded.

Values are `Exact`: an array of floats, each taken at its exact value, or else of rationals. The
functions of `exact_numbers` move to rationals wherever floats would round. `spend` counts the work
against a proof's budget, and changes no value.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from nashloop.blocks.core.arrays import Indices, Sparse, joined_ranges
from nashloop.blocks.core.balls import Ball
from nashloop.blocks.core.budget import spend
from nashloop.blocks.core.entries import Entries
from nashloop.blocks.core.exact_numbers import (
    Exact,
    bit_length,
    floats,
    over,
    rational_cost,
    rationals,
    sums,
    times,
)

LARGEST_EXACT_LOOP = 150
"""The most rows that `ExactMatrix.solve` inverts together, as one dense block."""


class ExactMatrix:
    """A matrix as its nonzero ``entries``, in row-major order. It is false if it is all zeros.

    Entries that are given for the same position are added up.
    """

    def __init__(self, entries: Entries, height: int, width: int) -> None:
        rows, columns, values = entries
        spend(30 + len(values) * (0.3 if values.dtype == object else 0.05))
        values = rationals(values) if values.dtype == object else values.astype(np.float64)
        keys = rows.astype(np.int64) * width + columns
        if (keys[1:] <= keys[:-1]).any():  # out of order, or some position is repeated
            order = np.argsort(keys, kind="stable")
            starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
            values = sums(values[order], starts) if len(starts) < len(keys) else values[order]
            rows, columns = rows[order[starts]], columns[order[starts]]
        self.entries = Entries(rows, columns, values).where(values.astype(bool))
        self.shape = height, width

    @classmethod
    def of(cls, dense: Exact) -> ExactMatrix:
        """Return the matrix with the entries of a dense array."""
        rows, columns = np.nonzero(dense)
        return cls(Entries(rows, columns, dense[rows, columns]), *dense.shape)

    @classmethod
    def diagonal(cls, values: Exact) -> ExactMatrix:
        return cls(Entries.diagonal(values), len(values), len(values))

    @classmethod
    def column(cls, values: Exact) -> ExactMatrix:
        """Return a vector as a matrix of one column."""
        return cls(
            Entries(np.arange(len(values)), np.zeros(len(values), int), values), len(values), 1
        )

    @classmethod
    def picking(cls, indices: Indices, size: int) -> ExactMatrix:
        """Return the matrix that takes these entries of a vector."""
        count = len(indices)
        return cls(Entries(np.arange(count), indices, np.ones(count)), count, size)

    @property
    def T(self) -> ExactMatrix:
        rows, columns, values = self.entries
        return ExactMatrix(Entries(columns, rows, values), *self.shape[::-1])

    def __bool__(self) -> bool:
        return bool(len(self.entries.values))

    def __neg__(self) -> ExactMatrix:
        return ExactMatrix(self.entries._replace(values=-self.entries.values), *self.shape)

    def __add__(self, other: ExactMatrix) -> ExactMatrix:
        assert self.shape == other.shape
        return ExactMatrix(Entries.join([self.entries, other.entries]), *self.shape)

    def __sub__(self, other: ExactMatrix) -> ExactMatrix:
        return self + -other

    def __matmul__(self, other: ExactMatrix) -> ExactMatrix:
        assert self.shape[1] == other.shape[0]
        left = self.entries
        bits = bit_length(left.values) + bit_length(other.entries.values)
        cost = rational_cost(bits) * (0.5 if bits < 128 else 1)  # short ones often stay floats
        # Each entry (i, k) on the left meets all of row k on the right.
        partners, right = other._in_rows(left.columns, cost)
        values = times(left.values[partners], right.values)
        products = Entries(left.rows[partners], right.columns, values)
        return ExactMatrix(products, self.shape[0], other.shape[1])

    def __getitem__(self, rows: Indices | slice) -> ExactMatrix:
        """Return the matrix of these rows."""
        wanted = np.arange(*rows.indices(self.shape[0])) if isinstance(rows, slice) else rows
        places, entries = self._in_rows(wanted)
        return ExactMatrix(entries._replace(rows=places), len(wanted), self.shape[1])

    def _in_rows(self, rows: Indices, cost: float = 0.0) -> tuple[Indices, Entries]:
        """Return ``places`` and the entries of these rows in turn; entry k is of rows[places[k]].

        The ``cost`` of using each entry is spent first, as there may be too many to hold.
        """
        if len(rows) > self.shape[0]:  # then it is quicker to look up every row once
            row_starts = np.searchsorted(self.entries.rows, np.arange(self.shape[0] + 1))
            starts, stops = row_starts[rows], row_starts[rows + 1]
        else:
            starts = np.searchsorted(self.entries.rows, rows)
            stops = np.searchsorted(self.entries.rows, rows + 1)
        lengths = stops - starts
        spend(40 + cost * int(lengths.sum()))
        places = np.repeat(np.arange(len(rows)), lengths)
        picks = joined_ranges(starts, lengths)
        entries = self.entries
        return places, Entries(entries.rows[picks], entries.columns[picks], entries.values[picks])

    def columns(self, columns: Indices) -> ExactMatrix:
        """Return the matrix of these columns."""
        place = np.full(self.shape[1], -1)
        place[columns] = np.arange(len(columns))
        if np.count_nonzero(place >= 0) < len(columns):  # some are wanted twice
            return self @ ExactMatrix.picking(columns, self.shape[1]).T
        moved = self.entries._replace(columns=place[self.entries.columns])
        return ExactMatrix(moved.where(moved.columns >= 0), self.shape[0], len(columns))

    def scaled(self, factors: Exact) -> ExactMatrix:
        """Return the matrix with each row times its factor."""
        values = times(factors[self.entries.rows], self.entries.values)
        return ExactMatrix(self.entries._replace(values=values), *self.shape)

    def where(self, mask: Any) -> ExactMatrix:
        """Return the matrix with only the entries that the mask keeps."""
        return ExactMatrix(self.entries.where(mask), *self.shape)

    def at(self, rows: Indices, columns: Indices) -> Exact:
        """Return the value at each of these positions."""
        entries, width = self.entries, self.shape[1]
        # One more key at the end, with the value 0, stands for each position that has no entry.
        keys = np.append(entries.rows.astype(np.int64) * width + entries.columns, -1)
        wanted = rows.astype(np.int64) * width + columns
        places = np.searchsorted(keys[:-1], wanted)
        values = np.append(entries.values, 0.0)[np.where(keys[places] == wanted, places, -1)]
        return rationals(values) if values.dtype == object else values

    def diagonal_entries(self) -> Exact:
        """Return the diagonal as a vector, zeros included."""
        diagonal = self.entries.where(self.entries.rows == self.entries.columns)
        values = np.zeros(min(self.shape))
        values = rationals(values) if diagonal.values.dtype == object else values
        values[diagonal.rows] = diagonal.values
        return values

    def dense(self) -> Exact:
        rows, columns, values = self.entries
        matrix = rationals(np.zeros(self.shape)) if values.dtype == object else np.zeros(self.shape)
        matrix[rows, columns] = values
        return matrix

    def ball(self) -> Ball:
        """Return a dense enclosure: floats, each with a radius that covers its rounding."""
        rows, columns, values = self.entries
        enclosed = Ball.around(values)
        mid, radius = np.zeros(self.shape), np.zeros(self.shape)
        mid[rows, columns], radius[rows, columns] = enclosed.mid, enclosed.radius
        return Ball(mid, radius)

    def rounded(self) -> Sparse:
        """Return the nearest floats, as a CSR array."""
        return self.entries._replace(values=floats(self.entries.values)).matrix(*self.shape)

    def pattern(self) -> Sparse:
        """Return a CSR array with a 1 at each entry."""
        positions = self.entries.rows.astype(np.int32), self.entries.columns.astype(np.int32)
        return sparse.csr_array((np.ones(len(positions[0])), positions), shape=self.shape)

    def parts(self) -> Indices:
        """Return the number of the strongly connected part of each row of a square matrix."""
        return np.asarray(connected_components(self.pattern(), connection="strong")[1])

    def solve(self, known: ExactMatrix) -> ExactMatrix:
        """Return the X with self @ X = known.

        It raises `ArithmeticError` if the matrix is singular, or couples too many rows.
        """
        if not self.shape[0]:
            return known
        part = self.parts()
        inside = part[self.entries.rows] == part[self.entries.columns]
        inverse = self.where(inside)._block_inverse(part)
        known, coupling = inverse @ known, -(inverse @ self.where(~inside))
        # Now X = known + N X. The coupling N only joins different parts, so it is nilpotent, and
        # (I − N)⁻¹ = (I + N)(I + N²)(I + N⁴)...
        while coupling:
            known, coupling = known + coupling @ known, coupling @ coupling
        return known

    def _block_inverse(self, part: Indices) -> ExactMatrix:
        """Return the inverse of a matrix whose entries only join rows of the same ``part``."""
        sizes = np.bincount(part)
        alone = np.flatnonzero(sizes[part] == 1)
        pivots = self.diagonal_entries()[alone]
        if sizes.max() > LARGEST_EXACT_LOOP or not pivots.astype(bool).all():
            raise ArithmeticError
        inverses = [Entries(alone, alone, over(np.ones(len(alone)), pivots))]
        order, ends = np.argsort(part, kind="stable"), np.cumsum(sizes)
        solved: dict[tuple[object, ...], Exact] = {}  # equal blocks are inverted once
        for k in np.flatnonzero(sizes > 1):
            size = sizes[k]
            members = order[ends[k] - size : ends[k]]
            places, entries = self._in_rows(members)
            block = Entries(places, np.searchsorted(members, entries.columns), entries.values)
            key = block.rows.tobytes(), block.columns.tobytes(), str(block.values.tolist())
            if key not in solved:
                solved[key] = _dense_inverse(block, len(members))
            inverses.append(Entries(members.repeat(size), np.tile(members, size), solved[key]))
        return ExactMatrix(Entries.join(inverses), *self.shape)


def _dense_inverse(block: Entries, size: int) -> Exact:
    """Return all entries of the inverse, row after row, or raise `ZeroDivisionError`."""
    from flint import fmpq_mat

    spend(size**2 * rational_cost(size * bit_length(block.values)))
    matrix = fmpq_mat(rationals(ExactMatrix(block, size, size).dense()).tolist())
    return np.fromiter(matrix.inv().entries(), object)
