import pickle

import numpy as np
import pytest
from scipy.special import softmax

from nashloop.blocks import LTI, DiscountedIntegrator, Gain, NashloopError, SoftMax, WiringError
from nashloop.interconnect import Diagram
from nashloop.interconnect.play import PlayWarning, diminishing
from nashloop.library import filters, games, protocols, schemes

SHAPLEY = games.shapley()
LOOP = schemes.h_exp_d_rl(SHAPLEY, filters.high_pass(), temperature=[0.5, 1])
START = {"z": [1, 0, 0, 0, 0.5, 0]}


def open_learner(block=None):
    rule = Diagram()
    z, x = rule.add("z", block or DiscountedIntegrator()), rule.add("x", SoftMax(0.5))
    v = rule.add("v", LTI(filters.high_pass()))
    rule.connect(rule.input("u") - v, z)
    rule.connect(z, x)
    rule.connect(x, v)
    rule.output(x)
    return rule


@pytest.mark.parametrize(
    ("loop", "initial"),
    [
        (LOOP, START),
        (schemes.anticipatory(SHAPLEY), START),
        (schemes.mean_dynamics(SHAPLEY, protocols.smith()), {"x": [1, 0, 0, 0, 1, 0]}),
    ],
)
def test_learners_shown_the_expected_payoffs_follow_the_euler_recursion(loop, initial):
    step = diminishing(0.1, 0.6)
    pair = [loop.learner(step=step, player=p, initial=initial) for p in (0, 1)]
    for _ in range(30):
        payoffs = SHAPLEY.payoff(np.r_[pair[0].strategy, pair[1].strategy])
        pair[0].observe(payoffs[:3])
        pair[1].observe(payoffs[3:])
    run = loop.euler(30, step=step, initial=initial)
    np.testing.assert_allclose(np.r_[pair[0].strategy, pair[1].strategy], run["x"][-1], atol=1e-13)
    assert (pair[0].round, pair[0].t) == (30, pytest.approx(run.t[-1]))


@pytest.mark.parametrize("feedback", ["actions", "payoff"])
def test_a_learner_in_its_own_game_repeats_sampled_play(feedback):
    play = LOOP.play(40, step=0.05, feedback=feedback, seed=9, initial=START)
    learner = LOOP.learner(step=0.05, seed=9, initial=START)
    table = SHAPLEY.matrix.toarray()
    for expected in play.actions()[0, :-1].tolist():
        i, j = learner.act()
        assert [i, j] == expected
        if feedback == "actions":
            learner.observe(actions=(i, j))
        else:
            learner.observe([table[i, 3 + j], table[3 + j, i]])
    np.testing.assert_allclose(learner["z"], play["z"][0, -1], atol=1e-13)


def test_an_open_diagram_learns_a_bandit():
    means, noise = np.array([0.2, 0.8, 0.5]), np.random.default_rng(0)
    learner = open_learner().learner(step=diminishing(0.05, 1, 50), actions=3, seed=1)
    for _ in range(4000):
        learner.observe(means[learner.act()] + 0.1 * noise.normal())
    np.testing.assert_allclose(learner.strategy, softmax(means / 0.5), atol=0.04)


def test_a_tiny_probability_is_floored():
    learner = open_learner().learner(step=0.1, actions=2, floor=0.9, seed=0)
    action = learner.act()
    learner.observe(9.0)
    assert learner["z"][action] - learner["z"][1 - action] == pytest.approx(1)


def test_a_pickled_learner_goes_on_alike():
    learner = LOOP.learner(step=diminishing(0.1), player=1)
    learner.act()
    twin = pickle.loads(pickle.dumps(learner))
    for agent in (learner, twin):
        agent.observe(2.0)
    assert [learner.act() for _ in range(20)] == [twin.act() for _ in range(20)]
    np.testing.assert_array_equal(learner.state, twin.state)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "either"),
        ({"payoffs": [1, 2]}, "3 actions"),
        ({"payoffs": [1, np.nan, 0]}, "finite"),
        ({"payoffs": 1.0}, r"act\(\) first"),
        ({"actions": [0, 3]}, "action of player 1 .* from 0 to 2"),
        ({"actions": [0, True]}, "whole number"),
        ({"actions": 1}, "for each player"),
    ],
)
def test_a_bad_observation_changes_nothing(arguments, message):
    learner = LOOP.learner(step=0.1, player=0, initial=START)
    with pytest.raises(NashloopError, match=message):
        learner.observe(**arguments)
    assert learner.round == 0
    np.testing.assert_array_equal(learner.state, LOOP.flatten().start(START))


def test_the_payoff_signal_is_the_last_observation():
    learner = LOOP.learner(step=0.1, player=1.0)
    assert not learner["u"].any()
    learner.observe([1, 2, 3])
    assert learner["u"].tolist() == [0, 0, 0, 1, 2, 3]


def test_a_large_step_warns_once():
    learner = LOOP.learner(step=2.5, player=0)
    with pytest.warns(PlayWarning, match="too large") as caught:
        [learner.observe([0, 0, 1]) for _ in range(3)]
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: open_learner().learner(step=0.1), "actions="),
        (lambda: open_learner(Gain(1)).learner(step=0.1, actions=2), "algebraic loop"),
        (lambda: LOOP.learner(step=0.1, actions=4), "leave actions= out"),
        (lambda: LOOP.replace("v", Gain(np.eye(6)[::-1])).learner(step=0.1, player=0), "alone"),
    ],
)
def test_a_diagram_that_is_no_learner_is_refused(make, message):
    with pytest.raises(WiringError, match=message):
        make()
