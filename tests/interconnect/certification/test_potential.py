"""Potential games, and what a report of convergence to a set holds."""

import json
import pickle
from dataclasses import replace

import control as ct
import numpy as np
import pytest
from loops import far_start
from scipy.optimize import brentq
from scipy.special import expit, softmax

from nashloop.blocks import (
    LTI,
    BlockError,
    Constant,
    DiscountedIntegrator,
    EntMax,
    Game,
    GameMap,
    Integrator,
    RegularisedChoice,
    SoftMax,
    SparseMax,
)
from nashloop.interconnect import Diagram, Report, falsify, stack
from nashloop.library import filters, games, schemes
from nashloop.library.cli import main

COORDINATION = Game.bimatrix(np.eye(2), np.eye(2))
P = np.array([[6, 0, 1], [1, 5, -1], [0, 2, 7]])
WEIGHTED = Game.bimatrix(3 * P + [4, -1, 9], 7 * P + [[2], [0], [-5]])
RINGING = filters.band_pass(5, 1, 0.2)


def tensors(miss=0):
    rng, potential = np.random.default_rng(0), np.zeros((2, 3, 2))
    potential[0, 0, 0], potential[1, 2, 1], potential[0, 1, 1] = 9, 8, -3
    shifts = (rng.integers(-5, 5, potential.shape).sum(axis=p, keepdims=True) for p in range(3))
    paid = np.array([w * potential + shift for w, shift in zip([1, 3, 7], shifts, strict=True)])
    paid[2, 1, 1, 0] += miss
    return Game.from_tensors(paid)


def cubes(x):
    return (x**3).sum() / 3


def herding(potential=cubes):
    return Game.from_function(np.square, 3, potential=potential)


def by_hand():
    """A leaking integrator, a constant, and a filter with a gain at s = 0."""
    loop = Diagram()
    z, x = loop.add("z", Integrator()), loop.add("x", SoftMax([0.1, 0.3]))
    u, v = loop.add("u", GameMap(WEIGHTED)), loop.add("v", LTI(ct.tf([3, 1], [3, 2])))
    loop.connect(0.3 * (u - v) - 0.7 * z + loop.add("c", Constant([1, 0, 0, 0, 2, 0])), z)
    for source, reader in (z, x), (x, u), (x, v):
        loop.connect(source, reader)
    return loop


def cold(game=COORDINATION):
    return schemes.exp_d_rl(game, temperature=0.02)


CONVERGING = {
    "first order": cold,
    "high-pass": lambda: schemes.h_exp_d_rl(COORDINATION, filters.high_pass(10, 0.2), 1, 0.02),
    "a mild band-pass": lambda: schemes.h_exp_d_rl(
        WEIGHTED, filters.band_pass(0.1, 1, 0.5), temperature=0.1
    ),
    "one population": lambda: cold(Game.symmetric(P + P.T + [3, 0, -8])),
    "weighted, with rates": lambda: schemes.exp_d_rl(WEIGHTED, [0.3, 2], [0.1, 0.7]),
    "tensors": lambda: schemes.h_exp_d_rl(tensors(), filters.high_pass(), [1, 0.3, 2], 0.1),
    "sparsemax": lambda: cold(WEIGHTED).replace("x", SparseMax(2)),
    "entmax": lambda: cold(WEIGHTED).replace("x", EntMax(2)),
    "a user's map": lambda: cold().replace("x", RegularisedChoice(softmax, 2, 0.1)),
    # The proof holds off the simplices too, where only a plain lag can start.
    "fictitious play": lambda: schemes.smooth_fictitious_play(WEIGHTED, 0.7, 0.1).replace(
        "b", DiscountedIntegrator(0.7)
    ),
    "declared": lambda: schemes.h_exp_d_rl(herding(), filters.high_pass(), temperature=0.05),
    "by hand": by_hand,
}


@pytest.mark.parametrize("name", CONVERGING)
def test_it_converges_and_its_lyapunov_function_falls(name):
    loop = CONVERGING[name]()
    report = loop.certify(effort="quick")
    assert (report.converges, report.certified, report.method) == (True, False, "potential")
    assert report.verify()
    assert report.margin <= 0
    assert report.limit is None
    assert not report
    far = far_start(loop, np.random.default_rng(1))
    start = {name: state / 100 for name, state in far.items()}  # V is flat where x is pure
    values = report.lyapunov(loop.simulate(10, start, np.linspace(0, 10, 80), rtol=1e-10))
    assert np.diff(values).max() < 1e-8
    assert values[-1] < values[0] - 1e-6


def test_the_report_lists_the_rest_points_of_coordination():
    report = schemes.exp_d_rl(COORDINATION, temperature=0.25).certify()
    share = brentq(lambda p: expit((2 * p - 1) / 0.25) - p, 0.6, 1)
    shares = sorted(strategies[0] for strategies in report.witness.strategies)
    assert shares == pytest.approx([1 - share, 0.5, share])
    assert str(report).startswith("not certified, and refuted as to one point, but converges: ")
    assert all(f"- ({first:.4f}, " in str(report) for first in shares)
    content = json.loads(report.to_json())
    assert (content["converges"], content["refuted"], content["certified"]) == (True, True, False)
    assert pickle.loads(pickle.dumps(report)).verify()


def test_one_point_is_preferred_and_the_threshold_ignores_the_set():
    report = schemes.exp_d_rl(COORDINATION, temperature=0.6).certify()
    assert report.converges
    assert report.method == "plain sum"
    assert cold().certified_temperature(effort="quick") == pytest.approx(0.5, rel=1e-3)


def test_a_positive_real_filter_that_cycles_has_no_proof():
    loop = schemes.h_exp_d_rl(COORDINATION, RINGING, temperature=0.1)
    assert not loop.certify().converges
    assert loop.simulate(400, {"z": [0.1, 0, 0.1, 0]}).outcome().kind == "cycling"


@pytest.mark.parametrize(("factor", "holds"), [(0.999, False), (1.001, True)])
def test_the_filter_s_condition_is_sharp(factor, holds):
    s = 1j * np.linspace(0.5, 3, 20001)
    edge = -3 * (RINGING(s) / s).real.min() / 2  # where 2ε/γ meets the shortage
    loop = schemes.h_exp_d_rl(Game.symmetric(99 * np.eye(2)), RINGING, 3, factor * edge)
    assert (loop.certify().method == "potential") == holds


@pytest.mark.parametrize(
    "game",
    [
        games.shapley(),
        Game.bimatrix(np.eye(2), -np.eye(2)),  # only a negative weight would do
        Game.symmetric(np.array([[0, -8, 1], [1, 0, -8], [-8, 1, 0]]) + 2.0**50),
        tensors(miss=1),
        Game.polymatrix({(p, (p + k) % 3): k * np.eye(2) for p in range(3) for k in (1, 2)}),
    ],
)
def test_a_game_without_a_potential_gets_no_such_proof(game):
    report = cold(game).certify(effort="quick", refute=False)
    assert report.method != "potential"
    assert "Nearly proved" not in str(report)


@pytest.mark.parametrize("game", [Game.bimatrix(0.3 * P + 0.1, 1.7 * P), tensors(miss=2.0**-46)])
def test_a_miss_by_rounding_is_named_and_proves_nothing(game):
    report = cold(game).certify(effort="quick")
    assert not report.converges
    assert "misses a weighted potential only by rounding" in str(report)
    ringing = schemes.h_exp_d_rl(game, RINGING, temperature=0.02)
    assert "Nearly proved" not in str(ringing.certify(effort="quick"))


def network(players):
    rng, pairs = np.random.default_rng(0), {}
    weights = rng.integers(1, 8, players)
    for p in range(players):
        q, shared = (p + 1) % players, rng.integers(-5, 6, (2, 2))
        pairs[p, q] = weights[p] * shared + rng.integers(-5, 6, 2)
        pairs[q, p] = weights[q] * shared.T + rng.integers(-5, 6, 2)
    return Game.polymatrix(pairs)


def test_ten_thousand_players():
    loop = schemes.h_exp_d_rl(network(10_000), filters.high_pass(), temperature=1e-3)
    assert loop.certify(progress=False).converges


@pytest.mark.parametrize(("temperature", "concave"), [(0.49, False), (0.51, True)])
def test_a_concave_potential_has_one_rest_point(temperature, concave):
    # μ = 1, and 60 actions are too many for an LMI.
    game = Game.symmetric(np.diag([1, 1] + [-50] * 58))
    report = schemes.smooth_fictitious_play(game, temperature=temperature).certify(refute=False)
    assert report.certified
    assert report.verify()
    # Below ½ the rest point is still unique here, but it takes caps on the shares to show it.
    assert (report.method == "capped shares") != concave
    if concave:
        assert report.margin == pytest.approx(2 * temperature - 1, abs=1e-4)


def test_any_change_fails_the_check():
    report = cold(WEIGHTED).certify()
    proof, witness = report.proof, report.witness
    assert proof.weights["x"] == pytest.approx([1, 3 / 7])
    changes = [
        {"proof": replace(proof, weights={"x": np.array([1, 0.43])})},
        {"proof": replace(proof, slopes=proof.weights)},
        {"proof": replace(proof, rule="concave potential"), "witness": None, "margin": 0.04},
        {"margin": 0.04},
        {"witness": replace(witness, strategies=witness.strategies[::-1])},
        {"_diagram": schemes.h_exp_d_rl(WEIGHTED, RINGING, temperature=0.02), "witness": None},
    ]
    assert report.verify()
    assert not any(replace(report, **change).verify() for change in changes)


def test_a_file_holds_both_the_proof_and_the_witness(tmp_path, capsys):
    path, report = tmp_path / "proof.json", cold(WEIGHTED).certify()
    report.save(path)
    loaded = Report.load(path)
    assert loaded.converges
    assert loaded.refuted
    assert loaded.verify()
    assert not loaded.certified
    assert str(loaded) == str(report)
    assert main(["verify", str(path)]) == 0
    assert "not for one point" in capsys.readouterr().out
    content = json.loads(path.read_text())
    content["proof"]["weights"]["x"][1] = 0.5
    path.write_text(json.dumps(content))
    loaded = Report.load(path)
    assert loaded.refuted
    assert not loaded.converges
    assert "does not hold" in loaded.reason


def test_a_declared_potential_is_tested_listed_and_saved(tmp_path):
    assert falsify(herding(), trials=50) is None
    report = cold(herding()).certify()
    assert report.assumptions == ("block 'u' is continuous, with the declared potential",)
    assert not report.refuted
    assert "Evidence: " in str(report)
    assert "also near" in str(report)
    report.save(tmp_path / "proof.json")
    handed = {"square": np.square, "cubes": cubes}
    assert Report.load(tmp_path / "proof.json", blocks=handed).converges


def test_a_false_potential_gives_no_proof():
    wrong = herding(lambda x: 1.001 * cubes(x))
    example = falsify(wrong)
    assert example.claim == "potential"
    assert example.observed == pytest.approx(cubes(example.inputs[1]) - cubes(example.inputs[0]))
    for game, words in (wrong, "breaks what it declares"), (herding(np.abs), "could not be tested"):
        report = cold(game).certify(refute=False)
        assert not report.converges
        assert words in str(report)
    with pytest.raises(BlockError, match="potential must be a function"):
        herding(3)


def test_congestion_has_its_potential(tmp_path):
    game = games.congestion(power=2.5)
    assert falsify(game, trials=50) is None
    # H is short of passivity by 20, but H(s)/s only by 2, which 2ε/γ covers.
    loop = schemes.h_exp_d_rl(game, ct.tf([-20, 0], [1, 10]), gamma=0.01, temperature=0.02)
    loop.save(tmp_path / "design.json")
    assert Diagram.load(tmp_path / "design.json").certify(effort="quick").converges


def test_a_tensor_game_of_beliefs_is_not_mistaken_for_one_of_strategies():
    loop = schemes.smooth_fictitious_play(tensors(), temperature=0.1)
    loop = loop.replace("b", DiscountedIntegrator([1, 2, 3]))
    assert loop.certify(effort="quick", refute=False).method != "potential"


def test_the_weights_do_not_depend_on_who_sits_where():
    loop = Diagram()
    u = loop.add("u", GameMap(tensors()))
    choices = {p: loop.add(f"x{p}", SoftMax(0.02)) for p in (2, 1, 0)}
    for p, x in choices.items():
        loop.connect(u.player(p), z := loop.add(f"z{p}", DiscountedIntegrator()))
        loop.connect(z, x)
    loop.connect(stack(*(choices[p] for p in range(3))), u)
    report = loop.certify(effort="quick", refute=False)
    assert report.method == "potential"
    assert [report.proof.weights[f"x{p}"][0] for p in range(3)] == pytest.approx([1, 1 / 3, 1 / 7])


@pytest.mark.parametrize(("gain", "holds"), [(4, True), (-4, False)])
def test_a_declared_potential_may_be_scaled_for_each_player(gain, holds):
    game = Game.from_function(lambda x: np.roll(x, 2), [2, 2], potential=lambda x: x[:2] @ x[2:])
    loop = Diagram()
    u, z = loop.add("u", GameMap(game)), loop.add("z", DiscountedIntegrator())
    loop.connect(stack(u.player(0), gain * u.player(1)), z)
    loop.connect(z, x := loop.add("x", SoftMax(0.02)))
    loop.connect(x, u)
    assert loop.certify(effort="quick", refute=False).converges == holds
