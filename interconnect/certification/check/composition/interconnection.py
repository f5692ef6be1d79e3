"""The signals of a loop's nonlinear parts, each as an exact matrix over one set of coordinates.

A *member* is a part of the loop that is not in its linear system: a nonlinear block, a true delay,
or a *learner*, which is one player of a choice map or of a population block. The linear system is

    dξ/dt = Aξ + Bw + drive,    v = Cξ + Dw + offset,

where w stacks the members' outputs and v their inputs. A *signal* is a matrix: times the vector of
coordinates that `Columns` describes, it gives the signal's value. So its rate is a matrix too.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, replace
from enum import Enum
from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from nashloop.blocks.choice.choice_map import ChoiceFunction
from nashloop.blocks.core.arrays import Indices
from nashloop.blocks.core.exact_numbers import over
from nashloop.blocks.core.layout import Layout, centring, player_slices
from nashloop.blocks.core.wording import blocks_named

from ....model.block_graph import BlockGraph
from ....model.network import Node, channels
from ....numerics.exact_matrix import ExactMatrix
from ..claim import RuleNotApplicable
from ..cut_loop import CutLoop
from ..linear_system import LinearSystem, Port
from ..seen_part import echelon, observable, stacked
from .strategy_signals import StrategySignals

LEVELS = 3
"""How many derivatives of an output are coordinates: the output, its rate, and the rate of that."""


class Role(Enum):
    """What kind of thing a member is, which decides the inequalities that it offers."""

    CHOICE = "a choice map with bounded scores"
    INTEGRATING = "an integrator and a choice map; its input is the scores' rate"
    POPULATION = "a population"
    GAME = "a nonlinear game"
    STATIC = "any other static block"
    DYNAMIC = "a nonlinear block with states"
    DELAY = "a true delay"


class Learner(NamedTuple):
    """One player of a choice map or of a population block."""

    number_in_loop: int
    number_in_block: int
    function: ChoiceFunction
    """This player's choice map; for a population, the map from payoffs to its shares at rest."""


@dataclass(frozen=True, eq=False)
class Member:
    """A nonlinear block, a true delay or a learner, with its input and output as signals."""

    name: str
    role: Role
    node: Node
    input: ExactMatrix
    """For a learner, its scores or payoffs less the first one, plus its residuals. For a game, the
    nearest point to what it reads at which each player's shares sum to 1."""
    output: ExactMatrix
    coordinates: Indices
    """Which entries of q are its output."""
    learner: Learner | None = None
    beliefs: list[ExactMatrix] = field(default_factory=list)
    """A choice map's output behind each first-order lag of unit gain, as in fictitious play."""

    @property
    def layout(self) -> Layout:
        """The sizes of the players in its output."""
        return self.learner.function.layout if self.learner else self.node.layout

    @property
    def input_layout(self) -> Layout:
        """The sizes of the players in its input."""
        return self.layout if self.learner else self.node.input_layout

    @property
    def rests_at_best_replies(self) -> bool:
        """Whether it is a learner behind an integrator, or a population with no temperature."""
        if self.learner is None:
            return False
        return self.role is Role.INTEGRATING or not self.learner.function.temperatures[0]


class Columns(NamedTuple):
    """Where each of the coordinates (1, r, η, q, dq/dt, d²q/dt²) stands.

    - r, the residuals, are added to the learners' inputs. They are 0 in the true loop. A computed
      rest point is an exact one of the loop with some small r.
    - η is the part of the linear system's state ξ that any member's input depends on.
    - q holds the members' outputs, the learners' first. It leaves out each learner's first share,
      which is 1 less the others.
    """

    residual_count: int
    state_count: int
    output_count: int

    @property
    def residuals(self) -> Indices:
        """The columns of r."""
        return 1 + np.arange(self.residual_count)

    @property
    def states(self) -> Indices:
        """The columns of η."""
        return 1 + self.residual_count + np.arange(self.state_count)

    def outputs(self, level: int = 0) -> Indices:
        """Return the columns of q, differentiated ``level`` times."""
        first = 1 + self.residual_count + self.state_count + level * self.output_count
        return first + np.arange(self.output_count)

    @property
    def rates_of_outputs(self) -> Indices:
        """The columns of dq/dt and d²q/dt²."""
        return np.concatenate([self.outputs(level) for level in range(1, LEVELS)])

    @property
    def width(self) -> int:
        """The number of coordinates."""
        return 1 + self.residual_count + self.state_count + LEVELS * self.output_count

    def signal(self, columns: Indices) -> ExactMatrix:
        """Return the signal that consists of these coordinates."""
        return ExactMatrix.picking(columns, self.width)

    def rates(self, state_rates: ExactMatrix) -> ExactMatrix:
        """Return each coordinate's rate, given dη/dt. That of d²q/dt² is unknown, and left 0."""
        lower = np.concatenate([self.outputs(level) for level in range(LEVELS - 1)])
        next_derivatives = self.signal(lower).T @ self.signal(lower + self.output_count)
        return self.signal(self.states).T @ state_rates + next_derivatives


class Interconnection:
    """The members of a loop that meets the hypotheses, with their signals.

    The linear blocks in ``also_cut`` become members too.

    Attributes
    ----------
    members, learners
        All members, and those that are learners.
    columns
        The coordinates of every signal.
    system, seen
        The linear system, and the matrix with η = seen @ ξ.
    state_rates, system_outputs, strategies
        The signals dη/dt, w, and all players' strategies x.
    output_entries
        Which entries of w make up q.
    at_rest
        Each coordinate while all signals stand still, in terms of 1, r and the `free_outputs`.
    """

    def __init__(self, loop: CutLoop, also_cut: Collection[str] = ()) -> None:
        self.loop = loop
        self.system = LinearSystem(loop.exact, also_cut)
        _require_no_algebraic_loop(self.system)
        full = _OverAllStates(loop, self.system)
        members = list(full.members())
        _require_distinct_names(members)

        # Reduce ξ to η. The echelon basis is the identity on its pivots, so a signal that reads
        # only η is written over η by dropping the other states' columns.
        inputs = [signal for member in members for signal in (member.input, *member.beliefs)]
        self.seen, pivots, _ = observable(
            self.system.A, stacked(inputs).columns(full.columns.states)
        )
        dropped = np.delete(full.columns.states, pivots)
        kept = np.delete(np.arange(full.columns.width), dropped)
        self.columns = full.columns._replace(state_count=len(pivots))
        self.state_rates = (self.seen @ full.state_rates).columns(kept)
        self.members = [_with_columns(member, kept) for member in members]
        self.learners = [member for member in self.members if member.learner]

        self.system_outputs = full.w.columns(kept)
        self.output_entries = full.output_entries
        self.strategies = self.system_outputs[full.strategy_entries]
        self.strategy_signals = full.strategy_signals
        self.has_lagged_strategies = full.strategy_signals.any_lagged
        self._coordinate_rates = self.columns.rates(self.state_rates)
        self._cached_rates: WeakKeyDictionary[ExactMatrix, ExactMatrix] = WeakKeyDictionary()
        self.at_rest = self._solve_at_rest()

    def rate(self, signal: ExactMatrix) -> ExactMatrix:
        """Return a signal's derivative in time; in rounds, its change in one round over dt."""
        first_with_unknown_rate = self.columns.width - self.columns.output_count
        assert (signal.entries.columns < first_with_unknown_rate).all()
        if signal not in self._cached_rates:
            self._cached_rates[signal] = signal @ self._coordinate_rates
        return self._cached_rates[signal]

    def output_columns(self, member: Member, level: int = 0) -> Indices:
        """Return the columns of a member's output, differentiated ``level`` times."""
        return self.columns.outputs(level)[member.coordinates]

    def with_role(self, role: Role) -> list[Member]:
        """Return the members that have this role."""
        return [member for member in self.members if member.role is role]

    @cached_property
    def free_outputs(self) -> Indices:
        """The columns of the outputs that decide all else at rest: all but the delays'."""
        members = [member for member in self.members if member.role is not Role.DELAY]
        return np.concatenate([self.output_columns(member) for member in members])

    def _solve_at_rest(self) -> ExactMatrix:
        """Solve dη/dt = 0, with each delay's output equal to its input, for η and those outputs.

        By the hypotheses, each mode of the linear system either decays or is exactly 0. So if these
        equations are not singular, η has no mode at 0, and is stable.
        """
        columns = self.columns
        delays = self.with_role(Role.DELAY)
        equations = stacked([self.state_rates, *(delay.input - delay.output for delay in delays)])
        unknown = np.concatenate([columns.states, *map(self.output_columns, delays)])
        known = columns.signal(np.concatenate([[0], columns.residuals, self.free_outputs]))
        try:
            solved = equations.columns(unknown).solve(-(equations @ known.T @ known))
        except ArithmeticError:
            raise RuleNotApplicable(
                "an integrator is covered only where nothing but choice maps reads its drift"
            ) from None
        return known.T @ known + columns.signal(unknown).T @ solved


def _with_columns(member: Member, kept: Indices) -> Member:
    """Return the member with only these columns in each of its signals."""
    return replace(
        member,
        input=member.input.columns(kept),
        output=member.output.columns(kept),
        beliefs=[belief.columns(kept) for belief in member.beliefs],
    )


class _OverAllStates:
    """The signals ``w``, ``v`` and dξ/dt, and the members, with all of ξ in the place of η."""

    def __init__(self, loop: CutLoop, system: LinearSystem) -> None:
        self.system = system
        self.players = list(_players(loop, system))
        learning_blocks = {node.name for node in loop.choices}
        self.other_ports = [
            port for name, port in system.ports.items() if name not in learning_blocks
        ]
        strategies = [port.outputs for port, _ in self.players]
        self.strategy_entries = np.concatenate(strategies)
        self.strategy_signals = StrategySignals(system, strategies, loop.dt)

        outputs = [entries[1:] for entries in strategies]
        outputs += [port.outputs for port in self.other_ports]
        self.output_entries = np.concatenate(outputs)
        self.entries_of_q = [channels(span) for span in player_slices(tuple(map(len, outputs)))]
        """For each player, and then for each other port."""
        self.columns = Columns(
            len(loop.player_of_action), len(system.states), len(self.output_entries)
        )

        self.one = self.columns.signal(np.zeros(1, np.int64))
        self.states = self.columns.signal(self.columns.states)
        self.w = self._outputs(
            np.array([entries[0] for entries in strategies]), loop.player_of_action
        )
        self.v = system.C @ self.states + system.D @ self.w + system.offset @ self.one
        self.state_rates = system.A @ self.states + system.B @ self.w + system.drive @ self.one

    def _outputs(self, first_shares: Indices, player_of_action: Indices) -> ExactMatrix:
        """Return w: q, and each player's first share as 1 less the others.

        Written so, an offset that all of a player's payoffs share cancels exactly.
        """
        size = len(self.system.outputs)
        q = self.columns.signal(self.columns.outputs())
        from_q = ExactMatrix.picking(self.output_entries, size).T @ q
        add_into_first = ExactMatrix.picking(first_shares[player_of_action], size).T
        other_shares = add_into_first @ from_q[self.strategy_entries]
        is_first = ExactMatrix.column(1.0 * np.isin(np.arange(size), first_shares))
        return from_q - other_shares + is_first @ self.one

    def members(self) -> Iterator[Member]:
        """Yield the learners that have a choice, and then the other members."""
        actions = player_slices(tuple(len(port.outputs) for port, _ in self.players))
        for number, (port, learner) in enumerate(self.players):
            if len(port.outputs) > 1:
                residuals = self.columns.residuals[actions[number]]
                yield self._learner(port, learner, self.entries_of_q[number], residuals)
        for number, port in enumerate(self.other_ports, start=len(self.players)):
            yield self._other_member(port, self.entries_of_q[number])

    def _learner(
        self, port: Port, learner: Learner, entries_of_q: Indices, residuals: Indices
    ) -> Member:
        differences = self.v[port.inputs] - self.v[np.full(len(port.inputs), port.inputs[0])]
        beliefs = []
        if port.node.population is not None:
            role = Role.POPULATION
        elif self._sees_an_integrator(differences):
            role = Role.INTEGRATING
            differences = differences @ self.columns.rates(self.state_rates)
        else:
            role = Role.CHOICE
            for lagged in self.strategy_signals.beliefs(learner.number_in_loop):
                beliefs.append(self._summing_to_one(lagged @ self.states, learner.function.layout))
        return Member(
            name=f"{port.node.name}[{learner.number_in_block}]",
            role=role,
            node=port.node,
            input=differences + self.columns.signal(residuals),
            output=self.w[port.outputs],
            coordinates=entries_of_q,
            learner=learner,
            beliefs=beliefs,
        )

    @cached_property
    def _row_space(self) -> tuple[ExactMatrix, Indices]:
        return echelon(self.system.A)

    def _sees_an_integrator(self, signal: ExactMatrix) -> bool:
        """Whether a signal sees a mode at s = 0: its rows are not all in the row space of A."""
        basis, pivots = self._row_space
        rows = signal.columns(self.columns.states)
        return bool(rows - rows.columns(pivots) @ basis)

    def _other_member(self, port: Port, entries_of_q: Indices) -> Member:
        node, inputs = port.node, self.v[port.inputs]
        if node.equations.delay:
            role = Role.DELAY
        elif node.equations.states:
            role = Role.DYNAMIC
        elif node.is_game or node.is_multilinear:
            role = Role.GAME
            self._require_strategies(port)
            inputs = self._summing_to_one(inputs, node.layout)
        else:
            role = Role.STATIC
        return Member(node.name, role, node, inputs, self.w[port.outputs], entries_of_q)

    def _require_strategies(self, port: Port) -> None:
        """Raise unless a game is fed mixed strategies, for which alone its inequalities hold."""
        # A lag may start off the simplex, where only these two kinds of map are known to behave.
        function = port.node.sole_map
        allows_lags = function is not None and (function.cuts_to_simplices or function.encloses)
        square = port.node.input_layout == port.node.layout
        if not (square and self.strategy_signals.are_fed_to(port, allow_lags=allows_lags)):
            raise RuleNotApplicable(
                f"the nonlinear game '{port.node.name}' is not fed mixed strategies, "
                "and its constants hold only for those"
            )

    def _summing_to_one(self, shares: ExactMatrix, layout: Layout) -> ExactMatrix:
        """Return the nearest signal in which each player's shares sum to 1."""
        equal = over(np.ones(sum(layout)), np.repeat(1.0 * np.array(layout), layout))
        return ExactMatrix.of(centring(layout)) @ shares + ExactMatrix.column(equal) @ self.one


def _players(loop: CutLoop, system: LinearSystem) -> Iterator[tuple[Port, Learner]]:
    """Yield each player, with its part of its block's port."""
    number_in_loop = 0
    for node, function in zip(loop.choices, loop.functions, strict=True):
        _, inputs, outputs = system.ports[node.name]
        for player, span in enumerate(player_slices(node.layout)):
            alone = function.for_players((node.layout[player],), function.temperatures[[player]])
            yield Port(node, inputs[span], outputs[span]), Learner(number_in_loop, player, alone)
            number_in_loop += 1


def _require_distinct_names(members: list[Member]) -> None:
    """Raise if a block is called what a player is, as bounds and multipliers go by name."""
    players = {member.name for member in members if member.learner}
    for member in members:
        if not member.learner and member.name in players:
            raise RuleNotApplicable(f"block '{member.name}' has the name of a player; rename it")


def _require_no_algebraic_loop(system: LinearSystem) -> None:
    """Raise if a block's output returns to it through no state; rates need not exist then."""
    ports = list(system.ports.values())
    reader = np.repeat(np.arange(len(ports)), [len(port.inputs) for port in ports])
    writer = np.repeat(np.arange(len(ports)), [len(port.outputs) for port in ports])
    rows, columns, _ = system.D.entries
    graph = BlockGraph(list(system.ports), writer[columns], reader[rows])
    # A delay passes a jump on, so it does not break such a loop as a state does.
    smoothing = [
        name
        for name, port in system.ports.items()
        if not (port.node.equations.feedthrough or port.node.equations.delay)
    ]
    for names, cyclic in graph.cut_before(smoothing).components():
        if cyclic:
            raise RuleNotApplicable(f"{blocks_named(names)}: a loop that passes through no state")
