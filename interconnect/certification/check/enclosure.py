"""Bounds on the differences of scores that hold in the end, from every start.

Bounds on the scores confine the strategies. The linear part's impulse response g turns that into
new bounds, limsup c·y ≤ ∫ max c·g(τ)Δx dτ, and so on: iterated dominance, for smooth choice.

A source is what drives the linear part: one player's Δx, or one player's Δu in a tensor game. Each
is confined to a `Hull`. As in `AnchoredLoop`, y is the change in the scores over the temperature.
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


class _SignalBound:
    """Bounds directions·(a signal) in the end, from samples of the signal's impulse response.

    ``samples`` has the axes (sample, signal, input). Each is already integrated over its stretch of
    time, and ``error`` bounds, by (signal, input), the integral of what they miss. ``sources`` says
    which inputs each source has. ``direct`` adds, by (direction, input), a gain on their present
    values.
    """

    def __init__(
        self, samples: Ball, error: Array, sources: Sequence[slice], direct: Ball, directions: Array
    ) -> None:
        # A sum of n products is off by at most n·EPS of their sizes; directions @ gains is one.
        signals = len(error)
        error = error + (samples.radius + (signals + 1) * EPS * np.abs(samples.mid)).sum(axis=0)
        self.gains = []
        for source in sources:
            gains, neglected = compressed(samples.mid[..., source])
            error[:, source] += neglected + signals * EPS * np.abs(gains).sum(axis=0)
            with_direct = np.concatenate([directions @ gains, direct.mid[None, :, source]])
            self.gains.append(with_direct[with_direct.any(axis=(1, 2))])
        # The factor covers the rounding of these sums of positive terms.
        self.error = 1.001 * (np.abs(directions) @ error + direct.radius)

    def highest(self, hulls: Sequence[Hull]) -> Array:
        """Return the bound in each direction, if each source ends within its hull."""
        total = self.error @ np.concatenate([hull.size for hull in hulls])
        for gains, hull in zip(self.gains, hulls, strict=True):
            if len(gains):
                total += hull.support(gains).sum(axis=0)
        # Every term is positive, so a small factor covers the rounding of their sum.
        return np.where(np.isnan(total), np.inf, (1 + 1e-9) * total + TINY)


class _Responses:
    """The sampled responses to the sources of y, and then of y + y'/a, which runs ahead of it."""

    def __init__(self, anchored: AnchoredLoop) -> None:
        part = anchored.part
        sizes = [choice.size - 1 for choice in anchored.choices]
        sizes += [actions for game in part.games for actions in game.layout]
        self.sources = player_slices(tuple(sizes))
        states = part.move_count + np.arange(part.states)
        self.inputs = np.delete(np.arange(anchored.y.mid.shape[1]), states)
        """The sources' columns in the signals of the `AnchoredLoop`."""
        A, B = anchored.rate[:, states], anchored.rate[:, self.inputs]
        # Any a > 0 is sound; a score's rate plus a filter's leaves a response of one sign.
        self.ahead = anchored.y_rate * (len(states) / max(-2 * np.trace(A.mid), 1e-100))
        """y'/a."""
        self.signals = Ball.joined([anchored.y, anchored.y + self.ahead])
        self.samples, self.error = response_samples(A, B, self.signals[:, states])

    def bound(self, rows: Indices, directions: Array, extra: Array | float = 0.0) -> _SignalBound:
        """Return the bound on directions·(these rows), plus ``extra`` times the sources."""
        direct = directions @ self.signals[rows][:, self.inputs] + extra
        return _SignalBound(
            self.samples[:, rows], self.error[rows], self.sources, direct, directions
        )


class _Player(ScoreBounds):
    """A player's bounds, and what the linear part says of the signals that tighten them."""

    pairs: _SignalBound
    """On each yᵢ − yⱼ."""
    rivals: _SignalBound | None = None
    """On each action's lead over mixtures of the others, which caps its share."""
    peaks: tuple[_SignalBound, Array] | None = None
    """On each w + w'/a + κ(Δxᵢ − Δxⱼ), where w = yᵢ − yⱼ, and then each κ. At a peak, w' = 0."""

    def set_up(self, responses: _Responses, span: slice, smooth: bool) -> None:
        """Make these for the player at ``span`` of y; the rate of its y is known if ``smooth``."""
        choice, rows = self.choice, np.arange(span.start, span.stop)
        count = choice.size - 1
        y = choice.y[:, :count]
        pairs = (y[:, None] - y).reshape(-1, count)
        self.pairs = responses.bound(rows, pairs)

        rivals = mixed_rivals(choice.size)
        if rivals.size and sum(map(len, self.pairs.gains)) <= _MOST_SAMPLES_FOR_CAPS:
            self.rivals = responses.bound(rows, (y[:, None] - rivals @ y).reshape(-1, count))

        leads = np.zeros((len(pairs), len(responses.inputs)))  # each Δxᵢ − Δxⱼ, over the sources
        leads[:, span] = (choice.x[:, None] - choice.x)[..., count:].reshape(-1, count)
        # Any κ ≥ 0 is sound. This one cancels the direct effect of the lead on w'/a.
        effect = (pairs @ responses.ahead.mid[span][:, responses.inputs] * leads).sum(axis=1)
        kappa = np.maximum(-effect / np.maximum((leads**2).sum(axis=1), 1), 0)
        if smooth and kappa.any():  # the entries of `leads` are 0, ±1 or ±2, so this is exact
            rows_ahead = len(responses.ahead.mid) + rows
            peaks = responses.bound(rows_ahead, pairs, kappa[:, None] * leads)
            self.peaks = peaks, kappa.reshape(choice.size, -1)

    def tighten(self, hulls: Sequence[Hull], least: float) -> bool:
        """Take one step, and return whether anything fell by more than ``least``."""
        bounds, caps = self.bounds, self.caps
        self.bound_differences(self.pairs.highest(hulls))
        if self.peaks is not None:
            peaks, kappa = self.peaks
            self.bound_peaks(peaks.highest(hulls), kappa)
        if self.rivals is not None:
            self.bound_rivals(self.rivals.highest(hulls))
        return bool((self.bounds + least < bounds).any() or (self.caps + least < caps).any())


class UltimateBounds:
    """The iteration for one loop."""

    def __init__(self, anchored: AnchoredLoop) -> None:
        self.anchored = anchored
        self.players = [_Player(c.polynomial) for c in anchored.choices if c.polynomial]
        if len(self.players) < len(anchored.choices):
            raise RuleNotApplicable("it holds only for the soft-max")
        responses = _Responses(anchored)
        smooth = anchored.part.has_no_feedthrough
        for player, span, is_smooth in zip(self.players, anchored.spans, smooth, strict=True):
            player.set_up(responses, span, is_smooth)

    def _step(self, least: float) -> bool:
        """Tighten every player's bounds once; return whether any fell by more than ``least``."""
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
            if self._are_within(targets) or not self._step(1e-9):
                break
        return self._are_within(targets)

    def _are_within(self, targets: Sequence[Array]) -> bool:
        return all(map(ScoreBounds.is_within, self.players, targets))

    def _payoff_changes(self, game: Node, moves: list[Ball]) -> Iterator[Ball]:
        """Return the Δu of each of a tensor game's players, when Δx is at vertices of its hulls."""
        anchored, game_players = self.anchored, player_slices(game.layout)
        picks, _, rest = anchored.game_inputs[game.name]
        resting = [rest[None, channels] for channels in game_players]
        hulls = list(resting)  # the vertices of what each of the game's players reads
        learners = player_slices(tuple(choice.size for choice in anchored.choices))
        for choice, learner, vertices in zip(anchored.choices, learners, moves, strict=True):
            all_shares = choice.x[:, choice.size - 1 :]  # gives the pivot's change too
            for k, channels in enumerate(game_players):
                if picks[channels, learner].any():
                    hulls[k] += vertices @ (picks[channels, learner] @ all_shares).T
        if math.prod(len(hull.mid) for hull in hulls) > _MOST_PROFILES:
            raise TooLarge(f"game '{game.name}' has over {_MOST_PROFILES} profiles of vertices")
        if game.game is None or game.game.stacked_tensors is None:
            raise RuleNotApplicable(f"the payoffs of block '{game.name}' are not known")
        return payoff_changes(game.game.stacked_tensors, resting, hulls)
