"""Cutting the text of a table into rows and cells."""

import csv
import io
import re
import unicodedata
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import NamedTuple

from .csv_cells import Row, is_payoff, is_payoff_or_score
from .normal_form import MAX_PAYOFFS, GameFileError, TableOptions, at_line

# One matrix stands for two players' payoffs.
MAX_CELLS = MAX_PAYOFFS // 2

# Each of these may stand inside the cells of a table delimited by an earlier one.
_DELIMITERS = "\t;|, "
_DECLARATION = re.compile(r'"?sep=(.)"?\n', re.IGNORECASE)
_OPENED_PAIR = re.compile(r"[(\[][^()\[\]]*\d[,;]?")
_DIGIT = re.compile(r"\d")
_SAMPLE_ROWS = 60


def split_rows(text: str, delimiter: str | None) -> tuple[list[Row], str]:
    """Return the rows, trimmed and without their empty last cells, and the delimiter."""
    if declared := _DECLARATION.match(text):
        text, delimiter = text[declared.end() - 1 :], delimiter or declared[1]
    delimiter = delimiter or _detect_delimiter(io.StringIO(text))
    return list(_rows(text, delimiter, strict=True)), delimiter


def clean(cell: str) -> str:
    """Return a cell without padding, and with its accents composed."""
    return unicodedata.normalize("NFC", cell).strip().strip("\u200b\ufeff")


def trimmed(line: int, cells: list[str]) -> Row:
    """Return a row without the empty cells at its end."""
    while cells and not cells[-1]:
        cells.pop()
    return Row(line, cells)


def _detect_delimiter(lines: Iterable[str]) -> str:
    """Return the first delimiter that turns most of the digits into payoffs."""
    sample = "".join(line[:2000].rstrip("\n") + "\n" for line in islice(lines, _SAMPLE_ROWS))
    rows = {mark: list(_rows(sample, mark, strict=False)) for mark in _DELIMITERS}
    digits = {mark: _digits_in_payoffs(rows[mark]) for mark in _DELIMITERS}
    if not any(digits.values()):  # a list of matches and their winners
        return max(",\t;|", key=sample.count)
    if digits[" "] == sum(digits.values()):
        # In such a list, spaces may cut numbers out of "5 Jan 2024" or "Hannover 96".
        for mark in ",\t;|":
            if _has_header_and_lines(rows[mark]):
                return mark
    return next(mark for mark in digits if digits[mark] > 0.6 * max(digits.values()))


def _digits_in_payoffs(rows: list[Row]) -> int:
    """Count the digits in cells that are payoffs, in the rows that have several cells."""
    cells = [cell for row in rows if sum(map(bool, row.cells)) > 1 for cell in row.cells]
    return sum(sum(map(str.isdigit, cell)) for cell in cells if is_payoff_or_score(cell))


def _has_header_and_lines(rows: list[Row]) -> bool:
    """Return whether most rows have as many cells as a first one of headings."""
    rows = [row for row in rows if row.cells]
    header = next((row.cells for row in rows if len(row.cells) > 1), None)
    if header is None or not all(cell[0].isalpha() for cell in header if cell):
        return False
    if any(is_payoff(word) for cell in header for word in cell.split()):
        return False
    alike = sum(len(row.cells) == len(header) for row in rows)
    return alike > max(len(rows) / 2, 1)


def _rows(text: str, delimiter: str, *, strict: bool) -> Iterator[Row]:
    """Yield the rows; unless ``strict``, a misplaced quote is no error."""
    padding = " " if delimiter == "\t" else r"[ \t]"
    if delimiter != " ":  # csv allows no padding between a quote and the delimiter
        text = re.sub(rf'"{padding}+(?={re.escape(delimiter)}|\n|$)', '"', text)
    reader = csv.reader(
        io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=strict
    )
    line = 1
    try:
        for raw in reader:
            cells = _rejoin_pairs(list(map(clean, raw)), delimiter)
            yield trimmed(line, cells)
            line = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise at_line(line, f"a quote is unclosed or misplaced ({error})") from None


def _rejoin_pairs(cells: list[str], delimiter: str) -> list[str]:
    """Mend an unquoted "(3, 1)" that the delimiter cut in two."""
    joined: list[str] = []
    for cell in cells:
        if joined and cell.endswith((")", "]")) and _OPENED_PAIR.fullmatch(joined[-1]):
            joined[-1] += delimiter + cell
        else:
            joined.append(cell)
    return joined


def too_many_cells(size: str) -> GameFileError:
    """Return the error for a table beyond the limit."""
    return GameFileError(
        f"a table of {size} cells is too large: the limit is {MAX_PAYOFFS:,} payoffs, or "
        f"{MAX_CELLS:,} cells in one table; build the game with Game.from_tensors"
    )


def refuse_oversized(lines: Iterable[str], delimiter: str | None, options: TableOptions) -> None:
    """Refuse a table that is too large from its first rows and a count of the others."""
    lines = iter(lines)
    start = list(islice(lines, 12))
    declared = _DECLARATION.match(start[0])
    delimiter = delimiter or (declared[1] if declared else _detect_delimiter(start))
    typical = max(start[len(start) // 2 :], key=len)
    if typical.count(delimiter) > 4 * MAX_PAYOFFS:
        raise too_many_cells(f"over {MAX_PAYOFFS:,}")
    cells = next(_rows(typical, delimiter, strict=False), Row(0, [])).cells
    width = sum(map(bool, cells))
    count = _count_rows(chain(start, lines), delimiter, width, bool(options.labels))
    # Two matrices may have twice as many cells as one.
    side_by_side = not all(map(is_payoff_or_score, cells[2:5000]))
    if options.layout == "two-matrices" or side_by_side or count.stacked:
        return
    label_lines = 1 if count.labelled else 0
    if (count.height - label_lines) * (width - label_lines) > MAX_CELLS:
        raise too_many_cells(f"{count.height:,} × {width:,}")


class _RowCount(NamedTuple):
    """How many rows a table has, and whether it seems to have labels and two matrices."""

    height: int
    labelled: bool
    stacked: bool


def _count_rows(lines: Iterable[str], delimiter: str, width: int, labels_given: bool) -> _RowCount:
    """Count the full rows of numbers. Stacked matrices have a break, or repeat their labels."""
    height, labelled = 0, True
    after_break = has_break = False
    first_label, times_seen = None, 0
    for line in lines:
        if 2 * line.count(delimiter) + 2 < width or not _DIGIT.search(line):
            after_break = height > 0
            continue
        height += 1
        has_break = has_break or after_break
        first_cell = line[:100].partition(delimiter)[0].strip('" ')
        if height == 1:
            labelled = labels_given or not is_payoff(first_cell)
        elif height == 2 and labelled:
            first_label = first_cell
        if first_cell == first_label:
            times_seen += 1
        if (height - 2) * max(width - 2, 1) > MAX_PAYOFFS:
            raise too_many_cells(f"{width:,} columns and over {MAX_PAYOFFS:,}")
    return _RowCount(height, labelled, stacked=has_break or times_seen == 2)
