"""The one LMI of the rules that work from a rest point. Nothing here is trusted.

A fitted form Q must have φ·Qφ ≥ 0 at every score y of its player, where φ = (y, monomials in Δx).
The LMI asks for that only on samples, and takes in more until branch and bound proves the form.
"""

from collections.abc import Callable

import numpy as np
import scipy
from scipy import linalg

from nashloop.blocks.choice.anchored_choice import monomials
from nashloop.blocks.choice.fitted_form import FittedForm
from nashloop.blocks.core.arrays import Array

from ..check.claim import BeyondEffort
from ..check.linear_part import LINEAR_PART
from ..check.local_forms import LocalForm, term_name
from .lmi import PRECISE, most_negative
from .unknowns import Unknowns

_SAMPLE_MARGIN = 20
"""The samples' margin as a multiple of the LMI's, as branch and bound needs more than rounding."""
_LEAST_MARGIN = 1e-8
_USUAL_MARGIN = 4e-4
_TOLERANCE = 0.3
"""The share of the margin by which a fit may miss the best; the rest takes most iterations."""
_NEIGHBOURS = 0.995
"""The cosine above which a second sample adds little."""


class Samples:
    """The values of φ on which one player's form is fitted.

    ``whitening`` maps φ to coordinates in which the samples spread evenly over all directions. The
    ``pool`` has them all, there, as unit vectors; the LMI sees only those ``chosen``.
    """

    def __init__(self, fitted: FittedForm) -> None:
        self.fitted, count = fitted, fitted.count
        phi = _features(fitted, _random_scores(fitted))
        self.whitening = np.diag(1 / (np.abs(phi).max(axis=0) + 1e-30))
        for _ in range(6):
            unit = self._unit_vectors(phi)
            spread = unit.T @ unit * (unit.shape[1] / len(unit)) + 1e-6 * np.eye(unit.shape[1])
            self.whitening = np.linalg.inv(np.linalg.cholesky(spread)) @ self.whitening
        if np.isinf(fitted.bounds).any():
            at_infinity = phi[: 20 * count**2].copy()
            at_infinity[:, count:] = 0  # only y is left there
            phi = np.vstack([at_infinity, phi])
        self.pool = self._unit_vectors(phi)
        self.chosen = self.pool[: 2 * len(self.whitening) ** 2]

    def _unit_vectors(self, phi: Array) -> Array:
        white = phi @ self.whitening.T
        return np.asarray(white / np.linalg.norm(white, axis=1, keepdims=True))

    def add_scores(self, y: Array) -> None:
        """Take in scores at which a proof failed, and choose up to 40 of them."""
        added = self._unit_vectors(_features(self.fitted, y))
        self.pool = np.vstack([self.pool, added])
        self.chosen = np.vstack([self.chosen, added[:: 1 + len(added) // 40]])

    def add_worst(self, form: Array, margin: float) -> bool:
        """Choose the worst samples if the form falls below half its margin; return if it does."""
        values = (self.pool @ form * self.pool).sum(axis=1)
        if values.min() >= margin / 2:
            return False
        chosen_values = (self.chosen @ form * self.chosen).sum(axis=1)
        kept = [self.chosen[np.argsort(chosen_values)[: 3 * len(form) ** 2]]]
        worst = self.pool[np.argsort(values)[: np.count_nonzero(values < margin)]]
        for _ in range(len(form) ** 2):
            if len(worst):
                kept.append(worst[:1])
                worst = worst[np.abs(worst @ worst[0]) < _NEIGHBOURS]
        self.chosen = np.vstack(kept)
        return True


def _random_scores(fitted: FittedForm) -> Array:
    """Return rows of y: near rest, anywhere on the simplex, and far out, where two may tie."""
    choice, generator = fitted.choice, np.random.default_rng(0)
    count = 400 if fitted.count == 1 else 8000
    shape = count, choice.size
    near = generator.normal(size=shape) * 10 ** generator.uniform(-2.5, 1, (count, 1))
    anywhere = generator.gumbel(size=shape) * generator.uniform(0.3, 2, (count, 1))
    anywhere -= choice.scores.mid
    behind = 10 ** generator.uniform(0, 3.5, shape)
    far = anywhere - behind * (generator.random(shape) < 0.5)
    scores = np.vstack([near, anywhere, far[: count // 2]])
    # What lies beyond the bounds is drawn back to them, where the worst cases are.
    gaps = scores[:, :, None] - scores[:, None]
    scores /= np.maximum((gaps / (fitted.bounds + 1e-300)).max(axis=(1, 2)), 1)[:, None]
    y = (scores - scores[:, [choice.pivot]])[:, choice.others]
    return generator.permutation(y[y.any(axis=1)])


def _features(fitted: FittedForm, y: Array) -> Array:
    """Return φ for rows of y, in plain floats, which are far quicker than the check's balls."""
    choice, rest_scores = fitted.choice, fitted.choice.scores.mid
    scores = rest_scores + np.insert(y, choice.pivot, 0.0, axis=1)
    shares, rest = scipy.special.softmax(scores, axis=1), scipy.special.softmax(rest_scores)
    moves = (shares - rest)[:, choice.others]
    products = [
        np.repeat(moves, exponents, axis=1).prod(axis=1)
        for exponents in monomials(fitted.count, fitted.degree)
    ]
    return np.column_stack([y, *products])


class LocalLMI:
    """The multipliers of a `LocalForm` as unknowns."""

    def __init__(self, form: LocalForm) -> None:
        self.form = form
        vertices, _, rows = form.rate.mid.shape
        self.work = rows**3 * min(vertices, 6)
        """What one solution costs; of a tensor game's vertices, only a few bind."""
        self._last_margin = _USUAL_MARGIN

    def fit(self, rounds: int, boxes: int, advance: Callable[[], None]) -> dict[str, Array] | None:
        """Solve, add the worst samples, and repeat until each fitted form is proved.

        Returns the multipliers, or None if there are none. Raises `BeyondEffort` if the rounds, or
        the boxes of branch and bound, run out first.
        """
        self._set_up()
        for _ in range(rounds):
            advance()
            if (solution := self.solve()) is None:
                return None
            values, margin = solution
            forms, multipliers = self.unknowns.whitened(values), self.unknowns.multipliers(values)
            fell_short = [
                samples.add_worst(forms[name], _SAMPLE_MARGIN * margin)
                for name, samples in self.samples.items()
            ]
            if not any(fell_short) and self._are_proved(multipliers, boxes):
                return {term.name: np.zeros(term.shape) for term in self.form.terms} | multipliers
        raise BeyondEffort

    def _are_proved(self, multipliers: dict[str, Array], boxes: int) -> bool:
        """Whether the fitted forms are; the first that is not takes in the scores that fail."""
        for name, samples in self.samples.items():
            if (failing := samples.fitted.counterexamples(multipliers[name], boxes)) is not None:
                if not len(failing):
                    raise BeyondEffort
                samples.add_scores(failing)
                return False
        return True

    def _set_up(self) -> None:
        form, players = self.form, self.form.anchored.players
        samples = {player: Samples(fitted) for player, fitted in form.fitted.items()}
        self.samples = {term_name("forms", players[p]): samples[p] for p in samples}
        # A fitted form can be any sum of the closed ones.
        left_out = form.barred | {term_name("multipliers", players[p]) for p in samples}
        to_white, coordinates = _scales(form, samples)
        whitening = {name: self.samples[name].whitening for name in self.samples}
        terms = [term for term in form.terms if term.name not in left_out]
        self.unknowns = Unknowns(terms, coordinates, whitening | {LINEAR_PART: to_white})

    def solve(self) -> tuple[Array, float] | None:
        """Return the unknowns and their margin, or None if none serve even the samples so far."""
        if self.samples:
            solution = self._solve_on_samples()
        else:
            bases = self.unknowns.bases
            normal = -np.trace(bases[0], axis1=1, axis2=2) / bases.shape[-1]
            solution = most_negative(list(bases), self.unknowns.nonnegative, normal)
        return None if solution is None or solution[1] < _LEAST_MARGIN else solution

    def _solve_on_samples(self) -> tuple[Array, float] | None:
        """Solve roughly, and precisely only if the margin is too thin to be seen that way."""
        # One more unknown, held at 1, bounds the entries of the fitted forms.
        bases = list(np.pad(self.unknowns.bases, ((0, 0), (0, 1), (0, 0), (0, 0))))
        nonnegative = np.append(self.unknowns.nonnegative, False)
        one = np.eye(len(nonnegative))[-1]
        cuts = np.vstack([self._cuts(name, one) for name in self.samples])
        tolerance = max(PRECISE, _TOLERANCE * self._last_margin)
        solution = most_negative(bases, nonnegative, one, cuts, tolerance=tolerance)
        if solution is None or solution[1] < tolerance:
            solution = most_negative(bases, nonnegative, one, cuts)
        if solution is not None:
            self._last_margin = solution[1]
        return solution

    def _cuts(self, name: str, one: Array) -> Array:
        """Return rows that keep a fitted form positive on its samples, with entries below 1."""
        chosen = self.samples[name].chosen
        rows, columns = np.tril_indices(chosen.shape[1])
        products = chosen[:, rows] * chosen[:, columns] * np.where(rows == columns, 1, 2)
        entries = np.eye(len(one))[self.unknowns.places[name]]
        return np.vstack([products @ entries / _SAMPLE_MARGIN, one + entries, one - entries])


def _scales(form: LocalForm, samples: dict[int, Samples]) -> tuple[Array, Array]:
    """Return the map to states of unit size, and that from coordinates of unit size."""
    rate, part = form.rate.mid, form.anchored.part
    metric = np.zeros((rate.shape[-1], rate.shape[-1]))  # v·metric v is about 1 for a typical v
    spreads = []  # for each player, Δx = spread @ (a vector of about unit length)
    for player, choice in enumerate(form.anchored.choices):
        count, phi = choice.size - 1, form.phis[player].mid[0]
        if player in samples:
            white = samples[player].whitening @ phi
            spread = np.linalg.inv(samples[player].whitening)[count : 2 * count]
        else:
            # A typical share lies a little below its highest, the more so the rarer it is at rest.
            high = np.maximum(choice.share_range(form.bounds[player])[1], 1e-12)
            at_rest = np.maximum(choice.guess, 1e-12).clip(max=high)
            typical = high / (1 + np.log(high / at_rest))
            spread = np.diag(np.sqrt(typical[choice.others]))
            white = np.linalg.solve(spread, phi[count:])
        metric += white.T @ white
        spreads.append(spread)
    states = slice(part.move_count, part.move_count + part.states)
    to_white = _whitened(
        rate[0, :, states], rate[:, :, : part.move_count] @ linalg.block_diag(*spreads)
    )
    metric[states, states] += to_white.T @ to_white
    metric += np.diag(1e-10 * np.diag(metric))
    unit = 1 / np.sqrt(np.diag(metric))
    root = np.linalg.cholesky(metric * unit * unit[:, None])
    return to_white, unit[:, None] * np.linalg.inv(root).T


def _whitened(A: Array, drives: Array) -> Array:
    """Return the map to states that a stack of input matrices moves by about 1."""
    if not len(A):
        return np.zeros((0, 0))
    B = np.hstack(list(drives))
    speed = np.exp(np.log(np.abs(np.linalg.eigvals(A))).mean())  # the modes' geometric mean
    gramian = linalg.solve_continuous_lyapunov(A, -2 * speed * B @ B.T / len(drives))
    reach = np.maximum(np.diag(gramian), 1e-12 * np.diag(gramian).max() or 1.0)
    return np.linalg.inv(np.linalg.cholesky(gramian + np.diag(1e-3 * reach)))
