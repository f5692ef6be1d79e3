"""What the population blocks share: an ODE on the simplices that is well behaved off them.

A *share* is the fraction of a population that plays an action. The *surplus* is u − z for a
population that keeps scores z, and the payoffs u for any other.
"""

from abc import abstractmethod
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..choice.choice_map import ChoiceFunction
from ..core import EPS, Array, BlockError, Entries, Indices, Map, Realisation, Sparse
from ..core.budget import spend
from ..core.layout import Layout, offsets, owners, simplex_fault
from .delta_passive import DeltaPassive

FLOOR = 1e-250
"""Below this, an imitated share x is stored as FLOOR/(1 + log(FLOOR/x)), and never underflows.

Its flow is then its growth rate times the stored value squared, over FLOOR.
"""
_NEAR_EDGE = 1e-5


def log_shares(stored: Array) -> Array:
    """Return log x for stored shares; 0 stands for a share of 0."""
    positive = np.where(stored > 0, stored, 1.0)
    return np.asarray(np.log(np.maximum(positive, FLOOR)) - np.maximum(FLOOR / positive - 1, 0))


class _PlayerMap(Map):
    """A map whose input begins with the shares, and whose players do not read one another.

    ``input_owners`` and ``output_owners`` give the player of each entry.
    """

    def __init__(self, layout: Layout, input_owners: Indices, output_owners: Indices) -> None:
        self.layout, self.size = layout, sum(layout)
        self.starts, self.owners = offsets(layout)[:-1], owners(layout)
        self.input_owners, self.output_owners = input_owners, output_owners
        self.imitated = np.zeros(self.size, dtype=bool)
        """Marks the shares that grow in proportion to themselves."""

    def totals(self, values: Array) -> Array:
        """Return, on each channel, its player's sum."""
        return np.add.reduceat(values, self.starts)[self.owners]

    def on_simplex(self, state: Array) -> Array:
        """Return the state clipped at 0 and rescaled, which undoes a solver's small errors."""
        weights = np.maximum(state[: self.size], 0.0)
        weights[self.totals(weights) == 0] = 1.0  # a player with nothing left gets equal shares
        with np.errstate(invalid="ignore"):
            return np.asarray(weights / self.totals(weights))

    def jacobian(self, t: float, values: Array) -> Sparse:
        """Take central differences, but from inside the simplex at its boundary.

        On a kink, as Smith's and BNN's rates have, central ones give the mean of the two slopes.
        One-sided ones would take each column from another side, and fit no side at all.
        """
        point = values.copy()
        point[: self.size] = np.maximum(point[: self.size], 0.0)
        shares = point[: self.size]
        steps = EPS ** (1 / 3) * np.maximum(1.0, np.abs(point))
        # The clipping has a kink at 0, and x log x a steep slope near it.
        steps[: self.size] = np.clip(1e-3 * shares, 1e-8, steps[: self.size])
        rare = np.flatnonzero(self.imitated & (shares > 10 * FLOOR) & (shares < _NEAR_EDGE))
        inputs = np.bincount(self.input_owners)  # of each population; each takes two flows
        spend(inputs.max() * (60 + 7e-4 * (inputs**2).sum()))
        here = self(t, point)
        parts = []
        for moved, rows, columns in self._inputs_together():
            slopes = self._change(t, point, here, moved, steps)[rows] / steps[columns]
            # A rare share's own growth rate may depend on its logarithm, which needs a finer step.
            needs_finer = (rows == columns) & np.isin(rows, rare)
            if needs_finer.any():
                finer, rare_rows = 1e-4 * point, rows[needs_finer]
                change = self._change(t, point, here, rare_rows, finer)
                slopes[needs_finer] = change[rare_rows] / finer[rare_rows]
            parts.append(Entries(rows, columns, slopes))
        return Entries.join(parts).matrix(len(here), len(point))

    def _inputs_together(self) -> Iterator[tuple[Indices, Indices, Indices]]:
        """Yield every player's k-th input, for each k; these can all be moved at once.

        With them come the rows and columns of the Jacobian's entries that this move gives.
        """
        by_player = np.argsort(self.input_owners, kind="stable")
        counts = np.bincount(self.input_owners)
        first = np.cumsum(counts) - counts
        for k in range(counts.max()):
            rows = np.flatnonzero(counts[self.output_owners] > k)
            columns = by_player[first[self.output_owners[rows]] + k]
            yield by_player[first[counts > k] + k], rows, columns

    def _change(self, t: float, point: Array, here: Array, moved: Indices, steps: Array) -> Array:
        """Return the change from the value ``here`` for one step in each of the ``moved`` inputs.

        It is a central difference, or for a share near 0 a forward one of second order.
        """
        at_edge = np.zeros(len(point), dtype=bool)
        at_edge[: self.size] = point[: self.size] < _NEAR_EDGE
        move = np.zeros(len(point))
        move[moved] = steps[moved]
        ahead = self(t, point + move)
        other = self(t, point + np.where(at_edge, 2 * move, -move))
        one_sided = np.isin(self.output_owners, self.input_owners[moved[at_edge[moved]]])
        return np.where(one_sided, 4 * ahead - other - 3 * here, ahead - other) / 2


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
        self, layout: Layout, gammas: Array, temperatures: Array, imitative: ArrayLike
    ) -> None:
        """Each of the last three has an entry for each player. The input is (x, z, u)."""
        players = owners(layout)
        self.gammas = gammas
        self.scored = np.flatnonzero(gammas[players])
        """The channels that have a score."""
        state_owners = np.concatenate([players, players[self.scored]])
        super().__init__(layout, np.concatenate([state_owners, players]), state_owners)
        self.states = len(state_owners)
        self.score_rates = gammas[players][self.scored]
        self.temperatures = temperatures[players]
        self.imitated = np.array(imitative, dtype=bool)[players]

    @property
    def imitative(self) -> NDArray[np.bool_]:
        """`imitated`, with one entry for each player."""
        return self.imitated[self.starts]

    @abstractmethod
    def flow(self, shares: Array, surplus: Array) -> Array:
        """Return dx/dt on the simplices."""

    def __call__(self, t: float, values: Array) -> Array:
        """Return the rates of (x, z), from the joined vector (x, z, u)."""
        if not np.isfinite(values).all():
            return np.full(self.states, np.nan)
        shares = self.on_simplex(values)
        surplus = values[self.states :].copy()
        surplus[self.scored] -= values[self.size : self.states]
        pace = np.where(self.imitated, np.minimum(shares / FLOOR, 1.0), 1.0)  # see `FLOOR`
        change = pace * self.flow(shares, surplus) + (shares - values[: self.size])
        return np.concatenate([change, self.score_rates * surplus[self.scored]])

    def start(self, initial: Array) -> Array:
        """Check initial shares, and add the scores that a soft-max would turn into them."""
        state = initial if initial.ndim else np.full(self.size, initial)
        if state.shape not in ((self.size,), (self.states,)):
            raise BlockError(f"give {self.size} shares, one an action; got shape {state.shape}")
        if fault := simplex_fault(state[: self.size], self.layout):
            raise BlockError(f"shares must be 0 or more and sum to 1 for each player, but {fault}")
        shares = state[: self.size]
        tiny = np.flatnonzero(self.imitated & (shares > 0) & (shares < FLOOR))
        stored = state.copy()
        stored[tiny] = FLOOR / (1 + np.log(FLOOR / state[tiny]))
        if len(state) == self.states:
            return stored
        ratios = state / np.maximum.reduceat(state, self.starts)[self.owners]
        # An unused action stays unused, whatever its score.
        scores = self.temperatures * np.log(np.where(ratios > 0, ratios, 1.0))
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
            relative=np.pad(self.imitated, (0, len(self.scored))),
        )
