"""Writing a file so that it is either whole or untouched."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .errors import NashloopError


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch path, with the same suffix, that replaces ``path`` on success.

    If the writing fails, the `OSError` names ``path``.
    """
    target = Path(path)
    if target.is_dir():
        raise NashloopError(f"cannot write {path}: it is a folder; give a file name")
    if target.exists() and not target.is_file():
        with _reported_as(path, target):
            yield target  # a pipe or a device must be written to, never replaced
        return
    target = target.resolve()
    if not target.parent.is_dir():
        raise NashloopError(f"cannot write {path}: the folder {target.parent} does not exist")
    scratch = target.with_name(f".{uuid.uuid4().hex}{Path(path).suffix}")
    with _reported_as(path, scratch):
        try:
            yield scratch
            if target.exists():
                shutil.copymode(target, scratch)
            scratch.replace(target)
        finally:
            scratch.unlink(missing_ok=True)


@contextmanager
def _reported_as(path: str | os.PathLike[str], written: Path) -> Iterator[None]:
    """Put the user's path in an error that names the file being written, or no file at all."""
    try:
        yield
    except OSError as error:
        if error.errno is None or error.filename not in (None, written, str(written)):
            raise
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
