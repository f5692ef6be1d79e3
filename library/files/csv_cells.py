"""What the cells of a payoff table mean: numbers, percentages or records, alone or in pairs.

Every reading is tried on the whole table, and the table is read only if they leave one game.
"""

import math
import re
from collections.abc import Collection, Sequence
from decimal import Decimal
from typing import Literal, NamedTuple, TypeAlias, get_args

from .normal_form import GameFileError, at_line, excerpt
from .numerals import parse_number, plain_minus

# For each decimal mark, a number with separators of thousands.
_GROUPED = {
    decimal: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{marks}])\d{{3}}(\1\d{{3}})*(\{decimal}\d+)?")
    for decimal, marks in {".": ",'’\u00a0\u202f\u2009", ",": ".'’\u00a0\u202f\u2009"}.items()
}
_BETWEEN_PAYOFFS = {".": re.compile(r"[,;|]"), ",": re.compile(r"[;|]|,\s")}
_DIGITS_OF_A_DECIMAL = re.compile(r"-0,\d+|.*,0\d+")
_SLASHED = re.compile(r"[+-]?\d+ ?/ ?\d+")
_RECORD = re.compile(r"([\d.,/½]+) ?[-—:] ?([\d.,/½]+)")
# A rate with its record or its number of games: 60% (6-4), 60% (n=10), 6-3-1 (60%).
_RATE = r"(?P<rate>[\d.,]+\s?[%％])"
_RECORD_OR_COUNT = r"(?P<games>(n ?= ?)?\d[\d.,½]*( ?[-—:/] ?[\d.,½]+){0,2}( games?| matches)?)"
_RATES_WITH_GAMES = [
    re.compile(rf"{first}\s*[(\[\n]\s*{second}\s*[)\]]?", re.I)
    for first, second in ((_RATE, _RECORD_OR_COUNT), (_RECORD_OR_COUNT, _RATE))
]
# What stands for a blank: dashes, dots, a cross, NaN, N/A and the like.
_GAP = re.compile(r"[-–—−.]*|[x×*/\\]|nan|#?n/?a|null|none", re.I)
# What a spreadsheet makes of a record: 4-Jun, Jun-4, 2024-06-04.
_DATE = re.compile(r"\d{1,2}[-. ]+[^\W\d]{3,4}\.?|[^\W\d]{3}-\d{1,2}|\d+([-/.:])\d+\1\d+( .*)?")

Notation: TypeAlias = Literal["number", "percentage", "record"]


class Row(NamedTuple):
    """The cells of one row, and the line on which it starts."""

    line: int
    cells: list[str]


class Reading(NamedTuple):
    """One way to read every cell."""

    pairs: bool
    decimal: str
    notation: Notation = "number"

    def parse(self, cell: str) -> tuple[float, ...] | None:
        """Return the cell's one or two payoffs, or ``None`` if it cannot be read this way.

        A record such as 6-4 is the share of games won, which is NaN if there were none.
        """
        if self.notation == "record":
            record = parse_record(cell, self.decimal)
            if record is None or self.pairs:
                return record
            return (record[0] / sum(record) if any(record) else math.nan,)
        if self.pairs:
            return self._parse_pair(cell)
        single = _number if self.notation == "number" else _rate
        value = single(cell, self.decimal)
        return None if value is None else (value,)

    def _parse_pair(self, cell: str) -> tuple[float, float] | None:
        if cell[:1] + cell[-1:] in ("()", "[]"):
            cell = cell[1:-1]
        elif _DIGITS_OF_A_DECIMAL.fullmatch(plain_minus(cell)) and self.decimal == ".":
            return None  # nobody writes a pair as 1,05 or -0,5
        parts = _BETWEEN_PAYOFFS[self.decimal].split(cell)
        if len(parts) != 2:
            return None
        number = _number if self.notation == "number" else _percentage
        first, second = (number(part.strip(), self.decimal) for part in parts)
        return None if first is None or second is None else (first, second)


def readings_for(decimals: str, *, singles: bool, pairs: bool, scores: bool) -> list[Reading]:
    """Return the readings to try. ``scores`` adds percentages and records to plain numbers."""
    readings = []
    for notation in get_args(Notation) if scores else ("number",):
        if singles:
            readings += [Reading(False, decimal, notation) for decimal in decimals]
        # A record stands for two payoffs only where nothing but pairs is asked for.
        if pairs and not (singles and notation == "record"):
            readings += [Reading(True, decimal, notation) for decimal in decimals]
    return readings


_PLAIN = readings_for(".,", singles=True, pairs=True, scores=False)
_EVERY = readings_for(".,", singles=True, pairs=True, scores=True)


def _number(text: str, decimal: str) -> float | None:
    text = plain_minus(text)
    if grouped := _GROUPED[decimal].fullmatch(text):
        text = text.replace(grouped[1], "")
    if decimal == "," and "." in text:
        return None
    return parse_number(text.replace(decimal, "."))


def _percentage(text: str, decimal: str) -> float | None:
    other_mark = "," if decimal == "." else "."
    if not text.endswith(("%", "％")) or other_mark in text:
        return None
    value = _number(text[:-1].rstrip(), decimal)
    # Dividing in decimal gives the float nearest to what was written.
    return None if value is None else float(Decimal(repr(value)) / 100)


def _rate(text: str, decimal: str) -> float | None:
    """Return a percentage that may stand beside its record; that of no games at all is NaN."""
    for pattern in _RATES_WITH_GAMES:
        if found := pattern.fullmatch(plain_minus(text)):
            rate = _percentage(found["rate"], decimal)
            unplayed = rate == 0 and not re.search("[1-9½]", found["games"])
            return math.nan if unplayed else rate
    return _percentage(text, decimal)


def parse_record(text: str, decimal: str) -> tuple[float, float] | None:
    """Return the wins and the losses in a record such as 6-4 or 5½:4½."""
    if not (record := _RECORD.fullmatch(plain_minus(text))):
        return None
    wins, losses = (_number(part.replace("½", f"{decimal}5"), decimal) for part in record.groups())
    return None if wins is None or losses is None else (wins, losses)


def is_payoff(cell: str) -> bool:
    """Return whether a cell holds one or two plain numbers."""
    return any(reading.parse(cell) for reading in _PLAIN)


def notation_of(cell: str) -> Notation | None:
    """Return how a cell's payoffs are written, if it holds any."""
    return next((reading.notation for reading in _EVERY if reading.parse(cell)), None)


def is_payoff_or_score(cell: str) -> bool:
    """Return whether a cell holds payoffs in any notation."""
    return notation_of(cell) is not None


def is_gap(cell: str) -> bool:
    """Return whether a cell is blank, or has a mark that stands for a blank."""
    return bool(_GAP.fullmatch(cell))


def read_cells(
    rows: Sequence[Row],
    readings: Sequence[Reading],
    column_names: Sequence[str],
    *,
    may_be_labels: bool,
    gaps: Collection[str] = (),
) -> tuple[Reading, dict[str, tuple[float, ...]]]:
    """Return the one reading that fits, and each distinct cell's one or two payoffs.

    Cells that are among the ``gaps`` are passed over.
    """
    cells = list(dict.fromkeys(cell for row in rows for cell in row.cells if cell not in gaps))
    parsed = {reading: _parse_all(cells, reading) for reading in readings}
    fits = {reading: values for reading, values in parsed.items() if values}
    if not fits:
        raise _unreadable(rows, cells, readings, column_names, may_be_labels)
    (reading, values), *others = fits.items()
    for other, other_values in others:
        for cell in cells:
            if values[cell] != other_values[cell] and not math.isnan(values[cell][0]):
                raise _ambiguous(rows, cell, reading, other)
    if any(option.pairs for option in readings):
        _refuse_slashed_pairs(rows, cells)
    return reading, values


def _parse_all(cells: list[str], reading: Reading) -> dict[str, tuple[float, ...]] | None:
    values = {}
    for cell in cells:
        if (value := reading.parse(cell)) is None:
            return None
        values[cell] = value
    return values


def _refuse_slashed_pairs(rows: Sequence[Row], cells: list[str]) -> None:
    """Some people write the pair (3, 1) as 3/1; a table of true fractions has no whole ones."""
    if all(_SLASHED.fullmatch(plain_minus(cell)) for cell in cells):
        for cell in cells:
            if (parse_number(cell) or 0.0).is_integer():
                raise at_line(
                    _line_of(rows, cell),
                    f"{excerpt(cell)} is ambiguous, a fraction or two payoffs; write pairs as "
                    "\"3,1\", or give layout='matrix' or layout='two-matrices' for fractions",
                )


def _line_of(rows: Sequence[Row], cell: str) -> int:
    return next(row.line for row in rows if cell in row.cells)


def _ambiguous(rows: Sequence[Row], cell: str, first: Reading, second: Reading) -> GameFileError:
    """Return the error for a cell with two readings, and the option that chooses each."""
    meanings = []
    for reading in first, second:
        value = ", ".join(f"{payoff:.12g}" for payoff in reading.parse(cell) or ())
        meaning = f"pair ({value})" if reading.pairs else f"number {value}"
        if first.pairs == second.pairs or (reading.decimal == "," and not reading.pairs):
            option = f"decimal={reading.decimal!r}"
        else:
            option = "layout='pairs'" if reading.pairs else "layout='matrix'"
        meanings.append(f"{option} for the {meaning}")
    problem = f"{excerpt(cell)} is ambiguous; give {' or '.join(meanings)}"
    return at_line(_line_of(rows, cell), problem)


def _unreadable(
    rows: Sequence[Row],
    cells: list[str],
    readings: Sequence[Reading],
    column_names: Sequence[str],
    may_be_labels: bool,
) -> GameFileError:
    """Blame the first cell that departs from the reading that fits most cells."""
    failures = {option: [cell for cell in cells if not option.parse(cell)] for option in readings}
    best = min(readings, key=lambda option: len(failures[option]))
    cell = next((cell for cell in failures[best] if not notation_of(cell)), failures[best][0])
    row = next(row for row in rows if cell in row.cells)
    problem, advice = f"{excerpt(cell)} is not {_description(best)}", ""
    notation = notation_of(cell)
    if notation == best.notation:
        problem += f" with a decimal {'comma' if best.decimal == ',' else 'point'}"
        advice = "; write all cells alike"
        if best.decimal == "." and _parse_all(cells, Reading(False, ",", best.notation)):
            advice += ", or give decimal=',' if the commas are decimal commas"
    elif notation:
        problem += f", but a {notation}"
        advice = "; write all cells alike"
    elif _DATE.fullmatch(cell):
        advice = "; write a record as wins-losses, in a cell that is formatted as text"
    if may_be_labels and (cell == row.cells[0] or (row is rows[0] and is_payoff(cell))):
        advice += "; if it is a label, give labels='rows', labels='columns' or labels='both'"
    return at_line(row.line, f"{problem} ({column_names[row.cells.index(cell)]}){advice}")


def _description(reading: Reading) -> str:
    if reading.notation == "percentage":
        return "a percentage"
    if reading.notation == "record":
        return "a record of wins and losses such as 6-4"
    return 'a pair of payoffs such as "3,1"' if reading.pairs else "a finite number"
