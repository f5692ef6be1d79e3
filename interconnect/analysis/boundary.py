"""Equilibria on the boundary, at which the strategies rest while unplayed scores fall for ever.

Behind an integrator, dz/dt = u, such an equilibrium is no rest point of the scores. So the falling
scores are held far behind the others, and only the remaining equations are solved.
"""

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

    Such an action's score counts as resting, with the eigenvalue −gap/ε that its share has. So does
    that of a quantity which its payoff pushes against a bound.
    """
    if not (system.choices and system.integrates and system.size <= DENSE_SIZE):
        return None
    y, near = _approach_by_leak(system)
    system, unplayed = near.system, _distance_to_boundary(near) == 0
    to_scores = np.vstack([dense(system.readers[k])[:, : system.size] for k in system.choices])
    # A falling state moves nothing any more, and is read only by the scores of unplayed actions.
    falling = ~dense(near.jacobian).any(axis=0)
    falling &= to_scores[unplayed].any(axis=0) & ~to_scores[~unplayed].any(axis=0)
    if not falling.any():
        return None
    y[falling] *= _BEHIND / -_behind_best(near, to_scores @ y)[unplayed].max()

    def with_falling_held(y: Array, parameter: float) -> Point:
        point = system.family(y, parameter)
        jacobian = dense(point.jacobian) * ~falling[:, None] - np.diag(1.0 * falling)
        return replace(point, residual=point.residual * ~falling, jacobian=jacobian)

    point = newton(with_falling_held, y)
    if point is None:
        return None
    released = try_evaluate(system.family, point.y, 0.0)
    if released is None:
        return None
    rates = _behind_best(near, to_scores @ released.residual)
    score_units = np.concatenate([choice.score_units for choice in system.choices.values()])
    noise = 1e-9 * (np.abs(to_scores) @ released.terms).max() / score_units
    shares = _distance_to_boundary(point)
    dies_out = (rates < -noise) & (shares == 0)
    stays_in_use = (rates >= -noise) & (shares > 1e-9)
    if not np.where(unplayed, dies_out, stays_in_use).all():
        return None
    jacobian, dt = dense(point.jacobian).copy(), system.flat.dt
    if dt:  # a round multiplies such a share by exp(dt·rate), however long the step
        rates = np.expm1(dt * rates) / dt
    jacobian[falling, falling] = rates[np.abs(to_scores[:, falling]).argmax(axis=0)]
    return replace(point, jacobian=jacobian)


def _approach_by_leak(system: RestEquations) -> tuple[Array, Point]:
    """Return where the state tends as a leak on the integrators vanishes, and the point there.

    Each player's scores are measured from one action's, which has to be an action that is played.
    So a first pass finds such actions, and a second works in coordinates that use them.
    """
    flat = system.flat
    for _ in range(2):
        y = vanishing_leak(system.family, system.family(system.start, 0.0))
        near = system.family(y, 0.0)
        state = system.common_modes.restore(near.work)[: flat.size]
        system = RestEquations(flat, Quotient.of(flat, preference=state))
    return y, near


def _distance_to_boundary(point: Point) -> Array:
    """Return each action's share, or how far a quantity is from its nearer bound."""
    choices = point.system.choices.items()
    return np.concatenate(
        [c.sets.relative_depth(point.work[point.system.spans[k]]) for k, c in choices]
    )


def _behind_best(point: Point, scores: Array) -> Array:
    """Return (z − max z)/ε for every player; in a box, ±z/ε for a quantity at a bound."""
    system, parts = point.system, []
    cuts = np.cumsum([len(choice.owners) for choice in system.choices.values()])[:-1]
    for (k, choice), z in zip(system.choices.items(), np.split(scores, cuts), strict=True):
        x, (lower, upper) = point.work[system.spans[k]], choice.sets.bounds
        inwards = 1.0 * (x == lower) - (x == upper)
        below_best = z - np.maximum.reduceat(z, choice.starts)[choice.owners]
        parts.append(np.where(choice.sets.on_simplex, below_best, inwards * z) / choice.score_units)
    return np.concatenate(parts)
