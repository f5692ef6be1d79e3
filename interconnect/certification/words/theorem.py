"""A report in LaTeX: what is proved as a theorem, with an outline of its proof."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress

from nashloop.blocks.core.contract import inherits_claim
from nashloop.blocks.core.notation import signal_symbol
from nashloop.blocks.core.tex import sentence, with_powers
from nashloop.blocks.core.wording import enclosed_point, lower_bound

from ...model.equations import equations_of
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
from .class_words import CLASS_IN_LATEX, counterexample_in_latex, sizes_covered
from .proof_words import Words
from .report_text import (
    MOST_SHOWN,
    Findings,
    assumptions_of,
    block_lines,
    enclosed_limit,
    game_sizes,
    headline,
    is_short,
    limit_name,
    set_name,
    starts,
)
from .sum_words import SumWords

_MOST_POINTS = 8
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
    proof, witness, loop = report.proof, report.witness, None
    if proof or witness or basins:
        loop = checker.loop if checker else CutLoop(closed_form(diagram))
    watchers = _watchers(diagram, loop) if loop else []
    page = equations_of(diagram, without=watchers)
    heading = "Theorem" if proof or basins else "Proposition" if witness else "No theorem"
    opening = [rf"\noindent\textbf{{{heading}.}} Consider the system", str(page)]
    if page.abridged:
        opening.append("Whatever is rounded or only named here is meant as the design has it.")
    if loop is None:
        return "\n".join([*opening, _undecided(report)]) + "\n"
    if watchers:
        opening.append(_left_out(watchers))
    assumptions = assumptions_of(checker, proof) if checker else ()
    statement, outline = [*opening, *_setting(loop, assumptions)], list[str]()
    if basins or (witness and witness.kind != "growing mode") or (checker and checker.integrators):
        statement.append(_REST)
    if proof and checker:
        statement.append(_claim(report, checker, proof, diagram.input_name))
        if rate := proved_rate(proof):
            time = r", and $t$ is the round times the step" if loop.dt else ""
            statement.append(
                r"Their distance from the limit is at most $C e^{-\lambda t}$, where "
                rf"$\lambda = {with_powers(lower_bound(rate))}$, $C$ depends on the start{time}."
            )
        outline += _outline(report, checker, proof, diagram)
    if basins:
        statement.append(basin_claim(basins))
        if not proof and in_scores(diagram) is not diagram:
            outline.append(_IN_SCORES)
        outline.append(basin_argument(in_rounds=bool(loop.dt)))
    if witness:
        claim, reason = _refutation(witness, in_rounds=bool(loop.dt))
        if game := game_in(witness):
            statement.append(counterexample_in_latex(game))
        statement.append(claim)
        outline.append(reason)
    elif not report.certified:
        statement.append("It is not claimed that all starts lead to one point.")
    method = sentence(report.method or ("a local Lyapunov function" if basins else "a witness"))
    outline[0] = rf"\medskip\noindent\textit{{Outline of the proof ({method}).}} {outline[0]}"
    return "\n".join(statement) + "\n\n" + "\n".join(outline) + "\n"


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


def _listed(items: Sequence[str]) -> str:
    return "\n".join([r"\begin{itemize}", *(rf"  \item {own}" for own in items), r"\end{itemize}"])


def _setting(loop: CutLoop, assumptions: Sequence[str]) -> Iterator[str]:
    names = [signal_symbol(node.name) for node in loop.choices]
    if len(names) > MOST_SHOWN:
        yield f"The strategies are the outputs of all {len(names)} {_kind(loop)}."
    else:
        yield f"The strategies are {', '.join(f'${own}$' for own in names)}."
    if loop.classes:
        yield CLASS_IN_LATEX
    if loop.delays:
        yield "A start includes a bounded past of each delay."
    if loop.settling:
        yield "Rest points are those of the system with each source at its final value."
    if assumptions:
        yield "The following is taken on trust, and not proved:"
        yield _listed([f"{sentence(own)}." for own in assumptions])


def _kind(loop: CutLoop) -> str:
    return "populations" if loop.populations else "choice maps"


def _claim(report: Findings, checker: Checker, proof: Proof, port: str | None) -> str:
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
        sized = f" and has actions ${sizes}$" if (sizes := game_sizes(checker, port)) else ""
        return (
            rf"Close the loop by ${signal_symbol(port)} = U(\text{{output}})$, with any continuous "
            rf"game $U$ that fits it{sized.replace(',)', ')')}"
            r", such that $(a - b)\cdot(U(a) - U(b)) \le \mu|a - b|^2$ for all strategies $a$ and "
            rf"$b$, with some $\mu < {_bound(report)}$. {claim}."
        )
    if is_short(checker.loop) and math.isfinite(report.margin):
        with suppress(RuleNotApplicable):
            if shown := enclosed_limit(checker, proof, report.margin):
                return f"{claim}. The limit rounds to {sentence(shown)}."
    return f"{claim}."


def _bound(report: Findings) -> str:
    return with_powers(lower_bound(report.margin))


def _outline(report: Findings, checker: Checker, proof: Proof, diagram: Wiring) -> Iterator[str]:
    loop, rule, port = checker.loop, rule_for(checker, proof), diagram.input_name
    if not loop.has_choice.any():
        yield "No player has a choice."
        return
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
    apart = ", and apart from its integrators" * bool(checker.integrators)
    since = f" from $t = {max(loop.settling.values())!r}$ on" if loop.settling else ""
    yield (
        f"Cut at its {_kind(loop)}{apart}, the system above is stable, "
        f"and any source that they see is constant{with_powers(since)}. Write $x_p$ for the "
        "strategy of player $p$, $w_p > 0$ for its weight, which is 1 unless listed, and "
        r"$\Delta$ for the difference from rest. The blocks enter as follows."
    )
    lines = block_lines(checker, proof, watchers=False)
    yield _listed(
        [
            f"${signal_symbol(own.name)}$: " * bool(own.name) + sentence(f"{own.words}.")
            for own in lines
        ]
    )
    if port:
        yield SumWords(checker.plain_sum).open_argument(_bound(report))
    else:
        stale = inherits_claim(type(rule), "check", "words")  # they argue for its base's check
        argument = Words.argument if stale else rule.words.argument
        balance = sentence(headline(checker, proof))
        yield argument(rule.words(rule.applied), proof, _bound(report), balance)
    if loop.any_size:
        yield (
            "This is checked for two actions a player. The linear blocks treat all actions alike, "
            "and each inequality is a sum over orthonormal coordinates of the tangent spaces. So "
            "the same form, summed over those coordinates, serves at every size."
        )
    yield (
        "The check allows for every rounding error. It uses all digits of the weights and "
        "multipliers, which are rounded above; the saved proof holds them."
    )


def _refutation(witness: Witness, *, in_rounds: bool) -> tuple[str, str]:
    """Return what a witness shows, and why. Its eigenvalue is only an estimate, so is left out."""
    points = [enclosed_point(own, 1e-12) for own in witness.strategies if len(own) <= MOST_SHOWN]
    shown = ", ".join(map(sentence, [own for own in points if own][:_MOST_POINTS]))
    if in_rounds:
        bound, matrix, beyond = 1, "the Jacobian of one round", "of modulus above"
        grows = "outside the unit circle"
    else:
        bound, matrix, beyond = 0, "the Jacobian", "to the right of"
        grows = "with a positive real part"
    if witness.kind == "several rest points":
        return (
            f"There are at least {len(witness.strategies)} rest points with different strategies"
            + f", among them those that round to {shown}" * bool(shown)
            + ". So not all starts lead to one point.",
            f"{_KRAWCZYK} encloses each rest point, and the enclosures of their strategies are "
            "disjoint.",
        )
    if witness.kind == "unstable rest point":
        return (
            "There is an unstable rest point"
            + f", whose strategies round to {shown}" * bool(shown)
            + ". Some runs from arbitrarily near it leave its strategies by a fixed distance. "
            "Nothing is claimed of where those runs end.",
            rf"{_KRAWCZYK} encloses the rest point. By the inertia theorem there is an $\alpha > "
            rf"{bound}$ such that {matrix} has an eigenvalue {beyond} $\alpha$, and has none "
            "there once the strategies are held still. So the growing mode moves a strategy.",
        )
    return (
        "There are two starts from which the strategies share no limit.",
        f"The differences between the scores of player {witness.player}, counted from 0, observe a "
        f"mode of the linear part {grows}, and all that drives that part is "
        "bounded. Starts far out on either side of the mode give, again and again, differences "
        "that are arbitrarily large and of opposite sign.",
    )
