"""How much a search may spend, and what a report says of one that found nothing."""

from __future__ import annotations

from typing import Literal, NamedTuple, TypeAlias

from nashloop.blocks.core.errors import AnalysisError
from nashloop.blocks.core.wording import quoted

NONE_FOUND, UNTRIED = "none found", "left to a higher effort"
"""Why a rule that applies gave no proof."""

EffortName: TypeAlias = Literal["quick", "normal", "thorough"]


class Effort(NamedTuple):
    """How much a search may spend. It is counted and never timed, so that answers repeat."""

    name: str
    work: float
    """On one rule's LMIs from a rest point, each counting the cube of its rows."""
    boxes: int
    """On proving one fitted form."""
    steps: tuple[float, ...]
    """By what shares `certified_temperature` lowers the temperature, the finest last."""

    @classmethod
    def named(cls, name: object) -> Effort:
        for effort in EFFORTS:
            if isinstance(name, str) and effort.name == name:
                return effort
        raise AnalysisError(
            f"effort must be one of {quoted(e.name for e in EFFORTS)}; got {name!r}"
        )


EFFORTS = (
    Effort("quick", 0, 0, ()),
    Effort("normal", 5e4, 100_000, (0.1, 0.03, 0.01)),
    Effort("thorough", 1e6, 1_500_000, (0.05, 0.015, 0.004)),
)
