"""How long a user waits for a proof, for its check, or to hear that there is none."""

import json
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from measure import cores, fresh, now, race
from nashloop.blocks import Game
from nashloop.interconnect import Report
from nashloop.library import filters, games, schemes
from report import Table, Target, duration, times
from sections.dense import win_rates
from solvers import with_scipy

COST = "time / hand-written run"


def _timed(call):
    """Return a call's answer, and its time over that of the hand-written run just before it."""
    unit = race({"run": with_scipy.single()}, rounds=2)["run"].seconds
    start = now()
    answer = call(progress=False)
    return answer, (now() - start) / unit


def _uniform(actions):
    return Game.symmetric(np.random.default_rng(0).uniform(0, 5, (actions, actions)))


def _second_order(game, temperature=1.0):
    return schemes.h_exp_d_rl(game, filters.high_pass(), temperature=temperature)


def _load_the_prover():
    """Keep imports out of the times, which would else depend on the sections that ran before."""
    _second_order(games.rock_paper_scissors(8)).certify(progress=False)


def _result(report):
    if report.certified:
        verdict = report.method
    elif report.refuted:
        verdict = "refuted"
    else:
        verdict = "no proof"
    cut_short = any("out of work" in why for why in report.skipped.values())
    return f"{verdict}, out of work" if cut_short else verdict


def actions():
    """The temperatures at which games of many actions are certified."""
    table = Table("Many actions", ["loop", "actions", "ε", "result", COST])
    loops = {
        "first order": (schemes.exp_d_rl, 1.3, (30, 100, 300)),
        "second order": (_second_order, 2.55, (30, 300, 1000)),
    }
    for name, (scheme, temperature, sizes) in loops.items():
        certified = 0
        for size in sizes:
            report, units = _timed(scheme(_uniform(size), temperature=temperature).certify)
            certified += report.certified
            table.rows.append([name, f"{size:,}", f"{temperature}", _result(report), times(units)])
        what = f"many actions, {name}: sizes certified at {temperature}"
        table.targets.append(Target(what, certified, "≥", len(sizes), ""))
    return [table]


def _uniform_bimatrix(actions):
    return Game.bimatrix(*np.random.default_rng(0).uniform(0, 5, (2, actions, actions)))


def _uniform_tensors(*actions):
    payoffs = np.random.default_rng(0).uniform(0, 5, (len(actions), *actions))
    return Game.from_tensors(list(payoffs))


def _hard_loops():
    generator = np.random.default_rng(0)
    ring = Game.polymatrix({(p, (p + 1) % 50): generator.normal(size=(3, 3)) for p in range(50)})
    return {
        "30 actions, ε = 1.3": schemes.exp_d_rl(_uniform(30), temperature=1.3),
        "30 actions, ε = 0.5": schemes.exp_d_rl(_uniform(30), temperature=0.5),
        "300 actions, ε = 0.5": schemes.exp_d_rl(_uniform(300), temperature=0.5),
        "12 actions, second order, ε = 0.5": _second_order(_uniform(12), 0.5),
        "40 × 40, second order, ε = 0.3": _second_order(_uniform_bimatrix(40), 0.3),
        "a ring of 50 players, second order, ε = 0.1": _second_order(ring, 0.1),
        "300 actions, ε = 0.005": schemes.exp_d_rl(_uniform(300), temperature=0.005),
        "20 × 20 × 20, ε = 0.1": schemes.exp_d_rl(_uniform_tensors(20, 20, 20), temperature=0.1),
        "60 × 60, Euclidean mirror descent, ε = 0.5": schemes.mirror_descent(
            _uniform_bimatrix(60), temperature=0.5, discounted=True, regulariser="euclidean"
        ),
        "75 × 75, second order, undiscounted": schemes.exp_rl(
            _uniform_bimatrix(75), adjustment=filters.high_pass()
        ),
    }


def budget():
    """`certify` in loops of up to 300 states, most of which have no proof; and the basins."""
    _load_the_prover()
    table = Table("The wait for certify()", ["loop", "result", COST])
    costs = []
    for name, loop in _hard_loops().items():
        report, units = _timed(loop.certify)
        costs.append(units)
        table.rows.append([name, _result(report), times(units)])
    table.targets = [
        Target("certify(), 30 actions: time over a `solve_ivp` run", costs[0], "≤", 5),
        Target("certify(), hard loops: longest time over a `solve_ivp` run", max(costs), "≤", 100),
    ]
    return [table, _basins()]


def _basins():
    """The share of starts, on a grid, that the stag hunt's proved basins hold, and their cost."""
    stag_hunt = Game.bimatrix([[4, 0], [3, 2]], [[4, 3], [0, 2]])
    loop = schemes.exp_d_rl(stag_hunt, temperature=0.2)
    basins, units = _timed(lambda progress: loop.certify(progress=progress).basins)
    shares = (np.arange(30) + 0.5) / 30
    starts = [{"x": [p, 1 - p, q, 1 - q]} for p in shares for q in shares]
    covered = np.mean([any(basin.contains(start) for basin in basins) for start in starts])
    table = Table("Proved basins", ["loop", "basins", "share of the unit square", COST])
    table.rows = [["stag hunt, ε = 0.2", str(len(basins)), f"{covered:.0%}", times(units)]]
    what = "basins, stag hunt: share of the unit square"
    table.targets = [Target(what, 100 * covered, "≥", 33.3, "%")]
    return table


def _misfit(path):
    """Write a proof whose design has gained three Padé delays of order 10."""
    _second_order(games.rock_paper_scissors(8)).certify(progress=False).save(path)
    content = json.loads(path.read_text("utf-8"))
    blocks, source = content["diagram"]["blocks"], "x"
    high_pass = blocks[-1]
    for k in range(3):
        delay = {"type": "Delay", "time": 0.1 + k / 70, "order": 10}
        blocks.append({"name": f"d{k}", "block": delay, "reads": [[1.0, source]]})
        source = f"d{k}"
    high_pass["reads"] = [[1.0, source]]
    path.write_text(json.dumps(content), "utf-8")


def _payoff_calls(**declared):
    """Return how often a quick `certify` calls the payoffs of a function game."""
    calls = []

    def payoffs(x):
        calls.append(None)
        return -(x**2)

    game = Game.from_function(payoffs, [4] * 40, potential=lambda x: -(x**3).sum() / 3, **declared)
    schemes.exp_d_rl(game).certify(effort="quick", refute=False, progress=False)
    return len(calls)


def needless():
    """Work that no proof can use: on a file that does not fit, and on a sampled μ."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "proof.json")
        _misfit(path)
        report, units = _timed(partial(Report.load, path))
    assert not report.certified
    calls, declared = _payoff_calls(), _payoff_calls(hypomonotonicity=0)
    table = Table("Work that no proof can use", ["work", "cost"])
    table.rows = [
        ["refusing a proof that does not fit its 96 states", f"{times(units)} a hand-written run"],
        ["a function game of 160 actions, no μ declared", f"{calls:,} payoff calls"],
        ["the same, μ declared", f"{declared:,} payoff calls"],
    ]
    table.targets = [
        Target("verify, a misfit: time over a `solve_ivp` run", units, "≤", 20),
        Target("no declared μ: payoff calls over those with one", calls / declared, "≤", 1),
    ]
    return [table]


def filtered():
    """`certified_temperature` in second-order learning."""
    _load_the_prover()
    table = Table("The certified temperature, second order", ["game", "ε", COST])
    cases = {
        "RPS, l = 8": (games.rock_paper_scissors(8), 15, 0.885),
        "Shapley": (games.shapley(), 50, 0.0264),
    }
    for name, (game, most, highest) in cases.items():
        temperature, units = _timed(_second_order(game).certified_temperature)
        table.rows.append([name, f"{temperature:.3g}", times(units)])
        what = f"certified_temperature(), {name}"
        table.targets += [
            Target(f"{what}: time over a `solve_ivp` run", units, "≤", most),
            Target(f"{what}: ε", temperature, "≤", highest, ""),
        ]
    return [table]


def dense_times():
    """Return the seconds for the rest point of 600 actions, and for a proof from it."""
    rest = schemes.exp_d_rl(Game.symmetric(win_rates()[:600, :600]), temperature=0.05)
    proof = schemes.exp_d_rl(_uniform(600), temperature=1.3)
    calls = {
        "`equilibrium()`": rest.equilibrium,
        "`certify()`": partial(proof.certify, progress=False),
    }
    return {name: timing.seconds for name, timing in race(calls, rounds=2).items()}


def blas():
    """A dense game on one BLAS thread and on two, by the wall clock."""
    header = ["work", "one thread", "two threads", "two / one"]
    table = Table("A dense game of 600 actions, by BLAS threads", header)
    settings = ({"OPENBLAS_NUM_THREADS": count, "BENCH_CPU_TIME": ""} for count in "12")
    one, two = (fresh("sections.waits:dense_times", environment=setting) for setting in settings)
    for name in one:
        ratio = two[name] / one[name]
        table.rows.append([name, duration(one[name]), duration(two[name]), times(ratio)])
        what = f"dense {name}: time on two BLAS threads over one"
        table.targets.append(Target(what, ratio if cores() > 1 else None, "≤", 1.1))
    return [table]
