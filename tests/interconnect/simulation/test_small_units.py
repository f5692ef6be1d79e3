"""Scaling the payoffs and the temperature alike changes no strategy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from runs import RPS, chain, closed_chain
from scipy.integrate import solve_ivp
from scipy.special import softmax

from nashloop.blocks import DiscountedIntegrator, Gain, Game, GameMap, MeanDynamics, SoftMax
from nashloop.library import protocols, schemes

START, TIMES = np.array([1, 0, 0.2]), np.linspace(0, 30, 61)


@pytest.fixture(scope="module")
def expected():
    path = solve_ivp(
        lambda t, z: RPS @ softmax(z) - z, (0, 30), START, "DOP853", TIMES, rtol=1e-12, atol=1e-14
    )
    return softmax(path.y.T, axis=1)


@pytest.mark.parametrize("method", ["auto", "Radau", "LSODA"])
@pytest.mark.parametrize("unit", [1e-6, 1e-12, 1e-100])
def test_payoffs_in_small_units(expected, unit, method):
    loop = schemes.exp_d_rl(Game.symmetric(RPS * unit), temperature=unit)
    run = loop.simulate(30, {"z": START * unit}, TIMES, method=method)
    assert_allclose(run["x"], expected, atol=2e-5)


def test_small_scores_behind_a_large_gain(expected):
    blocks = {"z": DiscountedIntegrator(), "k": Gain(1e9), "x": SoftMax(1)}
    loop = closed_chain(blocks | {"u": GameMap(Game.symmetric(RPS * 1e-9))})
    assert_allclose(loop.simulate(30, {"z": START * 1e-9}, TIMES)["x"], expected, atol=2e-6)


def test_each_point_of_a_sweep_has_its_own_unit(expected):
    loop = schemes.exp_d_rl(Game.symmetric(RPS * 1e-9))
    start, temperatures = {"z": START * 1e-9}, [1, 1e-9, 1e-8, 1e-3]
    final = loop.sweep({"temperature": temperatures}, 30, start).final["x"]
    assert_allclose(final[1], expected[-1], atol=2e-6)
    for temperature, strategy in zip(temperatures, final, strict=True):
        alone = loop.replace("x", SoftMax(temperature)).simulate(30, start)
        assert np.array_equal(strategy, alone.final["x"])


def test_a_population_with_lagging_payoffs_in_small_units():
    def shares(unit):
        game, logit = GameMap(Game.symmetric(RPS * unit)), MeanDynamics(protocols.logit(unit))
        loop = chain(3, x=logit, u=game, p=DiscountedIntegrator(50))
        loop.connect(loop["p"], loop["x"])
        return loop.simulate(30, {"x": [0.5, 0.3, 0.2]}, TIMES)["x"]

    assert_allclose(shares(1e-9), shares(1), atol=5e-7)


@pytest.mark.parametrize("temperature", [1e-12, 1e-30])
def test_a_tiny_temperature_beside_the_payoffs_gives_best_replies(temperature):
    """The score of the third action is 0 until the first switch, at t = log 2."""
    game = Game.symmetric([[0, 0, 0], [1, 1, 0], [0, 0.5, 0]])
    run = schemes.exp_d_rl(game, temperature=temperature).simulate(3, {"z": [1, 0, 0]})
    assert_allclose(run.final["z"], [np.exp(-3), 1 - np.exp(-3), 0.5 - np.exp(-3)], atol=1e-7)
