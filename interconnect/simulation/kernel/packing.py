"""A flat form as arrays, which are all that the kernel knows of a diagram."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from math import inf, prod
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from nashloop.blocks.core import Array, Indices, SimulationError, Sparse, offsets
from nashloop.blocks.noise import periods_in

from ...model import FlatForm, length
from ...model.by_channel import RepeatedFlatForm
from ..source_limits import source_limits
from . import plan as at
from .large_formats import to_hybrid, to_repeated
from .loading import address_of, routine
from .stage_table import PYTHON, Link, UserCode, compiled_stage


@dataclass(frozen=True, eq=False)
class Tables:
    """The structure of a diagram, and its numbers; runs in lockstep share the `structure`.

    The stage inputs, the dynamics and the outputs are stacked into one CSR matrix. ``values``
    holds its entries, each stage's parameters, the limits on steps, and the lowest temperature.
    A `RepeatedFlatForm` has one channel's rows there instead, and cannot run in lockstep.
    A work vector has ``WORK_SIZE`` entries: the flat form's, the stage inputs, the time, scratch.
    """

    plan: NDArray[np.int32]
    values: Array
    links: tuple[Link, ...]
    """What is to stand in each place of the links."""
    panels: tuple[Indices, Indices, int]
    """Which values go into the panels of one run, their places there, and the number of places."""
    user_stages: tuple[int, ...]
    """The stages that are the user's, compiled or not. A diagram with any runs alone."""
    takes_long_steps: bool
    unit: float
    """The change of a state that can decide a choice, if the choice maps' temperatures were 1."""

    @property
    def structure(self) -> Hashable:
        """What runs must have in common to be stepped together."""
        return self.plan.tobytes(), self.links

    @property
    def records(self) -> NDArray[np.int32]:
        """One row for each stage."""
        return self.plan[at.HEADER :][: at.RECORD * self.plan[at.STAGES]].reshape(-1, at.RECORD)

    @cached_property
    def python_stages(self) -> int:
        """The number of stages that are not compiled."""
        return self.links[at.FIRST_LINK :].count(PYTHON.routine)

    @property
    def jumps(self) -> Array:
        """The times at which a step must end, as at a jump of some stage."""
        return self.values[self.plan[at.JUMPS] : -1]

    @property
    def repeating(self) -> Array:
        """A row for each stop that repeats: its first time and its period."""
        first = self.plan[at.JUMPS] - 2 * self.plan[at.PERIOD_COUNT]
        return self.values[first : self.plan[at.JUMPS]].reshape(2, -1).T

    def limit(self, which: int) -> float:
        """Return the `plan.SOURCE_SPACING` or the `plan.ATOL_SHARE`."""
        return self.values.item(self.plan[at.LIMITS] + which)

    def next_jump(self, t: float) -> float:
        """Return the first time after ``t`` at which a step must end."""
        times = [float(self.jumps[self.jumps > t].min(initial=inf))]
        for first, period in self.repeating.tolist():
            count = periods_in(t - first, period) + 1
            if first + count * period <= t:  # t − first is rounded
                count += 1
            times.append(first + count * period)
        return min(times)

    def addresses(self, lanes: int) -> Indices:
        """Return the links, with their routines loaded; `PythonStages` fills in its own."""
        return _addresses(self._known, lanes).copy()

    @cached_property
    def _known(self) -> tuple[str | int, ...]:
        return tuple(own if isinstance(own, str | int) else 0 for own in self.links)

    def with_panels(self, values: Array) -> Array:
        """Return rows of values, each followed by the panels that one run multiplies by."""
        chosen, places, count = self.panels
        if not count:
            return values
        extended = np.zeros((len(values), len(self.values) + count))
        extended[:, : len(self.values)] = values
        extended[:, len(self.values) + places] = values[:, chosen]
        return extended

    @cached_property
    def own_values(self) -> Array:
        """The diagram's own values with their panels, as one row."""
        return self.with_panels(self.values[None])


@lru_cache
def _addresses(links: tuple[str | int, ...], lanes: int) -> Indices:
    found = [routine(own, lanes).address if isinstance(own, str) else own for own in links]
    return np.array(found, np.int64)


_packed: WeakKeyDictionary[FlatForm, Tables] = WeakKeyDictionary()


def tables_of(flat: FlatForm) -> Tables:
    """Return the tables of a flat form; they are shared, so copy before changing them."""
    if flat not in _packed:
        _packed[flat] = _pack(flat)
    return _packed[flat]


def aligned_zeros(*shape: int) -> Array:
    """Return zeros that begin on a boundary from which whole packs can be loaded."""
    spare = np.zeros(prod(shape) + at.LANES)
    first = -address_of(spare) // 8 % at.LANES
    return spare[first : first - at.LANES].reshape(shape)


class _Buffer:
    """Arrays that will be joined into one."""

    def __init__(self, *parts: NDArray[Any]) -> None:
        self.parts: list[NDArray[Any]] = []
        self.size = 0
        self.add(*parts)

    def add(self, *parts: NDArray[Any]) -> int:
        """Append the parts, and return where they begin."""
        begin = self.size
        self.parts += parts
        self.size += sum(part.size for part in parts)
        return begin

    def joined(self, dtype: type) -> NDArray[Any]:
        """Return the one array, and let go of the parts."""
        parts, self.parts = self.parts, []
        whole: NDArray[Any] = np.empty(self.size, dtype)
        end = 0
        for part in parts:
            whole[end : (end := end + part.size)].reshape(part.shape)[...] = part
        return whole


def _pack(flat: FlatForm) -> Tables:
    head = np.zeros(at.HEADER + at.RECORD * len(flat.stages), np.int64)
    plan, values = _Buffer(head), _Buffer()
    links: list[Link] = [None] * at.FIRST_LINK
    matrices: tuple[Sparse, ...] = ()
    repeated = flat if isinstance(flat, RepeatedFlatForm) else None
    if repeated:
        integers, floats = to_repeated(repeated)
        head[at.ROWS], _ = plan.add(integers), values.add(floats)
        links[at.HYBRID] = ".sparse_products.multiply_repeated"
        links[at.OBSERVE] = ".sparse_products.observe_repeated"
    else:
        matrices = flat.stage_inputs, flat.dynamics, flat.outputs
        head[at.ROWS] = plan.add(np.zeros(1, np.int32))
        for matrix in matrices:
            plan.add(matrix.indptr[1:] + values.add(matrix.data))
        head[at.COLUMNS] = plan.add(*(matrix.indices for matrix in matrices))
    large = values.size > at.MOST_VALUES_IN_LANES

    height, scratch, kept = sum(length(stage.inputs) for stage in flat.stages), 0, 0
    small: list[tuple[Any, int, int]] = []
    user_stages, long_steps = [], True

    def add_matrix(entry: Any, which: int, rows: slice) -> None:
        first = which * height + rows.start
        if repeated:
            entry[:] = -(head[at.ROWS] + at.LINE * repeated.rows[:, 0].searchsorted(first)), 0
        elif large and np.diff(matrices[which].indptr[[rows.start, rows.stop]]) >= 1000:
            integers, floats = to_hybrid(matrices[which], rows)
            entry[:] = -plan.add(integers), values.add(floats)
            links[at.HYBRID] = ".sparse_products.multiply_hybrid"
        else:
            small.append((entry, first, length(rows)))

    records = head[at.HEADER :].reshape(-1, at.RECORD)
    for number, (stage, record) in enumerate(zip(flat.stages, records, strict=True)):
        own = compiled_stage(stage)
        spans = stage.inputs.start, length(stage.inputs), stage.outputs.start, length(stage.outputs)
        starts = own.integers or [offsets(own.layout)]
        players = plan.add(*starts), len(own.layout), values.add(*own.parameters)
        record[: at.GIVEN] = number, len(links), *spans, *players
        record[at.KEPT] = kept = kept + own.kept
        links += [own.routine, *own.links]
        scratch, long_steps = max(scratch, own.scratch), long_steps and own.takes_long_steps
        if own is PYTHON or any(isinstance(link, UserCode) for link in own.links):
            links[at.PYTHON] = PYTHON.routine
            user_stages.append(number)
        if (copied := _copied_from(flat, stage.inputs)) is None:
            record[at.GIVEN] = flat.width + stage.inputs.start
            add_matrix(record[at.INPUT_MATRIX :], 0, stage.inputs)
        else:
            record[at.GIVEN] = copied
    add_matrix(head[at.DYNAMICS : at.HEADER], 1, slice(0, flat.size))
    if flat.relative.any():
        head[at.RELATIVE] = plan.add(flat.relative)
    unit = _unit(flat, height)
    _add_limits(flat, unit, head, values)
    panels = _add_panels(small, matrices[:2], plan, values.size)
    clock = flat.width + height + at.ROW + kept  # a product writes whole rows
    sizes = flat.size, _whole_rows(flat.size), flat.width, height, clock
    head[: at.ROWS] = *sizes, _whole_rows(clock + 1 + scratch), len(flat.stages)
    if max(plan.size, values.size + panels[2], head[at.WORK_SIZE]) >= 2**31:
        raise SimulationError("the diagram has over 2³¹ coefficients; make its matrices sparse")
    numbers = values.joined(np.float64)
    if large:
        _share(matrices, "data", numbers)
    structure = plan.joined(np.int32)
    if large:
        _share(matrices, "indices", structure[head[at.COLUMNS] :])
    return Tables(structure, numbers, tuple(links), panels, tuple(user_stages), long_steps, unit)


def _add_limits(flat: FlatForm, unit: float, head: Indices, values: _Buffer) -> None:
    """End the values with what limits the steps and their errors."""
    lowest = min((choice.temperatures.min() for choice in flat.choices.values()), default=inf)
    lowest = min(lowest, flat.lowest_scheduled)
    sources = source_limits(flat.network)
    jumps = [time for stage in flat.stages for time in stage.map.jumps] + sources.stops
    repeating = [(0.0, stage.map.period) for stage in flat.stages if stage.map.period]
    repeating += sources.peaks
    head[at.LIMITS] = values.add(np.array([sources.spacing, atol_share(unit, lowest)]))
    head[at.PERIOD_COUNT] = len(repeating)
    values.add(np.array(repeating).T)
    head[at.JUMPS], head[at.JUMP_COUNT] = values.add(np.array([*jumps, lowest])), len(jumps)


def atol_share(unit: float, lowest: Any) -> Any:
    """Return the part of atol that applies at a lowest temperature, or at each of several."""
    return np.clip(unit * np.minimum(lowest, 1.0) / at.SMALL_UNIT, 1e-250, 1.0)


def _unit(flat: FlatForm, height: int) -> float:
    """Return the populations' lowest temperature, over the largest gain from a state to a stage."""
    if isinstance(flat, RepeatedFlatForm):
        matrix, end = flat.matrix, flat.matrix.indptr[flat.rows[:, 0].searchsorted(height)]
        gains = matrix.data[:end][flat.columns[matrix.indices[:end], 0] < flat.size]
    else:
        gains = flat.stage_inputs.data[flat.stage_inputs.indices < flat.size]
    lowest = 1.0
    for node in flat.network.nodes.values():
        if node.population and node.population.rest_choice:
            lowest = min(lowest, node.population.rest_choice.temperatures.min())
    return float(lowest / np.abs(gains).max(initial=1.0))


def _whole_rows(size: int) -> int:
    return size + -size % at.ROW


def _add_panels(
    wanted: list[tuple[Any, int, int]], matrices: tuple[Sparse, ...], plan: _Buffer, offset: int
) -> tuple[Indices, Indices, int]:
    """Lay out runs of rows of the stacked matrix as dense panels, and return `Tables.panels`.

    A panel has `ROW` rows, and the columns that any of them uses. Its zeros change no sum.
    """
    if not wanted:
        return np.zeros(0, np.int64), np.zeros(0, np.int64), 0
    first, counts = np.array([own[1:] for own in wanted], np.int64).reshape(-1, 2).T
    first_panels = offsets(tuple(-(-counts // at.ROW)))
    within = _ranges(np.zeros_like(counts), counts)
    rows = np.repeat(first, counts) + within
    starts = np.concatenate([matrices[0].indptr[:-1], matrices[1].indptr + matrices[0].nnz])
    lengths, width = starts[rows + 1] - starts[rows], matrices[1].shape[1]
    chosen = _ranges(starts[rows], lengths)
    upper = chosen[chosen < matrices[0].nnz]
    lower = chosen[len(upper) :] - matrices[0].nnz
    columns = np.concatenate([matrices[0].indices[upper], matrices[1].indices[lower]])
    panel = np.repeat(np.repeat(first_panels[:-1], counts) + within // at.ROW, lengths)
    used, column = np.unique(panel * width + columns, return_inverse=True)
    before = used.searchsorted(np.arange(first_panels[-1] + 1) * width)
    begin = plan.add(np.insert(used % width, before[:-1], np.diff(before)))
    for (entry, _, _), k in zip(wanted, first_panels.tolist(), strict=False):
        entry[:] = begin + before[k] + k, offset + before[k] * at.ROW
    return chosen, column * at.ROW + np.repeat(within % at.ROW, lengths), len(used) * at.ROW


def _ranges(starts: Indices, lengths: Indices) -> Indices:
    """Return the integers of several ranges, one after another."""
    return np.arange(lengths.sum()) + np.repeat(starts - np.cumsum(lengths) + lengths, lengths)


def _share(matrices: tuple[Sparse, ...], attribute: str, joined: NDArray[Any]) -> None:
    """Swap the matrices' arrays for their equals in the tables, so that only one copy is kept."""
    for matrix in matrices:
        own = getattr(matrix, attribute)
        if own.dtype == joined.dtype:
            setattr(matrix, attribute, joined[: len(own)])
        joined = joined[len(own) :]


def _copied_from(flat: FlatForm, rows: slice) -> int | None:
    """Return where a part of the work vector begins, if these stage inputs only copy it."""
    if not length(rows):
        return 0
    if isinstance(flat, RepeatedFlatForm):
        row = flat.rows[:, 0].searchsorted(rows.start)
        own = slice(*flat.matrix.indptr[row : row + 2])
        if flat.matrix.data[own].tolist() != [1.0]:
            return None
        first, stride, _ = flat.columns[flat.matrix.indices[own.start]].tolist()
        return int(first) if stride == 1 else None
    matrix = flat.stage_inputs
    starts, steps = matrix.indptr[rows.start : rows.stop + 1], np.arange(length(rows))
    if starts[-1] - starts[0] != len(steps):
        return None
    columns, entries = matrix.indices[starts[0] : starts[-1]], matrix.data[starts[0] : starts[-1]]
    copies = (entries == 1) & (columns == columns[0] + steps) & (starts[:-1] == starts[0] + steps)
    return int(columns[0]) if copies.all() else None
