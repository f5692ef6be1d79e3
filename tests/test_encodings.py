"""Whatever we print is readable on a stream of any encoding, and our files name theirs."""

import ast
import io
import os
import subprocess
import sys
from pathlib import Path

import pytest

from nashloop import _spelling
from nashloop.interconnect.simulation import progress

ROOT = Path(__file__).parents[1]
SOURCES = [
    path
    for folder in ("blocks", "interconnect", "library", "demos")
    for path in (ROOT / folder).rglob("*.py")
]


def printed(monkeypatch, text, encoding, errors="strict"):
    stream = io.TextIOWrapper(io.BytesIO(), encoding, errors)
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", stream)
        patch.setattr(sys, "stderr", None)
        _spelling.spell_on_standard_streams()
        print(text, end="", flush=True)
    return stream.buffer.getvalue()


@pytest.mark.parametrize(
    ("text", "encoding", "expected"),
    [
        ("Δx·Δz ≥ 2ε|Δx|²", "ascii", "dx*dz >= 2 eps|dx|^2"),
        ("Δx·Δz ≥ 2ε|Δx|²", "cp1252", "dx·dz >= 2 eps|dx|²"),
        ("μ ≈ −1 ± 2j, Λ = 3 × 3", "ascii", "mu ~ -1 +- 2j, Lambda = 3 x 3"),
        ("Re G(jω), δ-passive, εγx", "cp1251", "Re G(j omega), delta-passive, eps gamma x"),
        ("dS/dt ≤ ẋ·u̇ over 2³¹ xᵢⱼ A⁻¹…", "ascii", "dS/dt <= x'*u' over 2^31 x_ij A^-1..."),
        ("Padé, 石, й", "ascii", r"Pade, \u77f3, \u0439"),
        ("石 ≈ ε", "cp932", "石 ~ ε"),
        ("石 ≈ ε", "utf-8", "石 ≈ ε"),
    ],
)
def test_only_what_the_stream_lacks_is_spelled_out(monkeypatch, text, encoding, expected):
    assert printed(monkeypatch, text, encoding).decode(encoding) == expected


def test_a_stream_keeps_what_its_owner_chose(monkeypatch):
    assert printed(monkeypatch, "ε", "ascii", "replace") == b"?"
    assert printed(monkeypatch, "ε \udce9", "ascii", "surrogateescape") == b"eps \xe9"
    with pytest.raises(UnicodeEncodeError):
        printed(monkeypatch, "\udce9", "utf-8")


def test_every_symbol_of_ours_has_a_spelling():
    # The readers' tables of odd spaces and dashes are input, and are never printed.
    paths = (path for path in SOURCES if path.parent.name != "files")
    symbols = {symbol for path in paths for symbol in path.read_text("utf-8")} - {"\\"}
    assert {"ε", "≥", "ᵀ"} <= symbols
    assert [
        symbol for symbol in symbols if b"\\" in symbol.encode("ascii", _spelling.HANDLER)
    ] == []


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_a_program_prints_results_fields_warnings_and_errors(encoding):
    program = """
import warnings
from nashloop.library import games, schemes
loop = schemes.exp_d_rl(games.rock_paper_scissors(loss=8), temperature=2)
print(loop.certify(), [loop], loop.block("u").certificate(), sep="\\n")
print(schemes.exp_d_rl(games.rock_paper_scissors(loss=8)).certify().witness)
warnings.warn("\\u03b3 \\u2264 1")
raise ValueError("\\u03bc \\u2248 2")
"""
    environment = os.environ | {"PYTHONIOENCODING": encoding}
    done = subprocess.run([sys.executable, "-c", program], env=environment, capture_output=True)
    out, err = done.stdout.decode(encoding), done.stderr.decode(encoding)
    assert err.splitlines()[-1] == "ValueError: mu ~ 2"
    assert "UserWarning: gamma <= 1" in err
    assert all(part in out for part in ("certified", "<= mu|dx|", " <- ", "eigenvalue ~ 0.16"))
    assert "\\" not in out


def test_a_progress_bar_needs_no_unicode_and_no_stream(monkeypatch):
    monkeypatch.setattr(progress, "PATIENCE", 0)
    for stream in (None, narrow := io.TextIOWrapper(io.BytesIO(), "ascii")):
        monkeypatch.setattr(sys, "stderr", stream)
        with progress.Progress("sweeping", 4, "{n} points", shown=True) as bar:
            bar.reach(2)
    assert b"50%|#####     | 2 points" in narrow.buffer.getvalue()


def names_no_encoding(call):
    """Whether a call opens a text file in whatever encoding the machine has."""
    name = ast.unparse(call.func)
    arguments = [ast.unparse(argument) for argument in (*call.args, *call.keywords)]
    if name.rpartition(".")[2] not in ("open", "read_text", "write_text") or name == "os.open":
        return False
    named = any(argument.startswith(("encoding=", "'utf-8", "'ascii")) for argument in arguments)
    return not named and not {"'rb'", "'wb'"} & set(arguments)


def test_every_text_file_is_opened_with_an_encoding():
    assert names_no_encoding(ast.parse("path.write_text(text)", mode="eval").body)
    assert [
        f"{path.name}:{node.lineno}"
        for path in SOURCES
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Call) and names_no_encoding(node)
    ] == []
