"""Refusing a design that would take far more memory than its file's length suggests."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from nashloop.blocks.core.contract import Ports
from nashloop.blocks.core.errors import BlockError, WiringError

from ..model.fingerprint import holds_users_code
from ..model.shapes import Placement, Relation, Shapes
from ..model.wiring import THROUGH, Wiring, placements
from .values import too_large

_SMALL_BLOCK = 64  # channels, up to which a block's matrices are not counted


def size_limit(file_length: int) -> int:
    """Return how many numbers a file of so many bytes may ask for."""
    return 1_000_000 + 20 * file_length


def check_sizes(loop: Wiring, limit: int) -> None:
    """Raise if the signals, the states and the players' matrices need over ``limit`` numbers."""
    with suppress(WiringError):  # an unfinished diagram cannot be run, so it costs nothing
        placed_blocks = list(placements(loop))
        with suppress(WiringError):
            _check_total(placed_blocks, limit)
        if loop.input_name is not None and loop.output_wire is not None:
            closed = [  # as a proof closes it, which may fix more sizes
                replace(placed, block=THROUGH, wire=loop.output_wire)
                if placed.name == loop.input_name
                else placed
                for placed in placed_blocks
            ]
            _check_total(closed, limit)


def _check_total(placed_blocks: Sequence[Placement], limit: int) -> None:
    shapes = _BoundedShapes(placed_blocks, limit)
    total = 0
    for placed in placed_blocks:
        total += _numbers_needed(placed, shapes)
        if total > limit:
            channels = shapes.of_output(placed.name).size
            raise too_large(f"{channels:,} channels in block {placed.name!r:.60}")


def _numbers_needed(placed: Placement, shapes: Shapes) -> int:
    """Estimate how many numbers a block's output, wire and matrices take."""
    layout = shapes.of_output(placed.name).layout
    count = sum(layout)
    if placed.wire:
        count += sum(shapes.of_input(placed.name).layout) * len(placed.wire)
    if count > _SMALL_BLOCK:
        count += sum(layout) * _entries_per_channel(placed)
        if placed.block.diagram_role != "other":  # each player has a dense Jacobian
            count += sum(actions**2 for actions in layout) // 4
    return count


def _entries_per_channel(placed: Placement) -> int:
    """Return the number of entries in one channel's A, for a filter of ours that takes any size."""
    if not holds_users_code(placed.block) and placed.block.ports() == Ports():
        with suppress(BlockError):  # it has a value for each player, which the file spells out
            return len(placed.block.realise((1,), (1,)).A.values)
    return 0


class _BoundedShapes(Shapes):
    """Stacks of stacks can double a size at each step, so stop before one is spelled out."""

    def __init__(self, placed_blocks: Sequence[Placement], limit: int) -> None:
        self.limit = limit
        super().__init__(placed_blocks)

    def infer(self, relation: Relation) -> bool:
        if sum(operand.size or 0 for operand in relation.operands) > self.limit:
            raise too_large(f"a signal of over {self.limit:,} channels")
        return super().infer(relation)
