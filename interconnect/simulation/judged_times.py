"""The times on which a run's outcome is judged, alone or in a sweep.

They are among a run's default times, so that as a rule it has them already.
"""

from __future__ import annotations

from dataclasses import dataclass
from math import ceil
from typing import Any

import numpy as np

from nashloop.blocks.core import Array, Indices

from ..analysis.verdict import ROUGHLY_CYCLING, TOO_SPARSE, UNDECIDED
from .request import affordable_rounds, default_times, rounds_by, times_of

_EARLY = 50  # times in the first half, spread geometrically
_FEWEST_LATE, _MOST_LATE = 250, 1000  # of the few; between these, 2·t_final are wanted
_FEW_ROUNDS, _MANY_ROUNDS = 1000, 50_000


@dataclass(frozen=True, eq=False)
class JudgedTimes:
    """The start, ``late`` times evenly spread over the last half, and the end.

    Some ``early`` times show how large the signals have been; strategies need none.
    In rounds, the many are successive ones, which may cover only the end of the last half.
    """

    t: Array
    late: slice
    in_rounds: bool = False

    @classmethod
    def few(cls, t_final: float, size: int, dt: float, *, early: bool = True) -> JudgedTimes:
        """Return the times that are tried first."""
        if dt:
            most = min(_FEW_ROUNDS, affordable_rounds(size))
            return cls._of_rounds(t_final, dt, most, spread=True, early=early)
        grid = default_times(t_final, size)
        wanted = max(_FEWEST_LATE, min(2 * t_final, _MOST_LATE))
        return cls._among(grid, max(1, int(len(grid) // 2 / wanted)), early)

    @classmethod
    def many(
        cls, t_final: float, size: int, dt: float, steps: int, *, early: bool = True
    ) -> JudgedTimes:
        """Return the times for a run of so many steps, if the few do not tell."""
        if dt:
            most = min(_MANY_ROUNDS, affordable_rounds(size))
            return cls._of_rounds(t_final, dt, most, spread=False, early=early)
        grid = default_times(t_final, size)
        if 2 * steps > len(grid):
            grid = default_times(t_final, size, steps)
        return cls._among(grid, 1, early)

    @classmethod
    def _among(cls, grid: Array, stride: int, early: bool) -> JudgedTimes:
        """Take from an even grid its ends, and every so many times of its last half."""
        middle = len(grid) // 2
        first = _early_rows(middle - 1) if early else np.zeros(0, int)
        # The end is out of step with the others, which shows a motion that is in step with them.
        late = grid[-2 : middle - 1 : -stride][::-1]
        t = np.concatenate([grid[:1], grid[first], late, grid[-1:]])
        return cls(t, slice(len(first) + 1, len(t) - 1))

    @classmethod
    def _of_rounds(
        cls, t_final: float, dt: float, most: int, *, spread: bool, early: bool
    ) -> JudgedTimes:
        """Take up to so many late rounds: ``spread`` over the last half, or the last ones."""
        last = int(rounds_by(t_final, dt))
        middle = last // 2
        stride = ceil((last - middle) / most) if spread else 1
        late = np.arange(last - 1, max(middle, last - stride * most) - 1, -stride)[::-1]
        first = np.union1d([0], _early_rows(middle)) if early else np.zeros(1, int)
        first = first[first < middle]
        t = times_of(np.concatenate([first, late, [last]]), t_final, dt)
        return cls(t, slice(len(first), len(t) - 1), in_rounds=True)

    @property
    def count(self) -> int:
        """The number of late times."""
        return int(self.late.stop - self.late.start)

    def are_too_few(self, codes: Any, steps: Any) -> Any:
        """Whether more samples may decide a run, or each of several, that took so many steps."""
        unsure = (codes == TOO_SPARSE) | (codes == ROUGHLY_CYCLING)
        return unsure | ((codes == UNDECIDED) & (self.in_rounds | (steps > 3 * self.count)))


def _early_rows(last: int) -> Indices:
    """Return whole numbers from 1 to ``last``, spread geometrically."""
    return np.unique((last ** np.linspace(0, 1, _EARLY)).astype(int))
