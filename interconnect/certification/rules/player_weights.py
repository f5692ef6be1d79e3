"""Weights per player: the weighted sum, with finite games entering by their matrices.

Terms of the sum whose weights must keep their ratio, for signals to cancel, form a family. The
search looks for one factor for each family.
"""

from collections.abc import Iterator

import numpy as np

from nashloop.blocks.core.arrays import Array
from nashloop.blocks.core.exact_numbers import floats
from nashloop.blocks.core.layout import owners
from nashloop.blocks.core.matrices import by_fill

from ..check.claim import Proof
from ..check.weighted_sum import PlayerWeightsCheck, WeightedSum
from ..search.lmi import CLEARLY_INFEASIBLE, check_size, most_negative
from ..words.sum_words import SumWords
from .plain_sum import PlainSum
from .rule import Stage


class PlayerWeights(PlainSum):
    """The form is linear in the weights that cancellation leaves free, so they solve an LMI."""

    name = "weights per player"
    check, words = PlayerWeightsCheck, SumWords
    stage = Stage.SHARPER

    def candidates(self, cocoercivity: Array) -> Iterator[Proof]:
        return map(self.proof, _candidate_weights(self.applied.sum, cocoercivity))


def guessed_weights(total: WeightedSum) -> Iterator[Array]:
    """Yield weights that need no solver: the plain sum's, and those that balance the players."""
    base = floats(total.base_weights)
    yield base
    if total.families.any() and total.loop.has_choice.any():
        guess = base * _balancing_factors(total)[total.families]
        if np.isfinite(guess).all() and guess.min() > 0 and (guess != base).any():
            yield guess / guess[: len(total.loop.layout)].max()


def _candidate_weights(total: WeightedSum, cocoercivity: Array) -> Iterator[Array]:
    """Yield weights worth checking, the cheapest first."""
    starts: list[Array] = []
    for guess in guessed_weights(total):
        starts.insert(0, guess)
        yield guess
    if not (total.families.any() and total.loop.has_choice.any()):
        return
    check_size(total.loop.tangent.shape[1] + len(total.free))
    total.check_balance()
    for start in starts:
        # Solving again in the first answer's scale reaches weights of very different sizes.
        for _ in range(3):
            if (improved := _improve(total, cocoercivity, start)) is None:
                break
            weights, is_final = improved
            yield weights
            if is_final:
                break
            start = weights


def _improve(total: WeightedSum, cocoercivity: Array, start: Array) -> tuple[Array, bool] | None:
    """Return the LMI's weights, near ``start``, and whether solving again would be pointless."""
    count, players = total.families.max() + 1, len(total.loop.layout)
    forms = np.array(
        [total.dense_forms(start * (total.families == k), cocoercivity) for k in range(count)]
    )
    scale = _coordinate_scale(forms, np.repeat(start[:players], np.array(total.loop.layout) - 1))
    bases = list(forms.swapaxes(0, 1) * np.outer(scale, scale))
    counted = total.loop.has_choice  # a lone action's weight multiplies nothing
    normal = np.bincount(total.families[:players], counted, count) / counted.sum()
    if (solution := most_negative(bases, np.ones(count, dtype=bool), normal)) is None:
        return None
    factors, slack = solution
    factors[~np.any([basis.any(axis=(1, 2)) for basis in bases], axis=0)] = 1.0  # they do nothing
    weights = start * np.maximum(factors, 1e-7)[total.families]
    well_scaled = factors.min() > 0.03 * factors.max()
    return weights / weights[:players].max(), slack < CLEARLY_INFEASIBLE or well_scaled


def _coordinate_scale(forms: Array, move_weights: Array) -> Array:
    """Return units in which the forms' entries are about 1; the players' moves come first."""
    magnitudes, moves = np.abs(forms).sum(axis=0).max(axis=0), len(move_weights)
    weighted = magnitudes[:moves, :moves] / np.sqrt(np.outer(move_weights, move_weights))
    level = weighted.max() or 1.0
    sizes = magnitudes.diagonal().copy()
    sizes[:moves] = move_weights * level
    return np.asarray(1 / np.sqrt(np.where(sizes > 0, sizes, level)))


def _balancing_factors(total: WeightedSum) -> Array:
    """Return factors under which each pair of players pulls equally hard on the other.

    These are exact for a weighted zero-sum game, at any size and with no solver.
    """
    import networkx as nx

    pulls = _pulls(total)
    graph = nx.Graph((p, q) for p, q in pulls if (q, p) in pulls)
    factors = np.ones(total.families.max() + 1)
    for component in nx.connected_components(graph):
        for p, q in nx.bfs_edges(graph, min(component)):
            factors[q] = min(max(factors[p] * pulls[p, q] / pulls[q, p], 1e-100), 1e100)
    return factors


def _pulls(total: WeightedSum) -> dict[tuple[int, int], float]:
    """Return, for pairs of families, the relative size of the second's effect on the first."""
    loop, count = total.loop, total.families.max() + 1
    wiring, tangent = total.wiring[loop.strategies], by_fill(loop.tangent)
    if total.tensor_games:
        basis, vertices = total.coordinates
        pull = (wiring @ basis).rounded() @ vertices.mid.mean(axis=0)[:, : tangent.shape[1]]
    else:
        pull = by_fill(wiring.rounded()[:, loop.strategies]) @ tangent
    projected = tangent.T @ pull
    rows, columns = projected.nonzero()
    if not len(rows):
        return {}
    player = owners(tuple(size - 1 for size in loop.layout))
    values = np.abs(projected[rows, columns]) * floats(total.base_weights)[player[rows]]
    keys = total.families[player[rows]] * count + total.families[player[columns]]
    pairs, slot = np.unique(keys, return_inverse=True)
    norms = np.sqrt(np.bincount(slot, (values / values.max()) ** 2))
    return {
        divmod(key, count): norm
        for key, norm in zip(pairs.tolist(), norms, strict=True)
        if norm > 1e-13
    }
