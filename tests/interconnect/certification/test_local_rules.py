"""The rules that work from a rest point: closed forms, fitted forms and cubic terms."""

import json
from dataclasses import replace
from functools import cache
from itertools import permutations

import numpy as np
import pytest
from loops import far_start, stays_enclosed
from scipy import integrate, optimize, special

from nashloop.blocks import (
    Constant,
    DiscountedIntegrator,
    EntMax,
    Gain,
    Game,
    GameMap,
    SoftMax,
    SparseMax,
)
from nashloop.blocks.choice.anchored_choice import AnchoredSoftMax
from nashloop.blocks.choice.fitted_form import counterexamples
from nashloop.blocks.core.balls import Ball
from nashloop.blocks.core.errors import AnalysisError
from nashloop.interconnect import Diagram, Report, stack
from nashloop.interconnect.certification.check.anchored_loop import AnchoredLoop
from nashloop.interconnect.certification.check.claim import RuleNotApplicable
from nashloop.interconnect.certification.check.cut_loop import CutLoop, closed_form
from nashloop.interconnect.certification.check.enclosure import UltimateBounds
from nashloop.interconnect.certification.check.local_forms import LocalForm
from nashloop.interconnect.certification.check.seen_part import SeenPart
from nashloop.interconnect.certification.check.witnesses import rest_point_near
from nashloop.interconnect.certification.search.limit_point import seen_state
from nashloop.interconnect.certification.search.local_lmi import LocalLMI
from nashloop.library import filters, games, schemes

RULES = ("closed forms", "fitted forms", "cubic terms")
GAMES = {
    "RPS": games.rock_paper_scissors(8),
    "two-player RPS": games.two_player_rock_paper_scissors(5),
    "monocyclic": games.monocyclic_rock_paper_scissors(),
    "Shapley": games.shapley(),
    "Jordan": games.jordan(),
    "tensor": Game.from_tensors(np.random.default_rng(3).normal(size=(3, 3, 2, 2))),
    "skewed": Game.symmetric([[0.5, -8, 1], [1, 0, -6], [-7, 2, -0.5]]),
}
FIRST, SECOND = (0, 1), (1, 1)
"""The gain and the corner of the high-pass filter."""
EXAMPLES = {
    "closed forms": ("Shapley", SECOND, 0.1),
    "fitted forms": ("RPS", SECOND, 1),
    "cubic terms": ("RPS", FIRST, 1.2),
    "tensor": ("tensor", FIRST, 0.6),
}


def learning(game, order, temperature, gamma=1):
    if order == FIRST:
        return schemes.exp_d_rl(GAMES[game], gamma, temperature)
    return schemes.h_exp_d_rl(GAMES[game], filters.high_pass(*order), gamma, temperature)


@cache
def proved(*case):
    return learning(*case).certify()


def holds(report, **changes):
    return replace(report, proof=replace(report.proof, **changes)).verify()


def plain_gaps(game, order, temperature, seed):
    """Return each player's (Δzᵢ − Δzⱼ)/ε along a run from far away, by SciPy alone."""
    game, (gain, corner) = GAMES[game], order
    cuts = np.cumsum(game.actions)

    def choose(z):
        return np.concatenate(
            [special.softmax(scores / temperature) for scores in np.split(z, cuts[:-1])]
        )

    def rates(t, state):
        z, mean = np.split(state, 2)
        x = choose(z)
        return np.append(game.payoff(x) - gain * (x - mean) - z, corner * (x - mean))

    rest = optimize.root(lambda z: game.payoff(choose(z)) - z, np.zeros(cuts[-1]), tol=1e-13)
    assert np.abs(rest.fun).max() < 1e-10
    start, times = 30 * np.random.default_rng(seed).normal(size=2 * cuts[-1]), np.arange(600) / 10
    run = integrate.solve_ivp(rates, (0, 60), start, "LSODA", times, rtol=1e-7, atol=1e-9)
    moved = np.split((run.y[: cuts[-1]].T - rest.x) / temperature, cuts[:-1], axis=1)
    return [y[:, :, None] - y[:, None] for y in moved]


def anchored(diagram):
    loop = CutLoop(closed_form(diagram))
    return AnchoredLoop(loop, rest_point_near(SeenPart(loop), seen_state(loop)))


@pytest.mark.parametrize(
    "case",
    [
        ("RPS", SECOND, 1),
        ("RPS", SECOND, 0.89),
        ("RPS", FIRST, 1.2),
        ("two-player RPS", SECOND, 0.4),
        ("monocyclic", FIRST, 0.27),
        ("monocyclic", SECOND, 0.1),
        ("monocyclic", SECOND, 0.06),
        ("Shapley", SECOND, 0.1),
        ("Shapley", SECOND, 0.06),
        ("RPS", (3, 0.5), 0.3),
    ],
    ids=str,
)
def test_the_default_effort_proves_loops_near_the_end_of_stability(case):
    report = proved(*case)
    assert report.method in RULES
    assert report.verify()
    assert report.limit == "Nash distribution"


def test_a_thorough_search_comes_within_one_percent_of_it():
    report = learning("RPS", FIRST, 1.178).certify(effort="thorough")
    assert report.certified
    assert report.verify()


@pytest.mark.parametrize(
    "case",
    [
        ("RPS", SECOND, 0.869),
        ("RPS", FIRST, 1.166),
        ("two-player RPS", SECOND, 0.347),
        ("two-player RPS", FIRST, 0.666),
        ("monocyclic", FIRST, 0.2625),
    ],
    ids=str,
)
def test_nothing_is_certified_just_below_it(case):
    assert not learning(*case).certify(refute=False).certified


@pytest.mark.parametrize(
    ("order", "above", "below"), [(FIRST, 1.2, 1.166), (SECOND, 0.89, 0.869), (SECOND, 1, 0.869)]
)
def test_the_checker_refuses_a_proof_carried_below_it(order, above, below):
    report = proved("RPS", order, above)
    carried = replace(report, _diagram=learning("RPS", order, below))
    assert not any(replace(carried, margin=report.margin * k).verify() for k in (1, 0.5, 0))


def test_a_stable_rest_point_is_not_enough():
    payoffs = np.diag([1.0, 0.8])
    odds = np.linspace(-10, 10, 2001)
    gap = 1.8 * special.expit(odds) - 0.8
    for temperature, rests in ((0.28, 3), (0.36, 1)):
        assert np.count_nonzero(np.diff(np.sign(gap - temperature * odds))) == rests
        loop = schemes.exp_d_rl(Game.symmetric(payoffs), temperature=temperature)
        assert loop.equilibrium().stability == "stable"
        assert loop.certify(refute=False).certified == (rests == 1)


def test_the_examples_reach_each_rule_and_the_enclosure():
    assert [proved(*EXAMPLES[rule]).method for rule in RULES] == list(RULES)
    assert proved(*EXAMPLES["cubic terms"]).proof.enclosure
    assert proved(*EXAMPLES["tensor"]).proof.enclosure


def lopsided(matrix):
    return matrix + 1e-9 * np.triu(matrix, 1)


def loosened(form):
    """Return a form that helps the LMI, but is negative on the soft-max."""
    return form - 10 * np.abs(form).max() * np.eye(len(form))


FIELDS = [
    ("closed forms", "multipliers"),
    ("closed forms", "matrices"),
    ("closed forms", "slopes"),
    ("closed forms", "weights"),
    ("fitted forms", "forms"),
    ("fitted forms", "matrices"),
    ("fitted forms", "slopes"),
    ("cubic terms", "cubic"),
    ("cubic terms", "forms"),
    ("cubic terms", "enclosure"),
    ("tensor", "enclosure"),
]
MISSHAPEN = {
    "NaN": lambda values: values * np.nan,
    "infinite": lambda values: values + np.inf,
    "short": lambda values: values[1:],
    "deep": lambda values: values[None],
    "a number": lambda values: np.array(1.0),
    "whole numbers": lambda values: values.astype(int),
}


def edited(report, field, edit):
    return {field: {name: edit(values) for name, values in getattr(report.proof, field).items()}}


@pytest.mark.parametrize(("example", "field"), FIELDS)
def test_other_values_in_any_field_are_refused(example, field):
    report = proved(*EXAMPLES[example])
    assert holds(report, **edited(report, field, np.copy))
    for edit in (np.negative, np.zeros_like, lambda values: 1e3 * values):
        assert not holds(report, **edited(report, field, edit))
    assert not holds(report, **{field: {}})


@pytest.mark.parametrize(("example", "field"), [*FIELDS, ("fitted forms", "anchor")])
@pytest.mark.parametrize("edit", MISSHAPEN)
def test_misshapen_fields_are_refused(example, field, edit):
    report = proved(*EXAMPLES[example])
    assert not holds(report, **edited(report, field, MISSHAPEN[edit]))


@pytest.mark.parametrize("example", ["fitted forms", "cubic terms"])
@pytest.mark.parametrize("edit", [lopsided, loosened])
def test_a_fitted_form_is_proved_again(example, edit):
    report = proved(*EXAMPLES[example])
    assert not holds(report, **edited(report, "forms", edit))


def test_a_form_that_is_only_just_too_generous_is_refused():
    report = proved(*EXAMPLES["fitted forms"])
    y = np.random.default_rng(0).normal(size=(20_000, 2)) * 2
    phi = np.hstack([y, special.softmax(np.pad(y, ((0, 0), (1, 0))), axis=1)[:, 1:] - 1 / 3])
    form, mass = report.proof.forms["x[0]"], np.diag([0, 0, 1.0, 1.0])
    room = ((phi @ form * phi).sum(axis=1) / (phi @ mass * phi).sum(axis=1)).min()
    choice, nowhere = soft_max(np.zeros(3)), np.where(np.eye(3), 0, np.inf)
    assert counterexamples(choice, form - 0.5 * room * mass, 1, nowhere) is None
    assert counterexamples(choice, form - 1.01 * room * mass, 1, nowhere) is not None


def test_an_enclosure_is_proved_again():
    # Tighter bounds only help the rest of the proof.
    report = proved(*EXAMPLES["cubic terms"])
    assert not holds(report, **edited(report, "enclosure", lambda values: 0.9 * values))
    assert not holds(
        report, **edited(report, "enclosure", lambda values: values - 1e-3 * np.eye(3))
    )


def test_a_proof_holds_nothing_but_its_own_rules_terms():
    for rule, other in permutations(RULES, 2):
        assert not holds(proved(*EXAMPLES[rule]), rule=other)
    report = proved(*EXAMPLES["closed forms"])
    assert not holds(report, multipliers=report.proof.multipliers | {"x[2]": np.ones(1)})
    assert not holds(report, forms={"x[0]": -np.eye(4)})
    assert not holds(report, forms={"x[0]": np.array(1.0)})
    assert not holds(report, constants={"x": np.full(2, 9.0)})
    assert not holds(report, anchor={})
    assert not replace(report, margin=1.1 * report.margin).verify()


def test_the_anchor_is_only_where_the_search_for_the_rest_point_starts():
    loop = learning("skewed", SECOND, 0.9)
    report = loop.certify()
    assert report.method in RULES
    assert holds(report, **edited(report, "anchor", lambda values: values + 1e-3))
    assert not holds(report, **edited(report, "anchor", lambda values: values * 0 + 1e3))


@pytest.mark.parametrize("example", EXAMPLES)
def test_a_saved_proof_holds_for_its_own_payoffs_only(example, tmp_path):
    report, path = proved(*EXAMPLES[example]), tmp_path / "proof.json"
    report.save(path)
    loaded = Report.load(path)
    assert loaded.verify()
    assert (loaded.method, loaded.margin) == (report.method, report.margin)

    content = json.loads(path.read_text())
    (game,) = (
        entry["block"]["game"] for entry in content["diagram"]["blocks"] if entry["name"] == "u"
    )
    payoffs = np.array(game[key := "matrix" if "matrix" in game else "tensors"])
    payoffs.flat[np.abs(payoffs).argmax()] *= 3
    game[key] = payoffs.tolist()
    path.write_text(json.dumps(content))
    assert "does not hold" in Report.load(path).reason


def soft_max(scores):
    return AnchoredSoftMax(2.0, Ball(scores), special.softmax(scores))


@pytest.mark.parametrize("size", [2, 3, 4, 6, 9])
@pytest.mark.parametrize("reach", [0.2, 2, np.inf])
@pytest.mark.parametrize("unevenness", [0, 1, 6])
def test_the_choice_maps_own_inequalities_hold_on_samples(size, reach, unevenness):
    rng = np.random.default_rng(size)
    rest = unevenness * rng.normal(size=size)
    choice = soft_max(rest)
    bounds = np.where(np.eye(size), 0, reach * rng.uniform(0.5, 1.5, (size, size)))
    y = rng.normal(size=(3000, size)) * 10 ** rng.uniform(-2, 1.3, (3000, 1))
    y[::2] -= 30 * (rng.random((1500, size)) < 0.6)  # the edges are the worst cases
    y /= np.maximum(((y[:, :, None] - y[:, None]) / (bounds + 1e-300)).max(axis=(1, 2)), 1)[:, None]
    x = special.softmax(rest + y, axis=1)
    moves = (x - special.softmax(rest))[:, choice.others]
    phi = np.hstack([(y - y[:, [choice.pivot]])[:, choice.others], moves])

    forms = choice.forms(bounds).mid
    values, sizes = ((a @ b * a).sum(axis=-1) for a, b in ((phi, forms), (abs(phi), abs(forms))))
    assert (values >= -1e-9 * sizes - 1e-14).all()
    low, high = choice.share_range(bounds)
    assert (low <= x).all()
    assert (x <= high).all()
    directions = rng.normal(size=(size - 1, 200))
    hull = (choice.vertices(bounds).mid @ directions).max(axis=0)
    assert (moves @ directions <= hull + 1e-9).all()


@pytest.mark.parametrize("example", ["cubic terms", "tensor"])
def test_runs_end_within_a_proofs_enclosure(example):
    bounds = proved(*EXAMPLES[example]).proof.enclosure.values()
    for gaps, table in zip(plain_gaps(*EXAMPLES[example], seed=1), bounds, strict=True):
        assert (gaps[0] > table).any()
        assert (gaps[300:] <= table).all()


@pytest.mark.parametrize(
    "case",
    [
        ("RPS", FIRST, 0.3),
        ("RPS", SECOND, 0.3),
        ("skewed", (0.5, 3), 0.3),
        ("Shapley", FIRST, 0.05),
        ("Jordan", FIRST, 0.05),
    ],
    ids=str,
)
def test_cycles_stay_within_the_enclosure_too(case):
    bounds = UltimateBounds(anchored(learning(*case))).tightest()
    for gaps, table in zip(plain_gaps(*case, seed=2), bounds, strict=True):
        assert (gaps[300:] <= table).all()
        assert gaps[300:].max() > 0.2 * table.max()


@pytest.mark.parametrize("gain", [0, 3])
def test_the_enclosure_is_tight_for_a_second_rest_point(gain):
    loop = schemes.h_exp_d_rl(Game.symmetric(np.diag([1, 0.8])), filters.high_pass(), 1, 0.2)
    loop = loop.replace("v", Gain(-gain / 10))
    slope, offset = 1.8 + gain / 5, 0.8 + gain / 10

    def misfit(odds):
        return slope * special.expit(odds) - offset - 0.2 * odds

    apart = optimize.brentq(misfit, 1, 20) - optimize.brentq(misfit, -20, -1.5)
    assert apart <= UltimateBounds(anchored(loop)).tightest()[0].max() < 1.01 * apart


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("filtered", [False, True])
def test_every_rest_point_keeps_the_bounds_that_filters_and_mixed_rivals_sharpen(seed, filtered):
    rng, size, temperature = np.random.default_rng(seed), 3 + seed % 2, 0.25
    payoffs = rng.normal(size=(size, size)) + 2 * np.eye(size)
    payoffs[-1] = payoffs[:2].mean(axis=0) - 0.1  # which only a mixture beats
    high_pass = filters.high_pass(rng.uniform(4, 8), rng.uniform(0.3, 3))  # outweighs the game
    loop = schemes.h_exp_d_rl(Game.symmetric(payoffs), high_pass, 1, temperature)
    loop = loop if filtered else loop.replace("v", Gain(0))
    enclosure, rest = UltimateBounds(anchored(loop)), loop.equilibrium().log_probabilities()
    (bounds,), (player,) = enclosure.tightest(), enclosure.players
    for scores in payoffs.T / temperature:
        root = optimize.root(lambda s: payoffs @ special.softmax(s) / temperature - s, scores)
        if root.success:
            y = root.x - rest
            assert (y[:, None] - y <= bounds + 1e-6).all()
            assert (special.softmax(root.x) <= player.caps + 1e-6).all()
    assert player.peaks if filtered else player.caps[-1] < 0.5


@pytest.mark.parametrize("size", [2, 3, 5])
def test_a_score_that_is_ahead_brings_its_least_lead(size):
    rng = np.random.default_rng(size)
    rest, y = rng.normal(size=size), rng.uniform(-1, 1, (2000, size))
    gaps, moves = y[:, :, None] - y[:, None], special.softmax(rest + y, 1) - special.softmax(rest)
    least = soft_max(rest).least_lead(gaps.max(axis=0), gaps)
    assert (moves[:, :, None] - moves[:, None] >= least - 1e-12).all()


@pytest.mark.parametrize("reach", [0.5, np.inf])
def test_a_tensor_games_change_lies_in_the_hull_of_its_secants(reach):
    rng, game = np.random.default_rng(0), GAMES["tensor"]
    diagram = learning("tensor", FIRST, 0.7)
    loop, rest = anchored(diagram), diagram.equilibrium()["x"]
    form = LocalForm(loop, [np.where(np.eye(n), 0, reach) for n in game.actions], degree=0)
    rates = form.y_rate.mid[..., : loop.part.move_count]
    pivots = np.repeat(np.add([0, 3, 5], [c.pivot for c in loop.choices]), game.actions)
    others = pivots != np.arange(7)
    for _ in range(30):
        logs = np.log(rest) + min(reach, 8) * rng.integers(2, size=7)
        x = np.concatenate([special.softmax(scores) for scores in np.split(logs, [3, 5])])
        change = (game.payoff(x) - game.payoff(rest)) / 0.7
        corners = np.vstack([(rates @ (x - rest)[others]).T, np.ones(len(rates))])
        assert optimize.nnls(corners, np.append((change - change[pivots])[others], 1))[1] < 1e-9


def check_lyapunov_falls(loop, report):
    rng, times = np.random.default_rng(0), np.append(0, np.geomspace(1e-2, 60, 300))
    for _ in range(3):
        run = loop.simulate(60, far_start(loop, rng), times, rtol=1e-11, atol=1e-13)
        values = report.lyapunov(run)[stays_enclosed(loop, report.proof.enclosure, run)]
        rounding = 1e-9 * values[0] + 1e-14
        assert len(values) > 20
        assert np.diff(values).max() <= rounding
        assert -rounding < values[-1] < 0.5 * values[0]


@pytest.mark.parametrize("example", EXAMPLES)
def test_the_lyapunov_function_falls(example):
    check_lyapunov_falls(learning(*EXAMPLES[example]), proved(*EXAMPLES[example]))


def two_blocks(first, second):
    """Return second-order learning in two-player RPS, with a bias and a choice map each."""
    loop = Diagram()
    u = loop.add("u", GameMap(GAMES["two-player RPS"]))
    z = loop.add("z", DiscountedIntegrator())
    bias = loop.add("bias", Constant([0.2, 0, 0, 0, -0.1, 0]))
    mean = loop.add("mean", DiscountedIntegrator())
    row, column = loop.add("row", first), loop.add("column", second)
    loop.connect(z.player(0), row)
    loop.connect(z.player(1), column)
    loop.connect(x := stack(row, column), u)
    loop.connect(x, mean)
    loop.connect(u - x + mean + bias, z)
    return loop


def with_follower():
    """Return a tensor game whose payoffs a fourth player answers at once."""
    rng, loop = np.random.default_rng(0), Diagram()
    z, x = loop.add("z", DiscountedIntegrator()), loop.add("x", SoftMax(0.3))
    u = loop.add("u", GameMap(Game.from_tensors(rng.normal(size=(3, 2, 2, 2)))))
    sees = loop.add("sees", Gain(rng.normal(size=(3, 6))))
    follower = loop.add("follower", SoftMax(0.3), actions=(3,))
    pays = loop.add("pays", Gain(rng.normal(size=(6, 3))))
    for source, target in ((z, x), (x, u), (u, sees), (sees, follower), (follower, pays)):
        loop.connect(source, target)
    loop.connect(u + pays, z)
    return loop


WIRINGS = {
    "unequal temperatures and rates": lambda: learning(
        "two-player RPS", SECOND, [0.4, 0.6], [1, 1.5]
    ),
    "three players": lambda: learning("Jordan", SECOND, 0.3),
    "two blocks and a bias": lambda: two_blocks(SoftMax(0.5), SoftMax(0.6)),
    "sparsemax": lambda: two_blocks(SoftMax(0.5), SparseMax(1.6)),
    "entmax": lambda: two_blocks(SoftMax(0.5), EntMax(1.0)),
    "scores with no lag": with_follower,
}


@pytest.mark.parametrize("wiring", WIRINGS)
def test_other_wirings_get_such_a_proof(wiring):
    loop = WIRINGS[wiring]()
    report = loop.certify()
    assert report.method in RULES
    assert report.verify()
    check_lyapunov_falls(loop, report)


@pytest.mark.parametrize("penalty", [1e15, 1e18])
def test_a_penalty_on_the_first_action_leaves_the_others_shares_sharp(penalty):
    payoffs = np.pad(GAMES["RPS"].matrix.toarray(), (1, 0))
    payoffs[0] = -penalty
    loop = schemes.h_exp_d_rl(Game.symmetric(payoffs), filters.high_pass(), temperature=1.1)
    rest = anchored(loop).rest
    assert np.abs(rest.mid - np.array([0, 1, 1, 1]) / 3).max() + rest.radius.max() < 1e-11
    assert not loop.certify().refuted


def test_scores_with_no_lag_have_no_divergence_in_v():
    report = with_follower().certify()
    assert not holds(report, slopes=report.proof.slopes | {"follower": np.array([1e-12])})


def test_a_quick_search_says_what_it_left():
    report = learning(*EXAMPLES["fitted forms"]).certify(effort="quick")
    assert not report.certified
    assert "higher effort" in str(report)


@pytest.mark.parametrize("effort", ["hard", "Quick", "", None, 2, ["quick"]], ids=repr)
@pytest.mark.parametrize("method", ["certify", "certified_temperature"])
def test_an_unknown_effort_is_named(method, effort):
    with pytest.raises(AnalysisError, match="effort must be one of 'quick', 'normal', 'thorough'"):
        getattr(learning("RPS", FIRST, 2), method)(effort=effort)


@pytest.mark.parametrize("method", ["certify", "certified_temperature"])
def test_ctrl_c_ends_a_search(method, monkeypatch):
    def interrupted(self):
        raise KeyboardInterrupt

    loop = learning(*EXAMPLES["fitted forms"])
    monkeypatch.setattr(LocalLMI, "solve", interrupted)
    with pytest.raises(KeyboardInterrupt):
        getattr(loop, method)()
    monkeypatch.undo()
    assert loop.certify().verify()


def test_a_form_on_scores_with_no_lag_must_be_convex_in_the_secants():
    loop = CutLoop(closed_form(with_follower()))
    anchored = AnchoredLoop(loop, rest_point_near(SeenPart(loop), seen_state(loop)))
    form = LocalForm(anchored, [1 - np.eye(choice.size) for choice in anchored.choices], degree=1)
    multipliers = {term.name: np.zeros(term.shape) for term in form.terms}
    multipliers["forms of follower[0]"] = np.diag([-1e-3, 1, 1, 1])
    with pytest.raises(RuleNotApplicable, match="not convex"):
        form.margin(multipliers)


@pytest.mark.parametrize(
    ("seed", "gain", "temperature"),
    [(6, 0, 0.1), (12, 0.25, 0.02), (16, 0.25, 0.02), (17, 0.25, 0.1)],
    ids=["mixed rivals", "mixed rivals with a filter", "peaks when cold", "peaks"],
)
def test_runs_end_within_the_sharper_enclosures(seed, gain, temperature):
    rng = np.random.default_rng(seed)
    A, B = rng.random((2, *rng.integers(2, 6, 2)))
    game, scale = Game.bimatrix(A, B), np.ptp([A, B])
    loop = schemes.exp_d_rl(game, temperature=temperature * scale)
    if gain:
        loop = schemes.h_exp_d_rl(game, filters.high_pass(gain * scale), 1, temperature * scale)
    report = loop.certify()
    assert report.verify()
    assert report.proof.enclosure
    for _ in range(4):
        run = loop.simulate(300, far_start(loop, rng), rtol=1e-10, atol=1e-12)
        assert stays_enclosed(loop, report.proof.enclosure, run)[-20]


def test_a_peak_brings_at_least_its_lead():
    rng = np.random.default_rng(0)
    scores, bounds = rng.normal(size=4), rng.uniform(1, 3, (4, 4)) * (1 - np.eye(4))
    rest, levels = special.softmax(scores), bounds * rng.uniform(0, 0.6, (4, 4))
    y = rng.uniform(-2, 2, (40_000, 4))
    y = y[(y[:, :, None] - y[:, None] <= bounds).all(axis=(1, 2))]
    moves = special.softmax(scores + y, axis=1) - rest
    leads = np.where(
        y[:, :, None] - y[:, None] >= levels, moves[:, :, None] - moves[:, None], np.inf
    )
    room = leads.min(axis=0) - AnchoredSoftMax(2, Ball(scores), rest).least_lead(bounds, levels)
    assert room.min() >= 0
    assert np.median(room) < 0.1
