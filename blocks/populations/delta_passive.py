"""δ-passive revision protocols: those with a storage S for which dS/dt ≤ ẋ·u̇."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..core.arrays import Array
from ..core.certificate import Certificate
from ..core.combinations import INPUT, OUTPUT, dot
from ..core.errors import BlockError
from ..core.exact_numbers import Rational
from ..core.inequality import Inequality, Known
from ..core.recipe import recipe_of, saved_as

Protocol: TypeAlias = Callable[[Array, Array], ArrayLike]
"""ρ(x, u) for one population: entry (i, j) is the rate of switching from action i to j."""


def mean_flow(protocol: Protocol, x: Array, u: Array) -> Array:
    """Return one population's dx/dt: for each action, the flow into it less the flow out."""
    rates = np.asarray(protocol(x.copy(), u.copy()))
    if rates.shape != (len(x), len(x)) or rates.dtype.kind not in "biuf":
        raise BlockError(
            f"the protocol {protocol!r:.60} must return a real {len(x)} × {len(x)} matrix "
            f"of switch rates; got shape {rates.shape} and type {rates.dtype}"
        )
    with np.errstate(invalid="ignore"):  # the stage reports a NaN, with the block's name
        return np.asarray(x @ rates - x * rates.sum(axis=1))


class DeltaPassive(ABC):
    """A protocol whose storage has the gradient ẋ in u, and ∇ₓS·ẋ < −2ε|ẋ|² unless ẋ = 0.

    It rests exactly where x is the soft-max of u/ε, or at ε = 0 a best reply to u.
    """

    @property
    def rest_temperature(self) -> float:
        """The ε of the soft-max at which it rests; 0 for best replies."""
        return 0.0

    @abstractmethod
    def __call__(self, x: Array, u: Array) -> ArrayLike:
        """Return the switch rates."""

    @abstractmethod
    def storage(self, x: Array, u: Array) -> float:
        """Return S, which is zero at rest."""

    def at_equal_shares(self, actions: int) -> tuple[Rational, int] | None:
        """Return (g, d) if ẋ = g·(u less its mean) − d·Δx to first order, where all earn alike."""
        return None

    def inequalities(self, actions: int, kappa: float, known: Known) -> Iterator[Inequality]:
        """Yield what one population offers; ``kappa`` is 2ε, where it has a temperature."""
        yield Inequality(
            name="δ-passive",
            statement="δ-passive",
            products=dot(OUTPUT.rate, INPUT.rate),
            storage=lambda now: self.storage(now.output, now.input),
        )
        yield Inequality(
            name="best reply",
            statement="it rests at best replies",
            products=dot(OUTPUT, INPUT),
            only_at_rest=True,
        )


def as_delta_passive(protocol: Protocol) -> DeltaPassive | None:
    """Return the protocol if it is δ-passive. A user's subclass may have other rates, so is not."""
    if isinstance(protocol, DeltaPassive) and recipe_of(protocol):
        return protocol
    return None


def if_all_delta_passive(protocols: Sequence[Protocol]) -> tuple[DeltaPassive, ...]:
    """Return the protocols if every one is δ-passive, and else none of them."""
    passive = tuple(filter(None, map(as_delta_passive, protocols)))
    return passive if len(passive) == len(protocols) else ()


@saved_as("delta_passive", within="MeanDynamics")
@dataclass(frozen=True)
class Declared(DeltaPassive):
    """A user's protocol, taken on trust."""

    rates: Protocol

    def __post_init__(self) -> None:
        if not callable(self.rates):
            raise BlockError(
                f"delta_passive takes a function protocol(x, u); got {self.rates!r:.60}"
            )
        if recipe := recipe_of(self.rates):
            known = "is δ-passive already" if as_delta_passive(self.rates) else "is not δ-passive"
            raise BlockError(f"{recipe.maker}() {known}; declare only a protocol of your own")

    def __call__(self, x: Array, u: Array) -> ArrayLike:
        return self.rates(x, u)

    def storage(self, x: Array, u: Array) -> float:
        """Integrate the gradient ẋ from payoffs of zero, at which every x rests."""
        from scipy.integrate import quad

        centred = u - u.mean()  # ẋ sums to zero

        def integrand(fraction: float) -> float:
            return float(centred @ mean_flow(self.rates, x, fraction * u))

        return float(quad(integrand, 0, 1, epsabs=0, epsrel=1e-10, limit=100, full_output=True)[0])


class DeltaCertificate(Certificate):
    """Says that a block is δ-passive. That is about rates, so it claims neither index."""

    @property
    def declaration(self) -> str:
        return "a protocol declared to be δ-passive and to rest exactly at best replies"

    @property
    def summary(self) -> tuple[str, bool]:
        return "δ-passive", True

    def __str__(self) -> str:
        return f"δ-passive ({self.basis}): {self.note}"
