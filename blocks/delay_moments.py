"""A true delay τ as a rational model plus a remainder; docs/proofs/delays.md derives it.

The input's past is u(t − θτ) for θ in [0, 1]. It is a polynomial, given by the first Legendre
moments m, plus a remainder r, whose oldest value is e. In the methods below a signal is a matrix
with a row for each channel, and ``moments`` is a stack of them, one for each order. All
coefficients are whole numbers.
"""

from typing import NamedTuple

import numpy as np

from .core import Array
from .core.balls import Ball


class Moments(NamedTuple):
    """The Legendre moments m of one channel's recent past. Exactly,

        delay · dm/dt = by_moments @ m + by_input · u − e,    y = oldest @ m + e.

    With e = 0 that is the Padé model of degree (order − 1, order).
    """

    by_moments: Array
    by_input: Array
    newest: Array
    oldest: Array
    """These two give the values of the past's best polynomial at its ends."""

    @classmethod
    def of(cls, order: int) -> "Moments":
        """Return the equations of the first ``order`` moments."""
        k = np.arange(order)
        weights = 2.0 * k + 1
        signs = np.where(k % 2, -1.0, 1.0)
        # The entries at an odd distance below the diagonal.
        odd_below = (k < k[:, None]) & (signs != signs[:, None])
        return cls(
            by_moments=np.where(odd_below, weights, -weights),
            by_input=signs,
            newest=signs * weights,
            oldest=weights,
        )


class DelayedPast:
    """The past of some delayed channels, in terms of coordinates that include m and e.

    ``moments`` and ``remainder`` are rows of the identity, so no sum of them rounds.
    """

    def __init__(self, moments: Array, remainder: Array) -> None:
        self.moments, self.remainder = moments, remainder
        self.equations = Moments.of(len(moments))

    @property
    def output(self) -> Array:
        """The delayed signal y."""
        return np.asarray(np.tensordot(self.equations.oldest, self.moments, 1) + self.remainder)

    def rates(self, u: Ball, delays: Array) -> list[Ball]:
        """Return the rate of each moment, given the input and each channel's delay."""
        from_past = np.tensordot(self.equations.by_moments, self.moments, 1) - self.remainder
        return [
            ((u if sign > 0 else -u) + past_term) / delays[:, None]
            for sign, past_term in zip(self.equations.by_input, from_past, strict=True)
        ]

    def remainder_energy(self, u: Ball) -> list[tuple[Ball, Ball]]:
        """Return pairs with d/dt τ∫ r·Sr = Σ left·S right: what enters, less what leaves."""
        entering = u - np.tensordot(self.equations.newest, self.moments, 1)
        return [(entering, entering), (Ball(self.remainder), Ball(-self.remainder))]

    def fading_energy(self, u: Ball) -> list[tuple[Ball, Ball]]:
        """Return pairs with d/dt τ∫ (1 − θ) u·Ru ≤ Σ left·R right if R ⪰ 0, after Bessel."""
        held = [(Ball(m), Ball(-(2 * k + 1) * m)) for k, m in enumerate(self.moments)]
        return [(u, u), *held]
