"""A verdict on a learner in words: as lines, as a caption, and as a theorem."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Literal, TypeAlias

import numpy as np

from nashloop.blocks.choice.choice_inequalities import LOSSLESS, ZAMES_FALB
from nashloop.blocks.core.exact_numbers import floats
from nashloop.blocks.core.tex import sentence
from nashloop.blocks.core.wording import caption_number, lower_bound, numbers

from ...model.equations import equations_of
from ..check.composition.composed_form import STORAGE
from ..check.composition.interconnection import Role
from ..check.composition.offers import Offer
from ..check.learners.dissipation import KINDS, Kind
from ..check.learners.open_loop import OpenLoop
from ..check.learners.verdicts import Checked

Style: TypeAlias = Literal["passive", "shortage", "unknown"]
NAMES: dict[Kind, str] = {
    "equilibrium_independent": "equilibrium-independent passive",
    "delta": "δ-passive",
}


def lines(found: Checked, unknown: Mapping[Kind, str]) -> list[str]:
    """Return a line for each kind, with what follows below it; ``unknown`` has the open ones'."""
    if found.linearised:
        return [
            *(f"{NAMES[kind]}: refuted." for kind in KINDS),
            f"  {_refutation(found)}",
            "  So passivity cannot show that it converges in monotone games. It may in a given "
            "game: close the loop, and certify that.",
        ]
    text = []
    for kind in KINDS:
        if kind not in found.forms:
            text += [f"{NAMES[kind]}: unknown.", f"  {unknown[kind]}"]
            continue
        text += [
            f"{NAMES[kind]}: proved, {_index(found, kind)}, {_sizes(found.forms[kind].learner)}.",
            f"  {_inequality(found, kind)}, where V is {storage(found, kind)}.",
            f"  {_consequence(found, kind)}",
        ]
    return text + [f"Assumes: {assumption}." for assumption in assumptions(found)]


def caption(found: Checked) -> tuple[str, Style]:
    """Return a few words for a picture, and their style."""
    words = []
    for kind in found.forms:
        index = found.claims.proofs[kind].index
        name = "δ-passive" if kind == "delta" else "lossless" if is_lossless(found) else "passive"
        words.append(f"{name}, ρ = {caption_number(index)}" if index else name)
    if words:
        return "; ".join(words) + (" (declared)" if _declarations(found) else ""), "passive"
    return ("not passive", "shortage") if found.linearised else ("not known passive", "unknown")


def _used(found: Checked, kind: Kind) -> list[tuple[Offer, np.ndarray]]:
    offers, multipliers = found.forms[kind].offers, found.claims.proofs[kind].multipliers
    return [
        (offers[name], floats(values)) for name, values in multipliers.items() if name in offers
    ]


def is_lossless(found: Checked) -> bool:
    """Whether the proof is an identity, from rest points at which every action is played."""
    if (kind := KINDS[0]) not in found.forms:
        return False
    form, proof = found.forms[kind], found.claims.proofs[kind]
    if proof.index or any(offer.inequality.name != LOSSLESS for offer, _ in _used(found, kind)):
        return False
    return not (form.learner.loop.dt or (form.total(proof) != 0).any())


def _index(found: Checked, kind: Kind) -> str:
    if kind != "delta" and is_lossless(found):
        return "lossless"
    return f"with ρ = {lower_bound(found.claims.proofs[kind].index)}"


def _sizes(learner: OpenLoop) -> str:
    if not learner.any_size:
        return f"for actions {list(learner.layout)}"
    if len(learner.layout) > 1:
        return f"for {len(learner.layout)} players with any numbers of actions"
    return "for any numbers of players and actions"


def _inequality(found: Checked, kind: Kind) -> str:
    index, in_rounds = found.claims.proofs[kind].index, found.forms[kind].learner.loop.dt
    u, y = ("u̇", "ẋ") if kind == "delta" else ("Δu", "Δx")
    inequality = f"dV/dt ≤ {u}·{y}" + (f" − {lower_bound(index)} |{y}|²" if index else "")
    if in_rounds:
        inequality += ", with each rate as the change in one round over dt"
    return (
        f"Along every run, {inequality}"
        if kind == "delta"
        else f"From every rest point, {inequality}"
    )


def storage(found: Checked, kind: Kind) -> str:
    """Return V as a sum of its parts."""
    parts, weights = [], defaultdict[str, float](float)
    for offer, multiplier in _used(found, kind):
        member, inequality = offer.member, offer.inequality
        block = f"'{member.node.name}'"
        if inequality.name == ZAMES_FALB:
            parts.append(f"a multiple of the Bregman divergence of {block} at its lagged scores")
        elif inequality.storage or member.role in (Role.DYNAMIC, Role.DELAY):
            what = "Bregman divergence" if member.learner else "storage"
            if inequality.name == "δ-passive":
                what = "δ-passive storage"
            if member.learner and len(member.node.layout) > 1:
                block = f"player {member.learner.seat} of {block}"
            if len(multiplier) > 1:
                parts.append(f"a multiple of the {what} of {block}")
            else:
                weights[f"the {what} of {block}"] += multiplier[0]
    for what, weight in reversed(weights.items()):
        parts.insert(0, what if f"{weight:.6g}" == "1" else f"{weight:.6g} times {what}")
    if (found.claims.proofs[kind].multipliers[STORAGE] != 0).any():
        states = "rates of the linear states" if kind == "delta" else "linear states"
        parts.append(f"a semidefinite form in the {states}")
    total, amounts = " plus ".join(dict.fromkeys(parts)), found.forms[kind].learner.loop.amounts
    if total and amounts and not amounts.sets.are_shares:
        return f"{total}, with strategies counted in shares of each mass and box"
    return total or "0"


def _consequence(found: Checked, kind: Kind) -> str:
    form, index = found.forms[kind], found.claims.proofs[kind].index
    games = f"every game with μ < {lower_bound(index)}"
    if not index:
        games = "every strictly monotone game (μ < 0)"
    if not (form.plays_strategies and form.learner.stays_bounded(form.filters)):
        moving = "ẋ" if kind == "delta" else "Δx"
        return f"So in {games}, ∫|{moving}|² is finite on each run, if the loop has a rest point."
    outcome = "come to a standstill" if kind == "delta" else "converge"
    if index:
        return f"So the strategies {outcome} in {games}, which includes every monotone game."
    return f"So the strategies {outcome} in {games}. In any monotone game, V never rises."


def _refutation(found: Checked) -> str:
    model, witness = found.linearised, found.claims.witness
    assert model is not None
    assert witness is not None
    payoffs = numbers(model.rest_input, lambda value: f"{value + 0.0:.6g}")
    where = f"{witness.frequency:.6g} rad/s"
    if witness.growth:
        where += f", for an input that grows at the rate {witness.growth:.6g}"
    middle = "the middle of its action sets" if model.learner.loop.amounts else "equal shares"
    return (
        f"With actions {list(model.learner.layout)} it rests at {middle} for the payoffs "
        f"{payoffs}. Its linearisation there is not positive real at {where}."
    )


def _declarations(found: Checked) -> list[str]:
    declared = []
    for kind, form in found.forms.items():
        for node in form.learner.loop.choices:
            if node.certificate.basis == "declared":
                declared.append(f"block '{node.name}' has {node.certificate.declaration}")
        declared += [
            f"block '{offer.member.node.name}' is locally Lipschitz, and as declared: "
            f"{offer.inequality.statement}"
            for offer, _ in _used(found, kind)
            if offer.inequality.basis == "declared"
        ]
    return declared


def assumptions(found: Checked) -> tuple[str, ...]:
    """Return what the proofs take on trust."""
    listed = _declarations(found)
    for kind, form in found.forms.items():
        for node in form.learner.nodes:
            listed += [f"block '{node.name}': {caveat}" for caveat in node.description.assumptions]
        if form.needs_simplex(offer for offer, _ in _used(found, kind)):
            listed.append("strategies behind a lag or a delay start on the simplex")
    return tuple(dict.fromkeys(listed))


def theorem(found: Checked) -> str:
    """Return paragraphs that state what is proved, and nothing more."""
    heading = "Theorem" if found.forms else "Proposition" if found.linearised else "No theorem"
    page = equations_of(found.claims.diagram)
    text = [rf"\noindent\textbf{{{heading}.}} Consider the learner", str(page)]
    if page.abridged:
        text.append("Whatever is rounded or only named here is meant as the design has it.")
    return "\n".join([*text, *_paragraphs(found)]) + "\n"


def _paragraphs(found: Checked) -> Iterator[str]:
    proof = "\n" + r"\noindent\emph{Proof.}"
    if found.linearised:
        yield r"It is neither equilibrium-independent passive nor $\delta$-passive."
        yield proof
        yield sentence(_refutation(found))
        yield "This was checked in ball arithmetic. A storage that is nonnegative, and zero at"
        yield "rest, would make the linearisation positive real."
        return
    if not found.forms:
        yield "Neither kind of passivity was proved or refuted."
        return
    yield r"Write $u$ for its input, $x$ for its output, and $\Delta$ for a difference from rest."
    yield from (sentence(f"Assume that {assumption}.") for assumption in assumptions(found))
    for kind, form in found.forms.items():
        name = r"$\delta$-passive" if kind == "delta" else NAMES[kind]
        yield rf"It is {name}, {sentence(_sizes(form.learner))}, with a storage $V \ge 0$."
        yield sentence(f"{_inequality(found, kind)}. {_consequence(found, kind)}")
    yield proof
    for kind in found.forms:
        yield sentence(f"Let V be {storage(found, kind)}.")
        facts = (
            f"Block '{o.member.node.name}': {o.inequality.statement}."
            for o, _ in _used(found, kind)
        )
        yield from map(sentence, dict.fromkeys(facts))
    yield "With these inequalities, the rate of $V$ less its stated bound is at most a quadratic"
    yield "form, which was checked in rational arithmetic to be negative semidefinite."
