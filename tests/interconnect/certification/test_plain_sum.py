"""The plain sum of the blocks' passivity inequalities, against margins known in closed form."""

import tracemalloc

import control as ct
import numpy as np
import pytest
from loops import PENNIES, S, far_start, wired
from paper import EXAMPLES, paper_loop

from nashloop.blocks import (
    LTI,
    Certificate,
    Constant,
    DiscountedIntegrator,
    DynamicBlock,
    Gain,
    Game,
    GameMap,
    Integrator,
    Sine,
    SoftMax,
    SparseMax,
    StaticBlock,
    Step,
)
from nashloop.interconnect import Diagram, stack
from nashloop.library import games, schemes

RPS8, MP = games.rock_paper_scissors(8), games.matching_pennies()
each_loop = pytest.mark.parametrize(
    ("example", "order"),
    [(example, order) for example in EXAMPLES for order in ("first_order", "second_order")],
    ids=lambda value: value if isinstance(value, str) else value["name"],
)


def plain(loop):
    return loop.certify(sharper=False, refute=False)


def test_the_report_reads_like_a_proof():
    lines = str(wired(RPS8, 2, adjustment=S / (S + 1)).certify()).splitlines()
    assert lines[0] == (
        "certified: soft-max 4.0 + filter 0.0 - game 3.5 = margin 0.5, "
        "so from every start the strategies converge to the Nash distribution."
    )
    assert [line.split()[0] for line in lines[1:5]] == ["z", "x", "u", "v"]
    assert "Gao and Pavel's" in lines[6]
    assert lines[6].endswith("-1.5.")


def test_a_failure_names_the_block_the_shortfall_and_the_remedy():
    report = wired(RPS8, 1, adjustment=S / (S + 1)).certify(effort="quick")
    assert not any((report.certified, report.refuted, report.verify()))
    assert report.margin == pytest.approx(-1.5)
    assert "shortage of block 'u' exceeds the other blocks' excess by 1.5" in str(report)
    assert "temperature above 1.75" in str(report)


@each_loop
def test_paper_loops_are_certified_just_above_half_mu(example, order):
    temperature = example["mu"] / 2 + 1e-7 if example["mu"] > 0 else 1e-12
    report = plain(paper_loop(example, order, temperature))
    assert report.reaches_nash_distribution
    assert report.margin == pytest.approx(2 * temperature - example["mu"], abs=1e-8)
    assert report.verify()


@each_loop
def test_no_paper_loop_is_certified_where_it_cycles(example, order):
    for run in example["runs"]:
        if run[order]["outcome"] == "cycles":
            assert not paper_loop(example, order, run["temperature"]).certify(refute=False)
    threshold = paper_loop(example, order, 1).certified_temperature(effort="quick")
    critical = example["critical_temperature"][order] or 0
    assert critical <= threshold <= max(example["mu"], 0) / 2 + 1e-8


def test_a_zero_margin_is_declined_and_the_next_float_is_not():
    report = wired(games.jordan(), 0.5).certify(refute=False)
    assert not report.certified
    assert report.margin <= 0
    assert "rounding" in str(report)
    assert wired(games.jordan(), np.nextafter(0.5, 1)).certify().margin == 2**-52  # 2ε − μ, μ = 1


@pytest.mark.parametrize(
    ("loop", "margin", "nash"),
    [
        (wired(games.rock_paper_scissors(2.5), 0.45, adjustment=S**2 / (S + 1) ** 2), 0.025, True),
        (wired(MP, 0.55, adjustment=S / (S + 1), drive=lambda u, v: u + v), 0.1, True),
        (wired(RPS8, 1, adjustment=(S + 1) / (S + 2), drive=lambda u, v: u - 4 * v), 0.5, False),
        (wired(RPS8, 1, adjustment=S / (S + 1), drive=lambda u, v: 0.3 * u - v / 7), 0.95, False),
        (wired(RPS8, 1, adjustment=ct.tf(2, 1)), 0.5, False),
        (wired(RPS8, 1, lag=LTI(1 / (S + 2))), 0.25, False),
        (wired(RPS8, 2, lag=LTI(3 / (S + 3))), 0.5, True),
        (wired(RPS8, 2, adjustment=S / (S + 1) - 1e-9), 0.5, False),
        (wired(RPS8, 2, adjustment=1e6 * S / (S + 1e-6)), 0.5, True),
        (schemes.exp_d_rl(games.shapley(), [1, 30], [2, 0.3]), 0.1, True),
        (wired(RPS8, 1).replace("x", SparseMax(4)), 0.5, False),
        (wired(Game.bimatrix([[1, 5, 2]], [[3, 0, 1]]), [1e-9, 1]), 2, True),
        (wired(Game.symmetric(games.rock_paper_scissors().matrix.toarray() - 5), 1e-4), 2e-4, True),
    ],
)
def test_margins_follow_the_wiring(loop, margin, nash):
    report = plain(loop)
    assert report.certified
    assert report.margin == pytest.approx(margin, abs=1e-8)
    assert report.reaches_nash_distribution == nash
    assert report.verify()
    assert str(report).startswith("certified: ")


def test_a_filter_with_gain_at_rest_moves_the_limit():
    report = wired(games.anti_coordination(), 1, adjustment=1 / (S + 1)).certify()
    assert report.certified
    assert not report.reaches_nash_distribution
    assert "(0.3935, 0.3255, 0.2810)" in str(report)


@pytest.mark.parametrize(
    ("gain", "nash"), [(np.ones((3, 3)), True), (np.outer([1, 0, 0], np.ones(3)), False)]
)
def test_only_a_common_shift_at_rest_keeps_the_nash_distribution(gain, nash):
    report = wired(RPS8, 2, adjustment=Gain(gain)).certify()
    assert (report.certified, report.reaches_nash_distribution) == (True, nash)


def test_a_filter_in_feedback_around_another_is_passive():
    loop = Diagram()
    z, x = loop.add("z", DiscountedIntegrator(1)), loop.add("x", SoftMax(2))
    u = loop.add("u", GameMap(RPS8))
    v, w = loop.add("v", LTI(S / (S + 1))), loop.add("w", LTI(1 / (S + 2)))
    for source, *destinations in [(u - v, z), (z, x), (x, u), (x - 3 * w, v), (v, w)]:
        loop.connect(source, *destinations)
    report = plain(loop)
    assert report.margin == pytest.approx(0.5)
    assert report.reaches_nash_distribution
    assert report.proof.weights["w"] == pytest.approx(3)


@pytest.mark.parametrize(
    ("source", "certified", "nash"),
    [
        (Constant([1, 0, 0]), True, False),
        (Constant(5), True, True),
        (Step(1), True, True),
        (Sine([1, 0, 0]), False, False),
    ],
)
def test_sources_must_be_constant_in_the_end(source, certified, nash):
    report = wired(RPS8, 2, adjustment=Gain(0)).replace("v", source).certify()
    assert (report.certified, report.reaches_nash_distribution) == (certified, nash)
    assert certified or "'v' varies with time" in str(report)


@pytest.mark.parametrize(
    "adjustment",
    [
        ct.ss(np.diag([-1, 1]), [[1], [1]], [[1, 0]], 0),
        ct.ss(np.diag([-1, 1]), [[1], [0]], [[1, 1]], 0),
        ct.tf([1, -1, 0], [1, 0, -1]),
    ],
)
def test_a_hidden_unstable_mode_is_named(adjustment):
    report = wired(MP, 5, adjustment=adjustment).certify()
    assert not report.certified
    A, C = ct.ss(adjustment).A, ct.ss(adjustment).C
    modes, vectors = np.linalg.eig(A)
    assert report.refuted == (abs(C @ vectors[:, modes.real.argmax()]).item() > 1e-9)
    assert "'v': a hidden unstable mode at s ≈ 1" in str(report)


def test_a_passive_filter_that_rings_for_ever_is_declined():
    report = wired(MP, 5, adjustment=S / (S**2 + 1)).certify(refute=False)
    assert not report.certified
    assert "'v'" in report.reason


def test_an_integrator_as_the_filter_is_a_price_that_evens_the_shares():
    loop = wired(MP, 5, adjustment=1 / S)
    assert not loop.certify(refute=False, sharper=False).certified
    report = loop.certify(refute=False)
    assert report.certified
    assert not report.reaches_nash_distribution
    assert loop.simulate(300, {"z": [9, 0, -4, 3]})["x"][-1] == pytest.approx(0.5, abs=1e-6)


@pytest.mark.parametrize(("feedback", "certified"), [(0.5, True), (1.0, False), (1.5, False)])
def test_feedback_around_the_lag_must_be_stable(feedback, certified):
    loop = Diagram()
    z, x = loop.add("z", DiscountedIntegrator(1)), loop.add("x", SoftMax(1))
    u = loop.add("u", GameMap(MP))
    for source, destination in [(u + feedback * z, z), (z, x), (x, u)]:
        loop.connect(source, destination)
    report = loop.certify(refute=False)
    assert (report.certified, report.refuted) == (certified, feedback > 1)


def test_a_block_that_only_watches_is_left_out_unless_it_grows():
    loop = wired(MP, 1)
    loop.connect(loop["u"], loop.add("total", Integrator()))
    report = loop.certify()
    assert report.reaches_nash_distribution
    values = report.lyapunov(loop.simulate(20, {"z": [1, 0, 0, 2]}))
    assert 0 <= values[-1] < 1e-9 < values[0]
    report = loop.replace("total", LTI(1 / (S - 1))).certify()
    assert (report.certified, report.refuted) == (False, False)


def test_an_integrator_is_lossless():
    report = wired(MP, 1, lag=Integrator()).certify()
    assert not any((report.certified, report.refuted))
    assert "lossless, so the loop may orbit" in str(report)
    assert wired(MP, 1, lag=Integrator()).certified_temperature() is None


@pytest.mark.parametrize(
    ("payoffs", "nash"),
    [
        (np.diag([-1, -2, -3]), [6 / 11, 3 / 11, 2 / 11]),
        (-np.eye(3) - [[0], [0], [4]], [0.5, 0.5, 0]),
    ],
)
def test_an_integrator_reaches_the_nash_equilibrium_of_a_strictly_stable_game(payoffs, nash):
    loop = wired(Game.symmetric(payoffs), 1, lag=Integrator())
    report, run = loop.certify(), loop.simulate(60, {"z": [0, 1, 2]})
    assert (report.limit, report.reaches_nash_distribution) == ("Nash equilibrium", False)
    np.testing.assert_allclose(run["x"][-1], nash, atol=1e-6)
    divergence = sum(p * np.log(p / run["x"][:, i]) for i, p in enumerate(nash) if p)
    np.testing.assert_allclose(report.lyapunov(run), divergence, atol=1e-5)


def test_a_nonlinear_game_must_be_fed_strategies():
    game = Game.from_tensors(np.random.default_rng(0).normal(size=(3, 2, 2, 2)))
    assert wired(game, 9).certify().reaches_nash_distribution
    loop = Diagram()
    z, x = loop.add("z", DiscountedIntegrator(1)), loop.add("x", SoftMax(9))
    u = loop.add("u", GameMap(game))
    for source, destination in [(u, z), (z, x), (30 * x, u)]:
        loop.connect(source, destination)
    assert "not fed straight from choice maps" in loop.certify(refute=False).reason


def test_a_fixed_opponent_is_a_constant():
    loop = Diagram()
    z, x = loop.add("z", DiscountedIntegrator(1)), loop.add("x", SoftMax(0.01))
    u = loop.add("u", GameMap(MP))
    both_players = stack(x, loop.add("rival", Constant([0.25, 0.75])))
    for source, destination in [(u.player(0), z), (z, x), (both_players, u)]:
        loop.connect(source, destination)
    assert (loop.certify().certified, loop.certify().limit) == (True, "rest point")


def test_only_a_declared_mu_supports_a_proof():
    sampled = wired(Game.from_function(lambda x: -(x**3), 3), 100).certify()
    assert not sampled.certified
    assert "sampling" in sampled.reason
    declared = wired(Game.from_function(lambda x: -(x**3), 3, hypomonotonicity=0), 0.1).certify()
    assert declared.reaches_nash_distribution
    assert declared.assumptions == ("block 'u' is continuous, with the declared μ = 0.0",)


class Squash(StaticBlock):
    def output(self, u):
        return np.tanh(5 * u)


class DeclaredSquash(Squash):
    def certificate(self):
        return Certificate(output_index=0.2)


class CubicLag(DynamicBlock):
    stable = True

    def derivative(self, state, u):
        return u - state - state**3

    def certificate(self):
        def storage(state, rest):
            return (state - rest) @ (state - rest) / 2

        return Certificate(output_index=1, storage=storage, stable=self.stable)


@pytest.mark.parametrize("block", [DeclaredSquash(), CubicLag()])
def test_a_users_declared_block_joins_the_proof(block):
    loop = wired(RPS8, 2, adjustment=block)
    report = loop.certify()
    assert report.verify()
    assert "Assumes: block 'v' is continuous" in str(report)
    values = report.lyapunov(loop.simulate(30, far_start(loop, np.random.default_rng(0))))
    assert np.diff(values).max() < 1e-9
    assert values[-1] < 1e-9 < values[0]


def test_a_users_block_without_the_right_claims_stops_the_proof():
    unstable = CubicLag()
    unstable.stable = False
    assert "'v' has no certificate" in plain(wired(MP, 2, adjustment=Squash())).reason
    assert "stable=True" in plain(wired(MP, 2, adjustment=unstable)).reason
    wrong_sign = wired(MP, 0.1, adjustment=DeclaredSquash(), drive=lambda u, v: u + v)
    assert not wrong_sign.certify(refute=False)


@pytest.mark.parametrize(("leak", "margin"), [(0.0, 2.0), (0.25, 1.0)])
def test_ten_thousand_players_need_no_dense_matrix(leak, margin):
    players = 10_000
    pairs = {(p, (p + 1) % players): PENNIES for p in range(players)}
    pairs |= {(q, p): (2 * leak - 1) * PENNIES for p, q in pairs}
    loop = wired(Game.polymatrix(pairs), 1, adjustment=S / (S + 1))
    tracemalloc.start()
    report = loop.certify()
    assert report.reaches_nash_distribution
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert report.margin == pytest.approx(margin, abs=1e-6)
    assert peak < 8 * (2 * players) ** 2 / 20
