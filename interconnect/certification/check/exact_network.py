"""A network's linear equations, with nothing rounded."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nashloop.blocks.core.arrays import Sparse
from nashloop.blocks.core.entries import Entries
from nashloop.blocks.core.exact_numbers import Exact, times

from ...model.block_graph import BlockGraph
from ...model.network import Arithmetic, Network, Node, channels, length
from ...numerics.exact_matrix import LARGEST_EXACT_LOOP, ExactMatrix
from .claim import RuleNotApplicable


class Part(NamedTuple):
    """The blocks of one feedback loop, or a single block that is on none."""

    nodes: list[Node]
    cyclic: bool


class ExactNetwork:
    """A network with its wires as rationals.

    ``wires`` gives the blocks' stacked inputs from their stacked outputs. The matrices that the
    methods return have ``width`` columns: one for each output channel, and then one for each state.
    ``outputs`` and ``size`` count those, and ``states`` lists the states' columns.
    """

    def __init__(self, network: Network, wires: ExactMatrix | None = None) -> None:
        self.network, self.size = network, network.size
        self.outputs = network.wires.shape[1]
        self.width = self.outputs + self.size
        self.states = np.arange(self.outputs, self.width)
        if wires is None:
            wires = ExactMatrix(network.written.entries(_Unrounded()), *network.wires.shape)
        self.wires: ExactMatrix = wires

    @cached_property
    def graph(self) -> BlockGraph:
        """An edge from each block to each block that reads it."""
        return self.network.graph_of(self.wires.entries)

    def inputs(self, opaque: Collection[str]) -> ExactMatrix:
        """Return every block's input, with all blocks but the ``opaque`` ones substituted away.

        A substituted block has y = Cξ + Du, so what remains are its states and the opaque outputs.
        """
        network, (input_count, outputs) = self.network, self.wires.shape
        folded = [node for name, node in network.nodes.items() if name not in opaque]
        is_kept = np.array([name in opaque for name in network.nodes])[network.owners("outputs")]
        from_states = network.stacked("C", folded, exact=True).shifted(0, outputs)
        known = Entries.join([Entries.diagonal(1.0 * is_kept).where(is_kept), from_states])
        signals = ExactMatrix(known, outputs, self.width)
        feedthrough = ExactMatrix(network.stacked("D", folded, exact=True), outputs, input_count)
        if feedthrough:
            identity = ExactMatrix.diagonal(np.ones(outputs))
            try:
                signals = (identity - feedthrough @ self.wires).solve(signals)
            except ArithmeticError:
                raise RuleNotApplicable(
                    "an algebraic loop cannot be cut into separate blocks, or ties more than "
                    f"{LARGEST_EXACT_LOOP} channels together"
                ) from None
        return self.wires @ signals

    def dynamics(self, inputs: ExactMatrix) -> ExactMatrix:
        """Return the linear blocks' dξ/dt, given their inputs."""
        A, B = (self.network.stacked(name, exact=True) for name in ("A", "B"))
        from_states = ExactMatrix(A.shifted(0, self.outputs), self.size, self.width)
        return from_states + ExactMatrix(B, self.size, inputs.shape[0]) @ inputs

    @cached_property
    def nonlinear(self) -> set[str]:
        """The names of the blocks that are not linear."""
        return {name for name, node in self.network.nodes.items() if not node.equations.linear}

    @cached_property
    def linear_part(self) -> tuple[ExactMatrix, ExactMatrix]:
        """The inputs and dξ/dt, with every linear block folded in."""
        inputs = self.inputs(self.nonlinear)
        return inputs, self.dynamics(inputs)

    def parts(self, cut: Collection[str]) -> Iterator[Part]:
        """Yield the parts that remain when these blocks do not read their inputs."""
        for names, cyclic in self.graph.cut_before(cut).components():
            yield Part([self.network.nodes[name] for name in names], cyclic)

    def upstream(self, names: list[str]) -> "ExactNetwork":
        """Return the network without the blocks that these do not depend on."""
        network = self.network
        needed = set(self.graph.upstream(names))
        if len(needed) == len(network.nodes):
            return self
        kept = [node for name, node in network.nodes.items() if name in needed]
        nodes = {}
        states = inputs = outputs = slice(0, 0)
        for node in kept:  # their channels close up, in the same order
            states = span_after(states, length(node.states))
            inputs = span_after(inputs, length(node.inputs))
            outputs = span_after(outputs, length(node.outputs))
            nodes[node.name] = replace(node, states=states, inputs=inputs, outputs=outputs)
        rows = np.concatenate([channels(node.inputs) for node in kept])
        wires = self.wires[rows].columns(np.concatenate([channels(node.outputs) for node in kept]))
        return ExactNetwork(Network(nodes, wires.rounded(), states.stop), wires)


def span_after(previous: slice, size: int) -> slice:
    """Return the next ``size`` channels."""
    return slice(previous.stop, previous.stop + size)


class _Unrounded(Arithmetic):
    """Multiplies out the weights and matrices on a wire in rationals."""

    def scaled(self, weight: float, values: Exact) -> Exact:
        return times(np.full(len(values), weight), values)

    def product(self, left: Sparse, right: Entries, width: int) -> Entries:
        exact = ExactMatrix(Entries.of(left), *left.shape)
        return (exact @ ExactMatrix(right, left.shape[1], width)).entries
