"""Loops that the certificate tests share."""

import control as ct
import numpy as np

from nashloop.blocks import LTI, DiscountedIntegrator, Game, GameMap, SoftMax
from nashloop.interconnect import Diagram

S = ct.tf("s")
PENNIES = np.array([[1.0, -1.0], [-1.0, 1.0]])


def wired(game, temperature, *, drive=lambda u, v: u - v, adjustment=None, before=None, lag=None):
    """Return drive(u, v) → before → lag → soft-max → game, with v = adjustment(x)."""
    loop = Diagram()
    z = loop.add("z", lag or DiscountedIntegrator(1))
    x = loop.add("x", SoftMax(temperature))
    feed = u = loop.add("u", GameMap(game))
    loop.connect(z, x)
    loop.connect(x, u)
    if adjustment is not None:
        v = loop.add("v", LTI(adjustment) if isinstance(adjustment, ct.LTI) else adjustment)
        loop.connect(x, v)
        feed = drive(u, v)
    if before is not None:
        loop.connect(feed, feed := loop.add("w", before))
    loop.connect(feed, z)
    return loop


def weighted_pennies(ratio=3):
    return Game.bimatrix(PENNIES, -ratio * PENNIES)


def far_start(loop, rng, spread=5.0):
    states = loop.flatten().states
    return {name: spread * rng.normal(size=s.stop - s.start) for name, s in states.items()}


def stays_enclosed(loop, enclosure, run):
    """Return, for each time of a run, whether its scores keep a proof's bounds from then on."""
    inside = np.ones(len(run.t), dtype=bool)
    for block in {name.rpartition("[")[0] for name in enclosure}:
        bounds = [limits for name, limits in enclosure.items() if name.startswith(f"{block}[")]
        with np.errstate(all="ignore"):  # a probability that underflows counts as outside
            logs = np.log(run[block]) - loop.equilibrium().log_probabilities(block)
            players = np.split(logs, np.cumsum([len(limits) for limits in bounds]), axis=1)
            for y, limits in zip(players, bounds, strict=False):
                inside &= (y[:, :, None] - y[:, None] <= limits).all(axis=(1, 2))
    return np.logical_and.accumulate(inside[::-1])[::-1]
