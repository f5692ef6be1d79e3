"""Reading a road network from a networkx graph and a table of demands."""

from collections.abc import Iterator, Mapping
from typing import Any

import networkx as nx

from nashloop.blocks.core.arrays import real_array, real_number
from nashloop.blocks.core.errors import BlockError
from nashloop.blocks.games.roads import Roads, arrows


def roads_of(graph: Any, demands: Any, tolls: Any) -> Roads:
    """Return a checked copy of all three, without the demands that have no trips."""
    if not isinstance(graph, nx.Graph):
        raise BlockError(f"the roads must be a networkx DiGraph; got {graph!r:.60}")
    if graph.is_multigraph():
        raise BlockError(
            "the roads must be a DiGraph, not a multigraph, as an edge is named by its two ends; "
            "put a node in the middle of each parallel road"
        )
    if not graph.is_directed():
        raise BlockError("the roads must be directed; graph.to_directed() gives an edge each way")
    for *edge, cost in graph.edges(data="cost"):
        if cost is None:
            raise BlockError(
                f"the edge {arrows(edge)} has no 'cost'; give it a polynomial's coefficients, "
                "such as cost=[50, 1] for 50 + flow"
            )
    travelled = [
        (*pair, trips)
        for pair, trips in _by_pair(graph, demands, "demand", "trips")
        if real_number(trips, f"the demand {arrows(pair)}")
    ]
    charged = []
    for edge, terms in _by_pair(graph, tolls, "toll", "(limit, cap)"):
        if real_array(terms, f"the toll on {arrows(edge)}").shape != (2,):
            raise BlockError(f"the toll on {arrows(edge)} must be (limit, cap); got {terms!r:.60}")
        charged.append((*edge, *terms))
    return Roads(list(graph.edges(data="cost")), travelled, charged)


def _by_pair(graph: Any, table: Any, what: str, values: str) -> Iterator[tuple[Any, Any]]:
    """Yield the table's items, each of whose keys must be two nodes of the graph."""
    form = f"{what}s must be a dict {{(from, to): {values}}}"
    if not isinstance(table, Mapping):
        raise BlockError(f"{form}; got {table!r:.60}")
    for pair, value in table.items():
        if not (isinstance(pair, tuple) and len(pair) == 2):
            raise BlockError(f"{form}; got the key {pair!r:.60}")
        for node in pair:
            if node not in graph:
                raise BlockError(
                    f"the {what} {arrows(pair)} names {node!r}, which is no node of the graph"
                )
        yield pair, value
