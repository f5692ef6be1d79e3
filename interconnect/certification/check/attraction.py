"""The check of a basin: a rest point attracts every start at which V < 1.

Let η be the *seen part* of the state, on which the strategies depend, and Δ the difference from the
rest point. Take

    V = Δη·PΔη + Σ λ_p D_p,    with P ≻ 0 and λ ≥ 0,

where D_p is the Bregman divergence of a soft-max player. The *region* is a polytope about the rest
point. Each of its faces is c·Δη = b, and b is that face's *reach*. Two things are checked.

1. V falls in the region: dV/dt plus the nonlinear maps' inequalities there is negative definite.
2. V ≥ 1 on every face. V is convex and 0 at rest, so the set V < 1 lies inside the region.

A run from that set therefore stays in it, and tends to the rest point. See docs/proofs/basins.md.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from nashloop.blocks.core.arrays import Array
from nashloop.blocks.core.balls import Ball
from nashloop.blocks.core.definite import is_positive
from nashloop.blocks.core.layout import player_slices
from nashloop.blocks.core.precision import precision

from ...model.flat import FlatForm
from ...model.network import length
from ...model.wiring import Wiring, flat_form
from .claim import RuleNotApplicable, TooLarge
from .cut_loop import CutLoop
from .form import MatrixTerm, ScalarTerm, Term, one_group, total_form
from .local_slopes import Piece, SoftMaxPlayer, pieces_of
from .seen_part import SeenPart
from .witnesses import float_balls, rest_point_near

MOST_SEEN_STATES = 60
MOST_CHANNELS = 100
MOST_BASINS = 16
STORAGE = "linear part"
"""The name of P among the multipliers."""
SLOPES = "slopes"
"""With a piece's number, the name of the multiplier of its inequality."""


@dataclass(frozen=True, eq=False)
class BasinProof:
    """A seen state near the rest point, each face's reach, and P with all other multipliers."""

    state: Array
    reach: Array
    multipliers: Mapping[str, Array]


def seen_part_of(loop: CutLoop) -> SeenPart:
    """Return the loop's seen part, or raise unless that is the true motion from t = 0 on."""
    if loop.delays or loop.settling or loop.idle:
        raise RuleNotApplicable("a basin needs constant sources, and no true delay")
    if len(loop.strategies) > MOST_CHANNELS:
        raise TooLarge(f"its limit is {MOST_CHANNELS} actions")
    part = loop.cached("seen part for basins", lambda: SeenPart(loop))
    if not part.size:
        raise RuleNotApplicable("the strategies depend on no state")
    widest_input = max(stage.reader.shape[0] for stage in part.stages)
    outputs = part.dynamics.shape[1] - part.size - 1
    if part.size > MOST_SEEN_STATES or max(widest_input, outputs) > MOST_CHANNELS:
        raise TooLarge(f"its limits are {MOST_SEEN_STATES} states and {MOST_CHANNELS} channels")
    return part


class Attraction:
    """The check of basins about one enclosed rest point.

    The loop is dη/dt = ``part.dynamics`` @ w, where w holds η, then 1, then the output of each
    *piece*. A piece is one soft-max player, or a whole map of any other kind. In the region, its
    output is linear in its input and in some *free* coordinates, which one inequality constrains.

    Attributes
    ----------
    size
        That of η.
    rest, centre
        The enclosed rest point, and its η.
    pieces
        In the order in which they are evaluated.
    with_divergence
        By piece, the soft-max players whose scores read only the state. V holds their D.
    faces, faces_of_piece
        The region is ``faces`` @ Δη ≤ reach. Each piece's input is bounded by a span of its rows.
    """

    def __init__(self, part: SeenPart, state: Array) -> None:
        self.part, self.size = part, part.size
        self.rest = rest_point_near(part, state)
        with precision():
            inputs = part.enclose(self.rest.box, slopes="none").inputs
            self.centre = float_balls(self.rest.box.entries())
        self.pieces: list[Piece] = []
        self.with_divergence: dict[int, SoftMaxPlayer] = {}
        for stage in part.stages:
            reads_only_state = (stage.reader.entries.columns <= self.size).all()
            for piece in pieces_of(stage, inputs[stage.node.name]):
                if reads_only_state and isinstance(piece, SoftMaxPlayer) and piece.free:
                    self.with_divergence[len(self.pieces)] = piece
                self.pieces.append(piece)
        faces = [piece.directions @ piece.reader[:, : self.size] for piece in self.pieces]
        self.faces = Ball.joined(faces)
        self.faces_of_piece = player_slices(tuple(len(rows.mid) for rows in faces))

    def terms(self, reach: Array) -> list[Term]:
        """Return dV/dt and the pieces' inequalities, over Δη and then all free coordinates."""
        counts = (self.size, *(piece.free for piece in self.pieces))
        identity = np.eye(sum(counts))
        state, *free_coordinates = (identity[span] for span in player_slices(counts))
        # Δw is built up piece by piece; the 1 in w has Δ = 0. Beside it goes the range in the
        # region of the pieces' outputs, with 0 for Δη, whose part the reach bounds.
        w = Ball(np.pad(state, ((0, 1), (0, 0))))
        ranges = Ball(np.zeros((self.size + 1, 1)))
        terms: list[Term] = []
        outputs = []
        for k, piece in enumerate(self.pieces):
            width = piece.reader.mid.shape[1]
            from_earlier_pieces = (piece.directions @ piece.reader @ ranges[:width])[:, 0]
            bounds = (from_earlier_pieces + reach[self.faces_of_piece[k]]).upper
            inputs = piece.reader @ w[:width]
            local = piece.within(f"{SLOPES} {k}", bounds, inputs, free_coordinates[k])
            w = Ball.joined([w, local.output])
            ranges = Ball.joined([ranges, local.spread[:, None]])
            outputs.append(local.output)
            if piece.free:
                terms.append(local.term)
        return terms + self._rate_of_storage(Ball(state), self.part.dynamics.ball() @ w, outputs)

    def _rate_of_storage(self, state: Ball, rate: Ball, outputs: list[Ball]) -> list[Term]:
        """Return the terms of dV/dt, given Δη, its rate and each piece's Δ output.

        In rounds they bound (V⁺ − V)/dt. A step δ = dt·rate adds δ·Pδ. It changes a player's scaled
        scores by dt·ẏ, which adds at most |dt·ẏ|²/4 to D, as the Hessian of D is at most I/2.
        """
        dt = self.part.loop.dt
        pairs = [(state, rate + rate), (rate, rate * dt)]
        terms: list[Term] = [MatrixTerm(STORAGE, pairs, self.size, positive=True)]
        for k, player in self.with_divergence.items():
            actions = player.free + 1
            score_rates = player.reader[:, : self.size] @ rate
            # D ignores a common shift of the scores, so their mean may be taken off.
            score_rates = score_rates - np.full((1, actions), 1 / actions) @ score_rates
            gradient = outputs[k] + score_rates * dt / 4  # that of D is Δx
            terms.append(ScalarTerm(divergence_name(k), gradient, score_rates, one_group(actions)))
        return terms

    def least_on_faces(self, reach: Array, multipliers: Mapping[str, Array]) -> float:
        """Return a lower bound on V over the faces of the region, or 0 if none is proved."""
        P, identity = multipliers[STORAGE], np.eye(self.size)
        if not is_positive(Ball(P)):
            return 0.0
        inverse = np.linalg.inv(P)
        above_inverse = (inverse + inverse.T) * 0.5005  # 0.1% above the estimate
        # By the Schur complement, this test proves that it lies above the true P⁻¹.
        if not is_positive(Ball(np.block([[P, identity], [identity, above_inverse]]))):
            return 0.0
        # The least of Δη·PΔη on c·Δη = reach is reach²/(c·P⁻¹c).
        denominators = ((self.faces @ above_inverse) * self.faces) @ np.ones((self.size, 1))
        quadratic = Ball(reach) * reach / np.maximum(denominators.upper[:, 0], 1e-200)
        # On a face that bounds a player's scores, that player's λD adds to it.
        divergences = np.zeros(len(reach))
        for k, player in self.with_divergence.items():
            span, weight = self.faces_of_piece[k], multipliers[divergence_name(k)]
            divergences[span] = (Ball(player.least_divergence(reach[span])) * weight).lower
        return float((quadratic + divergences).lower.min())

    def holds(self, proof: BasinProof) -> bool:
        """Whether the numbers prove that every start with V < 1 tends to the rest point."""
        reach, multipliers = proof.reach, proof.multipliers
        if reach.shape != self.faces.mid.shape[:1] or not ((reach > 0) & (reach < 1e50)).all():
            return False
        terms = self.terms(reach)
        if multipliers.keys() != {term.name for term in terms}:
            return False
        falls = is_positive(-total_form(terms, multipliers))
        return falls and self.least_on_faces(reach, multipliers) >= 1

    def is_inside(self, proof: BasinProof, states: Ball) -> bool:
        """Whether V < 1 all over an enclosure of the state of the loop's whole diagram."""
        seen = self.part.basis.ball() @ states[self.part.loop.kept_states, None]
        offset = seen - self.centre[:, None]
        value = (offset.mT @ proof.multipliers[STORAGE] @ offset)[0, 0]
        if not value.upper < 1:
            return False
        for k, player in self.with_divergence.items():
            divergence = player.divergence((player.reader[:, : self.size] @ offset)[:, 0])
            value = value + divergence * proof.multipliers[divergence_name(k)][0]
        return bool(value.upper < 1)


def divergence_name(piece: int) -> str:
    """Return the name of a player's λ among the multipliers."""
    return f"divergence {piece}"


def attraction_near(loop: CutLoop, state: Array) -> Attraction:
    """Return the check for the rest point near a seen state, or raise `RuleNotApplicable`."""
    part = seen_part_of(loop)
    if state.shape != (part.size,) or not np.isfinite(state).all():
        raise RuleNotApplicable("the state does not fit the loop")
    return loop.cached(("attraction", state.tobytes()), lambda: Attraction(part, state))


@np.errstate(all="ignore")  # an overflow leaves NaN, which fails every check
def basins_hold(diagram: Wiring, loop: CutLoop, proofs: Sequence[BasinProof]) -> bool:
    """Whether untrusted proofs all hold, each for another rest point."""
    if loop.classes or diagram.input_name is not None:
        return False
    if len(proofs) > MOST_BASINS or not has_scored_starts(flat_form(diagram), loop.diagram_flat):
        return False
    try:
        checks = [attraction_near(loop, proof.state) for proof in proofs]
        if not all(a.rest.differs_from(b.rest) for a, b in combinations(checks, 2)):
            return False
        return all(check.holds(proof) for check, proof in zip(checks, proofs, strict=True))
    except (RuleNotApplicable, np.linalg.LinAlgError):
        return False


def has_scored_starts(original: FlatForm, scored: FlatForm) -> bool:
    """Whether `scored_start` can turn a start of a diagram into one of its score form.

    The score form replaces an imitating population `x` by scores `x.z` and a soft-max. Each block
    must keep its states there, or have only shares, which give those scores.
    """
    for name, span in original.states.items():
        scored_span = scored.states.get(name) or scored.states.get(f"{name}.z")
        if scored_span is None or length(scored_span) != length(span):
            return False
    return True


def scored_start(original: FlatForm, scored: FlatForm, state: Array) -> Ball:
    """Return an enclosure of the score form's state, in which shares x stand as z = ε log x."""
    mid, radius = np.zeros(scored.size), np.zeros(scored.size)
    for name, span in original.states.items():
        if name in scored.states:
            mid[scored.states[name]] = state[span]
            continue
        choice = scored.network.nodes[name].choice
        assert choice is not None
        scores = Ball(state[span]).rising(np.log) * choice.temperatures[choice.owners]
        scored_span = scored.states[f"{name}.z"]
        mid[scored_span], radius[scored_span] = scores.mid, scores.radius  # NaN for a share of 0
    return Ball(mid, radius)
