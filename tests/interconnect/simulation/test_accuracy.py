"""Runs against the reference data, closed forms and plain SciPy."""

from fractions import Fraction

import control as ct
import numpy as np
import pytest
from loops import wired
from numpy.testing import assert_allclose
from paper import EXAMPLES, paper_loop
from runs import RPS, START, Function, by_hand, chain, paid_by, second_order

from nashloop.blocks import (
    LTI,
    Constant,
    DiscountedIntegrator,
    Game,
    Integrator,
    Sine,
    Step,
    TimeFunction,
)
from nashloop.library import filters, schemes

METHODS = ["auto", "DOP853", "Radau", "BDF", "LSODA", "RK45"]
ZERO_SUM = np.array([[0.0, -1, 1], [1, 0, -1], [-1, 1, 0]])
TIMES = np.linspace(0, 100, 201)


@pytest.mark.parametrize("order", ["first_order", "second_order"])
@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example["name"])
def test_the_reference_runs(example, order):
    for case in example["runs"]:
        loop, start = paper_loop(example, order, case["temperature"]), {"z": example["z0"]}
        assert_allclose(loop.simulate(5, start)["x"][-1], case[order]["x_at_t5"], rtol=0, atol=1e-6)
        run, converges = loop.simulate(400, start), case[order]["outcome"] == "converges"
        assert (np.ptp(run["x"][run.t >= 380], axis=0).max() < 1e-3) == converges
        assert run.outcome().kind == ("converged" if converges else "cycling")
        if converges:
            assert_allclose(run["x"][-1], case["nash_distribution"], rtol=0, atol=1e-6)


def test_the_error_on_a_cycle_is_no_larger_than_scipys():
    exact, strategies = by_hand(TIMES), second_order().simulate(100, START, TIMES)["x"]
    assert abs(strategies - exact).max() <= abs(by_hand(TIMES, rtol=1e-8) - exact).max()


def test_the_error_follows_the_tolerance():
    exact, loop = by_hand(TIMES[:21], rtol=1e-13), second_order()
    for rtol in (1e-4, 1e-7, 1e-10):
        strategies = loop.simulate(10, START, TIMES[:21], rtol, rtol / 100)["x"]
        assert rtol / 1000 < abs(strategies - exact).max() < 10 * rtol


@pytest.mark.parametrize("constant", [-5, 1e6])
@pytest.mark.parametrize(
    ("build", "payoffs"),
    [
        (second_order, RPS),
        (lambda payoffs: schemes.exp_d_rl(Game.symmetric(payoffs)), RPS),
        (lambda payoffs: schemes.exp_rl(Game.symmetric(payoffs)), ZERO_SUM),
        (lambda payoffs: schemes.anticipatory(Game.symmetric(payoffs), 0.1), RPS),
    ],
    ids=["second order", "first order", "integrator", "filtered payoffs"],
)
def test_a_constant_in_the_payoffs_leaves_the_strategies(build, payoffs, constant):
    exact = build(payoffs).simulate(100, START, TIMES, 1e-12, 1e-14)["x"]
    assert abs(build(payoffs + constant).simulate(100, START, TIMES)["x"] - exact).max() < 1e-6


def test_a_constant_in_the_payoffs_leaves_an_implicit_solvers_strategies():
    run = second_order(RPS + 1e6).simulate(3, START, TIMES[:7], method="BDF")
    assert abs(run["x"] - by_hand(TIMES[:7])).max() < 1e-6


@pytest.mark.parametrize(
    ("payoffs", "temperature"), [(1e6 * RPS, 1), (RPS, 1e-4), (ZERO_SUM, 1e-4), (RPS, 1e-320)]
)
def test_extremes_stay_on_the_simplex(payoffs, temperature):
    x = second_order(payoffs, temperature).simulate(10, START)["x"]
    assert x.min() >= 0
    assert_allclose(x.sum(axis=1), 1, rtol=0, atol=1e-14)


def test_a_cold_run_is_accurate():
    strategies = second_order(temperature=1e-4).simulate(5, START, TIMES[:11])["x"]
    assert abs(strategies - by_hand(TIMES[:11], temperature=1e-4)).max() < 1e-6


def test_uint8_and_fraction_payoffs_run_as_floats():
    payoffs = (RPS + 8) * 25
    expected = second_order(payoffs, 30).simulate(5, START)["x"]
    for table in (payoffs.astype(np.uint8), [[Fraction(int(a)) for a in row] for row in payoffs]):
        assert np.array_equal(second_order(table, 30).simulate(5, START)["x"], expected)


def test_a_player_with_one_action_leaves_the_other_a_fixed_choice():
    game = Game.bimatrix([[1, 2, 3]], [[0, 1, 2]])
    weights = np.exp([0, 1, 2])
    assert_allclose(schemes.exp_d_rl(game).simulate(40)["x"][-1], [1, *weights / weights.sum()])


@pytest.mark.parametrize("method", METHODS)
def test_a_lag_follows_a_sine(method):
    run = chain(r=Sine(2, 3), y=DiscountedIntegrator()).simulate(10, method=method)
    t = run.t
    exact = (np.sin(3 * t) - 3 * np.cos(3 * t) + 3 * np.exp(-t)) / 5
    assert_allclose(run["y"][:, 0], exact, rtol=0, atol=2e-7)
    assert_allclose(run["r"][:, 0], 2 * np.sin(3 * t), rtol=0, atol=1e-14)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("time", [-1, 0, 1e-9, 0.1 + 0.2, 7, 10, 11])
def test_a_step_is_integrated_exactly(method, time):
    run = chain(r=Step(time, 0, 1e6), y=Integrator()).simulate(10, method=method)
    exact = 1e6 * np.maximum(run.t - max(time, 0), 0)
    assert_allclose(run["y"][:, 0], exact, rtol=1e-12, atol=0)
    assert np.array_equal(run["r"][:, 0], 1e6 * (run.t >= time))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("pulse", [lambda t: 500 <= t < 500.001, lambda t: 500 < t <= 500.001])
def test_a_short_pulse_is_not_stepped_over(method, pulse):
    source = TimeFunction(lambda t: 1000.0 * pulse(t), jumps=[500, 500.001])
    run = chain(r=source, y=Integrator()).simulate(1000, method=method)
    assert run["y"][-1] == pytest.approx(1, abs=1e-9)


def lagged(lag, temperature=0.8):
    before = LTI(ct.tf([1], [lag, 1]))
    return wired(Game.symmetric(RPS), temperature, adjustment=filters.high_pass(), before=before)


def test_a_stiff_loop_goes_to_the_implicit_solver():
    run = lagged(1e-6).simulate(100, START, TIMES)
    assert run.steps["DOP853"] < 5000
    assert run.steps["Radau"] < 20_000
    # The lag's effect is first order in its length, so a ten times longer one predicts it.
    plain, longer = (
        by_hand(TIMES[:11]),
        lagged(1e-5).simulate(5, START, TIMES[:11], method="DOP853"),
    )
    assert list(longer.steps) == ["DOP853"]
    assert_allclose(run["x"][:11], plain + (longer["x"] - plain) / 10, rtol=0, atol=1e-7)


def test_a_stiff_run_stops_at_jumps():
    run = chain(r=Step(50), lag=LTI(ct.tf([1], [1e-7, 1])), y=Integrator()).simulate(100)
    assert "Radau" in run.steps
    assert run["y"][-1] == pytest.approx(50 - 1e-7, abs=1e-8)


def test_a_large_stiff_diagram_uses_the_sparse_jacobian():
    rates = np.geomspace(0.1, 1e7, 300)
    run = chain([1] * 300, r=Constant(1), y=DiscountedIntegrator(rates)).simulate(10, t_eval=[10])
    assert "Radau" in run.steps
    assert_allclose(run["y"][0], 1 - np.exp(-10 * rates), rtol=1e-7)


def test_a_fast_oscillation_comes_back_from_the_implicit_solver():
    run = schemes.exp_d_rl(Game.symmetric(ZERO_SUM), temperature=1e-4).simulate(100, START)
    assert run.steps["DOP853"] > 100 * run.steps["Radau"]
    assert_allclose(run["x"][-1], 1 / 3, atol=1e-6)


def test_a_python_block_gives_the_compiled_answer():
    run = paid_by(Function(lambda x: RPS @ x)).simulate(20, START, TIMES[:41])
    assert abs(run["x"] - by_hand(TIMES[:41])).max() < 1e-7


def test_a_diagram_with_no_state_runs():
    run = chain(r=Sine(), y=Function(np.square)).simulate(3, method="Radau")
    assert_allclose(run["y"][:, 0], np.sin(run.t) ** 2)


def test_the_output_times_do_not_change_the_solution():
    loop = second_order()
    coarse, fine = loop.simulate(100, START, TIMES[7::50]), loop.simulate(100, START, TIMES)
    assert np.array_equal(coarse.states, fine.states[7::50])
    assert np.array_equal(fine["z"][0], START["z"])


def test_the_default_grid_resolves_fast_dynamics():
    run = schemes.exp_d_rl(Game.symmetric(RPS), gamma=200).simulate(10, START)
    assert_allclose(np.diff(run.t), run.t[1])
    assert run.outcome().period > 20 * run.t[1]
