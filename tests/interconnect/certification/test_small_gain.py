"""The small-gain rule, against closed forms and plain SciPy."""

import math
from dataclasses import dataclass, replace

import control
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import null_space
from scipy.special import softmax

from nashloop.blocks import (
    LTI,
    BlockError,
    Certificate,
    Constant,
    Delay,
    DiscountedIntegrator,
    Gain,
    Game,
    GameMap,
    SoftMax,
    StaticBlock,
)
from nashloop.interconnect import Diagram, Report, falsify
from nashloop.interconnect.certification.check.checker import Checker
from nashloop.interconnect.certification.check.cut_loop import CutLoop, closed_form
from nashloop.interconnect.certification.check.gain_bounds import gain_of
from nashloop.interconnect.certification.rules.small_gain import SmallGain
from nashloop.interconnect.certification.search.proof_search import Search
from nashloop.library import games, schemes

PENNIES = np.array([[1.0, -1.0], [-1.0, 1.0]])


def bimatrix(size, *, whole=False, offset=0.0):
    generator, shape = np.random.default_rng(size), (2, size, size)
    payoffs = generator.integers(0, 10, shape) if whole else generator.normal(size=shape)
    return Game.bimatrix(*(payoffs + offset))


def tensors(seed=0, actions=(2, 3, 2)):
    return Game.from_tensors(np.random.default_rng(seed).normal(size=(len(actions), *actions)))


def chain(game, temperature, *, before=(), after=(), feed=lambda loop, x: x):
    """x, then the blocks before the game, the game, those after it, and a lag."""
    loop = Diagram()
    x = loop.add("x", SoftMax(temperature), actions=game.actions)
    signal = feed(loop, x)
    named = [(f"before {k}", block) for k, block in enumerate(before)] + [("u", GameMap(game))]
    named += [(f"after {k}", block) for k, block in enumerate(after)]
    for name, block in [*named, ("z", DiscountedIntegrator())]:
        loop.connect(signal, signal := loop.add(name, block))
    loop.connect(signal, x)
    return loop


def explored(game, temperature, share=0.9, rest=0.1):
    uniform = Constant(np.repeat(1 / np.array(game.actions), game.actions))
    return chain(
        game, temperature, feed=lambda diagram, x: share * x + rest * diagram.add("c", uniform)
    )


def proved(loop):
    """Whether this rule alone gives a proof."""
    return Search(Checker(CutLoop(closed_form(loop)))).first([SmallGain]) is not None


@dataclass(frozen=True)
class Saturation(StaticBlock):
    slope: float
    rho: float

    def output(self, u):
        return np.tanh(self.slope * u)

    def certificate(self):
        return Certificate(output_index=self.rho)


LOOPS = {
    "delayed": lambda: schemes.delayed(bimatrix(6), 1, temperature=100),
    "delayed, whole": lambda: schemes.delayed(bimatrix(6, whole=True), 1, temperature=100),
    "anticipatory": lambda: schemes.anticipatory(bimatrix(9), temperature=100),
    "anticipatory, whole": lambda: schemes.anticipatory(bimatrix(9, whole=True), temperature=100),
    "congestion": lambda: schemes.anticipatory(games.congestion(), temperature=100),
    "tensors": lambda: explored(tensors(), 100),
}


@pytest.mark.parametrize("name", LOOPS)
def test_a_hot_loop_is_proved_and_its_storage_falls(name, tmp_path):
    loop = LOOPS[name]()
    report = loop.certify()
    assert report.method == "small gain"
    assert report.verify()
    assert report.reaches_nash_distribution == (name != "tensors")
    report.save(tmp_path / "proof.json")
    loaded = Report.load(tmp_path / "proof.json")
    assert (loaded.certified, loaded.margin) == (True, report.margin)
    assert loaded.assumptions == report.assumptions

    times = np.linspace(0, 4, 2001)
    start = 200 * np.random.default_rng(1).normal(size=loop.simulate(0.1)["z"].shape[1])
    run = loop.simulate(4, {"z": start}, times, rtol=1e-10)
    values, gaps = report.lyapunov(run), ((run["x"] - loop.equilibrium()["x"]) ** 2).sum(axis=1)
    assert 0 < values[-1] < 0.01 * values[0]
    promised = report.margin * np.diff(times) * (gaps[1:] + gaps[:-1]) / 2
    assert (np.diff(values) < -0.999 * promised).all()


@pytest.mark.parametrize("offset", [0, 1e9])
def test_the_threshold_of_a_delay_is_half_the_norm_on_the_tangent_space(offset):
    game = bimatrix(6, whole=True)
    tangent = null_space(np.kron(np.eye(2), np.ones(6)))
    expected = np.linalg.norm(game.matrix @ tangent, 2) / 2
    loop = schemes.delayed(bimatrix(6, whole=True, offset=offset), 1)
    lowest = loop.certified_temperature(effort="quick")
    assert expected < lowest < 1.001 * expected
    for temperature in (1.0001 * lowest, 1e6, 1e100):
        assert proved(schemes.delayed(game, 1, temperature=temperature))


@pytest.mark.parametrize("scale", [1e-40, 1e-8, 1, 1e8, 1e40])
def test_it_stops_at_the_pitchfork_of_a_coordination_game_in_any_units(scale):
    # The score difference obeys d' = tanh(d/2ε) − d, with three rest points for ε < 1/2.
    game = Game.symmetric(scale * np.eye(2))
    assert proved(schemes.delayed(game, 1, temperature=0.501 * scale))
    assert not proved(schemes.delayed(game, 1, temperature=0.49999 * scale))


@pytest.mark.parametrize("damping", [0.1, 1e-3])
def test_it_finds_a_narrow_resonance(damping):
    # At s = 3j the path from payoffs to scores is real and positive, with gain 1/(2·damping).
    resonance = control.tf([9, 9], [1, 6 * damping, 9]) * control.tf([3, -9], [3, 9])
    edge = 1 / (4 * damping)

    def loop(temperature):
        return chain(Game.symmetric(np.eye(2)), temperature, after=[LTI(resonance)])

    assert proved(loop(1.02 * edge))
    assert not proved(loop(0.999 * edge))
    path = resonance * control.tf([1], [1, 1])
    assert control.feedback(path / (2 * 0.999 * edge), sign=1).poles().real.max() > 0


def test_a_delayed_loop_that_cycles_is_not_proved():
    # A first-order Padé delay of 20, written out: p = 2w − u with 10 w' = u − w.
    def swing(temperature):
        def rates(t, state):
            z, w = state.reshape(2, 2)
            u = -softmax(z / temperature)
            return np.concatenate([2 * w - u - z, (u - w) / 10])

        late = solve_ivp(rates, (0, 600), [1, 0, 0, 0], t_eval=np.arange(500, 600), rtol=1e-8).y
        return np.ptp(late[0] - late[1])

    for temperature, cycles in [(0.44, True), (0.51, False)]:
        loop = schemes.delayed(Game.symmetric(-np.eye(2)), 20, temperature=temperature, order=1)
        assert (swing(temperature) > 0.1) == cycles
        assert proved(loop) != cycles


def test_an_offset_counts_where_the_input_leaves_the_tangent_space():
    game, weights = Game.symmetric(np.full((2, 2), 50.0)), Gain(np.diag([1.0, 0.0]))
    assert proved(chain(game, 1e-3, after=[weights]))
    # Now the first score is 50·x₁, which has three rest points at ε = 5.
    assert not proved(chain(game, 5, before=[weights], after=[weights]))
    assert proved(chain(game, 51, before=[weights], after=[weights]))


@pytest.mark.parametrize(("share", "rest"), [(0.9, 0.1), (3.0, 0.0), (-2.0, 5.0), (0.1, -4.0)])
@pytest.mark.parametrize("actions", [(2, 3, 2), (2, 2, 2, 2)])
def test_a_tensor_games_gain_bounds_its_differences(share, rest, actions):
    game, generator = tensors(3, actions), np.random.default_rng(0)
    loop = CutLoop(closed_form(explored(game, 1, share, rest)))
    gain, worst = gain_of(loop, loop.network.nodes["u"]), 0.0
    for _ in range(300):
        first, second = (
            np.concatenate([share * generator.dirichlet([0.1] * n) + rest / n for n in actions])
            for _ in range(2)
        )
        second = first + 0.01 * (second - first)
        change = np.linalg.norm(game.payoff(first) - game.payoff(second))
        worst = max(worst, change / (np.linalg.norm(first - second) + 1e-9))
    assert worst < gain < 20 * worst


def test_a_tensor_game_behind_a_filter_has_no_gain():
    report = chain(tensors(), 100, before=[Delay(1)]).certify()
    assert not report.certified
    assert "reads more than strategies and constants" in str(report)


def test_a_static_block_enters_by_its_output_index():
    game = Game.symmetric(np.eye(2))
    report = chain(game, 2.01, after=[Saturation(4, 0.25), Delay(1)]).certify()
    assert (report.method, report.verify()) == ("small gain", True)
    assert "ρ = 0.25" in report.assumptions[0]
    assert not proved(chain(game, 1.99, after=[Saturation(4, 0.25), Delay(1)]))
    assert not proved(chain(game, 1e6, after=[Saturation(4, 0.0), Delay(1)]))
    assert "breaks" in chain(game, 100, after=[Saturation(4, 1.0), Delay(1)]).certify().reason


def test_each_choice_map_has_its_own_weight():
    # Each player's gain is 1/ε, so the loop's is the product.
    def loop(first, second):
        diagram = Diagram()
        xs = [
            diagram.add(f"x{k}", SoftMax(temperature), actions=2)
            for k, temperature in enumerate([first, second])
        ]
        for k in range(2):
            diagram.connect(xs[1 - k], u := diagram.add(f"u{k}", Gain(PENNIES)))
            diagram.connect(u, z := diagram.add(f"z{k}", DiscountedIntegrator(1 + 9 * k)))
            diagram.connect(z, xs[k])
        return diagram

    assert proved(loop(0.01, 101))
    assert not proved(loop(0.01, 99))


def test_the_coldest_player_of_a_choice_map_decides():
    game = Game.bimatrix(PENNIES, PENNIES)
    assert proved(schemes.delayed(game, 1, gamma=[1, 7], temperature=[1.01, 50]))
    assert not proved(schemes.delayed(game, 1, gamma=[1, 7], temperature=[0.01, 50]))


def test_a_large_network_with_a_delay():
    # Coordination on a ring: all leaning one way is a pitchfork at ε = 2.
    players = 1000
    pairs = {(p, (p + step) % players): PENNIES + 30 for p in range(players) for step in (1, -1)}
    game = Game.polymatrix(pairs)
    report = schemes.delayed(game, 1, temperature=2.01).certify()
    assert (report.method, report.verify()) == ("small gain", True)
    assert not proved(schemes.delayed(game, 1, temperature=1.9999))


def test_a_changed_proof_fails():
    report = LOOPS["delayed"]().certify()
    proof = report.proof
    (name, storage), *_ = proof.matrices.items()
    changes = [
        {"matrices": {}},
        {"matrices": {name: -storage}},
        {"matrices": {name: 100 * storage}},
        {"matrices": {name: np.triu(storage)}},
        {"weights": proof.weights | {"x": np.array([1.0, 0.5])}},
        *({"weights": proof.weights | {"u": np.array([w])}} for w in (-1.0, 0.0, 1e-12, 1e3)),
    ]
    for change in changes:
        assert not replace(report, proof=replace(proof, **change)).verify()
    assert not replace(report, margin=0.999).verify()
    assert not replace(report, _diagram=schemes.delayed(bimatrix(6), 1, temperature=1)).verify()


def squares(**declared):
    """Its slope on the simplex is greatest at a vertex, where it is √2."""
    return Game.from_function(lambda x: -(x**2), 2, **declared)


def test_a_lipschitz_constant_is_tested_and_listed():
    assert falsify(squares(lipschitz=1.4143)) is None
    example = falsify(squares(lipschitz=1.35))
    assert example.claim == "lipschitz"
    assert 1.35 < example.observed <= math.sqrt(2)
    assert "need at least" in str(example)

    report = schemes.anticipatory(squares(lipschitz=1.5), temperature=1).certify()
    assert report.method == "small gain"
    assert report.assumptions == (
        "block 'u' is continuous, with the declared Lipschitz constant 1.5",
    )
    false = schemes.anticipatory(squares(lipschitz=1.1), temperature=100).certify()
    assert not false.certified
    assert "lipschitz is claimed to be 1.1" in false.reason
    undeclared = schemes.anticipatory(squares(hypomonotonicity=0), temperature=100).certify()
    assert not undeclared.certified
    assert "declare lipschitz=" in str(undeclared)


def test_a_lipschitz_constant_holds_only_on_the_simplices():
    assert not chain(squares(lipschitz=1.5), 100, before=[Gain(1000.0)]).certify().certified


def test_a_lipschitz_constant_bounds_mu():
    game = Game.from_function(lambda x: 2 * x, 2, lipschitz=2)
    assert schemes.exp_d_rl(game, temperature=1.01).certify().method == "plain sum"
    assert not schemes.exp_d_rl(game, temperature=0.99).certify().certified


def test_congestion_proves_its_steepest_slope():
    game = games.congestion([1, 2], slopes=[3, 1], crowding=[1, 2], power=2.5)
    assert GameMap(game).inequalities()[0].largest_gain == 6
    assert not schemes.exp_d_rl(game).certify().assumptions
    assert falsify(game) is None


@pytest.mark.parametrize("bad", [-1, math.nan, math.inf, "steep"])
def test_a_bad_lipschitz_constant_is_refused(bad):
    with pytest.raises(BlockError, match="lipschitz"):
        squares(lipschitz=bad)
