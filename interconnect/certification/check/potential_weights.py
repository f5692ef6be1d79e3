"""Whether payoffs have a weighted potential, decided exactly. See docs/potential-games.md.

They have one if w_p·a = w_q·b for every pair of moves, where a is how much q's move changes what
p's move gains, and b the reverse (Monderer and Shapley).
"""

from collections.abc import Callable, Iterator
from itertools import combinations
from math import comb, prod
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import breadth_first_order, connected_components, minimum_spanning_tree

from nashloop.blocks.core.arrays import Array, Indices
from nashloop.blocks.core.entries import Entries
from nashloop.blocks.core.exact_numbers import Exact, floats, rationals
from nashloop.blocks.core.layout import offsets, owners

from ...model.network import Node, channels
from ...numerics.exact_matrix import ExactMatrix
from .claim import RuleNotApplicable, TooLarge
from .cut_loop import CutLoop

_ROUNDING = 1e-12
_MOST_TENSOR_PAIRS = 3_000_000
_MOST_BITS = 4000  # of one weight; along a chain of players the digits pile up
_WIDEST_WEIGHTS = 1e200


class Seated(NamedTuple):
    """A nonlinear game, with the player in each seat and the gain on that seat's payoffs."""

    node: Node
    players: Indices
    gains: Exact
    seats: Indices
    """Those in which a player has a choice, in the players' order, as the forest needs p < q."""


class Weights(NamedTuple):
    """Each player's weight, as a rational. Unless ``exact``, they hold only to within rounding."""

    values: Exact
    exact: bool
    near_miss: bool = False
    """Whether they miss by little even beside the smallest payoff, so that no penalty hides it."""


class _Pairs(NamedTuple):
    """Pairs of moves; each size bounds the payoffs of which a or b is a difference."""

    p: Indices
    q: Indices
    a: Exact
    b: Exact
    size_a: Array
    size_b: Array


def seated_games(loop: CutLoop, payoffs: ExactMatrix) -> list[Seated]:
    """Return the nonlinear games, or raise unless each pays those who play it, and them alone."""
    found = []
    for node in loop.other_nonlinear:
        game, inputs = node.game, loop.exact.linear_part[0][node.inputs]
        known = game and game.payoff_map is node.equations.output
        if not (game and known and (node.is_multilinear or game.declares_potential)):
            raise RuleNotApplicable(f"block '{node.name}' declares no potential")
        if not game.joint_action_sets.are_shares:
            found.append(_seated_on_sets(loop, node, inputs, payoffs))
            continue
        if (players := loop.seats(inputs, node.layout)) is None:
            raise RuleNotApplicable(f"game '{node.name}' is not fed straight from choice maps")
        played, paid = inputs.columns(loop.strategies), payoffs.columns(channels(node.outputs))
        gains = (played @ paid).diagonal_entries()[offsets(node.layout)[:-1]]
        if paid - played.T @ ExactMatrix.diagonal(gains[owners(node.layout)]):
            raise RuleNotApplicable(f"game '{node.name}' does not pay just those who play it")
        seats = np.flatnonzero((players >= 0) & (np.array(node.layout) > 1))
        seats = seats[np.argsort(players[seats], kind="stable")]
        if node.is_multilinear and comb(len(seats), 2) * prod(node.layout) > _MOST_TENSOR_PAIRS:
            raise TooLarge(f"its limit is {_MOST_TENSOR_PAIRS:,} profiles times pairs of players")
        found.append(Seated(node, players, gains, seats))
    return found


def _seated_on_sets(loop: CutLoop, node: Node, inputs: ExactMatrix, payoffs: ExactMatrix) -> Seated:
    """Seat each simplex that moves a game on boxes or masses, whose input is x = Es + c.

    The gradient of F(Es + c) is EᵀU, so each of them must be paid a multiple of its rows of that.
    """
    if not loop.feeds(node, inputs):
        raise RuleNotApplicable(f"game '{node.name}' is not fed straight from choice maps")
    moving, paid = inputs.columns(loop.strategies).T, payoffs.columns(channels(node.outputs))
    rows, columns, slopes = moving.entries
    players, first = np.unique(loop.player[rows], return_index=True)
    gains = rationals(np.zeros(len(loop.layout)))
    gains[players] = rationals(paid.at(rows[first], columns[first])) / rationals(slopes[first])
    if paid - moving.scaled(gains[loop.player]):
        raise RuleNotApplicable(f"game '{node.name}' does not pay just those who play it")
    return Seated(node, players, gains[players], np.flatnonzero(loop.has_choice[players]))


def potential_weights(loop: CutLoop, matrix: ExactMatrix, games: list[Seated]) -> Weights:
    """Return the weights with which ``matrix`` @ x and the games have a potential, or raise."""

    def pairs(number: Callable[[Exact], Exact]) -> _Pairs:
        parts = [_of_matrix(loop, matrix, number)]
        parts += [own for game in games for own in _of_game(game, number)]
        return _Pairs(*map(np.concatenate, zip(*parts, strict=True)))

    # Nonlinear games are tested one by one, so their sum may still have a potential.
    none = (
        f"{'the games, taken one by one, have' if games else 'the game has'} no weighted potential"
    )
    # Floats turn most games away at little cost, and tell a near miss.
    p, q, a, b, size_a, size_b = rough = pairs(floats)
    near = _along_tree(rough, np.ones(len(loop.layout)))
    if not near.min() * _WIDEST_WEIGHTS > 1:
        raise RuleNotApplicable(f"{none} with weights that floats can hold")
    misses = np.abs(near[p] * a - near[q] * b)
    allowed = _ROUNDING * (near[p] * size_a + near[q] * size_b)
    if not (np.isfinite(allowed) & (misses <= allowed)).all():
        raise RuleNotApplicable(none)
    # A huge offset in the payoffs must not pass a real miss off as rounding.
    slight = misses.max(initial=0.0) <= 1e-6 * np.abs(near[p] * a).max(initial=0.0)
    p, q, a, b, _, _ = exact = pairs(rationals)
    weights = _along_tree(exact, rationals(np.ones(len(loop.layout))))
    if floats(weights).min() * _WIDEST_WEIGHTS > 1 and (weights[p] * a == weights[q] * b).all():
        return Weights(weights, exact=True)
    if not slight:
        raise RuleNotApplicable(none)
    tensors = (game.node.game.stacked_tensors for game in games if game.node.game)
    parts = [floats(matrix.entries.values), *(t.ravel() for t in tensors if t is not None)]
    payoffs = np.abs(np.concatenate(parts))
    smallest = payoffs[payoffs > 0].min(initial=np.inf)
    return Weights(rationals(near), False, near_miss=misses.max(initial=0.0) <= 1e-6 * smallest)


def _of_matrix(loop: CutLoop, matrix: ExactMatrix, number: Callable[[Exact], Exact]) -> _Pairs:
    moves, rounded = loop.moves.rounded(), matrix.rounded()
    if number is floats:
        form = ExactMatrix(Entries.of(moves.T @ rounded @ moves), *(moves.shape[1],) * 2)
    else:
        form = loop.moves.T @ matrix @ loop.moves
    sizes = ExactMatrix(Entries.of(abs(moves.T) @ abs(rounded) @ abs(moves)), *form.shape)
    (i, j, a), player = form.entries, owners(tuple(size - 1 for size in loop.layout))
    b = form.at(j, i)
    return _Pairs(player[i], player[j], number(a), number(b), sizes.at(i, j), sizes.at(j, i))


def _of_game(game: Seated, number: Callable[[Exact], Exact]) -> Iterator[_Pairs]:
    assert game.node.game is not None
    gains, tensors = number(game.gains), game.node.game.stacked_tensors
    sizes = np.abs(floats(game.gains))
    if tensors is None:  # a declared potential has equal weights, which the gains then scale
        s, t = game.seats[:-1], game.seats[1:]
        yield _Pairs(game.players[s], game.players[t], gains[s], gains[t], sizes[s], sizes[t])
        return
    payoffs, largest = number(tensors), [np.abs(own).max() for own in tensors]
    for s, t in combinations(game.seats.tolist(), 2):
        a, b = (np.diff(np.diff(payoffs[k], axis=s), axis=t).ravel() * gains[k] for k in (s, t))
        p, q = (np.full(len(a), game.players[k]) for k in (s, t))
        yield _Pairs(p, q, a, b, *(np.full(len(a), sizes[k] * largest[k]) for k in (s, t)))


def _along_tree(pairs: _Pairs, weights: Exact) -> Exact:
    """Fill in the weights that a spanning forest of the clearest pairs forces; the largest is 1."""
    count, (p, q, a, b, size_a, size_b) = len(weights), pairs
    usable = np.flatnonzero((p < q) & (((a > 0) & (b > 0)) | ((a < 0) & (b < 0))))
    blur = size_a[usable] / np.abs(floats(a[usable])) + size_b[usable] / np.abs(floats(b[usable]))
    ranked = usable[np.argsort(blur, kind="stable")]
    ranked = ranked[np.sort(np.unique(p[ranked] * count + q[ranked], return_index=True)[1])]
    # An edge's length is its rank. A last vertex joins the first player of each tree.
    edges = Entries(p[ranked], q[ranked], np.arange(len(ranked), dtype=np.float64) + 1)
    forest = minimum_spanning_tree(edges.matrix(count + 1, count + 1))
    roots = np.unique(connected_components(forest, directed=False)[1][:-1], return_index=True)[1]
    joins = Entries(np.full(len(roots), count), roots, np.ones(len(roots)))
    tree = Entries.join([Entries.of(forest), joins]).matrix(count + 1, count + 1)
    order, parents = breadth_first_order(tree, count, directed=False)
    picks = ranked[forest.data.astype(int) - 1]
    edge = dict(
        zip(np.where(parents[q[picks]] == p[picks], q[picks], p[picks]), picks, strict=True)
    )
    for player in order[1 + len(roots) :].tolist():
        k = edge[player]
        own = weights[parents[player]] * (a[k] / b[k] if q[k] == player else b[k] / a[k])
        if weights.dtype == object and own.height_bits() > _MOST_BITS:
            raise TooLarge(
                f"the game is within rounding of a potential, but exact weights need over "
                f"{_MOST_BITS} bits; integer payoffs keep them short"
            )
        weights[player] = own
    return np.asarray(weights / weights.max())
