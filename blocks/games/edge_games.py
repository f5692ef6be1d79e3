"""Linear games from the edge of a class, among which a search looks for a counterexample.

The class has Δx·ΔU ≤ μ|Δx|² and |ΔU| ≤ L|Δx|. A *turn* J is a zero-sum game that turns a plane of
moves by a right angle. On that plane the game aI + bJ acts as the complex *slope* a + ib, so it is
in the class if a ≤ μ and |a + ib| ≤ L. That region's edge is an arc and a chord.
"""

import math
from collections.abc import Iterator
from itertools import combinations, islice

import numpy as np

from ..core.arrays import Array
from ..core.layout import Layout, offsets, owners

_ON_ARC = 8
_ON_CHORD = 4
_MOST_PAIRS = 3
_STEEPEST = 1e150
_BITS = 24
"""Slopes have so few digits that sums with them are exact."""


def edge_slopes(mu: float | None, lipschitz: float | None, scale: float) -> list[complex]:
    """Return slopes a + ib from the edge of a ≤ μ, |a + ib| ≤ L, the corner first.

    With no L, a few multiples of ``scale`` stand for it.
    """
    if lipschitz is None:
        least = 2.0 ** math.ceil(math.log2(min(max(scale, 2 * abs(mu or 0.0)), _STEEPEST)))
        ladder = [edge_slopes(mu, least * factor, scale) for factor in (1, 4, 32, 1024)]
        return list(dict.fromkeys(slope for slopes in ladder for slope in slopes[::2]))
    lipschitz = min(lipschitz, _STEEPEST)
    if lipschitz < 1 / _STEEPEST:
        return [0j]
    corner_cosine = 1.0 if mu is None else min(max(mu / lipschitz, -1.0), 1.0)
    arc = np.exp(1j * np.linspace(math.acos(corner_cosine), math.pi, _ON_ARC + 1))
    chord = corner_cosine + 1j * arc[0].imag * np.linspace(0, 1, _ON_CHORD, endpoint=False)[::-1]
    unit = 2.0 ** (math.frexp(lipschitz)[1] - _BITS)
    highest = math.inf if mu is None else mu

    def rounded_inward(slope: complex) -> complex:
        real = min(math.trunc(slope.real / unit) * unit, highest)
        return complex(real, math.trunc(slope.imag / unit) * unit)

    return list(dict.fromkeys(rounded_inward(lipschitz * slope) for slope in [*arc, *chord]))


def with_slope(slope: complex, turn: Array) -> Array:
    """Return the payoff matrix aI + bJ, for the slope a + ib and one of the `turns` J."""
    return np.asarray(slope.real * np.eye(len(turn)) + slope.imag * turn)


def turns(layout: Layout) -> Iterator[Array]:
    """Yield zero-sum games of gain 1 or just below: matching pennies, or rock-paper-scissors."""
    starts, size = offsets(layout)[:-1].tolist(), sum(layout)
    choosing = [start for start, actions in zip(starts, layout, strict=True) if actions > 1]
    for first, second in islice(combinations(choosing, 2), _MOST_PAIRS):
        wins = np.zeros((size, size))
        wins[first : first + 2, second : second + 2] = [[0.5, -0.5], [-0.5, 0.5]]
        yield wins - wins.T
    if max(layout) > 2:
        wins = np.zeros((size, size))
        three = starts[int(np.argmax(layout))] + np.arange(3)
        # Just under 1/√3, in few digits.
        wins[three, np.roll(three, 1)] = math.floor(2**12 / math.sqrt(3)) / 2**12
        yield wins - wins.T


def penalties(layout: Layout, turn: Array) -> Array:
    """Return the game in which each action that a turn leaves out costs 1, whatever is played.

    Those actions then die out, which leaves the choice among the others as sensitive as it can be.
    """
    player = owners(layout)
    used = np.abs(turn).sum(axis=1) > 0
    among_first_two = np.arange(len(player)) - offsets(layout)[player] < 2
    unused = ~used & ~among_first_two
    return np.asarray(-1.0 * unused[:, None] * (player[:, None] == player))
