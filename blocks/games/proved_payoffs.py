"""Payoffs whose constants are derived from their parameters, so that no proof assumes them."""

from abc import ABC, abstractmethod

from ..core.action_sets import ActionSets
from ..core.arrays import Array
from ..core.custom import Formula


class ProvedPayoffs(Formula, ABC):
    """A smooth U(x) of ours. Its bounds are exact or rounded outwards, never sampled."""

    @property
    @abstractmethod
    def sets(self) -> ActionSets:
        """The strategies on which the bounds hold."""

    @property
    @abstractmethod
    def hypomonotonicity(self) -> float:
        """A bound on μ."""

    @property
    @abstractmethod
    def lipschitz(self) -> float | None:
        """An L with |ΔU| ≤ L|Δx|, or None if that is beyond the range of floats."""

    @property
    def has_potential(self) -> bool:
        return True

    @abstractmethod
    def potential(self, x: Array) -> float:
        """Return the function whose gradient is U, if there is one."""
