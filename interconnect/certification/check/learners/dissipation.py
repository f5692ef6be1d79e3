"""Proofs that a learner is passive: one form, which is shown in rationals to be semidefinite.

The input is the output of one more member, which offers what a game with μ = ρ would. Nothing
bounds that input. So P must be semidefinite, and only storages that are at least 0 may enter.
"""

import copy
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np

from nashloop.blocks.choice.choice_inequalities import LOSSLESS, ahead_of_lag
from nashloop.blocks.core.arrays import Indices
from nashloop.blocks.core.combinations import INPUT, OUTPUT, dot
from nashloop.blocks.core.exact_numbers import Exact, Rational, rationals
from nashloop.blocks.core.inequality import Inequality, on_rates
from nashloop.blocks.core.layout import centring

from ....model.network import Node
from ....numerics.exact_matrix import ExactMatrix
from ..claim import RuleNotApplicable, TooLarge
from ..composition.composed_form import STORAGE, MovingForm
from ..composition.interconnection import Interconnection, Member, Role
from ..composition.offers import Offer, offers_of
from ..form import MatrixTerm, ScalarTerm
from ..seen_part import echelon, stacked
from .open_loop import OpenLoop

Kind: TypeAlias = Literal["equilibrium_independent", "delta"]
KINDS: tuple[Kind, Kind] = "equilibrium_independent", "delta"
MOST_CHANNELS = 150

_NONNEGATIVE: dict[Kind, tuple[str, ...]] = {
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
    filters: tuple[str, ...] = ()
    """The linear blocks that enter by their own certificates."""
    lags: tuple[Rational, ...] = ()
    """The rates of the lags in Zames and Falb's inequalities."""


class Dissipation:
    """The offers that may serve one kind of passivity, and the ``state`` of P."""

    def __init__(
        self,
        learner: OpenLoop,
        kind: Kind,
        filters: tuple[str, ...] = (),
        lags: tuple[Rational, ...] = (),
    ) -> None:
        self.learner, self.kind, self.filters, self.lags = learner, kind, filters, lags
        loop = copy.copy(learner.loop)  # without the offers that it keeps for another cut
        if loop.exact.width > MOST_CHANNELS:
            raise TooLarge(f"it has over {MOST_CHANNELS} states and channels")
        if set(filters) - {node.name for node in learner.nodes if is_passive_filter(node)}:
            raise RuleNotApplicable("a block is not a passive filter")
        self.parts = parts = Interconnection(loop, filters)
        (self.environment,) = (member for member in parts.members if member.name == learner.port)
        port = parts.system.ports[learner.port]
        self.plays_strategies = parts.strategy_signals.feed(port, lagged=True)
        """Whether the output is mixed strategies: as chosen, or behind lags and delays."""
        centred = ExactMatrix.of(centring(self.environment.layout)) @ self.environment.input
        totals = (self.environment.input - centred).entries.columns
        self._output_is_lagged = self.plays_strategies and bool(totals.any())
        if self._output_is_lagged:  # its shares keep their sum, if they start on the simplex
            self.environment = replace(self.environment, input=centred)
        self.offers = {offer.name: offer for offer in self._offers() if self._may_serve(offer)}
        states = parts.columns.rows(parts.columns.states)
        self.state = parts.rate(states) if kind == "delta" else states

    def _offers(self) -> Iterator[Offer]:
        for offer in offers_of(self.parts, self.learner.loop.cocoercivity, {}).values():
            yield offer
            if offer.member.name in self.filters:  # a linear block's rates obey its equations
                name = f"{offer.name} on rates"
                yield replace(offer, name=name, inequality=on_rates(offer.inequality))
        if self.kind == "equilibrium_independent" and not self.learner.loop.dt:
            for member in self.parts.learners:
                yield from self._zames_falb(member)

    def _zames_falb(self, member: Member) -> Iterator[Offer]:
        if member.learner is None or member.role is Role.POPULATION:
            return
        integrating = member.role is Role.INTEGRATING
        for number, rate in enumerate(self.lags):
            if (lagged := lagged_input(self.parts, member, rate)) is not None:
                for inequality in ahead_of_lag(member.learner.function, integrating=integrating):
                    name = f"{member.name}: {inequality.name} {number}"
                    yield Offer(name, self.parts, member, inequality, lagged)

    def _may_serve(self, offer: Offer) -> bool:
        inequality = offer.inequality
        if inequality.only_at_rest:
            return False
        is_nonnegative = offer.member.learner and inequality.name in _NONNEGATIVE[self.kind]
        if (inequality.storage or inequality.any_sign) and not is_nonnegative:
            return False
        if self.learner.any_size and not _suits_any_size(offer):
            return False
        if self.kind == "delta":
            sides = (side @ self.parts.at_rest for side in (offer.left, offer.right))
            return not any(side.columns(self.parts.free) for side in sides)
        return True

    def supply(self, index: float) -> Offer:
        """Return ρ|Δy|² − Δu·Δy, or that on rates. The environment reads y, and puts out u."""
        inequality = Inequality(
            name="supply", statement="", products=dot(INPUT, index * INPUT - OUTPUT)
        )
        if self.kind == "delta":
            inequality = on_rates(inequality)
        return Offer("supply", self.parts, self.environment, inequality)

    def coordinates(self, offers: list[Offer]) -> Indices:
        """Return the columns that the form reads. Signals are differences, so no constant is."""
        sides = [side for offer in offers for side in (offer.left, offer.right)]
        read = stacked([self.state, self.parts.rate(self.state), *sides]).entries.columns
        return np.setdiff1d(read, np.append(self.parts.columns.residuals, 0))

    def terms(self, offers: list[Offer]) -> list[MatrixTerm | ScalarTerm]:
        """Return the rate of state·P state and these offers, in rationals."""
        MovingForm(self.parts, offers)  # it refuses a rate that need not exist
        read, rate = self.coordinates(offers), self.parts.rate(self.state)
        middle = self.state + rate.scaled(np.full(rate.shape[0], self.learner.loop.dt / 2))

        def placed(signal: ExactMatrix) -> Exact:
            return rationals(signal.columns(read).dense())

        storage = MatrixTerm(STORAGE, [(placed(middle), placed(rate + rate))], rate.shape[0])
        supplies = (ScalarTerm(o.name, placed(o.left), placed(o.right), o.groups) for o in offers)
        return [storage, *supplies]

    def total(self, proof: PassivityProof) -> Exact:
        """Return twice the form's symmetric matrix, or raise if the proof's numbers do not fit."""
        given = {name: rationals(values) for name, values in proof.multipliers.items()}
        names = [name for name in given if name != STORAGE]
        if STORAGE not in given or set(names) - set(self.offers):
            raise RuleNotApplicable("the proof names an inequality that may not serve")
        terms = self.terms([*(self.offers[name] for name in names), self.supply(proof.index)])
        given["supply"] = rationals(np.ones(1))
        if any(given[term.name].shape != term.shape for term in terms):
            raise RuleNotApplicable("a multiplier has the wrong shape")
        half = sum(term.times(given[term.name]) for term in terms)
        return np.asarray(half + np.transpose(half))

    def holds(self, proof: PassivityProof) -> bool:
        """Whether dV/dt ≤ supply − ρ|Δy|², with V ≥ 0."""
        if not (0 <= proof.index < np.inf and is_semidefinite(-self.total(proof))):
            return False
        scalars = (values for name, values in proof.multipliers.items() if name != STORAGE)
        storage = rationals(proof.multipliers[STORAGE])
        return all((values >= 0).all() for values in scalars) and is_semidefinite(storage)

    def needs_simplex(self, used: Iterable[Offer]) -> bool:
        """Whether a proof with these offers needs lagged strategies to start on the simplex."""
        if not (self.parts.has_lagged_strategies or self.learner.loop.delays):
            return False
        return self._output_is_lagged or any(
            offer.member.role is Role.GAME
            or any(offer.belief is belief for belief in offer.member.beliefs)
            for offer in used
        )


def is_passive_filter(node: Node) -> bool:
    """Whether a linear block is proved to be passive, which in rounds no certificate shows."""
    if node.dt or not (node.equations.linear and node.equations.states):
        return False
    certificate = node.certificate
    return certificate.basis == "proved" and certificate.passive and certificate.sign == 1


def lagged_input(parts: Interconnection, member: Member, rate: Rational) -> ExactMatrix | None:
    """Return a signal w with dw/dt = rate·(the member's input − w), if the diagram holds one."""
    columns = parts.columns
    basis = columns.rows(np.concatenate([columns.states, columns.outputs()]))
    count, moving = basis.shape[0], np.arange(1 + columns.residual_count, columns.width)
    left = parts.rate(basis) + basis.scaled(np.full(count, rate))
    right = member.input.scaled(np.full(member.input.shape[0], rate))
    weights = solution(left.columns(moving).T, right.columns(moving).T)
    return None if weights is None or rate <= 0 else weights.T @ basis


def solution(matrix: ExactMatrix, known: ExactMatrix) -> ExactMatrix | None:
    """Return some X with matrix @ X = known, or None if there is none."""
    count = matrix.shape[1]
    reduced, pivots = echelon(stacked([matrix.T, known.T]).T)
    if (pivots >= count).any():
        return None
    return ExactMatrix.picking(pivots, count).T @ reduced.columns(count + np.arange(known.shape[1]))


def is_semidefinite(matrix: Exact) -> bool:
    """Whether a matrix of rationals is symmetric and positive semidefinite, by elimination."""
    if (matrix != matrix.T).any():
        return False
    while len(matrix):
        pivot, row, matrix = matrix[0, 0], matrix[0, 1:], matrix[1:, 1:]
        if pivot < 0 or (pivot == 0 and (row != 0).any()):
            return False
        if pivot > 0:
            matrix = matrix - np.outer(row, row / pivot)
    return True


def _suits_any_size(offer: Offer) -> bool:
    """Whether an inequality is the same however many actions there are."""
    if offer.member.learner and offer.member.learner.function.found_by_trial:
        return False
    sides = (side for product in offer.inequality.products for side in product)
    factors = (factor for side in sides for term in side.summands for factor in term.factors)
    return not any(np.ndim(factor) for factor in factors)
