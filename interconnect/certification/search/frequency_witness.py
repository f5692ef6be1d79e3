"""Looking for a frequency at which a learner's linearisation is not positive real."""

from contextlib import suppress
from typing import Any

import numpy as np

from nashloop.blocks.core.precision import precision

from ..check.learners.linearised import Linearised, PassivityWitness

_GROWTHS = 0.0, 0.5, 2.0
"""As shares of the frequency. Three integrators, say, fail only off the imaginary axis."""


def witness_against(model: Linearised) -> PassivityWitness | None:
    """Return a proved witness: a clear one, near 1 rad/s, and with no growth if there is such."""
    response = _Response(model)
    for share in _GROWTHS:
        found = []
        for frequency in response.frequencies():
            with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
                G = response.at(frequency, share * frequency)
                values, vectors = np.linalg.eigh(G + G.conj().T)
                if (shortage := -values[0] / np.linalg.norm(G, 2)) > 1e-9:
                    found.append((shortage, frequency, vectors[:, 0]))
        worst = max((shortage for shortage, _, _ in found), default=0.0)
        found.sort(key=lambda entry: (entry[0] < worst / 2, abs(np.log(entry[1]))))
        for _, frequency, direction in found[:3]:
            if model.refutes(witness := PassivityWitness(frequency, share * frequency, direction)):
                return witness
    return None


class _Response:
    """The linearisation's transfer matrix, in floats."""

    def __init__(self, model: Linearised) -> None:
        self.model, system = model, model.system
        parts = system.A, system.B, system.C, system.D
        self.A, self.B, self.C, self.D = (part.rounded().toarray() for part in parts)

    def frequencies(self) -> list[float]:
        """Return round numbers from well below the modes to well above, and the modes too."""
        delays = (1 / port.node.equations.delay for port in self.model.delays)
        modes = np.abs([1.0, *np.linalg.eigvals(self.A), *delays])
        modes = modes[modes > 1e-9]
        grid = np.geomspace(modes.min() / 1e3, modes.max() * 1e3, 160)
        found = {float(f"{value:.2g}") for value in grid} | {float(f"{m:.6g}") for m in modes}
        if dt := self.model.learner.loop.dt:
            found = {value for value in found if value * dt < np.pi} | {np.pi / dt}
        return sorted(found)

    def at(self, frequency: float, growth: float) -> Any:
        """Return G(growth + j·frequency)."""
        A, B, C, D, port = self.A, self.B, self.C, self.D, self.model.port
        with precision(64):
            s = self.model.point(frequency, growth)
            K = self.model.gains(s).astype(complex)
        equations = np.block(
            [[complex(s) * np.eye(len(A)) - A, -B], [-K @ C, np.eye(len(K)) - K @ D]]
        )
        drive = np.eye(len(equations))[:, len(A) + port.outputs]
        return np.hstack([C, D])[port.inputs] @ np.linalg.solve(equations, drive)
