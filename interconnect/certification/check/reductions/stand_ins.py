"""Stand-ins at rest: a lag for each true delay, and for each population the map by which it rests.

It applies to every loop, and keeps the rest points. It does not keep the motion, so nothing about
stability may be read from the result. It assumes that a protocol which is declared δ-passive rests
where it says.
"""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from nashloop.blocks.choice.softmax import SoftMaxFunction
from nashloop.blocks.core.contract import Realisation

from ....model.lagged import lagged_network
from ....model.network import Node
from ..exact_network import ExactNetwork, span_after


def rest_choice(population: Node) -> SoftMaxFunction:
    """Return the map by which a population rests: the soft-max, or at ε = 0 the best reply."""
    assert population.population is not None
    temperatures = [protocol.rest_temperature for protocol in population.population.delta_passive]
    return SoftMaxFunction(population.layout, np.array(temperatures))


def with_stand_ins(exact: ExactNetwork, populations: Collection[str]) -> ExactNetwork:
    """Return the network with the same inputs and outputs, but without the populations' states."""
    nodes, states = {}, slice(0, 0)
    for name, node in lagged_network(exact.network).nodes.items():
        equations = node.equations
        if name in populations:
            equations = Realisation(output=rest_choice(node), feedthrough=False)
        states = span_after(states, equations.states)
        nodes[name] = replace(node, equations=equations, states=states)
    return ExactNetwork(replace(exact.network, nodes=nodes, size=states.stop), exact.wires)
