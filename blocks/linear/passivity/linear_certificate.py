"""The certificate of a linear block, put together from those of its parts.

A *part* is a diagonal block of the system, which does not interact with the others.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, Protocol

import numpy as np

from ...core.arrays import Array
from ...core.certificate import Certificate
from ...core.wording import complex_number, listed
from .kyp import Linear, storage_holds

if TYPE_CHECKING:  # FLINT is imported only when a filter needs exact arithmetic
    from .decoupling import Part
    from .exact import ExactAnalysis
    from .large import LargeAnalysis
    from .system import System
    from .unit_circle import Undecided, UnitCircleAnalysis

MAX_STATES = 40
MAX_STATES_TIMES_PORTS = 160
MAX_PORTS = 30


class Filter(Linear, Protocol):
    """What the certificate needs of an ``LTI`` block."""

    @property
    def _parts(self) -> list[Part]: ...
    @property
    def discrete_dt(self) -> float | bool: ...
    def negated(self) -> Filter: ...
    def certificate(self) -> Certificate: ...


def _is_small(system: System) -> bool:
    """Whether the exact test can afford this system."""
    states, ports = system.states, int(system.D.nrows())
    return states <= MAX_STATES and ports <= MAX_PORTS and states * ports <= MAX_STATES_TIMES_PORTS


def analyse(system: System) -> ExactAnalysis | LargeAnalysis:
    """Return the exact test of a square system, or bounds if it is too large for that."""
    from .exact import ExactAnalysis
    from .large import LargeAnalysis

    return ExactAnalysis(system) if _is_small(system) else LargeAnalysis(system)


@dataclass(frozen=True, eq=False, init=False, repr=False, kw_only=True)
class LinearCertificate(Certificate):
    """What is proved of an ``LTI`` block. Each attribute is computed when it is first read.

    Attributes
    ----------
    passive : bool
        Whether this realisation has a storage P ⪰ 0 for the supply uᵀy.
    input_index, output_index : float
        The largest ν and ρ with a storage for uᵀy − ν·uᵀu and for uᵀy − ρ·yᵀy, rounded down;
        ``-inf`` where there is none.
    storage, output_storage : ndarray or None
        P for each, with V = ξᵀPξ in the block's own state.
    stable : bool
        Whether A is Hurwitz, hidden modes included. Beyond 100 coupled states, False means only
        that this was not shown.
    positive_real, strictly_positive_real, lossless : bool or None
        Properties of the transfer matrix G alone; None if G is too large to decide.
    witness_frequency : float or None
        An ω at which Herm G(jω) has a negative eigenvalue.
    witness_pole : complex or None
        A pole or hidden mode that rules out passivity.
    hidden_modes : tuple of complex
        The eigenvalues of A that are not poles of G.
    misses_by_rounding : bool
        Whether the block is not passive, by no more than errors in its last digits can explain.

    Notes
    -----
    The exact test covers up to 40 coupled states and 30 channels, with a product of 160 at most.
    Beyond that, only stability and a strict bound on ν are tried.

    For a discrete system, V⁺ − V takes the place of dV/dt, and the unit circle that of the
    imaginary axis: G is read at exp(jω·dt).

    Coefficients are taken exactly as given. Converting a transfer function to state space rounds
    them, which can lose passivity (``misses_by_rounding``); pass the form it was designed in.

    Examples
    --------
    >>> import control as ct
    >>> from nashloop.blocks import LTI
    >>> certificate = LTI(ct.tf([1, 0, 0], [1, 2, 1])).certificate()
    >>> certificate.passive, certificate.input_index, round(certificate.witness_frequency, 3)
    (False, -0.125, 0.577)
    """

    block: Filter
    basis: Literal["proved", "declared", "estimated", "none"] = "proved"

    def __init__(self, *, block: Filter, **known: Any) -> None:
        vars(self).update(known, block=block)

    def __getstate__(self) -> dict[str, Any]:
        # The private caches hold FLINT's numbers, which need not pickle.
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    @cached_property
    def _analyses(self) -> list[ExactAnalysis | LargeAnalysis | UnitCircleAnalysis | Undecided]:
        """The analysis of each distinct part."""
        if dt := float(self.block.discrete_dt):
            from .unit_circle import on_unit_circle

            return [on_unit_circle(part.system, dt, analyse) for part in self.block._parts]
        return [analyse(part.system) for part in self.block._parts]

    @property
    def transfer_variable(self) -> str:
        """Internal: the transfer function's variable: s, or q in rounds."""
        return "q" if self.block.discrete_dt else "s"

    def growth_rate(self, mode: complex) -> float:
        """Internal: return a number above 0 for a growing mode, and 0 for an undamped one."""
        return round(abs(mode) - 1, 14) if self.block.discrete_dt else mode.real

    @property
    def _square(self) -> bool:
        return bool(self.block.D.shape[0] == self.block.D.shape[1])

    def _of_parts(self, name: str, otherwise: Any) -> list[Any]:
        """Return an attribute of each part's analysis, or [otherwise] if G is not square.

        Passivity pairs each input with an output, so it means nothing for such a G.
        """
        return [getattr(part, name) for part in self._analyses] if self._square else [otherwise]

    @property
    def passive(self) -> bool:
        return self.input_index >= 0

    @cached_property  # type: ignore[misc]
    def input_index(self) -> float:
        """ν, rounded down; ``-inf`` if there is none."""
        return float(min(self._of_parts("input_index", -math.inf))) + 0.0

    @cached_property  # type: ignore[misc]
    def output_index(self) -> float:
        """ρ, rounded down; ``-inf`` if there is none."""
        return float(min(self._of_parts("output_index", -math.inf))) + 0.0

    @cached_property  # type: ignore[misc]
    def storage(self) -> Array | None:
        """The matrix P that proves ν, or None."""
        return self._storage("input_index")

    @cached_property
    def output_storage(self) -> Array | None:
        """The matrix P that proves ρ, or None."""
        return self._storage("output_index")

    @cached_property  # type: ignore[misc]
    def stable(self) -> bool:
        """Whether A is shown to be Hurwitz, hidden modes included."""
        return all(part.stable for part in self._analyses)

    @cached_property
    def positive_real(self) -> bool | None:
        """Whether G is positive real; None if it is too large to decide."""
        return _conjunction(self._of_parts("positive_real", False))

    @cached_property
    def strictly_positive_real(self) -> bool | None:
        """Whether G is strictly positive real; None if it is too large to decide."""
        return _conjunction(self._of_parts("strictly_positive_real", False))

    @cached_property
    def lossless(self) -> bool | None:
        """Whether G is positive real with Herm G(jω) = 0; None if it is too large to decide."""
        return _conjunction(self._of_parts("lossless", False))

    @cached_property
    def witness_frequency(self) -> float | None:
        """An ω at which Herm G(jω) has a negative eigenvalue, or None."""
        return next((w for w in self._worst_first("witness_frequency") if w is not None), None)

    @cached_property
    def witness_pole(self) -> complex | None:
        """A pole or hidden mode that rules out passivity, or None."""
        return next((p for p in self._worst_first("witness_pole") if p is not None), None)

    @cached_property
    def hidden_modes(self) -> tuple[complex, ...]:
        """The eigenvalues of A that are not poles of G, the rightmost first."""
        modes: list[complex] = []
        for analysis, part in zip(self._analyses, self.block._parts, strict=True):
            modes += list(analysis.hidden_modes) * len(part.copies)
        return tuple(sorted(modes, key=lambda mode: (-self.growth_rate(mode), -mode.imag)))

    @cached_property
    def misses_by_rounding(self) -> bool:
        """Whether it is not passive, by no more than errors in its last digits can explain."""
        return not self.passive and all(self._of_parts("within_rounding", False))

    @cached_property  # type: ignore[misc]
    def note(self) -> str:
        """One line on why the block is not passive, and on its hidden modes."""
        remarks = [] if self.passive else self._failures()
        remarks += self._hidden_mode_remarks()
        if not all(_is_small(part.system) for part in self.block._parts):
            remarks.append(
                f"too large for the exact test (over {MAX_STATES} coupled states, {MAX_PORTS} "
                f"channels, or {MAX_STATES_TIMES_PORTS} for their product), so only stability and "
                "a strict bound on ν were tried"
            )
        elif self.positive_real is None:
            remarks.append("the test on the unit circle cannot take modes at both 1 and −1")
        return "; ".join(remarks)

    def _hidden_mode_remarks(self) -> list[str]:
        """List the unstable, the undamped and the stable hidden modes."""
        remarks = []
        for sign, kind in (1, "unstable"), (0, "undamped"), (-1, "stable"):
            modes = [mode for mode in self.hidden_modes if np.sign(self.growth_rate(mode)) == sign]
            names = list(dict.fromkeys(map(complex_number, modes)))
            if names:
                noun = "modes" if len(names) > 1 else "mode"
                where = f"{self.transfer_variable} = {listed(names, 6)}"
                remarks.append(f"hidden {kind} {noun} at {where}")
        return remarks

    @property
    def per_player(self) -> bool:
        return self.block.D.size == 1

    @property
    def either_sign(self) -> bool:
        return True

    @property
    def negated(self) -> Certificate:
        return self.block.negated().certificate()

    @property
    def summary(self) -> tuple[str, bool]:
        if any(self.growth_rate(mode) > 0 for mode in self.hidden_modes):
            return "hidden unstable mode", False
        if not self._square:  # passivity pairs each input with an output, so there is no verdict
            return "", False
        if self.lossless:
            return "lossless", True
        return self._summary(self.positive_real is not None, self._indices())

    def storage_for_index(self, output_index: bool) -> Array | None:
        return self.output_storage if output_index else self.storage

    def is_valid_storage(self, stored: Array | None, nu: float, rho: float, use_rho: bool) -> bool:
        if stored is None:
            return self.storage_for_index(use_rho) is None
        return storage_holds(self.block, stored, input_index=nu, output_index=rho)

    def hides_mode(self, mode: complex) -> bool:
        return any(abs(mode - hidden) <= 1e-6 * abs(mode) + 1e-12 for hidden in self.hidden_modes)

    def __str__(self) -> str:
        verdict = "passive" if self.passive else "not passive"
        if not self._square:
            verdict = "not square"
        elif self.positive_real is None:
            verdict = "not known to be passive"
        elif self.lossless:
            verdict += ", lossless"
        elif self.strictly_positive_real:
            verdict += ", strictly positive real"
        else:
            verdict += ", positive real" if self.positive_real else ", not positive real"
        indices = self._shown_indices()
        return f"{verdict} ({self.basis}): {indices}" + (f"; {self.note}" if self.note else "")

    def __repr__(self) -> str:
        return f"<LinearCertificate {self}>"

    def _failures(self) -> list[str]:
        """Return the reasons why the block is not passive."""
        if not self._square:
            return ["passivity needs as many outputs as inputs"]
        failures = []
        if (pole := self.witness_pole) is not None:
            where = f"at {self.transfer_variable} = {complex_number(pole)}"
            if pole in self.hidden_modes and self.positive_real:
                failures.append(
                    f"an observable, uncontrollable mode {where} rules out a storage function"
                )
            elif self.growth_rate(pole) > 0:
                failures.append(f"unstable pole {where}")
            elif self.growth_rate(pole) == 0:
                failures.append(
                    f"the pole {where} is repeated, or its residue is not positive semidefinite"
                )
        if self.witness_frequency is not None:
            value = "G(exp(jω·dt))" if self.block.discrete_dt else "G(jω)"
            part = f"Re {value}" if self.block.D.size == 1 else f"an eigenvalue of Herm {value}"
            failures.append(f"{part} is negative at ω = {self.witness_frequency:.9g}")
        if self.misses_by_rounding:
            failures.append(
                "it misses passivity by no more than rounding in its coefficients "
                "(give it in the form it was designed in, or add a little damping)"
            )
        return failures

    def _worst_first(self, name: str) -> Iterable[Any]:
        """Yield an attribute of each part that is not passive, from the lowest ν up."""
        parts = sorted(self._analyses if self._square else [], key=lambda part: part.input_index)
        return (getattr(part, name) for part in parts if part.input_index < 0)

    def _storage(self, kind: str) -> Array | None:
        """Join the parts' storages for "input_index" or "output_index"; None if one is missing."""
        if getattr(self, kind) == -math.inf:
            return None
        P = np.zeros(self.block.A.shape)
        for analysis, part in zip(self._analyses, self.block._parts, strict=True):
            part_storage = analysis.storage(kind)
            if part_storage is None:
                return None
            for states in part.copies:
                if states:
                    P[np.ix_(states, states)] = part_storage
        P.flags.writeable = False
        return P


def _conjunction(verdicts: list[bool | None]) -> bool | None:
    """Return whether all hold, where None is undecided: one False decides, even beside a None."""
    if False in verdicts:
        return False
    return None if None in verdicts else True
