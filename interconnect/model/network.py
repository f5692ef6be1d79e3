"""A diagram with its sizes resolved: the blocks' equations and one matrix of wires."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from itertools import islice
from typing import Literal, cast

import numpy as np

from nashloop.blocks.choice.annealing import AnnealedChoice
from nashloop.blocks.choice.choice_map import ChoiceFunction
from nashloop.blocks.core.action_sets import ActionSets
from nashloop.blocks.core.arrays import Array, Indices, Sparse
from nashloop.blocks.core.certificate import Certificate
from nashloop.blocks.core.contract import Block, Description, Map, Realisation
from nashloop.blocks.core.entries import Entries
from nashloop.blocks.core.errors import BlockError, WiringError
from nashloop.blocks.core.inequality import Inequality
from nashloop.blocks.core.layout import Layout, offsets
from nashloop.blocks.games.game import Game
from nashloop.blocks.populations.shares import ShareDynamics

from .block_graph import BlockGraph
from .shapes import Placement, Shapes
from .signals import Mapped, Output, Product, Stack, Sum
from .timebase import check_rounds, common_step


class Arithmetic:
    """How the weights along a wire are multiplied: in floats, unless a subclass does better."""

    def scaled(self, weight: float, values: Array) -> Array:
        return weight * values

    def product(self, left: Sparse, right: Entries, width: int) -> Entries:
        return Entries.of(left @ right.matrix(left.shape[1], width))


@dataclass(frozen=True, eq=False)
class Node:
    """One block, and its place in the stacked states, inputs and outputs."""

    name: str
    block: Block
    equations: Realisation
    input_layout: Layout
    layout: Layout
    states: slice
    inputs: slice
    outputs: slice
    is_strategy: bool | None = None
    """As in its `Placement`."""
    dt: float = 0.0
    """The diagram's. Each node has it, so that no network made from nodes can lose it."""

    @property
    def is_discrete(self) -> bool:
        """Whether the block itself is given in rounds, so that its equations depend on ``dt``."""
        return bool(self.block.discrete_dt)

    @cached_property
    def description(self) -> Description:
        return self.block.self_description()

    @cached_property
    def certificate(self) -> Certificate:
        """The block's certificate. What a user's class returns is declared, whatever it says.

        It may be borrowed from one of our blocks, of which more is known than its indices.
        """
        own = self.block.certificate()
        if getattr(self.block.certificate, "__module__", "").startswith("nashloop."):
            return own
        claims = {field.name: getattr(own, field.name) for field in fields(Certificate)}
        claims["basis"] = "declared" if own.basis == "proved" else own.basis
        return Certificate(**claims)

    @cached_property
    def inequalities(self) -> tuple[Inequality, ...]:
        """The block's inequalities. Those from a user's class are declared, whatever they say."""
        given = self.block.inequalities()
        if getattr(self.block.inequalities, "__module__", "").startswith("nashloop."):
            return () if self.block.invalidates_inherited("inequalities") else tuple(given)
        if not (isinstance(given, Sequence) and all(isinstance(i, Inequality) for i in given)):
            raise BlockError(
                f"block '{self.name}': inequalities() must return a list of Inequality; "
                f"got {given!r:.60}"
            )
        return tuple(replace(inequality, basis="declared") for inequality in given)

    @property
    def declares_potential(self) -> bool:
        """Internal: whether it is a game with a potential that has to be taken on trust."""
        return bool(
            self.game and self.game.declares_potential and self.certificate.basis != "proved"
        )

    @property
    def choice(self) -> ChoiceFunction | None:
        """The block's choice map, if it is one at a fixed temperature."""
        function = self.equations.output
        return function if isinstance(function, ChoiceFunction) else None

    @property
    def annealed(self) -> AnnealedChoice | None:
        """The block's choice map, if its temperature follows a schedule."""
        function = self.equations.output
        return cast(AnnealedChoice, function) if function and function.anneals else None

    @property
    def starting_choice(self) -> ChoiceFunction | None:
        """The block's choice map of either kind, as it is at t = 0. No proof may read this."""
        return self.annealed.start if self.annealed else self.choice

    @property
    def population(self) -> ShareDynamics | None:
        """The block's dynamics, if its state is the strategies."""
        function = self.equations.derivative
        return function if isinstance(function, ShareDynamics) else None

    @property
    def holds_beliefs(self) -> bool:
        """Whether the block is a linear filter whose state must start on the simplices."""
        return self.equations.linear and self.equations.start is not None

    @property
    def passes_at_once(self) -> bool:
        """Whether the block's output reads its present input."""
        equations = self.equations
        if equations.output and equations.feedthrough:
            return True
        return bool((equations.channel or equations).D.values.any())

    @property
    def is_game(self) -> bool:
        # Describing every filter of a large diagram would take long.
        return not self.equations.states and self.description.role == "game"

    @property
    def game(self) -> Game | None:
        """The game that the block plays, if it names one and keeps its split into players."""
        game: Game | None = self.description.parameters.get("game") if self.is_game else None
        return game if game and game.actions == self.layout else None

    @cached_property
    def action_sets(self) -> ActionSets:
        """The sets of a choice map's output or a game's input; for any other, mixed strategies."""
        if choice := self.starting_choice:
            return choice.sets
        return self.game.joint_action_sets if self.game else ActionSets.simplices(self.layout)

    @property
    def sole_map(self) -> Map | None:
        """The output map, if the block adds nothing to it; only then do its facts hold here."""
        equations = self.equations
        adds = equations.output and (equations.states or equations.D.values.any())
        return None if adds else equations.output

    @property
    def is_constant(self) -> bool:
        return self.sole_map is not None and self.sole_map.is_constant

    @property
    def is_multilinear(self) -> bool:
        """Whether the block is a multilinear map; if it is a game, that game's own."""
        if (function := self.sole_map) is None or not function.multilinear:
            return False
        return not self.is_game or (self.game is not None and self.game.payoff_map is function)

    @property
    def is_gain(self) -> bool:
        return self.equations.linear and not self.equations.states


def length(span: slice) -> int:
    """Return the number of channels in a slice."""
    return int(span.stop - span.start)


def channels(span: slice) -> Indices:
    """Return the channels of a slice."""
    return np.arange(span.start, span.stop, dtype=np.int64)


@dataclass(frozen=True, eq=False)
class Wires:
    """The wires as they were written, between blocks that have their places."""

    placements: Sequence[Placement]
    nodes: dict[str, Node]
    shapes: Shapes

    def entries(self, arithmetic: Arithmetic) -> Entries:
        """Return the entries from outputs to inputs, with products taken in the given way."""
        parts = []
        for placed in self.placements:
            span = self.nodes[placed.name].inputs
            wanted = np.arange(length(span))
            wire = _entries(placed.wire or (), wanted, self.nodes, self.shapes, arithmetic)
            parts.append(wire.shifted(span.start, 0))
        return Entries.join(parts)

    @cached_property
    def matrix(self) -> Sparse:
        last = self.nodes[self.placements[-1].name]
        return self.entries(Arithmetic()).matrix(last.inputs.stop, last.outputs.stop)


@dataclass(frozen=True, eq=False)
class Network:
    """Blocks side by side, closed by inputs = wires @ outputs."""

    nodes: dict[str, Node]
    written: Wires | Sparse
    """The wires, or only their matrix."""
    size: int

    @property
    def wires(self) -> Sparse:
        return self.written.matrix if isinstance(self.written, Wires) else self.written

    @cached_property
    def dt(self) -> float:
        """The time between rounds, or 0 in continuous time. In rounds, ξ⁺ = ξ + dt·dξ/dt."""
        return max((node.dt for node in self.nodes.values()), default=0.0)

    @property
    def output_count(self) -> int:
        return sum(length(node.outputs) for node in self.nodes.values())

    @classmethod
    def resolve(cls, placements: Sequence[Placement]) -> "Network":
        """Infer the sizes, and realise each block."""
        shapes = Shapes(placements)
        placements = shapes.placements
        blocks = [(placed.name, placed.block, placed.step) for placed in placements]
        dt = common_step(blocks)
        nodes: dict[str, Node] = {}
        states = inputs = outputs = 0
        for placed in placements:
            layout = shapes.of_output(placed.name).layout
            input_layout = shapes.of_input(placed.name).layout if placed.wire else ()
            try:
                equations = placed.block.realise(input_layout, layout)
                equations = placed.block.equations_in_rounds(equations, dt) if dt else equations
            except BlockError as error:
                raise BlockError(f"block '{placed.name}': {error}") from None
            spans = (
                slice(states, states := states + equations.states),
                slice(inputs, inputs := inputs + sum(input_layout)),
                slice(outputs, outputs := outputs + sum(layout)),
            )
            nodes[placed.name] = Node(
                placed.name,
                placed.block,
                equations,
                input_layout,
                layout,
                *spans,
                placed.is_strategy,
                dt,
            )
        for placed in placements:
            _check_action_sets(placed, nodes)
        if dt:
            check_rounds(blocks, {name: node.equations for name, node in nodes.items()})
        return cls(nodes, Wires(placements, nodes, shapes), states)

    def stacked(
        self,
        matrix: Literal["A", "B", "C", "D"],
        nodes: Sequence[Node] | None = None,
        *,
        exact: bool = False,
    ) -> Entries:
        """Return the blocks' A, B, C or D side by side; with ``nodes``, only theirs."""
        return Entries.join(
            getattr((exact and node.equations.exact) or node.equations, matrix).shifted(
                (node.states if matrix in "AB" else node.outputs).start,
                (node.states if matrix in "AC" else node.inputs).start,
            )
            for node in (self.nodes.values() if nodes is None else nodes)
        )

    def owners(self, kind: Literal["states", "inputs", "outputs"]) -> Indices:
        """Return the number of the block that each stacked channel belongs to."""
        sizes = [length(getattr(node, kind)) for node in self.nodes.values()]
        return np.repeat(np.arange(len(sizes), dtype=np.int64), sizes)

    @cached_property
    def games(self) -> dict[str, Game]:
        """The games, by their blocks' names."""
        return {name: game for name, node in self.nodes.items() if (game := node.game)}

    @cached_property
    def graph(self) -> BlockGraph:
        """An edge from each block to each block that reads it."""
        return self.graph_of(Entries.of(self.wires))

    def graph_of(self, wires: Entries) -> BlockGraph:
        """Return that graph for these wires."""
        ends = self.owners("outputs")[wires.columns], self.owners("inputs")[wires.rows]
        return BlockGraph(list(self.nodes), *ends)


def _check_action_sets(placed: Placement, nodes: dict[str, Node]) -> None:
    """Raise if a game with boxes or masses is wired straight to players of another kind or mass."""
    weight, term = placed.wire[0] if placed.wire and len(placed.wire) == 1 else (0, None)
    if weight != 1 or not isinstance(term, Output):
        return
    chooser, game = nodes[term.name], nodes[placed.name]
    if not ((chooser.starting_choice or chooser.population) and game.game):
        return
    wanted, given = game.action_sets, chooser.action_sets
    if not wanted.are_shares and (differs := wanted.masses != given.masses).any():
        player = int(differs.argmax())
        raise WiringError(
            f"player {player} of the game '{game.name}' has {wanted.players[player]!r:.80}, but "
            f"block '{chooser.name}' chooses from {given.players[player]!r:.80}; use "
            "MirrorMap(game.action_sets), or multiply shares by their masses with a Gain"
        )


def _entries(
    wire: Sum, wanted: Indices, nodes: dict[str, Node], shapes: Shapes, arithmetic: Arithmetic
) -> Entries:
    """Return the wanted channels of a wire as rows over the stacked outputs.

    Asking only for what is wanted keeps ``u.player(p)`` cheap in a game of many players.
    """
    parts = []
    for weight, term in wire:
        if isinstance(term, Output):
            columns = nodes[term.name].outputs.start + wanted
            found = Entries(np.arange(len(wanted)), columns, np.ones(len(wanted)))
        elif isinstance(term, Stack):
            found = _stack_entries(term, wanted, nodes, shapes, arithmetic)
        elif isinstance(term, Mapped):
            rows = term.matrix[wanted]
            read = np.unique(rows.indices).astype(np.int64)
            inner = _entries(term.whole, read, nodes, shapes, arithmetic)
            found = arithmetic.product(rows[:, read], inner, int(inner.columns.max(initial=0)) + 1)
        else:
            assert not isinstance(term, Product)
            found = _entries(term.whole, shapes.positions(term)[wanted], nodes, shapes, arithmetic)
        parts.append(Entries(found.rows, found.columns, arithmetic.scaled(weight, found.values)))
    return Entries.join(parts)


def _stack_entries(
    term: Stack, wanted: Indices, nodes: dict[str, Node], shapes: Shapes, arithmetic: Arithmetic
) -> Entries:
    starts = offsets(tuple(shapes.of_wire(part).size or 0 for part in term.parts))
    order = np.argsort(wanted, kind="stable")
    cuts = np.searchsorted(wanted[order], starts)
    parts = []
    for k in np.flatnonzero(np.diff(cuts)):
        rows = order[cuts[k] : cuts[k + 1]]
        found = _entries(term.parts[k], wanted[rows] - starts[k], nodes, shapes, arithmetic)
        parts.append(Entries(rows[found.rows], found.columns, found.values))
    return Entries.join(parts)


def game_of(network: Network, name: str) -> Game | None:
    """Return the one game whose actions a signal's channels stand for, if there is one."""
    layout = network.nodes[name].layout
    matching = [game for game in network.games.values() if game.actions == layout]
    agree = len({(game.players, game.labels) for game in matching}) == 1
    return matching[0] if agree else None


def channel_labels(network: Network, name: str, most: int | None = None) -> list[tuple[str, str]]:
    """Return (player, action) for each channel of a signal; numbers from 0 where unnamed."""
    game = game_of(network, name)
    labels = (
        (
            (game.players[p] if game and game.players else "") or f"player {p}",
            (game.labels[p][i] if game and game.labels else "") or str(i),
        )
        for p, size in enumerate(network.nodes[name].layout)
        for i in range(size)
    )
    return list(islice(labels, most))
