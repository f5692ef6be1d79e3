"""Asking Clarabel for a strictly feasible point of an LMI. Callers check what comes back."""

import warnings
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from nashloop.blocks.core.arrays import Array
from nashloop.blocks.core.budget import spend, work_left

from ..check.claim import Skipped, TooLarge

MOST_ROWS = 48
MOST_ENTRIES = 1500
"""In the triangles of the inequalities solved together; the solver's time goes with its cube."""
LARGEST_TOTAL = 1e5
"""A bound on the sum of the nonnegative unknowns, each scaled so that its largest entry is 1."""
CLEARLY_INFEASIBLE = -1e-4
"""Below this margin, solving again in better units will not help."""
PRECISE = 1e-9
"""The solver's usual tolerance."""
_FEWEST_ITERATIONS, _MOST_ITERATIONS = 10, 60
_MOST_OF_THE_MARGIN = 0.8


class _Problem(NamedTuple):
    """Maximise the last entry of x, with ``target`` − ``matrix`` @ x in a product of cones.

    The rows are one equation, then linear inequalities, and then the triangle of each LMI.
    """

    matrix: Array
    target: Array
    inequalities: int
    lmi_sizes: list[int]


def check_size(rows: int) -> None:
    """Raise if an LMI of this size would take more than seconds."""
    if rows > MOST_ROWS:
        raise TooLarge(f"its LMI has {rows} rows, over the limit of {MOST_ROWS}")


def most_negative(
    bases: Sequence[Array],
    nonnegative: np.ndarray,
    normal: Array,
    cuts: Array | None = None,
    total: float = LARGEST_TOTAL,
    tolerance: float = PRECISE,
) -> tuple[Array, float] | None:
    """Maximise t subject to Σ v_k·basis[k] ⪯ −tI for each basis, normal·v = 1 and cuts @ v ≥ t.

    Returns (v, t), with t within ``tolerance`` of the best, or None if the solver breaks down. The
    entries of v that ``nonnegative`` marks are ≥ 0. Few of the LMIs bind, so they are taken in one
    at a time, the most violated first, until v serves all or none can.
    """
    rows = bases[0].shape[1]
    most_at_once = max(1, MOST_ENTRIES // (rows * (rows + 1) // 2))
    active = [0]
    for _ in range(most_at_once + 2):
        chosen = [bases[k] for k in active]
        solution = solve_together(chosen, nonnegative, normal, cuts, total, tolerance)
        if solution is None:
            return None
        values, margin = solution
        margins = [-np.linalg.eigvalsh(np.tensordot(values, basis, 1))[-1] for basis in bases]
        worst = int(np.argmin(margins))
        is_full = len(active) == most_at_once
        enough = 0 if is_full else _MOST_OF_THE_MARGIN * margin
        if margin < 0 or worst in active or margins[worst] > enough:
            return values, min(margin, float(margins[worst]))
        if is_full:
            del active[0]  # the oldest makes way
        active.append(worst)
    raise TooLarge(f"more than {most_at_once} of its LMIs of {rows} rows bind at once")


@cache
def _warn_once(cause: str) -> None:
    """A threshold or a plot has no report in which to say that the solver is missing."""
    warnings.warn(
        f"the solver Clarabel cannot be imported ({cause}), so the proofs that need it are "
        "skipped: fewer loops are certified, and certified temperatures may be higher; "
        "pip install clarabel, which on Windows on ARM needs an x64 Python",
        stacklevel=1,
    )


def _packed(matrices: Array) -> Array:
    """Return each symmetric matrix as the solver takes it: its triangle, with lengths kept."""
    rows, columns = np.tril_indices(matrices.shape[-1])
    return np.asarray(matrices[..., rows, columns] * np.where(rows == columns, 1.0, np.sqrt(2.0)))


def solve_together(
    bases: Sequence[Array],
    nonnegative: np.ndarray,
    normal: Array,
    cuts: Array | None = None,
    total: float = LARGEST_TOTAL,
    tolerance: float = PRECISE,
) -> tuple[Array, float] | None:
    """Solve the problem of `most_negative` in one call; the inequalities may differ in size."""
    clarabel = _clarabel()
    triangles = np.vstack([_packed(basis).T for basis in bases])
    if not np.isfinite(triangles).all():
        return None
    # Unknowns of like effect keep the solver accurate whatever the units are.
    unit = np.maximum(np.abs(triangles).max(axis=0), np.abs(normal))
    unit[unit == 0] = 1.0
    signs = np.eye(len(normal))[nonnegative]
    cuts = np.zeros((0, len(normal))) if cuts is None else cuts
    linear = np.vstack([normal / unit, signs.sum(axis=0), -signs, -cuts / unit])
    sizes = [basis.shape[1] for basis in bases]
    identities = [_packed(np.eye(size)) for size in sizes]
    column_of_t = np.concatenate([np.zeros(2 + len(signs)), np.ones(len(cuts)), *identities])
    matrix = np.column_stack([np.vstack([linear, triangles / unit]), column_of_t])
    target = np.zeros(len(matrix))
    target[:2] = 1.0, total
    solution = _solved(clarabel, _Problem(matrix, target, len(linear) - 1, sizes), tolerance)
    if solution is None:
        return None
    values = solution[:-1] / unit
    return np.where(nonnegative, np.maximum(values, 0.0), values), float(solution[-1])


def _clarabel() -> Any:
    """Return the solver's module, or raise `Skipped`."""
    try:
        import clarabel
    except ImportError as error:
        _warn_once(str(error))
        raise Skipped("the solver Clarabel is not installed") from None
    return clarabel


def _solved(clarabel: Any, problem: _Problem, tolerance: float) -> Array | None:
    """Return the solver's x, with its iterations counted as work; None if it breaks down."""
    iteration_cost = _iteration_cost(problem)
    spend(_FEWEST_ITERATIONS * iteration_cost)
    affordable = _FEWEST_ITERATIONS + work_left() / iteration_cost

    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.max_iter = int(min(_MOST_ITERATIONS, affordable))
    settings.tol_gap_abs = settings.tol_gap_rel = tolerance
    settings.tol_feas = max(PRECISE, tolerance / 1000)
    settings.iterative_refinement_enable = tolerance <= PRECISE
    settings.max_threads = 1  # more gain nothing at these sizes
    settings.chordal_decomposition_enable = False

    count = problem.matrix.shape[1]
    quadratic_cost, linear_cost = sparse.csc_array((count, count)), -np.eye(count)[-1]
    cones = [clarabel.ZeroConeT(1), clarabel.NonnegativeConeT(problem.inequalities)]
    cones += [clarabel.PSDTriangleConeT(size) for size in problem.lmi_sizes]
    matrix = sparse.csc_array(problem.matrix)
    try:
        result = clarabel.DefaultSolver(
            quadratic_cost, linear_cost, matrix, problem.target, cones, settings
        ).solve()
    except BaseException as error:
        # A failed factorisation surfaces as a Rust panic, which is not an Exception.
        if type(error).__name__ != "PanicException":
            raise
        return None
    for _ in range(_FEWEST_ITERATIONS, result.iterations + 1):
        spend(iteration_cost)  # the last of these raises if the solver was cut short
    solution = np.array(result.x)
    return solution if np.isfinite(solution).all() else None


def _iteration_cost(problem: _Problem) -> float:
    """Return the work of factorising a dense block for each LMI, and of the unknowns."""
    entries = np.array([rows * (rows + 1) / 2 for rows in problem.lmi_sizes])
    # The square fits measurements better than the cube: large blocks factorise more efficiently.
    of_lmis = 0.05 * float((entries**2).sum())
    of_unknowns = 1.5e-3 * int(np.count_nonzero(problem.matrix)) * int(problem.matrix.shape[1])
    return 100 + of_lmis + of_unknowns
