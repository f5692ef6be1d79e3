"""A weighted sum that is only semidefinite, and what is left of a run on which it vanishes.

See "A zero margin" in docs/integrators.md. All of it is in rationals.
"""

from collections.abc import Iterator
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
from .limit import RestMap, score_rates
from .prices import solution
from .seen_part import echelon, stacked
from .weighted_sum import SumCheck, WeightedSum

_MOST_ROWS = 60  # of a form or a filter whose determinants are taken exactly
_MOST_ACTIONS = 200
PLAYED = "played"
"""The key, among a proof's matrices, of 1 for each action of the equilibrium and 0 for the rest."""


def semidefinite_form(total: WeightedSum, weights: Exact) -> ExactMatrix:
    """Return the sum over (moves, free signals), or raise unless it is never positive."""
    form = total.exact_form(weights)
    used = np.unique(form.entries.rows)
    if len(used) > _MOST_ROWS:
        raise RuleNotApplicable(f"the sum is not exactly 0, and has over {_MOST_ROWS} rows")
    if len(used) and not is_semidefinite(rationals(-form[used].columns(used).dense())):
        raise RuleNotApplicable("the sum is not ≤ 0 in exact arithmetic")
    return form


def check_only_rest_remains(total: WeightedSum, weights: Exact, played: np.ndarray) -> None:
    """Raise unless dV/dt ≤ 0, and the ``played`` actions' shares stand still where dV/dt = 0."""
    loop, form = total.loop, semidefinite_form(total, weights)
    # Each row of these, times Δx, is constant on the limit set.
    lead, (rows, columns, _) = loop.moves.shape[1], form.entries
    own = form.where(~np.isin(rows, rows[columns >= lead])).columns(np.arange(lead))
    others = np.delete(np.arange(len(loop.player)), offsets(loop.layout)[:-1])
    still = [own @ ExactMatrix.picking(others, len(loop.player))]
    for node in total.blocks:
        # The term −ρ|Δy|² is left over only if Δy is not needed to balance the form.
        spent = np.isin(channels(node.outputs), total.free).any()
        if total.supplies[node.name].output_index > 0 and not spent:
            reads = total.wiring[node.outputs.start + _channels_held_still(node)]
            rows, columns, _ = reads.entries
            direct = reads.where(~np.isin(rows, rows[~total.is_strategy[columns]]))
            still.append(direct.columns(loop.strategies))
    moves = _moves_within(loop, played)
    if len(echelon(stacked(still) @ moves)[1]) < moves.shape[1]:
        raise RuleNotApplicable(
            "some motion of the strategies loses no storage: that takes a filter with ρ > 0 and "
            "no zero on the imaginary axis but s = 0"
        )


def only_equilibrium(rest: RestMap, played: np.ndarray) -> Exact:
    """Return the one point at which the ``played`` actions earn alike and the others are unused.

    It raises unless there they all have a positive share, and every other action earns less.
    """
    loop, rates = rest.loop, rest.inputs[rest.loop.scores]
    moves, slopes = _moves_within(loop, played), rates.columns(loop.strategies)
    sources, values = loop.constant_outputs
    constant = rates.columns(sources) @ ExactMatrix.column(values)
    first = _first_played(loop, played)
    corner = ExactMatrix.column(1.0 * (first[loop.player] == np.arange(len(played))))
    matrix, gaps = moves.T @ slopes @ moves, moves.T @ (slopes @ corner + constant)
    steps = solution(matrix.dense(), -rationals(gaps.dense()[:, 0]))
    if steps is not None and len(echelon(matrix)[1]) == moves.shape[1]:
        point = corner + moves @ ExactMatrix.column(steps)
        shares, earned = (rationals(v.dense()[:, 0]) for v in (point, slopes @ point + constant))
        if np.where(played, shares > 0, earned < earned[first][loop.player]).all():
            return shares
    raise RuleNotApplicable(
        "the equilibrium is not shown to be unique, with every unplayed action earning less"
    )


def _first_played(loop: CutLoop, played: np.ndarray) -> Indices:
    players, first = np.unique(loop.player[played], return_index=True)
    if len(players) < len(loop.layout):
        raise RuleNotApplicable("a player plays no action")
    return np.flatnonzero(played)[first]


def _moves_within(loop: CutLoop, played: np.ndarray) -> ExactMatrix:
    """Return columns that span the moves between played actions."""
    kept = np.flatnonzero(played)
    moves = moves_from(np.searchsorted(kept, _first_played(loop, played)), loop.player[kept])
    return ExactMatrix.picking(kept, len(played)).T @ moves


def _channels_held_still(node: Node) -> Indices:
    """Return the inputs of a square filter that are constant if bounded with a constant output."""
    import networkx as nx

    equations, states = node.equations.exact or node.equations, node.equations.states
    parts = [equations.A, equations.B.shifted(0, states), equations.C.shifted(states, 0)]
    size = states + length(node.inputs)
    system = ExactMatrix(Entries.join([*parts, equations.D.shifted(states, states)]), size, size)
    graph = nx.empty_graph(size)
    graph.add_edges_from(np.column_stack(system.entries[:2]).tolist())

    def held() -> Iterator[int]:
        for members in map(np.array, map(sorted, nx.connected_components(graph))):
            if len(members) <= _MOST_ROWS:
                entries = tuple(rationals(system[members].columns(members).dense()).flat)
                if _has_no_axis_zero(entries, len(members), int((members < states).sum())):
                    yield from members[members >= states] - states

    return np.fromiter(held(), np.int64)


@lru_cache(maxsize=16)
def _has_no_axis_zero(entries: tuple[Rational, ...], size: int, states: int) -> bool:
    """Whether p(s) = det [[A − sI, B], [C, D]] has no root on the imaginary axis but s = 0.

    Such a root would be one of p(−s) too. p is interpolated at s = 0, 1, ...
    """
    from flint import fmpq_mat, fmpq_poly

    system, points = fmpq_mat(size, size, entries), range(states + 1)
    shift = fmpq_mat(np.diag(np.arange(size) < states).astype(int).tolist())
    values = fmpq_mat([[(system - shift * s).det()] for s in points])
    terms = fmpq_mat([[s**k for k in points] for s in points]).solve(values).entries()
    mirrored = [term * (-1) ** k for k, term in enumerate(terms)]
    return sum(map(bool, fmpq_poly(terms).gcd(fmpq_poly(mirrored)).coeffs())) == 1


class ZeroMarginCheck(SumCheck):
    """The weighted sum, with each filter's ρ. The proof holds the weights, and who is played."""

    claim = Claim(
        "the storage stops falling only at the one equilibrium", one_point=True, needs_margin=False
    )
    exact_games = prefers_output_index = True

    def __init__(self, loop: CutLoop, integrators: list[str]) -> None:
        self.require_kinds(loop)
        self.rest = score_rates(loop, integrators)
        if any(node.is_multilinear for node in loop.network.nodes.values()):
            raise RuleNotApplicable("it covers only matrix games")
        if len(loop.player) > _MOST_ACTIONS:
            raise TooLarge(f"its limit is {_MOST_ACTIONS} actions in all")
        super().__init__(loop, integrators)

    def shapes(self) -> ProofShapes:
        shapes = super().shapes()
        return shapes | {"matrices": {**shapes["matrices"], PLAYED: (len(self.loop.player),)}}

    def margin(self, proof: Proof, cocoercivity: Array) -> Margin:
        flags = proof.matrices[PLAYED]
        if not np.isin(flags, (0, 1)).all():
            raise RuleNotApplicable("an action is either played or not")
        only_equilibrium(self.rest, flags > 0)
        check_only_rest_remains(self.sum, self.group_weights(proof), flags > 0)
        return Margin(0.0, 0.0, np.zeros(self.sum.outputs))

    def group_weights(self, proof: Proof) -> Exact:
        stored = floats(super().group_weights(proof))
        if not np.allclose(stored, floats(self.weights), rtol=1e-12, atol=0):
            raise RuleNotApplicable("the weights do not cancel the cross terms")
        return self.weights

    @cached_property
    def weights(self) -> Exact:
        """Weights under which each pair of players' first cross terms cancel, with no rounding.

        Any positive ones would be sound, but a ratio such as 1/3 has no float.
        """
        import networkx as nx

        total, loop = self.sum, self.loop
        pull = loop.moves.T @ total.wiring[loop.strategies].columns(loop.strategies) @ loop.moves
        player = owners(tuple(size - 1 for size in loop.layout))
        pulls = rationals(pull.dense()) * rationals(total.base_weights)[player, None]
        family, graph = total.families[player], nx.DiGraph()
        for i, j in np.argwhere(pulls * pulls.T < 0):
            graph.add_edge(family[i], family[j], ratio=-pulls[i, j] / pulls[j, i])
        factors = rationals(np.ones(total.families.max() + 1))
        for linked in nx.weakly_connected_components(graph):
            for p, q in nx.bfs_edges(graph, min(linked)):
                factors[q] = factors[p] * graph[p][q]["ratio"]
        weights = times(total.base_weights, factors[total.families])
        return np.asarray(weights / weights[: len(loop.layout)].max())
