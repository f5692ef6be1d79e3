"""Telling whether a user's code still gives what it gave when a result was made."""

from collections.abc import Iterable

import numpy as np

from nashloop.blocks.core import AnalysisError, Array

from .flat import FlatForm
from .wiring import changed_block


class Readings:
    """What a diagram with a user's code gives at some times and states, and close to those states.

    A fingerprint alone would not do: it also changes when a function only counts its calls.
    """

    def __init__(self, flat: FlatForm, points: Iterable[tuple[float, Array]]) -> None:
        self._flat = flat
        self._points: list[tuple[float, Array]] = []
        if flat.fingerprints:
            for t, state in points:
                nudge = 1e-3 * np.random.default_rng(0).random(len(state))
                scale = np.abs(state).max(initial=0.0) or 1.0
                self._points += [(t, state.copy()), (t, state + nudge * scale)]
        self._values = self._read()

    def require_unchanged(self, what: str) -> None:
        """Raise if the code, which ``what`` needs, now gives other values."""
        name = changed_block(self._flat)
        if name and self._read() != self._values:
            raise AnalysisError(
                f"block '{name}' reads a variable that has changed since this result was made, "
                f"and {what} needs that block; set the variable back, or make the result again"
            )

    def _read(self) -> list[bytes | None]:
        """Return the bytes of the work vector at each point, or None where it cannot be had."""
        values: list[bytes | None] = []
        for t, state in self._points:
            try:
                with np.errstate(all="ignore"):
                    values.append(self._flat.work(t, state).tobytes())
            except Exception:  # a state may lie outside a function's domain
                values.append(None)
        return values
