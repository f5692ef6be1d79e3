"""What a notebook shows of reports, runs, sweeps, equilibria and games."""

import re
from xml.etree import ElementTree

import numpy as np
import pytest
from latex_reading import HOSTILE
from scipy.special import softmax

from nashloop import blocks
from nashloop.blocks import Game
from nashloop.interconnect import Diagram
from nashloop.library import games, schemes

RPS = games.rock_paper_scissors(8)
MARKUP = "<script>&'\"$a$"


def parsed(subject):
    """Parse strictly, and allow nothing but our own elements, and no colour for the text."""
    root = ElementTree.fromstring(subject._repr_html_())
    assert {element.tag for element in root.iter()} <= {
        "div",
        "table",
        "thead",
        "tbody",
        "tr",
        "th",
        "td",
    }
    assert {key for element in root.iter() for key in element.attrib} <= {"class", "style"}
    assert set(re.findall(r'[;"]color:(\w+)', subject._repr_html_())) <= {"inherit"}
    return root


def tables(subject):
    found = parsed(subject).iter("table")
    return [[[cell.text or "" for cell in row] for row in table.iter("tr")] for table in found]


def words(subject):
    return " ".join(parsed(subject).itertext())


def test_a_game_is_its_table():
    assert tables(RPS)[0][:2] == [["", "rock", "paper", "scissors"], ["rock", "0", "-8", "1"]]
    game = Game.bimatrix([[1, 2, 3], [4, 5, 6]], [[7, 8, 9], [0, 0.5, -1]])
    assert tables(game)[0][1:] == [["0", "1, 7", "2, 8", "3, 9"], ["1", "4, 0", "5, 0.5", "6, -1"]]
    tensors = np.arange(24).reshape(3, 2, 2, 2)
    assert tables(Game.from_tensors(tensors))[0][1 + 0b110] == ["1", "1", "0", "6", "14", "22"]
    meets_itself = Game.polymatrix(
        {(0, 0): [[5]], (0, 1): [[1]], (1, 0): [[2]]}
    )  # no bimatrix game
    assert [row[1:] for row in tables(meets_itself)[0][1:]] == [["5", "1"], ["2", "0"]]


def test_showing_a_game_does_not_call_its_function():
    def fails(x):
        raise AssertionError

    assert tables(Game.from_function(fails, [2, 1]))[0][1:] == [
        ["player 0", "0, 1"],
        ["player 1", "0"],
    ]


def test_a_run_shows_its_ends_and_its_outcome():
    run = schemes.exp_d_rl(RPS, temperature=2).simulate(200, {"z": [2, 0, 0]})
    headings, *rows = tables(run)[0]
    assert headings[3:] == ["t = 0", "t = 200"]
    assert [row[2] for row in rows] == ["rock", "paper", "scissors"]
    values = np.array([row[3:] for row in rows], dtype=float).T
    assert values == pytest.approx(np.array([softmax([1, 0, 0]), [1 / 3] * 3]), abs=1e-6)
    assert "converged" in words(run)
    assert "says nothing of stability" in words(schemes.exp_d_rl(RPS).simulate(1))


def test_equilibria_show_their_strategies_and_stability():
    loop = schemes.exp_d_rl(Game.symmetric(np.eye(2)), temperature=0.05)
    headings, first, _ = tables(loop.equilibria())[0]
    assert sorted(heading.rpartition(" ")[2] for heading in headings[3:]) == ["stable"] * 2 + [
        "unstable"
    ]
    assert sorted(first[3:]) == ["0.500000", "1.000000", "2.06e-09"]  # e⁻²⁰
    assert words(loop.equilibrium()).startswith(repr(loop.equilibrium()).splitlines()[0])
    (found := loop.equilibria()).clear()
    assert words(found).startswith("0 rest points")


def test_a_sweep_shows_where_each_outcome_falls():
    loop, start = schemes.exp_d_rl(RPS), {"z": [1, 0, 0]}
    axes = {"temperature": [0.5, 3], "z.gamma": [1, 2, -1]}
    sweep = loop.sweep(axes, 200, start, progress=False)
    counts, grid = tables(sweep)
    assert sorted(counts[1:]) == [["converged", "2"], ["cycling", "2"], ["failed", "2"]]
    assert grid == [
        ["", "1", "2", "-1"],
        ["0.5", "cycling", "cycling", "failed"],
        ["3", "converged", "converged", "failed"],
    ]
    assert sweep.reason[0, 2] in words(sweep)
    axes = {"z.gamma": [1], "u": [blocks.GameMap(RPS)], "temperature": [0.5, 3, 4]}
    assert tables(loop.sweep(axes, 200, start, progress=False))[1][1] == ["1", "converged 2/3"]


@pytest.mark.parametrize("temperature", [2, 1.17, 1])
def test_a_report_says_what_its_text_says(temperature):
    report = schemes.exp_d_rl(RPS, temperature=temperature).certify(effort="quick")
    assert words(report).split() == str(report).split()
    assert [row[0] for row in tables(report)[0]] == ["z", "x", "u"]


@pytest.mark.parametrize("name", [MARKUP, HOSTILE.strip()])
def test_users_text_is_shown_and_never_read_as_markup(name):
    game = games.matching_pennies().named(title=name, players=[name, "b"], labels=[[name, "t"]] * 2)
    loop = Diagram()
    z, x = loop.add("z", blocks.DiscountedIntegrator()), loop.add(name, blocks.SoftMax())
    loop.connect(z, x)
    loop.connect(x, u := loop.add("u", blocks.GameMap(game)))
    loop.connect(u, z)
    sweep = loop.sweep({name: {name: blocks.SoftMax(2)}}, 1, progress=False)
    for shown in (
        game,
        loop.certify(),
        loop.simulate(1),
        sweep,
        loop.equilibrium(),
        loop.equilibria(),
    ):
        assert name in words(shown)
        assert "mathjax_ignore" in parsed(shown).get("class")


def test_large_things_are_shown_briefly_and_say_so():
    edges = np.column_stack([np.arange(5000), np.roll(np.arange(5000), 1)])
    network = Game.polymatrix(edges, np.ones((5000, 2, 2)))
    many = schemes.exp_d_rl(RPS).sweep({"temperature": np.linspace(1, 2, 500)}, 1, progress=False)
    notes = {
        "10 of 10,000 actions": network,
        "100 of 90,000 profiles": Game.bimatrix(np.eye(300), np.eye(300)),
        "16 of 4,096 profiles": Game.from_tensors(np.ones((12, *[2] * 12))),
        "12 of 10,000 channels": schemes.exp_d_rl(network).simulate(1, t_eval=[0, 1]),
        "12 of 500 values of temperature": many,
    }
    for note, subject in notes.items():
        assert note in words(subject)
        assert len(subject._repr_html_()) < 40_000
