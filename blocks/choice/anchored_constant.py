"""The soft-max's cocoercivity from one rest point, the *anchor*, which can exceed the plain 2.

It is a proved c with Σ dᵢ·log(1 + dᵢ/aᵢ) ≥ c|d|², for all *moves* d with Σdᵢ = 0 and d ≥ −a. The
left side is Δx·Δz/ε at the anchor x* = a, and it only grows as a shrinks, so c also serves every
anchor below a. It is found by branch and bound on boxes of d, each a row of ``low`` and ``high``.
"""

from functools import lru_cache

import numpy as np

from ..core import Array
from ..core.arrays import EPS

PLAIN = 2.0  # the constant that holds from every anchor
MOST_ACTIONS = 6
_GAPS = (1e-4, 3e-3, 3e-2, 0.15)  # how far below the best value seen to aim, until one is proved
_MOST_BOXES = 200_000
_ROUNDING = 1e-11
_SUM_ERROR = (MOST_ACTIONS + 1) ** 2 * EPS  # twice that of adding up a box's sides, each about ≤ 1


def anchor_constant(anchor: Array) -> float:
    """Return a proven constant, never below the plain 2."""
    if not 2 <= len(anchor) <= MOST_ACTIONS:
        return PLAIN
    return _best(tuple(sorted(anchor.tolist())))


def anchor_estimate(anchor: Array) -> float:
    """Return, at little cost, a constant that the proven one cannot exceed."""
    if not 2 <= len(anchor) <= MOST_ACTIONS:
        return PLAIN
    return max(float(_ratios(anchor, _moves_between_actions(anchor)).min()), PLAIN)


def constant_holds(anchor: Array, constant: float) -> bool:
    """Prove a given constant afresh."""
    if constant <= PLAIN:
        return True
    if not 2 <= len(anchor) <= MOST_ACTIONS or not np.isfinite(constant):
        return False
    return _branch_and_bound(np.sort(anchor), constant, None, 4 * _MOST_BOXES) is not None


@lru_cache(maxsize=256)
def _best(anchor: tuple[float, ...]) -> float:
    """Return the first constant that is proved, aiming ever further below the estimate."""
    point = np.array(anchor)
    start = anchor_estimate(point)
    for gap in _GAPS:
        if (constant := _branch_and_bound(point, start * (1 - gap), gap, _MOST_BOXES)) is not None:
            return max(constant, PLAIN)
    return PLAIN


def _moves_between_actions(anchor: Array) -> Array:
    """Return moves toward each vertex and between each pair, as a first guess of the minimum."""
    size, identity = len(anchor), np.eye(len(anchor))
    pairs = [anchor[j] * (identity[i] - identity[j]) for i in range(size) for j in range(size)]
    moves = np.vstack([identity * anchor.sum() - anchor, [move for move in pairs if move.any()]])
    return np.vstack([share * moves for share in np.geomspace(1e-3, 0.999999, 60)])


def _ratios(anchor: Array, moves: Array) -> Array:
    """Return Σ dᵢ·log(1 + dᵢ/aᵢ)/|d|² for each move d; no constant can exceed one of them."""
    return np.asarray((moves * np.log1p(moves / anchor)).sum(axis=1) / (moves**2).sum(axis=1))


def _branch_and_bound(
    anchor: Array, constant: float, gap: float | None, budget: int
) -> float | None:
    """Halve boxes until the claim is proved on each. Return the constant, or None out of budget.

    With a ``gap``, the constant is lowered as needed to stay that fraction below every ratio met.
    """
    low = -anchor[None, :]
    high = (anchor.sum() - anchor)[None, :] + _ROUNDING
    while len(low):
        budget -= len(low)
        if budget < 0:
            return None
        low, high = _narrowed(low, high)
        moves = _moves_inside(anchor, low, high)
        if gap is not None:
            nonzero = moves[np.abs(moves).max(axis=1) > 1e-9]
            if nonzero.size:
                constant = min(constant, float(_ratios(anchor, nonzero).min()) * (1 - gap))
        claim = constant * (1 + _ROUNDING)
        proved = _by_means(anchor, high, claim) | _by_tangents(anchor, low, high, moves, claim)
        low, high = _halved(anchor, low[~proved], high[~proved])
    return constant


def _narrowed(low: Array, high: Array) -> tuple[Array, Array]:
    """Narrow each box to what Σd = 0 allows, and drop the boxes that miss that plane."""
    new_low = np.maximum(low, high - high.sum(axis=1, keepdims=True) - _SUM_ERROR)
    new_high = np.minimum(high, low - low.sum(axis=1, keepdims=True) + _SUM_ERROR)
    meets_plane = (new_high >= new_low).all(axis=1)
    return new_low[meets_plane], new_high[meets_plane]


def _moves_inside(anchor: Array, low: Array, high: Array) -> Array:
    """Return where each box's diagonal crosses Σd = 0, kept off −a, where the logarithm fails."""
    fraction = -low.sum(axis=1) / np.maximum((high - low).sum(axis=1), 1e-300)
    crossing = low + np.clip(fraction, 0, 1)[:, None] * (high - low)
    return np.asarray(np.maximum(crossing, -anchor * (1 - 1e-9)))


def _halved(anchor: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """Cut each box across its widest side, measured against the root of that share."""
    boxes = np.arange(len(low))
    widest = ((high - low) / np.sqrt(anchor + high)).argmax(axis=1)
    middle = (low + high)[boxes, widest] / 2
    upper_low, lower_high = low.copy(), high.copy()
    upper_low[boxes, widest] = lower_high[boxes, widest] = middle
    return np.vstack([low, upper_low]), np.vstack([lower_high, high])


def _by_means(anchor: Array, high: Array, claim: float) -> np.ndarray:
    """Mark the boxes where Σ(1/Lᵢ − c)dᵢ² ≥ 0 on the plane, with each Lᵢ at its largest.

    Lᵢ is the logarithmic mean of aᵢ and aᵢ + dᵢ, so that dᵢ·log(1 + dᵢ/aᵢ) = dᵢ²/Lᵢ.
    """
    relative = np.maximum(high / anchor, -1 + 1e-3)
    relative[np.abs(relative) < 1e-9] = 1e-9
    excess = np.log1p(relative) / (relative * anchor) * (1 - _ROUNDING) - claim
    excess.sort(axis=1)
    # One negative coefficient is allowed, if the harmonic sum of the others outweighs it.
    others = np.maximum(excess[:, 1:], 1e-300)
    balanced = -excess[:, 0] * (1 / others).sum(axis=1) < 1 - 1e-9
    return np.asarray((excess[:, 1] > 0) & balanced)


def _by_tangents(anchor: Array, low: Array, high: Array, at: Array, claim: float) -> np.ndarray:
    """Mark the boxes where the claim follows from a linear lower bound on each of its terms.

    Each convex d·log(1 + d/a) is above its tangent at ``at``, and each −c·d² above its chord.
    """
    logs = np.log1p(at / anchor)
    tangent = logs + at / (anchor + at)
    slope = tangent - claim * (low + high)
    offset = at * (logs - tangent) + claim * low * high
    # Adding a multiple of Σd = 0 changes nothing, and one of the slopes is the best multiple.
    tilted = slope[:, None, :] - slope[:, :, None]
    least = np.minimum(tilted * low[:, None, :], tilted * high[:, None, :]).sum(axis=2).max(axis=1)
    reach = np.maximum(np.abs(low), np.abs(high))
    size = ((np.abs(tangent) + np.abs(logs)).max(axis=1) + claim * reach.max(axis=1)) * reach.sum(1)
    return np.asarray(least + offset.sum(axis=1) > _ROUNDING * size)
