"""A diagram as a file. docs/saving.md describes the format."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Generic, TypeAlias

from nashloop.blocks.core.arrays import real_number
from nashloop.blocks.core.errors import DesignFileError, NashloopError
from nashloop.blocks.core.layout import as_layout
from nashloop.blocks.core.wording import quoted

from ..model import wiring
from ..model.fingerprint import holds_users_code
from ..model.signals import Channels, Mapped, Output, Player, Product, Signal, Stack, Sum, Term
from ..model.wiring import THROUGH, AnyDiagram, Wiring
from . import strict_json
from .sizes import check_sizes, room_for
from .strict_json import DEEPEST, checked, with_keys
from .values import ValueReader, to_value, too_large

Handed: TypeAlias = Mapping[str, Any] | None
"""A user's blocks, classes, functions and games, by a block's name or by their own."""

DESIGN, PROOF, PASSIVITY = "nashloop-design", "nashloop-proof", "nashloop-passivity"
VERSION, VERSION_IN_ROUNDS = 1, 2
"""Only a design in rounds has the second, so that a release that knows no rounds refuses it."""


def write(loop: Wiring, path: Path, kind: str = DESIGN, **more: Any) -> None:
    """Write a design, with ``more`` fields after it. Nothing is written that would not load."""
    users: dict[str, Any] = {}
    version = VERSION_IN_ROUNDS if wiring.step_of(loop) else VERSION
    content = {"format": kind, "version": version, "diagram": _saved(loop, "", users)}
    data = strict_json.encoded(content | more)
    _loaded(data, Wiring, users)
    strict_json.write(data, path)


def read(path: Path, kind: type[AnyDiagram], blocks: Handed) -> tuple[AnyDiagram, dict[str, Any]]:
    """Return the diagram in a design or a proof file, and the file's other fields."""
    if blocks is not None and not isinstance(blocks, Mapping):
        raise DesignFileError(f"blocks must be a dict by name; got {blocks!r:.60}")
    return _loaded(strict_json.read(path), kind, blocks or {})


def _saved(loop: Wiring, prefix: str, users: dict[str, Any]) -> dict[str, Any]:
    # A slice or a stack is listed once, as what one use shows of its players holds for the others.
    numbers: dict[Term, int] = {}
    signals: list[dict[str, Any]] = []

    def wire(terms: Sum) -> list[list[Any]]:
        return [[to_value(weight), reference(term)] for weight, term in terms]

    def reference(term: Term) -> str | int:
        if isinstance(term, Output):
            return term.name
        if term not in numbers:
            signals.append(signal(term))
            numbers[term] = len(signals) - 1
        return numbers[term]

    def signal(term: Channels | Player | Stack | Mapped | Product) -> dict[str, Any]:
        if isinstance(term, Product):
            return {"product": [wire(part) for part in term.parts]}
        if isinstance(term, Stack):
            return {"stack": [wire(part) for part in term.parts]}
        if isinstance(term, Mapped):
            return {"matrix": to_value(term.matrix), "of": wire(term.whole)}
        if isinstance(term, Player):
            return {"player": term.number, "of": wire(term.whole)}
        if isinstance(index := term.index, slice):
            return {"slice": [index.start, index.stop, index.step], "of": wire(term.whole)}
        return {"channels": list(index), "of": wire(term.whole)}

    blocks = []
    for name, part in loop.named_parts.items():
        entry: dict[str, Any] = {"name": name}
        if isinstance(part, Wiring):
            entry["diagram"] = _saved(part, f"{prefix}{name}.", users)
        elif name != loop.input_name:
            entry["block"] = to_value(part)
            if holds_users_code(part):
                users[prefix + name] = part
        if name in loop.given_actions:
            entry["actions"] = list(loop.given_actions[name])
        if name in loop.input_wires:
            entry["reads"] = wire(loop.input_wires[name])
        blocks.append(entry)
    output = None if loop.output_wire is None else wire(loop.output_wire)
    named: dict[str, Any] = {"strategies": list(loop.strategy_names)} if loop.strategy_names else {}
    if loop.given_step:
        named["step"] = loop.given_step
    return {
        "blocks": blocks,
        "signals": signals,
        "input": loop.input_name,
        "output": output,
    } | named


def _loaded(
    data: bytes, kind: type[AnyDiagram], handed: Mapping[str, Any]
) -> tuple[AnyDiagram, dict[str, Any]]:
    content = _checked_header(strict_json.parsed(data))
    values = ValueReader(handed, room_for(len(data)))
    loop = _DiagramReader(kind, values, len(data)).diagram(content.pop("diagram"), "")
    if values.missing:
        unused = [str(name) for name in handed if name not in values.used]
        raise DesignFileError(
            f"a file holds no code, and block {'; '.join(values.missing[:8])}. Hand each in from "
            "Python, as in load(path, blocks={name: block})"
            + (f"; nothing in the file is named {quoted(unused)}" if unused else "")
        )
    check_sizes(loop, values.room)
    return loop, content


def _checked_header(content: Any) -> dict[str, Any]:
    kind = content.get("format") if isinstance(content, dict) else None
    if kind == "nashloop-report":
        raise DesignFileError(
            "this report is from to_json, and holds no design; "
            "write a proof file with report.save(path) or nashloop certify --proof"
        )
    if kind not in (DESIGN, PROOF, PASSIVITY):
        found = "no format field" if kind is None else f"the format {kind!r:.60}"
        raise DesignFileError(f"it holds no design: it has {found}, not {DESIGN!r} or {PROOF!r}")
    version = checked(content.get("version"), int, "its version")
    if version not in (VERSION, VERSION_IN_ROUNDS):
        advice = "; upgrade nashloop to read a newer file" * (version > VERSION)
        known = f"{VERSION} or {VERSION_IN_ROUNDS}"
        raise DesignFileError(f"it has version {version!r:.20}, not {known}{advice}")
    further = content if kind != DESIGN else ()  # those are for the proof's check to judge
    return with_keys(content, "the file", ("format", "version", "diagram"), further)


@dataclass
class _DiagramReader(Generic[AnyDiagram]):
    """Builds a diagram with the functions that a user calls, so that it meets the same checks."""

    kind: type[AnyDiagram]
    values: ValueReader
    length: int

    def diagram(self, saved: Any, prefix: str) -> AnyDiagram:
        with_keys(
            saved, "a diagram", ("blocks", "signals", "input", "output"), ("strategies", "step")
        )
        loop, entries = self.kind(), checked(saved["blocks"], list, "blocks")
        for entry in entries:
            with_keys(entry, "a block", ("name",), ("block", "diagram", "actions", "reads"))
            name = checked(entry["name"], str, "a block's name")
            try:
                self._add(loop, entry, prefix, name == saved["input"])
            except NashloopError as error:
                raise DesignFileError(f"block {name!r:.60}: {error}") from None
        if saved["input"] != loop.input_name:
            raise DesignFileError(f"the input {saved['input']!r:.60} is not among the blocks")
        wires = _WireReader(loop, self.values, self.length)
        for signal in checked(saved["signals"], list, "signals"):
            wires.add(signal)
        for entry in entries:
            if "reads" in entry:
                wiring.connect(loop, wires.sum(entry["reads"]), wiring.handle(loop, entry["name"]))
        if saved["output"] is not None:
            wiring.set_output(loop, wires.sum(saved["output"]))
        named = checked(saved.get("strategies", []), list, "strategies")
        wiring.set_strategies(loop, [checked(name, str, "a strategy's block") for name in named])
        return wiring.discretised(loop, saved["step"]) if "step" in saved else loop

    def _add(self, loop: Wiring, entry: dict[str, Any], prefix: str, is_input: bool) -> None:
        name, actions = entry["name"], None
        if "actions" in entry:
            counts = [
                checked(n, int, "a count") for n in checked(entry["actions"], list, "actions")
            ]
            if sum(actions := as_layout(counts, "actions")) > self.values.room:
                raise too_large(f"over {self.values.room:,} actions")
        if ("block" in entry) + ("diagram" in entry) + is_input != 1:
            raise DesignFileError("it must have a block, have a diagram, or be the input")
        if is_input:
            wiring.add_input(loop, name, actions)
        elif "diagram" in entry:
            wiring.add(loop, name, self.diagram(entry["diagram"], f"{prefix}{name}."), actions)
        else:  # a stand-in lets the reader go on, and name all that is missing
            block = self.values.block(entry["block"], prefix + name)
            wiring.add(loop, name, THROUGH if block is None else block, actions)


class _WireReader:
    """Signals refer to earlier ones, so their depth and their terms in all are counted."""

    def __init__(self, loop: Wiring, values: ValueReader, most_terms: int) -> None:
        self.loop, self.values, self.most_terms = loop, values, most_terms
        self.terms: list[Term] = []
        self.extents: list[tuple[int, int]] = []
        self.depth = self.count = 0

    def add(self, saved: Any) -> None:
        kinds = ("stack", "player", "slice", "channels", "matrix", "product")
        kind = next((own for own in kinds if own in checked(saved, dict, "a signal")), "stack")
        with_keys(saved, "a signal", (kind,) if kind in ("stack", "product") else (kind, "of"))
        self.depth = self.count = 0
        if kind == "stack":
            parts = checked(saved[kind], list, "a stack") or [[]]
            term: Term = Stack(tuple(self._terms(part) for part in parts))
        elif kind == "product":
            if len(parts := checked(saved[kind], list, "a product")) != 2:
                raise DesignFileError(f"a product has two factors; got {len(parts)}")
            term = Product(tuple(self._terms(part) for part in parts))
        else:
            term = self._part(Signal(self.loop, self._terms(saved["of"])), kind, saved[kind])
        self.terms.append(term)
        self.extents.append((self.depth + 1, self.count + 1))

    def sum(self, saved: Any) -> Signal:
        self.depth = self.count = 0
        return Signal(self.loop, self._terms(saved))

    def _part(self, whole: Signal, kind: str, index: Any) -> Term:
        if kind == "matrix":
            return whole.__rmatmul__(self.values.data(index)).wire[0][1]
        listed = [index] if kind == "player" else checked(index, list, kind)
        for own in listed:
            if (own is not None or kind != "slice") and abs(checked(own, int, kind)) >= 2**31:
                raise too_large(f"the index {own!r:.20}")
        if kind == "slice" and len(listed) != 3:
            raise DesignFileError(f"a slice is [start, stop, step]; got {index!r:.60}")
        if kind == "player":
            return whole.player(index).wire[0][1]
        return whole[slice(*listed) if kind == "slice" else listed].wire[0][1]

    def _terms(self, saved: Any) -> Sum:
        pairs = checked(saved, list, "a wire")
        if not pairs or any(type(pair) is not list or len(pair) != 2 for pair in pairs):
            raise DesignFileError(f"a wire lists pairs [weight, source]; got {saved!r:.60}")
        if any(isinstance(weight, bool) for weight, _ in pairs):
            raise DesignFileError(f"a wire's weights are numbers; got {saved!r:.60}")
        return tuple((real_number(w, "a wire's weight"), self._term(own)) for w, own in pairs)

    def _term(self, source: Any) -> Term:
        if isinstance(source, str):
            term, (depth, count) = wiring.handle(self.loop, source).wire[0][1], (0, 1)
        elif 0 <= checked(source, int, "a source that is no block's name") < len(self.terms):
            term, (depth, count) = self.terms[source], self.extents[source]
        else:
            raise DesignFileError(f"a wire reads signal {source!r:.20}, which is not listed before")
        self.depth, self.count = max(self.depth, depth), self.count + count
        if self.depth > DEEPEST:
            raise DesignFileError(f"its signals are nested more than {DEEPEST} levels deep")
        if self.count > self.most_terms:
            raise too_large(f"a wire of over {self.most_terms:,} terms")
        return term
