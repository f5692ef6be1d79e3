import numpy as np
import pytest
from scipy.optimize import brentq, minimize

from nashloop.blocks import Constant, EntMax, Game
from nashloop.blocks.core.matrices import dense
from nashloop.interconnect import Diagram, falsify
from nashloop.library import filters, games, schemes

LAYOUT, TEMPERATURES = (3, 1, 4), (0.5, 1, 2)


def bisected(scores, temperature=1.0):
    halves = (np.array(scores, dtype=float) - max(scores)) / (2 * temperature)
    level = brentq(lambda tau: (np.maximum(halves - tau, 0) ** 2).sum() - 1, -1.5, 0, xtol=1e-16)
    return np.maximum(halves - level, 0) ** 2


def function_of(temperature=TEMPERATURES, layout=LAYOUT):
    return EntMax(temperature).realise(layout, layout).output


def compiled(scores, temperature, layout):
    loop = Diagram()
    z = loop.add("z", Constant(scores), actions=layout)
    loop.connect(z, loop.add("x", EntMax(temperature)))
    return loop.simulate(1, t_eval=[1])["x"][0]


def differences(function, point, step=1e-6):
    moves = step * np.eye(len(point))
    return np.array([function(point + move) - function(point - move) for move in moves]).T / (
        2 * step
    )


@pytest.mark.parametrize("seed", range(4))
def test_it_maximises_the_regularised_payoff(seed):
    scores = np.random.default_rng(seed).normal(size=5)
    best = minimize(
        lambda x: 0.7 * 4 / 3 * (np.abs(x) ** 1.5).sum() - x @ scores,
        np.full(5, 0.2),
        jac=lambda x: 1.4 * np.sqrt(np.abs(x)) - scores,
        method="SLSQP",
        bounds=[(0, 1)] * 5,
        constraints={"type": "eq", "fun": lambda x: x.sum() - 1},
        tol=1e-14,
    )
    np.testing.assert_allclose(function_of(0.7, (5,))(0, scores), best.x, atol=1e-6)


SCORES = {
    "one action": [7.0],
    "all tied": [2.0] * 5,
    "tied at the top": [1.0, 1.0, 0.3, 0.3, -9.0],
    "just dropped": [2.0, 0.0, 0.0],
    "barely kept": [2.0 - 1e-7, 0.0],
    "a huge shift": [1e12 + 1, 1e12, 1e12 + 0.5],
    "huge gaps": [1e300, -1e300, 1e300, 0.0],
    "200 close": np.random.default_rng(0).normal(size=200) / 20,
    "200 spread": np.random.default_rng(1).normal(size=200),
    "one ahead of 199": [1.9] + [0.0] * 199,
}


@pytest.mark.parametrize("case", SCORES)
def test_it_agrees_with_bisection(case):
    scores = np.array(SCORES[case])
    layout, expected = (len(scores),), bisected(scores)
    for computed in function_of(1, layout)(0, scores), compiled(scores, 1, layout):
        np.testing.assert_allclose(computed, expected, atol=1e-14)
        assert not computed[expected == 0].any()


@pytest.mark.parametrize("spread", [0.1, 1, 10])
def test_each_player_has_its_own_temperature(spread):
    scores = spread * np.random.default_rng(2).normal(size=8)
    expected = np.concatenate(list(map(bisected, np.split(scores, [3, 4]), TEMPERATURES)))
    np.testing.assert_allclose(function_of()(0, scores), expected, atol=1e-14)
    np.testing.assert_allclose(compiled(scores, TEMPERATURES, LAYOUT), expected, atol=1e-14)


@pytest.mark.parametrize("layout", [LAYOUT, (200, 1, 4)])
@pytest.mark.parametrize("spread", [0.1, 2, 100])
def test_its_jacobian_agrees_with_differences(layout, spread):
    function = function_of(layout=layout)
    scores = spread * np.random.default_rng(3).normal(size=sum(layout))
    computed = dense(function.jacobian(0, scores))
    np.testing.assert_allclose(computed, differences(lambda z: function(0, z), scores), atol=1e-7)


@pytest.mark.parametrize("spread", [0.3, 5])
def test_its_divergence_vanishes_at_rest_and_has_the_gradient_x_less_rest(spread):
    function = function_of()
    rest, scores = spread * np.random.default_rng(4).normal(size=(2, 8))
    strategy = function(0, rest)
    np.testing.assert_allclose(function.divergence(rest, strategy, rest), 0, atol=1e-14)
    assert function.divergence(scores, strategy, rest)[[0, 2]].min() > 0
    gradient = differences(lambda z: function.divergence(z, strategy, rest).sum(), scores)
    np.testing.assert_allclose(gradient, function(0, scores) - strategy, atol=1e-7)


@pytest.mark.parametrize("actions", [2, [3, 4], 30])
def test_its_certificate_is_not_falsified(actions):
    certificate = EntMax(0.7).certificate()
    assert (certificate.basis, certificate.output_index) == ("proved", 0.7)
    assert falsify(EntMax(0.7), actions=actions, trials=100) is None


@pytest.mark.parametrize(("actions", "ceiling"), [(2, 1.415), (200, 1.3), (10**6, 1.02)])
def test_with_many_actions_no_constant_above_one_holds(actions, ceiling):
    # One action gains a little from all the others, which share about actions^(-1/3).
    shared = min(0.5, actions ** (-1 / 3))
    scores = 2 * np.sqrt(np.append(1 - shared, np.full(actions - 1, shared / (actions - 1))))
    move = np.append(1, np.full(actions - 1, -((shared * (actions - 1)) ** -0.5))) * 1e-4
    function = function_of(1, (actions,))
    change = function(0, scores + move) - function(0, scores)
    assert 1 <= change @ move / (change @ change) < ceiling


def assert_falls_to_zero(report, run):
    energy = report.lyapunov(run)
    assert energy[0] > 0.1
    assert np.diff(energy).max() < 1e-8
    assert abs(energy[-1]) < 1e-6


@pytest.mark.parametrize("game", [games.anti_coordination(), games.shapley()])
def test_a_certified_loop_reaches_its_regularised_equilibrium(game):
    loop = schemes.h_exp_d_rl(game, filters.high_pass()).replace("x", EntMax(0.8))
    report, start = loop.certify(), np.resize([3.0, 0, -2, 1], sum(game.actions))
    run = loop.simulate(60, initial={"z": start}, t_eval=np.linspace(0, 60, 121))
    assert report.verify()
    assert (report.limit, report.assumptions) == ("Tsallis-regularised equilibrium", ())
    payoffs = np.split(game.payoff(run["x"][-1]), len(game.actions))
    expected = np.concatenate([bisected(player_payoffs, 0.8) for player_payoffs in payoffs])
    np.testing.assert_allclose(run["x"][-1], expected, atol=1e-6)
    assert_falls_to_zero(report, run)


def test_its_proof_and_its_stability_end_at_their_closed_forms():
    # μ = 3.5, and at the centre the Jacobian is √(1/3)/ε on the tangent space.
    loop = schemes.exp_d_rl(games.rock_paper_scissors(loss=8)).replace("x", EntMax(5))
    assert loop.certified_temperature(effort="quick") == pytest.approx(3.5, rel=0.01)
    assert loop.critical_temperature() == pytest.approx(3.5 / np.sqrt(3), rel=1e-6)


def test_behind_an_integrator_it_reaches_a_nash_equilibrium_on_the_boundary():
    game = Game.symmetric(np.array([[1.0], [0.8], [-1.0]]) - np.eye(3))
    loop = schemes.exp_rl(game).replace("x", EntMax(0.5))
    report = loop.certify()
    run = loop.simulate(60, initial={"z": [-1, 0, 3]}, t_eval=np.linspace(0, 60, 121))
    assert report.verify()
    assert report.limit == "Nash equilibrium"
    np.testing.assert_allclose(run["x"][-1], [0.6, 0.4, 0], atol=1e-7)
    assert_falls_to_zero(report, run)
