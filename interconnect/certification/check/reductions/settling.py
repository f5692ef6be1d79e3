"""Settling the sources: one that is constant from some time on counts as that constant.

It applies if every nonlinear loop passes through a choice map or a population. It assumes nothing:
a proof holds from every start, so also from the state at the last of those times. A refutation
needs more, that the state which it names is reached from some start. Around another nonlinear loop
that may fail, as a run may escape backwards in time.
"""

from dataclasses import replace

import numpy as np

from nashloop.blocks.sources import ConstantFunction

from ....model.network import Node
from ..exact_network import ExactNetwork


def constant_from(node: Node) -> float | None:
    """Return the time from which a source that varies keeps one value, if there is one."""
    function = node.equations.output
    is_source = not (node.block.has_input or node.equations.states)
    return function.constant_from if function and is_source else None


def settling_times(exact: ExactNetwork, choosers: list[str]) -> dict[str, float]:
    """Return the sources to which it applies, with their times."""
    nodes = exact.network.nodes.items()
    times = {name: time for name, node in nodes if (time := constant_from(node)) is not None}
    on_loops = (node for part in exact.parts(choosers) if part.cyclic for node in part.nodes)
    return times if times and all(node.equations.linear for node in on_loops) else {}


def settled(exact: ExactNetwork, times: dict[str, float]) -> ExactNetwork:
    """Return the network with those sources at their final values."""
    nodes = dict(exact.network.nodes)
    for name, time in times.items():
        equations = nodes[name].equations
        assert equations.output is not None
        final = ConstantFunction(equations.output(time, np.zeros(0)))
        nodes[name] = replace(nodes[name], equations=replace(equations, output=final))
    return ExactNetwork(replace(exact.network, nodes=nodes), exact.wires)
