"""Folding a network's linear parts into three matrices, around its nonlinear maps.

Each nonlinear map is a stage. The work vector is the state, followed by each stage's output. What
the stages read, dξ/dt and all blocks' outputs are then linear in the work vector.
"""

from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from nashloop.blocks.core import Entries, Indices, Map, Sparse, WiringError, quoted

from .elimination import LARGEST_LOOP, UnsolvableLoopError, solve
from .network import Network, Node, channels, following, length
from .stages import Stage


class Folded(NamedTuple):
    """The stages in an order in which they can be evaluated, and matrices on the work vector."""

    stages: tuple[Stage, ...]
    stage_inputs: Sparse
    dynamics: Sparse
    outputs: Sparse


class _Stages:
    """A stage for each nonlinear map of a network, and the entries that connect it to its block.

    ``to_outputs`` and ``to_dynamics`` carry the work vector to the blocks' outputs and to dξ/dt.
    ``from_states`` and ``from_inputs`` give the stage inputs from the blocks' states and inputs.
    """

    def __init__(self, network: Network) -> None:
        self.stages: list[Stage] = []
        self.height = 0  # of the stage inputs
        self.width = network.size  # of the work vector
        self.to_outputs: list[Entries] = []
        self.to_dynamics: list[Entries] = []
        self.from_states: list[Entries] = []
        self.from_inputs: list[Entries] = []
        for node in network.nodes.values():
            equations = node.equations
            if equations.output is not None:
                read = node.inputs if equations.feedthrough else slice(0, 0)
                self.to_outputs.append(self._add(node, equations.output, read, node.outputs))
            if equations.derivative is not None:
                self.to_dynamics.append(
                    self._add(node, equations.derivative, node.inputs, node.states)
                )

    def _add(self, node: Node, function: Map, read: slice, target: slice) -> Entries:
        """Add a stage that reads the block's state and then the inputs ``read``.

        It returns the entries that carry the stage's output to the rows ``target``.
        """
        state_rows = slice(self.height, self.height + node.equations.states)
        input_rows = following(state_rows, length(read))
        outputs = slice(self.width, self.width + length(target))
        self.stages.append(Stage(node.name, function, slice(self.height, input_rows.stop), outputs))
        self.from_states.append(_identity(state_rows.start, node.states))
        self.from_inputs.append(_identity(input_rows.start, read))
        self.height = input_rows.stop
        self.width = outputs.stop
        return _identity(target.start, outputs)


def fold(network: Network) -> Folded:
    """Return a network's stages and matrices, or raise if an algebraic loop prevents that."""
    nonlinear = _Stages(network)
    height, width = nonlinear.height, nonlinear.width
    input_count, output_count = network.wires.shape
    direct = Entries.join([network.stacked("C"), *nonlinear.to_outputs])
    outputs = _close_static_paths(network, direct.matrix(output_count, width))
    inputs = network.wires @ outputs
    undriven = Entries.join([network.stacked("A"), *nonlinear.to_dynamics])
    dynamics = undriven.matrix(network.size, width)
    dynamics += network.stacked("B").matrix(network.size, input_count) @ inputs
    stage_inputs = Entries.join(nonlinear.from_states).matrix(height, width)
    stage_inputs += Entries.join(nonlinear.from_inputs).matrix(height, input_count) @ inputs
    for matrix in (stage_inputs, dynamics, outputs):
        matrix.sort_indices()
        if not np.isfinite(matrix.data).all():
            raise WiringError("the gains along a path multiply to infinity; rescale them")
    stages = _in_order(nonlinear.stages, stage_inputs, network)
    return Folded(stages, stage_inputs, dynamics, outputs)


def _close_static_paths(network: Network, direct: Sparse) -> Sparse:
    """Return the Y with Y = direct + D @ wires @ Y, linear algebraic loops included."""
    input_count, output_count = network.wires.shape
    feedthrough = network.stacked("D").matrix(output_count, input_count)
    try:
        return solve(feedthrough @ network.wires, direct)
    except UnsolvableLoopError as error:
        names = list(network.nodes)
        loop = [names[number] for number in np.unique(network.owners("outputs")[error.channels])]
        problem = "has no unique solution (its gain is 1, or nearly)"
        if len(error.channels) > LARGEST_LOOP:
            problem = f"ties more than {LARGEST_LOOP} channels together"
        raise WiringError(
            f"the algebraic loop through {quoted(loop, len(loop))} {problem}; "
            "change a gain, or put a lag in the loop"
        ) from None


def _identity(row: int, columns: slice) -> Entries:
    """Return an identity matrix on these columns, whose first row is ``row``."""
    return Entries(row + np.arange(length(columns)), channels(columns), np.ones(length(columns)))


def _in_order(stages: list[Stage], stage_inputs: Sparse, network: Network) -> tuple[Stage, ...]:
    """Order the stages so that each reads only earlier ones."""
    sorter = TopologicalSorter[int](dict.fromkeys(range(len(stages)), ()))
    for writer, reader in _dependencies(stages, stage_inputs, network.size):
        sorter.add(reader, writer)
    try:
        return tuple(stages[number] for number in sorter.static_order())
    except CycleError as error:
        cycle = [stages[number].name for number in error.args[1]]
    path = " → ".join(f"'{name}'" for name in _block_cycle(cycle, network))
    raise WiringError(
        f"algebraic loop through a nonlinear block: {path}; "
        "put a block with no direct feedthrough, such as DiscountedIntegrator, in the loop"
    )


def _dependencies(stages: list[Stage], stage_inputs: Sparse, states: int) -> list[tuple[int, int]]:
    """Return the numbers (writer, reader) of each two stages of which one reads the other."""
    numbers: Indices = np.arange(len(stages))
    writer_of_column = np.repeat(numbers, [length(stage.outputs) for stage in stages])
    reader_of_row = np.repeat(numbers, [length(stage.inputs) for stage in stages])
    readers = np.repeat(reader_of_row, np.diff(stage_inputs.indptr))
    columns = stage_inputs.indices - states
    reads_stage = columns >= 0
    pairs = np.unique(writer_of_column[columns[reads_stage]] * len(stages) + readers[reads_stage])
    return [divmod(pair, len(stages)) for pair in pairs.tolist()]


def _block_cycle(cycle: list[str], network: Network) -> list[str]:
    """Fill in the linear blocks that lie between a cycle's stages."""
    lagging = [name for name, node in network.nodes.items() if not node.passes_at_once]
    direct = network.graph.cut_before(lagging)
    path = [cycle[0]]
    for source, reader in pairwise(cycle):
        path += direct.path(source, reader)
    return path
