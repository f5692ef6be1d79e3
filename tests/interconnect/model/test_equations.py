"""`Diagram.latex`, and a diagram's text form."""

import re
from dataclasses import dataclass, replace

import control as ct
import designs
import numpy as np
import pytest
import topologies
from latex_reading import HOSTILE, check_compiles, check_well_formed, needs_latex
from loops import S, wired

from nashloop import blocks
from nashloop.blocks import Game, WiringError
from nashloop.blocks.choice.softmax import SoftMaxFunction
from nashloop.interconnect import Diagram, stack
from nashloop.library import filters, games, protocols, schemes

RPS = games.rock_paper_scissors(8)


@dataclass(frozen=True)
class Squash(blocks.StaticBlock):
    slope: float

    def output(self, u):
        return np.tanh(self.slope * u)


class Cubic(blocks.DynamicBlock):
    def derivative(self, state, u):
        return u - state**3


class Lead(Cubic):
    feedthrough = True

    def output(self, state, u):
        return state + u


def rows(loop):
    """Return the equations and the definitions, without their notes and spacing."""
    text = re.sub(r" \\quad\\text\{.*\}|\\,|&", "", loop.latex())
    text = text.replace(r", \quad ", "\n  ")
    return [line.strip().removesuffix(r" \\") for line in text.splitlines() if line[:2] == "  "]


def named(*names):
    loop = Diagram()
    feed = loop.add("source", blocks.Constant([1, 2]))
    for name in names:
        loop.connect(feed, feed := loop.add(name, blocks.DiscountedIntegrator(2)))
    return loop


def wide():
    loop = Diagram()
    parts = [loop.add(f"source{k}", blocks.Constant([k])) for k in range(30)]
    loop.connect(sum(parts) / 3, loop.add("total", blocks.Integrator()))
    loop.connect(stack(*parts), loop.add("each", blocks.Gain(-1)))
    return loop


LOOPS = designs.CLOSED | {
    "open": designs.learner,
    "wide": wide,
    "noise": lambda: named("a").replace("source", blocks.Noise([1, 2], 0.1, seed=7)),
    "names": lambda: named(HOSTILE, "γ", "t", "x_1", "é", "a b-c", "中", "^", "1"),
    "users": lambda: wired(RPS, 1, adjustment=Squash(3.0), before=Lead(), lag=Cubic()),
    "jordan": lambda: schemes.anticipatory(games.jordan()),
    "delayed": lambda: schemes.delayed(games.matching_pennies(), 0.5),
    "scores": lambda: schemes.induced(RPS, form="scores"),
    "large": lambda: schemes.exp_d_rl(Game.symmetric(np.eye(40))),
    "title": lambda: schemes.exp_d_rl(Game.from_function(np.sin, 3).named(title=HOSTILE)),
    "players": lambda: topologies.one_learner_a_player(),
}


def test_gao_and_pavels_loop():
    loop = schemes.h_exp_d_rl(RPS, filters.high_pass(2, 0.5), gamma=3, temperature=0.25)
    assert sorted(rows(loop)) == sorted(
        [
            r"\dot{z} = \gamma(u - v - z)",
            r"x = \sigma(z/\varepsilon)",
            "u = Ax",
            "v = H(s)x",
            r"\gamma = 3",
            r"\sigma(a)_i = \frac{\exp a_i}{\sum_j \exp a_j}",
            r"\varepsilon = 0.25",
            r"A = \begin{bmatrix} 0  -8  1 \\ 1  0  -8 \\ -8  1  0 \end{bmatrix}",
            r"H(s) = \frac{2s}{s+0.5}",
        ]
    )
    assert loop.latex()._repr_latex_() == loop.latex()


def test_a_notebook_gets_the_letters_that_mathjax_has_no_command_for():
    source = named("bøb").latex()
    assert r"b\text{\o{}}b" in source
    assert r"b\text{ø}b" in source._repr_latex_()


def test_a_bimatrix_game_has_both_tables_as_they_were_given():
    found = rows(schemes.exp_d_rl(Game.bimatrix([[1, 2, 3]], [[4, 5, 6]])))
    assert r"u = \begin{bmatrix} 0  A \\ B^\top  0 \end{bmatrix}x" in found
    assert r"A = \begin{bmatrix} 1  2  3 \end{bmatrix}" in found
    assert r"B = \begin{bmatrix} 4  5  6 \end{bmatrix}" in found


def test_a_sum_keeps_its_signs_under_a_gain_and_a_filter():
    loop = wired(RPS, 1, adjustment=blocks.Gain(-1), before=blocks.Gain(-2.5))
    assert {"v = -x", "w = -2.5(u - v)"} <= set(rows(loop))
    assert "w = H(s)(u - v)" in rows(loop.replace("w", blocks.LTI(1 / (S + 1))))
    found = rows(loop.replace("w", blocks.LTI(ct.ss(-1, 2, 3, 4))))
    assert {r"\dot{\xi} = {A_{2}}\xi + B(u - v)", r"w = C\xi + D(u - v)"} <= set(found)


def test_a_matrix_on_a_wire_binds_as_it_was_typed():
    loop = wired(
        RPS, 1, adjustment=S / (S + 1), drive=lambda u, v: ([[1, 2, 3]] @ (u - v))[[0] * 3]
    )
    assert r"\dot{z} = \gamma((M(u - v))[0, 0, 0] - z)" in rows(loop)
    assert r"M = \begin{bmatrix} 1  2  3 \end{bmatrix}" in rows(loop)


def test_a_rounded_number_is_never_called_equal():
    found = rows(wired(RPS, 1 / 3, adjustment=S / (S + np.pi), drive=lambda u, v: u - v / 7))
    assert r"\varepsilon \approx 0.333333" in found
    assert r"H(s) \approx \frac{s}{s+3.14159}" in found
    assert {r"\dot{z} = \gamma(u - cv - z)", r"c \approx 0.142857"} <= set(found)
    assert r"\varepsilon = 10^{-7}" in rows(wired(RPS, 1e-7))
    assert r"\varepsilon = 2.1\cdot 10^{-7}" in rows(wired(RPS, 2.1e-7))
    close = named("a", "d").replace("a", blocks.DiscountedIntegrator(1 + 1e-9))
    close = close.replace("d", blocks.DiscountedIntegrator(1 + 2e-9))
    assert {r"\gamma \approx 1", r"{\gamma_{2}} \approx 1"} <= set(rows(close))


def test_no_symbol_stands_for_two_things():
    found = rows(named("γ", "b").replace("b", blocks.DiscountedIntegrator(5)))
    assert r"\dot{\gamma} = {\gamma_{2}}(\mathit{source} - \gamma)" in found
    assert {r"{\gamma_{2}} = 2", r"{\gamma_{3}} = 5", "{b_{2}} = (1, 2)"} <= set(found)


def test_a_users_block_is_a_function_with_its_name_and_parameters():
    found = rows(LOOPS["users"]())
    assert {r"\dot{z} = f(z, w)", "v = {f_{2}}(x)", r"w = g(\xi, u - v)"} <= set(found)
    assert any("Squash(slope=3)" in row for row in found)


def test_a_subclass_with_other_equations_loses_its_bases():
    class Doubled(blocks.Integrator):
        def realise(self, inputs, outputs):
            return replace(super().realise(inputs, outputs))

    class Sharper(SoftMaxFunction):
        def __call__(self, t, values):
            return super().__call__(t, 2 * values)

    class Choice(blocks.SoftMax):
        function = Sharper

    class Impatient(type(protocols.smith())):
        def __call__(self, x, u):
            return 2 * super().__call__(x, u)

    loop = wired(RPS, 1, lag=Doubled()).replace("x", Choice())
    assert r"z = \mathcal{G}[u]" in rows(loop)
    assert r"\exp" not in loop.latex()
    assert r"r_{ij} = \max(u_j - u_i, 0)" in rows(schemes.mean_dynamics(RPS, protocols.smith()))
    assert r"r_{ij} = R(x, u)_{ij}" in rows(schemes.mean_dynamics(RPS, Impatient()))


def test_every_block_of_ours_has_an_equation():
    kinds = [kind for kind in map(vars(blocks).get, blocks.__all__) if hasattr(kind, "realise")]
    unwritten = [kind for kind in kinds if kind._write_equations is blocks.Block._write_equations]
    assert unwritten == [blocks.Block]


def test_an_open_diagram_names_its_input_and_output():
    found = rows(designs.learner())
    assert {r"\mathit{payoff} \text{ is the input}", r"\text{output} = x"} <= set(found)


def test_an_unfinished_diagram_is_refused():
    with pytest.raises(WiringError, match="empty"):
        Diagram().latex()
    with pytest.raises(WiringError, match="unwired"):
        topologies.half_wired().latex()


@pytest.mark.parametrize("name", LOOPS)
def test_the_source_is_well_formed(name):
    check_well_formed(LOOPS[name]().latex())


@needs_latex
def test_latex_compiles_it(tmp_path):
    check_compiles([LOOPS["names"]().latex()], tmp_path, overhang=np.inf)
    check_compiles([make().latex() for name, make in LOOPS.items() if name != "names"], tmp_path)


def test_the_text_form_shows_the_parameters():
    loop = wired(RPS.named(title="RPS"), 0.25, adjustment=S / (S + 2), before=Squash(3.0))
    assert repr(loop).splitlines() == [
        "Diagram of 5 block(s)",
        "  z: DiscountedIntegrator(gamma=1) ← w",
        "  x: SoftMax(temperature=0.25) ← z",
        "  u: GameMap(game=Game('RPS', actions=(3,))) ← x",
        "  v: LTI(tf([1, 0], [1, 2])) ← x",
        "  w: Squash(slope=3) ← u - v",
    ]


def test_the_text_form_stays_short_and_has_no_addresses():
    loop = wired(RPS, np.ones(500), adjustment=blocks.Gain(np.eye(300)), before=Cubic())
    loop.add("f", blocks.TimeFunction(lambda t: t))
    loop.add("inner", designs.learner())
    text = repr(loop)
    assert "(1, 1, 1, 1, ...)" in text
    assert "Gain(k=<300 × 300 array>)" in text
    assert "w: Cubic ←" in text
    assert "inner: Diagram of 3 block(s)" in text
    assert "0x" not in text
    assert len(text) < 500
