"""The words of the proofs that treat all linear blocks as one system, by a matrix inequality."""

from functools import cached_property

from nashloop.blocks.core.arrays import Array
from nashloop.blocks.core.definite import Margin
from nashloop.blocks.core.wording import lower_bound, upper_bound

from ...model.network import Node
from ..check.claim import Proof
from ..check.gain_sum import SmallGainCheck
from ..check.popov_form import DelayedPopovCheck
from .proof_words import LINEAR, Words, falls_by


class PopovWords(Words):
    """For Popov's criterion."""

    def block_line(self, proof: Proof, node: Node) -> str:
        if node.is_multilinear:
            return f"{type(node.block).__name__}: multilinear, and checked at every pure profile"
        return super().block_line(proof, node)

    def headline(self, proof: Proof, cocoercivity: Array, margin: Margin) -> str:
        return (
            f"a matrix inequality of Popov's kind holds, with margin {lower_bound(margin.stated)}"
        )

    def argument(self, proof: Proof, margin: str, headline: str) -> str:
        return (
            rf"Let $\xi$ be the {self.loop.exact.size} states of the linear part, $D_p$ the "
            r"Bregman divergence of a player's choice map, and $\lambda_p \ge 0$ as listed under "
            r"$\Lambda$. Take $V = \Delta\xi \cdot P \Delta\xi + \sum_p \lambda_p D_p$, with the "
            r"proof's matrix $P$. Add each choice map's inequality, times $w_p$, to $\dot V$. The "
            f"quadratic form that results is negative definite, and gives\n{falls_by(margin)}"
        )


class DelayedPopovWords(PopovWords):
    """For Popov's criterion with true delays."""

    check: DelayedPopovCheck

    def block_line(self, proof: Proof, node: Node) -> str:
        if not node.equations.delay:
            return super().block_line(proof, node)
        delay = node.equations.delay
        return f"{type(node.block).__name__}: the true delay of {delay:g}, with no approximation"

    def argument(self, proof: Proof, margin: str, headline: str) -> str:
        return (
            r"Split each delay's past $q(\theta)$, the $\Delta$ of its input at $t - \tau\theta$ "
            rf"for $0 \le \theta \le 1$, into {self.check.order(proof)} Legendre moment(s) and a "
            r"remainder $r$. Let $\zeta$ hold the moments and the other states' $\Delta$, let "
            r"$D_p$ be the Bregman divergence of a player's choice map, and $\lambda_p \ge 0$ as "
            r"listed under $\Lambda$. "
            "With the proof's matrix $P$, and its positive definite $S$ and $R$, take\n"
            r"\[ V = \zeta \cdot P \zeta + \sum_p \lambda_p D_p + \sum_{\text{delays}} \tau "
            r"\int_0^1 \bigl(r \cdot S r + (1 - \theta)\,q \cdot R q\bigr)\,d\theta. \]"
            "\n"
            r"Bound $\dot V$ by Bessel's inequality, and add each choice map's inequality, times "
            "$w_p$. The quadratic form that results is negative definite, and gives\n"
            + falls_by(margin)
        )


class LocalFormsWords(Words):
    """For the rules that work from the rest point: closed forms, fitted forms and cubic terms."""

    def choice_line(self, proof: Proof, node: Node) -> str:
        # A fitted form is kept under its player's name, such as "x[0]".
        if any(player.rpartition("[")[0] == node.name for player in proof.forms):
            line = "a quadratic inequality fitted to the rest point, proved in interval arithmetic"
        else:
            line = "its quadratic inequalities for differences from the rest point"
        if proof.enclosure:
            line += ", in a region of scores that every run ends in"
        return line

    def block_line(self, proof: Proof, node: Node) -> str:
        if node.is_multilinear:
            kind = type(node.block).__name__
            return f"{kind}: multilinear, and bounded by its secant slopes from the rest point"
        return super().block_line(proof, node)

    def headline(self, proof: Proof, cocoercivity: Array, margin: Margin) -> str:
        # V has no natural scale here, so the margin's size would say nothing.
        return "a linear matrix inequality gives the whole loop a storage function that falls"

    def argument(self, proof: Proof, margin: str, headline: str) -> str:
        cubic = r", plus terms of degree 2 and 3 in $\Delta x_p$" if proof.cubic else ""
        forms = "Each is a sum of the inequalities of that map"
        if proof.forms:
            forms += ", or has a fitted part that is proved by branch and bound"
        forms += "."
        if proof.enclosure:
            forms += (
                " Every run is first shown to end in a region of scores; the forms hold there, "
                "and so does what follows."
            )
        return (
            r"Krawczyk's test encloses a rest point. Let $\zeta$ be the part of the state's "
            "distance from it that differences of scores see, $D_p$ the Bregman divergence of a "
            r"player's choice map, and $\lambda_p$ as listed under $\Lambda$. Take $V = \zeta "
            rf"\cdot P \zeta + \sum_p \lambda_p D_p${cubic}, with the proof's matrix $P$. Each "
            rf"player has a quadratic form $Q_p \ge 0$ on its choice map. {forms} In "
            rf"interval arithmetic,"
            "\n"
            rf"\[ \dot V + \sum_p Q_p \le -m |\Delta x|^2, \qquad m = {margin}. \]"
            "\n"
            r"Every signal is bounded, so $V$ is, and $\Delta x \to 0$ by Barbalat's lemma."
        )


class SmallGainWords(Words):
    """For the small-gain theorem. A block outside the linear part is listed with its gain."""

    check: SmallGainCheck

    @cached_property
    def _gains(self) -> dict[str, float]:
        gains = self.check.sum.gains(self.loop.cocoercivity).tolist()
        return dict(zip(self.check.numbers, gains, strict=True))

    def block_line(self, proof: Proof, node: Node) -> str:
        kind = "game" if node.is_game else type(node.block).__name__
        if node.name not in self.check.numbers:
            return f"{kind}: {LINEAR}"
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
