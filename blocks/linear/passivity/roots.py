"""Where the roots of a rational polynomial lie, with no rounding in any verdict."""

from itertools import pairwise
from typing import Any

from flint import arb, fmpq

from ...core.exact_numbers import Rational
from ...core.precision import precision
from .rational import Polynomial, log2, power_of_two


def midpoint(ball: Any) -> Rational:
    """Return the midpoint of one of FLINT's real balls."""
    mantissa, exponent = ball.mid().man_exp()
    return fmpq(mantissa) * fmpq(2) ** int(exponent)


def is_hurwitz(monic: Polynomial) -> bool:
    """Return whether every root has a negative real part, by Routh's table."""
    coefficients = monic.coeffs()[::-1]
    if len(coefficients) > 16:  # The exact entries grow long, and balls nearly always decide.
        with precision(128 * len(coefficients)):
            if (verdict := _routh([arb(c) for c in coefficients])) is not None:
                return verdict
    return bool(_routh(coefficients))


def _routh(coefficients: list[Any]) -> bool | None:
    """Return whether the first column is positive; None if a ball in it has no certain sign."""
    upper, lower = coefficients[::2], coefficients[1::2]
    while lower:
        if lower[0] <= 0:
            return False
        if not lower[0] > 0:  # a ball that straddles 0 fails both comparisons
            return None
        ratio = upper[0] / lower[0]
        following = [a - ratio * b for a, b in zip(upper[1:], [*lower[1:], 0], strict=False)]
        upper, lower = lower, following
    return True


def complex_roots(polynomial: Polynomial) -> list[complex]:
    """Return the roots as floats, repeated ones repeatedly, the rightmost first.

    A real part is 0 where it is below about 1e-60 of the root.
    """
    with precision(200):
        roots = [
            complex(0 if root.real.contains(0) else float(root.real), float(root.imag))
            for root, count in polynomial.numer().complex_roots()
            for _ in range(count)
        ]
    return sorted(roots, key=lambda root: (-root.real, -root.imag))


def real_roots(polynomial: Polynomial) -> list[tuple[Rational, Rational]]:
    """Return narrow, disjoint intervals, in rising order, that each hold one distinct real root."""
    if polynomial.degree() == 1:
        root = -polynomial[0] / polynomial[1]
        return [(root, root)]
    bits = 80
    while True:
        with precision(bits):
            # FLINT proves its enclosures, and gives the real roots an exactly zero imaginary part.
            balls = [z.real for z, _ in polynomial.numer().complex_roots() if z.imag.is_zero()]
            spans = sorted((midpoint(ball), midpoint(ball.rad())) for ball in balls)
        intervals = [(middle - radius, middle + radius) for middle, radius in spans]
        apart = all(left[1] < right[0] for left, right in pairwise(intervals))
        signs_known = all(low == high or low * high > 0 for low, high in intervals)
        if apart and signs_known:
            return intervals
        bits *= 2


def positive_roots(polynomial: Polynomial) -> list[tuple[Rational, Rational]]:
    """Return the intervals of ``real_roots`` that lie above 0."""
    coefficients = polynomial.coeffs()
    if all(c >= 0 for c in coefficients) or all(c <= 0 for c in coefficients):
        return []
    return [interval for interval in real_roots(polynomial) if interval[0] > 0]


def negative_points(polynomial: Polynomial) -> list[Rational]:
    """Return points x > 0 from every stretch where the polynomial is negative; none if nowhere."""
    roots = positive_roots(polynomial)
    if not roots:
        return [fmpq(1)] if polynomial(1) < 0 else []
    # Try points before the first root, after the last, and between each two.
    points = [roots[0][0] / k for k in (2, 2**16)] + [roots[-1][1] * k for k in (2, 2**16)]
    for (_, low), (high, _) in pairwise(roots):
        points.append((low + high) / 2)
        if high > 8 * low:
            points.append(power_of_two((log2(low) + log2(high)) / 2))
    return [point for point in points if polynomial(point) < 0]
