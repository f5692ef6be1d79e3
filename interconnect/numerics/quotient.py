"""Setting aside the common modes: shifts of all a player's scores, which no choice map sees.

What remains are differences between actions. They keep their digits under any offset of the
payoffs, and they can rest while an integrator's scores drift. A mode is a group of states that
shift together. One of them is its pivot, and the others are measured from that.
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
from ..model.flatten import lagged
from .delay_spectrum import spectrum_with_delays
from .spectrum import Spectrum

_LARGEST_COUPLING = 500  # modes that read one another are handled as one dense matrix


class Quotient:
    """Coordinates y = ``reduce`` @ state, in which each common mode's pivot is held at 0.

    Attributes
    ----------
    numbers, pivots
        For each mode, its number in the ``groups`` that were given, and its pivot state.
    kept
        The states that are no pivots, which are those of y.
    modes
        A column for each mode, with a 1 at each of its states.
    """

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
        """Return the quotient by the common modes that move no strategy and no difference.

        Without a ``preference``, the pivots are the scores that rise fastest at ``state``.
        """
        flat = lagged(flat)
        groups = _candidate_modes(flat)
        # The best reply is likely to be played, so differences from it stay small.
        if preference is None:
            preference = flat.dynamics @ flat.work(0.0, flat.start() if state is None else state)
        read = _read_by_stages(flat)
        linear = flat.dynamics[:, : flat.size]
        while True:  # drop the modes that have an effect beyond rounding, until none has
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


def _candidate_modes(flat: FlatForm) -> Indices:
    """Return a mode's number for each state of a linear filter before a choice map, or else −1.

    A mode holds one state of the filter, such as its first, for all the actions of one player.
    """
    groups = np.full(flat.size, -1)
    choice_maps = {flat.stages[k].name for k in flat.choices}
    for name in flat.network.graph.upstream(choice_maps):
        node = flat.network.nodes[name]
        width, states = length(node.inputs), node.equations.states
        if node.equations.linear and states and width and states % width == 0:
            order = states // width
            within_block = owners(node.input_layout)[:, None] * order + np.arange(order)
            groups[node.states] = node.states.start + within_block.ravel()
    return groups


def _read_by_stages(flat: FlatForm) -> Sparse:
    """Return rows that give what the stages read of the state.

    A choice map on a simplex reads only each score's difference from its player's first.
    """
    height = flat.stage_inputs.shape[0]
    bases = np.full(height, -1)
    for k, choice in flat.choices.items():
        scores = flat.stages[k].inputs
        first = scores.start + choice.starts[choice.owners]
        bases[scores] = np.where(choice.sets.on_simplex, first, -1)  # a box sees every shift
    return _differences(np.arange(height), bases, height) @ flat.stage_inputs[:, : flat.size]


@dataclass(frozen=True, eq=False)
class CommonModes:
    """The linear dynamics of the modes that a quotient sets aside."""

    flat: FlatForm
    quotient: Quotient

    @cached_property
    def _rows(self) -> Sparse:
        """The pivots' derivatives, as rows over the work vector."""
        return self.flat.dynamics[self.quotient.pivots]

    @cached_property
    def _matrix(self) -> Sparse:
        """How each mode drives the others, and itself."""
        return self._rows[:, : self.flat.size] @ self.quotient.modes

    @cached_property
    def drifting(self) -> Indices:
        """The modes that integrate their input, and those that they feed."""
        drifts = np.zeros(len(self.quotient.pivots), dtype=bool)
        for members, block in _diagonal_blocks(self._matrix):
            for axis in (0, 1):  # scale the columns and rows, so that units do not decide the rank
                largest = np.abs(block).max(axis=axis, keepdims=True)
                block = block / np.where(largest > 0, largest, 1.0)
            drifts[members] = np.linalg.matrix_rank(block) < len(block)
        while drifts.any():
            fed = (abs(self._matrix) @ drifts > 0) & ~drifts
            if not fed.any():
                break
            drifts |= fed
        return np.flatnonzero(drifts)

    @cached_property
    def _resting(self) -> tuple[Indices, Sparse]:
        """The modes that do not drift, and their part of that matrix."""
        modes = np.setdiff1d(np.arange(len(self.quotient.pivots)), self.drifting)
        return modes, sparse.csc_array(self._matrix[modes][:, modes])

    @cached_property
    def spectrum(self) -> Spectrum:
        """The eigenvalues of the modes that do not drift."""
        modes, matrix = self._resting
        times = self.flat.delay_times[self.quotient.pivots[modes]]
        if times.any():
            return Spectrum.join(
                spectrum_with_delays(block, 8 * EPS * np.abs(block), times[rows])
                for members, blocks in loops(matrix)
                for rows, block in zip(members, blocks, strict=True)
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
