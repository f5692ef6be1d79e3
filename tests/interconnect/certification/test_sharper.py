import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from loops import PENNIES, S, weighted_pennies, wired

from nashloop.blocks import LTI, DiscountedIntegrator, Gain, Game, Integrator, SoftMax, SparseMax
from nashloop.blocks.choice.anchored_constant import anchor_constant, constant_holds
from nashloop.library import games

MP = games.matching_pennies()
# With u + v, a mode jω solves 2ε(1 + jω) = jω/(1 + jω) + 2j, so ω³ − 2ω² − ω − 2 = 0.
OMEGA = np.roots([1, -2, -1, -2]).real.max()


@pytest.mark.parametrize(
    ("game", "cycles_below", "at_most"),
    [
        (games.rock_paper_scissors(8), 7 / 6, 1.30),
        (games.two_player_rock_paper_scissors(5), 2 / 3, 0.74),
        (games.shapley(), 1 / 6, 0.19),
        (games.monocyclic_rock_paper_scissors(), 0.263, 0.45),
        (games.jordan(), 0.5, 0.5 + 1e-9),
        (games.modified_jordan(), 0.2185, 0.255),
    ],
    ids=lambda value: getattr(value, "title", ""),
)
def test_certified_temperature_is_where_proofs_begin(game, cycles_below, at_most):
    threshold = wired(game, 1).certified_temperature(effort="quick")
    assert cycles_below <= threshold <= at_most
    for factor in (1.0001, 1.01, 1.2):
        assert wired(game, factor * threshold).certify(effort="quick").verify()
    assert not wired(game, 0.997 * threshold).certify(refute=False, effort="quick")


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_certified_temperature_scales_with_the_payoffs(scale):
    pairs = {(0, 1): [[0, 2], [1, 0]], (1, 2): [[0, 1], [1, 0]], (2, 0): [[0, 1 / 3], [1, 0]]}
    scaled = Game.polymatrix({pair: scale * np.array(matrix) for pair, matrix in pairs.items()})
    expected = wired(games.modified_jordan(), 1).certified_temperature(effort="quick")
    assert wired(scaled, 1).certified_temperature(effort="quick") == pytest.approx(
        scale * expected, rel=1e-3
    )


def test_weights_per_player_certify_the_modified_jordan_game():
    assert wired(games.modified_jordan(), 0.255).certify().method == "weights per player"


@pytest.mark.parametrize("ratio", [3, np.pi, 1e6])
@pytest.mark.parametrize("temperature", [0.01, 1e-6])
def test_weighted_zero_sum_games_are_certified_at_any_temperature(ratio, temperature):
    report = wired(weighted_pennies(ratio), temperature, adjustment=S / (S + 1)).certify()
    assert report.method == "weights per player"
    assert report.reaches_nash_distribution
    np.testing.assert_allclose(report.proof.weights["x"], [1, 1 / ratio])


@pytest.mark.parametrize(
    "game", [weighted_pennies(), Game.bimatrix([[3, 0], [0, 1]], [[0, 2], [1, 0]])]
)
def test_a_weighted_zero_sum_game_has_only_rounding_for_a_threshold(game):
    threshold = wired(game, 1).certified_temperature(effort="quick")
    assert threshold < 1e-11
    assert wired(game, 1.01 * threshold + 1e-300).certify(refute=False).certified


def test_a_large_weighted_zero_sum_network_needs_no_solver():
    worth = np.random.default_rng(0).uniform(1, 9, 900)
    pairs = {(p, (p + 1) % 900): worth[p] * PENNIES for p in range(900)}
    pairs |= {(q, p): -worth[q] * PENNIES for p, q in pairs}
    assert wired(Game.polymatrix(pairs), 1e-3).certify().verify()


def test_weights_reach_tensor_games():
    first, second, _ = np.ix_([1, -1], [1, -1], [1, -1])
    match = first * second * np.array([1.0, 2.0])
    game = Game.from_tensors([match, -5 * match, np.zeros((2, 2, 2))])
    assert game.hypomonotonicity() > 8
    assert wired(game, 0.5).certify().method == "weights per player"


@pytest.mark.parametrize(
    ("options", "hopf"),
    [
        ({"before": DiscountedIntegrator(1)}, 0.5),
        ({"adjustment": S / (S + 1), "drive": lambda u, v: u + v}, 0.5 / (1 + OMEGA**-2)),
    ],
    ids=["two lags", "u + v"],
)
def test_passive_blocks_wired_badly_are_certified_only_where_they_converge(options, hopf):
    assert wired(MP, 0.55, **options).certify().reaches_nash_distribution
    assert wired(MP, 0.4, **options).certify().witness.kind == "unstable rest point"
    assert not wired(MP, 0.4, **options).certify(refute=False).certified
    assert wired(MP, 1, **options).certified_temperature(effort="quick") == pytest.approx(
        hopf, rel=1e-4
    )


@pytest.mark.parametrize("rate", [1e-6, 1e6])
@pytest.mark.parametrize("size", [1e-6, 1e6])
def test_popov_does_not_depend_on_units(rate, size):
    game, lag = Game.bimatrix(size * PENNIES, -size * PENNIES), DiscountedIntegrator(rate)
    assert wired(game, 0.51 * size, before=lag, lag=lag).certify().method == "Popov"


def test_popov_agrees_with_its_frequency_inequality():
    lead = (3 * S + 1) / (0.1 * S + 1) / (S + 2) * 2
    game = games.rock_paper_scissors(3)
    frequencies, mode = 1j * np.linspace(-60, 60, 24001), np.linalg.eigvals(game.matrix.toarray())
    loop_gain = mode[mode.imag.argmax()] * lead(frequencies) / (frequencies + 1)
    best = min(((1 + s * frequencies) * loop_gain).real.max() for s in np.linspace(0, 1, 501))
    # With sparsemax there is no anchoring, so the threshold is Popov's own.
    loop = wired(game, 1, before=LTI(lead)).replace("x", SparseMax(1))
    assert loop.certified_temperature(effort="quick") == pytest.approx(best, rel=2e-3)


def test_the_coordination_game_has_several_rest_points():
    report = wired(Game.bimatrix(np.eye(2), np.eye(2)), 0.1).certify()
    assert report.witness.kind == "several rest points"
    assert sorted(round(point[0], 3) for point in report.witness.strategies) == [0, 0.5, 1]


def test_stable_rest_points_side_by_side_refute_too():
    loop = wired(Game.bimatrix(np.diag([1, 1.2]), np.diag([1, 1.2])), 0.1)
    assert loop.equilibrium().stable
    assert loop.certify().witness.kind == "several rest points"


def test_double_integration_is_never_certified():
    loop = wired(games.anti_coordination(), 1, lag=Integrator(), before=Integrator())
    assert not loop.certify().certified
    assert loop.certified_temperature() is None


def test_the_report_says_what_was_too_large():
    rng = np.random.default_rng(0)
    game = Game.polymatrix({(p, (p + 1) % 200): rng.normal(size=(3, 3)) for p in range(200)})
    report = wired(game, 0.01).certify()
    assert set(report.skipped) == {
        "weights per player",
        "Popov",
        "anchoring",
        "closed forms",
        "fitted forms",
        "cubic terms",
        "composed inequalities",
        "the search for a witness",
    }
    assert "Skipped Popov: its LMI has 1000 rows" in str(report)


def test_each_player_is_anchored_at_its_own_temperature():
    loop = wired(games.shapley(), 1).replace("x", SoftMax([0.1, 0.4]))
    assert loop.certify().method == "weights per player, anchored"


def test_the_constant_at_the_centre_of_three_actions():
    share = np.linspace(0.34, 0.99, 65001)
    ratio = np.log(2 * share / (1 - share)) / (1.5 * (share - 1 / 3))
    assert ratio.min() * (1 - 2e-4) < anchor_constant(np.full(3, 1 / 3)) <= ratio.min()


@settings(max_examples=12)
@given(st.integers(2, 5), st.sampled_from([0.3, 1, 10]), st.integers(0, 1000))
def test_no_strategy_breaks_an_anchored_constant(size, spread, seed):
    rng = np.random.default_rng(seed)
    anchor = rng.dirichlet(np.full(size, spread)) + 1e-6
    anchor /= anchor.sum()
    points = np.vstack([rng.dirichlet(np.full(size, s), 5000) for s in (0.3, 1, 5)]) + 1e-300
    moves = points - anchor
    least = ((moves * np.log(points / anchor)).sum(axis=1) / (moves**2).sum(axis=1)).min()
    assert 0.85 * least < anchor_constant(anchor) <= least
    assert not constant_holds(anchor, least * 1.001)


def test_players_who_minimise_play_the_negated_game():
    report = wired(games.rock_paper_scissors(8), 1, before=Gain(-1)).certify()
    assert (report.margin, report.limit) == (pytest.approx(2 + 3.5), "rest point")


def test_a_player_with_one_action_costs_no_sharpness():
    pairs = {(0, 1): PENNIES + np.eye(2)[0], (1, 0): -2 * PENNIES + np.eye(2)[0]}
    thresholds = [
        wired(
            Game.polymatrix(pairs, actions=actions), 1, before=DiscountedIntegrator(1)
        ).certified_temperature(effort="quick")
        for actions in [(2, 2), (2, 2, 1)]
    ]
    assert thresholds[1] == pytest.approx(thresholds[0], rel=1e-3)
