"""What strategies are to the game: how exploitable, and which kind of equilibrium.

``signal(name)`` gives a block's output, as a vector or with a row for each time. A game's input
need not be the strategies themselves, as a filter may stand in between. The *origin* of a channel
is the nonlinear block's output that it comes from, as a place in the *work vector*: the flat state
followed by those outputs. An origin is negative if there is no single one.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from nashloop.blocks.core import EPS, AnalysisError, Array, Indices, Layout, offsets, quoted
from nashloop.blocks.core.action_sets import ActionSets
from nashloop.blocks.core.layout import TOLERANCE, onto_simplices, owners

from ..model import Network, Node, channels
from ..model.flat import FlatForm
from ..model.strategies import MIXED
from ..numerics.rest_equations import Point

_SOLVER_ERROR = 1e-3  # how far a rough run may carry strategies off the simplices
_CLOSE = 1e-9  # the relative difference below which two numbers count as equal
_NUDGE = 1e-3  # the relative move of the strategies by which the payoffs' slopes are estimated


def _games(flat: FlatForm) -> dict[str, Node]:
    return {name: n for name, n in flat.network.nodes.items() if n.is_game}


def input_of(network: Network, node: Node, signal: Callable[[str], Array]) -> Array:
    """Return a block's input, given each block's output as a vector or as rows."""
    wires = network.wires[node.inputs]
    sources = [network.nodes[name] for name in network.graph.sources(node.name)] or [node]
    return np.asarray(sum(wires[:, s.outputs] @ signal(s.name).T for s in sources)).T


def _played(flat: FlatForm, game: Node, signal: Callable[[str], Array]) -> Array:
    """Return the strategies of a game's players, as a vector or as rows."""
    played = input_of(flat.network, game, signal).copy()
    # For each input, the output with its strategy, or −1.
    behind = flat.strategies.channels_behind(game)
    for name in flat.strategies.names:
        outputs = flat.network.nodes[name].outputs
        from_block = (behind >= outputs.start) & (behind < outputs.stop)
        if from_block.any():
            played[..., from_block] = signal(name)[..., behind[from_block] - outputs.start]
    return played


def _payoffs(game: Node, strategies: Array) -> Array:
    """Return what a game's block puts out for strategies, as a vector or as rows."""
    size, function = strategies.shape[-1], game.equations.output
    payoffs: Array = (game.equations.D.matrix(size, size) @ strategies.T).T
    if function is not None:
        payoffs += np.apply_along_axis(lambda x: function(0.0, x.copy()), -1, strategies)
    return payoffs


def _regrets(payoffs: Array, layout: Layout) -> Array:
    """Return how much less each action earns than its player's best."""
    best = np.maximum.reduceat(payoffs, offsets(layout)[:-1], axis=-1)
    return np.asarray(np.repeat(best, layout, axis=-1) - payoffs)


def exploitability(flat: FlatForm, signal: Callable[[str], Array], name: str | None) -> Array:
    """Return Σₚ max over y of (y − xₚ)·Uₚ(x), given each block's output as a vector or as rows."""
    name = measured_game(flat, name, "exploitability")
    x, payoffs = played_and_payoffs(flat, signal, name, "exploitability")
    if (sets := flat.network.nodes[name].action_sets).are_shares:
        return np.asarray((x * _regrets(payoffs, sets.layout)).sum(axis=-1))
    payoffs = sets.tangent(payoffs)
    return np.asarray(np.maximum(((sets.best_reply(payoffs) - x) * payoffs).sum(axis=-1), 0.0))


def measured_game(flat: FlatForm, name: str | None, measure: str) -> str:
    """Return the name of a game's block: the one given, or else the one that is played."""
    games = _games(flat)
    if name is None:
        # A scheme may also try its game at other points than the strategies.
        sources, strategy_names = flat.network.graph.sources, set(flat.strategies.names)
        played = [block for block in games if strategy_names == set(sources(block))]
        candidates = played or list(games)
        if len(candidates) == 1:
            (name,) = candidates
    if name is None or name not in games:
        known = f"name one of {quoted(games)} as game=" if games else "there is none"
        raise AnalysisError(f"{measure} is measured in one GameMap block; {known}")
    return name


def played_and_payoffs(
    flat: FlatForm, signal: Callable[[str], Array], name: str, measure: str
) -> tuple[Array, Array]:
    """Return the strategies x of a game's players, and U(x), for some ``measure`` of their play."""
    game, signal = flat.network.nodes[name], cache(signal)
    x, fed = _played(flat, game, signal), input_of(flat.network, game, signal)
    if game.action_sets.are_shares:
        x = _as_shares(flat, game, x, measure)
    elif not game.action_sets.distance(x).max() <= _SOLVER_ERROR:
        raise AnalysisError(
            f"what plays the game '{name}' is not always within its action sets, so it has no "
            f"{measure}; say which blocks put out the strategies, with set_strategies"
        )
    if np.array_equal(x, fed):
        return x, signal(name)
    if name in flat.fingerprints:
        _require_same_payoffs(game, fed, signal(name))
    return x, _payoffs(game, x)


def _as_shares(flat: FlatForm, game: Node, x: Array, measure: str) -> Array:
    """Return what plays a game of mixed strategies, or raise if it cannot stand for those."""
    name, layout, strategies = game.name, game.layout, flat.strategies
    if not strategies.are_shares and game.action_sets.distance(x).max() > _SOLVER_ERROR:
        raise AnalysisError(
            f"the game '{name}' is one of mixed strategies, but is played from boxes or masses; "
            "make it with Game.affine or Game.from_function on those action sets"
        )
    missing = 1 - np.repeat(np.add.reduceat(x, offsets(layout)[:-1], axis=-1), layout, axis=-1)
    # A gain or a sum of populations may give the game a mass other than 1 on purpose.
    from_one_block = strategies.filtered(game) & (strategies.origins(game, inputs=True) != MIXED)
    has_unit_mass = from_one_block | (strategies.channels_behind(game) >= 0)
    if not min(x.min(), (missing * has_unit_mass).min()) >= -_SOLVER_ERROR:
        raise AnalysisError(
            f"what plays the game '{name}' is not always a mixed strategy, so it has no "
            f"{measure}; say which blocks put out the strategies, with set_strategies"
        )
    # An average that starts at zero counts as starting from equal shares.
    return x + np.where(
        has_unit_mass & (missing > TOLERANCE), missing / np.repeat(layout, layout), 0.0
    )


def _require_same_payoffs(game: Node, inputs: Array, kept: Array) -> None:
    """Raise unless a user's game still gives the payoffs that a result kept, at a few inputs."""
    inputs, kept = np.atleast_2d(inputs, kept)
    rows = np.linspace(0, len(kept) - 1, 8).astype(int)
    if np.abs(_payoffs(game, inputs[rows]) - kept[rows]).max() > _CLOSE * np.abs(kept).max():
        raise AnalysisError(
            f"the game '{game.name}' reads a variable that has changed since this result was made, "
            "and its payoffs are needed; set the variable back, or make the result again"
        )


def inputs_cut_back(flat: FlatForm, signal: Callable[[str], Array]) -> list[str]:
    """Return a note on each user's payoff function that was handed other than its block's input."""
    notes = []
    for name, game in _games(flat).items():
        if game.equations.output and game.equations.output.cuts_to_simplices:
            fed = input_of(flat.network, game, signal)
            if game.action_sets.are_shares:
                totals = np.add.reduceat(fed, offsets(game.layout)[:-1], axis=-1)
                domain, distance = "the simplex", max(-fed.min(), np.abs(totals - 1).max())
            else:
                domain, distance = "its domain", game.action_sets.distance(fed).max()
            if distance > _SOLVER_ERROR:
                notes.append(
                    f"The input of '{name}' leaves {domain}, and is brought back to it "
                    "for the payoff function."
                )
    return notes


class _Profile(NamedTuple):
    """Everyone's stacked strategies x, with each player once however many games it is in."""

    x: Array
    sets: ActionSets
    origins: Indices
    games: list[tuple[Node, Indices]]
    """Each game, with the entries of x that it reads."""

    def payoffs(self, x: Array) -> Array:
        """Return each player's payoffs, summed over its games."""
        total = np.zeros(len(x))
        for game, entries in self.games:
            total[entries] += _payoffs(game, x[entries])
        return total


def _profile(flat: FlatForm, work: Array) -> _Profile | None:
    """Return who plays what, or None unless each player has one strategy in all its games."""
    games = list(_games(flat).values())
    if not games:
        return None
    # All the games' inputs are stacked, so a player of several games occurs several times.
    signal = partial(flat.signal, work=work)
    played = np.concatenate([_played(flat, game, signal) for game in games])
    origins = np.concatenate([flat.strategies.origins(game, inputs=True) for game in games])
    sets = ActionSets(sum((game.action_sets.players for game in games), ()))
    first = np.arange(len(played))  # for each channel, where it first occurs
    if len(games) > 1:  # a player is known by the origin of its strategy
        if origins.min() < 0:
            return None
        _, first_by_origin, origin_number = np.unique(
            origins, return_index=True, return_inverse=True
        )
        first = first_by_origin[origin_number]
    distinct, entries = np.unique(first, return_inverse=True)
    by_game = np.split(entries, np.cumsum([sum(game.layout) for game in games])[:-1])
    if any(len(np.unique(read)) < len(read) for read in by_game):
        return None  # one strategy plays against itself
    if not (_occurrences_agree(sets, played, first) and _lies_in(sets, played)):
        return None
    players = np.unique(owners(sets.layout)[distinct])
    return _Profile(
        played[distinct],
        ActionSets(tuple(sets.players[player] for player in players)),
        origins[distinct],
        list(zip(games, by_game, strict=True)),
    )


def _occurrences_agree(sets: ActionSets, played: Array, first: Indices) -> bool:
    """Whether each player repeats one earlier player, with the same action set and strategy.

    ``first`` gives, for each channel, the place where it first occurs.
    """
    player_of, starts = owners(sets.layout), offsets(sets.layout)[:-1]
    repeated = player_of[first[starts]]
    return bool(
        (player_of[first] == repeated[player_of]).all()
        and (np.abs(played - played[first]) <= _CLOSE * sets.widths).all()
        and all(sets.players[p] == sets.players[q] for p, q in enumerate(repeated))
    )


def _lies_in(sets: ActionSets, x: Array) -> bool:
    if not sets.are_shares:
        return bool(sets.distance(x).max() <= _CLOSE)
    totals = np.add.reduceat(x, offsets(sets.layout)[:-1])
    return bool(x.min() >= -_CLOSE and np.abs(totals - 1).max() <= _CLOSE)


def label(point: Point, work: Array) -> str:
    """Name a rest point by the equation that its strategies are seen to satisfy."""
    flat = point.system.flat
    if (profile := _profile(flat, work)) is None:
        return "rest point"
    payoffs = profile.payoffs(profile.x)
    rounding = _payoff_rounding(profile, payoffs, point.strategy_error)
    names = _regularised(flat, work, profile, payoffs, rounding)
    name = "rest point"
    if names and not point.system.integrates:
        name = names.pop() if len(names) == 1 else "regularised equilibrium"
        if not _is_gradient_play(flat, profile):
            return name
    error = max(point.system.accuracy, _CLOSE)
    if not profile.sets.are_shares:
        return "Nash equilibrium" if _stands_still(profile, error, rounding) else name
    without_traces = profile.x * (profile.x > error)
    for x in profile.x, without_traces:
        if _best_replies(profile, x, error, rounding):
            return "Nash equilibrium"
    return name


def _payoff_rounding(profile: _Profile, payoffs: Array, strategy_error: float) -> float:
    """Return how far rounding, here and in the strategies, may have moved a payoff."""
    largest_entry = max(
        np.abs(game.equations.D.values).max(initial=0.0) for game, _ in profile.games
    )
    # A box may be far wider than the quantities that matter, so its bounds are no yardstick.
    reach = np.where(profile.sets.in_box, np.maximum(np.abs(profile.x), 1.0), np.inf)
    largest_amount = np.minimum(profile.sets.scales, reach).max()
    size = max(np.abs(profile.sets.tangent(payoffs)).max(), largest_entry * largest_amount)
    return float(64 * (EPS * np.abs(payoffs).max() + (EPS + strategy_error) * size))


def _is_gradient_play(flat: FlatForm, profile: _Profile) -> bool:
    """Whether a projection reads the strategies that a game reads, as in proj(x + u).

    Its rest points are Nash equilibria, even where they happen to be regularised ones as well.
    """
    wires = flat.network.wires
    played = np.concatenate([wires[game.inputs].indices for game, _ in profile.games])
    nodes = flat.network.nodes
    readers = [name for name, node in nodes.items() if node.choice and node.choice.projects]
    if not profile.sets.are_shares:  # `gradient_play` has a lag in between
        readers += [source for name in readers for source in flat.network.graph.sources(name)]
    return any(np.isin(wires[nodes[name].inputs].indices, played).any() for name in readers)


def _best_replies(profile: _Profile, x: Array, error: float, rounding: float) -> bool:
    """Whether every action in use is a best reply, but for a relative ``error`` in the shares.

    The largest payoff is no yardstick for that: an offset or a penalty would hide a real gain.
    """
    layout = profile.sets.layout
    starts, players = offsets(layout)[:-1], owners(layout)
    x = onto_simplices(x, starts, players)
    payoffs, slopes = profile.payoffs(x), np.zeros(len(layout))
    for move in np.random.default_rng(0).normal(size=(3, len(x))):
        change = profile.payoffs(onto_simplices(x + _NUDGE * move * x, starts, players)) - payoffs
        change -= np.add.reduceat(x * change, starts)[players]
        slopes += np.add.reduceat(x * np.abs(change), starts) / _NUDGE
    regrets = _regrets(payoffs, layout) * (x > error)
    return bool((regrets <= rounding + 10 * error * slopes[players]).all())


def _stands_still(profile: _Profile, error: float, rounding: float) -> bool:
    """Whether a step along the payoffs is projected back to x, but for a relative ``error``."""
    sets, x = profile.sets, profile.x
    starts, players = offsets(sets.layout)[:-1], owners(sets.layout)

    def largest_by_player(values: Array) -> Array:
        return np.asarray(np.maximum.reduceat(np.abs(values), starts)[players])

    sizes = np.maximum(largest_by_player(x), np.minimum(largest_by_player(sets.widths), 1.0))
    payoffs, noise = sets.tangent(profile.payoffs(x)), np.full(len(x), rounding + 1e-300)
    for move in np.random.default_rng(0).normal(size=(3, len(x))):
        moved = sets.tangent(profile.payoffs(sets.project(x + _NUDGE * move * sizes)))
        noise += 10 * error * largest_by_player(moved - payoffs) / _NUDGE
    # The step is so long that a payoff at the level of the noise moves x by the error allowed.
    allowed = 10 * error * sizes
    return bool((np.abs(sets.project(x + allowed * payoffs / noise) - x) <= allowed).all())


def _regularised(
    flat: FlatForm, work: Array, profile: _Profile, payoffs: Array, rounding: float
) -> set[str]:
    """Return the choice maps' names for x = σ(U(x)/ε), or none unless it holds for all players."""
    # For each origin, its entry of x. The two spare places at the end take the negative origins.
    entry_of = np.full(flat.width + 2, -1)
    entry_of[profile.origins] = np.arange(len(payoffs))
    names, covered = set(), 0
    for stage in flat.stages:
        node, entries = flat.network.nodes[stage.name], entry_of[channels(stage.outputs)]
        choice = node.population.rest_choice if node.population else node.choice
        if choice is None or (entries < 0).any():
            continue
        x, bounds = profile.x[entries], np.array(profile.sets.bounds)[:, entries]
        if choice.sets.are_shares and profile.sets.on_simplex[entries].all():
            x = x / bounds[1]  # a gain may turn its shares into amounts
        elif not np.array_equal(choice.sets.bounds, bounds):
            continue  # it chooses from another set than the game's
        close = _CLOSE * np.maximum(np.abs(x), np.minimum(choice.sets.widths, 1.0))
        holds = (np.abs(choice(0.0, payoffs[entries]) - x) <= close).all()
        puts_out_x = (np.abs(work[stage.outputs] - x) <= close).all()
        if not holds and puts_out_x and choice is stage.map:
            # 1/ε magnifies rounding, so compare the map's scores with the payoffs instead.
            gap = choice.sets.tangent(flat.stage_inputs[stage.inputs] @ work - payoffs[entries])
            holds = (np.abs(gap) <= rounding + _CLOSE * choice.temperatures[choice.owners]).all()
        if holds:
            names.add(choice.rest_point)
            covered += len(entries)
    return names if covered == len(payoffs) else set()
