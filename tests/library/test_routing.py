"""Routing games on made-up networks, against closed forms and all the paths written out."""

import json
from fractions import Fraction
from itertools import pairwise

import networkx as nx
import numpy as np
import pytest
from flint import arb, fmpq
from matplotlib.figure import Figure
from numpy.polynomial import Polynomial
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, minimize
from scipy.special import expit, softmax

from nashloop.blocks import BlockError, Game, MirrorMap, NashloopError, Simplex
from nashloop.blocks.core.matrices import dense
from nashloop.blocks.games.polynomials import slope_range
from nashloop.interconnect import Diagram, Report, falsify
from nashloop.library import filters, games, plots, schemes

TRIP, SHORTCUT = ("s", "t"), ("a", "b")
UPPER, LOWER, ZIGZAG = ("s", "a", "t"), ("s", "b", "t"), ("s", "a", "b", "t")


def roads(costs):
    return nx.DiGraph([(*edge, {"cost": cost}) for edge, cost in costs.items()])


def braess(trips=6, **options):
    costs = {"sa": [0, 10], "at": [50, 1], "sb": [50, 1], "bt": [0, 10], "ab": [10, 1]}
    return games.routing(roads(costs), {TRIP: trips}, **options)


def town(seed, side=3, demands=4):
    """A grid with costs of mixed degrees, some of them constant, and demands of mixed sizes."""
    rng = np.random.default_rng(seed)
    graph = nx.grid_2d_graph(side, side).to_directed()
    for edge in graph.edges:
        graph.edges[edge]["cost"] = rng.random(rng.integers(1, 5))
    nodes = list(graph)
    pairs = [rng.choice(len(nodes), 2, replace=False) for _ in range(demands)]
    return graph, {(nodes[a], nodes[b]): 10 ** rng.uniform(-1, 0.7) for a, b in pairs}


def uses(graph, paths):
    return np.array([[edge in pairwise(path) for path in paths] for edge in graph.edges], float)


def costs_of(graph):
    return [Polynomial(cost) for *_, cost in graph.edges(data="cost")]


def random_strategies(game, rng):
    return np.concatenate(
        [
            action_set.mass * rng.dirichlet([0.2] * action_set.size)
            if isinstance(action_set, Simplex)
            else action_set.project(rng.uniform(0, 9, 1))
            for action_set in game.action_sets
        ]
    )


def proved(loop):
    report = loop.certify(progress=False)
    return report.certified and report.verify() and not report.assumptions


@pytest.mark.parametrize(
    ("trips", "expected"), [(6, [2, 2, 2]), (2, [0, 0, 2]), (10, [5, 5, 0]), (1, [0, 0, 1])]
)
def test_braess_is_certified_and_cold_learners_find_wardrops_flows(trips, expected):
    game = braess(trips)
    loop = schemes.exp_d_rl(game, temperature=0.01)
    by_path = dict(zip(game.paths[TRIP], loop.equilibrium()["x"], strict=True))
    assert_allclose([by_path[path] for path in (UPPER, LOWER, ZIGZAG)], expected, atol=1e-6)
    assert proved(loop)


def test_braess_is_strictly_monotone_so_nashs_equilibrium_is_certified():
    game = braess()
    assert game.hypomonotonicity() == pytest.approx(-13 / 3)  # along (1, 1, −2)
    for loop in schemes.exp_rl(game), schemes.gradient_play(game):
        assert proved(loop)
        assert loop.certify().limit == "Nash equilibrium"
    assert schemes.exp_d_rl(game).equilibrium().label == "Nash distribution"


def test_a_toll_holds_the_shortcut_under_its_limit():
    game = braess(tolls={SHORTCUT: (1, 20)})
    loop = schemes.exp_d_rl(game, temperature=0.1)
    assert proved(loop)

    def toll(flow):
        return 20 * expit((flow - 1) / 0.1)

    # With f on the shortcut, each outer path costs 13 − 6.5f − toll more than the zigzag.
    flow = brentq(lambda f: 13 - 6.5 * f - toll(f) - 0.1 * np.log(2 * f / (6 - f)), 0.1, 3)
    x = loop.equilibrium()["x"]
    assert_allclose([game.flows(x)[SHORTCUT], x[-1]], [flow, toll(flow)])
    assert 0.9 < flow < 1


@pytest.mark.parametrize(("cap", "flow", "toll"), [(20, 1, 6.5), (3.25, 1.5, 3.25)])
def test_at_equilibrium_a_toll_meets_its_limit_or_its_cap(cap, flow, toll):
    game = braess(tolls={SHORTCUT: (1, cap)})
    x = schemes.gradient_play(game).equilibrium()["x"]
    assert_allclose([game.flows(x)[SHORTCUT], x[-1]], [flow, toll])
    assert game.wardrop_gap(x) < 1e-9
    assert game._potential is None


def test_paths_are_chosen_for_the_tolled_network():
    assert braess(2, spare_paths=0).paths == {TRIP: (ZIGZAG,)}
    tolled = braess(2, spare_paths=0, tolls={SHORTCUT: (1, 100)})
    assert set(tolled.paths[TRIP]) == {UPPER, LOWER, ZIGZAG}


@pytest.mark.parametrize("seed", range(4))
def test_the_generated_paths_carry_the_equilibrium_of_all_paths(seed):
    graph, demands = town(seed)
    every = [list(nx.all_simple_paths(graph, *pair)) for pair in demands]
    incidence = uses(graph, [path for paths in every for path in paths])
    adding = np.repeat(np.eye(len(every)), list(map(len, every)), axis=1)
    costs, trips = costs_of(graph), np.array(list(demands.values()))

    def beckmann(x):
        pairs = list(zip(costs, incidence @ x, strict=True))
        return sum(c.integ()(f) for c, f in pairs), [c(f) for c, f in pairs] @ incidence

    best = minimize(
        beckmann,
        trips / adding.sum(axis=1) @ adding,
        jac=True,
        method="SLSQP",
        bounds=[(0, None)] * adding.shape[1],
        constraints={"type": "eq", "fun": lambda x: adding @ x - trips, "jac": lambda x: adding},
        options={"ftol": 1e-13, "maxiter": 500},
    )
    game = games.routing(graph, demands, spare_paths=0)
    assert sum(game.actions) < adding.shape[1] / 2
    x = schemes.exp_d_rl(game, temperature=1e-4).equilibrium()["x"]
    assert -game.declared_potential_at(x) == pytest.approx(best.fun, rel=1e-5)

    prices = {e: c(f) for e, c, f in zip(graph.edges, costs, incidence @ best.x, strict=True)}
    wider = games.routing(graph, demands).paths
    for pair, paths in zip(demands, every, strict=True):
        price = {tuple(path): sum(map(prices.get, pairwise(path))) for path in paths}
        used = game.paths[pair]
        others = sorted(cost for path, cost in price.items() if path not in used)
        assert wider[pair][: len(used)] == used
        assert_allclose([price[path] for path in wider[pair][len(used) :]], others[:2], rtol=1e-3)


def test_a_grid_of_equal_roads_gets_few_of_its_many_tied_paths():
    graph = nx.grid_2d_graph(12, 12).to_directed()  # 705,432 shortest paths
    nx.set_edge_attributes(graph, 1, "cost")
    assert games.routing(graph, {((0, 0), (11, 11)): 5}).actions == (3,)


def test_the_gap_sees_a_path_that_the_game_leaves_out():
    game = braess(10, spare_paths=0)
    assert set(game.paths[TRIP]) == {UPPER, LOWER}
    # With all on one outer path it costs 160, and the other 50.
    assert_allclose(game.wardrop_gap([[5, 5], [10, 0]]), [0, 1100])
    graph = roads({"st": [0, 1], "sa": [0, 1], "at": [0], "sb": [3], "bt": [0]})
    tolled = games.routing(
        graph, {TRIP: 4}, tolls={TRIP: (9, 5), ("s", "a"): (9, 5)}, spare_paths=0
    )
    assert_allclose(tolled.payoff([2, 2, 5, 5])[:2], -7)
    assert tolled.wardrop_gap([2, 2, 5, 5]) == 4 * (7 - 3)


def test_with_all_paths_the_gap_is_the_exploitability():
    game = braess()
    run = schemes.exp_d_rl(game, temperature=5).simulate(1, initial={"z": [9, 0, -9]})
    assert_allclose(run.exploitability(), game.wardrop_gap(run["x"]), atol=1e-9)
    assert_allclose(game.flows(run["x"])[SHORTCUT], run["x"][:, game.paths[TRIP].index(ZIGZAG)])


def test_a_compiled_run_follows_the_equations_written_out():
    graph, demands = town(0)
    edge = next(iter(graph.edges))
    game = games.routing(graph, demands, tolls={edge: (0.1, 2)})
    incidence = uses(graph, [path for paths in game.paths.values() for path in paths])
    costs, cuts = costs_of(graph), np.cumsum(game.actions)[:-1]

    def slope(t, z):
        *parts, toll = np.split(z, cuts)
        flows = incidence @ np.concatenate(
            [trips * softmax(part) for trips, part in zip(demands.values(), parts, strict=True)]
        )
        prices = np.array([cost(flow) for cost, flow in zip(costs, flows, strict=True)])
        prices[0] += 2 * expit(toll[0])
        return np.append(-prices @ incidence, flows[0] - 0.1) - z

    expected = solve_ivp(slope, (0, 2), np.zeros(sum(game.actions)), rtol=1e-9, atol=1e-11).y[:, -1]
    loop = schemes.exp_d_rl(game)
    assert_allclose(loop.simulate(2, rtol=1e-9, atol=1e-11)["z"][-1], expected, atol=1e-6)
    swept = loop.sweep({"temperature": [1, 2, 3]}, 2, signals="z", progress=False)
    assert_allclose(swept.final["z"][0], expected, atol=1e-3)


@pytest.mark.parametrize("demands", [3, 150])
def test_the_jacobian_and_its_enclosure_match_differences(demands):
    graph, trips = town(1, side=4, demands=demands)
    trips = {pair: count / demands for pair, count in trips.items()}
    game = games.routing(graph, trips, tolls={next(iter(graph.edges)): (0.1, 2)})
    rng = np.random.default_rng(0)
    x, move = random_strategies(game, rng), 1e-6 * rng.normal(size=sum(game.actions))
    jacobian = dense(game._map.jacobian(0.0, x))
    assert_allclose(2 * jacobian @ move, game.payoff(x + move) - game.payoff(x - move), atol=1e-10)
    if demands < 10:
        values, slopes = game._map.enclose(np.array([arb(value) for value in x]))
        assert_allclose(values.astype(float), game.payoff(x))
        assert_allclose(slopes.astype(float), jacobian)
    else:
        assert falsify(game, trials=3) is None


@pytest.mark.parametrize("seed", range(12))
def test_the_proved_constants_hold_even_where_costs_fall(seed):
    rng = np.random.default_rng(seed)
    graph, demands = town(seed, side=2 + seed % 2, demands=1 + seed % 3)
    falls, edges = seed % 4 == 0, list(graph.edges)
    for edge in edges[::2] * falls:
        graph.edges[edge]["cost"] = [2, -1.5, 0.4]
    game = games.routing(graph, demands, tolls={edges[0]: (0.2, 3)} if seed % 5 == 0 else None)
    mu, lipschitz = game.hypomonotonicity(), game._lipschitz
    assert falls or mu <= 0
    for _ in range(100):
        x = random_strategies(game, rng)
        move = (random_strategies(game, rng) - x) * rng.choice([1, 1e-3])
        change = game.payoff(x + move) - game.payoff(x)
        assert move @ change <= mu * move @ move + 1e-12
        assert np.linalg.norm(change) <= lipschitz * np.linalg.norm(move) + 1e-12
    assert falsify(game, trials=5) is None


def test_falling_costs_are_not_called_monotone():
    buses = roads({"sa": [9, -1], "at": [0], "sb": [9, -1], "bt": [0]})
    game = games.routing(buses, {TRIP: 4})
    assert game.hypomonotonicity() == pytest.approx(1)
    # The even split loses its stability at ε = 2.
    assert proved(schemes.exp_d_rl(game, temperature=2.01))
    cold = schemes.exp_d_rl(game, temperature=1.99).certify()
    assert cold.refuted
    assert not cold.certified


@pytest.mark.parametrize(
    ("cost", "most", "expected"),
    [
        ([5], 3, (0, 0)),
        ([1, 2, 0, 4], 2, (2, 50)),
        ([0, 12, -1], 6, (0, 12)),
        ([0, 12, -1], 7, (-2, 12)),
        ([0, 3, -3, 1], 3, (0, 12)),  # flat at 1
        ([0, 60, 0, -20, 0, 3], 2, (0, 60)),  # flat at √2
        ([0, 60 - 2**-40, 0, -20, 0, 3], 2, (-(2**-40), 60)),
    ],
)
def test_the_range_of_a_slope_is_sharp_and_its_sign_exact(cost, most, expected):
    lowest, highest = (
        Fraction(str(end)) for end in slope_range(list(map(float, cost)), fmpq(most))
    )
    assert 0 <= Fraction(expected[0]) - lowest < 1e-18
    assert (lowest >= 0) == (expected[0] >= 0)
    assert highest == pytest.approx(expected[1])


def test_a_filtered_learner_is_certified_in_a_town():
    game = games.routing(*town(2))
    assert proved(schemes.h_exp_d_rl(game, filters.high_pass(), temperature=0.05))


def test_constants_prove_nothing_on_other_masses():
    game = braess()
    heavier = schemes.exp_d_rl(game).replace("x", MirrorMap([Simplex(3, mass=60)]))
    with pytest.raises(NashloopError, match="mass=60"):
        heavier.certify()
    formula = game._map.function
    for actions, mu in ([Simplex(3, 60)], game._declared), (game.action_sets, -50):
        assert Game.from_function(formula, actions, hypomonotonicity=mu)._basis == "declared"


def test_a_saved_proof_keeps_its_network_and_recomputes_its_constants(tmp_path):
    graph, demands = town(3)
    game = games.routing(graph, demands, tolls={next(iter(graph.edges)): (0.1, 2)})
    loop, path = schemes.exp_d_rl(game.named(title="town"), temperature=0.1), tmp_path / "x.json"
    loop.certify().save(path)
    assert Report.load(path).verify()
    text = path.read_text("utf-8")
    assert "lipschitz" not in text
    assert "hypomonotonicity" not in text
    loop.save(path)
    again = Diagram.load(path).block("u").game
    x = random_strategies(game, np.random.default_rng(0))
    assert (again.title, again.paths, again.flows(x)) == ("town", game.paths, game.flows(x))
    assert np.array_equal(again.payoff(x), game.payoff(x))


def test_an_edited_file_loses_its_proof_or_is_refused(tmp_path):
    path = tmp_path / "proof.json"
    schemes.exp_d_rl(braess(), temperature=0.1).certify().save(path)
    text = json.dumps(json.loads(path.read_text("utf-8")))
    path.write_text(text.replace("[0.0, 10.0]", "[99.0, -10.0]"), "utf-8")
    assert not Report.load(path).verify()
    path.write_text(text.replace('["s", "a", "t"]', '["s", "t"]'), "utf-8")
    with pytest.raises(NashloopError, match="s → t is no path"):
        Report.load(path)


def test_latex_shows_the_incidence_and_the_toll():
    assert r"u &= -A^\top c" in schemes.exp_d_rl(braess()).latex()
    assert r"B^\top f - b" in schemes.exp_d_rl(braess(tolls={SHORTCUT: (1, 20)})).certify().latex()


def test_a_demand_without_trips_is_no_player_and_the_graph_is_copied():
    graph = roads({"st": [1, 1], "ta": [1]})
    game = games.routing(graph, {("a", "s"): 0, ("s", "s"): 0, TRIP: 2})
    graph.edges[TRIP]["cost"][0] = 7
    assert game.players == ("s → t",)
    assert game.payoff([2]).tolist() == [-3]
    assert game.flows([2]) == {TRIP: 2, ("t", "a"): 0}


ROAD = roads({"st": [1, 1], "ta": [1]})


@pytest.mark.parametrize(
    ("graph", "demands", "options", "message"),
    [
        (ROAD, {TRIP: -1}, {}, "demand s → t is negative"),
        (ROAD, {TRIP: np.nan}, {}, "demand s → t must be finite"),
        (ROAD, {("t", "s"): 1}, {}, "t → s has an unreachable destination"),
        (ROAD, {("s", "z"): 1}, {}, "'z', which is no node"),
        (ROAD, {("s", "s"): 1}, {}, "ends where it starts"),
        (ROAD, {}, {}, "needs a demand"),
        (ROAD, [("s", "t", 1)], {}, "must be a dict"),
        (ROAD, {"st": 1}, {}, "got the key 'st'"),
        (nx.empty_graph("st", nx.DiGraph), {TRIP: 1}, {}, "unreachable destination"),
        (nx.DiGraph([TRIP]), {TRIP: 1}, {}, "edge s → t has no 'cost'"),
        (roads({"st": [1, np.inf]}), {TRIP: 1}, {}, "edge s → t must be finite"),
        (roads({"st": []}), {TRIP: 1}, {}, "edge s → t must list"),
        (roads({"st": abs}), {TRIP: 1}, {}, "not a function"),
        (roads({"st": [1, -1]}), {TRIP: 3}, {}, "edge s → t reaches -2"),
        (roads({"st": [1, 0, 1e300]}), {TRIP: 1e9}, {}, "edge s → t reaches inf"),
        (nx.MultiDiGraph(ROAD), {TRIP: 1}, {}, "multigraph"),
        (nx.Graph(ROAD), {TRIP: 1}, {}, "to_directed"),
        ({TRIP: [1]}, {TRIP: 1}, {}, "networkx DiGraph"),
        (ROAD, {TRIP: 1}, {"spare_paths": -1}, "spare_paths"),
        (ROAD, {TRIP: 1}, {"tolls": {("s", "a"): (1, 1)}}, "s → a is on no edge"),
        (ROAD, {TRIP: 1}, {"tolls": {TRIP: 1}}, r"must be \(limit, cap\)"),
        (ROAD, {TRIP: 1}, {"tolls": {TRIP: (1, 0)}}, "cap of the toll on s → t"),
        (ROAD, {TRIP: 1}, {"tolls": {TRIP: (-1, 1)}}, "limit of the toll on s → t"),
    ],
)
def test_bad_input_is_named(graph, demands, options, message):
    with pytest.raises(BlockError, match=message):
        games.routing(graph, demands, **options)


def test_flows_and_the_gap_refuse_what_is_no_strategy():
    with pytest.raises(BlockError, match="3 stacked numbers"):
        braess().flows([1, 2])
    with pytest.raises(BlockError, match="lies outside"):
        braess().wardrop_gap([1 / 3] * 3)


def test_the_plot_makes_each_edge_as_wide_as_its_flow():
    game, x = braess(tolls={SHORTCUT: (1, 20)}), [1, 2, 3, 6.5]
    ax = plots.flows(game, x, ax=Figure().add_subplot())
    widths = np.array([arrow.get_linewidth() for arrow in ax.patches])
    flows = np.array(list(game.flows(x).values()))
    assert_allclose(widths / widths.max(), flows / flows.max())
    assert any(text.get_text().endswith("toll 6.5") for text in ax.texts)
    with pytest.raises(NashloopError, match="no entry for the node 'a'"):
        plots.flows(game, x, positions={"s": (0, 0)}, ax=ax)
    with pytest.raises(NashloopError, match="at one time"):
        plots.flows(game, [x, x], ax=ax)
