"""One task of a sweep: running some points, and judging their outcomes from few samples."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from nashloop.blocks.core import Array, Indices

from ...analysis.outcome import KINDS, Samples, outcome_codes
from ...model import FlatForm, channels, flat_form
from ..batch import Batch
from ..costs import Costs
from ..failure import may_have_blown_up
from ..judged_times import JudgedTimes
from ..kernel import plan as at
from ..kernel.packing import tables_of
from ..kernel.plan import LANES, MOST_VALUES_IN_LANES
from ..request import Request
from ..solution import Solution
from .grid import Points, PreparedPoints, prepare, reason_for

_NUMBERS_FOR_A_BATCH = 4e6
_LARGE_BLOCK = 2**21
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
                    judged = self._judged_times(group[0].flat)
                    if lanes_for(group[0].flat, self.job.request):
                        self._in_batches(group, judged)
                        continue
                    for runs in group:
                        for row in range(len(runs.places)):
                            self._alone(runs, row, judged)
        except KeyboardInterrupt:
            self.result.interrupted = True
        return self.result

    def _by_structure(self) -> list[list[PreparedPoints]]:
        groups = defaultdict(list)
        for points in self.points:
            self.job.watch()
            try:
                if isinstance(points.variant, str):
                    self.result.refused |= dict.fromkeys(points.places.tolist(), points.variant)
                    continue
                flat = flat_form(points.variant)
                if flat.dt:
                    self.job.request.check_method(flat)
                runs, refused = prepare(points.variant, points, self.job.initial)
                names = tuple((name, node.layout) for name, node in flat.network.nodes.items())
                if len(runs.places):
                    groups[
                        tables_of(flat.for_runs).structure, names, flat.dt, *flat.strategies.names
                    ].append(runs)
            except Exception as error:
                refused = dict.fromkeys(points.places.tolist(), reason_for(error))
            self.result.refused.update(refused)
        return list(groups.values())

    def _in_batches(self, group: list[PreparedPoints], judged: JudgedTimes | None) -> None:
        """Split runs of one structure so that their samples stay small."""
        flat = group[0].flat
        times = len(self._times(judged)) + at.VECTORS
        numbers = times * (flat.size + 1) + len(tables_of(flat.for_runs).values)
        most = int(max(1, _NUMBERS_FOR_A_BATCH / numbers))
        most, parts, room = most - most % LANES or most, list[PreparedPoints](), 0
        for runs in group:
            for first in range(0, len(runs.places), most):
                part = runs[first : first + most]
                if room + len(part.places) > most:
                    self._together(parts, judged)
                    parts, room = [], 0
                parts, room = [*parts, part], room + len(part.places)
        self._together(parts, judged)

    def _together(self, parts: list[PreparedPoints], judged: JudgedTimes | None) -> None:
        flat, request = parts[0].flat, self.job.request
        places = np.concatenate([runs.places for runs in parts])
        lanes = lanes_for(flat, request) if len(places) > 2 else 1
        batch = Batch(
            tables_of(flat.for_runs),
            np.concatenate([runs.values() for runs in parts]),
            lanes,
            flat.dt,
        )
        starts = np.concatenate([runs.starts for runs in parts])
        batch.begin(starts, self._times(judged), request)
        try:
            batch.run_while_not_stiff(Costs.of(batch.tables), request, self.job.watch)
        finally:
            status = batch.register(at.STATUS)
            status[may_have_blown_up(starts, batch.state())] = at.DEFERRED
            finished = status == at.FINISHED
            codes = self._collect(flat, batch, judged, places, finished)
        steps = batch.register(at.STEPS)
        finer = self._finer(flat, judged, np.where(finished, codes, NOT_JUDGED), steps)
        first, again = 0, defaultdict[JudgedTimes, list[PreparedPoints]](list)
        for runs in parts:
            own = slice(first, first := first + len(runs.places))
            for row in np.flatnonzero(~finished[own]).tolist():
                self._alone(runs, row, judged)
            for times, chosen in finer.items():
                again[times] += [runs[chosen[own]]] if chosen[own].any() else []
        for times, group in again.items():
            self._in_batches(group, times)

    def _alone(self, runs: PreparedPoints, row: int, judged: JudgedTimes | None) -> None:
        """Run one point as `simulate` does, which handles stiffness and explains a failure."""
        job, flat, place = self.job, runs.flat_at(row), runs.places[row : row + 1]
        try:
            job.watch()
            times = self._times(judged)
            found = Solution(flat, runs.starts[row], times, job.request, job.watch).solve()
            batch = found.batch
            if batch.python:
                batch.python.defer_errors = False
            codes = self._collect(flat, batch, judged, place, np.ones(1, dtype=bool))
        except Exception as error:
            self.result.failed[int(place[0])] = reason_for(error)
            return
        for finer in self._finer(flat, judged, codes, np.array([found.steps.get("DOP853", 0)])):
            self._alone(runs, row, finer)

    def _judged_times(self, flat: FlatForm) -> JudgedTimes | None:
        if not self.job.outcomes:
            return None
        early = not flat.strategies.names
        return JudgedTimes.few(self.job.request.t_final, flat.size, flat.dt, early=early)

    def _finer(
        self, flat: FlatForm, judged: JudgedTimes | None, codes: Indices, steps: Array
    ) -> dict[JudgedTimes, Any]:
        """Return the times on which to judge again, each with a mask of the runs that need them."""
        if judged is None or not (again := judged.are_too_few(codes, steps)).any():
            return {}
        t_final, early = self.job.request.t_final, not flat.strategies.names
        found: dict[int, tuple[JudgedTimes, Any]] = {}
        for row in np.flatnonzero(again).tolist():
            times = JudgedTimes.many(t_final, flat.size, flat.dt, int(steps[row]), early=early)
            if times.count > judged.count:
                found.setdefault(times.count, (times, np.zeros_like(again)))[1][row] = True
        return dict(found.values())

    def _times(self, judged: JudgedTimes | None) -> Array:
        return np.union1d(judged.t, self.job.kept_times) if judged else self.job.kept_times

    def _collect(
        self, flat: FlatForm, batch: Batch, judged: JudgedTimes | None, places: Indices, done: Any
    ) -> Indices:
        """Add the runs that are ``done`` to the result, and return the outcomes of all."""

        def taken(times: Array) -> tuple[Array, Array]:
            return batch.select(batch.times[:-1], batch.states, batch.times.searchsorted(times))

        job, nodes = self.job, flat.network.nodes
        codes = np.full(batch.count, NOT_JUDGED)
        if judged:
            codes = outcome_codes(_samples(flat, batch, judged, taken(judged.t)[1]))[: batch.count]
        spans = {n: channels(nodes[n].outputs) for n in job.signals or nodes if n in nodes}
        wanted = flat.size + np.concatenate([np.zeros(0, np.int64), *spans.values()])
        kept = batch.by_run(batch.observe(*taken(job.kept_times), wanted))[done]
        parts = np.split(kept, np.cumsum([len(span) for span in spans.values()]), axis=-1)
        signals = dict(zip(spans, parts, strict=False))
        self.result.finished.append((places[done], codes[done], signals))
        return codes


def _samples(flat: FlatForm, batch: Batch, judged: JudgedTimes, states: Array) -> Samples:
    def signal(names: list[str], rows: Indices) -> Array:
        wanted = np.concatenate([channels(flat.network.nodes[name].outputs) for name in names])
        return batch.observe(*batch.select(judged.t, states, rows), flat.size + wanted)

    return Samples(flat, judged.t, judged.late, states, signal)
