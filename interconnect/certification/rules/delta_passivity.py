"""The rules for δ-passive populations. `check.payoff_side` states what they must show.

V = Σ w_p S_p + Q, where S_p is a population's storage, and Q a quadratic form in the rates of the
linear part's states.
"""

from collections.abc import Iterator

import numpy as np

from nashloop.blocks.core.arrays import Array
from nashloop.blocks.core.errors import AnalysisError
from nashloop.blocks.core.exact_numbers import floats
from nashloop.blocks.core.layout import player_slices

from ..check.claim import NEAR_MISS, Proof, RuleNotApplicable
from ..check.payoff_side import (
    DeltaFrequencyCheck,
    DeltaFrequencyToSetCheck,
    DeltaSumCheck,
    DeltaSumToSetCheck,
)
from ..check.popov_form import PopovForm
from ..search.lmi import check_size
from ..search.popov_lmi import PopovLMI
from ..words.rate_words import DeltaFrequencyWords, DeltaSumWords
from .player_weights import PlayerWeights
from .rule import Rule, Stage


class _DeltaPassiveRule(Rule):
    """What the rules share: V along a run."""

    def whole_lyapunov(self, proof: Proof, times: Array, states: Array) -> Array:
        flat, works = self.loop.upstream_flat, self.works(times, states)
        state_rates = works @ flat.dynamics.T
        total, _ = self.lyapunov(proof, state_rates, np.zeros(flat.size))  # this is Q
        outputs = works @ flat.outputs.T
        inputs = outputs @ flat.network.wires.T
        for name, node in self.loop.populations.items():
            assert node.population is not None
            for player, span in enumerate(player_slices(node.layout)):
                protocol = node.population.delta_passive[player]
                shares, payoffs = outputs[:, node.outputs][:, span], inputs[:, node.inputs][:, span]
                storages = [protocol.storage(x, p) for x, p in zip(shares, payoffs, strict=True)]
                total += proof.weights[name][player] * np.array(storages)
        return total


class DeltaSum(_DeltaPassiveRule, PlayerWeights):
    """The weighted sum, on rates: the plain sum of populations."""

    name = "δ-passivity"
    check, words = DeltaSumCheck, DeltaSumWords
    stage = Stage.PLAIN_SUM
    applied: DeltaSumCheck

    def candidates(self, cocoercivity: Array) -> Iterator[Proof]:
        return super().candidates(self.applied.kappa(cocoercivity))


class DeltaFrequency(_DeltaPassiveRule):
    """The test of the linear part, with equal weights, balanced ones, or those of an LMI."""

    name = "δ-passivity by frequency"
    check, words = DeltaFrequencyCheck, DeltaFrequencyWords
    applied: DeltaFrequencyCheck

    def candidates(self, cocoercivity: Array) -> Iterator[Proof]:
        side = self.applied.side
        equal, balanced = np.ones(len(self.loop.layout)), floats(side.balanced_weights)
        yield Proof(self.name, self.loop.per_block(equal))
        if (balanced != equal).any():
            yield Proof(self.name, self.loop.per_block(balanced))
        if len(self.loop.layout) > 1:
            check_size(len(side.player) + len(side.states))
            # Populations have no Bregman divergence to add.
            lmi = PopovLMI(
                PopovForm(self.loop), self.applied.kappa(cocoercivity), divergences=False
            )
            for popov_proof in lmi.proofs(self.name):
                yield Proof(self.name, popov_proof.weights)

    def lyapunov(self, proof: Proof, states: Array, rest: Array) -> tuple[Array, Array]:
        """Return Q and the weights. Here ``states`` holds the states' rates."""
        side, weights = self.applied.side, self.loop.joined(proof.weights)
        rates = states[:, side.states]
        if not len(side.states):
            return np.zeros(len(rates)), weights
        analysis = side.analysis(side.exact_weights(weights), self.loop.cocoercivity)
        storage = analysis.storage("input_index")
        if storage is None:
            raise AnalysisError("the storage of the linear part exists, but could not be computed")
        return np.einsum("ti,ij,tj->t", rates, storage, rates), weights


class DeltaSumToSet(DeltaSum):
    """The same sum, where its margin is exactly zero."""

    name = "δ-passivity to a set"
    check, words = DeltaSumToSetCheck, DeltaSumWords
    stage = Stage.SET


class DeltaFrequencyToSet(DeltaFrequency):
    """The same test, with no margin at s = 0."""

    name = "δ-passivity by frequency to a set"
    check, words = DeltaFrequencyToSetCheck, DeltaFrequencyWords
    stage = Stage.SET

    def candidates(self, cocoercivity: Array) -> Iterator[Proof]:
        yield from super().candidates(cocoercivity)
        # All of those failed. What follows only raises with the reason, for the report.
        side, kappa = self.applied.side, self.applied.kappa(cocoercivity)
        for weights in (np.ones(len(cocoercivity)), side.balanced_weights):
            analysis = side.analysis(weights, kappa)
            if analysis.positive_real is not False:
                side.require_passive(weights, kappa)
            elif analysis.within_rounding:
                raise RuleNotApplicable(
                    f"the linear part misses passivity {NEAR_MISS} in its coefficients"
                )
