"""μ, the least constant with Δx·ΔU ≤ μ|Δx|² on the action sets.

It is the largest eigenvalue of the Jacobian's symmetric part, on the moves of the strategies.
On a simplex a move sums to 0; a *free* channel, such as a quantity in a box, moves on its own.
"""

from collections.abc import Iterable
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import ArpackNoConvergence, eigsh

from ..core.action_sets import ActionSets
from ..core.arrays import EPS, Array, Sparse
from ..core.balls import Ball
from ..core.contract import Map
from ..core.definite import is_positive, margin_of
from ..core.exact_numbers import Exact, rationals
from ..core.layout import Layout, offsets, owners, player_slices, tangent_basis
from ..core.matrices import by_fill

DENSE_SIZE = 1500
"""Beyond this many actions in all, no dense matrix is formed."""
_BANDED_ENTRIES = 30_000_000
_SAMPLES = 200


class Monotonicity(NamedTuple):
    """μ as computed, and the number not below the true μ that a proof may use.

    The value is NaN if only sampling can estimate it.
    """

    value: float
    bound: float
    basis: Literal["proved", "declared", "estimated"]


def of_jacobians(
    batches: Iterable[Array], layout: Layout, free: NDArray[np.bool_] | None = None
) -> Monotonicity:
    """Return the largest μ of stacks of dense Jacobians; the ``free`` channels keep no sum."""
    # The coordinates are moves from a player's first action, in which an offset cancels exactly.
    size = sum(layout)
    origins = offsets(layout)[owners(layout)]
    if free is not None:  # they move against an extra channel, on which nothing depends
        origins = np.where(free, size, origins)
        batches = map(_with_extra_channel, batches)
    targets = np.flatnonzero(origins != np.arange(size))
    if not len(targets):
        return Monotonicity(0.0, 0.0, "proved")
    origins = origins[targets]
    gram = np.eye(len(origins)) + ((origins[:, None] == origins) & (origins < size))

    def on_moves(jacobians: Any) -> Any:
        """Return the forms Δx·JΔx in those coordinates, for balls or for rationals."""
        columns = jacobians[..., targets] - jacobians[..., origins]
        forms = columns[..., targets, :] - columns[..., origins, :]
        return (forms + forms.mT) / 2

    def exact_forms(jacobians: Array) -> tuple[Exact, Exact]:
        return on_moves(rationals(jacobians)), rationals(gram)

    value = bound = -np.inf
    for batch in batches:
        jacobians = batch.reshape(-1, *batch.shape[-2:])
        exact = partial(exact_forms, jacobians)
        with np.errstate(all="ignore"):
            margin = margin_of(on_moves(Ball(jacobians)), Ball(gram), exact)
        if margin is None:
            value = bound = np.inf
        else:
            value, bound = max(value, -margin.value), max(bound, -margin.floor)
    if abs(value) <= bound - value < np.inf:  # it is 0 within its own error
        value = 0.0
    return Monotonicity(value, bound + 0.0, "proved")


def _with_extra_channel(jacobians: Array) -> Array:
    """Append a row and a column of zeros to a matrix, or to each of a stack."""
    stack_axes = [(0, 0)] * (jacobians.ndim - 2)
    return np.pad(jacobians, [*stack_axes, (0, 1), (0, 1)])


def of_matrix(
    matrix: Sparse, layout: Layout, free: NDArray[np.bool_] | None = None
) -> Monotonicity:
    """Return μ of U(x) = matrix @ x; the ``free`` channels keep no sum."""
    if sum(layout) <= DENSE_SIZE:
        return of_jacobians([matrix.toarray()], layout, free)
    symmetric = sparse.csr_array(matrix + matrix.T) / 2
    basis, dimensions = _tangent_space(layout, free)
    # The error below bounds sums in any order, and a dense product only adds exact zeros to them.
    projected = sparse.csr_array(basis.T @ by_fill(symmetric) @ basis)
    terms = max(layout) ** 2 + int(np.diff(symmetric.indptr).max())
    error = 8 * terms * EPS * float(abs(symmetric).sum(axis=1).max())
    row_norm = float(abs(projected).sum(axis=1).max(initial=0.0)) if projected.nnz else 0.0
    if row_norm <= error:
        return Monotonicity(0.0, row_norm + error, "proved")
    bound = _comparison_bound(projected, tuple(size for size in dimensions if size))
    value = min(bound, _largest_eigenvalue(projected, fallback=bound))
    bound = min(bound, _banded_bound(projected, value, row_norm))
    return Monotonicity(value, bound + error, "proved")


def _tangent_space(layout: Layout, free: NDArray[np.bool_] | None) -> tuple[Sparse, Layout]:
    """Return an orthonormal basis of the moves, and how many of its columns each player has."""
    if free is None:
        return by_fill(tangent_basis(layout)), tuple(size - 1 for size in layout)
    bases = [
        sparse.eye_array(size) if free[part.start] else tangent_basis((size,))
        for size, part in zip(layout, player_slices(layout), strict=True)
    ]
    return sparse.block_diag(bases, format="csr"), tuple(basis.shape[1] for basis in bases)


def sampled(payoff: Map, sets: ActionSets) -> float:
    """Estimate μ from the Jacobian at random strategies, many of them near a vertex."""
    generator, layout = np.random.default_rng(0), sets.layout
    starts = offsets(layout)[:-1]

    def jacobian(spread: float) -> Array:
        """Return the Jacobian at a random strategy; a small spread puts that near a vertex."""
        if sets.are_shares:
            weights = generator.gamma(spread, size=sum(layout)) + 1e-4
            point = weights / np.repeat(np.add.reduceat(weights, starts), layout)
        else:
            point = sets.sample(generator)
        return np.asarray(sparse.csr_array(payoff.jacobian(0.0, point)).toarray())

    jacobians = map(jacobian, np.geomspace(0.02, 5.0, _SAMPLES))
    return of_jacobians(jacobians, layout, ~sets.on_simplex).value


def _largest_eigenvalue(matrix: Sparse, fallback: float) -> float:
    """Return an estimate of λ_max, which may lie below it; or on failure ``fallback``."""
    if matrix.shape[0] <= DENSE_SIZE:
        return float(np.linalg.eigvalsh(matrix.toarray())[-1])
    start = np.random.default_rng(0).standard_normal(matrix.shape[0])
    # A long ring has a nearly continuous spectrum, where only a loose tolerance is affordable.
    for tolerance in (1e-9, 1e-5):
        try:
            values = eigsh(matrix, 1, which="LA", v0=start, tol=tolerance, ncv=40, maxiter=60)[0]
        except ArpackNoConvergence:
            continue
        return float(values[0])
    return fallback


def _comparison_bound(matrix: Sparse, sizes: Layout) -> float:
    """Bound a symmetric matrix's λ_max by that of one with an entry for each pair of players.

    That entry bounds the block's norm, or on the diagonal its λ_max. Where this takes too much
    memory or cannot be proved, the largest row sum serves.
    """
    player, first, width = owners(sizes), offsets(sizes), max(sizes)
    entries = matrix.tocoo()
    p, q = player[entries.row], player[entries.col]
    pairs, pair_of_entry = np.unique(p * len(sizes) + q, return_inverse=True)
    largest_row_sum = float(abs(matrix).sum(axis=1).max())
    if len(pairs) * width**2 > _BANDED_ENTRIES:
        return largest_row_sum
    blocks = np.zeros((len(pairs), width, width))
    blocks[pair_of_entry, entries.row - first[p], entries.col - first[q]] = entries.data
    p, q = np.divmod(pairs, len(sizes))
    on_diagonal = p == q
    norms = np.linalg.norm(blocks, ord=2, axis=(1, 2))
    shift = 2 * float(norms.max())
    # The padding of a smaller player's block must not count as an eigenvalue 0.
    is_padding = np.arange(width) >= np.array(sizes)[p, None]
    padded, channel = np.nonzero(on_diagonal[:, None] & is_padding)
    blocks[padded, channel, channel] = -shift
    norms[on_diagonal] = np.linalg.eigvalsh(blocks[on_diagonal])[:, -1]
    norms += 64 * width**2 * EPS * shift
    if not _block_bounds_hold(blocks, norms, on_diagonal):
        return largest_row_sum
    comparison = sparse.csr_array((norms, (p, q)), shape=(len(sizes), len(sizes)))
    rounding = 8 * (width + int(np.diff(comparison.indptr).max())) ** 2 * EPS * shift
    return _collatz_wielandt(comparison, shift) + rounding


def _block_bounds_hold(blocks: Array, bounds: Array, on_diagonal: NDArray[np.bool_]) -> bool:
    """Prove that each bound is above its block's norm, or on the diagonal above its λ_max."""
    limits = bounds[:, None, None] * np.eye(blocks.shape[-1])
    between, their_limits = blocks[~on_diagonal], limits[~on_diagonal]
    paired = np.block([[their_limits, between], [between.mT, their_limits]])  # ≻ 0 if ‖B‖ < bound
    if not is_positive(Ball(paired)):
        return False
    return is_positive(Ball(limits[on_diagonal]) - blocks[on_diagonal])


def _collatz_wielandt(matrix: Sparse, shift: float) -> float:
    """Bound λ_max, but for rounding, where matrix + shift·I has no negative entry.

    Any positive v gives the bound max (Mv)ᵢ/vᵢ, and the power method finds a good one.
    """
    vector = np.ones(matrix.shape[0])
    best = np.inf
    for _ in range(200):
        image = matrix @ vector
        best = min(best, float((image / vector).max()))
        vector = image + shift * vector
        vector = np.maximum(vector / vector.max(), 1e-100)
    return best


def _banded_bound(matrix: Sparse, estimate: float, row_norm: float) -> float:
    """Prove a bound on λ_max just above the estimate, by a banded Cholesky factorisation.

    Return ∞ if the band is too wide, or that fails. ``row_norm`` is the matrix's ∞-norm.
    """
    order = reverse_cuthill_mckee(sparse.csr_array(matrix), symmetric_mode=True)
    lower = sparse.tril(matrix[order][:, order]).tocoo()
    width = int((lower.row - lower.col).max()) + 1
    if width * len(order) > _BANDED_ENTRIES or width > 500:
        return np.inf
    for slack in (1e-8, 1e-4):
        bands = np.zeros((width, len(order)))
        bands[lower.row - lower.col, lower.col] = -lower.data
        bands[0] += estimate + slack * row_norm
        try:
            linalg.cholesky_banded(bands, lower=True, overwrite_ab=True)
        except linalg.LinAlgError:
            continue
        # The second term covers the factorisation's backward error.
        return estimate + (slack + 16 * (width + 1) ** 2 * EPS) * row_norm
    return np.inf
