"""A saved proof outlives a sharper check and a changed search, and never says more than holds."""

import math
from dataclasses import replace

import numpy as np
import pytest
from released.interface import RELEASES

from nashloop.blocks import DiscountedIntegrator, Game, MeanDynamics, SoftMax
from nashloop.interconnect import Diagram, Report
from nashloop.interconnect.certification import Proof
from nashloop.interconnect.certification.check.checker import Checker
from nashloop.interconnect.certification.check.claim import OtherKindOfLoop
from nashloop.interconnect.certification.check.cut_loop import CutLoop, closed_form
from nashloop.interconnect.certification.rules import RULES
from nashloop.interconnect.certification.rules.plain_sum import PlainSum
from nashloop.interconnect.certification.rules.rule import Stage
from nashloop.interconnect.certification.search import lmi
from nashloop.library import games, protocols, schemes

PROOFS = next(release for release in RELEASES if release.name == "b4e074a") / "proofs"


def stored(name):
    return Report.load(PROOFS / f"{name}.json")


@pytest.mark.parametrize("name", ["plain_sum", "popov", "anchored", "dominance", "smith", "price"])
def test_a_weaker_margin_verifies_while_it_gives_the_conclusion(name, tmp_path):
    report = stored(name)
    weaker = replace(report, margin=report.margin / 1000)
    weaker.save(tmp_path / "proof.json")
    loaded = Report.load(tmp_path / "proof.json")
    assert loaded.certified
    assert loaded.verify()
    assert (loaded.margin, loaded.limit) == (weaker.margin, report.limit)
    for margin in 1.01 * report.margin, 0.0, -1.0, -math.inf, math.inf, math.nan:
        assert not replace(report, margin=margin).verify()


def test_a_zero_margin_is_stated_as_zero():
    report = stored("zero_margin")
    verified = [replace(report, margin=margin).verify() for margin in (-1e-9, 0.0, 1e-9)]
    assert verified == [False, True, False]


def test_a_proof_of_a_set_states_no_positive_margin():
    report = stored("potential")
    assert (report.converges, report.certified) == (True, False)
    verified = [replace(report, margin=margin).verify() for margin in (-math.inf, 0.0, 1e-300)]
    assert verified == [True, True, False]


def test_an_open_diagram_may_claim_fewer_games_but_no_more():
    learner = Diagram()
    z, x = learner.add("z", DiscountedIntegrator()), learner.add("x", SoftMax(1.5))
    learner.connect(learner.input(), z)
    learner.connect(z, x)
    learner.output(x)
    report = learner.certify()
    assert report.margin == pytest.approx(3)  # 2ε
    assert all(replace(report, margin=margin).verify() for margin in (1.0, 0.0, -2.0))
    assert "with μ below -2" in str(replace(report, margin=-2.0))
    assert not any(replace(report, margin=m).verify() for m in (3.001, -math.inf, math.nan))


def test_a_weaker_margin_does_not_invent_a_choice():
    report = schemes.exp_d_rl(Game.symmetric([[1.0]])).certify()
    assert report.margin == math.inf
    weaker = replace(report, margin=1.0)
    assert weaker.verify()
    assert str(weaker) == str(report)


@pytest.mark.parametrize("name", ["popov", "delay", "closed_forms", "weights"])
def test_a_proof_verifies_where_the_search_would_no_longer_try(name, monkeypatch):
    monkeypatch.setattr(lmi, "MOST_ROWS", 0)
    assert stored(name).verify()


def popov_by_hand(actions):
    """With u = −x, V = D + |Δz|²/2 gives dV/dt + Δx·Δz − 2|Δx|² = −3|Δx|² − Δx·Δz − |Δz|²."""
    report = schemes.exp_d_rl(Game.symmetric(-np.eye(actions)), temperature=1).certify()
    ones, storage = {"x": np.ones(1)}, {"linear part": np.eye(actions) / 2}
    return replace(report, proof=Proof("Popov", ones, ones, storage))


def test_the_check_has_larger_limits_of_its_own():
    assert lmi.MOST_ROWS < 2 * 60 - 1
    assert replace(popov_by_hand(60), margin=2.74).verify()
    assert not replace(popov_by_hand(60), margin=2.76).verify()
    assert not replace(popov_by_hand(201), margin=1.0).verify()


def test_a_check_refuses_the_kinds_of_block_that_it_does_not_take():
    game = games.rock_paper_scissors()
    mixed = schemes.mean_dynamics(game, protocols.smith())
    mixed.connect(mixed["u"], mixed.add("watcher", SoftMax()))
    checker = Checker(CutLoop(closed_form(mixed)))
    foreign = [rule.check for rule in RULES if checker.loop.kinds not in rule.check.takes]
    assert len(foreign) >= 17
    for check in foreign:
        with pytest.raises(OtherKindOfLoop):
            checker.applied(check)


def test_a_rule_cannot_be_tried_as_if_it_proved_more_or_less():
    with pytest.raises(TypeError, match="claim a set"):

        class Misplaced(PlainSum):
            stage = Stage.SET


def test_a_witness_beside_a_population_speaks_of_the_choice_maps(tmp_path):
    loop = schemes.exp_d_rl(games.rock_paper_scissors(8), temperature=1)
    loop.connect(loop["u"], loop.add("watcher", MeanDynamics(protocols.smith())))
    loop.certify(progress=False).save(tmp_path / "proof.json")
    witness = Report.load(tmp_path / "proof.json").witness
    assert witness.kind == "unstable rest point"
    assert witness.strategies[0] == pytest.approx([1 / 3] * 3)
