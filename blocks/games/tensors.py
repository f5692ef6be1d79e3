"""Expected payoffs of a game given by one tensor a player."""

from collections.abc import Iterator
from itertools import permutations
from math import prod

import numpy as np

from ..core import Array, Map, player_slices
from ..core.arrays import Box
from ..core.balls import Ball
from ..core.budget import spend
from ..core.inequality import Bounds
from ..core.matrix_gain import spectral_bound

_ENTRIES_PER_BATCH = 2_000_000


class TensorPayoff(Map):
    """U(x), multilinear in the players' strategies; ``tensors[p]`` has one axis a player."""

    smoothness = "smooth"
    multilinear = encloses = True

    def __init__(self, tensors: Array) -> None:
        self.tensors = tensors
        self.layout: tuple[int, ...] = tensors.shape[1:]
        self.slices = player_slices(self.layout)

    def _averaged(self, player: int, kept: tuple[int, ...], strategies: Array) -> Array:
        """Average one player's tensor over every axis but the one or two kept ones."""
        tensor, layout = self.tensors[player], self.layout
        first, last = min(kept), max(kept)
        # In this order each product is over a contiguous axis, which is many times quicker.
        for other in reversed(range(last + 1, len(layout))):
            tensor = tensor.reshape(-1, layout[other]) @ strategies[self.slices[other]]
        for other in range(first):
            tensor = strategies[self.slices[other]] @ tensor.reshape(layout[other], -1)
        for other in range(first + 1, last):
            by_first = tensor.reshape(layout[first], layout[other], -1)
            tensor = strategies[self.slices[other]] @ by_first
        return np.asarray(tensor.reshape([layout[axis] for axis in sorted(kept)]))

    def __call__(self, t: float, values: Array) -> Array:
        return np.concatenate([self._averaged(p, (p,), values) for p in range(len(self.layout))])

    def gain(self, on_tangent: np.ndarray, one_norms: Array) -> float:
        """Bound |Δy|/|Δu|, given a bound on the 1-norm of each player's input.

        A block of the Jacobian is at most its largest slice, times the other inputs' 1-norms.
        ``on_tangent`` marks the players whose inputs keep a constant sum.
        """
        layout = self.layout
        blocks = np.zeros((len(layout), len(layout)))
        for p, q in permutations(range(len(layout)), 2):
            slices = np.moveaxis(self.tensors[p], (p, q), (-2, -1))
            slices = slices.reshape(-1, layout[p], layout[q])
            if on_tangent[q]:
                slices = slices - slices.mean(axis=-1, keepdims=True)
            bound = Ball(spectral_bound(slices))
            for size in np.delete(one_norms, [p, q]):
                bound = bound * size
            blocks[p, q] = bound.upper
        return spectral_bound(blocks[None])

    def jacobian(self, t: float, values: Array) -> Array:
        players = len(self.layout)
        spend(players * (players - 1) * (2 * players + 6 + 0.001 * prod(self.layout)))
        matrix = np.zeros((len(values), len(values)), dtype=np.result_type(values, float))
        for p, q in permutations(range(len(self.layout)), 2):
            pair = self._averaged(p, (p, q), values)
            matrix[self.slices[p], self.slices[q]] = pair if p < q else pair.T
        return matrix

    def enclose(self, box: Box) -> tuple[Box, Box]:
        players = len(self.layout)
        spend(2.5 * players * (players - 1) * prod(self.layout))  # FLINT's balls are slow
        return self(0.0, box), self.jacobian(0.0, box)

    def output_range(self, inputs: Bounds | None) -> Bounds:
        """Return each action's least and greatest payoff, of which any other is a mean."""
        rows = [
            np.moveaxis(tensor, player, 0).reshape(tensor.shape[player], -1)
            for player, tensor in enumerate(self.tensors)
        ]
        return Bounds(
            np.concatenate([payoffs.min(axis=1) for payoffs in rows]),
            np.concatenate([payoffs.max(axis=1) for payoffs in rows]),
        )

    def vertex_jacobians(self) -> Iterator[Array]:
        """Yield DU at every pure profile, in batches; DU on the simplices is in their hull."""
        size, profiles = sum(self.layout), prod(self.layout)
        batch = max(1, _ENTRIES_PER_BATCH // size**2)
        for first in range(0, profiles, batch):
            numbers = np.arange(first, min(first + batch, profiles))
            played = [axis[:, None, None] for axis in np.unravel_index(numbers, self.layout)]
            jacobians = np.zeros((len(numbers), size, size))
            for p, q in permutations(range(len(self.layout)), 2):
                index = list(played)
                index[p] = np.arange(self.layout[p])[:, None]
                index[q] = np.arange(self.layout[q])
                jacobians[:, self.slices[p], self.slices[q]] = self.tensors[p][tuple(index)]
            yield jacobians
