"""Driving an open diagram from rest, to see it return more than it was supplied.

A storage is 0 at rest and never negative. So from rest, the supply's integral is never negative.
"""

from contextlib import suppress

import numpy as np

from nashloop.blocks.core.arrays import Array
from nashloop.blocks.core.errors import BlockError, SimulationError
from nashloop.blocks.core.layout import Layout
from nashloop.blocks.sources import Constant, Sine

from ..model.flat import FlatForm
from ..model.open_diagram import sizes_of
from ..model.wiring import THROUGH, Wiring, add, connect, flat_form, step_of
from ..simulation.request import Request
from ..simulation.solution import simulate
from .counterexample import Counterexample

_SETTLING_TIME = 300.0  # in which a learner must come to rest under a constant input
_AT_REST = 1e-9  # the largest rate of a state that counts as resting
_PERIODS = 3  # of the sinusoid, in one run
_SAMPLES = 1500  # of one run
_CLEAR = 1e-3
"""The share of all that flowed either way by which the supply must be short."""


def against_learner(
    diagram: Wiring, claim: str, layout: Layout | None, runs: int, seed: int
) -> Counterexample | None:
    """Return the first random run that breaks the kind of passivity named by ``claim``."""
    sizes = sizes_of(diagram, layout)
    layout = (3,) * len(sizes.layout) if sizes.are_open else sizes.layout
    random = np.random.default_rng(seed)
    size, dt = sum(layout), step_of(diagram)
    _refuse_time_variation(_driven(diagram, layout, np.zeros(size), np.zeros(size), 1.0))
    tested = False
    for _ in range(runs):
        payoffs = random.normal(size=size) * 10 ** random.uniform(-1.5, 0.7)
        swing = random.normal(size=size) * 10 ** random.uniform(-0.5, 1.5)
        frequency = 10 ** random.uniform(-1, 1.3)
        if dt:  # stay below the Nyquist frequency
            frequency = np.pi / dt * 10 ** random.uniform(-2, -0.05)
        # An integrator rests only where all actions earn alike.
        for rest in payoffs, np.zeros(size):
            with suppress(SimulationError):  # a run that blows up is passed over
                undriven = _driven(diagram, layout, rest, np.zeros(size), frequency)
                state = _rest_state(undriven, random)
                if state is None:
                    continue
                tested = True
                flat = _driven(diagram, layout, rest, swing, frequency)
                index = _index_allowed(flat, state, claim, frequency)
                if index is not None:
                    return Counterexample(claim, 0.0, index, (rest, rest + swing), frequency)
    if not tested:
        raise BlockError("the learner came to rest at none of the constant inputs that were tried")
    return None


def _driven(
    diagram: Wiring, layout: Layout, rest: Array, swing: Array, frequency: float
) -> FlatForm:
    """Return the "learner" under the payoffs "u" = rest + swing · sin(frequency · t)."""
    rig = Wiring()
    learner, payoffs = add(rig, "learner", diagram, layout), add(rig, "u", THROUGH, layout)
    sine = Sine(swing, frequency) if swing.any() else Constant(swing)
    connect(rig, add(rig, "rest", Constant(rest)) + add(rig, "swing", sine), payoffs)
    connect(rig, payoffs, learner)
    return flat_form(rig)


def _refuse_time_variation(flat: FlatForm) -> None:
    for stage in flat.stages:
        if stage.map.time_varying or stage.map.jumps or stage.map.anneals:
            name = stage.name.removeprefix("learner.")
            raise BlockError(f"block '{name}' varies with time, so the learner has no rest point")


def _request(t_final: float) -> Request:
    return Request(t_final, rtol=1e-9, atol=1e-11, method="auto")


def _rest_state(flat: FlatForm, random: np.random.Generator) -> Array | None:
    """Return where a run from a random start, or else from the usual one, comes to rest."""
    usual = flat.start(None)
    start = usual.copy()
    for node in flat.network.nodes.values():
        if node.population:
            shares = [random.dirichlet(np.ones(actions)) for actions in node.layout]
            start[node.states] = node.population.start(np.concatenate(shares))
        elif node.equations.linear and node.equations.start is None:
            start[node.states] += 2 * random.normal(size=node.equations.states)
    t_final = _SETTLING_TIME * max(flat.dt, 1.0)
    for state in start, usual:
        end = simulate(flat, state, [t_final], _request(t_final), progress=False).states[-1]
        work = flat.work(t_final, end)
        if np.abs(flat.dynamics @ work).max(initial=0.0) < _AT_REST:
            return np.asarray(end)
    return None


def _index_allowed(flat: FlatForm, state: Array, claim: str, frequency: float) -> float | None:
    """Return the largest output index ρ that a run from rest allows, if clearly negative."""
    t_final = _PERIODS * 2 * np.pi / frequency
    times = None if flat.dt else np.linspace(0, t_final, _SAMPLES + 1)
    run = simulate(flat, state, times, _request(t_final), progress=False)
    u, x = (run[name] - run[name][0] for name in ("u", "learner"))
    if claim == "delta":
        u, x = np.diff(u, axis=0), np.diff(x, axis=0)
    power = (u * x).sum(axis=1)
    supplied = np.cumsum(power)
    if claim != "delta" and not flat.dt:
        supplied -= power / 2  # the trapezoid rule
    worst = int(supplied.argmin())
    noise = 1e-7 * np.abs(u).sum() * max(np.abs(run["learner"]).max(), 1.0)
    if supplied[worst] >= -max(_CLEAR * np.abs(power).sum(), noise):
        return None
    return float(supplied[worst] / np.square(x[: worst + 1]).sum())
