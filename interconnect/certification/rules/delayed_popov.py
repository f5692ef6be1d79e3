"""Popov's criterion with true delays, each as a rational model and a bounded remainder."""

from collections.abc import Iterator

import numpy as np

from nashloop.blocks.core.arrays import Array

from ..check.claim import Proof
from ..check.delayed_part import DelayedPart, DelayedPopovCheck
from ..check.linear_part import LINEAR_PART
from ..search.lmi import MOST_ROWS, check_size
from ..words.lmi_words import DelayedPopovWords
from .popov import amplitudes, popov_proofs
from .rule import Rule

_ROWS = {5: 16, 4: 24, 3: 32, 2: MOST_ROWS}
"""The search takes the most moments at which the LMI has no more than so many rows."""
_TOTAL = 1e3  # what no strategy excites takes all the room there is, and so costs digits


class DelayedPopov(Rule):
    """The same search as Popov's, with as many moments of each delay's past as it can afford."""

    name = "Popov with delays"
    check, words = DelayedPopovCheck, DelayedPopovWords
    applied: DelayedPopovCheck

    def candidates(self, cocoercivity: Array) -> Iterator[Proof]:
        rows, channels = self.applied.rows, self.applied.channels
        order = next((n for n, most in _ROWS.items() if rows + n * channels <= most), 1)
        check_size(rows + order * channels)
        part = self.applied.with_moments(order)
        sizes = self.applied.sizes | {LINEAR_PART: part.stored}
        return popov_proofs(self.name, part, sizes, _amplitudes(part), cocoercivity, _TOTAL)


def _amplitudes(part: DelayedPart) -> Array:
    derivative = part.equations.derivative.mid[:, : part.stored, : part.lead + part.stored]
    reach = amplitudes(derivative, part.lead)
    moments = reach[part.stored - part.order * part.late :].reshape(-1, part.late)
    return np.append(reach, moments.max(axis=0))
