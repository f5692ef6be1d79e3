"""The multipliers of a form's terms, as one vector of unknowns for the solver."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from nashloop.blocks.core.arrays import Array
from nashloop.blocks.core.balls import Ball
from nashloop.blocks.core.layout import player_slices

from ..check.form import MatrixTerm, ScalarTerm, StackTerm, Term


class Unknowns:
    """The form is Σ vₖ·bases[..., k, :, :]; a symmetric matrix stands as its lower triangle.

    For the solver's accuracy, the form may be taken over the columns of ``coordinates``, and a
    matrix X may be sought as WᵀYW, with the W that ``whitening`` has under its term's name.
    """

    def __init__(
        self,
        terms: Sequence[Term],
        coordinates: Array | None = None,
        whitening: Mapping[str, Array] | None = None,
    ) -> None:
        self.terms, self.whitening = terms, whitening or {}

        def signal(name: str, rows: Any) -> Array:
            floats = rows.mid if isinstance(rows, Ball) else np.asarray(rows)
            if coordinates is not None:
                floats = floats @ coordinates
            return self.whitening[name] @ floats if name in self.whitening else floats

        parts = [_bases(term, partial(signal, term.name)) for term in terms]
        spans = player_slices(tuple(part.shape[-3] for part in parts))
        self.places = {term.name: span for term, span in zip(terms, spans, strict=True)}
        """Where each term's multiplier stands among the unknowns."""
        vertices = np.broadcast_shapes(*(part.shape[:-3] for part in parts))
        halves = np.concatenate(
            [np.broadcast_to(part, vertices + part.shape[-3:]) for part in parts], axis=-3
        )
        self.bases: Array = (halves + halves.mT) / 2
        self.nonnegative = np.concatenate([_nonnegative(term) for term in terms])

    def multipliers(self, values: Array) -> dict[str, Array]:
        """Return each term's multiplier, by its name."""
        multipliers = self.whitened(values)
        for name, change in self.whitening.items():
            product = change.T @ multipliers[name] @ change
            multipliers[name] = (product + product.T) / 2
        return multipliers

    def whitened(self, values: Array) -> dict[str, Array]:
        """Return the same, with each whitened matrix as its Y."""
        return {term.name: _unpacked(term, values[self.places[term.name]]) for term in self.terms}


def _bases(term: Term, signal: Callable[[Any], Array]) -> Array:
    """Return the term's matrix for each of its unknowns, not yet made symmetric."""
    if isinstance(term, StackTerm):
        left, right = (signal(side)[..., None, :, :] for side in (term.left, term.right))
        return np.asarray(left.mT @ term.matrices.mid @ right)
    if isinstance(term, ScalarTerm):
        members = term.groups == np.arange(term.shape[0])[:, None]
        left, right = (signal(side)[..., None, :, :] for side in (term.left, term.right))
        return np.asarray(left.mT @ (right * members[:, :, None]))
    rows, columns = np.tril_indices(term.size)
    total: Any = 0.0
    for pair in term.pairs:
        left, right = map(signal, pair)
        lower = left[..., rows, :, None] * right[..., columns, None, :]
        upper = left[..., columns, :, None] * right[..., rows, None, :]
        total = total + lower + upper * (rows != columns)[:, None, None]
    return np.asarray(total)


def _nonnegative(term: Term) -> np.ndarray:
    """Mark the unknowns that must be ≥ 0; of a positive definite matrix, that is its diagonal."""
    if not isinstance(term, MatrixTerm):
        return np.full(term.shape, not term.two_sided)
    rows, columns = np.tril_indices(term.size)
    return np.asarray((rows == columns) & term.positive)


def _unpacked(term: Term, values: Array) -> Array:
    """Return a term's multiplier from its unknowns."""
    if not isinstance(term, MatrixTerm):
        return values.copy()
    rows, columns = np.tril_indices(term.size)
    matrix = np.zeros(term.shape)
    matrix[rows, columns] = matrix[columns, rows] = values
    return matrix
