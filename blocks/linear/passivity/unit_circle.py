"""The passivity of a discrete system, as that of a continuous one with the same storage.

Take the midpoint m = (ξ + ξ⁺)/2 as the state, and ξ⁺ − ξ as its rate. Then V = ξᵀPξ changes in a
round by exactly 2mᵀP·dm/dt. This is the bilinear map s = 2(q − 1)/(q + 1), here in rationals.
"""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

from .exact import ExactAnalysis
from .large import LargeAnalysis
from .rational import identity
from .system import System

Analyser: TypeAlias = Callable[[System], ExactAnalysis | LargeAnalysis]


class Undecided:
    """The verdicts on a system with both the modes 1 and −1: none, as the map would lose one."""

    input_index = output_index = -math.inf
    stable = within_rounding = False
    positive_real = strictly_positive_real = lossless = witness_frequency = witness_pole = None
    hidden_modes: tuple[complex, ...] = ()

    def storage(self, kind: str) -> None:
        """No storage is known."""


def on_unit_circle(
    system: System, dt: float, analyse: Analyser
) -> "UnitCircleAnalysis | Undecided":
    """Return the verdicts on a discrete system, given the test for continuous ones."""
    if _has_mode(system, -1) and _has_mode(system, 1):
        return Undecided()
    return UnitCircleAnalysis(system, dt, analyse)


def _has_mode(system: System, value: int) -> bool:
    """Whether A has exactly this eigenvalue."""
    return bool((system.A - identity(system.states) * value).det() == 0)


class UnitCircleAnalysis:
    """The verdicts on a discrete system that lacks the mode 1 or the mode −1."""

    def __init__(self, system: System, dt: float, analyse: Analyser) -> None:
        # The map sends −1 to infinity. G(−q) has the same storage, and has that mode at 1.
        self._sign = -1 if _has_mode(system, -1) else 1
        self._dt = dt
        A, B, C, D = system.A * self._sign, system.B, system.C * self._sign, system.D
        unit = identity(system.states)
        inverse = (A + unit).inv()
        self._direct = D - C * inverse * B
        self._continuous = analyse(
            System((A - unit) * inverse * 2, inverse * B * 2, C * inverse * 2, self._direct)
        )

    def __getattr__(self, name: str) -> Any:
        """The indices, the storages, stability and the other verdicts carry over as they are."""
        return getattr(self._continuous, name)

    @property
    def strictly_positive_real(self) -> bool | None:
        """Whether G is stable with Herm G > 0 on the whole circle, where s = ∞ lies too."""
        if (self._direct + self._direct.transpose()).det() == 0:
            return False
        return self._continuous.strictly_positive_real

    @property
    def witness_frequency(self) -> float | None:
        """An ω at which Herm G(exp(jω·dt)) has a negative eigenvalue."""
        if (frequency := self._continuous.witness_frequency) is None:
            return None
        angle = 2 * math.atan(frequency / 2)
        return (angle if self._sign > 0 else math.pi - angle) / self._dt

    @property
    def witness_pole(self) -> complex | None:
        """A pole or hidden mode that rules out passivity."""
        pole = self._continuous.witness_pole
        return None if pole is None else self._mapped_back(pole)

    @property
    def hidden_modes(self) -> list[complex]:
        """The eigenvalues of A that are not poles of G."""
        return [self._mapped_back(mode) for mode in self._continuous.hidden_modes]

    def _mapped_back(self, s: complex) -> complex:
        """Return the mode q of the discrete system for a mode s of the continuous one."""
        return self._sign * (2 + s) / (2 - s) if s != 2 else complex(math.inf)
