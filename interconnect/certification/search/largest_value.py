"""The longest step and the fastest rate for which a proof is found."""

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from nashloop.blocks.core.errors import AnalysisError

from ...analysis.critical_step import critical_step
from ...model.wiring import Wiring, classes_of_games, discretised, step_of
from ...simulation.progress import Progress
from ..check.checker import Checker
from ..check.claim import RuleNotApplicable
from ..check.composition.composed import interconnection_of
from ..check.cut_loop import CutLoop, closed_form
from ..rules import rules_at
from ..rules.rule import Stage
from .declarations import tested_checker
from .effort import Effort
from .proof_search import Search, with_idle_blocks_first

_TOLERANCE = 1e-3
_WIDEST = 1e6
"""How far from its first guess a search goes, either way."""


@np.errstate(all="ignore")  # as in `certify`
def certified_step(diagram: Wiring, effort: Effort, progress: bool) -> float | None:
    """Return the longest step with a proof of one point; see `Diagram.certified_step`."""
    _require_closed(diagram, "certified_step")
    guess = step_of(diagram) or 1.0
    try:  # what refuses every step, before the costly search for the critical one
        CutLoop(closed_form(discretised(diagram, guess)))
    except RuleNotApplicable:
        return None
    with suppress(AnalysisError):
        critical = None if classes_of_games(diagram) else critical_step(diagram)
        if critical == 0:
            return None
        guess = critical or guess
    tested = False  # what the blocks declare is sampled only once

    def holds(step: float) -> bool:
        nonlocal tested
        try:
            loop = CutLoop(closed_form(discretised(diagram, step)))
            checker = Checker(loop) if tested else tested_checker(loop)
        except RuleNotApplicable:
            return False
        tested = True
        rules = rules_at(Stage.COMPOSED, Stage.COMPOSED_AT_REST)
        variants = with_idle_blocks_first(checker)
        return any(Search(variant, effort).first(rules) for variant, _ in variants)

    return _largest(holds, guess, progress)


@np.errstate(all="ignore")
def certified_rate(diagram: Wiring, progress: bool) -> float | None:
    """Return the fastest rate with a proof; see `Diagram.certified_rate`."""
    _require_closed(diagram, "certified_rate")
    try:
        checker = tested_checker(CutLoop(closed_form(diagram)))
        parts = interconnection_of(checker.loop)
    except RuleNotApplicable:
        return None
    modes = np.linalg.eigvals(parts.state_rates.columns(parts.columns.states).ball().mid)
    searches = [Search(variant) for variant, _ in with_idle_blocks_first(checker)]

    def holds(rate: float) -> bool:
        return any(search.at_rate(rate) for search in searches)

    return _largest(holds, float(min(np.abs(modes), default=1.0)), progress)


def _require_closed(diagram: Wiring, method: str) -> None:
    if diagram.input_name is not None:
        raise AnalysisError(f"{method} needs a closed loop; close the diagram with a game")


def _largest(holds: Callable[[float], bool], guess: float, progress: bool) -> float | None:
    """Return the upper end of the range in which ``holds`` is true that lies nearest a guess."""
    with Progress("searching", math.inf, "{n} steps", shown=progress) as bar:

        def tried(value: float) -> bool:
            bar.advance()
            return holds(value)

        # Bracket the end between `low`, which holds, and `high`, which does not.
        low, high = guess, math.inf
        factor = 2.0
        while not tried(low):
            low, high = low / factor, low
            factor *= 2
            if low < guess / _WIDEST:
                return None
        while high == math.inf and low < guess * _WIDEST:
            if tried(4 * low):
                low *= 4
            else:
                high = 4 * low
        while low * (1 + _TOLERANCE) < high < math.inf:
            middle = math.sqrt(low * high)
            if tried(middle):
                low = middle
            else:
                high = middle
        # Right at the edge the solver's answer comes and goes, so stay a little below it.
        return low * (1 - _TOLERANCE) if tried(low * (1 - _TOLERANCE)) else low
