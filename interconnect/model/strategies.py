"""Which signals are the strategies: the one answer for summaries, outcomes, sweeps and plots.

They are the blocks that the user has named. Otherwise they are the choice maps and populations,
but where a choice map reaches the game only through a running average, they are that average.
"""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from nashloop.blocks.core import Array, Entries, Indices, Sparse

from .network import Network, Node, channels

NO_ORIGIN, MIXED = -1, -2
_SLACK = 1e-9


class Strategies:
    """The strategies of a flat form, given by its matrices and the blocks' own stage outputs."""

    def __init__(
        self, network: Network, dynamics: Sparse, outputs: Sparse, stages: dict[str, slice]
    ) -> None:
        self.network, self._dynamics, self._outputs = network, dynamics, outputs
        self._stages, nodes = stages, network.nodes
        self.choosers = [
            name for name in stages if nodes[name].starting_choice or nodes[name].population
        ]
        """The choice maps and the populations, which are what a proof speaks of."""
        if delays := [nodes[name] for name in stages if nodes[name].equations.delay]:
            self._trace_through(delays)

    def _trace_through(self, delays: list[Node]) -> None:
        """Write each true delay as a lag, which passes on the same origins."""
        size, width = self._dynamics.shape
        column = np.arange(width)
        for node in delays:
            column[self._stages[node.name]] = channels(node.states)
        self._outputs = self._outputs @ Entries(np.arange(width), column, np.ones(width)).matrix(
            width, width
        )
        dynamics = Entries.of(self._dynamics)
        late = np.concatenate([channels(node.states) for node in delays])
        parts = [dynamics._replace(columns=column[dynamics.columns])]
        parts = [parts[0].where(~np.isin(dynamics.rows, late))]
        for node in delays:
            rates = (self._rows(node) - self._outputs[node.outputs]) / node.equations.delay
            parts.append(Entries.of(rates).shifted(node.states.start, 0))
        self._dynamics = Entries.join(parts).matrix(size, width)

    @cached_property
    def names(self) -> list[str]:
        """The blocks whose outputs are the strategies."""
        nodes = self.network.nodes
        named = [name for name, node in nodes.items() if node.is_strategy]
        left = [name for name in nodes if nodes[name].is_strategy is None and name in self._chosen]
        found = list(dict.fromkeys(own for name in left for own in self._followed(name)))
        if found != left and sorted(self._origins_of(found)) != sorted(self._origins_of(left)):
            found = left  # the averages leave some player out, or hold one twice
        return list(dict.fromkeys(named + found))

    @cached_property
    def are_shares(self) -> bool:
        """Whether no choice map and no game has boxes or masses."""
        nodes = self.network.nodes
        named = (*self.choosers, *self.network.games)
        return all(nodes[name].action_sets.are_shares for name in named)

    @cached_property
    def watched(self) -> list[str]:
        """What a run is judged by: the strategies, or else the dynamic blocks' outputs."""
        nodes = self.network.nodes
        return self.names or [name for name in nodes if nodes[name].equations.states] or [*nodes]

    def origins(self, node: Node, *, inputs: bool = False) -> Indices:
        """Return the one stage output that each channel is a linear filter of, constants aside.

        That is its place in the work vector, or else `NO_ORIGIN` or `MIXED`.
        """
        rows = self._rows(node) if inputs else self._outputs[node.outputs]
        return _common(rows, self._origins)

    def filtered(self, game: Node) -> NDArray[np.bool_]:
        """Return whether each channel of a game's input comes from a filter's state."""
        return np.asarray(np.diff(self._rows(game)[:, : self.network.size].indptr) > 0)

    def seated(self, game: Node) -> Indices:
        """Return the output channel that is the strategy behind each of a game's inputs.

        It is −1 where the input itself is all that is known, or is what is played.
        """
        nodes = [self.network.nodes[name] for name in self.names]
        wanted, channel = self.origins(game, inputs=True), np.full(len(self._origins) + 2, -1)
        named = np.zeros(len(channel), dtype=bool)
        for node in reversed(nodes):
            own = self.origins(node)
            channel[own], named[own] = channels(node.outputs), bool(node.is_strategy)
        found = np.where((wanted >= 0) & (named[wanted] | self.filtered(game)), channel[wanted], -1)
        layout = tuple(size for node in nodes if node.is_strategy for size in node.layout)
        if (found < 0).all() and layout == game.layout:  # then they sit in the blocks' order
            nodes = [node for node in nodes if node.is_strategy]
            return np.concatenate([channels(node.outputs) for node in nodes])
        return found

    def _rows(self, node: Node) -> Sparse:
        return self.network.wires[node.inputs] @ self._outputs

    def _origins_of(self, names: Iterable[str]) -> list[int]:
        return [k for name in names for k in self.origins(self.network.nodes[name]).tolist()]

    @cached_property
    def _chosen(self) -> set[str]:
        return set(self.choosers)

    @cached_property
    def _origins(self) -> Indices:
        """The origin of each entry of the work vector."""
        size = self.network.size
        origins = np.arange(self._dynamics.shape[1], dtype=np.int64)
        origins[:size] = NO_ORIGIN
        for name, span in self._stages.items():
            if self.network.nodes[name].is_constant:
                origins[span] = NO_ORIGIN
        while ((reached := _common(self._dynamics, origins)) != origins[:size]).any():
            origins[:size] = reached
        return origins

    def _followed(self, name: str) -> list[str]:
        """Return the last averages through which alone a block's output reaches the games."""
        if self.network.nodes[name].population or not self._averages:
            return [name]
        passed, last = {name}, [name]
        while True:
            reached = self._reached(last, self._averages - passed)
            ahead = [own for own in reached if own in self._averages]
            ahead = [own for own in ahead if self._reached([own], set()) - self._averages]
            if not ahead or reached - self._averages:
                return last
            last = sorted(ahead, key=lambda own: self.network.nodes[own].outputs.start)
            passed.update(last)

    def _reached(self, names: list[str], stops: set[str]) -> set[str]:
        """Return the games and the ``stops`` that these blocks feed through linear blocks."""
        seen, waiting, found = set(names), list(names), set()
        while waiting:
            for reader in self._readers[waiting.pop()] - seen:
                seen.add(reader)
                if (node := self.network.nodes[reader]).is_game or reader in stops:
                    found.add(reader)
                elif node.equations.linear or node.equations.delay:
                    waiting.append(reader)
        return found

    @cached_property
    def _readers(self) -> dict[str, set[str]]:
        graph = self.network.graph
        readers: dict[str, set[str]] = {name: set() for name in graph.names}
        for source, reader in zip(*graph.edges, strict=True):
            readers[graph.names[source]].add(graph.names[reader])
        return readers

    @cached_property
    def _averages(self) -> set[str]:
        """The filters before a game that put out weighted means of a choice map's past."""
        nodes, size = self.network.nodes.values(), self.network.size
        read = np.zeros(size, dtype=bool)
        for game in (node for node in nodes if node.is_game):
            read[self._rows(game)[:, :size].indices] = True
        if not read.any():
            return set()
        linear, chosen = self._dynamics[:, :size], np.zeros(len(self._origins) + 2)
        while (earlier := (read @ abs(linear) > 0) & ~read).any():
            read |= earlier
        for name in self.choosers:
            chosen[self._stages[name]] = bool(self.network.nodes[name].starting_choice)
        kept = read & (chosen[self._origins[:size]] > 0)
        if not kept.any():
            return set()
        states, steps = np.flatnonzero(kept), chosen[:-2]
        system = linear[states][:, states], self._dynamics[states] @ steps
        means = _averaging(*system, self._outputs[:, states], self._outputs @ steps)
        means &= _common(self._outputs, self._origins) >= 0
        filters = (node for node in nodes if node.equations.states and kept[node.states].all())
        return {
            node.name for node in filters if means[node.outputs].all() and not node.equations.delay
        }


def _common(rows: Sparse, origins: Indices) -> Indices:
    """Return the origin that the entries of each row share."""
    row, own = np.repeat(np.arange(rows.shape[0]), np.diff(rows.indptr)), origins[rows.indices]
    counted = (own != NO_ORIGIN) & (rows.data != 0)
    row, own, found = row[counted], own[counted], np.full(rows.shape[0], NO_ORIGIN)
    found[row] = own
    found[row[found[row] != own]] = MIXED
    return found


def _averaging(A: Sparse, b: Array, C: Sparse, d: Array) -> NDArray[np.bool_]:
    """Return whether each output's step response is seen to rise to 1 and never to fall."""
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
    for step in np.geomspace(0.1 / abs(A).max(), slowest, 6) if slowest else ():
        try:
            advance, gap = splu(sparse.csc_array(sparse.eye_array(len(b)) - step * A)), rest
        except RuntimeError:  # a growing mode
            return np.zeros(len(d), dtype=bool)
        for _ in range(30):
            before, gap = gap, advance.solve(gap)
            means &= (C @ (before - gap) >= -_SLACK) & (C @ gap >= -_SLACK)
    return np.asarray(means)
