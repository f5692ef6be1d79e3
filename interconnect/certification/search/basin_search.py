"""Searching for basins, in floats. It only proposes; `check.attraction` decides.

A basin is the set V < 1, with V = Δη·PΔη + Σ λ_p D_p for the state η and the soft-max players'
Bregman divergences D_p. V must fall within a *region*, which is a polytope about the rest point,
and be at least 1 on its faces. Each face lies at a distance called its *reach*.

The search tries regions of several sizes. For each, an LMI looks for V.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import scipy

from nashloop.blocks.core.arrays import Array
from nashloop.blocks.core.budget import OutOfWork, limited
from nashloop.blocks.core.errors import NashloopError

from ...analysis.rest_search import equilibria
from ..check.attraction import (
    MOST_BASINS,
    SLOPES,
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
_SIZE_RATIO = 4.0
_SIZES = 8.0 / _SIZE_RATIO ** np.arange(12)
"""Of the regions that are tried, as a change of score differences in units of the temperature."""
_BISECTIONS = 5
_STRICTNESS = 1e-4  # the margin of each inequality, beside the level of V on the faces
_WORK = 20
"""How many times `Effort.work` the LMIs of one loop may cost, each counting `_cost`."""


@np.errstate(all="ignore")
def find_basins(loop: CutLoop, effort: Effort) -> list[BasinProof]:
    """Return checked proofs for the stable rest points that a search finds."""
    try:
        with limited(effort.budget):
            rest_points = equilibria(as_diagram(seen_part_of(loop)))
    except (OutOfWork, RuleNotApplicable, NashloopError, np.linalg.LinAlgError):
        return []
    states = [rest.state for rest in rest_points if not rest.unstable]
    if not states:
        return []
    states = states[: min(MOST_BASINS, _TOTAL_STATES // len(states[0]))]
    work = _WORK * effort.work / len(states)
    proofs = []
    proved: list[Attraction] = []
    for state in states:
        with suppress(RuleNotApplicable, np.linalg.LinAlgError):
            check = attraction_near(loop, state)
            is_new = all(check.rest.differs_from(other.rest) for other in proved)
            if is_new and (proof := _BasinSearch(check, state, work).largest()):
                proofs.append(proof)
                proved.append(check)
    return proofs


class _SizedProof(NamedTuple):
    """A checked proof, with a measure of its basin's radius."""

    radius: float
    proof: BasinProof


class _BasinSearch:
    """Tries regions of several sizes about one rest point.

    Attributes
    ----------
    decay
        The rate at which the slowest mode of the linearised loop decays.
    shape
        Maps the unit ball to an ellipsoid that the linearised loop does not leave.
    extents
        How far that ellipsoid reaches towards each face.
    solves_left
        How many more LMIs the effort allows.
    """

    def __init__(self, check: Attraction, state: Array, work: float) -> None:
        self.check, self.state = check, state
        size, dt = check.size, check.part.loop.dt
        jacobian = float_balls(check.rest.jacobian.entries(), (size, size)).mid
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
        self.extents = np.linalg.norm(check.faces.mid @ self.shape, axis=1)
        self.solves_left = int(work / _cost(check))

    def largest(self) -> BasinProof | None:
        """Shrink the region until there is a proof, and then bisect for the largest basin."""
        for size in _SIZES:
            if best := self._proof_at(size):
                break
        else:
            return None
        low, high = size, _SIZE_RATIO * size
        for _ in range(_BISECTIONS):
            middle = float(np.sqrt(low * high))
            candidate = self._proof_at(middle)
            if candidate and candidate.radius > best.radius:
                best, low = candidate, middle
            else:
                high = middle
        return best.proof

    def _proof_at(self, size: float) -> _SizedProof | None:
        """Return a checked proof for the region of this size, if one is found."""
        reach, scale = self._region(size)
        if not (np.isfinite(reach).all() and 0 < scale < np.inf):
            return None
        try:
            terms = self.check.terms(reach)
        except RuleNotApplicable:
            return None
        ellipsoid = scale * self.shape
        multipliers = self._by_lmi(terms, reach, ellipsoid) or self._by_ellipsoid(terms, ellipsoid)
        if not multipliers:
            return None
        # Scale V so that it is just above 1 on the faces.
        level = 0.999 * self.check.least_on_faces(reach, multipliers)
        if not 0 < level < np.inf:
            return None
        scaled = {name: value / level for name, value in multipliers.items()}
        proof = BasinProof(self.state, reach, scaled)
        with suppress(RuleNotApplicable):
            if self.check.holds(proof):
                return _SizedProof(scale * np.sqrt(level), proof)
        return None

    def _region(self, size: float) -> tuple[Array, float]:
        """Return each face's reach, and the scale at which the ellipsoid just fits inside.

        A soft-max's faces all lie at one value of its divergence. The others touch the ellipsoid.
        """
        check = self.check
        reach = np.full(len(self.extents), np.nan)
        for piece, span in zip(check.pieces, check.faces_of_piece, strict=True):
            if isinstance(piece, SoftMaxPlayer) and piece.free:
                # With two equal shares, a score difference y has the divergence y²/8, nearly.
                reach[span] = _reach_at_divergence(piece, size**2 / 8)
        if (self.extents[~np.isnan(reach)] > 0).any():
            scale = np.nanmin(reach / self.extents)
        else:
            scale = size * check.part.loop.temperatures.min() / self.extents.max()
        return np.where(np.isnan(reach), scale * self.extents + 1e-30, reach), float(scale)

    def _by_lmi(self, terms: list[Term], reach: Array, ellipsoid: Array) -> dict[str, Array] | None:
        """Return the LMI's multipliers, while the effort lasts and there is a solver."""
        if self.solves_left <= 0:
            return None
        self.solves_left -= 1
        try:
            return self._solve_lmi(terms, reach, ellipsoid)
        except RuleNotApplicable:  # the solver is not installed
            self.solves_left = 0
            return None

    def _solve_lmi(
        self, terms: list[Term], reach: Array, ellipsoid: Array
    ) -> dict[str, Array] | None:
        """Maximise the level of V on the faces, with its mean over the ellipsoid held at 1.

        The unknowns are P, in coordinates where the ellipsoid is the unit ball, the other
        multipliers, and last the level.
        """
        check, size = self.check, self.check.size
        whitening: Array = np.asarray(np.linalg.inv(ellipsoid), dtype=np.float64)
        unknowns = Unknowns(terms, _coordinates(check, ellipsoid), {STORAGE: whitening})
        count = len(unknowns.nonnegative) + 1

        # Each of these three is linear in the unknowns, and has an entry for each.
        P = np.zeros((count, size, size))
        mean = np.zeros(count)
        level_left_for_P = np.zeros((len(reach), count))  # on each face, once λD is taken off
        rows, columns = np.tril_indices(size)
        entries_of_P = np.arange(count)[unknowns.places[STORAGE]]
        P[entries_of_P, rows, columns] = P[entries_of_P, columns, rows] = 1.0
        mean[entries_of_P] = (rows == columns) / size
        level_left_for_P[:, -1] = 1.0
        for k, player in check.with_divergence.items():
            span, place = check.faces_of_piece[k], unknowns.places[divergence_name(k)].start
            divergences = player.least_divergence(reach[span])
            level_left_for_P[span, place] = -divergences
            mean[place] = divergences.max() / (2 * len(check.with_divergence))

        # Δη·PΔη ≥ level on the face n·Δη = 1 exactly if level·nnᵀ − P ⪯ 0.
        normals = check.faces.mid @ ellipsoid / reach[:, None]
        on_faces = [
            level_left_for_P[face, :, None, None] * np.outer(normals[face], normals[face]) - P
            for face in np.flatnonzero(self.extents > 0)
        ]
        falls = np.pad(unknowns.bases, ((0, 1), (0, 0), (0, 0))) / self.decay
        # The solver maximises a common slack, which this keeps below a share of the level.
        slack_limit = _STRICTNESS * np.eye(count)[-1:]
        nonnegative = np.append(unknowns.nonnegative, True)
        result = solve_together([falls, *on_faces], nonnegative, mean, slack_limit)
        if result is None:
            return None
        values, slack = result
        return unknowns.multipliers(values[:-1]) if slack > 0 else None

    def _by_ellipsoid(self, terms: list[Term], ellipsoid: Array) -> dict[str, Array] | None:
        """Take the ellipsoid itself for V, which needs no solver and holds in a small region.

        The maps' inequalities get multipliers of like effect, times one factor from a grid.
        """
        coordinates = _coordinates(self.check, ellipsoid)
        inverse = np.linalg.inv(ellipsoid)
        P = inverse.T @ inverse
        only_P = {term.name: np.zeros(term.shape) for term in terms} | {STORAGE: (P + P.T) / 2}
        only_slopes = {term.name: np.zeros(term.shape) for term in terms}
        slope_terms = [term for term in terms if term.name.startswith(SLOPES)]
        for term in slope_terms:
            form = coordinates.T @ term.times(np.ones(term.shape)).mid @ coordinates
            only_slopes[term.name] += self.decay / np.abs(form).max()
        rate_of_V = coordinates.T @ total_form(terms, only_P).mid @ coordinates
        slopes = coordinates.T @ total_form(slope_terms, only_slopes).mid @ coordinates
        if not np.isfinite(rate_of_V + slopes).all():
            return None
        factors = np.geomspace(1e-5, 10, 13)
        largest = np.linalg.eigvalsh(rate_of_V + factors[:, None, None] * slopes)[:, -1]
        if not largest.min() < 0:
            return None
        best = factors[largest.argmin()]
        return {name: only_P[name] + best * only_slopes[name] for name in only_P}


def _coordinates(check: Attraction, ellipsoid: Array) -> Array:
    """Return the form's coordinates, with the ellipsoid as the unit ball of the states."""
    free = sum(piece.free for piece in check.pieces)
    return np.asarray(scipy.linalg.block_diag(ellipsoid, np.eye(free)))


def _cost(check: Attraction) -> float:
    """Return the work of one LMI: the entries of its triangles, times those of P's."""
    rows = check.size + sum(piece.free for piece in check.pieces)
    entries = rows**2 / 2 + len(check.faces.mid) * check.size**2 / 2
    return 2000 + entries * check.size**2 / 2


def _reach_at_divergence(player: SoftMaxPlayer, divergence: float) -> Array:
    """Return for each pair of actions the yᵢ − yⱼ at which D is at least this, up to a cap.

    It bisects on `SoftMaxPlayer.least_divergence`, in floats and in logarithms of the shares.
    """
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
