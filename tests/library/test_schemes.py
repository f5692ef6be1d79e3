import pickle

import control
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import minimize
from scipy.special import rel_entr, softmax

from nashloop.blocks import LTI, BlockError, Delay
from nashloop.library import filters, games, schemes

ZERO_SUM = games.rock_paper_scissors()
START = {"z": [1.0, 0.25, 0.0]}


def divergence(run):
    return rel_entr(1 / 3, run["x"]).sum(axis=1)


def test_undiscounted_learning_conserves_the_divergence():
    loop = schemes.exp_rl(ZERO_SUM)
    run = loop.simulate(60, initial=START)
    assert np.ptp(run["x"][:, 0]) > 0.3
    assert np.ptp(divergence(run)) < 1e-6 < divergence(run)[0]
    assert not loop.certify().certified


def test_second_order_integration_spirals_out_and_is_not_certified():
    loop = schemes.nth_order_exp_rl(ZERO_SUM, order=2)
    run = loop.simulate(30, initial={"z": [0.01, 0, 0]}, t_eval=np.linspace(0, 30, 7))
    assert (np.diff(divergence(run)[1:]) > 0).all()
    assert run["x"][-1].min() < 1e-6
    assert not loop.certify().certified


def test_third_order_integration_follows_its_equation():
    payoffs = ZERO_SUM.matrix.toarray()
    expected = solve_ivp(
        lambda t, s: np.r_[s[3:], payoffs @ softmax(s[:3] / 2)],
        (0, 4),
        np.r_[START["z"], 0, 0.1, 0, np.zeros(3)],
        rtol=1e-10,
        atol=1e-12,
    )
    loop = schemes.nth_order_exp_rl(ZERO_SUM, 3, temperature=2)
    run = loop.simulate(4, initial=START | {"z1": [0, 0.1, 0]})
    np.testing.assert_allclose(run["z"][-1], expected.y[:3, -1], atol=1e-6)


def test_a_leak_rescales_the_temperature():
    game = games.anti_coordination()
    loop = schemes.leaky_exp_rl(game, discount=0.3, temperature=2)
    run = loop.simulate(80, initial=START)
    np.testing.assert_allclose(run["z"][0], START["z"])
    np.testing.assert_allclose(run["x"][-1], softmax(run["u"][-1] / 0.6), atol=1e-7)
    report = loop.certify()
    assert report.certified
    assert not report.reaches_nash_distribution


def test_each_player_may_leak_at_a_rate_of_their_own():
    game, rates, start = games.matching_pennies(), np.repeat([0.3, 2], 2), [1, 0, 0, 0.5]
    loop = schemes.leaky_exp_rl(game, [0.3, 2], temperature=0.5)
    expected = solve_ivp(
        lambda t, z: game.payoff(softmax(z.reshape(2, 2) / 0.5, axis=1).ravel()) - rates * z,
        (0, 4),
        start,
        rtol=1e-10,
        atol=1e-12,
    )
    np.testing.assert_allclose(
        loop.simulate(4, {"z": start})["z"][-1], expected.y[:, -1], atol=1e-6
    )
    assert loop.certify().certified
    alike = (schemes.leaky_exp_rl(games.shapley(), discount) for discount in (2, [2, 2]))
    lowest = [loop.certified_temperature(effort="quick") for loop in alike]
    assert lowest[1] == pytest.approx(lowest[0], rel=1e-3)


def test_anticipation_follows_its_equation():
    game = games.rock_paper_scissors(loss=3)

    def slope(t, state):
        z, mean = state[:3], state[3:]
        u = game.payoff(softmax(z / 0.5))
        return np.r_[2 * (u + 0.4 * 5 * (u - mean) - z), 5 * (u - mean)]

    expected = solve_ivp(slope, (0, 3), np.r_[START["z"], 0, 0, 0], rtol=1e-10, atol=1e-12)
    run = schemes.anticipatory(game, 0.4, 5, gamma=2, temperature=0.5).simulate(3, initial=START)
    np.testing.assert_allclose(run["z"][-1], expected.y[:3, -1], atol=1e-6)


def test_anticipation_settles_shapleys_game_where_plain_learning_cycles():
    assert not schemes.exp_d_rl(games.shapley(), temperature=0.1).equilibrium().stable
    assert schemes.anticipatory(games.shapley(), 0.15, 50, temperature=0.1).equilibrium().stable


@pytest.mark.parametrize("order", [2, 3, 6, 10])
@pytest.mark.parametrize("time", [1e-3, 0.5, 200])
def test_the_delay_has_the_phase_it_claims(time, order):
    block, frequencies = Delay(time, order), np.linspace(0.01, 0.8, 60) * order / time
    identity = np.eye(order)
    response = (
        np.array(
            [block.C @ np.linalg.solve(1j * w * identity - block.A, block.B) for w in frequencies]
        ).ravel()
        + block.D.item()
    )
    np.testing.assert_allclose(np.abs(response), 1, atol=1e-8)
    np.testing.assert_allclose(-np.unwrap(np.angle(response)), frequencies * time, rtol=0.01)


def test_a_report_says_that_it_covers_the_approximation():
    report = schemes.delayed(games.matching_pennies(), 0.2, temperature=1).certify()
    assert report.certified
    assert "Padé approximation of order 3, not the true delay" in " ".join(str(report).split())


def test_a_delay_destabilises_where_the_true_delay_does():
    # Matching pennies has the modes s + 1 = ±(j/ε)·exp(−sτ), and |s + 1| = 2 at s = j√3.
    critical = (np.pi / 2 - np.arctan(np.sqrt(3))) / np.sqrt(3)
    for factor in (0.99, 1.01):
        loop = schemes.delayed(games.matching_pennies(), factor * critical, temperature=0.5)
        assert loop.equilibrium().stable == (factor < 1)
    assert not loop.certify().certified


def test_a_delay_is_a_value():
    block = pickle.loads(pickle.dumps(Delay(0.5, 2).with_parameter("time", 2)))
    assert (repr(block), block.A.shape) == ("Delay(time=2, order=2)", (2, 2))
    assert Delay(0).D.tolist() == [[1.0]]


def test_the_adjustment_is_wired_as_in_the_higher_order_scheme():
    game, adjustment = games.shapley(), filters.high_pass(2, 3)
    start = {"z": [1, 0, 0, 0, 2, 0]}
    expected = schemes.h_exp_d_rl(game, adjustment).simulate(2, initial=start)["x"][-1]
    for loop in (
        schemes.delayed(game, 0, adjustment=adjustment),
        schemes.leaky_exp_rl(game, 1, adjustment=adjustment),
    ):
        np.testing.assert_allclose(loop.simulate(2, initial=start)["x"][-1], expected, atol=1e-7)


@pytest.mark.parametrize(
    "game", [games.congestion(), games.congestion([1, 1, 2, 0], [0, 1, 2, 5], [3, 0, 1, 9], 2.5)]
)
def test_the_congestion_games_constant_holds(game):
    x, y = np.random.default_rng(0).dirichlet(np.full(game.actions[0], 0.4), size=(2, 500))
    ratios = [
        (a - b) @ (game.payoff(a) - game.payoff(b)) / ((a - b) @ (a - b))
        for a, b in zip(x, y, strict=True)
    ]
    assert max(ratios) <= game.hypomonotonicity() < 0
    flat = schemes.exp_d_rl(game).flatten()
    moves = 1e-6 * np.eye(flat.size)
    slopes = [(flat.rhs(0, x[0] + move) - flat.rhs(0, x[0] - move)) / 2e-6 for move in moves]
    np.testing.assert_allclose(flat.jacobian(0, x[0]), np.transpose(slopes), atol=1e-7)


def test_congestion_is_certified_and_learning_maximises_its_potential():
    def cost(x):
        return np.array([1, 1.5, 2]) @ x + x @ x / 2 + 8 * (x**5).sum() / 5

    total = {"type": "eq", "fun": lambda x: x.sum() - 1}
    best = minimize(cost, np.full(3, 1 / 3), bounds=[(0, 1)] * 3, constraints=total, tol=1e-14)
    game = pickle.loads(pickle.dumps(games.congestion()))
    assert game.hypomonotonicity() == -1
    assert schemes.exp_d_rl(game, temperature=0.01).certify().certified
    np.testing.assert_allclose(schemes.exp_rl(game).simulate(150)["x"][-1], best.x, atol=1e-6)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: schemes.nth_order_exp_rl(ZERO_SUM, 0), "order"),
        (lambda: schemes.leaky_exp_rl(ZERO_SUM, -1), "discount"),
        (lambda: schemes.leaky_exp_rl(games.shapley(), [1, -1]), "discount must be 0 or more"),
        (lambda: schemes.leaky_exp_rl(ZERO_SUM, [1, 2, 3]), "discount has 3 values"),
        (lambda: schemes.anticipatory(ZERO_SUM, corner=0), "corner"),
        (lambda: schemes.exp_rl(ZERO_SUM, adjustment=control.tf([1, 0], [1])), "proper"),
        (lambda: Delay(-1), "0 or more"),
        (lambda: Delay(1, 2.5), "order"),
        (lambda: Delay(1e-200), "rescale"),
        (lambda: games.congestion(slopes=-1), "slopes"),
        (lambda: games.congestion(crowding=[1, 2]), "crowding"),
        (lambda: games.congestion(power=0.5), "power"),
    ],
)
def test_bad_parameters_are_named(make, message):
    with pytest.raises(BlockError, match=message):
        make()


@pytest.mark.parametrize("scheme", [schemes.h_exp_d_rl, schemes.leaky_exp_rl])
def test_an_adjustment_may_be_a_block(scheme):
    system = filters.high_pass(2, 3)
    bare, wrapped = (scheme(ZERO_SUM, adjustment=given) for given in (system, LTI(system)))
    assert np.array_equal(*(loop.simulate(1, initial=START)["x"] for loop in (bare, wrapped)))


def test_no_delay_assumes_nothing():
    report = schemes.delayed(ZERO_SUM, 0).certify()
    assert report.certified
    assert not report.assumptions


@pytest.mark.parametrize("horizon", [0, 0.3])
def test_smooth_fictitious_play_follows_its_equations(horizon):
    A, gamma, temperature, corner = np.array([[0, -2, 1], [1, 0, -2], [-2, 1, 0]]), 2, 0.2, 5

    def replies(b, lagged):
        return softmax((A @ b + horizon * corner * (A @ b - lagged)) / temperature)

    def rate(_, state):
        b, lagged = state[:3], state[3:]
        return np.append(gamma * (replies(b, lagged) - b), corner * (A @ b - lagged))

    loop = schemes.smooth_fictitious_play(
        games.rock_paper_scissors(2), gamma, temperature, horizon=horizon, corner=corner
    )
    run = loop.simulate(5, initial={"b": [0.7, 0.2, 0.1]})
    plain = solve_ivp(rate, (0, 5), [0.7, 0.2, 0.1, 0, 0, 0], t_eval=run.t, rtol=1e-10, atol=1e-12)
    assert np.abs(run["b"] - plain.y[:3].T).max() < 1e-5


def test_smooth_fictitious_play_refuses_a_negative_horizon():
    with pytest.raises(BlockError, match="horizon must be 0 or more"):
        schemes.smooth_fictitious_play(ZERO_SUM, horizon=-1)
