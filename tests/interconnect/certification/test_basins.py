"""Proved basins: what they cover, where a report shows them, and what is refused."""

import json
import pickle
import sys
from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from scipy.special import expit, softmax

from nashloop.blocks import (
    AnyGame,
    Box,
    DiscountedIntegrator,
    Game,
    GameMap,
    SimulationError,
    SoftMax,
    Step,
)
from nashloop.interconnect import DesignFileError, Diagram, Report
from nashloop.library import filters, games, protocols, schemes

STAG = Game.bimatrix([[4, 0], [3, 2]], [[4, 3], [0, 2]])
HUNTERS = schemes.exp_d_rl(STAG, temperature=0.2)
ZEEMAN = np.array([[0.0, 6, -4], [-3, 0, 5], [-1, 3, 0]])


@pytest.fixture(scope="module")
def hunt():
    return HUNTERS.certify()


@pytest.fixture(scope="module")
def saved(hunt, tmp_path_factory):
    hunt.save(path := tmp_path_factory.mktemp("basins") / "proof.json")
    return path.read_text("utf-8")


def loaded(content, folder):
    (path := folder / "changed.json").write_text(json.dumps(content), "utf-8")
    return Report.load(path)


def test_the_stag_hunts_two_basins_cover_a_third_of_the_square(hunt):
    def gap(x):
        return expit((3 * x - 2) / 0.2) - x

    limits = [brentq(gap, *ends, xtol=1e-15) for ends in ((0.9, 1), (0, 0.5))]
    for basin, x in zip(hunt.basins, limits, strict=True):
        assert np.allclose(basin.limit, [x, 1 - x] * 2, rtol=0, atol=1e-12)
    ticks = (np.arange(20) + 0.5) / 20
    starts = [{"x": [p, 1 - p, q, 1 - q]} for p in ticks for q in ticks]
    inside = np.array([[basin.contains(start) for basin in hunt.basins] for start in starts])
    assert inside.any(axis=0).all()
    assert inside.any(axis=1).mean() > 1 / 3
    assert hunt.refuted
    assert not hunt.certified
    assert hunt.limit is None


def test_the_first_line_the_theorem_and_the_json_carry_them(hunt):
    assert "2 rest points are proved to attract" in str(hunt).splitlines()[0]
    assert "2 rest points are proved to attract" in hunt._repr_html_()
    assert "At least 2 rest points with different strategies attract" in hunt.latex()
    listed = json.loads(hunt.to_json())["basins"]
    assert [basin["limit"] for basin in listed] == [basin.limit.tolist() for basin in hunt.basins]


def test_a_basin_alone_is_a_theorem_but_no_certificate(tmp_path):
    loop = schemes.h_exp_d_rl(games.jordan(), filters.high_pass(), temperature=0.02)
    loop.certify(sharper=False).save(tmp_path / "proof.json")
    report = Report.load(tmp_path / "proof.json")
    (basin,) = report.basins
    assert np.allclose(basin.limit, 0.5)
    assert basin.contains({"x": [0.51, 0.49] * 3})
    assert not report.certified
    assert not report.converges
    assert not report.verify()
    assert "a rest point is proved to attract" in str(report).splitlines()[0]
    assert report.latex().startswith(r"\noindent\textbf{Theorem.}")


def test_a_file_is_rechecked_with_no_solver(hunt, saved, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "clarabel", None)
    report = loaded(json.loads(saved), tmp_path)
    assert [b.limit.tolist() for b in report.basins] == [b.limit.tolist() for b in hunt.basins]
    assert report.verify()
    assert pickle.loads(pickle.dumps(report)).basins[1].contains({"x": [0.3, 0.7] * 2})


def scale(name, factor):
    def change(content):
        numbers = content["basins"][1]["multipliers"]
        for key in numbers:
            if key.startswith(name):
                numbers[key] = (factor * np.array(numbers[key])).tolist()

    return change


def widen(content):
    scale("", 0.25)(content)
    content["basins"][1]["reach"] = [4 * reach for reach in content["basins"][1]["reach"]]


@pytest.mark.parametrize(
    "change",
    [
        scale("", 0.99),  # V falls as before, but its level set leaves the region
        widen,  # the level set fits, but reaches past the saddle
        scale("slopes", 0),
        scale("divergence", -1),
        scale("linear part", -1),
        scale("linear part", 1e300),
        lambda content: content["basins"].append(content["basins"][0]),
        lambda content: content["basins"][0].update(state=[-0.2, -0.2]),  # the saddle
        lambda content: content["basins"][0].update(state=[0.0]),
        lambda content: content["basins"][0].update(reach=[1.0]),
        lambda content: content["basins"][0].update(reach=[-1.0] * 4),
        lambda content: content["basins"][0].update(multipliers={}),
    ],
)
def test_a_changed_basin_is_dropped(saved, tmp_path, change):
    change(content := json.loads(saved))
    report = loaded(content, tmp_path)
    assert report.basins == ()
    assert not report.verify()
    assert report.reason == "a saved basin does not hold for this design"


def test_a_malformed_basin_is_named(saved, tmp_path):
    content = json.loads(saved)
    content["basins"][0]["level"] = 2
    assert "basin.level" in loaded(content, tmp_path).reason
    del content["basins"][0]["reach"]
    with pytest.raises(DesignFileError, match="lacks the field 'reach'"):
        loaded(content, tmp_path)


def test_verify_rechecks_them(hunt):
    proof = hunt.basins[0]._proof
    wrong = replace(proof, reach=proof.reach / 2)
    for claimed, holds in (proof, True), (wrong, False):
        report = replace(hunt, _basin_effort=None, _saved_basins=(claimed,))
        assert report.verify() is holds


def test_there_is_no_search_where_none_is_wanted(tmp_path):
    warm = schemes.exp_d_rl(STAG, temperature=2)
    for report in HUNTERS.certify(refute=False), HUNTERS.certify(effort="quick"), warm.certify():
        report.save(tmp_path / "proof.json")
        assert report.basins == ()
        assert "basin" not in str(report)
        assert "basins" not in json.loads((tmp_path / "proof.json").read_text("utf-8"))
    assert "basins" not in vars(HUNTERS.certify(sharper=False))


def test_no_basin_is_claimed_without_the_true_motion():
    late = schemes.delayed(STAG, 1, temperature=0.2, exact=True)
    stepped = Diagram()
    z, x = stepped.add("z", DiscountedIntegrator()), stepped.add("x", SoftMax(0.2))
    shock = stepped.add("shock", Step(5, before=[-9, 9, -9, 9], after=[0, 0, 0, 0]))
    stepped.connect(z, x)
    stepped.connect(x, u := stepped.add("u", GameMap(STAG)))
    stepped.connect(u + shock, z)
    opaque = schemes.exp_d_rl(Game.from_function(lambda x: x, 2), temperature=0.2)
    cycling = schemes.exp_d_rl(games.rock_paper_scissors(8), temperature=1)
    overshooting = HUNTERS.discretise(2.5)
    whole_class = schemes.exp_d_rl(AnyGame(hypomonotonicity=1), temperature=0.2)
    for loop in late, stepped, opaque, cycling, overshooting, whole_class:
        assert loop.certify(sharper=False).basins == ()


def test_contains_takes_what_simulate_takes(hunt):
    stag, hare = hunt.basins
    assert stag.contains({"z": [4, 3, 4, 3]})
    assert hare.contains({"z": [100, 102, -7, -5]})
    assert not stag.contains()
    assert not hare.contains({"z": [1e308, -1e308, 0, 0]})
    with pytest.raises(SimulationError, match="is not a block's name"):
        stag.contains({"y": 0})


def test_the_replicators_basin_is_one_of_shares():
    loop = schemes.mean_dynamics(Game.symmetric(ZEEMAN), protocols.imitation_of_success())
    (basin,) = loop.certify(sharper=False).basins
    assert np.allclose(basin.limit, 1 / 3)
    assert not basin.contains({"x": [0.5, 0.5, 0]})
    drawn = np.random.default_rng(0).dirichlet([200] * 3, 40)
    inside = [x for x in drawn if basin.contains({"x": x})]
    assert 3 < len(inside) < len(drawn)
    for x in inside:
        run = solve_ivp(lambda t, x: x * (ZEEMAN @ x - x @ ZEEMAN @ x / x.sum()), (0, 60), x)
        assert np.allclose(run.y[:, -1], 1 / 3, atol=1e-3)


def test_a_loop_too_large_for_the_solver_keeps_its_linearisation():
    payoffs = np.zeros((24, 24))
    payoffs[0, 0] = payoffs[1, 1] = 1
    basins = (
        schemes.exp_d_rl(Game.symmetric(payoffs), temperature=0.1).certify(sharper=False).basins
    )
    assert any(basin.limit.max() > 0.9 for basin in basins)
    assert all(np.allclose(softmax(payoffs @ b.limit / 0.1), b.limit) for b in basins)
    assert all(basin.contains({"z": payoffs @ basin.limit}) for basin in basins)


@pytest.mark.parametrize("regulariser", ["euclidean", "entropy"])
def test_a_limit_in_a_box_is_in_the_users_amounts(regulariser):
    game = Game.affine([[0, 1], [1, 0]], [-2.9, -3.1], [Box([1], [5])] * 2)
    loop = schemes.mirror_descent(game, temperature=0.1, regulariser=regulariser)
    basins = loop.certify(sharper=False).basins
    assert [basin.limit.round().tolist() for basin in basins] == [[5, 5], [1, 1]]
    for basin in basins:
        starts = game.payoff(basin.limit) + np.random.default_rng(0).normal(0, 0.07, (8, 2))
        inside = [z for z in starts if basin.contains({"z": z})]
        assert inside
        for z in inside:
            assert np.allclose(loop.simulate(40, {"z": z})["x"][-1], basin.limit, atol=1e-6)


@pytest.mark.parametrize("size", [1.0, 2.0**30])
def test_a_limit_in_a_box_is_right_to_twelve_digits_of_its_bounds(size):
    """At rest, both players' share of the box has s = expit((2s − 1)/ε), whatever its size."""
    game = Game.affine([[0, 2 / size], [2 / size, 0]], [-1, -1], [Box([0], [size])] * 2)
    loop = schemes.mirror_descent(game, temperature=0.25, regulariser="entropy")
    high, low = loop.certify(sharper=False).basins
    share = brentq(lambda x: expit((2 * x - 1) / 0.25) - x, 0.6, 1, xtol=1e-15)
    assert high.limit == pytest.approx([size * share] * 2, rel=0, abs=1e-12 * size)
    assert low.limit == pytest.approx([size * (1 - share)] * 2, rel=0, abs=1e-12 * size)


@pytest.mark.parametrize("temperature", [0.2, 1e-6, 1e-200])
def test_a_lone_action_and_a_cold_loop_still_print(temperature):
    lone = np.zeros((2, 1))
    game = Game.polymatrix({(0, 1): np.eye(2), (1, 0): np.eye(2), (0, 2): lone, (2, 0): lone.T})
    report = schemes.exp_d_rl(game, temperature=temperature).certify(sharper=False)
    assert str(report).startswith("not certified")
    assert len(report.basins) == 2 or temperature < 1e-100
    assert all(basin.contains({"z": game.payoff(basin.limit)}) for basin in report.basins)
