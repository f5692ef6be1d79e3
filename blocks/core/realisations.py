"""Linear equations that are spelled out as entries only when those are read.

A run of a large diagram never reads them, and they would take more memory than it needs itself.
"""

import copy
from collections.abc import Callable
from functools import cached_property

from .arrays import Array, Sparse
from .contract import Realisation
from .entries import Entries


def with_start(
    equations: Realisation, initial: Array, start: Callable[[Array], Array]
) -> Realisation:
    """Return a copy with a default start, and a function that checks any other start.

    Unlike ``dataclasses.replace``, this reads no matrix, so none is spelled out.
    """
    changed = copy.copy(equations)
    vars(changed).update(initial=initial, start=start)
    return changed


class ByMatrix(Realisation):
    """y = matrix @ u."""

    def __init__(self, matrix: Array | Sparse) -> None:
        self._matrix = matrix

    @property
    def matrix(self) -> Array | Sparse:
        return self._matrix

    @cached_property
    def D(self) -> Entries:
        return Entries.of(self._matrix)


class Repeated(Realisation):
    """I ⊗ G for a linear G with one input and one output; a channel's states are side by side."""

    def __init__(self, channel: Realisation, copies: int) -> None:
        exact = None if channel.exact is None else Repeated(channel.exact, copies)
        vars(self).update(states=copies * channel.states, exact=exact)
        self._channel, self._copies = channel, copies

    @property
    def channel(self) -> Realisation:
        return self._channel

    @cached_property
    def A(self) -> Entries:
        return self.channel.A.repeated(self._copies, self.channel.states, self.channel.states)

    @cached_property
    def B(self) -> Entries:
        return self.channel.B.repeated(self._copies, self.channel.states, 1)

    @cached_property
    def C(self) -> Entries:
        return self.channel.C.repeated(self._copies, 1, self.channel.states)

    @cached_property
    def D(self) -> Entries:
        return self.channel.D.repeated(self._copies, 1, 1)
