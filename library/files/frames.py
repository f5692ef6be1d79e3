"""Data frames, which have labels and may have totals or a line for each profile, as files do."""

from typing import Any

import numpy as np

from nashloop.blocks.games.polymatrix import payoff_matrix

from .csv_cells import Row
from .long_table import parse_long
from .normal_form import MAX_PLAYERS, GameFileError, NormalForm, TableOptions
from .totals import without_totals


def is_frame(source: object) -> bool:
    """Return whether the source is a data frame."""
    return hasattr(source, "index") and hasattr(source, "columns")


def frame_labels(matrix: Any) -> list[list[str]] | None:
    """Return a data frame's row and column labels; its default count from 0 names nothing."""
    if not is_frame(matrix):
        return None
    labels = [_axis_labels(list(matrix.index)), _axis_labels(list(matrix.columns))]
    return labels if any(map(any, labels)) else None


def _axis_labels(names: list[object]) -> list[str]:
    if names == list(range(len(names))):
        return [""] * len(names)
    return [str(name) for name in names]


def frame_form(frame: Any, options: TableOptions) -> NormalForm:
    """Return the game in one data frame."""
    labels = frame_labels(frame)
    numbered_rows = all(isinstance(name, int | np.integer) for name in frame.index)
    if labels and any(labels[1]) and numbered_rows and len(labels[1]) <= 3 * MAX_PLAYERS:
        lines = [labels[1], *frame.itertuples(index=False)]
        rows = [Row(k, list(map(str, cells))) for k, cells in enumerate(lines)]
        try:
            if form := parse_long(rows, options, "."):
                return form
        except GameFileError as error:
            raise GameFileError(
                f"{error} (the options are read_game's, for the frame saved as CSV; "
                "for a matrix, pass frame.to_numpy())"
            ) from None
    return without_totals(NormalForm([payoff_matrix(frame, "payoffs")], labels=labels), options)
