"""What each kind of proof has to say for itself, and phrases that several share."""

from abc import ABC, abstractmethod

import numpy as np

from nashloop.blocks.core.arrays import Array
from nashloop.blocks.core.definite import Margin
from nashloop.blocks.core.tex import sentence
from nashloop.blocks.core.wording import lower_bound, numbers

from ...model.network import Node
from ..check.base import Check
from ..check.claim import Proof
from ..check.cut_loop import cocoercivity_of


class Words(ABC):
    """The words for proofs that one check, set up for one loop, has accepted."""

    def __init__(self, check: Check) -> None:
        self.check, self.loop = check, check.loop

    def block_line(self, proof: Proof, node: Node) -> str:
        """Say how a block other than a choice map or a constant enters the proof."""
        return f"{type(node.block).__name__}: in the linear part"

    def choice_line(self, proof: Proof, node: Node) -> str:
        """Say which inequality of a choice map the proof uses."""
        return cocoercivity_line(node, proof)

    def population_line(self, proof: Proof, node: Node) -> str:
        """Say which inequality of a population block the proof uses."""
        return f"{type(node.block).__name__}: {node.certificate}"

    @abstractmethod
    def headline(self, proof: Proof, cocoercivity: Array, margin: Margin) -> str:
        """Say in a few words where the margin comes from."""

    def conclusion(self, proof: Proof) -> str:
        """Say, in a sentence, why the strategies settle."""
        if self.check.integrators:
            stable = "The rest of the diagram"
        elif self.loop.populations:
            stable = "Cut at its populations the diagram"
        else:
            stable = "Cut at its choice maps the diagram"
        text = f"{stable} is stable, and {self.check.claim.argument}"
        if proof.enclosure:
            text += ", once the scores have entered a region that every run ends in"
        if self.loop.delays:
            text += "; it holds each delay's past"
        return f"{text}."

    def argument(self, proof: Proof, margin: str, headline: str) -> str:
        """Outline the proof in LaTeX, in which the margin's bound and the `headline` are given.

        A rule that replaces its base's check, and not its words, gets this default.
        """
        return f"The check shows that {headline}. {sentence(self.conclusion(proof))}"


def falls_by(margin: str) -> str:
    """Return the last step of most proofs, in LaTeX."""
    return (
        rf"\[ \dot V \le -m \sum_p w_p |\Delta x_p|^2, \qquad m = {margin}. \]"
        "\n"
        r"As $V$ is bounded below, $\Delta x \to 0$ by Barbalat's lemma."
    )


def cocoercivity_line(node: Node, proof: Proof | None) -> str:
    """State Δx·Δz ≥ κ|Δx|² for a choice map."""
    assert node.choice is not None
    anchored = proof.constants.get(node.name) if proof else None
    constants = node.choice.constant if anchored is None else anchored
    shown = numbers(cocoercivity_of(np.asarray(constants), node.choice.temperatures), lower_bound)
    line = f"Δx·Δz ≥ {shown} |Δx|²"
    return line if anchored is None else f"{line}, anchored at the rest point"
