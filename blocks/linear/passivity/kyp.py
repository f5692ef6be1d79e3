"""Check a storage matrix with plain linear algebra."""

from __future__ import annotations

import math
from typing import Protocol

import numpy as np

from ...core import Array

TOLERANCE = 1e-12
"""The error allowed in an entry, relative to the terms that were added to make it."""


class Linear(Protocol):
    """Anything with the four matrices of a state-space system."""

    @property
    def A(self) -> Array: ...
    @property
    def B(self) -> Array: ...
    @property
    def C(self) -> Array: ...
    @property
    def D(self) -> Array: ...


def storage_holds(
    block: Linear, P: object, *, input_index: float = 0.0, output_index: float = 0.0
) -> bool:
    """Return whether V = ξᵀPξ ≥ 0 has dV/dt ≤ uᵀy − ν·uᵀu − ρ·yᵀy, to rounding.

    No solver is used. Each entry is judged against the terms that make it up, so the answer does
    not depend on the units of time, gain or any state. For a discrete block, V⁺ − V takes the
    place of dV/dt.

    Parameters
    ----------
    block : LTI
        The system, in the realisation that P refers to.
    P : array_like
        The storage matrix. One that is missing, misshapen, asymmetric or not finite fails.
    input_index, output_index : float
        ν and ρ.

    Returns
    -------
    bool
        Whether P is a storage for this supply rate.

    Examples
    --------
    >>> import control as ct
    >>> from nashloop.blocks import LTI
    >>> from nashloop.blocks.passivity import storage_holds
    >>> lag = LTI(ct.ss(-1, 1, 1, 0))
    >>> storage_holds(lag, [[0.5]], output_index=1)
    True
    >>> storage_holds(lag, [[0.5]], output_index=1.1)
    False
    """
    A, B, C, D = block.A, block.B, block.C, block.D
    states, ports = B.shape
    try:
        storage = np.asarray(P)
    except ValueError:
        return False
    if storage.dtype.kind not in "iuf" or storage.shape != A.shape or len(D) != ports:
        return False
    if output_index == math.inf and not (C.any() or D.any()):
        output_index = 0.0
    with np.errstate(all="ignore"):  # Whatever is not finite fails below.
        root = np.sqrt(np.diag(storage).astype(np.float64))
        bound = np.outer(root, root)
        if not (np.abs(storage - storage.T) <= TOLERANCE * bound).all():
            return False
        u, y, rate = np.eye(ports, states + ports, states), np.hstack([C, D]), np.hstack([A, B])
        half = (u.T @ (y - input_index * u) - output_index * y.T @ y) / 2
        y = np.abs(y)
        terms = (u.T @ (y + abs(input_index) * u) + abs(output_index) * y.T @ y) / 2
        if getattr(block, "discrete_dt", 0):
            half -= (rate.T @ storage @ rate - np.pad(storage, (0, ports))) / 2
            terms += (np.abs(rate).T @ bound @ np.abs(rate) + np.pad(bound, (0, ports))) / 2
        else:
            half[:states] -= storage @ rate
            terms[:states] += bound @ np.abs(rate)
        return _semidefinite(storage, bound) and _semidefinite(half + half.T, terms + terms.T)


def _semidefinite(matrix: Array, terms: Array) -> bool:
    """Return whether the matrix is ⪰ 0 but for errors of ``TOLERANCE`` times ``terms``."""
    if not (np.isfinite(matrix).all() and np.isfinite(terms).all()):
        return False
    # The 2 × 2 minors see to first order what the eigenvalues see only to second.
    root = np.sqrt(np.diag(matrix) + TOLERANCE * np.diag(terms))
    if not (np.abs(matrix) - TOLERANCE * terms <= np.outer(root, root)).all():
        return False
    if len(matrix) <= 2:
        return True
    scale = _equilibrate(terms)
    lowest = np.linalg.eigvalsh(matrix / np.outer(scale, scale))[0]
    return bool(lowest >= -TOLERANCE * len(matrix))


def _equilibrate(terms: Array) -> Array:
    """Return small positive d with terms[i, j] ≲ d[i]·d[j]."""
    scale = np.sqrt(np.diag(terms))
    for i in np.flatnonzero(scale == 0):
        known = scale > 0
        scale[i] = (terms[i, known] / scale[known]).max(initial=0.0) or 1.0
    for _ in range(60):
        excess = (terms / np.outer(scale, scale)).max(axis=1)
        if excess.max() <= 2:
            break
        scale *= np.sqrt(np.maximum(excess, 1.0))
    return scale
