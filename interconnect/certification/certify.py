"""Looking for a proof, and failing that for a witness."""

import copy
import math
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import TypeAlias

import numpy as np

from nashloop.blocks.core.budget import attempt, limited
from nashloop.blocks.core.errors import AnalysisError

from ..model.wiring import Wiring, snapshot
from ..numerics import blas_threads
from ..simulation.progress import Progress
from .check.checker import Checker
from .check.claim import RuleNotApplicable
from .check.cut_loop import CutLoop, Kind, closed_form
from .check.hypotheses import GrowingMode
from .check.reductions.score_form import in_scores
from .check.seen_part import MOST_STATES
from .report import Report
from .rules import rule_for, rules_at
from .rules.composition import Composed
from .rules.plain_sum import PlainSum
from .rules.rule import Stage
from .search import refutation
from .search.composed_lmi import obstacle_of
from .search.counterexamples import ClassSearch
from .search.declarations import tested_checker
from .search.effort import NONE_FOUND, OUT_OF_WORK, Effort
from .search.proof_search import Proved, Search, with_idle_blocks_first
from .search.threshold import proof_from_below
from .words.composed_words import obstacle_line

_WITNESS = "the search for a witness"
_Step: TypeAlias = Callable[[Search], Proved | None]


def _rules(*stages: Stage) -> _Step:
    """Return the step that tries the rules of these stages."""
    return lambda search: search.first(rules_at(*stages))


# The search for a proof of one point, in order. Between the parts, `_with_sharper_proof` looks
# for a witness, which would spare it the rest.
_PLAIN_SUM = [_rules(Stage.PLAIN_SUM)]
_QUICK: list[_Step] = [_rules(Stage.SHARPER), Search.anchored, _rules(Stage.CAPPED)]
_FROM_REST_POINT = [_rules(Stage.FROM_REST_POINT)]
_COMPOSED = [_rules(Stage.COMPOSED, Stage.COMPOSED_AT_REST)]
_ALL_STEPS = _PLAIN_SUM + _QUICK + _FROM_REST_POINT + _COMPOSED


def _first_proof(steps: Iterable[_Step], search: Search) -> Proved | None:
    for step in steps:
        if proved := step(search):
            return proved
    return None


class _WitnessSearch:
    """The search for a witness that no proof exists. It runs at most once, and only if wanted."""

    def __init__(self, diagram: Wiring, loop: CutLoop, wanted: bool) -> None:
        self.diagram, self.loop = diagram, loop
        self.is_pending = wanted
        self.is_too_large = loop.diagram_flat.size > MOST_STATES

    @cached_property
    def _search(self) -> refutation.RestSearch | ClassSearch:
        """Setting it up is work too, so that waits for its first use."""
        if self.loop.classes:
            return ClassSearch(self.diagram, self.loop)
        return refutation.RestSearch(in_scores(self.diagram), self.loop)

    def principal_point_refutes(self) -> bool:
        """Whether the first rest point that is found is a witness already, by being unstable."""
        if self.is_pending and not self.is_too_large:
            with attempt():  # `added_to` tries again, and says so if it cannot
                return bool(self._search.principal.witness)
        return False

    def added_to(self, report: Report) -> Report:
        """Return the report with a witness or evidence, or with why the search was cut short."""
        if not self.is_pending:
            return report
        self.is_pending = False
        if self.is_too_large:
            return _with_skipped(report, _WITNESS, f"its limit is {MOST_STATES} states")
        finding = refutation.Finding()
        with attempt() as budget:
            finding = self._search.principal  # it stands if the longer search runs out of work
            finding = self._search.finding()
        if budget.refused and not finding.witness:
            report = _with_skipped(report, _WITNESS, OUT_OF_WORK)
        return replace(report, witness=finding.witness, evidence=finding.evidence)


@np.errstate(all="ignore")  # an overflow leaves NaN, which fails every check
def certify(diagram: Wiring, sharper: bool, refute: bool, effort: Effort, progress: bool) -> Report:
    """Return the first proof of one point; failing that, any witness and any proof of a set."""
    report = Report(margin=-math.inf, evidence="" if refute else None, _diagram=copy.copy(diagram))
    try:
        loop = CutLoop(closed_form(diagram))
    except RuleNotApplicable as reason:
        return replace(report, reason=str(reason))
    # No witness is known for populations, so there runs give the evidence.
    refute = refute and diagram.input_name is None and Kind.CHOICE_MAPS in loop.kinds
    if refute and effort.work and not loop.classes:
        report = replace(report, _basin_effort=effort)
    witnesses = _WitnessSearch(diagram, loop, wanted=refute)
    try:
        checker = tested_checker(loop)
        report = replace(report, _checker=checker)
        if diagram.input_name is not None:
            return _of_open_diagram(report, checker, diagram.input_name)
    except GrowingMode as mode:
        # For a class, the search for a counterexample finds such a witness in one game.
        witness, why = (None, str(mode)) if loop.classes else refutation.growing_mode(loop, mode)
        report = replace(report, witness=witness, reason=why)
    except RuleNotApplicable as reason:
        report = replace(report, reason=str(reason))
    if report.witness:
        return report
    with limited(effort.budget_for(loop)), blas_threads.held_for(loop.diagram_flat.size):
        if report.reason:  # no rule covers this loop
            return witnesses.added_to(report)
        return _searched(report, Search(checker, effort), witnesses, sharper, progress)


def _searched(
    report: Report, search: Search, witnesses: _WitnessSearch, sharper: bool, progress: bool
) -> Report:
    """Try the plain sum, the other proofs of one point, a witness, and then a proof of a set."""
    if proved := _first_proof(_PLAIN_SUM, search):
        return _proved(report, search.checker, proved)
    with search.attempt(PlainSum.name):
        report = _with_plain_margin(report, search)
    if not sharper:
        return _with_notes(witnesses.added_to(report), search)
    with Progress("certifying", math.inf, "{n} steps", shown=progress) as bar:
        search.advance = bar.advance
        report = _with_sharper_proof(report, search, witnesses)
        if report.proof:
            return report
        report = _with_set_proof(witnesses.added_to(report), search)
        with attempt():
            report = _with_obstacle(report, search.checker.loop)
    return _with_notes(report, search)


def _with_sharper_proof(report: Report, search: Search, witnesses: _WitnessSearch) -> Report:
    """Add a proof of one point, unless a witness turns up first or there is none."""
    # An unstable rest point is cheaper to find than the failure of every LMI.
    unstable = witnesses.principal_point_refutes()
    if not unstable and (proved := _first_proof(_QUICK, search)):
        return _proved_by_search(report, search, proved)
    # So are several rest points, before the costly rules, unless there seems to be only one.
    if witnesses.is_pending and (unstable or not _seems_unique(search)):
        report = witnesses.added_to(report)
        if report.witness:
            return report
    if proved := _first_proof(_FROM_REST_POINT, search):
        return _proved_by_search(report, search, proved)
    with search.attempt("idle saturations as wires"):
        if certified := _without_idle_blocks(report, search):
            return certified
    # The search from below comes last, as it repeats LMIs that have failed.
    if proved := _first_proof([*_COMPOSED, _from_below], search):
        return _proved_by_search(report, search, proved)
    return report


@np.errstate(all="ignore")
def certify_rate(
    diagram: Wiring, rate: float, refute: bool, effort: Effort, progress: bool
) -> Report:
    """Return a proof of this rate, or else a report that is not certified."""
    if diagram.input_name is not None:
        raise AnalysisError("a rate needs a closed loop; close the diagram with a game")
    why = "certified_rate() looks for a lower one"
    with suppress(RuleNotApplicable):  # the report below gives the reason
        for checker, idle in with_idle_blocks_first(tested_checker(CutLoop(closed_form(diagram)))):
            search = Search(checker)
            if proved := search.at_rate(rate):
                proof, margin = proved
                report = Report(margin=-math.inf, _diagram=copy.copy(diagram))
                return _proved(report, checker, (replace(proof, idle=idle), margin))
            reasons = {*search.notes.values(), *search.skipped.values()} - {NONE_FOUND}
            why = min(reasons, default=why)
    report = certify(diagram, sharper=True, refute=refute, effort=effort, progress=progress)
    if not report.certified:
        return report
    reason = f"the strategies are proved to converge, but the rate {rate:g} has no proof: {why}"
    return Report(margin=-math.inf, reason=reason, _diagram=report._diagram)


def _seems_unique(search: Search) -> bool:
    """Whether the solver finds that the blocks' inequalities leave only one rest point."""
    with attempt(), suppress(RuleNotApplicable, np.linalg.LinAlgError):
        return bool(search.effort.work) and Composed(search.checker).has_form_at_rest()
    return False


def _from_below(search: Search) -> Proved | None:
    with search.attempt("proofs at lower temperatures"):
        return proof_from_below(search)
    return None


def _without_idle_blocks(report: Report, search: Search) -> Report | None:
    """Return a proof of one point in which saturations that stay idle count as wires, if any."""
    checker, idle = with_idle_blocks_first(search.checker)[0]
    if not idle:
        return None
    rewired = Search(checker, search.effort, search.advance)
    if (proved := _first_proof(_ALL_STEPS, rewired)) is None:
        return None
    proof, margin = proved
    return _proved_by_search(report, rewired, (replace(proof, idle=idle), margin))


def _with_obstacle(report: Report, loop: CutLoop) -> Report:
    """Add where the composed inequalities fall short, unless a witness explains that."""
    obstacle = None if report.witness else obstacle_of(loop)
    return replace(report, _obstacle=obstacle_line(obstacle)) if obstacle else report


def _of_open_diagram(report: Report, checker: Checker, port: str) -> Report:
    """Return the plain sum's proof, whose margin is the largest μ of a game that may close it."""
    if checker.loop.populations:
        raise RuleNotApplicable("close a diagram of populations with a game to certify it")
    proof = next(PlainSum(checker).candidates(checker.loop.cocoercivity))
    return _proved(report, checker, (proof, checker.plain_sum.tolerated_game(proof, port)))


def _with_skipped(report: Report, what: str, why: str) -> Report:
    return replace(report, skipped=report.skipped | {what: why})


def _with_notes(report: Report, search: Search) -> Report:
    """Add why each rule gave nothing."""
    return replace(report, skipped=search.skipped | report.skipped, _notes=search.notes)


@np.errstate(all="ignore")
def set_proof(diagram: Wiring, effort: Effort) -> Report:
    """Try only the rules for a set of rest points, where one point is known to have no proof."""
    report = Report(margin=-math.inf, _diagram=snapshot(diagram))
    try:
        checker = tested_checker(CutLoop(closed_form(report._diagram)))
    except RuleNotApplicable as reason:
        return replace(report, reason=str(reason))
    return _with_set_proof(replace(report, _checker=checker), Search(checker, effort))


def _with_set_proof(report: Report, search: Search) -> Report:
    """Add a proof that the strategies approach the set of rest points, if one is found."""
    rules = rules_at(Stage.SET)
    if report.witness and np.imag(report.witness.eigenvalue or 0):
        # Runs that spiral out of a rest point seldom settle, so an LMI is not worth its cost.
        rules = [rule for rule in rules if not rule.is_costly]
    if (proved := search.first(rules)) is None:
        return report
    return replace(_proved(report, search.checker, proved), margin=report.margin)  # the plain sum's


def _proved(report: Report, checker: Checker, proved: Proved) -> Report:
    """Return the report with a proof that this checker has accepted."""
    proof, margin = proved
    proof = rule_for(checker, proof).with_storages(proof)
    return replace(report, proof=proof, margin=margin.stated, reason="", _checker=checker)


def _proved_by_search(report: Report, search: Search, proved: Proved) -> Report:
    """Add a proof of one point, which outdates whatever the search for a witness left."""
    return _proved(replace(report, skipped=search.skipped, evidence=""), search.checker, proved)


def _with_plain_margin(report: Report, search: Search) -> Report:
    """Add by how much the plain sum of choice maps falls short, or why it cannot be formed."""
    loop = search.checker.loop
    if loop.populations or loop.dt or search.skipped.get(PlainSum.name) == OUT_OF_WORK:
        return report
    # If the sum was skipped for another cause, that becomes the report's reason below.
    # It is not said twice.
    search.skipped.pop(PlainSum.name, None)
    try:
        total = PlainSum(search.checker).applied.sum
        margin = total.margin(total.base_weights, loop.cocoercivity)
    except RuleNotApplicable as reason:
        return replace(report, reason=str(reason))
    # A margin that rounding could undo must not read as positive.
    return replace(report, margin=min(margin.value, 0.0))
