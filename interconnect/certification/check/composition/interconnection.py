"""A loop's members, and all their signals as exact rows over one set of coordinates."""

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
from ....model.network import Node
from ....numerics.exact_matrix import ExactMatrix
from ..claim import RuleNotApplicable
from ..cut_loop import CutLoop
from ..linear_system import LinearSystem, Port
from ..seen_part import echelon, stacked
from .strategy_signals import StrategySignals

LEVELS = 3
"""A member's output, its rate, and the rate of that."""


class Role(Enum):
    CHOICE = "a choice map with bounded scores"
    INTEGRATING = "an integrator and a choice map; its input is the scores' rate"
    POPULATION = "a population"
    GAME = "a nonlinear game"
    STATIC = "any other static block"
    DYNAMIC = "a nonlinear block with states"
    DELAY = "a true delay"


class Learner(NamedTuple):
    """One player: its number in the loop and in its block, and the choice map by which it rests."""

    number: int
    seat: int
    function: ChoiceFunction


@dataclass(frozen=True, eq=False)
class Member:
    """A nonlinear block, or one player of a choice map or of a population block.

    A learner's ``input`` is its scores or payoffs less the first. A game's is the nearest point at
    which each player's shares sum to 1.
    """

    name: str
    role: Role
    node: Node
    input: ExactMatrix
    output: ExactMatrix
    coordinates: Indices
    """Its entries of q."""
    learner: Learner | None = None
    beliefs: list[ExactMatrix] = field(default_factory=list)

    @property
    def layout(self) -> Layout:
        return self.learner.function.layout if self.learner else self.node.layout

    @property
    def input_layout(self) -> Layout:
        return self.layout if self.learner else self.node.input_layout

    @property
    def rests_at_best_replies(self) -> bool:
        if self.learner is None:
            return False
        return self.role is Role.INTEGRATING or not self.learner.function.temperatures[0]


class Columns(NamedTuple):
    """The coordinates (1, r, η, q, dq/dt, d²q/dt²), by the sizes of r, η and q.

    - q holds the members' outputs, the learners' first, and of those every share but the first.
    - η is the part of the linear system's state that any member's input depends on.
    - r is added to the learners' inputs. It is 0, but lets a computed rest point be an exact one.
    """

    residual_count: int
    state_count: int
    output_count: int

    @property
    def residuals(self) -> Indices:
        return 1 + np.arange(self.residual_count)

    @property
    def states(self) -> Indices:
        return 1 + self.residual_count + np.arange(self.state_count)

    def outputs(self, level: int = 0) -> Indices:
        """Return the columns of q, differentiated ``level`` times."""
        first = 1 + self.residual_count + self.state_count + level * self.output_count
        return first + np.arange(self.output_count)

    @property
    def rates_of_outputs(self) -> Indices:
        return np.concatenate([self.outputs(level) for level in range(1, LEVELS)])

    @property
    def width(self) -> int:
        return 1 + self.residual_count + self.state_count + LEVELS * self.output_count

    def rows(self, columns: Indices) -> ExactMatrix:
        """Return these coordinates as a signal."""
        return ExactMatrix.picking(columns, self.width)

    def rates(self, state_rates: ExactMatrix) -> ExactMatrix:
        """Return the rate of every coordinate, given dη/dt; the last level's is not known."""
        lower = np.concatenate([self.outputs(level) for level in range(LEVELS - 1)])
        raised = self.rows(lower).T @ self.rows(lower + self.output_count)
        return self.rows(self.states).T @ state_rates + raised


class Interconnection:
    """The ``members`` of a loop that meets the hypotheses, with signals over the ``columns``."""

    def __init__(self, loop: CutLoop, also_cut: Collection[str] = ()) -> None:
        self.loop, system = loop, LinearSystem(loop.exact, also_cut)
        _require_no_algebraic_loop(system)
        whole = _Unreduced(loop, system)
        members = list(whole.members())
        _require_distinct_names(members)
        read = [signal for member in members for signal in (member.input, *member.beliefs)]
        self.seen, pivots = observable(system.A, stacked(read).columns(whole.columns.states))
        """η = seen @ ξ."""
        self.system, self.columns = system, whole.columns._replace(state_count=len(pivots))
        kept = np.delete(np.arange(whole.columns.width), np.delete(whole.columns.states, pivots))
        self.state_rates = (self.seen @ whole.state_rates).columns(kept)
        self._rates = self.columns.rates(self.state_rates)
        self._known_rates: WeakKeyDictionary[ExactMatrix, ExactMatrix] = WeakKeyDictionary()
        self.members = [
            replace(
                member,
                input=member.input.columns(kept),
                output=member.output.columns(kept),
                beliefs=[belief.columns(kept) for belief in member.beliefs],
            )
            for member in members
        ]
        self.outputs, self.output_entries = whole.w.columns(kept), whole.output_entries
        """The linear system's w, and which of its entries make up q."""
        self.strategies = self.outputs[whole.strategy_entries]
        self.strategy_signals = whole.strategy_signals
        self.has_lagged_strategies = whole.strategy_signals.any_lagged
        self.learners = [member for member in self.members if member.learner]
        self.at_rest = self._at_rest()
        """Each coordinate in terms of 1, r and the `free` outputs, while all stands still."""

    def rate(self, signal: ExactMatrix) -> ExactMatrix:
        """Return a signal's derivative in time; in rounds, its change in one round over dt."""
        assert (signal.entries.columns < self.columns.width - self.columns.output_count).all()
        if signal not in self._known_rates:
            self._known_rates[signal] = signal @ self._rates
        return self._known_rates[signal]

    @cached_property
    def free(self) -> Indices:
        """The columns of the outputs that decide all else at rest: all but the delays'."""
        static = [member.coordinates for member in self.members if member.role is not Role.DELAY]
        return self.columns.outputs()[np.concatenate(static)]

    def _at_rest(self) -> ExactMatrix:
        """Solve for η and the delays' outputs. That they are decided shows η to be stable.

        By the hypotheses, each mode of the linear system either decays or is exactly 0.
        """
        columns = self.columns
        delays = [member for member in self.members if member.role is Role.DELAY]
        equations = stacked([self.state_rates, *(delay.input - delay.output for delay in delays)])
        late = (columns.outputs()[delay.coordinates] for delay in delays)
        unknown = np.concatenate([columns.states, *late])
        given = columns.rows(np.concatenate([[0], columns.residuals, self.free]))
        try:
            solved = equations.columns(unknown).solve(-(equations @ given.T @ given))
        except ArithmeticError:
            raise RuleNotApplicable(
                "an integrator is covered only where nothing but choice maps reads its drift"
            ) from None
        return given.T @ given + columns.rows(unknown).T @ solved


def observable(A: ExactMatrix, read: ExactMatrix) -> tuple[ExactMatrix, Indices]:
    """Return the echelon basis of the rows of C, CA, CA², ..., and its pivots; ``read`` is C."""
    while True:
        basis, pivots = echelon(read)
        moved = basis @ A
        if not (new := moved - moved.columns(pivots) @ basis):
            return basis, pivots
        read = stacked([basis, new])


class _Unreduced:
    """The members' signals, while the columns still hold every state."""

    def __init__(self, loop: CutLoop, system: LinearSystem) -> None:
        self.system, self.players = system, list(_players(loop, system))
        strategies = [port.outputs for port, _ in self.players]
        self.strategy_entries = np.concatenate(strategies)
        self.strategy_signals = StrategySignals(system, strategies, loop.dt)
        learning = {node.name for node in loop.choices}
        self.others = [port for name, port in system.ports.items() if name not in learning]
        outputs = [entries[1:] for entries in strategies] + [port.outputs for port in self.others]
        self.output_entries = np.concatenate(outputs)
        self.spans = [np.arange(s.start, s.stop) for s in player_slices(tuple(map(len, outputs)))]
        self.columns = columns = Columns(
            len(loop.player), len(system.states), sum(map(len, outputs))
        )

        self.one, self.states = columns.rows(np.zeros(1, np.int64)), columns.rows(columns.states)
        size, first = len(system.outputs), np.array([entries[0] for entries in strategies])
        chosen = ExactMatrix.picking(self.output_entries, size).T @ columns.rows(columns.outputs())
        totals = ExactMatrix.picking(first[loop.player], size).T @ chosen[self.strategy_entries]
        # Each player's first share is 1 less the others, so an offset in the payoffs cancels.
        corner = ExactMatrix.column(1.0 * np.isin(np.arange(size), first))
        self.w = chosen - totals + corner @ self.one
        self.v = system.C @ self.states + system.D @ self.w + system.offset @ self.one
        self.state_rates = system.A @ self.states + system.B @ self.w + system.drive @ self.one

    def members(self) -> Iterator[Member]:
        residuals = player_slices(tuple(len(port.outputs) for port, _ in self.players))
        for (port, learner), span, rows in zip(self.players, self.spans, residuals, strict=False):
            if len(span):  # a player with one action stands still
                yield self._learner(port, learner, span, self.columns.residuals[rows])
        for port, span in zip(self.others, self.spans[len(self.players) :], strict=True):
            yield self._other(port, span)

    def _learner(self, port: Port, learner: Learner, span: Indices, residuals: Indices) -> Member:
        scores = self.v[port.inputs] - self.v[np.full(len(port.inputs), port.inputs[0])]
        role, beliefs = Role.POPULATION, []
        if port.node.population is None:
            role = Role.INTEGRATING if self._drifts(scores) else Role.CHOICE
        if role is Role.INTEGRATING:
            scores = scores @ self.columns.rates(self.state_rates)
        if role is Role.CHOICE:
            lagged = self.strategy_signals.beliefs(learner.number)
            beliefs = [
                self._summing_to_one(b @ self.states, learner.function.layout) for b in lagged
            ]
        name, read = f"{port.node.name}[{learner.seat}]", scores + self.columns.rows(residuals)
        return Member(name, role, port.node, read, self.w[port.outputs], span, learner, beliefs)

    @cached_property
    def _row_space(self) -> tuple[ExactMatrix, Indices]:
        return echelon(self.system.A)

    def _drifts(self, signal: ExactMatrix) -> bool:
        """Whether a signal sees a mode at s = 0: its rows are not all in the row space of A."""
        basis, pivots = self._row_space
        read = signal.columns(self.columns.states)
        return bool(read - read.columns(pivots) @ basis)

    def _other(self, port: Port, span: Indices) -> Member:
        node, read = port.node, self.v[port.inputs]
        if node.equations.delay:
            role = Role.DELAY
        elif node.equations.states:
            role = Role.DYNAMIC
        elif node.is_game or node.is_multilinear:
            self._require_strategies(port)
            role, read = Role.GAME, self._summing_to_one(read, node.layout)
        else:
            role = Role.STATIC
        return Member(node.name, role, node, read, self.w[port.outputs], span)

    def _require_strategies(self, port: Port) -> None:
        # A lag may start off the simplex, where only these two kinds of map are known to behave.
        function = port.node.sole_map
        lagged = function is not None and (function.cuts_to_simplices or function.encloses)
        square = port.node.input_layout == port.node.layout
        if not (square and self.strategy_signals.feed(port, lagged=lagged)):
            raise RuleNotApplicable(
                f"the nonlinear game '{port.node.name}' is not fed mixed strategies, "
                "and its constants hold only for those"
            )

    def _summing_to_one(self, shares: ExactMatrix, layout: Layout) -> ExactMatrix:
        equal = over(np.ones(sum(layout)), np.repeat(1.0 * np.array(layout), layout))
        return ExactMatrix.of(centring(layout)) @ shares + ExactMatrix.column(equal) @ self.one


def _players(loop: CutLoop, system: LinearSystem) -> Iterator[tuple[Port, Learner]]:
    """Yield each player's part of its block's port."""
    number = 0
    for node, function in zip(loop.choices, loop.functions, strict=True):
        _, inputs, outputs = system.ports[node.name]
        for seat, span in enumerate(player_slices(node.layout)):
            alone = function.for_players((node.layout[seat],), function.temperatures[[seat]])
            port = Port(node, inputs[span], outputs[span])
            yield port, Learner(number, seat, alone)
            number += 1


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
    equations = {name: port.node.equations for name, port in system.ports.items()}
    smoothing = [name for name, e in equations.items() if not (e.feedthrough or e.delay)]
    for names, cyclic in graph.cut_before(smoothing).components():
        if cyclic:
            raise RuleNotApplicable(f"{blocks_named(names)}: a loop that passes through no state")
