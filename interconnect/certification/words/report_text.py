"""A report in words: one plain sentence, then the proof, or what was seen and what may help."""

import math
from collections.abc import Iterator
from contextlib import suppress
from itertools import groupby
from typing import NamedTuple, Protocol

import numpy as np

from nashloop.blocks.core.markup import card, paragraph, table
from nashloop.blocks.core.wording import (
    enclosed_point,
    lower_bound,
    number,
    numbers,
    point,
    quoted,
    upper_bound,
)
from nashloop.blocks.games.any_game import has_any_size

from ...model.flat import FlatForm
from ...model.network import Node
from ..check.checker import Checker
from ..check.claim import NEAR_MISS, Proof, RuleNotApplicable, Witness
from ..check.composition.composed import as_declared
from ..check.composition.signal_bounds import code_assumptions
from ..check.cut_loop import CutLoop, cocoercivity_of
from ..check.limit import OTHER, Limit
from ..rules import proved_rate, rule_for, rule_of
from ..rules.plain_sum import PlainSum
from ..search.effort import NONE_FOUND, UNTRIED
from ..search.evidence import Seen
from ..search.limit_point import limit_point
from .class_words import games_covered
from .proof_words import Words, cocoercivity_line
from .sum_words import Contributions, SumWords

MOST_SHOWN = 12
"""Up to how many strategies a point is written out."""
_MOST_LINES = 16
_IN_SHARES = "Weights, margins and a choice map's Δx count in shares of each mass and box."
_ROUNDING = 1e-13  # beside how far the strategies move the scores


class Findings(Protocol):
    """What a report holds."""

    @property
    def margin(self) -> float: ...
    @property
    def proof(self) -> Proof | None: ...
    @property
    def certified(self) -> bool: ...
    @property
    def method(self) -> str | None: ...
    @property
    def witness(self) -> Witness | None: ...
    @property
    def reason(self) -> str: ...
    @property
    def evidence(self) -> str | None: ...
    @property
    def skipped(self) -> dict[str, str]: ...
    @property
    def _obstacle(self) -> str: ...


class BlockLine(NamedTuple):
    """How one block enters a proof; ``width`` lines the names up in plain text."""

    name: str
    words: str
    width: int = 0

    def __str__(self) -> str:
        return f"{self.name:<{self.width}}  {self.words}" if self.name else self.words


class Wording(NamedTuple):
    """A report's text, but for the evidence from runs, which waits until it is shown."""

    verdict: str
    lines: list[str | BlockLine]
    undecided: bool = False
    """Whether the verdict is only that no proof was found."""
    ending: str = ""
    """What the first line adds to the verdict, after any evidence."""

    def text(self, seen: Seen) -> str:
        return "\n  ".join(map(str, self._with(seen)))

    def html(self, seen: Seen, colour: str) -> str:
        (verdict, *lines), parts = self._with(seen), []
        for _, group in groupby(lines, type):
            run = list(group)
            rows = [(own.name, own.words) for own in run if isinstance(own, BlockLine)]
            parts += [table((), rows, labels=2)] if rows else [paragraph(str(own)) for own in run]
        return card(str(verdict), parts, colour)

    def _with(self, seen: Seen) -> list[str | BlockLine]:
        verdict = self.verdict
        if self.undecided and seen.trend:
            link = "though" if seen.trend == "converge" else "and"
            verdict += f", {link} the strategies seem to {seen.trend}"
        evidence = [f"Evidence, not proof: {seen.findings}."] if seen.findings else []
        return [f"{verdict}{self.ending}.", *evidence, *self.lines]


def wording_of(
    report: Findings,
    checker: Checker | None,
    port: str | None,
    limit: Limit | None,
    notes: dict[str, str],
) -> Wording:
    """Return what a report says; ``port`` is an open diagram's input."""
    if checker and report.proof and limit and report.certified:
        wording = _proved(report, checker, report.proof, limit, port)
    elif checker and report.proof and limit:
        wording = _converging(report, checker, report.proof, limit, notes)
    else:
        wording = _unproved(report, checker, port, notes)
    if checker and checker.loop.amounts and not checker.loop.amounts.sets.are_shares:
        wording.lines.append(_IN_SHARES)
    if checker:
        wording.lines.extend(f"Assumes: {own}." for own in assumptions_of(checker, report.proof))
    return wording


def other_strategies(flat: FlatForm) -> list[str]:
    """Say which signals a report speaks of, if runs and plots show others as the strategies."""
    own, shown = flat.strategies.choosers, flat.strategies.names
    if not own or set(shown) <= set(own):
        return []
    return [
        f"In this report the strategies are {quoted(own)}; runs and plots show {quoted(shown)}."
    ]


def assumptions_of(checker: Checker, proof: Proof | None) -> tuple[str, ...]:
    """Return what a proof about this loop takes on trust."""
    found = []
    for name, node in checker.loop.network.nodes.items():
        found += [f"block '{name}': {caveat}" for caveat in node.description.assumptions]
        folded = node.is_gain and not node.is_game
        if not folded and (certificate := node.certificate).basis == "declared":
            stable = " and stable" if node.equations.states else ""
            # A proof for populations needs the signals' rates.
            regular = "locally Lipschitz" if checker.loop.populations else "continuous"
            found.append(f"block '{name}' is {regular}{stable}, with {certificate.declaration}")
    for name in _known_at_one_size(checker):
        found.append(
            f"the game has actions {checker.loop.layout}, as block '{name}' was examined for "
            "those alone; give the input other actions to certify those"
        )
    if proof and rule_of(proof):
        found += rule_for(checker, proof).applied.assumptions(proof)
    # The bounds that show a saturation to be idle rest on these blocks' gains and values.
    bounded = [name for names in checker.loop.idle.values() for name in names]
    for name in bounded:
        found += as_declared(checker.loop.network.nodes[name])
    found += code_assumptions(bounded)
    return tuple(dict.fromkeys(found))


def _proved(
    report: Findings, checker: Checker, proof: Proof, limit: Limit, port: str | None
) -> Wording:
    words = words_for(checker, proof)
    lines: list[str | BlockLine] = [*block_lines(checker, proof), words.conclusion(proof)]
    claim = _claim(checker, proof, report.margin, limit, port)
    if rate := proved_rate(proof):
        claim += f", at the rate {lower_bound(rate)}"
        lines.append(f"So |x − x*| ≤ C·exp(−{lower_bound(rate)} t), where C depends on the start.")
    if port:
        sized = f" and actions {sizes}" if (sizes := game_sizes(checker, port)) else ""
        verdict = f"converges in every game with μ below {lower_bound(report.margin)}{sized}"
        lines.append(f"So {claim}.")
    elif not checker.loop.has_choice.any():
        verdict = f"no player has a choice, so {claim}"
    else:
        balance = headline(checker, proof)
        if report.method == PlainSum.name:
            verdict = f"{balance}, so {claim}"
            lines += _published_bound(checker)
        else:
            verdict = claim
            lines.insert(0, f"Proof ({report.method}): {balance}.")
    if limit.name == OTHER:
        wanted = "an equilibrium of the game" if checker.loop.amounts else "a Nash distribution"
        lines.append(f"The limit is not shown to be {wanted}: {limit.reason}.")
    return Wording(f"certified: {verdict}", lines)


def game_sizes(checker: Checker, port: str) -> tuple[int, ...]:
    """Return the actions of the games that close an open diagram; nothing if any number will do."""
    game = checker.loop.network.nodes[port]
    any_size = has_any_size(game.block) and not _known_at_one_size(checker)
    return () if any_size else game.layout


def _known_at_one_size(checker: Checker) -> list[str]:
    """Return the blocks for which two actions cannot stand for any number, if they are meant to."""
    nodes = checker.loop.network.nodes.values()
    if not any(has_any_size(node.block) for node in nodes):
        return []
    return [
        node.name
        for node in nodes
        if not type(node.block).realise.__module__.startswith("nashloop.")
        or (checker.integrators and node.choice and node.choice.found_by_trial)
    ]


def _converging(
    report: Findings, checker: Checker, proof: Proof, limit: Limit, notes: dict[str, str]
) -> Wording:
    words, balance = words_for(checker, proof), headline(checker, proof)
    lines: list[str | BlockLine] = [f"Proof ({report.method}): {balance}."]
    lines += [*block_lines(checker, proof), words.conclusion(proof)]
    if witness := report.witness:
        lines += _rest_points(witness)
    else:
        lines.append("It is not shown that all starts lead to one point, nor that they do not.")
        lines += [f"Evidence: {report.evidence}."] if report.evidence else []
        lines += [f"Skipped {rules}: {why}." for why, rules in _by_reason(report.skipped).items()]
        if untried := _by_reason(notes).get(UNTRIED):
            lines.append(_higher_effort(untried))
    plural = set_name(checker, limit)
    refuted = ", and refuted as to one point" * bool(witness)
    claim = f"{_scope(checker.loop)} the strategies approach the set of {plural}"
    return Wording(f"not certified{refuted}, but converges: {claim}", lines)


def set_name(checker: Checker, limit: Limit) -> str:
    """Return what the points of the set are, such as "Nash distributions"."""
    # Behind an integrator a run may rest on a face of the simplex, at no equilibrium.
    name = limit.name if limit.exact and not checker.integrators else OTHER
    plural = name.removesuffix("um") + "a" if name.endswith("equilibrium") else name + "s"
    return f"{plural} of the sum of the games" if name != OTHER and limit.games > 1 else plural


def _rest_points(witness: Witness) -> list[str]:
    if len(points := witness.strategies) < 2:
        return [f"Against one point: {witness.description}."]
    lines = [f"- {enclosed_point(own, 1e-12) or f'near {point(own)}'}" for own in points]
    if len(lines) > _MOST_LINES:
        lines[_MOST_LINES:] = [f"... and {len(lines) - _MOST_LINES} more, in witness.strategies"]
    return [f"There are several rest points. These {len(points)} are proved to exist:", *lines]


def _higher_effort(rules: str) -> str:
    return f'A higher effort (up to "thorough") would try, or go on with: {rules}.'


def block_lines(checker: Checker, proof: Proof | None, *, watchers: bool = True) -> list[BlockLine]:
    """Say how each block enters a proof; ``watchers`` are those that feed no choice map."""
    nodes, lines = checker.loop.diagram_flat.network.nodes, []
    words = words_for(checker, proof) if proof else None
    if not watchers:
        nodes = {name: nodes[name] for name in checker.loop.network.nodes if name in nodes}
    width = min(max(map(len, nodes)), 24)
    for name, node in nodes.items():
        line = _block_line(checker, proof, words, node)
        weights = proof.weights.get(name) if proof else None
        if weights is not None and (weights != 1).any():
            line += f"; weight {numbers(weights)}"
        lines.append(BlockLine(name, line, width))
    if len(lines) > _MOST_LINES:
        lines[_MOST_LINES:] = [BlockLine("", f"... and {len(lines) - _MOST_LINES} more blocks")]
    return lines


def _block_line(checker: Checker, proof: Proof | None, words: Words | None, node: Node) -> str:
    name, kind = node.name, type(node.block).__name__
    if name not in checker.loop.network.nodes:
        return f"{kind}: feeds no choice map, so it is left out"
    if name in checker.loop.settling:
        time = checker.loop.settling[name]
        return f"{kind}: counts as its final value, so the storage falls from t = {time:.15g} on"
    if node.is_constant:
        return f"{kind}: drops out of differences from rest"
    if name in checker.loop.idle:
        return f"{kind}: every run ends up within its bounds, so it counts as a wire from then on"
    node = checker.loop.network.nodes[name]
    if name in checker.loop.populations and proof and words:
        return words.population_line(proof, node)
    if name in checker.loop.populations:
        return f"{kind}: {node.certificate}"
    if function := node.choice:
        used = words.choice_line(proof, node) if proof and words else cocoercivity_line(node, None)
        slopes = f"; Λ = {numbers(proof.slopes[name])}" if proof and proof.slopes else ""
        return f"{function.label} at ε = {numbers(function.temperatures)}: {used}{slopes}"
    if (proof is None or words is None) and node.dt and node.equations.states:
        # The certificate of a continuous block does not speak of its Euler step.
        return f"{kind}: {node.certificate if node.is_discrete else 'takes Euler steps'}"
    if proof is None or words is None:
        return kind if node.is_gain else f"{kind}: {node.certificate}"
    return words.block_line(proof, node)


def starts(loop: CutLoop) -> str:
    interior = any(node.description.interior_starts for node in loop.choices)
    return "from every start" + " in the interior" * interior


def _scope(loop: CutLoop) -> str:
    return f"{games_covered(loop)}, {starts(loop)}" if loop.classes else starts(loop)


def limit_name(limit: Limit) -> str:
    """Return, say, "the Nash distribution"."""
    if limit.exact:
        game = " of the sum of the games" if limit.games > 1 else ""
    else:
        given = "the sum of the games" if limit.games > 1 else "this one"
        game = f" of a game that differs from {given} only by rounding in the gains"
    return f"the {limit.name}{game}"


def _claim(checker: Checker, proof: Proof, margin: float, limit: Limit, port: str | None) -> str:
    claim = f"{_scope(checker.loop)} the strategies converge to"
    if limit.name != OTHER:
        named = f"{claim} {limit_name(limit)}"
        shown = checker.loop.populations or checker.loop.amounts
        if shown and limit.exact and is_short(checker.loop):
            with suppress(RuleNotApplicable):
                return named + _where(checker, proof, margin)
        return named
    if not port and is_short(checker.loop):
        with suppress(RuleNotApplicable):
            return f"{claim} one point{_where(checker, proof, margin)}"
    return f"{claim} one point"


def is_short(loop: CutLoop) -> bool:
    """Whether the strategies are few enough to write a point out."""
    return len(loop.amounts.centre if loop.amounts else loop.strategies) <= MOST_SHOWN


def _where(checker: Checker, proof: Proof, margin: float) -> str:
    """Return the limit with the digits that its enclosure fixes, or else as an estimate."""
    if shown := enclosed_limit(checker, proof, margin):
        return f", {shown}"
    shares = limit_point(checker.loop, checker.integrators).strategies
    return f", estimated as {point(checker.loop.in_amounts(shares))}"


def enclosed_limit(checker: Checker, proof: Proof, margin: float) -> str:
    """Return the limit with the digits that its enclosure fixes; empty if there are none."""
    check, guess = rule_for(checker, proof).applied, limit_point(checker.loop, checker.integrators)
    try:
        middle, radius = check.enclosed_limit(proof, margin, guess.state, guess.strategies)
    except RuleNotApplicable:
        return ""
    if checker.loop.amounts and np.isfinite(radius).all():
        middle, radius = checker.loop.amounts.enclosure(middle, radius)
    return enclosed_point(middle, radius)


def words_for(checker: Checker, proof: Proof) -> Words:
    """Return the words of the rule that gave a proof."""
    rule = rule_for(checker, proof)
    return rule.words(rule.applied)


def headline(checker: Checker, proof: Proof) -> str:
    """Say in a few words where a proof's margin comes from."""
    words, cocoercivity = words_for(checker, proof), checker.cocoercivity(proof)
    return words.headline(proof, cocoercivity, words.check.margin(proof, cocoercivity))


def _unproved(
    report: Findings, checker: Checker | None, port: str | None, notes: dict[str, str]
) -> Wording:
    attempt = plain = None
    if checker:
        with suppress(RuleNotApplicable):
            check, cocoercivity = checker.plain_sum, checker.loop.cocoercivity
            proof = next(PlainSum(checker).candidates(cocoercivity))
            margin = (
                check.tolerated_game(proof, port) if port else check.margin(proof, cocoercivity)
            )
            attempt, plain = proof, SumWords(check).contributions(proof, cocoercivity, margin)
    lines: list[str | BlockLine] = [f"Evidence: {report.evidence}."] if report.evidence else []
    if report._obstacle:
        lines.append(report._obstacle)
    lines += block_lines(checker, attempt) if checker else []
    if checker and plain:
        lines.append(f"Plain sum: {plain.equation()}. {_shortfall(checker, plain)}.")
        lines += [] if port else _published_bound(checker)
    elif report.witness and report.reason:
        lines.append(f"No proof: {report.reason}.")
    missed = {rule: note for rule, note in notes.items() if NEAR_MISS in note}
    lines[:0] = [f"Nearly proved: {note}." for note in _by_reason(missed)]
    # With a witness, no rule for one point could have succeeded.
    notes = {rule: note for rule, note in notes.items() if not (report.witness or rule in missed)}
    tried = _by_reason({rule: note for rule, note in notes.items() if rule != PlainSum.name})
    fruitless = tried.pop(NONE_FOUND, None)
    # Where other rules did apply, the reason is the plain sum's alone, and no verdict.
    reason = "" if fruitless else report.reason
    if report.reason and not reason:
        lines.append(f"No plain sum: {report.reason}.")
    if fruitless:
        lines.append(f"Sharper proofs tried without success: {fruitless}.")
    untried = tried.pop(UNTRIED, None)
    tried.pop(report.reason, None)
    if tried:
        reasons = "; ".join(f"{rules} ({why})" for why, rules in tried.items())
        lines.append(f"Not applicable: {reasons}.")
    lines += [f"Skipped {rules}: {why}." for why, rules in _by_reason(report.skipped).items()]
    advice = []
    if untried:
        advice.append(_higher_effort(untried))
    if checker and attempt and plain and not port:
        advice += _remedies(report, checker, attempt, plain)
    elif checker and checker.loop.dt:
        if not (report.witness and report.witness.kind == "several rest points"):
            advice.append("certified_step() looks for a step that is certified.")
    elif checker and not checker.loop.temperatures.all():
        pass  # a population that rests at best replies has no temperature to raise
    elif checker and (fruitless or (report.witness and report.witness.kind != "growing mode")):
        advice.append("certified_temperature() looks for a temperature that is certified.")
    if not report.witness:
        lines.append("This does not show that the strategies fail to converge.")
    if advice:
        lines += ["What may help:", *(f"- {own}" for own in advice)]
    if report.witness:
        where = "" if report.witness.payoffs is None else " in a game of the class"
        return Wording(f"not certified, and refuted{where}: {report.witness.description}", lines)
    verdict = f"not certified: {reason or 'no proof was found'}"
    return Wording(verdict, lines, undecided=not reason)


def _by_reason(reasons: dict[str, str]) -> dict[str, str]:
    """Return, for each reason, the rules that give it."""
    return {
        why: ", ".join(rule for rule, own in reasons.items() if own == why)
        for why in reasons.values()
    }


def _is_lossless(checker: Checker) -> bool:
    return bool((checker.plain_sum.sum.learners.rates == 0).any())


def _shortfall(checker: Checker, plain: Contributions) -> str:
    if plain.margin.floor > 0:  # as when a file's own proof was refused
        return "That is positive, so certify the design afresh"
    if -plain.margin.value <= 1e-11 * plain.scale:
        if _is_lossless(checker):
            return "An integrator's learner is lossless, so the loop may orbit"
        return "That is zero to within rounding"
    culprit = min(plain.blocks, key=plain.blocks.__getitem__)
    subject = f"block '{culprit}'" if plain.blocks[culprit] < 0 else "the wiring"
    return (
        f"The passivity shortage of {subject} exceeds the other blocks' excess "
        f"by {number(-plain.margin.value)}"
    )


def _remedies(
    report: Findings, checker: Checker, attempt: Proof, plain: Contributions
) -> Iterator[str]:
    if plain.margin.floor > 0:
        return
    if _is_lossless(checker):
        if any(node.description.interior_starts for node in checker.loop.choices):
            yield "Discount the scores: imitation_of_discounted_success does so for imitation."
        else:
            yield "Use a DiscountedIntegrator in place of the integrator, which is lossless."
        return
    # A filter with H(0) = 0 leaves the rest points, and so a real unstable mode, where they are.
    witness = report.witness
    oscillates = not witness or (witness.eigenvalue and witness.eigenvalue.imag)
    if oscillates and not checker.loop.amounts:  # which tune_filter does not take
        yield (
            'tune_filter(game, temperature, aim="proof") looks for a filter '
            "with a proof at this temperature."
        )
    yield from _warmer(checker, attempt)


def _warmer(checker: Checker, attempt: Proof) -> Iterator[str]:
    """Advise a temperature from which the plain sum is checked to hold."""
    loop, total, reach = checker.loop, checker.plain_sum.sum, 0.0
    cold = total.margin(total.base_weights, 0 * loop.cocoercivity)
    if not -math.inf < cold.floor < 0:
        return
    needed = upper_bound(-cold.floor / loop.constants.min())
    if not checker.check(
        PlainSum.check, attempt, cocoercivity_of(loop.constants, float(needed) * (1 + 1e-9))
    ):
        return
    with suppress(RuleNotApplicable):
        rest = checker.rest_map
        reach = rest.reach(rest.differences(rest.inputs[loop.scores]), constant=False).max()
    if cold.value > cold.floor / 2 or float(needed) < _ROUNDING * reach:
        yield "Raise the temperature: it is so low that rounding in the payoffs decides."
    else:
        yield (
            f"Any temperature above {needed} is certified; "
            "certified_temperature() looks for a lower one."
        )


def _published_bound(checker: Checker) -> Iterator[str]:
    loop = checker.loop
    if checker.integrators or any(own.published_constant != 1 for own in loop.functions):
        return
    try:
        total = checker.plain_sum.sum
        margin = total.margin(total.base_weights, loop.temperatures).stated
    except RuleNotApplicable:
        return
    if math.isfinite(margin):
        shown = lower_bound(margin)
        yield f"With Gao and Pavel's soft-max bound, ε in place of 2ε, the plain margin is {shown}."
