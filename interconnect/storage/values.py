"""Blocks and their arguments as JSON's values, and back. It knows no class of block.

``{"type": ...}`` is a recipe: the name of one of our own makers, and the arguments that it builds
the object from. ``{"user": ...}`` is never built from the file: it names what the caller has to
hand in, and holds that object's parameters, so that the wrong one is noticed.
"""

import inspect
import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import is_dataclass
from functools import partial
from types import FunctionType, MethodType
from typing import Any

import numpy as np
from scipy import sparse

from nashloop.blocks.core.arrays import Array, real_array, whole_number
from nashloop.blocks.core.contract import Block
from nashloop.blocks.core.entries import Entries
from nashloop.blocks.core.errors import DesignFileError, NashloopError
from nashloop.blocks.core.recipe import (
    HOLDERS,
    MAKERS,
    Recipe,
    constructor_arguments,
    make,
    recipe_of,
)
from nashloop.blocks.linear.systems import is_system, read_system, system_recipe

from ..model.fingerprint import attributes
from .strict_json import checked, with_keys

_TAGS = {"type", "user"}
_DEEPEST_PARAMETER = 8


def to_value(value: Any, users: list[Any] | None = None, depth: int = 0) -> Any:
    """Return JSON's own types, and list in ``users`` what would have to be handed back in.

    ``depth`` says how deep within a user's parameters the value lies, and is 0 outside them.
    Within them an array is marked, so that it comes back as one.
    """
    inner = partial(to_value, users=users, depth=depth + 1 if depth else 0)
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float | complex) and not (type(value) is float and math.isfinite(value)):
        return {"type": "number", "text": str(value)}
    if value is None or isinstance(value, int | float | str):
        return value
    if isinstance(value, np.ndarray):
        finite = value.dtype.kind in "biuf" and np.isfinite(value).all()
        values = value.tolist() if finite else inner(value.tolist())
        if depth or not value.size:
            return {"type": "array", "shape": list(value.shape), "values": values}
        return values
    if sparse.issparse(value):
        parts = zip(Entries._fields, map(to_value, Entries.of(value)), strict=True)
        return {"type": "sparse", "shape": list(value.shape), **dict(parts)}
    if is_system(value) and not value.dt:  # in a user's block, a discrete one is only named
        with suppress(NashloopError):
            value = system_recipe(read_system(value), 0)
    if recipe := recipe_of(value):
        arguments = {name: inner(argument) for name, argument in recipe.arguments.items()}
        return {"type": recipe.maker, **arguments}
    if depth < _DEEPEST_PARAMETER:
        if isinstance(value, tuple | list):
            return [inner(member) for member in value]
        if isinstance(value, dict) and all(type(k) is str and k not in _TAGS for k in value):
            return {key: inner(member) for key, member in value.items()}
    if users is not None:
        users.append(value)
    return _users_object(value, depth)


def _users_object(subject: Any, depth: int) -> dict[str, Any]:
    """Return the name and the parameters of something that a file cannot hold."""
    parameters = _parameters(subject) if depth < _DEEPEST_PARAMETER else {}
    saved = {name: to_value(value, None, depth + 1) for name, value in parameters.items()}
    return {"user": _name(subject), "parameters": saved}


def _name(subject: Any) -> str:
    """Return the name of a function or a class; for any other object, that of its class."""
    named = inspect.isroutine(subject) or isinstance(subject, type | np.ufunc)
    return str(getattr(subject if named else type(subject), "__name__", "function"))


def _parameters(subject: Any) -> dict[str, Any]:
    """Return a dataclass's fields, a function's defaults and closure, or an object's attributes."""
    if isinstance(subject, MethodType):
        return {"self": subject.__self__}
    if isinstance(subject, partial):
        return {"function": subject.func, "arguments": subject.args, **subject.keywords}
    if isinstance(subject, FunctionType):
        parameters = {
            name: argument.default
            for name, argument in inspect.signature(subject).parameters.items()
            if argument.default is not argument.empty
        }
        with suppress(ValueError):  # a variable that is not yet assigned
            parameters |= inspect.getclosurevars(subject).nonlocals
        return parameters
    if isinstance(subject, Mapping):
        return {repr(key): member for key, member in subject.items()}
    if isinstance(subject, type) or inspect.ismodule(subject) or inspect.isroutine(subject):
        return {}
    return constructor_arguments(subject) if is_dataclass(subject) else attributes(subject)


def float_array(value: Any, what: str) -> Array:
    """Return the finite array that `to_value` wrote."""
    return np.array(real_array(ValueReader({}, 0).data(value), what))


class ValueReader:
    """Builds what `to_value` wrote, with the help of what the caller has ``handed`` in, by name.

    ``size_limit`` is the largest size that a file may declare. As it reads, ``used`` gathers the
    names that were needed, and ``missing`` a phrase for each block that lacks something.
    """

    def __init__(self, handed: Mapping[str, Any], size_limit: int) -> None:
        self.handed, self.size_limit = handed, size_limit
        self.missing: list[str] = []
        self.used: set[str] = set()
        self._offered: list[Any] = []
        """The user's objects in what was handed in under the name of the block being read."""

    def block(self, saved: Any, name: str) -> Block | None:
        """Return the block of that full name, or None if something is `missing` for it."""
        handed = self.handed.get(name)
        self._offered = []
        if isinstance(handed, Block):
            self.used.add(name)
            _compare(saved, to_value(handed), "")
            return handed
        if handed is not None:
            self.used.add(name)
            to_value(handed, self._offered)  # only to list them
        try:
            block = self.value(saved)
        except _NotHandedIn as lack:
            self.missing.append(f"{name!r:.60} needs {lack}")
            return None
        if not isinstance(block, Block):
            raise DesignFileError(f"it is no block: {saved!r:.60}")
        return block

    def data(self, saved: Any) -> Any:
        """Return a value in which nothing of a user's may stand."""
        try:
            return self.value(saved)
        except _NotHandedIn as lack:
            raise DesignFileError(f"{lack} stands in place of numbers") from None

    def value(self, saved: Any, is_parameter: bool = False, holder: str = "") -> Any:
        """Return a value, with a tuple for each list.

        ``is_parameter`` says that it lies within the parameters of a user's class, and ``holder``
        is the type of which it is an argument. Some types may stand only in a certain holder.
        """
        if isinstance(saved, list):
            kinds = set(map(type, saved))
            if bool in kinds and not is_parameter:
                raise DesignFileError("a list holds true or false in place of a number")
            if not kinds & {list, dict}:
                return tuple(saved)
            return tuple(self.value(member, is_parameter, holder) for member in saved)
        if not isinstance(saved, dict):
            return saved
        if "user" in saved:
            with_keys(saved, "a user's object", ("user", "parameters"))
            return self._handed_object(saved, is_parameter)
        kind = checked(saved.get("type", ""), str, "a type")
        if not is_parameter and HOLDERS.get(kind, holder) != holder:
            raise DesignFileError(f"the type {kind!r} may stand only in a {HOLDERS[kind]}")
        arguments = {
            name: self.value(argument, is_parameter, kind)
            for name, argument in saved.items()
            if name != "type"
        }
        return self._made(kind, arguments) if "type" in saved else arguments

    def _made(self, kind: str, arguments: dict[str, Any]) -> Any:
        """Return the object of this type, built from exactly these arguments."""
        plain: dict[str, Any] = {"number": _number, "array": _array, "sparse": self._sparse}
        if kind not in plain and kind not in MAKERS:
            raise DesignFileError(f"the type {kind!r:.60} is unknown to this version of nashloop")
        try:
            made = plain[kind](**arguments) if kind in plain else make(Recipe(kind, arguments))
        except NashloopError:
            raise
        except (TypeError, ValueError, LookupError, AttributeError, ArithmeticError) as error:
            # Constructors expect a programmer's mistakes, and a file can hold any shape at all.
            raise DesignFileError(f"its {kind} is malformed: {error!s:.200}") from None
        if recipe := recipe_of(made):  # no default stands in for a field, and none is ignored
            with_keys(arguments, kind, recipe.arguments)
            for name, kept in recipe.arguments.items():
                if isinstance(arguments[name], bool) != isinstance(kept, bool):
                    raise DesignFileError(f"{kind}'s {name} cannot be {arguments[name]!r:.60}")
        return made

    def _handed_object(self, saved: dict[str, Any], is_parameter: bool) -> Any:
        """Return what was handed in for a user's object, if it matches what was saved.

        A class that is handed in is called with the saved parameters.
        """
        name = checked(saved["user"], str, "the name of a user's object")
        parameters = checked(saved["parameters"], dict, f"the parameters of {name!r:.60}")
        if self._offered:
            handed = self._offered.pop(0)
        elif name in self.handed:
            handed = self.handed[name]
            self.used.add(name)
        else:
            raise _NotHandedIn(f"{name:.60}({', '.join(parameters):.100})")
        # A class is saved like an instance with no parameters, but only a parameter can be one.
        if isinstance(handed, type) and not (is_parameter and to_value(handed) == saved):
            arguments = {
                key: self.value(value, is_parameter=True) for key, value in parameters.items()
            }
            try:
                handed = handed(**arguments)
            except TypeError as error:
                raise DesignFileError(
                    f"{handed.__name__} does not take the saved parameters ({error}); "
                    "hand in an instance"
                ) from None
        _compare(saved, to_value(handed), "")
        return handed

    def _sparse(self, shape: Any, rows: Any, columns: Any, values: Any) -> Any:
        height, width = (whole_number(size, "a sparse matrix's size", 1) for size in shape)
        if max(height, width) > self.size_limit:
            raise too_large(f"a {height:.3g} × {width:.3g} matrix")
        data = real_array(values, "a sparse matrix's values")
        row = real_array(rows, "a sparse matrix's positions")
        column = real_array(columns, "a sparse matrix's positions")
        if not data.shape == row.shape == column.shape == (data.size,):
            raise DesignFileError("a sparse matrix needs a row and a column for each value")
        for positions, size in ((row, height), (column, width)):
            if ((positions < 0) | (positions >= size) | (positions % 1 != 0)).any():
                raise DesignFileError(f"a sparse matrix has a position outside 0 to {size - 1}")
        # The entries of a row keep their order, on which a product's rounding depends.
        order = np.argsort(row, kind="stable")
        starts = np.searchsorted(row[order], np.arange(height + 1)).astype(np.int32)
        parts = data[order], column[order].astype(np.int32), starts
        return sparse.csr_array(parts, shape=(height, width))


def too_large(what: str) -> DesignFileError:
    """Return the refusal of a size that the file declares, but does not spell out."""
    return DesignFileError(f"it declares {what}, which is too large for so short a file")


class _NotHandedIn(Exception):
    """A user's object is needed; the message is its name with those of its parameters."""


def _number(text: str) -> float | complex:
    return complex(text) if "j" in text else float(text)


def _array(shape: Any, values: Any) -> Any:
    if max(shape, default=0) > 10**9:
        raise too_large("an array")
    return np.array(values).reshape(shape)


def _compare(saved: Any, handed: Any, where: str) -> None:
    """Raise at the first place where what was handed in differs from what was saved.

    ``where`` is the path to these two values, such as ".slopes[2]".
    """
    if saved == handed:
        return
    if isinstance(saved, dict) and isinstance(handed, dict):
        for key in saved | handed:
            is_format = key in _TAGS or key in ("parameters", "values")  # no name of the user's
            path = where if is_format else f"{where}.{key:.60}"
            _compare(_field(saved, key), _field(handed, key), path)
    if isinstance(saved, list) and isinstance(handed, list) and len(saved) == len(handed):
        for index in range(len(saved)):
            _compare(saved[index], handed[index], f"{where}[{index}]")
    raise DesignFileError(
        f"{where.lstrip('.') or 'it'} was saved as {saved!r:.80}, "
        f"but what was handed in has {handed!r:.80}"
    )


def _field(fields: dict[str, Any], key: str) -> Any:
    """Return a field to compare. Either tag stands in for the other, as both name the class."""
    if key in fields:
        return fields[key]
    return fields.get("type", fields.get("user")) if key in _TAGS else "absent"
