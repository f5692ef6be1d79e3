"""One form from all the inequalities that the blocks offer, whatever the wiring."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from nashloop.blocks.core.arrays import Array
from nashloop.blocks.core.inequality import Known

from ..check.checker import Checker
from ..check.claim import BeyondEffort, OtherKindOfLoop, Proof, RuleNotApplicable
from ..check.composition.composed import (
    AT_REST,
    PLAYED,
    ComposedAtRestCheck,
    ComposedCheck,
    ComposedOnRatesCheck,
    ComposedToSetCheck,
    bounds_key,
)
from ..check.composition.composed_form import STORAGE
from ..check.composition.exponential_rate import RATE, RateCheck
from ..check.composition.interconnection import Role
from ..check.composition.offers import offers_of
from ..check.composition.signal_bounds import anchors_near
from ..composed_storage import composed_storage
from ..search.composed_lmi import ComposedLMI, require_bounded_outputs
from ..search.declarations import require_potentials
from ..search.effort import Effort
from ..search.limit_point import limit_point
from ..search.stated_bounds import about_rest, can_be_anchored, within_reach
from ..words.composed_words import ComposedWords, ExponentialWords, OnRatesWords
from .rule import Rule, Stage


class Composed(Rule):
    """V = s·Ps + the blocks' storages, with P and all multipliers from one LMI."""

    name = "composed inequalities"
    family = name
    check, words, stage = ComposedCheck, ComposedWords, Stage.COMPOSED
    applied: ComposedCheck

    def __init__(self, checker: Checker) -> None:
        super().__init__(checker)
        self.parts = self.applied.parts
        games = (member.node for member in self.parts.members)
        require_potentials(self.loop, [node for node in games if node.declares_potential])

    def search(
        self, cocoercivity: Array, effort: Effort, advance: Callable[[], None]
    ) -> Iterator[Proof]:
        if not effort.work:
            raise BeyondEffort
        require_bounded_outputs(self.parts)
        return self.candidates(cocoercivity)

    def candidates(self, cocoercivity: Array) -> Iterator[Proof]:
        if any(m.role is Role.POPULATION and m.rests_at_best_replies for m in self.parts.members):
            raise OtherKindOfLoop("such a population offers nothing in Δx away from its rest point")
        lmi, at_rest = self._everywhere(cocoercivity)
        # Constant signals are among the moving ones, and their LMI is far smaller.
        if at_rest and (moving := lmi.in_motion()):
            yield self._proof(moving, at_rest, self.within_reach)

    def has_form_at_rest(self) -> bool:
        """Whether the small LMI between two rest points has a solution."""
        require_bounded_outputs(self.parts)
        return bool(self._everywhere(self.loop.cocoercivity)[1])

    def _everywhere(self, cocoercivity: Array) -> tuple[ComposedLMI, dict[str, Array] | None]:
        """Return the LMIs that need no rest point, and the solution of the one at rest."""

        def make() -> tuple[ComposedLMI, dict[str, Array] | None]:
            lmi = self._lmi(cocoercivity, self.within_reach)
            return lmi, lmi.at_rest()

        return self.loop.once(("composed LMI", cocoercivity.tobytes()), make)

    def _lmi(self, cocoercivity: Array, known: Mapping[str, Known]) -> ComposedLMI:
        return ComposedLMI(self.parts, offers_of(self.parts, cocoercivity, known).values())

    @cached_property
    def within_reach(self) -> dict[str, Known]:
        return within_reach(self.parts)

    def whole_lyapunov(self, proof: Proof, times: Array, states: Array) -> Array:
        return composed_storage(self.applied, proof, self.works(times, states))

    def _proof(
        self,
        moving: dict[str, Array],
        at_rest: dict[str, Array],
        known: Mapping[str, Known],
        anchors: dict[str, Array] | None = None,
        played: Array | None = None,
    ) -> Proof:
        matrices = {STORAGE: moving.pop(STORAGE)}
        if played is not None:
            matrices[PLAYED] = played
        return Proof(
            self.name,
            weights=self.loop.per_block(np.ones(len(self.loop.layout))),
            matrices=matrices,
            anchor=anchors or {},
            multipliers=moving | {AT_REST + name: values for name, values in at_rest.items()},
            enclosure={
                bounds_key(field, member): np.array(bounds)
                for member, stated in known.items()
                for field, bounds in stated._asdict().items()
                if bounds
            },
        )


class ComposedOnRates(Composed):
    """V falls with the rates alone, and a second argument leaves one rest point."""

    name = "composed inequalities on rates"
    check, words = ComposedOnRatesCheck, OnRatesWords
    applied: ComposedOnRatesCheck

    def candidates(self, cocoercivity: Array) -> Iterator[Proof]:
        (lmi, at_rest), played = self._everywhere(cocoercivity), None
        if not at_rest and (played := self._played) is None:
            return
        if moving := lmi.on_rates():
            yield self._proof(moving, at_rest or {}, self.within_reach, played=played)

    @cached_property
    def _played(self) -> Array | None:
        """The actions of the only equilibrium, if all players integrate a linear game."""
        if not all(member.role is Role.INTEGRATING for member in self.parts.learners):
            return None
        try:
            strategies = limit_point(self.loop, self.integrators).strategies
            played = (strategies > 1e-9).astype(np.float64)
            self.applied.only_equilibrium(played)
        except RuleNotApplicable:
            return None
        return np.asarray(played)


class ComposedAtRest(Composed):
    """With what soft-maxes, saturations and populations offer once the rest point is enclosed."""

    name = "composed inequalities at the rest point"
    check, stage = ComposedAtRestCheck, Stage.COMPOSED_AT_REST

    def candidates(self, cocoercivity: Array) -> Iterator[Proof]:
        if not (self.within_reach or any(map(can_be_anchored, self.parts.members))):
            raise OtherKindOfLoop("no block offers more at a known rest point")
        anchors = anchors_near(self.parts, limit_point(self.loop, self.integrators).strategies)
        known = about_rest(self.parts, anchors)
        lmi = self._lmi(cocoercivity, known)
        if len(lmi.offers) == len(self._everywhere(cocoercivity)[0].offers):
            raise OtherKindOfLoop("no block offers more at this rest point")
        if (at_rest := lmi.at_rest()) and (moving := lmi.in_motion()):
            yield self._proof(moving, at_rest, known, anchors)


class ComposedRate(Composed):
    """V falls exponentially, and bounds |Δx|²."""

    name = "composed inequalities with a rate"
    check, words, stage = RateCheck, ExponentialWords, Stage.RATE

    def at_rate(self, rate: float) -> Proof | None:
        """Return a candidate for a proof of this rate."""
        require_bounded_outputs(self.parts)
        cocoercivity = self.loop.cocoercivity
        if not (at_rest := self._everywhere(cocoercivity)[1]):
            return None
        offers = offers_of(self.parts, cocoercivity, self.within_reach, rate)
        if not (moving := ComposedLMI(self.parts, offers.values()).at_rate(rate)):
            return None
        proof = self._proof(moving, at_rest, self.within_reach)
        return replace(proof, matrices=proof.matrices | {RATE: np.array([rate])})


class ComposedToSet(Composed):
    """V falls with the rates alone, and there may be several rest points."""

    name = "composed inequalities to a set"
    check, words, stage = ComposedToSetCheck, OnRatesWords, Stage.SET

    def candidates(self, cocoercivity: Array) -> Iterator[Proof]:
        if any(member.role is Role.INTEGRATING for member in self.parts.learners):
            raise OtherKindOfLoop("behind an integrator, still strategies need not be at rest")
        # A form in rates alone is negative at rest too, and would have shown one point.
        if moving := self._lmi(cocoercivity, self.within_reach).on_rates(needs_values=True):
            yield self._proof(moving, {}, self.within_reach)
