"""How much a search may spend, and what a report says of one that found nothing."""

from __future__ import annotations

import math
from typing import Literal, NamedTuple, TypeAlias

from nashloop.blocks.core.errors import AnalysisError
from nashloop.blocks.core.wording import quoted

from ..check.cut_loop import CutLoop
from ..check.seen_part import MOST_STATES

NONE_FOUND, UNTRIED = "none found", "left to a higher effort"
"""Why a rule that applies gave no proof."""

OUT_OF_WORK = 'the search ran out of work; effort="thorough" has no such limit'

EffortName: TypeAlias = Literal["quick", "normal", "thorough"]


class Effort(NamedTuple):
    """How much a search may spend. It is counted and never timed, so that answers repeat."""

    name: str
    budget: float
    """Units of work for a whole `certify`, in a loop of up to 300 states and actions."""
    work: float
    """The most for one rule's LMIs from a rest point, where each counts the cube of its rows."""
    boxes: int
    """The most boxes of branch and bound, in proving one fitted form."""
    steps: tuple[float, ...]
    """By what shares `certified_temperature` lowers the temperature, the finest last."""
    keeps_proof: bool = True
    """False if only the verdict is wanted; then no better proof is sought once there is one."""

    def budget_for(self, loop: CutLoop) -> float:
        """Return the budget, which for a larger loop grows as dense linear algebra does."""
        size = max(loop.diagram_flat.size, len(loop.strategies))
        return self.budget * max(1.0, size / MOST_STATES) ** 3

    @classmethod
    def named(cls, name: object) -> Effort:
        """Return the effort of this name, or raise `AnalysisError`."""
        for effort in EFFORTS:
            if isinstance(name, str) and effort.name == name:
                return effort
        raise AnalysisError(
            f"effort must be one of {quoted(e.name for e in EFFORTS)}; got {name!r}"
        )


EFFORTS = (
    Effort("quick", budget=90, work=0, boxes=0, steps=()),
    Effort("normal", budget=90, work=5e4, boxes=100_000, steps=(0.1, 0.03, 0.01)),
    Effort("thorough", budget=math.inf, work=1e6, boxes=1_500_000, steps=(0.05, 0.015, 0.004)),
)
