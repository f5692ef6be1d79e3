"""What strategies are to the game: how exploitable, and which kind of equilibrium."""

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
_CLOSE = 1e-9


def _games(flat: FlatForm) -> dict[str, Node]:
    return {name: n for name, n in flat.network.nodes.items() if n.is_game}


def input_of(network: Network, node: Node, signal: Callable[[str], Array]) -> Array:
    """Return a block's input, given each block's output as a vector or as rows."""
    wires = network.wires[node.inputs]
    sources = [network.nodes[name] for name in network.graph.sources(node.name)] or [node]
    return np.asarray(sum(wires[:, s.outputs] @ signal(s.name).T for s in sources)).T


def _played(flat: FlatForm, game: Node, signal: Callable[[str], Array]) -> Array:
    """Return the strategies of a game's players, as a vector or as rows."""
    played, seats = input_of(flat.network, game, signal).copy(), flat.strategies.seated(game)
    for node in map(flat.network.nodes.__getitem__, flat.strategies.names):
        if (own := (seats >= node.outputs.start) & (seats < node.outputs.stop)).any():
            played[..., own] = signal(node.name)[..., seats[own] - node.outputs.start]
    return played


def _payoffs(game: Node, strategies: Array) -> Array:
    """Return what a game's block puts out for strategies, as a vector or as rows."""
    size, function = strategies.shape[-1], game.equations.output
    payoffs: Array = (game.equations.D.matrix(size, size) @ strategies.T).T
    if function is not None:
        payoffs += np.apply_along_axis(lambda x: function(0.0, x.copy()), -1, strategies)
    return payoffs


def _regrets(payoffs: Array, layout: Layout) -> Array:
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
        if len(candidates := played or list(games)) == 1:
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
    single = strategies.filtered(game) & (strategies.origins(game, inputs=True) != MIXED)
    unit = single | (strategies.seated(game) >= 0)
    if not min(x.min(), (missing * unit).min()) >= -_SOLVER_ERROR:
        raise AnalysisError(
            f"what plays the game '{name}' is not always a mixed strategy, so it has no "
            f"{measure}; say which blocks put out the strategies, with set_strategies"
        )
    # An average that starts at zero counts as starting from equal shares.
    return x + np.where(unit & (missing > TOLERANCE), missing / np.repeat(layout, layout), 0.0)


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
                domain, outside = "the simplex", max(-fed.min(), np.abs(totals - 1).max())
            else:
                domain, outside = "its domain", game.action_sets.distance(fed).max()
            if outside > _SOLVER_ERROR:
                notes.append(
                    f"The input of '{name}' leaves {domain}, and is brought back to it "
                    "for the payoff function."
                )
    return notes


class _Profile(NamedTuple):
    """Everyone's strategies, the stage outputs behind them, and where each game reads them."""

    x: Array
    sets: ActionSets
    origins: Indices
    seats: list[tuple[Node, Indices]]

    def payoffs(self, x: Array) -> Array:
        """Return each player's payoffs, summed over its games."""
        total = np.zeros(len(x))
        for game, own in self.seats:
            total[own] += _payoffs(game, x[own])
        return total


def _profile(flat: FlatForm, work: Array) -> _Profile | None:
    """Return who plays what, or None unless each player has one strategy in all its games."""
    if not (games := list(_games(flat).values())):
        return None
    played = np.concatenate([_played(flat, g, partial(flat.signal, work=work)) for g in games])
    origins = np.concatenate([flat.strategies.origins(game, inputs=True) for game in games])
    sets = ActionSets(sum((game.action_sets.players for game in games), ()))
    layout = sets.layout
    first = np.arange(len(played))
    if len(games) > 1:  # a player is known by the origin of its strategy
        _, firsts, kinds = np.unique(origins, return_index=True, return_inverse=True)
        first = firsts[kinds]
    kept, place = np.unique(first, return_inverse=True)
    seat, starts = owners(layout), offsets(layout)[:-1]
    seats = list(
        zip(games, np.split(place, np.cumsum([sum(g.layout) for g in games])), strict=False)
    )
    fits = (
        (len(games) == 1 or origins.min() >= 0)
        and (seat[first] == seat[first[starts]][seat]).all()
        and all(len(np.unique(own)) == len(own) for _, own in seats)
        and (np.abs(played - played[first]) <= _CLOSE * sets.widths).all()
        and all(sets.players[s] == sets.players[seat[first[k]]] for s, k in enumerate(starts))
        and _lies_in(sets, played)
    )
    players = ActionSets(tuple(sets.players[s] for s in np.unique(seat[kept])))
    return _Profile(played[kept], players, origins[kept], seats) if fits else None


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
    entries = (np.abs(game.equations.D.values).max(initial=0.0) for game, _ in profile.seats)
    # A box may be far wider than the quantities that matter, so its bounds are no yardstick.
    reach = np.where(profile.sets.in_box, np.maximum(np.abs(profile.x), 1.0), np.inf)
    largest = np.minimum(profile.sets.scales, reach).max()
    size = max(np.abs(profile.sets.tangent(payoffs)).max(), max(entries) * largest)
    rounding = 64 * (EPS * np.abs(payoffs).max() + (EPS + point.strategy_error) * size)
    names = _regularised(flat, work, profile, payoffs, rounding)
    name = "rest point"
    if names and not point.system.integrates:
        name = names.pop() if len(names) == 1 else "regularised equilibrium"
        if not _is_gradient_play(flat, profile):
            return name
    error = max(point.system.accuracy, _CLOSE)
    if not profile.sets.are_shares:
        return "Nash equilibrium" if _stands_still(profile, error, rounding) else name
    for x in profile.x, profile.x * (profile.x > error):
        if _best_replies(profile, x, error, rounding):
            return "Nash equilibrium"
    return name


def _is_gradient_play(flat: FlatForm, profile: _Profile) -> bool:
    """Whether a projection reads the strategies that a game reads, as in proj(x + u).

    Its rest points are Nash equilibria, even where they happen to be regularised ones as well.
    """
    wires = flat.network.wires
    played = np.concatenate([wires[game.inputs].indices for game, _ in profile.seats])
    nodes = flat.network.nodes
    readers = [name for name, node in nodes.items() if node.choice and node.choice.projects]
    if not profile.sets.are_shares:  # `gradient_play` has a lag in between
        readers += [source for name in readers for source in flat.network.graph.sources(name)]
    return any(np.isin(wires[nodes[name].inputs].indices, played).any() for name in readers)


def _best_replies(profile: _Profile, x: Array, error: float, rounding: float) -> bool:
    """Whether every action in use is a best reply, but for a relative ``error`` in the shares.

    The largest payoff is no yardstick for that: an offset or a penalty would hide a real gain.
    """
    layout, nudge = profile.sets.layout, 1e-3
    starts, players = offsets(layout)[:-1], owners(layout)
    x = onto_simplices(x, starts, players)
    payoffs, slopes = profile.payoffs(x), np.zeros(len(layout))
    for move in np.random.default_rng(0).normal(size=(3, len(x))):
        change = profile.payoffs(onto_simplices(x + nudge * move * x, starts, players)) - payoffs
        change -= np.add.reduceat(x * change, starts)[players]
        slopes += np.add.reduceat(x * np.abs(change), starts) / nudge
    regrets = _regrets(payoffs, layout) * (x > error)
    return bool((regrets <= rounding + 10 * error * slopes[players]).all())


def _stands_still(profile: _Profile, error: float, rounding: float) -> bool:
    """Whether a step along the payoffs is projected back to x, but for a relative ``error``."""
    sets, x, nudge = profile.sets, profile.x, 1e-3
    starts, players = offsets(sets.layout)[:-1], owners(sets.layout)

    def largest(values: Array) -> Array:
        return np.asarray(np.maximum.reduceat(np.abs(values), starts)[players])

    sizes = np.maximum(largest(x), np.minimum(largest(sets.widths), 1.0))
    payoffs, noise = sets.tangent(profile.payoffs(x)), np.full(len(x), rounding + 1e-300)
    for move in np.random.default_rng(0).normal(size=(3, len(x))):
        moved = sets.tangent(profile.payoffs(sets.project(x + nudge * move * sizes)))
        noise += 10 * error * largest(moved - payoffs) / nudge
    # The step is so long that a payoff at the level of the noise moves x by the error allowed.
    allowed = 10 * error * sizes
    return bool((np.abs(sets.project(x + allowed * payoffs / noise) - x) <= allowed).all())


def _regularised(
    flat: FlatForm, work: Array, profile: _Profile, payoffs: Array, rounding: float
) -> set[str]:
    """Return the choice maps' names for x = σ(U(x)/ε), or none unless it holds for all players."""
    channel = np.full(flat.width + 2, -1)  # the last two take what has no one origin
    channel[profile.origins] = np.arange(len(payoffs))
    names, covered = set(), 0
    for stage in flat.stages:
        node, own = flat.network.nodes[stage.name], channel[channels(stage.outputs)]
        choice = node.population.rest_choice if node.population else node.choice
        if choice is None or (own < 0).any():
            continue
        x, bounds = profile.x[own], np.array(profile.sets.bounds)[:, own]
        if choice.sets.are_shares and profile.sets.on_simplex[own].all():
            x = x / bounds[1]  # a gain may turn its shares into amounts
        elif not np.array_equal(choice.sets.bounds, bounds):
            continue  # it chooses from another set than the game's
        close = _CLOSE * np.maximum(np.abs(x), np.minimum(choice.sets.widths, 1.0))
        holds = (np.abs(choice(0.0, payoffs[own]) - x) <= close).all()
        put_out = (np.abs(work[stage.outputs] - x) <= close).all()
        if not holds and put_out and choice is stage.map:  # 1/ε magnifies rounding; scores do not
            gap = choice.sets.tangent(flat.stage_inputs[stage.inputs] @ work - payoffs[own])
            holds = (np.abs(gap) <= rounding + _CLOSE * choice.temperatures[choice.owners]).all()
        if holds:
            names.add(choice.rest_point)
            covered += len(own)
    return names if covered == len(payoffs) else set()
