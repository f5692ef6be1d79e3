"""Wiring blocks into diagrams, and running, certifying and analysing them."""

from typing import TYPE_CHECKING

from nashloop._lazy import on_first_use
from nashloop.blocks.core.errors import DesignFileError

from .model.signals import Signal, stack

if TYPE_CHECKING:
    from .analysis import AnalysisError
    from .certification import Report
    from .certification.learner_passivity import Passivity
    from .diagram import Diagram
    from .falsification.falsify import falsify
    from .play import PlayWarning, diminishing
    from .simulation import Run, Sweep

__all__ = [
    "AnalysisError",
    "DesignFileError",
    "Diagram",
    "Passivity",
    "PlayWarning",
    "Report",
    "Run",
    "Signal",
    "Sweep",
    "diminishing",
    "falsify",
    "stack",
]

on_first_use(
    __name__,
    {
        ".analysis": ["AnalysisError"],
        ".certification": ["Report"],
        ".certification.learner_passivity": ["Passivity"],
        ".diagram": ["Diagram"],
        ".falsification.falsify": ["falsify"],
        ".play": ["PlayWarning", "diminishing"],
        ".simulation": ["Run", "Sweep"],
    },
)
