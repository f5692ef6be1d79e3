"""How well a run plays its game, over time: regret and exploitability."""

from __future__ import annotations

from typing import TYPE_CHECKING

from nashloop.interconnect import Run
from nashloop.interconnect.analysis.nash import measured_game

from . import style
from .players import Runs, named_runs, players_in, selected
from .time_series import MOST_PLAYERS, Numbers, draw_decay

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def regret(
    runs: Runs, *, players: Numbers = None, game: str | None = None, ax: Axes | None = None
) -> Axes:
    """Plot each player's regret over time.

    Parameters
    ----------
    runs : Run, list of Run, or dict
        One run, a list, or a dict ``{label: run}``.
    players : int or sequence of int, optional
        The players to show, from 0. By default the first 100.
    game : str, optional
        The name of the `GameMap` block, if there are several.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on. Save them with ``ax.figure.savefig``, or call ``pyplot.show()``.

    Examples
    --------
    >>> from nashloop.library import games, plots, schemes
    >>> run = schemes.exp_rl(games.shapley()).simulate(20, initial={"z": [1, 0, 0, 0, 0, 0]})
    >>> plots.regret(run).get_ylabel()
    'regret'
    """
    curves, title = [], None
    for label, run in named_runs(runs):
        if not isinstance(run, Run):
            raise style.PlotError("regret is plotted for a run from simulate or euler")
        values = run.regret(game=game)
        everyone = players_in(run.flat.network, measured_game(run.flat, game, "regret"))
        shown = list(range(min(len(everyone), MOST_PLAYERS)))
        if players is not None:
            shown = list(selected(players, len(everyone), "player"))
        elif len(shown) < len(everyone):
            title = f"the first {len(shown)} of {len(everyone):,} players"
        curves.append((label, run.t, [(everyone[p].name, values[:, p]) for p in shown]))
    ax = style.axes(ax)
    ax.axhline(0, color=style.FAINT, lw=0.8)
    for k, (label, t, lines) in enumerate(curves):
        for number, (name, values) in enumerate(lines):
            colour = style.colour(k if len(lines) == 1 else number)
            ax.plot(t, values, color=colour, linestyle=style.dashes(k))
            if 1 < len(lines) <= len(style.COLOURS):
                style.key(ax, style.literal(name), color=colour)
        if label:
            colour = style.colour(k) if len(lines) == 1 else style.GREY
            style.key(ax, label, color=colour, linestyle=style.dashes(k))
    ax.set(xlabel="time", ylabel="regret", xmargin=0)
    return style.legend(ax, title)


def exploitability(
    runs: Runs, *, log: bool = False, game: str | None = None, ax: Axes | None = None
) -> Axes:
    """Plot over time the sum of what the players could each gain by deviating.

    Parameters
    ----------
    runs : Run, list of Run, or dict
        One run, a list, or a dict ``{label: run}``.
    log
        Whether the scale is logarithmic; it then shows twelve decades at most.
    game : str, optional
        The name of the `GameMap` block, if there are several.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on. Save them with ``ax.figure.savefig``, or call ``pyplot.show()``.

    Examples
    --------
    >>> from nashloop.library import games, plots, schemes
    >>> run = schemes.exp_d_rl(games.rock_paper_scissors()).simulate(20, initial={"z": [1, 0, 0]})
    >>> plots.exploitability(run, log=True).get_yscale()
    'log'
    """
    lines = [(label, run.t, run.exploitability(game=game)) for label, run in named_runs(runs)]
    ax = style.axes(ax)
    highest = draw_decay(ax, lines, log)
    if not (log and highest > 0):
        ax.set_ylim(0, 1.05 * highest or 1.0)
    ax.set(xlabel="time", ylabel="exploitability", xmargin=0)
    return style.legend(ax)
