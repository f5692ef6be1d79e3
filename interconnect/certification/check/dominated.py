"""Iterated strict dominance among the rates at which integrators' scores grow, in rationals.

See "Iterated dominance" in docs/proofs/integrators.md.
"""

from collections.abc import Iterator
from math import prod
from typing import NamedTuple

import numpy as np

from nashloop.blocks.core.arrays import Array
from nashloop.blocks.core.budget import spend
from nashloop.blocks.core.definite import Margin
from nashloop.blocks.core.exact_numbers import Exact, Rational, rationals, round_down
from nashloop.blocks.core.layout import Layout, player_slices

from ...model.network import Node, channels
from ...numerics.exact_matrix import ExactMatrix
from .base import Check, ProofShapes
from .claim import Claim, Proof, RuleNotApplicable, TooLarge
from .cut_loop import CutLoop
from .rest_map import RestMap, score_rates

_MOST_ACTIONS = 200
_MOST_PROFILES = 4096
_WORK_PER_ENTRY = 1.4
"""Of a term, with the rational arithmetic and the linear program that a search does on it."""


class _TensorGame(NamedTuple):
    """A tensor game's part in the scores' rates."""

    gains: Exact
    """From its payoffs to the rates."""
    tensors: Exact
    actions: list[np.ndarray]
    """For each of its players, where its actions stand among all the strategies."""
    layout: Layout

    def rates(self, scores: slice, left: np.ndarray) -> Exact:
        """Return a row for each of these scores, and a column for each pure profile still left."""
        rates = rationals(np.zeros((scores.stop - scores.start, *self.layout)))
        for k, payoffs in enumerate(player_slices(self.layout)):
            if self.gains[scores, payoffs].astype(bool).any():
                # Player k's payoffs do not depend on what it plays, so that axis has length 1.
                paid = np.tensordot(self.gains[scores, payoffs], self.tensors[k], (1, k))
                rates = rates + np.expand_dims(paid, k + 1)
        for k, actions in enumerate(self.actions):
            rates = rates.compress(left[actions], k + 1)
        return rates.reshape(len(rates), -1)


class ScoreGrowth:
    """The rates of each player's scores, as a sum of terms.

    A term is a mean over pure cases: another player's actions, or a tensor game's profiles.
    Throughout, ``left`` marks the actions that have not yet dropped out.
    """

    def __init__(self, rest: RestMap) -> None:
        loop = rest.loop
        self.slices = player_slices(loop.layout)
        if len(loop.player_of_action) > _MOST_ACTIONS:
            raise TooLarge(f"its limit is {_MOST_ACTIONS} actions in all")
        rates = rest.inputs[loop.scores]
        sources, values = loop.constant_outputs
        self.player, self.rest = loop.player_of_action, rest
        self.constant = rationals((rates.columns(sources) @ ExactMatrix.column(values)).dense())
        self.slopes = rationals(rates.columns(loop.strategies).dense())
        self.games = [
            self._game(node, rationals(rates.columns(channels(node.outputs)).dense()))
            for node in loop.network.nodes.values()
            if node.is_multilinear
        ]

    def _game(self, node: Node, gains: Exact) -> _TensorGame:
        loop = self.rest.loop
        tensors = node.game.stacked_tensors if node.game else None
        read = self.rest.inputs[node.inputs].entries.columns
        if tensors is None or not np.isin(read, loop.strategies).all():
            raise RuleNotApplicable(f"game '{node.name}' is not played by choice maps alone")
        if prod(node.layout) > _MOST_PROFILES:
            raise TooLarge(f"its limit is {_MOST_PROFILES} pure profiles")
        actions = np.searchsorted(loop.strategies, read)
        by_player = [actions[span] for span in player_slices(node.layout)]
        return _TensorGame(gains, rationals(tensors), by_player, node.layout)

    def terms(self, player: int, left: np.ndarray) -> Iterator[Exact]:
        """Yield each term, with a row for each of the player's actions and a column per case."""
        scores = self.slices[player]
        spend(300 + 10 * len(self.slices))
        yield self.constant[scores]
        for other in self.slices:
            slopes = self.slopes[scores, other][:, left[other]]
            if slopes.astype(bool).any():
                spend(_WORK_PER_ENTRY * slopes.size)
                yield slopes
        for game in self.games:
            spend(_WORK_PER_ENTRY * prod(game.layout) * (scores.stop - scores.start))
            yield game.rates(scores, left)

    def lead(self, action: int, mixture: Array, left: np.ndarray) -> Rational:
        """Return the least by which a mixture's rate exceeds the action's, over what is left."""
        player = self.player[action]
        if (mixture < 0).any() or not mixture.any():
            raise RuleNotApplicable("a mixture has no negative share, and some positive one")
        direction = rationals(mixture) / rationals(mixture).sum()
        direction[action - self.slices[player].start] -= 1
        return sum((direction @ term).min() for term in self.terms(player, left))

    def least_lead(self, order: Array, mixtures: Array) -> Rational:
        """Return the least `lead` as the actions drop out in this order, leaving one per player."""
        survives = np.ones(len(self.player), dtype=bool)
        leads = []
        if not np.isin(order, np.arange(len(survives))).all():
            raise RuleNotApplicable("it names an action that does not exist")
        for action, mixture in zip(order.astype(int), mixtures, strict=True):
            actions = self.slices[self.player[action]]
            count = actions.stop - actions.start  # the rest of a mixture is padding
            if mixture[count:].any():
                raise RuleNotApplicable("a mixture has more entries than its player has actions")
            if not survives[action] or survives[actions].sum() == 1:
                raise RuleNotApplicable("it does not leave one action to each player")
            leads.append(self.lead(action, mixture[:count], survives))
            survives[action] = False
        if survives.sum() != len(self.slices):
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
        count = len(self.loop.player_of_action) - len(self.loop.layout)
        matrices = {"order": (count,), "mixtures": (count, max(self.loop.layout))}
        return super().shapes() | {"matrices": matrices}

    def margin(self, proof: Proof, cocoercivity: Array) -> Margin:
        if (self.loop.joined(proof.weights) != 1).any():
            raise RuleNotApplicable("it weighs all players alike")
        lead = self.growth.least_lead(proof.matrices["order"], proof.matrices["mixtures"])
        least = round_down(lead)
        return Margin(least, least, np.zeros(0))
