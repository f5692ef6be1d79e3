"""Placing symbols and wires on the page, in points, with y downwards.

Symbols stand in columns, and gap k lies left of column k. A wire that passes a column has a slot of
its own there, and changes height only in the gaps, so it can never run through a symbol. A linear
program finds the heights. In a gap, the upright piece of a wire is a trunk, and its place from left
to right is its track.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple, TypeAlias

import networkx as nx
import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from .ordering import Lane, Lanes, flow_of
from .symbol_graph import Part

Point: TypeAlias = tuple[float, float]
Slot: TypeAlias = tuple[int, float]
"""A place in a column: the number of its unknown height, and the room above and below that."""

_SPACING = 14.0  # between two slots
_PORT_PITCH = 18.0  # between the ports of a bar or a tall sum
_SIDE_PORT = 26.0  # from a junction's centre to a wire that enters from above or below
_MARGIN = 13.0  # from a gap's side to its nearest track
_TRACK = 10.0  # between two tracks
_CLEARANCE = 5.0  # wires nearer than this would look like one
_COMPACTNESS = 0.01  # the cost of each point between two slots; see `_bend_cost` for the others


class Pin(NamedTuple):
    """Where a wire meets a gap: the gap, the number of the unknown height, and on which side."""

    gap: int
    height: int
    on_left: bool


@dataclass(frozen=True)
class Size:
    """A symbol's outline, and the room that its labels need ahead of it and behind."""

    width: float
    height: float
    ahead: float = 0.0
    behind: float = 0.0


@dataclass
class Symbol:
    """A placed part. ``ports`` has each wire's tip, and the direction that it points in."""

    part: Part
    x: float
    y: float
    size: Size
    direction: int
    ports: list[tuple[Point, Point]] = field(default_factory=list)


@dataclass
class Page:
    """Placed symbols, the straight pieces of each signal's wire, and the dots where it forks."""

    symbols: list[Symbol] = field(default_factory=list)
    wires: list[tuple[Part, Point, Point]] = field(default_factory=list)
    dots: list[Point] = field(default_factory=list)


class PageLayout:
    """Works out a `page` from the parts and their sizes."""

    def __init__(self, sizes: dict[Part, Size]) -> None:
        self._sizes = sizes
        self._flow = flow_of(list(sizes))
        self._lanes = Lanes(self._flow)
        self._heights = Heights()
        self._columns: dict[int, list[tuple[Lane, list[Slot]]]] = defaultdict(list)
        self._centres = {part: self._heights.new() for part in sizes}
        self._ports = {part: self._reserve(part) for part in sizes}
        self._passes: dict[tuple[Part, Lane, int], int] = {}
        """The unknown height at which a part's wire, in some lane, passes a column."""
        self._links = nx.Graph()
        """An edge between each two pins that a wire joins within a gap."""
        for part in sizes:
            for port in range(len(part.inputs)):
                self._link(part, port)
        for column in self._columns.values():
            by_lane = sorted(column, key=lambda entry: entry[0])
            slots = [slot for _, lane_slots in by_lane for slot in lane_slots]
            for (upper, below), (lower, above) in pairwise(slots):
                self._heights.apart(upper, lower, below + _SPACING + above)
        for first, second, weight in self._links.edges(data="weight"):
            self._heights.level(first.height, second.height, weight)

    def _reserve(self, part: Part) -> list[int]:
        """Give a part its slots in its column, and return the height of each port's wire."""
        centre = self._centres[part]
        half = self._sizes[part].height / 2
        ports = [centre] * len(part.inputs)
        slots = [(centre, half)]
        if part.is_junction:
            for port in range(len(ports)):
                if side := self._lanes.side(part, port):
                    ports[port] = self._heights.new()
                    slots.insert(
                        1 if side > 0 else 0, (ports[port], _SIDE_PORT - _SPACING - half + 4)
                    )
        elif len(ports) > 1:
            ports = [self._heights.new() for _ in ports]
            slots = [(port, (_PORT_PITCH - _SPACING) / 2 + 2) for port in ports]
            self._heights.midway(centre, ports[0], ports[-1])
        self._columns[self._flow.column[part]].append((self._lanes.of_part[part], slots))
        return ports

    def _pin(self, part: Part, height: int, *, on_right: bool) -> Pin:
        """Return the pin beside a part. Right of the part is the left side of the next gap."""
        column = self._flow.column[part]
        return Pin(column + 1 if on_right else column, height, on_left=on_right)

    def _ends(self, part: Part, port: int) -> tuple[Pin, Pin]:
        """Return the pins at which the wire to a port leaves its source, and reaches its part."""
        source, forward = part.sources[port], self._flow.forward
        start = self._pin(source, self._centres[source], on_right=source in forward)
        on_right = part not in forward
        if self._lanes.side(part, port):
            on_right = start.gap > self._flow.column[part]
        return start, self._pin(part, self._ports[part][port], on_right=on_right)

    def _link(self, part: Part, port: int) -> None:
        """Lead the wire to a port through the columns on its way, and join its pins in each gap."""
        source = part.sources[port]
        lane = self._lanes.of_wire[part, port]
        start, end = self._ends(part, port)
        pins = [start, *self._passing_pins(source, lane, start.gap, end.gap), end]
        leaves_straight = lane == self._lanes.of_part[source]
        arrives_straight = self._flow.follows(source, part) or part not in self._flow.forward
        for first, second in zip(pins[::2], pins[1::2], strict=True):
            is_first, is_last = first == start, second == end
            straight = (
                first.on_left != second.on_left
                and (leaves_straight or not is_first)
                and (arrives_straight or not is_last)
            )
            cost = _bend_cost(straight=straight, at_symbol=is_first or is_last)
            if is_last and self._lanes.side(part, port):
                cost = min(cost, 1.0)
            elif is_last and len(part.inputs) > 1 and not part.is_junction:
                cost = min(cost, 4.0)
            self._links.add_nodes_from((first, second), signal=source)
            self._links.add_edge(first, second, weight=cost)

    def _passing_pins(self, source: Part, lane: Lane, first_gap: int, last_gap: int) -> list[Pin]:
        """Give a wire a slot in each column between two gaps, and return its pins in order."""
        rightwards = last_gap > first_gap
        columns = range(first_gap, last_gap) if rightwards else range(last_gap, first_gap)[::-1]
        pins = []
        for column in columns:
            if (source, lane, column) not in self._passes:
                self._passes[source, lane, column] = self._heights.new()
                self._columns[column].append((lane, [(self._passes[source, lane, column], 0.0)]))
            height = self._passes[source, lane, column]
            left = Pin(column, height, on_left=False)
            right = Pin(column + 1, height, on_left=True)
            pins += [left, right] if rightwards else [right, left]
        return pins

    def page(self) -> Page:
        """Return the finished geometry."""
        y = self._heights.solve()
        page = Page()
        gaps: dict[int, list[Trunk]] = defaultdict(list)
        for joined in nx.connected_components(self._links):
            pins = sorted(joined)
            left = [y[pin.height] for pin in pins if pin.on_left]
            right = [y[pin.height] for pin in pins if not pin.on_left]
            gaps[pins[0].gap].append(Trunk(self._links.nodes[pins[0]]["signal"], left, right))
        x = 0.0
        borders = []  # the left and right side of each gap
        for column in range(len(self._columns) + 1):
            gap_end = _wire_gap(page, routed(gaps[column]), x)
            borders.append((x, gap_end))
            x = self._fill_column(page, column, gap_end, y)
        for (source, _, column), height in self._passes.items():
            ends = borders[column][1], borders[column + 1][0]
            page.wires.append((source, (ends[0], y[height]), (ends[1], y[height])))
        for symbol in page.symbols:
            self._wire_symbol(page, symbol, y, borders)
        return page

    def _fill_column(self, page: Page, column: int, x: float, y: list[float]) -> float:
        """Add the symbols of a column that begins at ``x``, and return where it ends."""
        reach = {-1: 0.0, 1: 0.0}  # from the column's axis, to the left and to the right
        parts = [part for part in self._sizes if self._flow.column[part] == column]
        directions = [1 if part in self._flow.forward else -1 for part in parts]
        for part, direction in zip(parts, directions, strict=True):
            size = self._sizes[part]
            reach[direction] = max(reach[direction], size.width / 2 + size.ahead)
            reach[-direction] = max(reach[-direction], size.width / 2 + size.behind)
        for part, direction in zip(parts, directions, strict=True):
            centre = x + reach[-1], y[self._centres[part]]
            page.symbols.append(Symbol(part, *centre, self._sizes[part], direction))
        return x + reach[-1] + reach[1]

    def _wire_symbol(
        self, page: Page, symbol: Symbol, y: list[float], borders: list[Point]
    ) -> None:
        """Add the wires between a symbol and the gaps on its two sides."""
        part = symbol.part
        half = symbol.direction * symbol.size.width / 2
        column = self._flow.column[part]
        left, right = borders[column][1], borders[column + 1][0]
        if part.kind != "end":
            ahead = right if symbol.direction > 0 else left
            page.wires.append((part, (symbol.x + half, symbol.y), (ahead, symbol.y)))
        for port, source in enumerate(part.sources):
            _, height, on_right = self._ends(part, port)[1]
            corner = tip = (symbol.x - half, y[height])
            if side := self._lanes.side(part, port):
                corner, tip = (symbol.x, y[height]), (symbol.x, symbol.y + side * abs(half))
                page.wires.append((source, corner, tip))
            page.wires.append((source, (right if on_right else left, y[height]), corner))
            symbol.ports.append((tip, (0, -side) if side else (symbol.direction, 0)))


def _bend_cost(*, straight: bool, at_symbol: bool) -> float:
    """Return the cost of each point by which a wire changes its height in a gap.

    A wire that has to turn anyway costs little. One that should run straight had better bend next
    to a symbol than halfway along.
    """
    if not straight:
        return 0.2
    return 8.0 if at_symbol else 32.0


def _wire_gap(page: Page, trunks: list[Trunk], start: float) -> float:
    """Add the wires of one gap, and return where it ends."""
    end = start + 2 * _MARGIN + _TRACK * max((trunk.track for trunk in trunks), default=0)
    for trunk in trunks:
        x = start + _MARGIN + _TRACK * trunk.track
        top, bottom = trunk.span
        pieces = [((x, top), (x, bottom))] if top < bottom else []
        pieces += [((start, y), (x, y)) for y in trunk.left]
        pieces += [((x, y), (end, y)) for y in trunk.right]
        if trunk.twin and trunk.jog is not None:
            across = x + _TRACK * (trunk.twin.track - trunk.track)
            pieces.append(((x, trunk.jog), (across, trunk.jog)))
        page.wires += [(trunk.signal, *piece) for piece in pieces]
        for y in dict.fromkeys(trunk.heights):
            arms = trunk.heights.count(y) + int(y > top) + int(y < bottom)
            if arms > 2:
                page.dots.append((x, y))
    return end if trunks else start


class Heights:
    """Unknown heights, measured downwards, with what is required and wished of them."""

    def __init__(self) -> None:
        self._costs: list[float] = []
        self._rows: list[tuple[list[tuple[int, float]], float]] = []
        """Each is Σ factor · unknown ≤ bound, as its pairs (unknown, factor) and the bound."""

    def new(self, cost: float = 0.0) -> int:
        """Return the number of a new unknown."""
        self._costs.append(cost)
        return len(self._costs) - 1

    def apart(self, upper: int, lower: int, distance: float) -> None:
        """Require a distance, and wish for no more."""
        self._rows.append(([(upper, 1), (lower, -1)], -distance))
        self._costs[upper] -= _COMPACTNESS
        self._costs[lower] += _COMPACTNESS

    def midway(self, middle: int, first: int, last: int) -> None:
        """Require one height to be the mean of two others."""
        for sign in (1, -1):
            self._rows.append(([(middle, 2 * sign), (first, -sign), (last, -sign)], 0))

    def level(self, a: int, b: int, weight: float) -> None:
        """Wish two heights to be equal."""
        difference = self.new(weight)
        for sign in (1, -1):
            self._rows.append(([(a, sign), (b, -sign), (difference, -1)], 0))

    def solve(self) -> list[float]:
        """Return every height."""
        matrix = sparse.dok_array((len(self._rows) + 1, len(self._costs)))
        for row, (terms, _) in enumerate(self._rows):
            for unknown, factor in terms:
                matrix[row, unknown] += factor
        bounds = [bound for _, bound in self._rows] + [0]
        solution = linprog(self._costs, A_ub=matrix, b_ub=bounds, method="highs-ds")
        return list(np.round(solution.x, 3).tolist())


@dataclass(eq=False)
class Trunk:
    """An upright wire that joins the heights at which one signal meets the two sides of a gap."""

    signal: Part
    left: list[float]
    right: list[float]
    jog: float | None = None
    """For half of a split trunk, the height at which it is joined to the other half."""
    twin: Trunk | None = None
    track: int = 0

    @property
    def heights(self) -> list[float]:
        return self.left + self.right + ([] if self.jog is None else [self.jog])

    @property
    def span(self) -> tuple[float, float]:
        return min(self.heights), max(self.heights)


def routed(trunks: list[Trunk]) -> list[Trunk]:
    """Give each trunk a track, so that no two wires run along each other and few cross."""
    level = [trunk for trunk in trunks if trunk.span[0] == trunk.span[1]]
    waiting = [trunk for trunk in trunks if trunk not in level]
    upright: list[Trunk] = []
    while waiting:
        free = [a for a in waiting if not any(_must_precede(b, a) for b in waiting)]
        if not free:  # two wires trade heights, so one of them has to take two steps
            whole = next(trunk for trunk in waiting if trunk.left and trunk.right)
            halves = _split(whole, level + upright + waiting)
            waiting = [trunk for trunk in waiting if trunk is not whole] + halves
            continue
        first = min(free, key=lambda a: sum(_crossings(a, b) - _crossings(b, a) for b in waiting))
        waiting.remove(first)
        first.track = max((t.track + 1 for t in upright if _overlap(t, first)), default=0)
        upright.append(first)
    return level + upright


def _must_precede(a: Trunk, b: Trunk) -> bool:
    """Whether ``a`` must lie left of ``b``, lest their level pieces run along each other."""
    level = any(abs(y - other) < _CLEARANCE for y in a.left for other in b.right)
    return a is not b and (level or a.twin is b)


def _crossings(a: Trunk, b: Trunk) -> int:
    """Count the crossings of two trunks, with ``a`` on the left."""
    (a_top, a_bottom), (b_top, b_bottom) = a.span, b.span
    return sum(b_top < y < b_bottom for y in a.right) + sum(a_top < y < a_bottom for y in b.left)


def _overlap(a: Trunk, b: Trunk) -> bool:
    """Whether two trunks would touch if they had the same track."""
    return a.span[0] < b.span[1] + _CLEARANCE and b.span[0] < a.span[1] + _CLEARANCE


def _split(whole: Trunk, everything: list[Trunk]) -> list[Trunk]:
    """Return a trunk as two, joined at the middle of the widest band that is free of wires."""
    top, bottom = whole.span
    taken = sorted(y for trunk in everything for y in trunk.heights if top <= y <= bottom)
    jog = sum(max(pairwise(taken), key=lambda gap: gap[1] - gap[0])) / 2
    second = Trunk(whole.signal, [], whole.right, jog)
    return [Trunk(whole.signal, whole.left, [], jog, second), second]
