"""A diagram as a file. docs/saving.md describes the format.

A file holds no code. A user's blocks and functions are only named in it, and are handed in again by
whoever loads it.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeAlias

from nashloop.blocks.core.arrays import real_number
from nashloop.blocks.core.errors import DesignFileError, NashloopError
from nashloop.blocks.core.layout import Layout, as_layout
from nashloop.blocks.core.wording import quoted

from ..model import wiring
from ..model.fingerprint import holds_users_code
from ..model.signals import Signal
from ..model.terms import Product, Stack, Sum, Term
from ..model.wiring import THROUGH, AnyDiagram, Wiring
from . import strict_json
from .sizes import check_sizes, size_limit
from .strict_json import DEEPEST, checked, with_keys
from .values import ValueReader, to_value, too_large

Handed: TypeAlias = Mapping[str, Any] | None
"""A user's blocks, classes, functions and games, by a block's name or by their own."""

DESIGN, PROOF, PASSIVITY = "nashloop-design", "nashloop-proof", "nashloop-passivity"
VERSION, VERSION_IN_ROUNDS = 1, 2
"""Only a design in rounds has the second, so that a release that knows no rounds refuses it."""

_MOST_MISSING_SHOWN = 8
_INDEX_LIMIT = 2**31


def write(loop: Wiring, path: Path, kind: str = DESIGN, **more: Any) -> None:
    """Write a design, with ``more`` fields after it. Nothing is written that would not load."""
    users_blocks: dict[str, Any] = {}
    version = VERSION_IN_ROUNDS if wiring.step_of(loop) else VERSION
    content = {"format": kind, "version": version, "diagram": _saved(loop, "", users_blocks)}
    data = strict_json.encoded(content | more)
    _loaded(data, Wiring, users_blocks)
    strict_json.write(data, path)


def read(path: Path, kind: type[AnyDiagram], blocks: Handed) -> tuple[AnyDiagram, dict[str, Any]]:
    """Return the diagram in a design or a proof file, and the file's other fields."""
    if blocks is not None and not isinstance(blocks, Mapping):
        raise DesignFileError(f"blocks must be a dict by name; got {blocks!r:.60}")
    return _loaded(strict_json.read(path), kind, blocks or {})


def _saved(loop: Wiring, prefix: str, users_blocks: dict[str, Any]) -> dict[str, Any]:
    """Return a diagram as JSON's values. Each block with a user's code is put in the dict."""
    wires = _WireWriter()
    blocks = []
    for name, part in loop.named_parts.items():
        entry: dict[str, Any] = {"name": name}
        if isinstance(part, Wiring):
            entry["diagram"] = _saved(part, f"{prefix}{name}.", users_blocks)
        elif name != loop.input_name:
            entry["block"] = to_value(part)
            if holds_users_code(part):
                users_blocks[prefix + name] = part
        if name in loop.given_actions:
            entry["actions"] = list(loop.given_actions[name])
        if name in loop.input_wires:
            entry["reads"] = wires.sum(loop.input_wires[name])
        blocks.append(entry)
    output = None if loop.output_wire is None else wires.sum(loop.output_wire)
    saved: dict[str, Any] = {
        "blocks": blocks,
        "signals": wires.signals,
        "input": loop.input_name,
        "output": output,
    }
    if loop.strategy_names:
        saved["strategies"] = list(loop.strategy_names)
    if loop.given_step:
        saved["step"] = loop.given_step
    return saved


class _WireWriter:
    """Writes wires as pairs [weight, source]. A source is a block's name or a signal's number.

    Each term with operands, such as a slice or a stack, is listed once in ``signals``. So it stays
    one signal, and what one use of it shows of its players still holds for the others.
    """

    def __init__(self) -> None:
        self.signals: list[Any] = []
        self._numbers: dict[Term, int] = {}

    def sum(self, wire: Sum) -> list[list[Any]]:
        return [[to_value(weight), self._source(term)] for weight, term in wire]

    def _source(self, term: Term) -> Any:
        if term not in self._numbers:
            saved = term.saved([self.sum(operand) for operand in term.operands], to_value)
            if not term.operands:
                return saved
            self._numbers[term] = len(self.signals)
            self.signals.append(saved)
        return self._numbers[term]


def _loaded(
    data: bytes, diagram_class: type[AnyDiagram], handed: Mapping[str, Any]
) -> tuple[AnyDiagram, dict[str, Any]]:
    """Return the diagram in a file's bytes, and the file's other fields."""
    content = _checked_header(strict_json.parsed(data))
    values = ValueReader(handed, size_limit(len(data)))
    loop = _DiagramReader(diagram_class, values, len(data)).diagram(content.pop("diagram"), "")
    if values.missing:
        message = (
            f"a file holds no code, and block {'; '.join(values.missing[:_MOST_MISSING_SHOWN])}. "
            "Hand each in from Python, as in load(path, blocks={name: block})"
        )
        if unused := [str(name) for name in handed if name not in values.used]:
            message += f"; nothing in the file is named {quoted(unused)}"
        raise DesignFileError(message)
    check_sizes(loop, values.size_limit)
    return loop, content


def _checked_header(content: Any) -> dict[str, Any]:
    """Return a file's content, if it has a format and a version that we read."""
    kind = content.get("format") if isinstance(content, dict) else None
    if kind == "nashloop-report":
        raise DesignFileError(
            "this report is from to_json, and holds no design; "
            "write a proof file with report.save(path) or nashloop certify --proof"
        )
    if kind not in (DESIGN, PROOF, PASSIVITY):
        stated = "no format field" if kind is None else f"the format {kind!r:.60}"
        raise DesignFileError(f"it holds no design: it has {stated}, not {DESIGN!r} or {PROOF!r}")
    version = checked(content.get("version"), int, "its version")
    if version not in (VERSION, VERSION_IN_ROUNDS):
        advice = "; upgrade nashloop to read a newer file" if version > VERSION else ""
        known = f"{VERSION} or {VERSION_IN_ROUNDS}"
        raise DesignFileError(f"it has version {version!r:.20}, not {known}{advice}")
    further = content if kind != DESIGN else ()  # a proof's own fields are judged by its reader
    return with_keys(content, "the file", ("format", "version", "diagram"), further)


@dataclass
class _DiagramReader(Generic[AnyDiagram]):
    """Builds a diagram with the functions that a user calls, so that it meets the same checks."""

    diagram_class: type[AnyDiagram]
    values: ValueReader
    file_length: int

    def diagram(self, saved: Any, prefix: str) -> AnyDiagram:
        """Return a diagram, or the subsystem whose blocks' full names begin with ``prefix``."""
        with_keys(
            saved, "a diagram", ("blocks", "signals", "input", "output"), ("strategies", "step")
        )
        loop = self.diagram_class()
        entries = checked(saved["blocks"], list, "blocks")
        for entry in entries:
            with_keys(entry, "a block", ("name",), ("block", "diagram", "actions", "reads"))
            name = checked(entry["name"], str, "a block's name")
            try:
                self._add(loop, entry, prefix, name == saved["input"])
            except NashloopError as error:
                raise DesignFileError(f"block {name!r:.60}: {error}") from None
        if saved["input"] != loop.input_name:
            raise DesignFileError(f"the input {saved['input']!r:.60} is not among the blocks")
        wires = _WireReader(loop, self.values, self.file_length)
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
        """Add one entry of the file's blocks, unwired."""
        name = entry["name"]
        actions = self._actions(entry["actions"]) if "actions" in entry else None
        if ["block" in entry, "diagram" in entry, is_input].count(True) != 1:
            raise DesignFileError("it must have a block, have a diagram, or be the input")
        if is_input:
            wiring.add_input(loop, name, actions)
        elif "diagram" in entry:
            wiring.add(loop, name, self.diagram(entry["diagram"], f"{prefix}{name}."), actions)
        else:  # a stand-in lets the reader go on, and name all that is missing
            block = self.values.block(entry["block"], prefix + name)
            wiring.add(loop, name, THROUGH if block is None else block, actions)

    def _actions(self, saved: Any) -> Layout:
        counts = [checked(count, int, "a count") for count in checked(saved, list, "actions")]
        actions = as_layout(counts, "actions")
        if sum(actions) > self.values.size_limit:
            raise too_large(f"over {self.values.size_limit:,} actions")
        return actions


class _ListedSignal(NamedTuple):
    """A term, how deeply it is nested, and how many terms it has when it is written out."""

    term: Term
    depth: int
    term_count: int


class _WireReader:
    """Reads the listed signals, and the wires that refer to them.

    A signal may use an earlier one many times, so a short file could hold a huge wire. Each wire's
    depth and number of terms are therefore counted as it is read, and limited.
    """

    def __init__(self, loop: Wiring, values: ValueReader, most_terms: int) -> None:
        self.loop = loop
        self.values = values
        self.most_terms = most_terms
        self._signals: list[_ListedSignal] = []
        self._depth = self._term_count = 0  # of the wire or the signal that is being read

    def add(self, saved: Any) -> None:
        """Read the next entry of the file's signals."""
        readers = {
            "stack": self._stack,
            "player": self._player,
            "slice": self._slice,
            "channels": self._channels,
            "matrix": self._matrix,
            "product": self._product,
        }
        checked(saved, dict, "a signal")
        kind = next((key for key in readers if key in saved), "stack")
        self._depth = self._term_count = 0
        term = readers[kind](saved)
        self._signals.append(_ListedSignal(term, self._depth + 1, self._term_count + 1))

    def sum(self, saved: Any) -> Signal:
        """Read a wire."""
        self._depth = self._term_count = 0
        return Signal(self.loop, self._terms(saved))

    def _stack(self, saved: Any) -> Term:
        with_keys(saved, "a signal", ("stack",))
        parts = checked(saved["stack"], list, "a stack") or [[]]  # refused as an empty wire
        return Stack(tuple(self._terms(part) for part in parts))

    def _product(self, saved: Any) -> Term:
        with_keys(saved, "a signal", ("product",))
        factors = checked(saved["product"], list, "a product")
        if len(factors) != 2:
            raise DesignFileError(f"a product has two factors; got {len(factors)}")
        return Product(tuple(self._terms(factor) for factor in factors))

    def _player(self, saved: Any) -> Term:
        whole = self._operand(saved, "player")
        _check_index(saved["player"], "player")
        return _term_of(whole.player(saved["player"]))

    def _slice(self, saved: Any) -> Term:
        whole = self._operand(saved, "slice")
        bounds = checked(saved["slice"], list, "slice")
        for bound in bounds:
            if bound is not None:
                _check_index(bound, "slice")
        if len(bounds) != 3:
            raise DesignFileError(f"a slice is [start, stop, step]; got {bounds!r:.60}")
        return _term_of(whole[slice(*bounds)])

    def _channels(self, saved: Any) -> Term:
        whole = self._operand(saved, "channels")
        for index in checked(saved["channels"], list, "channels"):
            _check_index(index, "channels")
        return _term_of(whole[saved["channels"]])

    def _matrix(self, saved: Any) -> Term:
        whole = self._operand(saved, "matrix")
        return _term_of(whole.__rmatmul__(self.values.data(saved["matrix"])))

    def _operand(self, saved: Any, kind: str) -> Signal:
        """Return the handle on the one sum that a signal of this kind is made of."""
        with_keys(saved, "a signal", (kind, "of"))
        return Signal(self.loop, self._terms(saved["of"]))

    def _terms(self, saved: Any) -> Sum:
        pairs = checked(saved, list, "a wire")
        if not pairs or any(type(pair) is not list or len(pair) != 2 for pair in pairs):
            raise DesignFileError(f"a wire lists pairs [weight, source]; got {saved!r:.60}")
        if any(isinstance(weight, bool) for weight, _ in pairs):
            raise DesignFileError(f"a wire's weights are numbers; got {saved!r:.60}")
        return tuple(
            (real_number(weight, "a wire's weight"), self._term(source)) for weight, source in pairs
        )

    def _term(self, source: Any) -> Term:
        """Return the term for a block's name or a signal's number, and count it."""
        if isinstance(source, str):
            signal = _ListedSignal(_term_of(wiring.handle(self.loop, source)), 0, 1)
        elif 0 <= checked(source, int, "a source that is no block's name") < len(self._signals):
            signal = self._signals[source]
        else:
            raise DesignFileError(f"a wire reads signal {source!r:.20}, which is not listed before")
        self._depth = max(self._depth, signal.depth)
        self._term_count += signal.term_count
        if self._depth > DEEPEST:
            raise DesignFileError(f"its signals are nested more than {DEEPEST} levels deep")
        if self._term_count > self.most_terms:
            raise too_large(f"a wire of over {self.most_terms:,} terms")
        return signal.term


def _term_of(handle: Signal) -> Term:
    """Return the term of a handle that has just one."""
    ((_, term),) = handle.wire
    return term


def _check_index(index: Any, what: str) -> None:
    if abs(checked(index, int, what)) >= _INDEX_LIMIT:
        raise too_large(f"the index {index!r:.20}")
