"""A user's payoff function, Jacobian and potential are handed mixed strategies alone."""

import control
import numpy as np
import pytest
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.special import softmax

from nashloop.blocks import LTI, DiscountedIntegrator, Game, GameMap, SoftMax
from nashloop.interconnect import Diagram, falsify
from nashloop.library import filters, games, protocols, schemes

BASE = np.array([0, 1, 3.0])


def guarded(function, actions=(3,)):
    def checked(x):
        for strategy in np.split(x, np.cumsum(actions)[:-1]):
            if not (strategy.min() >= 0 and abs(strategy.sum() - 1) < 1e-14):
                pytest.fail(f"called at {x}")  # which no caller catches
        return function(x)

    return checked


def crowding(declared=False):
    return Game.from_function(
        guarded(lambda x: BASE - x**1.5),
        3,
        jacobian=guarded(lambda x: np.diag(-1.5 * x**0.5)) if declared else None,
        potential=guarded(lambda x: BASE @ x - (x**2.5).sum() / 2.5),
        hypomonotonicity=0,
    )


def logit_rest(temperature):
    x = np.full(3, 1 / 3)
    for _ in range(500):
        x += 0.2 * (softmax((BASE - x**1.5) / temperature) - x)
    return x


def behind(block, game, temperature=0.1):
    loop = Diagram()
    z, x = loop.add("z", DiscountedIntegrator()), loop.add("x", SoftMax(temperature))
    y, u = loop.add("y", block), loop.add("u", GameMap(game))
    for source, reader in (z, x), (x, y), (y, u), (u, z):
        loop.connect(source, reader)
    return loop


@pytest.mark.parametrize("declared", [False, True])
def test_rest_points_and_runs_near_the_boundary(declared):
    game, right = crowding(declared), logit_rest(0.1)
    plain = schemes.exp_d_rl(game, temperature=0.1)
    stiff = schemes.h_exp_d_rl(game, filters.high_pass(1, 1e5), temperature=0.1)
    np.testing.assert_allclose(plain.equilibrium()["x"], right, rtol=1e-8)
    assert plain.equilibrium().stable
    np.testing.assert_allclose(plain.simulate(1e5)["x"][-1], right, rtol=1e-5)
    np.testing.assert_allclose(stiff.simulate(100)["x"][-1], right, rtol=1e-5)


def test_proofs_and_their_tests():
    assert falsify(crowding(), trials=20) is None
    assert schemes.exp_d_rl(crowding(), temperature=0.1).certify().certified
    assert Game.from_function(guarded(lambda x: -(x**1.5)), 3).hypomonotonicity() < 0


def test_behind_a_lead_filter_the_input_is_cut_off_and_nothing_is_certified():
    def rates(t, state):
        z, lagged = np.split(state, 2)
        x = softmax(z)
        y = np.maximum(6 * x - 5 * lagged, 0)
        return np.append(BASE - (y / y.sum()) ** 1.5 - z, x - lagged)

    loop = behind(LTI(control.ss(-1, 1, -5, 6)), crowding(), temperature=1)
    run = loop.simulate(5, {"z": [9, 0, 0]})
    right = solve_ivp(rates, (0, 5), [9, 0, 0, 0, 0, 0], t_eval=run.t, rtol=1e-10, atol=1e-12)
    assert run["y"].min() < -0.5
    np.testing.assert_allclose(run["z"], right.y[:3].T, atol=1e-5)
    np.testing.assert_allclose(loop.equilibrium()["x"], logit_rest(1), rtol=1e-8)
    assert not loop.certify(effort="quick").converges


def test_a_lag_from_zero_plays_as_one_from_equal_shares():
    loop = behind(DiscountedIntegrator(), crowding())
    empty, even = loop.simulate(5), loop.simulate(5, {"y": 1 / 3})
    np.testing.assert_allclose(empty["u"], even["u"], atol=1e-5)


@pytest.mark.parametrize("form", [None, np.asarray, sparse.csr_array])
@pytest.mark.parametrize(
    "values", [[0.2, 0.8, 0.1, 0.3, 0.6], [3, 1, -0.5, 0.7, 0.9], [0.1, 0.2, -1, 0.2, 0.3]]
)
def test_the_jacobian_is_that_of_what_is_computed(form, values):
    mix = np.random.default_rng(0).normal(size=(5, 5))
    slopes = form and guarded(lambda x: form(mix * np.exp(x)), (2, 3))
    game = Game.from_function(guarded(lambda x: mix @ np.exp(x), (2, 3)), (2, 3), jacobian=slopes)
    moves = 1e-7 * np.eye(5)
    right = [(game.payoff(values + move) - game.payoff(values - move)) / 2e-7 for move in moves]
    jacobian = sparse.csr_array(game._map.jacobian(0.0, np.array(values))).toarray()
    np.testing.assert_allclose(jacobian, np.transpose(right), atol=1e-6)


def test_tiny_shares_keep_their_digits_and_our_own_formulas_hold_everywhere():
    logarithm = Game.from_function(np.log, 2)
    assert logarithm.payoff([1e-200, 1 - 1e-9])[0] == pytest.approx(np.log(1e-200))
    assert games.congestion(free_flow=[1, 2], crowding=0).payoff([2, -1]).tolist() == [-3, -1]


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_blown_up_input_is_not_handed_on(bad):
    function, values = crowding(declared=True)._map, np.array([bad, 0, 1])
    assert np.isnan(function(0.0, values)).all()
    assert np.isnan(function.jacobian(0.0, values)).all()


@pytest.mark.filterwarnings("ignore:.*below floor")
def test_branches_searches_populations_and_rounds():
    loop = schemes.exp_d_rl(crowding(), temperature=0.1)
    assert len(loop.equilibria(tries=5)) == 1
    assert loop.branch("temperature", 1, 0.05).values[-1] == pytest.approx(0.05)
    played = loop.play(300, step=0.05, feedback="payoff", seed=0)
    np.testing.assert_allclose(played["x"][0, -1], logit_rest(0.1), atol=1e-3)
    smith = schemes.mean_dynamics(crowding(), protocols.smith())
    np.testing.assert_allclose(smith.simulate(50)["x"][-1], [0, 0, 1], atol=1e-7)
    assert smith.equilibrium().label == "Nash equilibrium"
