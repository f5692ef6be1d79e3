"""Collecting each member's inequalities, and writing them in the loop's coordinates."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cache, cached_property, partial, reduce
from operator import add

import numpy as np

from nashloop.blocks.choice import choice_inequalities
from nashloop.blocks.core.arrays import Array, Indices
from nashloop.blocks.core.combinations import Combination, Factor, Summand
from nashloop.blocks.core.decay import Clock, for_clock
from nashloop.blocks.core.inequality import Inequality, Known, of_indices, with_consequences
from nashloop.blocks.core.layout import Layout, centring, owners
from nashloop.blocks.transport_delay import delay_inequalities

from ....numerics.exact_matrix import ExactMatrix
from ..claim import RuleNotApplicable
from ..form import whole
from ..seen_part import stacked
from .interconnection import Interconnection, Member, Role

_OF_CHOICE = {"cocoercive", "gradient", "gradient from above", "gradient from below", "δ-passive"}
_OF_ANY_SIZE = {
    Role.CHOICE: {*_OF_CHOICE, "uphill"},
    Role.INTEGRATING: {choice_inequalities.LOSSLESS, "uphill"},
    Role.POPULATION: {*_OF_CHOICE, "best reply"},  # Smith's other constants grow with the actions
    Role.GAME: {"input index", "gain"},
    Role.DELAY: {
        "energy of differences",
        "change of differences",
        "energy of means",
        "change of means",
    },
}
"""By name, the offers that a proof for games of any size may use."""


@dataclass(frozen=True, eq=False)
class Offer:
    """One inequality of one member: the rows of left·right add up to its form, by ``groups``."""

    name: str
    loop: Interconnection
    member: Member
    inequality: Inequality
    belief: ExactMatrix | None = None

    @cached_property
    def left(self) -> ExactMatrix:
        return stacked([self._rows(left) for left, _ in self.inequality.products])

    @cached_property
    def right(self) -> ExactMatrix:
        rows = [self._rows(right) for _, right in self.inequality.products]
        if sum(part.shape[0] for part in rows) != self.left.shape[0]:
            raise self._misfit()
        return stacked(rows)

    @cached_property
    def groups(self) -> Indices:
        """Which multiplier each row has."""
        each, layout = self.inequality.each, self.member.layout
        if each == "block":
            return whole(self.left.shape[0])
        channels = owners(layout) if each == "player" else np.arange(sum(layout))
        return np.tile(channels, len(self.inequality.products))

    @cached_property
    def form(self) -> Array:
        """Its symmetric matrix with every multiplier at 1, in floats; for searches."""
        half = self.left.ball().mid.T @ self.right.ball().mid
        return np.asarray(half + half.T) / 2

    @cached_property
    def columns(self) -> Indices:
        """The coordinates that it reads."""
        return np.union1d(self.left.entries.columns, self.right.entries.columns)

    def _rows(self, combination: Combination) -> ExactMatrix:
        parts = [self._summand(summand) for summand in combination.summands]
        if len({part.shape for part in parts}) > 1:
            raise self._misfit()
        return reduce(add, parts)

    def _summand(self, summand: Summand) -> ExactMatrix:
        member = self.member
        signals = {"input": member.input, "output": member.output, "belief": self.belief}
        rows = signals[summand.signal]
        assert rows is not None
        for _ in range(summand.order):
            rows = self.loop.rate(rows)
        layout = member.input_layout if summand.signal == "input" else member.layout
        for factor in summand.factors:
            rows = self._applied(factor, rows, layout)
        return rows

    def _applied(self, factor: Factor, rows: ExactMatrix, layout: Layout) -> ExactMatrix:
        if isinstance(factor, str):
            matrix = _centring(layout)
        elif not np.isfinite(factor).all():
            raise RuleNotApplicable("the gains lie beyond the range of double precision")
        elif isinstance(factor, np.ndarray) and factor.ndim == 2:
            matrix = ExactMatrix.of(factor)
        else:
            return rows.scaled(np.full(rows.shape[0], factor))
        if matrix.shape[1] != rows.shape[0]:
            raise self._misfit()
        return matrix @ rows

    def _misfit(self) -> RuleNotApplicable:
        return RuleNotApplicable(
            f"the inequality '{self.inequality.name}' of block '{self.member.node.name}' does not "
            "fit the sizes of its signals"
        )


@cache
def _centring(layout: Layout) -> ExactMatrix:
    return ExactMatrix.of(centring(layout))


def offers_of(
    loop: Interconnection, cocoercivity: Array, known: Mapping[str, Known], rate: float = 0.0
) -> dict[str, Offer]:
    """Return every member's offers by name, given each player's κ and what is known of signals."""
    offers: dict[str, Offer] = {}
    clock = Clock(loop.loop.dt, rate)
    for member in loop.members:
        kappa = float(cocoercivity[member.learner.number]) if member.learner else 0.0
        given = known.get(member.name, Known())
        bounds = tuple(np.array(stated).tobytes() if stated else None for stated in given)
        make = partial(_named_offers, loop, member, kappa, given, clock)
        offers |= loop.loop.once(("offers", member.name, kappa, bounds, rate), make)
    return offers


def _named_offers(
    loop: Interconnection, member: Member, kappa: float, known: Known, clock: Clock
) -> dict[str, Offer]:
    offers, counts = {}, Counter[str]()
    for inequalities, belief in _inequalities(member, kappa, known, clock):
        for inequality in for_clock(inequalities, clock):
            if loop.loop.any_size and not _carries_over(member.role, inequality):
                continue
            name = f"{member.name}: {inequality.name}"
            counts[name] += 1
            if counts[name] > 1:
                name += f" ({counts[name]})"
            offers[name] = Offer(name, loop, member, inequality, belief)
    return offers


def _carries_over(role: Role, inequality: Inequality) -> bool:
    """Whether it holds at every size, as a sum of one form over the tangent coordinates."""
    return inequality.name.removesuffix(" on rates") in _OF_ANY_SIZE.get(role, ())


def _inequalities(
    member: Member, kappa: float, known: Known, clock: Clock
) -> Iterator[tuple[Iterator[Inequality], ExactMatrix | None]]:
    """Yield the member's inequalities, in groups, each with the belief that it reads if any."""
    if member.role is Role.DELAY:
        yield delay_inequalities(member.node.equations.delay, clock.rate), None
        return
    if member.learner is None:
        yield block_inequalities(member, known), None
        return
    _, seat, function = member.learner
    if population := member.node.population:
        yield population.delta_passive[seat].inequalities(function.layout[0], kappa, known), None
    elif member.role is Role.INTEGRATING:
        yield choice_inequalities.behind_integrator(function, kappa, clock.dt), None
    else:
        yield choice_inequalities.of_choice(function, kappa), None
        if known.rest_output:
            yield choice_inequalities.anchored(function, known.rest_output), None
    if not clock.dt:
        for belief in member.beliefs:
            yield choice_inequalities.before_lag(function, kappa), belief


def block_inequalities(member: Member, known: Known) -> Iterator[Inequality]:
    """Yield the inequalities of a member that is neither a learner nor a delay."""
    node = member.node
    square = sum(node.input_layout) == sum(node.layout)
    stated = [*(of_indices(node.certificate) if square else ()), *node.inequalities]
    if member.role is Role.DYNAMIC:
        # Only a static block's inequalities carry over to rates, or to each channel.
        yield from (given for given in stated if given.each == "block" and not given.any_sign)
        return
    yield from with_consequences(stated)
    if node.sole_map:
        yield from node.sole_map.sharper_inequalities(known)
