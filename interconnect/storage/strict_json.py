"""JSON that is written whole and legibly, and read with limits."""

import json
import os
import re
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NoReturn, TypeAlias

import numpy as np

from nashloop.blocks.core.errors import DesignFileError, NashloopError
from nashloop.blocks.core.saving import replacing

FilePath: TypeAlias = str | os.PathLike[str]

MOST_BYTES = 200_000_000
DEEPEST = 100
_ESCAPE = re.compile(r"\\.", re.DOTALL)
_WIDTH = 100  # characters on a line
_MOST_ON_A_LINE = 30  # values, if some of them are lists or objects


@contextmanager
def naming(verb: str, path: FilePath) -> Iterator[Path]:
    """Yield the path, and put it in front of whatever goes wrong."""
    if not isinstance(path, str | os.PathLike):
        raise DesignFileError(f"{verb} takes a file's path; got {path!r:.60}")
    try:
        yield Path(path).expanduser()
    except OSError as error:
        raise DesignFileError(f"cannot {verb} {path}: {error.strerror}") from error
    except NashloopError as error:
        cause = str(error).removeprefix(f"cannot write {path}: ")
        raise DesignFileError(f"cannot {verb} {path}: {cause}") from None


def encoded(content: dict[str, Any]) -> bytes:
    """Return the file's bytes. Python writes the shortest decimal that reads back exactly."""
    return (_laid_out(content, "") + "\n").encode("utf-8", "backslashreplace")


def write(data: bytes, path: Path) -> None:
    """Write the file whole, or not at all."""
    with replacing(path) as scratch:
        scratch.write_bytes(data)


def read(path: Path) -> bytes:
    """Return a file's bytes, unless there are too many."""
    _check_length(path.stat().st_size)
    with path.open("rb") as file:
        return file.read(MOST_BYTES + 1)  # a pipe tells no size


def parsed(data: bytes) -> Any:
    """Return the content of UTF-8, UTF-16 or UTF-32 text."""
    _check_length(len(data))
    try:
        text = data.decode(json.detect_encoding(data)).lstrip("\ufeff").removesuffix("\x1a")
    except UnicodeError:
        raise DesignFileError("it is not UTF-8 text, or is cut short; save it as UTF-8") from None
    if not text.strip():
        raise DesignFileError("the file is empty")
    depths = _depths(text)
    if depths.max(initial=0) > DEEPEST:
        raise DesignFileError(f"it is nested more than {DEEPEST} levels deep")
    try:
        return json.loads(text, object_pairs_hook=_without_repeats, parse_constant=_no_constant)
    except json.JSONDecodeError as error:
        fault = "is cut short" if len(depths) and depths[-1] > 0 else "is not JSON"
        where = f"line {error.lineno}, column {error.colno}"
        raise DesignFileError(f"it {fault} ({error.msg}: {where})") from None
    except DesignFileError:
        raise
    except ValueError:
        raise DesignFileError("it holds a whole number with thousands of digits") from None


def checked(value: Any, kind: type, what: str) -> Any:
    """Return a value if it is of this one of JSON's kinds."""
    if type(value) is not kind:
        name = {dict: "an object", list: "a list", str: "text", int: "a whole number"}[kind]
        raise DesignFileError(f"{what} must be {name}; got {value!r:.60}")
    return value


def with_keys(
    value: Any, what: str, required: Collection[str], optional: Collection[str] = ()
) -> dict[str, Any]:
    """Return an object that has these keys and no others."""
    fields: dict[str, Any] = checked(value, dict, what)
    if unknown := [key for key in fields if key not in required and key not in optional]:
        raise DesignFileError(f"{what} has the unknown field {unknown[0]!r:.60}")
    if missing := [key for key in required if key not in fields]:
        raise DesignFileError(f"{what} lacks the field {missing[0]!r}")
    return fields


def _check_length(length: int) -> None:
    if length > MOST_BYTES:
        raise DesignFileError(f"it is larger than the limit of {MOST_BYTES // 10**6} MB")


def _depths(text: str) -> Any:
    """Return the depth after each bracket outside strings, with no recursion."""
    other_bytes = bytes(set(range(256)) - set(b'"[]{}'))
    marks = np.frombuffer(_ESCAPE.sub("", text).encode().translate(None, other_bytes), np.uint8)
    quotes = marks == ord('"')
    in_string = np.logical_xor.accumulate(quotes)
    brackets = marks[~quotes & ~in_string]
    opens = (brackets == ord("[")) | (brackets == ord("{"))
    return np.cumsum(2 * opens.astype(np.int8) - 1, dtype=np.int32)


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields = dict(pairs)
    if len(fields) < len(pairs):
        key = Counter(key for key, _ in pairs).most_common(1)[0][0]
        raise DesignFileError(f"the key {key!r:.60} stands twice in one object")
    return fields


def _no_constant(name: str) -> NoReturn:
    raise DesignFileError(f"it holds {name}, and every number must be finite")


def _laid_out(value: Any, indent: str) -> str:
    """Return a value as JSON, with what is short, and any list of numbers, on one line."""
    if not {dict, list} & set(map(type, _members(value))):
        return _one_line(value)
    if _count(value, _MOST_ON_A_LINE) < _MOST_ON_A_LINE:
        line = _one_line(value)
        if len(indent + line) <= _WIDTH:
            return line
    inner = indent + "  "
    if isinstance(value, list):
        lines = [inner + _laid_out(member, inner) for member in value]
        return "[\n" + ",\n".join(lines) + f"\n{indent}]"
    lines = [
        f"{inner}{_one_line(key)}: {_laid_out(member, inner)}" for key, member in value.items()
    ]
    return "{\n" + ",\n".join(lines) + f"\n{indent}}}"


def _one_line(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False, allow_nan=False)


def _members(value: Any) -> Collection[Any]:
    """Return the values directly within a list or an object; any other value has none."""
    if isinstance(value, dict):
        return value.values()
    return value if isinstance(value, list) else ()


def _count(value: Any, most: int) -> int:
    """Count a value and all those within it, stopping at ``most``."""
    total = 1
    for member in _members(value):
        if total >= most:
            break
        total += _count(member, most - total)
    return total
