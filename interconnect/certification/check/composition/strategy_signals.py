"""Which signals of the linear system are mixed strategies: as chosen, or lagged or delayed."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from nashloop.blocks.core.arrays import Indices
from nashloop.blocks.core.entries import Entries
from nashloop.blocks.core.exact_numbers import Rational, rational, rationals
from nashloop.blocks.core.layout import player_slices

from ....numerics.exact_matrix import ExactMatrix
from ..linear_system import LinearSystem, Port


class _Share(NamedTuple):
    """``scale`` times an entry of (ξ, w) is the share of one of a player's actions.

    The ``path`` lists the lags and delays that the share has been through.
    """

    player: int
    action: int
    scale: Rational
    path: tuple[tuple[str, Rational], ...] = ()


class StrategySignals:
    """Follows each player's strategy, the entries ``outputs[player]`` of w, along the wires.

    Behind a lag that starts elsewhere, a signal only tends to the simplex. In rounds a lag must
    not overshoot, and a unit delay is the lag that just does not.
    """

    def __init__(self, system: LinearSystem, outputs: list[Indices], dt: float) -> None:
        self._dt = rational(dt)
        self._states, self._sizes = len(system.states), [len(entries) for entries in outputs]
        self._offset = system.offset
        self._rates = _by_row(system.A, system.B, system.drive)
        self._inputs = _by_row(system.C, system.D, system.offset)
        self._constant = self._states + len(system.outputs)
        self._shares = {
            self._states + entry: _Share(player, action, rational(1.0))
            for player, entries in enumerate(outputs)
            for action, entry in enumerate(entries.tolist())
        }
        delays = [port for port in system.ports.values() if port.node.equations.delay]
        known = 0
        while known < (known := len(self._shares)):
            self._shares.update([*self._behind_lags(), *self._behind_delays(delays)])

    @property
    def any_lagged(self) -> bool:
        """Whether some share passes through a lag."""
        return any(column < self._states for column in self._shares)

    def _read(self, row: dict[int, Rational]) -> _Share | None:
        """Return the share that a row is a multiple of, with the scale that undoes the multiple."""
        if len(row) != 1:
            return None
        ((column, gain),) = row.items()
        share = self._shares.get(column)
        return share and share._replace(scale=share.scale / gain)

    def _behind_lags(self) -> Iterator[tuple[int, _Share]]:
        for state in range(self._states):
            drive = dict(self._rates[state])
            rate = -drive.pop(state, 0)
            if rate > 0 and rate * self._dt <= 1 and (share := self._read(drive)):
                path = (*share.path, ("lag", rate))
                yield state, share._replace(scale=share.scale * rate, path=path)

    def _behind_delays(self, delays: Iterable[Port]) -> Iterator[tuple[int, _Share]]:
        for port in delays:
            step = "delay", rational(port.node.equations.delay)
            for entry, output in zip(port.inputs.tolist(), port.outputs.tolist(), strict=True):
                if share := self._read(self._inputs[entry]):
                    yield self._states + output, share._replace(path=(*share.path, step))

    def beliefs(self, player: int) -> list[ExactMatrix]:
        """Return the player's strategy behind each single lag, as rows over ξ."""
        lags: dict[Rational, dict[int, tuple[int, Rational]]] = defaultdict(dict)
        for state, share in sorted(self._shares.items()):
            if share.player == player and [kind for kind, _ in share.path] == ["lag"]:
                lags[share.path[0][1]].setdefault(share.action, (state, share.scale))
        size, found = self._sizes[player], []
        for actions in lags.values():
            if len(actions) == size:
                states, scales = zip(*(actions[action] for action in range(size)), strict=True)
                entries = Entries(np.arange(size), np.array(states), np.array(scales))
                found.append(ExactMatrix(entries, size, self._states))
        return found

    def feed(self, port: Port, *, lagged: bool) -> bool:
        """Whether each player of a game is handed a mixed strategy, which may be ``lagged``."""
        seats = (port.inputs[seat].tolist() for seat in player_slices(port.node.layout))
        return all(self._is_fixed(seat) or self._is_strategy(seat, lagged) for seat in seats)

    def _is_fixed(self, seat: list[int]) -> bool:
        if any(self._inputs[entry].keys() - {self._constant} for entry in seat):
            return False
        shares = rationals(self._offset[np.array(seat)].dense())
        return bool((shares >= 0).all() and shares.sum() == 1)

    def _is_strategy(self, seat: list[int], lagged: bool) -> bool:
        shares = [share for entry in seat if (share := self._read(self._inputs[entry]))]
        if len(shares) < len(seat) or any(share.scale != 1 for share in shares):
            return False
        player, path = shares[0].player, shares[0].path
        alike = all((share.player, share.path) == (player, path) for share in shares)
        complete = sorted(share.action for share in shares) == list(range(self._sizes[player]))
        return alike and complete and (lagged or all(kind != "lag" for kind, _ in path))


def _by_row(*side_by_side: ExactMatrix) -> dict[int, dict[int, Rational]]:
    """Return each row's nonzero entries, by column."""
    found: dict[int, dict[int, Rational]] = defaultdict(dict)
    start = 0
    for matrix in side_by_side:
        rows, columns, values = matrix.entries
        for row, column, value in zip(rows.tolist(), columns, rationals(values), strict=True):
            found[row][start + int(column)] = value
        start += matrix.shape[1]
    return found
