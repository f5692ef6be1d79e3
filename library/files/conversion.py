"""Games from matrices, graphs and other libraries, without importing those libraries."""

from __future__ import annotations

import os
import warnings
from collections.abc import Hashable
from contextlib import suppress
from typing import Any, NamedTuple, get_args

import numpy as np

from nashloop.blocks import Game, NashloopError
from nashloop.blocks.core import Array, real_array, real_number
from nashloop.blocks.games.polymatrix import payoff_matrix

from .frames import frame_form, frame_labels, is_frame
from .game_files import read_game
from .labels import matching_order
from .normal_form import (
    GameFileError,
    Kind,
    NormalForm,
    TableOptions,
    Totals,
    check_choice,
    check_pair,
    check_size,
    from_game,
    matched_by_label,
    second_table,
    to_game,
)
from .totals import without_totals


def as_game(
    source: object,
    *,
    kind: Kind | None = None,
    payoffs: object = None,
    weight: str | None = "weight",
    totals: Totals | None = None,
) -> Game:
    """Return a `Game` from another library's game, a graph, a matrix or a file.

    Parameters
    ----------
    source : object
        A nashpy game, a pygambit game (16.3 or later; a tree gives its reduced strategic form),
        a networkx graph, one matrix, two arrays (A, B), a path, or a `Game`.
    kind : {"one-population", "two-population", "zero-sum", "common-interest"}, optional
        What one matrix means, as in `read_game`. For a graph it applies to each edge.
    payoffs : object, optional
        For a graph: the game on edges that have no ``"payoffs"`` attribute of their own.
        Either is one matrix, or any of the two-player games above.
    weight : str or None
        For a graph: the edge attribute, where present, that multiplies the edge's payoffs.
    totals : {"drop", "keep"}, optional
        For a data frame or a file: what to do with totals and means, as in `read_game`.

    Returns
    -------
    Game
        With the title, players and action labels that the source gives.

    Raises
    ------
    GameFileError
        If the source is of an unknown type, is ambiguous, or contradicts ``kind``.

    Notes
    -----
    A graph's nodes are the players, sorted if they can be. On a directed edge p → q, p is the row
    player, and one matrix without a ``kind`` pays p alone. On an undirected edge one matrix A pays
    each end ``A @ x_other``; a game whose two roles differ needs a directed edge.

    Examples
    --------
    >>> import networkx as nx
    >>> from nashloop.library import as_game
    >>> as_game([[1, -1], [-1, 1]], kind="zero-sum").actions
    (2, 2)
    >>> as_game(nx.cycle_graph(4), payoffs=[[1, 0], [0, 1]]).actions
    (2, 2, 2, 2)
    """
    check_choice("kind", kind, get_args(Kind))
    check_choice("totals", totals, get_args(Totals))
    if hasattr(source, "is_directed") and hasattr(source, "edges"):
        return _graph_game(source, payoffs, kind, weight)
    if payoffs is not None or weight != "weight":
        raise GameFileError(f"payoffs and weight are for graphs; got {type(source).__name__}")
    if isinstance(source, str | os.PathLike):
        return read_game(source, kind=kind, totals=totals)
    if isinstance(source, Game) and kind is None:
        return source
    options = TableOptions(kind=kind, totals=totals)
    form = frame_form(source, options) if is_frame(source) else _normal_form(source)
    if isinstance(source, tuple | list) and form.labels:
        form = without_totals(form, options)
    game = to_game(form, kind)
    for note in dict.fromkeys(form.notes):
        warnings.warn(note, stacklevel=2)
    return game


def _normal_form(source: Any) -> NormalForm:
    """Return the tables of a Game, a nashpy or pygambit game, a matrix, or two arrays."""
    if isinstance(source, Game):
        return from_game(source)
    if hasattr(source, "to_arrays") and hasattr(source, "players"):
        return _from_pygambit(source)
    if hasattr(source, "payoff_matrices"):
        return _from_pair(*source.payoff_matrices)
    # Nested lists will not do for a pair: 2 × 2 × 2 numbers may as well be cells of two payoffs.
    if isinstance(source, tuple | list) and [getattr(m, "ndim", 0) for m in source] == [2, 2]:
        return _from_pair(*source)
    if isinstance(source, tuple | list) or hasattr(source, "shape"):
        is_sparse = hasattr(source, "toarray")
        axes = 2 if is_sparse else real_array(source, "payoffs").ndim
        if axes > 2:
            raise GameFileError(
                f"payoffs with {axes} axes are ambiguous; use Game.bimatrix or Game.from_tensors"
            )
        return NormalForm([payoff_matrix(source, "payoffs")], labels=frame_labels(source))
    raise GameFileError(
        f"cannot make a game from {type(source).__name__}; give a nashpy game, a pygambit game "
        "(16.3 or later), a networkx graph, a payoff matrix or a file's path"
    )


def _from_pair(first: Any, second: Any) -> NormalForm:
    A, B = payoff_matrix(first, "payoffs A"), payoff_matrix(second, "payoffs B")
    if A.shape != B.shape:
        raise GameFileError(
            f"payoffs A are {A.shape} but B are {B.shape}; "
            "both have the first player's actions as rows"
        )
    labels, others = frame_labels(first), frame_labels(second)
    if labels and others:
        rows, columns = map(matching_order, labels, others)
        if rows is None or columns is None:
            raise GameFileError(
                "the two data frames must list the same actions; "
                "both have the first player's actions as rows"
            )
        B = B[np.ix_(rows, columns)]
    return NormalForm([A, B], labels=labels or others)


def _from_pygambit(game: Any) -> NormalForm:
    # Players and strategies are objects with a label until version 16, and strings from 17.
    players = list(game.players)
    if not players:
        raise GameFileError("this pygambit game has no players")
    strategies = [game.get_strategies(p) if isinstance(p, str) else p.strategies for p in players]
    labels = [list(map(_label, of_player)) for of_player in strategies]
    check_size(list(map(len, labels)))
    tables = [real_array(table, "the pygambit game's payoffs") for table in game.to_arrays()]
    return NormalForm(tables, game.title, [_label(player) for player in players], labels)


def _label(named: Any) -> str:
    return str(getattr(named, "label", named))


class _EdgeGame(NamedTuple):
    """What each end of an edge tail → head receives, with its actions as rows."""

    tail: Array
    head: Array | None  # None if it receives nothing
    labels: tuple[tuple[str, ...], ...] | None


def _graph_game(graph: Any, payoffs: object, kind: Kind | None, weight: str | None) -> Game:
    """Return the game in which every node plays all its neighbours with one strategy."""
    nodes = list(graph.nodes)
    with suppress(TypeError):
        nodes = sorted(nodes)
    number = {node: index for index, node in enumerate(nodes)}
    pairs: dict[tuple[int, int], Array] = {}
    sizes: dict[Hashable, int] = {}
    labels: dict[Hashable, tuple[str, ...]] = {}
    # Most graphs carry one game on every edge; converting it once keeps large ones quick.
    converted: dict[int, _EdgeGame] = {}
    for p, q, data in graph.edges(data=True):
        source = data.get("payoffs", payoffs)
        try:
            if p == q:
                raise GameFileError("a player cannot meet itself; remove the self-loops")
            if id(source) not in converted:
                converted[id(source)] = _edge_game(source, kind, graph.is_directed())
            edge = converted[id(source)]
            stake = real_number(data[weight], "its weight") if weight in data else None
            _record_actions((p, q), edge, sizes, labels)
        except NashloopError as error:
            raise GameFileError(f"edge {(p, q)!r}: {error}") from None
        i, j = number[p], number[q]
        for key, matrix in (((i, j), edge.tail), ((j, i), edge.head)):
            if matrix is not None:
                scaled = matrix if stake is None else stake * matrix
                pairs[key] = pairs[key] + scaled if key in pairs else scaled
    actions = _actions(nodes, sizes)
    named = [labels.get(node, ("",) * size) for node, size in zip(nodes, actions, strict=True)]
    return Game.polymatrix(pairs, actions=actions).named(
        title=graph.name,
        players=None if nodes == list(range(len(nodes))) else [str(node) for node in nodes],
        labels=named if labels else None,
    )


def _record_actions(
    ends: tuple[Hashable, Hashable],
    edge: _EdgeGame,
    sizes: dict[Hashable, int],
    labels: dict[Hashable, tuple[str, ...]],
) -> None:
    """Note each end's number of actions and labels, which must agree with its other edges'."""
    for node, size in zip(ends, edge.tail.shape, strict=True):
        if sizes.setdefault(node, size) != size:
            raise GameFileError(f"{node!r} has {size} actions here, {sizes[node]} elsewhere")
    for node, names in zip(ends, edge.labels or (), strict=False):
        if any(names) and labels.setdefault(node, names) != names:
            raise GameFileError(f"{node!r} has other action labels here than elsewhere")


def _edge_game(source: object, kind: Kind | None, directed: bool) -> _EdgeGame:
    """Return the game on one edge, from one matrix or a game of two players."""
    if source is None:
        raise GameFileError(
            "it has no 'payoffs' attribute; set one, or give payoffs= for all edges"
        )
    form = _normal_form(source)
    if not directed or kind in ("one-population", "two-population"):
        form = matched_by_label(form, strictly=True)
    A, labels = form.tables[0], tuple(map(tuple, form.labels)) if form.labels else None
    if A.ndim != 2:
        raise GameFileError(f"an edge carries a game of two players, not {A.ndim}")
    if len(form.tables) == 2:
        B = form.tables[1]
        if kind is not None:
            check_pair(form.tables, kind)
    elif kind is None and directed:
        return _EdgeGame(A, None, labels)
    else:
        B = second_table(A, kind) if kind else A.T
    if not directed and not (np.array_equal(A, B.T) and A.shape == B.shape):
        raise GameFileError(
            "the two ends play different roles, but an undirected edge does not say which is "
            "the row player; use a DiGraph, with each edge from the row to the column player"
        )
    return _EdgeGame(A, B.T, labels)


def _actions(nodes: list[Any], sizes: dict[Hashable, int]) -> list[int]:
    """Return each node's number of actions; one without edges has as many as all the others."""
    common = set(sizes.values())
    if not common:
        raise GameFileError("this graph has no edges, so nobody plays")
    for node in nodes:
        if node not in sizes and len(common) > 1:
            raise GameFileError(
                f"node {node!r} has no edges, so its number of actions is unknown; remove it"
            )
    return [sizes.get(node) or min(common) for node in nodes]
