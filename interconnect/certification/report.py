"""The answer of `Diagram.certify`."""

from __future__ import annotations

import json
import math
import os
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from nashloop.blocks.core.arrays import Array
from nashloop.blocks.core.budget import OutOfWork, limited
from nashloop.blocks.core.errors import DesignFileError, NashloopError
from nashloop.blocks.core.markup import BLUE, GREEN, GREY, RED
from nashloop.blocks.core.saving import replacing
from nashloop.blocks.games.game import Game

from ..analysis.trajectory import Trajectory
from ..model.fingerprint import difference
from ..model.flat import FlatForm
from ..model.wiring import Wiring, changed_block, classes_of_games, flat_form, snapshot
from ..simulation.progress import Progress
from ..storage.design_file import Handed
from ..storage.strict_json import FilePath, naming
from . import proof_file
from .basin import Basin, basins_of
from .check.attraction import BasinProof, basins_hold, has_scored_starts
from .check.checker import Checker
from .check.claim import Proof, RuleNotApplicable, Witness
from .check.class_witness import game_in, refutes
from .check.cut_loop import CutLoop, closed_form, form_for_proofs
from .check.limit import Limit
from .check.reductions.score_form import in_scores
from .lyapunov import lyapunov_along
from .rules import proved_rate, proves_one_point, rule_for, rule_of
from .search.basin_search import find_basins
from .search.declarations import tested_checker
from .search.effort import Effort
from .search.evidence import Seen, observe
from .words.basin_words import basin_clause, basin_lines
from .words.class_words import counterexample_lines
from .words.report_text import Wording, assumptions_of, other_strategies, wording_of

FORMAT_VERSION = 1


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Report:
    """A proof that the strategies converge from every start, or why there is none.

    Attributes
    ----------
    margin
        A proved bound on how well the proof holds, in units of |Δx|². Unless `certified`, it is
        an estimate of the plain sum's, or ``-inf`` if that cannot be formed, and never positive.
        For an open diagram it is the bound on the game's μ. It is 0 for the method "zero margin",
        and the least lead for "iterated dominance". For "concave potential" it bounds both the
        concavity and the fall of V, the latter in units of |dx/dt|².
    proof
        The weights and matrices that show that it `converges`, or None.
    witness
        What refutes convergence to one point, or None.
    reason
        Why there is no proof, when it is not simply that the margin is short.
    evidence
        What a numerical search saw against one point but could not prove. It is empty if
        the search saw nothing, and may be None if there was no search.
    skipped
        Each sharper proof that could not be tried, and why: the diagram is too large for it, or
        the solver is not installed.

    Notes
    -----
    A report speaks of the diagram as it was when certified. It keeps its own copies of your blocks,
    so changing one later changes nothing here.

    When a report with neither a proof nor a witness is first shown, it looks at the rest point
    and at two short runs from seeded starts, and says what it saw. That is evidence, not proof. It
    is left out with ``refute=False``, for a loaded report, and beyond 300 states.

    Examples
    --------
    >>> from nashloop.library import games, schemes
    >>> loop = schemes.exp_d_rl(games.rock_paper_scissors(loss=8), temperature=2)
    >>> report = loop.certify()
    >>> report.certified, report.method, report.limit
    (True, 'plain sum', 'Nash distribution')
    >>> round(report.margin, 6)
    0.5
    """

    margin: float
    proof: Proof | None = None
    witness: Witness | None = None
    reason: str = ""
    evidence: str | None = None
    skipped: dict[str, str] = field(default_factory=dict)
    _diagram: Wiring
    _checker: Checker | None = None
    _notes: dict[str, str] = field(default_factory=dict)
    _obstacle: str = ""
    _basin_effort: Effort | None = None
    """For the search for basins, if there is to be one; a loaded report has `_saved_basins`."""
    _saved_basins: tuple[BasinProof, ...] = ()

    @property
    def certified(self) -> bool:
        """Whether all starts are proved to lead to one point; if open, in games with μ < margin."""
        return proves_one_point(self.proof)

    @property
    def converges(self) -> bool:
        """Whether every run's strategies are proved to approach the set of rest points.

        `certified` implies it. With several rest points a loop may be `refuted` as well.
        """
        return rule_of(self.proof) is not None

    @property
    def refuted(self) -> bool:
        """Whether there is a witness against one point. Not certified does not imply it."""
        return self.witness is not None

    @property
    def counterexample(self) -> Game | None:
        """For a diagram with an `AnyGame`, a game of that class in which it is `refuted`, or None.

        The `witness` speaks of the diagram with this game in place of each `AnyGame`.
        """
        return game_in(self.witness)

    @property
    def method(self) -> str | None:
        """The rule that gave the proof."""
        if self.proof is None:
            return None
        return self.proof.rule + (", anchored" if self.proof.constants else "")

    @property
    def rate(self) -> float | None:
        """The proved λ in ``|x − x*| ≤ C·exp(−λt)``, if `Diagram.certify` was asked for one."""
        return proved_rate(self.proof)

    @property
    def limit(self) -> str | None:
        """The one point that the strategies reach, or None unless `certified`.

        It is ``"Nash distribution"``, ``"Nash equilibrium"``, the equilibrium of another choice
        map, or just a ``"rest point"``.
        """
        return self._limit.name if self._limit and self.certified else None

    @property
    def reaches_nash_distribution(self) -> bool:
        """Whether convergence is proved, and to the game's logit equilibrium."""
        return self.limit == "Nash distribution"

    @cached_property
    def basins(self) -> tuple[Basin, ...]:
        """Proved regions of attraction, each with its ``limit`` and ``contains(initial)``.

        They are looked for when first read, shown or saved. There are none if the report is
        `certified`, or was made with ``refute=False`` or ``effort="quick"``.
        """
        if self.certified or not (self._saved_basins or self._basin_effort):
            return ()
        flat = flat_form(self._diagram)
        loop = self._checker.loop if self._checker else CutLoop(closed_form(self._diagram))
        if self._basin_effort and has_scored_starts(flat, loop.diagram_flat):
            return basins_of(flat, loop, find_basins(loop, self._basin_effort))
        return basins_of(flat, loop, self._saved_basins)

    @cached_property
    def assumptions(self) -> tuple[str, ...]:
        """What the proof takes on trust: declared certificates, and approximations."""
        return assumptions_of(self._checker, self.proof) if self._checker else ()

    @property
    def _limit(self) -> Limit | None:
        if not self.converges or self._checker is None:
            return None
        return self._checker.limit

    def __bool__(self) -> bool:
        return self.certified

    def verify(self) -> bool:
        """Recheck the stored proof against the diagram, with linear algebra and no solver.

        Returns
        -------
        bool
            False if there is no proof that it `converges`, if that or a witness or basin beside it
            does not hold, or if `margin` says more than is proved. A weaker margin passes, if it
            still gives the conclusion.

        Examples
        --------
        >>> from nashloop.library import games, schemes
        >>> loop = schemes.exp_d_rl(games.rock_paper_scissors(loss=8), temperature=2)
        >>> loop.certify().verify()
        True
        """
        if self.proof is None or (self.certified and self.refuted) or self.reason:
            return False
        try:
            checker = tested_checker(CutLoop(closed_form(self._diagram)))
        except RuleNotApplicable:
            return False
        if not _confirming(checker, self.proof, self.margin, self._diagram.input_name):
            return False
        # Basins that nobody has read are not yet claimed, and finding them takes the solver.
        basins = self._saved_basins or [basin._proof for basin in vars(self).get("basins", ())]
        if basins and not basins_hold(self._diagram, checker.loop, basins):
            return False
        return self.witness is None or refutes(self._diagram, checker.loop, self.witness)

    def lyapunov(self, run: Trajectory) -> Array:
        """Return the proof's Lyapunov function at each time of a run of this diagram.

        Parameters
        ----------
        run
            A run of the diagram that was certified, or of an equal one: the same blocks under the
            same names, with the same parameters and wires.

        Returns
        -------
        ndarray
            V at ``run.t``. It never rises. If the proof has an ``enclosure``, that holds from the
            time when the scores stay within it. With a `Step` source it holds from the last step
            on, and by iterated dominance from the time when each surviving action's score grows
            fastest. It is zero at the limit, unless it is built on a game's potential.

        Raises
        ------
        NashloopError
            If the proof covers a true delay, as V then depends on more than the run's samples.

        Examples
        --------
        >>> from nashloop.library import games, schemes
        >>> loop = schemes.exp_d_rl(games.rock_paper_scissors(loss=8), temperature=2)
        >>> values = loop.certify().lyapunov(loop.simulate(2, {"z": [1, 0, 0]}, [0, 1, 2]))
        >>> bool(values[0] > values[1] > values[2] > 0)
        True
        """
        if self.proof is None or self._checker is None:
            raise NashloopError("the diagram is not certified, so it has no Lyapunov function")
        if self._diagram.input_name is not None:
            raise NashloopError("close the open diagram with a game, and certify that loop")
        if self._checker.loop.classes:
            raise NashloopError(
                "V is measured from one game's rest point; put that game in place of the AnyGame, "
                "and certify that loop"
            )
        if self._checker.loop.delays:
            raise NashloopError(
                "with a true delay V is a functional of the delay's whole past, which a run does "
                "not keep; proof.matrices holds its coefficients"
            )
        in_score_form = self._checker.loop.diagram_flat
        _require_unchanged(in_score_form)
        is_rewritten = in_scores(self._diagram) is not self._diagram
        flat = flat_form(self._diagram) if is_rewritten else in_score_form
        fault = difference(run.flat, flat) if isinstance(run, Trajectory) else "this is no run"
        if fault:
            raise NashloopError(f"lyapunov takes a run of the diagram that was certified; {fault}")
        return lyapunov_along(self._checker, self.proof, flat, run.t, run.states)

    def save(self, path: FilePath) -> None:
        """Write the design and its proof, for someone else to recheck.

        Parameters
        ----------
        path
            The JSON file. It is written whole or not at all.

        Raises
        ------
        DesignFileError
            As for `Diagram.save`.

        Examples
        --------
        >>> from nashloop.interconnect import Report
        >>> from nashloop.library import games, schemes
        >>> schemes.exp_d_rl(games.shapley()).certify().save("proof.json")
        >>> Report.load("proof.json").verify()
        True
        """
        with naming("write", path) as target:
            margin = self.margin if self.certified else -math.inf  # an estimate is not checked
            stored = proof_file.Stored(self._diagram, margin, self.proof, self.witness)
            basins = tuple(basin._proof for basin in self.basins)
            proof_file.write(stored._replace(basins=basins), target)

    @classmethod
    def load(
        cls, path: FilePath, *, blocks: Handed = None, work: float = 6000, progress: bool = True
    ) -> Report:
        """Read a proof file, and recheck it with no solver.

        Parameters
        ----------
        path
            A file from `save`.
        blocks
            Your own blocks and functions, as for `Diagram.load`.
        work
            The most counted work for the check, in units of about a tenth of a second; it may be
            ``math.inf``.
        progress
            Whether a check of over a second shows its progress.

        Returns
        -------
        Report
            All that it says is worked out afresh. If the proof does not hold, or the file has a
            field that this version does not know, it has no ``proof`` and its ``reason`` says so.
            A witness and `basins` are rechecked and dropped likewise.

        Raises
        ------
        DesignFileError
            As for `Diagram.load`, and if the file is a design alone or is from `to_json`; also if
            the check needs more than ``work``, which says nothing of whether the proof holds.

        Examples
        --------
        >>> from nashloop.interconnect import Report
        >>> from nashloop.library import games, schemes
        >>> schemes.exp_d_rl(games.shapley()).certify().save("proof.json")
        >>> report = Report.load("proof.json")
        >>> report.certified, report.limit
        (True, 'Nash distribution')
        """
        if isinstance(work, bool) or not (isinstance(work, Real) and float(work) > 0):
            raise NashloopError(f"work must be a positive number, or math.inf; got {work!r:.60}")
        with naming("read", path) as source:
            stored = proof_file.read(source, blocks)
            bar = Progress("verifying", math.inf, "{n:.0f} units of work", shown=progress)
            try:
                with bar, limited(work, bar.reach):
                    return _rechecked(stored)
            except OutOfWork:
                raise DesignFileError(
                    f"its check needs over {work:g} units of work, so it is neither confirmed nor "
                    "refuted; allow more with work= of Report.load, or --work of nashloop verify"
                ) from None

    def latex(self) -> str:
        r"""Return what is proved as a theorem in LaTeX, which needs only amsmath.

        Returns
        -------
        str
            Paragraphs for a paper: the equations, the assumptions, the claim, and an outline of the
            proof. Bounds are rounded to the safe side, and a limit has only digits that hold. A
            refutation is a proposition. Evidence is left out, so with no proof, witness or
            basin it says that there is no theorem.

        Raises
        ------
        NashloopError
            If a block of yours reads a variable that has changed since it was certified.

        Examples
        --------
        >>> from nashloop.library import games, schemes
        >>> loop = schemes.exp_d_rl(games.rock_paper_scissors(loss=8), temperature=2)
        >>> source = loop.certify().latex()
        >>> source.splitlines()[0], "m = 0.5" in source
        ('\\noindent\\textbf{Theorem.} Consider the system', True)
        """
        from .words.theorem import theorem_of

        if self._checker:
            _require_unchanged(self._checker.loop.diagram_flat)
        return theorem_of(self, self._diagram, self._checker, self.basins)

    def with_user_code_evaluated(self) -> Report:
        """Internal: compute now all that calls a user's code, which may change later."""
        if self._checker and self._checker.loop.diagram_flat.fingerprints:
            _ = self._wording, self.assumptions, self.basins
        _ = self._to_observe
        return self

    def to_json(self, path: str | os.PathLike[str] | None = None) -> str:
        """Return the report as strict JSON. Infinite numbers are the strings "inf" and "-inf".

        Parameters
        ----------
        path
            A file to write it to as well.

        Returns
        -------
        str

        Examples
        --------
        >>> from nashloop.library import games, schemes
        >>> loop = schemes.exp_d_rl(games.rock_paper_scissors(loss=8), temperature=2)
        >>> import json
        >>> json.loads(loop.certify().to_json())["limit"]
        'Nash distribution'
        """
        names = "certified refuted reaches_nash_distribution limit method margin reason assumptions"
        content = {"format": "nashloop-report", "version": FORMAT_VERSION}
        content |= {name: getattr(self, name) for name in [*names.split(), "skipped", "converges"]}
        content |= {
            "rate": self.rate,
            "open": self._diagram.input_name is not None,
            "proof": self.proof and asdict(self.proof),
            "witness": self.witness and asdict(self.witness),
            "basins": [{"limit": basin.limit} for basin in self.basins],
            "text": str(self),
        }
        encoded = json.dumps(_plain(content), indent=2, allow_nan=False)
        if path is not None:
            with replacing(path) as scratch:
                scratch.write_text(encoded + "\n", encoding="utf-8")
        return encoded

    def __str__(self) -> str:
        return self._with_basins.text(self._seen)

    def _repr_html_(self) -> str:
        colour = GREY
        if self.certified:
            colour = GREEN
        elif self.converges:
            colour = BLUE
        elif self.refuted:
            colour = RED
        return self._with_basins.html(self._seen, colour)

    @property
    def _with_basins(self) -> Wording:
        lines = [*basin_lines(self.basins), *self._wording.lines]
        return self._wording._replace(lines=lines, ending=basin_clause(self.basins))

    @cached_property
    def _seen(self) -> Seen:
        """What two short runs show; nothing if a user's block has changed since the proof."""
        flat = self._to_observe
        fresh = flat is not None and not changed_block(flat)
        return observe(self._diagram) if fresh else Seen()

    @cached_property
    def _to_observe(self) -> FlatForm | None:
        """The ODE as it was certified, if a search for a witness came back empty-handed."""
        if self.evidence != "" or self.proof or self.witness:
            return None
        can_run = not (self._diagram.input_name or classes_of_games(self._diagram))
        return flat_form(self._diagram) if can_run else None

    @cached_property
    def _wording(self) -> Wording:
        wording = wording_of(
            self, self._checker, self._diagram.input_name, self._limit, self._notes
        )
        if game := self.counterexample:
            wording.lines[:0] = counterexample_lines(classes_of_games(self._diagram), game)
        if self._checker and self._diagram.input_name is None:
            rewritten = in_scores(self._diagram) is not self._diagram
            flat = form_for_proofs(self._diagram) if rewritten else self._checker.loop.diagram_flat
            wording.lines.extend(other_strategies(flat))
        return wording

    __repr__ = __str__


def _confirming(checker: Checker, proof: Proof, margin: float, port: str | None) -> Checker | None:
    """Return the checker of the loop that a proof is about, if it confirms the proof."""
    try:
        checker = checker.for_proof(proof)
        rule = rule_for(checker, proof)  # which tests a declared potential
    except RuleNotApplicable:
        return None
    return checker if checker.verify(rule.check, proof, margin, port) else None


def _require_unchanged(flat: FlatForm) -> None:
    if name := changed_block(flat):  # a copy of a block still shares its module's variables
        raise NashloopError(
            f"block '{name}' reads a variable that has changed since it was certified; "
            "certify the diagram again"
        )


def _rechecked(stored: proof_file.Stored) -> Report:
    """Return the report that a file's claims bear out."""
    blank = Report(margin=-math.inf, _diagram=snapshot(stored.diagram))
    try:
        with np.errstate(all="ignore"):
            report = _borne_out(blank, stored)
            str(report)  # so that printing cannot fail later, or see other values in a user's code
    except (ArithmeticError, np.linalg.LinAlgError):
        return replace(blank, reason="the file's numbers are beyond the range of double precision")
    return report.with_user_code_evaluated()


def _borne_out(report: Report, stored: proof_file.Stored) -> Report:
    """Fill a blank report with a file's claims that hold, or say why its proof does not."""
    diagram, proof = report._diagram, stored.proof
    loop, checker, obstacle = None, None, ""
    try:
        loop = CutLoop(closed_form(diagram))
        checker = tested_checker(loop)
    except RuleNotApplicable as reason:
        obstacle = f"; {reason}"
    report = replace(report, _checker=checker)
    if fault := _fault_beside_proof(diagram, loop, stored):
        return replace(report, reason=fault + obstacle)

    report = replace(report, witness=stored.witness, _saved_basins=stored.basins)
    if not proof:
        starts = " for all starts" if stored.basins else ""
        return replace(report, reason=f"the file holds no proof{starts}{obstacle}")
    if checker:
        checker = _confirming(checker, proof, stored.margin, diagram.input_name)
    if not checker:
        return replace(report, reason=f"the saved proof does not hold for this design{obstacle}")
    margin = stored.margin if proves_one_point(proof) else -math.inf
    return replace(report, proof=proof, margin=margin, _checker=checker)


def _fault_beside_proof(diagram: Wiring, loop: CutLoop | None, stored: proof_file.Stored) -> str:
    """Return what is wrong with a file's fields, witness or basins; nothing if they all hold."""
    if stored.unknown:
        return f"the file has the unknown field {stored.unknown[0]!r:.60}"
    if stored.witness and proves_one_point(stored.proof):
        return "the file holds both a proof and a witness against it"
    if stored.witness and not (loop and refutes(diagram, loop, stored.witness)):
        return "the saved witness does not hold for this design"
    if stored.basins and not (loop and basins_hold(diagram, loop, stored.basins)):
        return "a saved basin does not hold for this design"
    return ""


def _plain(value: Any) -> Any:
    """Return JSON's own types; an infinite number becomes the string "inf" or "-inf"."""
    if isinstance(value, dict):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [_plain(entry) for entry in value]
    if isinstance(value, complex):
        return {"real": value.real, "imag": value.imag}
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else str(value)
    return value
