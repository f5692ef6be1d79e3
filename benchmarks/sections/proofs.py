"""How many convergent loops get a proof, and what `certify` costs."""

import json
import runpy
import statistics
from itertools import chain, groupby
from operator import itemgetter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from measure import now, race
from nashloop.blocks import Game
from nashloop.library import filters, read_game, schemes
from report import Table, Target, times
from solvers import with_scipy

CATALOGUE = Path(__file__).parents[3] / "shared" / "reference" / "coverage.json"
"""Loops in Gambit's games, each with what simulation showed. They are not part of the project."""
EASY_LOOPS = Path(__file__).parents[2] / "tests" / "easy_loops.py"
GAMES = 40
HEADER = ["loops", "seem to converge", 'certified, "quick"', 'certified, "normal"']


class Outcome(NamedTuple):
    simulation: str
    filtered: bool
    quick: bool
    certified: bool
    seconds: float


def _loop(game, temperature, gain):
    if gain:
        return schemes.h_exp_d_rl(game, filters.high_pass(gain), temperature=temperature)
    return schemes.exp_d_rl(game, temperature=temperature)


def _outcome(loop, gain, simulation):
    start = now()
    report = loop.certify(progress=False)
    seconds = now() - start
    quick = report.certified and loop.certify(refute=False, effort="quick", progress=False)
    return Outcome(simulation, bool(gain), bool(quick), report.certified, seconds)


def _runs_meet(loop, actions):
    """Whether runs from 48 random starts end together, at the only rest point that is found."""
    starts = np.random.default_rng(0).normal(size=(48, actions))
    sweep = loop.sweep({"z.initial": starts}, 400, signals="x", outcomes=False, progress=False)
    return np.ptp(sweep.final["x"], axis=0).max() < 1e-4 and len(loop.equilibria()) == 1


def _random():
    """Yield the outcome of each loop, in seeded bimatrix games, whose runs meet."""
    for seed in range(GAMES):
        generator = np.random.default_rng(seed)
        actions = generator.integers(2, 6, 2)
        payoffs = generator.random((2, *actions))
        for temperature in np.ptp(payoffs) * np.array([0.1, 0.02]):
            for gain in (0, np.ptp(payoffs) / 4):
                loop = _loop(Game.bimatrix(*payoffs), temperature, gain)
                if _runs_meet(loop, actions.sum()):
                    yield _outcome(loop, gain, "one point")


def _catalogue():
    if not CATALOGUE.exists():
        return
    for case in json.loads(CATALOGUE.read_text())["loops"]:
        gain = case["high_pass_gain"]
        loop = _loop(read_game(CATALOGUE.parent / case["file"]), case["temperature"], gain)
        yield _outcome(loop, gain, case["simulation"])


def _count(outcomes, field):
    return sum(getattr(outcome, field) for outcome in outcomes)


def _row(name, outcomes):
    counts = [_count(outcomes, "quick"), _count(outcomes, "certified")]
    return [name, str(len(outcomes)), *(f"{n} ({n / len(outcomes):.0%})" for n in counts)]


def coverage():
    """The share of loops that are certified, of those whose runs meet."""
    drawn = list(_random())
    table = Table("Loops that get a proof", HEADER)
    table.rows = [
        _row("random games, first order", [outcome for outcome in drawn if not outcome.filtered]),
        _row("random games, with the filter", [outcome for outcome in drawn if outcome.filtered]),
        _row("random games, both", drawn),
    ]
    share = 100 * _count(drawn, "certified") / len(drawn)
    table.targets = [Target("random games: share certified", share, "≥", 70, "%")]
    return [table]


def catalogue():
    """The same for Gambit's games, with the cost of `certify` on all of them."""
    shares = Table("Gambit's games", HEADER)
    cost = Table("The cost of certify() in them", ["loops", "median", "most"])
    proved = wrong = median = most = None
    if outcomes := list(_catalogue()):
        unit = race({"run": with_scipy.single()})["run"].seconds
        convergent = [outcome for outcome in outcomes if outcome.simulation == "one point"]
        proved = _count(convergent, "certified")
        wrong = _count(
            [outcome for outcome in outcomes if outcome.simulation == "several points"], "certified"
        )
        units = [outcome.seconds / unit for outcome in outcomes]
        median, most = statistics.median(units), max(units)
        shares.rows = [_row("Gambit's games", convergent)]
        cost.rows = [[str(len(outcomes)), times(median), times(most)]]
    shares.targets = [
        Target("Gambit's games: loops certified", proved, "≥", 66, ""),
        Target("Gambit's games: certified with several rest points", wrong, "≤", 0, ""),
        Target("certify(): median time over a `solve_ivp` run", median, "≤", 5),
        Target("certify(): longest time over a `solve_ivp` run", most, "≤", 100),
    ]
    return [shares, cost]


def _easy_loops():
    """Return, for each line-up, whether each loop is certified and in how many plain runs' time."""
    easy = runpy.run_path(str(EASY_LOOPS))
    results = {}
    for line_up, cases in groupby(easy["cases"](), key=itemgetter(0)):
        unit = race({"run": with_scipy.single()})["run"].seconds
        for case in cases:
            loop = easy["loop_of"](*case)
            start = now()
            certified = loop.certify(progress=False).certified
            results.setdefault(line_up, []).append((certified, (now() - start) / unit))
    return results


def _easy_row(name, results):
    certified, units = zip(*results, strict=True)
    share = f"{sum(certified)} ({statistics.mean(certified):.0%})"
    return [name, str(len(results)), share, times(statistics.median(units)), times(max(units))]


def composition():
    """The share of easy loops that are certified, whatever they are made of, and the cost."""
    line_ups = _easy_loops()
    everything = list(chain(*line_ups.values()))
    header = ["learners", "loops", "certified", "median time / hand-written run", "most"]
    table = Table("Mixtures of blocks that get a proof", header)
    table.rows = [_easy_row(*row) for row in (line_ups | {"all": everything}).items()]
    certified, units = zip(*everything, strict=True)
    least = min(statistics.mean(proved for proved, _ in rows) for rows in line_ups.values())
    table.targets = [
        Target("mixtures: loops certified", sum(certified), "≥", 420, ""),
        Target("mixtures: least share of a line-up", 100 * least, "≥", 66.6, "%"),
        Target("mixtures: median time over a `solve_ivp` run", statistics.median(units), "≤", 5),
        Target("mixtures: longest time over a `solve_ivp` run", max(units), "≤", 100),
    ]
    return [table]


def threshold():
    """`certified_temperature` in a 6 × 6 game."""
    payoffs = np.random.default_rng(0).integers(0, 10, (2, 6, 6))
    loop = schemes.exp_d_rl(Game.bimatrix(*payoffs))
    unit = race({"run": with_scipy.single()})["run"].seconds
    timing = race({"ours": lambda: loop.certified_temperature(progress=False)}, rounds=1)["ours"]
    table = Table("The certified temperature of a 6 × 6 game", ["ε", "time / hand-written run"])
    table.rows = [[f"{timing.answer:.3g}", times(timing.seconds / unit)]]
    name = "certified_temperature(): time over a `solve_ivp` run"
    table.targets = [Target(name, timing.seconds / unit, "≤", 500)]
    return [table]
