"""Which signals of the linear system are mixed strategies: as chosen, or lagged or delayed.

A game's inequalities hold only for mixed strategies, so a proof must know that it is fed those. The
linear system is dξ/dt = Aξ + Bw + drive and v = Cξ + Dw + offset, where the nonlinear blocks write
w and read v. Here a *column* is a place in the vector (ξ, w, 1).
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from nashloop.blocks.core.arrays import Indices
from nashloop.blocks.core.entries import Entries
from nashloop.blocks.core.exact_numbers import Rational, rational, rationals
from nashloop.blocks.core.layout import player_slices

from ....numerics.exact_matrix import ExactMatrix
from ..linear_system import LinearSystem, Port

_Row: TypeAlias = dict[int, Rational]
"""A row's nonzero entries, by column."""


class _Step(NamedTuple):
    """A first-order lag with its rate, or a true delay with its time."""

    kind: Literal["lag", "delay"]
    value: Rational


class _Share(NamedTuple):
    """Says that ``scale`` times some signal is an action's share, after the steps in ``path``."""

    player: int
    action: int
    scale: Rational
    path: tuple[_Step, ...] = ()


class StrategySignals:
    """Follows each player's strategy, the entries ``outputs[player]`` of w, along the wires.

    Behind a lag that starts elsewhere, a signal only tends to the simplex.
    """

    def __init__(self, system: LinearSystem, outputs: list[Indices], dt: float) -> None:
        self._dt = rational(dt)
        self._state_count = len(system.states)
        self._action_counts = [len(entries) for entries in outputs]
        self._constant_column = self._state_count + len(system.outputs)
        self._offset = system.offset
        self._state_rates = _by_row(system.A, system.B, system.drive)
        self._inputs = _by_row(system.C, system.D, system.offset)
        self._shares = {
            self._state_count + entry: _Share(player, action, rational(1.0))
            for player, entries in enumerate(outputs)
            for action, entry in enumerate(entries.tolist())
        }
        """The columns that are known to hold a share."""
        delays = [port for port in system.ports.values() if port.node.equations.delay]
        count_before = 0
        while len(self._shares) > count_before:  # each pass follows one more lag or delay
            count_before = len(self._shares)
            self._shares.update([*self._behind_lags(), *self._behind_delays(delays)])

    @property
    def any_lagged(self) -> bool:
        """Whether some share passes through a lag."""
        return any(column < self._state_count for column in self._shares)

    def _share_in(self, row: _Row) -> _Share | None:
        """Return the share that a row is a multiple of, with the scale that undoes the multiple."""
        if len(row) != 1:
            return None
        ((column, gain),) = row.items()
        share = self._shares.get(column)
        if share is None:
            return None
        return share._replace(scale=share.scale / gain)

    def _behind_lags(self) -> Iterator[tuple[int, _Share]]:
        """Yield each state with dξ/dt = −rate·ξ + a multiple of a share, and the share it holds."""
        for state in range(self._state_count):
            drive = dict(self._state_rates[state])
            rate = -drive.pop(state, 0)
            # In rounds, a lag with rate·dt > 1 overshoots; at 1 it is a unit delay.
            if rate > 0 and rate * self._dt <= 1 and (share := self._share_in(drive)):
                path = (*share.path, _Step("lag", rate))
                yield state, share._replace(scale=share.scale * rate, path=path)

    def _behind_delays(self, delays: Iterable[Port]) -> Iterator[tuple[int, _Share]]:
        """Yield the column of each delay's output whose input is a share, with that share."""
        for port in delays:
            step = _Step("delay", rational(port.node.equations.delay))
            for entry, output in zip(port.inputs.tolist(), port.outputs.tolist(), strict=True):
                if share := self._share_in(self._inputs[entry]):
                    yield self._state_count + output, share._replace(path=(*share.path, step))

    def beliefs(self, player: int) -> list[ExactMatrix]:
        """Return the player's whole strategy behind each single lag, as a matrix over ξ."""
        by_rate: dict[Rational, dict[int, int]] = defaultdict(dict)  # each action's state
        for state, share in sorted(self._shares.items()):
            if share.player == player and [step.kind for step in share.path] == ["lag"]:
                by_rate[share.path[0].value].setdefault(share.action, state)
        count = self._action_counts[player]
        beliefs = []
        for state_of_action in by_rate.values():
            if len(state_of_action) == count:
                states = [state_of_action[action] for action in range(count)]
                scales = [self._shares[state].scale for state in states]
                entries = Entries(np.arange(count), np.array(states), np.array(scales))
                beliefs.append(ExactMatrix(entries, count, self._state_count))
        return beliefs

    def are_fed_to(self, game: Port, *, allow_lags: bool) -> bool:
        """Whether each player of a game is handed a mixed strategy, fixed or chosen."""
        for span in player_slices(game.node.layout):
            entries = game.inputs[span].tolist()
            if not (self._is_fixed_strategy(entries) or self._is_strategy(entries, allow_lags)):
                return False
        return True

    def _is_fixed_strategy(self, entries: list[int]) -> bool:
        """Whether these entries of v are constant, and lie exactly on the simplex."""
        if any(self._inputs[entry].keys() - {self._constant_column} for entry in entries):
            return False
        shares = rationals(self._offset[np.array(entries)].dense())
        return bool((shares >= 0).all() and shares.sum() == 1)

    def _is_strategy(self, entries: list[int], allow_lags: bool) -> bool:
        """Whether these entries of v are all of one player's shares, in any order, by one path."""
        shares = []
        for entry in entries:
            share = self._share_in(self._inputs[entry])
            if share is None or share.scale != 1:
                return False
            shares.append(share)
        player, path = shares[0].player, shares[0].path
        if any((share.player, share.path) != (player, path) for share in shares):
            return False
        if sorted(share.action for share in shares) != list(range(self._action_counts[player])):
            return False
        return allow_lags or all(step.kind != "lag" for step in path)


def _by_row(*side_by_side: ExactMatrix) -> dict[int, _Row]:
    """Return the rows of the matrix that these make when they are put side by side."""
    by_row: dict[int, _Row] = defaultdict(dict)
    start = 0
    for matrix in side_by_side:
        rows, columns, values = matrix.entries
        for row, column, value in zip(rows.tolist(), columns, rationals(values), strict=True):
            by_row[row][start + int(column)] = value
        start += matrix.shape[1]
    return by_row
