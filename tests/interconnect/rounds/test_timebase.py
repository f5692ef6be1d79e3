"""Which diagrams run in rounds, with which exact equations, and what is refused."""

import json
import pickle
from fractions import Fraction

import control as ct
import numpy as np
import pytest

from nashloop.blocks import LTI, BlockError, Constant, Integrator, UnitDelay, WiringError
from nashloop.interconnect import Diagram, Report, falsify
from nashloop.library import filters, games, protocols, schemes

PENNIES = games.matching_pennies()


def chain(**blocks):
    loop = Diagram()
    signal = loop.add("source", Constant([1.0]))
    for name, block in blocks.items():
        following = loop.add(name, block)
        loop.connect(signal, following)
        signal = following
    return loop


def lag(dt):
    return LTI(ct.tf(1, [1, -0.5], dt))


def open_integrator():
    inner = Diagram()
    inner.connect(inner.input(), z := inner.add("z", Integrator()))
    inner.output(z)
    return inner


@pytest.mark.parametrize(
    ("loop", "dt"),
    [
        (chain(a=Integrator()), 0),
        (chain(a=Integrator()).discretise(0.3).discretise(0.2), 0.2),
        (chain(a=UnitDelay(), b=lag(True)), 1),
        (chain(a=UnitDelay(), b=lag(0.25)), 0.25),
        (chain(a=UnitDelay(), b=Integrator()).discretise(0.1), 0.1),
        (chain(a=open_integrator().discretise(0.1), b=UnitDelay()), 0.1),
        (chain(a=open_integrator().discretise(0.1), b=Integrator()).discretise(0.2), 0.2),
        (chain(a=LTI(ct.tf(2, 1, 0)), b=lag(0.5)), 0.5),
    ],
)
def test_the_step_survives_flattening_copying_and_saving(loop, dt, tmp_path):
    loop.save(path := tmp_path / "design.json")
    for twin in loop, pickle.loads(pickle.dumps(loop)), Diagram.load(path):
        assert twin.dt == twin.flatten().dt == twin.flatten().network.dt == dt
        assert (twin.flatten().dynamics != loop.flatten().dynamics).nnz == 0
    assert json.loads(path.read_text())["version"] == (2 if dt else 1)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: chain(a=Integrator(), b=UnitDelay()), r"time: 'a'; in rounds: 'b'.*discretise"),
        (lambda: chain(a=open_integrator().discretise(0.1), b=Integrator()), r"'b'.*'a.z'"),
        (lambda: chain(a=lag(0.1), b=lag(0.2)), r"0.1 in 'a'; 0.2 in 'b'"),
        (lambda: chain(a=lag(0.1)).discretise(0.2), r"'a' has dt = 0.1.*dt=True"),
        (lambda: schemes.delayed(PENNIES, 1, exact=True).discretise(0.1), "true delay in 'p'"),
        *[(lambda bad=bad: chain().discretise(bad), "step") for bad in (0, -1, True, np.nan, "a")],
    ],
)
def test_what_has_no_one_timebase_is_refused(make, words):
    with pytest.raises(WiringError, match=words):
        make().flatten()


@pytest.mark.parametrize("dt", [0.1, 0.25, 3.0])
def test_eulers_step_of_the_exact_equations_is_the_recursion(dt):
    def exactly(entries, shape):
        matrix = np.full(shape, Fraction(0))
        for i, j, value in zip(*entries, strict=True):
            matrix[i, j] += Fraction(value if isinstance(value, float) else str(value))
        return matrix

    A, B = np.array([[0.3, 0.0], [-0.7, 1e-20]]), np.array([[0.1], [1.0]])
    blocks = {"a": LTI(ct.ss(A, B, [[1, 1]], 0, True)), "b": UnitDelay()}
    nodes = chain(**blocks, c=LTI(ct.tf(1, [3, -1], True))).discretise(dt).flatten().network.nodes
    fractions = np.vectorize(Fraction)
    wanted = {"a": (fractions(A), fractions(B)), "b": ([[0]], [[1]])}
    for name, (next_by_state, next_by_input) in wanted.items():
        equations = nodes[name].equations.exact or nodes[name].equations
        size = equations.states
        step = Fraction(dt)
        change = step * exactly(equations.A, (size, size))
        assert (np.eye(size, dtype=int) + change == next_by_state).all()
        assert (step * exactly(equations.B, (size, 1)) == next_by_input).all()
    assert 1 + Fraction(dt) * exactly(nodes["c"].equations.exact.A, (1, 1)).item() == Fraction(1, 3)


@pytest.mark.parametrize(
    "loop",
    [
        schemes.exp_d_rl(PENNIES, temperature=0.5),
        schemes.induced(PENNIES, temperature=0.5),
        schemes.mean_dynamics(PENNIES, protocols.logit(0.5)),
    ],
)
def test_a_proof_of_the_ode_does_not_pass_for_one_of_unstable_rounds(loop, tmp_path):
    report, rounds = loop.certify(), loop.discretise(0.5)
    assert report.certified
    assert rounds.equilibrium().unstable
    assert not rounds.certify().converges
    assert "starts settle" not in str(rounds.certify())
    assert (rounds.certified_temperature() or np.inf) > 0.5
    report.save(path := tmp_path / "proof.json")
    content = json.loads(path.read_text())
    content["diagram"]["step"] = 0.5
    path.write_text(json.dumps(content))
    assert not Report.load(path).converges
    assert not Report.load(path).verify()


def test_what_is_for_continuous_systems_refuses_a_discrete_one():
    system = ct.tf([1, -1], [1, -0.5], 0.1)
    with pytest.raises(BlockError, match=r"dt = 0\.1"):
        filters.washed_out(system)
    with pytest.raises(BlockError, match=r"dt = 0\.1"):
        filters.per_player(PENNIES, [system, system])
    with pytest.raises(BlockError, match="discrete"):
        falsify(LTI(system), actions=2)
