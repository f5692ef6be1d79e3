"""The manual's list of what must be trusted covers all that `verify` runs."""

import inspect
import re
import sys
from pathlib import Path

import easy_loops
import pytest
from loops import S
from runs import closed_chain

from nashloop.blocks import LTI, Game, GameMap, MeanDynamics, Saturation
from nashloop.interconnect import Report
from nashloop.interconnect.certification import proof_file
from nashloop.library import games, protocols, schemes

ROOT = Path(__file__).parents[3]


def listed():
    """Return the paths in the table's first column, where "folder: a, b" is folder/a, folder/b."""
    manual = (ROOT / "docs" / "proofs" / "trusted.md").read_text("utf-8")
    section = manual.partition("# What must be trusted")[2].partition("\n## ")[0]
    paths = []
    for cell in re.findall(r"(?m)^\| (`\w+/.*?) \|", section):
        folder, *names = re.findall(r"`(.+?)`", cell)
        paths += [folder + name for name in names or [""]]
    return tuple(paths)


def files_run_by_verify(path, blocks=None):
    """Start from the file's bare claims, as `Report.load` would leave results in caches."""
    stored, modules = proof_file.read(path, blocks), set()
    report = Report(
        margin=stored.margin, proof=stored.proof, witness=stored.witness, _diagram=stored.diagram
    )

    def note(frame, event, _):
        if event == "call" and frame.f_code.co_flags & inspect.CO_OPTIMIZED:  # not an import
            modules.add(frame.f_globals.get("__name__", ""))

    sys.setprofile(note)
    try:
        verified = report.verify()
    finally:
        sys.setprofile(None)
    assert verified == (stored.proof is not None)
    for name in modules:
        if name.startswith(("nashloop.blocks.", "nashloop.interconnect.", "nashloop.library.")):
            file = "/".join(name.split(".")[1:])
            yield f"{file}/__init__.py" if (ROOT / file).is_dir() else f"{file}.py"


def test_all_that_is_listed_exists():
    assert len(listed()) > 30
    assert [path for path in listed() if not (ROOT / path).exists()] == []


def test_verify_runs_only_what_is_listed():
    proofs = (ROOT / "tests" / "released" / "b4e074a" / "proofs").glob("*.json")
    run = {file for path in proofs for file in files_run_by_verify(path)}
    assert "interconnect/certification/check/checker.py" in run
    assert sorted(file for file in run if not file.startswith(listed())) == []


def lagged_coordination():
    game = GameMap(Game.symmetric([[1, 0], [0, 1]]))
    return closed_chain({"u": game, "p": LTI(1 / (S + 1)), "x": MeanDynamics(protocols.smith())})


@pytest.mark.parametrize(
    ("loop", "method"),
    [
        (easy_loops.loop_of("mixed", ("delay", "own block"), "function"), ""),
        (easy_loops.loop_of("Smith", ("lag",), "tensor"), " on rates"),
        (easy_loops.loop_of("Smith", ("saturation", "own block"), "matrix"), " at the rest point"),
        (lagged_coordination(), " to a set"),
    ],
)
def test_so_it_does_for_composed_proofs(loop, method, tmp_path):
    report = loop.certify(refute=False)
    assert report.method == "composed inequalities" + method
    assert unlisted(report, tmp_path) == []


def test_so_it_does_where_a_saturation_counts_as_a_wire(tmp_path):
    loop = easy_loops.loop_of("undiscounted", ("saturation",), "matrix")
    report = loop.replace("e0", Saturation(-5, 5)).certify()
    assert report.proof.idle
    assert unlisted(report, tmp_path) == []


def unlisted(report, folder):
    report.save(folder / "proof.json")
    blocks = {"Squash": easy_loops.Squash, "crowding": easy_loops.crowding}
    run = files_run_by_verify(folder / "proof.json", blocks)
    return sorted(file for file in run if not file.startswith(listed()))


def test_so_it_does_for_a_rate_in_rounds(tmp_path):
    loop = schemes.multiplicative_weights(games.matching_pennies(), 0.1, 1, 1, optimistic=True)
    report = loop.certify(rate=0.1)
    assert report.rate == 0.1
    assert unlisted(report, tmp_path) == []
