"""Searching a class of games for one in which a loop is refuted. `check.class_witness` decides.

The games tried are linear, aI + bJ. Here J is a *turn*: matching pennies between two players, or
rock-paper-scissors within one. The *slope* a + ib lies on the edge of the class, which is the set
with a ≤ μ and |a + ib| ≤ L.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from itertools import product

import numpy as np

from nashloop.blocks.core.errors import NashloopError
from nashloop.blocks.core.layout import Layout
from nashloop.blocks.games.edge_games import edge_slopes, penalties, turns, with_slope
from nashloop.blocks.games.game import Game

from ...model.wiring import Wiring
from ..check.claim import RuleNotApplicable, Witness
from ..check.class_witness import MOST_ACTIONS, belongs, closed_by, linear_game, refutes
from ..check.cut_loop import CutLoop, Kind, closed_form
from ..check.hypotheses import GrowingMode, check_hypotheses
from ..check.reductions.score_form import in_scores
from .refutation import Finding, RestSearch, growing_mode

_PENALTY = 8.0
"""What an action outside the turn may be made to cost, beside the temperature and the slope."""


class ClassSearch:
    """Puts linear games from the edge of the class in place of each `AnyGame`."""

    def __init__(self, diagram: Wiring, loop: CutLoop) -> None:
        self.diagram, self.loop = diagram, loop
        # One game has to do for all the blocks, so it has the least of their constants.
        classes = loop.classes.values()
        mus = [games.least_mu for games in classes if games.least_mu is not None]
        gains = [games.lipschitz for games in classes if games.lipschitz is not None]
        self.temperature = float(loop.temperatures.max()) or 1.0
        self.slopes = edge_slopes(
            min(mus, default=None), min(gains, default=None), 2 * self.temperature
        )

    @cached_property
    def layout(self) -> Layout:
        """The counterexample's sizes. If any will do, it has the two players that a turn needs."""
        layout = self.loop.diagram_flat.network.nodes[next(iter(self.loop.classes))].layout
        return (2, 2) if self.loop.any_size and len(layout) == 1 else layout

    @cached_property
    def principal(self) -> Finding:
        """The first game that has an unstable rest point, or in which a growing mode is seen."""
        if Kind.CHOICE_MAPS not in self.loop.kinds or self.loop.delays:
            return Finding()  # no witness is known for those
        if sum(self.layout) <= MOST_ACTIONS:
            for game in self._games():
                if witness := self._witness_in(game):
                    return Finding(witness)
        return Finding()

    def finding(self) -> Finding:
        """Return the `principal` finding, or else a game that has several rest points."""
        if self.principal.witness or self.loop.delays or sum(self.layout) > MOST_ACTIONS:
            return self.principal
        steepest = max(slope.real for slope in self.slopes)
        coordination = linear_game(self.layout, steepest * np.eye(sum(self.layout)))
        return Finding(self._witness_in(coordination, thorough=True))

    def _games(self) -> Iterator[Game]:
        """Yield each slope with each turn; and then again, with a penalty on all other actions.

        The penalty leaves equal shares on few actions, where a soft-max is steepest.
        """
        size = sum(self.layout)
        all_turns = list(turns(self.layout)) or [np.zeros((size, size))]
        if self.loop.network.games:  # beside a known game, it matters which way the error turns
            all_turns += [-turn for turn in all_turns]
        tried = set()
        for penalised, slope, turn in product((False, True), self.slopes, all_turns):
            cost = self._penalty(slope) if penalised else 0.0
            # Adding 0.0 turns −0.0 into 0.0, so that equal games have equal bytes.
            matrix = with_slope(slope, turn) + cost * penalties(self.layout, turn) + 0.0
            if matrix.tobytes() not in tried and np.isfinite(matrix).all():
                tried.add(matrix.tobytes())
                yield linear_game(self.layout, matrix)

    def _penalty(self, slope: complex) -> float:
        """Return a cost that keeps an action out of play; a power of two, which has few digits."""
        return float(np.exp2(np.ceil(np.log2(_PENALTY * (self.temperature + abs(slope))))))

    def _witness_in(self, game: Game, *, thorough: bool = False) -> Witness | None:
        """Return a checked witness for the loop with this game, if the game is in the class."""
        if not all(belongs(game, games) for games in self.loop.classes.values()):
            return None
        try:
            witness = _refutation_of(closed_by(self.diagram, self.loop.classes, game), thorough)
        except (NashloopError, RuleNotApplicable):
            return None
        if witness is None:
            return None
        witness = replace(witness, actions=game.actions, payoffs=game.matrix.toarray())
        return witness if refutes(self.diagram, self.loop, witness) else None


def _refutation_of(diagram: Wiring, thorough: bool) -> Witness | None:
    """Return a witness. Only a ``thorough`` search looks for several rest points."""
    loop = CutLoop(closed_form(diagram))
    with suppress(RuleNotApplicable):
        try:
            check_hypotheses(loop)
        except GrowingMode as mode:
            witness, _ = growing_mode(loop, mode)
            if witness:
                return witness
    search = RestSearch(in_scores(diagram), loop)
    finding = search.finding() if thorough else search.principal
    return finding.witness
