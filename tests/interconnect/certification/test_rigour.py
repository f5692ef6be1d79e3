"""Claims that rounding once made false, each with its right value."""

import decimal
from dataclasses import replace
from fractions import Fraction

import control as ct
import numpy as np
import pytest
from loops import S, wired
from scipy import sparse

from nashloop.blocks import (
    LTI,
    Certificate,
    Constant,
    DiscountedIntegrator,
    EntMax,
    Gain,
    Game,
    GameMap,
    Integrator,
    RegularisedChoice,
    SoftMax,
    SparseMax,
    StaticBlock,
)
from nashloop.interconnect import Diagram
from nashloop.interconnect.certification.check.checker import Checker
from nashloop.interconnect.certification.check.cut_loop import CutLoop
from nashloop.interconnect.certification.rules import proved_margin
from nashloop.library import filters, games, schemes

SKEW = np.array([[0, -1, 1], [1, 0, -1], [-1, 1, 0.0]])


def ring(**blocks):
    loop = Diagram()
    handles = [loop.add(name, block) for name, block in blocks.items()]
    for source, destination in zip(handles, [*handles[1:], handles[0]], strict=True):
        loop.connect(source, destination)
    return loop


@pytest.mark.parametrize("offset", [0, 2e4, 5e4, 1e5, 1e7, 1e12])
@pytest.mark.parametrize("order", ["uzpx", "upzx"])
def test_an_orbit_is_never_certified(offset, order):
    blocks = {
        "u": GameMap(Game.symmetric(SKEW + offset)),
        "z": Integrator(),
        "p": Gain(np.eye(3) - 1 / 3),
        "x": SoftMax(),
    }
    loop = ring(**{name: blocks[name] for name in order})
    assert not loop.certify(refute=False).certified
    assert loop.certified_temperature() is None


@pytest.mark.parametrize("offset", [1e6, 1e12, 2.0**52])
def test_an_offset_costs_a_proof_nothing(offset):
    payoffs = games.rock_paper_scissors(8).matrix.toarray() + offset
    report = wired(Game.symmetric(payoffs), 2, adjustment=S / (S + 1)).certify()
    assert (report.margin, report.limit) == (0.5, "Nash distribution")


def test_wires_that_cancel_only_in_floats_still_carry_a_signal():
    def drive(u, v):
        return u + (1e17 * v + v - 1e17 * v)

    report = wired(Game.symmetric(SKEW), 0.1, adjustment=Gain(1), drive=drive).certify(refute=False)
    assert not report.certified
    assert report.margin == pytest.approx(0.2 - 1)


def test_a_transfer_function_counts_as_given_and_not_as_realised():
    washout = ct.tf([0.7, 0], [3, 0.1])  # in floats, its realisation has H(0) ≠ 0
    report = wired(games.shapley(), 1, adjustment=washout).certify()
    assert "converge to the Nash distribution." in str(report)
    nearly = wired(games.shapley(), 1, adjustment=ct.tf([0.7, 1e-18], [3, 0.1])).certify()
    assert nearly.reaches_nash_distribution
    assert "only by rounding" in str(nearly)


def test_a_stated_margin_is_below_the_true_one():
    # For two actions μ = (a − b − c + d)/2, exactly.
    for a, b, c, d in np.random.default_rng(0).normal(size=(40, 4)).tolist():
        report = wired(Game.symmetric([[a, b], [c, d]]), 3.1).certify()
        true = 2 * Fraction(3.1) - sum(map(Fraction, (a, -b, -c, d))) / 2
        printed = str(report).partition("= margin ")[2].partition(",")[0]
        assert true - Fraction(1, 10**5) < Fraction(printed) <= true
        assert true - Fraction(1, 10**9) < Fraction(report.margin) <= true


def test_a_large_open_bound_is_proved_and_no_estimate():
    count = 2000  # with μ > 1.5 this ring has three symmetric rest points
    neighbours = sparse.eye_array(count, k=1) + sparse.eye_array(count, k=1 - count)
    loop = Diagram()
    z, x = loop.add("z", DiscountedIntegrator()), loop.add("x", SoftMax())
    k = loop.add("k", Gain(sparse.kron(neighbours + neighbours.T, np.eye(2)) / 4))
    for source, destination in [(loop.input("p", actions=(2,) * count) + k, z), (z, x), (x, k)]:
        loop.connect(source, destination)
    loop.output(x)
    report = loop.certify()
    assert 1.499 < report.margin <= 1.5
    assert report.verify()
    assert not replace(report, margin=1.5 + 1e-9).verify()


@pytest.mark.parametrize("order", ["xzu", "xuz"])
def test_the_limit_is_the_nash_equilibrium_wherever_the_integrator_sits(order):
    game = GameMap(Game.symmetric(-np.diag([1.0, 2, 4])))
    loop = ring(**{name: {"x": SoftMax(), "z": Integrator(), "u": game}[name] for name in order})
    assert loop.certify().limit == "Nash equilibrium"
    np.testing.assert_allclose(loop.simulate(200)["x"][-1], np.array([4, 2, 1]) / 7, atol=1e-6)


@pytest.mark.parametrize("penalty", [10, 1e6, 1e9, 1e15])
@pytest.mark.parametrize("choice", [SoftMax(), SparseMax(), EntMax()])
def test_a_large_penalty_does_not_blur_the_printed_limit(penalty, choice):
    loop = wired(
        Game.symmetric(-np.diag([1.0, 3, 1])), 1, lag=Integrator(), adjustment=Gain(0)
    ).replace("v", Constant([0, 0, penalty]))
    loop = loop.replace("x", choice)
    report = loop.certify()
    assert "one point, (0.7500, 0.2500, 0.0000)." in str(report)
    values = report.lyapunov(loop.simulate(30, {"z": [-1, 0, 0]}))
    assert (values - np.minimum.accumulate(values)).max() < 1e-7


def test_a_limit_shows_only_the_digits_that_hold():
    def text(share, choice=SparseMax()):  # noqa: B008
        loop = wired(Game.symmetric(np.zeros((2, 2))), 1, adjustment=Gain(0))
        return str(loop.replace("v", Constant([1 - 2 * share, 0])).replace("x", choice).certify())

    assert "one point, (0.4000, 0.6000)" in text(0.4)
    assert "one point, (0.031, 0.969)" in text(1 / 32)  # 0.03125 could round either way
    users_soft_max = RegularisedChoice(lambda y: np.exp(y) / np.exp(y).sum(), 2)
    assert "one point, estimated as (0.4502, 0.5498)" in text(0.4, users_soft_max)


@pytest.mark.parametrize("scale", [1e-13, 1, 1e13])
def test_the_threshold_scales_with_a_tensor_game(scale):
    tensors = np.random.default_rng(0).normal(size=(3, 2, 2, 2))

    def threshold(factor):
        loop = schemes.exp_d_rl(Game.from_tensors(factor * tensors))
        return loop.certified_temperature(effort="quick")

    assert threshold(scale) == pytest.approx(threshold(2) * scale / 2, rel=2e-3)


def leak_by_hand():
    loop = Diagram()
    u = loop.add("u", GameMap(games.rock_paper_scissors()))
    z, x = loop.add("z", Integrator()), loop.add("x", SoftMax())
    for source, destination in [(u - z, z), (z, x), (x, u)]:
        loop.connect(source, destination)
    return loop


@pytest.mark.parametrize(
    "loop",
    [schemes.anticipatory(games.rock_paper_scissors(3), corner=1e5, gamma=1e-3), leak_by_hand()],
)
def test_certify_succeeds_above_the_threshold(loop):
    threshold = loop.certified_temperature(effort="quick") or 1e-9
    for factor in (1.0001, 1.003, 1.01, 1.3, 100):
        assert loop.replace("x", SoftMax(threshold * factor)).certify(refute=False).verify()


@pytest.mark.parametrize(
    "change",
    [
        {"rule": "nonsense"},
        {"rule": "Popov"},
        {"rule": []},
        {"constants": np.ones(3)},
        {"slopes": {"x": np.array([-5.0])}},
        {"slopes": {"x": np.array([0.0])}},
        {"anchor": {"x": np.zeros(3)}},
        {"constants": {"x": np.array([2.0])}},
        {"matrices": {}},
        {"matrices": {"v": np.array([[0.5]]), "w": np.array([[0.5]])}},
        {"weights": {name: np.ones(1) for name in "xuvw"}},
        {"weights": {name: np.ones(2) for name in "xuv"}},
        {"weights": {name: [1.0] for name in "xuv"}},
    ],
    ids=str,
)
def test_verify_refuses_whatever_it_does_not_know(change):
    loop = schemes.h_exp_d_rl(games.rock_paper_scissors(8), filters.high_pass(), temperature=2)
    report = loop.certify()
    assert report.verify()
    assert not replace(report, proof=replace(report.proof, **change)).verify()


def test_a_loop_that_is_stable_only_by_rounding_is_not():
    # The loop gain is 3 × (1/3 rounded up), a little over 1, but 1 in floats.
    third = np.nextafter(1 / 3, 1)
    loop = wired(Game.symmetric(-np.eye(2)), 1, lag=LTI(ct.ss(-1, 1, 1, 0)), adjustment=Gain(0))
    inner = Diagram()
    z, k = inner.add("z", DiscountedIntegrator()), inner.add("k", Gain(third))
    inner.connect(inner.input() + 3 * k, z)
    inner.connect(z, k)
    inner.output(z)
    assert not loop.replace("z", inner).certify(refute=False).certified


PENALTY = Game.symmetric(-np.diag([1, 3, 1e13]))


@pytest.mark.parametrize(
    ("game", "adjustment", "lag"),
    [
        (PENALTY, Constant([1, 0, 0]), None),
        (PENALTY, Constant([1, 0, 0]), Integrator()),
        (PENALTY, LTI(1 / (S + 1)), None),
        (Game.from_tensors(np.full((3, 2, 2, 2), 1e12)), Constant([1, 0, 0, 0, 0, 0]), None),
        (Game.from_function(lambda x: 1e13 - x, 3, hypomonotonicity=0), Constant([1, 0, 0]), None),
    ],
)
def test_a_large_payoff_does_not_pass_a_shift_off_as_rounding(game, adjustment, lag):
    loop = wired(game, 1, adjustment=Gain(0), lag=lag).replace("v", adjustment)
    assert loop.certify().limit == "rest point"


@pytest.mark.parametrize("weight", [5e-324, 1e-322])
def test_a_weight_that_underflows_proves_nothing(weight):
    # The first of 400 players has three rest points, as 0.9 > 2ε.
    gain = Gain(sparse.diags_array(0.9 * (np.arange(800) < 2)))
    loop = Diagram()
    z = loop.add("z", DiscountedIntegrator(), actions=(2,) * 400)
    x, k = loop.add("x", SoftMax(0.3)), loop.add("k", gain)
    for source, destination in [(z, x), (x, k), (k, z)]:
        loop.connect(source, destination)
    proof = loop.replace("x", SoftMax(1)).certify().proof
    forged = replace(proof, weights={"x": np.append(weight, np.ones(399))})
    assert proved_margin(Checker(CutLoop(loop.flatten())), forged) is None


def test_the_margin_does_not_depend_on_the_decimal_context():
    game = Game.symmetric(np.random.default_rng(1).normal(size=(3, 3)))
    with decimal.localcontext(prec=2):
        report = wired(game, 3.3).certify()
    assert 0 <= 6.6 - game.hypomonotonicity() - report.margin < 1e-9


def test_the_ends_of_the_range_of_floats():
    assert wired(games.rock_paper_scissors(), 1e308).certify().verify()
    payoffs = 1e160 * games.rock_paper_scissors(8).matrix.toarray()
    threshold = wired(Game.symmetric(payoffs), 1).certified_temperature(effort="quick")
    assert 1.27e160 < threshold < 1.28e160


def test_a_weak_declaration_is_not_reported_as_a_lack_of_passivity():
    class Modest(StaticBlock):
        def output(self, u):
            return u

        def certificate(self):
            return Certificate(input_index=-0.5)

    text = str(wired(games.rock_paper_scissors(), 1, adjustment=Modest()).certify())
    assert "Modest: not known to be passive, ν = -0.5" in text
