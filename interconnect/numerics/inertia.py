"""Proving on which side of a vertical line the eigenvalues of an interval matrix lie.

In rounds of length dt the line is a circle: an eigenvalue λ is left of α if |1 + dt·λ| < 1 + dt·α.
"""

import warnings

import numpy as np
from scipy import linalg

from nashloop.blocks.core.balls import Ball
from nashloop.blocks.core.budget import spend
from nashloop.blocks.core.definite import is_positive


def all_left_of(matrix: Ball, line: float, dt: float = 0.0) -> bool | None:
    """Whether every eigenvalue's `growth` is below ``line``; False if one's is above; else None.

    By the inertia theorem: if AᵀP + PA ≺ 0, A has as many unstable modes as P negative ones.
    Likewise in rounds, where the form is that of Stein's equation over dt.
    """
    if not (np.isfinite(matrix.mid).all() and dt * line > -0.5):
        return None
    spend(300 + 0.006 * len(matrix.mid) ** 3)
    identity = np.eye(len(matrix.mid))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a nearly singular equation fails the check below
        _, (scale, _) = linalg.matrix_balance(matrix.mid, permute=False, separate=True)
        balanced = matrix * scale / scale[:, None]
        shifted, midway = (
            balanced - line * identity,
            (balanced + line * identity) * dt / 2 + identity,
        )
        try:
            cayley = np.linalg.solve(midway.mid, shifted.mid) if dt else shifted.mid
            storage = linalg.solve_continuous_lyapunov(cayley.T, -identity)
        except ValueError:  # an eigenvalue lies on the circle
            return None
        storage = (storage + storage.T) / 2
        product = midway.mT @ (storage @ shifted) if dt else storage @ shifted
        if not is_positive(-(product + product.mT)):
            return None
    if is_positive(Ball(storage)):
        return True
    lowest = np.linalg.eigh(storage)[1][:, :1]
    return False if (lowest.T @ Ball(storage) @ lowest).upper.item() < 0 else None


def growth(mode: complex, dt: float = 0.0) -> float:
    """Return an eigenvalue's real part; in rounds, (|1 + dt·λ| − 1)/dt."""
    return (2 * mode.real + dt * abs(mode) ** 2) / (abs(1 + dt * mode) + 1) if dt else mode.real


def growing_mode(matrix: Ball, dt: float = 0.0) -> complex | None:
    """Return an estimate of the eigenvalue that grows fastest, if it is proved to grow."""
    if not np.isfinite(matrix.mid).all():
        return None
    fastest = max(map(complex, np.linalg.eigvals(matrix.mid)), key=lambda mode: growth(mode, dt))
    if (rate := growth(fastest, dt)) <= 0:
        return None
    # Two lines, in case another mode lies on the first.
    beyond = (all_left_of(matrix, share * rate, dt) is False for share in (0.51, 0.13))
    return fastest if any(beyond) else None
