"""The proof rules, in the order in which they are tried within each stage."""

from nashloop.blocks.core.arrays import Array
from nashloop.blocks.core.definite import Margin

from ..check.checker import Checker
from ..check.claim import Proof, RuleNotApplicable
from ..check.composition.exponential_rate import RATE
from .behind_integrators import Dominance, ZeroMargin
from .closed_forms import ClosedForms, CubicTerms, FittedForms
from .composition import Composed, ComposedAtRest, ComposedOnRates, ComposedRate, ComposedToSet
from .delta_passivity import DeltaFrequency, DeltaFrequencyToSet, DeltaSum, DeltaSumToSet
from .many_action_rules import OneNorm, ShareCaps
from .plain_sum import PlainSum
from .player_weights import PlayerWeights
from .popov import DelayedPopov, Popov
from .potential import PositiveCorrelation, Potential, UniquePotential
from .rule import Rule, Stage
from .small_gain import SmallGain

RULES: list[type[Rule]] = [
    PlainSum,
    PlayerWeights,
    ZeroMargin,
    Dominance,
    Popov,
    DelayedPopov,
    SmallGain,
    UniquePotential,
    OneNorm,
    ShareCaps,
    ClosedForms,
    FittedForms,
    CubicTerms,
    Potential,
    DeltaSum,
    DeltaFrequency,
    DeltaSumToSet,
    DeltaFrequencyToSet,
    PositiveCorrelation,
    Composed,
    ComposedOnRates,
    ComposedAtRest,
    ComposedToSet,
    ComposedRate,
]


def rules_at(*stages: Stage) -> list[type[Rule]]:
    """Return the rules of these stages."""
    return [rule for stage in stages for rule in RULES if rule.stage is stage]


def rule_of(proof: Proof | None) -> type[Rule] | None:
    """Return the rule that a proof names, if there is one."""
    if proof is None or not isinstance(proof.rule, str):
        return None
    return next((rule for rule in RULES if rule.name == proof.rule), None)


def proves_one_point(proof: Proof | None) -> bool:
    """Whether this is a proof by one of the rules for one point."""
    rule = rule_of(proof)
    return rule is not None and rule.check.claim.one_point


def proved_rate(proof: Proof | None) -> float | None:
    """Return the λ in |x − x*| ≤ C·exp(−λt), if this is a proof by a rule for that."""
    rule = rule_of(proof)
    return float(proof.matrices[RATE][0]) if proof and rule and rule.stage is Stage.RATE else None


def rule_for(checker: Checker, proof: Proof) -> Rule:
    """Return the rule that a proof names, set up for the loop, or raise `RuleNotApplicable`."""
    if (rule := rule_of(proof)) is None:
        raise RuleNotApplicable(f"no rule is named {proof.rule!r}")
    return rule(checker)


def proved_margin(
    checker: Checker, proof: Proof, cocoercivity: Array | None = None
) -> Margin | None:
    """Return a candidate's margin, if the check of the rule that it names accepts it."""
    try:
        rule = rule_for(checker, proof)
    except RuleNotApplicable:
        return None
    return checker.check(rule.check, proof, cocoercivity)
