"""Proving that a rest point attracts every start at which V < 1. See docs/basins.md.

V = Δη·PΔη + Σ λ_p D_p is convex, is at least 1 on each face of a region, and falls within it.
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
from .form import MatrixTerm, ScalarTerm, Term, total_form, whole
from .local_slopes import Piece, SoftMaxPlayer, pieces_of
from .seen_part import SeenPart
from .witnesses import float_balls, rest_point_near

MOST_SEEN_STATES, MOST_CHANNELS, MOST_BASINS = 60, 100, 16
STORAGE = "linear part"
"""The name of P among the multipliers."""


@dataclass(frozen=True, eq=False)
class BasinProof:
    """A state beside the rest point, how far each face of the region lies, and V's numbers."""

    state: Array
    reach: Array
    multipliers: Mapping[str, Array]


def seen_part_of(loop: CutLoop) -> SeenPart:
    """Return the loop's seen part, or raise unless that is the true motion from t = 0 on."""
    if loop.delays or loop.settling or loop.idle:
        raise RuleNotApplicable("a basin needs constant sources, and no true delay")
    if len(loop.strategies) > MOST_CHANNELS:
        raise TooLarge(f"its limit is {MOST_CHANNELS} actions")
    part = loop.once("seen part for basins", lambda: SeenPart(loop))
    if not part.size:
        raise RuleNotApplicable("the strategies depend on no state")
    widest = max(stage.reader.shape[0] for stage in part.stages)
    channels = max(widest, part.dynamics.shape[1] - part.size - 1)
    if part.size > MOST_SEEN_STATES or channels > MOST_CHANNELS:
        raise TooLarge(f"its limits are {MOST_SEEN_STATES} states and {MOST_CHANNELS} channels")
    return part


class Attraction:
    """The loop seen from one enclosed rest point. The region is ``faces`` @ Δη ≤ reach."""

    def __init__(self, part: SeenPart, state: Array) -> None:
        self.part, self.size = part, part.size
        self.rest = rest_point_near(part, state)
        with precision():
            inputs = part.enclose(self.rest.box, slopes="none").inputs
            self.centre = float_balls(self.rest.box.entries())
        self.pieces, self.lagged = list[Piece](), dict[int, SoftMaxPlayer]()
        """``lagged`` has the soft-max players whose scores read only the state: V has their D."""
        for stage in part.stages:
            is_lagged = (stage.reader.entries.columns <= self.size).all()
            for piece in pieces_of(stage, inputs[stage.node.name]):
                if is_lagged and isinstance(piece, SoftMaxPlayer) and piece.free:
                    self.lagged[len(self.pieces)] = piece
                self.pieces.append(piece)
        faces = [piece.directions @ piece.reader[:, : self.size] for piece in self.pieces]
        self.faces = Ball.joined(faces)
        self.spans = player_slices(tuple(len(face.mid) for face in faces))

    def terms(self, reach: Array) -> list[Term]:
        """Return dV/dt and the maps' inequalities in the region, over Δη and then each s."""
        counts = (self.size, *(piece.free for piece in self.pieces))
        state, *frees = (np.eye(sum(counts))[span] for span in player_slices(counts))
        # Δw, and its range beside the part that is linear in the state; w has a 1 after η.
        signals = Ball(np.pad(state, ((0, 1), (0, 0))))
        spread = Ball(np.zeros((self.size + 1, 1)))
        terms, outputs = list[Term](), []
        for k, (piece, span, free) in enumerate(zip(self.pieces, self.spans, frees, strict=True)):
            read = piece.reader.mid.shape[1]
            bounds = ((piece.directions @ piece.reader @ spread[:read])[:, 0] + reach[span]).upper
            local = piece.within(f"slopes {k}", bounds, piece.reader @ signals[:read], free)
            signals = Ball.joined([signals, local.output])
            spread = Ball.joined([spread, local.spread[:, None]])
            terms += [local.term] if piece.free else []
            outputs.append(local.output)
        rate, dt = self.part.dynamics.ball() @ signals, self.part.loop.dt
        # In rounds these terms bound (V⁺ − V)/dt, as the Hessian of D is at most I/2.
        pairs = [(Ball(state), rate + rate), (rate, rate * dt)]
        terms.append(MatrixTerm(STORAGE, pairs, self.size, positive=True))
        for k, piece in self.lagged.items():
            moves = piece.reader[:, : self.size] @ rate
            moves = moves - np.full((1, piece.free + 1), 1 / (piece.free + 1)) @ moves
            slope = outputs[k] + moves * dt / 4
            terms.append(ScalarTerm(divergence_name(k), slope, moves, whole(piece.free + 1)))
        return terms

    def level(self, reach: Array, multipliers: Mapping[str, Array]) -> float:
        """Return a lower bound on V over the faces of the region."""
        P, identity = multipliers[STORAGE], np.eye(self.size)
        if not is_positive(Ball(P)):
            return 0.0
        inverse = np.linalg.inv(P)
        above = (inverse + inverse.T) * 0.5005  # above P⁻¹, by the Schur complement below
        if not is_positive(Ball(np.block([[P, identity], [identity, above]]))):
            return 0.0
        # The least of Δη·PΔη on c·Δη = reach is reach²/(c·P⁻¹c).
        extents = ((self.faces @ above) * self.faces) @ np.ones((self.size, 1))
        least = Ball(reach) * reach / np.maximum(extents.upper[:, 0], 1e-200)
        stored = np.zeros(len(reach))
        for k, piece in self.lagged.items():
            span, weight = self.spans[k], multipliers[divergence_name(k)]
            stored[span] = (Ball(piece.least_divergence(reach[span])) * weight).lower
        return float((least + stored).lower.min())

    def holds(self, proof: BasinProof) -> bool:
        """Whether the numbers prove that every start with V < 1 tends to the rest point."""
        reach, multipliers = proof.reach, proof.multipliers
        if reach.shape != self.faces.mid.shape[:1] or not ((reach > 0) & (reach < 1e50)).all():
            return False
        terms = self.terms(reach)
        if multipliers.keys() != {term.name for term in terms}:
            return False
        falls = is_positive(-total_form(terms, multipliers))
        return falls and self.level(reach, multipliers) >= 1

    def is_inside(self, proof: BasinProof, states: Ball) -> bool:
        """Whether V < 1 all over an enclosure of the state of the loop's whole diagram."""
        seen = self.part.basis.ball() @ states[self.part.loop.kept_states, None]
        offset = seen - self.centre[:, None]
        value = (offset.mT @ proof.multipliers[STORAGE] @ offset)[0, 0]
        if not value.upper < 1:
            return False
        for k, piece in self.lagged.items():
            divergence = piece.divergence((piece.reader[:, : self.size] @ offset)[:, 0])
            value = value + divergence * proof.multipliers[divergence_name(k)][0]
        return bool(value.upper < 1)


def divergence_name(piece: int) -> str:
    """Return the name of a player's λ among the multipliers."""
    return f"divergence {piece}"


def attraction_near(loop: CutLoop, state: Array) -> Attraction:
    """Return the view from the rest point beside a state, or raise `RuleNotApplicable`."""
    part = seen_part_of(loop)
    if state.shape != (part.size,) or not np.isfinite(state).all():
        raise RuleNotApplicable("the state does not fit the loop")
    return loop.once(("attraction", state.tobytes()), lambda: Attraction(part, state))


@np.errstate(all="ignore")  # an overflow leaves NaN, which fails every check
def basins_hold(diagram: Wiring, loop: CutLoop, proofs: Sequence[BasinProof]) -> bool:
    """Whether proofs from anywhere hold, each for another rest point."""
    if loop.classes or diagram.input_name is not None:
        return False
    if len(proofs) > MOST_BASINS or not has_scored_starts(flat_form(diagram), loop.diagram_flat):
        return False
    try:
        views = [attraction_near(loop, proof.state) for proof in proofs]
        distinct = all(a.rest.differs_from(b.rest) for a, b in combinations(views, 2))
        return distinct and all(map(Attraction.holds, views, proofs))
    except (RuleNotApplicable, np.linalg.LinAlgError):
        return False


def has_scored_starts(given: FlatForm, scored: FlatForm) -> bool:
    """Whether each block keeps its states in the score form, or has only shares, which give z."""
    places = (scored.states.get(name) or scored.states.get(f"{name}.z") for name in given.states)
    return all(
        place is not None and length(place) == length(span)
        for place, span in zip(places, given.states.values(), strict=True)
    )


def scored_start(given: FlatForm, scored: FlatForm, state: Array) -> Ball:
    """Return an enclosure of the score form's state, in which shares x stand as z = ε log x."""
    middle, radius = np.zeros(scored.size), np.zeros(scored.size)
    for name, span in given.states.items():
        if name in scored.states:
            middle[scored.states[name]] = state[span]
            continue
        choice, place = scored.network.nodes[name].choice, scored.states[f"{name}.z"]
        assert choice is not None
        scores = Ball(state[span]).rising(np.log) * choice.temperatures[choice.owners]
        middle[place], radius[place] = scores.mid, scores.radius  # NaN for a share of 0
    return Ball(middle, radius)
