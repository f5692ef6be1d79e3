"""The rules for many actions, against brute force and plain SciPy."""

from dataclasses import replace
from itertools import permutations, product

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import softmax

from nashloop.blocks import Game, SparseMax
from nashloop.blocks.choice.many_action_bounds import curvatures
from nashloop.blocks.core.balls import Ball
from nashloop.blocks.games import couplings as coupling_bounds
from nashloop.interconnect import Report
from nashloop.interconnect.certification import Proof
from nashloop.interconnect.certification.check.checker import Checker
from nashloop.interconnect.certification.check.cut_loop import CutLoop, closed_form
from nashloop.interconnect.certification.rules import OneNorm, ShareCaps
from nashloop.interconnect.certification.search.proof_search import Search
from nashloop.library import filters, schemes


def uniform(actions, seed=0):
    return np.random.default_rng(seed).uniform(0, 5, (actions, actions))


def proof_by(rule, loop):
    proved = Search(Checker(CutLoop(closed_form(loop)))).first([rule])
    return proved and proved[0]


def largest_second_difference(A):
    rows, columns = (permutations(range(size), 2) for size in A.shape)
    return max(A[i, k] - A[i, m] - A[j, k] + A[j, m] for (i, j), (k, m) in product(rows, columns))


def ends(game, temperature, starts):
    cuts = np.cumsum(game.actions)[:-1]

    def choose(z):
        return np.concatenate([softmax(scores / temperature) for scores in np.split(z, cuts)])

    runs = (
        solve_ivp(lambda t, z: game.payoff(choose(z)) - z, (0, 60), z, rtol=1e-8) for z in starts
    )
    return np.array([choose(run.y[:, -1]) for run in runs])


@pytest.mark.parametrize(("actions", "temperature"), [(30, 1.3), (100, 1.0)])
def test_first_order_learning_is_certified_far_below_the_plain_sum(actions, temperature, tmp_path):
    game = Game.symmetric(uniform(actions))
    loop = schemes.exp_d_rl(game, temperature=temperature)
    report = loop.certify()
    assert (report.method, report.limit) == ("capped shares", "Nash distribution")
    assert game.hypomonotonicity() / 2 > 3 * temperature
    report.save(tmp_path / "proof.json")
    assert Report.load(tmp_path / "proof.json").verify()
    limits = ends(game, temperature, 50 * np.eye(actions)[:3])
    assert np.abs(limits - report.proof.anchor["x"]).max() < 1e-6
    assert (limits < report.proof.enclosure["x"]).all()


@pytest.mark.parametrize("actions", [40, 350])
@pytest.mark.parametrize(("gain", "excess"), [(0.1, 0), (100, 10)])
def test_any_passive_filter_keeps_the_proof(actions, gain, excess):
    adjustment = filters.high_pass(gain) + excess
    loop = schemes.h_exp_d_rl(Game.symmetric(uniform(actions)), adjustment, temperature=2.55)
    assert proof_by(OneNorm, loop)


def test_the_storage_of_a_proof_by_pinsker_falls():
    loop = schemes.h_exp_d_rl(Game.symmetric(uniform(40)), filters.high_pass(), temperature=2.55)
    report = loop.certify(effort="quick")
    values = report.lyapunov(loop.simulate(5, {"z": 30 * np.eye(40)[0]}))
    assert report.method == "Pinsker"
    assert report.verify()
    assert (np.diff(values) < 0).all()


def test_the_threshold_is_a_quarter_of_the_largest_second_difference():
    A, B = np.random.default_rng(1).uniform(0, 5, (2, 7, 8))
    needed = largest_second_difference((A + B) / 2) / 4
    for factor in (0.999, 1.001):
        loop = schemes.exp_d_rl(Game.bimatrix(A + 1e6, B), temperature=factor * needed)
        check = Checker(CutLoop(closed_form(loop))).applied(OneNorm.check)
        equal = next(OneNorm(Checker(check.loop)).candidates(check.loop.cocoercivity))
        margin = check.margin(equal, check.loop.cocoercivity).floor
        assert margin == pytest.approx(2 * (factor - 1) * needed, rel=1e-3)


def test_a_coupling_found_by_the_range_is_a_bound_too(monkeypatch):
    stack = np.random.default_rng(2).normal(size=(5, 4, 6)) + 100 * np.arange(6)
    exact = [largest_second_difference(A) / 4 for A in stack]
    assert coupling_bounds.couplings(Ball(stack)) == pytest.approx(exact)
    monkeypatch.setattr(coupling_bounds, "_MOST_COMPARISONS", 0)
    rough = coupling_bounds.couplings(Ball(stack))
    assert (exact <= rough).all()
    assert (rough < 4).all()


@pytest.mark.parametrize("rule", [OneNorm, ShareCaps])
@pytest.mark.parametrize("players", [1, 2, 3])
def test_no_proof_where_two_hidden_actions_coordinate(rule, players):
    """The two actions are alike, so they split the starts below ε = 1/2, whatever else there is."""
    A = np.full((14, 14), 0.0)
    A[:2, :2], A[2:] = np.eye(2), -30
    game = Game.symmetric(A) if players == 1 else Game.bimatrix(A, A.T)
    if players == 3:
        pairs = A[:, :, None] / 2 + A[:, None, :] / 2
        game = Game.from_tensors([np.moveaxis(pairs, 0, p) for p in range(3)])
    starts = np.tile(9 * np.eye(14)[:2], players)
    assert np.ptp(ends(game, 0.48, starts), axis=0).max() > 0.2
    assert not proof_by(rule, schemes.exp_d_rl(game, temperature=0.48))
    if rule is OneNorm:
        assert proof_by(rule, schemes.exp_d_rl(game, temperature=0.501))


def test_a_sparse_network_of_players_with_many_actions():
    generator, players = np.random.default_rng(3), 200
    pairs = [(p, (p + step) % players) for p in range(players) for step in (1, -1)]
    game = Game.polymatrix(pairs, generator.uniform(0, 1, (len(pairs), 30, 30)))
    assert proof_by(OneNorm, schemes.exp_d_rl(game, temperature=1.0))


def test_another_choice_map_gets_no_help_from_pinsker():
    game = Game.symmetric(uniform(30))
    loop = schemes.exp_d_rl(game).replace("x", SparseMax(2.55))
    assert not proof_by(OneNorm, loop)
    assert not proof_by(ShareCaps, loop)


def test_the_curvatures_hold_below_the_caps():
    generator = np.random.default_rng(4)
    for x, rest in generator.dirichlet(np.full(8, 0.5), (200, 2)):
        d = curvatures(x * generator.uniform(1, 2, 8), rest * generator.uniform(1, 2, 8))
        assert (x - rest) @ np.log(x / rest) >= d @ (x - rest) ** 2


def test_the_limit_is_enclosed_even_from_a_guess_above_the_caps():
    game = Game.symmetric(uniform(30))
    loop = schemes.exp_d_rl(game, temperature=1.3)
    report, guess = loop.certify(), np.full(30, 0.1 / 29)
    guess[0] = 0.9
    assert guess[0] > report.proof.enclosure["x"][0]
    check = Checker(CutLoop(closed_form(loop))).applied(ShareCaps.check)
    middle, radius = check.enclosed_limit(report.proof, report.margin, np.zeros(30), guess)
    assert radius < 1e-6
    assert np.abs(ends(game, 1.3, np.zeros((1, 30))) - middle).max() < radius + 1e-7


def test_an_edited_proof_fails():
    report = schemes.exp_d_rl(Game.symmetric(uniform(30)), temperature=1.3).certify()
    proof, margin = report.proof, report.margin / 2
    assert replace(report, margin=margin).verify()
    edits = [
        {"enclosure": {"x": proof.enclosure["x"] * 0.9}},
        {"enclosure": {"x": np.ones(30)}},
        {"anchor": {"x": np.roll(proof.anchor["x"], 1)}},
        {"anchor": {"x": proof.anchor["x"] * 0.9}},
        {"constants": {"x": np.array([2.0])}},
        {"anchor": {}},
    ]
    for edit in edits:
        assert not replace(report, margin=margin, proof=replace(proof, **edit)).verify()


@pytest.mark.parametrize("scale", [1.0, 1e-130])
@pytest.mark.parametrize("weight", [1.0, 1e-200])
def test_tiny_weights_do_not_hide_a_coupling(scale, weight):
    """Three players gain by all agreeing, so a cold loop has two stable rest points."""
    tensors = np.zeros((4, 1, 2, 2, 2))
    tensors[1:, 0, 0, 0, 0] = tensors[1:, 0, 1, 1, 1] = scale
    game = Game.from_tensors(list(tensors))
    proof = Proof("Pinsker", {"x": np.array([1.0, weight, weight, weight])})

    def holds(temperature):
        loop = CutLoop(closed_form(schemes.exp_d_rl(game, temperature=temperature * scale)))
        with np.errstate(all="ignore"):
            return Checker(loop).verify(OneNorm.check, proof, scale / 100, None)

    assert not holds(0.05)
    if weight == 1:
        assert holds(2.0)
