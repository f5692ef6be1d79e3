"""Games whose input is the players' beliefs, and not what they play.

Actions are then drawn from the replies. The beliefs average those actions, and the game gives the
expected payoffs against the beliefs. Drawing from the game's input would have each player reply to
one random action, which is another process with another limit.
"""

from dataclasses import replace

import numpy as np

from nashloop.blocks.core import Entries, Indices, Realisation
from nashloop.blocks.sources import ConstantFunction

from ..model import FlatForm, Network, Node, channels


def replies_behind(flat: FlatForm, game: Node) -> Indices | None:
    """Return the output channels of which a game's input holds beliefs; None if it is played.

    Beliefs are a linear filter of choice maps' outputs. A mere lag before a game is that too, so
    they must also be a `Beliefs` block, or the maps must reply at once to the game's payoffs.
    """
    nodes = flat.network.nodes
    filters = [nodes[name] for name in _upstream(flat.network, game.name, through_states=True)]
    if not any(_is_filter(node) and node.equations.states for node in filters):
        return None
    if not flat.strategies.filtered(game).all():
        return None
    choices = [stage for stage in flat.stages if nodes[stage.name].starting_choice]
    # An origin is a place among the state and the stages' outputs; map it to a block's channel.
    output_of = np.full(flat.width, -1)
    for stage in choices:
        output_of[stage.outputs] = channels(nodes[stage.name].outputs)
    origins = flat.strategies.origins(game, inputs=True)
    if origins.min() < 0 or output_of[origins].min() < 0:
        return None
    replies_at_once = any(
        game.name in _upstream(flat.network, stage.name, through_states=False) for stage in choices
    )
    if replies_at_once or any(node.holds_beliefs for node in filters):
        return output_of[origins]
    return None


def actions_of(game: str) -> str:
    """Return the name of the stage that `with_actions` adds; no user's block has it."""
    return f"{game}..actions"


def with_actions(network: Network, game: Node, replies: Indices) -> Network:
    """Return the network with a stage between the replies and the beliefs.

    It reads the replies and puts out zeros, to be replaced by a 1 for each action that is drawn.
    """
    (height, width), size = network.wires.shape, len(replies)
    name = actions_of(game.name)
    blank = ConstantFunction(np.zeros(size))
    inputs, outputs = slice(height, height + size), slice(width, width + size)
    drawn = replace(
        game, name=name, equations=Realisation(output=blank), inputs=inputs, outputs=outputs
    )
    # The filters before the game read the drawn actions in place of the replies.
    averaging = np.zeros(height, dtype=bool)
    for source in _upstream(network, game.name, through_states=True):
        node = network.nodes[source]
        averaging[node.inputs] = _is_filter(node)
    rerouted = np.arange(width)
    rerouted[replies] = channels(outputs)
    rows, columns, weights = Entries.of(network.wires)
    wires = Entries(rows, np.where(averaging[rows], rerouted[columns], columns), weights)
    reads = Entries(channels(inputs), replies, np.ones(size))
    matrix = Entries.join([wires, reads]).matrix(inputs.stop, outputs.stop)
    return Network(network.nodes | {name: drawn}, matrix, network.size)


def _is_filter(node: Node) -> bool:
    return node.equations.linear and not node.is_game


def _upstream(network: Network, name: str, *, through_states: bool) -> set[str]:
    """Return the blocks that feed this one, directly or through others.

    Those others are linear filters if ``through_states``, and otherwise blocks with no lag.
    """
    feeding, waiting = set[str](), [name]
    while waiting:
        for source in set(network.graph.sources(waiting.pop())) - feeding:
            feeding.add(source)
            node = network.nodes[source]
            passes = _is_filter(node) if through_states else node.passes_at_once
            if passes:
                waiting.append(source)
    return feeding
