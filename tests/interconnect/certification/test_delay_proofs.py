"""Proofs that cover a true delay, and the loops that they must leave alone."""

from dataclasses import replace

import control as ct
import numpy as np
import pytest

from nashloop.blocks import (
    LTI,
    DiscountedIntegrator,
    Game,
    GameMap,
    Integrator,
    NashloopError,
    SoftMax,
    TransportDelay,
)
from nashloop.interconnect import Diagram, Report
from nashloop.library import games, schemes

CROWDED = Game.symmetric(-np.eye(2))
CRITICAL = 0.2210602961  # 1/(2√(1 + ω²)), where ω + arctan ω = π


def late(temperature, delay=1, game=CROWDED):
    return schemes.delayed(game, delay, temperature=temperature, exact=True)


def test_a_proof_is_found_saved_and_checked(tmp_path):
    report = late(0.235).certify()
    assert (report.method, report.limit) == ("Popov with delays", "Nash distribution")
    assert report.verify()
    assert not report.assumptions
    assert "the true delay of 1" in str(report)
    report.save(tmp_path / "proof.json")
    assert Report.load(tmp_path / "proof.json").verify()
    with pytest.raises(NashloopError, match="functional of the delay's whole past"):
        report.lyapunov(late(0.235).simulate(1))


def test_the_threshold_is_just_above_the_critical_temperature():
    assert CRITICAL < late(1).certified_temperature(progress=False) < 1.001 * CRITICAL
    for temperature in (0.22106, 0.221, 0.2):
        report = late(temperature).certify()
        assert not report.converges
        assert not report.refuted
        assert "is unstable" in report.evidence


def test_the_pade_report_points_to_the_true_delay():
    report = schemes.delayed(CROWDED, 1, temperature=0.235).certify()
    assert "not the true delay" in str(report)
    assert "exact=True" in str(report)


def test_a_proof_holds_only_as_it_stands():
    report = late(0.235).certify()
    for other in (late(0.235, delay=1.2), late(0.22)):
        assert not replace(report, _diagram=other).verify()
    for name, matrix in report.proof.matrices.items():
        for changed in (-matrix, 0 * matrix, matrix[1:, 1:], matrix[1:], matrix[0]):
            proof = replace(report.proof, matrices=report.proof.matrices | {name: changed})
            assert not replace(report, proof=proof).verify()


def test_nothing_about_a_lag_passes_for_the_delay():
    lagged = late(0.1).replace("p", DiscountedIntegrator()).certify()
    assert lagged.certified
    assert not replace(lagged, _diagram=late(0.1)).verify()
    assert not late(0.1).certify().converges


def test_a_witness_about_a_lag_is_refused(tmp_path):
    loop = late(0.5, game=games.rock_paper_scissors(loss=8))
    lagged = loop.replace("p", DiscountedIntegrator()).certify()
    assert lagged.witness.kind == "unstable rest point"
    replace(lagged, _diagram=loop).save(tmp_path / "proof.json")
    assert not Report.load(tmp_path / "proof.json").refuted


def test_several_rest_points_refute():
    report = late(0.25, game=Game.symmetric(np.eye(2))).certify()
    assert report.witness.kind == "several rest points"
    assert not report.converges


def test_small_gain_covers_any_size_and_any_delay():
    crowd = Game.symmetric(-np.eye(40))
    report = late(0.51, 1e6, crowd).certify()
    assert report.method == "small gain"
    assert report.verify()
    assert not late(0.49, 1e6, crowd).certify(refute=False).certified


def wired(learner, wiring):
    loop = Diagram()
    blocks = {"z": learner, "x": SoftMax(50), "u": GameMap(CROWDED), "p": TransportDelay(2)}
    z, x, u, p = (loop.add(*named) for named in blocks.items())
    loop.connect(x, u)
    for source, reader in wiring(z, x, u, p):
        loop.connect(source, reader)
    return loop


@pytest.mark.parametrize(
    ("learner", "wiring", "reason"),
    [
        # With a lag for the delay this inner loop would be stable.
        (Integrator(), lambda z, x, u, p: [(u - p, z), (z, p), (z, x)], "through no choice map"),
        (LTI(ct.tf([1, 2], [1, 1])), lambda z, x, u, p: [(u, p), (p, z), (z, x)], "neutral loop"),
        (LTI(ct.tf(1, [1, -1])), lambda z, x, u, p: [(u, p), (p, z), (z, x)], "unstable mode"),
    ],
)
def test_a_loop_that_no_rule_covers_names_the_reason(learner, wiring, reason):
    loop = wired(learner, wiring)
    report = loop.certify()
    assert reason in report.reason
    assert reason in str(report)
    assert not report.converges
    assert not report.refuted
    assert loop.certified_temperature(progress=False) is None


def test_an_integrator_behind_a_delay_is_left_to_the_composed_rules():
    """The gap d between the scores obeys ḋ(t) = −tanh(d(t − 2)/2ε): stable if ε > 2/π."""
    loop = wired(Integrator(), lambda z, x, u, p: [(u, p), (p, z), (z, x)])
    assert loop.certify().method == "composed inequalities"
    assert "does not cover the true" in str(loop.certify(effort="quick"))
    assert 2 / np.pi < loop.certified_temperature(progress=False) < 1.01
    assert not loop.replace("x", SoftMax(0.63)).certify().converges


def test_a_delay_that_only_watches_changes_nothing():
    loop = wired(DiscountedIntegrator(), lambda z, x, u, p: [(u, z), (z, x), (x, p)])
    report = loop.certify()
    assert report.method == "plain sum"
    assert report.verify()
    assert (np.diff(report.lyapunov(loop.simulate(3, {"z": [9, 0]}, [0, 1, 3]))) < 0).all()


def test_an_open_diagram_and_a_changed_delay_get_no_proof():
    learner = Diagram()
    p, z = learner.add("p", TransportDelay(1)), learner.add("z", DiscountedIntegrator())
    learner.connect(learner.input(), p)
    learner.connect(p, z)
    learner.connect(z, x := learner.add("x", SoftMax()))
    learner.output(x)
    assert "does not cover the true delay in 'p'" in learner.certify().reason

    class Changed(TransportDelay):
        def realise(self, inputs, outputs):
            return super().realise(inputs, outputs)

    assert "changes the equations" in late(9).replace("p", Changed(1)).certify().reason
