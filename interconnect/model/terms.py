"""A wire as plain data: a weighted sum of terms.

A term is a block's output, or is made from other sums, its operands. So ``2 * u - stack(a, b)`` is
the sum ((2, Output("u")), (−1, Stack(...))). Each kind of term says for itself how it is written,
drawn and saved, what its shape is, and which channels it reads.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Any, ClassVar, Literal, Protocol, TypeAlias

import numpy as np

from nashloop.blocks.core import Entries, Indices, Layout, Sparse, WiringError, offsets
from nashloop.blocks.core.notation import Notation, grouped, signal_symbol

from .signal_shape import Shape

Sum: TypeAlias = tuple[tuple[float, "Term"], ...]
"""A wire: pairs of a weight and a term."""
SymbolKind: TypeAlias = Literal["block", "pick", "stack", "matrix", "product"]

_MOST_PARTS_SHOWN = 4


class Guess(Enum):
    """What is assumed of shapes that nothing fixes, the safest first."""

    SAME_PLAYERS = auto()
    """A block or a matrix that keeps a signal's size keeps its players too."""
    ONE_PART_A_PLAYER = auto()
    """A stack with as many parts as players has one player in each."""
    ONE_PLAYER = auto()
    """A signal that no game splits is one player's."""


class WireReader(Protocol):
    """What a term needs to know of a diagram, to write its rows over all the blocks' outputs."""

    def first_column(self, name: str) -> int:
        """Return where a block's output begins among all the outputs."""

    def shape(self, wire: Sum) -> Shape:
        """Return the shape of a sum."""

    def rows(self, wire: Sum, wanted: Indices) -> Entries:
        """Return a row for each wanted channel of a sum."""

    def product(self, matrix: Sparse, rows: Entries) -> Entries:
        """Return a matrix times such rows."""


class Term(ABC):
    """One term of a sum. Terms are equal only if they are the same object."""

    symbol: ClassVar[SymbolKind]
    """How a picture shows it."""
    is_linear: ClassVar[bool] = True
    needs_parentheses: ClassVar[bool] = False
    """Whether its text needs them to be an operand."""
    guesses: ClassVar[Guess | None] = None
    """The assumption that `guess_shapes` makes."""

    @property
    def block_name(self) -> str | None:
        """The block whose whole output this is, if it is one."""
        return None

    @property
    @abstractmethod
    def operands(self) -> tuple[Sum, ...]:
        """The sums that it is made from."""

    @abstractmethod
    def with_operands(self, operands: tuple[Sum, ...]) -> Term:
        """Return a term of the same kind, made from other sums."""

    def prefixed(self, prefix: str) -> Term:
        """Return the term with a prefix before the name of each block that it reads."""
        return self.with_operands(tuple(prefixed(operand, prefix) for operand in self.operands))

    @abstractmethod
    def describe(self) -> str:
        """Return the term as a user would type it."""

    @abstractmethod
    def latex(self, notation: Notation) -> str:
        """Return the term in LaTeX; ``notation`` hands out the symbols."""

    @property
    @abstractmethod
    def label(self) -> str:
        """The text on its symbol."""

    @property
    def symbol_key(self) -> Hashable:
        """Terms of one kind with equal operands are drawn as one symbol if this is equal too."""
        return self.label

    @abstractmethod
    def saved(self, operands: list[Any], to_value: Callable[[Any], Any]) -> Any:
        """Return what a design file holds for it, given the operands as they are saved."""

    def infer_shapes(self, shape: Shape, operands: Sequence[Shape], where: str) -> bool:
        """Pass what is known between its shape and its operands'; return whether any was new."""
        return False

    def guess_shapes(self, shape: Shape, operands: Sequence[Shape], where: str) -> bool:
        """Fill a gap in those shapes by the assumption `guesses`; return whether it did."""
        return False

    @abstractmethod
    def rows(self, wanted: Indices, reader: WireReader) -> Entries:
        """Return a row over all the blocks' outputs for each wanted channel.

        Asking only for what is wanted keeps ``u.player(p)`` cheap in a game of many players.
        """


@dataclass(frozen=True, eq=False)
class Output(Term):
    """The whole output of a block."""

    name: str
    symbol = "block"

    @property
    def block_name(self) -> str:
        return self.name

    @property
    def operands(self) -> tuple[Sum, ...]:
        return ()

    def with_operands(self, operands: tuple[Sum, ...]) -> Term:
        return self

    def prefixed(self, prefix: str) -> Term:
        return Output(prefix + self.name)

    def describe(self) -> str:
        return self.name

    def latex(self, notation: Notation) -> str:
        return signal_symbol(self.name)

    @property
    def label(self) -> str:
        return self.name

    def saved(self, operands: list[Any], to_value: Callable[[Any], Any]) -> Any:
        return self.name

    def rows(self, wanted: Indices, reader: WireReader) -> Entries:
        columns = reader.first_column(self.name) + wanted
        return Entries(np.arange(len(wanted)), columns, np.ones(len(wanted)))


@dataclass(frozen=True, eq=False)
class _OfOneSum(Term):
    """A term with the one operand ``whole``."""

    whole: Sum

    @property
    def operands(self) -> tuple[Sum, ...]:
        return (self.whole,)

    def with_operands(self, operands: tuple[Sum, ...]) -> Term:
        return replace(self, whole=operands[0])


@dataclass(frozen=True, eq=False)
class _OfSeveralSums(Term):
    """A term with the operands ``parts``."""

    parts: tuple[Sum, ...]

    @property
    def operands(self) -> tuple[Sum, ...]:
        return self.parts

    def with_operands(self, operands: tuple[Sum, ...]) -> Term:
        return type(self)(operands)


class _Selection(_OfOneSum):
    """A term that picks channels of a sum."""

    symbol = "pick"

    @abstractmethod
    def positions(self, whole: Shape) -> Indices:
        """Return the channels that it picks from a sum of that shape, or raise if it has none."""

    def infer_shapes(self, shape: Shape, operands: Sequence[Shape], where: str) -> bool:
        (whole,) = operands
        if whole.size is None:
            return False
        picked = self.positions(whole)
        return shape.learn(len(picked), _players_in(whole, picked), f"'{self.describe()}'", where)

    def rows(self, wanted: Indices, reader: WireReader) -> Entries:
        return reader.rows(self.whole, self.positions(reader.shape(self.whole))[wanted])


def _players_in(whole: Shape, picked: Indices) -> Layout | None:
    """Return the players' sizes, if the picked channels are a run of whole players in order."""
    if not whole.players or not (np.diff(picked) == 1).all():
        return None
    start, stop = picked[0], picked[-1] + 1
    first, last = np.searchsorted(whole.starts, [start, stop])
    if whole.starts[first] == start and whole.starts[last] == stop:
        return whole.players[first:last]
    return None


@dataclass(frozen=True, eq=False)
class Channels(_Selection):
    """Some channels of a sum."""

    index: slice | tuple[int, ...]

    @property
    def _index_text(self) -> str:
        """What a user would type between the brackets."""
        if isinstance(self.index, tuple):
            return str(self.index[0] if len(self.index) == 1 else list(self.index))
        bounds = (self.index.start, self.index.stop, self.index.step)
        return ":".join("" if bound is None else str(bound) for bound in bounds).removesuffix(":")

    def describe(self) -> str:
        return f"{_as_operand(self.whole)}[{self._index_text}]"

    def latex(self, notation: Notation) -> str:
        index = self.label.replace(":", "{:}").replace("-", "{-}")  # braces take out the spacing
        return grouped(in_latex(self.whole, notation)) + index

    @property
    def label(self) -> str:
        return f"[{self._index_text.strip('[]')}]"

    def saved(self, operands: list[Any], to_value: Callable[[Any], Any]) -> Any:
        index = self.index
        if isinstance(index, slice):
            return {"slice": [index.start, index.stop, index.step], "of": operands[0]}
        return {"channels": list(index), "of": operands[0]}

    def positions(self, whole: Shape) -> Indices:
        size = whole.size or 0
        index = self.index
        if isinstance(index, slice):
            picked = np.arange(*index.indices(size))
            inside = all(-size <= (bound or 0) <= size for bound in (index.start, index.stop))
        else:
            picked = np.array(index, dtype=np.int64) % size
            inside = all(-size <= position < size for position in index)
        if not inside or not len(picked):
            raise WiringError(f"'{self.describe()}' is empty or outside its {size} channels")
        return picked


@dataclass(frozen=True, eq=False)
class Player(_Selection):
    """One player's part of a sum."""

    number: int
    guesses = Guess.ONE_PLAYER

    def describe(self) -> str:
        return f"{_as_operand(self.whole)}.player({self.number})"

    def latex(self, notation: Notation) -> str:
        whole = grouped(in_latex(self.whole, notation))
        if whole.endswith(")}"):  # LaTeX refuses a second superscript
            whole = f"({whole})"
        return f"{whole}^{{({self.number})}}"

    @property
    def label(self) -> str:
        return f"player {self.number}"

    def saved(self, operands: list[Any], to_value: Callable[[Any], Any]) -> Any:
        return {"player": self.number, "of": operands[0]}

    def positions(self, whole: Shape) -> Indices:
        count = len(whole.layout)
        if not -count <= self.number < count:
            raise WiringError(
                f"'{self.describe()}': the signal has {count} player(s), numbered from 0"
            )
        number = self.number % count
        return np.arange(whole.starts[number], whole.starts[number + 1])

    def infer_shapes(self, shape: Shape, operands: Sequence[Shape], where: str) -> bool:
        if not operands[0].players:
            return False
        return super().infer_shapes(shape, operands, where)

    def guess_shapes(self, shape: Shape, operands: Sequence[Shape], where: str) -> bool:
        (whole,) = operands
        if not whole.size:
            return False
        return whole.learn(None, whole.layout, whole.origin, where)


@dataclass(frozen=True, eq=False)
class Mapped(_OfOneSum):
    """A matrix times a sum."""

    matrix: Sparse
    symbol = "matrix"
    needs_parentheses = True
    guesses = Guess.SAME_PLAYERS

    def describe(self) -> str:
        height, width = self.matrix.shape
        return f"<{height}×{width} matrix> @ {_as_operand(self.whole)}"

    def latex(self, notation: Notation) -> str:
        whole = grouped(in_latex(self.whole, notation))  # first, so inner matrices are named first
        return rf"{notation.parameter('M', self.matrix)}\,{whole}"

    @property
    def label(self) -> str:
        height, width = self.matrix.shape
        return f"{height} × {width}"

    @property
    def symbol_key(self) -> Hashable:
        return self  # two matrices of one shape are two symbols

    def saved(self, operands: list[Any], to_value: Callable[[Any], Any]) -> Any:
        return {"matrix": to_value(self.matrix), "of": operands[0]}

    def infer_shapes(self, shape: Shape, operands: Sequence[Shape], where: str) -> bool:
        height, width = self.matrix.shape
        origin = f"'{self.describe()}'"
        changed = operands[0].learn(width, None, origin, where)
        changed |= shape.learn(height, None, origin, where)
        return changed

    def guess_shapes(self, shape: Shape, operands: Sequence[Shape], where: str) -> bool:
        return operands[0].share_players(shape, f"'{self.describe()}'")

    def rows(self, wanted: Indices, reader: WireReader) -> Entries:
        matrix = self.matrix[wanted]
        read = np.unique(matrix.indices).astype(np.int64)
        return reader.product(matrix[:, read], reader.rows(self.whole, read))


class Stack(_OfSeveralSums):
    """Sums end to end."""

    symbol = "stack"
    guesses = Guess.ONE_PART_A_PLAYER

    def describe(self) -> str:
        shown = [describe(part) for part in self.parts[:_MOST_PARTS_SHOWN]]
        if len(self.parts) > _MOST_PARTS_SHOWN:
            shown.append("...")
        return f"stack({', '.join(shown)})"

    def latex(self, notation: Notation) -> str:
        return f"[{'; '.join(in_latex(part, notation) for part in self.parts)}]"

    @property
    def label(self) -> str:
        return ""

    def saved(self, operands: list[Any], to_value: Callable[[Any], Any]) -> Any:
        return {"stack": operands}

    def infer_shapes(self, shape: Shape, operands: Sequence[Shape], where: str) -> bool:
        origin = f"'{self.describe()}'"
        unsized = [part for part in operands if part.size is None]
        known = sum(part.size or 0 for part in operands)
        if len(unsized) == 1 and shape.size is not None and shape.size > known:
            return unsized[0].learn(shape.size - known, None, origin, where)
        if unsized:
            return False
        if all(part.players for part in operands):
            players = tuple(size for part in operands for size in part.layout)
            return shape.learn(known, players, origin, where)
        changed = shape.learn(known, None, origin, where)
        changed |= _split_parts(shape, operands, origin, where)
        return changed

    def guess_shapes(self, shape: Shape, operands: Sequence[Shape], where: str) -> bool:
        if not shape.players or len(shape.players) != len(operands):
            return False
        changed = False
        for part, size in zip(operands, shape.players, strict=True):
            if part.size is None:
                changed |= part.learn(None, (size,), "the stack", where)
        return changed

    def rows(self, wanted: Indices, reader: WireReader) -> Entries:
        starts = offsets(tuple(reader.shape(part).size or 0 for part in self.parts))
        order = np.argsort(wanted, kind="stable")
        cuts = np.searchsorted(wanted[order], starts)
        pieces = []
        for k in np.flatnonzero(np.diff(cuts)):  # the parts that hold a wanted channel
            places = order[cuts[k] : cuts[k + 1]]
            entries = reader.rows(self.parts[k], wanted[places] - starts[k])
            pieces.append(Entries(places[entries.rows], entries.columns, entries.values))
        return Entries.join(pieces)


def _split_parts(stack: Shape, parts: Sequence[Shape], origin: str, where: str) -> bool:
    """Give a stack's players to each unsplit part that holds whole ones; say if there was any."""
    if not stack.players:
        return False
    ends = offsets(tuple(part.size or 0 for part in parts))
    cuts = np.searchsorted(stack.starts, ends)
    between_players = stack.starts[cuts] == ends
    changed = False
    for k, part in enumerate(parts):
        if between_players[k] and between_players[k + 1] and not part.players:
            changed |= part.learn(None, stack.players[cuts[k] : cuts[k + 1]], origin, where)
    return changed


class Product(_OfSeveralSums):
    """Two sums multiplied channel by channel. `Shapes` puts a block in its place."""

    symbol = "product"
    is_linear = False
    needs_parentheses = True

    def describe(self) -> str:
        return " * ".join(map(_as_operand, self.parts))

    def latex(self, notation: Notation) -> str:
        factors = [grouped(in_latex(part, notation)) for part in self.parts]
        return "(" + r" \odot ".join(factors) + ")"

    @property
    def label(self) -> str:
        return "×"

    def saved(self, operands: list[Any], to_value: Callable[[Any], Any]) -> Any:
        return {"product": operands}

    def rows(self, wanted: Indices, reader: WireReader) -> Entries:
        raise TypeError(f"'{self.describe()}' is not linear, so it has no rows")


def sole_block(wire: Sum) -> str | None:
    """Return a block's name if the wire is just that block's whole output, with the weight 1."""
    if len(wire) != 1:
        return None
    weight, term = wire[0]
    return term.block_name if weight == 1 else None


def reads_whole_outputs(wire: Sum) -> bool:
    """Whether a wire only adds up whole outputs, and so treats all channels alike."""
    return all(term.block_name is not None for _, term in wire)


def names_in(wire: Sum) -> Iterator[str]:
    """Yield the blocks that a wire reads."""
    for _, term in wire:
        if term.block_name is not None:
            yield term.block_name
        for operand in term.operands:
            yield from names_in(operand)


def prefixed(wire: Sum, prefix: str) -> Sum:
    """Return the wire as seen from outside its subsystem."""
    if not prefix:
        return wire
    return tuple((weight, term.prefixed(prefix)) for weight, term in wire)


def describe(wire: Sum) -> str:
    """Return the wire as a user would type it."""
    text = ""
    for weight, term in wire:
        factor = "" if abs(weight) == 1 else f"{abs(weight):g} * "
        text += _sign(weight, is_first=not text) + factor + term.describe()
    return text


def in_latex(wire: Sum, notation: Notation) -> str:
    """Return the wire in LaTeX."""
    text = ""
    for weight, term in wire:
        factor = notation.factor(abs(weight))
        text += _sign(weight, is_first=not text) + factor + term.latex(notation)
    return text


def _sign(weight: float, *, is_first: bool) -> str:
    """Return what stands before a term in a written sum."""
    if is_first:
        return "-" if weight < 0 else ""
    return " - " if weight < 0 else " + "


def _as_operand(wire: Sum) -> str:
    """Return the wire as a user would type it, in parentheses if it needs them."""
    weight, term = wire[0]
    if len(wire) > 1 or weight != 1 or term.needs_parentheses:
        return f"({describe(wire)})"
    return describe(wire)
