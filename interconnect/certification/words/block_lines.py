"""A report's table of blocks: one line for each, which says how it enters the proof."""

from typing import NamedTuple

from nashloop.blocks.core.wording import numbers

from ...model.network import Node
from ..check.checker import Checker
from ..check.claim import Proof
from ..check.cut_loop import CutLoop
from ..rules import rule_for
from .proof_words import Words, cocoercivity_line

MOST_LINES = 16
"""A report's list of blocks, or of rest points, is cut off after so many."""
_WIDEST_NAME = 24


class BlockLine(NamedTuple):
    """How one block enters a proof; ``width`` lines the names up in plain text."""

    name: str
    words: str
    width: int = 0

    def __str__(self) -> str:
        return f"{self.name:<{self.width}}  {self.words}" if self.name else self.words


def words_for(checker: Checker, proof: Proof) -> Words:
    """Return the words of the rule that gave a proof."""
    rule = rule_for(checker, proof)
    return rule.words(rule.applied)


def block_lines(
    checker: Checker, proof: Proof | None, *, for_theorem: bool = False
) -> list[BlockLine]:
    """Say how each block enters a proof, or with none, what is known of it.

    A theorem lists the multipliers too, and leaves out the blocks that no strategy depends on.
    """
    loop = checker.loop
    nodes = loop.diagram_flat.network.nodes
    if for_theorem:
        nodes = {name: nodes[name] for name in loop.network.nodes if name in nodes}
    words = words_for(checker, proof) if proof else None
    width = min(max(map(len, nodes)), _WIDEST_NAME)
    lines = []
    for name, node in nodes.items():
        if reason := _why_set_aside(loop, node):
            text = f"{type(node.block).__name__}: {reason}"
        elif proof and words:
            text = _part_in_proof(loop.network.nodes[name], proof, words)
        else:
            text = _known_of(loop.network.nodes[name])
        if "Δy" in text:  # here u need not be the payoffs
            text += " (u is its input, and y its output)"
        if proof and for_theorem and name in proof.slopes:
            text += f"; Λ = {numbers(proof.slopes[name])}"
        if proof and words and (for_theorem or words.shows_weights):
            text += _weight_clause(proof, name)
        lines.append(BlockLine(name, text, width))
    if len(lines) > MOST_LINES:
        lines[MOST_LINES:] = [BlockLine("", f"... and {len(lines) - MOST_LINES} more blocks")]
    return lines


def _why_set_aside(loop: CutLoop, node: Node) -> str:
    """Say why no proof needs an inequality of this block; nothing for any other block."""
    if node.name not in loop.network.nodes:
        return "feeds no choice map, so it is left out"
    if node.name in loop.settling:
        time = loop.settling[node.name]
        return f"counts as its final value, so the storage falls from t = {time:.15g} on"
    if node.is_constant:
        return "constant, so it cancels in differences from rest"
    if node.name in loop.idle:
        return "every run ends up within its bounds, so it counts as a wire from then on"
    return ""


def _part_in_proof(node: Node, proof: Proof, words: Words) -> str:
    if node.name in words.loop.populations:
        return words.population_line(proof, node)
    if node.choice:
        return f"{_choice_label(node)}: {words.choice_line(proof, node)}"
    return words.block_line(proof, node)


def _known_of(node: Node) -> str:
    """Describe a block by its certificate, for a report that has no proof to go by."""
    kind = type(node.block).__name__
    if node.choice:
        return f"{_choice_label(node)}: {cocoercivity_line(node, None)}"
    if node.is_gain:
        return f"{kind}: linear"
    if node.dt and node.equations.states and not (node.is_discrete or node.population):
        # The certificate of a continuous block does not speak of its Euler step.
        return f"{kind}: takes Euler steps"
    return f"{kind}: {node.certificate}"


def _choice_label(node: Node) -> str:
    assert node.choice is not None
    return f"{node.choice.label} at ε = {numbers(node.choice.temperatures)}"


def _weight_clause(proof: Proof, name: str) -> str:
    weights = proof.weights.get(name)
    if weights is None or (weights == 1).all():
        return ""
    return f"; weight {numbers(weights)}"
