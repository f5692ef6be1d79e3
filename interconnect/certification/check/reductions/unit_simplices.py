"""Boxes and masses, written exactly as simplices of mass 1.

A population of mass m puts out x = ms for shares s. A quantity with the centre c and the width w is
a player with two actions, and x = c + (w/2)(s₁ − s₂). Then a `MirrorFunction` is a soft-max or a
sparsemax of s, between two linear maps that join the wires in rationals. So does an affine game's
offset. The states and all other blocks stay as they are, and games keep the user's coordinates.

It applies to every `MirrorFunction` on simplices and boxes, and assumes nothing. Any other set is
refused. See "Boxes and masses" in docs/proofs/action-sets.md.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from nashloop.blocks.choice.softmax import SoftMaxFunction
from nashloop.blocks.choice.sparsemax import SparseMaxFunction
from nashloop.blocks.core.action_sets import ActionSets
from nashloop.blocks.core.arrays import Array, Indices
from nashloop.blocks.core.contract import Realisation
from nashloop.blocks.core.entries import Entries
from nashloop.blocks.core.exact_numbers import Exact, floats, rationals
from nashloop.blocks.core.layout import Layout, owners
from nashloop.blocks.sources import Constant

from ....model.network import Network, Node, channels
from ....numerics.exact_matrix import ExactMatrix
from ..claim import RuleNotApplicable
from ..exact_network import ExactNetwork, span_after

ONE = ".one"
"""The name of the source that puts out 1, for all offsets. No block of a user's has a dot first."""


class Recoding(NamedTuple):
    """Action sets as unit simplices, with an entry for each share.

    Channel i of x is ``centre[i]`` plus Σ ``gain``·s over the shares whose ``channel`` is i.
    ``extent`` is the mass or the width, and ``stretch`` the k with |Δx|² = k|Δs|².
    """

    layout: Layout
    channel: Indices
    gain: Exact
    extent: Exact
    stretch: Exact
    centre: Exact

    @classmethod
    def of(cls, sets: ActionSets, block: str) -> "Recoding":
        """Return the recoding of a block's sets; raise for any but simplices and boxes."""
        if sets.others:
            raise RuleNotApplicable(
                f"block '{block}' has the action set {sets.others[0][0]!r:.60}; "
                "the proofs cover only simplices and boxes"
            )
        layout: list[int] = []
        for mass, size in zip(sets.masses.tolist(), sets.layout, strict=True):
            layout += [size] if mass else [2] * size
        lower, upper = map(rationals, sets.bounds)
        channel = np.repeat(np.arange(len(lower)), np.where(sets.in_box, 2, 1))
        extent, boxed = (upper - lower)[channel], sets.in_box[channel]
        is_second_share = np.append(False, channel[1:] == channel[:-1])
        gain = extent * rationals(np.where(is_second_share, -0.5, np.where(boxed, 0.5, 1.0)))
        stretch = extent * extent * rationals(np.where(boxed, 0.5, 1.0))
        centre = (lower + upper) * rationals(0.5 * sets.in_box)
        return cls(tuple(layout), channel, gain, extent, stretch, centre)


@dataclass(frozen=True, eq=False)
class RecodedChoice:
    """A chooser's shares s and their scores, which are ``score_gain``·z + ``score_offset``."""

    sets: ActionSets
    recoding: Recoding
    score_gain: Exact
    score_offset: Exact

    @classmethod
    def of(cls, node: Node) -> "RecodedChoice":
        """Return the recoding of a choice map or a population of the user's diagram."""
        function = node.choice
        sets = function.sets if function else ActionSets.simplices(node.layout)
        code = Recoding.of(sets, node.name)
        if not (function and function.projects):
            return cls(sets, code, code.gain / code.extent, 0 * code.gain)
        # |x − z/ε|² is, but for a constant, k|s − gain·(z − εc)/kε|².
        temperatures = rationals(function.temperatures[function.owners])
        gain = code.gain / code.stretch
        return cls(sets, code, gain, -gain * (temperatures * code.centre)[code.channel])

    @property
    def players(self) -> Indices:
        """The user's player that each simplex belongs to."""
        firsts = np.cumsum((0, *self.recoding.layout[:-1]))
        return np.asarray(owners(self.sets.layout)[self.recoding.channel[firsts]])


def needs_recoding(node: Node) -> bool:
    """Whether it is a choice map on other sets than unit simplices, or a game with an offset."""
    if function := node.choice:
        return function.on_action_sets or not function.sets.are_shares
    return game_offset(node) is not None


def game_offset(node: Node) -> Array | None:
    """Return the constant term of a game that is otherwise a matrix."""
    function = node.equations.output
    if function and function.is_constant and node.block.has_input and node.is_game:
        return function(0.0, np.zeros(0))
    return None


def on_unit_simplices(exact: ExactNetwork) -> ExactNetwork:
    """Return the network in which every choice map puts out shares, and has them as its layout."""
    nodes = {ONE: _source_of_one(exact.network.dt)}
    # New inputs from old inputs, constants added to them, and old outputs from new outputs.
    readers, input_offsets, writers = [], [], []
    inputs, outputs = nodes[ONE].inputs, nodes[ONE].outputs
    for node in exact.network.nodes.values():
        reads, writes = channels(node.inputs), channels(node.outputs)
        read_gains, write_gains = np.ones(len(reads)), np.ones(len(writes))
        if node.choice and needs_recoding(node):
            recoded = RecodedChoice.of(node)
            code = recoded.recoding
            writers.append(_times_one(writes, code.centre))
            scores = channels(span_after(inputs, len(code.gain)))
            input_offsets.append(_times_one(scores, recoded.score_offset))
            reads, read_gains = reads[code.channel], recoded.score_gain
            writes, write_gains = writes[code.channel], code.gain
            node = _choosing_shares(node, recoded)
        elif (offset := game_offset(node)) is not None:
            writers.append(_times_one(writes, offset))
            node = replace(node, equations=replace(node.equations, output=None, feedthrough=True))
        inputs = span_after(inputs, len(reads))
        outputs = span_after(outputs, len(writes))
        readers.append(Entries(channels(inputs), reads, read_gains))
        writers.append(Entries(writes, channels(outputs), write_gains))
        nodes[node.name] = replace(node, inputs=inputs, outputs=outputs)
    old_inputs, old_outputs = exact.wires.shape
    height, width = inputs.stop, outputs.stop
    wires = (
        ExactMatrix(Entries.join(readers), height, old_inputs)
        @ exact.wires
        @ ExactMatrix(Entries.join(writers), old_outputs, width)
    ) + ExactMatrix(Entries.join(input_offsets), height, width)
    if not np.isfinite(floats(wires.entries.values)).all():
        raise RuleNotApplicable("the action sets' sizes lie beyond the range of double precision")
    return ExactNetwork(Network(nodes, wires.rounded(), exact.size), wires)


def _source_of_one(dt: float) -> Node:
    """Return the source `ONE`, which has the first output, and neither states nor inputs."""
    source, nowhere = Constant([1.0]), slice(0, 0)
    equations = source.realise((), (1,))
    return Node(ONE, source, equations, (), (1,), nowhere, nowhere, slice(0, 1), dt=dt)


def _times_one(rows: Indices, values: Exact) -> Entries:
    """Return constants as entries in the column of `ONE`."""
    return Entries(rows, np.zeros(len(rows), np.int64), values)


def _choosing_shares(node: Node, recoded: RecodedChoice) -> Node:
    """Return the node with a plain soft-max or sparsemax in place of its map on action sets."""
    original, layout = node.choice, recoded.recoding.layout
    can_recode = original and original.recodes and node.input_layout == original.layout
    if not (original and can_recode and node.sole_map):
        raise RuleNotApplicable(
            f"block '{node.name}' changes the equations of a choice map on boxes or masses"
        )
    kind = SparseMaxFunction if original.projects else SoftMaxFunction
    function = kind(layout, original.temperatures[recoded.players])
    function.label, function.rest_point = original.label, original.rest_point
    function.published_constant = None
    equations = Realisation(output=function)
    return replace(node, equations=equations, input_layout=layout, layout=layout)
