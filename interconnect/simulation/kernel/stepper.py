"""The Dormand-Prince method of order 8, for one run or for several in lockstep.

The coefficients are SciPy's. Runs in lockstep each have a lane of every number (see `simd`), so
what differs between runs is chosen by ``where`` and not by ``if``. A ``diagram`` is the tuple of
its plan, values and links; `plan` explains those, and the memory's layout.
"""

from typing import Any

import numpy as np
from scipy.integrate import DOP853

from nashloop.blocks.core import EPS

from . import plan as at
from .compiling import Floats, Integers, Numbers, Words, inlined, inner
from .evaluation import periods_in, right_hand_side
from .plan import DUE, REJECTED, SLOPE_KNOWN, STATE, STATUS, STEP, STEPS, STIFF_STEPS, TIME, WRITTEN
from .simd import (
    absolute,
    after,
    any_lane,
    fused,
    get_row,
    keep_apart,
    keep_loop_plain,
    lane_count,
    larger,
    root,
    row_length,
    scalars,
    set_row,
    smaller,
    weighted_sums,
    where,
    zero,
)

# Slopes 0 to 11 make a step, slope END is at its end, and three more serve the interpolant.
END, SLOPES = 12, 16
NODES = np.concatenate([DOP853.C, [1.0], DOP853.C_EXTRA])
_SAFETY, _LEAST_FACTOR, _GREATEST_FACTOR = 0.8, 0.2, 10.0
_STATES_AT_ONCE = 64
"""The error estimate makes several passes over so many states, while they are in the cache."""

stage_sum = weighted_sums([*DOP853.A, DOP853.B, *DOP853.A_EXTRA], onto=True)
error_sum = weighted_sums([DOP853.E5, DOP853.E3])
interpolant_sum = weighted_sums(list(DOP853.D))


@inlined
def vectors(plan: Any, memory: Any) -> tuple[Any, Any, Any, Any]:
    """Return a run's state, its next state, its slopes and its work vector."""
    state, stride = after(memory, STATE), plan[at.STRIDE]
    return state, after(state, stride), after(state, 2 * stride), after(state, at.VECTORS * stride)


@inlined
def tolerance(diagram: Any, settings: Any, i: int, magnitude: Any) -> Any:
    """Return the error allowed in a step of state ``i``: atol + rtol·magnitude + rounding.

    See `plan.SCORE_RANGE` for the cap on the magnitude, and `plan.SMALL_UNIT` for atol's share.
    """
    plan, values, _ = diagram
    lowest_temperature = values[plan[at.JUMPS] + plan[at.JUMP_COUNT]]
    capped = smaller(magnitude, at.SCORE_RANGE * lowest_temperature)
    is_relative = plan[at.RELATIVE] and plan[plan[at.RELATIVE] + i]
    least_share = larger(values[plan[at.LIMITS] + at.ATOL_SHARE], settings[at.LEAST_SHARE])
    share = larger(smaller(at.SHARE_OF_LARGE * magnitude, 1.0), least_share)
    atol = zero(values) + at.RELATIVE_ATOL if is_relative else settings[at.ATOL] * share
    return fused(EPS, magnitude, fused(settings[at.RTOL], capped, atol))


@inlined
def longest_step(diagram: Any, settings: Any, gap: float) -> Any:
    """Return the limit on a step whose samples lie up to ``gap`` of its length apart."""
    plan, values, _ = diagram
    spacing = smaller(values[plan[at.LIMITS] + at.SOURCE_SPACING], settings[at.SPACING])
    return smaller(spacing / gap, settings[at.LONGEST])


def advance(
    plan: Integers,
    values: Numbers,
    links: Words,
    memory: Numbers,
    times: Floats,
    states: Numbers,
    settings: Floats,
    sizes: Words,
    budget: int,
) -> None:
    """Try so many steps of each run, writing its state at each of ``times``, which end with inf.

    ``sizes`` counts the batches, and each batch's values, memory and states.
    """
    t_final = settings[at.T_FINAL]
    step_stages, extra_stages = range(1, END + 1), range(END + 1, SLOPES)
    for _ in range(sizes[0]):
        diagram = plan, values, links
        longest = longest_step(diagram, settings, at.EXPLICIT_GAP)
        _look_up_due_time(memory, times)
        for _ in range(budget):
            running, t = memory[STATUS] == at.RUNNING, memory[TIME]
            if not any_lane(running):
                break
            if any_lane(memory[SLOPE_KNOWN] == 0.0):
                first_slope(diagram, memory)

            # Choose the step. One that would end within 1% of a jump, or of the end, goes to it.
            jump = next_jump(plan, values, t)
            stop = smaller(jump, t_final)
            shortest = fused(t, 4 * EPS, 1e-300)
            wanted = larger(smaller(memory[STEP], longest), shortest)
            t_next = where(fused(wanted, 1.01, t) >= stop, stop, t + wanted)
            h = t_next - t
            latest = smaller(jump * (1 - EPS / 2), t_next)

            # Try it, and choose the next one's length. One that was cut short says little of that.
            find_slopes(diagram, memory, step_stages, h, latest)
            error, finite, stiff, peak = estimate_error(diagram, memory, settings, h)
            accepted = running & finite & (error <= 1.0)
            rejected = running ^ accepted
            factor = where(finite, step_factor(error, memory[REJECTED]), _LEAST_FACTOR)
            cut_short = accepted & (t_next == stop)
            memory[STEP] = where(running ^ cut_short, h * factor, wanted)
            memory[REJECTED] = where(rejected, 1.0, 0.0)

            # Move the lanes that accepted it.
            reached = where(accepted, t_next, -1.0)
            if any_lane(memory[DUE] <= reached):
                find_slopes(diagram, memory, extra_stages, h, latest)
                _write_outputs(plan, memory, times, states, h, reached)
            _move_to_end_of_step(plan, memory, accepted)
            memory[TIME] = where(accepted, t_next, t)
            memory[SLOPE_KNOWN] = where(reached == jump, 0.0, 1.0)
            memory[STEPS] = memory[STEPS] + where(accepted, 1.0, 0.0)
            memory[STIFF_STEPS] = memory[STIFF_STEPS] + where(accepted & stiff, 1.0, 0.0)
            failed = (rejected & (wanted <= shortest)) | (accepted & (peak > at.LARGEST_STATE))
            memory[STATUS] = where(
                failed, at.FAILED, where(reached == t_final, at.FINISHED, memory[STATUS])
            )
        values, memory = after(values, sizes[1]), after(memory, sizes[2])
        states = after(states, sizes[3])


@inlined
def _move_to_end_of_step(plan: Any, memory: Any, accepted: Any) -> None:
    """In the accepted lanes, make the step's last state and slope the next step's first."""
    state, following, slopes, _ = vectors(plan, memory)
    last_slope = after(slopes, END * plan[at.STRIDE])
    for i in range(0, plan[at.STATES], row_length(state)):
        keep_loop_plain()
        set_row(state, i, where(accepted, get_row(following, i), get_row(state, i)))
        set_row(slopes, i, where(accepted, get_row(last_slope, i), get_row(slopes, i)))


@inlined
def step_factor(error: Any, rejected_before: Any) -> Any:
    """Return how much longer the next step is to be: about error^(−1/8), within limits."""
    factor = larger(_SAFETY / root(root(root(error))), _LEAST_FACTOR)
    # Growing cautiously avoids most rejections, which saves both work and error.
    limit = smaller(larger(root(factor), 0.5 * factor), _GREATEST_FACTOR)
    return smaller(factor, where(rejected_before > 0.0, 1.0, limit))


@inlined
def next_jump(plan: Any, values: Any, t: Any) -> Any:
    """Return the first time after ``t`` at which a step must end, once or periodically."""
    jump = zero(values) + np.inf
    for k in range(plan[at.JUMPS], plan[at.JUMPS] + plan[at.JUMP_COUNT]):
        jump = where(values[k] > t, smaller(values[k], jump), jump)
    for k in range(plan[at.JUMPS] - plan[at.PERIOD_COUNT], plan[at.JUMPS]):
        keep_loop_plain()
        first, period = values[k - plan[at.PERIOD_COUNT]], values[k]
        count = periods_in(t - first, period) + 1.0
        count = where(first + count * period > t, count, count + 1.0)  # t − first is rounded
        jump = smaller(first + count * period, jump)
    return jump


@inlined
def first_slope(diagram: Any, memory: Any) -> None:
    """Find the slope at the start, or just after a jump, in the lanes that lack it."""
    plan, t = diagram[0], memory[TIME]
    _, _, slopes, _ = vectors(plan, memory)
    memory[TIME] = t * (1 + EPS)
    find_slopes(diagram, memory, range(1), zero(memory), memory[TIME])
    memory[TIME] = t
    for i in range(plan[at.STATES]):
        slopes[i] = where(memory[SLOPE_KNOWN] == 0.0, slopes[plan[at.STRIDE] + i], slopes[i])


@inner
def find_slopes(diagram: Any, memory: Any, stages: range, h: Any, latest: Any) -> None:
    """Evaluate Runge-Kutta stages, never later than ``latest``, so never beyond a jump.

    Stage 0 is left in the place of stage 1.
    """
    keep_apart()
    plan = diagram[0]
    state, following, slopes, work = vectors(plan, memory)
    stride = plan[at.STRIDE]
    for stage in stages:
        stage_sum(stage, slopes, stride, h, plan[at.STATES], (work, state))
        if stage == END - 1:  # `estimate_error` needs this stage's state, to test for stiffness
            for i in range(0, plan[at.STATES], row_length(work)):
                keep_loop_plain()
                set_row(following, i, get_row(work, i))
        t = smaller(fused(h, NODES[stage], memory[TIME]), latest)
        right_hand_side(diagram, t, work, after(slopes, max(stage, 1) * stride))


@inner
def estimate_error(diagram: Any, memory: Any, settings: Any, h: Any) -> Any:
    """Judge the step, and store its end as the next state.

    Return the error over the tolerance; whether the step is finite; whether it is stiff, which
    means |hλ| > 2; and the largest magnitude of a state. The error is Hairer's blend of the
    estimates of orders 5 and 3: |e₅|² / √(n·(|e₅|² + 0.01·|e₃|²)).
    """
    plan = diagram[0]
    state, following, slopes, work = vectors(plan, memory)
    size, stride = plan[at.STATES], plan[at.STRIDE]
    fifth, third = after(slopes, stride), after(slopes, 2 * stride)  # no longer needed as slopes
    fifth_squares = third_squares = slope_gap = state_gap = peak = nan_flag = zero(memory)
    # One loop would need more registers than there are, for runs in lockstep.
    for first in range(0, size, _STATES_AT_ONCE):
        keep_loop_plain()
        count = min(_STATES_AT_ONCE, size - first)
        error_sum(0, after(slopes, first), stride, h, count, fifth)
        error_sum(1, after(slopes, first), stride, h, count, third)
        for k in range(count):
            keep_loop_plain()
            magnitude = larger(absolute(state[first + k]), absolute(work[first + k]))
            weight = 1.0 / tolerance(diagram, settings, first + k, magnitude)
            fifth[k], third[k] = weight * fifth[k], weight * third[k]
            peak = larger(magnitude, peak)
        for k in range(count):
            keep_loop_plain()
            fifth_squares = fused(fifth[k], fifth[k], fifth_squares)
            third_squares = fused(third[k], third[k], third_squares)
        # The last two stages share a time, so their slopes' gap over their states' is about λ.
        for i in range(first, first + count):
            keep_loop_plain()
            rise = h * (slopes[END * stride + i] - slopes[(END - 1) * stride + i])
            run = work[i] - following[i]
            slope_gap, state_gap = fused(rise, rise, slope_gap), fused(run, run, state_gap)
            nan_flag = fused(0.0, rise + run, nan_flag)
        for i in range(first, first + count, row_length(work)):
            keep_loop_plain()
            set_row(following, i, get_row(work, i))
    spread = fused(0.01, third_squares, fifth_squares) * float(size)
    error = fused(0.0, spread, fifth_squares) / root(spread + 1e-300)  # NaN if the spread overflows
    return error, nan_flag == 0.0, slope_gap > 4.0 * state_gap, peak


@inlined
def _look_up_due_time(memory: Any, times: Any) -> None:
    """Set DUE to each lane's first output time that has not been written."""
    due, written = scalars(after(memory, DUE)), scalars(after(memory, WRITTEN))
    for lane in range(lane_count(memory)):
        due[lane] = times[int(written[lane])]


@inlined
def prepare_interpolant(plan: Any, memory: Any, h: Any) -> None:
    """Put the interpolant's higher terms in the place of slopes 1 to 4, no longer needed."""
    slopes, stride = vectors(plan, memory)[2], plan[at.STRIDE]
    for i in range(0, plan[at.STATES], row_length(slopes)):
        keep_loop_plain()
        for k in range(4):
            interpolant_sum(k, after(slopes, i), stride, h, 1, after(slopes, (1 + k) * stride + i))


@inlined
def interpolate(plan: Any, memory: Any, h: Any, fraction: Any) -> None:
    """Put in the work vector the state after a fraction θ of the step, to order 7.

    It is begin + θ·(change + (1 − θ)·(bend + θ·(twist + …))). Those terms are the cubic with the
    right values and slopes at both ends, and `prepare_interpolant` has found the other four.
    """
    state, following, slopes, work = vectors(plan, memory)
    stride, rest = plan[at.STRIDE], 1.0 - fraction
    terms = after(slopes, stride)
    for i in range(0, plan[at.STATES], row_length(work)):
        begin, end = get_row(state, i), get_row(following, i)
        change = fused(-1.0, begin, end)
        bend = fused(h, get_row(slopes, i), fused(-1.0, end, begin))
        twist = fused(0.0 - h, get_row(slopes, END * stride + i), fused(-1.0, bend, change))
        value = fused(get_row(terms, 3 * stride + i), fraction, get_row(terms, 2 * stride + i))
        value = fused(fused(value, rest, get_row(terms, stride + i)), fraction, get_row(terms, i))
        value = fused(fused(fused(value, rest, twist), fraction, bend), rest, change)
        set_row(work, i, where(fraction == 1.0, end, fused(value, fraction, begin)))


@inner
def _write_outputs(plan: Any, memory: Any, times: Any, out: Any, h: Any, reached: Any) -> None:
    """Write the states at the output times that the step has passed."""
    prepare_interpolant(plan, memory, h)
    work = vectors(plan, memory)[3]
    while any_lane(memory[DUE] <= reached):
        passed, fraction = memory[DUE] <= reached, (memory[DUE] - memory[TIME]) / h
        memory[at.OUTPUT_ROW] = where(passed, memory[WRITTEN], -1.0)
        memory[WRITTEN] = memory[WRITTEN] + where(passed, 1.0, 0.0)
        _look_up_due_time(memory, times)  # now, so that the loop's test need not wait for it
        interpolate(plan, memory, h, fraction)
        _copy_to_rows(work, plan[at.STATES], after(memory, at.OUTPUT_ROW), out)


@inlined
def _copy_to_rows(state: Any, size: int, rows: Any, out: Any) -> None:
    """Copy each lane of a state to that lane's row of ``out``, unless the row is negative."""
    lanes = lane_count(state)
    for lane in range(lanes):
        keep_loop_plain()
        row = int(scalars(rows)[lane])
        if row >= 0:
            source, target = (
                after(scalars(state), lane),
                after(scalars(after(out, row * size)), lane),
            )
            for i in range(size):
                keep_loop_plain()
                target[i * lanes] = source[i * lanes]
