"""A Dask client as the executor of one sweep.

Dask's own executor cancels each task by a round trip to the scheduler, so that Ctrl-C takes half a
minute, and it leaves tasks unanswered or without a reason when the cluster goes away.
"""

import asyncio
from collections.abc import Callable
from concurrent.futures import CancelledError, Future, InvalidStateError
from contextlib import suppress
from threading import Event, Thread
from typing import Any, Self

from nashloop.blocks.core import SimulationError

_CLOSED = "the Dask cluster or its client was closed, or the connection between them was lost"
_WATCH_SECONDS = 0.2


class Cluster:
    """Submits tasks to a client. Leaving the context withdraws what is left, without waiting."""

    def __init__(self, executor: Any) -> None:
        """Take a client, or the executor that its ``get_executor`` made, with its options."""
        self._client = getattr(executor, "_client", executor)
        self._options = getattr(executor, "_kwargs", {}) | {"pure": False}
        self._open: dict[Future[Any], Any] = {}
        self._over = Event()

    def submit(self, task: Callable[[], Any]) -> Future[Any]:
        """Return a future whose ``cancel`` costs nothing."""
        if self._closed():
            raise SimulationError(_CLOSED)
        future: Future[Any] = Future()
        self._open[future] = remote = self._client.submit(task, **self._options)
        self._client.loop.add_callback(self._fetch, remote, future)
        return future

    async def _fetch(self, remote: Any, future: Future[Any]) -> None:
        """Pass on a task's result; this runs in the client's event loop."""
        with suppress(InvalidStateError):  # cancelled, or given up on, in the meantime
            try:
                result = await remote
            except (CancelledError, asyncio.CancelledError) as error:
                why = f"Dask cancelled its task ({getattr(error, 'reason', 'no reason given')})"
                future.set_exception(SimulationError(_CLOSED if self._closed() else why))
            except BaseException as error:  # a task's SystemExit must not stop the event loop
                future.set_exception(SimulationError(_CLOSED) if self._closed() else error)
            else:
                future.set_result(result)
        self._open.pop(future, None)

    def _closed(self) -> bool:
        return self._over.is_set() or self._client.status != "running"

    def _watch(self) -> None:
        """Answer every task once the cluster is gone; the client's event loop may be gone too."""
        while not self._over.wait(_WATCH_SECONDS):
            if not self._closed():
                continue
            for future in self._open.copy():
                with suppress(InvalidStateError):
                    future.set_exception(SimulationError(_CLOSED))

    def __enter__(self) -> Self:
        Thread(target=self._watch, daemon=True).start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._over.set()
        for remote in self._open.copy().values():
            remote.release()
