"""A designed rule as an agent in someone else's environment.

The *work vector* is the flat state followed by the outputs of the nonlinear blocks, or *stages*.
The environment is one such stage, whose output is held at what was observed.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from nashloop.blocks import Game, SimulationError, WiringError
from nashloop.blocks.core import Layout, as_layout, offsets, owners, player_slices, simplex_fault
from nashloop.blocks.core.arrays import Array, Indices, Sparse, real_array, whole_number
from nashloop.blocks.core.contract import Block, Ports, Realisation
from nashloop.blocks.core.entries import Entries
from nashloop.blocks.sources import ConstantFunction

from ..model import channels
from ..model.flatten import flatten
from ..model.wiring import Wiring, flat_form, placements, replaced, require_one_game
from .fictitious_play import actions_of, replies_behind, with_actions
from .payoff_table import has_table, why_not_drawn
from .step_sizes import Step, StepCheck, checked_steps, generator, step_of


class Learner:
    """A learning rule as an agent: in each round `act`, then `observe`, which is one Euler step.

    `Diagram.learner` returns one. ``learner[name]`` is a block's present output; for the payoffs,
    that is the last round's.

    Attributes
    ----------
    round, t : int, float
        The number of rounds observed, and the sum of their steps.
    state : ndarray
        The flat state.
    seed : int
        With the same observations, it gives the same actions.

    Notes
    -----
    A certificate speaks of the ODE in its game, not of these rounds or of another environment.
    Without ``player``, the agent acts for all the players. A pickled one goes on where it stopped.

    Examples
    --------
    >>> from nashloop.library import games, schemes
    >>> loop = schemes.exp_d_rl(games.matching_pennies())
    >>> agent = loop.learner(step=0.1, player=0, seed=1)
    >>> for _ in range(200):
    ...     agent.observe([1.0, -1.0])  # the opponent always plays heads
    >>> agent.round, agent.strategy.round(3)
    (200, array([0.881, 0.119]))
    """

    def __init__(
        self, loop: OpenLoop, state: Array, step: Step, player: int | None, seed: int, floor: float
    ) -> None:
        loop.flat.refuse_delays("play in rounds")
        self._loop, self._floor = loop, floor
        self._step = step if callable(step) else checked_steps(step)
        self.round, self.t = 0, 0.0
        self.state, self.seed = state, seed
        self._players = loop.chosen(player, state)
        self._layout = loop.layout[self._players]
        starts = offsets(loop.layout)
        self._channels = slice(starts[self._players.start], starts[self._players.stop])
        self._random = generator(seed, 0)
        self._check = StepCheck(loop.flat, state)
        self._played: Indices | None = None  # the channels of this round's actions, once drawn
        self._move_to(self.t, state, np.zeros(sum(loop.layout)))

    @property
    def strategy(self) -> Array:
        """The mixed strategy that `act` draws from, stacked if there are several players."""
        return self._strategy.copy()

    def __getitem__(self, name: str) -> Array:
        """Return a block's output now; the payoffs are the last round's."""
        return self._loop.flat.signal(name, self._work)

    __iter__ = None

    def act(self) -> int | tuple[int, ...]:
        """Draw an action from `strategy`.

        Returns
        -------
        int or tuple of int
            The action, counted from 0; for several players, one for each. A payoff passed to
            `observe` belongs to the latest draw.

        Examples
        --------
        >>> from nashloop.library import games, schemes
        >>> loop = schemes.exp_d_rl(games.matching_pennies())
        >>> agent = loop.learner(step=0.1, player=0, seed=1)
        >>> agent.act() in (0, 1)
        True
        >>> len(loop.learner(step=0.1).act())
        2
        """
        draws, parts = self._random.random(len(self._layout)), player_slices(self._layout)
        actions = [_drawn(self._strategy[part], draws[p]) for p, part in enumerate(parts)]
        self._played = offsets(self._layout)[:-1] + actions
        return actions[0] if len(actions) == 1 else tuple(actions)

    def observe(
        self, payoffs: ArrayLike | None = None, *, actions: ArrayLike | None = None
    ) -> None:
        """Learn from one round. Bad input leaves the learner as it was.

        Parameters
        ----------
        payoffs : array_like, optional
            What each action would have paid, stacked like `strategy`. Or only what the last `act`
            did pay, one number for each player; that is divided by max(probability, floor).
        actions : array_like of int, optional
            Instead, for a learner made from a closed loop: the action of every player of its game,
            which then gives the payoffs. With one population, the opponent's action. Fictitious
            play takes only this, and averages the actions into its beliefs.

        Raises
        ------
        SimulationError
            If both arguments are given or neither, a size is wrong, a received payoff follows no
            `act`, the listed steps are used up, or the state overflows.

        Warns
        -----
        PlayWarning
            Once, if a step makes a filter unstable.

        Examples
        --------
        >>> from nashloop.library import games, schemes
        >>> loop = schemes.exp_d_rl(games.matching_pennies())
        >>> agent = loop.learner(step=0.1, player=0, seed=1)
        >>> agent.observe(actions=[1, 0])  # against heads, the actions pay 1 and -1
        >>> agent["z"][:2]
        array([ 0.1, -0.1])
        >>> action = agent.act()
        >>> agent.observe(1.0 if action == 0 else -1.0)
        >>> agent.round
        2
        """
        if (payoffs is None) == (actions is None):
            raise SimulationError("observe takes either the payoffs or actions=, and not both")
        stacked = np.zeros(sum(self._loop.layout))
        if self._loop.has_beliefs:
            if actions is None:
                raise SimulationError(
                    "this learner replies to its beliefs about play, which payoffs do not tell; "
                    "give everyone's action, as in observe(actions=[0, 1])"
                )
            stacked = self._profile(actions)
        elif actions is None:
            stacked[self._channels] = self._estimate(real_array(payoffs, "payoffs"))
        else:
            stacked[self._channels] = self._against(actions)[self._channels]
        step = self._next_step()
        self._check.warn(step, stacklevel=2)
        with np.errstate(over="ignore", invalid="ignore"):
            state = self.state + step * self._loop.slope(self.t, self.state, stacked)
        if not np.isfinite(state).all():
            raise SimulationError(f"the state overflows in round {self.round}; take smaller steps")
        self._move_to(self.t + float(step), state, stacked)
        self.round += 1
        self._played = None

    def _move_to(self, t: float, state: Array, payoffs: Array) -> None:
        """Take on a new time and state, unless they give no mixed strategy."""
        work, strategies = self._loop.strategies(t, state, payoffs)
        if fault := simplex_fault(strategies[self._channels], self._layout):
            raise SimulationError(f"the learner's output must be a mixed strategy, but {fault}")
        self.t, self.state = t, state
        self._work, self._strategy = work, strategies[self._channels]

    def _next_step(self) -> Array:
        if callable(self._step):
            return checked_steps(step_of(self._step, self.round)).reshape(())
        if self._step.ndim and self.round >= len(self._step):
            raise SimulationError(f"the {self.round} listed steps are used up; give a function")
        return np.asarray(self._step[self.round] if self._step.ndim else self._step)

    def _estimate(self, payoffs: Array) -> Array:
        """Return a payoff for each action: as given, or estimated from the one received."""
        if payoffs.shape == self._strategy.shape:
            return payoffs
        if np.atleast_1d(payoffs).shape != (len(self._layout),):
            raise SimulationError(
                f"payoffs has shape {payoffs.shape}; give one for each of the "
                f"{len(self._strategy)} actions, or one for each of {len(self._layout)} player(s)"
            )
        if self._played is None:
            raise SimulationError("a received payoff belongs to an action: call act() first")
        estimate = np.zeros(len(self._strategy))
        estimate[self._played] = payoffs / np.maximum(self._strategy[self._played], self._floor)
        return estimate

    def _against(self, actions: ArrayLike) -> Array:
        """Return what each action pays in the loop's game against these actions."""
        game = self._loop.game
        if game is None or not self._loop.has_payoff_table:
            raise SimulationError("this learner has no payoff table to look actions up in")
        return game.payoff(self._profile(actions))

    def _profile(self, actions: ArrayLike) -> Array:
        """Return the pure strategies that play these actions."""
        layout = self._loop.layout
        profile = np.atleast_1d(np.asarray(actions, dtype=object)).tolist()
        if len(profile) != len(layout):
            raise SimulationError(
                f"actions must be one whole number for each player, {len(layout)} in all; "
                f"got {actions!r:.60}"
            )
        profile = [
            whole_number(action, f"the action of player {p}", 0, size - 1, SimulationError)
            for p, (action, size) in enumerate(zip(profile, layout, strict=True))
        ]
        pure = np.zeros(sum(layout))
        pure[offsets(layout)[:-1] + np.array(profile, dtype=np.int64)] = 1.0
        return pure

    def __repr__(self) -> str:
        shown = np.array2string(self._strategy, threshold=12, precision=4)
        return f"<Learner after {self.round} round(s), with the strategy {shown}>"


def _drawn(strategy: Array, draw: float) -> int:
    """Return the action that a uniform number in [0, 1) picks."""
    cumulative = np.cumsum(np.maximum(strategy, 0.0))
    return int(np.searchsorted(cumulative, draw * cumulative[-1], side="right"))


@dataclass(frozen=True)
class _Environment(Block):
    """Reads the strategies; the observed payoffs stand in for its output."""

    players: Layout | None

    def ports(self) -> Ports:
        return Ports(players=self.players)

    def realise(self, inputs: Layout, outputs: Layout) -> Realisation:
        return Realisation(output=ConstantFunction(np.zeros(sum(outputs))))


class OpenLoop:
    """The flat form of a learner, from a closed loop with one game or from an open diagram.

    The environment stands in for the payoffs, or with ``has_beliefs`` for the actions.
    """

    def __init__(self, diagram: Wiring, actions: int | Sequence[int] | None) -> None:
        players = None if actions is None else as_layout(actions, "actions")
        self.game: Game | None = None
        self.has_beliefs = False
        if (name := diagram.input_name) is not None:
            if diagram.output_wire is None:
                raise WiringError("an open learner needs its strategies as output; call output()")
            closed = replaced(diagram, name, _Environment(players))
            closed.input_wires[name] = diagram.output_wire
            self.flat = flat_form(closed)
        else:
            name, self.game = _only_game(diagram)
            if players not in (None, self.game.actions):
                raise WiringError(f"the game has actions {self.game.actions}; leave actions= out")
            closed_flat = flat_form(diagram)
            game = closed_flat.network.nodes[name]
            if (replies := replies_behind(closed_flat, game)) is None:
                self.flat = flat_form(replaced(diagram, name, _Environment(self.game.actions)))
            else:
                self.flat = flatten(with_actions(closed_flat.network, game, replies))
                self.has_beliefs, name = True, actions_of(name)
        if fault := why_not_drawn(self.flat.network):
            raise WiringError(fault)
        self.has_payoff_table = self.game is not None and has_table(self.game)
        self.layout = self.flat.network.nodes[name].layout
        self._stage = next(stage for stage in self.flat.stages if stage.name == name)
        self._reader = self.flat.stage_inputs[self._stage.inputs]

    def strategies(self, t: float, state: Array, payoffs: Array) -> tuple[Array, Array]:
        """Return the work vector under these payoffs, and the strategies in it."""
        work = self.flat.work(t, state, held={self._stage.name: payoffs})
        return work, self._reader @ work

    def slope(self, t: float, state: Array, payoffs: Array) -> Array:
        """Return the state's derivative under these payoffs."""
        return self.flat.rhs(t, state, held={self._stage.name: payoffs})

    def chosen(self, player: int | None, state: Array) -> slice:
        """Return the players that a learner acts for, if they need no one else's payoffs."""
        total = len(self.layout)
        if player is None:
            return slice(0, total)
        player = whole_number(player, "player", 0, total - 1, SimulationError)
        of_player = owners(self.layout) == player
        if total > 1 and not self.has_beliefs:
            other_payoffs = channels(self._stage.outputs)[~of_player]
            distances = dijkstra(self._influence(state), indices=other_payoffs, min_only=True)
            behind_strategy = self._reader[np.flatnonzero(of_player)].indices
            if np.isfinite(distances[behind_strategy]).any():
                raise WiringError(
                    f"player {player} cannot learn alone: the wiring makes their strategy depend "
                    "on the others' payoffs; leave player= out, and act for all of them"
                )
        return slice(player, player + 1)

    def _influence(self, state: Array) -> Sparse:
        """Return an edge from each entry of the work vector to each entry that it moves."""
        flat, parts = self.flat, [Entries.of(self.flat.dynamics)]
        # A slope may vanish at the start, or be zero by chance there, but hardly at all of these.
        nearby = state + 1e-3 * np.random.default_rng(0).random(flat.size)
        for point in (nearby, nearby - state):
            inputs = flat.stage_inputs @ flat.work(0.0, point)
            for stage in flat.stages:
                values = inputs[stage.inputs]
                if stage is not self._stage and len(values):
                    slope = abs(sparse.csr_array(stage.jacobian(0.0, values)))
                    reach = slope @ abs(flat.stage_inputs[stage.inputs])
                    parts.append(Entries.of(reach).shifted(stage.outputs.start, 0))
        rows, columns, _ = Entries.join(parts)
        ends = columns.astype(np.int32), rows.astype(np.int32)  # older SciPy needs 32 bits here
        return sparse.csr_array((np.ones(len(rows)), ends), shape=(flat.width, flat.width))


def _only_game(diagram: Wiring) -> tuple[str, Game]:
    """Return the name of the loop's one game block, and its game."""
    require_one_game(diagram)
    games = {}
    for placed in placements(diagram):
        game = getattr(placed.block, "game", None)
        if placed.block.diagram_role == "game" and game:
            games[placed.name] = game
    if len(games) != 1:
        raise WiringError(
            f"a learner takes the place of a loop's one game, but there are {len(games)}; "
            "wire it as an open diagram, with payoffs as input() and strategies as output()"
        )
    return games.popitem()
