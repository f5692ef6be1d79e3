"""The paths that matter in a road network. No proof rests on this search; see docs/routing.md.

The *loads* are the edges' flows and then the tolls, and the *prices* are what each of those costs.
A path's *regret* is its cost less that of its demand's cheapest path.
"""

from itertools import chain, islice

import numpy as np
from scipy import sparse

from nashloop.blocks.core.arrays import Array, Indices, Sparse
from nashloop.blocks.core.errors import BlockError
from nashloop.blocks.core.layout import offsets, owners
from nashloop.blocks.games.roads import Path, Roads

_ACCURACY = 1e-8
_TIED = 1e-4
"""Both are shares of the mean cost of a trip."""
_SHRINK = 0.2
"""Each step aims at this share of the present x·slack."""
_MOST_STEPS = 200
_MOST_ROUNDS = 500


def paths_that_matter(roads: Roads, spare: int) -> list[list[Path]]:
    """Return each demand's paths at a Wardrop equilibrium, and then its ``spare`` next cheapest."""
    import networkx as nx

    paths, prices, tie = _generate_paths(roads)
    graph, kept = roads.graph(prices), []
    for known, (origin, destination, _) in zip(paths, roads.demands, strict=True):
        costs = [nx.path_weight(graph, list(path), "weight") for path in known]
        used = [path for path, cost in zip(known, costs, strict=True) if cost <= min(costs) + tie]
        by_cost = map(tuple, nx.shortest_simple_paths(graph, origin, destination, "weight"))
        kept.append([*used, *islice((path for path in by_cost if path not in used), spare)])
    return kept


def _generate_paths(roads: Roads) -> tuple[list[list[Path]], Array, float]:
    """Add each demand's cheapest path to an equilibrium of those so far, until none is cheaper.

    Return the paths, the prices at their equilibrium, and the difference that counts as a tie.
    """
    empty = np.zeros(len(roads.edges) + len(roads.tolls))
    paths = [[path] for path in roads.cheapest(roads.prices(empty))[1]]
    for _ in range(_MOST_ROUNDS):
        prices, least, mean = _Assignment(roads, paths).equilibrium()
        costs, cheapest = roads.cheapest(prices)
        better = np.flatnonzero(costs < least - _ACCURACY * mean)
        if not len(better):
            return paths, prices, _TIED * mean
        for demand in better:
            paths[demand].append(cheapest[demand])
    raise BlockError(f"cheaper paths still turned up after {_MOST_ROUNDS} rounds of the search")


class _Assignment:
    """The equilibrium on given paths, by a primal-dual interior-point method.

    At an equilibrium x·regret = 0 on each path. The method keeps x and a *slack*, which stands for
    the regret, both positive, and shrinks their product. A toll counts as one more population,
    which splits its cap into a charged and an idle part.
    """

    def __init__(self, roads: Roads, paths: list[list[Path]]) -> None:
        self.roads, tolls = roads, len(roads.tolls)
        layout = (*map(len, paths), *[2] * tolls)
        self.starts, self.owner = offsets(layout)[:-1], owners(layout)
        incidence = roads.incidence(list(chain.from_iterable(paths)))
        path_count = incidence.shape[1] - tolls
        # The entries of x that load the network: all paths, and each toll's charged part.
        loading: Indices = np.append(np.arange(path_count), self.starts[len(paths) :])
        self.incidence = incidence @ sparse.eye_array(len(self.owner), format="csr")[loading]
        self.membership = sparse.csr_array(sparse.eye_array(len(layout), format="csr")[self.owner])
        self.even_split = (np.append(roads.trips, roads.caps) / layout)[self.owner]
        self.weights = np.append(roads.trips, [roads.trips.mean()] * tolls)

    @np.errstate(all="ignore")
    def equilibrium(self) -> tuple[Array, Array, float]:
        """Return the prices, each demand's least cost, and the mean cost of a trip."""
        x, slack = self.even_split, None
        least_mean = 0.0
        trips, weights = self.roads.trips, self.weights[self.owner]
        for _ in range(_MOST_STEPS):
            prices = self.roads.prices(self.incidence @ x)
            self.roads.check(prices)
            costs = prices @ self.incidence
            least = np.minimum.reduceat(costs, self.starts)
            regrets = costs - least[self.owner]
            gap = (np.add.reduceat(x * regrets, self.starts) / self.weights).max()
            least_mean = least_mean or 1e-6 * gap  # in case every trip ends up free
            mean = max(least[: len(trips)] @ trips / trips.sum(), least_mean)
            if gap <= _ACCURACY * mean:
                return prices, least[: len(trips)], mean
            if slack is None:
                slack = regrets + gap * weights / x
            # The slack may not shrink far ahead of the regrets, for which it stands.
            target = _SHRINK * max(x @ slack, 0.3 * (x @ regrets)) / weights.sum() * weights / x
            move = self._newton(x, x / slack, target - regrets)
            slack_move = target - slack - slack / x * move
            # The step leaves at least a tenth of each value.
            step = 0.9 / max(0.9, (-move / x).max(), (-slack_move / slack).max())
            x, slack = x + step * move, slack + step * slack_move
        raise BlockError("the search for paths found no equilibrium; do some costs fall steeply?")

    def _newton(self, x: Array, ease: Array, push: Array) -> Array:
        """Solve (DC + 1/ease)·move = push along the simplices, as a system in the loads alone.

        DC is the Jacobian of the paths' costs in x, and ``ease`` is x/slack.
        """
        incidence, roads = self.incidence, self.roads
        totals = ease @ self.membership

        def moved(force: Array) -> Array:
            """Return ease·force, less the multiple of ease that keeps each population's total."""
            return np.asarray(
                ease * (force - ((ease * force) @ self.membership / totals)[self.owner])
            )

        eased: Sparse = sparse.csr_array(incidence * ease)
        by_population = eased @ self.membership
        response = eased @ incidence.T - (by_population / totals) @ by_population.T
        # A cost that falls counts as flat, which keeps the system regular.
        slopes = sparse.diags_array(np.maximum(roads.slopes(incidence @ x), 0)) + roads.coupling
        system = np.eye(slopes.shape[0]) + (slopes @ response).toarray()
        rises = np.linalg.solve(system, slopes @ (incidence @ moved(push)))
        return moved(push - rises @ incidence)
