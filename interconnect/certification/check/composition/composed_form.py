"""Adding up the members' inequalities (their *offers*) to one quadratic form.

Each offer is a form qₖ ≥ dSₖ/dt. With V = s·Ps + Σ λₖSₖ, that gives the *moving form*

    dV/dt ≤ d(s·Ps)/dt + Σ λₖqₖ.

Between two rest points nothing is stored, which gives the *form at rest*, Σ λₖqₖ ≥ 0.

All signals are differences from rest, Δ. Their coordinates are the linear part's state η, and the
members' outputs q with their derivatives; see `interconnection.Columns`.
"""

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
    """d(s·Ps)/dt + Σ λₖqₖ for some offers; for a proof of a ``rate``, plus α·s·Ps.

    Each member's output is differentiated as often as some offer needs. Its last derivative is a
    free input of the form. The lower ones and η are bounded, and make up s.

    Attributes
    ----------
    orders
        By member, how often its output is differentiated.
    coordinates
        The loop's columns that the form is over: q, η, and the derivatives of q that are needed.
    states
        The loop's columns that make up s.
    """

    def __init__(
        self, interconnection: Interconnection, offers: Sequence[Offer], rate: float = 0.0
    ) -> None:
        if any(offer.inequality.only_at_rest for offer in offers):
            raise RuleNotApplicable("an inequality holds only at rest")
        self.interconnection, self.offers = interconnection, offers
        self.clock = Clock(interconnection.loop.dt, rate)
        self.orders = derivative_orders(interconnection, offers)

        columns = interconnection.columns
        order = np.zeros(columns.output_count, np.int64)  # for each entry of q
        for member in interconnection.members:
            order[member.coordinates] = self.orders[member.name]
        rates = [columns.outputs(level)[order >= level] for level in range(1, LEVELS)]
        self.coordinates = np.concatenate([columns.outputs(), columns.states, *rates])
        lower = [columns.outputs(level)[order > level] for level in range(LEVELS - 1)]
        self.states = np.concatenate([lower[0], columns.states, *lower[1:]])

    @property
    def state_signal(self) -> ExactMatrix:
        """s, as a signal."""
        return self.interconnection.columns.signal(self.states)

    def difference(self, signal: ExactMatrix) -> ExactMatrix:
        """Return a signal's difference from rest, over the form's coordinates."""
        return signal.columns(self.coordinates)

    def storage(self, state: ExactMatrix) -> Term:
        """Return the rate of state·P state, where ``state`` is s or some combinations of it.

        That is 2(s + ṡ·dt/2)·Pṡ, as in rounds s⁺·Ps⁺ − s·Ps = (s + s⁺)·P(s⁺ − s).
        """
        now = self.difference(state).ball()
        rate = self.difference(self.interconnection.rate(state)).ball()
        pairs = [(now + rate * self.clock.dt / 2, rate + rate)]
        if self.clock.rate:
            pairs.append((now, now * self.clock.decay))
        return MatrixTerm(STORAGE, pairs, state.shape[0])

    def supplies(self) -> list[Term]:
        """Return each offer's term, λₖqₖ."""
        return [term_of(offer, offer.left, offer.right, self.coordinates) for offer in self.offers]

    def terms(self) -> list[Term]:
        """Return all terms of the form."""
        return [self.storage(self.state_signal), *self.supplies()]

    def strategies_squared(self, *, rates: bool = False) -> Array:
        """Return the matrix of |Δx|², or of |dx/dt|². It holds whole numbers, so it is exact."""
        strategies = self.interconnection.strategies
        if rates:
            strategies = self.interconnection.rate(strategies)
        matrix = self.difference(strategies).ball().mid
        return np.asarray(matrix.T @ matrix)


def derivative_orders(interconnection: Interconnection, offers: Sequence[Offer]) -> dict[str, int]:
    """Return, by member, the highest derivative of its output that any offer reads.

    It raises if that need not exist. Every output is Lipschitz in time, and so has a rate almost
    everywhere; only a population's is known to have a second one.
    """
    read = np.concatenate([np.zeros(0, np.int64), *(offer.columns for offer in offers)])
    return {
        member.name: _derivative_order(interconnection, member, read)
        for member in interconnection.members
    }


def _derivative_order(interconnection: Interconnection, member: Member, read: Indices) -> int:
    order = 0
    for level in range(1, LEVELS):
        if np.isin(interconnection.output_columns(member, level), read).any():
            order = level
    if order > (2 if member.role is Role.POPULATION else 1):
        raise RuleNotApplicable(f"the output of '{member.name}' is not that smooth")
    return order


def terms_at_rest(interconnection: Interconnection, offers: Iterable[Offer]) -> list[ScalarTerm]:
    """Return the offers between two rest points, over the free outputs and then the residuals.

    Signals that stand still store nothing, so there each form is at least 0.
    """
    at_rest = interconnection.at_rest
    coordinates = np.concatenate([interconnection.free_outputs, interconnection.columns.residuals])
    return [
        term_of(offer, offer.left @ at_rest, offer.right @ at_rest, coordinates) for offer in offers
    ]


def term_of(
    offer: Offer, left: ExactMatrix, right: ExactMatrix, coordinates: Indices
) -> ScalarTerm:
    """Return the term λ·left·right with an offer's multipliers, over some of the loop's columns."""
    return ScalarTerm(
        offer.name,
        left.ball()[:, coordinates],
        right.ball()[:, coordinates],
        offer.groups,
        offer.inequality.two_sided,
    )
