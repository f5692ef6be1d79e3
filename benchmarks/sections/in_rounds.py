"""Optimistic multiplicative weights in matching pennies, against a plain NumPy loop.

The step lies above the critical one, so the strategies never come to rest. Both sides keep the
scores of every round.
"""

from functools import partial

import numpy as np

import workload as w
from contest import OURS, ratio
from measure import race
from nashloop.library import games, schemes
from report import Table, Target, duration, times

MATCH = np.array([[1.0, -1.0], [-1.0, 1.0]])
PAYOFFS = np.block([[0 * MATCH, MATCH], [-MATCH.T, 0 * MATCH]])
ROUNDS, STEP, TEMPERATURE = 100_000, 0.06, 0.1
START = np.array([0.1, 0.0, 0.0, 0.05])


def plain_loop():
    """Return the scores of each round."""
    scores, z, last = np.empty((ROUNDS + 1, 4)), START, np.zeros(4)
    for k in range(ROUNDS + 1):
        scores[k] = z
        u = PAYOFFS @ w.strategies(z.reshape(2, 2), TEMPERATURE).ravel()
        z, last = z + STEP * (2 * u - last - z), u
    return scores


def _ours(loop):
    run = loop.simulate(ROUNDS * STEP, {"z": START}, progress=False)
    return run.states[:, run.flat.states["z"]]


def rounds():
    """A diagram in rounds against a NumPy loop."""
    game, rival = games.matching_pennies(), "plain NumPy loop"
    loop = schemes.multiplicative_weights(game, STEP, TEMPERATURE, discount=1, optimistic=True)
    timings = race({rival: plain_loop, OURS: partial(_ours, loop)}, rounds=3)
    table = Table("100,000 rounds", ["tool", "time", "difference", "time / nashloop's"])
    for name, timing in timings.items():
        difference = w.error(timing.answer, timings[rival].answer)
        cells = [duration(timing.seconds), f"{difference:.0e}", times(ratio(timings, name, OURS))]
        table.rows.append([name, *cells])
    speed = ratio(timings, rival, OURS)
    table.targets = [Target("rounds: speed-up over a NumPy loop", speed, "≥", 100)]
    return [table]
