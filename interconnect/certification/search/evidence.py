"""What a rest point and a few seeded runs suggest about a loop with no proof. None of it is proved.

The runs use SciPy, as compiling the kernel would cost more than they do. Their steps are counted.
"""

import warnings
from contextlib import suppress
from typing import Literal, NamedTuple

import numpy as np

from nashloop.blocks.core.arrays import Array
from nashloop.blocks.core.errors import NashloopError
from nashloop.blocks.core.wording import point

from ...analysis.equilibrium import Equilibrium
from ...analysis.outcome import Outcome, judge
from ...analysis.rest_search import equilibrium
from ...model.flat import FlatForm
from ...model.wiring import Wiring, flat_form
from ..check.seen_part import MOST_STATES

_SPREADS = (1.0, 10.0)
"""Of each start's states, in units of the temperature."""
_STEPS, _SAMPLES = 2000, 1500
_TIME_CONSTANTS = 200
_SAME = 1e-3


class Seen(NamedTuple):
    """What the strategies seem to do, and the findings behind that."""

    trend: Literal["converge", "cycle", "wander", "depend on the start", ""] = ""
    findings: str = ""


def observe(diagram: Wiring) -> Seen:
    """Look at the principal rest point, and at runs from seeded starts."""
    flat, rest, facts = flat_form(diagram), None, []
    names = flat.strategies.choosers
    varying = any(stage.map.time_varying for stage in flat.stages)
    if varying or not (names and 0 < flat.size <= MOST_STATES):
        return Seen()
    with suppress(NashloopError, np.linalg.LinAlgError):
        found = equilibrium(diagram, boundary=False)
        centre = np.concatenate([found[name] for name in names])
        kind = {"marginal": "marginally stable"}.get(found.stability, found.stability)
        facts.append(f"the rest point near {point(centre)} seems {kind}")
        rest = found
    if flat.delays or flat.dt:  # SciPy cannot run it
        return Seen("", ", and ".join(facts))
    ends, generator = [], np.random.default_rng(0)
    with suppress(NashloopError, np.linalg.LinAlgError), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a run that fails is left out
        for spread in _SPREADS:
            start = _start(flat, rest, spread * generator.normal(size=flat.size))
            outcome, end = _run(flat, names, start, _horizon(flat, rest))
            if outcome.kind == "cycling":
                period = f", with period {outcome.period:.3g}" if outcome.period else ""
                facts.append(f"a run from a seeded start keeps cycling{period}")
                return Seen("cycle", ", and ".join(facts))
            if outcome.kind == "aperiodic":
                facts.append("a run from a seeded start keeps moving, and does not repeat")
                return Seen("wander", ", and ".join(facts))
            if outcome.kind == "converged":
                ends.append(end)
    if len(ends) < len(_SPREADS):
        unsettled = "a short run from a seeded start" if ends else "short runs from seeded starts"
        facts.append(f"{unsettled} neither settled nor clearly cycled")
        return Seen("", ", and ".join(facts))
    if np.ptp(ends, axis=0).max() > _SAME:
        facts.append(f"runs from seeded starts stop near {point(ends[0])} and {point(ends[-1])}")
        return Seen("depend on the start", ", and ".join(facts))
    there = rest is not None and np.abs(ends[0] - centre).max() <= _SAME
    where = "there" if there else f"near {point(ends[0])}"
    facts.append(f"{len(ends)} runs from seeded starts settle {where}")
    # Away from a rest point a run may only be lingering beside a vertex.
    return Seen("converge" if there and rest and not rest.unstable else "", ", and ".join(facts))


def _start(flat: FlatForm, rest: Equilibrium | None, draw: Array) -> Array:
    hottest = max((own.temperatures.max() for own in flat.choices.values()), default=1.0)
    state = (flat.start() if rest is None else rest.state) + hottest * draw
    for node in flat.network.nodes.values():
        if shares := node.population:
            state[node.states][: shares.size] = shares.on_simplex(np.abs(draw[node.states]))
    return np.asarray(state)


def _horizon(flat: FlatForm, rest: Equilibrium | None) -> float:
    """Return a time that is long beside the slowest mode."""
    modes = rest.eigenvalues if rest else np.linalg.eigvals(flat.jacobian(0.0, flat.start()))
    floor = 1e-6 * np.abs(modes).max(initial=0.0)
    rates = np.concatenate([np.abs(modes.real), np.abs(modes)])
    return _TIME_CONSTANTS * max(1 / float(min(rates[rates > floor], default=1.0)), _memory(flat))


def _memory(flat: FlatForm) -> float:
    """Return the longest time constant of the linear part; 0 if it only integrates."""
    rates = -np.linalg.eigvals(flat.dynamics[:, : flat.size].toarray()).real
    return 1 / float(min(rates[rates > 1e-9 * np.abs(rates).max()], default=np.inf))


def _run(flat: FlatForm, names: list[str], start: Array, horizon: float) -> tuple[Outcome, Array]:
    """Return how a run goes until the horizon or its last step, and its final strategies."""
    from scipy.integrate import LSODA, DenseOutput, OdeSolution

    if not np.isfinite(scale := np.abs(start).max()):
        return Outcome("undecided"), start
    solver = LSODA(flat.rhs, 0.0, start, horizon, rtol=1e-8, atol=1e-10 * scale, jac=flat.jacobian)
    times = [0.0]
    pieces: list[DenseOutput] = []
    while solver.status == "running" and len(pieces) < _STEPS:
        if solver.step() or solver.t <= times[-1] or not np.abs(solver.y).max() < 1e9 * scale:
            return Outcome("undecided"), start
        times.append(solver.t)
        pieces.append(solver.dense_output())
    if solver.status == "running" and times[-1] < 5 * _memory(flat):
        return Outcome("undecided"), start  # too soon to tell a cycle from a fading oscillation
    grid = np.linspace(times[-1] / 2, times[-1], _SAMPLES // 2)  # only the last half is judged
    works = np.array([flat.work(0.0, state) for state in OdeSolution(times, pieces)(grid).T])
    late = np.hstack([flat.signal(name, works) for name in names])
    return judge(np.append(0.0, grid), np.vstack([late[:1], late])), late[-1]
