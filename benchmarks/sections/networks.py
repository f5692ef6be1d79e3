"""Large sparse networks: running, certifying and building them."""

from functools import partial
from importlib import import_module

import network as n
import workload as w
from contest import OURS
from measure import fresh, now, peak_memory, race
from report import Table, Target, duration, megabytes, scientific

TOOLS = {
    "hand-written sparse, RK45": ("scipy", "RK45"),
    "hand-written sparse, DOP853": ("scipy", "DOP853"),
    OURS: ("nashloop",),
    f"{OURS}, from a dict of pairs": ("nashloop", "dict"),
}
SMALL, LARGE = 10_000, 100_000
CERTIFIED_AT = {"zero-sum": 1.0, "not zero-sum": 4.0}


def _solver(package):
    # On demand, so that a fresh process holds one tool alone.
    return import_module(f"solvers.network_with_{package}")


def build_and_run(network, warm_up, package, *options):
    """Return the seconds to build and to run, the peak memory, and the final strategies."""
    prepare = _solver(package).prepare
    prepare(warm_up, *options)()
    start = now()
    run = prepare(network, *options)
    built = now()
    answer = run()
    return built - start, now() - built, peak_memory(), answer


def _contest(players, rounds):
    """Return each tool's best build and run, in seconds, its peak memory and its error."""
    network, warm_up, tries = n.draw(players), n.draw(10), {name: [] for name in TOOLS}
    for _ in range(rounds):
        for name, tool in TOOLS.items():
            tries[name].append(fresh(f"{__name__}:build_and_run", network, warm_up, *tool))
    reference = _solver("scipy").prepare(network, "DOP853", 1e-10, 1e-12)()
    results = {}
    for name, attempts in tries.items():
        builds, runs, peaks, answers = zip(*attempts, strict=True)
        # The last try's memory, since the first may have compiled the kernel.
        results[name] = min(builds), min(runs), peaks[-1], w.error(answers[0], reference)
    return results


def network():
    """10,000 and 100,000 players against hand-written sparse code."""
    results = {SMALL: _contest(SMALL, 3), LARGE: _contest(LARGE, 2)}
    header = ["players", "tool", "build", "run", "error", "peak memory"]
    table = Table("A zero-sum network", header)
    for players, tools in results.items():
        for name, (build, run, peak, error) in tools.items():
            cells = [duration(build), duration(run), scientific(error), megabytes(peak)]
            table.rows.append([f"{players:,}", name, *cells])
        totals = {name: build + run for name, (build, run, _, _) in tools.items()}
        by_hand = min(total for name, total in totals.items() if TOOLS[name][0] == "scipy")
        name = f"{players:,} players: speed-up over SciPy, with building"
        table.targets.append(Target(name, by_hand / totals[OURS], "≥", 3))
    peak = results[LARGE][OURS][2]
    table.targets.append(Target("100,000 players: peak memory", peak / 1e6, "≤", 500, " MB"))
    return [table]


def build_and_certify(network, temperature):
    """Return the seconds to build and certify, the peak memory, and whether it was proved."""
    build = _solver("nashloop").build
    start = now()
    report = build(network, temperature).certify()
    return now() - start, peak_memory(), report.certified


def certify():
    """Certifying 10,000 players, zero-sum and not."""
    header = ["game", "ε", "build and certify", "peak memory", "result"]
    table = Table("Certifying 10,000 players", header)
    for name, temperature in CERTIFIED_AT.items():
        network = n.draw(SMALL, zero_sum=name == "zero-sum")
        seconds, peak, certified = fresh(f"{__name__}:build_and_certify", network, temperature)
        result = "certified" if certified else "not certified"
        table.rows.append([name, f"{temperature:g}", duration(seconds), megabytes(peak), result])
        # Declining is cheap, so memory counts only with a proof.
        memory = peak / 1e6 if certified else float("inf")
        table.targets.append(Target(f"certifying 10,000 players, {name}", memory, "<", 1000, " MB"))
    return [table]


def _flatten_separately(network):
    # Returns nothing: a diagram kept alive would slow the collector during the next one.
    _solver("nashloop").build_separately(network).flatten()


def growth():
    """Building and flattening when each player has blocks of their own."""
    counts = (250, 500, 1000, 2000)
    calls = {count: partial(_flatten_separately, n.draw(count)) for count in counts}
    timings = race(calls, rounds=3)
    each = {count: timings[count].seconds / count for count in counts}
    rows = [[f"{c:,}", duration(timings[c].seconds), duration(each[c])] for c in counts]
    table = Table("Blocks of their own", ["players", "build and flatten", "a player"], rows)
    # Linear growth gives 1 and quadratic growth 8; the rest is room for caches and the collector.
    name = "own blocks: time a player at 2,000 over that at 250"
    table.targets = [Target(name, each[2000] / each[250], "≤", 1.5)]
    return [table]
