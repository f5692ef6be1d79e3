"""μ, the least constant with Δx·ΔU ≤ μ|Δx|² on the action sets."""

from collections.abc import Iterable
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
    first = offsets(layout)[owners(layout)]
    if free is not None:  # they move against an extra channel, on which nothing depends
        first = np.where(free, len(first), first)
        batches = (np.pad(batch, [(0, 0)] * (batch.ndim - 2) + [(0, 1)] * 2) for batch in batches)
    others = np.flatnonzero(first != np.arange(len(first)))
    if not len(others):
        return Monotonicity(0.0, 0.0, "proved")
    first = first[others]
    # The coordinates are moves from a player's first action, in which an offset cancels exactly.
    gram = np.eye(len(first)) + ((first[:, None] == first) & (first < sum(layout)))

    def on_moves(jacobians: Any) -> Any:
        columns = jacobians[..., others] - jacobians[..., first]
        both = columns[..., others, :] - columns[..., first, :]
        return (both + both.mT) / 2

    value = bound = -np.inf
    for batch in batches:
        jacobians = batch.reshape(-1, *batch.shape[-2:])

        def exact(own: Array = jacobians) -> tuple[Exact, Exact]:
            return on_moves(rationals(own)), rationals(gram)

        with np.errstate(all="ignore"):
            margin = margin_of(on_moves(Ball(jacobians)), Ball(gram), exact)
        own_value, own_bound = (-margin.value, -margin.floor) if margin else (np.inf, np.inf)
        value, bound = max(value, own_value), max(bound, own_bound)
    return Monotonicity(
        0.0 if abs(value) <= bound - value < np.inf else value, bound + 0.0, "proved"
    )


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
    reach = float(abs(projected).sum(axis=1).max(initial=0.0)) if projected.nnz else 0.0
    if reach <= error:
        return Monotonicity(0.0, reach + error, "proved")
    bound = _comparison_bound(projected, tuple(size for size in dimensions if size))
    value = min(bound, _largest_eigenvalue(projected, fallback=bound))
    return Monotonicity(value, min(bound, _banded_bound(projected, value, reach)) + error, "proved")


def _tangent_space(layout: Layout, free: NDArray[np.bool_] | None) -> tuple[Sparse, Layout]:
    """Return an orthonormal basis, and how many of its columns each player has."""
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
        if sets.are_shares:
            weights = generator.gamma(spread, size=sum(layout)) + 1e-4
            point = weights / np.repeat(np.add.reduceat(weights, starts), layout)
        else:
            point = sets.sample(generator)
        return np.asarray(sparse.csr_array(payoff.jacobian(0.0, point)).toarray())

    jacobians = map(jacobian, np.geomspace(0.02, 5.0, _SAMPLES))
    return of_jacobians(jacobians, layout, ~sets.on_simplex).value


def _largest_eigenvalue(matrix: Sparse, fallback: float) -> float:
    """Return a Lanczos estimate, which may lie below the true value."""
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
    """Bound λ_max by that of the matrix of block norms, through Collatz-Wielandt ratios."""
    entries, player, first, width = matrix.tocoo(), owners(sizes), offsets(sizes), max(sizes)
    p, q = player[entries.row], player[entries.col]
    pairs, slot = np.unique(p * len(sizes) + q, return_inverse=True)
    if len(pairs) * width**2 > _BANDED_ENTRIES:
        return float(abs(matrix).sum(axis=1).max())
    blocks = np.zeros((len(pairs), width, width))
    blocks[slot, entries.row - first[p], entries.col - first[q]] = entries.data
    p, q = np.divmod(pairs, len(sizes))
    norms = np.linalg.norm(blocks, ord=2, axis=(1, 2))
    shift, own, identity = 2 * float(norms.max()), p == q, np.eye(width)
    # The padding of a smaller player's block must not count as an eigenvalue 0.
    padded, channel = np.nonzero(own[:, None] & (np.arange(width) >= np.array(sizes)[p, None]))
    blocks[padded, channel, channel] = -shift
    norms[own] = np.linalg.eigvalsh(blocks[own])[:, -1]
    norms += 64 * width**2 * EPS * shift
    limits, between = norms[:, None, None] * identity, blocks[~own]
    paired = np.block([[limits[~own], between], [between.mT, limits[~own]]])
    if not (is_positive(Ball(paired)) and is_positive(Ball(limits[own]) - blocks[own])):
        return float(abs(matrix).sum(axis=1).max())
    comparison = sparse.csr_array((norms, (p, q)), shape=(len(sizes), len(sizes)))
    vector, best = np.ones(len(sizes)), np.inf
    for _ in range(200):
        image = comparison @ vector
        best = min(best, float((image / vector).max()))
        vector = image + shift * vector
        vector = np.maximum(vector / vector.max(), 1e-100)
    return best + 8 * (width + int(np.diff(comparison.indptr).max())) ** 2 * EPS * shift


def _banded_bound(matrix: Sparse, estimate: float, reach: float) -> float:
    """Confirm a bound just above the estimate by Cholesky, if the network is narrow enough."""
    order = reverse_cuthill_mckee(sparse.csr_array(matrix), symmetric_mode=True)
    lower = sparse.tril(matrix[order][:, order]).tocoo()
    width = int((lower.row - lower.col).max()) + 1
    if width * len(order) > _BANDED_ENTRIES or width > 500:
        return np.inf
    for slack in (1e-8, 1e-4):
        bands = np.zeros((width, len(order)))
        bands[lower.row - lower.col, lower.col] = -lower.data
        bands[0] += estimate + slack * reach
        try:
            linalg.cholesky_banded(bands, lower=True, overwrite_ab=True)
        except linalg.LinAlgError:
            continue
        # The second term covers the factorisation's backward error.
        return estimate + (slack + 16 * (width + 1) ** 2 * EPS) * reach
    return np.inf
