"""Seeded runs of trials: against a block's claims, a game's potential, or a protocol."""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import partial
from typing import TypeAlias

import numpy as np
import scipy

from nashloop.blocks.core.arrays import Array, real_number
from nashloop.blocks.core.errors import BlockError

from ..model.network import Node
from .claims import Claim, FormClaim, GradientClaim
from .counterexample import Counterexample
from .driven_trials import driven
from .falsify_protocols import faults_of
from .probe import RELATIVE_VIOLATION, ROUNDING, Probe
from .static_trials import asymmetric, coupled, paired

TRIALS_PER_RUN = 25
"""One simulation of a block with states counts as so many trials."""
_TRIALS_PER_JACOBIAN = 3  # a test of symmetry is costly, so only one trial in so many has one

Trial: TypeAlias = Callable[[], list[Counterexample]]


def against_claims(
    probe: Probe, claims: Sequence[Claim], trials: int, seed: int
) -> Iterator[Counterexample]:
    """Yield each violation found."""
    for trial in _trials(probe, claims, trials, np.random.default_rng(seed)):
        yield from _attempted(probe, trial)


def _trials(
    probe: Probe, claims: Sequence[Claim], trials: int, generator: np.random.Generator
) -> Iterator[Trial]:
    """Yield simulations for a block with states, and tests at single inputs for a static one."""
    forms = [claim for claim in claims if isinstance(claim, FormClaim)]
    if probe.states:
        runs = math.ceil(trials / TRIALS_PER_RUN) if forms else 0
        for run in range(runs):
            yield partial(driven, probe, forms, generator, run)
        return
    for number in range(trials):
        if forms:
            yield partial(paired, probe, forms, generator, number)
        for claim in claims:
            if isinstance(claim, GradientClaim):
                if number % _TRIALS_PER_JACOBIAN == 0:
                    yield partial(asymmetric, probe, claim, generator)
            elif claim.each_channel:
                yield partial(coupled, probe, claim, generator)


def _attempted(probe: Probe, trial: Trial) -> list[Counterexample]:
    """Return what a trial finds; nothing if the block's code fails in it."""
    examples: list[Counterexample] = []
    with probe.attempt():
        examples = trial()
    return examples


def potential_fault(node: Node, trials: int, seed: int) -> Counterexample | None:
    """Return strategies between which a game's declared potential does not match its payoffs."""
    assert node.game is not None
    probe = Probe.of(node)
    trial = partial(
        _along_line, probe, node.game.declared_potential_at, np.random.default_rng(seed)
    )
    for _ in range(trials):
        if examples := _attempted(probe, trial):
            return examples[0]
    if not probe.tested:
        raise BlockError(f"the potential could not be tested: {probe.obstacle}")
    return None


def _along_line(
    probe: Probe, potential: Callable[[Array], object], generator: np.random.Generator
) -> list[Counterexample]:
    """Compare a potential's rise with the integral of the payoffs, along a straight line."""
    start, end = probe.draw(generator), probe.draw(generator)
    move = end - start
    end_payoffs = np.array([probe(start), probe(end)])
    before, after = (real_number(potential(x), "its value") for x in (start, end))
    integral, error, *_ = scipy.integrate.quad(
        lambda share: probe(start + share * move) @ move, 0, 1, full_output=1
    )
    scale = max(np.abs(probe.tangent(payoffs)) @ np.abs(move) for payoffs in end_payoffs)
    rounding = ROUNDING * (abs(before) + abs(after) + np.abs(end_payoffs).sum())
    if abs(after - before - integral) <= RELATIVE_VIOLATION * scale + rounding + 100 * error:
        return []
    return [Counterexample("potential", after - before, integral, (start, end))]


def against_protocols(node: Node, trials: int, seed: int) -> Iterator[Counterexample]:
    """Yield what breaks the δ-passivity of a block's populations."""
    assert node.population is not None
    pairs = zip(node.population.delta_passive, node.layout, strict=True)
    distinct = {(identity(protocol), size): (protocol, size) for protocol, size in pairs}
    for protocol, size in distinct.values():
        for fault in faults_of(protocol, size, trials, seed):
            yield Counterexample(*fault)


def identity(value: object) -> Hashable:
    """Return a key that equal blocks or functions share; an unhashable one equals only itself."""
    try:
        return hash(value), value
    except TypeError:
        return id(value)
