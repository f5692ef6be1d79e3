"""Plots of designs: filters, bifurcations, sweeps and sampled play."""

import control as ct
import numpy as np
import pytest
from matplotlib.colors import to_hex
from numpy.testing import assert_allclose
from plot_reading import curves, entries, printed, tagged

from nashloop.blocks import LTI, Game, GameMap, NashloopError
from nashloop.interconnect.analysis.side_branches import Branches
from nashloop.library import filters, games, plots, protocols, schemes

START = {"z": [1, 0.25, 0]}


def rps(loss=8):
    return schemes.exp_d_rl(games.rock_paper_scissors(loss))


def violations(ax):
    return [line.get_xydata()[0] for line in ax.lines if line.get_marker() == "X"]


def test_the_real_part_of_the_high_pass_filter():
    ax = plots.real_part(filters.high_pass(2, 3))
    omega, values = curves(ax)[1].get_xydata().T
    assert_allclose(values, 2 * omega**2 / (omega**2 + 9), atol=1e-14)
    assert not violations(ax)


def test_a_violation_is_marked_at_its_deepest():
    ax = plots.real_part(LTI(ct.tf([1, 0, 0], [1, 2, 1])))
    assert_allclose(violations(ax), [[3**-0.5, -1 / 8]], rtol=1e-4)
    assert not ax.child_axes


@pytest.mark.parametrize("damping", [1e-4, 1e-9])
def test_a_dip_too_narrow_for_a_grid_is_marked_and_magnified(damping):
    ax = plots.real_part(ct.tf([1, -0.026 * damping, 1.69], [1, 2.6 * damping, 1.69]))
    assert_allclose(violations(ax), [[1.3, -0.01]], rtol=1e-3)
    assert curves(ax.child_axes[0])[1].get_ydata().min() == pytest.approx(-0.01, rel=1e-3)


@pytest.mark.parametrize(
    ("system", "entry"),
    [
        (filters.high_pass() - 1e-9, "−1e−9 at $\\omega$ = 0"),
        (-filters.high_pass(2), "−2 at $\\omega$ = ∞"),
    ],
)
def test_a_violation_beyond_the_axis_is_marked_at_its_end(system, entry):
    ax = plots.real_part(system)
    assert entries(ax)[1] == f"violation: {entry}"
    assert violations(ax)[0][0] in ax.get_xlim()


def test_a_matrix_is_shown_by_its_least_eigenvalue():
    ax = plots.real_part(ct.ss([], [], [], [[1, 4], [0, 1]]))
    assert_allclose(curves(ax)[1].get_ydata(), -1)


def test_an_unstable_pole_is_named_though_the_curve_is_positive():
    ax = plots.real_part({"_h": ct.tf([1, -2], [1, -1])})
    assert curves(ax)[1].get_ydata().min() > 0
    assert "_h: not passive" in printed(ax)
    assert "pole at $s$ = 1" in entries(ax)[1]


def test_the_bifurcation_diagram_of_rock_paper_scissors():
    ax = plots.bifurcation(rps(), start=2, stop=1, actions=0, effort="quick")
    solid, dashed = (line.get_xdata() for line in curves(ax)[:2])
    assert [line.get_linestyle() for line in curves(ax)[:2]] == ["-", "--"]
    assert_allclose([solid.max(), solid.min(), dashed.max(), dashed.min()], [2, 7 / 6, 7 / 6, 1])
    assert "Hopf at 1.167" in entries(ax)
    shade, tried = ax.patches
    assert 7 / 6 < tried.get_x() <= 1.3
    assert tried.get_x() + tried.get_width() == pytest.approx(shade.get_x())
    assert tried.get_alpha() < shade.get_alpha()
    assert [patch.get_label().partition(":")[0] for patch in ax.patches] == [
        "certified",
        "certified where tried",
    ]
    assert shade.get_x() + shade.get_width() == pytest.approx(2)
    (temperature, _), extremes = tagged(ax, "cycle")[0].get_data()
    run = schemes.exp_d_rl(games.rock_paper_scissors(8), temperature=temperature).simulate(
        300, initial=START, t_eval=np.linspace(280, 300, 2000)
    )
    assert_allclose(extremes, [run["x"][:, 0].min(), run["x"][:, 0].max()], atol=2e-3)


def test_the_side_branches_of_a_pitchfork_are_logit_equilibria():
    ax = plots.bifurcation(
        schemes.exp_d_rl(Game.bimatrix(np.eye(2), np.eye(2))), players=0, effort="quick"
    )
    temperature, p = np.vstack([line.get_xydata() for line in tagged(ax, "side")]).T
    assert_allclose(p, 1 / (1 + np.exp((1 - 2 * p) / temperature)), atol=1e-8)
    assert_allclose([p.min(), np.abs(p - 0.5).min(), p.max()], [0, 0, 1], atol=1e-3)
    assert [entry for entry in entries(ax) if " at " in entry] == ["branch point at 0.5"]


def test_the_stag_hunts_side_branch_is_a_curve_through_its_fold():
    payoffs = np.array([[4, 0], [3, 2]])
    ax = plots.bifurcation(schemes.exp_d_rl(Game.bimatrix(payoffs, payoffs.T)), effort="quick")
    # At rest ε log(p/(1 − p)) = 3p − 2, so the fold is where that ε is largest.
    shares = np.linspace(0.7, 0.99, 200_001)
    rests = (3 * shares - 2) / np.log(shares / (1 - shares))
    fold = rests.max(), shares[rests.argmax()]
    sides = {line.get_linestyle(): line.get_xydata() for line in tagged(ax, "side")}
    assert len(tagged(ax, "side")) == 2
    for dashes, sign in ("-", 1), ("--", -1):
        temperature, p = sides[dashes].T
        assert_allclose(p, 1 / (1 + np.exp((2 - 3 * p) / temperature)), atol=1e-8)
        assert_allclose(sides[dashes][temperature.argmax()], fold, atol=1e-4)
        assert temperature.min() == pytest.approx(ax.get_xlim()[0])
        assert (sign * (p - fold[1]) > -1e-4).all()
    assert f"fold at {fold[0]:.4g}" in entries(ax)


def test_rest_points_along_a_kink_are_listed_and_not_crawled_after():
    def prize(a):
        return GameMap(Game.symmetric([[a, 0], [3, 2]]))

    branches = Branches(schemes.mean_dynamics(prize(4).game, protocols.smith()), "u", 3.5, 5, prize)
    for a in (3.7, 4.1, 4.5, 4.9):
        branches.add(a, np.array([2, a - 3]) / (a - 1))
    values = np.concatenate([side.values for side in branches.sides])
    shares = np.concatenate([side["x"][:, 0] for side in branches.sides])
    assert_allclose(shares, 2 / (values - 1), atol=1e-6)
    assert values.min() < 3.71
    assert values.max() > 4.89


def test_a_closed_branch_is_followed_once_round():
    def bonus(t):  # stag is an equilibrium only while t² is small
        return GameMap(Game.symmetric([[4 - t**2, 0], [3, 2]]))

    branches = Branches(schemes.exp_d_rl(bonus(0).game, temperature=0.2), "u", -1, 1, bonus)
    for start in ([0.99, 0.01], [0.72, 0.28]):
        loop = schemes.exp_d_rl(bonus(0.1).game, temperature=0.2)
        branches.add(0.1, loop.equilibrium(initial={"x": start}).state)
    (side,) = branches.sides
    shares = np.linspace(0.7, 0.999, 200_001)
    widest = np.sqrt((3 - (2 + 0.2 * np.log(shares / (1 - shares))) / shares).max())
    assert_allclose(sorted(fold.value for fold in side.bifurcations), [-widest, widest], rtol=1e-6)
    assert side.values[0] == side.values[-1]


def test_a_population_shows_its_cycles_too():
    # Few temperatures of this range have a cycle to simulate.
    ax = plots.bifurcation(schemes.induced(games.rock_paper_scissors(8)), "x.temperature", 8.1, 0.9)
    (temperature, _), extremes = tagged(ax, "cycle")[0].get_data()
    scored = schemes.exp_d_rl(games.rock_paper_scissors(8), temperature=temperature)
    x = scored.simulate(200, initial=START, t_eval=np.linspace(180, 200, 2000))["x"]
    assert_allclose(extremes, [x.min(), x.max()], atol=2e-3)


def test_fictitious_play_shows_its_cycles_too():
    game = games.rock_paper_scissors(8)
    ax = plots.bifurcation(schemes.smooth_fictitious_play(game), "temperature", 8.1, 0.9)
    (temperature, _), extremes = tagged(ax, "cycle")[0].get_data()
    loop = schemes.smooth_fictitious_play(game, temperature=temperature)
    b = loop.simulate(200, initial={"b": [1, 0, 0]}, t_eval=np.linspace(180, 200, 2000))["b"]
    assert_allclose(extremes, [b.min(), b.max()], atol=2e-3)


def test_a_population_has_a_temperature_and_no_shading_without_a_proof():
    loop = schemes.induced(games.rock_paper_scissors(8))
    ax = plots.bifurcation(loop, explore=False)
    assert "Hopf at 1.167" in entries(ax)
    assert all(shade.get_x() > 7 / 6 for shade in ax.patches)
    hottest = schemes.induced(games.rock_paper_scissors(8), temperature=ax.get_xlim()[1])
    assert bool(ax.patches) == hottest.certify().certified


def test_one_players_temperature_is_shaded_only_where_it_is_proved():
    def loop(first):
        return schemes.exp_d_rl(games.shapley(), temperature=[first, 0.15])

    ax = plots.bifurcation(loop(1), "x.temperature[0]", 1, 0.02, explore=False, effort="quick")
    # The linearisation at the centre turns unstable where the product of temperatures is 1/36.
    hopf = 1 / 36 / 0.15
    assert f"Hopf at {hopf:.4g}" in entries(ax)
    lowest = min(shade.get_x() for shade in ax.patches)
    assert lowest > hopf
    assert loop(lowest).certify().certified


@pytest.mark.parametrize("option", ["players", "actions"])
def test_a_number_may_be_a_whole_float_but_not_a_truth_value(option):
    run = schemes.exp_d_rl(games.shapley()).simulate(1, initial={"z": [1, 0, 0, 0, 2, 0]})
    assert entries(plots.strategies(run, **{option: 1.0})) == entries(
        plots.strategies(run, **{option: 1})
    )
    for wrong in (True, [0, True], 0.5, []):
        with pytest.raises(NashloopError, match="whole number"):
            plots.strategies(run, **{option: wrong})


def test_another_parameter_is_certified_value_by_value():
    loop = schemes.h_exp_d_rl(games.matching_pennies(), filters.high_pass(), temperature=1)
    ax = plots.bifurcation(loop, "v", 0, -4, block=lambda k: LTI(ct.tf(k, 1)), explore=False)
    assert min(shade.get_x() for shade in ax.patches) == pytest.approx(-2, abs=4 / 36)


def kinds_in(ax):
    """Return each cell's entry in the legend, found by its colour."""
    keys = {to_hex(line.get_color()): line.get_label() for line in ax.lines}
    mesh = ax.collections[0]
    return [[keys[to_hex(cell)] for cell in row] for row in mesh.to_rgba(mesh.get_array())]


def test_the_stability_map_tells_proof_from_convergence_and_cycles():
    systems = {
        "$none$": filters.high_pass(0),
        "s/(s+1)": filters.high_pass(),
        "unstable": ct.tf(1, [1, -30]),
    }
    loop = schemes.h_exp_d_rl(games.rock_paper_scissors(8), filters.high_pass())
    axes = {"x.temperature": [2, 0.5, 1], "v": systems, "z.initial": [[1, 0, 0], [0, 3, 1]]}
    sweep = loop.sweep(axes, 300, progress=False)
    assert kinds_in(plots.stability_map(sweep))[1] == ["cycling", *["certified"] * 2]
    ax = plots.stability_map(sweep, effort="quick", progress=False)
    assert kinds_in(ax) == [
        ["cycling", "cycling", "certified"],
        ["cycling", "converged without proof", "certified"],
        ["failed"] * 3,
    ]
    assert "$none$" in printed(ax)
    assert kinds_in(plots.stability_map(sweep, certify=False))[1] == ["cycling", *["converged"] * 2]


def test_a_proof_needs_no_long_run_and_a_geometric_axis_is_logarithmic():
    sweep = rps().sweep({"z.gamma": [1, 10, 100], "x.temperature": [1.2, 2]}, 0.01, initial=START)
    ax = plots.stability_map(sweep, effort="quick", progress=False)
    assert kinds_in(ax) == [["undecided"] * 3, ["certified"] * 3]
    assert (ax.get_xscale(), ax.get_yscale()) == ("log", "linear")


def test_the_spread_holds_its_share_of_replicas_around_the_ode():
    loop = schemes.exp_d_rl(games.matching_pennies())
    play = loop.play(100, step=0.02, replicas=200, seed=1, initial={"z": [1, 0, 0, 0]})
    low, high, _, ode = (
        line.get_ydata() for line in curves(plots.spread(play, players=1, share=0.8))
    )
    final = play["x"][:, -1, 2]
    assert np.mean((low[-1] <= final) & (final <= high[-1])) == pytest.approx(0.8, abs=0.011)
    run = loop.simulate(play.t[-1], initial={"z": [1, 0, 0, 0]}, t_eval=play.t)
    assert_allclose(ode, run["x"][:, 2], atol=1e-7)
    with pytest.raises(NashloopError, match="use spread"):
        plots.strategies(play)
    with pytest.raises(NashloopError, match="fraction"):
        plots.spread(play, share=90)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: plots.real_part(ct.ss([], [], [], [[1, 2]])), "as many outputs"),
        (lambda: plots.real_part({}), "at least one"),
        (lambda: plots.bifurcation(games.shapley()), "not Game"),
        (lambda: plots.stability_map(rps().sweep({"x.temperature": [1, 2]}, 1)), "two axes"),
        (lambda: plots.bifurcation(rps(), effort="hard"), "effort must be"),
        (lambda: plots.spread(rps().simulate(1)), "not Run"),
    ],
)
def test_a_wrong_request_is_named(call, message):
    with pytest.raises(NashloopError, match=message):
        call()


def test_a_proof_with_assumptions_is_shown_as_one():
    delayed = schemes.delayed(games.matching_pennies(), 0.1, order=1)
    ax = plots.bifurcation(delayed, start=4, stop=2, explore=False, effort="quick")
    assert entries(ax)[-1].endswith("with assumptions")
    declared = Game.from_function(lambda x: -(x**3), 3, hypomonotonicity=0)
    ax = plots.bifurcation(schemes.exp_d_rl(declared), "z.gamma", 1, 2, explore=False)
    assert entries(ax)[-1] == "certified where tried,\nwith assumptions"
    assert (
        "assumptions" not in entries(plots.bifurcation(rps(), start=4, stop=2, effort="quick"))[-1]
    )
    axes = {"u": [declared, games.anti_coordination()], "temperature": [1, 2]}
    ax = plots.stability_map(rps().sweep(axes, 1, progress=False), progress=False)
    assert kinds_in(ax) == [["certified, with assumptions", "certified"]] * 2


def test_a_sweep_without_outcomes_still_shows_its_proofs():
    sweep = rps().sweep({"x.temperature": [1, 2], "z.gamma": [1, 2]}, 1, outcomes=False)
    assert kinds_in(plots.stability_map(sweep, progress=False)) == [["not judged", "certified"]] * 2


def test_shading_by_value_stops_short_of_the_hopf_point():
    loop = schemes.exp_d_rl(games.jordan())
    ax = plots.bifurcation(loop, "x.temperature", 4, 0.36, explore=False)
    assert 0.5 < min(shade.get_x() for shade in ax.patches) < 0.62


def test_convergence_to_a_set_is_shown_apart_from_one_point():
    loop = schemes.h_exp_d_rl(Game.bimatrix(np.eye(2), np.eye(2)), filters.high_pass())
    systems = {"high-pass": filters.high_pass(), "band-pass": filters.band_pass(5, 1, 0.2)}
    axes = {"temperature": [0.05, 0.1, 1], "v": systems}
    sweep = loop.sweep(axes, 400, initial={"z": [0.1, 0, 0.1, 0]}, progress=False)
    assert kinds_in(plots.stability_map(sweep, effort="quick", progress=False)) == [
        ["converges to a set", "converges to a set", "certified"],
        ["cycling", "cycling", "certified"],
    ]
    ax = plots.bifurcation(loop, start=1, stop=0.1, explore=False, effort="quick", progress=False)
    spans = [span for span in ax.patches if span.get_label() == "converges to a set where tried"]
    assert min(span.get_x() for span in spans) == pytest.approx(0.1)
    assert max(span.get_x() + span.get_width() for span in spans) == pytest.approx(0.5, rel=1e-3)
