"""Composed proofs on unusual wirings, and edited proofs: a report must claim only what holds."""

import re
from dataclasses import replace

import control as ct
import numpy as np
import pytest
from scipy import optimize, special

from nashloop import blocks
from nashloop.interconnect import Diagram, stack
from nashloop.library import protocols

CROWDING = np.array([[-0.75, 0.25], [0, -1]])


class Steep(blocks.StaticBlock):
    def output(self, u):
        return 20 * u - 10

    def inequalities(self):
        return [blocks.Inequality.gain(20)]


class Toll(blocks.StaticBlock):
    def output(self, u):
        return np.tanh(u) / 4

    def certificate(self):
        return blocks.Certificate(input_index=0)

    def inequalities(self):
        return [blocks.Inequality.gain(0.25)]


class SlowToll(blocks.DynamicBlock):
    def derivative(self, state, u):
        return u / 4 - state

    def certificate(self):
        return blocks.Certificate(output_index=4, storage=8, stable=True)


def through(loop, source, **in_series):
    """Add the blocks in series behind a signal, and return the last one's output."""
    for name, block in in_series.items():
        added = loop.add(name, block)
        loop.connect(source, added)
        source = added
    return source


def lag(time):
    return blocks.LTI(ct.tf([1], [time, 1]))


def crowded(learner, matrix=CROWDING):
    loop = Diagram()
    x = loop.add("x", learner)
    return loop, x, through(loop, x, u=blocks.GameMap(blocks.Game.symmetric(matrix)))


def certify(loop):
    return loop.certify(refute=False, progress=False)


def test_a_block_named_like_a_player_does_not_get_that_players_bounds():
    loop = Diagram()
    x = loop.add("x", blocks.SoftMax(1.0), actions=2)
    wanted = through(loop, x[1:2], **{"x[0]": Steep()}) + x[1:2] / 64
    clipped = through(loop, wanted, clipped=blocks.Saturation(-3, 3))
    # A wire in place of the saturation would leave no excess, and so one rest point.
    excess = wanted - clipped
    scores = through(loop, stack(0 * excess, 5 * excess), z=blocks.DiscountedIntegrator())
    loop.connect(scores, x)
    ends = [loop.simulate(30, {"z": start})["x"][-1, 0] for start in ([0, 9], [9, 0])]
    assert ends == pytest.approx([0, 1], abs=1e-6)
    assert not certify(loop).certified


def test_a_gain_that_shows_a_saturation_to_be_idle_is_listed_as_an_assumption():
    loop, x, u = crowded(blocks.SoftMax(1.0))
    paid = u - through(loop, x, toll=Toll())
    clipped = through(loop, paid, clipped=blocks.Saturation(-5, 5))
    loop.connect(through(loop, clipped, z=blocks.DiscountedIntegrator()), x)
    report = certify(loop)
    assert report.method == "plain sum"
    assert report.proof.idle
    assert "block 'toll' is as declared: its gain is at most 0.25" in report.assumptions


def test_the_printed_limit_of_a_population_allows_for_a_block_with_states():
    loop, x, u = crowded(blocks.MeanDynamics(protocols.logit(1.0)))
    loop.connect(through(loop, u - through(loop, x, toll=SlowToll()), seen=lag(0.1)), x)
    rest = optimize.fixed_point(lambda x: special.softmax(CROWDING @ x - x / 4), np.full(2, 0.5))
    printed = re.search(r"estimated as \((.*)\)", str(certify(loop)))[1]
    assert np.array(printed.split(", "), dtype=float) == pytest.approx(rest, abs=1e-4)


def test_an_integrator_before_a_lag_is_not_said_to_be_a_price():
    loop, x, u = crowded(blocks.SoftMax(1.0))
    loop.connect(through(loop, u, z=blocks.Integrator(), seen=lag(0.1)), x)
    text = str(certify(loop))
    assert "(0.6250, 0.3750)" in text
    assert "the price 'z'" not in text


def test_a_lag_beside_an_integrator_does_not_count_towards_one_equilibrium():
    loop, x, u = crowded(blocks.SoftMax(1.0))
    loop.connect(through(loop, 0 * u, z=blocks.Integrator()) + through(loop, u, seen=lag(1)), x)
    assert not certify(loop).certified  # each start of z has a limit of its own


def test_a_proof_of_a_set_cannot_be_passed_off_as_one_of_a_point():
    loop, x, u = crowded(blocks.MeanDynamics(protocols.smith()), np.eye(2))  # three equilibria
    loop.connect(through(loop, u, seen=lag(1)), x)
    report = certify(loop)
    assert report.method == "composed inequalities to a set"
    assert report.verify()
    proof = report.proof
    edits = [
        {},
        {"multipliers": proof.multipliers | {"at rest, x[0]: best reply": np.ones(1)}},
        {"multipliers": proof.multipliers | {"at rest, x[0]: best reply": -np.ones(1)}},
        {"matrices": proof.matrices | {"played": np.ones(2)}},
        {"anchor": {"x[0]": np.full(2, 0.5)}},
    ]
    for ending in "", " on rates", " at the rest point":
        for edit in edits:
            forged = replace(proof, rule=f"composed inequalities{ending}", **edit)
            assert not replace(report, proof=forged, margin=1e-30).verify()
    narrow = {key: bounds / 2 for key, bounds in proof.enclosure.items()}
    assert not replace(report, proof=replace(proof, enclosure=narrow)).verify()
