"""The workload at 2,000 temperatures, on equal threads."""

import time

from contest import OURS, comparison, enter, ratio
from measure import cores, fresh, now, race
from report import Target
from solvers import with_scipy

DIFFRAX, HEYOKA = "diffrax, `vmap`", "heyoka, batch mode"
BARE = "nashloop, `outcomes=False`"
TOOLS = {DIFFRAX: ("diffrax",), HEYOKA: ("heyoka",), BARE: ("nashloop", False), OURS: ("nashloop",)}


def timed(threads):
    calls = enter(
        {name: (package, "sweep", threads, *rest) for name, (package, *rest) in TOOLS.items()}
    )
    # CPU time adds up over threads, so it would hide what they gain.
    return race(calls, clock=now if threads == 1 else time.perf_counter)


def sweep():
    """2,000 temperatures against diffrax and heyoka, on one thread and on all."""
    reference, tables = with_scipy.sweep_reference(), []
    for threads in sorted({1, cores()}):
        timings = fresh(f"{__name__}:timed", threads, on_cores=threads)
        label = f"{threads} thread{'s' * (threads > 1)}"
        table = comparison(f"2,000 temperatures, {label}", TOOLS, timings, reference)
        for ours, name in (OURS, f"sweep, {label}"), (BARE, f"sweep, {label}, no outcomes"):
            table.targets += [
                Target(f"{name}: speed-up over diffrax", ratio(timings, DIFFRAX, ours), "≥", 20),
                Target(f"{name}: time over heyoka's", ratio(timings, ours, HEYOKA), "<", 1),
            ]
        judged = ratio(timings, OURS, HEYOKA)
        table.targets.append(Target(f"sweep, {label}: nearing heyoka's time", judged, "≤", 1.3))
        tables.append(table)
    return tables
