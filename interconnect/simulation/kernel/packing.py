"""A flat form as arrays, which are all that the kernel knows of a diagram; see `plan`."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from math import inf, prod
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from nashloop.blocks.core import Array, Indices, SimulationError, Sparse, offsets
from nashloop.blocks.core.arrays import joined_ranges
from nashloop.blocks.noise import periods_in

from ...model import FlatForm, length
from ...model.by_channel import RepeatedFlatForm
from ..source_limits import source_limits
from . import plan as at
from .large_formats import to_hybrid, to_repeated
from .loading import address_of, routine
from .stage_table import PYTHON, CompiledStage, Link, compiled_stage

_STAGE_INPUTS, _DYNAMICS = 0, 1  # the first two parts of the stacked matrix
_FEWEST_HYBRID_ENTRIES = 1000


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
    allows_long_steps: bool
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

    @property
    def matrix_entries(self) -> int:
        """How many of the values are the CSR matrix's; this is the last of its row starts."""
        return self.plan.item(self.plan[at.COLUMNS] - 1)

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
        return _addresses(self._routine_links, lanes).copy()

    @cached_property
    def _routine_links(self) -> tuple[str | int, ...]:
        """The links that name a routine or give an address, with 0 for the others."""
        return tuple(link if isinstance(link, str | int) else 0 for link in self.links)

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
    def single_run_values(self) -> Array:
        """The values with their panels, as one row."""
        return self.with_panels(self.values[None])


@lru_cache
def _addresses(links: tuple[str | int, ...], lanes: int) -> Indices:
    addresses = [routine(link, lanes).address if isinstance(link, str) else link for link in links]
    return np.array(addresses, np.int64)


_packed: WeakKeyDictionary[FlatForm, Tables] = WeakKeyDictionary()


def tables_of(flat: FlatForm) -> Tables:
    """Return the tables of a flat form; they are shared, so copy before changing them."""
    if flat not in _packed:
        _packed[flat] = _Packer(flat).tables()
    return _packed[flat]


def aligned_zeros(*shape: int) -> Array:
    """Return zeros that begin on a boundary from which whole packs can be loaded."""
    return _aligned(np.zeros(prod(shape) + at.LANES), shape)


def aligned_empty(*shape: int) -> Array:
    """Like `aligned_zeros`, for an array that is written before it is read."""
    return _aligned(np.empty(prod(shape) + at.LANES), shape)


def _aligned(buffer: Array, shape: tuple[int, ...]) -> Array:
    first = -address_of(buffer) // buffer.itemsize % at.LANES
    return buffer[first : first - at.LANES].reshape(shape)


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
            whole[end : end + part.size].reshape(part.shape)[...] = part
            end += part.size
        return whole


class _SmallMatrix(NamedTuple):
    """Rows of the stacked matrix that are to become panels, and the plan's entry for them."""

    entry: Indices
    first_row: int
    height: int


class _Packer:
    """Lays out one flat form's plan, values and links, in the order that `plan` describes."""

    def __init__(self, flat: FlatForm) -> None:
        self.flat = flat
        self.head = np.zeros(at.HEADER + at.RECORD * len(flat.stages), np.int64)
        """The plan's header and the stages' records, which are filled in as the rest is added."""
        self.plan, self.values = _Buffer(self.head), _Buffer()
        self.links: list[Link] = [None] * at.FIRST_LINK
        self.height = sum(length(stage.inputs) for stage in flat.stages)
        self.small_matrices: list[_SmallMatrix] = []
        self.matrices = self._add_stacked_matrix()
        self.is_large = self.values.size > at.MOST_VALUES_IN_LANES

    def tables(self) -> Tables:
        """Add all that follows the stacked matrix, and join the arrays."""
        flat, head = self.flat, self.head
        stages = self._add_stages()
        self._add_rows(head[at.DYNAMICS : at.HEADER], _DYNAMICS, slice(0, flat.size))
        if flat.relative.any():
            head[at.RELATIVE] = self.plan.add(flat.relative)
        unit = _deciding_change(flat, self.height)
        _add_limits(flat, unit, head, self.values)
        panels = _add_panels(self.small_matrices, self.matrices[:2], self.plan, self.values.size)
        self._add_sizes(stages)
        if max(self.plan.size, self.values.size + panels[2], head[at.WORK_SIZE]) >= 2**31:
            raise SimulationError("the diagram has over 2³¹ coefficients; make its matrices sparse")
        values = self.values.joined(np.float64)
        if self.is_large:
            _share_storage(self.matrices, "data", values)
        plan = self.plan.joined(np.int32)
        if self.is_large:
            _share_storage(self.matrices, "indices", plan[head[at.COLUMNS] :])
        user_stages = tuple(k for k, stage in enumerate(stages) if stage.is_user_code)
        long_steps = all(stage.allows_long_steps for stage in stages)
        return Tables(plan, values, tuple(self.links), panels, user_stages, long_steps, unit)

    def _add_stacked_matrix(self) -> tuple[Sparse, ...]:
        """Return the three matrices that were stacked; none for a repeated flat form."""
        flat, head, plan = self.flat, self.head, self.plan
        if isinstance(flat, RepeatedFlatForm):
            integers, floats = to_repeated(flat)
            head[at.ROWS] = plan.add(integers)
            self.values.add(floats)
            self.links[at.HYBRID] = ".sparse_products.multiply_repeated"
            self.links[at.OBSERVE] = ".sparse_products.observe_repeated"
            return ()
        matrices = flat.stage_inputs, flat.dynamics, flat.outputs
        head[at.ROWS] = plan.add(np.zeros(1, np.int32))
        for matrix in matrices:
            first_entry = self.values.add(matrix.data)
            plan.add(first_entry + matrix.indptr[1:])
        head[at.COLUMNS] = plan.add(*(matrix.indices for matrix in matrices))
        return matrices

    def _add_stages(self) -> list[CompiledStage]:
        """Add each stage's integers, parameters and links, and fill in its record."""
        records = self.head[at.HEADER :].reshape(-1, at.RECORD)
        stages, kept = [], 0
        for number, (stage, record) in enumerate(zip(self.flat.stages, records, strict=True)):
            compiled = compiled_stage(stage)
            stages.append(compiled)
            kept += compiled.kept
            record[at.NUMBER] = number
            record[at.LINK] = len(self.links)
            record[at.FIRST_INPUT], record[at.INPUTS] = stage.inputs.start, length(stage.inputs)
            record[at.FIRST_OUTPUT], record[at.OUTPUTS] = stage.outputs.start, length(stage.outputs)
            record[at.LAYOUT] = self.plan.add(*(compiled.integers or [offsets(compiled.layout)]))
            record[at.PLAYERS] = len(compiled.layout)
            record[at.PARAMETERS] = self.values.add(*compiled.parameters)
            record[at.KEPT] = kept
            self.links += [compiled.routine, *compiled.links]
            if compiled.is_user_code:
                self.links[at.PYTHON] = PYTHON.routine
            source = _copied_from(self.flat, stage.inputs)
            if source is None:
                record[at.INPUT_START] = self.flat.width + stage.inputs.start
                self._add_rows(record[at.INPUT_MATRIX :], _STAGE_INPUTS, stage.inputs)
            else:
                record[at.INPUT_START] = source
        return stages

    def _add_rows(self, entry: Indices, which: int, rows: slice) -> None:
        """Give some rows of the stage inputs or the dynamics a format for one run.

        ``entry`` is the two places of the plan that are to point to it; see `plan.INPUT_MATRIX`.
        """
        first = rows.start + (self.height if which == _DYNAMICS else 0)
        if isinstance(self.flat, RepeatedFlatForm):
            record = self.flat.rows[:, 0].searchsorted(first)
            entry[:] = -(self.head[at.ROWS] + at.LINE * record), 0
            return
        matrix = self.matrices[which]
        entries = matrix.indptr[rows.stop] - matrix.indptr[rows.start]
        if self.is_large and entries >= _FEWEST_HYBRID_ENTRIES:
            integers, floats = to_hybrid(matrix, rows)
            entry[:] = -self.plan.add(integers), self.values.add(floats)
            self.links[at.HYBRID] = ".sparse_products.multiply_hybrid"
        else:
            self.small_matrices.append(_SmallMatrix(entry, first, length(rows)))

    def _add_sizes(self, stages: list[CompiledStage]) -> None:
        flat, head = self.flat, self.head
        kept = sum(stage.kept for stage in stages)
        scratch = max((stage.scratch for stage in stages), default=0)
        clock = flat.width + self.height + at.ROW + kept  # a product writes whole rows
        head[at.STATES], head[at.STRIDE] = flat.size, _whole_rows(flat.size)
        head[at.WIDTH], head[at.HEIGHT] = flat.width, self.height
        head[at.CLOCK], head[at.WORK_SIZE] = clock, _whole_rows(clock + 1 + scratch)
        head[at.STAGES] = len(stages)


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
    head[at.JUMPS] = values.add(np.array([*jumps, lowest]))
    head[at.JUMP_COUNT] = len(jumps)


def atol_share(unit: float, lowest: Any) -> Any:
    """Return the part of atol that applies at a lowest temperature, or at each of several."""
    return np.clip(unit * np.minimum(lowest, 1.0) / at.SMALL_UNIT, 1e-250, 1.0)


def _deciding_change(flat: FlatForm, height: int) -> float:
    """Return `Tables.unit`: the populations' lowest temperature over the states' largest gain."""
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
    """Round a size up to a multiple of `plan.ROW`."""
    return size + -size % at.ROW


def _add_panels(
    wanted: list[_SmallMatrix], matrices: tuple[Sparse, ...], plan: _Buffer, offset: int
) -> tuple[Indices, Indices, int]:
    """Lay out small matrices as dense panels, and return `Tables.panels`.

    A panel has `ROW` rows, and the columns that any of them uses. Its zeros change no sum. The
    plan gets each panel's width and columns, and the entries follow the ``offset`` other values.
    """
    if not wanted:
        return np.zeros(0, np.int64), np.zeros(0, np.int64), 0
    inputs, dynamics = matrices
    heights = np.array([small.height for small in wanted], np.int64)
    first_panels = offsets(tuple(_whole_rows(small.height) // at.ROW for small in wanted))

    # For each wanted row: its place in its matrix, its panel, and its entries.
    place = joined_ranges(np.zeros_like(heights), heights)
    row_panel = np.repeat(first_panels[:-1], heights) + place // at.ROW
    rows = np.repeat([small.first_row for small in wanted], heights) + place
    starts = np.concatenate([inputs.indptr[:-1], dynamics.indptr + inputs.nnz])
    lengths = starts[rows + 1] - starts[rows]
    entries = joined_ranges(starts[rows], lengths)

    # Number the distinct pairs of a panel and a column; each is one column of `ROW` floats.
    of_inputs = entries[entries < inputs.nnz]
    of_dynamics = entries[len(of_inputs) :] - inputs.nnz
    columns = np.concatenate([inputs.indices[of_inputs], dynamics.indices[of_dynamics]])
    width = dynamics.shape[1]
    pairs, entry_pair = np.unique(
        np.repeat(row_panel, lengths) * width + columns, return_inverse=True
    )
    first_pairs = pairs.searchsorted(np.arange(first_panels[-1] + 1) * width)

    begin = plan.add(np.insert(pairs % width, first_pairs[:-1], np.diff(first_pairs)))
    for small, panel in zip(wanted, first_panels.tolist(), strict=False):
        small.entry[:] = begin + first_pairs[panel] + panel, offset + first_pairs[panel] * at.ROW
    places = entry_pair * at.ROW + np.repeat(place % at.ROW, lengths)
    return entries, places, len(pairs) * at.ROW


def _share_storage(matrices: tuple[Sparse, ...], attribute: str, joined: NDArray[Any]) -> None:
    """Swap the matrices' arrays for their equals in the tables, so that only one copy is kept."""
    for matrix in matrices:
        array = getattr(matrix, attribute)
        if array.dtype == joined.dtype:
            setattr(matrix, attribute, joined[: len(array)])
        joined = joined[len(array) :]


def _copied_from(flat: FlatForm, rows: slice) -> int | None:
    """Return where a part of the work vector begins, if these stage inputs only copy it."""
    if not length(rows):
        return 0
    if isinstance(flat, RepeatedFlatForm):
        row = flat.rows[:, 0].searchsorted(rows.start)
        entries_of_row = slice(*flat.matrix.indptr[row : row + 2])
        if flat.matrix.data[entries_of_row].tolist() != [1.0]:
            return None
        first, stride, _ = flat.columns[flat.matrix.indices[entries_of_row.start]].tolist()
        return int(first) if stride == 1 else None
    matrix = flat.stage_inputs
    starts, steps = matrix.indptr[rows.start : rows.stop + 1], np.arange(length(rows))
    if starts[-1] - starts[0] != len(steps):
        return None
    columns, entries = matrix.indices[starts[0] : starts[-1]], matrix.data[starts[0] : starts[-1]]
    copies = (entries == 1) & (columns == columns[0] + steps) & (starts[:-1] == starts[0] + steps)
    return int(columns[0]) if copies.all() else None
