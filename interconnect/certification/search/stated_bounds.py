"""Proposing the bounds on signals that a proof states. The check proves them afresh.

A "member" is a nonlinear block, or one player of a choice map, in a composed proof. Its "reach" is
a box that its input stays in from some time on. A saturation is "idle" if its reach lies within its
limits, so that it acts as a wire. "Anchors" are an estimate of the rest point.
"""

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

_SLACK = 1e-3
"""The share by which a stated bound exceeds the proved one, so that any machine confirms it."""
_MOST_ANCHORED_ACTIONS = 4
"""With more actions, a choice map's better constant at rest takes too long to prove."""


def within_reach(parts: Interconnection) -> dict[str, Known]:
    """Return the reach of each member that may have sharper inequalities within it."""
    reach = parts.loop.cached("reach", lambda: Reach(parts))
    if parts.loop.any_size:  # bounds at one size say nothing of the others
        return {}
    known = {}
    for member in parts.members:
        seeks_best_replies = member.role is Role.POPULATION and member.rests_at_best_replies
        if seeks_best_replies or (member.role is Role.STATIC and saturates(member.node)):
            with suppress(RuleNotApplicable):
                known[member.name] = Known(_widened(reach.of_input(member)))
    return known


def about_rest(parts: Interconnection, anchors: dict[str, Array]) -> dict[str, Known]:
    """Return the reaches, and narrow bounds on inputs and shares at rest where they may help."""
    rest = RestEnclosure(parts, anchors)
    known = within_reach(parts)
    for member in parts.members:
        reach, inputs, shares = known.get(member.name, Known())
        if reach:
            inputs = as_bounds(rest.near(member.input) + Ball(0.0, _SLACK * _width(reach)))
        if (reach and member.learner) or can_be_anchored(member):
            shares = as_bounds(rest.near(member.output) + Ball(0.0, _SLACK / 10))
        known[member.name] = Known(reach, inputs, shares)
    return known


def can_be_anchored(member: Member) -> bool:
    """Whether it is a choice map with a better constant at rest that is quick to prove."""
    if member.role is not Role.CHOICE or not member.learner:
        return False
    return member.layout[0] <= min(member.learner.function.anchored_actions, _MOST_ANCHORED_ACTIONS)


def idle_bounds(loop: CutLoop) -> dict[str, Array]:
    """Return, for each block that stays idle in the end, bounds on its input that show it."""
    maps = {node.name: node.sole_map for node in loop.other_nonlinear if saturates(node)}
    try:
        known = within_reach(interconnection_of(loop)) if maps else {}
    except RuleNotApplicable:
        return {}
    idle = {}
    for name, function in maps.items():
        reach = known.get(name, Known()).reach
        if reach and function and function.is_idle(reach):
            idle[name] = np.array(reach)
    return idle


def saturates(node: Node) -> bool:
    """Whether its map knows bounds on its output, whatever the input is."""
    return not node.is_game and bool(node.sole_map and node.sole_map.output_range(None))


def _width(bounds: Bounds) -> float:
    return float((bounds.high - bounds.low).max())


def _widened(bounds: Bounds) -> Bounds:
    slack = _SLACK * _width(bounds) + 1e-12 * np.abs(bounds).max(axis=0)
    return Bounds(bounds.low - slack, bounds.high + slack)
