"""Proving a witness from the numbers that a search proposes. See "Witnesses" in the docs."""

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from nashloop.blocks.core.arrays import EPS, Array, Indices
from nashloop.blocks.core.balls import TINY, Ball
from nashloop.blocks.core.budget import spend
from nashloop.blocks.core.layout import Layout, offsets, player_slices
from nashloop.blocks.core.precision import precision
from nashloop.blocks.core.wording import complex_number, enclosed_point, mode_at, point
from nashloop.blocks.games.any_game import closes_port

from ...model.network import channels
from ...numerics.inertia import all_left_of, growing_mode, growth
from .claim import RuleNotApplicable, Witness
from .cut_loop import CutLoop, Kind
from .seen_part import Enclosure, SeenPart, observed, require_enclosures, stacked

_NEWTON_STEPS = 8
_ACCURACY = 1e-13


class RestPoint(NamedTuple):
    """A rest point that is proved to lie in ``box``, and what holds all over that box."""

    box: Any
    strategies: Ball
    jacobian: Any
    scores: Ball
    amounts: Ball
    """The strategies as the user sees them, which differ for boxes and masses."""

    @property
    def state(self) -> Array:
        return float_balls(self.box.entries()).mid

    @property
    def seems_stable(self) -> bool:
        jacobian = float_balls(self.jacobian.entries(), (self.box.nrows(),) * 2).mid
        return bool((np.linalg.eigvals(jacobian).real < 0).all())

    def differs_from(self, other: "RestPoint") -> bool:
        gap = self.strategies - other.strategies
        return bool(((gap.lower > 0) | (gap.upper < 0)).any())

    def __str__(self) -> str:
        shown = enclosed_point(self.amounts.mid, self.amounts.radius)
        return shown or f"near {point(self.amounts.mid)}"


def rest_point_near(part: SeenPart, state: Array) -> RestPoint:
    """Prove that there is a rest point beside a state, or raise `RuleNotApplicable`.

    Krawczyk's test: if s ↦ s − G(c + Ys) maps a box into itself, G has a zero, whatever Y is.
    """
    from flint import arb, arb_mat

    with precision(), suppress(ArithmeticError):
        centre, picked = arb_mat(part.size, 1, state.tolist()), part.independent
        for _ in range(_NEWTON_STEPS):
            spend(0.2 * part.size**3)  # the inverse and the products with it
            here = part.enclose(centre)
            Y = _right_inverse(picked * here.jacobian)
            centre = (centre - Y * (picked * here.rate)).mid()
            residual = picked * part.enclose(centre, slopes="none").rate
            radius = (4 * sum((abs(own) for own in residual.entries()), arb(0))).upper()
            steps = arb_mat(picked.nrows(), 1, [arb(0, 1) * radius] * picked.nrows())
            box = centre + Y * steps
            with suppress(ArithmeticError):  # a wide box may reach a kink
                over = part.enclose(box)
                identity = picked * picked.transpose()
                image = (identity - picked * over.jacobian * Y) * steps - residual
                if all(abs(own) <= radius for own in image.entries()) and _is_tight(over):
                    scores = _below_highest(over.scores, part.loop.layout)
                    shares = amounts = float_balls(over.strategies)
                    if part.loop.amounts:
                        amounts = float_balls(part.loop.amounts.of_balls(over.strategies))
                    return RestPoint(box, shares, over.jacobian, scores, amounts)
    raise RuleNotApplicable("Krawczyk's test fails, as it does at a singular Jacobian or a kink")


def _below_highest(scores: Any, layout: Layout) -> Ball:
    """Round scores less each player's highest, so that a penalty costs the others no digits."""
    players = (scores[own] for own in player_slices(layout))
    return float_balls(np.concatenate([own - max(s.mid() for s in own) for own in players]))


def _right_inverse(matrix: Any) -> Any:
    """Return an approximate one, or else 0, with which only an exact rest point passes."""
    from flint import arb_mat

    matrix, (height, width) = matrix.mid(), (matrix.nrows(), matrix.ncols())
    square = matrix if height == width else (matrix * matrix.transpose()).mid()
    try:
        inverse = square.solve(arb_mat(height, height) + 1, algorithm="approx")
    except ZeroDivisionError:
        return arb_mat(width, height)
    return (inverse if height == width else matrix.transpose() * inverse).mid()


def _is_tight(over: Enclosure) -> bool:
    return all(own.rad() < EPS * _ACCURACY for own in over.strategies)


def float_balls(balls: Any, shape: tuple[int, ...] = (-1,)) -> Ball:
    """Return an enclosure in floats of FLINT's balls."""
    mid = np.array([float(own.mid()) for own in balls]).reshape(shape)
    radius = np.array([float(own.rad()) for own in balls]).reshape(shape)
    return Ball(mid, 2 * (radius + EPS * np.abs(mid)) + TINY)


def several(points: Sequence[RestPoint]) -> Witness | None:
    """Return a witness if there are two rest points or more, and all their strategies differ."""
    if len(points) < 2 or not all(
        first.differs_from(second) for k, first in enumerate(points) for second in points[:k]
    ):
        return None
    return Witness(
        "several rest points",
        f"several rest points, among them {points[0]} and {points[1]}",
        strategies=tuple(rest.amounts.mid for rest in points),
        states=tuple(rest.state for rest in points),
    )


def unstable(part: SeenPart, rest: RestPoint) -> Witness | None:
    """Return a witness if a mode of the rest point grows, and the strategies see it.

    A mode that moves no strategy remains when the strategies are held still. So it is enough that
    the Jacobian has an eigenvalue to the right of a line, and that with them held it has none.
    """
    if part.loop.delays:  # the modes of their lags are not theirs
        return None
    shape, dt = (part.size, part.size), part.loop.dt
    jacobian = float_balls(rest.jacobian.entries(), shape)
    if (mode := growing_mode(jacobian, dt)) is None:
        return None
    with precision():
        held = float_balls(part.enclose(rest.box, slopes="held").jacobian.entries(), shape)
    lines = (share * growth(mode, dt) for share in (0.51, 0.13, 0.97))
    if not any(all_left_of(held, x, dt) and all_left_of(jacobian, x, dt) is False for x in lines):
        return None
    kind, mode = ("eigenvalue of one round", 1 + dt * mode) if dt else ("eigenvalue", mode)
    text = f"the rest point {rest} is unstable ({kind} ≈ {complex_number(mode)})"
    return Witness("unstable rest point", text, mode, (rest.amounts.mid,), (rest.state,))


def seen_by(loop: CutLoop, player: int) -> Ball:
    """Return the state matrix of what one player's score differences see of the linear part."""
    scores = loop.scores[slice(*offsets(loop.layout)[player : player + 2])]
    inputs = loop.exact.linear_part[0]
    return observed(loop, inputs[scores] - inputs[np.full(len(scores), scores[0])]).A.ball()


def require_bounded_drive(loop: CutLoop) -> None:
    """Raise unless every nonlinear block's output stays bounded, however the scores grow."""
    others = [node for node in loop.other_nonlinear if not closes_port(node.block)]
    if not others:
        return
    for node in others:
        require_enclosures(node)
    read = observed(loop, stacked([loop.exact.linear_part[0][node.inputs] for node in others]))
    fed_back = read.B.columns(np.concatenate([channels(node.outputs) for node in others]))
    if fed_back or (len(read.pivots) and not all_left_of(read.A.ball(), 0.0, loop.dt)):
        raise RuleNotApplicable(f"the input of block '{others[0].name}' may be unbounded")


def growing(loop: CutLoop, player: int) -> Witness | None:
    """Return a witness if a player's score differences see a growing mode of the linear part."""
    if loop.delays or (loop.dt and loop.settling):
        return None
    matrix = seen_by(loop, player)
    if not matrix.mid.size or (mode := growing_mode(matrix, loop.dt)) is None:
        return None
    require_bounded_drive(loop)
    place = int(np.searchsorted(np.cumsum([len(n.layout) for n in loop.choices]), player, "right"))
    require_enclosures(node := loop.choices[place])  # ours all follow a score that runs away
    text = f"the strategies of '{node.name}' see a growing mode at {mode_at(mode, loop.dt)}"
    return Witness(
        "growing mode",
        text,
        1 + loop.dt * mode if loop.dt else mode,
        player=int(_users_players(loop)[player]),
    )


def _users_players(loop: CutLoop) -> Indices:
    """Return the player of each simplex; each quantity in a box has one of its own."""
    return loop.amounts.players if loop.amounts else np.arange(len(loop.layout))


def at_choice_maps(loop: CutLoop) -> CutLoop:
    """Return the loop cut at its choice maps alone, if it has any: a witness speaks of those."""
    if loop.populations and Kind.CHOICE_MAPS in loop.kinds:
        return CutLoop(loop.diagram_flat, at_populations=False)
    return loop


def witness_holds(loop: CutLoop, witness: Witness) -> bool:
    """Whether a witness from anywhere is what the check makes of its stored data."""
    if (loop := at_choice_maps(loop)).populations:
        return False
    try:
        proved = _rebuilt(loop, witness)
    except RuleNotApplicable:
        return False
    if proved is None or (proved.kind, proved.player) != (witness.kind, witness.player):
        return False
    mode, stated = proved.eigenvalue, witness.eigenvalue
    if mode is None or not isinstance(stated, complex | float):
        same_words = mode is stated and proved.description == witness.description
    else:  # another machine's estimate differs, most of all at a repeated eigenvalue
        text = re.sub(r"≈ [^)]*(\)?)$", rf"≈ {complex_number(stated)}\1", proved.description)
        grows, proved_growth = (abs(z) - 1 if loop.dt else z.real for z in (stated, mode))
        near = abs(stated - mode) <= 1e-4 * abs(mode)
        near = near and abs(grows - proved_growth) <= 1e-2 * abs(proved_growth)
        same_words = near and text == witness.description
    # A state of 0 is stored as rounding noise, which is small only beside the temperature.
    size = np.abs(np.array(proved.states)).max(initial=0)
    noise = EPS * min(loop.temperatures, default=0.0)
    return (
        same_words
        and _agree(witness.strategies, proved.strategies, 1e-12)
        and _agree(witness.states, proved.states, 1e-9 * size + noise)
    )


def _rebuilt(loop: CutLoop, witness: Witness) -> Witness | None:
    if witness.kind == "growing mode":
        if type(witness.player) is not int:
            return None
        players = enumerate(_users_players(loop).tolist())
        found = (growing(loop, simplex) for simplex, player in players if player == witness.player)
        return next(filter(None, found), None)
    if not (isinstance(witness.states, tuple | list) and witness.states):
        return None
    part = SeenPart(loop, getattr(witness.states[0], "size", 0))
    if not (part.size and _are_vectors(witness.states, part.size)):
        return None
    points = [rest_point_near(part, state) for state in witness.states]
    return unstable(part, points[0]) if len(points) == 1 else several(points)


def _are_vectors(values: object, size: int) -> bool:
    return isinstance(values, tuple | list) and all(
        getattr(own, "dtype", None) == np.float64
        and own.shape == (size,)
        and np.isfinite(own).all()
        for own in values
    )


def _agree(stated: tuple[Array, ...], proved: tuple[Array, ...], tolerance: float) -> bool:
    return (
        _are_vectors(stated, len(proved[0]) if proved else 0)
        and len(stated) == len(proved)
        and bool((np.abs(np.subtract(stated, proved)) <= tolerance + 1e-30).all())
    )
