"""`Report.latex` states what the report proves, and nothing more."""

import re
from dataclasses import dataclass
from functools import cache

import designs
import numpy as np
import pytest
from latex_reading import HOSTILE, check_compiles, check_well_formed, needs_latex
from loops import PENNIES, S, weighted_pennies, wired
from scipy.optimize import fsolve
from scipy.special import softmax

from nashloop import blocks
from nashloop.blocks import Certificate, Game, NashloopError
from nashloop.interconnect import Diagram, Report
from nashloop.interconnect.certification.rules import RULES
from nashloop.interconnect.certification.rules.popov import Popov
from nashloop.library import filters, games, protocols, schemes

RPS, LAG = games.rock_paper_scissors(8), blocks.DiscountedIntegrator(1)
COORDINATION = Game.bimatrix(np.eye(2), np.eye(2))
CROWDING = -np.array([[3, 0, 1], [0, 2, 1], [1, 1, 3]])
MANY_ACTIONS = Game.bimatrix(*np.random.default_rng(0).uniform(0, 5, (2, 30, 30)))
SLOPE = [3.0]


@dataclass(frozen=True)
class Squash(blocks.StaticBlock):
    def output(self, u):
        return np.tanh(SLOPE[0] * u)

    def certificate(self):
        return Certificate(output_index=1 / 3)


def populations(game, protocol, path):
    loop = Diagram()
    x, u = loop.add("x", blocks.MeanDynamics(protocol)), loop.add("u", blocks.GameMap(game))
    loop.connect(x, u)
    loop.connect(u, p := loop.add("p", blocks.LTI(path)))
    loop.connect(p, x)
    return loop


def stepped():
    loop = Diagram()
    z, x = loop.add("z", LAG), loop.add("x", blocks.SoftMax(2))
    u = loop.add("u", blocks.GameMap(RPS))
    loop.connect(u + loop.add(HOSTILE[:9], blocks.Step(2.5, 0, [1, 0, 0])), z)
    loop.connect(z, x)
    loop.connect(x, u)
    return loop


BY_RULE = {
    "plain sum": lambda: designs.readme(2.1),
    "weights per player": lambda: wired(weighted_pennies(), 0.01, adjustment=S / (S + 1)),
    "zero margin": lambda: schemes.exp_rl(games.matching_pennies(), adjustment=S / (S + 1)),
    "iterated dominance": lambda: schemes.exp_rl(Game.bimatrix([[3, 0], [5, 1]], [[3, 5], [0, 1]])),
    "Popov": lambda: wired(Game.bimatrix(PENNIES, -PENNIES), 0.51, before=LAG),
    "Popov with delays": lambda: schemes.delayed(
        Game.symmetric(-np.eye(2)), 1, temperature=0.235, exact=True
    ),
    "small gain": lambda: schemes.anticipatory(games.congestion(), temperature=100),
    "concave potential": lambda: wired(Game.bimatrix(np.eye(2), 4 * np.eye(2)), 1.1),
    "closed forms": lambda: wired(games.shapley(), 0.1, adjustment=S / (S + 1)),
    "fitted forms": lambda: designs.readme(1.0),
    "cubic terms": lambda: wired(RPS, 1.22),
    "potential": lambda: schemes.h_exp_d_rl(COORDINATION, filters.high_pass(), temperature=0.1),
    "δ-passivity": lambda: schemes.mean_dynamics(Game.symmetric(CROWDING), protocols.smith()),
    "δ-passivity by frequency": lambda: populations(
        Game.symmetric(CROWDING), protocols.bnn(), 1 / (S + 1)
    ).replace("u", blocks.GameMap(Game.symmetric(-np.diag([1, 2, 3])))),
    "δ-passivity to a set": lambda: schemes.mean_dynamics(
        games.rock_paper_scissors(1), protocols.smith()
    ),
    "δ-passivity by frequency to a set": lambda: populations(
        Game.symmetric(-np.eye(3)), protocols.smith(), S / (S + 1) ** 2
    ),
    "positive correlation": lambda: schemes.mean_dynamics(COORDINATION, protocols.bnn()),
    "composed inequalities": lambda: wired(games.matching_pennies(), 5, adjustment=1 / S),
    "composed inequalities on rates": lambda: schemes.mean_dynamics(
        Game.symmetric(CROWDING), protocols.smith()
    ),
    "composed inequalities with a rate": lambda: designs.readme(2.1),
    "Pinsker": lambda: wired(MANY_ACTIONS, 2.55),
    "capped shares": lambda: wired(MANY_ACTIONS, 1.3),
}
RATES = {"composed inequalities with a rate": 0.01}
OTHERS = {
    "anchored": lambda: wired(RPS, 1.4),
    "unstable": lambda: wired(RPS, 1),
    "growing": lambda: wired(RPS, 1, lag=blocks.LTI(1 / (S - 1))),
    "neither": lambda: schemes.exp_rl(games.matching_pennies()),
    "imitation": lambda: schemes.mean_dynamics(
        games.matching_pennies(), protocols.imitation_of_success()
    ),
    "open": designs.learner,
    "sized": lambda: designs.learner(3),
    "declared": lambda: wired(RPS, 2, adjustment=Squash()),
    "padé": lambda: schemes.delayed(games.matching_pennies(), 0.1, temperature=2),
    "long delay": lambda: schemes.delayed(games.congestion(), 30, temperature=100, exact=True),
    "annealed": lambda: wired(RPS, blocks.Schedule([0, 10], [3, 2])),
    "saturated": lambda: wired(RPS, 2, adjustment=blocks.Saturation(0, 0.5)),
    "induced": lambda: schemes.induced(RPS, temperature=2),
    "step": stepped,
    "no choice": lambda: wired(Game.symmetric([[1]]), 1),
    "ring": lambda: designs.ring(12),
    "uneven": lambda: wired(Game.symmetric(CROWDING), 1 / 3),
}


@cache
def report_of(name):
    """Return a case's report. One named after a rule is certified by that rule alone."""
    if name in OTHERS:
        return OTHERS[name]().certify()
    all_rules = RULES[:]
    RULES[1:] = [rule for rule in all_rules[1:] if rule.name == name]
    try:
        return BY_RULE[name]().certify(rate=RATES.get(name))
    finally:
        RULES[:] = all_rules


def statement(name):
    """Return the words between the equations and the proof."""
    text = report_of(name).latex().partition("Outline")[0].rpartition(r"\end{align*}")[2]
    return text.replace(r"\allowbreak", "")


def points(text):
    """Return the points that a theorem writes out."""
    written = re.findall(r"\$\(([\d., ]+)\)\$", text)
    return [np.array(point.split(","), dtype=float) for point in written]


def test_every_rule_with_its_own_argument_has_a_case():
    shown = {rule.words.argument for rule in RULES if rule.name in BY_RULE}
    assert shown == {rule.words.argument for rule in RULES}


@pytest.mark.parametrize("name", BY_RULE)
def test_each_rule_states_its_own_claim(name):
    report = report_of(name)
    assert report.proof.rule == name
    assert report.latex().startswith(r"\noindent\textbf{Theorem.}")
    assert ("converge to" in statement(name)) == report.certified
    assert ("approach the set" in statement(name)) == (not report.certified)
    assert "The check shows that" not in report.latex()
    bounds = re.findall(r"\bm = (\d+(?:\.\d+)?)(?:\\cdot 10\^\{(-?\d+)\})?", report.latex())
    assert all(0 < float(f"{m}e{power or 0}") <= report.margin for m, power in bounds)


@pytest.mark.parametrize("name", BY_RULE | OTHERS)
def test_the_source_is_well_formed_and_has_no_estimates(name):
    check_well_formed(text := report_of(name).latex())
    assert not re.search(r"estimate|Evidence|seem|near \$", text)


@pytest.mark.parametrize("name", ["Popov", "Popov with delays", "closed forms", "fitted forms"])
def test_the_multipliers_are_in_the_theorem_and_not_in_the_report(name):
    report = report_of(name)
    assert "Λ" not in str(report)
    assert "; weight" not in str(report)
    assert re.search(r"\\Lambda += \(?-?\d", report.latex())


def test_the_margin_is_rounded_down():
    # 2ε − μ = 0.9999998, which to six digits is nearest to 1.
    assert "m = 0.999999." in wired(RPS, 2.2499999).certify().latex()
    assert "m = 0.5." in wired(RPS, 2).certify().latex()


def test_the_limit_has_only_digits_that_hold():
    exact = fsolve(lambda x: softmax(3 * CROWDING @ x) - x, np.ones(3) / 3, xtol=1e-13)
    assert points(statement("uneven"))[0].tolist() == exact.round(4).tolist()
    assert points(statement("δ-passivity"))[0].tolist() == [0.3636, 0.5455, 0.0909]
    moved = fsolve(lambda x: softmax((RPS.payoff(x) + np.eye(3)[0]) / 2) - x, np.ones(3) / 3)
    assert points(statement("step"))[0].tolist() == moved.round(4).tolist()
    assert "from $t = 2.5$ on" in report_of("step").latex()


def test_a_refutation_is_a_proposition_about_its_witness():
    for name in "unstable", "growing":
        assert report_of(name).latex().startswith(r"\noindent\textbf{Proposition.}")
        assert "converge" not in statement(name)
    assert points(statement("unstable"))[0].tolist() == [0.3333] * 3
    assert "at least 3 rest points" in statement("potential")
    assert "share no limit" in statement("growing")
    assert "not all starts lead to one point" in statement("potential")
    assert "It is not claimed that all starts" in statement("positive correlation")


@pytest.mark.parametrize("name", ["neither", "imitation", "annealed"])
def test_with_no_proof_and_no_witness_there_is_no_theorem(name):
    text = report_of(name).latex()
    assert text.startswith(r"\noindent\textbf{No theorem.}")
    assert "Outline" not in text


def test_an_open_diagram_states_the_games_that_it_covers():
    assert r"with some $\mu < 2$" in statement("open")  # entmax has κ = ε
    assert "has actions" not in statement("open")
    assert "has actions $(3)$" in statement("sized")


def test_what_is_taken_on_trust_comes_before_the_claim():
    for name, words in {"declared": "declared", "padé": "not the true delay"}.items():
        assert statement(name).index(words) < statement(name).index("Then from every start")
    assert "from every start in the interior" in statement("induced")
    assert "on trust" not in statement("plain sum")
    assert "as the design has it" in statement("uneven")
    assert "as the design has it" not in statement("plain sum")


def test_a_true_delay_is_in_the_equations_the_start_and_the_storage():
    assert report_of("long delay").method == "small gain"
    for name in "long delay", "Popov with delays":
        assert r"p(t) &= u(t - \tau)" in report_of(name).latex()
        assert "a bounded past of each delay" in statement(name)
        assert r"\int" in report_of(name).latex()
    assert r"\int" not in report_of("small gain").latex()


def test_a_file_whose_proof_fails_gives_no_theorem(tmp_path):
    wired(RPS, 2.125).certify().save(path := tmp_path / "proof.json")
    assert Report.load(path).latex() == wired(RPS, 2.125).certify().latex()
    path.write_text(path.read_text().replace("2.125", "1.125"))
    assert "No theorem" in Report.load(path).latex()


def test_a_block_that_has_changed_is_refused():
    report = OTHERS["declared"]().certify()
    SLOPE[0] = 30.0
    try:
        with pytest.raises(NashloopError, match="has changed since"):
            report.latex()
    finally:
        SLOPE[0] = 3.0


def test_a_rule_with_another_check_does_not_borrow_its_bases_argument(monkeypatch):
    class OtherCheck(Popov.check):
        def margin(self, proof, cocoercivity):
            return super().margin(proof, cocoercivity)

    class Other(Popov):
        name, check = "other", OtherCheck

    monkeypatch.setattr(Popov, "search", lambda *_: iter(()))
    monkeypatch.setattr(Other, "search", lambda rule, kappa, *_: rule.candidates(kappa))
    RULES.insert(1, Other)
    try:
        text = BY_RULE["Popov"]().certify().latex()
    finally:
        RULES.remove(Other)
    assert "The check shows that a matrix inequality of Popov's kind holds" in text
    assert "Bregman" not in text


@needs_latex
def test_latex_compiles_it(tmp_path):
    check_compiles([report_of(name).latex() for name in BY_RULE | OTHERS], tmp_path)
