"""The routines of the games, the sources and the elementwise blocks.

Each takes its stage's record, and reads its input and writes its output in the work vector. `plan`
explains the arguments, and `simd` the arithmetic, which serves one run or several in lockstep.
"""

from . import plan as at
from .compiling import Integers, Numbers, Words
from .evaluation import parts
from .simd import absolute, after, fused, keep_loop_plain, larger, power, sine, smaller, where, zero


def tensor_payoff(
    record: Integers, plan: Integers, values: Numbers, work: Numbers, links: Words
) -> None:
    """Average each player's tensor over the later players' axes, then over the earlier ones'."""
    starts, tensors, x, out = parts(record, plan, values, work)
    players, scratch = record[at.PLAYERS], after(work, plan[at.CLOCK] + 1)
    profiles = 1
    for p in range(players):
        keep_loop_plain()
        profiles *= starts[p + 1] - starts[p]
    for p in range(players):
        tensor, size = after(tensors, p * profiles), profiles
        later_players = players - 1 - p
        for turn in range(players - 1):
            # So q's axis is always the last of those that are left, or else the first.
            q = players - 1 - turn if turn < later_players else turn - later_players
            strategy, actions = after(x, starts[q]), starts[q + 1] - starts[q]
            size //= actions
            entry_stride, action_stride = (actions, 1) if q > p else (1, size)
            for i in range(size):
                total = zero(x)
                for a in range(actions):
                    keep_loop_plain()
                    total = fused(tensor[i * entry_stride + a * action_stride], strategy[a], total)
                scratch[i] = total
            tensor = scratch
        for a in range(size):
            keep_loop_plain()
            out[starts[p] + a] = tensor[a]


def congestion(
    record: Integers, plan: Integers, values: Numbers, work: Numbers, links: Words
) -> None:
    """Put out −free flow − slope·x − crowding·x·|x|^(power − 1), for each route.

    The parameters are the power, then the free flows, the slopes and the crowding.
    """
    _, parameters, x, out = parts(record, plan, values, work)
    size, routes = record[at.OUTPUTS], after(parameters, 1)
    for i in range(size):
        steepness = routes[2 * size + i] * power(absolute(x[i]), parameters[0] - 1.0)
        out[i] = 0.0 - routes[i] - (routes[size + i] + steepness) * x[i]


def path_payoffs(
    record: Integers, plan: Integers, values: Numbers, work: Numbers, links: Words
) -> None:
    """Put out minus each path's cost: load the edges, price them, and add up along the path.

    The integers are three counts, the tolled edges, and the incidence matrix by columns. The
    parameters are each edge's coefficients from the constant up, and then the tolls' limits.
    """
    integers, costs, x, out = parts(record, plan, values, work)
    edges, tolls, terms, size = integers[0], integers[1], integers[2], record[at.OUTPUTS]
    tolled, starts = after(integers, 3), after(integers, 3 + tolls)
    used, limits = after(starts, size + 1), after(costs, edges * terms)
    loads = after(work, plan[at.CLOCK] + 1)
    prices = after(loads, edges + tolls)
    for e in range(edges + tolls):
        keep_loop_plain()
        loads[e] = zero(x)
    for i in range(size):
        for k in range(starts[i], starts[i + 1]):
            keep_loop_plain()
            loads[used[k]] = loads[used[k]] + x[i]
    for e in range(edges):
        total = zero(x)
        for k in range(terms):
            keep_loop_plain()
            total = fused(total, loads[e], costs[(e + 1) * terms - 1 - k])
        prices[e] = total
    for t in range(tolls):
        keep_loop_plain()
        prices[tolled[t]] = prices[tolled[t]] + loads[edges + t]
        prices[edges + t] = limits[t] - loads[tolled[t]]
    for i in range(size):
        total = zero(x)
        for k in range(starts[i], starts[i + 1]):
            keep_loop_plain()
            total = total - prices[used[k]]
        out[i] = total


def copy(record: Integers, plan: Integers, values: Numbers, work: Numbers, links: Words) -> None:
    """Put out the first of the inputs."""
    _, _, inputs, out = parts(record, plan, values, work)
    for i in range(record[at.OUTPUTS]):
        keep_loop_plain()
        out[i] = inputs[i]


def constant(
    record: Integers, plan: Integers, values: Numbers, work: Numbers, links: Words
) -> None:
    """Put out the parameters."""
    _, parameters, _, out = parts(record, plan, values, work)
    for i in range(record[at.OUTPUTS]):
        keep_loop_plain()
        out[i] = parameters[i]


def step(record: Integers, plan: Integers, values: Numbers, work: Numbers, links: Words) -> None:
    """Put out a step. The parameters are its time, the value before it, and the value after."""
    _, parameters, _, out = parts(record, plan, values, work)
    size, early = record[at.OUTPUTS], work[plan[at.CLOCK]] < parameters[0]
    for i in range(size):
        keep_loop_plain()
        out[i] = where(early, parameters[1 + i], parameters[1 + size + i])


def sinusoid(
    record: Integers, plan: Integers, values: Numbers, work: Numbers, links: Words
) -> None:
    """Put out a·sin(ωt + φ). The parameters are the amplitudes, frequencies and phases."""
    _, parameters, _, out = parts(record, plan, values, work)
    size, t = record[at.OUTPUTS], work[plan[at.CLOCK]]
    for i in range(size):
        keep_loop_plain()
        out[i] = parameters[i] * sine(parameters[size + i] * t + parameters[2 * size + i])


def clip(record: Integers, plan: Integers, values: Numbers, work: Numbers, links: Words) -> None:
    """Clip the input, but let NaN pass. The parameters are the lower bounds, then the upper."""
    _, bounds, inputs, out = parts(record, plan, values, work)
    size = record[at.OUTPUTS]
    for i in range(size):
        keep_loop_plain()
        out[i] = smaller(bounds[size + i], larger(bounds[i], inputs[i]))


def product(record: Integers, plan: Integers, values: Numbers, work: Numbers, links: Words) -> None:
    """Multiply the first half of the input by the second."""
    _, _, inputs, out = parts(record, plan, values, work)
    size = record[at.OUTPUTS]
    for i in range(size):
        keep_loop_plain()
        out[i] = inputs[i] * inputs[size + i]
