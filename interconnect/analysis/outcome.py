"""How runs end, from samples of their last half: one function for a run and for a sweep.

`verdict` has the rule for the signals alone. The last functions here find signs that a run has not
converged, however still its strategies look.

Arrays "with the kernel's axes" have the axes (batch, time, channel, lane), and a run for each batch
and lane. A single run is one batch of one lane.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from nashloop.blocks.core import Array, Indices, Layout, offsets
from nashloop.blocks.populations.shares import ShareDynamics, log_shares

from ..model import FlatForm
from ..model.network import Node
from . import nash, verdict
from .round_outcomes import is_every_round, judge_rounds
from .verdict import CONVERGED, TOO_SPARSE, UNDECIDED

Kind: TypeAlias = Literal["undecided", "converged", "cycling", "aperiodic"]
KINDS: tuple[Kind, ...] = ("undecided", "converged", "cycling", "aperiodic", "undecided", "cycling")
"""The word for each of `verdict`'s codes."""
MOVING = ("cycling", "aperiodic")
TOLERANCE = 1e-5

_MOST_IN_PYTHON = 130_000  # more numbers than this are worth the wait for compiling the rule


class Outcome(NamedTuple):
    """How a run ends, as `Run.outcome` reads it from the samples. It is evidence, not a proof.

    Attributes
    ----------
    kind : str
        ``"converged"``; ``"cycling"`` if the motion repeats; ``"aperiodic"`` if it goes on, neither
        growing nor fading, and does not repeat in the time seen; or ``"undecided"``. Aperiodic
        motion may be quasi-periodic or chaotic, and `Diagram.lyapunov_exponents` tells which.
    period : float or None
        Of a cycle. It is ``None`` if the samples are too sparse: a period needs about ten. In
        rounds it is a time too, so a flip has 2·dt.
    amplitude : float or None
        Of a cycle or an aperiodic motion: half the range of the channel that varies most.

    Examples
    --------
    >>> from nashloop.library import games, schemes
    >>> loop = schemes.exp_d_rl(games.rock_paper_scissors(8), temperature=1)
    >>> run = loop.simulate(300, {"z": [1, 0, 0]})
    >>> outcome = run.outcome()
    >>> outcome.kind, round(outcome.period, 1), round(outcome.amplitude, 2)
    ('cycling', 3.0, 0.33)
    """

    kind: Kind
    period: float | None = None
    amplitude: float | None = None

    def __str__(self) -> str:
        if self.amplitude is None:
            return self.kind
        if self.kind == "aperiodic":
            return f"aperiodic, amplitude {self.amplitude:.4g}"
        period = "unresolved" if self.period is None else f"{self.period:.6g}"
        return f"cycling, period {period}, amplitude {self.amplitude:.4g}"


@dataclass(frozen=True, eq=False)
class Samples:
    """Some runs of one flat form, at the same times.

    Their arrays have the kernel's axes, (batch, time, ..., lane), with the runs in the lanes.
    ``late`` picks the times that stand for the last half, and ``signal(names, rows)`` returns some
    blocks' outputs, side by side, at some of the times.
    """

    flat: FlatForm
    t: Array
    late: slice
    states: Array
    signal: Callable[[list[str], Indices], Array]


def last_half(t: Array) -> slice:
    """Return the times from halfway on."""
    return slice(int(np.searchsorted(t, (t[0] + t[-1]) / 2)), len(t))


def outcome_codes(
    samples: Samples, signal: str | None = None, tolerance: float = TOLERANCE
) -> Indices:
    """Return the verdict on each lane's run; the arguments are those of `Run.outcome`."""
    t, late, strategies = samples.t, samples.late, samples.flat.strategies
    names = strategies.watched if signal is None else [signal]
    values = samples.signal(names, np.arange(len(t)))
    are_shares = strategies.are_shares and set(names) <= {*strategies.names, *strategies.choosers}
    with np.errstate(all="ignore"):  # a run with NaN fails every comparison
        tolerances = np.full((len(values), values.shape[-1]), tolerance)
        if not are_shares:
            tolerances *= np.abs(values).max(axis=(1, 2))
        codes, _ = verdicts(t, values, late, tolerances)
        if is_every_round(t[late], samples.flat.dt):
            judge_rounds(codes, values[:, late], tolerances)
            if t[late.start] > t[0] + 0.6 * (t[-1] - t[0]) + samples.flat.dt:
                codes[codes == CONVERGED] = UNDECIDED  # so short a stretch may hide a slow motion
        _doubt_convergence(codes, samples, names, values, tolerances)
        if signal is None:
            codes[_diverges(samples)] = UNDECIDED
    return codes.ravel()


def _doubt_convergence(
    codes: Indices, samples: Samples, names: list[str], values: Array, tolerances: Array
) -> None:
    """Withdraw "converged" from the runs whose signals are still, but only seem to have ended."""
    still = codes == CONVERGED
    if not still.any():
        return
    # Times that are a whole number of periods apart show no motion, but the last is not one.
    moved = np.abs(values[:, -1] - values[:, samples.late.stop - 1]).max(axis=1) > tolerances
    codes[still & moved] = TOO_SPARSE
    codes[still & _in_initial_transient(samples.t, values, samples.late)] = UNDECIDED
    codes[still & will_move_again(samples, names)] = UNDECIDED
    if samples.flat.delays:
        codes[still & _in_transit(samples, values, tolerances)] = UNDECIDED


def judge(t: Array, values: Array, *, tolerance: float = TOLERANCE) -> Outcome:
    """Return the outcome of signals alone, which have a row for each time."""
    late = last_half(t)
    codes, periods = verdicts(t, values[None, :, :, None], late, np.full((1, 1), tolerance))
    return measured(codes.item(), t[late], values[late], periods.item())


def measured(code: int, t: Array, values: Array, period: float) -> Outcome:
    """Return an outcome with its amplitude, from the last half; a period of 0 is unresolved."""
    kind = KINDS[code]
    if kind not in MOVING:
        return Outcome(kind)
    if kind == "cycling" and period:
        return Outcome(kind, period, _widest_range_of_cycle(t, values, period) / 2)
    return Outcome(kind, None, float(np.ptp(values, axis=0).max()) / 2)


def _widest_range_of_cycle(t: Array, values: Array, period: float) -> float:
    """Return the widest range of a channel, with the peaks between samples if it is smooth."""
    ranges = np.ptp(values, axis=0)
    first = max(int(np.searchsorted(t, t[-1] - period)) - 4, 0)
    last_lap = values[first:, np.argsort(-ranges)[:8]]  # of the widest few channels
    # A spline finds the peaks between samples, but would overshoot at a sudden switch.
    if np.abs(np.diff(last_lap, 4, axis=0)).max(initial=0.0) < 0.02 * ranges.max():
        from scipy.interpolate import CubicSpline

        path = CubicSpline(t[first:], last_lap)
        ranges = np.ptp(path(np.linspace(t[-1] - period, t[-1], 513)), axis=0)
    return float(ranges.max())


def verdicts(t: Array, values: Array, late: slice, tolerances: Array) -> tuple[Indices, Array]:
    """Return the codes and the periods of signals with the kernel's axes, by batch and lane.

    The rule needs evenly spaced times, so others are first resampled by a spline.
    """
    t, first = t[late], late.start
    even = np.linspace(t[0], t[-1], len(t))
    if np.abs(t - even).max() > 1e-9 * (t[-1] - t[0]) and np.isfinite(values).all():
        from scipy.interpolate import CubicSpline

        values, first = CubicSpline(t, values[:, late], axis=1)(even), 0
    _, rows, width, lanes = values.shape
    shape = np.array([tolerances.size, rows, width, lanes, first, len(t)], np.int64)
    scratch = np.empty(verdict.scratch_size(len(t), width))
    codes, periods = np.zeros(tolerances.shape, np.int64), np.zeros(tolerances.shape)
    arguments = np.ascontiguousarray(values, np.float64), shape, tolerances, scratch, codes, periods
    # Both ways give the same bits. One small run is not worth the wait for a compiler.
    if lanes > 1 or values.size > _MOST_IN_PYTHON or compiled_rule.cache_info().currsize:
        compiled_rule()(*arguments)
    else:
        verdict.judge_runs(*(array.reshape(-1).data for array in arguments))
    return codes, periods * (t[-1] - t[0]) / max(len(t) - 1, 1)


@cache
def compiled_rule() -> Callable[..., int]:
    """Return `verdict.judge_runs` as machine code."""
    from ..simulation.kernel.loading import routine

    return routine(f"{__package__}.compiled_verdict.judge_runs")


def _in_initial_transient(t: Array, values: Array, late: slice) -> NDArray[np.bool_]:
    """Whether the signals move, but along a straight line at their first velocity throughout."""
    start, change = values[:, 0], values[:, -1] - values[:, 0]
    size = np.abs(change).max(axis=1)
    straight = size > 1e-13 * np.abs(values[:, -1]).max(axis=1)
    for k in np.linspace(late.start, late.stop - 1, 8).astype(int):
        if straight.any():
            line = start + (t[k] - t[0]) / (t[-1] - t[0]) * change
            straight &= np.abs(values[:, k] - line).max(axis=1) < 0.01 * size
    return np.asarray(straight)


def in_delays_since(flat: FlatForm, t: Array) -> float:
    """Return the time from which a change may still be on its way through the true delays."""
    return float(t[-1]) - sum(flat.delays.values())


def _in_transit(samples: Samples, values: Array, tolerances: Array) -> NDArray[np.bool_]:
    """Whether the signals only pause, until a long delay hands on their last change."""
    first = int(np.searchsorted(samples.t, in_delays_since(samples.flat, samples.t), "right")) - 1
    moved = np.ptp(values[:, max(first, 0) :], axis=1).max(axis=1) > tolerances
    return np.asarray(moved | (first < 0))


_RUNS_AHEAD = 100
"""A gap counts as closing if, at its present speed, it would within so many lengths of the run."""
_NOISE = 1e-6
"""A state that stays below this does not count as diverging."""
_TIE = 1e-4
"""A payoff within this share of the best may be settling into a tie with it."""


def will_move_again(samples: Samples, names: list[str]) -> NDArray[np.bool_]:
    """Whether an unplayed action is catching up, as along a heteroclinic cycle.

    The choice maps and populations asked are those among the named signals, or behind them.
    """
    t, network, strategies = samples.t, samples.flat.network, samples.flat.strategies
    batches, lanes = len(samples.states), samples.states.shape[-1]
    behind = strategies.choosers if names == strategies.names else names
    choosers = [name for name in behind if name in strategies.choosers]
    if not choosers or _all_are_played(samples, choosers):
        return np.zeros((batches, lanes), dtype=bool)
    last = _rows_near_end(t)
    ago = (t[-1] - t[last]) / (t[-1] - t[0])

    def as_rows(values: Array) -> Array:
        """Turn the kernel's axes into a row for each time and run, with the last time's last."""
        return values.transpose(1, 0, 3, 2).reshape(-1, values.shape[2])

    def rows_of(name: str) -> Array:
        return as_rows(samples.signal([name], last))

    returning = np.zeros(batches * lanes, dtype=bool)
    shape = len(last), len(returning), -1
    for node in (network.nodes[name] for name in choosers):
        inputs = nash.input_of(network, node, rows_of).reshape(shape)
        if node.population:
            stored = as_rows(samples.states[:, last, node.states]).reshape(shape)
            closing = _share_returns(node.population, stored, inputs, ago)
        else:
            closing = _closes(_out_of_play(node, inputs), ago)
        depth = node.action_sets.relative_depth(rows_of(node.name)[-len(returning) :])
        returning |= (closing & (depth < TOLERANCE)).any(axis=-1)
    return returning.reshape(batches, lanes)


def _all_are_played(samples: Samples, choosers: list[str]) -> bool:
    """Whether these blocks put out shares, of which none is near 0 at the end of any run."""
    if not samples.flat.strategies.are_shares:
        return False
    return not (samples.signal(choosers, np.array([len(samples.t) - 1])) < TOLERANCE).any()


def _rows_near_end(t: Array) -> Indices:
    """Return four distinct rows, if there are so many, about 2% of the run apart up to its end."""
    wanted = np.searchsorted(t, t[-1] - (t[-1] - t[0]) * np.array([0.06, 0.04, 0.02, 0.0]))
    return np.unique(np.maximum(np.minimum(wanted, len(t) - np.array([4, 3, 2, 1])), 0))


def _out_of_play(node: Node, scores: Array) -> Array:
    """Return, below 0, how far each score is from that at which its channel leaves its bound."""
    choice, behind = node.starting_choice, _behind_best(scores, node.layout)
    if choice is None or choice.sets.masses.all():
        return behind
    lower, upper = np.array(choice.sets.bounds) * choice.temperatures[choice.owners]
    beyond = np.minimum(scores - lower, upper - scores) if choice.projects else -np.abs(scores)
    return np.where(choice.sets.on_simplex, behind, np.minimum(beyond, 0.0))


def _behind_best(scores: Array, layout: Layout) -> Array:
    """Return each action's score less its player's highest."""
    best = np.maximum.reduceat(scores, offsets(layout)[:-1], axis=-1)
    return np.asarray(scores - np.repeat(best, layout, axis=-1))


def _closes(gaps: Array, ago: Array) -> NDArray[np.bool_]:
    """Whether gaps below 0 will close, from their values so many lengths of the run ``ago``."""
    # Behind several integrators a gap that still widens fast may already be turning round. So
    # the polynomial through its values is carried 1, 3, 10 and 30 lengths of the run ahead.
    ahead = np.vander([1.0, 3.0, 10.0, 30.0], len(ago)) @ np.linalg.inv(np.vander(-ago))
    now, speed = gaps[-1], (gaps[-1] - gaps[-2]) / ago[-2]
    later: Any = sum(ahead[:, k, None, None] * gap for k, gap in enumerate(gaps))
    turning = (speed < 0.1 * now) & (later > 0).any(axis=0)
    return np.asarray((now + _RUNS_AHEAD * speed > 0) | turning)


def _share_returns(
    population: ShareDynamics, states: Array, payoffs: Array, ago: Array
) -> NDArray[np.bool_]:
    """Whether each action of a population will gain agents again.

    Under imitation the logarithm of a share is its score, and a share of 0 stays 0. Any other
    protocol takes up an action once it pays enough, however rare it is.
    """
    stored, layout = states[..., : population.size], population.layout
    present = (stored > 0).all(axis=0)
    by_share = present & _closes(log_shares(stored), ago)
    gaps = _behind_best(payoffs, layout)
    tied = gaps[-1] >= -_TIE * np.abs(payoffs[-1]).max(axis=-1, keepdims=True)
    return np.where(population.imitated, by_share, ~tied & _closes(gaps, ago))


def _diverges(samples: Samples) -> NDArray[np.bool_]:
    """Whether each run is `diverging`.

    That reads all samples, so it is asked only where a few at both ends of the last half grow.
    """
    states, middle = samples.states, samples.late.start
    few = max(1, min(8, (len(samples.t) - middle) // 3))
    early = np.abs(states[:, middle : middle + few]).max(axis=(1, 2), initial=0.0)
    grown = np.abs(states[:, -few:]).max(axis=(1, 2), initial=0.0) > 1.3 * early
    if grown.any():
        batches, lanes = np.nonzero(grown)
        grown[batches, lanes] = diverging(samples.t, states[batches, :, :, lanes])
    return np.asarray(grown)


def diverging(t: Array, states: Array) -> NDArray[np.bool_]:
    """Whether the state, with the axes (..., time, entry), grows exponentially in the last half.

    An integrator's scores grow like a power of time, which is no fault.
    """
    cuts = np.searchsorted(t, t[0] + (t[-1] - t[0]) * np.array([3, 4, 5]) / 6, side="right")
    thirds = np.split(states, cuts, axis=-2)[1:]
    if not all(third.size for third in thirds):
        return np.zeros(states.shape[:-2], dtype=bool)
    first, second, last = (np.abs(third).max(axis=(-2, -1)) for third in thirds)
    with np.errstate(all="ignore"):
        earlier, later = np.log(second / first), np.log(last / second)
        # For a power of time the later rate is 0.82 of the earlier.
        kept_up = 0.92 * earlier * (t[-1] - t[cuts[2] - 1]) / (t[cuts[2] - 1] - t[cuts[1] - 1])
        fast = (earlier > 0.2) & (later > np.minimum(kept_up, 2.0))
    return np.asarray(fast & (last > _NOISE))
