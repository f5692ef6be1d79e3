"""Proposing weights under which opposite cross terms cancel. Any positive ones would be sound.

A *group* is a set of outputs whose supply rates share one weight. If output i's supply rate has the
term w·yᵢ·a·yⱼ, and output j's has w′·yⱼ·b·yᵢ, they cancel when w′ = −w·a/b, signs included.
"""

from collections import defaultdict, deque
from typing import NamedTuple, TypeAlias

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

_Links: TypeAlias = defaultdict[int, list[tuple[int, Rational]]]
"""For each group, its neighbours, each with the ratio of its weight to this group's."""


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
    facing, ratios = _facing_entries(wiring, group, players)
    first, second = group[wiring.rows[facing]], group[wiring.columns[facing]]
    signed, families = _spread_weights(_links(first, second, ratios, len(block)), block, signs)
    signed = signed / signed[:players].max()
    rounded = floats(signed)
    if not ((np.abs(rounded) > 1e-150) & (np.abs(rounded) < 1e150)).all():
        raise RuleNotApplicable("the gains around the loop span too many orders of magnitude")
    if (rationals(rounded) == signed).all():
        signed = rounded  # the same numbers, and far quicker
    cancelled = np.zeros(len(wiring.rows), dtype=bool)
    balanced = over(times(signed[first], ratios), signed[second]) == 1
    cancelled[facing] = balanced & (families[first] == families[second])
    return Cancellation(np.abs(signed), np.unique(families, return_inverse=True)[1], cancelled)


def _facing_entries(wiring: Entries, group: Indices, players: int) -> tuple[Indices, Exact]:
    """Return the entries (i, j) for which (j, i) is an entry too, each with its ratio −a/b.

    Those within one group are left out, and so are those between two learners.
    """
    size = len(group)
    keys = wiring.rows * size + wiring.columns
    mirrored = wiring.columns * size + wiring.rows
    opposite = np.minimum(np.searchsorted(keys, mirrored), len(keys) - 1)
    first, second = group[wiring.rows], group[wiring.columns]
    can_cancel = (first != second) & (np.maximum(first, second) >= players)
    facing = np.flatnonzero((keys[opposite] == mirrored) & can_cancel)
    return facing, over(-wiring.values[facing], wiring.values[opposite[facing]])


def _links(first: Indices, second: Indices, ratios: Exact, group_count: int) -> _Links:
    """Return the ratio of the first entry between each two groups; the others may disagree."""
    leading = np.unique(first * group_count + second, return_index=True)[1]
    starts, ends = first[leading].tolist(), second[leading].tolist()
    links = defaultdict(list)
    for start, end, ratio in zip(starts, ends, rationals(ratios[leading]), strict=True):
        links[start].append((end, ratio))
    return links


def _spread_weights(links: _Links, block: list[int], signs: list[int]) -> tuple[Exact, Indices]:
    """Return each group's signed weight, and the first group of its family.

    It walks breadth first along the links whose ratios agree with the blocks' signs.
    """
    weights: dict[int, Rational] = {}
    families, one = np.zeros(len(block), dtype=np.int64), rational(1.0)
    for root in range(len(block)):
        if root in weights:
            continue
        signs[block[root]] = signs[block[root]] or 1
        weights[root], families[root] = signs[block[root]] * one, root
        queue = deque([root])
        while queue:
            group = queue.popleft()
            for neighbour, ratio in links[group]:
                if neighbour in weights:
                    continue
                weight = weights[group] * ratio
                if signs[block[neighbour]] * weight >= 0:
                    signs[block[neighbour]] = 1 if weight > 0 else -1
                    weights[neighbour], families[neighbour] = weight, root
                    queue.append(neighbour)
    return np.fromiter((weights[group] for group in range(len(block))), object), families
