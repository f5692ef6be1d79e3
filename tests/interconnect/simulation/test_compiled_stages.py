"""Populations and users' own code in the kernel, against the same equations in Python."""

from dataclasses import dataclass
from types import ModuleType

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose
from runs import START, chain, second_order
from scipy.integrate import solve_ivp
from scipy.special import softmax

from nashloop.blocks import (
    BlockError,
    Constant,
    DiscountedIntegrator,
    DynamicBlock,
    Game,
    GameMap,
    InducedDynamics,
    Integrator,
    MeanDynamics,
    RegularisedChoice,
    SimulationError,
    Sine,
    StaticBlock,
    TimeFunction,
    compiled,
)
from nashloop.blocks.core.errors import NashloopError
from nashloop.interconnect.simulation import python_stages
from nashloop.interconnect.simulation.batch import Batch
from nashloop.interconnect.simulation.kernel import packing, plan
from nashloop.library import games, protocols, schemes

CYCLE = np.array([[0, -2, 1], [1, 0, -2], [-2, 1, 0.0]])
DISCOUNTED = protocols.imitation_of_discounted_success
RNG = np.random.default_rng(0)
THREE = Game.from_tensors(list(RNG.normal(size=(3, 2, 4, 3))))


def slopes(loop, states, lanes=1):
    """Return the kernel's dξ/dt, which must not have needed Python."""
    flat = loop.flatten()
    tables = packing.tables_of(flat)
    assert not tables.python_stages
    wanted = np.arange(flat.size)
    if lanes > 1:
        batch = Batch(tables, np.tile(tables.values, (len(states), 1)), lanes)
        rates = batch.observe(np.array([0.5]), batch.by_lane(states[:, None]), wanted)
        return batch.by_run(rates)[:, 0]
    batch = Batch.of(flat)
    if batch.python:
        batch.python._stages = None
    return batch.observe(np.full(len(states), 0.5), states[None, :, :, None], wanted)[0, :, :, 0]


def assert_same_slopes(loop):
    flat = loop.flatten()
    states = np.random.default_rng(1).uniform(-0.1, 1, (6, flat.size))
    states[0] = 0
    rates = slopes(loop, states)
    assert_allclose(rates, [flat.rhs(0.5, state) for state in states], rtol=1e-11, atol=1e-13)
    return states, rates


@pytest.mark.parametrize(
    "block",
    [
        MeanDynamics(protocols.smith()),
        MeanDynamics([protocols.bnn(), protocols.logit(0.3), protocols.imitation_of_success()]),
        MeanDynamics([DISCOUNTED(2, 0.5), protocols.bnn(), DISCOUNTED(1, 3)]),
        InducedDynamics([1, 2, 3], [0.5, 1, 2]),
        InducedDynamics([1, 2, 3], 0.7, form="scores"),
    ],
)
def test_populations_match_python_in_every_lane(block):
    loop = schemes.induced(THREE).replace("x", block)
    states, alone = assert_same_slopes(loop)
    assert np.array_equal(slopes(loop, states, plan.LANES), alone)


def test_the_congestion_game_is_compiled():
    assert_same_slopes(schemes.exp_d_rl(games.congestion()))


@pytest.mark.parametrize("method", ["auto", "RK45"])
@pytest.mark.parametrize("user_written", [False, True])
def test_the_replicator_follows_a_cycle_to_the_boundary_and_past_underflow(method, user_written):
    start, times = [0.5, 0.3, 0.2], np.linspace(0, 3000 if method == "auto" else 150, 301)
    field, span = (lambda _, z: CYCLE @ softmax(z)), (0, times[-1])
    scores = solve_ivp(field, span, np.log(start), "DOP853", times, rtol=1e-12, atol=1e-12).y.T
    assert np.ptp(scores, axis=1).max() > (800 if method == "auto" else 40)
    protocol = compiled(lambda x, u: np.outer(np.ones(3), x * (u - u.min())))
    loop = schemes.mean_dynamics(
        Game.symmetric(CYCLE), protocol if user_written else protocols.imitation_of_success()
    )
    run = loop.simulate(times[-1], {"x": start}, times, method=method)
    assert_allclose(run["x"], softmax(scores, axis=1), atol=1e-4)


def test_induced_dynamics_recover_a_share_too_small_for_a_float():
    times, payoffs = np.linspace(0, 12, 121), TimeFunction(lambda t: [t < 5, 0.5], jumps=[5])
    run = chain(2, r=payoffs, x=InducedDynamics(1, 0.0002)).simulate(12, t_eval=times)
    gap = np.where(times < 5, 1 - np.exp(-times), (2 - np.exp(-5)) * np.exp(5 - times) - 1) / 2
    assert_allclose(run["x"], softmax(np.outer(gap / 0.0002, [1, 0]), axis=1), atol=1e-5)


def test_a_start_below_the_floor_keeps_its_size():
    loop = chain(2, r=Constant([0, 1]), x=MeanDynamics(protocols.imitation_of_success()))
    level = 300 * np.log(10)
    assert_allclose(loop.simulate(level, {"x": [1, 1e-300]})["x"][-1], 0.5, atol=1e-5)


@dataclass(frozen=True)
class Squash(StaticBlock):
    slope: float
    mixing: np.ndarray

    @compiled
    def output(self, u):
        return self.mixing @ np.tanh(self.slope * u)


class CubicLag(DynamicBlock):
    power = 3

    @compiled
    def derivative(self, state, u):
        return u - state**self.power


class Leaky(CubicLag):
    feedthrough = True

    @compiled
    def output(self, state, u):
        state *= 2
        return u - state


@compiled
def roots(x):
    return CYCLE @ np.sqrt(x)


@compiled
def logit(z):
    return np.exp(z) / np.exp(z).sum()


@numba.njit
def squared(x, u):
    return np.maximum(u - u[:, None], 0) ** 2


OWN = {
    "static": lambda: second_order().replace("v", Squash(2.0, CYCLE)),
    "dynamic": lambda: second_order().replace("v", CubicLag()),
    "feedthrough": lambda: second_order().replace("v", Leaky()),
    "game": lambda: schemes.anticipatory(Game.from_function(roots, 3)),
    "choice": lambda: schemes.exp_d_rl(THREE).replace("x", RegularisedChoice(logit, 2, [1, 2, 3])),
    "protocol": lambda: schemes.mean_dynamics(
        THREE, [protocols.delta_passive(squared), protocols.smith(), squared]
    ),
    "source": lambda: chain(2, r=TimeFunction(compiled(lambda t: t * t)), y=Integrator()),
}


@pytest.mark.parametrize("kind", OWN)
def test_a_users_compiled_code_matches_its_python(kind):
    assert_same_slopes(OWN[kind]())


def test_fields_are_swept_and_played_with_no_more_compiling():
    loop = OWN["static"]()
    loop.simulate(1)
    known = len(python_stages._wrapped)
    swept = loop.sweep({"v.slope": [0.5, 1.0, 3.0]}, 2, START)
    assert len(python_stages._wrapped) == known
    for slope, final in zip([0.5, 1.0, 3.0], swept.final["z"], strict=True):
        flat = loop.replace("v", Squash(slope, CYCLE)).flatten()
        expected = solve_ivp(flat.rhs, (0, 2), flat.start(START), rtol=1e-10, atol=1e-12).y[:, -1]
        assert_allclose(final, expected, atol=1e-7)
    flat = loop.flatten()
    expected = flat.start(START) + 0.1 * flat.rhs(0, flat.start(START))
    assert_allclose(loop.euler(1, step=0.1, initial=START).states[-1], expected)
    assert loop.play(5, step=0.1, replicas=4, seed=0)["x"].shape == (4, 6, 3)


LEVEL = 1.0


def test_a_changed_global_is_compiled_afresh(monkeypatch):
    loop = chain(1, r=TimeFunction(compiled(lambda t: LEVEL)), y=Integrator())
    assert_allclose(loop.simulate(1)["y"][-1], 1)
    monkeypatch.setitem(globals(), "LEVEL", 2.0)
    assert_allclose(loop.simulate(1)["y"][-1], 2)


def test_a_run_and_a_proof_read_the_same_value_from_a_module():
    project = ModuleType("project")
    project.settings = ModuleType("project.settings")
    project.settings.slope = 5.0
    payoffs = compiled(lambda x: project.settings.slope * x)
    loop = schemes.exp_d_rl(Game.from_function(payoffs, 2, hypomonotonicity=5), temperature=0.5)
    assert loop.simulate(40, {"z": [1, 0]})["x"][-1, 0] > 0.99
    earlier = loop.certify(refute=False)
    project.settings.slope = -1.0
    loop = schemes.exp_d_rl(Game.from_function(payoffs, 2, hypomonotonicity=0), temperature=0.5)
    assert loop.certify().certified
    assert_allclose(loop.simulate(40, {"z": [1, 0]})["x"][-1], 0.5)
    with pytest.raises(NashloopError, match="has changed since it was certified"):
        earlier.latex()


def test_a_reloaded_numba_function_of_another_module_is_compiled_afresh():
    helpers = ModuleType("helpers")
    source = TimeFunction(compiled(lambda t: helpers.level()))
    for level in (1.0, 2.0):
        exec(f"import numba\nlevel = numba.njit(lambda: {level})", vars(helpers))
        assert_allclose(chain(1, r=source, y=Integrator()).simulate(1)["y"][-1], level)


@dataclass(frozen=True)
class Faulty(StaticBlock):
    fault: int

    @compiled
    def output(self, u):
        if u[0] < 0.5:
            return u
        if self.fault == 0:
            raise KeyError("of my own")
        return u[1:] if self.fault == 1 else u * (u[9] if self.fault == 2 else np.nan)


@pytest.mark.parametrize(
    ("fault", "error", "message"),
    [
        (0, KeyError, "of my own"),
        (1, BlockError, r"'y' returned a value of shape \(1,\)"),
        (2, IndexError, "out of bounds"),
        (3, BlockError, r"'y' returned a value with NaN or infinity at t = 0\.5"),
    ],
)
def test_compiled_code_fails_as_python_does(fault, error, message):
    with pytest.raises(error, match=message):
        chain(2, r=Constant(1), z=Integrator(), y=Faulty(fault), w=Integrator()).simulate(1)


def test_what_numba_cannot_compile_is_named():
    game = Game.from_function(compiled(lambda x: softmax(x)), 3)
    with pytest.raises(BlockError, match=r"(?s)cannot compile .*lambda.* for block 'u'.*softmax"):
        schemes.exp_d_rl(game).simulate(1)
    with pytest.raises(BlockError, match="compiled takes a function"):
        compiled(Squash)


def test_a_matrix_of_whole_numbers_is_named_as_what_numba_cannot_multiply():
    matrix = np.array([[0, 1], [1, 0]])
    game = Game.from_function(compiled(lambda x: matrix @ x), 2)
    with pytest.raises(BlockError, match=r"make yours with dtype=float$"):
        schemes.exp_d_rl(game).simulate(1)
    matrix = matrix.astype(float)
    assert schemes.exp_d_rl(game).simulate(30).final["z"] == pytest.approx([0.5, 0.5])


def test_a_numba_function_does_not_change_its_diagram_by_compiling():
    loop = schemes.exp_d_rl(Game.from_function(numba.njit(lambda x: -x), 2, hypomonotonicity=0))
    report = loop.certify()
    assert np.diff(report.lyapunov(loop.simulate(3, {"z": [1, 0]}))).max() < 0


class Shaky(StaticBlock):
    def output(self, u):
        return u + RNG.normal(size=len(u)) * (u[0] > 0.5)


@pytest.mark.parametrize("method", ["auto", "DOP853", "LSODA"])
@pytest.mark.parametrize("noisy", ["r", "y"])
def test_fresh_random_numbers_stop_the_run_and_are_named(noisy, method):
    source = TimeFunction(lambda t: 1 + (noisy == "r") * 0.1 * RNG.normal(size=2))
    last = Shaky() if noisy == "y" else DiscountedIntegrator()
    loop = chain(2, r=source, z=Integrator(), y=last, w=DiscountedIntegrator())
    with pytest.raises(SimulationError, match=f"'{noisy}' returned two different values"):
        loop.simulate(10, method=method)
    assert np.isfinite(loop.euler(100, step=0.1).states).all()


@pytest.mark.parametrize(
    "call",
    [
        lambda loop: loop.simulate(1),
        lambda loop: loop.simulate(1, method="Radau"),
        lambda loop: loop.sweep({"temperature": [1, 2, 3]}, 1),
        lambda loop: loop.euler(3, step=0.1),
        lambda loop: loop.play(3, step=0.1, replicas=40),
    ],
)
def test_every_entry_point_explains_a_ban_on_compiling(call, monkeypatch):
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")
    with pytest.raises(SimulationError, match="NUMBA_DISABLE_JIT"):
        call(second_order())


def test_a_sweep_may_move_the_scores_from_one_population_to_another():
    plain, scored = protocols.imitation_of_success(), DISCOUNTED(2, 0.5)
    pairs, start = [[plain, scored], [scored, plain]] * 2, {"x": [0.7, 0.3, 0.4, 0.6]}
    loops = [schemes.mean_dynamics(games.matching_pennies(), pair) for pair in pairs]
    swept = loops[0].sweep({"x.protocol": pairs}, 3, start)
    assert_allclose(swept.final["x"], [loop.simulate(3, start)["x"][-1] for loop in loops])


def test_one_function_may_serve_as_a_source_and_as_payoffs():
    squash = compiled(lambda x: np.tanh(x))
    loop = chain(2, x=Constant([0.3, 0.7]), u=GameMap(Game.from_function(squash, 2)))
    loop.add("r", TimeFunction(squash), actions=2)
    final = loop.simulate(1).final
    assert_allclose([final["u"], final["r"]], np.tanh([[0.3, 0.7], [1, 1]]))


@pytest.mark.parametrize(
    "run", [lambda loop: loop.simulate(1), lambda loop: loop.euler(10, step=0.1)]
)
def test_numbas_integers_are_noticed_and_their_code_is_not_reused_for_floats(run):
    def loop(lag):
        return chain(1, r=TimeFunction(compiled(lambda t: lag**-1)), y=Integrator())

    with pytest.warns(UserWarning, match="'r' gives other values compiled than in plain Python"):
        run(loop(2))
    assert_allclose(run(loop(2.0))["y"][-1], 0.5)


class Root(StaticBlock):
    def output(self, u):
        assert np.isfinite(u).all()
        return np.sqrt(u)


def test_a_python_stage_is_never_handed_the_nan_of_an_earlier_one():
    loop = chain(1, r=Sine([1]), a=Root(), b=Root(), y=Integrator())
    with pytest.raises(BlockError, match=r"'a' returned a value with NaN or infinity at t = 3\.14"):
        loop.simulate(9)


def test_a_slight_jitter_only_slows_the_run():
    rng = np.random.default_rng(0)
    source = TimeFunction(lambda t: 1 + 3e-6 * rng.normal())
    assert_allclose(chain(1, r=source, y=Integrator()).simulate(20)["y"][-1], 20, rtol=1e-5)
