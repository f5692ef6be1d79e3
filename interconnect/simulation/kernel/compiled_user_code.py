"""A user's compiled function, and the routines through which a stage calls it.

The function is wrapped as a routine of two vectors, in each process anew. The stage's next word in
the links points to that routine's address, which the function's fields follow. Whatever goes wrong
puts out NaN, and the stage is then evaluated again in Python, which says what it was.
`plan` explains the routines' arguments.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from nashloop.blocks.core import TOLERANCE

from . import plan as at
from .compiled_choices import shifted
from .compiled_schedules import choose
from .compiling import Floats, Integers, Words, inlined
from .evaluation import parts
from .simd import after, call, pointer_at, types

_FLOATS = types.CPointer(types.float64)
_VECTOR = _FLOATS, types.intp
_words = pointer_at(types.int64)


def wrapped(function: Any, form: str, fields: Any) -> Any:
    """Compile a function, or a method whose ``self`` is a record with the dtype ``fields``.

    The ``form`` is what it is a function of: "vector", "two vectors", "protocol" or "time". The
    result is a C function of the record's address, two vectors and the output, each with its size.
    """
    if not hasattr(function, "py_func"):
        function = numba.njit(function, boundscheck=True, error_model="numpy")
    pick_arguments: Callable[[Any, Any], Any] = {
        "vector": lambda a, b: (a,),
        "time": lambda a, b: (a[0],),
    }.get(form, lambda a, b: (a, b))
    arguments = numba.njit(pick_arguments, inline="always")
    if fields is None:
        value = numba.njit(lambda instance, a, b: function(*arguments(a, b)), inline="always")
    else:
        record = pointer_at(numba.from_dtype(fields))
        value = numba.njit(
            lambda instance, a, b: function(numba.carray(record(instance), 1)[0], *arguments(a, b)),
            inline="always",
        )
    axes = 2 if form == "protocol" else 1
    may_be_scalar = form == "time"

    def routine(
        instance: int, a: Any, a_size: int, b: Any, b_size: int, out: Any, size: int
    ) -> None:
        try:
            result = value(instance, numba.carray(a, a_size), numba.carray(b, b_size))
        except Exception:
            out[0] = np.nan
            return
        y = np.atleast_1d(np.asarray(result))
        if y.ndim == axes and y.size == size and len(y) ** axes == size:
            for i, entry in enumerate(y.flat):
                out[i] = entry
        else:
            for i in range(size):
                out[i] = y.flat[0] if may_be_scalar and y.size == 1 else np.nan

    return numba.cfunc(types.void(types.int64, *_VECTOR * 3), error_model="numpy")(routine)


@inlined
def _apply(word: int, a: Any, a_size: int, b: Any, b_size: int, out: Any, size: int) -> bool:
    """Call the function on its arguments, which it may overwrite; return whether all is finite."""
    address, fields = _words(word)[0], word + 8
    call(address, (fields, a, a_size, b, b_size, out, size))
    nan_flag = 0.0
    for i in range(size):
        nan_flag += 0.0 * out[i]
    return nan_flag == 0.0


def function(record: Integers, plan: Integers, values: Floats, work: Floats, links: Words) -> None:
    """Apply a user's function of one vector, or of two.

    The stage's layout has their sizes. Entries that the stage's input does not cover are NaN.
    """
    starts, _, inputs, out = parts(record, plan, values, work)
    a = after(work, plan[at.CLOCK] + 1)
    a_size, total_size = starts[1], starts[record[at.PLAYERS]]
    for i in range(total_size):
        a[i] = inputs[i] if i < record[at.INPUTS] else np.nan
    word = links[record[at.LINK] + 1]
    if not _apply(word, a, a_size, after(a, a_size), total_size - a_size, out, record[at.OUTPUTS]):
        call(links[at.PYTHON], (record, plan, values, work, links))


def source(record: Integers, plan: Integers, values: Floats, work: Floats, links: Words) -> None:
    """Apply a user's function of time."""
    clock, out = after(work, plan[at.CLOCK]), after(work, record[at.FIRST_OUTPUT])
    if not _apply(links[record[at.LINK] + 1], clock, 1, clock, 0, out, record[at.OUTPUTS]):
        call(links[at.PYTHON], (record, plan, values, work, links))


def payoffs(record: Integers, plan: Integers, values: Floats, work: Floats, links: Words) -> None:
    """Apply a user's payoff function, to the input moved onto the simplices (`onto_simplices`)."""
    starts, _, inputs, out = parts(record, plan, values, work)
    x, size = after(work, plan[at.CLOCK] + 1), record[at.OUTPUTS]
    valid = True
    for p in range(record[at.PLAYERS]):
        total = 0.0
        for i in range(starts[p], starts[p + 1]):
            x[i] = 0.0 if inputs[i] < 0.0 else inputs[i]
            total += x[i]
        missing = max(1 - TOLERANCE - total, 0.0)
        valid = valid and total < np.inf
        for i in range(starts[p], starts[p + 1]):
            x[i] = (x[i] + missing / (starts[p + 1] - starts[p])) / (total + missing)
    if not (valid and _apply(links[record[at.LINK] + 1], x, size, x, 0, out, size)):
        call(links[at.PYTHON], (record, plan, values, work, links))


def choice(record: Integers, plan: Integers, values: Floats, work: Floats, links: Words) -> None:
    """Apply a user's choice map to each player's shifted scores; it must give a strategy."""
    starts, players, x = shifted(record, plan, values, work)
    scores = after(work, plan[at.CLOCK] + 1)
    valid = True
    for p in range(players):
        strategy, count = after(x, starts[p]), starts[p + 1] - starts[p]
        total = 0.0
        for i in range(count):
            scores[i] = strategy[i]
            valid &= strategy[i] <= 0.0
        valid = valid and _apply(
            links[record[at.LINK] + 1], scores, count, scores, 0, strategy, count
        )
        for i in range(count):
            total += strategy[i]
            valid &= strategy[i] >= -TOLERANCE
        valid &= abs(total - 1.0) <= TOLERANCE
    if not valid:
        call(links[at.PYTHON], (record, plan, values, work, links))


def annealed_choice(
    record: Integers, plan: Integers, values: Floats, work: Floats, links: Words
) -> None:
    """A function of time gives the temperatures; the parameter is the choice map's factor."""
    clock, players = after(work, plan[at.CLOCK]), record[at.PLAYERS]
    temperatures = after(clock, -record[at.KEPT])
    valid = _apply(links[record[at.LINK] + 3], clock, 1, clock, 0, temperatures, players)
    for p in range(players):
        valid &= temperatures[p] > 0.0
    if valid:
        choose(record, plan, values[record[at.PARAMETERS]], temperatures, work, links)
    else:
        call(links[at.PYTHON], (record, plan, values, work, links))


def protocol(count: int, parameters: Floats, x: Floats, u: Floats, flow: Floats, word: int) -> None:
    """Write the flow of a user's function that gives switch rates: inflow less outflow.

    `share_dynamics` leaves scratch space two vectors after ``x``.
    """
    x_copy, u_copy, rates = after(x, 2 * count), after(x, 3 * count), after(x, 4 * count)
    for i in range(count):
        x_copy[i], u_copy[i] = x[i], u[i]
    valid = _apply(word, x_copy, count, u_copy, count, rates, count * count)
    for i in range(count):
        total = 0.0 if valid else np.nan
        for j in range(count):
            total += x[j] * rates[j * count + i] - x[i] * rates[i * count + j]
        flow[i] = total
