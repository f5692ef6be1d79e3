"""Verdicts on whole learners, against closed forms and plain SciPy."""

import json
import pickle
import sys
from dataclasses import replace

import control as ct
import numpy as np
import pytest
from flint import fmpq
from scipy.integrate import solve_ivp
from scipy.special import softmax

from nashloop.blocks import (
    LTI,
    Beliefs,
    Block,
    BlockError,
    DiscountedIntegrator,
    Gain,
    GameMap,
    Inequality,
    Integrator,
    MeanDynamics,
    Projection,
    Saturation,
    Schedule,
    SoftMax,
    SparseMax,
    StaticBlock,
    TransportDelay,
    WiringError,
)
from nashloop.blocks.core import Realisation
from nashloop.blocks.core.definite import is_semidefinite
from nashloop.blocks.core.entries import Entries
from nashloop.interconnect import DesignFileError, Diagram, Passivity, Report, falsify
from nashloop.interconnect.certification.check.learners.verdicts import Checked
from nashloop.library import games, plots, protocols, schemes

EI = "equilibrium_independent"
s = ct.tf("s")


def chain(*blocks, H=None, actions=None):
    """Return the learner with these blocks in series, and H from its output back to its input."""
    learner = Diagram()
    u = learner.input("u", actions=actions)
    parts = [
        learner.add(f"b{k}", block if isinstance(block, Block) else LTI(block))
        for k, block in enumerate(blocks)
    ]
    if H is not None:
        learner.connect(parts[-1], learner.add("v", LTI(H)))
        u -= learner["v"]
    for source, part in zip([u, *parts], parts, strict=False):
        learner.connect(source, part)
    learner.output(parts[-1])
    return learner


def discounted(*before, gamma=1.0, temperature=0.1, **options):
    return chain(*before, DiscountedIntegrator(gamma), SoftMax(temperature), **options)


@pytest.mark.parametrize("H", [None, s / (s + 1), (s**2 + 2) / (s**2 + s + 2), s / (s**2 + 1)])
def test_the_discounted_soft_max_has_exactly_twice_its_temperature(H):
    verdict = discounted(gamma=0.3, H=H).passivity()
    assert (verdict.equilibrium_independent, verdict.index) == ("proved", {EI: 0.2})
    assert verdict.actions is None
    assert verdict.assumptions == ()
    assert verdict.verify()


@pytest.mark.parametrize(
    ("learner", "exact"),
    [
        (discounted(temperature=1, H=1 / (s + 1) ** 2), 2 - 1 / 8),  # 2ε + min Re H
        (discounted(temperature=1, H=-s / (s + 1)), 1.0),
        (discounted(Gain(3), temperature=0.5), 1 / 3),
        (discounted((3 * s + 10) / (s + 10), temperature=0.5), 1.0),
        (discounted(temperature=[0.7, 0.2]), 0.4),
        (chain(DiscountedIntegrator(), SparseMax(0.5)), 0.5),
    ],
)
def test_the_index_is_just_below_its_closed_form(learner, exact):
    assert 0.99 * exact <= learner.passivity().index[EI] <= exact


@pytest.mark.parametrize(
    "learner",
    [chain(Integrator(), SoftMax(0.5)), chain(MeanDynamics(protocols.imitation_of_success()))],
)
def test_the_replicator_dynamics_are_lossless_and_are_seen_not_to_be_delta_passive(learner):
    verdict = learner.passivity()
    assert verdict.index == {EI: 0.0}
    assert "proved, lossless" in str(verdict)
    assert verdict.delta == "unknown"
    assert verdict.evidence["delta"].observed < 0


def test_a_learner_that_loses_something_is_not_called_lossless():
    assert "lossless" not in str(chain(Integrator(), SoftMax(), H=s / (s + 1)).passivity())


@pytest.mark.parametrize(
    ("learner", "index"),
    [
        (chain(MeanDynamics(protocols.smith())), 0.0),
        (chain(MeanDynamics(protocols.bnn())), 0.0),
        (chain(MeanDynamics(protocols.logit(0.3))), 0.6),
        (chain(MeanDynamics([protocols.smith(), protocols.logit(1)])), 0.0),
        (chain(MeanDynamics(protocols.smith()), H=s / (s + 1)), 0.0),
        (chain(SoftMax(0.2), Beliefs(0.7)), 0.4),
    ],
)
def test_delta_passive_learners(learner, index):
    verdict = learner.passivity()
    assert verdict.index == {"delta": index}
    assert verdict.equilibrium_independent == "unknown"


@pytest.mark.parametrize(
    ("learner", "response"),
    [
        (chain(Integrator(), Integrator(), SoftMax()), lambda p: 1 / p**2),
        (chain(Integrator(), Integrator(), Integrator(), SoftMax()), lambda p: 1 / p**3),
        (discounted(1 / (s + 1)), lambda p: 1 / (p + 1) ** 2),
        (discounted(1 / (s / 1000 + 1), actions=[3, 2]), lambda p: 1 / (p + 1) / (p / 1000 + 1)),
        (discounted(TransportDelay(0.1)), lambda p: np.exp(-0.1 * p) / (p + 1)),
        (discounted(H=-2 * s / (s + 1)), lambda p: 1 / ((p + 1) / 5 - 2 * p / (p + 1))),
        (chain(1 / (s + 1), MeanDynamics(protocols.smith())), lambda p: 1 / p / (p + 1)),
        (chain(1 / (s + 1), MeanDynamics(protocols.logit(1))), lambda p: 1 / (p + 1) ** 2),
        (chain(Integrator(), SoftMax()).discretise(0.1), lambda p: 1 / np.expm1(0.1 * p)),
    ],
)
def test_a_refutation_names_a_frequency_at_which_the_closed_form_fails(learner, response):
    verdict = learner.passivity()
    assert verdict.equilibrium_independent == verdict.delta == "refuted"
    assert verdict.verify()
    assert response(complex(verdict.growth, verdict.frequency)).real < 0
    assert verdict.index == {}
    assert "not positive real" in str(verdict)


def test_the_rest_point_of_a_refutation_is_one():
    verdict = discounted(1 / (s + 1), H=ct.tf([2], [1, 1]), actions=4).passivity()
    assert verdict.actions == (4,)
    assert np.ptp(verdict.rest_input) == 0
    lopsided = discounted(
        1 / (s + 1), H=ct.ss(-np.eye(2), np.eye(2), np.diag([3.0, 1.0]), np.zeros((2, 2)))
    )
    assert np.diff(lopsided.passivity().rest_input) == pytest.approx(-1)  # u − H(0)x is level


@pytest.mark.parametrize(
    ("learner", "reason"),
    [
        (chain(DiscountedIntegrator(), SoftMax(Schedule([0, 1], [2, 1]))), "'b1'"),
        (chain(MeanDynamics(protocols.smith())).discretise(0.1), "population 'b0' in rounds"),
        (chain(DiscountedIntegrator()), "no choice map"),
    ],
)
def test_what_is_not_covered_is_unknown_with_a_reason(learner, reason):
    verdict = learner.passivity()
    assert verdict.equilibrium_independent == verdict.delta == "unknown"
    assert not verdict.verify()
    assert reason in str(verdict)
    assert "No theorem" in verdict.latex()


def test_a_learner_on_a_box_is_judged_at_its_own_size():
    verdict = chain(DiscountedIntegrator(), Projection(0, 5, 0.5), actions=[1, 2]).passivity()
    assert (verdict.index, verdict.actions) == ({EI: 0.5}, (1, 2))
    late = chain(1 / (s + 1), DiscountedIntegrator(), Projection(0, 5), actions=1).passivity()
    assert late.frequency > 1
    assert late.rest_input == pytest.approx([2.5])


def test_a_failure_for_large_inputs_alone_is_only_evidence():
    verdict = discounted(Saturation()).passivity()
    assert verdict.equilibrium_independent == "unknown"
    assert verdict.evidence[EI].observed < 0


def test_a_proof_states_its_sizes_unless_all_channels_are_alike():
    assert discounted(Gain(np.eye(3))).passivity().actions == (3,)
    assert discounted(actions=[40, 50]).passivity().actions is None
    assert discounted(Gain([1, 2]), actions=2).passivity().equilibrium_independent != "proved"


class Turn(Block):
    """Adds the next action's payoff and takes off the last one's, which with two is nothing."""

    def realise(self, inputs, outputs):
        same = np.eye(sum(inputs))
        matrix = same + 5 * (np.roll(same, 1, axis=0) - np.roll(same, -1, axis=0))
        rows, columns = np.nonzero(matrix)
        return Realisation(D=Entries(rows, columns, matrix[rows, columns]))


def test_two_actions_do_not_stand_for_more_in_a_block_of_the_users():
    learner = discounted(Turn(), actions=3)
    assert learner.passivity().equilibrium_independent == "refuted"
    with_two = discounted(Turn(), actions=2).passivity()
    assert (with_two.index, with_two.actions) == ({EI: 0.2}, (2,))
    claims = discounted(Gain(1)).passivity()._claims
    assert Checked(claims).all_hold
    assert not Checked(claims._replace(diagram=learner)).forms


def test_convergence_is_claimed_only_where_signals_stay_bounded():
    assert "strategies converge" in str(discounted().passivity())
    for H in 1 / s, s / (s**2 + 1):
        assert "strategies converge" not in str(discounted(H=H).passivity())


class Toll(StaticBlock):
    def __init__(self, slope):
        self.slope = slope

    def output(self, u):
        return self.slope * np.tanh(u)

    def inequalities(self):
        return [Inequality.slope(0, 1)]


def test_a_declaration_is_assumed_and_tested():
    learner = discounted(H=s / (s + 1))
    honest, false = (learner.replace("v", Toll(slope)).passivity() for slope in (1, -1))
    assert honest.index == {EI: 0.2}
    assert "as declared" in honest.assumptions[0]
    assert false.equilibrium_independent == "unknown"


def test_only_a_learner_has_a_verdict():
    closed = schemes.exp_d_rl(games.shapley())
    for ask in Diagram.passivity, falsify:
        with pytest.raises(WiringError, match="has no input"):
            ask(closed)
        with pytest.raises(WiringError, match="one channel for each"):
            ask(discounted(Gain(np.ones((2, 3)))))
    with pytest.raises(BlockError, match="claim must be one of"):
        falsify(discounted(), claim="strict")


def test_falsify_finds_a_run_that_plain_scipy_repeats():
    assert falsify(discounted(), trials=200) is None
    assert falsify(chain(Integrator(), SoftMax()).discretise(0.1)).observed < 0
    example = falsify(discounted(1 / (s + 1), temperature=1))
    (rest, peak), frequency = example.inputs, example.frequency

    def rates(t, state):
        swing = (peak - rest) * np.sin(frequency * t)
        seen, z = state[:3], state[3:6]
        return [*(rest + swing - seen), *(seen - z), swing @ (softmax(z) - softmax(rest))]

    span = 0, 6 * np.pi / frequency
    assert solve_ivp(rates, span, [*rest, *rest, 0], rtol=1e-8, atol=1e-10).y[-1].min() < -1e-6


@pytest.mark.parametrize(
    "learner",
    [discounted((3 * s + 10) / (s + 10)), discounted(H=-s / (9 * s + 9)), discounted(1 / (s + 1))],
)
def test_a_file_is_rechecked_with_no_solver(learner, tmp_path, monkeypatch):
    verdict = learner.passivity()
    verdict.save(path := tmp_path / "learner.json")
    monkeypatch.setitem(sys.modules, "clarabel", None)
    for again in Passivity.load(path), pickle.loads(pickle.dumps(verdict)):
        assert again.verify()
        assert again.latex() == verdict.latex()
    assert json.loads(path.read_text("utf-8"))["version"] == 1
    with pytest.raises(DesignFileError, match=r"Passivity\.load"):
        Report.load(path)


def test_a_changed_file_proves_nothing(tmp_path):
    discounted().passivity().save(path := tmp_path / "learner.json")
    content = json.loads(path.read_text("utf-8"))
    content["proofs"][EI]["index"] = np.nextafter(0.2, 1)
    path.write_text(json.dumps(content), "utf-8")
    again = Passivity.load(path)
    assert again.equilibrium_independent == "unknown"
    assert not again.verify()


def test_claims_do_not_carry_over_to_other_learners_or_kinds():
    proved, refuted = discounted().passivity()._claims, discounted(1 / (s + 1)).passivity()._claims
    assert not Checked(proved._replace(diagram=discounted(temperature=0.09))).all_hold
    assert not Checked(proved._replace(proofs={"delta": proved.proofs[EI]})).all_hold
    assert not Checked(refuted._replace(diagram=discounted())).all_hold
    backwards = refuted.witness._replace(frequency=0.1, growth=-2.0)  # 1/(s + 1) is negative there
    assert not Checked(refuted._replace(diagram=discounted(), witness=backwards)).all_hold


def test_a_storage_of_the_wrong_sign_is_refused():
    """With the output −x and ż = −u + z, the form of the usual proof is 0 for V = −D."""
    claims = chain(Integrator(), SoftMax()).passivity()._claims
    proof = claims.proofs[EI]
    negated = replace(proof, multipliers={k: -v for k, v in proof.multipliers.items()})
    learner = chain(Integrator(), SoftMax())
    learner.output_wire = (-learner["b1"]).wire
    assert not Checked(claims._replace(diagram=learner, proofs={EI: negated})).all_hold


def test_semidefiniteness_is_exact():
    def matrix(corner):
        return np.array([[fmpq(1, 3), fmpq(1)], [fmpq(1), corner]])

    assert is_semidefinite(matrix(fmpq(3)))
    assert not is_semidefinite(matrix(3 - fmpq(1, 10**40)))
    assert not is_semidefinite(np.array([[fmpq(0), fmpq(1)], [fmpq(1), fmpq(5)]]))


def test_the_notebook_and_the_picture_carry_the_verdict():
    from matplotlib.figure import Figure

    assert "ρ = 0.2" in discounted().passivity()._repr_html_()
    loop = Diagram()
    ann, u = loop.add("ann", discounted()), loop.add("u", GameMap(games.shapley()))
    loop.connect(ann, u)
    loop.connect(u, ann)

    def texts(diagram, **options):
        ax = plots.diagram(diagram, ax=Figure().add_subplot(), **options)
        return {text.get_text() for text in ax.texts}

    assert "passive, ρ = 0.2" in texts(loop, expand=False)
    assert "ann: passive, ρ = 0.2" in texts(loop)
    assert "not passive" in texts(loop.discretise(0.1), expand=False)


FAMILIES = "discounted", "replicator", "Smith", "fictitious play"


def random_filter(random):
    a, b, c = random.uniform(0.2, 3, 3)
    choices = [a * s / (s + b), a / (s + b), -a * s / (s + b) / 4, a / (s + b) / (s + c)]
    return choices[random.integers(4)]


def random_proved_learner(random, family, kind, *, with_lead):
    """Draw until one is proved, from among learners of which many are not passive."""
    for _ in range(30):
        temperature = random.uniform(0.2, 1.5)
        zero, pole, gamma = random.uniform(0.3, 4, 3)
        lead = (s / zero + 1) / (s / pole + 1) if with_lead else ct.tf(1, 1)
        H = 0 / (s + 1) if with_lead else random_filter(random)
        blocks = {
            "discounted": (DiscountedIntegrator(gamma), SoftMax(temperature)),
            "replicator": (Integrator(), SoftMax(temperature)),
            "Smith": (MeanDynamics(protocols.smith()),),
            "fictitious play": (SoftMax(temperature), Beliefs(gamma)),
        }
        verdict = chain(lead, *blocks[family], H=None if with_lead else H).passivity()
        if kind in verdict.index:
            return verdict, lead, H, gamma, temperature
    raise AssertionError("none was proved")


def plain_motion(family, state, payoffs, gamma, temperature):
    """Return the rate of a learner's scores, or of its shares."""
    if family == "discounted":
        return gamma * (payoffs - state)
    if family == "replicator":
        return payoffs
    if family == "Smith":
        switches = np.maximum(payoffs[None] - payoffs[:, None], 0)
        return state @ switches - state * switches.sum(axis=1)
    return gamma * (softmax(payoffs / temperature) - state)


def random_rest(random, family, actions, temperature):
    """Return constant payoffs, and the scores or shares at which the learner rests with them."""
    payoffs, anywhere = random.normal(size=actions), random.dirichlet(np.ones(actions))
    if family == "discounted":
        return payoffs, payoffs
    if family == "fictitious play":
        return payoffs, softmax(payoffs / temperature)
    return np.zeros(actions), anywhere


@pytest.mark.parametrize("seed", range(12))
def test_a_proved_learner_never_returns_more_than_it_was_supplied(seed):
    """From rest V = 0, so the supply less ρ|Δx|² has an integral that is never negative."""
    random, family = np.random.default_rng(seed), FAMILIES[seed % 4]
    has_scores = family in ("discounted", "replicator")
    kind = EI if has_scores else "delta"
    n = random.integers(2, 6)
    verdict, lead, H, gamma, temperature = random_proved_learner(
        random, family, kind, with_lead=seed % 8 < 2
    )
    before, back = ct.ss(lead), ct.ss(H)
    payoffs, rest = random_rest(random, family, n, temperature)
    x_rest = softmax(rest / temperature) if has_scores else rest
    swings, speeds = 3 * random.normal(size=(n, 3)), 10 ** random.uniform(-1, 1, 3)
    cuts = np.cumsum([n, before.nstates * n, back.nstates * n])

    def rates(t, state):  # the filters' states are differences from rest
        learner_state, first, second, _ = np.split(state, cuts)
        first, second = first.reshape(-1, n), second.reshape(-1, n)
        du, u_rate = swings @ np.sin(speeds * t), swings @ (speeds * np.cos(speeds * t))
        x = softmax(learner_state / temperature) if has_scores else learner_state
        fed = du - (back.C @ second + back.D @ [x - x_rest])[0]
        p = payoffs + (before.C @ first + before.D @ [fed])[0]
        motion = plain_motion(family, learner_state, p, gamma, temperature)
        u, y = (u_rate, motion) if kind == "delta" else (du, x - x_rest)
        filters = before.A @ first + before.B @ [fed], back.A @ second + back.B @ [x - x_rest]
        return np.concatenate(
            [motion, *map(np.ravel, filters), [u @ y - verdict.index[kind] * y @ y]]
        )

    start = np.append(rest, np.zeros(cuts[-1] - n + 1))
    assert solve_ivp(rates, (0, 15), start, rtol=1e-7, atol=1e-9).y[-1].min() > -1e-6


@pytest.mark.parametrize("field", ["index", "any_size", "filters", "lags", "multipliers"])
def test_a_malformed_file_is_named(field, tmp_path):
    chain(SoftMax()).passivity().save(path := tmp_path / "learner.json")
    content = json.loads(path.read_text("utf-8"))
    content["proofs"][EI][field] = None
    path.write_text(json.dumps(content), "utf-8")
    with pytest.raises(DesignFileError, match=r"learner\.json"):
        Passivity.load(path)
