"""The bifurcation diagram.

A *curve* is one action of one player. The *variants* are the diagram at evenly spread values of the
parameter, by value. A *look* is keywords for Matplotlib.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from decimal import ROUND_CEILING, Context
from itertools import groupby, pairwise
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from nashloop.blocks.core.arrays import Array
from nashloop.blocks.core.contract import Block
from nashloop.blocks.core.errors import SimulationError
from nashloop.interconnect import Diagram
from nashloop.interconnect.analysis import AnalysisError, Branch, Equilibrium, Trajectory
from nashloop.interconnect.analysis.side_branches import Branches, distances
from nashloop.interconnect.certification import Report
from nashloop.interconnect.certification.certify import set_proof
from nashloop.interconnect.certification.search.effort import Effort, EffortName
from nashloop.interconnect.certification.search.threshold import Threshold, temperature_threshold
from nashloop.interconnect.model import FlatForm
from nashloop.interconnect.model.parameters import TEMPERATURE, Parameter, without_schedules
from nashloop.interconnect.model.wiring import snapshot
from nashloop.interconnect.simulation.progress import Progress

from . import style
from .players import CachedSignals, label_strategies, learners
from .time_series import Curve, Numbers, curves

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SAMPLES = 36  # values of the parameter at which to certify and explore
_EXPLORED_STATES = 200  # the largest diagram to explore
_PERIODS = 40  # the length of a first run towards a cycle
_ATTEMPTS = 6  # runs, each longer than the last, while the outcome is undecided
_DASHES = dict(zip(("stable", "unstable", "marginal"), style.DASHES, strict=False))
_CYCLE: dict[str, Any] = {"marker": "o", "ms": 3.5, "mfc": "none", "mew": 0.8, "ls": "none"}
_PROVED: dict[str, Any] = {"color": style.SKY, "alpha": 0.3, "lw": 0, "zorder": 0}
_TRIED = _PROVED | {"alpha": 0.13}
_SET = _TRIED | {"color": style.PURPLE}
_LONE_STABLE: dict[str, Any] = {"marker": ".", "ms": 5, "ls": "none"}
_LONE_UNSTABLE: dict[str, Any] = {"marker": "x", "ms": 3.5, "mew": 0.8, "ls": "none"}
_MARKERS = "Ds^vPX"
_SAME_CURVE = 4e-3  # a distance, as a share of the axes

Motion: TypeAlias = tuple[str, list[tuple[float, float]]]
"""What a run that keeps moving does, and the extremes of each curve; empty if there is none."""


def bifurcation(
    loop: Diagram,
    parameter: str = "temperature",
    start: float | None = None,
    stop: float | None = None,
    *,
    block: Callable[[float], Block] | None = None,
    players: Numbers = None,
    actions: Numbers = None,
    explore: bool = True,
    effort: EffortName = "normal",
    progress: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """Plot the rest point's strategies against a parameter, with the certified range shaded.

    Parameters
    ----------
    loop
        A closed diagram.
    parameter, start, stop, block
        As in ``loop.branch``: ``"temperature"``, ``"step"``, ``"z.gamma"`` or
        ``"x.temperature[0]"``. Only the first has a default range, which holds the diagram's own,
        critical and certified values.
    players, actions
        The numbers of those to show, from 0. By default all, but of two actions only the first.
    explore
        Whether to search at 36 values for other rest points, whose branches are then followed
        through their folds, and for the extremes of simulated cycles. The search may miss a
        branch, and is left out for more than 200 states. Rest points that cannot be followed, as
        along a kink of Smith's protocol, are marked one by one.
    effort
        What the search for proofs may spend, as in ``loop.certify``.
    progress
        Whether a long search shows a progress bar.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on. Save them with ``ax.figure.savefig``, or call ``pyplot.show()``.

    Notes
    -----
    For the common temperature of the choice maps, the shading is the range of
    ``loop.certified_temperature()``. The part of it that was checked only at points is paler, and
    the legend says "certified where tried". So it does for any other parameter, which is certified
    at 36 values: the shading joins neighbours that both have a proof, but the values between them
    are not proved. Where only convergence to the set of rest points is proved, the shading is
    pink, and is made in that way too. The legend adds "with assumptions" if the proof has some.

    Examples
    --------
    >>> from nashloop.library import games, plots, schemes
    >>> loop = schemes.exp_d_rl(games.rock_paper_scissors(8), temperature=2)
    >>> ax = plots.bifurcation(loop, start=2, stop=1, explore=False, effort="quick")
    >>> "Hopf at 1.167" in [text.get_text() for text in ax.get_legend().get_texts()]
    True
    """
    if not isinstance(loop, Diagram):
        raise style.PlotError(f"bifurcation takes a Diagram, not {type(loop).__name__}")
    Effort.named(effort)
    shown, note = curves(learners(loop.flatten()), players, actions, brief=True)
    along_temperature = parameter == TEMPERATURE and not block
    proved, threshold, whole_range = None, None, False
    if along_temperature:
        loop = without_schedules(loop)
        common = Parameter.named(loop, TEMPERATURE, style.PlotError)
        # Only the choice maps' common temperature has a proof for a whole range.
        whole_range = bool(loop.flatten().network.nodes[common.blocks[0]].choice)
        if whole_range:
            proved = temperature_threshold(snapshot(loop), effort, progress)
            threshold = proved.lowest if proved else None
        if start is None or stop is None:
            start, stop = _temperatures(loop, common, threshold, start, stop)
    branches = Branches(loop, parameter, start, stop, block)
    low, high = sorted([float(start or 0), float(stop or 0)])
    log = low > 0 and high > 12 * low
    spaced = np.geomspace if log else np.linspace
    middles = spaced(low, high, 2 * _SAMPLES + 1)[1::2].tolist()
    variants = {value: _varied(loop, parameter, value, block) for value in middles}
    if whole_range:
        unproved = [value for value in variants if threshold is None or value <= threshold]
        reports = _set_proofs_below(loop, threshold, list(variants), low, high, effort)
    else:
        reports = _certify_each(variants, effort, progress)
        unproved = [value for value, report in reports.items() if not report.certified]
    shown = _merged(shown, branches.principal)
    motions = {}
    if explore and loop.flatten().size <= _EXPLORED_STATES:
        motions = _explore_each(branches, {v: variants[v] for v in unproved}, shown, progress)

    ax = style.axes(ax)
    all_branches = [branches.principal, *branches.sides]
    _draw_branches(ax, all_branches, shown, log)
    _mark_bifurcations(ax, all_branches, shown)
    _mark_extremes(ax, motions, shown)
    _shade_between(ax, reports)
    if proved and proved.lowest < high:
        hottest = _varied(loop, parameter, high, None)
        report = hottest.certify(refute=False, effort=effort, progress=False)
        _shade_temperatures(ax, proved, low, high, _assumptions_note(report))
    _scale_parameter_axis(ax, low, high, log)
    ax.set_xlabel(r"temperature $\varepsilon$" if along_temperature else style.literal(parameter))
    label_strategies(ax, [loop.flatten()])
    return style.legend(ax, note or None)


def _certify_each(
    variants: dict[float, Diagram], effort: EffortName, progress: bool
) -> dict[float, Report]:
    reports = {}
    with Progress("certifying", _SAMPLES, "{n_fmt}/{total_fmt}", shown=progress) as bar:
        for value, variant in variants.items():
            reports[value] = variant.certify(refute=False, effort=effort, progress=False)
            bar.advance()
    return reports


def _set_proofs_below(
    loop: Diagram,
    threshold: float | None,
    rising: list[float],
    low: float,
    high: float,
    effort: EffortName,
) -> dict[float, Report]:
    """Try to prove convergence to a set, from the certified temperature down to a first failure."""
    top = high if threshold is None else min(high, threshold)
    if top <= low:
        return {}
    reports = {}
    for value in [top, *(value for value in reversed(rising) if value < top), low]:
        reports[value] = set_proof(_varied(loop, TEMPERATURE, value, None), Effort.named(effort))
        if not reports[value].converges:
            break
    return reports


def _scale_parameter_axis(ax: Axes, low: float, high: float, log: bool) -> None:
    from matplotlib.ticker import LogLocator, NullFormatter

    ax.set(xscale="log" if log else "linear", xlim=(low, high))
    if log and high < 1000 * low:  # powers of ten alone would label too little
        ax.xaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), minor_formatter=NullFormatter())
        ax.xaxis.set_major_formatter("{x:g}")


def _mark_extremes(ax: Axes, motions: dict[float, Motion], shown: list[Curve]) -> None:
    for value, (name, extremes) in motions.items():
        for curve, heights in zip(shown, extremes, strict=False):
            ax.plot([value] * 2, heights, color=curve.colour, gid="cycle", **_CYCLE)
        if name:
            style.key(ax, f"extremes of {name}", color=style.GREY, **_CYCLE)


def _shade_between(ax: Axes, reports: dict[float, Report]) -> None:
    """Shade only between two proved values: beside the last one the loop may already cycle."""
    for (start, first), (stop, second) in pairwise(sorted(reports.items())):
        if first.converges and second.converges:
            one_point = first.certified and second.certified
            label = f"{'certified' if one_point else 'converges to a set'} where tried"
            note = _assumptions_note(first) or _assumptions_note(second)
            ax.axvspan(start, stop, label=label + note, **(_TRIED if one_point else _SET))


def _shade_temperatures(ax: Axes, proved: Threshold, low: float, high: float, note: str) -> None:
    """Shade the certified temperatures; each label's bound is rounded up, so that it holds."""
    for words, lowest, highest, look in (
        ("certified", proved.everywhere, high, _PROVED),
        ("certified where tried", proved.lowest, min(proved.everywhere, high), _TRIED),
    ):
        if max(lowest, low) < highest:
            bound = Context(prec=4, rounding=ROUND_CEILING).create_decimal(f"{lowest:.6g}")
            label = rf"{words}: $\varepsilon$ > {float(bound):g}{note}"
            ax.axvspan(max(lowest, low), highest, label=label, **look)


def _assumptions_note(report: Report) -> str:
    return ",\nwith assumptions" if report.assumptions else ""


def _temperatures(
    loop: Diagram,
    common: Parameter,
    threshold: float | None,
    start: float | None,
    stop: float | None,
) -> tuple[float, float]:
    """Fill in the range, so that it holds the diagram's, the critical and the certified values."""
    present = [float(np.max(value)) for value in common.values(loop)]
    # A threshold that is zero but for rounding must not stretch the axis.
    marks = [threshold if threshold and threshold > 1e-8 * min(present) else None]
    with suppress(AnalysisError):
        marks.append(loop.critical_temperature())
    landmarks = [mark for mark in marks if mark]
    lowest = min(min(landmarks) / 4, *present) if landmarks else min(present) / 100
    if start is None:
        start = max(1.5 * max(landmarks, default=0), 1.1 * max(present), 2 * (stop or 0))
    if stop is None:
        stop = min(lowest, start / 2)
    return start, stop


def _varied(
    loop: Diagram, parameter: str, value: float, block: Callable[[float], Block] | None
) -> Diagram:
    if block:
        return loop.replace(parameter, block(value))
    return Parameter.named(loop, parameter).applied(loop, value)


def _merged(shown: list[Curve], branch: Branch) -> list[Curve]:
    """Give curves that coincide, as in a symmetric game, one colour and one label."""
    if len(shown) > len(style.COLOURS):
        return shown
    heights, merged = [curve.of(branch) for curve in shown], []
    for curve, height in zip(shown, heights, strict=True):
        alike = [
            c for c, h in zip(shown, heights, strict=True) if np.allclose(h, height, atol=1e-6)
        ]
        merged.append(
            replace(curve, colour=alike[0].colour, label="\n".join(c.label for c in alike))
        )
    return merged


def _draw_branches(ax: Axes, branches: list[Branch], shown: list[Curve], log: bool) -> None:
    """Draw each stretch once: symmetric ones coincide, and their dashes would fill each other."""
    scale = np.log if log else np.asarray
    width = np.ptp(scale(np.concatenate([branch.values for branch in branches]))) or 1.0
    drawn: dict[tuple[str, str], list[Array]] = {}
    for branch in branches:
        signals, gid = CachedSignals(branch), "principal" if branch is branches[0] else "side"
        # A bifurcation's own row is marginal, so a step takes after its other end.
        kinds = [a if b == "marginal" else b for a, b in pairwise(branch.stability)]
        for curve in shown:
            heights = curve.of(signals)
            places = np.column_stack([scale(branch.values) / width, heights])
            if not kinds:  # it could not be followed
                stable = bool(branch.stable[0])
                lone = _LONE_STABLE if stable else _LONE_UNSTABLE
                ax.plot(branch.values, heights, color=curve.colour, gid=gid, **lone)
                name = "other rest point, " + ("stable" if stable else "not stable")
                style.key(ax, name, color=style.GREY, **lone)
            for kind, steps in groupby(range(len(kinds)), key=kinds.__getitem__):
                rows, look = [*steps], {"ls": _DASHES[kind], "gid": gid}
                piece = slice(rows[0], rows[-1] + 2)
                if _is_new(places[piece], drawn.get((curve.colour, kind), [])):
                    ax.plot(branch.values[piece], heights[piece], color=curve.colour, **look)
                    drawn.setdefault((curve.colour, kind), []).append(places[piece])
    for curve in shown:
        if curve.label:
            style.key(ax, curve.label, color=curve.colour)
    for verdict in dict.fromkeys(kind for _, kind in drawn):
        style.key(ax, verdict, color=style.GREY, linestyle=_DASHES[verdict])
    if branches[0].cut_short:
        lost = branches[0].values[-1]
        ax.axvline(lost, color=style.GREY, ls=":", label="the branch was lost here")


def _is_new(piece: Array, drawn: list[Array]) -> bool:
    """Whether some point of a stretch lies on none of those already drawn."""
    gaps = [distances(piece, earlier) for earlier in drawn]
    return not gaps or bool(np.min(gaps, axis=0).max() > _SAME_CURVE)


def _mark_bifurcations(ax: Axes, branches: list[Branch], shown: list[Curve]) -> None:
    """Give those of one kind at one value, as in a symmetric game, one marker and one entry."""
    labels: list[str] = []
    for point in (point for branch in branches for point in branch.bifurcations):
        label = f"{point.kind} at {point.value:.4g}"
        if label not in labels:
            labels.append(label)
        number, heights = labels.index(label), np.array([curve.of(point) for curve in shown])
        named = number < len(_MARKERS)
        look: dict[str, Any] = {"ms": 5, "color": style.BLACK, "ls": "none", "zorder": 4}
        look |= {"marker": _MARKERS[number], "label": label} if named else {"marker": "."}
        ax.plot(np.full(len(shown), point.value), heights, gid="bifurcation", **look)


def _explore_each(
    branches: Branches, variants: dict[float, Diagram], shown: list[Curve], progress: bool
) -> dict[float, Motion]:
    """Explore at each value; hardest at the first and last, where most branches pass."""
    motions = {}
    with Progress("exploring", len(variants), "{n_fmt}/{total_fmt}", shown=progress) as bar:
        for k, (value, variant) in enumerate(variants.items()):
            tries = 60 if k in (0, len(variants) - 1) else 8
            with suppress(AnalysisError, SimulationError):  # nothing found there to add
                motions[value] = _explore(branches, value, variant, shown, tries, seed=k)
            bar.advance()
    return motions


def _explore(
    branches: Branches, value: float, loop: Diagram, shown: list[Curve], tries: int, seed: int
) -> Motion:
    """Add the branches through the rest points at one value; return any motion's extremes there."""
    rests = loop.equilibria(tries=tries, seed=seed)
    for rest in rests:
        branches.add(value, rest.state)
    moving = _motion(loop, rests[0]) if rests[0].unstable else None
    if moving is None:
        return "", []
    run, name = moving
    signals = CachedSignals(run)
    last_halves = [curve.of(signals)[len(run.t) // 2 :] for curve in shown]
    return name, [(heights.min(), heights.max()) for heights in last_halves]


def _motion(loop: Diagram, rest: Equilibrium) -> tuple[Trajectory, str] | None:
    """Return a run from beside an unstable rest point, if it keeps moving, and what it does."""
    rates = np.abs(rest.eigenvalues - 1) / loop.dt if loop.dt else np.abs(rest.eigenvalues)
    rng = np.random.default_rng(0)
    # A frequency between the leading mode's and the slowest one's.
    slow = np.sqrt(rates[0] * rates[rates > 1e-9 * rates[0]].min())
    # The nudge is sized by the scores' differences, unless they are all equal but for rounding.
    size = np.ptp(rest.state) if not np.allclose(rest.state, rest.state[0]) else 1.0
    state = rest.state + 0.01 * size * rng.standard_normal(len(rest.state))
    for attempt in range(_ATTEMPTS):
        times = np.linspace(0, 2 * np.pi * _PERIODS * 1.5**attempt / slow, 4000)
        _restore_shares(rest.flat, state)
        initial = {name: state[span] for name, span in rest.flat.states.items()}
        kept = None if loop.dt else times
        run = loop.simulate(times[-1], initial=initial, t_eval=kept, progress=False)
        kind = run.outcome().kind
        if kind == "converged":
            return None
        if kind != "undecided":
            return run, "a cycle" if kind == "cycling" else "aperiodic motion"
        state = run.states[-1].copy()
    return None


def _restore_shares(flat: FlatForm, state: Array) -> None:
    """Put the shares of populations, and beliefs, back on their simplices, in place."""
    for node in flat.network.nodes.values():
        if shares := node.population:
            state[node.states][: shares.size] = shares.on_simplex(state[node.states])
        elif node.holds_beliefs:
            by_player = np.split(np.abs(state[node.states]), np.cumsum(node.layout)[:-1])
            state[node.states] = np.concatenate([belief / belief.sum() for belief in by_player])
