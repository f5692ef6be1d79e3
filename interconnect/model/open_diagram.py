"""An open diagram as a learner: the sizes of its signals, and a block in its input's place."""

import copy
from dataclasses import dataclass
from typing import NamedTuple

from nashloop.blocks.core import Block, Layout, Realisation, WiringError

from .shapes import Shapes, UnknownSizeError
from .signals import Output
from .wiring import Wiring, placements


class Sizes(NamedTuple):
    """Each player's number of actions; two, if the diagram leaves them open."""

    layout: Layout
    are_open: bool


@dataclass(frozen=True)
class _SameSize(Block):
    def realise(self, inputs: Layout, outputs: Layout) -> Realisation:
        return Realisation()


def with_input(diagram: Wiring, block: Block, layout: Layout | None = None) -> Wiring:
    """Return the diagram with a block for its input. If that has an input, it reads the output."""
    if diagram.input_name is None or diagram.output_wire is None:
        raise WiringError(
            "a learner is an open diagram, with payoffs as its input() and strategies as its "
            f"output(); this one has no {'input' if diagram.input_name is None else 'output'}"
        )
    closed, port = copy.copy(diagram), diagram.input_name
    closed.named_parts[port], closed.input_name = block, None
    if block.has_input:
        closed.input_wires[port] = diagram.output_wire
    if layout:
        closed.given_actions[port] = layout
    return closed


def sizes_of(diagram: Wiring, stated: Layout | None = None) -> Sizes:
    """Return the sizes that the input and the output share."""
    placed_blocks = list(placements(with_input(diagram, _SameSize(), stated)))
    port = str(diagram.input_name)
    try:
        return Sizes(Shapes(placed_blocks).of_output(port).layout, are_open=False)
    except UnknownSizeError:
        pass
    except WiringError as error:
        raise WiringError(
            f"a learner's output needs one channel for each of its input's, but then {error}"
        ) from None
    players = 1
    for placed in placed_blocks:
        description = placed.block.self_description()
        sliced = not all(isinstance(term, Output) for _, term in placed.wire or ())
        if sliced or not description.channels_alike:
            raise UnknownSizeError(
                f"block '{placed.name}' treats channels differently, so the players' sizes "
                f"matter; give them as input('{port}', actions=...)"
            )
        players = max(players, description.players)
    return Sizes((2,) * players, are_open=True)
