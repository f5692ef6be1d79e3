"""A progress bar that costs a short job nothing."""

import sys
from collections.abc import Callable
from math import inf
from time import monotonic
from typing import Any, Self, TypeAlias

from nashloop._streams import ForgivingStream

ProgressCallback: TypeAlias = Callable[[float], None]
"""Told, many times a second, how much is done; it may raise to stop the work."""
PATIENCE = 1.0
"""Seconds before the bar appears."""


class Progress:
    """Shows on stderr how much of ``total`` is done; ``counter`` formats that as text.

    An infinite total gives a count with no bar.
    """

    def __init__(self, label: str, total: float, counter: str, *, shown: bool) -> None:
        self._label, self._total, self._counter = label, total, counter
        self._shown = shown and sys.stderr is not None  # pythonw has no streams
        self._bar: Any = None
        self._began: float | None = None
        self._steps = 0

    def advance(self) -> None:
        """Report one more step."""
        self._steps += 1
        self.reach(self._steps)

    def reach(self, done: float) -> None:
        """Report the amount done so far."""
        if self._began is None:  # the time until the first report may have gone on compiling
            self._began = monotonic()
        if self._bar is not None:
            self._bar.update(max(0, min(done, self._total) - self._bar.n))
        elif self._shown and done < self._total and monotonic() - self._began >= PATIENCE:
            self._bar = self._new_bar(done)

    def _new_bar(self, done: float) -> Any:
        from tqdm import tqdm

        layout = "{l_bar}{bar}| " + self._counter + " [{elapsed}<{remaining}]"
        if self._total == inf:
            layout = "{desc}: " + self._counter + " [{elapsed}]"
        live = sys.stderr.isatty() or "ipykernel" in sys.modules  # otherwise it floods a log
        return tqdm(
            file=sys.stderr if live else ForgivingStream(sys.stderr),
            desc=self._label,
            total=self._total,
            initial=done,
            bar_format=layout,
            miniters=0,
            mininterval=0.1 if live else 10,
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._bar is not None:
            self._bar.close()
