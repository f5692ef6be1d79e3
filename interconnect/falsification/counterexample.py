"""What a search returns when it breaks a claim."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from nashloop.blocks.core.arrays import Array

from .falsify_protocols import FAULTS

GAINS = ("lipschitz", "gain")
"""The claims that bound |Δy|/|Δu|."""
SUPPLIES = {"equilibrium_independent": "Δu·Δx", "delta": "u̇·ẋ"}
"""The claims about an open diagram, each with its supply rate."""


@dataclass(frozen=True, eq=False)
class Counterexample:
    """Inputs at which a claimed inequality fails.

    Attributes
    ----------
    claim
        ``"input_index"``, ``"output_index"``, or a game's ``"lipschitz"`` or ``"potential"``.
        For a δ-passive protocol it is ``"rest"``, ``"motion"``, ``"simplex"``, ``"gradient"`` or
        ``"storage"``. For an `Inequality` it is that one's name, such as ``"sector"``.
        For an open diagram it is ``"equilibrium_independent"`` or ``"delta"``, with the index 0.
    claimed, observed
        The certificate's index, and the largest that these inputs allow. For a game, μ = −index.
        For a Lipschitz constant, ``observed`` is the least that they allow. For a protocol they
        are the claimed bound or value, and the one found. For a potential they are its rise from
        one input to the other, and the integral of the payoffs along the way.
        A gain counts as a Lipschitz constant. For another `Inequality` they are 0, and the value
        that ``fault`` describes.
    inputs
        Two inputs. A block with states rests at the first, and is then driven by the first plus
        sin(frequency · t) times the difference. For a protocol: one population's x and u.
    fault
        For an `Inequality` other than a gain, what is claimed and how it fails, in words.

    Examples
    --------
    >>> from nashloop.blocks import Game
    >>> from nashloop.interconnect import falsify
    >>> game = Game.from_function(lambda x: 2 * x, 3, hypomonotonicity=1)
    >>> example = falsify(game)
    >>> example.claimed, round(example.observed, 6)
    (-1.0, -2.0)
    """

    claim: str
    claimed: float
    observed: float
    inputs: tuple[Array, Array]
    frequency: float | None = None
    fault: str = ""

    def __str__(self) -> str:
        first, second = _told_apart(*self.inputs)
        drive = f" at {self.frequency:.4g} rad/s" if self.frequency else ""
        if self.fault:
            return f"{self.fault}, for the inputs {first} and {second}{drive}"
        if self.claim in SUPPLIES:
            return (
                f"starting at rest under the payoffs {first}, a sinusoid{drive} that peaks at "
                f"{second} makes ∫{SUPPLIES[self.claim]} negative"
            )
        if self.claim in FAULTS:
            return f"at the shares {first} and payoffs {second}, {FAULTS[self.claim]}"
        if self.claim == "potential":
            return (
                f"the potential rises by {self.claimed:.9g} from {first} to {second}, "
                f"but the payoffs along the way add up to {self.observed:.9g}"
            )
        needs = "need at least" if self.claim in GAINS else "allow at most"
        return (
            f"{self.claim} is claimed to be {self.claimed:.6g}, but the inputs {first} and "
            f"{second}{drive} {needs} {self.observed:.6g}"
        )


def _told_apart(first: Array, second: Array) -> tuple[str, str]:
    """Return two inputs as text, with four decimals, or as many more as show that they differ."""
    differ = first.shape == second.shape and (first != second).any()
    gap = float(np.abs(first - second).max()) if differ else 1.0
    decimals = max(4, 1 - math.floor(math.log10(gap))) if math.isfinite(gap) else 4
    write = partial(np.array2string, precision=decimals, threshold=12)
    return write(first), write(second)
