"""The routines of the population blocks, as `blocks.populations.shares` defines them.

A flow is a routine that writes one population's dx/dt from its shares and payoffs. The stage's
links have one for each population, and a word that is handed to it: 0, or where a user's protocol
is. `plan` explains the other arguments, and `simd` the arithmetic.
"""

from math import e, log2
from typing import Any

from nashloop.blocks.populations.shares import FLOOR

from . import plan as at
from .compiled_choices import power_of_two
from .compiling import Integers, Numbers, Words, inlined
from .evaluation import parts
from .simd import (
    after,
    any_lane,
    call,
    fused,
    keep_loop_plain,
    larger,
    logarithm,
    smaller,
    where,
    zero,
)

_LOG2_E = log2(e)


@inlined
def _on_simplex(count: int, state: Any, x: Any) -> None:
    """Write the state clipped at 0 and rescaled to sum to 1; uniform shares if none is positive."""
    total = zero(x)
    for i in range(count):
        keep_loop_plain()
        total += larger(0.0, state[i])
    empty = where(total == 0.0, 1.0, 0.0)
    scale = 1.0 / fused(empty, float(count), total)
    for i in range(count):
        keep_loop_plain()
        x[i] = (larger(0.0, state[i]) + empty) * scale


def shares(record: Integers, plan: Integers, values: Numbers, work: Numbers, links: Words) -> None:
    """Put out the state, clipped at 0 and rescaled."""
    starts, _, state, x = parts(record, plan, values, work)
    for p in range(record[at.PLAYERS]):
        _on_simplex(starts[p + 1] - starts[p], after(state, starts[p]), after(x, starts[p]))


def share_dynamics(
    record: Integers, plan: Integers, values: Numbers, work: Numbers, links: Words
) -> None:
    """Put out the rates of all populations' shares, and then of the scores that some keep.

    The input is the state and then the payoffs. Each population has four parameters: its scores'
    γ or 0, whether it imitates, and two for its flow.
    """
    starts, all_parameters, state, out = parts(record, plan, values, work)
    players, flow_links = record[at.PLAYERS], after(links, record[at.LINK] + 1)
    first_score = starts[players]
    nan_flag = zero(work)
    for p in range(players):
        first, count = starts[p], starts[p + 1] - starts[p]
        parameters = after(all_parameters, 4 * p)
        x, u = after(work, plan[at.CLOCK] + 1), after(state, record[at.OUTPUTS] + first)
        _on_simplex(count, after(state, first), x)
        if any_lane(parameters[0] > 0.0):  # the flow then reads the payoffs less the scores
            surplus = after(x, count)
            for i in range(count):
                keep_loop_plain()
                surplus[i] = u[i] - state[first_score + i]
                out[first_score + i] = parameters[0] * surplus[i]
            u = surplus
            first_score += count
        flow = after(out, first)
        call(flow_links[2 * p], (count, after(parameters, 2), x, u, flow, flow_links[2 * p + 1]))
        # An imitated share below FLOOR is stored on a slower scale; see `shares.FLOOR`.
        least_pace = 1.0 - parameters[1]
        for i in range(count):
            keep_loop_plain()
            pace = larger(least_pace, smaller(x[i] * (1 / FLOOR), 1.0))
            flow[i] = fused(pace, flow[i], x[i] - state[first + i])  # drawn back to the simplex
            nan_flag = fused(0.0, flow[i], nan_flag)
    if links[at.CALLBACK] and not any_lane(nan_flag == 0.0):  # Python says what is wrong
        call(links[at.PYTHON], (record, plan, values, work, links))


@inlined
def _average(count: int, x: Any, u: Any) -> Any:
    total = zero(x)
    for i in range(count):
        keep_loop_plain()
        total = fused(x[i], u[i], total)
    return total


def smith(
    count: int, parameters: Numbers, x: Numbers, u: Numbers, flow: Numbers, word: int
) -> None:
    """Between two actions, the agents of the worse one move."""
    for i in range(count):
        total = zero(x)
        for j in range(count):
            keep_loop_plain()
            gain = u[i] - u[j]
            total = fused(gain, where(gain > 0.0, x[j], x[i]), total)
        flow[i] = total


def bnn(count: int, parameters: Numbers, x: Numbers, u: Numbers, flow: Numbers, word: int) -> None:
    """Agents move to the actions that earn more than the average."""
    average, total = _average(count, x, u), zero(x)
    for i in range(count):
        keep_loop_plain()
        flow[i] = larger(0.0, u[i] - average)
        total += flow[i]
    for i in range(count):
        keep_loop_plain()
        flow[i] = flow[i] - x[i] * total


def logit(
    count: int, parameters: Numbers, x: Numbers, u: Numbers, flow: Numbers, word: int
) -> None:
    """The flow is softmax(u/ε) − x; its parameter is ε."""
    highest, total = u[0], zero(x)
    scale = smaller(_LOG2_E / parameters[0], 1e308)
    for i in range(1, count):
        keep_loop_plain()
        highest = larger(u[i], highest)
    for i in range(count):
        keep_loop_plain()
        flow[i] = power_of_two((u[i] - highest) * scale)
        total += flow[i]
    share = 1.0 / total
    for i in range(count):
        keep_loop_plain()
        flow[i] = flow[i] * share - x[i]


def imitation(
    count: int, parameters: Numbers, x: Numbers, u: Numbers, flow: Numbers, word: int
) -> None:
    """The replicator dynamics for the fitness a·u − b·log x; its parameters are a and b."""
    for i in range(count):
        keep_loop_plain()
        flow[i] = parameters[0] * (u[i] - u[0])
    if any_lane(parameters[1] > 0.0):
        for i in range(count):
            keep_loop_plain()
            # Below FLOOR, the true log x is log FLOOR − depth.
            depth = larger(FLOOR / larger(x[i], at.RELATIVE_ATOL) - 1.0, 0.0)
            flow[i] = fused(parameters[1], depth - logarithm(larger(x[i], FLOOR)), flow[i])
    average = _average(count, x, flow)
    for i in range(count):
        keep_loop_plain()
        flow[i] = x[i] * (flow[i] - average)
