"""The numbers of a python-control system, checked and copied."""

import sys
from typing import Any, TypeAlias

from ..core import Array, BlockError, real_array, real_number
from ..core.recipe import Recipe, saved_as

Matrices: TypeAlias = tuple[Array, Array, Array, Array]
Coefficients: TypeAlias = tuple[float, ...]
Table: TypeAlias = list[list[tuple[Coefficients, Coefficients]]]
"""A transfer matrix: each entry's numerator and denominator, in descending powers."""
_HIGHEST_SAVED_ORDER = 1000  # a realisation grows with the square of what a file spells out


class Transfer:
    """A SISO transfer function's coefficients, as python-control would hold them.

    `LTI` takes one in place of a system, which spares the command line a second of imports.
    """

    def __init__(self, numerator: Any, denominator: Any) -> None:
        top, bottom = _read_polynomial(numerator, "numerator"), _read_polynomial(denominator)
        self.num = [[top]]
        self.den = [[bottom if any(top) else (1.0,)]]  # python-control writes 0 as 0/1


def is_system(value: object) -> bool:
    """Whether this is a python-control system; whoever holds one has imported that package."""
    control = sys.modules.get("control")
    return bool(control and isinstance(value, control.StateSpace | control.TransferFunction))


def read_system(system: Any) -> Matrices | Table:
    """Return a checked copy of a system's numbers: a tuple of matrices, or a list, the `Table`."""
    if isinstance(system, Transfer):
        return [[_read_entry(system.num[0][0], system.den[0][0])]]
    if not is_system(system):
        raise BlockError(
            "LTI takes a python-control StateSpace or TransferFunction, such as "
            f"control.tf([1, 0], [1, 1]); got {type(system).__name__}"
        )
    if not (system.ninputs and system.noutputs):
        raise BlockError("LTI needs a system with at least one input and one output")
    if isinstance(system, sys.modules["control"].StateSpace):
        A, B, C, D = (real_array(getattr(system, name), f"LTI's {name}") for name in "ABCD")
        return A, B, C, D
    return [
        [_read_entry(*entry) for entry in zip(*row, strict=True)]
        for row in zip(system.num, system.den, strict=True)
    ]


def read_timebase(dt: object) -> float | bool:
    """Return python-control's dt, checked: 0 for continuous time, a step, or True for any step."""
    if dt is True:
        return True
    step = 0.0 if dt is None or dt is False else real_number(dt, "LTI's dt")
    if step < 0:
        raise BlockError(f"LTI's dt must be 0, a positive step, or True; got {step:g}")
    return step


def _read_entry(numerator: Any, denominator: Any) -> tuple[Coefficients, Coefficients]:
    """Return the checked coefficients of one proper transfer function."""
    top, bottom = _read_polynomial(numerator, "numerator"), _read_polynomial(denominator)
    if not any(bottom):
        raise BlockError("LTI's denominator is zero; give it a nonzero coefficient")
    if len(top) > len(bottom):
        raise BlockError(
            f"LTI's transfer function is improper (degree {len(top) - 1} over {len(bottom) - 1}), "
            "so it would differentiate its input, or in rounds foresee it; add fast poles, "
            "as in s/(0.01s + 1) for s"
        )
    return top, bottom


def _read_polynomial(coefficients: Any, what: str = "denominator") -> Coefficients:
    """Return checked coefficients with no leading zeros; the polynomial 0 keeps one."""
    values: list[float] = real_array(coefficients, f"LTI's {what}").tolist()
    for position, value in enumerate(values):
        if value:
            return tuple(values[position:])
    return tuple(values[-1:])


def split_table(table: Table) -> tuple[list[list[Coefficients]], list[list[Coefficients]]]:
    """Return the rows of numerators, and those of denominators."""
    numerators = [[numerator for numerator, _ in row] for row in table]
    denominators = [[denominator for _, denominator in row] for row in table]
    return numerators, denominators


def system_recipe(numbers: Matrices | Table, dt: float | bool) -> Recipe:
    """Return how to make the system again, from the very numbers that were given."""
    timebase = {"dt": dt} if dt else {}
    if isinstance(numbers, tuple):
        return Recipe("ss", dict(zip("ABCD", numbers, strict=True)) | timebase)
    tops, bottoms = split_table(numbers)
    return Recipe("tf", {"numerators": tops, "denominators": bottoms} | timebase)


@saved_as("ss", within="LTI")
def _state_space(A: Any, B: Any, C: Any, D: Any, dt: Any = 0) -> Any:
    """Return the state-space system that a file holds, checked."""
    import control

    A, B, C, D = (
        real_array(matrix, name) for matrix, name in zip((A, B, C, D), "ABCD", strict=True)
    )
    outputs, inputs = D.shape if D.ndim == 2 else (0, 0)
    states = len(A)
    shapes = (states, states), (states, inputs), (outputs, states), (outputs, inputs)
    if (A.shape, B.shape, C.shape, D.shape) != shapes:
        raise BlockError(f"A, B, C and D do not fit: {A.shape}, {B.shape}, {C.shape}, {D.shape}")
    return control.StateSpace(A, B, C, D, read_timebase(dt), remove_useless_states=False)


@saved_as("tf", within="LTI")
def _transfer_function(numerators: Any, denominators: Any, dt: Any = 0) -> Any:
    """Return the transfer matrix that a file holds, checked."""
    import control

    tops, bottoms = (
        [[real_array(entry, "coefficients") for entry in row] for row in side]
        for side in (numerators, denominators)
    )
    if any(entry.ndim != 1 or not entry.size for row in tops + bottoms for entry in row):
        raise BlockError("a transfer function has rows of entries, each a list of coefficients")
    if sum(len(entry) - 1 for row in bottoms for entry in row) > _HIGHEST_SAVED_ORDER:
        raise BlockError(f"a transfer function's order is over {_HIGHEST_SAVED_ORDER}; use an ss")
    return control.TransferFunction(tops, bottoms, read_timebase(dt))
