"""Where Clarabel has no wheel, what needs it says so, and the rest works."""

import sys

import pytest

from nashloop.interconnect import Report
from nashloop.interconnect.certification.search import lmi
from nashloop.library import filters, games, schemes


@pytest.fixture
def uninstall(monkeypatch):
    def hide():
        monkeypatch.setitem(sys.modules, "clarabel", None)
        lmi._warn_once.cache_clear()

    return hide


def loop(temperature):
    game = games.rock_paper_scissors(loss=8)
    return schemes.h_exp_d_rl(game, filters.high_pass(), temperature=temperature)


@pytest.mark.filterwarnings("error")
def test_plain_proofs_refutations_and_saved_proofs_need_no_solver(uninstall, tmp_path):
    loop(1.1).certify().save(tmp_path / "proof.json")
    uninstall()
    assert loop(2).certify().certified
    assert loop(0.5).certify().refuted
    stored = Report.load(tmp_path / "proof.json")
    assert stored.certified
    assert stored.verify()


def test_a_report_names_the_proofs_that_it_could_not_try(uninstall):
    uninstall()
    with pytest.warns(UserWarning, match="Clarabel"):
        report = loop(1.1).certify()
    assert not report.certified
    assert not report.refuted
    assert set(report.skipped.values()) == {"the solver Clarabel is not installed"}
    assert "the solver Clarabel is not installed" in str(report)


def test_a_threshold_warns_once_and_is_still_proved(uninstall):
    uninstall()
    with pytest.warns(UserWarning, match="certified temperatures may be higher") as caught:
        lowest = loop(1).certified_temperature()
    assert len(caught) == 1
    assert 1.1 < lowest <= 1.75  # the plain sum gives μ/2 = (8 − 1)/4
    assert loop(lowest).certify().verify()
