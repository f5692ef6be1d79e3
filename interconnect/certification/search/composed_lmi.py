"""Finding the multipliers of a composed proof. Nothing here is trusted."""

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
from ..check.composition.interconnection import Interconnection, Role
from ..check.composition.offers import Offer, offers_of
from ..check.composition.zero_on_constants import ConstantSignals, Multiplier
from ..check.cut_loop import CutLoop
from ..check.form import total_form
from . import obstacle
from .amplitudes import amplitudes, bounded_by
from .lmi import most_negative
from .unknowns import Unknowns

MOST_ROWS = 64
_CLEAR = 1e-5
"""A slack beyond this, either way, would not change its sign in better units."""


class Solution(NamedTuple):
    """The solver's best multipliers by name, and a slack that is positive if they serve."""

    multipliers: dict[str, Array]
    slack: float


class ComposedLMI:
    """The three LMIs of some offers. Each returns its multipliers, or None and notes why not."""

    def __init__(self, loop: Interconnection, offers: Iterable[Offer]) -> None:
        self.loop, self.offers = loop, list(offers)
        self.sizes = amplitudes(loop, self.offers)
        self.moving = _with_bounded_rates(loop, self.offers)

    def at_rest(self) -> dict[str, Array] | None:
        """Return multipliers that make the form at rest negative."""
        _check_size(len(self.loop.free))
        offers = [offer for offer in self.offers if offer.member.role is not Role.DELAY]
        terms = [
            t for t in terms_at_rest(self.loop, offers) if t.left.mid.any() and t.right.mid.any()
        ]
        if not terms:
            return None
        unknowns, count, sizes = Unknowns(terms), len(self.loop.free), self.sizes[self.loop.free]
        bases = unknowns.bases[:, :count, :count]
        if (found := _most_negative(bases, unknowns.nonnegative, sizes)) is None:
            return None
        values, slack = found
        if slack > 0:
            return unknowns.multipliers(values)
        diagnose = partial(self._obstacle_at_rest, np.tensordot(values, bases, 1))
        _failures(self.loop.loop).append(diagnose)
        return None

    def _obstacle_at_rest(self, form: Array) -> obstacle.Obstacle:
        """Look at moving signals too, unless some block is short of passivity even at rest."""
        still = obstacle.at_rest(self.loop, form, self.sizes[self.loop.free])
        if any(turn.degrees > 91 for turn in still.turns):
            return still
        failures = _failures(self.loop.loop)
        failures.clear()
        if not (self.on_rates() or failures):
            self.in_motion()
        return failures[-1]() if failures else still

    def in_motion(self) -> dict[str, Array] | None:
        """Return multipliers and a P that make the form negative definite."""
        form = MovingForm(self.loop, self.moving)
        _check_size(len(form.coordinates))
        unknowns, sizes = Unknowns(form.terms()), self.sizes[form.coordinates]
        if (found := _most_negative(unknowns.bases, unknowns.nonnegative, sizes)) is None:
            return None
        solution = Solution(unknowns.multipliers(found[0]), found[1])
        return self._accepted(form, solution, np.diag(1 / sizes))

    def on_rates(self, *, needs_values: bool = False) -> dict[str, Array] | None:
        """Return those with which it vanishes on constant signals, and is negative across them.

        With ``needs_values``, it gives up unless some offer that reads more than rates can be used.
        """
        form = MovingForm(self.loop, [offer for offer in self.moving if self._may_vanish(offer)])
        if not all(form.orders.values()):
            return None
        constants, sizes = ConstantSignals(form), self.sizes[form.coordinates]
        _check_size(len(constants.across))
        tied, solutions = _usable_together(constants)
        integrating = (member for member in self.loop.learners if member.role is Role.INTEGRATING)
        if any((f"{member.name}: {LOSSLESS}", 0) not in tied for member in integrating):
            return None
        if needs_values and not tied:
            return None
        if (solution := _RatesLMI(constants, tied, solutions).solve(sizes)) is None:
            return None
        moving = np.eye(len(sizes))
        moving -= constants.K.ball().mid @ np.delete(moving, constants.across, axis=0)
        return self._accepted(form, solution, moving / sizes[:, None])

    def at_rate(self, rate: float) -> dict[str, Array] | None:
        """Return those of both forms of a proof of a rate, for offers that were made for it."""
        form = MovingForm(self.loop, self.moving, rate)
        pointwise = [offer for offer in self.offers if holds_at_each_time(offer, form)]
        sizes = np.append(self.sizes[form.coordinates], self.sizes[floor_coordinates(form)])
        _check_size(len(form.coordinates))
        falls, floor = Unknowns(form.terms()), Unknowns(floor_terms(form, pointwise))
        # The two forms stand on one diagonal, and share P and the multipliers of the storages.
        further = [term for term in floor.terms if term.name not in falls.places]
        known, count = len(falls.nonnegative), len(form.coordinates)
        places = falls.places | {
            name: slice(known + span.start, known + span.stop)
            for name, span in Unknowns(further).places.items()
        }
        bases = np.zeros((max(span.stop for span in places.values()), len(sizes), len(sizes)))
        bases[:known, :count, :count] = falls.bases
        for name, span in floor.places.items():
            bases[places[name], count:, count:] = floor.bases[span] * form.clock.decay
        nonnegative = np.pad(falls.nonnegative, (0, len(bases) - known), constant_values=True)
        if (found := _most_negative(bases, nonnegative, sizes)) is None or found[1] <= 0:
            return None
        return falls.multipliers(found[0]) | {
            term.name: found[0][places[term.name]] for term in further
        }

    def _accepted(
        self, form: MovingForm, solution: Solution, scaled: Array
    ) -> dict[str, Array] | None:
        """Return the multipliers, or note the failure; the solver measured it in ``scaled``."""
        if solution.slack > 0:
            return solution.multipliers

        def diagnose() -> obstacle.Obstacle:
            supplies = total_form(form.supplies(), solution.multipliers).mid
            return obstacle.in_motion(obstacle.Attempt(form, supplies, scaled.T @ scaled))

        _failures(self.loop.loop).append(diagnose)
        return None

    def _may_vanish(self, offer: Offer) -> bool:
        """Whether it is 0 at rest, or else is a supply Δu·Δy, which another one could cancel."""
        if offer.inequality.name in (LOSSLESS, "input index"):
            return True
        sides = (side @ self.loop.at_rest for side in (offer.left, offer.right))
        return not all(side.columns(self.loop.free) for side in sides)


class _RatesLMI:
    """Its unknowns are the free multipliers, P on the gaps, and a weight for each solution."""

    def __init__(
        self, constants: ConstantSignals, tied: list[Multiplier], solutions: Array
    ) -> None:
        self.form, self.across, self.solutions = constants.form, constants.across, solutions
        self.gaps = constants.gaps()
        self.unknowns = Unknowns([self.form.storage(self.gaps), *self.form.supplies()])
        places, count = self.unknowns.places, len(self.unknowns.nonnegative)
        self.tied = np.array([places[name].start + group for name, group in tied], dtype=np.int64)
        pushing = [places[name].start + group for name, group in constants.pushes]
        self.free = np.delete(np.arange(count), pushing)
        size = len(self.form.states)
        nothing = ExactMatrix.diagonal(np.zeros(size))
        storages = [constants.corrected(nothing, constants.pushes[key]).ball().mid for key in tied]
        self.storages = np.reshape(storages, (len(tied), size, size))
        """The part of P that goes with each tied multiplier."""
        self.states = self.form.placed(self.form.loop.columns.rows(self.form.states)).ball().mid
        self.rates = constants.R.ball().mid
        self.states = self.states + self.form.clock.dt / 2 * self.rates  # midway through a round

    def solve(self, sizes: Array) -> Solution | None:
        half = self.states.T @ (self.storages + self.storages.mT) / 2 @ self.rates
        tied = self.unknowns.bases[self.tied] + half + half.mT
        bases = np.concatenate(
            [self.unknowns.bases[self.free], np.tensordot(self.solutions.T, tied, 1)]
        )
        effects = np.abs(tied * np.outer(sizes, sizes)).max(axis=(1, 2), initial=0.0)
        cuts = (self.solutions * effects[:, None])[self.unknowns.nonnegative[self.tied]]
        found = _most_negative(
            bases[:, self.across][:, :, self.across],
            np.pad(self.unknowns.nonnegative[self.free], (0, self.solutions.shape[1])),
            sizes[self.across],
            np.pad(cuts, ((0, 0), (len(self.free), 0))),
        )
        return None if found is None else Solution(self._multipliers(found[0]), found[1])

    def _multipliers(self, found: Array) -> dict[str, Array]:
        values = np.zeros(len(self.unknowns.nonnegative))
        values[self.free] = found[: len(self.free)]
        values[self.tied] = self.solutions @ found[len(self.free) :]
        multipliers = self.unknowns.multipliers(values)
        gaps = self.gaps.columns(self.form.states).ball().mid
        storage = gaps.T @ multipliers[STORAGE] @ gaps + np.tensordot(
            values[self.tied], self.storages, 1
        )
        return multipliers | {STORAGE: (storage + storage.T) / 2}


def _usable_together(constants: ConstantSignals) -> tuple[list[Multiplier], Array]:
    """Return the multipliers that the equations do not force to 0, and their solutions' basis."""
    keys = list(constants.pushes)
    any_sign = {offer.name for offer in constants.form.offers if offer.inequality.any_sign}
    while keys:
        solutions = constants.solutions(keys).ball().mid
        usable = np.asarray(solutions.any(axis=1))
        signed = usable & np.array([name not in any_sign for name, _ in keys])
        if signed.any():
            usable[signed] = can_be_positive(solutions[signed])
        if usable.all():
            return keys, solutions
        keys = [key for key, kept in zip(keys, usable, strict=True) if kept]
    return [], np.zeros((0, 0))


def can_be_positive(rows: Array) -> np.ndarray:
    """Return which entries of rows @ v can be positive while none is negative."""
    from scipy.optimize import linprog

    rows = rows / np.abs(rows).max(axis=1, keepdims=True)
    count, size = rows.shape
    cost = np.append(np.zeros(size), -np.ones(count))
    bounds = [(None, None)] * size + [(0, 1)] * count
    best = linprog(cost, np.hstack([-rows, np.eye(count)]), np.zeros(count), bounds=bounds)
    return best.x[size:] > 0.5 if best.success else np.zeros(count, dtype=bool)


def _with_bounded_rates(loop: Interconnection, offers: list[Offer]) -> list[Offer]:
    """Leave out each offer that reads a rate which none bounds: the form would grow with it."""
    offers = [offer for offer in offers if not offer.inequality.only_at_rest]
    rates = loop.columns.rates_of_outputs
    # A population's δ-passivity reads its rate, and the rest of the loop may bound that.
    populations = (m.coordinates for m in loop.members if m.role is Role.POPULATION)
    exempt = [loop.columns.outputs(1)[coordinates] for coordinates in populations]
    while True:
        bounded = np.concatenate([np.zeros(0, np.int64), *exempt, *map(bounded_by, offers)])
        unbounded = np.setdiff1d(rates, bounded)
        kept = [offer for offer in offers if not np.isin(offer.columns, unbounded).any()]
        if len(kept) == len(offers):
            return kept
        offers = kept


def require_bounded_outputs(loop: Interconnection) -> None:
    """Raise, naming the block, if no inequality limits how far some block's output moves."""
    offers = offers_of(loop, loop.loop.cocoercivity, {}).values()
    bounded = np.concatenate([bounded_by(offer) for offer in offers])
    for member in loop.members:
        if not (
            member.learner or np.isin(loop.columns.outputs()[member.coordinates], bounded).all()
        ):
            declare = (
                "lipschitz= of Game.from_function"
                if member.role is Role.GAME
                else "Inequality.gain"
            )
            if member.name in loop.loop.classes:
                declare = "lipschitz= of AnyGame"
            raise RuleNotApplicable(f"block '{member.name}' has no known gain; declare {declare}")


def _check_size(rows: int) -> None:
    if rows > MOST_ROWS:
        raise TooLarge(f"its LMI has {rows} rows, over the limit of {MOST_ROWS}")


def _failures(loop: CutLoop) -> list[Callable[[], obstacle.Obstacle]]:
    return loop.once("failed LMIs", list)


def obstacle_of(loop: CutLoop) -> obstacle.Obstacle | None:
    """Return what is in the way of the last of this loop's LMIs that failed, if one did."""
    try:
        return _failures(loop)[-1]() if _failures(loop) else None
    except (np.linalg.LinAlgError, RuleNotApplicable, ValueError):  # its numbers are out of range
        return None


def _most_negative(
    bases: Array, nonnegative: np.ndarray, sizes: Array, cuts: Array | None = None
) -> tuple[Array, float] | None:
    """Return the v for which Σ vₖ·bases[k] is most negative, and by how much.

    A close call is tried again, in the units of its own answer.
    """
    for _ in range(3):
        scaled = bases * np.outer(sizes, sizes)
        normal = -np.trace(scaled, axis1=1, axis2=2) / len(sizes)
        if (found := most_negative([scaled], nonnegative, normal, cuts)) is None:
            return None
        values, slack = found
        if abs(slack) > _CLEAR:
            break
        diagonal = np.abs(np.tensordot(values, scaled, 1).diagonal())
        if slack > 1e-8 or diagonal.min() > 1e-2 * diagonal.max():
            break
        sizes = sizes / np.sqrt(np.maximum(diagonal, 1e-6))
    return values, slack
