"""The weighted sum with inequalities that suit many actions. See docs/proofs/many-actions.md.

`OneNormCheck` measures each player's move in the 1-norm, as Pinsker's inequality does. The
coupling c_pq bounds the sum's term between players p and q by c_pq‖Δx_p‖₁‖Δx_q‖₁. `ShareCapsCheck`
first proves that every share ends below a cap, where the soft-max is flatter than in general.
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import permutations

import numpy as np
from scipy import sparse

from nashloop.blocks.choice import many_action_bounds
from nashloop.blocks.core.arrays import EPS, Array, Sparse
from nashloop.blocks.core.balls import TINY, Ball
from nashloop.blocks.core.definite import Margin, margin_of
from nashloop.blocks.core.entries import Entries
from nashloop.blocks.core.exact_numbers import Exact, floats
from nashloop.blocks.core.layout import offsets, player_slices
from nashloop.blocks.games.couplings import couplings, self_couplings

from ...model.network import Node, channels
from ...numerics.exact_matrix import ExactMatrix
from .anchoring import RADIUS
from .base import ProofShapes, require_choice
from .claim import Proof, RuleNotApplicable, TooLarge
from .cut_loop import CutLoop
from .rest_map import RestMap
from .weighted_sum import PlayerWeightsCheck

MOST_DENSE_ACTIONS = 1500
_MOST_ENTRIES = 2e7
_MOST_ROUNDS = 300
_ROUNDED_UP = 1 + 1e-9
"""A factor that covers the rounding of a sum of positive terms."""


class _StrategiesOnlyCheck(PlayerWeightsCheck):
    """A weighted sum in which every filter's output has cancelled."""

    def __init__(self, loop: CutLoop, integrators: list[str]) -> None:
        super().__init__(loop, integrators)
        require_choice(loop)
        if len(self.sum.free):
            raise RuleNotApplicable("it needs a sum in which only strategies and payoffs remain")
        if (self.sum.learners.lag_poles == 0).any():
            raise RuleNotApplicable("an integrator's storage gains nothing from it")

    def _weights(self, proof: Proof) -> Exact:
        if proof.constants:
            raise RuleNotApplicable("it takes no anchored constants")
        return self.group_weights(proof)


class OneNormCheck(_StrategiesOnlyCheck):
    """The sum is at most Σ c_pq a_p a_q − Σ w_p k_p a_p², where a_p = ‖Δx_p‖₁."""

    def margin(self, proof: Proof, cocoercivity: Array) -> Margin:
        loop, weights = self.loop, self._weights(proof)
        key = "couplings", floats(weights).tobytes()
        coupled = loop.cached(key, lambda: self._coupled(weights))
        maps = zip(loop.functions, loop.per_block(cocoercivity).values(), strict=True)
        moduli = np.concatenate(  # each k_p
            [many_action_bounds.one_norm_modulus(function, kappa) for function, kappa in maps]
        )
        moving = np.flatnonzero(loop.has_choice)
        player_weights = floats(weights)[: len(loop.layout)]
        shortage = _perron_bounds(
            coupled[moving][:, moving], player_weights[moving], moduli[moving]
        )
        # As Δx sums to 0, ‖Δx‖₁² ≥ 2|Δx|².
        floor = 2 * float(np.nextafter(moduli[moving] - shortage, -np.inf).min())
        return Margin(floor, floor, np.zeros(self.sum.outputs), 1e-7 * float(moduli.max()))

    def _coupled(self, weights: Exact) -> Sparse:
        """Return the symmetric c, rounded up."""
        count = len(self.loop.layout)
        matrix, radius, exact_form = self.sum.without_learners(weights)
        parts = [*_matrix_couplings(self.loop, matrix, radius)]
        for game in self.sum.tensor_games:
            parts += _tensor_couplings(self.loop, game, exact_form, self.sum.wires)
        payoffs = np.concatenate(
            [np.zeros(0, np.int64), *(channels(g.outputs) for g in self.sum.tensor_games)]
        )
        if exact_form[payoffs].columns(payoffs):
            raise RuleNotApplicable("the sum holds a square of a tensor game's payoffs")
        half = Entries.join(parts).matrix(count, count)
        return (half + half.T) * (_ROUNDED_UP / 2)


def _matrix_couplings(loop: CutLoop, matrix: Sparse, radius: Sparse) -> Iterator[Entries]:
    """Yield c for the pairs of players that a matrix couples, those of like sizes together."""
    sizes, starts, count = np.array(loop.layout), offsets(loop.layout), len(loop.layout)
    rows, columns, radii = Entries.of(radius)
    values = matrix[rows, columns] if len(rows) else radii
    p, q = loop.player_of_action[rows], loop.player_of_action[columns]
    # One number for the two players' sizes, which is odd if they are the same player.
    kinds = (sizes[p] * (sizes.max() + 1) + sizes[q]) * 2 + (p == q)
    for kind in np.unique(kinds[loop.has_choice[p] & loop.has_choice[q]]):
        alike = np.flatnonzero(kinds == kind)
        pairs, pair = np.unique(p[alike] * count + q[alike], return_inverse=True)
        shape = len(pairs), sizes[p[alike[0]]], sizes[q[alike[0]]]
        if np.prod(shape) > _MOST_ENTRIES:
            raise TooLarge(f"its limit is {_MOST_ENTRIES:.0g} payoffs")
        places = pair, (rows - starts[p])[alike], (columns - starts[q])[alike]
        middles, widths = np.zeros(shape), np.zeros(shape)
        middles[places] = values[alike]
        widths[places] = radii[alike]
        bound = self_couplings if kind % 2 else couplings
        first, second = np.divmod(pairs, count)
        yield Entries(first, second, bound(Ball(middles, widths)))


def _tensor_couplings(
    loop: CutLoop, game: Node, form: ExactMatrix, wires: ExactMatrix
) -> Iterator[Entries]:
    """Yield c for a tensor game, whose Jacobian's blocks are means of its tensors' slices."""
    tensors = game.game.stacked_tensors if game.game else None
    players = loop.seats(wires[game.inputs], game.layout)
    if tensors is None or players is None:
        raise RuleNotApplicable(f"the payoffs of block '{game.name}' are not known")
    paid = form[loop.strategies].columns(channels(game.outputs))
    spans = player_slices(game.layout)
    for payee, mover in permutations(range(len(spans)), 2):
        if players[mover] >= 0:  # a fixed strategy never moves
            slices = np.moveaxis(tensors[payee], (payee, mover), (-2, -1))
            slices = slices.reshape(-1, game.layout[payee], game.layout[mover])
            receivers, gains = _gains_on(loop, paid.columns(channels(spans[payee])), game)
            bound = 2 * gains * couplings(Ball(slices)).max()
            yield Entries(receivers, np.full(len(receivers), players[mover]), bound)


def _gains_on(loop: CutLoop, paid: ExactMatrix, game: Node) -> tuple[np.ndarray, Array]:
    """Return whose shares multiply the payoffs of one of a game's players, and by what gain.

    Each such player's block of ``paid`` must be that gain times the identity.
    """
    rows, columns, values = paid.entries
    players, first, counts = np.unique(
        loop.player_of_action[rows], return_index=True, return_counts=True
    )
    in_order = (rows - offsets(loop.layout)[loop.player_of_action[rows]] == columns).all()
    is_square = (counts == paid.shape[1]).all() and (np.array(loop.layout)[players] == counts).all()
    has_one_gain = (values == values[first].repeat(counts)).all()
    if not (in_order and is_square and has_one_gain):
        raise RuleNotApplicable(f"the payoffs of game '{game.name}' are mixed on their way")
    return players, np.abs(floats(values[first])) + TINY


def _perron_bounds(coupled: Sparse, player_weights: Array, moduli: Array) -> Array:
    """Return an s with a·ca ≤ Σ w·s·a², for the weights w. Any v > 0 gives s = (cv)/(w·v).

    The power method picks a v that leaves all players about the same margin.
    """
    rates = sparse.diags_array(1 / player_weights) @ coupled
    v = np.ones(len(player_weights))
    shift = (rates @ v).max() + moduli.max()
    for _ in range(_MOST_ROUNDS):
        v = rates @ v + (shift - moduli) * v
        v = np.maximum(v / (v.max() or 1.0), 1e-100)
    # Dividing by a tiny weight magnifies any underflow, so both sides are rounded outward first.
    ratios = (coupled @ v + TINY) / np.nextafter(player_weights * v, 0)
    return np.asarray(ratios * (_ROUNDED_UP + len(v) * EPS) + TINY)


class ShareCapsCheck(_StrategiesOnlyCheck):
    """Every run ends with each share below a cap, and there the soft-max is far more cocoercive.

    A proof states the caps, and strategies within `RADIUS` of the limit as its anchor.
    """

    def __init__(self, loop: CutLoop, integrators: list[str]) -> None:
        super().__init__(loop, integrators)
        learners = self.sum.learners
        if not all(function.is_logit for function in loop.functions):
            raise RuleNotApplicable("it holds only for the soft-max")
        reads_strategies = self.sum.is_strategy[learners.inputs.entries.columns].all()
        if self.sum.blocks or not (reads_strategies and np.isfinite(learners.lag_poles).all()):
            raise RuleNotApplicable("it needs scores that are a lag of a matrix game's payoffs")
        if len(loop.player_of_action) > MOST_DENSE_ACTIONS:
            raise TooLarge(f"its limit is {MOST_DENSE_ACTIONS} actions in all")

    def shapes(self) -> ProofShapes:
        shares = {node.name: (sum(node.layout),) for node in self.loop.choices}
        return super().shapes() | {"anchor": shares, "enclosure": shares}

    def margin(self, proof: Proof, cocoercivity: Array) -> Margin:
        loop, weights = self.loop, self._weights(proof)
        anchor, caps = loop.joined(proof.anchor), loop.joined(proof.enclosure)
        if not ((anchor > 0).all() and (anchor <= 1).all()):
            raise RuleNotApplicable("the anchor is not fully mixed")
        margin = self._margin_within(weights, caps, anchor + 1.01 * RADIUS)
        if margin.floor <= 0:
            return margin
        if not any(((proved < caps) | (caps >= 1)).all() for proved in self.caps(anchor)):
            raise RuleNotApplicable("the runs are not shown to end below the caps")
        if not self.distance(proof, margin.floor, anchor) < RADIUS:
            raise RuleNotApplicable("the limit is not shown to lie beside the anchor")
        return margin

    def enclosed_limit(
        self, proof: Proof, margin: float, state: Array, strategies: Array
    ) -> tuple[Array, Array | float]:
        """Measure from the anchor: the margin holds below the caps, and a guess may lie above."""
        return super().enclosed_limit(proof, margin, state, self.loop.joined(proof.anchor))

    def _margin_within(self, weights: Exact, caps: Array, rest_caps: Array) -> Margin:
        """Return the sum's margin between strategies below ``caps`` and those below the others."""
        loop = self.loop
        matrix, radius, _ = self.sum.without_learners(weights)
        player_weights = Ball.around(weights[: len(loop.layout)])[loop.player_of_action]
        curvatures = many_action_bounds.curvatures(caps, rest_caps)
        excess = player_weights * loop.temperatures[loop.player_of_action] * curvatures
        form = Ball(matrix.toarray(), radius.toarray()) - excess * np.eye(len(caps))
        moves = loop.moves.ball()
        margin = margin_of(
            (moves.mT @ form @ moves)[None], moves.mT @ (moves * player_weights[:, None])
        )
        if margin is None:
            raise RuleNotApplicable("the gains lie beyond the range of double precision")
        return margin._replace(direction=np.zeros(self.sum.outputs))

    def caps(self, anchor: Array) -> Iterator[Array]:
        """Yield ever lower bounds on the shares' limit points, until they stall.

        Each action is compared with the mixture that its player has at the anchor. The caps bound
        its lead over that mixture, and that lead gives it a new cap.
        """
        loop, spans = self.loop, player_slices(self.loop.layout)
        players = [(span, _normalised(Ball(anchor[span]))) for span in spans]
        payoffs = self._payoffs
        leads = Ball.joined([payoffs[span] - mix[None] @ payoffs[span] for span, mix in players])
        largest = _LargestMean(leads[:, :-1], spans)
        caps = np.ones(len(anchor))
        for _ in range(_MOST_ROUNDS):
            scaled = (
                (largest.below(caps) + leads[:, -1]) / loop.temperatures[loop.player_of_action]
            ).upper
            new_caps = [many_action_bounds.share_caps(scaled[span], mix) for span, mix in players]
            before = caps
            caps = np.fmin(caps, np.concatenate(new_caps))
            yield caps
            if (caps > before * (1 - 1e-4)).all():
                return

    @cached_property
    def _payoffs(self) -> Ball:
        """The input of each score's lag, over the strategies and then 1."""
        loop, inputs = self.loop, RestMap(self.loop, self.integrators).inputs[self.loop.scores]
        sources, values = loop.constant_outputs
        constant = inputs.columns(sources) @ ExactMatrix.column(values)
        return Ball.joined([inputs.columns(loop.strategies).ball(), constant.ball()], axis=1)


def _normalised(shares: Ball) -> Ball:
    """Return the shares over their sum."""
    return shares * (shares[None] @ np.ones((len(shares.mid), 1)))[0].reciprocal()


class _LargestMean:
    """Bounds each row of a matrix times any strategies whose shares lie below some caps."""

    def __init__(self, matrix: Ball, players: list[slice]) -> None:
        self.parts = [(span, matrix.upper[:, span]) for span in players]
        self.orders = [np.argsort(-gains, axis=1) for _, gains in self.parts]

    def below(self, caps: Array) -> Ball:
        """For any level θ, g·x ≤ θ + Σ capⱼ(gⱼ − θ)₊. The best is where the caps add up to 1."""
        total = Ball(np.zeros(len(caps)))
        for (span, gains), order in zip(self.parts, self.orders, strict=True):
            filled = (np.cumsum(caps[span][order], axis=1) < 1).sum(axis=1, keepdims=True)
            last = np.take_along_axis(order, np.minimum(filled, order.shape[1] - 1), axis=1)
            level = np.take_along_axis(gains, last, axis=1)
            above = np.maximum(gains - level, 0.0) @ caps[span]
            total = total + level[:, 0] + above * _ROUNDED_UP
        return total
