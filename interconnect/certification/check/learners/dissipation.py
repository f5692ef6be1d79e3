"""The check that a learner is passive, in rationals. See docs/proofs/learners.md.

A learner is an open diagram from payoffs u to strategies x. With Δ the difference from any rest
point, the claim is one of

    dV/dt ≤ Δu·Δx − ρ|Δx|²    (equilibrium-independent),        dV/dt ≤ u̇·ẋ − ρ|ẋ|²    (δ).

Each nonlinear block or player makes *offers*: quadratic forms qₖ ≥ dSₖ/dt. Let s be the linear
states' Δ, or for δ their rate, and take V = s·Ps + Σ λₖSₖ. The check is that

    d(s·Ps)/dt + Σ λₖqₖ + ρ|Δx|² − Δu·Δx ≤ 0,

or the same with the last two terms on rates. Nothing bounds u, so V ≥ 0 must be shown too: P is
semidefinite, each λₖ ≥ 0, and only storages Sₖ that are at least 0 may enter.
"""

import copy
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np

from nashloop.blocks.choice.choice_inequalities import LOSSLESS, ahead_of_lag
from nashloop.blocks.core.arrays import Indices
from nashloop.blocks.core.combinations import INPUT, OUTPUT, dot
from nashloop.blocks.core.definite import is_semidefinite
from nashloop.blocks.core.exact_numbers import Exact, Rational, rationals
from nashloop.blocks.core.inequality import Inequality, on_rates
from nashloop.blocks.core.layout import centring

from ....model.network import Node
from ....numerics.exact_matrix import ExactMatrix
from ..claim import RuleNotApplicable, TooLarge
from ..composition.composed_form import STORAGE, derivative_orders
from ..composition.interconnection import Interconnection, Member, Role
from ..composition.offers import Offer, offer_name, offers_of
from ..form import MatrixTerm, ScalarTerm
from ..seen_part import echelon, stacked
from .open_loop import OpenLoop

Kind: TypeAlias = Literal["equilibrium_independent", "delta"]
KINDS: tuple[Kind, Kind] = "equilibrium_independent", "delta"
MOST_CHANNELS = 150

_SUPPLY = "supply"
_NONNEGATIVE_STORAGES: dict[Kind, tuple[str, ...]] = {
    "equilibrium_independent": ("gradient", "gradient from above", LOSSLESS, "δ-passive"),
    "delta": ("δ-passive",),
}
"""The players' inequalities whose storages are at least 0; for δ, those that read no rest point."""


@dataclass(frozen=True, eq=False)
class PassivityProof:
    """The numbers of a proof, which are only a claim until they are checked."""

    index: float
    """ρ."""
    multipliers: Mapping[str, Exact]
    """Each offer's by its name, and P."""
    any_size: bool
    """Whether it is made with two actions a player, which stand for any number."""
    filters: tuple[str, ...] = ()
    """The linear blocks that enter by their own certificates, and not by their states in s."""
    lags: tuple[Rational, ...] = ()
    """The rates of the lags in Zames and Falb's inequalities."""


class Dissipation:
    """The check of one kind of passivity, with the ``filters`` and ``lags`` of one proof.

    Attributes
    ----------
    environment
        The block that closes the learner. It reads x, and puts out u.
    plays_strategies
        Whether x is mixed strategies: as chosen, or behind lags and delays.
    offers
        By name, those that this kind of proof may use.
    state
        s, as a signal.
    """

    def __init__(
        self,
        learner: OpenLoop,
        kind: Kind,
        filters: tuple[str, ...] = (),
        lags: tuple[Rational, ...] = (),
    ) -> None:
        self.learner, self.kind, self.filters, self.lags = learner, kind, filters, lags
        loop = copy.copy(learner.loop)  # a copy forgets the offers cached for other filters
        if loop.exact.width > MOST_CHANNELS:
            raise TooLarge(f"it has over {MOST_CHANNELS} states and channels")
        if set(filters) - {node.name for node in learner.nodes if is_passive_filter(node)}:
            raise RuleNotApplicable("a block is not a passive filter")
        self.interconnection = interconnection = Interconnection(loop, also_cut=filters)

        (self.environment,) = (
            member for member in interconnection.members if member.name == learner.port
        )
        port = interconnection.system.ports[learner.port]
        self.plays_strategies = interconnection.strategy_signals.are_fed_to(port, allow_lags=True)
        # Behind a lag, a player's shares keep their sum only if they start on the simplex. That is
        # then assumed, so that Δx may be taken to have the mean 0.
        centred = ExactMatrix.of(centring(self.environment.layout)) @ self.environment.input
        columns_of_means = (self.environment.input - centred).entries.columns
        means_vary = bool((columns_of_means != 0).any())  # column 0 is the constant 1
        self._output_is_lagged = self.plays_strategies and means_vary
        if self._output_is_lagged:
            self.environment = replace(self.environment, input=centred)

        self.offers = {offer.name: offer for offer in self._all_offers() if self._may_use(offer)}
        states = interconnection.columns.signal(interconnection.columns.states)
        self.state = interconnection.rate(states) if kind == "delta" else states

    def _all_offers(self) -> Iterator[Offer]:
        """Yield the offers of a closed loop, the filters' on rates, and Zames and Falb's."""
        for offer in offers_of(self.interconnection, self.learner.loop.cocoercivity, {}).values():
            yield offer
            if offer.member.name in self.filters:  # a linear block's rates obey its equations
                name = f"{offer.name} on rates"
                yield replace(offer, name=name, inequality=on_rates(offer.inequality))
        if self.kind == "equilibrium_independent" and not self.learner.loop.dt:
            for member in self.interconnection.learners:
                yield from self._zames_falb(member)

    def _zames_falb(self, member: Member) -> Iterator[Offer]:
        """Yield a choice map's offer for each lag of its input that the diagram holds."""
        if member.learner is None or member.role is Role.POPULATION:
            return
        integrating = member.role is Role.INTEGRATING
        for number, rate in enumerate(self.lags):
            lagged = _lagged_input(self.interconnection, member, rate)
            if lagged is None:
                continue
            for inequality in ahead_of_lag(member.learner.function, integrating=integrating):
                name = offer_name(member, f"{inequality.name} {number}")
                yield Offer(name, self.interconnection, member, inequality, lagged)

    def _may_use(self, offer: Offer) -> bool:
        """Whether an offer holds in motion, suits the claim, and adds no negative storage."""
        inequality = offer.inequality
        if inequality.only_at_rest:
            return False
        has_storage = inequality.storage or inequality.two_sided  # form = dS/dt
        is_listed = offer.member.learner and inequality.name in _NONNEGATIVE_STORAGES[self.kind]
        if has_storage and not is_listed:
            return False
        if self.learner.any_size and not _holds_at_any_size(offer):
            return False
        # δ-passivity speaks of no rest point, so its offers must read only what is 0 at rest.
        return self.kind != "delta" or offer.sides_that_read_constants() == 0

    def supply(self, index: float) -> Offer:
        """Return ρ|Δx|² − Δu·Δx, or that on rates, as an offer of the environment."""
        x, u = INPUT, OUTPUT
        inequality = Inequality(name=_SUPPLY, statement="", products=dot(x, index * x - u))
        if self.kind == "delta":
            inequality = on_rates(inequality)
        return Offer(_SUPPLY, self.interconnection, self.environment, inequality)

    def coordinates(self, offers: list[Offer]) -> Indices:
        """Return the columns that the form reads. Signals are differences, so no constant is."""
        sides = [side for offer in offers for side in (offer.left, offer.right)]
        signals = stacked([self.state, self.interconnection.rate(self.state), *sides])
        constants = np.append(self.interconnection.columns.residuals, 0)
        return np.setdiff1d(signals.entries.columns, constants)

    def terms(self, offers: list[Offer]) -> list[MatrixTerm | ScalarTerm]:
        """Return d(s·Ps)/dt, and then each of these offers, in rationals."""
        derivative_orders(self.interconnection, offers)  # it refuses a rate that need not exist
        coordinates = self.coordinates(offers)

        def dense(signal: ExactMatrix) -> Exact:
            return rationals(signal.columns(coordinates).dense())

        # The rate of s·Ps is 2(s + ṡ·dt/2)·Pṡ, in rounds as well as with dt = 0.
        rate = self.interconnection.rate(self.state)
        midway = self.state + rate.scaled(np.full(rate.shape[0], self.learner.loop.dt / 2))
        terms: list[MatrixTerm | ScalarTerm] = [
            MatrixTerm(STORAGE, [(dense(midway), dense(rate + rate))], rate.shape[0])
        ]
        for offer in offers:
            terms.append(
                ScalarTerm(offer.name, dense(offer.left), dense(offer.right), offer.groups)
            )
        return terms

    def total(self, proof: PassivityProof) -> Exact:
        """Return twice the form's symmetric matrix, or raise if the proof's numbers do not fit."""
        multipliers = {name: rationals(values) for name, values in proof.multipliers.items()}
        names = [name for name in multipliers if name != STORAGE]
        if STORAGE not in multipliers or set(names) - set(self.offers):
            raise RuleNotApplicable("the proof names an inequality that it may not use")
        terms = self.terms([*(self.offers[name] for name in names), self.supply(proof.index)])
        multipliers[_SUPPLY] = rationals(np.ones(1))
        if any(multipliers[term.name].shape != term.shape for term in terms):
            raise RuleNotApplicable("a multiplier has the wrong shape")
        form = sum(term.times(multipliers[term.name]) for term in terms)
        return np.asarray(form + np.transpose(form))

    def holds(self, proof: PassivityProof) -> bool:
        """Whether the form is never positive, and V ≥ 0."""
        if not (0 <= proof.index < np.inf and is_semidefinite(-self.total(proof))):
            return False
        for name, values in proof.multipliers.items():
            if name != STORAGE and not (values >= 0).all():
                return False
        P = rationals(proof.multipliers[STORAGE])
        return bool((P == P.T).all()) and is_semidefinite(P)

    def needs_simplex(self, used: Iterable[Offer]) -> bool:
        """Whether a proof with these offers needs lagged strategies to start on the simplex."""
        if not (self.interconnection.has_lagged_strategies or self.learner.loop.delays):
            return False
        if self._output_is_lagged:
            return True
        for offer in used:
            reads_a_belief = any(offer.belief is belief for belief in offer.member.beliefs)
            if reads_a_belief or offer.member.role is Role.GAME:
                return True
        return False


def is_passive_filter(node: Node) -> bool:
    """Whether a linear block is proved to be passive, which in rounds no certificate shows."""
    if node.dt or not (node.equations.linear and node.equations.states):
        return False
    certificate = node.certificate
    return certificate.basis == "proved" and certificate.passive and certificate.sign == 1


def _lagged_input(
    interconnection: Interconnection, member: Member, rate: Rational
) -> ExactMatrix | None:
    """Return a signal w with dw/dt = rate·(the member's input − w), if the diagram holds one.

    It is sought as a combination of the states and outputs, with d/dt w + rate·w = rate·input.
    """
    if rate <= 0:
        return None
    columns = interconnection.columns
    candidates = columns.signal(np.concatenate([columns.states, columns.outputs()]))
    left = interconnection.rate(candidates) + candidates.scaled(np.full(candidates.shape[0], rate))
    right = member.input.scaled(np.full(member.input.shape[0], rate))
    varying = np.arange(1 + columns.residual_count, columns.width)  # constants have Δ = 0
    weights = any_solution(left.columns(varying).T, right.columns(varying).T)
    return None if weights is None else weights.T @ candidates


def any_solution(matrix: ExactMatrix, known: ExactMatrix) -> ExactMatrix | None:
    """Return some X with matrix @ X = known, or None if there is none."""
    count = matrix.shape[1]
    reduced, pivots = echelon(side_by_side(matrix, known))
    if (pivots >= count).any():
        return None
    return ExactMatrix.picking(pivots, count).T @ reduced.columns(count + np.arange(known.shape[1]))


def side_by_side(left: ExactMatrix, right: ExactMatrix) -> ExactMatrix:
    """Return the matrix [left, right]."""
    return stacked([left.T, right.T]).T


def _holds_at_any_size(offer: Offer) -> bool:
    """Whether an inequality is the same however many actions there are: its factors are numbers."""
    if offer.member.learner and offer.member.learner.function.found_by_trial:
        return False
    for product in offer.inequality.products:
        for side in product:
            if any(np.ndim(factor) for summand in side.summands for factor in summand.factors):
                return False
    return True
