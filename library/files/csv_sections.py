"""Finding the blocks of payoffs in a sheet, with their titles and labels.

A *chart* is a matrix whose rows and columns list the same actions. The *corner* is the cell above
the rows' labels.
"""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeAlias

from .csv_cells import Row, is_gap
from .labels import matching_order, partners
from .normal_form import GameFileError, Labels, at_line, excerpt
from .numerals import parse_number

IsPayoff: TypeAlias = Callable[[str], bool]

# What stands where a number is missing or mistyped; a row of these is no row of labels.
_MISSING = re.compile(r"[+-]?(nan|inf|infinity|n/?a|null|none)|#[\w/]+[!?]|#n/a|[-?–—.]+", re.I)
# A number with marks around it, such as $5 or (3).
_DECORATED = re.compile(r"\W*\d[\W\d]*(e[+-]?\d+)?", re.I)


@dataclass
class Section:
    """Rows of payoffs with no text between them, and the text above them."""

    above: list[Row] = field(default_factory=list)
    body: list[Row] = field(default_factory=list)
    captions: list[str] = field(default_factory=list)
    row_labels: list[str] = field(default_factory=list)
    column_labels: list[str] = field(default_factory=list)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns."""
        return len(self.body), len(self.body[0].cells)

    @property
    def labels(self) -> list[list[str]]:
        """The labels of the rows and of the columns, empty where there are none."""
        height, width = self.shape
        return [self.row_labels or [""] * height, self.column_labels or [""] * width]

    def part(self, rows: Sequence[int], columns: Sequence[int]) -> "Section":
        """Return these rows and columns, in this order."""
        return replace(
            self,
            body=[Row(self.body[i].line, [self.body[i].cells[j] for j in columns]) for i in rows],
            row_labels=self.row_labels and [self.row_labels[i] for i in rows],
            column_labels=self.column_labels and [self.column_labels[j] for j in columns],
        )

    def transposed(self) -> "Section":
        """Return the columns as rows, which all count as standing on the first line."""
        columns = zip(*(row.cells for row in self.body), strict=True)
        body = [Row(self.body[0].line, list(cells)) for cells in columns]
        return replace(
            self, body=body, row_labels=self.column_labels, column_labels=self.row_labels
        )


def find_sections(rows: list[Row], labels: Labels | None, is_payoff: IsPayoff) -> list[Section]:
    """Return the sections from top to bottom; each ``body`` is a rectangle of payoff cells."""
    rows = _unindented([row for row in rows if row.cells], is_payoff)
    header = _header_with_numbers(rows, labels, is_payoff)
    sections = [Section()]
    for row in rows:
        is_header = header is not None and (row is header or _repeats(row, header, rows, is_payoff))
        if holds_payoffs(row, is_payoff) and not is_header:
            sections[-1].body.append(row)
            continue
        if sections[-1].body:
            sections.append(Section())
        sections[-1].above.append(row)
    if not sections[0].body:
        raise _no_payoffs(rows)
    footer = [] if sections[-1].body else sections.pop().above
    for section in sections:
        _take_labels(section, labels, header, is_payoff)
    _check_footer(footer, sections[-1])
    return sections


def _no_payoffs(rows: list[Row]) -> GameFileError:
    """Return the error for a table without payoffs; it names a cell that may be meant as one."""
    for row in rows[1:]:
        for k, cell in enumerate(row.cells):
            if k and re.match(r"\W*\d", cell):
                return at_line(
                    row.line,
                    f"found no payoffs: {excerpt(cell)} (column {k + 1}) is not a number, a pair "
                    'such as "3,1", a percentage or a record such as 6-4',
                )
    return GameFileError("found no payoffs; expected a Gambit .nfg file or a table of numbers")


def holds_payoffs(row: Row, is_payoff: IsPayoff) -> bool:
    """Return whether a row has payoffs, or what were meant to be payoffs."""
    if any(map(is_payoff, row.cells)):
        return True
    return len(row.cells) > 1 and all(
        _MISSING.fullmatch(cell) or _DECORATED.fullmatch(cell) for cell in row.cells[1:]
    )


def _filled(row: Row) -> list[str]:
    return [cell for cell in row.cells if cell]


def _cell(row: Row, column: int) -> str:
    return row.cells[column] if column < len(row.cells) else ""


def _indent(row: Row) -> int:
    return next(column for column, cell in enumerate(row.cells) if cell)


def _unindented(rows: list[Row], is_payoff: IsPayoff) -> list[Row]:
    """Drop the empty columns to the left of the table; a title may stand in them."""
    margin = min((_indent(row) for row in rows if holds_payoffs(row, is_payoff)), default=0)
    return [Row(row.line, row.cells[min(margin, _indent(row)) :]) for row in rows]


def _header_with_numbers(rows: list[Row], labels: Labels | None, is_payoff: IsPayoff) -> Row | None:
    """Return the first row of numbers if these label the columns, as bids or prices do."""
    place = next((k for k, row in enumerate(rows[:-1]) if holds_payoffs(row, is_payoff)), None)
    if place is None or labels in ("rows", "none"):
        return None
    row = rows[place]
    if place > 0 and _is_header_of(rows[place - 1], row):
        return None
    if labels is not None or _numbers_are_labels(row, rows[place + 1 :], is_payoff):
        return row
    return None


def _is_header_of(above: Row, row: Row) -> bool:
    """Return whether a row of words stands just above this one, and is as long but for a corner."""
    fits = len(row.cells) - len(above.cells) in (0, 1)
    return fits and len(_filled(above)) > 1 and above.line == row.line - 1


def _numbers_are_labels(row: Row, below: list[Row], is_payoff: IsPayoff) -> bool:
    """Return whether a row is a corner cell, then the rows' labels or numbers that rise or fall."""
    corner, *names = row.cells
    under_corner = below[0].cells[0]
    if corner and (is_payoff(corner) or not _DECORATED.fullmatch(under_corner)):
        return False
    square = below[: len(names)]
    row_labels = [other.cells[0] for other in square]
    diagonal = [_cell(other, k) for k, other in enumerate([row, *square])]
    if len(square) == len(names) and all(map(is_gap, diagonal)) and names != row_labels:
        return False  # a chart with no labels and no diagonal
    if len(names) > 1 and len(partners(names, row_labels)) == len(names) and not corner:
        return True
    if len(names) < 2 and (corner or is_payoff(under_corner)):
        return False  # more likely two columns whose first payoff is missing
    parsed = [parse_number(name) for name in names if is_payoff(name)]
    numbers = [number for number in parsed if number is not None]
    rising = sorted(set(numbers))
    return len(numbers) == len(parsed) and numbers in (rising, rising[::-1])


def _repeats(row: Row, header: Row, rows: list[Row], is_payoff: IsPayoff) -> bool:
    """Return whether a row is the header again, above a second matrix."""
    if row.cells[1:] != header.cells[1:] or row is rows[-1] or is_payoff(row.cells[0]):
        return False
    # Among rows labelled by words, one whose payoffs equal the header is still a row of payoffs.
    return row.cells[0] == header.cells[0] or is_payoff(rows[rows.index(header) + 1].cells[0])


def _take_labels(
    section: Section, labels: Labels | None, numeric_header: Row | None, is_payoff: IsPayoff
) -> None:
    """Move the labels out of a section's body and the rows above it."""
    body, above = section.body, section.above
    lengths = Counter(len(row.cells) for row in body)
    length = max(lengths, key=lambda length: (lengths[length], length))  # the commonest
    header = above[-1] if above and labels not in ("rows", "none") else None
    start = _label_columns(body, length, is_payoff)  # the first column of payoffs
    if labels is not None:
        start = max(start, 1) if labels in ("rows", "both") else 0
    elif header and len(header.cells) == length > 1 and _has_corner(header, numeric_header):
        start = max(start, 1)
    width = length - start
    _check_lengths(body, start, width, headed=header is not None and len(header.cells) >= width > 1)
    if header and (names := _column_labels(header, section, start, width)):
        section.column_labels, above = names, above[:-1]
    section.captions = [", ".join(_filled(row)).lstrip("#, ") for row in above if row.cells[0]]
    section.row_labels = [row.cells[start - 1] for row in body] if start else []
    section.body = [Row(row.line, (row.cells + [""] * length)[start:length]) for row in body]


def _has_corner(header: Row, numeric_header: Row | None) -> bool:
    """Return whether a header's first cell stands above the rows' labels, and is no label."""
    if numeric_header is not None and header.cells[1:] == numeric_header.cells[1:]:
        return True
    return not header.cells[0] and all(header.cells[1:])


def _check_lengths(body: list[Row], start: int, width: int, *, headed: bool) -> None:
    """Refuse a row that has other than ``width`` payoffs, from column ``start`` on."""
    for row in body:
        count = len(row.cells) - start
        # Below a header, or in the last row, missing cells at the end are gaps like any other.
        short = count < width and not (headed or row is body[-1])
        if short or count > width or width < 1:
            problem = f"this row has {max(count, 0)} payoff cell(s), but others have {width}"
            raise at_line(row.line, problem)


def _label_columns(body: list[Row], length: int, is_payoff: IsPayoff) -> int:
    """Count the leading columns without payoffs: the actions, perhaps after a player's name."""
    count = 0
    while count < length - 1:
        column = [row.cells[count] for row in body if len(row.cells) > count]
        if any(map(is_payoff, column)) or all(map(_MISSING.fullmatch, column)):
            break
        if count and all(map(is_gap, column)) and column.count("") > 0:
            break
        count += 1
    if count > 1 and len({cell for row in body for cell in row.cells[: count - 1]} - {""}) > 1:
        if any(_DECORATED.fullmatch(cell) for row in body for cell in row.cells[1:count]):
            return 1  # payoffs such as $5, which the cells' reader names
        raise at_line(
            body[0].line,
            f"the rows have more than one label each: column {count} holds text such as "
            f"{excerpt(_cell(body[0], count - 1))}; give a matrix, with one row "
            "for each action of the first player and one column for each of the second, or "
            "layout='long' if the table has a line for each profile",
        )
    return count


def _column_labels(row: Row, section: Section, start: int, width: int) -> list[str]:
    """Return the labels in the row above the payoffs, or none if it is a title."""
    cells = [row.cells[0].removeprefix("# "), *row.cells[1:]]  # as numpy.savetxt marks a header
    if cells[0] == "#" and not start:
        return []
    if len(cells) == start + width > 1 and (width == 1 or len(_filled(row)) > 1):
        return cells[start:]
    actions = [below.cells[start - 1] for below in section.body] if start else []
    one_short = width > 2 and len(cells) == start + width - 1
    if one_short and matching_order(actions[: width - 1], cells[start:]):
        return [*cells[start:], ""]  # a last column with no heading, as totals may have
    if len(cells) == width > 1 and all(cells):  # no corner cell, as R writes it
        return cells
    touches_labelled_rows = start and row.line == section.body[0].line - 1
    if len(_filled(row)) > 1 and (not cells[0] or touches_labelled_rows):
        raise at_line(
            row.line,
            f"these labels do not fit the {width} column(s) of payoffs below; "
            'cells that hold a comma need quotes, as in "3,1"',
        )
    headers = [above for above in section.above[:-1] if len(above.cells) == start + width]
    if start and headers and len(_filled(headers[-1])) > 1:
        raise at_line(row.line, f"the row {excerpt(_filled(row)[0])} has no payoffs")
    return []


def _check_footer(footer: list[Row], last: Section) -> None:
    """Allow notes below the table, but no row that may have lost its payoffs."""
    touches = bool(footer) and footer[0].line == last.body[-1].line + 1
    if touches and not footer[0].cells[0].startswith("#"):
        problem = f"the row {excerpt(_filled(footer[0])[0])} has no payoffs"
        raise at_line(footer[0].line, f"{problem}; put a blank row above it if it is a note")
