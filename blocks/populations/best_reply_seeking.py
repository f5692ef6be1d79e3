"""What Smith's and the BNN dynamics offer beyond δ-passivity. See docs/proofs/composition.md.

The input u is the payoffs, and the output x the shares. The *spread* bounds how far one action's
payoff can be above another's, and an action's *shortfall* is how much less than the best it earns.
"""

from abc import abstractmethod
from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from ..core.combinations import INPUT, OUTPUT, dot, no_larger
from ..core.inequality import Bounds, Inequality, Known, Moment
from .delta_passive import DeltaPassive

_ROUNDED_UP = 1 + 1e-9
"""A factor that covers the rounding in a few products of positive numbers."""
_LADDER = range(-2, 7)
"""The k for which a = 2ᵏ/spread is offered; a sum of neighbours serves for what lies between."""


class BestReplySeeking(DeltaPassive):
    """Dynamics ẋ = F(x, u) of n actions with |ẋ|² ≤ n ẋ·u, and 0 ⪯ ∂F/∂u ⪯ n."""

    drops_actions_fast: ClassVar[bool] = False
    """Whether an action that earns less is left at a rate in proportion to its shortfall."""

    @abstractmethod
    def slope_in_shares(self, actions: int) -> float:
        """Return a bound on ‖∂F/∂x‖, for payoffs that differ by at most 1."""

    @abstractmethod
    def lag_constant(self, actions: int, least_share: float) -> float:
        """Return a c with Δx·Δu + a ẋ·u + c|Δx|²/4a ≥ 0, if no share at rest is smaller."""

    def inequalities(self, actions: int, kappa: float, known: Known) -> Iterator[Inequality]:
        """Yield what one population offers, which is more as more is ``known`` of its signals."""
        yield from super().inequalities(actions, kappa, known)
        yield Inequality(
            name="uphill",
            statement="it moves uphill",
            products=dot(OUTPUT.rate, float(actions) * INPUT - OUTPUT.rate),
            storage=lambda now: actions * _loss(now),
        )
        if known.reach is None:
            return
        spread = float(known.reach.high.max() - known.reach.low.min()) * _ROUNDED_UP
        yield self._lipschitz(actions, spread)
        if known.rest_input is not None and known.rest_output is not None and spread > 0:
            yield from self._near_rest(actions, spread, known.rest_input, known.rest_output)

    def _lipschitz(self, actions: int, spread: float) -> Inequality:
        """Return the square of |ẍ − (n/2)u̇| ≤ (n/2)|u̇| + L|ẋ|, by (a + b)² ≤ 2a² + 2b²."""
        by_payoffs = actions / 2 * INPUT.rate.centred
        by_shares = self.slope_in_shares(actions) * spread * _ROUNDED_UP * OUTPUT.rate
        squares = dot(by_payoffs, 2.0 * by_payoffs) + dot(by_shares, by_shares)
        return Inequality(
            name="Lipschitz",
            statement="its acceleration is bounded by the rates of its payoffs and shares",
            # This adds |by_shares|² the second time.
            products=squares + no_larger(OUTPUT.rate.rate - by_payoffs, by_shares),
        )

    def _near_rest(
        self, actions: int, spread: float, payoffs: Bounds, shares: Bounds
    ) -> Iterator[Inequality]:
        """Yield inequalities in Δx·Δu, given bounds on the payoffs and the shares at rest.

        They need each action to be known to be played there, or else to be dropped fast.
        """
        played = shares.low > 0
        shortfalls = (payoffs.low.max() - payoffs.high) / _ROUNDED_UP
        dropped = self.drops_actions_fast & (shortfalls > 0)
        if not (played | dropped).all() or not played.any():
            return
        constant = self.lag_constant(actions, float(shares.low[played].min()))
        least_a = _ROUNDED_UP / (4 * shortfalls[~played].min(initial=np.inf))
        for k in _LADDER:
            a = float(max(2.0**k / spread, least_a))
            yield _passive_but_for_lag(f"nearly passive {k}", a, constant / (4 * a) * _ROUNDED_UP)


def _passive_but_for_lag(name: str, a: float, b: float) -> Inequality:
    """Return the inequality with the form Δx·Δu + a ẋ·Δu + b|Δx|²."""
    return Inequality(
        name=name,
        statement="it is nearly passive about this rest point",
        products=dot(OUTPUT + a * OUTPUT.rate, INPUT) + dot(OUTPUT, b * OUTPUT),
        storage=lambda now: a * _loss(now),
    )


def _loss(now: Moment) -> float:
    """Return what the shares lose against the payoffs at rest; its rate is ẋ·Δu − ẋ·u."""
    return float((now.rest_output - now.output) @ now.rest_input)
