"""A road network, with the traffic on each edge."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from nashloop.blocks import RoutingGame
from nashloop.blocks.core import Array, real_array

from .style import BLUE, FAINT, GREY, VERMILION, PlotError, axes, key, legend, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_THINNEST, _WIDEST = 0.6, 6.0
_MOST_LABELLED_EDGES, _MOST_NAMED_NODES = 24, 100
_UNUSED = 1e-3  # of the largest flow
_BEND = 0.12


def flows(
    game: RoutingGame,
    x: ArrayLike,
    *,
    positions: Mapping[Any, ArrayLike] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a routing game's network, with each edge as wide as its flow.

    Parameters
    ----------
    game
        One from `games.routing`.
    x
        The stacked strategies, such as ``loop.equilibrium()["x"]`` or ``run["x"][-1]``.
    positions
        The two coordinates of each node. By default, networkx places the nodes.
    ax
        Where to draw; a new figure by default.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import networkx as nx
    >>> from nashloop.library import games, plots
    >>> roads = nx.DiGraph([(1, 2), (1, 3), (3, 2)])
    >>> nx.set_edge_attributes(roads, [1, 1], "cost")
    >>> len(plots.flows(games.routing(roads, {(1, 2): 4}), [3, 1]).patches)
    3
    """
    if not isinstance(game, RoutingGame):
        raise PlotError(f"flows draws a game from games.routing; got {game!r:.60}")
    if np.ndim(x) != 1:
        raise PlotError('flows draws the strategies at one time, such as run["x"][-1]')
    traffic, ax = game.flows(x), axes(ax, (6.4, 4.6))
    places, most = _places(list(traffic), positions), max(traffic.values())
    if not most > 0:
        raise PlotError("these strategies put no traffic on any edge")
    tolled = [toll[:2] for toll in game.path_payoffs.roads.tolls]
    # The tolls are the last players, with one entry of x each.
    tolls = dict(zip(tolled, np.asarray(x)[sum(game.actions) - len(tolled) :], strict=True))
    _draw_edges(ax, traffic, tolls, places)
    ax.update_datalim(list(places.values()))
    if len(places) <= _MOST_NAMED_NODES:
        for node, place in places.items():
            _write(ax, place, literal(node), boxstyle="round,pad=0.3", edgecolor=GREY)
    key(ax, f"a flow of {most:.3g}", color=BLUE, linewidth=_WIDEST)
    if tolls:
        key(ax, "with a toll", color=VERMILION, linewidth=2)
    ax.margins(0.08)
    ax.set_aspect("equal", adjustable="datalim")
    ax.set_axis_off()
    return legend(ax)


def _draw_edges(
    ax: Axes, traffic: Mapping[Any, float], tolls: Mapping[Any, float], places: Mapping[Any, Array]
) -> None:
    """Draw an arrow for each edge; in a small network, write its flow and any toll on it."""
    from matplotlib.patches import FancyArrowPatch

    most = max(traffic.values())
    for edge, flow in traffic.items():
        start, end = places[edge[0]], places[edge[1]]
        bend = _BEND if edge[::-1] in traffic else 0.0  # the two ways of a road must not overlap
        colour = BLUE if flow > _UNUSED * most else FAINT
        arrow = FancyArrowPatch(
            tuple(start),
            tuple(end),
            arrowstyle="-|>",
            connectionstyle=f"arc3,rad={bend}",
            mutation_scale=9,
            shrinkA=10,
            shrinkB=10,
            joinstyle="miter",
            linewidth=max(_WIDEST * flow / most, _THINNEST),
            color=VERMILION if edge in tolls else colour,
        )
        ax.add_patch(arrow)
        if len(traffic) <= _MOST_LABELLED_EDGES:
            text = f"{flow:.3g}" if flow > _UNUSED * most else "≈ 0"
            if edge in tolls:
                text += f"\ntoll {tolls[edge]:.3g}"
            # A bent arrow's middle lies to the right of the straight line's.
            aside = bend / 2 * np.array([end[1] - start[1], start[0] - end[0]])
            _write(ax, (start + end) / 2 + aside, text, boxstyle="round,pad=0.15", edgecolor="none")


def _write(ax: Axes, place: Array, text: str, **box: Any) -> None:
    frame = {"facecolor": "white", **box}
    ax.text(place[0], place[1], text, ha="center", va="center", fontsize="small", bbox=frame)


def _places(edges: list[Any], positions: Mapping[Any, ArrayLike] | None) -> dict[Any, Array]:
    """Return each node's coordinates: the user's, or else those of a layout."""
    import networkx as nx

    graph = nx.Graph(edges)
    coordinates = nx.kamada_kawai_layout(graph) if positions is None else positions
    places = {}
    for node in graph:
        if node not in coordinates:
            raise PlotError(f"positions has no entry for the node {node!r}")
        places[node] = real_array(coordinates[node], f"the position of {node!r}", PlotError)
        if places[node].shape != (2,):
            raise PlotError(f"the position of {node!r} must be two numbers")
    return places
