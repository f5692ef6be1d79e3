"""The nonlinear stages of a flat form, and the chain rule through them.

A stage is one nonlinear map of a block. The work vector is the state, followed by each stage's
output. Each stage reads a linear function of the state and of the earlier stages' outputs.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from nashloop.blocks import BlockError
from nashloop.blocks.core import Array, Entries, Map, Sparse
from nashloop.blocks.core.matrices import LowRank, Matrix, by_fill, is_filled, multiplied_out

from .network import length


@dataclass(frozen=True, eq=False)
class Stage:
    """A block's map, its rows of the stage inputs, and its part of the work vector."""

    name: str
    map: Map
    inputs: slice
    outputs: slice

    def evaluate(self, t: float, values: Array) -> Array:
        """Return the map's value, or name the block that returned a bad one."""
        result = self.map(t, values)
        self._check(result, (length(self.outputs),), t, values, "a value")
        return result

    def jacobian(self, t: float, values: Array) -> Array | Sparse:
        """Return the map's Jacobian, checked likewise."""
        return multiplied_out(self.slope(t, values))

    def slope(self, t: float, values: Array) -> Matrix:
        """Return that Jacobian in the form that the map gives it."""
        result = self.map.jacobian(t, values)
        if isinstance(result, LowRank):  # only our own choice maps give one
            return result
        result = sparse.csr_array(result) if sparse.issparse(result) else np.asarray(result)
        self._check(result, (length(self.outputs), len(values)), t, values, "a Jacobian")
        return result

    def _check(
        self, result: Array | Sparse, shape: tuple[int, ...], t: float, values: Array, what: str
    ) -> None:
        """Raise unless the map's result at these ``values`` is real, finite and of this shape."""
        if result.dtype.kind not in "biuf":
            raise BlockError(
                f"block '{self.name}' returned {what} that is not real numbers: {result!r:.80}"
            )
        if result.shape != shape:
            raise BlockError(
                f"block '{self.name}' returned {what} of shape {result.shape}; it must be {shape}"
            )
        entries = result if isinstance(result, np.ndarray) else result.data
        # With a bad input the fault lies upstream, and the solver reports the blow-up.
        if not np.isfinite(entries).all() and np.isfinite(values).all():
            shown = np.array2string(values, threshold=8, precision=4)
            message = f"block '{self.name}' returned {what} with NaN or infinity at t = {t:.6g}"
            if len(values):
                message += f", given {shown}"
            raise BlockError(message + self.map.hint)


Slopes: TypeAlias = dict[int, Matrix]
"""The Jacobian of each stage that has inputs, by the stage's number."""


class StageEvaluator:
    """Evaluates the stages in order, and applies the chain rule through them.

    ``inputs`` gives the stage inputs from a work vector that begins with ``size`` states. These
    may be fewer than the flat form's.
    """

    def __init__(self, stages: Sequence[Stage], inputs: Sparse, size: int) -> None:
        self.stages = stages
        self.size = size
        self.width = inputs.shape[1]
        self.inputs = by_fill(inputs)
        left_out = max((stage.outputs.stop for stage in stages), default=size) - self.width
        self.spans = [slice(s.outputs.start - left_out, s.outputs.stop - left_out) for s in stages]
        """Each stage's place in this work vector."""
        self.readers = [self.inputs[stage.inputs] for stage in stages]
        """The matrix that gives each stage's input from it."""

    def work(
        self,
        t: float,
        state: ArrayLike,
        *,
        held: Mapping[int, ArrayLike] | None = None,
        gains: Mapping[int, Array] | None = None,
        slopes: Slopes | None = None,
    ) -> Array:
        """Return the work vector, and put the stages' Jacobians in ``slopes`` if it is given.

        By stage number, ``held`` stands in for outputs and ``gains`` multiply inputs.
        """
        work = np.zeros(self.width)
        work[: self.size] = state
        for k, stage in enumerate(self.stages):
            if held and k in held:
                work[self.spans[k]] = held[k]
                continue
            values = self.readers[k] @ work
            if gains and k in gains:
                values *= gains[k]
            if slopes is None or not len(values):
                work[self.spans[k]] = stage.evaluate(t, values)
            else:  # a user's function may write to its argument
                work[self.spans[k]] = stage.evaluate(t, values.copy())
                slopes[k] = stage.slope(t, values)
        return work

    def chain(self, slopes: Slopes, direct: Array | None = None) -> Matrix:
        """Return the derivative of the work vector in the state.

        ``direct``, a parameter's direct effect on the work vector, adds a last column for it.
        """
        columns = self.size if direct is None else self.size + 1
        entries = sum(slope.size for slope in slopes.values() if isinstance(slope, np.ndarray))
        if isinstance(self.inputs, np.ndarray) or is_filled(entries, (self.width, columns)):
            return self._dense_chain(slopes, direct, columns)
        return self._sparse_chain(slopes, direct, columns)

    def _dense_chain(self, slopes: Slopes, direct: Array | None, columns: int) -> Array:
        tangents = np.eye(self.width, columns)
        if direct is not None:
            tangents[:, -1] = direct
        for k, slope in slopes.items():
            tangents[self.spans[k]] += slope @ (self.readers[k] @ tangents)
        return tangents

    def _sparse_chain(self, slopes: Slopes, direct: Array | None, columns: int) -> Matrix:
        """Solve T = seed + (base + left @ right) @ inputs @ T, and keep the low rank apart.

        The seed is the derivative with all the stages' inputs held.
        """
        base, left, right = self._stacked(slopes)
        step = base @ self.inputs
        if direct is None:
            seed = sparse.eye_array(self.width, columns, format="csr")
        else:
            last = Entries.of(direct[:, None]).shifted(0, self.size)
            identity = Entries.diagonal(np.ones(self.size))
            seed = Entries.join([identity, last]).matrix(self.width, columns)
        total = _through(step, seed)
        if left is None or right is None:
            return total
        left = _through(step, left)
        right = right @ self.inputs
        return LowRank(total, left, _through(right @ left, right @ total))

    def _stacked(self, slopes: Slopes) -> tuple[Sparse, Sparse | None, Sparse | None]:
        """Return the work vector's derivative in the stage inputs, as the parts of a `LowRank`."""
        bases, lefts, rights = [], [], []
        rank = 0
        for k, slope in slopes.items():
            row, column = self.spans[k].start, self.stages[k].inputs.start
            if isinstance(slope, LowRank):
                lefts.append(Entries.of(slope.left).shifted(row, rank))
                rights.append(Entries.of(slope.right).shifted(rank, column))
                rank += slope.left.shape[1]
                slope = slope.base
            bases.append(Entries.of(slope).shifted(row, column))
        height = self.inputs.shape[0]
        base = Entries.join(bases).matrix(self.width, height)
        if not rank:
            return base, None, None
        left = Entries.join(lefts).matrix(self.width, rank)
        return base, left, Entries.join(rights).matrix(rank, height)


def _through(step: Sparse, term: Sparse) -> Sparse:
    """Return (I + step + step² + ...) @ term, which ends as a stage reads only earlier ones."""
    total = term
    while (term := step @ term).nnz:
        total = total + term
    return total
