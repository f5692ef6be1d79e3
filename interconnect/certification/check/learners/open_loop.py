"""A *learner*, which is an open diagram from payoffs to strategies, prepared for a check.

It is closed by an *environment*: a block about which nothing is known, in the place of its input.
That gives a loop, which is cut at its choice maps and populations like any other.
"""

import copy
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nashloop.blocks.core.certificate import Certificate
from nashloop.blocks.core.contract import Block, Realisation
from nashloop.blocks.core.custom import PythonFunction
from nashloop.blocks.core.errors import WiringError
from nashloop.blocks.core.layout import Layout

from ....model.fingerprint import holds_users_code
from ....model.flatten import flatten
from ....model.network import Network, Node
from ....model.open_diagram import sizes_of, with_input
from ....model.wiring import Wiring, flat_form, placements
from ..claim import RuleNotApplicable
from ..cut_loop import CutLoop
from ..hypotheses import check_each_block, check_hypotheses
from ..reductions.score_form import in_scores


@dataclass(frozen=True)
class _Environment(Block):
    """Reads the learner's output, and puts out any payoffs at all."""

    feedthrough: bool = False

    def realise(self, inputs: Layout, outputs: Layout) -> Realisation:
        return Realisation(output=PythonFunction(np.zeros_like), feedthrough=self.feedthrough)

    def certificate(self) -> Certificate:
        return Certificate(basis="proved")  # it has no index, so it claims nothing


class OpenLoop:
    """A learner at one size: that of its signals, or with ``any_size`` two actions a player.

    ``layout`` has the players' sizes, and ``port`` is the name of the input and the environment.
    """

    def __init__(self, diagram: Wiring, *, any_size: bool = False) -> None:
        if any_size:
            _refuse_users_code(diagram)
            diagram = _without_sizes(diagram)
        self.diagram, self.any_size = diagram, any_size
        self.layout, self.port = sizes_of(diagram).layout, str(diagram.input_name)

    def _closed(self, *, feedthrough: bool = False) -> Wiring:
        """Return the diagram with the environment in it, and imitating populations in scores."""
        return in_scores(with_input(self.diagram, _Environment(feedthrough), self.layout))

    @cached_property
    def loop(self) -> CutLoop:
        """The cut loop. It raises `RuleNotApplicable` if some block is not covered."""
        flat = flat_form(self._closed())
        if not any(node.starting_choice or node.population for node in flat.network.nodes.values()):
            raise RuleNotApplicable("it has no choice map and no population")
        loop = CutLoop(flat)
        if loop.settling:
            raise RuleNotApplicable(f"block '{next(iter(loop.settling))}' varies with time")
        if self.port not in loop.network.nodes:
            raise RuleNotApplicable("its input moves no strategy")
        if self.any_size and loop.amounts:
            raise RuleNotApplicable("boxes and masses are examined at their own sizes")
        check_each_block(loop)
        return loop

    @property
    def nodes(self) -> list[Node]:
        """The learner's blocks, without the environment."""
        return [node for name, node in self.loop.network.nodes.items() if name != self.port]

    def stays_bounded(self, filters: tuple[str, ...]) -> bool:
        """Whether every game closes it to a well-posed loop whose signals stay bounded.

        It is asked of a learner with a proof. That has shown that only choice maps read an
        integrator, unless the integrator is among the proof's ``filters``.
        """
        with suppress(RuleNotApplicable, WiringError):
            # A game has feedthrough. Flattening raises if that makes an algebraic loop.
            flatten(Network.resolve(list(placements(self._closed(feedthrough=True)))))
            integrators = check_hypotheses(self.loop)
            return set(integrators).isdisjoint(filters)
        return False


def _refuse_users_code(diagram: Wiring) -> None:
    """Raise if a block has a user's code, which may act quite differently with more actions."""
    for placed in placements(diagram):
        if holds_users_code(placed.block):
            raise RuleNotApplicable(f"block '{placed.name}' is examined at its own sizes")


def _without_sizes(diagram: Wiring) -> Wiring:
    """Return the diagram with no stated sizes, or raise unless it then stands for every size."""
    bare = copy.copy(diagram)
    bare.given_actions = {}
    with suppress(WiringError):
        sizes, stated_players = sizes_of(bare), len(sizes_of(diagram).layout)
        if sizes.are_open and len(sizes.layout) in (1, stated_players):
            return bare
    raise RuleNotApplicable("its blocks do not treat all channels alike")
