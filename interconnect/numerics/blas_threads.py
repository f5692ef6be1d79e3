"""Keeping NumPy's and SciPy's BLAS from fighting over the cores.

Each ships its own OpenBLAS, whose idle threads spin for a while. Newton's method and proofs go back
and forth between the two, so on matrices of moderate size more threads make it slower.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

_SIZES = range(100, 1500)  # BLAS takes one thread for less, and for more its threads pay
_LOCK = threading.Lock()
_LIMIT = ExitStack()
_holders = 0  # the callers inside `held_for`: the first sets the limit, and the last lifts it


@cache
def _pools() -> Any:
    """Return the controller of the loaded BLAS libraries, or None without threadpoolctl."""
    try:
        from threadpoolctl import ThreadpoolController
    except ImportError:  # only the speed depends on it
        return None
    return ThreadpoolController()


@contextmanager
def held_for(states: int) -> Iterator[None]:
    """Hold BLAS to one thread if that is quicker. The setting is shared by the whole process."""
    global _holders
    if states not in _SIZES or _pools() is None:
        yield
        return
    with _LOCK:
        if not _holders:
            _LIMIT.enter_context(_pools().limit(limits=1, user_api="blas"))
        _holders += 1
    try:
        yield
    finally:
        with _LOCK:
            _holders -= 1
            if not _holders:
                _LIMIT.close()
