"""Products of two signals."""

import numpy as np
import pytest
from loops import wired
from matplotlib.figure import Figure
from scipy.integrate import solve_ivp

from nashloop.blocks import Constant, Gain, GameMap, Integrator, Schedule, Sine, WiringError
from nashloop.interconnect import Diagram
from nashloop.interconnect.simulation.kernel.packing import tables_of
from nashloop.library import games, plots, schemes

RPS, START = games.rock_paper_scissors(2), [0.5, 0.3, 0.2]


def replicator():
    loop = Diagram()
    x, u = loop.add("x", Integrator()), loop.add("u", GameMap(RPS))
    loop.connect(x, u)
    loop.connect(x * (u - np.ones((3, 3)) @ (x * u)), x)
    return loop


def slope(t, x):
    return x * (RPS.payoff(x) - x @ RPS.payoff(x))


def test_the_replicator_dynamics_can_be_wired_by_hand():
    loop = replicator()
    run = loop.simulate(8, {"x": START})
    plain = solve_ivp(slope, (0, 8), START, rtol=1e-12, atol=1e-13)
    assert not tables_of(loop.flatten()).user_stages
    assert run["x"][-1] == pytest.approx(plain.y[:, -1], abs=1e-7)
    assert np.array_equal(run["x * u"], run["x"] * run["u"])
    swept = loop.sweep({"x.initial": [START[::-1], START, [1, 0, 0]]}, 8)
    assert np.array_equal(swept.final["x"][1], run["x"][-1])


def test_the_jacobian_is_that_of_differences():
    columns = [(slope(0, START + h) - slope(0, START - h)) / 2e-6 for h in 1e-6 * np.eye(3)]
    assert replicator().flatten().jacobian(0, START) == pytest.approx(np.transpose(columns))


def test_a_source_takes_the_size_and_the_players_of_the_other_factor():
    loop = schemes.exp_d_rl(games.shapley())
    scaled = loop.add("rate", Schedule([0, 2], [1, 0])) * loop["x"]
    loop.connect(scaled.player(1), loop.add("second", Gain(1)))
    run = loop.simulate(1, {"z": np.arange(6)})
    assert run["second"][-1] == pytest.approx(0.5 * run["x"][-1, 3:])


def test_products_in_subsystems_and_with_one_name_stay_apart():
    square = Diagram()
    given = square.input("u")
    square.output(given * given)
    loop = Diagram()
    a, b = loop.add("a", Sine([2.0])), loop.add("b", Constant(3))
    loop.connect(a * b + a * b + loop.add("a * b", Constant(1)), loop.add("y", square))
    assert loop.simulate(1)["y"][-1] == pytest.approx((12 * np.sin(1) + 1) ** 2)


def test_a_loop_through_a_product_has_no_proof_and_one_that_it_watches_keeps_its_own():
    through = wired(RPS, 5, adjustment=Gain(1), drive=lambda u, v: u - v * v)
    report = through.certify()
    assert not report.converges
    assert "'v * v' has no certificate" in report.reason
    watched = wired(RPS, 5)
    watched.connect(watched["x"] * watched["u"], watched.add("earned", Gain(1)))
    assert watched.certify().certified


def test_a_product_that_makes_several_rest_points_is_refuted():
    loop = wired(RPS, 0.5, adjustment=Gain(1), drive=lambda u, v: u + 9 * v * v)
    assert loop.certify().refuted
    ends = [loop.simulate(50, {"z": 9 * corner})["x"][-1] for corner in np.eye(3)]
    assert np.array(ends) == pytest.approx(np.eye(3), abs=1e-3)


def test_a_phase_portrait_finds_the_rest_points():
    loop = wired(RPS, 1, adjustment=Gain(1), drive=lambda u, v: u - v * v)
    assert plots.simplex(loop.simulate(1), ax=Figure().add_subplot()).lines


def test_a_product_is_written_as_it_was_typed():
    loop = replicator()
    x, u = loop["x"], loop["u"]
    assert str((x * (u - x))[0] - 2 * (x[0] * u[1])) == "(x * (u - x))[0] - 2 * x[0] * u[1]"
    assert r"x \odot u" in loop.latex()


def test_bad_products_are_named():
    loop = wired(RPS, 1, adjustment=Gain(1), drive=lambda u, v: u * v[0])
    with pytest.raises(WiringError, match=r"sizes disagree at the product 'u \* v\[0\]'"):
        loop.flatten()
    with pytest.raises(WiringError, match="another diagram"):
        loop["x"] * replicator()["x"]
    loop = Diagram()
    y = loop.add("y", Gain(1), actions=1)
    loop.connect(y * y, y)
    with pytest.raises(WiringError, match=r"algebraic loop.*'y \* y'"):
        loop.flatten()


@pytest.mark.parametrize(
    ("slip", "advice"),
    [
        (lambda u: u + Sine(), "Sine is a block; add it to the diagram first"),
        (lambda u: Schedule([0, 1], [1, 2]) * u, "Schedule is a block; add it"),
        (lambda u: Gain(2) @ u, "Gain is a block; add it"),
        (lambda u: u**2, "a square as a product"),
        (lambda u: u @ u, r"np\.ones\(\(n, n\)\) @ \(a \* b\)"),
    ],
)
def test_a_slip_in_a_formula_is_told_what_to_write(slip, advice):
    with pytest.raises(WiringError, match=advice):
        slip(replicator()["u"])


@pytest.mark.parametrize("varying", [Schedule([0, 1], [1, 2]), lambda t: 1 + t])
def test_a_parameter_that_cannot_vary_says_so(varying):
    with pytest.raises(ValueError, match="gamma must be real numbers, not a function, a schedule"):
        schemes.exp_d_rl(RPS, gamma=varying)
