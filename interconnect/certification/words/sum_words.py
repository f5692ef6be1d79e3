"""The words of the weighted sum of the blocks' passivity inequalities, and each block's part."""

from typing import NamedTuple

import numpy as np

from nashloop.blocks.core.arrays import Array
from nashloop.blocks.core.certificate import Certificate
from nashloop.blocks.core.definite import Margin
from nashloop.blocks.core.exact_numbers import floats
from nashloop.blocks.core.wording import lower_bound, number

from ...model.network import Node
from ..check.claim import Proof
from ..check.weighted_sum import SumCheck
from .proof_words import Words, falls_by

TOTAL_STORAGE = "Let $V$ be the sum of the blocks' storages, each times its weight."
_SUM = f"{TOTAL_STORAGE} Adding their inequalities, and substituting the wiring, gives"
_NEGLIGIBLE = 1e-9  # a smaller share of the sum's terms is rounding, and gets no term in the report


class Contributions(NamedTuple):
    """What each block, and each kind of block, adds to the margin."""

    blocks: dict[str, float]
    kinds: dict[str, float]
    margin: Margin

    @property
    def scale(self) -> float:
        """The size of the sum's terms, beside which a small number is rounding."""
        return sum(map(abs, self.kinds.values()))

    def equation(self) -> str:
        """Return, say, "soft-max 4.0 + filter 0.0 - game 3.5 = margin 0.5"."""
        terms: list[str] = []
        for kind, value in self.kinds.items():
            shown = number(value, self.scale)
            if not terms:
                terms.append(f"{kind} {shown}")
            elif shown.startswith("-") or (kind == "game" and shown == "0.0"):  # μ is subtracted
                terms.append(f"- {kind} {shown.lstrip('-')}")
            else:
                terms.append(f"+ {kind} {shown}")
        if self.margin.stated > 0:
            total = lower_bound(self.margin.stated)
        else:  # an estimate, which must not look like a proof
            total = number(min(self.margin.value, 0.0), self.scale * 1e-2)
        return f"{' '.join(terms)} = margin {total}"


def sum_with(margin: Margin) -> str:
    """Return the clause that gives a sum's margin, without each block's part."""
    return f"the blocks' inequalities add up with margin {lower_bound(margin.stated)}"


class SumWords(Words):
    """For the plain sum, and for weights per player."""

    check: SumCheck
    shows_weights = True

    def choice_line(self, proof: Proof, node: Node) -> str:
        line = super().choice_line(proof, node)
        discount_rates = self.loop.per_block(self.check.sum.learners.lag_poles)[node.name]
        if (discount_rates == 0).all():
            line += ", which adds nothing to the sum behind an integrator"
        return line

    def block_line(self, proof: Proof, node: Node) -> str:
        if node.name in self.check.sum.learners.absorbed:
            kind = "lossless integrator" if node.name in self.check.integrators else "lag"
            return f"{kind}, paired with a choice map: their storage is the Bregman divergence"
        if node.name in self.check.sum.prices:
            return "price of a constraint: lossless, and fully mixed strategies can meet it"
        supply = self.check.sum.supplies.get(node.name)
        if supply is None:
            if node.is_game:
                return "game: the sum uses its payoffs themselves, in place of a bound μ"
            return "gain: counted as part of the wiring"
        if node.is_game:
            return f"game: Δx·Δu ≤ μ|Δx|², {supply.certificate.note}"
        subject = "filter" if node.equations.linear else type(node.block).__name__
        if supply.sign < 0:
            subject += ", negated as it is wired"
        if supply.uses_output_index:
            index = f"ρ = {lower_bound(supply.output_index)}"
        else:
            index = f"ν = {lower_bound(supply.input_index)}"
        return f"{subject}: {_passivity_verdict(supply.certificate)}, {index}"

    def headline(self, proof: Proof, cocoercivity: Array, margin: Margin) -> str:
        return self.contributions(proof, cocoercivity, margin).equation()

    def contributions(self, proof: Proof, cocoercivity: Array, margin: Margin) -> Contributions:
        """Split a margin among the blocks, along the direction in which the sum is weakest."""
        total, direction = self.check.sum, margin.direction
        inputs = total.wiring.rounded() @ direction
        # Each output channel's w(ρ|Δy|² + ν|Δu|²).
        terms = total.excess(cocoercivity) * direction**2 + total.input_index * inputs**2
        terms *= floats(self.check.group_weights(proof))[total.group]
        blocks: dict[str, float] = {}
        kinds: dict[str, float] = {}
        for node, kind in self._blocks_with_kinds():
            blocks[node.name] = float(terms[node.outputs].sum())
            kinds[kind] = kinds.get(kind, 0.0) + blocks[node.name]
        # What is left is due to the games and gains that were folded into the wires.
        remainder = margin.value - sum(blocks.values())
        nodes = self.loop.network.nodes.values()
        folded_games = [node.name for node in nodes if node.is_game and node.name not in blocks]
        if np.isfinite(remainder) and folded_games:
            kinds["game"] = kinds.get("game", 0.0) + remainder
            if len(folded_games) == 1:
                blocks[folded_games[0]] = remainder
        elif np.isfinite(remainder) and abs(remainder) > _NEGLIGIBLE * np.abs(terms).sum():
            kinds["wiring"] = remainder
        return Contributions(blocks, kinds, margin)

    def _blocks_with_kinds(self) -> list[tuple[Node, str]]:
        """Return the blocks that have a term in the sum, in the order of a report's equation."""
        total, choices = self.check.sum, zip(self.loop.choices, self.loop.functions, strict=True)
        blocks = [(node, function.label) for node, function in choices]
        for node in total.blocks:
            if not (node.is_game or node.name in total.prices):
                blocks.append((node, "filter" if node.equations.linear else "block"))
        return blocks + [(node, "game") for node in total.blocks if node.is_game]

    def argument(self, proof: Proof, margin: str, headline: str) -> str:
        split = f" Where the sum is weakest, its parts are about: {headline}."
        return f"{_SUM}\n{falls_by(margin)}{split}"

    def open_argument(self, margin: str) -> str:
        """Outline the proof for an open diagram, whose margin bounds the game's μ."""
        return (
            rf"{_SUM} $\dot V \le -w(m - \mu)|\Delta x|^2$, with $w$ the game's weight and "
            rf"$m = {margin}$. As $V$ is bounded below, $\Delta x \to 0$ by Barbalat's lemma."
        )


def _passivity_verdict(certificate: Certificate) -> str:
    if certificate.passive:
        return "passive"
    # A negative index is only a lower bound, so it does not show that the block is not passive.
    is_decided = certificate.summary[0].startswith("not passive")
    return "not passive" if is_decided else "not known to be passive"
