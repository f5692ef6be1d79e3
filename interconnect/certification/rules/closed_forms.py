"""The choice maps' own inequalities at the rest point, in one LMI with the linear part."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress

import numpy as np

from nashloop.blocks.choice.anchored_choice import monomials
from nashloop.blocks.core.arrays import Array

from ..check.anchored_loop import MOST_FREE_ACTIONS, AnchoredLoop, PlayerTerms
from ..check.claim import BeyondEffort, Proof, RuleNotApplicable, TooLarge
from ..check.enclosure import unbounded
from ..check.linear_part import LINEAR_PART
from ..check.local_forms import SEEN_STATE, ClosedFormsCheck, CubicTermsCheck, FittedFormsCheck
from ..search.effort import EFFORTS, Effort
from ..search.limit_point import seen_state
from ..search.lmi import check_size
from ..search.local_lmi import LocalLMI
from ..words.lmi_words import LocalFormsWords
from .rule import Rule, Stage

_MOST_ROUNDS = 20


class ClosedForms(Rule):
    """Tried on the whole space of scores, and then within an enclosure of where runs end."""

    name = "closed forms"
    check, words = ClosedFormsCheck, LocalFormsWords
    stage = Stage.FROM_REST_POINT
    applied: ClosedFormsCheck

    def candidates(self, cocoercivity: Array) -> Iterator[Proof]:
        return self.search(cocoercivity, Effort.named("normal"), lambda: None)

    def search(
        self, cocoercivity: Array, effort: Effort, advance: Callable[[], None]
    ) -> Iterator[Proof]:
        check_size(self.applied.rows)
        if not effort.work:
            raise BeyondEffort
        state = self.loop.once("seen state", lambda: seen_state(self.loop))
        anchored = self.applied.anchored(state)
        if not anchored.point.seems_stable:
            raise RuleNotApplicable("the rest point does not seem stable")
        lmis = self.lmis(anchored)
        if lmis[0].work > effort.work:
            raise (
                BeyondEffort
                if lmis[0].work <= EFFORTS[-1].work
                else TooLarge("its LMI is too large")
            )
        rounds = min(_MOST_ROUNDS, int(effort.work / lmis[0].work))
        found = [lmis[0].fit(rounds, effort.boxes, advance)]
        if found[0] and len(lmis) > 1:  # V then falls from the very start
            with suppress(BeyondEffort):
                found.insert(0, lmis[1].fit(min(rounds, 6), effort.boxes // 4, advance))
        for storage, terms in filter(None, found):
            yield self._proof(state, storage, terms)

    def lmis(self, anchored: AnchoredLoop) -> list[LocalLMI]:
        """Return the LMI within the enclosure, if there is one, and then that for all scores."""
        nowhere = [unbounded(choice.size) for choice in anchored.choices]
        lmis = [LocalLMI(anchored, self._blank(anchored, nowhere))]
        # The enclosure only helps, so it is tried first: without a proof there, there is none.
        with suppress(RuleNotApplicable):
            bounds = self.loop.once(("bounds", anchored), self.applied.enclosure(anchored).tightest)
            lmis.insert(0, LocalLMI(anchored, self._blank(anchored, bounds)))
        return lmis

    def _blank(self, anchored: AnchoredLoop, bounds: Sequence[Array]) -> list[PlayerTerms]:
        pairs = zip(anchored.choices, bounds, strict=True)
        blank = [
            self.applied.terms(c, PlayerTerms(0.0, np.zeros(len(c.forms(b).mid)), b))
            for c, b in pairs
        ]
        if self.name != ClosedForms.name and all(own.free is None for own in blank):
            raise RuleNotApplicable(f"it needs a soft-max of at most {MOST_FREE_ACTIONS} actions")
        return blank

    def _proof(self, state: Array, storage: Array, terms: list[PlayerTerms]) -> Proof:
        slopes = np.zeros(len(self.loop.layout))
        slopes[self.loop.has_choice] = [own.slope for own in terms]
        named = dict(zip(self.applied.players, terms, strict=True)).items()
        return Proof(
            self.name,
            weights=self.loop.per_block(np.ones(len(slopes))),
            slopes=self.loop.per_block(slopes),
            matrices={LINEAR_PART: storage},
            anchor={SEEN_STATE: state},
            multipliers={name: own.multipliers for name, own in named},
            forms={name: own.free for name, own in named if own.free is not None},
            cubic={name: own.cubic for name, own in named if own.cubic is not None},
            enclosure={name: own.bounds for name, own in named if np.isfinite(own.bounds).all()},
        )

    def lyapunov(self, proof: Proof, states: Array, rest: Array) -> tuple[Array, Array]:
        loop, (anchored, terms) = self.loop, self.applied.read(proof)
        seen = (states - rest) @ anchored.reduce.rounded().T
        total = np.einsum("ti,ij,tj->t", seen, proof.matrices[LINEAR_PART], seen)
        if proof.cubic:
            works = np.array([loop.upstream_flat.work(0.0, state) for state in states])
            moves = (
                works @ loop.upstream_flat.outputs[loop.strategies].T
                - anchored.point.strategies.mid
            )
            for choice, own, span in zip(anchored.choices, terms, anchored.channels, strict=True):
                if own.cubic is not None:
                    powers = monomials(choice.size - 1, 3)[choice.size - 1 :]
                    total += (moves[:, span][:, None, choice.others] ** powers).prod(
                        axis=-1
                    ) @ own.cubic
        return total, loop.joined(proof.slopes)


class FittedForms(ClosedForms):
    """The form is an unknown of the LMI. It is fitted on samples, then proved box by box."""

    name = "fitted forms"
    check, words = FittedFormsCheck, LocalFormsWords


class CubicTerms(FittedForms):
    """Their slopes are polynomials of degree up to 4, so those join the form's arguments."""

    name = "cubic terms"
    check, words = CubicTermsCheck, LocalFormsWords

    def lmis(self, anchored: AnchoredLoop) -> list[LocalLMI]:
        # Far from rest such a form has almost no room, and would take many boxes.
        return super().lmis(anchored)[:1]
