"""A diagram with its sizes resolved: the blocks' equations and one matrix of wires.

All blocks' states are stacked in one vector, and so are their inputs and their outputs. A block's
equations are dξ/dt = Aξ + Bu + derivative(ξ, u) and y = Cξ + Du + output(ξ, u), where the two
nonlinear maps are optional.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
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
from nashloop.blocks.core.layout import Layout
from nashloop.blocks.games.game import Game
from nashloop.blocks.populations.shares import ShareDynamics

from .block_graph import BlockGraph
from .shapes import Placement, Shapes
from .signal_shape import Shape
from .terms import Sum, sole_block
from .timebase import check_rounds, common_step


class Arithmetic:
    """How the weights along a wire are multiplied: in floats, unless a subclass does better."""

    def scaled(self, weight: float, values: Array) -> Array:
        """Return weight · values."""
        return weight * values

    def product(self, left: Sparse, right: Entries, width: int) -> Entries:
        """Return left @ right, where ``right`` has ``width`` columns."""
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
    """Whether the user named it as the strategies; None if no diagram around it names any."""
    dt: float = 0.0
    """The time between rounds, or 0. Each node has it, so that no network of nodes can lose it."""

    @property
    def is_discrete(self) -> bool:
        """Whether the block itself is given in rounds, so that its equations depend on ``dt``."""
        return bool(self.block.discrete_dt)

    @cached_property
    def description(self) -> Description:
        return self.block.self_description()

    @cached_property
    def certificate(self) -> Certificate:
        """The block's certificate, as `trusted_certificate` reads it."""
        return trusted_certificate(self.block)

    @cached_property
    def inequalities(self) -> tuple[Inequality, ...]:
        """The block's inequalities. Those from a user's class are declared, whatever they say."""
        stated = self.block.inequalities()
        if _is_our_method(self.block.inequalities):
            # A user's subclass may have changed the equations that ours were proved for.
            return () if self.block.invalidates_inherited("inequalities") else tuple(stated)
        if not (isinstance(stated, Sequence) and all(isinstance(i, Inequality) for i in stated)):
            raise BlockError(
                f"block '{self.name}': inequalities() must return a list of Inequality; "
                f"got {stated!r:.60}"
            )
        return tuple(replace(inequality, basis="declared") for inequality in stated)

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
        return not self.equations.states and self.block.diagram_role == "game"

    @property
    def game(self) -> Game | None:
        """The game that the block plays, if it names one and keeps its split into players."""
        game: Game | None = getattr(self.block, "game", None) if self.is_game else None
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
        """Whether the block is a source that never changes."""
        return self.sole_map is not None and self.sole_map.is_constant

    @property
    def is_multilinear(self) -> bool:
        """Whether the block is a multilinear map; in a game's block, the map of that very game."""
        function = self.sole_map
        if function is None or not function.multilinear:
            return False
        return not self.is_game or (self.game is not None and self.game.payoff_map is function)

    @property
    def is_gain(self) -> bool:
        """Whether the block is y = Du."""
        return self.equations.linear and not self.equations.states


def trusted_certificate(block: Block) -> Certificate:
    """Return a block's certificate. One from a user's class is never more than declared.

    A user may return the certificate of one of our blocks, which is a subclass that knows more.
    Only the plain fields of that are kept.
    """
    certificate = block.certificate()
    if _is_our_method(block.certificate):
        return certificate
    claims = {field.name: getattr(certificate, field.name) for field in fields(Certificate)}
    if certificate.basis == "proved":
        claims["basis"] = "declared"
    return Certificate(**claims)


def _is_our_method(method: object) -> bool:
    return getattr(method, "__module__", "").startswith("nashloop.")


def length(span: slice) -> int:
    """Return the number of channels in a slice."""
    return int(span.stop - span.start)


def channels(span: slice) -> Indices:
    """Return the channels of a slice."""
    return np.arange(span.start, span.stop, dtype=np.int64)


def following(span: slice, count: int) -> slice:
    """Return the slice of so many channels that comes right after this one."""
    return slice(span.stop, span.stop + count)


@dataclass(frozen=True)
class _WireReader:
    """Writes sums as rows over the stacked outputs; it is the `WireReader` that terms ask."""

    nodes: dict[str, Node]
    shapes: Shapes
    arithmetic: Arithmetic

    def first_column(self, name: str) -> int:
        return int(self.nodes[name].outputs.start)

    def shape(self, wire: Sum) -> Shape:
        return self.shapes.of_wire(wire)

    def rows(self, wire: Sum, wanted: Indices) -> Entries:
        parts = []
        for weight, term in wire:
            rows, columns, values = term.rows(wanted, self)
            parts.append(Entries(rows, columns, self.arithmetic.scaled(weight, values)))
        return Entries.join(parts)

    def product(self, matrix: Sparse, rows: Entries) -> Entries:
        width = int(rows.columns.max(initial=0)) + 1
        return self.arithmetic.product(matrix, rows, width)


@dataclass(frozen=True, eq=False)
class Wires:
    """The wires as they were written, between blocks that have their places."""

    placements: Sequence[Placement]
    nodes: dict[str, Node]
    shapes: Shapes

    def entries(self, arithmetic: Arithmetic) -> Entries:
        """Return the entries from outputs to inputs, with products taken in the given way."""
        reader = _WireReader(self.nodes, self.shapes, arithmetic)
        parts = []
        for placed in self.placements:
            span = self.nodes[placed.name].inputs
            rows = reader.rows(placed.wire or (), np.arange(length(span)))
            parts.append(rows.shifted(span.start, 0))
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
    """The number of states."""

    @property
    def wires(self) -> Sparse:
        """The matrix from the stacked outputs to the stacked inputs."""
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
        """Infer the sizes, and ask each block for its equations at those."""
        shapes = Shapes(placements)
        placements = shapes.placements
        blocks = [(placed.name, placed.block, placed.step) for placed in placements]
        dt = common_step(blocks)
        nodes: dict[str, Node] = {}
        states = inputs = outputs = slice(0, 0)
        for placed in placements:
            layout = shapes.of_output(placed.name).layout
            input_layout = shapes.of_input(placed.name).layout if placed.wire else ()
            equations = _equations(placed, input_layout, layout, dt)
            states = following(states, equations.states)
            inputs = following(inputs, sum(input_layout))
            outputs = following(outputs, sum(layout))
            nodes[placed.name] = Node(
                placed.name,
                placed.block,
                equations,
                input_layout,
                layout,
                states,
                inputs,
                outputs,
                placed.is_strategy,
                dt,
            )
        for placed in placements:
            _check_action_sets(placed, nodes)
        if dt:
            check_rounds(blocks, {name: node.equations for name, node in nodes.items()})
        return cls(nodes, Wires(placements, nodes, shapes), states.stop)

    def stacked(
        self,
        matrix: Literal["A", "B", "C", "D"],
        nodes: Sequence[Node] | None = None,
        *,
        exact: bool = False,
    ) -> Entries:
        """Return the block-diagonal matrix of the blocks' A, B, C or D; with ``nodes``, of those.

        With ``exact``, a block whose floats are rounded gives its unrounded equations instead.
        """
        parts = []
        for node in self.nodes.values() if nodes is None else nodes:
            equations = node.equations
            if exact and equations.exact:
                equations = equations.exact
            rows = node.states if matrix in "AB" else node.outputs
            columns = node.states if matrix in "AC" else node.inputs
            parts.append(getattr(equations, matrix).shifted(rows.start, columns.start))
        return Entries.join(parts)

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
        """Return which block reads which, if these are the entries from outputs to inputs."""
        sources = self.owners("outputs")[wires.columns]
        readers = self.owners("inputs")[wires.rows]
        return BlockGraph(list(self.nodes), sources, readers)


def _equations(placed: Placement, input_layout: Layout, layout: Layout, dt: float) -> Realisation:
    """Return a block's equations at these sizes, or name it in the error."""
    try:
        equations = placed.block.realise(input_layout, layout)
        return placed.block.equations_in_rounds(equations, dt) if dt else equations
    except BlockError as error:
        raise BlockError(f"block '{placed.name}': {error}") from None


def _check_action_sets(placed: Placement, nodes: dict[str, Node]) -> None:
    """Raise if a game with boxes or masses is wired straight to players of another kind or mass."""
    source = sole_block(placed.wire or ())
    if source is None:
        return
    chooser, game = nodes[source], nodes[placed.name]
    if not ((chooser.starting_choice or chooser.population) and game.game):
        return
    wanted, chosen = game.action_sets, chooser.action_sets
    if wanted.are_shares:
        return
    differs = wanted.masses != chosen.masses
    if differs.any():
        player = int(differs.argmax())
        raise WiringError(
            f"player {player} of the game '{game.name}' has {wanted.players[player]!r:.80}, but "
            f"block '{chooser.name}' chooses from {chosen.players[player]!r:.80}; use "
            "MirrorMap(game.action_sets), or multiply shares by their masses with a Gain"
        )


def game_of(network: Network, name: str) -> Game | None:
    """Return the one game whose actions a signal's channels stand for, if there is one."""
    layout = network.nodes[name].layout
    matching = [game for game in network.games.values() if game.actions == layout]
    agree = len({(game.players, game.labels) for game in matching}) == 1
    return matching[0] if agree else None


def channel_labels(network: Network, name: str, most: int | None = None) -> list[tuple[str, str]]:
    """Return (player, action) for each channel of a signal; numbers from 0 where unnamed."""
    game = game_of(network, name)
    labels: list[tuple[str, str]] = []
    for player, size in enumerate(network.nodes[name].layout):
        player_name = game.players[player] if game and game.players else ""
        for action in range(size):
            if len(labels) == most:
                return labels
            action_name = game.labels[player][action] if game and game.labels else ""
            labels.append((player_name or f"player {player}", action_name or str(action)))
    return labels
