"""Equilibria on the boundary, at which the strategies rest while unplayed scores fall for ever."""

from dataclasses import replace

import numpy as np

from nashloop.blocks.core import Array
from nashloop.blocks.core.matrices import dense

from ..numerics.newton import newton, try_evaluate
from ..numerics.quotient import Quotient
from ..numerics.rest_equations import DENSE_SIZE, Point, RestEquations
from .principal import vanishing_leak

_BEHIND = 800.0
"""How many temperatures an unplayed score is put behind, so that its soft-max share is 0."""


def boundary_point(system: RestEquations) -> Point | None:
    """Return an equilibrium behind integrators at which each unplayed action earns strictly less.

    Such an action's score counts as resting, with the eigenvalue −gap/ε that its share has.
    """
    if not (system.choices and len(system.common_modes.drifting) and system.size <= DENSE_SIZE):
        return None
    flat = system.flat
    # Scores are measured from a pivot, which has to be an action that is played.
    for _ in range(2):
        y = vanishing_leak(system.family, system.family(system.start, 0.0))
        near = system.family(y, 0.0)
        state = system.common_modes.restore(near.work)[: flat.size]
        system = RestEquations(flat, Quotient.of(flat, preference=state))
    system, unplayed = near.system, near.work[near.system.chosen] == 0
    falling = ~dense(near.jacobian).any(axis=0)
    reads = np.vstack([dense(system.readers[k])[:, : system.size] for k in system.choices])
    falling &= reads[unplayed].any(axis=0) & ~reads[~unplayed].any(axis=0)
    if not falling.any():
        return None
    y[falling] *= _BEHIND / -_behind(system, reads @ y)[unplayed].max()

    def on_face(y: Array, parameter: float) -> Point:
        point = system.family(y, parameter)
        jacobian = dense(point.jacobian) * ~falling[:, None] - np.diag(1.0 * falling)
        return replace(point, residual=point.residual * ~falling, jacobian=jacobian)

    if not ((point := newton(on_face, y)) and (free := try_evaluate(system.family, point.y, 0.0))):
        return None
    rates = _behind(system, reads @ free.residual)
    noise = 1e-9 * (np.abs(reads) @ free.terms).max() / _temperatures(system)
    shares = point.work[system.chosen]
    if not np.where(
        unplayed, (rates < -noise) & (shares == 0), (rates >= -noise) & (shares > 1e-9)
    ).all():
        return None
    jacobian = dense(point.jacobian).copy()
    if flat.dt:  # a round multiplies such a share by exp(dt·rate), however long the step
        rates = np.expm1(flat.dt * rates) / flat.dt
    jacobian[falling, falling] = rates[np.abs(reads[:, falling]).argmax(axis=0)]
    return replace(point, jacobian=jacobian)


def _temperatures(system: RestEquations) -> Array:
    return np.concatenate([own.temperatures[own.owners] for own in system.choices.values()])


def _behind(system: RestEquations, scores: Array) -> Array:
    """Return (z − max z)/ε for every player."""
    cuts = np.cumsum([len(own.owners) for own in system.choices.values()])[:-1]
    parts = zip(system.choices.values(), np.split(scores, cuts), strict=True)
    return np.concatenate([choice.shifted(own) for choice, own in parts])
