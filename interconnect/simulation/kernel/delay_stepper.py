"""The explicit stepper for one run with true delays.

Each step adds a segment to the history: its start, the order of the derivative that jumps there,
its length, and Chebyshev coefficients of every delay's input, taken from the dense output. No step
is longer than a delay, so it reads only segments that are complete. A jump comes back one delay
later, smoother each time, and the steps end at these breakpoints. `plan` has the history's layout.
"""

from typing import Any

import numpy as np

from nashloop.blocks.core import EPS

from . import plan as at
from .compiling import Floats, Integers, Words, inlined, inner
from .evaluation import evaluate_stages, parts
from .plan import (
    JUMP_ORDER,
    SEGMENT,
    SEGMENT_LENGTH,
    SEGMENT_START,
    SLOPE_KNOWN,
    STATUS,
    TERMS,
    TIME,
    WRITTEN,
)
from .simd import after, keep_apart, keep_loop_plain, pointer_at, types
from .stepper import (
    END,
    SLOPES,
    estimate_error,
    find_slopes,
    first_slope,
    interpolate,
    longest_step,
    next_jump,
    prepare_interpolant,
    step_factor,
    tolerance,
    vectors,
)

_ANGLES = np.pi * (np.arange(TERMS) + 0.5) / TERMS
NODES = (1 - np.cos(_ANGLES)) / 2
"""Where in a step the inputs are sampled. None is at an end, where an input may jump."""
TO_COEFFICIENTS = np.linalg.inv(np.polynomial.chebyshev.chebvander(2 * NODES - 1, TERMS - 1))
SMOOTH = 1e9
"""The order of a start at which nothing jumps."""
_floats_at = pointer_at(types.float64)


@inlined
def _segment(history: Any, k: int) -> Any:
    """Return a pointer to the history's segment number ``k``."""
    first = at.FIRST_DELAY + at.DELAY * int(history[at.DELAYS])
    return after(history, first + k * (SEGMENT + TERMS * int(history[at.CHANNELS])))


@inlined
def _slack(t: float, delay: float) -> float:
    """Return the distance within which two times differ only by rounding."""
    return 64 * EPS * (t + delay)


@inner
def _recall(history: Any, delay: Any, t: float, count: int, out: Any) -> None:
    """Write a delay's output. At a breakpoint, it is from the side where the present step lies."""
    keep_apart()
    lag, slack = delay[at.LAG], _slack(t, delay[at.LAG])
    inside = max(min(t, history[at.UNTIL] - slack), history[at.SINCE] + slack) - lag
    k = int(delay[at.CURSOR])
    while k + 1 < history[at.SEGMENTS] and _segment(history, k + 1)[SEGMENT_START] <= inside:
        k += 1
    segment = _segment(history, k)
    x = min(max(2 * (t - lag - segment[SEGMENT_START]) / segment[SEGMENT_LENGTH] - 1, -1.0), 1.0)
    for i in range(count):
        keep_loop_plain()
        out[i] = _chebyshev_sum(after(segment, SEGMENT + TERMS * (int(delay[at.CHANNEL]) + i)), x)


@inlined
def _chebyshev_sum(coefficients: Any, x: float) -> Any:
    """Return Σ cⱼ·Tⱼ(x), by Clenshaw's recurrence."""
    last = before_last = 0.0
    for j in range(TERMS - 1, 0, -1):
        last, before_last = 2 * x * last + (coefficients[j] - before_last), last
    return x * last + (coefficients[0] - before_last)


def output(record: Integers, plan: Integers, values: Floats, work: Floats, links: Words) -> None:
    """Put out the delayed input while a run steps, and otherwise the state, which recorded it."""
    _, _, state, out = parts(record, plan, values, work)
    if links[at.HISTORY]:
        history = _floats_at(links[at.HISTORY])
        delay = after(history, links[record[at.LINK] + 1])
        _recall(history, delay, work[plan[at.CLOCK]], np.intp(record[at.OUTPUTS]), out)
    else:
        for i in range(record[at.OUTPUTS]):
            keep_loop_plain()
            out[i] = state[i]


def resting(record: Integers, plan: Integers, values: Floats, work: Floats, links: Words) -> None:
    """Put out no motion: a delay's state is filled in at the output times alone."""
    for i in range(record[at.OUTPUTS]):
        keep_loop_plain()
        work[record[at.FIRST_OUTPUT] + i] = 0.0


@inlined
def _delay(history: Any, d: int) -> Any:
    """Return a pointer to the record of delay number ``d``."""
    return after(history, at.FIRST_DELAY + at.DELAY * d)


@inner
def _next_breakpoint(history: Any, t: float, reach: float) -> tuple[float, float]:
    """Move the cursors up to ``t``, and look for breakpoints as far as ``reach``.

    Return the order of the derivative that jumps at ``t``, and the time of the next breakpoint.
    """
    keep_apart()
    order, next_time = SMOOTH, np.inf
    for d in range(int(history[at.DELAYS])):
        delay = _delay(history, d)
        slack = _slack(t, delay[at.LAG])
        for k in range(int(delay[at.CURSOR]), int(history[at.SEGMENTS])):
            segment = _segment(history, k)
            arrives = segment[SEGMENT_START] + delay[at.LAG]
            order_on_arrival = segment[JUMP_ORDER] + history[at.SMOOTHING]
            if arrives <= t + slack:
                delay[at.CURSOR] = k
            if order_on_arrival <= history[at.HIGHEST_ORDER] and arrives >= t - slack:
                if arrives > t + slack:
                    next_time = min(next_time, arrives)
                    break
                order = min(order, order_on_arrival)
            if arrives > reach:
                break
    return order, next_time


@inner
def _record(diagram: Any, memory: Any, settings: Any, history: Any, h: float) -> float:
    """Write the coefficients of the next segment; return their error over the tolerance."""
    keep_apart()
    plan, channels = diagram[0], int(history[at.CHANNELS])
    coefficients = after(_segment(history, int(history[at.SEGMENTS])), SEGMENT)
    work = vectors(plan, memory)[3]
    for i in range(TERMS * channels):
        keep_loop_plain()
        coefficients[i] = 0.0
    for node in range(TERMS):
        keep_loop_plain()
        interpolate(plan, memory, h, NODES[node])
        evaluate_stages(diagram, 0, plan[at.STAGES], memory[TIME] + NODES[node] * h, work)
        for d in range(int(history[at.DELAYS])):
            delay = _delay(history, d)
            for i in range(int(delay[at.SIZE])):
                c, value = TERMS * (int(delay[at.CHANNEL]) + i), work[int(delay[at.INPUT]) + i]
                for j in range(TERMS):
                    coefficients[c + j] += TO_COEFFICIENTS[j, node] * value
    return float(_truncation_error(diagram, settings, history, coefficients, h))


@inlined
def _truncation_error(
    diagram: Any, settings: Any, history: Any, coefficients: Any, h: float
) -> float:
    """Return the size of the last two Chebyshev terms over the tolerance, in the worst channel."""
    error = 0.0
    for d in range(int(history[at.DELAYS])):
        delay = _delay(history, d)
        # An undeclared jump is never resolved, but in a short enough step it does no harm.
        weight = min(1.0, 1e3 * h / delay[at.LAG])
        for i in range(int(delay[at.SIZE])):
            keep_loop_plain()
            series = after(coefficients, TERMS * (int(delay[at.CHANNEL]) + i))
            size = abs(series[0]) + abs(series[1])
            allowed = tolerance(diagram, settings, int(delay[at.PLACE]) + i, size) + 32 * EPS * size
            tail = weight * (abs(series[TERMS - 2]) + abs(series[TERMS - 1])) / allowed
            error = max(error, tail) if tail < np.inf else np.inf
    return error


@inner
def _write_outputs(plan: Any, memory: Any, history: Any, times: Any, out: Any, h: float) -> None:
    """Write the states at the output times that the step has passed; a delay's is its output."""
    keep_apart()
    size, row, t_next = plan[at.STATES], int(memory[WRITTEN]), history[at.UNTIL]
    work = vectors(plan, memory)[3]
    # A time at a breakpoint waits for the next step, so that it shows the new value.
    before = t_next * (1 - 128 * EPS)
    while times[row] <= (t_next if memory[STATUS] == at.FINISHED else before):
        if times[row] > before:  # no step is to come, so read as one would
            history[at.SINCE], history[at.UNTIL] = t_next, np.inf
        interpolate(plan, memory, h, (times[row] - memory[TIME]) / h)
        for d in range(int(history[at.DELAYS])):
            delay = _delay(history, d)
            delay_state = after(work, int(delay[at.PLACE]))
            _recall(history, delay, times[row], int(delay[at.SIZE]), delay_state)
        for i in range(size):
            keep_loop_plain()
            out[row * size + i] = work[i]
        row += 1
    memory[WRITTEN] = row


@inlined
def _close_segment(history: Any, t: float, h: float, order: float) -> None:
    """Add to the history the segment whose coefficients `_record` has written."""
    segment = _segment(history, int(history[at.SEGMENTS]))
    segment[SEGMENT_START], segment[SEGMENT_LENGTH] = t, h
    segment[JUMP_ORDER] = 0.0 if history[at.JUMPED] else order
    history[at.SEGMENTS] += 1


def advance(
    plan: Integers,
    values: Floats,
    links: Words,
    memory: Floats,
    times: Floats,
    states: Floats,
    settings: Floats,
    history: Floats,
    budget: int,
) -> None:
    """Try so many steps; the history must have room for as many more segments."""
    diagram, stride = (plan, values, links), plan[at.STRIDE]
    state, following, slopes, _ = vectors(plan, memory)
    longest = longest_step(diagram, settings, at.EXPLICIT_GAP)
    for _ in range(budget):
        if memory[STATUS] != at.RUNNING:
            break
        t, jump = memory[TIME], next_jump(plan, values, memory[TIME])
        shortest = 4 * EPS * t + 1e-300
        wanted = max(min(memory[at.STEP], longest), shortest)
        order, breakpoint = _next_breakpoint(history, t, t + 2 * wanted)
        stop = min(jump, settings[at.T_FINAL])
        if breakpoint < stop * (1 - 64 * EPS):
            stop = breakpoint
        reach = t + min(1.01 * wanted, longest)
        t_next = stop if reach >= stop * (1 - 64 * EPS) else t + wanted
        h, latest = t_next - t, min(jump * (1 - EPS / 2), t_next)
        history[at.SINCE], history[at.UNTIL] = t, t_next

        if memory[SLOPE_KNOWN] == 0.0:
            first_slope(diagram, memory)
            memory[SLOPE_KNOWN] = 1.0
        find_slopes(diagram, memory, range(1, END + 1), h, latest)
        error, finite, stiff, peak = estimate_error(diagram, memory, settings, h)
        error = error if finite else np.inf
        if error <= 1.0:
            find_slopes(diagram, memory, range(END + 1, SLOPES), h, latest)
            prepare_interpolant(plan, memory, h)
            error = max(error, _record(diagram, memory, settings, history, h))
        accepted = error <= 1.0
        factor = step_factor(error, memory[at.REJECTED])
        memory[at.REJECTED] = not accepted
        memory[at.STEP] = wanted if accepted and t_next == stop else h * factor
        if not accepted:
            memory[STATUS] = at.FAILED if wanted <= shortest else at.RUNNING
            continue

        _close_segment(history, t, h, order)
        history[at.JUMPED] = t_next == jump
        if peak > at.LARGEST_STATE:
            memory[STATUS] = at.FAILED
        elif t_next == settings[at.T_FINAL]:
            memory[STATUS] = at.FINISHED
        _write_outputs(plan, memory, history, times, states, h)
        for i in range(plan[at.STATES]):
            keep_loop_plain()
            state[i], slopes[i] = following[i], slopes[END * stride + i]
        memory[TIME] = t_next
        memory[SLOPE_KNOWN] = t_next != stop
        memory[at.STEPS] += 1
        memory[at.STIFF_STEPS] += stiff
