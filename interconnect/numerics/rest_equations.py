"""The rest-point equations in the quotient's coordinates, with the size of their rounding.

y is the state less its common modes (see `quotient`). The work vector is y followed by the outputs
of the stages, which are the diagram's nonlinear maps, and dy/dt = ``dynamics`` @ work.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from nashloop.blocks.core import EPS, AnalysisError, Array, Sparse
from nashloop.blocks.core.budget import spend
from nashloop.blocks.core.matrices import LowRank, Matrix, by_fill, dense, is_filled, multiplied_out
from nashloop.blocks.populations.shares import ShareDynamics

from ..model import Node, channels, length
from ..model.flat import FlatForm
from ..model.flatten import lagged
from ..model.stages import Slopes, StageEvaluator
from .delay_spectrum import spectrum_with_delays
from .factors import Factors
from .quotient import CommonModes, Quotient
from .spectrum import Spectrum

DENSE_SIZE = 500
"""Up to so many states, a Jacobian is always held as a dense matrix."""


class RestEquations:
    """dy/dt for a diagram whose scores are all multiplied by an inverse temperature, ``beta``.

    With ``common`` it is 1/ε for every player. Otherwise it is relative to each player's own
    temperature, so that 1 is the diagram as it stands. A true delay stands as a lag, which has
    the same rest points; only `Point.spectrum` knows its motion.

    Searches begin at the flat form's ``state``, by default its start. A given one is the only place
    where blocks are evaluated here, since a user's may be undefined at the default.
    """

    def __init__(
        self,
        flat: FlatForm,
        quotient: Quotient | None = None,
        *,
        common: bool = False,
        state: Array | None = None,
    ) -> None:
        _require_time_invariant(flat)
        flat = lagged(flat)
        state = flat.start() if state is None else state
        self.flat = flat
        self.quotient = quotient or Quotient.of(flat, state=state)
        self.common_modes = CommonModes(flat, self.quotient)
        self.size = len(self.quotient.kept)
        self.start: Array = self.quotient.reduce @ state
        columns = np.append(self.quotient.kept, np.arange(flat.size, flat.width))
        self.width = len(columns)
        self.choices = flat.choices
        self.weights = {
            k: choice.temperatures[choice.owners] if common else np.ones(len(choice.owners))
            for k, choice in self.choices.items()
        }
        """What multiplies each choice map's scores, besides ``beta``."""
        filled = sum(n * n for choice in self.choices.values() for n in choice.layout)
        self._dense = self.size <= DENSE_SIZE or is_filled(filled, (self.size, self.size))
        entries = self.size * self.width if self._dense else 100 * self.width
        self._cost = 200 + 100 * len(flat.stages) + 0.012 * entries
        """The work of one point with its Jacobian, and of a step from there."""
        self.dynamics = by_fill(self.quotient.reduce @ flat.dynamics[:, columns])
        self.evaluator = StageEvaluator(flat.stages, flat.stage_inputs[:, columns], self.size)
        self.spans, self.readers = self.evaluator.spans, self.evaluator.readers
        chosen = np.zeros(self.width, dtype=bool)
        for k in self.choices:
            chosen[self.spans[k]] = True
        self.chosen = np.flatnonzero(chosen)
        """The places of the choice maps' outputs in the work vector."""
        self.widths = np.concatenate([np.zeros(0), *(c.sets.widths for c in self.choices.values())])
        """How far each of those strategies can move, which is 1 for a share."""
        self.absolute = abs(self.dynamics)
        self.smoothness = {stage.map.smoothness for stage in flat.stages if length(stage.inputs)}
        self.accuracy = 1e-7 if "unknown" in self.smoothness else 1e-10
        """The relative error of a Jacobian, which for a user's map may come from differences."""
        self.magnitudes = self._magnitudes()
        self._require_no_overflow()

    def _require_no_overflow(self) -> None:
        lowest = min([1.0, *(choice.temperatures.min() for choice in self.choices.values())])
        if not self.magnitudes.max(initial=0.0) < 1e304 * lowest:
            raise AnalysisError(
                "the signals, or the scores over the temperature, are too large for double "
                "precision; scale the payoffs down, or raise the temperature"
            )

    def at(self, y: Array, beta: float = 1.0, parameter: float = 0.0) -> "Point":
        """Evaluate dy/dt; ``by_parameter`` is its derivative in log(beta)."""
        spend(self._cost)
        gains = {k: beta * weights for k, weights in self.weights.items()}
        work, slopes = self._evaluate(y, gains)
        direct = np.zeros(self.width)  # how log(beta) moves each choice map at fixed scores
        for k, gain in gains.items():
            slopes[k] = slopes[k] * gain
            direct[self.spans[k]] = slopes[k] @ (self.readers[k] @ work)
        tangents = self.evaluator.chain(slopes, direct)
        both = multiplied_out(self.dynamics @ tangents)
        jacobian, by_parameter = both[:, :-1], dense(both[:, -1:]).ravel()
        if self._dense:
            jacobian = dense(jacobian)
        residual = self.dynamics @ work
        return Point(self, y, parameter, beta, work, tangents, residual, jacobian, by_parameter)

    def family(self, y: Array, parameter: float) -> "Point":
        """Evaluate the equations at the logarithm of an inverse temperature."""
        return self.at(y, math.exp(parameter), parameter)

    def residual(self, y: Array, parameter: float) -> Array:
        """Return the residual of `family`, without its derivatives."""
        spend(100 + self._cost / 20)
        gains = {k: math.exp(parameter) * weights for k, weights in self.weights.items()}
        return np.asarray(self.dynamics @ self.evaluator.work(0.0, y, gains=gains))

    @cached_property
    def integrates(self) -> bool:
        """Whether some scores add up their input.

        On a simplex their common mode then drifts. On a box, a state that is read has no leak.
        """
        if len(self.common_modes.drifting):
            return True
        leaks = self.flat.dynamics.diagonal() != 0
        leaks[self.flat.network.stacked("A").rows] = True
        for k, choice in self.choices.items():
            read = (1.0 * ~choice.sets.on_simplex) @ abs(self.readers[k][:, : self.size]) > 0
            if (read & ~leaks[self.quotient.kept]).any():
                return True
        return False

    @cached_property
    def populations(self) -> list[tuple[Node, ShareDynamics, slice]]:
        """Each population block, with its dynamics and the place of its shares in y."""
        populations = []
        for node in self.flat.network.nodes.values():
            if dynamics := node.population:
                first = int(np.searchsorted(self.quotient.kept, node.states.start))
                populations.append((node, dynamics, slice(first, first + dynamics.size)))
        return populations

    def _evaluate(self, y: Array, gains: dict[int, Array]) -> tuple[Array, Slopes]:
        """Return the work vector and the stages' Jacobians; ``gains`` multiply the scores."""
        slopes: Slopes = {}
        work = self.evaluator.work(0.0, y, gains=gains, slopes=slopes)
        return work, slopes

    def _magnitudes(self) -> Array:
        """Return a typical size for each entry of the work vector, in the diagram's own units.

        Sizes spread from the strategies and the starting state. A state that has none yet takes
        the size of its drive over its rate of decay, and one that nothing drives takes 1.
        """
        network, kept = self.flat.network, self.quotient.kept
        work, slopes = self._evaluate(self.start, {k: 0 * w for k, w in self.weights.items()})
        A = network.stacked("A")
        rates = np.bincount(A.rows, np.abs(A.values), self.flat.size)[kept]
        nonlinear = np.array([not node.equations.linear for node in network.nodes.values()])
        sizes = np.abs(work)
        sizes[self.chosen] = self.widths
        states = sizes[: self.size]  # a view, so it writes to sizes
        # A user's guess may be of any size, so it says nothing of the states' own.
        states[:] = np.abs(self.quotient.reduce @ self.flat.start())
        states[nonlinear[network.owners("states")[kept]]] = 1.0
        while True:
            for k in sorted(slopes.keys() - self.choices.keys()):
                reach = abs(slopes[k]) @ (abs(self.readers[k]) @ sizes)
                sizes[self.spans[k]] = np.abs(work[self.spans[k]]) + reach
            driven = self.absolute @ sizes / np.where(rates > 0, rates, 1.0)
            reached = (states == 0) & (driven > 0)
            if not reached.any():
                states[states == 0] = 1.0
                return sizes
            states[reached] = driven[reached]


def _require_time_invariant(flat: FlatForm) -> None:
    """Raise if a block varies with time, or a temperature follows a schedule."""
    for stage in flat.stages:
        if annealed := flat.network.nodes[stage.name].annealed:
            raise AnalysisError(annealed.refusal(stage.name, "the diagram has no rest point"))
        if stage.map.time_varying:
            raise AnalysisError(
                f"block '{stage.name}' varies with time, so the diagram has no rest point; "
                f"hold it still with replace('{stage.name}', Constant(...))"
            )


@dataclass(frozen=True, eq=False)
class Point:
    """dy/dt and its derivatives at one state and one value of a family's parameter.

    ``residual`` is dy/dt, ``jacobian`` its derivative in y, and ``by_parameter`` that in the
    parameter. ``tangents`` is the derivative of ``work`` in y and, last, in the parameter.
    """

    system: RestEquations
    y: Array
    parameter: float
    beta: float
    work: Array
    tangents: Matrix
    residual: Array
    jacobian: Array | Sparse
    by_parameter: Array

    @cached_property
    def scale(self) -> Array:
        """The size of each state."""
        return np.maximum(np.abs(self.y), self.system.magnitudes[: len(self.y)])

    @cached_property
    def terms(self) -> Array:
        """The size of the terms that cancel in each equation."""
        sizes = self.system.absolute @ np.maximum(np.abs(self.work), self.system.magnitudes)
        return np.where(sizes > 0, sizes, 1.0)

    @cached_property
    def strategy_slopes(self) -> Matrix:
        """The derivative of the choice maps' outputs in y and the parameter."""
        return self.tangents[self.system.chosen]

    @cached_property
    def units(self) -> Array:
        """The change in each state that moves it, or else a strategy, by its whole size."""
        moved = (1 / self.system.widths) @ abs(self.strategy_slopes)
        return np.asarray(1 / (1 / self.scale + moved[:-1]))

    @cached_property
    def factors(self) -> Factors:
        """The LU factors of the Jacobian, which must be dense."""
        return Factors(self.jacobian, self.units)

    @property
    def within_rounding(self) -> bool:
        """Whether rounding alone, of the equations' terms and of y, explains the residual."""
        excess = np.abs(self.residual) / (8 * EPS) - self.terms
        return bool((excess <= 0).all() or (excess <= abs(self.jacobian) @ np.abs(self.y)).all())

    @property
    def strategy_error(self) -> float:
        """How far the last digit of the state moves the strategies."""
        moved = abs(self.strategy_slopes) @ np.append(np.abs(self.y), 0.0)
        return EPS * float((moved / self.system.widths).max(initial=0.0))

    def varying(self, by_parameter: Array, work_by_parameter: Array) -> "Point":
        """Return the point with its derivatives in some other parameter than the temperature."""
        tangents = _with_last_column(self.tangents, work_by_parameter)
        return replace(self, tangents=tangents, by_parameter=by_parameter)

    def offset(self, other: "Point") -> Array:
        """Return the difference to another point, in strategies and relative states."""
        strategies = (other.work - self.work)[self.system.chosen] / self.system.widths
        return np.append(strategies, (other.y - self.y) / self.scale)

    def distance(self, other: "Point") -> float:
        """Return the largest entry of the `offset`."""
        return float(np.abs(self.offset(other)).max(initial=0.0))

    @cached_property
    def spectrum(self) -> Spectrum:
        """The eigenvalues, of the common modes too unless they drift."""
        spend(500 + 0.005 * len(self.y) ** 3)
        system, jacobian = self.system, dense(self.jacobian)
        entries = np.abs(jacobian) + dense(system.absolute[:, : system.size])
        cancelled = dense(system.absolute @ abs(self.tangents))[:, :-1]
        errors = (system.accuracy + self.strategy_error) * entries + 8 * EPS * cancelled
        for _, _, span in system.populations:
            # An unused action's growth rate may be 0 but for the errors of its differences.
            shares = channels(span)
            errors[shares, shares] += 1e-12 * self.terms[span].max()
        if system.flat.dt:
            reduced = Spectrum.of(jacobian, errors, system.flat.dt)
        else:
            times = system.flat.delay_times[system.quotient.kept]
            reduced = spectrum_with_delays(jacobian, errors, times)
        return Spectrum.join([reduced, system.common_modes.spectrum])


def _with_last_column(matrix: Matrix, column: Array) -> Matrix:
    """Return the matrix with its last column replaced."""
    if isinstance(matrix, LowRank):
        right = _with_last_column(matrix.right, np.zeros(matrix.right.shape[0]))
        return LowRank(_with_last_column(matrix.base, column), matrix.left, right)
    parts = [matrix[:, :-1], column[:, None]]
    return sparse.hstack(parts, format="csr") if sparse.issparse(matrix) else np.hstack(parts)
