"""The checks of proofs by a game's weighted potential F. See docs/proofs/potential-games.md.

For choice maps, the loop is written as dz/dt = γ(U(x) − v − z), with v = R(s)·dx/dt. Let W hold the
players' weights w_p, and κ_p be the cocoercivity of their choice maps. Suppose that

1. WU = ∇F along the simplices;
2. Herm[W·R(jω)] + Wκ/γ ⪰ mW at every ω, for some m > 0.

Then V = Σ w_p ε_p h(x_p) − F(x) + ζ·Pζ falls with |dx/dt|², where h is the regulariser, ζ the state
of R, and P comes from the KYP lemma. So every run approaches the set of rest points.

Populations that move uphill need only condition 1, and no filter. See docs/proofs/populations.md.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from nashloop.blocks.core.arrays import EPS, Array
from nashloop.blocks.core.balls import TINY
from nashloop.blocks.core.definite import Margin
from nashloop.blocks.core.exact_numbers import floats
from nashloop.blocks.games import monotonicity

from ...numerics.exact_matrix import ExactMatrix
from .base import Check, require_choice, require_stable
from .claim import NEAR_MISS, Claim, Proof, RuleNotApplicable
from .cut_loop import CutLoop, Kind
from .lagged_scores import LaggedScores
from .potential_weights import played_games, potential_weights


class PotentialPayoffs:
    """Condition 1, for the payoffs U = ``payoffs`` @ (the blocks' outputs).

    It raises `RuleNotApplicable` unless that holds to within rounding; see `require_exact`.

    Attributes
    ----------
    matrix, games
        The part of U that is linear in the strategies, and the nonlinear games.
    exact_weights, weights
        Each w_p, as a rational and as a float.
    declared
        The games whose potential is declared, and so taken on trust.
    """

    def __init__(self, loop: CutLoop, payoffs: ExactMatrix) -> None:
        self.loop, self.payoffs = loop, payoffs
        self.games = played_games(loop, payoffs)
        self.matrix = payoffs.columns(loop.strategies)
        weights = potential_weights(loop, self.matrix, self.games)
        self.exact_weights, self._is_exact, self._is_near_miss = weights
        self.weights = floats(self.exact_weights)
        self.declared = [game.node for game in self.games if game.node.declares_potential]

    def require_exact(self) -> None:
        """Raise if the weights hold only to within rounding."""
        if self._is_exact:
            return
        if self._is_near_miss:
            raise RuleNotApplicable(
                f"the game misses a weighted potential {NEAR_MISS}. The rest of the proof that "
                "runs approach rest holds, but it needs an exact one. Payoffs built from integers, "
                "or from multiples of a power of two, keep a potential exact"
            )
        raise RuleNotApplicable("the game has no weighted potential")


class _Hypomonotonicity(NamedTuple):
    """A matrix game's μ: as estimated, a proved upper bound, and the size of the matrix."""

    value: float
    bound: float
    size: float


class PotentialLoop(PotentialPayoffs):
    """Both conditions, for choice maps. ``parts`` are the diagonal blocks of W·R."""

    def __init__(self, loop: CutLoop) -> None:
        self.scores = LaggedScores(loop)
        super().__init__(loop, self.scores.payoffs)
        self.parts = self.scores.filter_parts(self.exact_weights)

    def excess(self, cocoercivity: Array) -> Array:
        """Return each channel's κ/γ, rounded down."""
        lags = np.nextafter(floats(self.scores.lags), 0)
        return np.nextafter(cocoercivity * lags, 0)[self.loop.player_of_action]

    def rate_margin(self, cocoercivity: Array) -> Margin:
        """Return the m of condition 2: the least κ/γ less the shortage of passivity of R.

        If that is positive, it raises unless condition 1 holds exactly.
        """
        surplus = self.excess(cocoercivity)
        for part in self.parts:
            surplus[part.channels] -= part.shortage
        least = surplus[self.loop.has_choice[self.loop.player_of_action]].min()
        floor = float(np.nextafter(least, -np.inf))
        if floor > 0:
            self.require_exact()
        return Margin(floor, floor, np.zeros(0), resolution=1e-11 * abs(floor))

    def unique_margin(self, cocoercivity: Array) -> Margin:
        """Return m = min κ − μ, so that Σ w_p(Δx_p·ΔU_p − κ_p|Δx_p|²) ≤ −m Σ w_p|Δx_p|².

        Between two rest points that sum is at least 0. So if m > 0 there is only one.
        """
        mu = self._hypomonotonicity
        kappa = float(cocoercivity[self.loop.has_choice].min())
        floor = float(np.nextafter(kappa - mu.bound, -np.inf))
        resolution = 1e-8 * mu.size + 1e-11 * kappa
        return Margin(kappa - mu.value, floor, np.zeros(0), resolution)

    @cached_property
    def _hypomonotonicity(self) -> _Hypomonotonicity:
        """The matrix game's μ in the weighted norm, which is that of √W·matrix/√W."""
        if self.games:
            raise RuleNotApplicable("it covers matrix games alone")
        root = np.sqrt(self.weights)[self.loop.player_of_action]
        scaled = sparse.csr_array(
            sparse.diags_array(root) @ self.matrix.rounded() @ sparse.diags_array(1 / root)
        )
        size = float(max(abs(scaled).sum(axis=axis).max() for axis in (0, 1)))  # ≥ its norm
        if not np.isfinite(size):
            raise RuleNotApplicable("the payoffs lie beyond the range of double precision")
        value, bound, _ = monotonicity.of_matrix(scaled, self.loop.layout)
        # The two further terms cover the rounding of the scaled entries, and their underflow.
        bound = bound + 16 * EPS * size + TINY * len(root) / root.min()
        return _Hypomonotonicity(value, bound, size)


def _potential_loop(loop: CutLoop) -> PotentialLoop:
    """Return the `PotentialLoop`, or raise. Two checks share it, so a refusal is kept too."""

    def attempt() -> PotentialLoop | RuleNotApplicable:
        try:
            with np.errstate(all="ignore"):  # an overflow leaves NaN, which fails every check
                return PotentialLoop(loop)
        except RuleNotApplicable as reason:
            return reason

    outcome = loop.cached("potential", attempt)
    if isinstance(outcome, RuleNotApplicable):
        raise outcome.with_traceback(None)
    return outcome


def _population_potential(loop: CutLoop) -> PotentialPayoffs:
    """Return the payoffs of populations that follow them uphill, or raise `RuleNotApplicable`."""
    if loop.exact.size > sum(node.equations.states for node in loop.populations.values()):
        raise RuleNotApplicable("it covers no filter")
    for name, node in loop.populations.items():
        if node.certificate.basis != "proved":
            raise RuleNotApplicable(f"the protocol of '{name}' is not known to move uphill")
    payoffs = loop.exact.linear_part[0][loop.scores]
    has_choice = loop.has_choice[loop.player_of_action]
    potential = PotentialPayoffs(loop, payoffs.where(has_choice[payoffs.entries.rows]))
    potential.require_exact()
    return potential


class ForcedWeightsCheck(Check):
    """A proof by a potential. The game forces its weights, and it holds nothing else."""

    potential: PotentialPayoffs

    def _require_weights(self, proof: Proof) -> None:
        if not np.array_equal(self.loop.joined(proof.weights), self.potential.weights):
            raise RuleNotApplicable("these are not the potential's weights")

    def assumptions(self, proof: Proof) -> list[str]:
        return [
            f"block '{node.name}' is continuous, with the declared potential"
            for node in self.potential.declared
        ]


class PotentialCheck(ForcedWeightsCheck):
    """Conditions 1 and 2, for choice maps."""

    claim = Claim("the storage falls with |dx/dt|²", one_point=False)
    potential: PotentialLoop

    def __init__(self, loop: CutLoop, integrators: list[str]) -> None:
        super().__init__(loop, integrators)
        require_choice(loop)
        require_stable(integrators)
        self.potential = _potential_loop(loop)

    def margin(self, proof: Proof, cocoercivity: Array) -> Margin:
        self._require_weights(proof)
        return self.potential.rate_margin(cocoercivity)


class UniquePotentialCheck(PotentialCheck):
    """The same, where the regularised potential is strictly concave, so has one rest point."""

    claim = Claim("the storage falls with |dx/dt|² until the only rest point", one_point=True)

    def margin(self, proof: Proof, cocoercivity: Array) -> Margin:
        margins = super().margin(proof, cocoercivity), self.potential.unique_margin(cocoercivity)
        return min(margins, key=lambda margin: margin.floor)


class PositiveCorrelationCheck(ForcedWeightsCheck):
    """V = Σ w_p ε_p Σ x log x − F(x) falls unless all rest, as each population moves uphill."""

    claim = Claim(
        "the potential rises unless every population rests", one_point=False, needs_margin=False
    )
    takes = Kind.POPULATIONS

    def __init__(self, loop: CutLoop, integrators: list[str]) -> None:
        super().__init__(loop, integrators)
        self.potential = _population_potential(loop)

    def margin(self, proof: Proof, cocoercivity: Array) -> Margin:
        self._require_weights(proof)
        return Margin(0.0, 0.0, np.zeros(0))
