"""Theorems for every game of a class, and counterexamples from it."""

import json
import math
import pickle
from dataclasses import replace

import control as ct
import numpy as np
import pytest

from nashloop.blocks import (
    LTI,
    AnyGame,
    BlockError,
    DiscountedIntegrator,
    Gain,
    Game,
    GameMap,
    NashloopError,
    Projection,
    RegularisedChoice,
    Saturation,
    SoftMax,
    WiringError,
)
from nashloop.blocks.core.layout import tangent_basis
from nashloop.interconnect import Diagram, Report, falsify
from nashloop.interconnect.certification.check.class_witness import belongs, linear_game
from nashloop.interconnect.certification.check.composition.composed import interconnection_of
from nashloop.interconnect.certification.check.composition.offers import offers_of
from nashloop.interconnect.certification.check.cut_loop import CutLoop, closed_form
from nashloop.library import design, filters, games, protocols, schemes

MONOTONE = AnyGame(0, 1)
ANY_SIZE = "with any numbers of players and actions"


def lagged(temperature, lag=1.0, *, game=MONOTONE, adjustment=None, actions=None, known=None):
    loop = Diagram()
    z, x = loop.add("z", DiscountedIntegrator()), loop.add("x", SoftMax(temperature))
    u, p = loop.add("u", game, actions=actions), loop.add("p", LTI(ct.tf([1], [lag, 1])))
    loop.connect(z, x)
    loop.connect(x, u)
    if known:
        loop.connect(x, loop.add("known", GameMap(known)))
    loop.connect(u + loop["known"] if known else u, p)
    if adjustment:
        loop.connect(x, loop.add("v", LTI(adjustment)))
    loop.connect(p - loop["v"] if adjustment else p, z)
    return loop


def constants_of(game):
    """Return μ and L, in floats."""
    basis, matrix = tangent_basis(game.actions).toarray(), game.matrix.toarray()
    slopes = basis.T @ matrix @ basis
    return np.linalg.eigvalsh(slopes + slopes.T)[-1] / 2, np.linalg.norm(matrix @ basis, 2)


@pytest.mark.parametrize(
    ("loop", "fails", "wanted"),
    [
        (lagged(1), 0.25, 0.255),
        (lagged(1, 0.25), 0.2, 0.205),
        (lagged(1, adjustment=filters.high_pass()), 0.0, 0.07),
    ],
)
def test_temperatures_for_every_monotone_game(loop, fails, wanted):
    assert fails < loop.certified_temperature(progress=False) <= wanted
    report = loop.replace("x", SoftMax(wanted)).certify(progress=False)
    assert (report.limit, report.verify(), report.assumptions) == ("Nash distribution", True, ())
    assert ANY_SIZE in str(report).splitlines()[0]


@pytest.mark.parametrize(
    ("loop", "wanted", "fails"),
    [
        (schemes.exp_d_rl(MONOTONE, temperature=0.1), 0.076, 1 / 13),
        (schemes.multiplicative_weights(MONOTONE, 1, 0.1, 1, optimistic=True), 0.112, 0.11365),
        (schemes.h_exp_d_rl(MONOTONE, filters.high_pass(), temperature=0.1), 0.165, 0.1742),
    ],
)
def test_steps_for_every_monotone_game(loop, wanted, fails):
    assert wanted <= loop.certified_step(progress=False) < fails
    assert loop.discretise(wanted).certify(progress=False).verify()
    assert loop.discretise(1.03 * fails).certify(progress=False).counterexample


def test_a_rate_is_no_faster_than_the_slowest_game_s():
    loop = schemes.exp_d_rl(AnyGame(1, 1), temperature=1)  # in the game x it is 1 − 1/2ε
    assert 0.49 < loop.certified_rate(progress=False) <= 0.5
    assert loop.certify(rate=0.45).verify()
    assert not loop.certify(rate=0.51).certified


@pytest.mark.parametrize(
    "game_class", [AnyGame(1), AnyGame(lipschitz=1), AnyGame(3, 1), AnyGame(1, 9)]
)
def test_discounted_learning_needs_half_of_mu(game_class):
    assert schemes.exp_d_rl(game_class).certified_temperature(progress=False) == pytest.approx(0.5)
    assert schemes.exp_d_rl(game_class, temperature=0.45).certify(progress=False).counterexample


@pytest.mark.parametrize(
    "loop",
    [
        lagged(0.2),
        lagged(0.2, actions=(3, 4)),
        lagged(0.1, actions=3),
        lagged([0.1, 0.3, 0.2]),
        lagged(5, game=AnyGame(0)),
        lagged(0.1, game=AnyGame(-0.1, 1)),
        schemes.exp_d_rl(AnyGame()),
        schemes.extragradient(MONOTONE, 1.0, 0.1, 1),
        schemes.h_exp_d_rl(MONOTONE, ct.tf([1], [1, -1])),
        *(schemes.nth_order_exp_rl(MONOTONE, temperature=eps) for eps in (1e-3, 1, 1e3)),
    ],
)
def test_a_counterexample_is_in_the_class_and_fails_on_its_own(loop, tmp_path):
    report = loop.certify(progress=False)
    game, game_class = report.counterexample, loop.block("u")
    assert report.refuted
    assert not report.certified
    assert isinstance(game, Game)
    mu, gain = constants_of(game)
    assert game_class.hypomonotonicity is None or mu <= game_class.hypomonotonicity + 1e-12 * gain
    assert game_class.lipschitz is None or gain <= game_class.lipschitz + 1e-12
    closed = loop.replace("u", GameMap(game))
    if "u_trial" in loop:
        closed = closed.replace("u_trial", GameMap(game))
    assert closed.certify(sharper=False).refuted

    report.save(tmp_path / "proof.json")
    loaded = Report.load(tmp_path / "proof.json")
    assert loaded.refuted
    assert loaded.counterexample.actions == game.actions
    assert (loaded.counterexample.matrix != game.matrix).nnz == 0
    assert "belongs to the class" in loaded.latex()
    assert json.loads(loaded.to_json())["witness"]["payoffs"] == game.matrix.toarray().tolist()


@pytest.mark.parametrize("game_class", [AnyGame(1e308), AnyGame(0, 1e308), AnyGame(1e-319, 1e-319)])
def test_constants_at_the_ends_of_double_precision(game_class):
    assert not lagged(1e-321, game=game_class).certify(progress=False).certified


def test_the_counterexample_cycles():
    loop = lagged(0.2)
    closed = loop.replace("u", GameMap(loop.certify().counterexample))
    assert np.ptp(closed.simulate(200, {"z": [0.01, 0, 0, 0]})["x"][-200:, 0]) > 0.5


def test_membership_is_exact():
    pennies = np.kron([[0, 1], [-1, 0]], [[0.5, -0.5], [-0.5, 0.5]])
    assert belongs(linear_game((2, 2), pennies), MONOTONE)
    assert not belongs(linear_game((2, 2), pennies * math.nextafter(1, 2)), MONOTONE)
    assert not belongs(linear_game((2, 2), pennies + 1e-300 * np.eye(4)), AnyGame(0))
    # A payoff that all of a player's actions share counts towards L.
    assert not belongs(linear_game((2,), np.array([[1.0, -1], [1, -1]])), MONOTONE)


def reloaded(report, path, change):
    report.save(path)
    content = json.loads(path.read_text("utf-8"))
    change(content)
    path.write_text(json.dumps(content), "utf-8")
    return Report.load(path)


@pytest.mark.parametrize(
    "change",
    [
        lambda witness: witness.pop("payoffs"),
        lambda witness: [witness.pop("payoffs"), witness.pop("actions")],
        lambda witness: witness.update(actions=[4]),
        lambda witness: witness.update(actions="many"),
        lambda witness: witness.update(actions=[10**9, 2]),
        lambda witness: witness.update(payoffs=3),
    ],
)
def test_a_damaged_counterexample_is_dropped(change, tmp_path):
    loaded = reloaded(lagged(0.2).certify(), tmp_path / "p.json", lambda c: change(c["witness"]))
    assert not loaded.refuted
    assert loaded.counterexample is None


def moved_to(report, loop, path):
    """Return what the report's file gives once it holds another design."""
    replace(report, _diagram=loop).save(path)
    return Report.load(path)


def test_a_saved_claim_holds_only_for_its_class(tmp_path):
    path, proved, refuted = tmp_path / "p.json", lagged(0.26).certify(), lagged(0.2).certify()
    assert moved_to(proved, lagged(0.26), path).certified
    for wider in AnyGame(0, 1.1), AnyGame(0.1, 1), AnyGame(0):
        assert not moved_to(proved, lagged(0.26, game=wider), path).certified
    assert moved_to(refuted, lagged(0.2, game=AnyGame(0, 2)), path).refuted
    for narrower in AnyGame(0, 0.999), AnyGame(-1e-9, 1):
        assert not moved_to(refuted, lagged(0.2, game=narrower), path).refuted
    assert not moved_to(refuted, lagged(0.2, actions=4), path).refuted


def soft_max(scaled):
    weights = np.exp(scaled - scaled.max())
    return weights / weights.sum()


class Doubled(Gain):
    pass


@pytest.mark.parametrize(
    ("name", "block"),
    [("p", Saturation(-5, 5)), ("x", RegularisedChoice(soft_max, 2)), ("p", Doubled(1.0))],
)
def test_a_proof_for_two_actions_does_not_pass_for_any_size(name, block, tmp_path):
    sized, free = (lagged(2, actions=actions).replace(name, block) for actions in (2, None))
    proved = sized.certify(progress=False)
    assert proved.certified
    assert "with actions (2,)" in str(proved)
    assert ANY_SIZE not in str(proved) + proved.latex()
    report = free.certify(progress=False)
    assert not report.converges
    assert "add('u', AnyGame(...), actions=...)" in report.reason
    assert free.certified_temperature(progress=False) is None
    assert not replace(proved, _diagram=free).verify()


def test_a_constant_that_grows_with_the_actions_is_not_offered():
    def offered(actions):
        loop = Diagram()
        x = loop.add("x", schemes.mean_dynamics(MONOTONE, protocols.smith()).block("x"))
        loop.connect(x, u := loop.add("u", MONOTONE, actions=actions))
        loop.connect(u, x)
        cut = CutLoop(closed_form(loop))
        return set(offers_of(interconnection_of(cut), cut.cocoercivity, {}))

    assert offered(2) - offered(None) == {"x[0]: uphill"}


def test_the_report_says_how_many_players():
    report = lagged([0.3, 0.4, 0.5]).certify(progress=False)
    assert report.verify()
    assert "with 3 players and any numbers of actions" in str(report)
    with pytest.raises(WiringError, match="treats channels differently"):
        lagged(1).replace("p", Gain([1, 2])).certify()


def test_populations_in_every_monotone_game():
    smith = schemes.mean_dynamics(AnyGame(0), protocols.smith()).certify()
    assert smith.converges
    assert not smith.certified
    assert smith.verify()
    strict = schemes.mean_dynamics(AnyGame(-0.1), protocols.smith()).certify()
    assert (strict.limit, strict.verify()) == ("Nash equilibrium", True)
    assert not schemes.mean_dynamics(AnyGame(0.1), protocols.smith()).certify().converges
    assert schemes.induced(AnyGame(0)).certify().certified


def test_an_uncertainty_beside_a_known_game():
    def uncertain(size):
        return lagged(0.6, game=AnyGame(lipschitz=size), known=games.matching_pennies())

    report = uncertain(0.05).certify(progress=False)
    assert report.verify()
    assert "with actions (2, 2)" in str(report)
    assert "the Nash distribution of the sum of the games" in str(report)
    error = uncertain(0.5).certify(progress=False).counterexample
    assert constants_of(error)[1] <= 0.5 + 1e-12
    assert uncertain(0.5).replace("u", GameMap(error)).equilibrium().stability == "unstable"


def test_no_digits_of_a_limit_are_given():
    report = lagged(1, actions=2).replace("p", Gain(0.5)).certify()
    assert report.limit == "rest point"
    assert "converge to one point." in str(report)
    assert "rounds to" not in report.latex()


@pytest.mark.parametrize(
    "ask",
    [
        lambda loop: loop.simulate(1),
        lambda loop: loop.sweep({"temperature": [1]}, 1),
        lambda loop: loop.euler(3, step=0.1),
        lambda loop: loop.play(3, step=0.1),
        lambda loop: loop.lyapunov_exponents(1),
        lambda loop: loop.learner(step=0.1),
        Diagram.flatten,
        Diagram.equilibrium,
        Diagram.equilibria,
        Diagram.critical_temperature,
        Diagram.critical_step,
        Diagram.branch,
        Diagram.linearise,
        Diagram.to_control,
    ],
)
@pytest.mark.parametrize("actions", [None, 3])
def test_what_needs_one_game_says_so(ask, actions):
    with pytest.raises(NashloopError, match="'u' stands for every game of a class"):
        ask(lagged(1, actions=actions))


def test_other_refusals():
    run = lagged(1, game=GameMap(games.matching_pennies())).simulate(1)
    with pytest.raises(NashloopError, match="one game's rest point"):
        lagged(1).certify().lyapunov(run)
    with pytest.raises(NashloopError, match="every game of a class"):
        falsify(MONOTONE, actions=2)
    with pytest.raises(BlockError, match="an AnyGame is a block"):
        GameMap(MONOTONE)
    assert "boxes" in lagged(1, actions=2).replace("x", Projection(0, 1)).certify().reason


@pytest.mark.parametrize(
    ("constants", "message"),
    [((0, -1), "0 or more"), ((-2, 1), "no game has"), ((math.nan,), "hypo"), ((0, "1"), "lips")],
)
def test_bad_constants(constants, message):
    with pytest.raises(BlockError, match=message):
        AnyGame(*constants)


def test_it_is_saved_written_and_drawn(tmp_path):
    loop = lagged(1, game=AnyGame(0.25, 2))
    loop.save(tmp_path / "design.json")
    assert Diagram.load(tmp_path / "design.json").block("u") == AnyGame(0.25, 2)
    assert r"\mu = 0.25" in loop.latex()
    assert "L &= 2" in loop.latex()
    assert loop._repr_svg_().startswith("<")
    assert f"for every such game $u$ {ANY_SIZE}" in loop.certify().latex()


def test_a_composed_report_pickles():
    report = schemes.smooth_fictitious_play(MONOTONE).certify(progress=False)
    assert report.method == "composed inequalities"
    assert pickle.loads(pickle.dumps(report)).verify()


def test_tune_filter_for_a_class():
    tuned = design.tune_filter(AnyGame(1, 2), 0.6, aim="proof", progress=False)
    assert tuned.report.verify()
    assert ANY_SIZE in str(tuned)
    fastest = design.tune_filter(AnyGame(1, 2), 0.6)
    assert fastest.critical_temperature == 0.5
    assert fastest.decay_rate >= tuned.decay_rate > 0
    in_one = fastest.loop.replace("u", GameMap(Game.symmetric(np.eye(2))))
    assert fastest.decay_rate <= 1e-9 - in_one.equilibrium().eigenvalues.real.max()
    with pytest.raises(NashloopError, match=r"there is none.*several rest points"):
        design.tune_filter(AnyGame(1, 2), 0.4, aim="proof", progress=False)
