"""Bounds for a system too large for the exact test: floats propose, exact arithmetic confirms.

G is its transfer matrix, Herm G = (G + G*)/2, and ν its input index: the largest number for which
the supply uᵀy − ν·uᵀu has a storage ξᵀPξ.
"""

import math
import warnings
from functools import cached_property
from typing import NamedTuple

import numpy as np
from flint import acb, acb_mat
from scipy import linalg

from ...core import Array
from ...core.precision import precision
from .rational import Matrix, exact, identity, rounded
from .riccati import dissipation_matrix, supply_matrix
from .roots import is_hurwitz
from .system import System

MARGINS = (1e-9, 1e-7, 1e-5, 1e-3, 1e-1, 10.0)
"""How far under the sampled ν to look for a strict storage, relative to the peak gain."""

MAX_ROUTH_STATES = 100
"""Up to here Routh's table decides stability where no Lyapunov matrix is found in floats."""


class _Samples(NamedTuple):
    """The least eigenvalue of Herm G and its ω; the peak gains to the output and to the state."""

    lowest: float
    frequency: float
    peak_gain: float
    state_gain: float


class LargeAnalysis:
    """Stability and ν from strict matrix inequalities; the rest is left undecided."""

    output_index = -math.inf
    witness_pole = None
    within_rounding = False

    def __init__(self, system: System) -> None:
        self.system = system
        self.hidden_modes: list[complex] = []
        self._floats = system.rounded()

    @cached_property
    def stable(self) -> bool:
        """Whether A is shown to be Hurwitz."""
        if self._has_lyapunov_matrix():
            return True
        return self.system.states <= MAX_ROUTH_STATES and is_hurwitz(self.system.A.charpoly())

    def _has_lyapunov_matrix(self) -> bool:
        """Whether a P found in floats has P ≻ 0 and PA + AᵀP ≺ 0 in exact arithmetic."""
        A = self._floats.A
        if not len(A):
            return True
        if np.linalg.eigvals(A).real.max() >= 0:
            return False
        balanced, (scale, _) = linalg.matrix_balance(A, permute=False, separate=True)
        with warnings.catch_warnings(action="ignore"):
            X = linalg.solve_continuous_lyapunov(balanced.T, -np.eye(len(A)))
        if not np.isfinite(X).all():
            return False
        P = exact((X + X.T) / np.outer(scale, scale))
        half = P * self.system.A
        return _is_positive_definite(P) and _is_positive_definite(-half - half.transpose())

    @property
    def input_index(self) -> float:
        """A proved lower bound on ν."""
        return self._proof[0]

    @property
    def positive_real(self) -> bool | None:
        """Whether G is positive real; None if neither a proof nor a witness was found."""
        if self.input_index >= 0:
            return True
        return None if self.witness_frequency is None else False

    @property
    def strictly_positive_real(self) -> bool | None:
        """The same as `positive_real`, since any proof found here is strict."""
        return self.positive_real

    @property
    def lossless(self) -> bool | None:
        """False, unless nothing was decided."""
        return None if self.positive_real is None else False

    @cached_property
    def witness_frequency(self) -> float | None:
        """A sampled frequency at which Herm G is proved to have a negative eigenvalue."""
        if not self.stable:
            return None
        lowest, frequency, peak_gain, _ = self._sampled
        return frequency if lowest < -1e-6 * peak_gain and self._negative_at(frequency) else None

    def _negative_at(self, frequency: float) -> bool:
        """Prove Re v*G(jω)v < 0 for some v: in floats, G can be wrong in every digit."""
        with precision(256 + 8 * self.system.states):
            A, B, C, G = map(acb_mat, self.system)
            if self.system.states:
                shifted = acb_mat(identity(self.system.states)) * acb(0, frequency) - A
                G += C * shifted.solve(B, nonstop=True)
            near = np.array(G.tolist(), dtype=complex)
            if not np.isfinite(near).all():
                return False
            v = acb_mat(np.linalg.eigh(near + near.conj().T)[1][:, :1].tolist())
            return bool((v.conjugate().transpose() * G * v)[0, 0].real < 0)

    def storage(self, kind: str) -> Array | None:
        """Return the P that proves ν."""
        return self._proof[1] if kind == "input_index" else None

    @cached_property
    def _sampled(self) -> _Samples:
        """G in floats, on a wide grid and then on ever finer ones around the worst frequency."""
        A, B, C, D = self._floats
        if not len(A):
            lowest = float(np.linalg.eigvalsh(D + D.T)[0]) / 2
            return _Samples(lowest, 0.0, float(np.abs(D).max()), 0.0)
        # Unbalanced, a companion form gives samples that are wrong in every digit.
        A, (scale, _) = linalg.matrix_balance(A, permute=False, separate=True)
        triangle, basis = linalg.schur(A, output="complex")
        B = basis.conj().T @ (B / scale[:, None])
        C = (C * scale) @ basis
        grid = _wide_grid(np.diag(triangle))
        least_at: dict[float, float] = {}
        peak_gain = state_gain = 0.0
        for zoom in range(12):
            for frequency in grid.tolist():
                state = linalg.solve_triangular(1j * frequency * np.eye(len(A)) - triangle, B)
                G = D + C @ state
                unbalanced = scale[:, None] * (basis @ state)
                state_gain = max(state_gain, float(np.linalg.norm(unbalanced)))
                least_at[frequency] = float(np.linalg.eigvalsh(G + G.conj().T)[0]) / 2
                peak_gain = max(peak_gain, float(np.abs(G).max()))
            worst = min(least_at, key=least_at.__getitem__)
            grid = worst * (1 + np.linspace(-0.4, 0.4, 9) / 4**zoom)
        return _Samples(least_at[worst], worst, peak_gain, state_gain)

    @cached_property
    def _proof(self) -> tuple[float, Array | None]:
        """The first level under the sampled ν that is proved, and its P; or −∞ and None."""
        if not self._floats.D.size:  # states with no input or output limit no index
            return math.inf, np.zeros(self._floats.A.shape)
        if not self.stable:
            return -math.inf, None
        lowest, _, peak_gain, _ = self._sampled
        for margin in MARGINS:
            index = lowest - margin * (peak_gain or 1.0)
            P = self._propose((lowest + index) / 2, (lowest - index) / 4)
            if P is None:
                continue
            # With A Hurwitz, the strict inequality makes P positive definite.
            W = supply_matrix(self.system, index)
            if _is_positive_definite(dissipation_matrix(self.system.A, self.system.B, W, exact(P))):
                return index, P
        return -math.inf, None

    def _propose(self, index: float, slack: float) -> Array | None:
        """Solve the Riccati equation, giving up ``slack`` in ν for a strict loss in every state."""
        A, B, C, D = self._floats
        if not len(A):
            return A
        R = (D + D.T) / 2 - index * np.eye(len(D))
        loss = slack / (self._sampled.state_gain**2 or 1.0) * np.eye(len(A))
        try:
            with warnings.catch_warnings(action="ignore"):
                X = linalg.solve_continuous_are(A, B, -loss, R, s=C.T / 2)
        except (np.linalg.LinAlgError, ValueError):
            return None
        return np.asarray(-(X + X.T) / 2) if np.isfinite(X).all() else None


def _wide_grid(modes: np.ndarray) -> Array:
    """Return 0, each resonance, and frequencies from far below the modes to far above them."""
    sizes = np.abs(modes)
    spread = np.geomspace(sizes.min() / 100, sizes.max() * 100, 100)
    return np.unique([0, *spread, *np.abs(modes.imag), 1e6 * sizes.max()])


def _is_positive_definite(matrix: Matrix) -> bool:
    """Prove a symmetric matrix positive definite: some congruence makes it diagonally dominant."""
    try:
        inverse = np.linalg.inv(np.linalg.cholesky(rounded(matrix)))
    except np.linalg.LinAlgError:
        return False
    if not np.isfinite(inverse).all():
        return False
    factor = exact(inverse)
    rows = (factor * matrix * factor.transpose()).tolist()
    return all(2 * row[i] > sum(map(abs, row)) for i, row in enumerate(rows))
