"""When a proof for two actions a player holds for any numbers of players and actions.

Each tangent coordinate of each player must obey the same linear equations, and each inequality must
be a sum over those coordinates. See "Any size" in docs/classes-of-games.md.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from nashloop.blocks.core.contract import Block, Ports
from nashloop.blocks.core.layout import Layout
from nashloop.blocks.games.any_game import closes_port, is_class

from ...model.network import Network, Node
from ...model.shapes import Placement, UnknownSizeError
from ...model.signals import Output
from .claim import RuleNotApplicable


def with_sizes(placed_blocks: Sequence[Placement]) -> Network:
    """Resolve a diagram that holds an `AnyGame`; if nothing fixes its size, with two actions."""
    try:
        return Network.resolve(placed_blocks)
    except UnknownSizeError:
        pass
    games = {placed.name: placed.block for placed in placed_blocks if _is_unsized_game(placed)}
    if not games:
        return Network.resolve(placed_blocks)  # which names the block with no size
    players = 1
    for placed in placed_blocks:
        description = placed.block.self_description()
        sliced = not all(isinstance(term, Output) for _, term in placed.wire or ())
        if sliced or not description.channels_alike:
            raise UnknownSizeError(
                f"block '{placed.name}' treats channels differently, so the players' sizes "
                f"matter; {_how_to_size(*next(iter(games.items())))}"
            )
        players = max(players, description.players)
    return Network.resolve([_with_two_actions(placed, players) for placed in placed_blocks])


def _is_unsized_game(placed: Placement) -> bool:
    return is_class(placed.block) and placed.actions is None


def _with_two_actions(placed: Placement, players: int) -> Placement:
    if not (is_class(placed.block) and placed.actions is None):
        return placed
    return replace(placed, block=placed.block.marked(covers_any_size=True), actions=(2,) * players)


def _how_to_size(name: str, game: Block) -> str:
    if closes_port(game):
        return f"give them as input('{name}', actions=...)"
    return f"give them as add('{name}', AnyGame(...), actions=...)"


def require_alike(nodes: Iterable[Node], game: Node) -> None:
    """Raise unless all these blocks are known to be the same at every size."""
    for node in nodes:
        if not _is_alike(node, game.layout):
            raise RuleNotApplicable(
                f"what is known of block '{node.name}' does not carry over from one size of game "
                f"to another, so the players' sizes matter; {_how_to_size(game.name, game.block)}"
            )


def _is_alike(node: Node, layout: Layout) -> bool:
    block, equations = node.block, node.equations
    ours = type(block).__module__.startswith("nashloop.")
    unsized = block.ports() == Ports() and node.input_layout == node.layout == layout
    if not (ours and unsized and node.description.channels_alike):
        return False
    if node.choice:
        return node.choice.any_size
    if node.population:  # the library's δ-passive protocols are so with any number of actions
        return node.certificate.basis == "proved"
    return equations.linear or bool(equations.delay) or is_class(block)
