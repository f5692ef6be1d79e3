"""The grid's points, gathered by the diagram that they share.

Initial states, and the temperatures of compiled choice maps, only change numbers in the kernel's
arrays. Every other axis makes a new diagram, a variant, which is flattened once for all its points.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain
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

_MOST_DEALT = 64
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
    shape = [len(axis.values) for axis in axes]
    quick = [k for k in in_order(axes) if _only_sets_numbers(axes[k], diagram, axes)]
    slow = [k for k in range(len(axes)) if k not in quick]
    # Runs in lockstep wait for the slowest, and those at one temperature take like steps.
    nested = sorted(quick, key=lambda k: axes[k].kind == "initial")
    quick_shape = [shape[k] for k in nested]
    strides = [prod(shape[k + 1 :]) for k in range(len(axes))]
    chunk: list[Points] = []
    room, count = size, prod(quick_shape)
    for index in np.ndindex(*(shape[k] for k in slow)):
        found: Wiring | str
        try:
            found = variant(diagram, axes, dict(zip(slow, index, strict=True)))
        except Exception as error:
            found = reason_for(error)
        done, corner = 0, sum(strides[k] * i for k, i in zip(slow, index, strict=True))
        while done < count:
            numbers = _dealt(np.arange(done, done := min(count, done + room)), count, size)
            places, settings = np.full(len(numbers), corner), []
            positions = np.unravel_index(numbers, quick_shape or 1)
            for k in quick:
                axis, picks = axes[k], positions[nested.index(k)]
                places += strides[k] * picks
                settings.append(replace(axis, values=axis.values[picks], labels=picks))
            chunk.append(Points(found, places, settings))
            if not (room := room - len(numbers)) or len(chunk) == _MOST_VARIANTS:
                yield chunk
                chunk, room = [], size
    if chunk:
        yield chunk


def _dealt(numbers: Indices, count: int, size: int) -> Indices:
    """Reorder ``count`` points, so that each of a few chunks has its share of the slow ones.

    Neighbours stay together in their lanes.
    """
    hands = ceil(count / size)
    if size <= at.LANES or not 1 < hands <= _MOST_DEALT:
        return numbers
    packs = np.argsort(np.arange(count // at.LANES) % hands, kind="stable")
    pack, lane = np.divmod(numbers, at.LANES)
    return np.asarray(np.append(packs, len(packs))[pack] * at.LANES + lane)


def _only_sets_numbers(axis: Axis, diagram: Wiring, axes: Sequence[Axis]) -> bool:
    if not axis.sets(TEMPERATURE):
        return axis.kind == "initial"
    candidates: list[Any] = [part_named(diagram, name) for name in axis.blocks]
    for swap in (other for other in axes if other.kind == "block"):
        if any(name.startswith(f"{swap.key}.") for name in axis.blocks):
            return False
        candidates += list(swap.values) if swap.key in axis.blocks else []
    if not all(type(block) in CHOICE_BLOCKS for block in candidates):
        return False
    # A schedule is another stage, whether it is in the block or comes from this axis or another.
    given = [own.values for own in axes if own.sets(TEMPERATURE) and own.values.dtype == object]
    return not any(map(varies, chain(*given, (block.temperature for block in candidates))))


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
        """Return the kernel's values."""
        tables = tables_of(self.flat.for_runs)
        values = np.tile(tables.values, (len(self.places), 1))
        if self.temperatures:
            values[:, -1] = self.flat.lowest_scheduled
            running = self.flat.for_runs
            records = {running.stages[k].name: tables.records[k] for k in running.choices}
            for number, choice in self.flat.choices.items():
                own = self.temperatures.get(number, choice.temperatures)
                first = records[self.flat.stages[number].name][at.PARAMETERS]
                if number in self.temperatures:
                    values[:, first : first + own.shape[1]] = inverse_temperature(choice, own)
                values[:, -1] = np.minimum(values[:, -1], own.min(axis=-1))
            share = atol_share(tables.unit, values[:, -1])
            values[:, tables.plan[at.LIMITS] + at.ATOL_SHARE] = share
        return values

    def flat_at(self, row: int, *, for_runs: bool = False) -> FlatForm:
        """Return a flat form whose stages have one point's temperatures."""
        named = {self.flat.stages[k].name: own[row] for k, own in self.temperatures.items()}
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
    _set_starts(runs, initial, [own for own in points.settings if own.target is None], faults)
    if faults:
        runs = runs[np.delete(np.arange(len(places)), list(faults))]
    return runs, {int(places[row]): reason for row, reason in faults.items()}


def _set_temperatures(
    runs: PreparedPoints, stage: int, player: int | None, given: Values, faults: dict[int, str]
) -> None:
    """Copy in the values that are plainly valid; the block itself reads or refuses the others."""
    name, own = runs.flat.stages[stage].name, runs.flat.choices[stage].temperatures
    rows = runs.temperatures.setdefault(stage, np.tile(own, (len(given), 1)))
    columns = rows if player is None else rows[:, player, None]
    unchecked = np.ones(len(given), dtype=bool)
    fits = given.ndim == 1 or (player is None and given.shape == rows.shape)
    if fits and given.dtype != object:
        columns[:] = given.reshape(len(given), -1)
        unchecked[:] = ~((columns > 0) & np.isfinite(columns)).all(axis=1)
    for row in np.flatnonzero(unchecked).tolist():
        value = plain(given[row])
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
    flat, nodes = runs.flat, runs.flat.network.nodes

    def derives(named: Initial) -> bool:
        """Whether strategies or a delay set states from other states and from the temperatures."""
        names = named if isinstance(named, Mapping) else ()
        return bool(flat.delays) or any(
            name in nodes and nodes[name].starting_choice for name in names
        )

    unchecked = np.full(len(runs.places), bool(settings or runs.temperatures) and derives(initial))
    if not unchecked.any():
        runs.starts[:] = flat.start(initial)
    for setting in settings:
        given, node = setting.values, nodes.get(setting.blocks[0]) if setting.blocks else None
        size = length(node.states) if node and node.equations.start is None else 0
        if node and size and given.dtype != object and given.shape[1:] == (size,):
            runs.starts[:, node.states] = given
            unchecked |= ~np.isfinite(given).all(axis=1)
        else:
            unchecked[:] = True
    flats: dict[bytes, FlatForm] = {}
    for row in sorted(set(np.flatnonzero(unchecked).tolist()) - faults.keys()):
        key = b"".join(own[row].tobytes() for own in runs.temperatures.values())
        try:
            states = dict(initial or {})
            for setting in settings:
                states.update(named_states(setting.blocks, setting.values[row]))
            if key not in flats and derives(states):
                flats[key] = runs.flat_at(row, for_runs=True)
            runs.starts[row] = flats.get(key, flat).start(states)
        except NashloopError as error:
            faults[row] = str(error)
