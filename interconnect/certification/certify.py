"""Looking for a proof, and failing that for a witness."""

import copy
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import TypeAlias

import numpy as np

from nashloop.blocks.core.budget import attempt, limited
from nashloop.blocks.core.definite import Margin
from nashloop.blocks.core.errors import AnalysisError

from ..model.wiring import Wiring, snapshot
from ..numerics import blas_threads
from ..simulation.progress import Progress
from .check.checker import Checker
from .check.claim import Proof, RuleNotApplicable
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
from .search.proof_search import Search, with_idle_blocks_first
from .search.threshold import proof_from_below
from .words.composed_words import obstacle_line

_WITNESS = "the search for a witness"
_Rests: TypeAlias = Callable[[], refutation.RestSearch | ClassSearch]
"""Sets up that search on first use, which is work too."""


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
    try:
        report = replace(report, _checker=(checker := tested_checker(loop)))
        if diagram.input_name is not None:
            return _of_open_diagram(report, checker, diagram.input_name)
    except GrowingMode as mode:
        # For a class, the search for a counterexample finds such a witness in one game.
        witness, why = (None, str(mode)) if loop.classes else refutation.growing_mode(loop, mode)
        report = replace(report, witness=witness, reason=why)
    except RuleNotApplicable as reason:
        report = replace(report, reason=str(reason))
    if report.reason:
        if report.witness or not refute:
            return report
        with limited(effort.budget_for(loop)):
            return _refuted(report, _rest_search(diagram, loop))

    with limited(effort.budget_for(loop)), blas_threads.held_for(loop.diagram_flat.size):
        return _searched(report, diagram, Search(checker, effort), sharper, refute, progress)


def _searched(
    report: Report, diagram: Wiring, search: Search, sharper: bool, refute: bool, progress: bool
) -> Report:
    """Try the rules and the search for a witness, the cheapest first."""
    checker, loop = search.checker, search.checker.loop
    if found := search.first(rules_at(Stage.PLAIN_SUM)):
        return _proved(report, checker, *found)
    with search.attempt(PlainSum.name):
        report = _with_plain_margin(report, search)
    rests = _rest_search(diagram, loop) if refute else None
    if not sharper:
        return _with_notes(_refuted(report, rests) if refute else report, search)
    with Progress("certifying", math.inf, "{n} steps", shown=progress) as bar:
        search.advance = bar.advance
        # An unstable rest point is cheaper to find than the failure of every LMI.
        unstable = False
        with attempt():  # `_refuted` tries again, and says so if it cannot
            unstable = bool(rests and rests().principal.witness)
        if not unstable:
            found = search.first(rules_at(Stage.SHARPER)) or search.anchored()
            found = found or search.first(rules_at(Stage.CAPPED))
        # So are several rest points, before the costly rules, unless there seems to be only one.
        refute_first = refute and not found and (unstable or not _seems_unique(search))
        if refute_first:
            report = _refuted(report, rests)
        if not (found or report.witness):
            found = search.first(rules_at(Stage.FROM_REST_POINT))
        if not (found or report.witness):
            with search.attempt("idle saturations as wires"):
                if proved := _without_idle_blocks(report, search):
                    return proved
            found = search.first(rules_at(Stage.COMPOSED, Stage.COMPOSED_AT_REST))
            found = found or _from_below(search)  # last, as it repeats LMIs that have failed
        if found:
            return _proved(replace(report, skipped=search.skipped, evidence=""), checker, *found)
        if refute and not refute_first:
            report = _refuted(report, rests)
        report = _with_set_proof(report, search)
        with attempt():
            report = _with_obstacle(report, loop)
    return _with_notes(report, search)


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
            if found := (search := Search(checker)).at_rate(rate):
                report = Report(margin=-math.inf, _diagram=copy.copy(diagram), _checker=checker)
                return _proved(report, checker, replace(found[0], idle=idle), found[1])
            reasons = {*search.notes.values(), *search.skipped.values()} - {NONE_FOUND}
            why = min(reasons, default=why)
    report = certify(diagram, True, refute, effort, progress)
    if not report.certified:
        return report
    reason = f"the strategies are proved to converge, but the rate {rate:g} has no proof: {why}"
    return Report(margin=-math.inf, reason=reason, _diagram=report._diagram)


def _seems_unique(search: Search) -> bool:
    """Whether the solver finds that the blocks' inequalities leave only one rest point."""
    with attempt(), suppress(RuleNotApplicable, np.linalg.LinAlgError):
        return bool(search.effort.work) and Composed(search.checker).has_form_at_rest()
    return False


def _from_below(search: Search) -> tuple[Proof, Margin] | None:
    with search.attempt("proofs at lower temperatures"):
        return proof_from_below(search)
    return None


def _without_idle_blocks(report: Report, given: Search) -> Report | None:
    """Return a proof of one point in which saturations that stay idle count as wires, if any."""
    checker, idle = with_idle_blocks_first(given.checker)[0]
    if not idle:
        return None
    search = Search(checker, given.effort, given.advance)
    found = search.first(rules_at(Stage.PLAIN_SUM, Stage.SHARPER)) or search.anchored()
    later = rules_at(Stage.CAPPED, Stage.FROM_REST_POINT, Stage.COMPOSED, Stage.COMPOSED_AT_REST)
    if not (found := found or search.first(later)):
        return None
    report = replace(report, skipped=search.skipped, evidence="", _checker=checker)
    return _proved(report, checker, replace(found[0], idle=idle), found[1])


def _with_obstacle(report: Report, loop: CutLoop) -> Report:
    obstacle = None if report.witness else obstacle_of(loop)
    return replace(report, _obstacle=obstacle_line(obstacle)) if obstacle else report


def _of_open_diagram(report: Report, checker: Checker, port: str) -> Report:
    if checker.loop.populations:
        raise RuleNotApplicable("close a diagram of populations with a game to certify it")
    proof = next(PlainSum(checker).candidates(checker.loop.cocoercivity))
    return _proved(report, checker, proof, checker.plain_sum.tolerated_game(proof, port))


def _with_notes(report: Report, search: Search) -> Report:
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
    rules = rules_at(Stage.SET)
    if report.witness and np.imag(report.witness.eigenvalue or 0):
        # Runs that spiral out of a rest point seldom settle, so an LMI is not worth its cost.
        rules = [rule for rule in rules if not issubclass(rule, Composed)]
    if not (found := search.first(rules)):
        return report
    return replace(_proved(report, search.checker, *found), margin=report.margin)  # the plain sum's


def _rest_search(diagram: Wiring, loop: CutLoop) -> _Rests | None:
    if loop.diagram_flat.size > MOST_STATES:
        return None
    if loop.classes:
        return cache(lambda: ClassSearch(diagram, loop))
    return cache(lambda: refutation.RestSearch(in_scores(diagram), loop))


def _refuted(report: Report, rests: _Rests | None) -> Report:
    if rests is None:
        limit = f"its limit is {MOST_STATES} states"
        return replace(report, skipped=report.skipped | {_WITNESS: limit})
    finding, skipped = refutation.Finding(), dict(report.skipped)
    with attempt(lambda: skipped.update({_WITNESS: OUT_OF_WORK})):
        finding = rests().principal  # it stands if the longer search runs out of work
        finding = rests().finding()
    if finding.witness:
        skipped = report.skipped
    return replace(report, witness=finding.witness, evidence=finding.evidence, skipped=skipped)


def _proved(report: Report, checker: Checker, proof: Proof, margin: Margin) -> Report:
    proof = rule_for(checker, proof).with_storages(proof)
    return replace(report, proof=proof, margin=margin.stated, reason="")


def _with_plain_margin(report: Report, search: Search) -> Report:
    """Add by how much the plain sum of choice maps falls short, or why it cannot be formed."""
    loop = search.checker.loop
    if loop.populations or loop.dt:
        return report
    if search.skipped.get(PlainSum.name) == OUT_OF_WORK:
        return report
    search.skipped.pop(PlainSum.name, None)  # the reason says so
    try:
        total = PlainSum(search.checker).applied.sum
        margin = total.margin(total.base_weights, loop.cocoercivity)
    except RuleNotApplicable as reason:
        return replace(report, reason=str(reason))
    # A margin that rounding could undo must not read as positive.
    return replace(report, margin=min(margin.value, 0.0))
