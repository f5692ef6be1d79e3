"""Values that follow a table in time: a source, or the temperature of a choice map."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from .core import Description, Map, Ports, Realisation
from .core.arrays import Array, PerPlayer, real_array
from .core.errors import BlockError
from .core.layout import Layout
from .core.notation import Notation
from .core.wording import caption_number, quoted
from .sources import Source

INTERPOLATIONS = ("linear", "geometric", "reciprocal", "steps")


class ScheduleFunction(Map):
    """A `Schedule` as a function of time.

    ``values`` has a row for each time, and one column or one for each channel.
    """

    time_varying = True

    def __init__(self, source: Schedule, size: int) -> None:
        self.jumps = source.times
        self.interpolation = source.interpolation
        self.size = size
        self.times = np.array(source.times)
        self.values = np.reshape(source.values, (len(self.times), -1))
        self.gaps = np.append(np.diff(self.times), np.inf)
        """How long each row takes to turn into the next."""
        if self.interpolation == "steps":
            self.gaps[:] = np.inf

    @property
    def constant_from(self) -> float:
        return self.jumps[-1]

    def ramps(self) -> list[tuple[float, float]]:
        if self.interpolation == "steps":
            return []
        rows = np.flatnonzero((self.values[1:] != self.values[:-1]).any(axis=1))
        return [(self.jumps[row], self.jumps[row + 1]) for row in rows.tolist()]

    def __call__(self, t: float, values: Array) -> Array:
        """Interpolate between the last row whose time is not after t, and the next."""
        row = max(int(self.times.searchsorted(t, "right")) - 1, 0)
        fraction = max(t - self.times[row], 0.0) / self.gaps[row]
        a, b = self.values[row], self.values[min(row + 1, len(self.times) - 1)]
        if self.interpolation == "geometric":
            return np.full(self.size, a * (b / a) ** fraction)
        if self.interpolation == "reciprocal":
            return np.full(self.size, a / (1 - fraction + fraction * (a / b)))
        return np.full(self.size, (1 - fraction) * a + fraction * b)


@dataclass(frozen=True, init=False)
class Schedule(Source):
    """y passes through ``values`` at ``times``, and keeps the first before and the last after.

    It is a source, and it can be the temperature of a choice map, for annealing.

    Parameters
    ----------
    times
        Increasing times. A solver's step ends exactly at each.
    values
        For each time one number, which fills every channel, or a row with one for each channel. As
        a temperature, a row has one for each player.
    interpolation
        What is linear in time between two of them: y (``"linear"``), log y (``"geometric"``) or 1/y
        (``"reciprocal"``). The last two need positive values. ``"steps"`` holds each value.

    Notes
    -----
    `Diagram.certify` takes a source as its last value, as it does a `Step`. It does not certify a
    loop whose temperature follows a schedule; certify the loop at the last temperature instead.

    Examples
    --------
    >>> from nashloop.blocks import Schedule
    >>> from nashloop.library import games, schemes
    >>> cooling = Schedule([0, 50], [1, 0.001], "geometric")
    >>> loop = schemes.exp_d_rl(games.anti_coordination(), temperature=cooling)
    >>> loop.simulate(60)["x"][-1].round(2)  # all but the Nash equilibrium
    array([0.55, 0.27, 0.18])
    """

    times: tuple[float, ...]
    values: tuple[PerPlayer, ...]
    interpolation: str

    def __init__(
        self,
        times: ArrayLike,
        values: ArrayLike,
        interpolation: Literal["linear", "geometric", "reciprocal", "steps"] = "linear",
    ) -> None:
        knots, table = real_array(times, "Schedule times"), real_array(values, "Schedule values")
        if knots.ndim != 1 or not len(knots) or (knots[1:] <= knots[:-1]).any():
            raise BlockError(f"Schedule times must be a list that increases; got {times!r:.60}")
        if table.ndim not in (1, 2) or len(table) != len(knots) or not table.size:
            raise BlockError(
                f"Schedule values must have a number or a row for each of the {len(knots)} times; "
                f"got shape {table.shape}"
            )
        if not isinstance(interpolation, str) or interpolation not in INTERPOLATIONS:
            raise BlockError(
                f"Schedule interpolation is one of {quoted(INTERPOLATIONS)}; "
                f"got {interpolation!r:.60}"
            )
        lowest, highest = float(table.min()), float(table.max())
        if interpolation in ("geometric", "reciprocal") and not lowest > 1e-300 * max(highest, 0):
            raise BlockError(f"a {interpolation} Schedule needs positive values; got {lowest:g}")
        rows = table.tolist() if table.ndim == 1 else map(tuple, table.tolist())
        vars(self).update(
            times=tuple(knots.tolist()), values=tuple(rows), interpolation=interpolation
        )

    def ports(self) -> Ports:
        first = self.values[0]
        return Ports(output_size=len(first) if isinstance(first, tuple) else None)

    def realise(self, inputs: Layout, outputs: Layout) -> Realisation:
        return Realisation(output=ScheduleFunction(self, sum(outputs)))

    def self_description(self) -> Description:
        first, last, end = map(caption_number, (self.values[0], self.values[-1], self.times[-1]))
        way = " → … → " if len(self.times) > 2 else " → "
        return self._described(title="schedule", note=f"{first}{way}{last} by t = {end}")

    def _write_equations(self, page: Notation, u: str, y: str) -> None:
        page.equation(y, self.latex_value_at_t(page, "f"))

    def latex_value_at_t(self, page: Notation, letter: str) -> str:
        """Internal: define the function on the page, and return its value at the time t."""
        times = page.parameter("T", self.times, "knot")
        values = page.parameter("b", np.array(self.values), "knot")
        begin, end = f"{{{times}}}_k", f"{{{times}}}_{{k+1}}"
        a, b = f"{{{values}}}_k", f"{{{values}}}_{{k+1}}"
        fraction = rf"\frac{{t - {begin}}}{{{end} - {begin}}}"
        body = {
            "linear": rf"{a} + ({b} - {a})\,{fraction}",
            "geometric": rf"{a}\,({b}/{a})^{{{fraction}}}",
            "reciprocal": rf"\bigl(1/{a} + (1/{b} - 1/{a})\,{fraction}\bigr)^{{-1}}",
            "steps": a,
        }[self.interpolation]
        span = rf" \\ &\qquad \text{{for }} {begin} \le t < {end} \text{{, and held at the ends}}"
        return page.defined(letter, body + span, of="(t)") + "(t)"
