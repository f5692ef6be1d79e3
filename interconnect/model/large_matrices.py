"""Keeping large matrices out of the folding, until something other than a run needs them in it.

Folding copies a block's matrix into the dynamics and the outputs. For a large game that takes
longer than a run, which can as well multiply by the matrix in a stage of its own.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from nashloop.blocks.core import Array, Layout, Map, Realisation, Sparse, WiringError

from .by_channel import flatten_by_channel
from .flat import FlatForm
from .flatten import DeferredFlatForm, flatten
from .network import Network

LARGEST_FOLDED = 20_000
"""The most entries of a block's matrix that is folded at once."""


class MatrixProduct(Map):
    """y = matrix @ u; ``block_size`` is the number of actions if all players agree, or else 0."""

    smoothness = "smooth"

    def __init__(self, matrix: Array | Sparse, layouts: Layout) -> None:
        self.matrix = matrix
        self.block_size = layouts[0] if layouts.count(layouts[0]) == len(layouts) else 0

    def __call__(self, t: float, values: Array) -> Array:
        return np.asarray(self.matrix @ values)

    def jacobian(self, t: float, values: Array) -> Array | Sparse:
        return self.matrix


class LargeFlatForm(DeferredFlatForm):
    """A flat form whose large matrices are stages in `for_runs`."""

    def __init__(self, network: Network, for_runs: FlatForm) -> None:
        super().__init__(network)
        self._for_runs = for_runs

    @property
    def for_runs(self) -> FlatForm:
        return self._for_runs


def flat_form_of(network: Network) -> FlatForm:
    """Return the one ODE of a network, having done no more than a run needs."""
    as_stages = {}
    for name, node in network.nodes.items():
        matrix = node.equations.matrix
        if matrix is not None and matrix.size > LARGEST_FOLDED:
            product = MatrixProduct(matrix, node.input_layout + node.layout)
            as_stages[name] = replace(node, equations=Realisation(output=product))
    if as_stages:
        with suppress(WiringError):  # only folding can solve an algebraic loop, or explain it
            staged = replace(network, nodes=network.nodes | as_stages)
            return LargeFlatForm(network, flatten_by_channel(staged) or flatten(staged))
    return flatten(network)
