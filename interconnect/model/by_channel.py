"""Flattening one channel of each signal, and repeating the result for all the others.

This takes next to no time or memory. It serves if wires join whole signals, and each block either
repeats one channel's linear equations or is a map with no state.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from nashloop.blocks.core import Indices

from .flat import FlatForm
from .flatten import DeferredFlatForm, flatten
from .network import Network, Node, Wires, following, length
from .stages import Stage
from .terms import reads_whole_outputs

Spans = list[tuple[slice, slice]]
"""For each part of a vector, its place with one channel and its place with all of them."""


class RepeatedFlatForm(DeferredFlatForm):
    """A flat form with one channel's matrices, from which a run needs no others.

    Attributes
    ----------
    matrix
        That channel's stage inputs, dynamics and outputs, stacked.
    rows, columns
        What each of its rows and columns stands for: the first, the stride and the count.
    """

    def __init__(self, network: Network, narrow: FlatForm) -> None:
        """``narrow`` is the flat form of the same network with one channel in each signal."""
        super().__init__(network)
        pairs = [(narrow.network.nodes[name], node) for name, node in network.nodes.items()]
        state_spans = [(one.states, node.states) for one, node in pairs]
        output_spans = [(one.outputs, node.outputs) for one, node in pairs]
        input_spans: Spans = []
        work_spans = state_spans.copy()
        stages = {stage.name: stage for stage in narrow.stages}
        inputs, outputs = slice(0, 0), slice(0, network.size)
        for name, node in network.nodes.items():
            if stage := stages.get(name):
                inputs = following(inputs, length(node.inputs) * length(stage.inputs))
                outputs = following(outputs, length(node.outputs))
                input_spans.append((stage.inputs, inputs))
                work_spans.append((stage.outputs, outputs))
                stages[name] = replace(stage, inputs=inputs, outputs=outputs)
        self._stages = tuple(stages.values())
        self.matrix = sparse.vstack([narrow.stage_inputs, narrow.dynamics, narrow.outputs], "csr")
        self.rows = _places(input_spans + state_spans + output_spans)
        self.columns = _places(work_spans)

    @property
    def stages(self) -> tuple[Stage, ...]:
        return self._stages


def flatten_by_channel(network: Network) -> RepeatedFlatForm | None:
    """Return the equal of what `flatten` does, or None if the channels are not alike."""
    narrow = _one_channel(network)
    return RepeatedFlatForm(network, flatten(narrow)) if narrow else None


def _one_channel(network: Network) -> Network | None:
    """Return the network with one channel in each signal, or None if channels are not alike."""
    wires = network.written
    if not all(reads_whole_outputs(placed.wire or ()) for placed in wires.placements):
        return None
    nodes: dict[str, Node] = {}
    states = inputs = outputs = slice(0, 0)
    for name, node in network.nodes.items():
        equations = node.equations.channel or node.equations
        is_stateless_map = node.sole_map and not node.equations.derivative
        if not (node.equations.channel or is_stateless_map):
            return None
        states = following(states, equations.states)
        inputs = following(inputs, 1 if node.input_layout else 0)
        outputs = following(outputs, 1)
        nodes[name] = replace(
            node, equations=equations, states=states, inputs=inputs, outputs=outputs
        )
    return Network(nodes, Wires(wires.placements, nodes, wires.shapes), states.stop)


def _places(parts: Spans) -> Indices:
    """Return (first, stride, count) for each entry of the one-channel vector.

    Those give its copies in the full vector. There the parts lie end to end, and each holds all the
    entries of its first channel, then those of its second, and so on.
    """
    places, first = [], 0
    for one, whole in parts:
        stride = length(one)
        places += [(first + k, stride, length(whole) // stride) for k in range(stride)]
        first += length(whole)
    return np.array(places, np.int64)
