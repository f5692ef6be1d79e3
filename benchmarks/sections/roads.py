"""A real road network: building its game, solving it and certifying it."""

import json
from pathlib import Path

from measure import fresh, now, peak_memory, race
from report import Table, Target, megabytes, times

SIOUX_FALLS = Path(__file__).parents[3] / "shared" / "reference" / "sioux_falls.json"
"""From Transportation Networks for Research. It is not part of the project."""
TEMPERATURE = 0.1


def build_solve_and_certify():
    """Return the seconds for each, the peak memory, the paths, the worst error, and the verdict."""
    import networkx as nx

    from nashloop.library import games, schemes

    data, graph, published = json.loads(SIOUX_FALLS.read_text()), nx.DiGraph(), {}
    for start, end, capacity, free_flow, flow in data["links"]:
        graph.add_edge(start, end, cost=[free_flow, 0, 0, 0, 0.15 * free_flow / capacity**4])
        published[start, end] = flow
    begun = now()
    game = games.routing(graph, {(start, end): trips for start, end, trips in data["demands"]})
    loop = schemes.exp_d_rl(game, temperature=TEMPERATURE)
    built = now()
    flows = game.flows(loop.equilibrium()["x"])
    solved = now()
    report = loop.certify(progress=False)
    proved = report.certified and report.verify() and not report.assumptions
    seconds = built - begun, solved - built, now() - solved
    error = max(abs(flows[edge] / flow - 1) for edge, flow in published.items())
    return seconds, peak_memory(), sum(game.actions), error, proved


def routing():
    """Sioux Falls, with 76 links and 528 demands, against its published flows."""
    from solvers import with_scipy

    header = ["paths", "build", "solve", "certify", "peak memory", "worst link", "result"]
    table = Table("Sioux Falls, in hand-written runs", header)
    cost = memory = error = None
    if SIOUX_FALLS.exists():
        unit = race({"run": with_scipy.single()})["run"].seconds
        seconds, peak, paths, worst, proved = fresh(f"{__name__}:build_solve_and_certify")
        steps = [times(step / unit) for step in seconds]
        result = "certified" if proved else "not certified"
        table.rows = [[f"{paths:,}", *steps, megabytes(peak), f"{worst:.2%}", result]]
        # Declining is cheap, so the time counts only with a proof.
        cost, memory, error = (
            sum(seconds) / unit if proved else float("inf"),
            peak / 1e6,
            100 * worst,
        )
    table.targets = [
        Target("Sioux Falls: build, solve and certify, over a `solve_ivp` run", cost, "≤", 100),
        Target("Sioux Falls: peak memory", memory, "≤", 500, " MB"),
        Target("Sioux Falls: worst link against its published flow", error, "≤", 2, "%"),
    ]
    return [table]
