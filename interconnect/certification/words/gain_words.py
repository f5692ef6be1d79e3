"""The words of the small-gain theorem."""

from functools import cached_property

from nashloop.blocks.core.arrays import Array
from nashloop.blocks.core.definite import Margin
from nashloop.blocks.core.wording import lower_bound, upper_bound

from ...model.network import Node
from ..check.claim import Proof
from ..check.gain_sum import SmallGainCheck
from .proof_words import Words, falls_by


class SmallGainWords(Words):
    """Each cut block is listed with its gain."""

    check: SmallGainCheck

    @cached_property
    def _gains(self) -> dict[str, float]:
        return dict(
            zip(
                self.check.numbers,
                self.check.sum.gains(self.loop.cocoercivity).tolist(),
                strict=True,
            )
        )

    def block_line(self, proof: Proof, node: Node) -> str:
        kind = "game" if node.is_game else type(node.block).__name__
        if node.name not in self.check.numbers:
            return f"{kind}: in the linear part"
        if node.equations.delay:
            return f"{kind}: a true delay has the gain 1, however long it is"
        return f"{kind}: |Δy| ≤ {upper_bound(self._gains[node.name])} |Δu|"

    def choice_line(self, proof: Proof, node: Node) -> str:
        return f"|Δx| ≤ {upper_bound(self._gains[node.name])} |Δz|"

    def headline(self, proof: Proof, cocoercivity: Array, margin: Margin) -> str:
        return f"the gain around the loop is below 1, with margin {lower_bound(margin.stated)}"

    def argument(self, proof: Proof, margin: str, headline: str) -> str:
        delays = ""
        if self.loop.delays:
            delays = (
                r" Each delay is cut too, with $g_b = 1$: it adds $w_b \int |\Delta u_b|^2$, over "
                r"its past, to $V$, and the rate of that is its term in the sum."
            )
        return (
            r"Cut the loop at each block $b$ that has a bound $|\Delta y_b| \le g_b |\Delta u_b|$ "
            r"above. What is left is linear, with state $\xi$. Take $V = \Delta\xi \cdot P "
            r"\Delta\xi$, with the proof's matrix $P$. The form $\dot V + \sum_b w_b (g_b^2 "
            r"|\Delta u_b|^2 - |\Delta y_b|^2)$ is negative definite."
            f"{delays} This gives\n{falls_by(margin)}"
        )
