"""FLINT's working precision, which is one setting for the whole process."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

_LOCK = threading.RLock()


@contextmanager
def precision(bits: int = 256) -> Iterator[None]:
    """Compute with FLINT's balls at this precision, while other threads wait for their turn.

    Balls enclose at any precision; the default keeps them narrow at any scale of payoffs.
    """
    from flint import ctx

    with _LOCK:
        before = ctx.prec
        ctx.prec = bits
        try:
            yield
        finally:
            ctx.prec = before
