"""Check a storage matrix against the Kalman-Yakubovich-Popov inequality, in floats."""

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
    try:
        storage = np.asarray(P)
    except ValueError:
        return False
    if storage.dtype.kind not in "iuf" or storage.shape != A.shape or len(D) != B.shape[1]:
        return False
    if output_index == math.inf and not (C.any() or D.any()):
        output_index = 0.0  # y is 0, so every ρ gives the same supply
    with np.errstate(all="ignore"):  # Whatever is not finite fails below.
        root = np.sqrt(np.diag(storage).astype(np.float64))
        bound = np.outer(root, root)  # of each entry, if P ⪰ 0
        if not (np.abs(storage - storage.T) <= TOLERANCE * bound).all():
            return False
        dissipation, terms = _dissipation(block, storage, bound, input_index, output_index)
        return _semidefinite(storage, bound) and _semidefinite(dissipation, terms)


def _dissipation(
    block: Linear, P: Array, bound: Array, nu: float, rho: float
) -> tuple[Array, Array]:
    """Return the supply less dV/dt as a form in (ξ, u), and the size of each entry's terms.

    ``bound`` bounds the size of each entry of P.
    """
    states, ports = block.B.shape
    u = np.eye(ports, states + ports, states)
    y = np.hstack([block.C, block.D])
    rate = np.hstack([block.A, block.B])
    half = (u.T @ (y - nu * u) - rho * y.T @ y) / 2
    y_size = np.abs(y)
    terms = (u.T @ (y_size + abs(nu) * u) + abs(rho) * y_size.T @ y_size) / 2
    if getattr(block, "discrete_dt", 0):  # then ``rate`` gives the next state
        half -= (rate.T @ P @ rate - np.pad(P, (0, ports))) / 2
        terms += (np.abs(rate).T @ bound @ np.abs(rate) + np.pad(bound, (0, ports))) / 2
    else:
        half[:states] -= P @ rate
        terms[:states] += bound @ np.abs(rate)
    return half + half.T, terms + terms.T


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
