"""Printing on a stream whose reader may have left, as after ``nashloop ... | head``."""

import errno
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TextIO

_CLOSED_PIPE = (errno.EPIPE, errno.EINVAL)  # Windows reports the second


class ForgivingStream:
    """A stream that drops its text once the pipe behind it is closed."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def write(self, text: str) -> None:
        with self._unless_closed():
            self._stream.write(text)

    def flush(self) -> None:
        with self._unless_closed():
            self._stream.flush()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    @contextmanager
    def _unless_closed(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            if error.errno not in _CLOSED_PIPE:
                raise
            # Otherwise Python's last flush would fail too, and change the exit code.
            with open(os.devnull, "wb") as nowhere:
                os.dup2(nowhere.fileno(), self._stream.fileno())


def print_line(text: str, stream: TextIO) -> None:
    """Print at once, if anyone is still reading."""
    print(text, file=ForgivingStream(stream), flush=True)


def notify(notice: str) -> None:
    """Print a notice on stderr."""
    if sys.stderr is not None:  # pythonw has no streams
        print_line(f"nashloop: {notice}", sys.stderr)
