"""Proofs as files, and what ties a report to its own design."""

import json
import subprocess
import sys
import threading
from dataclasses import fields

import control as ct
import numpy as np
import pytest
from designs import CLOSED, RPS8, learner, readme
from loops import S, weighted_pennies, wired

from nashloop.blocks import Certificate, Game, Integrator, NashloopError, SparseMax, StaticBlock
from nashloop.interconnect import DesignFileError, Diagram, Report
from nashloop.library import filters, games, schemes

START = {"z": [1, 0, 0]}
PROVED = {
    "readme": readme,
    "plain": lambda: readme(2),
    "weights": lambda: wired(weighted_pennies(), 0.01),
    "static filter": lambda: wired(RPS8, 2, adjustment=ct.ss([], [], [], 1)),
    "open": learner,
    "no choice": lambda: wired(Game.symmetric([[1]]), 1),
    **{name: CLOSED[name] for name in ("tensors", "congestion", "ring")},
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "proof.json"


def edit(path, change):
    content = json.loads(path.read_text("utf-8"))
    change(content)
    path.write_text(json.dumps(content))


@pytest.mark.parametrize("name", PROVED)
def test_a_proof_reloads_exactly_and_verifies(name, path):
    (report := PROVED[name]().certify()).save(path)
    loaded = Report.load(path)
    assert loaded.verify()
    for attribute in ("certified", "margin", "limit", "method", "assumptions"):
        assert getattr(loaded, attribute) == getattr(report, attribute)
    for field in fields(report.proof):
        np.testing.assert_equal(
            getattr(loaded.proof, field.name), getattr(report.proof, field.name)
        )


def block(content, name):
    return next(entry for entry in content["diagram"]["blocks"] if entry["name"] == name)


CHANGES = {
    "payoff": lambda c: block(c, "u")["block"]["game"]["matrix"][0].__setitem__(1, -80.0),
    "temperature": lambda c: block(c, "x")["block"].update(temperature=0.5),
    "overflow": lambda c: block(c, "x")["block"].update(temperature=1e308),
    "wire": lambda c: block(c, "z").update(reads=[[3.0, "u"], [-1.0, "v"]]),
    "unstable": lambda c: block(c, "v")["block"]["system"].update(denominators=[[[1, -1]]]),
    "margin": lambda c: c.update(margin=2 * c["margin"]),
    "rule": lambda c: c["proof"].update(rule="trust me"),
    "weights": lambda c: c["proof"].update(weights={}),
    "no proof": lambda c: c.update(proof=None),
    "unknown field": lambda c: c["proof"].update(lemma={}),
    "unknown block": lambda c: c["proof"]["weights"].update(w=[1.0]),
    "stored verdict": lambda c: c.update(certified=True),
    "witness too": lambda c: c.update(witness={"kind": "growing mode", "description": ""}),
}


@pytest.fixture(scope="module")
def readme_report():
    return readme().certify()


@pytest.mark.parametrize("name", CHANGES)
def test_an_edited_proof_neither_verifies_nor_reads_as_certified(name, path, readme_report):
    readme_report.save(path)
    edit(path, CHANGES[name])
    loaded = Report.load(path)
    assert not any([loaded.verify(), loaded, loaded.certified, loaded.limit, loaded.margin > 0])
    assert str(loaded).startswith("not certified")
    assert json.loads(loaded.to_json())["certified"] is False


def test_a_fresh_process_verifies_with_no_solver(path, readme_report):
    readme_report.save(path)
    program = (
        "import sys; sys.modules['clarabel'] = None; from nashloop.library.cli import main; "
        "sys.exit(main(sys.argv[1:]))"
    )
    done = subprocess.run(
        [sys.executable, "-c", program, "verify", path], capture_output=True, check=False
    )
    assert (done.returncode, b"the proof holds" in done.stdout) == (0, True), done.stderr


@pytest.mark.parametrize(
    "loop",
    [wired(RPS8, 1), wired(Game.symmetric(np.eye(2)), 0.2), wired(RPS8, 1, adjustment=1 / (S - 1))],
)
def test_a_witness_is_rechecked(loop, path):
    (report := loop.certify()).save(path)
    loaded = Report.load(path)
    assert (loaded.witness.description, loaded.certified) == (report.witness.description, False)
    assert loaded.verify() == (report.witness.kind == "several rest points")  # that loop converges
    edit(path, lambda c: c["witness"].update(description="it explodes"))
    assert "explodes" not in str(Report.load(path))
    report.save(path)
    edit(path, lambda c: block(c, "z").update(reads=[[0.01, "u"]]))
    assert not Report.load(path).refuted


def test_a_report_without_a_proof_saves_and_holds_its_design(path):
    wired(games.matching_pennies(), 1, lag=Integrator()).certify().save(path)
    assert not Report.load(path).verify()
    assert Diagram.load(path).block("z") == Integrator()


def test_other_files_are_told_apart(path, readme_report):
    readme_report.to_json(path)
    with pytest.raises(DesignFileError, match="holds no design"):
        Report.load(path)
    readme().save(path)
    with pytest.raises(DesignFileError, match="no proof"):
        Report.load(path)


def test_a_run_of_an_equal_design_is_accepted(path, readme_report):
    readme_report.save(path)
    expected = readme_report.lyapunov(readme().simulate(1, START))
    retitled = schemes.h_exp_d_rl(RPS8.named(title="other"), filters.high_pass(), temperature=1.5)
    for loop in (Diagram.load(path), retitled):
        np.testing.assert_allclose(Report.load(path).lyapunov(loop.simulate(1, START)), expected)


def test_a_run_of_another_design_is_refused_though_the_fields_agree_there():
    # Sparsemax plays only the first action near this start, so no other column is felt.
    payoffs = np.array([[0.0, 0], [0, -1]]), np.array([[0.0, 0], [0, -2]])
    first, second = (wired(Game.symmetric(A), 1).replace("x", SparseMax(1)) for A in payoffs)
    with pytest.raises(NashloopError, match="block 'u' differs"):
        first.certify().lyapunov(second.simulate(1, {"z": [50, 0]}))
    other = wired(RPS8, 2, adjustment=S / (S + 1), drive=lambda u, v: u - 2 * v)
    with pytest.raises(NashloopError, match="wires differ"):
        readme(2).certify().lyapunov(other.simulate(1, START))


class Spring(StaticBlock):
    def __init__(self, k):
        self.k = k

    def output(self, u):
        return self.k * u

    def certificate(self):
        return Certificate(input_index=self.k)


def test_a_report_keeps_a_users_block_as_it_was(path):
    loop = wired(RPS8, 1, adjustment=(spring := Spring(3.0)))
    early_run, report = loop.simulate(5, START), loop.certify()
    twin = wired(RPS8, 1, adjustment=Spring(3.0)).certify()
    spring.k = 0.0
    assert (str(report), report.assumptions, report.verify()) == (str(twin), twin.assumptions, True)
    np.testing.assert_array_equal(report.lyapunov(early_run), twin.lyapunov(early_run))
    late_run = loop.simulate(5, START)
    np.testing.assert_allclose(
        late_run.states[-1], wired(RPS8, 1).simulate(5, START).states[-1], atol=1e-6
    )
    with pytest.raises(NashloopError, match="block 'v' differs"):
        report.lyapunov(late_run)
    assert not loop.certify().certified
    report.save(path)
    assert Report.load(path, blocks={"Spring": Spring}).verify()
    with pytest.raises(DesignFileError, match=r"k was saved as 3\.0"):
        Report.load(path, blocks={"v": spring})


def test_a_block_that_cannot_be_copied_whole_is_still_kept():
    (spring := Spring(3.0)).lock = threading.Lock()
    report = wired(RPS8, 1, adjustment=spring).certify()
    spring.k = 0.0
    assert report.verify()


def test_a_new_certificate_does_not_accept_a_run_of_the_old_equations():
    loop = wired(RPS8, 1, adjustment=(spring := Spring(0.0)))
    run = loop.simulate(5, START)
    assert not loop.certify().certified
    spring.k = 3.0
    assert loop.certify().margin == pytest.approx(2 + 3 - 3.5)
    with pytest.raises(NashloopError, match="block 'v' differs"):
        loop.certify().lyapunov(run)


def test_a_change_outside_the_block_is_noticed():
    costs = {"crowding": 1.0}
    loop = wired(Game.from_function(lambda x: -costs["crowding"] * x, 3, hypomonotonicity=0), 1)
    report = loop.certify()
    assert report.lyapunov(loop.simulate(1, START))[0] > 0
    costs["crowding"] = -9.0
    with pytest.raises(NashloopError, match="has changed since"):
        report.lyapunov(loop.simulate(1, START))


@pytest.mark.parametrize(
    ("edits", "holds"),
    [
        ({"free_flow": [1e14, 1e14], "slopes": [20.0, 20.0]}, False),  # that loop cycles
        ({"hypomonotonicity": -50.0, "lipschitz": 0.001}, True),
    ],
)
def test_the_bounds_of_a_built_in_game_are_recomputed(tmp_path, edits, holds):
    game = games.congestion([1, 1], slopes=1, crowding=0)
    honest = schemes.delayed(game, 2, temperature=1, exact=True).certify()
    honest.save(path := tmp_path / "proof.json")
    content = json.loads(path.read_text("utf-8"))
    saved = next(b["block"]["game"] for b in content["diagram"]["blocks"] if b["name"] == "u")
    (saved if holds else saved["function"]).update(edits)
    path.write_text(json.dumps(content), "utf-8")
    report = Report.load(path)
    assert report.verify() == holds
    slope = 1.0 if holds else 20.0
    loaded = report._diagram.named_parts["u"].game
    assert (loaded.hypomonotonicity(), loaded._lipschitz) == (-slope, slope)
    assert not report.assumptions
