"""A true delay, which no finite number of states can hold."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .core import Block, BlockError, Description, Entries, Map, Realisation
from .core.arrays import Array, Sparse, real_number
from .core.certificate import Certificate
from .core.combinations import INPUT, OUTPUT, no_larger
from .core.inequality import Inequality, on_rates
from .core.layout import Layout
from .core.notation import Notation
from .core.wording import caption_number


def delay_inequalities(time: float, rate: float = 0.0) -> Iterator[Inequality]:
    """Yield what a delay offers. Each storage is an integral of a square over the delay's past.

    A delay commutes with every matrix, so each holds for a player's differences and mean apart.
    For a proof of a ``rate`` λ the past is weighted, which costs the input a factor exp(λτ).
    """
    growth = float(np.exp(rate * time)) * (1 + 1e-12) if rate else 1.0  # rounded up
    for part, u, y in (
        ("differences", INPUT.centred, OUTPUT.centred),
        ("means", INPUT - INPUT.centred, OUTPUT - OUTPUT.centred),
    ):
        energy = Inequality(
            name=f"energy of {part}",
            statement="it keeps the energy of a signal and of its rate",
            products=no_larger(y, growth * u),
            scope="player",
        )
        yield energy
        yield on_rates(energy)
        yield Inequality(
            name=f"change of {part}",
            statement=f"∫|y − u|² ≤ τ²∫|du/dt|², with τ = {time:g}",
            products=no_larger(y - u, growth * (time * u.rate)),
            scope="player",
        )


class DelayedOutput(Map):
    """y, which is the block's state. While a run steps, the solver reads it from the history."""

    smoothness = "smooth"

    def __call__(self, t: float, values: Array) -> Array:
        return values

    def jacobian(self, t: float, values: Array) -> Sparse:
        return sparse.eye_array(len(values), format="csr")


ENERGY_GAIN = 1.0
"""A delay keeps energy: d/dt ∫|Δu|², over its past, is |Δu|² − |Δy|²."""


@dataclass(eq=False)
class DelayedInput(Map):
    """(u − y)/time, from y and u. It vanishes at the delay's rest points, but is not its motion."""

    time: float
    smoothness = "smooth"

    def __call__(self, t: float, values: Array) -> Array:
        y, u = np.split(values, 2)
        return np.asarray((u - y) / self.time)

    def jacobian(self, t: float, values: Array) -> Sparse:
        rate = sparse.eye_array(len(values) // 2) / self.time
        return sparse.hstack([-rate, rate], format="csr")


@dataclass(frozen=True)
class TransportDelay(Block):
    """y(t) = u(t − time) on each channel.

    Before the start the input is held at its value at t = 0, or at ``initial[name]``.

    Parameters
    ----------
    time
        The delay, 0 or more.

    Notes
    -----
    A run's steps are at most as long as the shortest delay, and are explicit. So for a delay far
    shorter than the loop's other times, or in a stiff loop, the Padé model `Delay` is quicker.
    What needs an ODE refuses this block: SciPy's methods, ``to_control``, ``euler`` and ``play``.

    Examples
    --------
    >>> from nashloop.blocks import Sine, TransportDelay
    >>> from nashloop.interconnect import Diagram
    >>> loop = Diagram()
    >>> loop.connect(loop.add("u", Sine([1])), loop.add("y", TransportDelay(1.5)))
    >>> loop.simulate(2, t_eval=[1, 2])["y"].round(6)  # sin 0, and then sin 0.5
    array([[0.      ],
           [0.479426]])
    """

    time: float

    def __post_init__(self) -> None:
        time = real_number(self.time, "TransportDelay time")
        if time < 0:
            raise BlockError(f"TransportDelay time must be 0 or more; got {time:g}")
        object.__setattr__(self, "time", time)

    def realise(self, inputs: Layout, outputs: Layout) -> Realisation:
        if not self.time:
            return Realisation(D=Entries.diagonal(np.ones(sum(inputs))))
        return Realisation(
            states=sum(inputs),
            derivative=DelayedInput(self.time),
            output=DelayedOutput(),
            feedthrough=False,
            delay=self.time,
        )

    def certificate(self) -> Certificate:
        return Certificate(basis="none", note="a delay is not passive")

    def self_description(self) -> Description:
        return self._described(formula=r"e^{-s\tau}", note=f"τ = {caption_number(self.time)}")

    def _write_equations(self, page: Notation, u: str, y: str) -> None:
        time = page.parameter(r"\tau", self.time)
        page.equation(f"{y}(t)", f"{page.named(u)}(t - {time})")
