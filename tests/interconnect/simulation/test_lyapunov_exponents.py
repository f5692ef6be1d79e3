import control
import numpy as np
import pytest
from runs import RPS, SATO_START, START, Function, chain, paid_by, sato, second_order, tied
from scipy.integrate import solve_ivp
from scipy.linalg import block_diag, null_space
from scipy.special import softmax

from nashloop.blocks import (
    LTI,
    Constant,
    DiscountedIntegrator,
    DynamicBlock,
    Gain,
    Game,
    SimulationError,
    Step,
    TransportDelay,
)
from nashloop.interconnect import AnalysisError
from nashloop.library import games, protocols, schemes


def by_variations(field, jacobian, start, frame, transient, t_final):
    """Return the exponents from the variational equation, with a QR step at each whole time."""
    size, state, growth = len(start), np.asarray(start, float), 0.0

    def both(t, y):
        vectors = y[size:].reshape(frame.shape)
        return np.append(field(y[:size]), jacobian(y[:size]) @ vectors)

    for t in range(t_final):
        y = solve_ivp(both, (0, 1), np.append(state, frame), "DOP853", rtol=1e-10, atol=1e-12).y
        state, (frame, upper) = y[:size, -1], np.linalg.qr(y[size:, -1].reshape(frame.shape))
        growth += np.log(np.abs(upper.diagonal())) * (t >= transient)
    return np.sort(growth)[::-1] / (t_final - transient)


def first_frame(size):
    return np.linalg.qr(np.random.default_rng(0).standard_normal((size, size)))[0]


@pytest.mark.parametrize("temperature", [0.8, 0.02])
def test_a_limit_cycle_matches_the_variational_equation(temperature):
    def jacobian(z):
        x = softmax(z / temperature)
        return RPS @ (np.diag(x) - np.outer(x, x)) / temperature - np.eye(3)

    def field(z):
        return RPS @ softmax(z / temperature) - z

    expected = by_variations(field, jacobian, START["z"], first_frame(3), 10, 40)
    loop = schemes.exp_d_rl(Game.symmetric(RPS), temperature=temperature)
    assert loop.lyapunov_exponents(40, START, transient=10) == pytest.approx(expected, abs=2e-4)


def test_chaotic_shares_match_the_variational_equation():
    payoffs = np.block([[np.zeros((3, 3)), tied(0.25)], [tied(-0.25), np.zeros((3, 3))]])
    sums = block_diag(np.ones((3, 3)), np.ones((3, 3)))

    def surplus(x):
        return payoffs @ x - sums @ (x * (payoffs @ x))

    def jacobian(x):
        means = sums @ (np.diag(payoffs @ x) + x[:, None] * payoffs)
        return np.diag(surplus(x)) + x[:, None] * (payoffs - means)

    frame = null_space(sums[::3]) @ first_frame(4)
    tangent = np.eye(6) - sums / 3  # rounding must not leave the simplices
    expected = by_variations(
        lambda x: tangent @ (x * surplus(x)),
        lambda x: tangent @ jacobian(x),
        SATO_START,
        frame,
        10,
        100,
    )
    loop = schemes.mean_dynamics(sato(), protocols.imitation_of_success())
    assert loop.lyapunov_exponents(100, {"x": SATO_START}) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("shares", [True, False])
def test_the_chaos_of_sato_akiyama_and_farmer(shares):
    replicator = schemes.mean_dynamics(sato(), protocols.imitation_of_success())
    loop, runs = replicator if shares else schemes.exp_rl(sato()), []
    for nudge in 1e-6 * np.arange(5):  # one run may stick beside a torus for long
        x = SATO_START + nudge * np.array([1, -1, 0, 0, 0, 0])
        start = {"x": x} if shares else {"z": np.log(x)}
        runs.append(loop.lyapunov_exponents(5000, start, progress=False))
    exponents = np.median(runs, axis=0)
    assert exponents == pytest.approx([0.049, 0, 0, -0.049], abs=0.012)
    # The flow is Hamiltonian, so the exponents come in pairs, and one pair is 0.
    assert np.abs([*exponents[1:3], exponents[0] + exponents[3]]).max() < 2e-3


def test_quasi_periodic_motion_has_no_growth():
    exponents = schemes.exp_rl(sato(0)).lyapunov_exponents(5000, {"z": np.log(SATO_START)})
    assert exponents == pytest.approx(np.zeros(4), abs=2e-3)


@pytest.mark.parametrize("unit", [1, 1e-6, 1e6])
def test_a_stable_rest_point_gives_its_eigenvalues_in_any_unit(unit):
    loop = schemes.exp_d_rl(Game.symmetric(unit * RPS), temperature=2 * unit)
    exponents = loop.lyapunov_exponents(300, {"z": [unit, 0, 0]}, atol=1e-12 * unit)
    assert exponents == pytest.approx([7 / 12 - 1, 7 / 12 - 1, -1], abs=1e-6)


@pytest.mark.parametrize("t_final", [100, 2000])
def test_shares_that_die_out_keep_their_rates(t_final):
    game = Game.symmetric(np.outer([1, 0.5, -1], np.ones(3)))
    replicator = schemes.mean_dynamics(game, protocols.imitation_of_success())
    assert replicator.lyapunov_exponents(t_final) == pytest.approx([-0.5, -2], abs=2e-3)
    # At rest the logarithm of each share, be it e⁻⁴⁰ or e⁻²⁰⁰⁰, returns at the rate γ.
    for temperature in (0.05, 0.001):
        induced = schemes.induced(game, 2, temperature)
        exponents = induced.lyapunov_exponents(t_final, transient=t_final / 2)
        assert exponents == pytest.approx([-2, -2], abs=0.02)


def test_a_stiff_chain_gives_its_poles():
    lags = {name: LTI(control.tf([1], [lag, 1])) for name, lag in {"a": 1e-6, "b": 1e-3}.items()}
    loop = chain(r=Step(3.3), **lags, c=DiscountedIntegrator())
    assert loop.lyapunov_exponents(10) == pytest.approx([-1, -1e3, -1e6], rel=1e-6)


def test_an_unstable_rest_point_that_is_never_left():
    loop = schemes.exp_d_rl(Game.symmetric(np.eye(2)), temperature=0.125)
    assert loop.lyapunov_exponents(1e7) == pytest.approx([3, -1], rel=1e-6)


def test_a_users_blocks():
    class Lorenz(DynamicBlock):
        def derivative(self, s, u):
            return [10 * (s[1] - s[0]), s[0] * (28 - s[2]) - s[1], s[0] * s[1] - 8 / 3 * s[2]]

    exponents = chain(3, u=Constant(0), s=Lorenz()).lyapunov_exponents(
        25, {"s": [-5, -7, 20]}, rtol=1e-6
    )
    assert exponents.sum() == pytest.approx(-11 - 8 / 3, rel=1e-6)
    assert exponents[:2] == pytest.approx([0.906, 0], abs=0.25)
    in_python = paid_by(Function(RPS.dot)).lyapunov_exponents(5, START)
    assert in_python == pytest.approx(second_order().lyapunov_exponents(5, START), abs=1e-6)


def test_bad_input_is_named():
    loop = schemes.exp_d_rl(games.matching_pennies())
    for transient in (-1, 10):
        with pytest.raises(AnalysisError, match="transient must be"):
            loop.lyapunov_exponents(10, transient=transient)
    with pytest.raises(SimulationError, match="t_final"):
        loop.lyapunov_exponents(0)
    with pytest.raises(SimulationError, match="Padé"):
        chain(r=Constant(1), y=TransportDelay(1)).lyapunov_exponents(1)
    with pytest.raises(AnalysisError, match="no states"):
        chain(r=Constant(1), y=Gain(2)).lyapunov_exponents(1)
