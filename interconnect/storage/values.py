"""Blocks and their arguments as JSON's values, and back. It knows no class of block.

``{"type": ...}`` is built by one of our own makers. ``{"user": ...}`` is never built from the file:
it names what the caller has to hand in.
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

    Within a user's parameters (``depth`` > 0) an array is marked, so that it comes back as one.
    """
    inner = partial(to_value, users=users, depth=depth and depth + 1)
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float | complex) and not (type(value) is float and math.isfinite(value)):
        return {"type": "number", "text": str(value)}
    if value is None or isinstance(value, int | float | str):
        return value
    if isinstance(value, np.ndarray):
        finite = value.dtype.kind in "biuf" and np.isfinite(value).all()
        values = value.tolist() if finite else inner(value.tolist())
        marked = {"type": "array", "shape": list(value.shape), "values": values}
        return marked if depth or not value.size else values
    if sparse.issparse(value):
        parts = zip(Entries._fields, map(to_value, Entries.of(value)), strict=True)
        return {"type": "sparse", "shape": list(value.shape), **dict(parts)}
    if is_system(value) and not value.dt:  # in a user's block, a discrete one is only named
        with suppress(NashloopError):
            value = system_recipe(read_system(value), 0)
    if recipe := recipe_of(value):
        arguments = {
            name: to_value(own, users) if not depth else inner(own)
            for name, own in recipe.arguments.items()
        }
        return {"type": recipe.maker, **arguments}
    if depth < _DEEPEST_PARAMETER:
        if isinstance(value, tuple | list):
            return [inner(own) for own in value]
        if isinstance(value, dict) and all(type(k) is str and k not in _TAGS for k in value):
            return {key: inner(own) for key, own in value.items()}
    if users is not None:
        users.append(value)
    parameters = _parameters(value) if depth < _DEEPEST_PARAMETER else {}
    saved = {key: to_value(own, None, depth + 1) for key, own in parameters.items()}
    return {"user": _name(value), "parameters": saved}


def _name(subject: Any) -> str:
    named = inspect.isroutine(subject) or isinstance(subject, type | np.ufunc)
    return str(getattr(subject if named else type(subject), "__name__", "function"))


def _parameters(subject: Any) -> dict[str, Any]:
    """Return a dataclass's fields, a function's defaults and closure, or an object's attributes."""
    if isinstance(subject, MethodType):
        return {"self": subject.__self__}
    if isinstance(subject, partial):
        return {"function": subject.func, "arguments": subject.args, **subject.keywords}
    if isinstance(subject, FunctionType):
        taken = inspect.signature(subject).parameters.values()
        found = {own.name: own.default for own in taken if own.default is not own.empty}
        with suppress(ValueError):  # a variable that is not yet assigned
            found |= inspect.getclosurevars(subject).nonlocals
        return found
    if isinstance(subject, Mapping):
        return {repr(key): own for key, own in subject.items()}
    if isinstance(subject, type) or inspect.ismodule(subject) or inspect.isroutine(subject):
        return {}
    return constructor_arguments(subject) if is_dataclass(subject) else attributes(subject)


def float_array(value: Any, what: str) -> Array:
    """Return the finite array that `to_value` wrote."""
    return np.array(real_array(ValueReader({}, 0).data(value), what))


class ValueReader:
    """Builds values. ``size_limit`` is the largest size that a file may declare."""

    def __init__(self, handed: Mapping[str, Any], size_limit: int) -> None:
        self.handed, self.size_limit = handed, size_limit
        self.missing: list[str] = []
        self.used: set[str] = set()
        self._offered: list[Any] = []

    def block(self, saved: Any, name: str) -> Block | None:
        """Return the block of that full name, or None if something is `missing` for it."""
        given, self._offered = self.handed.get(name), []
        if isinstance(given, Block):
            self.used.add(name)
            _compare(saved, to_value(given), "")
            return given
        if given is not None:
            self.used.add(name)
            to_value(given, self._offered)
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

    def value(self, saved: Any, users: bool = False, holder: str = "") -> Any:
        """Return a value; ``users`` says that it is a parameter of a user's class."""
        if isinstance(saved, list):
            kinds = set(map(type, saved))
            if bool in kinds and not users:
                raise DesignFileError("a list holds true or false in place of a number")
            values = (
                [self.value(own, users, holder) for own in saved] if kinds & {list, dict} else saved
            )
            return tuple(values)
        if not isinstance(saved, dict):
            return saved
        if "user" in saved:
            return self._users(with_keys(saved, "a user's object", ("user", "parameters")), users)
        kind = checked(saved.get("type", ""), str, "a type")
        if not users and HOLDERS.get(kind, holder) != holder:
            raise DesignFileError(f"the type {kind!r} may stand only in a {HOLDERS[kind]}")
        arguments = {k: self.value(own, users, kind) for k, own in saved.items() if k != "type"}
        if "type" not in saved:
            return arguments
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
            for key, own in recipe.arguments.items():
                if isinstance(arguments[key], bool) != isinstance(own, bool):
                    raise DesignFileError(f"{kind}'s {key} cannot be {arguments[key]!r:.60}")
        return made

    def _users(self, saved: dict[str, Any], is_parameter: bool) -> Any:
        name = checked(saved["user"], str, "the name of a user's object")
        parameters = checked(saved["parameters"], dict, f"the parameters of {name!r:.60}")
        if self._offered:
            given = self._offered.pop(0)
        elif name in self.handed:
            given = self.handed[name]
            self.used.add(name)
        else:
            raise _NotHandedIn(f"{name:.60}({', '.join(parameters):.100})")
        # A class is saved like an instance with no parameters, but only a parameter can be one.
        if isinstance(given, type) and not (is_parameter and to_value(given) == saved):
            arguments = {key: self.value(own, users=True) for key, own in parameters.items()}
            try:
                given = given(**arguments)
            except TypeError as error:
                raise DesignFileError(
                    f"{given.__name__} does not take the saved parameters ({error}); "
                    "hand in an instance"
                ) from None
        _compare(saved, to_value(given), "")
        return given

    def _sparse(self, shape: Any, rows: Any, columns: Any, values: Any) -> Any:
        height, width = (whole_number(own, "a sparse matrix's size", 1) for own in shape)
        if max(height, width) > self.size_limit:
            raise too_large(f"a {height:.3g} × {width:.3g} matrix")
        data = real_array(values, "a sparse matrix's values")
        row, column = (real_array(own, "a sparse matrix's positions") for own in (rows, columns))
        if not data.shape == row.shape == column.shape == (data.size,):
            raise DesignFileError("a sparse matrix needs a row and a column for each value")
        for own, size in ((row, height), (column, width)):
            if ((own < 0) | (own >= size) | (own % 1 != 0)).any():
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
    pass


def _number(text: str) -> float | complex:
    return complex(text) if "j" in text else float(text)


def _array(shape: Any, values: Any) -> Any:
    if max(shape, default=0) > 10**9:
        raise too_large("an array")
    return np.array(values).reshape(shape)


def _compare(saved: Any, given: Any, where: str) -> None:
    """Raise at the first place where what was handed in differs from what was saved."""
    if saved == given:
        return
    if isinstance(saved, dict) and isinstance(given, dict):
        for key in saved | given:
            hidden = key in _TAGS or key in ("parameters", "values")
            ours, theirs = (
                own.get(key, own.get("type", own.get("user")) if key in _TAGS else "absent")
                for own in (saved, given)
            )
            _compare(ours, theirs, where if hidden else f"{where}.{key:.60}")
    if isinstance(saved, list) and isinstance(given, list) and len(saved) == len(given):
        for index, pair in enumerate(zip(saved, given, strict=True)):
            _compare(pair[0], pair[1], f"{where}[{index}]")
    raise DesignFileError(
        f"{where.lstrip('.') or 'it'} was saved as {saved!r:.80}, "
        f"but what was handed in has {given!r:.80}"
    )
