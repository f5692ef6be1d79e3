"""The Euler recursion and sampled play: running replicas through the compiled rounds."""

import threading
import warnings
from collections.abc import Callable, Container, Iterator
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from math import ceil
from typing import Any

import numpy as np

from nashloop.blocks import Game
from nashloop.blocks.core import Array, SimulationError, WiringError, simplex_fault, whole_number

from ..model import FlatForm
from ..simulation.failure import HUGE
from ..simulation.kernel.loading import routine
from ..simulation.kernel.packing import aligned_zeros, tables_of
from ..simulation.kernel.plan import GIVEN, LANES, WORK_SIZE
from ..simulation.progress import Progress
from ..simulation.python_stages import PythonStages
from ..simulation.resources import require_memory, thread_count
from ..simulation.run import Run
from . import payoff_table as of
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
_STRETCH = 2e6
"""Multiplications for each replica between two looks at Ctrl-C."""
_LARGEST_IN_LOCKSTEP = 100_000
"""Every lane needs its own copy of the diagram's numbers."""


def euler(flat: FlatForm, start: Array, rounds: int, step: Step, every: int, progress: bool) -> Run:
    """Return the Euler recursion."""
    rounds = whole_number(rounds, "rounds", 1, error=SimulationError)
    every = whole_number(every, "record_every", 1, error=SimulationError)
    job = Rounds(flat, {}, step, rounds, every, 1)
    try:
        cut = of.with_game_stages(flat.network, flat.network.games)
    except WiringError:  # a linear game in an algebraic loop stays folded in
        cut = flat
    StepCheck(cut, start).warn(job.steps, stacklevel=3)
    job.run(start, 0, 0.0, 1, progress)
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
    rounds, games = whole_number(rounds, "rounds", 1, error=SimulationError), flat.network.games
    every = None if every is None else whole_number(every, "record_every", 1, error=SimulationError)
    if not games:
        raise SimulationError("the diagram has no GameMap to draw actions for; use euler")
    if fault := of.why_not_drawn(flat.network):
        raise SimulationError(f"{fault}; for rounds without draws, use discretise")
    sampled, game_of = _with_draws(flat, feedback)
    drawn = {stage: games[name] for stage, name in game_of.items()}
    job = Rounds(
        sampled, drawn, step, rounds, every, replicas, observed=drawn.keys() - games.keys()
    )
    StepCheck(sampled, start).warn(job.steps, stacklevel=3)
    job.run(start, seed, floor if feedback == "payoff" else 0.0, threads, progress)
    warn_of_negative_shares(flat, job.work, stacklevel=3)
    if (share := job.floored.mean() / rounds) > _TOLERATED_BIAS:
        message = (
            f"in {share:.0%} of the rounds a probability was below floor = {floor:g}, which biases "
            "that action's estimate towards 0; take smaller steps, raise the temperature, or "
            "lower the floor (an action with probability 0 is never tried, whatever the floor)"
        )
        warnings.warn(message, PlayWarning, stacklevel=3)
    mean_field = MeanField.of(sampled, drawn, job.times[job.recorded], job.work[0])
    if mean_field.not_affine:
        warnings.warn(mean_field.warning, PlayWarning, stacklevel=3)
    places = job.table.games[:, [of.STAGE, of.FIRST_PLAYER, of.PLAYERS]].tolist()
    return Play(
        flat=flat,
        rounds=job.recorded,
        t=job.times[job.recorded],
        feedback=feedback,
        seed=seed,
        floored=job.floored,
        _sampled=sampled,
        _work=job.work,
        _actions={
            game_of[sampled.stages[s].name]: job.actions[..., a : a + n] for s, a, n in places
        },
        _mean_field=mean_field,
    )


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
        elif feedback == "actions" and not of.has_table(game):
            raise SimulationError(
                f"the game '{name}' is a function of the shares, so it has no payoffs against "
                "single actions; use feedback='payoff', or give it by Game.from_tensors"
            )
        else:
            played[name], game_of[name] = game, name
    return of.with_game_stages(network, played), game_of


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
        self.table = table = of.tabulate(flat, games, observed)
        self.flat, self.tables = flat, tables_of(flat)
        self.replicas, stride = replicas, min(every or ceil(rounds / _RECORDS), rounds)
        records, players = ceil(rounds / stride) + 1, len(table.players)
        kept = flat.width if players else flat.size
        require_memory(3 * rounds, f"the steps of {rounds:,} rounds", "play fewer at a time")
        require_memory(
            3 * rounds + replicas * (records * (kept + players / 2) + 1),
            f"{records:,} recorded rounds" + f" of {replicas:,} replicas" * (replicas > 1),
            "raise record_every" + ", or use fewer replicas" * (replicas > 1),
        )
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
        numbers = len(self.tables.values) + int(self.tables.plan[WORK_SIZE])
        together = replicas > 2 and numbers <= _LARGEST_IN_LOCKSTEP
        self.lanes = LANES if together and not self.tables.user_stages else 1
        cost = 50 + numbers + len(table.column_rows) + 5000 * self.tables.python_stages
        self.stretch = ceil(_STRETCH / cost)
        values = self.tables.values if self.lanes > 1 else self.tables.own_values[0]
        self.values = aligned_zeros(len(values), self.lanes)
        self.values[:] = values[:, None]

    def run(self, start: Array, seed: int, floor: float, workers: int, progress: bool) -> None:
        """Fill in the records."""
        firsts = range(0, self.replicas, self.lanes)
        groups = (self._group(first, start, seed, floor) for first in firsts)
        total = self.replicas * len(self.times)
        brief = len(firsts) * len(self.times) < 2 * self.stretch
        threads = 1 if brief or self.tables.python_stages else min(workers, len(firsts))
        with Progress("playing", total, "{n:.3g} of {total:.3g} rounds", shown=progress) as bar:
            if threads > 1:
                return _run_on_threads(groups, threads, bar.reach)
            done = 0
            for group in groups:
                for played in group:
                    bar.reach(done := done + played)

    def _group(self, first: int, start: Array, seed: int, floor: float) -> Iterator[int]:
        """Play as many replicas as there are lanes, yielding the rounds played in each stretch."""
        table, own = self.table, slice(first, min(first + self.lanes, self.replicas))
        streams = [generator(seed, k) for k in range(own.start, own.stop)] if table.draws else []
        largest = int(table.games[:, of.SIZE].max(initial=0))
        work_size = int(self.tables.plan[WORK_SIZE])
        lengths = work_size, len(start), table.draws, len(table.players), 2 * largest, 1
        memory = tuple(aligned_zeros(size, self.lanes) for size in lengths)
        memory[0][: len(start)] = start[:, None]
        links = self.tables.addresses(self.lanes)
        python = (
            PythonStages(self.flat, memory[0][:, 0], links) if self.tables.user_stages else None
        )
        if python:
            python.defer_errors = False
        play_rounds = routine(f"{__package__}.compiled_rounds.play_rounds", self.lanes)
        diagram = self.tables.plan, self.values, links, *table[:6]
        clock = self.steps, self.times, self.recorded, np.array([floor])
        out = self.work[own], self.actions[own]
        draws = min(self.stretch, len(self.times)) * table.draws
        uniforms = np.empty((own.stop - own.start, draws))
        sizes = *self.work.shape[1:], len(table.games), len(table.players), table.draws
        for begin in range(0, len(self.times), self.stretch):
            end = min(begin + self.stretch, len(self.times))
            for stream, row in zip(streams, uniforms, strict=False):
                stream.random(out=row[: (end - begin) * table.draws])
            place = begin, end, self.recorded.searchsorted(begin), len(self.steps)
            counts = np.array([*place, *sizes, *uniforms.shape], np.int64)
            reason = play_rounds(*diagram, *memory, *clock, uniforms, *out, counts)
            if python:
                python.raise_pending()
            if reason != of.DONE:
                raise self._failure(reason, counts.item(of.ROUND), memory[0].T, first)
            yield (end - begin) * len(uniforms)
        if python and not first:  # the last round moved nothing, but a game's payoffs were drawn
            python.compare_with_python(table.games[:, of.STAGE].tolist())
        self.floored[own] = memory[-1][0, : len(uniforms)]

    def _failure(self, reason: int, k: int, works: Array, first: int) -> SimulationError:
        flat, when = self.flat, f"in round {k:,} (t = {self.times[k]:.6g})"
        if reason == of.BLEW_UP:
            sizes = np.nan_to_num(np.abs(works[:, : flat.size]), nan=HUGE)
            lane, state = np.unravel_index(sizes.argmax(), sizes.shape)
            name = list(flat.network.nodes)[flat.network.owners("states")[state]]
            problem = (
                f"the state of block '{name}' blew up {when}; "
                "take smaller steps, or look for an unstable block"
            )
        else:
            number = self.table.games[reason, of.STAGE]
            stage, given = flat.stages[number], self.tables.records[number, GIVEN]
            layout = flat.network.nodes[stage.name].layout
            faults = [simplex_fault(work[given : given + sum(layout)], layout) for work in works]
            lane = np.argmax([bool(fault) for fault in faults])
            problem = (
                f"no action can be drawn for the game '{stage.name}' {when}: its input "
                f"{faults[lane]}; feed it a choice map's output, and filter the payoffs instead"
            )
        return SimulationError(f"replica {first + lane}: " * (self.replicas > 1) + problem)


def _run_on_threads(
    groups: Iterator[Iterator[int]], threads: int, report: Callable[[float], None]
) -> None:
    """Play the groups on several threads, all of which stop on Ctrl-C or on an error."""
    lock, stop, done = threading.Lock(), threading.Event(), [0] * threads

    def work(thread: int, group: Any) -> None:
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
