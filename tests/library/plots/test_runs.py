"""Plots of runs: over time, on the simplex and the square, and the Lyapunov function."""

import io
import re
from xml.etree import ElementTree

import numpy as np
import pytest
import topologies
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose
from plot_reading import curves, entries, printed, tagged
from scipy.optimize import brentq

from nashloop.blocks import (
    DiscountedIntegrator,
    EntMax,
    Game,
    GameMap,
    NashloopError,
    Sine,
    SoftMax,
)
from nashloop.interconnect import Diagram, stack
from nashloop.library import filters, games, plots, protocols, schemes
from nashloop.library.plots.first_order_flow import FirstOrderFlow
from nashloop.library.plots.players import learners

BARE = {"equilibria": False, "flow": False}


def run_of(game, **options):
    start = np.linspace(1, 0, sum(game.actions)) ** 2
    return schemes.exp_d_rl(game, **options).simulate(5, initial={"z": start})


@pytest.mark.parametrize(("plot", "name"), [(plots.strategies, "x"), (plots.scores, "z")])
def test_curves_are_the_runs_values(plot, name):
    run, axes = run_of(games.shapley()), plt.subplots()[1]
    assert plot(run, ax=axes) is axes
    assert_allclose([line.get_ydata() for line in curves(axes)], run[name].T)
    assert entries(axes)[4] == "player 1: paper"
    (only,) = curves(plot(run, players=1, actions=[2]))
    assert_allclose(only.get_xydata(), np.column_stack([run.t, run[name][:, 5]]))


def test_separate_learners_get_the_games_order_and_names():
    game = Game.bimatrix(np.eye(2), -np.eye(2)).named(
        players=["Row", "Col"], labels=[["a", "b"], ["c", "d"]]
    )
    loop = Diagram()
    second, first = (loop.add(name, topologies.learner()) for name in ("second", "first"))
    u = loop.add("u", GameMap(game))
    loop.connect(stack(first, second), u)
    loop.connect(u.player(0), first)
    loop.connect(u.player(1), second)
    run = loop.simulate(2, initial={"first.z": [1, 0]})
    ax = plots.scores(run)
    assert entries(ax) == ["Row: a", "Row: b", "Col: c", "Col: d"]
    assert_allclose(curves(ax)[0].get_ydata(), run["first.z"][:, 0])


def test_scores_are_what_the_choice_map_reads_and_a_varying_source_has_no_flow():
    loop = Diagram()
    z, x = loop.add("z", DiscountedIntegrator()), loop.add("x", SoftMax())
    u, wave = loop.add("u", GameMap(games.anti_coordination())), loop.add("w", Sine([1, 0, 0]))
    loop.connect(2 * z - wave, x)
    loop.connect(x, u)
    loop.connect(u, z)
    run = loop.simulate(3)
    assert_allclose(curves(plots.scores(run))[0].get_ydata(), 2 * run["z"][:, 0] - np.sin(run.t))
    assert_allclose(curves(plots.signal(run, "w"))[0].get_ydata(), np.sin(run.t), atol=1e-12)
    assert entries(plots.simplex(run)) == ["start"]
    with pytest.raises(NashloopError, match="varies in time"):
        plots.simplex(run, flow=True)


def test_several_runs_differ_in_their_dashes():
    ax = plots.strategies(
        {"hot": run_of(games.jordan()), "cold": run_of(games.jordan(), temperature=0.1)}
    )
    assert [line.get_linestyle() for line in curves(ax)] == ["-"] * 6 + ["--"] * 6
    assert entries(ax)[-2:] == ["hot", "cold"]


def test_no_two_runs_share_their_dashes():
    ax = plots.strategies([run_of(games.rock_paper_scissors())] * 7)
    page = io.StringIO()
    ax.figure.savefig(page, format="svg")
    assert len(set(re.findall(r"stroke-dasharray: ([^;]+)", page.getvalue()))) == 6  # one is solid


def test_a_crowd_is_cut_short_and_says_so():
    ring = Game.polymatrix({(p, (p + 1) % 150): np.eye(2) for p in range(150)})
    ax = plots.strategies(run_of(ring))
    assert len(curves(ax)) == 200
    assert ax.get_legend().get_title().get_text() == "the first 100 of 150 players"


@pytest.mark.parametrize("plot", [plots.strategies, plots.scores, plots.simplex])
def test_labels_stay_text(plot):
    labels = ["$5 or $10", "_hidden", r"$\nonsense{$"]
    shown = printed(plot({"_$run$": run_of(games.anti_coordination().named(labels=[labels]))}))
    assert {*labels, "_$run$"} <= set(shown)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("plot", [plots.strategies, plots.simplex, plots.diagram])
def test_control_characters_leave_a_well_formed_svg(plot):
    odd = "a\x00\x1b\x9b\udc80\uffffb"
    game = games.anti_coordination().named(title=odd, labels=[[odd, "c", "d"]])
    loop = schemes.exp_d_rl(game)
    loop.connect(loop["x"], loop.add(odd, DiscountedIntegrator()))
    ax = plot(loop if plot is plots.diagram else {odd: loop.simulate(1)})
    page = io.BytesIO()
    with plt.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(page, format="svg")
    assert f"a{'�' * 5}b" in "".join(ElementTree.fromstring(page.getvalue()).itertext())


def test_a_path_on_the_simplex_is_barycentric():
    run = run_of(games.shapley())
    ax = plots.simplex(run, player=1)
    corners = ax.patches[0].get_xy()[:3]
    assert_allclose(tagged(ax, "path")[0].get_xydata(), run["x"][:, 3:] @ corners)
    nearest = [np.linalg.norm(corners - text.get_position(), axis=1).argmin() for text in ax.texts]
    assert [text.get_text() for text in ax.texts[:3]] == ["rock", "paper", "scissors"]
    assert nearest[:3] == [0, 1, 2]


def test_every_rest_point_of_a_coordination_game_is_marked_by_its_stability():
    run = run_of(Game.bimatrix(np.eye(2), np.eye(2)), temperature=0.25)
    ax = plots.unit_square(run)
    p = brentq(lambda p: p - 1 / (1 + np.exp((1 - 2 * p) / 0.25)), 0.6, 1)
    marks = tagged(ax, "rest")
    assert_allclose(
        [m.get_xydata()[0] for m in marks], [[1 - p] * 2, [0.5] * 2, [p] * 2], atol=1e-5
    )
    assert [mark.get_markerfacecolor() == "white" for mark in marks] == [False, True, False]
    assert_allclose(tagged(ax, "path")[0].get_xydata(), run["x"][:, [0, 2]])
    assert "first-order flow" in entries(ax)


def test_two_diagrams_that_disagree_on_stability_both_show():
    game = games.rock_paper_scissors(8)
    loops = schemes.exp_d_rl(game), schemes.h_exp_d_rl(game, filters.high_pass())
    ax = plots.simplex([loop.simulate(1, initial={"z": [1, 0, 0]}) for loop in loops], flow=False)
    assert [mark.get_markerfacecolor() == "white" for mark in tagged(ax, "rest")] == [True, False]
    ax.figure.draw_without_rendering()
    assert ax.get_position().width > 0.4
    assert ax.get_legend().get_window_extent().x1 <= ax.figure.bbox.x1


def test_a_second_call_adds_a_path_in_a_new_colour():
    ax = plots.simplex(run_of(games.anti_coordination()), **BARE)
    plots.simplex(run_of(games.anti_coordination(), temperature=0.2), ax=ax, **BARE)
    assert len({line.get_color() for line in tagged(ax, "path")}) == 2
    assert len(ax.texts) == 3


@pytest.mark.parametrize(
    "build",
    [
        lambda game: schemes.exp_d_rl(game, 2, 0.5),
        lambda game: schemes.h_exp_d_rl(game, filters.band_pass(3), 2, 0.5),
        lambda game: schemes.induced(game, 2, 0.5),
    ],
)
def test_the_flow_is_the_induced_replicator_equation(build):
    game, x = games.monocyclic_rock_paper_scissors(), np.array([0.6, 0.1, 0.3])
    drive = 2 * (game.payoff(x) / 0.5 - np.log(x))
    flat = build(game).flatten()
    assert_allclose(FirstOrderFlow(flat, learners(flat))([x]), x * (drive - x @ drive))


def test_the_streamlines_of_entmax_follow_its_closed_form():
    game = games.monocyclic_rock_paper_scissors()
    run = schemes.exp_d_rl(game).replace("x", EntMax(2)).simulate(1)
    ax = plots.simplex(run, flow=True, equilibria=False)
    corners = next(patch for patch in ax.patches if patch.get_gid() == "simplex").get_xy()[:3]
    cosines = []
    for line in ax.collections[0].get_segments():
        for start, step in zip(line, np.diff(line, axis=0), strict=False):
            x = np.linalg.solve(np.vstack([corners.T, np.ones(3)]), [*(start + step / 2), 1])
            if x.min() > 0.05 and np.abs(x - 1 / 3).max() > 0.2 and step.any():
                root = np.sqrt(x)
                drive = game.payoff(x) / 2 - 2 * root
                velocity = root * (drive - root @ drive / root.sum()) @ corners
                cosines.append(velocity @ step / np.linalg.norm(velocity) / np.linalg.norm(step))
    assert len(cosines) > 50
    assert min(cosines) > 0.999


def test_the_lyapunov_function_falls_along_a_run():
    loop = topologies.second_order()
    report, run = loop.certify(), loop.simulate(10, initial={"z": [5, 0, 0]})
    (line,) = curves(plots.lyapunov(report, run))
    assert_allclose(line.get_ydata(), report.lyapunov(run))
    assert (np.diff(line.get_ydata()) < 0).all()
    with pytest.raises(NashloopError, match="not certified"):
        plots.lyapunov(loop.replace("x", SoftMax(1)).certify(sharper=False), run)


def smith_run():
    return schemes.mean_dynamics(games.shapley(), protocols.smith()).simulate(1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: plots.simplex(run_of(games.jordan())), "has 2; use unit_square"),
        (lambda: plots.unit_square(run_of(games.shapley())), "has 3; use simplex"),
        (lambda: plots.unit_square(run_of(games.anti_coordination())), "two players"),
        (lambda: plots.unit_square(run_of(games.jordan()), players=(1, 1)), "different"),
        (lambda: plots.simplex(run_of(games.shapley()), player=2), "numbered from 0"),
        (lambda: plots.simplex(run_of(games.shapley()), flow=True), "not shown"),
        (lambda: plots.simplex(run_of(games.shapley()), equilibria=[0.3]), "equilibria is"),
        (lambda: plots.strategies(run_of(games.shapley()), actions=3), "3 action"),
        (lambda: plots.strategies(topologies.first_order()), "got Diagram"),
        (lambda: plots.strategies([]), "got none"),
        (lambda: plots.strategies(run_of(games.jordan()), ax="left"), "one Matplotlib Axes"),
        (lambda: plots.signal(run_of(games.jordan()), "y"), "no signal is named 'y'"),
        (lambda: plots.scores(smith_run()), "no scores"),
        (lambda: plots.lyapunov(run_of(games.jordan()), None), "certify"),
    ],
)
def test_a_wrong_request_is_named_and_opens_no_figure(call, message):
    with pytest.raises(NashloopError, match=message):
        call()
    assert not plt.get_fignums()
