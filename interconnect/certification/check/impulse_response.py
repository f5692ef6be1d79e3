"""Finitely many matrices that stand for a stable system's impulse response, with an error bound."""

import numpy as np
from scipy import linalg

from nashloop.blocks.core.arrays import EPS, Array
from nashloop.blocks.core.balls import Ball
from nashloop.blocks.core.budget import spend
from nashloop.blocks.core.definite import is_positive

from .claim import RuleNotApplicable

_MOST_INTERVALS = 256
_DEFECT = 1e-6
"""The relative error that is aimed for. Whatever error remains is bounded and returned."""


def response_samples(A: Ball, B: Ball, C: Ball) -> tuple[Ball, Array]:
    """Return samples Gₖ and an error E such that, for any convex h that is positively homogeneous,
    ∫ h(C exp(Aτ)B) dτ ≤ Σ h(Gₖ), once each entry may be off by a function whose integral is E.

    A cubic spline v(τ) stands for exp(Aτ)B, and lies in the hull of its Bézier points. What it
    misses is the response to its defect Av − v', which decays as a Lyapunov matrix proves.
    """
    if not len(A.mid):
        shape = len(C.mid), B.mid.shape[1]
        return Ball(np.zeros((0, *shape))), np.zeros(shape)
    _, (scale, _) = linalg.matrix_balance(A.mid, permute=False, separate=True)
    A, B, C = A * scale / scale[:, None], B / scale[:, None], C * scale
    rate, overshoot = _decay(A)
    points, steps, defects = _spline(A, B, end=8 / rate)
    values = np.concatenate([points[0], points[3, -1:]])  # at the knots
    # The spline also misses B at the start, and jumps to 0 at its end.
    jumps = _norms(B - values[0], axis=0) + _norms(Ball(values[-1]), axis=0)
    error = np.outer(_norms(C, axis=1), defects.sum(axis=0) + jumps) * overshoot / rate
    # Each Bézier point weighs a quarter of its interval, and a knot belongs to two intervals.
    step_after = np.pad(steps, ((0, 1), (0, 0), (0, 0)))
    step_before = np.pad(steps, ((1, 0), (0, 0), (0, 0)))
    knots = (step_after + Ball(step_before)) * values
    weighted = Ball.joined([knots, Ball(points[1]) * steps, Ball(points[2]) * steps])
    return C @ (weighted / 4), error


def _spline(A: Ball, B: Ball, end: float) -> tuple[Array, Array, Array]:
    """Return the Bézier points, lengths and `_defects` of a spline's intervals, from τ = 0.

    Intervals are halved until their defects are small, or there are too many.
    """

    def responses(times: Array) -> Array:
        return np.asarray(linalg.expm(times[:, None, None] * A.mid) @ B.mid)

    times, values = np.zeros(0), np.zeros((0, *B.mid.shape))
    new_times = np.append(0, np.geomspace(0.3 / np.abs(A.mid).sum(axis=1).max(), end, 24))
    while True:
        spend(1000 + len(new_times) * (100 + 0.005 * len(A.mid) ** 3))
        times, order = np.unique(np.append(times, new_times), return_index=True)
        values = np.concatenate([values, responses(new_times)])[order]
        spend(0.3 * values.size)
        steps, slopes = np.diff(times)[:, None, None], A.mid @ values
        leaving = values[:-1] + steps / 3 * slopes[:-1]
        arriving = values[1:] - steps / 3 * slopes[1:]
        points = np.array([values[:-1], leaving, arriving, values[1:]])
        defects = _defects(A, points, steps)
        coarse = (defects > _DEFECT / len(steps) * _norms(B, axis=0) + 1e-200).any(axis=1)
        if not coarse.any() or len(times) + coarse.sum() > _MOST_INTERVALS:
            return points, steps, defects
        new_times = ((times[:-1] + times[1:]) / 2)[coarse]


def _defects(A: Ball, points: Array, steps: Array) -> Array:
    """Bound ∫ |Av − v'| dτ for each interval and each column of v."""
    rises = Ball(points[1:]) - points[:-1]
    # The step times v', written with four Bézier points too: 3r₀, r₀ + 2r₁, 2r₁ + r₂ and 3r₂.
    of_earlier = np.array([1, 2])[:, None, None, None]
    of_later = np.array([2, 1])[:, None, None, None]
    inner = rises[:2] * of_earlier + rises[1:] * of_later
    derivative = Ball.joined([rises[:1] * 3, inner, rises[2:] * 3])
    return np.asarray(_norms(A @ Ball(points) * steps - derivative, axis=-2).mean(axis=0))


def compressed(gains: Array) -> tuple[Array, Array]:
    """Return two samples for many that are multiples of one matrix, and what that neglects.

    The positive multiples add up to one, and the negative to the other. Samples that are not
    nearly multiples of one matrix come back as they are.
    """
    if not gains.any():
        return gains[:0], np.zeros(gains.shape[1:])
    largest = gains[np.abs(gains).sum(axis=(1, 2)).argmax()]
    largest = largest / np.abs(largest).max()
    factors = (gains * largest).sum(axis=(1, 2)) / (largest**2).sum()
    residual = gains - Ball(largest) * factors[:, None, None]
    neglected = 1.001 * (np.abs(residual.mid) + residual.radius).sum(axis=0)
    if neglected.max() > _DEFECT * np.abs(factors).sum():
        return gains, np.zeros_like(neglected)
    totals = np.array([factors[factors > 0].sum(), factors[factors < 0].sum()])
    rounding = len(gains) * EPS * np.abs(factors).sum() * np.abs(largest)
    return totals[:, None, None] * largest, neglected + 2 * rounding


def _decay(A: Ball) -> tuple[float, float]:
    """Return α and k with |exp(Aτ)| ≤ k·exp(−ατ).

    That follows from a P with P(A + α) + (A + α)ᵀP ≺ 0 and least·I ≺ P ≺ most·I.
    """
    identity, rate = np.eye(len(A.mid)), -np.linalg.eigvals(A.mid).real.max() / 2
    if rate > 0:
        shifted = A + rate * identity
        storage = linalg.solve_continuous_lyapunov(shifted.mid.T, -identity)
        storage = (storage + storage.T) / 2
        least, most = np.linalg.eigvalsh(storage)[[0, -1]] * [0.9, 1.1]
        product = storage @ shifted
        tests = (
            -(product + product.mT),
            Ball(storage) - least * identity,
            most * identity - Ball(storage),
        )
        if least > 0 and all(map(is_positive, tests)):
            return float(rate), float(np.sqrt(most / least))
    raise RuleNotApplicable("the linear part decays too slowly to bound its response")


def _norms(vectors: Ball, axis: int) -> Array:
    """Return the largest 2-norms along an axis, with a little added for underflow."""
    return np.asarray(np.linalg.norm(np.abs(vectors.mid) + vectors.radius, axis=axis) + 1e-150)
