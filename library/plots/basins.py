"""Runs from chosen strategies, and which starts end alike.

A run's *end* is a number: 0, 1, ... for the limits in the order in which they were met, or a
negative code if it has none. A *plane* is the frame of a phase portrait.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import combinations
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nashloop.blocks.core import Array, Indices, NashloopError, offsets, player_slices, real_array
from nashloop.blocks.core.layout import simplex_fault
from nashloop.interconnect import Diagram, stack
from nashloop.interconnect.analysis import Trajectory
from nashloop.interconnect.model import FlatForm

from .planes import Plane, Surface
from .style import COLOURS, GREY, RUST, PlotError

Looks: TypeAlias = dict[int, tuple[str, str]]
"""The label and the colour of each end."""

CYCLING, APERIODIC, UNDECIDED = -1, -2, -3
_EDGE = 1e-3
"""The least probability of a start."""
_SAME_LIMIT = 0.02
"""Runs whose probabilities end this close have one limit."""
_TIME_CONSTANTS = 40  # the length of a first run
_LONGER, _ATTEMPTS = 4, 3  # an undecided run is repeated so many times as long, so often in all
_COARSE_CELLS, _REFINEMENTS = 24, 3  # along a side of the first grid, and how often they are halved
_MOST_RUNS = 6000  # for one refinement


def rewired(flat: FlatForm) -> Diagram:
    """Return a diagram with the same states as a flat form.

    Sweeps, proofs and the search for rest points need a diagram, and a `Trajectory` has only its
    flat form. Subsystems come back spelled out, under the names of `_undotted`.
    """
    loop, network = Diagram(), flat.network
    nodes = network.nodes.values()
    blocks = [loop.add(_undotted(node.name), node.block, actions=node.layout) for node in nodes]
    for node, block in zip(nodes, blocks, strict=True):
        if node.block.has_input:
            loop.connect(network.wires[node.inputs] @ stack(*blocks), block)
    loop.set_strategies(*map(_undotted, flat.strategies.names))
    return loop.discretise(flat.dt) if flat.dt else loop


def _undotted(name: str) -> str:
    """Return a name such as "ann.x" with a look-alike for its dot, which no name may hold."""
    return name.replace(".", "\N{ONE DOT LEADER}")


@dataclass
class Starts:
    """Runs of a diagram from the strategies that a plane shows; other players start evenly."""

    flat: FlatForm
    plane: Plane
    t_final: float | None

    def __post_init__(self) -> None:
        self.loop = rewired(self.flat)
        self.limits: list[Array] = []
        self.layout = tuple(len(player.actions) for player in self.plane.shown)
        self.nodes = list(
            {player.node.name: player.node for player in self.plane.everyone}.values()
        )
        state = self._trial_state()
        # A run cannot have ended before the last change of a schedule or a step.
        changes = max((t for stage in self.flat.stages for t in stage.map.jumps), default=0.0)
        slowest = max(self._time_constant(state), sum(self.flat.delays.values()), 5 * self.flat.dt)
        self.time = self.t_final or max(changes, 0.0) + _TIME_CONSTANTS * slowest

    def _trial_state(self) -> Array:
        """Return the state of one start, or raise if strategies do not determine it."""
        first = self.spread(edges=False)[0]
        try:
            state = self.flat.start(self._initial(first))
        except NashloopError as error:
            raise PlotError(f"runs cannot start from strategies here: {error}") from None
        begun = Trajectory(self.flat, np.zeros(1), state[None])
        if not np.allclose(self.plane.points(begun), first @ self.plane.projection):
            raise PlotError(
                "runs cannot start from strategies here, as these are not a block's state"
            )
        return state

    def spread(self, *, edges: bool) -> Array:
        """Return a start towards each corner, and each edge's middle; none is symmetric."""
        corners = self.plane.vertices
        points = list(corners)
        if edges:
            sides = [(a, b) for a, b in combinations(corners, 2) if np.abs(a - b).sum() == 2]
            points += [0.58 * a + 0.42 * b for a, b in sides]
        inward = 0.75 * corners.mean(axis=0) + 0.25 * np.roll(points, 1, axis=0)
        # Different depths tell closed orbits apart.
        depths = np.resize([0.15, 0.35, 0.55, 0.75], (len(points), 1))
        return np.asarray((1 - depths) * np.array(points) + depths * inward)

    def checked(self, starts: ArrayLike) -> Array:
        """Return a user's starts as rows of strategies; in a 2×2 game, (p, q) will do."""
        size, points = sum(self.layout), np.atleast_2d(real_array(starts, "starts", PlotError))
        if not points.size:
            return np.zeros((0, size))
        if points.shape[1:] == (2,) and self.layout == (2, 2):
            points = np.stack([points, 1 - points], axis=-1).reshape(-1, size)
        if points.shape[1:] != (size,):
            raise PlotError(f"starts needs rows of {size} probabilities; got shape {points.shape}")
        for row in points:
            if fault := simplex_fault(row, self.layout):
                raise PlotError(f"starts must be strategies, but {fault}")
        return points

    def run(self, strategies: Array) -> Trajectory:
        """Return a run; unless its time was given, a longer one if the first is undecided."""
        initial = self.loop_initial(strategies)
        run = self.loop.simulate(self.time, initial, progress=False)
        if not self.t_final and run.outcome().kind == "undecided":
            run = self.loop.simulate(_LONGER * self.time, initial, progress=False)
        return replace(run, flat=self.flat)

    def ends(self, strategies: Array) -> Indices:
        """Return for each start the number of its limit, or a code such as `CYCLING`."""
        ends = np.full(len(strategies), UNDECIDED)
        names = [_undotted(node.name) for node in self.nodes]
        starts = [self.loop_initial(row) for row in strategies]
        for attempt in range(1 if self.t_final else _ATTEMPTS):
            waiting = np.flatnonzero(ends == UNDECIDED)
            if not len(waiting):
                break
            axis, time = {"initial": [starts[k] for k in waiting]}, self.time * _LONGER**attempt
            sweep = self.loop.sweep(axis, time, signals=names, progress=False)
            finals = np.hstack([sweep.final[name] for name in names])
            ends[waiting[sweep.outcome == "cycling"]] = CYCLING
            ends[waiting[sweep.outcome == "aperiodic"]] = APERIODIC
            for k in np.flatnonzero(sweep.outcome == "converged"):
                ends[waiting[k]] = self._number(finals[k])
        return ends

    def looks(self, ends: Indices) -> Looks:
        """Name and colour the ends; limits beyond the commonest few share a colour."""
        numbers, counts = np.unique(ends[ends >= 0], return_counts=True)
        commonest = numbers[np.argsort(-counts, kind="stable")][: len(COLOURS) - 2].tolist()
        limits = {number: self._shown_limit(number) for number in commonest}
        ordered = sorted(limits, key=lambda number: (-limits[number].round(2)).tolist())
        looks: Looks = {}
        for number, colour in zip(ordered, COLOURS, strict=False):
            label = f"ends at {self.plane.words(limits[number])}"
            if any(label == earlier for earlier, _ in looks.values()):
                label += ", others differ"  # the players who are not shown
            looks[number] = label, colour
        looks |= {n: ("ends elsewhere", COLOURS[-2]) for n in numbers.tolist() if n not in looks}
        cycle = COLOURS[min(len(numbers), len(COLOURS) - 1)]
        others = {
            CYCLING: ("cycles", cycle),
            UNDECIDED: ("undecided", GREY),
            APERIODIC: ("aperiodic", RUST),
        }
        return looks | {end: look for end, look in others.items() if end in ends}

    def _shown_limit(self, number: int) -> Array:
        """Return a limit's strategies, for the players whom the plane shows."""
        sizes = [sum(node.layout) for node in self.nodes]
        parts = np.split(self.limits[number], np.cumsum(sizes)[:-1])
        signals = {node.name: part for node, part in zip(self.nodes, parts, strict=True)}
        return np.concatenate([player.output(signals) for player in self.plane.shown])

    def _number(self, final: Array) -> int:
        """Return the number of the limit at these final strategies, adding it if it is new."""
        if self.limits:
            gaps = np.abs(np.array(self.limits) - final).max(axis=1)
            if gaps.min() < _SAME_LIMIT:
                return int(gaps.argmin())
        self.limits.append(final)
        return len(self.limits) - 1

    def loop_initial(self, strategies: Array) -> dict[str, Array]:
        """Return a start as ``initial`` for `loop`, under its blocks' names."""
        return {_undotted(name): x for name, x in self._initial(strategies).items()}

    def _initial(self, strategies: Array) -> dict[str, Array]:
        """Return a start as ``initial`` for the flat form."""
        by_block = {node.name: 1 / np.repeat(node.layout, node.layout) for node in self.nodes}
        for player, part in zip(self.plane.shown, player_slices(self.layout), strict=True):
            by_block[player.node.name][player.channels] = strategies[part]
        return by_block

    def _time_constant(self, state: Array) -> float:
        """Return the time in which the slowest block forgets, or else the strategies move."""
        flat, A = self.flat, self.flat.network.stacked("A")
        rates = np.bincount(A.rows, np.abs(A.values), flat.size)
        if rates.all():
            return float(1 / rates.min())
        # Integrators and populations have no rate of their own: the payoffs set their pace.
        motion = flat.dynamics @ flat.work(0.0, state)
        unit = min((choice.temperatures.min() for choice in flat.choices.values()), default=0.2)
        return float(unit / (np.ptp(motion) or unit))

    def inside(self, strategies: Array) -> Array:
        """Return strategies off the border, and off any line of symmetry that would hold a run."""
        uneven = 1 + 1e-4 * np.sin(np.arange(sum(self.layout)) ** 2)
        shares = np.maximum(strategies, _EDGE) * uneven
        totals = np.add.reduceat(shares, offsets(self.layout)[:-1], axis=-1)
        return np.asarray(shares / np.repeat(totals, self.layout, axis=-1))


def proved_grid(starts: Starts, plane: Surface) -> tuple[Array, Indices] | None:
    """Return a grid with the number of each point's proved basin, if the loop has any."""
    basins = starts.loop.certify(sharper=False, progress=False).basins
    if not basins:
        return None

    def number(strategies: Array) -> int:
        initial = starts.loop_initial(strategies)
        return next((k for k, basin in enumerate(basins) if basin.contains(initial)), UNDECIDED)

    return basin_grid(starts, plane, lambda rows: np.array([number(row) for row in rows]))


def basin_grid(
    starts: Starts, plane: Surface, ends_of: Callable[[Array], Indices]
) -> tuple[Array, Indices]:
    """Return the ticks of a square grid and each point's end, refined only near boundaries."""
    cells = _COARSE_CELLS
    ends: Indices = np.zeros((cells + 1, cells + 1), dtype=np.int64)
    wanted: NDArray[np.bool_] = np.ones(ends.shape, dtype=bool)
    for level in range(_REFINEMENTS + 1):
        ticks = np.linspace(0, 1, cells + 1)
        strategies = plane.strategies(*np.meshgrid(ticks, ticks))
        outside = strategies.min(axis=-1) < -2 / cells
        to_run = wanted & ~outside
        if 0 < to_run.sum() <= _MOST_RUNS:
            ends[to_run] = ends_of(starts.inside(strategies[to_run]))
        if level == 0 and outside.any():  # these lie under the frame, and take after the nearest
            from scipy.ndimage import distance_transform_edt

            ends = ends[tuple(distance_transform_edt(outside, return_indices=True)[1])]
        if level < _REFINEMENTS:
            # A new point takes after a coarse neighbour, and is run only if those disagree.
            cells *= 2
            below, above = np.arange(cells + 1) // 2, np.arange(1, cells + 2) // 2
            around = [ends[np.ix_(i, j)] for i in (below, above) for j in (below, above)]
            ends, wanted = around[0], np.ptp(around, axis=0) > 0
    return ticks, ends
