"""A stand-in for each true delay: a lag, which has the delay's states and rest points.

Its motion is not the delay's. So it keeps the mark ``delay``, and whatever needs an ODE refuses it.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nashloop.blocks.core import Entries, Realisation, Sparse

from .folding import fold
from .network import Network, length
from .stages import Stage


def lagged_network(network: Network) -> Network:
    """Return the network with a lag for each true delay; ``network`` itself if it has none."""
    lags = {}
    for name, node in network.nodes.items():
        equations = node.equations
        if equations.delay and not equations.linear:  # a linear one is a lag already
            lags[name] = replace(node, equations=_lag(equations.states, equations.delay))
    return replace(network, nodes=network.nodes | lags) if lags else network


def _lag(channels: int, delay: float) -> Realisation:
    """Return dy/dt = (u − y)/delay on each channel."""
    ones = np.ones(channels)
    return Realisation(
        states=channels,
        A=Entries.diagonal(-ones / delay),
        B=Entries.diagonal(ones / delay),
        C=Entries.diagonal(ones),
        feedthrough=False,
        delay=delay,
    )


def lagged_matrices(network: Network, stages: Sequence[Stage]) -> tuple[Sparse, Sparse]:
    """Return the lagged network's dynamics and outputs, on the work vector of these ``stages``.

    The stages are those of the network as it is. A delay has some and a lag has none, so the
    delays' columns are empty.
    """
    width = network.size + sum(length(stage.outputs) for stage in stages)
    is_kept = np.ones(width, dtype=bool)
    for stage in stages:
        if network.nodes[stage.name].equations.delay:
            is_kept[stage.outputs] = False
    kept = np.flatnonzero(is_kept)
    picking = Entries(np.arange(len(kept)), kept, np.ones(len(kept))).matrix(len(kept), width)
    folded = fold(lagged_network(network))
    return folded.dynamics @ picking, folded.outputs @ picking
