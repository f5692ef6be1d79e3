"""The checks of proofs that are composed from the blocks' inequalities.

A proof holds a multiplier for each offer that it uses, by name; the matrix P; multipliers for the
form at rest; and the bounds on signals that its offers rest on, which are proved afresh.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import ClassVar

import numpy as np

from nashloop.blocks.choice.choice_inequalities import LOSSLESS
from nashloop.blocks.core.arrays import Array
from nashloop.blocks.core.balls import Ball
from nashloop.blocks.core.decay import Clock
from nashloop.blocks.core.definite import Margin, is_positive, strict_margin
from nashloop.blocks.core.exact_numbers import Exact
from nashloop.blocks.core.inequality import Bounds, Inequality, Known

from ....model.network import Node
from ..base import Check, ProofShapes, require_choice
from ..claim import Claim, Proof, RuleNotApplicable, TooLarge
from ..cut_loop import CutLoop, Kind
from ..form import total_form
from ..invariant_set import only_equilibrium
from ..limit import score_rates
from .composed_form import STORAGE, MovingForm, terms_at_rest
from .interconnection import Interconnection, Member, Role
from .offers import Offer, offers_of
from .signal_bounds import (
    Reach,
    RestEnclosure,
    anchors_near,
    as_bounds,
    code_assumptions,
    lies_within,
)
from .zero_on_constants import ConstantSignals

AT_REST = "at rest, "
"""Stands before the names of the multipliers of the form at rest."""
PLAYED = "played"
"""The key, among a proof's matrices, of 1 for each action of the equilibrium and 0 for the rest."""
LARGEST_LOOP = 300
"""In states and channels of nonlinear blocks."""


def interconnection_of(loop: CutLoop) -> Interconnection:
    """Return the loop's members and signals, which all composed proofs share."""
    nonlinear = (node for node in loop.network.nodes.values() if not node.equations.linear)
    size = loop.exact.size + sum(sum(node.layout) for node in nonlinear)
    if size > LARGEST_LOOP:
        raise TooLarge(f"its limit is {LARGEST_LOOP} states and channels")
    return loop.once("interconnection", lambda: Interconnection(loop))


def bounds_key(field: str, member: str) -> str:
    """Return the key, in a proof's enclosure, of one field of what is `Known` of a member."""
    return f"{field} of {member}"


class ComposedCheck(Check):
    """The form is negative definite, so Δx is square integrable."""

    takes = Kind.CHOICE_MAPS | Kind.POPULATIONS | Kind.DELAYS | Kind.ROUNDS | Kind.CLASSES
    prefixes: ClassVar[tuple[str, ...]] = ("", AT_REST)
    """What may stand before an offer's name among the multipliers: one for each form."""
    known_fields: ClassVar[tuple[str, ...]] = ("reach",)
    """What a proof may state of signals. The reach does not depend on the temperature."""
    needs_form_at_rest: ClassVar[bool] = False
    """If not, a proof holds that form only to enclose the limit."""

    def __init__(self, loop: CutLoop, integrators: list[str]) -> None:
        super().__init__(loop, integrators)
        require_choice(loop)
        self.parts = interconnection_of(loop)
        self.reach = loop.once("reach", lambda: Reach(self.parts))

    def shapes(self) -> ProofShapes:
        bounds = {
            bounds_key(field, member.name): (
                2,
                sum(member.layout if field == "rest_output" else member.input_layout),
            )
            for member in self.parts.members
            for field in self.known_fields
        }
        return {
            "weights": self.loop.player_shapes,
            "multipliers": defaultdict(lambda: None),  # `offers` refuses an unknown name
            "matrices": {STORAGE: None},
            "enclosure": bounds,
        }

    def margin(self, proof: Proof, cocoercivity: Array) -> Margin:
        form = self._moving_form(proof, cocoercivity)
        total = total_form(form.terms(), proof.multipliers | proof.matrices)
        return _strict_margin(total, form.shares_squared())

    def _moving_form(self, proof: Proof, cocoercivity: Array) -> MovingForm:
        if (self.loop.joined(proof.weights) != 1).any():
            raise RuleNotApplicable("its weights are among its multipliers")
        self._require_known_offers(proof, cocoercivity)
        return MovingForm(self.parts, self.offers(proof, cocoercivity), self.clock(proof).rate)

    def clock(self, proof: Proof) -> Clock:
        """Return the step, and the rate that a proof claims."""
        return Clock(self.loop.dt)

    def known(self, proof: Proof) -> dict[str, Known]:
        """Return the bounds that a proof states, once their reach is proved."""
        found = {}
        for member in self.parts.members:
            stated = {
                field: Bounds(*proof.enclosure[key])
                for field in self.known_fields
                if (key := bounds_key(field, member.name)) in proof.enclosure
            }
            found[member.name] = known = Known(**stated)
            if known.reach and not lies_within(self.reach.of_input(member), known.reach):
                raise RuleNotApplicable(f"the input of '{member.name}' may leave its stated bounds")
        return found

    def offers(self, proof: Proof, cocoercivity: Array, prefix: str = "") -> list[Offer]:
        """Return the offers that a proof uses in one of its forms; by default, that in motion."""
        rate = 0.0 if prefix == AT_REST else self.clock(proof).rate
        available = offers_of(self.parts, cocoercivity, self.known(proof), rate)
        return [offer for name, offer in available.items() if prefix + name in proof.multipliers]

    def _require_known_offers(self, proof: Proof, cocoercivity: Array) -> None:
        count = sum(len(self.offers(proof, cocoercivity, prefix)) for prefix in self.prefixes)
        if count != len(proof.multipliers):
            raise RuleNotApplicable("it uses an inequality that no block offers")

    def used_offers(self, proof: Proof) -> list[Offer]:
        """Return the offers that the conclusion rests on."""
        return [
            offer
            for prefix in self.prefixes
            if prefix != AT_REST or self.needs_form_at_rest
            for offer in self.offers(proof, self.loop.cocoercivity, prefix)
            if proof.multipliers[prefix + offer.name].any()
        ]

    def assumptions(self, proof: Proof) -> list[str]:
        used, found = self.used_offers(proof), list[str]()
        for member in self.parts.members:
            inequalities = [offer.inequality for offer in used if offer.member is member]
            found += _taken_on_trust(member, inequalities)
        return found + code_assumptions(self._evaluated(proof))

    def _evaluated(self, proof: Proof) -> list[str]:
        """Return the blocks whose Python code is called to prove the stated bounds."""
        reach = Reach(self.parts)
        for member in self.parts.members:
            if bounds_key("reach", member.name) in proof.enclosure:
                reach.of_input(member)
        if not proof.anchor:
            return reach.evaluated
        rest, _ = self.enclosed_rest(proof, proof.anchor, self.loop.cocoercivity)
        return reach.evaluated + rest.evaluated

    def form_at_rest(self, proof: Proof, cocoercivity: Array) -> Ball:
        """Return the form between two rest points, or raise unless it shows them to be one."""
        offers = self.offers(proof, cocoercivity, AT_REST)
        if not offers:
            raise RuleNotApplicable("it has no form at rest")
        multipliers = {offer.name: proof.multipliers[AT_REST + offer.name] for offer in offers}
        form: Ball = total_form(terms_at_rest(self.parts, offers), multipliers)
        count = len(self.parts.free)
        if not is_positive(-form[:count, :count]):
            raise RuleNotApplicable("the form at rest is not negative")
        return form

    def enclosed_rest(
        self, proof: Proof, anchors: Mapping[str, Array], cocoercivity: Array
    ) -> tuple[RestEnclosure, float]:
        """Return the anchors' rest point, and how far the true one's free outputs can be from it.

        The form at rest needs the anchor, like the true rest point, to keep the stated bounds.
        """
        rest, known = RestEnclosure(self.parts, anchors), self.known(proof)
        distance = rest.distance(self.form_at_rest(proof, cocoercivity))
        for member in self.parts.members:
            reach, rest_input, rest_output = known[member.name]
            stated = (member.input, reach), (member.input, rest_input), (member.output, rest_output)
            for signal, bounds in stated:
                if bounds and not lies_within(as_bounds(rest.near(signal, distance)), bounds):
                    raise RuleNotApplicable("the rest point is not shown to keep its stated bounds")
        return rest, distance

    def enclosed_limit(
        self, proof: Proof, margin: float, state: Array, strategies: Array
    ) -> tuple[Array, Array | float]:
        anchors = proof.anchor or anchors_near(self.parts, strategies)
        rest, distance = self.enclosed_rest(proof, anchors, self.loop.cocoercivity)
        if rest.evaluated:
            raise RuleNotApplicable("nothing encloses the values of Python code")
        shares = rest.near(self.parts.strategies, distance)
        return shares.mid, shares.radius


class ComposedAtRestCheck(ComposedCheck):
    """The same, with offers that hold only from an enclosed rest point."""

    takes = ComposedCheck.takes & ~Kind.CLASSES  # each game has a rest point of its own
    known_fields, needs_form_at_rest = Known._fields, True

    def shapes(self) -> ProofShapes:
        anchors = {member.name: member.layout for member in self.parts.learners}
        return super().shapes() | {"anchor": anchors}

    def margin(self, proof: Proof, cocoercivity: Array) -> Margin:
        self.enclosed_rest(proof, proof.anchor, cocoercivity)
        return super().margin(proof, cocoercivity)


class ComposedToSetCheck(ComposedCheck):
    """The form vanishes on constant signals and is negative across them, so all rates die out."""

    claim = Claim("the storage falls unless every signal stands still", one_point=False)

    def margin(self, proof: Proof, cocoercivity: Array) -> Margin:
        if any(member.role is Role.INTEGRATING for member in self.parts.learners):
            raise RuleNotApplicable("behind an integrator, still strategies need not be at rest")
        return self._margin_on_rates(proof, cocoercivity)[0]

    def _margin_on_rates(
        self, proof: Proof, cocoercivity: Array
    ) -> tuple[Margin, dict[str, Exact]]:
        """Return the margin in |dx/dt|², and the exact multipliers that give it."""
        form = self._moving_form(proof, cocoercivity)
        constants, terms = ConstantSignals(form), form.terms()
        stated = proof.multipliers | proof.matrices
        if any(stated[term.name].shape != term.shape for term in terms):
            raise RuleNotApplicable("a multiplier has the wrong size")
        exact = constants.exact_multipliers({term.name: stated[term.name] for term in terms})
        across = np.ix_(constants.across, constants.across)
        total = total_form(terms, exact)[across]
        return _strict_margin(total, form.shares_squared(rates=True)[across]), exact


class ComposedOnRatesCheck(ComposedToSetCheck):
    """The same, where the signals can stand still at only one point."""

    claim = Claim(
        "the storage falls unless every signal stands still, which they can at only one point",
        one_point=True,
    )
    needs_form_at_rest = True

    def shapes(self) -> ProofShapes:
        matrices = {STORAGE: None, PLAYED: (len(self.loop.player),)}
        return super().shapes() | {"matrices": matrices}

    def margin(self, proof: Proof, cocoercivity: Array) -> Margin:
        margin, exact = self._margin_on_rates(proof, cocoercivity)
        for member in self.parts.learners:
            lossless = exact.get(f"{member.name}: {LOSSLESS}", np.zeros(1))
            if member.role is Role.INTEGRATING and not lossless[0] > 0:
                raise RuleNotApplicable(f"nothing confines the scores of '{member.name}'")
        if PLAYED in proof.matrices:
            self.only_equilibrium(proof.matrices[PLAYED])
        else:
            self.form_at_rest(proof, cocoercivity)
        return margin

    def only_equilibrium(self, played: Array) -> Exact:
        """Return the one equilibrium of a linear game behind integrators, given who is played."""
        if not np.isin(played, (0, 1)).all():
            raise RuleNotApplicable("an action is either played or not")
        if any(member.role not in (Role.INTEGRATING, Role.DELAY) for member in self.parts.members):
            raise RuleNotApplicable("it needs a linear game, and an integrator for each player")
        return only_equilibrium(score_rates(self.loop, self.integrators), played > 0)


def _taken_on_trust(member: Member, used: list[Inequality]) -> Iterator[str]:
    """Say what a proof assumes of a block, beyond the certificate that every report lists."""
    if member.learner or member.role is Role.DELAY:
        return
    node, function = member.node, member.node.sole_map
    has_gain = any(inequality.largest_gain < np.inf for inequality in used)
    has_gain |= node.certificate.basis == "proved" and node.certificate.declared_lipschitz < np.inf
    if function is None or not (has_gain or function.smoothness != "unknown"):
        yield f"block '{node.name}' is locally Lipschitz"
    yield from as_declared(node)


def as_declared(node: Node) -> Iterator[str]:
    """Say which inequalities a block declares beyond its certificate, if any."""
    declared = [
        inequality.statement
        for inequality in node.inequalities
        if inequality.basis == "declared"
        and not (
            inequality.name == "gain"
            and inequality.largest_gain == node.certificate.declared_lipschitz
        )
    ]
    if declared:
        yield f"block '{node.name}' is as declared: {'; '.join(declared)}"


def _strict_margin(form: Ball, mass: Array) -> Margin:
    if (margin := strict_margin(form[None], mass)) is None:
        raise RuleNotApplicable("the storage does not decay")
    return margin
