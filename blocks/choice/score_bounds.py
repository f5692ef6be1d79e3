"""What bounds on a soft-max's scores say of its shares, and how they sharpen each other.

An action that a mixed strategy beats gets a cap on its probability. And where w = yᵢ − yⱼ peaks it
equals w + w'/a, in which a filter holds back the action that leads.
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
        moves = vertices @ choice.x[:, choice.size - 1 :].T
        room = (self.caps - choice.rest).upper
        if not (room < moves.mid.max(axis=0)).any():
            return highest
        spend(choice.size * (30 + gains.size * (0.02 + 0.002 * len(vertices.mid))))
        gains = np.insert(gains, choice.pivot, 0.0, axis=-1)
        rounding = moves.radius.max(axis=0).sum() + 8 * choice.size**2 * EPS
        error = np.abs(gains).max(axis=-1) * rounding
        for action in range(choice.size):
            # What is above some level is charged to the caps, and the rest to the vertices.
            below = np.minimum(gains, gains[..., [action]])
            split = (below @ moves.mid.T).max(axis=-1) + (gains - below) @ room
            highest = np.minimum(highest, np.maximum(split, 0) + error)
        return highest


class ScoreBounds:
    """One player's bounds on yᵢ − yⱼ and caps on xᵢ, which only tighten."""

    def __init__(self, choice: AnchoredSoftMax) -> None:
        self.choice, self.bounds, self.caps = choice, unbounded(choice.size), np.ones(choice.size)

    def hull(self) -> Hull:
        """Return where Δx lies."""
        roomy = self.bounds * (1 + 1e-9) + 1e-9 * (1 - np.eye(self.choice.size))
        return Hull(self.choice.vertices(roomy), self.choice, self.caps)

    def bound_differences(self, highest: Array) -> None:
        """Take in a bound on each yᵢ − yⱼ."""
        self.bounds = np.minimum(self.bounds, highest.reshape(self.bounds.shape))

    def bound_peaks(self, highest: Array, pull: Array) -> None:
        """Take in a bound on each w + w'/a + κ(Δxᵢ − Δxⱼ), where ``pull`` has each pair's κ ≥ 0."""
        if not np.isfinite(bounds := self.bounds).all():
            return
        # A peak is either below a level, or else it has the lead that this level brings.
        levels = _LEVELS[:, None, None] * bounds
        peaks = highest.reshape(bounds.shape) - Ball(self.choice.least_lead(bounds, levels)) * pull
        bounds = np.fmin(bounds, np.maximum(levels, peaks.upper).min(axis=0))
        for k in range(self.choice.size):
            bounds = np.minimum(bounds, (bounds[:, k, None] + bounds[k]) * (1 + 2 * EPS))
        self.bounds = bounds

    def bound_rivals(self, highest: Array) -> None:
        """Take in a bound on each action's lead over each of its `mixed_rivals`."""
        self.caps = np.fmin(self.caps, self.choice.caps(highest))

    def is_within(self, targets: Array) -> bool:
        """Whether it is so with room, which turns a limit into a time from which it holds."""
        roomy = (self.bounds < targets) | (targets == np.inf)
        return bool(np.where(np.eye(len(targets)), targets == 0, roomy).all())


def unbounded(size: int) -> Array:
    """Return the bounds that confine nothing."""
    return np.where(np.eye(size, dtype=bool), 0.0, np.inf)
