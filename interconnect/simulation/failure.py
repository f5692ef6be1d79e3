"""Saying when, and in which block, a run went wrong."""

import numpy as np
from numpy.typing import NDArray

from nashloop.blocks.core import Array, SimulationError

from ..model import FlatForm, length

HUGE = 1e100
_GROWTH = 1e15
"""Beside a state that has grown by this factor, rounding hides all that is of its first size."""
_LARGEST_EIGENPROBLEM = 300


def breakdown(flat: FlatForm, t: float, state: Array, slope: Array) -> SimulationError:
    """Return the error for a run that cannot get past ``t``."""
    sizes = peaks(flat, state)
    if flat.dt or max(sizes.values()) > HUGE:
        return _blow_up(flat, t, sizes, "")
    rates = peaks(flat, slope)
    culprit = max(rates, key=rates.__getitem__)
    return SimulationError(
        f"the run blew up at t = {t:.6g} in block '{culprit}': its state is {sizes[culprit]:.2g} "
        f"and changes at the rate {rates[culprit]:.2g}, which no step is short enough to follow; "
        "look for a solution that escapes in finite time, or loosen rtol and atol"
    )


def may_have_blown_up(start: Array, final: Array) -> NDArray[np.bool_]:
    """Whether a run, or each row of runs, ended so large that it may have blown up."""
    first, last = (np.abs(state).max(axis=-1, initial=1.0) for state in (start, final))
    return np.asarray(last / _GROWTH > first)


def exponential_growth(flat: FlatForm, times: Array, states: Array) -> SimulationError | None:
    """Return the error for a run that grew huge, unless a large input or a power of time did it."""
    envelope = np.maximum.accumulate(np.abs(states).max(axis=1))
    levels = np.log(np.maximum(envelope, 1e-300))
    # Exponential growth takes equally long for each of its last three factors of 10⁴.
    passed = np.interp(levels[-1] - np.log([1e12, 1e8, 1e4]), levels, times)
    early, middle, late = np.diff([*passed, times[-1]])
    if max(middle, late) > 2 * early or early < times[1]:
        return None
    k = int(np.argmax(may_have_blown_up(states[0], states)))
    rate = np.log(1e4) / late
    return _blow_up(flat, times[k], peaks(flat, states[k]), f", growing like exp({rate:.2g} t)")


def diverging_block(flat: FlatForm, sizes: dict[str, float]) -> str:
    """Return the block to blame for large states; what an unstable block drives may outgrow it."""
    return max(_grown(sizes), key=lambda name: (_unstable_alone(flat, name), sizes[name]))


def _grown(sizes: dict[str, float]) -> list[str]:
    """Return the blocks whose states have at least half as many digits as the largest."""
    top = min(max(sizes.values()), 1e300)
    return [name for name in sizes if sizes[name] >= min(top, top**0.5)]


def _blow_up(flat: FlatForm, t: float, sizes: dict[str, float], how: str) -> SimulationError:
    """Return the error for states that have grown huge; ``how`` is a clause on their rate."""
    culprit = diverging_block(flat, sizes)
    others = ", ".join(f"'{name}'" for name in _grown(sizes)[:6] if name != culprit)
    if others:
        how += f", and {others} grew with it"
    causes = "too long a step, an unstable block" if flat.dt else "an unstable block"
    return SimulationError(
        f"the run blew up at t = {t:.6g} in block '{culprit}': its state reached "
        f"{sizes[culprit]:.2g}{how}; look for {causes}, or feedback of the wrong sign; "
        "an earlier t_final shows the growth"
    )


def peaks(flat: FlatForm, vector: Array) -> dict[str, float]:
    """Return the largest magnitude in each block's part of a state."""
    magnitudes = np.where(np.isnan(vector), np.inf, np.abs(vector))
    return {name: float(magnitudes[span].max()) for name, span in flat.states.items()}


def _unstable_alone(flat: FlatForm, name: str) -> bool:
    """Whether the linear part of a block has a growing mode, even with no input."""
    node = flat.network.nodes[name]
    size = length(node.states)
    if size > _LARGEST_EIGENPROBLEM:
        return False
    dynamics = node.equations.A.matrix(size, size).toarray()
    return bool(np.linalg.eigvals(dynamics).real.max() > 1e-9 * np.abs(dynamics).max())
