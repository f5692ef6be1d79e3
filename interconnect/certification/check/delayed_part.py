"""Popov's form on a linear part that holds true delays; docs/delays.md derives it.

Each delay's past is its first Legendre moments m plus a remainder r. The remainder takes in
e₀ = u − newest·m and gives out e = y − oldest·m, and d/dt ∫ r·Sr = e₀·Se₀ − e·Se exactly. By
Bessel's inequality, ∫ u·Ru with a weight that fades to 0 grows by at most u·Ru − Σ(2k + 1)mₖ·Rmₖ.
The form is over (Δx on T, the other states, m, e), so it holds whatever e is.
"""

from typing import Any

import numpy as np
from scipy.linalg import block_diag

from nashloop.blocks.core.arrays import Array
from nashloop.blocks.core.balls import Ball
from nashloop.blocks.core.definite import Margin, is_positive

from ...model.network import channels
from ...numerics.delay_model import Moments
from .base import ProofShapes
from .claim import OtherKindOfLoop, Proof, RuleNotApplicable
from .cut_loop import CutLoop, Kind
from .linear_part import LINEAR_PART, Equations, LinearPart, Multipliers, PopovCheck, require_rows

_HIGHEST_ORDER = 8


class DelayedPart(LinearPart):
    """Its ``derivative`` ends in the rows of e₀ and of u, and its storage is diag(P, S, R)."""

    def __init__(self, loop: CutLoop, order: int) -> None:
        super().__init__(loop := loop.at_rest)
        exact, lead, moments = loop.exact, self.lead, Moments.of(order)
        nodes, times = (
            [loop.network.nodes[name] for name in loop.delays],
            loop.upstream_flat.delay_times,
        )
        # Only the lags' states are used here, as names for the delays' outputs y; not their rates.
        late, others = np.flatnonzero(times), np.flatnonzero(times == 0)
        inputs = exact.linear_part[0]
        direct = (loop.moves.T @ inputs[loop.scores]).columns(exact.states[late]).entries.rows
        self.smooth[self.player[direct]] = False
        self.order, self.late, self.unweighted = order, len(late), lead + len(others)
        self.stored = len(others) + order * len(late)
        self.factors = np.pad(
            moments.oldest.repeat(len(late)), (self.unweighted, len(late)), constant_values=1
        )

        new = np.eye(lead + self.stored + len(late))
        m, e = new[lead + len(others) : lead + self.stored], new[lead + self.stored :]
        each = np.eye(len(late))
        old = np.zeros((lead + exact.size, len(new)))
        old[:lead], old[lead + others] = new[:lead], new[lead : lead + len(others)]
        old[lead + late] = np.kron(moments.oldest, each) @ m + e  # whole numbers, so exact
        derivative, *paired = (own @ old for own in self.equations)
        rows = np.concatenate([channels(node.inputs) for node in nodes])
        u = (inputs[rows] @ self.basis).ball() @ self.vertices @ old
        inner = np.kron(moments.own, each) @ m - np.tile(e, (order, 1))
        rates = Ball(np.kron(moments.by_input[:, None], each)) @ u + inner
        rates = rates / np.tile(times[late], order)[:, None]
        entering = u - np.kron(moments.newest, each) @ m
        joined = Ball.joined([derivative[:, others], rates, entering, u], axis=1)
        self.equations = Equations(joined, *paired)

    def form(self, equations: Equations, multipliers: Multipliers, cocoercivity: Array) -> Any:
        """Return the form at each vertex."""
        cut, end, storage = self.stored, self.stored + self.late, multipliers.storage
        P, S, R = storage[:cut, :cut], storage[cut:end, cut:end], storage[end:, end:]
        entering, u = equations.derivative[:, cut:end], equations.derivative[:, end:]
        popov = super().form(
            equations._replace(derivative=equations.derivative[:, :end]),
            multipliers._replace(storage=np.pad(P, (0, self.late))),
            cocoercivity,
        )
        taken = block_diag(np.zeros((self.unweighted,) * 2), *[R] * self.order, S)
        supplied = entering.mT @ (S @ entering) + u.mT @ (R @ u)
        return popov + supplied - self._scaled(taken, equations)

    def _scaled(self, taken: Array, equations: Equations) -> Any:
        """Multiply moment k's rows by 2k + 1, in the arithmetic of the equations."""
        enclosed = Ball(taken) if isinstance(equations.derivative, Ball) else taken
        return enclosed * self.factors[:, None]

    def margin(self, multipliers: Multipliers, cocoercivity: Array) -> Margin:
        """As for Popov's. Bessel's inequality needs R ≻ 0, and a tensor game's hull S ≻ 0."""
        if not is_positive(Ball(multipliers.storage[self.stored :, self.stored :])):
            raise RuleNotApplicable("the multipliers are not admissible")
        return super().margin(multipliers, cocoercivity)


class DelayedPopovCheck(PopovCheck):
    """V = ζ·Pζ + Σ λ_p D_p + two integrals over each delay's past; ζ is states and moments."""

    takes = Kind.CHOICE_MAPS | Kind.DELAYS

    def __init__(self, loop: CutLoop, integrators: list[str]) -> None:
        if not loop.delays:
            raise OtherKindOfLoop("the diagram has no true delay")
        super().__init__(loop, integrators)
        sizes = {name: loop.network.nodes[name].equations.states for name in loop.delays}
        self.sizes |= {f"{kind} of '{name}'": n for kind in "SR" for name, n in sizes.items()}
        self.channels = sum(sizes.values())
        self._parts: dict[int, DelayedPart] = {}

    def with_moments(self, order: int) -> DelayedPart:
        """Return the linear part with that many moments of each delay's past."""
        if order not in self._parts:
            require_rows(self.rows + order * self.channels)
            self._parts[order] = DelayedPart(self.loop, order)
        return self._parts[order]

    def order(self, proof: Proof) -> int:
        """Read the number of moments from P's size, whatever the search would choose now."""
        P, others = proof.matrices[LINEAR_PART], self.loop.exact.size - self.channels
        order, left = divmod(len(P) - others, self.channels)
        if left or not 1 <= order <= _HIGHEST_ORDER or P.shape != (len(P),) * 2:
            raise RuleNotApplicable("the storage does not fit the delays")
        return order

    def shapes(self) -> ProofShapes:
        shapes = super().shapes()
        return shapes | {"matrices": {**shapes["matrices"], LINEAR_PART: None}}

    def margin(self, proof: Proof, cocoercivity: Array) -> Margin:
        return self.with_moments(self.order(proof)).margin(self._multipliers(proof), cocoercivity)
