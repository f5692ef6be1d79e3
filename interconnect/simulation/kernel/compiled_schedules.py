"""The routines of a `Schedule`, and of a choice map whose temperature follows a schedule.

A schedule's integers count its rows and columns and number its interpolation; a choice map's
players come before them. Its parameters are a `ScheduleFunction`'s times, gaps and values.
"""

from typing import Any

from . import plan as at
from .compiling import Integers, Numbers, Words, inlined
from .evaluation import parts
from .simd import after, any_lane, call, keep_loop_plain, power, where, zero

_GEOMETRIC, _RECIPROCAL = 1, 2


@inlined
def _interpolate(counts: Any, times: Any, t: Any, out: Any, size: int) -> None:
    """Write ``size`` values of a schedule at time ``t``; a single column stands for all.

    ``t`` lies a fraction of the way from a row with the value ``a`` to the next, with ``b``.
    """
    rows, columns, interpolation = counts[0], counts[1], counts[2]
    gaps, table = after(times, rows), after(times, 2 * rows)
    for i in range(columns):
        a, b, fraction = table[i], table[i], zero(out)
        for row in range(rows):
            reached = t >= times[row]
            if not any_lane(reached):
                break
            a = where(reached, table[row * columns + i], a)
            b = where(reached, table[min(row + 1, rows - 1) * columns + i], b)
            fraction = where(reached, (t - times[row]) / gaps[row], fraction)
        if interpolation == _GEOMETRIC:
            out[i] = a * power(b / a, fraction)
        elif interpolation == _RECIPROCAL:
            out[i] = a / (1.0 - fraction + fraction * (a / b))
        else:
            out[i] = (1.0 - fraction) * a + fraction * b
    for i in range(columns, size):
        keep_loop_plain()
        out[i] = out[0]


def schedule(
    record: Integers, plan: Integers, values: Numbers, work: Numbers, links: Words
) -> None:
    """Put out the schedule's values."""
    counts, times, _, out = parts(record, plan, values, work)
    _interpolate(counts, times, work[plan[at.CLOCK]], out, record[at.OUTPUTS])


@inlined
def choose(record: Any, plan: Any, factor: Any, temperatures: Any, work: Any, links: Any) -> None:
    """Evaluate a stage's choice map at the given temperatures, which are overwritten.

    They become the inverse temperatures, and the map's routine is handed values that are shifted so
    that it finds them as its parameters. That routine is the stage's third link.
    """
    for p in range(record[at.PLAYERS]):
        keep_loop_plain()
        temperatures[p] = factor / where(temperatures[p] < 1e-307, 1e-307, temperatures[p])
    values = after(temperatures, -record[at.PARAMETERS])
    call(links[record[at.LINK] + 2], (record, plan, values, work, links))


def annealed_choice(
    record: Integers, plan: Integers, values: Numbers, work: Numbers, links: Words
) -> None:
    """Choose at a `Schedule`'s temperatures. Its parameters follow the choice map's factor."""
    starts, factor, _, _ = parts(record, plan, values, work)
    players, temperatures = record[at.PLAYERS], after(work, plan[at.CLOCK] - record[at.KEPT])
    counts, t = after(starts, players + 1), work[plan[at.CLOCK]]
    _interpolate(counts, after(factor, 1), t, temperatures, players)
    choose(record, plan, factor[0], temperatures, work, links)
