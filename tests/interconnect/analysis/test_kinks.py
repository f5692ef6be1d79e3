import warnings

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from nashloop.blocks import (
    Constant,
    DynamicBlock,
    Gain,
    Game,
    Integrator,
    Saturation,
    SparseMax,
    TransportDelay,
)
from nashloop.interconnect import Diagram
from nashloop.library import games, protocols, schemes


def hawk_dove(value, cost, scale=1.0):
    return Game.symmetric(scale * np.array([[(value - cost) / 2, value], [0, value / 2]]))


def one_sided_slopes(protocol, value, cost):
    """Those of dp/dt at the share p = value/cost of hawks."""
    shares = np.array([value / cost, 1 - value / cost])
    return -cost / 2 * shares ** (2 if protocol is protocols.bnn else 1)


@pytest.mark.parametrize("protocol", [protocols.bnn, protocols.smith])
@pytest.mark.parametrize(("value", "cost"), [(2, 2.5), (2, 3), (3, 4), (1, 4)])
def test_hawk_dove_is_stable_and_shows_its_slower_side(protocol, value, cost):
    loop, slopes = (
        schemes.mean_dynamics(hawk_dove(value, cost), protocol()),
        one_sided_slopes(protocol, value, cost),
    )
    rest = loop.equilibrium()
    assert rest.stability == "stable"
    np.testing.assert_allclose(rest.eigenvalues, [slopes.max(), -1], atol=1e-7)
    assert "on a kink" in str(rest)
    with pytest.warns(UserWarning, match="on a kink") as caught:
        poles = loop.linearise(inputs="u", outputs="x").poles()
    assert caught[0].filename == __file__
    np.testing.assert_allclose(np.sort(poles), [-1, slopes.max()], atol=1e-7)
    central = np.linalg.eigvals(loop.flatten().jacobian(0.0, rest.state))
    np.testing.assert_allclose(np.sort(central), np.sort([-1, slopes.mean()]), atol=1e-4)


@pytest.mark.parametrize("scale", [1e-2, 1e4])
def test_the_units_of_the_payoffs_do_not_matter(scale):
    rest = schemes.mean_dynamics(hawk_dove(2, 2.5, scale), protocols.smith()).equilibrium()
    assert rest.stability == "stable"
    assert np.abs(rest.eigenvalues / scale + 0.25).min() < 1e-6


def test_the_delay_margin_is_that_of_a_side():
    rest = schemes.mean_dynamics(hawk_dove(2, 2.5), protocols.smith()).equilibrium()
    with pytest.warns(UserWarning, match="on a kink"):
        margin = rest.delay_margin()
    assert margin == pytest.approx(np.pi / 2 / 0.25, rel=1e-5)


@pytest.mark.parametrize(
    ("game", "protocol", "expected"),
    [
        (games.anti_coordination(), protocols.smith, "stable"),
        (games.anti_coordination(), protocols.bnn, "stable"),
        (Game.symmetric(-np.diag(np.linspace(1, 2, 8))), protocols.bnn, "stable"),
        (games.rock_paper_scissors(0.5), protocols.bnn, "stable"),
        (games.rock_paper_scissors(1), protocols.bnn, "marginal"),
        (games.rock_paper_scissors(1.05), protocols.bnn, "unstable"),
        (Game.symmetric([[0, -1, 2], [1, 0, -3], [-2, 3, 0]]), protocols.smith, "marginal"),
        # An unused action dies out at a rate under Smith, but only like 1/t under BNN.
        (Game.symmetric([[-1, 0, 0], [0, -2, 0], [-3, -3, -3]]), protocols.smith, "stable"),
        (Game.symmetric([[-1, 0, 0], [0, -2, 0], [-3, -3, -3]]), protocols.bnn, "marginal"),
    ],
)
def test_the_sign_of_the_game_decides(game, protocol, expected):
    rest = schemes.mean_dynamics(game, protocol()).equilibrium()
    assert rest.stability == expected
    rightmost = rest.eigenvalues[0].real
    assert np.sign(rightmost.round(5)) == ["stable", "marginal", "unstable"].index(expected) - 1


@pytest.mark.parametrize("seed", range(6))
def test_rounding_does_not_decide_a_pure_equilibrium_of_bnn(seed):
    payoffs = np.random.default_rng(seed).normal(size=(3, 3))
    payoffs[0, 0] = 3
    loop = schemes.mean_dynamics(Game.symmetric(payoffs), protocols.bnn())
    assert loop.equilibrium(initial={"x": [1, 0, 0]}).stability == "marginal"


def switched(matrix, column, delay=None):
    """dξ/dt = matrix·ξ + column·max(ξ₀, 0)."""
    loop, size = Diagram(), len(matrix)
    state = read = loop.add("state", Integrator(), actions=size)
    if delay:
        read = loop.add("late", TransportDelay(delay))
        loop.connect(state, read)
    linear, part = loop.add("linear", Gain(matrix)), loop.add("part", Saturation(0, None))
    extra = loop.add("extra", Gain(np.outer(column, np.eye(size)[0])))
    loop.connect(read, linear)
    loop.connect(read, part)
    loop.connect(part, extra)
    loop.connect(linear + extra, state)
    return loop


@pytest.mark.parametrize(
    ("below", "above", "expected", "eigenvalue"),
    [
        (-1, -3, "stable", -1),
        (-3, -1, "stable", -1),
        (2, -3, "unstable", 2),
        (-3, 2, "unstable", 2),
        (0, -1, "marginal", 0),
    ],
)
def test_a_saturation_at_its_bound_shows_its_worse_side(below, above, expected, eigenvalue):
    rest = switched([[below]], [above - below]).equilibrium()
    assert rest.stability == expected
    np.testing.assert_allclose(rest.eigenvalues, [eigenvalue], atol=1e-9)


def companion(roots):
    matrix = np.eye(len(roots), k=1)
    matrix[:, 0] = -np.poly(roots)[1:].real
    return matrix


def test_a_spiral_that_grows_on_one_side_may_decay():
    # Each half turn multiplies the size by exp(π·Re λ/Im λ).
    below, above = companion([0.2 + 1j, 0.2 - 1j]), companion([-0.6 + 1j, -0.6 - 1j])
    rest = switched(below, (above - below)[:, 0]).equilibrium()
    assert rest.stability == "stable"
    assert rest.eigenvalues[0].real < 0


def test_two_stable_sides_may_make_an_unstable_point():
    below = companion([-10, -0.1 + 6j, -0.1 - 6j])
    above = companion([-1, -0.1 + 1j, -0.1 - 1j])
    run = solve_ivp(lambda _, y: (above if y[0] > 0 else below) @ y, (0, 40), [1, 0, 0], rtol=1e-8)
    assert np.abs(run.y[:, -1]).max() > 1e3
    assert switched(below, (above - below)[:, 0]).equilibrium().stability == "unstable"


@pytest.mark.parametrize(("delay", "expected"), [(0.1, "stable"), (1, "marginal"), (2, "unstable")])
def test_behind_a_true_delay_the_sides_must_agree(delay, expected):
    # dξ/dt = −k·ξ(t − delay) decays if k·delay < π/2; here k is 1 or 3.
    assert switched([[-1.0]], [-2.0], delay).equilibrium().stability == expected


def test_sparsemax_on_the_verge_of_a_second_action():
    # The gap g between the scores has dg/dt = 4x − 3 − g, with x = min((1 + g)/2, 1).
    loop = schemes.exp_d_rl(Game.symmetric([[1, 0], [0, 3]])).replace("x", SparseMax(1))
    rest = loop.equilibrium(initial={"z": [1, 0]})
    assert rest.stability == "unstable"
    assert rest.eigenvalues[0] == pytest.approx(1)


class Rectified(DynamicBlock):
    def derivative(self, state, u):
        return np.where(state > u, 3, 0.5) * (u - state)


def test_a_kink_in_a_users_block():
    loop = Diagram()
    loop.connect(loop.add("u", Constant([2.0])), loop.add("y", Rectified()))
    rest = loop.equilibrium()
    assert rest.stability == "stable"
    np.testing.assert_allclose(rest.eigenvalues, [-0.5], atol=1e-7)


@pytest.mark.parametrize("protocol", [protocols.logit(0.2), protocols.imitation_of_success()])
def test_smooth_dynamics_have_no_kink(protocol):
    loop = schemes.mean_dynamics(games.anti_coordination(), protocol)
    with warnings.catch_warnings(action="error"):
        for rest in loop.equilibria(tries=10):
            loop.linearise(at=rest)


@pytest.mark.parametrize("protocol", [protocols.bnn, protocols.smith])
def test_a_strictly_stable_game_with_a_small_share(protocol):
    # The equilibrium is (0.41, 0.05, 0.54), where the search ends some way off the kink.
    shares = np.array([0.41, 0.05, 0.54])
    payoffs = -np.eye(3) + np.array([[0, 1, -0.5], [-1, 0, 0.7], [0.5, -0.7, 0]])
    game = Game.symmetric(payoffs - (payoffs @ shares)[:, None])
    rest = schemes.mean_dynamics(game, protocol()).equilibrium()
    np.testing.assert_allclose(rest["x"], shares, atol=1e-6)
    assert rest.stability == "stable"
    assert rest.eigenvalues[0].real < 0
