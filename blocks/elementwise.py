"""Nonlinear blocks that act on each channel alone: a saturation, and a product of two signals."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .core import Block, Description, Entries, Map, Ports, Realisation
from .core.arrays import Array, Box, PerPlayer, number_or_tuple
from .core.certificate import Certificate, Traits
from .core.errors import BlockError
from .core.inequality import Bounds, Inequality, Known, between, on_rates, proved
from .core.layout import Layout, per_channel
from .core.matrices import Matrix, by_fill
from .core.notation import Notation
from .core.wording import caption_number


@dataclass(eq=False)
class Clip(Map):
    """Each channel kept between its bounds, which may be infinite."""

    lower: Array
    upper: Array
    smoothness = "kinked"
    encloses = True

    def __call__(self, t: float, values: Array) -> Array:
        return np.asarray(np.clip(values, self.lower, self.upper))

    def jacobian(self, t: float, values: Array) -> Matrix:
        # At a bound it takes the inner side, where a search that starts there can move.
        passes = (self.lower <= values) & (values <= self.upper) & (self.lower < self.upper)
        return by_fill(Entries.diagonal(passes.astype(np.float64)).matrix(len(values), len(values)))

    def enclose(self, box: Box) -> tuple[Box, Box]:
        """Enclose the value and the Jacobian on a box that holds no bound, so no kink."""
        values, jacobian = box.copy(), np.zeros((len(box), len(box)), dtype=object)
        bounds = zip(self.lower.tolist(), self.upper.tolist(), strict=True)
        for i, (lower, upper) in enumerate(bounds):
            if box[i] > lower and box[i] < upper:
                jacobian[i, i] = 1
            elif box[i] < lower or box[i] > upper:
                bound = lower if box[i] < lower else upper
                values[i] = 0 * box[i] + bound  # as a ball
            else:
                raise ArithmeticError("the box holds a bound of the saturation")
        return values, jacobian

    def output_range(self, inputs: Bounds | None) -> Bounds:
        if inputs is None:
            return Bounds(self.lower, self.upper)
        return Bounds(self(0.0, inputs.low), self(0.0, inputs.high))

    def is_idle(self, inputs: Bounds) -> bool:
        return bool(self._passes(inputs).all())

    def _passes(self, inputs: Bounds) -> np.ndarray:
        """Mark the channels on which no input within these bounds is clipped."""
        return np.asarray((self.lower <= inputs.low) & (inputs.high <= self.upper))

    def sharper_inequalities(self, known: Known) -> Iterator[Inequality]:
        """Yield sectors narrower than [0, 1], from where the input stays and where it rests."""
        if known.reach is None:
            return
        passes = self._passes(known.reach)
        if passes.any():
            unreached = Inequality(
                name="unreached",
                statement="a channel that cannot reach its bounds has the slope 1",
                products=between(np.where(passes, 1.0, 0.0), 1.0),
                scope="channel",
            )
            yield from (unreached, on_rates(unreached))
        if known.rest_input is not None and not passes.all():
            least = self._least_slopes(known.reach, known.rest_input)
            yield Inequality(
                name="idle at rest",
                statement="a channel that is idle at rest has a positive slope from there",
                products=between(least, 1.0),
                scope="channel",
            )

    def _least_slopes(self, reach: Bounds, rest: Bounds) -> Array:
        """Return the least Δy/Δu from any rest input to any input within reach.

        It is 0 on a channel that may be clipped at rest.
        """
        with np.errstate(all="ignore"):
            upwards = (self.upper - rest.high) / (reach.high - rest.high)
            downwards = (rest.low - self.lower) / (rest.low - reach.low)
        upwards = np.where(reach.high > self.upper, upwards, 1.0)
        downwards = np.where(reach.low < self.lower, downwards, 1.0)
        least = np.minimum(upwards, downwards) * (1 - 1e-9)  # the factor covers the rounding
        return np.where(self._passes(rest) & (least > 1e-100), least, 0.0)


@dataclass(frozen=True, init=False)
class Saturation(Block):
    """y = min(max(u, lower), upper) on each channel; Δu·Δy ≥ |Δy|².

    Parameters
    ----------
    lower, upper
        Each one number, a list with one for each player or each channel, or None for no bound.

    Notes
    -----
    Its slope lies between 0 and 1. Where that is not enough for a proof, `certify` bounds its
    input: a saturation that cannot be reached counts as a wire, and one that is idle at rest has
    a positive slope from there. Unlike a choice map, it sees a number that is added to all of a
    player's payoffs.

    Examples
    --------
    >>> from nashloop.blocks import Constant, Saturation
    >>> from nashloop.interconnect import Diagram
    >>> loop = Diagram()
    >>> loop.connect(loop.add("u", Constant([-3, 0.5, 2])), loop.add("y", Saturation(-1, 1)))
    >>> loop.simulate(1)["y"][-1]
    array([-1. ,  0.5,  1. ])
    """

    lower: PerPlayer | None
    upper: PerPlayer | None

    def __init__(self, lower: ArrayLike | None = -1.0, upper: ArrayLike | None = 1.0) -> None:
        for name, bound, infinite in (("lower", lower, -math.inf), ("upper", upper, math.inf)):
            absent = bound is None or (isinstance(bound, float) and bound == infinite)
            vars(self)[name] = None if absent else number_or_tuple(bound, f"Saturation {name}")
        low, high = map(np.array, self._bounds)
        # Lists of two lengths, by player and by channel, can be compared only in `realise`.
        if low.ndim == 0 or high.ndim == 0 or low.shape == high.shape:
            _check_order(low, high)

    @property
    def _bounds(self) -> tuple[PerPlayer, PerPlayer]:
        """The two bounds, with an infinity for one that is absent."""
        lower = -math.inf if self.lower is None else self.lower
        upper = math.inf if self.upper is None else self.upper
        return lower, upper

    def realise(self, inputs: Layout, outputs: Layout) -> Realisation:
        low, high = self._bounds
        lower, upper = per_channel(low, inputs, "lower"), per_channel(high, inputs, "upper")
        _check_order(lower, upper)
        return Realisation(output=Clip(lower, upper))

    def certificate(self) -> Certificate:
        return Certificate(
            input_index=0.0, output_index=1.0, basis="proved", note="its slope lies in [0, 1]"
        ).with_traits(Traits(per_player=True))

    def inequalities(self) -> list[Inequality]:
        return [proved(Inequality.slope(0, 1))]

    def self_description(self) -> Description:
        return self._described(
            title="saturation",
            note="{} to {}".format(*map(caption_number, self._bounds)),
            channels_alike=not any(isinstance(bound, tuple) for bound in self._bounds),
        )

    def _write_equations(self, page: Notation, u: str, y: str) -> None:
        for operator, letter, bound in (("max", "l", self.lower), ("min", "h", self.upper)):
            if bound is not None:
                u = rf"\{operator}({u}, {page.parameter(letter, bound, 'player or channel')})"
        page.equation(y, u, "on each channel")


def _check_order(lower: Array, upper: Array) -> None:
    if (lower > upper).any():
        raise BlockError(f"Saturation lower must not exceed upper; got {lower} and {upper}")


class ProductOfHalves(Map):
    """The first half of the input times the second."""

    smoothness = "smooth"
    encloses = True

    def __call__(self, t: float, values: Array) -> Array:
        return values[: len(values) // 2] * values[len(values) // 2 :]

    def jacobian(self, t: float, values: Array) -> Matrix:
        size, columns = len(values) // 2, np.arange(len(values))
        return by_fill(
            Entries(columns % size, columns, np.roll(values, size)).matrix(size, 2 * size)
        )

    def enclose(self, box: Box) -> tuple[Box, Box]:
        first, second = np.split(box, 2)
        return first * second, np.hstack([np.diag(second), np.diag(first)])


@dataclass(frozen=True)
class Multiplier(Block):
    """What ``a * b`` becomes once a diagram is spelled out. It reads ``stack(a, b)``."""

    size: int | None = None

    def ports(self) -> Ports:
        if self.size is None:
            return Ports()
        return Ports(input_size=2 * self.size, output_size=self.size)

    def realise(self, inputs: Layout, outputs: Layout) -> Realisation:
        return Realisation(output=ProductOfHalves())

    def certificate(self) -> Certificate:
        return Certificate(basis="none", note="the slope of a product has no bound")
