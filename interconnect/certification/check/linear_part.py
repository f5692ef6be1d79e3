"""Everything between strategies and scores as one linear system, and Popov's form on it.

With V = Δξ·PΔξ + Σ λ_p·Bregman_p, the form is dV/dt + Σ w_p(Δx_p·Δz_p − κ_p|Δx_p|²).
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from nashloop.blocks.core.arrays import Array
from nashloop.blocks.core.definite import Margin, margin_of
from nashloop.blocks.core.layout import owners

from ...model.network import channels
from ...numerics.exact_matrix import ExactMatrix
from .base import ProofShapes, SectorCheck, require_choice, require_stable
from .claim import Proof, RuleNotApplicable, TooLarge
from .cut_loop import CutLoop, tensor_games

MOST_PROFILES = 64
LARGEST_FORM = 400
LINEAR_PART = "linear part"
"""The key of P among a proof's matrices."""


class Multipliers(NamedTuple):
    """W, Λ (each one number a player) and P."""

    weights: Array
    slopes: Array
    storage: Array


class Equations(NamedTuple):
    """Matrices over (Δx on T, Δξ), as balls or as floats; stacked by vertex where they vary."""

    derivative: Any
    """dΔξ/dt."""
    scores: Any
    score_rates: Any
    strategies: Any
    """Δz, dΔz/dt and Δx, each as the vector whose product with the first coordinates is Δx·(it)."""


class LinearPart:
    """The path from strategies to scores, at each vertex of the tensor games."""

    def __init__(self, loop: CutLoop) -> None:
        exact, games = loop.exact, tensor_games(loop)
        inputs, dynamics = exact.linear_part
        basis = loop.coordinates(
            np.concatenate([exact.states, *(channels(g.outputs) for g in games)])
        )
        self.loop, self.lead = loop, loop.moves.shape[1]
        self.player = owners(tuple(size - 1 for size in loop.layout))
        states = self.lead + np.arange(exact.size)
        derivative, scores = dynamics @ basis, loop.moves.T @ inputs[loop.scores] @ basis
        # The derivative of the scores is known only where they read nothing but states.
        direct = scores.entries.rows[~np.isin(scores.entries.columns, states)]
        self.smooth = np.bincount(self.player[direct], minlength=len(loop.layout)) == 0
        gram = ExactMatrix(loop.mass(np.ones(len(loop.layout))).entries, *scores.shape)
        vertices = loop.at_vertices(games, inputs @ basis, MOST_PROFILES, loop.scaling)
        self.basis, self.vertices = basis, vertices
        paired = (scores, scores.columns(states) @ derivative, gram)
        self.equations = Equations(
            derivative.ball() @ vertices,
            *(loop.scaling.T @ own.ball() @ vertices for own in paired),
        )

    def form(self, equations: Equations, multipliers: Multipliers, cocoercivity: Array) -> Any:
        """Return the form at each vertex."""
        weights, slopes, kappa = (
            own[self.player, None] for own in (*multipliers[:2], cocoercivity)
        )
        supplied = equations.scores - kappa * equations.strategies
        top = weights * supplied + slopes * equations.score_rates
        place = np.eye(self.lead + len(multipliers.storage))
        half = place[:, : self.lead] @ (top / 2)
        half = half + place[:, self.lead :] @ (multipliers.storage @ equations.derivative)
        return half + half.mT

    def margin(self, multipliers: Multipliers, cocoercivity: Array) -> Margin:
        """Return the largest m with form ≤ −m Σ w_p|Δx_p|²."""
        weights, slopes, storage = multipliers
        signs_hold = (weights > 0).all() and (slopes >= 0).all()
        if not signs_hold or slopes[~self.smooth].any() or (storage != storage.T).any():
            raise RuleNotApplicable("the multipliers are not admissible")
        mass = weights[self.player, None] * self.equations.strategies[0, :, : self.lead]
        if not (margin := margin_of(self.form(self.equations, multipliers, cocoercivity), mass)):
            raise RuleNotApplicable("the storage does not decay")
        return margin


def require_rows(rows: int) -> None:
    """Raise if a dense form is too large to check. A solver reaches far fewer rows."""
    if rows > LARGEST_FORM:
        raise TooLarge(f"its form has {rows} rows, over the check's limit of {LARGEST_FORM}")


class PopovCheck(SectorCheck):
    """V = Δξ·PΔξ + Σ λ_p D_p. ``sizes`` names each matrix on the diagonal of the storage."""

    def __init__(self, loop: CutLoop, integrators: list[str]) -> None:
        super().__init__(loop, integrators)
        require_choice(loop)
        require_stable(integrators)
        self.rows = len(loop.player) - len(loop.layout) + loop.exact.size
        self.sizes = {LINEAR_PART: loop.exact.size}

    @cached_property
    def part(self) -> LinearPart:
        require_rows(self.rows)
        return LinearPart(self.loop)

    def shapes(self) -> ProofShapes:
        return {
            "weights": self.loop.player_shapes,
            "slopes": self.loop.player_shapes,
            "matrices": {name: (size, size) for name, size in self.sizes.items()},
        }

    def margin(self, proof: Proof, cocoercivity: Array) -> Margin:
        return self.part.margin(self._multipliers(proof), cocoercivity)

    def _multipliers(self, proof: Proof) -> Multipliers:
        weights, slopes = self.loop.joined(proof.weights), self.loop.joined(proof.slopes)
        return Multipliers(weights, slopes, block_diag(*(proof.matrices[n] for n in self.sizes)))
