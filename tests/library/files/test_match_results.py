"""A league's matches, by their results and by their scores."""

import numpy as np
import pytest
from payoff_tables import tables

from nashloop.library.cli import main
from nashloop.library.files import GameFileError

pytestmark = pytest.mark.filterwarnings("error")
MATCHES = [
    ("Ash", "Birch", 2, 1),
    ("Birch", "Ash", 0, 0),
    ("Ash", "Cedar", 0, 1),
    ("Cedar", "Ash", 3, 0),
    ("Birch", "Cedar", 1, 0),
    ("Cedar", "Birch", 3, 2),
]
BY_RESULT = [[[0.5, 0.75, 0], [0.25, 0.5, 0.5], [1, 0.5, 0.5]]]
ONE = {"kind": "one-population"}


def league(header, line, codes="HDA", matches=MATCHES):
    lines = [header]
    for home, away, scored, conceded in matches:
        result = codes[1 - np.sign(scored - conceded)].format(home=home, away=away)
        lines.append(line.format(home=home, away=away, h=scored, a=conceded, result=result))
    return "\n".join(lines)


def in_order(game):
    order = np.argsort(game.labels[0])
    return [game.matrix.toarray()[np.ix_(order, order)].tolist()]


@pytest.mark.parametrize(
    ("header", "line", "codes"),
    [
        ("home,visitor,result", "{home},{away},{result}", "HDA"),
        ("Date;HomeTeam;AwayTeam;FTR", "2024-05-01;{home};{away};{result}", "hda"),
        ("date,home,away,result", "5 Jan 2024,{home} 96,{away} 96,{result}", "HDA"),
        ("visitor,home,result", "{away},{home},{result}", "HDA"),
        ("away,home,winner", "{away},{home},{result}", ["Home", "Draw", "Away"]),
        ("team,opponent,result", "{home},{away},{result}", "WDL"),
        ("opponent,team,result", "{away},{home},{result}", ["win", "tie", "loss"]),
        ("home,away,result", "{home},{away},{result}", ["{home}", "draw", "{away}"]),
    ],
)
def test_results(read, header, line, codes):
    assert in_order(read(league(header, line, codes), **ONE)) == BY_RESULT


@pytest.mark.parametrize("columns", ["home,visitor,result", "visitor,home,result"])
def test_the_headings_say_who_is_at_home(read, columns):
    text = league("home,visitor,score,result", "{home},{away},{h}-{a},{result}")
    assert in_order(read(text, columns=columns, **ONE)) == BY_RESULT


def test_without_such_headings_the_home_side_must_be_named_first(read):
    text = league("team1,team2,result", "{away},{home},{result}")
    with pytest.raises(GameFileError, match=r"which column is the home side.*columns="):
        read(text, **ONE)
    assert in_order(read(text, columns="team2,team1,result", **ONE)) == BY_RESULT


def test_a_team_may_be_called_a(read):
    assert tables(read("home,away,winner\nA,H,A\nH,A,A", **ONE)) == [[[0.5, 1], [0, 0.5]]]


def test_a_goalless_score_needs_the_option(read, tmp_path, capsys):
    text = league("home,away,score", "{home},{away},{h}-{a}")
    with pytest.raises(GameFileError, match=r"line 3: '0-0' .*column 'score'.*scores='winner'"):
        read(text, **ONE)
    assert tables(read(text, scores="winner", **ONE)) == BY_RESULT
    command = ["equilibrium", str(tmp_path / "game.csv"), "--kind", "one-population"]
    assert main(command) == 2
    assert "--scores winner" in capsys.readouterr().err
    assert main([*command, "--scores", "winner"]) == 0


def test_scores_may_stand_in_two_columns(read):
    text = league("HomeTeam,AwayTeam,FTHG,FTAG,FTR", "{home},{away},{h},{a},{result}")
    game = read(text, columns="HomeTeam,AwayTeam,FTHG,FTAG", scores="winner", **ONE)
    assert tables(game) == BY_RESULT


@pytest.mark.parametrize(
    ("header", "line", "options"),
    [
        ("home,away,score", "{home},{away},{h}-{a}", {}),
        ("home,away,score1,score2", "{home},{away},{h},{a}", {"scores": "share"}),
    ],
)
def test_shares_of_a_score_count_for_both_sides(read, header, line, options):
    text = league(header, line, matches=[MATCHES[0], *MATCHES[2:]])
    expected = [[[0.5, 2 / 3, 0], [1 / 3, 0.5, 0.7], [1, 0.3, 0.5]]]
    np.testing.assert_allclose(in_order(read(text, **options, **ONE)), expected)


def test_a_refusal_says_how_to_fill_a_pair_that_never_met(read):
    text = league("home,away,result", "{home},{away},{result}", matches=MATCHES[:4])
    message = r"1 of the 3 pairs is missing: \('Birch', 'Cedar'\); add a line.*never met.*a draw"
    with pytest.raises(GameFileError, match=message):
        read(text, **ONE)
    assert tables(read(text + "\nBirch,Cedar,D", **ONE)) == BY_RESULT


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (
            "home,away,FTR\nx1,y1,H\ny1,x1,P\nx1,y1,A",
            {},
            "line 3: .*H, D or A.*'P' in column 'FTR'",
        ),
        ("home,away,FTR\nx1,y1,H\ny1,x1,W\nx1,y1,A", {}, "line 3: .*H, D or A.*'W'"),
        ("Ash,Birch,W\nBirch,Ash,L\nAsh,Birch,D", {}, "first line is a match"),
        ("home,away,result\na,b,H\nb,a,A", {"scores": "winner"}, "column 'result' holds results"),
        ("home,away,score\na,b,3\nb,a,1", {"scores": "winner"}, "payoffs are in column 'score'"),
        ("home,away,u1,u2\na,b,3,-1\nb,a,1,1", {"scores": "share"}, "line 2: 3 to -1 is no count"),
        ("home,away,score\na,b,3-1\nb,a,0-0", {"scores": "share"}, "line 3: 0 to 0 is no count"),
        ("1,2\n3,4", {"scores": "winner", "layout": "matrix"}, "scores is for long tables"),
        ("1,2\n3,4", {"scores": "goals"}, "scores must be 'winner' or 'share'"),
    ],
)
def test_malformed_results(read, text, options, message):
    with pytest.raises(GameFileError, match=message):
        read(text, **options, **ONE)
