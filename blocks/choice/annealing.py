"""A choice map whose temperature follows a schedule.

It is on purpose no `ChoiceFunction`, so nothing that holds at a fixed temperature is said of it.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..core import Block, BlockError, Map
from ..core.arrays import Array, PerPlayer, positive_per_player
from ..core.layout import Layout, per_player
from ..core.matrices import Matrix
from ..core.wording import numbers
from ..schedule import Schedule, ScheduleFunction
from ..sources import CalledFunction, TimeFunction

Varying: TypeAlias = Schedule | TimeFunction
Temperature: TypeAlias = ArrayLike | Varying | Callable[[float], ArrayLike]
"""What a choice map takes as its temperature."""

_COOLING = 100
"""A solver's tolerance allows for a user's function to fall by this factor from its start."""


def varies(temperature: object) -> bool:
    """Whether a value that is given as a temperature is meant as a schedule."""
    return callable(temperature) or isinstance(temperature, Block)


def checked_temperature(temperature: Temperature, what: str) -> PerPlayer | Varying:
    """Return one positive number, one for each player, or a source of them."""
    if isinstance(temperature, Schedule):
        positive_per_player(np.min(temperature.values), what)
    if isinstance(temperature, Varying):
        return temperature
    if callable(temperature):
        return TimeFunction(temperature)
    if varies(temperature) or (
        isinstance(temperature, list | tuple) and any(map(varies, temperature))
    ):
        raise BlockError(
            f"{what} varies as one Schedule, or one function of time, which may give a value for "
            f"each player; got {temperature!r:.60}"
        )
    return positive_per_player(temperature, what)


class AnnealedChoice(Map):
    """x = σ(z/ε(t)).

    ``choice`` makes a `ChoiceFunction` from a layout and temperatures; ``start`` is that at t = 0.
    """

    time_varying = anneals = True

    def __init__(
        self, source: Varying, layout: Layout, choice: Callable[[Layout, Array], Any]
    ) -> None:
        self.layout = layout
        columns = source.ports().output_size or 1
        self.schedule: ScheduleFunction | CalledFunction = (
            ScheduleFunction(source, columns)
            if isinstance(source, Schedule)
            else CalledFunction(source, columns)
        )
        self.jumps = self.schedule.jumps
        self.start = choice(layout, self.temperatures(0.0))

    def temperatures(self, t: float) -> Array:
        """Return each player's temperature at a time."""
        what = f"the temperature at t = {t:.6g}"
        values = self.schedule(t, np.zeros(0))
        checked = positive_per_player(values[0] if values.shape == (1,) else values, what)
        return per_player(checked, self.layout, what)

    @property
    def lowest(self) -> float:
        """The lowest temperature, or for a user's function a guess at it."""
        if isinstance(self.schedule, ScheduleFunction):
            return float(self.schedule.values.min())
        return float(self.start.temperatures.min()) / _COOLING

    def refusal(self, block: str, consequence: str) -> str:
        """Say why a question is not answered, and which loop to ask instead."""
        text = f"the temperature of block '{block}' varies with time, so {consequence}; "
        if (end := self.schedule.constant_from) is None:
            return text + "give the block a fixed temperature"
        last = self.schedule(end, np.zeros(0)).tolist()
        return (
            f"{text}from t = {end:g} on this is the loop at temperature "
            f"{numbers(last)}, so give the block that one"
        )

    def _at(self, t: float) -> Map:
        """Return the choice map at this time's temperatures."""
        choice: Map = self.start.for_players(self.layout, self.temperatures(t))
        return choice

    def __call__(self, t: float, values: Array) -> Array:
        return self._at(t)(t, values)

    def jacobian(self, t: float, values: Array) -> Matrix:
        return self._at(t).jacobian(t, values)
