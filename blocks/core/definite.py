"""Proofs that quadratic forms are definite, and by what margin.

A form is a symmetric matrix, known only within a `Ball`. Its *margin* is the largest m with
form + m·metric ⪯ 0. The *metric* is a positive definite matrix on the leading coordinates, and the
other coordinates are *free*. Eigenvalues only propose a margin; Cholesky's factorisation or exact
algebra decides.
"""

import math
from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple, TypeAlias

import numpy as np

from .arrays import EPS, Array
from .balls import TINY, Ball
from .exact_numbers import Exact, rational

ExactForms: TypeAlias = Callable[[], tuple[Exact, Exact]]
"""Gives the same forms and metric as rationals of one size, in any coordinates."""

_MOST_EXACT_ENTRIES = 1000
_NEGLIGIBLE = 1e-13
"""A difference below this, relative to the terms that gave a margin, may be mere rounding."""


class Margin(NamedTuple):
    """The largest m with form + m·metric ⪯ 0.

    ``value`` is m as estimated in floats, ``floor`` a proved lower bound on it, and ``direction``
    the vector along which the form is least negative. ``resolution`` is well above what another
    machine's rounding could change in the bound.
    """

    value: float
    floor: float
    direction: Array
    resolution: float = 0.0

    @property
    def stated(self) -> float:
        """The bound, rounded down to digits that any machine will confirm."""
        if not 0 < self.resolution < abs(self.floor) < np.inf:
            return self.floor
        unit = Fraction(10) ** math.floor(math.log10(self.resolution))
        return float(Fraction(repr(self.floor)) // unit * unit)


def is_positive(matrices: Ball) -> bool:
    """Whether every symmetric matrix in a stack of balls is proved positive definite.

    If Cholesky's method runs through on A, then A + E is positive semidefinite for some E of norm
    at most about (n + 1)·(EPS/2)·trace A. So it is run on A less twice that, and less the radii.
    """
    mid = matrices.mid
    size = mid.shape[-1]
    diagonal = np.diagonal(mid, axis1=-2, axis2=-1)
    if not (diagonal > 0).all():
        return False
    with np.errstate(all="ignore"):
        # Bring the diagonal near 1, by powers of two, which round nothing.
        scale = np.ldexp(1.0, -(np.frexp(diagonal)[1] // 2))
        radius = np.maximum(matrices.radius, matrices.radius.mT)
        mid, radius = (part * scale[..., None] * scale[..., None, :] for part in (mid, radius))
        shift = radius.sum(axis=-1).max(axis=-1, initial=0.0) * (1 + (size + 2) * EPS)
        shift = shift + (size + 4) * EPS * np.trace(mid, axis1=-2, axis2=-1) + TINY
        shifted = mid - shift[..., None, None] * np.eye(size)
    try:
        return bool(np.isfinite(shifted).all() and np.isfinite(np.linalg.cholesky(shifted)).all())
    except np.linalg.LinAlgError:
        return False


def norm_bound(matrices: Ball) -> float:
    """Return a proved bound on the spectral norm of every matrix in a stack of balls.

    That is the norm in floats, raised a little, if it can be proved; or else Frobenius' norm.
    """
    sizes = np.abs(matrices.mid) + matrices.radius
    frobenius = float(np.sqrt((sizes**2).sum(axis=(-2, -1)).max() + TINY) * (1 + 1e-9))
    if not 1e-100 < frobenius < 1e100:
        return frobenius
    bound = float(np.linalg.norm(matrices.mid, 2, axis=(-2, -1)).max()) * (1 + 1e-6)
    if bound < frobenius and norms_are_below(matrices, bound):
        return bound
    return frobenius


def norms_are_below(matrices: Ball, bound: float) -> bool:
    """Whether bound²·I − MᵀM is proved positive definite, for every M in a stack of balls."""
    identity = np.eye(matrices.mid.shape[-1])
    return is_positive(Ball(bound * identity) * bound - matrices.mT @ matrices)


def is_semidefinite(matrix: Exact) -> bool:
    """Whether a symmetric rational matrix is ⪰ 0: det(λI + ·) has no negative coefficient."""
    from flint import fmpq_mat

    return all(c >= 0 for c in fmpq_mat((-matrix).tolist()).charpoly().coeffs())


def margin_of(forms: Ball, metric: Ball, exact: ExactForms | None = None) -> Margin | None:
    """Return the least margin of a stack of forms, in the leading coordinates that ``metric`` has.

    The other coordinates are free; None means that a form is not shown to be bounded above in them.
    A small form whose margin is a short decimal gets exactly that, where ``exact`` confirms it.
    """
    leading, size = len(metric.mid), forms.mid.shape[-1]
    finite = np.isfinite(forms.mid).all() and np.isfinite(forms.radius).all()
    if not (finite and is_positive(metric) and is_positive(-forms[:, leading:, leading:])):
        return None
    if not leading:
        return Margin(np.inf, np.inf, np.zeros(size))
    value, direction, scale = _estimate(forms.mid, metric.mid)
    if not np.isfinite(value + scale):
        return None
    if exact and forms.mid.size <= _MOST_EXACT_ENTRIES:
        short = _exact_margin(exact, value, scale)
        if short is not None:
            return Margin(short, short, direction)
    floor, resolution = _proved_floor(forms, metric, value, scale)
    return Margin(value, floor, direction, resolution)


def _exact_margin(exact: ExactForms, value: float, scale: float) -> float | None:
    """Return the short decimal within rounding of an estimated margin, if rationals confirm it."""
    short = float(f"{value:.9g}") if abs(value) > _NEGLIGIBLE * scale else 0.0
    if abs(short - value) > _NEGLIGIBLE * scale:
        return None
    forms, metric = exact()
    if all(is_semidefinite(-form - metric * rational(short)) for form in forms):
        return short
    return None


def _proved_floor(forms: Ball, metric: Ball, value: float, scale: float) -> tuple[float, float]:
    """Lower an estimated margin until it is proved. Return that, or −∞, and its resolution."""
    leading, size = len(metric.mid), forms.mid.shape[-1]
    padding = (0, size - leading)
    padded_mass = Ball(np.pad(metric.mid, padding), np.pad(metric.radius, padding))
    uncertainty = float(forms.radius[:, :leading, :leading].max() / metric.mid.max())
    least_slack = 8 * size**2 * EPS * scale + uncertainty
    for slack in (least_slack + TINY) * 4.0 ** np.arange(24):
        floor = float(value - slack)
        if is_positive(-(forms + padded_mass * floor)):
            return floor, float(max(1e-11 * scale, 1000 * slack))
    return -np.inf, 0.0


def strict_margin(forms: Ball, metric: Array) -> Margin | None:
    """Return the margin of negative definite forms, however unlike the sizes of their entries.

    With −form = LLᵀ, the margin is one over the largest eigenvalue of L⁻¹·metric·L⁻ᵀ. None means
    that the forms are not shown to be negative definite, or to have half that margin.
    """
    if not is_positive(-forms):
        return None
    size = forms.mid.shape[-1]
    scaling = 1 / np.sqrt(-np.diagonal(forms.mid, axis1=1, axis2=2))
    with_unit_diagonal = -forms.mid * scaling[..., None] * scaling[:, None]
    inverse_factor = np.linalg.inv(np.linalg.cholesky(with_unit_diagonal)) * scaling[:, None]
    padded_mass = np.pad(metric, (0, size - len(metric)))
    value = float(1 / np.linalg.eigvalsh(inverse_factor @ padded_mass @ inverse_factor.mT).max())
    for given_up in (1e-6, 1e-3, 0.1, 0.5):
        floor = value * (1 - given_up)
        if is_positive(-(forms + Ball(padded_mass) * floor)):
            return Margin(value, floor, np.zeros(size), min(value * 10 * given_up, floor / 2))
    return None


def _estimate(forms: Array, metric: Array) -> tuple[float, Array, float]:
    """Return the margin in floats, its vector, and the size of the terms that it came from.

    Setting the free coordinates to what maximises a form leaves its Schur complement. The margin
    is minus the largest eigenvalue of that, in coordinates where the metric is I.
    """
    n = len(metric)
    scaling = 1 / np.sqrt(-np.diagonal(forms, axis1=1, axis2=2)[:, n:, None])
    free_block = scaling * forms[:, n:, n:] * scaling.mT
    maximiser = -scaling * np.linalg.solve(free_block, scaling * forms[:, n:, :n])
    inverse_factor = np.linalg.inv(np.linalg.cholesky(metric))
    direct = inverse_factor @ forms[:, :n, :n] @ inverse_factor.T
    through_free: Array | float = 0.0
    if maximiser.size:
        through_free = inverse_factor @ (forms[:, :n, n:] @ maximiser) @ inverse_factor.T
    values, vectors = np.linalg.eigh(direct + through_free)
    worst = int(values[:, -1].argmax())
    leading = inverse_factor.T @ vectors[worst, :, -1]
    scale = float((np.abs(direct) + np.abs(through_free)).max())
    return -float(values[worst, -1]), np.append(leading, maximiser[worst] @ leading), scale
