"""The words for proofs that are composed from the blocks' inequalities, and for their failure.

Such a proof adds the inequalities, each times a multiplier, into one quadratic form. An "offer" is
one inequality of one block, and is used if its multiplier is not 0.
"""

from nashloop.blocks.core.arrays import Array
from nashloop.blocks.core.definite import Margin
from nashloop.blocks.core.tex import sentence

from ...model.network import Node
from ..check.claim import Proof
from ..check.composition.composed import ComposedCheck
from ..check.invariant_set import PLAYED
from ..search.obstacle import Obstacle, Turn
from .proof_words import LINEAR, Words

_NOTABLE_DEGREES = 10  # a smaller phase shift is not named as an obstacle
_MOST_BLOCKS = 3  # that an obstacle names
_SUM_SHOWS = "a weighted sum of the blocks' inequalities shows that the whole loop's storage falls"
_SETTING = (
    r"Let $s$ hold the $\Delta$ of the linear part's states that any nonlinear block sees, and of "
    "those blocks' outputs, and the rates of any populations' shares. Each inequality above says "
    "that a quadratic form in $s$ and "
    r"$\dot s$ is at least the rate of a storage that is bounded below. Let $V$ be $s \cdot Ps$, "
    "with the proof's matrix $P$, plus those storages, each times its multiplier. "
)


class ComposedWords(Words):
    """For a form that is negative definite."""

    check: ComposedCheck

    def block_line(self, proof: Proof, node: Node) -> str:
        role = self._inequalities_used(proof, node)
        if not role:
            role = LINEAR if node.equations.linear else "none of its inequalities is needed"
        return f"{type(node.block).__name__}: {role}"

    def population_line(self, proof: Proof, node: Node) -> str:
        return self.block_line(proof, node)

    def choice_line(self, proof: Proof, node: Node) -> str:
        return self._inequalities_used(proof, node) or "none of its inequalities is needed"

    def _inequalities_used(self, proof: Proof, node: Node) -> str:
        used = self.check.used_offers(proof)
        statements = (offer.inequality.statement for offer in used if offer.member.node is node)
        return "; ".join(dict.fromkeys(statements))

    def headline(self, proof: Proof, cocoercivity: Array, margin: Margin) -> str:
        return _SUM_SHOWS  # V has no natural scale here, so the margin's size would say nothing

    def conclusion(self, proof: Proof) -> str:
        text = f"Bounded strategies keep the signals bounded, and {self.claim_in_words()}"
        if proof.enclosure:
            text += ", once the signals are within bounds that every run ends in"
        return f"{text}."

    def argument(self, proof: Proof, margin: str, headline: str) -> str:
        ending = "" if self.loop.dt else " by Barbalat's lemma"
        return (
            f"{_SETTING}{self._caveats(proof)}The sum of the forms and of the rate of "
            r"$s \cdot Ps$ is negative definite, and gives"
            "\n"
            rf"\[ \dot V \le -m |\Delta x|^2, \qquad m = {margin}. \]"
            "\n"
            rf"As $V$ is bounded below, $\Delta x \to 0${ending}."
        )

    def _caveats(self, proof: Proof) -> str:
        """Say from when, and how exactly, V falls."""
        text = ""
        if self.loop.dt:
            text += "A dot stands for the change in one round, divided by the step. "
        if proof.enclosure:
            text += (
                "Bounds carried along the wires hold from some time on, and so does what follows. "
            )
        if proof.anchor:
            text += "The inequalities between rest points enclose the rest point. "
        if self.check.interconnection.has_lagged_strategies and not self.check.clock(proof).rate:
            text += (
                "A lagged strategy that starts off the simplex adds a term whose integral is "
                "finite, which is left out here. "
            )
        return text


class ExponentialWords(ComposedWords):
    """For a proof of a rate."""

    def headline(self, proof: Proof, cocoercivity: Array, margin: Margin) -> str:
        return f"{_SUM_SHOWS} exponentially"

    def argument(self, proof: Proof, margin: str, headline: str) -> str:
        falls = r"V^+ \le e^{-2\lambda h} V" if self.loop.dt else r"\dot V \le -2\lambda V"
        return (
            f"{_SETTING}{self._caveats(proof)}Each storage lies between two quadratic forms. With "
            f"the upper ones, a form that is negative definite shows that ${falls}$. With the "
            r"lower ones, a second such form shows that $V \ge c|\Delta x|^2$ for some $c > 0$."
        )


class OnRatesWords(ComposedWords):
    """For a form that vanishes on constant signals."""

    def headline(self, proof: Proof, cocoercivity: Array, margin: Margin) -> str:
        return f"{_SUM_SHOWS} while any strategy moves"

    def argument(self, proof: Proof, margin: str, headline: str) -> str:
        return (
            f"{_SETTING}{self._caveats(proof)}In rational arithmetic, the sum of the forms and of "
            r"the rate of $s \cdot Ps$ vanishes on constant signals. It is negative definite "
            r"across them, so $\dot s$ tends to 0 in the mean, and all signals stand still on the "
            f"limit set of a run. {sentence(self._uniqueness(proof))}"
        ).rstrip()

    def _uniqueness(self, proof: Proof) -> str:
        """Say why there is only one limit; nothing if the proof does not show that."""
        if PLAYED in proof.matrices:
            return (
                "The storages of the integrators stay bounded, so there the played actions earn "
                "alike. Any other action earns less at the equilibrium, so $V$ also falls with its "
                "share, and it is unused there. Only the equilibrium allows both."
            )
        if self.check.claim.one_point:
            return (
                "Between such a point and a rest point the inequalities add up to a form that is "
                "at least 0, and negative definite. So the two are the same."
            )
        return ""


def obstacle_line(obstacle: Obstacle) -> str:
    """Say where the best form that was found is worst, and which blocks have a part in that."""
    if obstacle.and_below:
        where = f"at about {obstacle.frequency:.2g} rad/s and below"
    elif obstacle.frequency:
        where = f"at about {obstacle.frequency:.2g} rad/s"
    else:
        where = "at 0 rad/s, for constant signals"
    text = f"In the way of a proof: the blocks' inequalities fall furthest short {where}."
    notable = [turn for turn in obstacle.turns if turn.degrees >= _NOTABLE_DEGREES]
    named = notable[:_MOST_BLOCKS]
    if named:
        text += f" There {'; '.join(map(_turn_clause, named))}."
    if any(turn.least_slope is None for turn in named):
        text += " (A turn is a phase shift from input to output; passivity allows up to 90°.)"
    return text


def _turn_clause(turn: Turn) -> str:
    if turn.least_slope is not None:
        return f"block '{turn.name}' may saturate, and have the slope {turn.least_slope:.1f}"
    return f"block '{turn.name}' turns its signal by {turn.degrees:.0f}°"
