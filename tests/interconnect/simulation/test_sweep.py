"""Sweeps against single runs, point by point."""

import pickle
import sys
from dataclasses import dataclass

import control as ct
import numpy as np
import pytest
import xarray
from loops import wired
from paper import EXAMPLES, paper_loop
from runs import RPS, START, by_hand, chain, paid_by, second_order

from nashloop.blocks import (
    LTI,
    Constant,
    DiscountedIntegrator,
    Gain,
    Game,
    SimulationError,
    Sine,
    SoftMax,
    SparseMax,
    StaticBlock,
    Step,
)
from nashloop.interconnect import Diagram
from nashloop.library import filters, games, protocols, schemes


@dataclass(frozen=True)
class Payoffs(StaticBlock):
    scale: float = 1.0

    def output(self, x):
        return np.sqrt(self.scale) * RPS @ x


def assert_is_single_runs(result, t_final, *, outcomes=True):
    for index in np.ndindex(result.shape):
        if result.outcome[index] == "failed":
            continue
        run = result.diagram(index).simulate(t_final, result.initial(index))
        for name in run.flat.network.nodes:
            final = run[name][-1]
            assert np.array_equal(result.final[name][index][: len(final)], final)
            assert np.isnan(result.final[name][index][len(final) :]).all()
        assert not outcomes or result.outcome[index] == run.outcome().kind


def test_temperatures_match_scipy():
    temperatures, times = [0.5, 0.8, 1.1, 2.0], np.linspace(0, 8, 5)
    result = second_order().sweep({"x.temperature": temperatures}, 10, START, t_eval=times)
    exact = np.array([by_hand([*times, 10], temperature=value) for value in temperatures])
    assert abs(result.paths["x"] - exact[:, :-1]).max() < 1e-7
    assert abs(result.final["x"] - exact[:, -1]).max() < 1e-7
    assert np.array_equal(result.t, times)


def test_outcomes_agree_with_single_runs_across_a_bifurcation():
    result = second_order().sweep({"x.temperature": np.linspace(0.3, 1.5, 41)}, 100, START)
    assert set(result.outcome) == {"cycling", "undecided", "converged"}
    assert_is_single_runs(result, 100)


@pytest.mark.parametrize("order", ["first_order", "second_order"])
def test_the_reference_outcomes(order):
    for example in EXAMPLES:
        axes = {"x.temperature": [case["temperature"] for case in example["runs"]]}
        result = paper_loop(example, order, 1).sweep(axes, 400, {"z": example["z0"]})
        words = {"converges": "converged", "cycles": "cycling"}
        assert list(result.outcome) == [words[case[order]["outcome"]] for case in example["runs"]]


@pytest.mark.parametrize("count", [17, 203, 1000])
def test_points_keep_their_places_however_they_are_dealt_to_chunks(count):
    temperatures, scores = np.linspace(0.5, 2, count), np.array([[1.0, 0, 0], [0, 2, 0], [0, 1, 3]])
    loop = chain(3, u=Constant(0), z=DiscountedIntegrator(), x=SoftMax())
    result = loop.sweep({"z.initial": scores, "temperature": temperatures}, 1)
    weights = np.exp(scores[:, None] / np.e / temperatures[:, None])
    assert result.final["x"] == pytest.approx(weights / weights.sum(axis=-1, keepdims=True))


def test_cycles_faster_than_the_first_samples_are_recognised():
    result = schemes.exp_d_rl(Game.symmetric(RPS)).sweep({"z.gamma": [1, 7, 20, 50]}, 100, START)
    assert set(result.outcome) == {"cycling"}


def test_lingering_near_a_corner_is_not_convergence():
    dominated = Game.symmetric([[1, 1, 1], [0, 0, 0], [0, 0, 0]])
    axes = {"u": [Game.symmetric(RPS), dominated], "x.temperature": [0.5, 1, 2]}
    result = schemes.exp_rl(dominated).sweep(axes, 200, START)
    assert result.outcome.tolist() == [["undecided"] * 3, ["converged"] * 3]
    assert_is_single_runs(result, 200)


def test_every_kind_of_axis_at_once():
    axes = {
        "z.initial": np.eye(3)[:2],
        "x.temperature": [0.5, 2],
        "v": [filters.high_pass(2), LTI(filters.band_pass(1, 2, 0.5)), Gain(0.0)],
        "x": [SoftMax(), SparseMax()],
        "z.gamma": (1, 2),
    }
    result = second_order().sweep(axes, 3)
    assert result.final["x"].shape == (2, 2, 3, 2, 2, 3)
    point = result.diagram((1, 0, 2, 1, 1))
    assert [point.block(name) for name in "xvz"] == [
        SparseMax(0.5),
        Gain(0.0),
        DiscountedIntegrator(2),
    ]
    assert result.initial((1, 0, 2, 1, 1))["z"].tolist() == [0, 1, 0]
    assert "failed" not in result.outcome
    assert_is_single_runs(result, 3, outcomes=False)


def test_games_of_different_sizes_and_kinds():
    chosen = [games.rock_paper_scissors(), games.jordan(), games.modified_jordan(), games.shapley()]
    for key in ("u", "u.game"):
        result = second_order().sweep({key: chosen, "temperature": [1, 2, 3]}, 5, {"z": 0.1})
        assert result.final["x"].shape == (4, 3, 6)
        assert "failed" not in result.outcome
        assert_is_single_runs(result, 5, outcomes=False)


def test_per_player_temperatures_and_dicts_of_states():
    axes = {"x.temperature": [1, (0.5, 2), [3, 1]], "initial": [{"z": [1, 0, 0, 2]}, {"v": 1}]}
    loop = schemes.h_exp_d_rl(games.matching_pennies(), filters.high_pass())
    result = loop.sweep(axes, 40, {"z": [0, 1, 0, 0]})
    assert set(result.outcome.flat) == {"converged"}
    assert_is_single_runs(result, 40)


def test_sources_with_a_jump_of_their_own_in_each_lane():
    times = np.linspace(-1, 3, 19)
    result = chain(r=Step(1), y=DiscountedIntegrator()).sweep({"r.time": times}, 2)
    assert result.final["y"][:, 0] == pytest.approx(1 - np.exp(np.clip(times, 0, 2) - 2), abs=1e-9)
    waves = chain(r=Sine(), y=DiscountedIntegrator()).sweep({"r.amplitude": [0, 1e-7, 1e3]}, 100)
    assert list(waves.outcome) == ["converged", "cycling", "cycling"]
    assert_is_single_runs(waves, 100)


def test_a_block_inside_a_subsystem():
    learner, loop = Diagram(), Diagram()
    z, x = learner.add("z", DiscountedIntegrator()), learner.add("x", SoftMax())
    learner.connect(learner.input(), z)
    learner.connect(z, x)
    learner.output(x)
    loop.connect(player := loop.add("p", learner), loop.add("u", Payoffs(), actions=3))
    loop.connect(loop["u"], player)
    result = loop.sweep({"p.x.temperature": [1, 2], "p.z.initial": np.eye(3)[:2]}, 2)
    assert "failed" not in result.outcome
    assert_is_single_runs(result, 2, outcomes=False)


PENNIES, SHARES = games.matching_pennies(), {"x": [0.7, 0.3, 0.2, 0.8]}


@pytest.mark.parametrize("key", ["temperature", "x.temperature", "x.temperature[1]"])
@pytest.mark.parametrize(
    ("build", "start"),
    [
        (lambda t: schemes.exp_d_rl(PENNIES, temperature=t), {"z": [1, 0, 0, 2]}),
        (lambda t: schemes.exp_d_rl(PENNIES).replace("x", SparseMax(t)), {"z": [0.2, 0, 0, 0.1]}),
        (lambda t: schemes.induced(PENNIES, temperature=t), SHARES),
        (
            lambda t: schemes.mean_dynamics(PENNIES, [protocols.logit(epsilon) for epsilon in t]),
            SHARES,
        ),
    ],
    ids=["soft-max", "sparsemax", "induced", "protocol"],
)
def test_a_temperature_axis_gives_the_diagram_built_with_that_temperature(build, start, key):
    values = [0.5, 1.5, 3.0]
    result = build((0.7, 0.9)).sweep({key: [*values, -1]}, 2, start)
    for k, value in enumerate(values):
        run = build((0.7 if key.endswith("]") else value, value)).simulate(2, start)
        assert np.array_equal(result.final["x"][k], run["x"][-1])
    assert "positive" in result.reason[3]
    assert_is_single_runs(result, 2, outcomes=False)


def test_one_players_temperature_overrides_everyones_whatever_the_order():
    axes = {"x.temperature[1]": [0.5, 2], "x.temperature": [[1, 7], [3, 7]], "temperature": [9]}
    result = schemes.exp_d_rl(PENNIES).sweep(axes, 2, {"z": [1, 0, 0, 2]})
    assert result.diagram((0, 1, 0)).block("x") == SoftMax((3, 0.5))
    assert "failed" not in result.outcome
    assert_is_single_runs(result, 2, outcomes=False)


def test_a_subclass_may_read_its_temperature_in_its_own_way():
    class Doubled(SoftMax):
        def realise(self, inputs, outputs):
            return SoftMax(2 * self.temperature).realise(inputs, outputs)

    result = second_order().replace("x", Doubled()).sweep({"temperature": [0.4]}, 5, START)
    assert abs(result.final["x"][0] - by_hand([5], temperature=0.8)[0]).max() < 1e-7


def test_a_whole_float_is_an_integer_and_true_is_not():
    result = second_order().sweep({"temperature": [1, 2]}, 1, workers=2.0)
    assert result.diagram(1.0).block("x") == result.diagram(-1).block("x") == SoftMax(2)
    for index in (True, 0.5, (0, 0), "0", ()):
        with pytest.raises(SimulationError, match="not a point"):
            result.diagram(index)


def test_a_stiff_point_is_solved_as_a_single_run_is():
    loop = wired(Game.symmetric(RPS), 3, before=Gain(1))
    result = loop.sweep({"w": [ct.tf([1], [lag, 1]) for lag in (0.1, 1e-7, 0.01)]}, 60, START)
    assert set(result.outcome) == {"converged"}
    assert_is_single_runs(result, 60)


def test_a_failed_point_has_its_reason_and_the_rest_go_on():
    systems = [filters.high_pass(), ct.tf([1], [1, -20]), ct.tf([1, 0], [1])]
    result = second_order().sweep({"v": systems, "x.temperature": [2, -1, np.nan, 3, 4]}, 60, START)
    assert list(result.outcome[0]) == ["converged", "failed", "failed", "converged", "converged"]
    assert result.reason[0, 0] == ""
    assert "must be positive" in result.reason[0, 1]
    assert "finite" in result.reason[0, 2]
    assert "blew up at t = 34" in result.reason[1, 0]
    assert "proper" in result.reason[2, 0]
    assert np.array_equal(np.isnan(result.final["x"]).all(axis=-1), result.outcome == "failed")
    assert "12 failed, 3 converged" in str(result)
    assert_is_single_runs(result, 60)


def test_a_users_block_is_swept_by_its_fields():
    result = paid_by(Payoffs()).sweep({"u.scale": [0.01, -1]}, 40, START)
    assert list(result.outcome) == ["converged", "failed"]
    assert "block 'u' returned a value with NaN" in result.reason[1]
    assert_is_single_runs(result, 40)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"axes": {}}, "non-empty dict"),
        ({"axes": {"y.gamma": [1]}}, "no block is named 'y'"),
        ({"axes": {"x.gamma": [1]}}, "no parameter 'gamma'; it has temperature"),
        ({"axes": {"x.temperature": 2}}, "needs a list"),
        ({"axes": {"x.temperature": []}}, "no values"),
        ({"axes": {"v": filters.high_pass()}}, "needs a list"),
        ({"axes": {"x": [1, 2]}}, "must be a block"),
        ({"axes": {"u.initial": [1]}}, "'u' has no state"),
        ({"axes": {"initial": [[1, 0, 0]]}}, "'z.initial'"),
        ({"initial": {"y": 1}}, "'y' is not a block's name"),
        ({"t_final": -1}, "t_final"),
        ({"t_eval": [5]}, "t_eval"),
        ({"signals": ["y"]}, "signals must name"),
        ({"workers": 0}, "workers"),
        ({"workers": True}, "workers"),
        ({"axes": {"x.temperature[1]": [1]}}, "has no entry 1"),
        ({"axes": {"x.temperature[-1]": [1]}}, "a parameter is"),
        ({"executor": "dask"}, "executor must be"),
        (
            {"axes": dict.fromkeys(["x.temperature", "z.gamma", "z.initial"], range(1, 10_001))},
            "1,000,000,000,000 points would take .* TB.*signals=",
        ),
    ],
)
def test_a_bad_argument_is_named(arguments, message):
    with pytest.raises(SimulationError, match=message):
        second_order().sweep(**{"axes": {"x.temperature": [1]}, "t_final": 1, **arguments})


def test_only_what_is_asked_for_is_kept():
    result = second_order().sweep({"x.temperature": [1, 2]}, 1, signals="x", outcomes=False)
    assert set(result.outcome) == {"not judged"}
    assert np.array_equal(result.final["x"][1], second_order(temperature=2).simulate(1)["x"][-1])
    assert list(result.final) == ["x"]
    with pytest.raises(KeyError, match="t_eval"):
        result.paths["x"]
    with pytest.raises(SimulationError, match="not a point"):
        result.diagram(2)


@pytest.mark.parametrize("temperatures", [[1, 2], [1, -1]])
def test_xarray_and_saving(tmp_path, temperatures):
    axes = {
        "x.temperature": temperatures,
        "v": {0.5: filters.high_pass(0.5), 2: filters.high_pass(2)},
        "u": [Game.symmetric(RPS), Game.symmetric(-RPS)],
        "z.initial": np.eye(3),
    }
    loop = second_order()
    loop.connect(loop["x"], loop.add("ε/2", Gain(0.5)))
    result = pickle.loads(pickle.dumps(loop.sweep(axes, 2, t_eval=[0, 1])))
    data = result.to_xarray()
    picked = data.sel({"x.temperature": 1, "v": 2, "z.initial": "[0.0, 0.0, 1.0]"})
    assert np.array_equal(picked["final_x"], result.final["x"][0, 1, :, 2])
    assert np.array_equal(picked["path_z"].sel(t=0), [[0, 0, 1]] * 2)
    result.save(tmp_path / "sweep.nc")
    loaded = xarray.load_dataset(tmp_path / "sweep.nc")
    names = {f"{kind}_u03b5u002f2": f"{kind}_ε/2" for kind in ("final", "path", "channel")}
    xarray.testing.assert_identical(loaded.rename(names), data)
    assert loaded.attrs["version"] == 1


def test_without_xarray_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(SimulationError, match=r"nashloop\[data\]"):
        second_order().sweep({"x.temperature": [1]}, 1).to_xarray()


def test_hundreds_of_diagrams_each_get_their_own_result():
    rates = np.linspace(1, 2, 400)
    result = chain(r=Step(0), y=DiscountedIntegrator()).sweep({"y.gamma": rates}, 1)
    np.testing.assert_allclose(result.final["y"][:, 0], 1 - np.exp(-rates), atol=1e-8)
