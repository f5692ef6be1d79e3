"""Proved bounds on the slope of a polynomial cost."""

from collections.abc import Sequence
from typing import Any

from ..core.exact_numbers import Rational, rational


def slope_range(cost: Sequence[float], most: Rational) -> tuple[Rational, Rational]:
    """Bound the derivative from below and above, for flows from 0 to ``most``.

    The lower bound is 0 or more exactly when the cost never falls there.
    """
    from flint import fmpq_poly

    slope = fmpq_poly([rational(coefficient) for coefficient in cost]).derivative()
    if all(coefficient >= 0 for coefficient in slope.coeffs()):
        return slope(0), slope(most)
    from ..linear.passivity.roots import positive_roots

    # The slope is the difference of two rising polynomials, which bounds it around each extreme.
    positive_part = fmpq_poly([max(coefficient, 0) for coefficient in slope.coeffs()])
    negative_part = positive_part - slope
    extremes = [(a, min(b, most)) for a, b in positive_roots(slope.derivative()) if a < most]
    stretches = [(0, 0), (most, most), *extremes]
    lowest = min(positive_part(a) - negative_part(b) for a, b in stretches)
    highest = max(positive_part(b) - negative_part(a) for a, b in stretches)
    if lowest < 0 < most and not _is_ever_negative(slope, most):
        lowest = rational(0.0)
    return lowest, highest


def _is_ever_negative(polynomial: Any, most: Rational) -> bool:
    """Whether a polynomial is negative somewhere on (0, most).

    t ↦ most·t/(1 + t) covers that interval as t runs over the positive axis, which can be tested.
    """
    from flint import fmpq_poly

    from ..linear.passivity.roots import negative_points

    numerator, denominator, degree = fmpq_poly([0, most]), fmpq_poly([1, 1]), polynomial.degree()
    terms = (
        c * numerator**k * denominator ** (degree - k) for k, c in enumerate(polynomial.coeffs())
    )
    return bool(negative_points(sum(terms, fmpq_poly())))
