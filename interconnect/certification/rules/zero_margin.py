"""A zero margin behind integrators: the storage never rises, and only a rest point keeps it."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from nashloop.blocks.core.arrays import Array
from nashloop.blocks.core.exact_numbers import floats

from ..check.claim import Proof
from ..check.invariant_set import (
    PLAYED,
    ZeroMarginCheck,
    check_only_rest_remains,
    only_equilibrium,
    semidefinite_form,
)
from ..search.limit_point import limit_point
from ..words.integrator_words import ZeroMarginWords
from .plain_sum import PlainSum
from .rule import Stage


class ZeroMargin(PlainSum):
    """The weights are forced; what is searched for is which actions the equilibrium plays."""

    name = "zero margin"
    check, words = ZeroMarginCheck, ZeroMarginWords
    stage = Stage.SHARPER
    applied: ZeroMarginCheck

    def candidates(self, cocoercivity: Array) -> Iterator[Proof]:
        weights = self.applied.weights
        semidefinite_form(self.applied.sum, weights)  # this needs no search for the equilibrium
        played = limit_point(self.loop, self.integrators).strategies > 1e-9
        only_equilibrium(self.applied.rest, played)
        check_only_rest_remains(self.applied.sum, weights, played)
        yield replace(self.proof(floats(weights)), matrices={PLAYED: played.astype(np.float64)})
