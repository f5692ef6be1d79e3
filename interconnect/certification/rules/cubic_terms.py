"""Fitted forms, with the monomials in Δx of degree 2 and 3 added to V."""

from ..check.anchored_loop import AnchoredLoop
from ..check.local_forms import CubicTermsCheck
from ..search.local_lmi import LocalLMI
from ..words.lmi_words import LocalFormsWords
from .fitted_forms import FittedForms


class CubicTerms(FittedForms):
    """Their slopes are polynomials of degree up to 4, so those join the form's arguments."""

    name = "cubic terms"
    check, words = CubicTermsCheck, LocalFormsWords

    def lmis(self, anchored: AnchoredLoop) -> list[LocalLMI]:
        # Far from rest such a form has almost no room, and would take many boxes.
        return super().lmis(anchored)[:1]
