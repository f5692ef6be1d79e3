"""A subclass keeps its base's claims only if it overrides nothing that they rest on."""

from dataclasses import dataclass

import numpy as np
import pytest
from loops import S, wired
from scipy.integrate import solve_ivp
from scipy.special import softmax

from nashloop import blocks
from nashloop.blocks import Certificate, Game, GameMap, Ports
from nashloop.blocks.choice.softmax import SoftMaxFunction
from nashloop.blocks.games.congestion import Routes
from nashloop.library import games, protocols, schemes

RPS = games.rock_paper_scissors(8)


class Pooled(GameMap):
    """One population that chooses among the actions of all the roles."""

    def ports(self):
        return Ports(players=(sum(self.game.actions),))


def test_a_game_with_other_players_does_not_keep_its_mu():
    game = Game.bimatrix(-10 * np.ones((2, 2)), -10 * np.ones((2, 2)))
    first, second = (
        solve_ivp(lambda t, z: game.payoff(softmax(z)) - z, (0, 50), start).y[:, -1]
        for start in np.eye(4)[[0, 2]]
    )
    assert np.abs(softmax(first) - softmax(second)).max() > 0.4
    loop = wired(game, 1).replace("u", Pooled(game))
    assert Pooled(game).certificate().basis == "none"
    assert loop.certify().refuted
    # Its matrix still counts: μ = 10 on the pooled simplex.
    assert loop.replace("x", blocks.SoftMax(5.1)).certify().certified


def test_pooled_players_do_not_keep_a_declared_mu_or_the_payoff_tables():
    class Vouched(Pooled):
        def certificate(self):
            return Certificate(input_index=-1e3, sign=-1)

    declared = Game.from_function(lambda x: -x, (2, 2), hypomonotonicity=-1)
    tables = Game.from_tensors(np.full((3, 2, 2, 2), 100.0))
    for block in Pooled(declared), Pooled(tables), Vouched(tables):
        assert not wired(block.game, 1).replace("u", block).certify(refute=False).converges


def test_other_equations_do_not_keep_a_declared_mu():
    class Louder(GameMap):
        def realise(self, inputs, outputs):
            return blocks.Saturation().realise(inputs, outputs)

    game = Game.from_function(lambda x: x, 2, hypomonotonicity=1)
    assert "inherits its certificate" in wired(game, 1).replace("u", Louder(game)).certify().reason


def test_a_game_that_overrides_its_payoffs_gets_no_proof():
    class Taxed(Game):
        def payoff(self, x):
            return super().payoff(x) - [1, 0, 0]

    class Titled(Game):
        def named(self, **names):
            return super().named(title="mine")

    assert "overrides 'payoff'" in wired(Taxed.symmetric(-np.eye(3)), 1).certify().reason
    assert wired(Titled.symmetric(-np.eye(3)), 1).certify().reaches_nash_distribution


def test_a_filter_that_overrides_what_its_certificate_reads_gets_no_proof():
    class Unsigned(blocks.LTI):
        def negated(self):
            return self

    loop = wired(RPS, 1, adjustment=Unsigned(5 + 1 / (S + 1)), drive=lambda u, v: u + v)
    assert loop.equilibrium().unstable
    assert not loop.certify().certified


def test_a_constructor_a_default_and_sizes_override_nothing():
    class Washout(blocks.LTI):
        def __init__(self, pole):
            super().__init__(S / (S + pole))

        def ports(self):
            return Ports(players=(3,))

    @dataclass(frozen=True)
    class Warm(blocks.SoftMax):
        temperature: float = 2.0

    report = wired(RPS, 1, adjustment=Washout(1)).replace("x", Warm()).certify()
    assert report.margin == pytest.approx(0.5)
    assert not report.assumptions


def test_a_map_that_overrides_a_step_of_its_formula_loses_its_facts():
    class Sharper(SoftMaxFunction):
        def shifted(self, scores):
            return 10 * super().shifted(scores)

    class Greedy(blocks.SoftMax):
        function = Sharper

    loop = wired(RPS, 2).replace("x", Greedy(2))
    assert wired(RPS, 0.2).certify().refuted  # the same equations
    assert not loop.certify().certified
    assert r"\exp" not in loop.latex()


def test_a_population_that_overrides_its_parameters_has_no_score_form():
    class Warmer(blocks.MeanDynamics):
        def _protocol_parameters(self):
            return {"gamma": 1.0, "temperature": 10.0}

    protocol = protocols.imitation_of_discounted_success(1, 1)
    assert not schemes.mean_dynamics(RPS, protocol).replace("x", Warmer(protocol)).certify()


def test_a_subclass_of_a_protocol_is_not_delta_passive():
    class Contrary(type(protocols.smith())):
        def __call__(self, x, u):
            return super().__call__(x, -u)

    assert not schemes.mean_dynamics(Game.symmetric(-np.eye(2)), Contrary()).certify().converges


def test_a_subclass_of_a_formula_keeps_neither_its_enclosure_nor_its_latex():
    class Reversed(Routes):
        def __call__(self, x):
            return -super().__call__(x)

    loop = wired(Game.from_function(Reversed([1, 1], 1, 0, 1), 2), 1)
    assert not loop.flatten().network.nodes["u"].equations.output.encloses
    assert "-T_i" in wired(games.congestion(), 1).latex()
    assert "-T_i" not in loop.latex()
