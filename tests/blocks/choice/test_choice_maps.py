import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.optimize import brentq
from scipy.special import logsumexp, softmax

from nashloop.blocks import BlockError, RegularisedChoice, SoftMax, SparseMax
from nashloop.interconnect import falsify
from nashloop.library import filters, games, schemes

LAYOUT = (3, 1, 4)


def projection(point):
    clarabel = pytest.importorskip("clarabel")
    size, settings = len(point), clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-13
    constraints = sparse.csc_array(np.vstack([np.ones(size), -np.eye(size)]))
    cones = [clarabel.ZeroConeT(1), clarabel.NonnegativeConeT(size)]
    problem = sparse.eye_array(size, format="csc"), -point, constraints, np.eye(size + 1)[0]
    return np.array(clarabel.DefaultSolver(*problem, cones, settings).solve().x)


def log_barrier(scores):
    """argmax x·y + Σ log xᵢ; the barrier's Hessian diag(1/xᵢ²) is at least the identity."""
    level = brentq(lambda a: (1 / (a - scores)).sum() - 1, scores.max() + 0.5, 99, xtol=1e-14)
    return 1 / (level - scores)


def function_of(block):
    return block.realise(LAYOUT, LAYOUT).output


@given(st.integers(0, 10**6), st.sampled_from([0.1, 1, 10]))
def test_sparsemax_solves_its_quadratic_programme(seed, spread):
    scores = spread * np.random.default_rng(seed).normal(size=8)
    parts = zip(np.split(scores, [3, 4]), (0.5, 1, 2), strict=True)
    expected = np.concatenate([projection(part / temperature) for part, temperature in parts])
    np.testing.assert_allclose(function_of(SparseMax([0.5, 1, 2]))(0, scores), expected, atol=1e-6)


@pytest.mark.parametrize("block", [SparseMax(0.7), RegularisedChoice(log_barrier, 1, 0.7)])
def test_the_declared_inequality_holds(block):
    function, index = function_of(block), block.certificate().output_index
    assert index == 0.7
    for first, second in np.random.default_rng(0).normal(size=(100, 2, 8)):
        change = function(0, first) - function(0, second)
        assert change @ (first - second) >= index * change @ change - 1e-12


@pytest.mark.parametrize(
    "extras",
    [{}, {"potential": logsumexp, "jacobian": lambda y: np.diag(x := softmax(y)) - np.outer(x, x)}],
)
@pytest.mark.parametrize("spread", [1e-3, 1, 1e4])
def test_a_users_soft_max_is_the_soft_max(extras, spread):
    custom = function_of(RegularisedChoice(softmax, 2, [0.5, 1, 2], **extras))
    built_in = function_of(SoftMax([0.5, 1, 2]))
    rest, way = np.random.default_rng(1).normal(size=(2, 8))
    scores, strategy = rest + spread * way, built_in(0, rest)
    np.testing.assert_allclose(custom(0, scores), built_in(0, scores), atol=1e-14)
    slope = custom.jacobian(0, scores).toarray()
    np.testing.assert_allclose(slope, built_in.jacobian(0, scores), atol=1e-9)
    gaps = custom.divergence(scores, strategy, rest), built_in.divergence(scores, strategy, rest)
    np.testing.assert_allclose(*gaps, rtol=1e-7, atol=1e-14)


@pytest.mark.parametrize(
    ("block", "choose", "label"),
    [
        (SparseMax(2), projection, "Euclidean"),
        (RegularisedChoice(log_barrier, 1, 2, label="log-barrier"), log_barrier, "log-barrier"),
    ],
)
def test_equilibria_certificates_and_labels_follow_the_map(block, choose, label):
    game = games.anti_coordination()
    loop = schemes.h_exp_d_rl(game, filters.high_pass()).replace("x", block)
    rest, report = loop.equilibrium(), loop.certify()
    run = loop.simulate(40, initial={"z": [3, 0, -2]}, t_eval=np.linspace(0, 40, 30))
    np.testing.assert_allclose(rest["x"], choose(game.payoff(rest["x"]) / 2), atol=1e-6)
    np.testing.assert_allclose(run["x"][-1], rest["x"], atol=1e-6)
    assert np.abs(rest["x"] - softmax(rest["u"] / 2)).max() > 0.01
    assert report.certified
    assert report.verify()
    assert not report.reaches_nash_distribution
    for text in (str(rest), str(report)):
        assert label in text
        assert "soft-max" not in text
    assert "Nash distribution" not in str(rest)
    energy = report.lyapunov(run)
    assert energy[0] > 0.1
    assert np.diff(energy).max() < 1e-9


def test_a_declared_constant_is_listed_as_an_assumption():
    loop = schemes.exp_d_rl(games.matching_pennies())
    assert "assum" not in str(loop.replace("x", SparseMax()).certify()).lower()
    assert "assum" in str(loop.replace("x", RegularisedChoice(log_barrier, 1)).certify()).lower()


@pytest.mark.parametrize(
    ("block", "expected"), [(SparseMax(), 3.5), (RegularisedChoice(softmax, 2), 1.75)]
)
def test_the_anchored_proof_is_kept_for_the_soft_max(block, expected):
    loop = schemes.exp_d_rl(games.rock_paper_scissors(loss=8))
    assert loop.certified_temperature(effort="quick") < 1.3
    assert loop.replace("x", block).certified_temperature(effort="quick") == pytest.approx(
        expected, rel=0.01
    )


def test_sparsemax_loses_stability_where_its_proof_ends():
    loop = schemes.exp_d_rl(games.rock_paper_scissors(loss=8)).replace("x", SparseMax(5))
    assert loop.critical_temperature() == pytest.approx(3.5, rel=1e-4)


def test_a_users_map_is_a_value():
    block = RegularisedChoice(log_barrier, 1, label="barrier").with_parameter("temperature", 3)
    assert pickle.loads(pickle.dumps(block)) == RegularisedChoice(
        log_barrier, 1, 3, label="barrier"
    )
    assert (block.certificate().basis, block.certificate().output_index) == ("declared", 3)


@pytest.mark.parametrize(
    ("choose", "options", "message"),
    [
        (np.exp, {}, "sums to"),
        (lambda y: y[:2], {}, "shape"),
        (lambda y: y * np.nan, {}, "finite"),
        (lambda y: 1 / 3 + y - y.mean(), {}, "negative"),
        (lambda y: (1 + y**2) / (1 + y**2).sum(), {}, "added to every score"),
        ("softmax", {}, "functions"),
        (softmax, {"constant": 0}, "positive"),
        (softmax, {"label": "soft-max"}, "label"),
    ],
)
def test_a_bad_map_is_refused(choose, options, message):
    loop = schemes.exp_d_rl(games.shapley())
    with pytest.raises(BlockError, match=message):
        loop.replace("x", RegularisedChoice(choose, **{"constant": 1} | options)).simulate(
            1, initial={"z": [3, 0, 0, 0, 0, 0]}
        )


def test_an_overstated_constant_is_falsified():
    assert falsify(RegularisedChoice(softmax, 2), actions=3, trials=100) is None
    assert falsify(RegularisedChoice(softmax, 4), actions=3, trials=100) is not None
