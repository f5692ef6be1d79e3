"""Telling whether two designs are the same, and whether a user's block has changed.

A fingerprint is a digest of an object and of all that it refers to, code included. A recipe is
what one of our own objects was made from: the name of its maker, and the arguments.
"""

import copy
import dis
import hashlib
import sys
from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cache, cached_property, partial
from itertools import count
from numbers import Number
from types import (
    BuiltinMethodType,
    CodeType,
    FunctionType,
    MemberDescriptorType,
    MethodType,
    MethodWrapperType,
    ModuleType,
)
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from nashloop.blocks.core.contract import Block
from nashloop.blocks.core.entries import Entries
from nashloop.blocks.core.opt_in import is_numba_function
from nashloop.blocks.core.recipe import constructor_arguments, recipe_of

from .flat import FlatForm
from .network import Network, channels

_DEEPEST = 100  # a user's block may refer to anything, and Python's stack is short
_OPERATORS = ("__call__", "__getattr__", "__getitem__", "__matmul__", "__rmatmul__")
_SCALARS = (str, float, int, bytes, np.generic, Number)
_FROZEN = (Number, str, tuple, np.generic, np.ndarray)
"""The kinds of global variable whose values Numba compiles into a function."""
_serial_numbers: WeakKeyDictionary[object, int] = WeakKeyDictionary()
"""A number for each Numba function. Unlike an ``id``, it is never used again."""
_counter = count()


def holds_users_code(value: Any) -> bool:
    """Whether a block, or an argument of one, is or holds something that we did not write."""
    if recipe := recipe_of(value):
        return any(map(holds_users_code, recipe.arguments.values()))
    if isinstance(value, tuple | list):
        plain = not value or isinstance(value[0], int | float | str)
        return not plain and any(map(holds_users_code, value))
    is_data = value is None or isinstance(value, int | float | str | dict | np.ndarray)
    return not (is_data or sparse.issparse(value) or _is_ours(type(value)))


def fingerprint(block: object, *, typed: bool = False) -> str:
    """Return a digest of a block's parameters, its code, and the variables that this code names.

    With ``typed`` it tells apart all that Numba does: 1, 1.0 and True, or two functions from
    ``numba.njit``, each of which keeps its variables as they were at its first call.
    """
    return _Digests(typed).of(block, "").hex()


def detached_copy(block: Block) -> Block:
    """Return a block with its own copy of each attribute that can be copied faithfully."""
    detached = object.__new__(type(block))  # a class's own way of copying may give another class
    vars(detached).update(vars(block))
    copied: dict[int, Any] = {id(block): detached}
    for name, value in attributes(block).items():
        object.__setattr__(detached, name, value)
        with suppress(TypeError, RuntimeError, copy.Error):  # it holds a lock or a file, say
            value_copy = copy.deepcopy(value, copied)
            if fingerprint(value_copy) == fingerprint(value):
                object.__setattr__(detached, name, value_copy)
    return detached


def difference(first: FlatForm, second: FlatForm) -> str:
    """Say where two designs differ; empty if they do not. A game's names do not count."""
    if unshared := sorted(first.network.nodes.keys() ^ second.network.nodes.keys()):
        return f"only one has a block '{unshared[0]}'"
    for name in first.network.nodes:
        if not _is_same_block(first, second, name):
            return f"block '{name}' differs"
    if first.dt != second.dt:
        return "their steps differ"
    if first.states != second.states:
        return "the blocks were added in another order"
    if (_wires_by_name(first.network) != _wires_by_name(second.network)).nnz:
        return "the wires differ"
    return ""


def _is_same_block(first: FlatForm, second: FlatForm, name: str) -> bool:
    """Whether a block, as it was when each form was made, is the same in both, sizes included."""
    node, other = first.network.nodes[name], second.network.nodes[name]
    if (node.input_layout, node.layout) != (other.input_layout, other.layout):
        return False
    may_have_changed = name in first.fingerprints or name in second.fingerprints
    if node.block is other.block and not may_have_changed:
        return True
    in_first = first.fingerprints.get(name) or fingerprint(node.block)
    in_second = second.fingerprints.get(name) or fingerprint(other.block)
    return in_first == in_second


def _wires_by_name(network: Network) -> Any:
    """Return the matrix of wires with the blocks sorted by name."""
    nodes = [network.nodes[name] for name in sorted(network.nodes)]
    rows = np.concatenate([channels(node.inputs) for node in nodes])
    return network.wires[rows][:, np.concatenate([channels(node.outputs) for node in nodes])]


def _is_ours(kind: type) -> bool:
    return kind.__module__.startswith("nashloop.")


@cache
def _is_library(module: str | None) -> bool:
    """Whether a module is ours, Python's or an installed one, and so does not change."""
    if str(module).partition(".")[0] in ("nashloop", *sys.stdlib_module_names):
        return True
    file = getattr(sys.modules.get(str(module)), "__file__", None) or ""
    return "site-packages" in file or "dist-packages" in file


def _hashed(kind: str, *parts: bytes) -> bytes:
    """Return a digest in which each part comes with its length, so that no two run together."""
    digest = hashlib.sha256()
    for part in kind.encode(), *parts:
        digest.update(b"%d:" % len(part))
        digest.update(part)
    return digest.digest()


class _Digests:
    """Digests of values from those of their parts; an object that is met twice is read once."""

    def __init__(self, typed: bool) -> None:
        self._typed = typed
        self._known: dict[tuple[int, str], tuple[object, bytes]] = {}
        """By identity. It holds the object too, so that no other can take its identity."""
        self._depths: dict[int, int] = {}
        """How deep each object that is now being read lies; a reference back to it says how far."""

    def of(self, value: Any, home: str) -> bytes:
        """Return what stands for a value. ``home`` is the module of the code that names it."""
        if value is None or isinstance(value, _SCALARS):
            return b"=" + self._spelled(value).encode()
        if id(value) in self._depths:
            return b"^%d" % (len(self._depths) - self._depths[id(value)])
        if len(self._depths) >= _DEEPEST:  # what is not read equals nothing but itself
            return b"@%d" % id(value)
        if (id(value), home) not in self._known:
            self._depths[id(value)] = len(self._depths)
            self._known[id(value), home] = value, b"#" + self._read(value, home)
            del self._depths[id(value)]
        return self._known[id(value), home][1]

    def _spelled(self, scalar: Any) -> str:
        """Return a scalar as text; unless types count, equal numbers are spelled alike."""
        real = isinstance(scalar, float) or (isinstance(scalar, int) and abs(scalar) < 2**53)
        return ascii(float(scalar) if real and not self._typed else scalar)

    def _read(self, value: Any, home: str) -> bytes:
        """Return the digest of a value that is no scalar, and is met for the first time."""
        if type(value) in (tuple, list):  # most of what is read, so it comes first
            return _hashed("list", *[self.of(item, home) for item in value])
        if isinstance(value, np.ndarray) and not value.dtype.hasobject:
            return _hashed(f"array {value.shape} {value.dtype.descr}", value.tobytes())
        if sparse.issparse(value):
            return _hashed(f"sparse {value.shape}", *(part.tobytes() for part in Entries.of(value)))
        if isinstance(value, set | frozenset):
            return _hashed("set", *sorted(self.of(item, home) for item in value))
        kind, parts = _kind_and_contents(value, home)
        if isinstance(value, FunctionType):
            home = value.__module__
        elif is_numba_function(value):
            home = ""  # it is compiled into its callers, so it counts from whatever module
            if self._typed:
                kind += f" {_serial_numbers.setdefault(value, next(_counter))}"
        return _hashed(kind, *[self.of(part, home) for part in parts])


def _kind_and_contents(value: Any, home: str) -> tuple[str, Any]:
    """Return a name for the kind of a value, and what it holds."""
    if recipe := recipe_of(value):
        return recipe.maker, [item for item in recipe.arguments.items() if item[0] != "names"]
    if isinstance(value, np.ndarray):
        return f"objects {value.shape}", value.ravel().tolist()
    if isinstance(value, tuple | list | deque):
        return f"sequence {getattr(value, '_fields', '')}", list(value)
    if isinstance(value, Mapping):
        return "dict", list(value.items())
    if is_numba_function(value):  # its attributes change as it compiles
        return "compiled", [value.py_func]
    if isinstance(value, MethodType):
        return "method", (value.__func__, value.__self__)
    if isinstance(value, BuiltinMethodType | MethodWrapperType):  # such as matrix.dot
        return f"built-in {value.__name__}", [value.__self__]
    if isinstance(value, partial):
        return "partial", (value.func, value.args, value.keywords)
    if isinstance(value, property | staticmethod | classmethod):
        return "attribute", [value.fget if isinstance(value, property) else value.__func__]
    if isinstance(value, CodeType):
        return "code", (value.co_code, value.co_consts, value.co_names)
    if isinstance(value, FunctionType | type):
        return _definition(value, home)
    if isinstance(value, ModuleType | np.ufunc):
        return f"named {value.__name__}", ()
    stored = sorted(attributes(value).items())
    return "object", (type(value), stored or _text(value))


def _definition(value: FunctionType | type, home: str) -> tuple[str, Any]:
    """Return a name for a function or a class, and what it holds.

    A library's function is known by its name alone, so that no digest walks through all of NumPy.
    But one that ``home``, the module of the code that names it, defines itself is read whole, as a
    user's block may be installed as a package. So is any that is compiled in, when home is "".
    """
    is_builtin = value.__module__ == "builtins" and isinstance(value, type)
    is_foreign = home not in ("", value.__module__)
    if is_builtin or (is_foreign and _is_library(value.__module__)):
        name = f"{value.__module__}.{value.__qualname__}"
        if isinstance(value, FunctionType) and "<locals>" in value.__qualname__:
            return name, _closure_values(value)  # closures of one name differ in these
        return name, ()
    if isinstance(value, FunctionType):
        return "definition", _variables(value)
    return "definition", _class_members(value)


def _text(value: object) -> str:
    """Return how an object with no attributes, such as a slice, shows its contents."""
    if hasattr(value, "__dict__"):
        return ""
    text = repr(value)
    return "" if " at 0x" in text else text  # an address says nothing of the contents


def attributes(subject: object) -> dict[str, Any]:
    """Return what an object stores, less what it has only cached."""
    kind = type(subject)
    if _is_ours(kind):
        return constructor_arguments(subject)
    slots = [
        name
        for base in kind.__mro__
        if "__slots__" in vars(base)
        for name, member in vars(base).items()
        if isinstance(member, MemberDescriptorType)
    ]
    stored = {name: getattr(subject, name, None) for name in slots}
    stored |= constructor_arguments(subject) | getattr(subject, "__dict__", {})
    return {
        name: value
        for name, value in stored.items()
        if not isinstance(getattr(kind, name, None), cached_property)
    }


def _class_members(kind: type) -> Iterator[object]:
    """Yield the members of a class and its bases; of Python's bases and ours, only the names."""
    for base in kind.__mro__:
        if (base is not kind and base.__module__ in ("builtins", "abc")) or _is_ours(base):
            yield base.__qualname__
            continue
        for name, member in sorted(vars(base).items()):
            if name in _OPERATORS or not name.startswith(("__", "_abc_")):
                yield name, member


def nested_code(outer: CodeType) -> list[CodeType]:
    """Return a function's code, and that of the functions and comprehensions inside it."""
    codes = [outer]
    for code in codes:  # this also visits what it appends
        codes += [inner for inner in code.co_consts if isinstance(inner, CodeType)]
    return codes


def _closure_values(function: Any) -> list[Any]:
    values = []
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # not yet assigned
            values.append(cell.cell_contents)
    return values


def _variables(function: FunctionType) -> Iterator[object]:
    """Yield a function's code and defaults, and the values of the outer variables that it names."""
    yield function.__code__, function.__defaults__, function.__kwdefaults__
    values = _closure_values(function)
    codes = nested_code(function.__code__)
    for code in codes:
        named = (step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL")
        values += [function.__globals__.get(name) for name in dict.fromkeys(named)]
    yield values
    yield from _in_modules(values, [name for code in codes for name in code.co_names])


def _in_modules(values: list[Any], names: list[str]) -> Iterator[object]:
    """Yield what the code reads of the modules among the values, as in ``settings.gain``.

    Of a library, that is only what Numba would freeze.
    """
    modules = [value for value in values if isinstance(value, ModuleType)]
    for module in modules:  # this also visits what it appends
        is_library = _is_library(module.__name__)
        for name in names:
            member = vars(module).get(name)  # getattr might import, or warn
            if isinstance(member, ModuleType):
                if member not in modules:
                    modules.append(member)
            elif isinstance(member, _FROZEN) or is_numba_function(member) or not is_library:
                yield name, member
