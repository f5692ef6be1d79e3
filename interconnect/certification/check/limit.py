"""The name of the point that a certified loop converges to, such as the Nash distribution."""

from typing import NamedTuple

import numpy as np

from nashloop.blocks.core.action_sets import Simplex
from nashloop.blocks.core.arrays import Array, Indices
from nashloop.blocks.core.entries import NO_ENTRIES, Entries
from nashloop.blocks.core.exact_numbers import Exact, floats, nearest, rationals
from nashloop.blocks.core.layout import offsets, owners
from nashloop.blocks.games.any_game import closes_port

from ...model.network import Node, channels, length
from ...numerics.exact_matrix import ExactMatrix
from .claim import RuleNotApplicable
from .cut_loop import CutLoop
from .reductions.unit_simplices import ONE, Recoding, game_offset
from .rest_map import RestMap

OTHER = "rest point"
_ROUNDING = 1e-12
_MOST_SHIFT = 1e-6  # of ε, however large the payoffs whose rounding it is


class Limit(NamedTuple):
    """The limit's name, and for a mere rest point why it has no better one.

    Unless ``exact``, the name holds for payoffs that differ from the game's by rounding. The
    payoffs are the sum of so many ``games``.
    """

    name: str
    reason: str = ""
    exact: bool = True
    games: int = 1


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
        weights = ExactMatrix.diagonal((loop.temperatures * stepping)[loop.player_of_action])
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
    return _times_one(loop, np.where(replying[loop.player_of_action], 0, loop.amounts.score_offset))


def _times_one(loop: CutLoop, values: Exact) -> ExactMatrix:
    """Return constants as rows over the outputs of a recoded loop."""
    column = ExactMatrix.column(values)
    if not column:
        return ExactMatrix(NO_ENTRIES, len(values), loop.exact.width)
    if ONE not in loop.network.nodes:
        raise RuleNotApplicable("a constant shifts the scores")
    return column @ ExactMatrix.picking(channels(loop.network.nodes[ONE].outputs), loop.exact.width)


def _named(rest: RestMap, scores: ExactMatrix, payoffs: ExactMatrix, replying: np.ndarray) -> Limit:
    """Name the limit, from the scores at rest and the payoffs, both as rows over the outputs.

    The ``replying`` players rest at best replies to their scores, and the others at regularised
    ones. That is an equilibrium if scores and payoffs agree, up to what no choice depends on.
    """
    loop, exact = rest.loop, True
    # Equal scores and payoffs need no differences, which are slow in a large game.
    error = scores - payoffs
    if error and rest.differences(error):
        factors = _factors(rest, scores, payoffs, replying)
        error = ExactMatrix.diagonal(factors[loop.player_of_action]) @ scores - payoffs
        if not rest.differences(error):
            exact = bool((replying | (factors == 1)).all())
        elif reason := _shift(rest, error, payoffs, replying):
            return Limit(OTHER, reason)
        else:
            exact = False
    names = {function.rest_point for function in loop.functions}
    if replying.any() and replying[loop.has_choice].all():
        return Limit("Nash equilibrium", exact=exact)
    if replying[loop.has_choice].any() or len(names) > 1:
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

    A positive factor changes no best reply, so for the ``replying`` players it may be anything.
    For the others it is 1, unless the ratio differs from 1 by rounding alone.
    """
    of_scores, of_payoffs = _total_ranges(rest, scores), _total_ranges(rest, payoffs)
    factors = rationals(np.ones(len(replying)))
    for player in np.flatnonzero(of_scores.astype(bool) & of_payoffs.astype(bool)):
        ratio = of_payoffs[player] / of_scores[player]
        if replying[player] or abs(nearest(ratio) - 1) <= _ROUNDING:
            factors[player] = ratio
    return np.asarray(factors)


def _total_ranges(rest: RestMap, scores: ExactMatrix) -> Exact:
    """Return the sum of each player's `_ranges`, without the constant term: its scores' scale."""
    scores, sizes = rest.by_action(scores)
    ranges = _ranges(rest.loop, scores)
    players, _, values = ranges.where(ranges.columns < len(sizes) - 1)
    totals = rationals(np.zeros(len(rest.loop.layout)))
    np.add.at(totals, players, values)
    return totals


def _shift(rest: RestMap, error: ExactMatrix, payoffs: ExactMatrix, replying: np.ndarray) -> str:
    """Return why the scores differ from the payoffs by more than rounding, if they do.

    Rounding is judged against the least gap between two payoffs, and the temperature. Against the
    largest payoff, an offset or a penalty would hide a real shift.
    """
    loop = rest.loop
    allowed = _ROUNDING * _least_gaps(loop, payoffs)
    regularised = np.minimum(
        allowed + _ROUNDING * loop.temperatures, _MOST_SHIFT * loop.temperatures
    )
    allowed = np.where(replying, allowed, regularised)
    error, sizes = rest.by_action(error)
    players, columns, values = _ranges(loop, error)
    ranges = floats(values) * _magnifications(loop)[players]
    varying = columns < len(sizes) - 1  # the last column is the constant term

    def too_large(counted: np.ndarray | float) -> bool:
        shifts = np.bincount(players, ranges * sizes[columns] * counted, len(loop.layout))
        return not (shifts <= allowed).all()

    # A nonlinear block's output has no known bound, so it may enter the error only by rounding.
    rescaled = (ranges[varying & (columns >= len(loop.player_of_action))] > _ROUNDING).any()
    if rescaled or too_large(varying):
        return "at s = 0 a filter shifts the scores, or a gain scales the payoffs"
    return "a constant shifts the scores" if too_large(1.0) else ""


def _magnifications(loop: CutLoop) -> Array:
    """Return by how much a shift in each player's recoded scores may understate the true one.

    A box may be far wider than the quantities that matter, so rounding is not judged by its width.
    """
    amounts = loop.amounts
    if amounts is None:
        return np.ones(len(loop.layout))
    widths = (amounts.sets.widths * amounts.sets.in_box)[amounts.channel]
    factors = np.maximum(widths, np.abs(floats(1 / amounts.score_gain)))
    return np.maximum(factors[offsets(loop.layout)[:-1]], 1.0)


def _least_gaps(loop: CutLoop, payoffs: ExactMatrix) -> Array:
    """Return the least by which two of a player's actions differ in matrix games, or else 0."""
    rows, columns, values = payoffs.columns(loop.strategies).entries
    size = len(loop.player_of_action)
    keys = loop.player_of_action[rows] * size + columns  # one for each player and column
    # Zeros are not stored, so add one wherever a column lacks some of a player's actions.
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
        played = _with_whole_gains(cut.inputs[node.inputs])
        seats = loop.seats(played, node.layout)
        if seats is None or (seats < 0).any():
            raise RuleNotApplicable(
                f"at rest, game '{node.name}' is not played by the strategies alone"
            )
        if len(np.unique(seats)) < len(seats):
            raise RuleNotApplicable(f"one player holds several seats of game '{node.name}'")
        paid = _game_output(node, played).entries
        action_of_channel = position[played.entries.columns]
        parts.append(paid._replace(rows=action_of_channel[paid.rows]))
        seated[seats] = True
    if not seated.all():
        raise RuleNotApplicable("a choice map plays no game")
    return ExactMatrix(Entries.join(parts), len(loop.strategies), width)


def _with_whole_gains(rows: ExactMatrix) -> ExactMatrix:
    """Return the rows in floats, with each gain that is an integer but for rounding made one."""
    gains = floats(rows.entries.values)
    gains = np.where(np.abs(gains - np.round(gains)) <= _ROUNDING, np.round(gains), gains)
    return ExactMatrix(rows.entries._replace(values=gains), *rows.shape)


def _game_output(game: Node, played: ExactMatrix) -> ExactMatrix:
    """Return a game's payoffs over the outputs, given its input; a nonlinear game's are outputs."""
    if game.equations.linear:
        size = length(game.outputs)
        return ExactMatrix(game.equations.D, size, size) @ played
    return ExactMatrix.picking(channels(game.outputs), played.shape[1])


def _recoded_payoffs(loop: CutLoop, games: list[Node], cut: RestMap) -> ExactMatrix:
    """Return `_payoffs` for boxes and masses, scaled for each share as its scores are."""
    amounts, width = loop.amounts, loop.exact.width
    assert amounts is not None
    parts, seated = [], np.zeros(len(loop.strategies), dtype=bool)
    for node in games:
        played = cut.inputs[node.inputs]
        channel, shares = _shares_played(loop, node, played)
        paid = _game_output(node, played)
        if (offset := game_offset(loop.diagram_flat.network.nodes[node.name])) is not None:
            paid += _times_one(loop, offset)
        scaled = paid[channel].scaled(amounts.score_gain[shares]).entries
        parts.append(scaled._replace(rows=shares[scaled.rows]))
        seated[shares] = True
    if not seated.all():
        raise RuleNotApplicable("a choice map plays no game")
    return ExactMatrix(Entries.join(parts), len(loop.strategies), width)


def _shares_played(loop: CutLoop, node: Node, played: ExactMatrix) -> tuple[Indices, Indices]:
    """Return two arrays that pair the game's input channels with the shares that make them up.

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
        of_game, of_player = node.game.action_sets[seat], amounts.sets.players[player]
        plays_shares = type(of_game) is Simplex and of_player == Simplex(of_game.actions)
        if of_player != of_game and not plays_shares:
            raise refusal
    return channel, shares
