"""When a run is stiff enough for an implicit solver to pay.

The costs are a model, in rough seconds, and never a clock, so that every run is repeatable.
"""

from typing import Any, NamedTuple

from .kernel import plan as at
from .kernel.packing import Tables

TRIAL_STEPS = 50
"""The implicit solver has to prove itself again after each so many steps."""
LARGEST_IMPLICIT = 100
"""Up to so many states, Radau's method is the kernel's, with dense matrices; beyond, SciPy's."""
_LEAST_GAIN = 0.075
"""A gain of fewer seconds is worth neither leaving a sweep's batch nor a wait for compiling."""


class Costs(NamedTuple):
    """What one step takes, by the explicit method and by Radau's."""

    explicit: float
    implicit: float

    @classmethod
    def of(cls, tables: Tables) -> "Costs":
        """Estimate them from a diagram's size."""
        size = float(tables.plan[at.STATES])
        explicit = 4e-7 + 1e-8 * (len(tables.values) + 5 * size) + 6e-5 * tables.python_stages
        if size <= LARGEST_IMPLICIT:
            return cls(explicit, (1.5 + size / 50) * explicit + 1e-8 * size**2 + 1e-10 * size**3)
        return cls(explicit, 3e-4 + 5 * explicit + 2e-9 * size**2)

    @property
    def slice(self) -> int:
        """The steps between two looks at Ctrl-C and the progress bar."""
        return int(min(2000, max(1, 0.02 / self.explicit)))

    @property
    def slices_per_review(self) -> int:
        """The slices that give enough steps to judge stiffness by."""
        return max(1, 200 // self.slice)

    def worth_a_trial(self, steps: Any, stiff_steps: Any, covered: Any, remaining: Any) -> Any:
        """Whether to try Radau, after ``steps`` that covered so much time; also for arrays.

        ``stiff_steps`` of them were held back by stability. Where noise hides that, a far longer
        way to go is reason enough.
        """
        # Both are seconds times `covered`, which may be 0: those left to go, and those of a trial.
        ahead = self.explicit * steps * remaining
        trial = max(TRIAL_STEPS * self.implicit, _LEAST_GAIN / 5) * covered
        return ((2 * stiff_steps > steps) & (ahead > 5 * trial)) | (ahead > 200 * trial)
