"""Bounds on the differences of scores that hold in the end, from every start.

Bounds on the scores confine the strategies. The linear part's impulse response g turns that into
new bounds, limsup c·y ≤ ∫ max c·g(τ)Δx dτ, and so on: iterated dominance, for smooth choice.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from nashloop.blocks.choice.anchored_choice import mixed_rivals
from nashloop.blocks.choice.score_bounds import Hull, ScoreBounds
from nashloop.blocks.core.arrays import EPS, Array, Indices
from nashloop.blocks.core.balls import TINY, Ball
from nashloop.blocks.core.budget import spend
from nashloop.blocks.core.layout import player_slices
from nashloop.blocks.games.secants import payoff_changes

from ...model.network import Node
from .anchored_loop import AnchoredLoop
from .claim import RuleNotApplicable, TooLarge
from .impulse_response import compressed, response_samples

_MOST_ROUNDS = 400
_MOST_PROFILES = 10_000
_MOST_SAMPLES_FOR_CAPS = 12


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

    def highest(self, hulls: Sequence[Hull]) -> Array:
        total = self.error @ np.concatenate([hull.size for hull in hulls])
        for gains, hull in zip(self.gains, hulls, strict=True):
            if len(gains):
                total += hull.support(gains).sum(axis=0)
        # Every term is positive, so a small factor covers the rounding of their sum.
        return np.where(np.isnan(total), np.inf, (1 + 1e-9) * total + TINY)


class _Player(ScoreBounds):
    """A player's bounds, and what the linear part says of the signals that tighten them."""

    pairs: _Reader
    rivals: _Reader | None = None
    peaks: tuple[_Reader, Array] | None = None

    def tighten(self, hulls: Sequence[Hull], least: float) -> bool:
        """Take one step, and return whether anything fell by more than ``least``."""
        bounds, caps = self.bounds, self.caps
        self.bound_differences(self.pairs.highest(hulls))
        if self.peaks is not None:
            reader, pull = self.peaks
            self.bound_peaks(reader.highest(hulls), pull)
        if self.rivals is not None:
            self.bound_rivals(self.rivals.highest(hulls))
        return bool((self.bounds + least < bounds).any() or (self.caps + least < caps).any())


class UltimateBounds:
    """The iteration for one loop. Its sources are the players' Δx and the tensor games' Δu."""

    def __init__(self, anchored: AnchoredLoop) -> None:
        self.anchored, part = anchored, anchored.part
        self.players = [_Player(c.polynomial) for c in anchored.choices if c.polynomial]
        if len(self.players) < len(anchored.choices):
            raise RuleNotApplicable("it holds only for the soft-max")
        sizes = [c.size - 1 for c in anchored.choices] + [n for g in part.games for n in g.layout]
        sources = player_slices(tuple(sizes))
        states = part.lead + np.arange(part.states)
        others = np.delete(np.arange(anchored.y.mid.shape[1]), states)
        A, B = anchored.rate[:, states], anchored.rate[:, others]
        # Any a > 0 is sound; a score's rate plus a filter's leaves a response of one sign.
        ahead = anchored.y_rate * (len(states) / max(-2 * np.trace(A.mid), 1e-100))
        reads = Ball.joined([anchored.y, anchored.y + ahead])
        samples, error = response_samples(A, B, reads[:, states])

        def reader(rows: Indices, directions: Array, extra: Array | float = 0.0) -> _Reader:
            direct = directions @ reads[rows][:, others] + extra
            return _Reader(samples[:, rows], error[rows], sources, direct, directions)

        for player, span, smooth in zip(self.players, anchored.spans, part.smooth, strict=True):
            choice, rows = player.choice, np.arange(part.lead)[span]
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
                peaks = reader(part.lead + rows, pairs, pull[:, None] * leads)
                player.peaks = peaks, pull.reshape(choice.size, -1)

    def _step(self, least: float) -> bool:
        spend(sum(500 + 2 * player.choice.size**3 for player in self.players))
        hulls = [player.hull() for player in self.players]
        moves = [hull.vertices for hull in hulls]
        for game in self.anchored.part.games:
            hulls += map(Hull, self._payoff_changes(game, moves))
        fell = [player.tighten(hulls, least) for player in self.players]
        return any(fell)

    def tightest(self) -> list[Array]:
        """Return each player's bounds, a little above those at which the iteration stalls."""
        for _ in range(_MOST_ROUNDS):
            if not self._step(1e-4):
                break
        return [p.bounds * 1.001 + 1e-6 * (1 - np.eye(p.choice.size)) for p in self.players]

    def tighten(self, targets: Sequence[Array]) -> bool:
        """Return whether the iteration gets within these bounds."""
        for _ in range(2 * _MOST_ROUNDS):
            if all(map(ScoreBounds.is_within, self.players, targets)) or not self._step(1e-9):
                break
        return all(map(ScoreBounds.is_within, self.players, targets))

    def _payoff_changes(self, game: Node, moves: list[Ball]) -> Iterator[Ball]:
        """Return each seat's Δu in a tensor game, when the players are at vertices of Δx."""
        anchored, seats = self.anchored, player_slices(game.layout)
        picks, _, rest = anchored.seatings[game.name]
        resting = [rest[None, seat] for seat in seats]
        hulls = list(resting)
        shares = [picks[:, span] for span in player_slices(tuple(c.size for c in anchored.choices))]
        for choice, picked, vertices in zip(anchored.choices, shares, moves, strict=True):
            for k, seat in enumerate(seats):
                if picked[seat].any():
                    hulls[k] += vertices @ (picked[seat] @ choice.x[:, choice.size - 1 :]).T
        if math.prod(len(hull.mid) for hull in hulls) > _MOST_PROFILES:
            raise TooLarge(f"game '{game.name}' has over {_MOST_PROFILES} profiles of vertices")
        if game.game is None or game.game.stacked_tensors is None:
            raise RuleNotApplicable(f"the payoffs of block '{game.name}' are not known")
        return payoff_changes(game.game.stacked_tensors, resting, hulls)
