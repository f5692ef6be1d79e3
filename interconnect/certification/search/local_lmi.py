"""The one LMI of the rules that work from a rest point. Nothing here is trusted."""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from nashloop.blocks.choice.fitted_form import FittedForm, features
from nashloop.blocks.core.arrays import Array

from ..check.claim import BeyondEffort
from ..check.linear_part import LINEAR_PART
from ..check.local_forms import LocalForm, term_name
from .lmi import most_negative
from .unknowns import Unknowns

_ROOM = 20
"""The samples' margin over the LMI's: rounding needs less room than branch and bound."""
_LEAST_MARGIN = 1e-8


class Samples:
    """Scores on which one player's form is fitted, in coordinates that make φ isotropic."""

    def __init__(self, fitted: FittedForm) -> None:
        self.fitted, choice, count = fitted, fitted.choice, fitted.count
        generator, size = np.random.default_rng(0), 400 if count == 1 else 8000
        place, rest = choice.y[:, :count], choice.scores.mid
        # Near rest, then anywhere on the simplex, then far out, where two actions may still tie.
        near = generator.normal(size=(size, choice.size)) * 10 ** generator.uniform(
            -2.5, 1, (size, 1)
        )
        spread = (
            generator.gumbel(size=(size, choice.size)) * generator.uniform(0.3, 2, (size, 1)) - rest
        )
        behind = 10 ** generator.uniform(0, 3.5, (size, choice.size))
        far = spread - behind * (generator.random((size, choice.size)) < 0.5)
        scores = np.vstack([near, spread, far[: size // 2]])
        # What lies beyond the bounds is drawn back to them, where the worst cases are.
        gaps = scores[:, :, None] - scores[:, None]
        scores /= np.maximum((gaps / (fitted.bounds + 1e-300)).max(axis=(1, 2)), 1)[:, None]
        y = (scores - scores[:, [choice.pivot]]) @ place
        phi = features(choice, generator.permutation(y[y.any(axis=1)]), fitted.degree).mid
        self.whitening = np.diag(1 / (np.abs(phi).max(axis=0) + 1e-30))
        for _ in range(6):
            unit = self._unit(phi)
            spread = unit.T @ unit * (unit.shape[1] / len(unit)) + 1e-6 * np.eye(unit.shape[1])
            self.whitening = np.linalg.inv(np.linalg.cholesky(spread)) @ self.whitening
        if np.isinf(fitted.bounds).any():  # at infinity only y is left
            phi = np.vstack([phi[: 20 * count**2] * (np.arange(phi.shape[1]) < count), phi])
        self.pool = self._unit(phi)
        self.chosen = self.pool[: 2 * len(self.whitening) ** 2]

    def _unit(self, phi: Array) -> Array:
        white = phi @ self.whitening.T
        return np.asarray(white / np.linalg.norm(white, axis=1, keepdims=True))

    def add_scores(self, y: Array) -> None:
        """Take in scores at which a proof failed."""
        found = self._unit(features(self.fitted.choice, y, self.fitted.degree).mid)
        self.pool = np.vstack([self.pool, found])
        self.chosen = np.vstack([self.chosen, found[:: 1 + len(found) // 40]])

    def add_worst(self, form: Array, margin: float) -> bool:
        """Take in the samples where the form falls below half its margin; return if any did."""
        values = (self.pool @ form * self.pool).sum(axis=1)
        if values.min() >= margin / 2:
            return False
        worst = self.pool[np.argsort(values)[: np.count_nonzero(values < margin)]]
        slack = (self.chosen @ form * self.chosen).sum(axis=1)
        kept = [self.chosen[np.argsort(slack)[: 3 * len(form) ** 2]]]
        for _ in range(len(form) ** 2):
            if len(worst):
                kept.append(worst[:1])
                worst = worst[np.abs(worst @ worst[0]) < 0.995]  # its neighbours would add little
        self.chosen = np.vstack(kept)
        return True


class LocalLMI:
    """The multipliers of a `LocalForm` as unknowns."""

    def __init__(self, form: LocalForm) -> None:
        self.form = form
        vertices, _, rows = form.rate.mid.shape
        self.work = rows**3 * min(vertices, 6)
        """What one solution costs; of a tensor game's vertices, only a few bind."""

    def fit(self, rounds: int, boxes: int, advance: Callable[[], None]) -> dict[str, Array] | None:
        """Solve, add the worst samples, and repeat until each fitted form is proved."""
        self._set_up()
        for _ in range(rounds):
            advance()
            if (found := self.solve()) is None:
                return None
            values, margin = found
            whitened, multipliers = (
                self.unknowns.whitened(values),
                self.unknowns.multipliers(values),
            )
            added = [
                s.add_worst(whitened[name], _ROOM * margin) for name, s in self.samples.items()
            ]
            if not any(added) and self._are_proved(multipliers, boxes):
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
        self.samples = {term_name("forms", players[p]): found for p, found in samples.items()}
        # A fitted form can be any sum of the closed ones.
        left_out = form.barred | {term_name("multipliers", players[p]) for p in samples}
        to_white, coordinates = _scales(form, samples)
        whitening = {name: found.whitening for name, found in self.samples.items()}
        terms = [term for term in form.terms if term.name not in left_out]
        self.unknowns = Unknowns(terms, coordinates, whitening | {LINEAR_PART: to_white})

    def solve(self) -> tuple[Array, float] | None:
        """Return the unknowns and their margin, or None if none serve even the samples so far."""
        bases, nonnegative = self.unknowns.bases, self.unknowns.nonnegative
        if self.samples:
            # One more unknown, held at 1, bounds the entries of the fitted forms.
            bases = np.pad(bases, ((0, 0), (0, 1), (0, 0), (0, 0)))
            normal = np.eye(len(nonnegative) + 1)[-1]
            cuts = np.vstack([self._cuts(name, normal) for name in self.samples])
            found = most_negative(list(bases), np.append(nonnegative, False), normal, cuts)
        else:
            normal = -np.trace(bases[0], axis1=1, axis2=2) / bases.shape[-1]
            found = most_negative(list(bases), nonnegative, normal)
        return None if found is None or found[1] < _LEAST_MARGIN else found

    def _cuts(self, name: str, one: Array) -> Array:
        """Return rows that keep a fitted form positive on its samples, with entries below 1."""
        chosen = self.samples[name].chosen
        rows, columns = np.tril_indices(chosen.shape[1])
        products = chosen[:, rows] * chosen[:, columns] * (1 + (rows != columns))
        entries = np.eye(len(one))[self.unknowns.places[name]]
        return np.vstack([products @ entries / _ROOM, one + entries, one - entries])


def _scales(form: LocalForm, samples: dict[int, Samples]) -> tuple[Array, Array]:
    """Return the map to states of unit size, and that from coordinates of unit size."""
    rate, part = form.rate.mid, form.anchored.part
    metric, spreads = np.zeros(2 * rate.shape[-1:]), []
    for player, choice in enumerate(form.anchored.choices):
        count, phi = choice.size - 1, form.phis[player].mid[0]
        if player in samples:
            white = samples[player].whitening @ phi
            spread = np.linalg.inv(samples[player].whitening)[count : 2 * count]
        else:
            high = np.maximum(choice.share_range(form.bounds[player])[1], 1e-12)
            typical = high / (1 + np.log(high / np.maximum(choice.guess, 1e-12).clip(max=high)))
            spread = np.diag(np.sqrt(typical[choice.others]))
            white = np.linalg.solve(spread, phi[count:])
        metric += white.T @ white
        spreads.append(spread)
    states = slice(part.lead, part.lead + part.states)
    to_white = _whitened(rate[0, :, states], rate[:, :, : part.lead] @ linalg.block_diag(*spreads))
    metric[states, states] += to_white.T @ to_white
    metric += np.diag(1e-10 * np.diag(metric))
    unit = 1 / np.sqrt(np.diag(metric))
    root = np.linalg.cholesky(metric * unit * unit[:, None])
    return to_white, unit[:, None] * np.linalg.inv(root).T


def _whitened(A: Array, drives: Array) -> Array:
    """Return the map to states that a stack of input matrices moves by about 1."""
    if not len(A):
        return np.zeros((0, 0))
    B, speed = np.hstack(list(drives)), np.exp(np.log(np.abs(np.linalg.eigvals(A))).mean())
    gramian = linalg.solve_continuous_lyapunov(A, -2 * speed * B @ B.T / len(drives))
    reach = np.maximum(np.diag(gramian), 1e-12 * np.diag(gramian).max() or 1.0)
    return np.linalg.inv(np.linalg.cholesky(gramian + np.diag(1e-3 * reach)))
