"""Anchoring a choice map at the rest point, where its constant can exceed the global one.

The rest point is known only as computed scores ẑ. So the constants are proved for every anchor
within RADIUS of σ(ẑ), and the proof's own margin then shows that the true one is that near.
"""

from collections.abc import Iterable, Sized

import numpy as np

from nashloop.blocks.choice.anchored_constant import MOST_ACTIONS
from nashloop.blocks.choice.choice_map import ChoiceFunction
from nashloop.blocks.core.arrays import Array
from nashloop.blocks.core.budget import spend
from nashloop.blocks.core.layout import player_slices

from .claim import OtherKindOfLoop, RuleNotApplicable, TooLarge
from .cut_loop import CutLoop

RADIUS = 1e-6
MOST_CHANNELS = 120
_MOST_STATES = 600


class Anchoring:
    """Finding and checking the anchored constants of one loop."""

    def __init__(self, loop: CutLoop, integrators: list[str]) -> None:
        if loop.dt:
            raise OtherKindOfLoop("it serves only the rules for continuous time")
        if loop.populations:
            raise OtherKindOfLoop("it is for choice maps, not populations")
        if not all(function.anchored_actions for function in loop.functions):
            raise RuleNotApplicable("it holds only for the soft-max")
        if integrators:
            raise RuleNotApplicable("an integrator's storage gains nothing from it")
        for node in loop.at_rest.other_nonlinear:
            if not node.is_multilinear:
                raise RuleNotApplicable(
                    f"the rest point cannot be enclosed through block '{node.name}'"
                )
        if len(loop.strategies) > MOST_CHANNELS or loop.exact.size > _MOST_STATES:
            raise TooLarge(f"its limit is {MOST_CHANNELS} actions in all and {_MOST_STATES} states")
        self.loop = loop

    def _anchors(self, scores: Array) -> list[tuple[ChoiceFunction, Array]]:
        """Return each player's map, and upper bounds on its shares within `RADIUS` of σ(scores)."""
        # Rounding lets players with equal strategies share one search; the 1% covers it.
        upper = np.round(self.loop.choose(scores) + 1.01 * RADIUS, 12)
        functions = (function for function in self.loop.functions for _ in function.layout)
        parts = (upper[span] for span in player_slices(self.loop.layout))
        return list(zip(functions, parts, strict=True))

    def constants(self, scores: Array, *, estimate: bool = False) -> Array:
        """Return each player's c in Δx·Δz ≥ cε|Δx|²; an ``estimate`` is quick, but not proved."""
        anchors = self._anchors(scores)
        if not estimate:
            _spend_on({tuple(np.sort(x).tolist()) for _, x in anchors})
        return np.array([choice.anchored_constant(x, estimate=estimate) for choice, x in anchors])

    def constants_hold(self, scores: Array, constants: Array) -> bool:
        """Prove stored constants afresh."""
        pairs = zip(self._anchors(scores), constants.tolist(), strict=True)
        claims = {(choice, tuple(np.sort(x).tolist()), c) for (choice, x), c in pairs}
        _spend_on(x for _, x, _ in claims)
        return all(choice.anchored_constant_holds(np.array(x), c) for choice, x, c in claims)


def _spend_on(anchors: Iterable[Sized]) -> None:
    """Count a typical branch and bound for each, whether or not its result is remembered."""
    spend(sum(500 * 3 ** len(x) for x in anchors if len(x) <= MOST_ACTIONS))
