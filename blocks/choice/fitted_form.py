"""Proving that a quadratic form is ≥ 0 on one player's soft-max, by branch and bound.

y is the change in scores from rest, over ε, and Δx the change in strategy that it causes. The form
is φᵀQφ in the *features* φ(y) = (y, monomials in Δx). It is *fitted*: a search chose Q on samples.

On a box of y with sides h, φ is the multilinear interpolation of its corners plus an error e, and
along each axis q·e ≥ −(h²/8)·max(q·φ'', 0) for any vector q. A box is a row of ``low`` and of
``high``.
"""

from dataclasses import dataclass, field
from functools import reduce
from itertools import product
from operator import mul

import numpy as np

from ..core.arrays import Array
from ..core.balls import TINY, Ball
from ..core.budget import spend
from ..core.definite import is_positive
from .anchored_choice import AnchoredChoice, AnchoredSoftMax, monomials

MOST_BOXES = 3_000_000
MOST_ACTIONS = 3
CUBIC_DEGREE = 4
"""The degree of the slopes of a cubic in Δx."""
_BATCH = 4000


@dataclass(frozen=True, eq=False)
class FittedForm:
    """The forms in φ, with monomials up to a degree, that are ≥ 0 within bounds on yᵢ − yⱼ."""

    choice: AnchoredSoftMax
    degree: int
    bounds: Array
    _proved: set[bytes] = field(default_factory=set)

    @property
    def count(self) -> int:
        """The size of y, and of Δx."""
        return self.choice.size - 1

    def cubic_slopes(self) -> Ball:
        """Return the gradient in y of each of the `cubic_monomials`, as a matrix over φ."""
        count = self.count
        slopes = self.choice.slopes(3)[:, count:, :-1]  # their constant terms are 0
        slopes = Ball(slopes.mid.swapaxes(0, 1), slopes.radius.swapaxes(0, 1))
        return Ball.joined([Ball(np.zeros((len(slopes.mid), count, count))), slopes], axis=-1)

    def counterexamples(self, form: Array, budget: int = MOST_BOXES) -> Array | None:
        """Return what `counterexamples` below does, but prove no form twice."""
        if form.tobytes() in self._proved:
            return None
        if (points := counterexamples(self.choice, form, self.degree, self.bounds, budget)) is None:
            self._proved.add(form.tobytes())
        return points


def cubic_monomials(moves: Array) -> Array:
    """Return the monomials of degree 2 and 3, for rows of Δx."""
    count = moves.shape[-1]
    return np.asarray((moves[..., None, :] ** monomials(count, 3)[count:]).prod(axis=-1))


def features(choice: AnchoredSoftMax, y: Array, degree: int) -> Ball:
    """Return φ for rows of y."""
    return Ball.joined([Ball(y), _powers(choice.moves(y), degree)[..., :-1]], axis=-1)


def _powers(moves: Ball, degree: int) -> Ball:
    """Return the monomials of rows of Δx, and 1 last."""
    count = moves.mid.shape[-1]
    exponents = np.vstack([monomials(count, degree), np.zeros(count, int)])
    powers = [Ball(np.ones_like(moves.mid))[..., None]]
    for _ in range(degree):
        powers.append(powers[-1] * moves[..., None])
    table = Ball.joined(powers, axis=-1)
    return reduce(mul, (table[..., a, power] for a, power in enumerate(exponents.T)))


def counterexamples(
    choice: AnchoredSoftMax, form: Array, degree: int, bounds: Array, budget: int = MOST_BOXES
) -> Array | None:
    """Return None if φᵀQφ ≥ 0 is proved for every y within the bounds.

    Otherwise return rows of y at which the form is not seen to be positive. There are no rows if
    the proof failed for another reason, such as that the budget of boxes ran out.
    """
    count = choice.size - 1
    unproved = np.zeros((0, count))
    if (form != form.T).any():
        return unproved
    reach = np.array([bounds[choice.pivot, choice.others], bounds[choice.others, choice.pivot]])
    reach = np.minimum(reach, _far_field(form, count))  # below 0, and above
    if not np.isfinite(reach).all():
        return unproved
    corners = np.array(list(product((0, 1), repeat=count)))
    slopes = choice.slopes(degree)
    curvatures = slopes[:, :, :-1] @ choice.slopes(degree + 1)
    pending = [(-reach[0] * (1 - corners), reach[1] * corners)]  # the origin is a corner of each
    while pending:
        low, high = pending.pop()
        if len(low) > _BATCH:
            for start in range(0, len(low), _BATCH):
                pending.append((low[start : start + _BATCH], high[start : start + _BATCH]))
            continue
        budget -= len(low)
        if budget < 0:
            return unproved
        spend(2000 + len(low) * len(corners) * len(form) * 1.0)
        points = np.where(corners, high[:, None], low[:, None])
        phi = features(choice, points, degree)
        Q_phi = phi @ form
        pairs = (Q_phi @ phi.mT).lower  # φₖQφₗ, for each two corners of a box
        failing = (np.diagonal(pairs, axis1=1, axis2=2) <= 0) & points.any(axis=-1)
        failing &= ~_outside(choice, bounds, points, points)
        if failing.any():
            return np.asarray(points[failing])
        # Each probability is monotone in each score, so the corners give its range.
        moves = phi[..., count : 2 * count]
        powers = _powers(Ball.between(moves.lower.min(axis=1), moves.upper.max(axis=1)), degree + 2)
        proved = _by_interpolation(form, Q_phi, pairs, powers, curvatures, high - low)
        for box in np.flatnonzero(((low <= 0) & (high >= 0)).all(axis=1)):
            proved[box] = _by_slopes(form, slopes, powers[box])
        low, high = _halved(low[~proved], high[~proved])
        inside = ~_outside(choice, bounds, low, high)
        if inside.any():
            pending.append((low[inside], high[inside]))
    return None


def _far_field(form: Array, count: int) -> float:
    """Return an R beyond which the terms in y alone outweigh the rest, or ∞; |monomials| ≤ 1."""
    in_y = form[:count, :count]
    least = float(np.linalg.eigvalsh(in_y)[0]) / 2
    if not (least > 0 and is_positive(Ball(in_y) - least * np.eye(count))):
        return np.inf
    mixed, rest = np.abs(form[:count, count:]).sum(), np.abs(form[count:, count:]).sum()
    return float(1.001 * (2 * mixed / least + np.sqrt(rest / least)))


def _by_interpolation(
    form: Array, Q_phi: Ball, pairs: Array, powers: Ball, curvatures: Ball, sides: Array
) -> np.ndarray:
    """Mark the boxes on which the form is proved ≥ 0 by its values at their corners.

    There φᵀQφ ≥ min over two corners of (φₖQφₗ + Qφₖ·e + Qφₗ·e) − |e|·|Q||e|. ``pairs`` has the
    φₖQφₗ. ``powers`` encloses the monomials on each box, and ``curvatures`` turns them into φ''.
    """
    count, size = sides.shape[1], curvatures.mid.shape[1]
    Q_phi = Q_phi[..., count:]  # e is 0 in y
    loss = np.zeros(pairs.shape[:2])  # bounds −Qφₖ·e at each corner
    error = np.zeros((len(pairs), size))  # bounds |e|
    for axis in range(count):
        factor = sides[:, axis, None] ** 2 / 8
        against_corner = (Q_phi @ curvatures[axis] @ powers[..., None]).upper[..., 0]
        loss += factor * np.maximum(against_corner, 0)
        second_derivatives = powers @ curvatures[axis].mT
        error += factor * (np.abs(second_derivatives.mid) + second_derivatives.radius)
    error = np.minimum(error, 2 * powers.radius[:, :size])  # nor does e exceed a monomial's range
    loss = np.minimum(loss, ((np.abs(Q_phi.mid) + Q_phi.radius) @ error[..., None])[..., 0])
    quadratic = (error @ np.abs(form[count:, count:]) * error).sum(axis=1)
    # The terms on the right are all positive, so a small factor covers their rounding.
    needed = 1.001 * (loss[:, :, None] + loss[:, None] + quadratic[:, None, None]) + TINY
    return np.asarray((pairs >= needed).all(axis=(1, 2)))


def _by_slopes(form: Array, slopes: Ball, powers: Ball) -> bool:
    """Whether the form is proved ≥ 0 on a box that holds the origin, where it is 0.

    There φ(y) = My for an M within the range of the Jacobian, so MᵀQM ≻ 0 is enough.
    """
    count = len(slopes.mid)
    read = np.append(np.arange(slopes.mid.shape[-1] - 1), -1)  # the lower monomials, and the 1
    M = Ball.joined([Ball(np.eye(count)), (slopes @ powers[read][:, None])[..., 0].mT])
    return is_positive(M.mT @ form @ M)


def _outside(choice: AnchoredChoice, bounds: Array, low: Array, high: Array) -> np.ndarray:
    """Whether each box lies wholly beyond some bound on a difference of scores."""
    to_all_actions = choice.y[:, : choice.size - 1].T
    least_differences = (low @ to_all_actions)[..., None] - (high @ to_all_actions)[..., None, :]
    return np.asarray((least_differences > bounds * (1 + 1e-9) + TINY).any(axis=(-2, -1)))


def _halved(low: Array, high: Array) -> tuple[Array, Array]:
    """Cut each box across its longest side."""
    longest = np.arange(low.shape[1]) == (high - low).argmax(axis=1)[:, None]
    middle = (low + high) / 2
    upper_low = np.where(longest, middle, low)
    lower_high = np.where(longest, middle, high)
    return np.vstack([low, upper_low]), np.vstack([lower_high, high])
