"""What the true delays of one run remember; `kernel.delay_stepper` reads and extends it.

A *segment* holds the delays' inputs over one step, as Chebyshev series. `kernel.plan` has the
layout. Each delay has two stages: one puts out the delayed signal, and one reads the input.
"""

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
        """Begin with constant inputs, taken from ``start``; point the ``links`` at the records."""
        stages = _delay_stages(flat)
        records = _delay_records(flat, stages, links)
        past_inputs = np.concatenate([start[flat.states[name]] for name in flat.delays])
        header = np.zeros(at.FIRST_DELAY)
        header[at.DELAYS], header[at.CHANNELS] = len(flat.delays), len(past_inputs)
        header[at.SEGMENTS] = header[at.JUMPED] = 1
        header[at.SMOOTHING], header[at.HIGHEST_ORDER] = _tracked_orders(flat, stages)
        past = _constant_segment(past_inputs, 2 * max(flat.delays.values()))
        self.shortest = min(flat.delays.values())
        self._first_segment = len(header) + records.size
        self._segment_size = len(past)
        self.array = np.concatenate([header, records.ravel(), past])

    @property
    def bytes_a_step(self) -> int:
        """The size of one segment."""
        return self._segment_size * self.array.itemsize

    @property
    def bytes_held(self) -> int:
        """The size of the segments that have not been dropped."""
        return int(self.array[at.SEGMENTS]) * self.bytes_a_step

    def make_room(self, steps: int) -> Array:
        """Return the array with room for so many more segments, dropping those that have passed."""
        first, width = self._first_segment, self._segment_size
        count = int(self.array[at.SEGMENTS])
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


def _delay_stages(flat: FlatForm) -> list[tuple[int, int]]:
    """Return, for each delay, the numbers of the stages of its output and of its input."""
    outputs, readers = {}, {}
    for number, stage in enumerate(flat.stages):
        if stage.name in flat.delays:
            if stage.map is flat.network.nodes[stage.name].equations.output:
                outputs[stage.name] = number
            else:
                readers[stage.name] = number
    return [(outputs[name], readers[name]) for name in flat.delays]


def _delay_records(flat: FlatForm, stages: list[tuple[int, int]], links: Indices) -> Array:
    """Return a row for each delay, and put where it will be in its output stage's link."""
    stage_records = tables_of(flat).records
    records, channels = np.zeros((len(stages), at.DELAY)), 0
    for d, (name, (output, reader)) in enumerate(zip(flat.delays, stages, strict=True)):
        size = length(flat.states[name])
        records[d, at.LAG] = flat.delays[name]
        records[d, at.CHANNEL], records[d, at.SIZE] = channels, size
        records[d, at.PLACE] = flat.states[name].start
        records[d, at.INPUT] = stage_records[reader, at.INPUT_START] + size  # it follows the state
        links[stage_records[output, at.LINK] + 1] = at.FIRST_DELAY + at.DELAY * d
        channels += size
    return records


def _constant_segment(inputs: Array, duration: float) -> Array:
    """Return a segment that ends at t = 0, in which the inputs are constant."""
    segment = np.zeros(at.SEGMENT + at.TERMS * len(inputs))
    segment[at.SEGMENT_START], segment[at.SEGMENT_LENGTH] = -duration, duration
    segment[at.JUMP_ORDER] = np.inf
    segment[at.SEGMENT :: at.TERMS] = inputs
    return segment


def _tracked_orders(flat: FlatForm, stages: list[tuple[int, int]]) -> tuple[int, int]:
    """Return how much smoother a jump is after each delay, and up to which order steps stop."""
    if _jumps_circulate(flat, stages):
        return 0, 0
    distinct, order = len(set(flat.delays.values())), _METHOD_ORDER + len(stages)
    while order > 1 and comb(order + distinct, distinct) > _MOST_BREAKPOINTS:
        order -= 1  # the step control has to find the rest
    return 1, order


def _jumps_circulate(flat: FlatForm, stages: list[tuple[int, int]]) -> bool:
    """Whether a jump can go round through the delays for ever, passing through no state."""
    reads = abs(flat.stage_inputs)
    jumping = [output for output, _ in stages]
    for _ in range(len(stages) + 1):  # a path through more delays than there are is a cycle
        reached = np.zeros(flat.width)
        for output in jumping:
            reached[flat.stages[output].outputs] = 1
        for stage in flat.stages:
            reached[stage.outputs] += (reads[stage.inputs] @ reached).any()
        jumping = [
            output
            for output, reader in stages
            if (reads[flat.stages[reader].inputs] @ reached).any()
        ]
        if not jumping:
            return False
    return True
