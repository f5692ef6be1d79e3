"""Seeded runs of trials: against a block's claims, a game's potential, or a protocol."""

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

_TRIALS_PER_RUN = 25
_TRIALS_PER_JACOBIAN = 3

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
    forms = [claim for claim in claims if isinstance(claim, FormClaim)]
    if probe.states:
        for run, _ in enumerate(range(0, trials if forms else 0, _TRIALS_PER_RUN)):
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
    found: list[Counterexample] = []
    with probe.attempt():
        found = trial()
    return found


def potential_fault(node: Node, trials: int, seed: int) -> Counterexample | None:
    """Return strategies between which a game's declared potential does not match its payoffs."""
    assert node.game is not None
    probe = Probe.of(node)
    trial = partial(
        _along_line, probe, node.game.declared_potential_at, np.random.default_rng(seed)
    )
    for _ in range(trials):
        if found := _attempted(probe, trial):
            return found[0]
    if not probe.tested:
        raise BlockError(f"the potential could not be tested: {probe.obstacle}")
    return None


def _along_line(
    probe: Probe, potential: Callable[[Array], object], generator: np.random.Generator
) -> list[Counterexample]:
    """Compare a potential's rise with the integral of the payoffs, along a straight line."""
    inputs = first, second = probe.draw(generator), probe.draw(generator)
    way, ends = second - first, np.array([probe(first), probe(second)])
    low, high = (real_number(potential(x), "its value") for x in inputs)
    work, error, *_ = scipy.integrate.quad(
        lambda share: probe(first + share * way) @ way, 0, 1, full_output=1
    )
    spread = max(np.abs(probe.tangent(payoffs)) @ np.abs(way) for payoffs in ends)
    rounding = ROUNDING * (abs(low) + abs(high) + np.abs(ends).sum())
    if abs(high - low - work) <= RELATIVE_VIOLATION * spread + rounding + 100 * error:
        return []
    return [Counterexample("potential", high - low, work, inputs)]


def against_protocols(node: Node, trials: int, seed: int) -> Iterator[Counterexample]:
    """Yield what breaks the δ-passivity of a block's populations."""
    assert node.population is not None
    pairs = zip(node.population.delta_passive, node.layout, strict=True)
    distinct = {(identity(protocol), size): (protocol, size) for protocol, size in pairs}
    for protocol, size in distinct.values():
        for fault in faults_of(protocol, size, trials, seed):
            yield Counterexample(*fault)


def identity(value: object) -> Hashable:
    """Return what tells equal blocks or functions from others."""
    try:
        return hash(value), value
    except TypeError:
        return id(value)
