"""Checking what a run was asked for, and choosing its output times."""

from math import ceil, floor, log10
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from nashloop.blocks.core import EPS, Array, SimulationError, quoted, real_array, real_number

from ..model import FlatForm

METHODS = ("auto", "DOP853", "Radau", "BDF", "LSODA", "RK45", "RK23")
TIGHTEST_RTOL = 100 * EPS

_DEFAULT_OUTPUT_NUMBERS = 12e6
_MOST_TIMES, _MOST_ROUNDS = 200_000, 1e12


class Request(NamedTuple):
    """How far to run, and how."""

    t_final: float
    rtol: float
    atol: float
    method: str

    @classmethod
    def checked(cls, t_final: object, rtol: object, atol: object, method: object) -> "Request":
        """Return the request, or say which argument is wrong."""
        if not isinstance(method, str) or method not in METHODS:
            raise SimulationError(f"method must be one of {quoted(METHODS)}; got {method!r:.60}")
        relative = _positive(rtol, "rtol")
        if not TIGHTEST_RTOL <= relative < 1:
            raise SimulationError(
                f"rtol must be at least {TIGHTEST_RTOL:.2g}, which rounding allows, and below 1; "
                f"got {relative:g}"
            )
        return cls(_positive(t_final, "t_final"), relative, _positive(atol, "atol"), method)

    def check_method(self, flat: FlatForm) -> None:
        """Raise if the method cannot run this diagram, or would need too many steps."""
        if flat.dt:
            self._check_rounds(flat.dt)
        if self.method not in ("auto", "DOP853"):  # our kernel's, which keeps a delay's past
            flat.refuse_delays(f"SciPy's {self.method}", "leave the method as 'auto'")
        for name, delay in flat.delays.items():
            if delay < 1e-12 * self.t_final:
                raise SimulationError(
                    f"no step is longer than the delay of {delay:.2g} in '{name}', so the run "
                    "needs over 1e+12 of them; set it to 0, or use the Padé model Delay"
                )

    def _check_rounds(self, dt: float) -> None:
        if self.method != "auto":
            raise SimulationError(
                f"a diagram in rounds needs no solver; leave out method={self.method!r}"
            )
        if not 1 <= rounds_by(self.t_final, dt) <= _MOST_ROUNDS:
            raise SimulationError(
                f"t_final = {self.t_final:g} is {self.t_final / dt:.3g} rounds with the step "
                f"{dt:g}; a run takes from 1 to {_MOST_ROUNDS:g}"
            )


def rounds_by(t: ArrayLike, dt: float) -> Array:
    """Return how many rounds are over by each time; 0.3 is three of 0.1, whatever the rounding."""
    return np.asarray(np.floor(np.divide(t, dt) * (1 + 1e-14)))


def times_of(rounds: ArrayLike, t_final: float, dt: float) -> Array:
    """Return the times of some rounds, none of which is rounded up past the end."""
    return np.asarray(np.minimum(np.multiply(rounds, dt), t_final))


def affordable_rounds(size: int) -> int:
    """Return how many rounds of so many states are kept by default."""
    return int(min(_MOST_TIMES, max(20, _DEFAULT_OUTPUT_NUMBERS / max(size, 1))))


def default_round_times(t_final: float, size: int, dt: float) -> Array:
    """Return the time of every round, or if those are too many, of every so many and the last."""
    last = int(rounds_by(t_final, dt))
    stride = ceil(last / affordable_rounds(size))
    if stride % 2 == 0:  # it would hide a flip
        stride += 1
    return times_of(np.append(np.arange(0, last, stride), last), t_final, dt)


def _positive(value: object, what: str) -> float:
    """Return an argument as a positive float, or say what is wrong with it."""
    if type(value) is float and 0 < value < np.inf:
        return value
    number = real_number(value, what, SimulationError)
    if number <= 0 or isinstance(value, bool):
        raise SimulationError(f"{what} must be a positive number; got {value}")
    return number


def checked_times(t_eval: ArrayLike, t_final: float) -> Array:
    """Return the times that the user wants to see."""
    times = real_array(t_eval, "t_eval", SimulationError)
    if times.ndim != 1 or not len(times):
        raise SimulationError(
            "t_eval must be a flat, non-empty list of times, such as "
            f"np.linspace(0, t_final, 201); got shape {times.shape}"
        )
    if (times[1:] <= times[:-1]).any():
        raise SimulationError("t_eval must increase; sort it and drop repeats with np.unique")
    if times[0] < 0 or times[-1] > t_final * (1 + 1e-12):  # np.arange may overshoot by rounding
        raise SimulationError(
            f"t_eval runs from {times[0]:g} to {times[-1]:g}, "
            f"but the run goes from 0 to t_final = {t_final:g}"
        )
    return np.minimum(times, t_final)


def plotted_intervals(t_final: float) -> float:
    """Return how many intervals a run is shown in, at least, if memory allows."""
    return max(1000, min(20 * t_final, 20_000))


def default_times(t_final: float, size: int, steps: int = 0) -> Array:
    """Return an even grid with a neat count: fine enough to plot, and small enough to keep.

    It has 20 times for each unit of time, and 3 for each of the solver's ``steps`` if known.
    """
    wanted = max(plotted_intervals(t_final), min(3 * steps, _MOST_TIMES))
    affordable = max(20, _DEFAULT_OUTPUT_NUMBERS / max(size, 1))
    above = min(count for count in _neat_counts(wanted) if count >= wanted)
    below = max(count for count in _neat_counts(affordable) if count <= affordable)
    return np.linspace(0.0, t_final, min(above, below) + 1)


def _neat_counts(near: float) -> list[int]:
    """Return 1, 2, 5 and 10 times the greatest power of ten that is not above a number."""
    return [digit * 10 ** floor(log10(near)) for digit in (1, 2, 5, 10)]
