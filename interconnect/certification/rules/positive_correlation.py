"""Populations in a potential game: each moves uphill, so the regularised potential rises."""

import numpy as np
import scipy

from nashloop.blocks.core.arrays import Array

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
        loop = self.loop
        outputs = self.works(times, states) @ loop.upstream_flat.outputs.T
        outputs = np.pad(outputs, ((0, 0), (0, loop.exact.size)))
        shares, factors = (
            outputs[:, loop.strategies],
            self.applied.found.weights * loop.temperatures,
        )
        regulariser = scipy.special.xlogy(shares, shares) @ factors[loop.player]
        return np.asarray(regulariser - potential_at(self.applied.found, outputs))
