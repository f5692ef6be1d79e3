"""The stages that a user wrote, as the kernel calls them: in Python, or compiled."""

import ctypes
import threading
import warnings
from collections.abc import Container, Hashable
from contextlib import suppress
from math import isfinite
from typing import Any

import numpy as np

from nashloop.blocks.core import Array, BlockError, Indices, SimulationError
from nashloop.blocks.core.opt_in import compiled_part

from ..model import FlatForm
from ..model.fingerprint import fingerprint, nested_code
from .kernel import plan as at
from .kernel.packing import tables_of
from .kernel.stage_table import UserCode

_restore_exception = ctypes.PYFUNCTYPE(None, *[ctypes.c_void_p] * 3)(
    ("PyErr_Restore", ctypes.pythonapi)
)
_wrapped: dict[Hashable, Any] = {}
"""The users' functions that this process has compiled."""
_COMPILING = threading.Lock()


class PythonStages:
    """Evaluates a stage in place in the kernel's work vector, and completes the kernel's links.

    A trial step may leave a function's domain. So with ``defer_errors``, a bad value becomes NaN,
    which makes the solver try a shorter step, and is kept as the ``fault`` in case none helps.
    """

    def __init__(self, flat: FlatForm, work: Array, links: Indices) -> None:
        tables = tables_of(flat)
        self._clock, self._links = work[tables.plan[at.CLOCK] :], links
        places = tables.records[:, [at.INPUT_START, at.INPUTS]].tolist()
        self._stages = [
            (stage, work[first : first + count], work[stage.outputs])
            for stage, (first, count) in zip(flat.stages, places, strict=True)
        ]
        self._user_stages = tables.user_stages
        self._callees: dict[tuple[int, str], Any] = {}
        self.compiled: set[int] = set()
        """The stages that call a user's compiled function."""
        self._link_user_code(flat)
        links[at.CALLBACK] = id(self)
        self.has_time_function = any(flat.stages[k].map.time_varying for k in tables.user_stages)
        self.defer_errors = True
        self.fault: Exception | None = None
        self.fault_time = -np.inf

    def _link_user_code(self, flat: FlatForm) -> None:
        """Compile the users' functions that the links name, and put their addresses there."""
        tables = tables_of(flat)
        for place, code in enumerate(tables.links):
            if isinstance(code, UserCode):
                number = int(tables.records[:, at.LINK].searchsorted(place)) - 1
                self.compiled.add(number)
                key = id(code.function), code.form
                if key not in self._callees:
                    self._callees[key] = _callee(code, flat.stages[number].name)
                self._links[place] = self._callees[key].ctypes.data

    def __call__(self, number: int) -> None:
        """Evaluate the stage with this number; the kernel calls this."""
        stage, inputs, out = self._stages[number]
        t = self._clock.item(0)
        # The first test is the quicker, but fails too if the squares overflow.
        if not isfinite(inputs.dot(inputs)) and not np.isfinite(inputs).all():
            out[:] = np.nan
            return
        try:
            out[:] = stage.evaluate(t, inputs.copy())
        except Exception as error:
            if not isinstance(error, BlockError) or f"'{stage.name}'" not in str(error):
                error.add_note(f"raised in block '{stage.name}' at t = {t:.6g}")
            if not (self.defer_errors and isinstance(error, ValueError | ArithmeticError)):
                raise
            out[:] = np.nan
            if self.fault is None or t != self.fault_time:
                self.fault, self.fault_time = error, t

    def refuse_noise(self, rtol: float) -> None:
        """Raise if a stage gives two different outputs for its last input; no step would do."""
        t = self._clock.item(0)
        for stage, inputs, _ in (self._stages[k] for k in self._user_stages):
            if not np.isfinite(inputs).all():
                continue
            try:
                first, second = (1.0 * stage.evaluate(t, inputs.copy()) for _ in range(2))
            except (ValueError, ArithmeticError):  # a trial step left its domain
                continue
            if (np.abs(first - second) > min(1e4 * rtol, 1e-3) * (1 + np.abs(first))).any():
                raise SimulationError(
                    f"block '{stage.name}' returned two different values for the same time and "
                    f"input, at t = {t:.6g}; a solver cannot follow fresh random numbers. Feed "
                    "them in from a Noise(std, sample_time, seed) block, or take fixed steps with "
                    "euler()"
                )

    def compare_with_python(self, skipped: Container[int] = ()) -> None:
        """Warn if a compiled stage's last answer is not the one that proofs and equilibria get."""
        t = self._clock.item(0)
        for stage, inputs, out in (self._stages[k] for k in self.compiled if k not in skipped):
            try:
                plain = 1.0 * stage.evaluate(t, inputs.copy())
            except Exception:  # it has no other meaning to differ from
                continue
            if np.abs(out - plain).max() > 1e-5 * (1 + np.abs(plain).max()):
                warnings.warn(
                    f"block '{stage.name}' gives other values compiled than in plain Python, so "
                    "the run may be wrong. In Numba an integer overflows at 2**63 and its negative "
                    "powers are 0, so write 2.0 for 2; and a list or tuple in self is an array",
                    stacklevel=1,
                )

    def raise_pending(self) -> None:
        """Raise what a stage raised during the last call of the kernel, if anything."""
        if self._links[at.EXCEPTION]:
            held = self._links[at.EXCEPTION : at.PYTHON]
            parts = held.tolist()
            held[:] = 0
            _restore_exception(*parts)


def _reason(error: Exception) -> str:
    """Return the cause in Numba's long report, which stays in the traceback."""
    report = str(error)
    if "must all have the same dtype" in report:
        return "Numba multiplies only matrices of floats, so make yours with dtype=float"
    cause = report.partition("During:")[0].splitlines()
    lines = [line for line in cause if line.strip() and not line.startswith("Failed in")]
    return "Numba says: " + "\n".join(lines)


def _callee(code: UserCode, block: str) -> Any:
    """Return a record of the compiled function's address, and then the fields of its ``self``."""
    part = compiled_part(code.function)
    assert part is not None
    function, owner = part
    fields = {} if owner is None else _fields(function, owner)
    kinds = [(name, value.dtype, value.shape) for name, value in fields.items()]
    record = None if owner is None else np.dtype(kinds or [("_", float, ())], align=True)
    callee = np.zeros(1, [("address", np.int64), ("self", record or float)])
    callee["address"] = _compiled_once(function, code.form, record, block).address
    for name, value in fields.items():
        callee["self"][name] = value
    return callee


def _compiled_once(function: Any, form: str, record: Any, block: str) -> Any:
    """Return `compiled_user_code.wrapped` of a function, or say why Numba refuses it."""
    source = getattr(function, "py_func", None)
    # Numba freezes the variables that a function names, so their values are part of the key.
    meaning = function if source else (function.__code__, fingerprint(function, typed=True))
    key = meaning, form, record
    with _COMPILING:
        if key not in _wrapped:
            from .kernel.compiled_user_code import wrapped

            try:
                _wrapped[key] = wrapped(function, form, record)
            except Exception as error:
                raise BlockError(
                    f"Numba cannot compile {(source or function).__qualname__} for block "
                    f"'{block}'; mend it, or leave it as plain Python. {_reason(error)}"
                ) from error
    return _wrapped[key]


def _fields(function: Any, owner: object) -> dict[str, Any]:
    """Return the numbers and arrays of an object that a method may name."""
    fields = {}
    for code in nested_code(getattr(function, "py_func", function).__code__):
        for name in code.co_names:
            value = getattr(owner, name, None)
            if isinstance(value, int | float | tuple | list | np.ndarray | np.generic):
                with suppress(ValueError):  # a ragged list; Numba will name the field
                    if (array := np.asarray(value)).dtype.kind in "biuf":
                        fields[name] = array
    return fields
