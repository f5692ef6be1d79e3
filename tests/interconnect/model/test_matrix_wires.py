"""A matrix times a handle."""

from fractions import Fraction

import numpy as np
import pytest
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.special import softmax

from nashloop.blocks import Constant, DiscountedIntegrator, Gain, GameMap, SoftMax, WiringError
from nashloop.interconnect import Diagram, stack
from nashloop.interconnect.certification.check.exact_network import ExactNetwork
from nashloop.library import games, plots

A, U = np.array([[1.0, 2, 0], [0, -3, 0.5]]), np.array([1.0, 10, 100])
RPS = np.array([[0.0, -8, 1], [1, 0, -8], [-8, 1, 0]])


def wired(expression):
    loop = Diagram()
    loop.connect(expression(loop.add("u", Constant(U))), loop.add("y", Gain(1)))
    return loop


def value(expression):
    flat = wired(expression).flatten()
    return flat.signal("y", flat.work(0, []))


def learning(temperature):
    loop = Diagram()
    z, x = loop.add("z", DiscountedIntegrator()), loop.add("x", SoftMax(temperature))
    loop.connect(z, x)
    loop.connect(RPS @ x, z)
    return loop


@pytest.mark.parametrize(
    "form", [np.array, np.ndarray.tolist, sparse.csr_array, sparse.coo_matrix, sparse.dok_array]
)
def test_any_kind_of_matrix_multiplies_from_either_side(form):
    assert_allclose(value(lambda u: form(A) @ u), A @ U)
    assert_allclose(value(lambda u: u @ form(A.T)), A @ U)


@pytest.mark.parametrize(
    "expression",
    [
        lambda u: A[0] @ u,
        lambda u: u @ A[0],
        lambda u: A.T @ (2 * (A @ u) - u[1:]) - u,
        lambda u: (A @ u)[[1, 1, 0]],
        lambda u: (0 * A) @ u,
    ],
)
def test_it_combines_as_it_does_for_arrays(expression):
    assert_allclose(value(expression), np.atleast_1d(expression(U)))


def test_the_matrix_is_copied():
    matrix = sparse.csr_array(A)
    loop = wired(lambda u: matrix @ u)
    matrix.data[:] = 0
    assert_allclose(loop.simulate(1)["y"][0], A @ U)


def test_a_square_matrix_passes_the_players_on():
    loop, swap = Diagram(), np.roll(np.eye(4), 2, axis=0)
    z, x = loop.add("z", DiscountedIntegrator()), loop.add("x", SoftMax())
    u = loop.add("u", GameMap(games.matching_pennies()))
    loop.connect(swap @ u, z)
    loop.connect(z, x)
    loop.connect(swap @ x, u)
    assert_allclose(loop.simulate(1)["x"][0], 0.5)


def test_a_loop_closed_by_a_matrix_runs_and_is_proved_only_where_it_is_stable():
    z = np.array([1.0, 0, -1])
    assert_allclose(learning(2).flatten().rhs(0, z), RPS @ softmax(z / 2) - z)
    assert learning(2).certify().certified
    assert not learning(1.16).certify(effort="quick").converges  # a Hopf point lies at 7/6


def test_a_proof_sees_a_product_of_matrices_unrounded():
    row = [0.1, 0.7]
    wires = ExactNetwork(wired(lambda u: row @ (A / 3 @ u)).flatten().network).wires
    exact = [sum(Fraction(a) * Fraction(b) for a, b in zip(row, c, strict=True)) for c in A.T / 3]
    assert [Fraction(str(entry)) for entry in wires.entries.values] == exact


def test_it_is_saved_and_drawn_inside_a_subsystem(tmp_path):
    inner = Diagram()
    given = inner.input()
    inner.output(stack(A @ given, -A @ given))
    loop = Diagram()
    loop.connect(loop.add("u", Constant(U)), loop.add("y", inner))
    loop.save(tmp_path / "loop.json")
    assert_array_equal(Diagram.load(tmp_path / "loop.json").simulate(1)["y"][0], [21, 20, -21, -20])
    assert [text.get_text() for text in plots.diagram(loop).texts].count("2 × 3") == 2
    plt.close("all")


@pytest.mark.parametrize(
    ("expression", "message"),
    [
        (lambda u: A.T @ u, "sizes disagree.*3 channels from block 'u', but 2 from '<3×2 matrix>"),
        (lambda u: 2 @ u, r"For a number, use \*"),
        (lambda u: np.ones((2, 2, 3)) @ u, "rows and columns"),
        (lambda u: [[1, np.nan, 0]] @ u, "finite"),
        (lambda u: sparse.csr_array(1j * A) @ u, "real numbers"),
        (lambda u: u @ u, "a handle too"),
        (lambda u: A * u, "@ for a matrix"),
    ],
)
def test_a_wrong_matrix_is_named(expression, message):
    with pytest.raises(WiringError, match=message):
        value(expression)
