"""Newton's method for a rest point, with the check that it found one.

A `Point` holds the equations at one state y: their ``residual``, their ``jacobian`` J, and as
``terms`` the size of what cancels in each, against which a residual is measured.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, gcrotmk, lsmr, splu

from nashloop.blocks.core import EPS, Array, Sparse

from .rest_equations import Point

Family: TypeAlias = Callable[[Array, float], Point]
"""Equations in the state that depend on one parameter."""

_COSTLY_FACTORS = 200  # states, beyond which a residual is far cheaper than a factorisation
_LARGEST_FACTORISATION = 20_000  # states, beyond which a sparse system is only solved by iteration
_LARGEST_RESIDUAL = 1e-9  # of a rest point, relative to the terms that cancel
_LARGEST_NEXT_STEP = 1e-7  # from a rest point, in strategies and relative states
_BROYDEN_STEPS = 40
_DAMPINGS = 0.4 ** np.arange(12)


def try_evaluate(family: Family, y: Array, parameter: float) -> Point | None:
    """Evaluate at a trial point; None if it is outside a function's domain, or not finite."""
    if not (np.isfinite(y).all() and np.isfinite(parameter)):
        return None
    try:
        point = family(y, parameter)
    except (ValueError, ArithmeticError):
        return None
    finite = np.isfinite(point.residual).all() and np.isfinite(point.jacobian.sum())
    return point if finite else None


def solve(point: Point, *targets: Array) -> list[Array]:
    """Solve J·step = target for each target; by least squares where J is singular."""
    if not len(point.y):
        return list(targets)
    if not sparse.issparse(point.jacobian):
        return list(point.factors.solve(np.array(targets)))
    units = point.units
    matrix = point.jacobian * units
    row_sizes = abs(matrix).sum(axis=1)
    row_sizes[row_sizes == 0] = 1.0
    sides = np.array(targets) / row_sizes
    if not (np.isfinite(row_sizes).all() and np.isfinite(sides).all()):
        return list(np.full_like(sides, np.nan))  # the caller then rejects the step
    linear = point.system.dynamics[:, : len(units)] * units / row_sizes[:, None]
    return [units * step for step in _solve_sparse(matrix / row_sizes[:, None], linear, sides)]


def _solve_sparse(matrix: Sparse, linear: Sparse, sides: Array) -> list[Array]:
    """Solve matrix·step = side for each side, with the diagram's ``linear`` part as preconditioner.

    Iteration is tried first, as factorising the Jacobian of a well-connected network fills it in.
    """
    matrix = sparse.csr_array(matrix)
    try:
        factors = splu(sparse.csc_array(linear))
        preconditioner = LinearOperator(matrix.shape, factors.solve, dtype=float)
    except RuntimeError:  # the linear part has integrators
        preconditioner = None
    can_factorise = matrix.shape[0] <= _LARGEST_FACTORISATION
    rounds = 30 if can_factorise else 300
    tries = [gcrotmk(matrix, side, rtol=1e-10, maxiter=rounds, M=preconditioner) for side in sides]
    if not can_factorise or not any(failed for _, failed in tries):
        return [step for step, _ in tries]
    try:
        return list(splu(sparse.csc_array(matrix)).solve(sides.T).T)
    except RuntimeError:
        return [lsmr(matrix, side, atol=1e-12, btol=1e-12)[0] for side in sides]


def reuses_factors(family: Family, base: Point) -> bool:
    """Whether `broyden` applies from this point, and saves work."""
    costly = len(base.y) > _COSTLY_FACTORS and not sparse.issparse(base.jacobian)
    return costly and family == base.system.family and not base.factors.singular


def broyden(guess: Array, base: Point, normal: Array | None = None) -> Point | None:
    """Return the rest point near (y, parameter), with no factorisation but that of ``base``.

    Steps are orthogonal to ``normal``; with none, they keep the parameter. It gives up unless
    each step is under half the last, so it cannot wander to a distant rest point.
    """
    system = base.system
    units = np.append(base.units, 1.0)
    tangent = np.append(solve(base, -base.by_parameter)[0], 1.0)
    # A point on the way needs no polish; one that may be the answer goes on while it gains.
    tolerance = 0 if normal is None else EPS
    steps: list[Array] = []
    for _ in range(_BROYDEN_STEPS):
        try:
            residual = system.residual(guess[:-1], guess[-1])
        except (ValueError, ArithmeticError):
            return None
        if (np.abs(residual) <= tolerance * base.terms).all():
            break
        step = np.append(solve(base, -residual)[0], 0.0)
        if normal is not None:
            step -= tangent * (normal @ step) / (normal @ tangent)
        updated = _with_broyden_updates(step / units, steps)
        if updated is None:
            break
        steps.append(updated)
        guess = guess + units * updated
    if not (np.abs(residual) <= _LARGEST_RESIDUAL * base.terms).all():
        return None
    point = try_evaluate(system.family, guess[:-1], guess[-1])
    return point if point and point.within_rounding else None


def _with_broyden_updates(step: Array, steps: list[Array]) -> Array | None:
    """Correct a step of the old Jacobian by one rank-one update for each of the earlier ``steps``.

    It returns None if the step is not under half the last.
    """
    if not steps:
        return step
    for earlier, later in pairwise(steps):
        step += later * (earlier @ step) / (earlier @ earlier)
    last_square = steps[-1] @ steps[-1]
    if not step @ step < last_square / 4:
        return None
    step /= 1 - steps[-1] @ step / last_square
    return step


def newton(family: Family, y: Array, parameter: float = 0.0, *, steps: int = 60) -> Point | None:
    """Return the rest point that damped Newton steps reach from y, if they reach one."""
    point = try_evaluate(family, y, parameter)
    if point is None:
        return None
    for _ in range(steps):
        if not point.residual.any():
            break
        if reuses_factors(family, point):
            rest = broyden(np.append(point.y, parameter), point)
            if rest:
                return rest
        better = _damped_step(family, point, parameter)
        if better is None:
            break
        point = better
    return point if at_rest(family, point) else None


def _damped_step(family: Family, point: Point, parameter: float) -> Point | None:
    """Return the point after the longest share of Newton's step that lowers the residual.

    Once rounding explains the residual, only a whole step that halves it is taken.
    """
    (step,) = solve(point, -point.residual)
    error = np.linalg.norm(point.residual / point.terms)
    within_rounding = point.within_rounding
    for damping in _DAMPINGS[:1] if within_rounding else _DAMPINGS:
        trial = try_evaluate(family, point.y + damping * step, parameter)
        wanted = 0.5 if within_rounding else 1 - 1e-3 * damping
        if trial and np.linalg.norm(trial.residual / point.terms) < wanted * error:
            return trial
    return None


def at_rest(family: Family, point: Point) -> bool:
    """Whether the equations hold: to rounding, or as nearly as a user's inexact map allows."""
    if point.within_rounding:
        return True
    if (np.abs(point.residual) > _LARGEST_RESIDUAL * point.terms).any():
        return False
    following = try_evaluate(family, point.y + solve(point, -point.residual)[0], point.parameter)
    return following is not None and point.distance(following) < _LARGEST_NEXT_STEP
