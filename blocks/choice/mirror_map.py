"""Choice maps onto any action sets: the Euclidean projection, and the entropy's mirror map."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, Self, TypeAlias

import numpy as np
import scipy
from numpy.typing import ArrayLike
from scipy import sparse

from ..core import Array, BlockError, Description, Entries, Map, Ports
from ..core.action_sets import Actions, ActionSet, ActionSets, Box
from ..core.arrays import EPS, PerPlayer, number_or_tuple
from ..core.certificate import Certificate
from ..core.layout import Layout, per_channel, player_slices
from ..core.matrices import Matrix, by_fill, dense, multiplied_out
from ..core.notation import Notation, grouped
from .annealing import Temperature
from .choice_map import Choice, ChoiceFunction
from .softmax import SoftMaxFunction
from .sparsemax import SparseMaxFunction

Regulariser: TypeAlias = Literal["entropy", "euclidean"]


class MirrorFunction(ChoiceFunction):
    """x = argmax x·z − εψ(x) on each player's set. A proof first rewrites it on unit simplices."""

    on_action_sets = recodes = True

    def __init__(self, sets: ActionSets, temperatures: Array, regulariser: Regulariser) -> None:
        super().__init__(sets.layout, temperatures)
        self.sets, self.regulariser = sets, regulariser
        self.projects = regulariser == "euclidean"
        self.interior = not self.projects
        self.finite_regulariser = self.invertible = True
        self.label = _label(sets, regulariser)
        if self.projects:
            self.smoothness = "kinked"
            self.constant = 1.0
            self.rest_point = SparseMaxFunction.rest_point
        else:
            self.smoothness = "smooth"
            self.constant = _entropy_constant(sets)
            has_box = sets.in_box.any()
            self.rest_point = "entropy-regularised equilibrium" if has_box else "Nash distribution"
        if sets.others:
            self.smoothness = "unknown"  # their Jacobians come from differences

    def for_players(self, layout: Layout, temperatures: Array) -> Self:
        assert layout == self.layout, "the sets fix the players"
        return type(self)(self.sets, temperatures, self.regulariser)

    @cached_property
    def _shares(self) -> ChoiceFunction:
        """The map from the populations' scores to their shares."""
        populations = self.sets.masses > 0
        layout = tuple(np.array(self.layout)[populations].tolist())
        if self.projects:
            return SparseMaxFunction(layout, (self.temperatures * self.sets.masses)[populations])
        return SoftMaxFunction(layout, self.temperatures[populations])

    def _scaled(self, scores: Array) -> Array:
        """Return z/ε."""
        with np.errstate(over="ignore"):
            return np.asarray(scores / self.temperatures[self.owners])

    def __call__(self, t: float, values: Array) -> Array:
        """Treat each channel as a box's; then overwrite those of simplices and of other sets."""
        sets, scaled = self.sets, self._scaled(values)
        lower, upper = sets.bounds
        if self.projects:
            x = np.clip(scaled, lower, upper)
        else:  # measured from the nearer bound, which is then never passed
            gap = sets.widths * scipy.special.expit(-np.abs(scaled))
            x = np.where(scaled > 0, upper - gap, lower + gap)
        on_simplex = sets.on_simplex
        if on_simplex.any():  # there the upper bound is the mass
            x[on_simplex] = upper[on_simplex] * self._shares(t, values[on_simplex])
        for player, part in sets.others:
            x[part] = player.project(scaled[part])
        return np.asarray(x)

    def jacobian(self, t: float, values: Array) -> Matrix:
        """Return a diagonal for the boxes, and the mass times the shares' Jacobian elsewhere."""
        sets, scaled, size = self.sets, self._scaled(values), len(values)
        if sets.others:
            return Map.jacobian(self, t, values)
        lower, upper = sets.bounds
        if self.projects:  # at a bound it takes the inner side, from which a search can move
            slopes = 1.0 * ((lower <= scaled) & (scaled <= upper))
        else:
            slopes = sets.widths * scipy.special.expit(scaled) * scipy.special.expit(-scaled)
        parts = [Entries.diagonal(slopes / self.temperatures[self.owners]).where(sets.in_box)]
        on_simplex = np.flatnonzero(sets.on_simplex)
        if len(on_simplex):
            inner = multiplied_out(self._shares.jacobian(t, values[on_simplex]))
            rows, columns, entries = Entries.of(inner if sparse.issparse(inner) else dense(inner))
            parts.append(
                Entries(on_simplex[rows], on_simplex[columns], upper[on_simplex[rows]] * entries)
            )
        return by_fill(Entries.join(parts).matrix(size, size))

    def scaled_scores(self, strategies: Array) -> Array:
        """Return z/ε at which these strategies are chosen: x, its log share, or its logit."""
        if self.projects:
            return strategies.copy()
        lower, upper = self.sets.bounds
        least = 1e-300 * self.sets.widths
        log_from_lower = np.log(np.maximum(strategies - lower, least) / self.sets.widths)
        log_from_upper = np.log(np.maximum(upper - strategies, least) / self.sets.widths)
        return np.asarray(log_from_lower - log_from_upper * self.sets.in_box)

    def divergence(self, scores: Array, rest_strategy: Array, rest_scores: Array) -> Array:
        x = self(0.0, scores)
        penalty = self._regulariser(rest_strategy) - self._regulariser(x)
        return self.totals((x - rest_strategy) * scores) + self.temperatures * penalty

    def _regulariser(self, x: Array) -> Array:
        """Return each player's ψ(x)."""
        if self.projects:
            return self.totals(x * x) / 2
        lower, upper = self.sets.bounds
        from_lower = scipy.special.rel_entr(x - lower, self.sets.widths)
        from_upper = scipy.special.rel_entr(upper - x, self.sets.widths)
        return self.totals(from_lower + from_upper * self.sets.in_box)


def _entropy_constant(sets: ActionSets) -> float:
    """Return the c in Δx·Δz ≥ cε|Δx|²: the least of 2/mass and 4/width, rounded down."""
    return float((np.where(sets.in_box, 4.0, 2.0) / sets.widths).min() * (1 - 4 * EPS))


def _label(sets: ActionSets, regulariser: Regulariser) -> str:
    """Return the map's name in reports."""
    if regulariser == "euclidean":
        return "projection"
    if sets.masses.all():
        return "soft-max"
    return "soft-max and logistic map" if sets.masses.any() else "logistic map"


@dataclass(frozen=True, init=False)
class MirrorMap(Choice):
    """x = argmax x·z − εψ(x) on each player's action set: the choice map of mirror descent.

    Parameters
    ----------
    action_sets
        A `Box`, a `Simplex` or a number of actions for each player, such as ``game.action_sets``.
    temperature
        ε: one positive number, or one for each player. To anneal, a `Schedule` or a function of t.
    regulariser
        With ``"entropy"``, a population spreads its mass by the soft-max of z/ε, and a quantity is
        the logistic map lower + (upper − lower)/(1 + exp(−z/ε)). With ``"euclidean"``, x is the
        projection of z/ε on the set.

    Examples
    --------
    >>> from nashloop.blocks import Box, Constant, MirrorMap, Simplex
    >>> from nashloop.interconnect import Diagram
    >>> loop = Diagram()
    >>> choice = MirrorMap([Simplex(2, mass=6), Box(0, 10)])
    >>> loop.connect(loop.add("z", Constant([1, 1, 0])), loop.add("x", choice))
    >>> loop.simulate(1)["x"][-1]
    array([3., 3., 5.])
    """

    action_sets: tuple[ActionSet, ...]
    regulariser: Regulariser

    def __init__(
        self,
        action_sets: Actions,
        temperature: Temperature = 1.0,
        regulariser: Regulariser = "entropy",
    ) -> None:
        super().__init__(temperature)
        sets = ActionSets.of(action_sets, "MirrorMap action_sets")
        if regulariser not in ("entropy", "euclidean"):
            raise BlockError(f'regulariser is "entropy" or "euclidean"; got {regulariser!r:.60}')
        if regulariser == "entropy" and sets.others:
            raise BlockError(
                f'{sets.others[0][0]!r:.60} has no entropy; give regulariser="euclidean"'
            )
        object.__setattr__(self, "action_sets", sets.players)
        object.__setattr__(self, "regulariser", regulariser)

    @cached_property
    def _sets(self) -> ActionSets:
        return ActionSets(self.action_sets)

    def ports(self) -> Ports:
        return Ports(players=self._sets.layout)

    def _function(self, layout: Layout, temperatures: Array) -> ChoiceFunction:
        return MirrorFunction(self._sets, temperatures, self.regulariser)

    def self_description(self) -> Description:
        symbol = r"\Pi" if self.regulariser == "euclidean" else r"\sigma"
        return self._captioned(symbol, _label(self._sets, self.regulariser))

    def certificate(self) -> Certificate:
        constant = 1.0 if self.regulariser == "euclidean" else _entropy_constant(self._sets)
        return self._cocoercive(constant, _label(self._sets, self.regulariser))

    def _write_equations(self, page: Notation, u: str, y: str) -> None:
        sets = self._sets
        cases = []
        if sets.on_simplex.any():
            masses = page.parameter("M", tuple(sets.masses[sets.masses > 0].tolist()), "population")
            cases.append(_ON_SIMPLEX[self.regulariser].replace("MASS", masses))
        if sets.in_box.any():
            lower, upper = (tuple(side[sets.in_box].tolist()) for side in sets.bounds)
            cases.append(_in_box(page, self.regulariser, lower, upper))
        if sets.others:
            cases.append(r"\text{the projection of $a$ on the player's set}")
        value = r" \quad\text{or}\quad ".join(cases)
        symbol = r"\Pi" if self.regulariser == "euclidean" else r"\sigma"
        self._write_choice(page, page.defined(symbol, value, of="(a)_i"), u, y)


_ON_SIMPLEX = {
    "entropy": r"MASS\,\frac{\exp a_i}{\sum_j \exp a_j}",
    "euclidean": r"\max(a_i - \theta, 0) \quad\text{with $\theta$ such that they sum to $MASS$}",
}


def _in_box(page: Notation, regulariser: Regulariser, lower: PerPlayer, upper: PerPlayer) -> str:
    """Return the formula in TeX for a quantity between these bounds."""
    low, high = page.parameter("l", lower, "quantity"), page.parameter("h", upper, "quantity")
    if regulariser == "euclidean":
        return rf"\min(\max(a_i, {low}), {high})"
    return rf"{low} + \frac{{{high} - {grouped(low)}}}{{1 + \exp(-a_i)}}"


@dataclass(frozen=True, init=False)
class Projection(Choice):
    """x = clip(z/ε, lower, upper), the choice map of a box; Δx·Δz ≥ ε|Δx|².

    Parameters
    ----------
    lower, upper
        Each one finite number, or a list with one for each player or each channel.
    temperature
        ε: one positive number, or one for each player. To anneal, a `Schedule` or a function of t.

    Examples
    --------
    >>> from nashloop.blocks import Constant, Projection
    >>> from nashloop.interconnect import Diagram
    >>> loop = Diagram()
    >>> loop.connect(loop.add("z", Constant([1, 4, -2])), loop.add("x", Projection(0, 5, 0.5)))
    >>> loop.simulate(1)["x"][-1]
    array([2., 5., 0.])
    """

    lower: PerPlayer
    upper: PerPlayer

    def __init__(self, lower: ArrayLike, upper: ArrayLike, temperature: Temperature = 1.0) -> None:
        super().__init__(temperature)
        object.__setattr__(self, "lower", number_or_tuple(lower, "Projection lower"))
        object.__setattr__(self, "upper", number_or_tuple(upper, "Projection upper"))
        if np.size(lower) == np.size(upper) or 1 in (np.size(lower), np.size(upper)):
            Box(self.lower, self.upper)  # raises if the box is empty

    def _function(self, layout: Layout, temperatures: Array) -> ChoiceFunction:
        lower = per_channel(self.lower, layout, "lower")
        upper = per_channel(self.upper, layout, "upper")
        boxes = tuple(Box(lower[part], upper[part]) for part in player_slices(layout))
        return MirrorFunction(ActionSets(boxes), temperatures, "euclidean")

    def self_description(self) -> Description:
        return self._captioned(r"\Pi", "projection")

    def certificate(self) -> Certificate:
        return self._cocoercive(1.0, "projection")

    def _write_equations(self, page: Notation, u: str, y: str) -> None:
        value = _in_box(page, "euclidean", self.lower, self.upper)
        self._write_choice(page, page.defined(r"\Pi", value, of="(a)_i"), u, y)
