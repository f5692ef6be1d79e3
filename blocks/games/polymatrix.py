"""Assembling pairwise payoff matrices into one sparse matrix."""

import operator
from collections import Counter, defaultdict
from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from itertools import chain
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from ..core import BlockError, Entries, Layout, as_layout, offsets
from ..core.arrays import Array, Sparse, real_array

_Group: TypeAlias = list[tuple[tuple[Any, Any], Array]]
"""Pairs of players with their matrices, which are all of one shape."""


def payoff_matrix(values: ArrayLike | Sparse, what: str) -> Array:
    """Return a checked, dense, non-empty matrix."""
    unchecked: Any = values
    matrix = real_array(unchecked.toarray() if sparse.issparse(unchecked) else unchecked, what)
    if matrix.ndim != 2 or matrix.size == 0:
        raise BlockError(f"{what} must be a matrix with at least one entry; got {matrix.shape}")
    return matrix


def assemble(
    pairs: Mapping[tuple[Any, Any], ArrayLike], actions: Sequence[int] | None
) -> tuple[Sparse, Layout, list[Hashable]]:
    """Return the stacked matrix, the actions of each player, and the players' keys in order."""
    if not isinstance(pairs, Mapping) or not (pairs or actions is not None):
        raise BlockError("polymatrix takes a non-empty dict {(p, q): A_pq}, or pairs and payoffs")
    if actions is None and (arrays := _as_arrays(pairs)):
        uniform = _assemble_uniform(*arrays)
        if uniform:
            return uniform
    for key in pairs:
        if not isinstance(key, tuple) or len(key) != 2:
            raise BlockError(f"each key of a polymatrix game is a pair (p, q); got {key!r}")
    declared = None if actions is None else as_layout(actions, "actions")
    players = _players(pairs, declared)
    layout, groups = _by_shape(pairs, players, declared)
    number = {player: index for index, player in enumerate(players)}
    starts = offsets(layout)
    parts = []
    for group in groups:
        stacked = _stacked(group)
        p, q = np.array([(number[key[0]], number[key[1]]) for key, _ in group]).T
        edge, row, column = np.nonzero(stacked)
        values = stacked[edge, row, column]
        parts.append(Entries(starts[p][edge] + row, starts[q][edge] + column, values))
    return Entries.join(parts).matrix(sum(layout), sum(layout)), layout, players


def _by_shape(
    pairs: Mapping[tuple[Any, Any], ArrayLike], players: list[Hashable], declared: Layout | None
) -> tuple[Layout, list[_Group]]:
    """Return each player's number of actions, on which all must agree, and the pairs by shape."""
    sizes = dict(zip(players, declared or (), strict=False))
    groups = defaultdict(list)
    for key, payoffs in pairs.items():
        # An array's entries are checked later, with its whole group.
        is_array = isinstance(payoffs, np.ndarray) and payoffs.ndim == 2 and payoffs.size
        matrix: Any = payoffs if is_array else payoff_matrix(payoffs, f"payoffs {key}")
        for player, size in zip(key, matrix.shape, strict=True):
            if sizes.setdefault(player, size) != size:
                raise BlockError(
                    f"payoffs {key} give player {player!r} {size} actions, but elsewhere it has "
                    f"{sizes[player]}; A_pq has one row an action of p and one column one of q"
                )
        groups[matrix.shape].append((key, matrix))
    return tuple(sizes[player] for player in players), list(groups.values())


def assemble_arrays(
    pairs: ArrayLike, payoffs: ArrayLike, actions: Sequence[int] | None
) -> tuple[Sparse, Layout, list[Hashable]]:
    """Do as `assemble` does, for a row (p, q) and a matrix for each pair."""
    if isinstance(pairs, Mapping):
        raise BlockError("a dict of pairs holds its own payoffs; with payoffs, give rows (p, q)")
    ends, matrices = _as_array(pairs), _as_array(payoffs)
    if ends.dtype.kind not in "iu" or ends.shape[1:] != (2,) or not len(ends):
        raise BlockError(f"pairs must be rows (p, q) of integers; got {pairs!r:.80}")
    if matrices.ndim != 3 or len(matrices) != len(ends):
        raise BlockError(
            f"payoffs must be {len(ends)} matrices of one shape, one for each pair; got "
            f"{payoffs!r:.80}. Matrices of several shapes go in a dict {{(p, q): A_pq}}"
        )
    if actions is None and (uniform := _assemble_uniform(ends, matrices)):
        return uniform
    keys = list(map(tuple, ends.tolist()))
    by_pair = dict(zip(keys, matrices, strict=True))
    if len(by_pair) < len(keys):
        repeated = Counter(keys).most_common(1)[0][0]
        raise BlockError(f"the pair {repeated} is listed more than once; add up its payoffs")
    return assemble(by_pair, actions)


def _as_array(values: ArrayLike) -> NDArray[Any]:
    """Return the array; an empty one if the values are ragged or masked."""
    with suppress(ValueError):
        if not np.ma.is_masked(values):
            return np.asarray(values)
    return np.zeros(0)


def _as_arrays(pairs: Mapping[Any, ArrayLike]) -> tuple[NDArray[Any], NDArray[Any]] | None:
    """Return the pairs and their matrices, if they are integers and arrays of one shape."""
    if set(map(type, pairs)) != {tuple} or set(map(len, pairs)) != {2}:
        return None
    if set(map(type, pairs.values())) != {np.ndarray}:
        return None
    try:
        ends = np.fromiter(map(operator.index, chain.from_iterable(pairs)), np.int32)
        return ends.reshape(-1, 2), np.array(list(pairs.values()))
    except (TypeError, ValueError, OverflowError):
        return None


def _assemble_uniform(
    ends: NDArray[Any], blocks: NDArray[Any]
) -> tuple[Sparse, Layout, list[Hashable]] | None:
    """Assemble players 0, 1, ... with one number of actions at NumPy's speed, or return None."""
    square = blocks.ndim == 3 and blocks.shape[1] == blocks.shape[2] > 0
    if not (square and blocks.dtype.kind in "biuf" and np.isfinite(blocks).all()):
        return None
    players, size = int(ends.max()) + 1, blocks.shape[1]
    if ends.min() != 0 or players > ends.size:
        return None
    p, q = ends.T.astype(np.int32, order="C")
    numbered = sparse.csr_array((np.arange(len(blocks)), (p, q)), (players,) * 2)
    if numbered.nnz < len(blocks):  # some pair is listed twice
        return None
    unpaid = np.flatnonzero(np.diff(numbered.indptr) == 0)
    if not np.isin(unpaid, q).all():  # some player is in no pair
        return None
    ordered = blocks.take(numbered.data, axis=0).astype(np.float64, copy=False)
    matrix = sparse.bsr_array((ordered, numbered.indices, numbered.indptr), (players * size,) * 2)
    matrix = matrix.tocsr()
    if not matrix.data.all():
        matrix.eliminate_zeros()
    return matrix, (size,) * players, list(range(players))


def _stacked(group: _Group) -> Array:
    """Check many matrices at once, and one by one only to name a bad one."""
    try:
        return real_array([matrix for _, matrix in group], "payoffs")
    except BlockError:
        return np.array([payoff_matrix(matrix, f"payoffs {key}") for key, matrix in group])


def _players(pairs: Mapping[tuple[Any, Any], object], declared: Layout | None) -> list[Hashable]:
    """Return the players' keys, sorted if they can be; numbered players must leave no gap."""
    seen: list[Any] = list(dict.fromkeys(player for key in pairs for player in key))
    numbered = all(isinstance(player, Integral) for player in seen)
    if declared is not None:
        if not numbered or not all(0 <= player < len(declared) for player in seen):
            raise BlockError(f"with actions given, number the players 0 to {len(declared) - 1}")
        return list(range(len(declared)))
    if numbered and max(seen) - min(seen) + 1 != len(seen):
        missing = min({player + 1 for player in seen} - set(seen))
        raise BlockError(f"player {missing} is in no pair, so its size is unknown; pass actions=")
    try:
        return sorted(seen)
    except TypeError:
        return seen
