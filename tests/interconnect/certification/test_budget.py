"""Work is counted: a search stops within its budget and says so, and so does a file's check."""

import json
import math

import numpy as np
import pytest

from nashloop.blocks import Game
from nashloop.blocks.core.budget import UNIT, OutOfWork, attempt, limited, spend
from nashloop.blocks.core.errors import DesignFileError, NashloopError
from nashloop.interconnect import Report
from nashloop.interconnect.certification.search import effort
from nashloop.interconnect.numerics.exact_matrix import ExactMatrix
from nashloop.library import filters, games, schemes
from nashloop.library.cli.entry import main


def second_order():
    return schemes.h_exp_d_rl(games.rock_paper_scissors(8), filters.high_pass())


def allow(monkeypatch, units):
    quick, normal, thorough = effort.EFFORTS
    monkeypatch.setattr(effort, "EFFORTS", (quick, normal._replace(budget=units), thorough))


@pytest.fixture(scope="module")
def proof_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("proofs") / "proof.json"
    second_order().certify(refute=False, progress=False).save(path)
    return path


def test_an_attempt_leaves_work_for_what_follows():
    notes = []
    with limited(10) as budget:
        with attempt(lambda: notes.append("first")):
            for _ in range(100):
                spend(2 * UNIT)
        with attempt(lambda: notes.append("second")):
            spend(2 * UNIT)
    assert (notes, budget.spent) == (["first"], 8)
    spend(1e9 * UNIT)  # no limit is left behind


def test_an_exact_product_is_refused_before_it_is_formed():
    column = ExactMatrix.column(np.full(1_000_000, 0.3))
    with limited(100), pytest.raises(OutOfWork):
        column @ column.T  # it would not fit in any memory


@pytest.mark.parametrize("units", [1e-6, 0.02, 0.3, 1.5])
def test_a_search_keeps_to_its_budget_and_names_what_it_left_out(monkeypatch, units):
    allow(monkeypatch, units)
    spent = []
    for _ in range(2):
        with limited(math.inf) as counted:
            report = second_order().certify(progress=False)
        spent.append(counted.spent)
    assert not report.certified
    assert not report.refuted
    assert spent[0] == spent[1] < units + 0.1  # cutting the loop open comes first
    assert report.skipped["the search for a witness"] == effort.OUT_OF_WORK
    assert report.skipped["fitted forms"] == effort.OUT_OF_WORK


def test_a_search_that_is_cut_short_keeps_the_rest_points_it_has(monkeypatch):
    allow(monkeypatch, 3)
    report = schemes.exp_d_rl(Game.symmetric(np.eye(3)), temperature=0.1).certify(progress=False)
    assert report.witness.kind == "several rest points"


def test_a_check_beyond_its_limit_is_refused_without_a_verdict(proof_file, capsys):
    assert Report.load(proof_file).certified
    with pytest.raises(DesignFileError, match="units of work, so it is neither"):
        Report.load(proof_file, work=0.01)
    assert main(["verify", str(proof_file), "--work", "0.01"]) == 2
    assert "--work" in capsys.readouterr().err


@pytest.mark.parametrize("work", [0, -1, math.nan, "much", None, True])
def test_a_bad_limit_is_refused(proof_file, work):
    with pytest.raises(NashloopError, match="work must be a positive number"):
        Report.load(proof_file, work=work)


def test_a_proof_of_the_wrong_size_fails_before_the_costly_reduction(proof_file, tmp_path):
    content = json.loads(proof_file.read_text("utf-8"))
    blocks, source = content["diagram"]["blocks"], "x"
    high_pass = blocks[-1]
    for k in range(3):
        delay = {"type": "Delay", "time": 0.1 + k / 70, "order": 10}
        blocks.append({"name": f"d{k}", "block": delay, "reads": [[1.0, source]]})
        source = f"d{k}"
    high_pass["reads"] = [[1.0, source]]
    (path := tmp_path / "edited.json").write_text(json.dumps(content), "utf-8")
    assert "does not hold" in Report.load(path, work=10).reason


@pytest.mark.parametrize("declared", [{}, {"lipschitz": 2.0}])
def test_mu_is_sampled_only_when_it_is_read(declared):
    calls = []

    def payoffs(x):
        calls.append(x)
        return -x

    game = Game.from_function(payoffs, [4] * 10, **declared)
    loop = schemes.exp_d_rl(game, temperature=2)
    report = loop.certify(effort="quick", refute=False, progress=False)
    assert report.certified == bool(declared)
    assert "μ" in str(report)
    before = len(calls)
    assert game.hypomonotonicity() == pytest.approx(-1, abs=1e-6)
    assert before < (len(calls) - before) / 3 if declared else before < 10
