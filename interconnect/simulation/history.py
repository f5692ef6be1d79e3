"""What the delays of one run remember; `kernel.delay_stepper` reads and extends it."""

from math import comb

import numpy as np

from nashloop.blocks.core import Array, Indices

from ..model import FlatForm, length
from .kernel import plan as at
from .kernel.packing import tables_of
from .resources import require_memory

_METHOD_ORDER, _MOST_BREAKPOINTS = 8, 500


class History:
    """The kernel's array: a header, a row for each delay, and the segments still needed."""

    def __init__(self, flat: FlatForm, start: Array, links: Indices) -> None:
        records, delays = tables_of(flat).records, flat.delays
        stages = {name: list[int]() for name in delays}  # the output's, and then the input's
        for number, stage in enumerate(flat.stages):
            if stage.name in delays:
                is_output = stage.map is flat.network.nodes[stage.name].equations.output
                stages[stage.name].insert(0 if is_output else 1, number)
        rows, channels = np.zeros((len(delays), at.DELAY)), 0
        for d, (name, (output, reader)) in enumerate(stages.items()):
            place, size = flat.states[name].start, length(flat.states[name])
            rows[d, : at.CURSOR] = (
                delays[name],
                channels,
                size,
                place,
                records[reader, at.GIVEN] + size,
            )
            links[records[output, at.LINK] + 1] = at.FIRST_DELAY + at.DELAY * d
            channels += size
        self.shortest = min(delays.values())
        header = np.zeros(at.FIRST_DELAY)
        header[[at.DELAYS, at.CHANNELS, at.SEGMENTS, at.JUMPED]] = len(delays), channels, 1, 1
        header[[at.SMOOTHING, at.HIGHEST_ORDER]] = _tracked_orders(flat, list(stages.values()))
        before = np.zeros(at.SEGMENT + at.TERMS * channels)
        before[: at.SEGMENT] = -2 * max(delays.values()), np.inf, 2 * max(delays.values())
        before[at.SEGMENT :: at.TERMS] = np.concatenate([start[flat.states[n]] for n in delays])
        self._first, self._width = len(header) + rows.size, len(before)
        self.array = np.concatenate([header, rows.ravel(), before])

    @property
    def bytes_a_step(self) -> int:
        """The size of one segment."""
        return self._width * self.array.itemsize

    @property
    def bytes_held(self) -> int:
        """The size of the segments that have not been dropped."""
        return int(self.array[at.SEGMENTS]) * self.bytes_a_step

    def make_room(self, steps: int) -> Array:
        """Return the array with room for so many more segments, dropping those that have passed."""
        first, width, count = self._first, self._width, int(self.array[at.SEGMENTS])
        if first + (count + steps) * width > len(self.array):
            cursors = self.array[at.FIRST_DELAY + at.CURSOR : first : at.DELAY]
            passed = int(cursors.min())
            cursors -= passed
            self.array[at.SEGMENTS] = count - passed
            kept = self.array[first + passed * width : first + count * width]
            size = first + 2 * len(kept) + steps * width
            require_memory(size, "the delays' history", "shorten the delay, or loosen rtol")
            array = self.array if size <= len(self.array) else np.empty(size)
            array[:first], array[first : first + len(kept)] = self.array[:first], kept
            self.array = array
        return self.array


def _tracked_orders(flat: FlatForm, stages: list[list[int]]) -> tuple[int, int]:
    """Return how much smoother a jump is after each delay, and up to which order steps stop for it.

    It is no smoother if it can come round to a delay's input without passing through a state.
    """
    reads = abs(flat.stage_inputs)
    reached = np.zeros(flat.width)
    for output, _ in stages:
        reached[flat.stages[output].outputs] = 1
    for _ in range(len(stages) + 1):  # a path through more delays than there are is a cycle
        for stage in flat.stages:
            reached[stage.outputs] += (reads[stage.inputs] @ reached).any()
        fed = [(reads[flat.stages[reader].inputs] @ reached).any() for _, reader in stages]
        reached = np.zeros(flat.width)
        for (output, _), hit in zip(stages, fed, strict=True):
            reached[flat.stages[output].outputs] = hit
        if not reached.any():
            break
    else:
        return 0, 0
    distinct, order = len(set(flat.delays.values())), _METHOD_ORDER + len(stages)
    while order > 1 and comb(order + distinct, distinct) > _MOST_BREAKPOINTS:
        order -= 1  # the step control has to find the rest
    return 1, order
