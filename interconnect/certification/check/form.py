"""The one quadratic form: dV/dt, plus each inequality times its multiplier.

A signal is a matrix whose rows give it in the form's coordinates. A term is a product of signals,
times a multiplier that the proof supplies: it `admits` only multipliers of the right sign, and
`times` gives its matrix. The same code serves floats (for a search), balls (for the check), and
stacks of signals, one for each vertex of the polytope that holds a tensor game's slopes.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from nashloop.blocks.core.arrays import Indices
from nashloop.blocks.core.balls import Ball
from nashloop.blocks.core.definite import is_positive
from nashloop.blocks.core.exact_numbers import Exact

from .claim import RuleNotApplicable

Rows: TypeAlias = Any
"""A signal: a `Ball`, or an array of floats."""


@dataclass(frozen=True, eq=False)
class ScalarTerm:
    """Σₖ λ[groups[k]] · leftₖ · rightₖ, over the rows k of two signals."""

    name: str
    left: Rows
    right: Rows
    groups: Indices
    """For each row, the number of its multiplier."""
    two_sided: bool = False
    """Whether λ may be negative: the product is exactly the rate of a bounded storage."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the multiplier."""
        return (int(self.groups.max(initial=-1)) + 1,)

    def admits(self, multiplier: Exact) -> bool:
        return self.two_sided or bool((multiplier >= 0).all())

    def times(self, multiplier: Rows) -> Rows:
        return self.left.mT @ (self.right * multiplier[self.groups, None])


@dataclass(frozen=True, eq=False)
class MatrixTerm:
    """Σ left · X right over some pairs of signals, for a symmetric matrix X."""

    name: str
    pairs: Sequence[tuple[Rows, Rows]]
    size: int
    positive: bool = False
    """Whether X must be positive definite."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the multiplier."""
        return self.size, self.size

    def admits(self, multiplier: Exact) -> bool:
        if (multiplier != multiplier.T).any():
            return False
        return not self.positive or is_positive(Ball.around(multiplier))

    def times(self, multiplier: Rows) -> Rows:
        first, *others = (left.mT @ (multiplier @ right) for left, right in self.pairs)
        return sum(others, first)


@dataclass(frozen=True, eq=False)
class StackTerm:
    """Σₖ λₖ · left · Mₖ right, over a stack of matrices M."""

    name: str
    left: Rows
    matrices: Ball
    right: Rows
    two_sided: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the multiplier."""
        return self.matrices.mid.shape[:1]

    def admits(self, multiplier: Exact) -> bool:
        return self.two_sided or bool((multiplier >= 0).all())

    def times(self, multiplier: Exact) -> Rows:
        combined: Ball = multiplier[None] @ self.matrices.reshape(len(multiplier), -1)
        return self.left.mT @ combined.reshape(*self.matrices.mid.shape[1:]) @ self.right


Term: TypeAlias = ScalarTerm | MatrixTerm | StackTerm


def storage_term(name: str, state: Rows, rate: Rows, size: int) -> MatrixTerm:
    """Return the rate of state·P state. The state is bounded, so P may have any sign."""
    return MatrixTerm(name, [(state, rate + rate)], size)


def total_form(terms: Sequence[Term], multipliers: Mapping[str, Exact]) -> Rows:
    """Return the symmetric matrix of the sum, or raise unless each multiplier is in its cone."""
    for term in terms:
        multiplier = multipliers[term.name]
        if multiplier.shape != term.shape or not term.admits(multiplier):
            raise RuleNotApplicable(f"the multiplier of {term.name!r} is not admissible")
    first, *others = (term.times(_enclosed(multipliers[term.name])) for term in terms)
    total = sum(others, first)
    return (total + total.mT) / 2


def _enclosed(multiplier: Exact) -> Rows:
    """Return rationals as balls; floats are exact as they are."""
    return Ball.around(multiplier) if multiplier.dtype == object else multiplier


def one_group(rows: int) -> Indices:
    """Return the groups of a term whose rows share one multiplier."""
    return np.zeros(rows, dtype=np.int64)
