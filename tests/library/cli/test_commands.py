"""The command line, as a user or a script meets it."""

import csv
import json
import os
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import softmax

from nashloop.interconnect import Diagram
from nashloop.library import games
from nashloop.library.cli import main

A, B = np.array([[3, -1], [0, 2], [4, 1]]), np.array([[1, 0], [-2, 5], [6, 7]])
TABLE = ',l,r\n=u,"3,1","-1,0"\n$m$,"0,-2","2,5"\nd,"4,6","1,7"\n'


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("game.csv").write_text(TABLE)
    Path("doubt.csv").write_text("3,3;0,5\n5,0;1,1\n")

    def run(line):
        return main(shlex.split(line)), *capsys.readouterr()

    return run


@pytest.fixture
def data(run):
    return lambda line: json.loads(run(f"{line} --json")[1], parse_constant=pytest.fail)


def in_a_process(*arguments, **options):
    return subprocess.run([sys.executable, *arguments], text=True, check=False, **options)


@pytest.mark.parametrize(
    ("line", "code", "margin"),
    [
        ("rps:loss=8 --temperature 2", 0, 0.5),
        ("Rock_Paper_Scissors:8 -t 2 --filter high-pass:gain=2,corner=1/2", 0, 0.5),
        ("rock-paper-scissors:8 -t 2 --numerator 3,1 --denominator 1,1", 0, 1.5),
        ("rps:8 -t 2 --numerator -0.25 --denominator 1", 0, 0.25),
        ("two-player-rps:5 -t 3 -g 1,2 --filter high-pass-sum:gains=1,2:corners=1,10", 0, 4),
        ("congestion:free-flow=1,2,slopes=3 --filter band-pass", 0, 5),
        ("rps:loss=8", 1, -1.5),
        ("rps:loss=8 --filter high-pass --effort quick", 1, -1.5),
    ],
)
def test_certify_gives_twice_the_temperature_plus_nu_less_mu(run, line, code, margin):
    status, out, _ = run(f"certify {line} --json")
    report = json.loads(out, parse_constant=pytest.fail)
    assert (status, report["certified"], report["version"]) == (code, code == 0, 1)
    assert report["margin"] == pytest.approx(margin, abs=1e-6)


def test_the_default_effort_proves_what_the_filter_does(run):
    assert run("certify rps:loss=8 --filter high-pass")[0] == 0


def test_tune_gives_a_filter_that_certify_and_verify_accept(run, data):
    found = data("tune rps:8 -t 0.5 --gain 1,5 --proof proof.json")
    assert found["found"]
    assert found["report"]["certified"]
    (gain,), (corner,) = found["gains"], found["corners"]
    assert 1 <= gain <= 5
    assert found["settings"]["filter"] == {"numerator": [gain, 0], "denominator": [1, corner]}
    assert run("verify proof.json")[0] == 0
    assert run(f"certify rps:8 -t 0.5 --filter high-pass:{gain}:{corner}")[0] == 0
    assert "whole design" in run("tune proof.json")[2]


def test_tune_says_when_it_finds_no_filter(run, data):
    line = "tune rps:8 -t 0.5 --gain 0.1,0.2 --proof proof.json"
    status, out, _ = run(line)
    assert (status, "found no filter" in out, data(line)["found"]) == (1, True, False)
    assert not Path("proof.json").exists()


@pytest.mark.parametrize(
    "options", ["--gain 2", "--sections 0", "--effort hard", "-t 1,2", "--filter high-pass"]
)
def test_tune_refuses_bad_options(run, options):
    status, out, error = run(f"tune shapley {options}")
    assert (status, out) == (2, "")
    assert options.split()[0].strip("-") in error


def test_an_unstable_filter_is_not_certified_and_the_json_stays_strict(run, data):
    line = "certify rps --numerator 1 --denominator 1,-1"
    status, out, _ = run(line)
    assert (status, "not certified" in out, data(line)["margin"]) == (1, True, "-inf")


NOT_ON_UNIT_SIMPLICES = ["cournot", "routing"]


@pytest.mark.parametrize("name", NOT_ON_UNIT_SIMPLICES)
def test_a_game_of_quantities_has_no_name_on_the_command_line(run, name):
    status, _, error = run(f"equilibrium {name}")
    assert status == 2
    assert name in error


@pytest.mark.parametrize("name", sorted(set(games.__all__) - set(NOT_ON_UNIT_SIMPLICES)))
def test_every_library_game_is_in_the_help_and_runs(run, data, capsys, name):
    with pytest.raises(SystemExit, match="0"):
        run("--help")
    assert name.replace("_", "-") in capsys.readouterr().out.replace(":", " ").split()
    found = data(f"equilibrium {name} -t 2")["strategies"]
    payoffs = getattr(games, name)().payoff(np.concatenate(found))
    for strategy, received in zip(found, np.split(payoffs, len(found)), strict=True):
        assert strategy == pytest.approx(softmax(received / 2), abs=1e-9)


def test_simulate_agrees_with_scipy(data):
    def strategies(state):
        return np.concatenate([softmax(state[:3]), softmax(state[3:5] / 2)])

    def rhs(t, state):
        x, z, mean = strategies(state), state[:5], state[5:]
        u = np.concatenate([A @ x[3:], x[:3] @ B]) - 2 * (x - mean)
        return np.concatenate([np.array([3, 3, 3, 0.5, 0.5]) * (u - z), 4 * (x - mean)])

    end = solve_ivp(rhs, (0, 1.5), [-1, 0, 2] + [0] * 7, rtol=1e-10, atol=1e-12).y[:, -1]
    result = data(
        "simulate game.csv -t 1,2 -g 3,0.5 --filter high-pass:2:4 "
        "--t-final 1.5 --initial -1,0,2,0,0"
    )
    assert np.concatenate(result["strategies"]) == pytest.approx(strategies(end), abs=1e-7)


def test_the_default_start_shows_the_cycle_and_a_zero_start_is_flagged(run, data):
    assert data("simulate rps:8")["outcome"] == "cycling"
    assert data("simulate rps:8 --filter high-pass --t-final 300")["outcome"] == "converged"
    assert "starts at rest" in run("simulate rps:8 --initial 0")[2]


def test_equilibrium_reports_instability_and_further_points(run, data):
    point = data("equilibrium rps:8")
    assert point["stability"] == "unstable"
    assert point["eigenvalues"][0]["real"] == pytest.approx(3.5 / 3 - 1)
    Path("coordination.csv").write_text("1,0\n0,1")
    others = data("equilibrium coordination.csv -t 0.2 --all")["others"]
    assert [other["stable"] for other in others] == [True, True]


def test_reader_options_reach_the_reader(data):
    assert data("certify doubt.csv --layout pairs")["game"]["actions"] == [2, 2]
    assert data("certify doubt.csv --decimal ,")["game"]["actions"] == [2]


def test_saved_results_match_the_screen(run, data):
    final = data("simulate game.csv -o run.csv")["strategies"]
    with open("run.csv", encoding="utf-8-sig") as file:
        last = list(csv.DictReader(file))[-1]
    saved = [float(value) for key, value in last.items() if key.startswith("x[")]
    assert saved == pytest.approx(np.concatenate(final))
    run("simulate game.csv -o run.json")
    assert json.loads(Path("run.json").read_text())["trajectory"]["x"][-1] == saved
    assert data("certify rps -o report.json") == json.loads(Path("report.json").read_text())
    assert run("equilibrium game.csv -o point.txt")[1] == Path("point.txt").read_text("utf-8")


@pytest.mark.parametrize(
    ("command", "words"),
    [("certify", "softmax"), ("simulate", "$m$"), ("equilibrium", "certified")],
)
def test_plots(run, command, words):
    effort = "" if command == "simulate" else "--effort quick"
    assert run(f"{command} game.csv -t 5 {effort} --plot picture.svg")[0] == 0
    drawn = Path("picture.svg").read_text("utf-8").lower()
    assert words in drawn.replace("\\", "").replace("soft-max", "softmax")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "COMMAND"),
        ("prove rps", "invalid choice"),
        ("certify shapely", "did you mean shapley"),
        ("certify absent.nfg", "cannot read absent.nfg"),
        ("certify .", "cannot read"),
        ("certify doubt.csv", "--decimal ',' for the number 3.3 or --layout pairs"),
        ("certify game.csv --kind big", "kind must be"),
        ("certify rps --kind zero-sum", "for files"),
        ("certify rps --loss 8", "rps:loss=8"),
        ("certify rps:los=8", "write rps:loss="),
        ("certify rps:1:2", "unknown or repeated"),
        ("certify jordan:2", "no parameters"),
        ("certify rps:loss=2**3", "expected finite numbers"),
        ("certify rps -t 0", "must be positive"),
        ("certify rps -t -1e-3", "must be positive"),
        ("certify rps -t nan", "finite"),
        ("certify jordan -g 1,2", "3 player"),
        ("certify rps --filter s/(s+1)", "--numerator"),
        ("certify rps --filter high-pass:gain=-1", "gain"),
        ("certify rps --filter high-pass-sum", "gains is missing"),
        ("certify rps --numerator 1,0", "both"),
        ("certify rps --numerator 1 --denominator 0,0", "zero"),
        ("certify rps --numerator 1,0 --denominator 1", "improper"),
        ("certify rps -o report.csv", "must end in"),
        ("simulate rps --initial 1,0", "3 actions"),
        ("simulate rps --t-final 0", "must be positive"),
        ("simulate rps --plot run.doc", "must end in"),
        ("simulate rps -o absent/run.csv", "does not exist"),
        ("simulate game.csv -o ./game.csv", "overwrite"),
    ],
)
def test_bad_input_is_one_line_before_any_work(run, monkeypatch, line, message):
    for method in ("certify", "simulate"):
        monkeypatch.setattr(Diagram, method, lambda *_, **__: pytest.fail("the work began"))
    status, out, err = run(line)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err
    assert Path("game.csv").read_text() == TABLE


def test_a_failed_run_keeps_the_old_output(run):
    Path("run.csv").write_text("kept")
    status, out, err = run("simulate rps --numerator 1 --denominator 1,-30 -o run.csv")
    assert (status, out, Path("run.csv").read_text()) == (3, "", "kept")
    assert "blew up" in err
    assert "Traceback" not in err


@pytest.mark.parametrize(
    ("fault", "code"), [(KeyError, 3), (MemoryError, 3), (KeyboardInterrupt, 130)]
)
def test_no_crash_reads_as_a_verdict(run, monkeypatch, fault, code):
    def crash(self, **options):
        raise fault

    monkeypatch.setattr(Diagram, "certify", crash)
    assert run("certify rps")[:2] == (code, "")


def test_help_imports_no_numpy():
    done = in_a_process(
        "-Ximporttime", "-m", "nashloop.library.cli", "simulate", "--help", capture_output=True
    )
    assert (done.returncode, "--temperature" in done.stdout) == (0, True)
    assert "argparse" in done.stderr
    assert "numpy" not in done.stderr


def test_an_ascii_terminal_and_a_closed_pipe_keep_the_verdict():
    command = ("-m", "nashloop.library.cli", "certify", "rps")
    done = in_a_process(
        *command, capture_output=True, env=os.environ | {"PYTHONIOENCODING": "ascii"}
    )
    assert (done.returncode, "mu" in done.stdout, done.stderr) == (0, True, "")
    reader, writer = os.pipe()
    os.close(reader)
    done = in_a_process(*command, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (0, "")


def test_a_first_order_proof_loads_neither_control_nor_matplotlib():
    program = (
        "import sys; from nashloop.library.cli import main\n"
        "assert main(['certify', 'shapley']) == 0\n"
        "sys.exit(' '.join({'control', 'matplotlib'} & set(sys.modules)) or 0)"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
