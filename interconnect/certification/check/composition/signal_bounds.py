"""Bounds that are carried along the wires: where signals stay in the end, and where they rest."""

from collections.abc import Iterable, Mapping

import numpy as np

from nashloop.blocks.choice.choice_map import ChoiceFunction
from nashloop.blocks.core.arrays import Array
from nashloop.blocks.core.balls import TINY, Ball
from nashloop.blocks.core.contract import Map
from nashloop.blocks.core.definite import norm_bound, strict_margin
from nashloop.blocks.core.errors import NashloopError
from nashloop.blocks.core.inequality import Bounds, Known
from nashloop.blocks.core.precision import precision

from ....numerics.exact_matrix import ExactMatrix
from ..claim import RuleNotApplicable
from ..impulse_response import response_samples
from .interconnection import Interconnection, Member, Role, observable
from .offers import block_inequalities

CODE_TOLERANCE = 1e-6
"""How far a value from Python code is taken to be off at most, beside the size of its signals."""
_LEAST_SHARE = 1e-9


class _Carrier:
    """Bounds each member's output from its input, and that from the outputs that it reads.

    By the hypotheses every loop passes through a learner, so this comes to an end.
    """

    def __init__(self, loop: Interconnection) -> None:
        self.loop = loop
        self.evaluated: list[str] = []
        """The blocks whose Python code was called for a value."""
        self._outputs: dict[str, Ball] = {}

    def _bound_output(self, member: Member) -> Ball:
        raise NotImplementedError

    def sources(self, signal: ExactMatrix) -> Ball:
        """Return a column that holds the constant 1, and bounds on each output that is read."""
        columns = self.loop.columns
        mid, radius = np.zeros((2, columns.width))
        mid[0] = 1.0
        for member in self.loop.members:
            places = columns.outputs()[member.coordinates]
            if np.isin(places, signal.entries.columns).any():
                if member.name not in self._outputs:
                    self._outputs[member.name] = self._bound_output(member)
                bounds = self._outputs[member.name]
                mid[places], radius[places] = bounds.mid, bounds.radius
        return Ball(mid, radius)[:, None]

    def _gain(self, member: Member) -> float:
        gains = (inequality.largest_gain for inequality in block_inequalities(member, Known()))
        if (gain := min(gains, default=np.inf)) == np.inf:
            raise _unbounded(member)
        return float(gain)

    def _value(self, member: Member, function: Map, inputs: Ball, gain: float) -> Ball:
        """Return a map's value at some point of a small ball."""
        if function.encloses:
            return _enclosed(member, function, inputs)
        try:
            value = np.asarray(function(0.0, inputs.mid.copy()), dtype=np.float64)
            value = value.reshape(sum(member.layout))
        except (ArithmeticError, NashloopError, TypeError, ValueError):
            raise _unbounded(member) from None
        self.evaluated.append(member.node.name)
        size = np.abs(value).max() + gain * np.abs(inputs.mid).max()
        return _widened(Ball(value), CODE_TOLERANCE * size + gain * _length(inputs.radius))


class Reach(_Carrier):
    """Where each signal stays in the end, from every start."""

    def __init__(self, loop: Interconnection) -> None:
        super().__init__(loop)
        self._inputs: dict[str, Bounds] = {}

    def of_input(self, member: Member) -> Bounds:
        """Return bounds on the limit points of a member's input, or raise `RuleNotApplicable`."""
        if member.name not in self._inputs:
            self._inputs[member.name] = self._bound_input(member)
        return self._inputs[member.name]

    def _bound_input(self, member: Member) -> Bounds:
        loop, states = self.loop, self.loop.columns.states
        if member.role is Role.INTEGRATING:
            raise _unbounded(member)
        seen, pivots = observable(loop.state_rates.columns(states), member.input.columns(states))
        rates, direct = seen @ loop.state_rates, _without(member.input, states)
        total = direct.ball() @ self.sources(direct)
        if len(pivots) and loop.loop.dt:  # the response below is that of continuous time
            raise _unbounded(member)
        if len(pivots):
            drive = _without(rates, states)
            used = np.unique(np.append(drive.entries.columns, 0))
            A, C = (signal.columns(states[pivots]).ball() for signal in (rates, member.input))
            samples, error = response_samples(A, drive.columns(used).ball(), C)
            sources = self.sources(drive)[used]
            # Each sample meets the sources at a time of its own, so the ranges add up.
            responses = (samples @ sources)[..., 0].mT @ np.ones((len(samples.mid), 1))
            total = total + responses + Ball(0 * error, 1.001 * error) @ sources
        return _finite(member, Bounds(total.lower[:, 0], total.upper[:, 0]))

    def _bound_output(self, member: Member) -> Ball:
        if member.learner:
            return Ball(np.full(len(member.coordinates), 0.5), 0.5)
        if member.role is Role.DELAY:
            return Ball.between(*self.of_input(member))
        if (function := member.node.sole_map) is None:
            raise _unbounded(member)
        inputs = None if member.role is Role.GAME else self.of_input(member)
        if bounds := function.output_range(inputs):
            return Ball.between(*_finite(member, bounds))
        if inputs is None:
            sizes = np.array(member.layout, dtype=np.float64)
            centre = Ball(np.ones(sum(member.layout))) / sizes.repeat(member.layout)
            distance = float(np.sqrt((1 - 1 / sizes).sum()))  # of a pure profile
        else:
            box = Ball.between(*inputs)
            centre, distance = Ball(box.mid), _length(box.radius)
        gain = self._gain(member)
        return _widened(self._value(member, function, centre, gain), gain * distance)


class RestEnclosure(_Carrier):
    """Where every rest point lies, given a computed one and a form that is negative at rest.

    A learner's ``anchor`` is its scores. If it rests at best replies, it is the share of each
    played action, and the shortfall of each other one as a negative number. That is an exact rest
    point of the loop with the right residuals r, so the form at rest bounds its distance by |r|.
    """

    def __init__(self, loop: Interconnection, anchors: Mapping[str, Array]) -> None:
        super().__init__(loop)
        self.anchors = anchors

    def near(self, signal: ExactMatrix, distance: float = 0.0) -> Ball:
        """Return a signal at rest, if each free output is within a distance of the anchor's."""
        still = _without(signal @ self.loop.at_rest, self.loop.columns.residuals)
        moved = np.zeros((self.loop.columns.width, 1))
        moved[self.loop.free] = distance
        return (still.ball() @ (self.sources(still) + Ball(0 * moved, moved)))[:, 0]

    def distance(self, form: Ball) -> float:
        """Bound |d| where (d, r)·form(d, r) ≥ 0, for the free outputs' differences d."""
        count, residuals = len(self.loop.free), self._residuals()
        margin = strict_margin(form[None, :count, :count], np.eye(count))
        if margin is None:
            raise RuleNotApplicable("the form at rest is not negative")
        linear = norm_bound(form[:count, count:] @ residuals)
        constant = max(float((residuals.mT @ form[count:, count:] @ residuals).upper.item()), 0.0)
        return float(1.001 * (2 * linear / margin.floor + np.sqrt(constant / margin.floor)) + TINY)

    def _residuals(self) -> Ball:
        """Return the r with which each learner's input is what its anchor says, up to sign."""
        columns, total = self.loop.columns, Ball(np.zeros((self.loop.columns.residual_count, 1)))
        for member in self.loop.learners:
            anchor = self.anchors[member.name]
            wanted = np.minimum(anchor, 0.0) if member.rests_at_best_replies else anchor
            miss = Ball(wanted) - wanted[0] - self.near(member.input)
            total = total + member.input.columns(columns.residuals).ball().mT @ miss[:, None]
        return total

    def _bound_output(self, member: Member) -> Ball:
        if member.learner:
            return self._shares(member, member.learner.function)[1:]
        if (function := member.node.sole_map) is None:
            raise _unbounded(member)
        inputs = self.near(member.input)
        if member.role is Role.STATIC and (bounds := function.output_range(as_bounds(inputs))):
            return Ball.between(*_finite(member, bounds))
        return self._value(
            member, function, inputs, 0.0 if function.encloses else self._gain(member)
        )

    def _shares(self, member: Member, function: ChoiceFunction) -> Ball:
        anchor = self.anchors[member.name]
        if anchor.shape != member.layout:
            raise RuleNotApplicable(f"the anchor of '{member.name}' has the wrong size")
        if not member.rests_at_best_replies:
            gain = 1 / (function.constant * function.temperatures[0])
            return self._value(member, function, Ball(anchor), gain)
        weights = Ball(np.maximum(anchor, 0.0))
        return weights * (weights[None] @ np.ones((len(anchor), 1)))[0].reciprocal()


class RestEstimate(RestEnclosure):
    """The same midpoints, for blocks with no known gain too. Its radii prove nothing."""

    def _gain(self, member: Member) -> float:
        return 0.0


def anchors_near(loop: Interconnection, strategies: Array) -> dict[str, Array]:
    """Return anchors for a guess at the strategies at rest. Any others would be sound too."""
    guesses, anchors = np.split(strategies, np.cumsum(loop.loop.layout)), {}
    for member in loop.learners:
        assert member.learner is not None
        shares = guesses[member.learner.number]
        if member.rests_at_best_replies:
            anchors[member.name] = np.where(shares > _LEAST_SHARE, shares, 0.0)
        else:
            anchors[member.name] = member.learner.function.scores_for(shares)
    rest = RestEstimate(loop, dict(anchors))
    for member in loop.learners:
        inputs, shares = rest.near(member.input).mid, anchors[member.name]
        if member.rests_at_best_replies:
            inputs = np.where(shares > 0, shares, inputs - inputs.max())
        anchors[member.name] = inputs
    return anchors


def code_assumptions(evaluated: Iterable[str]) -> list[str]:
    """Say what is taken on trust of the blocks whose Python code gave a value."""
    return [
        f"the code of block '{name}' computes its values to {CODE_TOLERANCE:g} of their size"
        for name in dict.fromkeys(evaluated)
    ]


def as_bounds(ball: Ball) -> Bounds:
    return Bounds(ball.lower, ball.upper)


def lies_within(inner: Bounds, outer: Bounds) -> bool:
    """Whether it does so with room, which turns a limit into a time from which it holds."""
    return bool(((outer.low < inner.low) & (inner.high < outer.high)).all())


def _enclosed(member: Member, function: Map, inputs: Ball) -> Ball:
    from flint import arb

    with precision():
        pairs = zip(inputs.mid.tolist(), inputs.radius.tolist(), strict=True)
        try:
            values, _ = function.enclose(np.array([arb(mid, radius) for mid, radius in pairs]))
        except ArithmeticError:
            raise _unbounded(member) from None
        balls = [arb(value) for value in values]
        mid = np.array([float(ball.mid()) for ball in balls])
        return _widened(Ball(mid) * 1.0, 2 * np.array([float(ball.rad()) for ball in balls]))


def _length(vector: Array) -> float:
    return norm_bound(Ball(vector[:, None]))


def _widened(ball: Ball, by: Array | float) -> Ball:
    """Add a distance that was computed from positive terms; the factor covers their rounding."""
    return ball + Ball(np.zeros(ball.mid.shape), (1 + 1e-9) * by)


def _without(signal: ExactMatrix, columns: np.ndarray) -> ExactMatrix:
    return signal.where(~np.isin(signal.entries.columns, columns))


def _finite(member: Member, bounds: Bounds) -> Bounds:
    if not np.isfinite(bounds).all():
        raise _unbounded(member)
    return bounds


def _unbounded(member: Member) -> RuleNotApplicable:
    return RuleNotApplicable(f"no bound is known on the signals of block '{member.node.name}'")
