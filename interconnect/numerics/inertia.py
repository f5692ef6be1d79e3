"""Proving on which side of a vertical line the eigenvalues of an interval matrix lie.

In rounds of length dt the line is a circle: an eigenvalue λ is left of α if |1 + dt·λ| < 1 + dt·α.
"""

import warnings

import numpy as np
from scipy import linalg

from nashloop.blocks.core.arrays import Array
from nashloop.blocks.core.balls import Ball
from nashloop.blocks.core.budget import spend
from nashloop.blocks.core.definite import is_positive


def all_left_of(matrix: Ball, line: float, dt: float = 0.0) -> bool | None:
    """Whether every eigenvalue's `growth` is below ``line``; False if one's is above; else None.

    An answer holds for every matrix in the ball. By the inertia theorem, if AᵀP + PA ≺ 0, then A
    has as many eigenvalues right of the axis as P has negative ones.
    """
    # In rounds, the circle's radius 1 + dt·line must be well above 0.
    if not (np.isfinite(matrix.mid).all() and dt * line > -0.5):
        return None
    spend(300 + 0.006 * len(matrix.mid) ** 3)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a nearly singular equation fails the rigorous check
        storage = _proved_storage(matrix, line, dt)
    if storage is None:
        return None
    if is_positive(Ball(storage)):
        return True
    lowest = np.linalg.eigh(storage)[1][:, :1]
    has_negative_direction = (lowest.T @ Ball(storage) @ lowest).upper.item() < 0
    return False if has_negative_direction else None


def _proved_storage(matrix: Ball, line: float, dt: float) -> Array | None:
    """Return a symmetric P for which MᵀPS + SᵀPM ≺ 0 is proved, if one is found.

    With A the balanced matrix and α the line, S = A − αI and M = I + dt·(A + αI)/2. For dt = 0 this
    is Lyapunov's inequality for S. Otherwise it is Stein's, divided by dt:
    (I + dt·A)ᵀ P (I + dt·A) − (1 + dt·α)² P ≺ 0.
    """
    identity = np.eye(len(matrix.mid))
    _, (scale, _) = linalg.matrix_balance(matrix.mid, permute=False, separate=True)
    balanced = matrix * scale / scale[:, None]
    shifted = balanced - line * identity
    midway = (balanced + line * identity) * dt / 2 + identity
    try:
        cayley = np.linalg.solve(midway.mid, shifted.mid) if dt else shifted.mid
        solution = linalg.solve_continuous_lyapunov(cayley.T, -identity)
    except ValueError:  # an eigenvalue lies on the circle
        return None
    storage: Array = (solution + solution.T) / 2
    product = midway.mT @ (storage @ shifted) if dt else storage @ shifted
    return storage if is_positive(-(product + product.mT)) else None


def growth(mode: complex, dt: float = 0.0) -> float:
    """Return an eigenvalue's real part; in rounds, (|1 + dt·λ| − 1)/dt."""
    if not dt:
        return mode.real
    return (2 * mode.real + dt * abs(mode) ** 2) / (abs(1 + dt * mode) + 1)  # nothing cancels


def growing_mode(matrix: Ball, dt: float = 0.0) -> complex | None:
    """Return an estimate of the eigenvalue that grows fastest, if it is proved to grow."""
    if not np.isfinite(matrix.mid).all():
        return None
    fastest = max(map(complex, np.linalg.eigvals(matrix.mid)), key=lambda mode: growth(mode, dt))
    if (rate := growth(fastest, dt)) <= 0:
        return None
    # A mode right of any positive line grows. Try two lines, in case another mode is on the first.
    beyond = (all_left_of(matrix, share * rate, dt) is False for share in (0.51, 0.13))
    return fastest if any(beyond) else None
