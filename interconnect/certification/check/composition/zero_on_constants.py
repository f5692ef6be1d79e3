"""Making the moving form vanish on constant signals, in rationals.

Where V can fall only with the rates, the form must be exactly 0 on constant signals, which floats
cannot achieve. Over the form's coordinates c, let

- the columns of K span the constant signals;
- the state be s = Ec, with the rate Rc;
- S be the offers' part of the form, which is linear in their multipliers.

The form is S + EᵀPR + RᵀPE. As RK = 0, it vanishes on K exactly if

    SK + RᵀPEK = 0.

SK is called the *imbalance* here. A symmetric P cancels it if the multipliers meet a few linear
equations. This file solves those, and then corrects P.
"""

from collections.abc import Mapping
from functools import cached_property, reduce
from operator import add

import numpy as np

from nashloop.blocks.core.arrays import Array
from nashloop.blocks.core.entries import Entries
from nashloop.blocks.core.exact_numbers import Exact, rationals

from ....numerics.exact_matrix import ExactMatrix
from ..claim import RuleNotApplicable
from ..seen_part import echelon, stacked
from .composed_form import STORAGE, MovingForm
from .offers import Offer

Multiplier = tuple[str, int]
"""Names one multiplier: an offer's name, and the number of one of its groups of rows."""

_LARGEST_EXPONENT = 400  # 2 to twice this power is still a float


class ConstantSignals:
    """The equation SK + RᵀPEK = 0 for one form, in which every member's output has a rate.

    Attributes
    ----------
    K, R, EK
        As above. K has a column for each *free output*: those decide all other signals at rest.
    across
        The form's other coordinates. Together with K they span all signals.
    imbalances
        SK for each multiplier at 1 and the others at 0, unless that is 0.
    """

    def __init__(self, form: MovingForm) -> None:
        if not all(form.orders.values()):
            raise RuleNotApplicable("the rate of some block's output has no bound")
        self.form = form
        interconnection, state = form.interconnection, form.state_signal
        free_outputs = interconnection.free_outputs
        self.K = interconnection.at_rest[form.coordinates].columns(free_outputs)
        self.R = form.difference(interconnection.rate(state))
        self.EK = form.difference(state) @ self.K
        self.across = np.flatnonzero(~np.isin(form.coordinates, free_outputs))
        # These coordinates are η and the outputs' rates. R is invertible on them.
        self._driving = np.arange(interconnection.columns.output_count, len(form.coordinates))
        # This picks the free outputs from s. Times EK, it is the identity.
        self._pick_free = ExactMatrix.picking(
            np.flatnonzero(np.isin(form.states, free_outputs)), len(form.states)
        )
        self.imbalances: dict[Multiplier, ExactMatrix] = {}
        for offer in form.offers:
            self.imbalances |= self._imbalances_of(offer)

    def _imbalances_of(self, offer: Offer) -> dict[Multiplier, ExactMatrix]:
        """Return SK for each of an offer's groups, with S the symmetric part of leftᵀ·right."""
        left, right = self.form.difference(offer.left), self.form.difference(offer.right)
        left_at_rest, right_at_rest = left @ self.K, right @ self.K
        if not (left_at_rest or right_at_rest):
            return {}
        imbalances = {}
        for group in np.unique(offer.groups).tolist():
            half = 0.5 * (offer.groups == group)
            imbalance = left.T @ right_at_rest.scaled(half) + right.T @ left_at_rest.scaled(half)
            if imbalance:
                imbalances[offer.name, group] = imbalance
        return imbalances

    def _needed_product(self, imbalance: ExactMatrix) -> ExactMatrix:
        """Return the only PEK that could cancel an imbalance, from the driving rows."""
        return -(self._inverse @ imbalance[self._driving])

    @cached_property
    def _inverse(self) -> ExactMatrix:
        """The inverse of the driving rows of Rᵀ."""
        driving = self.R.columns(self._driving)
        return (driving @ driving.T).solve(driving)

    def solutions(self, multipliers: list[Multiplier]) -> ExactMatrix:
        """Return columns that span the values of these multipliers for which there is a P.

        The needed PEK must cancel the other rows of SK too, and (EK)ᵀPEK must be symmetric.
        """
        errors = []
        for key in multipliers:
            needed = self._needed_product(self.imbalances[key])
            remainder = self.imbalances[key] + self.R.T @ needed
            on_constants = self.EK.T @ needed
            errors.append(_as_row(stacked([remainder, on_constants - on_constants.T])))
        equations = stacked(errors)
        return null_space(equations @ equations.T)

    def imbalance(self, values: Mapping[Multiplier, object]) -> ExactMatrix:
        """Return SK, for these rational multipliers."""
        size = len(self.form.coordinates)
        terms = (self.imbalances[key].scaled(np.full(size, value)) for key, value in values.items())
        zero = self.K - self.K
        return reduce(add, terms, zero)

    def corrected(self, P: ExactMatrix, imbalance: ExactMatrix) -> ExactMatrix:
        """Return a symmetric P that cancels an imbalance.

        Only its rows and columns for the free outputs are changed.
        """
        error = self._needed_product(imbalance) - P @ self.EK
        change = error @ self._pick_free
        counted_twice = self._pick_free.T @ (self.EK.T @ error) @ self._pick_free
        return P + change + change.T - counted_twice

    def deviations(self) -> ExactMatrix:
        """Return each entry of s but the free outputs, less the value at which those make it rest.

        These signals are 0 on constant signals, so any quadratic form in them may be added to P.
        """
        interconnection, states = self.form.interconnection, self.form.states
        others = interconnection.columns.signal(
            states[~np.isin(states, interconnection.free_outputs)]
        )
        return others - others @ interconnection.at_rest

    def exact_multipliers(self, stated: Mapping[str, Array]) -> dict[str, Exact]:
        """Return rationals near the stated floats for which the form vanishes on K, or raise."""
        exact = {name: rationals(values) for name, values in stated.items()}
        used = [(name, group) for name, group in self.imbalances if stated[name][group]]
        floats = np.array([stated[name][group] for name, group in used])
        values = self._nearest_solution(used, floats)
        for (name, group), value in values.items():
            exact[name][group] = value
        imbalance = self.imbalance(values)
        P = self.corrected(ExactMatrix.of(stated[STORAGE]), imbalance)
        # The steps above only propose numbers. This test of SK + RᵀPEK = 0 decides.
        if imbalance + self.R.T @ (P @ self.EK):
            raise RuleNotApplicable("the form does not vanish on constant signals")
        return exact | {STORAGE: rationals(P.dense())}

    def _nearest_solution(self, used: list[Multiplier], stated: Array) -> dict[Multiplier, object]:
        """Return the solution that is nearest in least squares, relative to each one's size."""
        if not used:
            return {}
        basis = self.solutions(used)
        # Powers of two near 1/stated² keep the rationals short.
        exponents = np.frexp(stated)[1].clip(-_LARGEST_EXPONENT, _LARGEST_EXPONENT)
        weighted = basis.T @ ExactMatrix.diagonal(np.ldexp(1.0, -2 * exponents))
        nearest = basis @ (weighted @ basis).solve(weighted @ ExactMatrix.column(stated))
        return dict(zip(used, rationals(nearest.dense())[:, 0], strict=True))


def null_space(matrix: ExactMatrix) -> ExactMatrix:
    """Return independent columns that span the v with matrix @ v = 0."""
    basis, pivots = echelon(matrix)
    count = matrix.shape[1]
    spanning = ExactMatrix.diagonal(np.ones(count)) - ExactMatrix.picking(pivots, count).T @ basis
    return spanning.columns(np.delete(np.arange(count), pivots))


def _as_row(matrix: ExactMatrix) -> ExactMatrix:
    """Return a matrix's rows end to end."""
    rows, columns, values = matrix.entries
    height, width = matrix.shape
    return ExactMatrix(Entries(0 * rows, rows * width + columns, values), 1, height * width)
