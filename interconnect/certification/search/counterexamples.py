"""Searching a class of games for one in which a loop is refuted. `check.class_witness` decides."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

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
"""What a neglected action costs, beside the temperature and the game's slope."""


class ClassSearch:
    """Puts linear games from the edge of the class in place of each `AnyGame`."""

    def __init__(self, diagram: Wiring, loop: CutLoop) -> None:
        self.diagram, self.loop, classes = diagram, loop, loop.classes.values()
        # One game has to do for all the blocks, so it has the least of their constants.
        mu = min((games.least_mu for games in classes if games.least_mu is not None), default=None)
        gains = [games.lipschitz for games in classes if games.lipschitz is not None]
        self.temperature, gain = float(loop.temperatures.max()) or 1.0, min(gains, default=None)
        self.slopes = edge_slopes(mu, gain, 2 * self.temperature)

    @cached_property
    def layout(self) -> Layout:
        """The counterexample's; if any will do, it has the two players that a turn needs."""
        layout = self.loop.diagram_flat.network.nodes[next(iter(self.loop.classes))].layout
        return (2, 2) if self.loop.any_size and len(layout) == 1 else layout

    @cached_property
    def principal(self) -> Finding:
        """The first game that has an unstable rest point, or in which a growing mode is seen."""
        if Kind.CHOICE_MAPS not in self.loop.kinds or self.loop.delays:
            return Finding()  # no witness is known for those
        games = self._games() if sum(self.layout) <= MOST_ACTIONS else ()
        return Finding(next(filter(None, map(self._witness_in, games)), None))

    def finding(self) -> Finding:
        """Return that, or else a game that has several rest points."""
        if self.principal.witness or self.loop.delays or sum(self.layout) > MOST_ACTIONS:
            return self.principal
        steepest = max(slope.real for slope in self.slopes)
        coordination = linear_game(self.layout, steepest * np.eye(sum(self.layout)))
        return Finding(self._witness_in(coordination, thorough=True))

    def _games(self) -> Iterator[Game]:
        found = list(turns(self.layout)) or [np.zeros((sum(self.layout),) * 2)]
        # Beside a known game, it matters which way the uncertainty turns.
        found += [-turn for turn in found if self.loop.network.games]
        seen = set()
        for neglect in False, True:
            for slope in self.slopes:
                cost = neglect * np.exp2(
                    np.ceil(np.log2(_PENALTY * (self.temperature + abs(slope))))
                )
                for turn in found:
                    matrix = with_slope(slope, turn) + cost * penalties(self.layout, turn) + 0.0
                    if matrix.tobytes() not in seen and np.isfinite(matrix).all():
                        seen.add(matrix.tobytes())
                        yield linear_game(self.layout, matrix)

    def _witness_in(self, game: Game, *, thorough: bool = False) -> Witness | None:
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
    loop = CutLoop(closed_form(diagram))
    with suppress(RuleNotApplicable):
        try:
            check_hypotheses(loop)
        except GrowingMode as mode:
            if witness := growing_mode(loop, mode)[0]:
                return witness
    rests = RestSearch(in_scores(diagram), loop)
    return (rests.finding() if thorough else rests.principal).witness
