"""Collecting each member's inequalities, and writing them in the loop's coordinates.

A *member* is a nonlinear block, a true delay, or one player (a *learner*). An *offer* is one of its
inequalities: a quadratic form q in its signals and their rates, with q ≥ dS/dt for a storage S that
is bounded below, or q ≥ 0 if it has none. The inequalities themselves are in the blocks' files.
"""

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
from ..form import one_group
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
"""By name, the inequalities that a proof for games of any size may use."""


@dataclass(frozen=True, eq=False)
class Offer:
    """One inequality of one member. Its form is Σₖ leftₖ·rightₖ, over the rows k of two signals."""

    name: str
    interconnection: Interconnection
    member: Member
    inequality: Inequality
    belief: ExactMatrix | None = None
    """The lagged signal that the inequality reads besides the input and the output, if any."""

    @cached_property
    def left(self) -> ExactMatrix:
        return stacked([self._combination(left) for left, _ in self.inequality.products])

    @cached_property
    def right(self) -> ExactMatrix:
        signals = [self._combination(right) for _, right in self.inequality.products]
        if sum(signal.shape[0] for signal in signals) != self.left.shape[0]:
            raise self._wrong_size()
        return stacked(signals)

    @cached_property
    def groups(self) -> Indices:
        """Each row's multiplier: one for the block, for each player, or for each channel."""
        scope, layout = self.inequality.scope, self.member.layout
        if scope == "block":
            return one_group(self.left.shape[0])
        channels = owners(layout) if scope == "player" else np.arange(sum(layout))
        return np.tile(channels, len(self.inequality.products))

    @cached_property
    def form(self) -> Array:
        """Its symmetric matrix with every multiplier at 1, in floats; for searches."""
        product = self.left.ball().mid.T @ self.right.ball().mid
        return np.asarray(product + product.T) / 2

    @cached_property
    def columns(self) -> Indices:
        """The coordinates that it reads."""
        return np.union1d(self.left.entries.columns, self.right.entries.columns)

    def sides_that_read_constants(self) -> int:
        """Return how many of ``left`` and ``right`` can differ between two constant signals."""
        at_rest, free_outputs = self.interconnection.at_rest, self.interconnection.free_outputs
        return sum(bool((side @ at_rest).columns(free_outputs)) for side in (self.left, self.right))

    def _combination(self, combination: Combination) -> ExactMatrix:
        """Return a linear combination of the member's signals, over the loop's coordinates."""
        summands = [self._summand(summand) for summand in combination.summands]
        if len({summand.shape for summand in summands}) > 1:
            raise self._wrong_size()
        return reduce(add, summands)

    def _summand(self, summand: Summand) -> ExactMatrix:
        """Return one of the member's signals, differentiated and then times each factor."""
        member = self.member
        signals = {"input": member.input, "output": member.output, "belief": self.belief}
        signal = signals[summand.signal]
        assert signal is not None
        for _ in range(summand.order):
            signal = self.interconnection.rate(signal)
        layout = member.input_layout if summand.signal == "input" else member.layout
        for factor in summand.factors:
            signal = self._times(factor, signal, layout)
        return signal

    def _times(self, factor: Factor, signal: ExactMatrix, layout: Layout) -> ExactMatrix:
        """Apply a number, one for each channel, a matrix, or "centre", which removes means."""
        if isinstance(factor, str):
            matrix = _centring(layout)
        elif not np.isfinite(factor).all():
            raise RuleNotApplicable("the gains lie beyond the range of double precision")
        elif isinstance(factor, np.ndarray) and factor.ndim == 2:
            matrix = ExactMatrix.of(factor)
        else:
            return signal.scaled(np.full(signal.shape[0], factor))
        if matrix.shape[1] != signal.shape[0]:
            raise self._wrong_size()
        return matrix @ signal

    def _wrong_size(self) -> RuleNotApplicable:
        return RuleNotApplicable(
            f"the inequality '{self.inequality.name}' of block '{self.member.node.name}' does not "
            "fit the sizes of its signals"
        )


@cache
def _centring(layout: Layout) -> ExactMatrix:
    return ExactMatrix.of(centring(layout))


def offer_name(member: Member, inequality: str) -> str:
    """Return what a proof calls a member's inequality, such as "x[0]: cocoercive"."""
    return f"{member.name}: {inequality}"


def offers_of(
    interconnection: Interconnection,
    cocoercivity: Array,
    known: Mapping[str, Known],
    rate: float = 0.0,
) -> dict[str, Offer]:
    """Return every member's offers, by name.

    ``cocoercivity`` is each player's κ, and ``known`` has proved bounds on the members' signals.
    For a proof of a ``rate``, each form is at least dS/dt + αS, with the α of `Clock.decay`.
    """
    loop = interconnection.loop
    clock = Clock(loop.dt, rate)
    offers: dict[str, Offer] = {}
    for member in interconnection.members:
        kappa = float(cocoercivity[member.learner.number_in_loop]) if member.learner else 0.0
        bounds = known.get(member.name, Known())
        hashable = tuple(np.array(stated).tobytes() if stated else None for stated in bounds)
        make = partial(_offers_of_member, interconnection, member, kappa, bounds, clock)
        offers |= loop.cached(("offers", member.name, kappa, hashable, rate), make)
    return offers


def _offers_of_member(
    interconnection: Interconnection, member: Member, kappa: float, known: Known, clock: Clock
) -> dict[str, Offer]:
    """Return one member's offers. A name that comes up again gets a number."""
    offers = {}
    counts = Counter[str]()
    for inequalities, belief in _inequalities(member, kappa, known, clock):
        for inequality in for_clock(inequalities, clock):
            if interconnection.loop.any_size and not _holds_at_any_size(member.role, inequality):
                continue
            name = offer_name(member, inequality.name)
            counts[name] += 1
            if counts[name] > 1:
                name += f" ({counts[name]})"
            offers[name] = Offer(name, interconnection, member, inequality, belief)
    return offers


def _holds_at_any_size(role: Role, inequality: Inequality) -> bool:
    """Whether at every size it is a sum of one and the same form over the tangent coordinates."""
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
    function = member.learner.function
    if population := member.node.population:
        protocol = population.delta_passive[member.learner.number_in_block]
        yield protocol.inequalities(function.layout[0], kappa, known), None
    elif member.role is Role.INTEGRATING:
        yield choice_inequalities.behind_integrator(function, kappa, clock.dt), None
    else:
        yield choice_inequalities.of_choice(function, kappa), None
        if known.rest_output:
            yield choice_inequalities.anchored(function, known.rest_output), None
    if not clock.dt:  # these rest on the chain rule, which fails in rounds
        for belief in member.beliefs:
            yield choice_inequalities.before_lag(function, kappa), belief


def block_inequalities(member: Member, known: Known) -> Iterator[Inequality]:
    """Yield the inequalities of a member that is neither a learner nor a delay."""
    node = member.node
    stated = list(node.inequalities)
    if sum(node.input_layout) == sum(node.layout):  # passivity indices speak of Δu·Δy
        stated = [*of_indices(node.certificate), *stated]
    if member.role is Role.DYNAMIC:
        # Only a static block's inequalities carry over to rates, or to each channel.
        for inequality in stated:
            if inequality.scope == "block" and not inequality.two_sided:
                yield inequality
        return
    yield from with_consequences(stated)
    if node.sole_map:
        yield from node.sole_map.sharper_inequalities(known)
