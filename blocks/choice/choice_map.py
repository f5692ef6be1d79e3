"""What every choice map shares, and the facts that it may state about itself.

A `Choice` is the block, and a `ChoiceFunction` is its map for given players and temperatures.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from scipy import sparse

from ..core import Block, Description, Entries, Map, Realisation, caption_number, shortened
from ..core.action_sets import ActionSets
from ..core.arrays import Array, Box, PerPlayer
from ..core.certificate import Certificate
from ..core.layout import Layout, offsets, owners, per_player, player_slices
from ..core.matrices import LowRank, Matrix
from ..core.notation import Notation, grouped
from ..core.recipe import call_text
from .anchored_choice import AnchoredChoice
from .annealing import AnnealedChoice, Temperature, Varying, checked_temperature

_DENSE_JACOBIAN_SIZE = 200
_MANY_ACTIONS = 32  # for each player, beyond which the factors of wwᵀ are kept apart


class ChoiceFunction(Map):
    """x = σ(z/ε) for each player, with σ the gradient of a convex function onto its set."""

    facts = Map.facts | {
        "rest_point": "regularised equilibrium",
        "constant": 0.0,
        "any_size": False,
        "finite_regulariser": False,
        "projects": False,
        "interior": False,
        "is_logit": False,
        "invertible": False,
        "anchored_actions": 0,
        "anchored": AnchoredChoice,
        "published_constant": None,
        "definition": None,
        "recodes": False,
    }
    label: str
    """The map's name in reports."""
    rest_point: str = "regularised equilibrium"
    """The name of a solution of x = σ(U(x)/ε)."""
    symbol: str = "C"
    """The map's letter in pictures, in TeX."""
    definition: tuple[str, str] | None = None
    """The map at ε = 1 in TeX: its argument, as in "(a)_i", and its value there."""
    constant: float = 0.0
    """The c in Δx·Δz ≥ cε|Δx|²; 0 makes no claim."""
    any_size: bool = False
    """Whether `constant` and `finite_regulariser` are proved for every number of actions."""
    finite_regulariser: bool = False
    """Whether x = argmax x·z − εψ(x) for a ψ that is finite on the whole simplex.

    Then `divergence` is bounded below for every x*, which a proof behind an integrator needs.
    """
    found_by_trial: bool = False
    """Whether `finite_regulariser` was only tried, and so is known for these sizes alone."""
    projects: bool = False
    """Whether σ is the Euclidean projection on the simplex."""
    is_logit: bool = False
    """Whether it is the soft-max, of which `many_action_bounds` knows more."""
    interior: bool = False
    """Whether every action keeps a positive probability at finite scores."""
    invertible: bool = False
    """Whether `scaled_scores` is an exact inverse, and not only a guess."""
    anchored_actions: int = 0
    """Up to how many actions `anchored_constant` can improve on ``constant``."""
    anchored: type[AnchoredChoice] = AnchoredChoice
    """Gives the inequalities that hold for one player, seen from a rest point."""
    published_constant: float | None = None
    """The c that Gao and Pavel use, if they treat this map."""
    on_action_sets: bool = False
    """Whether it was made for given `sets`, so that a proof must not take it as it stands."""
    recodes: bool = False
    """Whether it is then a soft-max of shares, or if it `projects` a sparsemax, in other units."""
    routine: str = ""
    """For a built-in map, the name of its compiled code; a subclass runs in Python all the same."""
    score_factor: float = 1.0
    """By which that code wants (z − max z)/ε multiplied."""

    def __init__(self, layout: Layout, temperatures: Array) -> None:
        self.layout = layout
        self.temperatures = temperatures
        self.starts = offsets(layout)[:-1]
        self.owners = owners(layout)

    @cached_property
    def sets(self) -> ActionSets:
        """What the players choose from: mixed strategies, unless a subclass says otherwise."""
        return ActionSets.simplices(self.layout)

    @property
    def score_units(self) -> Array:
        """For each channel, about how large a change of its score moves it across its set."""
        temperatures = self.temperatures[self.owners]
        return temperatures * self.sets.scales if self.projects else temperatures

    @abstractmethod
    def divergence(self, scores: Array, rest_strategy: Array, rest_scores: Array) -> Array:
        """Return each player's Bregman divergence, whose gradient in z is x − x*."""

    def scaled_scores(self, strategies: Array) -> Array:
        """Return z/ε at which these strategies are chosen."""
        return np.where(strategies > 0, strategies, -1.0)

    def scores_for(self, strategies: Array) -> Array:
        """Return scores at which these strategies are chosen, by descent on the divergence."""
        temperatures = self.temperatures[self.owners]
        scores = temperatures * self.scaled_scores(strategies)
        if self.invertible:
            return np.asarray(scores)
        for _ in range(1000):
            gap = strategies - self(0.0, scores)
            if np.abs(gap).max() < 1e-12:
                break
            scores += self.constant * temperatures * gap
        return np.asarray(scores)

    def log_strategies(self, scores: Array) -> Array:
        """Return the logarithms of the strategies."""
        with np.errstate(divide="ignore"):
            return np.asarray(np.log(np.maximum(self(0.0, scores), 0.0)))

    def anchored_constant(self, anchor: Array, *, estimate: bool = False) -> float:
        """Return a proved c in Δx·Δz ≥ cε|Δx|², for differences from any x* ≤ ``anchor``.

        An ``estimate`` is quick, and may be too high.
        """
        return self.constant

    def anchored_constant_holds(self, anchor: Array, constant: float) -> bool:
        """Prove such a constant afresh."""
        return constant <= self.constant

    def enclose(self, box: Box) -> tuple[Box, Box]:
        """Return balls that hold the strategies and their Jacobian, for every score in a box."""
        strategies, jacobian = np.zeros_like(box), np.zeros((len(box), len(box)), dtype=object)
        for channels, temperature in zip(
            player_slices(self.layout), self.temperatures.tolist(), strict=True
        ):
            highest = max(score.mid() for score in box[channels])
            strategies[channels], weights = self._enclose_player(
                (box[channels] - highest) / temperature
            )
            off_diagonal = np.outer(weights, weights / (weights.sum() * temperature))
            np.fill_diagonal(off_diagonal, 0)
            jacobian[channels, channels] = np.diag(off_diagonal.sum(axis=1)) - off_diagonal
        return strategies, jacobian

    def _enclose_player(self, scaled: Box) -> tuple[Box, Box]:
        """Return one player's strategy at z/ε, and the w of its Jacobian diag(w) − wwᵀ/Σw."""
        raise NotImplementedError

    def _excess_on_face(self, scaled: Box, threshold: Callable[[Box], Any]) -> Box:
        """Return max(z/ε − τ, 0), where τ is a function of the scores that are played.

        The face is guessed in floats. The signs of z/ε − τ then prove it, for the whole box.
        """
        at_unit_temperature = self.for_players((len(scaled),), np.ones(1))
        midpoints = np.nan_to_num(np.array([float(score) for score in scaled]))
        played = at_unit_temperature(0.0, midpoints) > 0
        excess = scaled - threshold(scaled[played])
        above = all(ball > 0 for ball in excess[played])
        below = all(ball < 0 for ball in excess[~played])
        if not (above and below):
            raise ArithmeticError("the box is not inside one face")
        return np.asarray(excess * played.astype(int))

    def for_players(self, layout: Layout, temperatures: Array) -> Self:
        """Return the same map for other players or temperatures."""
        return type(self)(layout, temperatures)

    def shifted(self, scores: Array) -> Array:
        """Return (z − max z)/ε for each player: the same choice, with nothing to overflow."""
        highest = np.maximum.reduceat(scores, self.starts)
        with np.errstate(over="ignore"):
            return np.asarray((scores - highest[self.owners]) / self.temperatures[self.owners])

    def totals(self, values: Array) -> Array:
        """Return each player's sum."""
        return np.add.reduceat(values, self.starts)

    def _covariance(self, weights: Array) -> Matrix:
        """Return (diag(w) − wwᵀ/Σw)/ε for each player: dense, sparse or factored, by its size."""
        size = len(weights)
        scaled = weights / self.temperatures[self.owners]
        shares = weights / self.totals(weights)[self.owners]
        if size <= _DENSE_JACOBIAN_SIZE:
            matrix = -np.outer(scaled, shares) * (self.owners[:, None] == self.owners)
            # Summing the other entries keeps the diagonal accurate near a pure strategy.
            np.fill_diagonal(matrix, 0.0)
            np.fill_diagonal(matrix, -matrix.sum(axis=1))
            return matrix
        if np.square(self.layout).sum() > _MANY_ACTIONS * size:
            return self._factored(scaled, shares)
        positions = (np.arange(size), self.owners)
        outer = sparse.csr_array((scaled, positions)) @ sparse.csr_array((shares, positions)).T
        others = outer - sparse.diags_array(outer.diagonal())
        return sparse.csr_array(sparse.diags_array(others.sum(axis=1)) - others)

    def _factored(self, scaled: Array, shares: Array) -> LowRank:
        """Return diag(scaled) − scaled·sharesᵀ for each player, with the product kept as factors.

        The row and column of the likeliest action are written out, so that little can cancel.
        """
        size, players = len(shares), len(self.layout)
        channels = np.arange(size)
        likeliest = np.lexsort((-shares, self.owners))[self.starts]
        leader = likeliest[self.owners]
        left = np.where(channels == leader, 0.0, -scaled)
        right = np.where(channels == leader, 0.0, shares)
        diagonal = scaled.copy()
        diagonal[likeliest] *= self.totals(right)
        row = Entries(leader, channels, -scaled[leader] * right)
        column = Entries(channels, leader, left * shares[leader])
        return LowRank(
            Entries.join([Entries.diagonal(diagonal), row, column]).matrix(size, size),
            Entries(channels, self.owners, left).matrix(size, players),
            Entries(self.owners, channels, right).matrix(players, size),
        )


@dataclass(frozen=True, init=False)
class Choice(Block):
    """A block whose output is the strategies that a certificate speaks of."""

    diagram_role = "choice"

    temperature: PerPlayer | Varying
    function: ClassVar[type[ChoiceFunction]]

    def __init__(self, temperature: Temperature = 1.0) -> None:
        checked = checked_temperature(temperature, f"{type(self).__name__} temperature")
        object.__setattr__(self, "temperature", checked)

    def realise(self, inputs: Layout, outputs: Layout) -> Realisation:
        if isinstance(self.temperature, Varying):
            return Realisation(output=AnnealedChoice(self.temperature, inputs, self._function))
        temperatures = per_player(self.temperature, inputs, "temperature")
        return Realisation(output=self._function(inputs, temperatures))

    def _function(self, layout: Layout, temperatures: Array) -> ChoiceFunction:
        return self.function(layout, temperatures)

    def self_description(self) -> Description:
        return self._captioned(self.function.symbol, self.function.label)

    def _captioned(self, symbol: str, label: str) -> Description:
        """Return the description of a map with this symbol and name, and the block's ε."""
        if isinstance(self.temperature, Varying):
            shown = self.temperature.self_description().note or "f(t)"
            players = self.temperature.ports().output_size or 1
        else:
            shown = caption_number(self.temperature)
            players = np.size(self.temperature)
        return self._described(
            formula=symbol + r"(\cdot)",
            note=f"{shortened(label)}, ε = {shown}",
            players=players,
        )

    def certificate(self) -> Certificate:
        return self._cocoercive(self.function.constant, self.function.label)

    def _cocoercive(self, constant: float, label: str) -> Certificate:
        """Return the certificate of Δx·Δz ≥ constant·ε|Δx|², at the lowest of the players' ε."""
        if isinstance(self.temperature, Varying):
            return Certificate(basis="none", note="its temperature varies with time")
        if not constant:
            return Certificate(basis="none", note="its map states no constant for its equations")
        return Certificate(
            input_index=0.0,
            output_index=constant * float(np.min(self.temperature)),
            basis="proved",
            note=f"{label} is cocoercive",
        )

    def _write_equations(self, page: Notation, u: str, y: str) -> None:
        if self.function.definition:
            argument, value = self.function.definition
            symbol = page.defined(self.function.symbol, value, of=argument)
        else:
            symbol = page.described(ChoiceFunction.symbol, "the map of", call_text(self))
        self._write_choice(page, symbol, u, y)

    def _write_choice(self, page: Notation, symbol: str, u: str, y: str) -> None:
        """Write y = symbol(u/ε)."""
        if isinstance(self.temperature, Varying):
            temperature = self.temperature.latex_value_at_t(page, r"\varepsilon")
        else:
            temperature = page.parameter(r"\varepsilon", self.temperature)
        page.equation(y, f"{symbol}({grouped(u)}/{temperature})", "for each player")
