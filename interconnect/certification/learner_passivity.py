"""The verdict on a whole learner: whether an open diagram is passive."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from functools import cached_property
from typing import Any

from nashloop.blocks.core.arrays import Array
from nashloop.blocks.core.errors import NashloopError
from nashloop.blocks.core.layout import Layout
from nashloop.blocks.core.markup import GREEN, GREY, RED, card, paragraph

from ..falsification.counterexample import Counterexample
from ..falsification.falsify import falsify
from ..model.equations import Equations
from ..model.wiring import Wiring, snapshot
from ..storage.design_file import Handed
from ..storage.strict_json import FilePath, naming
from . import passivity_file
from .check.learners.dissipation import KINDS, Kind
from .check.learners.verdicts import Checked, Claims, Verdict
from .words import passivity_words


class Passivity:
    """Whether a learner is passive, from its input u to its output x. See `Diagram.passivity`.

    Attributes
    ----------
    equilibrium_independent, delta : str
        Each is ``"proved"``, ``"refuted"`` or ``"unknown"``. The first claims that
        dV/dt ≤ Δu·Δx − ρ|Δx|² from every rest point, and the second that dV/dt ≤ u̇·ẋ − ρ|ẋ|².
    index, storage : dict
        For each of those two names that is proved, its ρ ≥ 0, and its V ≥ 0 in words.
    actions : tuple of int or None
        The players' sizes for which the verdicts hold; None if they hold for any.
    rest_input, frequency, growth
        If it is refuted: the payoffs at which it rests with equal shares, and a point
        s = growth + j·frequency at which its linearisation there is not positive real. Else None.
    assumptions : tuple of str
        What the proofs take on trust.

    Examples
    --------
    >>> from nashloop.blocks import DiscountedIntegrator, SoftMax
    >>> from nashloop.interconnect import Diagram
    >>> learner = Diagram()
    >>> z, x = learner.add("z", DiscountedIntegrator()), learner.add("x", SoftMax(0.5))
    >>> learner.connect(learner.input("u"), z)
    >>> learner.connect(z, x)
    >>> learner.output(x)
    >>> learner.passivity().index
    {'equilibrium_independent': 1.0}
    """

    def __init__(self, _claims: Claims, _reasons: Mapping[Kind, str]) -> None:
        self._claims, self._reasons = _claims, _reasons
        checked = self._checked
        self.equilibrium_independent: Verdict = checked.verdict("equilibrium_independent")
        self.delta: Verdict = checked.verdict("delta")
        self.index = {str(kind): _claims.proofs[kind].index for kind in checked.forms}
        self.storage = {str(kind): passivity_words.storage(checked, kind) for kind in checked.forms}
        self.assumptions = passivity_words.assumptions(checked)
        self.actions = _sizes_covered(checked)
        self.rest_input: Array | None = None
        self.frequency: float | None = None
        self.growth: float | None = None
        if checked.linearised and _claims.witness:
            self.rest_input = checked.linearised.rest_input
            self.frequency, self.growth = _claims.witness.frequency, _claims.witness.growth

    @cached_property
    def _checked(self) -> Checked:
        return Checked(self._claims)

    def __getstate__(self) -> dict[str, Any]:
        # The checks hold FLINT's balls, which do not pickle.
        return {name: value for name, value in vars(self).items() if name != "_checked"}

    @property
    def evidence(self) -> dict[str, Counterexample | None]:
        """For each verdict that is unknown, what `falsify` found, if it could run."""
        results = self._sampled.items()
        return {kind: result for kind, result in results if not isinstance(result, str)}

    @cached_property
    def _sampled(self) -> dict[Kind, Counterexample | str | None]:
        """For each verdict that is unknown, the result of `falsify`, or its error message."""
        results: dict[Kind, Counterexample | str | None] = {}
        for kind in KINDS:
            if getattr(self, kind) == "unknown":
                try:
                    results[kind] = falsify(self._claims.diagram, claim=kind)
                except NashloopError as error:
                    results[kind] = str(error)
        return results

    def verify(self) -> bool:
        """Check the proofs or the refutation afresh, with no solver.

        Returns
        -------
        bool
            Whether there is one, and all of them hold.

        Examples
        --------
        >>> from nashloop.blocks import SoftMax
        >>> from nashloop.interconnect import Diagram
        >>> learner = Diagram()
        >>> learner.connect(learner.input("u"), x := learner.add("x", SoftMax()))
        >>> learner.output(x)
        >>> learner.passivity().verify()
        True
        """
        return Checked(self._claims).all_hold

    def save(self, path: FilePath) -> None:
        """Write the learner with its proofs or its refutation, for someone else to recheck.

        Parameters
        ----------
        path
            The JSON file to write.

        Examples
        --------
        >>> from nashloop.blocks import SoftMax
        >>> from nashloop.interconnect import Diagram
        >>> learner = Diagram()
        >>> learner.connect(learner.input("u"), x := learner.add("x", SoftMax()))
        >>> learner.output(x)
        >>> learner.passivity().save("learner.json")
        """
        with naming("write", path) as target:
            passivity_file.write(self._claims, target)

    @classmethod
    def load(cls, path: FilePath, *, blocks: Handed = None) -> Passivity:
        """Read a file from `save`, and recheck it with no solver.

        Parameters
        ----------
        path
            The file.
        blocks
            Your own blocks and functions, as for `Diagram.load`.

        Returns
        -------
        Passivity
            A claim that does not hold is ``"unknown"`` in it.

        Examples
        --------
        >>> from nashloop.blocks import SoftMax
        >>> from nashloop.interconnect import Diagram, Passivity
        >>> learner = Diagram()
        >>> learner.connect(learner.input("u"), x := learner.add("x", SoftMax()))
        >>> learner.output(x)
        >>> learner.passivity().save("learner.json")
        >>> Passivity.load("learner.json").delta
        'proved'
        """
        with naming("read", path) as source:
            claims = passivity_file.read(source, blocks)
            reasons = dict.fromkeys(KINDS, "the file has no proof")  # shown for an unknown verdict
            for kind in KINDS:
                if claims.witness or kind in claims.proofs:
                    reasons[kind] = "what the file claims does not hold"
            return cls(claims, reasons)

    def latex(self) -> str:
        r"""Return what is proved as a theorem in LaTeX, which needs only amsmath.

        Returns
        -------
        str
            The equations, the claims and an outline of their proof. Evidence is left out.

        Examples
        --------
        >>> from nashloop.blocks import SoftMax
        >>> from nashloop.interconnect import Diagram
        >>> learner = Diagram()
        >>> learner.connect(learner.input("u"), x := learner.add("x", SoftMax()))
        >>> learner.output(x)
        >>> print(learner.passivity().latex().splitlines()[0])
        \noindent\textbf{Theorem.} Consider the learner
        """
        return Equations(passivity_words.theorem(self._checked))

    def __repr__(self) -> str:
        unknown = {}
        for kind, result in self._sampled.items():
            if isinstance(result, Counterexample):
                evidence = f"A run suggests that it is not: {result}"
            elif result:
                evidence = f"No run either: {result}"
            else:
                evidence = "No run of falsify broke it"
            unknown[kind] = f"No proof: {self._reasons[kind]}.\n  {evidence}."
        return "\n".join(passivity_words.lines(self._checked, unknown))

    def _repr_html_(self) -> str:
        title, style = passivity_words.caption(self._checked)
        colour = {"passive": GREEN, "shortage": RED}.get(style, GREY)
        return card(f"Learner: {title}", map(paragraph, repr(self).splitlines()), colour)


def _sizes_covered(checked: Checked) -> Layout | None:
    """Return the players' sizes for which the verdicts hold, or None if they hold for any."""
    if checked.linearised:
        return checked.linearised.learner.layout
    for form in checked.forms.values():
        if not form.learner.any_size:
            return form.learner.layout
    return None


def passivity(diagram: Wiring) -> Passivity:
    """Search for proofs and a witness, and return those that are checked."""
    from .search.passivity_search import claims_about

    return Passivity(*claims_about(snapshot(copy.copy(diagram))))


def short_verdict(diagram: Wiring) -> tuple[str, passivity_words.Style]:
    """Return the verdict in a few words for a picture, and their style."""
    return passivity_words.caption(passivity(diagram)._checked)
