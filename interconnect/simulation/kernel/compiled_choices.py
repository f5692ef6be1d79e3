"""The routines of the choice maps. Their first parameters are the inverse temperatures.

Those include the map's constant factor, such as log₂e for the soft-max. Each routine takes its
stage's record, and reads its input and writes its output in the work vector. `plan` explains the
arguments, and `simd` the arithmetic, which serves one run or several in lockstep.
"""

from typing import Any

import numpy as np

from . import plan as at
from .compiling import Integers, Numbers, Words, inlined, inner
from .evaluation import parts
from .simd import (
    absolute,
    after,
    any_lane,
    exponent_from_low_bits,
    fused,
    keep_apart,
    keep_loop_plain,
    larger,
    root,
    smaller,
    where,
    zero,
)

_LOG2_E = 1.4426950408889634
_ROUNDER = 1.5 * 2.0**52 + 1023  # adding it leaves a biased exponent in the low bits
# (2ʳ − 1)/r, interpolated at the Chebyshev points of [−1/2, 1/2]; 2ʳ is then right to 2e-17.
_SERIES = (
    *(0.6931471805599453, 0.24022650695910097, 0.0555041086648216, 0.009618129107606888),
    *(0.0013333558146416936, 0.0001540353044173605, 1.525273382983612e-05, 1.321544258792169e-06),
    *(1.0178062445845774e-07, 7.072585949269223e-09, 4.4549605981865186e-10),
)


@inlined
def power_of_two(x: Any) -> Any:
    """Return 2ˣ for x ≤ 0 to two ulps, with no branch or table, so that it vectorises."""
    rounded = x + _ROUNDER
    c = _SERIES
    r = x - (rounded - _ROUNDER)  # x less the nearest integer
    r2 = r * r
    r4 = r2 * r2
    low = fused(fused(c[3], r, c[2]), r2, fused(c[1], r, c[0]))
    middle = fused(fused(c[7], r, c[6]), r2, fused(c[5], r, c[4]))
    high = fused(c[10], r2, fused(c[9], r, c[8]))
    scale = exponent_from_low_bits(rounded)
    series = fused(fused(high, r4, middle), r4, low)
    return where(x < -1022.0, 0.0, fused(series, r * scale, scale))


@inlined
def _small_soft_max(
    actions: int, players: int, inverse_temperatures: Any, z: Any, x: Any, few_players: bool
) -> None:
    """The soft-max for two or three actions each, in registers; the best score's weight is 1."""
    for p in range(players):
        if few_players:
            keep_loop_plain()
        i, scale = actions * p, inverse_temperatures[p]
        # "Better" and "worse" compare the first two actions.
        first_leads = z[i] > z[i + 1]
        better, worse = larger(z[i], z[i + 1]), where(first_leads, z[i + 1], z[i])
        if actions == 2:
            worse_weight = power_of_two((worse - better) * scale)
            better_weight = zero(x) + 1.0
            share = 1.0 / (1.0 + worse_weight)
        else:
            beats_third = better > z[i + 2]
            gap = absolute(better - z[i + 2])
            worse_weight = power_of_two((worse - larger(better, z[i + 2])) * scale)
            gap_weight = power_of_two(gap * (0.0 - scale))
            better_weight = where(beats_third, 1.0, gap_weight)
            share = 1.0 / (1.0 + worse_weight + gap_weight)
            x[i + 2] = where(beats_third, gap_weight, 1.0) * share
        x[i] = where(first_leads, better_weight, worse_weight) * share
        x[i + 1] = where(first_leads, worse_weight, better_weight) * share


def _small_routine(actions: int, few_players: bool) -> Any:
    """Return the soft-max's routine for so many actions. With many players it is vectorised."""
    compiled = inlined if few_players else inner

    @compiled
    def loop(players: int, inverse_temperatures: Any, z: Any, x: Any) -> None:
        if not few_players:
            keep_apart()  # or LLVM takes x[i] and x[i + 1] for two arrays, and finds they overlap
        _small_soft_max(
            np.intp(actions), players, inverse_temperatures, z, x, np.bool_(few_players)
        )

    def stage(
        record: Integers, plan: Integers, values: Numbers, work: Numbers, links: Words
    ) -> None:
        _, inverse_temperatures, z, x = parts(record, plan, values, work)
        loop(np.intp(record[at.PLAYERS]), inverse_temperatures, z, x)

    return stage


soft_max_of_2 = _small_routine(2, few_players=True)
soft_max_of_3 = _small_routine(3, few_players=True)
many_soft_maxes_of_2 = _small_routine(2, few_players=False)
many_soft_maxes_of_3 = _small_routine(3, few_players=False)


@inlined
def shifted(record: Any, plan: Any, values: Any, work: Any) -> tuple[Any, int, Any]:
    """Put out z − max z times each player's inverse temperature.

    Return the players' first channels, the number of players, and that output.
    """
    starts, inverse_temperatures, scores, out = parts(record, plan, values, work)
    for p in range(record[at.PLAYERS]):
        first, last = starts[p], starts[p + 1]
        highest, scale = scores[first], inverse_temperatures[p]
        for i in range(first + 1, last):
            keep_loop_plain()
            highest = larger(scores[i], highest)
        for i in range(first, last):
            keep_loop_plain()
            out[i] = (scores[i] - highest) * scale
    return starts, record[at.PLAYERS], out


def soft_max(
    record: Integers, plan: Integers, values: Numbers, work: Numbers, links: Words
) -> None:
    """Turn shifted scores into logit strategies."""
    starts, players, x = shifted(record, plan, values, work)
    for i in range(starts[players]):
        x[i] = power_of_two(x[i])
    for p in range(players):
        first, last = starts[p], starts[p + 1]
        total = x[first]
        for i in range(first + 1, last):
            keep_loop_plain()
            total += x[i]
        share = 1.0 / total
        for i in range(first, last):
            keep_loop_plain()
            x[i] = x[i] * share


@inlined
def _onto_simplex(x: Any, first: int, last: int, mass: Any) -> None:
    """Project one player's shifted scores, by raising a threshold until it holds."""
    threshold = zero(x) - mass
    rising = True
    while rising:
        total, count = zero(x) - mass, zero(x)
        for i in range(first, last):
            keep_loop_plain()
            total += where(x[i] > threshold, x[i], 0.0)
            count += where(x[i] > threshold, 1.0, 0.0)
        rising = any_lane(total / count > threshold)
        threshold = larger(total / count, threshold)
    for i in range(first, last):
        keep_loop_plain()
        x[i] = larger(0.0, x[i] - threshold)


def sparse_max(
    record: Integers, plan: Integers, values: Numbers, work: Numbers, links: Words
) -> None:
    """Project shifted scores on the simplices."""
    starts, players, x = shifted(record, plan, values, work)
    for p in range(players):
        _onto_simplex(x, starts[p], starts[p + 1], zero(x) + 1.0)


def ent_max(record: Integers, plan: Integers, values: Numbers, work: Numbers, links: Words) -> None:
    """Turn halved shifted scores into max(z − τ, 0)²; Newton's steps rise to τ."""
    starts, players, x = shifted(record, plan, values, work)
    for p in range(players):
        first, last = starts[p], starts[p + 1]
        threshold, total = zero(x) - 1.0, zero(x)
        rising = True
        while rising:  # a lane that has arrived repeats its last step, so it keeps its bits
            total = slope = zero(x)
            for i in range(first, last):
                keep_loop_plain()
                excess = larger(0.0, x[i] - threshold)
                total, slope = fused(excess, excess, total), slope + excess
            onward = threshold + (total - root(total)) / slope
            rising = any_lane(onward > threshold)
            threshold = larger(onward, threshold)
        for i in range(first, last):
            keep_loop_plain()
            excess = larger(0.0, x[i] - threshold)
            x[i] = excess * excess / total


@inlined
def _on_sets(record: Any, plan: Any, values: Any, work: Any) -> tuple[Any, Any, Any, Any, Any]:
    """Put out z/ε, less its highest for a player on a simplex.

    Return the players' first channels, a flag for each that is set for a simplex, the lower and the
    upper bounds, and that output. A simplex's upper bound is its mass.
    """
    starts, parameters, scores, x = parts(record, plan, values, work)
    players = record[at.PLAYERS]
    is_simplex, lower = after(starts, players + 1), after(parameters, players)
    for p in range(players):
        first, last = starts[p], starts[p + 1]
        highest = zero(x)
        if is_simplex[p]:
            highest = scores[first]
            for i in range(first + 1, last):
                keep_loop_plain()
                highest = larger(scores[i], highest)
        for i in range(first, last):
            keep_loop_plain()
            x[i] = (scores[i] - highest) * parameters[p]
    return starts, is_simplex, lower, after(lower, starts[players]), x


def project_on_sets(
    record: Integers, plan: Integers, values: Numbers, work: Numbers, links: Words
) -> None:
    """Project z/ε on boxes, and on simplices of any mass."""
    starts, is_simplex, lower, upper, x = _on_sets(record, plan, values, work)
    for p in range(record[at.PLAYERS]):
        first, last = starts[p], starts[p + 1]
        if is_simplex[p]:
            _onto_simplex(x, first, last, upper[first])
        else:
            for i in range(first, last):
                keep_loop_plain()
                x[i] = smaller(upper[i], larger(lower[i], x[i]))


def entropy_on_sets(
    record: Integers, plan: Integers, values: Numbers, work: Numbers, links: Words
) -> None:
    """The logistic map on boxes, and the soft-max on simplices of any mass."""
    starts, is_simplex, lower, upper, x = _on_sets(record, plan, values, work)
    for p in range(record[at.PLAYERS]):
        first, last = starts[p], starts[p + 1]
        total = zero(x)
        for i in range(first, last):
            keep_loop_plain()
            weight = power_of_two(absolute(x[i]) * -_LOG2_E)
            if is_simplex[p]:
                x[i], total = weight, total + weight
            else:
                gap = (upper[i] - lower[i]) * (weight / (1.0 + weight))
                x[i] = where(x[i] > 0.0, upper[i] - gap, lower[i] + gap)
        if is_simplex[p]:
            for i in range(first, last):
                keep_loop_plain()
                x[i] = x[i] / total * upper[first]
