"""The choice maps' inequalities at the rest point, in one LMI with the linear part."""

from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np

from nashloop.blocks.choice.fitted_form import MOST_ACTIONS, cubic_monomials
from nashloop.blocks.choice.score_bounds import unbounded
from nashloop.blocks.core.arrays import Array
from nashloop.blocks.core.budget import attempt

from ..check.anchored_loop import AnchoredLoop
from ..check.claim import BeyondEffort, Proof, RuleNotApplicable, TooLarge
from ..check.linear_part import LINEAR_PART
from ..check.local_forms import (
    PLAYER_FIELDS,
    SEEN_STATE,
    ClosedFormsCheck,
    CubicTermsCheck,
    FittedFormsCheck,
    LocalForm,
    term_name,
)
from ..search.effort import EFFORTS, Effort
from ..search.limit_point import seen_state
from ..search.lmi import check_size
from ..search.local_lmi import LocalLMI
from ..words.lmi_words import LocalFormsWords
from .rule import Rule, Stage

_MOST_ROUNDS = 20
_MOST_ROUNDS_TO_WIDEN = 6


class ClosedForms(Rule):
    """Tried within an enclosure of where runs end, and then on the whole space of scores."""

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
        state = self.loop.cached("seen state", lambda: seen_state(self.loop))
        anchored = self.applied.anchored(state)
        if not anchored.point.seems_stable:
            raise RuleNotApplicable("the rest point does not seem stable")
        first, *wider = self.forms(anchored)
        lmi = LocalLMI(first)
        if lmi.work > max(effort.work, EFFORTS[-1].work):
            raise TooLarge("its LMI is too large")
        if lmi.work > effort.work:
            raise BeyondEffort
        rounds = min(_MOST_ROUNDS, int(effort.work / lmi.work))
        multipliers = lmi.fit(rounds, effort.boxes, advance)
        if not multipliers:
            return
        if wider and effort.keeps_proof:
            # A proof for all scores is better, as its V falls from the very start.
            better = None
            with attempt(), suppress(BeyondEffort):
                rounds = min(rounds, _MOST_ROUNDS_TO_WIDEN)
                better = LocalLMI(wider[0]).fit(rounds, effort.boxes // 4, advance)
            if better:
                yield self._proof(state, wider[0], better)
        yield self._proof(state, first, multipliers)

    def forms(self, anchored: AnchoredLoop) -> list[LocalForm]:
        """Return the form within the enclosure, if there is one, and then that for all scores."""
        forms = [self.applied.form(anchored, [unbounded(c.size) for c in anchored.choices])]
        if self.applied.degree and not forms[0].fitted:
            raise RuleNotApplicable(f"it needs a soft-max of at most {MOST_ACTIONS} actions")
        check_size(forms[0].state.shape[1])
        # The enclosure only helps, so it is tried first: without a proof there, there is none.
        with suppress(RuleNotApplicable):
            bounds = self.loop.cached(
                ("bounds", anchored), self.applied.enclosure(anchored).tightest
            )
            forms.insert(0, self.applied.form(anchored, bounds))
        return forms

    def _proof(self, state: Array, form: LocalForm, multipliers: dict[str, Array]) -> Proof:
        """Sort the multipliers into the fields of a proof."""
        players = form.anchored.players

        def by_player(field: str) -> dict[str, Array]:
            names = {player: term_name(field, player) for player in players}
            return {p: multipliers[name] for p, name in names.items() if name in multipliers}

        slopes = np.zeros(len(self.loop.layout))
        slopes[self.loop.has_choice] = np.concatenate(list(by_player("slopes").values()))
        bounds = zip(players, form.bounds, strict=True)
        return Proof(
            self.name,
            weights=self.loop.per_block(np.ones(len(slopes))),
            slopes=self.loop.per_block(slopes),
            matrices={LINEAR_PART: multipliers[LINEAR_PART]},
            anchor={SEEN_STATE: state},
            enclosure={player: matrix for player, matrix in bounds if np.isfinite(matrix).all()},
            **{field: by_player(field) for field in PLAYER_FIELDS},
        )

    def lyapunov(self, proof: Proof, states: Array, rest: Array) -> tuple[Array, Array]:
        loop, anchored = self.loop, self.applied.anchored(proof.anchor[SEEN_STATE])
        seen = (states - rest) @ anchored.part.projection.rounded().T
        total = np.einsum("ti,ij,tj->t", seen, proof.matrices[LINEAR_PART], seen)
        if proof.cubic:
            works = self.works(np.zeros(len(states)), states)
            strategies = works @ loop.upstream_flat.outputs[loop.strategies].T
            moves = strategies - anchored.point.strategies.mid
            players = zip(anchored.players, anchored.choices, anchored.channels, strict=True)
            for player, choice, span in players:
                if player in proof.cubic:
                    total += cubic_monomials(moves[:, span][:, choice.others]) @ proof.cubic[player]
        return total, loop.joined(proof.slopes)


class FittedForms(ClosedForms):
    """A form is an unknown of the LMI. It is fitted on samples, then proved box by box."""

    name = "fitted forms"
    check, words = FittedFormsCheck, LocalFormsWords


class CubicTerms(FittedForms):
    """Fitted forms, with the monomials in Δx of degree 2 and 3 added to V."""

    name = "cubic terms"
    check, words = CubicTermsCheck, LocalFormsWords

    def forms(self, anchored: AnchoredLoop) -> list[LocalForm]:
        # Far from rest such a form has almost no room, and would take many boxes.
        return super().forms(anchored)[:1]
