"""GameTracer's .gam files."""

from itertools import product

import numpy as np
import pytest
from payoff_tables import tables

from nashloop.library import read_game
from nashloop.library.files import GameFileError, csv_text, game_files


def gam_text(payoffs):
    """Write the payoffs as GAMUT does: player by player, the first one's action fastest."""
    players, *actions = payoffs.shape
    profiles = [profile[::-1] for profile in product(*map(range, actions[::-1]))]
    lines = [" ".join(str(table[profile]) for profile in profiles) for table in payoffs]
    return f"{players}\n{' '.join(map(str, actions))} \n\n" + " \n".join(lines) + " \n"


@pytest.mark.parametrize("actions", [(3, 2), (2, 3, 4)])
def test_the_content_tells_the_format(read, actions):
    payoffs = np.random.default_rng(0).normal(size=(len(actions), *actions))
    assert tables(read(gam_text(payoffs))) == payoffs.tolist()


def test_the_suffix_allows_any_spacing(tmp_path):
    path = tmp_path / "dilemma.GAM"
    path.write_bytes(b"2 2 2\r\n4 6\t0 1 4\r\n0 6 1e0")
    assert tables(read_game(path)) == [[[4, 0], [6, 1]], [[4, 6], [0, 1]]]
    assert tables(read_game(path, kind="one-population")) == [[[4, 0], [6, 1]]]


def test_a_long_line_is_not_taken_for_an_oversized_table(read, monkeypatch):
    for module in csv_text, game_files:
        monkeypatch.setattr(module, "MAX_CELLS", 40)
    monkeypatch.setattr(csv_text, "MAX_PAYOFFS", 10)
    assert read(gam_text(np.ones((2, 9, 9)))).actions == (9, 9)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("2\n2 2\n\n4 6 0 1\n4 0 6\n", "line 5: .* needs 8 payoffs, but there are 7"),
        ("2\n2 2\n\n4 6 0 1\n4 0 6 1,5\n", "line 5: .* but there are 9"),
        ("2\n2 2\n\n4 6 nan 1\n4 0 6 1\n", "line 4: .*'nan'"),
        ("2\n2 0\n\n", "line 2: expected a number of actions"),
        ("2\n9000 9000\n\n1\n", "too large"),
    ],
)
def test_a_malformed_file_is_named_as_gam(read, text, message):
    with pytest.raises(GameFileError, match=f"{message}.*GameTracer"):
        read(text)


def test_options_for_tables_are_refused(read):
    with pytest.raises(GameFileError, match=r"labels is not for a \.gam file"):
        read("2\n1 1\n3 4\n", labels="rows")
