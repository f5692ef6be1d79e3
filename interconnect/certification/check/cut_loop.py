"""A diagram cut open at its choice maps: what every proof starts from."""

import math
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace
from enum import Flag, auto
from functools import cached_property
from math import prod
from typing import Any, NamedTuple, TypeVar

import numpy as np

from nashloop.blocks.choice.softmax import SoftMaxFunction
from nashloop.blocks.core.arrays import EPS, Array, Indices, Sparse
from nashloop.blocks.core.balls import Ball
from nashloop.blocks.core.certificate import Certificate
from nashloop.blocks.core.contract import Block, Description, Realisation
from nashloop.blocks.core.custom import PythonFunction
from nashloop.blocks.core.entries import Entries
from nashloop.blocks.core.errors import WiringError
from nashloop.blocks.core.exact_numbers import Exact
from nashloop.blocks.core.layout import Layout, offsets, owners, tangent_basis
from nashloop.blocks.populations.delta_passive import DeltaCertificate
from nashloop.blocks.sources import ConstantFunction

from ...model.flat import FlatForm
from ...model.flatten import flatten
from ...model.lagged import lagged_network
from ...model.network import Network, Node, channels, length
from ...model.shapes import Placement, UnknownSizeError
from ...model.signals import Output
from ...model.wiring import Wiring, flat_form, placements
from ...numerics.exact_matrix import ExactMatrix
from .claim import RuleNotApplicable, TooLarge
from .exact_network import ExactNetwork
from .score_form import in_scores


@dataclass(frozen=True)
class AnyGame(Block):
    """Closes an open diagram: some monotone game, to which the margin may add any μ."""

    any_size: bool = False

    def realise(self, inputs: Layout, outputs: Layout) -> Realisation:
        return Realisation(output=PythonFunction(np.zeros_like))

    def certificate(self) -> Certificate:
        return Certificate(input_index=0.0, sign=-1, basis="proved", note="any game")

    def self_description(self) -> Description:
        return self._described(role="game")


class Kind(Flag):
    """The kinds of block that a check has to be written for."""

    CHOICE_MAPS = auto()
    POPULATIONS = auto()
    DELAYS = auto()


Made = TypeVar("Made")


class CutLoop:
    """The choice maps, and the blocks that they depend on.

    "Player" here means one simplex of one choice map, in the order of the diagram's blocks.
    Except in ``whole``, a source that is constant from some time on stands as that constant;
    ``settling`` has those times.

    A diagram with no choice map is cut at its δ-passive ``populations``. Except in ``whole``, each
    stands as the map by which it rests, with no state: the soft-max, or at ε = 0 the best reply.
    That is good for rest points, so only a rule that is made for populations may use such a loop.

    Likewise each of the true ``delays`` stands as a lag, which only a rule made for them may see.
    """

    def __init__(self, whole: FlatForm) -> None:
        for name, node in whole.network.nodes.items():
            if node.annealed:
                raise RuleNotApplicable(node.annealed.refusal(name, "no rule covers it"))
        self.whole = whole
        self._made: dict[Hashable, Any] = {}
        self.populations = _populations(whole.network)
        network = lagged_network(whole.network)
        network = _at_rest(network, self.populations) if self.populations else network
        names = [name for name, node in network.nodes.items() if node.choice]
        self.exact_whole = ExactNetwork(network)
        self.exact = self.exact_whole.upstream(names)  # a block that only watches moves no strategy
        self.settling = _settling(self.exact)
        if self.settling:
            settled = _settled(network, self.settling)
            self.exact_whole = ExactNetwork(settled, self.exact_whole.wires)
            self.exact = self.exact_whole.upstream(names)
        self.network = self.exact.network
        self.flat = whole if self.network is whole.network else flatten(self.network)
        self.delays = self.flat.delays
        self.choices = [self.network.nodes[name] for name in names]
        self.functions = [node.choice for node in self.choices if node.choice]
        self.layout: Layout = tuple(size for node in self.choices for size in node.layout)
        self.player = owners(self.layout)
        self.has_choice = np.array(self.layout) > 1
        self.strategies = np.concatenate([channels(node.outputs) for node in self.choices])
        self.scores = np.concatenate([channels(node.inputs) for node in self.choices])
        self.temperatures = np.concatenate([function.temperatures for function in self.functions])
        self.constants = np.concatenate(
            [np.full(len(function.layout), function.constant) for function in self.functions]
        )

    @property
    def kinds(self) -> Kind:
        """Which of those kinds of block the strategies depend on."""
        kinds = Kind.POPULATIONS if self.populations else Kind(0)
        if any(node.name not in self.populations for node in self.choices):
            kinds |= Kind.CHOICE_MAPS
        if self.delays:
            kinds |= Kind.DELAYS
        return kinds

    @property
    def cocoercivity(self) -> Array:
        """Each player's κ in Δx·Δz ≥ κ|Δx|²."""
        return cocoercivity_of(self.constants, self.temperatures)

    def once(self, key: Hashable, make: Callable[[], Made]) -> Made:
        """Return what several rules share, making it on first use."""
        if key not in self._made:
            self._made[key] = make()
        made: Made = self._made[key]
        return made

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_made": {}}  # FLINT's balls do not pickle

    def joined(self, named: dict[str, Array]) -> Array:
        """Return the choice maps' entries end to end."""
        return np.concatenate([named[node.name] for node in self.choices])

    @cached_property
    def tangent(self) -> Sparse:
        """Orthonormal columns that span T, but for rounding; for searches."""
        return tangent_basis(self.layout)

    @cached_property
    def moves(self) -> ExactMatrix:
        """Columns that span T exactly: each moves from a player's first action to another."""
        return moves_from(offsets(self.layout)[:-1], self.player)

    @cached_property
    def scaling(self) -> Array:
        """The square Q for which moves @ Q is nearly orthonormal: the coordinates of the forms."""
        return np.asarray(np.delete(self.tangent.toarray(), offsets(self.layout)[:-1], axis=0))

    def coordinates(self, others: Indices, moves: ExactMatrix | None = None) -> ExactMatrix:
        """Return outputs and states in terms of the `moves`, and then of some of themselves."""
        lead, given = self.moves.shape[1], (moves or self.moves).entries
        own = Entries(others, lead + np.arange(len(others)), np.ones(len(others)))
        entries = Entries.join([given._replace(rows=self.strategies[given.rows]), own])
        return ExactMatrix(entries, self.exact.width, lead + len(others))

    def mass(self, weights: Exact) -> ExactMatrix:
        """Return Σ w_p|Δx_p|² over the `moves`."""
        return self.moves.T @ ExactMatrix.diagonal(weights[self.player]) @ self.moves

    def at_vertices(
        self,
        games: list[Node],
        inputs: ExactMatrix,
        most: int,
        scaling: Array,
        hull: Callable[[Node, Ball], Ball] | None = None,
    ) -> Ball:
        """Return `coordinates` that end in tensor games' outputs, in terms of the others, scaled.

        Such a game has ΔU = JΔx, with J in the hull of DU at the pure profiles, or in the smaller
        ``hull`` made from those. There is a matrix for each choice of vertices. ``inputs`` has
        every input in the same coordinates.
        """
        profiles = prod(prod(node.layout) for node in games)
        if profiles > most:
            raise TooLarge(f"{profiles} pure profiles exceed its limit of {most}")
        size = inputs.shape[1] - sum(length(node.outputs) for node in games)
        scaled, lead = np.eye(size), len(scaling)
        scaled[:lead, :lead] = scaling
        parts = [Ball(scaled[None])]
        for node in games:
            assert node.equations.output is not None
            jacobians = np.concatenate(list(node.equations.output.vertex_jacobians()))
            jacobians = jacobians if hull else np.unique(jacobians, axis=0)
            # A fixed strategy may sum to 1 only within rounding, which scales J as much.
            slopes = Ball(jacobians, 8 * length(node.inputs) * EPS * np.abs(jacobians))
            slopes = hull(node, slopes) if hull else slopes
            parts.append(slopes @ (inputs[node.inputs].ball()[:, :size] @ scaled))
        picks = np.indices([len(part.mid) for part in parts]).reshape(len(parts), -1)
        chosen = [part[pick] for part, pick in zip(parts, picks, strict=True)]
        return Ball.joined(chosen, axis=1)

    @cached_property
    def constant_outputs(self) -> tuple[Indices, Array]:
        """The output channels of the constant sources, and their values."""
        nodes = [node for node in self.network.nodes.values() if node.is_constant]
        maps = [node.equations.output for node in nodes]
        places = [np.zeros(0, np.int64), *(channels(node.outputs) for node in nodes)]
        values = [np.zeros(0), *(function(0.0, np.zeros(0)) for function in maps if function)]
        return np.concatenate(places), np.concatenate(values)

    @cached_property
    def moving(self) -> np.ndarray:
        """Which outputs can differ from rest: not a constant's, nor a lone action's share."""
        moving = np.ones(self.exact.width, dtype=bool)
        moving[self.constant_outputs[0]] = False
        moving[self.strategies] = self.has_choice[self.player]
        return moving

    @cached_property
    def kept_states(self) -> Indices:
        """Where this loop's states stand in the whole diagram's."""
        spans = (channels(self.whole.states[name]) for name in self.flat.states)
        return np.concatenate([np.zeros(0, np.int64), *spans])

    @property
    def player_shapes(self) -> dict[str, tuple[int, ...]]:
        """By choice map, the shape of an array with one value for each of its players."""
        return {node.name: (len(node.layout),) for node in self.choices}

    def per_block(self, values: np.ndarray) -> dict[str, Array]:
        """Split one value for each player by choice map."""
        cuts = np.cumsum([len(node.layout) for node in self.choices])[:-1]
        return dict(zip((node.name for node in self.choices), np.split(values, cuts), strict=True))

    def split_channels(self, values: Array) -> dict[str, Array]:
        """Split one value for each action by choice map."""
        cuts = np.cumsum([sum(node.layout) for node in self.choices])[:-1]
        return dict(zip((node.name for node in self.choices), np.split(values, cuts), strict=True))

    def choose(self, scores: Array) -> Array:
        """Return all players' strategies."""
        parts = zip(self.functions, self.split_channels(scores).values(), strict=True)
        return np.concatenate([function(0.0, own) for function, own in parts])

    def seats(self, rows: ExactMatrix, layout: Layout, slack: float = 2 * EPS) -> Indices | None:
        """Return who plays each of a game's players, or None if its input is not strategies.

        ``rows`` is the input over the stacked outputs. A fixed strategy counts as player −1,
        and may miss a sum of 1 by ``slack``.
        """
        places, columns, gains = rows.entries
        if not np.array_equal(places, np.arange(rows.shape[0])) or (gains != 1).any():
            return None
        player = np.full(rows.shape[1], -2)
        player[self.strategies] = self.player
        value = np.zeros(rows.shape[1])
        player[self.constant_outputs[0]] = -1
        value[self.constant_outputs[0]] = self.constant_outputs[1]
        seat, starts = owners(layout), offsets(layout)[:-1]
        sitter = player[columns[starts]]
        fixed = sitter == -1
        if (sitter == -2).any() or (player[columns] != sitter[seat]).any():
            return None
        moving = ~fixed[seat]
        distinct = len(np.unique(seat[moving] * rows.shape[1] + columns[moving]))
        whole = (np.array(self.layout)[sitter[~fixed]] == np.array(layout)[~fixed]).all()
        misses = [math.fsum([-1.0, *value[columns[seat == k]]]) for k in np.flatnonzero(fixed)]
        on_simplex = (value[columns] >= 0).all() and all(abs(miss) <= slack for miss in misses)
        return sitter if distinct == moving.sum() and whole and on_simplex else None


class Part(NamedTuple):
    nodes: list[Node]
    cyclic: bool


def parts_of(exact: ExactNetwork) -> Iterator[Part]:
    """Yield the feedback loops that remain when no choice map reads its input."""
    nodes = exact.network.nodes
    graph = exact.graph.cut_before([name for name, node in nodes.items() if node.choice])
    for names, cyclic in graph.components():
        yield Part([nodes[name] for name in names], cyclic)


def constant_from(node: Node) -> float | None:
    """Return the time from which a source that varies keeps one value, if there is one."""
    function = node.equations.output
    is_source = not (node.block.has_input or node.equations.states)
    return function.constant_from if function and is_source else None


def _settling(exact: ExactNetwork) -> dict[str, float]:
    """Return the sources that may count as their final values, with their times.

    A witness needs each state at that time to come from some start. It does unless a nonlinear
    loop passes through no choice map, as then a run may escape backwards in time.
    """
    nodes = exact.network.nodes.items()
    times = {name: time for name, node in nodes if (time := constant_from(node)) is not None}
    looped = (node for part in parts_of(exact) if part.cyclic for node in part.nodes)
    return times if times and all(node.equations.linear for node in looped) else {}


def _settled(network: Network, times: dict[str, float]) -> Network:
    nodes = dict(network.nodes)
    for name, time in times.items():
        equations = nodes[name].equations
        assert equations.output is not None
        final = ConstantFunction(equations.output(time, np.zeros(0)))
        nodes[name] = replace(nodes[name], equations=replace(equations, output=final))
    return replace(network, nodes=nodes)


def moves_from(pivots: Indices, player: Indices) -> ExactMatrix:
    """Return a column for each move of weight from a player's pivot to another of its actions."""
    away = pivots[player]
    others = np.flatnonzero(away != np.arange(len(player)))
    return (
        ExactMatrix.picking(others, len(player)) - ExactMatrix.picking(away[others], len(player))
    ).T


def tensor_games(loop: CutLoop) -> list[Node]:
    """Return them, or raise unless all else between strategies and scores is linear."""
    inputs, nodes = loop.exact.linear_part[0], loop.network.nodes.values()
    for node in nodes:
        if not (node.equations.linear or node.choice or node.is_constant) and not (
            node.is_multilinear and loop.seats(inputs[node.inputs], node.layout) is not None
        ):
            raise RuleNotApplicable(
                f"block '{node.name}' is neither linear nor a game of strategies"
            )
    return [node for node in nodes if node.is_multilinear]


def cocoercivity_of(constants: Array, temperatures: Array | float) -> Array:
    """Return each player's κ = cε, rounded down."""
    with np.errstate(over="ignore"):
        product = np.minimum(constants * temperatures, np.finfo(float).max)
    return np.where((constants == 1) | (constants == 2), product, np.nextafter(product, 0))


def _populations(network: Network) -> dict[str, Node]:
    """Return them if there is no choice map, and raise unless they are all δ-passive."""
    if any(node.choice for node in network.nodes.values()):
        return {}
    found = {name: node for name, node in network.nodes.items() if node.population}
    for name, node in found.items():
        if not (node.population and node.population.delta_passive):
            raise RuleNotApplicable(f"block '{name}' has {node.certificate}")
        # Its own certificate is what has a declared protocol tested, and listed as an assumption.
        replaced = not isinstance(node.certificate, DeltaCertificate)
        if replaced or node.block._outdates("certificate"):
            raise RuleNotApplicable(
                f"block '{name}' changes the equations or the certificate of MeanDynamics; "
                "declare a protocol of your own with protocols.delta_passive instead"
            )
    if not found:
        raise RuleNotApplicable(_without_choice_map(network))
    return found


def _at_rest(network: Network, populations: dict[str, Node]) -> Network:
    nodes, size = {}, 0
    for name, node in network.nodes.items():
        equations = node.equations
        if name in populations and node.population:
            temperatures = np.array([own.rest_temperature for own in node.population.delta_passive])
            rest = SoftMaxFunction(node.layout, temperatures)
            equations = Realisation(output=rest, feedthrough=False)
        states = slice(size, size := size + equations.states)
        nodes[name] = replace(node, equations=equations, states=states)
    return replace(network, nodes=nodes, size=size)


def _without_choice_map(network: Network) -> str:
    unknown = [
        f"block '{name}' has no certificate"
        for name, node in network.nodes.items()
        if node.block.has_input and not node.equations.linear and node.certificate.basis == "none"
    ]
    return "; ".join([*unknown[:3], "the diagram has no choice map and no population"])


def closed_form(diagram: Wiring) -> FlatForm:
    """Return the flat form, in scores; an open diagram is first closed by an unnamed game."""
    diagram = in_scores(diagram)
    if diagram._input is None:
        return flat_form(diagram)
    if diagram._output is None:
        raise WiringError("to certify an open diagram, name its strategies with output()")

    def closed(placed: Placement) -> Placement:
        is_port = placed.name == diagram._input
        return replace(placed, block=AnyGame(), wire=diagram._output) if is_port else placed

    placed_blocks = [closed(placed) for placed in placements(diagram)]
    try:
        network = Network.resolve(placed_blocks)
    except UnknownSizeError:
        network = Network.resolve(_with_any_size(placed_blocks, diagram._input))
    try:
        return flatten(network)
    except WiringError as error:
        raise RuleNotApplicable(f"closed by a game, it is not well posed: {error}") from None


def _with_any_size(placed_blocks: list[Placement], port: str) -> list[Placement]:
    """Give each player two actions, which stands for any number if all channels are alike."""
    players = 1
    for placed in placed_blocks:
        description = placed.block.self_description()
        sliced = not all(isinstance(term, Output) for _, term in placed.wire or ())
        if sliced or not description.channels_alike:
            raise UnknownSizeError(
                f"block '{placed.name}' treats channels differently, so the players' sizes "
                f"matter; give them as input('{port}', actions=...)"
            )
        players = max(players, description.players)
    stand_in = AnyGame(any_size=True)
    return [
        replace(placed, block=stand_in, actions=(2,) * players) if placed.name == port else placed
        for placed in placed_blocks
    ]
