"""Popov's criterion, with or without true delays; docs/proofs/delays.md derives their part.

V = ζ·Pζ + Σ λ_p D_p + two integrals over each delay's past, where ζ is the linear system's state
and then the pasts' moments. The form is dV/dt + Σ w_p(Δx_p·Δz_p − κ_p|Δx_p|²), over (Δx on T, ζ,
the pasts' remainders), so it holds whatever the remainders are. D_p is player p's Bregman
divergence, and T the tangent space of the simplices. A delay's past is split into its first few
Legendre moments and a remainder.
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
        self.delayed_channels = sum(delay_sizes(loop).values())
        self.state_size = part.states + order * self.delayed_channels
        """The size of ζ."""
        identity = np.eye(part.move_count + self.state_size + self.delayed_channels)
        self.x, self.state, remainder = np.split(
            identity, [part.move_count, part.move_count + self.state_size]
        )
        moments = self.state[part.states :].reshape(order, *remainder.shape)
        past = DelayedPast(moments, remainder)
        self.vertices = part.vertices(loop.scaling)
        # The linear part reads each delay's output, which is a sum of the moments and remainder.
        undelayed = identity[: part.move_count + part.states]
        self._to_linear_part = np.vstack([undelayed, past.output]) if loop.delays else None

        def facing_x(rows: ExactMatrix) -> Ball:
            """Return the signal s for which x·s is Δx·(these rows)."""
            return self._signal(loop.scaling.T @ rows.ball())

        gram = ExactMatrix(loop.metric(np.ones(len(loop.layout))).entries, *part.scores.shape)
        self.scores = facing_x(part.scores)
        self.score_rates = facing_x(part.score_rates)
        self.strategies = facing_x(gram)
        self.rate = self._signal(part.rate.ball())
        """dζ/dt."""
        self.integrals: list[Term] = []
        if loop.delays:
            self._add_delays(past)

    def _signal(self, rows: Ball) -> Ball:
        """Return rows over the linear part's coordinates in those of the form."""
        rows = rows @ self.vertices
        return rows if self._to_linear_part is None else rows @ self._to_linear_part

    def _add_delays(self, past: DelayedPast) -> None:
        """Add the moments' rates, and the rates of the two integrals over each delay's past."""
        sizes = delay_sizes(self.loop)
        u = self._signal(Ball.joined([self.part.input_of(name).ball() for name in sizes]))
        times = np.repeat(list(self.loop.delays.values()), list(sizes.values()))
        self.rate = Ball.joined([self.rate, *past.rates(u, times)], axis=1)
        # Bessel's inequality needs R ≻ 0. With S ≻ 0 too, the form is convex in a game's slope.
        for letter, pairs in (("S", past.remainder_energy(u)), ("R", past.fading_energy(u))):
            for name, rows in zip(sizes, player_slices(tuple(sizes.values())), strict=True):
                of_delay = [(left[..., rows, :], right[..., rows, :]) for left, right in pairs]
                term = MatrixTerm(
                    _integral_name(letter, name), of_delay, sizes[name], positive=True
                )
                self.integrals.append(term)

    def terms(self, cocoercivity: Array, smooth: np.ndarray) -> list[Term]:
        """Return the terms. Only a ``smooth`` player, whose scores' rate is known, has a λ."""
        player = self.part.player
        rows = smooth[player]
        kappa = cocoercivity[self.loop.has_choice][player, None]
        among_smooth = (np.cumsum(smooth) - 1)[player[rows]]
        return [
            ScalarTerm(WEIGHTS, self.x, self.scores - kappa * self.strategies, player),
            ScalarTerm(SLOPES, self.x[rows], self.score_rates[:, rows], among_smooth),
            storage_term(LINEAR_PART, self.state, self.rate, self.state_size),
            *self.integrals,
        ]

    def margin(self, proof: Proof, cocoercivity: Array) -> Margin:
        """Return the largest m with form ≤ −m Σ w_p|Δx_p|²."""
        loop, part = self.loop, self.part
        weights, slopes = loop.joined(proof.weights), loop.joined(proof.slopes)
        signs_hold = (weights > 0).all() and (slopes >= 0).all()
        weights, slopes = weights[loop.has_choice], slopes[loop.has_choice]
        if not signs_hold or slopes[~part.has_no_feedthrough].any():
            raise RuleNotApplicable("the multipliers are not admissible")
        multipliers = proof.matrices | {WEIGHTS: weights, SLOPES: slopes[part.has_no_feedthrough]}
        form = total_form(self.terms(cocoercivity, part.has_no_feedthrough), multipliers)
        metric = weights[part.player, None] * self.strategies[0, :, : part.move_count]
        margin = margin_of(form, metric)
        if not margin:
            raise RuleNotApplicable("the storage does not decay")
        return margin


def _integral_name(letter: str, delay: str) -> str:
    """Return the key in a proof of the matrix S or R of an integral over a delay's past."""
    return f"{letter} of '{delay}'"


def delay_sizes(loop: CutLoop) -> dict[str, int]:
    """Return each true delay's number of channels."""
    return {name: length(loop.network.nodes[name].outputs) for name in loop.delays}


class PopovCheck(SectorCheck):
    """V = Δξ·PΔξ + Σ λ_p D_p."""

    def __init__(self, loop: CutLoop, integrators: list[str]) -> None:
        super().__init__(loop, integrators)
        require_choice(loop)
        require_stable(integrators)
        self.delayed_channels = sum(delay_sizes(loop).values())
        self.states = loop.exact.size - self.delayed_channels

    def rows(self, order: int = 0) -> int:
        """Return the size of the form with that many moments of each delay's past."""
        moves = len(self.loop.player_of_action) - len(self.loop.layout)
        return moves + self.states + (order + 1) * self.delayed_channels

    def form(self, order: int = 0) -> PopovForm:
        """Return the form, which is built once for each order."""
        require_rows(self.rows(order))
        return self.loop.cached(("Popov's form", order), lambda: PopovForm(self.loop, order))

    def shapes(self) -> ProofShapes:
        players = self.loop.player_shapes
        integrals = [_integral_name(letter, name) for letter in "SR" for name in self.loop.delays]
        matrices = [LINEAR_PART, *integrals]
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
        moments = len(proof.matrices[LINEAR_PART]) - self.states
        order, left_over = divmod(moments, self.delayed_channels)
        if left_over or not 1 <= order <= _HIGHEST_ORDER:
            raise RuleNotApplicable("the storage does not fit the delays")
        return order
