"""The graph of blocks, against networkx."""

import networkx as nx
import numpy as np
import pytest

from nashloop.interconnect.model.block_graph import BlockGraph


@pytest.mark.parametrize("seed", range(20))
def test_a_random_graph_agrees_with_networkx(seed):
    rng, names = np.random.default_rng(seed), list("abcdefghi")
    sources, readers = rng.integers(len(names), size=(2, seed))
    graph = BlockGraph(names, sources, readers).cut_before(["a"])
    plain = nx.empty_graph(names, nx.DiGraph)
    plain.add_edges_from((names[s], names[r]) for s, r in zip(sources, readers, strict=True) if r)
    looped = {name for cycle in nx.simple_cycles(plain) for name in cycle}
    assert sorted(graph.components()) == sorted(
        (sorted(members), members <= looped) for members in nx.strongly_connected_components(plain)
    )
    for name in names:
        above = nx.ancestors(plain, name)
        assert graph.sources(name) == sorted(plain.pred[name])
        assert graph.upstream([name, "a"]) == sorted({name, "a", *above})
        for source in above:
            path = [source, *graph.path(source, name)]
            assert nx.is_path(plain, path)
            assert (path[-1], len(path) - 1) == (name, nx.shortest_path_length(plain, source, name))
