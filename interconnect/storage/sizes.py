"""Refusing a design that would take far more memory than its file's length suggests."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from nashloop.blocks.core.contract import Ports
from nashloop.blocks.core.errors import BlockError, WiringError

from ..model.fingerprint import holds_users_code
from ..model.shapes import Placement, Shape, Shapes
from ..model.signals import Channels, Player, Stack
from ..model.wiring import THROUGH, Wiring, placements
from .values import too_large


def room_for(length: int) -> int:
    """Return how many numbers a file of so many bytes may ask for."""
    return 1_000_000 + 20 * length


def check_sizes(loop: Wiring, room: int) -> None:
    """Raise if the signals, the states or the players' matrices need more than ``room``."""
    with suppress(WiringError):  # an unfinished diagram cannot be run, so it costs nothing
        placed = list(placements(loop))
        with suppress(WiringError):
            _check(placed, room)
        if loop.input_name is not None and loop.output_wire is not None:  # as a proof closes it
            closed = [
                replace(part, block=THROUGH, wire=loop.output_wire)
                if part.name == loop.input_name
                else part
                for part in placed
            ]
            _check(closed, room)


def _check(placed: Sequence[Placement], room: int) -> None:
    shapes, total = _BoundedShapes(placed, room), 0
    for own in placed:
        layout, block = shapes.of_output(own.name).layout, own.block
        size = sum(layout) + (
            sum(shapes.of_input(own.name).layout) * len(own.wire) if own.wire else 0
        )
        if size > 64:
            size += sum(layout) * _entries_per_channel(own)
            if block.self_description().role != "other":  # each player has a dense Jacobian
                size += sum(actions**2 for actions in layout) // 4
        if (total := total + size) > room:
            raise too_large(f"{sum(layout):,} channels in block {own.name!r:.60}")


def _entries_per_channel(placed: Placement) -> int:
    if not holds_users_code(placed.block) and placed.block.ports() == Ports():
        with suppress(BlockError):  # it has a value for each player, which the file spells out
            return len(placed.block.realise((1,), (1,)).A.values)
    return 0


class _BoundedShapes(Shapes):
    """Stacks of stacks can double a size at each step, so stop before one is spelled out."""

    def __init__(self, placed: Sequence[Placement], room: int) -> None:
        self.room = room
        super().__init__(placed)

    def _relate_stack(self, term: Stack, shape: Shape, where: str) -> bool:
        self._check(sum(self.of_wire(part).size or 0 for part in term.parts))
        return super()._relate_stack(term, shape, where)

    def _relate_part(self, term: Channels | Player, shape: Shape, where: str) -> bool:
        self._check(self.of_wire(term.whole).size or 0)
        return super()._relate_part(term, shape, where)

    def _check(self, size: int) -> None:
        if size > self.room:
            raise too_large(f"a signal of over {self.room:,} channels")
