"""Rest points in rounds, against closed forms and plain NumPy loops."""

import control as ct
import numpy as np
import pytest

from nashloop.blocks import LTI, Game
from nashloop.interconnect.analysis import AnalysisError
from nashloop.library import filters, games, protocols, schemes

PENNIES, RPS = games.matching_pennies(), games.two_player_rock_paper_scissors()
MATRIX = {
    PENNIES: np.array([[1, -1], [-1, 1]]),
    RPS: np.array([[0, -1, 1], [1, 0, -1], [-1, 1, 0]]),
}


def plain_growth(game, step, temperature, discount=1, kind="plain"):
    """Return by how much up to 3,000 rounds stretch a tiny offset from equal shares."""
    A = MATRIX[game]

    def choose(z):
        weights = np.exp(z / temperature)
        return weights / weights.sum(axis=1, keepdims=True)

    def pay(x):
        return np.array([A @ x[1], -A.T @ x[0]])

    z = 1e-9 * np.random.default_rng(0).normal(size=(2, len(A)))
    mean, last, sizes = np.full(z.shape, 1 / len(A)), np.zeros(z.shape), []
    for _ in range(3000):
        u = pay(x := choose(z))
        rate = u - discount * z
        if kind == "filtered":
            rate, mean = rate - (x - mean), mean + step * (x - mean)
        if kind == "optimistic":
            rate, last = rate + u - last, u
        if kind == "extragradient":
            rate = pay(choose(z + step * rate)) - discount * (z + step * rate)
        z = z + step * rate
        sizes.append(np.ptp(z, axis=1).max())
        if not 1e-14 < sizes[-1] < 1e-3:
            return sizes[-1] / 1e-9
    return max(sizes[-500:]) / max(sizes[500:1000])


def optimistic(*arguments):
    return schemes.multiplicative_weights(PENNIES, 0.3, *arguments, optimistic=True)


@pytest.mark.parametrize(
    ("loop", "wanted", "tolerance", "plain"),
    [
        (schemes.exp_d_rl(PENNIES, temperature=0.5), 0.4, 1e-7, (PENNIES, 0.5)),
        (schemes.exp_d_rl(PENNIES, temperature=0.1), 2 / 101, 1e-7, (PENNIES, 0.1)),
        (schemes.exp_d_rl(RPS, temperature=0.1), 6 / 103, 1e-7, (RPS, 0.1)),
        (
            schemes.h_exp_d_rl(PENNIES, filters.high_pass(), temperature=0.1),
            0.0951,
            1e-3,
            (PENNIES, 0.1, 1, "filtered"),
        ),
        (optimistic(0.1, 1), 0.0574, 1e-3, (PENNIES, 0.1, 1, "optimistic")),
        (optimistic(), 3**-0.5, 1e-7, (PENNIES, 1, 0, "optimistic")),
        (schemes.extragradient(PENNIES, 0.3), 1, 1e-7, (PENNIES, 1, 0, "extragradient")),
    ],
)
def test_the_critical_step(loop, wanted, tolerance, plain):
    step = loop.critical_step()
    game, *settings = plain
    assert step == pytest.approx(wanted, rel=tolerance)
    assert plain_growth(game, 0.995 * step, *settings) < 1
    assert plain_growth(game, 1.005 * step, *settings) > 1


def test_plain_multiplicative_weights_has_no_stable_step():
    assert schemes.multiplicative_weights(PENNIES, 0.1).critical_step() == 0
    assert plain_growth(PENNIES, 0.02, 1, 0) > 1


def test_a_dominant_action_behind_an_integrator_is_stable_at_every_step():
    loop = schemes.multiplicative_weights(Game.symmetric([[1, 1], [0, 0]]), 5.0)
    assert loop.equilibrium().eigenvalues == pytest.approx([np.exp(-5)])
    assert loop.critical_step() is None


def test_eigenvalues_are_those_of_a_round_and_of_the_linear_model():
    loop = schemes.exp_d_rl(PENNIES, temperature=0.5).discretise(0.2)
    wanted = [0.8 + 0.4j, 0.8 - 0.4j, 0.8, 0.8]
    assert loop.equilibrium().eigenvalues == pytest.approx(wanted)
    for model in loop.linearise(), ct.feedback(loop.open_loop("x"), 1):
        assert model.dt == 0.2
        assert np.poly(model.poles()) == pytest.approx(np.poly(wanted))
    with pytest.raises(AnalysisError, match="UnitDelay"):
        loop.equilibrium().delay_margin()


def test_a_neimark_sacker_point_along_the_step_and_the_temperature():
    loop = schemes.exp_d_rl(PENNIES, temperature=0.5)
    branch = loop.branch("step", 0.2, 0.6)
    (crossing,) = branch.bifurcations
    assert (crossing.kind, crossing.value) == ("Neimark-Sacker", pytest.approx(0.4))
    assert crossing.frequency == pytest.approx(np.angle(0.6 + 0.8j) / 0.4)
    assert branch.growth_rate[0] == pytest.approx(np.log(0.8) / 0.4)
    assert loop.discretise(0.4).critical_temperature() == pytest.approx(0.5)


def test_a_flip():
    # At equal shares the eigenvalue is −1 − 1/(2ε), so the multiplier is −1 at a step of 1/3.
    loop = schemes.exp_d_rl(Game.symmetric(-np.eye(2)), temperature=0.1)
    crossing = loop.bifurcation("step", 0.1, 1)
    assert (crossing.kind, crossing.value, crossing.frequency) == (
        "flip",
        pytest.approx(1 / 3),
        None,
    )
    assert loop.discretise(0.5).equilibrium().eigenvalues[0] == pytest.approx(-2)


def test_a_pitchfork_is_where_it_is_in_continuous_time():
    crossing = schemes.exp_d_rl(Game.symmetric(np.eye(2))).discretise(0.5).bifurcation()
    assert (crossing.kind, crossing.value) == ("branch point", pytest.approx(0.5))


def test_a_discrete_filter_made_by_eulers_rule_changes_nothing():
    smooth = schemes.h_exp_d_rl(PENNIES, filters.high_pass(), temperature=0.1).discretise(0.05)
    sampled = smooth.replace("v", LTI(ct.c2d(filters.high_pass(), 0.05, "euler")))
    assert np.poly(sampled.equilibrium().eigenvalues) == pytest.approx(
        np.poly(smooth.equilibrium().eigenvalues)
    )


@pytest.mark.parametrize(("step", "verdict"), [(0.1, "stable"), (3.0, "unstable")])
def test_a_kink_is_followed_in_rounds(step, verdict):
    loop = schemes.mean_dynamics(Game.symmetric(-np.eye(3)), protocols.smith())
    assert loop.discretise(step).equilibrium().stability == verdict


@pytest.mark.parametrize(("step", "verdict"), [(0.3, "stable"), (0.5, "unstable")])
def test_a_large_diagram_is_judged_without_eigenvalues(step, verdict):
    from scipy import sparse

    from nashloop.interconnect.numerics.spectrum import stability_by_flow

    jacobian = sparse.kron(sparse.eye_array(20), [[-1, 2], [-2, -1]], format="csr")
    assert stability_by_flow(jacobian, step) == verdict
