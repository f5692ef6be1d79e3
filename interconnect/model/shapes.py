"""Inferring each signal's size and split into players, along the wires.

Signals that must agree, such as the terms of a sum, share one `Shape`. Facts then spread through
slices, stacks and matrices until none is new. Only after that is a gap filled by a `Guess`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from nashloop.blocks.core import Block, Layout, WiringError, shortened
from nashloop.blocks.elementwise import Multiplier

from .signal_shape import Shape
from .terms import Guess, Output, Stack, Sum, Term, describe, reads_whole_outputs

_LONGEST_NAME = 60  # of a product
_MOST_TERMS_SHOWN = 6


class UnknownSizeError(WiringError):
    """Nothing in the diagram fixes a signal's size."""


@dataclass(frozen=True)
class Placement:
    """A block under its full name, with the wire to its input and the players given for it."""

    name: str
    block: Block
    wire: Sum | None
    actions: Layout | None = None
    is_strategy: bool | None = None
    """Whether the user named it as the strategies; None if no diagram around it names any."""
    step: float = 0.0
    """The step of the outermost discretised diagram that holds the block, or 0."""


def layout_for_open_sizes(placements: Sequence[Placement], how_to_size: str) -> Layout:
    """Return two actions for each player, for a diagram in which nothing fixes the sizes.

    That stands for other sizes only if every block and wire treats all channels alike. If one does
    not, this raises, and ``how_to_size`` tells the user how to give the sizes.
    """
    players = 1
    for placed in placements:
        description = placed.block.self_description()
        if not (reads_whole_outputs(placed.wire or ()) and description.channels_alike):
            raise UnknownSizeError(
                f"block '{placed.name}' treats channels differently, so the players' sizes "
                f"matter; {how_to_size}"
            )
        players = max(players, description.players)
    return (2,) * players


class _Products:
    """Makes a block of each product, named as it was written, so that all wires are linear.

    ``placements`` then holds those blocks too, and ``factors`` has each one's operands.
    """

    def __init__(self, placements: Sequence[Placement]) -> None:
        self.factors: dict[str, tuple[Sum, ...]] = {}
        self._taken = {placed.name for placed in placements}
        self._linear_terms: dict[Term, Term] = {}  # a handle that is read twice stays one signal
        wires = [self._linear_sum(placed.wire) if placed.wire else None for placed in placements]
        self.placements = placements
        if self.factors:
            rewired = [
                replace(placed, wire=wire) for placed, wire in zip(placements, wires, strict=True)
            ]
            multipliers = [
                Placement(name, Multiplier(), ((1.0, Stack(factors)),))
                for name, factors in self.factors.items()
            ]
            self.placements = rewired + multipliers

    def _linear_sum(self, wire: Sum) -> Sum:
        return tuple((weight, self._linear_term(term)) for weight, term in wire)

    def _linear_term(self, term: Term) -> Term:
        """Return the term with the output of a new block in place of each product."""
        if not term.operands:
            return term
        if term not in self._linear_terms:
            operands = tuple(map(self._linear_sum, term.operands))
            if term.is_linear:
                self._linear_terms[term] = term.with_operands(operands)
            else:
                name = self._new_name(shortened(term.describe(), _LONGEST_NAME))
                self.factors[name] = operands
                self._linear_terms[term] = Output(name)
        return self._linear_terms[term]

    def _new_name(self, written: str) -> str:
        """Take this name for a block, with a number after it if it is taken already."""
        name = written
        number = 1
        while name in self._taken:
            number += 1
            name = f"{written} ({number})"
        self._taken.add(name)
        return name


class Relation(NamedTuple):
    """A term, its shape and those of its operands; ``where`` names its wire in errors."""

    term: Term
    shape: Shape
    operands: list[Shape]
    where: str


class Shapes:
    """The shape of every signal in a diagram. Its ``placements`` have a block for each product."""

    def __init__(self, placements: Sequence[Placement]) -> None:
        products = _Products(placements)
        self.placements = products.placements
        self._outputs = {placed.name: Shape() for placed in self.placements}
        self._inputs: dict[str, Shape] = {}
        self._derived: dict[Term, tuple[Shape, str]] = {}
        """For each term that has operands, its shape and the first wire that it was met on."""
        for placed in self.placements:
            self._declare(placed)
        self._tie_wires(products.factors)
        self._infer_all()
        self._require_sizes()
        self.placements = [
            replace(placed, block=Multiplier(self.of_output(placed.name).size))
            if placed.name in products.factors
            else placed
            for placed in self.placements
        ]

    def of_output(self, name: str) -> Shape:
        return self._outputs[name].root

    def of_input(self, name: str) -> Shape:
        return self._inputs[name].root

    def of_wire(self, wire: Sum) -> Shape:
        """Return the shape of a sum, which all its terms share."""
        _, first_term = wire[0]
        return self._of_term(first_term)

    def _of_term(self, term: Term) -> Shape:
        name = term.block_name
        if name is not None:
            return self._outputs[name].root
        shape, _ = self._derived[term]
        return shape.root

    def _declare(self, placed: Placement) -> None:
        """Record what a block says of its ports, and the actions that the user gave for it."""
        ports = placed.block.ports()
        output = self._outputs[placed.name]
        origin = f"block '{placed.name}'"
        output.learn(ports.output_size, ports.players, origin, origin)
        output.learn(None, placed.actions, f"the actions given for {origin}", origin)
        if placed.block.has_input:
            keeps_shape = ports.output_size is None
            self._inputs[placed.name] = output if keeps_shape else Shape()
            self._inputs[placed.name].learn(ports.input_size, None, origin, origin)

    def _tie_wires(self, factors_by_product: dict[str, tuple[Sum, ...]]) -> None:
        """Merge each input's shape with its wire's, and each product's with its factors'."""
        for name, factors in factors_by_product.items():
            self._inputs[name] = Shape()  # the stack of the factors, so not the output's shape
            for factor in factors:
                self._tie(self._outputs[name], factor, f"the product '{name}'")
        for placed in self.placements:
            if placed.wire:
                shown = describe(placed.wire[:_MOST_TERMS_SHOWN])
                where = f"the input of block '{placed.name}' ({shown})"
                self._tie(self._inputs[placed.name], placed.wire, where)

    def _tie(self, shape: Shape, wire: Sum, where: str) -> None:
        """Merge a shape with that of each term of a sum."""
        for _, term in wire:
            if term.operands and term not in self._derived:
                for operand in term.operands:
                    self._tie(Shape(), operand, where)
                self._derived[term] = Shape(), where
            shape.merge(self._of_term(term), where)

    def _infer_all(self) -> None:
        """Spread the facts, and whenever that stops, go on with a guess."""
        relations = [  # nothing is merged from here on, so the roots stay roots
            Relation(term, shape.root, [self.of_wire(operand) for operand in term.operands], where)
            for term, (shape, where) in self._derived.items()
        ]
        changed = True
        while changed:
            changed = False
            for relation in relations:
                changed |= self.infer(relation)
            if not changed:
                changed = self._guess(relations) or self._guess_source_size()

    def infer(self, relation: Relation) -> bool:
        """Pass what is known through one term, and return whether any of it was new."""
        return relation.term.infer_shapes(relation.shape, relation.operands, relation.where)

    def _guess(self, relations: list[Relation]) -> bool:
        """Make the safest kind of guess that fills a gap, and return whether there was one."""
        for guess in Guess:
            changed = False
            if guess is Guess.SAME_PLAYERS:
                for name, shape in self._inputs.items():
                    changed |= shape.root.share_players(self.of_output(name), f"block '{name}'")
            for term, shape, operands, where in relations:
                if term.guesses is guess:
                    changed |= term.guess_shapes(shape, operands, where)
            if changed:
                return True
        return False

    def _guess_source_size(self) -> bool:
        """Give one channel to the first source with no size, unless there is a choice map."""
        for placed in self.placements:
            if not placed.block.has_input and self.of_output(placed.name).size is None:
                if self._has_choice_map:
                    return False
                return self.of_output(placed.name).learn(1, None, f"block '{placed.name}'", "")
        return False

    @cached_property
    def _has_choice_map(self) -> bool:
        return any(placed.block.diagram_role == "choice" for placed in self.placements)

    def _require_sizes(self) -> None:
        for name, shape in self._outputs.items():
            if shape.root.size is None:
                raise UnknownSizeError(
                    f"the size of block '{name}' cannot be inferred: connect it to a game, "
                    "or pass actions= when adding it"
                )
