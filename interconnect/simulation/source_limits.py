"""Where steps must end, and how long they may be, so that none passes over a source.

A solver controls only the error that it sees. A `Sine` behind a `Saturation` acts near its peaks
alone, and a step that samples none of them sees no error at all.
"""

from dataclasses import dataclass, field
from math import inf

from ..model import Network, Node

_SAMPLES_A_PERIOD, _SAMPLES_A_PERIOD_AT_KINKS = 20, 120
_MOST_PHASES = 8
_PIECES_OF_A_RAMP, _MOST_PIECES = 32, 256


@dataclass
class SourceLimits:
    """What a diagram's sources ask of a solver, beyond stopping at their jumps."""

    spacing: float = inf
    """The longest time between two samples."""
    peaks: list[tuple[float, float]] = field(default_factory=list)
    """Steps end at each of these times, and at whole multiples of its period later."""
    stops: list[float] = field(default_factory=list)
    """Steps end once at each of these times."""


def source_limits(network: Network) -> SourceLimits:
    """Return the limits for the sources that drive some state."""
    limits, nodes = SourceLimits(), network.nodes
    outputs = {name: node.equations.output for name, node in nodes.items()}
    sources = {name: output for name, output in outputs.items() if output and output.time_varying}
    if not any(source.peaks() or source.ramps() for source in sources.values()):
        return limits
    dynamic = [name for name, node in nodes.items() if node.equations.states]
    driving = network.graph.upstream(dynamic)
    hidden = _easily_missed(network, dynamic, driving)
    for name, source in sources.items():
        peaks = source.peaks() if name in driving else []
        samples = _SAMPLES_A_PERIOD_AT_KINKS if name in hidden else _SAMPLES_A_PERIOD
        for _, half_period in peaks:
            limits.spacing = min(limits.spacing, 2 * half_period / samples)
        if name in hidden:
            if len(peaks) <= _MOST_PHASES:
                limits.peaks += peaks
            limits.stops += _cuts_inside(source.ramps())
    return limits


def _cuts_inside(ramps: list[tuple[float, float]]) -> list[float]:
    """Return times that cut each ramp into equal pieces."""
    pieces = min(_PIECES_OF_A_RAMP, _MOST_PIECES // max(len(ramps), 1))
    return [start + (end - start) * k / pieces for start, end in ramps for k in range(1, pieces)]


def _easily_missed(network: Network, dynamic: list[str], driving: list[str]) -> set[str]:
    """Return the blocks whose effect on the states may be confined to a short time.

    They feed a map that may have a flat part. For a choice map, a population or a game, that counts
    only with no lag in between: behind one, they see no more than the loop's own motion.
    """
    maybe_flat = [network.nodes[name] for name in driving if _may_be_flat(network.nodes[name])]
    other_maps = [
        node.name
        for node in maybe_flat
        if not (node.starting_choice or node.population or node.is_game)
    ]
    without_lags = network.graph.cut_before(
        [name for name in dynamic if _lags(network.nodes[name])]
    )
    inputs = [source for node in maybe_flat for source in network.graph.sources(node.name)]
    return {*network.graph.upstream(other_maps), *without_lags.upstream(inputs)}


def _lags(node: Node) -> bool:
    """Whether the block's input reaches its output only by being integrated."""
    equations = node.equations
    passes = equations.D.values.any() or (equations.output and equations.feedthrough)
    return not (passes or equations.delay)


def _may_be_flat(node: Node) -> bool:
    """Whether the block may ignore its input for a while, as even a cold soft-max does."""
    if node.starting_choice:
        return True
    if shares := node.population:
        return not shares.imitative.all()
    maps = node.equations.output, node.equations.derivative
    return node.block.has_input and any(part and part.smoothness != "smooth" for part in maps)
