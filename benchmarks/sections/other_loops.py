"""One step off the workload: populations, a user's own code, and a true delay."""

import numpy as np
from scipy.integrate import solve_ivp

import workload as w
from contest import HAND, OURS, comparison, installed, ratio
from measure import race
from nashloop.blocks import Game, RegularisedChoice, StaticBlock, compiled
from nashloop.library import games, protocols, schemes
from report import Table, Target, duration, scientific, times
from solvers import with_nashloop, with_scipy

LOSS_2 = games.rock_paper_scissors(loss=2)
A = LOSS_2.matrix.toarray()
SHARES, LOGIT_TEMPERATURE, STARTS = np.array([0.6, 0.3, 0.1]), 0.1, 16
SETTINGS = with_nashloop.SETTINGS | {"initial": {"x": SHARES}}
METHODS = "RK45", "DOP853"
HEADER = ["hand-written", "its error", "nashloop", "its error", "speed-up"]


def _smith(t, x):
    u = A @ x
    rates = np.maximum(u - u[:, None], 0)
    return x @ rates - x * rates.sum(axis=1)


def _bnn(t, x):
    u = A @ x
    excess = np.maximum(u - x @ u, 0)
    return excess - x * excess.sum()


def _replicator(t, x):
    u = A @ x
    return x * (u - x @ u / x.sum())  # without the sum, errors would leave the simplex


POPULATIONS = {
    "Smith": (protocols.smith(), _smith),
    "BNN": (protocols.bnn(), _bnn),
    "logit": (
        protocols.logit(LOGIT_TEMPERATURE),
        lambda t, x: w.softmax(A @ x / LOGIT_TEMPERATURE) - x,
    ),
    "imitation": (protocols.imitation_of_success(), _replicator),
}


def _by_scipy(field, method, start=SHARES, rtol=w.RTOL, atol=w.ATOL):
    return solve_ivp(field, (0, w.T_FINAL), start, method, w.TIMES, rtol=rtol, atol=atol).y.T


def _tight(field, start=SHARES):
    return _by_scipy(field, "DOP853", start, 1e-12, 1e-100 if field is _replicator else 1e-14)


def _row(table, name, hand, ours, reference, bound=30):
    """Race ours against the quicker of the hand-written calls."""
    timings = race(hand | {OURS: ours}, rounds=2)
    quicker = min(hand, key=lambda solver: timings[solver].seconds)
    speed, cells = ratio(timings, quicker, OURS), [name]
    for solver in quicker, OURS:
        cells += [
            duration(timings[solver].seconds),
            scientific(w.error(timings[solver].answer, reference)),
        ]
    table.rows.append([*cells, times(speed)])
    table.targets.append(Target(f"{name}: speed-up over `solve_ivp`", speed, "≥", bound))


def _population_row(table, name, protocol, field):
    loop = schemes.mean_dynamics(LOSS_2, protocol)
    hand = {method: lambda method=method: _by_scipy(field, method) for method in METHODS}
    _row(table, name, hand, lambda: loop.simulate(t_eval=w.TIMES, **SETTINGS)["x"], _tight(field))


def _sweep_row(table, name, protocol, field):
    loop = schemes.mean_dynamics(LOSS_2, protocol)
    starts = np.random.default_rng(0).dirichlet(np.ones(3), STARTS)
    settings = SETTINGS | {"initial": None, "workers": 1}
    singles = race(
        {method: lambda method=method: _by_scipy(field, method) for method in METHODS}, rounds=1
    )
    method = min(METHODS, key=lambda method: singles[method].seconds)
    hand = {method: lambda: np.array([_by_scipy(field, method, start)[-1] for start in starts])}
    reference = np.array([_tight(field, start)[-1] for start in starts])
    ours = lambda: loop.sweep({"x.initial": starts}, **settings).final["x"]  # noqa: E731
    _row(table, f"{name}, {STARTS} starts", hand, ours, reference)


def populations():
    """The protocols against the quicker of RK45 and DOP853, and the induced form."""
    table = Table("Populations", ["protocol", *HEADER])
    for row in _population_row, _sweep_row:
        for name, (protocol, field) in POPULATIONS.items():
            row(table, name, protocol, field)
    game, shares = Game.symmetric(w.PAYOFFS), w.strategies(w.SCORES)
    calls = {OURS: with_nashloop.single()}
    for form in "entropy", "scores":
        loop = schemes.induced(
            game, 1, w.TEMPERATURE, form=form, adjustment=with_nashloop.HIGH_PASS
        )
        settings = SETTINGS | {"initial": {"x": shares}, "t_eval": w.TIMES}
        calls[f'`induced(form="{form}")`'] = lambda a=loop, b=settings: a.simulate(**b)["x"]
    timings = race(calls)
    tight = with_scipy.single(**with_scipy.TIGHT)()
    induced = comparison("The induced dynamics against the score form", calls, timings, tight)
    slowest = max(ratio(timings, name, OURS) for name in calls)
    induced.targets = [Target("induced dynamics: time over the score form's", slowest, "≤", 5)]
    return [table, induced]


class CompiledSoftMax(StaticBlock):
    temperature = w.TEMPERATURE

    @compiled
    def output(self, u):
        weights = np.exp((u - u.max()) / self.temperature)
        return weights / weights.sum()


@compiled
def _choose(scores):
    weights = np.exp(scores)
    return weights / weights.sum()


@compiled
def _payoffs(x):
    return w.PAYOFFS @ x


@compiled
def _smith_rates(x, u):
    return np.maximum(u - u[:, None], 0)


def user_code():
    """A user's block, choice map, game and protocol, each with ``@compiled``."""
    table = Table("A user's own code, compiled", ["what", *HEADER])
    hand, tight = {HAND: with_scipy.single()}, with_scipy.single(**with_scipy.TIGHT)()
    for name, ours in {
        "a block": with_nashloop.single(choice=CompiledSoftMax()),
        "a choice map": with_nashloop.single(choice=RegularisedChoice(_choose, 2, w.TEMPERATURE)),
        "a game": with_nashloop.single(game=Game.from_function(_payoffs, 3)),
    }.items():
        _row(table, name, hand, ours, tight)
    _population_row(table, "a protocol", _smith_rates, _smith)
    return [table]


DELAY, DELAY_TEMPERATURE, DELAY_SCORES = 1.0, 0.2, np.array([0.4, 0.0])


def _late_payoffs(z):
    return -w.softmax(z / DELAY_TEMPERATURE)


def _method_of_steps(rtol, atol):
    past, z, found = (lambda t: DELAY_SCORES), DELAY_SCORES, [DELAY_SCORES]
    for t in np.arange(0, w.T_FINAL, DELAY):
        field = lambda t, z, past=past: _late_payoffs(past(t - DELAY)) - z  # noqa: E731
        piece = solve_ivp(
            field, (t, t + DELAY), z, "DOP853", dense_output=True, rtol=rtol, atol=atol
        )
        past, z = piece.sol, piece.y[:, -1]
        found += [past(time) for time in w.TIMES[(t < w.TIMES) & (t + DELAY >= w.TIMES)]]
    return w.strategies(np.array(found), DELAY_TEMPERATURE)


def delay():
    """Late payoffs in a crowding game, against PathSim and the method of steps."""
    loop = schemes.delayed(Game.symmetric(-np.eye(2)), DELAY, 1, DELAY_TEMPERATURE, exact=True)
    settings = SETTINGS | {"initial": {"z": DELAY_SCORES}, "t_eval": w.TIMES}
    calls = {
        "method of steps by `solve_ivp`, DOP853": lambda: _method_of_steps(w.RTOL, w.ATOL),
        OURS: lambda: loop.simulate(**settings)["x"],
    }
    if installed("pathsim"):
        from solvers import with_pathsim

        calls["PathSim"] = with_pathsim.delayed(
            _late_payoffs, DELAY, DELAY_SCORES, DELAY_TEMPERATURE
        )
    timings, tight = race(calls, rounds=2), _method_of_steps(1e-13, 1e-15)
    table = comparison("A true delay", dict.fromkeys(["PathSim", *calls]), timings, tight)
    table.targets = [
        Target("true delay: speed-up over PathSim", ratio(timings, "PathSim", OURS), "≥", 20),
        Target("true delay: error", 1e7 * w.error(timings[OURS].answer, tight), "≤", 1, "e-7"),
    ]
    return [table]
