"""A dense Jacobian, equilibrated and factorised once for all that is asked of it."""

import numpy as np
from scipy.linalg.lapack import dgecon, dgetrf, dgetrs

from nashloop.blocks.core import Array
from nashloop.blocks.core.budget import spend

_SINGULAR = 1e-14
"""A scaled matrix counts as singular if its reciprocal condition number is below this."""


class Factors:
    """The LU factors of a matrix, with its columns times ``units`` and its rows of size 1."""

    def __init__(self, matrix: Array, units: Array) -> None:
        spend(6e-5 * len(matrix) ** 3)
        self._matrix, self._units = matrix, units
        self._row_sizes = np.abs(matrix) @ units
        self._row_sizes[self._row_sizes == 0] = 1.0
        self._factors, self._pivots, zero_pivot = dgetrf(self._scaled(), overwrite_a=True)
        self._finite = bool(np.isfinite(self._row_sizes).all())
        self.singular = bool(
            zero_pivot or not self._finite or dgecon(self._factors, 1.0, norm="I")[0] < _SINGULAR
        )

    def _scaled(self) -> Array:
        scaled = np.multiply(self._matrix, self._units, order="F")
        scaled /= self._row_sizes[:, None]
        return np.asarray(scaled)

    @property
    def sign(self) -> int:
        """The sign of the determinant."""
        row_swaps = np.count_nonzero(self._pivots != np.arange(len(self._pivots)))
        return int((-1) ** row_swaps * np.nan_to_num(np.sign(np.diagonal(self._factors))).prod())

    def solve(self, targets: Array) -> Array:
        """Return a solution for each row of targets; by least squares if the matrix is singular."""
        sides = targets / self._row_sizes
        if not (self._finite and np.isfinite(sides).all()):
            return np.full_like(sides, np.nan)  # the caller then rejects the step
        if self.singular:
            spend(1e-3 * len(self._matrix) ** 3)
            steps = np.linalg.lstsq(self._scaled(), sides.T, rcond=_SINGULAR)[0]
        else:
            steps = dgetrs(self._factors, self._pivots, sides.T)[0]
        return np.asarray(self._units * steps.T)
