"""Array types, and the checks that turn a user's numbers into them."""

from numbers import Complex, Integral, Real
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .errors import BlockError, NashloopError

Array: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.int64]
Box: TypeAlias = NDArray[Any]
"""An array of FLINT's balls."""
Sparse: TypeAlias = Any  # a scipy.sparse array; SciPy ships no types
PerPlayer: TypeAlias = float | tuple[float, ...]

EPS = float(np.finfo(np.float64).eps)


def real_array(values: object, what: str, error: type[NashloopError] = BlockError) -> Array:
    """Return a finite, read-only float copy; ``what`` names the values in errors."""
    try:
        unchecked = np.asarray(values)
        if unchecked.dtype.kind not in "biufO" or np.ma.is_masked(values):
            raise TypeError
        if unchecked.dtype.kind == "O" and any(_is_not_real(entry) for entry in unchecked.flat):
            raise TypeError
        array = np.array(unchecked, dtype=np.float64)
    except (TypeError, ValueError, OverflowError):
        if callable(values) or hasattr(values, "realise"):
            form = ", not a function, a schedule or a block"
        else:
            form = " in a rectangular array"
        raise error(f"{what} must be real numbers{form}; got {values!r:.80}") from None
    if not np.isfinite(array).all():
        where = tuple(int(i) for i in np.argwhere(~np.isfinite(array))[0])
        culprit = f"{array[where]} at index {where}" if where else f"{array}"
        raise error(f"{what} must be finite, not NaN or infinite; got {culprit}")
    array.flags.writeable = False
    return array


def _is_not_real(entry: object) -> bool:
    """Whether an entry is None, complex or text, which NumPy might turn into a float unasked."""
    imaginary = isinstance(entry, Complex) and not isinstance(entry, Real)
    return entry is None or imaginary or isinstance(entry, str | bytes)


def real_number(value: object, what: str, error: type[NashloopError] = BlockError) -> float:
    """Return one finite number."""
    array = real_array(value, what, error)
    if array.ndim:
        raise error(f"{what} must be one number; got shape {array.shape}")
    return float(array)


def whole_number(
    value: Any,
    what: str,
    least: int | None = None,
    most: int | None = None,
    error: type[NashloopError] = BlockError,
) -> int:
    """Return a count or an index within its bounds. 2.0 and 1e6 are whole numbers; True is not."""
    number: Any = value[()] if isinstance(value, np.ndarray) else value
    whole = isinstance(number, Integral) or (isinstance(number, Real) and float(number) % 1 == 0)
    if whole and not isinstance(number, bool):
        count = int(number)
        if (least is None or count >= least) and (most is None or count <= most):
            return count
    if least is None:
        bounds = "" if most is None else f", {most} or less"
    else:
        bounds = f", {least} or more" if most is None else f" from {least} to {most}"
    raise error(f"{what} must be a whole number{bounds}; got {value!r:.60}")


def number_or_tuple(values: object, what: str) -> PerPlayer:
    """Return one number, or a non-empty flat sequence as a tuple."""
    array = real_array(values, what)
    if array.ndim > 1 or array.size == 0:
        raise BlockError(f"{what} must be a number or a flat list; got shape {array.shape}")
    return tuple(array.tolist()) if array.ndim else float(array)


def positive_number(value: object, what: str) -> float:
    """Return one finite number above 0."""
    number = real_number(value, what)
    if number <= 0:
        raise BlockError(f"{what} must be positive; got {number:g}")
    return number


def positive_per_player(values: object, what: str) -> PerPlayer:
    """Return one positive number, or one for each player."""
    checked = number_or_tuple(values, what)
    positive_number(min(checked) if isinstance(checked, tuple) else checked, what)
    return checked


def joined_ranges(starts: Indices, lengths: Indices) -> Indices:
    """Return the integers of several ranges, one range after another."""
    places = np.cumsum(lengths) - lengths  # where each range begins in the result
    return np.asarray(np.arange(lengths.sum()) + np.repeat(starts - places, lengths))
