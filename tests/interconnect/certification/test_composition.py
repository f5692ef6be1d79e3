"""Proofs that are composed from the blocks' inequalities, as a user meets them."""

import re
from dataclasses import dataclass, replace

import control as ct
import easy_loops
import numpy as np
import pytest
from loops import PENNIES, S
from runs import closed_chain
from scipy.integrate import solve_ivp
from scipy.special import softmax

from nashloop.blocks import (
    LTI,
    Certificate,
    DiscountedIntegrator,
    DynamicBlock,
    Game,
    GameMap,
    Inequality,
    Integrator,
    MeanDynamics,
    Saturation,
    SoftMax,
    StaticBlock,
    TransportDelay,
)
from nashloop.interconnect import AnalysisError, Diagram, Report, stack
from nashloop.library import games, protocols, schemes

LAG, LEAD = 1 / (S + 1), 1 + S / (0.5 * S + 1)
SMITH = protocols.smith()


def in_series(game, **blocks):
    """Return the game's payoffs, through the blocks, back to the game."""
    chain = {name: LTI(b) if isinstance(b, ct.LTI) else b for name, b in blocks.items()}
    return closed_chain({"u": GameMap(game), **chain})


def seeded_start(loop):
    """Return shares for the populations and for beliefs, and any other state at random."""
    rng, start = np.random.default_rng(0), {}
    for name, node in loop.flatten().network.nodes.items():
        if node.population or name == "belief":
            start[name] = np.concatenate([rng.dirichlet(np.ones(n)) for n in node.layout])
        elif node.equations.states:
            start[name] = rng.normal(size=node.equations.states)
    return start


def reloaded(report, folder, **blocks):
    report.save(folder / "proof.json")
    loaded = Report.load(folder / "proof.json", blocks=blocks)
    assert loaded.verify()
    assert (loaded.certified, loaded.method) == (report.certified, report.method)
    return loaded


def check_storage_falls(loop, report, *, since=0.0, until=20.0):
    run = loop.simulate(until, seeded_start(loop), np.linspace(since, until, 41))
    values = report.lyapunov(run)
    assert values[0] > values[-1]
    assert np.diff(values).max() < 1e-6 * (values[0] - values[-1])


def check_limit(loop, report, expected):
    """The first line gives these strategies, or else names the equilibrium that they are."""
    strategies = re.findall(r"\(([\d., ]+)\)", str(report).splitlines()[0])
    limit = [float(share) for strategy in strategies for share in strategy.split(",")]
    if not limit:
        assert report.limit in ("Nash equilibrium", "Nash distribution")
        rest = loop.equilibrium()
        limit = np.concatenate([rest[name] for name in strategy_names(loop)])
    assert limit == pytest.approx(np.ravel(expected), abs=2e-4)


def strategy_names(loop):
    return [name for name in loop.flatten().network.nodes if name.startswith("x")]


def smith_field(x, p):
    gains = np.maximum(p - p[:, None], 0)
    return x @ gains - x * gains.sum(axis=1)


def plain_run(field, start, until=150.0):
    """Return the states in the last fifth of a run of plain SciPy."""
    times = np.linspace(0.8 * until, until, 200)
    return solve_ivp(field, (0, until), start, "LSODA", times, rtol=1e-8, atol=1e-10).y.T


# Players who learn in different ways


def crowded_game(actions, boundary, scale=1.0):
    """Return (A, b) of three players with the payoffs Ax + b; a boundary action pays 3 less."""
    coupling = np.random.default_rng(actions).integers(-2, 3, (3 * actions, 3 * actions)) / 16
    coupling *= 1 - np.kron(np.eye(3), np.ones((actions, actions)))
    bonus = np.tile(np.eye(actions)[0] / 8 - 3 * boundary * np.eye(actions)[-1], 3)
    return scale * (coupling - np.eye(3 * actions)), scale * bonus


def as_game(matrix, bonus):
    """A player's shares sum to 1, so its bonus can be added to each of its own columns."""
    n = len(bonus) // 3
    whole = matrix + bonus[:, None] * np.kron(np.eye(3), np.ones((n, n)))
    blocks = whole.reshape(3, n, 3, n)
    return Game.polymatrix({(p, q): blocks[p, :, q] for p in range(3) for q in range(3)})


def three_learners(game, actions, temperature=1.0):
    """Return a replicator, a Smith and a fictitious-play player, wired by hand."""
    loop = Diagram()
    blocks = {
        "z": Integrator(),
        "replicator": SoftMax(temperature),
        "smith": MeanDynamics(SMITH),
        "reply": SoftMax(temperature),
        "belief": DiscountedIntegrator(),
    }
    z, replicator, smith, reply, belief = (loop.add(*b, actions=actions) for b in blocks.items())
    u = loop.add("u", GameMap(game))
    loop.connect(z, replicator)
    loop.connect(reply, belief)
    loop.connect(stack(replicator, smith, belief), u)
    for player, reader in enumerate((z, smith, reply)):
        loop.connect(u[player * actions : (player + 1) * actions], reader)
    return loop


def limit_of_three_learners(matrix, bonus):
    def field(t, state):
        x, p = state.reshape(3, -1), (matrix @ state + bonus).reshape(3, -1)
        rates = x[0] * (p[0] - x[0] @ p[0]), smith_field(x[1], p[1]), softmax(p[2]) - x[2]
        # The pull towards a sum of 1 keeps rounding from growing where payoffs are negative.
        return np.concatenate([rates[0] + 3 * x[0] * (1 - x[0].sum()), *rates[1:]])

    return plain_run(field, np.full(len(bonus), 3 / len(bonus)))[-1]


@pytest.mark.parametrize("boundary", [False, True], ids=["interior", "boundary"])
@pytest.mark.parametrize("actions", [2, 3])
@pytest.mark.parametrize("by_hand", [True, False], ids=["by hand", "one block"])
def test_players_who_learn_in_different_ways(by_hand, actions, boundary, tmp_path):
    matrix, bonus = crowded_game(actions, boundary)
    game, limit = as_game(matrix, bonus), limit_of_three_learners(matrix, bonus)
    assert (limit.min() < 1e-6) == boundary
    line_up = [protocols.imitation_of_success(), SMITH, protocols.logit(1)]
    loop = three_learners(game, actions) if by_hand else schemes.mean_dynamics(game, line_up)
    report = loop.certify()
    assert report.certified
    assert report.method.startswith("composed inequalities")
    check_limit(loop, reloaded(report, tmp_path), limit)
    check_storage_falls(loop, report)


def test_imitation_gets_what_undiscounted_scores_get(tmp_path):
    game = Game.symmetric(-np.diag([1.0, 2, 4]))
    loop = schemes.mean_dynamics(game, protocols.imitation_of_success())
    report, scores = reloaded(loop.certify(), tmp_path), schemes.exp_rl(game).certify()
    assert (report.method, report.margin) == (scores.method, scores.margin)
    assert "from every start in the interior" in str(report)
    check_limit(loop, report, np.array([4, 2, 1]) / 7)
    check_storage_falls(loop, report)


# Lags, leads and saturations


def lagged_pennies(temperature, scale=1.0, **between):
    game = Game.bimatrix(scale * PENNIES, -scale * PENNIES)
    learner = {"z": DiscountedIntegrator(), "x": SoftMax(scale * temperature)}
    return in_series(game, seen=LAG, **between, **learner)


@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
def test_a_saturation_that_is_never_reached_costs_nothing(scale, tmp_path):
    loop = lagged_pennies(0.51, scale, cap=Saturation(-5 * scale, 5 * scale))
    report = reloaded(loop.certify(), tmp_path)
    assert report.certified
    assert report.method == lagged_pennies(0.51, scale).certify().method
    low, high = report.proof.idle["cap"] / scale  # the payoffs lie in [−1, 1]
    assert ((low > -5) & (low <= -1) & (high >= 1) & (high < 5)).all()
    check_limit(loop, report, [0.5] * 4)
    if scale == 1:
        check_storage_falls(loop, report)


def test_a_proof_fails_if_its_idle_saturation_can_be_reached(tmp_path):
    lagged_pennies(0.51, cap=Saturation(-5, 5)).certify().save(path := tmp_path / "proof.json")
    text = path.read_text("utf-8")
    assert text.count("-5.0") == 1
    path.write_text(text.replace("-5.0", "-0.5"), "utf-8")
    assert not Report.load(path).certified


def replicator_behind(path, game, temperature=1.0):
    return in_series(game, seen=path, z=Integrator(), x=SoftMax(temperature))


@pytest.mark.parametrize(
    ("game", "centre"),
    [(games.matching_pennies(), [1 / 2] * 4), (games.rock_paper_scissors(loss=1), [1 / 3] * 3)],
    ids=["pennies", "rock-paper-scissors"],
)
def test_anticipation_steadies_the_replicator_and_a_lag_does_not(game, centre, tmp_path):
    loop = replicator_behind(LEAD, game)
    report = reloaded(loop.certify(), tmp_path)
    assert report.certified
    assert report.limit == "Nash equilibrium"
    check_limit(loop, report, centre)
    check_storage_falls(loop, report)
    assert not replicator_behind(LAG, game).certify(refute=False).converges


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_the_payoffs_may_have_any_unit(scale):
    game = Game.bimatrix(scale * PENNIES, -scale * PENNIES)
    report = replicator_behind(LEAD, game, scale).certify()
    assert report.certified
    assert report.verify()
    assert not replicator_behind(LAG, game, scale).certify(refute=False).converges


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_time_may_have_any_unit(scale):
    lead, game = 1 + scale * S / (0.5 * scale * S + 1), games.matching_pennies()
    report = replicator_behind(lead / scale, game).certify()
    assert report.certified
    assert report.verify()


def test_smith_behind_a_lag_in_a_congestion_game(tmp_path):
    game = games.congestion()
    loop = in_series(game, seen=LAG, x=MeanDynamics(SMITH))
    report = reloaded(loop.certify(), tmp_path)
    assert report.certified
    size = sum(game.actions)

    def field(t, state):
        x, p = state[:size], state[size:]
        players = zip(*(np.split(v, np.cumsum(game.actions)[:-1]) for v in (x, p)), strict=True)
        return np.concatenate([*(smith_field(*player) for player in players), game.payoff(x) - p])

    equal = np.repeat(1 / np.array(game.actions), game.actions)
    check_limit(loop, report, plain_run(field, np.append(equal, np.zeros(size)))[-1, :size])
    check_storage_falls(loop, report)


def test_a_potential_game_with_several_equilibria_gets_a_proof_of_the_set(tmp_path):
    loop = in_series(Game.bimatrix(np.eye(2), np.eye(2)), seen=LAG, x=MeanDynamics(SMITH))
    report = reloaded(loop.certify(), tmp_path)
    assert report.method == "composed inequalities to a set"
    assert report.converges
    assert not report.certified


# Loops that cycle

TWO_LAGS = 1 / (S + 1) ** 2
CROWDING = Game.symmetric(-40 * np.eye(2))


def slow_mixture(gain):
    """A replicator and a Smith player, who each see their own crowding through two lags."""
    game = Game.polymatrix({(0, 0): -gain * np.eye(2), (1, 1): -gain * np.eye(2)})
    line_up = [protocols.imitation_of_success(), SMITH]
    return in_series(game, seen=TWO_LAGS, x=MeanDynamics(line_up))


@pytest.mark.parametrize(
    "loop",
    [
        lagged_pennies(0.45, cap=Saturation(-5, 5)),
        lagged_pennies(0.3, cap=Saturation(-0.5, 0.5)),
        replicator_behind(LEAD * TWO_LAGS, games.matching_pennies()),
        in_series(games.rock_paper_scissors(loss=1), seen=LAG, x=MeanDynamics(SMITH)),
        in_series(CROWDING, seen=TWO_LAGS, x=MeanDynamics(SMITH)),
        in_series(CROWDING, late=TransportDelay(1), z=Integrator(), x=SoftMax(10)),
        slow_mixture(40),
    ],
    ids=["idle cap", "cap", "lead", "Smith in a cycle", "Smith, slow", "delay", "mixture"],
)
def test_a_loop_that_cycles_has_no_proof(loop):
    run = loop.simulate(200, seeded_start(loop), np.linspace(150, 200, 200))
    assert np.ptp(run["x"], axis=0).max() > 0.05
    report = loop.certify(refute=False)  # so that no witness spares the rules
    assert not report.converges
    assert "stay bounded" not in str(report)


# A user's blocks


@dataclass(frozen=True)
class Toll(StaticBlock):
    """Half of tanh, which has every one of the `CLAIMS`."""

    claim: str

    def output(self, u):
        return 0.5 * np.tanh(u)

    def inequalities(self):
        return CLAIMS[self.claim]


CLAIMS = {
    "sector": [Inequality.sector(0, 0.5)],
    "slope": [Inequality.slope(0, 0.5)],
    "gain": [Inequality.gain(0.5)],
    "gradient": [Inequality.gradient(), Inequality.gain(0.5)],
    "quadratic": [Inequality.quadratic(uy=1, yy=-2)],
    "false": [Inequality.sector(0, 0.1)],
    "unbounded": [Inequality.sector(0, np.inf)],
}


@dataclass(frozen=True)
class SlowToll(DynamicBlock):
    """A lag with a cubic leak, which has the claims that need no static map."""

    claim: str

    def derivative(self, state, u):
        return 0.5 * u - state - state**3

    def certificate(self):
        return Certificate(stable=True)

    def inequalities(self):
        return CLAIMS[self.claim]


def tolled(toll):
    """A replicator that sees, through a lag, its payoffs less a toll on its shares."""
    loop = Diagram()
    blocks = {"z": Integrator(), "x": SoftMax(2), "u": GameMap(Game.symmetric(-np.diag([1, 2])))}
    z, x, u = (loop.add(*named) for named in blocks.items())
    seen = loop.add("seen", LTI(1 / (0.1 * S + 1)))
    loop.connect(z, x)
    loop.connect(x, u, loop.add("toll", toll))
    loop.connect(u - loop["toll"], seen)
    loop.connect(seen, z)
    return loop


def limit_of_tolled(toll_field):
    def field(t, state):
        z, seen, toll = state.reshape(3, 2)
        x = softmax(z / 2)
        return np.concatenate([seen, 10 * (-x * [1, 2] - toll - seen), toll_field(toll, x)])

    return softmax(plain_run(field, np.zeros(6))[-1, :2] / 2)


@pytest.mark.parametrize("claim", ["sector", "slope", "gain", "gradient", "quadratic"])
def test_a_static_block_enters_by_what_it_declares(claim, tmp_path):
    loop = tolled(Toll(claim))
    report = reloaded(loop.certify(), tmp_path, Toll=Toll)
    assert report.certified
    assert any(str(CLAIMS[claim][0]) in assumption for assumption in report.assumptions)
    assert re.search(f"toll +Toll: .*{re.escape(str(CLAIMS[claim][0]))}", str(report))
    check_limit(loop, report, limit_of_tolled(lambda toll, x: 0.5 * np.tanh(x) - toll))
    check_storage_falls(loop, report)


@pytest.mark.parametrize("claim", ["sector", "gain", "quadratic"])
def test_a_block_with_states_enters_by_what_it_declares(claim, tmp_path):
    loop = tolled(SlowToll(claim))
    report = reloaded(loop.certify(), tmp_path, SlowToll=SlowToll)
    assert report.certified
    assert any(str(CLAIMS[claim][0]) in assumption for assumption in report.assumptions)
    check_limit(loop, report, limit_of_tolled(lambda toll, x: 0.5 * x - toll - toll**3))
    with pytest.raises(AnalysisError, match="'toll' come with no storage"):
        report.lyapunov(loop.simulate(1))


@pytest.mark.parametrize(("claim", "words"), [("false", "sector"), ("unbounded", "no known gain")])
def test_a_claim_that_is_false_or_too_weak_is_named(claim, words):
    report = tolled(Toll(claim)).certify(refute=False)
    assert not report.converges
    assert any("'toll'" in line and words in line for line in str(report).splitlines())


def test_changed_multipliers_fail():
    report = tolled(Toll("sector")).certify()
    multipliers = report.proof.multipliers
    assert any(name.startswith("toll") for name in multipliers)
    for factor in 0.0, -1.0:
        changed = {n: factor * m if n.startswith("toll") else m for n, m in multipliers.items()}
        assert not replace(report, proof=replace(report.proof, multipliers=changed)).verify()


# Thresholds


def test_an_idle_saturation_leaves_the_certified_temperature():
    """The loop is linearly unstable below 1/2."""
    loop = lagged_pennies(1.0, cap=Saturation(-5, 5))
    assert 0.5 < loop.certified_temperature(effort="quick", progress=False) < 0.501


def test_the_certified_temperature_of_a_replicator_behind_lags():
    """1 + 1/(2εs(s + 1)²) has its roots on the left exactly if ε > 1/4."""
    loop = replicator_behind(TWO_LAGS, Game.symmetric(-np.eye(2)))
    lowest = loop.certified_temperature(progress=False)
    assert 0.25 < lowest < 0.26
    for temperature in lowest, 10 * lowest:
        assert loop.replace("x", SoftMax(temperature)).certify().certified


def test_no_temperature_is_certified_for_a_loop_that_always_cycles():
    loop = replicator_behind(LAG, games.matching_pennies())
    assert loop.certified_temperature(progress=False) is None


# What is in the way


def in_the_way(report):
    (line,) = (line for line in str(report).splitlines() if "In the way" in line)
    return float(re.search(r"at (?:about )?([\d.e+-]+) rad/s", line)[1]), line


@pytest.mark.parametrize("rate", [0.01, 1.0, 100.0])
def test_the_report_names_the_frequency_and_the_block(rate):
    """Each lag turns a signal by 45° at its rate, and so with the integrator they invert it."""
    lags = rate / (S / rate + 1) ** 2
    loop = replicator_behind(lags, Game.symmetric(-np.eye(2)), temperature=0.24)
    frequency, line = in_the_way(loop.certify(refute=False))
    assert frequency == pytest.approx(rate, rel=0.15)
    degrees = float(re.search(r"block 'seen' turns its signal by (\d+)°", line)[1])
    assert degrees == pytest.approx(2 * np.degrees(np.arctan(frequency / rate)), abs=3)


def test_the_report_names_a_game_that_is_not_monotone():
    game = Game.symmetric(np.array([[1.0, -2, 0], [0, 1, -2], [-2, 0, 1]]))
    report = in_series(game, seen=LAG, z=Integrator(), x=SoftMax()).certify(refute=False)
    frequency, line = in_the_way(report)
    assert frequency == 0
    assert "block 'u'" in line


@pytest.mark.parametrize(
    "protocol",
    [
        protocols.imitation_of_success(),
        [protocols.imitation_of_success(), SMITH],
        lambda x, u: np.maximum(u - u[:, None], 0) ** 2,
    ],
    ids=["imitation", "mixture", "undeclared"],
)
@pytest.mark.parametrize("between", [{}, {"late": TransportDelay(1)}], ids=["at once", "late"])
def test_no_report_doubts_that_shares_are_bounded(protocol, between):
    report = in_series(games.matching_pennies(), **between, x=MeanDynamics(protocol)).certify()
    assert not report.certified
    assert "bounded" not in str(report)


# The easy loops


def is_known_limit(line_up, extras, game):
    """Whether it may be one for which a game's two declared constants say too little."""
    saturated = "saturation" in extras and line_up in ("undiscounted", "mixed")
    return game == "function" and (saturated or line_up == "Smith")


SAMPLE = [case for case in easy_loops.cases()[7::31] if not is_known_limit(*case)]


@pytest.mark.parametrize("case", SAMPLE, ids=str)
def test_an_easy_loop_is_certified(case, tmp_path):
    loop = easy_loops.loop_of(*case)
    report = loop.certify()
    assert report.certified
    reloaded(report, tmp_path, Squash=easy_loops.Squash, crowding=easy_loops.crowding)
    run = loop.simulate(40, seeded_start(loop), [0, 40], rtol=1e-6)
    check_limit(loop, report, np.concatenate([run[name][-1] for name in strategy_names(loop)]))
