"""Proved bounds on a loop's signals: where they stay in the end, and where they rest.

Both are carried along the wires. A *member* is a nonlinear block, a true delay or one player (a
*learner*). Its output is bounded from its input, and that from the outputs that it reads, back to
the learners. By the hypotheses every loop passes through a learner, so this comes to an end.

A signal is a matrix over the coordinates of `interconnection.Columns`.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping

import numpy as np

from nashloop.blocks.choice.choice_map import ChoiceFunction
from nashloop.blocks.core.arrays import Array, Indices
from nashloop.blocks.core.balls import TINY, Ball
from nashloop.blocks.core.contract import Map
from nashloop.blocks.core.definite import norm_bound, strict_margin
from nashloop.blocks.core.errors import NashloopError
from nashloop.blocks.core.inequality import Bounds, Known
from nashloop.blocks.core.precision import precision

from ....numerics.exact_matrix import ExactMatrix
from ..claim import RuleNotApplicable
from ..impulse_response import response_samples
from ..seen_part import observable
from .interconnection import Interconnection, Member, Role
from .offers import block_inequalities

CODE_TOLERANCE = 1e-6
"""How far a value from Python code is taken to be off at most, beside the size of its signals."""
_ROUND_UP = 1.001
"""A factor that covers the rounding in a bound that was computed from positive terms."""
LEAST_PLAYED_SHARE = 1e-9
"""A guess at the rest point counts an action as played if its share is above this."""


class _OutputBounds(ABC):
    """Bounds on the members' outputs, each worked out when it is first needed."""

    def __init__(self, interconnection: Interconnection) -> None:
        self.interconnection = interconnection
        self.called_blocks: list[str] = []
        """The blocks whose Python code was called for a value."""
        self._outputs: dict[str, Ball] = {}

    @abstractmethod
    def _bound_output(self, member: Member) -> Ball:
        """Return bounds on a member's output; for a learner, on every share but the first."""

    def _coordinates_read_by(self, signal: ExactMatrix) -> Ball:
        """Return a column with the constant 1, bounds on the outputs that are read, and else 0."""
        interconnection = self.interconnection
        mid, radius = np.zeros((2, interconnection.columns.width))
        mid[0] = 1.0
        for member in interconnection.members:
            columns = interconnection.output_columns(member)
            if np.isin(columns, signal.entries.columns).any():
                if member.name not in self._outputs:
                    self._outputs[member.name] = self._bound_output(member)
                bounds = self._outputs[member.name]
                mid[columns], radius[columns] = bounds.mid, bounds.radius
        return Ball(mid, radius)[:, None]

    def _gain(self, member: Member) -> float:
        """Return the least Lipschitz constant that a block's inequalities give, or raise."""
        gains = (inequality.largest_gain for inequality in block_inequalities(member, Known()))
        gain = min(gains, default=np.inf)
        if gain == np.inf:
            raise _unbounded(member)
        return float(gain)

    def _values(self, member: Member, function: Map, inputs: Ball, gain: float) -> Ball:
        """Return bounds on a map's values over a small ball of inputs.

        A map that cannot enclose them is called at the midpoint, and has this Lipschitz ``gain``.
        """
        if function.encloses:
            return _enclosed(member, function, inputs)
        try:
            value = np.asarray(function(0.0, inputs.mid.copy()), dtype=np.float64)
            value = value.reshape(sum(member.layout))
        except (ArithmeticError, NashloopError, TypeError, ValueError):
            raise _unbounded(member) from None
        self.called_blocks.append(member.node.name)
        size = np.abs(value).max() + gain * np.abs(inputs.mid).max()
        return _widened(Ball(value), CODE_TOLERANCE * size + gain * _norm(inputs.radius))


class Reach(_OutputBounds):
    """Where each signal stays in the end, from every start: bounds on its limit points."""

    def __init__(self, interconnection: Interconnection) -> None:
        super().__init__(interconnection)
        self._inputs: dict[str, Bounds] = {}

    def of_input(self, member: Member) -> Bounds:
        """Return bounds on the limit points of a member's input, or raise `RuleNotApplicable`."""
        if member.name not in self._inputs:
            self._inputs[member.name] = self._bound_input(member)
        return self._inputs[member.name]

    def _bound_input(self, member: Member) -> Bounds:
        """Add what the input reads of outputs directly, and what it reads through linear states."""
        if member.role is Role.INTEGRATING:
            raise _unbounded(member)
        states = self.interconnection.columns.states
        direct = _without(member.input, states)
        total = direct.ball() @ self._coordinates_read_by(direct)
        if member.input.columns(states):
            response, error = self._through_states(member)
            total = total + response + error
        return _finite(member, Bounds(total.lower[:, 0], total.upper[:, 0]))

    def _through_states(self, member: Member) -> tuple[Ball, Ball]:
        """Return two balls whose sum holds ∫ C·exp(Aτ)·B·w(t − τ) dτ, for all w within bounds.

        That is what the input reads of the stable states, once their start has died out.
        """
        interconnection = self.interconnection
        if interconnection.loop.dt:  # the impulse response below is that of continuous time
            raise _unbounded(member)
        states, state_rates = interconnection.columns.states, interconnection.state_rates
        seen, pivots, _ = observable(state_rates.columns(states), member.input.columns(states))
        seen_rates = seen @ state_rates
        drive = _without(seen_rates, states)
        driving = np.unique(np.append(drive.entries.columns, 0))
        A = seen_rates.columns(states[pivots]).ball()
        B = drive.columns(driving).ball()
        C = member.input.columns(states[pivots]).ball()
        samples, error = response_samples(A, B, C)
        w = self._coordinates_read_by(drive)[driving]
        # Each sample of the impulse response meets w at another time, so the ranges add up.
        response = (samples @ w)[..., 0].mT @ np.ones((len(samples.mid), 1))
        return response, Ball(0 * error, _ROUND_UP * error) @ w

    def _bound_output(self, member: Member) -> Ball:
        if member.learner:  # shares lie in [0, 1]
            return Ball(np.full(len(member.coordinates), 0.5), 0.5)
        if member.role is Role.DELAY:
            return Ball.between(*self.of_input(member))
        function = member.node.sole_map
        if function is None:
            raise _unbounded(member)
        # None stands for the product of the simplices, on which a game is played.
        inputs = None if member.role is Role.GAME else self.of_input(member)
        if bounds := function.output_range(inputs):
            return Ball.between(*_finite(member, bounds))
        # Otherwise the output is within gain·distance of its value at the centre of the inputs.
        if inputs is None:
            actions = np.array(member.layout, dtype=np.float64)
            centre = Ball(np.ones(sum(member.layout))) / actions.repeat(member.layout)
            distance = float(np.sqrt((1 - 1 / actions).sum()))  # to any pure profile
        else:
            box = Ball.between(*inputs)
            centre, distance = Ball(box.mid), _norm(box.radius)
        gain = self._gain(member)
        return _widened(self._values(member, function, centre, gain), gain * distance)


class RestEnclosure(_OutputBounds):
    """Where every rest point lies, given a computed one and a form that is negative at rest.

    The computed one is given by an *anchor* for each learner, which is its scores. If the learner
    rests at best replies, it is instead the share of each played action, and for each other action
    the negative amount by which its payoff falls short.

    The anchors are an exact rest point of the loop with small constants r, the *residuals*, added
    to the learners' inputs. So the form at rest bounds their distance from a true one by |r|.
    """

    def __init__(self, interconnection: Interconnection, anchors: Mapping[str, Array]) -> None:
        super().__init__(interconnection)
        self.anchors = anchors

    def near(self, signal: ExactMatrix, distance: float = 0.0) -> Ball:
        """Return a signal at rest, if each free output is within a distance of the anchors'."""
        interconnection = self.interconnection
        at_rest = _without(signal @ interconnection.at_rest, interconnection.columns.residuals)
        radius = np.zeros((interconnection.columns.width, 1))
        radius[interconnection.free_outputs] = distance
        coordinates = self._coordinates_read_by(at_rest) + Ball(0 * radius, radius)
        return (at_rest.ball() @ coordinates)[:, 0]

    def distance(self, form: Ball) -> float:
        """Return a bound on |d|, the distance from the anchors' free outputs to a rest point's.

        The form at rest has (d, r)·form (d, r) ≥ 0, and so m|d|² ≤ 2b|d| + c, where m is its margin
        in d, and b and c bound its terms in r. Hence |d| ≤ 2b/m + √(c/m).
        """
        count = len(self.interconnection.free_outputs)
        r = self._residuals()
        margin = strict_margin(form[None, :count, :count], np.eye(count))
        if margin is None:
            raise RuleNotApplicable("the form at rest is not negative")
        m = margin.floor
        b = norm_bound(form[:count, count:] @ r)
        c = max(float((r.mT @ form[count:, count:] @ r).upper.item()), 0.0)
        return float(_ROUND_UP * (2 * b / m + np.sqrt(c / m)) + TINY)

    def _residuals(self) -> Ball:
        """Return the r with which each learner's input is what its anchor says."""
        columns = self.interconnection.columns
        residuals = Ball(np.zeros((columns.residual_count, 1)))
        for member in self.interconnection.learners:
            anchor = self.anchors[member.name]
            wanted = np.minimum(anchor, 0.0) if member.rests_at_best_replies else anchor
            error = Ball(wanted) - wanted[0] - self.near(member.input)
            into_residuals = member.input.columns(columns.residuals).ball().mT
            residuals = residuals + into_residuals @ error[:, None]
        return residuals

    def _bound_output(self, member: Member) -> Ball:
        if member.learner:
            return self._shares(member, member.learner.function)[1:]
        function = member.node.sole_map
        if function is None:
            raise _unbounded(member)
        inputs = self.near(member.input)
        if member.role is Role.STATIC and (bounds := function.output_range(as_bounds(inputs))):
            return Ball.between(*_finite(member, bounds))
        gain = 0.0 if function.encloses else self._gain(member)
        return self._values(member, function, inputs, gain)

    def _shares(self, member: Member, function: ChoiceFunction) -> Ball:
        """Return the strategy that a learner's anchor stands for."""
        anchor = self.anchors[member.name]
        if anchor.shape != member.layout:
            raise RuleNotApplicable(f"the anchor of '{member.name}' has the wrong size")
        if not member.rests_at_best_replies:
            gain = 1 / (function.constant * function.temperatures[0])  # 1/κ
            return self._values(member, function, Ball(anchor), gain)
        weights = Ball(np.maximum(anchor, 0.0))
        total = (weights[None] @ np.ones((len(anchor), 1)))[0]
        return weights * total.reciprocal()


class RestEstimate(RestEnclosure):
    """The same midpoints, for blocks with no known gain too. Its radii prove nothing."""

    def _gain(self, member: Member) -> float:
        return 0.0


def anchors_near(interconnection: Interconnection, strategies: Array) -> dict[str, Array]:
    """Return anchors for a guess at the strategies at rest. Any others would be sound too."""
    guesses = np.split(strategies, np.cumsum(interconnection.loop.layout))
    # First anchors that give these strategies, and then the inputs that the strategies lead to.
    rough = {}
    for member in interconnection.learners:
        assert member.learner is not None
        shares = guesses[member.learner.number_in_loop]
        if member.rests_at_best_replies:
            rough[member.name] = np.where(shares > LEAST_PLAYED_SHARE, shares, 0.0)
        else:
            rough[member.name] = member.learner.function.scores_for(shares)
    rest = RestEstimate(interconnection, rough)
    anchors = {}
    for member in interconnection.learners:
        inputs = rest.near(member.input).mid
        if member.rests_at_best_replies:
            shares = rough[member.name]
            anchors[member.name] = np.where(shares > 0, shares, inputs - inputs.max())
        else:
            anchors[member.name] = inputs
    return anchors


def code_assumptions(called_blocks: Iterable[str]) -> list[str]:
    """Say what is taken on trust of the blocks whose Python code gave a value."""
    return [
        f"the code of block '{name}' computes its values to {CODE_TOLERANCE:g} of their size"
        for name in dict.fromkeys(called_blocks)
    ]


def as_bounds(ball: Ball) -> Bounds:
    """Return a ball's two ends."""
    return Bounds(ball.lower, ball.upper)


def lies_within(inner: Bounds, outer: Bounds) -> bool:
    """Whether ``inner`` lies strictly inside ``outer``.

    A signal whose limit points are within the first is then within the second from some time on.
    """
    return bool(((outer.low < inner.low) & (inner.high < outer.high)).all())


def _enclosed(member: Member, function: Map, inputs: Ball) -> Ball:
    """Return a map's values over a ball, from its evaluation in FLINT's ball arithmetic."""
    from flint import arb

    with precision():
        pairs = zip(inputs.mid.tolist(), inputs.radius.tolist(), strict=True)
        try:
            values, _ = function.enclose(np.array([arb(mid, radius) for mid, radius in pairs]))
        except ArithmeticError:
            raise _unbounded(member) from None
        balls = [arb(value) for value in values]
        mid = np.array([float(ball.mid()) for ball in balls])
        radius = np.array([float(ball.rad()) for ball in balls])
        # The product adds one rounding error, and the 2 covers that of the radius.
        return _widened(Ball(mid) * 1.0, 2 * radius)


def _norm(vector: Array) -> float:
    """Return an upper bound on a vector's Euclidean length."""
    return norm_bound(Ball(vector[:, None]))


def _widened(ball: Ball, by: Array | float) -> Ball:
    """Add a distance that was computed from positive terms; the factor covers their rounding."""
    return ball + Ball(np.zeros(ball.mid.shape), (1 + 1e-9) * by)


def _without(signal: ExactMatrix, columns: Indices) -> ExactMatrix:
    """Return a signal with these columns set to 0."""
    return signal.where(~np.isin(signal.entries.columns, columns))


def _finite(member: Member, bounds: Bounds) -> Bounds:
    if not np.isfinite(bounds).all():
        raise _unbounded(member)
    return bounds


def _unbounded(member: Member) -> RuleNotApplicable:
    return RuleNotApplicable(f"no bound is known on the signals of block '{member.node.name}'")
