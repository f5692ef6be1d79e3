"""Finding the multipliers of a composed proof, by LMIs. Nothing here is trusted.

Each block *offers* quadratic inequalities. A proof needs multipliers for those, and a matrix P,
that make a form negative: the *moving form*, which bounds dV/dt, or the *form at rest*, between two
rest points. `check.composition` defines both. Each is linear in the unknowns v: Σ vₖ·bases[k].
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import numpy as np

from nashloop.blocks.choice.choice_inequalities import LOSSLESS
from nashloop.blocks.core.arrays import Array

from ...numerics.exact_matrix import ExactMatrix
from ..check.claim import RuleNotApplicable, TooLarge
from ..check.composition.composed_form import STORAGE, MovingForm, terms_at_rest
from ..check.composition.exponential_rate import floor_coordinates, floor_terms, holds_at_each_time
from ..check.composition.interconnection import Interconnection, Member, Role
from ..check.composition.offers import Offer, offer_name, offers_of
from ..check.composition.zero_on_constants import ConstantSignals, Multiplier
from ..check.cut_loop import CutLoop
from ..check.form import total_form
from . import obstacle
from .amplitudes import amplitudes, bounded_by
from .lmi import most_negative
from .unknowns import Unknowns

MOST_ROWS = 64
_CLEAR_SLACK = 1e-5
"""A slack beyond this, either way, would not change its sign in better units."""
_ATTEMPTS = 3
_PASSIVE_DEGREES = 91
"""A passive block turns a signal by at most 90°; one more allows for rounding."""


class Solution(NamedTuple):
    """The solver's best multipliers by name, and a slack, positive if the form is negative."""

    multipliers: dict[str, Array]
    slack: float


class ComposedLMI:
    """The LMIs of some offers. Each returns its multipliers, or None and notes why not.

    ``sizes`` has each coordinate's rough size, in whose units the solver works.
    """

    def __init__(self, interconnection: Interconnection, offers: Iterable[Offer]) -> None:
        self.interconnection, self.offers = interconnection, list(offers)
        self.sizes = amplitudes(interconnection, self.offers)
        self.moving_offers = _usable_in_motion(interconnection, self.offers)

    def at_rest(self) -> dict[str, Array] | None:
        """Return multipliers that make the form at rest negative."""
        free_outputs = self.interconnection.free_outputs
        count = len(free_outputs)
        _require_few_rows(count)
        offers = [offer for offer in self.offers if offer.member.role is not Role.DELAY]
        terms = terms_at_rest(self.interconnection, offers)
        terms = [term for term in terms if term.left.mid.any() and term.right.mid.any()]
        if not terms:
            return None
        unknowns = Unknowns(terms)
        bases = unknowns.bases[:, :count, :count]
        result = _most_negative(bases, unknowns.nonnegative, self.sizes[free_outputs])
        if result is None:
            return None
        values, slack = result
        if slack > 0:
            return unknowns.multipliers(values)
        diagnose = partial(self._obstacle_at_rest, np.tensordot(values, bases, 1))
        _diagnoses(self.interconnection.loop).append(diagnose)
        return None

    def _obstacle_at_rest(self, form: Array) -> obstacle.Obstacle:
        """Say why the form at rest failed. If every block is passive there, try moving signals."""
        sizes = self.sizes[self.interconnection.free_outputs]
        at_rest = obstacle.at_rest(self.interconnection, form, sizes)
        if any(turn.degrees > _PASSIVE_DEGREES for turn in at_rest.turns):
            return at_rest
        # Each of these LMIs leaves a diagnosis if it fails.
        diagnoses = _diagnoses(self.interconnection.loop)
        diagnoses.clear()
        if not self.on_rates() and not diagnoses:
            self.in_motion()
        return diagnoses[-1]() if diagnoses else at_rest

    def in_motion(self) -> dict[str, Array] | None:
        """Return multipliers and a P that make the moving form negative definite."""
        form = MovingForm(self.interconnection, self.moving_offers)
        _require_few_rows(len(form.coordinates))
        unknowns, sizes = Unknowns(form.terms()), self.sizes[form.coordinates]
        result = _most_negative(unknowns.bases, unknowns.nonnegative, sizes)
        if result is None:
            return None
        values, slack = result
        solution = Solution(unknowns.multipliers(values), slack)
        return self._accepted(form, solution, np.diag(1 / sizes))

    def on_rates(self, *, needs_values: bool = False) -> dict[str, Array] | None:
        """Return those with which it vanishes on constant signals, and is negative across them.

        With ``needs_values``, it gives up unless some offer that reads more than rates can be used.
        """
        offers = [offer for offer in self.moving_offers if _may_vanish_at_rest(offer)]
        form = MovingForm(self.interconnection, offers)
        if not all(form.orders.values()):
            return None
        constants, sizes = ConstantSignals(form), self.sizes[form.coordinates]
        _require_few_rows(len(constants.across))
        tied, solutions = _tied_multipliers(constants)
        for member in self.interconnection.with_role(Role.INTEGRATING):
            if (offer_name(member, LOSSLESS), 0) not in tied:  # the check needs it to be positive
                return None
        if needs_values and not tied:
            return None
        solution = _RatesLMI(constants, tied, solutions).solve(sizes)
        if solution is None:
            return None
        # This takes off a signal the constant one that has the same free outputs.
        less_constant = np.eye(len(sizes))
        less_constant -= constants.K.ball().mid @ np.delete(less_constant, constants.across, axis=0)
        return self._accepted(form, solution, less_constant / sizes[:, None])

    def at_rate(self, rate: float) -> dict[str, Array] | None:
        """Return those of both forms of a proof of a rate, for offers that were made for it.

        The moving form and the floor form, which bounds −V, stand on one diagonal. They share P and
        the multipliers of the storages, and the floor form's further multipliers come last.
        """
        form = MovingForm(self.interconnection, self.moving_offers, rate)
        moving_rows = len(form.coordinates)
        _require_few_rows(moving_rows)
        sizes = np.append(self.sizes[form.coordinates], self.sizes[floor_coordinates(form)])
        further_offers = [offer for offer in self.offers if holds_at_each_time(offer, form)]
        moving, floor = Unknowns(form.terms()), Unknowns(floor_terms(form, further_offers))

        shared_count = len(moving.nonnegative)
        further = Unknowns([term for term in floor.terms if term.name not in moving.places])
        further_places = {
            name: slice(shared_count + span.start, shared_count + span.stop)
            for name, span in further.places.items()
        }
        places = moving.places | further_places
        nonnegative = np.append(moving.nonnegative, np.ones(len(further.nonnegative), dtype=bool))
        bases = np.zeros((len(nonnegative), len(sizes), len(sizes)))
        bases[:shared_count, :moving_rows, :moving_rows] = moving.bases
        for name, span in floor.places.items():
            bases[places[name], moving_rows:, moving_rows:] = floor.bases[span] * form.clock.decay

        result = _most_negative(bases, nonnegative, sizes)
        if result is None:
            return None
        values, slack = result
        if slack <= 0:
            return None
        further_values = {name: values[span] for name, span in further_places.items()}
        return moving.multipliers(values) | further_values

    def _accepted(
        self, form: MovingForm, solution: Solution, scaling: Array
    ) -> dict[str, Array] | None:
        """Return the multipliers, or note the failure. A signal's size was |scaling @ signal|."""
        if solution.slack > 0:
            return solution.multipliers

        def diagnose() -> obstacle.Obstacle:
            supplies = total_form(form.supplies(), solution.multipliers).mid
            return obstacle.in_motion(obstacle.Attempt(form, supplies, scaling.T @ scaling))

        _diagnoses(self.interconnection.loop).append(diagnose)
        return None


def _may_vanish_at_rest(offer: Offer) -> bool:
    """Whether it is 0 on constant signals, or is a supply Δu·Δy, which another one could cancel."""
    return (
        offer.inequality.name in (LOSSLESS, "input index") or offer.sides_that_read_constants() < 2
    )


class _RatesLMI:
    """The LMI of a moving form that must vanish on constant signals.

    That ties some multipliers together by linear equations, and with them a part of P; see
    `ConstantSignals`. So the unknowns are the other multipliers, a quadratic form in the states'
    deviations from rest, and a weight for each column of ``solutions``, which span the tied ones.
    """

    def __init__(
        self, constants: ConstantSignals, tied: list[Multiplier], solutions: Array
    ) -> None:
        form = constants.form
        self.form, self.across, self.solutions = form, constants.across, solutions
        self.deviations = constants.deviations()
        self.unknowns = Unknowns([form.storage(self.deviations), *form.supplies()])
        # Both are places among those unknowns. Any that is in neither is forced to be 0.
        self.tied = np.array([self._place(key) for key in tied], dtype=np.int64)
        constrained = [self._place(key) for key in constants.imbalances]
        self.untied = np.delete(np.arange(len(self.unknowns.nonnegative)), constrained)

        size = len(form.states)
        zero = ExactMatrix.diagonal(np.zeros(size))
        storages = [constants.corrected(zero, constants.imbalances[key]).ball().mid for key in tied]
        self.tied_storages = np.reshape(storages, (len(tied), size, size))
        """The part of P that goes with each tied multiplier."""
        self.rates = constants.R.ball().mid
        self.midway = form.difference(form.state_signal).ball().mid + form.clock.dt / 2 * self.rates
        """The state s; in rounds, halfway to the next."""

    def _place(self, multiplier: Multiplier) -> int:
        name, group = multiplier
        return int(self.unknowns.places[name].start + group)

    def solve(self, sizes: Array) -> Solution | None:
        """Return the multipliers with which the form is most negative across constant signals."""
        storage_rates = (
            self.midway.T @ (self.tied_storages + self.tied_storages.mT) / 2 @ self.rates
        )
        tied_bases = self.unknowns.bases[self.tied] + storage_rates + storage_rates.mT
        bases = np.concatenate(
            [self.unknowns.bases[self.untied], np.tensordot(self.solutions.T, tied_bases, 1)]
        )
        nonnegative = np.pad(self.unknowns.nonnegative[self.untied], (0, self.solutions.shape[1]))
        # A tied multiplier's sign is a linear inequality in the weights, scaled by its effect.
        effects = np.abs(tied_bases * np.outer(sizes, sizes)).max(axis=(1, 2), initial=0.0)
        signs = (self.solutions * effects[:, None])[self.unknowns.nonnegative[self.tied]]
        result = _most_negative(
            bases[:, self.across][:, :, self.across],
            nonnegative,
            sizes[self.across],
            cuts=np.pad(signs, ((0, 0), (len(self.untied), 0))),
        )
        if result is None:
            return None
        values, slack = result
        return Solution(self._multipliers(values), slack)

    def _multipliers(self, solved: Array) -> dict[str, Array]:
        """Return each offer's multiplier and the whole P, from the solver's unknowns."""
        values = np.zeros(len(self.unknowns.nonnegative))
        values[self.untied] = solved[: len(self.untied)]
        values[self.tied] = self.solutions @ solved[len(self.untied) :]
        multipliers = self.unknowns.multipliers(values)
        deviations = self.deviations.columns(self.form.states).ball().mid
        P = deviations.T @ multipliers[STORAGE] @ deviations
        P = P + np.tensordot(values[self.tied], self.tied_storages, 1)
        return multipliers | {STORAGE: (P + P.T) / 2}


def _tied_multipliers(constants: ConstantSignals) -> tuple[list[Multiplier], Array]:
    """Return the constrained multipliers that need not be 0, and a basis of their solutions."""
    keys = list(constants.imbalances)
    two_sided = {offer.name for offer in constants.form.offers if offer.inequality.two_sided}
    while keys:
        solutions = constants.solutions(keys).ball().mid
        usable = np.asarray(solutions.any(axis=1))
        nonnegative = usable & np.array([name not in two_sided for name, _ in keys])
        if nonnegative.any():
            usable[nonnegative] = can_be_positive(solutions[nonnegative])
        if usable.all():
            return keys, solutions
        keys = [key for key, kept in zip(keys, usable, strict=True) if kept]
    return [], np.zeros((0, 0))


def can_be_positive(rows: Array) -> np.ndarray:
    """Return which entries of rows @ v can be positive while none is negative.

    It maximises Σ tᵢ with rows @ v ≥ t and 0 ≤ t ≤ 1. As v may be scaled, each tᵢ ends at 0 or 1.
    """
    from scipy.optimize import linprog

    rows = rows / np.abs(rows).max(axis=1, keepdims=True)
    count, size = rows.shape
    cost = np.append(np.zeros(size), -np.ones(count))
    bounds = [(None, None)] * size + [(0, 1)] * count
    result = linprog(cost, np.hstack([-rows, np.eye(count)]), np.zeros(count), bounds=bounds)
    return result.x[size:] > 0.5 if result.success else np.zeros(count, dtype=bool)


def _usable_in_motion(interconnection: Interconnection, offers: list[Offer]) -> list[Offer]:
    """Leave out each offer that reads a rate which none bounds: the form would grow with it."""
    offers = [offer for offer in offers if not offer.inequality.only_at_rest]
    # A population's δ-passivity reads its rate, and the rest of the loop may bound that.
    populations = interconnection.with_role(Role.POPULATION)
    exempt = [interconnection.output_columns(population, 1) for population in populations]
    while True:
        bounded = np.concatenate([np.zeros(0, np.int64), *exempt, *map(bounded_by, offers)])
        unbounded = np.setdiff1d(interconnection.columns.rates_of_outputs, bounded)
        kept = [offer for offer in offers if not np.isin(offer.columns, unbounded).any()]
        if len(kept) == len(offers):
            return kept
        offers = kept


def require_bounded_outputs(interconnection: Interconnection) -> None:
    """Raise, naming the block, if no inequality limits how far some block's output moves."""
    loop = interconnection.loop
    offers = offers_of(interconnection, loop.cocoercivity, {}).values()
    bounded = np.concatenate([bounded_by(offer) for offer in offers])
    for member in interconnection.members:
        if not (member.learner or np.isin(interconnection.output_columns(member), bounded).all()):
            raise RuleNotApplicable(
                f"block '{member.name}' has no known gain; declare {_way_to_declare(loop, member)}"
            )


def _way_to_declare(loop: CutLoop, member: Member) -> str:
    if member.name in loop.classes:
        return "lipschitz= of AnyGame"
    if member.role is Role.GAME:
        return "lipschitz= of Game.from_function"
    return "Inequality.gain"


def _require_few_rows(rows: int) -> None:
    if rows > MOST_ROWS:
        raise TooLarge(f"its LMI has {rows} rows, over the limit of {MOST_ROWS}")


def _diagnoses(loop: CutLoop) -> list[Callable[[], obstacle.Obstacle]]:
    """Return the loop's list with, for each LMI that failed, a function that works out why."""
    return loop.cached("failed LMIs", list)


def obstacle_of(loop: CutLoop) -> obstacle.Obstacle | None:
    """Return what is in the way of the last of this loop's LMIs that failed, if one did."""
    diagnoses = _diagnoses(loop)
    try:
        return diagnoses[-1]() if diagnoses else None
    except (np.linalg.LinAlgError, RuleNotApplicable, ValueError):  # its numbers are out of range
        return None


def _most_negative(
    bases: Array, nonnegative: np.ndarray, sizes: Array, cuts: Array | None = None
) -> tuple[Array, float] | None:
    """Return the v for which Σ vₖ·bases[k] is most negative, and by how much.

    The coordinates are scaled by their ``sizes``, and the form's diagonal has the mean −1. A close
    call whose diagonal is uneven is tried again, in units that even it out.
    """
    for _ in range(_ATTEMPTS):
        scaled = bases * np.outer(sizes, sizes)
        mean_diagonal = -np.trace(scaled, axis1=1, axis2=2) / len(sizes)
        result = most_negative([scaled], nonnegative, mean_diagonal, cuts)
        if result is None:
            return None
        values, slack = result
        if abs(slack) > _CLEAR_SLACK:
            break
        diagonal = np.abs(np.tensordot(values, scaled, 1).diagonal())
        if slack > 1e-8 or diagonal.min() > 1e-2 * diagonal.max():
            break
        sizes = sizes / np.sqrt(np.maximum(diagonal, 1e-6))
    return values, slack
