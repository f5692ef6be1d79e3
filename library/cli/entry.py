"""Running one command, and turning whatever goes wrong into a line and an exit code."""

import re
import sys
import traceback
import warnings
from argparse import Namespace
from collections.abc import Sequence
from contextlib import redirect_stdout
from typing import TextIO

from nashloop._spelling import HANDLER
from nashloop._streams import print_line

from .arguments import READER_OPTIONS, Status, UsageError, parse

# An argument of `read_game` in a message, such as layout='long' or sheet=NAME.
_KEYWORD = re.compile(rf"\b({'|'.join(READER_OPTIONS)})=(?:'([^']+)'|(NAME))")

# Every control character but the newline, as a terminal might act on them.
_CONTROLS = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the ``nashloop`` command with these arguments, and return its exit code."""
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            return int(_run(parse(sys.argv[1:] if argv is None else argv)))
    except UsageError as error:
        _say("error", error)
        return Status.BAD_INPUT
    except MemoryError:
        _say("error", "out of memory; try a smaller game or a shorter run")
        return Status.FAILED
    except KeyboardInterrupt:
        _say("error", "interrupted")
        return Status.INTERRUPTED
    except Exception:  # Python's own exit code, 1, would read as "not certified"
        traceback.print_exc()
        _say("error", "this is a bug in nashloop, not in your input")
        return Status.FAILED


def _run(options: Namespace) -> Status:
    """Carry out the command, print its result, and save the files that were asked for."""
    from numpy.linalg import LinAlgError

    from nashloop.blocks import NashloopError

    from . import commands
    from .problem import read_problem

    on_error = Status.BAD_INPUT  # until the problem has been read
    try:
        if options.command == "verify":
            with redirect_stdout(sys.stderr):
                text, status = commands.verify(options)
            show(text, sys.stdout)
            return status
        with redirect_stdout(sys.stderr):  # standard output holds the result and nothing else
            commands.check_destinations(options)
            problem = read_problem(options)
            on_error = Status.FAILED
            result = commands.COMMANDS[options.command](problem, options)
        text = commands.as_json(result) if options.json else commands.as_text(result)
        try:
            show(text, sys.stdout)
        finally:  # a failure to print must not cost the files
            commands.save(result, options)
    except (NashloopError, OSError) as error:
        _say("error", error)
        return on_error
    except (LinAlgError, ArithmeticError) as error:
        _say("error", f"the arithmetic failed ({error}); try less extreme payoffs or options")
        return Status.FAILED
    return result.status


def _say(level: str, message: object) -> None:
    """Print one line, in which the reader's keywords are spelled as options."""
    line = _KEYWORD.sub(r"--\1 \2\3", " ".join(str(message).split()))
    line = re.sub(r"--decimal ([.,])", r"--decimal '\1'", line)
    show(f"nashloop: {level}: {line}", sys.stderr)


def show(text: str, stream: TextIO) -> None:
    """Print text that may hold a file's labels, and symbols that the stream cannot encode."""
    text, encoding = _CONTROLS.sub(" ", text), stream.encoding or "utf-8"
    print_line(text.encode(encoding, HANDLER).decode(encoding), stream)
