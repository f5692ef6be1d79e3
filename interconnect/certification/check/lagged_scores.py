"""Writing a loop as dz/dt = γ(U(x) − v − z), with v = R(s)·dx/dt.

Here z is the scores, U(x) the payoffs at rest, and v what the filters add while x moves. The loop's
linear system is dξ/dt = Aξ + Bw + drive, where w is the nonlinear blocks' outputs. The scores read
only ξ, so U − v = z + (dz/dt)/γ is linear in ξ and w, for any γ. The γ that is taken cancels the
learner's lag. The states that U − v then still depends on are the *filter*. Their distance from
rest, ζ, obeys

    dζ/dt = Aζ + A⁻¹B·dx/dt,    v = Cζ.

See docs/proofs/potential-games.md.
"""

from __future__ import annotations

from collections import defaultdict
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

_MOST_STATES = 40  # of one part of R
_MOST_STATES_TIMES_CHANNELS = 160


class FilterPart(NamedTuple):
    """A diagonal block of W·R(s), where W holds the players' weights. It may occur many times."""

    system: System
    weights: Exact
    """Of its channels, each divided by that of the first."""
    shortage: float
    """A proved σ with Herm W·R(jω) ⪰ −σW at every frequency."""
    channels: Indices
    """A row for each copy of the block, with the entries of x that it reads."""
    states: Indices
    """A row for each copy, with its entries of ζ."""


class LaggedScores:
    """A loop in that form. Constant sources are left out, as they have a potential of their own.

    Attributes
    ----------
    lags
        Each player's 1/γ.
    payoffs
        U = payoffs @ y, where y is the outputs of all blocks.
    states, rest_offset
        ζ = ξ[states] + rest_offset @ y.
    A, B, C
        R(s) = C(sI − A)⁻¹B.
    """

    def __init__(self, loop: CutLoop) -> None:
        system = LinearSystem(loop.exact)
        self.loop, self.system = loop, system
        shares = system.outputs_of(loop.choices)
        has_choice = loop.has_choice[loop.player_of_action]
        pick_scores = ExactMatrix.picking(system.inputs_of(loop.choices), system.C.shape[0])
        self._pick_scores = pick_scores.where(has_choice)
        if self._pick_scores @ system.D:
            raise RuleNotApplicable("the scores must lag behind the strategies")
        scores = self._pick_scores @ system.C
        self.lags = self._lags(scores, shares)
        self._scores_over_gamma = ExactMatrix.diagonal(self.lags[loop.player_of_action]) @ scores

        # The filter is the states that z + (dz/dt)/γ reads, and all that drive those.
        from_states = scores + self._scores_over_gamma @ system.A
        read = np.unique(from_states.entries.columns)
        distances = dijkstra(system.A.pattern(), indices=read, min_only=True)
        self._filter = np.flatnonzero(np.isfinite(distances))
        if not np.isin(system.B[self._filter].entries.columns, shares).all():
            raise RuleNotApplicable("a nonlinear game's payoffs must pass through one lag alone")

        self.states = system.states[self._filter]
        self.A = system.A[self._filter].columns(self._filter)
        self.C = -from_states.columns(self._filter)
        pick_w = ExactMatrix.picking(system.outputs, loop.exact.width)
        self.rest_offset, self.payoffs = self._share_of_forcing(system.B @ pick_w)
        B = self.rest_offset.columns(loop.strategies)
        self.B = B.where(has_choice[B.entries.columns])

    def _share_of_forcing(self, drive: ExactMatrix) -> tuple[ExactMatrix, ExactMatrix]:
        """Return what a term of dξ/dt adds to ζ, and to U.

        With the term d the filter rests at −A⁻¹d, so ζ, its distance from rest, gains A⁻¹d.
        """
        try:
            rest_offset = self.A.solve(drive[self._filter])
        except ArithmeticError:
            raise TooLarge("its filter couples too many states") from None
        return rest_offset, self._scores_over_gamma @ drive + self.C @ rest_offset

    def constants(self) -> tuple[Array, Array]:
        """Return what the constant sources add to ζ, and to U."""
        rest_offset, payoffs = self._share_of_forcing(self.system.drive)
        payoffs += self._pick_scores @ self.system.offset
        return floats(rest_offset.dense())[:, 0], floats(payoffs.dense())[:, 0]

    def _lags(self, scores: ExactMatrix, shares: Indices) -> Exact:
        """Return each player's 1/γ: the one that cancels one chosen state in z + (dz/dt)/γ.

        Any positive γ is sound. A state that only the same action's share drives is more likely a
        filter's than the learner's lag, so one that is driven by something else is preferred.
        """
        loop, system = self.loop, self.system
        actions, states, gains = scores.entries  # an entry for each state that a score reads
        entries, drivers, _ = system.B[states].entries
        driven_by_others = np.append(
            entries[drivers != shares[actions[entries]]], system.drive[states].entries.rows
        )
        is_preferred = np.isin(np.arange(len(actions)), driven_by_others)
        order = np.lexsort((~is_preferred, loop.player_of_action[actions]))
        players, first = np.unique(loop.player_of_action[actions[order]], return_index=True)
        chosen = order[first]

        decays = -(scores @ system.A).at(actions[chosen], states[chosen])
        no_lag = RuleNotApplicable("the scores must pass through a first-order lag")
        if not decays.astype(bool).all():
            raise no_lag
        times = over(gains[chosen], decays)
        if not (times > 0).all():
            raise no_lag
        lags = np.ones(len(loop.layout), dtype=times.dtype)
        lags[players] = times
        return rationals(lags) if lags.dtype == object else lags

    def filter_parts(self, weights: Exact) -> list[FilterPart]:
        """Return the distinct parts of W·R that share no signal, each tested exactly."""
        channel_count = len(self.loop.strategies)
        size = channel_count + len(self.states)
        blocks = [
            self.C.entries.shifted(0, channel_count),
            self.B.entries.shifted(channel_count, 0),
            self.A.entries.shifted(channel_count, channel_count),
        ]
        matrix = ExactMatrix(Entries.join(blocks), size, size)  # [[0, C], [B, A]]
        return [
            self._tested(matrix[copies[0]].columns(copies[0]), np.array(copies), weights)
            for copies in self._equal_parts(matrix, weights)
        ]

    def _equal_parts(self, matrix: ExactMatrix, weights: Exact) -> list[list[Indices]]:
        """Group the matrix's uncoupled parts that have a state; each is given by its rows.

        Parts in one group have the same entries, and the same ratios of their players' weights. A
        large network has many parts but few groups, and only one of each needs the exact test.
        """
        channel_count = len(self.loop.strategies)
        _, part_of_row = connected_components(matrix.pattern(), directed=False)
        # Sorted by part, the matrix is block diagonal, and each part's entries stand together.
        order = np.argsort(part_of_row, kind="stable")
        rows, columns, values = matrix[order].columns(order).entries
        ends = np.cumsum(np.bincount(part_of_row))
        starts = np.append(0, ends[:-1])
        first_entries, last_entries = np.searchsorted(rows, [starts, ends])
        value_texts = [str(value) for value in values.tolist()]

        groups: dict[object, list[Indices]] = defaultdict(list)
        for k in np.unique(part_of_row[channel_count:]).tolist():
            part = order[starts[k] : ends[k]]
            entries = slice(first_entries[k], last_entries[k])
            players = self.loop.player_of_action[part[part < channel_count]]
            key = (
                str((weights[players] / weights[players[0]]).tolist()),
                (rows[entries] - starts[k]).tobytes(),
                (columns[entries] - starts[k]).tobytes(),
                *value_texts[entries],
            )
            groups[key].append(part)
        return list(groups.values())

    def _tested(self, matrix: ExactMatrix, copies: Indices, weights: Exact) -> FilterPart:
        """Return a part [[D, C], [B, A]] with its shortage of passivity, or raise if unstable."""
        from flint import fmpq_mat

        from nashloop.blocks.linear.passivity.frequency_test import hermitian_spectrum
        from nashloop.blocks.linear.passivity.roots import is_hurwitz
        from nashloop.blocks.linear.passivity.system import System

        channel_count = len(self.loop.strategies)
        width = int((copies[0] < channel_count).sum())
        channels, states = copies[:, :width], copies[:, width:] - channel_count
        order = states.shape[1]
        if order > _MOST_STATES or order * width > _MOST_STATES_TIMES_CHANNELS:
            raise TooLarge(f"its filter couples {order} states and {width} channels")

        dense = rationals(matrix.dense())
        A, B = fmpq_mat(dense[width:, width:].tolist()), fmpq_mat(dense[width:, :width].tolist())
        C, D = fmpq_mat(dense[:width, width:].tolist()), fmpq_mat(dense[:width, :width].tolist())
        channel_weights = weights[self.loop.player_of_action[channels[0]]]
        channel_weights = channel_weights / channel_weights[0]
        W = fmpq_mat(np.diag(channel_weights).tolist())
        system = System(A, B, W * C, D)
        spectrum = hermitian_spectrum(system.transfer().at, order, W)
        if spectrum is None or not is_hurwitz(A.charpoly()):
            raise RuleNotApplicable("its filter is not stable")
        shortage = -spectrum.infimum + 0.0  # never −0.0
        return FilterPart(system, floats(channel_weights), shortage, channels, states)
