"""From a Python function to a C function with Numba, and on to an object file with LLVM.

A routine is a plain function whose arguments are annotated `int` or as one of the pointers below.
It returns an integer or nothing, and neither allocates nor raises.
"""

from collections.abc import Callable
from typing import Annotated, Any, TypeAlias, get_type_hints

import numba
from llvmlite import binding

from .simd import PACK, types

# Pointers to int32, int64 and float64, with NumPy's letters for those types.
Integers: TypeAlias = Annotated[Any, "i"]
Words: TypeAlias = Annotated[Any, "q"]
Floats: TypeAlias = Annotated[Any, "d"]
Numbers: TypeAlias = Annotated[Any, "d", "lanes"]
"""Floats for one run. For runs in lockstep they are packs, in an array from `aligned_zeros`."""

_ELEMENTS = {"i": types.int32, "q": types.int64, "d": types.float64}
CALLEE = {
    "error_model": "numpy",
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
    "forceinline": False,  # or it inherits its caller's
}
"""Numba's options for a function that only compiled code calls."""


def inner(function: Callable[..., Any]) -> Any:
    """Compile a function that only compiled code calls."""
    return numba.njit(function, **CALLEE)


def inlined(function: Callable[..., Any]) -> Any:
    """Like `inner`, for a function too short to be worth a call."""
    return numba.njit(function, **CALLEE | {"forceinline": True})


def c_function(function: Callable[..., Any], lanes: int) -> tuple[Any, str]:
    """Return a routine as Numba's C callback, and its arguments' letters, as `Routine` takes."""
    hints = get_type_hints(function, include_extras=True)
    result = types.intp if hints.pop("return") is int else types.void
    arguments, kinds = [], ""
    for hint in hints.values():
        kind, *packed = getattr(hint, "__metadata__", [" "])
        element = PACK if packed and lanes > 1 else _ELEMENTS.get(kind)
        arguments.append(types.CPointer(element) if element else types.intp)
        kinds += kind
    return numba.cfunc(result(*arguments), error_model="numpy", forceinline=True)(function), kinds


def object_code(function: Any, machine: Any) -> bytes:
    """Return an object file whose one symbol, "routine", is the callback."""
    module = binding.parse_assembly(function.inspect_llvm())
    for symbol in (*module.functions, *module.global_variables):
        if symbol.name == function.native_name:
            symbol.name = "routine"
        elif not symbol.is_declaration:
            symbol.linkage = "internal"
    # Now that all callers are known, Numba's code for reporting exceptions is seen to be dead.
    passes = binding.create_new_module_pass_manager()
    passes.add_ipsccp_pass()
    passes.add_simplify_cfg_pass()
    passes.add_global_dead_code_eliminate_pass()
    passes.run(module, binding.create_pass_builder(machine, binding.PipelineTuningOptions()))
    return bytes(machine.emit_object(module))
