"""State-space systems with rational entries, and realisations of transfer functions."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple, TypeAlias

from flint import fmpq, fmpq_mat, fmpq_poly, nmod_mat

from ...core.arrays import Array
from ...core.exact_numbers import Rational
from .rational import (
    Matrix,
    Polynomial,
    block_diagonal,
    hstack,
    identity,
    log2,
    power_of_two,
    rounded,
    row_space,
    submatrix,
    vstack,
)

_PRIME = 2**62 - 57

RationalFunction: TypeAlias = tuple[Polynomial, Polynomial]
"""A numerator and a denominator."""


class FloatSystem(NamedTuple):
    """The four matrices of a system, in floats."""

    A: Array
    B: Array
    C: Array
    D: Array


class TransferMatrix(NamedTuple):
    """G(s) = Σ numerators[k]·sᵏ / denominator(s)."""

    numerators: list[Matrix]
    denominator: Polynomial

    def at(self, s: int) -> tuple[Matrix, Rational] | None:
        """Return G(s) and the denominator there, or None at a pole."""
        if (denominator := self.denominator(s)) == 0:
            return None
        value = self.numerators[-1]
        for numerator in reversed(self.numerators[:-1]):
            value = value * s + numerator
        return value / denominator, denominator


class System(NamedTuple):
    """dξ/dt = Aξ + Bu and y = Cξ + Du, exactly."""

    A: Matrix
    B: Matrix
    C: Matrix
    D: Matrix

    @property
    def states(self) -> int:
        """The size of ξ."""
        return int(self.A.nrows())

    def rounded(self) -> FloatSystem:
        """Return the nearest system in floats."""
        return FloatSystem(*map(rounded, self))

    def transfer(self) -> TransferMatrix:
        """Return C(sI − A)⁻¹B + D over the characteristic polynomial of A."""
        denominator = self.A.charpoly()
        numerators = [self.D]
        moment = self.B  # a coefficient of adj(sI − A)·B, by Faddeev and LeVerrier's recursion
        for k in reversed(range(self.states)):
            numerators.append(self.C * moment + self.D * denominator[k])
            moment = self.A * moment + self.B * denominator[k]
        return TransferMatrix(numerators[::-1], denominator)

    def dual(self) -> "System":
        """Return the system whose transfer matrix is the transpose."""
        A, B, C, D = (matrix.transpose() for matrix in self)
        return System(A, C, B, D)

    def observable(self) -> tuple["System", Matrix]:
        """Return the part that the output sees, and the matrix from our state to that part's."""
        rank, depth = _modular_rank(self.A, self.C)
        if rank == self.states:
            return self, identity(rank)
        rows = [self.C]
        for _ in range(depth - 1):
            rows.append(rows[-1] * self.A)
        while True:
            seen, pivots = row_space(vstack(*rows))
            A = seen * submatrix(self.A, range(self.states), pivots)
            if A * seen == seen * self.A:  # No higher power of A adds a row.
                break
            rows.append(rows[-1] * self.A)
        C = submatrix(self.C, range(self.C.nrows()), pivots)
        return System(A, seen * self.B, C, self.D), seen

    def controllable(self) -> tuple["System", Matrix]:
        """Return the part that the input reaches, and the matrix from its state to ours."""
        part, reached = self.dual().observable()
        return part.dual(), reached.transpose()


def _modular_rank(A: Matrix, C: Matrix) -> tuple[int, int]:
    """Return a lower bound on the rank of [C; CA; ...], and how many of those blocks reach it.

    The bound is the rank modulo a prime, which avoids the huge entries of the powers of A.
    """
    A_modular, block = (nmod_mat(matrix.numer_denom()[0], _PRIME) for matrix in (A, C))
    rows, rank = block.tolist(), block.rank()
    for depth in range(1, A.nrows()):
        block *= A_modular
        rows += block.tolist()
        if not rank:
            return rank, depth
        next_rank = nmod_mat(rows, _PRIME).rank()
        if next_rank == rank:
            return rank, depth
        rank = next_rank
    return rank, A.nrows()


def realise_column(numerators: Sequence[Polynomial], denominator: Polynomial) -> System:
    """Realise one input's transfer functions, keeping every root of the denominator as a mode.

    State k is scale_k·sᵏ/denominator times the input, which makes it about as large as the input.
    """
    order, lead = denominator.degree(), denominator.leading_coefficient()
    monic = denominator / lead
    scales = _state_scales(monic)
    A, B = fmpq_mat(order, order), fmpq_mat(order, 1)
    for k in range(order):
        A[order - 1, k] = -monic[k] * scales[order - 1] / scales[k]
        if k + 1 < order:
            A[k, k + 1] = scales[k] / scales[k + 1]
        else:
            B[k, 0] = scales[k]
    D = [numerator[order] / lead for numerator in numerators]
    C = [
        (numerator[k] / lead - direct * monic[k]) / scales[k]
        for numerator, direct in zip(numerators, D, strict=True)
        for k in range(order)
    ]
    return System(A, B, fmpq_mat(len(D), order, C), fmpq_mat(len(D), 1, D))


def realise_matrix(entries: Sequence[Sequence[RationalFunction]]) -> System:
    """Return a minimal realisation of a transfer matrix."""
    columns = []
    for column in zip(*entries, strict=True):
        common = fmpq_poly([1])  # the column's least common denominator
        for numerator, denominator in column:
            reduced = denominator // denominator.gcd(numerator)
            common *= reduced // reduced.gcd(common)
        columns.append(realise_column([n * common // d for n, d in column], common))
    A, B, C, D = zip(*columns, strict=True)
    return System(block_diagonal(A), block_diagonal(B), hstack(*C), hstack(*D)).observable()[0]


def _state_scales(monic: Polynomial) -> list[Rational]:
    """Return the coefficients' sizes, with the dips filled in along their Newton polygon.

    The constant term is kept as it is, so that a zero at s = 0 survives rounding to floats.
    """
    corners = _newton_polygon(monic)
    lowest = corners[0][0]
    scales = [abs(monic[lowest])] * lowest
    for (i, first), (j, second) in pairwise(corners):
        scales.append(abs(monic[i]))
        scales += [power_of_two(first + (second - first) * k / (j - i)) for k in range(1, j - i)]
    return [*scales, fmpq(1)]


def _newton_polygon(polynomial: Polynomial) -> list[tuple[int, float]]:
    """Return the corners of the upper convex hull of the points (k, log₂|coefficient of sᵏ|)."""
    corners: list[tuple[int, float]] = []
    for k, coefficient in enumerate(polynomial.coeffs()):
        if coefficient == 0:
            continue
        height = log2(coefficient)
        while len(corners) > 1:
            (i, first), (j, second) = corners[-2:]
            if (second - first) * (k - i) > (height - first) * (j - i):
                break
            corners.pop()
        corners.append((k, height))
    return corners
