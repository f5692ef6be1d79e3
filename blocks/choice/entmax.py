"""The Tsallis choice map: entmax with α = 1.5."""

import numpy as np

from ..core import Array
from ..core.arrays import Box
from ..core.matrices import Matrix
from .choice_map import Choice, ChoiceFunction


class EntMaxFunction(ChoiceFunction):
    """The choice regularised by ψ(x) = (4/3) Σ xᵢ^1.5."""

    label = "entmax"
    rest_point = "Tsallis-regularised equilibrium"
    constant = 1.0  # the Hessian of ψ is diag(1/√x) ⪰ I; with many actions nothing more holds
    any_size = True
    definition = (
        "(a)_i",
        r"\max(a_i/2 - \theta, 0)^2 \quad\text{with $\theta$ such that they sum to 1}",
    )
    smoothness = "smooth"
    routine = "ent_max"
    score_factor = 0.5
    finite_regulariser = invertible = encloses = True

    def __call__(self, t: float, values: Array) -> Array:
        """Return xᵢ = max(zᵢ/2ε − threshold, 0)², with the threshold at which they sum to 1."""
        halves = np.maximum(self.shifted(values) / 2, -1.0)  # what lies below is never chosen
        threshold = np.full(len(self.layout), -1.0)
        # |√x| is convex and falling in the threshold, so Newton's steps rise to where it is 1.
        while True:
            roots = np.maximum(halves - threshold[self.owners], 0.0)
            total = self.totals(roots**2)
            next_threshold = threshold + (total - np.sqrt(total)) / self.totals(roots)
            if not (next_threshold > threshold).any():
                return np.asarray(roots**2 / total[self.owners])
            threshold = np.maximum(next_threshold, threshold)

    def jacobian(self, t: float, values: Array) -> Matrix:
        return self._covariance(np.sqrt(self(t, values)))

    def _enclose_player(self, scaled: Box) -> tuple[Box, Box]:
        """Return balls around x, and around the w = √x of its Jacobian diag(w) − wwᵀ/Σw."""

        def threshold(played: Box) -> object:
            """Return the lower root of Σ (z/ε − τ)² = 4."""
            mean = played.sum() / len(played)
            return mean - ((4 - (played - mean) @ (played - mean)) / len(played)).sqrt()

        roots = self._excess_on_face(scaled, threshold) / 2
        return roots * roots, roots

    def divergence(self, scores: Array, rest_strategy: Array, rest_scores: Array) -> Array:
        strategy = self(0.0, scores)
        gaps = (strategy - rest_strategy) * self.shifted(scores)
        return self.temperatures * self.totals(gaps + 4 / 3 * (rest_strategy**1.5 - strategy**1.5))

    def scaled_scores(self, strategies: Array) -> Array:
        return np.where(strategies > 0, 2 * np.sqrt(strategies), -1.0)


class EntMax(Choice):
    """xᵢ = max(zᵢ/(2ε) − τ, 0)² for each player, with τ such that they sum to 1; Δx·Δz ≥ ε|Δx|².

    This is the Tsallis choice map, entmax with α = 1.5: x = argmax x·z − (4ε/3) Σ xᵢ^1.5. Like
    sparsemax it drops poor actions altogether, and like the soft-max it has no kinks.

    Parameters
    ----------
    temperature
        ε: one positive number, or one for each player. To anneal, a `Schedule` or a function of t.

    Examples
    --------
    >>> from nashloop.blocks import Constant, EntMax
    >>> from nashloop.interconnect import Diagram
    >>> loop = Diagram()
    >>> loop.connect(loop.add("z", Constant([1, 0.5, -2])), loop.add("x", EntMax(1)))
    >>> loop.simulate(1)["x"][-1].round(3)
    array([0.674, 0.326, 0.   ])
    """

    function = EntMaxFunction
