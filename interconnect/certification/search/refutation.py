"""Searching for witnesses against the claim that every start leads to one point.

The search is in floats, and only proposes; `check.witnesses` decides. A witness is an unstable rest
point, several rest points, or a growing mode of the linear blocks that some player's scores see.
The "seen part" of a loop is the part of its state that the strategies depend on.
"""

from collections.abc import Iterable, Iterator
from functools import cached_property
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

_DISTINCT = 1e-4  # strategies that differ by more are taken for different rest points
_MOST_LISTED = 14  # further rest points that the evidence names
_MOST_PLAYERS = 32  # who are tested for a growing mode
_MOST_ENTRIES = 20_000  # of all the Jacobians at the rest points of one witness


class Finding(NamedTuple):
    """A witness, or else what was seen and not proved."""

    witness: Witness | None = None
    evidence: str = ""


def growing_mode(loop: CutLoop, growing: GrowingMode) -> tuple[Witness | None, str]:
    """Return a witness if the strategies see a growing mode, and the reason for having no proof."""
    has_populations = bool(loop.populations)
    loop = witnesses.at_choice_maps(loop)
    if loop.populations or loop.delays or (loop.dt and loop.settling):
        return None, str(growing)
    witness, doubt = _player_who_sees(loop, growing)
    if witness or has_populations:
        return witness, str(growing)
    try:
        witnesses.require_bounded_drive(loop)
    except RuleNotApplicable as reason:
        doubt = str(reason)
    if doubt and growing.names[0] in loop.network.nodes:
        return None, f"{growing}, which is not shown to reach the strategies ({doubt})"
    return None, f"{growing}, which no strategy sees"


def _player_who_sees(loop: CutLoop, growing: GrowingMode) -> tuple[Witness | None, str]:
    """Return a witness that a player sees the mode, or else any doubt that nobody does."""
    players = _players_behind_growth(loop)
    half_the_growth = growth(growing.mode, loop.dt) / 2
    doubt = ""
    for player in players[:_MOST_PLAYERS].tolist():
        try:
            if witness := witnesses.growing(loop, player):
                return witness, ""
            seen = witnesses.seen_by(loop, player)
            if seen.mid.size and not all_left_of(seen, half_the_growth, loop.dt):
                doubt = "rounding leaves it open"
        except RuleNotApplicable as reason:
            doubt = str(reason)
    if len(players) > _MOST_PLAYERS and not doubt:
        doubt = f"only {_MOST_PLAYERS} players were tested"
    return None, doubt


def _players_behind_growth(loop: CutLoop) -> Indices:
    """Return the players whose scores are wired to a state that may grow."""
    exact = loop.exact
    inputs, dynamics = exact.linear_part
    if not exact.size:
        return np.zeros(0, np.int64)
    A = dynamics.columns(exact.states)
    parts, rounded = A.parts(), A.rounded()
    # A state is suspect if its part of A is too large to examine, or has a growing mode.
    suspect = np.bincount(parts)[parts] > LARGEST_LINEAR_LOOP
    small = np.flatnonzero(~suspect)
    for members, matrices in loops(rounded[small][:, small]):
        modes = np.linalg.eigvals(np.nan_to_num(matrices))
        grows = abs(1 + loop.dt * modes) > 1 if loop.dt else modes.real > 0
        suspect[small[members[grows.any(axis=1)]]] = True
    reached = np.isfinite(dijkstra(A.pattern().T, indices=np.flatnonzero(suspect), min_only=True))
    rows, columns, _ = inputs[loop.scores].columns(exact.states).entries
    return np.unique(loop.player_of_action[rows[reached[columns]]])


def as_diagram(part: SeenPart) -> Wiring:
    """Return the seen part as a diagram: a search of that meets no offset and no unseen mode."""
    diagram = Wiring()
    size, dynamics = part.size, part.dynamics.rounded()
    linear = Realisation(
        states=size,
        A=Entries.of(dynamics[:, :size]),
        B=Entries.of(dynamics[:, size:]),
        C=Entries.diagonal(np.ones(size)),
        feedthrough=False,
    )
    sizes = Ports(input_size=dynamics.shape[1] - size, output_size=size)
    state = add(diagram, "state", GivenBlock(linear, sizes))
    signals = [state, add(diagram, "one", Constant([1.0]))]
    for k, (node, function, reader, span) in enumerate(part.stages):
        # A nonlinear map reads the state, the constant, and the maps before it.
        map_input = add(diagram, f"input {k}", Gain(reader.rounded()[:, : span.start]))
        connect(diagram, stack(*signals), map_input)
        if node.choice:
            sizes = Ports(players=node.layout)
        else:
            sizes = Ports(input_size=length(node.inputs), output_size=length(node.outputs))
        map_output = add(diagram, f"map {k}", GivenBlock(Realisation(output=function), sizes))
        connect(diagram, map_input, map_output)
        signals.append(map_output)
    connect(diagram, stack(*signals[1:]), state)
    return discretised(diagram, part.loop.dt) if part.loop.dt else diagram


class RestSearch:
    """Looks for rest points that refute a closed loop.

    It searches the seen ``part``, as a ``diagram`` whose strategies are the blocks in ``names``.
    If there is no such part it searches the user's diagram, which can give only evidence.
    ``obstacle`` is the latest reason why something that was found could not be proved.
    """

    def __init__(self, diagram: Wiring, loop: CutLoop) -> None:
        self.loop = loop = witnesses.at_choice_maps(loop)
        self.part: SeenPart | None = None
        self.obstacle = ""
        self._users_diagram = diagram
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
        principal = self.principal
        # A complex eigenvalue means oscillation, which explains the loop best. A real one hints
        # at other rest points, so those are looked for.
        witness = principal.witness
        if witness and witness.eigenvalue and witness.eigenvalue.imag:
            return principal
        has_states = self.part or self.obstacle
        try:
            rest_points = self._plausible(equilibria(self.diagram)) if has_states else []
        except NashloopError:
            return principal
        several = self._several(rest_points)
        if several.witness:
            return several
        if principal.witness:
            return principal
        try:
            if self.loop.delays:
                unstable = self._instability_with_delays()
            else:
                unstable = self._instability(rest_points)
        except NashloopError:  # the roots of some loops with a delay are not computed
            unstable = Finding()
        return several if several.evidence and not unstable.witness else unstable

    def _strategies(self, rest: Equilibrium) -> Array:
        """Return the strategies in the user's units: masses and quantities, rather than shares."""
        return self.loop.in_amounts(self._chosen(rest)) if self.part else self._chosen(rest)

    def _chosen(self, rest: Equilibrium) -> Array:
        return np.concatenate([rest[name] for name in self.names])

    def _plausible(self, rest_points: Iterable[Equilibrium]) -> list[Equilibrium]:
        """Leave out false rest points, where integrators ran so far that rounding hides the drift.

        They show by a share of exactly 0 from a choice map that never drops an action.
        """
        if self.part is None:
            return list(rest_points)
        A = self.part.dynamics.columns(np.arange(self.part.size))
        has_integrators = len(np.unique(A.entries.rows)) < self.part.size  # a row of A is 0
        if not has_integrators:
            return list(rest_points)
        never_dropped = np.concatenate(
            [np.full(sum(choice.layout), choice.interior) for choice in self.loop.functions]
        )
        return [rest for rest in rest_points if not (self._chosen(rest)[never_dropped] == 0).any()]

    def _proved(self, rest_points: Iterable[Equilibrium]) -> Iterator[witnesses.RestPoint]:
        """Yield a proved enclosure for each of these estimates that has one."""
        if self.part is None:
            return
        for rest in rest_points:
            try:
                yield witnesses.rest_point_near(self.part, rest.state)
            except RuleNotApplicable as reason:
                self.obstacle = str(reason)

    def _several(self, rest_points: list[Equilibrium]) -> Finding:
        """Try to prove that there are several rest points, if two of these seem to differ."""
        strategies = [self._strategies(rest) for rest in rest_points]
        pairs = combinations(strategies, 2)
        pair = next(((a, b) for a, b in pairs if np.abs(a - b).max() > _DISTINCT), None)
        if pair is None:
            return Finding()
        if witness := witnesses.several(self._proved_distinct(rest_points)):
            return Finding(witness)
        first, second = map(point, pair)
        seen = f"the loop rests both near {first} and near {second}"
        all_points = dict.fromkeys(map(point, strategies))
        others = [shown for shown in all_points if shown not in (first, second)]
        if others:
            seen += f", and also near {', '.join(others[:_MOST_LISTED])}"
        return self._evidence(seen, self.obstacle or "both may be one rest point")

    def _proved_distinct(self, rest_points: list[Equilibrium]) -> list[witnesses.RestPoint]:
        """Return enclosures whose strategies are proved to differ, as far as the work allows."""
        distinct: list[witnesses.RestPoint] = []
        with attempt(self._note_lack_of_work):
            for rest in self._proved(rest_points):
                if all(rest.differs_from(known) for known in distinct):
                    distinct.append(rest)
                if len(distinct) >= max(2, _MOST_ENTRIES / len(rest.state) ** 2):
                    break
        return distinct

    def _note_lack_of_work(self) -> None:
        self.obstacle = "the search ran out of work"

    def _instability(self, rest_points: list[Equilibrium]) -> Finding:
        """Try to prove that one of these rest points is unstable."""
        suspects = [rest for rest in rest_points if rest.unstable and self._seems_seen(rest)]
        for proved in self._proved(suspects):
            assert self.part is not None
            if witness := witnesses.unstable(self.part, proved):
                return Finding(witness)
        if not suspects:
            return Finding()
        where, mode = point(self._strategies(suspects[0])), suspects[0].eigenvalues[0]
        seen = f"a rest point near {where} is unstable (eigenvalue ≈ {complex_number(mode)})"
        return self._evidence(
            seen, self.obstacle or "the growth may be rounding, or unseen by any strategy"
        )

    def _instability_with_delays(self) -> Finding:
        """Look at the diagram itself, as the seen part has lags for its true delays."""
        rest = equilibrium(self._users_diagram, boundary=False)
        if not rest.unstable:
            return Finding()
        where = point(np.concatenate([rest[node.name] for node in self.loop.choices]))
        seen = (
            f"a rest point near {where} is unstable (root ≈ {complex_number(rest.eigenvalues[0])})"
        )
        return self._evidence(seen, "the roots of a loop with a true delay are not enclosed")

    def _seems_seen(self, rest: Equilibrium) -> bool:
        """Whether the growth is not just that of a block which no strategy depends on."""
        if self.part or self.loop.dt:
            return True
        jacobian = self.loop.upstream_flat.jacobian(0.0, rest.state[self.loop.kept_states])
        return bool(np.linalg.eigvals(jacobian).real.max(initial=0) > rest.eigenvalues[0].real / 2)

    @staticmethod
    def _evidence(seen: str, obstacle: str) -> Finding:
        return Finding(None, f"a numerical search suggests that {seen}. It is no proof: {obstacle}")
