"""Proposing the bounds on signals that a proof states. The check proves them afresh."""

from contextlib import suppress

import numpy as np

from nashloop.blocks.core.arrays import Array
from nashloop.blocks.core.balls import Ball
from nashloop.blocks.core.inequality import Bounds, Known

from ...model.network import Node
from ..check.claim import RuleNotApplicable
from ..check.composition.composed import interconnection_of
from ..check.composition.interconnection import Interconnection, Member, Role
from ..check.composition.signal_bounds import Reach, RestEnclosure, as_bounds
from ..check.cut_loop import CutLoop

_ROOM = 1e-3
"""The share by which a stated bound exceeds the proved one, so that any machine confirms it."""
_MOST_ANCHORED = 4  # actions


def within_reach(parts: Interconnection) -> dict[str, Known]:
    """Return bounds on the inputs of those members that may offer more for them."""
    reach, known = parts.loop.once("reach", lambda: Reach(parts)), {}
    for member in () if parts.loop.any_size else parts.members:
        seeks_best_replies = member.role is Role.POPULATION and member.rests_at_best_replies
        if seeks_best_replies or (member.role is Role.STATIC and saturates(member.node)):
            with suppress(RuleNotApplicable):
                known[member.name] = Known(_widened(reach.of_input(member)))
    return known


def about_rest(parts: Interconnection, anchors: dict[str, Array]) -> dict[str, Known]:
    """Return those bounds, and narrow ones about the anchors' rest point where they may help."""
    rest, known = RestEnclosure(parts, anchors), within_reach(parts)
    for member in parts.members:
        reach, inputs, shares = known.get(member.name, Known())
        if reach:
            inputs = as_bounds(rest.near(member.input) + Ball(0.0, _ROOM * _width(reach)))
        if (reach and member.learner) or can_be_anchored(member):
            shares = as_bounds(rest.near(member.output) + Ball(0.0, _ROOM / 10))
        known[member.name] = Known(reach, inputs, shares)
    return known


def can_be_anchored(member: Member) -> bool:
    """Whether it is a choice map with a better constant at rest that is quick to prove."""
    most = min(member.learner.function.anchored_actions, _MOST_ANCHORED) if member.learner else 0
    return member.role is Role.CHOICE and member.layout[0] <= most


def idle_bounds(loop: CutLoop) -> dict[str, Array]:
    """Return, for each block that stays idle in the end, bounds on its input that show it."""
    maps = {node.name: node.sole_map for node in loop.other_nonlinear if saturates(node)}
    try:
        known = within_reach(interconnection_of(loop)) if maps else {}
    except RuleNotApplicable:
        return {}
    found = {}
    for name, function in maps.items():
        if (reach := known.get(name, Known()).reach) and function and function.is_idle(reach):
            found[name] = np.array(reach)
    return found


def saturates(node: Node) -> bool:
    """Whether its map knows bounds on its output, whatever the input is."""
    return not node.is_game and bool(node.sole_map and node.sole_map.output_range(None))


def _width(bounds: Bounds) -> float:
    return float((bounds.high - bounds.low).max())


def _widened(bounds: Bounds) -> Bounds:
    room = _ROOM * _width(bounds) + 1e-12 * np.abs(bounds).max(axis=0)
    return Bounds(bounds.low - room, bounds.high + room)
