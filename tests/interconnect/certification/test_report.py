"""What a report offers: its recheck, its Lyapunov function, its JSON, and an open bound."""

import json
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from loops import S, far_start, weighted_pennies, wired
from scipy.special import rel_entr

from nashloop.blocks import (
    LTI,
    DiscountedIntegrator,
    GameMap,
    Integrator,
    NashloopError,
    SoftMax,
    WiringError,
)
from nashloop.interconnect import Diagram
from nashloop.library import games, schemes

RPS8 = games.rock_paper_scissors(8)
LOOPS = {
    "plain sum": wired(RPS8, 2, adjustment=S / (S + 1)),
    "weights per player": wired(weighted_pennies(), 0.1, adjustment=S / (S + 1)),
    "Popov": wired(games.matching_pennies(), 0.55, before=DiscountedIntegrator(1)),
    "plain sum, anchored": wired(games.monocyclic_rock_paper_scissors(), 0.45),
}
each_method = pytest.mark.parametrize("method", LOOPS)


@each_method
@pytest.mark.parametrize("factor", [-1, 0, 1.5, np.nan])
def test_verify_fails_if_any_stored_number_is_changed(method, factor):
    report = LOOPS[method].certify()
    assert report.method == method
    proof = report.proof
    for part in (proof.weights, proof.slopes, proof.matrices, proof.anchor, proof.constants):
        for values in part.values():
            assert report.verify()
            saved = values.copy()
            values.flat[np.abs(values).argmax()] *= factor
            assert not report.verify()
            values[...] = saved
    assert not replace(report, margin=report.margin * 1.01).verify()
    assert not replace(report, proof=replace(proof, weights={})).verify()


def test_a_proof_does_not_carry_over_to_a_loop_that_cycles():
    good, bad = LOOPS["plain sum, anchored"].certify(), wired(RPS8, 1).certify(refute=False)
    assert not replace(bad, proof=good.proof, margin=good.margin).verify()


def test_verify_uses_no_solver(monkeypatch):
    reports = [loop.certify() for loop in LOOPS.values()]
    monkeypatch.setitem(sys.modules, "clarabel", None)
    assert all(report.verify() for report in reports)


def test_the_plain_sum_does_not_import_the_solver():
    script = (
        "import sys; from nashloop.library import filters, games, schemes;"
        "assert schemes.h_exp_d_rl(games.jordan(), filters.high_pass()).certify();"
        "sys.exit('clarabel' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0


def test_a_report_speaks_of_the_diagram_as_it_was():
    loop = wired(RPS8, 2)
    report = loop.certify()
    loop.connect(loop["x"], loop.add("runaway", LTI(1 / (S - 1))))
    assert report.verify()
    assert not loop.certify().certified


@each_method
def test_the_lyapunov_function_falls_at_the_margins_rate(method):
    loop = LOOPS[method]
    report = loop.certify()
    start = far_start(loop, np.random.default_rng(0), 1.0)
    run = loop.simulate(5, start, np.linspace(0, 5, 2001), rtol=1e-11, atol=1e-12)
    weights = np.repeat(report.proof.weights["x"], loop.block("u").game.actions)
    distance = (run["x"] - loop.equilibrium()["x"]) ** 2 @ weights
    promised = report.margin * np.minimum(distance[1:], distance[:-1]) * np.diff(run.t)
    assert (np.diff(report.lyapunov(run)) <= -0.99 * promised + 1e-10).all()


def test_the_lyapunov_function_is_the_papers_for_first_order_learning():
    loop = schemes.exp_d_rl(RPS8, gamma=4, temperature=2)
    run = loop.simulate(3, {"z": [3, 0, 1]})
    expected = 2 * rel_entr(1 / 3, run["x"]).sum(axis=1) / 4
    np.testing.assert_allclose(loop.certify().lyapunov(run), expected, atol=1e-12)


def test_lyapunov_needs_a_proof_and_a_run_of_the_same_diagram():
    run = wired(RPS8, 1).simulate(1, {"z": [1, 0, 0]})
    with pytest.raises(NashloopError, match="not certified"):
        wired(RPS8, 1).certify().lyapunov(run)
    for other in (LOOPS["Popov"], wired(RPS8, 2)):
        with pytest.raises(NashloopError, match="a run of the diagram"):
            other.certify().lyapunov(run)


@pytest.mark.parametrize(
    "loop", [*LOOPS.values(), wired(RPS8, 1), wired(RPS8, 1, adjustment=1 / (S - 1))]
)
def test_reports_export_to_strict_json(loop, tmp_path):
    report = loop.certify()
    report.to_json(tmp_path / "report.json")
    stored = json.loads((tmp_path / "report.json").read_text(), parse_constant=pytest.fail)
    assert (stored["version"], stored["certified"]) == (1, report.certified)
    assert float(stored["margin"]) == report.margin
    if report.certified:
        assert stored["proof"]["weights"]["x"] == report.proof.weights["x"].tolist()
    else:
        assert stored["witness"]["eigenvalue"]["real"] > 0


def open_learner(lag, adjustment=None, gain=1, temperature=0.5):
    learner = Diagram()
    z, x = learner.add("z", lag), learner.add("x", SoftMax(temperature))
    drive = gain * learner.input("payoff")
    if adjustment is not None:
        learner.connect(x, v := learner.add("v", LTI(adjustment)))
        drive -= v
    learner.connect(drive, z)
    learner.connect(z, x)
    learner.output(x)
    return learner


@pytest.mark.parametrize(
    ("learner", "bound", "limit"),
    [
        (open_learner(DiscountedIntegrator(1)), 1, "Nash distribution"),
        (
            open_learner(DiscountedIntegrator([1, 2]), temperature=[2, 0.1]),
            0.2,
            "Nash distribution",
        ),
        (open_learner(DiscountedIntegrator(1), S**2 / (S + 1) ** 2), 0.875, "Nash distribution"),
        (open_learner(DiscountedIntegrator(1), gain=4), 0.25, "rest point"),
        (open_learner(Integrator()), 0, "Nash equilibrium"),
    ],
)
def test_an_open_learner_says_in_which_games_it_converges(learner, bound, limit):
    report = learner.certify()
    assert (report.margin, report.limit) == (pytest.approx(bound), limit)
    assert f"converges in every game with μ below {float(bound)}" in str(report)
    assert report.verify()


@pytest.mark.parametrize(("loss", "certified"), [(2.9, True), (3.1, False)])
def test_the_open_bound_is_the_closed_loops(loss, certified):
    loop = Diagram()
    x = loop.add("learner", open_learner(DiscountedIntegrator(1)))
    loop.connect(x, u := loop.add("u", GameMap(games.rock_paper_scissors(loss))))
    loop.connect(u, x)
    assert loop.certify(sharper=False).certified == certified


@pytest.mark.parametrize(
    "learner",
    [
        open_learner(LTI(1 / (S + 1) ** 2)),
        open_learner(DiscountedIntegrator(1), gain=-1),
        open_learner(LTI((S + 2) / (S + 1))),
    ],
)
def test_an_open_learner_that_some_monotone_game_upsets_is_declined(learner):
    assert str(learner.certify()).startswith("not certified")


def test_an_open_diagram_needs_an_output():
    learner = Diagram()
    learner.connect(learner.input(), learner.add("x", SoftMax(1)))
    with pytest.raises(WiringError, match="output"):
        learner.certify()
