"""The diagonal that a matchup chart leaves out: what an action earns against itself."""

from collections.abc import Sequence

import numpy as np

from nashloop.blocks.core import Array

from .labels import matching_order
from .normal_form import GameFileError
from .numerals import rounding_unit

# What opposite cells add up to in charts of margins, shares, wins out of ten, and percentages.
_USUAL_SUMS = (0.0, 1.0, 10.0, 100.0)


def fill_diagonal(table: Array, labels: Sequence[Sequence[str]], notes: list[str]) -> None:
    """If just the diagonal is NaN, put there half the constant sum of opposite cells."""
    size, order = len(table), _column_order(table, labels)
    if order is None or not np.array_equal(np.isnan(table[:, order]), np.eye(size, dtype=bool)):
        return
    chart = table[:, order]
    total = constant_sum(*opposite_cells(chart))
    if total is None:
        raise _no_constant_sum(chart, labels[0])
    table[range(size), order] = total / 2
    if total not in _USUAL_SUMS:
        notes.append(
            f"the missing diagonal was read as {total / 2:.12g}, half the sum of opposite cells; "
            "fill it in if something else is meant"
        )


def _no_constant_sum(chart: Array, labels: Sequence[str]) -> GameFileError:
    """Return the error that names the pairs of opposite cells with the least and greatest sum."""
    names = [repr(label) if label else f"action {k + 1}" for k, label in enumerate(labels)]
    rows, columns = np.triu_indices(len(chart), 1)
    with np.errstate(over="ignore"):
        sums = np.add(*opposite_cells(chart))
    found = " but ".join(
        f"{sums[k]:.12g} for {names[rows[k]]} and {names[columns[k]]}"
        for k in (np.argmin(sums), np.argmax(sums))
    )
    return GameFileError(
        f"the diagonal is missing, and opposite cells have no constant sum to halve: it is "
        f"{found}; fill in what each action earns against itself"
    )


def even_result(table: Array, labels: Sequence[Sequence[str]]) -> float | None:
    """Return half the constant sum of opposite cells, over the pairs that have both."""
    order = _column_order(table, labels)
    if order is None:
        return None
    above, below = opposite_cells(table[:, order])
    known = ~np.isnan(above) & ~np.isnan(below)
    total = constant_sum(above[known], below[known])
    return total / 2 if total is not None and total in _USUAL_SUMS else None


def _column_order(table: Array, labels: Sequence[Sequence[str]]) -> list[int] | None:
    """Return the column of each row's action, or ``None`` if the table is no square chart."""
    size = len(table)
    if table.shape != (size, size) or size < 2:
        return None
    return matching_order(*labels) if all(map(any, labels)) else list(range(size))


def opposite_cells(chart: Array) -> tuple[Array, Array]:
    """Return the cells above the diagonal, and the cell opposite each."""
    upper = np.triu_indices(len(chart), 1)
    return chart[upper], chart.T[upper]


def constant_sum(above: Array, below: Array) -> float | None:
    """Return what all opposite cells add up to, allowing for the rounding of shares."""
    with np.errstate(over="ignore"):
        sums = above + below
    if not (sums.size and np.isfinite(sums).all()):
        return None
    cells = np.concatenate([above, below])
    noise, unit = 1e-12 * np.abs(cells).max(), rounding_unit(cells)
    for total in _USUAL_SUMS:
        if np.abs(sums - total).max() <= min(unit, total / 100) + noise:
            return total
    return float(sums[0]) if sums.max() <= sums.min() + noise else None
