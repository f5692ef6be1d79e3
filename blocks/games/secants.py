"""How a tensor game's payoffs change between two profiles: ΔU = JΔx, with J in a known hull.

DU is the Jacobian of the payoffs, and the *secant* J is its mean on the line between the profiles.
"""

from collections.abc import Iterator, Sequence
from functools import reduce

import numpy as np

from ..core import Array, Map, player_slices
from ..core.arrays import EPS
from ..core.balls import Ball
from ..core.layout import Layout

_BOOLE_NODES, _BOOLE_WEIGHTS = np.arange(5) / 4, np.array([[7.0, 32, 12, 32, 7]])


def pure_slopes(payoff: Map) -> Ball:
    """Return the distinct values of DU at pure profiles, whose hull holds every J."""
    return _enclosed(np.unique(np.concatenate(list(payoff.vertex_jacobians())), axis=0))


def secants_from(payoff: Map, layout: Layout, rest: Ball, low: Array) -> Ball:
    """Return the mean of DU on the way from ``rest`` to each vertex of the simplices above ``low``.

    Their hull holds J from ``rest`` to any profile above ``low``, since the mean is affine in each
    player's strategy. At most six players may move: DU then has a degree of at most 4 along the
    way, so Boole's rule is exact.
    """
    weights = Ball(np.ones((5, 1, 1)))  # by node and by vertex, the chance of each pure profile
    for channels, size in zip(player_slices(layout), layout, strict=True):
        vertices = (1 - Ball(low[None, channels]) @ np.ones((size, 1))) * np.eye(size) + low[
            channels
        ]
        points = rest[channels] + (vertices - rest[channels]) * _BOOLE_NODES[:, None, None]
        joint = weights[:, :, None, :, None] * points[:, None, :, None, :]
        profiles = joint.mid.shape[1] * size
        weights = joint.reshape(5, profiles, profiles)
    jacobians = _enclosed(np.concatenate(list(payoff.vertex_jacobians())))
    profiles = len(jacobians.mid)
    mean = (_BOOLE_WEIGHTS @ weights.reshape(5, -1) / 90).reshape(profiles, profiles)
    secants: Ball = mean @ jacobians.reshape(profiles, -1)
    return secants.reshape(*jacobians.mid.shape)


def payoff_changes(tensors: Array, rest: Sequence[Ball], hulls: Sequence[Ball]) -> Iterator[Ball]:
    """Yield, for each player, rows whose hull holds its Δu while the others stay in their hulls.

    Each player has one row in ``rest``, and a row for each vertex in ``hulls``.
    """
    for player, tensor in enumerate(tensors):
        by_action = np.moveaxis(tensor, player, 0).reshape(tensor.shape[player], -1)
        others = [other for other in range(len(tensors)) if other != player]
        moved = reduce(_joint, (hulls[other] for other in others))
        resting = reduce(_joint, (rest[other] for other in others))
        # A constant changes nothing, and would only widen the balls.
        yield (moved - resting) @ (Ball(by_action) - tensor.flat[0]).mT


def _enclosed(jacobians: Array) -> Ball:
    """Widen Jacobians a little: a fixed strategy may miss a sum of 1 by rounding, and scales DU."""
    return Ball(jacobians, 8 * jacobians.shape[-1] * EPS * np.abs(jacobians))


def _joint(first: Ball, second: Ball) -> Ball:
    """Return the distribution over pairs of actions, for each pair of rows."""
    both = first[:, None, :, None] * second[None, :, None, :]
    return both.reshape(len(first.mid) * len(second.mid), -1)
