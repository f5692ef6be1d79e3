"""The part of a loop's state that its choice maps depend on, found exactly."""

from __future__ import annotations

from functools import cached_property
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
    """η = ``basis`` @ ξ, the least that decides some signals for all time: dη/dt = Aη + By."""

    basis: ExactMatrix
    pivots: Indices
    A: ExactMatrix
    B: ExactMatrix


def observed(loop: CutLoop, signals: ExactMatrix, most: int = MOST_STATES) -> Observed:
    """Divide the linear part by the states that never show in these rows over (y, ξ)."""
    exact, dynamics = loop.exact, loop.exact.linear_part[1]
    rows = signals.columns(exact.states)
    basis, pivots, A = observable(dynamics.columns(exact.states), rows, most)
    driven = basis @ dynamics
    return Observed(basis, pivots, A, driven.where(driven.entries.columns < exact.outputs))


def observable(
    A: ExactMatrix, rows: ExactMatrix, most: int = MOST_STATES
) -> tuple[ExactMatrix, Indices, ExactMatrix]:
    """Return the echelon basis of all that rows @ ξ shows of dξ/dt = Aξ, its pivots, and its A.

    It gives up once that has over ``most`` rows, as the numbers lengthen with every step.
    """
    while True:
        basis, pivots = echelon(rows)
        if len(pivots) > most:
            raise RuleNotApplicable(f"the strategies depend on more than {most} states")
        moved = basis @ A
        reduced = moved.columns(pivots)
        if not (new := moved - reduced @ basis):
            return basis, pivots, reduced
        rows = stacked([basis, new])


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
    """Each entry beside the pivots is a ratio of minors, which lengthen with each row to reduce."""
    rows, columns, values = matrix.entries
    rank, leading = min(height, width), columns[np.unique(rows, return_index=True)[1]]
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
    inputs, first = loop.exact.linear_part[0], offsets(node.layout)[:-1].repeat(node.layout)
    return inputs[node.inputs] - inputs[node.inputs.start + first]


def require_enclosures(node: Node) -> Map:
    """Return a nonlinear block's map, or raise unless it is static and can enclose its values."""
    if (function := node.sole_map) is None or not function.encloses:
        raise RuleNotApplicable(f"block '{node.name}' has no enclosure of its values")
    return function


class Stage(NamedTuple):
    """A map, which reads ``reader`` @ w and writes ``span`` of w."""

    node: Node
    function: Map
    reader: ExactMatrix
    span: slice


class Enclosure(NamedTuple):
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
        if loop.populations:
            raise RuleNotApplicable("nothing encloses the dynamics of a population")
        if loop.dt and loop.settling:
            raise RuleNotApplicable("in rounds, a state after a step need not come from a start")
        if loop.delays:  # its lag has the same rest points if the unseen states rest too
            if check_hypotheses(loop):
                late = quoted(loop.delays)
                raise RuleNotApplicable(f"the true delay in {late} stands beside an integrator")
            if loop.settling:
                raise RuleNotApplicable("after a step, a delay's past need not come from a start")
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
        self.basis, self.size = seen.basis, (size := len(seen.pivots))
        ends = (size + 1 + offsets(tuple(length(node.outputs) for node in nodes))).tolist()
        places = np.concatenate(
            [exact.states[seen.pivots], *(channels(node.outputs) for node in nodes)]
        )
        in_work = self._substitution(places, ends[-1])
        own = ExactMatrix(seen.A.entries, size, ends[-1])
        self.dynamics = own + seen.B @ in_work
        self.stages = [
            Stage(node, function, read @ in_work, slice(*span))
            for node, function, read, *span in zip(
                nodes, functions, reads, ends[:-1], ends[1:], strict=True
            )
        ]
        if any((own.reader.entries.columns >= own.span.start).any() for own in self.stages):
            raise RuleNotApplicable("rounding hides an algebraic loop")

    def _substitution(self, places: Indices, width: int) -> ExactMatrix:
        """Return the outputs and pivot states in terms of w; ``places`` lists what w holds."""
        loop, one = self.loop, self.size
        column = np.zeros(loop.exact.width, dtype=np.int64)
        column[places] = np.delete(np.arange(width), one)
        first = loop.strategies[offsets(loop.layout)[:-1]]
        sources, values = loop.constant_outputs
        parts = [
            Entries(places, column[places], np.ones(len(places))),
            Entries(first, np.full(len(first), one), np.ones(len(first))),
            Entries(first[loop.player], column[loop.strategies], -np.ones(len(loop.player))),
            Entries(sources, np.full(len(sources), one), values),
        ]
        return ExactMatrix(Entries.join(parts), loop.exact.width, width)

    @cached_property
    def independent(self) -> Any:
        """Picks equations that imply the rest; there are fewer where a sum is conserved."""
        return _balls(ExactMatrix.picking(echelon(self.dynamics.T)[1], self.size))

    @cached_property
    def _matrices(self) -> list[_Rows]:
        spans = [channels(stage.span) for stage in self.stages]
        return [
            _Rows(
                _balls(own),
                _balls(own.columns(np.arange(self.size))),
                {k: _balls(read) for k, span in enumerate(spans) if (read := own.columns(span))},
            )
            for own in (self.dynamics, *(stage.reader for stage in self.stages))
        ]

    def enclose(self, box: Any, *, slopes: Literal["all", "held", "none"] = "all") -> Enclosure:
        """Return what holds over a column of balls for η.

        The Jacobian is taken through all the maps, with the strategies held still, or through none.
        It raises `ArithmeticError` if a map is not shown to be smooth there.
        """
        from flint import arb_mat

        (dynamics, *readers), width = self._matrices, self.dynamics.shape[1]
        squares = sum(length(stage.span) ** 2 for stage in self.stages)
        products = 0 if slopes == "none" else self.size**2 * width
        spend(100 + 20 * width + 1.5 * squares + 0.1 * self.size * width + 0.03 * products)
        work, chosen, read = np.zeros(width, dtype=object), {}, {}
        tangents: dict[int, Any] = {}
        work[: self.size + 1] = [*box.entries(), 1]
        for k, (stage, reader) in enumerate(zip(self.stages, readers, strict=True)):
            values = np.fromiter((reader.whole * arb_mat(width, 1, list(work))).entries(), object)
            chosen[stage.node.name], jacobian = stage.function.enclose(values)
            work[stage.span], read[stage.node.name] = chosen[stage.node.name], values
            if slopes == "all" or (slopes == "held" and not stage.node.choice):
                tangents[k] = arb_mat(jacobian.tolist()) * reader.derivative(tangents)
        rate = dynamics.whole * arb_mat(width, 1, list(work))
        strategies, scores = map(self.loop.joined, (chosen, read))
        return Enclosure(rate, dynamics.derivative(tangents), strategies, scores, read)


class _Rows(NamedTuple):
    """A matrix over w as balls: whole, its columns for η, and those for each stage it reads."""

    whole: Any
    states: Any
    stages: dict[int, Any]

    def derivative(self, tangents: dict[int, Any]) -> Any:
        """Return the derivative in η, given that of each stage that moves."""
        return sum(
            (own * tangents[k] for k, own in self.stages.items() if k in tangents), self.states
        )


def _balls(matrix: ExactMatrix) -> Any:
    from flint import arb_mat

    balls, (rows, columns, values) = arb_mat(*matrix.shape), matrix.entries
    for row, column, value in zip(rows.tolist(), columns.tolist(), values.tolist(), strict=True):
        balls[row, column] = value
    return balls
