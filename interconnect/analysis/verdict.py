"""The rule that tells, from evenly spaced samples, whether signals rest, repeat or wander.

It is plain loops over flat arrays, so that the same source runs in Python for one run and compiled
for a sweep, with the same rounding. So nothing here may allocate, divide by zero, or call more than
``sqrt``.

Throughout, time counts in samples. ``x`` holds ``n`` samples of each channel in turn, and then two
more stretches of ``n``: the list of rises, and the weights of a window.

- The *swing* is the signals' RMS distance from their means.
- A *rise* is a sample after which the widest channel goes up through its mean. A *lap* lasts from
  one rise to the next, or to the next but some, if a period has several.
- A *miss* is the RMS distance of the signals from what they were some time earlier.
- The *roughness* is the error to expect of interpolating the samples, as a share of the swing.
"""

from math import inf, sqrt
from typing import Any

UNDECIDED, CONVERGED, CYCLING, APERIODIC, TOO_SPARSE, ROUGHLY_CYCLING = range(6)
"""The last two are undecided and cycling as far as these samples tell; more may tell better."""

_FEWEST_SAMPLES = 20
_MOST_RISES_A_PERIOD = 24
_FEWEST_RISES_TO_WANDER, _MANY_RISES = 9, 20
_STEADY = 1e-5
"""A relative change of the swing that is too small to be a trend."""
_CLOSE = 5e-3
"""A cycle comes round to within this share of its RMS swing, and the error of interpolation."""
_ROUGH, _ROUGHEST = 0.02, 0.15
"""Errors of interpolation that call for more samples, and that no verdict may rest on."""


def scratch_size(n: int, channels: int) -> int:
    """Return how many floats `judge_runs` needs to work in."""
    return n * (channels + 2)


def judge_runs(
    values: Any, shape: Any, tolerances: Any, scratch: Any, codes: Any, periods: Any
) -> None:
    """Write each run's verdict, and the period of what repeats if the samples resolve it, or 0.

    ``values`` has the axes (batch, row, channel, lane). ``shape`` holds the number of runs, rows,
    channels and lanes, then the first row to judge and how many.
    """
    runs, rows, channels, lanes = shape[0], shape[1], shape[2], shape[3]
    first, n = shape[4], shape[5]
    for run in range(runs):
        start = (run // lanes * rows + first) * channels * lanes + run % lanes
        codes[run], periods[run] = _judge(
            values, start, lanes, scratch, n, channels, tolerances[run]
        )


def _judge(
    values: Any, start: int, lanes: int, x: Any, n: int, channels: int, tolerance: float
) -> tuple[int, float]:
    """Return the verdict and the period of the run whose samples begin at ``values[start]``."""
    # Most runs of a sweep have come to rest, which the last fifth shows.
    late = max(min(4 * (n - 1) // 5, n - 2), 0)
    if n < 3 or not _copy(values, start, lanes, x, n, channels, late, n):
        return UNDECIDED, 0.0
    last_range = _range(x, n, channels, late, n)
    if last_range <= tolerance / 1000:
        return CONVERGED, 0.0
    if not _copy(values, start, lanes, x, n, channels, 0, late):
        return UNDECIDED, 0.0
    if last_range <= tolerance and _stays(x, n, channels, late, last_range, tolerance):
        return CONVERGED, 0.0
    if n < _FEWEST_SAMPLES:
        return UNDECIDED, 0.0
    return _motion(x, n, channels, tolerance)


def _copy(
    values: Any, start: int, lanes: int, x: Any, n: int, channels: int, first: int, stop: int
) -> bool:
    """Copy some of one lane's samples into ``x``, and return whether all are finite."""
    nan_flag = 0.0
    for k in range(first, stop):
        total = 0.0
        for c in range(channels):
            x[c * n + k] = value = values[start + (k * channels + c) * lanes]
            total += 0.0 * value
        nan_flag += total
    return nan_flag == 0.0


def _extremes(x: Any, first: int, stop: int) -> tuple[float, float]:
    low = high = x[first]
    for k in range(first + 1, stop):
        value = x[k]
        low = value if value < low else low
        high = value if value > high else high
    return low, high


def _range(x: Any, n: int, channels: int, first: int, stop: int) -> float:
    """Return the widest range of any channel over some samples."""
    widest = 0.0
    for c in range(channels):
        low, high = _extremes(x, c * n + first, c * n + stop)
        widest = max(widest, high - low)
    return widest


def _stays(x: Any, n: int, channels: int, late: int, last: float, tolerance: float) -> bool:
    """Whether signals whose range from ``late`` on is only ``last`` would stay so still."""
    before = _range(x, n, channels, min(3 * (n - 1) // 5, late - 1), late + 1)
    # If each fifth's range shrinks by the same factor, all that are to come add up to this little.
    if last < before and last <= tolerance * (1 - last / before):
        return True
    if last > max(3 * _range(x, n, channels, 0, late + 1), tolerance / 10):
        return False
    # A solver's errors go nowhere, unlike a creep or a growing spiral.
    displacement = path_length = 0.0
    for c in range(channels):
        channel_path = 0.0
        for k in range(c * n + 1, c * n + n):
            channel_path += abs(x[k] - x[k - 1])
        displacement = max(displacement, abs(x[c * n + n - 1] - x[c * n]))
        path_length = max(path_length, channel_path)
    return path_length > 1.1 * displacement


def _motion(x: Any, n: int, channels: int, tolerance: float) -> tuple[int, float]:
    """Return the verdict on signals that move, and their period."""
    widest, width, early, late = _ranges(x, n, channels)
    if not 10 * tolerance < width < 1e150 or min(early, late) < 0.6 * width:
        return UNDECIDED, 0.0  # too small, too large to square, or plainly growing or fading
    size, roughness = _normalise(x, n, channels, width)
    count = _find_rises(x, n, channels, widest)
    error = min(roughness, _ROUGHEST)
    for rises in range(1, min((count - 1) // 2, _MOST_RISES_A_PERIOD) + 1):
        period = _period(x, n, channels, widest, count, rises)
        miss = _return_miss(x, n, channels, period, size, error)
        if miss != inf:
            first, second = _growth(x, n, channels, period, (count - 1) // rises)
            # Sparse samples may fall alike only after several periods.
            resolved = period >= 6 if rises == 1 else roughness < _ROUGH
            return _repeating(first, second, miss, roughness), (period if resolved else 0.0)
    if roughness < _ROUGHEST and min(early, late) > 0.93 * width:
        # A chaotic swing drifts by chance, but over many laps it reaches the same extremes.
        largest_trend = inf if count < _MANY_RISES else 3 * abs(late - early) / width
        wanders = _wanders(x, n, channels, widest, count, size, 2 * (_CLOSE + error))
        if wanders and not 0 < _trend(x, n, channels) < largest_trend:
            return APERIODIC, 0.0
    return (TOO_SPARSE if roughness > _ROUGH else UNDECIDED), 0.0


def _ranges(x: Any, n: int, channels: int) -> tuple[int, float, float, float]:
    """Return the widest channel, its range, and the widest ranges in the first and second half."""
    widest = 0
    width = early = late = 0.0
    for c in range(channels):
        low, high = _extremes(x, c * n, c * n + n // 2)
        later_low, later_high = _extremes(x, c * n + n // 2, c * n + n)
        early, late = max(early, high - low), max(late, later_high - later_low)
        channel_range = max(high, later_high) - min(low, later_low)
        if channel_range > width:
            widest, width = c, channel_range
    return widest, width, early, late


def _repeating(first: float, second: float, miss: float, roughness: float) -> int:
    """Return the verdict on signals that come round, from the two changes that `_growth` finds."""
    error = min(roughness, _ROUGHEST)
    # A harmonic at the rate of the samples looks like a slow change of the swing. Those of a
    # smooth signal fall off fast, and those of one with kinks slowly.
    if _is_steady(first, second, min(error * error / 20, _STEADY)):
        return CYCLING if miss < _ROUGH else ROUGHLY_CYCLING
    if _is_steady(first, second, error * (error / 4 + 0.01)):
        return ROUGHLY_CYCLING
    return TOO_SPARSE if abs(second) < 2 * roughness * roughness else UNDECIDED


def _normalise(x: Any, n: int, channels: int, width: float) -> tuple[float, float]:
    """Centre the channels, and scale them by the widest range.

    Return their swing and their roughness, which sixth differences in the second half estimate.
    """
    squares = sixth_differences = 0.0
    scale = 1 / width
    for c in range(channels):
        total = 0.0
        for k in range(c * n, c * n + n):
            total += x[k]
        mean = total / n
        for k in range(c * n, c * n + n):
            x[k] = value = (x[k] - mean) * scale
            squares += value * value
        for k in range(c * n + n // 2, c * n + n - 3):
            outer = x[k - 3] + x[k + 3] - 6 * (x[k - 2] + x[k + 2])
            difference = outer + 15 * (x[k - 1] + x[k + 1]) - 20 * x[k]
            sixth_differences += difference * difference
    size = sqrt(squares / n)
    return size, 0.035 * sqrt(sixth_differences / (n - 3 - n // 2)) / size


def _find_rises(x: Any, n: int, channels: int, channel: int) -> int:
    """List a channel's rises after the channels, and return their number.

    The channel must fall a tenth of its range below the mean before it can rise again.
    """
    count = 0
    below = x[channel * n + 2] < 0
    for k in range(3, n - 2):
        value = x[channel * n + k]
        if below and value >= 0:
            x[channels * n + count] = k - 1.0
            count += 1
            below = False
        elif value < -0.1:
            below = True
    return count


def _weights(s: float) -> tuple[float, float, float, float, float, float]:
    """Return the weights of the samples −2 to 3 in the quintic through them, at ``s``."""
    a, b, c, d, e, f = s + 2, s + 1, s, s - 1, s - 2, s - 3
    ab, cd, ef = a * b, c * d, e * f
    outer, middle, inner = ab * cd, cd * ef, ab * ef
    return (
        b * middle * (-1 / 120),
        a * middle * (1 / 24),
        d * inner * (-1 / 12),
        c * inner * (1 / 12),
        f * outer * (-1 / 24),
        e * outer * (1 / 120),
    )


def _between(x: Any, k: int, w: tuple[float, float, float, float, float, float]) -> float:
    """Interpolate between the samples ``k`` and ``k + 1``, with some `_weights`."""
    before = w[0] * x[k - 2] + w[1] * x[k - 1] + w[2] * x[k]
    return before + (w[3] * x[k + 1] + w[4] * x[k + 2] + w[5] * x[k + 3])  # type: ignore[no-any-return]


def _rise_time(x: Any, n: int, channels: int, channel: int, number: int) -> float:
    """Return the time, between its two samples, of the rise with this number."""
    sample = int(x[channels * n + number])
    k = channel * n + sample
    below, above = 0.0, 1.0  # the times that bracket it
    low, high = x[k], x[k + 1]  # the values at those times
    s = 0.0
    for _ in range(5):  # the rule of false position
        s = below - low * (above - below) / (high - low)
        height = _between(x, k, _weights(s))
        if height < 0:
            below, low = s, height
        else:
            above, high = s, height
    return sample + s


def _period(x: Any, n: int, channels: int, channel: int, count: int, rises: int) -> float:
    """Return the mean time that so many rises take, in the later half of the rises."""
    laps = max(1, (count - 1) // rises // 2)
    last = _rise_time(x, n, channels, channel, count - 1)
    return (last - _rise_time(x, n, channels, channel, count - 1 - laps * rises)) / laps


def _miss(x: Any, n: int, channels: int, lag: float, first: int, stop: int, enough: float) -> float:
    """Return how far some samples lie from the signals ``lag`` earlier, in the RMS.

    It gives up, with a lower bound, once that exceeds ``enough``.
    """
    back = int(lag) + 1
    w = _weights(back - lag)
    first, stop = max(first, back + 2), min(stop, n - 3 + back)
    if stop <= first:
        return inf
    total = 0.0
    for c in range(channels):
        for k in range(c * n + first, c * n + stop):
            gap = x[k] - _between(x, k - back, w)
            total += gap * gap
        if total > enough * enough * (stop - first):
            break
    return sqrt(total / (stop - first))


def _off_grid(lag: float) -> float:
    """Return how much of the error of interpolation a lag has: least if it is whole."""
    part = lag - int(lag)
    return 0.25 + 3 * part * (1 - part)


def _return_miss(x: Any, n: int, channels: int, period: float, size: float, error: float) -> float:
    """Return by what share of the swing the last quarter misses what came many periods before.

    It is infinite unless that, and the miss after one period, are small enough for a cycle.
    """
    first = n - max(n // 4, int(2 * period))
    # Of the whole numbers of periods up to a quarter of the time, take one that interpolates well.
    most = int(n / 4 / period)
    far = most * period
    for laps in range(most // 4 + 1, most):
        if _off_grid(laps * period) < _off_grid(far):
            far = laps * period
    share = inf
    for lag in (period, far):
        if lag >= period:
            allowed = size * (_CLOSE + error * _off_grid(lag))
            miss = _miss(x, n, channels, lag, first, n, allowed)
            if miss > allowed:
                return inf
            share = miss / size
    return share


def _ramp(s: float) -> float:
    """Rise from 0 to 1 with three continuous derivatives."""
    s = min(max(s, 0.0), 1.0)
    return s * s * (s * s) * (35 + s * (-84 + s * (70 - 20 * s)))


def _swing(x: Any, n: int, channels: int, start: float, length: float, edge: float) -> float:
    """Return the RMS swing in a window of some length, whose edges are smoothed.

    Over whole periods no harmonic leaks into it, and the smooth edges make the sum an integral.
    """
    first, stop = int(start), min(int(start + length + edge) + 1, n)
    weights = (channels + 1) * n  # where in x they are kept
    slope = 1 / edge
    for k in range(first, stop):
        x[weights + k] = _ramp((k - start) * slope) - _ramp((k - start - length) * slope)
    total = variance = 0.0
    for k in range(first, stop):
        total += x[weights + k]
    for c in range(channels):
        plain = squares = 0.0
        for k in range(first, stop):
            weighted = x[weights + k] * x[c * n + k]
            plain += weighted
            squares += weighted * x[c * n + k]
        variance += squares - plain * plain / total
    return sqrt(max(variance / total, 1e-300))


def _growth(x: Any, n: int, channels: int, period: float, laps: int) -> tuple[float, float]:
    """Return the relative changes of the swing from the start to the middle, and on to the end."""
    length, edge = max(1, laps // 4) * period, n / 4
    last_start = max(n - 1 - length - edge, 0.0)
    first = _swing(x, n, channels, 0.0, length, edge)
    middle = _swing(x, n, channels, last_start / 2, length, edge)
    last = _swing(x, n, channels, last_start, length, edge)
    return (middle - first) / last, (last - middle) / last


def _is_steady(first: float, second: float, noise: float) -> bool:
    """Whether two changes of the swing have levelled off; a slow spiral keeps its rate."""
    trend = abs(second) > _STEADY + noise and first * second > 0 and abs(second) > 0.6 * abs(first)
    return abs(second) < 1e-3 + noise and abs(first) < 0.05 and not trend


def _wanders(
    x: Any, n: int, channels: int, channel: int, count: int, size: float, least: float
) -> bool:
    """Whether signals that do not repeat show no sign of settling into something that does.

    ``size`` is their swing, and a miss below the share ``least`` of it is nearly a repeat.
    """
    if count < _FEWEST_RISES_TO_WANDER or _slows_down(x, channels * n, count):
        return False
    nearest = inf  # the least miss of any period
    fading, all_fade = False, True  # whether that one shrinks with time; whether all do
    for rises in range(1, min((count - 1) // 4, _MOST_RISES_A_PERIOD) + 1):
        period = _period(x, n, channels, channel, count, rises)
        half = (n + int(period)) // 2
        late = _miss(x, n, channels, period, half, n, inf)
        # A spiral, or a cycle that drifts, misses by as much again in each further lap.
        if rises <= 2 and late < 0.25 * size and period < n / 8:
            four_laps = _miss(x, n, channels, 4 * period, half, n, inf)
            if late < least * size or four_laps > 3.5 * late:
                return False
        early = _miss(x, n, channels, period, 0, half, inf)
        all_fade = all_fade and late < 0.88 * early
        if early + late < nearest:
            nearest, fading = early + late, late < 0.6 * early
    return not (fading or all_fade)


def _slows_down(x: Any, rises: int, count: int) -> bool:
    """Whether the laps only get longer, as towards a heteroclinic cycle, or only shorter.

    The ``count`` rises are listed in ``x`` from ``rises`` on.
    """
    longer = shorter = True
    for k in range(rises + 2, rises + count):
        change = x[k] - 2 * x[k - 1] + x[k - 2]
        longer, shorter = longer and change >= -1, shorter and change <= 1
    change = x[rises + count - 1] - x[rises + count - 2] - (x[rises + 1] - x[rises])
    return (longer and change > 2) or (shorter and change < -2)


def _trend(x: Any, n: int, channels: int) -> float:
    """Return the swing's change in half the samples if it is steady, as that of modes is; or 0.

    Short windows show a small change, and long ones see through slow beats.
    """
    for windows, parts in ((6, 9), (3, 6)):
        part = (n - 1) / parts
        last = _swing(x, n, channels, 0.0, 2 * part, 2 * part)
        least, most = inf, -inf  # of the relative changes from one window to the next
        for k in range(1, windows):
            swing = _swing(x, n, channels, k * part, 2 * part, 2 * part)
            change = swing / last - 1
            least, most = min(least, change), max(most, change)
            last = swing
        even = windows > 3 or most - least < 0.3 * abs(most + least)
        if even and (least > 2e-4 or most < -2e-4):
            return abs(least + most) * parts / 4
    return 0.0
