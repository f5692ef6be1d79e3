"""The loop at rest, exactly, and how far given strategies can lie from its limit.

A *move* is a shift of share from a player's first action to another.
"""

from collections.abc import Collection
from functools import cached_property

import numpy as np

from nashloop.blocks.core.arrays import EPS, Array, Indices
from nashloop.blocks.core.balls import TINY, Ball
from nashloop.blocks.core.entries import Entries
from nashloop.blocks.core.exact_numbers import Exact, rationals
from nashloop.blocks.core.layout import offsets, owners
from nashloop.blocks.games.tensors import TensorPayoff

from ...model.network import Node, channels, length
from ...numerics.exact_matrix import LARGEST_EXACT_LOOP, ExactMatrix
from .claim import OtherKindOfLoop, RuleNotApplicable
from .cut_loop import CutLoop, tensor_games
from .prices import prices_among

_LEAST_SHARE = 1e-200
_UNPLAYED = 1e-30


class RestMap:
    """The linear blocks at s = 0: their gains at rest, exactly.

    Attributes
    ----------
    inputs, states
        Every block's input and every state at rest, as matrices over the outputs of the nonlinear
        blocks, of the ``prices``, and of the linear blocks in ``also_cut``.
    lossless
        For each player, whether it rests at a best reply: behind an integrator, or as a population
        with no temperature. An integrator counts as a unit lag here, so the scores behind it stand
        for their rate of growth.
    prices
        The integrators that price a constraint, and are no learner's scores.
    loop
        The loop with stand-ins for its populations and delays, which has the same rest points.
    """

    def __init__(
        self, loop: CutLoop, integrators: list[str], also_cut: Collection[str] = ()
    ) -> None:
        self.loop = loop = loop.at_rest
        exact, opaque = loop.exact, {*loop.exact.nonlinear, *also_cut}
        self.prices = prices_among(loop, integrators)
        inputs = exact.inputs({*opaque, *self.prices})
        dynamics = exact.dynamics(inputs)
        integrated = np.zeros(exact.width, dtype=bool)
        leaks = np.zeros(exact.size)  # a leak of 1 makes a lag of an integrator or a cut block
        for name, node in loop.network.nodes.items():
            integrated[exact.states[node.states]] = name in integrators
            leaks[node.states] = name in integrators or name in opaque
        decay = ExactMatrix.diagonal(leaks) - dynamics.columns(exact.states)
        try:
            self.states = decay.solve(dynamics.where(dynamics.entries.columns < exact.outputs))
        except ArithmeticError:
            raise RuleNotApplicable(
                f"the gain at s = 0 is not computed for over {LARGEST_EXACT_LOOP} coupled states"
            ) from None
        rows, columns, _ = inputs.entries
        integrating = np.isin(loop.scores, rows[integrated[columns]])
        self.lossless = np.bincount(loop.player_of_action, integrating) > 0
        # An offset behind an integrator does not change a rate.
        lossless_scores = loop.scores[self.lossless[loop.player_of_action]]
        direct = (columns < exact.outputs) & ~np.isin(rows, lossless_scores)
        self.inputs = inputs.where(direct) + inputs.columns(exact.states) @ self.states
        self.lossless |= loop.temperatures == 0  # such a population rests at best replies too

    @cached_property
    def _coordinates(self) -> tuple[ExactMatrix, Array]:
        """The outputs in (moves, other nonlinear outputs, 1), and a typical size of each of those.

        The strategies are each player's first action, plus moves from it to the others.
        """
        loop, others = self.loop, self.loop.other_nonlinear
        other_outputs = [channels(node.outputs) for node in others]
        basis = loop.coordinates(np.concatenate([np.zeros(0, int), *other_outputs]))
        height, width = basis.shape
        sources, constants = loop.constant_outputs
        rows = np.append(loop.strategies[offsets(loop.layout)[:-1]], sources)
        values = np.append(np.ones(len(loop.layout)), constants)
        of_one = Entries(rows, np.full(len(rows), width), values)
        affine = ExactMatrix(Entries.join([basis.entries, of_one]), height, width + 1)
        sizes = (np.full(length(node.outputs), _output_size(node)) for node in others)
        return affine, np.concatenate([np.ones(loop.moves.shape[1]), *sizes, [1.0]])

    def differences(self, scores: ExactMatrix) -> ExactMatrix:
        """Return each score less its player's first, in (moves, other nonlinear outputs, 1)."""
        return self.loop.moves.T @ scores @ self._coordinates[0]

    def by_action(self, scores: ExactMatrix) -> tuple[ExactMatrix, Array]:
        """Return scores in (strategies, nonlinear outputs, 1), and how large each of those may be.

        Unlike in `differences`, no action has a special place.
        """
        loop, move_count = self.loop, self.loop.moves.shape[1]
        basis, sizes = self._coordinates
        of_strategies = scores.columns(loop.strategies).entries
        others = scores.where(~np.isin(scores.entries.columns, loop.strategies)) @ basis
        of_others = others.entries.shifted(0, len(loop.player_of_action) - move_count)
        entries = Entries.join([of_strategies, of_others])
        sizes = np.append(np.ones(len(loop.player_of_action)), sizes[move_count:])
        return ExactMatrix(entries, scores.shape[0], len(sizes)), sizes

    def typical_spread(self, differences: ExactMatrix, *, constant: bool = True) -> Array:
        """Return roughly how far apart each player's scores get, given their `differences`.

        It is an estimate, by which searches and reports choose a scale; no proof rests on it.
        With ``constant=False`` it leaves out the part that does not depend on the strategies.
        """
        _, sizes = self._coordinates
        sizes = np.append(sizes[:-1], 1.0 if constant else 0.0)  # the last coordinate is the 1
        player_of_move = owners(tuple(size - 1 for size in self.loop.layout))
        spread = np.zeros(len(self.loop.layout))
        np.maximum.at(spread, player_of_move, abs(differences.rounded()) @ sizes)
        return spread

    def distance(self, strategies: Array, weights: Array, margin: float) -> float:
        """Return a proved bound on how far each strategy lies from the limit's, or infinity.

        Let x̂ = σ(ẑ) be exact strategies beside them, and Z(x) the scores at rest. The residual is
        r = Z(x̂) − ẑ, or behind an integrator the scores' rate. At rest a proof gives
        margin·|Δx|² ≤ Δx·r in its weighted norm, with Δx = x* − x̂.
        """
        loop, starts = self.loop, offsets(self.loop.layout)[:-1]
        if not (margin > 0 and np.isfinite(strategies).all()):
            return np.inf
        shares = np.maximum(strategies, _LEAST_SHARE)
        most_played = np.lexsort((-shares, loop.player_of_action))[starts]
        exact_shares = rationals(shares)
        exact_shares[most_played] += 1 - np.add.reduceat(exact_shares, starts)
        if not (exact_shares > 0).all():
            return np.inf
        residual = self._residual(exact_shares, most_played)
        if residual is None:
            return np.inf

        # A share that is all but 0 can fall by no more than itself, however negative its r is.
        # So Δx·r ≤ slope·|Δx| + offset, and then |Δx| ≤ slope/margin + √(offset/margin).
        size = np.maximum(-residual.lower, residual.upper)
        unplayed = shares < _UNPLAYED
        weight = (weights * loop.has_choice)[loop.player_of_action]
        pull = np.where(unplayed, np.maximum(residual.upper, 0), size)
        slope = np.sqrt(weight @ pull**2 + TINY)
        offset = weight @ (unplayed * shares * size) + TINY
        least_weight = weights[loop.has_choice].min(initial=1)
        bound = (slope / margin + np.sqrt(offset / margin)) / np.sqrt(least_weight)
        to_exact_shares = np.abs(Ball.around(exact_shares).mid - strategies).max()
        # All these terms are positive, so a small factor covers their rounding.
        return float(1.001 * (bound + to_exact_shares + EPS))

    def _residual(self, shares: Exact, pivots: Indices) -> Ball | None:
        """Enclose the r of `distance`, less its value at each player's pivot; None if unknown."""
        loop = self.loop
        scores = self._scores(shares)
        if scores is None:
            return None
        pivot = pivots[loop.player_of_action]
        residual = Ball.around(scores - scores[pivot])
        behind_lag = ~self.lossless[loop.player_of_action]
        for node, function in zip(loop.choices, loop.functions, strict=True):
            actions = behind_lag & np.isin(loop.strategies, channels(node.outputs))
            if not actions.any():
                continue
            if not function.invertible:
                return None
            scaled = Ball.around(shares).rising(function.scaled_scores)  # ẑ/ε
            inverse = (scaled - scaled[pivot]) * loop.temperatures[loop.player_of_action]
            residual = residual - inverse * actions
        return residual

    def _scores(self, strategies: Exact) -> Exact | None:
        """Return Z(x) exactly, unless a block is neither linear nor a tensor game of strategies."""
        loop = self.loop
        outputs = rationals(np.zeros(loop.exact.width))
        outputs[loop.strategies] = strategies
        outputs[loop.constant_outputs[0]] = rationals(loop.constant_outputs[1])

        def read(rows: Indices | slice) -> Exact:
            return rationals((self.inputs[rows] @ ExactMatrix.column(outputs)).dense()[:, 0])

        for node in loop.other_nonlinear:
            tensors = node.game.stacked_tensors if node.game and node.is_multilinear else None
            if tensors is None or loop.seats(self.inputs[node.inputs], node.layout) is None:
                return None
            outputs[node.outputs] = TensorPayoff(rationals(tensors))(0.0, read(node.inputs))
        return read(loop.scores)


def score_rates(loop: CutLoop, integrators: list[str]) -> RestMap:
    """Return how fast the scores grow; raise unless they all integrate finite games and filters."""
    rest = RestMap(loop, integrators) if integrators else None
    all_integrate = rest and loop.has_choice.any() and rest.lossless[loop.has_choice].all()
    if not (rest and all_integrate) or rest.prices:
        raise OtherKindOfLoop("it needs an integrator in front of each choice map, and no other")
    if not all(function.finite_regulariser for function in loop.functions):
        raise RuleNotApplicable("a choice map is not known to reach every pure strategy")
    tensor_games(loop)  # raises for any other nonlinear block
    return rest


def _output_size(node: Node) -> float:
    """Return a typical size of a nonlinear block's output."""
    if node.game is None:
        return 1.0
    if (payoffs := node.game.stacked_tensors) is None:
        payoffs = node.game.payoff(node.game.joint_action_sets.middle)
    return float(np.abs(payoffs).max()) or 1.0
