"""The words of the weighted sum, and each block's share of its margin."""

from typing import NamedTuple

import numpy as np

from nashloop.blocks.core.arrays import Array
from nashloop.blocks.core.definite import Margin
from nashloop.blocks.core.exact_numbers import floats
from nashloop.blocks.core.wording import lower_bound, number

from ...model.network import Node
from ..check.claim import Proof
from ..check.weighted_sum import SumCheck
from .proof_words import Words, falls_by

_SUM = (
    "Let $V$ be the sum of the blocks' storages, each times its weight. "
    "Adding their inequalities, and substituting the wiring, gives"
)


class Contributions(NamedTuple):
    """What each block, and each kind of block, adds to the margin."""

    blocks: dict[str, float]
    kinds: dict[str, float]
    margin: Margin

    @property
    def scale(self) -> float:
        return sum(map(abs, self.kinds.values()))

    def equation(self) -> str:
        """Return, say, "soft-max 4.0 + filter 0.0 - game 3.5 = margin 0.5"."""
        text = ""
        for kind, value in self.kinds.items():
            shown = number(value, self.scale)
            minus = bool(text) and (shown[0] == "-" or (kind, shown) == ("game", "0.0"))
            text += f" - {kind} {shown.lstrip('-')}" if minus else f" + {kind} {shown}"
        value, proved = self.margin.value, self.margin.stated
        shown = lower_bound(proved) if proved > 0 else number(min(value, 0.0), self.scale * 1e-2)
        return f"{text[3:]} = margin {shown}"


class SumWords(Words):
    """For the plain sum, and for weights per player."""

    check: SumCheck

    def block_line(self, proof: Proof, node: Node) -> str:
        if node.name in self.check.sum.learners.absorbed:
            what = "lossless integrator" if node.name in self.check.integrators else "lag"
            return f"{what} in front of a choice map: its storage is the Bregman divergence"
        if node.name in self.check.sum.prices:
            return "price: lossless, on a constraint that fully mixed strategies can meet"
        if (supply := self.check.sum.supplies.get(node.name)) is None:
            return f"{'game' if node.is_game else 'gain'}: enters the sum by its own matrices"
        if node.is_game:
            return f"game: Δx·Δu ≤ μ|Δx|², {supply.certificate.note}"
        # A negative index is only a lower bound, so it does not show that the block is not passive.
        summary = supply.certificate.summary[0]
        passive = "not passive" if summary.startswith("not passive") else "not known to be passive"
        passive = "passive" if supply.certificate.passive else passive
        index = f"ν = {lower_bound(supply.input_index)}"
        if supply.uses_output_index:
            index = f"ρ = {lower_bound(supply.output_index)}"
        subject = "filter" if node.equations.linear else type(node.block).__name__
        return (
            f"{subject}{', negated as it is wired' if supply.sign < 0 else ''}: {passive}, {index}"
        )

    def headline(self, proof: Proof, cocoercivity: Array, margin: Margin) -> str:
        return self.contributions(proof, cocoercivity, margin).equation()

    def contributions(self, proof: Proof, cocoercivity: Array, margin: Margin) -> Contributions:
        """Split a margin among the blocks, along the direction in which the sum is weakest."""
        loop, total, direction = self.loop, self.check.sum, margin.direction
        inputs = total.wiring.rounded() @ direction
        terms = total.excess(cocoercivity) * direction**2 + total.input_index * inputs**2
        terms *= floats(self.check.group_weights(proof))[total.group]
        labelled = [(n, f.label) for n, f in zip(loop.choices, loop.functions, strict=True)]
        others = [(node, "filter" if node.equations.linear else "block") for node in total.blocks]
        labelled += [(n, kind) for n, kind in others if not (n.is_game or n.name in total.prices)]
        labelled += [(node, "game") for node in total.blocks if node.is_game]
        blocks: dict[str, float] = {}
        kinds: dict[str, float] = {}
        for node, kind in labelled:
            blocks[node.name] = float(terms[node.outputs].sum())
            kinds[kind] = kinds.get(kind, 0.0) + blocks[node.name]
        # What is left is due to the games and gains that were folded into the wires.
        remainder = margin.value - sum(blocks.values())
        nodes = loop.network.nodes.values()
        folded = [node.name for node in nodes if node.is_game and node.name not in blocks]
        if np.isfinite(remainder) and folded:
            kinds["game"] = kinds.get("game", 0.0) + remainder
            blocks |= {folded[0]: remainder} if len(folded) == 1 else {}
        elif np.isfinite(remainder) and abs(remainder) > 1e-9 * np.abs(terms).sum():
            kinds["wiring"] = remainder
        return Contributions(blocks, kinds, margin)

    def argument(self, proof: Proof, margin: str, headline: str) -> str:
        split = f" Where the sum is weakest, its parts are about: {headline}."
        return f"{_SUM}\n{falls_by(margin)}{split}"

    def open_argument(self, margin: str) -> str:
        """Outline the proof for an open diagram, whose margin bounds the game's μ."""
        return (
            rf"{_SUM} $\dot V \le -w(m - \mu)|\Delta x|^2$, with $w$ the game's weight and "
            rf"$m = {margin}$. As $V$ is bounded below, $\Delta x \to 0$ by Barbalat's lemma."
        )
