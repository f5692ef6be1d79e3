"""Potential games: the regularised potential, less a storage of the filter, rises along runs."""

from collections.abc import Iterator

import numpy as np
import scipy

from nashloop.blocks.core.arrays import Array
from nashloop.blocks.core.errors import AnalysisError
from nashloop.blocks.core.exact_numbers import floats

from ...model.network import channels
from ..check.checker import Checker
from ..check.claim import Proof
from ..check.lagged_scores import FilterPart
from ..check.potential_loop import (
    ForcedWeightsCheck,
    PositiveCorrelationCheck,
    PotentialCheck,
    PotentialPayoffs,
    UniquePotentialCheck,
    potential_loop,
)
from ..search.declarations import require_potentials
from ..words.potential_words import PositiveCorrelationWords, PotentialWords, UniquePotentialWords
from .rule import Rule, Stage


class ByPotential(Rule):
    """The weights are forced, so nothing is searched for. A declared potential is tested."""

    applied: ForcedWeightsCheck

    def __init__(self, checker: Checker) -> None:
        super().__init__(checker)
        require_potentials(self.loop, self.applied.found.declared)

    def candidates(self, cocoercivity: Array) -> Iterator[Proof]:
        proof = Proof(self.name, self.loop.per_block(self.applied.found.weights.copy()))
        self.applied.margin(proof, cocoercivity)  # so that the report hears of a near miss
        yield proof


class Potential(ByPotential):
    """V = Σ w_p ε_p h(x_p) − F(x) + ζ·Pζ."""

    name = "potential"
    check, words = PotentialCheck, PotentialWords
    stage = Stage.SET

    def whole_lyapunov(self, proof: Proof, times: Array, states: Array) -> Array:
        loop, found, flat = self.loop, potential_loop(self.loop), self.loop.upstream_flat
        works = self.works(times, states)
        outputs = np.pad(works @ flat.outputs.T, ((0, 0), (0, flat.size)))
        steady, paid = found.scores.constants()
        total, weights = -potential_at(found, outputs, paid), loop.per_block(found.weights)
        for number, function in flat.choices.items():
            stage = flat.stages[number]
            # Seen from equal scores, the divergence is εh(x) but for a constant.
            scores = works @ flat.stage_inputs[stage.inputs].T
            gaps = [function.divergence(0 * z, function(0.0, z), z) for z in scores]
            total += np.array(gaps) @ weights[stage.name]
        lagging = (
            states[:, found.scores.states] + steady + outputs @ found.scores.steady.rounded().T
        )
        for part in found.parts:
            filtered = lagging[:, part.states]
            factors = found.weights[loop.player[part.channels[:, 0]]]
            storage = _storage(part, found.excess(loop.cocoercivity)[part.channels].min())
            total += ((filtered @ storage) * filtered).sum(axis=2) @ factors
        return np.asarray(total)


class UniquePotential(Potential):
    """The same, where the regularised potential is strictly concave, so has one rest point."""

    name = "concave potential"
    check, words = UniquePotentialCheck, UniquePotentialWords
    stage = Stage.SHARPER


def potential_at(found: PotentialPayoffs, outputs: Array, offset: Array | float = 0.0) -> Array:
    """Return F at rows of outputs: as declared, or else integrated from the centre.

    The payoffs are those that were found, plus the ``offset``.
    """
    loop = found.loop
    inputs, payoffs = loop.exact.linear_part[0].rounded(), found.payoffs.rounded()
    centre = 1 / np.array(loop.layout)[loop.player]
    way, total = outputs[:, loop.strategies] - centre, np.zeros(len(outputs))
    # The integrand is a polynomial, for which this many of Gauss's points are exact.
    count = max((len(game.players) for game in found.games), default=1)
    for share, weight in zip(*np.polynomial.legendre.leggauss(count), strict=True):
        between = outputs.copy()
        between[:, loop.strategies] = centre + (1 + share) / 2 * way
        for node, *_ in found.games:
            assert node.game is not None
            played = between @ inputs[node.inputs].T
            paid = list(map(node.game.payoff, played)) if node.is_multilinear else 0.0
            between[:, channels(node.outputs)] = paid
        total += weight / 2 * ((between @ payoffs.T + offset) * way) @ found.weights[loop.player]
    for node, players, gains, seats in found.games:
        if node.game and node.game.declares_potential and len(seats):
            declared = node.game.declared_potential_at
            factor = found.weights[players[seats[0]]] * floats(gains)[seats[0]]
            total += factor * np.array([declared(x) for x in outputs @ inputs[node.inputs].T])
    return total


def _storage(part: FilterPart, excess: float) -> Array:
    """Return the P of the KYP lemma for W(R + excess), which the check found to be passive."""
    from nashloop.blocks.linear.passivity.exact import ExactAnalysis
    from nashloop.blocks.linear.passivity.rational import exact

    direct = exact(np.diag(part.weights * excess))
    if (found := ExactAnalysis(part.system._replace(D=direct)).storage("input_index")) is None:
        raise AnalysisError("the filter's storage is too ill-conditioned to compute")
    return found


class PositiveCorrelation(ByPotential):
    """V = Σ w_p ε_p Σ x log x − F(x)."""

    name = "positive correlation"
    check, words = PositiveCorrelationCheck, PositiveCorrelationWords
    stage = Stage.SET

    def whole_lyapunov(self, proof: Proof, times: Array, states: Array) -> Array:
        loop = self.loop
        outputs = self.works(times, states) @ loop.upstream_flat.outputs.T
        outputs = np.pad(outputs, ((0, 0), (0, loop.exact.size)))
        shares, factors = (
            outputs[:, loop.strategies],
            self.applied.found.weights * loop.temperatures,
        )
        regulariser = scipy.special.xlogy(shares, shares) @ factors[loop.player]
        return np.asarray(regulariser - potential_at(self.applied.found, outputs))
