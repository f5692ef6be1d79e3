"""One task of a sweep: running some points, and judging their outcomes from few samples.

A point's *place* is its index in the grid laid out flat. ``judged`` is the times on which the
outcomes are judged, or None if they are not wanted.
"""

from collections import defaultdict
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from nashloop.blocks.core import Array, Indices

from ...analysis.outcome import KINDS, Samples, outcome_codes
from ...model import FlatForm, channels, flat_form, length
from ..batch import Batch, at_rows
from ..costs import Costs
from ..failure import may_have_blown_up
from ..judged_times import JudgedTimes
from ..kernel import plan as at
from ..kernel.packing import tables_of
from ..kernel.plan import LANES, MOST_VALUES_IN_LANES
from ..request import Request
from ..solution import Solution
from .grid import Points, PreparedPoints, prepare, reason_for

_NUMBERS_FOR_A_BATCH = 4e6  # the most that the samples and values of runs in lockstep may take
_LARGE_BLOCK = 2**21
FEWEST_IN_LANES = 3
"""Fewer runs are quicker one by one."""
OUTCOMES = (*KINDS, "failed", "not run", "not judged")
FAILED, NOT_RUN, NOT_JUDGED = range(len(KINDS), len(OUTCOMES))


@dataclass(eq=False)
class Job:
    """What all points share. ``stopped`` reaches the workers that are threads of this process."""

    request: Request
    initial: Mapping[str, Any] | None
    kept_times: Array
    signals: tuple[str, ...] | None
    outcomes: bool
    stopped: bool = False

    def watch(self, t: float = 0.0) -> None:
        """Raise if the sweep has been stopped; runs call this to report their progress."""
        if self.stopped:
            raise KeyboardInterrupt


@dataclass(eq=False)
class ChunkResult:
    """What a chunk gives back, by place in the flat grid.

    Each of ``finished`` has places, outcomes, and signals with the axes (point, time, channel).
    ``refused`` points could not be set up, and ``failed`` ones went wrong on the way.
    """

    finished: list[tuple[Indices, Indices, dict[str, Array]]] = field(default_factory=list)
    refused: dict[int, str] = field(default_factory=dict)
    failed: dict[int, str] = field(default_factory=dict)
    interrupted: bool = False


def lanes_for(flat: FlatForm, request: Request) -> int:
    """Return how many runs of a diagram to step at once; 0 if the kernel alone cannot run it."""
    tables = tables_of(flat.for_runs)
    if tables.user_stages or flat.delays or request.method not in ("auto", "DOP853"):
        return 0
    small = flat.for_runs is flat and len(tables.values) <= MOST_VALUES_IN_LANES
    return LANES if small else 1


@dataclass(eq=False)
class Chunk:
    """Picklable, and calling `run` has no effect but its result, so it can be repeated."""

    job: Job
    points: list[Points]

    def run(self) -> ChunkResult:
        """Run the points; an interruption keeps those that have finished."""
        self.result = ChunkResult()
        # After freeing so large a block, glibc keeps the batches' memory instead of returning it
        # to the system each time, which costs a tenth of a small sweep in page faults.
        np.empty(_LARGE_BLOCK)
        try:
            with np.errstate(all="ignore"):
                for group in self._by_structure():
                    self._run_group(group)
        except KeyboardInterrupt:
            self.result.interrupted = True
        return self.result

    def _by_structure(self) -> list[list[PreparedPoints]]:
        """Prepare the points, and group those that can step in lockstep; refuse the invalid."""
        groups = defaultdict(list)
        for points in self.points:
            self.job.watch()
            if isinstance(points.variant, str):
                self.result.refused |= dict.fromkeys(points.places.tolist(), points.variant)
                continue
            try:
                flat = flat_form(points.variant)
                if flat.dt:
                    self.job.request.check_method(flat)
                runs, refused = prepare(points.variant, points, self.job.initial)
                if len(runs.places):
                    groups[_structure(flat)].append(runs)
            except Exception as error:
                refused = dict.fromkeys(points.places.tolist(), reason_for(error))
            self.result.refused.update(refused)
        return list(groups.values())

    def _run_group(self, group: list[PreparedPoints]) -> None:
        flat, request = group[0].flat, self.job.request
        judged = None
        if self.job.outcomes:
            early = not flat.strategies.names
            judged = JudgedTimes.few(request.t_final, flat.size, flat.dt, early=early)
        if lanes_for(flat, request):
            self._in_batches(group, judged)
            return
        for runs in group:
            for row in range(len(runs.places)):
                self._alone(runs, row, judged)

    def _in_batches(self, group: list[PreparedPoints], judged: JudgedTimes | None) -> None:
        """Run points of one structure together, so many at a time that their samples stay small."""
        flat = group[0].flat
        vectors = len(self._times(judged)) + at.VECTORS
        numbers_a_run = vectors * (flat.size + 1) + len(tables_of(flat.for_runs).values)
        most = int(max(1, _NUMBERS_FOR_A_BATCH / numbers_a_run))
        if most >= LANES:
            most -= most % LANES
        parts: list[PreparedPoints] = []
        count = 0
        for runs in group:
            for first in range(0, len(runs.places), most):
                part = runs[first : first + most]
                if count + len(part.places) > most:
                    self._together(parts, judged)
                    parts, count = [], 0
                parts.append(part)
                count += len(part.places)
        self._together(parts, judged)

    def _together(self, parts: list[PreparedPoints], judged: JudgedTimes | None) -> None:
        """Run points in one `Batch`, and then again those that it left unfinished or in doubt."""
        flat, request = parts[0].flat, self.job.request
        places = np.concatenate([runs.places for runs in parts])
        values = np.concatenate([runs.values() for runs in parts])
        starts = np.concatenate([runs.starts for runs in parts])
        lanes = lanes_for(flat, request) if len(places) >= FEWEST_IN_LANES else 1
        batch = Batch(tables_of(flat.for_runs), values, lanes, flat.dt)
        batch.begin(starts, self._times(judged), request)
        try:
            batch.run_while_not_stiff(Costs.of(batch.tables), request, self.job.watch)
        finally:  # an interruption keeps the runs that have finished
            batch.clear_unfinished()
            finished = batch.register(at.STATUS) == at.FINISHED
            finished &= ~may_have_blown_up(starts, batch.state())
            codes = self._collect(flat, batch, judged, places, finished)
        codes = np.where(finished, codes, NOT_JUDGED)
        finer = self._finer(flat, judged, codes, batch.register(at.STEPS))
        for runs in _selected(parts, ~finished):
            for row in range(len(runs.places)):
                self._alone(runs, row, judged)
        for times, in_doubt in finer.items():
            self._in_batches(_selected(parts, in_doubt), times)

    def _alone(self, runs: PreparedPoints, row: int, judged: JudgedTimes | None) -> None:
        """Run one point as `simulate` does, which handles stiffness and explains a failure."""
        job, flat, place = self.job, runs.flat_at(row), runs.places[row : row + 1]
        try:
            job.watch()
            times = self._times(judged)
            solution = Solution(flat, runs.starts[row], times, job.request, job.watch).solve()
            batch = solution.batch
            if batch.python:
                batch.python.defer_errors = False
            codes = self._collect(flat, batch, judged, place, np.ones(1, dtype=bool))
        except Exception as error:
            self.result.failed[int(place[0])] = reason_for(error)
            return
        for finer in self._finer(flat, judged, codes, np.array([solution.steps.get("DOP853", 0)])):
            self._alone(runs, row, finer)

    def _finer(
        self, flat: FlatForm, judged: JudgedTimes | None, codes: Indices, steps: Array
    ) -> dict[JudgedTimes, Any]:
        """Return the times on which to judge again, each with a mask of the runs that need them."""
        if judged is None:
            return {}
        again = judged.are_too_few(codes, steps)
        t_final, early = self.job.request.t_final, not flat.strategies.names
        by_count: dict[int, tuple[JudgedTimes, Any]] = {}
        for row in np.flatnonzero(again).tolist():
            times = JudgedTimes.many(t_final, flat.size, flat.dt, int(steps[row]), early=early)
            if times.count > judged.count:
                _, mask = by_count.setdefault(times.count, (times, np.zeros_like(again)))
                mask[row] = True
        return dict(by_count.values())

    def _times(self, judged: JudgedTimes | None) -> Array:
        """Return all the times at which the runs' states are needed."""
        return np.union1d(judged.t, self.job.kept_times) if judged else self.job.kept_times

    def _collect(
        self, flat: FlatForm, batch: Batch, judged: JudgedTimes | None, places: Indices, done: Any
    ) -> Indices:
        """Add the runs that are ``done`` to the result, and return the outcomes of all."""
        codes = np.full(batch.count, NOT_JUDGED)
        if judged:
            codes = outcome_codes(_samples(flat, batch, judged))[: batch.count]
        nodes, times = flat.network.nodes, self.job.kept_times
        names = [name for name in self.job.signals or nodes if name in nodes]
        outputs = batch.observe(times, batch.states_at(times), _output_numbers(flat, names))
        ends = np.cumsum([length(nodes[name].outputs) for name in names])
        signals = np.split(batch.by_run(outputs)[done], ends, axis=-1)
        by_name = dict(zip(names, signals, strict=False))  # the split leaves an empty last part
        self.result.finished.append((places[done], codes[done], by_name))
        return codes


def _structure(flat: FlatForm) -> Hashable:
    """Return what points must have in common to be stepped, and read, together."""
    layouts = tuple((name, node.layout) for name, node in flat.network.nodes.items())
    return tables_of(flat.for_runs).structure, layouts, flat.dt, *flat.strategies.names


def _selected(parts: list[PreparedPoints], mask: Any) -> list[PreparedPoints]:
    """Return the points that a mask picks; it runs through all the parts in turn."""
    selected, first = [], 0
    for runs in parts:
        picks = mask[first : first + len(runs.places)]
        if picks.any():
            selected.append(runs[picks])
        first += len(runs.places)
    return selected


def _output_numbers(flat: FlatForm, names: list[str]) -> Indices:
    """Return the channels of some blocks' outputs, as `Batch.observe` numbers them."""
    spans = [channels(flat.network.nodes[name].outputs) for name in names]
    return np.asarray(flat.size + np.concatenate([np.zeros(0, np.int64), *spans]))


def _samples(flat: FlatForm, batch: Batch, judged: JudgedTimes) -> Samples:
    """Return a batch's runs at the judged times, as `outcome_codes` takes them."""
    states = batch.states_at(judged.t)

    def signal(names: list[str], rows: Indices) -> Array:
        return batch.observe(judged.t[rows], at_rows(states, rows), _output_numbers(flat, names))

    return Samples(flat, judged.t, judged.late, states, signal)
