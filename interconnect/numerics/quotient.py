"""Setting aside the common modes: shifts of all a player's scores, which no choice map sees.

What remains are differences between actions. They keep their digits under any offset of the
payoffs, and they can rest while an integrator's scores drift.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spsolve

from nashloop.blocks.core import EPS, Array, Indices, Sparse, owners

from ..model import FlatForm, length
from ..model.elimination import loops
from ..model.lagged import lagged
from .delay_spectrum import spectrum_with_delays
from .spectrum import Spectrum

_LARGEST_COUPLING = 500  # modes that read one another are handled as one dense matrix


class Quotient:
    """Coordinates y = reduce @ state, in which each common mode's pivot state is held at 0."""

    def __init__(self, groups: Indices, preference: Array) -> None:
        """``groups`` numbers each state's mode, or is −1; the most preferred state is the pivot."""
        members = np.flatnonzero(groups >= 0)
        members = members[np.lexsort((-preference[members], groups[members]))]
        self.numbers, first, mode = np.unique(
            groups[members], return_index=True, return_inverse=True
        )
        self.pivots = members[first]
        self.kept = np.setdiff1d(np.arange(len(groups)), self.pivots)
        self.modes = sparse.csr_array(
            (np.ones(len(members)), (members, mode)), shape=(len(groups), len(first))
        )
        bases = np.full(len(groups), -1)
        bases[members] = self.pivots[mode]
        self.reduce = _differences(self.kept, bases[self.kept], len(groups))

    @classmethod
    def of(
        cls, flat: FlatForm, preference: Array | None = None, *, state: Array | None = None
    ) -> "Quotient":
        """Return the quotient by each common mode before a choice map that only such modes see.

        Without a ``preference``, the pivots are the scores that rise fastest at ``state``.
        """
        flat = lagged(flat)
        groups = np.full(flat.size, -1)
        feeders = {flat.stages[k].name for k in flat.choices}
        for node in (flat.network.nodes[name] for name in flat.network.graph.upstream(feeders)):
            width, states = length(node.inputs), node.equations.states
            if node.equations.linear and states and width and states % width == 0:
                order = states // width
                own = owners(node.input_layout)[:, None] * order + np.arange(order)
                groups[node.states] = node.states.start + own.ravel()
        # The best reply is likely to be played, so differences from it stay small.
        if preference is None:
            preference = flat.dynamics @ flat.work(0.0, flat.start() if state is None else state)
        height = flat.stage_inputs.shape[0]
        bases = np.full(height, -1)
        for k, choice in flat.choices.items():
            scores = flat.stages[k].inputs
            first = scores.start + choice.starts[choice.owners]
            bases[scores] = np.where(choice.sets.on_simplex, first, -1)  # a box sees every shift
        read = _differences(np.arange(height), bases, height) @ flat.stage_inputs[:, : flat.size]
        linear = flat.dynamics[:, : flat.size]
        while True:
            quotient = cls(groups, preference)
            effects = sparse.vstack([read, quotient.reduce @ linear], format="csr")
            excess = abs(effects @ quotient.modes) - 8 * EPS * (abs(effects) @ quotient.modes)
            seen = quotient.numbers[excess.indices[excess.data > 0]]
            if not len(seen):
                break
            groups[np.isin(groups, seen)] = -1
        if len(quotient.pivots) > _LARGEST_COUPLING:
            coupling = linear[quotient.pivots] @ quotient.modes
            _, parts = connected_components(coupling, connection="strong")
            if np.bincount(parts).max() > _LARGEST_COUPLING:
                return cls(np.full(flat.size, -1), preference)
        return quotient


@dataclass(frozen=True, eq=False)
class CommonModes:
    """The linear dynamics of the modes that a quotient sets aside."""

    flat: FlatForm
    quotient: Quotient

    @cached_property
    def _rows(self) -> Sparse:
        return self.flat.dynamics[self.quotient.pivots]

    @cached_property
    def _matrix(self) -> Sparse:
        return self._rows[:, : self.flat.size] @ self.quotient.modes

    @cached_property
    def drifting(self) -> Indices:
        """The modes that integrate their input, and those that they feed."""
        drifts = np.zeros(len(self.quotient.pivots), dtype=bool)
        for members, block in _diagonal_blocks(self._matrix):
            for axis in (0, 1):
                largest = np.abs(block).max(axis=axis, keepdims=True)
                block = block / np.where(largest > 0, largest, 1.0)
            drifts[members] = np.linalg.matrix_rank(block) < len(block)
        while drifts.any() and (fed := (abs(self._matrix) @ drifts > 0) & ~drifts).any():
            drifts |= fed
        return np.flatnonzero(drifts)

    @cached_property
    def _resting(self) -> tuple[Indices, Sparse]:
        modes = np.setdiff1d(np.arange(len(self.quotient.pivots)), self.drifting)
        return modes, sparse.csc_array(self._matrix[modes][:, modes])

    @cached_property
    def spectrum(self) -> Spectrum:
        """The eigenvalues of the modes that do not drift."""
        modes, matrix = self._resting
        if (times := self.flat.delay_times[self.quotient.pivots[modes]]).any():
            return Spectrum.join(
                spectrum_with_delays(block, 8 * EPS * np.abs(block), times[own])
                for members, blocks in loops(matrix)
                for own, block in zip(members, blocks, strict=True)
            )
        return Spectrum.join(
            Spectrum.of(block, 8 * EPS * np.abs(block), self.flat.dt).repeated(len(members))
            for members, block in _diagonal_blocks(matrix)
        )

    def restore(self, reduced_work: Array) -> Array:
        """Return the flat form's work vector: each mode at rest, or with mean 0 if it drifts."""
        size, kept, modes = self.flat.size, self.quotient.kept, self.quotient.modes
        work = np.concatenate([np.zeros(size), reduced_work[len(kept) :]])
        work[kept] = reduced_work[: len(kept)]
        shifts = -(work[:size] @ modes) / modes.sum(axis=0)
        resting, matrix = self._resting
        if len(resting):
            shifts[resting] = spsolve(matrix, -(self._rows @ work)[resting])
        work[:size] += modes @ shifts
        return work


def _differences(picked: Indices, bases: Indices, width: int) -> Sparse:
    """Return the rows e[picked] − e[base], or e[picked] alone where the base is −1."""
    based = np.flatnonzero(bases >= 0)
    positions = np.append(np.arange(len(picked)), based), np.append(picked, bases[based])
    values = np.append(np.ones(len(picked)), -np.ones(len(based)))
    return sparse.csr_array((values, positions), shape=(len(picked), width))


def _diagonal_blocks(matrix: Sparse) -> Iterator[tuple[Indices, Array]]:
    """Yield each distinct block of the block-triangular form, after the rows of all its copies."""
    for members, dense in loops(matrix):
        blocks, which = np.unique(dense.reshape(len(dense), -1), axis=0, return_inverse=True)
        for number, block in enumerate(blocks):
            yield members[which.ravel() == number], block.reshape(dense.shape[1:])
