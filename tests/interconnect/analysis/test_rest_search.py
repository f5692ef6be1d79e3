from itertools import product

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import expit

from nashloop.blocks import (
    BlockError,
    Constant,
    DiscountedIntegrator,
    DynamicBlock,
    Game,
    StaticBlock,
)
from nashloop.interconnect import Diagram
from nashloop.library import protocols, schemes


class LogLag(DynamicBlock):
    def derivative(self, state, u):
        return u - np.log(state)


class ExpLag(DynamicBlock):
    def derivative(self, state, u):
        return u - np.exp(state)


class Log(StaticBlock):
    def output(self, u):
        assert u.min() > 0
        return np.log(u)


def driven(block, value):
    loop = Diagram()
    loop.connect(loop.add("u", Constant([value])), loop.add("y", block))
    return loop


def test_a_block_that_is_undefined_at_zero():
    loop = driven(LogLag(), 1.0)
    rest = loop.equilibrium(initial={"y": [2.7]})
    assert (rest["y"], rest.stability) == (pytest.approx(np.e), "stable")
    assert loop.linearise(at=rest).poles() == pytest.approx(-1 / np.e)
    exponents = loop.lyapunov_exponents(5, rest.initial, progress=False)
    assert exponents == pytest.approx(-1 / np.e, rel=1e-4)
    for search in loop.equilibrium, loop.equilibria:
        with pytest.raises(BlockError, match=r"'y'.*equilibrium\(initial="):
            search()


def test_a_logarithm_of_a_lag_in_a_game():
    loop = schemes.exp_d_rl(Game.symmetric([[0, 1], [2, 0]]))
    loop.connect(loop["x"], loop.add("mean", DiscountedIntegrator()))
    loop.connect(loop["mean"], loop.add("log", Log()))
    share = brentq(lambda p: p - expit(1 - 3 * p), 0, 1)
    rest = loop.equilibrium(initial={"mean": [0.5, 0.5]})
    np.testing.assert_allclose(rest["log"], np.log([share, 1 - share]))
    assert str(rest).startswith("Nash distribution, stable")


@pytest.mark.parametrize("guess", [1e-12, 3, 40, 100])
def test_the_size_of_a_guess_does_not_loosen_the_answer(guess):
    rest = driven(ExpLag(), 2.0).equilibrium(initial={"y": [guess]})
    assert rest["y"] == pytest.approx(np.log(2), abs=1e-12)


def coordination_games(count, bonus=1.0):
    return Game.polymatrix({(p, p): np.diag([1, bonus]) for p in range(count)})


@pytest.mark.parametrize(
    ("count", "bonus", "seed"), [(3, 1, 0), (3, 1, 1), (3, 1.2, 2), (4, 1.1, 0)]
)
def test_uncoupled_games_have_every_combination_of_their_rest_points(count, bonus, seed):
    def gap(p):
        return p - expit((p - bonus * (1 - p)) / 0.25)

    shares = [brentq(gap, *ends) for ends in [(0, 0.3), (0.3, 0.8), (0.8, 1)]]
    found = schemes.exp_d_rl(coordination_games(count, bonus), temperature=0.25).equilibria(
        seed=seed
    )
    points = sorted(tuple(rest["x"][::2].round(7)) for rest in found)
    np.testing.assert_allclose(points, list(product(shares, repeat=count)), atol=1e-6)
    assert sum(rest.stable for rest in found) == 2**count


def test_so_do_weakly_coupled_games():
    pairs = {(p, p): np.eye(2) for p in range(3)} | {
        (p, (p + 1) % 3): 0.05 * np.eye(2) for p in range(3)
    }
    found = schemes.exp_d_rl(Game.polymatrix(pairs), temperature=0.2).equilibria()
    assert (len(found), sum(rest.stable for rest in found)) == (27, 8)


def test_so_do_populations():
    found = schemes.mean_dynamics(
        coordination_games(3), protocols.imitation_of_success()
    ).equilibria()
    assert {tuple(rest["x"][::2].round(7)) for rest in found} == set(product([0, 0.5, 1], repeat=3))


class ShiftedLogLag(DynamicBlock):
    def derivative(self, state, u):
        return u - np.log(state - 1)


def test_strategies_may_be_given_beside_a_block_that_is_undefined_near_zero():
    loop = schemes.exp_d_rl(Game.symmetric(-np.eye(2)))
    loop.connect(loop["x"], loop.add("y", ShiftedLogLag()))
    rest = loop.equilibrium(initial={"x": [0.4, 0.6], "y": 2.0})
    np.testing.assert_allclose(rest["y"], 1 + np.exp(0.5))
