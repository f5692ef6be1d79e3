"""A report in LaTeX: what is proved as a theorem, with an outline of its proof.

A "watcher" is a block that no strategy depends on. The theorem leaves those out of its system.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress

from nashloop.blocks.core.contract import inherits_claim
from nashloop.blocks.core.notation import signal_symbol
from nashloop.blocks.core.tex import sentence, with_powers
from nashloop.blocks.core.wording import enclosed_point, lower_bound

from ...model.wiring import Wiring, placements
from ..basin import Basin
from ..check.checker import Checker
from ..check.claim import Proof, RuleNotApplicable, Witness
from ..check.class_witness import game_in
from ..check.cut_loop import CutLoop, closed_form
from ..check.limit import OTHER
from ..check.reductions.score_form import in_scores
from ..rules import proved_rate, rule_for
from .basin_words import basin_argument, basin_claim
from .block_lines import BlockLine, block_lines
from .class_words import CLASS_IN_LATEX, counterexample_in_latex, sizes_covered
from .findings import Findings
from .limit_words import enclosed_limit, is_short, limit_name, set_name, starts
from .opening import opening_lines
from .proof_words import MOST_SHOWN, REST_POINT_ERROR, Words
from .report_text import assumptions_of, game_sizes, headline
from .sum_words import SumWords

_MOST_POINTS = 8  # of a witness's rest points, so many are written out
_KRAWCZYK = "Krawczyk's test, in interval arithmetic,"
_IN_SCORES = "In the interior a population block is a soft-max of scores, which stands for it."
_REST = (
    "At a rest point the strategies stand still for ever. The scores need not, as they may drift "
    "in a way that moves no strategy, such as by a common shift."
)


def theorem_of(
    report: Findings, diagram: Wiring, checker: Checker | None, basins: Sequence[Basin]
) -> str:
    """Return paragraphs that state what the report proves, and nothing more."""
    proof, witness = report.proof, report.witness
    if not (proof or witness or basins):
        return "\n".join([*opening_lines("No theorem", "system", diagram), _undecided(report), ""])
    loop = checker.loop if checker else CutLoop(closed_form(diagram))
    watchers = _watchers(diagram, loop)
    heading = "Theorem" if proof or basins else "Proposition"
    statement = opening_lines(heading, "system", diagram, watchers)
    if watchers:
        statement.append(_left_out(watchers))
    statement += _setting(loop, assumptions_of(checker, proof) if checker else ())
    if basins or (witness and witness.kind != "growing mode") or (checker and checker.integrators):
        statement.append(_REST)
    claims, outline = _claims_and_outline(report, diagram, loop, checker, basins)
    method = sentence(report.method or ("a local Lyapunov function" if basins else "a witness"))
    outline[0] = rf"\medskip\noindent\textit{{Outline of the proof ({method}).}} {outline[0]}"
    return "\n".join([*statement, *claims, "", *outline, ""])


def _claims_and_outline(
    report: Findings,
    diagram: Wiring,
    loop: CutLoop,
    checker: Checker | None,
    basins: Sequence[Basin],
) -> tuple[list[str], list[str]]:
    """Return what the proof, the basins and the witness show, and the argument for each."""
    proof, witness, in_rounds = report.proof, report.witness, bool(loop.dt)
    claims: list[str] = []
    outline: list[str] = []
    if proof and checker:
        claims.append(_claim(report, checker, proof, diagram.input_name))
        if rate := proved_rate(proof):
            claims.append(_rate_claim(rate, in_rounds=in_rounds))
        outline += _outline(report, checker, proof, diagram)
    if basins:
        claims.append(basin_claim(basins))
        if not proof and in_scores(diagram) is not diagram:
            outline.append(_IN_SCORES)
        outline.append(basin_argument(in_rounds=in_rounds))
    if witness:
        if game := game_in(witness):
            claims.append(counterexample_in_latex(game))
        claim, argument = _refutation(witness, in_rounds=in_rounds)
        claims.append(claim)
        outline.append(argument)
    elif not report.certified:
        claims.append("It is not claimed that all starts lead to one point.")
    return claims, outline


def _rate_claim(rate: float, *, in_rounds: bool) -> str:
    time = r"$t$ is the round times the step, " if in_rounds else ""
    return (
        r"Their distance from the limit is at most $C e^{-\lambda t}$, where "
        rf"$\lambda = {with_powers(lower_bound(rate))}$, {time}and $C$ depends on the start."
    )


def _undecided(report: Findings) -> str:
    reason = f" ({sentence(report.reason)})" if report.reason else ""
    return (
        f"No proof of convergence is at hand{reason}, and no witness against it. "
        "This shows neither that the strategies converge nor that they fail to."
    )


def _watchers(diagram: Wiring, loop: CutLoop) -> list[str]:
    """Return the blocks that no strategy depends on. They may even escape in finite time."""
    return [placed.name for placed in placements(diagram) if placed.name not in loop.network.nodes]


def _left_out(watchers: Sequence[str]) -> str:
    shown = ", ".join(f"${signal_symbol(name)}$" for name in watchers[:MOST_SHOWN])
    more = f" and {len(watchers) - MOST_SHOWN} more" if len(watchers) > MOST_SHOWN else ""
    return (
        f"The design also has {shown}{more}, on which no strategy depends. That part is left out, "
        "and nothing is claimed of it."
    )


def _itemised(items: Sequence[str]) -> str:
    lines = [rf"  \item {text}" for text in items]
    return "\n".join([r"\begin{itemize}", *lines, r"\end{itemize}"])


def _setting(loop: CutLoop, assumptions: Sequence[str]) -> Iterator[str]:
    """Yield the definitions and the assumptions that the claims rest on."""
    names = [signal_symbol(node.name) for node in loop.choices]
    if len(names) > MOST_SHOWN:
        yield f"The strategies are the outputs of all {len(names)} {_kind(loop)}."
    else:
        yield f"The strategies are {', '.join(f'${name}$' for name in names)}."
    if loop.classes:
        yield CLASS_IN_LATEX
    if loop.delays:
        yield "A start includes a bounded past of each delay."
    if loop.settling:
        yield "Rest points are those of the system with each source at its final value."
    if assumptions:
        yield "The following is taken on trust, and not proved:"
        yield _itemised([f"{sentence(assumption)}." for assumption in assumptions])


def _kind(loop: CutLoop) -> str:
    return "populations" if loop.populations else "choice maps"


def _claim(report: Findings, checker: Checker, proof: Proof, port: str | None) -> str:
    """State where the strategies go; ``port`` is an open diagram's input."""
    games = "".join(
        f"for every such game ${signal_symbol(name)}$ {sizes_covered(checker.loop, name)}, and "
        for name in checker.loop.classes
    )
    then = f"Then {games}{starts(checker.loop)} the strategies"
    if not report.certified:
        return f"{then} approach the set of {sentence(set_name(checker, checker.limit))}."
    limit = checker.limit
    point = "one point" if limit.name == OTHER else limit_name(limit)
    claim = f"{then} converge to {sentence(point)}"
    if port:
        sizes = str(game_sizes(checker, port)).replace(",)", ")")
        sized = "" if sizes == "()" else f" and has actions ${sizes}$"
        return (
            rf"Close the loop by ${signal_symbol(port)} = U(\text{{output}})$, with any continuous "
            rf"game $U$ that fits it{sized}"
            r", such that $(a - b)\cdot(U(a) - U(b)) \le \mu|a - b|^2$ for all strategies $a$ and "
            rf"$b$, with some $\mu < {_bound(report)}$. {claim}."
        )
    if is_short(checker.loop) and math.isfinite(report.margin):
        with suppress(RuleNotApplicable):
            if shown := enclosed_limit(checker, proof, report.margin):
                return f"{claim}. The limit rounds to {sentence(shown)}."
    return f"{claim}."


def _bound(report: Findings) -> str:
    """Return the margin in LaTeX, rounded down."""
    return with_powers(lower_bound(report.margin))


def _outline(report: Findings, checker: Checker, proof: Proof, diagram: Wiring) -> Iterator[str]:
    """Yield the steps of a proof of convergence."""
    loop = checker.loop
    if not loop.has_choice.any():
        yield "No player has a choice."
        return
    yield from _rewrites(loop, diagram)
    yield _notation(checker)
    yield _itemised([_block_item(line) for line in block_lines(checker, proof, for_theorem=True)])
    if diagram.input_name:
        yield SumWords(checker.plain_sum).open_argument(_bound(report))
    else:
        yield _argument(checker, proof, _bound(report))
    if loop.any_size:
        yield (
            "This is checked for two actions a player. The linear blocks treat all actions alike, "
            "and each inequality is a sum over orthonormal coordinates of the tangent spaces. So "
            "the same form, summed over those coordinates, serves at every size."
        )
    yield (
        "The check allows for every rounding error. It uses all digits of the weights and "
        "multipliers, which the saved proof holds; any that are shown above are rounded."
    )


def _rewrites(loop: CutLoop, diagram: Wiring) -> Iterator[str]:
    """Yield the ways in which the diagram was rewritten before the proof."""
    if in_scores(diagram) is not diagram:
        yield _IN_SCORES
    if loop.amounts:
        yield (
            "Each population is written as its mass times its shares, and each quantity in a box "
            "as a player with two actions, whose shares $s$ give it as its centre plus $s_1 - s_2$ "
            "times half its width. This is exact, and in this outline strategies are those shares."
        )
    if loop.idle:
        yield (
            "Bounds carried along the wires show that every run ends up where some blocks pass "
            "their input on unchanged. What follows holds from then on."
        )


def _notation(checker: Checker) -> str:
    """Say that the linear part is stable, and introduce the symbols of the argument."""
    loop = checker.loop
    apart = ", and apart from its integrators" if checker.integrators else ""
    since = f" from $t = {max(loop.settling.values())!r}$ on" if loop.settling else ""
    return (
        f"With the loop opened at its {_kind(loop)}{apart}, the system above is stable, "
        f"and any source that they see is constant{with_powers(since)}. Write $x_p$ for the "
        "strategy of player $p$, $w_p > 0$ for its weight, which is 1 unless listed, and "
        r"$\Delta$ for the difference from rest. The blocks enter as follows."
    )


def _block_item(line: BlockLine) -> str:
    words = sentence(f"{line.words}.")
    return f"${signal_symbol(line.name)}$: {words}" if line.name else words


def _argument(checker: Checker, proof: Proof, margin: str) -> str:
    """Return the argument of the proof's rule."""
    rule = rule_for(checker, proof)
    words, summary = rule.words(rule.applied), sentence(headline(checker, proof))
    if inherits_claim(type(rule), "check", "words"):
        # The rule replaces its base's check but keeps its words, which argue for the old check.
        return Words.argument(words, proof, margin, summary)
    return words.argument(proof, margin, summary)


def _refutation(witness: Witness, *, in_rounds: bool) -> tuple[str, str]:
    """Return what a witness shows, and why. Its eigenvalue is only an estimate, so is left out."""
    if witness.kind == "several rest points":
        return _several_rest_points(witness)
    if witness.kind == "unstable rest point":
        return _unstable_rest_point(witness, in_rounds=in_rounds)
    grows = "outside the unit circle" if in_rounds else "with a positive real part"
    return (
        "There are two starts from which the strategies share no limit.",
        f"The differences between the scores of player {witness.player}, counted from 0, observe a "
        f"mode of the linear part {grows}, and all that drives that part is "
        "bounded. Starts far out on either side of the mode give, again and again, differences "
        "that are arbitrarily large and of opposite sign.",
    )


def _several_rest_points(witness: Witness) -> tuple[str, str]:
    claim = f"There are at least {len(witness.strategies)} rest points with different strategies"
    if points := _points_written_out(witness):
        claim += f", among them those that round to {points}"
    return (
        f"{claim}. So not all starts lead to one point.",
        f"{_KRAWCZYK} encloses each rest point, and the enclosures of their strategies are "
        "disjoint.",
    )


def _unstable_rest_point(witness: Witness, *, in_rounds: bool) -> tuple[str, str]:
    claim = "There is an unstable rest point"
    if points := _points_written_out(witness):
        claim += f", whose strategies round to {points}"
    if in_rounds:
        growth = (
            r"$\alpha > 1$ such that the Jacobian of one round has an eigenvalue of modulus above"
        )
    else:
        growth = r"$\alpha > 0$ such that the Jacobian has an eigenvalue to the right of"
    return (
        f"{claim}. Some runs from arbitrarily near it leave its strategies by a fixed distance. "
        "Nothing is claimed of where those runs end.",
        f"{_KRAWCZYK} encloses the rest point. By the inertia theorem there is an {growth} "
        r"$\alpha$, and has none there once the strategies are held still. So the growing mode "
        "moves a strategy.",
    )


def _points_written_out(witness: Witness) -> str:
    """Return the proved digits of a witness's rest points; nothing if they are too long."""
    short = [strategies for strategies in witness.strategies if len(strategies) <= MOST_SHOWN]
    digits = [enclosed_point(strategies, REST_POINT_ERROR) for strategies in short]
    known = [text for text in digits if text]
    return ", ".join(map(sentence, known[:_MOST_POINTS]))
