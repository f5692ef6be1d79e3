"""A diagram's states over time, and what can be read from them.

Signals are read from the *work vector*: the flat state followed by the outputs of the nonlinear
blocks. A *code* is an outcome's number in `outcome.KINDS`.
"""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Self

import numpy as np

from nashloop.blocks.core import AnalysisError, Array, Indices, real_number

from ..model import FlatForm
from ..model.flat import Outputs
from . import nash
from .outcome import (
    KINDS,
    MOVING,
    TOLERANCE,
    Outcome,
    Samples,
    diverging,
    in_delays_since,
    last_half,
    measured,
    outcome_codes,
    verdicts,
    will_move_again,
)
from .round_outcomes import is_every_round, whole_period
from .tabular import Columns, Signals, Tabular, with_signals

LAST_ROWS = 20
"""At how many last times the state's slopes are compared with what the samples show."""


@dataclass(frozen=True, eq=False, repr=False)
class Trajectory(Tabular):
    """A diagram's states at a sequence of times; ``trajectory[name]`` is a block's output.

    A `Run` is one. Make your own to analyse or plot the solution of another solver.

    Parameters
    ----------
    flat : FlatForm
        The diagram, from `Diagram.flatten`.
    t : ndarray
        Increasing times.
    states : ndarray
        The state at each time, as rows.

    Examples
    --------
    >>> from scipy.integrate import solve_ivp
    >>> from nashloop.interconnect.analysis import Trajectory
    >>> from nashloop.library import games, schemes
    >>> flat = schemes.exp_d_rl(games.rock_paper_scissors()).flatten()
    >>> solution = solve_ivp(flat.rhs, (0, 20), [1, 0, 0])
    >>> Trajectory(flat, solution.t, solution.y.T)["x"][-1].round(3)
    array([0.333, 0.333, 0.333])
    """

    flat: FlatForm
    t: Array
    states: Array

    def __post_init__(self) -> None:
        vars(self).update(t=np.array(self.t), states=np.array(self.states))
        if self.flat.fingerprints:  # a user's code may read other values later
            _ = self._work

    def __getitem__(self, name: str) -> Array:
        return self.flat.signal(name, self._work)

    @property
    def final(self) -> dict[str, Array]:
        """Each block's output at the last time, by its name."""
        last = self._part(slice(-1, None))
        return Outputs({name: last[name][0] for name in self.flat.network.nodes})

    def outcome(self, signal: str | None = None, *, tolerance: float = TOLERANCE) -> Outcome:
        """Tell whether the run has converged, is cycling or is aperiodic, from its last half.

        Parameters
        ----------
        signal : str, optional
            The one to judge; by default all strategies, or with none the dynamic blocks' outputs.
        tolerance : float
            How far a converged run may still move: in probability for strategies, otherwise as a
            share of the signal's largest value. It lies between 0 and 1.

        Returns
        -------
        Outcome
            The verdict, with the period and amplitude of a cycle.

        Notes
        -----
        "Converged" is no proof, as a path can stay near a vertex for long and then leave. An
        oscillation that still grows or fades, however slowly, is undecided: run for longer. So is a
        run in which some state grows exponentially, unless ``signal`` is named. A cycle comes round
        to within about 1% of its swing, twice at least. Aperiodic motion needs some ten laps.

        A run of `Diagram.simulate` is judged on the samples that `Diagram.sweep` takes, whatever
        its ``t_eval``; it is solved again if it lacks them. Any other run, and one whose ``t_eval``
        stops short of ``t_final``, is judged on its own times, of which a period needs about ten.

        Examples
        --------
        >>> from nashloop.library import games, schemes
        >>> loop = schemes.exp_d_rl(games.rock_paper_scissors(8), temperature=2)
        >>> run = loop.simulate(100, {"z": [1, 0, 0]})
        >>> run.outcome().kind
        'converged'
        """
        code, finest = self._verdict(signal, _share(tolerance, "tolerance"))
        return finest._measured(code, signal)

    def settling_time(self, signal: str | None = None, *, band: float = 0.02) -> float | None:
        """Return the time from which a signal stays near its final value.

        Parameters
        ----------
        signal : str, optional
            The one to judge; by default all strategies, or with none the dynamic blocks' outputs.
        band : float
            What counts as near, in every channel, as a share of the signal's largest distance from
            its final value. It lies between 0 and 1.

        Returns
        -------
        float or None
            The time, interpolated between output times; ``None`` if the run has not settled.

        Examples
        --------
        >>> from nashloop.library import games, schemes
        >>> loop = schemes.exp_d_rl(games.rock_paper_scissors(8), temperature=2)
        >>> run = loop.simulate(100, {"z": [1, 0, 0]})
        >>> round(run.settling_time(), 1)
        9.1
        """
        names, values = self._judged(signal)
        gaps = np.abs(values - values[-1]).max(axis=1)
        limit = max(_share(band, "band") * gaps.max(), 1e-9 * np.abs(values).max())
        since = min(0.1 * self.t[0] + 0.9 * self.t[-1], in_delays_since(self.flat, self.t))
        tail = min(int(np.searchsorted(self.t, since)), len(gaps) - 2)
        # The final value stands for the limit only if the run has all but stopped.
        if tail < 0 or gaps[tail:].max() > limit / 10 or will_move_again(self._samples(), names):
            return None
        keeps_moving = KINDS[outcome_codes(self._samples(), signal).item()] in MOVING
        if keeps_moving or (signal is None and self._diverges):
            return None
        outside = np.flatnonzero(gaps > limit)
        if not len(outside):
            return float(self.t[0])
        last = outside[-1]
        return float(np.interp(-limit, -gaps[last : last + 2], self.t[last : last + 2]))

    def exploitability(self, *, game: str | None = None) -> Array:
        """Return, at each time, the sum of what the players could each gain by deviating.

        Parameters
        ----------
        game : str, optional
            The name of the `GameMap` block, if there are several.

        Returns
        -------
        ndarray
            Σₚ (maxᵢ Uₚᵢ(x) − xₚ·Uₚ(x)), which is 0 at a Nash equilibrium.

        Raises
        ------
        AnalysisError
            If there is no such game, or what plays it is no mixed strategy.

        Notes
        -----
        x is the strategies (see `Diagram.set_strategies`), whatever filter stands between them and
        the game. A running average that starts at zero counts as starting from equal shares.

        Examples
        --------
        >>> from nashloop.library import games, schemes
        >>> loop = schemes.exp_d_rl(games.rock_paper_scissors(8), temperature=2)
        >>> run = loop.simulate(100, {"z": [1, 0, 0]})
        >>> gains = run.exploitability()
        >>> round(float(gains[0]), 3), round(float(gains[-1]), 3)
        (0.519, 0.0)
        """
        return nash.exploitability(self.flat, self.__getitem__, game)

    def _judged(self, signal: str | None) -> tuple[list[str], Array]:
        """Return the names of the signals to judge, and their values side by side."""
        names = self.flat.strategies.watched if signal is None else [signal]
        return names, np.hstack([self[name] for name in names])

    @cached_property
    def _diverges(self) -> bool:
        return bool(diverging(self.t, self.states))

    def _samples(self, late: slice | None = None) -> Samples:
        """Return this run as a batch of one, to be judged on the rows ``late`` or its last half."""

        def signal(names: list[str], rows: Indices) -> Array:
            return np.hstack([self[name][rows] for name in names])[None, :, :, None]

        states = self.states[None, :, :, None]
        return Samples(self.flat, self.t, late or last_half(self.t), states, signal)

    def _verdict(self, signal: str | None, tolerance: float) -> tuple[int, Trajectory]:
        """Return the outcome's code, and the samples to measure a motion on."""
        return outcome_codes(self._samples(), signal, tolerance).item(), self

    def _measured(self, code: int, signal: str | None) -> Outcome:
        """Return the outcome that has this code, with the period and amplitude of its motion."""
        late, period = last_half(self.t), 0.0
        values = self._judged(signal)[1]
        repeats = KINDS[code] == "cycling" and is_every_round(self.t[late], self.flat.dt)
        if repeats and (rounds := whole_period(values[late])):
            amplitude = float(np.ptp(values[late], axis=0).max()) / 2
            return Outcome("cycling", rounds * self.flat.dt, amplitude)
        if KINDS[code] == "cycling" and not self._aliased():
            _, periods = verdicts(self.t, values[None, :, :, None], late, np.zeros((1, 1)))
            period = periods.item()
        return measured(code, self.t[late], values[late], period)

    def _aliased(self) -> bool:
        """Whether the state moves much faster than its samples show."""
        t, states, rates = self.t[-LAST_ROWS:], self.states[-LAST_ROWS:], self._last_slopes
        shown = np.diff(states, axis=0) / np.diff(t)[:, None]
        return bool(rates.std(axis=0).max(initial=0) > 3 * shown.std(axis=0).max(initial=0))

    @cached_property
    def _last_slopes(self) -> Array:
        """dξ/dt at the last few times."""
        return np.asarray(self.flat.dynamics @ self._work[-LAST_ROWS:].T).T

    def _part(self, rows: slice | Indices) -> Self:
        """Return some of the times, with what is known of them, so that no code runs again."""
        part, known = object.__new__(type(self)), vars(self)
        vars(part).update({field.name: known[field.name] for field in fields(self)})
        by_time = ("t", "states", "_work", "_outputs")
        vars(part).update({name: known[name][rows] for name in by_time if name in known})
        if "_last_slopes" in known and np.array_equal(part.t[-LAST_ROWS:], self.t[-LAST_ROWS:]):
            vars(part)["_last_slopes"] = self._last_slopes
        return part

    def _columns(self, signals: Signals) -> Columns:
        return with_signals({"t": self.t}, self.flat, signals, self.__getitem__)

    @cached_property
    def _work(self) -> Array:
        """The work vector at each time; a subclass may compute its signals faster."""
        rows = [self.flat.work(t, state) for t, state in zip(self.t, self.states, strict=True)]
        return np.array(rows).reshape(len(self.t), self.flat.width)


def _share(value: float, what: str) -> float:
    """Return a user's number, which must lie between 0 and 1."""
    number = real_number(value, what)
    if not 0 < number < 1:
        raise AnalysisError(f"{what} must lie between 0 and 1; got {number:g}")
    return number
