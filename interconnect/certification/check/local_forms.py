"""The checks that work from the rest point: closed forms, fitted forms and cubic terms.

With V = ζ·Pζ + Σ λ_p D_p + Σ c_pk m_k(Δx_p), the form is dV/dt + Σ φ_p·Q_p φ_p, where each Q_p is
≥ 0 on that player's choice map. Signals are bounded, so V is, and P, λ and c may have any sign.

Here ζ is the part of the linear system's state that differences of scores see, D_p a Bregman
divergence, m_k a monomial, y = Δz/ε, and φ_p = (y, Δx, perhaps higher monomials) for player p. A
closed form is a Q known by a formula. A fitted form is any Q, proved by branch and bound.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import ClassVar

import numpy as np

from nashloop.blocks.choice.anchored_choice import monomials
from nashloop.blocks.choice.fitted_form import CUBIC_DEGREE, MOST_ACTIONS, FittedForm
from nashloop.blocks.choice.score_bounds import unbounded
from nashloop.blocks.core.arrays import Array
from nashloop.blocks.core.balls import Ball
from nashloop.blocks.core.definite import Margin, is_positive, strict_margin

from .anchored_loop import AnchoredLoop, player_names
from .base import Check, ProofShapes, require_choice, require_stable
from .claim import Proof, RuleNotApplicable
from .cut_loop import CutLoop, tensor_games
from .enclosure import UltimateBounds
from .form import MatrixTerm, ScalarTerm, StackTerm, Term, one_group, storage_term, total_form
from .linear_part import LINEAR_PART, require_rows
from .seen_part import SeenPart
from .witnesses import rest_point_near

SEEN_STATE = "seen state"
"""The key of a proof's anchor."""
PLAYER_FIELDS = ("multipliers", "forms", "cubic")
"""The fields of a proof that hold a multiplier for each player."""


def term_name(field: str, player: str) -> str:
    """Return the name of the term whose multiplier a proof keeps in that field."""
    return f"{field} of {player}"


class LocalForm:
    """The form over (Δx, ζ, the higher monomials), for scores within each player's ``bounds``.

    A player's φ is (y, Δx). Unless ``degree`` is 0, a soft-max of few actions has a fitted form
    too, and its φ holds the monomials in Δx up to that degree.
    """

    def __init__(self, anchored: AnchoredLoop, bounds: Sequence[Array], degree: int) -> None:
        self.anchored, self.bounds = anchored, bounds
        part = anchored.part
        self.fitted = {
            player: FittedForm(choice.polynomial, degree, bounds[player])
            for player, choice in enumerate(anchored.choices)
            if degree and choice.polynomial and choice.size <= MOST_ACTIONS
        }
        higher = [0] * len(bounds)  # each player's number of monomials of degree 2 or more
        for player, fitted in self.fitted.items():
            higher[player] = len(monomials(fitted.count, degree)) - fitted.count
        ends = np.cumsum([part.move_count, part.states, *higher])
        x, self.state, *powers = np.split(np.eye(ends[-1]), ends[:-1])
        vertices = anchored.vertices(bounds)

        def signal(rows: Ball) -> Ball:
            """Return the rows at each vertex, with zeros for the higher monomials."""
            rows = rows @ vertices
            return Ball.joined([rows, Ball(np.zeros((*rows.mid.shape[:2], sum(higher))))], axis=-1)

        self.rate = signal(anchored.rate)
        self.y_rate = signal(anchored.y_rate)
        y = signal(anchored.y)
        self.phis: list[Ball] = []
        for span, power in zip(anchored.spans, powers, strict=True):
            at_each_vertex = np.tile(np.vstack([x[span], power]), (len(y.mid), 1, 1))
            self.phis.append(Ball.joined([y[:, span], Ball(at_each_vertex)], axis=1))
        self.barred = {
            term_name(field, anchored.players[player])
            for player in np.flatnonzero(~part.has_no_feedthrough)
            for field in ("slopes", "cubic")
        }
        """The terms that must be 0: their storages' rate is not known, since the scores' is not."""

    @cached_property
    def terms(self) -> list[Term]:
        """The storage of the linear part, and then each player's terms."""
        terms: list[Term] = [storage_term(LINEAR_PART, self.state, self.rate, len(self.state))]
        for player in range(len(self.phis)):
            terms += self._player_terms(player)
        return terms

    def _player_terms(self, player: int) -> list[Term]:
        """Return the rate of λD, the closed forms, and any cubic terms and fitted form."""
        anchored, phi = self.anchored, self.phis[player]
        choice, name = anchored.choices[player], anchored.players[player]
        count = choice.size - 1
        rate = self.y_rate[:, anchored.spans[player]]
        y_and_x = phi[:, : 2 * count]
        closed_forms = choice.forms(self.bounds[player])
        gradient = y_and_x[:, count:] * anchored.temperatures[player]  # of D_p, in y
        terms: list[Term] = [
            ScalarTerm(term_name("slopes", name), gradient, rate, one_group(count), two_sided=True),
            StackTerm(term_name("multipliers", name), y_and_x, closed_forms, y_and_x),
        ]
        if fitted := self.fitted.get(player):
            if fitted.degree == CUBIC_DEGREE:
                slopes = fitted.cubic_slopes()
                terms.append(StackTerm(term_name("cubic", name), rate, slopes, phi, two_sided=True))
            terms.append(MatrixTerm(term_name("forms", name), [(phi, phi)], phi.mid.shape[1]))
        return terms

    def margin(self, multipliers: Mapping[str, Array]) -> Margin:
        """Return the m with form ≤ −m|Δx|², once every fitted form is proved."""
        anchored, part = self.anchored, self.anchored.part
        if multipliers.keys() != {term.name for term in self.terms}:
            raise RuleNotApplicable("the proof's terms are not this rule's")
        if any(multipliers[name].any() for name in self.barred & multipliers.keys()):
            raise RuleNotApplicable("the multipliers are not admissible")
        form = total_form(self.terms, multipliers)
        matrices = {p: multipliers[term_name("forms", anchored.players[p])] for p in self.fitted}
        for player, fitted in self.fitted.items():
            # A tensor game has ΔU = JΔx, and the form is tested only at the extreme J. With
            # feedthrough y depends on J, so that is enough only if the form is convex in y.
            in_y = Ball(matrices[player][: fitted.count, : fitted.count])
            if part.games and not (part.has_no_feedthrough[player] or is_positive(in_y)):
                raise RuleNotApplicable("a form is not convex in a tensor game's secants")
        # The pivot's share moves by minus the sum of the others, which adds its square to |Δx|².
        metric = np.eye(part.move_count) + (part.player[:, None] == part.player)
        if (margin := strict_margin(form, metric)) is None:
            raise RuleNotApplicable("the storage does not decay")
        if any(self.fitted[p].counterexamples(Q) is not None for p, Q in matrices.items()):
            raise RuleNotApplicable("a form is not proved on its choice map")
        return margin


class ClosedFormsCheck(Check):
    """The choice maps' own inequalities, on all scores or within an enclosure of where runs end."""

    degree: ClassVar[int] = 0
    """As in `LocalForm`."""

    def __init__(self, loop: CutLoop, integrators: list[str]) -> None:
        super().__init__(loop, integrators)
        require_stable(integrators)
        require_choice(loop)
        tensor_games(loop)
        self.rows = len(loop.player_of_action) - len(loop.layout)

    def anchored(self, state: Array) -> AnchoredLoop:
        """Return the loop as seen from the rest point that is proved to lie beside a state."""

        def make() -> AnchoredLoop:
            require_rows(self.rows)
            part = SeenPart(self.loop, state.size)
            if state.shape != (part.size,):
                raise RuleNotApplicable("the anchor is no state of this loop")
            return AnchoredLoop(self.loop, rest_point_near(part, state))

        return self.loop.cached(("anchored", state.shape, state.tobytes()), make)

    def enclosure(self, anchored: AnchoredLoop) -> UltimateBounds:
        """Return the iteration that bounds where runs end; it keeps its progress."""
        return self.loop.cached(("enclosure", anchored), lambda: UltimateBounds(anchored))

    def form(self, anchored: AnchoredLoop, bounds: Sequence[Array]) -> LocalForm:
        """Return this rule's form, for scores within each player's bounds."""
        key = ("local form", anchored, self.degree, *(matrix.tobytes() for matrix in bounds))
        return self.loop.cached(key, lambda: LocalForm(anchored, bounds, self.degree))

    def shapes(self) -> ProofShapes:
        players = dict.fromkeys(player_names(self.loop))
        listed: ProofShapes = dict.fromkeys((*PLAYER_FIELDS, "enclosure"), players)
        return listed | {
            "weights": self.loop.player_shapes,
            "slopes": self.loop.player_shapes,
            "matrices": {LINEAR_PART: None},
            "anchor": {SEEN_STATE: None},
        }

    def margin(self, proof: Proof, cocoercivity: Array) -> Margin:
        anchored = self.anchored(proof.anchor[SEEN_STATE])
        multipliers = self._multipliers(proof, anchored)
        bounds = self._proved_bounds(proof, anchored)
        return self.form(anchored, bounds).margin(multipliers)

    def _multipliers(self, proof: Proof, anchored: AnchoredLoop) -> dict[str, Array]:
        """Return the proof's numbers by the names of the form's terms."""
        loop = self.loop
        slopes = loop.joined(proof.slopes)
        if (loop.joined(proof.weights) != 1).any() or slopes[~loop.has_choice].any():
            raise RuleNotApplicable("the multipliers are not admissible")
        fields = {field: getattr(proof, field) for field in PLAYER_FIELDS}
        fields["slopes"] = dict(zip(anchored.players, slopes[loop.has_choice, None], strict=True))
        of_players = {
            term_name(field, player): values
            for field, by_player in fields.items()
            for player, values in by_player.items()
        }
        return of_players | proof.matrices

    def _proved_bounds(self, proof: Proof, anchored: AnchoredLoop) -> list[Array]:
        """Return each player's stated bounds on yᵢ − yⱼ, or raise unless runs end within them."""
        bounds = []
        for player, choice in zip(anchored.players, anchored.choices, strict=True):
            stated = proof.enclosure.get(player, unbounded(choice.size))
            if stated.shape != (choice.size, choice.size):
                raise RuleNotApplicable("the enclosure does not fit the players")
            bounds.append(stated)
        if proof.enclosure and not self.enclosure(anchored).tighten(bounds):
            raise RuleNotApplicable("the runs are not shown to end within the enclosure")
        return bounds


class FittedFormsCheck(ClosedFormsCheck):
    """Any quadratic form that is proved ≥ 0 on a soft-max of few actions, box by box."""

    degree = 1


class CubicTermsCheck(FittedFormsCheck):
    """V gains the monomials in Δx of degree 2 and 3. Their slopes, of degree up to 4, join φ."""

    degree = CUBIC_DEGREE
