"""Proofs for populations."""

import json
from dataclasses import dataclass, replace

import control as ct
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from nashloop.blocks import (
    LTI,
    BlockError,
    Certificate,
    DynamicBlock,
    Gain,
    Game,
    GameMap,
    Integrator,
    MeanDynamics,
    SoftMax,
    Step,
)
from nashloop.interconnect import Diagram, Report, falsify
from nashloop.library import filters, games, protocols, schemes

s = ct.tf("s")
LAG, LEAD = 1 / (s + 1), 1 + 5 * s / (s + 1)
A = Game.symmetric(-np.array([[3, 0, 1], [0, 2, 1], [1, 1, 3]]))
RPS, SMITH, BNN = games.rock_paper_scissors, protocols.smith(), protocols.bnn()
PENNIES, ONE = np.array([[1.0, -1], [-1, 1]]), np.eye(2)
SEMIDEFINITE = Game.symmetric(-np.diag([1, 0, 0]))
WEIGHTED = Game.polymatrix({(0, 0): -ONE, (1, 1): -ONE, (0, 1): 30 * PENNIES, (1, 0): -PENNIES})


def behind(game, protocol, path=None):
    loop = Diagram()
    x, payoffs = loop.add("x", MeanDynamics(protocol)), loop.add("u", GameMap(game))
    loop.connect(x, payoffs)
    if path is not None:
        loop.connect(payoffs, loop.add("p", LTI(path) if isinstance(path, ct.LTI) else path))
        payoffs = loop["p"]
    loop.connect(payoffs, x)
    return loop


def squared(x, u):
    return np.maximum(u - u[:, None], 0) ** 2


def check_storage_falls(loop, report, since=0):
    layout = loop.flatten().network.nodes["x"].layout
    corner = np.concatenate([np.eye(size)[0] for size in layout])
    values = report.lyapunov(loop.simulate(12, {"x": corner}, np.linspace(since, 12, 60)))
    assert np.diff(values).max() < 1e-7 * values[0]
    assert -1e-9 < values[-1] < 0.2 * values[0]


@pytest.mark.parametrize("path", [None, LAG, LEAD])
@pytest.mark.parametrize("protocol", [SMITH, BNN, protocols.delta_passive(squared)])
def test_a_contractive_game_is_certified_to_its_equilibrium(protocol, path):
    loop = behind(A, protocol, path)
    report = loop.certify()
    assert report.certified
    assert report.verify()
    assert report.limit == "Nash equilibrium"
    assert "({:.4f}, {:.4f}, {:.4f})".format(*np.array([4, 6, 1]) / 11) in str(report)
    assert report.margin == pytest.approx(2 - 1 / np.sqrt(3), rel=1e-6)
    check_storage_falls(loop, report)


@pytest.mark.parametrize(
    "loop",
    [
        behind(RPS(1), SMITH),
        behind(RPS(8), protocols.logit(1.75)),
        behind(Game.bimatrix(3 * PENNIES, -PENNIES), [SMITH, BNN]),
        schemes.mean_dynamics(RPS(1), SMITH, adjustment=filters.high_pass()),
        behind(games.congestion(slopes=0), SMITH),
    ],
)
def test_a_zero_margin_gives_only_the_set(loop):
    report = loop.certify()
    assert report.converges
    assert report.verify()
    assert not report.certified
    assert report.limit is None
    assert not str(report).startswith("certified")
    check_storage_falls(loop, report)


@pytest.mark.parametrize("loop", [behind(RPS(1), SMITH, LAG), behind(RPS(2), SMITH)])
def test_cycles_get_no_proof(loop):
    report = loop.certify()
    assert not report.converges
    assert not report.refuted
    assert "seem to cycle" in str(report)
    assert "temperature" not in str(report)


@pytest.mark.parametrize(
    ("loop", "limit"),
    [
        (behind(RPS(8), protocols.logit(2)), "Nash distribution"),
        (behind(RPS(1), protocols.logit(1), LAG), "Nash distribution"),
        (behind(games.congestion(), SMITH), "Nash equilibrium"),
        (behind(WEIGHTED, SMITH), "Nash equilibrium"),
        (behind(WEIGHTED, [BNN, protocols.logit(0.1)]), "rest point"),
        (behind(WEIGHTED, SMITH, 1 + 0.01 * s / (s + 1)), "Nash equilibrium"),
        (behind(games.jordan(), protocols.logit(1)), "Nash distribution"),
        (schemes.mean_dynamics(RPS(2), BNN, adjustment=2 * LAG + 1), "rest point"),
    ],
)
def test_other_games_and_protocols_are_certified(loop, limit):
    report = loop.certify()
    assert report.certified
    assert report.verify()
    assert report.limit == limit
    check_storage_falls(loop, report)


AGREE = np.zeros((2, 2, 2))
AGREE[0, 0, 0], AGREE[1, 1, 1] = 2, 1


@pytest.mark.parametrize("protocol", [SMITH, BNN, protocols.logit(0.1)])
@pytest.mark.parametrize(
    "game", [Game.bimatrix(3 * ONE, ONE), Game.from_tensors([AGREE, 3 * AGREE, AGREE])]
)
def test_potential_games_converge(game, protocol, tmp_path):
    loop = behind(game, protocol)
    loop.certify().save(tmp_path / "proof.json")
    report = Report.load(tmp_path / "proof.json")
    assert report.method == "positive correlation"
    assert not report.certified
    start = np.resize([0.2, 0.8, 0.9, 0.1], sum(game.actions))
    values = report.lyapunov(loop.simulate(5, {"x": start}, np.linspace(0, 5, 40)))
    assert np.diff(values).max() < 1e-8 < values[0] - values[-1]
    equal = {"x": np.ones(len(game.actions))}
    assert not replace(report, proof=replace(report.proof, weights=equal)).verify()


def test_positive_correlation_needs_a_known_protocol_and_no_filter():
    game = Game.bimatrix(ONE, ONE)
    assert behind(game, SMITH, LAG).certify().method == "composed inequalities to a set"
    assert not behind(game, SMITH, LAG * LAG).certify().converges
    assert not behind(game, protocols.delta_passive(squared)).certify().converges


def test_the_weights_are_needed():
    assert WEIGHTED.hypomonotonicity() > 0


def test_the_logit_protocol_has_a_certified_temperature():
    assert behind(RPS(8), protocols.logit()).certified_temperature() == pytest.approx(3.5 / 2)


@pytest.mark.parametrize("apart", [False, True])
def test_a_threshold_counts_only_on_temperatures_that_move(apart):
    cold, loop = protocols.logit(0.1), Diagram()
    both = Game.polymatrix({(0, 0): A.matrix.toarray(), (1, 1): RPS(8).matrix.toarray()})
    parts = [(BNN, A), (cold, RPS(8))] if apart else [([BNN, cold], both)]
    for k, (protocol, game) in enumerate([*parts, (protocols.logit(), A)]):
        x, u = loop.add(f"x{k}", MeanDynamics(protocol)), loop.add(f"u{k}", GameMap(game))
        loop.connect(x, u)
        loop.connect(u, x)
    assert loop.certified_temperature() == (pytest.approx(3.5 / 2) if apart else None)


class Silent(MeanDynamics):
    def certificate(self):
        return Certificate(basis="none")


class Mirrored(MeanDynamics):
    def realise(self, inputs, outputs):
        return replace(super().realise(inputs, outputs), D=Gain(9.0).realise(inputs, outputs).D)


@pytest.mark.parametrize(
    "block",
    [
        Silent(protocols.delta_passive(lambda x, u: SMITH(x, -u))),
        Mirrored(protocols.delta_passive(squared)),
    ],
)
def test_a_changed_population_block_gets_no_proof(block):
    report = behind(A, SMITH, LAG).replace("x", block).certify(refute=False)
    assert not report.converges
    assert "changes the equations or the certificate" in report.reason


def test_a_network_of_weighted_zero_sum_games():
    pairs = {(p, p + 1): (1 + p % 3) * PENNIES for p in range(400)}
    pairs |= {(p + 1, p): -(1 + (p + 1) % 3) * PENNIES for p in range(400)}
    report = behind(Game.polymatrix(pairs), SMITH).certify()
    assert report.converges
    assert not report.certified


def test_a_miss_by_rounding_is_named():
    matrix = RPS(1).matrix.toarray()
    matrix[0, 0] = 0.1 + 0.2 - 0.3
    report = behind(Game.symmetric(matrix), SMITH).certify()
    assert not report.converges
    assert "rounding" in str(report)


def test_a_step_counts_as_its_final_value():
    loop = Diagram()
    x, u = loop.add("x", MeanDynamics(SMITH)), loop.add("u", GameMap(A))
    loop.connect(x, u)
    loop.connect(u + loop.add("d", Step(2, [0, 0, 0], [0, 0, 5])), x)
    report = loop.certify()
    assert report.certified
    assert report.limit == "rest point"
    check_storage_falls(loop, report, since=2)


class Sluggish(DynamicBlock):
    def derivative(self, state, u):
        return u - state - state**3

    def output(self, state, u):
        return state

    def certificate(self):
        return Certificate(output_index=1, stable=True)


class Contrary(type(SMITH)):
    def __call__(self, x, u):
        return super().__call__(x, -u)


@pytest.mark.parametrize(
    ("loop", "words"),
    [
        (
            behind(A, lambda x, u: np.tile(x * (u - u.min()), (len(x), 1))),
            "not known to be δ-passive",
        ),
        (behind(A, squared), "not known to be δ-passive"),
        (behind(A, Contrary()), "not known to be δ-passive"),
        (
            behind(Game.symmetric(-1 - np.diag(np.arange(1, 25))), SMITH, LAG),
            "too large for the exact test",
        ),
        (behind(SEMIDEFINITE, protocols.delta_passive(squared), LAG), "leaves no storage"),
        (behind(A, SMITH, Integrator()), "may be unbounded"),
        (behind(A, SMITH, 1 / (s - 1)), "unstable mode"),
        (schemes.mean_dynamics(A, SMITH, adjustment=Sluggish()), "nonlinear and has states"),
        (behind(A, SMITH, SoftMax()), "without success: composed inequalities"),
    ],
)
def test_what_is_not_covered_is_named(loop, words):
    report = loop.certify(refute=False)
    assert not report.converges
    assert not report.refuted
    assert words in str(report)


def test_smith_behind_a_lag_reaches_the_equilibria_of_a_semidefinite_potential_game():
    def field(t, state):
        x, p = state[:3], state[3:]
        gains = np.maximum(p - p[:, None], 0)
        return np.concatenate([x @ gains - x * gains.sum(axis=1), [-x[0], 0, 0] - p])

    assert solve_ivp(field, (0, 500), [0.8, 0.1, 0.1, 1, 0, -1]).y[0, -1] < 2e-3
    report = behind(SEMIDEFINITE, SMITH, LAG).certify()
    assert report.verify()
    assert (report.converges, report.certified) == (True, False)


def test_a_changed_proof_fails():
    report = behind(WEIGHTED, SMITH).certify()
    for change in ({"weights": {"x": np.ones(2)}}, {"rule": "weights per player"}):
        assert not replace(report, proof=replace(report.proof, **change)).verify()
    assert not replace(report, margin=2 * report.margin).verify()
    weak = behind(RPS(1), SMITH).certify()
    for rule in ("δ-passivity", "δ-passivity by frequency"):
        assert not replace(weak, proof=replace(weak.proof, rule=rule)).verify()
    lagged = behind(A, SMITH, LAG).certify()
    assert not replace(lagged, _diagram=behind(A, SMITH, LAG**2)).verify()
    assert not replace(weak, _diagram=behind(RPS(1), SMITH, LAG)).verify()
    assert not replace(weak, _diagram=schemes.exp_rl(RPS(1))).verify()


@pytest.mark.parametrize("loop", [behind(A, BNN, LAG), behind(RPS(1), SMITH)])
def test_proofs_are_saved(loop, tmp_path):
    report = loop.certify()
    report.save(tmp_path / "proof.json")
    loaded = Report.load(tmp_path / "proof.json")
    assert loaded.verify()
    assert str(loaded) == str(report)
    assert json.loads(report.to_json())["method"] == report.method


def test_a_declaration_is_an_assumption_and_is_saved(tmp_path):
    report = behind(A, protocols.delta_passive(squared)).certify()
    assert "declared to be δ-passive" in report.assumptions[0]
    report.save(tmp_path / "proof.json")
    loaded = Report.load(tmp_path / "proof.json", blocks={"squared": squared})
    assert loaded.certified
    assert loaded.assumptions == report.assumptions


@dataclass(frozen=True)
class Capped:
    most: float = 1.0

    def __call__(self, x, u):
        return np.clip(u - u[:, None], 0, self.most)


def test_a_declared_protocol_keeps_its_parameters():
    block = MeanDynamics(protocols.delta_passive(Capped())).with_parameter("most", 2.0)
    assert block == MeanDynamics(protocols.delta_passive(Capped(2.0)))


@pytest.mark.parametrize(
    "protocol",
    [SMITH, BNN, protocols.logit(0.3), *map(protocols.delta_passive, [squared, Capped()])],
)
def test_true_claims_survive(protocol):
    assert falsify(MeanDynamics(protocol), actions=[2, 4], trials=20) is None


@pytest.mark.parametrize(
    ("rates", "claims"),
    [
        (lambda x, u: x * SMITH(x, u), {"motion", "storage"}),
        (lambda x, u: SMITH(x, u) + 0.01, {"rest"}),
        (lambda x, u: SMITH(x, u) * np.ptp(u), {"gradient"}),
        (lambda x, u: -SMITH(x, u), {"simplex", "storage"}),
    ],
)
def test_false_claims_are_found(rates, claims):
    declared = protocols.delta_passive(rates)
    assert falsify(MeanDynamics(declared), actions=3).claim in claims
    assert "not δ-passive as it declares" in behind(A, declared).certify().reason


def test_a_protocol_that_cannot_be_tested_gets_no_proof():
    assert (
        "3 × 3" in behind(A, protocols.delta_passive(lambda x, u: u)).certify(refute=False).reason
    )


@pytest.mark.parametrize("protocol", ["smith", SMITH, protocols.imitation_of_success()])
def test_only_a_function_of_your_own_is_declared(protocol):
    with pytest.raises(BlockError, match="protocol"):
        protocols.delta_passive(protocol)


@pytest.mark.parametrize("temperature", [1, 1e-6])
@pytest.mark.parametrize("size", [2, 60])
def test_smooth_fictitious_play_in_zero_sum_games(size, temperature):
    payoffs = np.random.default_rng(0).integers(-5, 6, (size, size))
    loop = Diagram()
    x, y = loop.add("x", SoftMax(temperature)), loop.add("y", LTI(LAG))
    u = loop.add("u", GameMap(Game.bimatrix(payoffs, -payoffs)))
    for source, target in ((x, y), (y, u), (u, x)):
        loop.connect(source, target)
    assert loop.certify().reaches_nash_distribution
