"""Populations in a potential game: each moves uphill, so the regularised potential rises."""

import numpy as np
import scipy

from nashloop.blocks.core.arrays import Array

from ...model.network import channels
from ..check.claim import Proof
from ..check.potential_loop import PositiveCorrelationCheck
from ..words.potential_words import PositiveCorrelationWords
from .potential import ByPotential, potential_at
from .rule import Stage


class PositiveCorrelation(ByPotential):
    """V = Σ w_p ε_p Σ x log x − F(x)."""

    name = "positive correlation"
    check, words = PositiveCorrelationCheck, PositiveCorrelationWords
    stage = Stage.SET

    def whole_lyapunov(self, proof: Proof, times: Array, states: Array) -> Array:
        loop, whole = self.loop, self.loop.whole
        works = np.array([whole.work(t, state) for t, state in zip(times, states, strict=True)])
        kept = [channels(whole.network.nodes[name].outputs) for name in loop.network.nodes]
        outputs = (works @ whole.outputs.T)[:, np.concatenate(kept)]
        shares, factors = (
            outputs[:, loop.strategies],
            self.applied.found.weights * loop.temperatures,
        )
        regulariser = scipy.special.xlogy(shares, shares) @ factors[loop.player]
        return np.asarray(regulariser - potential_at(self.applied.found, outputs))
