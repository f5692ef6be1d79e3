"""A road network: its edges with their costs, the demands on it, and any tolls."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from ..core.arrays import Array, Sparse, positive_number, real_array, real_number
from ..core.entries import Entries
from ..core.errors import BlockError
from ..core.recipe import saved_as

Pair: TypeAlias = tuple[Hashable, Hashable]
Path: TypeAlias = tuple[Hashable, ...]
"""The nodes that a trip visits, in order."""


def arrows(nodes: Iterable[Hashable]) -> str:
    """Return an edge, a demand or a path as text."""
    return " → ".join(map(str, nodes))


@saved_as("roads", within="paths")
@dataclass(frozen=True, eq=False, init=False)
class Roads:
    """Rows (from, to, cost), (from, to, trips) and (from, to, limit, cap), all checked.

    The *loads* are each edge's flow and then each toll. The *prices* are what a unit of each load
    costs those who choose it: c(flow) + toll on an edge, and limit − flow for a toll.
    """

    edges: tuple[tuple[Hashable, Hashable, tuple[float, ...]], ...]
    demands: tuple[tuple[Hashable, Hashable, float], ...]
    tolls: tuple[tuple[Hashable, Hashable, float, float], ...]

    def __init__(self, edges: Sequence[Any], demands: Sequence[Any], tolls: Sequence[Any]) -> None:
        vars(self)["edges"] = tuple(_edge(*row) for row in edges)
        vars(self)["demands"] = tuple(_demand(*row) for row in demands)
        vars(self)["tolls"] = tuple(_toll(*row) for row in tolls)
        for what, rows in ("edge", self.edges), ("demand", self.demands), ("toll", self.tolls):
            if len({row[:2] for row in rows}) < len(rows):
                raise BlockError(f"one {what} is listed twice")
        if not self.demands:
            raise BlockError("a routing game needs a demand with more than 0 trips")
        for toll in self.tolls:
            if toll[:2] not in self.numbers:
                raise BlockError(f"the toll on {arrows(toll[:2])} is on no edge of the graph")

    @cached_property
    def numbers(self) -> dict[Pair, int]:
        """Each edge's place among the loads."""
        return {edge[:2]: number for number, edge in enumerate(self.edges)}

    @cached_property
    def coefficients(self) -> Array:
        """A column for each edge's cost, from the constant down the rows."""
        longest = max((len(cost) for *_, cost in self.edges), default=1)
        table = np.zeros((longest, len(self.edges)))
        for number, (*_, cost) in enumerate(self.edges):
            table[: len(cost), number] = cost
        return table

    @cached_property
    def trips(self) -> Array:
        """Each demand's number of trips."""
        return np.array([trips for *_, trips in self.demands])

    @cached_property
    def tolled(self) -> list[int]:
        """The edge of each toll."""
        return [self.numbers[toll[:2]] for toll in self.tolls]

    @cached_property
    def limits(self) -> Array:
        """For each toll, the flow above which it rises."""
        return np.array([limit for *_, limit, _ in self.tolls])

    @cached_property
    def caps(self) -> Array:
        """The highest that each toll can be."""
        return np.array([cap for *_, cap in self.tolls])

    @cached_property
    def coupling(self) -> Sparse:
        """What the tolls add to the prices' Jacobian. It is skew, so it leaves μ alone."""
        size = len(self.edges) + len(self.tolls)
        edges, tolls = np.array(self.tolled, dtype=np.int64), np.arange(len(self.edges), size)
        charges = Entries(edges, tolls, np.ones(len(tolls))).matrix(size, size)
        return sparse.csr_array(charges - charges.T)

    def prices(self, loads: Any) -> Any:
        """Return the prices, for loads that are floats or balls."""
        flows, tolls = loads[: len(self.edges)], loads[len(self.edges) :]
        costs = _horner(self.coefficients, flows)
        costs[self.tolled] += tolls
        return np.concatenate([costs, self.limits - flows[self.tolled]])

    def slopes(self, loads: Any) -> Any:
        """Return the derivative of each price in its own load, for floats or balls."""
        flows, count = loads[: len(self.edges)], len(self.coefficients)
        total = 0 * flows
        for power in range(count - 1, 0, -1):
            # Adding 0·flows makes the power a ball, so that its product is rounded outwards.
            total = total * flows + (0 * flows + power) * self.coefficients[power]
        return np.concatenate([total, 0 * loads[len(self.edges) :]])

    def incidence(self, paths: Sequence[Path]) -> Sparse:
        """Return the matrix from the paths' flows, and then the tolls, to the loads."""
        used = [[self.numbers[edge] for edge in pairwise(path)] for path in paths]
        used += [[len(self.edges) + toll] for toll in range(len(self.tolls))]
        rows = np.concatenate(used)
        columns = np.repeat(np.arange(len(used)), list(map(len, used)))
        entries = Entries(rows, columns, np.ones(len(rows)))
        return entries.matrix(len(self.edges) + len(self.tolls), len(used))

    def check(self, prices: Array) -> None:
        """Raise unless cheapest paths can be found at these prices."""
        costs = prices[: len(self.edges)]
        usable = (costs >= 0) & (costs < np.inf)
        if not usable.all():
            number = int(usable.argmin())
            raise BlockError(
                f"the cost of the edge {arrows(self.edges[number][:2])} reaches {costs[number]:g}; "
                "to find the cheapest paths, each cost must stay finite, and 0 or more"
            )

    def graph(self, prices: Array) -> Any:
        """Return a networkx graph with these prices as weights."""
        import networkx as nx

        self.check(prices)
        graph = nx.DiGraph()
        for edge, price in zip(self.numbers, prices.tolist(), strict=False):
            graph.add_edge(*edge, weight=price)
        graph.add_nodes_from(node for demand in self.demands for node in demand[:2])
        return graph

    def cheapest(self, prices: Array) -> tuple[Array, list[Path]]:
        """Return the cost of each demand's cheapest path in the whole network, and that path."""
        import networkx as nx

        graph = self.graph(prices)
        origins = {demand[0] for demand in self.demands}
        trees = {origin: nx.single_source_dijkstra(graph, origin) for origin in origins}
        costs, paths = [], []
        for origin, destination, _ in self.demands:
            distances, routes = trees[origin]
            if destination not in distances:
                raise BlockError(
                    f"the demand {arrows((origin, destination))} has an unreachable destination: "
                    f"no path leads from {origin!r} to {destination!r}"
                )
            costs.append(distances[destination])
            paths.append(tuple(routes[destination]))
        return np.array(costs), paths


def _horner(coefficients: Array, flows: Any) -> Any:
    """Return each edge's polynomial at its flow, for floats or balls."""
    total = 0 * flows
    for row in coefficients[::-1]:
        total = total * flows + row
    return total


def _edge(
    start: Hashable, end: Hashable, cost: Any
) -> tuple[Hashable, Hashable, tuple[float, ...]]:
    """Return a checked row of `Roads.edges`."""
    what = f"the cost of the edge {arrows((start, end))}"
    coefficients = np.atleast_1d(real_array(cost, what))
    if coefficients.ndim > 1 or not coefficients.size:
        raise BlockError(
            f"{what} must list a polynomial's coefficients, from the constant up; got {cost!r:.60}"
        )
    return start, end, tuple(coefficients.tolist())


def _demand(
    origin: Hashable, destination: Hashable, trips: Any
) -> tuple[Hashable, Hashable, float]:
    """Return a checked row of `Roads.demands`."""
    what = f"the demand {arrows((origin, destination))}"
    if origin == destination:
        raise BlockError(f"{what} ends where it starts; leave it out")
    if real_number(trips, what) < 0:
        raise BlockError(f"{what} is negative, {float(trips):g} trips")
    return origin, destination, positive_number(trips, what)


def _toll(
    start: Hashable, end: Hashable, limit: Any, cap: Any
) -> tuple[Hashable, Hashable, float, float]:
    """Return a checked row of `Roads.tolls`."""
    what = f"of the toll on {arrows((start, end))}"
    if (most := real_number(limit, f"the limit {what}")) < 0:
        raise BlockError(f"the limit {what} must be 0 or more; got {most:g}")
    return start, end, most, positive_number(cap, f"the cap {what}")
