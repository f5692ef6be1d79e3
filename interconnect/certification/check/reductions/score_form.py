"""Population blocks that are learning with scores in other coordinates, written as that learning.

It applies to each block that has a score form and keeps its base's equations. Where the shares
are ε log x in those scores, it assumes a start in the interior, as the report then says.
A block whose players differ in their score forms is first split into runs of like players.
See "Population blocks in score form" in docs/proofs/integrators.md.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace

from nashloop.blocks.core.contract import Block, inherits_claim
from nashloop.blocks.core.layout import Layout

from ....model.flat import FlatForm
from ....model.network import Network
from ....model.shapes import Placement, Shapes, UnknownSizeError
from ....model.terms import Output, Player, Stack, Sum
from ....model.wiring import THROUGH, Wiring, classes_of_games, flat_form, placements, step_of


def in_scores(diagram: Wiring) -> Wiring:
    """Return the diagram with each such block ``x`` as scores ``x.z`` and a choice map ``x``."""
    original = list(placements(diagram))
    placed = [part for block in _split_by_kind(original) for part in _rewritten(block)]
    if len(placed) == len(original) or step_of(diagram):  # Euler's step depends on the coordinates
        return diagram
    if diagram.input_name is None and not classes_of_games(diagram):
        # Flattening the original first reports any fault of its wiring by the user's own names.
        placed = _sized(placed, flat_form(diagram))
    twin = Wiring()
    twin.named_parts = {part.name: part.block for part in placed}
    twin.input_wires = {part.name: part.wire for part in placed if part.wire is not None}
    twin.given_actions = {part.name: part.actions for part in placed if part.actions is not None}
    twin.input_name, twin.output_wire = diagram.input_name, diagram.output_wire
    return twin


def _sized(placed: list[Placement], original: FlatForm) -> list[Placement]:
    """Give one channel to each source that had one in the original, if sizes are now left open.

    A source of unknown size is taken to be scalar only in a diagram with no choice map.
    """
    try:
        Shapes(placed)
    except UnknownSizeError:
        nodes = original.network.nodes.items()
        lone = {name for name, node in nodes if not node.block.has_input and node.layout == (1,)}
        return [replace(part, actions=(1,)) if part.name in lone else part for part in placed]
    return placed


def _keeps_equations(block: Block) -> bool:
    """Whether a subclass has left alone all that its base's score form rests on."""
    other_players = inherits_claim(type(block), "ports", "as_score_form")
    return not (other_players or block.invalidates_inherited("as_score_form"))


def _rewritten(placed: Placement) -> Iterator[Placement]:
    """Yield a block's scores and its choice map, or the block itself if it has no score form."""
    form = placed.block.as_score_form()
    if form is None or not _keeps_equations(placed.block):
        yield placed
        return
    memory, choice_map = form
    scores = f"{placed.name}.z"
    yield Placement(scores, memory, placed.wire)
    yield replace(placed, block=choice_map, wire=_output_of(scores))


def _split_by_kind(given: list[Placement]) -> list[Placement]:
    """Return the blocks, with one for each run of like players where a block has several kinds."""
    mixed = {
        placed.name
        for placed in given
        if placed.block.split_by_kind_of_player() and _keeps_equations(placed.block)
    }
    if not mixed:
        return given
    try:
        nodes = Network.resolve(given).nodes
    except UnknownSizeError:  # an open diagram that leaves its players' sizes open
        return given
    split: list[Placement] = []
    for placed in given:
        split += _runs(placed, nodes[placed.name].layout) if placed.name in mixed else [placed]
    return split


def _runs(placed: Placement, layout: Layout) -> list[Placement]:
    """Return ``x.u`` for the input, a block for each run, and ``x`` to join their outputs."""
    payoffs = Placement(f"{placed.name}.u", THROUGH, placed.wire, layout)
    runs = []
    for players, block in placed.block.split_by_kind_of_player():
        wire = _stacked(((1.0, Player(_output_of(payoffs.name), player)),) for player in players)
        sizes = layout[players.start : players.stop]
        runs.append(Placement(run_name(placed.name, players.start), block, wire, sizes))
    shares = _stacked(_output_of(run.name) for run in runs)
    return [payoffs, *runs, Placement(placed.name, THROUGH, shares, layout)]


def run_name(block: str, first_player: int) -> str:
    """Return the name of the block for the run of like players that begins with this one."""
    return f"{block}.{first_player}"


def _output_of(name: str) -> Sum:
    return ((1.0, Output(name)),)


def _stacked(parts: Iterable[Sum]) -> Sum:
    return ((1.0, Stack(tuple(parts))),)
