"""Sampled tests break a false certificate, and let a true one stand."""

from dataclasses import dataclass

import numpy as np
import pytest
from loops import S, wired
from scipy.special import softmax

from nashloop.blocks import (
    LTI,
    BlockError,
    Certificate,
    DiscountedIntegrator,
    DynamicBlock,
    Gain,
    Game,
    Integrator,
    RegularisedChoice,
    SoftMax,
    SparseMax,
    StaticBlock,
)
from nashloop.interconnect import falsify
from nashloop.library import games


@pytest.mark.parametrize(
    "block",
    [
        SoftMax([0.3, 2]),
        SparseMax([0.3, 2]),
        DiscountedIntegrator([0.5, 3]),
        Integrator(),
        Gain(3),
        Gain([-3, 0.7]),
        Gain(np.random.default_rng(0).normal(size=(5, 5))),
        LTI(S / (S + 1)),
        LTI(S**2 / (S + 1) ** 2),
    ],
    ids=lambda block: type(block).__name__,
)
def test_built_in_blocks_keep_their_inequalities_on_random_signals(block):
    assert falsify(block, actions=(2, 3), trials=100) is None


@pytest.mark.parametrize(
    "game",
    [
        games.monocyclic_rock_paper_scissors(),
        games.jordan(),
        Game.from_tensors(np.random.default_rng(0).normal(size=(3, 2, 3, 2))),
    ],
)
def test_games_keep_their_mu(game):
    assert falsify(game, trials=100) is None


def test_the_soft_max_constant_is_tight():
    class Boastful(SoftMax):
        def certificate(self):
            return Certificate(output_index=2.02)

    assert falsify(Boastful(1), actions=2).observed == pytest.approx(2, abs=0.01)


@pytest.mark.parametrize(("declared", "broken"), [(0.9, True), (1.5, False)])
def test_a_declared_mu(declared, broken):
    game = Game.from_function(lambda x: x**2, 3, hypomonotonicity=declared)
    example = falsify(game)
    assert (example is not None) == broken
    if broken:
        first, second = example.inputs
        move = second - first
        assert move @ (game.payoff(second) - game.payoff(first)) > declared * move @ move
        assert "input_index" in str(example)


@dataclass
class Resonator(DynamicBlock):
    claimed: float

    def state_size(self, input_size):
        return 2

    def derivative(self, state, u):
        return [u[0] - state[0], state[0] - state[1]]

    def output(self, state, u):
        return state[1:]

    def certificate(self):
        return Certificate(input_index=self.claimed, stable=True)


def test_two_lags_are_short_of_passivity_by_an_eighth():
    assert -0.125 <= falsify(Resonator(0.0), actions=1).observed < -0.05
    assert falsify(Resonator(-0.125), actions=1) is None


def test_there_must_be_a_claim_and_a_size():
    class Silent(StaticBlock):
        def output(self, u):
            return u

    with pytest.raises(BlockError, match="claims no index"):
        falsify(Silent(), actions=2)
    with pytest.raises(ValueError, match="actions=3"):
        falsify(SoftMax(1))


@dataclass(frozen=True)
class Declared(StaticBlock):
    function: object
    nu: float = -np.inf
    rho: float = -np.inf

    def output(self, u):
        return self.function(u)

    def certificate(self):
        return Certificate(input_index=self.nu, output_index=self.rho)


@dataclass(frozen=True)
class DeclaredLag(DynamicBlock):
    """dξ/dt = rate·(u/unit − ξ) + push and y = unit·ξ + offset, which has ρ = 1."""

    rho: float = 1.0
    rate: float = 1.0
    unit: float = 1.0
    offset: float = 0.0
    push: float = 0.0

    def derivative(self, state, u):
        return self.rate * (u / self.unit - state) + self.push

    def output(self, state, u):
        return self.unit * state + self.offset

    def certificate(self):
        return Certificate(input_index=0, output_index=self.rho, stable=True)


def with_filter(block, actions=3):
    return wired(Game.symmetric(-np.eye(actions)), 1, adjustment=block)


def with_choice(choice, game=None):
    return wired(game or games.rock_paper_scissors(2), 1).replace("x", choice)


def crowd(function, mu, players=1):
    return wired(Game.from_function(function, (3,) * players, hypomonotonicity=mu), 1)


@pytest.mark.parametrize(
    ("loop", "name"),
    [
        (crowd(lambda x: 5 * x, 1), "u"),
        (crowd(lambda x: 5 * x + 1e9, 1), "u"),
        (crowd(lambda x: 1.0 * (x > 0.5), 0), "u"),
        (crowd(lambda x: np.where(np.arange(len(x)) < 3, 5 * x, -x), 1, 3000), "u"),
        (with_filter(Declared(lambda u: np.tanh(3 * u), rho=1)), "v"),
        (with_filter(Declared(lambda u: u * (np.arange(len(u)) < 3), nu=0.5), 4), "v"),
        (with_filter(DeclaredLag(rho=2)), "v"),
        (with_filter(DeclaredLag(rho=2), 100), "v"),
        (with_choice(RegularisedChoice(softmax, 3, 1e9)), "x"),
    ],
)
def test_a_false_declaration_gives_no_certificate(loop, name):
    report = loop.certify(refute=False)
    assert not report.certified
    assert report.reason.startswith(f"block '{name}'")
    assert "breaks what it declares" in str(report)
    assert "but the inputs [" in str(report)
    assert loop.certified_temperature() is None


def test_a_proof_does_not_verify_once_its_declaration_is_false():
    slope = [0.5]
    report = crowd(lambda x: slope[0] * x, 1).certify()
    assert report.verify()
    slope[0] = 5
    assert not report.verify()


def only_near_zero(u):
    if np.abs(u).max() > 1:
        raise OverflowError("out of range")
    return u


def jittery(function, size):
    return lambda u: function(u) + size * np.sin(1e15 * u)


TRUE_DECLARATIONS = [
    Declared(only_near_zero, 1, 1),
    Declared(lambda u: np.exp(9 * u) / (1 + np.exp(9 * u)), 0, 4 / 9),
    Declared(lambda u: np.exp(9 * u) / np.exp(9 * u).sum(), 0, 2 / 9),
    Declared(lambda u: (u + 1e7) - 1e7, 1, 1),
    Declared(lambda u: u + 1e12, 1, 1),
    Declared(lambda u: (u + 30).astype(np.float32), 1, 1),
    Declared(jittery(lambda u: np.clip(u, 0, 1), 1e-8), 0, 1),
    Declared(lambda u: softmax(u.astype(np.float32)), 0, 2),
    Declared(lambda u: softmax(u).round(7), 0, 2),
    Declared(np.cbrt, 0),
    Declared(np.zeros_like, 0, np.inf),
    DeclaredLag(),
    DeclaredLag(rate=1e7),
    DeclaredLag(unit=1e12),
    DeclaredLag(offset=1e12),
    DeclaredLag(rate=1e-14, unit=1e12, push=1e-12),
]


@pytest.mark.parametrize("block", TRUE_DECLARATIONS)
def test_a_true_declaration_stands(block):
    assert with_filter(block).certify(refute=False).certified
    assert falsify(block, actions=2, trials=100, seed=1) is None


def test_a_block_that_cannot_be_tested_stays_an_assumption():
    class Flat(DeclaredLag):
        def derivative(self, state, u):  # a solver that starts at 0 sees no slope
            return u - np.minimum(state + 1e3, np.maximum(state - 1e3, 0)) + 1

    block = Flat(rho=0)
    report = with_filter(block).certify()
    assert report.certified
    assert len(report.assumptions) == 1
    with pytest.raises(BlockError, match="could not be tested: no rest state"):
        falsify(block, actions=3)


def test_a_choice_map_is_tested_at_the_sizes_that_it_has():
    def choose(scores):  # twice as steep for three actions
        return softmax(scores * (len(scores) - 1))

    choice = RegularisedChoice(choose, 2)
    assert with_choice(choice, games.matching_pennies()).certify().certified
    assert "breaks what it declares" in with_choice(choice).certify().reason
