"""Payoff tables: one matrix, two matrices, or cells that hold pairs.

A *chart* is a matrix of matchups, whose rows and columns list the same actions. A *record* is wins
and losses, such as 6-4, and a *gap* is a cell with no payoff.
"""

from itertools import cycle, pairwise

import numpy as np

from nashloop.blocks.core import Array

from .csv_cells import (
    Reading,
    Row,
    is_gap,
    is_payoff,
    is_payoff_or_score,
    notation_of,
    parse_record,
    read_cells,
    readings_for,
)
from .csv_sections import IsPayoff, Section, find_sections, holds_payoffs
from .csv_text import split_rows, trimmed
from .labels import matching_order, partners
from .long_table import parse_long
from .matchups import even_result, fill_diagonal
from .normal_form import (
    GameFileError,
    NormalForm,
    TableLayout,
    TableOptions,
    at_line,
    check_size,
    column_name,
    excerpt,
    without_partner,
)
from .totals import find_actions, suspects_by_label

_WHICH = "give layout='matrix' for one matrix or layout='two-matrices' for one a player"
# What charts write where an action meets itself. Outside the payoffs, these words may be labels.
_MIRROR_MATCH = ("mirror", "mirror match", "self")
_DIFFERENT_ACTIONS = (
    "the second matrix must list the same actions as the first (numbers in the same order)"
)


def parse_table(text: str, delimiter: str | None, options: TableOptions) -> NormalForm:
    """Return the payoffs in the text of a table."""
    rows, delimiter = split_rows(text, delimiter)
    # Where commas part the cells, decimals take a point unless the caller says otherwise.
    return parse_rows(rows, options, options.decimal or ("." if delimiter == "," else ".,"))


def parse_rows(rows: list[Row], options: TableOptions, decimals: str) -> NormalForm:
    """Return the payoffs in a table's cells, whose decimal mark is one of ``decimals``."""
    if form := parse_long(rows, options, decimals):
        return form
    # Beside plain payoffs, 10% and 1-5 are labels. So they are tried as payoffs only second.
    try:
        return _parse_matrices(rows, options, decimals, scores=False)
    except GameFileError:
        filled = [row for row in rows if row.cells]
        inner = {cell for row in filled[1:] for cell in row.cells[1:]}
        if not any(notation_of(cell) in ("percentage", "record") for cell in inner):
            raise
    return _parse_matrices(rows, options, decimals, scores=True)


def _parse_matrices(
    rows: list[Row], options: TableOptions, decimals: str, *, scores: bool
) -> NormalForm:
    """Return the game in one or two matrices; ``scores`` admits percentages and records."""
    layout = options.layout
    notes: list[str] = []
    title, sections = _matrices(rows, options, is_payoff_or_score if scores else is_payoff)
    if scores and len(sections) == 1 and options.totals != "keep":
        sections = [_in_one_notation(sections[0], notes)]
    may_pair = len(sections) == 1 and layout in (None, "pairs")
    readings = readings_for(decimals, singles=layout != "pairs", pairs=may_pair, scores=scores)
    reading, tables = _numbers(sections, readings)
    if len(tables) == 1 and _holds_two(sections[0], layout):
        sections = _top_and_bottom(sections[0])
        reading, tables = _numbers(sections, [reading])
    check_size(sections[0].shape)
    games = None
    if reading.notation == "record" and not reading.pairs:
        games = _games_played(sections[0], reading.decimal)
        if layout is None:
            _refuse_possible_pairs(sections[0], games)
    kept_rows, kept_columns = find_actions(tables, sections[0].labels, options, notes, games)
    if (len(kept_rows), len(kept_columns)) != sections[0].shape:
        sections = [section.part(kept_rows, kept_columns) for section in sections]
        tables = tables[:, kept_rows][:, :, kept_columns]
    # One section of pairs holds both players' tables.
    for table, section in zip(tables, cycle(sections)):
        if np.isnan(table).any():
            fill_diagonal(table, sections[0].labels, notes)
            _refuse_gaps(table, section)
    return NormalForm(list(tables), title, None, sections[0].labels, notes=notes)


def _matrices(
    rows: list[Row], options: TableOptions, is_payoff: IsPayoff
) -> tuple[str, list[Section]]:
    """Return the title, and one section of cells, or two with their actions in one order."""
    sections = []
    for half in _side_by_side(rows, options.layout, is_payoff):
        sections += find_sections(half, options.labels, is_payoff)
    most = 1 if options.layout in ("matrix", "pairs") else 2
    if len(sections) > most:
        line = (sections[most].above or sections[most].body)[0].line
        raise at_line(line, "one table too many starts here; a file holds one game")
    first = sections[0]
    title = first.captions[0] if first.captions else ""
    if len(sections) == 2:
        # A lone caption above each matrix names that matrix, not the game.
        title = title if len(first.captions) > len(sections[1].captions) else ""
        sections[1] = _aligned(first, sections[1])
    return title, sections


def _top_and_bottom(section: Section) -> list[Section]:
    """Cut a section into two matrices, with their actions in one order."""
    height, width = section.shape
    top = section.part(range(height // 2), range(width))
    bottom = section.part(range(height // 2, height), range(width))
    return [top, _aligned(top, bottom)]


def _in_one_notation(section: Section, notes: list[str]) -> Section:
    """Leave out a chart's summaries that are written unlike its cells, as 55% beside 6-4."""
    suspects = suspects_by_label(section.labels)
    notations = np.array([[notation_of(cell) or "" for cell in row.cells] for row in section.body])
    kept = [list(range(size)) for size in section.shape]
    actions = [[k for k in kept[axis] if k not in suspects[axis]] for axis in (0, 1)]
    usual = set(notations[np.ix_(*actions)].flat) - {""} if all(actions) else set()
    for axis, word in enumerate(("row", "column")):
        for k in sorted(suspects[axis]):
            in_line = set(notations.take(k, axis)[actions[1 - axis]]) - {""}
            cells = section.body[k].cells if axis == 0 else [row.cells[k] for row in section.body]
            if usual and in_line and not in_line & usual and set(cells) != {"0"}:  # 0 is 0% as well
                kept[axis].remove(k)
                name = excerpt(section.labels[axis][k])
                notes.append(f"{word} {name} is written unlike the payoffs, and was left out")
    return section.part(*kept)


def _numbers(sections: list[Section], readings: list[Reading]) -> tuple[Reading, Array]:
    """Return the reading that fits, and each player's matrix, with NaN for gaps."""
    rows = [row for section in sections for row in section.body]
    cells = {cell for row in rows for cell in row.cells}
    gaps = {cell for cell in cells if is_gap(cell) or cell.casefold() in _MIRROR_MATCH}
    if gaps == cells:
        _refuse_gaps(np.full(sections[0].shape, np.nan), sections[0])
    labels = sections[0].labels
    names = [column_name(labels[1], k) for k in range(len(labels[1]))]
    unlabelled = not all(map(any, labels))
    reading, values = read_cells(rows, readings, names, may_be_labels=unlabelled, gaps=gaps)
    values |= dict.fromkeys(gaps, (np.nan, np.nan) if reading.pairs else (np.nan,))
    payoffs = np.array([[values[cell] for cell in row.cells] for row in rows])
    if reading.pairs:
        return reading, np.moveaxis(payoffs, 2, 0)
    return reading, payoffs.reshape(len(sections), *sections[0].shape)


def _games_played(section: Section, decimal: str) -> Array:
    """Return each record's number of games, which is 0 for a gap."""
    return np.array(
        [[sum(parse_record(cell, decimal) or ()) for cell in row.cells] for row in section.body]
    )


def _refuse_possible_pairs(section: Section, games: Array) -> None:
    """Refuse records such as 3-1 that may as well be two players' payoffs.

    They may be if the diagonal is filled and the cells' sums vary, as in a prisoner's dilemma.
    """
    diagonal = partners(*section.labels) or {k: k for k in range(min(section.shape))}
    summary_rows, summary_columns = suspects_by_label(section.labels)
    sums = np.delete(np.delete(games, list(summary_rows), axis=0), list(summary_columns), axis=1)
    has_diagonal = any(games[i, j] for i, j in diagonal.items() if i not in summary_rows)
    if has_diagonal and len(set(sums[sums > 0].round(9))) > 1:
        i, j = np.argwhere(games)[0]
        raise at_line(
            section.body[i].line,
            f"{excerpt(section.body[i].cells[j])} is ambiguous; give layout='matrix' for wins and "
            "losses, or layout='pairs' for two players' payoffs",
        )


def _refuse_gaps(table: Array, section: Section) -> None:
    """Refuse the first gap, passing over a diagonal that is left out as a whole."""
    gaps = np.argwhere(np.isnan(table)).tolist()
    if not gaps:
        return
    labels = section.labels
    diagonal = partners(*labels) or {k: k for k in range(len(table))}
    if all(np.isnan(table[i, j]) for i, j in diagonal.items() if j < table.shape[1]):
        gaps = [[i, j] for i, j in gaps if diagonal.get(i) != j] or gaps
    i, j = gaps[0]
    row = excerpt(labels[0][i]) if labels[0][i] else i + 1
    cell = section.body[i].cells[j]
    problem = f"a payoff is missing in row {row}, {column_name(labels[1], j)}"
    if is_payoff_or_score(cell):
        problem = f"{excerpt(cell)} records no games, so {problem}"
    elif cell:
        problem = f"{excerpt(cell)} is not a finite number, so {problem}"
    advice = "fill it, with 0 if that is meant"
    if i == j and i not in diagonal and (unmatched := without_partner(labels)):
        advice = f"if this is the diagonal, spell each action alike in rows and columns{unmatched}"
    elif diagonal.get(i) != j and (even := _even_cell(table, section)):
        advice = (
            f"if the two never met, write the result to assume in both their cells, such as {even} "
            "for an even match"
        )
    raise at_line(
        section.body[i].line,
        f"{problem}; {advice} (only a matchup chart's whole diagonal may be left out)",
    )


def _even_cell(table: Array, section: Section) -> str | None:
    """Return an even match as this chart would write it, or ``None`` if the table is no chart."""
    notations = {notation_of(cell) for row in section.body for cell in row.cells}
    if "percentage" in notations:
        return "50%"
    if "record" in notations:
        return "1-1"
    even = even_result(table, section.labels)
    return None if even is None else f"{even:.12g}"


def _side_by_side(
    rows: list[Row], layout: TableLayout | None, is_payoff: IsPayoff
) -> list[list[Row]]:
    """Cut the sheet at a column, between payoffs, that is empty or holds the labels again."""
    body = [row.cells for row in rows if holds_payoffs(row, is_payoff)]
    length = max(map(len, body), default=0)
    used = [
        column
        for column in range(length)
        if any(is_payoff(cells[column]) for cells in body if column < len(cells))
    ]
    gaps = [(left + 1, right) for left, right in pairwise(used) if right > left + 1]
    if not gaps:
        return [rows]
    cut, resume = gaps[0]
    between = [cell for row in rows for cell in row.cells[cut:resume] if cell]
    # The cell just before each matrix's payoffs is the row's label.
    same_labels = all(cells[cut:resume][-1:] == cells[: used[0]][-1:] for cells in body)
    if between and not same_labels:
        return [rows]  # a column of missing or mistyped payoffs, which the cells' reader names
    if not between and layout in ("matrix", "pairs"):
        spare = {column for left, right in gaps for column in range(left, right)}
        kept = [[cell for k, cell in enumerate(row.cells) if k not in spare] for row in rows]
        return [[Row(row.line, cells) for row, cells in zip(rows, kept, strict=True)]]
    if not between and layout is None and len(used) == len(body):
        raise GameFileError(f"the empty column {cut + 1} is ambiguous; {_WHICH}")
    return [
        [trimmed(row.line, row.cells[part]) for row in rows]
        for part in (slice(cut), slice(cut, None))
    ]


def _holds_two(section: Section, layout: TableLayout | None) -> bool:
    """Decide whether a run of rows with only blank rows between them is two matrices."""
    height, width = section.shape
    half, names = height // 2, section.row_labels
    repeated = any(names) and _same_actions(names[:half], names[half:]) is not None
    spacings = [below.line - row.line for row, below in pairwise(section.body)]
    middle = spacings.pop(half - 1) if height % 2 == 0 else 0
    parted = middle > 1 and set(spacings) != {middle}  # not merely double-spaced
    if layout == "two-matrices":
        if height % 2 or not (repeated or middle > 1 or height == 2 * width):
            raise GameFileError(
                f"found {height} × {width} payoffs, not two matrices of one shape; "
                "put a blank row or column between them"
            )
        if any(names) and not repeated:
            raise at_line(section.body[half].line, _DIFFERENT_ACTIONS)
        return True
    if layout == "matrix":
        return False
    if any(names):
        return repeated and (height != width or parted)
    if parted and height == width:
        raise at_line(section.body[half].line - 1, f"this blank row is ambiguous; {_WHICH}")
    return parted


def _same_actions(wanted: list[str], labels: list[str]) -> list[int] | None:
    """Match two matrices' labels. Numbers in another order are more likely to be payoffs."""
    order = matching_order(wanted, labels)
    if order and order != sorted(order) and all(map(is_payoff, labels)):
        return None
    return order


def _aligned(first: Section, second: Section) -> Section:
    """Return the second matrix with the first player's actions as rows, in the first's order."""

    def orders(section: Section) -> list[list[int] | None]:
        return [
            _same_actions(wanted, labels)
            if any(wanted) and any(labels)
            else list(range(len(labels)))
            for wanted, labels in zip(first.labels, section.labels, strict=True)
        ]

    if None in orders(second) and all(map(any, first.labels + second.labels)):
        transposed = second.transposed()  # the second player's actions may be the rows
        if None not in orders(transposed):
            second = transposed
    line = second.body[0].line
    rows, columns = orders(second)
    if second.shape != first.shape:
        raise at_line(
            line,
            f"the second matrix is {second.shape[0]} × {second.shape[1]}, but the first is "
            f"{first.shape[0]} × {first.shape[1]}; both have the first player's actions as rows",
        )
    if rows is None or columns is None:
        raise at_line(line, _DIFFERENT_ACTIONS)
    return second.part(rows, columns)
