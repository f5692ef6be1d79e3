"""The axes of a sweep: what each one changes in the diagram, and its values."""

import copy
import sys
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from decimal import Decimal
from numbers import Real
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

from nashloop.blocks import LTI, Block, Game, GameMap, NashloopError, SimulationError, WiringError

from ...model.fingerprint import detached_copy, holds_users_code
from ...model.parameters import STEP, TEMPERATURE, Parameter
from ...model.wiring import AnyDiagram, Wiring, part_named, replaced, snapshot

Values: TypeAlias = NDArray[Any]
_LONGEST_LABEL = 80


@dataclass(frozen=True, eq=False)
class Axis:
    """One direction of the grid. ``values`` holds plain numbers if it can, or else objects.

    An ``"initial"`` axis with no ``blocks`` has dicts of initial states as its values. Only a
    ``"parameter"`` axis has a ``target``.
    """

    key: str
    kind: Literal["block", "parameter", "initial"]
    blocks: tuple[str, ...]
    values: Values
    labels: Values
    target: Parameter | None = None

    @property
    def parameter(self) -> str:
        """What follows the block's name in the key, such as "gamma" or "temperature[0]"."""
        return self.key.rpartition(".")[2] if self.target else ""

    def sets(self, *arguments: str) -> bool:
        """Whether it changes one of these arguments of a block, or an entry of one."""
        return self.target is not None and self.target.argument in arguments

    def applied(self, diagram: AnyDiagram, position: int) -> AnyDiagram:
        """Return the diagram with one of this axis's values in it."""
        value = plain(self.values[position])
        if isinstance(value, NashloopError):
            raise type(value)(*value.args)
        if self.target:
            return self.target.applied(diagram, value)
        return replaced(diagram, self.key, value) if self.kind == "block" else diagram

    def detached(self) -> "Axis":
        """Return the axis with its own copy of each value that the user could still change."""
        if self.values.dtype != object:
            return self
        return replace(self, values=np.fromiter(map(_detached, self.values), object))


def _detached(value: Any) -> object:
    """Return a copy of a value if the user could still change it, and otherwise the value."""
    if isinstance(value, Wiring):
        return copy.copy(snapshot(value))
    if isinstance(value, Block) and holds_users_code(value):
        return detached_copy(value)
    if isinstance(value, Mapping):
        return {key: _detached(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(_detached, value))
    if hasattr(value, "__array__") or hasattr(value, "toarray"):
        return copy.deepcopy(value)
    return value


def plain(value: Any) -> Any:
    """Return an entry of `Axis.values` as the user would have written it."""
    return value.item() if isinstance(value, np.generic) else value


def named_states(blocks: tuple[str, ...], value: object) -> Mapping[str, Any]:
    """Return a value of an ``"initial"`` axis as a dict of states."""
    named = {blocks[0]: value} if blocks else value
    if not isinstance(named, Mapping):
        raise SimulationError(
            "the values of the axis 'initial' are dicts, as in {'z': [1, 0, 0]}; "
            "for one block's states, name the axis as in 'z.initial'"
        )
    return named


def read_axes(diagram: Wiring, values_by_key: object) -> list[Axis]:
    """Return the axes, in the order given."""
    if not isinstance(values_by_key, Mapping) or not values_by_key:
        raise SimulationError(
            "a sweep takes a non-empty dict of axes, as in {'x.temperature': [0.5, 1, 2]}"
        )
    return [_axis(diagram, key, values) for key, values in values_by_key.items()]


def in_order(axes: Sequence[Axis]) -> list[int]:
    """Return the order in which the axes apply: the general before the particular."""

    def rank(k: int) -> tuple[bool, int, bool]:
        return axes[k].kind != "block", axes[k].key.count("."), axes[k].key.endswith("]")

    return sorted(range(len(axes)), key=rank)


def variant(diagram: AnyDiagram, axes: Sequence[Axis], positions: dict[int, int]) -> AnyDiagram:
    """Return the diagram with some axes, by number, at the given positions."""
    for k in in_order(axes):
        if k in positions:
            diagram = axes[k].applied(diagram, positions[k])
    return diagram


def _axis(diagram: Wiring, key: str, user_values: object) -> Axis:
    """Return the axis that a key names: a block to swap, initial states, or a parameter."""
    if not isinstance(key, str):
        raise SimulationError(f"an axis is named by a string, such as 'x.temperature'; got {key!r}")
    if isinstance(user_values, Mapping):
        values = _values(key, user_values.values())
        labels = _labels(_values(key, list(user_values)))
    else:
        values = _values(key, user_values)
        labels = _labels(values)
    with suppress(WiringError):
        part_named(diagram, key)
        return Axis(key, "block", (key,), np.fromiter(map(_as_block, values), object), labels)
    if key == "initial":
        return Axis(key, "initial", (), values, labels)
    if key not in (TEMPERATURE, STEP):
        name, _, argument = key.rpartition(".")
        try:
            part = part_named(diagram, name or key)
        except WiringError as error:
            raise SimulationError(
                f"the axis {key!r} must be 'block', 'block.parameter' or 'block.initial', "
                f"but {error}"
            ) from None
        if argument == "initial" and not _has_parameter(part, "initial"):
            return Axis(key, "initial", (name,), values, labels)
    target = Parameter.named(diagram, key, SimulationError)
    return Axis(key, "parameter", target.blocks, values, labels, target)


def _has_parameter(part: object, name: str) -> bool:
    return isinstance(part, Block) and name in part.self_description().parameters


def _values(key: str, user_values: Any) -> Values:
    """Return a list's items or an array's rows, as numbers if they all are, or else as objects."""
    items = _plain_array(user_values)
    indexed = hasattr(items, "__len__") and hasattr(items, "__getitem__")
    listed = (indexed or isinstance(items, Iterable)) and not isinstance(items, str | bytes)
    if not listed or getattr(items, "ndim", 1) == 0:
        raise SimulationError(f"the axis {key!r} needs a list of values; got {user_values!r:.60}")
    if not isinstance(items, np.ndarray) or items.dtype.names:
        items = items.tolist() if isinstance(items, np.ndarray) else list(items)
        if any(issubclass(kind, np.ma.MaskedArray) for kind in set(map(type, items))):
            items = [_plain_array(item) for item in items]
    if not len(items):
        raise SimulationError(f"the axis {key!r} has no values")
    if isinstance(items[0], Real | list | tuple | np.ndarray):
        with suppress(ValueError, TypeError):  # ragged
            if (numbers := np.array(items)).dtype.kind in "iuf":
                return _in_common_dtype(numbers)
    return np.fromiter(items, object)


def _plain_array(array_like: Any) -> Any:
    """Return any kind of array as NumPy's own, with NaN where it is masked; the rest as it is.

    Iterating would not do: a data frame yields its headings, and a matrix yields matrices.
    """
    if isinstance(array_like, np.ma.MaskedArray) and np.ma.is_masked(array_like):
        kind = np.float64 if array_like.dtype.kind in "biuf" else object
        return np.ma.filled(array_like.astype(kind), np.nan)
    if hasattr(array_like, "toarray"):
        return array_like.toarray()
    protocols = ("__array__", "__array_interface__")
    if isinstance(array_like, memoryview) or any(hasattr(array_like, name) for name in protocols):
        with suppress(TypeError, ValueError, RuntimeError):  # a tensor may refuse, yet be iterable
            return np.asarray(array_like)
    return array_like


def _in_common_dtype(numbers: Values) -> Values:
    """Return numbers in a type that pandas and netCDF take."""
    if numbers.dtype.kind == "f" and numbers.itemsize != 4:
        with np.errstate(over="ignore"):  # an infinite value fails its own points
            return numbers.astype(np.float64, copy=False)
    return numbers.astype(numbers.dtype.newbyteorder("="), copy=False)


def _as_block(value: object) -> object:
    """Wrap a game or a python-control system; a bad one becomes the error of its points."""
    if isinstance(value, Game):
        return GameMap(value)
    if "control" in sys.modules and isinstance(value, sys.modules["control"].LTI):
        try:
            return LTI(value)
        except NashloopError as error:
            return error
    return value


def _labels(values: Values) -> Values:
    """Return numbers as they are, and anything else as distinct short texts."""
    if values.ndim == 1 and values.dtype != object:
        return values
    shown = values.tolist() if values.dtype != object else list(map(_shown, values))
    if all(isinstance(value, Real | Decimal) for value in shown):
        with suppress(OverflowError, ValueError):
            return np.array(shown, dtype=np.float64)
    texts = [_short_text(value) for value in shown]
    if len(set(texts)) < len(texts):
        texts = [f"{position}: {text}" for position, text in enumerate(texts)]
    return np.array(texts)


def _short_text(value: object) -> str:
    one_line = " ".join(str(value).split())[:_LONGEST_LABEL]
    # A file's name may hold bytes that are no text, and that could not be saved.
    return one_line.encode(errors="backslashreplace").decode()


def _shown(value: Any) -> object:
    """Return what labels a value: a block, or another library's array as plain numbers."""
    if hasattr(value, "__array__") and not isinstance(value, np.generic):
        with suppress(AttributeError):
            return _plain_array(value).tolist()
    return _as_block(value)
