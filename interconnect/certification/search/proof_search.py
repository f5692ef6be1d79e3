"""Trying the rules, the cheapest first.

Anchoring replaces a soft-max's global cocoercivity by the larger one that holds when one of the two
strategies is the rest point's. Any rule whose check is a `SectorCheck` can then be tried again.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import cached_property
from itertools import chain
from typing import NamedTuple, TypeAlias

import numpy as np

from nashloop.blocks.core.arrays import Array
from nashloop.blocks.core.budget import Budget, attempt
from nashloop.blocks.core.definite import Margin
from nashloop.blocks.core.layout import centre

from ..check.base import SectorCheck
from ..check.checker import Checker
from ..check.claim import (
    BeyondEffort,
    OtherKindOfLoop,
    Proof,
    RuleNotApplicable,
    Skipped,
)
from ..check.cut_loop import cocoercivity_of
from ..check.idle_blocks import with_idle_as_wires
from ..rules import RULES, proved_margin
from ..rules.composition import ComposedRate
from ..rules.rule import Rule
from .effort import EFFORTS, NONE_FOUND, OUT_OF_WORK, UNTRIED, Effort
from .limit_point import limit_point
from .stated_bounds import idle_bounds

Proved: TypeAlias = tuple[Proof, Margin]
"""A proof that its check has accepted, with the margin that it found."""


class Anchor(NamedTuple):
    """The scores at rest, and an estimate of each player's c in Δx·Δz ≥ cε|Δx|² there."""

    scores: Array
    constants: Array


def with_idle_blocks_first(checker: Checker) -> list[tuple[Checker, dict[str, Array]]]:
    """Return the checker with idle blocks as wires, if any are, and then the given one.

    A block is idle if its input ends where it acts as a wire, as in a wide saturation. Each checker
    comes with the bounds on those inputs, which a proof that it accepts must state as ``idle``.
    """
    if idle := idle_bounds(checker.loop):
        return [(Checker(with_idle_as_wires(checker.loop, idle)), idle), (checker, {})]
    return [(checker, {})]


class Search:
    """One search; ``notes`` says why each rule gave nothing, and ``skipped`` which were untried."""

    def __init__(
        self,
        checker: Checker,
        effort: Effort = EFFORTS[0],
        advance: Callable[[], None] = lambda: None,
    ) -> None:
        self.checker, self.effort, self.advance = checker, effort, advance
        self.notes: dict[str, str] = {}
        self.skipped: dict[str, str] = {}
        self._rules: dict[type[Rule], Rule] = {}

    def attempt(self, name: str) -> AbstractContextManager[Budget]:
        """Give a part of the search its share of the budget, and note if that runs out."""
        return attempt(lambda: self.skipped.update({name: OUT_OF_WORK}))

    def _note(self, rule: str, reason: RuleNotApplicable) -> None:
        """Record why a rule gave nothing, unless it is for another kind of loop altogether."""
        if isinstance(reason, Skipped):
            self.skipped[rule] = str(reason)
        elif not isinstance(reason, OtherKindOfLoop):
            self.notes[rule] = str(reason)

    def _candidates(self, rule: type[Rule], cocoercivity: Array) -> Iterator[Proof]:
        """Yield a rule's unchecked proofs, and note why there are no more."""
        name = rule.family or rule.name
        try:
            self.advance()
            if rule not in self._rules:
                self._rules[rule] = rule(self.checker)
            yield from self._rules[rule].search(cocoercivity, self.effort, self.advance)
            self.notes[name] = NONE_FOUND
        except BeyondEffort:
            self.notes[name] = NONE_FOUND if self.effort is EFFORTS[-1] else UNTRIED
        except RuleNotApplicable as reason:
            self._note(name, reason)
        except np.linalg.LinAlgError:
            self.notes[name] = "its matrices are too ill-conditioned"

    def first(
        self, rules: Sequence[type[Rule]], cocoercivity: Array | None = None
    ) -> Proved | None:
        """Return the first proof that one of these rules gives, by default at the loop's own κ."""
        cocoercivity = self.checker.loop.cocoercivity if cocoercivity is None else cocoercivity
        for rule in rules:
            name = rule.family or rule.name
            proved = None
            with self.attempt(name):
                proved = self._accepted(self._candidates(rule, cocoercivity), cocoercivity)
            if proved:
                if self.skipped.get(name) == OUT_OF_WORK:  # only the search for a better one did
                    del self.skipped[name]
                return proved
        return None

    def _accepted(
        self, proofs: Iterable[Proof], cocoercivity: Array | None = None
    ) -> Proved | None:
        """Return the first of these proofs that its check accepts."""
        for proof in proofs:
            if margin := proved_margin(self.checker, proof, cocoercivity):
                return proof, margin
        return None

    def at_rate(self, rate: float) -> Proved | None:
        """Return a proof that the strategies converge at this rate."""
        try:
            proof = ComposedRate(self.checker).at_rate(rate)
            self.notes[ComposedRate.family] = NONE_FOUND
        except RuleNotApplicable as reason:
            self._note(ComposedRate.family, reason)
            return None
        return self._accepted([proof]) if proof else None

    @cached_property
    def anchor(self) -> Anchor | None:
        """The scores at rest and estimates of the constants there, if some player gains."""
        checker, loop = self.checker, self.checker.loop
        if loop.classes:
            return None
        try:
            anchoring = checker.anchoring
            _ = checker.rest_map  # it raises if the distance to the limit cannot be bounded
            strategies = np.maximum(limit_point(loop, checker.integrators).strategies, 1e-300)
        except RuleNotApplicable as reason:
            self._note("anchoring", reason)
            return None
        # Scores read back from the strategies have lost no digits to an offset in the payoffs.
        parts = zip(loop.functions, loop.split_channels(strategies).values(), strict=True)
        scaled = np.concatenate([function.scaled_scores(shares) for function, shares in parts])
        scores = centre(scaled * loop.temperatures[loop.player_of_action], loop.layout)
        constants = anchoring.constants(scores, estimate=True)
        for function in loop.functions:
            most = function.anchored_actions
            if max(function.layout) > most:
                why = f"players with over {most} actions keep {function.constant:g}ε"
                self.skipped["anchoring"] = why
        self.notes["anchoring"] = NONE_FOUND
        return None if (constants <= loop.constants).all() else Anchor(scores, constants)

    def promising(self, hints: Sequence[Proof] = (), *, afresh: bool = True) -> Proof | None:
        """Return a proof that would hold with the estimated constants.

        The ``hints`` are tried first, and then, if ``afresh``, the rules' own searches.
        """
        if self.anchor is None:
            return None
        cocoercivity = cocoercivity_of(self.anchor.constants, self.checker.loop.temperatures)
        candidates = chain(hints, self._anchorable(cocoercivity) if afresh else ())
        accepted = self._accepted(candidates, cocoercivity)
        return accepted[0] if accepted else None

    def _anchorable(self, cocoercivity: Array) -> Iterator[Proof]:
        """Yield the candidates of all the rules that anchoring serves."""
        for rule in RULES:
            if issubclass(rule.check, SectorCheck) and rule.check.claim.one_point:
                yield from self._candidates(rule, cocoercivity)

    def anchored(self, hints: Sequence[Proof] = (), *, afresh: bool = True) -> Proved | None:
        """Return the first proof that holds when anchored; the arguments are `promising`'s."""
        with self.attempt("anchoring"):
            return self._anchored(hints, afresh)
        return None

    def _anchored(self, hints: Sequence[Proof], afresh: bool) -> Proved | None:
        # Proving the constants is the costly part, so it waits until it could pay.
        promising = self.promising(hints, afresh=afresh)
        if self.anchor is None or promising is None:
            return None
        loop, scores = self.checker.loop, self.anchor.scores
        constants = self.checker.anchoring.constants(scores)
        anchor, by_block = loop.split_channels(scores), loop.per_block(constants)
        others = self._anchorable(cocoercivity_of(constants, loop.temperatures)) if afresh else ()
        candidates = chain([promising], others)
        return self._accepted(
            replace(candidate, anchor=anchor, constants=by_block) for candidate in candidates
        )
