"""What becomes of a block's inequalities in rounds, and in a proof of a rate.

In rounds the rate of a signal is its change in one round, over dt, and ⁺ marks the next round.
S is an inequality's storage, and D the Bregman divergence from rest. See docs/proofs/rounds.md.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

from .combinations import INPUT, Combination, Products, dot
from .inequality import Inequality


class Clock(NamedTuple):
    """The time between rounds, or 0; and the rate λ that a proof is to show, or 0."""

    dt: float = 0.0
    rate: float = 0.0

    @property
    def decay(self) -> float:
        """An α for which dV/dt ≤ −αV makes V ≥ 0 fall as exp(−2λt)."""
        if self.rate * self.dt < 1e-12:  # 2λ always serves, and the product may underflow
            return 2 * self.rate
        return -math.expm1(-2 * self.rate * self.dt) / self.dt * (1 + 1e-12)


def for_clock(inequalities: Iterable[Inequality], clock: Clock) -> Iterator[Inequality]:
    """Yield the version of each inequality that holds with this step and rate, if it has one.

    For a rate each form must be ≥ dS/dt + αS, so α times an upper bound on S is added to it.
    """
    for inequality in inequalities:
        versions = [inequality]
        if inequality.two_sided and (clock.dt or clock.rate):
            versions = list(_one_signed(inequality, clock.dt))
        for version in versions:
            if not clock.rate or version.storage is None:
                yield version
            elif version.storage_bounds:
                _, above = version.storage_bounds
                yield replace(version, products=version.products + _scaled(clock.decay, above))


def convex_rise(y: Combination, push: Combination, kappa: float, dt: float) -> Products:
    """Return a bound on the rate of a convex D whose gradient y is κ-cocoercive in its argument.

    ``push`` is the argument's rate. D⁺ − D ≤ y⁺·(the argument's change) − (κ/2)|y⁺ − y|².
    """
    return dot(y + dt * y.rate, push) + _curvature(y, kappa, dt)


def _one_signed(gradient: Inequality, dt: float) -> Iterator[Inequality]:
    """Yield the interpolation inequalities of a convex gradient, with the storages D and −D."""
    if gradient.convex is None:
        return
    y, kappa, divergence = gradient.convex
    below = dot(y, kappa / 2 * y)  # these two forms bound D
    above = dot(y, INPUT - kappa / 2 * y)
    common = replace(gradient, two_sided=False, statement="it is the gradient of a convex function")
    yield replace(
        common,
        name=f"{gradient.name} from above",
        products=convex_rise(y, INPUT.rate, kappa, dt),
        storage=divergence,
        storage_bounds=(below, above),
    )
    yield replace(
        common,
        name=f"{gradient.name} from below",
        products=dot(y, -INPUT.rate) + _curvature(y, kappa, dt),
        storage=lambda now: -divergence(now),
        storage_bounds=(_scaled(-1.0, above), _scaled(-1.0, below)),
    )


def _curvature(y: Combination, kappa: float, dt: float) -> Products:
    """Return the form −(κ/2)|y⁺ − y|²/dt, which is 0 in continuous time."""
    return dot(y.rate, dt * (-kappa / 2 * y.rate))


def _scaled(factor: float, products: Products) -> Products:
    """Return a form times a number."""
    return tuple((left, factor * right) for left, right in products)
