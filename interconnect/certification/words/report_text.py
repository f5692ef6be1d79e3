"""A report in words: one plain sentence, then the proof, or what was seen and what may help.

A ``port`` is the name of an open diagram's input, and None for a closed one. To certify an open
diagram, a block that stands for any game is put there. ``notes`` say why each rule gave no proof.
"""

from itertools import groupby
from typing import NamedTuple

from nashloop.blocks.core.markup import card, paragraph, table
from nashloop.blocks.core.wording import enclosed_point, lower_bound, point, quoted
from nashloop.blocks.games.any_game import has_any_size

from ...model.flat import FlatForm
from ..check.checker import Checker
from ..check.claim import Proof, Witness
from ..check.composition.composed import as_declared
from ..check.composition.signal_bounds import code_assumptions
from ..check.cut_loop import CutLoop
from ..check.limit import OTHER, Limit
from ..rules import proved_rate, rule_for, rule_of
from ..rules.plain_sum import PlainSum
from ..search.evidence import Seen
from .block_lines import MOST_LINES, BlockLine, block_lines, words_for
from .class_words import games_covered
from .findings import Findings
from .limit_words import limit_clause, limit_name, set_name, starts
from .no_proof_words import (
    by_reason,
    higher_effort_lines,
    no_proof_lines,
    published_bound_lines,
    reason_in_verdict,
    skipped_lines,
)
from .proof_words import REST_POINT_ERROR

_IN_SHARES = (
    "The proof scales each strategy to shares of its population's mass, or of its box's width. "
    "Weights, margins and a choice map's Δx are in those units."
)


class Wording(NamedTuple):
    """A report's text, but for the evidence from runs, which waits until it is shown."""

    verdict: str
    lines: list[str | BlockLine]
    undecided: bool = False
    """Whether the verdict is only that no proof was found."""
    ending: str = ""
    """What the first line adds to the verdict, after any evidence."""

    def text(self, seen: Seen) -> str:
        """Return the report as plain text."""
        return "\n  ".join(map(str, [self._first_line(seen), *self._body(seen)]))

    def html(self, seen: Seen, colour: str) -> str:
        """Return the report as a notebook's card, with the blocks' lines as a table."""
        parts = []
        for _, group in groupby(self._body(seen), type):
            lines = list(group)
            rows = [(line.name, line.words) for line in lines if isinstance(line, BlockLine)]
            if rows:
                parts.append(table((), rows, labels=2))
            else:
                parts += [paragraph(str(line)) for line in lines]
        return card(self._first_line(seen), parts, colour)

    def _first_line(self, seen: Seen) -> str:
        verdict = self.verdict
        if self.undecided and seen.trend:
            link = "though" if seen.trend == "converge" else "and"
            verdict += f", {link} the strategies seem to {seen.trend}"
        return f"{verdict}{self.ending}."

    def _body(self, seen: Seen) -> list[str | BlockLine]:
        if not seen.findings:
            return self.lines
        return [f"Evidence, not proof: {seen.findings}.", *self.lines]


def wording_of(
    report: Findings,
    checker: Checker | None,
    port: str | None,
    limit: Limit | None,
    notes: dict[str, str],
) -> Wording:
    """Return what a report says."""
    if checker and report.proof and limit and report.certified:
        wording = _certified(report, checker, report.proof, limit, port)
    elif checker and report.proof and limit:
        wording = _converging_to_set(report, checker, report.proof, limit, notes)
    else:
        wording = _unproved(report, checker, port, notes)
    if checker:
        if checker.loop.amounts and not checker.loop.amounts.sets.are_shares:
            wording.lines.append(_IN_SHARES)
        for assumption in assumptions_of(checker, report.proof):
            wording.lines.append(f"Assumes: {assumption}.")
    return wording


def other_strategies(flat: FlatForm) -> list[str]:
    """Say which signals a report speaks of, if runs and plots show others as the strategies."""
    reported, shown = flat.strategies.choosers, flat.strategies.names
    if not reported or set(shown) <= set(reported):
        return []
    return [
        f"In this report the strategies are {quoted(reported)}; "
        f"runs and plots show {quoted(shown)}."
    ]


def assumptions_of(checker: Checker, proof: Proof | None) -> tuple[str, ...]:
    """Return what a proof about this loop takes on trust."""
    loop = checker.loop
    # A proof for populations needs the signals' rates.
    regularity = "locally Lipschitz" if loop.populations else "continuous"
    assumptions = []
    for name, node in loop.network.nodes.items():
        assumptions += [f"block '{name}': {caveat}" for caveat in node.description.assumptions]
        is_part_of_wiring = node.is_gain and not node.is_game
        if not is_part_of_wiring and node.certificate.basis == "declared":
            stable = " and stable" if node.equations.states else ""
            declaration = node.certificate.declaration
            assumptions.append(f"block '{name}' is {regularity}{stable}, with {declaration}")
    for name in _known_at_one_size(checker):
        assumptions.append(
            f"the game has actions {loop.layout}, as block '{name}' was examined for "
            "those alone; give the input other actions to certify those"
        )
    if proof and rule_of(proof):
        assumptions += rule_for(checker, proof).applied.assumptions(proof)
    # The bounds that show a saturation to be idle rest on these blocks' gains and values.
    bounding_blocks = [name for names in loop.idle.values() for name in names]
    for name in bounding_blocks:
        assumptions += as_declared(loop.network.nodes[name])
    assumptions += code_assumptions(bounding_blocks)
    return tuple(dict.fromkeys(assumptions))


def game_sizes(checker: Checker, port: str) -> tuple[int, ...]:
    """Return the actions of the games that close an open diagram; nothing if any number will do."""
    game = checker.loop.network.nodes[port]
    any_size = has_any_size(game.block) and not _known_at_one_size(checker)
    return () if any_size else game.layout


def headline(checker: Checker, proof: Proof) -> str:
    """Say in a few words where a proof's margin comes from."""
    words, cocoercivity = words_for(checker, proof), checker.cocoercivity(proof)
    return words.headline(proof, cocoercivity, words.check.margin(proof, cocoercivity))


def _known_at_one_size(checker: Checker) -> list[str]:
    """Return the blocks that keep a proof about games of any size from covering every size.

    Such a proof is checked for two actions a player. That stands for any number, unless a block's
    equations are the user's, or the facts of a choice map behind an integrator were found by trial.
    """
    nodes = checker.loop.network.nodes.values()
    if not any(has_any_size(node.block) for node in nodes):
        return []
    return [
        node.name
        for node in nodes
        if not type(node.block).realise.__module__.startswith("nashloop.")
        or (checker.integrators and node.choice and node.choice.found_by_trial)
    ]


def _certified(
    report: Findings, checker: Checker, proof: Proof, limit: Limit, port: str | None
) -> Wording:
    """Word a proof that all starts lead to one point."""
    claim = f"{_scope(checker.loop)} the strategies converge to "
    claim += _destination(checker, proof, report.margin, limit, port)
    lines: list[str | BlockLine] = [*block_lines(checker, proof)]
    lines.append(words_for(checker, proof).conclusion(proof))
    if rate := proved_rate(proof):
        claim += f", at the rate {lower_bound(rate)}"
        lines.append(f"So |x − x*| ≤ C·exp(−{lower_bound(rate)} t), where C depends on the start.")
    if port:
        verdict = f"converges in every game with μ below {lower_bound(report.margin)}"
        if sizes := game_sizes(checker, port):
            verdict += f" and actions {sizes}"
        lines.append(f"So {claim}.")
    elif not checker.loop.has_choice.any():
        verdict = f"no player has a choice, so {claim}"
    elif report.method == PlainSum.name:
        verdict = f"{headline(checker, proof)}, so {claim}"
        lines += published_bound_lines(checker)
    else:
        verdict = claim
        lines.insert(0, f"Proof ({report.method}): {headline(checker, proof)}.")
    if limit.name == OTHER:
        expected = "an equilibrium of the game" if checker.loop.amounts else "a Nash distribution"
        lines.append(f"The limit is not shown to be {expected}: {limit.reason}.")
    return Wording(f"certified: {verdict}", lines)


def _scope(loop: CutLoop) -> str:
    """Say for which games, and from which starts, a proof holds."""
    return f"{games_covered(loop)}, {starts(loop)}" if loop.classes else starts(loop)


def _destination(
    checker: Checker, proof: Proof, margin: float, limit: Limit, port: str | None
) -> str:
    """Name the limit. Add its digits if it has no name, or for populations, masses and boxes."""
    if limit.name == OTHER:
        return "one point" if port else "one point" + limit_clause(checker, proof, margin)
    if limit.exact and (checker.loop.populations or checker.loop.amounts):
        return limit_name(limit) + limit_clause(checker, proof, margin)
    return limit_name(limit)


def _converging_to_set(
    report: Findings, checker: Checker, proof: Proof, limit: Limit, notes: dict[str, str]
) -> Wording:
    """Word a proof that every run approaches the set of rest points."""
    lines: list[str | BlockLine] = [
        f"Proof ({report.method}): {headline(checker, proof)}.",
        *block_lines(checker, proof),
        words_for(checker, proof).conclusion(proof),
    ]
    if report.witness:
        verdict = "not certified, and refuted as to one point"
        lines += _witness_lines(report.witness)
    else:
        verdict = "not certified"
        lines.append("It is not shown that all starts lead to one point, nor that they do not.")
        if report.evidence:
            lines.append(f"Evidence: {report.evidence}.")
        lines += skipped_lines(report)
        lines += higher_effort_lines(by_reason(notes))
    claim = f"{_scope(checker.loop)} the strategies approach the set of {set_name(checker, limit)}"
    return Wording(f"{verdict}, but converges: {claim}", lines)


def _witness_lines(witness: Witness) -> list[str]:
    """List a witness's rest points if it has several, and otherwise describe it."""
    rest_points = witness.strategies
    if len(rest_points) < 2:
        return [f"Not all starts lead to one point: {witness.description}."]
    lines = [f"There are several rest points. These {len(rest_points)} are proved to exist:"]
    for strategies in rest_points[:MOST_LINES]:
        digits = enclosed_point(strategies, REST_POINT_ERROR)
        lines.append(f"- {digits}" if digits else f"- near {point(strategies)}")
    if len(rest_points) > MOST_LINES:
        lines.append(f"... and {len(rest_points) - MOST_LINES} more, in witness.strategies")
    return lines


def _unproved(
    report: Findings, checker: Checker | None, port: str | None, notes: dict[str, str]
) -> Wording:
    """Word a report with no proof of convergence, refuted or not."""
    lines = no_proof_lines(report, checker, port, notes)
    if report.witness:
        where = "" if report.witness.payoffs is None else " in a game of the class"
        return Wording(f"not certified, and refuted{where}: {report.witness.description}", lines)
    if reason := reason_in_verdict(report, notes):
        return Wording(f"not certified: {reason}", lines)
    return Wording("not certified: no proof was found", lines, undecided=True)
