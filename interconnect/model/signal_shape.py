"""What is known of one signal's size, and of its split into players."""

from functools import cached_property

from nashloop.blocks.core import Indices, Layout, WiringError, offsets


class Shape:
    """A signal's ``size``, its ``players``' numbers of actions, and the ``origin`` of those facts.

    A fact that is not yet known is None. Signals that must agree are merged, as in a union-find
    structure: only their common `root` then holds the facts.
    """

    def __init__(self) -> None:
        self._parent = self
        self.size: int | None = None
        self.players: Layout | None = None
        self.origin = ""

    @property
    def root(self) -> "Shape":
        """The shape that stands for all that this one was merged with."""
        shape = self
        while shape._parent is not shape:
            shape._parent = shape._parent._parent
            shape = shape._parent
        return shape

    @property
    def layout(self) -> Layout:
        """Each player's number of actions; a signal that no game splits is one player's."""
        assert self.size is not None
        return self.players or (self.size,)

    @cached_property
    def starts(self) -> Indices:
        """Each player's first channel, and then the size. Read it only once the split is final."""
        return offsets(self.layout)

    def learn(self, size: int | None, players: Layout | None, origin: str, where: str) -> bool:
        """Record a size or a split, and return whether it was new. Raise if it disagrees.

        For the error, ``origin`` says what gave the fact, and ``where`` names the wire.
        """
        if players:
            size = sum(players)
        if size is not None and self.size not in (None, size):
            raise WiringError(
                f"sizes disagree at {where}: {self.size} channels from {self.origin}, "
                f"but {size} from {origin}"
            )
        if players and self.players not in (None, players):
            raise WiringError(
                f"players disagree at {where}: actions {self.players} from {self.origin}, "
                f"but {players} from {origin}"
            )
        new_size = size is not None and self.size is None
        new_players = players and not self.players
        if not (new_size or new_players):
            return False
        self.size = size
        self.players = players or self.players
        self.origin = origin
        return True

    def merge(self, other: "Shape", where: str) -> None:
        """Make the two shapes one, or raise if they disagree."""
        kept, merged = self.root, other.root
        kept.learn(merged.size, merged.players, merged.origin, where)
        merged._parent = kept

    def share_players(self, other: "Shape", origin: str) -> bool:
        """If the sizes are equal and only one is split, split the other alike; say if it was."""
        for known, unsplit in ((self, other), (other, self)):
            if known.players and not unsplit.players and known.size == unsplit.size:
                return unsplit.learn(None, known.players, origin, origin)
        return False
