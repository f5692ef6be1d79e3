"""Imitation is certified in its score form, also beside other protocols."""

import numpy as np
import pytest
from scipy import sparse

from nashloop.blocks import Game, NashloopError
from nashloop.interconnect import Report
from nashloop.interconnect.certification.check.cut_loop import CutLoop, closed_form
from nashloop.interconnect.certification.lyapunov import _scored_states
from nashloop.library import games, protocols, schemes

IMITATION, DISCOUNTED = protocols.imitation_of_success(), protocols.imitation_of_discounted_success
GAMES = {
    "contractive": Game.symmetric(-np.diag([1.0, 2, 3])),
    "dominance": Game.bimatrix([[3, 0], [5, 1]], [[3, 5], [0, 1]]),
    "zero-sum": games.matching_pennies(),
    "unstable": games.rock_paper_scissors(8),
}


@pytest.mark.parametrize("game", GAMES.values(), ids=GAMES)
def test_imitation_gets_what_exponential_learning_gets(game, tmp_path):
    loop = schemes.mean_dynamics(game, IMITATION)
    report, scored = loop.certify(), schemes.exp_rl(game).certify()
    for name in ("certified", "converges", "refuted", "method", "margin", "limit"):
        assert getattr(report, name) == getattr(scored, name)
    assert report.certified == (game in (GAMES["contractive"], GAMES["dominance"]))
    if report.certified:
        assert "from every start in the interior" in str(report)
        assert report.assumptions == ("block 'x': its shares start above 0",)
        report.save(tmp_path / "proof.json")
        assert Report.load(tmp_path / "proof.json").verify()


def test_v_is_the_relative_entropy_to_the_limit():
    loop = schemes.mean_dynamics(GAMES["contractive"], IMITATION)
    run, limit = loop.simulate(3, {"x": [0.1, 0.2, 0.7]}), np.array([6, 3, 2]) / 11
    entropy = np.log(limit / run["x"]) @ limit
    assert loop.certify().lyapunov(run) == pytest.approx(entropy, abs=1e-8)
    with pytest.raises(NashloopError, match="temperature"):
        loop.certified_temperature()


@pytest.mark.parametrize(
    ("listed", "learning_blocks"),
    [
        ([IMITATION, protocols.smith(), protocols.logit(0.5)], ["x.0", "x.1"]),
        ([protocols.bnn(), DISCOUNTED(2, 0.5), IMITATION], ["x.0", "x.1", "x.2"]),
        ([DISCOUNTED(1, 2), DISCOUNTED(3, 0.5), protocols.smith()], ["x.0", "x.2"]),
    ],
)
def test_unlike_players_are_split_and_move_as_before(listed, learning_blocks):
    game = Game.from_tensors(np.random.default_rng(0).normal(size=(3, 2, 3, 4)))
    loop = schemes.mean_dynamics(game, listed)
    original, split = loop.flatten(), closed_form(loop)
    cut = CutLoop(split)
    assert ([node.name for node in cut.choices], cut.layout) == (learning_blocks, (2, 3, 4))

    state = original.start({"x": [0.3, 0.7, 0.2, 0.3, 0.5, 0.1, 0.2, 0.3, 0.4]})
    step = 1e-6 * original.rhs(0.0, state)
    (before, here, after), shifts = _scored_states(
        original, split, state + np.outer([-1, 0, 1], step)
    )
    gap = (after - before) / 2e-6 - split.rhs(0.0, here)
    assert gap == pytest.approx(np.linalg.lstsq(shifts.T, gap)[0] @ shifts, abs=1e-6)


def test_two_kinds_of_imitation_in_one_block_get_a_proof(tmp_path):
    game = Game(actions=(2, 3), matrix=-sparse.eye_array(5, format="csr"))
    loop = schemes.mean_dynamics(game, [IMITATION, DISCOUNTED(1, 0.5)])
    report = loop.certify()
    assert report.certified
    assert "in the interior" in str(report)
    report.save(tmp_path / "proof.json")
    assert Report.load(tmp_path / "proof.json").verify()
    values = report.lyapunov(loop.simulate(2, {"x": [0.9, 0.1, 0.2, 0.1, 0.7]}))
    assert np.diff(values).max() < 0 < values[-1]
