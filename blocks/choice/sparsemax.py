"""Sparsemax: the Euclidean projection of the scores on the simplex."""

import numpy as np

from ..core import Array
from ..core.arrays import Box
from ..core.matrices import Matrix
from .choice_map import Choice, ChoiceFunction


class SparseMaxFunction(ChoiceFunction):
    """The Euclidean projection on the simplex."""

    label = "sparsemax"
    rest_point = "Euclidean-regularised equilibrium"
    constant = 1.0  # a projection is firmly nonexpansive
    any_size = True
    definition = "(a)_i", r"\max(a_i - \theta, 0) \quad\text{with $\theta$ such that they sum to 1}"
    smoothness = "kinked"
    routine = "sparse_max"
    finite_regulariser = projects = invertible = encloses = True

    def __call__(self, t: float, values: Array) -> Array:
        """Return xᵢ = max(zᵢ/ε − threshold, 0), with the threshold at which they sum to 1."""
        shifted = np.maximum(self.shifted(values), -1.0)  # scores below −1 are never chosen
        support = np.ones(len(values))
        while True:  # drop the actions below the threshold, until none is
            threshold = (self.totals(shifted * support) - 1) / self.totals(support)
            excess = shifted - threshold[self.owners]
            if not support[excess < 0].any():
                return np.asarray(np.maximum(excess, 0.0))
            support[excess < 0] = 0.0

    def jacobian(self, t: float, values: Array) -> Matrix:
        return self._covariance((self(t, values) > 0).astype(np.float64))

    def _enclose_player(self, scaled: Box) -> tuple[Box, Box]:
        """Return balls around x, and the w of its Jacobian diag(w) − wwᵀ/Σw: 1 where x > 0."""
        from flint import arb

        strategy = self._excess_on_face(scaled, lambda played: (played.sum() - 1) / len(played))
        is_played = np.array([arb(0 if share.is_zero() else 1) for share in strategy])
        return strategy, is_played

    def divergence(self, scores: Array, rest_strategy: Array, rest_scores: Array) -> Array:
        strategy = self(0.0, scores)
        gaps = (strategy - rest_strategy) * (self.shifted(scores) - (strategy + rest_strategy) / 2)
        return self.temperatures * self.totals(gaps)


class SparseMax(Choice):
    """x = argmax x·z − ε|x|²/2 on each player's simplex; Δx·Δz ≥ ε|Δx|².

    This is the Euclidean projection of z/ε on the simplex. It gives a poor action no weight at all,
    and has a kink where an action drops out.

    Parameters
    ----------
    temperature
        ε: one positive number, or one for each player. To anneal, a `Schedule` or a function of t.

    Examples
    --------
    >>> from nashloop.blocks import Constant, SparseMax
    >>> from nashloop.interconnect import Diagram
    >>> loop = Diagram()
    >>> loop.connect(loop.add("z", Constant([1, 0.5, -2])), loop.add("x", SparseMax(1)))
    >>> loop.simulate(1)["x"][-1].round(3)
    array([0.75, 0.25, 0.  ])
    """

    function = SparseMaxFunction
