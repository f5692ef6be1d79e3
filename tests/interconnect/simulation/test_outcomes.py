import pickle

import numpy as np
import pytest
from runs import RPS, SATO_START, START, Function, chain, paid_by, sato, second_order

from nashloop.blocks import DiscountedIntegrator, Sine, SparseMax, TransportDelay
from nashloop.interconnect.analysis import Trajectory, outcome, verdict
from nashloop.interconnect.simulation import batch
from nashloop.interconnect.simulation.kernel.packing import aligned_zeros
from nashloop.library import games, protocols, schemes

SCORES = {"z": np.log(SATO_START)}


def assert_agree(result, t_final, **options):
    points = [(result.diagram(k), result.initial(k)) for k in np.ndindex(result.shape)]
    alone = [loop.simulate(t_final, start, **options).outcome().kind for loop, start in points]
    assert result.outcome.ravel().tolist() == alone


@pytest.mark.parametrize("t_final", [37.3, 100, 400])
def test_a_sweep_and_single_runs_agree_across_a_hopf_point(t_final):
    result = second_order().sweep({"temperature": np.linspace(0.6, 1.3, 150)}, t_final, START)
    assert set(result.outcome) == {"cycling", "undecided", "converged"}
    assert_agree(result, t_final)
    # The rest point is stable above 0.8694, and there no cycle is left.
    stable = result.axes["temperature"] > 0.8694
    assert "cycling" not in result.outcome[stable]
    assert "converged" not in result.outcome[~stable]


@pytest.mark.parametrize("choice", [None, SparseMax()])
def test_they_agree_where_more_samples_are_needed_and_whatever_times_are_kept(choice):
    loop = second_order().replace("x", choice) if choice else second_order()
    axes, times = {"temperature": np.geomspace(0.03, 4, 12), "z.gamma": [1, 8]}, [0, 33.3, 100]
    result = loop.sweep(axes, 100, START, t_eval=times)
    assert (result.outcome[:6] == "cycling").mean() > 0.9
    assert_agree(result, 100)
    assert_agree(result, 100, t_eval=times)


def test_they_agree_on_points_that_run_alone():
    loop, axes = paid_by(Function(RPS.dot)), {"temperature": [0.6, 0.88, 1.5]}
    result = loop.sweep(axes, 60, START)
    assert result.outcome.tolist() == ["cycling", "undecided", "converged"]
    assert_agree(result, 60, t_eval=[60])


@pytest.mark.parametrize("leftover", [np.nan, 1e300])
def test_what_fresh_memory_held_changes_no_outcome(monkeypatch, leftover):
    def filled(*shape):
        array = aligned_zeros(*shape)
        array[...] = leftover
        return array

    # The last rate is stiff, so its run leaves the batch with most of its samples unwritten.
    loop, axes = second_order(temperature=2), {"z.gamma": [0.5, 1, 2, 1e6]}
    expected = loop.sweep(axes, 100, START, t_eval=[0, 60])
    monkeypatch.setattr(batch, "aligned_empty", filled)
    result = loop.sweep(axes, 100, START, t_eval=[0, 60])
    assert result.outcome.tolist() == expected.outcome.tolist() == ["converged"] * 4
    assert np.array_equal(result.paths["x"], expected.paths["x"])


def test_they_agree_behind_a_true_delay():
    loop = second_order().replace("v", TransportDelay(0.3))
    result = loop.sweep({"temperature": [0.8, 5]}, 100, START)
    assert result.outcome.tolist() == ["cycling", "converged"]
    assert_agree(result, 100)
    assert loop.simulate(100, START).outcome().period > 1


def test_the_rule_gives_the_same_bits_in_python_and_compiled():
    loops = [second_order(temperature=value) for value in np.geomspace(0.05, 1.3, 12)]
    paths = [loop.simulate(100, START, np.linspace(50, 100, 300))["x"] for loop in loops]
    chaos = schemes.exp_rl(sato()).simulate(1000, SCORES, np.linspace(500, 1000, 300))
    values = np.stack([*paths, chaos["x"][:, :3]], axis=-1)
    shape, tolerances = np.array([13, 300, 3, 13, 0, 300]), np.full(13, 1e-5)
    codes, periods = np.zeros(13, np.int64), np.zeros(13)
    arguments = values, shape, tolerances, np.empty(verdict.scratch_size(300, 3))
    outcome.compiled_rule()(*arguments, codes, periods)
    plain = [0] * 13, [0.0] * 13
    verdict.judge_runs(*(array.ravel().tolist() for array in arguments), *plain)
    assert plain == (codes.tolist(), periods.tolist())
    assert len(set(plain[0])) >= 4


def test_a_cycle_in_step_with_the_samples_is_not_taken_for_rest():
    loop = chain(r=Sine(frequency=2 * np.pi), y=DiscountedIntegrator())
    result = loop.sweep({"r.amplitude": [1, 2, 3]}, 2000)  # first judged at times 1 apart
    assert result.outcome.tolist() == ["cycling"] * 3


@pytest.mark.parametrize("tie", [0.25, 0], ids=["chaotic", "quasi-periodic"])
def test_motion_that_never_repeats_is_aperiodic(tie):
    starts = np.log(SATO_START) + 1e-3 * np.random.default_rng(0).normal(size=(20, 6))
    result = schemes.exp_rl(sato(tie)).sweep({"z.initial": starts}, 5000)
    assert set(result.outcome) <= {"aperiodic", "undecided"}
    assert (result.outcome == "aperiodic").sum() >= 15
    assert_agree(result, 5000)
    first = int(np.argmax(result.outcome == "aperiodic"))
    run = result.diagram(first).simulate(5000, result.initial(first))
    swing = np.ptp(run["x"][run.t >= 2500], axis=0).max() / 2
    assert run.outcome() == ("aperiodic", None, pytest.approx(swing, rel=1e-2))
    assert "aperiodic, amplitude" in str(run)
    assert run.settling_time() is None


@pytest.mark.parametrize("t_final", [100, 200, 500, 1000, 2000])
def test_chaos_in_the_replicator_dynamics_is_never_a_cycle(t_final):
    loop = schemes.mean_dynamics(sato(), protocols.imitation_of_success())
    assert loop.simulate(t_final, {"x": SATO_START}).outcome().kind in ("aperiodic", "undecided")


def test_a_closed_orbit_is_a_cycle():
    run = schemes.exp_rl(games.rock_paper_scissors()).simulate(400, {"z": [1e-3, 0, 0]})
    assert run.outcome()[:2] == ("cycling", pytest.approx(2 * np.pi * 3**0.5, rel=1e-5))


def test_sudden_switches_do_not_inflate_the_amplitude():
    judged = second_order(temperature=0.01).simulate(200, START).outcome()
    assert judged.amplitude == pytest.approx(0.5, abs=1e-6)


def test_uneven_times_are_judged_too():
    run = second_order().simulate(100, START, 100 * np.linspace(0, 1, 3000) ** 1.5)
    judged = Trajectory(run.flat, run.t, run.states).outcome()
    assert judged == ("cycling", *(pytest.approx(value, rel=1e-4) for value in run.outcome()[1:]))


def test_a_run_keeps_its_outcome_when_pickled_or_when_a_users_function_changes():
    run = second_order().simulate(100, START, [0, 100])
    assert pickle.loads(pickle.dumps(run)).outcome().kind == "cycling"
    payoffs = RPS.copy()
    run = paid_by(Function(lambda x: payoffs @ x)).simulate(60, START, np.linspace(0, 60, 778))
    payoffs[:] = 0
    with pytest.warns(UserWarning, match="judged on the times that it kept"):
        assert run.outcome().kind == "cycling"
