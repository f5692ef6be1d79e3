import pickle

import control
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import softmax

from nashloop.blocks import BlockError, Game, InducedDynamics, MeanDynamics, SimulationError
from nashloop.library import filters, games, protocols, schemes

TIMES = np.linspace(0, 15, 31)
RPS = games.rock_paper_scissors(loss=2)
TENSORS = Game.from_tensors(np.random.default_rng(1).normal(size=(3, 2, 3, 2)))
FIVE = {
    "imitation": protocols.imitation_of_success(),
    "discounted": protocols.imitation_of_discounted_success(0.7, 0.4),
    "logit": protocols.logit(0.4),
    "smith": protocols.smith(),
    "bnn": protocols.bnn(),
}
BLOCKS = {name: MeanDynamics(protocol) for name, protocol in FIVE.items()} | {
    form: InducedDynamics(0.7, 0.4, form=form) for form in ("entropy", "scores")
}


def loop_of(block, game=RPS):
    return schemes.induced(game).replace("x", block)


@pytest.mark.parametrize(
    ("game", "adjustment", "gammas", "temperatures"),
    [
        (RPS, None, [0.7], [0.3]),
        (games.congestion(), filters.high_pass(), [2.0], [0.5]),
        (games.matching_pennies(), control.tf([1, 0, 0], [1, 2, 1]), [1.0, 0.5], [0.5, 1.5]),
        (TENSORS, filters.band_pass(), [1.0, 2.0, 0.5], [0.6, 1.0, 0.8]),
    ],
)
def test_scores_both_induced_forms_and_the_protocol_agree(game, adjustment, gammas, temperatures):
    if adjustment is None:
        scores = schemes.exp_d_rl(game, gammas, temperatures)
    else:
        scores = schemes.h_exp_d_rl(game, adjustment, gammas, temperatures)
    start = np.random.default_rng(0).normal(size=sum(game.actions))
    expected = scores.simulate(15, initial={"z": start}, t_eval=TIMES)["x"]
    assert np.ptp(expected, axis=0).max() > 0.1
    by_population = list(map(protocols.imitation_of_discounted_success, gammas, temperatures))
    for loop in (
        schemes.induced(game, gammas, temperatures, form="scores", adjustment=adjustment),
        schemes.induced(game, gammas, temperatures, form="entropy", adjustment=adjustment),
        schemes.mean_dynamics(game, by_population, adjustment=adjustment),
    ):
        run = loop.simulate(15, initial={"x": expected[0]}, t_eval=TIMES)
        np.testing.assert_allclose(run["x"], expected, atol=1e-6, rtol=0)


def test_imitation_of_success_is_undiscounted_learning():
    start = np.array([0.6, 0.3, 0.1])
    imitation = schemes.mean_dynamics(RPS, FIVE["imitation"])
    run = imitation.simulate(15, initial={"x": start}, t_eval=TIMES)
    expected = schemes.exp_rl(RPS).simulate(15, initial={"z": np.log(start)}, t_eval=TIMES)
    np.testing.assert_allclose(run["x"], expected["x"], atol=1e-6, rtol=0)


def textbook(name, x, u):
    if name == "logit":
        return softmax(u / 0.4) - x
    if name == "bnn":
        excess = np.maximum(u - x @ u, 0)
        return excess - x * excess.sum()
    return np.array(
        [
            sum(x[j] * max(u[i] - u[j], 0) - x[i] * max(u[j] - u[i], 0) for j in range(3))
            for i in range(3)
        ]
    )


@pytest.mark.parametrize("name", ["logit", "smith", "bnn"])
def test_protocols_give_the_textbook_dynamics(name):
    start, payoffs = [0.7, 0.3, 0.0], RPS.matrix.toarray()
    expected = solve_ivp(
        lambda t, x: textbook(name, x, payoffs @ x), (0, 3), start, rtol=1e-10, atol=1e-12
    )
    run = loop_of(BLOCKS[name]).simulate(3, initial={"x": start})
    np.testing.assert_allclose(run["x"][-1], expected.y[:, -1], atol=1e-6)


@pytest.mark.parametrize("name", BLOCKS)
@pytest.mark.parametrize("start", [[1, 0, 0], [0.5, 0, 0.5]])
def test_boundary_states_give_no_nan(name, start):
    loop = loop_of(BLOCKS[name])
    flat, run = loop.flatten(), loop.simulate(3, initial={"x": start})
    assert np.isfinite(flat.jacobian(0, flat.start({"x": start}))).all()
    assert np.isfinite(flat.rhs(0, np.zeros(flat.size))).all()
    assert run["x"].min() >= 0
    np.testing.assert_allclose(run["x"].sum(axis=1), 1)
    assert (run["x"][:, 1] == 0).all() == (name not in ("logit", "smith", "bnn"))


def test_shares_stay_on_the_simplex_when_payoffs_are_negative():
    run = loop_of(BLOCKS["imitation"], games.anti_coordination()).simulate(200)
    np.testing.assert_allclose(run.states[-1], np.array([6, 3, 2]) / 11, atol=1e-7)


def test_a_vertex_has_the_eigenvalues_seen_from_inside():
    flat = loop_of(BLOCKS["imitation"], Game.symmetric([[0, 0], [0.25, 0]])).flatten()
    for state in ([1, 0], [1, -1e-15]):
        modes = np.linalg.eigvals(flat.jacobian(0, state))
        np.testing.assert_allclose(np.sort(modes), [-1, 0.25], atol=1e-6)


@pytest.mark.parametrize("name", BLOCKS)
def test_the_jacobian_matches_central_differences(name):
    flat = loop_of(BLOCKS[name], TENSORS).flatten()
    state = flat.start({"x": [0.3, 0.7, 0.2, 0.5, 0.3, 0.9, 0.1]})
    moves = 1e-6 * np.eye(flat.size)
    expected = [(flat.rhs(0, state + move) - flat.rhs(0, state - move)) / 2e-6 for move in moves]
    np.testing.assert_allclose(flat.jacobian(0, state), np.transpose(expected), atol=1e-6)


@pytest.mark.parametrize("name", ["entropy", "logit"])
def test_the_rest_point_is_the_nash_distribution(name):
    game = games.anti_coordination()
    rest = loop_of(BLOCKS[name], game).equilibrium()
    np.testing.assert_allclose(rest["x"], softmax(game.payoff(rest["x"]) / 0.4), atol=1e-8)
    assert rest.stable


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ([0.5, 0.6, 0.1], "sums to 1.2"),
        (0, "sums to 0"),
        ([1.5, -0.5, 0], "negative"),
        ([0.5, 0.5], "give 3 shares"),
    ],
)
@pytest.mark.parametrize("name", ["smith", "scores"])
def test_a_start_off_the_simplex_is_refused(name, start, message):
    with pytest.raises(SimulationError, match=f"'x'.*{message}"):
        loop_of(BLOCKS[name]).simulate(1, initial={"x": start})


def test_a_run_goes_on_from_its_whole_state():
    loop = loop_of(BLOCKS["discounted"])
    first = loop.simulate(2, initial={"x": [0.6, 0.3, 0.1]})
    second = loop.simulate(2, initial={"x": first.states[-1]})
    whole = loop.simulate(4, initial={"x": [0.6, 0.3, 0.1]})
    np.testing.assert_allclose(second.states[-1], whole.states[-1], atol=1e-6)


def test_each_population_may_have_its_own_protocol():
    game = games.matching_pennies()
    flat = schemes.mean_dynamics(game, [FIVE["logit"], FIVE["discounted"]]).flatten()
    x, z = np.array([0.2, 0.8, 0.6, 0.4]), np.array([0.1, -0.3])
    u = game.payoff(x)
    surplus = u[2:] - z
    expected = [
        softmax(u[:2] / 0.4) - x[:2],
        0.7 / 0.4 * x[2:] * (surplus - x[2:] @ surplus),
        0.7 * surplus,
    ]
    np.testing.assert_allclose(flat.rhs(0, [*x, *z]), np.concatenate(expected), atol=1e-14)


@pytest.mark.parametrize("name", ["logit", "smith", "bnn"])
def test_three_protocols_are_delta_passive(name):
    assert str(BLOCKS[name].certificate()).startswith("δ-passive (proved)")
    assert loop_of(BLOCKS[name], games.anti_coordination()).certify().certified


@pytest.mark.parametrize("name", ["imitation", "discounted", "entropy", "scores"])
def test_the_other_blocks_have_no_certificate_of_their_own(name):
    assert str(BLOCKS[name].certificate()).startswith("no certificate")
    report = loop_of(BLOCKS[name], games.anti_coordination()).certify(refute=False)
    assert report.certified  # each is the replicator dynamics or its discounted form, in scores
    assert "in the interior" in str(report)


def test_blocks_are_values_with_parameters():
    assert pickle.loads(pickle.dumps(BLOCKS)) == BLOCKS
    assert BLOCKS["logit"].with_parameter("temperature", 2) == MeanDynamics(protocols.logit(2))
    assert BLOCKS["scores"].with_parameter("gamma", 3) == InducedDynamics(3, 0.4, form="scores")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: MeanDynamics("smith"), "protocol"),
        (lambda: MeanDynamics(protocols.smith), "call it"),
        (lambda: InducedDynamics(form="first"), "form"),
        (lambda: protocols.logit(0), "positive"),
        (lambda: protocols.imitation_of_discounted_success([1, 2]), "one protocol for each"),
        (lambda: loop_of(MeanDynamics([FIVE["bnn"]] * 2)).flatten(), "2 protocols for 1"),
        (lambda: loop_of(MeanDynamics(lambda x, u: u)).simulate(1), "3 × 3"),
        (lambda: loop_of(MeanDynamics(lambda x, u: np.full((3, 3), np.inf))).simulate(1), "'x'"),
    ],
)
def test_bad_protocols_are_named(make, message):
    with pytest.raises(BlockError, match=message):
        make()


def test_a_low_atol_follows_a_cycle_towards_the_boundary():
    start, times = np.array([0.5, 0.2, 0.3]), np.linspace(0, 150, 16)
    run = loop_of(BLOCKS["imitation"]).simulate(150, {"x": start}, times, atol=1e-100)
    expected = schemes.exp_rl(RPS).simulate(150, {"z": np.log(start)}, times)["x"]
    assert expected.min() < 1e-30
    np.testing.assert_allclose(run["x"], expected, rtol=1e-3)


def test_a_very_rare_share_has_the_eigenvalues_of_the_scores():
    game = Game.symmetric(np.array([[1, 0.9, 1], [0.9, 1, 1], [0, 0, 0]]))
    scores, shares = (
        scheme(game, 1, 0.019).equilibrium() for scheme in (schemes.exp_d_rl, schemes.induced)
    )
    assert 0 < scores["x"].min() < 1e-20
    np.testing.assert_allclose(shares.eigenvalues.real.min(), -1, atol=1e-4)
    np.testing.assert_allclose(shares.eigenvalues[0], scores.eigenvalues[0], atol=1e-4)
