"""The checks that work from the rest point: which terms each player has, and where they hold."""

from dataclasses import astuple, replace

import numpy as np

from nashloop.blocks.choice.anchored_choice import AnchoredChoice, monomials
from nashloop.blocks.core.arrays import Array
from nashloop.blocks.core.definite import Margin

from .anchored_loop import MOST_FREE_ACTIONS, AnchoredLoop, PlayerTerms
from .base import Check, ProofShapes, require_choice, require_stable
from .claim import Proof, RuleNotApplicable
from .cut_loop import CutLoop, tensor_games
from .enclosure import Enclosure, unbounded
from .linear_part import LINEAR_PART, require_rows
from .seen_part import SeenPart
from .witnesses import rest_point_near

SEEN_STATE = "seen state"
"""The key of a proof's anchor."""


class ClosedFormsCheck(Check):
    """The choice maps' own inequalities, on all scores or within an enclosure of where runs end.

    Subclasses give players with few actions more `terms` in the same form.
    """

    def __init__(self, loop: CutLoop, integrators: list[str]) -> None:
        super().__init__(loop, integrators)
        require_stable(integrators)
        require_choice(loop)
        tensor_games(loop)
        self.rows = len(loop.player) - len(loop.layout)
        self.players = [
            f"{node.name}[{p}]"
            for node in loop.choices
            for p, size in enumerate(node.layout)
            if size > 1
        ]

    def terms(self, choice: AnchoredChoice, plain: PlayerTerms) -> PlayerTerms:
        """Return which terms one player has, with any values."""
        return plain

    def anchored(self, state: Array) -> AnchoredLoop:
        """Return the loop as seen from the rest point that is proved to lie beside a state."""

        def make() -> AnchoredLoop:
            require_rows(self.rows)
            if state.shape != ((part := SeenPart(self.loop)).size,):
                raise RuleNotApplicable("the anchor is no state of this loop")
            return AnchoredLoop(self.loop, rest_point_near(part, state))

        return self.loop.once(("anchored", state.shape, state.tobytes()), make)

    def enclosure(self, anchored: AnchoredLoop) -> Enclosure:
        return self.loop.once(("enclosure", anchored), lambda: Enclosure(anchored))

    def shapes(self) -> ProofShapes:
        players = dict.fromkeys(self.players)
        listed: ProofShapes = dict.fromkeys(("multipliers", "forms", "cubic", "enclosure"), players)
        return listed | {
            "weights": self.loop.player_shapes,
            "slopes": self.loop.player_shapes,
            "matrices": {LINEAR_PART: None},
            "anchor": {SEEN_STATE: None},
        }

    def read(self, proof: Proof) -> tuple[AnchoredLoop, list[PlayerTerms]]:
        """Return a proof's terms, if they are the ones that this rule has."""
        anchored, slopes = self.anchored(proof.anchor[SEEN_STATE]), self.loop.joined(proof.slopes)
        if (self.loop.joined(proof.weights) != 1).any() or slopes[~self.loop.has_choice].any():
            raise RuleNotApplicable("the multipliers are not admissible")
        terms = []
        for name, choice, slope in zip(
            self.players, anchored.choices, slopes[self.loop.has_choice], strict=True
        ):
            bounds = proof.enclosure.get(name, unbounded(choice.size))
            plain = PlayerTerms(slope, proof.multipliers[name], bounds)
            terms.append(replace(plain, free=proof.forms.get(name), cubic=proof.cubic.get(name)))
            wanted = self.terms(choice, replace(plain, bounds=unbounded(choice.size)))
            if list(map(np.shape, astuple(terms[-1]))) != list(map(np.shape, astuple(wanted))):
                raise RuleNotApplicable("the proof's terms are not this rule's")
        return anchored, terms

    def margin(self, proof: Proof, cocoercivity: Array) -> Margin:
        anchored, terms = self.read(proof)
        if proof.enclosure and not self.enclosure(anchored).tighten([own.bounds for own in terms]):
            raise RuleNotApplicable("the runs are not shown to end within the enclosure")
        return anchored.margin(proof.matrices[LINEAR_PART], terms)


class FittedFormsCheck(ClosedFormsCheck):
    """Any quadratic form that is proved ≥ 0 on a soft-max of few actions, box by box."""

    def terms(self, choice: AnchoredChoice, plain: PlayerTerms) -> PlayerTerms:
        if choice.polynomial is None or choice.size > MOST_FREE_ACTIONS:
            return plain
        return replace(plain, free=np.zeros((2 * (choice.size - 1),) * 2))


class CubicTermsCheck(FittedFormsCheck):
    """V gains the monomials in Δx of degree 2 and 3. Their slopes, of degree up to 4, join φ."""

    def terms(self, choice: AnchoredChoice, plain: PlayerTerms) -> PlayerTerms:
        if super().terms(choice, plain).free is None:
            return plain
        count = choice.size - 1
        size, cubic = count + len(monomials(count, 4)), len(monomials(count, 3)) - count
        return replace(plain, free=np.zeros((size, size)), cubic=np.zeros(cubic))
