"""The grid's points, gathered by the diagram that they share.

Initial states, and the temperatures of compiled choice maps, only change numbers in the kernel's
arrays. Every other axis makes a new diagram, a variant, which is flattened once for all its points.
A point's *place* is its index in the grid laid out flat, and a *chunk* is one task's points.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from math import ceil, prod
from typing import Any

import numpy as np

from nashloop.blocks import Game
from nashloop.blocks.choice.annealing import varies
from nashloop.blocks.core import Array, Block, Indices, NashloopError

from ...model import length
from ...model.flat import FlatForm, Initial
from ...model.parameters import TEMPERATURE, with_temperatures
from ...model.wiring import Wiring, flat_form, part_named
from ..kernel import plan as at
from ..kernel.packing import atol_share, tables_of
from ..kernel.stage_table import CHOICE_BLOCKS, inverse_temperature
from .axes import Axis, Values, in_order, named_states, plain, variant

_MOST_DEALT = 64  # more chunks than this even out the threads' work with no reordering
_MOST_VARIANTS = 64
"""A chunk flattens all its variants before any runs, which takes far longer than a short run."""


@dataclass(frozen=True, eq=False)
class Points:
    """Points of one variant, or the reason why it is invalid; ``places`` are in the flat grid.

    ``settings`` are the axes that only set numbers, each with one value for each point.
    """

    variant: Wiring | str
    places: Indices
    settings: list[Axis]


def reason_for(error: Exception) -> str:
    """Return an error as the reason of a failed point."""
    text = str(error) if type(error).__module__.startswith("nashloop") else repr(error)
    return "; ".join([text, *getattr(error, "__notes__", ())])


def chunks(diagram: Wiring, axes: Sequence[Axis], size: int) -> Iterator[list[Points]]:
    """Yield all points, ``size`` at a time, or fewer if each needs flattening."""
    numeric = [k for k in in_order(axes) if _only_sets_numbers(axes[k], diagram, axes)]
    count = prod(len(axes[k].values) for k in numeric)  # the points of each variant
    chunk: list[Points] = []
    room = size
    for wiring, first_place in _variants(diagram, axes, numeric):
        done = 0
        while done < count:
            taken = min(count - done, room)
            numbers = _dealt(np.arange(done, done + taken), count, size)
            places, settings = _settings(axes, numeric, numbers)
            chunk.append(Points(wiring, first_place + places, settings))
            done += taken
            room -= taken
            if not room or len(chunk) == _MOST_VARIANTS:
                yield chunk
                chunk, room = [], size
    if chunk:
        yield chunk


def has_one_variant(diagram: Wiring, axes: Sequence[Axis]) -> bool:
    """Whether all points share a diagram, so that `chunks` gives each chunk like work."""
    return all(_only_sets_numbers(axis, diagram, axes) for axis in axes)


def _stride(axes: Sequence[Axis], k: int) -> int:
    """Return how many places apart neighbours along axis ``k`` are."""
    return prod(len(axis.values) for axis in axes[k + 1 :])


def _variants(
    diagram: Wiring, axes: Sequence[Axis], numeric: list[int]
) -> Iterator[tuple[Wiring | str, int]]:
    """Yield each variant along the other axes, or why it is invalid, with its first place."""
    others = [k for k in range(len(axes)) if k not in numeric]
    for index in np.ndindex(*(len(axes[k].values) for k in others)):
        positions = dict(zip(others, index, strict=True))
        wiring: Wiring | str
        try:
            wiring = variant(diagram, axes, positions)
        except Exception as error:
            wiring = reason_for(error)
        yield wiring, sum(_stride(axes, k) * position for k, position in positions.items())


def _settings(
    axes: Sequence[Axis], numeric: list[int], numbers: Indices
) -> tuple[Indices, list[Axis]]:
    """Return, for a variant's points by number, their places from its first and their settings."""
    # Runs in lockstep wait for the slowest, and those at one temperature take like steps.
    nested = sorted(numeric, key=lambda k: axes[k].kind == "initial")
    positions = np.unravel_index(numbers, [len(axes[k].values) for k in nested] or 1)
    places, settings = np.zeros(len(numbers), np.int64), []
    for k in numeric:
        picks = positions[nested.index(k)]
        places += _stride(axes, k) * picks
        settings.append(replace(axes[k], values=axes[k].values[picks], labels=picks))
    return places, settings


def _dealt(numbers: Indices, count: int, size: int) -> Indices:
    """Return the points that stand at some positions, once ``count`` points are dealt out.

    They are dealt like cards, a batch of neighbours at a time, to chunks of ``size``. So each chunk
    has its share of the slow points.
    """
    hands = ceil(count / size)
    if size <= at.LANES or not 1 < hands <= _MOST_DEALT:
        return numbers
    packs = np.argsort(np.arange(count // at.LANES) % hands, kind="stable")
    pack, lane = np.divmod(numbers, at.LANES)
    return np.asarray(np.append(packs, len(packs))[pack] * at.LANES + lane)


def _only_sets_numbers(axis: Axis, diagram: Wiring, axes: Sequence[Axis]) -> bool:
    """Whether an axis sets initial states, or constant temperatures of compiled choice maps."""
    if not axis.sets(TEMPERATURE):
        return axis.kind == "initial"
    blocks: list[Any] = [part_named(diagram, name) for name in axis.blocks]
    for swap in (other for other in axes if other.kind == "block"):
        if any(name.startswith(f"{swap.key}.") for name in axis.blocks):
            return False
        if swap.key in axis.blocks:
            blocks += list(swap.values)
    if not all(type(block) in CHOICE_BLOCKS for block in blocks):
        return False
    # A schedule is another stage, whether it is in the block or comes from this axis or another.
    temperatures = [block.temperature for block in blocks]
    for other in axes:
        if other.sets(TEMPERATURE) and other.values.dtype == object:
            temperatures += list(other.values)
    return not any(map(varies, temperatures))


def largest_variant(diagram: Wiring, axes: Sequence[Axis]) -> FlatForm:
    """Return the flat form with the widest game that is swapped in, to size the work by."""
    largest = flat_form(diagram)
    for axis in axes:
        if axis.kind == "block" or axis.sets("game"):
            widths = [_width(value) for value in axis.values]
            if max(widths) > _width(part_named(diagram, axis.blocks[0])):
                with suppress(Exception):  # its points will fail, and say why
                    flat = flat_form(axis.applied(diagram, int(np.argmax(widths))))
                    largest = max(largest, flat, key=lambda form: form.outputs.shape[0])
    return largest


def _width(value: object) -> int:
    """Return the number of actions of a game or a block; 0 for anything else."""
    if isinstance(value, Block):
        return sum(value.ports().players or ())
    return sum(value.actions) if isinstance(value, Game) else 0


@dataclass(frozen=True, eq=False)
class PreparedPoints:
    """Points of one flat form. Each array has a row a point; ``temperatures`` is by stage."""

    flat: FlatForm
    places: Indices
    starts: Array
    temperatures: dict[int, Array]

    def values(self) -> Array:
        """Return the kernel's values, a row for each point, with its temperatures written in."""
        running = self.flat.for_runs
        tables = tables_of(running)
        values = np.tile(tables.values, (len(self.places), 1))
        if not self.temperatures:
            return values
        records = {running.stages[k].name: tables.records[k] for k in running.choices}
        lowest: Any = self.flat.lowest_scheduled
        for number, choice in self.flat.choices.items():
            temperatures = self.temperatures.get(number, choice.temperatures)
            lowest = np.minimum(lowest, temperatures.min(axis=-1))
            if number in self.temperatures:
                first = records[self.flat.stages[number].name][at.PARAMETERS]
                parameters = slice(first, first + temperatures.shape[1])
                values[:, parameters] = inverse_temperature(choice, temperatures)
        values[:, -1] = lowest
        values[:, tables.plan[at.LIMITS] + at.ATOL_SHARE] = atol_share(tables.unit, lowest)
        return values

    def flat_at(self, row: int, *, for_runs: bool = False) -> FlatForm:
        """Return a flat form whose stages have one point's temperatures."""
        named = {self.flat.stages[k].name: rows[row] for k, rows in self.temperatures.items()}
        flat = self.flat.for_runs if for_runs else self.flat
        return with_temperatures(flat, named) if named else flat

    def __getitem__(self, rows: Any) -> "PreparedPoints":
        temperatures = {number: values[rows] for number, values in self.temperatures.items()}
        return PreparedPoints(self.flat, self.places[rows], self.starts[rows], temperatures)


def prepare(
    diagram: Wiring, points: Points, initial: Initial
) -> tuple[PreparedPoints, dict[int, str]]:
    """Return the points that can run, and the reasons of the others by their place."""
    flat, places = flat_form(diagram), points.places
    runs = PreparedPoints(flat, places, np.empty((len(places), flat.size)), {})
    faults: dict[int, str] = {}
    for setting in points.settings:
        if setting.target is None:
            continue
        if (player := setting.target.index) is not None:
            setting.target.values(diagram)  # raises if there is no such player
        targets = set(setting.blocks)
        for number in flat.choices:
            if flat.stages[number].name in targets:
                _set_temperatures(runs, number, player, setting.values, faults)
    start_settings = [setting for setting in points.settings if setting.target is None]
    _set_starts(runs, initial, start_settings, faults)
    if faults:
        runs = runs[np.delete(np.arange(len(places)), list(faults))]
    return runs, {int(places[row]): reason for row, reason in faults.items()}


def _set_temperatures(
    runs: PreparedPoints, stage: int, player: int | None, values: Values, faults: dict[int, str]
) -> None:
    """Copy in the values that are plainly valid; the block itself reads or refuses the others."""
    name, block_temperatures = runs.flat.stages[stage].name, runs.flat.choices[stage].temperatures
    rows = runs.temperatures.setdefault(stage, np.tile(block_temperatures, (len(values), 1)))
    columns = rows if player is None else rows[:, player, None]
    unchecked = np.ones(len(values), dtype=bool)
    fits = values.ndim == 1 or (player is None and values.shape == rows.shape)
    if fits and values.dtype != object:
        columns[:] = values.reshape(len(values), -1)
        unchecked[:] = ~((columns > 0) & np.isfinite(columns)).all(axis=1)
    for row in np.flatnonzero(unchecked).tolist():
        value = plain(values[row])
        if player is not None:
            value = [*rows[row, :player], value, *rows[row, player + 1 :]]
        try:
            rows[row] = with_temperatures(runs.flat, {name: value}).choices[stage].temperatures
        except NashloopError as error:
            faults[row] = f"block '{name}': {error}"


def _set_starts(
    runs: PreparedPoints, initial: Initial, settings: list[Axis], faults: dict[int, str]
) -> None:
    """Copy in plain states that are plainly valid; the flat form reads or refuses the others."""
    flat = runs.flat
    points_differ = bool(settings or runs.temperatures)
    unchecked = np.full(len(runs.places), points_differ and _needs_solving(flat, initial))
    if not unchecked.any():
        runs.starts[:] = flat.start(initial)
    for setting in settings:
        states = _plain_states(flat, setting)
        if states is None:
            unchecked[:] = True
        else:
            runs.starts[:, states] = setting.values
            unchecked |= ~np.isfinite(setting.values).all(axis=1)
    flat_by_temperatures: dict[bytes, FlatForm] = {}
    for row in sorted(set(np.flatnonzero(unchecked).tolist()) - faults.keys()):
        key = b"".join(rows[row].tobytes() for rows in runs.temperatures.values())
        try:
            named = dict(initial or {})
            for setting in settings:
                named.update(named_states(setting.blocks, setting.values[row]))
            if key not in flat_by_temperatures and _needs_solving(flat, named):
                flat_by_temperatures[key] = runs.flat_at(row, for_runs=True)
            runs.starts[row] = flat_by_temperatures.get(key, flat).start(named)
        except NashloopError as error:
            faults[row] = str(error)


def _needs_solving(flat: FlatForm, named: Initial) -> bool:
    """Whether strategies or a delay set states from other states and from the temperatures."""
    nodes = flat.network.nodes
    names = named if isinstance(named, Mapping) else ()
    return bool(flat.delays) or any(name in nodes and nodes[name].starting_choice for name in names)


def _plain_states(flat: FlatForm, setting: Axis) -> slice | None:
    """Return the states that an axis's values can be copied into as they are, if there are any."""
    node = flat.network.nodes.get(setting.blocks[0]) if setting.blocks else None
    if node is None or node.equations.start is not None or setting.values.dtype == object:
        return None
    size = length(node.states)
    return node.states if size and setting.values.shape[1:] == (size,) else None
