"""A refutation needs a proved witness against the claim about strategies."""

from dataclasses import replace

import control as ct
import numpy as np
import pytest
from flint import arb
from loops import S, wired
from scipy.optimize import brentq
from scipy.special import expit

from nashloop.blocks import (
    LTI,
    Constant,
    DiscountedIntegrator,
    EntMax,
    Gain,
    Game,
    GameMap,
    Integrator,
    SoftMax,
    SparseMax,
)
from nashloop.interconnect import Diagram, stack
from nashloop.interconnect.certification.check.cut_loop import CutLoop, closed_form
from nashloop.interconnect.certification.check.witnesses import witness_holds
from nashloop.library import games, schemes

RPS = np.array([[0.0, -8, 1], [1, 0, -8], [-8, 1, 0]])
COORDINATION = Game.symmetric(np.eye(2))


def holds(loop, witness):
    return witness_holds(CutLoop(closed_form(loop)), witness)


def witness_of(loop, kind):
    witness = loop.certify(sharper=False).witness
    assert witness.kind == kind
    assert holds(loop, witness)
    return witness


def shares(loop):
    """Return the first action's share at each of a witness's rest points, in order."""
    return sorted(point[0] for point in witness_of(loop, "several rest points").strategies)


def undecided(loop):
    report = loop.certify(sharper=False)
    assert (report.certified, report.refuted) == (False, False)
    return report


def with_feedback(game, matrix, choice=None):
    """Return dz/dt = U(x) − z + matrix @ z."""
    loop = Diagram()
    z, x = loop.add("z", DiscountedIntegrator()), loop.add("x", choice or SoftMax())
    u, m = loop.add("u", GameMap(game)), loop.add("m", Gain(matrix))
    loop.connect(u + m, z)
    loop.connect(z, x, m)
    loop.connect(x, u)
    return loop


@pytest.mark.parametrize("scale", [2.0**-40, 1, 2.0**40])
@pytest.mark.parametrize("offset", [0, 2.0**40])
def test_offsets_and_scales_change_no_witness(scale, offset):
    loop = schemes.exp_d_rl(Game.symmetric(scale * (RPS + offset)), temperature=scale)
    witness = witness_of(loop, "unstable rest point")
    assert witness.eigenvalue == pytest.approx(complex(1 / 6, 1.5 * 3**0.5))
    assert "(0.3333, 0.3333, 0.3333) is unstable (eigenvalue ≈ 0.166667" in witness.description
    loop = schemes.exp_d_rl(Game.symmetric(scale * (np.eye(2) + offset)), temperature=scale / 4)
    low = brentq(lambda x: expit(4 * (2 * x - 1)) - x, 0, 0.4, xtol=1e-15)
    assert shares(loop) == pytest.approx([low, 0.5, 1 - low], abs=1e-13)


@pytest.mark.parametrize("choice", [SoftMax, SparseMax, EntMax])
@pytest.mark.parametrize("temperature", [1e-2, 1e-6])
def test_nearly_pure_rest_points(choice, temperature):
    first_shares = shares(wired(COORDINATION, 1).replace("x", choice(temperature)))
    assert [first_shares[0], first_shares[-1]] == pytest.approx([0, 1], abs=1e-40)


@pytest.mark.parametrize(("choice", "slope"), [(SparseMax, 1), (EntMax, 3**-0.5)])
def test_an_unstable_rest_point_inside_a_face(choice, slope):
    payoffs = np.pad(RPS, (0, 1), constant_values=-20)
    payoffs[:3, 3] = 0
    loop = wired(Game.symmetric(payoffs), 1).replace("x", choice(1))
    witness = witness_of(loop, "unstable rest point")
    assert witness.strategies[0] == pytest.approx([1 / 3, 1 / 3, 1 / 3, 0])
    assert witness.eigenvalue == pytest.approx(slope * complex(3.5, 4.5 * 3**0.5) - 1)


@pytest.mark.parametrize("offset", [0, 1e9])
def test_a_tensor_game(offset):
    agree = np.zeros((2, 2, 2))
    agree[0, 0, 0] = agree[1, 1, 1] = 1
    loop = schemes.exp_d_rl(Game.from_tensors([agree + offset] * 3), [1, 2, 3], 0.25)
    low = brentq(lambda x: expit(4 * (2 * x - 1)) - x, 0, 0.4, xtol=1e-15)
    first_shares = shares(loop)
    assert [first_shares[0], first_shares[-1]] == pytest.approx([low, 1 - low], abs=1e-13)


def test_a_constant_moves_the_rest_points():
    loop = Diagram()
    z, x = loop.add("z", DiscountedIntegrator()), loop.add("x", SoftMax(0.2))
    u, bonus = loop.add("u", GameMap(COORDINATION)), loop.add("c", Constant([1e6 + 0.125, 1e6]))
    loop.connect(u + bonus, z)
    loop.connect(z, x)
    loop.connect(x, u)
    brackets = [(0, 0.2), (0.2, 0.6), (0.6, 1)]
    roots = [brentq(lambda x: expit(5 * (2 * x - 0.875)) - x, *ends) for ends in brackets]
    assert shares(loop) == pytest.approx(roots)


def test_an_integrator_whose_scores_drift():
    witness = witness_of(schemes.exp_rl(Game.symmetric(RPS + 1e9)), "unstable rest point")
    assert witness.eigenvalue == pytest.approx(complex(3.5, 4.5 * 3**0.5) / 3)


def test_a_continuum_of_rest_points():
    twins = Game.symmetric([[0, 0, 1], [0, 0, 1], [1, 1, 0]])
    points = np.array(witness_of(schemes.exp_rl(twins), "several rest points").strategies)
    assert points[:, 2] == pytest.approx(0.5)
    assert np.ptp(points[:, 0]) > 1e-4


def test_a_small_residual_is_no_rest_point():
    # In both, d(z₀ − z₁)/dt < 0 everywhere, and it vanishes as x → (0, 1).
    routes = games.congestion(free_flow=(1, 1), slopes=0, crowding=(0.15, 0))
    undecided(schemes.exp_rl(routes))
    tensors = np.zeros((3, 2, 2, 2))
    tensors[:, 0, 0, 0] = -1
    undecided(schemes.exp_rl(Game.from_tensors(tensors)))


@pytest.mark.parametrize(
    ("payoffs", "seen"), [(RPS, "(0.3333, 0.3333, 0.3333) is unstable"), (4 * np.eye(2), "0.0212")]
)
def test_python_code_gives_evidence_only(payoffs, seen):
    report = undecided(wired(Game.from_function(lambda x: payoffs @ x, len(payoffs)), 1))
    assert seen in report.evidence
    assert "no proof: block 'u'" in report.evidence
    assert f"Evidence: {report.evidence}" in str(report)


def test_a_subclass_with_other_equations_loses_the_enclosure():
    class Flat(SoftMax.function):
        def __call__(self, t, values):
            return super().__call__(t, values / 100)

    class Calm(SoftMax):
        function = Flat

    undecided(wired(Game.symmetric(RPS), 1).replace("x", Calm()))


def test_growth_that_no_strategy_sees_is_named():
    watched = schemes.exp_d_rl(games.rock_paper_scissors())
    watched.connect(watched["u"], watched.add("wealth", LTI(1 / (S - 0.05))))
    common = with_feedback(games.rock_paper_scissors(), np.full((3, 3), 0.35))
    for loop, name in [(watched, "'wealth'"), (common, "'z', 'm'")]:
        report = undecided(loop)
        assert f"{name}: an unstable mode at s ≈ 0.05, which no strategy sees" in report.reason
        assert not report.evidence


def test_unseen_growth_does_not_hide_a_witness():
    loop = with_feedback(Game.symmetric(RPS), np.full((3, 3), 5.0))
    assert witness_of(loop, "unstable rest point").eigenvalue.real == pytest.approx(1 / 6)


@pytest.mark.parametrize("common", [0, 4], ids=["shared", "slower"])
def test_a_repeated_mode_beside_an_unseen_one(common):
    loop = with_feedback(games.rock_paper_scissors(), 1.5 * np.eye(3) + common)
    assert witness_of(loop, "growing mode").eigenvalue == pytest.approx(0.5)


def test_the_least_leak_into_the_differences_is_seen():
    matrix = np.full((3, 3), 0.5)
    matrix[0, 0] = np.nextafter(0.5, 1)
    loop = with_feedback(games.rock_paper_scissors(), matrix)
    assert witness_of(loop, "growing mode").eigenvalue == pytest.approx(0.5)


def test_two_growing_modes_that_cancel():
    loop = Diagram()
    x = loop.add("x", SoftMax())
    a, b = (loop.add(name, LTI(1 / (S - 1))) for name in "ab")
    u = loop.add("u", GameMap(COORDINATION))
    loop.connect(x, u)
    loop.connect(u, a, b)
    loop.connect(a - b, x)
    assert witness_of(loop, "growing mode").eigenvalue == pytest.approx(1)  # they may start apart


def test_a_game_that_may_be_unbounded_can_hold_a_mode_back():
    # With U = −3 log x the score difference obeys dw/dt = w − 3w.
    game = Game.from_function(lambda x: -3 * np.log(x), 2)
    report = undecided(wired(game, 1, lag=LTI(1 / (S - 1))))
    assert "not shown to reach the strategies" in report.reason


def test_growth_that_one_player_of_many_sees():
    players, identity = 400, np.eye(2)
    loop = Diagram()
    game = Game.polymatrix({(p, p): -identity for p in range(players)})
    z, x = loop.add("z", DiscountedIntegrator()), loop.add("x", SoftMax())
    u = loop.add("u", GameMap(game))
    last = loop.add("w", LTI(1 / (S - 2)))
    loop.connect(u[-2:], last)
    loop.connect(stack(u[:-2], last), z)
    loop.connect(z, x)
    loop.connect(x, u)
    witness = witness_of(loop, "growing mode")
    assert (witness.player, witness.eigenvalue) == (players - 1, pytest.approx(2))


def test_a_rest_point_whose_only_growing_mode_is_unseen():
    # The tensor game reads the growing mode, but pays both actions alike.
    loop = Diagram()
    z, x = loop.add("z", DiscountedIntegrator()), loop.add("x", SoftMax())
    w = loop.add("w", LTI(ct.tf(1, [1, -1])))
    u = loop.add("u", GameMap(Game.from_tensors(np.ones((3, 2, 2, 2)))))
    for source, destination in [(u, z), (z, x), (x, w), (w, u)]:
        loop.connect(source, destination)
    assert "'w': an unstable mode at s ≈ 1" in undecided(loop).reason


def test_a_changed_witness_does_not_hold():
    cycling, split = wired(Game.symmetric(RPS), 1), wired(COORDINATION, 0.25)
    growing = with_feedback(COORDINATION, 2 * np.eye(2))
    one, many, mode = (loop.certify().witness for loop in (cycling, split, growing))
    forged = [
        (cycling.replace("x", SoftMax(1.17)), one),
        (split.replace("x", SoftMax(0.6)), many),
        (split.replace("z", Integrator()), many),
        (split, mode),
        (cycling, replace(one, eigenvalue=one.eigenvalue + 0.1)),
        (cycling, replace(one, eigenvalue=None)),
        (cycling, replace(one, description="all is lost")),
        (cycling, replace(one, kind="several rest points")),
        (cycling, replace(one, strategies=(one.strategies[0] + 1e-6,))),
        (cycling, replace(one, states=(one.states[0] + 1e-3,))),
        (cycling, replace(one, states=(np.full(2, np.nan),))),
        (cycling, replace(one, states=())),
        (split, replace(many, states=many.states[:1] * 3, strategies=many.strategies[:1] * 3)),
        (split, replace(many, strategies=many.strategies[:2])),
        (growing, replace(mode, player=1)),
        (growing, replace(mode, player=None)),
    ]
    assert all(map(holds, (cycling, split, growing), (one, many, mode)))
    assert [holds(*pair) for pair in forged] == [False] * len(forged)


@pytest.mark.parametrize("seed", range(12))
def test_witnesses_of_random_games_agree_with_plain_numpy(seed):
    rng = np.random.default_rng(seed)
    payoffs = rng.normal(size=(4, 4)) + 3 * (np.eye(4) if seed % 2 else np.roll(np.eye(4), 1, 0))
    report = wired(Game.symmetric(payoffs), 0.1).certify(sharper=False)
    rests = wired(Game.symmetric(payoffs), 0.1).equilibria()
    assert report.refuted == (len(rests) > 1 or rests[0].unstable)
    for x in report.witness.strategies if report.refuted else ():
        weights = np.exp(payoffs @ x / 0.1)
        assert x == pytest.approx(weights / weights.sum(), abs=1e-12)
        if mode := report.witness.eigenvalue:
            modes = np.linalg.eigvals(payoffs @ (np.diag(x) - np.outer(x, x)) / 0.1) - 1
            assert mode.real == pytest.approx(modes.real.max())


@pytest.mark.parametrize(
    "block",
    [
        SoftMax([0.5, 2, 1]),
        SparseMax([0.5, 2, 1]),
        EntMax([0.3, 2, 1]),
        GameMap(Game.from_tensors(np.random.default_rng(0).normal(size=(3, 3, 2, 2)))),
    ],
)
def test_a_map_encloses_its_values_and_slopes_all_over_a_box(block):
    function = block.realise((3, 2, 2), (3, 2, 2)).output
    centre = np.array([0.5, 0.4, -1, 0.3, 0.1, 0.2, 0.6])
    values, slopes = function.enclose(np.array([arb(entry, 1e-3) for entry in centre]))
    assert max(float(arb(ball).rad()) for ball in [*values, *slopes.flat]) < 0.2
    for corner in centre + 9e-4 * np.random.default_rng(1).choice([-1, 1], size=(20, 7)):
        steps = 1e-6 * np.eye(7)
        differences = [function(0, corner + h) - function(0, corner - h) for h in steps]
        seen = [*function(0, corner), *(np.transpose(differences) / 2e-6).flat]
        balls = zip([*values, *slopes.flat], seen, strict=True)
        assert all(arb(value, 1e-8).overlaps(arb(ball)) for ball, value in balls)


@pytest.mark.parametrize(("block", "edge"), [(SparseMax(), 1), (EntMax(), 2)])
def test_a_box_across_a_kink_has_no_enclosure(block, edge):
    with pytest.raises(ArithmeticError):
        block.realise((2,), (2,)).output.enclose(np.array([arb(edge, 1e-9), arb(0)]))


def test_congestion_behind_two_lags_cycles():
    game = games.congestion(free_flow=(1, 1), slopes=3, crowding=2)
    loop = wired(game, 0.1, before=LTI(1 / (S + 1) ** 2))
    gain = (3 + 4 * 2 * 0.5**3) / (2 * 0.1)  # the modes solve (s + 1)³ = −gain
    expected = gain ** (1 / 3) * np.exp(1j * np.pi / 3) - 1
    assert witness_of(loop, "unstable rest point").eigenvalue == pytest.approx(expected)
