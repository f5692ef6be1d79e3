"""Whether payoffs have a weighted potential, decided exactly. See docs/proofs/potential-games.md.

A *move* shifts share from one of a player's actions to another. Take a move of player p and one of
player q. Let a be how much q's move changes what p's move gains, and b the reverse. The payoffs
have a potential with the weights w if w_p·a = w_q·b for every such pair (Monderer and Shapley).

*Amounts* are actions in a box, or masses of a population. The checker writes them as an affine
function of shares of simplices (`unit_simplices.py`).

A spanning forest of the players forces the weights, and all pairs are then compared.
"""

from collections.abc import Callable, Iterator
from itertools import combinations
from math import comb, prod
from typing import NamedTuple, TypeAlias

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
"""A miss within this share of the payoffs' size may be due to rounding."""
_SLIGHT_MISS = 1e-6
_MOST_TENSOR_PAIRS = 3_000_000
_MOST_BITS = 4000  # of one weight; along a chain of players the digits pile up
_LARGEST_WEIGHT_RATIO = 1e200

_Arithmetic: TypeAlias = Callable[[Exact], Exact]
"""Either `floats` or `rationals`."""


class PlayedGame(NamedTuple):
    """A nonlinear game, and how it is wired to the loop's players."""

    node: Node
    players: Indices
    """For each of the game's players, the loop's player who plays it; −1 for a fixed strategy."""
    gains: Exact
    """For each of the game's players, the gain on its payoffs."""
    active: Indices
    """The game's players that have a choice, in the loop's order, as the forest needs p < q."""


class Weights(NamedTuple):
    """Each player's weight, as a rational. Unless ``exact``, they hold only to within rounding."""

    values: Exact
    exact: bool
    near_miss: bool = False
    """Whether they miss by little even beside the smallest payoff, so that no penalty hides it."""


class _Pairs(NamedTuple):
    """Pairs of moves, with p, q, a and b as above. The sizes bound the payoffs behind a and b."""

    p: Indices
    q: Indices
    a: Exact
    b: Exact
    size_a: Array
    size_b: Array


def played_games(loop: CutLoop, payoffs: ExactMatrix) -> list[PlayedGame]:
    """Return the nonlinear games, or raise unless each pays those who play it, and them alone.

    ``payoffs`` gives all players' payoffs in terms of the blocks' outputs.
    """
    games = []
    for node in loop.other_nonlinear:
        game = node.game
        is_that_game = game is not None and game.payoff_map is node.equations.output
        if not (game and is_that_game and (node.is_multilinear or game.declares_potential)):
            raise RuleNotApplicable(f"block '{node.name}' declares no potential")
        inputs = loop.exact.linear_part[0][node.inputs]
        paid = payoffs.columns(channels(node.outputs))
        if game.joint_action_sets.are_shares:
            games.append(_played_in_shares(loop, node, inputs, paid))
        else:
            games.append(_played_in_amounts(loop, node, inputs, paid))
    return games


def _played_in_shares(
    loop: CutLoop, node: Node, inputs: ExactMatrix, paid: ExactMatrix
) -> PlayedGame:
    """Return a game of mixed strategies; ``paid`` takes its outputs to the players' payoffs."""
    players = loop.seats(inputs, node.layout)
    if players is None:
        raise _not_fed_straight(node)
    played = inputs.columns(loop.strategies)
    gains = (played @ paid).diagonal_entries()[offsets(node.layout)[:-1]]
    if paid - played.T @ ExactMatrix.diagonal(gains[owners(node.layout)]):
        raise _pays_others(node)
    active = np.flatnonzero((players >= 0) & (np.array(node.layout) > 1))
    active = active[np.argsort(players[active], kind="stable")]
    if node.is_multilinear and comb(len(active), 2) * prod(node.layout) > _MOST_TENSOR_PAIRS:
        raise TooLarge(f"its limit is {_MOST_TENSOR_PAIRS:,} profiles times pairs of players")
    return PlayedGame(node, players, gains, active)


def _played_in_amounts(
    loop: CutLoop, node: Node, inputs: ExactMatrix, paid: ExactMatrix
) -> PlayedGame:
    """Return a game on boxes or masses, whose input is x = Es + c for the loop's shares s.

    Each simplex that moves x counts as one of its players. The gradient of F(Es + c) is EᵀU, so
    each of them must be paid a multiple of its rows of that.
    """
    if not loop.stays_in_action_sets(node, inputs):
        raise _not_fed_straight(node)
    E_transposed = inputs.columns(loop.strategies).T
    rows, columns, slopes = E_transposed.entries
    players, first = np.unique(loop.player_of_action[rows], return_index=True)
    gains = rationals(np.zeros(len(loop.layout)))
    gains[players] = rationals(paid.at(rows[first], columns[first])) / rationals(slopes[first])
    if paid - E_transposed.scaled(gains[loop.player_of_action]):
        raise _pays_others(node)
    return PlayedGame(node, players, gains[players], np.flatnonzero(loop.has_choice[players]))


def _not_fed_straight(node: Node) -> RuleNotApplicable:
    return RuleNotApplicable(f"game '{node.name}' is not fed straight from choice maps")


def _pays_others(node: Node) -> RuleNotApplicable:
    return RuleNotApplicable(f"game '{node.name}' does not pay just those who play it")


def potential_weights(loop: CutLoop, matrix: ExactMatrix, games: list[PlayedGame]) -> Weights:
    """Return the weights with which ``matrix`` @ x and the games have a potential, or raise."""
    # Nonlinear games are tested one by one, so their sum may still have a potential.
    subject = "the games, taken one by one, have" if games else "the game has"
    refusal = f"{subject} no weighted potential"

    # Floats turn most games away at little cost.
    rough = _all_pairs(loop, matrix, games, floats)
    estimate = _forced_weights(rough, np.ones(len(loop.layout)))
    if not estimate.min() * _LARGEST_WEIGHT_RATIO > 1:
        raise RuleNotApplicable(f"{refusal} with weights that floats can hold")
    weight_p, weight_q = estimate[rough.p], estimate[rough.q]
    misses = np.abs(weight_p * rough.a - weight_q * rough.b)
    allowed = _ROUNDING * (weight_p * rough.size_a + weight_q * rough.size_b)
    if not (np.isfinite(allowed) & (misses <= allowed)).all():
        raise RuleNotApplicable(refusal)

    # Rationals decide.
    pairs = _all_pairs(loop, matrix, games, rationals)
    weights = _forced_weights(pairs, rationals(np.ones(len(loop.layout))))
    in_range = floats(weights).min() * _LARGEST_WEIGHT_RATIO > 1
    if in_range and (weights[pairs.p] * pairs.a == weights[pairs.q] * pairs.b).all():
        return Weights(weights, exact=True)

    # There is no proof now. A huge offset in the payoffs must not pass a real miss off as rounding.
    worst_miss = misses.max(initial=0.0)
    if not worst_miss <= _SLIGHT_MISS * np.abs(weight_p * rough.a).max(initial=0.0):
        raise RuleNotApplicable(refusal)
    near_miss = worst_miss <= _SLIGHT_MISS * _smallest_payoff(matrix, games)
    return Weights(rationals(estimate), exact=False, near_miss=near_miss)


def _smallest_payoff(matrix: ExactMatrix, games: list[PlayedGame]) -> float:
    """Return the least size of a payoff other than 0, in the matrix and in the tensors."""
    payoffs = [floats(matrix.entries.values)]
    for played in games:
        game = played.node.game
        if game and game.stacked_tensors is not None:
            payoffs.append(game.stacked_tensors.ravel())
    sizes = np.abs(np.concatenate(payoffs))
    return float(sizes[sizes > 0].min(initial=np.inf))


def _all_pairs(
    loop: CutLoop, matrix: ExactMatrix, games: list[PlayedGame], arithmetic: _Arithmetic
) -> _Pairs:
    """Return the pairs of the matrix game and of each nonlinear game, end to end."""
    batches = [_pairs_of_matrix(loop, matrix, arithmetic)]
    for game in games:
        batches.extend(_pairs_of_game(game, arithmetic))
    return _Pairs(*(np.concatenate(field) for field in zip(*batches, strict=True)))


def _pairs_of_matrix(loop: CutLoop, matrix: ExactMatrix, arithmetic: _Arithmetic) -> _Pairs:
    """Return a pair for each nonzero entry of movesᵀ @ matrix @ moves, which is its a."""
    moves, rounded = loop.moves.rounded(), matrix.rounded()
    count = moves.shape[1]
    if arithmetic is floats:
        effects = ExactMatrix(Entries.of(moves.T @ rounded @ moves), count, count)
    else:
        effects = loop.moves.T @ matrix @ loop.moves
    sizes = ExactMatrix(Entries.of(abs(moves.T) @ abs(rounded) @ abs(moves)), count, count)
    player = owners(tuple(size - 1 for size in loop.layout))  # of each move
    i, j, a = effects.entries
    b = effects.at(j, i)
    return _Pairs(
        player[i], player[j], arithmetic(a), arithmetic(b), sizes.at(i, j), sizes.at(j, i)
    )


def _pairs_of_game(game: PlayedGame, arithmetic: _Arithmetic) -> Iterator[_Pairs]:
    """Yield a nonlinear game's pairs. Here s and t number two of the game's players."""
    assert game.node.game is not None
    tensors = game.node.game.stacked_tensors
    gains, gain_sizes = arithmetic(game.gains), np.abs(floats(game.gains))
    if tensors is None:
        # A declared potential has equal weights. So weight times gain must be the same for all.
        s, t = game.active[:-1], game.active[1:]
        p, q = game.players[s], game.players[t]
        yield _Pairs(p, q, gains[s], gains[t], gain_sizes[s], gain_sizes[t])
        return
    payoffs = arithmetic(tensors)
    sizes = gain_sizes * [np.abs(tensor).max() for tensor in tensors]
    for s, t in combinations(game.active.tolist(), 2):
        # These are second differences in the two players' actions, at each pure profile.
        a = np.diff(np.diff(payoffs[s], axis=s), axis=t).ravel() * gains[s]
        b = np.diff(np.diff(payoffs[t], axis=s), axis=t).ravel() * gains[t]
        p, q = np.full(len(a), game.players[s]), np.full(len(a), game.players[t])
        yield _Pairs(p, q, a, b, np.full(len(a), sizes[s]), np.full(len(a), sizes[t]))


def _forced_weights(pairs: _Pairs, weights: Exact) -> Exact:
    """Return the weights that a spanning forest forces, with the largest at 1.

    ``weights`` holds a 1 for each player, as a float or as a rational, and is overwritten.
    """
    for player, parent, k in _spanning_forest(pairs, len(weights)):
        a, b = pairs.a[k], pairs.b[k]
        weight = weights[parent] * (a / b if pairs.q[k] == player else b / a)
        if weights.dtype == object and weight.height_bits() > _MOST_BITS:
            raise TooLarge(
                f"the game is within rounding of a potential, but exact weights need over "
                f"{_MOST_BITS} bits; integer payoffs keep them short"
            )
        weights[player] = weight
    return np.asarray(weights / weights.max())


def _spanning_forest(pairs: _Pairs, player_count: int) -> Iterator[tuple[int, int, int]]:
    """Yield each player but the roots, with its parent and a pair joining them; parents first."""
    ranked = _clearest_pairs(pairs, player_count)
    # An edge's length is its rank, counted from 1. One more vertex joins the root of each tree.
    top = player_count
    edges = Entries(pairs.p[ranked], pairs.q[ranked], np.arange(len(ranked), dtype=np.float64) + 1)
    forest = minimum_spanning_tree(edges.matrix(top + 1, top + 1))
    _, tree_of_vertex = connected_components(forest, directed=False)
    _, roots = np.unique(tree_of_vertex[:top], return_index=True)
    to_roots = Entries(np.full(len(roots), top), roots, np.ones(len(roots)))
    tree = Entries.join([Entries.of(forest), to_roots]).matrix(top + 1, top + 1)
    order, parents = breadth_first_order(tree, top, directed=False)

    in_forest = ranked[forest.data.astype(int) - 1]
    p, q = pairs.p[in_forest], pairs.q[in_forest]
    children = np.where(parents[q] == p, q, p)
    pair_to_parent = dict(zip(children, in_forest, strict=True))
    for player in order[1 + len(roots) :].tolist():
        yield player, parents[player], pair_to_parent[player]


def _clearest_pairs(pairs: _Pairs, player_count: int) -> Indices:
    """Return, for each two players, the pair whose a/b > 0 rounding affects least; best first."""
    p, q, a, b, size_a, size_b = pairs
    usable = np.flatnonzero((p < q) & (((a > 0) & (b > 0)) | ((a < 0) & (b < 0))))
    error = size_a[usable] / np.abs(floats(a[usable])) + size_b[usable] / np.abs(floats(b[usable]))
    ranked = usable[np.argsort(error, kind="stable")]
    _, first = np.unique(p[ranked] * player_count + q[ranked], return_index=True)
    return np.asarray(ranked[np.sort(first)])
