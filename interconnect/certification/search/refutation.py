"""Searching for witnesses against the claim that every start leads to one point.

The search is in floats, and only proposes; `check.witnesses` decides.
"""

from collections.abc import Iterable, Iterator
from functools import cached_property, partial
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import dijkstra

from nashloop.blocks.core.arrays import Array, Indices
from nashloop.blocks.core.budget import attempt
from nashloop.blocks.core.contract import Ports, Realisation
from nashloop.blocks.core.entries import Entries
from nashloop.blocks.core.errors import NashloopError
from nashloop.blocks.core.wording import complex_number, point
from nashloop.blocks.linear.elementary import Gain
from nashloop.blocks.sources import Constant

from ...analysis.equilibrium import Equilibrium
from ...analysis.rest_search import equilibria, equilibrium
from ...model.elimination import loops
from ...model.network import length
from ...model.signals import stack
from ...model.wiring import Wiring, add, connect, discretised
from ...numerics.inertia import all_left_of, growth
from ..check import witnesses
from ..check.claim import RuleNotApplicable, Witness
from ..check.cut_loop import CutLoop
from ..check.hypotheses import LARGEST_LINEAR_LOOP, GrowingMode
from ..check.seen_part import SeenPart
from .limit_point import GivenBlock

_DISTINCT = 1e-4
_MOST_LISTED = 14
_MOST_PLAYERS = 32  # who are tested for a growing mode
_MOST_ENTRIES = 20_000  # of all the Jacobians at the rest points of one witness


class Finding(NamedTuple):
    """A witness, or else what was seen and not proved."""

    witness: Witness | None = None
    evidence: str = ""


def growing_mode(loop: CutLoop, found: GrowingMode) -> tuple[Witness | None, str]:
    """Return a witness if the strategies see a growing mode, and the reason for having no proof."""
    has_populations, loop = bool(loop.populations), witnesses.at_choice_maps(loop)
    if loop.populations or loop.delays or (loop.dt and loop.settling):
        return None, str(found)
    players, doubt = _players_behind_growth(loop), ""
    for player in players[:_MOST_PLAYERS].tolist():
        try:
            if witness := witnesses.growing(loop, player):
                return witness, str(found)
            seen = witnesses.seen_by(loop, player)
            if seen.mid.size and not all_left_of(seen, growth(found.mode, loop.dt) / 2, loop.dt):
                doubt = "rounding leaves it open"
        except RuleNotApplicable as reason:
            doubt = str(reason)
    if has_populations:
        return None, str(found)
    if len(players) > _MOST_PLAYERS:
        doubt = doubt or f"only {_MOST_PLAYERS} players were tested"
    try:
        witnesses.require_bounded_drive(loop)
    except RuleNotApplicable as reason:
        doubt = str(reason)
    if doubt and found.names[0] in loop.network.nodes:
        return None, f"{found}, which is not shown to reach the strategies ({doubt})"
    return None, f"{found}, which no strategy sees"


def _players_behind_growth(loop: CutLoop) -> Indices:
    """Return the players whose scores are wired to a state that may grow."""
    exact, (inputs, dynamics) = loop.exact, loop.exact.linear_part
    if not exact.size:
        return np.zeros(0, np.int64)
    A = dynamics.columns(exact.states)
    parts, rounded = A.parts(), A.rounded()
    suspect = np.bincount(parts)[parts] > LARGEST_LINEAR_LOOP
    small = np.flatnonzero(~suspect)
    for members, matrices in loops(rounded[small][:, small]):
        modes = np.linalg.eigvals(np.nan_to_num(matrices))
        grows = abs(1 + loop.dt * modes) > 1 if loop.dt else modes.real > 0
        suspect[small[members[grows.any(axis=1)]]] = True
    reached = np.isfinite(dijkstra(A.pattern().T, indices=np.flatnonzero(suspect), min_only=True))
    rows, columns, _ = inputs[loop.scores].columns(exact.states).entries
    return np.unique(loop.player[rows[reached[columns]]])


def as_diagram(part: SeenPart) -> Wiring:
    """Return the seen part as a diagram: a search of that meets no offset and no unseen mode."""
    twin, size, dynamics = Wiring(), part.size, part.dynamics.rounded()
    linear = Realisation(
        states=size,
        A=Entries.of(dynamics[:, :size]),
        B=Entries.of(dynamics[:, size:]),
        C=Entries.diagonal(np.ones(size)),
        feedthrough=False,
    )
    sizes = Ports(input_size=dynamics.shape[1] - size, output_size=size)
    work = [add(twin, "state", GivenBlock(linear, sizes)), add(twin, "one", Constant([1.0]))]
    for k, (node, function, reader, span) in enumerate(part.stages):
        read = add(twin, f"input {k}", Gain(reader.rounded()[:, : span.start]))
        connect(twin, stack(*work), read)
        sizes = Ports(input_size=length(node.inputs), output_size=length(node.outputs))
        block = GivenBlock(
            Realisation(output=function), Ports(players=node.layout) if node.choice else sizes
        )
        work.append(add(twin, f"map {k}", block))
        connect(twin, read, work[-1])
    connect(twin, stack(*work[1:]), work[0])
    return discretised(twin, part.loop.dt) if part.loop.dt else twin


class RestSearch:
    """Looks for rest points that refute a closed loop."""

    def __init__(self, diagram: Wiring, loop: CutLoop) -> None:
        loop = witnesses.at_choice_maps(loop)
        self.loop, self.part, self.obstacle, self._given = loop, None, "", diagram
        self.diagram, self.names = diagram, [node.name for node in loop.choices]
        try:
            part = SeenPart(loop)
            if part.size:
                self.diagram, self.part = as_diagram(part), part
                stages = [stage.node.name for stage in part.stages]
                self.names = [f"map {stages.index(name)}" for name in self.names]
        except (RuleNotApplicable, NashloopError) as reason:
            self.obstacle = str(reason)

    @cached_property
    def principal(self) -> Finding:
        """What the rest point reached from high temperatures shows."""
        if self.part is None or self.loop.delays:
            return Finding()  # evidence can wait until every proof has failed
        try:
            return self._instability(self._plausible([equilibrium(self.diagram)]))
        except NashloopError:
            return Finding()

    def finding(self) -> Finding:
        """Return the best witness, or else the evidence."""
        first = self.principal
        # Past a Hopf point the oscillation is the story; a real mode hints at other rest points.
        if first.witness and first.witness.eigenvalue and first.witness.eigenvalue.imag:
            return first
        try:
            found = self._plausible(equilibria(self.diagram)) if self.part or self.obstacle else []
        except NashloopError:
            return first
        several = self._several(found)
        if several.witness or first.witness:
            return several if several.witness else first
        try:
            unstable = self._late_instability() if self.loop.delays else self._instability(found)
        except NashloopError:  # the roots of some loops with a delay are not computed
            unstable = Finding()
        return several if several.evidence and not unstable.witness else unstable

    def _strategies(self, rest: Equilibrium) -> Array:
        """Return them as the user sees them."""
        return self.loop.in_amounts(self._chosen(rest)) if self.part else self._chosen(rest)

    def _chosen(self, rest: Equilibrium) -> Array:
        return np.concatenate([rest[name] for name in self.names])

    def _plausible(self, found: Iterable[Equilibrium]) -> list[Equilibrium]:
        """Leave out integrators' scores that ran so far that rounding hides their drift."""
        if self.part is None:
            return list(found)
        A = self.part.dynamics.columns(np.arange(self.part.size))
        if len(np.unique(A.entries.rows)) == self.part.size:
            return list(found)
        interior = np.concatenate(
            [np.full(sum(own.layout), own.interior) for own in self.loop.functions]
        )
        return [rest for rest in found if not (self._chosen(rest)[interior] == 0).any()]

    def _proved(self, found: Iterable[Equilibrium]) -> Iterator[witnesses.RestPoint]:
        for rest in found if self.part else ():
            assert self.part is not None
            try:
                yield witnesses.rest_point_near(self.part, rest.state)
            except RuleNotApplicable as reason:
                self.obstacle = str(reason)

    def _several(self, found: list[Equilibrium]) -> Finding:
        pairs = combinations(map(self._strategies, found), 2)
        pair = next((own for own in pairs if np.abs(own[0] - own[1]).max() > _DISTINCT), None)
        if pair is None:
            return Finding()
        points: list[witnesses.RestPoint] = []
        with attempt(partial(setattr, self, "obstacle", "the search ran out of work")):
            for rest in self._proved(found):
                if all(rest.differs_from(known) for known in points):
                    points.append(rest)
                if len(points) >= max(2, _MOST_ENTRIES / len(rest.state) ** 2):
                    break
        if witness := witnesses.several(points):
            return Finding(witness)
        seen = f"the loop all but rests both near {point(pair[0])} and near {point(pair[1])}"
        others = dict.fromkeys(point(self._strategies(rest)) for rest in found)
        if more := [own for own in others if own not in map(point, pair)][:_MOST_LISTED]:
            seen += f", and also near {', '.join(more)}"
        return self._evidence(seen, self.obstacle or "both may be one rest point")

    def _instability(self, found: list[Equilibrium]) -> Finding:
        suspects = [rest for rest in found if rest.unstable and self._seems_seen(rest)]
        for proved in self._proved(suspects):
            assert self.part is not None
            if witness := witnesses.unstable(self.part, proved):
                return Finding(witness)
        if not suspects:
            return Finding()
        where, mode = point(self._strategies(suspects[0])), suspects[0].eigenvalues[0]
        seen = f"a rest point near {where} is unstable (eigenvalue ≈ {complex_number(mode)})"
        return self._evidence(seen, self.obstacle or "the growth is within rounding, or unseen")

    def _late_instability(self) -> Finding:
        """Look at the diagram itself, as the seen part has lags for its true delays."""
        if not (rest := equilibrium(self._given, boundary=False)).unstable:
            return Finding()
        where = point(np.concatenate([rest[node.name] for node in self.loop.choices]))
        seen = (
            f"a rest point near {where} is unstable (root ≈ {complex_number(rest.eigenvalues[0])})"
        )
        return self._evidence(seen, "the roots of a loop with a true delay are not enclosed")

    def _seems_seen(self, rest: Equilibrium) -> bool:
        """Whether the growth is more than that of a block that only watches."""
        if self.part or self.loop.dt:
            return True
        jacobian = self.loop.upstream_flat.jacobian(0.0, rest.state[self.loop.kept_states])
        return bool(np.linalg.eigvals(jacobian).real.max(initial=0) > rest.eigenvalues[0].real / 2)

    @staticmethod
    def _evidence(seen: str, obstacle: str) -> Finding:
        return Finding(None, f"a search in floats suggests that {seen}. It is no proof: {obstacle}")
