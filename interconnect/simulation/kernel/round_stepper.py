"""The rounds ξ⁺ = ξ + dt·dξ/dt, for one run or for several in lockstep.

`plan` explains the arguments' layout, and `simd` the lanes.
"""

from typing import Any

from . import plan as at
from .compiling import Floats, Integers, Numbers, Words, inlined
from .evaluation import right_hand_side
from .plan import STATE, STATUS, STEPS, TIME, WRITTEN
from .simd import absolute, after, any_lane, fused, keep_loop_plain, scalars, where, zero


def advance(
    plan: Integers,
    values: Numbers,
    links: Words,
    memory: Numbers,
    kept_rounds: Floats,
    states: Numbers,
    clock: Floats,
    sizes: Words,
    budget: int,
) -> None:
    """Play so many rounds, and write the states of ``kept_rounds``, which end with inf.

    ``clock`` has the step and the number of rounds, and ``sizes`` is as for `stepper.advance`.
    A run that fails keeps its last good state and its time, while those beside it go on.
    """
    dt, rounds, size, stride = clock[0], clock[1], plan[at.STATES], plan[at.STRIDE]
    for _ in range(sizes[0]):
        state = after(memory, STATE)
        slope, work = after(state, stride), after(state, at.VECTORS * stride)
        played, row = _first_lane(memory, STEPS), int(_first_lane(memory, WRITTEN))
        running, t = memory[STATUS] == at.RUNNING, memory[TIME]
        for i in range(size):
            keep_loop_plain()
            work[i] = state[i]
        for _ in range(budget):
            if not any_lane(running):
                break
            while kept_rounds[row] <= played:
                for i in range(size):
                    keep_loop_plain()
                    states[row * size + i] = state[i]
                row += 1
            if played == rounds:
                memory[STATUS] = where(running, at.FINISHED, memory[STATUS])
                break
            right_hand_side((plan, values, links), zero(memory) + played * dt, work, slope)
            total = zero(memory)
            for i in range(size):
                keep_loop_plain()
                work[i] = fused(dt, slope[i], work[i])
                total += absolute(work[i])
            good = running & (total <= at.LARGEST_STATE)
            memory[STATUS] = where(running ^ good, at.FAILED, memory[STATUS])
            for i in range(size):
                keep_loop_plain()
                state[i] = where(good, work[i], state[i])
            played += 1.0
            running = good
            t = where(good, played * dt, t)
        memory[TIME] = t
        memory[STEPS] = zero(memory) + played
        memory[WRITTEN] = zero(memory) + float(row)
        values, memory = after(values, sizes[1]), after(memory, sizes[2])
        states = after(states, sizes[3])


@inlined
def _first_lane(memory: Any, register: int) -> Any:
    """Return a register that is the same in all lanes, as a plain float."""
    return scalars(after(memory, register))[0]
