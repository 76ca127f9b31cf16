"""A loaded copy of compiled Fortran, with COMMON and SAVE data of its own."""

import _ctypes
import ctypes
import itertools
import json
import os
import re
import shutil
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._native import cache
from .._native.locks import at_fork, fork_proof_lock
from .._sparse import blas
from ._build import REENTRANT, build_key, compile_sources, modules_of
from ._linking import link, support
from ._text import SourceText
from ._toolchain import FortranError, Toolchain, cached_folder

T = TypeVar("T")

STOPPED, FAILED, FAULTED = 1, 2, 3
INTEGER, REAL = "integer(kind=4)", "real(kind=8)"
MINPACK = (
    "M, N, X, FVEC, IFLAG",
    "N, X, FVEC, IFLAG",
    "M, N, X, FVEC, FJAC, LDFJAC, IFLAG",
    "N, X, FVEC, FJAC, LDFJAC, IFLAG",
)
_WORDS = {
    INTEGER: "INTEGER",
    REAL: "DOUBLE PRECISION",
    "real(kind=4)": "single precision",
    "integer(kind=8)": "INTEGER*8",
}
_identities = itertools.count(1)
_guard: list[ctypes.CDLL] = []
_guard_lock = fork_proof_lock()
_open: "weakref.WeakSet[Library]" = weakref.WeakSet()


class Report(ctypes.Structure):
    _fields_ = [
        ("identity", ctypes.c_int64),
        ("reentrant", ctypes.c_int64),
        ("kind", ctypes.c_int64),
        ("code", ctypes.c_int64),
        ("message", ctypes.c_char * 480),
    ]


class Recipe(NamedTuple):
    """All that is needed to build a library again, on this machine or another."""

    sources: tuple[SourceText, ...]
    flags: tuple[str, ...] = ()
    extra: tuple[str, ...] = ()  # for the linker

    def build(self) -> Path:
        tools = Toolchain.find()

        def make(folder: Path) -> None:
            objects = compile_sources(tools, folder, self.sources, self.flags, "source")
            link(tools, folder, [*self.extra, *objects], self.sources)

        return cached_folder((self, build_key(tools, self.sources)), make)

    def load(self) -> "Library":
        return Library(self.build(), REENTRANT in self.flags)


def guard() -> ctypes.CDLL:
    with _guard_lock:
        if not _guard:
            with private_copy(support(Toolchain.find())) as path:
                _guard.append(ctypes.CDLL(path))
            _guard[0].nbminimax_call.argtypes = [ctypes.c_void_p] * 3
    return _guard[0]


def address_of(function: Any) -> int:
    return int.from_bytes(function, "little")


def open_library(path: str) -> ctypes.CDLL:
    try:
        return ctypes.CDLL(path)
    except OSError as error:
        raise FortranError(f"the compiled code cannot be loaded: {error}") from None


@contextmanager
def private_copy(folder: Path) -> Iterator[str]:
    """The loader shares a file among all who open it, so each of them opens a copy."""
    handle, path = tempfile.mkstemp(".so", "loaded-", cache.root())
    os.close(handle)
    try:
        shutil.copyfile(folder / "library.so", path)
        yield path
    finally:
        os.unlink(path)


class Library:
    def __init__(self, folder: Path, reentrant: bool, loaded: ctypes.CDLL | None = None) -> None:
        if loaded is None:
            with private_copy(folder) as path:
                loaded = open_library(path)
            weakref.finalize(self, _ctypes.dlclose, loaded._handle).atexit = False
        self.loaded, self.report, self.lock = loaded, Report(next(_identities), reentrant), threading.RLock()
        _open.add(self)
        self.routines: dict[str, list[str]] = json.loads((folder / "routines.json").read_text())
        self.point("nbminimax_host", address_of(guard().nbminimax_guard))
        for symbol in json.loads((folder / "borrowed.json").read_text()):
            self.point(f"nbminimax_borrowed_{symbol}", blas.routine(symbol[:-1]))

    def point(self, pointer: str, address: int) -> None:
        ctypes.c_void_p.in_dll(self.loaded, pointer).value = address

    def has(self, name: str) -> bool:
        return name.lower() in self.routines or hasattr(self.loaded, f"{name.lower()}_")

    def mismatch(self, name: str, signature: str) -> str | None:
        """Why a routine cannot be called as `signature` says: names, of which those starting with I to N are
        integers."""
        if not self.has(name):
            found = [
                known.upper() for known in self.routines if not known.startswith(("main", "nbminimax", "f90wrap", "__"))
            ]
            return f"no routine {name.upper()} in the Fortran sources; they define {', '.join(found) or 'none'}"
        if name.lower() not in self.routines:  # it came compiled, and has to be taken on trust
            return None
        (result, *given), wanted, label = self.routines[name.lower()], signature.split(", "), name.upper()
        if result != "void":
            return f"{label} must be a SUBROUTINE {label}({signature}), not a FUNCTION"
        if len(given) != len(wanted):
            return f"{label} has {len(given)} arguments, but must have {len(wanted)}: {label}({signature})"
        for position, (kind, argument) in enumerate(zip(given, wanted, strict=True), 1):
            expected, kind = INTEGER if "I" <= argument[0] <= "N" else REAL, re.sub(r"struct array\d+_|\[]", "", kind)
            if kind != expected:
                return (
                    f"argument {position} ({argument}) of {label} is {_WORDS.get(kind, kind)}, "
                    f"but must be {_WORDS[expected]}"
                )
        return None

    def takes_array(self, name: str, position: int) -> bool:
        """Whether the argument at that position, from 1, is declared as one."""
        kinds = self.routines.get(name.lower(), [])[position : position + 1]
        return any(kind.endswith("[]") or kind.startswith("struct array") for kind in kinds)

    def is_shimmed(self, name: str) -> bool:
        return hasattr(self.loaded, f"nbminimax_{name.lower()}")

    def routine(self, name: str, signature: str) -> int:
        """The address of a routine, after checking its arguments."""
        if fault := self.mismatch(name, signature):
            raise FortranError(fault)
        if self.is_shimmed(name := name.lower()):
            return address_of(self.loaded[f"nbminimax_{name}"])
        symbol = next((symbol for symbol in (f"{name}_", f"{name}__", name) if hasattr(self.loaded, symbol)), None)
        if symbol is None or any(kind.startswith("struct") for kind in self.routines.get(name, ())):
            raise FortranError(
                f"{name.upper()} cannot be called from outside: put it in a module, or declare its arrays as X(*)"
            )
        return address_of(self.loaded[symbol])

    def call(self, address: int, *arguments: np.ndarray | int) -> int:
        """Call a routine; integers go by value. Returns 0, or how it ended instead, as `message` says."""
        words = (ctypes.c_void_p * 20)(*(a if isinstance(a, int) else a.ctypes.data for a in arguments))
        self.report.kind = 0
        guard().nbminimax_catch_faults()
        guard().nbminimax_call(ctypes.addressof(self.report), address, words)
        guard().nbminimax_flush()
        return self.report.kind

    @contextmanager
    def running(self, alone: bool = True) -> Iterator[None]:
        """Surrounds calls from kernels. Unless it is set otherwise, other threads wait."""
        guard().nbminimax_catch_faults()
        try:
            with self.lock if alone else nullcontext():
                yield
        finally:
            guard().nbminimax_flush()

    @property
    def message(self) -> str:
        return self.report.message.decode(errors="replace").strip()


def shim(sources: tuple[SourceText, ...], signatures: dict[str, str], entry: str = "") -> tuple[SourceText, ...]:
    """A bind(C) entry for each of the routines that lives in a module, where it may take assumed-shape arrays.

    The entry has the routine's own arguments, or those in `entry`.
    """
    text = ""
    for source in sources:
        for module, statements in modules_of(source).items():
            for name, signature in signatures.items():
                pattern = rf"(pure|impure|recursive)*subroutine{name.lower()}\(([\w,]*)\).*"
                if any(
                    (found := re.fullmatch(pattern, line)) and found[2].count(",") == signature.count(",")
                    for line in statements
                ):
                    reals = [_SHAPES[word] for word in (entry or signature).split(", ") if word in _SHAPES]
                    words = {"entry": entry or signature, "signature": signature, "reals": ", ".join(reals)}
                    text += _SHIM.format(name=name.lower(), module=module, **words)
    return (SourceText("shim.f90", text, False, False),) if text else ()


_SHAPES = {
    "X": "X(N)", "FA": "FA", "GA": "GA(N)", "HA": "HA(N * (N + 1) / 2)", "FVEC": "FVEC(M)", "FJAC": "FJAC(LDFJAC, N)",
}  # fmt: skip
_SHIM = """subroutine nbminimax_{name}({entry}) bind(C)
  use {module}, only: routine => {name}
  double precision :: {reals}
  call routine({signature})
end subroutine
"""


def load_with_shims(
    texts: tuple[SourceText, ...], shims: tuple[SourceText, ...], flags: tuple[str, ...], make: Callable[[Recipe], T]
) -> T:
    """What `make` makes of them. Without the shims, it can say better than the compiler why they do not fit."""
    try:
        return make(Recipe(texts + shims, flags))
    except FortranError as error:
        if "nbminimax_" in str(error) or "call routine(" in str(error):
            make(Recipe(texts))
        raise


def _release_all() -> None:
    for library in _open:
        library.lock = threading.RLock()


at_fork(after_in_child=_release_all)
