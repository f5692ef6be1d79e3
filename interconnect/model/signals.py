"""A wire as plain data: a weighted sum of outputs, their parts, stacks and matrix products."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NoReturn, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from nashloop.blocks.core import Block, Sparse, WiringError, real_array, real_number, whole_number


@dataclass(frozen=True, eq=False)
class Output:
    """The whole output of a block."""

    name: str


@dataclass(frozen=True, eq=False)
class Channels:
    """Some channels of a sum."""

    whole: Sum
    index: slice | tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Player:
    """One player's part of a sum."""

    whole: Sum
    number: int


@dataclass(frozen=True, eq=False)
class Stack:
    """Sums end to end."""

    parts: tuple[Sum, ...]


@dataclass(frozen=True, eq=False)
class Mapped:
    """A matrix times a sum."""

    whole: Sum
    matrix: Sparse


@dataclass(frozen=True, eq=False)
class Product:
    """Two sums multiplied channel by channel. `Shapes` makes a block of it."""

    parts: tuple[Sum, ...]


Term: TypeAlias = Output | Channels | Player | Stack | Mapped | Product
Sum: TypeAlias = tuple[tuple[float, Term], ...]


def operands(term: Term) -> tuple[Sum, ...]:
    """Return the sums that a term is made from."""
    if isinstance(term, Output):
        return ()
    return term.parts if isinstance(term, Stack | Product) else (term.whole,)


def with_operands(term: Term, sums: tuple[Sum, ...]) -> Term:
    """Return a term of the same kind, made from other sums."""
    if isinstance(term, Output):
        return term
    return type(term)(sums) if isinstance(term, Stack | Product) else replace(term, whole=sums[0])


def names_in(wire: Sum) -> Iterator[str]:
    """Yield the blocks that a wire reads."""
    for _, term in wire:
        if isinstance(term, Output):
            yield term.name
        for operand in operands(term):
            yield from names_in(operand)


def prefixed(wire: Sum, prefix: str) -> Sum:
    """Return the wire as seen from outside its subsystem."""

    def rename(term: Term) -> Term:
        if isinstance(term, Output):
            return Output(prefix + term.name)
        return with_operands(term, tuple(prefixed(part, prefix) for part in operands(term)))

    return tuple((weight, rename(term)) for weight, term in wire) if prefix else wire


def describe(wire: Sum) -> str:
    """Return the wire as a user would type it."""
    text = ""
    for weight, term in wire:
        factor = "" if abs(weight) == 1 else f"{abs(weight):g} * "
        text += f" {'-' if weight < 0 else '+'} {factor}{describe_term(term)}"
    return text[3:] if text[1] == "+" else "-" + text[3:]


def describe_term(term: Term) -> str:
    """Return one term as a user would type it."""
    if isinstance(term, Output):
        return term.name
    if isinstance(term, Stack):
        shown = [describe(part) for part in term.parts[:4]] + ["..."] * (len(term.parts) > 4)
        return f"stack({', '.join(shown)})"
    if isinstance(term, Product):
        return " * ".join(map(_grouped, term.parts))
    whole = _grouped(term.whole)
    if isinstance(term, Mapped):
        return "<{}×{} matrix> @ {}".format(*term.matrix.shape, whole)
    if isinstance(term, Player):
        return f"{whole}.player({term.number})"
    return f"{whole}[{index_text(term.index)}]"


def _grouped(wire: Sum) -> str:
    loose = len(wire) > 1 or wire[0][0] != 1 or isinstance(wire[0][1], Mapped | Product)
    return f"({describe(wire)})" if loose else describe(wire)


def index_text(index: slice | tuple[int, ...]) -> str:
    """Return what a user would type between the brackets."""
    if isinstance(index, tuple):
        return str(index[0] if len(index) == 1 else list(index))
    bounds = (index.start, index.stop, index.step)
    return ":".join("" if bound is None else str(bound) for bound in bounds).removesuffix(":")


class Signal:
    """A handle on a block's output, or on a combination of outputs.

    `Diagram.add` returns one. Handles of one diagram can be added, subtracted, multiplied or
    divided by a number, multiplied by a dense or sparse matrix as in ``A @ x``, indexed as in
    ``x[0]``, ``x[0:2]`` or ``x[[0, 2]]``, split with `player`, and joined with `stack`. None of
    this adds a block. ``x * u`` multiplies two handles of one size, channel by channel; a run has
    that product as the signal ``"x * u"``, and no proof covers a loop through it.

    Notes
    -----
    Sizes are inferred once the diagram is whole, so a handle has no length, and an index that is
    out of range raises `WiringError` only then. For an offset add a `Constant` block. A matrix
    that is to be swept or replaced needs a name, so a `Gain`.

    Examples
    --------
    >>> from nashloop.library import games, schemes
    >>> loop = schemes.exp_d_rl(games.matching_pennies())
    >>> loop["u"] - 0.5 * loop["x"]
    <Signal u - 0.5 * x>
    >>> loop["x"][0:2]
    <Signal x[0:2]>
    >>> [[1, 0, -1, 0]] @ loop["x"]
    <Signal <1×4 matrix> @ x>
    """

    __array_ufunc__ = None  # so that NumPy's * and @ reach __rmul__ and __rmatmul__
    __iter__ = None  # the size is not known until the diagram is whole

    def __init__(self, owner: object, wire: Sum) -> None:
        self._owner, self.wire = owner, wire

    def _only(self, term: Term) -> Signal:
        return Signal(self._owner, ((1.0, term),))

    def _block_name(self) -> str | None:
        (weight, term), *others = self.wire
        return term.name if isinstance(term, Output) and weight == 1 and not others else None

    def _refuse_block(self, other: object) -> None:
        if isinstance(other, Block):
            raise WiringError(
                f"'{self}' is a handle, but {type(other).__name__} is a block; "
                "add it to the diagram first, and use the handle that add returns"
            )

    def _peer(self, other: object) -> Signal:
        self._refuse_block(other)
        if not isinstance(other, Signal):
            raise WiringError(
                f"'{self}' combines only with other handles, not with {other!r:.40}; "
                "add a Constant block for an offset"
            )
        if other._owner is not self._owner:
            raise WiringError(f"'{other}' is a handle from another diagram than '{self}'")
        return other

    def __add__(self, other: Signal) -> Signal:
        return Signal(self._owner, self.wire + self._peer(other).wire)

    def __radd__(self, other: Signal | int) -> Signal:
        starts_a_sum = isinstance(other, int) and other == 0
        return self if starts_a_sum else self._peer(other) + self

    def __sub__(self, other: Signal) -> Signal:
        return self + -self._peer(other)

    def __rsub__(self, other: Signal | int) -> Signal:
        return (-self).__radd__(other)

    def __neg__(self) -> Signal:
        return -1.0 * self

    def __pos__(self) -> Signal:
        return self

    def __mul__(self, factor: float | Signal) -> Signal:
        if isinstance(factor, Signal):
            return self._only(Product((self.wire, self._peer(factor).wire)))
        self._refuse_block(factor)
        if not isinstance(factor, Real):
            raise WiringError(
                f"'{self}' can be multiplied only by a number or a handle; "
                "use @ for a matrix, and a Gain block for a vector"
            )
        scale = real_number(factor, f"the factor of '{self}'")
        return Signal(self._owner, tuple((scale * weight, term) for weight, term in self.wire))

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> Signal:
        if not isinstance(divisor, Real) or divisor == 0:
            raise WiringError(f"'{self}' can be divided only by a number other than zero")
        return self * (1 / divisor)

    def __pow__(self, power: object) -> NoReturn:
        raise WiringError(
            f"'{self}' has no powers; write a square as a product with *, "
            "and any other function as a StaticBlock"
        )

    def __rmatmul__(self, matrix: ArrayLike | Sparse) -> Signal:
        return self._only(Mapped(self.wire, self._matrix(matrix, transposed=False)))

    def __matmul__(self, matrix: ArrayLike | Sparse) -> Signal:
        return self._only(Mapped(self.wire, self._matrix(matrix, transposed=True)))

    def _matrix(self, given: Any, *, transposed: bool) -> Sparse:
        """Return a copy that acts from the left; a vector is one row, on either side."""
        what = f"the matrix that multiplies '{self}'"
        self._refuse_block(given)
        if isinstance(given, Signal):
            raise WiringError(
                f"@ takes a matrix and a handle, but '{given}' is a handle too; "
                "for an inner product on each of n channels, write np.ones((n, n)) @ (a * b)"
            )
        if not sparse.issparse(given):
            given = real_array(given, what, WiringError)
        if given.ndim not in (1, 2) or 0 in given.shape:
            raise WiringError(
                f"{what} needs rows and columns; got shape {given.shape}. For a number, use *"
            )
        given = given.reshape((1, -1)) if given.ndim == 1 else given.T if transposed else given
        matrix = sparse.csr_array(given, copy=True)
        matrix.data = real_array(matrix.data, what, WiringError).copy()
        matrix.sum_duplicates()
        return matrix

    def __getitem__(self, index: int | slice | Sequence[int]) -> Signal:
        try:
            if isinstance(index, slice):
                bounds = (index.start, index.stop, index.step)
                span = slice(*(b if b is None else whole_number(b, "a bound") for b in bounds))
                span.indices(0)  # refuses a step of 0
                return self._only(Channels(self.wire, span))
            chosen: Any = index if np.iterable(index) else [index]
            return self._only(Channels(self.wire, tuple(whole_number(i, "index") for i in chosen)))
        except ValueError:
            raise WiringError(f"index '{self}' by whole numbers or a slice: {index!r}") from None

    def player(self, number: int) -> Signal:
        """Return one player's part of the signal.

        Parameters
        ----------
        number : int
            The player, counting from 0. A negative number counts from the end.

        Returns
        -------
        Signal
            That player's channels.

        Examples
        --------
        >>> from nashloop.library import games, schemes
        >>> schemes.exp_d_rl(games.matching_pennies())["u"].player(1)
        <Signal u.player(1)>
        """
        try:
            return self._only(Player(self.wire, whole_number(number, "player")))
        except ValueError:
            raise WiringError(f"players of '{self}' are numbered from 0; got {number!r}") from None

    def __str__(self) -> str:
        return describe(self.wire)

    def __repr__(self) -> str:
        return f"<Signal {self}>"


def stack(*parts: Signal) -> Signal:
    """Join signals end to end.

    Parameters
    ----------
    *parts : Signal
        One or more handles of the same diagram.

    Returns
    -------
    Signal
        Their channels in order.

    Raises
    ------
    WiringError
        If there is no part, or one is not a handle of the same diagram.

    Examples
    --------
    >>> from nashloop.interconnect import stack
    >>> from nashloop.library import games, schemes
    >>> x = schemes.exp_d_rl(games.matching_pennies())["x"]
    >>> stack(x.player(1), x.player(0))
    <Signal stack(x.player(1), x.player(0))>
    """
    if not parts or not isinstance(parts[0], Signal):
        raise WiringError("stack takes one or more handles: stack(x1, x2), or stack(*handles)")
    return parts[0]._only(Stack(tuple(parts[0]._peer(part).wire for part in parts)))
