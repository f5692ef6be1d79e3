"""The small-gain theorem: no LMI, so no limit on the number of players or actions."""

from collections.abc import Iterator
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from nashloop.blocks.core.arrays import Array, Sparse

from ..check.claim import Proof, RuleNotApplicable
from ..check.gain_sum import Component, SmallGainCheck
from ..words.lmi_words import SmallGainWords
from .rule import Rule

_LEVELS = (0.5, 0.9, 0.99, 0.999, 0.9999)
"""Bounds on the loop gain that are tried in turn; the lower, the more room the check has."""
_FREQUENCIES = 60


class _Response(NamedTuple):
    """A component's largest gains over sampled frequencies."""

    gains: dict[tuple[int, int], float]
    """By the numbers of the cut block that reads, and of the one that writes."""
    reach: Array
    """From each channel that is written to each state."""


class SmallGain(Rule):
    """V = Δξ·PΔξ, with weights from the blocks' gains and each P from a Riccati equation."""

    name = "small gain"
    check, words = SmallGainCheck, SmallGainWords
    applied: SmallGainCheck

    @cached_property
    def _responses(self) -> list[_Response]:
        return [_response(part) for part in self.applied.sum.components]

    @cached_property
    def _paths(self) -> Sparse:
        """The estimated gain from each cut block's output to each one's input."""
        paths = sparse.dok_array((len(self.applied.numbers),) * 2)
        for response in self._responses:
            for pair, gain in response.gains.items():
                paths[pair] = max(paths[pair], gain)
        return paths.tocsr()

    def candidates(self, cocoercivity: Array) -> Iterator[Proof]:
        gains = self.applied.sum.gains(cocoercivity)
        with np.errstate(all="ignore"):
            loop_gains = sparse.diags_array(gains) @ self._paths
        if _weights(loop_gains, _LEVELS[-1]) is None:
            return
        for level in _LEVELS:
            with np.errstate(all="ignore"):
                weights = _weights(loop_gains, level)
                proof = None if weights is None else self._proof(weights, gains, level)
            if proof:
                yield proof

    def _proof(self, weights: Array, gains: Array, level: float) -> Proof | None:
        """Return the proof with these weights, or None if a Riccati equation has no solution."""
        weights = weights / weights[: len(self.loop.choices)].max()
        storages = {}
        for (name, part), response in zip(self.applied.parts.items(), self._responses, strict=True):
            if part.states.size:
                try:
                    storages[name] = _storage(part, response.reach, weights, gains, level)
                except ValueError:  # no solution, or numbers out of range
                    return None
        by_block = {
            name: np.full(shape or 1, weights[self.applied.numbers[name]])
            for name, shape in self.applied.shapes()["weights"].items()
        }
        return Proof(self.name, by_block, matrices=storages)

    def lyapunov(self, proof: Proof, states: Array, rest: Array) -> tuple[Array, Array]:
        total = np.zeros(len(states))
        for name, storage in proof.matrices.items():
            offsets = (states - rest)[:, self.applied.parts[name].states]
            total += (offsets @ storage * offsets).sum(axis=(1, 2))
        return total, np.zeros(len(self.loop.layout))


def _split(part: Component) -> tuple[Array, Array, Array, Array]:
    """Return A, B, C and D."""
    outputs, rates = np.split(part.matrix, [len(part.readers)])
    inputs = len(part.writers)
    return rates[:, inputs:], rates[:, :inputs], outputs[:, inputs:], outputs[:, :inputs]


def _response(part: Component) -> _Response:
    """Sample a component's frequency response, near its poles and on a grid about them."""
    A, B, C, D = _split(part)
    frequencies = np.zeros(1)
    if len(A):
        poles = np.linalg.eigvals(A)
        if not (poles.real < 0).all():
            raise RuleNotApplicable("its linear part is not seen to be stable")
        sizes = np.abs(poles)
        grid = np.geomspace(sizes.min() / 10, sizes.max() * 10, _FREQUENCIES)
        frequencies = np.concatenate([frequencies, np.abs(poles.imag), sizes, grid])
    states = np.linalg.solve(1j * frequencies[:, None, None] * np.eye(len(A)) - A, B[None])
    values = np.concatenate([C @ states + D, D[None]])
    gains = {}
    for reader, writer in product(set(part.readers.tolist()), set(part.writers.tolist())):
        between = values[:, part.readers == reader][..., part.writers == writer]
        gains[reader, writer] = float(np.linalg.norm(between, 2, axis=(1, 2)).max())
    return _Response(gains, np.abs(states).max(axis=0))


def _weights(loop_gains: Sparse, level: float) -> Array | None:
    """Return w such that √w scales a matrix M ≥ 0 to a norm below the level, if any does.

    Positive u and v with Mu < level·u and Mᵀv < level·v exist just if the spectral radius is below
    the level, and then w = v/u serves, by Schur's test.
    """
    ones = np.ones(loop_gains.shape[0])
    shifted = (sparse.diags_array(level * ones) - loop_gains).tocsc()
    try:
        # An M-matrix needs no pivoting, and without it the blocks' units do not matter.
        factors = splu(shifted, diag_pivot_thresh=0)
    except RuntimeError:
        return None
    right, left = factors.solve(ones), factors.solve(ones, "T")
    if all(((vector > 0) & (vector < np.inf)).all() for vector in (right, left)):
        return np.asarray(left / right)
    return None


def _storage(part: Component, reach: Array, weights: Array, gains: Array, level: float) -> Array:
    """Return the P of the bounded real lemma, for a component whose weighted gain is the level."""
    A, B, C, D = _split(part)
    input_scale = 1 / np.sqrt(weights[part.writers])
    output_scale = (np.sqrt(weights) * gains)[part.readers, None]
    # In these units no state answers a unit input by more than 1, and the fastest rate is about 1.
    unit = np.linalg.norm(reach * input_scale, axis=1)
    unit = np.where(unit > 0, unit, unit.max() or 1.0)
    rate = np.abs(np.linalg.eigvals(A)).max()
    A = A * unit / unit[:, None] / rate
    B = B * input_scale / unit[:, None] / rate
    C = output_scale * C * unit
    D = output_scale * D * input_scale
    B, D = np.pad(B, ((0, 0), (0, 1))), np.pad(D, ((0, 0), (0, 1)))  # SciPy needs some input
    # Spend a quarter of the margin on the states and half on the inputs, so that the form is
    # negative definite in both.
    margin = 1 - level**2
    cost = C.T @ C + margin / (4 * len(A)) * np.eye(len(A))
    price = D.T @ D - (1 - margin / 2) * np.eye(B.shape[1])
    storage = linalg.solve_continuous_are(A, B, cost, price, s=C.T @ D, balanced=False)
    storage = storage / np.outer(unit, unit) / rate
    return np.asarray((storage + storage.T) / 2)
