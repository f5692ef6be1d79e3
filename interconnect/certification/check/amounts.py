"""Between the shares that a proof works with, and the amounts that a user and a game see.

Proofs are written for shares s on unit simplices. A population with a mass is such a simplex,
scaled, and each quantity in a box is one with two actions. The *amounts* x are affine in s.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from nashloop.blocks.core.action_sets import ActionSets
from nashloop.blocks.core.arrays import Array, Indices
from nashloop.blocks.core.balls import Ball
from nashloop.blocks.core.entries import Entries
from nashloop.blocks.core.exact_numbers import Exact, floats, rationals
from nashloop.blocks.core.layout import Layout, offsets, owners

from ...numerics.exact_matrix import ExactMatrix
from .reductions.unit_simplices import RecodedChoice


class Amounts:
    """x = ``matrix`` @ s + ``centre``, for all choice maps and populations end to end.

    ``channel`` says which amount each share belongs to. ``stretch``, ``score_gain`` and
    ``score_offset`` are those of each block's `RecodedChoice`, end to end too.
    """

    def __init__(self, choices: Sequence[RecodedChoice]) -> None:
        self.sets = ActionSets(
            tuple(action_set for choice in choices for action_set in choice.sets.players)
        )
        starts = offsets(tuple(sum(choice.sets.layout) for choice in choices))
        recodings = [choice.recoding for choice in choices]
        self.channel: Indices = np.concatenate(
            [recoding.channel + starts[k] for k, recoding in enumerate(recodings)]
        )
        self.centre: Exact = np.concatenate([recoding.centre for recoding in recodings])
        self.stretch: Exact = np.concatenate([recoding.stretch for recoding in recodings])
        self.score_gain: Exact = np.concatenate([choice.score_gain for choice in choices])
        self.score_offset: Exact = np.concatenate([choice.score_offset for choice in choices])
        gains = np.concatenate([recoding.gain for recoding in recodings])
        count = len(self.channel)
        self.matrix = ExactMatrix(Entries(self.channel, np.arange(count), gains), starts[-1], count)
        simplices = tuple(size for recoding in recodings for size in recoding.layout)
        self._first_shares = offsets(simplices)[:-1]

    @cached_property
    def players(self) -> Indices:
        """The user's player that each simplex belongs to."""
        return owners(self.sets.layout)[self.channel[self._first_shares]]

    def estimate(self, shares: Array) -> Array:
        """Return the amounts, in floats."""
        return np.asarray(self.matrix.rounded() @ shares + floats(self.centre))

    def enclosure(self, shares: Array, radius: Array | float) -> tuple[Array, Array]:
        """Return the amounts with a proved radius, for shares that are known to this radius."""
        ball = Ball(shares[:, None], np.broadcast_to(radius, shares.shape)[:, None])
        amounts = (self.matrix.ball() @ ball)[:, 0] + Ball.around(self.centre)
        return amounts.mid, amounts.radius

    def of_balls(self, shares: Any) -> Any:
        """Return the amounts for shares in FLINT's balls, at the present precision."""
        rows, columns, gains = self.matrix.entries
        _, row_starts = np.unique(rows, return_index=True)
        return np.add.reduceat(shares[columns] * gains, row_starts) + self.centre


def stays_within(sets: ActionSets, slopes: ExactMatrix, constant: Exact, layout: Layout) -> bool:
    """Whether slopes @ s + constant lies in the sets, for all shares s on these unit simplices."""
    if sets.others:  # only boxes and masses are known here
        return False
    lower, upper = map(rationals, sets.bounds)
    least, greatest = _extremes(slopes, constant, layout)
    if not ((lower <= least).all() and (greatest <= upper).all()):
        return False
    # Each population's amounts must also add up to its mass, whatever s is.
    size = len(lower)
    by_player = Entries(owners(sets.layout), np.arange(size), np.ones(size))
    total_slopes = ExactMatrix(by_player, len(sets.layout), size) @ slopes
    total_constants = np.add.reduceat(constant, offsets(sets.layout)[:-1])
    masses, is_population = rationals(sets.masses), sets.masses > 0
    ends = _extremes(total_slopes, total_constants, layout)
    return all((end == masses)[is_population].all() for end in ends)


def _extremes(slopes: ExactMatrix, constant: Exact, layout: Layout) -> tuple[Exact, Exact]:
    """Return each row's least and greatest value of slopes @ s + constant.

    It takes them where each player is pure, so each player adds its least or its greatest slope.
    """
    rows, columns, values = slopes.entries
    least, greatest = constant.copy(), constant.copy()
    if not len(rows):
        return least, greatest
    # The entries are sorted, so those of one row and one player stand together.
    player = owners(layout)[columns]
    _, starts, counts = np.unique(
        rows * len(layout) + player, return_index=True, return_counts=True
    )
    has_zero_slope = counts < np.array(layout)[player[starts]]  # some action has no entry
    for extreme, totals in (np.minimum, least), (np.maximum, greatest):
        by_player = extreme.reduceat(rationals(values), starts)
        by_player[has_zero_slope] = extreme(by_player[has_zero_slope], 0)
        np.add.at(totals, rows[starts], by_player)
    return least, greatest
