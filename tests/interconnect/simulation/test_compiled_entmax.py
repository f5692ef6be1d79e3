"""Compiled entmax against SciPy and NumPy, with its threshold found by bisection."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from runs import RPS, START, chain
from scipy.integrate import solve_ivp

from nashloop.blocks import Constant, EntMax, Game
from nashloop.library import games, schemes


def entmax(scores, temperature):
    with np.errstate(over="ignore"):
        halves = (scores - scores.max(axis=-1, keepdims=True)) / (2 * temperature)
    threshold = np.full((*halves.shape[:-1], 1), -1.0)
    for width in 0.5 ** np.arange(1, 60):
        total = (np.maximum(halves - (threshold + width), 0) ** 2).sum(axis=-1, keepdims=True)
        threshold += width * (total >= 1)
    return np.maximum(halves - threshold, 0) ** 2


def learning(game, temperature):
    return schemes.exp_d_rl(game).replace("x", EntMax(temperature))


@pytest.mark.parametrize(
    "scores",
    [
        [3.0],
        [0.0, 0.0],
        [1, 1, 1, 0, 0],
        [2, 0, 0],  # at temperature 1, on the edge of the support
        [1e300, -1e300, 1e300],
        1e15 + np.array([0, 0.25, 1]),
        np.zeros(3000),
        np.random.default_rng(0).normal(size=3000),
        -np.geomspace(1e-12, 10, 500),
    ],
    ids=lambda scores: f"{len(scores)} from {scores[0]:g}",
)
def test_ties_huge_scores_and_many_actions_alone_and_in_lanes(scores):
    scores, temperatures = np.array(scores, dtype=float), [1e-300, 1e-9, 0.3, 1, 40, 1e12]
    loop = chain(len(scores), z=Constant(scores), x=EntMax())
    swept = loop.sweep({"temperature": temperatures}, 1, outcomes=False)
    for temperature, strategy in zip(temperatures, swept.final["x"], strict=True):
        assert_allclose(strategy, entmax(scores, temperature), rtol=1e-12, atol=1e-15)
        assert strategy.sum() == pytest.approx(1, abs=1e-12)
        alone = loop.replace("x", EntMax(temperature)).simulate(1, t_eval=[1])
        assert np.array_equal(strategy, alone["x"][0])


def test_runs_and_sweeps_match_scipy():
    temperatures, times = [0.4, 1.5, 4.0], np.linspace(0, 4, 5)
    loop = learning(Game.symmetric(RPS), 1)
    swept = loop.sweep({"temperature": temperatures}, 4, START, t_eval=times, rtol=1e-11)
    for k, temperature in enumerate(temperatures):
        path = solve_ivp(
            lambda t, z, epsilon=temperature: RPS @ entmax(z, epsilon) - z,
            *((0, 4), START["z"], "RK45", times),
            rtol=1e-9,
            atol=1e-11,
        )
        assert_allclose(swept.paths["x"][k], entmax(path.y.T, temperature), atol=1e-6)
        run = learning(Game.symmetric(RPS), temperature).simulate(4, START, times, rtol=1e-11)
        assert np.array_equal(run["x"], swept.paths["x"][k])
    assert (swept.paths["x"][0] == 0).any()


def test_sampled_play_follows_the_recursion_on_its_own_draws():
    game, step, start = games.shapley(), 0.2, {"z": [1, 0, 0.5, 0, 0, 2]}
    loop = learning(game, (0.3, 0.6))
    play = loop.play(60, step=step, replicas=5, seed=1, initial=start, record_every=1)
    scores, replicas = np.tile(np.array(start["z"], dtype=float), (5, 1)), np.arange(5)[:, None]
    for k, actions in enumerate(play.actions().swapaxes(0, 1)):
        strategies = np.hstack([entmax(scores[:, :3], 0.3), entmax(scores[:, 3:], 0.6)])
        assert_allclose(play["x"][:, k], strategies, atol=1e-12)
        assert (strategies[replicas, actions + np.array([0, 3])] > 0).all()
        pure = np.eye(3)[actions].reshape(5, 6)
        scores += step * (np.array([game.payoff(profile) for profile in pure]) - scores)
    alone = loop.play(60, step=step, replicas=1, seed=1, initial=start, record_every=1)
    assert np.array_equal(alone["x"][0], play["x"][0])
