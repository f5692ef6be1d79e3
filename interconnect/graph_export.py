"""A diagram's wiring as a networkx graph, for `Diagram.to_networkx`."""

from collections import defaultdict

import networkx as nx

from .model.network import trusted_certificate
from .model.terms import Sum, describe, names_in
from .model.wiring import Wiring, placements, step_of


def to_networkx(diagram: Wiring) -> nx.DiGraph:
    """Return a node for each block, and an edge to it from each block that it reads."""
    placed_blocks = list(placements(diagram))
    output = describe(diagram.output_wire) if diagram.output_wire else None
    graph = nx.DiGraph(dt=step_of(diagram), input=diagram.input_name, output=output)
    for placed in placed_blocks:
        certificate = trusted_certificate(placed.block)
        graph.add_node(placed.name, block=placed.block, certificate=certificate)
    for placed in placed_blocks:
        if placed.wire:
            as_typed = describe(placed.wire)
            for source, gain in _gains(placed.wire).items():
                graph.add_edge(source, placed.name, wire=as_typed, gain=gain)
    return graph


def _gains(wire: Sum) -> dict[str, float | None]:
    """Return the factor of each block that a wire reads; None where no one number describes it."""
    factors = defaultdict[str, float](float)
    not_whole: set[str] = set()
    for factor, term in wire:
        if term.block_name is not None:
            factors[term.block_name] += factor
        else:
            not_whole.update(names_in(((factor, term),)))
    return {name: None if name in not_whole else factors[name] for name in names_in(wire)}
