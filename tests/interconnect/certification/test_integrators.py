"""Proofs with integrators, and of population blocks in their score form."""

from dataclasses import replace

import control
import numpy as np
import pytest
from scipy import integrate, optimize, special

from nashloop.blocks import (
    LTI,
    Constant,
    DiscountedIntegrator,
    EntMax,
    Gain,
    Game,
    GameMap,
    InducedDynamics,
    Integrator,
    Ports,
    SoftMax,
    SparseMax,
)
from nashloop.blocks.core import AnalysisError
from nashloop.interconnect import Diagram, Report
from nashloop.library import filters, games, protocols, schemes

S = control.tf("s")
RPS, PENNIES = games.rock_paper_scissors(1), games.matching_pennies()
MATCH = np.array([[1.0, -1], [-1, 1]])
SKEW = np.array([[0.0, -1, 1], [1, 0, -1], [-1, 1, 0]])
COSTS = np.array([[3.0, 0], [5, 1]])
DILEMMA = Game.bimatrix(COSTS, COSTS.T)
SLOPES, BONUS, USE = np.array([-0.6, -0.7, -0.8]), np.array([0, 0.1, 0.1]), np.array([0.5, 0.5, 0])


def filtered(game, adjustment=None):
    return schemes.exp_rl(game, adjustment=adjustment or filters.high_pass())


def priced(limit=0.2, learner=None, use=USE, charge=None, price=None):
    use, loop = np.atleast_2d(use), Diagram()
    z, x = loop.add("z", learner or DiscountedIntegrator()), loop.add("x", SoftMax(0.1))
    u = loop.add("u", GameMap(Game.symmetric(np.diag(SLOPES))))
    q, load = loop.add("q", price or Integrator()), loop.add("load", Gain(use))
    toll = loop.add("toll", Gain(use.T if charge is None else charge))
    loop.connect(x, u, load)
    loop.connect(load - loop.add("limit", Constant(np.atleast_1d(limit))), q)
    loop.connect(q, toll)
    loop.connect(u + loop.add("bonus", Constant(BONUS)) - toll, z)
    loop.connect(z, x)
    return loop


def assert_falls(report, loop, initial, until=30, after=0):
    run = loop.simulate(until, initial, np.linspace(after, until, 200), rtol=1e-10, atol=1e-12)
    values = report.lyapunov(run)
    assert np.diff(values).max() < 1e-7
    assert -1e-7 < values[-1] < 0.5 * values[0]


@pytest.mark.parametrize(
    ("loop", "limit"),
    [
        (filtered(RPS), [1 / 3] * 3),
        (filtered(PENNIES), [0.5] * 4),
        (filtered(Game.bimatrix(MATCH, -3 * MATCH)), [0.5] * 4),
        (filtered(Game.symmetric(SKEW + 1e5), S / (S**2 + S + 1)), [1 / 3] * 3),
        (filtered(RPS).replace("x", SparseMax()), [1 / 3] * 3),
        (
            filtered(Game.symmetric(np.block([[SKEW, np.ones((3, 1))], [-np.ones(3), 0]]))),
            [1 / 3] * 3 + [0],
        ),
    ],
)
def test_a_filter_damps_a_zero_sum_game(loop, limit):
    report, start = loop.certify(), {"z": np.linspace(1, 0, len(limit))}
    assert (report.method, report.limit, report.margin) == ("zero margin", "Nash equilibrium", 0)
    assert report.certified
    assert report.verify()
    assert loop.certified_temperature() == 0
    np.testing.assert_allclose(loop.simulate(1500, start)["x"][-1], limit, atol=1e-4)
    np.testing.assert_allclose(loop.equilibrium()["x"], limit, atol=1e-9)
    assert_falls(report, loop, start)


@pytest.mark.parametrize(
    "loop",
    [
        schemes.exp_rl(RPS),
        schemes.exp_rl(PENNIES),
        # Lossless at ω = 1/2, where matching pennies has an orbit.
        filtered(PENNIES, S * (S**2 + 0.25) / (S * (S**2 + 0.25) + S**2 + 0.125)),
        filtered(games.rock_paper_scissors(np.nextafter(1, 2))),
        filtered(RPS, -filters.high_pass()),
        # A line of equilibria.
        filtered(Game.symmetric(SKEW[np.ix_([0, 1, 2, 2], [0, 1, 2, 2])])),
        schemes.nth_order_exp_rl(RPS, adjustment=filters.high_pass()),
        # Weak dominance, and dominance that leaves a choice.
        schemes.exp_rl(Game.bimatrix([[1, 0], [1, 1]], [[1, 0], [1, 1]])),
        schemes.exp_rl(Game.bimatrix([[1, 1], [0, 0]], [[0, 0], [0, 1]])),
    ],
)
def test_orbits_and_ties_get_no_proof(loop):
    assert not loop.certify().certified


def test_a_zero_on_the_axis_is_named():
    notch = LTI(S * (S**2 + 0.25) / (S * (S**2 + 0.25) + S**2 + 0.125))
    assert notch.certificate().output_index > 0
    assert "no zero on the imaginary axis" in str(filtered(PENNIES, notch).certify(refute=False))


def three_defectors():
    defects = np.indices((2, 2, 2))  # by player and profile, 1 if that player defects
    other_defectors = defects.sum(axis=0) - defects
    return Game.from_tensors(list(defects - 2.0 * other_defectors**2))


IN_TURN = Game.bimatrix([[1, 1, 0], [0, 0, 2]], [[0, 2, 1], [3, 1, 0]])
BY_A_MIXTURE = Game.bimatrix([[3, 0], [0, 3], [1, 1]], [[1, 0], [1, 0], [0, 5]])


@pytest.mark.parametrize(
    ("loop", "limit"),
    [
        (schemes.exp_rl(DILEMMA), [0, 1, 0, 1]),
        (schemes.exp_rl(DILEMMA).replace("x", EntMax([1, 2])), [0, 1, 0, 1]),
        (filtered(DILEMMA, -5 * S / (S + 1) ** 2), [0, 1, 0, 1]),
        (schemes.exp_rl(IN_TURN), [1, 0, 0, 1, 0]),
        (schemes.exp_rl(BY_A_MIXTURE), [1, 0, 0, 1, 0]),
        (schemes.exp_rl(three_defectors()), [0, 1] * 3),
    ],
)
def test_dominance_leads_to_the_pure_equilibrium(loop, limit):
    report, rest = loop.certify(), loop.equilibrium()
    assert (report.method, report.limit) == ("iterated dominance", "Nash equilibrium")
    assert report.verify()
    assert loop.certified_temperature() == 0
    assert (rest["x"].tolist(), rest.label, rest.stability) == (limit, "Nash equilibrium", "stable")
    assert loop.equilibria(tries=2)[0]["x"].tolist() == limit
    start = {"z": -3.0 * np.array(limit)}
    np.testing.assert_allclose(loop.simulate(100, start)["x"][-1], limit, atol=1e-6)


def test_the_dilemma_has_the_margin_storage_and_eigenvalues_of_its_gaps():
    loop = schemes.exp_rl(DILEMMA, [0.5, 2])
    assert loop.certify().margin == 1
    np.testing.assert_allclose(loop.equilibrium().eigenvalues, [-0.5, -2])
    assert_falls(loop.certify(), loop, {"z": [4, 0, 1, 0]})


def test_a_price_meets_its_constraint():
    def misfit(unknown):
        x, q = unknown[:3], unknown[3]
        return [*(special.softmax((SLOPES * x + BONUS - USE * q) / 0.1) - x), USE @ x - 0.2]

    expected = optimize.fsolve(misfit, [0.2, 0.2, 0.6, 1], xtol=1e-12)
    np.testing.assert_allclose(expected, [0.16537, 0.23463, 0.6, 0.8193], atol=5e-5)
    loop = priced()
    report, rest = loop.certify(), loop.equilibrium()
    assert "converge to one point, (0.1654, 0.2346, 0.6000)" in str(report)
    assert (report.limit, report.verify(), loop.certified_temperature()) == ("rest point", True, 0)
    np.testing.assert_allclose([*rest["x"], *rest["q"]], expected)
    assert_falls(report, loop, {"z": [1, 0, 0], "q": -2})


@pytest.mark.parametrize(
    "loop",
    [
        priced(learner=Integrator()),
        priced(0.02, learner=Integrator()),
        priced(price=LTI(3 / S), charge=2 * USE[:, None]),
        priced([0.25, 0.25, 0.5], use=np.eye(3)),
        priced(1e-6),
    ],
)
def test_other_prices(loop):
    report = loop.certify()
    assert report.verify()
    assert_falls(report, loop, {"z": [1, 0, 0]}, until=100)


@pytest.mark.parametrize(
    ("loop", "reason"),
    [
        *((priced(limit), "may be no rest point") for limit in (-0.1, 0, 0.5, 0.6)),
        (priced([0.2, 0.2 + 1e-16], use=[USE, USE]), "may be no rest point"),
        (priced(charge=np.array([[0.5], [0.1], [0]])), "does not decay"),
        (priced(charge=-USE[:, None]), "'q'"),
    ],
)
def test_a_price_that_cannot_rest_gets_no_proof(loop, reason):
    report = loop.certify()
    assert not report.certified
    assert reason in report.reason


def test_prices_may_drift_together_where_no_strategy_sees_it():
    limits = np.array([0.35, 0.35, 0.6])  # they add up to 1.3, so each price falls for ever

    def field(t, state):
        z, q = state[:3], state[3:]
        x = special.softmax(z / 0.1)
        return np.concatenate([SLOPES * x + BONUS - q - z, x - limits])

    scores = integrate.solve_ivp(field, (0, 60), np.zeros(6), rtol=1e-8).y[:3, -1]
    assert special.softmax(scores / 0.1) == pytest.approx([0.25, 0.25, 0.5], abs=1e-4)
    report = priced(limits, use=np.eye(3)).certify()
    assert report.verify()
    assert "one point, (0.2500, 0.2500, 0.5000)" in str(report)


def imitating(game, gamma, temperature, adjustment=None):
    protocol = protocols.imitation_of_discounted_success(gamma, temperature)
    return schemes.mean_dynamics(game, protocol, adjustment=adjustment)


def with_scores(*arguments, **options):
    return schemes.induced(*arguments, form="scores", **options)


@pytest.mark.parametrize("scheme", [schemes.induced, with_scores, imitating])
@pytest.mark.parametrize("temperature", [2, 1.4, 0.5])
def test_a_population_gets_what_its_score_form_gets(scheme, temperature):
    game, adjustment = games.rock_paper_scissors(8), filters.high_pass()
    loop = scheme(game, 2, temperature, adjustment=adjustment)
    report, scored = loop.certify(), schemes.h_exp_d_rl(game, adjustment, 2, temperature).certify()
    for name in ("certified", "refuted", "method", "margin", "limit"):
        assert getattr(report, name) == getattr(scored, name)
    assert report.refuted == (temperature < 1)
    if report.certified:
        assert "from every start in the interior" in str(report).splitlines()[0]
        assert_falls(report, loop, {"x": [0.8, 0.15, 0.05]})


def test_a_storage_that_sees_the_common_shift_still_falls():
    loop = schemes.induced(Game.symmetric(SKEW / 4 + 3), 1, 1, adjustment=-6 * S / (S + 5))
    report = loop.certify()
    assert report.method == "Popov"
    assert_falls(report, loop, {"x": [0.98, 0.01, 0.01]})


@pytest.mark.parametrize("adjustment", [None, filters.high_pass(10, 0.2)])
def test_the_score_form_converges_in_a_potential_game(adjustment):
    loop = schemes.induced(Game.bimatrix(np.eye(2), np.eye(2)), 1, 0.2, adjustment=adjustment)
    report = loop.certify()
    assert (report.converges, report.refuted, report.verify()) == (True, True, True)
    assert "from every start in the interior" in str(report)
    run = loop.simulate(20, {"x": [0.9, 0.1, 0.3, 0.7]}, rtol=1e-10, atol=1e-12)
    values = report.lyapunov(run)
    assert np.diff(values).max() < 1e-9 < values[0] - values[-1]


def test_the_score_form_has_the_same_threshold():
    game = games.rock_paper_scissors(8)
    in_shares = schemes.induced(game).certified_temperature(effort="quick")
    in_scores = schemes.exp_d_rl(game).certified_temperature(effort="quick")
    assert in_shares == in_scores > 7 / 6


@pytest.mark.parametrize(
    ("start", "fault"), [([1, 0, 0], "interior"), ([0.5, 0.25, 0.25, 0, 3, 0], "ε log x")]
)
def test_other_starts_of_a_population_are_not_covered(start, fault):
    loop = with_scores(RPS)
    assert "ε log x" in loop.certify().assumptions[0]
    with pytest.raises(AnalysisError, match=fault):
        loop.certify().lyapunov(loop.simulate(1, {"x": start}))


def test_the_score_form_keeps_the_size_of_a_lone_source():
    loop = schemes.induced(RPS)
    loop.connect(loop.add("one", Constant(1.0)), loop.add("clock", Integrator()))
    assert loop.certify().verify()


def test_other_equations_have_no_score_form():
    class Hotter(InducedDynamics):
        def realise(self, inputs, outputs):
            return InducedDynamics(1, 0.1).realise(inputs, outputs)

    class Contrary(type(protocols.imitation_of_discounted_success())):
        def __call__(self, x, surplus):
            return super().__call__(x, -surplus)

    class Split(InducedDynamics):
        def ports(self):
            return Ports(players=(2, 2))

    alone = Diagram()
    alone.connect(alone.add("u", Constant([1, 0, 3, 0])), alone.add("x", Split()))
    assert not alone.certify(refute=False).converges

    loop = schemes.induced(games.rock_paper_scissors(8), 1, 3)
    assert loop.certify().certified
    assert not loop.replace("x", Hotter(1, 3)).certify().certified
    assert not schemes.mean_dynamics(RPS, Contrary(1, 1)).certify().certified


@pytest.mark.parametrize(
    ("loop", "other"),
    [
        (filtered(RPS), schemes.exp_rl(RPS, adjustment=0 * filters.high_pass())),
        (schemes.exp_rl(DILEMMA), schemes.exp_rl(Game.bimatrix(-COSTS, COSTS.T))),
        (priced(), priced(0.6)),
        (
            schemes.induced(games.rock_paper_scissors(8), 1, 2),
            schemes.induced(games.rock_paper_scissors(8)),
        ),
    ],
)
def test_proofs_are_saved_and_hold_only_as_they_are(loop, other, tmp_path):
    report = loop.certify()
    report.save(tmp_path / "proof.json")
    assert str(Report.load(tmp_path / "proof.json")) == str(report)
    assert not replace(report, _diagram=other).verify()
    assert not replace(report, margin=report.margin + 0.01).verify()
    for field in ("weights", "matrices"):
        named = getattr(report.proof, field)
        for name, values in named.items():
            for changed in (values - 0.5, np.zeros_like(values), values[:0]):
                forged = replace(report.proof, **{field: named | {name: changed}})
                assert not replace(report, proof=forged).verify()
