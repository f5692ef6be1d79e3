"""The branches of rest points beside the principal one, each followed from a point on it.

To compare branches, each point has a *place*: how far along the range its parameter is, from 0 to
1, and then its strategies. A branch's *curve* is the places of its points, as rows.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from nashloop.blocks.core import AnalysisError, Array

from ..model.wiring import Wiring
from ..numerics.crossings import Crossing
from ..numerics.newton import newton
from ..numerics.rest_equations import Point
from .branch import Branch, ContinuationProblem, Maker, continuation_problem

_ON_CURVE = 4e-3
"""A place this near to a curve lies on it, as the curve's chords miss it by less."""
_MEETS = 1e-3
"""A branch that comes this near to another ends there."""

# Along a kink the steps stay tiny. So evaluations come from an allowance, which progress refills.
_ALLOWANCE = 400.0
_PER_LENGTH = 3000  # the evaluations earned by a unit of distance
_MOST_CRAWLS = 2  # once the allowance has run out so often, rest points are only listed


class _CrawlError(Exception):
    """The allowance is spent."""


@dataclass(frozen=True, eq=False)
class _Traced(ContinuationProblem):
    """A problem whose points are already known."""

    items: list[Point | Crossing]

    def trace(self, *, backwards: bool = False) -> Iterator[Point | Crossing]:
        return iter(self.items)


class Branches:
    """The ``principal`` branch, and the ``sides`` through the rest points that are added."""

    @np.errstate(all="ignore")
    def __init__(
        self, loop: Wiring, name: str, start: float | None, stop: float | None, block: Maker
    ) -> None:
        self._problem = continuation_problem(loop, name, start, stop, block)
        self.principal, self.sides = Branch(self._problem), list[Branch]()
        self._allowance, self._crawls = _ALLOWANCE, 0
        self._watched = self.principal.flat.strategies.watched
        self._curves = [self._curve(self.principal)]

    @np.errstate(all="ignore")
    def add(self, value: float, state: Array) -> None:
        """Follow the branch through a rest point at this value both ways, unless it is known.

        It ends at the range's ends, where it meets a known branch or itself, or where it is lost.
        """
        problem = self._problem
        guess = problem.start.system.quotient.reduce @ state
        seed = newton(problem.family, guess, self._parameter(value))
        if seed is None or self._distance(self._place(seed)) < _ON_CURVE:
            return
        side = replace(problem, family=self._counted, start=seed)
        items: list[Point | Crossing] = [seed]
        if self._crawls < _MOST_CRAWLS:
            ahead, closed = self._followed(side, backwards=False)
            items = ahead
            if not closed:
                behind, _ = self._followed(side, backwards=True)
                items = [*map(_turned, reversed(behind[1:])), *ahead]  # both begin at the seed
        branch = Branch(_Traced(**vars(side), items=items))
        if np.ptp(self._curve(branch), axis=0).max() < _ON_CURVE:  # too short to be seen as a curve
            branch = Branch(_Traced(**vars(side), items=[seed]))
        self.sides.append(branch)
        self._curves.append(self._curve(branch))

    def _counted(self, y: Array, parameter: float) -> Point:
        """Evaluate the equations, at the cost of one from the allowance."""
        if self._allowance <= 0:
            self._crawls += 1
            raise _CrawlError
        self._allowance -= 1
        return self._problem.family(y, parameter)

    def _followed(
        self, side: ContinuationProblem, *, backwards: bool
    ) -> tuple[list[Point | Crossing], bool]:
        """Return the points from the seed on, and whether they come back to it."""
        items: list[Point | Crossing] = []
        seed = last = self._place(side.start)
        has_left_seed = False
        self._allowance = _ALLOWANCE
        with suppress(AnalysisError, _CrawlError):
            for item in side.trace(backwards=backwards):
                point = item if isinstance(item, Point) else item.point
                here = self._place(point)
                if has_left_seed and distances(seed[None], np.array([last, here]))[0] < _MEETS:
                    return [*items, side.start], True
                if self._distance(here) < _MEETS:  # a crossing here is the other branch's
                    return [*items, point], False
                items.append(item)
                earned = _PER_LENGTH * float(np.linalg.norm(here - last))
                self._allowance = min(self._allowance + earned, _ALLOWANCE)
                if np.linalg.norm(here - seed) > _ON_CURVE:
                    has_left_seed = True
                last = here
        return items or [side.start], False

    def _parameter(self, value: float) -> float:
        """Return the continuation's parameter at which the user's has this value."""
        from scipy.optimize import brentq

        low, high = self._problem.bounds
        misses = self._problem.value(low) - value, self._problem.value(high) - value
        if misses[0] * misses[1] >= 0:
            return low if abs(misses[0]) < abs(misses[1]) else high
        return float(brentq(lambda parameter: self._problem.value(parameter) - value, low, high))

    def _share(self, parameter: float) -> float:
        """Return how far along the range a parameter is, from 0 to 1."""
        low, high = self._problem.bounds
        return (parameter - low) / (high - low)

    def _place(self, point: Point) -> Array:
        work, flat = point.system.common_modes.restore(point.work), point.system.flat
        signals = [flat.signal(name, work) for name in self._watched]
        return np.concatenate([[self._share(point.parameter)], *signals])

    def _curve(self, branch: Branch) -> Array:
        shares = [self._share(self._parameter(value)) for value in branch.values]
        return np.column_stack([shares, *(branch[name] for name in self._watched)])

    def _distance(self, place: Array) -> float:
        """Return how far a place is from the nearest known curve."""
        return float(min(distances(place[None], curve)[0] for curve in self._curves))


def _turned(item: Point | Crossing) -> Point | Crossing:
    """Return an item as it is met from the other direction."""
    return item._replace(growing=item.growing[::-1]) if isinstance(item, Crossing) else item


def distances(points: Array, curve: Array) -> Array:
    """Return how far each point lies from the line through the curve's rows."""
    chords = np.diff(curve, axis=0, append=curve[-1:])
    offsets, lengths = points[:, None] - curve, (chords**2).sum(axis=1)
    along = np.clip((offsets * chords).sum(axis=2) / np.where(lengths > 0, lengths, 1.0), 0, 1)
    return np.asarray(np.linalg.norm(offsets - along[..., None] * chords, axis=2).min(axis=1))
