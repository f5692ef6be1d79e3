"""Sampled tests of what a proof takes on trust. Passing proves nothing, but failing refuses it."""

from functools import partial

import numpy as np

from nashloop.blocks.core.errors import BlockError

from ...falsification.searches import potential_fault
from ...falsification.short_search import BrokenDeclaration, check_declarations
from ...model.network import Node
from ..check.checker import Checker
from ..check.claim import RuleNotApplicable
from ..check.cut_loop import CutLoop

_POTENTIAL_TRIALS = 40


def tested_checker(loop: CutLoop) -> Checker:
    """Return the loop's checker, or raise `RuleNotApplicable` if a block breaks its certificate."""
    checker = Checker(loop)
    try:
        check_declarations(loop.network.nodes.values())
    except BrokenDeclaration as fault:
        raise RuleNotApplicable(str(fault)) from None
    return checker


def require_potentials(loop: CutLoop, games: list[Node]) -> None:
    """Raise `RuleNotApplicable` if a game's declared potential is seen not to match its payoffs."""
    for game in games:
        if fault := loop.cached(("potential of", game.name), partial(_potential_fault, game)):
            raise RuleNotApplicable(fault)


def _potential_fault(game: Node) -> str:
    """Return how a game's payoffs differ from its potential's gradient, if a trial shows that."""
    try:
        with np.errstate(all="ignore"):
            example = potential_fault(game, _POTENTIAL_TRIALS, 0)
    except BlockError as error:
        return f"block '{game.name}': {error}"
    return f"block '{game.name}' breaks what it declares: {example}" if example else ""
