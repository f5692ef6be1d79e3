"""Motions that only rounds have: cycles of a whole number of rounds, and jumps that never repeat.

`verdict` interpolates between samples, so it cannot judge these. Here a row is a round.
The *swing* is the largest range, from lowest to highest, of any channel.
"""

import numpy as np

from nashloop.blocks.core import Array, Indices

from .verdict import APERIODIC, CYCLING, ROUGHLY_CYCLING, TOO_SPARSE, UNDECIDED

_LONGEST_PERIOD = 64
_FEWEST_TO_WANDER = 200
_REPEATS, _WANDERS = 1e-3, 0.05
"""Misses after some rounds, as shares of the swing: below the first, and above the second."""


def is_every_round(t: Array, dt: float) -> bool:
    """Whether these are the times of successive rounds."""
    return bool(dt and len(t) > 1 and np.allclose(np.diff(t), dt, rtol=1e-6, atol=0))


def judge_rounds(codes: Indices, values: Array, tolerances: Array) -> None:
    """Decide, in ``codes``, the verdicts that `verdict` left open.

    ``values`` has the axes (batch, round, channel, lane), where a batch and a lane pick one run.
    ``codes`` and ``tolerances`` have the axes (batch, lane).
    """
    still_open = np.isin(codes, (UNDECIDED, TOO_SPARSE, ROUGHLY_CYCLING))
    for batch, lane in np.argwhere(still_open):
        rounds = values[batch, :, :, lane]
        if not np.ptp(rounds, axis=0).max() > 10 * tolerances[batch, lane]:
            continue
        if whole_period(rounds):
            codes[batch, lane] = CYCLING
        elif codes[batch, lane] == TOO_SPARSE and _wanders(rounds):
            codes[batch, lane] = APERIODIC


def whole_period(rounds: Array) -> int:
    """Return the fewest rounds after which the signals repeat, and keep doing so; or 0."""
    allowed = _REPEATS * np.ptp(rounds, axis=0).max()
    for period in range(2, min(_LONGEST_PERIOD, len(rounds) // 4) + 1):
        if np.abs(rounds[-1] - rounds[-1 - period]).max() <= allowed:
            laps = rounds[len(rounds) % period :].reshape(-1, period, rounds.shape[1])
            if np.ptp(laps, axis=0).max() <= allowed:
                return period
    return 0


def _wanders(rounds: Array) -> bool:
    """Whether the signals come near to no whole period, while their swing has no trend."""
    if len(rounds) < _FEWEST_TO_WANDER:
        return False
    quarters = np.array_split(rounds, 4)
    swings = np.array([np.ptp(quarter, axis=0).max() for quarter in quarters])
    changes = np.diff(swings) / swings.max()
    if swings.min() < 0.9 * swings.max() or (changes > 1e-3).all() or (changes < -1e-3).all():
        return False
    last = quarters[-1][-500:]
    periods = range(1, min(_LONGEST_PERIOD, len(last) // 2) + 1)
    nearest = min(np.abs(last[period:] - last[:-period]).max() for period in periods)
    return bool(nearest > _WANDERS * swings.max())
