"""Pseudo-arclength continuation: following a branch of rest points as a parameter changes.

Each step goes along the tangent, and Newton's method then corrects it at right angles. Length is
measured in strategies, relative states and the parameter, so no step depends on units.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from nashloop.blocks.core import AnalysisError, Array

from .newton import Family, broyden, reuses_factors, solve, try_evaluate
from .rest_equations import Point

_PARAMETER_WEIGHT = 0.2  # the length of a unit change in the parameter
_FINEST = 1e-5  # the shortest step; where even that fails, the branch has a kink or ends
_SHORT = 5e-3  # a longer step that fails is halved, rather than given a new factorisation
_MOST_STEPS = 4000
_MOST_CORRECTIONS = 10
_CORRECTED = 1e-7  # a correction and a relative residual that are small enough
_LEAST_COSINE = 0.85  # of the angle by which the branch turns in one step
_COUNTED_SIZE = 80  # states, beyond which `_index` computes no eigenvalues
_ENDS = "the branch ends, or is not smooth enough to follow"
LARGEST_STRATEGY_ERROR = 1e-6


class LostBranchError(AnalysisError):
    """Continuation could not go on from `point`."""

    def __init__(self, reason: str, point: Point | None = None) -> None:
        super().__init__(reason)
        self.point = point


class Step(NamedTuple):
    """A point of the branch, and its ``tangent`` in (y, parameter).

    ``direction`` is the same tangent in strategies, relative states and the weighted parameter.
    Both are scaled so that the largest entry of ``direction`` has size 1.
    """

    point: Point
    tangent: Array
    direction: Array

    @classmethod
    def at(cls, point: Point, before: "Step | None" = None) -> "Step":
        """Find the tangent that goes on from ``before``, or else raises the parameter."""
        (slope,) = solve(point, -point.by_parameter)
        tangent = np.append(slope, 1.0)
        direction = np.concatenate(
            [
                point.strategy_slopes @ tangent / point.system.widths,
                slope / point.scale,
                [_PARAMETER_WEIGHT],
            ]
        )
        size = np.abs(direction).max()
        if before is not None and direction @ before.direction < 0:
            size = -size
        return cls(point, tangent / size, direction / size)

    def reversed(self) -> "Step":
        """Return the same point, facing back."""
        return Step(self.point, -self.tangent, -self.direction)


def secant(first: Point, second: Point) -> Array:
    """Return the chord between two points, in the units of a step's direction."""
    return np.append(first.offset(second), _PARAMETER_WEIGHT * (second.parameter - first.parameter))


def position(point: Point) -> Array:
    """Return (y, parameter)."""
    return np.append(point.y, point.parameter)


def correct(
    family: Family, guess: Array, base: Point, direction: Array | None, *, hasty: bool = False
) -> Point | None:
    """Return the point of the branch near a guess of (y, parameter), if one is found.

    The guess moves at right angles to ``direction``; with none, it keeps its parameter. ``base``
    is a point nearby. ``hasty`` gives up rather than factorise a large Jacobian anew.
    """
    normal = _normal(base, direction)
    if reuses_factors(family, base):
        point = broyden(guess, base, normal)
        if point or hasty:
            return point
    point = try_evaluate(family, guess[:-1], guess[-1])
    last_move = np.inf
    for _ in range(_MOST_CORRECTIONS):
        if point is None or point.within_rounding:
            return point
        guess = guess + _newton_change(point, normal)
        before = point
        point = try_evaluate(family, guess[:-1], guess[-1])
        if point is None:
            return None
        move = np.abs(secant(before, point)).max()
        if move > last_move:
            return None
        if move < _CORRECTED and (np.abs(point.residual) <= _CORRECTED * point.terms).all():
            return point
        last_move = move
    return None


def _normal(base: Point, direction: Array | None) -> Array | None:
    """Return the n with n·change = 0 for changes of (y, parameter) at right angles to a direction.

    It is None where the parameter moves the most, and so can simply be held.
    """
    if direction is None or not abs(direction[-1]) < np.abs(direction).max():
        return None
    count = len(base.system.chosen)
    normal: Array = (direction[:count] / base.system.widths) @ base.strategy_slopes
    normal += direction[count:] * np.append(1 / base.scale, _PARAMETER_WEIGHT)
    return normal


def _newton_change(point: Point, normal: Array | None) -> Array:
    """Return Newton's step in (y, parameter): orthogonal to ``normal``, or else in y alone."""
    if normal is None:
        return np.append(solve(point, -point.residual)[0], 0.0)
    step, slope = solve(point, -point.residual, -point.by_parameter)
    change, tangent = np.append(step, 0.0), np.append(slope, 1.0)
    change -= tangent * (normal @ change) / (normal @ tangent)
    return change


def follow(
    family: Family,
    start: Point,
    bounds: tuple[float, float],
    *,
    parameter_step: float = 3.0,
    max_step: float = 0.15,
    check_index: bool = True,
    backwards: bool = False,
) -> Iterator[Step]:
    """Yield points along the branch, from ``start`` until the parameter meets a bound.

    A step moves the parameter by at most ``parameter_step`` and a strategy by about ``max_step``.
    With ``check_index``, steps shrink wherever a real eigenvalue changes sign: a long one could
    jump to another branch that passes close by. The parameter rises at first, unless ``backwards``.
    """
    here = Step.at(start).reversed() if backwards else Step.at(start)
    length = max_step
    may_grow = True
    index = _index(start) if check_index else 0
    kinks_left = 50 + 10 * len(start.y)
    yield here
    for _ in range(_MOST_STEPS):
        if here.point.parameter >= bounds[1]:
            return
        speed = np.abs(here.direction[:-1]).max(initial=0.0) / max_step
        length = min(length, 1 / max(speed, abs(here.tangent[-1]) / parameter_step))
        following = _advance(family, here, length, bounds)
        crossed = check_index and following is not None and _index(following.point) != index
        if length > _FINEST and (following is None or crossed):
            length /= 2
            may_grow = False
            continue
        if following is None:
            kinks_left -= 1
            if kinks_left < 0:
                raise LostBranchError(_ENDS, here.point)
        if following is None or crossed:
            following = following or _pass_kink(family, here, bounds)
            index = _index(following.point) if check_index else 0
            length = max_step / 16
        if following.point.strategy_error > LARGEST_STRATEGY_ERROR:
            raise LostBranchError("double precision no longer resolves the strategies", here.point)
        if following.point.scale.max(initial=0.0) > 1e15 * start.scale.max(initial=0.0):
            raise LostBranchError("the rest point goes to infinity", here.point)
        here = following
        if may_grow:  # not straight after a halving
            length *= 2
        may_grow = True
        yield here
        if here.point.parameter <= bounds[0]:
            return
    raise LostBranchError(f"the branch has not ended after {_MOST_STEPS} steps", here.point)


def _advance(family: Family, here: Step, length: float, bounds: tuple[float, float]) -> Step | None:
    """Take one step, unless the branch bends too much for it."""
    guess = position(here.point) + length * here.tangent
    direction: Array | None = here.direction
    if not bounds[0] < guess[-1] < bounds[1]:
        # The last step is cut short, and holds the parameter on its bound.
        end = bounds[1] if here.tangent[-1] > 0 else bounds[0]
        length = (end - here.point.parameter) / here.tangent[-1]
        direction = None
        guess = np.append(here.point.y + length * here.tangent[:-1], end)
    point = correct(family, guess, here.point, direction, hasty=length > _SHORT)
    if point is None or not bounds[0] <= point.parameter <= bounds[1]:
        return None
    deviation = np.abs(secant(here.point, point) - length * here.direction).max()
    if deviation > min(0.3 * length, 0.05) + 1e-7 + 8 * point.strategy_error:
        return None
    following = Step.at(point, here)
    return following if _cosine(following.direction, here.direction) > _LEAST_COSINE else None


def _pass_kink(family: Family, here: Step, bounds: tuple[float, float]) -> Step:
    """Go on past a kink, such as sparsemax has, where the branch may turn by any angle.

    The tangent is taken a little beyond the kink, and tried both ways. A step is kept if it ends
    close by, and does not lead straight back.
    """
    for length in _FINEST * 4.0 ** np.arange(1, 6):
        guess = position(here.point) + length * here.tangent
        beyond = try_evaluate(family, guess[:-1], float(np.clip(guess[-1], *bounds)))
        if beyond is None:
            continue
        turned = Step.at(beyond, here)
        for side in (turned, turned.reversed()):
            guess = position(here.point) + 4 * length * side.tangent
            direction = side.direction if bounds[0] < guess[-1] < bounds[1] else None
            guess[-1] = np.clip(guess[-1], *bounds)
            point = correct(family, guess, beyond, direction)
            if point is None or not bounds[0] <= point.parameter <= bounds[1]:
                continue
            chord = secant(here.point, point)
            if np.abs(chord).max() < 20 * length and _cosine(chord, here.direction) > -0.9999:
                return Step.at(point, side)
    raise LostBranchError(_ENDS, here.point)


def _cosine(first: Array, second: Array) -> float:
    return float(first @ second / np.sqrt((first @ first) * (second @ second)))


def _index(point: Point) -> int:
    """Return a number that changes when real eigenvalues pass through 0.

    In a small system it counts those within 20° of the positive real axis, and so sees two that
    cross at once. In a larger one it is the determinant's sign, and in a sparse one always 0.
    """
    if sparse.issparse(point.jacobian) or not len(point.y):
        return 0
    if len(point.y) > _COUNTED_SIZE:
        return point.factors.sign
    values = np.linalg.eigvals(point.jacobian)
    noise = point.system.accuracy * np.abs(values).max()
    return int((values.real > noise + 2.7 * np.abs(values.imag)).sum())
