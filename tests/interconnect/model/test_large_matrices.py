"""What a run of a large diagram is given, against the folded flat form."""

import pickle

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose
from runs import chain
from scipy import sparse
from scipy.integrate import solve_ivp

from nashloop.blocks import (
    LTI,
    Constant,
    DiscountedIntegrator,
    Gain,
    Game,
    GameMap,
    Sine,
    SoftMax,
    StaticBlock,
    TransportDelay,
    WiringError,
)
from nashloop.blocks.core import Entries
from nashloop.interconnect import Diagram
from nashloop.interconnect.model.by_channel import flatten_by_channel
from nashloop.interconnect.model.flatten import flatten
from nashloop.interconnect.model.large_matrices import MatrixProduct
from nashloop.interconnect.simulation.kernel.packing import tables_of
from nashloop.library import filters, schemes

RNG = np.random.default_rng(0)
PLAYERS = 1200
PAIRS = [(p, (p + k) % PLAYERS) for p in range(PLAYERS) for k in (1, 9)]
NETWORK = Game.polymatrix(PAIRS, RNG.normal(size=(len(PAIRS), 3, 3)))
THREE_PLAYERS = Game.from_tensors(RNG.normal(size=(3, 2, 4, 3)))
THIRD_ORDER = LTI(ct.tf([0.3, 1, 0.7, 0], [1, 2, 3, 1.1]))


class Sums(StaticBlock):
    def output(self, u):
        return np.cumsum(u) / len(u)


def with_a_linear_loop(game):
    loop = Diagram()
    z, x = loop.add("z", DiscountedIntegrator(0.7)), loop.add("x", SoftMax(0.4))
    u, k, r = loop.add("u", GameMap(game)), loop.add("k", Gain(0.3)), loop.add("r", Sine(1, 2))
    sums, v = loop.add("sums", Sums()), loop.add("v", THIRD_ORDER)
    loop.connect(0.1 * u - v + r, k)
    loop.connect(k, v)
    loop.connect(k - 3 * sums, z)
    loop.connect(z + 0.2 * r, x)
    loop.connect(x, u, sums)
    return loop


ALIKE = {
    "second order": lambda game: schemes.h_exp_d_rl(game, filters.high_pass(), 0.3, 0.7),
    "third-order filter": lambda game: schemes.exp_rl(game, adjustment=THIRD_ORDER),
    "delayed": lambda game: schemes.delayed(game, 0.3),
    "fictitious play": lambda game: schemes.smooth_fictitious_play(game, horizon=0.3),
    "linear loop": with_a_linear_loop,
}
UNLIKE = {
    "rates of their own": lambda game: schemes.exp_d_rl(game, RNG.uniform(1, 2, len(game.actions))),
    "population": schemes.induced,
}


@pytest.mark.parametrize("name", ALIKE)
def test_flattening_one_channel_gives_the_same_bits(name):
    network = ALIKE[name](THREE_PLAYERS).flatten().network
    found, expected = flatten_by_channel(network), flatten(network)
    assert [vars(stage) for stage in found.stages] == [vars(stage) for stage in expected.stages]
    whole = sparse.vstack([expected.stage_inputs, expected.dynamics, expected.outputs]).toarray()
    repeated = np.zeros_like(whole)
    for row, column, value in zip(*Entries.of(found.matrix), strict=True):
        ends = found.rows[row], found.columns[column]
        repeated[tuple(first + stride * np.arange(count) for first, stride, count in ends)] = value
    assert np.array_equal(repeated, whole)


def test_channels_that_differ_are_not_repeated():
    loops = [make(THREE_PLAYERS) for make in UNLIKE.values()]
    loops.append(reverse := Diagram())
    z = reverse.add("z", DiscountedIntegrator(), actions=3)
    reverse.connect(z[::-1], z)
    assert not any(flatten_by_channel(loop.flatten().network) for loop in loops)


@pytest.mark.parametrize("name", ALIKE | UNLIKE)
def test_the_form_for_runs_is_the_same_ode(name):
    flat = pickle.loads(pickle.dumps((ALIKE | UNLIKE)[name](NETWORK).flatten()))
    unfolded, state = flat.for_runs, RNG.uniform(0.1, 1, flat.size)
    assert [s.name for s in unfolded.stages if isinstance(s.map, MatrixProduct)] == ["u"]
    assert "u" not in [stage.name for stage in flat.stages]
    assert_allclose(unfolded.rhs(0.3, state), flat.rhs(0.3, state), atol=1e-12)
    found, expected = (form.outputs @ form.work(0.3, state) for form in (unfolded, flat))
    assert_allclose(found, expected, atol=1e-12)


def assert_runs_as_scipy_does(loop, method="auto"):
    flat, scores = loop.flatten(), np.random.default_rng(1).normal(size=loop.flatten().size)
    initial = {"z": scores[flat.states["z"]]} if "z" in flat.states else None
    run = loop.simulate(0.5, initial, t_eval=[0.2, 0.5], rtol=1e-9, atol=1e-11, method=method)
    signals = {name: run[name] for name in flat.network.nodes}
    assert ("_folded" in vars(flat)) == (method == "Radau")
    path = solve_ivp(flat.rhs, (0, 0.5), run.start, "DOP853", run.t, rtol=1e-11, atol=1e-13)
    works = np.array([flat.work(t, state) for t, state in zip(run.t, path.y.T, strict=True)])
    for name, values in signals.items():
        assert_allclose(values, flat.signal(name, works), atol=1e-6)


@pytest.mark.parametrize("name", ALIKE | UNLIKE)
def test_a_run_needs_no_folding(name):
    assert_runs_as_scipy_does((ALIKE | UNLIKE)[name](NETWORK))


@pytest.mark.parametrize("method", ["RK45", "Radau"])
def test_scipys_solvers_take_a_large_diagram(method):
    game = Game.symmetric(RNG.normal(size=(150, 150)))
    assert_runs_as_scipy_does(ALIKE["third-order filter"](game), method)


@pytest.mark.parametrize(
    ("actions", "share", "routine"),
    [
        ((2,), 1, "block_product"),
        ((3,), 0.6, "block_product"),
        ((4,), 1, "block_product"),
        ((4,), 0.2, "hybrid_product"),
        ((5,), 1, "hybrid_product"),
        ((2, 3, 4), 1, "hybrid_product"),
    ],
)
def test_each_format_of_a_network_gives_its_payoffs(actions, share, routine):
    sizes, pairs = RNG.choice(actions, 2001), {}
    for p, q in RNG.integers(1, 2000, (8000, 2)).tolist():  # so some players meet nobody
        shape = sizes[p], sizes[q]
        pairs[p, q] = RNG.normal(size=shape) * (RNG.random(shape) < share)
    game, loop = Game.polymatrix(pairs, actions=sizes), Diagram()
    # The strategies follow the payoffs in the work vector, and must not be written over.
    u, x = loop.add("u", GameMap(game)), loop.add("x", SoftMax())
    z = loop.add("z", DiscountedIntegrator())
    for source, block in (u - x, z), (z, x), (x, u):
        loop.connect(source, block)
    assert f".sparse_products.{routine}" in tables_of(loop.flatten().for_runs).links
    assert_runs_as_scipy_does(loop)


@pytest.mark.parametrize("name", ["second order", "fictitious play", "rates of their own"])
def test_a_sweep_gives_the_bits_of_single_runs(name):
    loop, temperatures = (ALIKE | UNLIKE)[name](NETWORK), [0.5, 1.0, 3.0]
    found = loop.sweep({"temperature": temperatures}, 1, signals=["x"], outcomes=False).final["x"]
    for temperature, strategies in zip(temperatures, found, strict=True):
        run = loop.replace("x", SoftMax(temperature)).simulate(1, t_eval=[1])
        assert np.array_equal(strategies, run["x"][-1])


def test_a_true_delay_after_a_large_matrix():
    matrix, drive = RNG.normal(size=(150, 150)), RNG.normal(size=150)
    blocks = {"z": DiscountedIntegrator(), "k": Gain(matrix), "y": TransportDelay(0.4)}
    found = chain(150, r=Constant(drive), **blocks).simulate(1, t_eval=[1])["y"][0]
    assert_allclose(found, (1 - np.exp(-0.6)) * (matrix @ drive), atol=1e-6)


def test_a_linear_loop_through_a_large_matrix_is_solved():
    matrix, drive, loop = RNG.normal(size=(150, 150)) / 50, RNG.normal(size=150), Diagram()
    r, k = loop.add("r", Constant(drive)), loop.add("k", Gain(matrix))
    loop.connect(r + k, k)
    expected = np.linalg.solve(np.eye(150) - matrix, matrix @ drive)
    assert_allclose(loop.simulate(1, t_eval=[1])["k"][0], expected, atol=1e-12)


def test_a_nonlinear_loop_through_a_large_matrix_is_refused_at_once():
    loop = Diagram()
    x, u = loop.add("x", SoftMax()), loop.add("u", GameMap(NETWORK))
    loop.connect(x, u)
    loop.connect(u, x)
    with pytest.raises(WiringError, match="'x' → 'u' → 'x'"):
        loop.flatten()


def test_gains_that_overflow_with_a_large_matrix_are_named():
    huge = {"k": Gain(np.full((150, 150), 1e200)), "m": Gain(1e200)}
    loop = chain(150, r=Constant(np.ones(150)), **huge, z=DiscountedIntegrator())
    with pytest.raises(WiringError, match="multiply to infinity"):
        loop.simulate(1)


@pytest.mark.parametrize("actions", [(230,), (200, 170)])
def test_a_dense_game_runs_by_blas(actions):
    rng = np.random.default_rng(0)
    payoffs = rng.normal(size=(2, actions[0], actions[-1]))
    game = Game.bimatrix(*payoffs) if len(actions) > 1 else Game.symmetric(payoffs[0])
    loop = schemes.exp_d_rl(game)
    run = loop.simulate(1, {"z": rng.normal(size=sum(actions))}, [0, 1])
    assert ".sparse_products.dense_product" in tables_of(loop.flatten().for_runs).links
    np.testing.assert_allclose(run["u"], run["x"] @ game.matrix.toarray().T, atol=1e-14)
