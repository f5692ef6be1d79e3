"""Making a form vanish on constant signals, in rationals, where V can fall only with the rates.

With K the constant signals, S the offers' part of the form, and s = E·(coordinates) with the rate
R·(coordinates), the form is S + EᵀPR + RᵀPE. As RK = 0, it vanishes on K if SK + RᵀPEK = 0. Some
symmetric P solves that exactly if the multipliers meet a few linear equations.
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
"""An offer's name, and the number of one of its groups."""


class ConstantSignals:
    """The equations for one form, in which every member's output has a rate."""

    def __init__(self, form: MovingForm) -> None:
        if not all(form.orders.values()):
            raise RuleNotApplicable("the rate of some block's output has no bound")
        self.form, loop = form, form.loop
        states = loop.columns.rows(form.states)
        self.K = loop.at_rest[form.coordinates].columns(loop.free)
        self.R, self.EK = form.placed(loop.rate(states)), form.placed(states) @ self.K
        self.across = np.flatnonzero(~np.isin(form.coordinates, loop.free))
        """Coordinates that span all signals together with the constant ones."""
        # R is invertible on η and the rates, and EK is the identity on the free outputs.
        self._driving = np.arange(loop.columns.output_count, len(form.coordinates))
        self._free = ExactMatrix.picking(
            np.flatnonzero(np.isin(form.states, loop.free)), len(form.states)
        )
        self.pushes = dict(push for offer in form.offers for push in self._pushes(offer).items())
        """SK for each multiplier at 1, where that is not 0."""

    def _pushes(self, offer: Offer) -> dict[Multiplier, ExactMatrix]:
        left, right = self.form.placed(offer.left), self.form.placed(offer.right)
        left_still, right_still = left @ self.K, right @ self.K
        if not (left_still or right_still):
            return {}
        found = {}
        for group in np.unique(offer.groups).tolist():
            half = 0.5 * (offer.groups == group)
            if push := left.T @ right_still.scaled(half) + right.T @ left_still.scaled(half):
                found[offer.name, group] = push
        return found

    def _wanted(self, push: ExactMatrix) -> ExactMatrix:
        """Return the only PEK that could cancel a push."""
        return -(self._inverse @ push[self._driving])

    @cached_property
    def _inverse(self) -> ExactMatrix:
        """That of Rᵀ, on the coordinates that drive the states."""
        square = self.R.columns(self._driving)
        return (square @ square.T).solve(square)

    def solutions(self, multipliers: list[Multiplier]) -> ExactMatrix:
        """Return columns that span the values of these multipliers for which there is a P."""
        misses = []
        for key in multipliers:
            wanted = self._wanted(self.pushes[key])
            twist = self.EK.T @ wanted
            misses.append(_as_row(stacked([self.pushes[key] + self.R.T @ wanted, twist - twist.T])))
        equations = stacked(misses)
        basis, pivots = echelon(equations @ equations.T)
        identity = ExactMatrix.diagonal(np.ones(len(multipliers)))
        spanning = identity - ExactMatrix.picking(pivots, len(multipliers)).T @ basis
        return spanning.columns(np.delete(np.arange(len(multipliers)), pivots))

    def push(self, values: Mapping[Multiplier, object]) -> ExactMatrix:
        """Return SK."""
        size = len(self.form.coordinates)
        scaled = (self.pushes[key].scaled(np.full(size, value)) for key, value in values.items())
        return reduce(add, scaled, self.K - self.K)

    def corrected(self, storage: ExactMatrix, push: ExactMatrix) -> ExactMatrix:
        """Return a symmetric P that cancels a push, changing only the free outputs' entries."""
        miss = self._wanted(push) - storage @ self.EK
        change = miss @ self._free
        return storage + change + change.T - self._free.T @ (self.EK.T @ miss) @ self._free

    def gaps(self) -> ExactMatrix:
        """Return signals that span the combinations of the states that are 0 at rest."""
        loop = self.form.loop
        states = loop.columns.rows(self.form.states[~np.isin(self.form.states, loop.free)])
        return states - states @ loop.at_rest

    def exact_multipliers(self, stated: Mapping[str, Array]) -> dict[str, Exact]:
        """Return rationals beside the stated floats for which the form vanishes on K, or raise."""
        found = {name: rationals(values) for name, values in stated.items()}
        used = [(name, group) for name, group in self.pushes if stated[name][group]]
        values = self._nearest_solution(used, np.array([stated[n][group] for n, group in used]))
        for (name, group), value in values.items():
            found[name][group] = value
        push = self.push(values)
        storage = self.corrected(ExactMatrix.of(stated[STORAGE]), push)
        # All else here only proposes: this test decides.
        if push + self.R.T @ (storage @ self.EK):
            raise RuleNotApplicable("the form does not vanish on constant signals")
        return found | {STORAGE: rationals(storage.dense())}

    def _nearest_solution(self, used: list[Multiplier], stated: Array) -> dict[Multiplier, object]:
        """Return the solution that is nearest relative to each multiplier's size."""
        if not used:
            return {}
        basis = self.solutions(used)
        weights = ExactMatrix.diagonal(np.ldexp(1.0, -2 * np.frexp(stated)[1].clip(-400, 400)))
        weighted = basis.T @ weights
        nearest = basis @ (weighted @ basis).solve(weighted @ ExactMatrix.column(stated))
        return dict(zip(used, rationals(nearest.dense())[:, 0], strict=True))


def _as_row(matrix: ExactMatrix) -> ExactMatrix:
    rows, columns, values = matrix.entries
    height, width = matrix.shape
    return ExactMatrix(Entries(0 * rows, rows * width + columns, values), 1, height * width)
