"""A report claims only what was proved, whatever the order of the actions and the players."""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from latex_reading import check_well_formed
from loops import S, wired
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from scipy.special import softmax

from nashloop import blocks
from nashloop.blocks import Game
from nashloop.interconnect import Diagram
from nashloop.library import games, schemes

LAG, INTEGRATOR = blocks.DiscountedIntegrator(), blocks.Integrator()
PENALTY = -1e13


def with_bonus(game, bonus, lag=LAG, temperature=1.0, gain=1.0):
    loop = Diagram()
    z, x = loop.add("z", lag), loop.add("x", blocks.SoftMax(temperature))
    loop.connect(z, x)
    loop.connect(x, u := loop.add("u", blocks.GameMap(game)))
    loop.connect(gain * u + loop.add("bonus", blocks.Constant(bonus)), z)
    return loop


def verdict(loop):
    report = loop.certify(effort="quick", refute=loop.flatten().size <= 3)
    rounded = report.certified and "differs from" in str(report)
    return report.certified, report.converges, report.refuted, report.limit, rounded


@pytest.mark.parametrize("order", [[0, 1, 2], [1, 0, 2], [1, 2, 0]])
@pytest.mark.parametrize(
    ("payoffs", "lag"),
    [
        ([[PENALTY] * 3, [0, -1, 0], [0, 0, -1]], LAG),
        ([[PENALTY] * 3, [1, 1, 1], [0, 0, 0]], INTEGRATOR),
        ([[PENALTY, 0, 0], [0, 0, 0], [0, 0, 0]], LAG),
    ],
)
def test_a_forbidden_action_hides_no_shift(payoffs, lag, order):
    game = Game.symmetric(np.array(payoffs)[np.ix_(order, order)])
    shifted = with_bonus(game, np.array([0, 0, 5.0])[order], lag, temperature=100)
    assert shifted.certify().limit == "rest point"
    name = "Nash distribution" if lag is LAG else "Nash equilibrium"
    assert with_bonus(game, [5.0] * 3, lag, temperature=100).certify().limit == name


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(
    seed=st.integers(0, 10**6),
    sizes=st.sampled_from([(3,), (4,), (2, 3), (3, 2, 2)]),
    kind=st.sampled_from(["crowded", "zero-sum", "potential", "any"]),
    penalty=st.sampled_from([0, PENALTY]),
    bonus=st.sampled_from([0, 1e-17, 5]),
    gain=st.sampled_from([1, 1 + 2**-50, 2]),
    lag=st.sampled_from([LAG, INTEGRATOR]),
)
@example(seed=0, sizes=(3,), kind="crowded", penalty=PENALTY, bonus=5, gain=1, lag=LAG)
def test_no_verdict_depends_on_the_order_of_actions_or_players(
    seed, sizes, kind, penalty, bonus, gain, lag
):
    rng, size = np.random.default_rng(seed), sum(sizes)
    A = rng.integers(-2, 3, (size, size)).astype(float)
    A = {"crowded": A - 8 * np.eye(size), "zero-sum": A - A.T, "potential": A + A.T, "any": A}[kind]
    A[0] += penalty
    bonuses, temperatures = bonus * np.eye(size)[-1], rng.choice([0.7, 3.1], len(sizes))
    actions = np.split(np.arange(size), np.cumsum(sizes)[:-1])

    def listed(players, orders):
        pairs = {
            (p, q): A[np.ix_(orders[first], orders[second])]
            for p, first in enumerate(players)
            for q, second in enumerate(players)
        }
        game = Game.polymatrix(pairs) if len(sizes) > 1 else Game.symmetric(pairs[0, 0])
        order = np.concatenate([orders[player] for player in players])
        return with_bonus(game, bonuses[order], lag, temperatures[players].tolist(), gain)

    players = np.arange(len(sizes))
    shuffled = [np.roll(order, rng.integers(1, len(order))) for order in actions]
    assert verdict(listed(players, actions)) == verdict(listed(players[::-1], shuffled))


def open_learner(lag, choice, toll=None, **sizes):
    loop = Diagram()
    z, x, payoffs = loop.add("z", lag), loop.add("x", choice), loop.input("u", **sizes)
    loop.connect(z, x)
    if toll:
        loop.connect(x, cost := loop.add("toll", toll))
        payoffs = payoffs + cost
    loop.connect(payoffs, z)
    loop.output(x)
    return loop


def test_a_learner_with_a_game_of_its_own_is_promised_no_equilibrium_of_another():
    toll = blocks.GameMap(Game.symmetric(np.diag([-9.0, 0, 0])))
    report = open_learner(LAG, blocks.SoftMax(1), toll).certify()
    assert report.limit == "rest point"
    assert "a game of its own, 'toll'" in str(report)
    assert "Nash" not in report.latex()


def test_with_two_games_the_limit_is_that_of_their_sum():
    toll, game = np.diag([-9.0, 0, 0]), games.rock_paper_scissors()
    loop = wired(game, 1, adjustment=blocks.GameMap(Game.symmetric(toll)), drive=lambda u, v: u + v)
    assert "the Nash distribution of the sum of the games" in loop.certify().latex()
    x = loop.equilibrium()["x"]
    np.testing.assert_allclose(x, softmax(game.payoff(x) + toll @ x), atol=1e-9)


def capped(scores):
    """Project on the strategies with no share above 2/n, which are all of them only if n = 2."""
    cap = 2 / len(scores)
    bracket = scores.min() - 2, scores.max()
    level = brentq(lambda a: np.clip(scores - a, 0, cap).sum() - 1, *bracket, xtol=1e-15)
    return np.clip(scores - level, 0, cap)


def test_what_was_tried_at_one_size_is_claimed_for_that_size():
    choice = blocks.RegularisedChoice(capped, constant=1, label="capped")
    report = open_learner(INTEGRATOR, choice).certify()
    assert "and actions (2,)" in str(report).splitlines()[0]
    assert "has actions $(2)$" in report.latex()
    assert "the game has actions (2,)" in report.assumptions[-1]
    assert not open_learner(INTEGRATOR, choice, actions=4).certify().certified
    for lag, chooser in (LAG, choice), (INTEGRATOR, blocks.SparseMax()):
        assert "actions" not in str(open_learner(lag, chooser).certify())


def test_equations_that_may_depend_on_the_size_are_claimed_for_one_size():
    class Herding(blocks.Block):
        def realise(self, inputs, outputs):
            return blocks.Gain(sum(inputs) - 2).realise(inputs, outputs)

    def report(**sizes):
        return open_learner(LAG, blocks.SoftMax(1), Herding(), **sizes).certify()

    assert "μ below 2.0 and actions (2,)" in str(report())
    assert report(actions=5).margin == pytest.approx(-1)


@pytest.mark.parametrize(("loss", "path"), [(8, 1 / (S + 1)), (1, (2 * S + 1) / (S + 1))])
def test_a_sum_that_is_far_from_semidefinite_is_not_nearly_proved(loss, path):
    loop = wired(games.rock_paper_scissors(loss), 1, before=blocks.LTI(path), lag=INTEGRATOR)
    assert "Nearly proved" not in str(loop.certify(refute=False))


def test_a_penalty_does_not_make_a_cycle_nearly_a_potential_game():
    A = np.pad([[0, -8, 1], [1, 0, -8], [-8, 1, 0.0]], (1, 0))
    A[0, 0], A[0, 1:], A[1:, 0] = 3 * PENALTY, PENALTY, PENALTY
    loop = wired(Game.symmetric(A), 1)
    assert "Nearly proved" not in str(loop.certify(refute=False, effort="quick"))


def gradient_play(game, temperature=1.0, pull=1.0, step=1.0):
    loop = Diagram()
    x = loop.add("x", INTEGRATOR, actions=game.actions)
    projected = loop.add("P", blocks.SparseMax(temperature))
    loop.connect(x, u := loop.add("u", blocks.GameMap(game)))
    loop.connect(pull * x + step * u, projected)
    loop.connect(projected - x, x)
    return loop


@pytest.mark.parametrize(("temperature", "step"), [(1, 1), (1, 0.3), (2, 1)])
def test_projected_gradient_play_rests_at_the_nash_equilibrium(temperature, step):
    roads = Game.symmetric(-np.diag([1.0, 2, 3]))
    loop = gradient_play(roads, temperature, temperature, step)
    assert loop.certify().limit == loop.equilibrium().label == "Nash equilibrium"
    np.testing.assert_allclose(loop.equilibrium()["x"], np.array([6, 3, 2]) / 11, atol=1e-9)
    assert gradient_play(roads, temperature, temperature / 2, step).certify().limit == "rest point"


def test_gradient_play_keeps_its_name_where_a_regularised_equilibrium_coincides():
    other = np.array([[0, 1], [1, 0.0]])
    jordan = Game.polymatrix({(0, 1): other, (1, 2): other, (2, 0): other})
    assert gradient_play(jordan).equilibrium().label == "Nash equilibrium"
    regularised = schemes.exp_d_rl(jordan).replace("x", blocks.SparseMax(1))
    assert regularised.equilibrium().label == "Euclidean-regularised equilibrium"


def test_a_theorem_leaves_out_a_watcher_that_escapes():
    loop = wired(games.rock_paper_scissors(), 1)
    w = loop.add("w", INTEGRATOR)
    loop.connect(w * w + loop["x"], w)
    assert not solve_ivp(lambda t, w: w * w + 1 / 3, (0, 10), [0.0]).success
    check_well_formed(text := loop.certify().latex())
    assert r"\dot{w}" in loop.latex()
    assert r"\dot{w}" not in text
    assert "also has $w$, on which no strategy depends" in text


def test_a_proposition_says_that_scores_may_drift_at_its_rest_point():
    text = schemes.exp_rl(games.rock_paper_scissors(8)).certify().latex()
    assert text.index("by a common shift") < text.index("There is an unstable rest point")
