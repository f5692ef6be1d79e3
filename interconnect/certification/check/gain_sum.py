"""The small-gain form, dV/dt + Σ w_b(γ_b²|Δu_b|² − |Δy_b|²), with V = Δξ·PΔξ.

The sum is over the blocks at which the loop is cut. What lies between those is linear, and falls
into components that share no signal, so the form is checked on each kind of component once.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from nashloop.blocks.core.arrays import EPS, Array, Indices
from nashloop.blocks.core.balls import TINY, Ball
from nashloop.blocks.core.definite import Margin, is_positive, strict_margin
from nashloop.blocks.core.entries import Entries
from nashloop.blocks.core.exact_numbers import floats
from nashloop.blocks.core.layout import offsets, owners

from ...model.network import Node, length
from .base import Check, ProofShapes
from .claim import Proof, RuleNotApplicable, TooLarge
from .cut_loop import CutLoop, Kind
from .gain_bounds import gain_of
from .linear_system import LinearSystem

LARGEST_COMPONENT = 200


class Component(NamedTuple):
    """Like pieces of the linear part: (Δu, dΔξ/dt) = ``matrix`` @ (Δy, Δξ), but for rounding."""

    matrix: Array
    writers: Indices
    readers: Indices
    """The number of the cut block that each channel of y comes from, and each of u goes to."""
    states: Indices
    """A row for each piece."""


class GainSum:
    """The cut ``blocks``, the choice maps first; the others' gains; and the ``components``."""

    def __init__(self, loop: CutLoop) -> None:
        others = _other_cuts(loop)
        self.loop, self.blocks = loop, [*loop.choices, *others]
        self.fixed_gains = np.array([gain_of(loop, node) for node in others])
        self.components = list(_components(loop, self.blocks))

    def gains(self, cocoercivity: Array) -> Array:
        """Return each block's γ. Δx·Δz ≥ κ|Δx|² gives a choice map the gain 1/κ."""
        starts = offsets(tuple(len(node.layout) for node in self.loop.choices))[:-1]
        counted = np.where(self.loop.has_choice, cocoercivity, np.inf)
        with np.errstate(all="ignore"):
            choices = np.nextafter(1 / np.minimum.reduceat(counted, starts), np.inf)
        if not np.isfinite(choices).all():
            raise RuleNotApplicable("the gain of a choice map is beyond double precision")
        return np.append(choices, self.fixed_gains)

    def margin(self, weights: Array, storages: Sequence[Array], cocoercivity: Array) -> Margin:
        """Return an m with form ≤ −m Σ w_p|Δx_p|², given each block's w and each component's P."""
        if not (weights > 0).all() or any((own != own.T).any() for own in storages):
            raise RuleNotApplicable("the multipliers are not admissible")
        gains, margins = self.gains(cocoercivity), []
        for part, storage in zip(self.components, storages, strict=True):
            with np.errstate(all="ignore"):
                form = _form(part, weights, gains, storage)
                mass = weights[part.writers] * (part.writers < len(self.loop.choices))
                if not mass.any() and is_positive(-form):
                    continue
                margin = strict_margin(form, np.diag(mass)) if mass.any() else None
            if margin is None:
                raise RuleNotApplicable("the storage does not decay")
            margins.append(margin)
        return min(margins, key=lambda margin: margin.floor)


def _form(part: Component, weights: Array, gains: Array, storage: Array) -> Ball:
    """Return the form over (Δy, Δξ), as a stack of one."""
    matrix = Ball(part.matrix, EPS * np.abs(part.matrix) + TINY)
    lead, reads = len(part.writers), len(part.readers)
    outputs = matrix[:reads] * gains[part.readers, None]
    half = np.pad(storage, ((lead, 0), (0, 0))) @ matrix[reads:]
    taken = np.diag(np.pad(weights[part.writers], (0, len(storage))))
    return (outputs.mT @ (outputs * weights[part.readers, None]) + half + half.mT - taken)[None]


def _other_cuts(loop: CutLoop) -> list[Node]:
    """Return the nonlinear blocks, true delays, and gains that mix channels on no linear loop."""
    nodes, linear = loop.network.nodes, loop.exact.graph.cut_before(loop.exact.nonlinear)
    # Such a loop may be stable only while it is closed.
    looped = {name for own, _ in linear.components() if len(own) > 1 for name in own}

    def is_cut(node: Node) -> bool:
        if not node.equations.linear:
            return not (node.choice or node.is_constant)
        rows, columns, _ = node.equations.D
        mixes = node.is_gain and (node.is_game or bool((rows != columns).any()))
        return mixes and node.name not in looped

    return [node for node in nodes.values() if is_cut(node)]


def _equations(system: LinearSystem, blocks: list[Node]) -> Entries:
    """Return [[D, C], [B, A]], rounded, with the ports in the order of these blocks."""
    reads, writes = system.inputs_of(blocks), system.outputs_of(blocks)
    parts = (
        system.D[reads].columns(writes).entries,
        system.C[reads].entries.shifted(0, len(writes)),
        system.B.columns(writes).entries.shifted(len(reads), 0),
        system.A.entries.shifted(len(reads), len(writes)),
    )
    return Entries.join(part._replace(values=floats(part.values)) for part in parts)


def _components(loop: CutLoop, blocks: list[Node]) -> Iterator[Component]:
    """Yield the distinct components, in an order that only the diagram decides."""
    system = LinearSystem(loop.exact, [node.name for node in blocks])
    kept, (rows, columns, values) = system.states, _equations(system, blocks)
    writers = owners(tuple(length(node.outputs) for node in blocks))
    readers = owners(tuple(length(node.inputs) for node in blocks))
    # The graph's vertices are the channels of y, then of ξ, then of u.
    counts = len(writers), len(kept), len(readers)
    kind, is_rate = owners(counts), rows >= len(readers)
    rows = rows + np.where(is_rate, len(writers) - len(readers), len(writers) + len(kept))
    links = Entries(rows, columns, np.ones(len(rows))).matrix(len(kind), len(kind))
    label = connected_components(links, directed=False)[1].astype(np.int64)
    sizes = np.bincount(3 * label + kind, minlength=3 * (label.max() + 1)).reshape(-1, 3)
    totals = sizes.sum(axis=1)
    if totals.max() > LARGEST_COMPONENT:
        raise TooLarge(
            f"filters and wires tie {totals.max()} states and channels together, "
            f"over the limit of {LARGEST_COMPONENT}"
        )
    order, starts = np.argsort(label, kind="stable"), np.cumsum(totals) - totals
    place = np.argsort(order) - starts[label]
    block = np.concatenate([writers, np.full(len(kept), -1), readers])
    shapes, shape_of = np.unique(sizes, axis=0, return_inverse=True)
    for number, (lead, states, reads) in enumerate(shapes.tolist()):
        if not (width := lead + states):
            continue  # a constant input
        labels = np.flatnonzero(shape_of == number)
        members = order[starts[labels, None] + np.arange(width + reads)]
        own, matrices = (
            shape_of[label[rows]] == number,
            np.zeros((len(labels), reads + states, width)),
        )
        row = place[rows[own]] + np.where(is_rate[own], reads - lead, -width)
        matrices[np.searchsorted(labels, label[rows[own]]), row, place[columns[own]]] = values[own]
        alike: dict[bytes, list[int]] = {}
        for k in np.argsort(members[:, 0]).tolist():
            alike.setdefault(matrices[k].tobytes() + block[members[k]].tobytes(), []).append(k)
        for pieces in alike.values():
            ends, held = block[members[pieces[0]]], members[pieces, lead:width] - len(writers)
            yield Component(matrices[pieces[0]].copy(), ends[:lead], ends[width:], kept[held])


class SmallGainCheck(Check):
    """V = Δξ·PΔξ. A proof holds a weight for each cut block, and a P for each component."""

    takes = Kind.CHOICE_MAPS | Kind.DELAYS

    def __init__(self, loop: CutLoop, integrators: list[str]) -> None:
        super().__init__(loop, integrators)
        if integrators:
            raise RuleNotApplicable("an integrator has no finite gain")
        self.sum = GainSum(loop)
        self.parts = {f"component {k}": part for k, part in enumerate(self.sum.components)}
        self.numbers = {node.name: k for k, node in enumerate(self.sum.blocks)}

    def shapes(self) -> ProofShapes:
        weights = {n.name: (len(n.layout) if n.choice else 1,) for n in self.sum.blocks}
        sizes = {name: part.states.shape[1] for name, part in self.parts.items()}
        return {"weights": weights, "matrices": {name: (n, n) for name, n in sizes.items() if n}}

    def margin(self, proof: Proof, cocoercivity: Array) -> Margin:
        weights = [proof.weights[name] for name in self.numbers]
        if any((own != own[0]).any() for own in weights):
            raise RuleNotApplicable("the players of one choice map have different weights")
        storages = [
            proof.matrices[name] if part.states.size else np.zeros((0, 0))
            for name, part in self.parts.items()
        ]
        return self.sum.margin(np.array([own[0] for own in weights]), storages, cocoercivity)
