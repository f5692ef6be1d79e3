"""What a nonlinear map satisfies while its input stays near rest. See docs/proofs/basins.md.

A piece is one soft-max player, or the whole of any other map. Its ``reader`` gives its input Δv
from the signals before it, and the region bounds that by ``directions`` @ Δv ≤ bounds. There its
output Δw is linear in Δv and in ``free`` further coordinates s, and one quadratic inequality ties
those to Δv. Arrays typed ``Any`` hold FLINT's balls.
"""

from collections.abc import Sequence
from itertools import pairwise, permutations
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from nashloop.blocks.choice.anchored_choice import AnchoredSoftMax
from nashloop.blocks.core.arrays import Array, Indices
from nashloop.blocks.core.balls import Ball
from nashloop.blocks.core.layout import player_slices
from nashloop.blocks.core.precision import precision

from .claim import RuleNotApplicable
from .form import ScalarTerm, one_group
from .seen_part import Stage
from .witnesses import float_balls

_PARTS = 32  # into which each side of a two-action player's range is cut
_LEAST_WIDTH = 1e-12  # of a sector, so that its inequality is strict in s


class Local(NamedTuple):
    """A piece within its bounds: Δw, a term that is ≥ 0, and the range of Δw."""

    output: Ball
    term: ScalarTerm
    spread: Ball


class SoftMaxPlayer:
    """One player's soft-max. Its input is y = Δz/ε, and it bounds each yᵢ − yⱼ."""

    def __init__(self, reader: Ball, rest_strategy: Any) -> None:
        self.reader, self.rest = reader, rest_strategy
        size = len(rest_strategy)
        self.pairs = np.array(list(permutations(range(size), 2)), dtype=np.int64).reshape(-1, 2)
        self.directions: Array = np.eye(size)[self.pairs[:, 0]] - np.eye(size)[self.pairs[:, 1]]
        self.free = size - 1

    def within(self, name: str, bounds: Array, y: Ball, free: Array) -> Local:
        """Δx = Ly for a Laplacian L whose weights lie in known ranges, so low ⪯ L ⪯ low + gap."""
        size = len(self.rest)
        table = np.zeros((size, size))
        table[self.pairs[:, 0], self.pairs[:, 1]] = bounds
        is_edge = self.pairs[:, 0] < self.pairs[:, 1]  # each pair of actions once
        with precision():
            ranges = [self._ratios(part) for part in _parts(table)]
            below = self._weights(self.pairs[is_edge], [ratios for ratios, _ in ranges])
            above = self._weights(self.pairs[is_edge], [ratios for _, ratios in ranges])
            least_ratios, most_ratios = self._ratios(table)
            least_move = float_balls(self.rest * (least_ratios - 1))
            most_move = float_balls(self.rest * (most_ratios - 1))
        lowest = below.lower.min(axis=0)
        highest = above.upper.max(axis=0) + _LEAST_WIDTH
        edges = self.directions[is_edge]
        low = edges.T @ (Ball(lowest[:, None]) * edges)
        gap = edges.T @ ((Ball(highest[:, None]) - lowest[:, None]) * edges)
        # Any scale of s will do, and this one keeps it near 1. A common shift of s changes nothing.
        s = Ball(np.pad(free, ((1, 0), (0, 0))) * bounds.min(initial=1e100))
        term = ScalarTerm(name, gap @ s, y - s, one_group(size))  # with Δx = low·y + gap·s
        return Local(low @ y + gap @ s, term, Ball.between(least_move.lower, most_move.upper))

    def _ratios(self, table: Array) -> tuple[Any, Any]:
        """Return bounds on each xᵢ/xᵢ* = 1/Σ xₗ*·exp(yₗ − yᵢ), given yᵢ − yⱼ ≤ table[i, j]."""
        from flint import arb

        powers = np.array([[arb(bound).exp() for bound in row] for row in table.tolist()])
        return 1 / (self.rest @ powers), 1 / ((1 / powers) @ self.rest)

    def _weights(self, pairs: Indices, ratios: Sequence[Any]) -> Ball:
        """Return for each row r of ratios the pairs' weights xᵢ*xⱼ*·L(rᵢ, rⱼ), which rise in r."""
        x = self.rest
        weights = [x[i] * x[j] * _log_mean(r[i], r[j]) for r in ratios for i, j in pairs.tolist()]
        return float_balls(weights, (len(ratios), len(pairs)))

    def least_divergence(self, bounds: Array) -> Array:
        """Return for each pair a lower bound on the divergence where yᵢ − yⱼ is at its bound u.

        With a = xᵢ* and b = xⱼ*, that is (a + b)·log[(a·exp(u) + b)/(a + b)] − au.
        """
        from flint import arb

        with precision():
            values = [
                (a + b) * ((a * arb(u).exp() + b) / (a + b)).log() - a * u
                for (a, b), u in zip(self.rest[self.pairs], bounds.tolist(), strict=True)
            ]
            return float_balls(values).lower

    def divergence(self, y: Ball) -> Ball:
        """Return the Bregman divergence D = log Σ xᵢ*·exp(yᵢ) − x*·y, whose gradient is Δx."""
        from flint import arb

        with precision():
            scores = np.array(
                [arb(mid, radius) for mid, radius in zip(y.mid, y.radius, strict=True)]
            )
            powers = np.array([score.exp() for score in scores])
            return float_balls([(self.rest @ powers).log() - self.rest @ scores], ())


class SmoothMap:
    """Any map that encloses its Jacobian on a box. It bounds each Δvⱼ from both sides."""

    def __init__(self, reader: Ball, stage: Stage, rest_input: Any, outputs: int) -> None:
        self.reader, self.function, self.rest = reader, stage.function, rest_input
        identity = np.eye(len(rest_input))
        self.directions: Array = np.vstack([identity, -identity])
        self.free = outputs

    def within(self, name: str, bounds: Array, v: Ball, free: Array) -> Local:
        """Δw = JΔv + e, with |eᵢ| ≤ Σ Rᵢⱼ|Δvⱼ| for the radii R of the Jacobian's enclosure."""
        from flint import arb

        radii = bounds.reshape(2, -1).max(axis=0)
        with precision():
            box = self.rest + np.array([arb(0, radius) for radius in radii.tolist()])
            try:
                entries = self.function.enclose(box)[1].ravel()
            except ArithmeticError:
                raise RuleNotApplicable("a map is not shown to be smooth in the region") from None
            jacobian = float_balls([arb(entry) for entry in entries], (self.free, len(box)))
        errors = Ball(jacobian.radius + 1e-30) * radii
        largest = (errors @ np.ones((len(box), 1))).upper
        # With e = largest·s, Cauchy and Schwarz give sᵢ² ≤ Σ sharesᵢⱼ(Δvⱼ/radiiⱼ)².
        shares = (errors / largest).upper.reshape(-1, 1)
        groups, columns = np.divmod(np.arange(shares.size), len(box))
        scaled = (v / radii[:, None])[columns]
        left = Ball.joined([scaled * shares, Ball(-free)])
        right = Ball.joined([scaled, Ball(free)])
        term = ScalarTerm(name, left, right, np.append(groups, np.arange(self.free)))
        spread = jacobian @ Ball(np.zeros((len(box), 1)), radii[:, None])
        return Local(jacobian.mid @ v + largest * free, term, spread[:, 0])


Piece: TypeAlias = SoftMaxPlayer | SmoothMap


def pieces_of(stage: Stage, rest_input: Any) -> list[Piece]:
    """Return a stage's pieces, whose outputs end to end are the stage's."""
    if stage.function.time_varying:
        raise RuleNotApplicable(f"block '{stage.node.name}' varies with time")
    reader = stage.reader.ball()[:, : stage.span.start]
    choice = stage.node.choice
    if choice is None or choice.anchored is not AnchoredSoftMax:
        return [SmoothMap(reader, stage, rest_input, stage.span.stop - stage.span.start)]
    with precision():
        strategies = choice.enclose(rest_input)[0]
    players = zip(player_slices(choice.layout), choice.temperatures, strict=True)
    return [
        SoftMaxPlayer(reader[span] / temperature, strategies[span]) for span, temperature in players
    ]


def _parts(table: Array) -> list[Array]:
    """Cut the range of y₀ − y₁ into short intervals, as tables; more actions keep their table."""
    if len(table) != 2:
        return [table]
    shares = np.arange(_PARTS + 1) / _PARTS
    ends = np.append(-table[1, 0] * shares[:0:-1], table[0, 1] * shares)
    return [np.array([[0.0, high], [-low, 0.0]]) for low, high in pairwise(ends)]


def _log_mean(a: Any, b: Any) -> Any:
    """Return (a − b)/log(a/b), which lies between a and b; if they are close, just that range."""
    return (a - b) / (a / b).log() if abs(a / b - 1) > 1e-9 else a.union(b)
