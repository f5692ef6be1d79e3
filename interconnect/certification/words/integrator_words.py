"""The words of the two proofs for learners that integrate their payoffs."""

import numpy as np

from nashloop.blocks.core.arrays import Array
from nashloop.blocks.core.definite import Margin
from nashloop.blocks.core.exact_numbers import floats
from nashloop.blocks.core.wording import lower_bound, point

from ...model.network import Node
from ..check.claim import Proof
from ..check.invariant_set import PLAYED, ZeroMarginCheck, only_equilibrium
from .proof_words import LINEAR, Words
from .sum_words import SumWords

_MOST_ACTIONS = 20  # that a theorem lists in their order of elimination


class ZeroMarginWords(SumWords):
    """For a sum of the blocks' inequalities that is only semidefinite."""

    check: ZeroMarginCheck

    def choice_line(self, proof: Proof, node: Node) -> str:
        return "lossless behind its integrator, at any temperature"

    def headline(self, proof: Proof, cocoercivity: Array, margin: Margin) -> str:
        shares = floats(only_equilibrium(self.check.rest, proof.matrices[PLAYED] > 0))
        limit = point(self.loop.in_amounts(shares))
        return (
            "the blocks' inequalities add up to dV/dt ≤ 0 exactly, and an invariance argument "
            f"leaves only the limit {limit}"
        )

    def argument(self, proof: Proof, margin: str, headline: str) -> str:
        return (
            "Let $V$ be the sum of the blocks' storages, each times its weight, measured from the "
            r"only equilibrium. In rational arithmetic $\dot V \le 0$. As $V$ is bounded below, "
            r"Barbalat's lemma leaves only limiting runs on which $\dot V = 0$. On those the "
            "strategies are shown to stand still, and the played actions' scores grow alike, "
            f"which only the equilibrium allows. In short, {headline}."
        )


class DominanceWords(Words):
    """For iterated dominance."""

    def block_line(self, proof: Proof, node: Node) -> str:
        if node.name in self.check.integrators:
            return "integrator in front of a choice map: it adds up each action's lead"
        if node.equations.states:
            return "filter: stable, so in the long run only its gain at s = 0 matters"
        return "game: checked at every pure profile" if node.is_game else f"gain: {LINEAR}"

    def choice_line(self, proof: Proof, node: Node) -> str:
        return "drops an action whose score falls far behind, at any temperature"

    def headline(self, proof: Proof, cocoercivity: Array, margin: Margin) -> str:
        survives = ~np.isin(np.arange(len(self.loop.player_of_action)), proof.matrices["order"])
        limit = self.loop.in_amounts(survives.astype(float))
        decimals = 4 if self.loop.amounts else 0  # a pure profile's shares are 0 or 1
        return (
            "dominated actions drop out in turn, each beaten by at least "
            f"{lower_bound(margin.stated)}, which leaves {point(limit, decimals)}"
        )

    def argument(self, proof: Proof, margin: str, headline: str) -> str:
        eliminated = proof.matrices["order"]
        order = ", ".join(f"{action:.0f}" for action in eliminated[:_MOST_ACTIONS])
        more = r", \ldots" if len(eliminated) > _MOST_ACTIONS else ""
        return (
            "Up to a bounded term, each score is the integral of its rate at constant strategies. "
            f"Take the actions in the order {order}{more} (counted from 0, through all players). "
            "Wherever the earlier ones are unplayed, a mixture of the same player's actions has a "
            f"rate higher by at least ${margin}$. So that action's score falls behind without "
            f"bound, and its share tends to 0. In short, {headline}."
        )
