"""Searching for one rest point of a diagram, or for all from seeded random starts.

The solver's coordinates y are the state less the shifts of all of a player's scores. Its *work
vector* is y followed by the outputs of the nonlinear blocks, the strategies among them. Trial
points may overflow, so NumPy's warnings are off here; every result is checked instead.
"""

from collections.abc import Iterator
from contextlib import suppress
from itertools import combinations, islice

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsmr

from nashloop.blocks.core import (
    AnalysisError,
    Array,
    BlockError,
    Indices,
    Layout,
    offsets,
    owners,
    player_slices,
    whole_number,
)
from nashloop.blocks.core.action_sets import ActionSets
from nashloop.blocks.core.budget import attempt, spend

from ..model import FlatForm, Wiring, channels, flat_form
from ..model.flat import Initial
from ..numerics import blas_threads
from ..numerics.newton import solve, try_evaluate
from ..numerics.rest_equations import Point, RestEquations
from .boundary import boundary_point
from .equilibrium import Equilibria, Equilibrium
from .principal import explain_no_rest_point, find_rest_point, polish, principal

_RESCALINGS = 8
_ALIKE = 0.05
"""Strategies this close count as the same choice when rest points are recombined."""
_MOST_RECOMBINED = 5
"""The most recombined starts, for each of the tries."""


@np.errstate(all="ignore")
def equilibrium(loop: Wiring, initial: Initial = None, *, boundary: bool = True) -> Equilibrium:
    """Return the principal rest point, or one near ``initial``, or else a `boundary_point`."""
    flat = flat_form(loop)
    if initial is not None:
        return Equilibrium(_near(flat, flat.start(initial)))
    search = _principal_or_boundary if boundary else principal
    point, origin = search(_from_default_start(flat), loop)
    return Equilibrium(point, origin)


def _from_default_start(flat: FlatForm) -> RestEquations:
    try:
        return RestEquations(flat)
    except BlockError as error:
        advice = "If it is undefined at the default start, use equilibrium(initial=...)"
        raise BlockError(f"{error}. {advice}") from error


def _near(flat: FlatForm, state: Array) -> Point:
    """Return a rest point found from a state.

    Residuals are judged by the signals' sizes where a search starts. If they are far smaller where
    it ends, it starts again from there.
    """
    system = RestEquations(flat, state=state)
    for _ in range(_RESCALINGS):
        point = find_rest_point(system.family, system.start, 0.0)
        if point is None:
            break
        state = system.common_modes.restore(point.work)[: flat.size]
        rescaled = RestEquations(flat, system.quotient, state=state)
        if (system.magnitudes <= 100 * rescaled.magnitudes).all():
            return point
        system = rescaled
    raise AnalysisError(explain_no_rest_point(system))


@np.errstate(all="ignore")
def equilibria(loop: Wiring, tries: int = 60, seed: int = 0) -> Equilibria:
    """Return the distinct rest points that a seeded search finds."""
    tries = whole_number(tries, "tries", 0, error=AnalysisError)
    seed = whole_number(seed, "seed", 0, error=AnalysisError)
    system = _from_default_start(flat_form(loop))
    # Each rest point, with the one at a high temperature that led to it, if any.
    rests: list[tuple[Point, Point | None]] = []
    with suppress(AnalysisError):
        rests.append(_principal_or_boundary(system, loop))
    family, rng = system.family, np.random.default_rng(seed)

    def try_from(y: Array) -> bool:
        """Keep the rest point that Newton's method reaches from y; tell whether it is new."""
        point = polish(family, y)
        if point is None or any(_same(point, known) for known, _ in rests):
            return False
        rests.append((point, None))
        return True

    # Within a proof's budget, it stops with the rest points so far.
    with blas_threads.held_for(system.size), attempt():
        for y in islice(_starts(system, rng), tries):
            try_from(y)
        # A saddle lies between two attractors, where random starts seldom land.
        for first, second in islice(combinations([point for point, _ in rests], 2), tries):
            strategies = (first.work + second.work) / 2
            try_from(_state_for(system, (first.y + second.y) / 2, strategies))
        failures = 0
        for y in islice(_recombined(system, rests), _MOST_RECOMBINED * tries):
            if not try_from(y):
                failures += 1
            if failures == tries:
                break
    if not rests:
        raise AnalysisError(explain_no_rest_point(system))
    return Equilibria(Equilibrium(*pair) for pair in rests)


def _principal_or_boundary(system: RestEquations, loop: Wiring) -> tuple[Point, Point | None]:
    """Return the principal rest point, or failing that an equilibrium on the boundary."""
    try:
        return principal(system, loop)
    except AnalysisError:
        if point := boundary_point(system):
            return point, None
        raise


def _same(first: Point, second: Point) -> bool:
    """Whether two solutions are one; at a bifurcation, rounding scatters them along a curve."""
    distance = first.distance(second)
    if distance > 1e-3:
        return False
    middle = try_evaluate(first.system.family, (first.y + second.y) / 2, 0.0)
    if distance < 1e-6 or middle is None:
        return True
    return bool((np.abs(middle.residual) <= 1e-6 * distance * middle.terms).all())


def _starts(system: RestEquations, rng: np.random.Generator) -> Iterator[Array]:
    """Yield states that play random strategies, and in turn the states that those lead to."""
    flat, family = system.flat, system.family
    while True:
        spread = system.magnitudes[: system.size] * 10 ** rng.uniform(-1, 1)
        state = np.zeros(flat.size)
        state[system.quotient.kept] = system.start + spread * rng.standard_normal(system.size)
        for node, shares, _ in system.populations:
            state[node.states] = shares.start(_random_strategies(shares.layout, rng))
        work = np.zeros(system.width)
        for k, choice in system.choices.items():
            work[system.spans[k]] = _random_amounts(choice.sets, rng)
        y = _state_for(system, state[system.quotient.kept], work)
        yield y
        if system.choices and (point := try_evaluate(family, y, 0.0)):
            frozen = system.at(y, 0.0)  # its Jacobian has the choice maps cut out
            yield y + solve(frozen, -point.residual)[0]


def _recombined(system: RestEquations, rests: list[tuple[Point, Point | None]]) -> Iterator[Array]:
    """Yield rest points with one player's strategy taken from another; ``rests`` may grow.

    Where players hardly affect one another, most such mixtures lie near further rest points. Their
    number is a product over the players, which random starts cannot keep up with.
    """
    players = _players(system)
    if len(players) < 2:
        return
    strategies = np.concatenate(players)
    tried: list[Array] = []
    for base, _ in rests:
        for player in players:
            for strategy in _distinct([point.work[player] for point, _ in rests]):
                work = base.work.copy()
                work[player] = strategy
                known = [point.work[strategies] for point, _ in rests]
                if _is_new(work[strategies], known + tried):
                    tried.append(work[strategies])
                    yield _state_for(system, work[: system.size], work)


def _distinct(strategies: list[Array]) -> list[Array]:
    kept: list[Array] = []
    for strategy in strategies:
        if _is_new(strategy, kept):
            kept.append(strategy)
    return kept


def _is_new(strategy: Array, known: list[Array]) -> bool:
    """Whether a strategy differs by more than `_ALIKE` from every known one."""
    return not known or bool(np.abs(np.array(known) - strategy).max(axis=1).min() > _ALIKE)


def _players(system: RestEquations) -> list[Indices]:
    """Return the place of each player's strategy in the work vector."""
    blocks = [(system.spans[k], choice.layout) for k, choice in system.choices.items()]
    blocks += [(span, shares.layout) for _, shares, span in system.populations]
    return [channels(span)[part] for span, layout in blocks for part in player_slices(layout)]


def _random_amounts(sets: ActionSets, rng: np.random.Generator) -> Array:
    """Draw strategies from any sets; in a box, each quantity is often at a bound."""
    shares = _random_strategies(sets.layout, rng)
    if sets.masses.all():
        return shares * sets.widths
    around = sets.bounds[0] + sets.widths * rng.uniform(-0.5, 1.5, len(shares))
    return np.where(sets.on_simplex, shares * sets.widths, sets.project(around))


def _random_strategies(layout: Layout, rng: np.random.Generator) -> Array:
    """Draw strategies on a random face; the supports of an equilibrium tend to be of one size."""
    players, starts = owners(layout), offsets(layout)[:-1]
    ranks = np.argsort(np.argsort(players + rng.random(len(players)))) - starts[players]
    one_size_each = rng.random() < 0.5
    sizes = rng.integers(1, max(layout) + 1, len(layout) if one_size_each else 1)
    used = ranks < np.broadcast_to(sizes, len(layout))[players]
    weights = rng.gamma(2.0, size=len(players)) * used
    return np.asarray(weights / np.add.reduceat(weights, starts)[players])


def _state_for(system: RestEquations, y: Array, work: Array) -> Array:
    """Return the state nearest y whose scores give the strategies in a work vector."""
    y = y.copy()
    for k, choice in system.choices.items():
        spend(1500 + 10 * system.size)
        x = work[system.spans[k]]
        if choice.interior:
            (lower, upper), margin = choice.sets.bounds, 1e-6 * choice.sets.widths
            x = np.clip(x, lower + margin, upper - margin * choice.sets.in_box)
        scores = choice.scaled_scores(x)
        reader = sparse.csr_array(system.readers[k][:, : system.size])
        gap = scores * choice.temperatures[choice.owners] - reader @ y
        # On a simplex only differences count, so take each score less its player's first.
        first = choice.starts[choice.owners]
        shifts = sparse.diags_array(1.0 * choice.sets.on_simplex)
        reader, gap = reader - shifts @ reader[first], gap - shifts @ gap[first]
        y += lsmr(reader, gap, atol=1e-12, btol=1e-12)[0]
    return y
