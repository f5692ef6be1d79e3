"""Looking for a frequency at which a learner's linearisation is not positive real.

That is a point s at which G(s) + G(s)* has a negative eigenvalue. `Linearised.refutes` decides.
"""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from nashloop.blocks.core.precision import precision

from ..check.learners.linearised import Linearised, PassivityWitness

_GROWTHS = 0.0, 0.5, 2.0
"""As shares of the frequency. Three integrators, say, fail only off the imaginary axis."""
_LEAST_SHORTAGE = 1e-9
_MOST_CHECKED = 3


class _Candidate(NamedTuple):
    """A frequency, the worst direction there, and how far that fails, beside the size of G."""

    frequency: float
    direction: Any
    shortage: float


def witness_against(model: Linearised) -> PassivityWitness | None:
    """Return a proved witness: a clear one, near 1 rad/s, and with no growth if there is such."""
    response = _Response(model)
    for growth_share in _GROWTHS:
        for frequency, direction, _ in _candidates(response, growth_share)[:_MOST_CHECKED]:
            witness = PassivityWitness(frequency, growth_share * frequency, direction)
            if model.refutes(witness):
                return witness
    return None


def _candidates(response: "_Response", growth_share: float) -> list[_Candidate]:
    """Return the failures in floats: first those at least half as bad as the worst."""
    candidates = []
    for frequency in response.frequencies():
        with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            G = response.at(frequency, growth_share * frequency)
            values, vectors = np.linalg.eigh(G + G.conj().T)
            shortage = -values[0] / np.linalg.norm(G, 2)
            if shortage > _LEAST_SHORTAGE:
                candidates.append(_Candidate(frequency, vectors[:, 0], shortage))
    worst = max((candidate.shortage for candidate in candidates), default=0.0)

    def rank(candidate: _Candidate) -> tuple[bool, float]:
        return candidate.shortage < worst / 2, abs(np.log(candidate.frequency))

    return sorted(candidates, key=rank)


class _Response:
    """The linearisation's transfer matrix, in floats."""

    def __init__(self, model: Linearised) -> None:
        self.model, system = model, model.system
        self.A, self.B = system.A.rounded().toarray(), system.B.rounded().toarray()
        self.C, self.D = system.C.rounded().toarray(), system.D.rounded().toarray()

    def frequencies(self) -> list[float]:
        """Return round numbers from well below the modes to well above, and the modes too."""
        delays = (1 / port.node.equations.delay for port in self.model.delays)
        modes = np.abs([1.0, *np.linalg.eigvals(self.A), *delays])
        modes = modes[modes > 1e-9]
        grid = np.geomspace(modes.min() / 1e3, modes.max() * 1e3, 160)
        frequencies = {float(f"{value:.2g}") for value in grid}
        frequencies |= {float(f"{mode:.6g}") for mode in modes}
        if dt := self.model.learner.loop.dt:  # in rounds, nothing is faster than π/dt
            frequencies = {value for value in frequencies if value * dt < np.pi} | {np.pi / dt}
        return sorted(frequencies)

    def at(self, frequency: float, growth: float) -> Any:
        """Return G(s), for s = growth + j·frequency, from sξ = Aξ + Bw and w = K(Cξ + Dw) + u."""
        A, B, C, D, port = self.A, self.B, self.C, self.D, self.model.port
        with precision(64):
            s = self.model.point(frequency, growth)
            K = self.model.gains(s).astype(complex)
        equations = np.block(
            [[complex(s) * np.eye(len(A)) - A, -B], [-K @ C, np.eye(len(K)) - K @ D]]
        )
        drive = np.eye(len(equations))[:, len(A) + port.outputs]
        return np.hstack([C, D])[port.inputs] @ np.linalg.solve(equations, drive)
