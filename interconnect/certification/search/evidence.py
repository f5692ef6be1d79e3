"""What a rest point and a few seeded runs suggest about a loop with no proof. None of it is proved.

The runs use SciPy, as compiling the kernel would cost more than they do. Their steps are counted.
"""

import warnings
from contextlib import suppress
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from nashloop.blocks.core.arrays import Array
from nashloop.blocks.core.budget import OutOfWork, limited
from nashloop.blocks.core.errors import NashloopError
from nashloop.blocks.core.wording import point

from ...analysis.equilibrium import Equilibrium
from ...analysis.outcome import Outcome, judge
from ...analysis.rest_search import equilibrium
from ...model.flat import FlatForm
from ...model.wiring import Wiring, flat_form
from ..check.seen_part import MOST_STATES

_WORK = 30  # units, on the search for a rest point
_SPREADS = (1.0, 10.0)
"""For each run, how far its random start lies from rest, in units of the temperature."""
_MOST_STEPS = 2000  # of one run
_SAMPLES = 750  # of the last half of a run, by which it is judged
_TIME_CONSTANTS = 200  # the length of a run, in those of the slowest mode
_SAME = 1e-3  # strategies that are this close count as one point
_ESCAPED = 1e9  # a run that grows by this factor is given up

Trend: TypeAlias = Literal["converge", "cycle", "wander", "depend on the start", ""]


class Seen(NamedTuple):
    """What the strategies seem to do, and the findings behind that."""

    trend: Trend = ""
    findings: str = ""


def observe(diagram: Wiring) -> Seen:
    """Look at the rest point that `Diagram.equilibrium` finds, and at runs from random starts."""
    flat = flat_form(diagram)
    varies_with_time = any(stage.map.time_varying for stage in flat.stages)
    if varies_with_time or not (flat.strategies.choosers and 0 < flat.size <= MOST_STATES):
        return Seen()
    rest, facts = None, []
    with suppress(OutOfWork, NashloopError, np.linalg.LinAlgError), limited(_WORK):
        candidate = equilibrium(diagram, boundary=False)
        stability = candidate.stability.replace("marginal", "marginally stable")
        facts.append(f"the rest point near {point(_strategies(flat, candidate))} seems {stability}")
        rest = candidate
    if flat.delays or flat.dt:  # SciPy cannot run it
        return Seen("", ", and ".join(facts))
    runs = _observe_runs(flat, rest)
    return Seen(runs.trend, ", and ".join([*facts, runs.findings]))


def _strategies(flat: FlatForm, rest: Equilibrium) -> Array:
    return np.concatenate([rest[name] for name in flat.strategies.choosers])


def _observe_runs(flat: FlatForm, rest: Equilibrium | None) -> Seen:
    """Run from each random start, until one is seen not to settle."""
    limits, generator = [], np.random.default_rng(0)
    with suppress(NashloopError, np.linalg.LinAlgError), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a run that fails is left out
        for spread in _SPREADS:
            start = _start(flat, rest, spread * generator.normal(size=flat.size))
            outcome, final_strategies = _run(flat, start, _horizon(flat, rest))
            if outcome.kind == "cycling":
                period = f", with period {outcome.period:.3g}" if outcome.period else ""
                return Seen("cycle", f"a run from a random start keeps cycling{period}")
            if outcome.kind == "aperiodic":
                return Seen("wander", "a run from a random start keeps moving, and does not repeat")
            if outcome.kind == "converged":
                limits.append(final_strategies)
    return _compare_limits(flat, rest, limits)


def _compare_limits(flat: FlatForm, rest: Equilibrium | None, limits: list[Array]) -> Seen:
    """Say whether all runs settled, whether at one point, and whether that is the rest point."""
    if len(limits) < len(_SPREADS):
        runs = "a short run from a random start" if limits else "short runs from random starts"
        return Seen("", f"{runs} neither settled nor clearly cycled")
    first, last = point(limits[0]), point(limits[-1])
    if np.ptp(limits, axis=0).max() > _SAME:
        return Seen("depend on the start", f"runs from random starts stop near {first} and {last}")
    settle = f"{len(limits)} runs from random starts settle"
    if rest is None or np.abs(limits[0] - _strategies(flat, rest)).max() > _SAME:
        # Away from a rest point a run may only be lingering beside a vertex.
        return Seen("", f"{settle} near {first}")
    return Seen("" if rest.unstable else "converge", f"{settle} there")


def _start(flat: FlatForm, rest: Equilibrium | None, draw: Array) -> Array:
    """Return the rest point moved by a random draw; a population's shares come from the draw."""
    hottest = max((choice.temperatures.max() for choice in flat.choices.values()), default=1.0)
    state = (flat.start() if rest is None else rest.state) + hottest * draw
    for node in flat.network.nodes.values():
        if shares := node.population:
            state[node.states][: shares.size] = shares.on_simplex(np.abs(draw[node.states]))
    return np.asarray(state)


def _horizon(flat: FlatForm, rest: Equilibrium | None) -> float:
    """Return a time that is long beside the slowest mode."""
    modes = rest.eigenvalues if rest else np.linalg.eigvals(flat.jacobian(0.0, flat.start()))
    negligible = 1e-6 * np.abs(modes).max(initial=0.0)
    rates = np.concatenate([np.abs(modes.real), np.abs(modes)])
    slowest = float(min(rates[rates > negligible], default=1.0))
    return _TIME_CONSTANTS * max(1 / slowest, _linear_time_constant(flat))


def _linear_time_constant(flat: FlatForm) -> float:
    """Return the longest time constant of the linear part; 0 if it only integrates."""
    rates = -np.linalg.eigvals(flat.dynamics[:, : flat.size].toarray()).real
    return 1 / float(min(rates[rates > 1e-9 * np.abs(rates).max()], default=np.inf))


def _run(flat: FlatForm, start: Array, horizon: float) -> tuple[Outcome, Array]:
    """Return how a run goes until the horizon or its last step, and its final strategies."""
    from scipy.integrate import LSODA, DenseOutput, OdeSolution

    if not np.isfinite(scale := np.abs(start).max()):
        return Outcome("undecided"), start
    solver = LSODA(flat.rhs, 0.0, start, horizon, rtol=1e-8, atol=1e-10 * scale, jac=flat.jacobian)
    times = [0.0]
    pieces: list[DenseOutput] = []
    while solver.status == "running" and len(pieces) < _MOST_STEPS:
        failure = solver.step()
        if failure or solver.t <= times[-1] or not np.abs(solver.y).max() < _ESCAPED * scale:
            return Outcome("undecided"), start
        times.append(solver.t)
        pieces.append(solver.dense_output())
    if solver.status == "running" and times[-1] < 5 * _linear_time_constant(flat):
        return Outcome("undecided"), start  # too soon to tell a cycle from a fading oscillation
    grid = np.linspace(times[-1] / 2, times[-1], _SAMPLES)
    works = np.array([flat.work(0.0, state) for state in OdeSolution(times, pieces)(grid).T])
    late = np.hstack([flat.signal(name, works) for name in flat.strategies.choosers])
    return judge(np.append(0.0, grid), np.vstack([late[:1], late])), late[-1]
