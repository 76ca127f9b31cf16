"""The disk cache of machine code.

Its key covers every source file of the package, the compiler and the processor, so an entry is never stale.
It lives in the user's cache folder, so the package itself may be read-only.
"""

import contextlib
import ctypes
import hashlib
import importlib.util
import logging
import os
import shutil
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import llvmlite
import llvmlite.binding as llvm

log = logging.getLogger("nbminimax")
_ENTRY = "nbminimax_entry"
_UNUSED_SECONDS = 30 * 86400
_lock = threading.RLock()
_loaded: dict[str, tuple[int, Any]] = {}  # the address, and whatever owns the code
LINKED: dict[str, Any] = {}  # Numba's libraries of the kernels that others call by name


def digest_of(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


def _source_digest() -> bytes:
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.digest()


_SOURCES = _source_digest()  # taken at import, so that it describes the code that is running


def root() -> Path:
    """The folder for everything that nbminimax compiles, or a temporary one if that cannot be written."""
    base = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder = Path(os.environ.get("NBMINIMAX_CACHE") or Path(base, "nbminimax")).absolute()
    with contextlib.suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    return folder if folder.is_dir() and os.access(folder, os.W_OK) else Path(_temporary().name)


@cache
def _temporary() -> tempfile.TemporaryDirectory:
    return tempfile.TemporaryDirectory(prefix="nbminimax-")


@cache
def processor() -> tuple[str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    llvm.initialize_native_asmparser()
    return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()


@cache
def _folder() -> Path:
    numba = importlib.util.find_spec("numba")
    installed = os.stat(numba.origin).st_mtime_ns if numba and numba.origin else 0  # quicker than importing it
    settings = sorted(item for item in os.environ.items() if item[0].startswith("NUMBA_") and "THREAD" not in item[0])
    key = repr((_SOURCES, sys.version, installed, llvmlite.__version__, processor(), settings))
    folder = root() / "core" / hashlib.sha256(key.encode()).hexdigest()[:24]
    with contextlib.suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
        os.utime(folder)
        for other in folder.parent.iterdir():
            if other.stat().st_mtime < time.time() - _UNUSED_SECONDS:
                shutil.rmtree(other)
    return folder


def target_machine() -> Any:
    name, features = processor()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(cpu=name, features=features, opt=2, codemodel="jitdefault", jit=True)


class Assembly(NamedTuple):
    """A module of LLVM code, and the name of its function."""

    text: str
    entry: str


def assembly_of(dispatcher: Any) -> Assembly:
    """The one function that `dispatcher` has compiled, with the kernels that it calls."""
    (result,) = dispatcher.overloads.values()
    module = llvm.parse_assembly(result.library.get_llvm_str())
    while wanted := [f.name for f in module.functions if f.is_declaration and f.name in LINKED]:
        module.link_in(llvm.parse_assembly(LINKED[wanted[0]].get_llvm_str()))
    return Assembly(str(module), result.fndesc.llvm_func_name)


def in_memory(built: Any) -> tuple[int, Any]:
    """The address of a dispatcher's function, or of an Assembly's, and the owner of the code."""
    if isinstance(built, Assembly):
        return _load(_object_code(built)[0])
    (result,) = built.overloads.values()
    return result.library.get_pointer_to_function(result.fndesc.llvm_func_name), built


def _object_code(assembly: Assembly) -> tuple[bytes, bool]:
    """An object file, and whether it does without the symbols that only Numba provides."""
    module, process, alone = llvm.parse_assembly(assembly.text), ctypes.CDLL(None), True
    for function in module.functions:
        if function.name == assembly.entry:
            function.name = _ENTRY
        elif not function.is_declaration:
            function.linkage = "internal"
        elif not function.name.startswith("llvm.") and not hasattr(process, function.name):
            alone = False
    return target_machine().emit_object(module), alone


def _load(code: bytes) -> tuple[int, Any]:
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target_machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine.get_function_address(_ENTRY), engine


def _read(path: Path) -> tuple[int, Any] | None:
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    checksum, code = stored[:32], stored[32:]
    return _load(code) if checksum == hashlib.sha256(code).digest() else None


def _write(path: Path, code: bytes) -> None:
    # A full disk only costs the next process a compilation.
    with contextlib.suppress(OSError):
        draft = path.with_suffix(f".{os.getpid()}")
        draft.write_bytes(hashlib.sha256(code).digest() + code)
        draft.replace(path)


@cache
def _announce() -> None:
    if sys.stderr:
        print(f"nbminimax: compiling code that is used for the first time; it is kept in {root()}", file=sys.stderr)


def machine_code(name: str, build: Callable[[], Any]) -> int:
    """The address of the function called `name`: from disk, or from the dispatcher or Assembly that `build` returns."""
    with _lock:
        if name not in _loaded:
            path = _folder() / f"{name}.o"
            found = _read(path)
            if found is None:
                _announce()
                log.debug("compiling %s", name)
                built = build()
                code, alone = _object_code(built if isinstance(built, Assembly) else assembly_of(built))
                if alone:
                    _write(path, code)
                found = _load(code) if alone else in_memory(built)
            _loaded[name] = found
        return _loaded[name][0]
