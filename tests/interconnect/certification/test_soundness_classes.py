"""Where a class of games is only just certified, games from its edge do converge."""

import control as ct
import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.stats import ortho_group

from nashloop.blocks import (
    LTI,
    AnyGame,
    DiscountedIntegrator,
    EntMax,
    Game,
    GameMap,
    SoftMax,
    SparseMax,
    TransportDelay,
)
from nashloop.blocks.core.layout import owners, tangent_basis
from nashloop.interconnect import Diagram
from nashloop.library import filters, schemes

LAYOUTS = [(2, 2), (3,), (2, 2, 2, 2), (4, 2, 3), (7,), (2,) * 7]
SPARE = 1.05
"""By how much a loop keeps clear of its threshold, so that its runs end in good time."""


def edge_game(games, layout, generator, *, nonlinear):
    """Return a game that has the class's μ and L exactly, with its rest near equal shares.

    On one plane it has the slope of the class's corner, or another of size L. On each other
    coordinate its slope is from −L to μ; if it is nonlinear, it jumps between those two.
    """
    mu, gain = games.hypomonotonicity, games.lipschitz
    basis = tangent_basis(layout).toarray()
    basis = basis @ ortho_group.rvs(basis.shape[1], random_state=generator)
    real = mu if generator.random() < 0.6 else generator.uniform(-gain, mu)
    turn = np.sqrt(gain**2 - real**2)
    slopes = generator.choice([-gain, mu], basis.shape[1] - 2)
    linear = block_diag([[real, turn], [-turn, real]], np.diag(slopes))
    if not nonlinear:
        return Game.polymatrix(pairs_of(basis @ linear @ basis.T, layout))

    def payoffs(x):
        y = basis.T @ x
        teeth = np.arcsin(np.sin(9 * y[2:] + 1)) / 9  # its slope is 1 or −1
        others = (mu - gain) / 2 * y[2:] + (mu + gain) / 2 * teeth
        plane = linear[:2, :2] @ y[:2]
        if len(y) == 2:  # no other coordinate is left to bend, so mix in another game of the class
            plane = 0.9 * plane + 0.1 * (mu * y - (mu + gain) * np.clip(y, 0.05, 0.2))
        return basis @ np.concatenate([plane, others])

    return Game.from_function(payoffs, layout)


def pairs_of(matrix, layout):
    player = owners(layout)
    players = range(len(layout))
    return {(p, q): matrix[player == p][:, player == q] for p in players for q in players}


def behind(payoff_filter, choice=SoftMax, adjustment=None):
    """Return a function that wires a learner behind this filter, for games and a temperature."""

    def wired(games, temperature):
        loop = Diagram()
        z, x = loop.add("z", DiscountedIntegrator()), loop.add("x", choice(temperature))
        u, p = loop.add("u", games), loop.add("p", payoff_filter)
        for source, block in (z, x), (x, u), (u, p):
            loop.connect(source, block)
        if adjustment:
            loop.connect(x, loop.add("v", LTI(adjustment)))
        loop.connect(p - loop["v"] if adjustment else p, z)
        return loop

    return wired


LAG = LTI(ct.tf([1], [1, 1]))
LEARNERS = {
    "lag": (AnyGame(0, 1), behind(LAG)),
    "lag and filter": (AnyGame(0, 1), behind(LAG, adjustment=filters.high_pass())),
    "resonance": (AnyGame(0.3, 2), behind(LTI(ct.tf([4], [1, 1, 4])), SparseMax)),
    "strongly monotone": (AnyGame(-0.2, 1), behind(LTI(ct.tf([1], [1, 2, 1])), EntMax)),
    "delay": (AnyGame(0, 1), behind(TransportDelay(0.5))),
    "forecast": (AnyGame(0.2, 1), lambda g, eps: schemes.anticipatory(g, 0.5, 2, temperature=eps)),
    "beliefs": (AnyGame(0.4, 1), lambda g, eps: schemes.smooth_fictitious_play(g, 1, eps)),
    "rounds": (AnyGame(0, 1), lambda g, eps: schemes.multiplicative_weights(g, 0.3, eps, 1)),
    "optimism": (AnyGame(0, 1), lambda g, e: schemes.multiplicative_weights(g, 0.3, e, 1, True)),
}


def gap_between_runs(loop, layout, generator):
    ends = []
    for _ in range(2):
        name = "b" if "b" in loop else "z"
        shares = np.concatenate([generator.dirichlet([0.3] * actions) for actions in layout])
        start = {name: shares if name == "b" else 3 * shares}
        ends.append(loop.simulate(600, start, [590, 595, 600], 1e-6, 1e-8, progress=False)["x"])
    return np.ptp(np.concatenate(ends), axis=0).max()


@pytest.mark.parametrize("learner", LEARNERS)
def test_games_from_the_edge_converge(learner):
    games, wired = LEARNERS[learner]
    generator = np.random.default_rng(list(LEARNERS).index(learner))
    temperature = SPARE * wired(games, 1.0).certified_temperature(progress=False)
    loop = wired(games, temperature)
    report = loop.certify(refute=False, progress=False)
    assert report.verify()
    assert "any numbers of players and actions" in str(report)
    for number, layout in enumerate(LAYOUTS):
        for nonlinear in {False, number % 3 == 0}:
            game = edge_game(games, layout, generator, nonlinear=nonlinear)
            closed = loop.replace("u", GameMap(game))
            assert gap_between_runs(closed, layout, generator) < 1e-3, (layout, nonlinear)


def test_those_games_do_expose_a_false_threshold():
    games, wired = LEARNERS["lag"]
    generator, loop = np.random.default_rng(0), wired(games, 0.23)
    closed = (edge_game(games, (2, 2), generator, nonlinear=False) for _ in range(4))
    gaps = [gap_between_runs(loop.replace("u", GameMap(g)), (2, 2), generator) for g in closed]
    assert max(gaps) > 0.1


@pytest.mark.parametrize("games", dict.fromkeys(games for games, _ in LEARNERS.values()), ids=repr)
@pytest.mark.parametrize("layout", LAYOUTS[:4])
def test_the_nonlinear_games_are_in_their_class(games, layout):
    generator = np.random.default_rng(1)
    game = edge_game(games, layout, generator, nonlinear=True)
    for _ in range(100):
        x, y = (np.concatenate([generator.dirichlet([1] * n) for n in layout]) for _ in range(2))
        move, change = x - y, game.payoff(x) - game.payoff(y)
        assert move @ change <= games.hypomonotonicity * move @ move + 1e-12
        assert change @ change <= games.lipschitz**2 * move @ move + 1e-12


def test_a_proof_made_at_a_larger_size_reaches_no_lower():
    games, wired = LEARNERS["lag"]
    sized = Diagram()
    x = sized.add("x", SoftMax(), actions=(3, 2))
    z, u, p = (sized.add(name, wired(games, 1).block(name)) for name in "zup")
    for source, block in (z, x), (x, u), (u, p), (p, z):
        sized.connect(source, block)
    assert sized.certified_temperature(progress=False) == pytest.approx(
        wired(games, 1).certified_temperature(progress=False), rel=5e-3
    )
