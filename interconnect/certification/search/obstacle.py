"""Where the best composed form is worst, and what the blocks do there. It proves nothing."""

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


class Attempt(NamedTuple):
    """The offers' part of a form that is not negative, and the norm in which it was measured."""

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
    parts = attempt.form.loop
    frequencies = _frequencies(parts)
    peaks = [_worst_sinusoid(attempt, frequency) for frequency in frequencies]
    values = np.array([value for value, _ in peaks])
    worst = _worst_peak(values)
    if and_below := worst == 0:
        worst = max(int(np.argmin(values >= values[0] - abs(values[0]) / 2)) - 1, 0)
    frequency = float(frequencies[worst])
    return Obstacle(frequency, _turns(parts, frequency, peaks[worst][1]), and_below)


def _worst_peak(values: Array) -> int:
    """Return the place of the highest value, but prefer a peak inside the range that ties."""
    padded = np.pad(values, 1, constant_values=np.inf)
    inner_peaks = (values >= padded[:-2]) & (values >= padded[2:])
    tied = inner_peaks & (values >= values.max() - _TIE * abs(values.max()))
    return int(np.where(tied, values, -np.inf).argmax() if tied.any() else values.argmax())


def at_rest(parts: Interconnection, form: Array, sizes: Array) -> Obstacle:
    """Return the obstacle of a form in the free outputs at rest, which have about these sizes."""
    free = sizes * np.linalg.eigh(form * np.outer(sizes, sizes))[1][:, -1]
    outputs = parts.at_rest[parts.columns.outputs()].columns(parts.free).ball().mid @ free
    turns = _turns(parts, 1e-6 * float(_frequencies(parts)[0]), outputs)
    nodes = parts.loop.network.nodes
    return Obstacle(0.0, [turn for turn in turns if not nodes[turn.name].equations.states])


def _frequencies(parts: Interconnection) -> Array:
    A = parts.state_rates.columns(parts.columns.states).ball().mid
    rates = [*np.abs(np.linalg.eigvals(A)), *(1 / time for time in parts.loop.delays.values())]
    low, high = min(rates, default=1.0), max(rates, default=1.0)
    highest = np.pi / parts.loop.dt if parts.loop.dt else high * 100
    return np.geomspace(min(low, highest) / 100, highest, _FREQUENCIES)


def _rate_factor(parts: Interconnection, frequency: float) -> complex:
    """Return a sinusoid's rate over the sinusoid itself: jω, or its like in rounds."""
    dt = parts.loop.dt
    return complex(np.expm1(1j * frequency * dt) / dt) if dt else 1j * frequency


def _worst_sinusoid(attempt: Attempt, frequency: float) -> tuple[float, np.ndarray]:
    """Return the form's largest value on outputs at one frequency, and those outputs."""
    parts = attempt.form.loop
    columns, rates = parts.columns, parts.state_rates.ball().mid
    signals = np.zeros((columns.width, columns.output_count), dtype=complex)
    for level in range(LEVELS):
        signals[columns.outputs(level)] = _rate_factor(parts, frequency) ** level * np.eye(
            columns.output_count
        )
    resolvent = (
        _rate_factor(parts, frequency) * np.eye(columns.state_count) - rates[:, columns.states]
    )
    signals[columns.states] = np.linalg.solve(resolvent, rates[:, columns.outputs()])
    signals = signals[attempt.form.coordinates]
    form, norm = (
        signals.conj().T @ matrix @ signals for matrix in (attempt.supplies, attempt.norm)
    )
    values, vectors = linalg.eigh(form, norm + 1e-12 * np.diag(np.diag(norm)))
    return float(values[-1]), vectors[:, -1]


def _turns(parts: Interconnection, frequency: float, outputs: np.ndarray) -> list[Turn]:
    """Follow a sinusoid of the members' outputs through every block of the diagram."""
    loop, system = parts.loop, parts.system
    w = parts.outputs.columns(parts.columns.outputs()).ball().mid @ outputs
    A, B = system.A.ball().mid, system.B.ball().mid
    work = np.zeros(loop.exact.width, dtype=complex)
    work[system.outputs] = w
    work[loop.exact.states[system.states]] = np.linalg.solve(
        _rate_factor(parts, frequency) * np.eye(len(A)) - A, B @ w
    )
    inputs, turns = loop.exact.linear_part[0].rounded() @ work, []
    for node in loop.network.nodes.values():
        if _is_between_learners(parts, node):
            u = inputs[node.inputs]
            y = _linear_output(node, work[loop.exact.states[node.states]], u)
            turns += _turn(node, u, y if node.equations.linear else work[node.outputs], frequency)
    return sorted(turns, key=lambda turn: -turn.degrees)


def _is_between_learners(parts: Interconnection, node: Node) -> bool:
    """Whether a block has an input like its output, and is neither a learner nor a mere gain."""
    learners = [chooser.name for chooser in parts.loop.choices]
    square = node.input_layout == node.layout
    return square and node.name not in learners and (node.is_game or not node.is_gain)


def _linear_output(node: Node, state: np.ndarray, u: np.ndarray) -> np.ndarray:
    size, equations = length(node.outputs), node.equations
    return np.asarray(
        equations.C.matrix(size, len(state)) @ state + equations.D.matrix(size, size) @ u
    )


def _turn(node: Node, u: np.ndarray, y: np.ndarray, frequency: float) -> list[Turn]:
    if node.equations.delay:  # its inequalities admit more than the delay itself does
        return [Turn(node.name, float(np.degrees(frequency * node.equations.delay)))]
    if saturates(node) and (moving := np.abs(u) > 0.1 * np.abs(u).max()).any():
        slope = float((y[moving] / u[moving]).real.min())
        if slope < 0.5:
            return [Turn(node.name, 180.0, max(slope, 0.0))]
    if node.is_game or node.equations.linear:  # no strategy sees a shift of all payoffs
        u, y = centre(u, node.layout), centre(y, node.layout)
    if not (size := np.linalg.norm(u) * np.linalg.norm(y)) > 0:
        return []
    cosine = np.vdot(u, -y if node.is_game else y).real / size
    return [Turn(node.name, float(np.degrees(np.arccos(np.clip(cosine, -1, 1)))))]
