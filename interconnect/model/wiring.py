"""A diagram as data, and the functions that wire it.

A part of a diagram is a block or a subsystem, which is another diagram. To spell a subsystem out is
to put its blocks in its place, under names such as "learner.z".
"""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias, TypeVar, cast

from nashloop.blocks import Gain
from nashloop.blocks.core import (
    Block,
    Layout,
    Realisation,
    WiringError,
    as_layout,
    quoted,
    real_number,
)
from nashloop.blocks.core.notation import Notation
from nashloop.blocks.games.any_game import (
    HAS_NO_PAYOFFS,
    is_class,
)

from .fingerprint import detached_copy, fingerprint, holds_users_code
from .flat import FlatForm
from .large_matrices import flat_form_of
from .network import Network
from .shapes import Placement
from .signals import Signal
from .terms import Output, Sum, describe, prefixed, sole_block
from .timebase import common_step

THROUGH = Gain(1.0)
"""What stands at a subsystem's input and output once it is spelled out."""


@dataclass(frozen=True)
class InputPort(Block):
    """The input of an open diagram."""

    has_input = False

    def realise(self, inputs: Layout, outputs: Layout) -> Realisation:
        return Realisation()

    def _write_equations(self, page: Notation, u: str, y: str) -> None:
        page.remark(y, "the input")


class Wiring:
    """Named blocks and the wires between them: the data of a `Diagram`, for the layers below it.

    Its attributes are internal. Whoever changes one works on a copy, or calls `_changed`.

    Attributes
    ----------
    named_parts
        Each block or subsystem, by name.
    input_wires, given_actions
        By a part's name, what feeds it, and the ``actions`` that it was added with.
    input_name, output_wire
        An open diagram's input port and its output; None where there is none.
    strategy_names
        The blocks that `set_strategies` named.
    given_step
        The step at which it was discretised, or 0.
    """

    strategy_names: tuple[str, ...] = ()
    given_step: float = 0.0

    def __init__(self) -> None:
        self.named_parts: dict[str, Block | Wiring] = {}
        self.input_wires: dict[str, Sum] = {}
        self.given_actions: dict[str, Layout] = {}
        self.input_name: str | None = None
        self.output_wire: Sum | None = None

    def __getstate__(self) -> dict[str, Any]:
        # Copies and pickles share no dict with the original, and leave the flat form behind.
        return {
            key: dict(value) if isinstance(value, dict) else value
            for key, value in vars(self).items()
            if key != "_flat"
        }

    @cached_property
    def _flat(self) -> FlatForm:
        placed = list(placements(self))
        require_one_game(self)
        return fingerprinted(flat_form_of(Network.resolve(placed)))

    def _changed(self) -> None:
        """Drop the cached flat form."""
        vars(self).pop("_flat", None)


AnyDiagram = TypeVar("AnyDiagram", bound=Wiring)
Actions: TypeAlias = int | Sequence[int] | None


def add(loop: Wiring, name: str, block: Block | Wiring, actions: Actions = None) -> Signal:
    """Add a block or a subsystem, and return the handle on its output."""
    if not isinstance(name, str) or not name or "." in name:
        raise WiringError(f"a block's name is a non-empty string with no dot; got {name!r:.60}")
    if name in loop.named_parts:
        raise WiringError(f"the name '{name}' is taken; choose another, or use replace")
    part = _checked_part(name, block)
    if actions is not None:
        loop.given_actions[name] = as_layout(actions, f"the actions of '{name}'")
    loop.named_parts[name] = part
    loop._changed()
    return handle(loop, name)


def connect(loop: Wiring, source: Signal, *destinations: Signal) -> None:
    """Feed ``source`` to the input of each destination block."""
    wire = _wire_of(loop, source)
    if not destinations:
        raise WiringError(f"connect '{source}' to at least one block: connect(source, block)")
    wires: dict[str, Sum] = {}
    for destination in destinations:
        name = sole_block(_wire_of(loop, destination))
        if name is None:
            raise WiringError(
                f"'{destination}' is not a block, so it cannot be a destination; the source "
                "comes first, and stack(...) joins the parts of one input"
            )
        if not has_input(loop.named_parts[name]):
            raise WiringError(f"block '{name}' has no input; the source comes first in connect")
        if earlier := loop.input_wires.get(name) or wires.get(name):
            raise WiringError(
                f"the input of block '{name}' is wired twice, to '{describe(earlier)}' and "
                f"to '{source}'; to add them, connect their sum once"
            )
        wires[name] = wire
    loop.input_wires.update(wires)
    loop._changed()


def add_input(loop: Wiring, name: str = "input", actions: Actions = None) -> Signal:
    """Give the diagram its one input."""
    if loop.input_name is not None:
        raise WiringError(f"the diagram has the input '{loop.input_name}'; slice it to get several")
    signal = add(loop, name, InputPort(), actions)
    loop.input_name = name
    return signal


def set_output(loop: Wiring, source: Signal) -> None:
    """Give the diagram its one output."""
    if loop.output_wire is not None:
        raise WiringError(f"the diagram has the output '{describe(loop.output_wire)}'; use stack")
    loop.output_wire = _wire_of(loop, source)


def set_strategies(loop: Wiring, blocks: Sequence[Signal | str]) -> None:
    """Name the blocks whose outputs are the strategies; with none, go back to the default."""
    names = []
    for block in blocks:
        if not isinstance(block, Signal | str):
            raise WiringError(f"give each block as its handle or its name; got {block!r:.60}")
        name = block if isinstance(block, str) else sole_block(_wire_of(loop, block))
        if name is None:
            raise WiringError(
                f"'{block}' is not a block, so it cannot be the strategies; "
                "connect it to a Gain(1), and name that"
            )
        part_named(loop, name)
        names.append(name)
    loop.strategy_names = tuple(dict.fromkeys(names))
    loop._changed()


def replaced(loop: AnyDiagram, name: str, block: Block | Wiring) -> AnyDiagram:
    """Return a new diagram with one block swapped, at any depth."""
    part_named(loop, name)
    outer, _, inner = name.partition(".")
    part = loop.named_parts[outer]
    changed = copy.copy(loop)
    if inner and isinstance(part, Wiring):
        changed.named_parts[outer] = replaced(part, inner, block)
        return changed
    changed.named_parts[outer] = _checked_part(name, block)
    if not has_input(block):
        changed.input_wires.pop(outer, None)
    if outer == loop.input_name:
        changed.input_name = None
    return changed


def discretised(loop: AnyDiagram, step: object) -> AnyDiagram:
    """Return the diagram in rounds with this step, whatever step it had."""
    checked = real_number(step, "step", WiringError)
    if checked <= 0 or isinstance(step, bool):
        raise WiringError(f"step must be a positive number; got {step}")
    in_rounds = copy.copy(loop)
    in_rounds.given_step = checked
    step_of(in_rounds)  # names a block that is tied to another step
    return in_rounds


def step_of(loop: Wiring) -> float:
    """Return the time between rounds, or 0 in continuous time; it need not be wired in full."""
    return common_step(_blocks_with_steps(loop, "", 0.0)) or loop.given_step


def _blocks_with_steps(
    loop: Wiring, prefix: str, outer_step: float
) -> Iterator[tuple[str, Block, float]]:
    """Yield each block with its full name, and the outermost step set around it, or 0."""
    step = outer_step or loop.given_step
    for name, part in loop.named_parts.items():
        if isinstance(part, Wiring):
            yield from _blocks_with_steps(part, f"{prefix}{name}.", step)
        else:
            yield prefix + name, part, step


def part_named(loop: AnyDiagram, name: str) -> Block | AnyDiagram:
    """Return the block with a full name such as "learner.z", or a copy of a subsystem."""
    outer, _, inner = str(name).partition(".")
    part = loop.named_parts.get(outer)
    if isinstance(part, Wiring):
        return cast(AnyDiagram, part_named(part, inner) if inner else copy.copy(part))
    if part is None or inner:
        raise WiringError(f"no block is named {name!r}; the blocks are {quoted(loop.named_parts)}")
    return part


def flat_form(loop: Wiring) -> FlatForm:
    """Return a closed diagram as one ODE. It is cached until a wire or a user's block changes."""
    if loop.input_name is not None:
        raise WiringError(
            f"the diagram's input '{loop.input_name}' is unwired; add this diagram to another, "
            f"or put a source there with replace('{loop.input_name}', ...)"
        )
    if "_flat" in vars(loop) and changed_block(loop._flat):
        loop._changed()
    return loop._flat


def classes_of_games(loop: Wiring) -> list[str]:
    """Return the names of the blocks that stand for every game of a class."""
    blocks = _blocks_with_steps(loop, "", 0.0)
    return [name for name, block, _ in blocks if is_class(block)]


def require_one_game(loop: Wiring) -> None:
    """Raise if a block stands for a class of games, as only a proof can speak of those."""
    if names := classes_of_games(loop):
        raise WiringError(
            f"block '{names[0]}' {HAS_NO_PAYOFFS}, and this needs one game. Put one there with "
            f"replace('{names[0]}', GameMap(game)), such as a report's counterexample"
        )


def fingerprinted(flat: FlatForm) -> FlatForm:
    """Note in a new flat form what each user's block is now, for `changed_block`."""
    for name, node in flat.network.nodes.items():
        if holds_users_code(node.block):
            flat.fingerprints[name] = fingerprint(node.block)
    return flat


def changed_block(flat: FlatForm) -> str | None:
    """Return the name of a user's block that has changed since the flat form was made."""
    for name, earlier in flat.fingerprints.items():
        if fingerprint(flat.network.nodes[name].block) != earlier:
            return name
    return None


def snapshot(loop: AnyDiagram) -> AnyDiagram:
    """Return the diagram with its own copies of users' blocks; itself if it has none."""
    copies: dict[str, Block | Wiring] = {}
    for name, part in loop.named_parts.items():
        if isinstance(part, Wiring):
            inner = snapshot(part)
            if inner is not part:
                copies[name] = inner
        elif holds_users_code(part):
            copies[name] = detached_copy(part)
    if not copies:
        return loop
    detached = copy.copy(loop)
    detached.named_parts.update(copies)
    return detached


def handle(loop: Wiring, name: str) -> Signal:
    """Return the handle on a block's output."""
    part_named(loop, name)
    if name not in loop.named_parts:
        raise WiringError(f"'{name}' is inside a subsystem, so it cannot be wired from here")
    return Signal(loop, ((1.0, Output(name)),))


def placements(loop: Wiring, prefix: str = "", feed: Sum | None = None) -> Iterator[Placement]:
    """Yield every block under its full name, with subsystems spelled out.

    For a subsystem, ``prefix`` goes before its names, and ``feed`` is the wire to its input. Where
    diagrams within one another each set a step, or name strategies, the outermost decides.
    """
    unseen = {prefix + name for name in loop.strategy_names}
    for placed in _spelled_out(loop, prefix, feed):
        if loop.given_step:
            placed = replace(placed, step=loop.given_step)
        if loop.strategy_names:
            placed = replace(placed, is_strategy=placed.name in unseen)
        yield placed
        unseen.discard(placed.name)
    if unseen:
        raise WiringError(f"the strategies {quoted(unseen)} are gone; call set_strategies again")


def _spelled_out(loop: Wiring, prefix: str, feed: Sum | None) -> Iterator[Placement]:
    """Yield the placements, before this diagram's step and strategies are put on them."""
    if not loop.named_parts:
        raise WiringError("the diagram is empty; add blocks first")
    for local_name, part in loop.named_parts.items():
        name = prefix + local_name
        actions = loop.given_actions.get(local_name)
        if has_input(part) and local_name not in loop.input_wires:
            raise WiringError(f"the input of block '{name}' is unwired; connect a signal to it")
        wire = (
            prefixed(loop.input_wires[local_name], prefix)
            if local_name in loop.input_wires
            else None
        )
        if isinstance(part, Wiring):
            yield from placements(part, f"{name}.", wire)
            yield Placement(name, THROUGH, prefixed(part.output_wire or (), f"{name}."), actions)
        elif local_name == loop.input_name and feed:
            yield Placement(name, THROUGH, feed, actions)
        else:
            yield Placement(name, part, wire, actions)


def _wire_of(loop: Wiring, handle: Signal) -> Sum:
    """Return what a handle stands for, or raise unless it is a handle of this diagram."""
    if not isinstance(handle, Signal):
        raise WiringError(f"wire the handles that add returns; got {handle!r:.60}")
    if handle._owner is not loop:
        raise WiringError(
            f"'{handle}' is a handle from another diagram; take this one's with diagram[name]"
        )
    return handle.wire


def has_input(part: Block | Wiring) -> bool:
    return part.input_name is not None if isinstance(part, Wiring) else part.has_input


def _checked_part(name: str, block: object) -> Block | Wiring:
    """Return a block, or a copy of a subsystem, so that later edits of that do not show here."""
    if isinstance(block, Wiring):
        if block.output_wire is None:
            raise WiringError(f"the diagram added as '{name}' needs an output; call its output()")
        return copy.copy(block)
    if not isinstance(block, Block):
        raise WiringError(
            f"'{name}' must be a block or a diagram, not {type(block).__name__}; "
            "wrap a game in GameMap and a python-control system in LTI"
        )
    return block
