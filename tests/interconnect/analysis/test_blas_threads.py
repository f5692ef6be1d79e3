"""A search for a rest point holds BLAS to one thread, and gives the user's setting back."""

import numpy as np
import pytest

from nashloop.blocks import Game
from nashloop.library import schemes

threadpoolctl = pytest.importorskip("threadpoolctl")


def test_a_dense_search_takes_one_thread_and_restores_the_setting():
    pools = threadpoolctl.ThreadpoolController().select(user_api="blas")
    if not pools.info():
        pytest.skip("this BLAS has no threads to set")
    seen = []

    def payoffs(x):
        seen.append({pool["num_threads"] for pool in pools.info()})
        return -x

    game = Game.from_function(payoffs, 120, jacobian=lambda x: -np.eye(120))
    with pools.limit(limits=2):
        schemes.exp_d_rl(game).equilibrium()
        assert {pool["num_threads"] for pool in pools.info()} == {2}
    assert {1} in seen
