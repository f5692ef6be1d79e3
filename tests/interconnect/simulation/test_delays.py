"""Runs with a true delay, against closed forms and the method of steps."""

import warnings
from math import factorial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from runs import Function, chain
from scipy.integrate import solve_ivp
from scipy.special import softmax

from nashloop.blocks import (
    BlockError,
    Constant,
    DiscountedIntegrator,
    Game,
    Integrator,
    SimulationError,
    Sine,
    SoftMax,
    SparseMax,
    Step,
    TransportDelay,
)
from nashloop.interconnect import Diagram
from nashloop.interconnect.simulation import history, slow_runs
from nashloop.library import games, schemes

RPS = games.rock_paper_scissors(loss=2)


def method_of_steps(field, start, before, piece, times):
    """Solve dz/dt = field(z, past) in pieces as long as the shortest delay; return z(t)."""
    pieces = []

    def path(t):
        if t <= 0:
            return before
        return pieces[min(int(t / piece), len(pieces) - 1)](t)

    while (t := piece * len(pieces)) < times[-1]:
        slope = lambda t, z: field(z, lambda lag: path(t - lag))  # noqa: E731
        solved = solve_ivp(
            slope, (t, t + piece), start, "DOP853", rtol=1e-12, atol=1e-13, dense_output=True
        )
        start = solved.y[:, -1]
        pieces.append(solved.sol)
    return path


@pytest.mark.parametrize(
    ("game", "delay", "temperature"),
    [(Game.symmetric(-np.eye(2)), 1, 0.2), (RPS, 0.7, 0.5), (RPS, 3, 0.05), (RPS, 0.11, 0.3)],
)
def test_late_payoffs_agree_with_the_method_of_steps(game, delay, temperature):
    A, times = game.matrix.toarray(), np.linspace(0, 15, 151)
    start = np.eye(len(A))[0] * 0.4

    def payoffs(z):
        return A @ softmax(z / temperature)

    path = method_of_steps(lambda z, past: payoffs(past(delay)) - z, start, start, delay, times)
    loop = schemes.delayed(game, delay, temperature=temperature, exact=True)
    run = loop.simulate(15, {"z": start}, times)
    assert_allclose(run["x"], [softmax(path(t) / temperature) for t in times], rtol=0, atol=1e-7)
    assert_allclose(run["p"], [payoffs(path(t - delay)) for t in times], rtol=0, atol=2e-7)


def feedback(*delays, first=None):
    """Return dy/dt = −Σ y(t − delay)."""
    loop = Diagram()
    y = loop.add("y", first or Integrator(), actions=1)
    late = [loop.add(f"late{k}", TransportDelay(delay)) for k, delay in enumerate(delays)]
    loop.connect(y, *late)
    loop.connect(-sum(late[1:], late[0]), y)
    return loop


@pytest.mark.parametrize("held", [None, 0.0])
def test_the_delayed_integrator_has_its_closed_form(held):
    times, shift = np.linspace(0, 12, 121), held is None
    initial = {"y": 1} | ({} if shift else {"late0": held})
    terms = [(-np.maximum(times - k + shift, 0)) ** k / factorial(k) for k in range(15)]
    assert_allclose(feedback(1).simulate(12, initial, times)["y"][:, 0], sum(terms), atol=2e-8)


def test_two_delays_agree_with_the_method_of_steps():
    times, one = np.linspace(0, 6, 61), np.ones(1)
    path = method_of_steps(lambda _, past: -past(0.3) - past(0.5), one, one, 0.1, times)
    run = feedback(0.3, 0.5).simulate(6, {"y": 1}, times)
    assert_allclose(run["y"], [path(t) for t in times], atol=2e-8)


def test_a_jump_comes_through_a_chain_of_delays_on_time():
    blocks = {"a": TransportDelay(0.1), "b": TransportDelay(0.7), "y": DiscountedIntegrator()}
    run = chain(r=Step(1.2, 3, 5), **blocks).simulate(4, t_eval=np.linspace(0, 4, 41))
    assert_allclose(run["b"][:, 0], np.where(run.t < 2 - 1e-9, 3, 5), atol=1e-12)
    expected = 3 * (1 - np.exp(-run.t)) + 2 * (1 - np.exp(-np.maximum(run.t - 2, 0)))
    assert_allclose(run["y"][:, 0], expected, atol=1e-9)


def test_a_loop_with_no_state_but_the_delay_keeps_its_jumps():
    loop = Diagram()
    r, y = loop.add("r", Constant([1])), loop.add("y", TransportDelay(0.3))
    loop.connect(r - 0.9 * y, y)
    with pytest.raises(SimulationError, match=r"depends on its own output.*initial\['y'\]"):
        loop.simulate(1)
    run = loop.simulate(30, {"y": 0}, 0.3 * np.arange(100) + 0.15)
    assert_allclose(run["y"][:, 0], (1 - (-0.9) ** np.arange(100)) / 1.9, atol=1e-12)


@pytest.mark.parametrize("sharp", [SoftMax(0.001), SparseMax(0.3), Function(np.sign)])
def test_an_input_that_is_sharper_than_the_states_is_remembered_whole(sharp):
    loop = chain(2, r=Sine([1, -1], 1, 0.5), x=sharp, late=TransportDelay(2))
    run = loop.simulate(12, t_eval=np.linspace(0, 12, 1201))
    assert_allclose(run["late"][200:], run["x"][:-200], atol=1e-6)
    assert np.ptp(run["late"]) >= 1


def test_memory_follows_the_delay_and_not_the_run(monkeypatch):
    sizes, make_room = [], history.History.make_room
    record = lambda self, steps: (sizes.append(len(self.array)), make_room(self, steps))[1]  # noqa: E731
    monkeypatch.setattr(history.History, "make_room", record)
    run = feedback(np.pi / 2).simulate(2e4, {"y": 1}, [2e4 - np.pi, 2e4])
    assert len(sizes) > 10
    assert max(sizes) < 1.1 * sizes[1]
    assert_allclose(run["y"][0], -run["y"][1], atol=1e-6)  # the neutral mode has the period 2π
    assert abs(run["y"][0, 0]) > 0.01


def test_a_sweep_equals_single_runs():
    loop = schemes.delayed(RPS, 1, exact=True)
    axes = {"p.time": [0, 0.5, 2], "temperature": [0.3, 1], "z.initial": [[1, 0, 0], [0, 2, 1]]}
    final = loop.sweep(axes, 8).final["x"]
    for index in np.ndindex(3, 2, 2):
        delay, temperature, start = (
            values[k] for values, k in zip(axes.values(), index, strict=True)
        )
        single = schemes.delayed(RPS, delay, temperature=temperature, exact=True)
        assert_allclose(final[index], single.simulate(8, {"z": start})["x"][-1], atol=1e-13)


def test_a_delay_is_saved(tmp_path):
    loop = schemes.delayed(RPS, 0.4, exact=True)
    loop.save(tmp_path / "loop.json")
    runs = [
        diagram.simulate(3, {"z": [1, 0, 0]})
        for diagram in (loop, Diagram.load(tmp_path / "loop.json"))
    ]
    assert np.array_equal(runs[0].states, runs[1].states)


@pytest.mark.parametrize(
    "call",
    [
        lambda loop: loop.simulate(1, method="RK45"),
        lambda loop: loop.euler(3, step=0.1),
        lambda loop: loop.play(3, step=0.1),
        lambda loop: loop.learner(step=0.1),
        lambda loop: loop.flatten().rhs(0, np.zeros(6)),
        lambda loop: loop.flatten().jacobian(0, np.zeros(6)),
    ],
)
def test_what_needs_an_ode_says_so(call):
    with pytest.raises(SimulationError, match="cannot take the true delay in 'p'"):
        call(schemes.delayed(RPS, 1, exact=True))


def test_an_unstable_delay_blows_up_and_a_bad_one_is_refused():
    with pytest.raises(SimulationError, match="blew up"):
        feedback(3).simulate(1e4, {"y": 1})
    with pytest.raises(BlockError, match="0 or more"):
        TransportDelay(-1)


def test_a_pause_behind_a_long_delay_is_not_convergence():
    loop, start = schemes.delayed(RPS, 60, temperature=0.2, exact=True), {"x": [0.6, 0.3, 0.1]}
    going_on = loop.simulate(179, start, t_eval=[95, 119, 179])["x"]
    assert np.abs(np.diff(going_on, axis=0)).max(axis=1) == pytest.approx([0, 1], abs=0.05)
    for t_final in (55, 119):
        paused = loop.simulate(t_final, start)
        assert paused.outcome().kind == "undecided"
        assert paused.settling_time() is None
    axes = {"temperature": [0.2, 100], "p.time": [1, 60]}
    outcomes = loop.sweep(axes, 119, start, progress=False).outcome
    assert outcomes.tolist() == [["cycling", "undecided"], ["converged", "undecided"]]
    settled = loop.replace("x", SoftMax(100)).simulate(600, start)
    assert settled.outcome().kind == "converged"
    assert settled.settling_time() is not None


@pytest.mark.parametrize("t_final", [2, 3])
def test_a_jump_that_arrives_as_the_run_ends_is_shown(t_final):
    loop = chain(r=Step(1, 3, 5), a=TransportDelay(0.3), b=TransportDelay(0.7))
    assert_allclose(loop.simulate(t_final, t_eval=[1.999, 2])["b"][:, 0], [3, 5])


def test_a_delay_too_short_to_step_through_is_named():
    with pytest.raises(SimulationError, match="delay of 1e-20 in 'late0'"):
        feedback(1e-20).simulate(9, {"y": 1})
    with warnings.catch_warnings(action="error"), pytest.raises(Warning, match="delay in 'late0'"):
        feedback(1e-10).simulate(9, {"y": 1})


def test_a_stiff_loop_is_stopped_before_its_history_fills_the_memory(monkeypatch):
    sizes, make_room = [], history.History.make_room
    record = lambda self, steps: (sizes.append(self.array.nbytes), make_room(self, steps))[1]  # noqa: E731
    monkeypatch.setattr(history.History, "make_room", record)
    loop = schemes.delayed(RPS, 0.5, gamma=1e9, temperature=4, exact=True)
    with pytest.raises(SimulationError, match=r"GB; the loop is stiff.*'p'.*Padé model Delay"):
        loop.simulate(100, {"z": [1, 0, 0.2]})
    assert max(sizes) < 50e6
    assert loop.simulate(1e-3, {"z": [1, 0, 0.2]}).steps["DOP853"] > 1e5  # this one fits


@pytest.mark.filterwarnings("error")
def test_a_stiff_loop_with_a_short_delay_is_warned_of_its_stiffness(monkeypatch):
    monkeypatch.setattr(slow_runs, "WINDOW", 0.02)
    loop = schemes.delayed(RPS, 1e-5, gamma=1e9, temperature=4, exact=True)
    with pytest.raises(UserWarning, match="may take hours; the loop is stiff"):
        loop.simulate(100, {"z": [1, 0, 0.2]})
