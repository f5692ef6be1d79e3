"""Popov's criterion: the linear part as one system, closed by the choice maps, as an LMI."""

from collections.abc import Iterator

import numpy as np

from nashloop.blocks.core.arrays import Array

from ..check.claim import Proof
from ..check.linear_part import LINEAR_PART
from ..check.popov_form import DelayedPopovCheck, PopovCheck
from ..search.lmi import MOST_ROWS, check_size
from ..search.popov_lmi import PopovLMI
from ..words.lmi_words import DelayedPopovWords, PopovWords
from .rule import Rule

_MOST_ROWS_BY_ORDER = {5: 16, 4: 24, 3: 32, 2: MOST_ROWS}
"""The search takes the most moments at which the LMI has no more than so many rows."""


class Popov(Rule):
    """V = Δξ·PΔξ + Σ λ_p D_p, with P, the λ and the weights found together."""

    name = "Popov"
    check, words = PopovCheck, PopovWords
    applied: PopovCheck

    def candidates(self, cocoercivity: Array) -> Iterator[Proof]:
        return _solutions(self.name, self.applied, 0, cocoercivity)

    def lyapunov(self, proof: Proof, states: Array, rest: Array) -> tuple[Array, Array]:
        stored = np.einsum("ti,ij,tj->t", states - rest, proof.matrices[LINEAR_PART], states - rest)
        return stored, self.loop.joined(proof.slopes)


class DelayedPopov(Rule):
    """The same search, with as many moments of each true delay's past as it can afford."""

    name = "Popov with delays"
    check, words = DelayedPopovCheck, DelayedPopovWords
    applied: DelayedPopovCheck

    def candidates(self, cocoercivity: Array) -> Iterator[Proof]:
        affordable = (
            order for order, most in _MOST_ROWS_BY_ORDER.items() if self.applied.rows(order) <= most
        )
        return _solutions(self.name, self.applied, max(affordable, default=1), cocoercivity)


def _solutions(name: str, check: PopovCheck, order: int, cocoercivity: Array) -> Iterator[Proof]:
    """Yield the solver's proofs, with ``order`` moments of each delay's past."""
    check_size(check.rows(order))
    return PopovLMI(check.form(order), cocoercivity).proofs(name)
