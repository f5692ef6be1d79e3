"""A report opens with one sentence. With no proof it gives evidence, and advice that holds."""

import re

import numpy as np
import pytest
from loops import PENNIES, S, weighted_pennies, wired

from nashloop.blocks import Game, Integrator, SoftMax
from nashloop.interconnect import Report
from nashloop.library import games, schemes

RPS8 = games.rock_paper_scissors(8)
FILTERED = wired(RPS8, 1, adjustment=S / (S + 1))


def test_a_sharper_proof_leads_with_its_claim():
    report = FILTERED.certify()
    claim, proof, *_ = str(report).splitlines()
    assert claim == "certified: from every start the strategies converge to the Nash distribution."
    assert proof.startswith(f"  Proof ({report.method}): ")


def test_a_sum_shows_the_weights_that_its_numbers_depend_on():
    game = Game.bimatrix(PENNIES, -4 * PENNIES)  # zero-sum once the second player counts a quarter
    assert "weight (1.0, 0.25)" in str(wired(game, 0.1).certify())


def test_a_loop_that_only_misses_a_rate_is_not_left_in_doubt():
    text = str(wired(games.matching_pennies(), 0.5).certify(rate=5))
    assert "proved to converge" in text
    assert "fail to converge" not in text


def test_convergent_runs_are_worded_as_evidence():
    report = FILTERED.certify(effort="quick")
    verdict, evidence, *_ = str(report).splitlines()
    assert verdict == "not certified: no proof was found, though the strategies seem to converge."
    assert evidence.startswith("  Evidence, not proof: ")
    assert "(0.3333, 0.3333, 0.3333) seems stable" in evidence
    assert re.search("higher effort.*fitted forms", str(report))
    assert str(FILTERED.certify(effort="quick")) == str(report)


def test_the_plain_sums_obstacle_is_not_the_verdict_where_other_rules_apply():
    report = schemes.delayed(RPS8, 0.01, temperature=1.25, order=1).certify(effort="quick")
    assert str(report).startswith("not certified: no proof was found")
    assert f"No plain sum: {report.reason}" in str(report)


def test_a_start_that_cycles_is_reported_with_its_period():
    # Small orbits of the replicator dynamics in matching pennies have the period 2πε.
    report = wired(games.matching_pennies(), 2, lag=Integrator()).certify()
    assert not report.refuted
    assert str(report).splitlines()[0].endswith("seem to cycle.")
    assert 4 * np.pi < float(re.search(r"period ([\d.]+)\.", str(report))[1]) < 6 * np.pi
    assert "adds nothing to the sum behind an integrator" in str(report)
    assert str(report).count("Not applicable") == 1
    assert str(report).count("needs a stable linear part") == 1


def test_a_fast_oscillation_that_fades_is_not_called_a_cycle():
    assert "seem to cycle" not in str(wired(weighted_pennies(), 1e-18).certify(effort="quick"))


def test_nothing_is_run_without_refute_or_for_a_loaded_report(tmp_path):
    assert "Evidence" not in str(FILTERED.certify(effort="quick", refute=False))
    FILTERED.certify(effort="quick").save(tmp_path / "report.json")
    assert "Evidence" not in str(Report.load(tmp_path / "report.json"))


def test_a_users_code_runs_only_when_the_report_is_shown_and_only_if_unchanged():
    def game(scale):
        return Game.from_function(lambda x: scale[0] * RPS8.payoff(x), 3)

    assert "settle there" in str(wired(game([1.0]), 2).certify())
    report = wired(game(scale := np.ones(1)), 2).certify()
    scale[0] = 10
    assert "cycling" not in str(report)


@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
def test_the_advised_temperature_is_certified(scale):
    loop = wired(Game.symmetric(scale * RPS8.matrix.toarray()), scale)
    advised = float(re.search(r"temperature above (\S+) is", str(loop.certify()))[1])
    assert advised == pytest.approx(1.75 * scale, rel=1e-4)
    assert loop.replace("x", SoftMax(advised * 1.000001)).certify(sharper=False)


def test_a_temperature_that_is_only_rounding_is_not_advised():
    payoffs = np.random.default_rng(0).normal(size=(3, 3))
    report = wired(Game.bimatrix(payoffs, 0.1 - payoffs), 1e-20).certify(
        sharper=False, refute=False
    )
    assert not report.certified
    assert "temperature above" not in str(report)
    assert "rounding in the payoffs" in str(report)


def test_a_filter_is_advised_against_a_cycle_but_not_against_several_rest_points():
    assert "tune_filter" in str(wired(RPS8, 1).certify())
    assert "tune_filter" not in str(wired(Game.symmetric(4 * np.eye(2)), 1).certify())
