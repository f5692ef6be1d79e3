"""A diagram's linearisation between some of its signals, as four matrices."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from scipy import sparse

from nashloop.blocks.core import AnalysisError, Array, Entries, Indices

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
    network = flat.network
    parts = {name: [network.stacked(name)] for name in ("A", "B", "C", "D")}
    slopes = [(weight, flat.slopes(0.0, state)) for weight, state in at]
    for k in slopes[0][1]:
        stage = flat.stages[k]
        slope = sparse.csr_array(sum(weight * stages[k] for weight, stages in slopes))
        node = network.nodes[stage.name]
        moves = stage.map is node.equations.derivative
        row, own = (node.states if moves else node.outputs).start, node.equations.states
        by_state, by_input = "AB" if moves else "CD"
        parts[by_state].append(Entries.of(slope[:, :own]).shifted(row, node.states.start))
        parts[by_input].append(Entries.of(slope[:, own:]).shifted(row, node.inputs.start))
    size, (reads, signals) = flat.size, network.wires.shape
    A = Entries.join(parts["A"]).matrix(size, size)
    B = Entries.join(parts["B"]).matrix(size, reads) @ network.wires
    C = Entries.join(parts["C"]).matrix(signals, size)
    D = Entries.join(parts["D"]).matrix(signals, reads) @ network.wires

    # From here on, columns stand for the state and then the input.
    width = size + len(inputs)
    added = Entries(inputs, np.arange(size, width), np.ones(len(inputs))).matrix(signals, width)
    passing = np.ones(signals)
    passing[inputs] = not cut
    passed, states = sparse.diags_array(passing), sparse.eye_array(size, width)
    try:
        returned = solve(sparse.csr_array(D @ passed), sparse.csr_array(C @ states + D @ added))
    except UnsolvableLoopError:
        raise AnalysisError(
            "opened there, the diagram has an algebraic loop with no unique solution; "
            "open it at another signal"
        ) from None
    read = sparse.csr_array(passed @ returned + added)
    top, bottom = (A @ states + B @ read).toarray(), (returned if cut else read)[outputs].toarray()
    return top[:, :size], top[:, size:], bottom[:, :size], bottom[:, size:]
