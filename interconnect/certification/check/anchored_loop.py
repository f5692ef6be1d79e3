"""The loop as seen from an enclosed rest point, and the one form that the local rules share.

With V = ζ·Pζ + Σ λ_p D_p + Σ c_pk m_k(Δx_p), the form is dV/dt + Σ φ_p·Q_p φ_p, where each Q_p is
≥ 0 on that player's choice map. Signals are bounded, so V is, and P, λ and c may have any sign.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from nashloop.blocks.choice.anchored_choice import monomials
from nashloop.blocks.choice.free_form import MOST_BOXES, counterexamples
from nashloop.blocks.core.arrays import Array
from nashloop.blocks.core.balls import Ball
from nashloop.blocks.core.definite import Margin, is_positive, strict_margin
from nashloop.blocks.core.layout import offsets, owners, player_slices

from ...model.network import Node, channels, length
from .claim import RuleNotApplicable
from .cut_loop import CutLoop, moves_from, tensor_games
from .seen_part import observed
from .witnesses import RestPoint

MOST_PROFILES = 64
MOST_FREE_ACTIONS = 3


@dataclass(frozen=True, eq=False)
class PlayerTerms:
    """One player's numbers in a proof."""

    slope: float
    """λ."""
    multipliers: Array
    """Of the choice map's own forms."""
    bounds: Array
    """On yᵢ − yⱼ in the end."""
    free: Array | None = None
    """A further form in φ, which has to be proved."""
    cubic: Array | None = None
    """The c of the monomials of degree 2 and 3; φ then goes up to degree 4."""

    @property
    def degree(self) -> int:
        return 1 if self.cubic is None else 4


class AnchoredLoop:
    """The linear part over (Δx, ζ), where ζ is the state less what no difference of scores sees.

    Only players with a choice are listed. ``rest`` is any proved rest point.
    """

    def __init__(self, loop: CutLoop, rest: RestPoint) -> None:
        scores, guess = rest.scores / loop.temperatures[loop.player], rest.strategies.mid
        self.point = rest
        self.loop, exact = loop, loop.exact
        self.games = tensor_games(loop)
        functions = [function for function in loop.functions for _ in function.layout]
        self.channels = [own for own in player_slices(loop.layout) if length(own) > 1]
        self.choices = [
            function.anchored(function.constant, scores[own], guess[own])
            for function, own in zip(functions, player_slices(loop.layout), strict=True)
            if length(own) > 1
        ]
        self.spans = player_slices(tuple(choice.size - 1 for choice in self.choices))
        self.rest = Ball.joined([choice.rest for choice in self.choices])
        self.temperatures = loop.temperatures[loop.has_choice]
        pivots = offsets(loop.layout)[:-1]
        pivots[loop.has_choice] += [choice.pivot for choice in self.choices]
        moves = moves_from(pivots, loop.player)
        self.lead = moves.shape[1]

        inputs, dynamics = exact.linear_part
        differences = moves.T @ inputs[loop.scores]
        self.reduce, kept, _, _ = observed(loop, differences)
        self.states = len(kept)
        payoffs = (channels(game.outputs) for game in self.games)
        basis = loop.coordinates(np.concatenate([exact.states[kept], *payoffs]), moves)
        derivative, differences = self.reduce @ dynamics @ basis, differences @ basis
        own = self.lead + np.arange(self.states)
        player = owners(tuple(choice.size - 1 for choice in self.choices))
        direct = differences.entries.rows[~np.isin(differences.entries.columns, own)]
        self.smooth = np.bincount(player[direct], minlength=len(self.choices)) == 0
        """Whether a player's scores read nothing but states, so that their derivative is known."""
        temperature = self.temperatures[player, None]
        self.derivative, self.y = derivative.ball(), differences.ball() / temperature
        """dζ/dt and y, over (Δx, ζ, the tensor games' Δu)."""
        self.rates = (differences.columns(own) @ derivative).ball() / temperature
        """dy/dt, for the players that are `smooth`."""
        self._inputs = inputs @ basis
        self._proved: set[tuple[int, bytes, bytes]] = set()

    def ranges(self, bounds: Sequence[Array]) -> tuple[Array, Array]:
        """Return bounds on all players' probabilities, given those on their scores."""
        ranges = [choice.share_range(own) for choice, own in zip(self.choices, bounds, strict=True)]
        low, high = (np.concatenate(side) for side in zip(*ranges, strict=True))
        return low, high

    def played(self, game: Node, values: Array, *, fixed: bool = True) -> Array:
        """Return a game's input, given the moving strategies; the others are 0 unless ``fixed``."""
        loop = self.loop
        outputs = np.full(loop.exact.width, float(fixed))  # a lone action is always played
        outputs[loop.constant_outputs[0]] = loop.constant_outputs[1] * fixed
        outputs[loop.strategies[loop.has_choice[loop.player]]] = values
        return np.asarray(outputs[loop.exact.linear_part[0][game.inputs].entries.columns])

    def rest_of(self, game: Node) -> Ball:
        """Return a game's input at rest."""
        return Ball(
            self.played(game, self.rest.mid), self.played(game, self.rest.radius, fixed=False)
        )

    def _secants(self, low: Array, game: Node, jacobians: Ball) -> Ball:
        """Return the mean of DU on the way from rest to each vertex of the simplices above ``low``.

        ΔU is that mean times Δx, and the mean is affine in each player's strategy. Along the way DU
        has a degree of at most 4, as few players have a choice, so Boole's rule is exact.
        """
        low, rest, shares = self.played(game, low), self.rest_of(game), np.arange(5) / 4
        weights = Ball(np.ones((5, 1, 1)))
        for own in player_slices(game.layout):
            size = length(own)
            vertices = (1 - Ball(low[None, own]) @ np.ones((size, 1))) * np.eye(size) + low[own]
            points = rest[own] + (vertices - rest[own]) * shares[:, None, None]
            both = weights[:, :, None, :, None] * points[:, None, :, None, :]
            weights = both.reshape(5, *2 * [both.mid.shape[1] * size])
        count = len(jacobians.mid)
        mean = (np.array([[7.0, 32, 12, 32, 7]]) @ weights.reshape(5, -1) / 90).reshape(
            count, count
        )
        secants: Ball = mean @ jacobians.reshape(count, -1)
        return secants.reshape(*jacobians.mid.shape)

    def maps(self, terms: Sequence[PlayerTerms]) -> tuple[Ball, Ball, list[Ball], list[Ball]]:
        """Return ζ, dζ/dt, and each player's φ and dy/dt, over (Δx, ζ, the higher monomials)."""
        hull = partial(self._secants, self.ranges([own.bounds for own in terms])[0])
        vertices = self.loop.at_vertices(
            self.games, self._inputs, MOST_PROFILES, np.eye(self.lead), hull
        )
        counts = [
            len(monomials(choice.size - 1, own.degree)) - choice.size + 1
            for choice, own in zip(self.choices, terms, strict=True)
        ]
        first = self.lead + self.states
        identity = np.eye(first + sum(counts))
        derivative, y, rates = (
            Ball.joined([own, Ball(np.zeros((*own.mid.shape[:2], sum(counts))))], axis=-1)
            for own in (self.derivative @ vertices, self.y @ vertices, self.rates @ vertices)
        )
        phis = []
        for span, count in zip(self.spans, counts, strict=True):
            own = np.vstack([identity[span], identity[first : (first := first + count)]])
            phis.append(Ball.joined([y[:, span], Ball(np.tile(own, (len(y.mid), 1, 1)))], axis=1))
        state = Ball(identity[self.lead : self.lead + self.states])
        return state, derivative, phis, [rates[:, span] for span in self.spans]

    def cubic_slopes(self, player: int) -> Ball:
        """Return the gradient in y of each monomial of degree 2 and 3, as a matrix over φ."""
        choice = self.choices[player].polynomial
        assert choice is not None
        count = choice.size - 1
        slopes = choice.slopes(3)[:, count:, :-1]  # their constant terms are 0
        slopes = Ball(slopes.mid.swapaxes(0, 1), slopes.radius.swapaxes(0, 1))
        return Ball.joined([Ball(np.zeros((len(slopes.mid), count, count))), slopes], axis=-1)

    def margin(self, storage: Array, terms: Sequence[PlayerTerms]) -> Margin:
        """Return the m with form ≤ −m|Δx|², once every Q is proved."""
        if storage.shape != (self.states, self.states):
            raise RuleNotApplicable("the storage does not fit the state")
        state, derivative, phis, rates = self.maps(terms)
        form = state.mT @ ((Ball(storage) + storage.T) @ derivative)
        mass = np.zeros((self.lead, self.lead))
        for p, (choice, own, phi) in enumerate(zip(self.choices, terms, phis, strict=True)):
            count, storing = (
                choice.size - 1,
                own.slope != 0 or (own.cubic is not None and own.cubic.any()),
            )
            if (own.multipliers < 0).any() or (storing and not self.smooth[p]):
                raise RuleNotApplicable("the multipliers are not admissible")
            plain = phi[:, : 2 * count]
            form = form + plain.mT @ _combined(own.multipliers, choice.forms(own.bounds)) @ plain
            gradient = plain[:, count:] * own.slope * self.temperatures[p]
            if own.cubic is not None:
                gradient = gradient + _combined(own.cubic, self.cubic_slopes(p)) @ phi
            form = form + gradient.mT @ rates[p]
            if own.free is not None:
                # With feedthrough y is affine in a secant, so the vertices need a convex form.
                if self.games and not (
                    self.smooth[p] or is_positive(Ball(own.free[:count, :count]))
                ):
                    raise RuleNotApplicable("a form is not convex in a tensor game's secants")
                form = form + phi.mT @ own.free @ phi
            mass[self.spans[p], self.spans[p]] = np.eye(count) + 1
        if (margin := strict_margin((form + form.mT) / 2, mass)) is None:
            raise RuleNotApplicable("the storage does not decay")
        for p, own in enumerate(terms):
            if own.free is not None and self.counterexamples(p, own) is not None:
                raise RuleNotApplicable("a form is not proved on its choice map")
        return margin

    def counterexamples(
        self, player: int, terms: PlayerTerms, budget: int = MOST_BOXES
    ) -> Array | None:
        """Return None if the player's free form is proved, or else scores where it is not."""
        choice, form = self.choices[player].polynomial, terms.free
        if choice is None or form is None or choice.size > MOST_FREE_ACTIONS:
            raise RuleNotApplicable("a free form needs a soft-max of few actions")
        if (key := (player, form.tobytes(), terms.bounds.tobytes())) in self._proved:
            return None
        if (found := counterexamples(choice, form, terms.degree, terms.bounds, budget)) is None:
            self._proved.add(key)
        return found


def _combined(weights: Array, stack: Ball) -> Ball:
    """Return the weighted sum of a stack of matrices."""
    if weights.shape != stack.mid.shape[:1]:
        raise RuleNotApplicable("a proof has the wrong number of multipliers")
    moved = Ball(np.moveaxis(stack.mid, 0, -1), np.moveaxis(stack.radius, 0, -1))
    return (moved @ weights[:, None])[..., 0]
