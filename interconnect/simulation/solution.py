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

_CHEAP_RERUN = 0.3  # seconds, by the model in `costs`
_LARGEST_DENSE_JACOBIAN = 200
_ONE_LSODA = threading.RLock()


def simulate(
    flat: FlatForm, start: Array, t_eval: ArrayLike | None, request: Request, progress: bool
) -> Run:
    """Return the run from a whole initial state."""
    t_final = request.t_final
    request.check_method(flat)
    times = _output_times(flat, t_eval, t_final)
    with Progress("simulating", t_final, "t = {n:.4g} of {total:g}", shown=progress) as bar:
        solution = Solution(flat, start, times, request, bar.reach).solve()
        steps = solution.steps.get("DOP853", 0)
        effort = steps + solution.steps.get("rounds", 0) / ROUNDS_A_STEP
        cheap = not solution.other_steps and effort * solution.costs.explicit < _CHEAP_RERUN
        if t_eval is None and cheap and 2 * steps > len(times):
            # The dynamics are faster than the grid, and a plot of them would alias.
            times = default_times(t_final, flat.size, steps)
            solution = Solution(flat, start, times, request, bar.reach).solve()
    if flat.dt:
        reaches_end = rounds_by(times[-1], flat.dt) == rounds_by(t_final, flat.dt)
    else:
        reaches_end = times[-1] == t_final
    solver = partial(_states_at, flat, start, request)
    states_at = solver if reaches_end else None
    run = Run(flat, times, solution.states, start, solution.steps, states_at, cheap, solver)
    return run.with_user_code_evaluated(solution.batch)


def _output_times(flat: FlatForm, t_eval: ArrayLike | None, t_final: float) -> Array:
    """Return the user's times or the default ones, once it is clear that the run fits in memory."""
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
    return checked_times(t_eval, t_final)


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
        self.start = start
        self.other_steps = 0
        """The steps of any method but the kernel's explicit one."""
        self._state_when_slow = start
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
        """The method that is asked for, or that "auto" turns to when the run is stiff.

        SciPy's Radau does not check between its steps, where a fast state may follow a source.
        """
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
        """Step to the end, and then check what a user's code did on the way."""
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
        """Report progress, and raise if a block is random or the run has slowed to a crawl."""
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
        """Take explicit steps, and give an implicit method a trial whenever the run looks stiff.

        Each trial that does not pay doubles the number of steps before the next.
        """
        registers, costs, t_final = self.registers, self.costs, self.request.t_final
        may_switch = self.request.method == "auto" and self.flat.size and not self.flat.delays
        trial_in_steps = TRIAL_STEPS * costs.implicit / costs.explicit
        next_trial, patience = 0.0, trial_in_steps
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
            covered = self.t - began
            stiff = costs.worth_a_trial(steps, stiff_steps, covered, t_final - self.t)
            if may_switch and stiff and registers[STEPS] >= next_trial:
                paid = self._try_implicit(covered / steps * costs.implicit / costs.explicit)
                patience = trial_in_steps if paid else 2 * patience
                next_trial = registers[STEPS] + patience

    def _try_implicit(self, break_even: float) -> bool:
        """Step implicitly while the steps beat ``break_even``; return whether they did at first."""
        before = self.other_steps
        if self.flat.size <= LARGEST_IMPLICIT:
            self._by_implicit_kernel(break_even)
        else:
            self._by_scipy(self._other_method, break_even)
        return self.other_steps - before > TRIAL_STEPS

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
            self.registers[TIME], self.state[:] = solver.t, solver.y
            self.registers[WRITTEN] = last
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
        before, self._state_when_slow = self._state_when_slow, self.state.copy()
        moves = np.abs(self._slope(self.t, self.state)) * covered > 2 * EPS * np.abs(self.state)
        return covered <= 1e-9 * self.t or bool((moves & (self.state == before)).any())

    def _failure(self) -> Exception:
        """Return the error of a run that stopped: a Python stage's fault, or its blow-up."""
        _ = self.flat.dynamics  # a large diagram is folded only now, which may find an overflow
        python = self.batch.python
        moderate = np.abs(self.state).max(initial=0.0) < HUGE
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

    tables = batch.tables
    step = None  # the last one's length, with which a new solver starts
    atol = np.where(flat.relative, at.RELATIVE_ATOL, request.atol * batch.atol_share)
    score_range = at.SCORE_RANGE * tables.values[-1]
    while t < request.t_final:
        jump = tables.next_jump(t)
        stop = min(jump, request.t_final)
        rtol = _rtol(request.rtol, state, score_range)
        between = t * (1 + EPS), jump * (1 - EPS / 2)
        # Two jumps may differ by rounding alone, and implicit solvers refuse so short a span.
        method = request.method if stop - t > 100 * EPS * t + 1e-200 else "RK23"
        options = _jacobian_option(flat, method, between)
        options.update(rtol=rtol, atol=atol, max_step=batch.longest_step(method))
        options.update(first_step=min(step, stop - t) if step else None)
        solver = getattr(integrate, method)(_held(slope, between), t, state, stop, **options)
        # A solver's tolerance is fixed, so a new one takes over when the scores have moved far.
        while t < stop and 0.5 <= _rtol(request.rtol, state, score_range) / rtol <= 4:
            if not _stepped(solver):
                return
            t, state = solver.t, solver.y
            step = solver.step_size if t < stop else None
            yield solver
            if np.abs(state).max() > at.LARGEST_STATE:
                return


def _shares_memory(method: str) -> bool:
    """Whether all solvers of this method keep one state, as LSODA's did before SciPy 1.17."""
    return method == "LSODA" and np.lib.NumpyVersion(scipy.__version__) < "1.17.0"


def _stepped(solver: Any) -> bool:
    """Take one step of a SciPy solver, and return whether it succeeded."""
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
    """Return the option that gives an implicit solver the Jacobian, dense or sparse."""
    if method.startswith("RK"):
        return {}
    if method == "LSODA":
        require_memory(3 * flat.size**2, "LSODA's dense Jacobian", "use method='Radau' or 'BDF'")
    full = flat.size <= _LARGEST_DENSE_JACOBIAN or 10 * flat.dynamics.nnz > flat.size**2
    dense = full or method == "LSODA"
    return {"jac": _held(flat.jacobian if dense else flat.sparse_jacobian, between)}
