"""Signs of quadratic forms. Eigenvalues only propose; a factorisation or exact algebra decides."""

import math
from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple, TypeAlias

import numpy as np

from .arrays import EPS, Array
from .balls import TINY, Ball
from .exact_numbers import Exact, rational

ExactForms: TypeAlias = Callable[[], tuple[Exact, Exact]]
"""Gives the same forms and mass as rationals of one size, in any coordinates."""

_MOST_EXACT_ENTRIES = 1000


class Margin(NamedTuple):
    """The largest m with form + m·mass ⪯ 0: as estimated, a proved lower bound, and its vector.

    ``resolution`` is well above what another machine's rounding could change in the bound.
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
    mid, size = matrices.mid, matrices.mid.shape[-1]
    diagonal = np.diagonal(mid, axis1=-2, axis2=-1)
    if not (diagonal > 0).all():
        return False
    with np.errstate(all="ignore"):
        scale = np.ldexp(1.0, -(np.frexp(diagonal)[1] // 2))  # powers of two round nothing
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
    """Return a proved bound on the spectral norm of every matrix in a stack of balls."""
    sizes = np.abs(matrices.mid) + matrices.radius
    rough = float(np.sqrt((sizes**2).sum(axis=(-2, -1)).max() + TINY) * (1 + 1e-9))
    if not 1e-100 < rough < 1e100:
        return rough
    bound = float(np.linalg.norm(matrices.mid, 2, axis=(-2, -1)).max()) * (1 + 1e-6)
    room = Ball(bound * np.eye(sizes.shape[-1])) * bound - matrices.mT @ matrices
    return bound if bound < rough and is_positive(room) else rough


def is_semidefinite(matrix: Exact) -> bool:
    """Whether a symmetric rational matrix is ⪰ 0: det(λI + ·) has no negative coefficient."""
    from flint import fmpq_mat

    return all(c >= 0 for c in fmpq_mat((-matrix).tolist()).charpoly().coeffs())


def margin_of(forms: Ball, mass: Ball, exact: ExactForms | None = None) -> Margin | None:
    """Return the least margin of a stack of forms, on the leading coordinates that ``mass`` weighs.

    The other coordinates are free; None means that a form is not shown to be bounded above in them.
    A small form whose margin is a short decimal gets exactly that, where ``exact`` confirms it.
    """
    lead, size = len(mass.mid), forms.mid.shape[-1]
    finite = np.isfinite(forms.mid).all() and np.isfinite(forms.radius).all()
    if not (finite and is_positive(mass) and is_positive(-forms[:, lead:, lead:])):
        return None
    if not lead:
        return Margin(np.inf, np.inf, np.zeros(size))
    value, direction, scale = _estimate(forms.mid, mass.mid)
    if not np.isfinite(value + scale):
        return None
    short = float(f"{value:.9g}") if abs(value) > 1e-13 * scale else 0.0
    if exact and forms.mid.size <= _MOST_EXACT_ENTRIES and abs(short - value) <= 1e-13 * scale:
        matrices, weights = exact()
        if all(is_semidefinite(-matrix - weights * rational(short)) for matrix in matrices):
            return Margin(short, short, direction)
    padded = Ball(*(np.pad(part, (0, size - lead)) for part in (mass.mid, mass.radius)))
    least = 8 * size**2 * EPS * scale + float(forms.radius[:, :lead, :lead].max() / mass.mid.max())
    for slack in (least + TINY) * 4.0 ** np.arange(24):
        if is_positive(-(forms + padded * (floor := float(value - slack)))):
            return Margin(value, floor, direction, float(max(1e-11 * scale, 1000 * slack)))
    return Margin(value, -np.inf, direction)


def strict_margin(forms: Ball, mass: Array) -> Margin | None:
    """Return the margin of negative definite forms, however unlike the sizes of their entries."""
    if not is_positive(-forms):
        return None
    size, unit = forms.mid.shape[-1], 1 / np.sqrt(-np.diagonal(forms.mid, axis1=1, axis2=2))
    root = (
        np.linalg.inv(np.linalg.cholesky(-forms.mid * unit[..., None] * unit[:, None]))
        * unit[:, None]
    )
    padded = np.pad(mass, (0, size - len(mass)))
    value = float(1 / np.linalg.eigvalsh(root @ padded @ root.mT).max())
    for share in (1e-6, 1e-3, 0.1, 0.5):
        if is_positive(-(forms + Ball(padded) * (floor := value * (1 - share)))):
            return Margin(value, floor, np.zeros(size), min(value * 10 * share, floor / 2))
    return None


def _estimate(forms: Array, mass: Array) -> tuple[float, Array, float]:
    """Return the margin in floats, its vector, and the size of the terms that it came from."""
    lead = len(mass)
    unit = 1 / np.sqrt(-np.diagonal(forms, axis1=1, axis2=2)[:, lead:, None])
    free = unit * forms[:, lead:, lead:] * unit.mT
    response = -unit * np.linalg.solve(free, unit * forms[:, lead:, :lead])
    root = np.linalg.inv(np.linalg.cholesky(mass))
    own = root @ forms[:, :lead, :lead] @ root.T
    through = root @ (forms[:, :lead, lead:] @ response) @ root.T if response.size else 0.0
    values, vectors = np.linalg.eigh(own + through)
    worst = int(values[:, -1].argmax())
    leading = root.T @ vectors[worst, :, -1]
    scale = float((np.abs(own) + np.abs(through)).max())
    return -float(values[worst, -1]), np.append(leading, response[worst] @ leading), scale
