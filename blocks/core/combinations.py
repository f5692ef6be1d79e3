"""Linear combinations of a block's signals and their rates, from which inequalities are written.

Each signal stands for its difference from rest. Coefficients are kept as they are given and never
multiplied out, so that a check can do that with no rounding.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

from .arrays import Array

SignalName: TypeAlias = Literal["input", "output", "belief"]
Factor: TypeAlias = float | Array | Literal["centre"]
"""A number, one for each channel, a matrix, or the removal of each player's mean."""


class Summand(NamedTuple):
    """A signal, differentiated ``order`` times, with each factor applied to it in turn."""

    signal: SignalName
    order: int = 0
    factors: tuple[Factor, ...] = ()


@dataclass(frozen=True, eq=False)
class Combination:
    """A sum of `Summand` terms. A factor is written on the left, as in ``kappa * OUTPUT``."""

    summands: tuple[Summand, ...]

    __array_ufunc__ = None  # so that NumPy leaves ``array * combination`` to `__rmul__`

    def __rmul__(self, factor: Factor) -> Combination:
        scaled = (term._replace(factors=(*term.factors, factor)) for term in self.summands)
        return Combination(tuple(scaled))

    __rmatmul__ = __rmul__

    def __neg__(self) -> Combination:
        return -1.0 * self

    def __add__(self, other: Combination) -> Combination:
        return Combination(self.summands + other.summands)

    def __sub__(self, other: Combination) -> Combination:
        return self + -other

    @property
    def rate(self) -> Combination:
        """Its derivative in time."""
        return Combination(tuple(term._replace(order=term.order + 1) for term in self.summands))

    @property
    def centred(self) -> Combination:
        """Its projection on the tangent space of the simplices."""
        return self.__rmul__("centre")


INPUT = Combination((Summand("input"),))
OUTPUT = Combination((Summand("output"),))
BELIEF = Combination((Summand("belief"),))
"""A choice map's output behind a first-order lag of unit gain, as in fictitious play."""

Products: TypeAlias = tuple[tuple[Combination, Combination], ...]
"""A quadratic form, as a sum of dot products. Forms are added with ``+``."""


def dot(left: Combination, right: Combination) -> Products:
    """Return the form left·right."""
    return ((left, right),)


def no_larger(small: Combination, large: Combination) -> Products:
    """Return the form |large|² − |small|²."""
    return dot(large, large) + dot(small, -small)
