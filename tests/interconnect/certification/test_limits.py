"""Wirings in which the limit, a bound or a witness is easy to get wrong."""

import control as ct
import numpy as np
import pytest
from loops import PENNIES, S, wired

from nashloop import blocks
from nashloop.interconnect import Diagram, stack
from nashloop.library import games, schemes

CROWDING = blocks.Game.symmetric(-np.eye(2))


def learner(lag=None, game=CROWDING):
    loop = Diagram()
    z = loop.add("z", lag or blocks.DiscountedIntegrator(1))
    return loop, z, loop.add("x", blocks.SoftMax(1)), loop.add("u", blocks.GameMap(game))


def test_a_list_of_gains_in_an_open_learner_needs_the_sizes():
    def bound(**sizes):
        loop = Diagram()
        z, x = loop.add("z", blocks.DiscountedIntegrator(1)), loop.add("x", blocks.SoftMax(0.1))
        loop.connect(x, k := loop.add("k", blocks.Gain([0, 10])))
        loop.connect(loop.input("u", **sizes) - k, z)
        loop.connect(z, x)
        loop.output(x)
        return loop.certify()

    with pytest.raises(blocks.WiringError, match="actions="):
        bound()
    assert "μ below 0.2 and actions (2, 2)" in str(bound(actions=(2, 2)))


def test_self_play_on_the_summed_payoffs_is_not_the_nash_distribution():
    payoffs = -np.diag([1, 2, 3])
    loop, z, x, u = learner(game=blocks.Game.bimatrix(payoffs, payoffs))
    for source, destination in [(u.player(0) + u.player(1), z), (z, x), (stack(x, x), u)]:
        loop.connect(source, destination)
    assert loop.replace("x", blocks.SoftMax(2)).certify().limit == "rest point"


@pytest.mark.parametrize(("bias", "limit"), [(0.0, "Nash equilibrium"), (0.5, "rest point")])
@pytest.mark.parametrize("gain", [1, 1e-13])
def test_only_a_bias_before_the_integrator_moves_the_limit(bias, limit, gain):
    loop, z, x, u = learner(blocks.Integrator())
    loop.connect(gain * (u[0] - u[1] + loop.add("bias", blocks.Constant([bias]))), z)
    loop.connect(stack(z, loop.add("offset", blocks.Constant([0.5]))), x)
    loop.connect(x, u)
    assert loop.certify().limit == limit


def test_a_large_filter_does_not_hide_a_small_bias():
    loop, z, x, u = learner(game=blocks.Game.symmetric(-1e-9 * np.eye(2)))
    v = loop.add("v", blocks.LTI(1e6 * S / (S + 1)))
    bias = loop.add("c", blocks.Constant([1e-9, 0]))
    loop.connect(u + bias - 1e-15 * v, z)
    loop.connect(z, x)
    loop.connect(x, u, v)
    assert loop.replace("x", blocks.SoftMax(1e-9)).certify().limit == "rest point"


def test_rounding_in_a_realisation_is_no_bias():
    washout = ct.similarity_transform(ct.ss(0.7 * S / (S + 0.3) + S / (S + 7)), [[1, 2], [0.3, 5]])
    assert wired(games.shapley(), 1, adjustment=washout).certify().reaches_nash_distribution


def test_a_huge_offset_does_not_hide_the_threshold():
    loop = wired(blocks.Game.symmetric(np.eye(2) + 1e13), 1)
    assert loop.certified_temperature(effort="quick") >= 0.5


def test_a_bistable_watcher_refutes_nothing():
    class Latch(blocks.DynamicBlock):
        def derivative(self, state, u):
            return state - state**3 + u - 1 / 3

    loop = wired(games.rock_paper_scissors(8), 1.5)
    loop.connect(loop["x"], loop.add("latch", Latch()))
    assert loop.certify().certified


@pytest.mark.parametrize(
    ("storage", "valid"), [(0.5, True), (np.eye(3) / 2, True), (np.eye(2), False)]
)
def test_a_declared_storage_matrix_must_fit(storage, valid):
    class Lag(blocks.DynamicBlock):
        def derivative(self, state, u):
            return u - state

        def certificate(self):
            return blocks.Certificate(output_index=1, storage=storage, stable=True)

    loops = [wired(games.anti_coordination(), 1, adjustment=v) for v in (Lag(), 1 / (S + 1))]
    values = (
        loop.certify().lyapunov(loop.simulate(1, {"z": [1, 0, 0]}, [0.5, 1])) for loop in loops
    )
    if valid:
        np.testing.assert_allclose(*values, rtol=1e-6)
    else:
        with pytest.raises(blocks.NashloopError, match="must be square"):
            next(values)


def test_a_population_that_only_watches_still_holds_strategies():
    loop = schemes.exp_d_rl(games.rock_paper_scissors())
    shares = loop.add("p", blocks.InducedDynamics(1, 0.5))
    loop.connect(shares, payoffs := loop.add("g", blocks.GameMap(games.rock_paper_scissors(8))))
    loop.connect(payoffs + loop["x"], shares)
    assert loop.simulate(200, {"p": [0.5, 0.3, 0.2]}).outcome("p").kind == "cycling"
    assert loop.certify().refuted
    assert loop.certified_temperature() is None


def test_a_subclass_with_other_equations_does_not_inherit_the_proof():
    class Reversed(blocks.LTI):
        def realise(self, inputs, outputs):
            return blocks.LTI(-10 * self.system).realise(inputs, outputs)

    class Renamed(blocks.LTI):
        pass

    def report(kind):
        return wired(games.rock_paper_scissors(8), 2, adjustment=kind(S / (S + 1))).certify()

    assert "inherits its certificate" in report(Reversed).reason
    assert report(Renamed).certified


def test_a_borrowed_certificate_is_a_declaration_about_the_whole_block():
    class CoupledLag(blocks.DynamicBlock):
        """The lag's inequality holds for the two players' sum, not for each."""

        def derivative(self, state, u):
            return u - state + np.concatenate([PENNIES @ state[2:], -PENNIES @ state[:2]]) / 2

        def certificate(self):
            return blocks.DiscountedIntegrator(1).certificate()

    loop = wired(blocks.Game.bimatrix(0.1 * PENNIES, -PENNIES), 0.02, adjustment=CoupledLag())
    assert loop.equilibrium().unstable
    assert not loop.certify(refute=False).certified
    assert "block 'v'" in loop.replace("x", blocks.SoftMax(9)).certify().assumptions[0]


@pytest.mark.parametrize("temperature", [1, 1e15])
@pytest.mark.parametrize(("gain", "limit"), [(1, "Nash distribution"), (1.3, "rest point")])
def test_no_temperature_hides_a_gain_on_payoffs_of_unknown_size(temperature, gain, limit):
    learner = Diagram()
    z, x = learner.add("z", blocks.DiscountedIntegrator()), blocks.SoftMax(temperature)
    learner.connect(gain * learner.input("u"), z)
    learner.connect(z, learner.add("x", x))
    learner.output(learner["x"])
    assert learner.certify().limit == limit
