"""The rightmost roots of a linear loop with true delays.

A bound shows how far out those roots can lie. Up to there a Padé model equals the delay to about
eleven digits, and beyond it has no more gain, so its eigenvalues are the roots.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from nashloop.blocks.core import EPS, AnalysisError, Array
from nashloop.blocks.delay_moments import Moments

from .spectrum import Spectrum

_LARGEST_MODEL = 3000  # states
_STRIP = 0.5
"""How far left of the axis every root is found, in units of 1/(the longest delay)."""
_MOST_SHIFTS = 30


class TooManyRootsError(AnalysisError):
    """The delays are so long beside the loop's speed that the model would be too large."""


@dataclass(frozen=True, eq=False)
class DelayLoop:
    """A linear loop with delays: ``matrix`` @ w(t) gives dw/dt, except in the ``late`` rows.

    Such a row i is a delay's output, and there the product gives wᵢ(t + ``times``ᵢ).
    """

    matrix: Array
    late: NDArray[np.bool_]
    times: Array

    @classmethod
    def of(cls, jacobian: Array, times: Array) -> "DelayLoop":
        """Read a Jacobian in which each state with a time above 0 stands as a lag."""
        late = times > 0
        matrix = jacobian * np.where(late, times, 1.0)[:, None]
        # A lag's row times τ is u − w, so adding 1 on the diagonal leaves the delay's input u.
        diagonal = matrix[late, late] + 1
        matrix[late, late] = np.where(np.abs(diagonal) > 4 * EPS, diagonal, 0.0)
        return cls(matrix, late, times)

    def part(self, kept: NDArray[np.bool_]) -> "DelayLoop":
        """Return the loop of some of the rows."""
        return DelayLoop(self.matrix[np.ix_(kept, kept)], self.late[kept], self.times[kept])

    def shifted(self, rate: float) -> "DelayLoop":
        """Return the loop whose roots lie further right by ``rate``."""
        grown = self.matrix * np.exp(rate * self.times)[:, None]
        return replace(self, matrix=grown + np.diag(rate * ~self.late))

    def radius(self, least: float) -> float:
        """Return an R ≥ ``least`` such that no root with Re s ≥ 0 has |s| ≥ R, at any delays.

        At such a root the gain around the delays is 1 or more. In Schur's form that gain has a
        bound, entry by entry, that falls with the distance from the eigenvalues.
        """
        if _on_cycles(self.matrix[np.ix_(self.late, self.late)])[0].any():
            raise AnalysisError(
                "a signal comes round to a delay without passing through a lag or an integrator; "
                "the stability of such a neutral loop is not computed, so put a lag in it"
            )
        matrix = linalg.matrix_balance(self.matrix, permute=False)[0]
        # The system from the delays' outputs to their inputs.
        rates, delay_inputs = matrix[~self.late], matrix[self.late]
        A, B = rates[:, ~self.late], rates[:, self.late]
        C, D = delay_inputs[:, ~self.late], delay_inputs[:, self.late]
        if not len(A):
            return least
        T, basis = linalg.schur(A, output="complex")
        poles, coupling = T.diagonal(), np.abs(np.triu(T, 1))
        B, C = np.abs(basis.conj().T @ B), np.abs(C @ basis)
        radius = least
        while radius < math.inf:
            # How near each pole can be to an s with Re s ≥ 0 and |s| ≥ radius.
            beside = np.hypot(poles.real, np.maximum(radius - np.abs(poles.imag), 0))
            distances = np.where(poles.real < 0, beside, radius - np.abs(poles))
            if (distances > 0).all():
                bound = np.diag(distances) - coupling
                gain = C @ linalg.solve_triangular(bound, B, check_finite=False) + np.abs(D)
                if np.isfinite(gain).all() and np.abs(np.linalg.eigvals(gain)).max() < 0.99:
                    break
            radius *= 1.3
        return radius

    def model(self, radius: float, errors: Array | None = None) -> tuple[Array, Array]:
        """Return the matrix of an ODE with the same roots within a radius, and its errors."""
        orders = np.where(self.late, np.ceil(0.8 * radius * self.times) + 8, 1)
        if not orders.sum() <= _LARGEST_MODEL:
            raise TooManyRootsError(
                f"finding the roots of the delayed loop would take {orders.sum():.3g} states (the "
                f"limit is {_LARGEST_MODEL}); shorten the delay, or lower the loop's gain"
            )
        # The (A, B, C) that each row drives: an integrator, or a Padé model of its delay.
        parts = [(np.zeros((1, 1)), np.ones((1, 1)), np.ones(1))] * len(orders)
        for k in np.flatnonzero(self.late):
            moments, time = Moments.of(int(orders[k])), self.times[k]
            parts[k] = moments.by_moments / time, moments.by_input[:, None] / time, moments.oldest
        A, B, C = (linalg.block_diag(*part) for part in zip(*parts, strict=True))
        errors = np.zeros_like(self.matrix) if errors is None else errors
        return A + B @ self.matrix @ C, np.abs(B) @ errors @ C

    def spectrum(self, errors: Array) -> Spectrum:
        """Return the verdict, and all roots right of some line that leaves at least one."""
        strip = _STRIP / self.times.max()
        judged = Spectrum.of(*self.model(self._reach(strip), errors))
        values, shift = judged.values, 0.0
        # Far left the model is no guide, so the roots are moved right until one is in the strip.
        for _ in range(_MOST_SHIFTS):
            if values[0].real >= -strip:
                break
            shift += min(-values[0].real, 16 * strip)
            moved = self.shifted(shift)
            try:
                model = moved.model(moved._reach(strip))[0]
            except TooManyRootsError:
                break
            values = np.sort(np.linalg.eigvals(model).astype(complex))[::-1]
        return judged._replace(values=values[values.real >= -strip] - shift)

    def _reach(self, strip: float) -> float:
        """Return a bound on |s| for the roots with Re s ≥ −strip."""
        return self.shifted(strip).radius(2 * strip) + strip


def spectrum_with_delays(jacobian: Array, errors: Array, times: Array) -> Spectrum:
    """Judge a Jacobian in which each state with a time above 0 stands, as a lag, for a delay."""
    if not times.any():
        return Spectrum.of(jacobian, errors)
    loop = DelayLoop.of(jacobian, times)
    cyclic, parts = _on_cycles(loop.matrix)
    delayed = np.isin(parts, parts[cyclic & loop.late])
    undelayed = ~delayed & ~loop.late  # a delay on no cycle has no roots
    plain = np.ix_(undelayed, undelayed)
    spectra = [Spectrum.of(jacobian[plain], errors[plain])]
    if delayed.any():
        errors = errors * np.where(loop.late, times, 1.0)[:, None]
        spectra.append(loop.part(delayed).spectrum(errors[np.ix_(delayed, delayed)]))
    return Spectrum.join(spectra)


def _on_cycles(matrix: Array) -> tuple[NDArray[np.bool_], NDArray[np.int32]]:
    """Return whether each row lies on a cycle, and its strongly connected part."""
    parts = connected_components(sparse.csr_array(matrix != 0), connection="strong")[1]
    return (np.bincount(parts)[parts] > 1) | (matrix.diagonal() != 0), parts
