"""The words of the weighted sums for many actions."""

from nashloop.blocks.core.arrays import Array
from nashloop.blocks.core.definite import Margin
from nashloop.blocks.core.wording import upper_bound

from ...model.network import Node
from ..check.claim import Proof
from .proof_words import falls_by
from .sum_words import TOTAL_STORAGE, SumWords, sum_with


class OneNormWords(SumWords):
    """For Pinsker's inequality."""

    def choice_line(self, proof: Proof, node: Node) -> str:
        if node.choice and node.choice.is_logit:
            return "Δx·Δz is at least ε times the squared 1-norm of Δx, by Pinsker's inequality"
        return super().choice_line(proof, node)

    def headline(self, proof: Proof, cocoercivity: Array, margin: Margin) -> str:
        return f"with Δx measured in the 1-norm, {sum_with(margin)}"

    def argument(self, proof: Proof, margin: str, headline: str) -> str:
        return (
            rf"{TOTAL_STORAGE} With $a_p = \|\Delta x_p\|_1$, each term of the sum that couples "
            r"two players is at most a proved multiple of $a_p a_q$, and each choice map takes "
            f"off a multiple of $a_p^2$. That form is negative definite, and gives\n"
            + falls_by(margin)
        )


class ShareCapsWords(SumWords):
    """For a sum that is sharpened by upper bounds, or caps, on the actions' shares."""

    def choice_line(self, proof: Proof, node: Node) -> str:
        largest = upper_bound(proof.enclosure[node.name].max())
        return (
            f"in the end no action's share exceeds {largest}, and such caps sharpen its inequality"
        )

    def headline(self, proof: Proof, cocoercivity: Array, margin: Margin) -> str:
        return f"with each action's share below a proved cap, {sum_with(margin)}"

    def argument(self, proof: Proof, margin: str, headline: str) -> str:
        return (
            "Caps on the shares bound how far any score leads in the end, and by Jensen's "
            "inequality that gives lower caps. So every run ends below the proof's caps. "
            f"{TOTAL_STORAGE} "
            r"Each term of $\Delta x \cdot \Delta z / \varepsilon$ is $\Delta x_i^2$ over "
            "the logarithmic mean of a share and its limit, which the caps bound. From then on\n"
            f"{falls_by(margin)}"
        )
