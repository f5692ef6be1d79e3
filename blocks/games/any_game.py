"""The block that stands for every game of a class."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, Self

from ..core.arrays import Array, real_number
from ..core.certificate import Certificate, Traits
from ..core.contract import Block, Description, Map, Realisation
from ..core.errors import BlockError
from ..core.inequality import Inequality, proved
from ..core.layout import Layout
from ..core.notation import Notation
from ..core.wording import caption_number, number
from .presentation import mu_summary

if TYPE_CHECKING:
    from typing_extensions import TypeIs

HAS_NO_PAYOFFS = "stands for every game of a class, so it has no payoffs"


class _NoPayoffs(Map):
    """Refuses to be evaluated, so that no proof can rest on one game of the class."""

    cuts_to_simplices = True

    def __call__(self, t: float, values: Array) -> Array:
        raise BlockError(f"an AnyGame {HAS_NO_PAYOFFS}; this needs one Game")


@dataclass(frozen=True)
class AnyGame(Block):
    """u = U(x), for every Lipschitz game U with these constants. Schemes take it as their game.

    Parameters
    ----------
    hypomonotonicity
        μ, with (x − y)·(U(x) − U(y)) ≤ μ|x − y|² for all mixed strategies x and y. The monotone
        games have 0. If it is left out, only the Lipschitz constant bounds it.
    lipschitz
        L, with |U(x) − U(y)| ≤ L|x − y|. Both norms are Euclidean, and are of all the players'
        entries stacked, as in `Game.from_function`. If it is left out, any L will do.

    Notes
    -----
    A proof speaks of any numbers of players and actions, unless something in the diagram fixes
    them; the report says which. Added to a known game, this block is an uncertainty in the payoffs.
    A diagram that holds it can be certified, saved and drawn. Runs and rest points need one game.

    Examples
    --------
    >>> from nashloop.blocks import AnyGame
    >>> from nashloop.library import schemes
    >>> schemes.exp_d_rl(AnyGame(hypomonotonicity=1), temperature=0.6).certify().certified
    True
    >>> schemes.exp_d_rl(AnyGame(hypomonotonicity=1), temperature=0.4).certify().refuted
    True
    """

    diagram_role = "game"

    hypomonotonicity: float | None = None
    lipschitz: float | None = None

    covers_any_size: ClassVar[bool] = False
    """Whether a proof gave it two actions a player, which are to stand for any number."""
    closes_open_diagram: ClassVar[bool] = False
    """Whether a proof closed an open diagram with it. The margin may then add to its μ."""

    def __post_init__(self) -> None:
        for name in "hypomonotonicity", "lipschitz":
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, real_number(value, f"AnyGame {name}"))
        mu, lipschitz = self.hypomonotonicity, self.lipschitz
        if lipschitz is not None and lipschitz < 0:
            raise BlockError(f"AnyGame lipschitz must be 0 or more; got {lipschitz:g}")
        if lipschitz is not None and mu is not None and mu < -lipschitz:
            raise BlockError(
                f"no game has μ = {mu:g} and the Lipschitz constant {lipschitz:g}, "
                "as μ ≥ −L; raise one of them"
            )

    @property
    def least_mu(self) -> float | None:
        """Internal: the least μ that follows from the two constants."""
        constants = (self.hypomonotonicity, self.lipschitz)
        return min((bound for bound in constants if bound is not None), default=None)

    @property
    def constants_in_words(self) -> str:
        """Internal: the class in words, as in "μ ≤ 0.0 and Lipschitz constant ≤ 1.0"."""
        named = {"μ": self.hypomonotonicity, "Lipschitz constant": self.lipschitz}
        bounds = [f"{name} ≤ {number(value)}" for name, value in named.items() if value is not None]
        return " and ".join(bounds) or "any μ"

    def marked(self, **marks: bool) -> Self:
        """Internal: return a copy with these class attributes set; files never hold them."""
        twin = copy.copy(self)
        vars(twin).update(marks)
        return twin

    def realise(self, inputs: Layout, outputs: Layout) -> Realisation:
        return Realisation(output=_NoPayoffs())

    def certificate(self) -> Certificate:
        if (mu := self.least_mu) is None:
            return Certificate(basis="none", note="give AnyGame a hypomonotonicity or a lipschitz")
        note = "any game"
        if not self.closes_open_diagram:
            note += f" with {self.constants_in_words}"
        certificate = Certificate(input_index=0.0 - mu, sign=-1, basis="proved", note=note)
        return certificate.with_traits(Traits(summary=mu_summary(mu)))

    def inequalities(self) -> list[Inequality]:
        return [] if self.lipschitz is None else [proved(Inequality.gain(self.lipschitz))]

    def self_description(self) -> Description:
        note = "any game"
        if self.lipschitz is not None:
            note += f", L ≤ {caption_number(self.lipschitz)}"
        return self._described(formula=r"U(\cdot)", note=note)

    def _write_equations(self, page: Notation, u: str, y: str) -> None:
        bounds = []
        if self.hypomonotonicity is not None:
            mu = page.parameter(r"\mu", self.hypomonotonicity)
            bounds.append(f"hypomonotonicity ${mu}$")
        if self.lipschitz is not None:
            bounds.append(f"Lipschitz constant ${page.parameter('L', self.lipschitz)}$")
        words = f"any game with {' and '.join(bounds)}" if bounds else "any game"
        page.equation(y, f"{page.described('U', words)}({u})")


def is_class(game: object) -> TypeIs[AnyGame]:
    """Whether a block, or what was given as a game, stands for a class of games."""
    return isinstance(game, AnyGame)


def closes_port(block: Block) -> bool:
    """Whether it is the class by which a proof closed an open diagram."""
    return is_class(block) and block.closes_open_diagram


def has_any_size(block: Block) -> bool:
    """Whether it is a class in which two actions a player stand for any number."""
    return is_class(block) and block.covers_any_size
