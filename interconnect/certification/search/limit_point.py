"""Computing the limit of a certified loop. How far it is off, the package `check` proves."""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from nashloop.blocks.choice.choice_map import ChoiceFunction
from nashloop.blocks.choice.sparsemax import SparseMaxFunction
from nashloop.blocks.core.arrays import Array
from nashloop.blocks.core.contract import Block, Ports, Realisation
from nashloop.blocks.core.errors import AnalysisError
from nashloop.blocks.core.layout import Layout, offsets
from nashloop.blocks.linear.elementary import DiscountedIntegrator, Gain, Integrator
from nashloop.blocks.sources import Constant

from ...analysis.principal import principal
from ...model.flat import FlatForm
from ...model.network import channels, length
from ...model.signals import Signal, stack
from ...model.wiring import Wiring, add, connect, flat_form
from ...numerics.rest_equations import RestEquations
from ..check.claim import OtherKindOfLoop, RuleNotApplicable
from ..check.cut_loop import CutLoop
from ..check.limit import RestMap
from ..check.seen_part import SeenPart


class LimitPoint(NamedTuple):
    """A rest point, as computed. Its state is that of `CutLoop.at_rest`."""

    state: Array
    strategies: Array
    scores: Array


def limit_point(loop: CutLoop, integrators: list[str]) -> LimitPoint:
    """Return the point that a proof is measured from, or raise `RuleNotApplicable`."""
    if loop.classes:
        raise OtherKindOfLoop("each game of a class has a limit of its own")
    return loop.once("limit point", lambda: _limit_point(loop.at_rest, integrators))


def _limit_point(loop: CutLoop, integrators: list[str]) -> LimitPoint:
    static = not any(node.equations.derivative for node in loop.network.nodes.values())
    if loop.populations or (integrators and static):
        return _behind_integrators(loop, RestMap(loop, integrators))
    work = _rest_work(loop.upstream_flat)
    outputs = loop.upstream_flat.outputs @ work
    scores = (loop.network.wires @ outputs)[loop.scores]
    return LimitPoint(work[: loop.exact.size], outputs[loop.strategies], scores)


def seen_state(loop: CutLoop) -> Array:
    """Return the part of that point's state that the strategies depend on, with no integrators."""
    return np.asarray(SeenPart(loop).basis.rounded() @ limit_point(loop, []).state)


def _rest_work(flat: FlatForm) -> Array:
    try:
        with np.errstate(all="ignore"):
            point, _ = principal(RestEquations(flat))
    except AnalysisError as error:
        raise RuleNotApplicable(str(error)) from None
    return point.system.common_modes.restore(point.work)


@dataclass(frozen=True)
class GivenBlock(Block):
    """A block of an auxiliary diagram, made from its equations."""

    equations: Realisation
    sizes: Ports

    def ports(self) -> Ports:
        return self.sizes

    def realise(self, inputs: Layout, outputs: Layout) -> Realisation:
        return self.equations


def _behind_integrators(loop: CutLoop, rest: RestMap) -> LimitPoint:
    """Scores that integrate e never rest, but the limit has x = Π(x + e/s) for any s > 0.

    Π is the projection on the simplex. So this solves a diagram of the nonlinear blocks and the
    static gains between them, with sparsemax for such players.
    """
    everyone, twin = loop.network.nodes.values(), Wiring()
    nodes = [node for node in everyone if not node.equations.linear or node.name in rest.prices]
    kept = np.concatenate([channels(node.outputs) for node in nodes])
    gains = rest.inputs.rounded()[:, kept]
    spread = rest.reach(rest.differences(rest.inputs[loop.scores]), constant=False)
    scales = loop.per_block(np.where(spread > 0, spread, 1.0))
    outputs: list[Signal] = []
    everything = add(twin, "outputs", Gain(1.0))

    def through(block: Block, source: Signal | None = None) -> Signal:
        signal = add(twin, str(len(twin.named_parts)), block)
        if source is not None:
            connect(twin, source, signal)
        return signal

    for node in nodes:
        if (function := node.equations.output) is None:  # a price
            pushed = (node.equations.C.values * node.equations.B.values)[:, None] * gains[
                node.inputs
            ]
            outputs.append(through(Integrator(), through(Gain(pushed), everything)))
        elif node.is_constant:
            outputs.append(through(Constant(function(0.0, np.zeros(0)))))
        elif node.choice is None:
            sizes = Ports(input_size=length(node.inputs), output_size=length(node.outputs))
            read = through(Gain(gains[node.inputs]), everything)
            equations = node.equations if node.equations.states else Realisation(output=function)
            outputs.append(through(GivenBlock(equations, sizes), read))
        else:
            starts, lossless = (
                node.inputs.start + offsets(node.layout),
                loop.per_block(rest.lossless)[node.name],
            )
            for own in _runs(lossless):
                layout, reads = node.layout[own], gains[starts[own.start] : starts[own.stop]]
                choice = node.choice.for_players(layout, node.choice.temperatures[own])
                if lossless[own.start]:
                    choice = SparseMaxFunction(layout, np.ones(len(layout)))
                    reads = reads / scales[node.name][own][choice.owners, None]
                chooser = GivenBlock(Realisation(output=choice), Ports(players=layout))
                outputs.append(x := through(chooser))
                read = through(Gain(reads), everything)
                drive = read + x if lossless[own.start] else read
                connect(twin, through(DiscountedIntegrator(), drive), x)
    connect(twin, stack(*outputs), everything)
    values = np.zeros(loop.exact.width)
    values[kept] = flat_form(twin).signal("outputs", _rest_work(flat_form(twin)))
    scores = map(_scores_for, loop.functions, (values[node.outputs] for node in loop.choices))
    state = rest.states.rounded() @ values
    for node in map(loop.network.nodes.__getitem__, rest.prices):
        state[node.states] = values[node.outputs] / node.equations.C.values
    return LimitPoint(state, values[loop.strategies], np.concatenate(list(scores)))


def _runs(flags: Array) -> list[slice]:
    """Return the stretches over which the flags stay the same."""
    cuts = [0, *(np.flatnonzero(flags[1:] != flags[:-1]) + 1).tolist(), len(flags)]
    return [slice(*ends) for ends in pairwise(cuts)]


def _scores_for(choice: ChoiceFunction, strategies: Array) -> Array:
    """Return scores at which these strategies are chosen, by descent on the divergence."""
    temperatures = choice.temperatures[choice.owners]
    scores = temperatures * choice.scaled_scores(strategies)
    for _ in range(0 if choice.invertible else 1000):
        if np.abs(gap := strategies - choice(0.0, scores)).max() < 1e-12:
            break
        scores += choice.constant * temperatures * gap
    return np.asarray(scores)
