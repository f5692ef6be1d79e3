"""An open diagram as a learner: the sizes of its signals, and a block in its input's place."""

import copy
from dataclasses import dataclass
from typing import NamedTuple

from nashloop.blocks.core import Block, Layout, Realisation, WiringError

from .shapes import Shapes, UnknownSizeError, layout_for_open_sizes
from .wiring import Wiring, placements


class Sizes(NamedTuple):
    """Each player's number of actions; two, if the diagram leaves them open."""

    layout: Layout
    are_open: bool


@dataclass(frozen=True)
class _SameSize(Block):
    """Stands in for a game, and only ties the input's shape to the output's."""

    def realise(self, inputs: Layout, outputs: Layout) -> Realisation:
        return Realisation()


def with_input(diagram: Wiring, block: Block, layout: Layout | None = None) -> Wiring:
    """Return the diagram with a block for its input. If that has an input, it reads the output."""
    port, output = diagram.input_name, diagram.output_wire
    if port is None or output is None:
        raise WiringError(
            "a learner is an open diagram, with payoffs as its input() and strategies as its "
            f"output(); this one has no {'input' if port is None else 'output'}"
        )
    closed = copy.copy(diagram)
    closed.named_parts[port] = block
    closed.input_name = None
    if block.has_input:
        closed.input_wires[port] = output
    if layout:
        closed.given_actions[port] = layout
    return closed


def sizes_of(diagram: Wiring, stated: Layout | None = None) -> Sizes:
    """Return the sizes that the input and the output share, which the caller may have stated."""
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
    how_to_size = f"give them as input('{port}', actions=...)"
    return Sizes(layout_for_open_sizes(placed_blocks, how_to_size), are_open=True)
