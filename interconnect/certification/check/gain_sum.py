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
    """Identical pieces of the linear part: (Δu, dΔξ/dt) = ``matrix`` @ (Δy, Δξ), but for rounding.

    Here y is what the cut blocks put out, and u what they read.
    """

    matrix: Array
    writers: Indices
    """For each channel of y, the number of the cut block that it comes from."""
    readers: Indices
    """For each channel of u, the number of the cut block that it goes to."""
    states: Indices
    """A row for each piece: where its ξ stands in the diagram's state."""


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
        if not (weights > 0).all() or any((P != P.T).any() for P in storages):
            raise RuleNotApplicable("the multipliers are not admissible")
        gains = self.gains(cocoercivity)
        margins = []
        for part, storage in zip(self.components, storages, strict=True):
            with np.errstate(all="ignore"):
                form = _form(part, weights, gains, storage)
                metric = weights[part.writers] * (part.writers < len(self.loop.choices))
                if not metric.any() and is_positive(-form):  # no strategy enters, so any m will do
                    continue
                margin = strict_margin(form, np.diag(metric)) if metric.any() else None
            if margin is None:
                raise RuleNotApplicable("the storage does not decay")
            margins.append(margin)
        return min(margins, key=lambda margin: margin.floor)


def _form(part: Component, weights: Array, gains: Array, storage: Array) -> Ball:
    """Return the form over (Δy, Δξ), as a stack of one."""
    matrix = Ball(part.matrix, EPS * np.abs(part.matrix) + TINY)
    writes, reads = len(part.writers), len(part.readers)
    gamma_u = matrix[:reads] * gains[part.readers, None]
    inputs_squared = gamma_u.mT @ (gamma_u * weights[part.readers, None])
    half_rate = np.pad(storage, ((writes, 0), (0, 0))) @ matrix[reads:]  # Δξ·P dΔξ/dt
    outputs_squared = np.diag(np.pad(weights[part.writers], (0, len(storage))))
    return (inputs_squared + half_rate + half_rate.mT - outputs_squared)[None]


def _other_cuts(loop: CutLoop) -> list[Node]:
    """Return the nonlinear blocks, true delays, and gains that mix channels on no linear loop."""
    nodes, linear = loop.network.nodes, loop.exact.graph.cut_before(loop.exact.nonlinear)
    # Such a loop may be stable only while it is closed.
    looped = {name for names, _ in linear.components() if len(names) > 1 for name in names}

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


class _Pieces:
    """The connected pieces of a graph whose vertices are the channels of y, then ξ, then u.

    ``counts`` says how many there are of these three kinds. Each entry of the equations is an edge.
    """

    def __init__(self, equations: Entries, counts: tuple[int, int, int]) -> None:
        writes, states, reads = counts
        rows, self.columns, self.values = equations
        self.is_rate = rows >= reads
        self.rows = rows + np.where(self.is_rate, writes - reads, writes + states)
        """The vertex of each entry's row; its column is a vertex as it stands."""
        kind = owners(counts)
        edges = Entries(self.rows, self.columns, np.ones(len(rows))).matrix(len(kind), len(kind))
        self.piece_of = connected_components(edges, directed=False)[1].astype(np.int64)
        pieces = self.piece_of.max() + 1
        self.counts = np.bincount(3 * self.piece_of + kind, minlength=3 * pieces).reshape(-1, 3)
        """For each piece, its number of vertices of each kind."""
        sizes = self.counts.sum(axis=1)
        if sizes.max() > LARGEST_COMPONENT:
            raise TooLarge(
                f"filters and wires tie {sizes.max()} states and channels together, "
                f"over the limit of {LARGEST_COMPONENT}"
            )
        self._by_piece = np.argsort(self.piece_of, kind="stable")
        self._starts = np.cumsum(sizes) - sizes
        self._place_in_piece = np.argsort(self._by_piece) - self._starts[self.piece_of]

    def with_counts(self, writes: int, states: int, reads: int) -> tuple[Indices, Array]:
        """Return the vertices, and the matrix [[D, C], [B, A]], of each piece with these counts."""
        is_chosen = (self.counts == (writes, states, reads)).all(axis=1)
        chosen, width = np.flatnonzero(is_chosen), writes + states
        vertices = self._by_piece[self._starts[chosen, None] + np.arange(width + reads)]
        entries = is_chosen[self.piece_of[self.rows]]
        piece = np.searchsorted(chosen, self.piece_of[self.rows[entries]])
        # A piece's vertices are in the order y, ξ, u, but its matrix has the rows u and then ξ.
        shift = np.where(self.is_rate[entries], reads - writes, -width)
        row = self._place_in_piece[self.rows[entries]] + shift
        column = self._place_in_piece[self.columns[entries]]
        matrices = np.zeros((len(chosen), reads + states, width))
        matrices[piece, row, column] = self.values[entries]
        return vertices, matrices


def _components(loop: CutLoop, blocks: list[Node]) -> Iterator[Component]:
    """Yield the distinct components, in an order that only the diagram decides."""
    system = LinearSystem(loop.exact, [node.name for node in blocks])
    writers = owners(tuple(length(node.outputs) for node in blocks))
    readers = owners(tuple(length(node.inputs) for node in blocks))
    pieces = _Pieces(_equations(system, blocks), (len(writers), len(system.states), len(readers)))
    block_of = np.concatenate([writers, np.full(len(system.states), -1), readers])
    for writes, states, reads in np.unique(pieces.counts, axis=0).tolist():
        width = writes + states
        if not width:
            continue  # a constant input
        vertices, matrices = pieces.with_counts(writes, states, reads)
        identical: dict[bytes, list[int]] = {}
        for k in np.argsort(vertices[:, 0]).tolist():
            key = matrices[k].tobytes() + block_of[vertices[k]].tobytes()
            identical.setdefault(key, []).append(k)
        for copies in identical.values():
            ends = block_of[vertices[copies[0]]]
            held = system.states[vertices[copies, writes:width] - len(writers)]
            yield Component(matrices[copies[0]].copy(), ends[:writes], ends[width:], held)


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
        """Each cut block's place in the sum, by its name."""

    def shapes(self) -> ProofShapes:
        weights = {n.name: (len(n.layout) if n.choice else 1,) for n in self.sum.blocks}
        sizes = {name: part.states.shape[1] for name, part in self.parts.items()}
        return {"weights": weights, "matrices": {name: (n, n) for name, n in sizes.items() if n}}

    def margin(self, proof: Proof, cocoercivity: Array) -> Margin:
        weights = [proof.weights[name] for name in self.numbers]
        if any((of_block != of_block[0]).any() for of_block in weights):
            raise RuleNotApplicable("the players of one choice map have different weights")
        storages = [
            proof.matrices[name] if part.states.size else np.zeros((0, 0))
            for name, part in self.parts.items()
        ]
        block_weights = np.array([of_block[0] for of_block in weights])
        return self.sum.margin(block_weights, storages, cocoercivity)
