"""Wire learning dynamics in games from blocks, run them fast, and prove that they converge.

The names here are those of `nashloop.blocks`, `nashloop.interconnect` and `nashloop.library`.
Each is loaded on first use.

Examples
--------
>>> import nashloop as nl
>>> game = nl.games.rock_paper_scissors(loss=8)
>>> nl.schemes.exp_d_rl(game, temperature=2).certify().certified
True
"""

from importlib import import_module
from typing import TYPE_CHECKING

from . import _spelling

__version__ = "0.1.0"

_spelling.spell_on_standard_streams()

_PARTS = ("blocks", "interconnect", "library")

if TYPE_CHECKING:
    from nashloop import blocks as blocks
    from nashloop import interconnect as interconnect
    from nashloop import library as library
    from nashloop.blocks import *  # noqa: F403
    from nashloop.interconnect import *  # noqa: F403
    from nashloop.library import *  # noqa: F403
else:  # hidden from type checkers, which would otherwise accept any misspelt name

    def __getattr__(name: str) -> object:
        if name in _PARTS:
            return import_module(f"{__name__}.{name}")
        if name == "__all__":
            return __dir__()
        if not name.startswith("_"):  # tools probe for such names, which must import nothing
            for part in map(__getattr__, _PARTS):
                if name in part.__all__:
                    globals()[name] = getattr(part, name)
                    return globals()[name]
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return ["__version__", *(name for part in _PARTS for name in __getattr__(part).__all__)]
