"""Tables with one line for each profile or match."""

import numpy as np
import pytest
from payoff_tables import tables

from nashloop.library.files import GameFileError

pytestmark = pytest.mark.filterwarnings("error")
A, B = [[3, 0], [5, 1.5]], [[2, 6], [-1, 4]]
LINES = "0,0,3,2\n0,1,0,6\n1,0,5,-1\n1,1,1.5,4\n"


@pytest.mark.parametrize(
    "text",
    [
        "row,col,u1,u2\n" + LINES,
        "a1,a2,r1,r2\n" + LINES,
        "Ann,Bob,Ann,Bob\n" + LINES,
        "a,b,score a,score b\nA,A,3,2\nA,B,0,6\nB,A,5,-1\nB,B,1.5,4",
        "i,j,payoff_i,payoff_j\n" + LINES,
        "Zeile,Spalte,Gewinn Zeile,Gewinn Spalte\n" + LINES,
        "A game\n\nrow,col,u1,u2\n" + LINES + "\nSource: nowhere\n",
        "Ann;Bob;Ann's payoff;Bob's payoff\nu;l;3;2\nu;r;0;6\nd;l;5;-1\nd;r;1,5;4",
        "row,col,col_payoff,row_payoff\nu,l,2,3\nu,r,6,0\nd,l,-1,5\nd,r,4,1.5",
        "u2,u1,col,row\n2,3,l,u\n6,0,r,u\n-1,5,l,d\n4,1.5,r,d",
        "col,row,payoff b,payoff a,remarks\nl,u,2,3,\nr,u,6,0,\nl,d,-1,5,odd\nr,d,4,1.5,",
        "row,col,u2,u1\nu,l,2,3\nu,r,6,0\nd,l,-1,5\nd,r,4,1.5",
        "action1,reward1,action2,reward2\nu,3,l,2\nu,0,r,6\nd,5,l,-1\nd,1.5,r,4",
        ",row,col,u1,u2\n0,1,1,1.5,4\n1,1.0,0,5,-1\n2,0,1,0,6\n3,0,0,3,2",
        "C,C,3,2\nC,D,0,6\nD,C,5,-1\nD,D,1.5,4",
        "seed,row,col,u1,u2\n1,u,l,2,2\n1,u,r,0,6\n1,d,l,5,-1\n1,d,r,1,3\n"
        "seed,row,col,u1,u2\n2,u,l,4,2\n2,d,r,2,5",
    ],
)
def test_two_players(read, text):
    assert tables(read(text)) == [A, B]


@pytest.mark.parametrize("shape", [(2, 3), (2, 3, 2), (3, 2, 2, 2)])
def test_any_number_of_players_with_repeats_in_any_order(read, shape):
    rng, players = np.random.default_rng(0), range(len(shape))
    payoffs = rng.integers(-99, 99, (2, len(shape), *shape))
    lines = [
        ",".join(map(str, [*profile, *run[:, *profile]]))
        for run in payoffs
        for profile in np.ndindex(shape)
    ]
    names = [f"player{p}" for p in players]
    game = read("\n".join([",".join(names + [f"u{p}" for p in players]), *rng.permutation(lines)]))
    assert (tables(game), game.players) == (payoffs.mean(axis=0).tolist(), tuple(names))


def test_one_column_of_payoffs_is_one_matrix(read):
    text = "deck,opponent,win rate\na,b,60%\nb,a,40%\na,c,30%\nc,a,70%\nb,c,50%\nc,b,50%"
    game = read(text)
    assert game.labels == (("a", "b", "c"),)
    assert tables(game) == [[[0.5, 0.6, 0.3], [0.4, 0.5, 0.5], [0.7, 0.5, 0.5]]]
    assert tables(read("x,y,payoff\n0,0,1\n0,1,2", layout="long", kind="zero-sum"))[1] == [[-1, -2]]


@pytest.mark.parametrize(
    ("text", "kind"),
    [
        ("winner,loser\na,b\na,b\nb,a\na,b\nc,a\nb,c\nc,b", None),
        (
            "date;home;away;winner\n2024-01-02;a;b;a\n2024-01-03;b;a;Draw\n2024-01-04;a;c;c\n"
            "2024-01-05;c;b;tie",
            "one-population",
        ),
        ("p1,p2,score1,score2\na,b,1,0\nb,a,.5,.5\na,c,0,1\nb,c,.5,.5", "one-population"),
    ],
)
def test_matches_of_one_population_count_for_both_sides(read, text, kind):
    assert tables(read(text, kind=kind)) == [[[0.5, 0.75, 0], [0.25, 0.5, 0.5], [1, 0.5, 0.5]]]


def test_a_whole_game_is_not_made_symmetric(read):
    with pytest.raises(GameFileError, match="not one-population"):
        read("row,col,u1,u2\n" + LINES, kind="one-population")


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (LINES, {"layout": "long"}),
        ("a,b,c,d\n" + LINES, {"layout": "long"}),
        ("u,l,3,2\nu,r,0,6\nd,l,5,-1\nd,r,1.5,4", {"layout": "long"}),
        ("row,col,u1,u2,n\n" + LINES.replace("\n", ",9\n"), {"columns": "row, col, u1, u2"}),
        ("row,col,wins,games\n" + LINES, {"columns": ["row", "col", "wins", "games"]}),
    ],
)
def test_doubt_is_refused_with_the_option_that_settles_it(read, text, options):
    with pytest.raises(GameFileError, match=f"{next(iter(options))}="):
        read(text)
    assert tables(read(text, **options)) == [A, B]


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("a,b,c,d\n" + LINES, {"layout": "matrix"}),
        ("s1,s2,s3,s4\n1,0,3,2\n0,1,0,6\n1,0,5,-1\n2,1,1,4", {}),
        ("u1,u2,u3,u4\n1,0,3,2\n0,1,0,6\n1,0,5,-1\n2,1,1,4", {}),
        ("home,away,shop,run\n1,0,3,2\n0,1,0,6\n1,0,5,-1\n2,1,1,4", {}),
        ("a1,a2,b1,b2\n1,0,3,2\n0,1,0,6\n1,0,5,-1\n2,1,1,4", {}),
        ("l,r,d,u\n1,0,0,0\n0,1,0,0\n0,0,1,0\n0,0,0,1", {}),
        (
            "vs,move 1,move 2,move 3,move 4\na,1,0,0,1\nb,0,1,0,1\nc,1,1,0,0\nd,0,0,1,0",
            {"kind": "one-population"},
        ),
        (",row,col,u1,u2\nrow,0,0,3,3\ncol,0,1,0,5\nu1,1,0,5,0\nu2,1,1,1,1", {}),
    ],
)
def test_matrices_stay_matrices(read, text, options):
    assert read(text, **options).actions == (4,)


def test_a_line_of_totals_is_no_profile(read):
    with pytest.warns(UserWarning, match="line 6 holds totals"):
        assert tables(read("row,col,u1,u2\n" + LINES + "Total,,9.5,11")) == [A, B]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "row,col,u1,u2\n0,0,3,3\n0,1,0,5\n1,0,5,0",
            r"1 of the 4 profiles is missing: \('1', '1'\)",
        ),
        ("p1,p2,u1,u2\na,b,1,0\nb,c,1,0\nc,a,1,0", "6 of the 9 .*kind='one-population'"),
        ("row,col,u1,u2\n0,0,3,3\n0,1,0\n1,0,5,0\n1,1,1,1", "line 3: column 'u2' is empty"),
        ("row,col,u1,u2\nu,l,3,3\n,r,0,5\nd,l,5,0\n,r,1,1", "line 3: column 'row' is empty"),
        ("row,col,u1,u2\n0,0,3,3\n0,1,0,x\n1,0,5,0\n1,1,1,1", "line 3: 'x' is not a finite"),
        ("row,col,u1,u2\n0,0,3,3\n0,1,0,5,5\n1,0,5,0\n1,1,1,1", "line 3: .* more cells"),
        ("row,col,u1,u2\n0,0,1e308,3\n0,0,1e308,5", "overflow"),
        ("home,away,winner\na,b,a\nb,a,c", "line 3: the winner must be 'b', 'a' or 'draw'"),
        ("p1,p2,p3,payoff\n0,0,0,1\n0,0,1,2\n0,1,0,3\n0,1,1,4", "columns=|layout="),
        ("row,col,u1,u2\n0,0,3,\n0,1,0,\n1,0,5,\n1,1,1,", "line 2: column 'u2' is empty"),
        ("run,col,u1,u2\n" + LINES, "columns="),
        ("s1,s2,p1,p2\n0,0,3,3\n0,1,0,5\n1,0,5,0\n1,0,5,0", "layout='long'"),
        ("Bob,Ann,u2,u1\n" + LINES, "unclear whose payoffs 'u1'"),
        ("winner,loser\nAnn,Bob\nBob,Cy\nCy,ANN", r"missing: \('Ann', 'Cy'\).* 'Ann' and 'ANN'"),
        ("row,col,mean payoff,std payoff\n" + LINES, "columns="),
        ("player,action,l,r\nA,u,1,2\nA,d,3,4\nB,u,5,6\nB,d,7,8", "columns=|layout="),
    ],
)
def test_malformed_tables(read, text, message):
    with pytest.raises(GameFileError, match=message):
        read(text)


def study(header, profiles):
    """Return a table of profits with their spreads and ranks, and the two players' matrices."""
    profit = [lambda i, j: 17 * i - 3 * j * j + 60, lambda i, j: 11 * j - 2 * i * i + 50]
    lines = [header]
    for i, j in profiles:
        cells = [i, j, profit[0](i, j), profit[1](i, j), 1 + i * j % 3, 2 + (i + j) % 2]
        lines.append(",".join(map(str, cells)))
    rows, columns = (sorted(set(actions)) for actions in zip(*profiles, strict=True))
    return "\n".join(lines), [[[u(i, j) for j in columns] for i in rows] for u in profit]


@pytest.mark.parametrize("kind", [None, "zero-sum"])
@pytest.mark.parametrize("order", ["loops", "shuffled", "repeated"])
@pytest.mark.parametrize("shape", [(3, 2), (2, 3), (4, 4)])
@pytest.mark.parametrize(
    "header", ["Strategy_A,Strategy_B,NPV_A,NPV_B,SD_A,SD_B", "Preis,Menge,Ann,Bob,Rang,Klasse"]
)
def test_extra_columns_do_not_make_a_matrix(read, header, shape, order, kind):
    profiles = [(i + 1, j + 1) for i, j in np.ndindex(shape)]
    if order == "shuffled":
        np.random.default_rng(0).shuffle(profiles)
    text, expected = study(header, profiles * 2 if order == "repeated" else profiles)
    names = header.split(",")
    with pytest.raises(GameFileError, match=f"'{names[0]}' and column '{names[1]}'.*columns="):
        read(text, kind=kind)
    assert tables(read(text, columns=names[:4])) == expected
    assert read(text, layout="matrix", kind="zero-sum").actions[1] == 6


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "Strategy_A,Strategy_B,NPV_A,NPV_B,x,y\n1,1,5,6,7,8\n2,1,9,3,2,5\n1,2,4,4,4,9\n"
            "3,1,8,2,6,1\n2,2,7,7,3,3",
            "'Strategy_A' and column 'Strategy_B' are headed as actions",
        ),
        (
            "p,x,y,q,v,w\n" + "".join(f"{k // 2},{k}0,{k}1,{k % 2},{k}2,{k}3\n" for k in range(6)),
            "'p' and column 'q' run through every profile",
        ),
        (
            "plan,price,x,y,z\nlow,1,5,6,7\nhigh,1,8,9,3\nlow,2,4,4,4\nhigh,2,9,8,0",
            "'plan' and column 'price' run through every profile",
        ),
        (
            "p,q,x,fault,y\n1,1,5,,6\n1,2,7,,8\n2,1,9,,3\n2,2,4,,4",
            "'p' and column 'q' run through every profile",
        ),
        ("p,q,x,y,z\n1,2,3,4,5\n2,3,4,5,9\n7,1,1,8,0", "not square"),
        ("Strategy_A,Strategy_B,NPV_A,Risk_A\n" + LINES, "column 'Risk_A' may be neither"),
        ("row,col,u1,u2,n\n" + LINES.replace("\n", ",9\n"), "column 'n' may be neither"),
        ("row,col,u1,u2,venue\n" + LINES.replace("\n", ",9\n"), "column 'venue' may be neither"),
        ("home,away,venue,winner\na,b,x,a\nb,a,y,a", r"\('home', 'away', 'venue'\)"),
    ],
)
def test_a_refusal_names_the_doubtful_columns_and_the_option(read, text, message):
    with pytest.raises(GameFileError, match=f"{message}.*columns="):
        read(text)


def test_a_refusal_names_the_column_of_a_bad_payoff(read):
    with pytest.raises(GameFileError, match=r"line 3: 'six' is not a .* \(column 'u2'\)"):
        read("row,col,u1,u2\n" + LINES.replace("6", "six"))
