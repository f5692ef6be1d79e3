"""Runs, sweeps, outcomes and exponents in rounds, against plain loops and closed forms."""

from dataclasses import dataclass

import control as ct
import numpy as np
import pytest
from scipy.special import softmax

from nashloop.blocks import (
    LTI,
    BlockError,
    Constant,
    DynamicBlock,
    Game,
    Noise,
    SimulationError,
    Sine,
    StaticBlock,
    UnitDelay,
)
from nashloop.interconnect import Diagram, diminishing
from nashloop.library import filters, games, protocols, schemes

PENNIES, START = games.matching_pennies(), {"z": [0.3, 0, 0, 0.1]}


def choose(z, temperature=1):
    return softmax(np.reshape(z, (2, 2)) / temperature, axis=1).ravel()


def fed(source, block):
    loop = Diagram()
    loop.connect(loop.add("u", source), loop.add("y", block))
    return loop


def logistic_map(r):
    loop = Diagram()
    y, one = loop.add("y", UnitDelay()), loop.add("one", Constant([1]))
    loop.connect(r * (y * (one - y)), y)
    return loop


class CubicLag(DynamicBlock):
    def derivative(self, state, u):
        return u - state - state**3


@pytest.mark.parametrize("discount", [0, 0.5])
@pytest.mark.parametrize("kind", ["plain", "optimistic", "extragradient"])
def test_the_schemes_are_their_recursions(kind, discount):
    def field(z):
        return PENNIES.payoff(choose(z, 0.7)) - discount * z

    z, last, wanted = np.array(START["z"]), 0, []
    for _ in range(51):
        wanted.append(choose(z, 0.7))
        u = PENNIES.payoff(wanted[-1])
        rates = {
            "plain": field(z),
            "optimistic": field(z) + u - last,
            "extragradient": field(z + 0.1 * field(z)),
        }
        z, last = z + 0.1 * rates[kind], u
    loop = schemes.multiplicative_weights(PENNIES, 0.3, 0.7, discount, kind == "optimistic")
    if kind == "extragradient":
        loop = schemes.extragradient(PENNIES, 0.3, 0.7, discount)
    run = loop.discretise(0.1).simulate(5, START)
    assert run["x"] == pytest.approx(np.array(wanted), abs=1e-12)
    assert run.steps == {"rounds": 50}
    assert "50 rounds with the step 0.1" in repr(run)
    best_replies = PENNIES.payoff(wanted[0]).reshape(2, 2).max(axis=1)
    assert run.exploitability()[0] == pytest.approx(best_replies.sum())


@pytest.mark.parametrize(
    ("loop", "initial"),
    [
        (schemes.h_exp_d_rl(PENNIES, filters.high_pass(), temperature=0.3), START),
        (schemes.mean_dynamics(PENNIES, protocols.smith()), {"x": [0.7, 0.3, 0.4, 0.6]}),
        (schemes.exp_d_rl(games.jordan()), {"z": [1, 0, 0, 0, 0, 0]}),
        (fed(Sine([1]), CubicLag()), None),
        (fed(Noise([1], 0.1, seed=1), LTI(ct.tf(1, [1, 1]))), None),
    ],
)
def test_euler_agrees_with_discretise(loop, initial):
    wanted, rounds = loop.euler(200, step=0.05, initial=initial), loop.discretise(0.05)
    for run in rounds.simulate(10, initial), rounds.euler(200, initial=initial):
        assert run.t == pytest.approx(wanted.t)
        assert run.states == pytest.approx(wanted.states, abs=1e-12)


def test_a_discrete_filter_and_the_exported_system_against_python_control():
    system = ct.tf([1, 0.2, 0], [3, -1, 0.5], 0.1)
    loop = fed(Sine([1]), LTI(system))
    run = loop.simulate(3)
    assert run["y"].ravel() == pytest.approx(
        ct.forced_response(system, run.t, np.sin(run.t)).outputs
    )
    exported = loop.to_control(outputs="y")
    assert exported.dt == 0.1
    assert np.ravel(ct.input_output_response(exported, run.t).outputs) == pytest.approx(
        run["y"].ravel()
    )


def test_times_between_rounds_show_the_earlier_round():
    loop = fed(Sine([1]), UnitDelay()).discretise(0.1)
    assert len(loop.simulate(0.3).t) == len(loop.simulate(0.39).t) == 4
    run = loop.simulate(1, t_eval=[0.05, 0.3, 0.32, 0.38])
    assert run["u"].ravel() == pytest.approx(np.sin([0, 0.3, 0.3, 0.3]))
    assert run["y"].ravel() == pytest.approx(np.sin([0, 0.2, 0.2, 0.2]))
    for t_final in 0.1, 0.2, 0.3, 0.7:
        assert loop.simulate(t_final).outcome().kind == "undecided"


def test_a_sweep_over_steps_and_temperatures_is_its_runs():
    loop, steps, temperatures = schemes.exp_d_rl(PENNIES), [0.3, 0.5, 2.5], [0.5, 1, 2]
    axes = {"step": [*steps, -1], "temperature": temperatures}
    sweep = loop.sweep(axes, 3000, START, t_eval=[1, 2])
    assert sweep.outcome[:2].tolist() == [["converged"] * 3, ["cycling", "converged", "converged"]]
    assert "too long a step" in sweep.reason[2, 0]
    assert "positive" in sweep.reason[3, 0]
    for i, j in np.ndindex(2, 3):
        point = schemes.exp_d_rl(PENNIES, temperature=temperatures[j]).discretise(steps[i])
        run = point.simulate(3000, START, t_eval=[1, 2, 3000])
        assert (run["x"] == [*sweep.paths["x"][i, j], sweep.final["x"][i, j]]).all()
        assert run.outcome().kind == sweep.outcome[i, j]


def test_a_run_that_fails_leaves_those_beside_it_alone():
    starts = [[5.0], [0.2], [0.3], [-4.0]]
    sweep = logistic_map(2.5).sweep({"y.initial": starts}, 30_000)
    assert sweep.outcome.tolist() == ["failed", "converged", "converged", "failed"]
    assert sweep.final["y"][1:3] == pytest.approx(0.6)


@pytest.mark.parametrize("rounds", [1000, 12_000, 600_000])
@pytest.mark.parametrize(
    ("r", "kind", "period"),
    [
        (2.8, "converged", None),
        (3.2, "cycling", 2),
        (3.5, "cycling", 4),
        (3.835, "cycling", 3),
        (3.9, "aperiodic", None),
    ],
)
def test_the_outcomes_of_the_logistic_map(r, kind, period, rounds):
    outcome = logistic_map(r).simulate(rounds, {"y": 0.3}).outcome()
    assert (outcome.kind, outcome.period) == (kind, period)
    assert logistic_map(r).sweep({"y.initial": [[0.3]] * 3}, rounds).outcome.tolist() == [kind] * 3


@pytest.mark.parametrize("poles", [[-0.9999], [-1.0001], 0.9999 * np.exp([2j, -2j])])
def test_a_fast_oscillation_that_fades_or_grows_slowly_is_undecided(poles):
    loop = fed(Constant([0]), LTI(ct.tf(1, np.poly(poles).real, True)))
    assert loop.simulate(1000, {"y": 1}).outcome().kind == "undecided"


def test_lyapunov_exponents():
    assert logistic_map(4).lyapunov_exponents(5000, {"y": 0.3}) == pytest.approx([np.log(2)], 0.01)
    loop = schemes.exp_d_rl(PENNIES, temperature=0.5).discretise(0.2)
    wanted = np.log(0.8) / 0.2 * np.array([0.5, 0.5, 1, 1])
    assert loop.lyapunov_exponents(200, START) == pytest.approx(wanted, abs=0.01)
    assert fed(Constant([1]), UnitDelay()).lyapunov_exponents(10).tolist() == [-np.inf]


def test_play_and_learners_take_the_diagrams_step():
    smooth = schemes.exp_d_rl(PENNIES)
    play = smooth.discretise(0.1).play(50, seed=1, initial=START)
    assert (play["x"] == smooth.play(50, step=0.1, seed=1, initial=START)["x"]).all()
    assert play.mean_field()["x"] == pytest.approx(smooth.euler(50, step=0.1, initial=START)["x"])
    optimistic = schemes.multiplicative_weights(PENNIES, 0.1, optimistic=True)
    drawn = optimistic.play(20, seed=1)
    assert drawn["last"][0, 1:] == pytest.approx(drawn["u"][0, :-1])
    agent = optimistic.learner(player=0)
    for _ in range(3):
        agent.observe([1.0, -1.0])
    assert agent["z"][:2] == pytest.approx([0.4, -0.4])
    for step in 0.2, diminishing():
        with pytest.raises(SimulationError, match="discretise"):
            optimistic.play(5, step=step)
    with pytest.raises(SimulationError, match="give step="):
        smooth.euler(5)


def test_what_goes_wrong_is_named():
    @dataclass(frozen=True)
    class Root(StaticBlock):
        def output(self, u):
            return np.sqrt(u)

    loop = schemes.exp_d_rl(PENNIES).discretise(3)
    for arguments, words in [
        ({"t_final": 2}, "0.667 rounds"),
        ({"t_final": 1e20}, "from 1 to"),
        ({"t_final": 9, "method": "Radau"}, "needs no solver"),
        ({"t_final": 300}, "'z'.*too long a step"),
        ({"t_final": 1e5}, "'z'.*too long a step"),
    ]:
        with pytest.raises(SimulationError, match=words):
            loop.simulate(initial=START, **arguments)
    falling = fed(Sine([1]), Root())
    falling.connect(falling["y"], falling.add("late", UnitDelay()))
    with pytest.raises(BlockError, match=r"'y'.*t = 4"):
        falling.simulate(10)


def test_a_step_that_leaves_the_simplex_is_not_passed_over():
    loop = schemes.mean_dynamics(Game.symmetric([[0, 0], [3, 3]]), protocols.smith())
    with pytest.warns(UserWarning, match="too large for 'x'"):
        loop.discretise(0.5).simulate(2)
