"""The form of some offers, in motion and at rest."""

from collections.abc import Iterable, Sequence

import numpy as np

from nashloop.blocks.core.arrays import Array, Indices
from nashloop.blocks.core.decay import Clock

from ....numerics.exact_matrix import ExactMatrix
from ..claim import RuleNotApplicable
from ..form import MatrixTerm, ScalarTerm, Term
from .interconnection import LEVELS, Interconnection, Member, Role
from .offers import Offer

STORAGE = "storage"
"""The name of P."""


class MovingForm:
    """d(s·Ps)/dt plus the offers, over the ``coordinates``, of which Δq comes first.

    Each member's output is differentiated as often as some offer needs. Its last derivative is a
    free signal. The lower ones and η are bounded, and make up the ``states`` s.
    """

    def __init__(self, loop: Interconnection, offers: Sequence[Offer], rate: float = 0.0) -> None:
        if any(offer.inequality.only_at_rest for offer in offers):
            raise RuleNotApplicable("an inequality holds only at rest")
        self.loop, self.offers, columns = loop, offers, loop.columns
        self.clock = Clock(loop.loop.dt, rate)
        read = np.concatenate([np.zeros(0, np.int64), *(offer.columns for offer in offers)])
        self.orders = {member.name: _order(loop, member, read) for member in loop.members}
        order = np.concatenate([[self.orders[m.name]] * len(m.coordinates) for m in loop.members])
        rates = [columns.outputs(level)[order >= level] for level in range(1, LEVELS)]
        self.coordinates = np.concatenate([columns.outputs(), columns.states, *rates])
        held = [columns.outputs(level)[order > level] for level in range(LEVELS - 1)]
        self.states = np.concatenate([held[0], columns.states, *held[1:]])

    def placed(self, signal: ExactMatrix) -> ExactMatrix:
        """Return a signal's difference from rest, over the coordinates."""
        return signal.columns(self.coordinates)

    def storage(self, state: ExactMatrix) -> Term:
        """Return the rate of a quadratic form in some combinations of the states.

        In rounds, s⁺·Ps⁺ − s·Ps = (s + s⁺)·P(s⁺ − s). For a rate, α times the form is added.
        """
        now, rate = self.placed(state).ball(), self.placed(self.loop.rate(state)).ball()
        pairs = [(now + rate * self.clock.dt / 2, rate + rate), (now, now * self.clock.decay)]
        return MatrixTerm(STORAGE, pairs if self.clock.rate else pairs[:1], state.shape[0])

    def supplies(self) -> list[Term]:
        return [term_of(offer, offer.left, offer.right, self.coordinates) for offer in self.offers]

    def terms(self) -> list[Term]:
        return [self.storage(self.loop.columns.rows(self.states)), *self.supplies()]

    def shares_squared(self, *, rates: bool = False) -> Array:
        """Return |Δx|², or else |dx/dt|², in whole numbers."""
        shares = self.loop.rate(self.loop.strategies) if rates else self.loop.strategies
        moves = self.placed(shares).ball().mid
        return np.asarray(moves.T @ moves)


def _order(loop: Interconnection, member: Member, read: Indices) -> int:
    """Return the highest derivative of a member's output among the columns that are read."""
    outputs = (loop.columns.outputs(level)[member.coordinates] for level in range(LEVELS))
    order = max((k for k, level in enumerate(outputs) if np.isin(level, read).any()), default=0)
    if order > (2 if member.role is Role.POPULATION else 1):
        raise RuleNotApplicable(f"the output of '{member.name}' is not that smooth")
    return order


def terms_at_rest(loop: Interconnection, offers: Iterable[Offer]) -> list[ScalarTerm]:
    """Return the offers between two rest points, over the free outputs and then the residuals.

    Signals that stand still store nothing, so there each form is at least 0.
    """
    coordinates = np.concatenate([loop.free, loop.columns.residuals])
    return [
        term_of(offer, offer.left @ loop.at_rest, offer.right @ loop.at_rest, coordinates)
        for offer in offers
    ]


def term_of(
    offer: Offer, left: ExactMatrix, right: ExactMatrix, coordinates: Indices
) -> ScalarTerm:
    """Return an offer's term, with these sides, over some of the loop's columns."""
    first, second = (side.ball()[:, coordinates] for side in (left, right))
    return ScalarTerm(offer.name, first, second, offer.groups, offer.inequality.any_sign)
