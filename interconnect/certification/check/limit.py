"""What the strategies of a certified loop converge to: its name, and an enclosure of it."""

from collections.abc import Collection
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nashloop.blocks.core.action_sets import Simplex
from nashloop.blocks.core.arrays import EPS, Array, Indices
from nashloop.blocks.core.balls import TINY, Ball
from nashloop.blocks.core.entries import NO_ENTRIES, Entries
from nashloop.blocks.core.exact_numbers import Exact, floats, nearest, rationals
from nashloop.blocks.core.layout import offsets, owners
from nashloop.blocks.games.any_game import closes_port
from nashloop.blocks.games.tensors import TensorPayoff

from ...model.network import Node, channels, length
from ...numerics.exact_matrix import LARGEST_EXACT_LOOP, ExactMatrix
from .claim import OtherKindOfLoop, RuleNotApplicable
from .cut_loop import CutLoop, tensor_games
from .prices import prices_among
from .reductions.unit_simplices import ONE, Recoding, game_offset

OTHER = "rest point"
_ROUNDING = 1e-12
_MOST_SHIFT = 1e-6  # of ε, however large the payoffs whose rounding it is
_LEAST_SHARE = 1e-200


class Limit(NamedTuple):
    """The limit's name, and for a mere rest point why it has no better one.

    Unless ``exact``, the name holds for payoffs that differ from the game's by rounding. The
    payoffs are the sum of so many ``games``.
    """

    name: str
    reason: str = ""
    exact: bool = True
    games: int = 1


class RestMap:
    """Every input at rest, as an exact matrix over the outputs of the nonlinear blocks.

    An integrator counts as a unit lag, so the scores behind it stand for their rate of growth.
    ``lossless`` marks those players. One that is among the ``prices`` keeps its output as unknown.
    So do the linear blocks in ``also_cut``. Its ``loop`` is the one with stand-ins.
    """

    def __init__(
        self, loop: CutLoop, integrators: list[str], also_cut: Collection[str] = ()
    ) -> None:
        self.loop = loop = loop.at_rest
        exact, opaque = loop.exact, {*loop.exact.nonlinear, *also_cut}
        self.prices = prices_among(loop, integrators)
        inputs = exact.inputs({*opaque, *self.prices})
        dynamics = exact.dynamics(inputs)
        integrated, leaks = np.zeros(exact.width, dtype=bool), np.zeros(exact.size)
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
        self.lossless = np.bincount(loop.player, integrating) > 0
        # An offset behind an integrator does not change a rate.
        direct = (columns < exact.outputs) & ~np.isin(rows, loop.scores[self.lossless[loop.player]])
        self.inputs = inputs.where(direct) + inputs.columns(exact.states) @ self.states
        self.lossless |= loop.temperatures == 0  # such a population rests at best replies too

    @cached_property
    def _coordinates(self) -> tuple[ExactMatrix, Array]:
        """The outputs in (moves, nonlinear outputs, 1), and how large each of those may be."""
        loop, others = self.loop, self.loop.other_nonlinear
        basis = loop.coordinates(
            np.concatenate([np.zeros(0, int), *(channels(n.outputs) for n in others)])
        )
        rows = np.append(loop.strategies[offsets(loop.layout)[:-1]], loop.constant_outputs[0])
        values = np.append(np.ones(len(loop.layout)), loop.constant_outputs[1])
        corner = Entries(rows, np.full(len(rows), basis.shape[1]), values)
        whole = ExactMatrix(
            Entries.join([basis.entries, corner]), basis.shape[0], basis.shape[1] + 1
        )
        sizes = (np.full(length(node.outputs), _output_size(node)) for node in others)
        return whole, np.concatenate([np.ones(loop.moves.shape[1]), *sizes, [1.0]])

    def differences(self, scores: ExactMatrix) -> ExactMatrix:
        """Return what matters of scores: their differences, on the simplices."""
        return self.loop.moves.T @ scores @ self._coordinates[0]

    def by_action(self, scores: ExactMatrix) -> tuple[ExactMatrix, Array]:
        """Return scores in (strategies, nonlinear outputs, 1), and how large each of those may be.

        Unlike in `differences`, no action has a special place.
        """
        loop, lead = self.loop, self.loop.moves.shape[1]
        basis, sizes = self._coordinates
        of_strategies = scores.columns(loop.strategies).entries
        others = scores.where(~np.isin(scores.entries.columns, loop.strategies)) @ basis
        entries = Entries.join([of_strategies, others.entries.shifted(0, len(loop.player) - lead)])
        sizes = np.append(np.ones(len(loop.player)), sizes[lead:])
        return ExactMatrix(entries, scores.shape[0], len(sizes)), sizes

    def reach(self, differences: ExactMatrix, *, constant: bool = True) -> Array:
        """Return about how large these get for each player, with or without their constant part."""
        sizes = np.append(self._coordinates[1][:-1], constant)
        reach, layout = np.zeros(len(self.loop.layout)), self.loop.layout
        np.maximum.at(
            reach, owners(tuple(n - 1 for n in layout)), abs(differences.rounded()) @ sizes
        )
        return reach

    def distance(self, strategies: Array, weights: Array, margin: float) -> float:
        """Return a proved bound on how far each strategy lies from the limit's, or infinity.

        Let x̂ = σ(ẑ) be beside them, and r = Z(x̂) − ẑ; behind an integrator r is the scores' rate.
        At rest a proof gives margin·|Δx|² ≤ Δx·r in its weighted norm, with Δx = x* − x̂.
        """
        loop, starts = self.loop, offsets(self.loop.layout)[:-1]
        if not (margin > 0 and np.isfinite(strategies).all()):
            return np.inf
        shares = np.maximum(strategies, _LEAST_SHARE)
        best = np.lexsort((-shares, loop.player))[starts]
        near = rationals(shares)
        near[best] += 1 - np.add.reduceat(near, starts)
        if not (near > 0).all() or (scores := self._scores(near)) is None:
            return np.inf
        residual, enclosed = Ball.around(scores - scores[best][loop.player]), Ball.around(near)
        lagging = ~self.lossless[loop.player]
        for node, function in zip(loop.choices, loop.functions, strict=True):
            if (own := lagging & np.isin(loop.strategies, channels(node.outputs))).any():
                if not function.invertible:
                    return np.inf
                scaled = enclosed.rising(function.scaled_scores)
                chosen = (scaled - scaled[best[loop.player]]) * loop.temperatures[loop.player]
                residual = residual - chosen * own
        # An action that is all but unplayed can hardly fall, however far behind its score is.
        size, unplayed = np.maximum(-residual.lower, residual.upper), shares < 1e-30
        weight = (weights * loop.has_choice)[loop.player]
        first = np.sqrt(
            weight @ np.where(unplayed, np.maximum(residual.upper, 0), size) ** 2 + TINY
        )
        second = weight @ (unplayed * shares * size) + TINY
        bound = (first / margin + np.sqrt(second / margin)) / np.sqrt(
            weights[loop.has_choice].min(initial=1)
        )
        # All these terms are positive, so a small factor covers their rounding.
        return float(1.001 * (bound + np.abs(enclosed.mid - strategies).max() + EPS))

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
    if not (
        rest and not rest.prices and loop.has_choice.any() and rest.lossless[loop.has_choice].all()
    ):
        raise OtherKindOfLoop("it needs an integrator in front of each choice map, and no other")
    if not all(function.finite_regulariser for function in loop.functions):
        raise RuleNotApplicable("a choice map is not known to reach every pure strategy")
    tensor_games(loop)
    return rest


def _output_size(node: Node) -> float:
    """Return a typical size of a nonlinear block's output."""
    if node.game is None:
        return 1.0
    if (payoffs := node.game.stacked_tensors) is None:
        payoffs = node.game.payoff(node.game.joint_action_sets.middle)
    return float(np.abs(payoffs).max()) or 1.0


def limit_of(rest: RestMap, integrators: list[str]) -> Limit:
    """Name the limit: an equilibrium of the game only if, at rest, scores equal payoffs on T."""
    loop = rest.loop
    if rest.prices:
        either = "is a price, or is not alone in front of a choice map"
        return Limit(OTHER, f"the integrator '{rest.prices[0]}' {either}")
    games = [node for node in loop.network.nodes.values() if node.is_game]
    inner = [node.name for node in games if not closes_port(node.block)]
    if 0 < len(inner) < len(games):
        return Limit(OTHER, f"the learner holds a game of its own, '{inner[0]}'")
    payoffs, scores = _payoffs(loop, integrators), rest.inputs[loop.scores]
    limit = _named(rest, scores, payoffs + _box_offsets(loop, rest.lossless), rest.lossless)
    projects = np.concatenate([np.full(len(f.layout), f.projects) for f in loop.functions])
    stepping = projects & ~rest.lossless
    if limit.name == OTHER and stepping.any():
        # Gradient play: x is the projection of x + e/ε exactly when x is a best reply to e.
        weights = ExactMatrix.diagonal((loop.temperatures * stepping)[loop.player])
        steps = scores - weights @ ExactMatrix.picking(loop.strategies, scores.shape[1])
        replying = rest.lossless | stepping
        as_gradient_play = _named(rest, steps, payoffs + _box_offsets(loop, replying), replying)
        if as_gradient_play.name != OTHER:
            limit = as_gradient_play
    return limit._replace(games=len(games))


def _box_offsets(loop: CutLoop, replying: np.ndarray) -> ExactMatrix:
    """Return what recoding adds to the scores of a projection; a best reply has no such term."""
    if loop.amounts is None:
        return ExactMatrix(NO_ENTRIES, len(loop.strategies), loop.exact.width)
    return _times_one(loop, np.where(replying[loop.player], 0, loop.amounts.score_offset))


def _times_one(loop: CutLoop, values: Exact) -> ExactMatrix:
    """Return constants as rows over the outputs of a recoded loop."""
    column = ExactMatrix.column(values)
    if not column:
        return ExactMatrix(NO_ENTRIES, len(values), loop.exact.width)
    if ONE not in loop.network.nodes:
        raise RuleNotApplicable("a constant shifts the scores")
    return column @ ExactMatrix.picking(channels(loop.network.nodes[ONE].outputs), loop.exact.width)


def _named(rest: RestMap, scores: ExactMatrix, payoffs: ExactMatrix, replying: np.ndarray) -> Limit:
    """Name it, given that the ``replying`` players rest at best replies to their scores."""
    loop, exact = rest.loop, True
    # Equal scores and payoffs need no differences, which are slow in a large game.
    if (error := scores - payoffs) and rest.differences(error):
        factors = _factors(rest, scores, payoffs, replying)
        error = ExactMatrix.diagonal(factors[loop.player]) @ scores - payoffs
        if not rest.differences(error):
            exact = bool((replying | (factors == 1)).all())
        elif reason := _shift(rest, error, payoffs, replying):
            return Limit(OTHER, reason)
        else:
            exact = False
    moving, names = loop.has_choice, {function.rest_point for function in loop.functions}
    if replying.any() and replying[moving].all():
        return Limit("Nash equilibrium", exact=exact)
    if replying[moving].any() or len(names) > 1:
        return Limit(OTHER, "the players regularise their choices in different ways")
    return Limit(names.pop(), exact=exact)


def _ranges(loop: CutLoop, scores: ExactMatrix) -> Entries:
    """Return, for each player and column, the highest of its actions' entries less the lowest."""
    rows, columns, values = (loop.moves.T @ scores).entries
    keys = owners(tuple(size - 1 for size in loop.layout))[rows] * scores.shape[1] + columns
    order = np.argsort(keys)
    keys, starts = np.unique(keys[order], return_index=True)
    highest = np.maximum(np.maximum.reduceat(values[order], starts), 0)  # 0 is the first action's
    lowest = np.minimum(np.minimum.reduceat(values[order], starts), 0)
    players, columns = np.divmod(keys, scores.shape[1])
    return Entries(players, columns, rationals(highest) - rationals(lowest))


def _factors(
    rest: RestMap, scores: ExactMatrix, payoffs: ExactMatrix, replying: np.ndarray
) -> Exact:
    """Return the factor that brings each player's scores to the scale of its payoffs.

    No best reply heeds a positive factor. For the other players only one of rounding is undone.
    """
    found, wanted = rationals(np.zeros((2, len(replying))))
    for matrix, totals in (scores, found), (payoffs, wanted):
        matrix, sizes = rest.by_action(matrix)
        ranges = _ranges(rest.loop, matrix)
        players, _, values = ranges.where(ranges.columns < len(sizes) - 1)
        np.add.at(totals, players, values)
    factors = rationals(np.ones(len(replying)))
    for player in np.flatnonzero(found.astype(bool) & wanted.astype(bool)):
        ratio = wanted[player] / found[player]
        if replying[player] or abs(nearest(ratio) - 1) <= _ROUNDING:
            factors[player] = ratio
    return np.asarray(factors)


def _shift(rest: RestMap, error: ExactMatrix, payoffs: ExactMatrix, replying: np.ndarray) -> str:
    """Return why the scores differ from the payoffs by more than rounding, if they do.

    The largest payoff is no yardstick: an offset or a penalty would hide a real shift.
    """
    loop = rest.loop
    allowed = _ROUNDING * _least_gaps(loop, payoffs)
    regularised = np.minimum(
        allowed + _ROUNDING * loop.temperatures, _MOST_SHIFT * loop.temperatures
    )
    allowed = np.where(replying, allowed, regularised)
    error, sizes = rest.by_action(error)
    players, columns, values = _ranges(loop, error)
    ranges, varying = floats(values) * _magnifications(loop)[players], columns < len(sizes) - 1

    def too_large(counted: np.ndarray | float) -> bool:
        shifts = np.bincount(players, ranges * sizes[columns] * counted, len(loop.layout))
        return not (shifts <= allowed).all()

    # Nothing bounds a function's payoffs, or those of an open diagram's game, beside ε.
    rescaled = (ranges[varying & (columns >= len(loop.player))] > _ROUNDING).any()
    if rescaled or too_large(varying):
        return "at s = 0 a filter shifts the scores, or a gain scales the payoffs"
    return "a constant shifts the scores" if too_large(1.0) else ""


def _magnifications(loop: CutLoop) -> Array:
    """Return by how much a shift in each player's recoded scores may understate the true one.

    A box may be far wider than the quantities that matter, so its width is no yardstick either.
    """
    if (amounts := loop.amounts) is None:
        return np.ones(len(loop.layout))
    widths = (amounts.sets.widths * amounts.sets.in_box)[amounts.channel]
    factors = np.maximum(widths, np.abs(floats(1 / amounts.score_gain)))
    return np.maximum(factors[offsets(loop.layout)[:-1]], 1.0)


def _least_gaps(loop: CutLoop, payoffs: ExactMatrix) -> Array:
    """Return the least by which two of a player's actions differ in matrix games, or else 0."""
    rows, columns, values = payoffs.columns(loop.strategies).entries
    size = len(loop.player)
    keys = loop.player[rows] * size + columns
    filled, counts = np.unique(keys, return_counts=True)
    with_zero = filled[counts < np.array(loop.layout)[filled // size]]
    keys, values = np.append(keys, with_zero), np.append(floats(values), np.zeros(len(with_zero)))
    order = np.lexsort((values, keys))
    keys, gaps = keys[order], np.diff(values[order])
    within = (np.diff(keys) == 0) & (gaps > 0)
    least = np.full(len(loop.layout), np.inf)
    np.minimum.at(least, keys[1:][within] // size, gaps[within])
    return np.where(least < np.inf, least, 0.0)


def _payoffs(loop: CutLoop, integrators: list[str]) -> ExactMatrix:
    """Return each player's payoffs from the games that it plays, over the outputs."""
    nodes, width = loop.network.nodes, loop.exact.width
    games = [node for node in nodes.values() if node.is_game]
    for node in loop.other_nonlinear:
        if not node.is_game:
            raise RuleNotApplicable(f"what block '{node.name}' does at rest is not known")
    if not games:
        raise RuleNotApplicable("no game drives the scores")
    # This only finds who plays which game, so it may overlook rounding and integrators on the way.
    cut = RestMap(loop, integrators, [node.name for node in games])
    if loop.amounts:
        return _recoded_payoffs(loop, games, cut)
    position, parts = np.full(width, -1), []
    position[loop.strategies] = np.arange(len(loop.strategies))
    seated = np.zeros(len(loop.layout), dtype=bool)
    for node in games:
        size, entries = length(node.outputs), cut.inputs[node.inputs].entries
        gains = floats(entries.values)
        gains = np.where(np.abs(gains - np.round(gains)) <= _ROUNDING, np.round(gains), gains)
        played = ExactMatrix(entries._replace(values=gains), size, width)
        seats = loop.seats(played, node.layout)
        if seats is None or (seats < 0).any():
            raise RuleNotApplicable(
                f"at rest, game '{node.name}' is not played by the strategies alone"
            )
        if len(np.unique(seats)) < len(seats):
            raise RuleNotApplicable(f"one player holds several seats of game '{node.name}'")
        paid = ExactMatrix.picking(channels(node.outputs), width)
        if node.equations.linear:
            paid = ExactMatrix(node.equations.D, size, size) @ played
        parts.append(
            paid.entries._replace(rows=position[played.entries.columns][paid.entries.rows])
        )
        seated[seats] = True
    if not seated.all():
        raise RuleNotApplicable("a choice map plays no game")
    return ExactMatrix(Entries.join(parts), len(loop.strategies), width)


def _recoded_payoffs(loop: CutLoop, games: list[Node], cut: RestMap) -> ExactMatrix:
    """Return the same for boxes and masses, scaled for each share as its scores are."""
    amounts, width = loop.amounts, loop.exact.width
    assert amounts is not None
    parts, seated = [], np.zeros(len(loop.strategies), dtype=bool)
    for node in games:
        played, size = cut.inputs[node.inputs], length(node.outputs)
        channel, shares = _shares_played(loop, node, played)
        paid = ExactMatrix.picking(channels(node.outputs), width)
        if node.equations.linear:
            paid = ExactMatrix(node.equations.D, size, size) @ played
        if (offset := game_offset(loop.diagram_flat.network.nodes[node.name])) is not None:
            paid += _times_one(loop, offset)
        scaled = paid[channel].scaled(amounts.score_gain[shares]).entries
        parts.append(scaled._replace(rows=shares[scaled.rows]))
        seated[shares] = True
    if not seated.all():
        raise RuleNotApplicable("a choice map plays no game")
    return ExactMatrix(Entries.join(parts), len(loop.strategies), width)


def _shares_played(loop: CutLoop, node: Node, played: ExactMatrix) -> tuple[Indices, Indices]:
    """Return each share that plays a game, after the game's channel that it stands behind.

    It raises unless each seat is taken by one player who has just the game's set to choose from.
    """
    refusal = RuleNotApplicable(
        f"at rest, game '{node.name}' is not played by the strategies alone, on its action sets"
    )
    amounts, width = loop.amounts, loop.exact.width
    if amounts is None or node.game is None:
        raise refusal
    code = Recoding.of(node.game.joint_action_sets, node.name)
    channel, shares, gains = played.columns(loop.strategies).entries
    if not (np.array_equal(channel, code.channel) and (rationals(gains) == code.gain).all()):
        raise refusal
    constant = played.where(~np.isin(played.entries.columns, loop.strategies))
    seats = loop.seats(ExactMatrix.picking(loop.strategies[shares], width), code.layout)
    if constant - _times_one(loop, code.centre) or seats is None:
        raise refusal
    if len(np.unique(seats)) < len(seats):
        raise RuleNotApplicable(f"one player holds several seats of game '{node.name}'")
    wanted = owners(node.layout)[channel[offsets(code.layout)[:-1]]]
    for seat, player in zip(wanted, amounts.players[seats], strict=True):
        asked, has = node.game.action_sets[seat], amounts.sets.players[player]
        if has != asked and not (type(asked) is Simplex and has == Simplex(asked.actions)):
            raise refusal
    return channel, shares
