"""The checks of proofs for δ-passive populations. See docs/proofs/populations.md.

Each population, with shares x and payoffs p, has a storage with dS/dt ≤ ẋ·ṗ − κ|ẋ|² − d, where
d ≥ 0 vanishes only at rest. Let W hold a weight w_p > 0 for each. Two things are asked of the
*payoff side*, which is the rest of the loop, from shares to payoffs.

1. It has a storage Q with dQ/dt ≤ −ẋ·W(ṗ − κẋ). Then V = Q + Σ w_p S_p falls unless all rest, and
   every run approaches the set of rest points.
2. At rest, Δx·W(Δp − κΔx) ≤ −m Δx·WΔx with m > 0. Then there is only one rest point.

The weighted sum shows both block by block. If the payoff side is a linear L(s), the first holds
when W(κ − L) is passive on the tangent space of the simplices, which is tested in rationals.
"""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from nashloop.blocks.core.arrays import Array
from nashloop.blocks.core.definite import Margin, margin_of
from nashloop.blocks.core.exact_numbers import Exact, Rational, floats, rational, rationals, times
from nashloop.blocks.core.layout import owners
from nashloop.blocks.core.wording import blocks_named
from nashloop.blocks.linear.passivity.linear_certificate import analyse

from ...numerics.exact_matrix import ExactMatrix
from .base import SectorCheck, require_choice
from .claim import Claim, Proof, RuleNotApplicable, TooLarge
from .cut_loop import CutLoop, Kind, tensor_games
from .linear_system import LinearSystem
from .weighted_sum import PlayerWeightsCheck

if TYPE_CHECKING:  # FLINT is imported only when it is needed
    from nashloop.blocks.linear.passivity.exact import ExactAnalysis
    from nashloop.blocks.linear.passivity.large import LargeAnalysis

MOST_ROWS = 60


class PayoffSide:
    """A linear payoff side, L(s) = C(sI − A)⁻¹B + D.

    Its inputs are the *moves*, each of which shifts share from a player's first action to another.
    Its outputs are what those moves gain. ``player`` says whose each move is.
    """

    def __init__(self, loop: CutLoop) -> None:
        if games := tensor_games(loop):
            raise RuleNotApplicable(f"game '{games[0].name}' is not linear")
        require_choice(loop)
        system = LinearSystem(loop.exact)  # its only ports are the populations
        moves = loop.moves
        self.loop, self.states = loop, system.states
        self.player = owners(tuple(size - 1 for size in loop.layout))
        self.A, self.B = system.A, system.B @ moves
        self.C, self.D = moves.T @ system.C, moves.T @ system.D @ moves

    @cached_property
    def gain_at_rest(self) -> ExactMatrix:
        """L(0)."""
        try:
            return self.D - self.C @ self.A.solve(self.B)
        except ArithmeticError:
            raise TooLarge("too many of its states are coupled") from None

    @cached_property
    def balanced_weights(self) -> Exact:
        """Weights under which p's largest effect on q equals q's on p, along a spanning forest.

        Only these can make W·L(0) symmetric or skew between the players.
        """
        import networkx as nx

        rows, columns, values = self.gain_at_rest.entries
        largest: dict[tuple[int, int], Rational] = {}  # by the player affected, and then by whom
        pairs = zip(self.player[rows].tolist(), self.player[columns].tolist(), strict=True)
        for pair, size in zip(pairs, np.abs(rationals(values)), strict=True):
            largest[pair] = max(largest.get(pair, size), size)
        graph = nx.Graph((p, q) for p, q in largest if (q, p) in largest)
        weights = rationals(np.ones(len(self.loop.layout)))
        for linked in nx.connected_components(graph):
            for p, q in nx.bfs_edges(graph, min(linked)):
                weights[q] = weights[p] * largest[p, q] / largest[q, p]
        return np.asarray(weights / weights.max())

    def exact_weights(self, weights: Array) -> Exact:
        """Return a proof's weights as rationals. The balanced ones are recognised, such as 1/3."""
        if not (weights > 0).all():
            raise RuleNotApplicable("the weights are not all positive")
        if (floats(self.balanced_weights) == weights).all():
            return self.balanced_weights
        return rationals(weights)

    def _supply(self, gain: ExactMatrix, weights: Exact, kappa: Array) -> ExactMatrix:
        """Return W(κ − gain), over the moves."""
        weighted = ExactMatrix.diagonal(weights[self.player]) @ gain
        return self.loop.metric(times(weights, kappa)) - weighted

    def analysis(self, weights: Exact, kappa: Array) -> ExactAnalysis | LargeAnalysis:
        """Return the passivity test of the filter W(κ − L)."""
        from flint import fmpq_mat

        from nashloop.blocks.linear.passivity.system import System

        rows = sum(self.B.shape)
        if rows > MOST_ROWS:
            raise TooLarge(f"its {rows} states and channels exceed the limit of {MOST_ROWS}")
        C = -(ExactMatrix.diagonal(weights[self.player]) @ self.C)
        D = self._supply(self.D, weights, kappa)
        matrices = [
            fmpq_mat(*matrix.shape, list(rationals(matrix.dense()).flat))
            for matrix in (self.A, self.B, C, D)
        ]
        return analyse(System(*matrices))

    def require_passive(self, weights: Exact, kappa: Array) -> None:
        """Raise unless W(κ − L) has a storage: condition 1."""
        D = self._supply(self.D, weights, kappa)
        if not self.A.shape[0] and not D + D.T:  # static and skew, which passes at any size
            return
        analysis = self.analysis(weights, kappa)
        if analysis.input_index >= 0:
            return
        if analysis.positive_real is None:
            raise TooLarge("it is too large for the exact test, and no strict bound was found")
        if analysis.positive_real:
            raise RuleNotApplicable("a state that the shares do not reach leaves no storage")
        raise RuleNotApplicable("the payoffs supply more than the populations dissipate")

    def margin_at_rest(self, weights: Exact, kappa: Array) -> Margin:
        """Return the largest m with Δx·W(L(0) − κ)Δx ≤ −m Δx·WΔx: condition 2."""
        rows = len(self.player)
        if rows > MOST_ROWS:
            raise TooLarge(f"its {rows} channels exceed the limit of {MOST_ROWS}")
        supply = self._supply(self.gain_at_rest, weights, kappa)
        twice_form = -(supply + supply.T)
        norm = self.loop.metric(weights)

        def in_rationals() -> tuple[Exact, Exact]:
            return rationals(twice_form.dense())[None] * rational(0.5), rationals(norm.dense())

        scaling = self.loop.scaling  # to nearly orthonormal coordinates
        scaled_form = (scaling.T @ twice_form.ball() @ scaling)[None] / 2
        margin = margin_of(scaled_form, scaling.T @ norm.ball() @ scaling, in_rationals)
        if margin is None:
            raise RuleNotApplicable("the gains lie beyond the range of double precision")
        return margin


_FALLS = "the storage falls unless every population rests"
_TO_A_SET = Claim(_FALLS, one_point=False, needs_margin=False)


class DeltaPassiveCheck(SectorCheck):
    """What these checks share. They need bounded payoffs that have a rate."""

    claim = Claim(f"{_FALLS}; the margin leaves room for only one rest point", one_point=True)
    takes = Kind.POPULATIONS

    def __init__(self, loop: CutLoop, integrators: list[str]) -> None:
        self.require_kinds(loop)
        if integrators:
            raise RuleNotApplicable(
                f"{blocks_named(integrators)}: the mode at s = 0 does not decay, "
                "so the populations' payoffs may be unbounded"
            )
        for node in loop.other_nonlinear:
            if node.equations.derivative or node.equations.states:
                raise RuleNotApplicable(f"block '{node.name}' is nonlinear and has states")
        super().__init__(loop, integrators)

    def kappa(self, cocoercivity: Array) -> Array:
        """Return each κ in dS/dt ≤ ẋ·ṗ − κ|ẋ|². It is 0 for all but the logit protocol."""
        return np.asarray(cocoercivity * (self.loop.temperatures > 0))


class DeltaSumCheck(DeltaPassiveCheck, PlayerWeightsCheck):
    """Both conditions by the weighted sum, whose inequalities hold for rates too, at any size."""

    takes = Kind.POPULATIONS | Kind.CLASSES

    def margin(self, proof: Proof, cocoercivity: Array) -> Margin:
        return super().margin(proof, self.kappa(cocoercivity))


class DeltaFrequencyCheck(DeltaPassiveCheck):
    """Both conditions for a linear payoff side as one system, which may be only just passive."""

    def __init__(self, loop: CutLoop, integrators: list[str]) -> None:
        super().__init__(loop, integrators)
        self.side = PayoffSide(loop)

    def margin(self, proof: Proof, cocoercivity: Array) -> Margin:
        weights = self.side.exact_weights(self.loop.joined(proof.weights))
        kappa = self.kappa(cocoercivity)
        margin = self.side.margin_at_rest(weights, kappa)
        if margin.floor > 0:  # otherwise the proof fails, and the costly test can be spared
            self.side.require_passive(weights, kappa)
        return margin


class DeltaSumToSetCheck(DeltaSumCheck):
    """Condition 1 alone: the weighted sum, with a margin that may be exactly zero."""

    claim = _TO_A_SET


class DeltaFrequencyToSetCheck(DeltaFrequencyCheck):
    """Condition 1 alone, for a linear payoff side."""

    claim = _TO_A_SET

    def margin(self, proof: Proof, cocoercivity: Array) -> Margin:
        weights = self.side.exact_weights(self.loop.joined(proof.weights))
        self.side.require_passive(weights, self.kappa(cocoercivity))
        return Margin(0.0, 0.0, np.zeros(0))
