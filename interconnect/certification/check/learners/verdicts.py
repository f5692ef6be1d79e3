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
    """Checks the ``claims``, and keeps the checks of those that hold.

    Attributes
    ----------
    forms
        By kind of passivity, the check of each proof that holds.
    linearised
        The learner's linearisation, if the witness holds.
    """

    def __init__(self, claims: Claims) -> None:
        self.claims = claims
        self.forms: dict[Kind, Dissipation] = {}
        self.linearised: Linearised | None = None
        for kind, proof in claims.proofs.items():
            with suppress(RuleNotApplicable):
                learner = OpenLoop(claims.diagram, any_size=proof.any_size)
                dissipation = Dissipation(learner, kind, proof.filters, proof.lags)
                if dissipation.holds(proof):
                    self.forms[kind] = dissipation
        if witness := claims.witness:
            with suppress(RuleNotApplicable):
                linearised = Linearised(OpenLoop(claims.diagram))
                if linearised.refutes(witness):
                    self.linearised = linearised

    def verdict(self, kind: Kind) -> Verdict:
        """Return what is known of one kind of passivity. A witness refutes both."""
        if kind in self.forms:
            return "proved"
        return "refuted" if self.linearised else "unknown"

    @property
    def all_hold(self) -> bool:
        """Whether something is claimed, and all of it is proved."""
        proofs, witness = self.claims.proofs, self.claims.witness
        if witness and not self.linearised:
            return False
        return bool(proofs or witness) and self.forms.keys() == proofs.keys()
