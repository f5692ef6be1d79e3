"""Which block reads which."""

from collections.abc import Collection, Iterable
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra

from nashloop.blocks.core.arrays import Indices, Sparse


class BlockGraph:
    """An edge from each of ``sources`` to its entry of ``readers``; both number the ``names``."""

    def __init__(self, names: list[str], sources: Indices, readers: Indices) -> None:
        self.names = names
        distinct = np.unique(sources * len(names) + readers)  # each edge as one number
        self.edges = np.divmod(distinct, max(len(names), 1))
        """The sources and the readers of the distinct edges."""

    @cached_property
    def _numbers(self) -> dict[str, int]:
        return {name: number for number, name in enumerate(self.names)}

    @cached_property
    def _reads(self) -> Sparse:
        """A row for each block, with an entry for each block that it reads."""
        sources, readers = (numbers.astype(np.int32) for numbers in self.edges)
        shape = (len(self.names),) * 2
        return sparse.csr_array((np.ones(len(sources)), (readers, sources)), shape=shape)

    def sources(self, name: str) -> list[str]:
        """Return the blocks that this one reads."""
        row = self._numbers[name]
        start, stop = self._reads.indptr[row : row + 2]
        return [self.names[number] for number in self._reads.indices[start:stop]]

    def cut_before(self, names: Collection[str]) -> "BlockGraph":
        """Return the graph in which these blocks read nothing."""
        sources, readers = self.edges
        kept = ~np.isin(readers, [self._numbers[name] for name in names])
        return BlockGraph(self.names, sources[kept], readers[kept])

    def upstream(self, names: Iterable[str]) -> list[str]:
        """Return these blocks, and all that they depend on."""
        starts = [self._numbers[name] for name in names]
        if not starts:
            return []
        steps = dijkstra(self._reads, indices=starts, min_only=True)
        return [self.names[number] for number in np.flatnonzero(np.isfinite(steps))]

    def path(self, source: str, reader: str) -> list[str]:
        """Return the blocks after ``source`` on a shortest path to ``reader``, which must exist."""
        start, end = self._numbers[source], self._numbers[reader]
        steps, onward = dijkstra(self._reads, indices=end, return_predecessors=True)
        # At least one edge is taken, so that a block's path to itself is a loop.
        sources, readers = self.edges
        following = readers[sources == start]
        numbers = [following[np.argmin(steps[following])]]
        while numbers[-1] != end:
            numbers.append(onward[numbers[-1]])
        return [self.names[number] for number in numbers]

    def components(self) -> list[tuple[list[str], bool]]:
        """Return the strongly connected components, each with whether it holds a loop."""
        count, labels = connected_components(self._reads.T, connection="strong")
        members: list[list[str]] = [[] for _ in range(count)]
        for name, label in zip(self.names, labels.tolist(), strict=True):
            members[label].append(name)
        sources, readers = self.edges
        inner_edges = labels[sources] == labels[readers]
        cyclic = np.bincount(labels[sources[inner_edges]], minlength=count) > 0
        return list(zip(members, cyclic.tolist(), strict=True))
