"""The multipliers of a form's terms, as one vector of unknowns for the solver."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from nashloop.blocks.core.arrays import Array
from nashloop.blocks.core.balls import Ball
from nashloop.blocks.core.layout import player_slices

from ..check.form import MatrixTerm, ScalarTerm, Term


class Unknowns:
    """The form is Σ vₖ·bases[..., k, :, :]; a symmetric matrix stands as its lower triangle."""

    def __init__(self, terms: Sequence[Term]) -> None:
        self.terms = terms
        parts = [_bases(term) for term in terms]
        spans = player_slices(tuple(part.shape[-3] for part in parts))
        self.places = {term.name: span for term, span in zip(terms, spans, strict=True)}
        vertices = np.broadcast_shapes(*(part.shape[:-3] for part in parts))
        halves = np.concatenate(
            [np.broadcast_to(part, vertices + part.shape[-3:]) for part in parts], axis=-3
        )
        self.bases: Array = (halves + halves.mT) / 2
        self.nonnegative = np.concatenate([_nonnegative(term) for term in terms])

    def multipliers(self, values: Array) -> dict[str, Array]:
        """Return each term's multiplier, by its name."""
        return {term.name: _unpacked(term, values[self.places[term.name]]) for term in self.terms}


def in_floats(rows: Any) -> Array:
    """Return a signal's midpoint."""
    return rows.mid if isinstance(rows, Ball) else np.asarray(rows)


def _bases(term: Term) -> Array:
    if isinstance(term, ScalarTerm):
        members = term.groups == np.arange(term.shape[0])[:, None]
        left, right = (in_floats(side)[..., None, :, :] for side in (term.left, term.right))
        return np.asarray(left.mT @ (right * members[:, :, None]))
    rows, columns = np.tril_indices(term.size)
    total: Any = 0.0
    for pair in term.pairs:
        left, right = map(in_floats, pair)
        lower = left[..., rows, :, None] * right[..., columns, None, :]
        upper = left[..., columns, :, None] * right[..., rows, None, :]
        total = total + lower + upper * (rows != columns)[:, None, None]
    return np.asarray(total)


def _nonnegative(term: Term) -> np.ndarray:
    if isinstance(term, ScalarTerm):
        return np.full(term.shape, not term.any_sign)
    rows, columns = np.tril_indices(term.size)
    return np.asarray((rows == columns) & term.positive)


def _unpacked(term: Term, values: Array) -> Array:
    if not isinstance(term, MatrixTerm):
        return values.copy()
    rows, columns = np.tril_indices(term.size)
    matrix = np.zeros(term.shape)
    matrix[rows, columns] = matrix[columns, rows] = values
    return matrix
