"""Schedules, as sources and as temperatures."""

import numpy as np
import pytest
from loops import wired
from scipy.integrate import solve_ivp
from scipy.special import softmax

from nashloop.blocks import (
    BlockError,
    EntMax,
    Integrator,
    RegularisedChoice,
    Schedule,
    SoftMax,
    SparseMax,
    Step,
    TimeFunction,
    compiled,
)
from nashloop.interconnect import AnalysisError, Diagram
from nashloop.interconnect.simulation.kernel.packing import tables_of
from nashloop.library import games, schemes

RPS, PENNIES = games.rock_paper_scissors(8), games.matching_pennies()
START, HEADS = {"z": [1, 0, 0]}, {"z": [1, 0, 0, 0.5]}
COOLING = Schedule([0, 10], [3, 0.5], "geometric")


@pytest.mark.parametrize(
    ("interpolation", "middle", "area"),
    [
        ("linear", 2.5, 5),
        ("geometric", 2, 6 / np.log(4)),
        ("reciprocal", 1.6, 8 * np.log(4) / 3),
        ("steps", 4, 8),
    ],
)
def test_a_source_follows_its_closed_form(interpolation, middle, area):
    loop, times = Diagram(), [0, 1, 2, 3, 5]
    source = loop.add("r", Schedule([1, 3], [[4, 1], [1, 1]], interpolation))
    loop.connect(source, loop.add("area", Integrator()))
    run, flat = loop.simulate(5, t_eval=times), loop.flatten()
    assert not tables_of(flat).user_stages
    for computed in run["r"], np.array([flat.rhs(t, [0, 0]) for t in times]):
        assert computed == pytest.approx(np.transpose([[4, 4, middle, 1, 1], [1] * 5]), rel=1e-15)
    assert run["area"][-1] == pytest.approx([6 + area, 5], rel=1e-8)


def cooled(t):
    return np.array([2.0, 1.0]) / (1 + t)


@compiled
def logit(y):
    return np.exp(y) / np.exp(y).sum()


HARMONIC = Schedule([0, 9], [[2, 1], [0.2, 0.1]], "reciprocal")


@pytest.mark.parametrize(
    ("choice", "in_python"),
    [
        (SoftMax(HARMONIC), 0),
        (SoftMax(cooled), 1),
        (SoftMax(compiled(lambda t: np.array([2.0, 1.0]) / (1 + t))), 0),
        (RegularisedChoice(softmax, 2, HARMONIC), 1),
        (RegularisedChoice(logit, 2, HARMONIC), 0),
    ],
)
def test_an_annealed_run_is_that_of_plain_scipy(choice, in_python):
    def strategies(t, z):
        return softmax(z.reshape(2, 2) / cooled(t)[:, None], axis=1).ravel()

    loop, times = schemes.exp_d_rl(PENNIES).replace("x", choice), np.linspace(0, 9, 10)
    slope = lambda t, z: PENNIES.payoff(strategies(t, z)) - z  # noqa: E731
    plain = solve_ivp(slope, (0, 9), HEADS["z"], "DOP853", times, rtol=1e-12, atol=1e-13)
    run = loop.simulate(9, HEADS, times)
    assert tables_of(loop.flatten()).python_stages == in_python
    assert run["x"] == pytest.approx(np.array([*map(strategies, times, plain.y.T)]), abs=1e-7)
    assert loop.strategies() == ("x",)


@pytest.mark.parametrize("kind", [SoftMax, SparseMax, EntMax])
def test_each_choice_map_switches_to_its_next_temperature(kind):
    def loop(temperature):
        return schemes.exp_d_rl(RPS).replace("x", kind(temperature))

    annealed = loop(Schedule([0, 2], [3, 0.7], "steps"))
    tight = {"rtol": 1e-11, "atol": 1e-13}  # a step across a kink loses digits
    halfway = loop(3).simulate(2, START, **tight)["z"][-1]
    wanted = loop(0.7).simulate(2, {"z": halfway}, **tight)["x"][-1]
    for method in "auto", "Radau":
        run = annealed.simulate(4, START, method=method, **tight)
        assert run["x"][-1] == pytest.approx(wanted, abs=1e-8)
    jacobians = (diagram.flatten().jacobian(3, halfway) for diagram in (annealed, loop(0.7)))
    assert np.array_equal(*jacobians)


def test_a_sweep_takes_schedules_and_numbers_for_the_temperature():
    schedules = [Schedule([0, end], [3, 0.5], "geometric") for end in (1, 2, 5, 20)]
    for initial_temperature, values in ((1, [*schedules, 2.0]), (COOLING, [0.5, 1, 2])):
        swept = schemes.exp_d_rl(RPS, temperature=initial_temperature).sweep(
            {"temperature": values}, 8, START
        )
        for value, final in zip(values, swept.final["x"], strict=True):
            alone = schemes.exp_d_rl(RPS, temperature=value).simulate(8, START)
            assert np.array_equal(final, alone["x"][-1])


def test_a_run_can_start_from_strategies():
    run = schemes.exp_d_rl(RPS, temperature=COOLING).simulate(1, {"x": [0.5, 0.3, 0.2]})
    assert run["x"][0] == pytest.approx([0.5, 0.3, 0.2])


def test_the_lyapunov_exponents_are_those_of_the_last_temperature():
    loop = schemes.exp_d_rl(RPS, temperature=Schedule([0, 1], [5, 2]))
    assert loop.lyapunov_exponents(200, START) == pytest.approx([-5 / 12, -5 / 12, -1], abs=1e-3)


def test_searches_along_the_temperature_replace_the_schedule():
    loop, fixed = (schemes.exp_d_rl(RPS, temperature=value) for value in (COOLING, 3))
    assert loop.critical_temperature() == pytest.approx(7 / 6)
    assert loop.certified_temperature(effort="quick") == fixed.certified_temperature(effort="quick")


def test_there_is_no_proof_and_no_rest_point_and_the_reason_says_what_to_ask():
    loop = schemes.exp_d_rl(RPS, temperature=COOLING)  # it is certified at 3, and cycles at 0.5
    advice = "block 'x' varies with time.*from t = 10 on this is the loop at temperature 0.5"
    report = loop.certify()
    assert not (report.certified)
    assert not (report.converges)
    assert not (report.refuted)
    assert "temperature 0.5" in report.reason
    assert not loop.block("x").certificate().passive
    with pytest.raises(AnalysisError, match=advice):
        loop.equilibrium()


def test_an_annealed_player_who_only_watches_is_not_left_out_of_a_proof():
    loop = schemes.exp_d_rl(RPS, temperature=3)
    assert loop.certify().certified
    loop.connect(loop["x"], loop.add("fan", SoftMax(lambda t: 2 + np.sin(t))))
    assert "block 'fan' varies with time" in loop.certify().reason


def test_a_source_counts_as_its_last_value():
    loop = wired(RPS, 3, adjustment=Integrator()).replace(
        "v", Schedule([0, 5], [[9, 0, 0], [0] * 3])
    )
    assert loop.certify().reaches_nash_distribution
    assert (
        not loop.replace("v", Schedule([0, 5], [[0] * 3, [9, 0, 0]]))
        .certify()
        .reaches_nash_distribution
    )


def test_a_function_is_saved_by_name_and_its_jumps_are_kept(tmp_path):
    loop = schemes.exp_d_rl(PENNIES, temperature=TimeFunction(cooled, jumps=[0.3]))
    loop.save(tmp_path / "design.json")
    loaded = Diagram.load(tmp_path / "design.json", blocks={"cooled": cooled})
    assert tables_of(loaded.flatten()).jumps.tolist() == [0.3]
    assert np.array_equal(loaded.simulate(1, HEADS)["x"], loop.simulate(1, HEADS)["x"])


@pytest.mark.parametrize("wrap", [lambda f: f, compiled])
def test_a_temperature_that_reaches_zero_is_named(wrap):
    loop = schemes.exp_d_rl(games.anti_coordination(), temperature=wrap(lambda t: 1.0 * (t < 2)))
    with pytest.raises(BlockError, match=r"temperature at t = 2\b.* must be positive"):
        loop.simulate(5)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Schedule([1, 1], [1, 2]), "increases"),
        (lambda: Schedule([0, 1], [1, 2, 3]), "each of the 2 times"),
        (lambda: Schedule([0, 1], [1, 0], "geometric"), "positive values"),
        (lambda: Schedule([0, 1], [1, 2], "cubic"), "one of 'linear'"),
        (lambda: SoftMax(Schedule([0, 1], [1, 0])), "must be positive"),
        (lambda: SoftMax([COOLING, 1]), "one Schedule"),
        (lambda: SoftMax(Step(1)), "one Schedule"),
        (lambda: schemes.exp_d_rl(RPS, temperature=HARMONIC).flatten(), "2 values.*1 player"),
    ],
)
def test_bad_schedules_are_named(make, cause):
    with pytest.raises(BlockError, match=cause):
        make()
