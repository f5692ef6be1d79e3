"""The payoffs of paths through a road network, with their proved constants.

With G the incidence matrix, U(x) = −Gᵀ·prices(Gx). Between two strategies ΔU = −Gᵀ(D + S)GΔx, where
D holds each edge's mean slope and S is the tolls' skew coupling.
See "Road networks" in docs/proofs/action-sets.md.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, pairwise

import numpy as np
from numpy.polynomial import polynomial
from scipy import sparse

from ..core import action_sets
from ..core.action_sets import ActionSets, Simplex
from ..core.arrays import EPS, Array, Box, Sparse
from ..core.balls import TINY
from ..core.errors import BlockError
from ..core.exact_numbers import rational, rationals, round_down
from ..core.layout import owners
from ..core.matrices import LowRank, Matrix
from ..core.notation import Notation
from ..core.recipe import saved_as
from . import monotonicity
from .polynomials import slope_range
from .proved_payoffs import ProvedPayoffs
from .roads import Path, Roads, arrows

_DENSE_CHANNELS = 300


@saved_as("paths", within="RoutingGame")
@dataclass(frozen=True, eq=False, init=False)
class PathPayoffs(ProvedPayoffs):
    """x holds the flow on each demand's ``paths``, and then each toll."""

    roads: Roads
    paths: tuple[tuple[Path, ...], ...]

    def __init__(self, roads: Roads, paths: Sequence[Sequence[Path]]) -> None:
        if type(roads) is not Roads or len(paths) != len(roads.demands) or not all(paths):
            raise BlockError("a routing game needs its roads, and some paths for each demand")
        for choices, demand in zip(paths, roads.demands, strict=True):
            for path in choices:
                on_roads = all(edge in roads.numbers for edge in pairwise(path))
                if not on_roads or (path[0], path[-1]) != demand[:2] or len(set(path)) < len(path):
                    raise BlockError(
                        f"{arrows(path):.80} is no path for the demand {arrows(demand[:2])}"
                    )
        vars(self).update(roads=roads, paths=tuple(tuple(map(tuple, options)) for options in paths))

    @cached_property
    def sets(self) -> ActionSets:
        populations = map(Simplex, map(len, self.paths), self.roads.trips.tolist())
        return ActionSets((*populations, *(action_sets.Box(0, cap) for cap in self.roads.caps)))

    @cached_property
    def incidence(self) -> Sparse:
        """G, whose entries are 0 or 1."""
        return self.roads.incidence(list(chain.from_iterable(self.paths)))

    @cached_property
    def transposed(self) -> Sparse:
        """Gᵀ, by rows."""
        return sparse.csr_array(self.incidence.T)

    def __call__(self, x: Array) -> Array:
        return np.asarray(-(self.transposed @ self.roads.prices(self.incidence @ x)))

    def jacobian(self, x: Array) -> Matrix:
        """Return −Gᵀ(D + S)G with each edge's slope at x; as two factors if it is large."""
        slopes = self.roads.slopes(self.incidence @ x)
        if len(x) <= _DENSE_CHANNELS:
            G = self.incidence.toarray()
            return np.asarray(-G.T @ (slopes[:, None] * G + self._coupled))
        price_slopes = sparse.diags_array(slopes) @ self.incidence + self._coupled
        return LowRank(sparse.csr_array((len(x), len(x))), -self.transposed, price_slopes)

    @cached_property
    def _coupled(self) -> Sparse:
        """SG: how the tolls and the flows on tolled edges move each other's prices."""
        return self.roads.coupling @ self.incidence

    def enclose(self, box: Box) -> tuple[Box, Box]:
        G = self.incidence.toarray().astype(int).astype(object)
        loads = G @ box
        price_slopes = self.roads.slopes(loads)[:, None] * G + self._coupled.toarray()
        return -(G.T @ self.roads.prices(loads)), -(G.T @ price_slopes)

    @property
    def has_potential(self) -> bool:
        return not self.roads.tolls

    def potential(self, x: Array) -> float:
        """Return Beckmann's potential, negated: each edge's cost integrated over its flow."""
        integrals = polynomial.polyint(self.roads.coefficients)
        return -float(polynomial.polyval(self.incidence @ x, integrals, tensor=False).sum())

    @cached_property
    def _slope_bounds(self) -> tuple[Array, Array]:
        """For each load, the least and the greatest slope of its price, over all strategies."""
        trips = rationals(self.roads.trips)
        demand = owners(self.sets.layout)
        # A proof lets a fixed mixed strategy miss a sum of 1 by rounding.
        headroom = rational(1 + 4 * EPS if self.sets.are_shares else 1.0)
        lower, upper = np.zeros((2, self.incidence.shape[0]))
        paths_on = np.split(self.incidence.indices, self.incidence.indptr[1:-1])
        for edge, (*_, cost) in enumerate(self.roads.edges):
            if len(paths_on[edge]):
                largest_flow = trips[np.unique(demand[paths_on[edge]])].sum() * headroom
                lowest, highest = slope_range(cost, largest_flow)
                lower[edge], upper[edge] = round_down(lowest), -round_down(-highest)
        return lower, upper

    @cached_property
    def hypomonotonicity(self) -> float:
        """The μ of the linear game with each edge's least slope; at most 0 if no cost falls."""
        least, _ = self._slope_bounds
        layout = self.sets.layout
        rough = 0.0  # only the costs that fall can raise μ above 0
        if min(least) < 0:
            rough = self._norm_bound(sparse.diags_array(np.maximum(-least, 0)))
        moves = sum(layout) - len(layout)
        # With a toll, or with more moves than edges, some move changes no edge's flow.
        if self.roads.tolls or moves > np.count_nonzero(least) or sum(layout) > _DENSE_CHANNELS:
            return float(rough)
        total = np.abs(least).sum()
        if not 1e-100 < total < 1e100:
            return float(rough)
        # Rounded down to multiples of this unit, the slopes add up with no rounding.
        unit = 2.0 ** (math.frexp(total)[1] - 50)
        rounded = np.array([float((rational(slope) / rational(unit)).floor()) for slope in least])
        linear = -(self.transposed @ sparse.diags_array(rounded * unit) @ self.incidence)
        return float(min(rough, monotonicity.of_matrix(linear, layout).bound)) + 0.0

    @cached_property
    def lipschitz(self) -> float | None:
        """A bound on the norm of Gᵀ(D + S)G, by the largest size of each entry."""
        steepest = sparse.diags_array(np.abs(self._slope_bounds).max(axis=0))
        bound = self._norm_bound(steepest + abs(self.roads.coupling))
        return bound if bound < math.inf else None

    @np.errstate(all="ignore")
    def _norm_bound(self, middle: Sparse) -> float:
        """Bound the norm of M = Gᵀ·middle·G, which is symmetric and has no negative entry.

        Any positive v gives the bound max (Mv)ᵢ/vᵢ, and the power method finds a good one.
        """
        vector, best = np.ones(self.incidence.shape[1]), math.inf
        for _ in range(30):
            image = self.transposed @ (middle @ (self.incidence @ vector)) + TINY
            if not np.isfinite(image).all():
                break
            best = min(best, float((image / vector).max()))
            vector = np.maximum(image / image.max() + vector / 4, 1e-9)
        # All terms are positive, so a small factor covers their rounding.
        return best * (1 + 2 * (sum(self.incidence.shape) + 8) * EPS)

    def _write_equations(self, page: Notation, x: str, u: str) -> None:
        roads, count = self.roads, sum(map(len, self.paths))
        x, edges = page.named(x), len(self.roads.edges)
        uses = page.parameter("A", self.incidence[:edges, :count])
        table = page.parameter("a", roads.coefficients.T)
        f, c = page.fresh("f"), page.fresh("c")
        on_paths = r"^{\text{paths}}" if roads.tolls else ""
        page.equation(f, rf"{uses}\,{{{x}}}{on_paths}", "the flow on each edge")
        degree = len(roads.coefficients) - 1
        page.equation(f"{c}_i", rf"\sum_{{j=0}}^{{{degree}}} {table}_{{ij}}\,{f}_i^j", "its cost")
        if not roads.tolls:
            page.equation(u, rf"-{uses}^\top {c}")
            return
        charged = page.parameter("B", roads.coupling[:edges, edges:])
        limits = page.parameter("b", roads.limits, "toll")
        on_tolls = r"^{\text{tolls}}"
        page.equation(f"{{{u}}}{on_paths}", rf"-{uses}^\top({c} + {charged}\,{{{x}}}{on_tolls})")
        page.equation(f"{{{u}}}{on_tolls}", rf"{charged}^\top {f} - {limits}")
