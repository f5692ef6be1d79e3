"""The payoffs of the library's congestion game, here so that a design file can name them."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..core.action_sets import ActionSets
from ..core.arrays import Array, Box, real_array, real_number
from ..core.entries import Entries
from ..core.errors import BlockError
from ..core.exact_numbers import rational, rationals, round_down
from ..core.notation import Notation
from ..core.recipe import saved_as
from . import monotonicity
from .proved_payoffs import ProvedPayoffs


@saved_as("congestion", within="Game")
@dataclass(frozen=True, eq=False, init=False)
class Routes(ProvedPayoffs):
    """Minus the travel time on each route: U = −(free_flow + slopes·x + crowding·x^power).

    The power is taken as odd in x, so that a filtered share below 0 keeps the bound on μ.
    """

    free_flow: Array
    slopes: Array
    crowding: Array
    power: float

    def __init__(
        self, free_flow: ArrayLike, slopes: ArrayLike, crowding: ArrayLike, power: float
    ) -> None:
        times, exponent = real_array(free_flow, "free_flow"), real_number(power, "power")
        if times.ndim != 1 or not times.size:
            raise BlockError(
                f"free_flow must list one time for each route; got shape {times.shape}"
            )
        if exponent < 1:
            raise BlockError(f"power must be 1 or more; got {exponent:g}")
        linear, steep = _per_route(slopes, times, "slopes"), _per_route(crowding, times, "crowding")
        vars(self).update(free_flow=times, slopes=linear, crowding=steep, power=exponent)

    @property
    def sets(self) -> ActionSets:
        return ActionSets.simplices((len(self.slopes),))

    @property
    def hypomonotonicity(self) -> float:
        """A proved bound on μ: that of the linear terms, as crowding only lowers it."""
        linear = Entries.diagonal(-self.slopes).where(self.slopes > 0)
        size = len(self.slopes)
        bound = monotonicity.of_matrix(linear.matrix(size, size), (size,)).bound
        return float(min(bound, -self.slopes.min())) + 0.0  # the second is exact for equal slopes

    @property
    def lipschitz(self) -> float | None:
        """The steepest slope of a travel time, which is at a full route; None if out of range."""
        slopes = rationals(self.slopes) + rationals(self.crowding) * rational(self.power)
        steepest = -round_down(-slopes.max())
        return steepest if steepest < math.inf else None

    def _steepness(self, x: Array) -> Array:
        """Return crowding·|x|^(power − 1), which times x is the time lost to crowding."""
        if len(x) != len(self.free_flow):
            raise BlockError(f"the game has {len(x)} actions for {len(self.free_flow)} route(s)")
        return np.asarray(self.crowding * np.abs(x) ** (self.power - 1))

    def __call__(self, x: Array) -> Array:
        return -self.free_flow - (self.slopes + self._steepness(x)) * x

    def jacobian(self, x: Array) -> Array:
        return -np.diag(self.slopes + self.power * self._steepness(x))

    def potential(self, x: Array) -> float:
        """Return Beckmann's potential, negated: each payoff integrated over its route's share."""
        rising = self.slopes / 2 + self._steepness(x) / (self.power + 1)
        return -float((self.free_flow + rising * x) @ x)

    def enclose(self, box: Box) -> tuple[Box, Box]:
        from flint import arb

        steepness = np.array([abs(share) ** (arb(self.power) - 1) for share in box]) * self.crowding
        values = -(steepness + self.slopes) * box - self.free_flow
        return values, -np.diag(steepness * self.power + self.slopes)

    def _write_equations(self, page: Notation, x: str, u: str) -> None:
        values = {"T": self.free_flow, "k": self.slopes, "h": self.crowding, "n": self.power}
        T, k, h, n = (page.parameter(letter, value, "route") for letter, value in values.items())
        x = page.named(x) + "_i"
        page.equation(f"{u}_i", rf"-{T}_i - {k}_i\,{x} - {h}_i\,|{x}|^{{{n} - 1}}\,{x}")


def _per_route(values: ArrayLike, free_flow: Array, what: str) -> Array:
    """Return a number of 0 or more for each route, from one number or a list."""
    checked = real_array(values, what)
    if checked.shape not in ((), free_flow.shape) or (checked < 0).any():
        raise BlockError(
            f"{what} must be 0 or more: one number, or one for each of {len(free_flow)} route(s); "
            f"got {values!r:.60}"
        )
    return np.full(free_flow.shape, checked)
