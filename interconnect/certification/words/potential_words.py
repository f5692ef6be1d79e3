"""The words of the proofs by a game's potential."""

from nashloop.blocks.core.arrays import Array
from nashloop.blocks.core.definite import Margin
from nashloop.blocks.core.wording import lower_bound, upper_bound

from ...model.network import Node
from ..check.claim import Proof
from ..check.potential_loop import PositiveCorrelationCheck, PotentialCheck
from .proof_words import LINEAR, Words, cocoercivity_line

_HAS_POTENTIAL = "its payoffs enter through the potential"


class PotentialWords(Words):
    """For discounted scores in a potential game, which approach the set of rest points."""

    check: PotentialCheck

    def choice_line(self, proof: Proof, node: Node) -> str:
        return cocoercivity_line(node, proof) + ", with Δ the change between any two times"

    def block_line(self, proof: Proof, node: Node) -> str:
        role = LINEAR if node.equations.linear else _HAS_POTENTIAL
        return f"{type(node.block).__name__}: {role}"

    def headline(self, proof: Proof, cocoercivity: Array, margin: Margin) -> str:
        filters = self.check.potential.parts
        text = f"the payoffs at rest have {_potential_kind(self.check.potential.weights)}"
        if shortage := max((part.shortage for part in filters), default=0.0):
            return (
                f"{text}, and the choice maps' cocoercivity over the discount rate exceeds the "
                f"passivity shortage of the filter H(s)/s, which is at most {upper_bound(shortage)}"
            )
        if filters:
            text += ", and the filter H(s)/s is passive"
        return f"{text}, so runs approach rest at every temperature"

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
    """For such a loop whose regularised potential is concave, so that it has one rest point."""

    def headline(self, proof: Proof, cocoercivity: Array, margin: Margin) -> str:
        concavity = lower_bound(self.check.potential.unique_margin(cocoercivity).stated)
        return (
            f"{super().headline(proof, cocoercivity, margin)}; less the choice maps' regularisers, "
            f"the potential is strictly concave, with margin {concavity}"
        )

    def argument(self, proof: Proof, margin: str, headline: str) -> str:
        return f"{super().argument(proof, margin, headline)} So there is only one rest point."


class PositiveCorrelationWords(Words):
    """For populations that move uphill."""

    check: PositiveCorrelationCheck

    def block_line(self, proof: Proof, node: Node) -> str:
        return f"{type(node.block).__name__}: {_HAS_POTENTIAL}"

    def headline(self, proof: Proof, cocoercivity: Array, margin: Margin) -> str:
        potential = _potential_kind(self.check.potential.weights)
        return f"the payoffs have {potential}, and every population moves uphill"

    def argument(self, proof: Proof, margin: str, headline: str) -> str:
        return (
            "Let $F$ be the potential of the weighted payoffs, and take\n"
            r"\[ V = \sum_p w_p \varepsilon_p \sum_i x_{pi} \log x_{pi} - F(x), \]"
            "\n"
            r"with $\varepsilon_p = 0$ but for the logit protocol. Each protocol moves uphill, so "
            r"$\dot V \le 0$, with equality only at rest. As $V$ is bounded, Barbalat's lemma "
            "leaves only rest points in the limit set of a run."
        )


def _potential_kind(player_weights: Array) -> str:
    return "an exact potential" if (player_weights == 1).all() else "a weighted potential"
