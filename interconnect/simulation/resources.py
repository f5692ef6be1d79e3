"""What the machine offers a run: its free memory and its cores."""

import os
from math import ceil

from nashloop.blocks.core import SimulationError, whole_number

from .cgroups import cpu_quota, memory_room

_ALWAYS_FITS = 50e6  # bytes; for less, asking the system is not worth its time


def require_memory(numbers: float, what: str, remedy: str) -> None:
    """Raise unless that many floats fit in the memory that is free now."""
    needed = 8.0 * numbers
    if needed > _ALWAYS_FITS and needed > (free := free_bytes()):
        raise SimulationError(
            f"{what} would take {_in_units(needed)}, but {_in_units(free)} of memory is free; "
            + remedy
        )


def free_bytes() -> float:
    """Return what this process can still allocate, within its control group and its ulimit."""
    import psutil

    process = psutil.Process()
    room = [psutil.virtual_memory().available, memory_room()]
    if hasattr(psutil, "RLIMIT_AS") and (cap := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        room.append(cap - process.memory_info().vms)
    return float(max(0, min(room)))


def _in_units(size: float) -> str:
    for unit, scale in (("TB", 1e12), ("GB", 1e9)):
        if size >= scale:
            return f"{size / scale:,.1f} {unit}"
    return f"{size / 1e6:.0f} MB"


def thread_count(workers: object) -> int:
    """Return the number of threads asked for; by default, the cores that this process may use."""
    if workers is not None:
        return whole_number(workers, "workers", 1, error=SimulationError)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return ceil(min(cores or 1, cpu_quota()))
