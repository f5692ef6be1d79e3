"""Trying to break a protocol's δ-passivity, at random shares and payoffs.

A protocol's flow is dx/dt at the shares x and payoffs u. `FAULTS` lists how δ-passivity can fail.
"""

import warnings
from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np

from nashloop.blocks.core.arrays import Array
from nashloop.blocks.core.errors import BlockError
from nashloop.blocks.populations.delta_passive import DeltaPassive, mean_flow

FAULTS = {
    "rest": "the population moves, though it plays a best reply",
    "motion": "the population rests, though it plays no best reply",
    "simplex": "the population leaves its simplex",
    "gradient": "dx/dt is not the gradient in the payoffs of a storage",
    "storage": "the storage rises while the payoffs stand still",
}
Fault: TypeAlias = tuple[str, float, float, tuple[Array, Array]]
"""Its kind, the claimed and the observed value, and x and u."""

_STEP = 1e-3  # of the differences that estimate the storage's slopes
_TRIALS_PER_STORAGE = 5  # as each of its values may take a quadrature


def faults_of(protocol: DeltaPassive, size: int, trials: int, seed: int) -> Iterator[Fault]:
    """Yield each fault found in one population. A trial in which the code fails is passed over."""
    generator = np.random.default_rng(seed)
    obstacles = []
    for trial in range(trials if size > 1 else 0):
        x = 0.98 * generator.dirichlet(np.full(size, 10 ** generator.uniform(-0.7, 0.7)))
        x += 0.02 / size  # keeps every share away from 0
        u = 10 ** generator.uniform(-2, 2) * generator.standard_normal(size)
        try:
            with np.errstate(all="ignore", over="raise"), warnings.catch_warnings(action="ignore"):
                faults: list[Fault] = []
                if not protocol.rest_temperature:  # it should rest exactly at best replies
                    faults += _at_rest(protocol, x, u, generator)
                if trial % _TRIALS_PER_STORAGE == 0:
                    faults += _of_storage(protocol, x, u, generator.standard_normal(size))
        except Exception as error:
            obstacles.append(str(error) or type(error).__name__)
        else:
            yield from faults
    if len(obstacles) == trials:
        raise BlockError(f"the protocol could not be tested: {obstacles[0]}")


def _flow(protocol: DeltaPassive, x: Array, u: Array) -> Array:
    if not np.isfinite(flow := mean_flow(protocol, x, u)).all():
        raise FloatingPointError("its rates are not finite")
    return flow


def _at_rest(
    protocol: DeltaPassive, x: Array, u: Array, generator: np.random.Generator
) -> Iterator[Fault]:
    """Test, on a random face of the simplex, that it rests at best replies and nowhere else."""
    face = generator.permutation(len(x)) <= generator.integers(len(x))
    noise = 1e-9 * max(1.0, np.abs(u).max(), np.abs(_flow(protocol, x, u)).max())
    x = x * face / (x @ face)
    tied = np.where(face, u.max(), u)  # payoffs to which x is a best reply
    if (speed := float(np.abs(_flow(protocol, x, tied)).max())) > noise:
        yield "rest", 0.0, speed, (x, tied)
    flow = _flow(protocol, x, u)
    if (tied != u).any() and not flow.any():
        yield "motion", 0.0, 0.0, (x, u)
    if (outward := float(flow[~face].min(initial=0.0))) < -noise:
        yield "simplex", 0.0, outward, (x, u)


def _of_storage(protocol: DeltaPassive, x: Array, u: Array, move: Array) -> Iterator[Fault]:
    """Test that the storage's gradient in u is the flow, and that it falls along the flow."""
    flow = _flow(protocol, x, u)
    if not flow.any():
        return
    noise = 1e-8 * (np.abs(u) @ np.abs(flow) + abs(protocol.storage(x, u))) / _STEP
    noise += 1e-12 * protocol.rest_temperature / _STEP

    def slope(storage: Callable[[float], float]) -> tuple[float, float]:
        """Return the derivative at 0, and a generous bound on its error."""
        rough, fine = ((storage(h) - storage(-h)) / (2 * h) for h in (_STEP, _STEP / 4))
        return fine, 10 * abs(fine - rough) + noise

    move = move * np.ptp(u) / np.abs(move).max()
    observed, error = slope(lambda h: protocol.storage(x, u + h * move))
    if abs(observed - flow @ move) > error:
        yield "gradient", float(flow @ move), observed, (x, u)
    time = x.min() / np.abs(flow).max()
    observed, error = slope(lambda h: protocol.storage(x + h * time * flow, u))
    if observed > error:
        yield "storage", 0.0, float(observed / time), (x, u)
