"""The memory guard and the thread count follow the process's own control group."""

import os
from math import inf

import pytest
from runs import START, second_order

from nashloop.blocks import SimulationError
from nashloop.interconnect.simulation import cgroups
from nashloop.interconnect.simulation.resources import free_bytes, thread_count

MB = 10**6


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """Return a function that lays out a machine of 64 cores: its groups, mounts and files."""
    monkeypatch.setattr(cgroups, "_PROCESS", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)

    def lay_out(groups, mounts, files):
        table = ["22 1 8:1 / / rw - ext4 /dev/sda1 rw"]
        for top, folder, kind in mounts:
            place = str(tmp_path / folder).replace("\\", r"\134").replace(" ", r"\040")
            table.append(f"30 22 0:26 {top} {place} rw,nosuid shared:4 - {kind}")
        for name, text in (files | {"cgroup": groups, "mountinfo": "\n".join(table)}).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n", "utf-8")
        cgroups.cpu_quota.cache_clear()

    yield lay_out
    cgroups.cpu_quota.cache_clear()


def test_version_2_takes_the_tightest_group_above_the_process(machine):
    machine(
        "0::/slurm/job/step",
        [("/", "c g", "cgroup2 cgroup2 rw")],
        {
            "c g/slurm/job/step/memory.max": "max",
            "c g/slurm/job/step/cpu.max": "max 100000",
            "c g/slurm/job/memory.max": 100 * MB,
            "c g/slurm/job/memory.current": 90 * MB,
            "c g/slurm/job/memory.stat": f"file 9\nactive_file {20 * MB}\ninactive_file {30 * MB}",
            "c g/slurm/job/cpu.max": "800000 100000",
            "c g/slurm/memory.max": 900 * MB,
            "c g/slurm/cpu.max": "125000 50000",
            "c g/slurm/another/memory.max": MB,
        },
    )
    assert (free_bytes(), thread_count(None), thread_count(7)) == (60 * MB, 3, 7)
    with pytest.raises(SimulationError, match="60 MB of memory is free"):
        second_order().sweep({"temperature": range(1, 1001)}, 1000, START, t_eval=range(1000))


def test_version_1_has_a_tree_for_each_controller(machine):
    machine(
        "5:cpuset:/other\n4:memory:/job:1/step\n3:cpu,cpuacct:/user\n0::/",
        [
            ("/", "memory", "cgroup cgroup rw,memory"),
            ("/", "cpu", "cgroup cgroup rw,cpu,cpuacct"),
            ("/", "unified", "cgroup2 cgroup2 rw"),
        ],
        {
            "memory/job:1/step/memory.limit_in_bytes": 9223372036854771712,
            "memory/job:1/memory.limit_in_bytes": 100 * MB,
            "memory/job:1/memory.usage_in_bytes": 70 * MB,
            "memory/job:1/memory.stat": f"inactive_file {MB}\ntotal_inactive_file {10 * MB}",
            "cpu/cpu.cfs_quota_us": -1,
            "cpu/cpu.cfs_period_us": 100000,
            "cpu/user/cpu.cfs_quota_us": 20000,
            "cpu/user/cpu.cfs_period_us": 100000,
        },
    )
    assert (free_bytes(), thread_count(None)) == (40 * MB, 1)


@pytest.mark.parametrize("top", ["/docker/abc", "/"])
def test_a_container_mounts_only_its_own_part(machine, top):
    group = f"0::{top.rstrip('/')}/inner"
    files = {"cg/inner/memory.max": 30 * MB, "cg/cpu.max": "200000 100000"}
    machine(group, [(top, "cg", "cgroup2 cgroup rw")], files)
    assert (free_bytes(), thread_count(None)) == (30 * MB, 2)


def test_a_group_over_its_limit_has_nothing_free(machine):
    files = {"cg/memory.max": MB, "cg/memory.current": 2 * MB}
    machine("0::/", [("/", "cg", "cgroup2 cgroup2 rw")], files)
    assert free_bytes() == 0


@pytest.mark.parametrize("groups", ["", "nonsense", "0::/gone", "0::/../outside"])
def test_without_a_readable_limit_the_machine_decides(machine, groups):
    files = {"cg/memory.max": "", "cg/cpu.max": "1 0", "outside/memory.max": 1}
    machine(groups, [("/", "cg", "cgroup2 cgroup2 rw")], files)
    assert (cgroups.memory_room(), thread_count(None)) == (inf, 64)
