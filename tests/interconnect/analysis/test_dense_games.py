"""Games with many actions, whose Jacobians are kept as factors and whose factors are reused."""

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.special import softmax

from nashloop.blocks import DiscountedIntegrator, EntMax, Game, GameMap, SoftMax, SparseMax
from nashloop.interconnect import Diagram
from nashloop.interconnect.numerics.factors import Factors
from nashloop.library import schemes


def covariance(x):
    return np.diag(x) - np.outer(x, x)


@pytest.mark.parametrize("fill", [1, 0.01])
def test_the_jacobian_has_its_closed_form(fill):
    rng = np.random.default_rng(0)
    A, B = rng.normal(size=(2, 150, 170)) * (rng.random((2, 150, 170)) < fill)
    flat, z = schemes.exp_d_rl(Game.bimatrix(A, B), 1, [0.5, 2]).flatten(), rng.normal(size=320)
    slope = block_diag(2 * covariance(softmax(2 * z[:150])), covariance(softmax(z[150:] / 2)) / 2)
    payoffs = np.block([[np.zeros((150, 150)), A], [B.T, np.zeros((170, 170))]])
    for found in flat.jacobian(0, z), flat.sparse_jacobian(0, z).toarray():
        np.testing.assert_allclose(found, payoffs @ slope - np.eye(320), atol=1e-14)


@pytest.mark.parametrize("second", [SoftMax(0.01), SparseMax(0.1), EntMax(0.01)], ids=repr)
def test_the_chain_rule_holds_through_two_choice_maps(second):
    rng, loop = np.random.default_rng(1), Diagram()
    z, x = loop.add("z", DiscountedIntegrator()), loop.add("x", SoftMax())
    y, u = loop.add("y", second), loop.add("u", GameMap(Game.symmetric(rng.random((250, 250)))))
    for source, reader in (z, x), (x + 0.001 * z, y), (y + x, u), (u, z):
        loop.connect(source, reader)
    flat, (state, move) = loop.flatten(), rng.normal(size=(2, 250))
    change = (flat.rhs(0, state + 1e-6 * move) - flat.rhs(0, state - 1e-6 * move)) / 2e-6
    np.testing.assert_allclose(flat.jacobian(0, state) @ move, change, atol=1e-8)


def test_the_slope_keeps_its_digits_near_a_pure_strategy():
    flat, z = schemes.exp_d_rl(Game.symmetric(np.eye(250))).flatten(), 60.0 * (np.arange(250) == 7)
    (slope,) = flat.slopes(0, z).values()
    assert slope[7, 7] == pytest.approx(249 * np.exp(-60), rel=1e-12, abs=0)


@pytest.mark.parametrize(
    "payoffs",
    [
        np.diag([1, 1.001]),  # a near tie, where another branch passes close by
        np.array([[4, 0], [3, 2]]),
        *(
            matrix + matrix.T + 3 * np.eye(4)
            for matrix in np.random.default_rng(2).normal(size=(4, 4, 4))
        ),
    ],
)
def test_copies_of_each_action_leave_the_principal_point_alone(payoffs):
    copies = 240 // len(payoffs)
    small, large = (
        schemes.exp_d_rl(Game.symmetric(matrix), temperature=0.1)
        for matrix in (payoffs, np.kron(payoffs, np.ones((copies, copies))))
    )
    assert len(small.equilibria(tries=10)) > 1
    shares = large.equilibrium()["x"].reshape(-1, copies).sum(axis=1)
    np.testing.assert_allclose(shares, small.equilibrium()["x"], atol=1e-12)


def test_a_random_game_rests_where_slow_cooling_does():
    A, z = np.random.default_rng(3).normal(size=(240, 240)), np.zeros(240)
    A += A.T  # its first fold is at 0.489
    for temperature in np.geomspace(5, 0.6, 30):
        for _ in range(4):
            x = softmax(z / temperature)
            z += np.linalg.solve(np.eye(240) - A @ covariance(x) / temperature, A @ x - z)
    rest = schemes.exp_d_rl(Game.symmetric(A), temperature=0.6).equilibrium()
    np.testing.assert_allclose(rest["z"], z, atol=1e-12)
    modes = np.linalg.eigvals(A @ covariance(rest["x"]) / 0.6) - 1
    assert rest.eigenvalues[0].real == pytest.approx(modes.real.max(), abs=1e-10)


@pytest.mark.parametrize(("temperature", "verdict"), [(4, "stable"), (0.25, "unstable")])
def test_stability_beyond_a_thousand_states(temperature, verdict):
    A = 505 * np.eye(505) + 1  # at equal shares the modes are −1 ± 1/ε
    loop = schemes.exp_d_rl(Game.bimatrix(A, A), temperature=temperature)
    assert loop.equilibrium(initial={"z": 0}).stability == verdict


@pytest.mark.parametrize("seed", range(6))
def test_the_factors_give_the_sign_of_the_determinant(seed):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(9, 9))
    assert Factors(matrix, rng.random(9)).sign == np.sign(np.linalg.det(matrix))
