"""Proposing weights under which opposite cross terms cancel. Any positive ones would be sound."""

from collections import defaultdict, deque
from typing import NamedTuple

import numpy as np

from nashloop.blocks.core.arrays import Indices
from nashloop.blocks.core.entries import Entries
from nashloop.blocks.core.exact_numbers import (
    Exact,
    Rational,
    floats,
    over,
    rational,
    rationals,
    times,
)

from .claim import RuleNotApplicable


class Cancellation(NamedTuple):
    """Each group's positive weight and family, and which entries of the wiring cancel."""

    weights: Exact
    families: Indices
    cancelled: np.ndarray


def cancel(
    wiring: Entries, group: Indices, block: list[int], signs: list[int], players: int
) -> Cancellation:
    """Weigh the groups in rational arithmetic, the heaviest player by 1.

    Output i is paired with the input Σ wiring[i, j]·y_j and belongs to ``group[i]``; the first
    ``players`` groups are the learners. A group's sign is ``signs[block[g]]``, where 0 is free and
    is then filled in. Groups tied by a cancellation form a family, with one free weight.
    """
    size = len(group)
    keys, mirror = wiring.rows * size + wiring.columns, wiring.columns * size + wiring.rows
    opposite = np.minimum(np.searchsorted(keys, mirror), len(keys) - 1)
    first, second = group[wiring.rows], group[wiring.columns]
    facing = np.flatnonzero(
        (keys[opposite] == mirror) & (first != second) & (np.maximum(first, second) >= players)
    )
    first, second = first[facing], second[facing]
    ratios = over(-wiring.values[facing], wiring.values[opposite[facing]])
    links = defaultdict(list)
    # The first entry between two groups sets their ratio; whether the rest agree is seen below.
    leading = np.unique(first * len(block) + second, return_index=True)[1]
    pairs = first[leading].tolist(), second[leading].tolist(), rationals(ratios[leading])
    for g, h, ratio in zip(*pairs, strict=True):
        links[g].append((h, ratio))

    found: dict[int, Rational] = {}
    families, one = np.zeros(len(block), dtype=np.int64), rational(1.0)
    for root in range(len(block)):
        if root in found:
            continue
        signs[block[root]] = signs[block[root]] or 1
        found[root], families[root] = signs[block[root]] * one, root
        queue = deque([root])
        while queue:
            g = queue.popleft()
            for h, ratio in links[g]:
                if h not in found and signs[block[h]] * (weight := found[g] * ratio) >= 0:
                    signs[block[h]] = 1 if weight > 0 else -1
                    found[h], families[h] = weight, root
                    queue.append(h)

    signed = np.fromiter((found[g] for g in range(len(block))), object)
    signed = signed / signed[:players].max()
    rounded = floats(signed)
    if not ((np.abs(rounded) > 1e-150) & (np.abs(rounded) < 1e150)).all():
        raise RuleNotApplicable("the gains around the loop span too many orders of magnitude")
    if (rationals(rounded) == signed).all():
        signed = rounded  # the same numbers, and far quicker
    cancelled = np.zeros(len(keys), dtype=bool)
    balanced = over(times(signed[first], ratios), signed[second]) == 1
    cancelled[facing] = balanced & (families[first] == families[second])
    return Cancellation(np.abs(signed), np.unique(families, return_inverse=True)[1], cancelled)
