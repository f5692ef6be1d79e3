"""The rules that add up all the blocks' inequalities to one form, whatever the wiring.

Each looks for the multipliers by an LMI; `check.composition.composed` says what they must satisfy.
The *moving form* bounds dV/dt, and the *form at rest* holds between two rest points.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nashloop.blocks.core.arrays import Array
from nashloop.blocks.core.inequality import Known

from ..check.checker import Checker
from ..check.claim import BeyondEffort, OtherKindOfLoop, Proof, RuleNotApplicable
from ..check.composition.composed import (
    AT_REST,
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
from ..check.composition.signal_bounds import LEAST_PLAYED_SHARE, anchors_near
from ..check.invariant_set import PLAYED
from ..composed_storage import composed_storage
from ..search.composed_lmi import ComposedLMI, require_bounded_outputs
from ..search.declarations import require_potentials
from ..search.effort import Effort
from ..search.limit_point import limit_point
from ..search.stated_bounds import about_rest, can_be_anchored, within_reach
from ..words.composed_words import ComposedWords, ExponentialWords, OnRatesWords
from .rule import Rule, Stage


class _GlobalLMI(NamedTuple):
    """The LMIs of the offers that need no rest point, and the multipliers of the form at rest."""

    lmi: ComposedLMI
    at_rest: dict[str, Array] | None


class Composed(Rule):
    """V = s·Ps + the blocks' storages, with P and all multipliers from one LMI."""

    name = "composed inequalities"
    family = name
    is_costly = True
    check, words, stage = ComposedCheck, ComposedWords, Stage.COMPOSED
    applied: ComposedCheck

    def __init__(self, checker: Checker) -> None:
        super().__init__(checker)
        self.interconnection = self.applied.interconnection
        nodes = (member.node for member in self.interconnection.members)
        require_potentials(self.loop, [node for node in nodes if node.declares_potential])

    def search(
        self, cocoercivity: Array, effort: Effort, advance: Callable[[], None]
    ) -> Iterator[Proof]:
        if not effort.work:
            raise BeyondEffort
        require_bounded_outputs(self.interconnection)
        return self.candidates(cocoercivity)

    def candidates(self, cocoercivity: Array) -> Iterator[Proof]:
        populations = self.interconnection.with_role(Role.POPULATION)
        if any(population.rests_at_best_replies for population in populations):
            raise OtherKindOfLoop("such a population offers nothing in Δx away from its rest point")
        lmi, at_rest = self._global_lmi(cocoercivity)
        # Constant signals are among the moving ones, and their LMI is far smaller.
        if at_rest and (moving := lmi.in_motion()):
            yield self._proof(moving, at_rest, self.reach_bounds)

    def has_form_at_rest(self) -> bool:
        """Whether the small LMI between two rest points has a solution."""
        require_bounded_outputs(self.interconnection)
        return bool(self._global_lmi(self.loop.cocoercivity).at_rest)

    def _global_lmi(self, cocoercivity: Array) -> _GlobalLMI:
        """Return it, solved once for all the composed rules."""

        def solve() -> _GlobalLMI:
            lmi = self._lmi(cocoercivity, self.reach_bounds)
            return _GlobalLMI(lmi, lmi.at_rest())

        return self.loop.cached(("composed LMI", cocoercivity.tobytes()), solve)

    def _lmi(
        self, cocoercivity: Array, bounds: Mapping[str, Known], rate: float = 0.0
    ) -> ComposedLMI:
        offers = offers_of(self.interconnection, cocoercivity, bounds, rate)
        return ComposedLMI(self.interconnection, offers.values())

    @cached_property
    def reach_bounds(self) -> dict[str, Known]:
        """Where the inputs stay in the end, for the blocks that offer more with such bounds."""
        return within_reach(self.interconnection)

    def whole_lyapunov(self, proof: Proof, times: Array, states: Array) -> Array:
        return composed_storage(self.applied, proof, self.works(times, states))

    def _proof(
        self,
        moving: dict[str, Array],
        at_rest: dict[str, Array],
        bounds: Mapping[str, Known],
        anchors: dict[str, Array] | None = None,
        played: Array | None = None,
    ) -> Proof:
        """Return a proof from the multipliers of the two forms; the first has P among them."""
        multipliers = {name: values for name, values in moving.items() if name != STORAGE}
        multipliers |= {AT_REST + name: values for name, values in at_rest.items()}
        matrices = {STORAGE: moving[STORAGE]}
        if played is not None:
            matrices[PLAYED] = played
        enclosure = {}
        for member, known in bounds.items():
            for field, ends in known._asdict().items():
                if ends:
                    enclosure[bounds_key(field, member)] = np.array(ends)
        return Proof(
            self.name,
            weights=self.loop.per_block(np.ones(len(self.loop.layout))),
            matrices=matrices,
            anchor=anchors or {},
            multipliers=multipliers,
            enclosure=enclosure,
        )


class ComposedOnRates(Composed):
    """V falls with the rates alone, and a second argument leaves one rest point."""

    name = "composed inequalities on rates"
    check, words = ComposedOnRatesCheck, OnRatesWords
    applied: ComposedOnRatesCheck

    def candidates(self, cocoercivity: Array) -> Iterator[Proof]:
        lmi, at_rest = self._global_lmi(cocoercivity)
        played = None if at_rest else self._played
        if not at_rest and played is None:  # neither argument for one rest point holds
            return
        if moving := lmi.on_rates():
            yield self._proof(moving, at_rest or {}, self.reach_bounds, played=played)

    @cached_property
    def _played(self) -> Array | None:
        """1 for each action of the only equilibrium, if all players integrate a linear game."""
        if not all(member.role is Role.INTEGRATING for member in self.interconnection.learners):
            return None
        try:
            strategies = limit_point(self.loop, self.integrators).strategies
            played = (strategies > LEAST_PLAYED_SHARE).astype(np.float64)
            self.applied.only_equilibrium(played)
        except RuleNotApplicable:
            return None
        return np.asarray(played)


class ComposedAtRest(Composed):
    """With what soft-maxes, saturations and populations offer once the rest point is enclosed."""

    name = "composed inequalities at the rest point"
    check, stage = ComposedAtRestCheck, Stage.COMPOSED_AT_REST

    def candidates(self, cocoercivity: Array) -> Iterator[Proof]:
        interconnection = self.interconnection
        if not (self.reach_bounds or any(map(can_be_anchored, interconnection.members))):
            raise OtherKindOfLoop("no block offers more at a known rest point")
        anchors = anchors_near(interconnection, limit_point(self.loop, self.integrators).strategies)
        bounds = about_rest(interconnection, anchors)
        lmi = self._lmi(cocoercivity, bounds)
        if len(lmi.offers) == len(self._global_lmi(cocoercivity).lmi.offers):
            raise OtherKindOfLoop("no block offers more at this rest point")
        if (at_rest := lmi.at_rest()) and (moving := lmi.in_motion()):
            yield self._proof(moving, at_rest, bounds, anchors)


class ComposedRate(Composed):
    """V falls exponentially, and bounds |Δx|²."""

    name = "composed inequalities with a rate"
    check, words, stage = RateCheck, ExponentialWords, Stage.RATE

    def at_rate(self, rate: float) -> Proof | None:
        """Return a candidate for a proof of this rate."""
        require_bounded_outputs(self.interconnection)
        cocoercivity = self.loop.cocoercivity
        at_rest = self._global_lmi(cocoercivity).at_rest
        if not at_rest:
            return None
        moving = self._lmi(cocoercivity, self.reach_bounds, rate).at_rate(rate)
        if not moving:
            return None
        proof = self._proof(moving, at_rest, self.reach_bounds)
        return replace(proof, matrices=proof.matrices | {RATE: np.array([rate])})


class ComposedToSet(Composed):
    """V falls with the rates alone, and there may be several rest points."""

    name = "composed inequalities to a set"
    check, words, stage = ComposedToSetCheck, OnRatesWords, Stage.SET

    def candidates(self, cocoercivity: Array) -> Iterator[Proof]:
        if self.interconnection.with_role(Role.INTEGRATING):
            raise OtherKindOfLoop("behind an integrator, still strategies need not be at rest")
        # A form in rates alone is negative at rest too, and would have shown one point.
        if moving := self._lmi(cocoercivity, self.reach_bounds).on_rates(needs_values=True):
            yield self._proof(moving, {}, self.reach_bounds)
