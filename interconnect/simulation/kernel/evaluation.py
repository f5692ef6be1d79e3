"""A diagram's right-hand side: its matrices, and a call of each stage's routine.

Every stage is a routine with the arguments of `call_python`, and a ``diagram`` is the tuple of its
plan, values and links; `plan` explains those. Every array here is a bare pointer (see `simd`).
"""

from typing import Any

import numpy as np

from . import plan as at
from .compiling import Floats, Integers, Numbers, Words, inlined
from .simd import (
    after,
    call,
    floor,
    fused,
    get_row,
    keep_loop_plain,
    lane_count,
    scalars,
    set_row,
    types,
    where,
    zero,
    zero_row,
)


@inlined
def parts(record: Any, plan: Any, values: Any, work: Any) -> tuple[Any, Any, Any, Any]:
    """Return pointers to a stage's players' first channels, parameters, input and output."""
    starts, parameters = after(plan, record[at.LAYOUT]), after(values, record[at.PARAMETERS])
    return (
        starts,
        parameters,
        after(work, record[at.INPUT_START]),
        after(work, record[at.FIRST_OUTPUT]),
    )


@inlined
def periods_in(t: Any, period: Any) -> Any:
    """Return the last k whose time, the rounded product k·period, is not after t."""
    k = floor(t / period)
    return where((k + 1.0) * period <= t, k + 1.0, where(k * period > t, k - 1.0, k))


@inlined
def multiply(
    rows: Any, columns: Any, entries: Any, count: int, vector: Any, out: Any, spacing: int = 1
) -> None:
    """Write ``count`` rows of a CSR matrix, whose entries lie ``spacing`` apart, times a vector."""
    k = rows[0]
    for i in range(count):
        total, last = zero(out), rows[i + 1]
        while k < last:
            keep_loop_plain()
            total = fused(entries[k * spacing], vector[columns[k]], total)
            k += 1
        out[i] = total


@inlined
def _multiply_panels(integers: Any, entries: Any, count: int, vector: Any, out: Any) -> None:
    """Write ``count`` rows of a matrix times a vector, for one run.

    A panel is a dense block of `plan.ROW` rows. ``integers`` lists each one's width and columns.
    """
    for first in range(0, count, at.ROW):
        keep_loop_plain()
        total, width = zero_row(out), integers[0]
        for j in range(width):
            keep_loop_plain()
            total = fused(get_row(entries, j * at.ROW), vector[integers[1 + j]], total)
        set_row(out, first, total)
        integers, entries = after(integers, 1 + width), after(entries, width * at.ROW)


@inlined
def _multiply_rows(diagram: Any, matrix: Any, first: int, count: int, work: Any, out: Any) -> None:
    """Write some rows of the stacked matrix times the work vector, in the best format."""
    plan, values, links = diagram
    if lane_count(work) > 1:
        rows, columns = after(plan, plan[at.ROWS] + first), after(plan, plan[at.COLUMNS])
        if links[at.SAME_MATRIX]:  # reading only the first lane's entries saves loads
            multiply(rows, columns, scalars(values), count, work, out, lane_count(work))
        else:
            multiply(rows, columns, values, count, work, out)
        return
    floats, vector = scalars(after(values, matrix[1])), scalars(work)
    if matrix[0] > 0:  # see `plan.INPUT_MATRIX`
        _multiply_panels(after(plan, matrix[0]), floats, count, vector, scalars(out))
    else:
        call(links[at.HYBRID], (after(plan, -matrix[0]), floats, count, vector, scalars(out)))


@inlined
def evaluate_stages(diagram: Any, first: int, last: int, t: Any, work: Any) -> None:
    """Evaluate the stages from ``first`` up to ``last`` into the work vector."""
    plan, values, links = diagram
    work[plan[at.CLOCK]] = t
    for stage in range(first, last):
        keep_loop_plain()
        record = after(plan, at.HEADER + at.RECORD * stage)
        # An input that starts below WIDTH is a state or an output, which is read in place.
        if record[at.INPUT_START] >= plan[at.WIDTH]:
            matrix, inputs = after(record, at.INPUT_MATRIX), after(work, record[at.INPUT_START])
            _multiply_rows(diagram, matrix, record[at.FIRST_INPUT], record[at.INPUTS], work, inputs)
        call(links[record[at.LINK]], (record, plan, values, work, links))


@inlined
def right_hand_side(diagram: Any, t: Any, work: Any, out: Any) -> None:
    """Complete a work vector that holds the state, and write dξ/dt."""
    plan = diagram[0]
    evaluate_stages(diagram, 0, plan[at.STAGES], t, work)
    _multiply_rows(diagram, after(plan, at.DYNAMICS), plan[at.HEIGHT], plan[at.STATES], work, out)


def observe(
    plan: Integers,
    values: Numbers,
    links: Words,
    memory: Numbers,
    times: Floats,
    states: Numbers,
    wanted: Words,
    out: Numbers,
    sizes: Words,
) -> None:
    """Fill in ``out`` from ``states``; both have the axes (batch, time, channel).

    ``wanted`` numbers the channels of ``out`` among dξ/dt followed by the blocks' outputs.
    ``sizes`` counts the batches, the times, those channels, and each batch's values.
    """
    batches, count, width, size = sizes[0], sizes[1], sizes[2], plan[at.STATES]
    rows, columns = after(plan, plan[at.ROWS] + plan[at.HEIGHT]), after(plan, plan[at.COLUMNS])
    work = after(memory, at.STATE + at.VECTORS * plan[at.STRIDE])
    for _ in range(batches):
        for k in range(count):
            for i in range(size):
                work[i] = states[i]
            evaluate_stages((plan, values, links), 0, plan[at.STAGES], times[k], work)
            if links[at.OBSERVE]:
                call(links[at.OBSERVE], (plan, values, work, wanted, width, out))
            else:
                for i in range(width):
                    multiply(after(rows, wanted[i]), columns, values, 1, work, after(out, i))
            states, out = after(states, size), after(out, width)
        values = after(values, sizes[3])


_word = types.intp
_take_gil = types.ExternalFunction("PyGILState_Ensure", types.intc())
_release_gil = types.ExternalFunction("PyGILState_Release", types.void(types.intc))
_integer = types.ExternalFunction("PyLong_FromSsize_t", _word(_word))
_call_with = types.ExternalFunction("PyObject_CallOneArg", _word(_word, _word))
_forget = types.ExternalFunction("Py_DecRef", types.void(_word))
_fetch = types.ExternalFunction("PyErr_Fetch", types.void(*[types.CPointer(types.int64)] * 3))


def call_python(
    record: Integers, plan: Integers, values: Floats, work: Floats, links: Words
) -> None:
    """Hand the stage's number to Python. Unlike a ctypes callback, this loses no Ctrl-C.

    An exception waits in the links, and until it is collected the stage puts out NaN.
    """
    if not links[at.EXCEPTION]:
        lock = _take_gil()
        number = _integer(record[at.NUMBER])
        result = _call_with(links[at.CALLBACK], number)
        if not result:
            exception = after(links, at.EXCEPTION)
            _fetch(exception, after(exception, 1), after(exception, 2))
        _forget(number)
        _forget(result)
        _release_gil(lock)
    if links[at.EXCEPTION]:
        for i in range(record[at.OUTPUTS]):
            work[record[at.FIRST_OUTPUT] + i] = np.nan
