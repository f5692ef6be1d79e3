"""Rough sizes of a loop's signals, in whose units the solver keeps its accuracy."""

from collections.abc import Iterable

import numpy as np

from nashloop.blocks.core.arrays import Array, Indices

from ..check.composition.interconnection import LEVELS, Interconnection
from ..check.composition.offers import Offer


def amplitudes(loop: Interconnection, offers: Iterable[Offer]) -> Array:
    """Return how far each coordinate moves when the strategies move by 1."""
    columns = loop.columns
    sizes = np.zeros(columns.width)
    shares = np.concatenate([columns.outputs()[member.coordinates] for member in loop.learners])
    sizes[shares] = 1.0
    rates = loop.state_rates.rounded().toarray()
    response = largest_response(rates[:, columns.states], rates[:, columns.outputs()])
    # Only a coordinate's first bound is used, as later ones may come round the loop to it.
    bounds, bounded = [], shares
    for offer in offers:
        places = np.setdiff1d(bounded_by(offer), bounded)
        if len(places):
            bounds.append((places, offer.form))
            bounded = np.append(bounded, places)
    # Carry the sizes along the wires until they stop growing much.
    for _ in range(LEVELS * len(loop.members)):
        before = sizes.copy()
        sizes[columns.states] = response @ sizes[columns.outputs()]
        for places, form in bounds:
            sizes[places] = _largest(form, places, sizes)
        if (sizes <= 1.5 * before).all():
            break
    return _without_zeros(loop, sizes)


def bounded_by(offer: Offer) -> Indices:
    """Return the columns of the highest derivative of its output that an offer bounds."""
    for level in reversed(range(LEVELS)):
        places = offer.interconnection.columns.outputs(level)[offer.member.coordinates]
        if np.isin(places, offer.columns).any():
            return places[offer.form[places, places] < 0]
    return np.zeros(0, np.int64)


def _largest(form: Array, places: Indices, sizes: Array) -> Array:
    """Return about the largest values of these coordinates for which the form is still ≥ 0."""
    others, damping = sizes.copy(), -form[places, places]
    others[places] = 0.0
    pulls = np.abs(form) @ others
    return np.asarray(2 * pulls[places] / damping + np.sqrt(others @ pulls / damping))


def largest_response(A: Array, B: Array) -> Array:
    """Return how far each input moves each state, at the worst natural frequency."""
    if not len(A):
        return np.asarray(B)
    frequencies = np.unique(np.append(0.0, np.abs(np.linalg.eigvals(A))))[:, None, None]
    responses = np.linalg.solve(1j * frequencies * np.eye(len(A)) - A, B[None])
    return np.asarray(np.abs(responses).max(axis=0))


def _without_zeros(loop: Interconnection, sizes: Array) -> Array:
    """Give a signal that nothing is seen to move the size of those beside it."""
    levels = (loop.columns.outputs(level) for level in range(LEVELS))
    groups = [places[member.coordinates] for places in levels for member in loop.members]
    sizes = np.where(np.isfinite(sizes), sizes, 0.0)
    for places in (loop.columns.states, *groups):
        largest = sizes[places].max(initial=0.0) or 1.0
        sizes[places] = np.where(sizes[places] > 1e-13 * largest, sizes[places], largest)
    return sizes
