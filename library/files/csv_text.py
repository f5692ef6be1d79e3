"""Cutting the text of a table into rows and cells."""

import csv
import io
import re
import unicodedata
from collections.abc import Iterable, Iterator
from itertools import chain, islice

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
    width, height, corner = sum(map(bool, cells)), 0, ""
    # Two matrices have a break among their columns or their rows, or repeat their labels.
    two = options.layout == "two-matrices" or not all(map(is_payoff_or_score, cells[2:5000]))
    breaks, first_label, repeats = 0, None, 0
    for line in chain(start, lines):
        if 2 * line.count(delimiter) + 2 < width or not _DIGIT.search(line):
            breaks += bool(height)
            continue
        label = line[:100].partition(delimiter)[0].strip('" ')
        height, two = height + 1, two or bool(breaks)
        if height == 1:
            corner = label
        elif height == 2 and (options.labels or not is_payoff(corner)):
            first_label = label
        repeats += label == first_label
        if (height - 2) * max(width - 2, 1) > MAX_PAYOFFS:
            raise too_many_cells(f"{width:,} columns and over {MAX_PAYOFFS:,}")
    margin = bool(options.labels) or not is_payoff(corner)
    if (height - margin) * (width - margin) > MAX_CELLS and not (two or repeats == 2):
        raise too_many_cells(f"{height:,} × {width:,}")
