"""Trying the rules, the cheapest first."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np

from nashloop.blocks.core.arrays import Array
from nashloop.blocks.core.budget import attempt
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


class Anchor(NamedTuple):
    scores: Array
    constants: Array


def with_idle_blocks_first(checker: Checker) -> list[tuple[Checker, dict[str, Array]]]:
    """Return the checker with idle blocks as wires, if any are, and then the given one.

    Each comes with what a proof that it accepts has to state as its ``idle``.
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

    def attempt(self, name: str) -> AbstractContextManager[None]:
        """Give a part of the search its share of the budget, and note if that runs out."""
        return attempt(lambda: self.skipped.update({name: OUT_OF_WORK}))

    def _note(self, rule: str, reason: RuleNotApplicable) -> None:
        if isinstance(reason, Skipped):
            self.skipped[rule] = str(reason)
        elif not isinstance(reason, OtherKindOfLoop):
            self.notes[rule] = str(reason)

    def _candidates(self, rule: type[Rule], cocoercivity: Array) -> Iterator[Proof]:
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
    ) -> tuple[Proof, Margin] | None:
        """Return the first proof that one of these rules gives."""
        cocoercivity = self.checker.loop.cocoercivity if cocoercivity is None else cocoercivity
        for rule in rules:
            name, found = rule.family or rule.name, None
            with self.attempt(name):
                for proof in self._candidates(rule, cocoercivity):
                    if margin := proved_margin(self.checker, proof, cocoercivity):
                        found = proof, margin
                        break
            if found:
                if self.skipped.get(name) == OUT_OF_WORK:
                    del self.skipped[name]
                return found
        return None

    def at_rate(self, rate: float) -> tuple[Proof, Margin] | None:
        """Return a proof that the strategies converge at this rate."""
        try:
            proof = ComposedRate(self.checker).at_rate(rate)
            self.notes[ComposedRate.family] = NONE_FOUND
        except RuleNotApplicable as reason:
            self._note(ComposedRate.family, reason)
            return None
        margin = proved_margin(self.checker, proof) if proof else None
        return (proof, margin) if proof and margin else None

    @cached_property
    def anchor(self) -> Anchor | None:
        """The scores at rest and estimates of the constants there, if some player gains."""
        checker, loop = self.checker, self.checker.loop
        if loop.classes:
            return None
        try:
            anchoring, _ = checker.anchoring, checker.rest_map
            strategies = np.maximum(limit_point(loop, checker.integrators).strategies, 1e-300)
        except RuleNotApplicable as reason:
            self._note("anchoring", reason)
            return None
        # Scores read back from the strategies have lost no digits to an offset in the payoffs.
        parts = zip(loop.functions, loop.split_channels(strategies).values(), strict=True)
        scaled = np.concatenate([function.scaled_scores(own) for function, own in parts])
        scores = centre(scaled * loop.temperatures[loop.player], loop.layout)
        constants = anchoring.constants(scores, estimate=True)
        for own in loop.functions:
            if max(own.layout) > (most := own.anchored_actions):
                self.skipped["anchoring"] = (
                    f"players with over {most} actions keep {own.constant:g}ε"
                )
        self.notes["anchoring"] = NONE_FOUND
        return None if (constants <= loop.constants).all() else Anchor(scores, constants)

    def promising(self, hints: Sequence[Proof] = (), *, afresh: bool = True) -> Proof | None:
        """Return a proof that would hold with the estimated constants; ``hints`` come first."""
        if self.anchor is None:
            return None
        cocoercivity = cocoercivity_of(self.anchor.constants, self.checker.loop.temperatures)
        candidates = chain(hints, self._anchorable(cocoercivity) if afresh else ())
        holding = (
            proof for proof in candidates if proved_margin(self.checker, proof, cocoercivity)
        )
        return next(holding, None)

    def _anchorable(self, cocoercivity: Array) -> Iterator[Proof]:
        for rule in RULES:
            if issubclass(rule.check, SectorCheck) and rule.check.claim.one_point:
                yield from self._candidates(rule, cocoercivity)

    def anchored(
        self, hints: Sequence[Proof] = (), *, afresh: bool = True
    ) -> tuple[Proof, Margin] | None:
        """Return the first proof that holds when anchored."""
        with self.attempt("anchoring"):
            return self._anchored(hints, afresh)
        return None

    def _anchored(self, hints: Sequence[Proof], afresh: bool) -> tuple[Proof, Margin] | None:
        # Proving the constants is the costly part, so it waits until it could pay.
        if self.anchor is None or (promising := self.promising(hints, afresh=afresh)) is None:
            return None
        loop, scores = self.checker.loop, self.anchor.scores
        constants = self.checker.anchoring.constants(scores)
        anchor, named = loop.split_channels(scores), loop.per_block(constants)
        others = self._anchorable(cocoercivity_of(constants, loop.temperatures)) if afresh else ()
        for candidate in chain([promising], others):
            proof = replace(candidate, anchor=anchor, constants=named)
            if margin := proved_margin(self.checker, proof):
                return proof, margin
        return None
