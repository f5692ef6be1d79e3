"""Totals and means never become actions, and actions that look like them stay."""

import numpy as np
import pytest
from payoff_tables import tables

from nashloop.library.files import GameFileError

pytestmark = pytest.mark.filterwarnings("error")
A = np.array([[3, 8, 1], [4, 2, 9], [7, 5, 6]])
RPS = ",R,P,S\nR,0,-1,1\nP,1,0,-1\nS,-1,1,0\n"


def sheet(matrix, rows, columns):
    lines = [["", *columns], *([name, *row] for name, row in zip(rows, matrix, strict=True))]
    return "\n".join(",".join(map(str, line)) for line in lines)


def framed(statistic):
    wide = np.column_stack([A, statistic(A, axis=1)])
    return np.vstack([wide, statistic(wide, axis=0)]).round(2)


@pytest.mark.parametrize("statistic", [np.sum, np.mean])
@pytest.mark.parametrize("kind", [None, "zero-sum"])
@pytest.mark.parametrize(
    ("row", "column"),
    [
        ("Total", "Total"),
        ("All", "All"),
        ("Gesamt", "Σ"),
        ("Field", "Power"),
        ("Whatever", None),
        (None, "Whatever"),
        ("", None),
        (None, ""),
    ],
)
def test_margins_of_a_chart_are_left_out(read, statistic, kind, row, column):
    rows, columns = ([*"abc"] + [name] * (name is not None) for name in (row, column))
    text = sheet(framed(statistic)[: len(rows), : len(columns)], rows, columns)
    with pytest.warns(UserWarning, match="was left out"):
        game = read(text, kind=kind)
    assert (tables(game)[0], game.labels[0]) == (A.tolist(), ("a", "b", "c"))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (",a,b,Sum,Mean\na,1,2,3,1.5\nb,3,5,8,4\nSum,4,7,,", [[[1, 2], [3, 5]]]),
        (",Rank score,a,b\na,3,1,2\nb,8,3,5", [[[1, 2], [3, 5]]]),
        (",a,b,Total\na,1,2,3\nb,3,5,8\nTotal,4,7,", [[[1, 2], [3, 5]]]),
        (",a,b,Pts\na,,6,6\nb,4,,4", [[[5, 6], [4, 5]]]),
        (",a,b,Pts\na,,6,11\nb,4,,9", [[[5, 6], [4, 5]]]),
        (",a,b,Pts\na,5,6,6\nb,4,5,4", [[[5, 6], [4, 5]]]),
        (",a,b,Won\na,,6-4,60%\nb,4-6,,40%", [[[0.5, 0.6], [0.4, 0.5]]]),
        (
            ",a,b,c,W-L\na,,3-1,1-1,4-2\nb,1-3,,8-2,9-5\nc,1-1,2-8,,3-9",
            [[[0.5, 0.75, 0.5], [0.25, 0.5, 0.8], [0.5, 0.2, 0.5]]],
        ),
        (RPS + "Total,0,0,0", [[[0, -1, 1], [1, 0, -1], [-1, 1, 0]]]),
        (
            ',l,r\nu,"1,2","3,4"\nd,"5,6","7,9"\nAvg.,"3,4","5,6.5"',
            [[[1, 3], [5, 7]], [[2, 4], [6, 9]]],
        ),
        (
            ",l,r\nu,1,3\nd,5,7\nTotal,6,10\n\n,l,r\nu,2,4\nd,6,9\nTotal,8,13",
            [[[1, 3], [5, 7]], [[2, 4], [6, 9]]],
        ),
    ],
)
def test_margins_as_people_write_them(read, text, expected):
    with pytest.warns(UserWarning, match="was left out"):
        assert tables(read(text)) == expected


@pytest.mark.parametrize(
    "text",
    [
        sheet(framed(np.sum), "umdX", "lcrY"),
        sheet(framed(np.mean)[:, :3], "umdX", "lcr"),
        "\n".join(",".join(map(str, row)) for row in framed(np.sum)),
        sheet([*A, [1, 2, 4]], [*"abc", "Win rate"], "abc"),
    ],
)
def test_doubt_is_refused_until_the_caller_settles_it(read, text):
    with pytest.raises(GameFileError, match=r"row .*totals='drop'.*totals='keep'"):
        read(text, kind="zero-sum")
    assert tables(read(text, kind="zero-sum", totals="drop"))[0] == A.tolist()
    assert read(text, kind="zero-sum", totals="keep").actions[0] == 4


@pytest.mark.parametrize(
    ("text", "kind", "actions"),
    [
        (",R,P,S,Pass\nR,0,-1,1,0\nP,1,0,-1,0\nS,-1,1,0,0\nPass,0,0,0,0", None, (4,)),
        ("1,-1\n-1,1\n0,0", "zero-sum", (3, 2)),
        (",l,r\nu,1,-1\nd,-1,1\nout,0,0", "zero-sum", (3, 2)),
        (",l,r\nu,1,0\nd,0,1\nboth,1,1", "zero-sum", (3, 2)),
        (",1,2,3\n1,1,2,3\n2,2,4,6\n3,3,6,9", None, (3,)),
        (",Low,Average,High\nLow,1,2,3\nAverage,3,4,5\nHigh,5,6,7", None, (3,)),
        (",Nice,Mean\nNice,3,0\nMean,5,1", None, (2,)),
        (",None,Half,All\nNone,4,6,8\nHalf,3,5,7\nAll,2,4,6", None, (3,)),
        (RPS + "Well,1,-1,1", "zero-sum", (4, 3)),
        (",a,b\na,0,-1\nb,-1,0\nc,-1,-1\nd,1,0", "zero-sum", (4, 2)),
    ],
)
def test_actions_stay(read, text, kind, actions):
    assert read(text, kind=kind).actions == actions


def test_actions_that_look_like_totals_stay_with_a_warning(read):
    with pytest.warns(UserWarning, match="'X' holds the sums .* read as an action"):
        assert read(",l,r,X\nu,1,2,3\nd,4,7,11", kind="zero-sum").actions == (2, 3)
    with pytest.warns(UserWarning, match="'Pass' .* read as an action"):
        assert read(RPS + "Pass,0,0,0", kind="zero-sum").actions == (4, 3)
    with pytest.raises(GameFileError, match=r"'Pass' .*totals='drop'"):
        read(RPS + "Pass,0,0,0")
    with pytest.warns(UserWarning, match="read as an action"):
        assert read(",a,Total\na,1,2\nTotal,3,4", labels="both").actions == (2,)


def test_totals_among_other_extra_columns_are_refused(read):
    text = sheet(np.column_stack([A, A.sum(axis=1), [3, 2, 1]]), "abc", [*"abc", "Pts", "Rank"])
    with pytest.raises(GameFileError, match="column 'Pts' holds the sums"):
        read(text, kind="zero-sum")


def test_means_under_one_unknown_heading_are_no_action_unless_kept(read):
    text = sheet(framed(np.mean), *[[*"abc", "field"]] * 2)
    with pytest.raises(ValueError, match="'field' holds the means of other rows; give totals="):
        read(text)
    assert [read(text, totals=choice).actions for choice in ("drop", "keep")] == [(3,), (4,)]
