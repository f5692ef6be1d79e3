"""A diagram's linearisation between some of its signals, as four matrices."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from scipy import sparse

from nashloop.blocks.core import AnalysisError, Array, Entries, Indices, Sparse

from ..model import FlatForm
from ..model.elimination import UnsolvableLoopError, solve

WeightedStates: TypeAlias = Sequence[tuple[float, Array]]
"""Where to linearise: one state with the weight 1, or several that give one side of a kink."""

_LARGEST_MODEL = 5000


def linear_model(
    flat: FlatForm, at: WeightedStates, inputs: Indices, outputs: Indices, *, cut: bool = False
) -> tuple[Array, Array, Array, Array]:
    """Return A, B, C, D between channels of the stacked block outputs.

    The input is added to its channels, and whatever reads them gets the sum. With ``cut`` their
    readers get the input alone, and the output is what the blocks return. A true delay
    comes out as the lag that stands for it.
    """
    if max(flat.size, len(inputs)) > _LARGEST_MODEL:
        raise AnalysisError(
            f"linear models are dense, and this one has {flat.size} states and "
            f"{len(inputs)} inputs; the limit is {_LARGEST_MODEL} of each"
        )
    A, B, C, D = _blocks_linearised(flat, at)
    size, signals = flat.size, C.shape[0]

    # From here on, columns stand for the state and then the input.
    width = size + len(inputs)
    added = Entries(inputs, np.arange(size, width), np.ones(len(inputs))).matrix(signals, width)
    passing = np.ones(signals)  # 1 for each output that reaches its readers
    if cut:
        passing[inputs] = 0.0
    passed, states = sparse.diags_array(passing), sparse.eye_array(size, width)
    # The blocks return y = Cξ + Dr, and read r = passed·y + added.
    try:
        returned = solve(sparse.csr_array(D @ passed), sparse.csr_array(C @ states + D @ added))
    except UnsolvableLoopError:
        raise AnalysisError(
            "opened there, the diagram has an algebraic loop with no unique solution; "
            "open it at another signal"
        ) from None
    read = sparse.csr_array(passed @ returned + added)
    AB = (A @ states + B @ read).toarray()
    CD = (returned if cut else read)[outputs].toarray()
    return AB[:, :size], AB[:, size:], CD[:, :size], CD[:, size:]


def _blocks_linearised(flat: FlatForm, at: WeightedStates) -> tuple[Sparse, Sparse, Sparse, Sparse]:
    """Return all blocks side by side: dξ/dt = Aξ + Br and y = Cξ + Dr.

    Here y is the stacked outputs, and r the same outputs as the wires read them.
    """
    network = flat.network
    parts = {name: [network.stacked(name)] for name in ("A", "B", "C", "D")}
    slopes = [(weight, flat.slopes(0.0, state)) for weight, state in at]
    for k in slopes[0][1]:
        stage = flat.stages[k]
        slope = sparse.csr_array(sum(weight * by_stage[k] for weight, by_stage in slopes))
        node = network.nodes[stage.name]
        if stage.map is node.equations.derivative:
            row, by_state, by_input = node.states.start, parts["A"], parts["B"]
        else:
            row, by_state, by_input = node.outputs.start, parts["C"], parts["D"]
        order = node.equations.states  # a stage reads its block's state, and then its input
        by_state.append(Entries.of(slope[:, :order]).shifted(row, node.states.start))
        by_input.append(Entries.of(slope[:, order:]).shifted(row, node.inputs.start))
    size, (input_count, output_count) = flat.size, network.wires.shape
    A = Entries.join(parts["A"]).matrix(size, size)
    B = Entries.join(parts["B"]).matrix(size, input_count) @ network.wires
    C = Entries.join(parts["C"]).matrix(output_count, size)
    D = Entries.join(parts["D"]).matrix(output_count, input_count) @ network.wires
    return A, B, C, D
