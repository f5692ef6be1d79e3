"""The soft-max, or logit choice."""

import numpy as np
import scipy

from ..core import Array
from ..core.arrays import Box
from ..core.matrices import Matrix
from .anchored_choice import AnchoredSoftMax
from .anchored_constant import MOST_ACTIONS, anchor_constant, anchor_estimate, constant_holds
from .choice_map import Choice, ChoiceFunction


class SoftMaxFunction(ChoiceFunction):
    """The logit choice."""

    label = "soft-max"
    rest_point = "Nash distribution"
    constant = 2.0  # the Hessian (diag(x) − xxᵀ)/ε has norm at most 1/(2ε)
    any_size = True
    published_constant = 1.0
    routine = "soft_max"
    score_factor = float(np.log2(np.e))  # it works with powers of two
    symbol = r"\sigma"
    definition = "(a)_i", r"\frac{\exp a_i}{\sum_j \exp a_j}"
    smoothness = "smooth"
    finite_regulariser = interior = is_logit = invertible = encloses = True
    anchored_actions = MOST_ACTIONS
    anchored = AnchoredSoftMax

    def __call__(self, t: float, values: Array) -> Array:
        weights = np.exp(self.shifted(values))
        return np.asarray(weights / self.totals(weights)[self.owners])

    def jacobian(self, t: float, values: Array) -> Matrix:
        return self._covariance(self(t, values))

    def _enclose_player(self, scaled: Box) -> tuple[Box, Box]:
        """Return balls around x twice, as x is also the w of its Jacobian diag(w) − wwᵀ/Σw."""
        weights = np.array([score.exp() for score in scaled])
        strategy = weights / weights.sum()
        return strategy, strategy

    def divergence(self, scores: Array, rest_strategy: Array, rest_scores: Array) -> Array:
        """Return each player's Bregman divergence: ε times the relative entropy of x* to x."""
        logs = self.log_strategies(scores)
        relative_entropy = self.totals(
            scipy.special.xlogy(rest_strategy, rest_strategy) - rest_strategy * logs
        )
        return self.temperatures * relative_entropy

    def scaled_scores(self, strategies: Array) -> Array:
        return np.asarray(np.log(np.where(strategies > 0, strategies, 1e-6)))

    def log_strategies(self, scores: Array) -> Array:
        shifted = self.shifted(scores)
        return np.asarray(shifted - np.log(self.totals(np.exp(shifted)))[self.owners])

    def anchored_constant(self, anchor: Array, *, estimate: bool = False) -> float:
        return anchor_estimate(anchor) if estimate else anchor_constant(anchor)

    def anchored_constant_holds(self, anchor: Array, constant: float) -> bool:
        return constant_holds(anchor, constant)


class SoftMax(Choice):
    """xᵢ = exp(zᵢ/ε) / Σⱼ exp(zⱼ/ε) for each player; Δx·Δz ≥ 2ε|Δx|².

    This is the logit choice. Discounted learning with it rests at the game's Nash distributions.

    Parameters
    ----------
    temperature
        ε: one positive number, or one for each player. To anneal, a `Schedule` or a function of t.

    Examples
    --------
    >>> from nashloop.blocks import Constant, SoftMax
    >>> from nashloop.interconnect import Diagram
    >>> loop = Diagram()
    >>> loop.connect(loop.add("z", Constant([1, 0.5, -2])), loop.add("x", SoftMax(1)))
    >>> loop.simulate(1)["x"][-1].round(3)
    array([0.604, 0.366, 0.03 ])
    """

    function = SoftMaxFunction
