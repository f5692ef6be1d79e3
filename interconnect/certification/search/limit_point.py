"""Computing the limit of a certified loop. How far it is off, the package `check` proves.

Scores that integrate payoffs e never rest, so such a loop has no rest point to solve for. But its
limit has x = Π(x + e/s) for any s > 0, where Π is the projection on the simplex. So an auxiliary
diagram is solved instead: the nonlinear blocks and the gains at rest between them, with Π (the
sparsemax) for each such player. A "price" is an integrator that enforces a constraint.
"""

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
from ...model.network import Node, channels, length
from ...model.signals import Signal, stack
from ...model.wiring import Wiring, add, connect, flat_form
from ...numerics.rest_equations import RestEquations
from ..check.claim import OtherKindOfLoop, RuleNotApplicable
from ..check.cut_loop import CutLoop
from ..check.rest_map import RestMap
from ..check.seen_part import SeenPart

_MOST_DESCENT_STEPS = 1000


class LimitPoint(NamedTuple):
    """A rest point, as computed. Its state is that of `CutLoop.at_rest`."""

    state: Array
    strategies: Array
    scores: Array


def limit_point(loop: CutLoop, integrators: list[str]) -> LimitPoint:
    """Return the point that a proof is measured from, or raise `RuleNotApplicable`."""
    if loop.classes:
        raise OtherKindOfLoop("each game of a class has a limit of its own")
    return loop.cached("limit point", lambda: _limit_point(loop.at_rest, integrators))


def _limit_point(loop: CutLoop, integrators: list[str]) -> LimitPoint:
    has_nonlinear_states = any(node.equations.derivative for node in loop.network.nodes.values())
    if loop.populations or (integrators and not has_nonlinear_states):
        return _by_auxiliary_diagram(loop, RestMap(loop, integrators))
    work = _rest_work(loop.upstream_flat)
    outputs = loop.upstream_flat.outputs @ work
    scores = (loop.network.wires @ outputs)[loop.scores]
    return LimitPoint(work[: loop.exact.size], outputs[loop.strategies], scores)


def seen_state(loop: CutLoop) -> Array:
    """Return the part of the limit's state that the strategies depend on, with no integrators."""
    return np.asarray(SeenPart(loop).basis.rounded() @ limit_point(loop, []).state)


def _rest_work(flat: FlatForm) -> Array:
    """Return the states and the nonlinear outputs at the rest point that cooling reaches."""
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


def _by_auxiliary_diagram(loop: CutLoop, rest: RestMap) -> LimitPoint:
    """Solve for the nonlinear blocks' outputs and the prices, and work out the rest from them."""
    outputs = _AuxiliaryDiagram(loop, rest).outputs_at_rest()
    scores = [
        _scores_for(function, outputs[node.outputs])
        for function, node in zip(loop.functions, loop.choices, strict=True)
    ]
    state = rest.states.rounded() @ outputs
    for name in rest.prices:
        price = loop.network.nodes[name]
        state[price.states] = outputs[price.outputs] / price.equations.C.values
    return LimitPoint(state, outputs[loop.strategies], np.concatenate(scores))


class _AuxiliaryDiagram:
    """A diagram that rests where the loop's strategies do; see the module's docstring.

    One signal stacks the unknown outputs. Each block reads it through the loop's gains at rest.
    """

    def __init__(self, loop: CutLoop, rest: RestMap) -> None:
        self.loop, self.rest = loop, rest
        nodes = [
            node
            for node in loop.network.nodes.values()
            if not node.equations.linear or node.name in rest.prices
        ]
        self.unknown_channels = np.concatenate([channels(node.outputs) for node in nodes])
        self.gains = rest.inputs.rounded()[:, self.unknown_channels]
        payoff_ranges = rest.typical_spread(
            rest.differences(rest.inputs[loop.scores]), constant=False
        )
        self.scales = loop.per_block(np.where(payoff_ranges > 0, payoff_ranges, 1.0))
        """Each player's s."""
        self.diagram = Wiring()
        self.unknowns = add(self.diagram, "outputs", Gain(1.0))
        outputs = [signal for node in nodes for signal in self._add_stand_in(node)]
        connect(self.diagram, stack(*outputs), self.unknowns)

    def outputs_at_rest(self) -> Array:
        """Return all the loop's outputs, with 0 for those that are not among the unknowns."""
        flat = flat_form(self.diagram)
        outputs = np.zeros(self.loop.exact.width)
        outputs[self.unknown_channels] = flat.signal("outputs", _rest_work(flat))
        return outputs

    def _add(self, block: Block, source: Signal | None = None) -> Signal:
        signal = add(self.diagram, str(len(self.diagram.named_parts)), block)
        if source is not None:
            connect(self.diagram, source, signal)
        return signal

    def _read(self, gains: Array) -> Signal:
        return self._add(Gain(gains), self.unknowns)

    def _add_stand_in(self, node: Node) -> list[Signal]:
        """Add the blocks that stand for one of the loop's, and return its output in parts."""
        equations, function = node.equations, node.equations.output
        if function is None:  # a price
            rates = (equations.C.values * equations.B.values)[:, None] * self.gains[node.inputs]
            return [self._add(Integrator(), self._read(rates))]
        if node.is_constant:
            return [self._add(Constant(function(0.0, np.zeros(0))))]
        if node.choice is None:
            sizes = Ports(input_size=length(node.inputs), output_size=length(node.outputs))
            block = GivenBlock(
                equations if equations.states else Realisation(output=function), sizes
            )
            return [self._add(block, self._read(self.gains[node.inputs]))]
        integrates = self.loop.per_block(self.rest.lossless)[node.name]
        return [
            self._add_players(node, players, integrate=integrates[players.start])
            for players in _stretches(integrates)
        ]

    def _add_players(self, node: Node, players: slice, *, integrate: bool) -> Signal:
        """Add some players of a choice map, each behind a lag, and return their strategies."""
        assert node.choice is not None
        starts = node.inputs.start + offsets(node.layout)
        layout = node.layout[players]
        gains = self.gains[starts[players.start] : starts[players.stop]]
        choice = node.choice.for_players(layout, node.choice.temperatures[players])
        if integrate:
            choice = SparseMaxFunction(layout, np.ones(len(layout)))
            gains = gains / self.scales[node.name][players][choice.owners, None]
        strategies = self._add(GivenBlock(Realisation(output=choice), Ports(players=layout)))
        scores = self._read(gains)
        if integrate:
            scores = scores + strategies
        connect(self.diagram, self._add(DiscountedIntegrator(), scores), strategies)
        return strategies


def _stretches(flags: Array) -> list[slice]:
    """Return the stretches over which the flags stay the same."""
    cuts = [0, *(np.flatnonzero(flags[1:] != flags[:-1]) + 1).tolist(), len(flags)]
    return [slice(start, stop) for start, stop in pairwise(cuts)]


def _scores_for(choice: ChoiceFunction, strategies: Array) -> Array:
    """Return scores at which these strategies are chosen."""
    temperatures = choice.temperatures[choice.owners]
    scores = temperatures * choice.scaled_scores(strategies)
    if choice.invertible:
        return np.asarray(scores)
    for _ in range(_MOST_DESCENT_STEPS):  # gradient descent on the Bregman divergence
        gap = strategies - choice(0.0, scores)
        if np.abs(gap).max() < 1e-12:
            break
        scores += choice.constant * temperatures * gap
    return np.asarray(scores)
