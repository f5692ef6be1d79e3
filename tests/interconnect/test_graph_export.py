"""The wiring as a networkx graph."""

import control as ct
import networkx as nx
import numpy as np
import pytest

from nashloop.blocks import (
    LTI,
    AnyGame,
    Certificate,
    Constant,
    DiscountedIntegrator,
    Gain,
    GameMap,
    Integrator,
    SoftMax,
    StaticBlock,
    WiringError,
)
from nashloop.interconnect import Diagram, stack
from nashloop.library import filters, games, schemes


def learner():
    rule = Diagram()
    z, x = rule.add("z", DiscountedIntegrator()), rule.add("x", SoftMax(0.5))
    rule.connect(rule.input("payoff"), z)
    rule.connect(z, x)
    rule.output(x)
    return rule


def test_nodes_hold_the_blocks_and_their_certificates():
    loop = schemes.h_exp_d_rl(games.rock_paper_scissors(8), filters.high_pass(), temperature=2)
    graph = loop.to_networkx()
    assert type(graph) is nx.DiGraph
    assert list(graph) == ["z", "x", "u", "v"]
    assert all(block is loop.block(name) for name, block in graph.nodes(data="block"))
    certificates = dict(graph.nodes(data="certificate"))
    assert certificates["x"].output_index == 4  # 2ε
    assert certificates["u"].input_index == pytest.approx(-3.5)  # −μ = −(loss − 1)/2
    assert certificates["v"].passive
    assert graph.graph == {"dt": 0, "input": None, "output": None}


def test_edges_follow_the_signals_and_say_what_is_wired():
    graph = schemes.h_exp_d_rl(games.matching_pennies(), filters.high_pass()).to_networkx()
    assert {(source, reader): wiring for source, reader, wiring in graph.edges(data=True)} == {
        ("z", "x"): {"wire": "z", "gain": 1},
        ("x", "u"): {"wire": "x", "gain": 1},
        ("x", "v"): {"wire": "x", "gain": 1},
        ("u", "z"): {"wire": "u - v", "gain": 1},
        ("v", "z"): {"wire": "u - v", "gain": -1},
    }


@pytest.mark.parametrize(
    ("wire", "gains"),
    [
        (lambda a, z: a - 0.5 * z + 2 * a, {"a": 3, "z": -0.5}),
        (lambda a, z: np.eye(2) @ a - z, {"a": None, "z": -1}),
        (lambda a, z: a + stack(a[1], z.player(0)[0]), {"a": None, "z": None}),
        (lambda a, z: a * z, {"a": None, "z": None}),
    ],
)
def test_an_edge_has_a_gain_only_if_one_number_describes_it(wire, gains):
    loop = Diagram()
    a, z = loop.add("a", Constant([1, 2])), loop.add("z", Integrator())
    loop.connect(wire(a, z), z)
    graph = loop.to_networkx()
    assert list(graph) == ["a", "z"]
    assert {source: gain for source, _, gain in graph.in_edges("z", data="gain")} == gains
    assert graph.edges["a", "z"]["wire"] == str(wire(a, z))
    assert graph.in_degree("a") == 0
    assert graph.nodes["a"]["block"] is loop.block("a")


def test_subsystems_are_spelled_out_under_the_names_of_a_run():
    wrapper = Diagram()
    inner = wrapper.add("rule", learner())
    wrapper.connect(wrapper.input("seen"), inner)
    wrapper.output(inner)
    loop = Diagram()
    ann, u = loop.add("ann", wrapper), loop.add("u", GameMap(games.matching_pennies()))
    loop.connect(ann, u)
    loop.connect(u, ann)
    graph = loop.to_networkx()
    cycle = ["u", "ann.seen", "ann.rule.payoff", "ann.rule.z", "ann.rule.x", "ann.rule", "ann"]
    assert set(graph.edges) == set(nx.utils.pairwise(cycle, cyclic=True))
    assert set(graph) == set(loop.flatten().network.nodes)
    assert graph.nodes["ann.rule.x"]["block"] is loop.block("ann.rule.x")
    assert graph.nodes["ann"]["block"] == Gain(1.0)


def test_an_open_diagram_needs_no_sizes_and_names_its_ends():
    graph = learner().to_networkx()
    assert list(nx.topological_sort(graph)) == ["payoff", "z", "x"]
    assert (graph.graph["input"], graph.graph["output"]) == ("payoff", "x")
    assert graph.nodes["payoff"]["certificate"].basis == "none"


def test_a_class_of_games_has_its_constants_as_its_certificate():
    graph = schemes.exp_d_rl(AnyGame(hypomonotonicity=1.5)).to_networkx()
    assert isinstance(graph.nodes["u"]["block"], AnyGame)
    assert graph.nodes["u"]["certificate"].input_index == -1.5


def test_a_diagram_in_rounds_has_the_same_wires_and_its_step():
    loop = schemes.exp_d_rl(games.matching_pennies())
    in_rounds = loop.discretise(0.25).to_networkx()
    assert in_rounds.graph["dt"] == 0.25
    assert nx.utils.edges_equal(in_rounds.edges(data=True), loop.to_networkx().edges(data=True))
    assert loop.replace("z", LTI(ct.tf(0.5, [1, -0.5], 0.1))).to_networkx().graph["dt"] == 0.1


def test_what_a_users_block_calls_proved_is_declared_as_in_a_report():
    class Doubler(StaticBlock):
        def output(self, u):
            return 2 * u

        def certificate(self):
            return Certificate(input_index=2, basis="proved")

    loop = schemes.h_exp_d_rl(games.matching_pennies(), filters.high_pass()).replace("v", Doubler())
    certificate = loop.to_networkx().nodes["v"]["certificate"]
    assert (certificate.basis, certificate.input_index) == ("declared", 2)
    assert certificate.basis == loop.flatten().network.nodes["v"].certificate.basis


def test_the_graph_and_the_diagram_change_apart():
    loop = schemes.exp_d_rl(games.matching_pennies())
    graph, before = loop.to_networkx(), repr(loop)
    graph.nodes["x"]["block"] = SoftMax(9)
    graph.remove_node("u")
    assert repr(loop) == before
    assert loop.to_networkx().has_edge("u", "z")
    loop.add("offset", Constant([1.0]))
    assert "offset" not in graph


def test_a_diagram_that_is_not_whole_is_refused():
    loop = Diagram()
    with pytest.raises(WiringError, match="the diagram is empty"):
        loop.to_networkx()
    loop.add("ann", learner())
    with pytest.raises(WiringError, match="the input of block 'ann' is unwired"):
        loop.to_networkx()
