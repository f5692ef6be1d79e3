"""The stability map of a sweep."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from nashloop.blocks.core import Array, quoted
from nashloop.interconnect.certification.certify import set_proof
from nashloop.interconnect.certification.search.effort import Effort, EffortName
from nashloop.interconnect.diagram import Diagram
from nashloop.interconnect.simulation import Sweep
from nashloop.interconnect.simulation.progress import Progress

from . import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

# From best to worst. The colours differ in lightness too, so the map survives printing in grey.
_KINDS = {
    "certified": style.BLUE,
    "certified, with assumptions": style.GREEN,
    "converges to a set": style.PURPLE,
    "converges to a set, with assumptions": "#7a3b69",
    "converged": "#a6d5f2",
    "undecided": "#f0f0f0",
    "not judged": "#ffffff",
    "not run": "#8c8c8c",
    "cycling": style.ORANGE,
    "aperiodic": style.RUST,
    "failed": style.BLACK,
}
_MOST_TICKS = 20


def stability_map(
    sweep: Sweep[Diagram],
    *,
    certify: bool = True,
    effort: EffortName = "normal",
    progress: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """Plot a sweep over two parameters: proved to converge, converged without proof, or cycling.

    The first axis runs across and the second up. Further axes may be of initial states, and
    each cell then shows its worst outcome.

    Parameters
    ----------
    sweep
        What ``loop.sweep(...)`` returned.
    certify
        Whether to look for a proof in each cell but those that keep moving, failed or were not run.
        Along a temperature the search goes downwards. From the first cell that is not certified it
        looks only for convergence to the set of rest points, and it stops where that fails too.
    effort
        What each search for a proof may spend, as in ``loop.certify``.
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
    A cell may also be aperiodic, undecided, failed, not judged or not run. The legend says
    "with assumptions" where the proof has some.

    Examples
    --------
    >>> from nashloop.library import games, plots, schemes
    >>> loop = schemes.exp_d_rl(games.rock_paper_scissors(8), temperature=2)
    >>> sweep = loop.sweep({"temperature": [1, 2], "z.gamma": [1, 2]}, t_final=5)
    >>> plots.stability_map(sweep, effort="quick").get_xlabel()
    'temperature'
    """
    from matplotlib.colors import ListedColormap

    if not isinstance(sweep, Sweep):
        raise style.PlotError(
            f"stability_map takes what loop.sweep(...) returns, not {type(sweep).__name__}"
        )
    Effort.named(effort)
    shown = _two_axes(sweep)
    others = tuple(k for k in range(len(sweep.shape)) if k not in shown)
    kinds = list(_KINDS)
    # A cell's code is the place in `_KINDS` of its worst outcome.
    codes = np.vectorize(kinds.index)(sweep.outcome).max(axis=others)
    ax = style.axes(ax, (7.0, 4.2))
    if certify:
        open_cases = codes <= kinds.index("not judged")
        for cell, kind in _certified(sweep, shown, open_cases, effort, progress).items():
            codes[cell] = kinds.index(kind)
    named_values = list(sweep.axes.items())
    across, columns = _scale(ax, ax.xaxis, *named_values[shown[0]])
    up, rows = _scale(ax, ax.yaxis, *named_values[shown[1]])
    palette, cells = ListedColormap(list(_KINDS.values())), codes[np.ix_(columns, rows)].T
    ax.pcolormesh(across, up, cells, cmap=palette, vmin=-0.5, vmax=len(kinds) - 0.5)
    for code in np.unique(codes):
        name = kinds[code]
        if certify and name == "converged":
            name = "converged without proof"
        look: dict[str, Any] = {"marker": "s", "ms": 10, "mec": style.GREY, "mew": 0.5}
        style.key(ax, name, color=_KINDS[kinds[code]], linestyle="none", **look)
    ax.spines[:].set_visible(True)
    return style.legend(ax, loc="upper right")


def _two_axes(sweep: Sweep[Diagram]) -> list[int]:
    """Return the axes to show: the only two, or else the two that vary, initial states aside."""
    every = list(range(len(sweep.shape)))
    varying = [k for k in every if sweep.shape[k] > 1]
    for chosen in (every, varying, [k for k in varying if sweep.grid_axes[k].kind != "initial"]):
        if len(chosen) == 2:
            return chosen
    raise style.PlotError(
        "a stability map needs a sweep over two axes, apart from initial states; "
        f"this one has {quoted(sweep.axes)}"
    )


def _certified(
    sweep: Sweep[Diagram],
    shown: list[int],
    wanted: NDArray[np.bool_],
    effort: EffortName,
    progress: bool,
) -> dict[tuple[int, ...], str]:
    """Return the kind of each wanted cell that has a proof, found for that cell's own diagram."""
    axes, proved = [sweep.grid_axes[k] for k in shown], {}
    cells = [tuple(cell) for cell in np.argwhere(wanted).tolist()]
    temperature_axes = [
        k
        for k, axis in enumerate(axes)
        if axis.parameter == "temperature" and _numeric(axis.labels)
    ]
    if temperature_axes:
        cells.sort(key=lambda cell: -axes[temperature_axes[0]].labels[cell[temperature_axes[0]]])
    verdicts: dict[tuple[int, ...], str | None] = {}
    # A line is the cells that differ only in temperature. This holds the verdict on its last one.
    last_on_line: dict[int, str | None] = {}
    with Progress("certifying", len(cells), "{n_fmt}/{total_fmt}", shown=progress) as bar:
        for done, cell in enumerate(cells):
            line = cell[1 - temperature_axes[0]] if temperature_axes else None
            warmer = "certified" if line is None else last_on_line.get(line, "certified")
            if warmer is None:
                continue
            index = _diagram_index(sweep, shown, cell)
            if index not in verdicts:
                verdicts[index] = _verdict(sweep.diagram(index), effort, "certified" in warmer)
            if verdict := verdicts[index]:
                proved[cell] = verdict
            if line is not None:
                last_on_line[line] = verdict
            bar.reach(done + 1)
    return proved


def _diagram_index(
    sweep: Sweep[Diagram], shown: list[int], cell: tuple[int, ...]
) -> tuple[int, ...]:
    """Return the sweep's index of a cell's diagram, which is the same at every initial state."""
    index = [0] * len(sweep.shape)
    for axis, place in zip(shown, cell, strict=True):
        if sweep.grid_axes[axis].kind != "initial":
            index[axis] = place
    return tuple(index)


def _verdict(loop: Diagram, effort: EffortName, one_point: bool) -> str | None:
    """Return the kind of proof found; without ``one_point``, look only for one of a set."""
    if one_point:
        report = loop.certify(refute=False, effort=effort, progress=False)
    else:
        report = set_proof(loop, Effort.named(effort))
    if not report.converges:
        return None
    kind = "certified" if report.certified else "converges to a set"
    return f"{kind}, with assumptions" if report.assumptions else kind


def _numeric(labels: NDArray[Any]) -> bool:
    """Whether the labels can stand on a number line."""
    numbers = labels.dtype.kind in "iuf" and np.isfinite(labels).all()
    return bool(numbers and 1 < len(np.unique(labels)) == len(labels))


def _scale(ax: Axes, axis: Axis, name: str, labels: NDArray[Any]) -> tuple[Array, NDArray[Any]]:
    """Set up one axis, and return the cells' edges and the order of the sweep's values on it."""
    axis.set_label_text(style.literal(name))
    if not _numeric(labels):
        order, step = np.arange(len(labels)), math.ceil(len(labels) / _MOST_TICKS)
        texts = [style.literal(label) for label in labels[::step]]
        slanted = axis is ax.xaxis and sum(map(len, texts)) > 40
        look: dict[str, Any] = {"rotation": 35, "ha": "right"} if slanted else {}
        axis.set_ticks(order[::step], texts, **look)
        return np.linspace(-0.5, len(labels) - 0.5, len(labels) + 1), order
    order = np.argsort(labels)
    values = labels[order].astype(float)
    log = values[0] > 0 and values[-1] > 8 * values[0] and _uneven(np.log(values)) < _uneven(values)
    if log:
        set_scale = ax.set_xscale if axis is ax.xaxis else ax.set_yscale
        set_scale("log")
        values = np.log(values)
    padded = np.pad(values, 1, mode="reflect", reflect_type="odd")
    edges = (padded[:-1] + padded[1:]) / 2
    return np.exp(edges) if log else edges, order


def _uneven(values: Array) -> float:
    """Return the widest gap between neighbours over the narrowest."""
    return float(np.diff(values).max() / np.diff(values).min())
