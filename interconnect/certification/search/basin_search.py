"""Searching for basins, in floats. It only proposes; `check.attraction` decides."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import scipy

from nashloop.blocks.core.arrays import Array
from nashloop.blocks.core.errors import NashloopError

from ...analysis.rest_search import equilibria
from ..check.attraction import (
    MOST_BASINS,
    STORAGE,
    Attraction,
    BasinProof,
    attraction_near,
    divergence_name,
    seen_part_of,
)
from ..check.claim import RuleNotApplicable
from ..check.cut_loop import CutLoop
from ..check.form import Term, total_form
from ..check.local_slopes import SoftMaxPlayer
from ..check.witnesses import float_balls
from .effort import Effort
from .lmi import solve_together
from .refutation import as_diagram
from .unknowns import Unknowns

_TOTAL_STATES = 240  # of all the rest points that are taken up
_SIZES = 8.0 * 0.25 ** np.arange(12)
"""Of the regions that are tried, as a change of score differences in units of the temperature."""
_BISECTIONS = 5
_STRICTNESS = 1e-4  # the margin of each inequality, beside the level
_WORK = 20
"""How many times `Effort.work` the LMIs of one loop may cost, each counting `_cost`."""


@np.errstate(all="ignore")
def find_basins(loop: CutLoop, effort: Effort) -> list[BasinProof]:
    """Return checked proofs for the stable rest points that a search finds."""
    try:
        found = equilibria(as_diagram(seen_part_of(loop)))
    except (RuleNotApplicable, NashloopError, np.linalg.LinAlgError):
        return []
    states = [rest.state for rest in found if not rest.unstable]
    states = states[: min(MOST_BASINS, _TOTAL_STATES // len(states[0]))] if states else []
    proofs, views = [], list[Attraction]()
    for state in states:
        with suppress(RuleNotApplicable, np.linalg.LinAlgError):
            view = attraction_near(loop, state)
            if not all(view.rest.differs_from(known.rest) for known in views):
                continue
            if proof := _Search(view, state, _WORK * effort.work / len(states)).largest():
                proofs.append(proof)
                views.append(view)
    return proofs


class _Found(NamedTuple):
    """A proof, after a measure of its basin's radius."""

    radius: float
    proof: BasinProof


class _Search:
    """Tries regions of several sizes about one rest point."""

    def __init__(self, view: Attraction, state: Array, work: float) -> None:
        self.view, self.state, size, dt = view, state, view.size, view.part.loop.dt
        jacobian = float_balls(view.rest.jacobian.entries(), (size, size)).mid
        modes = np.linalg.eigvals(jacobian)
        self.decay = float(-(modes.real + dt * np.abs(modes) ** 2 / 2).max())
        if not self.decay > 1e-9 * np.abs(modes).max():
            raise RuleNotApplicable("the rest point does not seem to attract")
        if dt:
            gramian = scipy.linalg.solve_discrete_lyapunov(
                np.eye(size) + dt * jacobian, np.eye(size), method="bilinear"
            )
        else:
            gramian = scipy.linalg.solve_continuous_lyapunov(jacobian, -np.eye(size))
        self.shape = np.linalg.cholesky((gramian + gramian.T) / 2)
        """Maps the unit ball to an ellipsoid that the linearised loop does not leave."""
        self.extents = np.linalg.norm(view.faces.mid @ self.shape, axis=1)
        self.solves = int(work / _cost(view))

    def largest(self) -> BasinProof | None:
        """Shrink the region until there is a proof, and then bisect for the largest basin."""
        for size in _SIZES:
            if best := self._at(size):
                break
        else:
            return None
        low, high = size, 4 * size
        for _ in range(_BISECTIONS):
            middle = float(np.sqrt(low * high))
            found = self._at(middle)
            if found and found.radius > best.radius:
                best, low = found, middle
            else:
                high = middle
        return best.proof

    def _at(self, size: float) -> _Found | None:
        """Return a checked proof for the region of this size, if one is found."""
        reach, scale = self._region(size)
        if not (np.isfinite(reach).all() and 0 < scale < np.inf):
            return None
        try:
            terms = self.view.terms(reach)
        except RuleNotApplicable:
            return None
        change = scale * self.shape
        multipliers = None
        if self.solves > 0:
            self.solves -= 1
            try:
                multipliers = self._solved(terms, reach, change)
            except RuleNotApplicable:  # the solver is not installed
                self.solves = 0
        if not (multipliers := multipliers or self._from_linearisation(terms, change)):
            return None
        if not 0 < (level := 0.999 * self.view.level(reach, multipliers)) < np.inf:
            return None
        scaled = {name: value / level for name, value in multipliers.items()}
        proof = BasinProof(self.state, reach, scaled)
        with suppress(RuleNotApplicable):
            if self.view.holds(proof):
                return _Found(scale * np.sqrt(level), proof)
        return None

    def _region(self, size: float) -> tuple[Array, float]:
        """Return each face's reach, and the scale at which the ellipsoid just fits inside."""
        view, reach = self.view, np.full(len(self.extents), np.nan)
        for piece, span in zip(view.pieces, view.spans, strict=True):
            if isinstance(piece, SoftMaxPlayer) and piece.free:
                reach[span] = _equal_divergence(piece, size**2 / 8)
        if (self.extents[~np.isnan(reach)] > 0).any():
            scale = np.nanmin(reach / self.extents)
        else:
            scale = size * view.part.loop.temperatures.min() / self.extents.max()
        return np.where(np.isnan(reach), scale * self.extents + 1e-30, reach), float(scale)

    def _solved(self, terms: list[Term], reach: Array, change: Array) -> dict[str, Array] | None:
        """Maximise the level on the faces, beside the mean of V over the ellipsoid."""
        view, size = self.view, self.view.size
        whitening: Array = np.asarray(np.linalg.inv(change), dtype=np.float64)
        unknowns = Unknowns(terms, _coordinates(view, change), {STORAGE: whitening})
        count, rows, columns = len(unknowns.nonnegative), *np.tril_indices(size)
        places = np.arange(count)[unknowns.places[STORAGE]]
        # The level is one more unknown, the last.
        storage, mean = np.zeros((count + 1, size, size)), np.zeros(count + 1)
        storage[places, rows, columns] = storage[places, columns, rows] = 1.0
        mean[places] = (rows == columns) / size
        wanted = np.zeros((len(reach), count + 1))  # what P has to give on each face
        wanted[:, -1] = 1.0
        for k, piece in view.lagged.items():
            span, place = view.spans[k], unknowns.places[divergence_name(k)].start
            wanted[span, place] = -piece.least_divergence(reach[span])
            mean[place] = -wanted[span, place].min() / (2 * len(view.lagged))
        normals = view.faces.mid @ change / reach[:, None]
        faces = [
            wanted[face, :, None, None] * np.outer(normals[face], normals[face]) - storage
            for face in np.flatnonzero(self.extents > 0)
        ]
        form = np.pad(unknowns.bases, ((0, 1), (0, 0), (0, 0))) / self.decay
        level = _STRICTNESS * np.eye(count + 1)[-1:]
        found = solve_together([form, *faces], np.append(unknowns.nonnegative, True), mean, level)
        return unknowns.multipliers(found[0][:-1]) if found and found[1] > 0 else None

    def _from_linearisation(self, terms: list[Term], change: Array) -> dict[str, Array] | None:
        """Take the ellipsoid itself for V, which needs no solver and holds in a small region."""
        inverse, coordinates = np.linalg.inv(change), _coordinates(self.view, change)
        P, units = inverse.T @ inverse, {term.name: np.zeros(term.shape) for term in terms}
        fixed = units | {STORAGE: (P + P.T) / 2}
        sectors = [term for term in terms if term.name.startswith("slopes")]
        for term in sectors:
            form = coordinates.T @ term.times(np.ones(term.shape)).mid @ coordinates
            units[term.name] += self.decay / np.abs(form).max()
        falling, slopes = (
            coordinates.T @ total_form(chosen, numbers).mid @ coordinates
            for chosen, numbers in ((terms, fixed), (sectors, units))
        )
        if not np.isfinite(falling + slopes).all():
            return None
        weights = np.geomspace(1e-5, 10, 13)
        tops = np.linalg.eigvalsh(falling + weights[:, None, None] * slopes)[:, -1]
        best = weights[tops.argmin()]
        return (
            {name: fixed[name] + best * units[name] for name in fixed} if tops.min() < 0 else None
        )


def _coordinates(view: Attraction, change: Array) -> Array:
    """Return the form's coordinates, with the ellipsoid as the unit ball of the states."""
    free = sum(piece.free for piece in view.pieces)
    return np.asarray(scipy.linalg.block_diag(change, np.eye(free)))


def _cost(view: Attraction) -> float:
    """Return the work of one LMI: the entries of its triangles, times those of P's."""
    rows = view.size + sum(piece.free for piece in view.pieces)
    entries = rows**2 / 2 + len(view.faces.mid) * view.size**2 / 2
    return 2000 + entries * view.size**2 / 2


def _equal_divergence(player: SoftMaxPlayer, divergence: float) -> Array:
    """Return for each pair the yᵢ − yⱼ at which the divergence is at least this, up to a cap."""
    logs = np.array([float(share.log()) for share in player.rest])
    first, second = logs[player.pairs.T]
    both = np.logaddexp(first, second)
    low, high = np.zeros(len(both)), np.full(len(both), 10 * (3 + np.ptp(logs)))
    for _ in range(50):
        middle = (low + high) / 2
        value = np.exp(both) * (np.logaddexp(first + middle, second) - both)
        below = value - np.exp(first) * middle < divergence
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return high
