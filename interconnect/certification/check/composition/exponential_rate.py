"""The check of a proof that |x − x*| ≤ C·exp(−λt). docs/rounds.md derives it.

One form shows that dV/dt ≤ −αV, and a second one that V ≥ c|Δx|².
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
"""Stands before the names of the multipliers that only the second form has."""


class RateCheck(ComposedCheck):
    """Every offer's storage is bounded by quadratic forms, so V can be compared with its rate."""

    claim = Claim("the storage, which bounds |Δx|², falls exponentially", one_point=True)
    prefixes = (*ComposedCheck.prefixes, FLOOR)

    def __init__(self, loop: CutLoop, integrators: list[str]) -> None:
        super().__init__(loop, integrators)
        for member in self.parts.members:
            if member.role is Role.DYNAMIC or member.rests_at_best_replies:
                raise RuleNotApplicable(
                    f"the storage of '{member.name}' has no quadratic bound, as a rate needs"
                )
            if member.role is Role.GAME and self.parts.has_lagged_strategies:
                raise RuleNotApplicable(
                    f"the nonlinear game '{member.name}' may read a lag that starts off the simplex"
                )

    def shapes(self) -> ProofShapes:
        return super().shapes() | {"matrices": {STORAGE: None, RATE: (1,)}}

    def clock(self, proof: Proof) -> Clock:
        if not 1e-100 < (rate := float(proof.matrices[RATE][0])) < 1e100:
            raise RuleNotApplicable("a rate is a positive number")
        return Clock(self.loop.dt, rate)

    def margin(self, proof: Proof, cocoercivity: Array) -> Margin:
        form = self._moving_form(proof, cocoercivity)
        terms = floor_terms(form, self.offers(proof, cocoercivity, FLOOR))
        if not is_positive(-total_form(terms, proof.multipliers | proof.matrices)):
            raise RuleNotApplicable("the storage does not bound the distance from rest")
        return super().margin(proof, cocoercivity)


def floor_coordinates(form: MovingForm) -> Indices:
    """Return the coordinates that V depends on: all outputs, and the other states."""
    return np.union1d(form.loop.columns.outputs(), form.states)


def holds_at_each_time(offer: Offer, form: MovingForm) -> bool:
    """Whether an offer has no storage, and reads no more than V does."""
    stores = offer.inequality.storage is not None or offer.member.role is Role.DELAY
    reads_more = np.isin(offer.columns, _free_rates(form)).any()
    return not (stores or offer.inequality.only_at_rest or reads_more)


def _free_rates(form: MovingForm) -> Indices:
    return np.setdiff1d(form.loop.columns.rates_of_outputs, form.states)


def floor_terms(form: MovingForm, pointwise: list[Offer]) -> list[Term]:
    """Return a form that is at least −V, with V's multipliers and those of the further offers."""
    coordinates = floor_coordinates(form)
    states = Ball(1.0 * (form.states[:, None] == coordinates))
    terms: list[Term] = [MatrixTerm(STORAGE, [(states, -states)], len(form.states))]
    for offer in form.offers:
        if bounds := offer.inequality.storage_bounds:
            least = replace(offer, inequality=replace(offer.inequality, products=bounds[0]))
            if np.isin(least.columns, _free_rates(form)).any():
                raise RuleNotApplicable(f"the storage of {offer.name!r} reads a free rate")
            terms.append(term_of(least, least.left, -least.right, coordinates))
    for offer in pointwise:
        if not holds_at_each_time(offer, form):
            raise RuleNotApplicable(f"{offer.name!r} does not hold at each time")
        named = replace(offer, name=FLOOR + offer.name)
        terms.append(term_of(named, offer.left, offer.right, coordinates))
    return terms
