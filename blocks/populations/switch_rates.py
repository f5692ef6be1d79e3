"""The equations of the library's revision protocols, here so that a design file can name them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy

from ..choice import choice_inequalities
from ..choice.softmax import SoftMaxFunction
from ..core.arrays import Array, real_number
from ..core.combinations import OUTPUT
from ..core.errors import BlockError
from ..core.exact_numbers import Rational, rational
from ..core.inequality import Inequality, Known
from ..core.notation import Notation, rate
from ..core.recipe import saved_as
from .best_reply_seeking import BestReplySeeking
from .delta_passive import DeltaPassive
from .dynamics import DiscountedProtocol, ReplicatorProtocol


def _from_any_action(rates: Array) -> Array:
    """Return the matrix of switch rates that depend only on the action switched to."""
    return np.tile(rates, (len(rates), 1))


def _check_positive(protocol: object) -> None:
    """Check that each field of a new protocol is one positive number, and store it as a float."""
    for name, unchecked in vars(protocol).items():
        value = real_number(
            unchecked, f"a protocol's {name} (list one protocol for each population)"
        )
        if value <= 0:
            raise BlockError(f"a protocol's {name} must be positive; got {value:g}")
        vars(protocol)[name] = value


@saved_as("imitation_of_success", within="MeanDynamics")
@dataclass(frozen=True)
class ImitationOfSuccess(ReplicatorProtocol):
    """ρᵢⱼ = xⱼ(uⱼ − min u), which gives the replicator dynamics."""

    def __call__(self, x: Array, u: Array) -> Array:
        return _from_any_action(x * (u - np.min(u)))

    def _rates_in_latex(self, page: Notation, x: str, u: str, note: str) -> str:
        return rf"{x}_j\,({u}_j - \min {u})"


@saved_as("imitation_of_discounted_success", within="MeanDynamics")
@dataclass(frozen=True)
class ImitationOfDiscountedSuccess(DiscountedProtocol):
    """ρᵢⱼ = (γ/ε)·xⱼ(uⱼ − zⱼ), which gives discounted learning with the soft-max."""

    def __post_init__(self) -> None:
        _check_positive(self)

    def __call__(self, x: Array, surplus: Array) -> Array:
        return _from_any_action(self.gamma / self.temperature * np.multiply(x, surplus))

    def _rates_in_latex(self, page: Notation, x: str, u: str, note: str) -> str:
        z, gamma = page.fresh("z"), page.parameter(r"\gamma", self.gamma)
        temperature = page.parameter(r"\varepsilon", self.temperature)
        page.equation(rate(z), rf"{gamma}\,({u} - {z})", note)
        return rf"\frac{{{gamma}}}{{{temperature}}}\,{x}_j\,({u}_j - {z}_j)"


@saved_as("logit", within="MeanDynamics")
@dataclass(frozen=True)
class Logit(DeltaPassive):
    """ρᵢⱼ is the soft-max of u/ε at j."""

    temperature: float

    def __post_init__(self) -> None:
        _check_positive(self)

    def __call__(self, x: Array, u: Array) -> Array:
        return _from_any_action(scipy.special.softmax((u - np.max(u)) / self.temperature))

    @property
    def rest_temperature(self) -> float:
        return self.temperature

    def storage(self, x: Array, u: Array) -> float:
        logs = scipy.special.log_softmax((u - np.max(u)) / self.temperature)
        return float(self.temperature * np.sum(scipy.special.xlogy(x, x) - x * logs))

    def at_equal_shares(self, actions: int) -> tuple[Rational, int]:
        return 1 / (actions * rational(self.temperature)), 1

    def inequalities(self, actions: int, kappa: float, known: Known) -> Iterator[Inequality]:
        """Yield a soft-max's, and those with a lag behind it: σ(u/ε) = x + dx/dt."""
        choice = SoftMaxFunction((actions,), np.array([self.temperature]))
        chosen = OUTPUT + OUTPUT.rate
        yield from choice_inequalities.of_choice(choice, kappa, chosen)
        yield from choice_inequalities.before_lag(choice, kappa, chosen, belief=OUTPUT)

    def _rates_in_latex(self, page: Notation, x: str, u: str, note: str) -> str:
        temperature = page.parameter(r"\varepsilon", self.temperature)
        return rf"\frac{{\exp({u}_j/{temperature})}}{{\sum_k \exp({u}_k/{temperature})}}"


@saved_as("smith", within="MeanDynamics")
@dataclass(frozen=True)
class Smith(BestReplySeeking):
    """ρᵢⱼ = max(uⱼ − uᵢ, 0)."""

    drops_actions_fast = True

    def __call__(self, x: Array, u: Array) -> Array:
        return np.maximum(-np.subtract.outer(u, u), 0.0)

    def storage(self, x: Array, u: Array) -> float:
        return float(np.sum(x @ self(x, u) ** 2) / 2)

    def at_equal_shares(self, actions: int) -> tuple[Rational, int]:
        return rational(1.0), 0  # the kinks of the flows to and from an action cancel

    def slope_in_shares(self, actions: int) -> float:
        return float(np.sqrt(2) * (actions - 1))

    def lag_constant(self, actions: int, least_share: float) -> float:
        return (1 - 1 / actions) / least_share

    def _rates_in_latex(self, page: Notation, x: str, u: str, note: str) -> str:
        return rf"\max({u}_j - {u}_i, 0)"


@saved_as("bnn", within="MeanDynamics")
@dataclass(frozen=True)
class BrownVonNeumannNash(BestReplySeeking):
    """ρᵢⱼ = max(uⱼ − x·u, 0)."""

    def __call__(self, x: Array, u: Array) -> Array:
        return _from_any_action(np.maximum(u - np.dot(x, u), 0.0))

    def storage(self, x: Array, u: Array) -> float:
        return float(np.sum(self(x, u)[0] ** 2) / 2)

    def at_equal_shares(self, actions: int) -> tuple[Rational, int] | None:
        return (rational(0.5), 0) if actions == 2 else None  # with more, it has a kink there

    def slope_in_shares(self, actions: int) -> float:
        return float(actions * np.sqrt(actions) / 2 + actions - 1)

    def lag_constant(self, actions: int, least_share: float) -> float:
        return 1 + 1 / least_share**2

    def _rates_in_latex(self, page: Notation, x: str, u: str, note: str) -> str:
        return rf"\max({u}_j - {x} \cdot {u}, 0)"
