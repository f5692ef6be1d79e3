"""Timing that stands up to noise, and calls in a process of their flags.

Only the standard library is imported here, so that a fresh process starts cold.
"""

import gc
import importlib
import math
import os
import pickle
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from functools import partial
from pathlib import Path

TURN = 0.05
"""Seconds for which a quick call is repeated within one round."""


@dataclass
class Timing:
    """The best time of a call, in seconds, and what it returned."""

    seconds: float = math.inf
    answer: object = None


def now():
    """Read the wall clock, or this process's CPU time under ``--cpu-time``."""
    return time.process_time() if os.environ.get("BENCH_CPU_TIME") else time.perf_counter()


def race(calls, *, rounds=5, clock=now):
    """Time the calls in turn, round after round, and return each one's best.

    Taking turns spreads a busy spell over all of them. Taking the best drops it, and also
    drops whatever a first call spends on compiling.
    """
    timings = {name: Timing() for name in calls}
    for _ in range(rounds):
        for name, call in calls.items():
            gc.collect()
            timing, spent = timings[name], 0.0
            while spent < TURN:
                start = clock()
                answer = call()
                seconds = clock() - start
                timing.seconds, timing.answer = min(timing.seconds, seconds), answer
                spent += seconds
    return timings


def race_processes(arguments, *, rounds=7):
    """Race whole Python processes, whose answers are what they print.

    The first round leaves the bytecode and the kernel on disk, as an installation has them.
    """
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": ""}

    def process(flags):
        command = [sys.executable, *flags]
        return subprocess.check_output(command, env=environment, text=True)

    def clock():
        if not os.environ.get("BENCH_CPU_TIME"):
            return time.perf_counter()
        spent = os.times()
        return spent.children_user + spent.children_system

    calls = {name: partial(process, flags) for name, flags in arguments.items()}
    return race(calls, rounds=rounds, clock=clock)


def peak_memory():
    """Return the most memory this process has held, in bytes."""
    status = Path("/proc/self/status")
    if status.exists():
        # On Linux ru_maxrss starts from the parent's peak; VmHWM starts afresh.
        return 1024 * int(status.read_text().partition("VmHWM:")[2].split()[0])
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def cores():
    """Return the number of cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()


def fresh(target, *arguments, environment=None, on_cores=None):
    """Return ``module:function(*arguments)`` from a new process, held to ``on_cores`` cores."""
    with tempfile.TemporaryDirectory() as folder:
        message = Path(folder, "message")
        message.write_bytes(pickle.dumps((target, arguments, on_cores)))
        process = subprocess.run(
            [sys.executable, __file__, message],
            env=os.environ | (environment or {}),
            capture_output=True,
            text=True,
        )
        if process.returncode:
            raise RuntimeError(f"{target} ended with {process.returncode}:\n{process.stderr}")
        return pickle.loads(message.read_bytes())


def first_run(module):
    """Return the seconds to import one solver and then to set up and run it, and its answer."""
    start = now()
    solver = importlib.import_module(f"solvers.{module}")
    imported = now()
    answer = solver.single()()
    return imported - start, now() - imported, answer


def _serve(message):
    target, arguments, on_cores = pickle.loads(message.read_bytes())
    # Before any import, since libraries size their thread pools as they load.
    if on_cores and hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:on_cores])
    module, function = target.split(":")
    result = getattr(importlib.import_module(module), function)(*arguments)
    message.write_bytes(pickle.dumps(result))


if __name__ == "__main__":
    _serve(Path(sys.argv[1]))
