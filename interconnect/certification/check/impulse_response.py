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


def response_samples(A: Ball, B: Ball, C: Ball) -> tuple[Ball, Array]:
    """Return samples Gₖ and an error E such that, for any convex h that is positively homogeneous,
    ∫ h(C exp(Aτ)B) dτ ≤ Σ h(Gₖ), once each entry may be off by a function whose integral is E.

    A cubic spline v(τ) stands for exp(Aτ)B, and lies in the hull of its Bézier points. What it
    misses is the response to its defect Av − v', which decays as a Lyapunov matrix proves.
    """
    if not len(A.mid):
        return Ball(np.zeros((0, len(C.mid), B.mid.shape[1]))), np.zeros(
            (len(C.mid), B.mid.shape[1])
        )
    _, (scale, _) = linalg.matrix_balance(A.mid, permute=False, separate=True)
    A, B, C = A * scale / scale[:, None], B / scale[:, None], C * scale
    rate, overshoot = _decay(A)
    times = np.append(0, np.geomspace(0.3 / np.abs(A.mid).sum(axis=1).max(), 8 / rate, 24))
    while True:
        spend(1000 + len(times) * (100 + 0.005 * len(A.mid) ** 3 + 0.3 * B.mid.size))
        values, steps = (
            linalg.expm(times[:, None, None] * A.mid) @ B.mid,
            np.diff(times)[:, None, None],
        )
        slopes = A.mid @ values
        points = np.array(
            [
                values[:-1],
                values[:-1] + steps / 3 * slopes[:-1],
                values[1:] - steps / 3 * slopes[1:],
                values[1:],
            ]
        )
        rises = Ball(points[1:]) - points[:-1]
        # The derivative, written with four Bézier points too, and both times the step.
        derivative = Ball.joined(
            [
                rises[:1] * 3,
                rises[:2] * np.array([1, 2])[:, None, None, None]
                + rises[1:] * np.array([2, 1])[:, None, None, None],
                rises[2:] * 3,
            ]
        )
        defects = _norms(A @ Ball(points) * steps - derivative, axis=-2).mean(axis=0)
        coarse = (defects > _DEFECT / len(steps) * _norms(B, axis=0) + 1e-200).any(axis=1)
        if not coarse.any() or len(times) + coarse.sum() > _MOST_INTERVALS:
            break
        times = np.union1d(times, ((times[:-1] + times[1:]) / 2)[coarse])
    ends = _norms(B - values[0], axis=0) + _norms(Ball(values[-1]), axis=0)
    error = np.outer(_norms(C, axis=1), defects.sum(axis=0) + ends) * overshoot / rate
    knots = np.pad(steps, ((0, 1), (0, 0), (0, 0))) + Ball(np.pad(steps, ((1, 0), (0, 0), (0, 0))))
    weighted = Ball.joined([knots * values, Ball(points[1]) * steps, Ball(points[2]) * steps])
    return C @ (weighted / 4), error


def compressed(gains: Array) -> tuple[Array, Array]:
    """Return two samples for many that are multiples of one matrix, and what that neglects."""
    if not gains.any():
        return gains[:0], np.zeros(gains.shape[1:])
    largest = gains[np.abs(gains).sum(axis=(1, 2)).argmax()]
    largest = largest / np.abs(largest).max()
    factors = (gains * largest).sum(axis=(1, 2)) / (largest**2).sum()
    rest = gains - Ball(largest) * factors[:, None, None]
    neglected = 1.001 * (np.abs(rest.mid) + rest.radius).sum(axis=0)
    if neglected.max() > _DEFECT * np.abs(factors).sum():
        return gains, np.zeros_like(neglected)
    totals = np.array([factors[factors > 0].sum(), factors[factors < 0].sum()])
    rounding = len(gains) * EPS * np.abs(factors).sum() * np.abs(largest)
    return totals[:, None, None] * largest, neglected + 2 * rounding


def _decay(A: Ball) -> tuple[float, float]:
    """Return α and k with |exp(Aτ)| ≤ k·exp(−ατ)."""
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
    return np.asarray(np.linalg.norm(np.abs(vectors.mid) + vectors.radius, axis=axis) + 1e-150)
