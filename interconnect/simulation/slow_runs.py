"""Noticing a run that would take hours or gigabytes, and saying why."""

import warnings
from math import inf

from nashloop.blocks.core import SimulationError, quoted

from ..model import FlatForm
from .history import History
from .kernel import plan as at
from .kernel.packing import tables_of
from .request import Request

WINDOW, FEWEST_STEPS = 2.0, 2000
"""The pace is measured over at least so many seconds and steps."""
_HOUR = 3600.0
_SLOWDOWN = 30.0
"""Steps have collapsed once the pace is so many times slower than it has been on average."""
_LARGE_HISTORY, _LARGEST_STIFF_HISTORY = 20e6, 500e6
"""In bytes. From the first on, a stiff run is stopped if it is heading for the second."""
_GO_ON = "To go on regardless, name a method, such as method='DOP853'"


class SlowRunCheck:
    """Ends a run whose steps have collapsed, and warns once of one that is merely long.

    Its seconds are those of `Costs`, never a clock's, so the verdict is repeatable.
    """

    def __init__(self, flat: FlatForm, request: Request, history: History | None) -> None:
        self._flat, self._tables, self._request = flat, tables_of(flat), request
        self._history = history
        self._t = self._steps = self._stiff_steps = self._seconds = 0.0
        self._warned = False

    def check(self, t: float, steps: float, stiff_steps: float, seconds: float) -> None:
        """Take note of the time reached, and of the steps and seconds spent in all.

        Stability, and not accuracy, held back ``stiff_steps`` of them.
        """
        spent, taken = seconds - self._seconds, steps - self._steps
        covered, remaining = t - self._t, self._request.t_final - t
        if taken < FEWEST_STEPS:
            return
        step, stiff = covered / taken, 2 * (stiff_steps - self._stiff_steps) > taken
        if stiff and self._request.method == "auto":
            self._refuse_huge_history(t, step)
        if spent < WINDOW:
            return
        self._t, self._steps, self._stiff_steps, self._seconds = t, steps, stiff_steps, seconds
        if spent * remaining <= _HOUR * covered:
            return
        advice, jumps = self._advice(step, stiff), self._tables.jumps
        trouble = (
            f"at t = {t:.6g} the steps are only {step:.1g} long, "
            f"so the run needs about {remaining / step:.0e} more"
        )
        # A transient is fast from its start, and may yet die down; chatter speeds up as it goes.
        since_jump = t - jumps[jumps <= t].max(initial=0.0)
        collapsed = spent * since_jump > min(_HOUR, _SLOWDOWN * seconds) * covered
        if collapsed and self._request.method == "auto":
            raise SimulationError(f"{trouble}; {advice}. {_GO_ON}")
        if not self._warned:
            self._warned = True
            warnings.warn(f"{trouble}, which may take hours; {advice}", stacklevel=1)

    def _refuse_huge_history(self, t: float, step: float) -> None:
        """Raise before the delays' history fills the memory: it keeps every step of a delay."""
        history = self._history
        if not history or history.bytes_held < _LARGE_HISTORY:
            return
        span = min(max(self._flat.delays.values()), self._request.t_final - t)
        if (needed := span / step * history.bytes_a_step) > _LARGEST_STIFF_HISTORY:
            raise SimulationError(
                f"at t = {t:.6g} the steps are only {step:.1g} long, so the delays' history would "
                f"take {needed / 1e9:,.1f} GB; {self._advice(step, stiff=True)}. {_GO_ON}"
            )

    def _advice(self, step: float, stiff: bool) -> str:
        """Return the likeliest cause of steps of this length, with its remedy."""
        delays = self._flat.delays
        period = min((stage.map.period or inf for stage in self._flat.stages), default=inf)
        if period < 2 * step:
            return f"a step ends at each sample of the noise, so lengthen sample_time={period:.2g}"
        for name, delay in delays.items():
            if delay < 2 * step:
                return f"no step is longer than the delay in '{name}', so use the Padé model Delay"
        if self._tables.limit(at.SOURCE_SPACING) < 2 * step:
            return "the steps follow every period of the fastest Sine, so lower its frequency"
        if stiff and delays:
            return (
                f"the loop is stiff, and steps with the true delay in {quoted(delays)} are "
                "explicit: use the Padé model Delay, or slow the fastest block down"
            )
        if stiff and self._request.method == "DOP853":
            return "the loop is stiff, and DOP853 is explicit: leave the method as 'auto'"
        causes = []
        if step < 1e-4 and (temperature := self._tables.values[-1]) < inf:
            causes.append(
                f"at temperature {temperature:.2g} the choice may chatter between best replies: "
                "raise the temperature against the payoffs, or ask equilibrium() for the rest point"
            )
        if step < 1e-4 and self._tables.python_stages:
            causes.append("a block with a jump in it, such as sign(u), may chatter: smooth it")
        return "; ".join(causes) or "shorten t_final, loosen rtol, or slow the fastest block down"
