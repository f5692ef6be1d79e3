"""The games of Gao and Pavel's nine examples, congestion and routing games, and Cournot's."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nashloop.blocks import BlockError, Box, Game
from nashloop.blocks.core import Array, positive_number, real_array, real_number
from nashloop.blocks.core.arrays import whole_number
from nashloop.blocks.games.congestion import Routes
from nashloop.blocks.games.path_payoffs import PathPayoffs
from nashloop.blocks.games.routing import RoutingGame

__all__ = [
    "anti_coordination",
    "congestion",
    "cournot",
    "jordan",
    "matching_pennies",
    "modified_jordan",
    "modified_rock_paper_scissors",
    "monocyclic_rock_paper_scissors",
    "network_matching_pennies",
    "rock_paper_scissors",
    "routing",
    "shapley",
    "two_player_rock_paper_scissors",
]

_HANDS = ("rock", "paper", "scissors")
_SIDES = ("heads", "tails")
_MATCH = np.array([[1.0, -1.0], [-1.0, 1.0]])


def _cyclic(loss: float) -> Array:
    """Return the matrix of rock-paper-scissors."""
    cost = real_number(loss, "loss")
    return np.array([[0, -cost, 1], [1, 0, -cost], [-cost, 1, 0]])


def rock_paper_scissors(loss: float = 1.0) -> Game:
    """Return rock-paper-scissors for one population; a win pays 1. μ = (loss − 1)/2.

    Parameters
    ----------
    loss : float
        What losing costs.

    Returns
    -------
    Game
        One population with three actions.

    Examples
    --------
    >>> from nashloop.library import games
    >>> game = games.rock_paper_scissors(loss=8)
    >>> game.payoff([1, 0, 0]).tolist()  # against rock
    [0.0, 1.0, -8.0]
    >>> round(game.hypomonotonicity(), 6)
    3.5
    """
    game = Game.symmetric(_cyclic(loss))
    return game.named(title=f"rock-paper-scissors, l = {float(loss):g}", labels=[_HANDS])


def anti_coordination() -> Game:
    """Return the 123 anti-coordination game, one population with a concave potential.

    Returns
    -------
    Game
        One population with the matrix −diag(1, 2, 3).

    Examples
    --------
    >>> from nashloop.library import games
    >>> games.anti_coordination().payoff([0.5, 0.25, 0.25]).tolist()
    [-0.5, -0.5, -0.75]
    """
    return Game.symmetric(np.diag([-1, -2, -3])).named(title="123 anti-coordination")


def matching_pennies() -> Game:
    """Return the zero-sum game in which the first of two players wins on a match.

    Returns
    -------
    Game
        Two players with two actions each; the stake is 1.

    Examples
    --------
    >>> from nashloop.library import games
    >>> games.matching_pennies().payoff([1, 0, 1, 0]).tolist()  # both play heads
    [1.0, -1.0, -1.0, 1.0]
    """
    return Game.bimatrix(_MATCH, -_MATCH).named(title="matching pennies", labels=[_SIDES] * 2)


def two_player_rock_paper_scissors(loss: float = 1.0) -> Game:
    """Return rock-paper-scissors for two players; a win pays 1. μ = abs(loss − 1)/2.

    Parameters
    ----------
    loss : float
        What losing costs.

    Returns
    -------
    Game
        Two players with three actions each.

    Examples
    --------
    >>> from nashloop.library import games
    >>> round(games.two_player_rock_paper_scissors(loss=5).hypomonotonicity(), 6)
    2.0
    """
    game = Game.bimatrix(_cyclic(loss), _cyclic(loss).T)
    title = f"two-player rock-paper-scissors, l = {float(loss):g}"
    return game.named(title=title, labels=[_HANDS] * 2)


def shapley() -> Game:
    """Return Shapley's game: two-player rock-paper-scissors in which losing costs nothing.

    Returns
    -------
    Game
        Two players with three actions each; μ = 1/2.

    Examples
    --------
    >>> from nashloop.library import games
    >>> round(games.shapley().hypomonotonicity(), 6)
    0.5
    """
    return two_player_rock_paper_scissors(loss=0).named(title="Shapley")


def network_matching_pennies() -> Game:
    """Return three players who play matching pennies in pairs, for stakes of 1, 2 and 3.

    Returns
    -------
    Game
        A zero-sum network game; in each pair the first player wins on a match.

    Examples
    --------
    >>> from nashloop.library import games
    >>> games.network_matching_pennies().actions
    (2, 2, 2)
    """
    stakes = {(0, 1): 1, (0, 2): 2, (1, 2): 3}
    pairs = {pair: stake * _MATCH for pair, stake in stakes.items()}
    pairs |= {(q, p): -matrix.T for (p, q), matrix in pairs.items()}
    return Game.polymatrix(pairs).named(title="network matching pennies", labels=[_SIDES] * 3)


def jordan() -> Game:
    """Return Jordan's ring of three: two players match the next, the last avoids the first.

    Returns
    -------
    Game
        Three players with two actions each; the stakes are 1.

    Examples
    --------
    >>> from nashloop.library import games
    >>> games.jordan().payoff([1, 0, 1, 0, 1, 0]).tolist()  # all play heads
    [1.0, -1.0, 1.0, -1.0, -1.0, 1.0]
    """
    game = Game.polymatrix({(0, 1): _MATCH, (1, 2): _MATCH, (2, 0): -_MATCH})
    return game.named(title="Jordan", labels=[_SIDES] * 3)


def modified_rock_paper_scissors() -> Game:
    """Return a stable one-population variant with unequal stakes. μ = −1/2.

    Returns
    -------
    Game
        One population with three actions.

    Examples
    --------
    >>> from nashloop.library import games
    >>> round(games.modified_rock_paper_scissors().hypomonotonicity(), 6)
    -0.5
    """
    game = Game.symmetric([[0, -1, 3], [2, 0, -1], [-1, 3, 0]])
    return game.named(title="modified rock-paper-scissors", labels=[_HANDS])


def monocyclic_rock_paper_scissors() -> Game:
    """Return an unstable one-population variant with unequal stakes. μ = 7/6.

    Returns
    -------
    Game
        One population with three actions.

    Examples
    --------
    >>> from nashloop.library import games
    >>> round(games.monocyclic_rock_paper_scissors().hypomonotonicity(), 4)
    1.1667
    """
    game = Game.symmetric([[0, -3, 1], [1, 0, -2], [-3, 1, 0]])
    return game.named(title="monocyclic rock-paper-scissors", labels=[_HANDS])


def modified_jordan() -> Game:
    """Return Jordan's ring with unequal stakes.

    Returns
    -------
    Game
        Three players with two actions each.

    Examples
    --------
    >>> from nashloop.library import games
    >>> games.modified_jordan().actions
    (2, 2, 2)
    """
    pairs = {
        (0, 1): np.array([[0, 2], [1, 0]]),
        (1, 2): np.array([[0, 1], [1, 0]]),
        (2, 0): np.array([[0, 1 / 3], [1, 0]]),
    }
    return Game.polymatrix(pairs).named(title="modified Jordan", labels=[_SIDES] * 3)


def cournot(
    intercept: float, costs: ArrayLike, *, slope: float = 1, capacities: ArrayLike | None = None
) -> Game:
    """Return firms that each choose a quantity, and sell at the price intercept − slope·Q.

    Q is the total. A firm's payoff is its marginal profit, the price less its cost and less slope
    times its own quantity. With two firms or more, μ = −slope.

    Parameters
    ----------
    intercept, slope
        The price when nothing is sold, and by how much each unit lowers it; both positive.
    costs
        Each firm's cost of a unit.
    capacities
        The most that a firm can make: one number, or one for each firm. By default it is
        intercept/slope, at which the price is 0.

    Returns
    -------
    Game
        An affine game in which each firm has a `Box` from 0 to its capacity.

    Examples
    --------
    >>> from nashloop.library import games
    >>> games.cournot(10, [1, 2, 3]).payoff([3, 2, 1]).tolist()
    [0.0, 0.0, 0.0]
    """
    price, fall = positive_number(intercept, "intercept"), positive_number(slope, "slope")
    unit_costs = real_array(costs, "costs")
    firms = unit_costs.size
    if unit_costs.ndim != 1 or not firms:
        raise BlockError(f"costs must list one number for each firm; got shape {unit_costs.shape}")
    most = real_array(price / fall if capacities is None else capacities, "capacities")
    if most.shape not in ((), (firms,)) or (most <= 0).any():
        raise BlockError(
            f"capacities must be positive: one number, or one for each of {firms} firm(s); "
            f"got {capacities!r:.60}"
        )
    boxes = [Box(0, capacity) for capacity in np.full(firms, most)]
    game = Game.affine(-fall * (1 + np.eye(firms)), price - unit_costs, boxes)
    names = [f"firm {firm}" for firm in range(firms)]
    return game.named(title="Cournot", players=names, labels=[["quantity"]] * firms)


def congestion(
    free_flow: ArrayLike = (1, 1.5, 2),
    slopes: ArrayLike = 1,
    crowding: ArrayLike = 8,
    power: float = 4,
) -> Game:
    """Return one population on parallel routes, paid −(free_flow + slopes·x + crowding·x^power).

    U is the gradient of a concave potential. Its last term falls as xᵢ grows, so it adds nothing
    positive to Δx·ΔU, and the μ of the linear part, −slopes if they are equal, bounds the game's.
    That bound, the Lipschitz constant max(slopes + power·crowding) and the potential are proved,
    so a report assumes none of them.

    Parameters
    ----------
    free_flow
        The travel time on each route when it is empty.
    slopes, crowding
        Each one number that is 0 or more, or one for each route.
    power
        1 or more.

    Returns
    -------
    Game
        One population with an action for each route. It is given by a function, so it has no payoff
        table.

    Examples
    --------
    >>> from nashloop.library import games
    >>> games.congestion(free_flow=[1, 2]).payoff([0.5, 0.5]).tolist()
    [-2.0, -3.0]
    """
    routes = Routes(free_flow, slopes, crowding, power)
    count = len(routes.slopes)
    game = Game.from_function(
        routes,
        count,
        jacobian=routes.jacobian,
        hypomonotonicity=routes.hypomonotonicity,
        lipschitz=routes.lipschitz,
        potential=routes.potential,
    )
    return game.named(title="congestion", labels=[[f"route {i}" for i in range(count)]])


def routing(
    graph: Any,
    demands: Mapping[tuple[Any, Any], float],
    *,
    tolls: Mapping[tuple[Any, Any], tuple[float, float]] | None = None,
    spare_paths: int = 2,
) -> RoutingGame:
    """Return the congestion game of a road network, with a population for each demand.

    A strategy is the flow on each of a demand's paths, and a path pays minus its cost. The game's
    μ, Lipschitz constant and potential are proved. It is monotone if no cost ever falls.

    Parameters
    ----------
    graph
        A networkx ``DiGraph``. Each edge has a ``cost``: the coefficients of a polynomial in its
        flow, from the constant up.
    demands
        ``{(from, to): trips}``. The players stand in this order; one with no trips is left out.
    tolls
        ``{(from, to): (limit, cap)}``. Each is one more player, after the demands, who adds a toll
        between 0 and the cap to that edge's cost, and raises it while the flow is over the limit.
    spare_paths
        A demand has the paths that a Wardrop equilibrium of the whole network uses, and so many
        others: those that are cheapest at that equilibrium.

    Returns
    -------
    RoutingGame
        A `Game` that also has ``paths``, ``flows(x)`` and ``wardrop_gap(x)``.

    Raises
    ------
    BlockError
        For a negative demand, an unreachable destination, or an edge with no usable cost.

    Examples
    --------
    >>> import networkx as nx
    >>> from nashloop.library import games, schemes
    >>> roads = nx.DiGraph([(1, 2, {"cost": [0, 1]}), (1, 3, {"cost": [2]}), (3, 2, {"cost": [1]})])
    >>> game = games.routing(roads, {(1, 2): 6})
    >>> schemes.exp_d_rl(game, temperature=0.1).equilibrium()["x"].round(3)
    array([3., 3.])
    """
    from .road_graphs import roads_of
    from .wardrop import paths_that_matter

    roads = roads_of(graph, demands, {} if tolls is None else tolls)
    paths = paths_that_matter(roads, whole_number(spare_paths, "spare_paths", 0))
    return RoutingGame.from_path_payoffs(PathPayoffs(roads, paths))
