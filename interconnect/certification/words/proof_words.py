"""What each kind of proof has to say for itself, and phrases that several share.

A report says what was proved, in plain text. A theorem, in LaTeX, also says with which multipliers.
"""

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

MOST_SHOWN = 12
"""Up to how many entries a point, or a list of signals, is written out."""
REST_POINT_ERROR = 1e-12
"""How far the shares at a witness's rest point, or at a basin's, may be from the true ones."""
LINEAR = "linear, so the proof uses its equations exactly"
"""The line of a block that needs no inequality."""


class Words(ABC):
    """The words for proofs that one check, set up for one loop, has accepted."""

    shows_weights = False
    """Whether a report lists the blocks' weights; the theorem always does."""

    def __init__(self, check: Check) -> None:
        self.check, self.loop = check, check.loop

    def block_line(self, proof: Proof, node: Node) -> str:
        """Say how a block other than a choice map or a constant enters the proof."""
        role = LINEAR if node.equations.linear else "the proof uses its equations"
        return f"{type(node.block).__name__}: {role}"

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
            stable_part = "choice maps, everything except the integrators"
        elif self.loop.populations:
            stable_part = "populations, all else"
        else:
            stable_part = "choice maps, all else"
        text = (
            f"With the loop opened at its {stable_part} is stable. "
            f"In the closed loop {self.claim_in_words()}"
        )
        if proof.enclosure:
            text += ", once the scores have entered a region that every run ends in"
        if self.loop.delays:
            text += "; the storage depends on each delay's past"
        return f"{text}."

    def claim_in_words(self) -> str:
        """Return the clause that says how the storage falls, with the meaning of any Δ in it."""
        clause = self.check.claim.argument
        return f"{clause} (Δ is the difference from rest)" if "Δ" in clause else clause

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
    anchored_constants = proof.constants.get(node.name) if proof else None
    constants = node.choice.constant if anchored_constants is None else anchored_constants
    cocoercivity = cocoercivity_of(np.asarray(constants), node.choice.temperatures)
    line = f"Δx·Δz ≥ {numbers(cocoercivity, lower_bound)} |Δx|²"
    if anchored_constants is None:
        return line
    return f"{line}, a sharper bound that holds for differences from the rest point"
