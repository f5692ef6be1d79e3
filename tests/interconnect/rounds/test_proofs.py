"""Proofs in rounds and proofs of a rate, against closed forms, and what must be refused."""

import json
import math
from dataclasses import replace

import control
import numpy as np
import pytest
from scipy import special

from nashloop.blocks import (
    LTI,
    Certificate,
    DiscountedIntegrator,
    DynamicBlock,
    Game,
    GameMap,
    MeanDynamics,
    SoftMax,
    UnitDelay,
)
from nashloop.blocks.core import AnalysisError
from nashloop.blocks.core.balls import Ball
from nashloop.blocks.core.decay import Clock
from nashloop.interconnect import Diagram, Report
from nashloop.interconnect.certification.check.checker import Checker
from nashloop.interconnect.certification.check.claim import RuleNotApplicable
from nashloop.interconnect.certification.check.composition.composed import ComposedCheck
from nashloop.interconnect.certification.check.cut_loop import CutLoop
from nashloop.interconnect.certification.rules import RULES
from nashloop.interconnect.certification.search import largest_value
from nashloop.interconnect.numerics.inertia import all_left_of
from nashloop.library import filters, games, protocols, schemes

PENNIES = games.matching_pennies()
RPS = np.array([[0, -1, 1], [1, 0, -1], [-1, 1, 0]])
START = {"z": [3, 0, 0, 1]}


def discounted(temperature):
    return schemes.exp_d_rl(PENNIES, temperature=temperature)


def euler_limit(polynomial):
    """Return the longest step h with |1 + hs| < 1 at each root s."""
    roots = np.roots(polynomial)
    return (-2 * roots.real / abs(roots) ** 2).min()


def optimistic_limit():
    """At ε = 0.1, with discount 1: q² − (1 − h + 20jh)q + 10jh has a root on the unit circle."""
    steps = np.arange(0.05, 0.06, 1e-5)
    return next(h for h in steps if abs(np.roots([1, h - 1 - 20j * h, 10j * h])).max() > 1)


def reloaded(report, tmp_path, edit=None):
    report.save(path := tmp_path / "proof.json")
    if edit:
        content = json.loads(path.read_text("utf-8"))
        edit(content)
        path.write_text(json.dumps(content), "utf-8")
    return Report.load(path)


def holder(content, key):
    """Return the one object in a JSON file that has this key."""

    def objects(value):
        if isinstance(value, dict):
            yield value
            for inner in value.values():
                yield from objects(inner)

    (only,) = (candidate for candidate in objects(content) if key in candidate)
    return only


# The soft-max's slope at rest is 1/(nε), and the games' eigenvalues are ±2j and ±√3j.
TABLE = {
    "discounted, warm": (discounted(0.5), 0.396, 2 / 5),
    "discounted, cold": (discounted(0.1), 0.0196, 2 / 101),
    "filtered": (
        schemes.h_exp_d_rl(PENNIES, filters.high_pass(), temperature=0.1),
        0.094,
        euler_limit([1, 7 - 10j, 1 - 10j]),  # (s + 1)² + 5s = 10j(s + 1)
    ),
    "optimistic, discounted": (
        schemes.multiplicative_weights(PENNIES, 0.01, 0.1, discount=1, optimistic=True),
        0.056,
        optimistic_limit(),
    ),
    "optimistic": (
        schemes.multiplicative_weights(PENNIES, 0.01, optimistic=True),
        0.49,
        1 / math.sqrt(3),
    ),
    "rock-paper-scissors": (
        schemes.exp_d_rl(Game.bimatrix(RPS, -RPS), temperature=0.1),
        0.038,
        2 / (1 + 100 / 3),
    ),
}


@pytest.mark.parametrize(("loop", "least", "critical"), TABLE.values(), ids=TABLE)
def test_certified_steps_lie_below_the_critical_ones(loop, least, critical, tmp_path):
    step = loop.certified_step()
    assert least <= step < critical
    assert loop.critical_step() == pytest.approx(critical, rel=3e-4)
    loaded = reloaded(loop.discretise(step).certify(), tmp_path)
    assert loaded.certified
    assert loaded.verify()
    assert loaded.rate is None
    # With no witness to stop it, the search itself has to fail.
    assert not loop.discretise(1.001 * critical).certify(refute=False).converges
    assert loop.discretise(1.001 * critical).certify().refuted


@pytest.mark.parametrize("step", [1e-3, 0.1, 3])
def test_plain_multiplicative_weights_are_refuted_at_every_step(step, tmp_path):
    loop = schemes.multiplicative_weights(PENNIES, step)
    witness = reloaded(loop.certify(), tmp_path).witness
    assert abs(witness.eigenvalue) == pytest.approx(math.hypot(1, step), rel=1e-9)
    assert loop.certified_step() is None
    assert not loop.certify(refute=False).converges


def test_rates_in_matching_pennies():
    loop = discounted(0.5)  # its modes are −1 ± 2j
    assert 0.49 <= loop.certified_rate() < 1
    assert 0.55 <= loop.discretise(0.2).certified_rate() < -math.log(abs(0.8 + 0.4j)) / 0.2


def test_a_rate_with_a_true_delay_is_below_the_local_one():
    # (s + 1)·exp(τs) = ±j, which Lambert's function solves.
    local = -(special.lambertw(0.3j * math.exp(0.3)).real / 0.3 - 1)
    loop = schemes.delayed(PENNIES, 0.3, temperature=1, exact=True)
    assert loop.certify(rate=0.9 * local).verify()
    assert not loop.certify(rate=1.001 * local)


def test_a_rate_of_logit_dynamics_is_below_the_local_one():
    loop = Diagram()
    x = loop.add("x", MeanDynamics(protocols.logit(1)))
    loop.connect(x, u := loop.add("u", GameMap(Game.symmetric(np.eye(2)))))
    loop.connect(u, x)
    assert 0.45 < loop.certified_rate() < 0.5  # the mode is −1 + 1/(2ε)


@pytest.mark.parametrize("step", [0, 0.2])
def test_saved_proofs_and_theorems_carry_the_rate(step, tmp_path):
    loop = discounted(0.5).discretise(step) if step else discounted(0.5)
    report = reloaded(loop.certify(rate=0.55), tmp_path)
    assert report.verify()
    assert report.rate == json.loads(report.to_json())["rate"] == 0.55
    assert "at the rate 0.55" in str(report)
    assert r"\lambda = 0.55" in report.latex()
    run = loop.simulate(4, START, np.arange(21) * 0.2)
    values = report.lyapunov(run)
    assert (values > 0).all()
    assert (values[1:] <= math.exp(-2 * 0.55 * 0.2) * values[:-1]).all()


@pytest.mark.parametrize("rate", [0.56, 50, 0, -0.5, 1e-200])
def test_an_edited_rate_is_refused(rate, tmp_path):
    def edit(content):
        holder(content, "rate")["rate"] = [rate]

    loaded = reloaded(discounted(0.5).discretise(0.2).certify(rate=0.55), tmp_path, edit)
    assert (loaded.certified, loaded.rate) == (False, None)


def test_a_rate_cannot_be_added_to_a_proof_that_has_none():
    report = discounted(0.5).discretise(0.2).certify()
    matrices = report.proof.matrices | {"rate": np.array([0.6])}
    for rule in RULES:
        forged = replace(report.proof, rule=rule.name, matrices=matrices)
        assert not replace(report, proof=forged).verify()


def test_a_falling_storage_proves_no_rate_unless_it_bounds_the_distance():
    """V = −|Δz|² has dV/dt ≤ −αV for a large α, and shows nothing."""
    report = discounted(0.5).certify(rate=0.5)
    multipliers = {"x[0]: cocoercive": np.ones(1), "x[1]: cocoercive": np.ones(1)}
    matrices = {"storage": -np.eye(2), "rate": np.array([100.0])}
    proof = replace(report.proof, multipliers=multipliers, matrices=matrices)
    check = report._checker.applied(next(r.check for r in RULES if r.name == proof.rule))
    assert ComposedCheck.margin(check, proof, check.loop.cocoercivity).floor > 1e-3
    assert not replace(report, proof=proof, margin=1e-3).verify()


@pytest.mark.parametrize("rate", [None, 0.1])
def test_an_edited_step_is_refused(rate, tmp_path):
    def edit(content):
        holder(content, "step")["step"] = 0.41

    report = discounted(0.5).discretise(0.2).certify(rate=rate)
    assert not reloaded(report, tmp_path, edit).converges


@pytest.mark.parametrize("rate", [None, 0.1])
def test_a_proof_of_the_ode_is_refused_in_rounds(rate, tmp_path):
    loop = discounted(0.5)
    pasted = replace(loop.certify(rate=rate), _diagram=loop.discretise(0.41))
    assert not pasted.verify()
    assert not reloaded(pasted, tmp_path).converges


def test_only_composed_checks_take_a_diagram_in_rounds():
    for loop in discounted(0.5), schemes.exp_rl(PENNIES, adjustment=filters.high_pass()):
        checker = Checker(CutLoop(loop.discretise(0.1).flatten()))
        for rule in RULES:
            if not issubclass(rule.check, ComposedCheck):
                with pytest.raises(RuleNotApplicable):
                    checker.applied(rule.check)
        with pytest.raises(RuleNotApplicable):
            checker.anchoring  # noqa: B018


def test_an_open_diagram_in_rounds_has_no_proof():
    learner = Diagram()
    z, x = learner.add("z", DiscountedIntegrator()), learner.add("x", SoftMax(0.5))
    learner.connect(learner.input("u"), z)
    learner.connect(z, x)
    learner.output(x)
    report = learner.certify()
    assert report.certified
    assert not learner.discretise(0.5).certify().converges
    assert not replace(report, _diagram=learner.discretise(0.5)).verify()
    for ask in learner.certified_step, learner.certified_rate, lambda: learner.certify(rate=1):
        with pytest.raises(AnalysisError, match="closed loop"):
            ask()


def test_the_certified_temperature_in_rounds_is_above_the_critical_one():
    # h(1 + 1/ε²) < 2
    assert 0.5 < discounted(1).discretise(0.4).certified_temperature() < 0.51


def test_a_passive_block_with_states_is_not_trusted_in_rounds():
    class CubicLag(DynamicBlock):
        def derivative(self, state, u):
            return u - state - state**3

        def certificate(self):
            return Certificate(output_index=1, storage=0.5, stable=True)

    loop = schemes.h_exp_d_rl(PENNIES, CubicLag())
    assert loop.certify().certified
    report = loop.discretise(0.01).certify()  # Euler's step diverges from far enough
    assert not report.converges
    assert "does not speak of rounds" in report.reason


def test_a_population_in_rounds_is_refused_with_no_search(monkeypatch):
    monkeypatch.delattr(largest_value, "critical_step")  # which is slow at Smith's kink
    loop = Diagram()
    x = loop.add("x", MeanDynamics(protocols.smith()))
    loop.connect(x, u := loop.add("u", GameMap(games.anti_coordination())))
    loop.connect(u, x)
    assert loop.certified_step() is None
    assert "may leave the simplex" in loop.discretise(0.1).certify(refute=False).reason


def test_a_hidden_mode_that_grows_in_rounds_rules_out_a_proof():
    hidden = LTI(control.ss([[-30]], [[1]], [[0]], [[0]]))
    loop = schemes.h_exp_d_rl(PENNIES, hidden)
    assert loop.discretise(0.06).certify().certified
    assert "q ≈ -2" in loop.discretise(0.1).certify().reason


@pytest.mark.parametrize(("temperature", "converges"), [(1.01, True), (0.99, False)])
def test_smoothed_best_replies_to_the_last_round(temperature, converges):
    loop = Diagram()
    z, x = loop.add("z", UnitDelay()), loop.add("x", SoftMax(temperature))
    loop.connect(z, x)
    loop.connect(x, u := loop.add("u", GameMap(PENNIES)))
    loop.connect(u, z)
    report = loop.certify()  # a round multiplies by ±j/ε
    assert (report.certified, report.refuted) == (converges, not converges)


def test_learners_that_may_be_slow_have_no_rate():
    optimistic = schemes.multiplicative_weights(PENNIES, 0.1, optimistic=True)
    assert optimistic.certified_rate() is None
    report = optimistic.certify(rate=1e-3)
    assert not report.certified
    assert "proved to converge, but the rate 0.001 has no proof" in report.reason


@pytest.mark.parametrize("rate", [0, -1, math.nan, math.inf, True, "fast"])
def test_a_bad_rate_is_refused(rate):
    with pytest.raises(AnalysisError, match="rate"):
        discounted(0.5).certify(rate=rate)


def test_the_words_are_those_of_rounds():
    unstable, growing = (discounted(0.5).discretise(step).certify() for step in (0.5, 3))
    assert "passive" not in str(unstable)  # true of the continuous lag alone
    assert r"eigenvalue of modulus above $\alpha$" in unstable.latex()
    assert "outside the unit circle" in growing.latex()
    assert "Barbalat" not in discounted(0.5).discretise(0.2).certify().latex()
    coordination = schemes.exp_d_rl(Game.symmetric(np.eye(2)), temperature=0.1)
    assert "certified_step" not in str(coordination.discretise(0.1).certify())


@pytest.mark.parametrize(("dt", "rate"), [(0.2, 0.55), (1, 3), (1e-9, 1e-9), (1e-300, 1e-90)])
def test_the_decay_of_a_round_gives_the_rate(dt, rate):
    from flint import arb

    needed = -(-2 * arb(rate) * arb(dt)).expm1() / arb(dt)
    assert float(needed.mid()) <= Clock(dt, rate).decay * (1 + 1e-15) < float(needed.mid()) * 1.001


def test_eigenvalues_are_placed_beside_a_circle():
    rng = np.random.default_rng(0)
    for _ in range(100):
        matrix, dt = rng.normal(size=(4, 4)) - 2 * np.eye(4), rng.uniform(0.05, 1)
        radius = abs(np.linalg.eigvals(np.eye(4) + dt * matrix)).max()
        if radius > 0.6:
            assert all_left_of(Ball(matrix), (1.001 * radius - 1) / dt, dt) is True
            assert all_left_of(Ball(matrix), (0.999 * radius - 1) / dt, dt) is False
