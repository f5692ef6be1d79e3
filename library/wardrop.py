"""The paths that matter in a road network. No proof rests on this search; see docs/routing.md."""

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

    paths, prices, tie = _generated(roads)
    graph, kept = roads.graph(prices), []
    for known, (origin, destination, _) in zip(paths, roads.demands, strict=True):
        costs = [nx.path_weight(graph, list(path), "weight") for path in known]
        used = [path for path, cost in zip(known, costs, strict=True) if cost <= min(costs) + tie]
        by_cost = map(tuple, nx.shortest_simple_paths(graph, origin, destination, "weight"))
        kept.append([*used, *islice((path for path in by_cost if path not in used), spare)])
    return kept


def _generated(roads: Roads) -> tuple[list[list[Path]], Array, float]:
    """Add each demand's cheapest path to an equilibrium of those so far, until none is cheaper.

    Return the paths, the prices at their equilibrium, and the difference that counts as a tie.
    """
    empty = np.zeros(len(roads.edges) + len(roads.tolls))
    paths = [[path] for path in roads.cheapest(roads.prices(empty))[1]]
    for _ in range(_MOST_ROUNDS):
        prices, least, mean = _Assignment(roads, paths).equilibrium()
        costs, cheapest = roads.cheapest(prices)
        if not len(better := np.flatnonzero(costs < least - _ACCURACY * mean)):
            return paths, prices, _TIED * mean
        for demand in better:
            paths[demand].append(cheapest[demand])
    raise BlockError(f"cheaper paths still turned up after {_MOST_ROUNDS} rounds of the search")


class _Assignment:
    """The equilibrium on given paths, by a primal-dual interior-point method.

    A toll counts as one more population, which splits its cap into a charged and an idle part.
    """

    def __init__(self, roads: Roads, paths: list[list[Path]]) -> None:
        self.roads, tolls = roads, len(roads.tolls)
        layout = (*map(len, paths), *[2] * tolls)
        self.starts, self.owner = offsets(layout)[:-1], owners(layout)
        incidence = roads.incidence(list(chain.from_iterable(paths)))
        count = incidence.shape[1] - tolls
        loading: Indices = np.append(np.arange(count), self.starts[len(paths) :])
        self.incidence = incidence @ sparse.eye_array(len(self.owner), format="csr")[loading]
        self.sums = sparse.csr_array(sparse.eye_array(len(layout), format="csr")[self.owner])
        self.even = (np.append(roads.trips, roads.caps) / layout)[self.owner]
        self.weights = np.append(roads.trips, [roads.trips.mean()] * tolls)

    @np.errstate(all="ignore")
    def equilibrium(self) -> tuple[Array, Array, float]:
        """Return the prices, each demand's least cost, and the mean cost of a trip."""
        x, slack, floor = self.even, None, 0.0
        trips, weights = self.roads.trips, self.weights[self.owner]
        for _ in range(_MOST_STEPS):
            prices = self.roads.prices(self.incidence @ x)
            self.roads.check(prices)
            costs = prices @ self.incidence
            least = np.minimum.reduceat(costs, self.starts)
            regrets = costs - least[self.owner]
            gap = (np.add.reduceat(x * regrets, self.starts) / self.weights).max()
            floor = floor or 1e-6 * gap  # in case every trip ends up free
            mean = max(least[: len(trips)] @ trips / trips.sum(), floor)
            if gap <= _ACCURACY * mean:
                return prices, least[: len(trips)], mean
            if slack is None:
                slack = regrets + gap * weights / x
            # The slack may not shrink far ahead of the regrets, for which it stands.
            target = _SHRINK * max(x @ slack, 0.3 * (x @ regrets)) / weights.sum() * weights / x
            move = self._newton(x, x / slack, target - regrets)
            change = target - slack - slack / x * move
            # The step leaves at least a tenth of each value.
            step = 0.9 / max(0.9, (-move / x).max(), (-change / slack).max())
            x, slack = x + step * move, slack + step * change
        raise BlockError("the search for paths found no equilibrium; do some costs fall steeply?")

    def _newton(self, x: Array, ease: Array, push: Array) -> Array:
        """Solve (DC + 1/ease)·move = push along the simplices, as a system in the loads alone."""
        incidence, roads = self.incidence, self.roads
        totals = ease @ self.sums

        def moved(force: Array) -> Array:
            return np.asarray(ease * (force - ((ease * force) @ self.sums / totals)[self.owner]))

        eased: Sparse = sparse.csr_array(incidence * ease)
        by_population = eased @ self.sums
        response = eased @ incidence.T - (by_population / totals) @ by_population.T
        # A cost that falls counts as flat, which keeps the system regular.
        slopes = sparse.diags_array(np.maximum(roads.slopes(incidence @ x), 0)) + roads.coupling
        system = np.eye(slopes.shape[0]) + (slopes @ response).toarray()
        rises = np.linalg.solve(system, slopes @ (incidence @ moved(push)))
        return moved(push - rises @ incidence)
