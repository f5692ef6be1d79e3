"""Regret: what a player would have gained by keeping to its best single action all along."""

from collections.abc import Callable

import numpy as np

from nashloop.blocks.core import AnalysisError, Array, Layout, offsets

from ..model import FlatForm
from .nash import measured_game, played_and_payoffs

Gains = Callable[[Array], Array]
"""For increasing times, the rows of `gains`."""

_NUMBERS_AT_ONCE = 4e6
_FEWEST_PANELS, _MOST_HALVINGS, _MOST_PANELS = 500, 40, 4e6
_TOLERANCE = 1e-9


def gains(flat: FlatForm, signal: Callable[[str], Array], game: str | None) -> tuple[Array, Layout]:
    """Return each action's payoff less what its player earns, and the players' sizes.

    That is m·uᵢ − x·u, where m is the player's mass, which is 1 for a mixed strategy.
    """
    name = measured_game(flat, game, "regret")
    if not flat.network.nodes[name].action_sets.masses.all():
        raise AnalysisError(
            f"regret compares a player's actions, and the game '{name}' has continuous ones, "
            "whose payoffs are only marginal; use exploitability"
        )
    x, payoffs = played_and_payoffs(flat, signal, name, "regret")
    layout = flat.network.nodes[name].layout

    def totals(values: Array) -> Array:
        return np.repeat(np.add.reduceat(values, offsets(layout)[:-1], axis=-1), layout, axis=-1)

    payoffs = payoffs - totals(payoffs) / np.repeat(layout, layout)  # so that no offset rounds
    return totals(x) * payoffs - totals(x * payoffs), layout


def of_best_action(total_gains: Array, layout: Layout) -> Array:
    """Return each player's regret."""
    return np.maximum.reduceat(total_gains, offsets(layout)[:-1], axis=-1)


def summed(gains_at: Gains, rounds: Array, dt: float, width: int) -> Array:
    """Return dt times the gains of all the rounds before each of these.

    ``width`` is how many numbers one round takes to compute, which limits the rounds held at once.
    """
    last, stride = int(rounds[-1]), max(1, int(_NUMBERS_AT_ONCE / width))
    parts, before = [], np.zeros(1)
    for first in range(0, last + 1, stride):
        count = min(stride, last + 1 - first)
        per_round = dt * gains_at(dt * np.arange(first, first + count, dtype=np.float64))
        sums = before + np.vstack([0 * per_round[:1], np.cumsum(per_round, axis=0)])
        wanted = rounds[(first <= rounds) & (rounds < first + count)]
        parts.append(sums[wanted.astype(int) - first])
        before = sums[-1]
    return np.vstack(parts)


def integrated(gains_at: Gains, times: Array, steps: int, width: int) -> Array:
    """Return the gains' integrals from 0 to each time, by Boole's rule on panels that adapt.

    They start as fine as the solver's ``steps``, and are halved where Simpson's rule disagrees.
    """
    edges = np.union1d(times, np.linspace(0, times[-1], max(_FEWEST_PANELS, steps) + 1))
    if len(edges) == 1:
        return 0 * gains_at(times)
    starts, ends = edges[:-1], edges[1:]
    narrowest = times[-1] / len(edges) / 100  # a narrower panel may err as much, so a jump passes
    stride = max(1, int(_NUMBERS_AT_ONCE / (5 * width)))
    scale = 0.0
    totals = None  # the integral between each time and the one before
    for _ in range(_MOST_HALVINGS):
        parts = [
            _panels(gains_at, starts[k : k + stride], ends[k : k + stride])
            for k in range(0, len(starts), stride)
        ]
        values, errors, sizes = (np.concatenate(part) for part in zip(*parts, strict=True))
        scale = max(scale, sizes.max())
        done = errors <= _TOLERANCE * scale * np.maximum(ends - starts, narrowest)
        if totals is None:
            totals = np.zeros((len(times), values.shape[1]))
        np.add.at(totals, times.searchsorted(ends[done]), values[done])
        if done.all():
            return np.cumsum(totals, axis=0)
        middles = (starts + ends)[~done] / 2
        starts = np.sort(np.append(starts[~done], middles))
        ends = np.sort(np.append(ends[~done], middles))
        if len(starts) > _MOST_PANELS:
            break
    raise AnalysisError("the payoffs vary too roughly to be integrated; simulate with a lower rtol")


def _panels(gains_at: Gains, starts: Array, ends: Array) -> tuple[Array, Array, Array]:
    """Return each panel's integral, an estimate of its error, and its largest gain."""
    nodes = np.linspace(starts, ends, 5)
    times, places = np.unique(nodes, return_inverse=True)
    values = gains_at(times)[places.reshape(nodes.shape)]
    widths = (ends - starts)[:, None]
    integral = np.tensordot([7, 32, 12, 32, 7], values, 1) * widths / 90
    error = np.tensordot([1, -4, 6, -4, 1], values, 1) * widths / 180
    return integral, np.abs(error).max(axis=1), np.abs(values).max(axis=(0, 2))
