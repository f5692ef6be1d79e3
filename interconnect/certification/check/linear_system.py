"""The one linear system between a loop's nonlinear blocks, with nothing rounded."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from nashloop.blocks.core.arrays import Indices
from nashloop.blocks.core.layout import offsets

from ...model.network import Node, channels, length
from ...numerics.exact_matrix import ExactMatrix
from .exact_network import ExactNetwork


class Port(NamedTuple):
    """Where a block meets the linear system: it reads v[inputs], and writes w[outputs]."""

    node: Node
    inputs: Indices
    outputs: Indices


class LinearSystem:
    """All that is left when the nonlinear blocks and the true delays are cut out::

        dξ/dt = Aξ + Bw + drive
            v = Cξ + Dw + offset

    Here w stacks the outputs of those blocks, and v their inputs, in the diagram's order. The
    columns ``drive`` and ``offset`` come from constant sources. The blocks in ``also_cut`` become
    ports too, though they are linear.
    """

    def __init__(self, exact: ExactNetwork, also_cut: Collection[str] = ()) -> None:
        nodes = list(exact.network.nodes.values())
        opaque = exact.nonlinear | {node.name for node in nodes if node.equations.delay}
        opaque |= set(also_cut)
        cut = [node for node in nodes if node.name in opaque and not node.is_constant]
        self.ports = _ports(cut)
        self.states = _joined([node.states for node in nodes if node.name not in opaque])
        """Where the entries of ξ stand among the network's states."""
        self.outputs = _joined([node.outputs for node in cut])
        """Where the entries of w stand among the network's outputs."""

        inputs = exact.linear_part[0] if opaque == exact.nonlinear else exact.inputs(opaque)
        rates = exact.dynamics(inputs)[self.states]
        read = inputs[_joined([node.inputs for node in cut])]
        state_columns, constants = exact.states[self.states], _constant_outputs(exact)
        self.A, self.B = rates.columns(state_columns), rates.columns(self.outputs)
        self.C, self.D = read.columns(state_columns), read.columns(self.outputs)
        self.drive, self.offset = rates @ constants, read @ constants

    def inputs_of(self, nodes: list[Node]) -> Indices:
        """Return where these blocks' inputs stand in v, end to end."""
        return np.concatenate([self.ports[node.name].inputs for node in nodes])

    def outputs_of(self, nodes: list[Node]) -> Indices:
        """Return where their outputs stand in w."""
        return np.concatenate([self.ports[node.name].outputs for node in nodes])


def _ports(cut: list[Node]) -> dict[str, Port]:
    inputs = offsets(tuple(length(node.inputs) for node in cut))
    outputs = offsets(tuple(length(node.outputs) for node in cut))
    return {
        node.name: Port(node, np.arange(*inputs[k : k + 2]), np.arange(*outputs[k : k + 2]))
        for k, node in enumerate(cut)
    }


def _joined(spans: list[slice]) -> Indices:
    return np.concatenate([np.zeros(0, np.int64), *map(channels, spans)])


def _constant_outputs(exact: ExactNetwork) -> ExactMatrix:
    """Return a column with each constant source's value at its outputs."""
    values = np.zeros(exact.width)
    for node in exact.network.nodes.values():
        if node.is_constant and node.sole_map:
            values[node.outputs] = node.sole_map(0.0, np.zeros(0))
    return ExactMatrix.column(values)
