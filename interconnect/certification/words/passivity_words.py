"""A verdict on a learner's passivity in words: as lines, as a caption, and as a theorem.

The verdict has ``forms`` for the kinds of passivity that are proved, and is ``linearised`` if a
linearisation refutes both. An "offer" is one inequality of one block, which a proof may use.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Literal, TypeAlias

import numpy as np

from nashloop.blocks.choice.choice_inequalities import LOSSLESS, ZAMES_FALB
from nashloop.blocks.core.exact_numbers import floats
from nashloop.blocks.core.tex import sentence
from nashloop.blocks.core.wording import caption_number, lower_bound, numbers

from ..check.composition.composed_form import STORAGE
from ..check.composition.interconnection import Role
from ..check.composition.offers import Offer
from ..check.learners.dissipation import KINDS, Kind
from ..check.learners.open_loop import OpenLoop
from ..check.learners.verdicts import Checked
from .opening import opening_lines

Style: TypeAlias = Literal["passive", "shortage", "unknown"]
NAMES: dict[Kind, str] = {
    "equilibrium_independent": "equilibrium-independent passive",
    "delta": "δ-passive",
}


def lines(verdict: Checked, unknown: Mapping[Kind, str]) -> list[str]:
    """Return each kind's verdict and details; ``unknown`` has those of undecided kinds."""
    if verdict.linearised:
        return [
            *(f"{NAMES[kind]}: refuted." for kind in KINDS),
            f"  {_refutation(verdict)}",
            "  So passivity cannot show that it converges in monotone games. It may in a given "
            "game: close the loop, and certify that.",
        ]
    text = []
    for kind in KINDS:
        if kind not in verdict.forms:
            text += [f"{NAMES[kind]}: unknown.", f"  {unknown[kind]}"]
            continue
        sizes = _sizes(verdict.forms[kind].learner)
        text += [
            f"{NAMES[kind]}: proved, {_index(verdict, kind)}, {sizes}.",
            f"  {_inequality(verdict, kind)}, where V is {storage(verdict, kind)}.",
            f"  {_consequence(verdict, kind)}",
        ]
    return text + [f"Assumes: {assumption}." for assumption in assumptions(verdict)]


def caption(verdict: Checked) -> tuple[str, Style]:
    """Return a few words for a picture, and their style."""
    words = []
    for kind in verdict.forms:
        index = verdict.claims.proofs[kind].index
        if kind == "delta":
            name = "δ-passive"
        elif is_lossless(verdict):
            name = "lossless"
        else:
            name = "passive"
        words.append(f"{name}, ρ = {caption_number(index)}" if index else name)
    if words:
        basis = " (declared)" if _declarations(verdict) else ""
        return "; ".join(words) + basis, "passive"
    if verdict.linearised:
        return "not passive", "shortage"
    return "not known passive", "unknown"


def _used(verdict: Checked, kind: Kind) -> list[tuple[Offer, np.ndarray]]:
    """Return the inequalities that a proof uses, each with its multipliers."""
    offers, multipliers = verdict.forms[kind].offers, verdict.claims.proofs[kind].multipliers
    return [
        (offers[name], floats(values)) for name, values in multipliers.items() if name in offers
    ]


def is_lossless(verdict: Checked) -> bool:
    """Whether the proof is an identity, from rest points at which every action is played."""
    kind: Kind = "equilibrium_independent"
    if kind not in verdict.forms:
        return False
    form, proof = verdict.forms[kind], verdict.claims.proofs[kind]
    if proof.index or any(offer.inequality.name != LOSSLESS for offer, _ in _used(verdict, kind)):
        return False
    return not (form.learner.loop.dt or (form.total(proof) != 0).any())


def _index(verdict: Checked, kind: Kind) -> str:
    if kind != "delta" and is_lossless(verdict):
        return "lossless"
    return f"with ρ = {lower_bound(verdict.claims.proofs[kind].index)}"


def _sizes(learner: OpenLoop) -> str:
    if not learner.any_size:
        return f"for actions {list(learner.layout)}"
    if len(learner.layout) > 1:
        return f"for {len(learner.layout)} players with any numbers of actions"
    return "for any numbers of players and actions"


def _inequality(verdict: Checked, kind: Kind) -> str:
    """State the dissipation inequality that is proved."""
    if kind == "delta":
        scope, payoff, strategy = "Along every run", "u̇", "ẋ"
    else:
        scope, payoff, strategy = "With Δ the difference from any rest point", "Δu", "Δx"
    text = f"{scope}, dV/dt ≤ {payoff}·{strategy}"
    if index := verdict.claims.proofs[kind].index:
        text += f" − {lower_bound(index)} |{strategy}|²"
    if verdict.forms[kind].learner.loop.dt:
        text += ", with each rate as the change in one round over dt"
    return text


def storage(verdict: Checked, kind: Kind) -> str:
    """Return V as a sum of its parts."""
    parts = _storages_of_blocks(verdict, kind)
    if (verdict.claims.proofs[kind].multipliers[STORAGE] != 0).any():
        states = "rates of the linear states" if kind == "delta" else "linear states"
        parts.append(f"a semidefinite form in the {states}")
    if not parts:
        return "0"
    total = " plus ".join(dict.fromkeys(parts))
    amounts = verdict.forms[kind].learner.loop.amounts
    if amounts and not amounts.sets.are_shares:
        total += ", with strategies counted in shares of each mass and box"
    return total


def _storages_of_blocks(verdict: Checked, kind: Kind) -> list[str]:
    """Return the blocks' parts of V: first those that have one factor, and then the others."""
    factors = defaultdict[str, float](float)
    multiples = []
    for offer, multipliers in _used(verdict, kind):
        if offer.inequality.name == ZAMES_FALB:
            block = offer.member.node.name
            multiples.append(f"the Bregman divergence of '{block}' at its lagged scores")
        elif offer.inequality.storage or offer.member.role in (Role.DYNAMIC, Role.DELAY):
            if len(multipliers) > 1:
                multiples.append(_storage_name(offer))
            else:
                factors[_storage_name(offer)] += multipliers[0]
    parts = [
        name if f"{factor:.6g}" == "1" else f"{factor:.6g} times {name}"
        for name, factor in factors.items()
    ]
    return parts + [f"a multiple of {name}" for name in multiples]


def _storage_name(offer: Offer) -> str:
    """Return, say, "the Bregman divergence of player 0 of 'x'"."""
    member = offer.member
    owner = f"'{member.node.name}'"
    if member.learner and len(member.node.layout) > 1:
        owner = f"player {member.learner.number_in_block} of {owner}"
    if offer.inequality.name == "δ-passive":
        return f"the δ-passive storage of {owner}"
    return f"the Bregman divergence of {owner}" if member.learner else f"the storage of {owner}"


def _consequence(verdict: Checked, kind: Kind) -> str:
    """Say in which games the proved passivity makes the learner converge."""
    form, index = verdict.forms[kind], verdict.claims.proofs[kind].index
    if index:
        games = f"every game with μ < {lower_bound(index)}"
    else:
        games = "every strictly monotone game (μ < 0)"
    if not (form.plays_strategies and form.learner.stays_bounded(form.filters)):
        moving = "ẋ" if kind == "delta" else "Δx"
        return f"So in {games}, ∫|{moving}|² is finite on each run, if the loop has a rest point."
    outcome = "come to a standstill" if kind == "delta" else "converge"
    if index:
        return f"So the strategies {outcome} in {games}, which includes every monotone game."
    return f"So the strategies {outcome} in {games}. In any monotone game, V never rises."


def _refutation(verdict: Checked) -> str:
    """Say at which rest point, and which frequency, the linearisation is not passive."""
    model, witness = verdict.linearised, verdict.claims.witness
    assert model is not None
    assert witness is not None
    payoffs = numbers(model.rest_input, lambda value: f"{value + 0.0:.6g}")
    where = f"{witness.frequency:.6g} rad/s"
    if witness.growth:
        where += f", for an input that grows at the rate {witness.growth:.6g}"
    middle = "the middle of its action sets" if model.learner.loop.amounts else "equal shares"
    return (
        f"With actions {list(model.learner.layout)} it rests at {middle} when the payoffs are "
        f"{payoffs}. Its linearisation there is not positive real at {where}."
    )


def _declarations(verdict: Checked) -> list[str]:
    """Return the declared claims of blocks that the proofs rest on."""
    declared = []
    for kind, form in verdict.forms.items():
        for node in form.learner.loop.choices:
            if node.certificate.basis == "declared":
                declared.append(f"block '{node.name}' has {node.certificate.declaration}")
        declared += [
            f"block '{offer.member.node.name}' is locally Lipschitz, and as declared: "
            f"{offer.inequality.statement}"
            for offer, _ in _used(verdict, kind)
            if offer.inequality.basis == "declared"
        ]
    return declared


def assumptions(verdict: Checked) -> tuple[str, ...]:
    """Return what the proofs take on trust."""
    listed = _declarations(verdict)
    for kind, form in verdict.forms.items():
        for node in form.learner.nodes:
            listed += [f"block '{node.name}': {caveat}" for caveat in node.description.assumptions]
        if form.needs_simplex(offer for offer, _ in _used(verdict, kind)):
            listed.append("strategies behind a lag or a delay start on the simplex")
    return tuple(dict.fromkeys(listed))


def theorem(verdict: Checked) -> str:
    """Return paragraphs that state what is proved, and nothing more."""
    if verdict.forms:
        heading = "Theorem"
    elif verdict.linearised:
        heading = "Proposition"
    else:
        heading = "No theorem"
    opening = opening_lines(heading, "learner", verdict.claims.diagram)
    return "\n".join([*opening, *_paragraphs(verdict)]) + "\n"


def _paragraphs(verdict: Checked) -> Iterator[str]:
    proof = "\n" + r"\noindent\emph{Proof.}"
    if verdict.linearised:
        yield r"It is neither equilibrium-independent passive nor $\delta$-passive."
        yield proof
        yield sentence(_refutation(verdict))
        yield "This was checked in ball arithmetic. A storage that is nonnegative, and zero at"
        yield "rest, would make the linearisation positive real."
        return
    if not verdict.forms:
        yield "Neither kind of passivity was proved or refuted."
        return
    yield r"Write $u$ for its input, $x$ for its output, and $\Delta$ for a difference from rest."
    yield from (sentence(f"Assume that {assumption}.") for assumption in assumptions(verdict))
    for kind, form in verdict.forms.items():
        name = r"$\delta$-passive" if kind == "delta" else NAMES[kind]
        yield rf"It is {name}, {sentence(_sizes(form.learner))}, with a storage $V \ge 0$."
        yield sentence(f"{_inequality(verdict, kind)}. {_consequence(verdict, kind)}")
    yield proof
    for kind in verdict.forms:
        yield sentence(f"Let V be {storage(verdict, kind)}.")
        facts = (
            f"Block '{offer.member.node.name}': {offer.inequality.statement}."
            for offer, _ in _used(verdict, kind)
        )
        yield from map(sentence, dict.fromkeys(facts))
    yield "With these inequalities, the rate of $V$ less its stated bound is at most a quadratic"
    yield "form, which was checked in rational arithmetic to be negative semidefinite."
