"""Sampled tests break a false inequality, and let a true one stand."""

from dataclasses import dataclass

import designs
import numpy as np
import pytest
from loops import wired
from scipy.special import softmax

from nashloop.blocks import (
    BlockError,
    Certificate,
    DynamicBlock,
    Game,
    GameMap,
    Inequality,
    Ports,
    StaticBlock,
)
from nashloop.interconnect import falsify
from nashloop.interconnect.falsification.counterexample import Counterexample

sector, slope, gain = Inequality.sector, Inequality.slope, Inequality.gain
gradient, quadratic = Inequality.gradient, Inequality.quadratic
TURN = np.array([[0, 1, -1], [-1, 0, 1], [1, -1, 0]])
WIDE = np.array([[3.0, 0, 0], [0, 1, 1]])
SCALES = np.diag([1.0, 2, 4])


@dataclass(frozen=True)
class Static(StaticBlock):
    function: object
    claim: Inequality
    sizes: tuple = (None, None)

    def ports(self):
        return Ports(input_size=self.sizes[0], output_size=self.sizes[1])

    def output(self, u):
        return self.function(u)

    def inequalities(self):
        return [self.claim]


@dataclass(frozen=True)
class Lag(DynamicBlock):
    """2/(s + 1), whose Nyquist plot is the circle through 0 and 2."""

    claim: Inequality

    def derivative(self, state, u):
        return 2 * u - state

    def certificate(self):
        return Certificate(stable=True)

    def inequalities(self):
        return [self.claim]


def game_claiming(payoffs, claim):
    class Claiming(GameMap):
        def inequalities(self):
            return [claim]

    return Claiming(Game.from_function(payoffs, 3))


def loop_with(block, actions=3):
    return wired(Game.symmetric(-np.eye(actions)), 1, adjustment=block)


def search(block, **options):
    return falsify(block, actions=None if block.ports().input_size else 3, **options)


def single(function):
    """Return the function evaluated in single precision."""
    return lambda u: function(u.astype(np.float32))


TRUE = [
    Static(np.tanh, sector(0, 1)),
    Static(np.tanh, slope(0, 1)),
    Static(np.cbrt, slope(0, np.inf)),
    Static(lambda u: -(u**3), sector(-np.inf, 0)),
    Static(lambda u: u / 3 + 1e9, slope(1 / 3, 1 / 3)),
    Static(single(lambda u: u + 30), slope(1, 1)),
    Static(lambda u: (np.tanh(u) + u.sum()) - u.sum(), slope(0, 1)),
    Static(lambda u: np.tanh(u) + 1e-8 * np.sin(1e15 * u.sum()), slope(0, 1)),
    Static(softmax, sector(0, 0.5)),
    Static(np.tanh, gain(1e200)),
    Static(lambda u: WIDE @ np.tanh(u), gain(3), (3, 2)),
    Static(lambda u: WIDE @ u, quadratic(uy=WIDE.T, yy=-1), (3, 2)),
    Static(lambda u: SCALES @ np.tanh(u), quadratic(uy=1, yy=-np.linalg.inv(SCALES))),
    Static(softmax, gradient()),
    Static(single(softmax), gradient()),
    Static(lambda u: softmax(u).round(7), gradient()),
    Static(lambda u: softmax(300 * u) + 1e6, gradient()),
    Static(lambda u: TURN.T @ np.clip(TURN @ u, -0.1, 1), gradient()),
    Static(lambda u: TURN.T @ np.sin(50 * TURN @ u), gradient()),
    Static(lambda u: u * np.exp(-u @ u), gradient()),
    Lag(sector(0, 2)),
    Lag(gain(2)),
    Lag(quadratic(uy=np.eye(3), yy=-0.5)),
    game_claiming(lambda x: -(x**2), slope(-2, 0)),
    game_claiming(lambda x: x[0] - x, gradient()),  # on the simplex alone
]
FALSE = [
    Static(np.tanh, sector(0, 0.99)),
    Static(np.tanh, sector(0.01, 1)),
    Static(np.tanh, sector(1e200, 1e201)),
    Static(lambda u: np.tanh(u) * [1, 1, 1.01], slope(0, 1)),
    Static(softmax, slope(0, 1)),
    Static(lambda u: u + 1e-3 * np.roll(u, 1), slope(0, np.inf)),
    Static(lambda u: TURN @ u, gain(1.73)),
    Static(lambda u: WIDE @ np.tanh(u), gain(2.97), (3, 2)),
    Static(lambda u: SCALES @ np.tanh(u), quadratic(uy=1, yy=-np.diag([1, 0.51, 0.25]))),
    Static(lambda u: u + 1e-3 * TURN @ u, gradient()),
    Static(lambda u: np.clip(SCALES @ TURN @ TURN @ u, -1, 1), gradient()),
    Lag(sector(0, 1.5)),
    Lag(sector(0.2, 2)),
    Lag(gain(1.8)),
    Lag(quadratic(uy=1, yy=-np.diag([0.7, 0.7, 0.6]))),
    game_claiming(lambda x: -(x**2), slope(-1.5, 0)),
    game_claiming(lambda x: x[0] - x, slope(-np.inf, 5)),
    game_claiming(lambda x: TURN @ x, gradient()),
]


def claim_of(block):
    return block.inequalities()[0]


@pytest.mark.parametrize("block", TRUE)
def test_a_true_inequality_stands(block):
    assert search(block, trials=50 if isinstance(block, Lag) else 120) is None


@pytest.mark.parametrize("block", FALSE)
def test_a_false_inequality_is_broken_and_refuses_a_proof(block):
    assert search(block, trials=75).claim == claim_of(block).name
    if not block.ports().input_size:
        loop = loop_with(block)
        assert "block 'v' breaks what it declares" in loop.certify(refute=False).reason


def test_underflow_is_no_violation():
    assert search(Static(lambda u: 1e-318 * softmax(u), gradient()), trials=60) is None
    assert search(Static(lambda u: u * np.exp(-u @ u), gradient()), trials=400, seed=7) is None


def test_a_counterexample_can_be_checked():
    example = search(Static(np.tanh, sector(0, 0.5)), trials=20)
    first, second = example.inputs
    du, dy = second - first, np.tanh(second) - np.tanh(first)
    assert example.observed == pytest.approx(dy @ (0.5 * du - dy) / (du @ du))
    assert "lies in the sector [0.0, 0.5], but that inequality fails by" in str(example)

    example = search(Static(lambda u: WIDE @ u, gain(2), (3, 2)), trials=20)
    assert (example.claimed, example.observed) == (2, pytest.approx(3))
    assert "need at least 3" in str(example)


def test_one_bad_channel_of_many_is_found():
    steep = np.where(np.arange(500) == 77, 1.5, 0.5)
    for claim in slope(0, 1), sector(0, 1), gain(1):
        assert falsify(Static(lambda u: steep * u, claim), actions=500, trials=4) is not None
        assert falsify(Static(lambda u: steep * u / 1.5, claim), actions=500, trials=4) is None


@pytest.mark.parametrize(
    ("block", "fault"),
    [
        (Lag(slope(0, 2)), "only a static block"),
        (Lag(gradient()), "only a static block"),
        (Static(np.tanh, quadratic(uu=np.eye(2))), "input of size 3 and its output of size 3"),
        (Static(np.tanh, quadratic(uy=np.ones((1, 3)))), "does not fit"),
        (Static(WIDE.dot, sector(0, 1), (3, 2)), "input of size 3 and its output of size 2"),
        (Static(WIDE.dot, gradient(), (3, 2)), "does not fit"),
        (Static(WIDE.dot, quadratic(uy=1), (3, 2)), "does not fit"),
    ],
)
def test_an_inequality_must_suit_its_block(block, fault):
    with pytest.raises(BlockError, match=fault):
        search(block)
    if not block.ports().input_size:
        with pytest.raises(BlockError, match=f"block 'v' declares that .*{fault}"):
            loop_with(block).certify()


def test_two_close_inputs_are_printed_with_the_digits_that_tell_them_apart():
    inputs = np.array([0.5, -0.0142]), np.array([0.5, -0.014203])
    text = str(Counterexample("sector", 0.0, -1.0, inputs, fault="it fails"))
    assert text == "it fails, for the inputs [ 0.5    -0.0142] and [ 0.5      -0.014203]"


def test_a_block_with_only_a_sector_is_not_said_to_declare_nothing():
    note = Static(np.tanh, sector(0, 1)).certificate().note
    assert note == "Static declares inequalities, but no passivity index"


def test_a_built_in_block_with_a_proved_certificate_declares_no_inequality():
    """So `certify` may skip the sampled test of such a block."""
    offered = [
        inequality.basis
        for design in designs.CLOSED.values()
        for node in design().flatten().network.nodes.values()
        if node.block.has_input and (node.equations.linear or node.certificate.basis == "proved")
        for inequality in node.inequalities
    ]
    assert set(offered) == {"proved"}
