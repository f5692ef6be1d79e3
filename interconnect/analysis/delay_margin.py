"""How much more delay a stable rest point can bear."""

import math
from itertools import pairwise

import numpy as np

from nashloop.blocks.core import AnalysisError, Array, Indices

from ..model import FlatForm, channels
from ..numerics.delay_spectrum import DelayLoop
from ..numerics.spectrum import Eigenvalues
from .linear_model import WeightedStates, linear_model
from .tabular import Signals, signal_names

_PER_DECADE = 30
_LOWEST = 1e-4  # beside the slowest mode


def delayed_channels(flat: FlatForm, at: Signals) -> Indices:
    """Return the outputs to delay: by default the true delays', or else the games'."""
    games = [name for name, node in flat.network.nodes.items() if node.is_game]
    if not (names := (list(flat.delays) or games) if at is None else signal_names(flat, at)):
        raise AnalysisError("name a block whose output is to be delayed, as in delay_margin('x')")
    return np.concatenate([channels(flat.output_rows(name)) for name in names])


def delay_margin(flat: FlatForm, at: WeightedStates, opened: Indices) -> float:
    """Return the least delay on these outputs that puts a root on the axis.

    There an eigenvalue of the loop's response L(jω) has size 1, and the delay cancels its phase.
    """
    from scipy.optimize import brentq, minimize_scalar

    A, B, C, D = linear_model(flat, at, opened, opened, cut=True)
    own = DelayLoop.of(A, flat.delay_times)
    B = B * np.where(own.late, own.times, 1.0)[:, None]
    late, times = np.append(own.late, np.ones(len(D), bool)), np.pad(own.times, (0, len(D)))
    rates = np.abs(np.linalg.eigvals(own.part(~own.late).matrix))
    slowest = min([*rates[rates > 1e-9 * rates.max(initial=0.0)], *(1 / own.times[own.late]), 1.0])
    loop = DelayLoop(np.block([[own.matrix, B], [C, D]]), late, times)
    highest = loop.radius(_LOWEST * slowest)

    def gains(frequency: float) -> Eigenvalues:
        left = np.where(own.late, np.exp(1j * frequency * own.times), 1j * frequency)
        response = C @ np.linalg.solve(np.diag(left) - own.matrix, B) + D
        return np.linalg.eigvals(response).astype(complex)

    def excess(frequency: float, rank: int, sign: float = 1.0) -> float:
        return sign * float(np.sort(np.abs(gains(frequency)))[rank] - 1)

    grid = _frequencies(own, highest, _LOWEST * min(slowest, highest))
    sampled = np.array([np.sort(np.abs(gains(frequency))) - 1 for frequency in grid])
    margin = math.inf
    for rank, values in enumerate(sampled.T):
        known = dict(zip(grid, values, strict=True))
        # A peak or a dip between two samples may just reach 1.
        sizes, bends = np.abs(values), np.abs(np.diff(values, 2))
        turns = (sizes[1:-1] <= np.minimum(sizes[:-2], sizes[2:])) & (sizes[1:-1] < bends)
        for k in np.flatnonzero(turns & (bends > 1e-12)):
            sign, options = np.sign(values[k + 1]), {"xatol": 1e-10 * grid[k]}
            turn = minimize_scalar(
                excess, bounds=grid[[k, k + 2]], args=(rank, sign), options=options
            )
            known[turn.x] = sign * turn.fun
        for low, high in pairwise(sorted(known)):
            if (known[low] > 0) != (known[high] > 0):
                frequency = brentq(excess, low, high, args=(rank,), xtol=1e-14 * low)
                found = gains(frequency)
                miss = np.abs(np.abs(found) - 1)
                phases = np.angle(found[miss <= miss.min() + 1e-9]) % (2 * np.pi)
                margin = min(margin, float(phases.min() / frequency))
    return margin


def _frequencies(loop: DelayLoop, highest: float, lowest: float) -> Array:
    """Return a grid that is dense beside each resonance, and on the scale of the delays."""
    poles = np.linalg.eigvals(loop.model(highest)[0]) if len(loop.matrix) else np.zeros(0)
    poles = poles[poles.imag > 2 * np.abs(poles.real)]
    widths = np.maximum(np.abs(poles.real), 1e-9 * poles.imag)
    offsets = 3.0 ** np.arange(-1, 5)
    near = poles.imag[:, None] + widths[:, None] * np.append(offsets, -offsets)
    even = np.linspace(0, highest, int(4 * highest * loop.times.max(initial=0.0)))
    spread = np.geomspace(lowest, highest, int(_PER_DECADE * math.log10(highest / lowest)))
    grid = np.unique(np.concatenate([near.ravel(), even, spread]))
    return np.asarray(grid[(grid >= lowest) & (grid <= highest)])
