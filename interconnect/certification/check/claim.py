"""What a report may claim, and the data that back it."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Literal, NamedTuple, TypeAlias

from nashloop.blocks.core.arrays import Array

ByName: TypeAlias = dict[str, Array]


class RuleNotApplicable(Exception):
    """A rule does not apply; the message tells the user why."""


class Skipped(RuleNotApplicable):
    """A rule might apply, but could not be tried."""


class TooLarge(Skipped):
    """A rule was not tried, because the diagram is too large for it."""


class OtherKindOfLoop(RuleNotApplicable):
    """A rule is for quite another kind of loop, so a report does not mention it."""


class BeyondEffort(RuleNotApplicable):
    """A higher effort would try a rule, or go on with it."""


NEAR_MISS = "only by rounding"
"""A report gives a reason that has these words a line of its own."""


class Claim(NamedTuple):
    """What a rule proves: why the strategies settle, and how far."""

    argument: str
    one_point: bool
    """If not, the strategies only approach the set of rest points."""
    needs_margin: bool = True
    """If not, the check itself proves the rest of the claim, so that a margin of 0 is enough."""


ONE_POINT = Claim("the storage falls with |Δx|²", one_point=True)


@dataclass(frozen=True, eq=False)
class Proof:
    """The numbers that make a proof, by block name.

    Attributes
    ----------
    rule
        The rule's name: such as ``"plain sum"`` or ``"Popov"``.
    weights
        Of each block's supply rate; one for each player, or one for the block.
    slopes
        Each player's factor λ of the Bregman divergence in V, for each choice map.
    matrices
        Storage matrices P: each filter's own, or one for the whole ``"linear part"``.
    anchor, constants
        For an anchored proof, the scores at rest and each player's constant in place of 2.
        The rules that work from a rest point keep its ``"seen state"`` as their anchor.
    multipliers, forms, cubic, enclosure
        For those rules, by player, as in ``"x[0]"``: the multipliers of the choice map's own
        inequalities, a fitted form, the coefficients of the further terms of V, and bounds on
        (Δzᵢ − Δzⱼ)/ε that every run keeps in the end. A composed proof has a multiplier for each
        inequality, as in ``"x[0]: cocoercive"``, and its enclosure bounds the blocks' signals.
    idle
        For each saturation that counts as a wire, the bounds that its input keeps in the end.

    Examples
    --------
    >>> from nashloop.library import games, schemes
    >>> loop = schemes.exp_d_rl(games.rock_paper_scissors(loss=8), temperature=2)
    >>> loop.certify().proof.weights
    {'x': array([1.]), 'u': array([1.])}
    """

    rule: str
    weights: ByName
    slopes: ByName = field(default_factory=dict)
    matrices: ByName = field(default_factory=dict)
    anchor: ByName = field(default_factory=dict)
    constants: ByName = field(default_factory=dict)
    multipliers: ByName = field(default_factory=dict)
    forms: ByName = field(default_factory=dict)
    cubic: ByName = field(default_factory=dict)
    enclosure: ByName = field(default_factory=dict)
    idle: ByName = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Witness:
    """Why a diagram is refuted.

    Attributes
    ----------
    kind
        ``"unstable rest point"``, ``"several rest points"`` or ``"growing mode"``.
    eigenvalue
        An estimate of the unstable eigenvalue, if there is one. Its real part is proved positive.
        In rounds it is that of one round's map, and is proved to lie outside the unit circle.
    strategies
        The strategies at each rest point concerned. A share is right to 1e-12, and an amount to
        1e-12 times its population's mass, or times the larger of its box's bounds in size.
    states
        Those rest points, in the part of the state that the strategies depend on.
    player
        For a growing mode, a player who sees it, counted through all the choice maps.
    actions, payoffs
        For a class of games, the players' sizes and the matrix of `Report.counterexample`.

    Examples
    --------
    >>> from nashloop.library import games, schemes
    >>> loop = schemes.exp_d_rl(games.rock_paper_scissors(loss=8), temperature=1)
    >>> witness = loop.certify().witness
    >>> witness.kind, witness.strategies[0].round(3)
    ('unstable rest point', array([0.333, 0.333, 0.333]))
    """

    kind: Literal["unstable rest point", "several rest points", "growing mode"]
    description: str
    eigenvalue: complex | None = None
    strategies: tuple[Array, ...] = field(default=())
    states: tuple[Array, ...] = field(default=())
    player: int | None = None
    actions: tuple[int, ...] | None = None
    payoffs: Array | None = None
