import re
import threading
from pathlib import Path

import pytest
from flint import ctx

from nashloop.blocks.core.precision import precision

ROOT = Path(__file__).parents[3]


def test_sections_nest_and_an_error_restores_the_precision():
    before = ctx.prec
    with precision(100):
        with pytest.raises(ZeroDivisionError), precision(300):
            raise ZeroDivisionError
        assert ctx.prec == 100
    assert ctx.prec == before


def test_a_thread_that_leaves_does_not_change_the_precision_of_another():
    before, inside, overlapping = ctx.prec, threading.Event(), threading.Event()

    def other():
        with precision(100):
            inside.set()
            overlapping.wait(0.2)  # runs out, unless both threads get in at once

    thread = threading.Thread(target=other)
    thread.start()
    inside.wait()
    with precision(300):
        overlapping.set()
        thread.join()
        assert ctx.prec == 300
    assert ctx.prec == before


def test_nothing_else_sets_the_precision():
    setters = [
        path.relative_to(ROOT).as_posix()
        for folder in ("blocks", "interconnect", "library")
        for path in (ROOT / folder).rglob("*.py")
        if re.search(r"ctx\.(prec|dps|work|extra)", path.read_text("utf-8"))
    ]
    assert setters == ["blocks/core/precision.py"]
