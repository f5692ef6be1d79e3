"""Blocks with no input. A single number fills every channel that the wires ask for."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .core import Block, Description, Map, Ports, Realisation
from .core.arrays import Array, PerPlayer, number_or_tuple, real_array, real_number
from .core.certificate import Certificate
from .core.errors import BlockError
from .core.layout import Layout
from .core.notation import Notation
from .core.recipe import call_text, constructor_arguments
from .core.wording import caption_number


@dataclass(eq=False)
class ConstantFunction(Map):
    """A fixed vector."""

    value: Array
    is_constant = True

    def __call__(self, t: float, values: Array) -> Array:
        return self.value


class StepFunction(Map):
    """One vector before a time and another from it on."""

    time_varying = True

    def __init__(self, time: float, before: Array, after: Array) -> None:
        self.time, self.before, self.after = time, before, after
        self.jumps = (time,)

    @property
    def constant_from(self) -> float:
        return self.time

    def __call__(self, t: float, values: Array) -> Array:
        return self.before if t < self.time else self.after


@dataclass(eq=False)
class SineFunction(Map):
    """A sinusoid on each channel."""

    amplitude: Array
    frequency: Array
    phase: Array
    time_varying = True

    def peaks(self) -> list[tuple[float, float]]:
        """Return the first extreme's time and half the period, for each distinct sinusoid."""
        moving = (self.amplitude != 0) & (np.abs(self.frequency) > 1e-100)
        frequency, phase = self.frequency[moving], self.phase[moving] % np.pi
        half_periods = np.pi / np.abs(frequency)
        first = (np.pi / 2 - phase) / frequency % half_periods
        return sorted(set(zip(first.tolist(), half_periods.tolist(), strict=True)))

    def __call__(self, t: float, values: Array) -> Array:
        return self.amplitude * np.sin(self.frequency * t + self.phase)


class CalledFunction(Map):
    """A user's function of time."""

    time_varying = True

    def __init__(self, source: TimeFunction, size: int) -> None:
        self.function, self.jumps, self.size = source.function, source.jumps, size

    def __call__(self, t: float, values: Array) -> Array:
        value = np.asarray(self.function(t))
        return value if value.ndim else np.full(self.size, value)


class Source(Block):
    """A block with no input, whose tuples of numbers have an entry for each channel."""

    has_input = False

    def _set_channel_values(self, **channels: ArrayLike) -> None:
        """Check each argument as one number or a flat list, and set the field of its name."""
        for name, value in channels.items():
            object.__setattr__(self, name, number_or_tuple(value, f"{type(self).__name__} {name}"))
        self.ports()  # raises if their sizes differ

    def ports(self) -> Ports:
        values = constructor_arguments(self).values()
        sizes = sorted({len(value) for value in values if isinstance(value, tuple)})
        if len(sizes) > 1:
            raise BlockError(f"{type(self).__name__} has lists of sizes {sizes}; make them equal")
        return Ports(output_size=sizes[0] if sizes else None)

    def certificate(self) -> Certificate:
        return Certificate(basis="none", note="a source has no input")


def on_channels(value: PerPlayer, layout: Layout) -> Array:
    """Return a vector with an entry for each channel, from one number or a tuple."""
    return np.full(sum(layout), value, dtype=np.float64)


@dataclass(frozen=True, init=False)
class Constant(Source):
    """y = value.

    Parameters
    ----------
    value
        One number, which fills every channel, or a list with one for each.

    Examples
    --------
    >>> from nashloop.blocks import Constant
    >>> from nashloop.interconnect import Diagram
    >>> loop = Diagram()
    >>> y = loop.add("y", Constant(2), actions=3)
    >>> loop.simulate(1)["y"][-1]
    array([2., 2., 2.])
    """

    value: PerPlayer

    def __init__(self, value: ArrayLike) -> None:
        self._set_channel_values(value=value)

    def realise(self, inputs: Layout, outputs: Layout) -> Realisation:
        return Realisation(output=ConstantFunction(on_channels(self.value, outputs)))

    def self_description(self) -> Description:
        return self._described(title="constant", note=caption_number(self.value))

    def _write_equations(self, page: Notation, u: str, y: str) -> None:
        page.equation(y, page.parameter("b", self.value, "channel"))


@dataclass(frozen=True, init=False)
class Step(Source):
    """y = before for t < time, and after from then on.

    Parameters
    ----------
    time
        When the value changes. A solver's step ends exactly there.
    before, after
        Each one number, which fills every channel, or a list with one for each.

    Notes
    -----
    `Diagram.certify` takes it as the constant ``after``, so its Lyapunov function falls from
    ``time`` on.

    Examples
    --------
    >>> from nashloop.blocks import Step
    >>> from nashloop.interconnect import Diagram
    >>> loop = Diagram()
    >>> y = loop.add("y", Step(1, after=[5]))
    >>> loop.simulate(2, t_eval=[0.5, 1, 2])["y"].ravel()
    array([0., 5., 5.])
    """

    time: float
    before: PerPlayer
    after: PerPlayer

    def __init__(self, time: float, before: ArrayLike = 0.0, after: ArrayLike = 1.0) -> None:
        object.__setattr__(self, "time", real_number(time, "Step time"))
        self._set_channel_values(before=before, after=after)

    def realise(self, inputs: Layout, outputs: Layout) -> Realisation:
        before, after = on_channels(self.before, outputs), on_channels(self.after, outputs)
        return Realisation(output=StepFunction(self.time, before, after))

    def self_description(self) -> Description:
        time, before, after = map(caption_number, (self.time, self.before, self.after))
        return self._described(title="step", note=f"{before} → {after} at t = {time}")

    def _write_equations(self, page: Notation, u: str, y: str) -> None:
        before = page.parameter("b", self.before, "channel")
        after = page.parameter("b", self.after, "channel")
        time = page.parameter("T", self.time)
        cases = rf"{before} & t < {time} \\ {after} & t \ge {time}"
        page.equation(y, rf"\begin{{cases}} {cases} \end{{cases}}")


@dataclass(frozen=True, init=False)
class Sine(Source):
    """y = amplitude · sin(frequency · t + phase), with the frequency in rad/s.

    Parameters
    ----------
    amplitude, frequency, phase
        Each one number, which fills every channel, or a list with one for each. The phase is in
        radians.

    Examples
    --------
    >>> from nashloop.blocks import Sine
    >>> from nashloop.interconnect import Diagram
    >>> loop = Diagram()
    >>> y = loop.add("y", Sine(amplitude=[1, 2], frequency=0.5))
    >>> loop.simulate(1)["y"][-1].round(3)
    array([0.479, 0.959])
    """

    amplitude: PerPlayer
    frequency: PerPlayer
    phase: PerPlayer

    def __init__(
        self, amplitude: ArrayLike = 1.0, frequency: ArrayLike = 1.0, phase: ArrayLike = 0.0
    ) -> None:
        self._set_channel_values(amplitude=amplitude, frequency=frequency, phase=phase)

    def realise(self, inputs: Layout, outputs: Layout) -> Realisation:
        parts = (
            on_channels(part, outputs) for part in (self.amplitude, self.frequency, self.phase)
        )
        return Realisation(output=SineFunction(*parts))

    def self_description(self) -> Description:
        values = map(caption_number, (self.amplitude, self.frequency, self.phase))
        note = "a = {}, ω = {}, φ = {}".format(*values)
        return self._described(formula=r"a\,\sin(\omega t+\varphi)", note=note)

    def _write_equations(self, page: Notation, u: str, y: str) -> None:
        a = page.parameter("a", self.amplitude, "channel")
        omega = page.parameter(r"\omega", self.frequency, "channel")
        phase = page.parameter(r"\varphi", self.phase, "channel")
        page.equation(y, rf"{a} \sin({omega} t + {phase})")


@dataclass(frozen=True, init=False)
class TimeFunction(Source):
    """y = function(t).

    Parameters
    ----------
    function
        Returns a number or a vector.
    jumps
        The times at which it is discontinuous. The solver stops at each; it cannot find them.

    Notes
    -----
    A run samples the function at least every 0.05 time units, kept between t_final/20,000 and
    t_final/1,000. A narrower pulse needs ``jumps``. No loop that it drives is certified, even if
    the function is constant in the end.

    Examples
    --------
    >>> from nashloop.blocks import Integrator, TimeFunction
    >>> from nashloop.interconnect import Diagram
    >>> pulse = TimeFunction(lambda t: [100.0 * (1 <= t < 1.01)], jumps=[1, 1.01])
    >>> loop = Diagram()
    >>> loop.connect(loop.add("u", pulse), loop.add("area", Integrator()))
    >>> loop.simulate(2)["area"][-1].round(6)
    array([1.])
    """

    function: Callable[[float], ArrayLike]
    jumps: tuple[float, ...]

    def __init__(self, function: Callable[[float], ArrayLike], jumps: Iterable[float] = ()) -> None:
        if not callable(function):
            raise BlockError(f"TimeFunction takes a function of time; got {function!r:.80}")
        times = real_array(list(jumps), "TimeFunction jumps")
        object.__setattr__(self, "function", function)
        object.__setattr__(self, "jumps", tuple(np.unique(times).tolist()))

    def ports(self) -> Ports:
        value = np.asarray(self.function(0.0))
        return Ports(output_size=value.size if value.ndim else None)

    def realise(self, inputs: Layout, outputs: Layout) -> Realisation:
        return Realisation(output=CalledFunction(self, sum(outputs)))

    def self_description(self) -> Description:
        return self._described(formula="f(t)")

    def _write_equations(self, page: Notation, u: str, y: str) -> None:
        page.equation(y, self.latex_value_at_t(page, "f"))

    def latex_value_at_t(self, page: Notation, letter: str) -> str:
        """Internal: define the function on the page, and return its value at the time t."""
        return page.described(letter, "the function", call_text(self.function)) + "(t)"
