"""A user's payoff function, which is handed strategies whatever its block reads."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ..core.action_sets import ActionSets
from ..core.arrays import EPS, Array, Sparse
from ..core.custom import PythonFunction
from ..core.layout import TOLERANCE, Layout, offsets, onto_simplices, owners


class PayoffFunction(PythonFunction):
    """U(x) = f(`onto_simplices`(x)), as f may have no value anywhere else."""

    cuts_to_simplices = True

    def __init__(
        self,
        function: Callable[[Array], ArrayLike],
        derivative: Callable[[Array], ArrayLike] | None,
        layout: Layout,
    ) -> None:
        super().__init__(function, derivative)
        self.layout = layout
        self.starts, self.owners = offsets(layout)[:-1], owners(layout)

    def strategies(self, values: Array) -> Array:
        """Return what the user's functions are handed."""
        return onto_simplices(values, self.starts, self.owners)

    def __call__(self, t: float, values: Array) -> Array:
        x = self.strategies(values)
        if np.isnan(x.dot(x)):  # the quickest test for any NaN
            return np.full(len(x), np.nan)
        return np.array(self.function(x))

    def jacobian(self, t: float, values: Array) -> Array | Sparse:
        """Return DU, from the user's Jacobian of f or else from differences on the simplices."""
        x = self.strategies(values)
        shape = (len(values), len(values))
        if np.isnan(x).any():
            return np.full(shape, np.nan)
        stated = self.derivative(x.copy()) if self.derivative else None
        slopes: Sparse = self._differences(x) if stated is None else stated
        slopes = sparse.csr_array(slopes) if sparse.issparse(slopes) else np.asarray(slopes)
        if slopes.shape != shape or slopes.dtype.kind not in "biuf":
            return slopes  # the caller names the fault
        return self._chain_rule(slopes, values, x)

    def _chain_rule(self, slopes: Array | Sparse, values: Array, x: Array) -> Array | Sparse:
        """Multiply f's Jacobian by that of `onto_simplices`, which took ``values`` to x."""
        # More of an action displaces the others in proportion, or else the even filling.
        totals = np.add.reduceat(np.maximum(values, 0.0), self.starts)[self.owners]
        displaced = np.where(totals < 1 - TOLERANCE, 1 / np.bincount(self.owners)[self.owners], x)
        # A share that is a rounding error below 0 keeps the slope from inside.
        gains = (values >= -TOLERANCE) / np.maximum(totals, 1 - TOLERANCE)
        if isinstance(slopes, np.ndarray):
            lost = np.add.reduceat(slopes * displaced, self.starts, axis=1)
            return (slopes - lost[:, self.owners]) * gains
        players = sparse.csr_array((np.ones(len(x)), (np.arange(len(x)), self.owners)))
        return sparse.csr_array((slopes - (slopes * displaced) @ players @ players.T) * gains)

    def _differences(self, x: Array) -> Array:
        """Return, as columns, the slopes towards each action's vertex."""
        columns = []
        here = None  # U(x), once it is needed
        # Steps shrink with the share, as a root or a logarithm is steep near 0.
        for i, step in enumerate(np.clip(1e-3 * x, 1e-8, EPS ** (1 / 3))):
            move = -step * x * (self.owners == self.owners[i])
            move[i] += step
            if x[i] > 2 * step:
                change = self(0.0, x + move) - self(0.0, x - move)
            else:  # a step back would leave the simplex, so take two forwards
                if here is None:
                    here = self(0.0, x)
                change = 4 * (self(0.0, x + move) - here) - (self(0.0, x + 2 * move) - here)
            columns.append(change / (2 * step))
        return np.column_stack(columns)


class PayoffOnSets(PythonFunction):
    """U(x) = f(the nearest strategies to x), for sets other than those of mixed strategies."""

    cuts_to_simplices = True

    def __init__(
        self,
        function: Callable[[Array], ArrayLike],
        derivative: Callable[[Array], ArrayLike] | None,
        sets: ActionSets,
    ) -> None:
        super().__init__(function, derivative)
        self.sets = sets

    def strategies(self, values: Array) -> Array:
        """Return what the user's functions are handed."""
        return self.sets.project(values)

    def __call__(self, t: float, values: Array) -> Array:
        x = self.strategies(values)
        if np.isnan(x).any():
            return np.full(len(x), np.nan)
        return np.array(self.function(x))

    def jacobian(self, t: float, values: Array) -> Array | Sparse:
        """Return the user's Jacobian, if there is one, inside the sets; else take differences."""
        if self.derivative and (self.sets.distance(values) <= TOLERANCE).all():
            return self.derivative(self.strategies(values))
        lower, upper = self.sets.bounds
        steps = EPS ** (1 / 3) * np.minimum(self.sets.widths, np.maximum(np.abs(values), 1.0))
        columns = []
        for i, step in enumerate(steps):
            above, below = values.copy(), values.copy()
            above[i] += step
            below[i] -= step
            if self.sets.in_box[i] and lower[i] <= values[i] <= upper[i]:  # the slope from inside
                above[i], below[i] = min(above[i], upper[i]), max(below[i], lower[i])
            columns.append((self(t, above) - self(t, below)) / (above[i] - below[i]))
        return np.column_stack(columns)
