"""The linear path L(s) from the populations' shares to their payoffs, in rationals.

δ-passive populations need ∫ ẋ·W(ṗ − κẋ) dt to be bounded above: W(κ − L) is positive real on T.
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
    """dξ/dt = Aξ + Bm and q = Cξ + Dm, for the `CutLoop.moves` m and the payoffs' differences q."""

    def __init__(self, loop: CutLoop) -> None:
        if games := tensor_games(loop):
            raise RuleNotApplicable(f"game '{games[0].name}' is not linear")
        require_choice(loop)
        system, moves = LinearSystem(loop.exact), loop.moves  # its only ports are the populations
        self.loop, self.states = loop, system.states
        self.player = owners(tuple(size - 1 for size in loop.layout))
        self.A, self.B = system.A, system.B @ moves
        self.C, self.D = moves.T @ system.C, moves.T @ system.D @ moves

    @cached_property
    def gain(self) -> ExactMatrix:
        """L(0)."""
        try:
            return self.D - self.C @ self.A.solve(self.B)
        except ArithmeticError:
            raise TooLarge("too many of its states are coupled") from None

    @cached_property
    def balanced(self) -> Exact:
        """Weights with which each pair of players pulls equally hard on the other, at s = 0.

        Only these can make L(0) symmetric or skew between the players.
        """
        import networkx as nx

        rows, columns, values = self.gain.entries
        pull: dict[tuple[int, int], Rational] = {}
        pairs = zip(self.player[rows].tolist(), self.player[columns].tolist(), strict=True)
        for pair, size in zip(pairs, np.abs(rationals(values)), strict=True):
            pull[pair] = max(pull.get(pair, size), size)
        graph = nx.Graph(pair for pair in pull if pair[::-1] in pull)
        weights = rationals(np.ones(len(self.loop.layout)))
        for family in nx.connected_components(graph):
            for p, q in nx.bfs_edges(graph, min(family)):
                weights[q] = weights[p] * pull[p, q] / pull[q, p]
        return np.asarray(weights / weights.max())

    def exact_weights(self, weights: Array) -> Exact:
        """Return the weights that these stand for: a float cannot hold 1/3."""
        if not (weights > 0).all():
            raise RuleNotApplicable("the weights are not all positive")
        return self.balanced if (floats(self.balanced) == weights).all() else rationals(weights)

    def _supply(self, path: ExactMatrix, weights: Exact, surplus: Array) -> ExactMatrix:
        """Return W(κ − path)."""
        weighted = ExactMatrix.diagonal(weights[self.player]) @ path
        return self.loop.mass(times(weights, surplus)) - weighted

    def analysis(self, weights: Exact, surplus: Array) -> ExactAnalysis | LargeAnalysis:
        """Return the filter test of W(κ − L)."""
        from flint import fmpq_mat

        from nashloop.blocks.linear.passivity.system import System

        if (rows := sum(self.B.shape)) > MOST_ROWS:
            raise TooLarge(f"its {rows} states and channels exceed the limit of {MOST_ROWS}")
        output = -(ExactMatrix.diagonal(weights[self.player]) @ self.C)
        parts = self.A, self.B, output, self._supply(self.D, weights, surplus)
        matrices = (fmpq_mat(*own.shape, list(rationals(own.dense()).flat)) for own in parts)
        return analyse(System(*matrices))

    def require_passive(self, weights: Exact, surplus: Array) -> None:
        """Raise unless W(κ − L) has a storage. With no states, a skew one passes at any size."""
        direct = self._supply(self.D, weights, surplus)
        if not (self.A.shape[0] or direct + direct.T):
            return
        if not (analysis := self.analysis(weights, surplus)).input_index >= 0:
            if analysis.positive_real is None:
                raise TooLarge("it is too large for the exact test, and no strict bound was found")
            if analysis.positive_real:
                raise RuleNotApplicable("a state that the shares do not reach leaves no storage")
            raise RuleNotApplicable("the payoffs supply more than the populations dissipate")

    def margin_at_rest(self, weights: Exact, surplus: Array) -> Margin:
        """Return the largest m with Σ w_p(Δx_p·Δp_p − κ_p|Δx_p|²) ≤ −m Σ w_p|Δx_p|² at s = 0."""
        if (rows := len(self.player)) > MOST_ROWS:
            raise TooLarge(f"its {rows} channels exceed the limit of {MOST_ROWS}")
        supply, mass = self._supply(self.gain, weights, surplus), self.loop.mass(weights)
        form, scaling = -(supply + supply.T), self.loop.scaling

        def exact() -> tuple[Exact, Exact]:
            return rationals(form.dense())[None] * rational(0.5), rationals(mass.dense())

        forms, scaled = (scaling.T @ own.ball() @ scaling for own in (form, mass))
        if (margin := margin_of(forms[None] / 2, scaled, exact)) is None:
            raise RuleNotApplicable("the gains lie beyond the range of double precision")
        return margin


_FALLS = "the storage falls unless every population rests"
_A_SET = Claim(_FALLS, one_point=False, needs_margin=False)


class RatesCheck(SectorCheck):
    """V = Σ w_p S_p(x_p, p_p) + a quadratic storage of dξ/dt, for δ-passive populations.

    A margin of zero gives convergence to the set of rest points, and a positive one shows that
    there is only one.
    """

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

    def surplus(self, cocoercivity: Array) -> Array:
        """Return each κ in dS/dt ≤ ẋ·ṗ − κ|ẋ|², which only the logit protocol has."""
        return np.asarray(cocoercivity * (self.loop.temperatures > 0))


class DeltaSumCheck(RatesCheck, PlayerWeightsCheck):
    """The weighted sum, on rates. Each block enters by itself, so it reaches any size."""

    takes = Kind.POPULATIONS | Kind.CLASSES

    def margin(self, proof: Proof, cocoercivity: Array) -> Margin:
        return super().margin(proof, self.surplus(cocoercivity))


class DeltaFrequencyCheck(RatesCheck):
    """The linear path from shares to payoffs as one system, which may be only just passive."""

    def __init__(self, loop: CutLoop, integrators: list[str]) -> None:
        super().__init__(loop, integrators)
        self.side = PayoffSide(loop)

    def margin(self, proof: Proof, cocoercivity: Array) -> Margin:
        weights = self.side.exact_weights(self.loop.joined(proof.weights))
        surplus, margin = self.surplus(cocoercivity), Margin(0.0, 0.0, np.zeros(0))
        if self.claim.one_point:
            margin = self.side.margin_at_rest(weights, surplus)
        if margin.floor > 0 or not self.claim.one_point:
            self.side.require_passive(weights, surplus)
        return margin


class DeltaSumToSetCheck(DeltaSumCheck):
    """The same sum, where its margin is exactly zero."""

    claim = _A_SET


class DeltaFrequencyToSetCheck(DeltaFrequencyCheck):
    """The same test, with no margin at s = 0."""

    claim = _A_SET
