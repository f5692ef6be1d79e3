"""Results as tables: for pandas, and as CSV that a spreadsheet opens safely."""

from __future__ import annotations

import csv
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np

from nashloop.blocks.core import AnalysisError, Array, replacing

from ..model import FlatForm
from ..model.network import channel_labels

Columns: TypeAlias = dict[str, Any]
Signals: TypeAlias = str | Sequence[str] | None


class Tabular(ABC):
    """A result that can be laid out as a table."""

    @abstractmethod
    def _columns(self, signals: Signals) -> Columns:
        """Return the table by columns."""

    def to_pandas(self, *, signals: str | Sequence[str] | None = None) -> Any:
        """Return the result as a table.

        Parameters
        ----------
        signals : str or list of str, optional
            The signals to include; by default all.

        Returns
        -------
        pandas.DataFrame
            The columns that `to_csv` writes.

        Raises
        ------
        AnalysisError
            If pandas is missing; it comes with ``nashloop[data]``.

        Examples
        --------
        >>> from nashloop.library import games, schemes
        >>> loop = schemes.exp_d_rl(games.rock_paper_scissors(8), temperature=2)
        >>> run = loop.simulate(10, {"z": [1, 0, 0]})
        >>> list(run.to_pandas(signals="x").columns)
        ['t', 'x[rock]', 'x[paper]', 'x[scissors]']
        """
        try:
            import pandas
        except ImportError:
            raise AnalysisError(
                "to_pandas needs pandas: install nashloop[data], or use to_csv"
            ) from None
        return pandas.DataFrame(self._columns(signals))

    def to_csv(
        self, path: str | os.PathLike[str], *, signals: str | Sequence[str] | None = None
    ) -> None:
        """Write the result as a table, in UTF-8 and with every digit.

        Parameters
        ----------
        path : str or path
            The file. One that exists is replaced only once the new one is complete.
        signals : str or list of str, optional
            The signals to include; by default all.

        Notes
        -----
        A channel's column is headed ``x[rock]``, or ``x[player 0: rock]`` with several players.
        Text that starts with ``=``, ``+``, ``-`` or ``@``, which a spreadsheet would run as a
        formula, gets a leading apostrophe.

        Examples
        --------
        >>> from pathlib import Path
        >>> from nashloop.library import games, schemes
        >>> loop = schemes.exp_d_rl(games.rock_paper_scissors(8), temperature=2)
        >>> run = loop.simulate(10, {"z": [1, 0, 0]})
        >>> run.to_csv("run.csv", signals="x")
        >>> Path("run.csv").read_text().splitlines()[0]
        't,x[rock],x[paper],x[scissors]'
        """
        columns = self._columns(signals)
        with replacing(path) as scratch, scratch.open("w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file)
            writer.writerow(map(_inert, columns))
            writer.writerows(map(_inert, row) for row in zip(*columns.values(), strict=True))


def _inert(cell: object) -> object:
    """Return a cell as a plain value that no spreadsheet takes for a formula."""
    if not isinstance(cell, str):
        return cell.item() if isinstance(cell, np.generic) else cell
    risky = cell.startswith(("\t", "\r")) or cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if risky else cell


def signal_names(flat: FlatForm, signals: Signals) -> list[str]:
    """Return the names asked for, each once; by default every block's."""
    if signals is None:
        return list(flat.network.nodes)
    if not isinstance(signals, Iterable):
        raise AnalysisError(f"a signal is given by its block's name, such as 'x'; got {signals!r}")
    return [signals] if isinstance(signals, str) else list(dict.fromkeys(signals))


def with_signals(
    columns: Columns, flat: FlatForm, signals: Signals, read: Callable[[str], Array]
) -> Columns:
    """Add a column for each channel, headed ``x[rock]`` or ``x[player 0: rock]``."""
    for name in signal_names(flat, signals):
        values, one_player = read(name), len(flat.network.nodes[name].layout) == 1
        labels = channel_labels(flat.network, name)
        for (player, action), column in zip(labels, values.T, strict=True):
            heading = plain = f"{name}[{action}]" if one_player else f"{name}[{player}: {action}]"
            copy = 1
            while heading in columns:
                copy += 1
                heading = f"{plain} #{copy}"
            columns[heading] = column
    return columns
