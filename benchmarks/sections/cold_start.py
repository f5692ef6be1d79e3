"""Import and first run, each in a new process."""

import json
import tempfile
from pathlib import Path

import numpy as np

import workload as w
from contest import installed
from measure import fresh, race_processes
from report import Table, Target, duration, scientific, times
from sections.one_run import reference

PEERS = {
    "hand-written SciPy": "scipy",
    "python-control": "control",
    "bdsim": "bdsim",
    "PathSim": "pathsim",
    "diffrax": "diffrax",
}
CACHING = {"heyoka": "BENCH_HEYOKA_CACHE", "nashloop": "NUMBA_CACHE_DIR"}
"""The tools that keep compiled code on disk by default, and what redirects each one's cache."""


def _start(package, tries, environment=None):
    if not installed(package):
        return None
    starts = [
        fresh("measure:first_run", f"with_{package}", environment=environment) for _ in range(tries)
    ]
    return min(starts, key=lambda start: start[0] + start[1])


def cold():
    """Import and first run in a new process, with and without a disk cache."""
    starts = {name: _start(package, 2) for name, package in PEERS.items()}
    for package, variable in CACHING.items():
        with tempfile.TemporaryDirectory() as folder:
            starts[f"{package}, empty disk cache"] = _start(package, 1, {variable: folder})
            starts[f"{package}, from its disk cache"] = _start(package, 2, {variable: folder})
    table = Table("Cold start", ["tool", "import", "set-up and first run", "total", "error"])
    for name, start in starts.items():
        if start is None:
            table.rows.append([name, "not installed"])
            continue
        importing, running, answer = start
        spans = map(duration, (importing, running, importing + running))
        table.rows.append([name, *spans, scientific(w.error(answer, reference()))])
    compiling = starts["nashloop, empty disk cache"][1]
    table.targets = [Target("compiling the kernel, once", compiling, "<", 30, " s")]
    return [table]


IMPORTS, SCRIPT = "`import numpy, scipy.sparse, scipy.linalg`", "hand-written script"
CERTIFY, SIMULATE = "`nashloop certify shapley`", "first `simulate` of `exp_d_rl`"
BY_HAND = """
import numpy as np
from scipy.integrate import solve_ivp

A = np.array([[0, -8, 1], [1, 0, -8], [-8, 1, 0]])

def choice(z):
    weights = np.exp(z - z.max())
    return weights / weights.sum()

run = solve_ivp(lambda t, z: A @ choice(z) - z, (0, 100), [1, 0.25, 0], "DOP853", rtol={}, atol={})
print(choice(run.y[:, -1]).tolist())
"""
WITH_NASHLOOP = """
from nashloop.library import games, schemes

loop = schemes.exp_d_rl(games.rock_paper_scissors(8))
print(loop.simulate(100, initial={{"z": [1, 0.25, 0]}}, rtol={}, atol={})["x"][-1].tolist())
"""


def _commands(proof):
    """Return each command, the entry of its JSON that is checked, and that entry's true value."""
    margin = 2 - 0.5  # 2ε − μ
    return {
        CERTIFY: (["certify", "shapley", "--proof", proof], "margin", margin),
        "with `--filter high-pass`": (
            ["certify", "shapley", "--filter=high-pass"],
            "margin",
            margin,
        ),
        "`nashloop verify`": (["verify", proof], "margin", margin),
        "`nashloop equilibrium shapley`": (["equilibrium", "shapley"], "strategies", 1 / 3),
        "`nashloop simulate shapley`": (["simulate", "shapley"], "strategies", 1 / 3),
    }


def _table(title, timings, errors):
    base = next(iter(timings.values())).seconds
    table = Table(title, ["process", "time", "error", "time / the first's"])
    ratios = {name: timing.seconds / base for name, timing in timings.items()}
    for name, timing in timings.items():
        error = scientific(errors[name]) if name in errors else ""
        table.rows.append([name, duration(timing.seconds), error, times(ratios[name])])
    return table, ratios


def start():
    """Whole processes: the commands against bare imports, and a first run against a script."""
    with tempfile.TemporaryDirectory() as folder:
        commands = _commands(str(Path(folder, "proof.json")))
        timings = race_processes(
            {IMPORTS: ["-c", IMPORTS.strip("`")]}
            | {
                n: ["-m", "nashloop.library.cli", *command[0], "--json"]
                for n, command in commands.items()
            }
        )
    errors = {
        name: np.abs(np.array(json.loads(timings[name].answer)[key]) - right).max()
        for name, (_, key, right) in commands.items()
    }
    line, ratios = _table("The command line", timings, errors)
    line.targets = [Target(f"{CERTIFY}: time over the imports'", ratios[CERTIFY], "≤", 2)]

    programs = {SCRIPT: BY_HAND, SIMULATE: WITH_NASHLOOP}
    timings = race_processes(
        {n: ["-c", program.format(w.RTOL, w.ATOL)] for n, program in programs.items()}
    )
    tight = race_processes({SCRIPT: ["-c", BY_HAND.format(1e-13, 1e-15)]}, rounds=1)[SCRIPT]
    right = np.array(json.loads(tight.answer))
    errors = {
        n: w.error(np.array(json.loads(timing.answer)), right) for n, timing in timings.items()
    }
    first, ratios = _table("A new process's first run, kernel cached", timings, errors)
    first.targets = [Target(f"{SIMULATE}: time over the script's", ratios[SIMULATE], "≤", 2)]
    return [line, first]
