"""Matchup charts: percentages, records, and a diagonal that is left out."""

import numpy as np
import pytest
from payoff_tables import tables

from nashloop.library.files import GameFileError

pytestmark = pytest.mark.filterwarnings("error")
SHARES = np.array([[0.5, 0.6, 0.45], [0.4, 0.5, 0.7], [0.55, 0.3, 0.5]])


@pytest.mark.parametrize(
    "text",
    [
        ",A,B,C\nA,50%,60%,45%\nB,40%,50%,70%\nC,55%,30%,50%",
        "Season 3\n\nvs;A;B;C\nA;—;60 %;45,0 %\nB;40 %;—;70 %\nC;55,0 %;30 %;—",
        "50%\t60%\t45%\n40%\t50%\t70%\n55%\t30%\t50%",
        ",A,B,C\nA,5-5,6-4,4.5-5.5\nB,4-6,5-5,7-3\nC,5.5-4.5,3-7,5-5",
        ",A,B,C\nA,,3–2,9–11\nB,2–3,,14–6\nC,11–9,6–14,",
        ",A,B,C\nA,0-0,6:4,4½:5½\nB,4:6,0-0,7:3\nC,5½:4½,3:7,0-0",
        ",C,A,B\nA,.45,,.6\nB,.7,.4,\nC,,.55,.3",
        ",1,2,3\n1,x,.6,.45\n2,.4,x,.7\n3,.55,.3,x",
        "A,B,C\nNaN,.6,.45\n.4,NaN,.7\n.55,.3,NaN",
        ",.6,.45\n.4,,.7\n.55,.3,",
        "-,60%,45%\n40%,-,70%\n55%,30%,-",
    ],
)
def test_charts(read, text):
    assert tables(read(text)) == [SHARES.tolist()]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (",A,B,C\nA,,6,4\nB,4,,7\nC,6,3,", [[5, 6, 4], [4, 5, 7], [6, 3, 5]]),
        (",6,4\n4,,7\n6,3,", [[5, 6, 4], [4, 5, 7], [6, 3, 5]]),
        (",A,B\nA,,2\nB,-2,", [[0, 2], [-2, 0]]),
        (",1,2\n1,,6\n2,4,", [[5, 6], [4, 5]]),
        (",A,B\nA,-,63%\nB,38%,-", [[0.5, 0.63], [0.38, 0.5]]),
    ],
)
def test_the_diagonal_is_half_the_sum(read, text, expected):
    assert tables(read(text)) == [expected]


def test_an_unusual_sum_is_halved_aloud(read):
    with pytest.warns(UserWarning, match="diagonal was read as 2"):
        assert tables(read(",A,B\nA,,3\nB,1,")) == [[[2, 3], [1, 2]]]


def test_records_that_may_be_pairs(read):
    text = ",c,d\nc,3-3,0-5\nd,5-0,1-1"
    with pytest.raises(GameFileError, match="line 2: '3-3' is ambiguous; give layout="):
        read(text)
    assert tables(read(text, layout="pairs")) == [[[3, 0], [5, 1]], [[3, 5], [0, 1]]]
    assert tables(read(text, layout="matrix")) == [[[0.5, 0], [1, 0.5]]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (",A,B,C\nA,,6,4\nB,4,,\nC,6,3,", "line 3: a payoff is missing in row 'B', column 'C'"),
        (",A,B,C\nA,-,6,4\nB,-,-,7\nC,6,3,-", "line 3: '-' .* row 'B', column 'A'"),
        (",A,B,C\nA,,6,4\nB,,,7\nC,-,-,-", "line 3: .* row 'B', column 'A'"),
        (",A,B,C\nA,5,6,4\nB,4,5,7\nC,6,3", "line 4: .* row 'C', column 'C'"),
        (",A,B,C\nA,,6,4\nB,4,,7\nC,6,4,", "10 for 'A' and 'B' but 11 for 'B' and 'C'"),
        (",A,B,C\nAa,,6,4\nB,4,,7\nC,6,3,", "line 2: .* spell .*row 'Aa' has no partner"),
        (",l,r\nu,,6\nd,4,", "line 2: .* row 'u', column 'l'"),
        (",A,B\nA,,0-0\nB,0-0,", "line 2: '0-0' .* row 'A', column 'B'"),
        (",A,B\nA,50%,60\nB,40%,50%", "line 2: '60' is not a percentage"),
        (",A,B\nA,5-5,4-Jun\nB,4-6,5-5", "line 2: '4-Jun' .* formatted as text"),
        (",A,B\nA,-,6-3-1\nB,3-6-1,-", "line 2: '6-3-1' .* wins-losses"),
    ],
)
def test_any_other_gap_is_named(read, text, message):
    with pytest.raises(GameFileError, match=message):
        read(text)


@pytest.mark.parametrize("diagonal", ["", "-", "Mirror", "0% (0-0)", "50% (5-5)"])
@pytest.mark.parametrize(
    "form",
    [
        "{rate}% ({wins}-{losses})",
        "{rate}%({wins}–{losses})",
        "{rate}.0 % [{wins}:{losses}]",
        "{wins}-{losses}-0 ({rate}%)",
        "{rate}% (n=20)",
        "{rate}% (20 games)",
        '"{rate}%\n{wins}-{losses}"',
    ],
)
def test_a_rate_may_stand_beside_its_record(read, form, diagonal):
    lines = [",Ash,Birch,Mirror"]
    for name, row in zip(("Ash", "Birch", "Mirror"), np.rint(20 * SHARES).astype(int), strict=True):
        cells = [form.format(rate=5 * wins, wins=wins, losses=20 - wins) for wins in row]
        cells[len(lines) - 1] = diagonal
        lines.append(",".join([name, *cells]))
    game = read("\n".join(lines))
    assert (tables(game), game.labels) == ([SHARES.tolist()], (("Ash", "Birch", "Mirror"),))


def test_rates_with_records_take_decimal_commas_and_long_tables(read):
    expected = [[[0.5, 0.625], [0.375, 0.5]]]
    assert tables(read(";A;B\nA;-;62,5% (5-3)\nB;37,5% (3-5);-")) == expected
    assert tables(read("deck,opponent,rate\nA,B,62.5% (5-3)\nB,A,37.5% (3-5)")) == expected


@pytest.mark.parametrize(
    ("won", "lost", "gap", "even"),
    [
        ("60%", "40%", "-", "50%"),
        ("60% (6-4)", "40% (4-6)", "0% (0-0)", "50%"),
        ("6-4", "4-6", "0-0", "1-1"),
        ("6", "4", "n/a", "5"),
        ("0.6", "0.4", "-", "0.5"),
    ],
)
def test_a_refusal_says_how_to_fill_a_pair_that_never_met(read, won, lost, gap, even):
    text = f",A,B,C\nA,-,{won},GAP\nB,{lost},-,{won}\nC,GAP,{lost},-"
    with pytest.raises(GameFileError, match=f"row 'A', column 'C'; .*never met.*such as {even} "):
        read(text.replace("GAP", gap))
    (matrix,) = tables(read(text.replace("GAP", even)))
    assert matrix[0][2] == matrix[2][0] == matrix[0][0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (",A,B,C\nA,,6,4\nB,4,,seven\nC,6,3,", r"line 3: 'seven' .* \(column 'C'\)"),
        (",A,B\nA,-,60% (40%)\nB,40% (4-6),-", r"line 2: '60% \(40%\)' .* \(column 'B'\)"),
        (",A,B\nA,mirror,6W 4L\nB,4W 6L,mirror", r"line 2: .*'6W 4L' \(column 3\)"),
        ("1,2\n3,four", r"line 2: 'four' .* \(column 2\)"),
    ],
)
def test_a_refusal_names_the_column(read, text, message):
    with pytest.raises(GameFileError, match=message):
        read(text)
