"""A result never changes after it is returned, whatever becomes of what it was made from."""

from functools import partial

import control as ct
import numpy as np
import pytest
from runs import RPS, Function, paid_by

from nashloop.blocks import LTI, Gain, Game, Schedule, Sine, StaticBlock
from nashloop.interconnect import AnalysisError
from nashloop.interconnect.analysis import Trajectory
from nashloop.library import schemes

START = {"z": [1, 0, 0]}


def read_run(run):
    return {
        "final": run.final,
        "u": run["u"],
        "outcome": tuple(run.outcome()),
        "settling": run.settling_time(),
        "exploitability": run.exploitability(),
        "table": run.to_pandas().to_numpy(),
    }


def read_solution(run):
    return read_run(run) | {"at rest": run.starts_at_rest, "text": repr(run)}


def read_rest_point(point):
    return point["u"], point.label, point.stability, point.eigenvalues, point.exploitability()


def trajectory(loop):
    run = loop.simulate(60, START)
    return Trajectory(run.flat, run.t, run.states)


RESULTS = {
    "run": (lambda loop: loop.simulate(60, START), read_solution),
    "run at rest": (lambda loop: loop.simulate(1), read_solution),
    "euler": (lambda loop: loop.euler(1200, step=0.05, initial=START), read_solution),
    "trajectory": (trajectory, read_run),
    "replica": (
        lambda loop: loop.play(50, step=0.01, feedback="payoff", seed=1).replica(0),
        read_solution,
    ),
    "play": (
        lambda loop: loop.play(50, step=0.01, feedback="payoff", seed=1),
        lambda play: (play.final, play["u"], repr(play)),
    ),
    "sweep": (
        lambda loop: loop.sweep({"temperature": [1, 3]}, 10, START),
        lambda sweep: (dict(sweep.final), sweep.outcome, sweep.to_pandas().to_dict()),
    ),
    "rest point": (lambda loop: loop.equilibrium(), read_rest_point),
    "rest points": (lambda loop: loop.equilibria(tries=2)[0], read_rest_point),
    "branch": (
        lambda loop: loop.branch("temperature", 2, 1),
        lambda branch: (branch["u"], repr(branch), branch.bifurcations[0]["u"]),
    ),
}


@pytest.fixture
def payoffs():
    return RPS.copy()


@pytest.fixture
def game(payoffs):
    return Game.from_function(lambda x: payoffs @ x, 3)


@pytest.mark.parametrize(("make", "read"), RESULTS.values(), ids=RESULTS)
def test_a_result_ignores_what_a_users_function_reads_later(game, payoffs, make, read):
    loop = schemes.exp_d_rl(game)
    expected, unread = read(make(loop)), make(loop)
    payoffs[:] = np.diag([100.0, 200, -300])
    np.testing.assert_equal(read(unread), expected)


def test_a_question_that_needs_the_old_function_is_refused(game, payoffs):
    loop = schemes.exp_d_rl(game, temperature=2)
    point, play = loop.equilibrium(), loop.play(20, step=0.01, feedback="payoff", seed=1)
    lagged = schemes.exp_d_rl(game)
    lagged = lagged.replace("u", game_behind_a_lag(lagged))
    run = lagged.simulate(5, START)
    questions = [
        lambda: point.bifurcations,
        point.delay_margin,
        play.mean_field,
        partial(play.replica, 0),
        run.exploitability,
    ]
    payoffs += RPS - RPS.T  # which keeps the payoffs at the rest point
    for ask in questions:
        with pytest.raises(AnalysisError, match=r"'u(\.game)?' reads a variable that has changed"):
            ask()
    payoffs[:] = RPS
    assert all(ask() is not None for ask in questions)


def game_behind_a_lag(loop):
    """Return a subsystem in which the game is fed the strategies through a lag."""
    inner = type(loop)()
    lag, game = inner.add("lag", LTI(ct.tf(1, [1, 1]))), inner.add("game", loop.block("u"))
    inner.connect(inner.input(), lag)
    inner.connect(lag, game)
    inner.output(game)
    return inner


def test_a_function_that_only_counts_its_calls_has_not_changed():
    calls = []

    def counted_payoffs(x):
        calls.append(1)
        return RPS @ x

    loop = paid_by(Function(counted_payoffs))
    point = loop.equilibrium()
    loop.simulate(1, START)
    assert point.bifurcations[0].value == pytest.approx(0.8694, abs=1e-4)


def test_arrays_that_were_passed_in_are_copied(payoffs):
    gain, wave, start = np.eye(3), np.ones(3), np.array([1.0, 0, 0])
    knots = np.array([[0.0, 0, 0], [1, 2, 3]])
    times, steps = np.linspace(0, 5, 11), np.full(10, 0.01)
    temperature = np.array([2.0])
    system = ct.ss(-1.0, 1.0, 1.0, 0.0)

    def results():
        loop = schemes.exp_d_rl(Game.symmetric(payoffs), temperature=temperature)
        loop.connect(gain @ loop["x"], loop.add("k", Gain(gain)), loop.add("lag", LTI(system)))
        loop.add("s", Sine(wave))
        loop.add("ramp", Schedule([0, 1], knots))
        made = (
            loop.simulate(5, {"z": start}, times),
            loop.euler(10, step=steps, initial={"z": start}),
        )
        return *made, Trajectory(made[0].flat, times, np.outer(times, np.ones(6)))

    def read(run):
        return run.to_pandas().to_numpy(), run.final, tuple(run.outcome())

    expected, unread = list(map(read, results())), results()
    for array in gain, wave, start, knots, times, steps, temperature, payoffs, system.A, system.C:
        array *= 0.5
    np.testing.assert_equal(list(map(read, unread)), expected)


class Scaled(StaticBlock):
    def __init__(self, gain):
        self.gain = gain

    def output(self, u):
        return self.gain * u


def test_a_sweep_keeps_the_points_that_it_ran():
    start, first, second = np.array([1.0, 0, 0]), Scaled(1.0), Scaled(2.0)
    loop = paid_by(first)
    by_start = loop.sweep({"initial": [{"z": start}]}, 1)
    by_block = loop.sweep({"u": [second]}, 1, {"z": start})
    start[0] = first.gain = second.gain = -5.0
    for sweep in by_start, by_block:
        again = sweep.diagram(0).simulate(1, sweep.initial(0))
        assert np.array_equal(again.final["z"], sweep.final["z"][0])
