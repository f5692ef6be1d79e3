"""The result of sampled play."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from nashloop.blocks.core import Array, Indices, SimulationError, quoted, whole_number

from ..analysis.tabular import Columns, Signals, Tabular, with_signals
from ..model import FlatForm, length
from ..model.flat import Outputs
from ..model.readings import Readings
from ..simulation.request import Request
from ..simulation.resources import require_memory
from ..simulation.run import Run
from .mean_field import MeanField
from .step_sizes import PlayWarning


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Play(Tabular):
    """Replicas of sampled play; ``play[name]`` has the axes (replica, recorded round, channel).

    A game's signal is the estimate of the payoffs that the players got in that round. For a
    game that is fed beliefs, it is the expected payoffs against them.

    Attributes
    ----------
    rounds, t : ndarray
        The recorded rounds, and for each the sum of the steps before it: the ODE's time.
    feedback, seed : str, int
        As given; a seed left out is the one that was drawn.
    floored : ndarray
        For each replica, the number of rounds whose estimate the floor biased.
    flat : FlatForm
        The ODE that the rounds sample.

    Notes
    -----
    A certificate speaks of the ODE, and proves nothing about these runs. The printed summary says
    whether the ODE is their `mean_field`.

    A replica depends only on the seed and its own number, never on the number of replicas or of
    threads. At most 1,001 rounds, evenly spread in time, are kept unless ``record_every`` is set.
    The last of them follows the last step: its actions are drawn, but move nothing.

    Examples
    --------
    >>> from nashloop.library import games, schemes
    >>> loop = schemes.exp_d_rl(games.matching_pennies())
    >>> play = loop.play(100, step=0.1, replicas=4, seed=1, initial={"z": [1, 0, 0, 0]})
    >>> play["x"].shape
    (4, 101, 4)
    >>> int(play.rounds[-1]), float(play.t[-1])
    (100, 10.0)
    """

    flat: FlatForm
    rounds: Indices
    t: Array
    feedback: str
    seed: int
    floored: Indices
    _sampled: FlatForm  # the form that was run, in which the games put out what was drawn
    _work: Array  # its state and its nonlinear blocks' outputs, by replica and recorded round
    _actions: dict[str, NDArray[np.int32]]
    _mean_field: MeanField

    __iter__ = None

    def __post_init__(self) -> None:
        _ = self._readings  # taken now, as a user's code may read other values later

    @cached_property
    def _readings(self) -> Readings:
        """What a user's code gave at the first and last states, to notice if that changes."""
        return Readings(self.flat, [(self.t[k], self.states[0, k]) for k in (0, -1)])

    @property
    def replicas(self) -> int:
        """The number of replicas."""
        return len(self._work)

    @property
    def states(self) -> Array:
        """The flat state, for each replica and recorded round."""
        return self._work[..., : self.flat.size]

    @property
    def final(self) -> dict[str, Array]:
        """Each block's output in the last round, by its name, with a row for each replica."""
        last = self._work[:, -1]
        return Outputs({name: self._signal(name, last) for name in self.flat.network.nodes})

    def __getitem__(self, name: str) -> Array:
        return self._signal(name, self._work)

    def actions(self, game: str | None = None) -> NDArray[np.int32]:
        """Return the actions that were drawn, counted from 0.

        Parameters
        ----------
        game : str, optional
            The name of the game's block; needed only if there are several.

        Returns
        -------
        ndarray of int
            With the axes (replica, recorded round, player).

        Examples
        --------
        >>> from nashloop.library import games, schemes
        >>> loop = schemes.exp_d_rl(games.matching_pennies())
        >>> play = loop.play(100, step=0.1, replicas=4, seed=1, initial={"z": [1, 0, 0, 0]})
        >>> play.actions().shape
        (4, 101, 2)
        >>> sorted(set(play.actions().ravel().tolist()))
        [0, 1]
        """
        name = next(iter(self._actions)) if game is None and len(self._actions) == 1 else game
        if name not in self._actions:
            raise SimulationError(f"name one of the games {quoted(self._actions)}; got {game!r}")
        return self._actions[name].copy()

    def replica(self, number: int) -> Run:
        """Return one replica as a run.

        Parameters
        ----------
        number : int
            Which one, from 0; a negative number counts from the end.

        Returns
        -------
        Run
            Its states at the recorded rounds. A game's signal there is the expected payoff at those
            states, and not the estimate that the players got.

        Examples
        --------
        >>> from nashloop.library import games, schemes
        >>> loop = schemes.exp_d_rl(games.matching_pennies())
        >>> play = loop.play(100, step=0.1, replicas=4, seed=1, initial={"z": [1, 0, 0, 0]})
        >>> run = play.replica(2)
        >>> run["x"].shape, bool((run.states == play.states[2]).all())
        ((101, 4), True)
        """
        last = self.replicas - 1
        number = whole_number(number, "the replica", -self.replicas, last, SimulationError)
        states = self.states[number].copy()
        self._readings.require_unchanged("replica")
        steps = {"sampled play": int(self.rounds[-1])}
        return Run(
            self.flat, self.t.copy(), states, states[0].copy(), steps
        ).with_user_code_evaluated()

    def mean_field(self) -> Run:
        """Return the ODE's solution from the same start, at the same times.

        Returns
        -------
        Run
            What the replicas approach as the steps shrink, if the estimates are unbiased. For a
            diagram in rounds, it is the recursion with the expected payoffs.

        Warns
        -----
        PlayWarning
            If the ODE is not the mean field, as a block is not affine in the samples that it reads.

        Examples
        --------
        >>> from nashloop.library import games, schemes
        >>> loop = schemes.exp_d_rl(games.matching_pennies())
        >>> play = loop.play(100, step=0.1, replicas=4, seed=1, initial={"z": [1, 0, 0, 0]})
        >>> play.mean_field()["x"][-1].round(3)
        array([0.5, 0.5, 0.5, 0.5])
        """
        from ..simulation.solution import simulate

        self._readings.require_unchanged("mean_field")
        if self._mean_field.nonlinear_reader:
            warnings.warn(self._mean_field.warning, PlayWarning, stacklevel=2)
        request = Request.checked(self.t[-1], 1e-8, 1e-10, "auto")
        return simulate(self.flat, self.states[0, 0].copy(), self.t, request, True)

    def _signal(self, name: str, work: Array) -> Array:
        """Return a block's output from rows of `_work`, with any leading axes."""
        flat = self._sampled
        channels = flat.output_rows(name)
        reader, rows = flat.outputs[channels], work.reshape(-1, flat.width)
        read = np.unique(reader.indices)
        require_memory(len(rows) * (len(read) + length(channels)), "the signal", "record less")
        return np.asarray(reader[:, read] @ rows.T[read]).T.reshape(*work.shape[:-1], -1)

    def _columns(self, signals: Signals) -> Columns:
        index = {
            "replica": np.repeat(np.arange(self.replicas), len(self.t)),
            "round": np.tile(self.rounds, self.replicas),
            "t": np.tile(self.t, self.replicas),
        }
        return with_signals(index, self.flat, signals, lambda name: np.vstack(list(self[name])))

    def __repr__(self) -> str:
        seen = "the others' actions" if self.feedback == "actions" else "only their own payoff"
        lines = [
            f"Sampled play: {self.replicas:,} replica(s) of {self.rounds[-1]:,} rounds, to "
            f"t = {self.t[-1]:g}, seed {self.seed}; players see {seen}"
        ]
        for name in self.flat.strategies.watched[:6]:
            final = self._signal(name, self._work[:, -1])
            mean = np.array2string(final.mean(0), precision=4, threshold=12, suppress_small=True)
            line = f"  final {name} = {mean}"
            if self.replicas > 1:
                line += f" on average, standard deviation up to {final.std(axis=0).max():.2g}"
            lines.append(line)
        if self.floored.any():
            share = 100 * self.floored.mean() / self.rounds[-1]
            percent = np.format_float_positional(share, 2, fractional=False, trim="-")
            lines.append(f"  the floor biased the estimate in {percent}% of the rounds")
        remark = str(self._mean_field)
        lines.append(remark.replace("ODE", "diagram's recursion") if self.flat.dt else remark)
        return "\n".join(lines)
