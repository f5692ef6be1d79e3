"""What bounds on a soft-max's scores say of its shares, and how they sharpen each other.

y is the change in scores from rest, over ε, and Δx the change in strategy. All bounds hold in the
long run. An action that a mixed strategy beats gets a *cap* on its probability. And at a peak of
w = yᵢ − yⱼ its rate w' is 0, so a bound on w + w'/a is one on the peak; that is sharper where a
filter holds back the action that leads. docs/proofs/rest-point-proofs.md derives both.
"""

from typing import NamedTuple

import numpy as np

from ..core.arrays import EPS, Array
from ..core.balls import Ball
from ..core.budget import spend
from .anchored_choice import AnchoredSoftMax

_LEVELS = 1 - np.geomspace(1, 1e-3, 16)
"""The shares of a bound that are tried as the height of a peak."""


class Hull(NamedTuple):
    """The convex hull of some rows. A soft-max's Δx may be confined by ``caps`` on x too."""

    vertices: Ball
    choice: AnchoredSoftMax | None = None
    caps: Array | None = None

    @property
    def size(self) -> Array:
        """The largest size of each coordinate."""
        return np.asarray((np.abs(self.vertices.mid) + self.vertices.radius).max(axis=0))

    def support(self, gains: Array) -> Array:
        """Return an upper bound, not below 0, on each row of gains times any point of the hull."""
        vertices, choice = self.vertices, self.choice
        spend(30 + gains.size * (0.01 + 0.002 * len(vertices.mid)))
        rounding = vertices.radius.max(axis=0) + (len(self.size) + 1) * EPS * self.size
        highest: Array = (gains @ vertices.mid.T).max(axis=-1, initial=0.0)
        highest += np.abs(gains) @ rounding
        if choice is None or self.caps is None:
            return highest
        return self._lowered_by_caps(highest, gains, choice, self.caps)

    def _lowered_by_caps(
        self, highest: Array, gains: Array, choice: AnchoredSoftMax, caps: Array
    ) -> Array:
        """Lower the bounds ``highest`` on gains·Δx, where x ≤ caps cuts into the hull."""
        moves = self.vertices @ choice.x[:, choice.size - 1 :].T  # with the pivot's Δx
        largest_rise = (caps - choice.rest).upper
        if not (largest_rise < moves.mid.max(axis=0)).any():
            return highest
        spend(choice.size * (30 + gains.size * (0.02 + 0.002 * len(moves.mid))))
        gains = np.insert(gains, choice.pivot, 0.0, axis=-1)
        rounding = moves.radius.max(axis=0).sum() + 8 * choice.size**2 * EPS
        error = np.abs(gains).max(axis=-1) * rounding
        for action in range(choice.size):
            # Gain above this action's is bounded by the caps, and the rest by the vertices.
            below = np.minimum(gains, gains[..., [action]])
            split = (below @ moves.mid.T).max(axis=-1) + (gains - below) @ largest_rise
            highest = np.minimum(highest, np.maximum(split, 0) + error)
        return highest


class ScoreBounds:
    """One player's bounds on yᵢ − yⱼ and caps on xᵢ, which only tighten."""

    def __init__(self, choice: AnchoredSoftMax) -> None:
        self.choice = choice
        self.bounds = unbounded(choice.size)
        self.caps = np.ones(choice.size)

    def hull(self) -> Hull:
        """Return where Δx lies."""
        widened = self.bounds * (1 + 1e-9) + 1e-9 * (1 - np.eye(self.choice.size))
        return Hull(self.choice.vertices(widened), self.choice, self.caps)

    def bound_differences(self, highest: Array) -> None:
        """Take in a bound on each yᵢ − yⱼ."""
        self.bounds = np.minimum(self.bounds, highest.reshape(self.bounds.shape))

    def bound_peaks(self, highest: Array, pull: Array) -> None:
        """Take in a bound on each w + w'/a + κ(Δxᵢ − Δxⱼ), where ``pull`` has each pair's κ ≥ 0."""
        bounds = self.bounds
        if not np.isfinite(bounds).all():
            return
        # A peak is either below a level, or else it has the lead that this level brings.
        levels = _LEVELS[:, None, None] * bounds
        peaks = highest.reshape(bounds.shape) - Ball(self.choice.least_lead(bounds, levels)) * pull
        bounds = np.fmin(bounds, np.maximum(levels, peaks.upper).min(axis=0))
        # The bounds on yᵢ − yₖ and yₖ − yⱼ add up to one on yᵢ − yⱼ.
        for k in range(self.choice.size):
            bounds = np.minimum(bounds, (bounds[:, k, None] + bounds[k]) * (1 + 2 * EPS))
        self.bounds = bounds

    def bound_rivals(self, highest: Array) -> None:
        """Take in a bound on each action's lead over each of its `mixed_rivals`."""
        self.caps = np.fmin(self.caps, self.choice.caps(highest))

    def is_within(self, targets: Array) -> bool:
        """Whether the bounds lie strictly below the targets, whose diagonal must be 0.

        The bounds hold only in the limit; strictly larger ones hold from some time on.
        """
        strictly_below = (self.bounds < targets) | (targets == np.inf)
        return bool(np.where(np.eye(len(targets)), targets == 0, strictly_below).all())


def unbounded(size: int) -> Array:
    """Return the bounds that confine nothing."""
    return np.where(np.eye(size, dtype=bool), 0.0, np.inf)
