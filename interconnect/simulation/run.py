"""The result of a simulation."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from nashloop.blocks.core import EPS, AnalysisError, Array, NashloopError, SimulationError
from nashloop.blocks.core.markup import card, paragraph

from ..analysis.displays import strategy_table
from ..analysis.nash import inputs_cut_back
from ..analysis.outcome import KINDS, MOVING, Outcome, outcome_codes
from ..analysis.trajectory import LAST_ROWS, Trajectory
from ..model import FlatForm, length
from .failure import diverging_block, peaks
from .judged_times import JudgedTimes
from .request import rounds_by
from .resources import require_memory

if TYPE_CHECKING:
    from .batch import Batch

_KEPT_NUMBERS = 8e6  # a run keeps all its blocks' outputs if they are no more than this
_AT_REST = {
    "state": "The run starts exactly at rest",
    "strategies": "The strategies start exactly at rest, and only what they ignore moves",
}
_ROUNDING = 32 * EPS
_DERIVATIVES = 12  # strategies are at rest if so many of their time derivatives vanish
_INSTANT, _SURELY_MOVED = 1e-3, 1e-7
"""The length of a trial step from the start, and a relative change in it that is no rounding."""


@dataclass(frozen=True, eq=False, repr=False)
class Run(Trajectory):
    """One solution of a diagram's ODE; ``run[name]`` is a block's output, a row for each time.

    `Diagram.simulate` and `Diagram.euler` return one. Printing it shows the final strategies, and
    the outcome if it is decided.

    Attributes
    ----------
    t : ndarray
        The output times.
    states : ndarray
        The whole state at each of them; ``flat.states`` has each block's columns.
    start : ndarray
        The state at t = 0.
    steps : dict
        The number of steps that each method took; under ``"auto"``, DOP853 and Radau. A diagram in
        rounds counts its ``"rounds"``.
    flat : FlatForm
        The ODE that was solved.

    Notes
    -----
    States that ``initial`` does not name start at zero. In a symmetric game that is often a rest
    point, and such a run says nothing about stability; `starts_at_rest` and the summary tell.

    Each ``run[name]`` is a new array. It raises `SimulationError` if the signal overflows or does
    not fit in memory. Names inside a subsystem are dotted, as in ``run["ann.x"]``.

    A run does not change if the variables that your own code reads do. The recipes in the manual
    list the few questions that need that code again.

    Examples
    --------
    >>> from nashloop.library import games, schemes
    >>> loop = schemes.exp_d_rl(games.matching_pennies())
    >>> run = loop.simulate(40, {"z": [1, 0, 0, 0]}, t_eval=[0, 20, 40])
    >>> run["x"].round(3)
    array([[0.731, 0.269, 0.5  , 0.5  ],
           [0.5  , 0.5  , 0.5  , 0.5  ],
           [0.5  , 0.5  , 0.5  , 0.5  ]])
    >>> run.final["x"].round(3)
    array([0.5, 0.5, 0.5, 0.5])
    >>> run.starts_at_rest, loop.simulate(1).starts_at_rest
    (False, True)
    """

    start: Array
    steps: dict[str, int]
    _states_at: Callable[[Array], Array] | None = None
    """Solves the run again for other times, if ``t`` reaches its end."""
    _is_quick: bool = True
    """Whether solving it again takes too little time to notice."""
    _solver: Callable[[Array], Array] | None = None
    """Solves the run again, wherever ``t`` ends."""

    def __post_init__(self) -> None:
        """Copy nothing, as the solver's arrays are the run's own."""

    def with_user_code_evaluated(self, batch: Batch | None = None) -> Run:
        """Internal: compute now all that calls a user's code, which may change later."""
        if not self.flat.fingerprints:
            return self
        batch, everything = self._observer(batch), slice(0, self.flat.network.output_count)
        with np.errstate(all="ignore"):
            vars(self)["_outputs"] = self._evaluated(everything, batch)
            last = self.t[-LAST_ROWS:], self.states[-LAST_ROWS:]
            vars(self)["_last_slopes"] = batch.slopes_at(*last)
            moves = _moves_at_once(self.flat, batch, self.start)
            vars(self)["_resting_part"] = None if moves else resting_part(self.flat, self.start)
        return self

    def _observer(self, batch: Batch | None = None) -> Batch:
        """Return a batch that evaluates the diagram, and raises what a user's block raises."""
        from .batch import Batch

        batch = batch or Batch.of(self.flat)
        if batch.python:
            batch.python.defer_errors = False
        return batch

    @cached_property
    def starts_at_rest(self) -> bool:
        """Whether the state, or at least the strategies, would never move but for rounding."""
        return self._resting_part is not None

    def regret(self, *, game: str | None = None) -> Array:
        """Return, for each time and player, the best action's total payoff less the player's own.

        Parameters
        ----------
        game : str, optional
            The name of the `GameMap` block, if there are several.

        Returns
        -------
        ndarray
            maxᵢ ∫(Uₚᵢ(x) − xₚ·Uₚ(x)) dt from 0, with a row for each time and a column for each
            player. It may be negative. In rounds, each round that is over has the weight dt.

        Raises
        ------
        AnalysisError
            If there is no such game, its actions are continuous, or what plays it is no strategy.
            Also if the run left out rounds of `Diagram.euler` or `Diagram.play`, or your own code
            has changed since.

        Notes
        -----
        x is the strategies, as for `exploitability`. The run is solved again at the times that the
        integral needs, so the result does not depend on ``t_eval``.

        Examples
        --------
        >>> from nashloop.library import games, schemes
        >>> loop = schemes.exp_rl(games.anti_coordination(), temperature=0.5)
        >>> loop.simulate(100, t_eval=[0, 100]).regret().round(4)  # at most 0.5 log 3
        array([[0.    ],
               [0.2462]])
        """
        from ..analysis import regret

        kept, layout = regret.gains(self.flat, self.__getitem__, game)
        if self._solver is None:
            return regret.of_best_action(self._sum_over_rounds(kept), layout)
        if self.flat.fingerprints and not self._solved_at(self.t)._ends_as(self):
            raise AnalysisError(
                "a block of your own has changed since this run, and regret needs to solve it "
                "again; set the block back, or simulate again"
            )

        def gains_at(times: Array) -> Array:
            return regret.gains(self.flat, self._solved_at(times).__getitem__, game)[0]

        width = self.flat.for_runs.width + self.flat.network.output_count
        if dt := self.flat.dt:
            totals = regret.summed(gains_at, rounds_by(self.t, dt), dt, width)
        else:
            totals = regret.integrated(gains_at, self.t, sum(self.steps.values()), width)
        return regret.of_best_action(totals, layout)

    def _solved_at(self, times: Array) -> Run:
        """Return this run solved again, with other output times."""
        assert self._solver is not None
        times = np.minimum(times, self.t[-1])  # a multiple of dt may round past the end
        return replace(self, t=times, states=self._solver(times)).with_user_code_evaluated()

    def _sum_over_rounds(self, gains: Array) -> Array:
        """Return the totals of a run that cannot be solved again, and so must have each round."""
        if list(self.steps) not in (["Euler"], ["sampled play"]):
            raise AnalysisError("regret needs a run from simulate, euler or a replica of play")
        if len(self.t) != sum(self.steps.values()) + 1:
            raise AnalysisError("regret needs every round of this run; use record_every=1")
        per_round = gains[:-1] * np.diff(self.t)[:, None]
        return np.vstack([0 * gains[:1], np.cumsum(per_round, axis=0)])

    def __getitem__(self, name: str) -> Array:
        channels = self.flat.output_rows(name)
        count = self.flat.network.output_count
        if "_outputs" in vars(self) or len(self.t) * count <= _KEPT_NUMBERS:
            values = self._outputs[:, channels].copy()
        else:
            values = self._evaluated(channels)
        if not np.isfinite(values).all():
            first = self.t[np.isfinite(values).all(axis=1).argmin()]
            raise SimulationError(f"the output of block '{name}' overflows at t = {first:.6g}")
        return values

    @cached_property
    def _outputs(self) -> Array:
        return self._evaluated(slice(0, self.flat.network.output_count))

    @cached_property
    def _last_slopes(self) -> Array:
        return self._observer().slopes_at(self.t[-LAST_ROWS:], self.states[-LAST_ROWS:])

    def _evaluated(self, channels: slice, batch: Batch | None = None) -> Array:
        """Return some channels of the blocks' stacked outputs, with a row for each time."""
        require_memory(len(self.t) * length(channels), "the signal", "use fewer times in t_eval")
        with np.errstate(all="ignore"):
            return self._observer(batch).outputs_at(self.t, self.states, channels)

    def _verdict(self, signal: str | None, tolerance: float) -> tuple[int, Trajectory]:
        """Judge as a sweep does: on few samples, and on more where those do not tell.

        Return the verdict's code, and the run on which to measure a period and an amplitude.
        """

        def code_on(times: JudgedTimes) -> int:
            samples = self._at(times.t)._samples(times.late)
            return int(outcome_codes(samples, signal, tolerance).item())

        if self._states_at is None:
            return super()._verdict(signal, tolerance)
        few, many = self._judged_times
        try:
            code = code_on(few)
            if few.are_too_few(code, self.steps.get("DOP853", 0)) and many.count > few.count:
                code = code_on(many)
            at_hand = self._is_quick or "_solved_again" in vars(self)
            if at_hand and KINDS[code] in MOVING:
                return code, self._at(many.t)
            return code, self
        except _NotRepeatedError:
            return super()._verdict(signal, tolerance)

    @cached_property
    def _judged_times(self) -> tuple[JudgedTimes, JudgedTimes]:
        t_final, size, steps = float(self.t[-1]), self.flat.size, self.steps.get("DOP853", 0)
        dt = self.flat.dt
        return JudgedTimes.few(t_final, size, dt), JudgedTimes.many(t_final, size, dt, steps)

    def _at(self, times: Array) -> Run:
        """Return this run at some of the judged times."""
        rows = self.t.searchsorted(times)
        if not np.array_equal(self.t[rows], times):
            return self._solved_again._at(times)
        return self._part(rows)

    @cached_property
    def _solved_again(self) -> Run:
        """This run at all the judged times. It raises `_NotRepeatedError` if it ends otherwise."""
        few, many = self._judged_times
        times = np.union1d(few.t, many.t)
        with suppress(NashloopError):
            states = (self._states_at or _not_again)(times)
            again = replace(self, t=times, states=states).with_user_code_evaluated()
            if again._ends_as(self):
                return again
        if self.flat.fingerprints:
            warnings.warn(
                "a block of your own has changed since this run, which therefore cannot be solved "
                "again for more samples; its outcome is judged on the times that it kept",
                stacklevel=1,
            )
        raise _NotRepeatedError

    def _ends_as(self, other: Run) -> bool:
        """Whether two runs end in the same bits: their states, and the outputs of users' code."""
        if not np.array_equal(self.states[-1], other.states[-1]):
            return False
        return not self.flat.fingerprints or np.array_equal(
            self._outputs[-1], other._outputs[-1], equal_nan=True
        )

    @cached_property
    def _resting_part(self) -> str | None:
        return resting_part(self.flat, self.start)

    def __repr__(self) -> str:
        effort = " and ".join(f"{count:,} steps of {name}" for name, count in self.steps.items())
        effort = effort.replace("steps of rounds", f"rounds with the step {self.flat.dt:g}")
        lines = [f"Run to t = {self.t[-1]:g}: {len(self.t):,} output times, {effort}"]
        for name in self.flat.strategies.watched[:6]:
            final = np.array2string(self[name][-1], precision=6, threshold=12, suppress_small=True)
            lines.append(f"  final {name} = {final}")
        if self._resting_part:
            lines.append(
                f"{_AT_REST[self._resting_part]}. That says nothing of stability, and any later "
                "motion grew from rounding; pass initial= to start elsewhere."
            )
        elif self._diverges:
            sizes = peaks(self.flat, self.states[-1])
            name = diverging_block(self.flat, sizes)
            lines.append(
                f"The state of '{name}' has reached {sizes[name]:.2g}, and is still growing fast."
            )
        elif (outcome := self._quick_outcome()).kind != "undecided":
            lines.append(f"  {outcome}")
        return "\n".join(lines + inputs_cut_back(self.flat, self.__getitem__))

    def _quick_outcome(self) -> Outcome:
        """Return the outcome, but never solve a long run again for it."""
        if self._states_at is None or self._is_quick:
            return self.outcome()
        run = copy.copy(self)
        vars(run).update(_states_at=_not_again)
        vars(run).pop("_solved_again", None)
        return run.outcome()

    def _repr_html_(self) -> str:
        title, *lines = repr(self).splitlines()
        remarks = [paragraph(line) for line in lines if not line.startswith("  final ")]
        ends = {f"t = {self.t[k]:g}": lambda name, k=k: self[name][k] for k in (0, -1)}
        return card(title, [*remarks, strategy_table(self.flat, ends)])


class _NotRepeatedError(Exception):
    """Only the run's own samples can speak of it, as when a user's function has since changed."""


def _not_again(times: Array) -> Array:
    """Stand in for the solver of a run that is not to be solved again."""
    raise _NotRepeatedError


def _moves_at_once(flat: FlatForm, batch: Batch, state: Array) -> bool:
    """Whether the strategies, or with none some output, plainly move; this is a quick test."""
    choices = [node.outputs for node in flat.network.nodes.values() if node.choice]
    times, everything = np.zeros(2), slice(0, flat.network.output_count)
    try:
        ahead = state + _INSTANT * batch.slopes_at(times[:1], state[None])[0]
        now, later = batch.outputs_at(times, np.array([state, ahead]), everything)
    except (ValueError, ArithmeticError):  # that step left a function's domain, so it is a move
        return True
    change, sizes = np.abs(later - now), np.maximum(np.abs(now), 1.0)
    return any((change > _SURELY_MOVED * sizes)[span].any() for span in choices or [everything])


def resting_part(flat: FlatForm, state: Array) -> str | None:
    """Return "state" if nothing moves, "strategies" if only what they ignore does, or None."""
    if not flat.size or any(stage.map.time_varying for stage in flat.stages):
        return None
    work = flat.work(0.0, state)
    # Each motion goes with the size of the terms that were summed to give it.
    motion, terms = flat.dynamics @ work, abs(flat.dynamics) @ np.abs(work)
    if (np.abs(motion) <= _ROUNDING * terms).all():
        return "state"
    choices = [(flat.stages[number], choice) for number, choice in flat.choices.items()]
    if not choices:
        return None
    slopes = flat.work_jacobian(0.0, state)
    # While the strategies rest the loop is open, so its derivatives in time follow one by one.
    for _ in range(min(flat.size, _DERIVATIVES)):
        moved, sizes = slopes @ motion, abs(slopes) @ terms
        scores, bounds = flat.stage_inputs @ moved, abs(flat.stage_inputs) @ sizes
        for stage, choice in choices:
            drift = np.abs(choice.sets.tangent(scores[stage.inputs]))
            if (drift > _ROUNDING * choice.totals(bounds[stage.inputs])[choice.owners]).any():
                return None
            moved[stage.outputs] = sizes[stage.outputs] = 0.0
        scale = sizes.max() or 1.0
        motion, terms = flat.dynamics @ (moved / scale), abs(flat.dynamics) @ (sizes / scale)
    return "strategies"
