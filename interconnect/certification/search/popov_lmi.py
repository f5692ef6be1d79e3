"""The LMI of Popov's form, with or without delays. Nothing here is trusted."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from nashloop.blocks.core.arrays import Array

from ..check.claim import Proof
from ..check.form import MatrixTerm
from ..check.popov_form import SLOPES, WEIGHTS, PopovForm
from .amplitudes import largest_response
from .lmi import CLEARLY_INFEASIBLE, LARGEST_TOTAL, most_negative
from .unknowns import Unknowns

_MOST_SCALINGS = 4
_TOTAL_WITH_DELAYS = 1e3  # what no strategy excites takes all the room there is, and costs digits


class PopovLMI:
    """The weights, P and the rest as unknowns. Without ``divergences``, every λ is 0."""

    def __init__(self, form: PopovForm, cocoercivity: Array, *, divergences: bool = True) -> None:
        self.form = form
        self.has_no_feedthrough = form.part.has_no_feedthrough & divergences
        """Which players have a λ."""
        # P is sought with a positive diagonal, so that the solver bounds its trace.
        self.unknowns = Unknowns(
            [
                replace(term, positive=True) if isinstance(term, MatrixTerm) else term
                for term in form.terms(cocoercivity, self.has_no_feedthrough)
            ]
        )
        self.scale = _first_scale(form, cocoercivity)
        """The size of each coordinate."""

    def proofs(self, rule: str) -> Iterator[Proof]:
        """Yield the solver's multipliers, and then those that it finds in their scale."""
        place = self.unknowns.places[WEIGHTS]
        weights = np.ones(len(self.has_no_feedthrough))
        for _ in range(_MOST_SCALINGS):
            if (solution := self._solve(weights)) is None:
                return
            values, slack = solution
            weights = np.maximum(values[place], 1e-7 * weights)  # the check needs them positive
            values[place] = weights
            yield self._proof(rule, values / weights.max())
            if slack < CLEARLY_INFEASIBLE or not self._rescale(values, slack):
                return

    def _solve(self, weights: Array) -> tuple[Array, float] | None:
        """Return the unknowns and their slack; the new weights are on average as large as these."""
        unknowns = self.unknowns
        normal = np.zeros(len(unknowns.nonnegative))
        normal[unknowns.places[WEIGHTS]] = 1 / (len(weights) * weights)
        bases = list(unknowns.bases * np.outer(self.scale, self.scale))
        total = _TOTAL_WITH_DELAYS if self.form.delayed_channels else LARGEST_TOTAL
        return most_negative(bases, unknowns.nonnegative, normal, total=total)

    def _rescale(self, values: Array, slack: float) -> bool:
        """Even out the form's diagonal for these unknowns; return whether that may help."""
        sizes = np.abs(values) @ np.abs(self.unknowns.bases.diagonal(axis1=-2, axis2=-1))
        diagonal = sizes.max(axis=0) * self.scale**2
        if diagonal.min() > 1e-3 * diagonal.max() and abs(slack) > 1e-7:
            return False
        self.scale /= np.sqrt(np.maximum(diagonal, 1e-8))
        return True

    def _proof(self, rule: str, values: Array) -> Proof:
        """Return the proof that these unknowns give; a player with no choice has weight 1."""
        loop, matrices = self.form.loop, self.unknowns.multipliers(values)
        weights, slopes = np.ones(len(loop.layout)), np.zeros(len(loop.layout))
        weights[loop.has_choice] = matrices.pop(WEIGHTS)
        slopes[np.flatnonzero(loop.has_choice)[self.has_no_feedthrough]] = matrices.pop(SLOPES)
        return Proof(rule, loop.per_block(weights), loop.per_block(slopes), matrices)


def _first_scale(form: PopovForm, cocoercivity: Array) -> Array:
    """Return the size of each coordinate when the choice maps' supply is about 1."""
    lead = form.part.move_count
    states = _amplitudes(form.rate.mid[..., : lead + form.state_size], lead)
    moments = states[form.part.states :].reshape(form.order, form.delayed_channels)
    scale = np.concatenate([np.ones(lead), states, moments.max(axis=0, initial=0.0)])
    scores = np.abs(form.scores.mid[0] * scale).max(initial=0.0)
    return np.asarray(scale / np.sqrt(max(cocoercivity.max(), 0.01 * scores)))


def _amplitudes(rate: Array, lead: int) -> Array:
    """Return how far a unit of strategy moves each state, at the worst natural frequency."""
    dynamics = rate[0, :, lead:]
    if not len(dynamics):
        return np.zeros(0)
    drive = np.hstack(list(rate[:, :, :lead]))
    reach = largest_response(dynamics, drive).max(axis=1, initial=0.0)
    return np.where(reach > 1e-13 * reach.max(), reach, reach.max() or 1.0)
