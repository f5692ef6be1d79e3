"""The words of the proofs by a game's potential."""

from nashloop.blocks.core.arrays import Array
from nashloop.blocks.core.definite import Margin
from nashloop.blocks.core.wording import lower_bound, upper_bound

from ...model.network import Node
from ..check.claim import Proof
from ..check.potential_loop import PositiveCorrelationCheck, PotentialCheck
from .proof_words import Words, cocoercivity_line


class PotentialWords(Words):
    """For lagged scores that approach the set of rest points."""

    check: PotentialCheck

    def choice_line(self, proof: Proof, node: Node) -> str:
        return cocoercivity_line(node, proof) + ", between any two times"

    def block_line(self, proof: Proof, node: Node) -> str:
        role = "in the linear part" if node.equations.linear else "in the potential"
        return f"{type(node.block).__name__}: {role}"

    def headline(self, proof: Proof, cocoercivity: Array, margin: Margin) -> str:
        found = self.check.found
        kind = "an exact" if (found.weights == 1).all() else "a weighted"
        text = f"the payoffs at rest have {kind} potential"
        if shortage := max((part.shortage for part in found.parts), default=0.0):
            return (
                f"{text}, and κ/γ exceeds the shortage of H(s)/s, at most {upper_bound(shortage)}"
            )
        passive = ", and H(s)/s is passive" if found.parts else ""
        return f"{text}{passive}, so runs approach rest at every temperature"

    def argument(self, proof: Proof, margin: str, headline: str) -> str:
        return (
            "Let $F$ be the potential of the weighted payoffs at rest, $h$ the regulariser of a "
            r"choice map, and $\zeta$ the filters' distance from rest. The exact test of the "
            r"filters and the KYP lemma give a $P$ and an $m > 0$ with"
            "\n"
            r"\[ V = \sum_p w_p \varepsilon_p h(x_p) - F(x) + \zeta \cdot P \zeta, \qquad "
            r"\dot V \le -m \sum_p w_p |\dot x_p|^2. \]"
            "\n"
            "As $V$ is bounded, the strategies stand still on the limit set of a run, and there "
            f"the stable linear part rests too. In short, {headline}."
        )


class UniquePotentialWords(PotentialWords):
    """The same, with one rest point."""

    def headline(self, proof: Proof, cocoercivity: Array, margin: Margin) -> str:
        unique = self.check.found.unique_margin(cocoercivity).stated
        settles = super().headline(proof, cocoercivity, margin)
        return f"{settles}; once regularised it is concave, with margin {lower_bound(unique)}"

    def argument(self, proof: Proof, margin: str, headline: str) -> str:
        settles = super().argument(proof, margin, headline)
        return f"{settles} So there is only one rest point."


class PositiveCorrelationWords(Words):
    """For populations that move uphill."""

    check: PositiveCorrelationCheck

    def block_line(self, proof: Proof, node: Node) -> str:
        return f"{type(node.block).__name__}: in the potential"

    def headline(self, proof: Proof, cocoercivity: Array, margin: Margin) -> str:
        kind = "an exact" if (self.check.found.weights == 1).all() else "a weighted"
        return f"the payoffs have {kind} potential, and every population moves uphill"

    def argument(self, proof: Proof, margin: str, headline: str) -> str:
        return (
            "Let $F$ be the potential of the weighted payoffs, and take\n"
            r"\[ V = \sum_p w_p \varepsilon_p \sum_i x_{pi} \log x_{pi} - F(x), \]"
            "\n"
            r"with $\varepsilon_p = 0$ but for the logit protocol. Each protocol moves uphill, so "
            r"$\dot V \le 0$, with equality only at rest. As $V$ is bounded, Barbalat's lemma "
            "leaves only rest points in the limit set of a run."
        )
