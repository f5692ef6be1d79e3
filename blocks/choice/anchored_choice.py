"""One player's choice map as seen from a rest point, with the inequalities that it offers there.

That rest point x* is the *anchor*, and Δ is the difference from it. Scores are scaled by the
temperature, so y = Δz/ε. The *pivot* is the action that is likeliest at rest. Both y and Δx are
given for each other action: y relative to the pivot's, and Δx with the pivot taking up the
difference. A *share* is an action's probability. docs/proofs/rest-point-proofs.md derives it all.
"""

from functools import cache, cached_property, reduce
from itertools import combinations, combinations_with_replacement, permutations, product
from operator import add

import numpy as np

from ..core.arrays import EPS, Array, Indices
from ..core.balls import Ball

_RARE = 1e-12
"""An action less likely than this at rest is left out of the cycles."""
_MOST_IN_CYCLES = 8
"""The cycles pass through at most so many of the likeliest actions."""
_MOST_IN_POLYTOPES = 7
"""Up to so many actions, the vertices of the bounds' polytope are listed."""
_MOST_IN_BOXES = 11
"""Up to so many, those of a box around it are listed; beyond, the whole simplex serves."""
_SLACK = 1e-12
"""Covers the relative rounding of a sum of positive terms, exponentials included."""
_CELLS = np.linspace(0, 1, 301)
"""Cuts the range of one share into cells."""
_PIECES = (1 - np.cos(np.linspace(0, np.pi, 25))) / 2
"""Cuts [0, 1] into pieces for an integral, with the finest at the ends."""
_UP, _DOWN = 1, -1
"""The sides to which a bound is rounded."""


class AnchoredChoice:
    """What holds for any choice map. ``scores`` encloses the scaled scores at rest.

    ``bounds`` confines the scores: yᵢ − yⱼ ≤ bounds[i, j], over all actions, which may be infinite.
    """

    def __init__(self, constant: float, scores: Ball, guess: Array) -> None:
        self.constant = constant
        """The c in Δx·y ≥ c|Δx|²."""
        self.scores = scores
        self.size = len(guess)
        self.guess = guess
        """The strategy at rest, in floats. It makes discrete choices, on which nothing rests."""
        self.pivot = int(guess.argmax())
        self.others = np.delete(np.arange(self.size), self.pivot)
        count = self.size - 1
        self.y, self.x = np.zeros((2, self.size, 2 * count))
        """Each action's y and Δx, as rows over (y, Δx) of the others."""
        self.y[self.others, :count] = self.x[self.others, count:] = np.eye(count)
        self.x[self.pivot, count:] = -1

    def share_range(self, bounds: Array) -> tuple[Array, Array]:
        """Return a lower and an upper bound on each action's probability."""
        return np.zeros(self.size), np.ones(self.size)

    @cached_property
    def rest(self) -> Ball:
        """An enclosure of the strategy at rest."""
        return Ball.between(*self.share_range(np.zeros((self.size, self.size))))

    def forms(self, bounds: Array) -> Ball:
        """Return a stack of quadratic forms in (y, Δx) that are ≥ 0; they need not be symmetric."""
        return (self.x.T @ self.y - Ball(self.x.T @ self.x) * self.constant)[None]

    @property
    def polynomial(self) -> "AnchoredSoftMax | None":
        """The map, if the slopes of polynomials in Δx are polynomials in Δx too."""
        return None


class AnchoredSoftMax(AnchoredChoice):
    """With rᵢ = xᵢ/xᵢ*, the soft-max has yᵢ − yⱼ = log(rᵢ/rⱼ)."""

    def share_range(self, bounds: Array) -> tuple[Array, Array]:
        gaps = self.scores[None, :] - self.scores[:, None]  # of j over i
        finite = np.minimum(bounds, 1e300)
        return _share((gaps + finite.T).upper, _DOWN), _share((gaps - finite).lower, _UP)

    def least_lead(self, bounds: Array, levels: Array) -> Array:
        """Bound Δxᵢ − Δxⱼ from below, within finite bounds and where yᵢ − yⱼ ≥ levels[..., i, j].

        With g the gap of i's score over j's, xᵢ − xⱼ = xᵢ(1 − e^−g) = −xⱼ(1 − e^g).
        """
        gaps = self.scores[:, None] - self.scores
        greatest = (gaps + bounds).upper
        least = (gaps + levels).lower
        # Over (i, j, m): how far m can be above i, and how far it must be above j.
        above_i = np.minimum(greatest.T[:, None], (Ball(greatest.T) - least[..., None]).upper)
        above_j = np.maximum(-greatest, (Ball(least[..., None]) - greatest[:, None]).lower)
        same_action = np.eye(self.size, dtype=bool)
        lowest_xi = _inverse_sum(np.where(same_action[:, None], 0.0, above_i), _DOWN)
        highest_xj = _inverse_sum(np.where(same_action, 0.0, above_j), _UP)
        share = np.where(least > 0, lowest_xi * (1 - _SLACK), -highest_xj * (1 + _SLACK))
        lead = Ball(share) * -np.expm1(-np.abs(least))
        return (lead - (self.rest[:, None] - self.rest)).lower

    def caps(self, highest: Array) -> Array:
        """Bound each probability, given bounds on yᵢ − p·y for the p of `mixed_rivals`.

        By Jensen's inequality, log Σ exp(sⱼ) over the other actions is at least p·s + entropy(p).
        """
        rivals = mixed_rivals(self.size)
        entropy = -(rivals * np.log(np.where(rivals, rivals, 1))).sum(axis=-1) * (1 - _SLACK)
        at_rest = ((rivals - np.eye(self.size)[:, None]) @ self.scores[:, None])[..., 0]
        log_odds_against = (at_rest + entropy - highest.reshape(self.size, -1)).lower.max(axis=1)
        return _inverse_sum(np.column_stack([np.zeros(self.size), log_odds_against]), _UP)

    def moves(self, y: Array) -> Ball:
        """Return Δx for rows of y."""
        scores = self.scores + y @ self.y[:, : self.size - 1].T
        gaps = scores[..., None, :] - scores[..., None]
        shares = Ball.between(_share(gaps.upper, _DOWN), _share(gaps.lower, _UP))
        return (shares - self.rest)[..., self.others]

    def vertices(self, bounds: Array) -> Ball:
        """Return rows of Δx whose convex hull holds every Δx within the bounds.

        The bounds are linear in x too, so the strategies form a polytope with the same vertices.
        """
        if np.isinf(bounds).any() or self.size > _MOST_IN_BOXES:
            return (np.eye(self.size) - self.rest)[:, self.others]
        step = 2.0 ** (np.frexp(bounds.max())[1] - 40)  # so that whole numbers can be used
        limits = np.ceil(bounds / step).astype(np.int64)
        for k in range(self.size):  # the bounds on yᵢ − yₖ and yₖ − yⱼ add up to one on yᵢ − yⱼ
            limits = np.minimum(limits, limits[:, k, None] + limits[k])
        if self.size > _MOST_IN_POLYTOPES:  # keep only the bounds against the pivot
            lowest, highest = -limits[self.pivot, self.others], limits[self.others, self.pivot]
            corners = list(product(*zip(lowest, highest, strict=True)))
            return self.moves(step * np.array(corners))
        return self.moves(step * _polytope_vertices(limits, self.pivot)[:, self.others])

    def forms(self, bounds: Array) -> Ball:
        """Return the forms of cocoercivity, of the logarithmic mean, and of the cycles."""
        low, high = self.share_range(bounds)
        # Δx·y = Σ Δxᵢ²/L(xᵢ, xᵢ*), and the logarithmic mean L rises in both.
        slopes = _mean_of_reciprocal(np.maximum(high, _RARE), np.maximum(self.rest.upper, _RARE), 0)
        diagonal = self.x.T @ self.y - self.x.T @ (Ball(self.x) * slopes[:, None])
        return Ball.joined([super().forms(bounds), diagonal[None], self._cycles(bounds, low, high)])

    def _cycles(self, bounds: Array, low: Array, high: Array) -> Ball:
        """Return a form for each cycle of two to four likely actions, given the shares' ranges.

        Round any cycle of steps i → j, Σ (rᵢ − 1)(yᵢ − yⱼ) = Σ [rᵢ log(rᵢ/rⱼ) − rᵢ + rⱼ], which is
        at least Σ κᵢⱼ(rᵢ − rⱼ)². The form is the difference, times the cycle's least share at rest.
        """
        likely = np.argsort(-self.guess, kind="stable")[:_MOST_IN_CYCLES]
        likely = np.sort(likely[self.guess[likely] > _RARE])
        if len(likely) < 2:
            coordinates = self.x.shape[1]
            return Ball(np.zeros((0, coordinates, coordinates)))
        both_ways, one_way = self._cycle_constants(likely, bounds, low, high)
        r = self.rest[likely].reciprocal()[:, None] * self.x[likely]  # each rᵢ − 1, as a row
        y = self.y[likely]
        r_gaps = r[:, None] - r
        products = r[:, None, :, None] * (y[:, None] - y)[..., None, :]
        squares = r_gaps[..., None] * r_gaps[..., None, :]
        forms = []
        for length, constants in ((2, both_ways / 2), (3, one_way), (4, one_way)):
            i = _cycles_of(len(likely), length)  # a row for each cycle, and a column for each step
            if not len(i):
                continue
            j = np.roll(i, -1, axis=1)
            steps = products[i, j] - squares[i, j] * constants[i, j, None, None]
            total = reduce(add, (steps[:, k] for k in range(length)))
            least_share = self.guess[likely][i].min(axis=1)
            forms.append(total * least_share[:, None, None])
        return Ball.joined(forms)

    def _cycle_constants(
        self, likely: Indices, bounds: Array, low: Array, high: Array
    ) -> tuple[Array, Array]:
        """Return lower bounds on κᵢⱼ + κⱼᵢ, and on κᵢⱼ, for each pair of the ``likely`` actions.

        Each is a weighted integral of 1/r between rᵢ and rⱼ, which falls in both. So the possible
        (xᵢ, xⱼ) are covered by boxes, and the integral is taken at each box's far corner.
        """
        pairs = np.ix_(likely, likely)
        rest = self.rest[likely].lower
        most_together = (1 - (Ball(low[None]) @ np.ones((self.size, 1))) + low[:, None] + low).upper
        xi = high[likely, None, None] * _CELLS
        xj = np.minimum(high[likely, None], most_together[pairs][..., None] - xi[..., :-1] + EPS)
        ri = xi[..., 1:] / rest[:, None, None]
        rj = np.maximum(xj, _RARE) / rest[:, None]
        # A bound on yᵢ − yⱼ is one on rᵢ/rⱼ, which may pull a corner in.
        ratios = np.exp(np.minimum(bounds[pairs], 200))[..., None] * (1 + _SLACK)
        ratios[bounds[pairs] > 200] = np.inf
        ri, rj = np.minimum(ri, rj * ratios), np.minimum(rj, ri * ratios.swapaxes(0, 1))
        both_ways = _mean_of_reciprocal(ri, rj, tilt=0).min(axis=-1)
        one_way = _mean_of_reciprocal(ri, rj, tilt=1).min(axis=-1)
        return both_ways, one_way

    @property
    def polynomial(self) -> "AnchoredSoftMax":
        return self

    def slopes(self, degree: int) -> Ball:
        """Return G with ∂mₖ/∂y_a = Σ G[a, k, l]·m_l, for the `monomials` in Δx up to a degree.

        The m_l go one degree higher, and end in the constant 1. It follows from
        ∂x_b/∂y_a = x_a(δ_ab − x_b).
        """
        count = self.size - 1
        rest = self.rest[self.others]
        powers = monomials(count, degree)
        higher_powers = [*monomials(count, degree + 1).tolist(), [0] * count]
        place = {tuple(exponents): k for k, exponents in enumerate(higher_powers)}
        unit = np.eye(count, dtype=int)
        shape = (count, len(powers), len(place))
        total = Ball(np.zeros(shape))
        for a, b in product(range(count), repeat=2):
            # (x*_a + Δx_a)(δ_ab − x*_b − Δx_b), as coefficients with their exponents.
            at_rest = (a == b) - rest[b]
            terms = (
                (rest[a] * at_rest, 0 * unit[a]),
                (at_rest, unit[a]),
                (-rest[a], unit[b]),
                (Ball(-1), unit[a] + unit[b]),
            )
            for coefficient, raised in terms:
                counts = np.zeros(shape)
                for k in np.flatnonzero(powers[:, b]):
                    counts[a, k, place[tuple(powers[k] - unit[b] + raised)]] = powers[k, b]
                total = total + coefficient * counts
        return total


@cache
def monomials(variables: int, degree: int) -> Indices:
    """Return the exponents of the monomials from degree 1 up, the variables themselves first."""
    candidates = product(range(degree + 1), repeat=variables)
    rows = [exponents for exponents in candidates if 0 < sum(exponents) <= degree]
    rows.sort(reverse=True)  # within a degree, the earlier variables come first
    rows.sort(key=sum)
    return np.array(rows)


@cache
def mixed_rivals(size: int) -> Array:
    """Return, for each action, a grid of the mixed strategies that leave it out: its *rivals*.

    The grid is empty for a player with two actions, or with many.
    """
    if not 2 < size <= _MOST_IN_POLYTOPES:
        return np.zeros((size, 0, size))
    parts = 8 if size < 5 else 4  # a power of 2, so that the shares are exact
    picks = combinations_with_replacement(range(size - 1), parts)
    grid = np.array([np.bincount(pick, minlength=size - 1) for pick in picks]) / parts
    return np.array([np.insert(grid, action, 0.0, axis=1) for action in range(size)])


@cache
def _cycles_of(count: int, length: int) -> Indices:
    """Return the directed cycles of a length, as rows of actions; those of four only among few."""
    cycles = []
    if length < 4 or count <= 5:
        for first, *others in combinations(range(count), length):
            cycles += [(first, *order) for order in permutations(others)]
    return np.array(cycles, dtype=int)


def _polytope_vertices(limits: Indices, pivot: int) -> Indices:
    """Return points with y = 0 at the pivot, among them every vertex of yᵢ − yⱼ ≤ limits[i, j].

    A vertex is fixed by a tree of tight bounds. So it is reached by placing the actions one by one,
    each as high or as low as those placed before allow.
    """
    size = len(limits)
    unplaced = 2**60  # so high that it limits no other action
    points = np.where(np.arange(size) == pivot, 0, unplaced)[None]
    for _ in range(size - 1):
        placed = points != unplaced
        highest = (points[:, None] + limits).min(axis=-1)
        lowest = (np.where(placed, points, -unplaced)[:, None] - limits.T).max(axis=-1)
        rows, actions = np.nonzero(~placed)
        points = np.tile(points[rows], (2, 1))
        extremes = np.append(highest[~placed], lowest[~placed])
        points[np.arange(len(points)), np.tile(actions, 2)] = extremes
        # Drop repeated rows; viewed as bytes, they sort far quicker.
        points = np.unique(points.view(f"V{8 * size}")).view(np.int64).reshape(-1, size)
    return points


def _share(gaps: Array, side: int) -> Array:
    """Return each share 1/Σⱼ exp(gaps[i, j]), with the diagonal at 0, rounded `_UP` or `_DOWN`."""
    return _inverse_sum(np.where(np.eye(gaps.shape[-1], dtype=bool), 0.0, gaps), side)


def _inverse_sum(gaps: Array, side: int) -> Array:
    """Return 1/Σ exp(gaps) over the last axis, in which one gap is 0, rounded to that side."""
    total = np.exp(np.clip(gaps, -500, 500)).sum(axis=-1)
    return np.asarray(np.clip((1 + side * _SLACK) / total + side * 1e-200, 0, 1))


def _mean_of_reciprocal(a: Array, b: Array, tilt: int) -> Array:
    """Bound ∫ (1 − τ)^tilt / (τa + (1 − τ)b) dτ over [0, 1] from below, for a tilt of 0 or 1.

    On each piece Jensen's inequality moves the mean inside, which leaves only positive terms.
    """
    left, right = _PIECES[:-1], _PIECES[1:]
    left_weight, right_weight = 1 - tilt * left, 1 - tilt * right
    masses = (right - left) * (left_weight + right_weight) / 2
    centres = left + (right - left) * (left_weight + 2 * right_weight) / (
        3 * (left_weight + right_weight)
    )
    return np.asarray(
        (1 / (a[..., None] * centres + b[..., None] * (1 - centres))) @ masses * (1 - 1e-9)
    )
