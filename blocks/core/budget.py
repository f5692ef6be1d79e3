"""Limits on work that is counted and never timed, so that answers repeat.

Each costly step calls `spend` with an estimate, from its sizes, of the microseconds that it takes
on the machine of docs/performance.md. A step whose result outlives the call must not: the count
would then depend on what was asked before.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass

UNIT = 1e5
"""Microseconds in a unit of work, which is the benchmarks' hand-written run."""
_SHARE_OF_AN_ATTEMPT = 0.7


class OutOfWork(Exception):
    """The next step does not fit in a budget. That decides nothing about what was asked."""


@dataclass
class Budget:
    """Units of work, and whether a step was refused, here or in a budget within this one."""

    limit: float
    spent: float = 0.0
    refused: bool = False
    progress: Callable[[float], None] | None = None


_BUDGETS: ContextVar[tuple[Budget, ...]] = ContextVar("budgets", default=())
"""The budgets that are in force, the outermost first. A step counts against them all."""


@contextmanager
def limited(units: float, progress: Callable[[float], None] | None = None) -> Iterator[Budget]:
    """Allow so much work, within any outer limits; ``progress`` is told how much is spent."""
    budget = Budget(units, progress=progress)
    token = _BUDGETS.set((*_BUDGETS.get(), budget))
    try:
        yield budget
    finally:
        _BUDGETS.reset(token)


@contextmanager
def attempt(out_of_work: Callable[[], None] = lambda: None) -> Iterator[Budget]:
    """Allow most of the work that is left, so that what follows has some too.

    If a step does not fit, the rest of the body is left out, and ``out_of_work`` is called.
    """
    with limited(_SHARE_OF_AN_ATTEMPT * work_left() / UNIT) as budget, suppress(OutOfWork):
        yield budget
    if budget.refused:
        out_of_work()


def work_left() -> float:
    """Return the most microseconds that `spend` would now accept."""
    return UNIT * min((budget.limit - budget.spent for budget in _BUDGETS.get()), default=math.inf)


def spend(microseconds: float) -> None:
    """Count a step before it is taken, or raise `OutOfWork` if it does not fit."""
    budgets = _BUDGETS.get()
    units = microseconds / UNIT
    if any(budget.spent + units > budget.limit for budget in budgets):
        for budget in budgets:
            budget.refused = True
        raise OutOfWork
    for budget in budgets:
        budget.spent += units
        if budget.progress:
            budget.progress(budget.spent)
