"""Eigenvalues, and which side of the imaginary axis rounding lets us put them on.

In rounds an eigenvalue λ of the flat form is a multiplier μ = 1 + dt·λ, and the unit circle is the
border. It is then kept as (|μ| − 1 + j·arg μ)/dt, whose real part has the same meaning as before.
"""

import math
from collections.abc import Collection, Iterable
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.lapack import dgebal
from scipy.sparse.linalg import expm_multiply

from nashloop.blocks.core import EPS, Array, Sparse

Stability: TypeAlias = Literal["stable", "marginal", "unstable"]
Eigenvalues: TypeAlias = NDArray[np.complex128]

_DECISIVE_GROWTH = 1e12
_LONGEST_FLOW = 4000  # in units of 1/|J|
_MOST_ROUNDS = 20_000


class Spectrum(NamedTuple):
    """Eigenvalues, rightmost first; how many surely grow; and whether all surely decay."""

    values: Eigenvalues
    growing: int
    decaying: bool

    @classmethod
    def of(cls, matrix: Array, errors: Array, dt: float = 0.0) -> "Spectrum":
        """Judge a matrix whose entries are each known to within ``errors``."""
        if not len(matrix):
            return cls.join([])
        scales = dgebal(np.abs(matrix) + errors, scale=1)[3]  # the similarity that balances it
        matrix, errors = (part / scales[:, None] * scales for part in (matrix, errors))
        errors = errors + 4 * EPS * np.abs(matrix).max()  # the eigenvalue solver's own
        values = _rightmost_first(_unrolled(np.linalg.eigvals(matrix), dt))
        growing = int((values.real > 0).sum())
        while growing and _could_be_on_axis(matrix, errors, values[growing - 1], dt):
            growing -= 1
        if values[0].real >= 0:
            return cls(values, growing, False)
        least_damped = values[np.argmax(values.real / np.abs(values))]
        on_axis = (_could_be_on_axis(matrix, errors, v, dt) for v in {values[0], least_damped})
        return cls(values, 0, not any(on_axis))

    @classmethod
    def join(cls, spectra: Iterable["Spectrum"]) -> "Spectrum":
        """Return the spectrum of a block-triangular matrix from those of its blocks."""
        parts = list(spectra)
        return cls(
            _rightmost_first(np.concatenate([np.zeros(0), *(part.values for part in parts)])),
            sum(part.growing for part in parts),
            all(part.decaying for part in parts),
        )

    def repeated(self, copies: int) -> "Spectrum":
        """Return the spectrum of I ⊗ the matrix."""
        return Spectrum(np.repeat(self.values, copies), self.growing * copies, self.decaying)

    @property
    def stability(self) -> Stability:
        """The verdict."""
        if self.growing:
            return "unstable"
        return "stable" if self.decaying else "marginal"


def worst(verdicts: Collection[Stability]) -> Stability:
    """Return the verdict on a whole from those on its parts."""
    if "unstable" in verdicts:
        return "unstable"
    return "marginal" if "marginal" in verdicts else "stable"


def _unrolled(values: NDArray[np.inexact], dt: float) -> NDArray[np.inexact]:
    """In rounds, carry the unit circle of the multipliers to the imaginary axis."""
    if not dt:
        return values
    multiplier = 1 + dt * values
    # This is (|μ| − 1)/dt, with no cancellation at a small step.
    growth = (2 * values.real + dt * np.abs(values) ** 2) / (1 + np.abs(multiplier))
    return np.asarray(growth + 1j * np.angle(multiplier) / dt)


def multipliers(values: Eigenvalues, dt: float) -> Eigenvalues:
    """Return what a round multiplies each mode by, from a spectrum's values."""
    turn = np.where(is_flip(values, dt), -1.0, np.exp(1j * dt * values.imag))
    return np.asarray((1 + dt * values.real) * turn)


def is_flip(values: Eigenvalues, dt: float, tolerance: float = 4 * EPS) -> NDArray[np.bool_]:
    """Whether each mode changes its sign in every round."""
    return np.asarray(np.abs(dt * values.imag) >= np.pi - tolerance)


def growth_rate(values: Eigenvalues, dt: float) -> float:
    """Return the exponential rate of the mode that grows fastest, or decays slowest."""
    fastest = float(values.real.max(initial=-np.inf))
    if not dt:
        return fastest
    return math.log1p(dt * fastest) / dt if dt * fastest > -1 else -math.inf


def _rightmost_first(values: NDArray[np.inexact]) -> Eigenvalues:
    return np.sort(values.astype(np.complex128))[::-1]


def _could_be_on_axis(matrix: Array, errors: Array, value: complex, dt: float) -> bool:
    """Whether the errors could carry an eigenvalue to the axis.

    No matrix within the errors has the eigenvalue s if |(J − sI)⁻¹|·errors has spectral radius
    below 1. Unlike a condition number, this is sharp at repeated eigenvalues too. The halfway
    point tells this eigenvalue from another that lies on the axis.
    """
    for share in (0.0, 0.5):
        point = _towards_axis(value, share, dt)
        try:
            resolvent = np.abs(np.linalg.inv(matrix - point * np.eye(len(matrix))))
        except np.linalg.LinAlgError:
            continue
        with np.errstate(all="ignore"):
            # A nonnegative matrix that shrinks a positive vector has spectral radius below 1.
            vector = resolvent @ errors.sum(axis=1)
            if (resolvent @ (errors @ vector) < vector).all():
                return False
    return True


def _towards_axis(value: complex, share: float, dt: float) -> complex:
    """Scale the real part of a spectrum's value by ``share``, and return it as an eigenvalue λ."""
    if dt:
        turn = np.expm1(1j * dt * value.imag)
        return complex(turn / dt + share * value.real * (1 + turn))
    return complex(share * value.real, value.imag) if value.imag else share * value.real


def stability_by_flow(matrix: Array | Sparse, dt: float = 0.0) -> Stability:
    """Judge a large matrix by whether its flow shrinks or stretches a random vector 10¹²-fold."""
    speed = abs(matrix).sum(axis=0).max()
    if not speed:
        return "marginal"
    stride = 20  # the time of one step, in units of 1/|J|
    growth = 1.0
    step = matrix * (stride / speed)
    vector = np.random.default_rng(0).standard_normal(matrix.shape[0])
    for _ in range(_MOST_ROUNDS if dt else _LONGEST_FLOW // stride):
        vector = vector / np.linalg.norm(vector)
        vector = vector + dt * (matrix @ vector) if dt else expm_multiply(step, vector)
        growth *= float(np.linalg.norm(vector))
        if not 1 / _DECISIVE_GROWTH < growth < _DECISIVE_GROWTH:
            return "stable" if growth < 1 else "unstable"
    return "marginal"
