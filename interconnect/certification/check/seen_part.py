"""The part of a loop's state that its choice maps depend on, found exactly.

We call it the *seen* state η: the state ξ less its unobservable subspace, where what is observed
are the differences of each player's scores and the inputs of the other nonlinear blocks.
"""

from __future__ import annotations

from functools import cached_property
from itertools import pairwise
from typing import Any, Literal, NamedTuple

import numpy as np

from nashloop.blocks.core.arrays import Indices
from nashloop.blocks.core.budget import spend
from nashloop.blocks.core.contract import Map
from nashloop.blocks.core.entries import Entries
from nashloop.blocks.core.exact_numbers import bit_length, rational_cost, rationals
from nashloop.blocks.core.layout import offsets
from nashloop.blocks.core.wording import quoted

from ...model.network import Node, channels, length
from ...numerics.exact_matrix import ExactMatrix
from .claim import RuleNotApplicable, TooLarge
from .cut_loop import CutLoop
from .hypotheses import check_hypotheses

MOST_STATES = 300


class Observed(NamedTuple):
    """The observable part η = ``basis`` @ ξ of a linear system: dη/dt = Aη + By.

    Here y stacks the blocks' outputs. The basis is in echelon form, with these ``pivots``.
    """

    basis: ExactMatrix
    pivots: Indices
    A: ExactMatrix
    B: ExactMatrix


def observed(loop: CutLoop, signals: ExactMatrix, most: int = MOST_STATES) -> Observed:
    """Return the part of the linear blocks' state that shows in these signals over (y, ξ)."""
    exact, dynamics = loop.exact, loop.exact.linear_part[1]
    rows = signals.columns(exact.states)
    basis, pivots, A = observable(dynamics.columns(exact.states), rows, most)
    driven = basis @ dynamics
    return Observed(basis, pivots, A, driven.where(driven.entries.columns < exact.outputs))


def observable(
    A: ExactMatrix, rows: ExactMatrix, most: int = MOST_STATES
) -> tuple[ExactMatrix, Indices, ExactMatrix]:
    """Return the observable part of dξ/dt = Aξ with the output rows @ ξ.

    That is an echelon basis of the rows of the observability matrix, its pivots, and A in it.

    It gives up once that has over ``most`` rows, as the numbers lengthen with every step.
    """
    while True:
        basis, pivots = echelon(rows)
        if len(pivots) > most:
            raise RuleNotApplicable(f"the strategies depend on more than {most} states")
        moved = basis @ A
        reduced = moved.columns(pivots)
        outside_span = moved - reduced @ basis
        if not outside_span:
            return basis, pivots, reduced
        rows = stacked([basis, outside_span])


def echelon(matrix: ExactMatrix) -> tuple[ExactMatrix, Indices]:
    """Return the nonzero rows of the reduced echelon form, and their pivots."""
    from flint import fmpq_mat

    used, filled = np.unique(matrix.entries.columns), np.unique(matrix.entries.rows)
    if len(used) > MOST_STATES:
        raise TooLarge(f"its limit is {MOST_STATES} states")
    if not len(used):
        return matrix[used], used
    spend(_echelon_cost(matrix, len(filled), len(used)))
    form, rank = fmpq_mat(rationals(matrix[filled].columns(used).dense()).tolist()).rref()
    dense = np.fromiter(form.entries(), object).reshape(-1, len(used))[:rank]
    rows, columns = np.nonzero(dense)
    basis = ExactMatrix(Entries(rows, used[columns], dense[rows, columns]), rank, matrix.shape[1])
    return basis, used[dense.astype(bool).argmax(axis=1)]


def _echelon_cost(matrix: ExactMatrix, height: int, width: int) -> float:
    """Estimate the work of `echelon` for the budget; no result depends on it.

    Each entry beside the pivots is a ratio of minors, which lengthen with each row to reduce.
    """
    rows, columns, values = matrix.entries
    rank = min(height, width)
    leading = columns[np.unique(rows, return_index=True)[1]]
    to_reduce = max(1, rank - len(np.unique(leading)))
    entries = min(rank * (width - rank + 1), len(values) * to_reduce)
    bits = to_reduce * bit_length(values)
    return 2 * height * width + 0.005 * height * width * rank + entries * rational_cost(bits)


def stacked(parts: list[ExactMatrix]) -> ExactMatrix:
    """Return matrices of one width, each below the last."""
    starts = offsets(tuple(part.shape[0] for part in parts)).tolist()
    entries = (part.entries.shifted(start, 0) for part, start in zip(parts, starts, strict=False))
    return ExactMatrix(Entries.join(entries), starts[-1], parts[0].shape[1])


def score_differences(loop: CutLoop, node: Node) -> ExactMatrix:
    """Return a choice map's scores, less each player's first."""
    inputs = loop.exact.linear_part[0]
    first = offsets(node.layout)[:-1].repeat(node.layout)
    return inputs[node.inputs] - inputs[node.inputs.start + first]


def require_enclosures(node: Node) -> Map:
    """Return a nonlinear block's map, or raise unless it is static and can enclose its values."""
    if (function := node.sole_map) is None or not function.encloses:
        raise RuleNotApplicable(f"block '{node.name}' has no enclosure of its values")
    return function


class Stage(NamedTuple):
    """A nonlinear block's map, which reads ``reader`` @ w and writes ``span`` of w."""

    node: Node
    function: Map
    reader: ExactMatrix
    span: slice


class ValuesOnBox(NamedTuple):
    """Balls for dη/dt as a column, for its Jacobian, and for the strategies and their scores."""

    rate: Any
    jacobian: Any
    strategies: Any
    scores: Any
    inputs: dict[str, Any]
    """What each stage reads, by its block's name."""


class SeenPart:
    """dη/dt = ``dynamics`` @ w, where w is η, then 1, then the output of each stage in turn.

    Each player's first probability is replaced by 1 less the others, so offsets cancel exactly.
    A stored state gives its size as ``most_states``, so that a wrong one is refused early.
    """

    def __init__(self, loop: CutLoop, most_states: int = MOST_STATES) -> None:
        _require_covered(loop)
        self.loop = loop = loop.at_rest
        exact = loop.exact
        ordered = (loop.network.nodes[stage.name] for stage in loop.upstream_flat.stages)
        nodes = [node for node in ordered if not node.is_constant]
        functions = [require_enclosures(node) for node in nodes]
        reads = [
            score_differences(loop, node) if node.choice else exact.linear_part[0][node.inputs]
            for node in nodes
        ]
        seen = observed(loop, stacked(reads), most_states)
        self.basis, self.size = seen.basis, len(seen.pivots)
        ends = (self.size + 1 + offsets(tuple(length(node.outputs) for node in nodes))).tolist()
        spans = [slice(start, stop) for start, stop in pairwise(ends)]
        outputs = [channels(node.outputs) for node in nodes]
        in_w = self._substitution(np.concatenate([exact.states[seen.pivots], *outputs]), ends[-1])
        self.dynamics = ExactMatrix(seen.A.entries, self.size, ends[-1]) + seen.B @ in_w
        self.stages = [
            Stage(node, function, read @ in_w, span)
            for node, function, read, span in zip(nodes, functions, reads, spans, strict=True)
        ]
        # The order of the stages was found in floats; each must read only those before it.
        if any((stage.reader.entries.columns >= stage.span.start).any() for stage in self.stages):
            raise RuleNotApplicable("rounding hides an algebraic loop")

    def _substitution(self, places: Indices, width: int) -> ExactMatrix:
        """Return the outputs and pivot states in terms of w; ``places`` lists what w holds."""
        loop = self.loop
        one = self.size  # the column of w that holds 1
        column = np.zeros(loop.exact.width, dtype=np.int64)
        column[places] = np.delete(np.arange(width), one)
        first = loop.strategies[offsets(loop.layout)[:-1]]
        sources, values = loop.constant_outputs
        parts = [
            Entries(places, column[places], np.ones(len(places))),
            # Adding 1 − Σx to each player's first share leaves 1 less the others.
            Entries(first, np.full(len(first), one), np.ones(len(first))),
            Entries(
                first[loop.player_of_action],
                column[loop.strategies],
                -np.ones(len(loop.player_of_action)),
            ),
            Entries(sources, np.full(len(sources), one), values),
        ]
        return ExactMatrix(Entries.join(parts), loop.exact.width, width)

    @cached_property
    def independent(self) -> Any:
        """A matrix that picks independent rows of dη/dt; a conserved sum makes one redundant."""
        return _balls(ExactMatrix.picking(echelon(self.dynamics.T)[1], self.size))

    @cached_property
    def _matrices(self) -> list[_Rows]:
        """The matrix of the dynamics and then each stage's reader, as balls."""
        matrices = [self.dynamics, *(stage.reader for stage in self.stages)]
        return [self._as_rows(matrix) for matrix in matrices]

    def _as_rows(self, matrix: ExactMatrix) -> _Rows:
        columns = [matrix.columns(channels(stage.span)) for stage in self.stages]
        by_stage = {number: _balls(read) for number, read in enumerate(columns) if read}
        return _Rows(_balls(matrix), _balls(matrix.columns(np.arange(self.size))), by_stage)

    def enclose(self, box: Any, *, slopes: Literal["all", "held", "none"] = "all") -> ValuesOnBox:
        """Return balls that hold dη/dt, its Jacobian and the signals, for every η in ``box``.

        ``slopes`` says which maps the Jacobian passes through: "all", all but the choice maps
        ("held", as the strategies are then held still), or "none".
        It raises `ArithmeticError` if a map is not shown to be smooth there.
        """
        from flint import arb_mat

        dynamics, *readers = self._matrices
        width = self.dynamics.shape[1]
        spend(self._cost_of_enclosing(with_jacobian=slopes != "none"))
        w = np.zeros(width, dtype=object)
        w[: self.size + 1] = [*box.entries(), 1]
        inputs, outputs = {}, {}
        derivatives: dict[int, Any] = {}  # of each stage's output in η
        for number, (stage, reader) in enumerate(zip(self.stages, readers, strict=True)):
            name = stage.node.name
            inputs[name] = np.fromiter(
                (reader.whole * arb_mat(width, 1, list(w))).entries(), object
            )
            outputs[name], jacobian = stage.function.enclose(inputs[name])
            w[stage.span] = outputs[name]
            if slopes == "all" or (slopes == "held" and not stage.node.choice):
                derivatives[number] = arb_mat(jacobian.tolist()) * reader.derivative(derivatives)
        rate = dynamics.whole * arb_mat(width, 1, list(w))
        strategies, scores = self.loop.joined(outputs), self.loop.joined(inputs)
        return ValuesOnBox(rate, dynamics.derivative(derivatives), strategies, scores, inputs)

    def _cost_of_enclosing(self, with_jacobian: bool) -> float:
        """Estimate the work of `enclose` for the budget."""
        width = self.dynamics.shape[1]
        squares = sum(length(stage.span) ** 2 for stage in self.stages)
        products = self.size**2 * width if with_jacobian else 0
        return 100 + 20 * width + 1.5 * squares + 0.1 * self.size * width + 0.03 * products


def _require_covered(loop: CutLoop) -> None:
    """Raise unless each rest point of the seen state is one that the diagram can be started at."""
    if loop.populations:
        raise RuleNotApplicable("nothing encloses the dynamics of a population")
    if loop.dt and loop.settling:
        raise RuleNotApplicable("in rounds, a state after a step need not come from a start")
    if loop.delays:  # a lag in its place has the same rest points, if the unseen states rest too
        integrators = check_hypotheses(loop)
        if integrators:
            late = quoted(loop.delays)
            raise RuleNotApplicable(f"the true delay in {late} stands beside an integrator")
        if loop.settling:
            raise RuleNotApplicable("after a step, a delay's past need not come from a start")


class _Rows(NamedTuple):
    """A matrix over w as balls: whole, its columns for η, and those for each stage it reads."""

    whole: Any
    states: Any
    stages: dict[int, Any]

    def derivative(self, of_stages: dict[int, Any]) -> Any:
        """Return the derivative in η by the chain rule; stages not in ``of_stages`` stand still."""
        total = self.states
        for number, columns in self.stages.items():
            if number in of_stages:
                total = total + columns * of_stages[number]
        return total


def _balls(matrix: ExactMatrix) -> Any:
    from flint import arb_mat

    balls = arb_mat(*matrix.shape)
    rows, columns, values = matrix.entries
    for row, column, value in zip(rows.tolist(), columns.tolist(), values.tolist(), strict=True):
        balls[row, column] = value
    return balls
