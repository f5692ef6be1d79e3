"""The one LMI of the rules that work from a rest point. Nothing here is trusted."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy import linalg

from nashloop.blocks.choice.anchored_choice import AnchoredSoftMax
from nashloop.blocks.choice.free_form import features
from nashloop.blocks.core.arrays import Array
from nashloop.blocks.core.layout import offsets

from ..check.anchored_loop import AnchoredLoop, PlayerTerms
from ..check.claim import BeyondEffort
from .lmi import check_size, most_negative

_ROOM = 20
"""The samples' margin over the LMI's: rounding needs less room than branch and bound."""
_LEAST_MARGIN = 1e-8


class Samples:
    """Scores on which one player's free form is fitted, in coordinates that make φ isotropic."""

    def __init__(self, choice: AnchoredSoftMax, terms: PlayerTerms) -> None:
        self.choice, self.degree, count = choice, terms.degree, choice.size - 1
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
        scores /= np.maximum((gaps / (terms.bounds + 1e-300)).max(axis=(1, 2)), 1)[:, None]
        y = (scores - scores[:, [choice.pivot]]) @ place
        phi = features(choice, generator.permutation(y[y.any(axis=1)]), self.degree).mid
        self.whitening = np.diag(1 / (np.abs(phi).max(axis=0) + 1e-30))
        for _ in range(6):
            unit = self._unit(phi)
            spread = unit.T @ unit * (unit.shape[1] / len(unit)) + 1e-6 * np.eye(unit.shape[1])
            self.whitening = np.linalg.inv(np.linalg.cholesky(spread)) @ self.whitening
        if np.isinf(terms.bounds).any():  # at infinity only y is left
            phi = np.vstack([phi[: 20 * count**2] * (np.arange(phi.shape[1]) < count), phi])
        self.pool = self._unit(phi)
        self.chosen = self.pool[: 2 * len(self.whitening) ** 2]

    def _unit(self, phi: Array) -> Array:
        white = phi @ self.whitening.T
        return np.asarray(white / np.linalg.norm(white, axis=1, keepdims=True))

    def add_scores(self, y: Array) -> None:
        """Take in scores at which a proof failed."""
        found = self._unit(features(self.choice, y, self.degree).mid)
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
    """P and each player's terms as unknowns. ``blank`` says which terms there are."""

    def __init__(self, anchored: AnchoredLoop, blank: Sequence[PlayerTerms]) -> None:
        self.anchored, self.blank = anchored, blank
        self.maps = anchored.maps(blank)
        vertices, _, rows = self.maps[1].mid.shape
        check_size(rows)
        self.work = rows**3 * min(vertices, 6)
        """What one solution costs; of a tensor game's vertices, only a few bind."""

    def _set_up(self) -> None:
        anchored, blank, (state, derivative, phis, rates) = self.anchored, self.blank, self.maps
        self.samples = {
            p: Samples(softmax, own)
            for p, own in enumerate(blank)
            if own.free is not None and (softmax := anchored.choices[p].polynomial)
        }
        self.to_white, scale = self._scales(derivative.mid, [phi.mid for phi in phis])
        states, slopes = self.to_white @ state.mid @ scale, self.to_white @ derivative.mid @ scale
        parts = [
            np.einsum(
                "kia,kjb,nij->knab", states[None], slopes, _symmetric(len(states)), optimize=True
            )
        ]
        for p, (choice, own) in enumerate(zip(anchored.choices, blank, strict=True)):
            phi, rate, count = (
                phis[p].mid @ scale,
                rates[p].mid @ scale * anchored.smooth[p],
                choice.size - 1,
            )
            gradients = anchored.temperatures[p] * np.eye(count, phi.shape[1], count)[None]
            if own.cubic is not None:
                gradients = np.concatenate([gradients, anchored.cubic_slopes(p).mid])
            parts.append((gradients @ phi[:, None]).mT @ rate[:, None])
            if p in self.samples:
                phi, forms = self.samples[p].whitening @ phi, _symmetric(phi.shape[1])
            else:
                forms = choice.forms(own.bounds).mid
            parts.append(phi[:, None].mT @ forms @ phi[:, None])
        ends = offsets(tuple(part.shape[1] for part in parts))
        self.places = [slice(*own) for own in pairwise(ends)]
        bases = np.concatenate(parts, axis=1)
        self.bases = (bases + bases.mT) / 2
        self.nonnegative = np.zeros(ends[-1], dtype=bool)
        for p in set(range(len(blank))) - set(self.samples):
            self.nonnegative[self.places[2 * p + 2]] = True

    def _scales(self, derivative: Array, phis: list[Array]) -> tuple[Array, Array]:
        """Return the map to states of unit size, and that from coordinates of unit size."""
        anchored, lead, size = self.anchored, self.anchored.lead, derivative.shape[-1]
        metric, spreads = np.zeros((size, size)), []
        for p, (choice, own) in enumerate(zip(anchored.choices, self.blank, strict=True)):
            count = choice.size - 1
            if p in self.samples:
                white = self.samples[p].whitening @ phis[p][0]
                spread = np.linalg.inv(self.samples[p].whitening)[count : 2 * count]
            else:
                high = np.maximum(choice.share_range(own.bounds)[1], 1e-12)
                typical = high / (1 + np.log(high / np.maximum(choice.guess, 1e-12).clip(max=high)))
                spread = np.diag(np.sqrt(typical[choice.others]))
                white = np.linalg.solve(spread, phis[p][0, count:])
            metric += white.T @ white
            spreads.append(spread)
        states = slice(lead, lead + anchored.states)
        A, B = (
            derivative[0, :, states],
            np.hstack(list(derivative[:, :, :lead] @ linalg.block_diag(*spreads))),
        )
        to_white = np.zeros((0, 0))
        if len(A):
            rate = np.exp(np.log(np.abs(np.linalg.eigvals(A))).mean())
            gramian = linalg.solve_continuous_lyapunov(A, -2 * rate * B @ B.T / len(derivative))
            reach = np.maximum(np.diag(gramian), 1e-12 * np.diag(gramian).max() or 1.0)
            to_white = np.linalg.inv(np.linalg.cholesky(gramian + np.diag(1e-3 * reach)))
        metric[states, states] += to_white.T @ to_white
        metric += np.diag(1e-10 * np.diag(metric))
        unit = 1 / np.sqrt(np.diag(metric))
        return to_white, unit[:, None] * np.linalg.inv(
            np.linalg.cholesky(metric * unit * unit[:, None])
        ).T

    def solve(self) -> tuple[Array, list[PlayerTerms]] | None:
        """Return P and the terms, or None if there are none even for the samples so far."""
        if self.samples:
            # One more unknown, held at 1, bounds the entries of the free forms.
            bases, count = (
                np.pad(self.bases, ((0, 0), (0, 1), (0, 0), (0, 0))),
                len(self.nonnegative),
            )
            normal = np.eye(count + 1)[-1]
            cuts = np.vstack(
                [self._cuts(p, samples, normal) for p, samples in self.samples.items()]
            )
            found = most_negative(list(bases), np.append(self.nonnegative, False), normal, cuts)
        else:
            normal = -np.trace(self.bases[0], axis1=1, axis2=2) / self.bases.shape[-1]
            found = most_negative(list(self.bases), self.nonnegative, normal)
        if found is None or found[1] < _LEAST_MARGIN:
            return None
        values, terms = [found[0][place] for place in self.places], []
        self.margin, self.fitted = _ROOM * found[1], {}
        for p, own in enumerate(self.blank):
            (slope, *cubic), form = values[2 * p + 1] * self.anchored.smooth[p], values[2 * p + 2]
            own = replace(own, slope=slope, cubic=None if own.cubic is None else np.array(cubic))
            if p in self.samples:
                self.fitted[p] = _unpacked(form)
                terms.append(
                    replace(own, free=_congruent(self.fitted[p], self.samples[p].whitening))
                )
            else:
                terms.append(replace(own, multipliers=form))
        return _congruent(_unpacked(values[0]), self.to_white) / 2, terms

    def _cuts(self, player: int, samples: Samples, one: Array) -> Array:
        rows, columns = np.tril_indices(samples.chosen.shape[1])
        products = samples.chosen[:, rows] * samples.chosen[:, columns] * (1 + (rows != columns))
        entries = np.eye(len(one))[self.places[2 * player + 2]]
        return np.vstack([products @ entries / _ROOM, one + entries, one - entries])

    def fit(
        self, rounds: int, boxes: int, advance: Callable[[], None]
    ) -> tuple[Array, list[PlayerTerms]] | None:
        """Solve, add the worst samples, and repeat until each free form is proved."""
        self._set_up()
        for _ in range(rounds):
            advance()
            if (found := self.solve()) is None:
                return None
            added = [own.add_worst(self.fitted[p], self.margin) for p, own in self.samples.items()]
            if any(added):
                continue
            for p, own in self.samples.items():
                if (failing := self.anchored.counterexamples(p, found[1][p], boxes)) is not None:
                    if not len(failing):
                        raise BeyondEffort
                    own.add_scores(failing)
                    break
            else:
                return found
        raise BeyondEffort


def _symmetric(size: int) -> Array:
    """Return a basis of the symmetric matrices, in the order of the lower triangle."""
    rows, columns = np.tril_indices(size)
    basis = np.zeros((len(rows), size, size))
    basis[np.arange(len(rows)), rows, columns] = basis[np.arange(len(rows)), columns, rows] = 1.0
    return basis


def _unpacked(values: Array) -> Array:
    return np.tensordot(values, _symmetric(math.isqrt(2 * len(values))), 1)


def _congruent(matrix: Array, change: Array) -> Array:
    product = change.T @ matrix @ change
    return np.asarray((product + product.T) / 2)
