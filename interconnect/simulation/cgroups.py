"""The limits that Linux's control groups put on this process: Slurm, systemd and containers.

A limit may stand on the process's own group or on any group above it, in version 1 or version 2.
"""

import re
from collections.abc import Iterator
from functools import cache
from math import inf
from pathlib import Path, PurePosixPath

_PROCESS = Path("/proc/self")
_MEMORY_FILES = (
    ("memory.max", "memory.current", ""),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
)
"""In versions 2 and 1: the limit, the usage, and the prefix of the lines in memory.stat."""


def memory_room() -> float:
    """Return the bytes that the tightest group still allows; infinite if none has a limit."""
    room = inf
    for folder in _groups("memory"):
        for limit_file, usage_file, prefix in _MEMORY_FILES:
            if limit := _numbers(folder / limit_file):
                # The usage counts all the group's processes, and cached files that would make way.
                stat = _text(folder / "memory.stat")
                cached = re.findall(rf"^{prefix}(?:in)?active_file (\d+)$", stat, re.MULTILINE)
                used = sum(_numbers(folder / usage_file)) - sum(map(int, cached))
                room = min(room, limit[0] - max(0, used))
    return room


@cache  # every sweep asks, and a short one takes less time than reading these files
def cpu_quota() -> float:
    """Return how many cores' worth of time the tightest group allows; infinite if any amount."""
    cores = inf
    for folder in _groups("cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            match [number for name in names for number in _numbers(folder / name)]:
                case [quota, period] if quota and period:
                    cores = min(cores, quota / period)
    return cores


def _groups(controller: str) -> Iterator[Path]:
    """Yield the folders of this process's group, and of those above it that can be seen."""
    # Version 2 lists no controllers, so its one group comes under the name "".
    listed = re.findall(r"^\d+:([^:]*):(.*)$", _text(_PROCESS / "cgroup"), re.MULTILINE)
    paths = {name: PurePosixPath(path) for names, path in listed for name in names.split(",")}
    mount = r"^\S+ \S+ \S+ (\S+) (\S+) .* - cgroup(2?) \S+ (\S+)$"
    for top, mount_point, unified, options in re.findall(
        mount, _text(_PROCESS / "mountinfo"), re.M
    ):
        group_path = paths.get("" if unified else controller)
        if group_path and (unified or controller in options.split(",")):
            # A container mounts only its own part of the tree, the part from ``top`` down.
            top, mount_point = _unescaped(top), _unescaped(mount_point)
            inner = (
                group_path.relative_to(top) if group_path.is_relative_to(top) else PurePosixPath()
            )
            if ".." not in inner.parts:
                yield from (Path(mount_point, group) for group in (inner, *inner.parents))


def _unescaped(path: str) -> str:
    """Undo the octal escapes in which the table of mounts writes a space or a backslash."""
    return re.sub(r"\\([0-7]{3})", lambda match: chr(int(match[1], 8)), path)


def _numbers(path: Path) -> list[int]:
    """Return a file's numbers, leaving out "max" and -1, which mean no limit."""
    return [int(word) for word in _text(path).split() if word.isdecimal()]


def _text(path: Path) -> str:
    try:
        return path.read_text("utf-8", "surrogateescape")
    except OSError:  # another system, or the other version's file
        return ""
