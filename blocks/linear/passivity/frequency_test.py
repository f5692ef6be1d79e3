"""The eigenvalues of Herm F(jω) at all frequencies at once, as polynomials in x = ω².

With w(x) = |d(jω)|² for a common denominator d of all the minors of F,

    w(x)·det(λI + Herm F(jω)) = Σ cₖ(x) λᵏ,

and each cₖ is a polynomial of degree at most n, the order of F. A Hermitian matrix has no negative
eigenvalue exactly when none of these coefficients is negative, which makes every question about
the whole imaginary axis a question about the real roots of a few polynomials.
"""

import math
from collections.abc import Callable
from functools import cached_property, reduce
from itertools import count
from typing import TypeAlias

from flint import fmpq, fmpq_mat, fmpq_poly

from ...core.exact_numbers import Rational, nearest, rational, round_down
from .rational import Matrix, Polynomial
from .roots import negative_points, positive_roots, real_roots

Response: TypeAlias = Callable[[int], tuple[Matrix, Rational] | None]
"""F(s) and d(s) at a whole number s, or None at a pole."""

FLOOR = -(2.0**200)
"""An infimum below this is reported as −∞."""


def hermitian_spectrum(
    response: Response, order: int, metric: Matrix | None = None
) -> "Spectrum | None":
    """Interpolate the cₖ from real points s, where x = −s²; None if F exists nowhere.

    With a positive definite ``metric`` the eigenvalues are those of metric⁻¹·Herm F.
    """
    vandermonde, values = [], []
    for s in range(1, 5 * order + 2):  # At most 4n of these meet a pole or a zero.
        at_s, at_minus_s = response(s), response(-s)
        if at_s is None or at_minus_s is None:
            continue
        (F, d), (F_mirrored, d_mirrored) = at_s, at_minus_s
        hermitian = (F + F_mirrored.transpose()) / 2
        if metric is not None:
            hermitian = metric.solve(hermitian)
        values.append(((-hermitian).charpoly() * (d * d_mirrored)).coeffs())
        vandermonde.append([(-s * s) ** k for k in range(order + 1)])
        if len(vandermonde) > order:
            columns = fmpq_mat(vandermonde).solve(fmpq_mat(values)).transpose().tolist()
            return Spectrum([fmpq_poly(column) for column in columns])
    return None


class Spectrum:
    """The polynomials c₀, ..., cₘ = w, and what follows from them."""

    def __init__(self, coefficients: list[Polynomial]) -> None:
        self.coefficients = coefficients
        # Without their common factor they also give the eigenvalues' limits at the poles.
        common = reduce(lambda a, b: a.gcd(b), coefficients, fmpq_poly([]))
        sign = 1 if coefficients[-1].leading_coefficient() > 0 else -1
        self._reduced = [sign * c // common for c in coefficients]
        self._degree = max(c.degree() for c in self._reduced)

    @property
    def infimum(self) -> float:
        """The least eigenvalue over all frequencies, proved and rounded down."""
        return self._minimum[0]

    def witness(self) -> float | None:
        """Return a frequency, not a pole, where an eigenvalue is negative: the worst, or nearly."""
        if (worst := self._worst_point()) is None:
            return None
        # Rounding to a float can step out of a narrow dip, or over a pole.
        places = [worst, *self._violations(0.0, self.coefficients)]
        frequencies = [math.sqrt(nearest(place)) for place in places]
        for frequency in frequencies:
            below, above = math.nextafter(frequency, 0), frequency + math.ulp(frequency)
            for candidate in (frequency, below, above):
                if self.negative_at(candidate):
                    return candidate
        return frequencies[0]

    def negative_at(self, frequency: float) -> bool:
        """Return whether F is finite at this very float, and has a negative eigenvalue there."""
        if not math.isfinite(frequency):
            return False
        values = [c(rational(frequency) ** 2) for c in self.coefficients]
        return bool(values[-1] != 0 and any(value * values[-1] < 0 for value in values))

    def _worst_point(self) -> Rational | None:
        """Return an x, not a pole, where an eigenvalue is about its lowest; None if that is ≥ 0."""
        lowest, place = self._minimum
        if lowest >= 0:
            return None
        weight = self.coefficients[-1]
        if place is not None and weight(place) != 0:
            return place
        # The infimum is only approached, at a pole or at infinity, so settle for nearly as low.
        level = 0.999 * lowest if math.isfinite(lowest) else 0.0
        points = [
            point * shift
            for point in self._violations(level, self.coefficients)
            for shift in (1, fmpq(1025, 1024))
            if weight(point * shift) != 0
        ]
        return min(points, key=self._least_at, default=None)

    @cached_property
    def _minimum(self) -> tuple[float, Rational | None]:
        """The infimum of the eigenvalues, and the finite x at which it was met, or None."""
        if len(self._reduced) == 1:  # a matrix with no rows
            return math.inf, None
        determinant, weight = self._reduced[0], self._reduced[-1]
        nonnegative = not self._violations(0.0)
        if nonnegative and self._vanishes(determinant):
            return 0.0, None
        if not nonnegative and self._vanishes(weight) and self._violations(FLOOR):
            return -math.inf, None
        return self._descend()

    def _descend(self) -> tuple[float, Rational | None]:
        """Lower a level to the least eigenvalue found under it, until there is none under it."""
        level, place = math.inf, None
        points: list[Rational | None] = [fmpq(0), None, fmpq(1)]  # None is x = ∞
        for step in count():
            lowest, where = min(((self._least_at(x), x) for x in points), key=lambda pair: pair[0])
            if math.isfinite(level):
                # This drop is nothing at first, and ends a search that converges slowly.
                forced_drop = abs(level) * 2.0 ** (step - 99)
                level = min(math.nextafter(level, -math.inf), level - forced_drop)
            if lowest <= level:
                level, place = lowest, where
            level = min(level, -FLOOR)
            if level < FLOOR:
                return -math.inf, None
            points = self._violations(level)
            if not points:
                break
        return level, place

    def _vanishes(self, polynomial: Polynomial) -> bool:
        """Return whether one of the reduced coefficients is zero somewhere on [0, ∞]."""
        at_an_end = polynomial[0] == 0 or polynomial.degree() < self._degree
        return at_an_end or bool(positive_roots(polynomial))

    def _violations(
        self, level: float, coefficients: list[Polynomial] | None = None
    ) -> list[Rational]:
        """Return values of x where an eigenvalue is under ``level``; none proves there is none.

        It reads the reduced coefficients, unless it is given others.
        """
        shifted = list(coefficients or self._reduced)
        # Horner's scheme replaces λ by λ − level, which takes the level off every eigenvalue.
        if level:
            shift = rational(level)
            for done in range(len(shifted) - 1):
                for k in reversed(range(done, len(shifted) - 1)):
                    shifted[k] = shifted[k] - shift * shifted[k + 1]
        for coefficient in shifted:
            if points := negative_points(coefficient):
                return points
        return []

    def _least_at(self, x: Rational | None) -> float:
        """Return the least finite eigenvalue at x, or at infinity for None, to the last place."""
        values = [c[self._degree] if x is None else c(x) for c in self._reduced]
        roots = real_roots(fmpq_poly(values))
        # The roots in λ are minus the eigenvalues.
        return round_down(-roots[-1][0]) if roots else math.inf
