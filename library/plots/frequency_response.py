"""The real part of a filter's frequency response.

A certificate's *witness* is a frequency, or a pole, that shows the filter not to be passive.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.linalg import block_diag, eigvals

from nashloop.blocks import LTI
from nashloop.blocks.core import Array, caption_number, complex_number

from . import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NARROW = 0.05  # a dip of less relative width gets a magnified inset


def real_part(systems: Any, *, ax: Axes | None = None) -> Axes:
    """Plot Re H(jω), and mark where a filter fails to be passive.

    The verdict comes from the filter's certificate, not from the curve, so a dip of any width is
    found. For a MIMO system the curve is the least eigenvalue of the Hermitian part. A
    discrete system is read on the unit circle, at exp(jω·dt), up to ω = π/dt.

    Parameters
    ----------
    systems
        A python-control system or an ``LTI`` block, or a dict {label: system} of them.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on. Save them with ``ax.figure.savefig``, or call ``pyplot.show()``.

    Examples
    --------
    >>> from nashloop.library import filters, plots
    >>> ax = plots.real_part({"high-pass": filters.high_pass(), "negated": -filters.high_pass()})
    >>> print(ax.get_legend().get_texts()[1].get_text())
    negated: not passive...
    """
    named = systems if isinstance(systems, Mapping) else {"": systems}
    blocks = [(label, LTI(getattr(h, "system", h))) for label, h in named.items()]
    if not blocks:
        raise style.PlotError("real_part takes a system, or a dict with at least one")
    for _, block in blocks:
        outputs, inputs = block.D.shape
        if outputs != inputs:
            raise style.PlotError(
                f"passivity needs as many outputs as inputs; the system has {outputs} and {inputs}"
            )
    corners = np.concatenate([_corners(block) for _, block in blocks])
    low, high = (corners.min() / 100, corners.max() * 100) if len(corners) else (0.01, 100.0)
    if all(block.discrete_dt for _, block in blocks):
        high = max(_highest(block) for _, block in blocks)
        low = min(low, high / 100)
    ax = style.axes(ax)
    ax.axhline(0, color=style.GREY, lw=0.8)
    for k, (label, block) in enumerate(blocks):
        _draw(ax, block, style.literal(label), style.colour(k), low, min(high, _highest(block)))
    scalar = all(block.D.size == 1 for _, block in blocks)
    part = r"Re $H(j\omega)$" if scalar else r"least eigenvalue of Herm $H(j\omega)$"
    if all(block.discrete_dt for _, block in blocks):
        part = part.replace(r"j\omega", r"e^{j\omega\,dt}")
    ax.set(xscale="log", xlim=(low, high), xlabel=r"frequency $\omega$ (rad/s)", ylabel=part)
    return style.legend(ax)


def _highest(block: LTI) -> float:
    """Return the frequency beyond which a discrete system's response repeats."""
    return math.pi / block.discrete_dt if block.discrete_dt else math.inf


def _draw(ax: Axes, block: LTI, label: str, colour: str, low: float, high: float) -> None:
    """Draw one filter's curve between two frequencies, with its verdict and any violation."""
    certificate = block.certificate()
    witness, grid = certificate.witness_frequency, _frequencies(block, low, high)
    values = np.zeros(len(grid)) if certificate.lossless else _response(block, grid)
    verdict = "passive" if certificate.passive else "not passive"
    if certificate.positive_real is None:
        verdict = "not known to be passive"
    if math.isfinite(certificate.input_index):
        verdict += rf", $\nu$ = {caption_number(certificate.input_index)}"
    ax.plot(grid, values, color=colour, label=f"{label}: {verdict}" if label else verdict)
    unstable = [mode for mode in certificate.hidden_modes if certificate.growth_rate(mode) > 0]
    pole = unstable[0] if unstable else certificate.witness_pole
    if pole is not None:
        where = complex_number(pole, 4).replace("-", "−")
        kind = "hidden mode" if pole in certificate.hidden_modes else "pole"
        style.key(
            ax,
            f"violation: the {kind} at ${certificate.transfer_variable}$ = {where}",
            linestyle="none",
        )
    if witness is not None:
        _mark_violation(ax, block, grid, values, colour, low, high)


def _mark_violation(
    ax: Axes, block: LTI, grid: Array, values: Array, colour: str, low: float, high: float
) -> None:
    """Shade where the curve is negative, mark its lowest point, and magnify a narrow dip."""
    ax.fill_between(grid, values, 0, where=(values < 0).tolist(), color=colour, alpha=0.25, lw=0)
    deepest = _deepest(block, grid, values)
    mark: dict[str, Any] = {"marker": "X", "ms": 9, "color": colour, "mec": "white", "ls": "none"}
    depth, where = _response(block, np.array([deepest]))[0], f"{deepest:.6g}"
    at_zero = _response(block, np.zeros(1))[0]
    at_infinity = np.linalg.eigvalsh(block.D + block.D.T)[0] / 2
    if block.discrete_dt:
        at_infinity = math.inf
    if at_zero <= min(depth, at_infinity):
        deepest, depth, where = low, at_zero, "0"  # beyond the axis, so it is marked at its end
    elif at_infinity < depth:
        deepest, depth, where = high, at_infinity, "∞"
    text = rf"violation: {caption_number(depth)} at $\omega$ = {where}"
    ax.plot([deepest], depth, label=text, clip_on=False, zorder=4, **mark)
    start = grid[(grid < deepest) & (values >= 0)].max(initial=0.0)
    end = grid[(grid > deepest) & (values >= 0)].min(initial=math.inf)
    if end - start < _NARROW * deepest and not ax.child_axes:
        offsets = np.linspace(-1.5, 1.5, 301) * max(deepest - start, end - deepest)
        _magnify(ax, block, deepest, offsets, colour).plot([0], depth, **mark)


def _magnify(ax: Axes, block: LTI, centre: float, offsets: Array, colour: str) -> Axes:
    """Return an inset that shows the curve at these offsets from a frequency."""
    inset = ax.inset_axes((0.13, 0.33, 0.27, 0.4))
    values = _response(block, centre + offsets)
    inset.axhline(0, color=style.GREY, lw=0.8)
    inset.plot(offsets, values, color=colour)
    inset.fill_between(offsets, values, 0, where=(values < 0).tolist(), color=colour, alpha=0.25)
    inset.set(xmargin=0, ymargin=0.15)
    inset.set_xlabel(rf"$\omega - {centre:.6g}$", fontsize="x-small", labelpad=1)
    inset.locator_params(nbins=3)
    inset.tick_params(labelsize="x-small")
    for axis in (inset.xaxis, inset.yaxis):
        axis.set_major_formatter(lambda value, _: caption_number(float(f"{value:.2g}")))
    return inset


def _response(block: LTI, frequencies: Array) -> Array:
    """Return the least eigenvalue of Herm H(jω); NaN at a pole."""
    identity, values = np.eye(len(block.A)), np.full(len(frequencies), np.nan)
    for k, frequency in enumerate(frequencies):
        with suppress(np.linalg.LinAlgError):
            point = (
                np.exp(1j * frequency * block.discrete_dt) if block.discrete_dt else 1j * frequency
            )
            H = block.D + block.C @ np.linalg.solve(point * identity - block.A, block.B)
            values[k] = np.linalg.eigvalsh(H + H.conj().T)[0] / 2
    return values


def _roots(block: LTI) -> Any:
    """Return the poles and the finite zeros, leaving out those at the origin."""
    if not len(block.A):
        return np.zeros(0, dtype=complex)
    pencil = np.block([[block.A, block.B], [block.C, block.D]])
    with np.errstate(divide="ignore", invalid="ignore"):
        zeros = eigvals(pencil, block_diag(np.eye(len(block.A)), 0 * block.D))
    poles = eigvals(block.A)
    if dt := block.discrete_dt:  # the roots in s that sampling would carry to these
        roots = np.append(poles, zeros[np.isfinite(zeros)])
        return np.log(roots[(np.abs(roots) > 1e-9) & (np.abs(roots - 1) > 1e-9)]) / dt
    poles = poles[np.abs(poles) > 1e-14 * np.abs(poles).max()]
    # Rounding moves a repeated zero away from the origin or from infinity, but not this far.
    least, most = (np.abs(poles).min(), np.abs(poles).max()) if len(poles) else (1.0, 1.0)
    return np.append(poles, zeros[(np.abs(zeros) > 1e-4 * least) & (np.abs(zeros) < 1e4 * most)])


def _corners(block: LTI) -> Array:
    """Return the frequencies that the axis must hold."""
    witness = block.certificate().witness_frequency
    extra = [witness] if witness and math.isfinite(witness) else []
    return np.append(np.abs(_roots(block)), extra)


def _frequencies(block: LTI, low: float, high: float) -> Array:
    """Return a grid that crowds in on every resonance and on the certificate's witness."""
    # Each spot is a frequency, and how near to it the grid comes.
    spots = [(root.imag, max(abs(root.real) / 30, 1e-7 * root.imag)) for root in _roots(block)]
    points = [np.geomspace(low, high, 500)]
    if (witness := block.certificate().witness_frequency) and math.isfinite(witness):
        spots.append((witness, 1e-13 * witness))
        points.append(np.array([witness]))
    for centre, nearest in spots:
        if 0 < nearest < centre:
            offsets = np.geomspace(nearest, centre / 2, 80)
            points += [centre - offsets, centre + offsets]
    grid = np.unique(np.concatenate(points))
    return grid[(low <= grid) & (grid <= high)]


def _deepest(block: LTI, grid: Array, values: Array) -> float:
    """Return the frequency of the curve's lowest point, refined between the grid's."""
    from scipy.optimize import minimize_scalar

    k = int(np.nanargmin(values))
    start, end = grid[max(k - 1, 0)], grid[min(k + 1, len(grid) - 1)]
    lowest = minimize_scalar(
        lambda share: _response(block, np.array([start + share * (end - start)]))[0], bounds=(0, 1)
    )
    return float(start + lowest.x * (end - start) if lowest.fun < values[k] else grid[k])
