"""The linear system from strategies to scores, at each vertex of the tensor games.

A tensor game has ΔU = JΔx, with J in the convex hull of finitely many matrices, its *vertices*. So
a form that is convex in ΔU is negative for the game if it is negative at every vertex.
"""

from collections.abc import Callable, Sequence
from math import prod

import numpy as np

from nashloop.blocks.core.arrays import Array
from nashloop.blocks.core.balls import Ball
from nashloop.blocks.core.layout import owners
from nashloop.blocks.games.secants import pure_slopes

from ...model.network import Node, length
from ...numerics.exact_matrix import ExactMatrix
from .claim import TooLarge
from .cut_loop import CutLoop, tensor_games
from .linear_system import LinearSystem
from .seen_part import observable

MOST_PROFILES = 64
LARGEST_FORM = 400
LINEAR_PART = "linear part"
"""The key of P among a proof's matrices."""


class LinearPart:
    """Exact signals over (Δx, the state ζ, the delays' outputs, the tensor games' outputs).

    Δx is given by the amounts of the ``moves``, so only players with a choice count. ζ is the
    linear system's state or, with ``only_seen``, what the differences of scores see of it.
    """

    def __init__(self, loop: CutLoop, moves: ExactMatrix, *, only_seen: bool = False) -> None:
        self.games = tensor_games(loop, beside_delays=True)
        self.system = system = LinearSystem(loop.exact)
        choosers = [system.ports[node.name] for node in loop.choices]
        self.strategies = np.concatenate([port.outputs for port in choosers])
        """Where the strategies stand among the ports' outputs."""
        scores = np.concatenate([port.inputs for port in choosers])
        kept = np.arange(len(system.states))
        self.projection = ExactMatrix.picking(kept, len(kept))
        """Gives ζ from the linear system's state."""
        if only_seen:
            self.projection, kept, _ = observable(system.A, moves.T @ system.C[scores])
        self.move_count, self.states = moves.shape[1], len(kept)
        """How many coordinates Δx has, which come first; and how many ζ has."""

        cut_open = [*loop.delays, *(game.name for game in self.games)]
        other_outputs = [system.ports[name].outputs for name in cut_open]
        driven = np.concatenate([self.strategies, *other_outputs])
        ends = np.cumsum([self.move_count, self.states, len(driven) - len(self.strategies)])
        # Each of these picks its part of the coordinates.
        x, state, others = (
            ExactMatrix.picking(columns, ends[-1])
            for columns in np.split(np.arange(ends[-1]), ends[:-1])
        )
        place = ExactMatrix.picking(driven, len(system.outputs))
        w = place[: len(scores)].T @ moves @ x + place[len(scores) :].T @ others
        self.rate = self.projection @ (system.A.columns(kept) @ state + system.B @ w)
        """dζ/dt."""
        self._inputs = system.C.columns(kept) @ state + system.D @ w
        self.scores = moves.T @ self._inputs[scores]
        """For each move, the difference of the two scores."""
        through_state = self.scores @ state.T
        self.score_rates = through_state @ self.rate
        """Their rates, for the players whose scores have no feedthrough."""

        sizes = tuple(size - 1 for size in loop.layout if size > 1)
        self.player = owners(sizes)
        """Whose each move is."""
        direct = (self.scores - through_state @ state).entries.rows
        self.has_no_feedthrough = np.bincount(self.player[direct], minlength=len(sizes)) == 0
        """Whether a player's scores read nothing but the state, so that their rate is known."""

    def input_of(self, name: str) -> ExactMatrix:
        """Return what a nonlinear block or a delay reads."""
        return self._inputs[self.system.ports[name].inputs]

    def vertices(self, scaling: Array, slopes: Callable[[Node], Ball] | None = None) -> Ball:
        """Return `at_vertices` for these coordinates."""
        reads = [self.input_of(game.name) for game in self.games]
        return at_vertices(self.games, reads, self.rate.shape[1], scaling, MOST_PROFILES, slopes)


def at_vertices(
    games: Sequence[Node],
    reads: Sequence[ExactMatrix],
    width: int,
    scaling: Array,
    most: int,
    slopes: Callable[[Node], Ball] | None = None,
) -> Ball:
    """Return, for each choice of the games' vertices, all coordinates in terms of the free ones.

    Of the ``width`` coordinates, the last are the tensor games' outputs, and the rest are free.
    A game has ΔU = J·(what it ``reads``), with J in the hull of its ``slopes``: by default, those
    at the pure profiles. The first coordinates, of Δx, are ``scaling`` times the free ones.
    """
    profiles = prod(prod(game.layout) for game in games)
    if profiles > most:
        raise TooLarge(f"{profiles} pure profiles exceed its limit of {most}")
    size = width - sum(length(game.outputs) for game in games)
    scaled = np.eye(size)
    scaled[: len(scaling), : len(scaling)] = scaling
    parts = [Ball(scaled[None])]
    for game, read in zip(games, reads, strict=True):
        assert game.equations.output is not None
        hull = slopes(game) if slopes else pure_slopes(game.equations.output)
        parts.append(hull @ (read.ball()[:, :size] @ scaled))
    # One row for each part, and one column for each combination of their vertices.
    picks = np.indices([len(part.mid) for part in parts]).reshape(len(parts), -1)
    return Ball.joined([part[pick] for part, pick in zip(parts, picks, strict=True)], axis=1)


def require_rows(rows: int) -> None:
    """Raise if a dense form is too large to check. A solver reaches far fewer rows."""
    if rows > LARGEST_FORM:
        raise TooLarge(f"its form has {rows} rows, over the check's limit of {LARGEST_FORM}")
