"""The contract of a check: the trusted part of one kind of proof."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import ClassVar, TypeAlias

from nashloop.blocks.core.arrays import Array
from nashloop.blocks.core.definite import Margin
from nashloop.blocks.core.wording import quoted

from .claim import ONE_POINT, Claim, OtherKindOfLoop, Proof, RuleNotApplicable
from .cut_loop import CutLoop, Kind
from .prices import prices_among
from .rest_map import RestMap
from .seen_part import SeenPart
from .witnesses import rest_point_near

ProofShapes: TypeAlias = dict[str, Mapping[str, tuple[int, ...] | None]]
"""By field of a `Proof` and by name, an array's shape; None where `Check.margin` tests it."""


class Check(ABC):
    """What decides one kind of proof, set up for one loop that meets the hypotheses.

    The constructor raises `RuleNotApplicable` if it does not cover the loop. Throughout,
    ``cocoercivity`` is each player's κ in Δx·Δz ≥ κ|Δx|².
    """

    claim: ClassVar[Claim] = ONE_POINT
    """An argument that gives one point under a further condition is two checks, one a subclass."""
    takes: ClassVar[Kind] = Kind.CHOICE_MAPS
    """A loop with any other kind of block is refused."""

    def __init__(self, loop: CutLoop, integrators: list[str]) -> None:
        self.require_kinds(loop)
        self.loop, self.integrators = loop, integrators

    @classmethod
    def require_kinds(cls, loop: CutLoop, subject: str = "it") -> None:
        """Raise `OtherKindOfLoop`, in a sentence about ``subject``, unless it `takes` the loop."""
        foreign = loop.kinds & ~cls.takes
        if Kind.ROUNDS in foreign:
            blocks = "a diagram in rounds"
        elif Kind.DELAYS in foreign:
            blocks = f"the true delay in {quoted(loop.delays)}"
        elif Kind.POPULATIONS in foreign:
            blocks = f"the populations in {quoted(loop.populations)}"
        elif Kind.CLASSES in foreign:
            blocks = f"the class of games in {quoted(loop.classes)}"
        elif foreign:
            blocks = "choice maps"
        else:
            return
        raise OtherKindOfLoop(f"{subject} does not cover {blocks}")

    def shapes(self) -> ProofShapes:
        """Return what a proof of this kind may hold; one that holds anything else is refused."""
        return {"weights": self.loop.player_shapes}

    @abstractmethod
    def margin(self, proof: Proof, cocoercivity: Array) -> Margin:
        """Return the m in dV/dt ≤ −m Σ w_p|Δx_p|², or raise `RuleNotApplicable`.

        A proof on rates has dx/dt in place of Δx. Any floor above 0 accepts the proof.
        """

    def storages_hold(self, proof: Proof) -> bool:
        """Check the parts of V that the margin does not depend on."""
        return True

    def assumptions(self, proof: Proof) -> list[str]:
        """Say what this kind of proof alone takes on trust."""
        return []

    def enclosed_limit(
        self, proof: Proof, margin: float, state: Array, strategies: Array
    ) -> tuple[Array, Array | float]:
        """Return the limit's strategies with a proved radius, or raise `RuleNotApplicable`.

        ``state`` and ``strategies`` are a guess at the limit. Once there is a proof of one point,
        any rest point is the limit, so Krawczyk's test may enclose it.
        """
        part = SeenPart(self.loop)
        enclosed = rest_point_near(part, part.basis.rounded() @ state).strategies
        return enclosed.mid, enclosed.radius


class SectorCheck(Check):
    """A check in which, at rest, the players enter only by Σ w_p(Δx_p·Δz_p − κ_p|Δx_p|²) ≥ 0.

    So its margin bounds the distance to the limit, and a soft-max may be anchored there.
    """

    def distance(self, proof: Proof, margin: float, strategies: Array) -> float:
        """Return a proved bound on how far each of these strategies lies from the limit's."""
        rest = RestMap(self.loop, self.integrators)
        return rest.distance(strategies, self.loop.joined(proof.weights), margin)

    def enclosed_limit(
        self, proof: Proof, margin: float, state: Array, strategies: Array
    ) -> tuple[Array, Array | float]:
        if prices_among(self.loop, self.integrators):
            return super().enclosed_limit(proof, margin, state, strategies)
        return strategies, self.distance(proof, margin, strategies)


def require_choice(loop: CutLoop) -> None:
    """Raise unless some player has two actions or more."""
    if not loop.has_choice.any():
        raise RuleNotApplicable("no player has a choice")


def require_stable(integrators: list[str]) -> None:
    """Raise if the linear part has an integrator."""
    if integrators:
        raise RuleNotApplicable("it needs a stable linear part, and an integrator is not one")
