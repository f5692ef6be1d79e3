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
        if (room := MOST_ROWS - len(rows)) <= 0:
            break
        values = zip(*(read(name)[:room].tolist() for read in columns.values()), strict=True)
        for labels, own in zip(channel_labels(flat.network, name, room), values, strict=True):
            cells = (_share(value) if name in shares else f"{value:.6g}" for value in own)
            rows.append([*map(shortened, (name, *labels)), *cells])
    count = sum(sum(flat.network.nodes[name].layout) for name in names)
    headings = ["signal", "player", "action", *columns]
    return table(headings, rows, labels=3) + left_out(len(rows), count, "channels")


def _share(value: float) -> Cell:
    text = f"{value:.2e}" if 0 < abs(value) < 1e-4 else f"{value + 0.0:.6f}"
    return Cell(text, BLUE, min(max(value, 0.0), 1.0))


def outcome_tables(axes: Mapping[str, NDArray[Any]], outcome: NDArray[np.str_]) -> str:
    """Return the count of each outcome, and where it falls along the first two axes."""
    counts = Counter(outcome.ravel().tolist()).most_common()
    totals = [(k, Cell(f"{n:,}", _COLOURS.get(k, GREY), n / outcome.size)) for k, n in counts]
    text = table(["outcome", "points"], totals)
    if not axes:
        return text
    keys = list(axes)[:2]
    picks = [
        np.linspace(0, size - 1, min(size, most)).round().astype(int)
        for size, most in zip(outcome.shape, (MOST_ROWS, _MOST_COLUMNS), strict=False)
    ]
    labels = [list(map(_label, axes[k][own].tolist())) for k, own in zip(keys, picks, strict=True)]
    grid = outcome[np.ix_(*picks)].reshape(len(picks[0]), -1, np.prod(outcome.shape[2:], dtype=int))
    rows: list[list[str | Cell]] = [
        [name, *map(_commonest, own)] for name, own in zip(labels[0], grid, strict=True)
    ]
    if len(keys) == 2:
        text += paragraph(f"Rows: {keys[0]}. Columns: {keys[1]}.")
    text += table(["", *labels[1]] if len(keys) == 2 else [keys[0], "outcome"], rows)
    if len(axes) > 2:
        text += paragraph(f"Each cell has the commonest outcome over {', '.join(list(axes)[2:])}.")
    sizes = zip(keys, picks, outcome.shape, strict=False)
    return text + "".join(left_out(len(own), size, f"values of {k}") for k, own, size in sizes)


def _label(value: object) -> str:
    return f"{value:.6g}" if isinstance(value, float) else shortened(str(value))


def _commonest(outcomes: Sequence[str]) -> Cell:
    kind, count = Counter(map(str, outcomes)).most_common(1)[0]
    text = kind if count == len(outcomes) else f"{kind} {count}/{len(outcomes)}"
    return Cell(text, _COLOURS.get(kind, GREY), count / len(outcomes))
