"""The rules for games with a weighted potential F, and their V along a run.

`check.potential_loop` states the theorem. There w_p are the players' weights, h is the regulariser
of a choice map, and ζ the distance of the filters' states from rest.
"""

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
)
from ..search.declarations import require_potentials
from ..words.potential_words import PositiveCorrelationWords, PotentialWords, UniquePotentialWords
from .rule import Rule, Stage


class ByPotential(Rule):
    """The weights are forced, so nothing is searched for. A declared potential is tested."""

    applied: ForcedWeightsCheck

    def __init__(self, checker: Checker) -> None:
        super().__init__(checker)
        require_potentials(self.loop, self.applied.potential.declared)

    def candidates(self, cocoercivity: Array) -> Iterator[Proof]:
        proof = Proof(self.name, self.loop.per_block(self.applied.potential.weights.copy()))
        self.applied.margin(proof, cocoercivity)  # so that the report hears of a near miss
        yield proof

    def _outputs(self, works: Array) -> Array:
        """Return the blocks' outputs at each time, with zeros in the columns of the states."""
        outputs = works @ self.loop.upstream_flat.outputs.T
        return np.pad(outputs, ((0, 0), (0, self.loop.exact.size)))


class Potential(ByPotential):
    """V = Σ w_p ε_p h(x_p) − F(x) + ζ·Pζ."""

    name = "potential"
    check, words = PotentialCheck, PotentialWords
    stage = Stage.SET
    applied: PotentialCheck

    def whole_lyapunov(self, proof: Proof, times: Array, states: Array) -> Array:
        scores = self.applied.potential.scores
        works = self.works(times, states)
        outputs = self._outputs(works)
        constant_offset, constant_payoffs = scores.constants()
        zeta = states[:, scores.states] + constant_offset + outputs @ scores.rest_offset.rounded().T
        potential = _potential_at(self.applied.potential, outputs, constant_payoffs)
        return self._regularisers(works) - potential + self._filter_storage(zeta)

    def _regularisers(self, works: Array) -> Array:
        """Return Σ w_p ε_p h(x_p) at each time, up to a constant."""
        flat = self.loop.upstream_flat
        weights = self.loop.per_block(self.applied.potential.weights)
        total = np.zeros(len(works))
        for number, function in flat.choices.items():
            stage = flat.stages[number]
            scores = works @ flat.stage_inputs[stage.inputs].T
            # Seen from equal scores, the divergence is εh(x) but for a constant.
            divergences = [function.divergence(0 * z, function(0.0, z), z) for z in scores]
            total += np.array(divergences) @ weights[stage.name]
        return total

    def _filter_storage(self, zeta: Array) -> Array:
        """Return ζ·Pζ at each time."""
        loop, potential = self.loop, self.applied.potential
        total = np.zeros(len(zeta))
        for part in potential.parts:
            P = _kyp_storage(part, potential.excess(loop.cocoercivity)[part.channels].min())
            states = zeta[:, part.states]  # by time, by copy of the part, and by state
            weights = potential.weights[loop.player_of_action[part.channels[:, 0]]]
            total += ((states @ P) * states).sum(axis=2) @ weights
        return total


class UniquePotential(Potential):
    """The same, where the regularised potential is strictly concave, so has one rest point."""

    name = "concave potential"
    check, words = UniquePotentialCheck, UniquePotentialWords
    stage = Stage.SHARPER


class PositiveCorrelation(ByPotential):
    """V = Σ w_p ε_p Σ x log x − F(x)."""

    name = "positive correlation"
    check, words = PositiveCorrelationCheck, PositiveCorrelationWords
    stage = Stage.SET

    def whole_lyapunov(self, proof: Proof, times: Array, states: Array) -> Array:
        loop, potential = self.loop, self.applied.potential
        outputs = self._outputs(self.works(times, states))
        shares = outputs[:, loop.strategies]
        factors = (potential.weights * loop.temperatures)[loop.player_of_action]
        regularisers = scipy.special.xlogy(shares, shares) @ factors
        return np.asarray(regularisers - _potential_at(potential, outputs))


def _potential_at(
    potential: PotentialPayoffs, outputs: Array, constant_payoffs: Array | float = 0.0
) -> Array:
    """Return F for each row of the blocks' outputs, up to a constant."""
    inputs = potential.loop.exact.linear_part[0].rounded()
    total = _line_integral(potential, outputs, constant_payoffs)
    for node, players, gains, active in potential.games:
        if node.game and node.game.declares_potential and len(active):
            # Weight times gain is the same for all its players.
            factor = potential.weights[players[active[0]]] * floats(gains)[active[0]]
            strategies = outputs @ inputs[node.inputs].T
            total += factor * np.array([node.game.declared_potential_at(x) for x in strategies])
    return total


def _line_integral(
    potential: PotentialPayoffs, outputs: Array, constant_payoffs: Array | float
) -> Array:
    """Return ∫ WU·dx from equal shares to each row's strategies, without the declared games."""
    loop = potential.loop
    inputs, payoffs = loop.exact.linear_part[0].rounded(), potential.payoffs.rounded()
    centre = 1 / np.array(loop.layout)[loop.player_of_action]
    direction = outputs[:, loop.strategies] - centre
    total = np.zeros(len(outputs))
    # The integrand is a polynomial, for which this many of Gauss's points are exact.
    count = max((len(game.players) for game in potential.games), default=1)
    for point, weight in zip(*np.polynomial.legendre.leggauss(count), strict=True):
        on_line = outputs.copy()
        on_line[:, loop.strategies] = centre + (1 + point) / 2 * direction
        for node in (game.node for game in potential.games):
            assert node.game is not None
            if node.is_multilinear:
                strategies = on_line @ inputs[node.inputs].T
                on_line[:, channels(node.outputs)] = [node.game.payoff(x) for x in strategies]
            else:
                on_line[:, channels(node.outputs)] = 0.0
        slopes = (on_line @ payoffs.T + constant_payoffs) * direction
        total += weight / 2 * slopes @ potential.weights[loop.player_of_action]
    return total


def _kyp_storage(part: FilterPart, excess: float) -> Array:
    """Return the P of the KYP lemma for W(R + excess), which the check found to be passive."""
    from nashloop.blocks.linear.passivity.exact import ExactAnalysis
    from nashloop.blocks.linear.passivity.rational import exact

    system = part.system._replace(D=exact(np.diag(part.weights * excess)))
    storage = ExactAnalysis(system).storage("input_index")
    if storage is None:
        raise AnalysisError("the filter's storage is too ill-conditioned to compute")
    return storage
