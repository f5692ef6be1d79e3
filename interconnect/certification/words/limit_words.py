"""Saying which starts a proof covers, and where the strategies go from them."""

import numpy as np

from nashloop.blocks.core.wording import enclosed_point, point

from ..check.checker import Checker
from ..check.claim import Proof, RuleNotApplicable
from ..check.cut_loop import CutLoop
from ..check.limit import OTHER, Limit
from ..rules import rule_for
from ..search.limit_point import limit_point
from .proof_words import MOST_SHOWN


def starts(loop: CutLoop) -> str:
    """Return the phrase for the starts that a proof covers."""
    if any(node.description.interior_starts for node in loop.choices):
        return "from every start in the interior"
    return "from every start"


def limit_name(limit: Limit) -> str:
    """Return, say, "the Nash distribution"."""
    several_games = limit.games > 1
    if limit.exact:
        return f"the {limit.name} of the sum of the games" if several_games else f"the {limit.name}"
    game = "the sum of the games" if several_games else "this one"
    return f"the {limit.name} of a game that differs from {game} only by rounding in the gains"


def set_name(checker: Checker, limit: Limit) -> str:
    """Return what the points of the set of limits are, such as "Nash distributions"."""
    # Behind an integrator a run may rest on a face of the simplex, at no equilibrium.
    name = limit.name if limit.exact and not checker.integrators else OTHER
    plural = name.removesuffix("um") + "a" if name.endswith("equilibrium") else name + "s"
    return f"{plural} of the sum of the games" if name != OTHER and limit.games > 1 else plural


def is_short(loop: CutLoop) -> bool:
    """Whether the strategies are few enough to write a point out."""
    return len(loop.amounts.centre if loop.amounts else loop.strategies) <= MOST_SHOWN


def limit_clause(checker: Checker, proof: Proof, margin: float) -> str:
    """Return a clause with the limit's proved digits, or else an estimate, or else nothing."""
    if not is_short(checker.loop):
        return ""
    try:
        if digits := enclosed_limit(checker, proof, margin):
            return f", {digits}"
        shares = limit_point(checker.loop, checker.integrators).strategies
    except RuleNotApplicable:
        return ""
    return f", estimated as {point(checker.loop.in_amounts(shares))}"


def enclosed_limit(checker: Checker, proof: Proof, margin: float) -> str:
    """Return the limit with the digits that its proved enclosure fixes; empty if there are none."""
    check = rule_for(checker, proof).applied
    guess = limit_point(checker.loop, checker.integrators)
    try:
        middle, radius = check.enclosed_limit(proof, margin, guess.state, guess.strategies)
    except RuleNotApplicable:
        return ""
    if checker.loop.amounts and np.isfinite(radius).all():
        middle, radius = checker.loop.amounts.enclosure(middle, radius)
    return enclosed_point(middle, radius)
