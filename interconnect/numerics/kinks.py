"""A rest point on a kink, as Smith's and BNN's mixed equilibria are, where there is no Jacobian.

Near such a point an offset d moves by ḋ = F′(d), the one-sided derivative of the equations. This is
linear on each of several cones, the sides. A run may pass from side to side, so their eigenvalues
do not decide stability: the flow of F′ does, and is followed numerically.
"""

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nashloop.blocks.core import EPS, Array
from nashloop.blocks.core.matrices import dense

from .newton import try_evaluate
from .rest_equations import DENSE_SIZE, Point
from .spectrum import Stability

_STEP = 1e-6
"""How far F′ looks, in the point's units. A kink that is nearer counts as lying on the point."""
_RARE = 1e-5
"""A smaller share can only grow."""
_EXTRAPOLATION = (3.0, -3.0, 1.0)
"""These weights carry values at the distances 1, 2 and 3 to the distance 0."""
_DECISIVE_GROWTH = math.log(1e8)
_LARGEST_SHARPENED = 100  # states
_MOST_STEPS, _MOST_ROUNDS = 1000, 3000


class Linearisation(NamedTuple):
    """A weighted sum of the Jacobians at some offsets from a point, and the point with that sum."""

    point: Point
    offsets: tuple[tuple[float, Array], ...]

    @classmethod
    def at(cls, point: Point) -> "Linearisation":
        """Return the Jacobian at the point itself."""
        return cls(point, ((1.0, np.zeros(len(point.y))),))

    @property
    def abscissa(self) -> float:
        """The largest real part of an eigenvalue."""
        return float(self.point.spectrum.values[0].real)


class Growth(NamedTuple):
    """What small offsets do, and the exponential rate of the one that fares worst."""

    stability: Stability
    rate: float


def kink_at(point: Point) -> "Kink | None":
    """Return the kink that a rest point lies on, if any."""
    if not len(point.y) or point.system.smoothness <= {"smooth"}:
        return None
    kink = Kink(point)
    try:
        return Kink(kink.sharpened()) if kink.is_present() else None
    except (ValueError, ArithmeticError):  # at the edge of the domain of a user's function
        return None


class Kink:
    """The motion near a rest point, to first order. Directions are in the point's `units`."""

    def __init__(self, point: Point) -> None:
        self.point, self.system, self.units = point, point.system, point.units
        self._at_rest = self.system.residual(point.y, 0.0)
        random = np.random.default_rng(0).normal(size=(3, len(point.y)))
        self._random = [sign * direction for direction in random for sign in (1, -1)]
        self._rare = np.zeros(len(point.y), dtype=bool)
        """The shares that are about 0, so that the point lies on a face of its simplex."""
        imitated = np.zeros(len(point.y), dtype=bool)
        terms = point.terms.copy()
        for _, dynamics, span in self.system.populations:
            self._rare[span] = point.y[span] < _RARE
            imitated[span] = dynamics.imitated
            terms[span] = terms[span].max()  # an unused action's row rounds as the others do
        self._rounding = EPS * terms / (_STEP * self.units)
        """The rounding error of each entry of F′."""
        self._steep = self._rare & imitated
        """Rare shares that no test for a kink may move, as their x log x would pass for one."""

    def is_present(self) -> bool:
        """Whether F′ fails to be additive, within the populations' faces or off them."""
        within = [self._on_face(direction) for direction in self._random[:3]]
        tests = [within]
        if self._rare.any():
            tests.append([self._inward(d * ~self._steep) for d in self._random[:3]])
        return any(self._bends(first, other) for first, *others in tests for other in others)

    def sharpened(self) -> Point:
        """Return the rest point to more digits, since F′ must be taken from the kink's very tip.

        Newton's method ends early here, as its differences are wider than its last errors.
        """
        from scipy.optimize import least_squares

        def offset(direction: Array) -> Array:
            return _STEP * self.units * self._on_tangent(direction * ~self._rare)

        def error(direction: Array) -> Array:
            residual = self.system.residual(self.point.y + offset(direction), 0.0)
            return residual / (_STEP * self.units * self._speed)

        def slopes(direction: Array) -> Array:
            here, steps = error(direction), 1e-5 * np.eye(len(direction))
            return np.column_stack([error(direction + step) - here for step in steps]) / 1e-5

        exact = (np.abs(self._at_rest) <= 8 * _STEP * self.units * self._rounding).all()
        if exact or len(self.units) > _LARGEST_SHARPENED:
            return self.point
        start = np.zeros(len(self.units))
        fit = least_squares(error, start, slopes, bounds=(-10, 10), gtol=1e-15, max_nfev=50)
        return self.system.family(self.point.y + offset(fit.x), 0.0)

    def _bends(self, first: Array, second: Array) -> bool:
        """Whether F′ of a sum is not the sum of F′, by more than curvature and rounding explain."""
        # Extrapolating from two distances takes out the curvature.
        slopes = np.array(
            [
                2 * self._slope(direction) - self._slope(2 * direction) / 2
                for direction in (first, second, first + second)
            ]
        )
        cancelled = abs(self.point.jacobian) @ self.units / self.units
        allowed = 1e-3 * np.abs(slopes).sum(axis=0) + 1e-6 * cancelled + 1e3 * self._rounding
        return bool((np.abs(slopes[0] + slopes[1] - slopes[2]) > allowed).any())

    @cached_property
    def growth(self) -> Growth:
        """The flow's verdict. Where that is open, or a true delay acts, the sides must agree."""
        if not self.system.flat.delays:
            try:
                growth = self._worst_flow()
            except (ValueError, ArithmeticError):
                return Growth("marginal", 0.0)
            if growth.stability != "marginal":
                return growth
        verdicts = {self._verdict(side) for side in self._sides}
        if len(verdicts) != 1 or len(self._sides) < len(self._random) // 2:
            return Growth("marginal", 0.0)
        return Growth(verdicts.pop(), max(side.abscissa for side in self._sides))

    @cached_property
    def linearisation(self) -> Linearisation:
        """The side that best shows the `growth`; if none has its verdict, the mean of the sides."""
        stability, rate = self.growth
        agreeing = [side for side in self._sides if self._verdict(side) == stability]
        if stability == "marginal":
            # Where few actions earn above the mean, BNN's side has hardly an eigenvalue but 0.
            return max(agreeing or [self._mean], key=lambda s: sum(abs(s.point.spectrum.values)))
        return min(
            agreeing or [self._mean],
            key=lambda side: np.abs(side.point.spectrum.values.real - rate).min(),
        )

    @property
    def _mean(self) -> Linearisation:
        """The Jacobian at the point, where central differences give the mean of two slopes."""
        return Linearisation.at(self.point)

    def _verdict(self, side: Linearisation) -> Stability:
        """Judge a side, whose zero eigenvalues extrapolation may have moved a little."""
        if abs(side.abscissa) < 1e-6 * self._speed:
            return "marginal"
        return side.point.spectrum.stability

    @cached_property
    def _speed(self) -> float:
        """The largest size of F′ in the random directions, by which other rates are measured."""
        directions = map(self._inward, self._random)
        return max(float(np.linalg.norm(self._slope(direction))) for direction in directions)

    @cached_property
    def _sides(self) -> list[Linearisation]:
        """The Jacobians of the sides that random directions point into; none in a large loop."""
        if len(self.units) > DENSE_SIZE:
            return []
        directions = [self._on_face(direction) for direction in self._random]
        if self._rare.any():
            directions += [self._inward(direction * ~self._steep) for direction in self._random]
        sides = (self._side(direction) for direction in directions if direction.any())
        return [side for side in sides if side is not None]

    def _side(self, direction: Array) -> Linearisation | None:
        """Return the limit of the Jacobian along a direction, if it is seen to give F′ there."""
        # A map that is differentiated numerically smears its kinks over the width of a difference.
        move = 1e4 * self.system.accuracy * math.sqrt(len(direction)) * self.units * direction
        offsets = tuple((weight, k * move) for k, weight in enumerate(_EXTRAPOLATION, start=1))
        jacobian = np.zeros((len(move), len(move)))
        for weight, offset in offsets:
            near = try_evaluate(self.system.family, self.point.y + offset, 0.0)
            if near is None:
                return None
            jacobian += weight * dense(near.jacobian)
        miss = jacobian @ (self.units * direction) / self.units - self._slope(direction)
        if np.linalg.norm(miss) > 1e-4 * self._speed:
            return None
        return Linearisation(replace(self.point, jacobian=jacobian), offsets)

    def _slope(self, direction: Array) -> Array:
        """Return F′ for a direction of about unit length."""
        moved = self.system.residual(self.point.y + _STEP * self.units * direction, 0.0)
        return (moved - self._at_rest) / (_STEP * self.units)

    def _inward(self, direction: Array) -> Array:
        """Return a unit direction near this one that keeps the populations on their simplices."""
        direction = self._on_tangent(np.where(self._rare, np.abs(direction), direction))
        return np.asarray(direction / (np.linalg.norm(direction) or 1.0))

    def _on_face(self, direction: Array) -> Array:
        """Do as `_inward` does, and also leave the rare shares as they are."""
        return self._inward(direction * ~self._rare)

    def _worst_flow(self) -> Growth:
        """Follow offsets until one fails to decay. Random ones may miss a narrow growing cone."""
        slowest = -math.inf
        for direction in self._growing_modes() + self._random:
            growth = self._flow(self._inward(direction))
            if growth.stability != "stable":
                return growth
            slowest = max(slowest, growth.rate)
        return Growth("stable", slowest)

    def _growing_modes(self) -> list[Array]:
        """Return up to two leading eigenvectors of sides along which F′ grows, fastest first."""
        if not self._sides:
            return []
        modes = []
        for side in [*self._sides, self._mean]:
            values, vectors = np.linalg.eig(dense(side.point.jacobian))
            leading = vectors[:, values.real.argmax()].real / self.units
            for direction in (self._inward(leading), self._inward(-leading)):
                rate = float(direction @ self._slope(direction))
                if values.real.max() > 1e-6 * self._speed and rate > 0:
                    modes.append((rate, direction))
        return [direction for _, direction in sorted(modes, key=lambda mode: -mode[0])[:2]]

    def _flow(self, start: Array) -> Growth:
        """Judge one offset: by a 10⁸-fold change, or else by a steady exponential trend."""
        times, log_sizes = self._follow(start)
        if len(times) < 3:
            return Growth("marginal", 0.0)
        quarters = times[-1] * np.array([0.25, 0.5, 0.75, 1.0])
        if abs(log_sizes[-1]) > _DECISIVE_GROWTH:
            rate = (log_sizes[-1] - np.interp(quarters[2], times, log_sizes)) / quarters[0]
            return Growth("stable" if log_sizes[-1] < 0 else "unstable", float(rate))
        # An offset's size swings as it turns, so take its mean over each of the last three
        # quarters of the time. The trend is steady if the two changes between those agree.
        integral = np.append(0.0, np.cumsum(np.diff(times) * (log_sizes[1:] + log_sizes[:-1]) / 2))
        earlier, later = np.diff(np.interp(quarters, times, integral), 2) / quarters[0]
        if abs(later) < 0.05 or abs(later - earlier) > 0.2 * abs(later):
            return Growth("marginal", 0.0)
        return Growth("stable" if later < 0 else "unstable", float(later / quarters[0]))

    def _follow(self, start: Array) -> tuple[Array, Array]:
        """Return times, and the logarithm of an offset's size at each."""
        from scipy.integrate import LSODA, RK45

        def rates(_: float, state: Array) -> Array:
            # F′ is homogeneous, so the direction moves on its own, and the size follows from it.
            direction = self._on_tangent(state[:-1])
            direction /= np.linalg.norm(direction)
            slope = self._slope(direction)
            growth = direction @ slope
            return np.append(slope - growth * direction, growth)

        # Stop before the errors of F′ could pass for a trend.
        curvature = self._slope(2 * start) / 2 - self._slope(start)
        error = float(np.linalg.norm(np.abs(curvature) + self._rounding))
        horizon = 0.01 / max(error, _STEP * self._speed)
        if self.system.flat.dt:
            return self._follow_in_rounds(start, horizon)
        method = LSODA if len(start) <= DENSE_SIZE else RK45
        solver = method(rates, 0.0, np.append(start, 0.0), horizon, rtol=1e-5, atol=1e-5)
        times, log_sizes = [0.0], [0.0]
        while solver.status == "running" and len(times) < _MOST_STEPS:
            solver.step()
            times.append(solver.t)
            log_sizes.append(solver.y[-1])
            if abs(log_sizes[-1]) > _DECISIVE_GROWTH:
                break
        return np.array(times), np.array(log_sizes)

    def _follow_in_rounds(self, direction: Array, horizon: float) -> tuple[Array, Array]:
        """Do as `_follow` does, for d⁺ = d + dt·F′(d)."""
        dt = self.system.flat.dt
        log_sizes = [0.0]
        for _ in range(int(min(horizon / dt, _MOST_ROUNDS))):
            moved = self._on_tangent(direction + dt * self._slope(direction))
            size = max(float(np.linalg.norm(moved)), _STEP)
            direction = moved / size
            log_sizes.append(log_sizes[-1] + math.log(size))
            if abs(log_sizes[-1]) > _DECISIVE_GROWTH:
                break
        return dt * np.arange(len(log_sizes), dtype=np.float64), np.array(log_sizes)

    def _on_tangent(self, direction: Array) -> Array:
        """Remove the part of a direction that would change a population's total."""
        offset = self.units * direction
        for _, dynamics, span in self.system.populations:
            offset[span] -= self.point.y[span] * dynamics.totals(offset[span])
        return offset / self.units
