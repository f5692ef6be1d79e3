"""The handles with which a user writes wires. What they record is a `Sum` of terms."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Real
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from nashloop.blocks.core import Block, Sparse, WiringError, real_array, real_number, whole_number

from .terms import Channels, Mapped, Player, Product, Stack, Sum, Term, describe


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

    def _of_term(self, term: Term) -> Signal:
        """Return the handle on one term, in the same diagram."""
        return Signal(self._owner, ((1.0, term),))

    def _refuse_block(self, other: object) -> None:
        if isinstance(other, Block):
            raise WiringError(
                f"'{self}' is a handle, but {type(other).__name__} is a block; "
                "add it to the diagram first, and use the handle that add returns"
            )

    def _peer(self, other: object) -> Signal:
        """Return the other operand, which must be a handle of the same diagram."""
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
            return self._of_term(Product((self.wire, self._peer(factor).wire)))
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
        return self._of_term(Mapped(self.wire, self._matrix(matrix, transposed=False)))

    def __matmul__(self, matrix: ArrayLike | Sparse) -> Signal:
        return self._of_term(Mapped(self.wire, self._matrix(matrix, transposed=True)))

    def _matrix(self, factor: Any, *, transposed: bool) -> Sparse:
        """Return a sparse copy that acts from the left; a vector is one row, on either side."""
        what = f"the matrix that multiplies '{self}'"
        self._refuse_block(factor)
        if isinstance(factor, Signal):
            raise WiringError(
                f"@ takes a matrix and a handle, but '{factor}' is a handle too; "
                "for an inner product on each of n channels, write np.ones((n, n)) @ (a * b)"
            )
        if not sparse.issparse(factor):
            factor = real_array(factor, what, WiringError)
        if factor.ndim not in (1, 2) or 0 in factor.shape:
            raise WiringError(
                f"{what} needs rows and columns; got shape {factor.shape}. For a number, use *"
            )
        if factor.ndim == 1:
            factor = factor.reshape((1, -1))
        elif transposed:
            factor = factor.T
        matrix = sparse.csr_array(factor, copy=True)
        matrix.data = real_array(matrix.data, what, WiringError).copy()
        matrix.sum_duplicates()
        return matrix

    def __getitem__(self, index: int | slice | Sequence[int]) -> Signal:
        try:
            return self._of_term(Channels(self.wire, _checked_index(index)))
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
            return self._of_term(Player(self.wire, whole_number(number, "player")))
        except ValueError:
            raise WiringError(f"players of '{self}' are numbered from 0; got {number!r}") from None

    def __str__(self) -> str:
        return describe(self.wire)

    def __repr__(self) -> str:
        return f"<Signal {self}>"


def _checked_index(index: Any) -> slice | tuple[int, ...]:
    """Return a slice or a tuple of whole numbers, or raise `ValueError`."""
    if not isinstance(index, slice):
        positions = index if np.iterable(index) else [index]
        return tuple(whole_number(position, "index") for position in positions)
    bounds = (index.start, index.stop, index.step)
    span = slice(*(None if bound is None else whole_number(bound, "a bound") for bound in bounds))
    span.indices(0)  # refuses a step of 0
    return span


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
    return parts[0]._of_term(Stack(tuple(parts[0]._peer(part).wire for part in parts)))
