"""Lagged scores in a weighted potential game, and the two margins of that proof."""

from abc import abstractmethod
from functools import cached_property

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
from .potential_weights import potential_weights, seated_games


class PotentialPayoffs:
    """Static payoffs, given over the outputs, with the weights of their potential."""

    def __init__(self, loop: CutLoop, payoffs: ExactMatrix) -> None:
        self.loop, self.payoffs, self.games = loop, payoffs, seated_games(loop, payoffs)
        self.matrix = payoffs.columns(loop.strategies)
        weights = potential_weights(loop, self.matrix, self.games)
        self.exact_weights, self.exact, self.near_miss = weights
        self.weights = floats(self.exact_weights)
        self.declared = [node for node, *_ in self.games if node.declares_potential]

    def require_exact(self) -> None:
        """Raise if the weights hold only to within rounding."""
        if not (self.exact or self.near_miss):
            raise RuleNotApplicable("the game has no weighted potential")
        if not self.exact:
            raise RuleNotApplicable(
                f"the game misses a weighted potential {NEAR_MISS}. The rest of the proof that "
                "runs approach rest holds, but it needs an exact one. Payoffs built from integers, "
                "or from multiples of a power of two, keep a potential exact"
            )


class PotentialLoop(PotentialPayoffs):
    """All of the proof for lagged scores that does not depend on the temperature."""

    def __init__(self, loop: CutLoop) -> None:
        self.scores = LaggedScores(loop)
        super().__init__(loop, self.scores.payoffs)
        self.parts = self.scores.filter_parts(self.exact_weights)

    def excess(self, cocoercivity: Array) -> Array:
        """Return each channel's κ/γ, rounded down."""
        lags = np.nextafter(floats(self.scores.lags), 0)
        return np.nextafter(cocoercivity * lags, 0)[self.loop.player]

    def rate_margin(self, cocoercivity: Array) -> Margin:
        """Return the m in dV/dt ≤ −m Σ w_p|dx_p/dt|²."""
        left = self.excess(cocoercivity)
        for part in self.parts:
            left[part.channels] -= part.shortage
        floor = float(np.nextafter(left[self.loop.has_choice[self.loop.player]].min(), -np.inf))
        if floor > 0:
            self.require_exact()
        return Margin(floor, floor, np.zeros(0), 1e-11 * abs(floor))

    def unique_margin(self, cocoercivity: Array) -> Margin:
        """Return an m with Σ w_p(Δx_p·ΔU_p − κ_p|Δx_p|²) ≤ −m Σ w_p|Δx_p|²."""
        value, bound, size = self._curvature
        least = float(cocoercivity[self.loop.has_choice].min())
        floor = float(np.nextafter(least - bound, -np.inf))
        return Margin(least - value, floor, np.zeros(0), 1e-8 * size + 1e-11 * least)

    @cached_property
    def _curvature(self) -> tuple[float, float, float]:
        """The matrix game's μ in the weighted norm, a bound on it, and the size of its terms."""
        if self.games:
            raise RuleNotApplicable("it covers matrix games alone")
        root, rounded = np.sqrt(self.weights)[self.loop.player], self.matrix.rounded()
        scaled = sparse.csr_array(sparse.diags_array(root) @ rounded @ sparse.diags_array(1 / root))
        size = float(max(abs(scaled).sum(axis=axis).max() for axis in (0, 1)))
        if not np.isfinite(size):
            raise RuleNotApplicable("the payoffs lie beyond the range of double precision")
        value, bound, _ = monotonicity.of_matrix(scaled, self.loop.layout)
        return value, bound + 16 * EPS * size + TINY * len(root) / root.min(), size


def population_potential(loop: CutLoop) -> PotentialPayoffs:
    """Return the payoffs of populations that follow them uphill, or raise `RuleNotApplicable`."""
    if loop.exact.size > sum(node.equations.states for node in loop.populations.values()):
        raise RuleNotApplicable("it covers no filter")
    for name, node in loop.populations.items():
        if node.certificate.basis != "proved":
            raise RuleNotApplicable(f"the protocol of '{name}' is not known to move uphill")
    payoffs = loop.exact.linear_part[0][loop.scores]
    found = PotentialPayoffs(
        loop, payoffs.where(loop.has_choice[loop.player][payoffs.entries.rows])
    )
    found.require_exact()
    return found


def potential_loop(loop: CutLoop) -> PotentialLoop:
    """Return the loop in that form, or raise `RuleNotApplicable`; either is worked out once."""

    def attempt() -> PotentialLoop | RuleNotApplicable:
        try:
            with np.errstate(all="ignore"):  # an overflow leaves NaN, which fails every check
                return PotentialLoop(loop)
        except RuleNotApplicable as reason:
            return reason

    if isinstance(found := loop.once("potential", attempt), RuleNotApplicable):
        raise found.with_traceback(None)
    return found


class ForcedWeightsCheck(Check):
    """A proof by a potential, whose weights are forced; so it holds nothing else."""

    @property
    @abstractmethod
    def found(self) -> PotentialPayoffs: ...

    def _require_weights(self, proof: Proof) -> None:
        if not np.array_equal(self.loop.joined(proof.weights), self.found.weights):
            raise RuleNotApplicable("these are not the potential's weights")

    def assumptions(self, proof: Proof) -> list[str]:
        return [
            f"block '{node.name}' is continuous, with the declared potential"
            for node in self.found.declared
        ]


class PotentialCheck(ForcedWeightsCheck):
    """V = Σ w_p ε_p h(x_p) − F(x) + ζ·Pζ."""

    claim = Claim("the storage falls with |dx/dt|²", one_point=False)

    def __init__(self, loop: CutLoop, integrators: list[str]) -> None:
        super().__init__(loop, integrators)
        require_choice(loop)
        require_stable(integrators)
        potential_loop(loop)

    @property
    def found(self) -> PotentialLoop:
        return potential_loop(self.loop)

    def margin(self, proof: Proof, cocoercivity: Array) -> Margin:
        self._require_weights(proof)
        return self.found.rate_margin(cocoercivity)


class UniquePotentialCheck(PotentialCheck):
    """The same, where the regularised potential is strictly concave, so has one rest point."""

    claim = Claim("the storage falls with |dx/dt|² until the only rest point", one_point=True)

    def margin(self, proof: Proof, cocoercivity: Array) -> Margin:
        margins = super().margin(proof, cocoercivity), self.found.unique_margin(cocoercivity)
        return min(margins, key=lambda margin: margin.floor)


class PositiveCorrelationCheck(ForcedWeightsCheck):
    """V = Σ w_p ε_p Σ x log x − F(x), for populations that each move uphill."""

    claim = Claim(
        "the potential rises unless every population rests", one_point=False, needs_margin=False
    )
    takes = Kind.POPULATIONS

    def __init__(self, loop: CutLoop, integrators: list[str]) -> None:
        super().__init__(loop, integrators)
        _ = self.found

    @property
    def found(self) -> PotentialPayoffs:
        return self.loop.once("population potential", lambda: population_potential(self.loop))

    def margin(self, proof: Proof, cocoercivity: Array) -> Margin:
        self._require_weights(proof)
        return Margin(0.0, 0.0, np.zeros(0))
