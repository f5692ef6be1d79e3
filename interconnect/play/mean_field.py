"""Whether sampled play has the diagram's ODE as its mean field.

The samples are unbiased, so the ODE is the mean field if the state's derivative is affine in them.
Otherwise it seldom is: the mean of a reply to random payoffs is not the reply to their mean.

A *stage* is a nonlinear block's map. A *work vector* is the state followed by the stages' outputs.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from nashloop.blocks.core import Array, quoted

from ..model import FlatForm
from ..model.stages import Stage

_TRIALS = 30  # the recorded rounds at which a block is tested for being affine


class MeanField(NamedTuple):
    """The nonlinear blocks between the samples and the state, and one seen not to be affine."""

    readers: tuple[str, ...] = ()
    nonlinear_reader: str | None = None

    @classmethod
    def of(
        cls, flat: FlatForm, sampled: Collection[str], times: Array, work_vectors: Array
    ) -> "MeanField":
        """Judge one replica's records; ``sampled`` names the stages that hold the samples."""
        samples = [stage for stage in flat.stages if stage.name in sampled]
        readers = _readers(flat, samples)
        if not readers:
            return cls()
        names = tuple(dict.fromkeys(stage.name for stage in readers))
        trials = np.unique(np.linspace(1, len(times) - 1, _TRIALS).astype(int)).tolist()
        for k in trials:
            # At one state: the last record's samples, this round's, and halfway between them.
            before, now = work_vectors[k - 1], work_vectors[k]
            first, middle, last = (
                flat.work(
                    times.item(k),
                    now[: flat.size],
                    {sample.name: work[sample.outputs] for sample in samples},
                )
                for work in (before, (before + now) / 2, now)
            )
            second_difference = np.abs(first + last - 2 * middle)
            sizes = np.abs(first) + np.abs(last)
            read = abs(flat.stage_inputs) @ sizes
            for stage in readers:
                rounding = 1e-9 * (sizes[stage.outputs].max() + read[stage.inputs].max())
                if second_difference[stage.outputs].max() > rounding:
                    return cls(names, stage.name)
        return cls(names)

    @property
    def warning(self) -> str:
        """Why the ODE is not the mean field."""
        return (
            f"the ODE is not the mean field of this play: '{self.nonlinear_reader}' reads the "
            "samples and is not affine in them, so small steps do not average the noise away. "
            "Put a lag, such as DiscountedIntegrator, before it, or use euler"
        )

    def __str__(self) -> str:
        if self.nonlinear_reader:
            return (
                f"The ODE is not the mean field of these runs, as '{self.nonlinear_reader}' is not "
                "affine in the samples. A certificate says nothing of them."
            )
        if self.readers:
            return (
                f"The ODE is the mean field if {quoted(self.readers)} is affine in the samples, as "
                "it was where tried. A certificate speaks of the ODE, not of these runs."
            )
        return "A certificate speaks of the ODE, which is the mean field, not of these runs."


def _readers(flat: FlatForm, samples: list[Stage]) -> list[Stage]:
    """Return the other stages that a round's samples reach, and that move the state."""
    is_random, reached = np.zeros(flat.width), []
    reads = abs(flat.stage_inputs)
    for stage in flat.stages:
        if stage in samples:
            is_random[stage.outputs] = 1.0
        elif (reads[stage.inputs] @ is_random).any():
            is_random[stage.outputs] = 1.0
            reached.append(stage)
    # Backwards, keep the stages that the state's derivative reads, or that a kept stage reads.
    moves = abs(flat.dynamics).sum(axis=0)
    readers: list[Stage] = []
    for stage in reversed(reached):
        if moves[stage.outputs].any():
            moves = moves + reads[stage.inputs].sum(axis=0)
            readers.insert(0, stage)
    return readers
