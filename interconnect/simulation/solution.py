"""One run from start to end: by the kernel, or by one of SciPy's solvers."""

import threading
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from functools import partial
from operator import length_hint
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from nashloop.blocks.core import EPS, Array

from ..model import FlatForm
from .batch import ROUNDS_A_STEP, Batch
from .costs import LARGEST_IMPLICIT, TRIAL_STEPS, Costs
from .failure import HUGE, breakdown, exponential_growth, may_have_blown_up
from .history import History
from .kernel import plan as at
from .kernel.plan import STATUS, STEPS, STIFF_STEPS, TIME, WRITTEN
from .progress import Progress, ProgressCallback
from .request import (
    TIGHTEST_RTOL,
    Request,
    checked_times,
    default_round_times,
    default_times,
    rounds_by,
)
from .resources import require_memory
from .run import Run
from .slow_runs import SlowRunCheck

_CHEAP_RERUN = 0.3
_LARGEST_DENSE_JACOBIAN = 200
_ONE_LSODA = threading.RLock()


def simulate(
    flat: FlatForm, start: Array, t_eval: ArrayLike | None, request: Request, progress: bool
) -> Run:
    """Return the run from a whole initial state."""
    t_final, by_default = request.t_final, t_eval is None
    request.check_method(flat)
    if t_eval is None and flat.dt:
        t_eval = default_round_times(t_final, flat.size, flat.dt)
    elif t_eval is None:
        t_eval = default_times(t_final, flat.size)
    count = length_hint(t_eval)
    require_memory(
        (count + at.VECTORS) * (flat.for_runs.width + 3),
        f"the run's {count:,} output times of {flat.size:,} states",
        "pass fewer times in t_eval",
    )
    times = checked_times(t_eval, t_final)
    with Progress("simulating", t_final, "t = {n:.4g} of {total:g}", shown=progress) as bar:
        found = Solution(flat, start, times, request, bar.reach).solve()
        steps = found.steps.get("DOP853", 0)
        effort = steps + found.steps.get("rounds", 0) / ROUNDS_A_STEP
        cheap = not found.other_steps and effort * found.costs.explicit < _CHEAP_RERUN
        if by_default and cheap and 2 * steps > len(times):
            # The dynamics are faster than the grid, and a plot of them would alias.
            times = default_times(t_final, flat.size, steps)
            found = Solution(flat, start, times, request, bar.reach).solve()
    whole = times[-1] == t_final
    if flat.dt:
        whole = rounds_by(times[-1], flat.dt) == rounds_by(t_final, flat.dt)
    again = partial(_states_at, flat, start, request)
    run = Run(flat, times, found.states, start, found.steps, again if whole else None, cheap, again)
    return run.with_user_code_evaluated(found.batch)


def _states_at(flat: FlatForm, start: Array, request: Request, times: Array) -> Array:
    return Solution(flat, start, times, request, lambda t: None).solve().states


class Solution:
    """The states of a diagram at ``times``, once `solve` has returned."""

    def __init__(
        self,
        flat: FlatForm,
        start: Array,
        times: Array,
        request: Request,
        on_progress: ProgressCallback,
    ) -> None:
        self.flat, self.times, self.request, self.on_progress = flat, times, request, on_progress
        request.check_method(flat)
        self.batch = Batch.of(flat)
        if flat.delays:
            self.batch.history = History(flat.for_runs, start, self.batch.links)
        self.batch.begin(start[None], times, request)
        self.costs = Costs.of(self.batch.tables)
        self.registers = self.batch.memory[0, :, 0]
        self.state = self.registers[at.STATE : at.STATE + flat.size]
        self.states = self.batch.states[0, :, :, 0]
        self.start, self.other_steps = start, 0
        self._crept_to = start
        self._slow_run = SlowRunCheck(flat.for_runs, request, self.batch.history)

    @property
    def t(self) -> float:
        return self.registers.item(TIME)

    @property
    def steps(self) -> dict[str, int]:
        """The number of steps that each method took."""
        counts = {"rounds" if self.flat.dt else "DOP853": int(self.registers[STEPS])}
        if self.other_steps:
            counts[self._other_method] = self.other_steps
        return {method: count for method, count in counts.items() if count}

    @property
    def _other_method(self) -> str:
        """SciPy's Radau is blind between its steps, where a fast state may follow a source."""
        if self.request.method != "auto":
            return self.request.method
        large = self.flat.size > LARGEST_IMPLICIT
        driven = any(stage.map.time_varying for stage in self.flat.for_runs.stages)
        return "BDF" if large and driven else "Radau"

    def solve(self) -> "Solution":
        """Run to the end, or raise what stopped the run."""
        self._run()
        if may_have_blown_up(self.start, self.state):
            # Whether and when it blew up must not depend on the times that were asked for.
            times = default_times(self.request.t_final, self.flat.size)
            again = Solution(self.flat, self.start, times, self.request, self.on_progress)
            again._run()
            if error := exponential_growth(self.flat, times, again.states):
                raise error
        return self

    def _run(self) -> None:
        with np.errstate(all="ignore"):  # NaN and overflow are reported with their block instead
            finished = self._step_on()
            if not finished and self.batch.atol_share < 1 and not self.flat.dt:
                # The temperature is small beside the payoffs, so a choice switches in an instant.
                self.batch.restore_atol()
                finished = self._step_on() and np.abs(self.state).max() <= at.LARGEST_STATE
            if not finished:
                raise self._failure()
            # The interpolant calls Python stages at points that no step was judged on.
            python = self.batch.python
            if python and python.fault and not np.isfinite(self.states).all():
                raise python.fault
            if python and python.compiled:
                for row in {0, len(self.times) // 16, len(self.times) - 1}:
                    self._slope(self.times[row], self.states[row])
                    python.compare_with_python()

    def _step_on(self) -> bool:
        """Go as far as the method can, and return whether that is the end."""
        if self.flat.dt:
            return self._by_rounds()
        if self.request.method in ("auto", "DOP853") or not self.flat.size:
            self._by_kernel()
        else:
            with _ONE_LSODA if _shares_memory(self.request.method) else nullcontext():
                self._by_scipy(self.request.method, 0.0)
        return bool(self.t >= self.request.t_final and self.registers[STATUS] != at.FAILED)

    def _report(self) -> None:
        self.on_progress(self.t)
        if self.batch.python and self.t < self.request.t_final:
            self.batch.python.refuse_noise(self.request.rtol)
        explicit, other = self.registers.item(STEPS), self.other_steps
        seconds = explicit * self.costs.explicit + other * self.costs.implicit
        self._slow_run.check(self.t, explicit + other, self.registers.item(STIFF_STEPS), seconds)

    def _by_rounds(self) -> bool:
        while self.registers[STATUS] == at.RUNNING:
            self.batch.advance(self.costs.slice)
            self.on_progress(self.t)
        return bool(self.registers[STATUS] == at.FINISHED)

    def _by_kernel(self) -> None:
        registers, costs, t_final = self.registers, self.costs, self.request.t_final
        next_trial, patience = 0.0, TRIAL_STEPS * costs.implicit / costs.explicit
        while registers[STATUS] == at.RUNNING and self.t < t_final:
            began, steps, stiff_steps = self.t, registers[STEPS], registers[STIFF_STEPS]
            for _ in range(costs.slices_per_review):
                self.batch.advance(costs.slice)
                self._report()
                if registers[STATUS] != at.RUNNING:
                    return
            if self._stuck(began):
                return
            steps, stiff_steps = registers[STEPS] - steps, registers[STIFF_STEPS] - stiff_steps
            covered, may_try = self.t - began, self.request.method == "auto" and self.flat.size
            stiff = costs.worth_a_trial(steps, stiff_steps, covered, t_final - self.t)
            if may_try and not self.flat.delays and stiff and registers[STEPS] >= next_trial:
                before = self.other_steps
                break_even = covered / steps * costs.implicit / costs.explicit
                if self.flat.size <= LARGEST_IMPLICIT:
                    self._by_implicit_kernel(break_even)
                else:
                    self._by_scipy(self._other_method, break_even)
                paid = self.other_steps - before > TRIAL_STEPS
                patience = TRIAL_STEPS * costs.implicit / costs.explicit if paid else 2 * patience
                next_trial = registers[STEPS] + patience

    def _by_implicit_kernel(self, break_even: float) -> None:
        """Go on while the steps are longer, on average, than ``break_even``."""
        going = True
        while going:
            began, steps = self.t, self.batch.advance_implicitly(TRIAL_STEPS)
            self.other_steps += steps
            self._report()
            pays = self.t - began >= TRIAL_STEPS * break_even
            going = steps == TRIAL_STEPS and pays and not self._stuck(began)

    def _by_scipy(self, method: str, break_even: float) -> None:
        """Go on while the steps are longer, on average, than ``break_even``."""
        request, began = self.request._replace(method=method), self.t
        start = self.state.copy()
        steps = scipy_steps(self.flat, self._slope, began, start, request, self.batch)
        self.registers[at.SLOPE_KNOWN] = 0.0
        for count, solver in enumerate(steps, 1):
            first, last = int(self.registers[WRITTEN]), self.times.searchsorted(solver.t, "right")
            if first < last:
                self.states[first:last] = solver.dense_output()(self.times[first:last]).T
            self.registers[TIME], self.registers[WRITTEN], self.state[:] = solver.t, last, solver.y
            self.other_steps += 1
            self._report()
            if count % TRIAL_STEPS == 0:
                if self.t - began < TRIAL_STEPS * break_even or self._stuck(began):
                    return
                began = self.t

    def _slope(self, t: float, state: Array) -> Array:
        return self.batch.slopes_at(np.array([t]), np.array(state)[None]).ravel()

    def _stuck(self, began: float) -> bool:
        """Whether the steps since then have only crept toward a Python stage's fault."""
        python, covered = self.batch.python, self.t - began
        if not python or python.fault_time < began or covered > 1e-4 * self.t:
            return False
        # Steps too short to change a large state are all accepted.
        before, self._crept_to = self._crept_to, self.state.copy()
        moves = np.abs(self._slope(self.t, self.state)) * covered > 2 * EPS * np.abs(self.state)
        return covered <= 1e-9 * self.t or bool((moves & (self.state == before)).any())

    def _failure(self) -> Exception:
        _ = self.flat.dynamics  # a large diagram is folded only now, which may find an overflow
        python, moderate = self.batch.python, np.abs(self.state).max(initial=0.0) < HUGE
        if python and python.fault and python.fault_time >= self.t * (1 - 1e-9) and moderate:
            return python.fault
        return breakdown(self.flat, self.t, self.state, self._slope(self.t, self.state))


def scipy_steps(
    flat: FlatForm,
    slope: Callable[[float, Array], Array],
    t: float,
    state: Array,
    request: Request,
    batch: Batch,
) -> Iterator[Any]:
    """Yield the solver after each step; end at ``t_final``, or earlier if it fails."""
    from scipy import integrate

    tables, step = batch.tables, None
    atol = np.where(flat.relative, at.RELATIVE_ATOL, request.atol * batch.atol_share)
    score_range = at.SCORE_RANGE * tables.values[-1]
    while t < request.t_final:
        jump = tables.next_jump(t)
        stop, rtol = min(jump, request.t_final), _rtol(request.rtol, state, score_range)
        between = t * (1 + EPS), jump * (1 - EPS / 2)
        # Two jumps may differ by rounding alone, and implicit solvers refuse so short a span.
        method = request.method if stop - t > 100 * EPS * t + 1e-200 else "RK23"
        options = _jacobian_option(flat, method, between)
        options.update(rtol=rtol, atol=atol, max_step=batch.longest_step(method))
        options.update(first_step=step and min(step, stop - t))
        solver = getattr(integrate, method)(_held(slope, between), t, state, stop, **options)
        # A solver's tolerance is fixed, so a new one takes over when the scores have moved far.
        while t < stop and 0.5 <= _rtol(request.rtol, state, score_range) / rtol <= 4:
            if not _stepped(solver):
                return
            t, state, step = solver.t, solver.y, solver.step_size if solver.t < stop else None
            yield solver
            if np.abs(state).max() > at.LARGEST_STATE:
                return


def _shares_memory(method: str) -> bool:
    """Before SciPy 1.17, all LSODA solvers of a process keep their state in one place."""
    return method == "LSODA" and np.lib.NumpyVersion(scipy.__version__) < "1.17.0"


def _stepped(solver: Any) -> bool:
    try:
        solver.step()
    except (ValueError, RuntimeError) as error:
        # Both come from the factorisation.
        if "singular" in str(error) or (type(error) is ValueError and "infs or NaNs" in str(error)):
            return False
        raise
    return bool(solver.status != "failed" and solver.step_size and np.isfinite(solver.y).all())


def _rtol(rtol: float, state: Array, score_range: float) -> float:
    """Tighten ``rtol`` as the kernel does, until rounding alone decides the strategies."""
    peak = float(np.abs(state).max())
    if peak <= score_range or peak * EPS > score_range:
        return rtol
    return max(TIGHTEST_RTOL, rtol * score_range / peak)


def _held(function: Callable[[float, Array], Any], between: tuple[float, float]) -> Any:
    """Return the function with its time kept strictly between two jumps."""
    earliest, latest = between
    return lambda t, state: function(min(max(t, earliest), latest), state)


def _jacobian_option(flat: FlatForm, method: str, between: tuple[float, float]) -> dict[str, Any]:
    if method.startswith("RK"):
        return {}
    if method == "LSODA":
        require_memory(3 * flat.size**2, "LSODA's dense Jacobian", "use method='Radau' or 'BDF'")
    full = flat.size <= _LARGEST_DENSE_JACOBIAN or 10 * flat.dynamics.nnz > flat.size**2
    dense = full or method == "LSODA"
    return {"jac": _held(flat.jacobian if dense else flat.sparse_jacobian, between)}
