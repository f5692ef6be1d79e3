"""The kernel's routines as machine code: compiled when first needed, and then kept on disk.

A routine is a C function of pointers and integers, stored as an object file. Loading one takes
llvmlite alone, which starts ten times faster than Numba. Numba's own cache would also go on serving
old code after an upgrade of a callee in another file.
"""

import ctypes
import hashlib
import os
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from importlib import import_module
from importlib.util import find_spec, resolve_name
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from nashloop._streams import notify
from nashloop.blocks.core import SimulationError, replacing

_KERNEL = Path(__file__).parent
_LOCK = threading.RLock()
_LIBRARIES = count()
_CHECKSUM_BYTES = 32


class Routine:
    """A compiled function. A call takes integers and contiguous arrays, and releases the GIL.

    ``kinds`` has a letter for each argument: an array's type as NumPy names it, or a space.
    """

    def __init__(self, address: int, kinds: str, owner: object) -> None:
        self.address, self._owner = address, owner  # the code lives as long as its owner
        self._arrays = [(k, np.dtype(kind)) for k, kind in enumerate(kinds) if kind != " "]
        self._call = ctypes.CFUNCTYPE(ctypes.c_ssize_t, *[ctypes.c_void_p] * len(kinds))(address)

    def __call__(self, *arguments: Any) -> int:
        words = list(arguments)
        for k, kind in self._arrays:
            if words[k].dtype != kind:
                raise TypeError(f"the kernel takes a contiguous array of {kind}; got {words[k]!r}")
            words[k] = address_of(words[k])
        return int(self._call(*words))


def address_of(array: Any) -> int:
    """Return where a contiguous array begins."""
    try:  # several times quicker than asking NumPy
        return ctypes.addressof(ctypes.c_char.from_buffer(array))
    except (TypeError, ValueError):  # read-only, empty or strided
        if not array.flags.c_contiguous:
            raise TypeError(f"the kernel takes a contiguous array of {array.dtype}") from None
        return int(array.ctypes.data)


def routine(path: str, lanes: int = 1) -> Routine:
    """Return a function such as ``".stepper.advance"``, for one run or for ``lanes`` at once.

    What is kept on disk is dropped when a file changes in its folder or in the kernel's.
    """
    banned = getattr(sys.modules.get("numba.core.config"), "DISABLE_JIT", False)
    if banned or os.environ.get("NUMBA_DISABLE_JIT", "0").strip() not in ("", "0"):
        raise SimulationError(
            "a run needs compiled code, which NUMBA_DISABLE_JIT forbids; unset it"
        )
    with _LOCK:
        return _loaded(path, lanes)


@cache
def _loaded(path: str, lanes: int) -> Routine:
    """Link a routine from disk, or else compile it and store it there."""
    module, _, name = resolve_name(path, __package__).rpartition(".")
    spec: Any = find_spec(module)
    home = Path(spec.origin).parent
    sources = _fingerprint(_KERNEL) + _fingerprint(home)
    file = _file_name(home, module, name, lanes)
    for folder in _folders(home):
        with suppress(OSError, RuntimeError):  # a missing or damaged file is compiled afresh
            stored = (folder / file).read_bytes()
            checksum, code = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
            if checksum == hashlib.sha256(sources + code).digest():
                return _linked(code)
    _say("compiling a kernel for this kind of run; it takes seconds, once per installation")
    from .compiling import c_function, object_code

    function, kinds = c_function(getattr(import_module(module), name), lanes)
    try:
        _linker()  # with no linker, an object file is not worth its time
        code = f"{kinds}\n".encode() + object_code(function, target_machine())
        linked = _linked(code)
    except Exception as error:  # no linker, or another Numba or LLVM; what it compiled still runs
        _say(f"the kernel cannot be kept on disk, so each process compiles it ({error!s:.80})")
        return Routine(function.address, kinds, function)
    _store(home, file, hashlib.sha256(sources + code).digest() + code)
    return linked


def _store(home: Path, file: str, content: bytes) -> None:
    """Write a file in the first folder that takes it, or say that none does."""
    for folder in _folders(home):
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            with replacing(folder / file) as scratch:
                scratch.write_bytes(content)
            return
    _say("no folder can keep the compiled kernel; set NUMBA_CACHE_DIR to a writable one")


def _linked(code: bytes) -> Routine:
    """Return the routine in stored code: a line of its arguments' kinds, then an object file."""
    from llvmlite import binding

    kinds, _, image = code.partition(b"\n")
    builder = binding.JITLibraryBuilder().add_object_img(image).add_current_process()
    library = builder.export_symbol("routine").link(_linker(), f"nashloop{next(_LIBRARIES)}")
    return Routine(library["routine"], kinds.decode(), library)


@cache
def _processor() -> tuple[str, str, str]:
    """Return LLVM's target triple, and this processor's name and features."""
    from llvmlite import binding

    features = ""
    with suppress(RuntimeError):  # some systems do not list them
        features = binding.get_host_cpu_features().flatten()
    return binding.get_process_triple(), binding.get_host_cpu_name(), features


def target_machine() -> Any:
    """Return LLVM's description of this processor."""
    from llvmlite import binding

    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    binding.initialize_native_asmparser()
    triple, name, features = _processor()
    target = binding.Target.from_triple(triple)
    return target.create_target_machine(name, features, opt=3, reloc="pic", jit=True)


@cache
def _linker() -> Any:
    """Return a linker that leaves a routine's constants within reach of its code.

    ARM64 code reaches 4 GB. JITLink maps a routine in one piece. LLVM's older linker, the only one
    that llvmlite offers on Windows, maps each section apart and aborts if they land too far off.
    """
    from llvmlite import binding

    triple = _processor()[0]
    on_windows = "windows" in triple
    if on_windows and not triple.startswith("x86_64"):
        raise RuntimeError("llvmlite cannot link it safely on Windows on ARM")
    return binding.create_lljit_compiler(
        target_machine(), use_jit_link=not on_windows, suppress_errors=True
    )


def _file_name(home: Path, module: str, name: str, lanes: int) -> str:
    """Return a name that differs between installations, processors and versions of llvmlite."""
    from llvmlite import __version__

    key = repr((str(home), module, lanes, _processor(), __version__))
    return f"{name}-{hashlib.sha256(key.encode()).hexdigest()[:20]}.kernel"


@cache
def _fingerprint(folder: Path) -> bytes:
    """Return a hash of the Python files in a folder."""
    sources = sorted(folder.glob("*.py")) or sorted(folder.glob("*.pyc"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).digest()


def _folders(home: Path) -> Iterator[Path]:
    """Yield the places for compiled code, best first."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen) / "nashloop"
    else:
        yield home / "__pycache__"
        with suppress(RuntimeError):  # a user with no home
            yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "nashloop"
    if hasattr(os, "getuid"):
        with suppress(OSError):
            folder = Path(tempfile.gettempdir()) / f"nashloop-{os.getuid()}"
            # Code is loaded from here, so nobody else may be able to write to it.
            folder.mkdir(mode=0o700, exist_ok=True)
            status = folder.lstat()
            if status.st_uid == os.getuid() and not status.st_mode & 0o077:
                yield folder


@cache
def _say(notice: str) -> None:
    """Print a notice, once in a process."""
    notify(notice)
