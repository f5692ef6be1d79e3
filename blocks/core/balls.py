"""Interval arithmetic on arrays, by midpoint and radius.

It assumes IEEE double precision, with sums of products in any order, and a logarithm that is right
to a relative 1e-13, which is hundreds of times the error of NumPy's.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from .arrays import EPS, Array
from .exact_numbers import Exact, floats

TINY = 1e-280
"""Added to every radius, to cover underflow."""

_FUNCTION_ERROR = 1e-13
"""The relative error allowed to one of NumPy's functions, such as the logarithm."""


class Ball:
    """Numbers that each lie within ``radius`` of ``mid``. A plain array counts as exact."""

    __array_ufunc__ = None  # so that NumPy leaves ``array * ball`` to `__rmul__`

    def __init__(self, mid: Any, radius: Any = 0.0) -> None:
        self.mid: Array = np.asarray(mid, dtype=np.float64)
        self.radius: Array = np.broadcast_to(radius, self.mid.shape)

    @classmethod
    def around(cls, values: Exact) -> Ball:
        """Return an enclosure of exact numbers."""
        return _rounded(floats(values), 0.0) if values.dtype == object else cls(values)

    @classmethod
    def between(cls, low: Array, high: Array) -> Ball:
        """Return an enclosure of the intervals from ``low`` to ``high``."""
        return _rounded((low + high) / 2, (high - low) / 2)

    @classmethod
    def joined(cls, parts: Sequence[Ball], axis: int = 0) -> Ball:
        """Return the parts end to end."""
        mids, radii = zip(*((part.mid, part.radius) for part in parts), strict=True)
        return cls(np.concatenate(mids, axis), np.concatenate(radii, axis))

    def reciprocal(self) -> Ball:
        """Return 1/x for positive numbers, and NaN for a ball that reaches 0."""
        positive = Ball(np.where(self.lower > 0, self.mid, np.nan), self.radius)
        return -positive.rising(lambda x: -1 / x)

    @property
    def lower(self) -> Array:
        """The lower ends, rounded down."""
        return np.asarray(np.nextafter(self.mid - self.radius, -np.inf))

    @property
    def upper(self) -> Array:
        """The upper ends, rounded up."""
        return np.asarray(np.nextafter(self.mid + self.radius, np.inf))

    @property
    def mT(self) -> Ball:
        """The transpose of each matrix in a stack, as in NumPy."""
        return Ball(self.mid.mT, self.radius.mT)

    def reshape(self, *shape: int) -> Ball:
        return Ball(self.mid.reshape(shape), self.radius.reshape(shape))

    def __getitem__(self, index: Any) -> Ball:
        return Ball(self.mid[index], self.radius[index])

    def __neg__(self) -> Ball:
        return Ball(-self.mid, self.radius)

    def __add__(self, other: Any) -> Ball:
        other = _ball(other)
        return _rounded(self.mid + other.mid, self.radius + other.radius)

    def __sub__(self, other: Any) -> Ball:
        return self + -_ball(other)

    def __rsub__(self, other: Any) -> Ball:
        return _ball(other) - self

    def __mul__(self, other: Any) -> Ball:
        other = _ball(other)
        spread = np.abs(self.mid) * other.radius + self.radius * (np.abs(other.mid) + other.radius)
        return _rounded(self.mid * other.mid, spread)

    __radd__, __rmul__ = __add__, __mul__

    def __truediv__(self, exact: Any) -> Ball:
        """Divide by plain numbers. To divide by a ball, multiply by its `reciprocal`."""
        return _rounded(self.mid / exact, self.radius / np.abs(exact))

    def __matmul__(self, other: Any) -> Ball:
        """Enclose the matrix product, with the rounding of its sums in any order."""
        other = _ball(other)
        rounding = self.mid.shape[-1] * EPS  # the relative error of a sum of so many products
        size = np.abs(other.mid)
        spread = np.abs(self.mid) @ (other.radius + rounding * size)
        if self.radius.any():
            spread = spread + self.radius @ (size + other.radius)
        return _rounded(self.mid @ other.mid, spread * (1 + 2 * rounding))

    def __rmatmul__(self, other: Array) -> Ball:
        return Ball(other) @ self

    def rising(self, function: Any) -> Ball:
        """Return the image under an increasing function of NumPy's, such as log or sqrt."""
        low, high = function(self.lower), function(self.upper)
        return _rounded(
            (low + high) / 2, high - low + _FUNCTION_ERROR * (np.abs(low) + np.abs(high))
        )


def _ball(value: Any) -> Ball:
    """Return a ball as it is, and plain numbers as a ball of radius 0."""
    return value if isinstance(value, Ball) else Ball(value)


def _rounded(mid: Array, spread: Any) -> Ball:
    """Widen for one rounding of the midpoint, and for a few in computing the radius itself."""
    return Ball(mid, (spread + EPS / 2 * np.abs(mid)) * (1 + 8 * EPS) + TINY)
