"""Finding each player's strategies and scores in a result, and their names in the game.

A channel's *origin* is the nonlinear block's output that it comes from, through any filters. A
block's player and a game's player are the same if their channels have one origin.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Protocol, TypeAlias

import numpy as np

from nashloop.blocks.core import Array, offsets, player_slices, quoted, whole_number
from nashloop.interconnect.analysis.trajectory import Trajectory
from nashloop.interconnect.model.flat import FlatForm
from nashloop.interconnect.model.network import Network, Node, channel_labels

from .style import PlotError, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Runs: TypeAlias = Trajectory | Sequence[Trajectory] | Mapping[str, Trajectory]


class Signals(Protocol):
    """A run, a rest point or sampled play: anything with a block's output under its name."""

    def __getitem__(self, name: str, /) -> Array: ...


@dataclass(frozen=True)
class Player:
    """One player's channels in the output of a block."""

    name: str
    actions: tuple[str, ...]
    node: Node
    channels: slice

    def action_label(self, number: int) -> str:
        action = self.actions[number]
        return f"action {number}" if action == str(number) else literal(action)

    def output(self, result: Signals) -> Array:
        return result[self.node.name][..., self.channels]

    def input(self, result: Signals, network: Network) -> Array:
        """Return what the block reads in this player's channels."""
        start = self.node.inputs.start
        rows = network.wires[start + self.channels.start : start + self.channels.stop]
        sources = (network.nodes[name] for name in network.graph.sources(self.node.name))
        return np.asarray(sum(result[s.name] @ rows[:, s.outputs].T for s in sources))


class CachedSignals(dict[str, Array]):
    """A result's signals, each computed once however many players read it."""

    def __init__(self, result: Signals) -> None:
        self.result = result

    def __missing__(self, name: str) -> Array:
        return self.setdefault(name, self.result[name])


def named_runs(runs: Runs) -> list[tuple[str, Trajectory]]:
    """Return one run, a list or a dict of them as (label, run) pairs."""
    if isinstance(runs, Mapping):
        pairs = [(literal(label), run) for label, run in runs.items()]
    else:
        pairs = [("", run) for run in (runs if isinstance(runs, Sequence) else [runs])]
    wrong = [type(run).__name__ for _, run in pairs if not isinstance(run, Trajectory)]
    if wrong or not pairs:
        hints = {
            "Play": "; use spread for sampled play",
            "Game": "; give it learners first, as in schemes.exp_d_rl(game)",
        }
        hint = next((hints[name] for name in wrong if name in hints), "")
        raise PlotError(
            "this plot takes a run from loop.simulate(...), or a list or a dict of runs; "
            f"got {wrong[0] if wrong else 'none'}{hint}"
        )
    return pairs


def players_in(network: Network, name: str) -> list[Player]:
    """Return the players of one signal."""
    if name not in network.nodes:
        raise PlotError(f"no signal is named {name!r}; the signals are {quoted(network.nodes)}")
    node, labels = network.nodes[name], channel_labels(network, name)
    return [
        Player(labels[part.start][0], tuple(action for _, action in labels[part]), node, part)
        for part in player_slices(node.layout)
    ]


def learners(flat: FlatForm) -> list[Player]:
    """Return everyone's strategies, in the game's order and under the game's names."""
    if not flat.strategies.names:
        raise PlotError(
            "the diagram has no choice map, such as SoftMax, and no population block, so it has "
            "no strategies; name them with set_strategies, or plot any block's output with "
            "signal(run, name)"
        )
    return _as_in_game(flat, flat.strategies.names)


def label_strategies(ax: Axes, flats: Sequence[FlatForm]) -> None:
    """Make the vertical axis one of probabilities, unless what was drawn on it are amounts."""
    are_shares = all(flat.strategies.are_shares for flat in flats)
    # A signal that `set_strategies` named may hold anything, so look at what was drawn.
    user_named = any(set(flat.strategies.names) - set(flat.strategies.choosers) for flat in flats)
    low, high = ax.dataLim.intervaly
    out_of_range = user_named and max(-low, high - 1) > 0.02
    if are_shares and not out_of_range:
        ax.set(ylabel="probability", ylim=(-0.02, 1.02))
    else:
        ax.set_ylabel("amount")
        ax.autoscale(axis="y")


def choosers(flat: FlatForm) -> list[Player]:
    """Return the players of the choice maps and the populations, in the game's order."""
    return _as_in_game(flat, flat.strategies.choosers)


def _as_in_game(flat: FlatForm, names: list[str]) -> list[Player]:
    """Return these blocks' players: first those of the game, under its names, then any others."""
    network = flat.network
    if len(names) == 1:
        return players_in(network, names[0])
    in_game, matched, others = _game_players(flat), {}, []
    for name in names:
        origins = flat.strategies.origins(network.nodes[name])
        for player in players_in(network, name):
            number, game_player = in_game.get(origins[player.channels.start], (0, None))
            if (
                game_player
                and len(game_player.actions) == len(player.actions)
                and number not in matched
            ):
                matched[number] = replace(
                    player, name=game_player.name, actions=game_player.actions
                )
            else:
                label = name if len(player.node.layout) == 1 else f"{name}, {player.name}"
                others.append(replace(player, name=label))
    return [matched[number] for number in sorted(matched)] + others


def _game_players(flat: FlatForm) -> dict[int, tuple[int, Player]]:
    """Return each player of the one game with its number, by its first action's origin."""
    games = [node for node in flat.network.nodes.values() if node.is_game]
    if len(games) != 1:
        return {}
    origins = flat.strategies.origins(games[0], inputs=True)[offsets(games[0].layout)[:-1]]
    players = enumerate(players_in(flat.network, games[0].name))
    return {
        origin: numbered
        for origin, numbered in zip(origins.tolist(), players, strict=True)
        if origin >= 0
    }


def selected(numbers: object, count: int, what: str) -> list[int]:
    """Return the numbers of the players or actions asked for, out of ``count``."""
    wanted = np.atleast_1d(np.asarray(numbers, dtype=object)).tolist() or [numbers]
    what = f"there are {count} {what}(s), numbered from 0, so each {what}"
    return [whole_number(number, what, 0, count - 1, PlotError) for number in wanted]
