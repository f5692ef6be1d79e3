"""The check of a proof that |x − x*| ≤ C·exp(−λt). docs/proofs/rounds.md derives it.

Take V = s·Ps + Σ mₖSₖ, as in `composed`, where s is the state's difference from rest. Each Sₖ is
the storage of an *offer*, which is one of a block's inequalities, and lies between two forms.

- The *moving form*, with the upper ones, is at least dV/dt + αV. Here α = 2λ; in rounds of length
  h, it is (1 − exp(−2λh))/h.
- The *floor form*, with the lower ones, is at least −V. It may add further offers that are at
  least 0 at each time.

If both are negative definite, then V falls as exp(−2λt), and V ≥ c|Δx|² for some c > 0.
"""

from dataclasses import replace

import numpy as np

from nashloop.blocks.core.arrays import Array, Indices
from nashloop.blocks.core.balls import Ball
from nashloop.blocks.core.decay import Clock
from nashloop.blocks.core.definite import Margin, is_positive

from ..base import ProofShapes
from ..claim import Claim, Proof, RuleNotApplicable
from ..cut_loop import CutLoop
from ..form import MatrixTerm, Term, total_form
from .composed import ComposedCheck
from .composed_form import STORAGE, MovingForm, term_of
from .interconnection import Role
from .offers import Offer

RATE = "rate"
"""The key of λ among a proof's matrices."""
FLOOR = "floor, "
"""Stands before the names of the multipliers that only the floor form has."""


class RateCheck(ComposedCheck):
    """Both the moving form and the floor form are negative definite."""

    claim = Claim("the storage, which bounds |Δx|², falls exponentially", one_point=True)
    prefixes = (*ComposedCheck.prefixes, FLOOR)

    def __init__(self, loop: CutLoop, integrators: list[str]) -> None:
        super().__init__(loop, integrators)
        for member in self.interconnection.members:
            if member.role is Role.DYNAMIC or member.rests_at_best_replies:
                raise RuleNotApplicable(
                    f"the storage of '{member.name}' has no quadratic bound, as a rate needs"
                )
            # Its inequalities then fail by a term that may die out more slowly than the rate.
            if member.role is Role.GAME and self.interconnection.has_lagged_strategies:
                raise RuleNotApplicable(
                    f"the nonlinear game '{member.name}' may read a lag that starts off the simplex"
                )

    def shapes(self) -> ProofShapes:
        return super().shapes() | {"matrices": {STORAGE: None, RATE: (1,)}}

    def clock(self, proof: Proof) -> Clock:
        rate = float(proof.matrices[RATE][0])
        if not 1e-100 < rate < 1e100:
            raise RuleNotApplicable("a rate is a positive number")
        return Clock(self.loop.dt, rate)

    def margin(self, proof: Proof, cocoercivity: Array) -> Margin:
        form = self._moving_form(proof, cocoercivity)
        terms = floor_terms(form, self.offers(proof, cocoercivity, FLOOR))
        if not is_positive(-total_form(terms, proof.multipliers | proof.matrices)):
            raise RuleNotApplicable("the storage does not bound the distance from rest")
        return super().margin(proof, cocoercivity)


def floor_coordinates(form: MovingForm) -> Indices:
    """Return the columns that V depends on: all the members' outputs, and the rest of s."""
    return np.union1d(form.interconnection.columns.outputs(), form.states)


def holds_at_each_time(offer: Offer, form: MovingForm) -> bool:
    """Whether an offer is at least 0 at each time, and reads only what V depends on."""
    stores = offer.inequality.storage is not None or offer.member.role is Role.DELAY
    return not (stores or offer.inequality.only_at_rest or _reads_a_free_rate(offer, form))


def _reads_a_free_rate(offer: Offer, form: MovingForm) -> bool:
    """Whether an offer reads a derivative of an output that is not part of s."""
    free_rates = np.setdiff1d(form.interconnection.columns.rates_of_outputs, form.states)
    return bool(np.isin(offer.columns, free_rates).any())


def floor_terms(form: MovingForm, further_offers: list[Offer]) -> list[Term]:
    """Return the terms of −s·Ps − Σ mₖ·(lower bound on Sₖ) + Σ mⱼ·(further offer j) ≥ −V.

    A delay's storage is at least 0, and so is left out. Any other offer with no bounds has no
    storage, as `for_clock` drops those that do.
    """
    coordinates = floor_coordinates(form)
    states = Ball(1.0 * (form.states[:, None] == coordinates))
    terms: list[Term] = [MatrixTerm(STORAGE, [(states, -states)], len(form.states))]
    for offer in form.offers:
        if offer.inequality.storage_bounds:
            below, _ = offer.inequality.storage_bounds
            lower_bound = replace(offer, inequality=replace(offer.inequality, products=below))
            if _reads_a_free_rate(lower_bound, form):
                raise RuleNotApplicable(f"the storage of {offer.name!r} reads a free rate")
            terms.append(term_of(lower_bound, lower_bound.left, -lower_bound.right, coordinates))
    for offer in further_offers:
        if not holds_at_each_time(offer, form):
            raise RuleNotApplicable(f"{offer.name!r} does not hold at each time")
        renamed = replace(offer, name=FLOOR + offer.name)
        terms.append(term_of(renamed, offer.left, offer.right, coordinates))
    return terms
