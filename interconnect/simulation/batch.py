"""Runs with one structure, and the arrays through which the kernel works on them.

Runs in lockstep share the processor's SIMD registers, one in each *lane*. The kernel takes them in
batches of so many lanes. `kernel.plan` has the layout of the arrays.
"""

from math import ceil
from typing import Any

import numpy as np

from nashloop.blocks.core import Array, Indices

from ..model import FlatForm
from .costs import Costs
from .history import History
from .kernel import plan as at
from .kernel.loading import routine
from .kernel.packing import Tables, aligned_empty, aligned_zeros, tables_of
from .progress import ProgressCallback
from .python_stages import PythonStages
from .request import Request, plotted_intervals, rounds_by

_STEPPER, _OBSERVER = ".stepper.advance", ".evaluation.observe"
_ROUND_STEPPER, _DELAY_STEPPER = ".round_stepper.advance", ".delay_stepper.advance"
ROUNDS_A_STEP = 12
"""A step of DOP853 evaluates the diagram as often as so many rounds do."""
_WIDEST_GAP = {"Radau": at.RADAU_GAP, "RK45": 0.5, "RK23": 0.5, "BDF": 1.0, "LSODA": 1.0}
"""As `plan.EXPLICIT_GAP`. A multistep method samples only the ends of its steps."""


def load_kernel(tables: Tables, lanes: int, dt: float = 0.0) -> None:
    """Compile the routines that a diagram needs, or read them from disk."""
    routine(_ROUND_STEPPER if dt else _STEPPER, lanes)
    routine(_OBSERVER, lanes)
    tables.addresses(lanes)


def at_rows(states: Array, rows: Indices) -> Array:
    """Return states in the kernel's order at some of their times, by rising and distinct rows."""
    if len(rows) == states.shape[1]:
        return states
    chosen = aligned_empty(len(states), len(rows), *states.shape[2:])
    return np.take(states, rows, axis=1, out=chosen, mode="wrap")  # "raise" would copy twice


class Batch:
    """One run, or several in lockstep; ``values`` has a row for each, or is the tables' own.

    The kernel's arrays have the axes (batch, ..., lane); `by_run` turns them into (run, ...).
    With a ``dt`` the runs go in rounds, and any time stands for the last round that is over by it.
    """

    def __init__(self, tables: Tables, values: Array | None, lanes: int, dt: float = 0.0) -> None:
        self.tables, self.lanes, self.dt = tables, lanes, dt
        self.count = 1 if values is None else len(values)
        self.size = tables.plan.item(at.STATES)
        self.links = tables.addresses(lanes)
        self.work = at.STATE + at.VECTORS * tables.plan.item(at.STRIDE)
        """Where the work vector begins in a run's memory."""
        batches = ceil(self.count / lanes)
        self.memory = aligned_zeros(batches, self.work + tables.plan.item(at.WORK_SIZE), lanes)
        if values is None:
            self.values = tables.single_run_values[..., None]
        elif lanes == 1:
            self.values = self.by_lane(tables.with_panels(values))
        else:
            self.values = self.by_lane(values)
            entries = values[:, : tables.matrix_entries]
            self.links[at.SAME_MATRIX] = (entries == entries[0]).all()
        self.python: PythonStages | None = None
        self.history: History | None = None

    @classmethod
    def of(cls, flat: FlatForm) -> "Batch":
        """Return one run of a diagram, which may have a user's stages."""
        flat = flat.for_runs
        batch = cls(tables_of(flat), None, 1, flat.dt)
        if batch.tables.user_stages:
            batch.python = PythonStages(flat, batch.memory[0, batch.work :, 0], batch.links)
        return batch

    def by_lane(self, rows: Array) -> Array:
        """Return a row for each run in the kernel's order; the last run fills spare lanes."""
        if self.lanes == 1:
            return np.ascontiguousarray(rows)[..., None]
        packed = aligned_empty(len(self.memory), *rows.shape[1:], self.lanes)
        runs = np.minimum(np.arange(len(self.memory) * self.lanes), self.count - 1)
        packed[...] = np.moveaxis(rows[runs.reshape(-1, self.lanes)], 1, -1)
        return packed

    def by_run(self, packed: Array) -> Array:
        """Undo `by_lane`."""
        if self.lanes == 1:
            return packed[..., 0]
        lanes_second = packed.transpose(0, -1, *range(1, packed.ndim - 1))
        return lanes_second.reshape(len(packed) * self.lanes, *packed.shape[1:-1])[: self.count]

    def begin(self, starts: Array, times: Array, request: Request) -> None:
        """Put the runs at t = 0, with room for their states at ``times``.

        Those ``states`` hold anything until a run has passed their time; see `clear_unfinished`.
        """
        self.memory[:, at.STATE : at.STATE + self.size] = self.by_lane(starts)
        self.memory[:, at.STEP] = min(request.t_final / 100, 0.1)
        self.times = np.concatenate([times, [np.inf]])
        self.states = aligned_empty(len(self.memory), len(times), self.size, self.lanes)
        t_final = request.t_final
        if self.dt:
            self._kept_rounds = rounds_by(self.times, self.dt)
            self._clock = np.array([self.dt, rounds_by(t_final, self.dt)])
        self._longest = np.inf if self.tables.allows_long_steps else t_final / 100
        self._spacing = np.inf
        if self.python and self.python.has_time_function:  # nothing is known of its pulses
            self._longest, self._spacing = np.inf, 0.95 * t_final / plotted_intervals(t_final)
        if self.history:
            self._longest = min(self._longest, self.history.shortest)
        limits = self._longest, self._spacing
        self._settings = np.array([t_final, request.rtol, request.atol, *limits, 0.0])

    def clear_unfinished(self) -> None:
        """Zero the ``states`` of the runs that did not reach the end, so that all can be read."""
        batches, lanes = np.nonzero(self.memory[:, at.STATUS] != at.FINISHED)
        self.states[batches, :, :, lanes] = 0.0

    @property
    def atol_share(self) -> float:
        """The part of atol that applies to a small state of the one run."""
        return max(self.tables.limit(at.ATOL_SHARE), self._settings.item(at.LEAST_SHARE))

    def restore_atol(self) -> None:
        """Let a run that has failed go on, with the whole of atol."""
        self._settings[at.LEAST_SHARE] = 1.0
        self.memory[:, at.STATUS] = at.RUNNING

    def longest_step(self, method: str) -> float:
        """Return the limit on a step of one of SciPy's solvers, as `stepper.longest_step` does."""
        spacing = min(self._spacing, self.tables.limit(at.SOURCE_SPACING))
        return min(self._longest, spacing / _WIDEST_GAP[method])

    def advance(self, budget: int) -> None:
        """Try that many steps of each run."""
        if self.history:
            self._advance_with_delays(self.history.make_room(budget), budget)
            return
        lengths = self.values.shape[1], self.memory.shape[1], (len(self.times) - 1) * self.size
        sizes = np.array([len(self.memory), *lengths], np.int64)
        if self.dt:
            rounds = ROUNDS_A_STEP * budget
            self._call(_ROUND_STEPPER, self._kept_rounds, self.states, self._clock, sizes, rounds)
        else:
            self._call(_STEPPER, self.times, self.states, self._settings, sizes, budget)

    def _advance_with_delays(self, history: Array, budget: int) -> None:
        self.links[at.HISTORY] = history.ctypes.data
        try:
            self._call(_DELAY_STEPPER, self.times, self.states, self._settings, history, budget)
        finally:
            self.links[at.HISTORY] = 0

    def advance_implicitly(self, budget: int) -> int:
        """Take that many steps of Radau's method in the one run; return how many it managed."""
        workspace = np.empty(self.size * (5 * self.size + 3))
        return self._call(
            ".radau.advance", self.times, self.states, self._settings, workspace, budget
        )

    def run_while_not_stiff(
        self, costs: Costs, request: Request, on_progress: ProgressCallback
    ) -> None:
        """Take every run to its end, but set aside those that want an implicit solver."""
        status, t = self.memory[:, at.STATUS], self.memory[:, at.TIME]
        counters = [at.STEPS, at.STIFF_STEPS, at.TIME]
        while (status == at.RUNNING).any():
            before = self.memory[:, counters]
            for _ in range(costs.slices_per_review):
                on_progress(t.min())
                self.advance(costs.slice)
            if request.method == "auto" and not self.dt:
                steps, stiff_steps, covered = (self.memory[:, counters] - before).swapaxes(0, 1)
                stiff = costs.worth_a_trial(steps, stiff_steps, covered, request.t_final - t)
                status[stiff & (status == at.RUNNING)] = at.DEFERRED

    def register(self, number: int) -> Array:
        """Return an entry of each run's memory, such as `plan.STATUS`."""
        return self.by_run(self.memory[:, number])

    def state(self) -> Array:
        """Return each run's present state."""
        return self.by_run(self.memory[:, at.STATE : at.STATE + self.size])

    def states_at(self, times: Array) -> Array:
        """Return the states at some of the times given to `begin`, in the kernel's order."""
        return at_rows(self.states, self.times.searchsorted(times))

    def observe(self, times: Array, states: Array, wanted: Indices) -> Array:
        """Evaluate the diagram at states in the kernel's order.

        ``wanted`` counts through dξ/dt and then the outputs; the stage inputs end at −1.
        """
        if self.dt:
            times = rounds_by(times, self.dt) * self.dt
        out = aligned_empty(len(self.memory), len(times), len(wanted), self.lanes)
        sizes = np.array([len(out), len(times), len(wanted), self.values.shape[1]], np.int64)
        self._call(_OBSERVER, times, states, wanted, out, sizes)
        return out

    def outputs_at(self, times: Array, states: Array, channels: slice) -> Array:
        """Return some of the one run's stacked outputs, with a row for each time and state."""
        return self._rows_at(times, states, self.size + channels.start, self.size + channels.stop)

    def slopes_at(self, times: Array, states: Array) -> Array:
        """Return the one run's dξ/dt, likewise."""
        return self._rows_at(times, states, 0, self.size)

    def _rows_at(self, times: Array, states: Array, first: int, stop: int) -> Array:
        times, states = np.ascontiguousarray(times, float), np.ascontiguousarray(states, float)
        wanted = np.arange(first, stop, dtype=np.int64)
        return self.observe(times, states[None, :, :, None], wanted)[0, :, :, 0]

    def _call(self, name: str, *arguments: Any) -> int:
        """Call a routine on the diagram and the memory; raise what a Python stage raised in it."""
        diagram = self.tables.plan, self.values, self.links
        result = routine(name, self.lanes)(*diagram, self.memory, *arguments)
        if self.python:
            self.python.raise_pending()
        return result
