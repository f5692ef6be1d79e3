"""Boxes and masses from the blocks to the plots, against closed forms and plain SciPy."""

import json
from dataclasses import dataclass

import control as ct
import numpy as np
import plain_sets
import pytest
from matplotlib import pyplot as plt
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.optimize import approx_fprime

from nashloop.blocks import (
    ActionSet,
    BlockError,
    Box,
    Constant,
    DiscountedIntegrator,
    Game,
    MirrorMap,
    NashloopError,
    Projection,
    Saturation,
    Simplex,
    SoftMax,
    SparseMax,
    WiringError,
)
from nashloop.blocks.choice.mirror_map import MirrorFunction
from nashloop.blocks.core.matrices import dense
from nashloop.interconnect import Diagram, Report
from nashloop.interconnect.simulation.kernel.stage_table import PYTHON, compiled_stage
from nashloop.library import games, plots, protocols, schemes

RIVALS = Game.affine([[-10, 10], [10, -10]], [500, -500], [Box(-100, 100)] * 2)
ROTATION = Game.affine([[0, 1], [-1, 0]], 0, [Box(-5, 5)] * 2)
COURNOT, CAPPED = games.cournot(10, [1, 2, 3]), games.cournot(10, [1, 2, 3], capacities=2.5)
ROADS = Game.affine(-np.diag([1, 2, 2]), [0, 0, -20], Simplex(3, mass=6))  # rests at (4, 2, 0)
MIXED = [("simplex", 3, 6.0), ("box", np.array([-1.0, 2]), np.array([3.0, 2.5])), ("simplex", 2, 1)]
WASHOUT = ct.tf([1, 0], [1, 1])
REGULARISED, NASH = "Euclidean-regularised equilibrium", "Nash equilibrium"

LIMITS = [
    (schemes.mirror_descent(RIVALS, temperature=0.5), [1000 / 41, -1000 / 41], REGULARISED),
    (schemes.mirror_descent(ROTATION, discounted=False, adjustment=WASHOUT), [0, 0], NASH),
    (schemes.gradient_play(COURNOT), [3, 2, 1], NASH),
    (schemes.gradient_play(CAPPED, step=0.3), [2.5, 13 / 6, 7 / 6], NASH),
    (schemes.mirror_descent(CAPPED, 2, discounted=False), [2.5, 13 / 6, 7 / 6], NASH),
    (schemes.exp_rl(CAPPED), [2.5, 13 / 6, 7 / 6], NASH),
    (schemes.gradient_play(CAPPED).discretise(0.2), [2.5, 13 / 6, 7 / 6], NASH),
    (schemes.gradient_play(ROADS), [4, 2, 0], NASH),
    (schemes.exp_rl(ROADS), [4, 2, 0], NASH),
]


@pytest.mark.parametrize(("loop", "limit", "name"), LIMITS)
def test_a_limit_is_proved_named_and_reached(loop, limit, name, tmp_path):
    loop.certify().save(tmp_path / "proof.json")
    report = Report.load(tmp_path / "proof.json")
    assert report.certified
    assert report.verify()
    assert not report.assumptions
    assert report.limit == name
    digits = ", ".join(f"{amount:.4f}" for amount in limit)
    assert f"{name}, ({digits})" in str(report)
    assert f"{limit[0]:.4f}" in report.latex()
    rest = loop.equilibrium()
    assert rest.label == name
    assert rest["x"] == pytest.approx(limit, abs=1e-8)
    run = loop.simulate(200, {"z": 0.3})
    assert run["x"][-1] == pytest.approx(limit, abs=1e-5)
    assert run.outcome().kind == "converged"


def test_an_orbit_has_no_proof():
    loop = schemes.mirror_descent(ROTATION, discounted=False)
    assert not loop.certify().converges
    run = loop.simulate(60, {"x": [3, 0]})
    assert run["x"] == pytest.approx(3 * np.c_[np.cos(run.t), -np.sin(run.t)], abs=1e-4)
    assert run.outcome().kind == "cycling"


def mixed_loop(regulariser):
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(7, 7)) - 2 * np.eye(7), rng.normal(size=7)
    game = Game.affine(A, b, plain_sets.ours(MIXED))
    return A, b, schemes.mirror_descent(game, temperature=[1, 2, 3], regulariser=regulariser)


@pytest.mark.parametrize("regulariser", ["euclidean", "entropy"])
def test_compiled_runs_and_sweeps_of_a_mixed_game_are_those_of_scipy(regulariser):
    A, b, loop = mixed_loop(regulariser)
    assert all(compiled_stage(stage) is not PYTHON for stage in loop.flatten().stages)

    def final(temperatures):
        def choose(z):
            return plain_sets.mirror(MIXED, regulariser, z, temperatures)

        solved = solve_ivp(lambda t, z: A @ choose(z) + b - z, (0, 2), b, rtol=1e-11, atol=1e-11)
        return choose(solved.y[:, -1])

    assert loop.simulate(2, {"z": b})["x"][-1] == pytest.approx(final([1, 2, 3]), abs=1e-5)
    sweep = loop.sweep({"temperature": [0.3, 1, 4]}, 2, initial={"z": b}, progress=False)
    assert sweep.final["x"] == pytest.approx(np.array([final(0.3), final(1), final(4)]), abs=1e-5)


@pytest.mark.parametrize("regulariser", ["euclidean", "entropy"])
def test_a_mirror_map_has_its_jacobian_its_divergence_and_its_constant(regulariser):
    block = MirrorMap(plain_sets.ours(MIXED), [1, 2, 3], regulariser)
    function = block.realise((3, 2, 2), (3, 2, 2)).output
    for z, other in 3 * np.random.default_rng(1).normal(size=(20, 2, 7)):
        x, rest = function(0, z), function(0, other)
        assert x == pytest.approx(plain_sets.mirror(MIXED, regulariser, z, [1, 2, 3]))
        slopes = approx_fprime(z, lambda z: function(0, z))
        assert dense(function.jacobian(0, z)) == pytest.approx(slopes, abs=1e-5)
        rise = approx_fprime(z, lambda *at: function.divergence(*at).sum(), 1e-7, rest, other)
        assert rise == pytest.approx(x - rest, abs=1e-4)
        assert (x - rest) @ (z - other) >= block.certificate().output_index * sum((x - rest) ** 2)


@pytest.mark.parametrize("regulariser", ["euclidean", "entropy"])
def test_a_run_starts_from_amounts(regulariser):
    start = [1, 2, 3, -0.5, 2.4, 0.9, 0.1]
    run = mixed_loop(regulariser)[2].simulate(1, {"x": start})
    assert run["x"][0] == pytest.approx(start)


@pytest.mark.parametrize("players", [2, 800])
def test_mu_is_taken_along_each_sets_own_tangent_space(players):
    crowding = np.array([[5.0, 6], [6, 5]])  # its eigenvalues are 11 along (1, 1), and −1 across
    matrix = sparse.block_diag([crowding] * (players - 1) + [crowding / 4])
    populations = [Simplex(2, 3)] * players
    assert Game.affine(matrix, 0, populations).hypomonotonicity() == pytest.approx(-0.25)
    mixed = [*populations[1:], Box(0, [1, 9])]
    assert Game.affine(matrix, 0, mixed).hypomonotonicity() == pytest.approx(11 / 4)


@pytest.mark.parametrize(
    ("sets", "regulariser", "threshold"),
    [(Box(-3, 7), "euclidean", 2), (Box(-5, 5), "entropy", 5), (Simplex(2, 6), "entropy", 6)],
)
def test_the_certified_temperature_is_where_a_second_rest_point_appears(
    sets, regulariser, threshold
):
    game = Game.affine(2 * np.eye(sets.size), 0, sets)
    loop = schemes.mirror_descent(game, temperature=0.9 * threshold, regulariser=regulariser)
    assert loop.certified_temperature(effort="quick") == pytest.approx(threshold, rel=2e-3)
    assert loop.certify().refuted


def test_a_witness_is_in_amounts(tmp_path):
    game = Game.affine([[0, 2], [2, 0]], [0.1, 0], [Box(-5, 5), Box(-3, 7)])
    schemes.mirror_descent(game).certify().save(tmp_path / "proof.json")
    report = Report.load(tmp_path / "proof.json")
    rest_points = sorted(map(tuple, report.witness.strategies))
    assert np.array(rest_points) == pytest.approx(np.array([[-5, -3], [-1 / 30, -1 / 15], [5, 7]]))
    assert "(-5.0000, -3.0000)" in str(report)
    assert "-5.0000" in report.latex()
    assert report.converges
    assert report.verify()


def test_a_growing_mode_names_the_users_player():
    game = Game.affine(-np.eye(3), 0, [Box(0, [1, 2]), Box(0, 3)])
    growing = ct.ss([[1]], [[0, 0, 1]], [[0], [0], [1]], np.zeros((3, 3)))
    assert schemes.mirror_descent(game, adjustment=growing).certify().witness.player == 1


def test_the_proof_finds_the_weights_of_many_masses():
    masses = 10 ** np.random.default_rng(0).uniform(-2, 4, 400)

    def crowding(x):
        return -np.tile(x.reshape(-1, 2).sum(axis=0), len(masses))

    game = Game.from_function(crowding, [Simplex(2, m) for m in masses], hypomonotonicity=0)
    report = schemes.exp_d_rl(game, temperature=0.01).certify()
    assert report.reaches_nash_distribution
    assert report.verify()
    assert report.proof.weights["x"] == pytest.approx(masses / masses.max())


def test_a_potential_with_masses_and_a_box_proves_convergence():
    sets = [Simplex(2, 6), Box(-2, 2)]
    game = Game.from_function(lambda x: x**3 / 30, sets, potential=lambda x: sum(x**4) / 120)
    loop = schemes.exp_d_rl(game)
    report = loop.certify(effort="quick", refute=False)
    assert report.method == "potential"
    assert not report.certified
    assert report.verify()
    values = report.lyapunov(loop.simulate(5, {"z": [0.1, 0, 1]}, np.linspace(0, 5, 20)))
    assert (np.diff(values) < 0).all()


def test_a_declared_constant_is_tested_on_the_whole_box_and_holds_only_there():
    def valley(sets):  # monotone up to 2
        return Game.from_function(lambda x: (x - 2) ** 2, sets, hypomonotonicity=0)

    loop = schemes.mirror_descent(valley(Box(0, 2)))
    assert loop.certify().certified
    assert loop.equilibrium()["x"] == pytest.approx([1])
    assert "breaks what it declares" in schemes.mirror_descent(valley(Box(0, 4))).certify().reason
    wider = loop.replace("x", Projection(0, 2.001)).certify()
    assert not wider.converges
    assert "has boxes or masses" in wider.reason


def test_a_function_is_handed_only_points_of_its_box():
    def payoffs(x):
        assert 0 <= x[0] <= 1
        return np.sqrt(x) + 1

    loop = schemes.mirror_descent(Game.from_function(payoffs, Box(0, 1)))
    assert loop.equilibrium()["x"] == [1]
    assert loop.replace("x", Projection(-5, 5)).simulate(20)["x"][-1] == pytest.approx([2])


def test_the_constants_of_a_game_of_shares_do_not_hold_for_a_mass():
    loop = schemes.exp_d_rl(games.congestion()).replace("x", MirrorMap(Simplex(3, 2)))
    assert not loop.certify(effort="quick").converges


@pytest.mark.parametrize("sets", [[Box(0, 1)] * 2, [2]])
def test_a_mirror_map_with_other_equations_has_no_proof(sets):
    class Steeper(MirrorFunction):
        def __call__(self, t, values):
            return super().__call__(t, 100 * values)

    class Changed(MirrorMap):
        def _function(self, layout, temperatures):
            return Steeper(self._sets, temperatures, self.regulariser)

    loop = schemes.mirror_descent(Game.affine(0.5 * np.eye(2), 0, sets), regulariser="entropy")
    assert loop.certify().certified
    assert "changes the equations" in loop.replace("x", Changed(sets)).certify().reason


def test_a_limit_in_a_smaller_box_than_the_games_is_not_called_its_equilibrium():
    loop = schemes.gradient_play(COURNOT).replace("x", Projection(0, 2.5))
    assert loop.certify().limit == loop.equilibrium().label == "rest point"


def test_exploitability_is_the_gain_along_the_payoffs():
    run = schemes.gradient_play(CAPPED).simulate(1, {"x": [2, 2, 2]})
    assert run.exploitability()[0] == pytest.approx(0.5 * 1 + 0 + 2 * 1)  # payoffs (1, 0, −1)
    run = schemes.gradient_play(ROADS).simulate(1, {"x": [1, 2, 3]})
    assert run.exploitability()[0] == pytest.approx(2 * (4 - 1) + 3 * (26 - 1))


def test_a_score_that_unwinds_is_not_convergence():
    loop = schemes.mirror_descent(Game.affine([[-1]], 0.5, Box(0, 1)), discounted=False)
    assert loop.simulate(50, {"z": 0.6}).outcome().kind == "converged"
    assert loop.simulate(50, {"z": 40}).outcome().kind == "undecided"


def test_populations_put_out_amounts():
    loop = schemes.mean_dynamics(ROADS, protocols.smith())
    assert loop.simulate(50)["amounts"][-1] == pytest.approx([4, 2, 0], abs=1e-5)
    assert loop.certify().limit == loop.equilibrium().label == NASH
    beliefs = schemes.smooth_fictitious_play(ROADS)
    assert beliefs.certify().limit == beliefs.equilibrium().label == "Nash distribution"


@dataclass(frozen=True)
class Disc(ActionSet):
    size = 2

    def tangent(self, move):
        return move

    def project(self, point):
        return point / np.maximum(np.linalg.norm(point, axis=-1, keepdims=True), 1)

    def best_reply(self, payoffs):
        return payoffs / np.maximum(np.linalg.norm(payoffs, axis=-1, keepdims=True), 1e-300)


def test_another_set_runs_and_rests_but_has_no_proof():
    loop = schemes.gradient_play(Game.affine(-np.eye(2), [3, 4], Disc()))
    assert loop.simulate(30)["x"][-1] == pytest.approx([0.6, 0.8])
    assert loop.equilibrium().label == NASH
    assert "has the action set Disc()" in loop.certify().reason


@pytest.mark.parametrize(
    ("attempt", "words"),
    [
        (lambda: Box(2, 1), "the box is empty"),
        (lambda: Projection([0, 3], 2), "the box is empty.*quantity 1"),
        (lambda: Box(1, 1), "no width"),
        (lambda: Box(0, np.inf), "upper bounds"),
        (lambda: Box([0, 0], [1, 1, 1]), "one length"),
        (lambda: Simplex(3, -6), "mass"),
        (lambda: games.cournot(10, [1, 2], capacities=-1), "capacities"),
        (lambda: Game.affine(np.eye(2), 0, Box(0, 1)), "1 × 1"),
        (lambda: MirrorMap(Disc()), "no entropy"),
        (lambda: schemes.mean_dynamics(COURNOT, protocols.smith()), "action set Box"),
    ],
)
def test_a_bad_set_is_named(attempt, words):
    with pytest.raises(BlockError, match=words):
        attempt()


@pytest.mark.parametrize(
    ("attempt", "words"),
    [
        (lambda loop: loop.simulate(1, {"x": [1, 2.6, 1]}), r"\[2.6\] lies outside Box.*player 1"),
        (lambda loop: loop.simulate(1, {"x": [1, 2.5, 1]}), "never reaches a bound"),
        (lambda loop: loop.play(5, step=0.1), "boxes or masses"),
        (lambda loop: loop.learner(step=0.1), "boxes or masses"),
        (lambda loop: plots.unit_square(loop.simulate(1)), "boxes or masses"),
    ],
)
def test_what_needs_other_strategies_says_so(attempt, words):
    with pytest.raises(NashloopError, match=words):
        attempt(schemes.exp_d_rl(CAPPED))


@pytest.mark.parametrize(("game", "choice"), [(ROADS, SoftMax()), (COURNOT, SparseMax())])
def test_shares_are_not_taken_for_amounts(game, choice):
    with pytest.raises(WiringError, match=r"chooses from Simplex.*MirrorMap"):
        schemes.exp_d_rl(game).replace("x", choice).simulate(1)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('"actions":3', '"actions":3000000000000', "sizes disagree"),
        ('"mass":6.0', '"mass":-6.0', "mass"),
        ("Simplex", "Box", "lower"),
    ],
)
def test_a_file_with_a_bad_set_is_refused(old, new, words, tmp_path):
    schemes.exp_d_rl(ROADS).save(path := tmp_path / "design.json")
    assert Diagram.load(path).block("u").game.action_sets == (Simplex(3, 6),)
    text = json.dumps(json.loads(path.read_text("utf-8")), separators=(",", ":"))
    path.write_text(text.replace(old, new, 1), "utf-8")
    with pytest.raises(NashloopError, match=words):
        Diagram.load(path).flatten()


def test_the_axis_holds_the_amounts():
    clipped = Diagram()
    z, x = clipped.add("z", DiscountedIntegrator()), clipped.add("x", Saturation(-100, 100))
    clipped.connect(clipped.add("b", Constant([50, -50])) - x, z)
    clipped.connect(z, x)
    clipped.set_strategies("x")
    for loop in clipped, schemes.mirror_descent(RIVALS):
        ax = plots.strategies(run := loop.simulate(5))
        low, high = ax.get_ylim()
        assert low < run["x"].min() < -20
        assert 20 < run["x"].max() < high
        assert ax.get_ylabel() == "amount"
        plt.close(ax.figure)


def test_a_learners_index_is_in_amounts_and_its_storage_is_said_to_be_in_shares():
    learner = Diagram()
    z, x = learner.add("z", DiscountedIntegrator()), learner.add("x", MirrorMap([Box(0, 10)], 0.5))
    learner.connect(learner.input("u"), z)
    learner.connect(z, x)
    learner.output(x)
    verdict, inequality = str(learner.passivity()).splitlines()[:2]
    assert "ρ = 0.199" in verdict  # just under 4ε/w
    assert "10 times the Bregman divergence of 'x', with strategies counted in shares" in inequality
