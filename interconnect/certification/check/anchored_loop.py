"""The linear part as seen from an enclosed rest point.

Each player's pivot is the action that it plays most at rest. Δx lists the changes in the other
actions' shares, and y the changes in their scores beside the pivot's, over the temperature.
"""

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


class GameInput(NamedTuple):
    """A tensor game reads ``picks`` @ x + ``fixed``, where x has the players with a choice.

    Each channel is one share or one constant, so nothing rounds.
    """

    picks: Array
    fixed: Array
    rest: Ball
    """What it reads at the rest point."""


class AnchoredLoop:
    """Signals over (Δx, ζ, the tensor games' Δu), where ζ is what differences of scores see.

    Only players with a choice are listed. ``point`` is any proved rest point.
    """

    def __init__(self, loop: CutLoop, point: RestPoint) -> None:
        self.point = point
        self.players = player_names(loop)
        scores = point.scores / loop.temperatures[loop.player_of_action]
        functions = [function for function in loop.functions for _ in function.layout]
        self.channels = [span for span in player_slices(loop.layout) if length(span) > 1]
        """Where each player stands among all the strategies."""
        self.choices = [
            function.anchored(function.constant, scores[span], point.strategies.mid[span])
            for function, span in zip(functions, player_slices(loop.layout), strict=True)
            if length(span) > 1
        ]
        self.spans = player_slices(tuple(choice.size - 1 for choice in self.choices))
        """Where each player stands in Δx and in y."""
        self.rest = Ball.joined([choice.rest for choice in self.choices])
        self.temperatures = loop.temperatures[loop.has_choice]
        pivots = offsets(loop.layout)[:-1]
        pivots[loop.has_choice] += [choice.pivot for choice in self.choices]
        self.part = part = LinearPart(
            loop, moves_from(pivots, loop.player_of_action), only_seen=True
        )
        temperature = self.temperatures[part.player, None]
        self.rate = part.rate.ball()
        self.y = part.scores.ball() / temperature
        self.y_rate = part.score_rates.ball() / temperature
        moving = loop.has_choice[loop.player_of_action]
        self.game_inputs = {game.name: self._input_of(game, moving) for game in part.games}

    def _input_of(self, game: Node, moving: np.ndarray) -> GameInput:
        """Return what a game reads; ``moving`` marks the actions of players with a choice."""
        system = self.part.system
        rows = system.ports[game.name].inputs
        shares = system.D[rows].columns(self.part.strategies).ball().mid
        # A lone action is always played.
        fixed = system.offset[rows].ball().mid[:, 0] + shares[:, ~moving].sum(axis=1)
        picks = shares[:, moving]
        rest = Ball(picks @ self.rest.mid + fixed, picks @ self.rest.radius)
        return GameInput(picks, fixed, rest)

    def vertices(self, bounds: Sequence[Array]) -> Ball:
        """Return (Δx, ζ, Δu) in terms of (Δx, ζ), for scores within these bounds.

        A tensor game has Δu = JΔx, with its secant J in a polytope. There is a matrix per vertex.
        """
        players = zip(self.choices, bounds, strict=True)
        least = np.concatenate([choice.share_range(table)[0] for choice, table in players])

        def secants(game: Node) -> Ball:  # `MOST_PROFILES` leaves at most six players to move
            assert game.equations.output is not None
            picks, fixed, rest = self.game_inputs[game.name]
            return secants_from(game.equations.output, game.layout, rest, picks @ least + fixed)

        return self.part.vertices(np.eye(self.part.move_count), secants)


def player_names(loop: CutLoop) -> list[str]:
    """Return the names, such as ``"x[0]"``, under which a proof lists the players with a choice."""
    return [
        f"{node.name}[{player}]"
        for node in loop.choices
        for player, size in enumerate(node.layout)
        if size > 1
    ]
