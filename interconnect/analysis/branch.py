"""Following a rest point along a parameter, and the bifurcations on the way.

Continuation works on a *family* of rest-point equations, ``family(y, parameter)``. Its parameter is
not the user's value: as the choice maps' temperature falls it is log(1/ε), and otherwise it runs
from 0 at the start of the range. The *principal* rest point is the one that `Diagram.equilibrium`
finds.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from nashloop.blocks.core import AnalysisError, Array, Block, real_number

from ..model import FlatForm
from ..model.parameters import TEMPERATURE, Parameter, at_temperature, without_schedules
from ..model.wiring import Wiring, flat_form, part_named, replaced
from ..numerics.continuation import LostBranchError, follow
from ..numerics.crossings import Crossing, Kind, with_crossings
from ..numerics.delay_spectrum import TooManyRootsError
from ..numerics.newton import Family, newton, solve
from ..numerics.quotient import Quotient
from ..numerics.rest_equations import Point, RestEquations
from ..numerics.spectrum import Stability, growth_rate
from .principal import explain_no_rest_point, find_rest_point, high_temperature_parameter, principal
from .tabular import Columns, Signals, Tabular, with_signals

_LOWEST_TEMPERATURE = 1e-6
"""By default, as a share of the payoff scale."""
LARGEST_SPECTRUM = 3000
"""The most states whose eigenvalues are all computed."""
_MOST_GROWING = 12  # more modes than at the start, on a branch with a true delay
_SHORTEST_RANGE = 5.0  # of the family's parameter, which a step moves by 0.25 at most


Maker: TypeAlias = Callable[[float], Block] | None
"""A user's function from the parameter's value to a block, if a whole block varies."""


@dataclass(frozen=True, eq=False)
class ContinuationProblem:
    """A family, where to start in it, and the user's ``value`` at each of its parameters."""

    name: str
    family: Family
    start: Point
    bounds: tuple[float, float]
    value: Callable[[float], float]

    def trace(self, *, backwards: bool = False) -> Iterator[Point | Crossing]:
        """Yield the points and crossings in order, as the parameter first rises or falls."""
        if len(self.start.y) > LARGEST_SPECTRUM:
            raise AnalysisError(
                f"following stability needs all eigenvalues, and {len(self.start.y)} states are "
                f"over the limit of {LARGEST_SPECTRUM}; try certified_temperature(), or "
                "equilibrium().stable at chosen values"
            )
        steps = follow(
            self.family,
            self.start,
            self.bounds,
            parameter_step=0.25,
            max_step=0.04,
            backwards=backwards,
        )
        try:
            items = with_crossings(self.family, steps)
            if self.start.system.flat.delays:
                items = _while_few_grow(items, self.start)
            yield from items
        except LostBranchError as lost:
            where = self.value((lost.point or self.start).parameter)
            raise LostBranchError(
                f"the rest point cannot be followed past {self.name} = {where:.6g}: {lost}; "
                "set stop before that value",
                lost.point,
            ) from None


def _while_few_grow(items: Iterator[Point | Crossing], start: Point) -> Iterator[Point | Crossing]:
    """End a branch with a true delay, which may have no end of crossings."""
    last, most = start, start.spectrum.growing + _MOST_GROWING
    try:
        for item in items:
            yield item
            if isinstance(item, Point):
                last = item
                if last.spectrum.growing > most:
                    raise LostBranchError(f"the delay makes over {most} modes grow", last)
    except TooManyRootsError as error:
        raise LostBranchError(str(error), last) from None


def continuation_problem(
    loop: Wiring, name: str, start: float | None, stop: float | None, block: Maker
) -> ContinuationProblem:
    """Return the problem for the common temperature, a block's parameter, or a family of blocks."""
    start = None if start is None else real_number(start, "start")
    stop = None if stop is None else real_number(stop, "stop")
    if start is not None and start == stop:
        raise AnalysisError(f"start and stop are both {start:g}; give a range")
    build: Callable[[float], Wiring]
    if block is not None:
        part_named(loop, name)  # names an unknown block
        if not callable(block):
            raise AnalysisError("block must be a function that makes one: block=lambda value: ...")
        build = lambda value: replaced(loop, name, block(value))  # noqa: E731
    elif name == TEMPERATURE:
        return _along_temperature(without_schedules(loop), start, stop)
    else:
        hint = "To vary a whole block, also pass block=lambda value: ..."
        try:
            parameter = Parameter.named(loop, name, AnalysisError)
        except AnalysisError as error:
            raise AnalysisError(f"{error}. {hint}") from None
        for owner in parameter.blocks:
            if isinstance(part_named(loop, owner), Wiring):
                raise AnalysisError(f"'{owner}' is a diagram; name a block inside it. {hint}")
        build = partial(parameter.applied, loop)
    if start is None or stop is None:
        raise AnalysisError(f"give the range of {name!r} to search, as start and stop")
    return _rebuilt(name, build, start, stop)


def _along_temperature(
    loop: Wiring, start: float | None, stop: float | None
) -> ContinuationProblem:
    """Return the problem in which all players share one temperature, which by default falls."""
    if any(end is not None and end <= 0 for end in (start, stop)):
        raise AnalysisError(f"temperatures must be positive; got start={start}, stop={stop}")
    system = RestEquations(flat_form(loop), common=True)
    rising = start is not None and stop is not None and start < stop
    if rising or not system.choices:
        temperature = Parameter.named(loop, TEMPERATURE, AnalysisError)
        if start is None or stop is None:
            # Shares, unlike scores, cannot hold the tiny probabilities of a low temperature.
            scale = _population_payoff_scale(system.flat, temperature.blocks)
            start, stop = start or 100 * scale, stop or scale / 100
        return _rebuilt(TEMPERATURE, partial(temperature.applied, loop), start, stop)
    hot = high_temperature_parameter(system)
    if stop is None:
        coldest = min(choice.temperatures.min() for choice in system.choices.values())
        scale = _payoff_scale(system) or coldest
        stop = min(_LOWEST_TEMPERATURE * scale, coldest, (start or math.inf) / 10)
    if start is None:
        point = _hot_rest_point(system, min(hot, -math.log(10 * stop)))
    else:
        at_start = RestEquations(flat_form(at_temperature(loop, start)), system.quotient)
        reached, _ = principal(at_start)
        point = newton(system.family, reached.y, -math.log(start))
    if point is None:
        raise AnalysisError(explain_no_rest_point(system))
    # With no start given, the branch may also turn back to higher temperatures.
    first = point.parameter - (10 if start is None else 0)
    return ContinuationProblem(
        TEMPERATURE, system.family, point, (first, -math.log(stop)), lambda p: math.exp(-p)
    )


def _hot_rest_point(system: RestEquations, parameter: float) -> Point | None:
    """Return the rest point at this log(1/ε), or at a higher temperature if that makes it stable.

    A resonant filter can undamp the loop far above the scale of the payoffs.
    """
    point = find_rest_point(system.family, system.start, parameter)
    while point and len(point.y) <= LARGEST_SPECTRUM and not point.spectrum.decaying:
        hotter = newton(system.family, point.y, point.parameter - 5)
        if not hotter or hotter.parameter < parameter - 30:
            break
        if not system.at(point.y, 0.0).spectrum.decaying:  # even at infinite temperature
            break
        point = hotter
    return point


def _payoff_scale(system: RestEquations) -> float:
    """Return the static loop gain at equal shares; failing that, the spread of the scores."""
    uniform = newton(lambda y, _: system.at(y, 0.0), system.start)
    if uniform is None:
        return 0.0
    spread = max(float(np.ptp(system.readers[k] @ uniform.work)) for k in system.choices)
    probe = 1e-3 / (spread or 1.0)
    feedback = system.at(uniform.y, probe).jacobian - uniform.jacobian
    # Power iteration, of which the first two steps are left out.
    vector, gains = np.random.default_rng(0).standard_normal(system.size) * uniform.scale, []
    for _ in range(8):
        (vector,) = solve(
            uniform, feedback @ vector / (np.linalg.norm(vector / uniform.scale) or 1.0)
        )
        gains.append(np.linalg.norm(vector / uniform.scale) / probe)
    gain = float(np.prod(np.array(gains[2:]) ** (1 / 6)))
    return gain if gain > 1e-10 * spread else spread


def _population_payoff_scale(flat: FlatForm, names: Sequence[str]) -> float:
    """Return the spread of the named populations' payoffs at random shares."""
    work = flat.work(0.0, np.random.default_rng(0).random(flat.size) ** 4)
    inputs = flat.network.wires @ (flat.outputs @ work)
    return max(float(np.ptp(inputs[flat.network.nodes[name].inputs])) for name in names) or 1.0


def _rebuilt(
    name: str, build: Callable[[float], Wiring], start: float, stop: float
) -> ContinuationProblem:
    """Return a problem that flattens the diagram anew at each value."""
    # Unlike the ends or the middle, this value is unlikely to be a special one, such as 0.
    typical = flat_form(build(start + 0.382 * (stop - start)))
    # A delay of 0 has no states: begin just inside such an end.
    inset = 1e-4 * (stop - start)
    if flat_form(build(start)).size != typical.size:
        start += inset
    if flat_form(build(stop)).size != typical.size:
        stop -= inset
    quotient = Quotient.of(typical)
    geometric = start * stop > 0
    end = max(_SHORTEST_RANGE, abs(math.log(stop / start))) if geometric else 2 * _SHORTEST_RANGE

    def value(parameter: float) -> float:
        share = min(max(parameter / end, 0.0), 1.0)
        if geometric and share < 1:
            return float(start * (stop / start) ** share)
        return (1 - share) * start + share * stop

    @lru_cache(maxsize=8)
    def system(parameter: float) -> RestEquations:
        flat = flat_form(build(value(parameter)))
        if flat.size != typical.size:
            raise AnalysisError(f"the number of states changes with {name}; keep it fixed")
        return RestEquations(flat, quotient)

    def family(y: Array, parameter: float) -> Point:
        point = system(parameter).at(y, 1.0, parameter)
        delta = math.copysign(1e-6, end / 2 - parameter)  # towards the middle of the range
        nearby = system(parameter + delta).at(y)
        return point.varying(
            (nearby.residual - point.residual) / delta, (nearby.work - point.work) / delta
        )

    first, _ = principal(system(0.0), build(start))
    return ContinuationProblem(name, family, family(first.y, 0.0), (0.0, end), value)


def _outputs(point: Point) -> Array:
    """Return every block's output, stacked."""
    return np.asarray(point.system.flat.outputs @ point.system.common_modes.restore(point.work))


@dataclass(frozen=True, eq=False)
class Bifurcation:
    """A point of a branch where the number of growing modes changes.

    `Diagram.bifurcation` returns one. ``bifurcation[name]`` is a block's output there.

    Attributes
    ----------
    kind : str
        ``"Hopf"``: an oscillation sets in or dies. ``"fold"``: the branch turns back.
        ``"branch point"``: another branch crosses. ``"border collision"``: the eigenvalues jump
        across the axis at a kink, as when sparsemax drops an action. In rounds, an oscillation
        sets in at a ``"Neimark-Sacker"`` point, or with a period of two rounds at a ``"flip"``.
    parameter : str
        The parameter's name.
    value : float
        Its value there.
    frequency : float or None
        Of a Hopf or Neimark-Sacker point, in rad/s; otherwise ``None``.
    growing : tuple of int
        The number of growing modes before and after.

    Examples
    --------
    >>> from nashloop.library import games, schemes
    >>> loop = schemes.exp_d_rl(games.rock_paper_scissors(8), temperature=1)
    >>> found = loop.bifurcation("temperature", 2, 1)
    >>> found.kind, round(found.value, 4), found.growing
    ('Hopf', 1.1667, (0, 2))
    >>> found["x"].round(3)
    array([0.333, 0.333, 0.333])
    """

    kind: Kind
    parameter: str
    value: float
    frequency: float | None
    growing: tuple[int, int]
    _point: Point = field(repr=False)

    @classmethod
    def _of(cls, problem: ContinuationProblem, crossing: Crossing) -> Bifurcation:
        point, kind, frequency, growing = crossing
        return cls(kind, problem.name, problem.value(point.parameter), frequency, growing, point)

    def __getitem__(self, name: str) -> Array:
        return _outputs(self._point)[self._point.system.flat.output_rows(name)]

    def __str__(self) -> str:
        rate = "" if self.frequency is None else f", frequency {self.frequency:.6g} rad/s"
        return f"{self.kind} at {self.parameter} = {self.value:.6g}{rate}"


class Branch(Tabular):
    """Rest points in order along one curve; ``branch[name]`` has a row for each.

    `Diagram.branch` returns one. As a table it has a row for each point.

    Attributes
    ----------
    parameter : str
        The parameter's name.
    values : ndarray
        Its value at each point. They are unevenly spaced, and turn back at a fold.
    stability : tuple of str
        At each point ``"stable"``, ``"marginal"`` or ``"unstable"``.
    stable : ndarray of bool
        Whether each point is stable.
    growth_rate : ndarray
        The largest real part of an eigenvalue at each point; in rounds, the largest log|μ|/dt.
    bifurcations : tuple of Bifurcation
        In order. Each is also a row, marked marginal if it borders on a stable stretch.
    cut_short : str or None
        Why the branch could not be followed to the end of its range, if it could not.
    flat : FlatForm
        The flat form at the first point.

    Notes
    -----
    Other branches that cross this one are not followed. All eigenvalues are computed at each point,
    so the limit is 3,000 states.

    Examples
    --------
    >>> from nashloop.library import games, schemes
    >>> loop = schemes.exp_d_rl(games.rock_paper_scissors(8), temperature=1)
    >>> branch = loop.branch("temperature", 2, 1)
    >>> branch.stability[0], branch.stability[-1]
    ('stable', 'unstable')
    >>> [(found.kind, round(found.value, 4)) for found in branch.bifurcations]
    [('Hopf', 1.1667)]
    """

    def __init__(self, problem: ContinuationProblem) -> None:
        self.parameter, self.flat = problem.name, problem.start.system.flat
        self.cut_short: str | None = None
        rows: list[tuple[float, Stability, float, str, Array]] = []
        bifurcations = []
        try:
            for item in problem.trace():
                point, kind = (item, "") if isinstance(item, Point) else (item.point, item.kind)
                stability = point.spectrum.stability
                if isinstance(item, Crossing):
                    bifurcations.append(Bifurcation._of(problem, item))
                    stability = "unstable" if min(item.growing) else "marginal"
                rate = growth_rate(point.spectrum.values, point.system.flat.dt)
                value = problem.value(point.parameter)
                rows.append((value, stability, rate, kind, _outputs(point)))
        except LostBranchError as lost:
            self.cut_short = str(lost)
        values, verdicts, rates, self._kinds, outputs = zip(*rows, strict=True)
        self.values: Array = np.array(values)
        self.stability: tuple[Stability, ...] = verdicts
        self.stable: NDArray[np.bool_] = np.array(verdicts) == "stable"
        self.growth_rate: Array = np.array(rates)
        self.bifurcations = tuple(bifurcations)
        self._outputs = np.array(outputs)

    def __getitem__(self, name: str) -> Array:
        return self._outputs[:, self.flat.output_rows(name)].copy()

    def _columns(self, signals: Signals) -> Columns:
        columns = {
            self.parameter: self.values,
            "stability": self.stability,
            "growth rate": self.growth_rate,
            "bifurcation": self._kinds,
        }
        return with_signals(columns, self.flat, signals, self.__getitem__)

    def __repr__(self) -> str:
        head = (
            f"branch of {len(self.values)} rest points, {self.parameter} from "
            f"{self.values[0]:.6g} ({self.stability[0]}) to {self.values[-1]:.6g} "
            f"({self.stability[-1]})"
        )
        return "\n  ".join([head, *map(str, self.bifurcations), *filter(None, [self.cut_short])])


@np.errstate(all="ignore")
def first_bifurcation(
    loop: Wiring, parameter: str, start: float | None, stop: float | None, block: Maker
) -> Bifurcation | None:
    """Return where stability is first lost, or gained; ``None`` only if the start is stable."""
    problem = continuation_problem(loop, parameter, start, stop, block)
    stable = True
    may_gain = start is not None
    for item in problem.trace():
        if isinstance(item, Crossing) and not min(item.growing):
            return Bifurcation._of(problem, item)
        if item is problem.start:
            stable = item.spectrum.decaying
            if not stable and not may_gain:
                break
    if stable:
        return None
    never = ", and never becomes stable" if may_gain else ""
    raise AnalysisError(
        f"the rest point is already {problem.start.spectrum.stability} at {problem.name} = "
        f"{problem.value(problem.start.parameter):.6g}, where the search starts{never}; "
        "branch() shows the whole range"
    )


def follow_branch(
    loop: Wiring, parameter: str, start: float | None, stop: float | None, block: Maker
) -> Branch:
    """Follow the principal rest point along one parameter."""
    with np.errstate(all="ignore"):
        return Branch(continuation_problem(loop, parameter, start, stop, block))
