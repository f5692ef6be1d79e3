"""Payoffs that are affine in the strategies, as in a game whose utilities are quadratic."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ..core import Array, BlockError, Entries, Map, Realisation, Sparse, real_array
from ..core.realisations import ByMatrix
from ..sources import ConstantFunction
from .polymatrix import payoff_matrix


@dataclass(eq=False)
class AffinePayoff(Map):
    """U(x) = matrix @ x + offset."""

    matrix: Sparse
    offset: Array
    smoothness = "smooth"

    @classmethod
    def checked(cls, matrix: ArrayLike | Sparse, offset: ArrayLike, size: int) -> "AffinePayoff":
        """Return the payoffs of so many channels, from what a user gave."""
        square: Sparse = matrix if sparse.issparse(matrix) else payoff_matrix(matrix, "the matrix")
        if square.shape != (size, size):
            raise BlockError(
                f"the action sets have {size} channels in all, so the matrix must be "
                f"{size} × {size}; got {square.shape}"
            )
        entries = Entries.of(square)
        slopes = entries._replace(values=real_array(entries.values, "the matrix"))
        constant = real_array(offset, "the offset")
        if constant.shape not in ((), (size,)):
            raise BlockError(f"the offset is one number, or {size}; got shape {constant.shape}")
        payoffs = cls(slopes.matrix(size, size), np.full(size, constant))
        payoffs.matrix.data.flags.writeable = payoffs.offset.flags.writeable = False
        return payoffs

    def __call__(self, t: float, values: Array) -> Array:
        return np.asarray(self.matrix @ values + self.offset)

    def jacobian(self, t: float, values: Array) -> Sparse:
        return self.matrix

    def equations(self) -> Realisation:
        """Return it as a matrix and a constant, which fold into a diagram's linear part."""
        if not self.offset.any():
            return ByMatrix(self.matrix)
        offset = ConstantFunction(self.offset)
        return Realisation(D=Entries.of(self.matrix), output=offset, feedthrough=False)
