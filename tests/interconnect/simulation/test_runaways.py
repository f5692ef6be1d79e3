"""Runs that diverge, crawl, or could miss a part of their input."""

import control as ct
import numpy as np
import pytest
from runs import START, Function, chain, second_order

from nashloop.blocks import (
    LTI,
    Constant,
    DiscountedIntegrator,
    Game,
    Integrator,
    SimulationError,
    Step,
    TimeFunction,
)
from nashloop.interconnect import Diagram
from nashloop.interconnect.simulation import slow_runs
from nashloop.library import games, schemes

S = ct.tf("s")


@pytest.mark.parametrize("t_eval", [None, [100], [0, 1]])
@pytest.mark.parametrize("method", ["auto", "LSODA"])
def test_exponential_growth_is_a_blow_up_long_before_it_overflows(t_eval, method):
    with pytest.raises(
        SimulationError, match=r"t = 34\.[56]\d* in block 'y'.*exp\(1 t\)"
    ):  # ln 1e15
        chain(r=Constant(0), y=LTI(1 / (S - 1))).simulate(100, {"y": 1}, t_eval, method=method)


def test_a_growing_oscillation_is_a_blow_up():
    with pytest.raises(SimulationError, match=r"blew up at t = 6[89]\S* in block 'v'"):  # 2 ln 1e15
        second_order().replace("v", LTI(1 / (S**2 - S + 9))).simulate(100, START)


@pytest.mark.parametrize(
    ("source", "block", "final"),
    [
        (Constant(1e30), DiscountedIntegrator(), 1e30),
        (Constant(1e30), Integrator(), 1e32),
        (Step(50, 0, 1e30), Integrator(), 5e31),
        (Step(99.99, 0, 1e30), Integrator(), 1e28),
        (Constant(1e12), LTI(1 / S**5), 1e22 / 120),
    ],
)
def test_a_large_input_or_a_power_of_time_is_no_blow_up(source, block, final):
    assert chain(r=source, y=block).simulate(100)["y"][-1] == pytest.approx(final, rel=1e-6)


def test_a_diverging_filter_has_not_converged_though_the_strategies_stand_still():
    filters = [1 / (S - 1), 1 / (S - 0.2), 1 / (S + 1)]
    sweep = second_order(temperature=2).sweep({"v": filters}, 100, START)
    assert sweep.outcome.tolist() == ["failed", "undecided", "converged"]
    assert "blew up" in sweep.reason[0]
    assert np.isnan(sweep.final["x"][0]).all()
    run = sweep.diagram(1).simulate(100, START)
    assert (run.outcome().kind, run.settling_time()) == ("undecided", None)
    assert run.outcome("x").kind == "converged"


@pytest.mark.parametrize("times", [None, np.linspace(0, 60, 29)])
@pytest.mark.parametrize("order", [1, 2, 4])
def test_scores_that_grow_like_a_power_of_time_may_converge(order, times):
    loop = schemes.nth_order_exp_rl(Game.symmetric([[3, 0], [5, 1]]), order)
    assert loop.simulate(60, t_eval=times).outcome().kind == "converged"
    assert (loop.sweep({"temperature": [0.5, 1, 1.5]}, 60).outcome == "converged").all()


@pytest.mark.parametrize(
    ("gamma", "t_final", "scores"),
    [(1, 1e-8, [1, 0, 0]), (1e-10, 10, [1, 0, 0]), (0.01, 5, [100, 0, 0])],
)
def test_a_run_too_short_to_move_has_not_converged(gamma, t_final, scores):
    run = schemes.exp_d_rl(games.rock_paper_scissors(8), gamma).simulate(t_final, {"z": scores})
    assert np.ptp(run["x"], axis=0).max() < 1e-7
    assert run.outcome().kind == "undecided"


@pytest.mark.parametrize("centre", [10, 20.3, 55.57])
def test_a_pulse_as_wide_as_the_default_samples_is_not_missed(centre):
    pulse = TimeFunction(lambda t: float(centre <= t < centre + 0.05))
    run = chain(r=pulse, y=Integrator()).simulate(100, t_eval=[100])
    assert run["y"][-1] == pytest.approx(0.05, abs=1e-6)


@pytest.mark.parametrize("method", ["auto", "Radau", "BDF", "LSODA"])
def test_jumps_may_differ_by_rounding_alone(method):
    loop = Diagram()
    first, second, third = (
        loop.add(f"r{k}", Step(t)) for k, t in enumerate([0.3, 0.1 + 0.2, 1e-320])
    )
    loop.connect(first + second + third, loop.add("y", Integrator()))
    assert loop.simulate(1, method=method)["y"][-1] == pytest.approx(2.4)


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(slow_runs, "WINDOW", 0.02)
    monkeypatch.setattr(slow_runs, "FEWEST_STEPS", 200)


def relay():
    loop = chain(y=Integrator(), r=Function(lambda y: 0.3 - np.sign(y)))
    loop.connect(loop["r"] + loop.add("bias", Constant([0.0])), loop["y"])
    return loop


def test_a_chattering_relay_ends_the_run_with_advice(impatient):
    with pytest.raises(SimulationError, match=r"at t = 1\.428\d* the steps are only.*smooth it"):
        relay().simulate(10, {"y": 1})


def test_a_point_that_crawls_fails_while_the_rest_go_on(impatient):
    loop = schemes.exp_d_rl(games.anti_coordination())
    sweep = loop.sweep({"temperature": [1, 1e-15, 0.1]}, 50, {"z": [0, 1 / 7, 4 / 7]})
    assert sweep.outcome.tolist() == ["converged", "failed", "converged"]
    assert "at temperature 1e-15 the choice may chatter" in sweep.reason[1]


@pytest.mark.filterwarnings("error")
def test_a_run_that_is_only_long_gets_a_warning(impatient):
    with pytest.raises(UserWarning, match="may take hours; shorten t_final"):
        second_order().simulate(1e12, START, method="DOP853", progress=False)
