"""Population blocks that are discounted learning in other coordinates, written as that learning.

It applies to each block that has a score form and keeps its base's equations. Where the shares
are ε log x in those scores, it assumes a start in the interior, as the report then says.
See "Population blocks in score form" in docs/integrators.md.
"""

from collections.abc import Iterator
from dataclasses import replace

from nashloop.blocks.core.contract import inherits_claim

from ....model.flat import FlatForm
from ....model.shapes import Placement, Shapes, UnknownSizeError
from ....model.signals import Output
from ....model.wiring import Wiring, flat_form, placements, step_of


def in_scores(diagram: Wiring) -> Wiring:
    """Return the diagram with each such block ``x`` as a lag ``x.z`` and a choice map ``x``."""
    given = list(placements(diagram))
    placed = [part for own in given for part in _rewritten(own)]
    if len(placed) == len(given) or step_of(diagram):  # Euler's step depends on the coordinates
        return diagram
    if diagram._input is None:
        placed = _sized(placed, flat_form(diagram))  # which names a fault in the user's own terms
    twin = Wiring()
    twin._parts = {own.name: own.block for own in placed}
    twin._wires = {own.name: own.wire for own in placed if own.wire is not None}
    twin._actions = {own.name: own.actions for own in placed if own.actions is not None}
    twin._input, twin._output = diagram._input, diagram._output
    return twin


def _sized(placed: list[Placement], given: FlatForm) -> list[Placement]:
    """Keep a lone source at one channel, which is not assumed once there is a choice map."""
    try:
        Shapes(placed)
    except UnknownSizeError:
        nodes = given.network.nodes.items()
        lone = {name for name, node in nodes if not node.block.has_input and node.layout == (1,)}
        return [replace(own, actions=(1,)) if own.name in lone else own for own in placed]
    return placed


def _rewritten(placed: Placement) -> Iterator[Placement]:
    form = placed.block._score_form()
    other_players = inherits_claim(type(placed.block), "ports", "_score_form")
    if form is None or other_players or placed.block._outdates("_score_form"):
        yield placed
        return
    yield Placement(scores := f"{placed.name}.z", form[0], placed.wire)
    yield replace(placed, block=form[1], wire=((1.0, Output(scores)),))
