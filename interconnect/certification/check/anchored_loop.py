"""The linear part as seen from an enclosed rest point."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nashloop.blocks.core.arrays import Array
from nashloop.blocks.core.balls import Ball
from nashloop.blocks.core.layout import offsets, player_slices
from nashloop.blocks.games.secants import secants_from

from ...model.network import Node, length
from .cut_loop import CutLoop, moves_from
from .linear_part import LinearPart
from .witnesses import RestPoint


class Seating(NamedTuple):
    """A tensor game reads ``picks`` @ x + ``fixed``, where x has the players with a choice.

    Each channel is one share or one constant, so nothing rounds.
    """

    picks: Array
    fixed: Array
    rest: Ball


class AnchoredLoop:
    """Signals over (Δx, ζ, the tensor games' Δu), where ζ is what differences of scores see.

    Only players with a choice are listed. ``point`` is any proved rest point.
    """

    def __init__(self, loop: CutLoop, point: RestPoint) -> None:
        self.point, self.players = point, player_names(loop)
        scores, guess = point.scores / loop.temperatures[loop.player], point.strategies.mid
        functions = [function for function in loop.functions for _ in function.layout]
        self.channels = [span for span in player_slices(loop.layout) if length(span) > 1]
        self.choices = [
            function.anchored(function.constant, scores[span], guess[span])
            for function, span in zip(functions, player_slices(loop.layout), strict=True)
            if length(span) > 1
        ]
        self.spans = player_slices(tuple(choice.size - 1 for choice in self.choices))
        """Where each player stands in Δx and in y."""
        self.rest = Ball.joined([choice.rest for choice in self.choices])
        self.temperatures = loop.temperatures[loop.has_choice]
        pivots = offsets(loop.layout)[:-1]
        pivots[loop.has_choice] += [choice.pivot for choice in self.choices]
        self.part = part = LinearPart(loop, moves_from(pivots, loop.player), only_seen=True)
        temperature = self.temperatures[part.player, None]
        self.rate = part.rate.ball()
        self.y, self.y_rate = (
            part.scores.ball() / temperature,
            part.score_rates.ball() / temperature,
        )
        moving = loop.has_choice[loop.player]
        self.seatings = {game.name: self._seating(game, moving) for game in part.games}

    def _seating(self, game: Node, moving: np.ndarray) -> Seating:
        system = self.part.system
        rows = system.ports[game.name].inputs
        shares = system.D[rows].columns(self.part.strategies).ball().mid
        # A lone action is always played.
        fixed = system.offset[rows].ball().mid[:, 0] + shares[:, ~moving].sum(axis=1)
        picks = shares[:, moving]
        return Seating(picks, fixed, Ball(picks @ self.rest.mid + fixed, picks @ self.rest.radius))

    def vertices(self, bounds: Sequence[Array]) -> Ball:
        """Return the coordinates over (Δx, ζ) at each secant, for scores within these bounds."""
        ranges = (choice.share_range(b) for choice, b in zip(self.choices, bounds, strict=True))
        least = np.concatenate([low for low, _ in ranges])

        def secants(game: Node) -> Ball:  # `MOST_PROFILES` leaves at most six players to move
            assert game.equations.output is not None
            picks, fixed, rest = self.seatings[game.name]
            return secants_from(game.equations.output, game.layout, rest, picks @ least + fixed)

        return self.part.vertices(np.eye(self.part.lead), secants)


def player_names(loop: CutLoop) -> list[str]:
    """Return the names, such as ``"x[0]"``, under which a proof lists the players with a choice."""
    return [
        f"{node.name}[{player}]"
        for node in loop.choices
        for player, size in enumerate(node.layout)
        if size > 1
    ]
