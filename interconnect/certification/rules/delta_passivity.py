"""δ-passivity: the populations' storages, and the rest of the diagram's inequalities on rates."""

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


class _OnRates(Rule):
    """V = Σ w_p S_p(x_p, p_p) + a quadratic storage of dξ/dt."""

    def whole_lyapunov(self, proof: Proof, times: Array, states: Array) -> Array:
        loop, flat, works = self.loop, self.loop.upstream_flat, self.works(times, states)
        total = self.lyapunov(proof, works @ flat.dynamics.T, np.zeros(flat.size))[0]
        outputs = works @ flat.outputs.T
        inputs = outputs @ flat.network.wires.T
        for name, node in loop.populations.items():
            assert node.population is not None
            each = node.population.delta_passive, player_slices(node.layout), proof.weights[name]
            for protocol, span, weight in zip(*each, strict=True):
                pairs = outputs[:, node.outputs][:, span], inputs[:, node.inputs][:, span]
                total += weight * np.array(list(map(protocol.storage, *pairs)))
        return total


class DeltaSum(_OnRates, PlayerWeights):
    """The weighted sum, on rates: the plain sum of populations."""

    name = "δ-passivity"
    check, words = DeltaSumCheck, DeltaSumWords
    stage = Stage.PLAIN_SUM
    applied: DeltaSumCheck

    def candidates(self, cocoercivity: Array) -> Iterator[Proof]:
        return super().candidates(self.applied.surplus(cocoercivity))


class DeltaFrequency(_OnRates):
    """The test of the linear part, with equal weights, balanced ones, or those of an LMI."""

    name = "δ-passivity by frequency"
    check, words = DeltaFrequencyCheck, DeltaFrequencyWords
    applied: DeltaFrequencyCheck

    def candidates(self, cocoercivity: Array) -> Iterator[Proof]:
        equal, balanced = np.ones(len(self.loop.layout)), floats(self.applied.side.balanced)
        yield Proof(self.name, self.loop.per_block(equal))
        if (balanced != equal).any():
            yield Proof(self.name, self.loop.per_block(balanced))
        if len(equal) > 1:
            states, surplus = len(self.applied.side.states), self.applied.surplus(cocoercivity)
            check_size(len(self.applied.side.player) + states)
            # Populations have no Bregman divergence to add.
            lmi = PopovLMI(PopovForm(self.loop), surplus, divergences=False)
            for found in lmi.proofs(self.name):
                yield Proof(self.name, found.weights)

    def lyapunov(self, proof: Proof, states: Array, rest: Array) -> tuple[Array, Array]:
        weights = self.loop.joined(proof.weights)
        states = states[:, self.applied.side.states]
        if not states.shape[1]:
            return np.zeros(len(states)), weights
        analysis = self.applied.side.analysis(
            self.applied.side.exact_weights(weights), self.loop.cocoercivity
        )
        if (storage := analysis.storage("input_index")) is None:
            raise AnalysisError("the storage of the linear part exists, but could not be computed")
        return np.einsum("ti,ij,tj->t", states, storage, states), weights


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
        for weights in (np.ones(len(cocoercivity)), self.applied.side.balanced):
            analysis = self.applied.side.analysis(weights, self.applied.surplus(cocoercivity))
            if analysis.positive_real is not False:
                self.applied.side.require_passive(
                    weights, self.applied.surplus(cocoercivity)
                )  # says what is amiss
            elif analysis.within_rounding:
                raise RuleNotApplicable(
                    f"the linear part misses passivity {NEAR_MISS} in its coefficients"
                )
