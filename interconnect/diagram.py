"""The diagram, with everything that can be asked of it.

Each method imports a function and hands over to it, so a process loads only what it asks for.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any, Literal, Self

from numpy.typing import ArrayLike

from nashloop.blocks.core.arrays import Array, real_number
from nashloop.blocks.core.contract import Block
from nashloop.blocks.core.errors import AnalysisError
from nashloop.blocks.core.recipe import call_text

from .model import wiring
from .model.flat import FlatForm, Initial
from .model.signals import Signal
from .model.terms import describe
from .model.wiring import Actions, Wiring
from .simulation.request import Request
from .simulation.run import Run
from .simulation.sweep.sweep_result import Sweep

if TYPE_CHECKING:
    import networkx as nx

    from .analysis.branch import Bifurcation, Branch
    from .analysis.control_systems import OperatingPoint, Signals
    from .analysis.equilibrium import Equilibria, Equilibrium
    from .certification.learner_passivity import Passivity
    from .certification.report import Report
    from .certification.search.effort import EffortName
    from .play.learner import Learner
    from .play.play_result import Play
    from .play.step_sizes import Step
    from .storage.design_file import Handed
    from .storage.strict_json import FilePath

_MOST_LISTED = 20  # blocks in a diagram's repr


class Diagram(Wiring):
    """A block diagram: `add` blocks, `connect` them, then `simulate`, `certify` or analyse.

    Notes
    -----
    A block has one vector input and one vector output, and its name names that output. Sizes and
    the split into players are inferred from the game. ``diagram["u"]`` is the handle on a block's
    output, and a notebook shows any diagram as its picture.

    A diagram with an `input` and an `output` is open. It can be a block in another, and has a
    certificate of its own.

    Wherever a method takes a count, an index or a seed, 2.0 and 1e6 will do, and True will not.

    Examples
    --------
    >>> from nashloop.blocks import DiscountedIntegrator, GameMap, SoftMax
    >>> from nashloop.interconnect import Diagram
    >>> from nashloop.library import games
    >>> loop = Diagram()
    >>> z = loop.add("z", DiscountedIntegrator(gamma=1))
    >>> x = loop.add("x", SoftMax(temperature=1))
    >>> u = loop.add("u", GameMap(games.matching_pennies()))
    >>> loop.connect(u, z)
    >>> loop.connect(z, x)
    >>> loop.connect(x, u)
    >>> loop.certify().certified
    True
    """

    def add(self, name: str, block: Block | Diagram, *, actions: Actions = None) -> Signal:
        """Add a block, and return the handle on its output.

        Parameters
        ----------
        name
            Names the block and its output.
        block
            A block, or a diagram with an `output`. A diagram is copied, and its blocks are
            then called ``"name.block"``.
        actions
            The output's size for each player, needed only where no game fixes it.

        Returns
        -------
        Signal
            The handle. Handles combine linearly: ``u - 0.5 * v``, ``A @ x``, ``x[0:2]``,
            ``x.player(1)``, ``stack(x1, x2)``. Players count from 0.

        Examples
        --------
        >>> from nashloop.blocks import SoftMax
        >>> from nashloop.interconnect import Diagram
        >>> loop = Diagram()
        >>> x = loop.add("x", SoftMax(), actions=[2, 3])
        >>> "x" in loop
        True
        """
        return wiring.add(self, name, block, actions)

    def connect(self, source: Signal, *destinations: Signal) -> None:
        """Feed ``source`` to the input of each destination block.

        Parameters
        ----------
        source
            A handle, or a linear combination of handles.
        *destinations
            The handles of the blocks that read it. A block has one input, so it is connected once.

        Examples
        --------
        >>> from nashloop.blocks import Constant, Integrator
        >>> from nashloop.interconnect import Diagram
        >>> loop = Diagram()
        >>> target, z = loop.add("target", Constant([1, 2])), loop.add("z", Integrator())
        >>> loop.connect(target - z, z)
        >>> loop.simulate(20)["z"][-1].round(3)
        array([1., 2.])
        """
        wiring.connect(self, source, *destinations)

    def input(self, name: str = "input", *, actions: Actions = None) -> Signal:
        """Give the diagram its one input, and return the handle on it.

        Parameters
        ----------
        name
            Names the input signal.
        actions
            Its size for each player, needed only where no game fixes it.

        Returns
        -------
        Signal
            The handle, to `connect` to blocks.

        Examples
        --------
        >>> from nashloop.blocks import DiscountedIntegrator
        >>> from nashloop.interconnect import Diagram
        >>> rule = Diagram()
        >>> z = rule.add("z", DiscountedIntegrator())
        >>> rule.connect(rule.input("payoff", actions=3), z)
        >>> rule.output(z)
        >>> rule.linearise().ninputs
        3
        """
        return wiring.add_input(self, name, actions)

    def output(self, source: Signal) -> None:
        """Make ``source`` the diagram's one output, so that it can be a block in another.

        Parameters
        ----------
        source
            A handle, or a linear combination of handles.

        Examples
        --------
        >>> from nashloop.blocks import DiscountedIntegrator, SoftMax
        >>> from nashloop.interconnect import Diagram
        >>> rule = Diagram()
        >>> z, x = rule.add("z", DiscountedIntegrator()), rule.add("x", SoftMax(0.5))
        >>> rule.connect(rule.input("payoff"), z)
        >>> rule.connect(z, x)
        >>> rule.output(x)
        >>> round(rule.certify().margin, 6)  # it converges in every game with μ below this
        1.0
        >>> outer = Diagram()
        >>> ann = outer.add("ann", rule)
        >>> outer.block("ann.x")
        SoftMax(temperature=0.5)
        """
        wiring.set_output(self, source)

    def set_strategies(self, *blocks: Signal | str) -> None:
        """Say which signals summaries, outcomes, exploitability, labels and plots speak of.

        By default they are the choice maps and the populations. But a choice map that reaches the
        game only through a running average, as in fictitious play, gives way to that average.

        Parameters
        ----------
        *blocks
            Handles or names of all the blocks that put out the strategies; ``"outer.inner"``
            reaches one inside a subsystem. With none, the default holds again.

        Notes
        -----
        The choice is saved with the design, and a subsystem keeps its own unless the outer diagram
        makes one. It changes no equation and no proof: a report always speaks of the choice maps
        and the populations, and says so if the strategies are other signals.

        Examples
        --------
        >>> from nashloop.library import games, schemes
        >>> loop = schemes.smooth_fictitious_play(games.shapley())
        >>> loop.strategies()
        ('b',)
        >>> loop.set_strategies("x")
        >>> loop.strategies()
        ('x',)
        """
        wiring.set_strategies(self, blocks)

    def strategies(self) -> tuple[str, ...]:
        """Return the names of the blocks whose outputs are the strategies; see `set_strategies`.

        Returns
        -------
        tuple of str
            Empty if none was named, and the diagram has no choice map and no population.

        Raises
        ------
        WiringError
            If the diagram is not wired into one closed system.

        Examples
        --------
        >>> from nashloop.library import games, schemes
        >>> schemes.exp_d_rl(games.shapley()).strategies()
        ('x',)
        """
        return tuple(wiring.flat_form(self).strategies.names)

    def replace(self, name: str, block: Block | Diagram) -> Self:
        """Return a new diagram with one block swapped, and the same wires.

        Parameters
        ----------
        name
            The block to take out; ``"outer.inner"`` reaches one inside a subsystem.
        block
            The block, or the diagram with an `output`, to put in its place.

        Returns
        -------
        Diagram
            The new diagram. This one is left as it was.

        Examples
        --------
        >>> from nashloop.blocks import SparseMax
        >>> from nashloop.library import games, schemes
        >>> loop = schemes.exp_d_rl(games.shapley())
        >>> loop.replace("x", SparseMax(2)).block("x"), loop.block("x")
        (SparseMax(temperature=2.0), SoftMax(temperature=1.0))
        """
        return wiring.replaced(self, name, block)

    def discretise(self, step: float) -> Self:
        """Return the diagram in rounds: each continuous block takes Euler's step, ξ + step·dξ/dt.

        The rest points stay as they are, but their stability may not. Discrete blocks keep their
        own recursions, and sources are read at the times of the rounds.

        Parameters
        ----------
        step
            The time between rounds. It replaces any that the diagram or a subsystem had.

        Returns
        -------
        Diagram
            The new diagram, whose `dt` is the step. This one is left as it was.

        Raises
        ------
        WiringError
            If the step is not positive, or a discrete `LTI` has another ``dt``.

        Examples
        --------
        >>> from nashloop.library import games, schemes
        >>> loop = schemes.exp_d_rl(games.matching_pennies(), temperature=0.5)
        >>> loop.dt, loop.discretise(0.1).dt
        (0.0, 0.1)
        """
        return wiring.discretised(self, step)

    @property
    def dt(self) -> float:
        """The time between rounds, or 0 in continuous time, as in python-control.

        It comes from `discretise` or from a discrete `LTI`. With only blocks that suit any step,
        such as `UnitDelay`, it is 1.
        """
        return wiring.step_of(self)

    def block(self, name: str) -> Block | Diagram:
        """Return the block of that name; ``diagram[name]`` is the handle on its output.

        Parameters
        ----------
        name
            The block's name; ``"outer.inner"`` reaches one inside a subsystem.

        Returns
        -------
        Block or Diagram
            A diagram if the name is that of a subsystem.

        Examples
        --------
        >>> from nashloop.library import games, schemes
        >>> schemes.exp_d_rl(games.shapley(), gamma=2).block("z")
        DiscountedIntegrator(gamma=2.0)
        """
        return wiring.part_named(self, name)

    def flatten(self) -> FlatForm:
        """Return the diagram as one ODE.

        Returns
        -------
        FlatForm
            Its right-hand side and Jacobian, for a solver of your own.

        Raises
        ------
        WiringError
            If the diagram is not wired into one well-posed system.

        Examples
        --------
        >>> from nashloop.library import games, schemes
        >>> flat = schemes.exp_d_rl(games.matching_pennies()).flatten()
        >>> flat.rhs(0.0, flat.start({"z": [1, 0, 0, 0]})).round(3) + 0.0
        array([-1.   ,  0.   , -0.462,  0.462])
        """
        return wiring.flat_form(self)

    def latex(self) -> str:
        r"""Return the equations as LaTeX, which needs only amsmath. A notebook typesets it.

        Returns
        -------
        str
            An equation for each block, whose name is its output's symbol, and then the parameters.
            A number of over six digits follows ≈, and a large matrix is given by its size.

        Raises
        ------
        WiringError
            If the diagram is empty, or an input is unwired.

        Notes
        -----
        Your own block appears as a function, with its name and parameters. A superscript (p) is a
        player's part, [a; b] is a stack, and players and channels count from 0.

        Examples
        --------
        >>> from nashloop.library import games, schemes
        >>> print(schemes.exp_d_rl(games.rock_paper_scissors(8)).latex().partition("where")[0])
        \begin{align*}
          \dot{z} &= \gamma\,(u - z) \\
          x &= \sigma(z/\varepsilon) \quad\text{for each player} \\
          u &= A\,x
        \end{align*}
        <BLANKLINE>
        """
        from .model.equations import Equations, equations_of

        return Equations(equations_of(self))

    def to_networkx(self) -> nx.DiGraph:
        """Return the wiring as a directed graph, with each block and its certificate on its node.

        Returns
        -------
        networkx.DiGraph
            A new graph; changing it does not change the diagram.

            - Each block's name is a node, with the attributes ``block`` and ``certificate``.
            - An edge runs from each block to every block that reads it. Its ``wire`` is the
              reader's whole input, as text. Its ``gain`` is the source's factor in that sum, or
              None if the source is indexed, stacked, or multiplied by a matrix or a signal.
            - ``graph.graph`` has the diagram's ``dt``, the name of its ``input``, and its
              ``output`` as text. The last two are None in a closed diagram.

        Raises
        ------
        WiringError
            If the diagram is empty, an input is unwired, or its blocks' time steps disagree.

        Notes
        -----
        A subsystem is spelled out under the names that a run uses: ``"ann.x"`` is a block inside
        ``"ann"``. Its input, and its output ``"ann"``, are nodes whose block is ``Gain(1.0)``.
        An open diagram's input is a node with no edge into it. The signals' sizes are not checked.

        Every node has a `Certificate`, whose ``basis`` is "none" if the block makes no claim. It
        speaks of the block alone: that of a continuous block says nothing of its Euler step.

        Examples
        --------
        >>> import networkx as nx
        >>> from nashloop.library import filters, games, schemes
        >>> loop = schemes.h_exp_d_rl(games.rock_paper_scissors(loss=8), filters.high_pass())
        >>> graph = loop.to_networkx()
        >>> graph.nodes["x"]["block"]
        SoftMax(temperature=1.0)
        >>> [name for name in graph if not graph.nodes[name]["certificate"].passive]
        ['u']
        >>> graph.edges["v", "z"]
        {'wire': 'u - v', 'gain': -1.0}
        >>> sorted(sorted(cycle) for cycle in nx.simple_cycles(graph))
        [['u', 'x', 'z'], ['v', 'x', 'z']]
        """
        from .graph_export import to_networkx

        return to_networkx(self)

    def save(self, path: FilePath) -> None:
        """Write the design as JSON, from which `load` gives the same runs, bit for bit.

        Parameters
        ----------
        path
            The file. It is written whole or not at all.

        Raises
        ------
        DesignFileError
            If the file cannot be written, or would be beyond the limits of `load`.

        Notes
        -----
        No code is saved. Of your own block or function the file has the name and the parameters.

        Examples
        --------
        >>> from nashloop.interconnect import Diagram
        >>> from nashloop.library import games, schemes
        >>> schemes.exp_d_rl(games.shapley(), temperature=0.1).save("design.json")
        >>> Diagram.load("design.json").block("x")
        SoftMax(temperature=0.1)
        """
        from .storage import design_file
        from .storage.strict_json import naming

        with naming("write", path) as target:
            design_file.write(self, target)

    @classmethod
    def load(cls, path: FilePath, *, blocks: Handed = None) -> Self:
        """Read the design in a design file or a proof file. Nothing in it is run or imported.

        Parameters
        ----------
        path
            A file from `save` or from `Report.save`.
        blocks
            Your own code, if the design has any. Under a block's name (``"outer.inner"`` inside a
            subsystem) give that block, or the game or the function in it. Under the name of a class
            or a function, give that; a class is called with the saved parameters.

        Returns
        -------
        Diagram

        Raises
        ------
        DesignFileError
            If the file is malformed, too large or of a newer version; if something of yours is
            missing, or its parameters are not the saved ones.

        Examples
        --------
        >>> import numpy as np
        >>> from nashloop.blocks import TimeFunction
        >>> from nashloop.interconnect import Diagram
        >>> loop = Diagram()
        >>> wave = loop.add("wave", TimeFunction(np.cos))
        >>> loop.save("wave.json")
        >>> Diagram.load("wave.json", blocks={"cos": np.cos}).simulate(1)["wave"][0]
        array([1.])
        """
        from .storage import design_file
        from .storage.strict_json import naming

        with naming("read", path) as source:
            return design_file.read(source, cls, blocks)[0]

    def __getitem__(self, name: str) -> Signal:
        """Return the handle on a block's output."""
        return wiring.handle(self, name)

    __iter__ = None  # or Python would iterate by calling __getitem__ with 0, 1, ...

    def __contains__(self, name: object) -> bool:
        return name in self.named_parts

    def __repr__(self) -> str:
        lines = [f"{type(self).__name__} of {len(self.named_parts)} block(s)"]
        if self.given_step:
            lines[0] += f", in rounds with the step {self.given_step:g}"
        for name, part in list(self.named_parts.items())[:_MOST_LISTED]:
            is_subsystem = isinstance(part, Wiring)
            shown = repr(part).partition("\n")[0] if is_subsystem else call_text(part, 100)
            wire = f" ← {describe(self.input_wires[name])}" if name in self.input_wires else ""
            lines.append(f"  {name}: {shown}{wire}")
        if len(self.named_parts) > _MOST_LISTED:
            lines.append("  ...")
        return "\n".join(lines)

    def simulate(
        self,
        t_final: float,
        initial: Initial = None,
        t_eval: ArrayLike | None = None,
        rtol: float = 1e-8,
        atol: float = 1e-10,
        method: str = "auto",
        *,
        progress: bool = True,
    ) -> Run:
        """Solve the diagram's ODE from t = 0 to ``t_final``, or play its rounds up to that time.

        Parameters
        ----------
        t_final
            The end time. A diagram in rounds takes t_final/dt of them, rounded down.
        initial
            Blocks' initial states by name, as in ``{"z": [1, 0, 0]}``, or ``"ann.z"`` inside a
            subsystem. The others start at zero, and a population or `Beliefs` at equal shares. In a
            symmetric game that is often a rest point, and the summary says so (``starts_at_rest``).
            A choice map takes strategies, as in ``{"x": [0.6, 0.3, 0.1]}``. Its scores are then
            set to give them, and each filter that is not named starts at rest for them.
        t_eval
            Increasing output times, which never change the solution. The default is an even grid
            of at least 1,001, finer for fast dynamics and coarser for very large diagrams.
            In rounds it is every round, up to 200,000; a time between two shows the earlier.
        rtol, atol
            A step's error in a state ξ is kept near atol + rtol·min(|ξ|, 4ε), where ε is the
            lowest temperature. So a constant added to all payoffs costs no accuracy, until
            rounding in the scores does (from about 10⁹ε). Small units cost none either: below
            ε = 0.001, ``atol`` shrinks in proportion to ε, and likewise where a gain of over 1,000
            lies between a state and a nonlinear block. It stays above atol·min(|ξ|/100, 1).
        method
            ``"auto"`` is the compiled ``"DOP853"``, with Radau's method wherever the run is stiff
            (above 100 states SciPy's, or its BDF if a source varies); the run's ``steps`` counts
            both. The first can be forced, as can SciPy's ``"Radau"``, ``"BDF"``, ``"LSODA"``,
            ``"RK45"`` and ``"RK23"``. Rounds need no method, and ignore the tolerances.
        progress
            Whether a run of more than a second shows a progress bar on stderr.

        Returns
        -------
        Run
            ``run.t`` holds the times, and ``run["x"]`` a block's output with a row for each.

        Raises
        ------
        SimulationError
            If an argument is wrong, the output cannot fit in memory, or the run blows up: a state
            overflows, or grows exponentially to 1e15 times its start. With ``"auto"``, also if
            chatter shrinks the steps so far that the run would take hours. Or if a stiff loop's
            true delays would have to remember over 0.5 GB. Also if a block of your own returns
            fresh random numbers, which no solver can follow.
        BlockError
            If a user's block returns NaN or the wrong shape.

        Notes
        -----
        Steps end exactly at a `Step`'s time, a `Schedule`'s times, each sample of `Noise`, and
        a `TimeFunction`'s declared ``jumps``. Such a function is sampled at least every 0.05 time
        units, kept between t_final/20,000 and t_final/1,000; a narrower pulse needs ``jumps``.
        A `Sine` is sampled 20 times a period. Where a `Saturation` or a block of your own may
        hide most of it, or a choice map reads it with no lag between, it is sampled 120 times,
        and steps end at its peaks (for up to eight distinct phases and frequencies in a block).
        There a `Schedule`'s ramps are each cut into up to 32 steps too.

        The error for a blow-up or a NaN gives the time and the block. Chatter comes from a tiny
        temperature or a sign function, say; a named method goes on regardless. A run that is merely
        long gets one warning. Output too large for the free memory is refused before the run.

        Examples
        --------
        >>> from nashloop.library import games, schemes
        >>> loop = schemes.exp_d_rl(games.rock_paper_scissors())
        >>> run = loop.simulate(20, initial={"z": [1, 0, 0]})
        >>> run["x"][[0, -1]].round(3)
        array([[0.576, 0.212, 0.212],
               [0.333, 0.333, 0.333]])
        """
        from .simulation.solution import simulate

        request, flat = Request.checked(t_final, rtol, atol, method), self.flatten()
        run = simulate(flat, flat.start(initial), t_eval, request, progress)
        if flat.dt:
            from .play.step_sizes import warn_of_negative_shares

            warn_of_negative_shares(flat, run.states, stacklevel=2)
        return run

    def sweep(
        self,
        axes: Mapping[str, Iterable[Any]],
        t_final: float,
        initial: Initial = None,
        executor: Executor | None = None,
        *,
        t_eval: ArrayLike | None = None,
        signals: str | Iterable[str] | None = None,
        outcomes: bool = True,
        rtol: float = 1e-8,
        atol: float = 1e-10,
        method: str = "auto",
        workers: int | None = None,
        progress: bool = True,
    ) -> Sweep[Self]:
        """Simulate every point of a Cartesian grid.

        Parameters
        ----------
        axes
            The values along each axis: a list, any kind of array (its rows), or a dict from labels
            to values. The key says what they are:

            - ``"temperature"``, ``"step"``, ``"z.gamma"``, ``"u.game"``, ``"x.temperature[0]"``: a
              parameter, named as for `branch`;
            - ``"v"``: blocks, python-control systems or games to put in that block's place;
            - ``"z.initial"``: that block's initial states, or a choice map's strategies;
            - ``"initial"``: dicts of initial states.
        t_final, initial, rtol, atol, method, progress
            As for `simulate`.
        executor
            Any ``concurrent.futures`` executor, or a Dask client, to run chunks of the grid. Dask
            needs the ``dask`` extra, and nashloop on every worker.
        t_eval
            Times at which to keep ``paths``. By default only final values and outcomes are kept.
        signals
            The blocks whose outputs are kept; by default all.
        outcomes
            Whether to judge each run, which adds about half to the time of a small diagram.
        workers
            The number of threads when there is no executor. The default is one for each core, or
            one in all if a block runs as plain Python; a ``ProcessPoolExecutor`` speeds those up.

        Returns
        -------
        Sweep
            ``final["x"]`` has the axes of the grid, then the signal. ``outcome`` is "converged",
            "cycling", "aperiodic", "undecided" or "failed" at each point.

        Raises
        ------
        SimulationError
            If an argument is wrong, the result cannot fit in memory, or no point can be set up.

        Notes
        -----
        A point that fails has NaN values and its ``reason``, and the rest go on. Dask reruns the
        chunks of a lost worker; a chunk that an executor gives up on becomes failed points, as does
        all that is left when a cluster closes. Ctrl-C returns the result so far: ``interrupted`` is
        true, and the other points are "not run"; a chunk that a Dask worker has begun runs on to
        its end there. Games of different sizes are padded with NaN.

        Final values equal those of `simulate` bit for bit, whatever the executor or the number of
        threads; processors of different kinds may differ in rounding. Outcomes are those of
        `Run.outcome`, which judges the same samples.

        The choice maps' temperatures and the initial states are the cheap axes. Each value of
        another axis is flattened once.

        Examples
        --------
        >>> from nashloop.library import games, schemes
        >>> loop = schemes.exp_d_rl(games.rock_paper_scissors(loss=8))
        >>> result = loop.sweep({"temperature": [0.8, 2]}, 100, initial={"z": [1, 0, 0]})
        >>> result.outcome.tolist()
        ['cycling', 'converged']
        >>> result.final["x"].shape
        (2, 3)
        """
        from .simulation.sweep.scheduling import sweep

        request = Request.checked(t_final, rtol, atol, method)
        return sweep(
            self, axes, request, initial, t_eval, signals, outcomes, executor, workers, progress
        )

    def lyapunov_exponents(
        self,
        t_final: float,
        initial: Initial = None,
        *,
        transient: float | None = None,
        rtol: float = 1e-10,
        atol: float = 1e-12,
        method: str = "auto",
        progress: bool = True,
    ) -> Array:
        """Return the mean rates at which small perturbations of a run grow, largest first.

        A largest exponent above 0 marks chaos. On a limit cycle it is 0, in quasi-periodic motion
        two or more are, and at a rest point they are the real parts of its eigenvalues.

        Parameters
        ----------
        t_final, initial, rtol, atol, method, progress
            As for `simulate`.
        transient
            The time from which growth counts; by default a tenth of ``t_final``.

        Returns
        -------
        ndarray
            The exponents, in natural logarithms for each unit of time. There is one for each state,
            but for two kinds of direction that no strategy can move in: off a population's
            simplex, and a shift of all a player's scores in an integrator. A discounted score
            forgets such a shift, which gives the exponent −γ. In rounds, a direction that is
            wiped out at once, as by a `UnitDelay`, has −inf.

        Raises
        ------
        SimulationError, BlockError
            As for `simulate`; also for a `TransportDelay`, whose spectrum has no end.
        AnalysisError
            If the diagram has no states, or ``transient`` is not within the run.

        Notes
        -----
        These are averages over a finite time, so evidence and no proof. An exponent that is truly 0
        comes out as about log(t_final)/t_final, and a chaotic one may be off by a fifth after a
        thousand laps: compare two lengths. A block that jumps with its input, such as sign(u), adds
        nothing at its jumps. The work grows with the cube of the number of states.

        Examples
        --------
        >>> from nashloop.library import games, schemes
        >>> loop = schemes.exp_d_rl(games.rock_paper_scissors(8), temperature=2)
        >>> loop.lyapunov_exponents(200, {"z": [1, 0, 0]}).round(2)
        array([-0.42, -0.42, -1.  ])
        """
        from .simulation.lyapunov_exponents import lyapunov_exponents

        request, flat = Request.checked(t_final, rtol, atol, method), self.flatten()
        return lyapunov_exponents(flat, flat.start(initial), request, transient, progress)

    def certify(
        self,
        *,
        sharper: bool = True,
        refute: bool = True,
        effort: EffortName = "normal",
        progress: bool = True,
        rate: float | None = None,
    ) -> Report:
        """Prove that the strategies converge to one point from every start, or say why not.

        For an open diagram, with payoffs in and strategies out, the report's margin is the μ
        below which it converges in every game.

        Parameters
        ----------
        sharper
            Whether to go on to the sharper proofs when the plain sum fails.
        refute
            Whether to look for unstable or several rest points when there is no proof, and for
            `Report.basins`.
        effort
            How much work to spend. It is counted and never timed, so answers repeat. ``"quick"``
            leaves out the rules that work from the rest point, which take up to a few seconds at
            ``"normal"``; ``"thorough"`` takes on larger ones, and has no budget for the whole
            search. The report's ``skipped`` names what a budget left out.
        progress
            Whether a search of more than a second shows its progress.
        rate
            A λ > 0. The report is then certified only if ``|x − x*| ≤ C·exp(−λt)`` is proved too,
            with a C that depends on the start. In rounds, t is the round times ``dt``.

        Returns
        -------
        Report
            Print it to read the proof. It is ``certified``, ``refuted``, or neither: the lack of a
            proof does not show that the loop fails to converge. Short of ``certified``, it may
            prove that the loop ``converges`` to its set of rest points.

        Examples
        --------
        >>> from nashloop.library import games, schemes
        >>> game = games.rock_paper_scissors(loss=8)
        >>> report = schemes.exp_d_rl(game, temperature=2).certify()
        >>> report.certified, report.limit, report.verify()
        (True, 'Nash distribution', True)
        >>> schemes.exp_d_rl(game, temperature=1).certify().refuted
        True
        """
        from .certification.certify import certify, certify_rate
        from .certification.search.effort import Effort

        diagram, budget = wiring.snapshot(self), Effort.named(effort)
        if rate is None:
            report = certify(diagram, sharper, refute, budget, progress)
        else:
            report = certify_rate(diagram, _checked_rate(rate), refute, budget, progress)
        return report.with_user_code_evaluated()

    def passivity(self) -> Passivity:
        """Decide whether this open diagram, a learner from payoffs to strategies, is passive.

        Returns
        -------
        Passivity
            Its ``equilibrium_independent`` and ``delta`` are each ``"proved"``, ``"refuted"`` or
            ``"unknown"``. Print it to see in which games the learner converges.

        Raises
        ------
        WiringError
            If the diagram lacks an `input` or an `output`, or their sizes differ.

        Examples
        --------
        >>> from nashloop.blocks import MeanDynamics
        >>> from nashloop.interconnect import Diagram
        >>> from nashloop.library import protocols
        >>> learner = Diagram()
        >>> x = learner.add("x", MeanDynamics(protocols.smith()))
        >>> learner.connect(learner.input("u"), x)
        >>> learner.output(x)
        >>> learner.passivity().delta
        'proved'
        """
        from .certification.learner_passivity import passivity

        return passivity(self)

    def certified_step(self, *, progress: bool = True) -> float | None:
        """Return the longest step at which `certify` finds a proof for ``discretise(step)``.

        The diagram's own step is ignored.

        Parameters
        ----------
        progress
            As for `certify`.

        Returns
        -------
        float or None
            The step, to about 0.2%; None if no step was found to have a proof.

        Raises
        ------
        WiringError
            If a discrete `LTI` is tied to one step, or there is a true delay.

        Notes
        -----
        A proof is for one step, and this is a bisection below `critical_step`. So the shorter steps
        are checked only at a few points: call `certify` at the step that you use.

        Examples
        --------
        >>> from nashloop.library import games, schemes
        >>> loop = schemes.exp_d_rl(games.matching_pennies(), temperature=0.5)
        >>> round(loop.certified_step(), 2)
        0.4
        """
        from .certification.search.effort import Effort
        from .certification.search.largest_value import certified_step

        return certified_step(wiring.snapshot(self), Effort.named("normal"), progress)

    def certified_rate(self, *, progress: bool = True) -> float | None:
        """Return the largest λ for which ``certify(rate=λ)`` finds a proof.

        Parameters
        ----------
        progress
            As for `certify`.

        Returns
        -------
        float or None
            The rate, to about 0.2%. None if there is no proof of any: as for learners that do not
            discount, and for Smith's and the BNN dynamics, which may converge more slowly.

        Examples
        --------
        >>> from nashloop.library import games, schemes
        >>> loop = schemes.exp_d_rl(games.matching_pennies(), temperature=0.5)
        >>> round(loop.discretise(0.2).certified_rate(), 2)
        0.56
        """
        from .certification.search.largest_value import certified_rate

        return certified_rate(wiring.snapshot(self), progress)

    def certified_temperature(
        self, *, effort: EffortName = "normal", progress: bool = True
    ) -> float | None:
        """Return the lowest common temperature above which `certify` finds a proof.

        The diagram's own temperatures are ignored.

        Parameters
        ----------
        effort, progress
            As for `certify`. At ``"normal"`` this takes some tens of seconds in a hard case.

        Returns
        -------
        float or None
            0.0 if every temperature is certified, and None if none is.

        Notes
        -----
        Above some temperature one proof covers the whole range. Lower down the proofs are anchored
        at the rest point, which moves with the temperature, so that part of the range is checked
        only at points, 10% to 25% apart at the normal effort, and 3% at the quick one. That walk
        ends after a fixed number of points, even where proofs would go on. Call `certify` at the
        temperature that you use. ``plots.bifurcation`` shows the two parts.

        Examples
        --------
        >>> from nashloop.library import games, schemes
        >>> loop = schemes.exp_d_rl(games.rock_paper_scissors(loss=8))
        >>> round(loop.certified_temperature(effort="quick"), 1)
        1.3
        """
        from .certification.search.threshold import certified_temperature

        return certified_temperature(wiring.snapshot(self), effort, progress)

    def equilibrium(self, *, initial: Initial = None) -> Equilibrium:
        """Return a rest point, stable or not: the one that cooling from a high temperature reaches.

        The path goes round folds and straight through branch points. A diagram with no choice map,
        or with an integrator for a learner, is solved from its default start instead.

        Parameters
        ----------
        initial
            States or strategies, as for ``simulate``: look for a rest point near them instead.
            The blocks then need not be defined at the default start.

        Returns
        -------
        Equilibrium
            ``rest["x"]`` is a block's output there. It also has a ``label``, its ``stability``, and
            the ``bifurcations`` passed while cooling.

        Raises
        ------
        AnalysisError
            If a source varies with time, or no rest point is found.

        Notes
        -----
        An `Integrator` may raise all of a player's scores together while the strategies rest
        (``drifts``). If no fully mixed equilibrium is found, it looks for one at which every
        unplayed action earns strictly less, in up to 500 states.

        Eigenvalues need dense matrices, and stop at 3,000 states. The rest point and its
        ``stability`` go on beyond that; there "marginal" also covers very slow modes.

        Examples
        --------
        >>> from nashloop.library import games, schemes
        >>> rest = schemes.exp_d_rl(games.rock_paper_scissors(loss=8)).equilibrium()
        >>> rest["x"].round(3), rest.label, rest.stability
        (array([0.333, 0.333, 0.333]), 'Nash distribution', 'unstable')
        """
        from .analysis import rest_search

        return rest_search.equilibrium(self, initial)

    def equilibria(self, *, tries: int = 60, seed: int = 0) -> Equilibria:
        """Return a list of distinct rest points, that of `equilibrium` first. It may miss some.

        Parameters
        ----------
        tries
            The number of random starts; at most as many again lie between the points found. Then
            up to five times as many take one player's strategy from one point found and the rest
            from another, until ``tries`` of these have found nothing new.
        seed
            The same seed gives the same list.

        Returns
        -------
        Equilibria
            A list of `Equilibrium`.

        Raises
        ------
        AnalysisError
            If a source varies with time, or no rest point is found.

        Examples
        --------
        >>> from nashloop.blocks import Game
        >>> from nashloop.library import schemes
        >>> loop = schemes.exp_d_rl(Game.symmetric([[1, 0], [0, 1]]), temperature=0.25)
        >>> sorted((round(float(r["x"][0]), 3), r.stability) for r in loop.equilibria(tries=10))
        [(0.021, 'stable'), (0.5, 'unstable'), (0.979, 'stable')]
        """
        from .analysis import rest_search

        return rest_search.equilibria(self, tries, seed)

    def critical_temperature(self, *, lowest: float | None = None) -> float | None:
        """Return the common temperature at which the cooled rest point first loses stability.

        Parameters
        ----------
        lowest
            Where to stop cooling. By default a millionth of the payoff scale (about a hundredth for
            a population block), or the diagram's own temperature if lower.

        Returns
        -------
        float or None
            None if stability is kept down to ``lowest``. `bifurcation` says how it is lost.

        Raises
        ------
        AnalysisError
            If the rest point is not stable even at a high temperature.

        Examples
        --------
        >>> from nashloop.library import games, schemes
        >>> loop = schemes.exp_d_rl(games.rock_paper_scissors(loss=8))
        >>> round(loop.critical_temperature(), 4)
        1.1667
        """
        return self.critical_value("temperature", None, lowest)

    def critical_step(self) -> float | None:
        """Return the step above which the rest point is unstable in rounds.

        The diagram's own step is ignored: this speaks of ``discretise(step)``, and of the rest
        point that `equilibrium` finds. It is local, so a run from afar may need a shorter step.

        Returns
        -------
        float or None
            0.0 if every step is unstable, and None if none is.

        Raises
        ------
        AnalysisError
            If no rest point is found, or it is marginal at every short step.
        WiringError
            If a discrete `LTI` is tied to one step, or there is a true delay.

        Notes
        -----
        Steps are tried from a millionth of the diagram's shortest time to a million times it, 41%
        apart, and the first loss of stability is then narrowed down. ``bifurcation("step", start,
        stop)`` says how it is lost.

        Examples
        --------
        >>> from nashloop.library import games, schemes
        >>> loop = schemes.exp_d_rl(games.matching_pennies(), temperature=0.5)
        >>> round(loop.critical_step(), 6)
        0.4
        """
        from .analysis.critical_step import critical_step

        return critical_step(self)

    def critical_value(
        self,
        parameter: str,
        start: float | None = None,
        stop: float | None = None,
        *,
        block: Callable[[float], Block] | None = None,
    ) -> float | None:
        """Return a parameter's value at the `bifurcation`.

        Parameters
        ----------
        parameter, block
            As for `branch`.
        start, stop
            A value at which the rest point is stable, and one to go towards.

        Returns
        -------
        float or None
            None if stability is kept all the way.

        Examples
        --------
        >>> from nashloop.library import filters, games, schemes
        >>> loop = schemes.h_exp_d_rl(games.rock_paper_scissors(loss=8), filters.high_pass())
        >>> round(loop.critical_value("z.gamma", 10, 0.1), 2)
        0.41
        """
        bifurcation = self.bifurcation(parameter, start, stop, block=block)
        return None if bifurcation is None else bifurcation.value

    def bifurcation(
        self,
        parameter: str = "temperature",
        start: float | None = None,
        stop: float | None = None,
        *,
        block: Callable[[float], Block] | None = None,
    ) -> Bifurcation | None:
        """Return where and how stability is first lost along a `branch`.

        From an unstable ``start`` it is where stability is gained.

        Parameters
        ----------
        parameter, start, stop, block
            As for `branch`.

        Returns
        -------
        Bifurcation or None
            A Hopf point, fold, branch point or border collision, or in rounds a flip or a
            Neimark-Sacker point; None if stability is never lost.

        Raises
        ------
        AnalysisError
            As for `branch`, and if the rest point is nowhere stable.

        Examples
        --------
        >>> from nashloop.library import games, schemes
        >>> first = schemes.exp_d_rl(games.rock_paper_scissors(loss=8)).bifurcation()
        >>> first.kind, round(first.value, 4)
        ('Hopf', 1.1667)
        """
        from .analysis.branch import first_bifurcation

        return first_bifurcation(self, parameter, start, stop, block)

    def branch(
        self,
        parameter: str = "temperature",
        start: float | None = None,
        stop: float | None = None,
        *,
        block: Callable[[float], Block] | None = None,
    ) -> Branch:
        """Follow the rest point along one parameter, with its stability and bifurcations.

        Parameters
        ----------
        parameter
            ``"temperature"`` is that of every choice map at once or, if there is none, of every
            population that has one. ``"z.gamma"`` is one block's parameter (a field, for your own
            dataclass block), and ``"x.temperature[0]"`` one player's. ``"step"`` is that of
            `discretise`.
        start, stop
            The range, in either order; the branch begins at the `equilibrium` for ``start``. The
            temperature has defaults: from far above the payoff scale to a millionth of it.
        block
            Makes a block from a value, for what is not a block's own parameter. ``parameter`` is
            then the block's name: ``branch("v", 0, 2, block=lambda k: LTI(high_pass(k)))``.

        Returns
        -------
        Branch
            The rest points along the way.

        Raises
        ------
        AnalysisError
            If a source varies with time, no rest point is found, or there are over 3,000 states:
            a branch needs dense matrices.

        Examples
        --------
        >>> from nashloop.library import games, schemes
        >>> loop = schemes.exp_d_rl(games.rock_paper_scissors(loss=8))
        >>> branch = loop.branch("temperature", 2, 0.5)
        >>> [round(point.value, 4) for point in branch.bifurcations]
        [1.1667]
        """
        from .analysis.branch import follow_branch

        return follow_branch(self, parameter, start, stop, block)

    def linearise(
        self, *, inputs: Signals = None, outputs: Signals = None, at: OperatingPoint = None
    ) -> Any:
        """Return the linearisation as a ``control.StateSpace``, with the flat form's states.

        Parameters
        ----------
        inputs
            The signals that a disturbance is added to. By default an open diagram's input, or else
            the output of every block.
        outputs
            By default an open diagram's output, or else every signal.
        at
            An `Equilibrium`, or states by block. By default `equilibrium`, with any input at 0.

        Returns
        -------
        control.StateSpace
            Its states and signals are differences from their values at ``at``. It has the
            diagram's `dt`.

        Warns
        -----
        UserWarning
            If the equilibrium lies on a kink. The model is then that of one side, the one that has
            the `Equilibrium.eigenvalues`.

        Examples
        --------
        >>> from nashloop.library import games, schemes
        >>> loop = schemes.exp_d_rl(games.rock_paper_scissors(loss=8))
        >>> model = loop.linearise(inputs="u", outputs="x")  # from a disturbance on the payoffs
        >>> round(float(model.poles().real.max()), 4)
        0.1667
        """
        from .analysis import control_systems

        return control_systems.linearise(self, inputs, outputs, at)

    def open_loop(
        self, signal: str, *, channel: int | Literal["all"] = 0, at: OperatingPoint = None
    ) -> Any:
        """Return the linearised loop L(s), opened at a signal, as a ``control.StateSpace``.

        The sign is that of negative feedback: ``control.feedback(L, 1)`` closes the loop again,
        and the critical point is −1.

        Parameters
        ----------
        signal
            The block whose output is cut from all its readers.
        channel
            The one channel to open while the others stay closed, since ``control.nyquist`` and
            ``control.margin`` take only SISO systems. ``"all"`` gives the square MIMO loop.
        at
            As for `linearise`.

        Returns
        -------
        control.StateSpace
            L(s), from what the readers are fed to minus the block's output.

        Examples
        --------
        >>> import control as ct
        >>> from nashloop.library import filters, games, schemes
        >>> game = games.rock_paper_scissors(loss=8)
        >>> loop = schemes.h_exp_d_rl(game, filters.high_pass(), temperature=0.8)
        >>> round(float(ct.margin(loop.open_loop("x"))[0]), 2)  # a gain margin below 1
        0.76
        """
        from .analysis import control_systems

        return control_systems.open_loop(self, signal, channel, at)

    def to_control(self, *, outputs: Signals = None) -> Any:
        """Return the whole diagram as a ``control.NonlinearIOSystem``.

        Parameters
        ----------
        outputs
            As for `linearise`.

        Returns
        -------
        control.NonlinearIOSystem
            It has an open diagram's input, or none. Its state is the flat form's, and the default
            start is its parameter ``"start"``. It has the diagram's `dt`.

        Examples
        --------
        >>> from nashloop.library import games, schemes
        >>> system = schemes.exp_d_rl(games.shapley()).to_control(outputs="x")
        >>> system.ninputs, system.nstates, system.noutputs
        (0, 6, 6)
        """
        from .analysis import control_systems

        return control_systems.to_control(self, outputs)

    def euler(
        self,
        rounds: int,
        *,
        step: Step | None = None,
        initial: Initial = None,
        record_every: int = 1,
        progress: bool = True,
    ) -> Run:
        """Run the recursion ξ(k+1) = ξ(k) + α(k)·dξ/dt, with the expected payoffs.

        A certificate speaks of the ODE; with too large a step a certified loop does not converge.
        For a constant step, `discretise` gives the same run, and a diagram to analyse.

        Parameters
        ----------
        rounds
            The number of steps. The result's ``t`` is the sum of the steps so far.
        step
            α: one number, one for each round, or a function of the round k = 0, 1, ...,
            such as `diminishing` returns. A diagram in rounds has its own, so leave it out.
        initial, progress
            As for `simulate`.
        record_every
            Keep every so many rounds, and the last.

        Returns
        -------
        Run
            As from `simulate`, with a row for each round kept.

        Warns
        -----
        PlayWarning
            If a step makes a filter unstable. The whole loop may need a smaller step than its
            filters do.

        Examples
        --------
        >>> from nashloop.library import games, schemes
        >>> loop = schemes.exp_d_rl(games.matching_pennies())
        >>> loop.euler(200, step=0.1, initial={"z": [1, 0, 0, 0]})["x"][-1].round(3)
        array([0.5, 0.5, 0.5, 0.5])
        """
        from .play.rounds import euler
        from .play.step_sizes import step_for

        flat = self.flatten()
        step = step_for(flat.dt, step)
        return euler(flat, flat.start(initial), rounds, step, record_every, progress)

    def play(
        self,
        rounds: int,
        *,
        step: Step | None = None,
        feedback: Literal["actions", "payoff"] = "actions",
        replicas: int = 1,
        seed: int | None = None,
        initial: Initial = None,
        record_every: int | None = None,
        floor: float = 1e-4,
        workers: int | None = None,
        progress: bool = True,
    ) -> Play:
        """Run the diagram in rounds, with actions that are drawn at random.

        Each round, every player draws an action from the game's input, and the diagram takes an
        Euler step with an estimate of the payoffs. In one population, the opponent is a second,
        independent draw. Only the payoffs are sampled: a filter on x sees the mixed strategy.

        In fictitious play, the game's input is beliefs: a `Beliefs` block, or any filter of choice
        maps that reply at once to the payoffs. Actions are then drawn from the replies, the beliefs
        average those actions, and the payoffs are the expected ones against the beliefs.

        The ODE is the mean field if the state's derivative is affine in what is sampled. It is in
        every score scheme, in fictitious play and under imitation, but not under the logit, Smith
        or BNN protocols. A certificate speaks of the ODE, not of this process.

        Parameters
        ----------
        rounds, step, initial, progress
            As for `euler`.
        feedback
            With ``"actions"``, players see the others' actions and learn what each of their own
            would have paid. With ``"payoff"``, they see only the payoff π of their action i, and
            estimate π/xᵢ for it and 0 for the rest. A game from a function has only ``"payoff"``,
            with π = Uᵢ(x). Beliefs need ``"actions"``, in any game.
        replicas
            The number of independent runs.
        seed
            Replica k depends only on this and on k, not on ``replicas`` or ``workers``.
        record_every
            Keep every so many rounds, and the last. By default up to 1,001, spread evenly in time.
        floor
            π is divided by max(xᵢ, floor). An action with xᵢ < floor then has its estimate biased
            towards 0: the mean is Uᵢ·xᵢ/floor. Otherwise both estimates are unbiased.
        workers
            The number of threads; by default one for each processor available.

        Returns
        -------
        Play
            ``play["x"]`` has the axes replica, recorded round, action. ``play.mean_field()`` is the
            run of the ODE.

        Warns
        -----
        PlayWarning
            If a step makes a filter unstable, the floor biases over 1% of the rounds, or the ODE is
            seen not to be the mean field.

        Examples
        --------
        >>> from nashloop.interconnect import diminishing
        >>> from nashloop.library import games, schemes
        >>> loop = schemes.exp_d_rl(games.matching_pennies())
        >>> play = loop.play(500, step=diminishing(0.1), replicas=20, seed=1, record_every=100)
        >>> play["x"].shape
        (20, 6, 4)
        >>> play["x"][:, -1].mean(axis=0).round(1)
        array([0.5, 0.5, 0.5, 0.5])
        """
        from .play.rounds import play
        from .play.step_sizes import step_for

        flat = self.flatten()
        step = step_for(flat.dt, step)
        sampling = feedback, replicas, seed, floor, workers
        return play(flat, flat.start(initial), rounds, step, record_every, *sampling, progress)

    def learner(
        self,
        *,
        step: Step | None = None,
        player: int | None = None,
        actions: Actions = None,
        seed: int | None = None,
        initial: Initial = None,
        floor: float = 1e-4,
    ) -> Learner:
        """Return the learning rule as an agent with ``act()`` and ``observe(...)``.

        The diagram is either a closed loop, whose one game your environment replaces, or an open
        one with payoffs as its input and strategies as its output.

        Parameters
        ----------
        step, seed, initial, floor
            As for `play`.
        player
            The one player to act for, counted from 0; by default all of them.
        actions
            Each player's number of actions, if nothing in an open diagram fixes it.

        Returns
        -------
        Learner
            Its ``observe`` takes the payoff received, or one payoff for each action, or
            ``actions=`` with everyone's action. In fictitious play it takes only the last.

        Examples
        --------
        >>> from nashloop.library import games, schemes
        >>> agent = schemes.exp_d_rl(games.matching_pennies()).learner(step=0.1, player=0, seed=1)
        >>> for _ in range(100):
        ...     action = agent.act()
        ...     agent.observe([1.0, -1.0])  # what each action pays against heads
        >>> agent.strategy.round(2)
        array([0.88, 0.12])
        """
        from .play.learner import Learner, OpenLoop
        from .play.step_sizes import checked_floor, checked_seed, step_for

        opened = OpenLoop(self, actions)
        start = opened.flat.start(initial)
        step = step_for(opened.flat.dt, step)
        return Learner(opened, start, step, player, checked_seed(seed), checked_floor(floor))

    def _repr_svg_(self) -> str | None:
        from . import drawing

        return drawing.svg(self)


def _checked_rate(rate: object) -> float:
    if not isinstance(rate, bool):
        number = real_number(rate, "rate", AnalysisError)
        if number > 0:
            return number
    raise AnalysisError(f"rate must be a positive number; got {rate!r}")
