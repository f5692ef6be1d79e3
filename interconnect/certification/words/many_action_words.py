"""The words of the weighted sums for many actions."""

from nashloop.blocks.core.arrays import Array
from nashloop.blocks.core.definite import Margin
from nashloop.blocks.core.wording import lower_bound, upper_bound

from ...model.network import Node
from ..check.claim import Proof
from .proof_words import falls_by
from .sum_words import SumWords

_SUM = "Let $V$ be the sum of the blocks' storages, each times its weight. "


class OneNormWords(SumWords):
    """For Pinsker's inequality."""

    def choice_line(self, proof: Proof, node: Node) -> str:
        if node.choice and node.choice.is_logit:
            return "Δx·Δz is at least ε times the squared 1-norm of Δx, by Pinsker's inequality"
        return super().choice_line(proof, node)

    def headline(self, proof: Proof, cocoercivity: Array, margin: Margin) -> str:
        return f"in the 1-norm the weighted sum leaves margin {lower_bound(margin.stated)}"

    def argument(self, proof: Proof, margin: str, headline: str) -> str:
        return (
            rf"{_SUM}With $a_p = \|\Delta x_p\|_1$, each term of the sum that couples two players "
            r"is at most a proved multiple of $a_p a_q$, and each choice map takes off a multiple "
            f"of $a_p^2$. That form is negative definite, and gives\n{falls_by(margin)}"
        )


class ShareCapsWords(SumWords):
    """For capped shares."""

    def choice_line(self, proof: Proof, node: Node) -> str:
        largest = upper_bound(proof.enclosure[node.name].max())
        return f"every run ends with each share below its cap, which is at most {largest}"

    def headline(self, proof: Proof, cocoercivity: Array, margin: Margin) -> str:
        return f"below the caps the weighted sum leaves margin {lower_bound(margin.stated)}"

    def argument(self, proof: Proof, margin: str, headline: str) -> str:
        return (
            "Caps on the shares bound how far any score leads in the end, and by Jensen's "
            "inequality that gives lower caps. So every run ends below the proof's caps. "
            rf"{_SUM}Each term of $\Delta x \cdot \Delta z / \varepsilon$ is $\Delta x_i^2$ over "
            "the logarithmic mean of a share and its limit, which the caps bound. From then on\n"
            f"{falls_by(margin)}"
        )
