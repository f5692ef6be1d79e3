"""The Lyapunov spectrum of a run, by the QR method.

The kernel solves the run, and gives its Jacobians by differences, many at a time. Between three of
them a commutator-free Magnus step of order 4 carries the perturbations, so stiffness does no harm.
A *panel* is the interval of one such step, and a *frame* an orthonormal set of perturbations.
"""

from collections.abc import Iterator
from math import ceil

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from nashloop.blocks.core import EPS, AnalysisError, Array, Indices, real_number
from nashloop.blocks.populations.shares import FLOOR

from ..model import FlatForm
from ..numerics.quotient import CommonModes, Quotient
from .batch import Batch
from .kernel.packing import Tables
from .progress import Progress
from .request import Request, rounds_by, times_of
from .resources import require_memory
from .solution import Solution

_NUMBERS_AT_ONCE = 2e5
_FEWEST_PANELS, _MOST_PANELS_FOR_SPEED = 200, 5000
_MOST_HALVINGS = 12
_BEND, _NEGLIGIBLE = 0.01, 1e-3
"""A panel is halved if its Jacobian curves by the first share of its size, unless that curvature
times the panel's length is below the second."""
_STRETCH = 8.0
"""A frame is made orthonormal again before its vectors can stretch or shrink by e to this power."""
_LOST = 25.0
"""A vector that shrinks by e to this power in one step, beside the first, is lost in rounding."""
_WIPED_OUT = 1e-8
"""Differences cannot tell a round that shrinks a vector so much from one that makes it 0."""


def lyapunov_exponents(
    flat: FlatForm, start: Array, request: Request, transient: float | None, progress: bool
) -> Array:
    """Return the exponents, largest first; see `Diagram.lyapunov_exponents`."""
    t_final = request.t_final
    transient = t_final / 10 if transient is None else real_number(transient, "transient")
    if not 0 <= transient < t_final:
        raise AnalysisError(
            f"transient must be at least 0 and below t_final = {t_final:g}; got {transient:g}"
        )
    flat.refuse_delays("lyapunov_exponents")
    if not flat.size:
        raise AnalysisError("the diagram has no states, and so no Lyapunov exponents")
    require_memory(
        40 * flat.size**2, f"the spectrum of {flat.size:,} states", "use a smaller diagram"
    )
    basis = _directions(flat, start)
    # A fixed frame could lie in an invariant subspace of a symmetric game.
    frame = np.linalg.qr(np.random.default_rng(0).standard_normal((basis.shape[1],) * 2))[0]
    if flat.dt:
        return _in_rounds(flat, start, request, transient, basis @ frame, progress)
    path = _Path(flat, start, request, transient, progress)
    return _along_path(path, basis, frame, transient, progress)


def _along_path(
    path: "_Path", basis: Array, frame: Array, transient: float, progress: bool
) -> Array:
    """Return the exponents of a flow, by carrying a frame in the coordinates of ``basis``."""
    t_final = float(path.edges[-1])
    if not len(frame):
        return np.zeros(0)
    growth = np.zeros(len(frame))
    with Progress("finding exponents", t_final, "t = {n:.4g} of {total:g}", shown=progress) as bar:
        for panels in path.blocks(np.arange(len(path.edges) - 1)):
            first, middle, last = basis.T @ path.linearised(panels)[0] @ basis
            # The Magnus step is the product of the exponentials of these two.
            halves = np.stack([3 * first + 4 * middle - last, 3 * last + 4 * middle - first], 1)
            halves *= np.diff(path.edges)[panels, None, None, None] / 12
            early = path.edges[panels] < transient
            frame, _ = _carried(frame, halves[early].reshape(-1, *frame.shape))
            frame, more = _carried(frame, halves[~early].reshape(-1, *frame.shape))
            growth += more
            bar.reach(path.edges[panels[-1] + 1])
    if not np.isfinite(growth).all():
        raise AnalysisError("perturbations of this run grow too fast to follow; shorten t_final")
    return np.sort(growth)[::-1] / (t_final - transient)


def _in_rounds(
    flat: FlatForm, start: Array, request: Request, transient: float, basis: Array, progress: bool
) -> Array:
    """Return the exponents of the product of each round's I + dt·J, on the span of ``basis``."""
    request.check_method(flat)
    dt, t_final = flat.dt, request.t_final
    rounds = int(rounds_by(t_final, dt))
    first = min(int(rounds_by(transient, dt)), rounds - 1)
    require_memory(rounds * (flat.size + 4), "the run", "shorten t_final")
    times = times_of(np.arange(rounds), t_final, dt)
    differences = _Differences(flat)
    at_once = ceil(_NUMBERS_AT_ONCE / flat.size**2)
    frame = unit = np.eye(basis.shape[1])
    growth = np.zeros(len(unit))
    with Progress("finding exponents", t_final, "t = {n:.4g} of {total:g}", shown=progress) as bar:
        states = Solution(flat, start, times, request, lambda t: None).solve().states
        for begin in range(0, rounds if len(unit) else 0, at_once):
            part = slice(begin, begin + at_once)
            jacobians = basis.T @ differences.at(times[part], states[part])[0] @ basis
            for k, round_map in enumerate(unit + dt * jacobians, begin):
                frame, upper = np.linalg.qr(round_map @ frame)
                if k >= first:
                    growth += np.log(np.maximum(np.abs(upper.diagonal()), 1e-300))
            bar.reach(times[part][-1])
    growth = np.sort(growth)[::-1] / (rounds - first)
    return np.where(growth < np.log(_WIPED_OUT), -np.inf, growth / dt)


def _directions(flat: FlatForm, start: Array) -> Array:
    """Return an orthonormal basis of the perturbations that count.

    Shares keep their sums, and an integrator's shift of all a player's scores is set aside. The
    flow keeps both subspaces, so the other exponents are untouched.
    """
    quotient = Quotient.of(flat, state=start)
    shifts = quotient.modes[:, CommonModes(flat, quotient).drifting]
    players = _players(flat)
    share_sums = players[:, None] == np.unique(players[players >= 0])
    normals = np.hstack([shifts.toarray(), share_sums])
    return np.asarray(linalg.null_space(normals.T)) if normals.size else np.eye(flat.size)


def _players(flat: FlatForm) -> Indices:
    """Return a number for each population, at the states that are its shares; −1 elsewhere."""
    players = np.full(flat.size, -1)
    for node in flat.network.nodes.values():
        if shares := node.population:
            players[node.states][: shares.size] = node.states.start + shares.owners
    return players


def _stops(tables: Tables, t_final: float) -> Array:
    """Return the times at which a run's steps end for its sources: their jumps and peaks."""
    repeating = [np.arange(first, t_final, period) for first, period in tables.repeating]
    times = np.concatenate([tables.jumps, *repeating])
    return np.asarray(times[(times > 0) & (times < t_final)])


class _Path:
    """A run cut into panels, over each of which its Jacobian is nearly a parabola in time.

    ``edges`` are the panels' ends. ``times`` has their middles too, and ``states`` a row for each.
    """

    def __init__(
        self, flat: FlatForm, start: Array, request: Request, transient: float, progress: bool
    ) -> None:
        def solve(times: Array) -> Solution:
            require_memory(len(times) * (flat.size + 4), "the run", "shorten t_final")
            with Progress("simulating", t_final, "t = {n:.4g} of {total:g}", shown=progress) as bar:
                return Solution(flat, start, times, request, bar.reach).solve()

        t_final = request.t_final
        self.flat, self.differences = flat, _Differences(flat)
        whole = solve(np.array([t_final]))
        # The steps of a run that rests are long, however fast its perturbations change.
        speed = np.abs(self.differences.at(whole.times, whole.states)[0]).sum(axis=-1).max()
        for_speed = min(t_final * speed / _STRETCH, _MOST_PANELS_FOR_SPEED)
        count = ceil(max(_FEWEST_PANELS, 2 * sum(whole.steps.values()), for_speed))
        stops = [transient, *_stops(whole.batch.tables, t_final)]
        self.edges = np.union1d(np.linspace(0.0, t_final, count + 1), stops)
        unchecked = np.arange(len(self.edges) - 1)
        for halvings in range(_MOST_HALVINGS + 1):
            self.times = np.repeat(self.edges, 2)[:-1]
            self.times[1::2] += np.diff(self.edges) / 2
            self.states = solve(self.times).states
            if halvings == _MOST_HALVINGS:
                break
            bent = np.concatenate([block[self._is_bent(block)] for block in self.blocks(unchecked)])
            if not len(bent):
                break
            self.edges = np.insert(self.edges, bent + 1, self.times[2 * bent + 1])
            # The new numbers of each halved panel's two halves.
            unchecked = ((bent + np.arange(len(bent)))[:, None] + [0, 1]).ravel()

    def blocks(self, panels: Indices) -> Iterator[Indices]:
        """Yield the panels, a few at a time."""
        most = ceil(_NUMBERS_AT_ONCE / self.flat.size**2 / 4)
        return (panels[first : first + most] for first in range(0, len(panels), most))

    def linearised(self, panels: Indices) -> tuple[Array, Array]:
        """Return the Jacobians and dξ/dt at the panels' beginnings, middles and ends."""
        rows, back = np.unique(2 * panels + np.arange(3)[:, None], return_inverse=True)
        jacobians, slopes = self.differences.at(self.times[rows], self.states[rows])
        return jacobians[back.reshape(3, -1)], slopes[back.reshape(3, -1)]

    def _is_bent(self, panels: Indices) -> NDArray[np.bool_]:
        """Whether a row of the Jacobian curves, or dξ/dt shows a switch between the samples."""
        jacobians, slopes = self.linearised(panels)
        lengths = self.edges[panels + 1] - self.edges[panels]
        first, middle, last = jacobians
        bends = np.abs(first - 2 * middle + last).sum(axis=-1)
        sizes = np.abs(jacobians).sum(axis=-1).max(axis=0)
        bent = ((bends > _BEND * sizes) & (lengths[:, None] * bends > _NEGLIGIBLE)).any(axis=1)
        turns = np.abs(slopes[0] - 2 * slopes[1] + slopes[2])
        switches = turns.max(axis=1) > 0.5 * np.abs(slopes).max(axis=(0, 2))
        felt = (lengths[:, None] * turns > 100 * _NEGLIGIBLE * self.differences.scales).any(axis=1)
        return np.asarray(bent | (switches & felt))


class _Differences:
    """Jacobians from the kernel's dξ/dt."""

    def __init__(self, flat: FlatForm) -> None:
        self.batch = Batch.of(flat)
        if self.batch.python:
            self.batch.python.defer_errors = False
        # How far each state must move to change a choice; infinite if no choice map reads it.
        gains = np.zeros(flat.size)
        for stage in flat.stages:
            node = flat.network.nodes[stage.name]
            if choice := node.starting_choice:
                reads = abs(flat.stage_inputs[stage.inputs][:, : flat.size]).toarray()
                temperatures = choice.temperatures[choice.owners, None]
                reads /= node.annealed.lowest if node.annealed else temperatures
                gains = np.maximum(gains, reads.max(axis=0))
        self.scales = np.divide(1.0, gains, out=np.full(flat.size, np.inf), where=gains > 0)
        self.players = _players(flat)
        self.is_share, self.imitated = self.players >= 0, flat.relative

    def at(self, times: Array, stored: Array) -> tuple[Array, Array]:
        """Return the Jacobian and dξ/dt at each of the run's states.

        They are taken with no share below 0, nor between 0 and `FLOOR`.
        """
        below_floor = self.is_share & (stored > 0) & (stored < FLOOR)
        states = np.where(self.is_share, np.maximum(stored, 0.0), stored)
        states = np.where(below_floor, FLOOR, states)
        slopes = self._slopes(times, states[:, None])
        steps = self._steps(states)
        columns = self._columns(times, states, slopes, steps)
        tiny = self.is_share & (states < 1e-7) & (np.abs(slopes[:, 0]) < 1e4 * states)
        if tiny.any():
            # A tiny share needs a finer step. That is lost in every rate but the share's own,
            # which is as small, so it corrects only the diagonal.
            finer = self._columns(times, states, slopes, np.where(tiny, 1e-4 * states, steps))
            row, share = np.nonzero(tiny)
            change = finer[row, share, share] - columns[row, share, share]
            raised = (below_floor & self.imitated)[row, share]
            if raised.any():
                k, i = row[raised], share[raised]  # these grow at the rate of their true size
                stored_rate = self._slopes(times, stored[:, None])[k, 0, i] / stored[k, i]
                change[raised] += stored_rate * (FLOOR / stored[k, i]) - slopes[k, 0, i] / FLOOR
            rivals = np.where(self.players == self.players[share, None], states[row], -1.0)
            columns[row, share, share] += change
            columns[row, share, rivals.argmax(axis=1)] -= change  # the shares keep their sum
        return columns.transpose(0, 2, 1), slopes[:, 0]

    def _steps(self, states: Array) -> Array:
        """Return how far to move each state, to balance rounding against curvature."""
        sizes = np.abs(states)
        scales = np.where(np.isfinite(self.scales), self.scales, np.maximum(sizes, 1.0))
        steps = scales * np.cbrt(EPS * np.maximum(sizes / scales, 1.0))
        # A share may not go below 0, and x log x bends on the scale of x itself.
        return np.where(self.is_share, np.maximum(1e-4 * states, 1e-11), steps)

    def _columns(self, times: Array, states: Array, slopes: Array, steps: Array) -> Array:
        """Differentiate the parabola through three points, which for a share lie on one side."""
        other, moves = np.where(self.is_share, 2.0, -1.0), np.eye(len(self.scales))
        near, far = (states + steps) - states, (states + other * steps) - states
        to_near, to_far = (
            (self._slopes(times, states[:, None] + offset * moves) - slopes) / offset
            for offset in (near[..., None], far[..., None])
        )
        return np.asarray(to_near + (to_near - to_far) * (near / (far - near))[..., None])

    def _slopes(self, times: Array, states: Array) -> Array:
        """Return dξ/dt at several states for each time."""
        _, count, size = states.shape
        rows = np.ascontiguousarray(states).reshape(1, -1, size, 1)
        slopes = self.batch.observe(np.repeat(times, count), rows, np.arange(size, dtype=np.int64))
        return slopes.reshape(states.shape)


def _carried(frame: Array, steps: Array) -> tuple[Array, Array]:
    """Return a frame after the exponential of each step, and the logarithms of its stretching."""
    growth, unit = np.zeros(len(frame)), np.eye(len(frame))
    if not len(steps):
        return frame, growth
    norms = np.abs(steps).sum(axis=-1).max(axis=-1)
    # A shift keeps the exponential of a long step from vanishing or overflowing.
    long = norms > _STRETCH
    shifts, flows = np.zeros(len(steps)), np.empty(steps.shape)
    shifts[long] = np.linalg.eigvals(steps[long]).real.max(axis=-1)
    flows[~long] = _short_exponentials(steps[~long], norms[~long].max(initial=0.0))
    for k in np.flatnonzero(long).tolist():
        flows[k] = linalg.expm(steps[k] - shifts[k] * unit)
    # Multiply neighbours while that stretches little, as each product saves a QR factorisation.
    while len(flows) > 1 and 2 * norms.max() <= _STRETCH:
        if len(flows) % 2:
            flows, norms = np.concatenate([flows, unit[None]]), np.append(norms, 0.0)
        flows, norms = flows[1::2] @ flows[::2], norms[1::2] + norms[::2]
    for k, flow in enumerate(flows):
        frame, upper = np.linalg.qr(flow @ frame)
        stretch = np.log(np.maximum(np.abs(upper.diagonal()), 1e-300))
        if long[k] and stretch.min() < stretch.max() - _LOST:
            lost = stretch < stretch.max() - _LOST
            # The frame still spans these directions, and there they are nearly modes.
            fast = frame[:, lost]
            rates = np.sort(np.linalg.eigvals(fast.T @ steps[k] @ fast).real)
            stretch[lost] = rates[::-1] - shifts[k]
        growth += stretch
    return frame, growth + shifts.sum()


def _short_exponentials(steps: Array, norm: float) -> Array:
    """Return the exponentials of matrices of at most this norm, by Taylor's series and squaring.

    SciPy's ``expm`` would take the matrices one by one.
    """
    squarings, unit = ceil(np.log2(max(4 * norm, 1.0))), np.eye(steps.shape[-1])
    small = steps / 2**squarings
    flows = unit + small / 8
    for order in range(7, 0, -1):
        flows = unit + small @ flows / order
    for _ in range(squarings):
        flows = flows @ flows
    return np.asarray(flows)
