"""Finding the principal rest point: the one that continuation from a high temperature reaches.

Where that fails, or there is no temperature, Newton's method is helped by homotopies.

A *family* is the rest-point equations F(y, parameter) = 0. Here y is the state less the *common
modes*, which shift all of a player's scores alike. In ``system.family`` the parameter is the
logarithm of a factor on 1/ε: 0 is the diagram as it stands, and negative values are hotter. The
*work vector* is y followed by the outputs of the nonlinear blocks.
"""

import math
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import sparse

from nashloop.blocks import DiscountedIntegrator, SoftMax
from nashloop.blocks.core import AnalysisError, Array

from ..model import Wiring, flat_form, replaced, wiring
from ..numerics import blas_threads
from ..numerics.continuation import LARGEST_STRATEGY_ERROR, LostBranchError, Step, follow
from ..numerics.newton import Family, newton, try_evaluate
from ..numerics.rest_equations import Point, RestEquations

_MANY_KINKS = 100  # states, beyond which a choice map with kinks has too many to pass one by one
_LEAK_DECADES = 12  # by how many powers of ten the leak falls
_LARGEST_SECANT = 100  # the most states for the secant method
_MOST_HOMOTOPY_STEPS = 300
_INFINITE_TEMPERATURE = -1000.0  # as a log inverse temperature: its exponential is 0
_TEMPERATURE_TOO_LOW = (
    "the temperature is so small beside the scores that double precision cannot represent a "
    "mixed strategy; raise it, or subtract any large offset from the payoffs"
)


def high_temperature_parameter(system: RestEquations) -> float:
    """Return a log inverse temperature at which likely scores barely move a strategy."""
    sizes = system.magnitudes
    if resting := newton(system.family, system.start, _INFINITE_TEMPERATURE, steps=3):
        sizes = np.maximum(sizes, np.abs(resting.work))
    span = max(
        (abs(system.readers[k]) @ sizes * system.weights[k] / c.score_units).max()
        for k, c in system.choices.items()
    )
    return -math.log(100 * span or 1.0)


def high_temperature_start(system: RestEquations) -> Point | None:
    """Return the rest point at a temperature above the diagram's, if temperature can lead to it."""
    if not system.choices or system.integrates:
        return None  # an integrator's rest strategies are the same at every temperature
    parameter = min(high_temperature_parameter(system), 0.0)
    return find_rest_point(system.family, system.start, parameter)


def principal(system: RestEquations, loop: Wiring | None = None) -> tuple[Point, Point | None]:
    """Return a rest point, and the one at a high temperature that leads to it, if any.

    Given the diagram, a population with a temperature is first solved in scores.
    """
    with blas_threads.held_for(system.size):
        return _principal(system, loop)


def _principal(system: RestEquations, loop: Wiring | None) -> tuple[Point, Point | None]:
    """Try in turn: the form in scores, falling temperatures, and a direct search."""
    family, y = system.family, system.start
    scored_form = None if loop is None else _in_scores(system, loop)
    if scored_form is not None:
        with suppress(AnalysisError):
            scored, _ = principal(RestEquations(flat_form(scored_form)))
            y = _from_scores(system, scored.system, scored.system.common_modes.restore(scored.work))
            # Polishing a point that already rests could slide it along a continuum.
            if point := newton(family, y, steps=0) or newton(family, y):
                return point, None
    if start := high_temperature_start(system):
        try:
            if point := _cooled(system, start):
                return point, start
        except LostBranchError as lost:
            if lost.point and lost.point.strategy_error > LARGEST_STRATEGY_ERROR / 100:
                raise AnalysisError(_TEMPERATURE_TOO_LOW) from None
            if lost.point and (point := _perturbed_continuation(family, lost.point)):
                return point, None
    if point := find_rest_point(family, y, 0.0):
        return point, None
    raise AnalysisError(explain_no_rest_point(system))


def _cooled(system: RestEquations, start: Point) -> Point | None:
    """Follow a rest point from a high temperature down to the diagram's, if it gets there."""
    family, ahead = system.family, start
    kinked = any(choice.smoothness == "kinked" for choice in system.choices.values())
    if kinked and system.size > _MANY_KINKS:
        ahead = _natural_continuation(family, start)
    end = _last_point(follow(family, ahead, (start.parameter - 10, 0.0)))
    if end.parameter != 0:
        return None
    point = newton(family, end.y)
    if point and not _fits_the_state(point):
        raise AnalysisError(_TEMPERATURE_TOO_LOW)
    return point


def _last_point(steps: Iterator[Step]) -> Point:
    return deque(steps, maxlen=1)[0].point


def _natural_continuation(family: Family, point: Point) -> Point:
    """Lower the temperature by plain Newton steps while they work; passing each kink is slow."""
    step = 1.0
    while point.parameter < 0 and step > 1e-3:
        following = newton(family, point.y, min(point.parameter + step, 0.0), steps=15)
        if following and point.distance(following) < 0.5:
            point, step = following, min(1.5 * step, 1.0)
        else:
            step /= 2
    return point


def _perturbed_continuation(family: Family, stuck: Point) -> Point | None:
    """Go on from where ties in the payoffs end the branch, by breaking them on the way.

    A small random perturbation, which fades as the temperature is reached, makes the path generic.
    """
    first, rng = stuck.parameter - 10, np.random.default_rng(0)
    perturbation = 1e-3 * stuck.terms * rng.uniform(-1, 1, len(stuck.y))

    def perturbed(y: Array, parameter: float) -> Point:
        point = family(y, parameter)
        residual = point.residual + perturbation * parameter / first
        slope = point.by_parameter + perturbation / first
        return replace(point, residual=residual, by_parameter=slope)

    with suppress(LostBranchError):
        if start := newton(perturbed, stuck.system.start, first):
            steps = follow(perturbed, start, (first - 10, 0.0), check_index=False)
            return polish(family, _last_point(steps).y)
    return None


def _fits_the_state(point: Point) -> bool:
    """Whether the strategies survive adding the common modes back to the scores."""
    system = point.system
    work = system.common_modes.restore(point.work)
    recomputed = system.flat.work(0.0, work[: system.flat.size])
    moved = np.abs(recomputed - work)[system.chosen + system.flat.size - system.size]
    return bool((moved < 1e-3 * system.widths).all())


def explain_no_rest_point(system: RestEquations) -> str:
    """Explain a search that found nothing."""
    if system.integrates and system.choices:
        return (
            "no rest point was found: with an integrator the scores rest only where every action "
            "earns the same, at a fully mixed equilibrium, and the game may have none; "
            "equilibrium() also takes one at which every unplayed action earns strictly less. Use "
            "DiscountedIntegrator, or simulate to see the strategies approach the boundary"
        )
    return (
        "no rest point was found, and there may be none, as when an integrator has a constant "
        "input; if you know where one lies, start there with equilibrium(initial=...)"
    )


def find_rest_point(family: Family, y: Array, parameter: float) -> Point | None:
    """Return a rest point at one value of the parameter, by the first method that finds one."""
    for guess in _guesses(family, y, parameter):
        if point := polish(family, guess, parameter):
            return point
    return None


def polish(family: Family, y: Array, parameter: float = 0.0) -> Point | None:
    """Return the rest point that Newton's method reaches, if it can be trusted."""
    point = newton(family, y, parameter)
    if point and point.system.populations:
        snapped = newton(family, _onto_faces(point.system, point.y), parameter)
        if snapped and snapped.within_rounding and point.distance(snapped) < 1e-5:
            point = snapped
    return point if point and _is_sound(point) else None


def _is_sound(point: Point) -> bool:
    """Reject scores that merely ran so far that rounding hides their drift."""
    system = point.system
    if system.integrates:
        for k, choice in system.choices.items():
            if (
                choice.interior
                and choice.sets.relative_depth(point.work[system.spans[k]]).min() < 1e-12
            ):
                return False
    return point.strategy_error <= LARGEST_STRATEGY_ERROR


def _guesses(family: Family, y: Array, parameter: float) -> Iterator[Array]:
    """Yield starts for Newton's method, the cheapest first."""
    origin = family(y, parameter)
    # A population also rests on every face of its simplex, where Newton's method tends to land.
    if origin.within_rounding or not origin.system.populations:
        yield y
    near = vanishing_leak(family, origin)
    yield near
    if len(y) <= _LARGEST_SECANT:
        yield _by_secants(family, near, origin)
    yield _newton_homotopy(family, origin)
    yield y


def vanishing_leak(family: Family, origin: Point) -> Array:
    """Follow the rest point of dy/dt = F(y) − leak·(y − y₀) as the leak vanishes.

    The path keeps every conserved sum at its starting value, and stays inside a simplex.
    """
    size = len(origin.y)
    identity = sparse.eye_array(size) if sparse.issparse(origin.jacobian) else np.eye(size)
    fastest = 10 * float((origin.terms / origin.scale).max())

    def leaky(y: Array, decay: float) -> Point:
        point, leak = family(y, origin.parameter), fastest * math.exp(-decay)
        pull = leak * (y - origin.y)
        jacobian = point.jacobian - leak * identity
        return _homotopy_point(point, decay, point.residual - pull, pull, jacobian)

    return _end_of(leaky, origin.y, _LEAK_DECADES * math.log(10))


def _by_secants(family: Family, y: Array, origin: Point) -> Array:
    """Close in on a rest point that sits on a kink, where differences spoil the Jacobian."""
    from scipy.optimize import root

    def error(scaled: Array) -> Array:
        point = try_evaluate(family, scaled * origin.scale, origin.parameter)
        return point.residual / origin.terms if point else np.ones(len(y))

    solution = root(error, y / origin.scale, tol=1e-15, options={"maxfev": 200 + 10 * len(y)})
    return np.asarray(solution.x * origin.scale)


def _newton_homotopy(family: Family, origin: Point) -> Array:
    """Follow F(y) = (1 − share)·F(y₀), which finds saddles as readily as sinks."""

    def shifted(y: Array, share: float) -> Point:
        point = family(y, origin.parameter)
        residual = point.residual - (1 - share) * origin.residual
        return _homotopy_point(point, share, residual, origin.residual, point.jacobian)

    return _end_of(shifted, origin.y, 1.0)


def _homotopy_point(
    point: Point, parameter: float, residual: Array, slope: Array, jacobian: Array
) -> Point:
    """Return a homotopy's point, whose parameter moves no strategy directly."""
    point = point.varying(slope, np.zeros(len(point.work)))
    return replace(point, parameter=parameter, residual=residual, jacobian=jacobian)


def _end_of(family: Family, y: Array, end: float) -> Array:
    """Return the state at the furthest parameter that a homotopy reaches."""
    if (start := newton(family, y)) is None:
        return y
    best = start
    with suppress(LostBranchError):
        for count, step in enumerate(follow(family, start, (-end, end), check_index=False)):
            best = max(best, step.point, key=lambda point: point.parameter)
            if count > _MOST_HOMOTOPY_STEPS:
                break
    return best.y


def _in_scores(system: RestEquations, loop: Wiring) -> Wiring | None:
    """Return the diagram with a lag and a soft-max for each population that has a temperature."""
    scored_form = loop
    for node, dynamics, _ in system.populations:
        if choice := dynamics.rest_choice:
            learner = Wiring()
            scores = wiring.add(learner, "z", DiscountedIntegrator())
            strategies = wiring.add(learner, "x", SoftMax(choice.temperatures))
            wiring.connect(learner, wiring.add_input(learner), scores)
            wiring.connect(learner, scores, strategies)
            wiring.set_output(learner, strategies)
            scored_form = replaced(scored_form, node.name, learner)
    return None if scored_form is loop else scored_form


def _from_scores(system: RestEquations, scored_form: RestEquations, work: Array) -> Array:
    """Return the coordinates that match a work vector of the `_in_scores` diagram."""
    flat, state = system.flat, np.zeros(system.flat.size)
    for name, span in flat.states.items():
        if name in scored_form.flat.states:
            state[span] = work[scored_form.flat.states[name]]
    for node, dynamics, _ in system.populations:
        if node.name not in scored_form.flat.states:
            shares, scores = (scored_form.flat.signal(f"{node.name}.{part}", work) for part in "xz")
            state[node.states] = np.append(shares, scores[dynamics.scored])
    return np.asarray(system.quotient.reduce @ state)


def _onto_faces(system: RestEquations, y: Array) -> Array:
    """Return the coordinates with nearly vanished shares at 0, which Newton steps only approach."""
    y = y.copy()
    for _, dynamics, span in system.populations:
        shares = y[span]
        shares[shares < (0.0 if dynamics.rest_choice else 1e-6)] = 0.0
        shares[:] = dynamics.on_simplex(shares)
    return y
