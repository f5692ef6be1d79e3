"""Popov's criterion: the linear part as one system, closed by the choice maps, as an LMI."""

from collections.abc import Iterator

import numpy as np

from nashloop.blocks.core.arrays import Array
from nashloop.blocks.core.layout import owners

from ..check.claim import Proof
from ..check.delayed_part import DelayedPart, DelayedPopovCheck
from ..check.linear_part import LINEAR_PART, Equations, LinearPart, Multipliers, PopovCheck
from ..search.lmi import LARGEST_TOTAL, MOST_ROWS, check_size, most_negative
from ..words.lmi_words import DelayedPopovWords, PopovWords
from .rule import Rule


class Popov(Rule):
    """V = Δξ·PΔξ + Σ λ_p D_p, with P, the λ and the weights found together."""

    name = "Popov"
    check, words = PopovCheck, PopovWords
    applied: PopovCheck

    def candidates(self, cocoercivity: Array) -> Iterator[Proof]:
        check_size(self.applied.rows)
        part = self.applied.part
        reach = amplitudes(part.equations.derivative.mid, part.lead)
        return popov_proofs(self.name, part, self.applied.sizes, reach, cocoercivity)

    def lyapunov(self, proof: Proof, states: Array, rest: Array) -> tuple[Array, Array]:
        stored = np.einsum("ti,ij,tj->t", states - rest, proof.matrices[LINEAR_PART], states - rest)
        return stored, self.loop.joined(proof.slopes)


def popov_proofs(
    name: str,
    part: LinearPart,
    sizes: dict[str, int],
    amplitudes: Array,
    cocoercivity: Array,
    total: float = LARGEST_TOTAL,
) -> Iterator[Proof]:
    """Yield the solver's multipliers, then those it finds in their scale."""
    loop, rounded = part.loop, Equations(*(balls.mid for balls in part.equations))
    players, states = len(loop.layout), sum(sizes.values())
    block = owners(tuple(sizes.values()))
    rows, columns = np.nonzero(np.tril(block[:, None] == block))
    nonnegative = np.concatenate([np.ones(2 * players, dtype=bool), rows == columns])

    def unpack(values: Array) -> Multipliers:
        storage = np.zeros((states, states))
        storage[rows, columns] = storage[columns, rows] = values[2 * players :]
        return Multipliers(values[:players], values[players : 2 * players] * part.smooth, storage)

    units = [unpack(unit) for unit in np.eye(len(nonnegative))]
    bases = np.stack([part.form(rounded, u, cocoercivity) for u in units], axis=1)
    counted = loop.has_choice  # a lone action's weight multiplies nothing
    weights = np.ones(players)
    scale = np.concatenate([np.ones(part.lead), amplitudes])
    scores = np.abs(rounded.scores[0] * scale).max(initial=0.0)
    scale /= np.sqrt(max(cocoercivity.max(), 0.01 * scores))
    for _ in range(4):
        normal = np.pad(counted / (counted.sum() * weights), (0, len(units) - players))
        scaled = [basis * np.outer(scale, scale) for basis in bases]
        found = most_negative(scaled, nonnegative, normal, total=total)
        if found is None:
            return
        values, slack = found
        weights = np.maximum(values[:players], 1e-7 * weights)
        weights = values[:players] = np.where(counted, weights, weights[counted].max())
        best = unpack(values / weights.max())
        named = loop.per_block(best.weights), loop.per_block(best.slopes)
        parts = (best.storage[np.ix_(*[block == k] * 2)] for k in range(len(sizes)))
        yield Proof(name, *named, dict(zip(sizes, parts, strict=True)))
        if slack < -1e-4:
            return
        absolute = Equations(*map(np.abs, rounded)), unpack(np.abs(values)), -cocoercivity
        diagonal = np.abs(part.form(*absolute)).max(axis=0).diagonal() * scale**2
        if diagonal.min() > 1e-3 * diagonal.max() and abs(slack) > 1e-7:
            return
        scale /= np.sqrt(np.maximum(diagonal, 1e-8))


def amplitudes(derivative: Array, lead: int) -> Array:
    """Return how far a unit of strategy moves each state, at the worst natural frequency."""
    dynamics = derivative[0, :, lead:]
    if not len(dynamics):
        return np.zeros(0)
    drive = np.hstack(list(derivative[:, :, :lead]))
    responses = [
        np.abs(np.linalg.solve(1j * frequency * np.eye(len(dynamics)) - dynamics, drive))
        for frequency in {0.0, *np.abs(np.linalg.eigvals(dynamics))}
    ]
    reach = np.max(responses, axis=(0, 2), initial=0.0)
    return np.where(reach > 1e-13 * reach.max(), reach, reach.max() or 1.0)


_ROWS = {5: 16, 4: 24, 3: 32, 2: MOST_ROWS}
"""The search takes the most moments at which the LMI has no more than so many rows."""
_TOTAL = 1e3  # what no strategy excites takes all the room there is, and so costs digits


class DelayedPopov(Rule):
    """The same search as Popov's, with as many moments of each delay's past as it can afford."""

    name = "Popov with delays"
    check, words = DelayedPopovCheck, DelayedPopovWords
    applied: DelayedPopovCheck

    def candidates(self, cocoercivity: Array) -> Iterator[Proof]:
        rows, channels = self.applied.rows, self.applied.channels
        order = next((n for n, most in _ROWS.items() if rows + n * channels <= most), 1)
        check_size(rows + order * channels)
        part = self.applied.with_moments(order)
        sizes = self.applied.sizes | {LINEAR_PART: part.stored}
        return popov_proofs(self.name, part, sizes, _amplitudes(part), cocoercivity, _TOTAL)


def _amplitudes(part: DelayedPart) -> Array:
    derivative = part.equations.derivative.mid[:, : part.stored, : part.lead + part.stored]
    reach = amplitudes(derivative, part.lead)
    moments = reach[part.stored - part.order * part.late :].reshape(-1, part.late)
    return np.append(reach, moments.max(axis=0))
