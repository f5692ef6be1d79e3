"""The exact passivity analysis of one square system of moderate size.

G is its transfer matrix, and Herm G = (G + G*)/2. The input index ν and the output index ρ are the
largest numbers for which the supplies uᵀy − ν·uᵀu and uᵀy − ρ·yᵀy have a storage ξᵀPξ. They are
found for G first, and then lowered where this realisation's hidden modes require it.
"""

import math
from functools import cached_property

import numpy as np
from flint import acb, acb_mat

from ...core import Array
from ...core.exact_numbers import Rational, rational
from ...core.precision import precision
from . import riccati
from .frequency_test import Spectrum, hermitian_spectrum
from .kyp import storage_holds
from .rational import Matrix, Polynomial, identity, rounded, row_space, vstack
from .roots import complex_roots, is_hurwitz, positive_roots
from .system import System, TransferMatrix

BACK_OFF = 1e-9
"""How far, relatively, to lower an index that is a supremum no storage attains."""

QUICK_STATES = 12
"""Above this order, a quick way to the storage is tried before the general one."""

ROUNDING = 1e-13
"""The relative error in a coefficient that may be put down to rounding."""


class ExactAnalysis:
    """Every verdict on one system, each computed when first asked for."""

    def __init__(self, system: System) -> None:
        self.system = system

    @cached_property
    def stable(self) -> bool:
        """Whether A is Hurwitz."""
        return is_hurwitz(self.system.A.charpoly())

    @cached_property
    def input_index(self) -> float:
        """ν of this realisation."""
        return self._attained(self._transfer_index, "input_index")

    @cached_property
    def output_index(self) -> float:
        """ρ of this realisation."""
        return self._attained(self._transfer_output_index(), "output_index")

    @property
    def positive_real(self) -> bool | None:
        """Whether the transfer matrix is positive real."""
        return self._transfer_index >= 0

    @property
    def strictly_positive_real(self) -> bool | None:
        """Whether G(s − ε) is positive real for some ε > 0, and Herm G is not singular."""
        if not (self.positive_real and is_hurwitz(self._transfer.denominator)):
            return False
        determinant = self._spectrum.coefficients[0]
        D = self.system.D
        # Each direction in which Herm G vanishes at infinity may do so no faster than 1/ω².
        vanishing = D.nrows() - (D + D.transpose()).rank()
        if determinant.degree() != self._minimal.states - vanishing:
            return False
        return bool(determinant[0] > 0 and not positive_roots(determinant))

    @property
    def lossless(self) -> bool | None:
        """Whether G is positive real and Herm G(jω) = 0 at every frequency."""
        return self.positive_real and all(c.is_zero() for c in self._spectrum.coefficients[:-1])

    @cached_property
    def hidden_modes(self) -> list[complex]:
        """The eigenvalues of A that are not poles of G."""
        if self._minimal.states == self.system.states:
            return []
        return complex_roots(self.system.A.charpoly() // self._minimal.A.charpoly())

    @cached_property
    def witness_frequency(self) -> float | None:
        """A frequency at which Herm G has a negative eigenvalue."""
        frequency = self._spectrum.witness()
        if frequency is None or self._spectrum.negative_at(frequency):
            return frequency
        # The dip is narrower than the gap between floats; a pole is the better witness.
        return frequency if self.witness_pole is None else None

    @cached_property
    def witness_pole(self) -> complex | None:
        """A pole that no positive-real system has, or else a hidden mode that admits no storage."""
        if self._transfer_index == -math.inf:
            return _forbidden_pole(self._transfer)
        if self.input_index < min(self._transfer_index, 0):
            return complex_roots(self._uncontrollable)[0]
        return None

    @cached_property
    def within_rounding(self) -> bool:
        """Whether the system is passive, or would be but for errors in its last few digits."""
        if self.positive_real:
            return self.input_index >= 0
        nearby = self
        if (damped := _damped(self._observable[0])) is not None:
            nearby = ExactAnalysis(damped)
        if nearby.input_index == -math.inf or nearby.witness_frequency is None:
            return nearby.input_index >= 0
        allowed = _rounding_error(nearby.system, nearby.witness_frequency)
        return -nearby.input_index <= min(allowed, 1e-6 * _typical_gain(self._minimal))

    def storage(self, kind: str) -> Array | None:
        """Return a checked P for ``kind``, "input_index" or "output_index"; or None."""
        index = getattr(self, kind)
        if index == -math.inf:
            return None
        observable, to_observable = self._observable
        if observable.states == 0:
            return np.zeros((self.system.states,) * 2)
        problem = self._deflated(index, kind)
        if problem is None:
            return None
        attempts = [(160, False), (480, False), (1440, False)]
        if problem.A.nrows() > QUICK_STATES:
            attempts = [(160, True), (480, True), *attempts]
        in_floats = self.system.rounded()
        for bits, cyclic in attempts:
            try:
                solution = riccati.solve(problem, bits, cyclic=cyclic)
                P = rounded(to_observable.transpose() * solution * to_observable)
            except (ZeroDivisionError, ValueError):  # Too few digits for this system.
                continue
            if storage_holds(in_floats, P, **{kind: index}):
                return P
        return None

    @cached_property
    def _observable(self) -> tuple[System, Matrix]:
        """The part that the output sees, and the matrix from the whole state to that part's."""
        return self.system.observable()

    @cached_property
    def _minimal(self) -> System:
        return self._observable[0].controllable()[0]

    @cached_property
    def _uncontrollable(self) -> Polynomial:
        """The polynomial of the modes that the output sees and the input does not reach."""
        return self._observable[0].A.charpoly() // self._transfer.denominator

    @cached_property
    def _transfer(self) -> TransferMatrix:
        return self._minimal.transfer()

    @cached_property
    def _spectrum(self) -> Spectrum:
        """The eigenvalues of Herm G(jω), at every frequency."""
        spectrum = hermitian_spectrum(self._transfer.at, self._minimal.states)
        assert spectrum is not None  # G has only n poles.
        return spectrum

    @cached_property
    def _transfer_index(self) -> float:
        """ν of a minimal realisation."""
        index = self._spectrum.infimum
        if index == -math.inf or is_hurwitz(self._transfer.denominator):
            return index
        # G − ν is positive real exactly when (I + G − ν)⁻¹ is stable as well.
        return index if self._inverse_is_stable(1 - rational(index), 1) else -math.inf

    def _transfer_output_index(self) -> float:
        """Return ρ of a minimal realisation: the least eigenvalue of Herm G⁻¹ on G's range."""
        _, B, C, D = self._minimal
        span = row_space(vstack(B, D, C.transpose(), D.transpose()))[0]
        if span.nrows() == 0:
            return math.inf
        metric = span * span.transpose()
        onto = metric.solve(span)

        def inverse(s: int) -> tuple[Matrix, Rational] | None:
            """Return the inverse of G(s) on its range, and a denominator of that one's minors."""
            if (response := self._transfer.at(s)) is None:
                return None
            G, denominator = response
            compressed = onto * G * onto.transpose()
            determinant = compressed.det()
            if determinant == 0:
                return None
            return compressed.inv(), determinant * denominator

        spectrum = hermitian_spectrum(inverse, self._minimal.states, metric)
        index = -math.inf if spectrum is None else spectrum.infimum
        if self.positive_real:
            return max(index, 0.0)
        # A shortage ρ < 0 has a storage only if (I − 2ρG)⁻¹ is stable as well.
        if -math.inf < index < 0 and self._inverse_is_stable(1, -2 * rational(index)):
            return index
        return -math.inf

    def _inverse_is_stable(self, offset: Rational, gain: Rational) -> bool:
        """Return whether (offset·I + gain·G)⁻¹ is stable."""
        A, B, C, D = self._minimal
        direct = identity(D.nrows()) * offset + D * gain
        return is_hurwitz((A - B * direct.inv() * C * gain).charpoly())

    def _deflated(self, index: float, kind: str) -> riccati.RegularProblem | None:
        """Return the KYP inequality for this index, made regular; None if it has no solution."""
        part = self._observable[0]
        return riccati.deflate(part.A, part.B, riccati.supply_matrix(part, **{kind: index}))

    def _attained(self, index: float, kind: str) -> float:
        """Lower the transfer matrix's index to one for which this realisation has a storage."""
        if index == -math.inf or self._minimal.states == self._observable[0].states:
            return index
        if index == math.inf or not is_hurwitz(self._uncontrollable):
            return -math.inf
        gain = _typical_gain(self._minimal)
        unit = gain if kind == "input_index" else 1 / gain
        for level in (index, index - BACK_OFF * (abs(index) or unit)):
            if self._deflated(level, kind) is not None:
                return level
        return -math.inf


def _typical_gain(system: System) -> float:
    """Return a positive number with the units of G."""
    A, B, C, D = (float(np.abs(matrix).max(initial=0.0)) for matrix in system.rounded())
    gain = D + C * B / (A or 1.0)
    return gain or 1.0


# What follows explains a failed test in the report. No verdict and no index rests on it.


def _forbidden_pole(transfer: TransferMatrix) -> complex | None:
    """Return a pole on the right, or one on the axis that is repeated or has a bad residue."""
    poles = complex_roots(transfer.denominator)
    if not poles or poles[0].real < 0:  # the first is the rightmost
        return None
    if poles[0].real > 0:
        return poles[0]
    with precision(256 * (len(poles) + 1)):
        roots = [z.mid() for z, _ in transfer.denominator.numer().complex_roots()]
        on_axis = [z for z in roots if abs(z.real) <= abs(z) * 1e-60 and z.imag >= 0]
        worst = min(on_axis, key=lambda pole: _least_eigenvalue_near(transfer, pole))
        return complex(0, float(worst.imag))


def _least_eigenvalue_near(transfer: TransferMatrix, pole: acb) -> float:
    """Return the least eigenvalue of Herm G/|G| on a tiny half circle to the right of a pole."""
    least = np.inf
    for angle in np.linspace(-1, 1, 9) * np.pi / 2:
        s = pole + acb(0, angle).exp() * acb(2) ** -200
        value = acb_mat(transfer.numerators[-1])
        for numerator in reversed(transfer.numerators[:-1]):
            value = value * s + acb_mat(numerator)
        value /= sum(acb(c) * s**k for k, c in enumerate(transfer.denominator.coeffs()))
        size = max(abs(entry).mid() for entry in value.entries())
        G = np.array([[complex(entry / size) for entry in row] for row in value.tolist()])
        least = min(least, np.linalg.eigvalsh(G + G.conj().T)[0])
    return float(least)


def _damped(system: System) -> System | None:
    """Move the modes left by a rounding error; None if none is that close to the axis."""
    shift = ROUNDING * (float(np.abs(system.rounded().A).max(initial=0.0)) or 1.0)
    if not any(abs(mode.real) < shift for mode in complex_roots(system.A.charpoly())):
        return None
    return system._replace(A=system.A - identity(system.states) * rational(shift))


def _rounding_error(system: System, frequency: float) -> float:
    """Return how far errors in the last few digits of the matrices can move G(jω)."""
    A, B, C, D = system.rounded()
    try:
        resolvent = np.linalg.inv(1j * frequency * np.eye(len(A)) - A)
    except np.linalg.LinAlgError:
        return 0.0
    right, left = np.abs(resolvent @ B), np.abs(C @ resolvent)
    direct = (np.abs(D) + np.abs(C) @ right + left @ np.abs(B)).max()
    # Beside a resonance the term in A would excuse any failure.
    return float(ROUNDING * (direct + min((left @ np.abs(A) @ right).max(), 1e3 * direct)))
