"""A diagram as the symbols of a drawing: boxes, junctions, gains, selectors and bars.

Each symbol is a `Part`. Alike parts can be folded, which is to draw them once, so that a diagram
of hundreds of blocks stays readable.
"""

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Literal

from nashloop.blocks import Block

from ..model.terms import Sum, Term, prefixed
from ..model.wiring import Wiring, has_input

Kind = Literal[
    "block",
    "sum",
    "product",
    "gain",
    "matrix",
    "pick",
    "stack",
    "input",
    "unwired",
    "end",
    "through",
]
"""A "pick" selects channels, and an "end" is where a wire leaves the picture.

A "through" is a subsystem's input or output, which is removed before anything is drawn.
"""

_LONGEST_CHAIN = 5  # a longer sum is one tall box, not a row of junctions

_SYMBOLS_PER_BLOCK = 3  # that a drawing may have, for each block that it may have


@dataclass(eq=False)
class Part:
    """One symbol. Once folded, it stands for several, and has all their labels and blocks."""

    kind: Kind
    labels: list[str] = field(default_factory=list)
    blocks: list[Block | Wiring] = field(default_factory=list)
    inputs: list[tuple["Part", int]] = field(default_factory=list, repr=False)
    """What feeds each port, and with which sign."""

    @property
    def sources(self) -> list["Part"]:
        return [source for source, _ in self.inputs]

    @property
    def is_junction(self) -> bool:
        """Whether this is a round junction, which adds or multiplies."""
        return self.kind in ("sum", "product") and len(self.inputs) <= 2

    @property
    def is_triangle(self) -> bool:
        """Whether this multiplies by a number or a matrix."""
        return self.kind in ("gain", "matrix")

    def holds(self, role: str) -> bool:
        """Return whether this is a block with that role, or a subsystem with one inside."""
        blocks = (block for top in self.blocks[:1] for block in leaves(top))
        return any(block.diagram_role == role for block in blocks)


def leaves(block: Block | Wiring) -> Iterator[Block]:
    """Yield a block, or the blocks inside a subsystem."""
    if isinstance(block, Wiring):
        for name, part in block.named_parts.items():
            if name != block.input_name:
                yield from leaves(part)
    else:
        yield block


def parts_of(diagram: Wiring, *, expand: bool) -> list[Part]:
    """Return the symbols of a diagram, which need not be wired in full."""
    builder = _Builder(expand)
    builder.place(diagram, "", None)
    for part, wire in builder.pending:
        source = builder.wire(wire) if wire else builder.new(Part("unwired", ["unwired"]))
        part.inputs = [(source, 1)]
    if diagram.output_wire is not None:
        builder.new(Part("end", ["output"], inputs=[(builder.wire(diagram.output_wire), 1)]))
    parts = _without_borders(builder.parts)
    read = {source for part in parts for source in part.sources}
    loose = [part for part in parts if part not in read and part.kind != "end"]
    return parts + [Part("end", [""], inputs=[(part, 1)]) for part in loose]


class _Builder:
    """Makes the parts: first one for each block, and then those along the wires.

    ``pending`` has each block that takes an input, with its wire. ``named`` has the blocks by their
    full names, and ``shared`` the parts of the wires by what they compute.
    """

    def __init__(self, expand: bool) -> None:
        self.expand = expand
        self.parts: list[Part] = []
        self.pending: list[tuple[Part, Sum | None]] = []
        self.named: dict[str, Part] = {}
        self.shared: dict[object, Part] = {}

    def new(self, part: Part) -> Part:
        self.parts.append(part)
        return part

    def place(self, diagram: Wiring, prefix: str, feed: Sum | None) -> None:
        """Add a part for each block; ``prefix`` and ``feed`` are a subsystem's name and input."""
        for local_name, block in diagram.named_parts.items():
            name = prefix + local_name
            wire = (
                prefixed(diagram.input_wires[local_name], prefix)
                if local_name in diagram.input_wires
                else None
            )
            if isinstance(block, Wiring) and self.expand:
                self.place(block, f"{name}.", wire)
                part, wire = Part("through", [name]), prefixed(block.output_wire or (), f"{name}.")
            elif local_name == diagram.input_name:
                part, wire = Part("through" if prefix else "input", [name]), feed
            else:
                part = Part("block", [name], [block])
            self.named[name] = self.new(part)
            if part.kind == "through" or has_input(block):
                self.pending.append((part, wire))

    def wire(self, wire: Sum) -> Part:
        """Add the parts that compute a sum, and return the last."""
        if len(wire) == 1:
            return self._scaled(*wire[0])
        terms = [
            (self._scaled(abs(weight), term), -1 if weight < 0 else 1) for weight, term in wire
        ]
        if len(terms) > _LONGEST_CHAIN:
            return self._once("sum", "", terms)
        # A row of junctions, which starts from a term that is added if there is one.
        first = next((k for k, (_, sign) in enumerate(terms) if sign > 0), 0)
        total, total_sign = terms.pop(first)
        for signed_term in terms:
            total = self._once("sum", "", [(total, total_sign), signed_term])
            total_sign = 1
        return total

    def _scaled(self, weight: float, term: Term) -> Part:
        part = self._term(term)
        return part if weight == 1 else self._once("gain", repr(weight), [(part, 1)])

    def _term(self, term: Term) -> Part:
        if term.block_name is not None:
            return self.named[term.block_name]
        inputs = [(self.wire(operand), 1) for operand in term.operands]
        return self._once(term.symbol, term.label, inputs, term.symbol_key)

    def _once(
        self, kind: Kind, label: str, inputs: list[tuple[Part, int]], identity: Hashable = None
    ) -> Part:
        """Draw an expression once, however many blocks read it; ``identity`` tells two apart."""
        key = kind, label, tuple(inputs), identity
        if key not in self.shared:
            self.shared[key] = self.new(Part(kind, [label], inputs=inputs))
        return self.shared[key]


def _without_borders(parts: list[Part]) -> list[Part]:
    """Join the wires on the two sides of each subsystem's border."""

    def origin(part: Part) -> Part:
        passed = set()
        while part.kind == "through":
            if part in passed:  # a ring of bare wire, which needs one symbol to be seen
                part.kind, part.labels = "gain", ["1"]
                break
            passed.add(part)
            part = part.sources[0]
        return part

    for part in parts:
        part.inputs = [(origin(source), sign) for source, sign in part.inputs]
    return [part for part in parts if part.kind != "through"]


def folded(parts: list[Part], max_blocks: int) -> list[Part]:
    """Return the parts as they are if few enough, or else one for each class of alike parts.

    Parts start alike if they are of one type. Classes are then split by what feeds them, for as
    long as the drawing stays within the limit.
    """
    if _fits(parts, max_blocks, wires=sum(len(part.inputs) for part in parts)):
        return parts
    representative = _representatives({p: (p.kind, *map(type, p.blocks)) for p in parts})
    while True:
        feeds = {p: frozenset((representative[s], sign) for s, sign in p.inputs) for p in parts}
        finer = _representatives({p: (representative[p], feeds[p]) for p in parts})
        if finer == representative or not _fits(set(finer.values()), max_blocks):
            return _merged(parts, representative)
        representative = finer


def _fits(parts: Iterable[Part], max_blocks: int, wires: int = 0) -> bool:
    """Whether a drawing has few enough blocks and symbols; two wires count as one symbol."""
    kinds = [part.kind for part in parts]
    crowd = max(len(kinds), wires // 2)
    return kinds.count("block") <= max_blocks and crowd <= _SYMBOLS_PER_BLOCK * max_blocks


def _representatives(traits: dict[Part, Hashable]) -> dict[Part, Part]:
    """Return, for each part, the first with the same traits."""
    first: dict[Hashable, Part] = {}
    return {part: first.setdefault(trait, part) for part, trait in traits.items()}


def _merged(parts: list[Part], representative: dict[Part, Part]) -> list[Part]:
    """Return one part for each class. If that has several feeds for one port, a bar joins them."""
    merged = {part: Part(part.kind) for part in parts if representative[part] is part}
    for part in parts:
        whole = merged[representative[part]]
        whole.labels += part.labels
        whole.blocks += part.blocks
        whole.inputs += [(merged[representative[source]], sign) for source, sign in part.inputs]
    bundles = []
    for whole in merged.values():
        whole.inputs = list(dict.fromkeys(whole.inputs))
        if len(whole.inputs) > 1 and whole.kind not in ("sum", "product", "stack"):
            bundles.append(Part("stack", [""], inputs=whole.inputs))
            whole.inputs = [(bundles[-1], 1)]
    return [*merged.values(), *bundles]
