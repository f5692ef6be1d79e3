"""Proving a witness against convergence to one point, from the numbers that a search proposes.

There are three kinds: several rest points, an unstable rest point, and a growing mode of the linear
part that some player's scores see. A *ball* is a number with a proved bound on its error.
"""

import re
from collections.abc import Sequence
from contextlib import suppress
from itertools import combinations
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
from .seen_part import SeenPart, ValuesOnBox, observed, require_enclosures, stacked

_NEWTON_STEPS = 8
_ACCURACY = 1e-13
_DIVIDING_LINES = (0.51, 0.13, 0.97)  # shares of a mode's growth; a line may lie on another mode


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
        """Whether some share is proved to differ between the two."""
        gap = self.strategies - other.strategies
        return bool(((gap.lower > 0) | (gap.upper < 0)).any())

    def __str__(self) -> str:
        shown = enclosed_point(self.amounts.mid, self.amounts.radius)
        return shown or f"near {point(self.amounts.mid)}"


def rest_point_near(part: SeenPart, state: Array) -> RestPoint:
    """Prove that there is a rest point beside a state, or raise `RuleNotApplicable`.

    It takes Newton's steps in high precision, and tries Krawczyk's test after each.
    """
    from flint import arb_mat

    with precision(), suppress(ArithmeticError):
        centre, independent = arb_mat(part.size, 1, state.tolist()), part.independent
        for _ in range(_NEWTON_STEPS):
            spend(0.2 * part.size**3)  # the inverse and the products with it
            here = part.enclose(centre)
            inverse = _right_inverse(independent * here.jacobian)
            centre = (centre - inverse * (independent * here.rate)).mid()
            if rest := _krawczyk(part, centre, inverse):
                return rest
    raise RuleNotApplicable("Krawczyk's test fails, as it does at a singular Jacobian or a kink")


def _krawczyk(part: SeenPart, centre: Any, Y: Any) -> RestPoint | None:
    """Return a rest point in a tiny box around ``centre``, if Krawczyk's test proves one.

    Let G be the independent rows of dη/dt. If s ↦ s − G(centre + Ys) maps a cube into itself, it
    has a fixed point there, at which G vanishes. That holds whatever the matrix Y is.
    """
    from flint import arb, arb_mat

    independent = part.independent
    residual = independent * part.enclose(centre, slopes="none").rate
    radius = (4 * sum((abs(entry) for entry in residual.entries()), arb(0))).upper()
    cube = arb_mat(independent.nrows(), 1, [arb(0, 1) * radius] * independent.nrows())
    box = centre + Y * cube
    try:
        on_box = part.enclose(box)
    except ArithmeticError:  # a wide box may reach a kink
        return None
    identity = independent * independent.transpose()
    image = (identity - independent * on_box.jacobian * Y) * cube - residual
    if not (all(abs(entry) <= radius for entry in image.entries()) and _is_tight(on_box)):
        return None
    scores = _below_highest(on_box.scores, part.loop.layout)
    shares = amounts = float_balls(on_box.strategies)
    if part.loop.amounts:
        amounts = float_balls(part.loop.amounts.of_balls(on_box.strategies))
    return RestPoint(box, shares, on_box.jacobian, scores, amounts)


def _below_highest(scores: Any, layout: Layout) -> Ball:
    """Return each score less its player's highest, so that a huge offset costs no digits."""
    by_player = (scores[span] for span in player_slices(layout))
    return float_balls(np.concatenate([z - max(score.mid() for score in z) for z in by_player]))


def _right_inverse(matrix: Any) -> Any:
    """Return an approximate right inverse, or else 0, with which only an exact zero passes."""
    from flint import arb_mat

    matrix = matrix.mid()
    height, width = matrix.nrows(), matrix.ncols()
    square = matrix if height == width else (matrix * matrix.transpose()).mid()
    try:
        inverse = square.solve(arb_mat(height, height) + 1, algorithm="approx")
    except ZeroDivisionError:
        return arb_mat(width, height)
    return (inverse if height == width else matrix.transpose() * inverse).mid()


def _is_tight(on_box: ValuesOnBox) -> bool:
    """Whether the strategies are known to far more digits than a float holds."""
    return all(share.rad() < EPS * _ACCURACY for share in on_box.strategies)


def float_balls(balls: Any, shape: tuple[int, ...] = (-1,)) -> Ball:
    """Return an enclosure in floats of FLINT's balls."""
    mid = np.array([float(ball.mid()) for ball in balls]).reshape(shape)
    radius = np.array([float(ball.rad()) for ball in balls]).reshape(shape)
    return Ball(mid, 2 * (radius + EPS * np.abs(mid)) + TINY)


def several(points: Sequence[RestPoint]) -> Witness | None:
    """Return a witness if there are two rest points or more, and all their strategies differ."""
    all_differ = all(second.differs_from(first) for first, second in combinations(points, 2))
    if len(points) < 2 or not all_differ:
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
    for share in _DIVIDING_LINES:
        line = share * growth(mode, dt)
        # `all_left_of` is None where it cannot tell.
        if all_left_of(held, line, dt) and all_left_of(jacobian, line, dt) is False:
            break
    else:
        return None
    kind = "eigenvalue"
    if dt:
        kind, mode = "eigenvalue of one round", 1 + dt * mode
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
    players_so_far = np.cumsum([len(node.layout) for node in loop.choices])
    node = loop.choices[int(np.searchsorted(players_so_far, player, "right"))]
    require_enclosures(node)  # only built-in maps have them, and each follows a runaway score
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
    """Whether an untrusted witness agrees with the one that is proved from its stored states."""
    loop = at_choice_maps(loop)
    if loop.populations:
        return False
    try:
        proved = _rebuilt(loop, witness)
    except RuleNotApplicable:
        return False
    if proved is None or (proved.kind, proved.player) != (witness.kind, witness.player):
        return False
    # A state of 0 is stored as rounding noise, which is small only beside the temperature.
    size = np.abs(np.array(proved.states)).max(initial=0)
    noise = EPS * min(loop.temperatures, default=0.0)
    return (
        _says_the_same(witness, proved, loop.dt)
        and _agree(witness.strategies, proved.strategies, 1e-12)
        and _agree(witness.states, proved.states, 1e-9 * size + noise)
    )


def _says_the_same(stated: Witness, proved: Witness, dt: float) -> bool:
    """Whether the descriptions match, but for the last digits of an estimated eigenvalue.

    Another machine's estimate differs, most of all at a repeated eigenvalue.
    """
    mode, stated_mode = proved.eigenvalue, stated.eigenvalue
    if mode is None or not isinstance(stated_mode, complex | float):
        return mode is stated_mode and proved.description == stated.description
    rate, stated_rate = (abs(z) - 1 if dt else z.real for z in (mode, stated_mode))
    is_near = abs(stated_mode - mode) <= 1e-4 * abs(mode)
    grows_alike = abs(stated_rate - rate) <= 1e-2 * abs(rate)
    last_estimate = r"≈ [^)]*(\)?)$"
    text = re.sub(last_estimate, rf"≈ {complex_number(stated_mode)}\1", proved.description)
    return is_near and grows_alike and text == stated.description


def _rebuilt(loop: CutLoop, witness: Witness) -> Witness | None:
    """Prove a witness afresh from the player or the states that it names, if that succeeds."""
    if witness.kind == "growing mode":
        if type(witness.player) is not int:
            return None
        for simplex, player in enumerate(_users_players(loop).tolist()):
            if player == witness.player and (proved := growing(loop, simplex)):
                return proved
        return None
    if not (isinstance(witness.states, tuple | list) and witness.states):
        return None
    part = SeenPart(loop, getattr(witness.states[0], "size", 0))
    if not (part.size and _are_vectors(witness.states, part.size)):
        return None
    points = [rest_point_near(part, state) for state in witness.states]
    return unstable(part, points[0]) if len(points) == 1 else several(points)


def _are_vectors(values: object, size: int) -> bool:
    """Whether it is a tuple or list of finite vectors of floats, all of this size."""
    return isinstance(values, tuple | list) and all(
        getattr(vector, "dtype", None) == np.float64
        and vector.shape == (size,)
        and np.isfinite(vector).all()
        for vector in values
    )


def _agree(stated: tuple[Array, ...], proved: tuple[Array, ...], tolerance: float) -> bool:
    return (
        _are_vectors(stated, len(proved[0]) if proved else 0)
        and len(stated) == len(proved)
        and bool((np.abs(np.subtract(stated, proved)) <= tolerance + 1e-30).all())
    )
