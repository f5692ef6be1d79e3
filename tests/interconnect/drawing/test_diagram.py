"""The block diagram: its geometry on any topology, and what it says."""

import subprocess
import sys
from itertools import combinations
from xml.etree import ElementTree

import control as ct
import networkx as nx
import numpy as np
import pytest
import topologies
from matplotlib import pyplot as plt
from matplotlib.patches import Rectangle

from nashloop.blocks import LTI, Gain, Game, GameMap, NashloopError
from nashloop.interconnect import Diagram
from nashloop.interconnect.drawing import diagram
from nashloop.interconnect.drawing.picture import Picture

TINY = 1e-6


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def page_of(loop):
    return Picture(loop, certificates=True, expand=True, max_blocks=30).page


def words(ax):
    return [text.get_text() for text in ax.texts]


def bounds(a, b):
    return np.minimum(a, b), np.maximum(a, b)


def overlap(first, second):
    """Return the width and height of what two rectangles share; negative if they are apart."""
    return np.minimum(first[1], second[1]) - np.maximum(first[0], second[0])


def outline(symbol):
    half = np.array([symbol.size.width, symbol.size.height]) / 2
    if len(symbol.ports) > 1 and not symbol.part.is_junction:
        half[1] = (symbol.ports[-1][0][1] - symbol.ports[0][0][1]) / 2 + 8
    centre = np.array([symbol.x, symbol.y])
    return centre - half, centre + half


def check_geometry(page):
    boxes = [outline(symbol) for symbol in page.symbols]
    wires = [(signal, bounds(a, b)) for signal, a, b in page.wires]
    assert all(overlap(*pair).min() < 0 for pair in combinations(boxes, 2))
    for _, (low, high) in wires:
        assert (high - low).min() < TINY
        assert all(overlap((low, high), (a + 0.1, b - 0.1)).min() < 0 for a, b in boxes)
    touching = nx.empty_graph(len(wires))
    for (i, (signal, first)), (j, (other, second)) in combinations(enumerate(wires), 2):
        shared = overlap(first, second)
        if shared.min() > -TINY:
            assert signal is other or shared.max() < TINY, "two signals share a stretch of wire"
            if signal is other:
                touching.add_edge(i, j)

    def pieces_at(signal, point):
        on = [overlap(box, (point, point)).min() > -TINY and s is signal for s, box in wires]
        return np.flatnonzero(on)

    symbols = {symbol.part: symbol for symbol in page.symbols}
    for symbol in page.symbols:
        for source, (tip, _) in zip(symbol.part.sources, symbol.ports, strict=True):
            origin = symbols[source]
            start = origin.x + origin.direction * origin.size.width / 2, origin.y
            assert nx.has_path(touching, pieces_at(source, start)[0], pieces_at(source, tip)[0])


@pytest.mark.parametrize("build", topologies.NAMED)
def test_wires_join_their_blocks_and_avoid_the_rest(build):
    check_geometry(page_of(build()))


@pytest.mark.parametrize("seed", range(25))
def test_random_wirings_are_drawn_cleanly(seed):
    check_geometry(page_of(topologies.tangle(seed)))


@pytest.mark.parametrize("build", topologies.NAMED)
@pytest.mark.parametrize("given_axes", [False, True])
def test_text_meets_no_other_text_no_wire_and_no_outline(build, given_axes):
    axes = plt.subplots(figsize=(7, 5), dpi=300)[1] if given_axes else None
    ax = diagram(build(), ax=axes)
    assert axes in (None, ax)
    ax.figure.draw_without_rendering()
    to_data = ax.transData.inverted()
    texts = [
        bounds(*text.get_window_extent().transformed(to_data).get_points()) for text in ax.texts
    ]
    assert all(overlap(*pair).min() < 0.5 for pair in combinations(texts, 2))
    wires = [bounds(a, b) for _, a, b in page_of(build()).wires]
    assert all(overlap(text, wire).min() < 0 for text in texts for wire in wires)
    for patch in ax.patches:
        if isinstance(patch, Rectangle) and patch.get_zorder() > 2:
            box = patch.get_bbox().get_points()
            for text in texts:
                shared = overlap(text, box)
                assert shared.min() < 0 or np.allclose(shared, text[1] - text[0])


def test_the_papers_loop_looks_like_a_textbooks():
    page = page_of(topologies.second_order())
    junction = next(symbol for symbol in page.symbols if symbol.part.kind == "sum")
    at = {symbol.part.labels[0]: symbol for symbol in page.symbols}
    assert junction.x < at["z"].x < at["x"].x
    assert junction.y == at["z"].y == at["x"].y < at["v"].y < at["u"].y
    assert [at[name].direction for name in "zxvu"] == [1, 1, -1, -1]
    assert [(source.labels[0], sign) for source, sign in junction.part.inputs] == [
        ("u", 1),
        ("v", -1),
    ]


def test_each_players_filter_lies_under_that_player_and_the_game_under_all():
    y = {symbol.part.labels[0]: symbol.y for symbol in page_of(topologies.subsystems()).symbols}
    assert y["row.x"] < y["row.v"] < y["column.x"] < y["column.v"] < y["u"]


def test_boxes_show_equations_and_certificates():
    shown = words(diagram(topologies.second_order()))
    expected = [r"$\dfrac{s}{s+1}$", "passive, ρ = 4", "hypomonotone, μ = 3.5", "+", "−", *"zxuv"]
    assert set(expected) <= set(shown)
    assert not any("passive" in w for w in words(diagram(topologies.learner(), certificates=False)))


@pytest.mark.parametrize(
    ("block", "expected"),
    [
        (LTI(ct.tf([1, 0, 0], [1, 2, 1])), "not passive, ν = −0.125"),
        (LTI(ct.ss(ct.tf([3, 0], [1, 0.1, 7]))), r"$\dfrac{3\,s}{s^2+0.1\,s+7}$"),
        (LTI(ct.tf([1e6, 0], [1, 2e6])), r"$\dfrac{10^{6}\,s}{s+2{\cdot}10^{6}}$"),
        (LTI(ct.ss(np.diag([-1, 1]), [[1], [1]], [[1, 0]], 0)), "hidden unstable mode"),
        (GameMap(Game.from_function(lambda x: -x, 2)), "μ ≈ −1 (estimated)"),
        (topologies.Saturation(), "no certificate"),
    ],
)
def test_a_box_claims_only_what_is_known(block, expected):
    loop = Diagram()
    loop.add("b", block)
    assert expected in words(diagram(loop))


def test_a_subsystem_can_be_one_box():
    shown = words(diagram(topologies.subsystems(), expand=False))
    assert shown.count("subsystem") == 2
    assert "row.z" not in shown


def test_hundreds_of_blocks_are_folded_and_all_counted():
    page = page_of(topologies.crowd())
    assert len(page.symbols) < 20
    assert sum(len(symbol.part.blocks) for symbol in page.symbols) == 501


def test_a_long_chain_is_folded_too():
    loop = Diagram()
    last = loop.input()
    for k in range(1200):
        loop.connect(last, last := loop.add(f"g{k}", Gain(1)))
    check_geometry(page := page_of(loop))
    assert len(page.symbols) < 70


def test_a_notebook_shows_any_diagram_and_opens_no_figure():
    assert Diagram()._repr_svg_() is None
    for build in (topologies.half_wired, topologies.sources_and_branches):
        svg = build()._repr_svg_()
        assert ElementTree.fromstring(svg).tag.endswith("svg")
    assert not plt.get_fignums()


def test_wiring_does_not_import_matplotlib():
    code = "import sys, nashloop.interconnect.drawing; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize(("given", "message"), [(Diagram(), "empty"), ("loop", "not str")])
def test_bad_input_is_named(given, message):
    with pytest.raises(NashloopError, match=message):
        diagram(given)


@pytest.mark.parametrize("block", [Gain(np.ones((2, 3))), LTI(ct.ss(-1, [[1, 2, 0]], 1, 0))])
def test_a_rectangular_block_gets_no_verdict_on_passivity(block):
    loop = Diagram()
    loop.connect(loop.input(), loop.add("y", block))
    shown = [text.get_text() for text in diagram(loop).texts]
    assert any(" × 3" in text for text in shown)
    assert not any("passive" in text for text in shown)
    assert "not passive" not in str(block.certificate())
