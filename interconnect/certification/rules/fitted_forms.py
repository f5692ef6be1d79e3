"""Any quadratic form that is ≥ 0 on a player's soft-max, for players with few actions."""

from ..check.local_forms import FittedFormsCheck
from ..words.lmi_words import LocalFormsWords
from .closed_forms import ClosedForms


class FittedForms(ClosedForms):
    """The form is an unknown of the LMI. It is fitted on samples, then proved box by box."""

    name = "fitted forms"
    check, words = FittedFormsCheck, LocalFormsWords
