"""Signals over time: of runs, of sampled play, and a proof's Lyapunov function."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from nashloop.blocks.core import Array, real_number
from nashloop.interconnect.certification import Report
from nashloop.interconnect.model import FlatForm
from nashloop.interconnect.play import Play

from . import style
from .players import (
    CachedSignals,
    Player,
    Runs,
    Signals,
    choosers,
    label_strategies,
    learners,
    named_runs,
    players_in,
    selected,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes


Numbers = int | Sequence[int] | None

MOST_PLAYERS = 100
"""How many players a plot shows by default."""
_RESOLVED = 1e-12  # below this share of the largest value, there is only the solver's error


def strategies(
    runs: Runs, *, players: Numbers = None, actions: Numbers = None, ax: Axes | None = None
) -> Axes:
    """Plot the probability of each action over time; with boxes or masses, its amount.

    Parameters
    ----------
    runs : Run, list of Run, or dict
        One run, a list, or a dict ``{label: run}``; runs get different dashes.
    players : int or sequence of int, optional
        The players to show, from 0. By default the first 100.
    actions : int or sequence of int, optional
        The actions to show, from 0. By default all.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on. Save them with ``ax.figure.savefig``, or call ``pyplot.show()``.

    Examples
    --------
    >>> from nashloop.library import games, plots, schemes
    >>> loop = schemes.exp_d_rl(games.rock_paper_scissors(8), temperature=2)
    >>> run = loop.simulate(10, initial={"z": [3, 0, 0]})
    >>> ax = plots.strategies(run)
    >>> [text.get_text() for text in ax.get_legend().get_texts()]
    ['rock', 'paper', 'scissors']
    >>> ax.figure.savefig("strategies.svg")
    """
    ax = _over_time(runs, learners, players, actions, ax)
    label_strategies(ax, [run.flat for _, run in named_runs(runs)])
    return ax


def scores(
    runs: Runs, *, players: Numbers = None, actions: Numbers = None, ax: Axes | None = None
) -> Axes:
    """Plot the scores that the choice maps read, over time.

    Parameters
    ----------
    runs : Run, list of Run, or dict
        One run, a list, or a dict ``{label: run}``; runs get different dashes.
    players : int or sequence of int, optional
        The players to show, from 0. By default the first 100.
    actions : int or sequence of int, optional
        The actions to show, from 0. By default all.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on. Save them with ``ax.figure.savefig``, or call ``pyplot.show()``.

    Notes
    -----
    Population dynamics have no choice map, and so no scores to plot.

    Examples
    --------
    >>> from nashloop.library import games, plots, schemes
    >>> loop = schemes.exp_d_rl(games.rock_paper_scissors(8), temperature=2)
    >>> run = loop.simulate(10, initial={"z": [3, 0, 0]})
    >>> plots.scores(run, actions=[0, 1]).get_ylabel()
    'score'
    """

    def scored(flat: FlatForm) -> list[Player]:
        with_scores = [player for player in choosers(flat) if player.node.starting_choice]
        if not with_scores:
            raise style.PlotError(
                "only a choice map reads scores; population dynamics have no scores, "
                "so plot strategies(run)"
            )
        return with_scores

    ax = _over_time(runs, scored, players, actions, ax, inputs=True)
    ax.set_ylabel("score")
    return ax


def signal(
    runs: Runs,
    name: str,
    *,
    players: Numbers = None,
    actions: Numbers = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the output of any block over time.

    Parameters
    ----------
    runs : Run, list of Run, or dict
        One run, a list, or a dict ``{label: run}``; runs get different dashes.
    name : str
        The block, such as ``"u"``, or ``"ann.z"`` inside a subsystem.
    players : int or sequence of int, optional
        The players to show, from 0. By default the first 100.
    actions : int or sequence of int, optional
        The actions to show, from 0. By default all.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on. Save them with ``ax.figure.savefig``, or call ``pyplot.show()``.

    Examples
    --------
    >>> from nashloop.library import games, plots, schemes
    >>> loop = schemes.exp_d_rl(games.rock_paper_scissors(8), temperature=2)
    >>> run = loop.simulate(10, initial={"z": [3, 0, 0]})
    >>> plots.signal(run, "u").get_ylabel()
    'u'
    """
    ax = _over_time(runs, lambda flat: players_in(flat.network, name), players, actions, ax)
    ax.set_ylabel(style.literal(name))
    return ax


def spread(
    play: Play,
    *,
    players: Numbers = None,
    actions: Numbers = None,
    share: float = 0.9,
    ax: Axes | None = None,
) -> Axes:
    """Plot the strategies of sampled replicas around those of the ODE from the same start.

    Parameters
    ----------
    play
        What ``loop.play(...)`` returned.
    players, actions
        The numbers of those to show, from 0. By default all, but of two actions only the first.
    share
        The band holds this central share of the replicas at each time.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on. Save them with ``ax.figure.savefig``, or call ``pyplot.show()``.

    Examples
    --------
    >>> from nashloop.library import games, plots, schemes
    >>> loop = schemes.exp_d_rl(games.rock_paper_scissors(8), temperature=2)
    >>> play = loop.play(100, step=0.05, replicas=20, seed=0)
    >>> plots.spread(play, actions=0).get_ylabel()
    'probability'
    """
    if not isinstance(play, Play):
        raise style.PlotError(
            f"spread takes what loop.play(...) returns, not {type(play).__name__}"
        )
    if not 0 < (share := real_number(share, "share")) <= 1:
        raise style.PlotError(
            f"share is a fraction above 0 and at most 1, such as 0.9; got {share:g}"
        )
    shown, note = curves(learners(play.flat), players, actions, brief=True)
    sampled, exact = CachedSignals(play), CachedSignals(play.mean_field())
    ax = style.axes(ax)
    for curve in shown:
        values = curve.of(sampled)
        low, median, high = np.quantile(values, [(1 - share) / 2, 0.5, (1 + share) / 2], axis=0)
        ax.fill_between(play.t, low, high, color=curve.colour, alpha=0.22, lw=0)
        ax.plot(play.t, np.transpose([low, high]), color=curve.colour, lw=0.4, alpha=0.6)
        ax.plot(play.t, median, color=curve.colour, lw=0.7)
        ode = curve.of(exact)
        ax.plot(play.t, ode, color=curve.colour, lw=1.8, linestyle=style.DASHES[1], zorder=3)
        if curve.label:
            style.key(ax, curve.label, color=curve.colour)
    style.key(ax, "ODE", color=style.GREY, lw=1.8, linestyle=style.DASHES[1])
    style.key(ax, "median" if play.replicas > 1 else "sampled play", color=style.GREY, lw=0.7)
    if play.replicas > 1:
        band = f"central {100 * share:g}% of {play.replicas:,} replicas"
        style.key(ax, band, color=style.GREY, alpha=0.22, lw=8, solid_capstyle="butt")
    ax.set(xlabel="time (the sum of the steps)", ylabel="probability", xmargin=0)
    return style.legend(ax, note or None)


def lyapunov(report: Report, runs: Runs, *, log: bool = True, ax: Axes | None = None) -> Axes:
    """Plot the Lyapunov function of a proof along runs of the certified diagram.

    Parameters
    ----------
    report
        What ``loop.certify()`` returned.
    runs
        A run, or a list or a dict {label: run} of them.
    log
        Whether the scale is logarithmic; it then shows twelve decades at most.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on. Save them with ``ax.figure.savefig``, or call ``pyplot.show()``.

    Raises
    ------
    NashloopError
        If the report holds no proof.

    Examples
    --------
    >>> from nashloop.library import games, plots, schemes
    >>> loop = schemes.exp_d_rl(games.rock_paper_scissors(8), temperature=2)
    >>> run = loop.simulate(10, initial={"z": [3, 0, 0]})
    >>> plots.lyapunov(loop.certify(), run).get_yscale()
    'log'
    """
    if not isinstance(report, Report):
        raise style.PlotError(
            f"lyapunov takes loop.certify() first and then the run; got a {type(report).__name__}"
        )
    lines = [(label, run.t, report.lyapunov(run)) for label, run in named_runs(runs)]
    ax = style.axes(ax)
    draw_decay(ax, lines, log)
    ax.set(xlabel="time", ylabel="Lyapunov function $V$", xmargin=0)
    return style.legend(ax)


def draw_decay(ax: Axes, lines: list[tuple[str, Array, Array]], log: bool) -> float:
    """Draw each (label, times, values), and return the highest value of any line on the axes.

    With ``log`` the scale is logarithmic, unless no value is positive.
    """
    for label, t, values in lines:
        ax.plot(t, values, color=style.colour(len(ax.lines)), label=label)
    drawn = np.concatenate([np.asarray(line.get_ydata(), dtype=float) for line in ax.lines])
    if log and drawn.max() > 0:
        ax.set_yscale("log")
        ax.set_ylim(max(drawn.min() / 2, _RESOLVED * drawn.max()), 2 * drawn.max())
    return float(drawn.max())


@dataclass(frozen=True)
class Curve:
    """One action of one player, with its colour and its label in the legend."""

    player: Player
    action: int
    colour: str
    label: str

    def of(self, result: Signals) -> Array:
        return self.player.output(result)[..., self.action]


def curves(
    everyone: list[Player], players: Numbers, actions: Numbers, *, brief: bool = False
) -> tuple[list[Curve], str]:
    """Return the curves to draw, and a note if some players were left out.

    While there are enough colours each curve has its own; after that, each action number has.
    ``brief`` leaves out the second of two actions by default, as it mirrors the first.
    """
    shown = everyone[:MOST_PLAYERS]
    if players is not None:
        shown = [everyone[p] for p in selected(players, len(everyone), "player")]
    most = max(len(player.actions) for player in shown)
    wanted: Sequence[int] = range(1 if brief and most == 2 else most)
    if actions is not None:
        wanted = selected(actions, most, "action")
    pairs = [(player, i) for player in shown for i in wanted if i < len(player.actions)]
    colour_each = len(pairs) <= len(style.COLOURS)
    same_names = len({player.actions for player in shown}) == 1
    chosen = []
    for k, (player, i) in enumerate(pairs):
        label = player.action_label(i)
        if colour_each:
            if len(everyone) > 1:
                label = f"{style.literal(player.name)}: {label}"
        elif len(wanted) > len(style.COLOURS):
            label = ""  # colours repeat, so a legend would mislead
        elif not same_names:
            label = f"action {i}"
        chosen.append(Curve(player, i, style.colour(k if colour_each else wanted.index(i)), label))
    if players is None and len(shown) < len(everyone):
        return chosen, f"the first {len(shown)} of {len(everyone):,} players"
    return chosen, ""


def _over_time(
    runs: Runs,
    find: Callable[[FlatForm], list[Player]],
    players: Numbers,
    actions: Numbers,
    ax: Axes | None,
    *,
    inputs: bool = False,
) -> Axes:
    """Draw the outputs, or the ``inputs``, of the players that ``find`` returns.

    As a rule colours tell actions apart, and dashes runs. But with one curve a run, colours tell
    the runs apart too; and in one run with too many curves, dashes tell a few players apart.
    """
    named = named_runs(runs)
    plans = [curves(find(run.flat), players, actions) for _, run in named]
    ax = style.axes(ax)
    for k, ((label, run), (shown, _)) in enumerate(zip(named, plans, strict=True)):
        signals, dashes = CachedSignals(run), style.dashes(k)
        look: dict[str, Any] = {"lw": 1.5 if len(shown) <= 20 else 0.6, "linestyle": dashes}
        owners = list({id(curve.player): curve.player for curve in shown}.values())
        dashes_by_player = (
            len(named) == 1 and len(shown) > len(style.COLOURS) and 1 < len(owners) <= 4
        )
        colour_by_run = len(named) > 1 and len(shown) == 1
        for curve in shown:
            player, colour = curve.player, style.colour(k) if colour_by_run else curve.colour
            values = player.input(signals, run.flat.network) if inputs else player.output(signals)
            if dashes_by_player:
                look["linestyle"] = style.DASHES[[id(p) for p in owners].index(id(player))]
            ax.plot(run.t, values[:, curve.action], color=colour, **look)
            if curve.label and not colour_by_run:
                style.key(ax, curve.label, color=curve.colour)
        if dashes_by_player:
            for player, pattern in zip(owners, style.DASHES, strict=False):
                style.key(ax, style.literal(player.name), color=style.GREY, linestyle=pattern)
        if label:
            style.key(ax, label, color=colour if colour_by_run else style.GREY, linestyle=dashes)
    ax.set(xlabel="time", xmargin=0)
    title = shown[0].label if colour_by_run else plans[0][1] or None
    sample = min(max(2, 0.6 * len(named)), 8)  # long enough to show a whole pattern of dashes
    return style.legend(ax, title, sample=sample)
