"""A diagram as python-control's systems: linearised, opened at a signal, or whole."""

import copy
from collections.abc import Mapping
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from nashloop.blocks import Constant
from nashloop.blocks.core import AnalysisError, Array, Indices, whole_number

from ..model import FlatForm, channels, length
from ..model.wiring import THROUGH, Wiring, add, flat_form, replaced
from .equilibrium import Equilibrium
from .linear_model import WeightedStates, linear_model
from .rest_search import equilibrium
from .tabular import Signals as Signals
from .tabular import signal_names

OperatingPoint: TypeAlias = Equilibrium | Mapping[str, ArrayLike] | None


def linearise(loop: Wiring, inputs: Signals, outputs: Signals, at: OperatingPoint) -> Any:
    """Return the linearisation as a ``control.StateSpace``."""
    closed, results = _closed(loop, outputs)
    flat = flat_form(closed)
    flat.refuse_delays("linearise")
    sources = signal_names(flat, loop.input_name if inputs is None else inputs)
    entering, input_labels = _channels(flat, sources)
    leaving, output_labels = _channels(flat, results)
    matrices = linear_model(flat, _linearised_at(closed, at), entering, leaving)
    return _state_space(flat, *matrices, inputs=input_labels, outputs=output_labels)


def open_loop(loop: Wiring, signal: str, channel: int | Literal["all"], at: OperatingPoint) -> Any:
    """Return the linearised loop, opened at a signal."""
    closed, _ = _closed(loop, signal)
    flat = flat_form(closed)
    flat.refuse_delays("open_loop", "ask for equilibrium().delay_margin()")
    opened, labels = _channels(flat, [signal])
    if not isinstance(channel, str) or channel != "all":
        what = "unless it is 'all', channel"
        one = whole_number(channel, what, 0, len(opened) - 1, AnalysisError)
        opened, labels = opened[[one]], [labels[one]]
    A, B, C, D = linear_model(flat, _linearised_at(closed, at), opened, opened, cut=True)
    return _state_space(flat, A, B, -C, -D, inputs=labels, outputs=labels)


def to_control(loop: Wiring, outputs: Signals) -> Any:
    """Return the whole diagram as a ``control.NonlinearIOSystem``."""
    import control

    closed, output_names = _closed(loop, outputs)
    flat, port = flat_form(closed), loop.input_name
    flat.refuse_delays("to_control")
    leaving, output_labels = _channels(flat, output_names)
    rows = flat.outputs[leaving]

    def work_vector(t: float, state: Array, u: Array) -> Array:
        # A static system is handed a dummy state.
        return flat.work(t, state[: flat.size], held=None if port is None else {port: u})

    def update(t: float, state: Array, u: Array, _: object) -> Array:
        rate = np.asarray(flat.dynamics @ work_vector(t, state, u))
        return state + flat.dt * rate if flat.dt else rate

    return control.NonlinearIOSystem(
        update if flat.size else None,
        lambda t, x, u, _: rows @ work_vector(t, x, u),
        inputs=0 if port is None else _channels(flat, [port])[1],
        outputs=output_labels,
        states=_labels(flat.states) if flat.size else None,
        params={"start": flat.start()},
        dt=flat.dt or 0,
    )


def _closed(loop: Wiring, outputs: Signals) -> tuple[Wiring, list[str]]:
    """Return the diagram with any input held at 0, and the names of the signals to give out."""
    closed = loop if loop.input_name is None else replaced(loop, loop.input_name, Constant(0.0))
    if outputs is not None or loop.output_wire is None:
        return closed, signal_names(flat_form(closed), outputs)
    name, closed = "output", copy.copy(closed)
    while name in closed.named_parts:
        name += "_"
    add(closed, name, THROUGH)
    closed.input_wires[name] = loop.output_wire
    return closed, [name]


def _linearised_at(loop: Wiring, at: OperatingPoint) -> WeightedStates:
    """Return the states to linearise at, from a user's ``at``; by default the rest point's."""
    flat = flat_form(loop)
    if at is None:
        at = equilibrium(loop, boundary=False)
    if isinstance(at, Mapping):
        return [(1.0, flat.start(at))]
    if not isinstance(at, Equilibrium) or at.flat.states != flat.states:
        raise AnalysisError(
            "at must be an equilibrium of a diagram with these states, "
            f"or states by block as in {{'z': [1, 0, 0]}}; got {type(at).__name__}"
        )
    return at._linearised_at(stacklevel=4)


def _labels(spans: Mapping[str, slice]) -> list[str]:
    """Return a name for each channel, such as ``z[0]``."""
    # python-control keeps the dot for its own use.
    return [f"{name.replace('.', '/')}[{i}]" for name in spans for i in range(length(spans[name]))]


def _channels(flat: FlatForm, names: list[str]) -> tuple[Indices, list[str]]:
    """Return the signals' places among the stacked outputs, and a label for each."""
    if not names:
        raise AnalysisError("name at least one signal")
    spans = {name: flat.output_rows(name) for name in names}
    places = np.concatenate([channels(span) for span in spans.values()])
    return places, _labels(spans)


def _state_space(flat: FlatForm, A: Array, B: Array, C: Array, D: Array, **labels: Any) -> Any:
    """Return the system with these rates; in rounds, that of their Euler step."""
    import control

    if flat.dt:
        A, B = np.eye(len(A)) + flat.dt * A, flat.dt * B
    states = _labels(flat.states)
    return control.ss(
        A, B, C, D, flat.dt or 0, states=states, remove_useless_states=False, **labels
    )
