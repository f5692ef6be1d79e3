"""A user's choice map gets the proofs that its facts earn, and no others."""

import numpy as np
import pytest
from loops import far_start, weighted_pennies, wired
from scipy.optimize import brentq
from scipy.special import softmax

from nashloop.blocks import DiscountedIntegrator, Game, RegularisedChoice, SparseMax
from nashloop.interconnect import Diagram
from nashloop.library import filters, games, schemes


def sparsemax(scores):
    thresholds = (np.cumsum(np.sort(scores)[::-1]) - 1) / np.arange(1, len(scores) + 1)
    return np.maximum(scores - thresholds.max(), 0)


def potential(scores):
    strategy = sparsemax(scores)
    return strategy @ (scores - strategy / 2)


def crowded(*rewards):
    """Return the strictly monotone U(x) = rewards − x, whose equilibrium is sparsemax(rewards)."""
    return Game.symmetric(np.array(rewards)[:, None] - np.eye(len(rewards)))


def open_rule():
    rule = Diagram()
    z, x = rule.add("z", DiscountedIntegrator()), rule.add("x", SparseMax())
    rule.connect(rule.input(), z)
    rule.connect(z, x)
    rule.output(x)
    return rule


PENNIES, HIGH_PASS = games.matching_pennies(), filters.high_pass()
LOOPS = {
    "plain sum": (wired(games.rock_paper_scissors(8), 1, adjustment=HIGH_PASS), 4, "plain sum"),
    "weights": (wired(weighted_pennies(), 1, adjustment=HIGH_PASS), 0.2, "weights per player"),
    "Popov": (wired(PENNIES, 1, before=DiscountedIntegrator(1)), 1.1, "Popov"),
    "open": (open_rule(), 0.5, "plain sum"),
    "integrator, interior": (schemes.exp_rl(crowded(0.5, 0.3, 0.1)), 0.5, "plain sum"),
    "integrator, boundary": (schemes.exp_rl(crowded(1, 0.8, -1)), 0.5, "plain sum"),
    "integrator, vertex": (schemes.exp_rl(crowded(3, 0.8, -1)), 0.5, "plain sum"),
}


def both(case, **extras):
    loop, temperature, _ = LOOPS[case]
    custom = RegularisedChoice(sparsemax, 1, temperature, **extras)
    return loop.replace("x", custom), loop.replace("x", SparseMax(temperature))


@pytest.mark.parametrize("case", LOOPS)
def test_a_users_sparsemax_gets_the_same_proof(case):
    custom, built_in = both(case)
    report, expected = custom.certify(), built_in.certify()
    assert report.certified
    assert report.verify()
    assert expected.verify()
    assert report.method == expected.method == LOOPS[case][2]
    assert report.margin == pytest.approx(expected.margin, rel=1e-9)
    assert (len(report.assumptions), len(expected.assumptions)) == (1, 0)
    if case != "open":
        assert custom.certified_temperature(effort="quick") == pytest.approx(
            built_in.certified_temperature(effort="quick")
        )


@pytest.mark.parametrize("extras", [{}, {"potential": potential}], ids=["quadrature", "potential"])
@pytest.mark.parametrize("case", [case for case in LOOPS if case != "open"])
def test_a_users_sparsemax_gets_the_same_lyapunov_function(case, extras):
    custom, built_in = both(case, **extras)
    start, times = far_start(custom, np.random.default_rng(1), 2), np.linspace(0, 12, 25)
    energy, expected = (
        loop.certify().lyapunov(loop.simulate(12, start, times, rtol=1e-10))
        for loop in (custom, built_in)
    )
    assert energy[0] > 0.01
    assert np.diff(energy).max() < 1e-7
    np.testing.assert_allclose(energy, expected, rtol=1e-5, atol=1e-6)


def test_a_users_sparsemax_gives_evidence_where_ours_is_refuted():
    loop = schemes.exp_d_rl(games.rock_paper_scissors(8))
    assert loop.replace("x", SparseMax(3)).certify().refuted
    report = loop.replace("x", RegularisedChoice(sparsemax, 1, 3)).certify()
    assert (report.certified, report.refuted) == (False, False)
    assert "(0.3333, 0.3333, 0.3333) is unstable" in report.evidence


def exploring(scores):
    return 0.9 * softmax(scores) + 0.1 / len(scores)


def log_barrier(scores):
    top = scores.max()
    level = brentq(lambda a: (1 / (a - scores)).sum() - 1, top + 0.5, top + 9, xtol=1e-14)
    return 1 / (level - scores)


def overflowing(scores):
    odds = np.exp(scores - scores.min())
    return odds / odds.sum()


def one_action_kept_alive(scores):
    return 0.9 * sparsemax(scores) + 0.1 * np.eye(len(scores))[-1]


@pytest.mark.parametrize("choose", [exploring, log_barrier, one_action_kept_alive, overflowing])
def test_a_map_not_seen_to_reach_the_pure_strategies_has_no_proof_behind_an_integrator(choose):
    game, block = crowded(1, 0.8, -1), RegularisedChoice(choose, 1)
    assert schemes.exp_d_rl(game).replace("x", block).certify().certified
    loop = schemes.exp_rl(game).replace("x", block)
    assert not loop.certify(refute=False).certified
    assert loop.certified_temperature() is None


def test_such_a_map_does_miss_the_nash_equilibrium():
    loop = schemes.exp_rl(crowded(1, 0.8, -1)).replace("x", RegularisedChoice(exploring, 1))
    assert loop.simulate(50)["x"][-1, 2] == pytest.approx(0.1 / 3)
