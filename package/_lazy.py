"""Packages whose names are imported on first use, so that a process loads only what it runs."""

import sys
from importlib import import_module
from importlib.util import find_spec


def on_first_use(package: str, homes: dict[str, list[str]]) -> None:
    """Have a package offer its submodules, and the names listed for each module in ``homes``.

    The package also imports those names under ``TYPE_CHECKING``. That shows them to type checkers
    and to the search for import circles, and a test keeps the two lists alike.
    """
    namespace = vars(sys.modules[package])
    home_of = {name: home for home, names in homes.items() for name in names}

    def attribute(name: str) -> object:
        if name in home_of:
            namespace[name] = getattr(import_module(home_of[name], package), name)
            return namespace[name]
        if name.isidentifier() and not name.startswith("_") and find_spec(f"{package}.{name}"):
            return import_module(f"{package}.{name}")
        raise AttributeError(f"module {package!r} has no attribute {name!r}")

    namespace.update(__getattr__=attribute, __dir__=lambda: namespace["__all__"])
