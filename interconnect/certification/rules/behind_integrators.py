"""Two rules for scores that integrate the payoffs: iterated dominance, and a zero margin."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from nashloop.blocks.core.arrays import Array
from nashloop.blocks.core.exact_numbers import Exact, floats

from ..check.claim import Proof, RuleNotApplicable
from ..check.composition.signal_bounds import LEAST_PLAYED_SHARE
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
        loop = self.loop
        order: list[int] = []
        mixtures = []
        remaining = np.ones(len(loop.player_of_action), dtype=bool)
        while remaining.sum() > len(loop.layout):
            removed_before = len(order)
            for action in np.flatnonzero(remaining).tolist():
                mixture = self._dominating(action, remaining)
                if mixture is not None:
                    order.append(action)
                    mixtures.append(np.pad(mixture, (0, max(loop.layout) - len(mixture))))
                    remaining[action] = False
            if len(order) == removed_before:
                raise RuleNotApplicable("strict dominance leaves some player several actions")
        matrices = {"order": np.array(order, dtype=float), "mixtures": np.array(mixtures)}
        yield Proof(self.name, loop.per_block(np.ones(len(loop.layout))), matrices=matrices)

    def _dominating(self, action: int, remaining: np.ndarray) -> Array | None:
        """Return a strategy that beats an action while only the ``remaining`` ones are played."""
        growth, player = self.applied.growth, int(self.loop.player_of_action[action])
        actions = growth.slices[player]
        if remaining[actions].sum() == 1:
            return None
        # The payoffs are a sum of terms, each with a row for an action and a column for a case.
        leads = [term - term[action - actions.start] for term in growth.terms(player, remaining)]
        least_leads = sum(term.min(axis=1) for term in leads)
        if np.max(least_leads) > 0:
            return np.asarray(np.eye(len(leads[0]))[np.argmax(least_leads)])
        mixture = _best_mixture(leads)
        if mixture is not None and growth.lead(action, mixture, remaining) > 0:
            return mixture
        return None

    def lyapunov(self, proof: Proof, states: Array, rest: Array) -> tuple[Array, Array]:
        return np.zeros(len(states)), self.loop.joined(proof.weights)


def _best_mixture(leads: list[Exact]) -> Array | None:
    """Return the mixture y of the rows that maximises the sum of each min(y @ term), by an LP."""
    from scipy.optimize import linprog

    action_count = len(leads[0])
    cases = floats(np.hstack(leads)).T
    scale = np.abs(cases).max()
    if action_count < 3 or not 0 < scale < np.inf:  # with two, a pure action would have done
        return None
    # The unknowns are y, and then for each term a lower bound on its cases.
    term_of_case = np.eye(len(leads)).repeat([term.shape[1] for term in leads], axis=0)
    is_share = np.arange(action_count + len(leads)) < action_count
    result = linprog(
        c=-1.0 * ~is_share,
        A_ub=np.hstack([-cases / scale, term_of_case]),
        b_ub=np.zeros(len(cases)),
        A_eq=[1.0 * is_share],
        b_eq=[1.0],
        bounds=[(0, None)] * action_count + [(None, None)] * len(leads),
    )
    return np.asarray(np.maximum(result.x[:action_count], 0.0)) if result.success else None


class ZeroMargin(PlainSum):
    """The weights are forced; what is searched for is which actions the equilibrium plays."""

    name = "zero margin"
    check, words = ZeroMarginCheck, ZeroMarginWords
    stage = Stage.SHARPER
    applied: ZeroMarginCheck

    def candidates(self, cocoercivity: Array) -> Iterator[Proof]:
        # The check's steps are taken here too, so that a report can say which one fails.
        weights = self.applied.weights
        semidefinite_form(self.applied.sum, weights)  # this needs no search for the equilibrium
        played = limit_point(self.loop, self.integrators).strategies > LEAST_PLAYED_SHARE
        only_equilibrium(self.applied.rest, played)
        check_only_rest_remains(self.applied.sum, weights, played)
        yield replace(self.proof(floats(weights)), matrices={PLAYED: played.astype(np.float64)})
