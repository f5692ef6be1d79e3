"""What a player chooses from: an action set's contract, simplices, boxes, and their product."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .arrays import Array, Indices, positive_number, real_array, whole_number
from .errors import BlockError
from .layout import (
    TOLERANCE,
    Layout,
    as_layout,
    centre,
    offsets,
    owners,
    player_slices,
    simplex_fault,
)
from .recipe import saved_as


class ActionSet(ABC):
    """A closed, bounded and convex set of one player's strategies.

    A subclass is a frozen dataclass with the four members below. The methods take one vector, or
    rows of them.

    Examples
    --------
    >>> from nashloop.blocks import ActionSet, Box, Simplex
    >>> isinstance(Box(0, 1), ActionSet), isinstance(Simplex(3), ActionSet)
    (True, True)
    """

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of channels of a strategy."""

    @abstractmethod
    def tangent(self, move: Array) -> Array:
        """Return the part of a move that lies in the tangent space.

        Parameters
        ----------
        move
            A vector, or rows of them.

        Returns
        -------
        ndarray

        Examples
        --------
        >>> import numpy as np
        >>> from nashloop.blocks import Simplex
        >>> Simplex(2).tangent(np.array([3.0, 1.0]))
        array([ 1., -1.])
        """

    @abstractmethod
    def project(self, point: Array) -> Array:
        """Return the nearest strategy. A point belongs to the set if it is its own projection.

        Parameters
        ----------
        point
            A vector, or rows of them.

        Returns
        -------
        ndarray

        Examples
        --------
        >>> import numpy as np
        >>> from nashloop.blocks import Simplex
        >>> Simplex(2, mass=6).project(np.array([3.0, 1.0]))
        array([4., 2.])
        """

    @abstractmethod
    def best_reply(self, payoffs: Array) -> Array:
        """Return an extreme point x at which x·payoffs is largest.

        Parameters
        ----------
        payoffs
            A vector, or rows of them.

        Returns
        -------
        ndarray

        Examples
        --------
        >>> import numpy as np
        >>> from nashloop.blocks import Box
        >>> Box(0, [5, 7]).best_reply(np.array([-1.0, 2.0]))
        array([0., 7.])
        """

    @property
    def _bounds(self) -> tuple[Array, Array]:
        """The least and the greatest value of each channel."""
        directions = np.eye(self.size)
        return self.best_reply(-directions).diagonal(), self.best_reply(directions).diagonal()


@saved_as("Simplex")
@dataclass(frozen=True, init=False)
class Simplex(ActionSet):
    """The ways to spread a population over its actions: amounts of 0 or more, with a fixed sum.

    Parameters
    ----------
    actions
        The number of actions.
    mass
        The sum of the amounts. With a mass of 1 they are a mixed strategy.

    Examples
    --------
    >>> from nashloop.blocks import Simplex
    >>> Simplex(3, mass=6)
    Simplex(actions=3, mass=6.0)
    """

    actions: int
    mass: float

    def __init__(self, actions: int, mass: float = 1.0) -> None:
        object.__setattr__(self, "actions", whole_number(actions, "a simplex's actions", 1))
        object.__setattr__(self, "mass", positive_number(mass, "a population's mass"))

    @property
    def size(self) -> int:
        return self.actions

    def tangent(self, move: Array) -> Array:
        return np.asarray(move - move.mean(axis=-1, keepdims=True))

    def project(self, point: Array) -> Array:
        return _onto_simplex(point, self.mass)

    def best_reply(self, payoffs: Array) -> Array:
        best = payoffs.argmax(axis=-1, keepdims=True)
        return np.asarray(self.mass * (np.arange(self.actions) == best))

    @property
    def _bounds(self) -> tuple[Array, Array]:
        return np.zeros(self.actions), np.full(self.actions, self.mass)


def _onto_simplex(point: Array, mass: Array | float) -> Array:
    """Return the Euclidean projection max(point − θ, 0), with θ such that it sums to the mass."""
    below = point - point.max(axis=-1, keepdims=True)  # so that an offset costs no digits
    falling = -np.sort(-below, axis=-1)
    thresholds = (falling.cumsum(axis=-1) - mass) / np.arange(1, point.shape[-1] + 1)
    return np.asarray(np.maximum(below - thresholds.max(axis=-1, keepdims=True), 0.0))


@saved_as("Box")
@dataclass(frozen=True, init=False)
class Box(ActionSet):
    """Continuous actions: quantities that each lie between two bounds.

    Parameters
    ----------
    lower, upper
        Each one finite number, or a list with one for each of the player's quantities.

    Examples
    --------
    >>> from nashloop.blocks import Box
    >>> Box(0, [5, 7])
    Box(lower=(0.0, 0.0), upper=(5.0, 7.0))
    """

    lower: tuple[float, ...]
    upper: tuple[float, ...]

    def __init__(self, lower: ArrayLike, upper: ArrayLike) -> None:
        low = np.atleast_1d(real_array(lower, "a box's lower bounds"))
        high = np.atleast_1d(real_array(upper, "a box's upper bounds"))
        lengths = {low.size, high.size} - {1}
        if low.ndim > 1 or high.ndim > 1 or len(lengths) > 1 or 0 in lengths:
            raise BlockError(
                "a box's bounds are each one number, or lists of one length; "
                f"got shapes {low.shape} and {high.shape}"
            )
        low, high = np.broadcast_arrays(low, high)
        if (low >= high).any():
            k = int((low >= high).argmax())
            fault = "is empty" if low[k] > high[k] else "has no width"
            where = f" for quantity {k}" if len(low) > 1 else ""
            raise BlockError(
                f"the box {fault}: the lower bound {low[k]:g} is not below the upper bound "
                f"{high[k]:g}{where}"
            )
        if (high / 2 - low / 2 > 1e300).any():
            raise BlockError("the box is too wide for double precision")
        object.__setattr__(self, "lower", tuple(low.tolist()))
        object.__setattr__(self, "upper", tuple(high.tolist()))

    @property
    def size(self) -> int:
        return len(self.lower)

    def tangent(self, move: Array) -> Array:
        return move

    def project(self, point: Array) -> Array:
        return np.asarray(np.clip(point, self.lower, self.upper))

    def best_reply(self, payoffs: Array) -> Array:
        return np.where(payoffs > 0, self.upper, self.lower)


Actions: TypeAlias = int | ActionSet | Sequence[int | ActionSet]
"""A set for each player, or for the only one. A number stands for the simplex of mass 1."""


@dataclass(frozen=True)
class ActionSets:
    """The product of the players' sets. Its methods take stacked vectors, or rows of them."""

    players: tuple[ActionSet, ...]

    @classmethod
    def of(cls, actions: Actions, what: str = "actions") -> ActionSets:
        """Return the product of the sets that a user gave, where a number stands for a simplex."""
        players = actions if isinstance(actions, list | tuple) else [actions]
        if not any(isinstance(player, ActionSet) for player in players):
            return cls.simplices(as_layout(actions, what))
        return cls(
            tuple(
                player if isinstance(player, ActionSet) else Simplex(whole_number(player, what, 1))
                for player in players
            )
        )

    @classmethod
    def simplices(cls, layout: Layout) -> ActionSets:
        """Return the sets of mixed strategies."""
        by_size = {size: Simplex(size) for size in set(layout)}
        return cls(tuple(map(by_size.__getitem__, layout)))

    @cached_property
    def layout(self) -> Layout:
        return tuple(player.size for player in self.players)

    @cached_property
    def masses(self) -> Array:
        """Each player's mass, or 0 where the set is no simplex."""
        return np.array([p.mass if type(p) is Simplex else 0.0 for p in self.players])

    @cached_property
    def are_shares(self) -> bool:
        """Whether every strategy is a mixed strategy, as in a finite game."""
        return bool((self.masses == 1).all())

    @cached_property
    def on_simplex(self) -> NDArray[np.bool_]:
        """Which channels are a population's."""
        return np.repeat(self.masses > 0, self.layout)

    @cached_property
    def in_box(self) -> NDArray[np.bool_]:
        """Which channels are quantities in a box."""
        return np.repeat([type(player) is Box for player in self.players], self.layout)

    @cached_property
    def others(self) -> list[tuple[ActionSet, slice]]:
        """The sets that are neither simplices nor boxes, with their channels."""
        parts = zip(self.players, player_slices(self.layout), strict=True)
        return [(player, part) for player, part in parts if type(player) not in (Simplex, Box)]

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        """The least and the greatest value of each channel."""
        if self.masses.all():
            return np.zeros(sum(self.layout)), np.repeat(self.masses, self.layout)
        lower, upper = zip(*(player._bounds for player in self.players), strict=True)
        return np.concatenate(lower), np.concatenate(upper)

    @cached_property
    def widths(self) -> Array:
        """How far each channel can move: the unit in which its errors are measured."""
        return self.bounds[1] - self.bounds[0]

    @cached_property
    def scales(self) -> Array:
        """The largest size that each channel can have."""
        return np.asarray(np.abs(self.bounds).max(axis=0))

    @cached_property
    def middle(self) -> Array:
        """Equal amounts on a simplex, and the centre of a box."""
        return self.project(self.bounds[0] + self.widths / 2)

    def _by_player(self, method: Callable[[ActionSet, Array], Array], values: Array) -> Array:
        """Apply a method to each player's part of the values, and join the results."""
        parts = zip(self.players, player_slices(self.layout), strict=True)
        return np.concatenate([method(player, values[..., part]) for player, part in parts], -1)

    def tangent(self, move: Array) -> Array:
        """Return the part of a move that the strategies can make."""
        if self.masses.all():
            return centre(move, self.layout)
        return self._by_player(lambda player, part: player.tangent(part), move)

    def project(self, point: Array) -> Array:
        """Return the nearest strategies."""
        nearest = np.clip(point, *self.bounds)
        for places in self._simplices_by_size:
            nearest[..., places] = _onto_simplex(point[..., places], self.widths[places[:, :1]])
        for player, part in self.others:
            nearest[..., part] = player.project(point[..., part])
        return np.asarray(nearest)

    @cached_property
    def _simplices_by_size(self) -> list[Indices]:
        """For each size of simplex, a row of channels for each player, to project them at once."""
        sizes = np.where(self.masses > 0, self.layout, 0)
        starts = offsets(self.layout)[:-1]
        return [starts[sizes == n, None] + np.arange(n) for n in np.unique(sizes[sizes > 0])]

    def best_reply(self, payoffs: Array) -> Array:
        """Return each player's best extreme point."""
        return self._by_player(lambda player, part: player.best_reply(part), payoffs)

    def distance(self, point: Array) -> Array:
        """Return how far each channel is from the nearest strategies, as a share of its width."""
        return np.asarray(np.abs(point - self.project(point)) / self.widths)

    def relative_depth(self, x: Array) -> Array:
        """Return how far each channel is inside its set, as a fraction of the channel's width.

        On a simplex that is the action's share; in a box, the distance to the nearer bound.
        """
        lower, upper = self.bounds
        return np.asarray(
            np.minimum(x - lower, np.where(self.on_simplex, x, upper - x)) / self.widths
        )

    def fault(self, point: Array) -> str:
        """Say which player's part is outside its set; empty if none is."""
        if self.are_shares:
            return simplex_fault(point, self.layout)
        inside = self.distance(point) <= TOLERANCE
        if inside.all():
            return ""
        player = int(owners(self.layout)[inside.argmin()])
        shown = np.array2string(point[player_slices(self.layout)[player]], threshold=8, precision=6)
        who = f" (player {player})" if len(self.layout) > 1 else ""
        return f"{shown} lies outside {self.players[player]!r:.120}{who}"

    def sample(self, generator: np.random.Generator) -> Array:
        """Return random strategies a little inside the sets: uneven mixtures of four corners."""
        corners = self.best_reply(generator.standard_normal((4, sum(self.layout))))
        weights = generator.gamma(10 ** generator.uniform(-1, 0.5), size=(4, len(self.layout)))
        weights = (weights + 1e-300)[:, owners(self.layout)]
        mixed = (weights * corners).sum(axis=0) / weights.sum(axis=0)
        return np.asarray(0.995 * mixed + 0.005 * self.middle)
