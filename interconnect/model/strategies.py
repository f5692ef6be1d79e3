"""Which signals are the strategies: the one answer for summaries, outcomes, sweeps and plots.

They are the blocks that the user has named. Otherwise they are the choice maps and populations,
but where a choice map reaches the game only through a running average, they are that average.

The work vector is the state, followed by the outputs of the nonlinear maps. A channel's origin is
the one such output that it is a linear filter of, given by its place in the work vector. That is
how a game's input is traced back to the player who chose it.
"""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from nashloop.blocks.core import Array, Indices, Sparse

from .network import Network, Node, channels

NO_ORIGIN = -1
"""The origin of a channel that no nonlinear map feeds, constants aside."""
MIXED = -2
"""The origin of a channel that several outputs feed."""
_SLACK = 1e-9  # allowed for rounding in a step response
_STEP_LENGTHS, _STEPS_EACH = 6, 30  # at which a step response is followed


class Strategies:
    """The strategies of a flat form.

    ``dynamics`` and ``outputs`` act on the work vector, and have a lag for each true delay.
    ``stages`` has the place there of each block's nonlinear output.
    """

    def __init__(
        self, network: Network, dynamics: Sparse, outputs: Sparse, stages: dict[str, slice]
    ) -> None:
        self.network = network
        self._dynamics = dynamics
        self._outputs = outputs
        self._stages = stages
        nodes = network.nodes
        self.choosers = [
            name for name in stages if nodes[name].starting_choice or nodes[name].population
        ]
        """The choice maps and the populations, which are what a proof speaks of."""

    @cached_property
    def names(self) -> list[str]:
        """The blocks whose outputs are the strategies."""
        nodes = self.network.nodes
        choosers = set(self.choosers)
        named = [name for name, node in nodes.items() if node.is_strategy]
        others = [name for name in nodes if nodes[name].is_strategy is None and name in choosers]
        played = list(dict.fromkeys(block for name in others for block in self._played_as(name)))
        if played != others and self._sorted_origins(played) != self._sorted_origins(others):
            played = others  # the averages leave some player out, or hold one twice
        return list(dict.fromkeys(named + played))

    @cached_property
    def are_shares(self) -> bool:
        """Whether no choice map and no game has boxes or masses."""
        nodes = self.network.nodes
        named = (*self.choosers, *self.network.games)
        return all(nodes[name].action_sets.are_shares for name in named)

    @cached_property
    def watched(self) -> list[str]:
        """What a run is judged by: the strategies, or else the dynamic blocks, or else all."""
        if self.names:
            return self.names
        dynamic = [name for name, node in self.network.nodes.items() if node.equations.states]
        return dynamic or list(self.network.nodes)

    def origins(self, node: Node, *, inputs: bool = False) -> Indices:
        """Return the origin of each channel of a block's output, or of its ``inputs``."""
        rows = self._input_rows(node) if inputs else self._outputs[node.outputs]
        return _shared_origins(rows, self._origins)

    def filtered(self, game: Node) -> NDArray[np.bool_]:
        """Return whether each channel of a game's input comes from a filter's state."""
        return np.asarray(np.diff(self._input_rows(game)[:, : self.network.size].indptr) > 0)

    def channels_behind(self, game: Node) -> Indices:
        """Return, for each of a game's inputs, the output channel that is the strategy behind it.

        Channels count through all blocks' outputs. One is given where the strategies were named,
        or reach the game through a filter. Elsewhere it is −1, and the input is what is played.
        """
        nodes = [self.network.nodes[name] for name in self.names]
        channel_of_origin = self._table_by_origin(-1)
        is_named = self._table_by_origin(False)
        for node in reversed(nodes):  # so that the first block with an origin keeps it
            origins = self.origins(node)
            channel_of_origin[origins] = channels(node.outputs)
            is_named[origins] = bool(node.is_strategy)
        wanted = self.origins(game, inputs=True)
        is_traced = (wanted >= 0) & (is_named[wanted] | self.filtered(game))
        behind = np.where(is_traced, channel_of_origin[wanted], -1)
        named = [node for node in nodes if node.is_strategy]
        named_layout = tuple(size for node in named for size in node.layout)
        if (behind < 0).all() and named_layout == game.layout:  # match them in the blocks' order
            return np.concatenate([channels(node.outputs) for node in named])
        return behind

    def _table_by_origin(self, fill: float) -> NDArray[Any]:
        """Return an array to be indexed by origins; its last two entries are for those below 0."""
        return np.full(len(self._origins) + 2, fill)

    def _input_rows(self, node: Node) -> Sparse:
        """Return a block's input as rows over the work vector."""
        return self.network.wires[node.inputs] @ self._outputs

    def _sorted_origins(self, names: Iterable[str]) -> list[int]:
        """Return the origins of all these blocks' output channels."""
        origins = []
        for name in names:
            origins += self.origins(self.network.nodes[name]).tolist()
        return sorted(origins)

    @cached_property
    def _origins(self) -> Indices:
        """The origin of each entry of the work vector."""
        size = self.network.size
        origins = np.arange(self._dynamics.shape[1], dtype=np.int64)
        origins[:size] = NO_ORIGIN
        for name, span in self._stages.items():
            if self.network.nodes[name].is_constant:
                origins[span] = NO_ORIGIN
        while True:  # a state has the origin of what drives it
            reached = _shared_origins(self._dynamics, origins)
            if (reached == origins[:size]).all():
                return origins
            origins[:size] = reached

    def _played_as(self, name: str) -> list[str]:
        """Return the last averages through which alone a block's output reaches the games.

        With no such averages, it is the block itself.
        """
        nodes, averages = self.network.nodes, self._averages
        if nodes[name].population or not averages:
            return [name]
        passed = {name}
        last = [name]
        while True:
            reached = self._reached(last, stops=averages - passed)
            if reached - averages:  # a game is reached with no further average on the way
                return last
            before_games = [block for block in reached if self._reached([block], set()) - averages]
            if not before_games:
                return last
            last = sorted(before_games, key=lambda block: nodes[block].outputs.start)
            passed.update(last)

    def _reached(self, names: list[str], stops: set[str]) -> set[str]:
        """Return the games and the ``stops`` that these blocks feed through linear blocks."""
        seen = set(names)
        waiting = list(names)
        ends = set()
        while waiting:
            for reader in self._readers[waiting.pop()] - seen:
                seen.add(reader)
                node = self.network.nodes[reader]
                if node.is_game or reader in stops:
                    ends.add(reader)
                elif node.equations.linear or node.equations.delay:
                    waiting.append(reader)
        return ends

    @cached_property
    def _readers(self) -> dict[str, set[str]]:
        """The blocks that read each block."""
        graph = self.network.graph
        readers: dict[str, set[str]] = {name: set() for name in graph.names}
        for source, reader in zip(*graph.edges, strict=True):
            readers[graph.names[source]].add(graph.names[reader])
        return readers

    @cached_property
    def _averages(self) -> set[str]:
        """The filters before a game that put out weighted means of a choice map's past."""
        before_games = self._states_before_games()
        if not before_games.any():
            return set()
        is_choice = self._table_by_origin(0.0)
        for name in self.choosers:
            is_choice[self._stages[name]] = bool(self.network.nodes[name].starting_choice)
        candidates = before_games & (is_choice[self._origins[: self.network.size]] > 0)
        if not candidates.any():
            return set()
        # Follow those states as all the choice maps' outputs step from 0 to 1.
        states = np.flatnonzero(candidates)
        step = is_choice[: len(self._origins)]
        rates = self._dynamics[states]
        is_mean = _rises_to_one(
            rates[:, states], rates @ step, self._outputs[:, states], self._outputs @ step
        )
        is_mean &= _shared_origins(self._outputs, self._origins) >= 0
        averages = set()
        for name, node in self.network.nodes.items():
            is_filter = node.equations.states and not node.equations.delay
            if is_filter and candidates[node.states].all() and is_mean[node.outputs].all():
                averages.add(name)
        return averages

    def _states_before_games(self) -> NDArray[np.bool_]:
        """Return which states feed a game's input, directly or through other states."""
        size = self.network.size
        read = np.zeros(size, dtype=bool)
        for node in self.network.nodes.values():
            if node.is_game:
                read[self._input_rows(node)[:, :size].indices] = True
        if not read.any():
            return read
        coupling = abs(self._dynamics[:, :size])
        while True:
            earlier = (read @ coupling > 0) & ~read
            if not earlier.any():
                return read
            read |= earlier


def _shared_origins(rows: Sparse, origins: Indices) -> Indices:
    """Return the origin that each row's entries share, given the origin of each column."""
    row_of_entry = np.repeat(np.arange(rows.shape[0]), np.diff(rows.indptr))
    entry_origins = origins[rows.indices]
    counted = (entry_origins != NO_ORIGIN) & (rows.data != 0)
    row_of_entry, entry_origins = row_of_entry[counted], entry_origins[counted]
    shared = np.full(rows.shape[0], NO_ORIGIN)
    shared[row_of_entry] = entry_origins  # any one of them; the others are compared with it
    shared[row_of_entry[shared[row_of_entry] != entry_origins]] = MIXED
    return shared


def _rises_to_one(A: Sparse, b: Array, C: Sparse, d: Array) -> NDArray[np.bool_]:
    """Return whether each output is seen to rise to 1 and never to fall, as a weighted mean's does.

    The outputs are Cξ + d, where dξ/dt = Aξ + b from ξ = 0.
    """
    from scipy.sparse.linalg import splu

    try:
        decay = splu(sparse.csc_array(-A))
    except RuntimeError:  # an integrator
        return np.zeros(len(d), dtype=bool)
    rest = decay.solve(b)
    means = (np.abs(C @ rest + d - 1) <= _SLACK) & (d >= 0) & (d < 1)
    if A.nnz == len(b) and (A.diagonal() < 0).all() and (C.multiply(b).data >= 0).all():
        return np.asarray(means)  # plain lags
    # Implicit Euler steps of any length keep a rising response rising.
    slowest = np.abs(C @ decay.solve(rest))[means].max(initial=0.0)
    if not slowest:
        return np.asarray(means)
    for step in np.geomspace(0.1 / abs(A).max(), slowest, _STEP_LENGTHS):
        try:
            advance = splu(sparse.csc_array(sparse.eye_array(len(b)) - step * A))
        except RuntimeError:  # a growing mode
            return np.zeros(len(d), dtype=bool)
        gap = rest  # from the state to its rest
        for _ in range(_STEPS_EACH):
            before, gap = gap, advance.solve(gap)
            means &= (C @ (before - gap) >= -_SLACK) & (C @ gap >= -_SLACK)
    return np.asarray(means)
