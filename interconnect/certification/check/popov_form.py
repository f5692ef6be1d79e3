"""Popov's criterion, with or without true delays; docs/delays.md derives their part.

V = ζ·Pζ + Σ λ_p D_p + two integrals over each delay's past, where ζ is the linear system's state
and then the pasts' moments. The form is dV/dt + Σ w_p(Δx_p·Δz_p − κ_p|Δx_p|²), over (Δx on T, ζ,
the pasts' remainders), so it holds whatever the remainders are.
"""

import numpy as np

from nashloop.blocks.core.arrays import Array
from nashloop.blocks.core.balls import Ball
from nashloop.blocks.core.definite import Margin, margin_of
from nashloop.blocks.core.layout import player_slices
from nashloop.blocks.delay_moments import DelayedPast

from ...model.network import length
from ...numerics.exact_matrix import ExactMatrix
from .base import ProofShapes, SectorCheck, require_choice, require_stable
from .claim import OtherKindOfLoop, Proof, RuleNotApplicable
from .cut_loop import CutLoop, Kind
from .form import MatrixTerm, ScalarTerm, Term, storage_term, total_form
from .linear_part import LINEAR_PART, LinearPart, require_rows

WEIGHTS, SLOPES = "weights", "slopes"
_HIGHEST_ORDER = 8


class PopovForm:
    """The form's signals at each vertex, with ``order`` moments of each delay's past."""

    def __init__(self, loop: CutLoop, order: int = 0) -> None:
        self.loop, self.order = loop, order
        self.part = part = LinearPart(loop, loop.moves)
        self.late = sum(delay_sizes(loop).values())
        self.stored = part.states + order * self.late
        """The size of ζ."""
        unit, first = np.eye(part.lead + self.stored + self.late), part.lead + part.states
        self.x, self.state, remainder = np.split(unit, [part.lead, part.lead + self.stored])
        past = DelayedPast(self.state[part.states :].reshape(order, *remainder.shape), remainder)
        self.vertices = part.vertices(loop.scaling)
        self._change = np.vstack([unit[:first], past.output]) if loop.delays else None

        gram = ExactMatrix(loop.mass(np.ones(len(loop.layout))).entries, *part.scores.shape)
        self.scores, self.score_rates, self.strategies = (
            self._signal(loop.scaling.T @ rows.ball())
            for rows in (part.scores, part.score_rates, gram)
        )
        """Δz, dΔz/dt and Δx, each as the rows whose product with ``x`` is Δx·(it)."""
        self.rate = self._signal(part.rate.ball())
        self.integrals: list[Term] = []
        if loop.delays:
            self._add_delays(past)

    def _signal(self, rows: Ball) -> Ball:
        """Return rows over the linear part's coordinates in those of the form."""
        rows = rows @ self.vertices
        return rows if self._change is None else rows @ self._change

    def _add_delays(self, past: DelayedPast) -> None:
        """Add the moments' rates, and the rates of the two integrals over each delay's past."""
        sizes = delay_sizes(self.loop)
        u = self._signal(Ball.joined([self.part.input_of(name).ball() for name in sizes]))
        times = np.repeat(list(self.loop.delays.values()), list(sizes.values()))
        self.rate = Ball.joined([self.rate, *past.rates(u, times)], axis=1)
        # Bessel's inequality needs R ≻ 0. With S ≻ 0 too, the form is convex in a game's slope.
        for letter, pairs in (("S", past.remainder_energy(u)), ("R", past.fading_energy(u))):
            for name, rows in zip(sizes, player_slices(tuple(sizes.values())), strict=True):
                cut = [(left[..., rows, :], right[..., rows, :]) for left, right in pairs]
                term = MatrixTerm(f"{letter} of '{name}'", cut, sizes[name], positive=True)
                self.integrals.append(term)

    def terms(self, cocoercivity: Array, smooth: np.ndarray) -> list[Term]:
        """Return the terms, with a λ for each ``smooth`` player among those with a choice."""
        player, rows = self.part.player, smooth[self.part.player]
        kappa = cocoercivity[self.loop.has_choice][player, None]
        among_smooth = (np.cumsum(smooth) - 1)[player[rows]]
        return [
            ScalarTerm(WEIGHTS, self.x, self.scores - kappa * self.strategies, player),
            ScalarTerm(SLOPES, self.x[rows], self.score_rates[:, rows], among_smooth),
            storage_term(LINEAR_PART, self.state, self.rate, self.stored),
            *self.integrals,
        ]

    def margin(self, proof: Proof, cocoercivity: Array) -> Margin:
        """Return the largest m with form ≤ −m Σ w_p|Δx_p|²."""
        loop, part = self.loop, self.part
        weights, slopes = loop.joined(proof.weights), loop.joined(proof.slopes)
        signs_hold = (weights > 0).all() and (slopes >= 0).all()
        weights, slopes = weights[loop.has_choice], slopes[loop.has_choice]
        if not signs_hold or slopes[~part.smooth].any():
            raise RuleNotApplicable("the multipliers are not admissible")
        multipliers = proof.matrices | {WEIGHTS: weights, SLOPES: slopes[part.smooth]}
        form = total_form(self.terms(cocoercivity, part.smooth), multipliers)
        mass = weights[part.player, None] * self.strategies[0, :, : part.lead]
        if not (margin := margin_of(form, mass)):
            raise RuleNotApplicable("the storage does not decay")
        return margin


def delay_sizes(loop: CutLoop) -> dict[str, int]:
    """Return each true delay's number of channels."""
    return {name: length(loop.network.nodes[name].outputs) for name in loop.delays}


class PopovCheck(SectorCheck):
    """V = Δξ·PΔξ + Σ λ_p D_p."""

    def __init__(self, loop: CutLoop, integrators: list[str]) -> None:
        super().__init__(loop, integrators)
        require_choice(loop)
        require_stable(integrators)
        self.late = sum(delay_sizes(loop).values())
        self.states = loop.exact.size - self.late

    def rows(self, order: int = 0) -> int:
        """Return the size of the form with that many moments of each delay's past."""
        moves = len(self.loop.player) - len(self.loop.layout)
        return moves + self.states + (order + 1) * self.late

    def form(self, order: int = 0) -> PopovForm:
        require_rows(self.rows(order))
        return self.loop.once(("Popov's form", order), lambda: PopovForm(self.loop, order))

    def shapes(self) -> ProofShapes:
        sizes, players = delay_sizes(self.loop), self.loop.player_shapes
        matrices = [LINEAR_PART, *(f"{letter} of '{name}'" for letter in "SR" for name in sizes)]
        return {"weights": players, "slopes": players, "matrices": dict.fromkeys(matrices)}

    def order(self, proof: Proof) -> int:
        """Return the number of moments of each delay's past."""
        return 0

    def margin(self, proof: Proof, cocoercivity: Array) -> Margin:
        return self.form(self.order(proof)).margin(proof, cocoercivity)


class DelayedPopovCheck(PopovCheck):
    """The same, for a loop with true delays."""

    takes = Kind.CHOICE_MAPS | Kind.DELAYS

    def __init__(self, loop: CutLoop, integrators: list[str]) -> None:
        if not loop.delays:
            raise OtherKindOfLoop("the diagram has no true delay")
        super().__init__(loop, integrators)

    def order(self, proof: Proof) -> int:
        """Read it from P's size, whatever the search would choose now."""
        order, left = divmod(len(proof.matrices[LINEAR_PART]) - self.states, self.late)
        if left or not 1 <= order <= _HIGHEST_ORDER:
            raise RuleNotApplicable("the storage does not fit the delays")
        return order
