"""Step sizes: their schedules, the largest that is stable, and a run's other checked options."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from nashloop.blocks import SimulationError
from nashloop.blocks.core import Array, Indices, Sparse, real_array, real_number, whole_number
from nashloop.blocks.core.entries import Entries
from nashloop.blocks.core.layout import TOLERANCE
from nashloop.blocks.core.wording import complex_number

from ..model import FlatForm
from ..model.elimination import loops

Step: TypeAlias = ArrayLike | Callable[[int], float]
"""α(k): one number, one for each round, or a function of the round, which counts from 0."""
_LARGEST_GROUP = 1000
"""The most coupled states whose modes are computed together."""


def diminishing(first: float = 1, power: float = 1, scale: float = 1) -> Callable[[int], float]:
    """Return the steps α(k) = first / (1 + k/scale)^power; by default 1/(k + 1).

    Parameters
    ----------
    first : float
        The step of round 0.
    power : float
        Above 0 and at most 1, so that the sum of the steps diverges. Stochastic approximation
        usually asks for more than 1/2, so that the sum of their squares converges.
    scale : float
        The number of rounds over which the step stays near ``first``.

    Returns
    -------
    callable
        The step of round k = 0, 1, ..., to pass as ``step=`` to `Diagram.euler`, `Diagram.play` or
        `Diagram.learner`.

    Raises
    ------
    SimulationError
        If ``first`` or ``scale`` is not positive, or ``power`` is outside (0, 1].

    Examples
    --------
    >>> from nashloop.interconnect import diminishing
    >>> step = diminishing(0.5, scale=10)
    >>> step(0), step(10), step(90)
    (0.5, 0.25, 0.05)
    """
    schedule = _Diminishing(
        real_number(first, "first"), real_number(power, "power"), real_number(scale, "scale")
    )
    if min(schedule.first, schedule.power, schedule.scale) <= 0 or schedule.power > 1:
        raise SimulationError(
            f"first and scale must be positive, and power in (0, 1]; got {schedule}"
        )
    return schedule


@dataclass(frozen=True, repr=False)
class _Diminishing:
    first: float
    power: float
    scale: float

    def __call__(self, k: int) -> float:
        return float(self.over(np.float64(k)))

    def over(self, rounds: Array | np.float64) -> Array:
        return np.asarray(self.first / (1 + rounds / self.scale) ** self.power)

    def __repr__(self) -> str:
        return f"diminishing(first={self.first:g}, power={self.power:g}, scale={self.scale:g})"


def step_for(dt: float, step: Step | None) -> Step:
    """Return the steps to take in a diagram with this ``dt``; one in rounds has its own."""
    if not dt:
        if step is None:
            raise SimulationError("give step=, or discretise the diagram first")
        return step
    if step is not None and (callable(step) or (checked_steps(step) != dt).any()):
        raise SimulationError(
            f"the diagram runs in rounds with the step {dt:g}; leave step= out, or change it "
            "with discretise. Steps that vary need a diagram in continuous time"
        )
    return dt


def checked_steps(values: object) -> Array:
    """Return positive steps: one number, or a flat array."""
    steps = real_array(values, "step")
    if steps.ndim > 1 or not steps.size:
        raise SimulationError(f"step must be one number for each round; got shape {steps.shape}")
    if (steps <= 0).any():
        where = f" in round {int((steps <= 0).argmax())}" if steps.ndim else ""
        raise SimulationError(f"step must be positive; got {steps[steps <= 0][0]:g}{where}")
    return steps


def step_of(function: Callable[[int], float], round: int) -> float:
    """Return what a user's function gives for one round."""
    if function is diminishing:  # type: ignore[comparison-overlap]
        raise SimulationError("diminishing makes a schedule: call it, as step=diminishing()")
    try:
        return function(round)
    except ZeroDivisionError as error:
        raise SimulationError(
            f"step divides by zero in round {round}; rounds count from 0, so write 1 / (k + 1)"
        ) from error


def schedule(step: Step, rounds: int) -> tuple[Array, Array]:
    """Return the step of each round, and the time before each round and after the last."""
    if isinstance(step, _Diminishing):
        steps = step.over(np.arange(rounds, dtype=np.float64))
    else:
        steps = checked_steps([step_of(step, k) for k in range(rounds)] if callable(step) else step)
    if not steps.ndim:  # a running sum would drift off the multiples
        return np.full(rounds, steps), steps * np.arange(rounds + 1)
    if len(steps) < rounds:
        raise SimulationError(f"step lists {len(steps)} values for {rounds} rounds; give one each")
    times = np.zeros(rounds + 1)
    np.cumsum(steps[:rounds], out=times[1:])
    return steps[:rounds].copy(), times


def checked_floor(value: object) -> float:
    """Return the least probability that a payoff is divided by."""
    floor = real_number(value, "floor")
    if not 0 < floor < 1:
        raise SimulationError(f"floor is a probability above 0 and below 1; got {floor:g}")
    return floor


def checked_seed(seed: object) -> int:
    """Return the seed, or a fresh one that can be given again."""
    if seed is None:
        return int(np.random.default_rng().integers(2**63))
    return whole_number(seed, "seed", 0, error=SimulationError)


def generator(seed: int, replica: int) -> np.random.Generator:
    """Return one replica's own stream of random numbers."""
    return np.random.Generator(np.random.PCG64(np.random.SeedSequence(seed, spawn_key=(replica,))))


class PlayWarning(UserWarning):
    """A discrete run will not follow its ODE: a step is too large, or an estimate is biased.

    It is given when a step makes a filter unstable, when a step carries a share or a belief below
    zero, when the floor biases the estimate in over 1% of the rounds, and when a block is not
    affine in the samples that it reads. The whole loop may need a smaller step than its filters do,
    so the lack of a warning proves nothing.

    Examples
    --------
    >>> import warnings
    >>> from nashloop.library import games, schemes
    >>> loop = schemes.exp_d_rl(games.matching_pennies())
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always")
    ...     run = loop.euler(3, step=2.5)
    >>> print(caught[0].category.__name__, caught[0].message)
    PlayWarning the step 2.5 is too large for 'z': its mode at s = -1 decays only with steps
    below 2, ...
    """


class StepCheck:
    """A mode λ is multiplied by 1 + αλ each round, so it needs α < −2 Re λ / |λ|².

    The modes are those of the diagram cut open at its games and choice maps. The whole loop may
    need a smaller step still.
    """

    def __init__(self, flat: FlatForm, state: Array) -> None:
        self._names, self._owners = list(flat.network.nodes), flat.network.owners("states")
        self._modes, self._groups = _modes(_open_loop_jacobian(flat, state), self._owners)
        sizes, damping = np.abs(self._modes), -self._modes.real
        decaying = damping > 1e-9 * sizes
        self._limits = np.full(len(sizes), np.inf)  # the longest step at which each mode decays
        self._limits[decaying] = 2 * damping[decaying] / sizes[decaying] / sizes[decaying]
        undamped = np.abs(damping) <= 1e-9 * sizes
        self._frequencies = np.where(undamped, sizes, 0.0)
        self._limit = self._limits.min(initial=np.inf)
        self._frequency = self._frequencies.max(initial=0.0)
        self._growth = 0.0  # the logarithm of what the steps so far did to an undamped mode

    def warn(self, steps: Array, stacklevel: int) -> None:
        """Warn, once, if these further steps make a mode grow that does not grow in the ODE."""
        if self._frequency:
            self._growth += float(np.log(np.hypot(1, steps * self._frequency)).sum())
        if steps.max() >= self._limit * (1 - 1e-12):
            blocks, mode = self._described(int(self._limits.argmin()))
            message = (
                f"the step {steps.max():g} is too large for {blocks}: its mode at s = {mode} "
                f"decays only with steps below {self._limit:.4g}, and is accurate only well below"
            )
        elif self._growth > np.log(2):
            blocks, mode = self._described(int(self._frequencies.argmax()))
            message = (
                f"the steps are too large for {blocks}: each amplifies its undamped mode at "
                f"s = {mode}, and together they double it; take smaller ones, or add damping"
            )
        else:
            return
        self._limit, self._frequency, self._growth = np.inf, 0.0, 0.0  # so as to warn only once
        warnings.warn(message, PlayWarning, stacklevel=stacklevel + 1)

    def _described(self, index: int) -> tuple[str, str]:
        """Return the names of the blocks that have a mode, and the mode in words."""
        mode, blocks = self._modes[index], self._owners[self._groups == self._groups[index]]
        names = " with ".join(f"'{self._names[k]}'" for k in np.unique(blocks)[:4])
        return names, complex_number(mode, 4)


def warn_of_negative_shares(flat: FlatForm, states: Array, stacklevel: int) -> None:
    """Warn if a step carried shares or beliefs past the simplex's edge, in a recorded round."""
    for name, node in flat.network.nodes.items():
        if not (node.population or node.holds_beliefs):
            continue
        if (lowest := states[..., node.states][..., : sum(node.layout)].min()) < -TOLERANCE:
            problem = f"the steps are too large for '{name}': a share fell to {lowest:.2g}"
            if node.population:
                problem += ", and was read as 0"
            warnings.warn(f"{problem}; take smaller ones", PlayWarning, stacklevel=stacklevel + 1)


def _open_loop_jacobian(flat: FlatForm, state: Array) -> Sparse:
    """Return the folded linear part, plus each nonlinear block's slope in its own state."""
    parts, nodes = [Entries.of(flat.dynamics[:, : flat.size])], flat.network.nodes
    stages = [stage for stage in flat.stages if stage.map is nodes[stage.name].equations.derivative]
    inputs = flat.stage_inputs @ flat.work(0.0, state) if stages else state
    for stage in stages:
        span = nodes[stage.name].states
        slope = stage.jacobian(0.0, inputs[stage.inputs])[:, : span.stop - span.start]
        parts.append(Entries.of(slope).shifted(span.start, span.start))
    return Entries.join(parts).matrix(flat.size, flat.size)


def _modes(matrix: Sparse, owners: Indices) -> tuple[NDArray[np.complex128], Indices]:
    """Return as many eigenvalues as states, and the group of coupled states that has each.

    A group that is too large is taken block by block, and failing that state by state.
    """
    for part_of in (owners, np.arange(len(owners))):
        _, group = connected_components(matrix, directed=True, connection="strong")
        entries = matrix.tocoo()
        small = np.bincount(group)[group[entries.row]] <= _LARGEST_GROUP
        kept = small | (part_of[entries.row] == part_of[entries.col])
        positions = entries.row[kept], entries.col[kept]
        matrix = sparse.csr_array((entries.data[kept], positions), shape=matrix.shape)
    modes, groups = np.zeros(len(owners), dtype=np.complex128), np.zeros_like(owners)
    for members, dense in loops(matrix):
        eigenvalues = np.linalg.eigvals(dense)
        rounding = 1e-7 * np.abs(eigenvalues).max(axis=1, keepdims=True)  # of a double mode at 0
        modes[members] = eigenvalues * (np.abs(eigenvalues) > rounding)
        groups[members] = members[:, :1]  # a group is known by its first state
    return modes, groups
