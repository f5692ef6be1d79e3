"""The one check that every proof passes, with no solver.

A proof is *anchored* if it replaces a soft-max's constant 2 by a better one, which holds only for
differences from strategies near a stated point, its anchor.
"""

import math
from functools import cached_property
from typing import TypeVar, cast

import numpy as np

from nashloop.blocks.core.arrays import Array
from nashloop.blocks.core.definite import Margin

from .anchoring import RADIUS, Anchoring
from .any_size import require_alike
from .base import Check, SectorCheck
from .claim import Claim, Proof, RuleNotApplicable
from .cut_loop import CutLoop, cocoercivity_of
from .hypotheses import check_hypotheses
from .idle_blocks import with_idle_as_wires
from .limit import OTHER, Limit, limit_of
from .rest_map import RestMap
from .weighted_sum import PlainSumCheck

SomeCheck = TypeVar("SomeCheck", bound=Check)


class Checker:
    """A loop that meets the hypotheses, set up for each kind of check on first use.

    It takes declared certificates on trust. Its callers test them, by sampling.
    """

    def __init__(self, loop: CutLoop) -> None:
        self.loop = loop
        self.integrators = check_hypotheses(loop)
        for name, games in loop.classes.items():
            if games.covers_any_size:
                require_alike(loop.network.nodes.values(), loop.diagram_flat.network.nodes[name])
        self._applied: dict[type[Check], Check] = {}

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_applied": {}}  # their caches do not pickle

    def applied(self, kind: type[SomeCheck]) -> SomeCheck:
        """Return that check, set up for this loop, or raise `RuleNotApplicable`."""
        if kind not in self._applied:
            self._applied[kind] = kind(self.loop, self.integrators)
        return cast(SomeCheck, self._applied[kind])

    @property
    def plain_sum(self) -> PlainSumCheck:
        """The check that open diagrams and all advice rest on."""
        return self.applied(PlainSumCheck)

    @cached_property
    def anchoring(self) -> Anchoring:
        return Anchoring(self.loop, self.integrators)

    @cached_property
    def rest_map(self) -> RestMap:
        return RestMap(self.loop, self.integrators)

    @cached_property
    def limit(self) -> Limit:
        """What the limit is, if the loop is certified."""
        try:
            return limit_of(self.rest_map, self.integrators)
        except RuleNotApplicable as reason:
            return Limit(OTHER, str(reason))

    def for_proof(self, proof: Proof) -> "Checker":
        """Return the checker of the loop that a proof is about, or raise `RuleNotApplicable`."""
        if not (isinstance(proof.idle, dict) and proof.idle):
            return self
        return Checker(with_idle_as_wires(self.loop, proof.idle))

    def cocoercivity(self, proof: Proof) -> Array:
        """Return each player's κ in Δx·Δz ≥ κ|Δx|², by the proof's constants if anchored."""
        if proof.constants:
            return cocoercivity_of(self.loop.joined(proof.constants), self.loop.temperatures)
        return self.loop.cocoercivity

    def check(
        self, kind: type[Check], proof: Proof, cocoercivity: Array | None = None
    ) -> Margin | None:
        """Return the margin if the proof is valid, taking its anchored constants as proved."""
        cocoercivity = self.cocoercivity(proof) if cocoercivity is None else cocoercivity
        try:
            margin = self.applied(kind).margin(proof, cocoercivity)
        except RuleNotApplicable:
            return None
        if not _is_enough(margin.floor, kind.claim):
            return None
        if proof.constants and not self._anchor_is_near(kind, proof, margin):
            return None
        return margin

    def _anchor_is_near(self, kind: type[Check], proof: Proof, margin: Margin) -> bool:
        """Whether the limit is proved to lie where the anchored constants hold.

        They hold for differences from any strategies within `RADIUS` of the anchor's, and so for
        those from the anchor itself. At rest the proof's margin then bounds the limit's distance
        from the anchor. That argument needs one game, and choice maps that enter by a sector alone.
        """
        check = self.applied(kind)
        if self.loop.populations or self.loop.classes or not isinstance(check, SectorCheck):
            return False
        strategies = self.loop.choose(self.loop.joined(proof.anchor))  # the anchor holds scores
        return check.distance(proof, margin.floor, strategies) < RADIUS

    def verify(self, kind: type[Check], proof: Proof, stated: float, port: str | None) -> bool:
        """Whether an untrusted proof holds with the ``stated`` margin.

        ``port`` names the input of an open diagram, and is None for a closed one.
        """
        try:
            return (
                isinstance(stated, int | float)
                and self._is_well_formed(kind, proof)
                and self._margin_holds(kind, proof, stated, port)
                and self._constants_hold(proof)
                and self.applied(kind).storages_hold(proof)
            )
        except (RuleNotApplicable, KeyError):  # a proof with a part missing is no proof
            return False

    def _margin_holds(
        self, kind: type[Check], proof: Proof, stated: float, port: str | None
    ) -> bool:
        """Whether the stated margin is at most the true one, and enough for what a report says.

        It may be weaker, so that a saved proof outlives a sharper check.
        """
        if port:
            if kind is not PlainSumCheck:
                return False
            return -math.inf < stated <= self.plain_sum.tolerated_game(proof, port).floor
        if (margin := self.check(kind, proof)) is None:
            return False
        if not kind.claim.one_point:
            return stated <= 0  # a positive margin would claim one point
        return stated <= margin.floor and _is_enough(stated, kind.claim)

    def _constants_hold(self, proof: Proof) -> bool:
        """Whether an anchored proof's constants hold at its anchor; true of any other proof."""
        if not proof.constants:
            return True
        scores, constants = self.loop.joined(proof.anchor), self.loop.joined(proof.constants)
        return self.anchoring.constants_hold(scores, constants)

    def _is_well_formed(self, kind: type[Check], proof: Proof) -> bool:
        """Whether it holds finite arrays of the shapes that its check knows, and nothing else."""
        fields = {field: arrays for field, arrays in vars(proof).items() if field != "rule"}
        if not isinstance(proof.rule, str):
            return False
        if not all(isinstance(arrays, dict) for arrays in fields.values()):
            return False
        if proof.idle.keys() != self.loop.idle.keys():
            return False
        if self.loop.any_size and (proof.idle or proof.enclosure):  # bounds are for one size
            return False
        shapes = self.applied(kind).shapes() | {"idle": dict.fromkeys(self.loop.idle)}
        if proof.constants:
            shapes["anchor"] = {node.name: (sum(node.layout),) for node in self.loop.choices}
            shapes["constants"] = self.loop.player_shapes
        for field, arrays in fields.items():
            for name, values in arrays.items():
                if not _is_finite_array(values) or shapes[field][name] not in (None, values.shape):
                    return False
        # Margins are stated for weights whose largest is 1.
        return math.isclose(self.loop.joined(proof.weights).max(), 1.0, rel_tol=1e-9)


def _is_finite_array(values: Array) -> bool:
    is_float_array = getattr(values, "dtype", None) == np.float64 and values.ndim > 0
    return is_float_array and bool(np.isfinite(values).all())


def _is_enough(margin: float, claim: Claim) -> bool:
    """Whether the claim follows from this margin: a positive one, or for some claims 0."""
    return margin > 0 or (margin == 0 and not claim.needs_margin)
