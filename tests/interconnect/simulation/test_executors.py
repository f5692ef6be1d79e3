"""Sweeps on threads, processes and a cluster, and their interruption."""

import multiprocessing
import os
import signal
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from runs import START, second_order

from nashloop.blocks import SimulationError
from nashloop.interconnect.simulation import progress
from nashloop.library import filters, games, schemes

AXES = {
    "x.temperature": [-1, *np.linspace(0.5, 2, 50)],
    "v": [filters.high_pass(), filters.band_pass(1, 2, 0.5)],
}
# With a host and TCP, Dask has no need to look for the machine's outward address.
LOCAL = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}


def sweep(**options):
    return second_order().sweep(AXES, 60, START, t_eval=[1, 30], **options)


def assert_identical(result):
    expected = sweep(workers=1)
    assert np.array_equal(result.outcome, expected.outcome)
    assert np.array_equal(result.reason, expected.reason)
    for name in "zxuv":
        assert result.final[name].tobytes() == expected.final[name].tobytes()
        assert result.paths[name].tobytes() == expected.paths[name].tobytes()


def test_threads_change_nothing():
    assert_identical(sweep(workers=5))
    with ThreadPoolExecutor(3) as pool:
        assert_identical(sweep(executor=pool))
        assert pool.submit(int).result() == 0  # it is left open


def test_processes_change_nothing():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert_identical(sweep(executor=pool))


def test_a_dask_cluster_that_loses_a_worker_changes_nothing(tmp_path):
    distributed = pytest.importorskip("distributed")
    marker = tmp_path / "a worker was lost"

    def lose_this_worker_once(task):
        if not marker.exists():
            marker.touch()
            os._exit(1)
        return task()

    class Unlucky:
        def __init__(self, executor):
            self.executor, self.count = executor, 0

        def submit(self, task):
            self.count += 1
            call = (lose_this_worker_once, task) if self.count == 4 else (task,)
            return self.executor.submit(*call)

    size = {"n_workers": 2, "threads_per_worker": 1, "local_directory": tmp_path}
    with distributed.LocalCluster(**LOCAL, **size) as cluster, cluster.get_client() as client:
        assert cluster.scheduler.http_server.address == "127.0.0.1"
        assert_identical(sweep(executor=Unlucky(client.get_executor())))
        assert marker.exists()
        assert_identical(sweep(executor=client))


@pytest.fixture
def client(tmp_path):
    distributed = pytest.importorskip("distributed")
    size = {"n_workers": 1, "threads_per_worker": 1, "local_directory": tmp_path}
    cluster = distributed.LocalCluster(**LOCAL, **size, processes=False)
    with cluster, distributed.Client(cluster, set_as_default=False) as client:
        yield client


def disturbed(monkeypatch, executor, disturbance):
    """Return a long sweep that was disturbed once points had finished, and which those are."""
    once = [disturbance]
    monkeypatch.setattr(progress.Progress, "reach", lambda _, done: done and once and once.pop()())
    temperatures = np.linspace(0.5, 2, 10_000)
    result = second_order().sweep({"temperature": temperatures}, 500, START, executor)
    finished = np.isfinite(result.final["x"]).all(axis=1)
    assert 0 < finished.sum() < finished.size
    first = finished.argmax()
    assert (result.final["x"][first] == result.diagram(first).simulate(500, START)["x"][-1]).all()
    return result, finished


@pytest.mark.parametrize("wrapped", [False, True])
def test_ctrl_c_withdraws_dask_tasks_with_no_round_trips(monkeypatch, client, wrapped):
    monkeypatch.setattr(client, "cancel", lambda *_, **__: pytest.fail("a blocking call"))
    executor = client.get_executor(retries=1) if wrapped else client
    result, finished = disturbed(monkeypatch, executor, lambda: signal.raise_signal(signal.SIGINT))
    assert result.interrupted
    assert set(result.outcome[~finished]) == {"not run"}
    assert client.submit(int).result() == 0
    assert len(client.futures) <= 1


@pytest.mark.parametrize("part", ["cluster", "client"])
def test_a_cluster_that_closes_is_named_and_the_finished_points_are_kept(monkeypatch, client, part):
    close = client.close if part == "client" else client.cluster.close
    result, finished = disturbed(monkeypatch, client, close)
    assert set(result.outcome[~finished]) == {"failed"}
    assert all("cluster or its client was closed" in reason for reason in result.reason[~finished])
    with pytest.raises(SimulationError, match="cluster or its client was closed"):
        sweep(executor=client)


def test_a_second_ctrl_c_while_cancelling_loses_nothing(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    with ThreadPoolExecutor(1) as pool:
        submit = pool.submit

        def slow_to_cancel(task):
            future = submit(task)
            future.cancel = interrupt
            return future

        pool.submit = slow_to_cancel
        assert disturbed(monkeypatch, pool, interrupt)[0].interrupted


class Flaky:
    """Runs tasks on the spot, but hands every second one to ``mishap``."""

    def __init__(self, mishap):
        self.mishap, self.count = mishap, 0

    def submit(self, task):
        future, self.count = Future(), self.count + 1
        future.set_result(task()) if self.count % 2 else self.mishap(future)
        return future


@pytest.mark.parametrize("mishap", [lambda f: f.set_exception(OSError("gone")), Future.cancel])
def test_a_lost_task_fails_only_its_own_points(mishap):
    result = sweep(executor=Flaky(mishap))
    lost = np.char.startswith(result.reason.astype(str), "the executor could not run")
    assert 0 < lost.sum() < lost.size
    assert np.array_equal(result.outcome[~lost], sweep().outcome[~lost])


def test_an_executor_that_takes_no_work_is_an_error():
    with ThreadPoolExecutor() as pool:
        pass
    with pytest.raises(SimulationError, match="after shutdown"):
        sweep(executor=pool)


def test_ctrl_c_keeps_the_finished_points_even_of_a_running_batch(monkeypatch, capsys):
    reach, calls = progress.Progress.reach, []

    def interrupting(self, done):
        reach(self, done)
        calls.append(done)
        if len(calls) == 6:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(progress, "PATIENCE", 0)
    monkeypatch.setattr(progress.Progress, "reach", interrupting)
    # The first two points take a few steps, and the last would take hours.
    loop = schemes.exp_d_rl(games.rock_paper_scissors(8))
    result = loop.sweep({"z.gamma": [1e-12, 2e-12, 1]}, 1e9, START, method="DOP853")
    assert result.interrupted
    assert list(result.outcome == "not run") == [False, False, True]
    assert list(np.isnan(result.final["x"][:, 0])) == [False, False, True]
    assert result.final["z"][0] == pytest.approx(START["z"], abs=0.01)
    printed = capsys.readouterr().err
    assert "0 of 3 points" in printed
    assert "the 2 finished points of 3 are kept" in printed
