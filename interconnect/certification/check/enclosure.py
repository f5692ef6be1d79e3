"""Bounds on the differences of scores that hold in the end, from every start.

Bounds on the scores confine the strategies. The linear part's impulse response g turns that into
new bounds, limsup c·y ≤ ∫ max c·g(τ)Δx dτ, and so on: iterated dominance, for smooth choice.

Two things sharpen it. An action that a mixed strategy beats gets a cap on its probability. And
where w = yᵢ − yⱼ peaks it equals w + w'/a, in which a filter holds back the action that leads.
"""

import math
from collections.abc import Iterator, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from nashloop.blocks.choice.anchored_choice import AnchoredSoftMax, mixed_rivals
from nashloop.blocks.core.arrays import EPS, Array, Indices
from nashloop.blocks.core.balls import TINY, Ball
from nashloop.blocks.core.layout import player_slices

from ...model.network import Node
from .anchored_loop import AnchoredLoop
from .claim import RuleNotApplicable, TooLarge
from .impulse_response import compressed, response_samples

_MOST_ROUNDS = 400
_MOST_PROFILES = 10_000
_MOST_SAMPLES_FOR_CAPS = 12
_LEVELS = 1 - np.geomspace(1, 1e-3, 16)
"""The shares of a bound that are tried as the height of a peak."""


class _Hull(NamedTuple):
    """Where one source ends: a player's Δx, or its Δu in a tensor game."""

    vertices: Ball
    choice: AnchoredSoftMax | None = None
    caps: Array | None = None

    @property
    def size(self) -> Array:
        return np.asarray((np.abs(self.vertices.mid) + self.vertices.radius).max(axis=0))

    def support(self, gains: Array) -> Array:
        """Return an upper bound, not below 0, on each row of gains times any point of the hull."""
        vertices, choice = self.vertices, self.choice
        rounding = vertices.radius.max(axis=0) + (len(self.size) + 1) * EPS * self.size
        highest = (gains @ vertices.mid.T).max(axis=-1, initial=0.0) + np.abs(gains) @ rounding
        if choice is not None and self.caps is not None:
            moves, room = (
                vertices @ choice.x[:, choice.size - 1 :].T,
                (self.caps - choice.rest).upper,
            )
            gains = np.insert(gains, choice.pivot, 0.0, axis=-1)
            rounding = moves.radius.max(axis=0).sum() + 8 * choice.size**2 * EPS
            binding = (room < moves.mid.max(axis=0)).any()
            for action in range(choice.size * binding):
                # What is above some level is charged to the caps, and the rest to the vertices.
                below = np.minimum(gains, gains[..., [action]])
                split = (below @ moves.mid.T).max(axis=-1) + (gains - below) @ room
                highest = np.minimum(
                    highest, np.maximum(split, 0) + np.abs(gains).max(axis=-1) * rounding
                )
        return np.asarray(highest)


class _Reader:
    """Bounds on directions·(a signal) in the end, from samples of the signal's response.

    ``direct`` adds, for each direction, a gain on the sources' present values.
    """

    def __init__(
        self, samples: Ball, error: Array, sources: Sequence[slice], direct: Ball, directions: Array
    ) -> None:
        # Forming directions @ gains rounds too.
        error = error + (samples.radius + (len(error) + 1) * EPS * np.abs(samples.mid)).sum(axis=0)
        self.gains = []
        for source in sources:
            gains, neglected = compressed(samples.mid[..., source])
            error[:, source] += neglected + len(error) * EPS * np.abs(gains).sum(axis=0)
            both = np.concatenate([directions @ gains, direct.mid[None, :, source]])
            self.gains.append(both[both.any(axis=(1, 2))])
        self.error = 1.001 * (np.abs(directions) @ error + direct.radius)

    def highest(self, hulls: Sequence[_Hull]) -> Array:
        total = self.error @ np.concatenate([hull.size for hull in hulls])
        for gains, hull in zip(self.gains, hulls, strict=True):
            if len(gains):
                total += hull.support(gains).sum(axis=0)
        # Every term is positive, so a small factor covers the rounding of their sum.
        return np.where(np.isnan(total), np.inf, (1 + 1e-9) * total + TINY)


class _Player:
    """One player's bounds on yᵢ − yⱼ and caps on xᵢ, which only tighten."""

    def __init__(self, choice: AnchoredSoftMax) -> None:
        self.choice, self.bounds, self.caps = choice, unbounded(choice.size), np.ones(choice.size)
        self.pairs: _Reader
        self.rivals: _Reader | None = None
        self.peaks: tuple[_Reader, Array] | None = None
        """For w + w'/a + κ(Δxᵢ − Δxⱼ), and the κ ≥ 0 of each pair."""

    def hull(self) -> _Hull:
        roomy = self.bounds * (1 + 1e-9) + 1e-9 * (1 - np.eye(self.choice.size))
        return _Hull(self.choice.vertices(roomy), self.choice, self.caps)

    def tighten(self, hulls: Sequence[_Hull], least: float) -> bool:
        """Take one step, and return whether anything fell by more than ``least``."""
        choice, shape, caps = self.choice, self.bounds.shape, self.caps
        bounds = np.minimum(self.bounds, self.pairs.highest(hulls).reshape(shape))
        if self.peaks is not None and np.isfinite(bounds).all():
            # A peak is either below a level, or else it has the lead that this level brings.
            (reader, pull), levels = self.peaks, _LEVELS[:, None, None] * bounds
            peaks = (
                reader.highest(hulls).reshape(shape)
                - Ball(choice.least_lead(bounds, levels)) * pull
            )
            bounds = np.fmin(bounds, np.maximum(levels, peaks.upper).min(axis=0))
            for k in range(choice.size):
                bounds = np.minimum(bounds, (bounds[:, k, None] + bounds[k]) * (1 + 2 * EPS))
        if self.rivals is not None:
            caps = np.fmin(caps, choice.caps(self.rivals.highest(hulls)))
        fell = (bounds + least < self.bounds).any() or (caps + least < self.caps).any()
        self.bounds, self.caps = bounds, caps
        return bool(fell)


class Enclosure:
    """The iteration for one loop."""

    def __init__(self, anchored: AnchoredLoop) -> None:
        self.anchored = anchored
        self.choices = [choice.polynomial for choice in anchored.choices if choice.polynomial]
        if len(self.choices) < len(anchored.choices):
            raise RuleNotApplicable("it holds only for the soft-max")
        self.ends = np.cumsum([choice.size for choice in self.choices])
        self.players = [_Player(choice) for choice in self.choices]
        sizes = [c.size - 1 for c in self.choices] + [n for g in anchored.games for n in g.layout]
        sources = player_slices(tuple(sizes))
        states = anchored.lead + np.arange(anchored.states)
        others = np.delete(np.arange(anchored.y.mid.shape[1]), states)
        A, B = anchored.derivative[:, states], anchored.derivative[:, others]
        # Any a > 0 is sound; a score's rate plus a filter's leaves a response of one sign.
        ahead = anchored.rates * (len(states) / max(-2 * np.trace(A.mid), 1e-100))
        reads = Ball.joined([anchored.y, anchored.y + ahead])
        samples, error = response_samples(A, B, reads[:, states])

        def reader(rows: Indices, directions: Array, extra: Array | float = 0.0) -> _Reader:
            direct = directions @ reads[rows][:, others] + extra
            return _Reader(samples[:, rows], error[rows], sources, direct, directions)

        for player, span, smooth in zip(self.players, anchored.spans, anchored.smooth, strict=True):
            choice, rows = player.choice, np.arange(anchored.lead)[span]
            count, y = choice.size - 1, choice.y[:, : choice.size - 1]
            pairs = (y[:, None] - y).reshape(-1, count)
            player.pairs = reader(rows, pairs)
            rivals = mixed_rivals(choice.size)
            if rivals.size and sum(map(len, player.pairs.gains)) <= _MOST_SAMPLES_FOR_CAPS:
                player.rivals = reader(rows, (y[:, None] - rivals @ y).reshape(-1, count))
            leads = np.zeros((len(pairs), len(others)))
            leads[:, span] = (choice.x[:, None] - choice.x)[..., count:].reshape(-1, count)
            along = (pairs @ ahead.mid[span][:, others] * leads).sum(axis=1)
            pull = np.maximum(-along / np.maximum((leads**2).sum(axis=1), 1), 0)
            if smooth and pull.any():  # the entries of `leads` are 0, ±1 or ±2, so this is exact
                peaks = reader(anchored.lead + rows, pairs, pull[:, None] * leads)
                player.peaks = peaks, pull.reshape(choice.size, -1)

    @property
    def bounds(self) -> list[Array]:
        """A matrix for each player."""
        return [player.bounds for player in self.players]

    def _step(self, least: float) -> bool:
        hulls = [player.hull() for player in self.players]
        hulls += map(_Hull, self._payoff_changes([hull.vertices for hull in hulls]))
        return any([player.tighten(hulls, least) for player in self.players])  # noqa: C419

    def tightest(self) -> list[Array]:
        """Return bounds a little above those at which the iteration stalls."""
        for _ in range(_MOST_ROUNDS):
            if not self._step(1e-4):
                break
        return [own * 1.001 + 1e-6 * (1 - np.eye(len(own))) for own in self.bounds]

    def tighten(self, targets: Sequence[Array]) -> bool:
        """Return whether the iteration gets within these bounds."""
        for _ in range(2 * _MOST_ROUNDS):
            if all(map(_within, self.bounds, targets)):
                return True
            if not self._step(1e-9):
                break
        return all(map(_within, self.bounds, targets))

    def _payoff_changes(self, vertices: list[Ball]) -> Iterator[Ball]:
        """Yield, for each player of each tensor game, its Δu when the others are at vertices."""
        anchored = self.anchored
        for game in anchored.games:
            rest, seats = anchored.rest_of(game), player_slices(game.layout)
            hulls = []
            for seat in seats:
                hulls.append(rest[None, seat])
                places = anchored.played(game, np.cumsum(np.ones(self.ends[-1])), fixed=False)[seat]
                if places.any():
                    p = int(np.searchsorted(self.ends, places[0]))
                    choice, actions = self.choices[p], (places - 1 - self.ends[p]).astype(int)
                    hulls[-1] += vertices[p] @ choice.x[actions, choice.size - 1 :].T
            if math.prod(len(hull.mid) for hull in hulls) > _MOST_PROFILES:
                raise TooLarge(f"game '{game.name}' has over {_MOST_PROFILES} profiles of vertices")
            for p, tensor in enumerate(_tensors(game)):
                others = [q for q in range(len(seats)) if q != p]
                moved = reduce(_joint, (hulls[q] for q in others))
                yield (moved - reduce(_joint, (rest[None, seats[q]] for q in others))) @ tensor.mT


def unbounded(size: int) -> Array:
    """Return the bounds that confine nothing."""
    return np.where(np.eye(size, dtype=bool), 0.0, np.inf)


def _within(bounds: Array, targets: Array) -> bool:
    """Whether they are so with room, which turns a limit into a time from which it holds."""
    roomy = (bounds < targets) | (targets == np.inf)
    return bool(np.where(np.eye(len(bounds)), targets == 0, roomy).all())


def _joint(first: Ball, second: Ball) -> Ball:
    """Return the distribution over pairs of actions, for each pair of rows."""
    both = first[:, None, :, None] * second[None, :, None, :]
    return both.reshape(len(first.mid) * len(second.mid), -1)


def _tensors(game: Node) -> list[Ball]:
    """Return each player's payoffs less a constant, own action first, and the others' flattened."""
    tensors = game.game._tensors if game.game else None
    if tensors is None:
        raise RuleNotApplicable(f"the payoffs of block '{game.name}' are not known")
    return [
        Ball(np.moveaxis(own, p, 0).reshape(own.shape[p], -1)) - own.flat[0]
        for p, own in enumerate(tensors)
    ]
