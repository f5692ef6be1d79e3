"""Workbooks, arrays, formats that are not read, and files that are too large."""

import datetime
import gzip
import io
import pickle
import re
import sys
import tracemalloc
import zipfile

import numpy as np
import pytest
from payoff_tables import tables

from nashloop.library import read_game
from nashloop.library.cli import main
from nashloop.library.files import GameFileError, csv_text, game_files

CHART = [["Season 3"], [], [None, "A", "B"], ["A", None, 0.625], ["B", 0.375, None]]


def workbook(**sheets):
    book = pytest.importorskip("openpyxl").Workbook()
    for name, rows in sheets.items():
        page = book.create_sheet(name)
        for row in rows:
            page.append(row)
    book.save(data := io.BytesIO())
    return data.getvalue()


def saved(array, save=np.save):
    save(data := io.BytesIO(), array)
    return data.getvalue()


def archive(part):
    with zipfile.ZipFile(data := io.BytesIO(), "w") as file:
        file.writestr(part, "")
    return data.getvalue()


def test_a_workbook_holds_any_table(read):
    game = read(workbook(About=[["Some words"]], Chart=CHART))
    assert (game.title, tables(game)) == ("Season 3", [[[0.5, 0.625], [0.375, 0.5]]])
    assert tables(read(workbook(S=[["3,1", "(0, 5)"]]))) == [[[3, 0]], [[1, 5]]]
    assert tables(read(workbook(S=[["1,5", 1.125], [3, 4]]), decimal=",")) == [
        [[1.5, 1.125], [3, 4]]
    ]
    day = datetime.date(2024, 6, 4)
    log = [["date", "row", "col", "u1", "u2"], [day, "u", "l", 1, 2], [day, "u", "r", 3, 4]]
    assert tables(read(workbook(S=log))) == [[[1, 3]], [[2, 4]]]


def test_one_of_several_sheets_must_be_chosen(read, tmp_path, capsys):
    data = workbook(Old=[[1, 2], [3, 4]], New=CHART)
    with pytest.raises(GameFileError, match=r"'Old', 'New'.*sheet="):
        read(data)
    with pytest.raises(GameFileError, match="no sheet 'Newer'"):
        read(data, sheet="Newer")
    assert tables(read(data, sheet="old")) == [[[1, 2], [3, 4]]]
    assert main(["equilibrium", str(tmp_path / "game.csv"), "--sheet", "New"]) == 0
    assert "Season 3" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([["=1+1", 6], [4, "=2+2"]], "formula in cell A1 has no saved value"),
        ([["5-5", datetime.date(2024, 6, 4)], ["4-6", "5-5"]], "cell B1 holds a date"),
        ([[1, 2], [3, "#DIV/0!"]], "sheet 'S', row 2: '#DIV/0!'"),
        ([["0,5", "0,625"], ["0,375", "0,5"]], "'0,5' is ambiguous"),
        ([], "empty"),
    ],
)
def test_malformed_workbooks(read, rows, message):
    with pytest.raises(GameFileError, match=message):
        read(workbook(S=rows))


def with_saved_values(rows, values, settings):
    """Return a workbook whose formulas hold these values, with these settings of calculation."""
    values, data = iter(values), io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(workbook(S=rows))) as old, zipfile.ZipFile(data, "w") as new:
        for name in old.namelist():
            part = old.read(name).decode()
            part = re.sub(r"</f><v ?/>|</f><v></v>", lambda _: f"</f><v>{next(values)}</v>", part)
            new.writestr(name, re.sub(r"<calcPr[^>]*>", f"<calcPr {settings}/>", part))
    return data.getvalue()


FORMULAS = [[0, -1, 1], ["=-B1", 0, -1], ["=-C1", "=-C2", 0]]
ROCK_PAPER_SCISSORS = [[[0, -1, 1], [1, 0, -1], [-1, 1, 0]]]
# What XlsxWriter writes, by default and for manual calculation.
UNCALCULATED = ['fullCalcOnLoad="1"', 'calcMode="manual" calcOnSave="0"']


@pytest.mark.parametrize("settings", UNCALCULATED)
def test_a_zero_in_place_of_a_formula_s_value_is_no_payoff(read, settings):
    with pytest.raises(GameFileError, match=r"cell A2 has not been calculated.*recalculate"):
        read(with_saved_values(FORMULAS, [0, 0, 0], settings))


@pytest.mark.filterwarnings("error")
def test_calculated_formulas_count_by_their_values(read):
    assert tables(read(with_saved_values(FORMULAS, [1, -1, 1], ""))) == ROCK_PAPER_SCISSORS


def test_doubtful_formulas_bring_a_warning(read):
    with pytest.warns(UserWarning, match="cell A2, may not have been calculated"):
        game = read(with_saved_values(FORMULAS, [1, -1, 1], UNCALCULATED[0]))
    assert tables(game) == ROCK_PAPER_SCISSORS
    with pytest.warns(UserWarning, match="all have the value 0"):  # saved again, not recalculated
        read(with_saved_values(FORMULAS, [0, 0, 0], ""))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("value", [0, ""])
def test_uncalculated_formulas_outside_the_game_do_no_harm(read, value):
    log = [["row", "col", "u1", "u2", "sum"], ["u", "l", 1, 2, "=C2+D2"], ["u", "r", 3, 4, "=7"]]
    data = with_saved_values(log, [value] * 2, UNCALCULATED[0])
    assert tables(read(data, columns="row,col,u1,u2")) == [[[1, 3]], [[2, 4]]]
    with pytest.raises(GameFileError, match="formula in cell E2"):
        read(data, columns="row,col,u1,sum")


def test_a_workbook_names_its_extra(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(GameFileError, match=r"nashloop\[xlsx\]"):
        read(archive("xl/workbook.xml"))


def test_arrays(read):
    assert tables(read(saved(np.array([[1, 2], [3, 4]], ">i2").T))) == [[[1, 3], [2, 4]]]
    assert tables(read(saved([[np.nan, 0.75], [0.25, np.nan]]))) == [[[0.5, 0.75], [0.25, 0.5]]]
    for shape in (2, 3, 4), (3, 2, 4, 2):
        payoffs = np.random.default_rng(0).normal(size=shape)
        assert tables(read(saved(payoffs))) == payoffs.tolist()
        assert tables(read(saved(np.moveaxis(payoffs, 0, -1)))) == payoffs.tolist()
    cube = np.arange(8).reshape(2, 2, 2)
    assert tables(read(saved(cube), layout="two-matrices")) == cube.tolist()
    assert tables(read(saved(cube), layout="pairs")) == [[[0, 2], [4, 6]], [[1, 3], [5, 7]]]


class Loud:
    def __reduce__(self):
        return pytest.fail, ("a pickle was loaded",)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (saved(np.array([[Loud()]])), "pickled"),
        (saved(np.zeros((2, 2, 2))), "ambiguous; give layout="),
        (saved(np.zeros(3)), r"shape \(3,\) is no game"),
        (saved(np.eye(2) * 1j), "real numbers"),
        (saved([[1, np.inf], [2, 3]]), r"\[0, 1\] is inf"),
        (saved(np.eye(9))[:-9], "damaged"),
        (saved(np.eye(2), np.savez), r"\.npz"),
        (pickle.dumps(Loud()), "pickle"),
        (gzip.compress(b"1,2\n3,4"), "gzip"),
        (archive("content.xml"), r"\.ods"),
        (archive("game.csv"), "zip archive"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", r"\.xls\)"),
        (b"MATLAB 5.0 MAT-file", "MATLAB"),
        (b"PAR1\x15\x04", "Parquet"),
        (b"[\n [1, 2],\n [3, 4]\n]", "JSON"),
        (b"<table><tr><td>1", "HTML"),
        (b"#AGG\n2\n", "action-graph"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_refusal_names_the_cause(read, data, message):
    with pytest.raises(GameFileError, match=message):
        read(data)


@pytest.mark.parametrize(
    ("cell", "mark", "size"), [("1", ",", 2237), ('"1,2"', ",", 2237), ("1", " ", 3300)]
)
def test_an_oversized_table_is_refused_without_being_loaded(tmp_path, cell, mark, size):
    path = tmp_path / "large.csv"
    path.write_text((mark.join([cell] * size) + "\n") * size)
    tracemalloc.start()
    try:
        with pytest.raises(GameFileError, match="too large"):
            read_game(path)
        assert tracemalloc.get_traced_memory()[1] < path.stat().st_size / 4
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("layout", ["one", "stacked", "repeated", "beside"])
def test_tables_just_within_the_limit_are_read(read, monkeypatch, layout):
    for module in csv_text, game_files:
        monkeypatch.setattr(module, "MAX_CELLS", 400)
    monkeypatch.setattr(csv_text, "MAX_PAYOFFS", 800)
    header = ",".join(map(str, ["", *range(20)]))
    rows = [f"{k}," + ",".join("1" * 20) for k in range(20)]
    named = [f"a{row}" for row in rows]
    lines = {
        "one": [header, *rows],
        "stacked": [header, *rows, "", header, *rows],
        "repeated": named * 2,
        "beside": [f"{row},,{row}" for row in named],
    }[layout]
    assert read("\n".join(lines)).actions[0] == 20
