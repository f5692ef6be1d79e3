"""How a block, or anything that it holds, says what it is made from, so that it can be saved."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple, TypeVar

from .wording import shortened

MAKERS: dict[str, Callable[..., Any]] = {}
"""All that a file can have built, by name. Each maker checks its arguments as a user's."""

HOLDERS: dict[str, str] = {}
"""For a callable, the one maker that takes it; any other would call it with the wrong arguments."""

_NAMES: dict[object, str] = {}
Maker = TypeVar("Maker", bound=Callable[..., Any])


class Recipe(NamedTuple):
    """``MAKERS[maker](**arguments)``. The arguments are plain data, arrays, or have recipes."""

    maker: str
    arguments: Mapping[str, Any]


def saved_as(name: str, *, within: str = "") -> Callable[[Maker], Maker]:
    """Return a decorator that lets files name a class or a function, which is then a *maker*.

    A class's instances are saved by their fields, or by ``_arguments()``. ``within`` names the only
    maker that may take such an object as an argument.
    """

    def register(maker: Maker) -> Maker:
        MAKERS[name] = maker
        _NAMES[maker] = name
        if within:
            HOLDERS[name] = within
        return maker

    return register


def recipe_of(subject: Any) -> Recipe | None:
    """Return how to make one of our objects again; None for any other, a user's subclass too."""
    if isinstance(subject, Recipe):
        return subject
    if (name := _NAMES.get(type(subject))) is None:
        return None
    if list_arguments := getattr(subject, "_arguments", None):
        return Recipe(name, list_arguments())
    return Recipe(name, constructor_arguments(subject))


def make(recipe: Recipe) -> Any:
    """Build an object; a class whose constructor checks nothing has ``_from_arguments``."""
    maker = MAKERS[recipe.maker]
    maker = getattr(maker, "_from_arguments", maker)
    inspect.signature(maker).bind(**recipe.arguments)  # names a missing or unknown argument
    return maker(**recipe.arguments)


def constructor_arguments(subject: Any) -> dict[str, Any]:
    """Return the fields that a dataclass is made from, with their values; nothing for others."""
    fields = dataclasses.fields(subject) if dataclasses.is_dataclass(subject) else ()
    return {field.name: getattr(subject, field.name, None) for field in fields if field.init}


def call_text(subject: Any, limit: int = 44, depth: int = 4) -> str:
    """Return a block, or anything that it holds, on one short line, with its parameters."""
    if not depth:
        return "..."
    nested_text = partial(call_text, limit=limit, depth=depth - 1)
    if isinstance(subject, tuple | list):
        items = [nested_text(item) for item in subject[:4]]
        if len(subject) > 4:
            items.append("...")
        return f"({', '.join(items)})"
    shape = getattr(subject, "shape", None)
    if isinstance(shape, tuple) and shape:
        return f"<{' × '.join(map(str, shape))} array>"
    if isinstance(subject, float):
        return f"{subject:.6g}"
    kind: Any = type(subject)
    text = getattr(subject, "__name__", kind.__name__)
    if hasattr(kind, "__dataclass_params__") and kind.__dataclass_params__.repr:
        arguments = [
            f"{name}={nested_text(value)}"
            for name, value in constructor_arguments(subject).items()
            if value is not None
        ]
        text += f"({', '.join(arguments)})"
    elif not callable(subject) and kind.__repr__ is not object.__repr__:
        text = repr(subject)
    return shortened(str(text), limit)
