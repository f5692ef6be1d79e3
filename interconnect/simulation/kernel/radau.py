"""The implicit Radau IIA method of order 5, for one small stiff run.

It follows Hairer and Wanner, Solving Ordinary Differential Equations II, section IV.8: simplified
Newton steps in the eigenvectors of the method's matrix, which leaves one real and one complex
system. It shares the explicit stepper's memory, so either can take over from the other.

Throughout, ``z`` holds the three stages' increments of the state, a stride apart, and ``workspace``
the matrices that `_matrices` lists. A ``diagram`` is its plan, values and links (see `plan`).
"""

from typing import Any

import numpy as np

from nashloop.blocks.core import EPS

from . import plan as at
from .compiling import Floats, Integers, Words, inlined, inner
from .evaluation import right_hand_side
from .plan import SLOPE_KNOWN, STATUS, TIME, WRITTEN
from .simd import after, keep_apart, keep_loop_plain
from .stepper import longest_step, next_jump, tolerance, vectors

NODES = np.array([0.4 - 0.06**0.5, 0.4 + 0.06**0.5, 1.0])
_POWERS = NODES[:, None] ** np.arange(1, 4)
TO_POWERS = np.linalg.inv(_POWERS)
"""From the stages' increments to the coefficients of θ, θ², θ³ in the collocation polynomial."""
_SLOPES = (_POWERS / NODES[:, None] * np.arange(1, 4)) @ TO_POWERS  # h·slopes from increments
# That matrix has one real eigenvalue and a complex pair. The "modes" are its real eigenbasis.
_values, _vectors = np.linalg.eig(_SLOPES)
_real, _upper = np.abs(_values.imag).argmin(), _values.imag.argmax()
REAL = _values[_real].real
PAIR_REAL, PAIR_IMAGINARY = _values[_upper].real, _values[_upper].imag
FROM_MODES = np.column_stack(
    [_vectors[:, _real].real, _vectors[:, _upper].real, -_vectors[:, _upper].imag]
)
TO_MODES = np.linalg.inv(FROM_MODES)

NEWTON_STEPS = 7
SAFETY = 0.65
"""Lower than usual, because a stiff state is interpolated less well than it is stepped."""
WORST_FRACTION, BETWEEN_STEPS = 0.86, 10.0
"""Where in a step the polynomial strays most, and by how many tolerances it may."""


@inner
def _slope(diagram: Any, memory: Any, t: float, increment: Any, out: Any) -> None:
    """Write dξ/dt at the state plus an increment."""
    keep_apart()
    state, _, _, work = vectors(diagram[0], memory)
    for i in range(diagram[0][at.STATES]):
        keep_loop_plain()
        work[i] = state[i] + increment[i]
    right_hand_side(diagram, t, work, out)


@inner
def _factorise(n: int, jacobian: Any, real: float, imaginary: float, lu: Any) -> None:
    """Write the LU factors of λI − J as real parts, imaginary parts and pivots.

    The diagonal holds the pivots' reciprocals.
    """
    keep_apart()
    re, im, pivots = lu, after(lu, n * n), after(lu, 2 * n * n)
    for k in range(n * n):
        keep_loop_plain()
        re[k], im[k] = -jacobian[k], 0.0
    for k in range(n):
        keep_loop_plain()
        re[k * n + k], im[k * n + k] = re[k * n + k] + real, imaginary
    for k in range(n):
        best, largest = k, 0.0
        for i in range(k, n):
            keep_loop_plain()
            if abs(re[i * n + k]) + abs(im[i * n + k]) > largest:
                best, largest = i, abs(re[i * n + k]) + abs(im[i * n + k])
        pivots[k] = best
        for j in range(n):
            keep_loop_plain()
            re[k * n + j], re[best * n + j] = re[best * n + j], re[k * n + j]
            im[k * n + j], im[best * n + j] = im[best * n + j], im[k * n + j]
        # a + ib becomes the pivot's reciprocal, and c + id each row's multiplier.
        a, b = re[k * n + k] / largest, im[k * n + k] / largest
        norm = (a * a + b * b) * largest
        a, b = a / norm, -b / norm
        re[k * n + k], im[k * n + k] = a, b
        for i in range(k + 1, n):
            c, d = re[i * n + k] * a - im[i * n + k] * b, re[i * n + k] * b + im[i * n + k] * a
            re[i * n + k], im[i * n + k] = c, d
            if c == 0.0 and d == 0.0:
                continue
            for j in range(k + 1, n):
                keep_loop_plain()
                re[i * n + j] -= c * re[k * n + j] - d * im[k * n + j]
                im[i * n + j] -= c * im[k * n + j] + d * re[k * n + j]


@inner
def _solve(n: int, lu: Any, units: Any, x: Any, y: Any) -> None:
    """Replace x + iy by the solution of the system that `_factorise` has factorised.

    That system measures state i in ``units[i]``; see `_differentiate`.
    """
    keep_apart()
    re, im, pivots = lu, after(lu, n * n), after(lu, 2 * n * n)
    for i in range(n):
        keep_loop_plain()
        x[i], y[i] = x[i] / units[i], y[i] / units[i]
    for i in range(n):
        k = int(pivots[i])
        a, b = x[k], y[k]
        x[k], y[k] = x[i], y[i]
        for j in range(i):
            keep_loop_plain()
            a -= re[i * n + j] * x[j] - im[i * n + j] * y[j]
            b -= re[i * n + j] * y[j] + im[i * n + j] * x[j]
        x[i], y[i] = a, b
    for i in range(n - 1, -1, -1):
        a, b = x[i], y[i]
        for j in range(n - 1, i, -1):
            keep_loop_plain()
            a -= re[i * n + j] * x[j] - im[i * n + j] * y[j]
            b -= re[i * n + j] * y[j] + im[i * n + j] * x[j]
        x[i], y[i] = a * re[i * n + i] - b * im[i * n + i], a * im[i * n + i] + b * re[i * n + i]
    for i in range(n):
        keep_loop_plain()
        x[i], y[i] = x[i] * units[i], y[i] * units[i]


@inner
def _differentiate(
    diagram: Any, memory: Any, settings: Any, t: float, units: Any, jacobian: Any
) -> None:
    """Write the Jacobian by forward differences, and each state's step as its unit.

    The Jacobian measures the states in those units, which keeps the digits of a tiny share.
    """
    keep_apart()
    n, stride = diagram[0][at.STATES], diagram[0][at.STRIDE]
    state, nudge, slopes, _ = vectors(diagram[0], memory)
    moved = after(slopes, stride)
    for j in range(n):
        keep_loop_plain()
        # The geometric mean of the scale on which the slopes bend, and the rounding of the state.
        bend = tolerance(diagram, settings, j, abs(state[j])) / settings[at.RTOL]
        step = np.sqrt(EPS * max(abs(state[j]), bend)) * np.sqrt(bend)
        units[j], nudge[j] = (state[j] + step) - state[j], 0.0
    for j in range(n):
        nudge[j] = units[j]
        _slope(diagram, memory, t, nudge, moved)
        nudge[j] = 0.0
        for i in range(n):
            keep_loop_plain()
            jacobian[i * n + j] = (moved[i] - slopes[i]) / units[i]


@inner
def _collocate(
    diagram: Any, memory: Any, settings: Any, h: float, latest: float, z: Any, workspace: Any
) -> tuple[int, float]:
    """Improve the increments ``z`` by simplified Newton steps.

    Return the number of steps, or 0 if they failed, and the rate at which the corrections shrank.
    """
    keep_apart()
    n, stride = diagram[0][at.STATES], diagram[0][at.STRIDE]
    state, _, slopes, _ = vectors(diagram[0], memory)
    units, real_lu, pair_lu, _ = _matrices(n, workspace)
    f = after(slopes, stride)  # the three stages' slopes
    w = after(slopes, 4 * stride)  # the residual, and then the correction, in the modes
    goal = max(10 * EPS / settings[at.RTOL], min(0.03, np.sqrt(settings[at.RTOL])))
    previous = 0.0
    for count in range(1, NEWTON_STEPS + 1):
        for s in range(3):
            t = min(memory[TIME] + NODES[s] * h, latest)
            _slope(diagram, memory, t, after(z, s * stride), after(f, s * stride))
        for i in range(n):
            keep_loop_plain()
            f0, f1, f2 = _transformed(TO_MODES, f, stride, i)
            w0, w1, w2 = _transformed(TO_MODES, z, stride, i)
            w[i], w[3 * stride + i] = f0 - REAL * w0 / h, 0.0
            w[stride + i] = f1 - (PAIR_REAL * w1 - PAIR_IMAGINARY * w2) / h
            w[2 * stride + i] = f2 - (PAIR_REAL * w2 + PAIR_IMAGINARY * w1) / h
        _solve(n, real_lu, units, w, after(w, 3 * stride))
        _solve(n, pair_lu, units, after(w, stride), after(w, 2 * stride))
        total = 0.0
        for i in range(n):
            keep_loop_plain()
            d0, d1, d2 = _transformed(FROM_MODES, w, stride, i)
            z[i] += d0
            z[stride + i] += d1
            z[2 * stride + i] += d2
            magnitude = max(abs(state[i]), abs(state[i] + z[2 * stride + i]))
            weight = 1.0 / tolerance(diagram, settings, i, magnitude)
            total += (d0 * weight) ** 2 + (d1 * weight) ** 2 + (d2 * weight) ** 2
        size = np.sqrt(total / (3 * n))
        rate = size / previous if count > 1 else 0.0
        if size < 0.01 * goal or (count > 1 and rate * size < goal * (1.0 - rate)):
            return count, rate
        if not (rate < 1.0 and size < np.inf):
            # Corrections that no longer shrink, yet are well within the tolerance, are rounding.
            return (count if size < 0.1 else 0), 0.0
        previous = size
    return 0, 1.0


@inlined
def _transformed(matrix: Any, stages: Any, stride: int, i: int) -> tuple[float, float, float]:
    """Return a 3 × 3 matrix times the entries ``i`` of three vectors that lie a stride apart."""
    a, b, c = stages[i], stages[stride + i], stages[2 * stride + i]
    return (
        matrix[0, 0] * a + matrix[0, 1] * b + matrix[0, 2] * c,
        matrix[1, 0] * a + matrix[1, 1] * b + matrix[1, 2] * c,
        matrix[2, 0] * a + matrix[2, 1] * b + matrix[2, 2] * c,
    )


@inlined
def _matrices(n: int, workspace: Any) -> tuple[Any, Any, Any, Any]:
    """Return the units, the two factorisations and the Jacobian: 5n² + 3n numbers in all."""
    lu_size = 2 * n * n + n
    return (
        workspace,
        after(workspace, n),
        after(workspace, n + lu_size),
        after(workspace, n + 2 * lu_size),
    )


@inner
def _error(
    diagram: Any,
    memory: Any,
    settings: Any,
    h: float,
    fraction: float,
    z: Any,
    f: Any,
    workspace: Any,
) -> float:
    """Return the error over the tolerance, from ``f`` less the polynomial's slope at ``fraction``.

    The estimate itself is left in the place of the next state.
    """
    keep_apart()
    n, stride = diagram[0][at.STATES], diagram[0][at.STRIDE]
    state, estimate, slopes, _ = vectors(diagram[0], memory)
    units, real_lu, _, _ = _matrices(n, workspace)
    spare, total = after(slopes, 4 * stride), 0.0
    for i in range(n):
        keep_loop_plain()
        a, b, c = _transformed(TO_POWERS, z, stride, i)
        estimate[i], spare[i] = f[i] - (a + (2 * b + 3 * c * fraction) * fraction) / h, 0.0
    _solve(n, real_lu, units, estimate, spare)  # which damps the stiff modes' part of it
    for i in range(n):
        keep_loop_plain()
        magnitude = max(abs(state[i]), abs(state[i] + z[2 * stride + i]))
        total += (estimate[i] / tolerance(diagram, settings, i, magnitude)) ** 2
    return float(np.sqrt(total / n))


@inner
def _error_between(
    diagram: Any, memory: Any, settings: Any, h: float, z: Any, workspace: Any
) -> float:
    """Return the error inside the step. A stiff state is right at the end of any, however long."""
    keep_apart()
    stride, fraction = diagram[0][at.STRIDE], WORST_FRACTION
    _, increment, slopes, _ = vectors(diagram[0], memory)
    for i in range(diagram[0][at.STATES]):
        keep_loop_plain()
        a, b, c = _transformed(TO_POWERS, z, stride, i)
        increment[i] = (a + (b + c * fraction) * fraction) * fraction
    _slope(diagram, memory, memory[TIME] + fraction * h, increment, after(slopes, stride))
    return float(
        _error(diagram, memory, settings, h, fraction, z, after(slopes, stride), workspace)
    )


@inlined
def _step_error(
    diagram: Any, memory: Any, settings: Any, h: float, z: Any, workspace: Any, doubtful: bool
) -> float:
    """Return a step's error over the tolerance, at its end and inside it.

    A step is ``doubtful`` if it is the first, or follows a rejected one.
    """
    _, estimate, slopes, _ = vectors(diagram[0], memory)
    t, other_slope = memory[TIME], after(slopes, diagram[0][at.STRIDE])
    error = _error(diagram, memory, settings, h, 0.0, z, slopes, workspace)
    instant = 1e4 * EPS * t
    resolved = h > instant
    if error > 1.0 and doubtful:  # a very stiff mode needs damping twice
        _slope(diagram, memory, t * (1 + EPS), estimate, other_slope)
        once = error
        error = _error(diagram, memory, settings, h, 0.0, z, other_slope, workspace)
        # A transient that lasts an instant is stepped over, in as short a step as damps it.
        resolved &= error < 0.1 or h * error / once > instant
    if error <= 1.0 and resolved:
        between = _error_between(diagram, memory, settings, h, z, workspace) / BETWEEN_STEPS
        error = error if between < error else between
    return float(error)


@inlined
def _first_guess(plan: Any, last_powers: Any, last_h: float, h: float, z: Any) -> None:
    """Guess the increments by carrying on the last step's polynomial; 0 if there is none."""
    stride = plan[at.STRIDE]
    for s in range(3):
        fraction = 1.0 + NODES[s] * h / last_h
        for i in range(plan[at.STATES]):
            keep_loop_plain()
            later = _polynomial(last_powers, stride, i, fraction)
            z[s * stride + i] = later - _polynomial(last_powers, stride, i, 1.0) if last_h else 0.0


def advance(
    plan: Integers,
    values: Floats,
    links: Words,
    memory: Floats,
    times: Floats,
    states: Floats,
    settings: Floats,
    workspace: Floats,
    budget: int,
) -> int:
    """Take so many steps, and return how many. Fewer mean that the run or the method is over."""
    diagram, n, stride = (plan, values, links), plan[at.STATES], plan[at.STRIDE]
    _, no_increment, slopes, _ = vectors(plan, memory)
    units, real_lu, pair_lu, jacobian = _matrices(n, workspace)
    z, last_powers = after(slopes, 8 * stride), after(slopes, 11 * stride)
    taken = 0
    last_h = factorised_h = 0.0  # 0 if there is no last step, or no factorisation
    stale, fresh = True, False  # the Jacobian must be found anew; it was found at this very state
    rejected = False
    longest = longest_step(diagram, settings, at.RADAU_GAP)
    while taken < budget and memory[STATUS] == at.RUNNING:
        t, jump = memory[TIME], next_jump(plan, values, memory[TIME])
        if memory[SLOPE_KNOWN] == 0.0:
            for i in range(n):
                keep_loop_plain()
                no_increment[i] = 0.0
            _slope(diagram, memory, t * (1 + EPS), no_increment, slopes)
            memory[SLOPE_KNOWN] = 1.0
        if stale:
            _differentiate(diagram, memory, settings, t * (1 + EPS), units, jacobian)
            stale, fresh = False, True
            factorised_h = 0.0

        stop, wanted = min(jump, settings[at.T_FINAL]), min(memory[at.STEP], longest)
        if not wanted > 4 * EPS * t + 1e-300:
            break
        t_next = stop if t + 1.01 * wanted >= stop else t + wanted
        h = t_next - t
        if abs(h - factorised_h) > 1e-6 * h:
            _factorise(n, jacobian, REAL / h, 0.0, real_lu)
            _factorise(n, jacobian, PAIR_REAL / h, PAIR_IMAGINARY / h, pair_lu)
            factorised_h = h

        _first_guess(plan, last_powers, last_h, h, z)
        count, rate = _collocate(diagram, memory, settings, h, jump * (1 - EPS / 2), z, workspace)
        if not count:  # try again with a new Jacobian, or if this one is new, with half the step
            memory[at.STEP] = 0.5 * h if fresh else h
            stale = not fresh
            rejected = True
            continue
        error = _step_error(diagram, memory, settings, h, z, workspace, rejected or not last_h)
        safety = SAFETY * (2 * NEWTON_STEPS + 1) / (2 * NEWTON_STEPS + count)
        factor = min(safety / np.sqrt(np.sqrt(error)), 1.0 if rejected else 8.0)
        rejected = not error <= 1.0
        if rejected:
            memory[at.STEP] = h * (factor if factor > 0.2 else 0.2)
            continue

        stale = count > 2 and rate > 1e-3
        fresh = False
        last_h = h
        # A step of the same length needs no new factors. One cut short says little about the next.
        memory[at.STEP] = wanted if t_next == stop else h * (1.0 if 1 < factor < 1.2 else factor)
        _finish_step(plan, memory, times, states, t_next, z, last_powers)
        if t_next == jump:
            last_h, stale = 0.0, True
        if t_next == settings[at.T_FINAL] and memory[STATUS] == at.RUNNING:
            memory[STATUS] = at.FINISHED
        taken += 1
    return taken


@inlined
def _polynomial(powers: Any, stride: int, i: int, fraction: float) -> Any:
    """Return the change of state ``i`` after a fraction of the step, by the cubic's ``powers``."""
    return (
        (powers[2 * stride + i] * fraction + powers[stride + i]) * fraction + powers[i]
    ) * fraction


@inner
def _finish_step(
    plan: Any, memory: Any, times: Any, out: Any, t_next: float, z: Any, powers: Any
) -> None:
    """Write the states at the output times that the step has passed, and move to its end."""
    keep_apart()
    n, stride, t = plan[at.STATES], plan[at.STRIDE], memory[TIME]
    state, row = after(memory, at.STATE), int(memory[WRITTEN])
    for i in range(n):
        keep_loop_plain()
        powers[i], powers[stride + i], powers[2 * stride + i] = _transformed(
            TO_POWERS, z, stride, i
        )
    while times[row] <= t_next:
        for i in range(n):
            keep_loop_plain()
            change = _polynomial(powers, stride, i, (times[row] - t) / (t_next - t))
            out[row * n + i] = state[i] + (z[2 * stride + i] if times[row] == t_next else change)
        row += 1
    for i in range(n):
        keep_loop_plain()
        state[i] += z[2 * stride + i]
        if abs(state[i]) > at.LARGEST_STATE:
            memory[STATUS] = at.FAILED
    memory[TIME], memory[WRITTEN], memory[SLOPE_KNOWN] = t_next, row, 0.0
