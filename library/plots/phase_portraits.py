"""Phase portraits: paths of strategies, with rest points, the flow and basins of attraction.

A *plane* is a portrait's frame: a triangle, a square or a tetrahedron. The first two are
*surfaces*, in which a point tells the strategies. A run's *end* is the number of its limit, or a
negative code if it has none; ``looks`` has a label and a colour for each end.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from nashloop.blocks.core import Array, Indices, real_array, real_number
from nashloop.interconnect import Diagram
from nashloop.interconnect.analysis import AnalysisError, Equilibrium, Trajectory
from nashloop.interconnect.model import FlatForm

from . import style
from .basins import Looks, Starts, basin_grid, proved_grid, rewired
from .first_order_flow import FirstOrderFlow, NoFlowError
from .planes import Plane, Square, Surface, Tetrahedron, Triangle
from .players import Player, Runs, Signals, learners, named_runs, selected

if TYPE_CHECKING:
    from matplotlib.axes import Axes


RestPoints: TypeAlias = bool | Equilibrium | Sequence[Equilibrium]

_GRID = 31  # points along a side, for the flow
# Levels of a smoothed mask. Shades overlap a little, and a proved basin's line errs inwards.
_ROUGHLY_INSIDE, _SURELY_INSIDE = 0.45, 0.6
_TINT = 0.28  # the strength of a basin's colour
_ON_SHADE = "#909090"  # the flow's colour, over basins

Rest: TypeAlias = tuple[Signals, str]
"""The signals at a rest point, and its stability."""
_SEARCHED_STATES = 200  # in a larger diagram, the search would hold up the plot


def simplex(
    runs: Runs | Diagram,
    *,
    player: int = 0,
    equilibria: RestPoints = True,
    flow: bool | None = None,
    basins: bool = False,
    starts: ArrayLike | None = None,
    t_final: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the phase portrait of a player with three actions.

    Parameters
    ----------
    runs : Diagram, Run, list of Run, or dict
        A diagram, which is run from a few starts; or one run, a list (one colour for each diagram),
        or a dict ``{label: run}``.
    player : int
        Whose strategies, from 0.
    equilibria : bool, Equilibrium or sequence of Equilibrium
        The rest points to mark, filled if stable. By default they are searched for, in a diagram of
        up to 200 states.
    flow : bool, optional
        Whether to draw the first-order flow of the first run's diagram. By default it is drawn if
        it exists; with ``True``, an error says why it does not.
    basins : bool
        Whether to shade each start by where its run ends, and outline the proved basins.
    starts : array_like, optional
        Strategies to draw paths from, a row for each path. For a diagram the default is a few,
        unless the flow and the basins tell all; ``[]`` is none.
    t_final : float, optional
        The length of the runs that the plot makes. By default it follows the diagram's rates,
        delays and schedules, and is extended where a run is undecided.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on. Save them with ``ax.figure.savefig``, or call ``pyplot.show()``.

    Notes
    -----
    The first-order flow is the diagram's own with its filters at rest. It exists if the plot shows
    every player, no source varies in time, the diagram has at most 200 states, and the strategies
    determine the scores, as they do for `SoftMax`, `SparseMax` and `EntMax`, or are states
    themselves. The path is that of `Diagram.strategies`.

    The plot's own runs start from strategies, as in `Diagram.simulate`, and players who are not
    shown start at equal shares. Basins come from such runs of the whole diagram, on a grid of 25
    points a side that is refined to 193 where neighbours end differently. So they are evidence, and
    may miss a thin basin. All starts that end on cycles share a shade. The part that is proved, as
    in `Report.basins`, is dotted within a dashed line; it is drawn from a grid of the same size.

    Examples
    --------
    >>> from nashloop.library import games, plots, schemes
    >>> loop = schemes.exp_d_rl(games.rock_paper_scissors(8), temperature=2)
    >>> run = loop.simulate(10, initial={"z": [3, 0, 0]})
    >>> ax = plots.simplex(run, flow=False)
    >>> [text.get_text() for text in ax.get_legend().get_texts()]
    ['start', 'stable rest point']
    >>> ax = plots.simplex(loop, basins=True)
    >>> [text.get_text() for text in ax.get_legend().get_texts()]
    ['ends at (0.33, 0.33, 0.33)', 'first-order flow', 'stable rest point']
    """
    return _portrait(runs, Triangle, player, equilibria, flow, basins, starts, t_final, ax)


def unit_square(
    runs: Runs | Diagram,
    *,
    players: tuple[int, int] = (0, 1),
    equilibria: RestPoints = True,
    flow: bool | None = None,
    basins: bool = False,
    starts: ArrayLike | None = None,
    t_final: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the phase portrait of two players with two actions each.

    Parameters
    ----------
    runs : Diagram, Run, list of Run, or dict
        A diagram, which is run from a few starts; or one run, a list (one colour for each diagram),
        or a dict ``{label: run}``.
    players : (int, int)
        Whose first action runs across, and whose up; from 0.
    equilibria : bool, Equilibrium or sequence of Equilibrium
        The rest points to mark, filled if stable. By default they are searched for, in a diagram of
        up to 200 states.
    flow : bool, optional
        Whether to draw the first-order flow of the first run's diagram. By default it is drawn if
        it exists; with ``True``, an error says why it does not.
    basins : bool
        Whether to shade each start by where its run ends, and outline the proved basins.
    starts : array_like, optional
        Strategies to draw paths from, a row for each path. For a diagram the default is a few,
        unless the flow and the basins tell all; ``[]`` is none.
    t_final : float, optional
        The length of the runs that the plot makes. By default it follows the diagram's rates,
        delays and schedules, and is extended where a run is undecided.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on. Save them with ``ax.figure.savefig``, or call ``pyplot.show()``.

    Notes
    -----
    See `simplex` for when the first-order flow exists, and how basins are found. A row of
    ``starts`` holds both players' strategies, or just the point's two coordinates.

    Examples
    --------
    >>> from nashloop.library import games, plots, schemes
    >>> run = schemes.exp_d_rl(games.matching_pennies()).simulate(5, initial={"z": [2, 0, 0, 0]})
    >>> plots.unit_square(run, flow=False).get_xlabel()
    'player 0: P(heads)'
    """
    return _portrait(runs, Square, players, equilibria, flow, basins, starts, t_final, ax)


def tetrahedron(
    runs: Runs | Diagram,
    *,
    player: int = 0,
    equilibria: RestPoints = True,
    basins: bool = False,
    starts: ArrayLike | None = None,
    t_final: float | None = None,
    view: tuple[float, float] = (18, 22),
    ax: Axes | None = None,
) -> Axes:
    """Plot the phase portrait of a player with four actions.

    Parameters
    ----------
    runs : Diagram, Run, list of Run, or dict
        A diagram, which is run from a few starts; or one run, a list (one colour for each diagram),
        or a dict ``{label: run}``.
    player : int
        Whose strategies, from 0.
    equilibria : bool, Equilibrium or sequence of Equilibrium
        The rest points to mark, as in `simplex`.
    basins : bool
        Whether to colour the paths from ``starts`` by where they end.
    starts : array_like, optional
        Strategies to draw paths from, a row for each path. For a diagram the default is a few;
        ``[]`` is none.
    t_final : float, optional
        The length of the runs that the plot makes. By default it follows the diagram's rates,
        delays and schedules, and is extended where a run is undecided.
    view : (float, float)
        The elevation and the azimuth of the eye, in degrees. The first action is at the top, and at
        azimuth 0 the third is in front.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default on a new figure. The picture is a parallel projection, so these
        are ordinary axes.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on. Save them with ``ax.figure.savefig``, or call ``pyplot.show()``.

    Examples
    --------
    >>> import numpy as np
    >>> from nashloop.blocks import Game
    >>> from nashloop.library import plots, schemes
    >>> loop = schemes.exp_d_rl(Game.symmetric(-np.eye(4)))
    >>> [text.get_text() for text in plots.tetrahedron(loop).texts]
    ['action 0', 'action 1', 'action 2', 'action 3']
    """
    angles = real_array(view, "view", style.PlotError)
    if angles.shape != (2,):
        raise style.PlotError(f"view is an elevation and an azimuth, in degrees; got {view!r:.60}")
    kind = partial(Tetrahedron, view=(angles[0], angles[1]))
    return _portrait(runs, kind, player, equilibria, False, basins, starts, t_final, ax)


def _portrait(
    runs: Runs | Diagram,
    kind: Callable[[list[Player], list[Player]], Plane],
    numbers: int | Sequence[int] | None,
    equilibria: RestPoints,
    flow: bool | None,
    basins: bool,
    points: ArrayLike | None,
    t_final: float | None,
    ax: Axes | None,
) -> Axes:
    """Draw any of the three portraits; ``kind`` makes the plane of the players with these numbers.

    ``points`` is the user's ``starts``.
    """
    if not isinstance(basins, bool | np.bool_):
        raise style.PlotError(f"basins is True or False; got a {type(basins).__name__}")
    if t_final is not None and real_number(t_final, "t_final") <= 0:
        raise style.PlotError(f"t_final must be positive; got {t_final:g}")
    named = [] if isinstance(runs, Diagram) else named_runs(runs)
    flats = [runs.flatten()] if isinstance(runs, Diagram) else [run.flat for _, run in named]
    planes = {flat: _plane(flat, kind, numbers) for flat in dict.fromkeys(flats)}
    first, plane = flats[0], planes[flats[0]]
    field = _field(first, plane, flow)
    rests = _rest_points(list(planes), equilibria)
    grid, title = None, None
    ends: dict[int, int] = {}  # by a run's place in ``named``, if it is coloured by its end
    if basins or points is not None or not named:  # the plot makes runs of its own
        starts = Starts(first, plane, t_final)
        solid = not isinstance(plane, Surface)
        chosen = starts.checked([] if points is None else points)
        if basins and isinstance(plane, Surface):
            grid = basin_grid(starts, plane, starts.ends)
        # With the flow, and a limit for every start, paths would add nothing to the shades.
        shades_suffice = field and grid and grid[1].min() >= 0
        if points is None and (not named or solid) and not shades_suffice:
            chosen = starts.spread(edges=field is None)
        if basins and solid:
            ends = dict(enumerate(starts.ends(chosen).tolist(), len(named)))
        named += [("", starts.run(strategies)) for strategies in chosen]
        if len(plane.shown) < len(plane.everyone):
            title = "others start at equal shares"
    ax = style.axes(ax, (6.6, 4.0))
    plane.frame(ax)
    if grid and isinstance(plane, Surface):
        _shade(ax, plane, *grid, starts.looks(grid[1]))
        if proved := proved_grid(starts, plane):
            _outline(ax, plane, *proved)
    if field and not any(line.get_gid() == "flow" for line in ax.lines):
        _stream(ax, field, _ON_SHADE if grid else style.FAINT)
    looks = starts.looks(np.array(list(ends.values()))) if ends else {}
    path_looks = {k: looks[end] for k, end in ends.items()}
    colours = _draw_paths(ax, planes, named, path_looks, basins_coloured=bool(grid or ends))
    _mark_rest_points(ax, planes, rests, colours)
    return plane.legend(ax, title)


def _draw_paths(
    ax: Axes,
    planes: dict[FlatForm, Plane],
    named: list[tuple[str, Trajectory]],
    path_looks: dict[int, tuple[str, str]],
    *,
    basins_coloured: bool,
) -> dict[FlatForm, int]:
    """Draw the runs, and return the number of the colour of each diagram's first.

    Runs share a colour if they share a label, or have none and share a diagram. ``path_looks``
    gives some runs, by their places, another label and colour.
    """
    taken = len({str(line.get_color()) for line in ax.lines if line.get_gid() == "path"})
    groups = list(dict.fromkeys(label or run.flat for label, run in named))
    colours: dict[FlatForm, int] = {}
    for k, (label, run) in enumerate(named):
        number = taken + groups.index(label or run.flat)
        colours.setdefault(run.flat, number)
        colour = style.colour(number)
        if k in path_looks:
            label, colour = path_looks[k]
        elif basins_coloured and len(groups) == 1:
            colour = style.BLACK
        _path(ax, planes[run.flat].points(run), label, colour, 1.3 if len(named) < 3 else 0.9)
    if named:
        style.key(ax, "start", marker="s", ms=4, color=style.GREY, linestyle="none")
    return colours


def _plane(
    flat: FlatForm,
    kind: Callable[[list[Player], list[Player]], Plane],
    numbers: int | Sequence[int] | None,
) -> Plane:
    """Return the frame for the players with these numbers, or raise if they do not fit one."""
    shown = everyone = learners(flat)
    if not flat.strategies.are_shares:
        raise style.PlotError(
            "a phase portrait shows mixed strategies, but this diagram has boxes or masses; "
            "use strategies(run)"
        )
    if kind is Square and len(everyone) == 1:
        raise style.PlotError("unit_square needs two players; for one, use simplex or strategies")
    if numbers is not None:
        shown = [everyone[p] for p in selected(numbers, len(everyone), "player")]
    return kind(shown, everyone)


def _shade(ax: Axes, plane: Surface, ticks: Array, ends: Indices, looks: Looks) -> None:
    """Fill the basin of each end with a tint of its colour."""
    from matplotlib.colors import to_rgb
    from scipy.ndimage import gaussian_filter

    for label, colour in dict.fromkeys(looks.values()):
        inside = np.isin(
            ends, [end for end, end_look in looks.items() if end_look == (label, colour)]
        )
        tint = tuple(1 - _TINT * (1 - np.array(to_rgb(colour))))
        smooth = gaussian_filter(inside.astype(float), 1.0, mode="nearest")  # no staircase
        if smooth.max() <= _ROUGHLY_INSIDE:  # a lone start, such as a rest point itself
            continue
        area = ax.contourf(ticks, ticks, smooth, [_ROUGHLY_INSIDE, 2], colors=[tint], zorder=-1)
        area.set(clip_path=plane.border(ax), gid="basin")
        look: dict[str, Any] = {"marker": "s", "ms": 10, "mec": style.GREY, "mew": 0.5}
        style.key(ax, label, color=tint, linestyle="none", **look)


def _outline(ax: Axes, plane: Surface, ticks: Array, numbers: Indices) -> None:
    """Hatch each proved basin, within a dashed line."""
    from scipy.ndimage import gaussian_filter

    for number in np.unique(numbers[numbers >= 0]):
        smooth = gaussian_filter((numbers == number).astype(float), 1.0, mode="nearest")
        if smooth.max() <= _SURELY_INSIDE:
            continue
        area = ax.contourf(
            ticks, ticks, smooth, [_SURELY_INSIDE, 2], colors="none", hatches=[".."], zorder=-0.5
        )
        area.set(clip_path=plane.border(ax), gid="proved basin", edgecolor=style.GREY, lw=0)
        look: dict[str, Any] = {"colors": style.BLACK, "linestyles": "--", "linewidths": 1}
        ax.contour(ticks, ticks, smooth, [_SURELY_INSIDE], **look).set_clip_path(plane.border(ax))
        style.key(ax, "proved basin", color=style.BLACK, linestyle="--", lw=1)


def _stream(ax: Axes, field: tuple[Array, Array, Array, Array], colour: str) -> None:
    ax.streamplot(*field, color=colour, linewidth=0.6, density=0.9, arrowsize=0.7, zorder=0)
    style.key(ax, "first-order flow", color=colour, lw=0.8, gid="flow")


def _mark_rest_points(
    ax: Axes,
    planes: dict[FlatForm, Plane],
    rests: dict[FlatForm, list[Rest]],
    colours: dict[FlatForm, int],
) -> None:
    """Mark the rest points, in black where all the diagrams agree."""
    marks: dict[FlatForm, set[tuple[Any, ...]]] = {
        flat: {(*planes[flat].points(rest).ravel().round(5), verdict) for rest, verdict in points}
        for flat, points in rests.items()
    }
    agreed = set.intersection(*marks.values()) if marks else set()
    for x, y, stability in sorted(agreed):
        _mark(ax, x, y, stability, style.BLACK, 6)
    for k, flat in enumerate(marks):  # where diagrams disagree, each has a ring in its colour
        for x, y, stability in sorted(marks[flat] - agreed):
            _mark(ax, x, y, stability, style.colour(colours[flat]), 5 * (len(marks) - k))


def _path(ax: Axes, points: Array, label: str, colour: str, width: float) -> None:
    """Draw one path, with a square at its start and an arrow a little way along."""
    from matplotlib.patches import FancyArrowPatch

    ax.plot(*points.T, color=colour, lw=width, label=label, gid="path", clip_on=False)
    ax.plot(*points[0], color=colour, marker="s", ms=4, clip_on=False)
    travelled = np.linalg.norm(np.diff(points, axis=0), axis=1).cumsum()
    if len(travelled) and travelled[-1] > 0.1:
        k = int(np.searchsorted(travelled, min(0.3, travelled[-1] / 3)))
        tail = points[k + 1] - 1e-3 * (points[k + 1] - points[k])
        look: dict[str, Any] = {"mutation_scale": 16, "shrinkA": 0, "shrinkB": 0, "lw": 0}
        ax.add_patch(FancyArrowPatch(tail, points[k + 1], arrowstyle="-|>", color=colour, **look))


def _mark(ax: Axes, x: float, y: float, stability: str, ink: str, size: float) -> None:
    look: dict[str, Any] = {"marker": "o", "mew": 1.3, "ls": "none", "zorder": 5}
    fill = {"unstable": "white", "marginal": style.FAINT}.get(stability)
    ax.plot(x, y, color=ink, mfc=fill or ink, ms=size, gid="rest", clip_on=False, **look)
    style.key(ax, f"{stability} rest point", color=style.BLACK, mfc=fill or style.BLACK, **look)


def _rest_points(flats: list[FlatForm], equilibria: RestPoints) -> dict[FlatForm, list[Rest]]:
    if isinstance(equilibria, bool):
        return {flat: _searched_rest_points(flat) for flat in flats} if equilibria else {}
    rests = list(equilibria) if isinstance(equilibria, Sequence) else [equilibria]
    if not all(isinstance(rest, Equilibrium) for rest in rests):
        raise style.PlotError("equilibria is True, False, or what loop.equilibria() returns")
    return {flats[0]: [(rest, rest.stability) for rest in rests]}


def _field(
    flat: FlatForm, plane: Plane, wanted: bool | None
) -> tuple[Array, Array, Array, Array] | None:
    """Return the grid and the velocities that ``streamplot`` takes."""
    if not isinstance(wanted, bool | None):
        raise style.PlotError(f"flow is True, False or None; got a {type(wanted).__name__}")
    if wanted is False or not isinstance(plane, Surface):
        return None
    ticks, velocities = np.linspace(0.005, 0.995, _GRID), np.full((_GRID, _GRID, 2), np.nan)
    try:
        if len(plane.shown) < len(plane.everyone):
            raise NoFlowError("it also depends on the players who are not shown")
        flow = FirstOrderFlow(flat, plane.shown)
        for row, column in np.ndindex(_GRID, _GRID):
            strategies = plane.strategies(ticks[column], ticks[row])
            if strategies.min() > 0:
                parts = np.split(strategies, len(plane.shown))
                velocities[row, column] = flow(parts) @ plane.projection
    except NoFlowError:
        if wanted:
            raise
        return None
    return ticks, ticks, velocities[..., 0], velocities[..., 1]


def _searched_rest_points(flat: FlatForm) -> list[Rest]:
    """Return the rest points that a search finds; none if, say, a source varies in time."""
    if flat.size > _SEARCHED_STATES:
        return []
    try:
        rests = [(rest.state, rest.stability) for rest in rewired(flat).equilibria()]
    except AnalysisError:
        return []
    return [(Trajectory(flat, np.zeros(1), state[None]), verdict) for state, verdict in rests]
