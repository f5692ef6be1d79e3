"""Asking Clarabel for a strictly feasible point of an LMI. Callers check what comes back."""

import warnings
from collections.abc import Sequence
from functools import cache

import numpy as np
from scipy import sparse

from nashloop.blocks.core.arrays import Array
from nashloop.blocks.core.budget import spend, work_left

from ..check.claim import Skipped, TooLarge

MOST_ROWS = 48
MOST_ENTRIES = 1500
"""In the triangles of the inequalities solved together; the solver's time goes with its cube."""
_FEWEST_ITERATIONS = 10
LARGEST_TOTAL = 1e5
"""Of the nonnegative unknowns, each in units of its effect."""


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
) -> tuple[Array, float] | None:
    """Maximise t subject to Σ v_k·basis[k] ⪯ −tI for each basis, normal·v = 1 and cuts @ v ≥ t.

    Returns (v, t), or None if the solver breaks down. Few of the inequalities bind, so they are
    taken in one at a time, the most violated first, until v serves all or none can.
    """
    active, rows = [0], bases[0].shape[1]
    room = max(1, MOST_ENTRIES // (rows * (rows + 1) // 2))
    for _ in range(room + 2):
        found = solve_together([bases[k] for k in active], nonnegative, normal, cuts, total)
        if found is None:
            return None
        values, slack = found
        tops = np.array([np.linalg.eigvalsh(np.tensordot(values, b, 1))[-1] for b in bases])
        worst, full = int(tops.argmax()), len(active) == room
        if slack < 0 or worst in active or tops[worst] < (0 if full else -0.8 * slack):
            return values, min(slack, -float(tops[worst]))
        active = [*active[full:], worst]  # when full, the oldest makes way
    raise TooLarge(f"more than {room} of its LMIs of {rows} rows bind at once")


def _iteration_cost(cones: list[int], matrix: Array) -> float:
    """Return the work of factorising a dense block for each inequality, and of the unknowns."""
    entries = np.array([rows * (rows + 1) / 2 for rows in cones])
    blocks = 0.05 * float(
        (entries**2).sum()
    )  # as measured: large blocks factorise more efficiently
    return 100 + blocks + 1.5e-3 * int(np.count_nonzero(matrix)) * int(matrix.shape[1])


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
) -> tuple[Array, float] | None:
    """Solve the problem of `most_negative` in one call; the inequalities may differ in size."""
    try:
        import clarabel
    except ImportError as error:
        _warn_once(str(error))
        raise Skipped("the solver Clarabel is not installed") from None
    sizes, count = [basis.shape[1] for basis in bases], len(normal)
    blocks = np.vstack([_packed(basis).T for basis in bases])
    if not np.isfinite(blocks).all():
        return None
    # Variables of like effect keep the solver accurate whatever the units are.
    unit = np.maximum(np.abs(blocks).max(axis=0), np.abs(normal))
    unit[unit == 0] = 1.0
    bounded = np.eye(count)[nonnegative]
    head = np.vstack([normal / unit, bounded.sum(axis=0), -bounded])
    tight = np.zeros(len(head))
    if cuts is not None:
        head, tight = np.vstack([head, -cuts / unit]), np.append(tight, np.ones(len(cuts)))
    identity = np.concatenate([tight, *(_packed(np.eye(size)) for size in sizes)])
    matrix = np.column_stack([np.vstack([head, blocks / unit]), identity])
    target = np.zeros(len(matrix))
    target[:2] = 1.0, total
    cones = [clarabel.ZeroConeT(1), clarabel.NonnegativeConeT(len(head) - 1)]
    cones += [clarabel.PSDTriangleConeT(size) for size in sizes]
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_iter = False, 60
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-9
    settings.max_threads = 1  # more gain nothing at these sizes
    settings.chordal_decomposition_enable = False
    step = _iteration_cost([basis.shape[1] for basis in bases], matrix)
    spend(_FEWEST_ITERATIONS * step)
    settings.max_iter = int(min(settings.max_iter, _FEWEST_ITERATIONS + work_left() / step))
    cost, curvature = np.append(np.zeros(count), -1.0), sparse.csc_array((count + 1, count + 1))
    try:
        solver = clarabel.DefaultSolver(
            curvature, cost, sparse.csc_array(matrix), target, cones, settings
        )
        result = solver.solve()
    except BaseException as error:
        # A failed factorisation surfaces as a Rust panic, which is not an Exception.
        if type(error).__name__ != "PanicException":
            raise
        return None
    for _ in range(_FEWEST_ITERATIONS, result.iterations + 1):
        spend(step)  # the last of these raises if the solver was cut short
    if not np.isfinite(solution := np.array(result.x)).all():
        return None
    values = solution[:-1] / unit
    return np.where(nonnegative, np.maximum(values, 0.0), values), float(solution[-1])
