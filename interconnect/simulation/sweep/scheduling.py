"""A sweep from start to end: checking it, handing chunks to an executor, gathering the results.

A *chunk* is one task's points, and a point's *place* is its index in the grid laid out flat.
"""

from __future__ import annotations

import copy
from collections.abc import Iterable, Iterator, Mapping
from concurrent import futures
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import ExitStack, suppress
from math import ceil, prod
from queue import Empty, SimpleQueue
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nashloop._streams import notify
from nashloop.blocks.core import Array, SimulationError, quoted

from ...analysis.outcome import compiled_rule
from ...model import FlatForm, length
from ...model.wiring import AnyDiagram, snapshot
from ..batch import load_kernel
from ..costs import Costs
from ..kernel.packing import tables_of
from ..progress import Progress, ProgressCallback
from ..request import Request, checked_times
from ..resources import require_memory, thread_count
from .axes import read_axes
from .chunk import FAILED, FEWEST_IN_LANES, NOT_RUN, OUTCOMES, Chunk, ChunkResult, Job, lanes_for
from .grid import chunks, has_one_variant, largest_variant, reason_for
from .sweep_result import Signals, Sweep

_CHUNK_SECONDS = 0.02  # the work that a chunk is to hold, by the model in `costs`
_FEWEST_CHUNKS = 4
_EVEN_CHUNK_SECONDS = 0.1
"""Chunks of like work keep threads equally busy, so they may be fewer, which saves Python work."""
_STEPS_PER_UNIT_TIME = 5  # a guess, to size the chunks by
_TASKS_AHEAD = 2000  # handed at once to a user's executor, whose workers are not known
_STATUS_FLOATS = 7  # the outcome and the reason of a point, counted in floats
_POLL_SECONDS, _SHUTDOWN_SECONDS = 0.2, 5.0


def sweep(
    diagram: AnyDiagram,
    values_by_key: object,
    request: Request,
    initial: Mapping[str, ArrayLike] | None,
    t_eval: ArrayLike | None,
    signals: str | Iterable[str] | None,
    outcomes: bool,
    executor: Any,
    workers: int | None,
    progress: bool,
) -> Sweep[AnyDiagram]:
    """Run the grid; see `Diagram.sweep`."""
    axes = read_axes(diagram, values_by_key)
    flat = largest_variant(diagram, axes)
    shape = tuple(len(axis.values) for axis in axes)
    if all(axis.kind == "initial" or axis.sets("temperature") for axis in axes):
        flat.start(initial)  # no variant could suit it better, so say what is wrong at once
    times = np.zeros(0) if t_eval is None else checked_times(t_eval, request.t_final)
    names = None if signals is None else _signal_names(flat, signals)
    job = Job(request, initial, np.union1d(times, [request.t_final]), names, outcomes)
    widths = {name: length(flat.output_rows(name)) for name in names or flat.network.nodes}
    require_memory(
        prod(shape) * (len(job.kept_times) * sum(widths.values()) + _STATUS_FLOATS),
        f"the sweep's {prod(shape):,} points",
        "keep less with signals= or a shorter t_eval, or sweep a part of the grid at a time",
    )
    store = GridArrays(shape, len(job.kept_times), widths)
    lanes = lanes_for(flat, request)
    with ExitStack() as stack:
        if executor is None:
            # Python holds one lock, and a user's block may not be safe to share among threads.
            alone = workers is None and tables_of(flat.for_runs).python_stages
            threads = 1 if alone else thread_count(workers)
            executor = ThreadPoolExecutor(threads)
            stack.callback(executor.shutdown, wait=False)
            ahead = 4 * threads
            even = has_one_variant(diagram, axes)
            size = _chunk_size(flat, request, lanes, store.count, threads, even=even)
        else:
            executor = _checked(executor, workers, stack)
            ahead = _TASKS_AHEAD
            size = _chunk_size(flat, request, lanes, store.count, 1, even=False)
        _load_routines(flat, lanes, store.count, outcomes)
        bar = Progress("sweeping", store.count, "{n:,} of {total:,} points", shown=progress)
        tasks = (Chunk(job, points) for points in chunks(diagram, axes, size))
        interrupted = dispatch(job, tasks, executor, ahead, store, stack.enter_context(bar).reach)
    if interrupted:
        kept = f"the {store.done:,} finished points of {store.count:,} are kept"
        notify(f"the sweep was interrupted; {kept}")
    elif store.refused == store.count:
        raise SimulationError(f"no point of the sweep can run: {store.reasons[0]}")
    return Sweep(
        final=Signals(store.on_grid(-1)),
        outcome=np.array(OUTCOMES)[store.codes].reshape(shape),
        reason=store.reasons.reshape(shape),
        t=times,
        paths=Signals(store.on_grid(slice(len(times))) if len(times) else {}),
        interrupted=interrupted,
        _diagram=copy.copy(snapshot(diagram)),
        grid_axes=[axis.detached() for axis in axes],
        _initial=copy.deepcopy(dict(initial or {})),
        _request=request,
    )


def _signal_names(flat: FlatForm, signals: object) -> tuple[str, ...]:
    """Return the blocks whose outputs are to be kept, each once, or say what is wrong."""
    listed = isinstance(signals, Iterable) and not isinstance(signals, str)
    names: list[Any] = list(signals) if listed else [signals]  # type: ignore[call-overload]
    if not names or not all(isinstance(n, str) and n in flat.network.nodes for n in names):
        known = quoted(flat.network.nodes)
        raise SimulationError(f"signals must name some of {known}; got {signals!r:.80}")
    return tuple(dict.fromkeys(names))


def _load_routines(flat: FlatForm, lanes: int, points: int, outcomes: bool) -> None:
    """Load the compiled code that the workers will need, so that each need not."""
    in_lockstep = lanes > 1 and points >= FEWEST_IN_LANES
    load_kernel(tables_of(flat.for_runs), lanes if in_lockstep else 1, flat.dt)
    if outcomes and in_lockstep:
        compiled_rule()


def _chunk_size(
    flat: FlatForm, request: Request, lanes: int, points: int, threads: int, *, even: bool
) -> int:
    """Cut the points into equal chunks, as many for each thread; no result depends on that.

    ``even`` says that such chunks also hold like work.
    """
    if not lanes:
        return 1
    steps = max(100, _STEPS_PER_UNIT_TIME * request.t_final)
    batch_seconds = steps * Costs.of(tables_of(flat.for_runs)).explicit
    seconds, fewest = _CHUNK_SECONDS, _FEWEST_CHUNKS
    if even and lanes > 1:
        seconds, fewest = _EVEN_CHUNK_SECONDS, 1
    batches_a_chunk = max(1, seconds / batch_seconds)
    wanted = max(fewest, points / lanes / batches_a_chunk)
    count = threads * ceil(wanted / threads)
    return lanes * ceil(points / lanes / count)


def _checked(executor: Any, workers: int | None, stack: ExitStack) -> Any:
    """Return a user's executor, with a Dask client wrapped, or say why it is none."""
    if workers is not None:
        raise SimulationError("pass workers or executor, not both; an executor has its own workers")
    if isinstance(executor, type) or not hasattr(executor, "submit"):
        raise SimulationError(
            "executor must be a concurrent.futures executor, such as ProcessPoolExecutor(), "
            f"or a Dask client; got {executor!r:.60}"
        )
    if hasattr(getattr(executor, "_client", executor), "get_executor"):
        from .cluster import Cluster  # it imports asyncio, which only Dask needs

        return stack.enter_context(Cluster(executor))
    return executor


def dispatch(
    job: Job,
    chunks: Iterator[Chunk],
    executor: Executor,
    ahead: int,
    store: GridArrays,
    on_progress: ProgressCallback,
) -> bool:
    """Run the chunks, at most ``ahead`` at once, and return whether that was interrupted."""
    pending: dict[Future[ChunkResult], Chunk] = {}
    finished: SimpleQueue[Future[ChunkResult]] = SimpleQueue()

    def collect(block: bool) -> None:
        """Store the results that have come in; with ``block``, wait a moment for the first."""
        on_progress(store.done)
        with suppress(Empty):
            while True:
                future = finished.get(block, _POLL_SECONDS)
                block = False
                try:
                    result = future.result()
                except Exception as error:
                    result = _lost(pending[future], error)
                store.add(result)
                del pending[future]
                if result.interrupted:
                    raise KeyboardInterrupt

    try:
        for chunk in chunks:
            collect(block=False)
            while len(pending) >= ahead:
                collect(block=True)
            try:
                future = executor.submit(chunk.run)
            except Exception as error:  # a broken pool takes no more work
                store.add(_lost(chunk, error))
                continue
            pending[future] = chunk
            future.add_done_callback(finished.put)
        while pending:
            collect(block=True)
        on_progress(store.done)
    except KeyboardInterrupt:
        job.stopped = True
        left, pending = pending, {}
        _wind_down(list(left), executor, store)
        return True
    finally:
        job.stopped = job.stopped or bool(pending)
        for future in pending:
            future.cancel()
    return False


def _wind_down(tasks: list[Future[ChunkResult]], executor: Executor, store: GridArrays) -> None:
    """After Ctrl-C, cancel the tasks that wait, and keep what the others hand back in time."""
    with suppress(KeyboardInterrupt):  # a second Ctrl-C only ends the cancelling and the wait
        running = [task for task in tasks if not task.cancel()]
        threaded = isinstance(executor, ThreadPoolExecutor)
        futures.wait(running, _SHUTDOWN_SECONDS if threaded else _POLL_SECONDS)
    for task in tasks:
        if task.done() and not task.cancelled() and task.exception() is None:
            store.add(task.result())


def _lost(chunk: Chunk, error: Exception) -> ChunkResult:
    """Return the result of a chunk that its executor failed to run."""
    reason = f"the executor could not run this point: {reason_for(error)}"
    places = (place for points in chunk.points for place in points.places.tolist())
    return ChunkResult(refused=dict.fromkeys(places, reason))


class GridArrays:
    """The results, by place. Adding one twice does no harm, so Ctrl-C may strike anywhere."""

    def __init__(self, shape: tuple[int, ...], kept_times: int, widths: dict[str, int]) -> None:
        self.shape, self.count, self.kept_times = shape, prod(shape), kept_times
        self.codes = np.full(self.count, NOT_RUN, dtype=np.int8)
        self.reasons = np.full(self.count, "", dtype=object)
        self.signals = {name: self._blank(width) for name, width in widths.items()}
        self.widths: dict[str, int] = {}
        self.done = self.refused = 0

    def add(self, result: ChunkResult) -> None:
        """Write a chunk's result in its places."""
        for places, codes, signals in result.finished:
            for name, values in signals.items():
                self._room_for(name, values.shape[-1])[places, :, : values.shape[-1]] = values
            self.done += int(np.count_nonzero(self.codes[places] == NOT_RUN))
            self.codes[places] = codes
        for place, reason in (result.refused | result.failed).items():
            self.done += int(self.codes[place] == NOT_RUN)
            self.codes[place], self.reasons[place] = FAILED, reason
        self.refused += len(result.refused)

    def on_grid(self, times: slice | int) -> dict[str, Array]:
        """Return the signals at some kept times, as wide as the widest point that ran."""
        signals = {}
        for name, values in self.signals.items():
            part = values[:, times, : self.widths.get(name)]
            signals[name] = part.reshape(*self.shape, *part.shape[1:])
        return signals

    def _blank(self, width: int) -> Array:
        return np.full((self.count, self.kept_times, width), np.nan)

    def _room_for(self, name: str, width: int) -> Array:
        """Return a signal's array, widened if it has fewer channels than this."""
        self.widths[name] = max(width, self.widths.get(name, 0))
        old = self.signals.get(name, self._blank(0))
        if old.shape[-1] < width:
            wider = self._blank(width)
            wider[..., : old.shape[-1]] = old
            self.signals[name] = wider
        return self.signals[name]
