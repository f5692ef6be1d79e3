import numpy as np
import pytest

from nashloop.blocks import Game
from nashloop.blocks.core.errors import AnalysisError, NashloopError
from nashloop.library import filters, games, schemes
from nashloop.library.design import tune_filter

RPS = games.rock_paper_scissors(loss=8)


def rps_decay(temperature, gain, corner):
    """Solve (s + 1 − m)(s + a) + Ks/3ε = 0, for the game's eigenvalue m at the centre."""
    m = (3.5 + 4.5j * np.sqrt(3)) / (3 * temperature)
    half = (1 - m + corner + gain / (3 * temperature)) / 2
    return half.real - np.abs(np.sqrt(half**2 - corner * (1 - m)).real)


def distance_at(loop, *times):
    run = loop.simulate(times[-1], initial={"z": [0.01, 0, 0]}, t_eval=times, atol=1e-14)
    return np.linalg.norm(run["x"] - 1 / 3, axis=1)


GRID = np.meshgrid(*[np.geomspace(0.1, 10, 300)] * 2)


def test_fastest_decay_matches_a_closed_form_and_a_run():
    assert rps_decay(1, 1, 1) == pytest.approx(0.124, abs=5e-4)
    tuned = tune_filter(RPS, 1)
    assert tuned.certificate.passive
    assert tuned.system(0) == 0
    assert tuned.decay_rate == pytest.approx(min(1, rps_decay(1, *tuned.gains, *tuned.corners)))
    assert tuned.decay_rate >= min(1, rps_decay(1, *GRID).max()) - 1e-5
    early, late = distance_at(tuned.loop, 4, 12)
    assert np.log(early / late) / 8 > 0.8 * tuned.decay_rate > 2 * 0.124


def test_lowest_critical_temperature_matches_a_closed_form_and_a_run():
    tuned = tune_filter(RPS, 1, aim="critical_temperature", gain=(0.1, 3))
    critical, (gain,), (corner,) = tuned.critical_temperature, tuned.gains, tuned.corners
    assert rps_decay(critical, gain, corner) == pytest.approx(0, abs=1e-5)
    assert rps_decay(0.995 * critical, GRID[0].clip(max=3), GRID[1]).max() < 0
    assert critical < 0.8 < 0.8694
    ours, usual = (schemes.h_exp_d_rl(RPS, H, 1, 0.8) for H in (tuned.system, filters.high_pass()))
    assert distance_at(ours, 100)[0] < 1e-5 < 0.05 < distance_at(usual, 100)[0]


def test_sections_keep_to_the_bounds_and_do_no_worse_than_one():
    options = {"gain": (0.5, 2), "corner": (0.2, 3), "gamma": (1, 2)}
    one, two = (tune_filter(games.shapley(), 0.1, sections=n, **options) for n in (1, 2))
    assert two.decay_rate >= one.decay_rate - 1e-4
    assert 0.5 - 1e-12 <= sum(two.gains) <= 2 + 1e-12
    assert all(0.2 <= corner <= 3 for corner in two.corners)


def test_game_that_never_loses_stability_is_tuned_for_decay():
    tuned = tune_filter(games.matching_pennies(), 0.5, aim="critical_temperature")
    assert tuned.critical_temperature is None
    assert tuned.decay_rate > 0.9


def test_filters_that_never_lose_stability_are_ranked_by_decay():
    assert tune_filter(RPS, 5).critical_temperature > 0
    tuned = tune_filter(RPS, 5, aim="critical_temperature")
    assert tuned.critical_temperature is None
    assert tuned.decay_rate > rps_decay(5, 4, 1)


def test_bounds_that_cannot_stabilise_are_reported():
    tuned = tune_filter(RPS, 0.5, gain=(0.1, 0.1), corner=(1, 1))
    assert tuned.decay_rate == pytest.approx(rps_decay(0.5, 0.1, 1))
    assert "not stable" in str(tuned)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"aim": "speed"}, "aim"),
        ({"effort": "hard"}, "effort"),
        ({"sections": 0}, "sections"),
        ({"gain": (2, 1)}, "gain"),
        ({"corner": 1}, "corner"),
        ({"temperature": 0}, "temperature"),
        ({"game": Game.symmetric(np.eye(70))}, "at most"),
    ],
)
def test_bad_requests_are_refused(options, cause):
    with pytest.raises(NashloopError, match=cause):
        tune_filter(**{"game": RPS, "temperature": 1, **options})


@pytest.mark.parametrize(
    ("game", "temperature", "options"),
    [
        (RPS, 0.5, {}),
        (games.shapley(), 0.05, {}),
        (RPS, 0.5, {"sections": 2, "gain": (2.345, 3.456), "corner": (0.123, 0.987)}),
    ],
)
def test_a_filter_with_a_proof_is_found_where_first_order_is_refuted(game, temperature, options):
    assert schemes.exp_d_rl(game, temperature=temperature).certify().refuted
    tuned = tune_filter(game, temperature, aim="proof", **options)
    assert tuned.report.reaches_nash_distribution
    assert tuned.report.verify()
    assert str(tuned.report) in str(tuned)
    for values, name in (([sum(tuned.gains)], "gain"), (tuned.corners, "corner")):
        low, high = options.get(name, (0.1, 10))
        assert low <= min(values) <= max(values) <= high
    system = filters.high_pass_sum(tuned.gains, tuned.corners)
    loop = schemes.h_exp_d_rl(game, system, temperature=temperature)
    run = loop.simulate(300, {"z": np.arange(sum(game.actions)) ** 2})
    np.testing.assert_allclose(run["x"][-1], 1 / 3, atol=1e-5)
    assert tuned.report.lyapunov(run)[-1] == pytest.approx(0, abs=1e-6)


def test_the_search_for_a_proof_repeats():
    first, second = (tune_filter(RPS, 0.5, aim="proof") for _ in range(2))
    assert str(first) == str(second)


@pytest.mark.parametrize(
    ("game", "options", "cause"),
    [
        (RPS, {"gain": (0.1, 0.2)}, "widen the bounds"),
        (RPS, {"effort": "quick", "gain": (5, 5)}, "a higher effort"),
        (Game.symmetric(4 * np.eye(2)), {}, "several rest points"),
        (Game.from_function(RPS.payoff, 3), {"gain": (5, 5), "corner": (1, 1)}, "no certificate"),
    ],
)
def test_a_search_that_finds_no_proof_says_why(game, options, cause):
    with pytest.raises(AnalysisError, match=f"found no filter .*{cause}"):
        tune_filter(game, 0.5, aim="proof", **options)


def test_the_longest_certified_step():
    tuned = tune_filter(games.matching_pennies(), 0.1, aim="step")
    (gain,), (corner,) = tuned.gains, tuned.corners
    modes = np.roots([1, 1 - 10j + corner + 5 * gain, corner * (1 - 10j)])
    critical = (-2 * modes.real / abs(modes) ** 2).min()
    assert 0.0951 < tuned.step < critical  # s/(s + 1) is unstable above the first
    assert tuned.report.verify()
    assert tuned.report._diagram.dt == tuned.step
    assert "certified in rounds at the step 0." in str(tuned)


def test_no_step_is_certified_with_several_rest_points():
    with pytest.raises(AnalysisError, match="no filter with a certified step"):
        tune_filter(Game.symmetric(np.eye(2)), 0.1, aim="step")
