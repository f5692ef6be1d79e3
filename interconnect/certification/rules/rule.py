"""A rule binds a name to a check, to its words, and to a search for what the check accepts."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from enum import Enum, auto
from typing import ClassVar

import numpy as np

from nashloop.blocks.core.arrays import Array

from ..check.base import Check
from ..check.checker import Checker
from ..check.claim import Proof
from ..search.effort import Effort
from ..words.proof_words import Words


class Stage(Enum):
    """When a rule is tried. Within a stage, the order is that of `RULES`."""

    PLAIN_SUM = auto()
    """First, and even with ``sharper=False``."""
    SHARPER = auto()
    """A proof holds at every higher temperature too, as the plain sum's does."""
    CAPPED = auto()
    """For one temperature alone, but quicker than the search for a witness."""
    FROM_REST_POINT = auto()
    """A proof is for one temperature alone."""
    COMPOSED = auto()
    """For any wiring. A proof holds at every higher temperature too."""
    COMPOSED_AT_REST = auto()
    """The same, from an enclosed rest point, and so for one temperature alone."""
    RATE = auto()
    """Only where a rate is asked for."""
    SET = auto()
    """Last: the strategies are only shown to approach the set of rest points."""


class Rule(ABC):
    """One way to prove convergence, for one loop. Only its `check` is trusted.

    The constructor raises `RuleNotApplicable` if the rule does not cover the loop. It is called
    wherever a proof is verified or worded, so a search's costs and limits do not belong in it.
    """

    name: ClassVar[str]
    family: ClassVar[str] = ""
    """If rules share one, a report says under that name why none of them gave a proof."""
    check: ClassVar[type[Check]]
    words: ClassVar[type[Words]]
    stage: ClassVar[Stage] = Stage.SHARPER
    is_costly: ClassVar[bool] = False
    """Whether its search is left out where a proof is unlikely."""

    def __init_subclass__(cls) -> None:
        if hasattr(cls, "check") and cls.check.claim.one_point == (cls.stage is Stage.SET):
            raise TypeError(f"{cls.__name__}: Stage.SET is for just the checks that claim a set")

    def __init__(self, checker: Checker) -> None:
        self.check.require_kinds(checker.loop, f"the rule {self.name!r}")
        self.loop, self.integrators = checker.loop, checker.integrators
        self.applied = checker.applied(self.check)
        """The check, set up for this loop."""

    @abstractmethod
    def candidates(self, cocoercivity: Array) -> Iterator[Proof]:
        """Yield proofs worth checking. Nothing here is trusted, so it may use a solver."""

    def search(
        self, cocoercivity: Array, effort: Effort, advance: Callable[[], None]
    ) -> Iterator[Proof]:
        """Yield the `candidates`. A long search heeds the effort, and calls ``advance`` often."""
        return self.candidates(cocoercivity)

    def with_storages(self, proof: Proof) -> Proof:
        """Return an accepted proof with whatever else V needs, which may be costly to find."""
        return proof

    def lyapunov(self, proof: Proof, states: Array, rest: Array) -> tuple[Array, Array]:
        """Return V less its Bregman divergences, at each row of states, and their factors."""
        raise NotImplementedError

    def whole_lyapunov(self, proof: Proof, times: Array, states: Array) -> Array | None:
        """Return all of V in place of `lyapunov`, if it is not measured from a rest point."""
        return None

    def works(self, times: Array, states: Array) -> Array:
        """Return the work vector of the loop's `upstream_flat` for each row of states."""
        flat = self.loop.upstream_flat
        return np.array([flat.work(t, state) for t, state in zip(times, states, strict=True)])
