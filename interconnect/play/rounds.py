"""The Euler recursion and sampled play: running replicas through the compiled rounds.

A *group* of replicas is played in lockstep, each in one *lane* of the processor's vector registers.
It returns to Python after each *stretch* of rounds. A *stage* is a nonlinear block's map, and the
*work vector* is the state followed by the stages' outputs. The *floor* is the least probability
that a received payoff is divided by.
"""

import threading
import warnings
from collections.abc import Callable, Container, Iterator
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from math import ceil
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nashloop.blocks import Game
from nashloop.blocks.core import Array, SimulationError, WiringError, simplex_fault, whole_number

from ..model import FlatForm
from ..simulation.failure import HUGE
from ..simulation.kernel.loading import routine
from ..simulation.kernel.packing import aligned_zeros, tables_of
from ..simulation.kernel.plan import INPUT_START, LANES, WORK_SIZE
from ..simulation.progress import Progress
from ..simulation.python_stages import PythonStages
from ..simulation.resources import require_memory, thread_count
from ..simulation.run import Run
from . import payoff_table
from .fictitious_play import actions_of, replies_behind, with_actions
from .mean_field import MeanField
from .play_result import Play
from .step_sizes import (
    PlayWarning,
    Step,
    StepCheck,
    checked_floor,
    checked_seed,
    generator,
    schedule,
    warn_of_negative_shares,
)

_TOLERATED_BIAS = 0.01
"""The share of rounds that the floor may bias without a warning."""
_RECORDS = 1000
"""How many rounds are recorded by default, after the start."""
_STRETCH = 2e6
"""Multiplications for each replica between two looks at Ctrl-C."""
_LARGEST_IN_LOCKSTEP = 100_000
"""Every lane needs its own copy of the diagram's numbers."""


def euler(flat: FlatForm, start: Array, rounds: int, step: Step, every: int, progress: bool) -> Run:
    """Return the Euler recursion."""
    rounds = whole_number(rounds, "rounds", 1, error=SimulationError)
    every = whole_number(every, "record_every", 1, error=SimulationError)
    job = Rounds(flat, {}, step, rounds, every, replicas=1)
    try:
        cut_at_games = payoff_table.with_game_stages(flat.network, flat.network.games)
    except WiringError:  # a linear game in an algebraic loop stays folded in
        cut_at_games = flat
    StepCheck(cut_at_games, start).warn(job.steps, stacklevel=3)
    job.run(start, seed=0, floor=0.0, workers=1, progress=progress)
    warn_of_negative_shares(flat, job.work, stacklevel=3)
    return Run(
        flat, job.times[job.recorded], job.work[0], start, {"Euler": rounds}
    ).with_user_code_evaluated()


def play(
    flat: FlatForm,
    start: Array,
    rounds: int,
    step: Step,
    every: int | None,
    feedback: str,
    replicas: int,
    seed: int | None,
    floor: float,
    workers: int | None,
    progress: bool,
) -> Play:
    """Return the replicas of sampled play."""
    if not isinstance(feedback, str) or feedback not in ("actions", "payoff"):
        raise SimulationError(
            "feedback must be 'actions' (players see the others' actions) or 'payoff' "
            f"(only their own payoff); got {feedback!r:.60}"
        )
    replicas = whole_number(replicas, "replicas", 1, error=SimulationError)
    threads, seed, floor = thread_count(workers), checked_seed(seed), checked_floor(floor)
    rounds = whole_number(rounds, "rounds", 1, error=SimulationError)
    if every is not None:
        every = whole_number(every, "record_every", 1, error=SimulationError)
    games = flat.network.games
    if not games:
        raise SimulationError("the diagram has no GameMap to draw actions for; use euler")
    if fault := payoff_table.why_not_drawn(flat.network):
        raise SimulationError(f"{fault}; for rounds without draws, use discretise")
    sampled, game_of = _with_draws(flat, feedback)
    drawn = {stage: games[name] for stage, name in game_of.items()}
    job = Rounds(
        sampled, drawn, step, rounds, every, replicas, observed=drawn.keys() - games.keys()
    )
    StepCheck(sampled, start).warn(job.steps, stacklevel=3)
    job.run(start, seed, floor if feedback == "payoff" else 0.0, threads, progress)
    warn_of_negative_shares(flat, job.work, stacklevel=3)
    _warn_of_bias(job.floored.mean() / rounds, floor)
    mean_field = MeanField.of(sampled, drawn, job.times[job.recorded], job.work[0])
    if mean_field.nonlinear_reader:
        warnings.warn(mean_field.warning, PlayWarning, stacklevel=3)
    return Play(
        flat=flat,
        rounds=job.recorded,
        t=job.times[job.recorded],
        feedback=feedback,
        seed=seed,
        floored=job.floored,
        _sampled=sampled,
        _work=job.work,
        _actions={game_of[stage]: actions for stage, actions in job.actions_by_stage().items()},
        _mean_field=mean_field,
    )


def _warn_of_bias(share: float, floor: float) -> None:
    """Warn if the floor changed the estimate in too large a share of the rounds."""
    if share > _TOLERATED_BIAS:
        message = (
            f"in {share:.0%} of the rounds a probability was below floor = {floor:g}, which biases "
            "that action's estimate towards 0; take smaller steps, raise the temperature, or "
            "lower the floor (an action with probability 0 is never tried, whatever the floor)"
        )
        warnings.warn(message, PlayWarning, stacklevel=4)


def _with_draws(flat: FlatForm, feedback: str) -> tuple[FlatForm, dict[str, str]]:
    """Return a form in which a stage draws each game's actions, and each such stage's game."""
    network, played, game_of = flat.network, {}, {}
    for name, game in flat.network.games.items():
        if (replies := replies_behind(flat, network.nodes[name])) is not None:
            if feedback == "payoff":
                raise SimulationError(
                    f"the game '{name}' is fed beliefs, which players who see only their own "
                    "payoff cannot form; use feedback='actions', or a scheme with scores"
                )
            network = with_actions(network, network.nodes[name], replies)
            game_of[actions_of(name)] = name
        elif feedback == "actions" and not payoff_table.has_table(game):
            raise SimulationError(
                f"the game '{name}' is a function of the shares, so it has no payoffs against "
                "single actions; use feedback='payoff', or give it by Game.from_tensors"
            )
        else:
            played[name], game_of[name] = game, name
    return payoff_table.with_game_stages(network, played), game_of


class _Scratch(NamedTuple):
    """The arrays that a group works in, with a column for each lane, in `play_rounds`' order."""

    work: Array
    slope: Array
    draws: Array
    actions: Array
    played: Array
    floored: Array


class Rounds:
    """The replicas of one run. With no game in its table, it is the Euler recursion.

    ``work`` has the start of the work vector, and ``actions`` each player's action, for each
    replica and recorded round. ``floored`` counts the rounds with a probability below the floor.
    """

    def __init__(
        self,
        flat: FlatForm,
        games: dict[str, Game],
        step: Step,
        rounds: int,
        every: int | None,
        replicas: int,
        observed: Container[str] = (),
    ) -> None:
        flat.refuse_delays("play in rounds")
        self.flat, self.replicas = flat, replicas
        self.table = payoff_table.tabulate(flat, games, observed)
        self.kernel_tables = tables_of(flat)
        stride = min(every or ceil(rounds / _RECORDS), rounds)
        records = ceil(rounds / stride) + 1
        players = len(self.table.players)
        kept = flat.width if players else flat.size
        _require_memory_for(rounds, records, replicas, per_record=kept + players / 2)
        self.steps, self.times = schedule(step, rounds)
        self.recorded = np.minimum(stride * np.arange(records), rounds)
        if every is None and stride > 1 and np.ptp(self.steps) > 0:
            # Under diminishing steps, evenly spaced rounds would skip the whole transient.
            even = np.searchsorted(self.times, np.linspace(0, self.times[-1], records)[:-1])
            self.recorded = np.union1d(even, [rounds])
            records = len(self.recorded)
        self.work = np.empty((replicas, records, kept))
        self.actions = np.empty((replicas, records, players), dtype=np.int32)
        self.floored = np.zeros(replicas, dtype=np.int64)
        numbers = len(self.kernel_tables.values) + int(self.kernel_tables.plan[WORK_SIZE])
        in_lockstep = replicas > 2 and numbers <= _LARGEST_IN_LOCKSTEP
        self.lanes = LANES if in_lockstep and not self.kernel_tables.user_stages else 1
        # Of one round, in multiplications; a call back into Python is worth thousands.
        cost = 50 + numbers + len(self.table.column_rows) + 5000 * self.kernel_tables.python_stages
        self.stretch = ceil(_STRETCH / cost)
        values = (
            self.kernel_tables.values if self.lanes > 1 else self.kernel_tables.single_run_values[0]
        )
        self.values = aligned_zeros(len(values), self.lanes)
        self.values[:] = values[:, None]

    def run(self, start: Array, seed: int, floor: float, workers: int, progress: bool) -> None:
        """Fill in the records."""
        firsts = range(0, self.replicas, self.lanes)
        groups = (self._group(first, start, seed, floor) for first in firsts)
        total = self.replicas * len(self.times)
        brief = len(firsts) * len(self.times) < 2 * self.stretch
        threads = 1 if brief or self.kernel_tables.python_stages else min(workers, len(firsts))
        with Progress("playing", total, "{n:.3g} of {total:.3g} rounds", shown=progress) as bar:
            if threads > 1:
                return _run_on_threads(groups, threads, bar.reach)
            done = 0
            for group in groups:
                for played in group:
                    done += played
                    bar.reach(done)

    def actions_by_stage(self) -> dict[str, NDArray[np.int32]]:
        """Return the recorded actions of each game's players, by the name of its stage."""
        by_stage = {}
        for game in self.table.games:
            first = game[payoff_table.FIRST_PLAYER]
            name = self.flat.stages[game[payoff_table.STAGE]].name
            by_stage[name] = self.actions[..., first : first + game[payoff_table.PLAYERS]]
        return by_stage

    def _group(self, first: int, start: Array, seed: int, floor: float) -> Iterator[int]:
        """Play as many replicas as there are lanes, yielding the rounds played in each stretch."""
        table = self.table
        replicas = range(first, min(first + self.lanes, self.replicas))
        group = slice(replicas.start, replicas.stop)
        streams = [generator(seed, replica) for replica in replicas] if table.draws else []
        scratch = self._scratch(start)
        links = self.kernel_tables.addresses(self.lanes)
        python = None
        if self.kernel_tables.user_stages:
            python = PythonStages(self.flat, scratch.work[:, 0], links)
            python.defer_errors = False
        play_rounds = routine(f"{__package__}.compiled_rounds.play_rounds", self.lanes)
        diagram = self.kernel_tables.plan, self.values, links
        columns = table.column_starts, table.column_rows, table.column_values
        games = table.games, table.players, *columns, table.tensors
        clock = self.steps, self.times, self.recorded, np.array([floor])
        records = self.work[group], self.actions[group]
        uniforms = np.empty((len(replicas), min(self.stretch, len(self.times)) * table.draws))
        sizes = len(self.steps), *self.work.shape[1:], len(table.games), len(table.players)
        for begin in range(0, len(self.times), self.stretch):
            end = min(begin + self.stretch, len(self.times))
            for stream, row in zip(streams, uniforms, strict=False):
                stream.random(out=row[: (end - begin) * table.draws])
            # In the order of `payoff_table.ROUND` and the names that follow it.
            position = begin, end, self.recorded.searchsorted(begin)
            counts = np.array([*position, *sizes, table.draws, *uniforms.shape], np.int64)
            reason = play_rounds(*diagram, *games, *scratch, *clock, uniforms, *records, counts)
            if python:
                python.raise_pending()
            if reason != payoff_table.DONE:
                raise self._failure(reason, counts.item(payoff_table.ROUND), scratch.work.T, first)
            yield (end - begin) * len(replicas)
        if python and first == 0:  # the games' stages are left out, as their payoffs were drawn
            python.compare_with_python(table.games[:, payoff_table.STAGE].tolist())
        self.floored[group] = scratch.floored[0, : len(replicas)]

    def _scratch(self, start: Array) -> _Scratch:
        """Return a group's arrays, with every lane at the start."""
        largest_game = int(self.table.games[:, payoff_table.SIZE].max(initial=0))
        scratch = _Scratch(
            work=aligned_zeros(int(self.kernel_tables.plan[WORK_SIZE]), self.lanes),
            slope=aligned_zeros(len(start), self.lanes),
            draws=aligned_zeros(self.table.draws, self.lanes),
            actions=aligned_zeros(len(self.table.players), self.lanes),
            played=aligned_zeros(2 * largest_game, self.lanes),
            floored=aligned_zeros(1, self.lanes),
        )
        scratch.work[: len(start)] = start[:, None]
        return scratch

    def _failure(self, reason: int, k: int, works: Array, first: int) -> SimulationError:
        """Return the error for round k, given each lane's work vector and the first's replica."""
        flat, when = self.flat, f"in round {k:,} (t = {self.times[k]:.6g})"
        if reason == payoff_table.BLEW_UP:
            sizes = np.nan_to_num(np.abs(works[:, : flat.size]), nan=HUGE)
            lane, state = np.unravel_index(sizes.argmax(), sizes.shape)
            name = list(flat.network.nodes)[flat.network.owners("states")[state]]
            problem = (
                f"the state of block '{name}' blew up {when}; "
                "take smaller steps, or look for an unstable block"
            )
        else:
            number = self.table.games[reason, payoff_table.STAGE]
            stage = flat.stages[number]
            input_start = self.kernel_tables.records[number, INPUT_START]
            layout = flat.network.nodes[stage.name].layout
            faults = [
                simplex_fault(work[input_start : input_start + sum(layout)], layout)
                for work in works
            ]
            lane = np.argmax([bool(fault) for fault in faults])
            problem = (
                f"no action can be drawn for the game '{stage.name}' {when}: its input "
                f"{faults[lane]}; feed it a choice map's output, and filter the payoffs instead"
            )
        if self.replicas > 1:
            problem = f"replica {first + lane}: {problem}"
        return SimulationError(problem)


def _require_memory_for(rounds: int, records: int, replicas: int, per_record: float) -> None:
    """Raise unless the steps and the records fit; ``per_record`` counts floats."""
    require_memory(3 * rounds, f"the steps of {rounds:,} rounds", "play fewer at a time")
    what, advice = f"{records:,} recorded rounds", "raise record_every"
    if replicas > 1:
        what += f" of {replicas:,} replicas"
        advice += ", or use fewer replicas"
    require_memory(3 * rounds + replicas * (records * per_record + 1), what, advice)


def _run_on_threads(
    groups: Iterator[Iterator[int]], threads: int, report: Callable[[float], None]
) -> None:
    """Play the groups on several threads, all of which stop on Ctrl-C or on an error."""
    lock, stop = threading.Lock(), threading.Event()
    done = [0] * threads  # the rounds that each thread has played

    def work(thread: int, group: Iterator[int] | None) -> None:
        while group is not None:
            for played in group:
                done[thread] += played
                if stop.is_set():
                    return
            with lock:
                group = next(groups, None)

    firsts = [next(groups) for _ in range(threads)]
    done[0] = next(firsts[0])  # any compiling happens here, where Ctrl-C reaches it
    with ThreadPoolExecutor(threads) as pool:
        try:
            pending = {pool.submit(work, *job) for job in enumerate(firsts)}
            while pending:
                finished, pending = wait(pending, timeout=0.1, return_when=FIRST_EXCEPTION)
                for future in finished:
                    future.result()
                report(sum(done))
        finally:
            stop.set()
