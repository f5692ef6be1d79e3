"""A loop as dz/dt = γ(U(x) − v − z), with U static and v = R(s) dx/dt. See docs/potential-games.md.

Such a split holds for any γ. The one taken cancels the learner's lag, wherever that is wired.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components, dijkstra

from nashloop.blocks.core.arrays import Array, Indices
from nashloop.blocks.core.entries import Entries
from nashloop.blocks.core.exact_numbers import Exact, floats, over, rationals

from ...numerics.exact_matrix import ExactMatrix
from .claim import RuleNotApplicable, TooLarge
from .cut_loop import CutLoop
from .linear_system import LinearSystem

if TYPE_CHECKING:
    from nashloop.blocks.linear.passivity.system import System

_MOST_STATES, _MOST_PRODUCT = 40, 160  # of one part of R, and of its states and channels


class FilterPart(NamedTuple):
    """A diagonal block of W·R(s); ``channels`` and ``states`` have a row for each copy of it."""

    system: System
    weights: Exact
    """Of its channels, over that of the first."""
    shortage: float
    """A proved σ with Herm W·R(jω) ⪰ −σW at every frequency."""
    channels: Indices
    states: Indices


class LaggedScores:
    """U = ``payoffs`` @ y, and the filter's state is ζ = ξ[states] + ``steady`` @ y.

    Here y is the outputs. The check needs no `constants`, as those have a potential of their own.
    """

    def __init__(self, loop: CutLoop) -> None:
        self.loop, self.system = loop, (system := LinearSystem(loop.exact))
        shares, moving = system.outputs_of(loop.choices), loop.has_choice[loop.player]
        scores = ExactMatrix.picking(system.inputs_of(loop.choices), system.C.shape[0])
        self._scores = scores.where(moving)
        if self._scores @ system.D:
            raise RuleNotApplicable("the scores must lag behind the strategies")
        read = self._scores @ system.C
        self.lags = self._lags(read, shares)
        # U − v is z + (dz/dt)/γ; the states that are left in that are the filter's.
        self._lagged = ExactMatrix.diagonal(self.lags[loop.player]) @ read
        left = read + self._lagged @ system.A
        sources = np.unique(left.entries.columns)
        distances = dijkstra(system.A.pattern(), indices=sources, min_only=True)
        self._kept = kept = np.flatnonzero(np.isfinite(distances))
        if not np.isin(system.B[kept].entries.columns, shares).all():
            raise RuleNotApplicable("a nonlinear game's payoffs must pass through one lag alone")
        self.states = system.states[kept]
        self.A, self.C = system.A[kept].columns(kept), -left.columns(kept)
        outputs = ExactMatrix.picking(system.outputs, loop.exact.width)
        self.steady, self.payoffs = self._responses(system.B @ outputs)
        B = self.steady.columns(loop.strategies)
        self.B = B.where(moving[B.entries.columns])

    def _responses(self, drive: ExactMatrix) -> tuple[ExactMatrix, ExactMatrix]:
        """Return what a term of dξ/dt adds to ζ, and to U."""
        try:
            steady = self.A.solve(drive[self._kept])
        except ArithmeticError:
            raise TooLarge("its filter couples too many states") from None
        return steady, self._lagged @ drive + self.C @ steady

    def constants(self) -> tuple[Array, Array]:
        """Return what the constant sources add to ζ, and to U."""
        steady, paid = self._responses(self.system.drive)
        paid += self._scores @ self.system.offset
        return floats(steady.dense())[:, 0], floats(paid.dense())[:, 0]

    def _lags(self, read: ExactMatrix, shares: Indices) -> Exact:
        """Return each player's 1/γ: that of a state in its scores, if possible one behind payoffs.

        A state that only the same action's probability drives is more likely a filter's.
        """
        loop, system, (rows, columns, values) = self.loop, self.system, read.entries
        driven, by, _ = system.B[columns].entries
        foreign = np.append(driven[by != shares[rows[driven]]], system.drive[columns].entries.rows)
        order = np.lexsort((~np.isin(np.arange(len(rows)), foreign), loop.player[rows]))
        players, first = np.unique(loop.player[rows[order]], return_index=True)
        picked = order[first]
        rates = -(read @ system.A).at(rows[picked], columns[picked])
        if not rates.astype(bool).all() or not ((found := over(values[picked], rates)) > 0).all():
            raise RuleNotApplicable("the scores must pass through a first-order lag")
        lags = np.ones(len(loop.layout), dtype=found.dtype)
        lags[players] = found
        return rationals(lags) if lags.dtype == object else lags

    def filter_parts(self, weights: Exact) -> list[FilterPart]:
        """Return the distinct parts of W·R that share no signal, each tested exactly."""
        size = len(self.loop.strategies)
        placed = self.C.entries.shifted(0, size), self.B.entries.shifted(size, 0)
        whole = Entries.join([*placed, self.A.entries.shifted(size, size)])
        matrix = ExactMatrix(whole, *(size + len(self.states),) * 2)
        part = connected_components(matrix.pattern(), directed=False)[1]
        order = np.argsort(part, kind="stable")
        matrix, ends = matrix[order].columns(order), np.cumsum(np.bincount(part))
        (rows, columns, values), starts = matrix.entries, np.append(0, ends[:-1])
        cuts, spelled = np.searchsorted(rows, [starts, ends]), list(map(str, values.tolist()))
        copies: dict[object, list[Indices]] = {}
        for k in np.unique(part[size:]).tolist():
            members, own = order[starts[k] : ends[k]], slice(*cuts[:, k])
            players = self.loop.player[members[members < size]]
            ratios = str((weights[players] / weights[players[0]]).tolist())
            places = (rows[own] - starts[k]).tobytes(), (columns[own] - starts[k]).tobytes()
            copies.setdefault((ratios, *places, *spelled[own]), []).append(members)
        place = np.argsort(order)
        return [
            self._tested(matrix[place[own[0]]].columns(place[own[0]]), np.array(own), weights)
            for own in copies.values()
        ]

    def _tested(self, matrix: ExactMatrix, members: Indices, weights: Exact) -> FilterPart:
        from flint import fmpq_mat

        from nashloop.blocks.linear.passivity.frequency_test import hermitian_spectrum
        from nashloop.blocks.linear.passivity.roots import is_hurwitz
        from nashloop.blocks.linear.passivity.system import System

        size = len(self.loop.strategies)
        count = int((members[0] < size).sum())
        channels, states = members[:, :count], members[:, count:] - size
        if (order := states.shape[1]) > _MOST_STATES or order * count > _MOST_PRODUCT:
            raise TooLarge(f"its filter couples {order} states and {count} channels")
        own = weights[self.loop.player[channels[0]]]
        own, dense = own / own[0], rationals(matrix.dense())
        sides = slice(count, None), slice(count)
        A, B, C, D = (fmpq_mat(dense[down, across].tolist()) for down in sides for across in sides)
        metric = fmpq_mat(np.diag(own).tolist())
        system = System(A, B, metric * C, D)
        spectrum = hermitian_spectrum(system.transfer().at, order, metric)
        if spectrum is None or not is_hurwitz(A.charpoly()):
            raise RuleNotApplicable("its filter is not stable")
        return FilterPart(system, floats(own), -spectrum.infimum + 0.0, channels, states)
