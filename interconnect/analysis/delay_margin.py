"""How much more delay a stable rest point can bear."""

import math
from collections.abc import Callable, Iterator
from itertools import pairwise

import numpy as np

from nashloop.blocks.core import AnalysisError, Array, Indices

from ..model import FlatForm, channels
from ..numerics.delay_spectrum import DelayLoop
from ..numerics.spectrum import Eigenvalues
from .linear_model import WeightedStates, linear_model
from .tabular import Signals, signal_names

_PER_DECADE = 30  # frequencies on the grid
_LOWEST = 1e-4  # the lowest frequency, as a share of the slowest mode's


def delayed_channels(flat: FlatForm, at: Signals) -> Indices:
    """Return the outputs to delay: by default the true delays', or else the games'."""
    if at is None:
        games = [name for name, node in flat.network.nodes.items() if node.is_game]
        names = list(flat.delays) or games
    else:
        names = signal_names(flat, at)
    if not names:
        raise AnalysisError("name a block whose output is to be delayed, as in delay_margin('x')")
    return np.concatenate([channels(flat.output_rows(name)) for name in names])


def delay_margin(flat: FlatForm, at: WeightedStates, opened: Indices) -> float:
    """Return the least delay on these outputs that puts a root on the axis.

    There an eigenvalue of the loop's response L(jω) has size 1, and the delay cancels its phase.
    """
    A, B, C, D = linear_model(flat, at, opened, opened, cut=True)
    # The opened diagram may hold true delays already; ``late`` marks their states.
    plant = DelayLoop.of(A, flat.delay_times)
    B = B * np.where(plant.late, plant.times, 1.0)[:, None]
    rates = np.abs(np.linalg.eigvals(plant.part(~plant.late).matrix))
    nonzero_rates = rates[rates > 1e-9 * rates.max(initial=0.0)]
    slowest = min([*nonzero_rates, *(1 / plant.times[plant.late]), 1.0])
    # Closed through any further delay, the loop has no root on the axis above this frequency.
    late = np.append(plant.late, np.ones(len(D), bool))
    times = np.pad(plant.times, (0, len(D)))
    closed = DelayLoop(np.block([[plant.matrix, B], [C, D]]), late, times)
    highest = closed.radius(_LOWEST * slowest)

    def gains(frequency: float) -> Eigenvalues:
        """Return the eigenvalues of L(jω)."""
        diagonal = np.where(plant.late, np.exp(1j * frequency * plant.times), 1j * frequency)
        response = C @ np.linalg.solve(np.diag(diagonal) - plant.matrix, B) + D
        return np.linalg.eigvals(response).astype(complex)

    grid = _frequencies(plant, highest, _LOWEST * min(slowest, highest))
    margin = math.inf
    for frequency in _crossover_frequencies(gains, grid):
        eigenvalues = gains(frequency)
        miss = np.abs(np.abs(eigenvalues) - 1)
        phases = np.angle(eigenvalues[miss <= miss.min() + 1e-9]) % (2 * np.pi)
        margin = min(margin, float(phases.min() / frequency))
    return margin


def _crossover_frequencies(gains: Callable[[float], Eigenvalues], grid: Array) -> Iterator[float]:
    """Yield the frequencies at which one of the gains has size 1, taking them in order of size."""
    from scipy.optimize import brentq, minimize_scalar

    def excess(frequency: float, rank: int, sign: float = 1.0) -> float:
        return sign * float(np.sort(np.abs(gains(frequency)))[rank] - 1)

    sampled = np.array([np.sort(np.abs(gains(frequency))) - 1 for frequency in grid])
    for rank, values in enumerate(sampled.T):
        excess_at = dict(zip(grid, values, strict=True))
        # A peak or a dip between two samples may just reach 1.
        sizes, bends = np.abs(values), np.abs(np.diff(values, 2))
        turns = (sizes[1:-1] <= np.minimum(sizes[:-2], sizes[2:])) & (sizes[1:-1] < bends)
        for k in np.flatnonzero(turns & (bends > 1e-12)):
            sign, options = np.sign(values[k + 1]), {"xatol": 1e-10 * grid[k]}
            turn = minimize_scalar(
                excess, bounds=grid[[k, k + 2]], args=(rank, sign), options=options
            )
            excess_at[turn.x] = sign * turn.fun
        for low, high in pairwise(sorted(excess_at)):
            if (excess_at[low] > 0) != (excess_at[high] > 0):
                yield brentq(excess, low, high, args=(rank,), xtol=1e-14 * low)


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
