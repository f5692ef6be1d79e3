"""The cells of an Excel workbook's sheet, as text."""

import datetime
import io
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np

from .csv_cells import Row, is_payoff_or_score
from .csv_table import parse_rows
from .csv_text import MAX_CELLS, clean, too_many_cells, trimmed
from .normal_form import GameFileError, NormalForm, TableOptions, excerpt

_LEAST_BYTES_A_CELL = 20
# LibreOffice keeps the saved values when it opens a workbook, so opening and saving is not enough.
_RECALCULATE = (
    "open the workbook in a spreadsheet program, recalculate it (in LibreOffice, with "
    "Ctrl+Shift+F9) and save it"
)


class Formula(NamedTuple):
    """Where a formula stands, and the value that was saved with it, if any."""

    address: str
    line: int
    column: int
    value: object


@dataclass
class Sheet:
    """A sheet's rows that are not empty, its formulas, and the address of its first date."""

    rows: list[Row] = field(default_factory=list)
    formulas: list[Formula] = field(default_factory=list)
    date: str | None = None


def parse_workbook(data: bytes, sheet: str | None, options: TableOptions) -> NormalForm:
    """Return the game on the named sheet, or on the only one that holds numbers."""
    try:
        sheets = _read_sheets(data, sheet, options.decimal or ".")
        outdated = _awaits_calculation(data)
    except GameFileError:
        raise
    except Exception as error:  # a damaged workbook can make its parser raise nearly anything
        raise GameFileError(f"this workbook is damaged ({error!s:.80}); save it again") from None
    name = _choose(sheets)
    try:
        return _parse_sheet(sheets[name], options, outdated)
    except GameFileError as error:
        problem = str(error)
        if date := sheets[name].date:
            problem += f" (cell {date} holds a date or time; to enter 6-4, format it as text)"
        if problem.startswith("line "):
            problem = problem.removeprefix("line ")
            raise GameFileError(f"sheet {excerpt(name)}, row {problem}") from None
        raise GameFileError(f"sheet {excerpt(name)}: {problem}") from None


def _awaits_calculation(data: bytes) -> bool:
    """Return whether the workbook says that its formulas were not calculated when it was saved."""
    # openpyxl reports fullCalcOnLoad as set even where the file does not have it.
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        settings = ElementTree.fromstring(archive.read("xl/workbook.xml")).find("{*}calcPr")
    if settings is None:
        return False
    on_load, on_save = settings.get("fullCalcOnLoad"), settings.get("calcOnSave")
    return on_load in ("1", "true") or on_save in ("0", "false")


def _parse_sheet(sheet: Sheet, options: TableOptions, outdated: bool) -> NormalForm:
    """Return the game on a sheet, taking care over formulas that nobody has calculated.

    Libraries that write workbooks save a formula with no value, or with 0 in place of one.
    """
    decimals = options.decimal or _decimals(sheet)
    all_zero = all(formula.value == 0 for formula in sheet.formulas)
    if all_zero and outdated:
        uncalculated = sheet.formulas
    else:
        uncalculated = [formula for formula in sheet.formulas if formula.value is None]
    if uncalculated:
        return _parse_without(uncalculated, sheet.rows, options, decimals)
    form = parse_rows(sheet.rows, options, decimals)
    if sheet.formulas and (outdated or all_zero):
        doubt = "may not have been calculated" if outdated else "all have the value 0"
        note = (
            f"the formulas, such as that in cell {sheet.formulas[0].address}, {doubt}; their saved "
            f"values were read. To be sure of them, {_RECALCULATE}"
        )
        return replace(form, notes=[*form.notes, note])
    return form


def _parse_without(
    formulas: list[Formula], rows: list[Row], options: TableOptions, decimals: str
) -> NormalForm:
    """Return the game if these formulas are no part of it, as in a column that is ignored.

    They are no part of it if it is the same game whether they all hold 0 or 1.
    """
    first = formulas[0]
    saved = "no saved value" if first.value is None else "not been calculated, and was saved as 0"
    refusal = GameFileError(f"the formula in cell {first.address} has {saved}; {_RECALCULATE}")
    try:
        form = parse_rows(_with_value(rows, formulas, "0"), options, decimals)
        other = parse_rows(_with_value(rows, formulas, "1"), options, decimals)
    except GameFileError:
        raise refusal from None
    if form.labels != other.labels or not np.array_equal(form.tables, other.tables):
        raise refusal
    return form


def _with_value(rows: list[Row], formulas: list[Formula], value: str) -> list[Row]:
    """Return a copy of the rows with this value in each formula's cell."""
    cells = {row.line: list(row.cells) for row in rows}
    for formula in formulas:
        cells[formula.line][formula.column] = value
    return [Row(row.line, cells[row.line]) for row in rows]


def _decimals(sheet: Sheet) -> str:
    """Return the possible decimal marks; numbers that are stored as text may have a comma."""
    pointed = any(
        "." in cell and is_payoff_or_score(cell) for row in sheet.rows for cell in row.cells
    )
    return "." if pointed else ".,"


def _choose(sheets: dict[str, Sheet]) -> str:
    """Return the name of the only sheet that holds numbers, or else anything at all."""
    filled = [name for name, sheet in sheets.items() if sheet.rows]
    numeric = [
        name
        for name in filled
        if any(is_payoff_or_score(cell) for row in sheets[name].rows for cell in row.cells)
    ]
    names = numeric or filled
    if not names:
        raise GameFileError("the sheet is empty")
    if len(names) > 1:
        raise GameFileError(
            f"several sheets may hold the game ({', '.join(map(excerpt, names))}); "
            f"choose one, as in sheet={names[0]!r}"
        )
    return names[0]


def _read_sheets(data: bytes, name: str | None, decimal: str) -> dict[str, Sheet]:
    """Return the named sheet, or every visible one."""
    try:
        import openpyxl
    except ImportError:
        raise GameFileError(
            "an .xlsx file needs openpyxl: install nashloop[xlsx], or save the sheet as CSV"
        ) from None
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        most_cells = sum(part.file_size for part in archive.infolist()) // _LEAST_BYTES_A_CELL
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # of styles that it cannot keep
        values = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        formulas = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=False)
        with closing(values), closing(formulas):
            return {
                worksheet.title: _read_sheet(
                    worksheet, formulas[worksheet.title], decimal, most_cells
                )
                for worksheet in _candidates(values.worksheets, name)
            }


def _candidates(worksheets: list[Any], name: str | None) -> list[Any]:
    if name is None:
        return [worksheet for worksheet in worksheets if worksheet.sheet_state == "visible"]
    if matches := [
        worksheet for worksheet in worksheets if worksheet.title.casefold() == name.casefold()
    ]:
        return matches
    names = ", ".join(excerpt(worksheet.title) for worksheet in worksheets)
    raise GameFileError(f"there is no sheet {excerpt(name)}; the sheets are {names}")


def _read_sheet(values: Any, formulas: Any, decimal: str, most_cells: int) -> Sheet:
    """Read a sheet from openpyxl's two views of it: the saved values, and what was typed."""
    height, width = values.max_row or 1, values.max_column or 1
    if min((height - 1) * (width - 1), most_cells) > MAX_CELLS:
        raise too_many_cells(f"{height:,} × {width:,}")
    sheet, count = Sheet(), 0
    for line, (cells, typed) in enumerate(zip(_cells(values), _cells(formulas), strict=True), 1):
        texts = [_text(cell.value, decimal) for cell in cells]
        for column, (cell, source) in enumerate(zip(cells, typed, strict=True)):
            if source.data_type == "f":
                # openpyxl gives None also for a formula whose value is the empty text.
                value = "" if cell.value is None and cell.data_type == "str" else cell.value
                sheet.formulas.append(Formula(source.coordinate, line, column, value))
                if value is None:
                    texts[column] = "0"  # holds the cell's place; see _parse_without
            if not sheet.date and isinstance(cell.value, datetime.date | datetime.time):
                sheet.date = cell.coordinate
        row = trimmed(line, texts)
        count += len(row.cells)
        if count > 2 * MAX_CELLS:
            raise too_many_cells(f"over {2 * MAX_CELLS:,}")
        if row.cells:
            sheet.rows.append(row)
    return sheet


def _cells(worksheet: Any) -> Iterator[Any]:
    worksheet.reset_dimensions()  # some programs declare a wrong size, which would cut the table
    yield from worksheet.iter_rows()


def _text(value: object, decimal: str) -> str:
    if isinstance(value, float):
        return repr(value).replace(".", decimal)
    return "" if value is None else clean(str(value))
