"""Seeded noise. Each sample is a function of the seed, its number and its channel alone."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .core import Description, Map, Realisation
from .core.arrays import EPS, Array, PerPlayer, positive_number, whole_number
from .core.errors import BlockError
from .core.layout import Layout
from .core.notation import Notation
from .core.wording import caption_number
from .sources import Source, on_channels

LARGEST_SEED = 2**53 - 1
"""The kernel holds a seed as a float."""


def box_muller(mantissa: Any, exponent: Any, fraction: Any) -> Any:
    """Return √(−2 log u)·sin(π(v − 1/2)), for u = mantissa·2^exponent and v = ``fraction``.

    Platforms differ in the last bit of log and sin, so both are series here. The kernel compiles
    this very function. Seeded results that users have published rest on its every rounding.
    """
    ratio, angle = (mantissa - 1.0) / (mantissa + 1.0), np.pi * (fraction - 0.5)
    atanh = sine = 0.0 * ratio
    for n in range(35, 0, -2):
        atanh = 1.0 / n + atanh * ratio * ratio
        sine = 1.0 - sine * angle * angle / ((n + 1) * (n + 2))
    # log(mantissa) = 2·atanh(ratio), and the constant is 2·log 2.
    return np.sqrt(-4.0 * ratio * atanh - 1.3862943611198906 * exponent) * (sine * angle)


def standard_normals(seed: int, sample: int, count: int) -> Array:
    """Return one sample's numbers: each is made of two words of the Philox generator."""
    counter = (sample % 2**64) << 64  # the lowest word is left to count the channels
    words = np.random.Philox(key=seed, counter=counter).random_raw(2 * count)
    uniform = ((words >> np.uint64(12)) + 0.5) / 2.0**52
    return np.asarray(box_muller(*np.frexp(uniform[::2]), uniform[1::2]))


class HeldNoise(Map):
    """Normal numbers, each held for one period."""

    time_varying = True
    period: float

    def __init__(self, std: Array, sample_time: float, seed: int) -> None:
        # In floats 3 × 0.1 > 0.3, yet the sample that a user means at t = 0.3 is the new one.
        self.period = sample_time * (1 - 4 * EPS)
        self.std, self.seed = std, seed

    def __call__(self, t: float, values: Array) -> Array:
        return self.std * standard_normals(self.seed, periods_in(t, self.period), len(self.std))


def periods_in(t: float, period: float) -> int:
    """Return the last k whose time, the rounded product k·period, is not after t."""
    k = math.floor(t / period)
    if (k + 1) * period <= t:
        return k + 1
    return k - 1 if k * period > t else k


@dataclass(frozen=True, init=False)
class Noise(Source):
    """Independent normal numbers of mean 0 on each channel, drawn anew every ``sample_time``.

    Parameters
    ----------
    std
        The standard deviation: one number, which fills every channel, or a list with one for each.
    sample_time
        How long each value is held. A solver's step ends at each multiple of it.
    seed
        A whole number from 0, below 2⁵³. Blocks with one seed draw the same numbers, so give each
        its own.

    Notes
    -----
    The values depend on the seed and the time alone: not on the solver, its tolerances, the output
    times or the platform. For white noise of intensity σ², take std = σ/√sample_time.

    A loop that it drives has no rest point, and is not certified.

    Examples
    --------
    >>> from nashloop.blocks import Noise
    >>> from nashloop.interconnect import Diagram
    >>> loop = Diagram()
    >>> w = loop.add("w", Noise(std=1, sample_time=0.5, seed=7))
    >>> loop.simulate(1, t_eval=[0, 0.4, 0.5, 0.9])["w"].ravel().round(3)
    array([-0.314, -0.314,  0.459,  0.459])
    """

    std: PerPlayer
    sample_time: float
    seed: int

    def __init__(self, std: ArrayLike, sample_time: float, seed: int) -> None:
        object.__setattr__(self, "sample_time", positive_number(sample_time, "Noise sample_time"))
        object.__setattr__(self, "seed", whole_number(seed, "Noise seed", 0, LARGEST_SEED))
        self._set_channel_values(std=std)
        if np.min(self.std) < 0:
            raise BlockError(f"Noise std must be 0 or more; got {np.min(self.std):g}")

    def realise(self, inputs: Layout, outputs: Layout) -> Realisation:
        std = on_channels(self.std, outputs)
        return Realisation(output=HeldNoise(std, self.sample_time, self.seed))

    def self_description(self) -> Description:
        std, time = caption_number(self.std), caption_number(self.sample_time)
        return self._described(title="noise", note=f"std {std}, held {time}, seed {self.seed}")

    def _write_equations(self, page: Notation, u: str, y: str) -> None:
        std = page.parameter(r"\beta", self.std, "channel")
        time = page.parameter("T", self.sample_time)
        samples = page.described("n", f"a sequence of standard normal vectors, of seed {self.seed}")
        page.equation(y, rf"{std}\,{samples}(\lfloor t/{time} \rfloor)")
