import pickle
import warnings

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import expit, softmax

from nashloop.blocks import (
    Beliefs,
    DiscountedIntegrator,
    Game,
    GameMap,
    Saturation,
    SimulationError,
    SoftMax,
)
from nashloop.interconnect import Diagram, PlayWarning, stack
from nashloop.library import games, protocols, schemes

A = np.array([[3.0, -1], [-1, 1]])
UNEVEN = Game.bimatrix(A, -A)
SCHEME = schemes.smooth_fictitious_play(UNEVEN, temperature=0.1)
PRIOR = {"b": [0.5] * 4}


def counting(k):
    return 1 / (k + 2)


def logit_equilibrium():
    def column(p):
        return expit((2 - 6 * p) / 0.1)

    p = brentq(lambda p: p - expit((6 * column(p) - 2) / 0.1), 0, 1)
    return np.array([p, 1 - p, column(p), 1 - column(p)])


@pytest.mark.parametrize(
    "loop",
    [
        SCHEME,
        SCHEME.replace("b", DiscountedIntegrator()),
        schemes.smooth_fictitious_play(UNEVEN, temperature=0.1, horizon=0.2, corner=2),
    ],
)
def test_beliefs_reach_the_logit_equilibrium(loop):
    with warnings.catch_warnings(action="error"):
        play = loop.play(20_000, step=counting, replicas=8, seed=0, initial=PRIOR)
    np.testing.assert_allclose(play.final["b"].mean(axis=0), logit_equilibrium(), atol=0.005)
    assert "which is the mean field" in str(play)


@pytest.mark.parametrize("replicas", [1, 5])
@pytest.mark.parametrize(
    "game",
    [
        UNEVEN,
        games.rock_paper_scissors(3),
        games.congestion(),
        Game.from_tensors(np.random.default_rng(0).normal(size=(3, 2, 3, 2))),
    ],
)
def test_players_reply_to_the_counts_of_the_actions(game, replicas):
    loop = schemes.smooth_fictitious_play(game, temperature=0.3)
    play = pickle.loads(pickle.dumps(loop.play(40, step=counting, replicas=replicas, seed=1)))
    ends = np.cumsum(game.actions)
    counts = np.repeat(1 / np.array(game.actions), game.actions)
    for k, actions in enumerate(play.actions("u")[-1]):
        beliefs = counts / (k + 1)
        replies = [softmax(u / 0.3) for u in np.split(game.payoff(beliefs), ends[:-1])]
        np.testing.assert_allclose(play["b"][-1, k], beliefs, atol=1e-13)
        np.testing.assert_allclose(play["x"][-1, k], np.concatenate(replies), atol=1e-12)
        counts[ends - game.actions + actions] += 1


def test_actions_are_drawn_from_the_replies():
    loop = schemes.smooth_fictitious_play(UNEVEN)
    play = loop.play(20_000, step=1e-30, seed=0, record_every=1, initial={"b": [1, 0, 0, 1]})
    np.testing.assert_allclose(play.actions()[0].mean(axis=0), expit([2, 4]), atol=0.01)


def test_each_player_may_have_blocks_of_their_own():
    loop = Diagram()
    u = loop.add("u", GameMap(UNEVEN))
    for p in range(2):
        loop.connect(u.player(p), loop.add(f"x{p}", SoftMax(0.1)))
        loop.connect(loop[f"x{p}"], loop.add(f"b{p}", Beliefs()))
    loop.connect(stack(loop["b0"], loop["b1"]), u)
    apart, together = (each.play(200, step=counting, seed=3) for each in (loop, SCHEME))
    np.testing.assert_array_equal(apart.actions(), together.actions())
    np.testing.assert_allclose(apart["b1"], together["b"][..., 2:], atol=1e-13)


def test_an_agent_replies_to_the_actions_that_it_has_seen():
    agents = [SCHEME.learner(step=counting, player=p, seed=p) for p in range(2)]
    counts = np.full((2, 2), 0.5)
    for _ in range(50):
        actions = [agent.act() for agent in agents]
        counts[[0, 1], actions] += 1
        for agent in agents:
            agent.observe(actions=actions)
    np.testing.assert_allclose(agents[0].strategy, softmax(A @ counts[1] / 51 / 0.1))
    np.testing.assert_allclose(agents[1].strategy, softmax(-A.T @ counts[0] / 51 / 0.1))


def test_payoffs_alone_give_no_beliefs():
    with pytest.raises(SimulationError, match="'u' is fed beliefs"):
        SCHEME.play(5, step=0.1, feedback="payoff")
    with pytest.raises(SimulationError, match=r"observe\(actions="):
        SCHEME.learner(step=0.1, player=0).observe([1.0, 0.0])


@pytest.mark.parametrize("gamma", [2, [1, 3]])
def test_beliefs_start_and_stay_on_the_simplices(gamma, tmp_path):
    game = Game.bimatrix(np.arange(6).reshape(2, 3), np.ones((2, 3)))
    schemes.smooth_fictitious_play(game, gamma).save(tmp_path / "design.json")
    loop = Diagram.load(tmp_path / "design.json")
    beliefs = loop.simulate(1)["b"]
    np.testing.assert_allclose(beliefs[0], [1 / 2] * 2 + [1 / 3] * 3)
    np.testing.assert_allclose(np.add.reduceat(beliefs, [0, 2], axis=1), 1)
    swept = loop.sweep({"b.gamma": [1, 2]}, 1, signals="b", outcomes=False).final["b"]
    np.testing.assert_allclose(swept.sum(axis=1), 2)


@pytest.mark.parametrize("start", [[1, 1, 0, 0], [1.5, -0.5, 1, 0], 0, [0.5, 0.5]])
def test_a_start_off_the_simplices_is_refused(start):
    with pytest.raises(SimulationError, match=r"initial\['b'\]: .*beliefs"):
        SCHEME.simulate(1, initial={"b": start})


def test_a_step_that_overshoots_the_action_warns():
    with pytest.warns(PlayWarning, match="'b': a share fell"):
        SCHEME.play(3, step=1.5, seed=0)


def test_beliefs_are_proved_and_written_as_the_lag_that_they_are():
    lag = SCHEME.replace("b", DiscountedIntegrator())
    report = SCHEME.certify()
    assert report.certified
    assert (report.method, report.assumptions) == (lag.certify().method, lag.certify().assumptions)
    assert SCHEME.latex() == lag.latex()


def clipped(bound):
    loop = Diagram()
    chain = {
        "z": DiscountedIntegrator(),
        "x": SoftMax(),
        "u": GameMap(UNEVEN),
        "clip": Saturation(-bound, bound),
    }
    signals = [loop.add(name, block) for name, block in chain.items()]
    for source, reader in zip(signals, [*signals[1:], signals[0]], strict=True):
        loop.connect(source, reader)
    return loop


@pytest.mark.parametrize(
    ("loop", "name"),
    [
        (schemes.mean_dynamics(UNEVEN, protocol), "x")
        for protocol in (protocols.logit(0.1), protocols.smith(), protocols.bnn())
    ]
    + [(clipped(2), "clip")],
)
def test_a_nonlinear_reply_to_samples_has_another_mean_field(loop, name):
    with pytest.warns(PlayWarning, match=f"not the mean field.*'{name}'") as caught:
        play = loop.play(200, step=0.01, seed=0)
    assert caught[0].filename == __file__
    assert "is not the mean field" in str(play)
    with pytest.warns(PlayWarning, match="not the mean field"):
        play.mean_field()


@pytest.mark.parametrize(
    "loop",
    [
        schemes.mean_dynamics(UNEVEN, protocols.imitation_of_success()),
        schemes.induced(UNEVEN),
        clipped(5),
    ],
)
def test_an_affine_one_follows_the_ode(loop):
    with warnings.catch_warnings(action="error"):
        play = loop.play(1000, step=0.001, replicas=32, seed=0)
    np.testing.assert_allclose(play.final["x"].mean(axis=0), play.mean_field()["x"][-1], atol=0.01)
    assert "is the mean field if" in str(play)
