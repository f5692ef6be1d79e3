"""A checked rest point, and what can be asked of it.

It wraps the solver's `Point`. The *work vector* is the flat state followed by the outputs of the
nonlinear blocks; every signal is linear in it. The *common modes* shift all of a player's scores
alike, so the solver leaves them out. A *kink* is a place where the equations are not
differentiable. The *origin* is the rest point at a high temperature from which this one was
followed, if it was.
"""

from __future__ import annotations

import math
import warnings
from contextlib import suppress
from functools import cached_property

import numpy as np

from nashloop.blocks.core import AnalysisError, Array
from nashloop.blocks.core.markup import card, left_out, paragraph

from ..model.network import channel_labels
from ..model.readings import Readings
from ..numerics.crossings import Crossing
from ..numerics.kinks import Kink, Linearisation, kink_at
from ..numerics.rest_equations import Point
from ..numerics.spectrum import Eigenvalues, Stability, multipliers, stability_by_flow, worst
from . import nash
from .branch import LARGEST_SPECTRUM, Bifurcation, ContinuationProblem
from .delay_margin import delay_margin, delayed_channels
from .displays import strategy_table
from .linear_model import WeightedStates
from .tabular import Columns, Signals, Tabular, signal_names, with_signals

_QUICK_SPECTRUM = 1000
"""The most states whose eigenvalues are computed without being asked for."""
_QUICK_REMARKS = 50
"""The most states for which printing also looks for kinks and bifurcations."""


class Equilibrium(Tabular):
    """A rest point of a diagram, stable or not; ``equilibrium[name]`` is a block's output there.

    `Diagram.equilibrium` returns one. As a table it has a row for each channel of each signal.

    Attributes
    ----------
    state : ndarray
        The flat form's state.
    drifts : bool
        Whether an integrator may raise all of a player's scores together, which moves no strategy.
        Such scores are given with mean 0, and their modes are left out of `eigenvalues`. If there
        is no fully mixed equilibrium, unplayed actions' scores fall for ever: they are given 800ε
        or more behind, each with the eigenvalue −gap/ε that its share has under the soft-max.
    flat : FlatForm
        The diagram's flat form, in which a true delay stands as a lag.

    Notes
    -----
    `label` is "Nash distribution" only if x = σ(U(x)/ε) is seen to hold for the soft-max σ.
    Otherwise it is another choice map's name for that equation, "Nash equilibrium" or "rest point".
    Here x is the strategies (see `Diagram.set_strategies`), and U the sum of the games that they
    play, however the loop is wired. "Nash equilibrium" allows for the search's error in the shares:
    1e-7 with populations or your own functions, else 1e-9.

    `stability` is local. It is "marginal" where the terms of first order, or rounding, leave it
    undecided. `eigenvalues` needs a dense matrix, and stops at 3,000 states. `stability` goes on
    beyond that, and there "marginal" also covers very slow modes.

    On a kink, as at a mixed equilibrium under Smith or BNN, each side has its own Jacobian.
    `stability` then comes from following small offsets through all the sides, which is evidence and
    no proof; "marginal" also covers very slow modes there. `eigenvalues` are those of the side that
    best shows how the worst offset grows or decays. If no side that was tried shows it, they are
    those of `FlatForm.jacobian`.

    Examples
    --------
    >>> from nashloop.library import games, schemes
    >>> loop = schemes.exp_d_rl(games.rock_paper_scissors(8), temperature=1)
    >>> point = loop.equilibrium()
    >>> point["x"].round(3)
    array([0.333, 0.333, 0.333])
    >>> point.label, point.stability
    ('Nash distribution', 'unstable')
    >>> [found.kind for found in point.bifurcations]
    ['Hopf']
    """

    def __init__(self, point: Point, origin: Point | None = None) -> None:
        self._point, self._origin, self.flat = point, origin, point.system.flat
        self._work = point.system.common_modes.restore(point.work)
        self._work.flags.writeable = False
        self.state: Array = self._work[: self.flat.size]
        self.drifts = bool(len(point.system.common_modes.drifting))
        self._readings = Readings(self.flat, [(0.0, self.state)])
        if self.flat.fingerprints:  # answer now, as a user's code may read other values later
            _ = self.label
            if len(point.y) <= _QUICK_SPECTRUM:
                with suppress(AnalysisError):
                    _ = self.stability, self.eigenvalues

    def __getitem__(self, name: str) -> Array:
        return self.flat.signal(name, self._work)

    @property
    def initial(self) -> dict[str, Array]:
        """The state by block, as ``simulate`` takes it."""
        return {name: self.state[span].copy() for name, span in self.flat.states.items()}

    @cached_property
    def label(self) -> str:
        """What the strategies are seen to be, such as "Nash distribution"; else "rest point"."""
        return nash.label(self._point, self._work)

    @property
    def eigenvalues(self) -> Eigenvalues:
        """Those of the Jacobian, rightmost first; computed when first asked for.

        A loop through a true delay has no end of them. These are then the rightmost roots of its
        characteristic equation, with all that have Re s ≥ −0.5/(the longest delay).

        In rounds they are those of the map from one round to the next, largest first: a mode
        decays if its eigenvalue lies inside the unit circle.
        """
        if len(self._point.y) > LARGEST_SPECTRUM:
            advice = "" if self.flat.delays else "; read .stability, which needs none"
            raise AnalysisError(
                f"{len(self._point.y)} coupled states are too many to list all eigenvalues (the "
                f"limit is {LARGEST_SPECTRUM}){advice}"
            )
        values = self._linearisation.point.spectrum.values
        return multipliers(values, self.flat.dt) if self.flat.dt else values.copy()

    @cached_property
    def stability(self) -> Stability:
        """``"stable"``, ``"unstable"``, or ``"marginal"`` where the linearisation cannot tell."""
        self._readings.require_unchanged("stability")
        point, system = self._point, self._point.system
        # A dense matrix's flow is no cheaper than its eigenvalues.
        most_for_eigenvalues = (
            LARGEST_SPECTRUM if isinstance(point.jacobian, np.ndarray) else _QUICK_SPECTRUM
        )
        if self.flat.delays and system.size > LARGEST_SPECTRUM:
            raise AnalysisError(
                f"with a true delay stability needs a dense matrix, and {system.size} states are "
                f"over the limit of {LARGEST_SPECTRUM}; try certify()"
            )
        if self._kink:
            with np.errstate(all="ignore"):
                verdict = self._kink.growth.stability
            return worst([verdict, system.common_modes.spectrum.stability])
        if system.size > most_for_eigenvalues and not self.flat.delays:
            verdict = stability_by_flow(point.jacobian, self.flat.dt)
            verdict = worst([verdict, system.common_modes.spectrum.stability])
            if verdict != "marginal" or system.size > LARGEST_SPECTRUM:
                return verdict
        return point.spectrum.stability

    @cached_property
    def _kink(self) -> Kink | None:
        with np.errstate(all="ignore"):
            return kink_at(self._point)

    @cached_property
    def _linearisation(self) -> Linearisation:
        with np.errstate(all="ignore"):
            return self._kink.linearisation if self._kink else Linearisation.at(self._point)

    def _linearised_at(self, stacklevel: int) -> WeightedStates:
        """Return the states whose linear models add up to the one that has these `eigenvalues`."""
        if self._kink:
            message = (
                "this rest point lies on a kink, so no linear model holds on all sides of it; "
                "this is the one with its .eigenvalues, and only .stability speaks of all sides"
            )
            warnings.warn(message, stacklevel=stacklevel + 1)
        states = []
        for weight, offset in self._linearisation.offsets:
            state = self.state.copy()
            state[self._point.system.quotient.kept] += offset
            states.append((weight, state))
        return states

    @property
    def stable(self) -> bool:
        """Whether every mode decays, by more than rounding could explain."""
        return self.stability == "stable"

    @property
    def unstable(self) -> bool:
        """Whether some mode grows, by more than rounding could explain."""
        return self.stability == "unstable"

    @cached_property
    def bifurcations(self) -> tuple[Bifurcation, ...] | None:
        """The special points passed on the way from a high temperature; ``None`` if not so found.

        Temperatures fall in proportion, and each ``value`` is the lowest of them.
        """
        if self._origin is None:
            return None
        self._readings.require_unchanged("the search for bifurcations")
        system = self._point.system
        coldest = min(float(choice.temperatures.min()) for choice in system.choices.values())
        bounds = (self._origin.parameter - 10, 0.0)
        problem = ContinuationProblem(
            "temperature", system.family, self._origin, bounds, lambda p: coldest / math.exp(p)
        )
        with np.errstate(all="ignore"):
            crossings = [item for item in problem.trace() if isinstance(item, Crossing)]
        return tuple(Bifurcation._of(problem, crossing) for crossing in crossings)

    def delay_margin(self, at: Signals = None) -> float:
        """Return the least extra delay at which this rest point loses stability.

        Parameters
        ----------
        at : str or sequence of str, optional
            The blocks whose outputs arrive later, all by the same time. By default they are the
            true delays, or in a diagram with none the games.

        Returns
        -------
        float
            The time: infinite if no delay there does harm, and 0 unless the point is `stable`.

        Raises
        ------
        AnalysisError
            If the delay would lie on a loop with no lag or integrator in it, or the diagram runs
            in rounds.

        Examples
        --------
        >>> from nashloop.library import games, schemes
        >>> game = games.matching_pennies()
        >>> round(schemes.exp_d_rl(game, temperature=0.5).equilibrium().delay_margin(), 4)
        0.3023
        >>> late = schemes.delayed(game, 0.1, temperature=0.5, exact=True)
        >>> round(late.equilibrium().delay_margin(), 4)
        0.2023
        """
        self._readings.require_unchanged("delay_margin")
        if self.flat.dt:
            raise AnalysisError(
                "delay_margin is for continuous time; in rounds, add a UnitDelay, and ask for the "
                "stability of that diagram"
            )
        opened = delayed_channels(self.flat, at)
        if not self.stable:
            return 0.0
        with np.errstate(all="ignore"):
            return delay_margin(self.flat, self._linearised_at(stacklevel=2), opened)

    def log_probabilities(self, name: str = "x") -> Array:
        """Return the logarithms of a block's strategies.

        A soft-max's are computed from its scores, so they stay finite where a probability
        underflows. Otherwise an action that is not played has −inf.

        Parameters
        ----------
        name : str
            A block that puts out strategies.

        Returns
        -------
        ndarray
            The natural logarithm for each action.

        Raises
        ------
        AnalysisError
            If the block's output has a negative entry.

        Examples
        --------
        >>> from nashloop.blocks import Game
        >>> from nashloop.library import schemes
        >>> game = Game.symmetric([[1, 1], [0, 0]])
        >>> point = schemes.exp_d_rl(game, temperature=0.001).equilibrium()
        >>> point["x"].tolist(), point.log_probabilities().round().tolist()
        ([1.0, 0.0], [0.0, -1000.0])
        """
        system, strategies = self._point.system, self[name]
        for k, choice in system.choices.items():
            if self.flat.stages[k].name == name and choice.interior and choice.sets.are_shares:
                return choice.log_strategies(system.readers[k] @ self._point.work)
        if strategies.min() < 0:
            raise AnalysisError(
                f"'{name}' has negative entries; name a block that gives strategies"
            )
        with np.errstate(divide="ignore"):
            return np.asarray(np.log(strategies))

    def exploitability(self, *, game: str | None = None) -> float:
        """Return the sum of what the players could each gain by deviating.

        Parameters
        ----------
        game : str, optional
            The name of the `GameMap` block, if there are several.

        Returns
        -------
        float
            Σₚ (maxᵢ Uₚᵢ(x) − xₚ·Uₚ(x)), which is 0 at a Nash equilibrium.

        Examples
        --------
        >>> from nashloop.blocks import Game
        >>> from nashloop.library import schemes
        >>> point = schemes.exp_d_rl(Game.symmetric([[1, 1], [0, 0]])).equilibrium()
        >>> round(point.exploitability(), 4)
        0.2689
        """
        return float(nash.exploitability(self.flat, self.__getitem__, game))

    def _columns(self, signals: Signals) -> Columns:
        rows = []
        for name in signal_names(self.flat, signals):
            values = self[name]
            for channel, (player, action) in enumerate(channel_labels(self.flat.network, name)):
                rows.append((name, channel, player, action, values[channel]))
        headings = ("signal", "channel", "player", "action", "value")
        return {heading: [row[k] for row in rows] for k, heading in enumerate(headings)}

    def __repr__(self) -> str:
        lines = [self._title()]
        for name in list(self.flat.network.nodes)[:12]:
            lines.append(f"{name} = {np.array2string(self[name], precision=6, threshold=24)}")
        return "\n  ".join(lines + self._remarks())

    def _repr_html_(self) -> str:
        strategies = strategy_table(self.flat, {"at rest": self.__getitem__})
        return card(self._title(), [strategies, *map(paragraph, self._remarks())])

    def _title(self) -> str:
        if len(self._point.y) > _QUICK_SPECTRUM:
            return self.label
        try:
            return f"{self.label}, {self.stability}"
        except AnalysisError as error:  # as when a delay lies on a loop with no lag in it
            return f"{self.label}; {error}"

    def _remarks(self) -> list[str]:
        lines = []
        if len(self._point.y) <= _QUICK_REMARKS:
            if self._kink:
                lines.append("It lies on a kink, so its eigenvalues do not hold on every side.")
            with suppress(AnalysisError):
                lines += [f"passed: {bifurcation}" for bifurcation in self.bifurcations or ()]
        return lines + nash.inputs_cut_back(self.flat, self.__getitem__)


class Equilibria(list[Equilibrium], Tabular):
    """A list of `Equilibrium`, as `Diagram.equilibria` returns it.

    The one that `Diagram.equilibrium` finds comes first. The others come from seeded random starts
    and from mixtures of the points found, so some may be missing. As a table
    it has a row for each, with its label and stability.

    Examples
    --------
    >>> from nashloop.blocks import Game
    >>> from nashloop.library import schemes
    >>> loop = schemes.exp_d_rl(Game.symmetric([[1, 0], [0, 1]]), temperature=0.25)
    >>> sorted((round(float(p["x"][0]), 3), p.stability) for p in loop.equilibria(tries=10))
    [(0.021, 'stable'), (0.5, 'unstable'), (0.979, 'stable')]
    """

    def _columns(self, signals: Signals) -> Columns:
        columns: Columns = {
            "label": [point.label for point in self],
            "stability": [point.stability for point in self],
        }
        if not self:
            return columns
        return with_signals(
            columns, self[0].flat, signals, lambda name: np.array([rest[name] for rest in self])
        )

    def _repr_html_(self) -> str:
        shown = {f"[{k}] {rest._title()}": rest.__getitem__ for k, rest in enumerate(self[:6])}
        parts = [strategy_table(self[0].flat, shown)] if self else []
        noun = "rest point" if len(self) == 1 else "rest points"
        title = f"{len(self)} {noun} found; there may be others"
        return card(title, [*parts, left_out(len(shown), len(self), "rest points")])
