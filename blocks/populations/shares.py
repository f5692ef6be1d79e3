"""What the population blocks share: an ODE on the simplices that is well behaved off them."""

from abc import abstractmethod

import numpy as np
from numpy.typing import ArrayLike

from ..choice.choice_map import ChoiceFunction
from ..core import EPS, Array, BlockError, Entries, Indices, Map, Realisation, Sparse
from ..core.layout import Layout, offsets, owners, simplex_fault
from .delta_passive import DeltaPassive

FLOOR = 1e-250
"""Below this, an imitated share x is stored as FLOOR/(1 + log(FLOOR/x)), and never underflows.

Its flow is then its growth rate times the stored value squared, over FLOOR.
"""


def log_shares(stored: Array) -> Array:
    """Return log x for stored shares; 0 stands for a share of 0."""
    positive = np.where(stored > 0, stored, 1.0)
    return np.asarray(np.log(np.maximum(positive, FLOOR)) - np.maximum(FLOOR / positive - 1, 0))


class _PlayerMap(Map):
    """A map that begins with shares, and whose players do not read one another."""

    def __init__(self, layout: Layout, input_owners: Indices, output_owners: Indices) -> None:
        self.layout, self.size = layout, sum(layout)
        self.starts, self.owners = offsets(layout)[:-1], owners(layout)
        self.input_owners, self.output_owners = input_owners, output_owners
        self.imitated = np.zeros(self.size, dtype=bool)

    def totals(self, values: Array) -> Array:
        """Return, on each channel, its player's sum."""
        return np.add.reduceat(values, self.starts)[self.owners]

    def on_simplex(self, state: Array) -> Array:
        """Return the state clipped at 0 and rescaled, which undoes a solver's small errors."""
        weights = np.maximum(state[: self.size], 0.0)
        weights += self.totals(weights) == 0
        with np.errstate(invalid="ignore"):
            return np.asarray(weights / self.totals(weights))

    def jacobian(self, t: float, values: Array) -> Sparse:
        """Take central differences, but from inside the simplex at its boundary.

        On a kink, as Smith's and BNN's rates have, central ones give the mean of the two slopes.
        One-sided ones would take each column from another side, and fit no side at all.
        """
        point = values.copy()
        point[: self.size] = np.maximum(point[: self.size], 0.0)
        steps, here, parts = EPS ** (1 / 3) * np.maximum(1.0, np.abs(point)), self(t, point), []
        # The clipping has a kink at 0, and x log x a steep slope near it.
        shares = point[: self.size]
        steps[: self.size] = np.clip(1e-3 * shares, 1e-8, steps[: self.size])
        order, counts = np.argsort(self.input_owners, kind="stable"), np.bincount(self.input_owners)
        first = np.cumsum(counts) - counts
        rare = np.flatnonzero(self.imitated & (shares > 10 * FLOOR) & (shares < 1e-5))
        at_edge = np.zeros(len(point), dtype=bool)
        at_edge[: self.size] = shares < 1e-5

        def change(moved: Indices, by: Array) -> Array:
            move = np.zeros(len(point))
            move[moved] = by[moved]
            ahead = self(t, point + move)
            other = self(t, point + np.where(at_edge, 2 * move, -move))
            one_sided = np.isin(self.output_owners, self.input_owners[moved[at_edge[moved]]])
            return np.where(one_sided, 4 * ahead - other - 3 * here, ahead - other) / 2

        for k in range(counts.max()):  # every player's k-th input at once
            moved = order[first[counts > k] + k]
            rows = np.flatnonzero(counts[self.output_owners] > k)
            columns = order[first[self.output_owners[rows]] + k]
            slopes = change(moved, steps)[rows] / steps[columns]
            # A rare share's own growth rate may depend on its logarithm, which needs a finer step.
            if (own := (rows == columns) & np.isin(rows, rare)).any():
                fine = 1e-4 * point
                slopes[own] = change(rows[own], fine)[rows[own]] / fine[rows[own]]
            parts.append(Entries(rows, columns, slopes))
        return Entries.join(parts).matrix(len(here), len(point))


class Shares(_PlayerMap):
    """The output of a population block."""

    def __call__(self, t: float, values: Array) -> Array:
        return self.on_simplex(values)


class ShareDynamics(_PlayerMap):
    """dx/dt = flow(x, u − z), with scores dz/dt = γ(u − z) for the players whose γ is not 0.

    Off the simplices the state is drawn back at rate 1. So rounding errors fade, and the direction
    that no population can move in adds only the eigenvalue −1 to a rest point's.

    In an ``imitative`` population a share grows in proportion to itself. When it takes over again
    then depends on how rare it became, so it is followed in relative terms; see `FLOOR`.
    """

    rest_choice: ChoiceFunction | None = None
    """For dynamics with a temperature, the choice map σ for which x = σ(u/ε) at rest."""
    delta_passive: tuple[DeltaPassive, ...] = ()
    """Each population's protocol, if all of them are δ-passive."""

    def __init__(
        self, layout: Layout, rates: Array, temperatures: Array, imitative: ArrayLike
    ) -> None:
        players = owners(layout)
        self.gammas, self.imitative = rates, np.array(imitative, dtype=bool)
        self.scored = np.flatnonzero(rates[players])
        state_owners = np.concatenate([players, players[self.scored]])
        super().__init__(layout, np.concatenate([state_owners, players]), state_owners)
        self.rates, self.temperatures = rates[players][self.scored], temperatures[players]
        self.states, self.imitated = len(state_owners), self.imitative[players]
        self.relative = np.pad(self.imitated, (0, len(self.scored)))

    @abstractmethod
    def flow(self, shares: Array, surplus: Array) -> Array:
        """Return dx/dt on the simplices."""

    def __call__(self, t: float, values: Array) -> Array:
        if not np.isfinite(values).all():
            return np.full(self.states, np.nan)
        shares, surplus = self.on_simplex(values), values[self.states :].copy()
        surplus[self.scored] -= values[self.size : self.states]
        pace = np.where(self.imitated, np.minimum(shares / FLOOR, 1.0), 1.0)
        change = pace * self.flow(shares, surplus) + (shares - values[: self.size])
        return np.concatenate([change, self.rates * surplus[self.scored]])

    def start(self, given: Array) -> Array:
        """Check initial shares, and add the scores that a soft-max would turn into them."""
        state = given if given.ndim else np.full(self.size, given)
        if state.shape not in ((self.size,), (self.states,)):
            raise BlockError(f"give {self.size} shares, one an action; got shape {state.shape}")
        if fault := simplex_fault(state[: self.size], self.layout):
            raise BlockError(f"shares must be 0 or more and sum to 1 for each player, but {fault}")
        stored, tiny = state.copy(), np.flatnonzero((state > 0) & (state < FLOOR))
        tiny = tiny[self.relative[tiny]]
        stored[tiny] = FLOOR / (1 + np.log(FLOOR / state[tiny]))
        if len(state) == self.states:
            return stored
        relative = state / np.maximum.reduceat(state, self.starts)[self.owners]
        # An unused action stays unused, whatever its score.
        scores = self.temperatures * np.log(np.where(relative > 0, relative, 1.0))
        return np.concatenate([stored, scores[self.scored]])

    def realisation(self) -> Realisation:
        """Return the equations of the block."""
        return Realisation(
            states=self.states,
            derivative=self,
            output=Shares(self.layout, self.output_owners, self.owners),
            feedthrough=False,
            initial=self.start(1 / self.totals(np.ones(self.size))),
            start=self.start,
            relative=self.relative,
        )
