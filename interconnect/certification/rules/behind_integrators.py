"""Two rules for scores that integrate the payoffs: iterated dominance, and a zero margin."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from nashloop.blocks.core.arrays import Array
from nashloop.blocks.core.exact_numbers import floats

from ..check.claim import Proof, RuleNotApplicable
from ..check.dominated import DominanceCheck
from ..check.invariant_set import (
    PLAYED,
    ZeroMarginCheck,
    check_only_rest_remains,
    only_equilibrium,
    semidefinite_form,
)
from ..search.limit_point import limit_point
from ..words.integrator_words import DominanceWords, ZeroMarginWords
from .plain_sum import PlainSum
from .rule import Rule, Stage


class Dominance(Rule):
    """Removes actions one by one, each beaten by a pure action or by the mixture from an LP."""

    name = "iterated dominance"
    check, words = DominanceCheck, DominanceWords
    applied: DominanceCheck

    def candidates(self, cocoercivity: Array) -> Iterator[Proof]:
        loop, order, mixtures = self.loop, [], []
        left = np.ones(len(loop.player), dtype=bool)
        while (before := left.sum()) > len(loop.layout):
            for action in np.flatnonzero(left).tolist():
                if (mixture := self._beating(action, left)) is not None:
                    order.append(action)
                    mixtures.append(np.pad(mixture, (0, max(loop.layout) - len(mixture))))
                    left[action] = False
            if left.sum() == before:
                raise RuleNotApplicable("strict dominance leaves some player several actions")
        matrices = {"order": np.array(order, dtype=float), "mixtures": np.array(mixtures)}
        yield Proof(self.name, loop.per_block(np.ones(len(loop.layout))), matrices=matrices)

    def _beating(self, action: int, left: np.ndarray) -> Array | None:
        """Return a pure action that beats this one, or else the best mixture if that does."""
        from scipy.optimize import linprog

        player = int(self.loop.player[action])
        own = self.applied.growth.slices[player]
        if left[own].sum() == 1:
            return None
        exact = [
            term - term[action - own.start] for term in self.applied.growth.terms(player, left)
        ]
        leads, size = sum(term.min(axis=1) for term in exact), own.stop - own.start
        if np.max(leads) > 0:
            return np.asarray(np.eye(size)[np.argmax(leads)])
        cases = floats(np.hstack(exact)).T
        if size < 3 or not 0 < (scale := np.abs(cases).max()) < np.inf:
            return None
        # Each term has an unknown for its least case, and their sum is the lead.
        least = np.eye(len(exact)).repeat([term.shape[1] for term in exact], axis=0)
        is_share = np.arange(size + len(exact)) < size
        best = linprog(
            -1.0 * ~is_share,
            np.hstack([-cases / scale, least]),
            np.zeros(len(cases)),
            [1.0 * is_share],
            [1.0],
            [(0 if share else None, None) for share in is_share],
        )
        if not best.success:
            return None
        mixture = np.maximum(best.x[:size], 0.0)
        return np.asarray(mixture) if self.applied.growth.lead(action, mixture, left) > 0 else None

    def lyapunov(self, proof: Proof, states: Array, rest: Array) -> tuple[Array, Array]:
        return np.zeros(len(states)), self.loop.joined(proof.weights)


class ZeroMargin(PlainSum):
    """The weights are forced; what is searched for is which actions the equilibrium plays."""

    name = "zero margin"
    check, words = ZeroMarginCheck, ZeroMarginWords
    stage = Stage.SHARPER
    applied: ZeroMarginCheck

    def candidates(self, cocoercivity: Array) -> Iterator[Proof]:
        weights = self.applied.weights
        semidefinite_form(self.applied.sum, weights)  # this needs no search for the equilibrium
        played = limit_point(self.loop, self.integrators).strategies > 1e-9
        only_equilibrium(self.applied.rest, played)
        check_only_rest_remains(self.applied.sum, weights, played)
        yield replace(self.proof(floats(weights)), matrices={PLAYED: played.astype(np.float64)})
