"""Arrays of exact numbers: floats while no operation rounds, and FLINT's rationals after that."""

import math
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .arrays import Array

Rational: TypeAlias = Any  # FLINT's, which mypy does not follow
Exact: TypeAlias = NDArray[Any]
"""An array of floats, or of objects that are rationals."""


def rational(value: float) -> Rational:
    """Return a float's exact value, as a rational."""
    from flint import fmpq

    return fmpq(*value.as_integer_ratio())


def nearest(value: Rational) -> float:
    """Return the nearest float, or an infinity beyond their range."""
    try:
        return int(value.p) / int(value.q)
    except OverflowError:
        return math.inf if value > 0 else -math.inf


def round_down(value: Rational) -> float:
    """Return the largest float that is not above ``value``."""
    near = nearest(value)
    if near == -math.inf:
        return near
    if near == math.inf or rational(near) > value:
        return math.nextafter(near, -math.inf)
    return near


def rationals(values: Exact) -> Exact:
    """Return the same numbers, all as rationals."""
    from flint import fmpq

    if values.dtype == object:
        if set(map(type, values.flat)) == {fmpq}:
            return values.copy()
        converted = (v if type(v) is fmpq else fmpq(*v.as_integer_ratio()) for v in values.flat)
        return np.fromiter(converted, object, values.size).reshape(values.shape)
    distinct, positions = np.unique(values, return_inverse=True)
    converted = (fmpq(*value.as_integer_ratio()) for value in distinct.tolist())
    return np.fromiter(converted, object, len(distinct))[positions].reshape(values.shape)


def floats(values: Exact) -> Array:
    """Return the nearest floats."""
    if values.dtype != object:
        return values
    return np.fromiter(map(nearest, values.flat), np.float64, values.size).reshape(values.shape)


def bit_length(values: Exact) -> float:
    """Return the typical number of bits in these numbers as rationals, from a few of them."""
    if values.dtype != object or not values.size:
        return 53.0  # a float's mantissa
    sample = values.flat[:: 1 + values.size // 16]
    return float(sum(value.height_bits() for value in sample)) / len(sample)


def rational_cost(bits: float) -> float:
    """Return the work of a product and a sum of rationals of this length, for `budget.spend`."""
    return 1 + 0.25 * math.pow(bits / 64, 1.4)


def times(a: Exact, b: Exact) -> Exact:
    """Return the exact products of two arrays of one shape."""
    if a.dtype != object and b.dtype != object and _scales_exactly(a, b):
        return np.asarray(a * b)
    return np.asarray(rationals(a) * rationals(b))


def over(a: Exact, b: Exact) -> Exact:
    """Return the exact quotients."""
    if a.dtype != object and b.dtype != object:
        with np.errstate(all="ignore"):
            quotient = a / b
            if _scales_exactly(quotient, b) and (quotient * b == a).all():
                return np.asarray(quotient)
    return np.asarray(rationals(a) / rationals(b))


def sums(values: Exact, starts: NDArray[np.intp]) -> Exact:
    """Return the exact sum of each run of values, given where the runs begin.

    The sums stay floats if no run has more than two values, and none of the additions rounds.
    """
    counts = np.diff(starts, append=len(values))
    if values.dtype != object and counts.max(initial=0) <= 2:
        first = values[starts]
        second = values[starts + counts - 1] * (counts - 1)  # 0 in a run of one
        with np.errstate(all="ignore"):
            total = first + second
            # Taking the larger term from a rounded sum is exact (Dekker), so this sees any error.
            if ((total - first == second) & (total - second == first)).all():
                return np.asarray(total)
    return np.add.reduceat(rationals(values), starts)


def _scales_exactly(a: Array, b: Array) -> bool:
    """Whether a·b needs no rounding: one factor is 0 or a power of two, and it is well in range."""
    # A mantissa is 0.5 for a power of two, and below 1 for every finite number.
    mantissa_a, exponent_a = np.frexp(np.abs(a))
    mantissa_b, exponent_b = np.frexp(np.abs(b))
    in_range = (np.abs(exponent_a + exponent_b) < 900) & (np.maximum(mantissa_a, mantissa_b) < 1)
    return bool(((np.minimum(mantissa_a, mantissa_b) <= 0.5) & in_range).all())
