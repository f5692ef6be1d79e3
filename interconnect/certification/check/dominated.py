"""Iterated strict dominance among the rates at which integrators' scores grow, in rationals.

See "Iterated dominance" in docs/integrators.md.
"""

from collections.abc import Iterator
from math import prod

import numpy as np

from nashloop.blocks.core.arrays import Array
from nashloop.blocks.core.definite import Margin
from nashloop.blocks.core.exact_numbers import Exact, Rational, rationals, round_down
from nashloop.blocks.core.layout import player_slices

from ...model.network import Node, channels
from ...numerics.exact_matrix import ExactMatrix
from .base import Check, ProofShapes
from .claim import Claim, Proof, RuleNotApplicable, TooLarge
from .cut_loop import CutLoop
from .limit import RestMap, score_rates

_MOST_ACTIONS = 200
_MOST_PROFILES = 4096


class ScoreGrowth:
    """Each player's rates as a sum of terms, of which each is a mean over some pure cases."""

    def __init__(self, rest: RestMap) -> None:
        loop, self.slices = rest.loop, player_slices(rest.loop.layout)
        if len(loop.player) > _MOST_ACTIONS:
            raise TooLarge(f"its limit is {_MOST_ACTIONS} actions in all")
        rates, (sources, values) = rest.inputs[loop.scores], loop.constant_outputs
        self.player, self.rest = loop.player, rest
        self.constant = rationals((rates.columns(sources) @ ExactMatrix.column(values)).dense())
        self.slopes = rationals(rates.columns(loop.strategies).dense())
        self.games = [
            self._game(node, rationals(rates.columns(channels(node.outputs)).dense()))
            for node in loop.network.nodes.values()
            if node.is_multilinear
        ]

    def _game(self, node: Node, gains: Exact) -> tuple[Exact, Exact, list[np.ndarray], Node]:
        """Return a tensor game's gains into the rates, its tensors, and each seat's actions."""
        loop, tensors = self.rest.loop, node.game.stacked_tensors if node.game else None
        read = self.rest.inputs[node.inputs].entries.columns
        if tensors is None or not np.isin(read, loop.strategies).all():
            raise RuleNotApplicable(f"game '{node.name}' is not played by choice maps alone")
        if prod(node.layout) > _MOST_PROFILES:
            raise TooLarge(f"its limit is {_MOST_PROFILES} pure profiles")
        actions = np.searchsorted(loop.strategies, read)
        return gains, rationals(tensors), [actions[own] for own in player_slices(node.layout)], node

    def terms(self, player: int, left: np.ndarray) -> Iterator[Exact]:
        """Yield a row for each of the player's actions, and a column for each case that is left."""
        own = self.slices[player]
        yield self.constant[own]
        for other in self.slices:
            if (slopes := self.slopes[own, other][:, left[other]]).astype(bool).any():
                yield slopes
        for gains, tensors, seats, node in self.games:
            # A seat's payoffs do not depend on its own action, so along that axis they are alike.
            cases = rationals(np.zeros((own.stop - own.start, *node.layout)))
            for k, seat in enumerate(player_slices(node.layout)):
                if gains[own, seat].astype(bool).any():
                    paid = np.tensordot(gains[own, seat], tensors[k], (1, k))
                    cases = cases + np.expand_dims(paid, k + 1)
            for k, actions in enumerate(seats):
                cases = cases.compress(left[actions], k + 1)
            yield cases.reshape(len(cases), -1)

    def lead(self, action: int, mixture: Array, left: np.ndarray) -> Rational:
        """Return the least by which a mixture's rate exceeds the action's, over what is left."""
        player = self.player[action]
        if (mixture < 0).any() or not mixture.any():
            raise RuleNotApplicable("a mixture has no negative share, and some positive one")
        direction = rationals(mixture) / rationals(mixture).sum()
        direction[action - self.slices[player].start] -= 1
        return sum((direction @ term).min() for term in self.terms(player, left))

    def least_lead(self, order: Array, mixtures: Array) -> Rational:
        """Check that the actions drop out in this order, and leave one to each player."""
        left, leads = np.ones(len(self.player), dtype=bool), []
        if not np.isin(order, np.arange(len(left))).all():
            raise RuleNotApplicable("it names an action that does not exist")
        for action, mixture in zip(order.astype(int), mixtures, strict=True):
            own = self.slices[self.player[action]]
            if not left[action] or left[own].sum() == 1 or mixture[own.stop - own.start :].any():
                raise RuleNotApplicable("it does not leave one action to each player")
            leads.append(self.lead(action, mixture[: own.stop - own.start], left))
            left[action] = False
        if left.sum() != len(self.slices):
            raise RuleNotApplicable("it does not leave one action to each player")
        return min(leads)


class DominanceCheck(Check):
    """The proof lists the actions in the order in which they go, each with a mixture that beats it.

    Its margin is the least rate at which such a score falls behind.
    """

    claim = Claim(
        "each dominated score falls behind without bound; the storage falls once each surviving "
        "action's score grows fastest",
        one_point=True,
    )

    def __init__(self, loop: CutLoop, integrators: list[str]) -> None:
        super().__init__(loop, integrators)
        self.growth = ScoreGrowth(score_rates(loop, integrators))

    def shapes(self) -> ProofShapes:
        count = len(self.loop.player) - len(self.loop.layout)
        matrices = {"order": (count,), "mixtures": (count, max(self.loop.layout))}
        return super().shapes() | {"matrices": matrices}

    def margin(self, proof: Proof, cocoercivity: Array) -> Margin:
        if (self.loop.joined(proof.weights) != 1).any():
            raise RuleNotApplicable("it weighs all players alike")
        lead = self.growth.least_lead(proof.matrices["order"], proof.matrices["mixtures"])
        return Margin(least := round_down(lead), least, np.zeros(0))
