"""Idle saturations: one whose bounds are never reached in the end counts as a wire.

It applies where bounds carried along the wires show that. It assumes nothing more than those bounds
do: from some time on, every run is a run of the loop with wires in place of these blocks.
"""

from collections.abc import Mapping

import numpy as np

from nashloop.blocks.core.arrays import Array
from nashloop.blocks.core.inequality import Bounds

from .claim import RuleNotApplicable
from .composition.composed import interconnection_of
from .composition.interconnection import Role
from .composition.signal_bounds import Reach, lies_within
from .cut_loop import CutLoop


def with_idle_as_wires(loop: CutLoop, stated: Mapping[str, Array]) -> CutLoop:
    """Return the reduced loop, or raise unless each block is idle within its stated bounds."""
    parts = interconnection_of(loop)
    members, reach = {member.name: member for member in parts.members}, Reach(parts)
    for name, bounds in stated.items():
        member = members.get(name)
        function = member.node.sole_map if member and member.role is Role.STATIC else None
        if not (member and function and np.shape(bounds) == (2, sum(member.input_layout))):
            raise RuleNotApplicable(f"block {name!r:.60} is no static block with such an input")
        within = Bounds(*bounds)
        if not (function.is_idle(within) and lies_within(reach.of_input(member), within)):
            raise RuleNotApplicable(f"block '{name}' is not shown to stay idle")
    return CutLoop(loop.diagram_flat, idle=dict.fromkeys(stated, tuple(reach.called_blocks)))
