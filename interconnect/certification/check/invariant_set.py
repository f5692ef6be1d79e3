"""The check of a proof with a zero margin. See "A zero margin" in docs/proofs/integrators.md.

Every player integrates its payoffs, and all else is linear. The proof names the *played* actions,
and this file checks three things, in rationals. Together they give x → x*, as in LaSalle's theorem.

1. One equilibrium: just one x* plays those actions and pays them alike, and there every other
   action earns less.
2. The weighted sum of the blocks' passivity inequalities gives dV/dt ≤ 0, with no room to spare.
3. No lossless motion: where dV/dt = 0 for all time, the played actions' shares stand still.

A *move* shifts share from one of a player's actions to another. Moves are coordinates for Δx.
"""

from functools import cached_property, lru_cache

import numpy as np

from nashloop.blocks.core.arrays import Array, Indices
from nashloop.blocks.core.definite import Margin, is_semidefinite
from nashloop.blocks.core.entries import Entries
from nashloop.blocks.core.exact_numbers import Exact, Rational, floats, rationals, times
from nashloop.blocks.core.layout import offsets, owners

from ...model.network import Node, channels, length
from ...numerics.exact_matrix import ExactMatrix
from .base import ProofShapes
from .claim import Claim, Proof, RuleNotApplicable, TooLarge
from .cut_loop import CutLoop, moves_from
from .prices import solution
from .rest_map import RestMap, score_rates
from .seen_part import echelon, stacked
from .weighted_sum import SumCheck, WeightedSum

_MOST_ROWS = 60  # of a form or a filter whose determinants are taken exactly
_MOST_ACTIONS = 200
PLAYED = "played"
"""The key, among a proof's matrices, of 1 for each action of the equilibrium and 0 for the rest."""


def played_actions(flags: Array) -> np.ndarray:
    """Return a proof's `PLAYED` as a mask, or raise unless it holds only 0 and 1."""
    if not np.isin(flags, (0, 1)).all():
        raise RuleNotApplicable("an action is either played or not")
    return flags > 0


def only_equilibrium(rest: RestMap, played: np.ndarray) -> Exact:
    """Return the one point at which the ``played`` actions earn alike and the others are unused.

    It raises unless there they all have a positive share, and every other action earns less.
    """
    loop = rest.loop
    # The payoffs at constant strategies x are slopes @ x + constant.
    payoffs = rest.inputs[loop.scores]
    slopes = payoffs.columns(loop.strategies)
    sources, values = loop.constant_outputs
    constant = payoffs.columns(sources) @ ExactMatrix.column(values)

    # Write x = corner + moves @ steps, where each player is pure at its first played action in the
    # corner. The played actions earn alike if no move between them gains: movesᵀ·payoffs = 0.
    moves, first = _moves_within(loop, played), _first_played(loop, played)
    corner = ExactMatrix.column(1.0 * (first[loop.player_of_action] == np.arange(len(played))))
    matrix = moves.T @ slopes @ moves
    gains_at_corner = moves.T @ (slopes @ corner + constant)
    steps = solution(matrix.dense(), -rationals(gains_at_corner.dense()[:, 0]))

    if steps is not None and _rank(matrix) == moves.shape[1]:
        point = corner + moves @ ExactMatrix.column(steps)
        shares = rationals(point.dense()[:, 0])
        earned = rationals((slopes @ point + constant).dense()[:, 0])
        if np.where(played, shares > 0, earned < earned[first][loop.player_of_action]).all():
            return shares
    raise RuleNotApplicable(
        "the equilibrium is not shown to be unique, with every unplayed action earning less"
    )


def semidefinite_form(total: WeightedSum, weights: Exact) -> ExactMatrix:
    """Return the sum's bound on dV/dt, or raise unless it is never positive.

    Its coordinates are the moves, and then the blocks' outputs that do not cancel in the sum.
    """
    form = total.exact_form(weights)
    used = np.unique(form.entries.rows)
    if len(used) > _MOST_ROWS:
        raise RuleNotApplicable(f"the sum is not exactly 0, and has over {_MOST_ROWS} rows")
    if len(used) and not is_semidefinite(rationals(-form[used].columns(used).dense())):
        raise RuleNotApplicable("the sum is not ≤ 0 in exact arithmetic")
    return form


def check_only_rest_remains(total: WeightedSum, weights: Exact, played: np.ndarray) -> None:
    """Raise unless dV/dt ≤ 0, and the ``played`` actions' shares stand still where dV/dt = 0."""
    loop = total.loop
    # Each row of these, times x, is constant where dV/dt = 0.
    constant_rows = [_rows_in_strategies_alone(loop, semidefinite_form(total, weights))]
    for node in total.blocks:
        # A filter's term −ρ|Δy|² is left over only if Δy is not a coordinate of the form.
        is_in_form = np.isin(channels(node.outputs), total.free).any()
        if total.supplies[node.name].output_index > 0 and not is_in_form:
            inputs = total.wiring[node.outputs.start + _inputs_held_still(node)]
            rows, columns, _ = inputs.entries
            reads_more = np.isin(rows, rows[~total.is_strategy[columns]])
            constant_rows.append(inputs.where(~reads_more).columns(loop.strategies))
    moves = _moves_within(loop, played)
    if _rank(stacked(constant_rows) @ moves) < moves.shape[1]:
        raise RuleNotApplicable(
            "the storage does not fall on some motion of the strategies; to make it fall takes a "
            "filter with ρ > 0 and no zero on the imaginary axis but s = 0"
        )


def _rows_in_strategies_alone(loop: CutLoop, form: ExactMatrix) -> ExactMatrix:
    """Return the form's rows that read only the moves, written over Δx.

    A semidefinite form is 0 only on vectors that each of its rows sends to 0.
    """
    move_count = loop.moves.shape[1]
    rows, columns, _ = form.entries
    reads_more = np.isin(rows, rows[columns >= move_count])
    over_moves = form.where(~reads_more).columns(np.arange(move_count))
    # Each move is the Δ of one share other than its player's first.
    later_shares = np.delete(np.arange(len(loop.player_of_action)), offsets(loop.layout)[:-1])
    return over_moves @ ExactMatrix.picking(later_shares, len(loop.player_of_action))


def _rank(matrix: ExactMatrix) -> int:
    _, pivots = echelon(matrix)
    return len(pivots)


def _first_played(loop: CutLoop, played: np.ndarray) -> Indices:
    """Return each player's first played action, or raise if some player has none."""
    players, first = np.unique(loop.player_of_action[played], return_index=True)
    if len(players) < len(loop.layout):
        raise RuleNotApplicable("a player plays no action")
    return np.flatnonzero(played)[first]


def _moves_within(loop: CutLoop, played: np.ndarray) -> ExactMatrix:
    """Return columns that span the moves between played actions."""
    kept = np.flatnonzero(played)
    moves = moves_from(
        np.searchsorted(kept, _first_played(loop, played)), loop.player_of_action[kept]
    )
    return ExactMatrix.picking(kept, len(played)).T @ moves


def _inputs_held_still(node: Node) -> Indices:
    """Return a square filter's inputs that must be constant if bounded with a constant output.

    Those are the inputs of each uncoupled part that has no zero on the imaginary axis but s = 0.
    """
    import networkx as nx

    equations = node.equations.exact or node.equations
    states = node.equations.states
    size = states + length(node.inputs)
    blocks = [
        equations.A,
        equations.B.shifted(0, states),
        equations.C.shifted(states, 0),
        equations.D.shifted(states, states),
    ]
    system = ExactMatrix(Entries.join(blocks), size, size)  # [[A, B], [C, D]]
    graph = nx.empty_graph(size)
    graph.add_edges_from(np.column_stack([system.entries.rows, system.entries.columns]).tolist())
    held: list[int] = []
    for component in nx.connected_components(graph):
        part = np.array(sorted(component))
        if len(part) > _MOST_ROWS:
            continue
        entries = tuple(rationals(system[part].columns(part).dense()).flat)
        if _has_no_axis_zero(entries, len(part), int((part < states).sum())):
            held.extend(part[part >= states] - states)
    return np.array(held, dtype=np.int64)


@lru_cache(maxsize=16)
def _has_no_axis_zero(entries: tuple[Rational, ...], size: int, states: int) -> bool:
    """Whether p(s) = det [[A − sI, B], [C, D]] is shown to have no imaginary root but s = 0.

    Such a root would be one of p(−s) too. So it is enough that their gcd is a power of s.
    """
    from flint import fmpq_mat, fmpq_poly

    system = fmpq_mat(size, size, entries)
    on_states = fmpq_mat(np.diag(np.arange(size) < states).astype(int).tolist())
    # p has at most the degree of the states, so its values at s = 0, 1, ... decide it.
    points = range(states + 1)
    values = fmpq_mat([[(system - on_states * s).det()] for s in points])
    vandermonde = fmpq_mat([[s**k for k in points] for s in points])
    coefficients = vandermonde.solve(values).entries()
    mirrored = [coefficient * (-1) ** k for k, coefficient in enumerate(coefficients)]
    common = fmpq_poly(coefficients).gcd(fmpq_poly(mirrored))
    return sum(coefficient != 0 for coefficient in common.coeffs()) == 1


class ZeroMarginCheck(SumCheck):
    """The weighted sum, with each filter's ρ. A proof holds weights and the played actions."""

    claim = Claim(
        "the storage stops falling only at the one equilibrium", one_point=True, needs_margin=False
    )
    exact_games = True
    prefers_output_index = True

    def __init__(self, loop: CutLoop, integrators: list[str]) -> None:
        self.require_kinds(loop)
        self.rest = score_rates(loop, integrators)
        if any(node.is_multilinear for node in loop.network.nodes.values()):
            raise RuleNotApplicable("it covers only matrix games")
        if len(loop.player_of_action) > _MOST_ACTIONS:
            raise TooLarge(f"its limit is {_MOST_ACTIONS} actions in all")
        super().__init__(loop, integrators)

    def shapes(self) -> ProofShapes:
        shapes = super().shapes()
        return shapes | {
            "matrices": {**shapes["matrices"], PLAYED: (len(self.loop.player_of_action),)}
        }

    def margin(self, proof: Proof, cocoercivity: Array) -> Margin:
        played = played_actions(proof.matrices[PLAYED])
        only_equilibrium(self.rest, played)
        check_only_rest_remains(self.sum, self.group_weights(proof), played)
        return Margin(0.0, 0.0, np.zeros(self.sum.outputs))

    def group_weights(self, proof: Proof) -> Exact:
        """Return the exact `weights`, or raise unless the proof's floats stand for them."""
        stored = floats(super().group_weights(proof))
        if not np.allclose(stored, floats(self.weights), rtol=1e-12, atol=0):
            raise RuleNotApplicable("the weights do not cancel the cross terms")
        return self.weights

    @cached_property
    def weights(self) -> Exact:
        """Weights that cancel the cross terms between players, as in a weighted zero-sum game.

        Any positive ones would be sound. They are found here, as a ratio such as 1/3 has no float.
        """
        import networkx as nx

        total, loop = self.sum, self.loop
        player = owners(tuple(size - 1 for size in loop.layout))  # of each move
        slopes = total.wiring[loop.strategies].columns(loop.strategies)
        # Entry (i, j) is how much move j changes what move i gains, under the base weights.
        effects = rationals((loop.moves.T @ slopes @ loop.moves).dense())
        effects = effects * rationals(total.base_weights)[player, None]

        # A family is a set of weights that must be scaled together. Two effects of opposite signs
        # fix the ratio of two families' factors, and a spanning tree of those fixes all.
        family, graph = total.families[player], nx.DiGraph()
        for i, j in np.argwhere(effects * effects.T < 0):
            graph.add_edge(family[i], family[j], ratio=-effects[i, j] / effects[j, i])
        factors = rationals(np.ones(total.families.max() + 1))
        for linked in nx.weakly_connected_components(graph):
            for parent, child in nx.bfs_edges(graph, min(linked)):
                factors[child] = factors[parent] * graph[parent][child]["ratio"]
        weights = times(total.base_weights, factors[total.families])
        return np.asarray(weights / weights[: len(loop.layout)].max())
