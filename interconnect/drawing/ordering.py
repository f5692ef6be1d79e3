"""Laying out a diagram's picture: each part on the forward path or the way back, and where.

A part is one symbol of the picture: a block, or a junction such as a sum. A ring is a strongly
connected set of parts. A lane orders the parts of one column from top to bottom. It is a path in a
tree that grows against the flow: each branch at a junction adds a number, and each feedback path
hangs below the lowest lane that it encloses. Lanes compare as tuples.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TypeAlias

import networkx as nx

from .symbol_graph import Part

Lane: TypeAlias = tuple[int, ...]
_BELOW = 10**9  # in a lane, this comes after every branch


@dataclass(frozen=True)
class Flow:
    """The parts, an edge for each wire, and the columns. Forward parts face right, others left."""

    parts: list[Part]
    graph: nx.DiGraph
    forward: set[Part]
    column: dict[Part, int]

    def follows(self, source: Part, reader: Part) -> bool:
        """Return whether a wire runs on in the direction that both its ends face."""
        step = self.column[reader] - self.column[source]
        if reader in self.forward:
            return source in self.forward and step > 0
        return source not in self.forward and step < 0


def flow_of(parts: list[Part]) -> Flow:
    """Put the learners on the forward path, and the games and other feedback on the way back."""
    graph = nx.DiGraph()
    graph.add_nodes_from(parts)
    graph.add_edges_from((s, part) for part in parts for s in part.sources if s is not part)
    looped = {part for ring in _cyclic_components(graph) for part in ring}
    games = [p for p in parts if p in looped and p.holds("game") and not p.holds("choice")]
    if len(games) == len(looped):  # something has to go forward
        games = []
    opened = graph.copy()
    opened.remove_nodes_from(games)
    forward = set(opened)
    onward = opened.copy()  # the wires that are no feedback
    for ring in _cyclic_components(opened):
        members = [part for part in parts if part in ring]
        inside = _without_feedback(graph, members)
        onward.remove_edges_from(opened.subgraph(ring).edges - inside.edges)
        exits = [p for p in members if p.holds("choice") or not ring.issuperset(graph[p])]
        exits = exits or [part for part in members if part.kind == "block"]
        if exits:  # what leads to none of them is on the way back
            forward -= ring.difference(exits, *(nx.ancestors(inside, part) for part in exits))
    column = _forward_columns(onward.subgraph(forward))
    column |= _return_columns(graph, [part for part in parts if part not in forward], column)
    used = {value: k for k, value in enumerate(sorted(set(column.values())))}
    return Flow(parts, graph, forward, {part: used[column[part]] for part in parts})


def _cyclic_components(graph: nx.DiGraph) -> list[set[Part]]:
    return [ring for ring in nx.strongly_connected_components(graph) if len(ring) > 1]


def _without_feedback(graph: nx.DiGraph, members: list[Part]) -> nx.DiGraph:
    """Return a ring's graph without the edges that are drawn as feedback.

    Count, for each part, the fewest choice maps on a way to it from where signals enter the ring.
    An edge along which that count falls is feedback, so a loop is cut after its choice map. Any
    cycle that is left is cut where a search from those entries closes it.
    """
    inside = _among(graph, members)
    ring = set(members)
    entries = [part for part in members if not ring.issuperset(part.sources)]
    if not entries:
        sums = [part for part in members if part.kind == "sum"]
        entries = (sums or members)[:1]
    cost = {part: int(part.holds("choice")) for part in members}
    choices_before = nx.multi_source_dijkstra_path_length(
        inside, entries, weight=lambda source, *_: cost[source]
    )
    feedback = [
        (source, reader)
        for source, reader in inside.edges
        if choices_before[source] + cost[source] > choices_before[reader]
    ]
    inside.remove_edges_from(feedback)
    return _acyclic(inside, entries + members)


def _among(graph: nx.DiGraph, members: list[Part]) -> nx.DiGraph:
    """Return a subgraph in the members' order; networkx's own may be in any."""
    inside = nx.DiGraph()
    inside.add_nodes_from(members)
    inside.add_edges_from((s, reader) for s in members for reader in graph[s] if reader in inside)
    return inside


def _acyclic(graph: nx.DiGraph, starts: Iterable[Part]) -> nx.DiGraph:
    """Remove the edges that a depth-first search finds to point back."""
    root = object()
    graph.add_node(root)
    graph.add_edges_from((root, start) for start in starts)
    finished = {part: k for k, part in enumerate(nx.dfs_postorder_nodes(graph, root))}
    graph.remove_node(root)
    graph.remove_edges_from([(s, r) for s, r in graph.edges if finished[s] < finished[r]])
    return graph


def _forward_columns(onward: nx.DiGraph) -> dict[Part, int]:
    """Put each part right of all its sources, and as near to its readers as it can be."""
    order = list(nx.topological_sort(onward))
    column: dict[Part, int] = {}
    for part in order:
        column[part] = max((column[source] + 1 for source in onward.pred[part]), default=0)
    for part in reversed(order):  # close up on the readers, so that wires stay short
        if onward[part] and part.kind != "pick":
            column[part] = min(column[reader] - 1 for reader in onward[part])
    return column


def _return_columns(
    graph: nx.DiGraph, parts: list[Part], forward: dict[Part, int]
) -> dict[Part, int]:
    """Return the columns of the parts on the way back, given those of the ``forward`` ones.

    Each is midway between the leftmost and the rightmost column that its wires allow.
    """
    back = _acyclic(_among(graph, parts), parts)
    order = list(nx.topological_sort(back))
    right: dict[Part, int] = {}
    left: dict[Part, int] = {}
    for part in order:
        sources = [source for source in graph.pred[part] if source in forward]
        bounds = [forward[s] - 1 if s.kind == "stack" else forward[s] for s in sources]
        right[part] = min(bounds + [right[s] - 1 for s in back.pred[part]], default=0)
    for part in reversed(order):
        readers = [reader for reader in graph[part] if reader in forward]
        bounds = [forward[r] if r.kind == "block" else forward[r] + 1 for r in readers]
        left[part] = max(bounds + [left[r] + 1 for r in back[part]], default=0)
    return {part: math.floor((left[part] + right[part]) / 2) for part in parts}


class Lanes:
    """The lane of each part, and of the wire to each of its ports."""

    def __init__(self, flow: Flow) -> None:
        self._flow = flow
        self.of_part: dict[Part, Lane] = {}
        self.of_wire: dict[tuple[Part, int], Lane] = {}
        self._feedback: list[tuple[Part, int]] = []
        for k, part in enumerate(flow.parts):  # each end of the forward path is a root
            if part in flow.forward and not any(flow.follows(part, r) for r in flow.graph[part]):
                self._grow(part, (k,))
        # Growing those trees has listed the feedback wires. Each gets a lane below all that it
        # encloses, and the lowest goes first, so that it takes the parts that several share.
        wire_in_lane = {(*self._beneath(*wire), k): wire for k, wire in enumerate(self._feedback)}
        for lane, (part, port) in sorted(wire_in_lane.items(), reverse=True):
            source = part.sources[port]
            self._grow(source, lane)
            is_bare_wire = source in flow.forward  # else it follows the block that it comes from
            self.of_wire[part, port] = lane if is_bare_wire else self.of_part[source]
        for k, part in enumerate(flow.parts):  # whatever is left goes at the bottom
            self._grow(part, (_BELOW, k))

    def side(self, part: Part, port: int) -> int:
        """Return where a wire enters: 0 head on, and at a junction also 1 below or -1 above."""
        if not part.is_junction or len(part.inputs) < 2:
            return 0
        claims = [self._claim_to_head_on(source, part) for source in part.sources]
        if port == claims.index(max(claims)):
            return 0
        source, forward = part.sources[port], self._flow.forward
        drops_to_way_back = source in forward and part not in forward
        return -1 if not source.inputs or drops_to_way_back else 1

    def _claim_to_head_on(self, source: Part, junction: Part) -> tuple[bool, bool, int]:
        """Rank a wire by whether it runs with the flow, is from no mere source, and is near."""
        flow = self._flow
        follows = flow.follows(source, junction)
        carries_signal = bool(source.inputs) or source.kind == "input"
        direction = 1 if junction in flow.forward else -1
        nearness = direction * flow.column[source] if follows else 0
        return follows, carries_signal, nearness

    def _grow(self, root: Part, lane: Lane) -> None:
        """Give lanes to a part and all that flows into it, and note the feedback wires met."""
        waiting = [(root, lane)]
        while waiting:
            part, lane = waiting.pop()
            if part in self.of_part:
                continue
            self.of_part[part] = lane
            for port in sorted(range(len(part.inputs)), key=lambda k: (not self.side(part, k), -k)):
                source = part.sources[port]
                follows = self._flow.follows(source, part)
                if part in self._flow.forward and not follows:
                    self._feedback.append((part, port))
                    continue
                branch = self.side(part, port) if part.is_junction else port
                self.of_wire[part, port] = (*lane, branch) if len(part.inputs) > 1 else lane
                if follows:
                    waiting.append((source, self.of_wire[part, port]))

    def _beneath(self, part: Part, port: int) -> Lane:
        """Return a lane for a feedback path: under what it encloses, and under shorter ones."""
        flow = self._flow
        back = nx.subgraph_view(flow.graph, filter_edge=lambda _, end: end not in flow.forward)
        taps = _upstream(part.sources[port], back) & flow.forward  # where the feedback begins
        onward = nx.subgraph_view(flow.graph, filter_edge=flow.follows)
        enclosed = {part}.union(*(_upstream(tap, onward) for tap in taps))
        enclosed = {other for other in enclosed if flow.column[other] >= flow.column[part]}
        span = max(flow.column[other] for other in enclosed) - flow.column[part]
        lowest = max((*self.of_part[other], _BELOW) for other in enclosed)
        return (*lowest, span, self.side(part, port) == 0)


def _upstream(part: Part, graph: nx.DiGraph) -> set[Part]:
    return {part, *nx.ancestors(graph, part)}
