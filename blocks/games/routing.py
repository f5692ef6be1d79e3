"""The game of a road network, which also tells what strategies mean on the roads."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..core.arrays import Array, real_array
from ..core.custom import PythonFunction
from ..core.errors import BlockError
from ..core.recipe import saved_as
from .game import Game
from .path_payoffs import PathPayoffs
from .roads import Pair, Path, arrows


@saved_as("RoutingGame")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RoutingGame(Game):
    """A `Game` whose strategies are the flows on paths, and then any tolls; see `games.routing`.

    Parameters
    ----------
    actions, matrix, title, players, labels
        As for any `Game`. The players are the demands and the tolls, and the labels the paths.

    Examples
    --------
    >>> import networkx as nx
    >>> from nashloop.library import games
    >>> roads = nx.DiGraph([(1, 2, {"cost": [0, 1]}), (1, 3, {"cost": [2]}), (3, 2, {"cost": [1]})])
    >>> games.routing(roads, {(1, 2): 2}).paths
    {(1, 2): ((1, 2), (1, 3, 2))}
    """

    @classmethod
    def from_path_payoffs(cls, payoffs: PathPayoffs) -> RoutingGame:
        """Internal: return the game; its constants are computed here, never read from a file."""
        if type(payoffs) is not PathPayoffs:
            raise BlockError(f"a routing game needs its paths; got {payoffs!r:.60}")
        roads = payoffs.roads
        if payoffs.lipschitz is None:
            raise BlockError("at these demands, the costs are beyond the range of double precision")
        players = [arrows(demand[:2]) for demand in roads.demands]
        labels = [tuple(map(arrows, paths)) for paths in payoffs.paths]
        for toll in roads.tolls:
            players.append(f"toll on {arrows(toll[:2])}")
            labels.append(("toll",))
        return cls(
            actions=payoffs.sets.layout,
            title="routing",
            players=tuple(players),
            labels=tuple(labels),
            _given_sets=payoffs.sets,
            _map=PythonFunction(payoffs, payoffs.jacobian),
            _declared=payoffs.hypomonotonicity,
            _lipschitz=payoffs.lipschitz,
            _potential=payoffs.potential if payoffs.has_potential else None,
        )

    @property
    def path_payoffs(self) -> PathPayoffs:
        """Internal: the roads and the paths, and with them each path's cost."""
        assert isinstance(self._map, PythonFunction)
        assert isinstance(self._map.function, PathPayoffs)
        return self._map.function

    @property
    def paths(self) -> dict[Pair, tuple[Path, ...]]:
        """The actions of each demand (from, to), as the nodes visited, in the order of x."""
        pairs = zip(self.path_payoffs.roads.demands, self.path_payoffs.paths, strict=True)
        return {demand[:2]: paths for demand, paths in pairs}

    def flows(self, x: ArrayLike) -> dict[Pair, Any]:
        """Return the flow on each edge.

        Parameters
        ----------
        x
            The stacked strategies, or rows of them such as ``run["x"]``.

        Returns
        -------
        dict
            For each edge (from, to) of the graph a number, or an array with one for each row.

        Examples
        --------
        >>> import networkx as nx
        >>> from nashloop.library import games
        >>> roads = nx.DiGraph([(1, 2), (1, 3), (3, 2)])
        >>> nx.set_edge_attributes(roads, [1, 1], "cost")
        >>> games.routing(roads, {(1, 2): 4}).flows([3, 1])
        {(1, 2): 3.0, (1, 3): 1.0, (3, 2): 1.0}
        """
        strategies = self._checked(x)
        loads = self.path_payoffs.incidence @ strategies.T
        by_edge = loads.tolist() if strategies.ndim == 1 else loads
        return dict(zip(self.path_payoffs.roads.numbers, by_edge, strict=False))

    def wardrop_gap(self, x: ArrayLike) -> Any:
        """Return what all travellers together pay above the cheapest paths of the whole network.

        This is their exploitability, counting the paths that the game leaves out too. It is 0
        exactly at a Wardrop equilibrium. Costs include the tolls in x.

        Parameters
        ----------
        x
            The stacked strategies, or rows of them such as ``run["x"]``.

        Returns
        -------
        float or ndarray
            Trips times cost; one number for each row.

        Examples
        --------
        >>> import networkx as nx
        >>> from nashloop.library import games
        >>> roads = nx.DiGraph([(1, 2), (1, 3), (3, 2)])
        >>> nx.set_edge_attributes(roads, [1, 1], "cost")
        >>> games.routing(roads, {(1, 2): 4}).wardrop_gap([[3, 1], [4, 0]])
        array([ 0., 12.])
        """
        strategies, roads = self._checked(x), self.path_payoffs.roads
        gaps = []
        for row in np.atleast_2d(strategies):
            if fault := self.joint_action_sets.fault(row):
                raise BlockError(f"the gap is that of strategies, but {fault}")
            loads = self.path_payoffs.incidence @ row
            prices, edges = roads.prices(loads), len(roads.edges)
            paid = loads[:edges] @ prices[:edges]
            least_costs, _ = roads.cheapest(prices)
            gaps.append(max(float(paid - roads.trips @ least_costs), 0.0))
        return gaps[0] if strategies.ndim == 1 else np.array(gaps)

    def _checked(self, x: ArrayLike) -> Array:
        """Return x as stacked strategies, or rows of them, of the game's size."""
        strategies, size = real_array(x, "strategies"), sum(self.actions)
        if strategies.ndim not in (1, 2) or strategies.shape[-1] != size:
            raise BlockError(
                f"strategies must be {size} stacked numbers, or rows of them; "
                f"got shape {strategies.shape}"
            )
        return strategies

    def _arguments(self) -> dict[str, Any]:
        return {"function": self.path_payoffs, "names": super()._arguments()["names"]}

    @classmethod
    def _from_arguments(cls, function: Any, names: dict[str, Any]) -> Game:  # type: ignore[override]
        return cls.from_path_payoffs(function).named(**names)
