"""Trials of a block with states: it starts at rest, and is driven by a sinusoid.

From rest a storage cannot fall, so the integral of each claimed form must not go negative.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import scipy

from nashloop.blocks.core.arrays import Array
from nashloop.blocks.core.errors import BlockError

from .claims import Energies, FormClaim, Matrix
from .counterexample import Counterexample
from .probe import DENSE_SIZE, RELATIVE_VIOLATION, ROUNDING, Probe

_STEPS_PER_RUN = 1500
_PERIODS = 3
_ROUGH, _FINE = 1e-5, 1e-8  # the solver's relative tolerances
_GOLDEN_RATIO = 0.618034


def driven(
    probe: Probe, claims: Sequence[FormClaim], generator: np.random.Generator, run: int
) -> list[Counterexample]:
    """Return the claims that fail in one run."""
    # Every other run rests at zero input, the only rest that an integrator has.
    rest_input = probe.draw(generator) * (run % 2)
    swing = probe.draw(generator)
    frequency = _frequency(run, generator)
    drive = _Drive(probe, claims, _rest(probe, rest_input), rest_input, frequency)
    rough, reach = drive.integrals(swing, _ROUGH, 1e-9)
    if not any(drive.violations(swing, rough, 0 * rough, np.zeros(len(rough)))):
        return []
    # Confirm it more accurately, and allow for how far the output moves with no swing at all.
    fine, _ = drive.integrals(swing, _FINE, 1e-10 * reach + 1e-100)
    undriven, _ = drive.integrals(0 * swing, _ROUGH, 1e-7 * reach + 1e-100)
    count = min(len(rough), len(fine), len(undriven))
    drift = np.array([abs(Energies(*table[0]).output) for table in undriven[:count]])
    rounding = ROUNDING * np.linalg.norm(probe.output(drive.rest, rest_input))
    output_errors = 10 * np.sqrt(drift + rounding**2 * _PERIODS * math.tau / frequency)
    errors = 2 * np.abs(fine[:count] - rough[:count])
    return list(drive.violations(swing, fine[:count], errors, output_errors))


def _frequency(run: int, generator: np.random.Generator) -> float:
    """Return one between about 0.03 and 30 rad/s.

    Steps of the golden ratio spread even a few runs' frequencies over that whole range.
    """
    place_in_range = (0.6 + _GOLDEN_RATIO * run) % 1
    return 10 ** (3 * place_in_range - 1.5 + generator.uniform(-0.1, 0.1))


def _rest(probe: Probe, u: Array) -> Array:
    """Return a state that rests at this input."""
    state = np.zeros(probe.states) if probe.equations.initial is None else probe.equations.initial
    if scale := np.abs(probe.rate(state, u)).max():
        dense = probe.states <= DENSE_SIZE
        state = scipy.optimize.root(
            lambda guess: probe.rate(guess, u) / scale,
            state,
            method="hybr" if dense else "df-sane",
            options={"xtol": 1e-13} if dense else {"ftol": 1e-13, "maxfev": 300},
        ).x
    if np.abs(probe.rate(state, u)).max() > 1e-10 * scale:
        raise BlockError("no rest state was found")
    return state


@dataclass(frozen=True, eq=False)
class _Drive:
    """A block in the state ``rest`` under ``rest_input``, to which a sinusoid is added."""

    probe: Probe
    claims: Sequence[FormClaim]
    rest: Array
    rest_input: Array
    frequency: float

    def integrals(self, swing: Array, rtol: float, atol: Array | float) -> tuple[Array, Array]:
        """Return a table for each quarter period, and how far each of the solver's states went.

        A table's first row is the `Energies`; then come each claim's three terms, integrated.
        """
        probe = self.probe
        count = 3 * (1 + len(self.claims))  # the solver's states are these integrals, then Δstate
        start = probe.output(self.rest, self.rest_input)

        def rates(t: float, joined: Array) -> Array:
            du = math.sin(self.frequency * t) * swing
            state, u = self.rest + joined[count:], self.rest_input + du
            dy = probe.output(state, u) - start
            terms = [term.sum() for claim in self.claims for term in claim.form.terms(du, dy)]
            return np.concatenate([Energies.of(du, dy), terms, probe.rate(state, u)])

        quarter = math.tau / self.frequency / 4
        dense = probe.states <= DENSE_SIZE
        method = scipy.integrate.LSODA if dense else scipy.integrate.RK45
        reach = np.zeros(count + probe.states)
        end = 4 * _PERIODS * quarter
        solver = method(rates, 0, reach.copy(), end, rtol=rtol, atol=atol, max_step=quarter)
        tables: list[Array] = []
        # A run that is slow, or that leaves the block's domain, counts as far as it got.
        with suppress(ArithmeticError, ValueError):
            for _ in range(_STEPS_PER_RUN if dense else _STEPS_PER_RUN // 10):
                if solver.status != "running" or solver.step():
                    break
                reach = np.maximum(reach, np.abs(solver.y))
                while solver.t >= (time := (len(tables) + 1) * quarter):
                    tables.append(solver.dense_output()(time)[:count].reshape(-1, 3))
        if not tables:
            raise BlockError("it could not be simulated")
        return np.array(tables), reach

    def violations(
        self, swing: Array, tables: Array, errors: Array, output_errors: Array
    ) -> Iterator[Counterexample]:
        """Yield the claims that fail by more than the errors of the tables and the output allow."""
        inputs = self.rest_input, self.rest_input + swing
        for row, claim in enumerate(self.claims, 1):
            uy_norm, yy_norm = _norm_bound(claim.form.uy), _norm_bound(claim.form.yy)
            for table, error, output_error in zip(tables, errors, output_errors, strict=True):
                energies, terms = Energies(*table[0]), table[row]
                if energies.input <= 0 or energies.output < 0:
                    continue
                du_norm, dy_norm = math.sqrt(energies.input), math.sqrt(energies.output)
                dy_error = output_error + _ROUGH * dy_norm  # all three are L2 norms
                allowed = dy_error * (uy_norm * du_norm + yy_norm * (2 * dy_norm + dy_error))
                allowed += error[row].sum() + RELATIVE_VIOLATION * np.abs(terms).sum()
                if terms.sum() < -allowed:
                    yield claim.broken(terms.sum(), energies, inputs, self.frequency)


def _norm_bound(matrix: Matrix) -> float:
    """Return an upper bound on the 2-norm: the geometric mean of the 1-norm and the ∞-norm."""
    return math.sqrt(abs(matrix).sum(axis=0).max()) * math.sqrt(abs(matrix).sum(axis=1).max())
