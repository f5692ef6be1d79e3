"""Whatever a report claims must hold in the same loop, written out in plain SciPy.

SOUNDNESS_CASES sets the number of loops and SOUNDNESS_SEED the first one's seed; -s shows counts.
A further eighth as many loops are tried on both sides of the temperature where convergence ends.
"""

import os
import re
from dataclasses import replace

import numpy as np
import pytest
from loops import far_start, stays_enclosed
from plain_model import softmax
from random_loops import RandomLoop
from scipy import optimize
from seeded_cases import counted

from nashloop.interconnect.certification.check.checker import Checker
from nashloop.interconnect.certification.check.claim import RuleNotApplicable
from nashloop.interconnect.certification.check.cut_loop import CutLoop, closed_form
from nashloop.interconnect.certification.rules import proved_margin
from nashloop.interconnect.certification.rules.closed_forms import (
    ClosedForms,
    CubicTerms,
    FittedForms,
)
from nashloop.interconnect.certification.rules.small_gain import SmallGain
from nashloop.interconnect.certification.search.effort import Effort
from nashloop.interconnect.certification.search.proof_search import Search

CASES = int(os.environ.get("SOUNDNESS_CASES", "120"))
EDGES = [
    (ClosedForms, "lossy"),
    (ClosedForms, "coordination"),
    (FittedForms, "lossy"),
    (ClosedForms, "team"),
    (CubicTerms, "lossy"),
    (FittedForms, "coordination"),
    (ClosedForms, "bimatrix"),
    (FittedForms, "team"),
    (CubicTerms, "coordination"),
    (ClosedForms, "tensor"),
]


def check_case(seed):
    """Return the verdict on one random loop, and what else was checked."""
    rng = np.random.default_rng(seed)
    case, tags = RandomLoop(rng), []
    temperature = 10 ** rng.uniform(-1, 0.7)
    # A false proof would show first at the edge of the certified range.
    # Finding it takes dozens of LMIs, so only small loops are tested there.
    if case.chance(0.15) and not case.open and len(case.dynamics) <= 6:
        edge = case.diagram.certified_temperature(effort="quick")
        assert edge is None or not case.orbits, "an orbit has a certified temperature"
        if edge is not None:
            edge = edge / case.scale
            above = max(edge, 1e-9) * (1 + 10 ** rng.uniform(-4, 0))
            assert case.at(above).certify(refute=False), "not certified above the threshold"
            temperature = max(1.01 * edge, 0.05)
            tags.append("checked: threshold")
    loop = case.at(temperature)
    sharper = len(case.dynamics) <= 9 or case.chance(0.15)  # large LMIs take seconds
    effort = "normal" if len(case.dynamics) <= 6 else "quick"
    report = loop.certify(sharper=sharper, refute=case.chance(0.4), effort=effort)
    text = str(report)
    assert text.startswith("certified") == report.certified
    if report.refuted:
        if not case.open:
            check_witness(report.witness, case.model(temperature))
        return [f"refuted: {report.witness.kind}", *tags]
    if not report.certified:
        assert not tags, "not certified above the threshold"
        return ["not certified: lossless" if case.orbits else "not certified"]
    assert not case.orbits, "an orbit is certified"
    assert report.verify(), "the proof does not verify"
    if case.open:
        bound = report.margin / case.scale
        closed = case.close(loop, bound - 0.03 * (1 + abs(bound)))
        assert closed.certify(refute=False), "not certified in a game below the open bound"
    elif case.scale == 1 and abs(case.offset) < 10 and falls_from_a_known_time(report):
        check_lyapunov(loop, report, rng, case.integrates)
        tags.append("checked: V falls")
    model = case.model(temperature)
    # A zero margin gives no rate, and a run may orbit for long before it settles.
    steps = 20_000 if report.method == "zero margin" else 4000
    if (limit := common_limit(model, rng, steps)) is None:
        tags.append("checked: only that runs slow down")
    else:
        tags += check_limit(report.limit, text, model, *limit)
        if not case.open:
            tags += check_theorem(report.latex(), *limit)
    assert report.limit != "rest point" or not case.faithful, "the limit has lost its name"
    method = f"open, {report.method}" if case.open else report.method
    return [f"certified: {method}", *tags]


def check_edge(seed):
    """Return one rule's verdict on a loop a little warmer than where it stops converging."""
    rng = np.random.default_rng(seed)
    rule, kind = EDGES[seed % len(EDGES)]
    case, cold, warm = draw_with_edge(rng, kind)
    for _ in range(9):
        middle = np.sqrt(cold * warm)
        cold, warm = (cold, middle) if case.model(middle).has_one_stable_rest() else (middle, warm)
    assert not proved_by(rule, case.at(cold)), "certified where it does not converge"
    for step in 10 ** rng.uniform(-1.7, -1) * np.array([1, 4, 16]):
        temperature = warm * (1 + step)
        if report := proved_by(rule, loop := case.at(temperature)):
            break
    else:
        return ["not certified"]
    assert report.verify(), "the proof does not verify"
    # The search gives up at an unstable rest point, so the checker is asked directly.
    checker = Checker(CutLoop(closed_form(case.at(cold))))
    assert not proved_margin(checker, report.proof), "it holds where the loop does not converge"
    model, tags = case.model(temperature), [f"certified: {report.method}"]
    if limit := common_limit(model, rng):
        check_limit(report.limit, str(report), model, *limit)
    if case.scale == 1 and abs(case.offset) < 10 and falls_from_a_known_time(report):
        check_lyapunov(loop, report, rng, lossless=False)
        tags.append("checked: V falls")
    if report.proof.enclosure:
        tags.append("with an enclosure")
    if case.payoffs.ndim > 2:
        tags.append("in a tensor game")
    return tags


def proved_by(rule, loop):
    """Return a report by this rule, which a cheaper one would often forestall, or None."""
    try:
        checker = Checker(CutLoop(closed_form(loop)))
    except RuleNotApplicable:
        return None
    proved = Search(checker, Effort.named("normal")).first([rule])
    return report_with(loop, *proved) if proved else None


def report_with(loop, proof, margin):
    """Return the loop's report with this proof in place of the one that it would get."""
    plain = loop.certify(sharper=False, refute=False)
    return replace(plain, proof=proof, margin=margin.stated, reason="")


def draw_with_edge(rng, kind):
    """Return a small loop, a temperature where it fails to converge, and one where it may."""
    while True:
        case = RandomLoop(rng, kind)
        warm = case.model(30)
        small = len(warm.A) <= 4 and np.linalg.eigvals(warm.A).real.max() < -1e-3
        if small and warm.has_one_stable_rest() and not case.model(0.1).has_one_stable_rest():
            return case, 0.1, 30


def common_limit(model, rng, steps=4000):
    """Return where runs from far apart meet and to what accuracy, or None if they are too slow."""
    runs = [model.run(5 * rng.normal(size=len(model.A)), steps) for _ in range(2)]
    for _, moves in runs:
        assert moves[-1] < max(1e-3, 0.9 * max(moves[:-1], default=2)), "a run does not settle"
    accuracy = 1e-4 + 5 * max(moves[-1] for _, moves in runs)
    if accuracy > 2e-3:
        return None
    ends = [end for end, _ in runs]
    if not model.lossless:  # Newton's method finishes what the runs began
        rests, accuracy = [model.rest_near(end) for end in ends], 1e-6
        assert max(misfit for _, misfit in rests) < 0.01, "a run ends at no rest point"
        states = [polished(model, state) for state, _ in rests]
        assert model.growth(states[0]) < 1e-6, "the rest point is unstable"
        ends = [model.strategies(state) for state in states]
    assert np.ptp(ends, axis=0).max() < accuracy, "two runs end apart"
    return ends[0], accuracy


def polished(model, state):
    """Return the rest point beside a state.

    SciPy's differences are relative, and so vanish at a state near 0; at 0 itself they do not.
    """
    step = optimize.root(lambda step: model.rhs(0, state + step), 0 * state, tol=1e-12).x
    return state + step


def check_limit(name, text, model, x, accuracy):
    """The point x that runs reach is what the report names, or prints."""
    payoffs = model.payoff(x)
    slack = 30 * accuracy * (1 + np.abs(payoffs).max())
    if name == "Nash equilibrium":
        regret = max(payoffs[p].max() - x[p] @ payoffs[p] for p in model.players)
        assert regret < slack, "the limit is no Nash equilibrium"
    elif name != "rest point":
        assert (name == "Nash distribution") == (set(model.maps) == {softmax}), "the wrong name"
        gap = np.abs(model.choose(payoffs) - x).max()
        assert gap < slack / model.temperature, f"the limit is no {name}"
    elif printed := re.search(r"one point, \((.*?)\)", text):
        digits = printed[1].split(", ")
        unit = 10.0 ** -len(digits[0].partition(".")[2])
        assert np.abs(np.array(digits, float) - x).max() <= unit / 2 + accuracy, "wrong digits"
        return ["checked: printed limit"]
    return [f"checked: {name}"] if name != "rest point" else []


def check_theorem(source, x, accuracy):
    """Its limit has digits even where the report's text has only the limit's name."""
    if not (printed := re.search(r"The limit rounds to \$\((.*?)\)", source)):
        return []
    digits = printed[1].split(r",\allowbreak ")
    unit = 10.0 ** -max(len(number.partition(".")[2]) or 1 for number in digits)
    assert np.abs(np.array(digits, float) - x).max() <= unit / 2 + accuracy, "wrong digits"
    return ["checked: the theorem's limit"]


def falls_from_a_known_time(report):
    """Return whether this file can tell from when V is said to fall.

    Dominance has its own test. An enclosure is read off `equilibrium`, which a tally rules out.
    """
    tallied = report.proof.enclosure and "tally" in str(report)
    return report.method != "iterated dominance" and not tallied


def check_lyapunov(loop, report, rng, lossless):
    times = np.concatenate([[0], np.geomspace(1e-3, 30, 40)])
    start = far_start(loop, rng)

    def falls(rtol):
        run = loop.simulate(30, start, times, rtol=rtol, atol=rtol / 100, progress=False)
        values = report.lyapunov(run)[stays_enclosed(loop, report.proof.enclosure, run)]
        allowed = (1e-6 if lossless else 1e-9) * values[:1].max(initial=1)
        return np.diff(values).max(initial=0) <= allowed

    # Where a share rests near 0, V is so steep that it shows the errors of the first run.
    assert falls(1e-10) or falls(1e-13), "V rises"


def check_witness(witness, model):
    if witness.kind == "growing mode":
        assert np.linalg.eigvals(model.A).real.max() > 1e-6, "no strategy sees a growing mode"
        return
    rests = [model.rest_near(np.asarray(x)) for x in witness.strategies]
    assert max(misfit for _, misfit in rests) < 1e-5, "a witness is no rest point"
    if witness.kind == "several rest points":
        points = [model.strategies(state) for state, _ in rests]
        assert np.ptp(points, axis=0).max() > 1e-6, "the rest points are one"
    else:
        assert witness.kind == "unstable rest point"
        assert model.growth(rests[0][0]) > 1e-7, "the rest point is not unstable"


def test_reports_hold_on_both_sides_of_the_end_of_convergence():
    counts = counted(check_edge, cases := CASES // 8)
    reached = {f"certified: {rule.name}" for rule, _ in EDGES}
    for what in (*reached, "with an enclosure", "in a tensor game"):
        assert counts[what] >= cases // 10, what


def test_reports_hold_in_plain_scipy():
    counts = counted(check_case, CASES)
    certified = sum(count for what, count in counts.items() if what.startswith("certified"))
    assert certified >= CASES // 4


@pytest.mark.parametrize("first", [0, 10])
def test_loops_settle_at_the_edge_of_the_small_gain_rule(first):
    checked = 0
    for seed in range(first, first + 10):
        generator = np.random.default_rng(seed)
        case = RandomLoop(generator)
        if case.open:
            continue
        try:
            checker = Checker(CutLoop(closed_form(case.at(1))))
        except RuleNotApplicable:
            continue
        edge = None
        for temperature in np.geomspace(300, 0.05, 40):
            cocoercivity = temperature * case.scale * checker.loop.constants
            proved = Search(checker).first([SmallGain], cocoercivity)
            if not proved:
                break
            edge, last_proved = temperature, proved
        if edge is None:
            continue
        checked += 1
        loop = case.at(edge)
        report = report_with(loop, *last_proved)
        assert report.verify()
        common_limit(case.model(edge), generator)
        if case.scale == 1 and abs(case.offset) < 10:
            check_lyapunov(loop, report, generator, lossless=False)
    assert checked >= 3
