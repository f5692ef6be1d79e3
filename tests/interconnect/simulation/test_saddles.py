"""A population that only pauses at a vertex has not converged."""

import numpy as np
import pytest
from runs import chain

from nashloop.blocks import Constant, Game, InducedDynamics, Integrator, MeanDynamics
from nashloop.library import protocols, schemes

LOSING = np.array([[0.0, -2, 1], [1, 0, -2], [-2, 1, 0]])  # no interior start converges
START = {"x": [0.5, 0.3, 0.2]}


def imitation(payoffs):
    return schemes.mean_dynamics(Game.symmetric(payoffs), protocols.imitation_of_success())


@pytest.mark.parametrize("t_final", [300, 500, 1000, 20_000])
def test_a_pause_on_a_heteroclinic_cycle(t_final):
    run = imitation(LOSING).simulate(t_final, START)
    assert run.outcome().kind == run.outcome("x").kind == "undecided"
    assert run.settling_time() is None
    starts = np.random.default_rng(0).dirichlet([1, 1, 1], 40)
    assert set(imitation(LOSING).sweep({"x.initial": starts}, t_final).outcome) == {"undecided"}


def test_a_rare_invader_is_on_its_way_but_an_absent_one_is_not():
    loop, starts = imitation([[0, 0], [1, 1]]), [[1, 1e-200], [1, 1e-300], [1, 0], [0.5, 0.5]]
    kinds = ["undecided", "undecided", "converged", "converged"]
    assert loop.sweep({"x.initial": starts}, 100).outcome.tolist() == kinds
    assert [loop.simulate(100, {"x": start}).outcome().kind for start in starts] == kinds


@pytest.mark.parametrize("protocol", [protocols.smith(), protocols.logit(0.1)])
@pytest.mark.parametrize(("drift", "kind"), [(0.01, "undecided"), (-0.01, "converged")])
def test_an_unplayed_action_whose_payoff_is_catching_up(protocol, drift, kind):
    loop = chain(2, c=Constant([0, drift]), u=Integrator(), x=MeanDynamics(protocol))
    assert loop.simulate(100, {"u": [5, 0]}).outcome().kind == kind


@pytest.mark.parametrize(
    "block",
    [
        MeanDynamics(protocols.imitation_of_success()),
        MeanDynamics(protocols.smith()),
        InducedDynamics(temperature=0.01),
        InducedDynamics(temperature=0.001, form="scores"),
    ],
)
@pytest.mark.parametrize("t_final", [100, 3000])
def test_a_population_does_converge_to_a_dominant_action(block, t_final):
    loop = imitation([[1, 2, 1], [0, 1, 0], [0, 0, 0]]).replace("x", block)
    assert loop.simulate(t_final, START).outcome().kind == "converged"
