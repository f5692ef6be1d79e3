"""How a signal splits into players, their simplices, and the tangent space of those."""

from contextlib import suppress
from functools import cache
from itertools import pairwise
from typing import TypeAlias

import numpy as np
from scipy import sparse
from scipy.linalg import helmert

from .arrays import Array, Indices, PerPlayer, Sparse, whole_number
from .errors import BlockError
from .exact_numbers import Exact, rationals

Layout: TypeAlias = tuple[int, ...]
"""The number of actions of each player."""


def as_layout(actions: object, what: str) -> Layout:
    """Return one player's number of actions, or a list with each player's, as a checked layout."""
    counts = np.atleast_1d(np.asarray(actions, dtype=object)).tolist()
    with suppress(BlockError):
        if counts:
            return tuple(whole_number(count, what, 1) for count in counts)
    raise BlockError(f"{what} must be positive whole numbers, one a player; got {actions!r}")


def offsets(layout: Layout) -> Indices:
    """Return where each player starts, and the total size last."""
    starts = np.zeros(len(layout) + 1, dtype=np.int64)
    np.cumsum(layout, out=starts[1:])
    return starts


def player_slices(layout: Layout) -> list[slice]:
    """Return each player's part of a signal."""
    return [slice(*ends) for ends in pairwise(offsets(layout).tolist())]


def owners(layout: Layout) -> Indices:
    """Return the player of each channel."""
    return np.repeat(np.arange(len(layout), dtype=np.int64), layout)


def per_player(values: PerPlayer, layout: Layout, what: str) -> Array:
    """Return a value for each player, from one number or a tuple of the right length."""
    if not isinstance(values, tuple):
        return np.full(len(layout), values)
    if len(values) != len(layout):
        raise BlockError(
            f"{what} has {len(values)} values but the signal has {len(layout)} player(s); "
            "give one number, or one for each player"
        )
    return np.array(values)


def per_channel(values: PerPlayer, layout: Layout, what: str) -> Array:
    """Return a value for each channel, from one number, one a player, or one a channel."""
    if not isinstance(values, tuple) or len(values) == len(layout):
        return np.repeat(per_player(values, layout, what), layout)
    if len(values) != sum(layout):
        raise BlockError(
            f"{what} has {len(values)} values; give one for each of the {len(layout)} "
            f"player(s) or of the {sum(layout)} channels"
        )
    return np.array(values)


def centre(values: Array, layout: Layout) -> Array:
    """Remove each player's mean along the last axis: the projection on the tangent space."""
    means = np.add.reduceat(values, offsets(layout)[:-1], axis=-1) / layout
    return values - np.repeat(means, layout, axis=-1)


def centring(layout: Layout) -> Exact:
    """Return the matrix of `centre`, in rationals."""
    player = owners(layout)
    same_player = (player[:, None] == player).astype(np.float64)
    means = rationals(same_player) / np.repeat(layout, layout).astype(object)
    return np.asarray(rationals(np.eye(len(player))) - means)


def tangent_basis(layout: Layout) -> Sparse:
    """Return orthonormal columns that span the tangent space, player by player."""
    sizes, starts = np.array(layout), offsets(layout)[:-1]
    rows, columns, values = [], [], []
    for size in set(layout):
        players = np.flatnonzero(sizes == size)
        row, column, value = _simplex_basis(size)
        rows.append((starts[players, None] + row).ravel())
        # Each player has one column fewer than rows.
        columns.append(((starts[players] - players)[:, None] + column).ravel())
        values.append(np.tile(value, len(players)))
    return sparse.csr_array(
        (np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))),
        shape=(sum(layout), sum(layout) - len(layout)),
    )


@cache
def _simplex_basis(size: int) -> tuple[Indices, Indices, Array]:
    """Return the rows, columns and values of an orthonormal basis of the vectors that sum to 0."""
    basis = helmert(size).T
    rows, columns = np.nonzero(basis)
    return rows, columns, basis[rows, columns]


TOLERANCE = 1e-6
"""How far a probability may lie below 0, or their sum from 1."""


def simplex_fault(values: Array, layout: Layout) -> str:
    """Say which player's part is no mixed strategy, and why; empty if each is one."""
    starts = offsets(layout)
    lowest = np.minimum.reduceat(values, starts[:-1])
    totals = np.add.reduceat(values, starts[:-1])
    valid = (lowest >= -TOLERANCE) & (np.abs(totals - 1) <= TOLERANCE)
    if valid.all():
        return ""
    p = int(valid.argmin())
    shown = np.array2string(values[starts[p] : starts[p + 1]], threshold=8, precision=4)
    reason = "has a negative entry" if lowest[p] < -TOLERANCE else f"sums to {totals[p]:.8g}"
    return f"{shown} {reason}" + (f" (player {p})" if len(layout) > 1 else "")


def onto_simplices(values: Array, starts: Indices, players: Indices) -> Array:
    """Return mixed strategies for any vector; ``players`` are its channels' `owners`.

    Negative entries become 0. A player's sum is then scaled down to 1, or filled up evenly, so the
    map is Lipschitz even at 0. Within `TOLERANCE` it is only scaled, which keeps a tiny share's
    digits. A player with NaN or +∞ gets NaN.
    """
    shares = np.maximum(values, 0.0)
    totals = np.add.reduceat(shares, starts)
    if not 1 - TOLERANCE <= totals.min() <= totals.max() < np.inf:
        missing = np.where(totals < np.inf, np.maximum(1 - TOLERANCE - totals, 0.0), np.nan)
        shares = shares + (missing / np.bincount(players))[players]
        totals = totals + missing
    return np.asarray(shares / totals[players])
