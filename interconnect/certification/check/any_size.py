"""When a proof for two actions a player holds for any numbers of players and actions.

An `AnyGame` stands for a whole class of games, and may leave their sizes open. The proof is then
made at one size. It carries over if each tangent coordinate of each player obeys the same linear
equations, and each inequality is a sum over those coordinates. See "Any size" in
docs/proofs/classes-of-games.md.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from nashloop.blocks.core.contract import Block, Ports
from nashloop.blocks.core.layout import Layout
from nashloop.blocks.games.any_game import closes_port, is_class

from ...model.network import Network, Node
from ...model.shapes import Placement, UnknownSizeError, layout_for_open_sizes
from .claim import RuleNotApplicable


def with_sizes(placed_blocks: Sequence[Placement]) -> Network:
    """Resolve a diagram that holds an `AnyGame`; if nothing fixes its size, with two actions."""
    try:
        return Network.resolve(placed_blocks)
    except UnknownSizeError:
        games = [placed for placed in placed_blocks if _is_unsized_game(placed)]
        if not games:
            raise
    layout = layout_for_open_sizes(placed_blocks, _how_to_size(games[0].name, games[0].block))
    return Network.resolve([_with_layout(placed, layout) for placed in placed_blocks])


def _is_unsized_game(placed: Placement) -> bool:
    return is_class(placed.block) and placed.actions is None


def _with_layout(placed: Placement, layout: Layout) -> Placement:
    """Give an unsized game this layout, and mark it, so that the proof must hold at any size."""
    if is_class(placed.block) and placed.actions is None:
        return replace(placed, block=placed.block.marked(covers_any_size=True), actions=layout)
    return placed


def _how_to_size(name: str, game: Block) -> str:
    """Tell the user where the sizes go: on an open diagram's input, or on the game's block."""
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
    """Whether a block of ours has the game's layout, and what is known of it holds at any size."""
    block, equations = node.block, node.equations
    is_ours = type(block).__module__.startswith("nashloop.")
    takes_games_size = block.ports() == Ports() and node.input_layout == node.layout == layout
    if not (is_ours and takes_games_size and node.description.channels_alike):
        return False
    if node.choice:
        return node.choice.any_size
    if node.population:  # the library's δ-passive protocols are so with any number of actions
        return node.certificate.basis == "proved"
    return equations.linear or bool(equations.delay) or is_class(block)
