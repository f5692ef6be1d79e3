"""Inferring each signal's size and split into players, along the wires."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count

import numpy as np

from nashloop.blocks.core import Block, Indices, Layout, WiringError, offsets, shortened
from nashloop.blocks.elementwise import Multiplier

from .signals import (
    Channels,
    Mapped,
    Output,
    Player,
    Product,
    Stack,
    Sum,
    Term,
    describe,
    describe_term,
    operands,
    with_operands,
)


class UnknownSizeError(WiringError):
    """Nothing in the diagram fixes a signal's size."""


@dataclass(frozen=True)
class Placement:
    """A block under its full name, with its wire and the players declared for its output."""

    name: str
    block: Block
    wire: Sum | None
    actions: Layout | None = None
    is_strategy: bool | None = None
    """Whether the user named it as putting out strategies; None if none near it was named."""
    step: float = 0.0
    """That of the outermost discretised diagram that holds the block, or 0."""


class _Products:
    """Makes a block of each product, named as it was written, so that all wires are linear."""

    def __init__(self, given: Sequence[Placement]) -> None:
        self.factors: dict[str, tuple[Sum, ...]] = {}
        self._taken = {placed.name for placed in given}
        self._done: dict[Term, Term] = {}
        wires = [placed.wire and self._sum(placed.wire) for placed in given]
        self.placements = given
        if self.factors:
            self.placements = [
                replace(own, wire=w) for own, w in zip(given, wires, strict=True)
            ] + [
                Placement(name, Multiplier(), ((1.0, Stack(parts)),))
                for name, parts in self.factors.items()
            ]

    def _sum(self, wire: Sum) -> Sum:
        return tuple((weight, self._term(term)) for weight, term in wire)

    def _term(self, term: Term) -> Term:
        if isinstance(term, Output):
            return term
        if term not in self._done:  # a handle that is read twice stays one signal
            parts = tuple(map(self._sum, operands(term)))
            self._done[term] = with_operands(term, parts)
            if isinstance(term, Product):
                written = shortened(describe_term(term), 60)
                names = (f"{written} ({k})" if k > 1 else written for k in count(1))
                name = next(own for own in names if own not in self._taken)
                self._taken.add(name)
                self.factors[name], self._done[term] = parts, Output(name)
        return self._done[term]


class Shape:
    """What is known of a signal, and where from. Equal signals are merged into one shape."""

    def __init__(self) -> None:
        self._parent = self
        self.size: int | None = None
        self.players: Layout | None = None
        self.origin = ""

    @property
    def root(self) -> "Shape":
        shape = self
        while shape._parent is not shape:
            shape._parent = shape._parent._parent
            shape = shape._parent
        return shape

    @property
    def layout(self) -> Layout:
        """The split; a signal that no game splits is one player's."""
        assert self.size is not None
        return self.players or (self.size,)

    @cached_property
    def starts(self) -> Indices:
        return offsets(self.layout)

    def learn(self, size: int | None, players: Layout | None, origin: str, where: str) -> bool:
        """Record a fact, and return whether it was new."""
        size = sum(players) if players else size
        if size is not None and self.size not in (None, size):
            raise WiringError(
                f"sizes disagree at {where}: {self.size} channels from {self.origin}, "
                f"but {size} from {origin}"
            )
        if players and self.players not in (None, players):
            raise WiringError(
                f"players disagree at {where}: actions {self.players} from {self.origin}, "
                f"but {players} from {origin}"
            )
        if (size is None or self.size is not None) and (not players or self.players):
            return False
        self.size, self.players, self.origin = size, players or self.players, origin
        return True

    def merge(self, other: "Shape", where: str) -> None:
        kept, merged = self.root, other.root
        kept.learn(merged.size, merged.players, merged.origin, where)
        merged._parent = kept


class Shapes:
    """The shape of every signal in a diagram. Its ``placements`` have a block for each product."""

    def __init__(self, placements: Sequence[Placement]) -> None:
        products = _Products(placements)
        placements = products.placements
        self._outputs = {placed.name: Shape() for placed in placements}
        self._inputs: dict[str, Shape] = {}
        self._derived: dict[Term, tuple[Shape, str]] = {}
        for placed in placements:
            self._declare(placed)
        for name, factors in products.factors.items():
            self._inputs[name] = Shape()
            for factor in factors:
                self._tie(self._outputs[name], factor, f"the product '{name}'")
        for placed in placements:
            if placed.wire:
                where = f"the input of block '{placed.name}' ({describe(placed.wire[:6])})"
                self._tie(self._inputs[placed.name], placed.wire, where)
        self._propagate()
        while self._assume(placements):
            self._propagate()
        for name, shape in self._outputs.items():
            if shape.root.size is None:
                raise UnknownSizeError(
                    f"the size of block '{name}' cannot be inferred: connect it to a game, "
                    "or pass actions= when adding it"
                )
        self.placements = [
            replace(own, block=Multiplier(self.of_output(own.name).size))
            if own.name in products.factors
            else own
            for own in placements
        ]

    def of_output(self, name: str) -> Shape:
        return self._outputs[name].root

    def of_input(self, name: str) -> Shape:
        return self._inputs[name].root

    def of_wire(self, wire: Sum) -> Shape:
        term = wire[0][1]
        return (
            self.of_output(term.name) if isinstance(term, Output) else self._derived[term][0].root
        )

    def positions(self, term: Channels | Player) -> Indices:
        """Return the channels of ``term.whole`` that the term picks."""
        whole = self.of_wire(term.whole)
        if isinstance(term, Player):
            if not -len(whole.layout) <= term.number < len(whole.layout):
                raise WiringError(
                    f"'{describe_term(term)}': the signal has {len(whole.layout)} player(s), "
                    "numbered from 0"
                )
            number = term.number % len(whole.layout)
            return np.arange(whole.starts[number], whole.starts[number + 1])
        size, index = whole.size or 0, term.index
        if isinstance(index, slice):
            picked = np.arange(*index.indices(size))
            inside = all(-size <= (bound or 0) <= size for bound in (index.start, index.stop))
        else:
            picked = np.array(index, dtype=np.int64) % size
            inside = all(-size <= position < size for position in index)
        if not inside or not len(picked):
            raise WiringError(f"'{describe_term(term)}' is empty or outside its {size} channels")
        return picked

    def _declare(self, placed: Placement) -> None:
        ports, output = placed.block.ports(), self._outputs[placed.name]
        origin = f"block '{placed.name}'"
        output.learn(ports.output_size, ports.players, origin, origin)
        output.learn(None, placed.actions, f"the actions given for {origin}", origin)
        if placed.block.has_input:
            same = ports.output_size is None
            self._inputs[placed.name] = output if same else Shape()
            self._inputs[placed.name].learn(ports.input_size, None, origin, origin)

    def _tie(self, shape: Shape, wire: Sum, where: str) -> None:
        for _, term in wire:
            if not isinstance(term, Output) and term not in self._derived:
                for operand in operands(term):
                    self._tie(Shape(), operand, where)
                self._derived[term] = Shape(), where
            shape.merge(self.of_wire(((1.0, term),)), where)

    def _propagate(self) -> None:
        changed = True
        while changed:
            changed = False
            for term, (shape, where) in self._derived.items():
                if isinstance(term, Stack):
                    changed |= self._relate_stack(term, shape.root, where)
                elif isinstance(term, Mapped):
                    (rows, columns), origin = term.matrix.shape, f"'{describe_term(term)}'"
                    changed |= self.of_wire(term.whole).learn(columns, None, origin, where)
                    changed |= shape.root.learn(rows, None, origin, where)
                elif isinstance(term, Channels | Player):
                    changed |= self._relate_part(term, shape.root, where)

    def _relate_part(self, term: Channels | Player, shape: Shape, where: str) -> bool:
        whole = self.of_wire(term.whole)
        if whole.size is None or (isinstance(term, Player) and not whole.players):
            return False
        picked, players = self.positions(term), None
        if whole.players and (np.diff(picked) == 1).all():
            first, last = np.searchsorted(whole.starts, [picked[0], picked[-1] + 1])
            if whole.starts[first] == picked[0] and whole.starts[last] == picked[-1] + 1:
                players = whole.players[first:last]
        return shape.learn(len(picked), players, f"'{describe_term(term)}'", where)

    def _relate_stack(self, term: Stack, shape: Shape, where: str) -> bool:
        parts = [self.of_wire(part) for part in term.parts]
        origin = f"'{describe_term(term)}'"
        unsized = [part for part in parts if part.size is None]
        known = sum(part.size or 0 for part in parts)
        if len(unsized) == 1 and shape.size is not None and shape.size > known:
            return unsized[0].learn(shape.size - known, None, origin, where)
        if unsized:
            return False
        if all(part.players for part in parts):
            players = tuple(size for part in parts for size in part.layout)
            return shape.learn(known, players, origin, where)
        changed = shape.learn(known, None, origin, where)
        if shape.players:
            ends = offsets(tuple(part.size or 0 for part in parts))
            cuts = np.searchsorted(shape.starts, ends)
            aligned = shape.starts[cuts] == ends
            for k, part in enumerate(parts):
                if aligned[k] and aligned[k + 1] and not part.players:
                    changed |= part.learn(None, shape.players[cuts[k] : cuts[k + 1]], origin, where)
        return changed

    def _assume(self, placements: Sequence[Placement]) -> bool:
        """Fill gaps by the weaker rules, the safest first; they never overrule a known fact."""
        changed = False
        sides = [(f"block '{n}'", own.root, self.of_output(n)) for n, own in self._inputs.items()]
        for term, (shape, _) in self._derived.items():
            if isinstance(term, Mapped):
                sides.append((f"'{describe_term(term)}'", self.of_wire(term.whole), shape.root))
        for origin, *ends in sides:
            for known, other in (ends, ends[::-1]):
                if known.players and not other.players and known.size == other.size:
                    changed |= other.learn(None, known.players, origin, origin)
        if changed:
            return True
        for term, (shape, where) in self._derived.items():
            players = shape.root.players
            if isinstance(term, Stack) and players and len(players) == len(term.parts):
                for part, size in zip(term.parts, players, strict=True):
                    if self.of_wire(part).size is None:
                        changed |= self.of_wire(part).learn(None, (size,), "the stack", where)
        if changed:
            return True
        for term in self._derived:
            if isinstance(term, Player) and (whole := self.of_wire(term.whole)).size:
                changed |= whole.learn(None, whole.layout, whole.origin, "")
        if changed or any(p.block.self_description().role == "choice" for p in placements):
            return changed
        for placed in placements:
            if not placed.block.has_input and self.of_output(placed.name).size is None:
                return self.of_output(placed.name).learn(1, None, f"block '{placed.name}'", "")
        return False
