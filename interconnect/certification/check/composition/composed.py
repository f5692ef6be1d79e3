"""The checks of proofs composed from the blocks' inequalities. See docs/proofs/composition.md.

Each *member* of a loop (a nonlinear block, a true delay or one player) makes *offers*: quadratic
forms with qₖ ≥ dSₖ/dt, for storages Sₖ that are bounded below. Let s be the state's difference from
rest, and V = s·Ps + Σ λₖSₖ. By the hypotheses s is bounded, so V is bounded below for any P.

- The *moving form* d(s·Ps)/dt + Σ λₖqₖ is at least dV/dt. If it is negative definite, then
  dV/dt ≤ −m|Δx|², and the strategies x converge.
- The *form at rest* Σ λₖqₖ, with other multipliers, is at least 0 between two rest points. If it is
  negative definite, they are the same.

A proof holds P, and a multiplier for each offer that it uses in each form, by name. Some offers
need bounds on signals, such as the *reach* of an input, within which it stays in the end. The proof
states those in its ``enclosure``, and they are proved afresh. Its ``anchor`` is a computed rest
point, from which the form at rest encloses the true one.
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
from .. import invariant_set
from ..base import Check, ProofShapes, require_choice
from ..claim import Claim, Proof, RuleNotApplicable, TooLarge
from ..cut_loop import CutLoop, Kind
from ..form import total_form
from ..invariant_set import PLAYED
from ..rest_map import score_rates
from .composed_form import STORAGE, MovingForm, terms_at_rest
from .interconnection import Interconnection, Member, Role
from .offers import Offer, offer_name, offers_of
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
LARGEST_LOOP = 300
"""In states and channels of nonlinear blocks."""


def interconnection_of(loop: CutLoop) -> Interconnection:
    """Return the loop's members and signals, which all composed proofs share."""
    nonlinear = (node for node in loop.network.nodes.values() if not node.equations.linear)
    size = loop.exact.size + sum(sum(node.layout) for node in nonlinear)
    if size > LARGEST_LOOP:
        raise TooLarge(f"its limit is {LARGEST_LOOP} states and channels")
    return loop.cached("interconnection", lambda: Interconnection(loop))


def bounds_key(field: str, member: str) -> str:
    """Return the key, in a proof's enclosure, of one field of what is `Known` of a member."""
    return f"{field} of {member}"


class ComposedCheck(Check):
    """The moving form is negative definite. So Δx is square integrable, and tends to 0."""

    takes = Kind.CHOICE_MAPS | Kind.POPULATIONS | Kind.DELAYS | Kind.ROUNDS | Kind.CLASSES
    prefixes: ClassVar[tuple[str, ...]] = ("", AT_REST)
    """For each form, what stands before an offer's name among the multipliers."""
    known_fields: ClassVar[tuple[str, ...]] = ("reach",)
    """Which bounds on signals a proof may state. The reach does not depend on the temperature."""
    needs_form_at_rest: ClassVar[bool] = False
    """Whether the claim rests on it. If not, a proof holds that form only to enclose the limit."""

    def __init__(self, loop: CutLoop, integrators: list[str]) -> None:
        super().__init__(loop, integrators)
        require_choice(loop)
        self.interconnection = interconnection_of(loop)
        self.reach = loop.cached("reach", lambda: Reach(self.interconnection))

    def shapes(self) -> ProofShapes:
        bounds = {}
        for member in self.interconnection.members:
            for field in self.known_fields:
                layout = member.layout if field == "rest_output" else member.input_layout
                bounds[bounds_key(field, member.name)] = (2, sum(layout))
        return {
            "weights": self.loop.player_shapes,
            "multipliers": defaultdict(lambda: None),  # `_moving_form` refuses an unknown name
            "matrices": {STORAGE: None},
            "enclosure": bounds,
        }

    def margin(self, proof: Proof, cocoercivity: Array) -> Margin:
        form = self._moving_form(proof, cocoercivity)
        total = total_form(form.terms(), proof.multipliers | proof.matrices)
        return _strict_margin(total, form.strategies_squared())

    def _moving_form(self, proof: Proof, cocoercivity: Array) -> MovingForm:
        """Return the moving form of a proof's offers, or raise if it holds any stray number."""
        if (self.loop.joined(proof.weights) != 1).any():
            raise RuleNotApplicable("its weights must be 1, as its multipliers take their place")
        count = sum(len(self.offers(proof, cocoercivity, prefix)) for prefix in self.prefixes)
        if count != len(proof.multipliers):
            raise RuleNotApplicable("it uses an inequality that no block offers")
        offers = self.offers(proof, cocoercivity)
        return MovingForm(self.interconnection, offers, self.clock(proof).rate)

    def clock(self, proof: Proof) -> Clock:
        """Return the step, and the rate that a proof claims; here it claims none."""
        return Clock(self.loop.dt)

    def stated_bounds(self, proof: Proof) -> dict[str, Known]:
        """Return each member's bounds as a proof states them, or raise unless each reach holds.

        Bounds on the rest point are proved by `enclosed_rest`.
        """
        stated = {}
        for member in self.interconnection.members:
            fields = {}
            for field in self.known_fields:
                key = bounds_key(field, member.name)
                if key in proof.enclosure:
                    fields[field] = Bounds(*proof.enclosure[key])
            known = Known(**fields)
            if known.reach and not lies_within(self.reach.of_input(member), known.reach):
                raise RuleNotApplicable(f"the input of '{member.name}' may leave its stated bounds")
            stated[member.name] = known
        return stated

    def offers(self, proof: Proof, cocoercivity: Array, prefix: str = "") -> list[Offer]:
        """Return the offers that a proof uses in one of its forms; by default, the moving one."""
        rate = 0.0 if prefix == AT_REST else self.clock(proof).rate
        available = offers_of(self.interconnection, cocoercivity, self.stated_bounds(proof), rate)
        return [offer for name, offer in available.items() if prefix + name in proof.multipliers]

    def used_offers(self, proof: Proof) -> list[Offer]:
        """Return the offers that the claim rests on: those with a multiplier other than 0."""
        used = []
        for prefix in self.prefixes:
            if prefix == AT_REST and not self.needs_form_at_rest:
                continue
            for offer in self.offers(proof, self.loop.cocoercivity, prefix):
                if proof.multipliers[prefix + offer.name].any():
                    used.append(offer)
        return used

    def assumptions(self, proof: Proof) -> list[str]:
        used = self.used_offers(proof)
        assumptions: list[str] = []
        for member in self.interconnection.members:
            inequalities = [offer.inequality for offer in used if offer.member is member]
            assumptions += _taken_on_trust(member, inequalities)
        return assumptions + code_assumptions(self._called_blocks(proof))

    def _called_blocks(self, proof: Proof) -> list[str]:
        """Return the blocks whose Python code is called to prove the stated bounds."""
        reach = Reach(self.interconnection)  # a fresh one, which notes only this proof's calls
        for member in self.interconnection.members:
            if bounds_key("reach", member.name) in proof.enclosure:
                reach.of_input(member)  # only to see which blocks that calls
        if not proof.anchor:
            return reach.called_blocks
        rest, _ = self.enclosed_rest(proof, proof.anchor, self.loop.cocoercivity)
        return reach.called_blocks + rest.called_blocks

    def form_at_rest(self, proof: Proof, cocoercivity: Array) -> Ball:
        """Return the form at rest, or raise unless it is negative definite in the free outputs.

        Its further rows are for the residuals, which are 0 between two true rest points.
        """
        offers = self.offers(proof, cocoercivity, AT_REST)
        if not offers:
            raise RuleNotApplicable("it has no form at rest")
        multipliers = {offer.name: proof.multipliers[AT_REST + offer.name] for offer in offers}
        form: Ball = total_form(terms_at_rest(self.interconnection, offers), multipliers)
        count = len(self.interconnection.free_outputs)
        if not is_positive(-form[:count, :count]):
            raise RuleNotApplicable("the form at rest is not negative")
        return form

    def enclosed_rest(
        self, proof: Proof, anchors: Mapping[str, Array], cocoercivity: Array
    ) -> tuple[RestEnclosure, float]:
        """Return the anchors' rest point, and how far the true one's free outputs can be from it.

        It raises unless the stated bounds hold within that distance. The form at rest needs them at
        the anchor, as it does at the true rest point.
        """
        rest = RestEnclosure(self.interconnection, anchors)
        stated = self.stated_bounds(proof)
        distance = rest.distance(self.form_at_rest(proof, cocoercivity))
        for member in self.interconnection.members:
            known = stated[member.name]
            for signal, bounds in (
                (member.input, known.reach),
                (member.input, known.rest_input),
                (member.output, known.rest_output),
            ):
                if bounds and not lies_within(as_bounds(rest.near(signal, distance)), bounds):
                    raise RuleNotApplicable("the rest point is not shown to keep its stated bounds")
        return rest, distance

    def enclosed_limit(
        self, proof: Proof, margin: float, state: Array, strategies: Array
    ) -> tuple[Array, Array | float]:
        """Return the limit's shares and a proved radius, from the form at rest and a guess."""
        anchors = proof.anchor or anchors_near(self.interconnection, strategies)
        rest, distance = self.enclosed_rest(proof, anchors, self.loop.cocoercivity)
        if rest.called_blocks:
            raise RuleNotApplicable("nothing encloses the values of Python code")
        shares = rest.near(self.interconnection.strategies, distance)
        return shares.mid, shares.radius


class ComposedAtRestCheck(ComposedCheck):
    """The same, with further offers that hold only from a rest point within stated bounds."""

    takes = ComposedCheck.takes & ~Kind.CLASSES  # each game has a rest point of its own
    known_fields = Known._fields
    needs_form_at_rest = True

    def shapes(self) -> ProofShapes:
        anchors = {member.name: member.layout for member in self.interconnection.learners}
        return super().shapes() | {"anchor": anchors}

    def margin(self, proof: Proof, cocoercivity: Array) -> Margin:
        self.enclosed_rest(proof, proof.anchor, cocoercivity)  # it proves those bounds, or raises
        return super().margin(proof, cocoercivity)


class ComposedToSetCheck(ComposedCheck):
    """The moving form is 0 on constant signals, and negative definite across them.

    So all rates are square integrable, and every run approaches the set of rest points.
    """

    claim = Claim("the storage falls unless every signal stands still", one_point=False)

    def margin(self, proof: Proof, cocoercivity: Array) -> Margin:
        if self.interconnection.with_role(Role.INTEGRATING):
            raise RuleNotApplicable("behind an integrator, still strategies need not be at rest")
        margin, _ = self._margin_on_rates(proof, cocoercivity)
        return margin

    def _margin_on_rates(
        self, proof: Proof, cocoercivity: Array
    ) -> tuple[Margin, dict[str, Exact]]:
        """Return the m in dV/dt ≤ −m|dx/dt|², and the rational multipliers that give it.

        Floats cannot make the form exactly 0 on constant signals, so rationals near them are used.
        """
        form = self._moving_form(proof, cocoercivity)
        constants = ConstantSignals(form)
        terms = form.terms()
        stated = proof.multipliers | proof.matrices
        if any(stated[term.name].shape != term.shape for term in terms):
            raise RuleNotApplicable("a multiplier has the wrong size")
        exact = constants.exact_multipliers({term.name: stated[term.name] for term in terms})
        across = np.ix_(constants.across, constants.across)
        total = total_form(terms, exact)[across]
        return _strict_margin(total, form.strategies_squared(rates=True)[across]), exact


class ComposedOnRatesCheck(ComposedToSetCheck):
    """The same, where the signals can stand still at only one point.

    The form at rest shows that. Or, where every player integrates a linear game's payoffs, the
    proof names the actions that are played, and these leave one equilibrium.
    """

    claim = Claim(
        "the storage falls unless every signal stands still, which they can at only one point",
        one_point=True,
    )
    needs_form_at_rest = True

    def shapes(self) -> ProofShapes:
        matrices = {STORAGE: None, PLAYED: (len(self.loop.player_of_action),)}
        return super().shapes() | {"matrices": matrices}

    def margin(self, proof: Proof, cocoercivity: Array) -> Margin:
        margin, multipliers = self._margin_on_rates(proof, cocoercivity)
        # V must hold each integrating player's Bregman divergence. That then stays bounded, and so
        # the actions that are played at rest earn alike wherever the signals stand still.
        for member in self.interconnection.with_role(Role.INTEGRATING):
            name = offer_name(member, LOSSLESS)
            if name not in multipliers or not multipliers[name][0] > 0:
                raise RuleNotApplicable(f"nothing confines the scores of '{member.name}'")
        if PLAYED in proof.matrices:
            self.only_equilibrium(proof.matrices[PLAYED])
        else:
            self.form_at_rest(proof, cocoercivity)
        return margin

    def only_equilibrium(self, flags: Array) -> Exact:
        """Return the one equilibrium, whose played actions are flagged 1, or raise if not shown."""
        played = invariant_set.played_actions(flags)
        members = self.interconnection.members
        if any(member.role not in (Role.INTEGRATING, Role.DELAY) for member in members):
            raise RuleNotApplicable("it needs a linear game, and an integrator for each player")
        return invariant_set.only_equilibrium(score_rates(self.loop, self.integrators), played)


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
    statements = []
    for inequality in node.inequalities:
        repeats_certificate = (
            inequality.name == "gain"
            and inequality.largest_gain == node.certificate.declared_lipschitz
        )
        if inequality.basis == "declared" and not repeats_certificate:
            statements.append(inequality.statement)
    if statements:
        yield f"block '{node.name}' is as declared: {'; '.join(statements)}"


def _strict_margin(form: Ball, norm: Array) -> Margin:
    """Return an m > 0 with form ⪯ −m·norm, or raise unless the form is negative definite."""
    margin = strict_margin(form[None], norm)
    if margin is None:
        raise RuleNotApplicable("the storage does not decay")
    return margin
