"""The library's inequalities, evaluated in plain NumPy along the true dynamics.

Each says that its form is at least the rate of its storage, with signals measured from rest.
"""

from functools import partial

import numpy as np
import pytest
from scipy.special import softmax

from nashloop.blocks import EntMax, Game, GameMap, SoftMax, SparseMax
from nashloop.blocks.choice import choice_inequalities
from nashloop.blocks.core.inequality import Bounds, Known, Moment
from nashloop.blocks.elementwise import Clip
from nashloop.blocks.transport_delay import delay_inequalities
from nashloop.library import protocols

STEP = 1e-6
SIZES = range(2, 7)


def value(combination, signals, layout):
    """`signals[name]` lists the difference from rest, and then the rates."""
    total = 0
    for name, order, factors in combination.summands:
        term = signals[name][order]
        for factor in factors:
            if isinstance(factor, str):
                parts = np.split(term, np.cumsum(layout)[:-1])
                term = np.concatenate([part - part.mean(axis=0) for part in parts])
            else:
                term = factor @ term if np.ndim(factor) == 2 else factor * term
        total = total + term
    return total


def form(inequality, signals, layout, axis=None):
    sides = [[value(side, signals, layout) for side in pair] for pair in inequality.products]
    return sum(np.sum(left * right, axis=axis) for left, right in sides)


def moment(**signals):
    return Moment(**dict.fromkeys(Moment._fields) | signals)


def rate(function):
    return (function(STEP) - function(-STEP)) / (2 * STEP)


def assert_hold(inequalities, signals, layout, at=None):
    """`at(t)` is the `Moment` a short time t later."""
    inequalities = [inequality for inequality in inequalities if not inequality.only_at_rest]
    assert inequalities
    for inequality in inequalities:
        slack = form(inequality, signals, layout)
        if storage := inequality.storage:
            slack -= rate(lambda t, storage=storage: np.sum(storage(at(t))))
        assert slack > -1e-7, inequality.name
        assert slack < 1e-7 or not inequality.two_sided, inequality.name


def less_first(values):
    return values - values[0]


def scores(generator, n):
    """Often two actions nearly tie far above the rest, where a choice map is steepest."""
    z = 10 ** generator.uniform(-2, 0.3) * generator.normal(size=n)
    z[2:] -= 6 * generator.integers(2)
    return less_first(z)


def choice_map(block, n):
    function = block(0.7).realise((n,), (n,)).output
    return function, partial(function, 0.0), 0.7 * function.constant


@pytest.mark.parametrize("n", SIZES)
@pytest.mark.parametrize("block", [SoftMax, SparseMax, EntMax])
def test_a_choice_map_alone_and_before_a_lag(block, n):
    (function, choose, kappa), generator = choice_map(block, n), np.random.default_rng(n)

    def trial(z, rest, dz, belief, time):
        x, x_rest = choose(z), choose(rest)
        db = (x - belief) / time
        signals = {
            "input": [z - rest, dz],
            "output": [x - x_rest, rate(lambda t: choose(z + t * dz))],
            "belief": [belief - x_rest, db],
        }

        def at(t):
            return moment(
                input=z + t * dz, belief=belief + t * db, rest_input=rest, rest_output=x_rest
            )

        assert_hold(choice_inequalities.of_choice(function, kappa), signals, (n,), at)
        assert_hold(choice_inequalities.before_lag(function, kappa), signals, (n,), at)

    for _ in range(12):
        z, rest, dz, past = (scores(generator, n) for _ in range(4))
        trial(z, rest, dz / 6, choose(past) * 0.999 + 0.001 / n, generator.uniform(0.3, 3))


def best_reply(generator, n):
    """Return shares, of which one may be small or some 0, and payoffs to which they reply best."""
    played = np.arange(n) < generator.integers(1, n + 3)
    shares = played * (generator.dirichlet(np.ones(n)) + 0.02)
    order = generator.permutation(n)
    return (shares / shares.sum())[order], less_first((~played * -generator.random(n))[order])


@pytest.mark.parametrize("n", SIZES)
@pytest.mark.parametrize("block", [SoftMax, SparseMax, EntMax])
def test_a_choice_map_behind_an_integrator(block, n):
    (function, choose, kappa), generator = choice_map(block, n), np.random.default_rng(n)

    def trial(z, dz, x_rest, drift):
        dx = rate(lambda t: choose(z + t * dz))
        signals = {"input": [dz - drift], "output": [choose(z) - x_rest, dx]}

        def at(t):
            now = z + t * dz
            return moment(scores=now, output=choose(now), rest_input=drift, rest_output=x_rest)

        assert_hold(choice_inequalities.behind_integrator(function, kappa), signals, (n,), at)

    for _ in range(12):
        trial(scores(generator, n), scores(generator, n) / 6, *best_reply(generator, n))


def smith(x, u):
    gains = np.maximum(u[:, None] - u, 0)
    return gains @ x - x * gains.sum(axis=0)


def bnn(x, u):
    excess = np.maximum(u - x @ u, 0)
    return excess - x * excess.sum()


def logit(x, u):
    return softmax(u / 0.7) - x


def population_trial(inequalities, flow, x, u, du, x_rest, u_rest):
    dx = flow(x, u)
    ddx = rate(lambda t: flow(x + t * dx, u + t * du))
    signals = {"input": [u - u_rest, du], "output": [x - x_rest, dx, ddx]}

    def at(t):
        now = x + t * dx
        return moment(
            input=u + t * du, output=now, belief=now, rest_input=u_rest, rest_output=x_rest
        )

    assert_hold(inequalities, signals, (len(x),), at)


@pytest.mark.parametrize("n", SIZES)
def test_logit_dynamics(n):
    generator, inequalities = np.random.default_rng(n), protocols.logit(0.7).inequalities
    for _ in range(15):
        u, rest, du, past = (scores(generator, n) for _ in range(4))
        x, x_rest = softmax(past) * 0.99 + 0.01 / n, softmax(rest / 0.7)
        population_trial(inequalities(n, 1.4, Known()), logit, x, u, du / 6, x_rest, rest)


SEEKERS = [(protocols.smith(), smith), (protocols.bnn(), bnn)]


def extreme(generator, n):
    """Return shares near a face, and payoffs that are mostly at the ends of a range of 1."""
    x = generator.dirichlet(np.full(n, 0.2)) * 0.999 + 0.001 / n
    u = np.clip(generator.normal(0.5, 2, n), 0.01, 0.99) + generator.uniform(-0.01, 0.01, n)
    return x, less_first(u)


@pytest.mark.parametrize("n", SIZES)
@pytest.mark.parametrize(("protocol", "flow"), SEEKERS, ids=["Smith", "BNN"])
def test_dynamics_that_seek_best_replies(protocol, flow, n):
    generator, names = np.random.default_rng(n), set()
    for _ in range(40):
        (x, u), (x_rest, u_rest) = extreme(generator, n), best_reply(generator, n)
        u *= 10 ** generator.uniform(-2, 0.5)
        x = x_rest + generator.uniform(0.1, 1) * (x - x_rest)
        du = generator.integers(2) * less_first(generator.normal(size=n))
        reach = Bounds(np.minimum(u, u_rest), np.maximum(u, u_rest))
        known = Known(reach, Bounds(u_rest, u_rest), Bounds(x_rest, x_rest))
        offered = list(protocol.inequalities(n, 0.0, known))
        names |= {inequality.name for inequality in offered}
        population_trial(offered, flow, x, u, du, x_rest, u_rest)

        other, payoffs = best_reply(generator, n)
        signals = {"input": [payoffs - u_rest], "output": [other - x_rest]}
        assert all(form(one, signals, (n,)) > -1e-12 for one in offered if one.only_at_rest)
    assert names >= {"δ-passive", "best reply", "uphill", "Lipschitz", "nearly passive 0"}


@pytest.mark.parametrize("n", SIZES)
@pytest.mark.parametrize(("protocol", "flow"), SEEKERS, ids=["Smith", "BNN"])
def test_their_constants_in_the_worst_directions(protocol, flow, n):
    generator, tangent = np.random.default_rng(n), np.eye(n) - 1 / n

    def trial(x, u, x_rest):
        dx = flow(x, u)
        in_shares = rate(lambda t: np.array([flow(x + t * move, u) for move in tangent]))
        in_payoffs = rate(lambda t: np.array([flow(x, u + t * move) for move in tangent]))
        assert np.linalg.norm(in_shares, 2) <= protocol.slope_in_shares(n) * np.ptp(u) + 1e-7
        assert np.linalg.norm(in_payoffs - n / 2 * tangent, 2) <= n / 2 + 1e-7
        assert dx @ dx <= n * dx @ u + 1e-12
        # The least of Δx·u + a ẋ·u + c|Δx|²/4a over all a.
        gap, constant = x - x_rest, protocol.lag_constant(n, x_rest.min())
        assert gap @ u + np.sqrt(constant * (gap @ gap) * (dx @ u)) > -1e-12

    for _ in range(60):
        x, u = extreme(generator, n)
        x_rest = generator.dirichlet(np.full(n, 30))
        trial(x, u, x_rest)
        trial(x_rest + 0.01 * (x - x_rest), less_first(-x), x_rest)


def strategies(generator, layout):
    return np.concatenate([generator.dirichlet(np.full(n, 0.1)) for n in layout])


@pytest.mark.parametrize("layout", [(2, 2, 2), (2, 3, 6), (3, 2, 4, 2)])
def test_a_tensor_game(layout):
    generator = np.random.default_rng(0)
    game = Game.from_tensors(generator.normal(size=(len(layout), *layout)))
    offered = GameMap(game).inequalities()
    for _ in range(60):
        rest = strategies(generator, layout)
        x = rest + 10 ** generator.uniform(-1, 0) * (strategies(generator, layout) - rest)
        signals = {"input": [x - rest], "output": [game.payoff(x) - game.payoff(rest)]}
        assert_hold(offered, signals, layout)


@pytest.mark.parametrize("n", SIZES)
def test_a_game_with_a_potential(n):
    """Its curvature lies in [−2, 1], and each end is reached."""
    generator = np.random.default_rng(n)

    def payoffs(x):
        return x - 1.5 * x**2

    def potential(x):
        return np.sum(x**2 - x**3) / 2

    game = Game.from_function(payoffs, n, hypomonotonicity=1, lipschitz=2, potential=potential)
    offered = GameMap(game).inequalities()
    assert [inequality.name for inequality in offered] == ["gain", "potential", "curvature"]

    def trial(x, rest, dx):
        def at(t):
            return moment(
                input=x + t * dx, rest_input=rest, rest_output=payoffs(rest), function=payoffs
            )

        signals = {"input": [x - rest, dx], "output": [payoffs(x) - payoffs(rest)]}
        assert_hold(offered, signals, (n,), at)

    for _ in range(8):
        x, rest, aim = (strategies(generator, (n,)) for _ in range(3))
        trial(x, rest, aim - x)


@pytest.mark.parametrize("frequency", [0.01, 0.3, 2, 9])
def test_a_delay_over_a_period(frequency):
    """A storage returns to its value after a period, so the form's mean cannot be negative."""
    generator, layout, delay = np.random.default_rng(0), (2, 3), 0.8
    swing = generator.normal(size=(5, 1)) + 1j * generator.normal(size=(5, 1))
    u = swing * np.exp(2j * np.pi * np.arange(16) / 16)
    y = u * np.exp(-1j * frequency * delay)
    signals = {
        name: [wave.real, (1j * frequency * wave).real]
        for name, wave in {"input": u, "output": y}.items()
    }
    for inequality in delay_inequalities(delay):
        each_player = np.add.reduceat(form(inequality, signals, layout, axis=1), [0, 2])
        assert each_player.min() > -1e-11, inequality.name


def test_a_saturation_within_known_bounds():
    generator, size = np.random.default_rng(0), 2000
    lower, upper = np.where(generator.random(size) < 0.1, -np.inf, -1.0), np.full(size, 0.5)
    low, rest_low, rest_high, high = np.sort(generator.normal(size=(4, size)), axis=0)
    known = Known(Bounds(low, high), Bounds(rest_low, rest_high))
    offered = list(Clip(lower, upper).sharper_inequalities(known))
    assert len(offered) == 3
    for rest in rest_low, rest_high:
        for u in low, high, generator.uniform(low, high):
            change = np.clip(u, lower, upper) - np.clip(rest, lower, upper)
            slope = 1.0 * ((lower < u) & (u < upper))
            signals = {"input": [u - rest, np.ones(size)], "output": [change, slope]}
            for inequality in offered:
                assert form(inequality, signals, (size,), axis=()).min() > -1e-12, inequality.name
