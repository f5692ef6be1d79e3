"""Why no composed proof was found, for the report. It proves nothing.

The solver's best quadratic form is not negative. This finds the sinusoid on which it is largest,
and follows that through the blocks, to see by what angle each one *turns* it: the angle between
its input and its output. A passive block turns a signal by at most 90°.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from nashloop.blocks.core.arrays import Array
from nashloop.blocks.core.layout import centre

from ...model.network import Node, length
from ..check.composition.composed_form import MovingForm
from ..check.composition.interconnection import LEVELS, Interconnection
from .stated_bounds import saturates

_FREQUENCIES = 120
_TIE = 0.05
"""The solver evens out the peaks. Those within this share of the highest count as equally bad."""
_NOTABLE_INPUT = 0.1  # of a saturation's channel, beside its largest
_SATURATED_SLOPE = 0.5


class Attempt(NamedTuple):
    """The blocks' part of a form that is not negative, and the norm in which it was measured."""

    form: MovingForm
    supplies: Array
    norm: Array


class Turn(NamedTuple):
    """By how many degrees a block's output is out of line with its input; a game's is negated."""

    name: str
    degrees: float
    least_slope: float | None = None
    """For a saturation that passes little of some channel on, how much that is."""


class Obstacle(NamedTuple):
    """The frequency at which the form is worst, and each block's part in the worst signal."""

    frequency: float
    turns: list[Turn]
    and_below: bool = False
    """Whether it is about as bad at all lower frequencies."""


def in_motion(attempt: Attempt) -> Obstacle:
    """Return the obstacle of a form in moving signals, from the sinusoids that it is worst on."""
    interconnection = attempt.form.interconnection
    frequencies = _frequencies(interconnection)
    sinusoids = [_worst_sinusoid(attempt, frequency) for frequency in frequencies]
    values = np.array([value for value, _ in sinusoids])
    worst = _worst_peak(values)
    and_below = worst == 0
    if and_below:  # name the last frequency before the value has fallen by half its size
        about_as_bad = values >= values[0] - abs(values[0]) / 2
        worst = max(int(np.argmin(about_as_bad)) - 1, 0)
    frequency = float(frequencies[worst])
    _, outputs = sinusoids[worst]
    return Obstacle(frequency, _turns(interconnection, frequency, outputs), and_below)


def _worst_peak(values: Array) -> int:
    """Return the place of the highest value, but prefer a peak inside the range that ties."""
    padded = np.pad(values, 1, constant_values=np.inf)
    inner_peaks = (values >= padded[:-2]) & (values >= padded[2:])
    tied = inner_peaks & (values >= values.max() - _TIE * abs(values.max()))
    return int(np.where(tied, values, -np.inf).argmax() if tied.any() else values.argmax())


def at_rest(interconnection: Interconnection, form: Array, sizes: Array) -> Obstacle:
    """Return the obstacle of a form in the outputs at rest, which have about these sizes."""
    _, directions = np.linalg.eigh(form * np.outer(sizes, sizes))
    worst = sizes * directions[:, -1]
    outputs_at_rest = interconnection.at_rest[interconnection.columns.outputs()]
    outputs = outputs_at_rest.columns(interconnection.free_outputs).ball().mid @ worst
    nearly_zero = 1e-6 * float(_frequencies(interconnection)[0])  # an integrator has no gain at 0
    nodes = interconnection.loop.network.nodes
    turns = _turns(interconnection, nearly_zero, outputs)
    return Obstacle(0.0, [turn for turn in turns if not nodes[turn.name].equations.states])


def _frequencies(interconnection: Interconnection) -> Array:
    """Return a grid from well below the loop's modes and delays to well above them."""
    loop = interconnection.loop
    A = interconnection.state_rates.columns(interconnection.columns.states).ball().mid
    rates = [*np.abs(np.linalg.eigvals(A)), *(1 / time for time in loop.delays.values())]
    highest = np.pi / loop.dt if loop.dt else max(rates, default=1.0) * 100
    return np.geomspace(min(min(rates, default=1.0), highest) / 100, highest, _FREQUENCIES)


def _rate_factor(dt: float, frequency: float) -> complex:
    """Return a sinusoid's rate over the sinusoid itself: jω, or its like in rounds."""
    return complex(np.expm1(1j * frequency * dt) / dt) if dt else 1j * frequency


def _worst_sinusoid(attempt: Attempt, frequency: float) -> tuple[float, np.ndarray]:
    """Return the form's largest value at one frequency, and the nonlinear outputs that give it."""
    interconnection = attempt.form.interconnection
    columns, rates = interconnection.columns, interconnection.state_rates.ball().mid
    s = _rate_factor(interconnection.loop.dt, frequency)
    # This has each coordinate's complex amplitude, in terms of those of the outputs.
    response = np.zeros((columns.width, columns.output_count), dtype=complex)
    for level in range(LEVELS):
        response[columns.outputs(level)] = s**level * np.eye(columns.output_count)
    A, B = rates[:, columns.states], rates[:, columns.outputs()]
    response[columns.states] = np.linalg.solve(s * np.eye(len(A)) - A, B)
    response = response[attempt.form.coordinates]
    form = response.conj().T @ attempt.supplies @ response
    norm = response.conj().T @ attempt.norm @ response
    values, vectors = linalg.eigh(form, norm + 1e-12 * np.diag(np.diag(norm)))
    return float(values[-1]), vectors[:, -1]


def _turns(interconnection: Interconnection, frequency: float, outputs: np.ndarray) -> list[Turn]:
    """Follow a sinusoid of the nonlinear outputs through every block; the largest turn is first."""
    loop, system = interconnection.loop, interconnection.system
    to_w = interconnection.system_outputs.columns(interconnection.columns.outputs())
    w = to_w.ball().mid @ outputs
    A, B = system.A.ball().mid, system.B.ball().mid
    s = _rate_factor(loop.dt, frequency)
    signals = np.zeros(loop.exact.width, dtype=complex)  # all blocks' outputs, and then states
    signals[system.outputs] = w
    signals[loop.exact.states[system.states]] = np.linalg.solve(s * np.eye(len(A)) - A, B @ w)
    inputs = loop.exact.linear_part[0].rounded() @ signals

    learners = {node.name for node in loop.choices}
    turns = []
    for node in loop.network.nodes.values():
        is_plain_gain = node.is_gain and not node.is_game
        if node.name in learners or is_plain_gain or node.input_layout != node.layout:
            continue
        u = inputs[node.inputs]
        if node.equations.linear:
            y = _linear_output(node, signals[loop.exact.states[node.states]], u)
        else:
            y = signals[node.outputs]
        if turn := _turn(node, u, y, frequency):
            turns.append(turn)
    return sorted(turns, key=lambda turn: -turn.degrees)


def _linear_output(node: Node, state: np.ndarray, u: np.ndarray) -> np.ndarray:
    size, equations = length(node.outputs), node.equations
    return np.asarray(
        equations.C.matrix(size, len(state)) @ state + equations.D.matrix(size, size) @ u
    )


def _turn(node: Node, u: np.ndarray, y: np.ndarray, frequency: float) -> Turn | None:
    """Return what a block does to the complex amplitude u, or None if u or y is 0."""
    if node.equations.delay:  # its inequalities admit more than the delay itself does
        return Turn(node.name, float(np.degrees(frequency * node.equations.delay)))
    moving = np.abs(u) > _NOTABLE_INPUT * np.abs(u).max()
    if saturates(node) and moving.any():
        slope = float((y[moving] / u[moving]).real.min())
        if slope < _SATURATED_SLOPE:
            return Turn(node.name, 180.0, max(slope, 0.0))
    if node.is_game or node.equations.linear:  # no strategy sees a shift of all payoffs
        u, y = centre(u, node.layout), centre(y, node.layout)
    size = np.linalg.norm(u) * np.linalg.norm(y)
    if not size > 0:
        return None
    cosine = np.vdot(u, -y if node.is_game else y).real / size
    return Turn(node.name, float(np.degrees(np.arccos(np.clip(cosine, -1, 1)))))
