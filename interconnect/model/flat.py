"""The flat form: a whole diagram as one ODE."""

from __future__ import annotations

from collections.abc import Container, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from nashloop.blocks import BlockError, SimulationError
from nashloop.blocks.choice.choice_map import ChoiceFunction
from nashloop.blocks.core import Array, Sparse, quoted, real_array
from nashloop.blocks.core.matrices import Matrix, by_fill, dense, multiplied_out

from .lagged import lagged_matrices
from .network import Network, length
from .stages import Slopes, Stage, StageEvaluator
from .starting import StrategyStart, wrong_size
from .strategies import Strategies

Held: TypeAlias = Mapping[str, ArrayLike] | None
"""Values that stand in for blocks' nonlinear outputs, by block name."""
Initial: TypeAlias = Mapping[str, ArrayLike] | None
"""Initial states, by block name."""


@dataclass(frozen=True, eq=False, repr=False)
class FlatForm:
    """A whole diagram as one ODE, dξ/dt = rhs(t, ξ), for use with any solver.

    `Diagram.flatten` returns it. Only `size`, `states`, `outputs`, `dt`, `start`, `rhs`,
    `jacobian` and `signal` are public. A diagram in rounds moves by ξ⁺ = ξ + dt·rhs(t, ξ).

    Attributes
    ----------
    outputs : sparse matrix
        Gives all the blocks' outputs, stacked, from the work vector.

    Notes
    -----
    The work vector w is the state, followed by the output of each nonlinear stage. Each stage, in
    order, reads its rows of ``stage_inputs @ w``, and dξ/dt = ``dynamics @ w``.

    Examples
    --------
    >>> from scipy.integrate import solve_ivp
    >>> from nashloop.library import games, schemes
    >>> flat = schemes.exp_d_rl(games.rock_paper_scissors()).flatten()
    >>> flat.size, flat.states
    (3, {'z': slice(0, 3, None)})
    >>> solution = solve_ivp(flat.rhs, (0, 1), flat.start({"z": [1, 0, 0]}), rtol=1e-8)
    >>> solution.y[:, -1].round(2)
    array([ 0.33,  0.14, -0.11])
    """

    network: Network
    stages: tuple[Stage, ...]
    stage_inputs: Sparse
    dynamics: Sparse
    outputs: Sparse
    fingerprints: dict[str, str] = field(default_factory=dict)
    """Of each block that holds a user's code, as it was when this form was made."""

    @property
    def size(self) -> int:
        """The number of states."""
        return self.network.size

    @property
    def dt(self) -> float:
        """The time between rounds, or 0 in continuous time."""
        return self.network.dt

    @cached_property
    def width(self) -> int:
        """Internal: the length of the work vector."""
        return self.size + sum(length(stage.outputs) for stage in self.stages)

    @property
    def for_runs(self) -> FlatForm:
        """The same ODE and outputs as the kernel takes them; the stages may differ."""
        return self

    @cached_property
    def states(self) -> dict[str, slice]:
        """Each dynamic block's slice of the state."""
        nodes = self.network.nodes
        return {name: node.states for name, node in nodes.items() if node.equations.states}

    @cached_property
    def choices(self) -> dict[int, ChoiceFunction]:
        """The choice maps at fixed temperatures, by their stage's number."""
        choices = {}
        for number, stage in enumerate(self.stages):
            if choice := self.network.nodes[stage.name].choice:
                choices[number] = choice
        return choices

    @cached_property
    def lowest_scheduled(self) -> float:
        """The lowest temperature that follows a schedule; `choices` omits such maps."""
        annealed = (node.annealed for node in self.network.nodes.values())
        return min((choice.lowest for choice in annealed if choice), default=np.inf)

    @cached_property
    def strategies(self) -> Strategies:
        """Which signals are the strategies."""
        spans = {name: self.stages[k].outputs for name, k in self._output_stages.items()}
        if self.delays:  # a delay passes on the same strategies as a lag does
            return Strategies(self.network, *lagged_matrices(self.network, self.stages), spans)
        return Strategies(self.network, self.dynamics, self.outputs, spans)

    @cached_property
    def relative(self) -> NDArray[np.bool_]:
        """Which states get no absolute tolerance."""
        marked = np.zeros(self.size, dtype=bool)
        for node in self.network.nodes.values():
            if node.equations.relative is not None:
                marked[node.states] = node.equations.relative
        return marked

    @cached_property
    def delays(self) -> dict[str, float]:
        """The time of each true delay, by its block's name."""
        nodes = self.network.nodes
        return {name: node.equations.delay for name, node in nodes.items() if node.equations.delay}

    @cached_property
    def delay_times(self) -> Array:
        """For each state, the time of the true delay whose output it is, or else 0."""
        times = np.zeros(self.size)
        for name, time in self.delays.items():
            times[self.states[name]] = time
        return times

    def refuse_delays(self, what: str, remedy: str = "") -> None:
        """Raise if there is a true delay, with which the diagram is no ODE."""
        if self.delays:
            other_remedy = f"{remedy}, or " if remedy else ""
            raise SimulationError(
                f"{what} cannot take the true delay in {quoted(self.delays)}; "
                f"{other_remedy}replace it by the Padé model Delay"
            )

    def hold_inputs(self, state: Array, given: Container[str]) -> None:
        """In ``state``, set each true delay that is not ``given`` to its input at t = 0.

        One delay may feed another, so this is repeated until nothing moves.
        """
        held = {name for name in self.delays if name not in given}
        # A delay has two stages. One reads only its state; the other reads its input after that.
        readers = [
            stage
            for stage in self.stages
            if stage.name in held and length(stage.inputs) > length(stage.outputs)
        ]
        for _ in range(len(held) + 1):
            inputs = self.stage_inputs @ self.work(0.0, state)
            moved = []
            for stage in readers:
                delay_input = inputs[stage.inputs][length(stage.outputs) :]
                span = self.states[stage.name]
                if not np.array_equal(state[span], delay_input, equal_nan=True):
                    moved.append(stage.name)
                state[span] = delay_input
            if not moved:
                return
        raise SimulationError(
            f"at t = 0 the input of the delay '{moved[0]}' depends on its own output; "
            f"say what it held before the start, with initial[{moved[0]!r}]"
        )

    def start(self, initial: Initial = None) -> Array:
        """Return the state vector for given states of blocks.

        Parameters
        ----------
        initial : dict, optional
            States by block name; one number stands for all of a block's. Other blocks start at
            zero, populations and `Beliefs` at equal shares, and a true delay at its input. A choice
            map takes strategies, which set its scores and put the filters at rest; see
            `Diagram.simulate`.

        Returns
        -------
        ndarray
            The state, of shape ``(size,)``.

        Raises
        ------
        SimulationError
            If a name is not that of a block with a state or of a choice map, or its value does
            not fit the block.

        Examples
        --------
        >>> from nashloop.library import games, schemes
        >>> flat = schemes.exp_d_rl(games.rock_paper_scissors()).flatten()
        >>> flat.start({"z": [1, 0, 0]})
        array([1., 0., 0.])
        >>> flat.start({"x": [0.25, 0.25, 0.5]}).round(3)
        array([-0.231, -0.231,  0.462])
        """
        if initial is not None and not isinstance(initial, Mapping):
            raise SimulationError("initial maps block names to states, as in {'z': [1, 0, 0]}")
        state = np.zeros(self.size)
        for node in self.network.nodes.values():
            if node.equations.initial is not None:
                state[node.states] = node.equations.initial
        nodes = self.network.nodes
        strategies = {}
        for name, value in (initial or {}).items():
            if name in nodes and nodes[name].starting_choice:
                strategies[name] = real_array(value, f"initial[{name!r}]")
            elif name in self.states:
                state[self.states[name]] = self._checked_block_state(name, value)
            else:
                raise self._takes_no_initial(name)
        if strategies:
            state = self.for_runs._playing(strategies, state, frozenset(initial or ()))
        if self.delays:
            self.hold_inputs(state, initial or {})
        return state

    def _checked_block_state(self, name: str, value: ArrayLike) -> Array:
        """Return the state that was given for a block, or one number for all of it."""
        state = real_array(value, f"initial[{name!r}]")
        if check := self.network.nodes[name].equations.start:
            try:
                state = check(state)
            except BlockError as error:
                raise SimulationError(f"initial[{name!r}]: {error}") from None
        if state.shape not in ((), (length(self.states[name]),)):
            raise SimulationError(wrong_size(self.network, name, state.shape))
        return state

    def _takes_no_initial(self, name: str) -> SimulationError:
        """Return the error for a name that is neither a block with a state nor a choice map."""
        nodes = self.network.nodes
        problem = "has no state" if name in nodes else "is not a block's name"
        known = quoted(self.states) or "none"
        if choices := [node.name for node in nodes.values() if node.starting_choice]:
            known += f"; choice maps, which take strategies: {quoted(choices)}"
        return SimulationError(f"initial: {name!r} {problem}; blocks with states: {known}")

    def _playing(self, strategies: dict[str, Array], state: Array, named: frozenset[str]) -> Array:
        """Return ``state``, changed so that the choice maps play these strategies.

        ``named`` are all the blocks that the user gave a start for.
        """
        if named not in self.strategy_starts:
            start = StrategyStart(self.network, self._evaluator, self.dynamics, named, state)
            self.strategy_starts[named] = start
        return self.strategy_starts[named](self.stages, state, strategies)

    @cached_property
    def strategy_starts(self) -> dict[frozenset[str], StrategyStart]:
        """The equations of each set of names that `start` has met; they suit any temperatures."""
        return {}

    def rhs(self, t: float, state: ArrayLike, held: Held = None) -> Array:
        """Return dξ/dt.

        Parameters
        ----------
        t : float
            The time.
        state : array_like
            The state ξ, of shape ``(size,)``.
        held : dict, optional
            Values, by block name, that stand in for those blocks' nonlinear outputs.

        Returns
        -------
        ndarray
            The derivative, of shape ``(size,)``.

        Examples
        --------
        >>> from nashloop.library import games, schemes
        >>> flat = schemes.exp_d_rl(games.rock_paper_scissors()).flatten()
        >>> flat.rhs(0, [1, 0, 0.5]).round(3)
        array([-0.879,  0.199, -0.82 ])
        """
        self.refuse_delays("an ODE's right-hand side")
        return np.asarray(self._dynamics @ self.work(t, state, held))

    def jacobian(self, t: float, state: ArrayLike) -> Array:
        """Return the derivative of `rhs` in the state.

        Populations, and your own blocks that give no Jacobian, are differentiated numerically.
        On a kink of theirs, that gives the mean of the slopes on its two sides.

        Parameters
        ----------
        t : float
            The time.
        state : array_like
            The state ξ, of shape ``(size,)``.

        Returns
        -------
        ndarray
            A dense matrix of shape ``(size, size)``.

        Examples
        --------
        >>> from nashloop.library import games, schemes
        >>> flat = schemes.exp_d_rl(games.rock_paper_scissors()).flatten()
        >>> flat.jacobian(0, [0, 0, 0]).round(3)
        array([[-1.   , -0.333,  0.333],
               [ 0.333, -1.   , -0.333],
               [-0.333,  0.333, -1.   ]])
        """
        self.refuse_delays("an ODE's Jacobian")
        return dense(self._dynamics @ self._tangents(t, state))

    def sparse_jacobian(self, t: float, state: ArrayLike) -> Sparse:
        """Internal: return the `jacobian` as a CSR array."""
        return sparse.csr_array(multiplied_out(self._dynamics @ self._tangents(t, state)))

    def work(self, t: float, state: ArrayLike, held: Held = None) -> Array:
        """Return the work vector; ``held`` stands in for the named blocks' nonlinear outputs."""
        if held and (unknown := held.keys() - self._output_stages.keys()):
            raise SimulationError(f"held: no block named {quoted(unknown)} has a nonlinear output")
        by_stage = {self._output_stages[name]: held[name] for name in held} if held else None
        return self._evaluator.work(t, self._checked(state), held=by_stage)

    def work_jacobian(self, t: float, state: ArrayLike) -> Array | Sparse:
        """Return the derivative of the work vector in the state, dense or sparse."""
        return multiplied_out(self._tangents(t, state))

    def slopes(self, t: float, state: ArrayLike) -> dict[int, Array | Sparse]:
        """Return the Jacobian of each stage that has inputs, by the stage's number."""
        return {k: multiplied_out(slope) for k, slope in self._slopes(t, state).items()}

    def _slopes(self, t: float, state: ArrayLike) -> Slopes:
        slopes: Slopes = {}
        self._evaluator.work(t, self._checked(state), slopes=slopes)
        return slopes

    def _tangents(self, t: float, state: ArrayLike) -> Matrix:
        """Return the derivative of the work vector in the state, perhaps as a sum of low rank."""
        return self._evaluator.chain(self._slopes(t, state))

    def signal(self, name: str, work: Array) -> Array:
        """Return a block's output from a work vector.

        Parameters
        ----------
        name : str
            The block.
        work : ndarray
            The state followed by the nonlinear stages' outputs, or several such vectors as rows.

        Returns
        -------
        ndarray
            The output, with a row for each work vector if there are several.

        Examples
        --------
        >>> from nashloop.library import games, schemes
        >>> flat = schemes.exp_d_rl(games.rock_paper_scissors()).flatten()
        >>> flat.signal("x", flat.work(0, [1, 0, 0])).round(3)
        array([0.576, 0.212, 0.212])
        """
        return np.asarray(self.outputs[self.output_rows(name)] @ work.T).T

    def output_rows(self, name: str) -> slice:
        """Return a block's rows of `outputs`."""
        if name not in self.network.nodes:
            known = quoted(self.network.nodes)
            raise UnknownSignalError(f"no signal is named {name!r}; the signals are {known}")
        return self.network.nodes[name].outputs

    def _checked(self, state: ArrayLike) -> ArrayLike:
        if np.shape(state) != (self.size,):
            raise BlockError(f"the state must have shape ({self.size},); got {np.shape(state)}")
        return state

    @cached_property
    def _dynamics(self) -> Array | Sparse:
        return by_fill(self.dynamics)

    @cached_property
    def _evaluator(self) -> StageEvaluator:
        return StageEvaluator(self.stages, self.stage_inputs, self.size)

    @cached_property
    def _output_stages(self) -> dict[str, int]:
        """The number of the stage that gives each block's nonlinear output, by the block's name."""
        return {
            stage.name: number
            for number, stage in enumerate(self.stages)
            if stage.map is self.network.nodes[stage.name].equations.output
        }

    def __repr__(self) -> str:
        return f"<FlatForm: {self.size} states, {len(self.stages)} nonlinear stage(s)>"


class UnknownSignalError(SimulationError, KeyError):
    """A result was asked for a signal that the diagram lacks."""

    __str__ = ValueError.__str__  # a KeyError would put the message in quotes


class Outputs(dict[str, Array]):
    """Each block's output, by its name."""

    def __missing__(self, name: str) -> Array:
        raise UnknownSignalError(f"no signal is named {name!r}; the signals are {quoted(self)}")
