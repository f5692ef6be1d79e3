"""The body of a report that has no proof: what fell short, what was tried, and what may help.

The plain sum is the first proof that is tried: Gao and Pavel's sum of the blocks' passivity
inequalities. A report's ``notes`` say, by the name of each rule, why that rule gave no proof.
"""

import math
from contextlib import suppress
from typing import NamedTuple

from nashloop.blocks.core.wording import lower_bound, number, upper_bound

from ..check.checker import Checker
from ..check.claim import NEAR_MISS, Proof, RuleNotApplicable, Witness
from ..check.cut_loop import cocoercivity_of
from ..rules.plain_sum import PlainSum
from ..search.effort import NONE_FOUND, UNTRIED
from .block_lines import BlockLine, block_lines
from .findings import Findings
from .sum_words import Contributions, SumWords

_ZERO_MARGIN = 1e-11
"""A margin below this share of the sum's terms is zero to within rounding."""
_LOST_IN_ROUNDING = 1e-13
"""A temperature below this share of the scores' range is lost in the payoffs' rounding."""
_ONLY_THE_RATE_FAILS = "the strategies are proved to converge"
"""The reason has these words if a rate was asked for, and nothing else lacks a proof."""


class _FailedSum(NamedTuple):
    """The plain sum of a loop that it does not certify, and each block's part in its margin."""

    checker: Checker
    attempt: Proof
    contributions: Contributions


def no_proof_lines(
    report: Findings, checker: Checker | None, port: str | None, notes: dict[str, str]
) -> list[str | BlockLine]:
    """Return all the lines below the verdict; ``port`` is an open diagram's input."""
    plain_sum = _failed_sum(checker, port) if checker else None
    near_misses = dict.fromkeys(note for note in notes.values() if NEAR_MISS in note)
    lines: list[str | BlockLine] = [f"Nearly proved: {note}." for note in near_misses]
    if report.evidence:
        lines.append(f"Evidence: {report.evidence}.")
    if report._obstacle:
        lines.append(report._obstacle)
    if checker:
        lines += block_lines(checker, plain_sum.attempt if plain_sum else None)
    if plain_sum:
        lines.append(
            f"Plain sum of the passivity inequalities: {plain_sum.contributions.equation()}. "
            f"{_shortfall(plain_sum)}."
        )
        if not port:
            lines += published_bound_lines(plain_sum.checker)
    elif report.witness and report.reason:
        lines.append(f"No proof: {report.reason}.")
    sharper_rules = _sharper_rules_by_reason(report, notes)
    lines += _tried_lines(report, sharper_rules)
    lines += skipped_lines(report)
    if not report.witness and _ONLY_THE_RATE_FAILS not in report.reason:
        lines.append("This does not show that the strategies fail to converge.")

    advice = higher_effort_lines(sharper_rules)
    if plain_sum and not port:
        advice += _remedies(plain_sum, report.witness)
    elif checker:
        advice += _searches_to_try(checker, report.witness, NONE_FOUND in sharper_rules)
    if advice:
        lines += ["What may help:", *(f"- {remedy}" for remedy in advice)]
    return lines


def reason_in_verdict(report: Findings, notes: dict[str, str]) -> str:
    """Return why there is no proof; nothing if sharper rules applied, and merely found none."""
    return "" if NONE_FOUND in _sharper_rules_by_reason(report, notes) else report.reason


def by_reason(reasons: dict[str, str]) -> dict[str, str]:
    """Turn each rule's reason into each reason's rules, joined by commas."""
    rules: dict[str, list[str]] = {}
    for rule, reason in reasons.items():
        rules.setdefault(reason, []).append(rule)
    return {reason: ", ".join(names) for reason, names in rules.items()}


def skipped_lines(report: Findings) -> list[str]:
    """Name the rules that could not be tried, with a line for each reason."""
    return [f"Skipped {rules}: {reason}." for reason, rules in by_reason(report.skipped).items()]


def higher_effort_lines(rules_by_reason: dict[str, str]) -> list[str]:
    """Name the rules that the effort left out or cut short, if there are any."""
    if UNTRIED not in rules_by_reason:
        return []
    rules = rules_by_reason[UNTRIED]
    return [f'A higher effort (up to "thorough") would try, or go on with: {rules}.']


def published_bound_lines(checker: Checker) -> list[str]:
    """Give the plain sum's margin with the paper's constant, if all learners are the paper's."""
    loop = checker.loop
    if checker.integrators or any(choice.published_constant != 1 for choice in loop.functions):
        return []
    try:
        total = checker.plain_sum.sum
        margin = total.margin(total.base_weights, loop.temperatures).stated
    except RuleNotApplicable:
        return []
    if not math.isfinite(margin):
        return []
    return [
        "For comparison, Gao and Pavel's weaker soft-max bound (ε in place of 2ε) would give "
        f"the margin {lower_bound(margin)}."
    ]


def _failed_sum(checker: Checker, port: str | None) -> _FailedSum | None:
    """Work out the plain sum, or return None if it cannot be formed for this loop."""
    try:
        check, cocoercivity = checker.plain_sum, checker.loop.cocoercivity
        attempt = next(PlainSum(checker).candidates(cocoercivity))
        if port:
            margin = check.tolerated_game(attempt, port)
        else:
            margin = check.margin(attempt, cocoercivity)
        contributions = SumWords(check).contributions(attempt, cocoercivity, margin)
    except RuleNotApplicable:
        return None
    return _FailedSum(checker, attempt, contributions)


def _sharper_rules_by_reason(report: Findings, notes: dict[str, str]) -> dict[str, str]:
    """Return the rules beyond the plain sum that are worth a mention, by why they failed."""
    if report.witness:  # then no rule for one point could have succeeded
        return {}
    sharper = {rule: note for rule, note in notes.items() if rule != PlainSum.name}
    return by_reason({rule: note for rule, note in sharper.items() if NEAR_MISS not in note})


def _tried_lines(report: Findings, sharper_rules: dict[str, str]) -> list[str]:
    """Say which sharper rules found nothing, and which do not apply."""
    lines = []
    if NONE_FOUND in sharper_rules:
        if report.reason:  # it is then the plain sum's alone, and the verdict does not give it
            lines.append(f"No plain sum: {report.reason}.")
        lines.append(f"Sharper proofs tried without success: {sharper_rules[NONE_FOUND]}.")
    said_elsewhere = (NONE_FOUND, UNTRIED, report.reason)
    inapplicable = [
        f"- {rules}: {reason}."
        for reason, rules in sharper_rules.items()
        if reason not in said_elsewhere
    ]
    if inapplicable:
        lines += ["Not applicable:", *inapplicable]
    return lines


def _has_lossless_learner(checker: Checker) -> bool:
    return bool((checker.plain_sum.sum.learners.lag_poles == 0).any())


def _shortfall(plain_sum: _FailedSum) -> str:
    """Say why the plain sum's margin proves nothing."""
    parts, margin = plain_sum.contributions, plain_sum.contributions.margin
    if margin.floor > 0:  # as when the proof in a file was refused
        return "That is positive, so certify the design afresh"
    if -margin.value <= _ZERO_MARGIN * parts.scale:
        if _has_lossless_learner(plain_sum.checker):
            return "A learner that does not discount is lossless, so the loop may orbit"
        return "That is zero to within rounding"
    culprit = min(parts.blocks, key=lambda name: parts.blocks[name])
    subject = f"block '{culprit}'" if parts.blocks[culprit] < 0 else "the wiring"
    return (
        f"The passivity shortage of {subject} exceeds the other blocks' excess "
        f"by {number(-margin.value)}"
    )


def _searches_to_try(checker: Checker, witness: Witness | None, rules_applied: bool) -> list[str]:
    """Advise a search for a step or a temperature, where the plain sum gives no better advice."""
    if checker.loop.dt:
        if witness and witness.kind == "several rest points":  # no step moves those
            return []
        return ["certified_step() looks for a step that is certified."]
    if not checker.loop.temperatures.all():
        return []  # a population that rests at best replies has no temperature to raise
    if rules_applied or (witness and witness.kind != "growing mode"):
        return ["certified_temperature() looks for a temperature that is certified."]
    return []


def _remedies(plain_sum: _FailedSum, witness: Witness | None) -> list[str]:
    """Advise changes to a closed loop whose plain sum falls short."""
    loop = plain_sum.checker.loop
    if plain_sum.contributions.margin.floor > 0:
        return []
    if _has_lossless_learner(plain_sum.checker):
        if any(node.description.interior_starts for node in loop.choices):
            return ["Discount the scores: imitation_of_discounted_success does so for imitation."]
        return ["Use a DiscountedIntegrator in place of the integrator, which is lossless."]
    remedies = []
    # A filter with H(0) = 0 leaves the rest points, and so a real unstable mode, where they are.
    may_oscillate = not witness or (witness.eigenvalue and witness.eigenvalue.imag)
    if may_oscillate and not loop.amounts:  # tune_filter takes no masses and no boxes
        remedies.append(
            'tune_filter(game, temperature, aim="proof") looks for a filter '
            "with a proof at this temperature."
        )
    return remedies + _higher_temperature(plain_sum.checker, plain_sum.attempt)


def _higher_temperature(checker: Checker, attempt: Proof) -> list[str]:
    """Advise a temperature from which the plain sum is checked to hold."""
    loop, total = checker.loop, checker.plain_sum.sum
    at_zero_temperature = total.margin(total.base_weights, 0 * loop.cocoercivity)
    if not -math.inf < at_zero_temperature.floor < 0:
        return []
    needed = upper_bound(-at_zero_temperature.floor / loop.constants.min())
    just_above = float(needed) * (1 + 1e-9)
    if not checker.check(PlainSum.check, attempt, cocoercivity_of(loop.constants, just_above)):
        return []
    score_range = 0.0
    with suppress(RuleNotApplicable):
        rest = checker.rest_map
        score_range = rest.typical_spread(
            rest.differences(rest.inputs[loop.scores]), constant=False
        ).max()
    shortage_is_mostly_rounding = at_zero_temperature.value > at_zero_temperature.floor / 2
    if shortage_is_mostly_rounding or float(needed) < _LOST_IN_ROUNDING * score_range:
        return ["Raise the temperature: it is so low that rounding in the payoffs decides."]
    return [
        f"Any temperature above {needed} is certified; "
        "certified_temperature() looks for a lower one."
    ]
