"""A diagram cut open at its choice maps and populations: what every proof starts from.

Words of ours, which the whole checker uses:

- A *chooser* is a block that puts out strategies: a choice map or a δ-passive population.
- A *player* is one simplex of one chooser. Players are numbered in the order of the blocks.
- A *move* is a difference of two of a player's pure strategies. The moves from each player's first
  action span T, the tangent space of the simplices, so Δx is a combination of them.
- A *seat* is one of a game's own players. The wiring says which player of the loop takes it.
- A *watcher* is a block on which no strategy depends.
"""

import math
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import replace
from enum import Flag, auto
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from nashloop.blocks.core.arrays import EPS, Array, Indices, Sparse
from nashloop.blocks.core.contract import Realisation
from nashloop.blocks.core.entries import Entries
from nashloop.blocks.core.errors import WiringError
from nashloop.blocks.core.exact_numbers import Exact, rationals
from nashloop.blocks.core.layout import Layout, offsets, owners, tangent_basis
from nashloop.blocks.games.any_game import AnyGame, is_class
from nashloop.blocks.populations.delta_passive import DeltaCertificate

from ...model.flat import FlatForm
from ...model.flatten import flatten
from ...model.network import Network, Node, channels, length
from ...model.shapes import Placement
from ...model.wiring import Wiring, classes_of_games, fingerprinted, flat_form, placements
from ...numerics.exact_matrix import ExactMatrix
from .amounts import Amounts, stays_within
from .any_size import with_sizes
from .claim import RuleNotApplicable
from .exact_network import ExactNetwork
from .reductions.score_form import in_scores
from .reductions.settling import settled, settling_times
from .reductions.stand_ins import rest_choice, with_stand_ins
from .reductions.unit_simplices import RecodedChoice, needs_recoding, on_unit_simplices


class Kind(Flag):
    """The kinds of block that a check has to be written for."""

    CHOICE_MAPS = auto()
    POPULATIONS = auto()
    DELAYS = auto()
    ROUNDS = auto()
    CLASSES = auto()


Made = TypeVar("Made")
_FIXED_STRATEGY, _NOBODY = -1, -2  # what else than a player may feed a seat


class CutLoop:
    """The choosers of a diagram, and the blocks that they depend on.

    Attributes
    ----------
    diagram_flat
        The flat form that was given.
    exact, network, upstream_flat
        The blocks that the strategies depend on, with their true equations. Only a source that is
        constant from some time on stands as that constant; ``settling`` has those times.
    exact_with_watchers
        The same, with the blocks that move no strategy too.
    idle
        The blocks that stand as wires, for which `idle_blocks` vouches; with each, the blocks whose
        Python code was trusted for that.
    amounts
        If boxes or masses were written as unit simplices, the way back to the user's strategies.
    classes, any_size
        Each `AnyGame` but the one that closes an open diagram; and whether two actions a player
        stand for any size there, so that a check may use only what carries over.
    choices, functions
        The choosers, and each one's choice map; for a population, the map by which it rests.
    layout, has_choice, temperatures, constants
        For each player: its number of actions, whether that exceeds 1, its ε, and the c in
        Δx·Δz ≥ cε|Δx|².
    player_of_action, strategies, scores
        For each action: its player, and where its share stands among the network's outputs and
        its score among the inputs.
    """

    def __init__(
        self, flat: FlatForm, *, at_populations: bool = True, idle: Mapping[str, Sequence[str]] = {}
    ) -> None:
        _refuse_uncovered_choosers(flat)
        nodes = flat.network.nodes
        self.diagram_flat, self.dt = flat, flat.dt
        self._made: dict[Hashable, Any] = {}
        self.classes = {
            name: node.block
            for name, node in nodes.items()
            if is_class(node.block) and not node.block.closes_open_diagram
        }
        self.any_size = any(games.covers_any_size for games in self.classes.values())
        populations = _populations(flat.network) if at_populations else []
        choosers = [name for name, node in nodes.items() if node.choice or name in populations]
        self.idle = dict(idle)
        self._reduce(choosers)
        nodes = self.network.nodes
        self.choices = [nodes[name] for name in choosers]
        self.populations = {name: nodes[name] for name in populations}
        self.delays = {name: time for name, time in flat.delays.items() if name in nodes}
        self.functions = [node.choice or rest_choice(node) for node in self.choices]
        self.layout: Layout = tuple(size for node in self.choices for size in node.layout)
        self.player_of_action = owners(self.layout)
        self.has_choice = np.array(self.layout) > 1
        self.strategies = np.concatenate([channels(node.outputs) for node in self.choices])
        self.scores = np.concatenate([channels(node.inputs) for node in self.choices])
        self.temperatures = np.concatenate([function.temperatures for function in self.functions])
        self.constants = np.concatenate(
            [np.full(len(function.layout), function.constant) for function in self.functions]
        )

    def _reduce(self, choosers: list[str]) -> None:
        """Apply the reductions in turn: unit simplices, settled sources, and idle blocks."""
        nodes = self.diagram_flat.network.nodes
        self.exact_with_watchers = ExactNetwork(self.diagram_flat.network)
        self.amounts: Amounts | None = None
        if any(needs_recoding(node) or _is_on_other_sets(node) for node in nodes.values()):
            if any(is_class(node.block) for node in nodes.values()):
                raise RuleNotApplicable(
                    "with boxes or masses, close the diagram with a game; "
                    "a class of games is played in mixed strategies"
                )
            self.exact_with_watchers = on_unit_simplices(self.exact_with_watchers)
            self.amounts = Amounts([RecodedChoice.of(nodes[name]) for name in choosers])
        self.exact = self.exact_with_watchers.upstream(choosers)
        self.settling = settling_times(self.exact, choosers)
        if self.settling:
            self.exact_with_watchers = settled(self.exact_with_watchers, self.settling)
        if self.idle:
            self.exact_with_watchers = _with_wires(self.exact_with_watchers, self.idle)
        if self.settling or self.idle:
            self.exact = self.exact_with_watchers.upstream(choosers)

    @property
    def network(self) -> Network:
        return self.exact.network

    @property
    def upstream_flat(self) -> FlatForm:
        """The flat form of `network`, which has no watchers."""
        if self.network is self.diagram_flat.network:
            return self.diagram_flat
        return self.cached("flat form", lambda: flatten(self.network))

    @property
    def at_rest(self) -> "CutLoop":
        """This loop with stand-ins for its populations and delays: for rest points alone."""
        if self.populations or self.delays:
            return self.cached("at rest", lambda: _RestLoop(self))
        return self

    @property
    def other_nonlinear(self) -> list[Node]:
        """The blocks that are neither linear, nor choosers, nor constant sources."""
        return [
            node
            for name, node in self.network.nodes.items()
            if not (node.equations.linear or node.choice or node.is_constant)
            and name not in self.populations
        ]

    @property
    def kinds(self) -> Kind:
        """Which of those kinds of block the strategies depend on."""
        kinds = Kind.POPULATIONS if self.populations else Kind(0)
        if any(node.name not in self.populations for node in self.choices):
            kinds |= Kind.CHOICE_MAPS
        if self.delays:
            kinds |= Kind.DELAYS
        if self.dt:
            kinds |= Kind.ROUNDS
        if self.classes:
            kinds |= Kind.CLASSES
        return kinds

    @property
    def cocoercivity(self) -> Array:
        """Each player's κ in Δx·Δz ≥ κ|Δx|²."""
        return cocoercivity_of(self.constants, self.temperatures)

    def cached(self, key: Hashable, make: Callable[[], Made]) -> Made:
        """Return what several rules share, making it on first use."""
        if key not in self._made:
            self._made[key] = make()
        made: Made = self._made[key]
        return made

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_made": {}}  # FLINT's balls do not pickle

    def joined(self, named: dict[str, Array]) -> Array:
        """Return the choosers' arrays end to end, from a dict by block name."""
        return np.concatenate([named[node.name] for node in self.choices])

    @cached_property
    def tangent(self) -> Sparse:
        """Orthonormal columns that span T, but for rounding; for searches."""
        return tangent_basis(self.layout)

    @cached_property
    def moves(self) -> ExactMatrix:
        """Columns that span T exactly: each moves from a player's first action to another."""
        return moves_from(offsets(self.layout)[:-1], self.player_of_action)

    @cached_property
    def scaling(self) -> Array:
        """The square Q for which moves @ Q is nearly orthonormal: the coordinates of the forms."""
        return np.asarray(np.delete(self.tangent.toarray(), offsets(self.layout)[:-1], axis=0))

    def coordinates(self, others: Indices, moves: ExactMatrix | None = None) -> ExactMatrix:
        """Return the matrix that gives all outputs and states from a form's coordinates.

        Those are the amounts of the ``moves``, and then the signals that ``others`` lists.
        """
        move_count = self.moves.shape[1]
        by_action = (moves or self.moves).entries
        of_moves = by_action._replace(rows=self.strategies[by_action.rows])
        of_others = Entries(others, move_count + np.arange(len(others)), np.ones(len(others)))
        entries = Entries.join([of_moves, of_others])
        return ExactMatrix(entries, self.exact.width, move_count + len(others))

    def metric(self, weights: Exact) -> ExactMatrix:
        """Return the matrix of Σ w_p|Δx_p|² in the `moves`, against which margins are measured."""
        return self.moves.T @ ExactMatrix.diagonal(weights[self.player_of_action]) @ self.moves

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
        moving[self.strategies] = self.has_choice[self.player_of_action]
        return moving

    @cached_property
    def kept_states(self) -> Indices:
        """Where this loop's states stand in the whole diagram's."""
        spans = (channels(self.diagram_flat.states[name]) for name in self.upstream_flat.states)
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
        """Return all players' strategies, given all their scores."""
        parts = zip(self.functions, self.split_channels(scores).values(), strict=True)
        return np.concatenate([function(0.0, z) for function, z in parts])

    def in_amounts(self, shares: Array) -> Array:
        """Return all players' strategies as the user sees them, in floats."""
        return self.amounts.estimate(shares) if self.amounts else shares

    def stays_in_action_sets(self, game: Node, rows: ExactMatrix, slack: float = 2 * EPS) -> bool:
        """Whether a game's input, given over the outputs, always lies in its action sets."""
        if game.game is None or game.game.joint_action_sets.are_shares:
            return self.seats(rows, game.layout, slack) is not None
        sources, values = self.constant_outputs
        if not np.isin(rows.entries.columns, np.append(self.strategies, sources)).all():
            return False
        constant = rationals((rows.columns(sources) @ ExactMatrix.column(values)).dense()[:, 0])
        return stays_within(
            game.game.joint_action_sets, rows.columns(self.strategies), constant, self.layout
        )

    def seats(self, rows: ExactMatrix, layout: Layout, slack: float = 2 * EPS) -> Indices | None:
        """Return who plays each of a game's players, or None if its input is not strategies.

        ``rows`` is the input over the stacked outputs. A fixed strategy counts as player −1,
        and may miss a sum of 1 by ``slack``.
        """
        places, sources, gains = rows.entries
        if not np.array_equal(places, np.arange(rows.shape[0])) or (gains != 1).any():
            return None  # some channel is not a plain copy of one output
        constant_channels, constants = self.constant_outputs
        player_of_output = np.full(rows.shape[1], _NOBODY)
        player_of_output[self.strategies] = self.player_of_action
        player_of_output[constant_channels] = _FIXED_STRATEGY
        seat_of_channel = owners(layout)
        seated = player_of_output[sources[offsets(layout)[:-1]]]
        is_one_player = (player_of_output[sources] == seated[seat_of_channel]).all()
        if (seated == _NOBODY).any() or not is_one_player:
            return None

        # A player must bring each of its actions to its seat, once.
        is_fixed = seated == _FIXED_STRATEGY
        played = ~is_fixed[seat_of_channel]
        pairs = np.unique(seat_of_channel[played] * rows.shape[1] + sources[played])
        sizes_match = np.array(self.layout)[seated[~is_fixed]] == np.array(layout)[~is_fixed]
        if len(pairs) != played.sum() or not sizes_match.all():
            return None

        values = np.zeros(rows.shape[1])
        values[constant_channels] = constants
        fixed = (values[sources[seat_of_channel == seat]] for seat in np.flatnonzero(is_fixed))
        return seated if all(_is_mixed_strategy(shares, slack) for shares in fixed) else None


class _RestLoop(CutLoop):
    """``populations`` and ``delays`` name the blocks that stand-ins have replaced here."""

    def __init__(self, loop: CutLoop) -> None:
        # What is cached may depend on the states, so it is worked out afresh.
        uncached = {name: value for name, value in vars(loop).items() if not hasattr(CutLoop, name)}
        vars(self).update(uncached, _made={})
        self.exact = with_stand_ins(loop.exact, loop.populations)
        self.choices = [self.network.nodes[node.name] for node in loop.choices]

    @property
    def at_rest(self) -> CutLoop:
        return self


def _refuse_uncovered_choosers(flat: FlatForm) -> None:
    for name, node in flat.network.nodes.items():
        if node.annealed:
            raise RuleNotApplicable(node.annealed.refusal(name, "no rule covers it"))
        if node.population and flat.dt:
            raise RuleNotApplicable(
                f"no rule covers the population '{name}' in rounds, as Euler's step may leave "
                "the simplex; multiplicative_weights takes its step in the scores"
            )


def _is_mixed_strategy(shares: Array, slack: float) -> bool:
    return bool((shares >= 0).all()) and abs(math.fsum([-1.0, *shares])) <= slack


def _is_on_other_sets(node: Node) -> bool:
    """Whether it is a game with boxes or masses."""
    return node.game is not None and not node.game.joint_action_sets.are_shares


def _with_wires(exact: ExactNetwork, names: Collection[str]) -> ExactNetwork:
    """Return the network in which these blocks put out just what they read."""
    nodes = dict(exact.network.nodes)
    for name in names:
        wire = Realisation(D=Entries.diagonal(np.ones(length(nodes[name].outputs))))
        nodes[name] = replace(nodes[name], equations=wire)
    return ExactNetwork(replace(exact.network, nodes=nodes), exact.wires)


def moves_from(pivots: Indices, player_of_action: Indices) -> ExactMatrix:
    """Return a column for each move of weight from a player's pivot to another of its actions."""
    pivot_of_action, size = pivots[player_of_action], len(player_of_action)
    others = np.flatnonzero(pivot_of_action != np.arange(size))
    gained = ExactMatrix.picking(others, size)
    lost = ExactMatrix.picking(pivot_of_action[others], size)
    return (gained - lost).T


def tensor_games(loop: CutLoop, *, beside_delays: bool = False) -> list[Node]:
    """Return the loop's tensor games; raise if it has any other nonlinear block but choosers."""
    inputs = loop.exact.linear_part[0]
    allowed = loop.delays if beside_delays else {}
    games = [node for node in loop.other_nonlinear if node.name not in allowed]
    for node in games:
        if not node.is_multilinear or loop.seats(inputs[node.inputs], node.layout) is None:
            raise RuleNotApplicable(
                f"block '{node.name}' is neither linear nor a game of strategies"
            )
    return games


def cocoercivity_of(constants: Array, temperatures: Array | float) -> Array:
    """Return each player's κ = cε, rounded down."""
    with np.errstate(over="ignore"):
        product = np.minimum(constants * temperatures, np.finfo(float).max)
    is_exact = (constants == 1) | (constants == 2)
    return np.where(is_exact, product, np.nextafter(product, 0))


def _populations(network: Network) -> list[str]:
    """Return the populations to cut at: all if all are δ-passive, and else none.

    It raises if that leaves the loop with no chooser.
    """
    populations = [node for node in network.nodes.values() if node.population]
    faults = [fault for fault in map(population_fault, populations) if fault]
    if populations and not faults:
        return [node.name for node in populations]
    if any(node.choice for node in network.nodes.values()):
        return []  # the hypotheses refuse the others, but a witness may still be found
    raise RuleNotApplicable(faults[0] if faults else _without_choice_map(network))


def population_fault(node: Node) -> str:
    """Return why a loop cannot be cut at this population; nothing if it can."""
    if not (node.population and node.population.delta_passive):
        return f"block '{node.name}' has {node.certificate}"
    # Its own certificate is what has a declared protocol tested, and listed as an assumption.
    has_delta_certificate = isinstance(node.certificate, DeltaCertificate)
    if not has_delta_certificate or node.block.invalidates_inherited("certificate"):
        return (
            f"block '{node.name}' changes the equations or the certificate of MeanDynamics; "
            "declare a protocol of your own with protocols.delta_passive instead"
        )
    return ""


def _without_choice_map(network: Network) -> str:
    """Return the reason to give for a diagram with no chooser."""
    unknown = [
        f"block '{name}' has no certificate"
        for name, node in network.nodes.items()
        if node.block.has_input and not node.equations.linear and node.certificate.basis == "none"
    ]
    return "; ".join([*unknown[:3], "the diagram has no choice map and no population"])


def closed_form(diagram: Wiring) -> FlatForm:
    """Return the flat form, in scores; an open diagram is first closed by any monotone game."""
    diagram = in_scores(diagram)
    if diagram.input_name is None:
        return form_for_proofs(diagram)
    if diagram.output_wire is None:
        raise WiringError("to certify an open diagram, name its strategies with output()")

    def closed(placed: Placement) -> Placement:
        if placed.name != diagram.input_name:
            return placed
        return replace(
            placed, block=AnyGame(0.0).marked(closes_open_diagram=True), wire=diagram.output_wire
        )

    network = with_sizes([closed(placed) for placed in placements(diagram)])
    try:
        return flatten(network)
    except WiringError as error:
        raise RuleNotApplicable(f"closed by a game, it is not well posed: {error}") from None


def form_for_proofs(diagram: Wiring) -> FlatForm:
    """Return a closed diagram's flat form. If it holds an `AnyGame`, that cannot be run."""
    if diagram.input_name is None and classes_of_games(diagram):
        return fingerprinted(flatten(with_sizes(list(placements(diagram)))))
    return flat_form(diagram)
