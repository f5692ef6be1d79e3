"""The tables with which a notebook shows signals, and a sweep's outcomes."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nashloop.blocks.core.arrays import Array
from nashloop.blocks.core.markup import (
    BLUE,
    GREY,
    ORANGE,
    PURPLE,
    RED,
    Cell,
    left_out,
    paragraph,
    table,
)
from nashloop.blocks.core.wording import shortened

from ..model.flat import FlatForm
from ..model.network import channel_labels

MOST_ROWS, _MOST_COLUMNS = 12, 8
_COLOURS = {"converged": BLUE, "cycling": ORANGE, "aperiodic": PURPLE, "failed": RED}


def strategy_table(flat: FlatForm, columns: Mapping[str, Callable[[str], Array]]) -> str:
    """Return a row for each action; each column reads its values by a signal's name."""
    names, rows = flat.strategies.watched, list[list[str | Cell]]()
    strategies = flat.strategies
    shares = {*strategies.names, *strategies.choosers} if strategies.are_shares else set()
    for name in names:
        if (rows_left := MOST_ROWS - len(rows)) <= 0:
            break
        values = zip(*(read(name)[:rows_left].tolist() for read in columns.values()), strict=True)
        for labels, row in zip(channel_labels(flat.network, name, rows_left), values, strict=True):
            cells = (_share(value) if name in shares else f"{value:.6g}" for value in row)
            rows.append([*map(shortened, (name, *labels)), *cells])
    count = sum(sum(flat.network.nodes[name].layout) for name in names)
    headings = ["signal", "player", "action", *columns]
    return table(headings, rows, labels=3) + left_out(len(rows), count, "channels")


def _share(value: float) -> Cell:
    """Return a probability as a cell, with a bar of that length."""
    text = f"{value:.2e}" if 0 < abs(value) < 1e-4 else f"{value + 0.0:.6f}"
    return Cell(text, BLUE, min(max(value, 0.0), 1.0))


def outcome_tables(axes: Mapping[str, NDArray[Any]], outcome: NDArray[np.str_]) -> str:
    """Return the count of each outcome, and where it falls along the first two axes."""
    totals = [
        (kind, Cell(f"{count:,}", _COLOURS.get(kind, GREY), count / outcome.size))
        for kind, count in Counter(outcome.ravel().tolist()).most_common()
    ]
    text = table(["outcome", "points"], totals)
    return text + _outcome_grid(axes, outcome) if axes else text


def _outcome_grid(axes: Mapping[str, NDArray[Any]], outcome: NDArray[np.str_]) -> str:
    """Return the outcomes at evenly spread values of the first two axes."""
    names = list(axes)[:2]
    picks, labels, omissions = [], [], ""
    for name, size, most in zip(names, outcome.shape, (MOST_ROWS, _MOST_COLUMNS), strict=False):
        picked = np.linspace(0, size - 1, min(size, most)).round().astype(int)
        picks.append(picked)
        labels.append([_label(value) for value in axes[name][picked].tolist()])
        omissions += left_out(len(picked), size, f"values of {name}")
    per_cell = np.prod(outcome.shape[2:], dtype=int)
    grid = outcome[np.ix_(*picks)].reshape(len(picks[0]), -1, per_cell)
    rows: list[list[str | Cell]] = [
        [label, *map(_commonest, cells)] for label, cells in zip(labels[0], grid, strict=True)
    ]
    if len(names) == 2:
        text = paragraph(f"Rows: {names[0]}. Columns: {names[1]}.") + table(["", *labels[1]], rows)
    else:
        text = table([names[0], "outcome"], rows)
    if len(axes) > 2:
        text += paragraph(f"Each cell has the commonest outcome over {', '.join(list(axes)[2:])}.")
    return text + omissions


def _label(value: object) -> str:
    return f"{value:.6g}" if isinstance(value, float) else shortened(str(value))


def _commonest(outcomes: Sequence[str]) -> Cell:
    """Return a cell with the commonest outcome, and its count unless all agree."""
    kind, count = Counter(map(str, outcomes)).most_common(1)[0]
    text = kind if count == len(outcomes) else f"{kind} {count}/{len(outcomes)}"
    return Cell(text, _COLOURS.get(kind, GREY), count / len(outcomes))
