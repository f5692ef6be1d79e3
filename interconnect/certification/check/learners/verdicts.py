"""What is claimed of a learner, and what of that is proved."""

from contextlib import suppress
from typing import Literal, NamedTuple, TypeAlias

from ....model.wiring import Wiring
from ..claim import RuleNotApplicable
from .dissipation import Dissipation, Kind, PassivityProof
from .linearised import Linearised, PassivityWitness
from .open_loop import OpenLoop

Verdict: TypeAlias = Literal["proved", "refuted", "unknown"]


class Claims(NamedTuple):
    """A learner, with a proof for each kind of passivity that has one, or else a witness."""

    diagram: Wiring
    proofs: dict[Kind, PassivityProof]
    witness: PassivityWitness | None


class Checked:
    """The claims that hold: the form of each proof, and the linearisation of the witness."""

    def __init__(self, claims: Claims) -> None:
        self.claims = claims
        self.forms: dict[Kind, Dissipation] = {}
        self.linearised: Linearised | None = None
        for kind, proof in claims.proofs.items():
            with suppress(RuleNotApplicable):
                learner = OpenLoop(claims.diagram, any_size=proof.any_size)
                form = Dissipation(learner, kind, proof.filters, proof.lags)
                if form.holds(proof):
                    self.forms[kind] = form
        if witness := claims.witness:
            with suppress(RuleNotApplicable):
                model = Linearised(OpenLoop(claims.diagram))
                if model.refutes(witness):
                    self.linearised = model

    def verdict(self, kind: Kind) -> Verdict:
        """Return what is known of one kind of passivity. A witness refutes both."""
        return "proved" if kind in self.forms else "refuted" if self.linearised else "unknown"

    @property
    def all_hold(self) -> bool:
        """Whether something is claimed, and all of it is proved."""
        claimed = len(self.claims.proofs) + bool(self.claims.witness)
        return 0 < claimed == len(self.forms) + bool(self.linearised)
