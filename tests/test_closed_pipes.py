"""A reader that leaves, as ``head`` does, costs no result, no file and no exit code."""

import errno
import io
import os
import subprocess
import sys

import pytest

from nashloop.interconnect import Report
from nashloop.library.cli import main


class Failing(io.FileIO):
    """A file on which every write fails, until the null device takes its place."""

    def __init__(self, path, code):
        super().__init__(path, "w")
        self.code = code

    def write(self, data):
        if not os.path.samestat(os.fstat(self.fileno()), os.stat(os.devnull)):
            raise OSError(self.code, os.strerror(self.code))
        return super().write(data)


@pytest.mark.parametrize(
    ("code", "status"),
    [
        pytest.param(errno.EPIPE, 0, id="closed pipe"),
        pytest.param(errno.EINVAL, 0, id="closed pipe on Windows"),
        pytest.param(errno.ENOSPC, 3, id="full disk"),
    ],
)
def test_the_proof_is_saved_though_it_cannot_be_printed(code, status, tmp_path, monkeypatch):
    proof = tmp_path / "proof.json"
    with Failing(tmp_path / "out", code) as file:
        monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(file, "utf-8"))
        assert main(["certify", "rps:loss=8", "-t", "2", "--proof", str(proof)]) == status
    assert Report.load(proof).verify()


@pytest.mark.parametrize(
    "speaking",
    [
        "kernel.loading._say('compiling')",
        "progress.PATIENCE = 0\n"
        "with progress.Progress('running', 2, '{n}', shown=True) as bar: bar.advance()",
    ],
    ids=["notice", "progress bar"],
)
def test_work_goes_on_when_nobody_reads_stderr(speaking):
    program = (
        "import nashloop.interconnect.simulation.kernel.loading\n"
        f"from nashloop.interconnect.simulation import kernel, progress\n{speaking}\nprint('done')"
    )
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "wb") as closed:
        done = subprocess.run(
            [sys.executable, "-c", program], stdout=subprocess.PIPE, stderr=closed, check=False
        )
    assert (done.returncode, done.stdout.strip()) == (0, b"done")
