"""The frames of phase portraits: linear pictures of some players' strategies."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np

from nashloop.blocks.core import Array

from . import style
from .players import Player, Signals

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_HEIGHT = 3**0.5 / 2
_PLOTS = {2: "unit_square", 3: "simplex", 4: "tetrahedron"}


@dataclass
class Plane(ABC):
    """A picture in which point = stacked strategies @ projection."""

    shown: list[Player]
    everyone: list[Player]

    @abstractmethod
    def __post_init__(self) -> None:
        """Refuse players who do not fit. The dataclass calls this only if it is declared here."""

    @property
    @abstractmethod
    def projection(self) -> Array:
        """A row for each action shown."""

    @property
    @abstractmethod
    def vertices(self) -> Array:
        """The stacked pure strategies, as rows."""

    @abstractmethod
    def frame(self, ax: Axes) -> None:
        """Draw the border and name the actions."""

    def legend(self, ax: Axes, title: str | None) -> Axes:
        return style.legend(ax, title)

    def words(self, strategies: Array) -> str:
        """Return a point's coordinates, for the legend."""
        return "(" + ", ".join(f"{abs(share):.2f}" for share in strategies) + ")"

    def points(self, result: Signals) -> Array:
        """Return where a result's strategies lie in the picture."""
        shares = [player.output(result) for player in self.shown]
        # An average that starts at zero is drawn from the centre, not from a corner.
        filled = [x + (1 - x.sum(axis=-1, keepdims=True)) / x.shape[-1] for x in shares]
        return np.asarray(np.concatenate(filled, axis=-1) @ self.projection)

    def _require(self, plot: str, players: int, actions: int) -> None:
        """Raise, naming a plot that would do, unless the players shown have so many actions."""
        if len(self.shown) != players and players == 1:
            raise style.PlotError(f"{plot} shows one player; call it once for each")
        for player in self.shown:
            count = len(player.actions)
            if count != actions:
                instead = _PLOTS.get(count, "strategies")
                if count == 2 and len(self.everyone) == 1:  # a square needs two players
                    instead = "strategies"
                whom = "a player" if players == 1 else "players"
                raise style.PlotError(
                    f"{plot} needs {whom} with {actions} actions, but {player.name} has {count}; "
                    f"use {instead}"
                )

    def _name_player(self, ax: Axes) -> None:
        if len(self.everyone) > 1:
            look: dict[str, Any] = {"va": "top", "color": style.GREY, "fontsize": "small"}
            ax.text(0, 0.93, style.literal(self.shown[0].name), transform=ax.transAxes, **look)


class Surface(Plane):
    """A picture in which a point tells the strategies; it lies within the unit square."""

    @abstractmethod
    def strategies(self, x: Array, y: Array) -> Array:
        """Return the stacked strategies at points; outside the figure some entry is negative."""

    @abstractmethod
    def border(self, ax: Axes) -> Any:
        """Return the patch that the frame encloses."""


class Triangle(Surface):
    """One player's three actions."""

    projection = np.array([[0.5, _HEIGHT], [0.0, 0.0], [1.0, 0.0]])
    vertices = np.eye(3)

    def __post_init__(self) -> None:
        self._require("simplex", 1, 3)

    def strategies(self, x: Array, y: Array) -> Array:
        top = y / _HEIGHT
        return np.stack([top, 1 - x - top / 2, x - top / 2], axis=-1)

    def border(self, ax: Axes) -> Any:
        return next((patch for patch in ax.patches if patch.get_gid() == "simplex"), None)

    def frame(self, ax: Axes) -> None:
        from matplotlib.patches import Polygon

        ax.set(xlim=(-0.06, 1.06), ylim=(-0.1, _HEIGHT + 0.09), aspect="equal")
        ax.set_axis_off()
        if self.border(ax):
            return
        look: dict[str, Any] = {"fill": False, "edgecolor": style.BLACK, "lw": 1}
        ax.add_patch(Polygon(self.projection, gid="simplex", **look))
        spots = [(0.5, _HEIGHT + 0.02, "center"), (-0.05, -0.03, "left"), (1.05, -0.03, "right")]
        for i, (x, y, side) in enumerate(spots):
            ax.text(x, y, self.shown[0].action_label(i), ha=side, va="top" if i else "bottom")
        self._name_player(ax)

    def legend(self, ax: Axes, title: str | None) -> Axes:  # clear of the apex
        return style.legend(ax, title, loc="upper left", bbox_to_anchor=(0.68, 1.02), frameon=False)


class Square(Surface):
    """The first action of each of two players with two actions."""

    projection = np.array([[1.0, 0.0], [0.0, 0.0], [0.0, 1.0], [0.0, 0.0]])
    vertices = np.array([[1.0, 0, 1, 0], [0, 1, 1, 0], [0, 1, 0, 1], [1, 0, 0, 1]])

    def __post_init__(self) -> None:
        if len(self.shown) != 2 or self.shown[0] is self.shown[1]:
            raise style.PlotError("unit_square shows two different players, as in players=(0, 1)")
        self._require("unit_square", 2, 2)

    def strategies(self, x: Array, y: Array) -> Array:
        return np.stack([x, 1 - x, y, 1 - y], axis=-1)

    def border(self, ax: Axes) -> Any:
        return ax.patch

    def words(self, strategies: Array) -> str:
        return super().words(strategies[::2])

    def frame(self, ax: Axes) -> None:
        xlabel, ylabel = (f"{style.literal(p.name)}: P({p.action_label(0)})" for p in self.shown)
        ticks = np.linspace(0, 1, 5)
        ax.set(xlim=(0, 1), ylim=(0, 1), xlabel=xlabel, ylabel=ylabel, xticks=ticks, yticks=ticks)
        ax.set_aspect("equal")
        ax.spines[:].set_visible(True)


@dataclass
class Tetrahedron(Plane):
    """One player's four actions, in parallel projection; the first is at the top."""

    view: tuple[float, float]
    """The elevation and the azimuth, in degrees."""
    vertices = np.eye(4)

    def __post_init__(self) -> None:
        self._require("tetrahedron", 1, 4)

    @property
    def _corners(self) -> Array:
        """Each corner's place across, up, and towards the eye; the edges have length 1."""
        elevation, azimuth = np.radians(self.view)
        angles = azimuth + np.radians([-120, 0, 120])
        across = np.append(0, np.sin(angles)) / 3**0.5
        near, up = np.append(0, np.cos(angles)) / 3**0.5, np.array([(2 / 3) ** 0.5, 0, 0, 0])
        cos, sin = np.cos(elevation), np.sin(elevation)
        return np.column_stack([across, cos * up - sin * near, sin * up + cos * near])

    @property
    def projection(self) -> Array:
        return self._corners[:, :2]

    def frame(self, ax: Axes) -> None:
        corners, centre = self._corners, self._corners.mean(axis=0)
        low, high = self.projection.min(axis=0) - 0.09, self.projection.max(axis=0) + 0.09
        ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
        ax.set_axis_off()
        if any(line.get_gid() == "edge" for line in ax.lines):
            return
        facing = corners[:, 2] < centre[2]  # a face is seen if the corner opposite lies behind
        for ends in map(list, combinations(range(4), 2)):
            seen = np.delete(facing, ends).any()
            look: dict[str, Any] = {"color": style.GREY, "ls": "--", "lw": 0.6}
            if seen:
                look = {"color": style.BLACK, "zorder": 3, "lw": 0.9}
            ax.plot(*self.projection[ends].T, gid="edge", **look)
        for i, corner in enumerate(self.projection):
            outward = (corner - centre[:2]) / (np.linalg.norm(corner - centre[:2]) or 1.0)
            ha = _anchor(outward[0], "left", "right")
            va = _anchor(outward[1], "bottom", "top")
            x, y = corner + 0.035 * outward
            ax.text(x, y, self.shown[0].action_label(i), ha=ha, va=va)
        self._name_player(ax)


def _anchor(direction: float, if_positive: str, if_negative: str) -> str:
    """Return the side by which to hold a label, so that it extends in this direction."""
    if abs(direction) <= 0.6:
        return "center"
    return if_positive if direction > 0 else if_negative
