"""What every choice map offers, for one player. See "Choice maps" in docs/proofs/composition.md.

Throughout, ``player`` is the map for that player alone, and ``kappa`` its cocoercivity.
"""

import math
from collections.abc import Iterator

import numpy as np

from ..core.arrays import Array
from ..core.combinations import BELIEF, INPUT, OUTPUT, Combination, dot
from ..core.decay import convex_rise
from ..core.inequality import Bounds, Convex, Inequality, Moment, on_rates
from ..core.wording import lower_bound
from .choice_map import ChoiceFunction

LOSSLESS = "lossless"
"""The name of the inequality whose storage confines an integrator's scores."""
ZAMES_FALB = "Zames-Falb"


def of_choice(
    player: ChoiceFunction, kappa: float, chosen: Combination = OUTPUT
) -> Iterator[Inequality]:
    """Yield a choice map's inequalities between its input, the scores, and what is ``chosen``."""

    def divergence(now: Moment) -> Array:
        return player.divergence(now.input, now.rest_output, now.rest_input)

    cocoercive = Inequality(
        name="cocoercive",
        statement=f"cocoercive, with κ = {lower_bound(kappa)}",
        products=dot(chosen, INPUT - kappa * chosen),
    )
    yield cocoercive
    yield on_rates(cocoercive)
    yield Inequality(
        name="gradient",
        statement="it is a gradient",
        products=dot(chosen, INPUT.rate),
        two_sided=True,
        storage=divergence,
        convex=Convex(chosen, kappa, divergence),
    )


def anchored(player: ChoiceFunction, rest: Bounds) -> Iterator[Inequality]:
    """Yield cocoercivity with the better constant that holds from a strategy within bounds."""
    # Few digits, so that every machine finds the same inequality.
    constant = math.floor(player.anchored_constant(np.clip(rest.high, 1e-12, 1.0)) * 200) / 200
    constant *= 1 - 1e-12  # the division may have rounded up
    if constant > player.constant:
        temperature = float(player.temperatures[0])
        yield Inequality(
            name="anchored",
            statement=f"from the rest point, κ = {lower_bound(constant * temperature)}",
            products=dot(OUTPUT, INPUT - constant * (temperature * OUTPUT)),
        )


def behind_integrator(
    player: ChoiceFunction, kappa: float, dt: float = 0.0
) -> Iterator[Inequality]:
    """Yield those of an integrator and a choice map together; the input is the scores' rate."""

    def divergence(now: Moment) -> Array:
        return player.divergence(now.scores, now.rest_output, player.scores_for(now.rest_output))

    if player.finite_regulariser:
        yield Inequality(
            name=LOSSLESS,
            statement="lossless behind its integrator",
            products=convex_rise(OUTPUT, INPUT, kappa, dt) if dt else dot(OUTPUT, INPUT),
            storage=divergence,
        )
    yield Inequality(
        name="uphill",
        statement=f"its rate is cocoercive, with κ = {lower_bound(kappa)}",
        products=dot(OUTPUT.rate, INPUT - kappa * OUTPUT.rate),
        storage=lambda now: (now.rest_output - now.output) @ now.rest_input,
    )


def before_lag(
    player: ChoiceFunction, kappa: float, chosen: Combination = OUTPUT, belief: Combination = BELIEF
) -> Iterator[Inequality]:
    """Yield those of a choice map that feeds a lag, as in fictitious play or logit dynamics.

    ``chosen`` is the map's output, and ``belief`` the lag's.
    """
    step = chosen - belief

    def gap(scores: Array, now: Moment) -> Array:
        """Return how much less the belief earns than the choice, with the regulariser counted."""
        return player.divergence(scores, now.belief, player.scores_for(now.belief))

    if player.finite_regulariser:
        yield Inequality(
            name="δ-passive",
            statement="δ-passive with its lag",
            products=dot(step, INPUT.rate - kappa * belief.rate),
            storage=lambda now: gap(now.input, now),
        )
        yield Inequality(
            name="uphill",
            statement="its lag moves uphill",
            products=dot(belief.rate, INPUT - kappa * step),
            storage=lambda now: gap(now.rest_input, now),
        )


def ahead_of_lag(player: ChoiceFunction, *, integrating: bool) -> Iterator[Inequality]:
    """Yield Zames and Falb's inequality, where `BELIEF` is the map's *input* behind a unit lag.

    With ``integrating``, that input is the scores' rate. The storage is the divergence at the
    lagged scores. See "Lead filters" in docs/proofs/learners.md.
    """
    if player.finite_regulariser or not integrating:
        yield Inequality(
            name=ZAMES_FALB,
            statement="it is monotone between its scores and their lag",
            products=dot(OUTPUT, BELIEF if integrating else INPUT - BELIEF),
        )
