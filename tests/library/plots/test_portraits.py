"""Phase portraits of diagrams: their own runs, basins, the tetrahedron; and missing glyphs."""

import io
import warnings
from itertools import combinations

import numpy as np
import pytest
import topologies
from matplotlib import pyplot as plt
from matplotlib.colors import to_hex
from numpy.testing import assert_allclose
from plot_reading import entries, tagged
from scipy.integrate import solve_ivp
from scipy.special import softmax

from nashloop.blocks import Game, NashloopError, Schedule, SoftMax
from nashloop.interconnect import Diagram
from nashloop.library import filters, games, plots, protocols, schemes

STAG = Game.bimatrix([[4, 0], [3, 2]], [[4, 3], [0, 2]])
FOUR = Game.symmetric(np.diag([1, 1.2, 1.4, 1.6]))


def shade_at(ax, point):
    """Return the legend's entry for the colour that a point is shaded in."""
    keys = {
        to_hex(line.get_color()): line.get_label()
        for line in ax.lines
        if line.get_label()[0] != "_"
    }
    areas = [shade for shade in ax.collections if shade.get_gid() == "basin"]
    (area,) = (shade for shade in areas if shade.get_paths()[0].contains_point(point))
    return keys[to_hex(area.get_facecolor()[0])]


def discounted(game, temperature, x, time):
    def strategies(z):
        return softmax(z.reshape(len(game.actions), -1) / temperature, axis=1).ravel()

    start = temperature * np.log(x)
    run = solve_ivp(lambda _, z: game.payoff(strategies(z)) - z, (0, time), start, rtol=1e-9)
    return strategies(run.y[:, -1])


def test_a_diagram_is_run_from_the_starts_given():
    loop = schemes.exp_d_rl(STAG, temperature=0.2)
    ax = plots.unit_square(loop, starts=[[0.2, 0.9], [0.9, 0.8]], t_final=1, flow=False)
    for line, (p, q) in zip(tagged(ax, "path"), [(0.2, 0.9), (0.9, 0.8)], strict=True):
        end = discounted(STAG, 0.2, [p, 1 - p, q, 1 - q], 1)[::2]
        assert_allclose(line.get_xydata()[[0, -1]], [(p, q), end], atol=1e-5)
    assert len(tagged(ax, "rest")) == 3


@pytest.mark.parametrize("gamma", [0.01, 100])
def test_a_diagrams_own_paths_settle_at_any_rate(gamma):
    ax = plots.simplex(schemes.exp_d_rl(games.rock_paper_scissors(), gamma), flow=False)
    ends = [line.get_xydata()[-1] for line in tagged(ax, "path")]
    assert_allclose(ends, [[0.5, 12**-0.5]] * 6, atol=1e-6)


def test_the_stag_hunts_basins_agree_with_scipy():
    ax = plots.unit_square(schemes.exp_d_rl(STAG, temperature=0.2), basins=True, flow=False)
    near_the_boundary = [(0.72, 0.72), (0.75, 0.75), (0.5, 0.87), (0.5, 0.92), (0.95, 0.5)]
    for p, q in [*np.random.default_rng(0).uniform(0.05, 0.95, (8, 2)), *near_the_boundary]:
        end = discounted(STAG, 0.2, [p, 1 - p, q, 1 - q], 60)
        assert shade_at(ax, (p, q)) == f"ends at ({end[0]:.2f}, {end[2]:.2f})"
    assert sum(entry.startswith("ends") for entry in entries(ax)) == 2
    stag, hare = (
        area.get_paths()[0] for area in ax.collections if area.get_gid() == "proved basin"
    )
    for point, inside in {(0.95, 0.95): [stag], (0.3, 0.4): [hare], (0.7, 0.7): []}.items():
        assert [area for area in (stag, hare) if area.contains_point(point)] == inside


def test_the_replicators_basins_are_where_an_action_pays_most():
    payoffs = np.array([1, 2, 3])
    loop = schemes.exp_rl(Game.symmetric(np.diag(payoffs)))
    ax = plots.simplex(loop.simulate(1), basins=True, flow=False, equilibria=False)
    corners, tried = ax.patches[0].get_xy()[:3], 0
    for x in np.random.default_rng(0).dirichlet([2, 1.5, 1], 200):
        if np.diff(np.sort(payoffs * x))[-1] > 0.04:
            winner = np.eye(3)[np.argmax(payoffs * x)]
            assert shade_at(ax, x @ corners) == "ends at ({:.2f}, {:.2f}, {:.2f})".format(*winner)
            tried += 1
    assert tried > 150


def test_basins_are_of_the_whole_diagram_and_not_of_its_first_order_flow():
    game, bare = games.rock_paper_scissors(8), {"basins": True, "flow": False, "starts": []}
    assert shade_at(plots.simplex(schemes.exp_d_rl(game), **bare), (0.5, 0.6)) == "cycles"
    ax = plots.simplex(schemes.h_exp_d_rl(game, filters.high_pass(3)), **bare)
    assert shade_at(ax, (0.5, 0.6)) == "ends at (0.33, 0.33, 0.33)"


@pytest.mark.parametrize(
    ("loop", "initial"),
    [
        (topologies.separate_learners(), lambda x: {"ann.x": 1 / 3, "bob.x": x}),
        (schemes.smooth_fictitious_play(games.shapley()), lambda x: {"b": [1 / 3] * 3 + x}),
        (
            schemes.mean_dynamics(games.shapley(), protocols.smith()),
            lambda x: {"x": [1 / 3] * 3 + x},
        ),
    ],
)
def test_players_who_are_not_shown_start_at_equal_shares(loop, initial):
    ax = plots.simplex(loop, player=1, starts=(x := [0.7, 0.2, 0.1]), t_final=2, equilibria=False)
    from_run = plots.simplex(loop.simulate(2, initial(x)), player=1, equilibria=False)
    assert_allclose(*(tagged(one, "path")[0].get_xydata() for one in (ax, from_run)), atol=1e-9)
    assert ax.get_legend().get_title().get_text() == "others start at equal shares"


def corners_of(ax):
    ends = dict(zip(combinations(range(4), 2), tagged(ax, "edge"), strict=True))
    return np.array([ends[0, 1].get_xydata()[0], *(ends[0, k].get_xydata()[1] for k in (1, 2, 3))])


@pytest.mark.parametrize("view", [(18, 22), (0, 0), (50, 200), (-30, 70)])
def test_the_tetrahedron_is_a_view_of_a_regular_one_and_paths_are_barycentric(view):
    run = schemes.exp_d_rl(FOUR).simulate(3, {"z": [3, 0, 1, 2]})
    corners = corners_of(ax := plots.tetrahedron(run, view=view, equilibria=False))
    centred = corners - corners.mean(axis=0)
    assert_allclose(centred.T @ centred, np.eye(2) / 2, atol=1e-12)  # so from any side
    assert_allclose(tagged(ax, "path")[0].get_xydata(), run["x"] @ corners)
    nearest = [np.linalg.norm(corners - text.get_position(), axis=1).argmin() for text in ax.texts]
    assert nearest == [0, 1, 2, 3]


def test_the_tetrahedron_dashes_its_hidden_edge_and_colours_paths_by_their_ends():
    starts = [[0.7, 0.1, 0.1, 0.1], [0.25] * 4, [0.1, 0.1, 0.1, 0.7]]
    ax = plots.tetrahedron(schemes.exp_d_rl(FOUR, temperature=0.2), basins=True, starts=starts)
    assert [line.get_linestyle() for line in tagged(ax, "edge")] == ["-"] * 4 + ["--", "-"]
    for line, x in zip(paths := tagged(ax, "path"), starts, strict=True):
        end = discounted(FOUR, 0.2, x, 60)
        assert line.get_label() == "ends at ({:.2f}, {:.2f}, {:.2f}, {:.2f})".format(*end)
    assert paths[0].get_color() != paths[1].get_color() == paths[2].get_color()


RPS = schemes.exp_d_rl(games.rock_paper_scissors())


def replies():
    loop = schemes.smooth_fictitious_play(games.rock_paper_scissors())
    loop.set_strategies("x")
    return loop


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: plots.tetrahedron(RPS), "4 actions, but player 0 has 3; use simplex"),
        (lambda: plots.simplex(schemes.exp_d_rl(FOUR)), "use tetrahedron"),
        (lambda: plots.tetrahedron(schemes.exp_d_rl(FOUR), view=30), "elevation and an azimuth"),
        (lambda: plots.simplex(RPS, starts=[[0.5, 0.5]]), "rows of 3 probabilities"),
        (lambda: plots.simplex(RPS, starts=[1, 1, 1]), "sums to 3"),
        (lambda: plots.simplex(RPS, starts=[1, 0, 0]), "probability 0"),
        (lambda: plots.simplex(RPS, t_final=0), "t_final must be positive"),
        (lambda: plots.simplex(RPS, basins="yes"), "True or False"),
        (lambda: plots.simplex(replies()), "cannot start from strategies.*'b'"),
    ],
)
def test_a_wrong_request_is_named_and_opens_no_figure(call, message):
    with pytest.raises(NashloopError, match=message):
        call()
    assert not plt.get_fignums()


def lone_block(name):
    loop = Diagram()
    loop.connect(loop.input(), loop.add(name, SoftMax()))
    return loop


def labelled(word):
    return schemes.exp_d_rl(games.rock_paper_scissors().named(labels=[[word, "b", "c"]]))


@pytest.mark.parametrize(
    "plot",
    [
        lambda word: plots.strategies(labelled(word).simulate(1)),
        lambda word: plots.simplex(labelled(word), flow=False, starts=[]),
        lambda word: plots.diagram(lone_block(word)),
    ],
)
@pytest.mark.parametrize(("word", "count"), [("石头剪刀", 1), ("Ωμέγα", 0)])
def test_missing_glyphs_give_one_warning(plot, word, count):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        figure = plot(word).figure
        for kind in ("png", "svg", "pdf"):
            figure.savefig(io.BytesIO(), format=kind)
    assert [word in str(warning.message) for warning in caught] == [True] * count


def test_a_font_further_down_the_list_supplies_a_glyph():
    with warnings.catch_warnings(), plt.rc_context({"font.family": ["DejaVu Sans", "STIXGeneral"]}):
        warnings.simplefilter("error")
        plots.diagram(lone_block("\N{SCRIPT SMALL G}")).figure.savefig(io.BytesIO())
    with pytest.warns(UserWarning, match="fonts lack"):
        plots.diagram(lone_block("\N{SCRIPT SMALL G}"))


def test_a_portrait_waits_for_a_late_change_of_temperature():
    quench = Schedule([0, 300], [5, 0.05], "steps")
    loop = schemes.exp_d_rl(Game.symmetric(np.diag([1, 2, 3])), temperature=quench)
    assert "ends at (0.00, 0.00, 1.00)" in entries(plots.simplex(loop, basins=True, starts=[]))


def test_a_portrait_of_a_game_alone_asks_for_learners():
    with pytest.raises(NashloopError, match="got Game; give it learners"):
        plots.simplex(games.rock_paper_scissors())
