"""The short search that `certify` makes against everything that a diagram's blocks declare."""

from collections.abc import Hashable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from nashloop.blocks.core.certificate import Certificate
from nashloop.blocks.core.contract import Realisation
from nashloop.blocks.core.errors import BlockError
from nashloop.blocks.core.inequality import Inequality

from ..model.network import Node
from .claims import Claim, certificate_claims, inequality_claims
from .probe import Probe
from .searches import against_claims, against_protocols, identity

_CHANNEL_TRIALS = 20_000  # trials times input channels, for all declared blocks of a diagram
_OVERHEAD = 10  # of one trial, counted in channels
_FEWEST_TRIALS, _MOST_TRIALS = 4, 150


class BrokenDeclaration(Exception):
    """A block fails a test of what it declares, or cannot be tested; the message says how."""


class _Test(NamedTuple):
    """A block and its claims; ``subject`` names it in a message."""

    subject: str
    probe: Probe
    claims: list[Claim]


def check_declarations(nodes: Iterable[Node]) -> None:
    """Raise `BrokenDeclaration` if a short, seeded search shows a declaration false.

    An inequality that does not suit its block raises `BlockError`. A game's potential is left to
    the proofs that use it.
    """
    tests = _distinct_tests(nodes)
    channels = sum(test.probe.input_size + _OVERHEAD for test in tests)
    trials = min(max(_CHANNEL_TRIALS // max(channels, 1), _FEWEST_TRIALS), _MOST_TRIALS)
    for subject, probe, claims in tests:
        if example := next(against_claims(probe, claims, trials, seed=0), None):
            fault = f"{subject} breaks what it declares: {example}"
            if probe.sets and example.claim in ("input_index", "output_index"):
                fault += " (for a game, input_index is −μ)"
            raise BrokenDeclaration(fault)


def _distinct_tests(nodes: Iterable[Node]) -> list[_Test]:
    """Return one test for each set of equal blocks. Protocols are tested here, on the way."""
    tests: dict[Hashable, _Test] = {}
    for node in nodes:
        has_certificate = _declares_certificate(node)
        if has_certificate and node.population:
            _check_protocols(node)
        elif has_certificate and node.choice:
            tests.update(_choice_tests(node, tests))
        has_indices = has_certificate and not (node.population or node.choice)
        inequalities = _declared_inequalities(node)
        if has_indices or inequalities:
            key = identity(node.block), node.input_layout, node.layout
            if key not in tests:
                tests[key] = _block_test(node, has_indices, inequalities)
    return list(tests.values())


def _declares_certificate(node: Node) -> bool:
    if node.is_constant or (node.is_gain and not node.is_game):
        return False
    return node.certificate.basis == "declared" and sum(node.input_layout) == sum(node.layout)


def _declared_inequalities(node: Node) -> list[Inequality]:
    """Return those that need a test, without working out any of a built-in block that has none."""
    is_built_in = type(node.block).__module__.startswith("nashloop.")
    is_known = node.equations.linear or node.is_multilinear
    if is_built_in and (is_known or node.certificate.basis == "proved"):
        return []
    return [inequality for inequality in node.inequalities if inequality.basis == "declared"]


def _block_test(node: Node, has_indices: bool, inequalities: list[Inequality]) -> _Test:
    probe = Probe.of(node)
    claims = certificate_claims(node.certificate, probe) if has_indices else []
    claims += inequality_claims(node, inequalities, probe)
    return _Test(f"block '{node.name}'", probe, claims)


def _choice_tests(node: Node, known: dict[Hashable, _Test]) -> Iterator[tuple[Hashable, _Test]]:
    """Yield tests of the c in Δx·Δz ≥ cε|Δx|², which is a claim about one player at ε = 1."""
    choice = node.choice
    assert choice is not None
    formula = type(choice), identity(getattr(node.block, "choose", None)), choice.constant
    subject = f"block '{node.name}', for one player at ε = 1,"
    for size in sorted(set(node.layout)):
        if (formula, size) not in known:
            alone = Realisation(output=choice.for_players((size,), np.ones(1)))
            probe = Probe(alone, (size,), (size,))
            claims = certificate_claims(Certificate(output_index=choice.constant), probe)
            yield (formula, size), _Test(subject, probe, claims)


def _check_protocols(node: Node) -> None:
    try:
        example = next(against_protocols(node, _MOST_TRIALS // 3, seed=0), None)
    except BlockError as error:
        raise BrokenDeclaration(f"block '{node.name}': {error}") from None
    if example:
        raise BrokenDeclaration(f"block '{node.name}' is not δ-passive as it declares: {example}")
