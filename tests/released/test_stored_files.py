"""Files that a release wrote still open, and the same calls still write what they held."""

import csv
import json
import re
import shutil
from itertools import product

import numpy as np
import pytest
import xarray
from numpy.testing import assert_allclose
from released.interface import RELEASES
from scipy.integrate import solve_ivp
from scipy.special import softmax

from nashloop.blocks import Game
from nashloop.interconnect import Diagram, Report
from nashloop.library import filters, games, read_game, schemes, write_game
from nashloop.library.cli import main

RPS = np.array([[0, -8, 1], [1, 0, -8], [-8, 1, 0]])
ACTIONS = ("rock", "paper", "scissors")
TENSORS = np.arange(24).reshape(3, 2, 2, 2) / 7
START = {"z": [1, 0, 0]}


def loop():
    return schemes.h_exp_d_rl(games.rock_paper_scissors(8), filters.high_pass(), temperature=1.5)


def sweep():
    return loop().sweep({"temperature": [1, 2]}, t_final=2, initial=START)


def three_players():
    return Game.from_tensors(list(TENSORS)).named(title="Three players", labels=[["né", "b"]] * 3)


WRITERS = {
    "one_population.nfg": lambda path: write_game(games.rock_paper_scissors(8), path),
    "tensors.nfg": lambda path: write_game(three_players(), path),
    "run.csv": lambda path: loop().simulate(2, START, t_eval=[0, 1, 2]).to_csv(path),
    "sweep.csv": lambda path: sweep().to_csv(path),
    "sweep.nc": lambda path: sweep().save(path),
    "report.json": lambda path: loop().certify().to_json(path),
}


def stored(*names):
    paths = [path for release in RELEASES for name in names for path in release.glob(name)]
    assert paths
    ids = [path.relative_to(RELEASES[0].parent).as_posix() for path in paths]
    return pytest.mark.parametrize("path", paths, ids=ids)


def number_or_text(cell):
    try:
        return float(cell)
    except ValueError:
        return cell


def content(path):
    """Return all that a file holds, as dictionaries and lists, read without nashloop."""
    if path.suffix == ".nc":
        return xarray.load_dataset(path).to_dict()
    text = path.read_text("utf-8")
    if path.suffix == ".json":
        return json.loads(text)
    if path.suffix == ".csv":
        return [list(map(number_or_text, row)) for row in csv.reader(text.splitlines())]
    return re.findall(r'"[^"]*"|\S+', text)


def losses(old, new, where=""):
    """Yield each place where the new content lacks or changes the old; it may add keys."""
    if isinstance(old, dict) and isinstance(new, dict):
        for key, value in old.items():
            if key in new:
                yield from losses(value, new[key], f"{where}/{key}")
            else:
                yield f"{where}/{key} is gone"
    elif isinstance(old, list | tuple) and isinstance(new, list | tuple) and len(old) == len(new):
        for index, pair in enumerate(zip(old, new, strict=True)):
            yield from losses(*pair, f"{where}/{index}")
    elif new != (pytest.approx(old, rel=1e-6, abs=1e-7) if isinstance(old, float) else old):
        yield f"{where} was {old!r} and is {new!r}"


def by_scipy(temperature, times):
    """Return the signals of `loop` side by side, from its equations."""

    def signals(state):
        x = softmax(state[:3] / temperature)
        return state[:3], x, RPS @ x, x - state[3:]

    def rates(_, state):
        z, _, u, v = signals(state)
        return np.concatenate([u - v - z, v])

    run = solve_ivp(rates, (0, 2), [1, 0, 0, 0, 0, 0], t_eval=times, rtol=1e-11, atol=1e-12)
    return np.array([np.concatenate(signals(state)) for state in run.y.T])


@pytest.mark.parametrize("release", RELEASES, ids=lambda release: release.name)
def test_no_stored_file_goes_untested(release):
    records = {"interface.json", "command_line.json", "expected.json"}
    assert {path.name for path in release.glob("[!.]*.*")} <= records | set(WRITERS)


@stored("expected.json")
def test_no_proof_or_design_goes_missing(path):
    for folder in ("proofs", "designs"):
        files = path.parent.glob(f"{folder}/*.json")
        assert {file.stem for file in files} == set(content(path)[folder])


def expected(path):
    """Return what its release recorded about a proof file or a design file."""
    return content(path.parents[1] / "expected.json")[path.parent.name][path.stem]


@stored("proofs/*.json")
def test_a_stored_proof_verifies_and_states_the_same(path):
    report, stated = Report.load(path), expected(path)
    assert {key: getattr(report, key) for key in stated} == stated
    assert report.verify() or not stated["converges"]


@stored("designs/*.json")
def test_a_stored_design_gives_the_same_run(path):
    final = Diagram.load(path).simulate(5, progress=False).final
    for block, strategies in expected(path).items():
        assert_allclose(final[block], strategies, atol=1e-6)


def test_doctored_content_is_noticed():
    old = {"a": [1.0, 2.0], "b": {"c": "x"}, "d": [1], "e": None}
    assert list(losses(old, old | {"added": 1})) == []
    assert list(losses(old, {"a": [1.0, 2.001], "b": {}, "d": [1, 2], "e": 0})) == [
        "/a/1 was 2.0 and is 2.001",
        "/b/c is gone",
        "/d was [1] and is [1, 2]",
        "/e was None and is 0",
    ]


@stored(*sorted(set(WRITERS) - {"report.json"}))
def test_the_same_call_writes_the_same_content(path, tmp_path):
    WRITERS[path.name](tmp_path / path.name)
    assert list(losses(content(path), content(tmp_path / path.name))) == []


@stored("report.json")
def test_a_report_keeps_its_keys_and_its_proof_is_no_weaker(path, tmp_path):
    WRITERS[path.name](tmp_path / path.name)
    old, new = content(path), content(tmp_path / path.name)
    free = [(old, new, "text")]
    if new["margin"] > old["margin"] + 1e-6:  # a stronger proof has other numbers
        free += [(old, new, "margin"), (old, new, "method")]
        free += [(old["proof"], new["proof"], key) for key in old["proof"]]
    for before, after, key in free:
        assert type(after[key]) is type(before.pop(key))
    assert list(losses(old, new)) == []


@stored("report.json")
def test_the_stored_report_holds_the_margin_of_its_loop(path):
    report = content(path)
    (constant,) = report["proof"]["constants"]["x"]
    grid = np.linspace(-6, 6, 300)
    scores = np.array([(a, b, 0) for a, b in product(grid, grid)])
    shift = softmax(scores, axis=1) - 1 / 3
    least = np.min(np.sum(shift * scores, axis=1) / np.sum(shift**2, axis=1))
    assert least - 0.01 < constant <= least
    assert report["margin"] == pytest.approx(1.5 * constant - (8 - 1) / 2)
    assert report["certified"]


@stored("one_population.nfg")
def test_the_stored_population_opens(path):
    game = read_game(path)
    assert (game.title, game.labels) == ("rock-paper-scissors, l = 8", (ACTIONS,))
    assert np.array_equal(np.transpose([game.payoff(x) for x in np.eye(3)]), RPS)


@stored("tensors.nfg")
def test_the_stored_tensors_open(path):
    game = read_game(path)
    assert (game.title, game.labels) == ("Three players", (("né", "b"),) * 3)
    for profile in product(range(2), repeat=3):
        payoffs = game.payoff(np.eye(2)[list(profile)].ravel()).reshape(3, 2)
        assert np.array_equal(payoffs[range(3), profile], TENSORS[:, *profile])


@stored("run.csv")
def test_the_stored_run_solves_its_equations(path):
    header, *rows = content(path)
    assert header == ["t", *(f"{signal}[{action}]" for signal in "zxuv" for action in ACTIONS)]
    assert_allclose(rows, np.column_stack([[0, 1, 2], by_scipy(1.5, [0, 1, 2])]), atol=1e-6)


@stored("sweep.csv", "sweep.nc")
def test_the_stored_sweep_solves_its_equations(path):
    if path.suffix == ".csv":
        finals = [row[3:] for row in content(path)[1:]]
    else:
        finals = np.hstack([content(path)["data_vars"][f"final_{s}"]["data"] for s in "zxuv"])
    assert_allclose(finals, [by_scipy(temperature, [2])[0] for temperature in (1, 2)], atol=1e-6)


@stored("commands/run.json")
def test_the_stored_command_line_run_solves_its_equations(path):
    run = content(path)["trajectory"]
    assert_allclose(np.hstack([run["z"], run["x"]]), by_scipy(1.5, run["t"])[:, :6], atol=1e-6)


@stored("commands/equilibrium.json")
def test_the_stored_equilibrium_is_the_centre(path):
    point = content(path)
    assert_allclose(point["strategies"], [[1 / 3] * 3])
    rightmost = point["eigenvalues"][0]
    # gamma (a / (3 temperature) - 1), where a is the game's eigenvalue on the simplex
    assert rightmost["real"] == pytest.approx(2 * (3.5 / 6 - 1))
    assert abs(rightmost["imag"]) == pytest.approx(2 * 4.5 * np.sqrt(3) / 6)


@stored("commands/*.json")
def test_the_same_command_gives_the_same_json(path, tmp_path, monkeypatch, capsys):
    arguments = content(path.parents[1] / "command_line.json")["outputs"][path.name].split()
    for table in path.parent.glob("*.csv"):
        shutil.copy(table, tmp_path)
    for folder in ("designs", "proofs"):
        if (path.parents[1] / folder).exists():
            shutil.copytree(path.parents[1] / folder, tmp_path / folder)
    monkeypatch.chdir(tmp_path)
    assert main(arguments) == 0
    printed = capsys.readouterr().out
    new = json.loads(printed) if "--json" in arguments else content(tmp_path / path.name)
    old = content(path)
    if "text" in old:  # a report may be reworded
        assert type(new["text"]) is type(old.pop("text"))
    assert list(losses(old, new)) == []


@stored("command_line.json")
def test_every_command_keeps_its_flags(path, capsys):
    for command, flags in content(path)["flags"].items():
        with pytest.raises(SystemExit, match="0"):
            main([*command.split(), "--help"])
        entries = " ".join(re.findall(r"(?m)^  (-\S.*?)(?:  |$)", capsys.readouterr().out))
        assert set(flags) <= set(re.findall(r"(?<!\S)--?[a-z][a-z-]*", entries)), command


@pytest.mark.parametrize(("options", "code"), [("-t 2", 0), ("-t 1", 1), ("-t cold", 2)])
def test_the_exit_codes_keep_their_meaning(options, code):
    assert main(["certify", "rps:loss=8", *options.split()]) == code
