"""Composing the blocks' certificates into a proof of convergence."""

from ..falsification.counterexample import Counterexample
from ..falsification.falsify import falsify
from .basin import Basin
from .check.claim import Proof, Witness
from .report import Report

__all__ = ["Basin", "Counterexample", "Proof", "Report", "Witness", "falsify"]
