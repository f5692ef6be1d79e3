"""The words of the proofs for δ-passive populations."""

from nashloop.blocks.core.arrays import Array
from nashloop.blocks.core.definite import Margin
from nashloop.blocks.core.wording import lower_bound

from ..check.claim import Claim, Proof
from .proof_words import Words
from .sum_words import SumWords, sum_with


class DeltaSumWords(SumWords):
    """For the weighted sum of the blocks' inequalities, written for the signals' rates."""

    def headline(self, proof: Proof, cocoercivity: Array, margin: Margin) -> str:
        return f"written for the signals' time derivatives, {sum_with(margin)}"

    def argument(self, proof: Proof, margin: str, headline: str) -> str:
        source = "The weighted sum of the blocks' inequalities, on rates,"
        return _argument(source, margin, self.check.claim)


class DeltaFrequencyWords(Words):
    """For the test of the whole linear part."""

    def headline(self, proof: Proof, cocoercivity: Array, margin: Margin) -> str:
        text = "at every frequency, the linear blocks supply no more than the populations dissipate"
        if self.check.claim.one_point:
            text += f", with margin {lower_bound(margin.stated)} at s = 0"
        return text

    def argument(self, proof: Proof, margin: str, headline: str) -> str:
        source = "An exact test of the linear part at all frequencies"
        return _argument(source, margin, self.check.claim)


def _argument(source: str, margin: str, claim: Claim) -> str:
    """Outline the proof, given the ``source`` of the storage Q."""
    to_set = (
        r"With payoffs $u_p$, each population has a storage with $\dot S_p \le \dot x_p \cdot "
        r"\dot u_p - \kappa_p |\dot x_p|^2 - d_p$. Here $d_p \ge 0$ vanishes only at rest, and "
        r"$\kappa_p = 0$ but for the logit protocol, which has $2\varepsilon$. "
        f"{source} gives the rest of the system a storage $Q$ with\n"
        r"\[ \dot Q \le -\sum_p w_p (\dot x_p \cdot \dot u_p - \kappa_p |\dot x_p|^2). \]"
        "\n"
        r"So $V = Q + \sum_p w_p S_p$, which is bounded, has $\dot V \le -\sum_p w_p d_p$. By "
        "Barbalat's lemma every run approaches the set of rest points."
    )
    unique = (
        r" Between two of those, $\sum_p w_p (\Delta x_p \cdot \Delta u_p - \kappa_p "
        r"|\Delta x_p|^2)$ is at least 0, and at most $-m \sum_p w_p |\Delta x_p|^2$ with "
        f"$m = {margin}$. So they have the same strategies."
    )
    return to_set + unique if claim.one_point else to_set
