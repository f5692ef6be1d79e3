"""Between the shares that a proof works with, and the amounts that a user and a game see."""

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
    """All the choosers of a recoded loop, end to end: x = ``matrix`` @ s + ``centre``."""

    def __init__(self, choosers: Sequence[RecodedChoice]) -> None:
        self.sets = ActionSets(tuple(p for chooser in choosers for p in chooser.sets.players))
        starts = offsets(tuple(sum(chooser.sets.layout) for chooser in choosers))
        codes = [chooser.recoding for chooser in choosers]
        shifted = (code.channel + start for code, start in zip(codes, starts, strict=False))
        self.channel: Indices = np.concatenate(list(shifted))
        self.centre: Exact = np.concatenate([code.centre for code in codes])
        self.stretch: Exact = np.concatenate([code.stretch for code in codes])
        self.score_gain: Exact = np.concatenate([chooser.score_gain for chooser in choosers])
        self.score_offset: Exact = np.concatenate([chooser.score_offset for chooser in choosers])
        gains, count = np.concatenate([code.gain for code in codes]), len(self.channel)
        self.matrix = ExactMatrix(Entries(self.channel, np.arange(count), gains), starts[-1], count)
        self._firsts = offsets(tuple(size for code in codes for size in code.layout))[:-1]

    @cached_property
    def players(self) -> Indices:
        """The user's player that each simplex belongs to."""
        return owners(self.sets.layout)[self.channel[self._firsts]]

    def estimate(self, shares: Array) -> Array:
        """Return the amounts, in floats."""
        return np.asarray(self.matrix.rounded() @ shares + floats(self.centre))

    def enclosure(self, shares: Array, radius: Array | float) -> tuple[Array, Array]:
        """Return the amounts with a proved radius."""
        given = Ball(shares[:, None], np.broadcast_to(radius, shares.shape)[:, None])
        amounts = (self.matrix.ball() @ given)[:, 0] + Ball.around(self.centre)
        return amounts.mid, amounts.radius

    def of_balls(self, shares: Any) -> Any:
        """Return the amounts for shares in FLINT's balls, at the present precision."""
        rows, columns, gains = self.matrix.entries
        return np.add.reduceat(shares[columns] * gains, np.unique(rows, return_index=True)[1]) + (
            self.centre
        )


def stays_within(sets: ActionSets, slopes: ExactMatrix, constant: Exact, layout: Layout) -> bool:
    """Whether slopes @ s + constant lies in the sets, for all shares s on these unit simplices."""
    if sets.others:
        return False
    lower, upper = map(rationals, sets.bounds)
    least, greatest = _extremes(slopes, constant, layout)
    if not ((lower <= least).all() and (greatest <= upper).all()):
        return False
    size, populations = len(lower), sets.masses > 0
    members = Entries(owners(sets.layout), np.arange(size), np.ones(size))
    adding = ExactMatrix(members, len(sets.layout), size)
    totals = np.add.reduceat(constant, offsets(sets.layout)[:-1])
    masses = rationals(sets.masses)
    ends = _extremes(adding @ slopes, totals, layout)
    return all((end == masses)[populations].all() for end in ends)


def _extremes(slopes: ExactMatrix, constant: Exact, layout: Layout) -> tuple[Exact, Exact]:
    """Return each row's least and greatest value, which it takes where each player is pure."""
    rows, columns, values = slopes.entries
    least, greatest = constant.copy(), constant.copy()
    if not len(rows):
        return least, greatest
    player = owners(layout)[columns]
    _, starts, counts = np.unique(rows * len(layout) + player, True, return_counts=True)
    has_zero = counts < np.array(layout)[player[starts]]  # some action has no entry
    for extreme, totals in (np.minimum, least), (np.maximum, greatest):
        found = extreme.reduceat(rationals(values), starts)
        found[has_zero] = extreme(found[has_zero], 0)
        np.add.at(totals, rows[starts], found)
    return least, greatest
