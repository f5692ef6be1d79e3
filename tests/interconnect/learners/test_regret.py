"""Regret, against closed forms and plain loops."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.integrate import solve_ivp
from scipy.special import softmax

from nashloop.blocks import Constant, Game, SoftMax
from nashloop.interconnect import AnalysisError, Diagram
from nashloop.library import games, plots, schemes

A, B = np.random.default_rng(3).normal(size=(2, 3, 4))
GAME = Game.bimatrix(A, B)


def gains(x, y):
    u, v = A @ y, x @ B
    return np.concatenate([u - x @ u, v - y @ v])


def best(totals):
    return np.stack([totals[..., :3].max(axis=-1), totals[..., 3:].max(axis=-1)], axis=-1)


@pytest.mark.parametrize("temperature", [1, 0.02])
@pytest.mark.parametrize("t_eval", [None, [0, 60], [7.5], [0]])
def test_exponential_learning_has_its_closed_form_however_few_times_are_kept(t_eval, temperature):
    """An action's regret is ε log(xᵢ(t)/xᵢ(0)), so from equal shares it is at most ε log n."""
    run = schemes.exp_rl(GAME, temperature).simulate(60, t_eval=t_eval)
    exact = temperature * np.log(best(run["x"]) * [3, 4])
    assert run.regret() == pytest.approx(exact, abs=1e-6)
    assert (run.regret() <= temperature * np.log([3, 4]) + 1e-7).all()


def test_discounted_learning_agrees_with_plain_scipy():
    def rates(t, state):
        x, y = softmax(state[:3] / 0.2), softmax(state[3:7] / 0.2)
        return np.concatenate([np.concatenate([A @ y, x @ B]) - state[:7], gains(x, y)])

    times = [0, 3, 40]
    plain = solve_ivp(rates, (0, 40), np.zeros(14), t_eval=times, rtol=1e-11, atol=1e-12)
    run = schemes.exp_d_rl(GAME, temperature=0.2).simulate(40, t_eval=times)
    assert run.regret() == pytest.approx(best(plain.y[7:].T), abs=1e-6)


def test_rounds_are_summed_whichever_are_kept(monkeypatch):
    z, totals = np.zeros(7), [np.zeros(7)]
    for _ in range(30):
        x, y = softmax(z[:3]), softmax(z[3:])
        totals.append(totals[-1] + 0.1 * gains(x, y))
        z = z + 0.1 * np.concatenate([A @ y, x @ B])
    exact, loop = best(np.array(totals)), schemes.multiplicative_weights(GAME, 0.1)
    assert loop.simulate(3).regret() == pytest.approx(exact)
    assert schemes.exp_rl(GAME).euler(30, step=0.1).regret() == pytest.approx(exact)
    monkeypatch.setattr("nashloop.interconnect.analysis.regret._NUMBERS_AT_ONCE", 250)
    assert loop.simulate(3, t_eval=[0.3, 1.25, 3]).regret() == pytest.approx(exact[[3, 12, 30]])


def test_it_refuses_where_it_has_no_meaning():
    loop = Diagram()
    loop.connect(loop.add("z", Constant([1, 0])), loop.add("x", SoftMax()))
    with pytest.raises(AnalysisError, match="regret is measured in one GameMap block"):
        loop.simulate(1).regret()
    with pytest.raises(AnalysisError, match="record_every=1"):
        schemes.exp_rl(GAME).euler(30, step=0.1, record_every=10).regret()


def test_it_refuses_once_the_users_game_has_changed():
    scale = [1.0]
    game = Game.from_function(lambda x: -scale[0] * x * [1, 2], 2)
    run = schemes.exp_rl(game).simulate(5, t_eval=[0, 5])
    assert run.regret()[-1, 0] == pytest.approx(np.log(2 * run["x"][-1].max()))
    scale[0] = 2.0
    with pytest.raises(AnalysisError, match="has changed"):
        run.regret()


def test_the_plots_draw_these_numbers():
    run = schemes.exp_rl(games.shapley()).simulate(5, initial={"z": [1, 0, 0, 0, 0, 0]})
    ax = plots.regret({"replicator": run}, players=1, ax=Figure().add_subplot())
    assert np.array_equal(ax.lines[1].get_ydata(), run.regret()[:, 1])
    ax = plots.exploitability(run, ax=Figure().add_subplot())
    assert np.array_equal(ax.lines[0].get_ydata(), run.exploitability())
