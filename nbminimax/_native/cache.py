"""The disk cache of machine code.

Its key covers every source file of the package, the compiler and the processor, so an entry is never stale.
It lives in the user's cache folder, so the package itself may be read-only.
"""

import contextlib
import hashlib
import importlib.util
import json
import logging
import os
import re
import sys
import tempfile
import time
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import llvmlite
import numpy as np

from . import objects
from .locks import compiling

log = logging.getLogger("nbminimax")
_UNUSED_SECONDS = 30 * 86400
_OUR_FOLDER, _OUR_FILE = re.compile(r"[0-9a-f]{24}"), re.compile(r"nbminimax\.[\w.-]+\.(o|ll|\d+)")


class Loaded(NamedTuple):
    address: int
    notes: Any  # whatever was stored with the code
    owner: Any


_loaded: dict[str, Loaded] = {}


def digest_of(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


def _source_digest() -> bytes:
    """Of the package's modules, or else of the archive or the frozen program that holds them."""
    package, digest = Path(__file__).parents[1], hashlib.sha256()
    modules = sorted(package.rglob("*.py")) or sorted(package.rglob("*.pyc"))
    for path in modules or [next(filter(Path.is_file, package.parents), Path(sys.executable))]:
        digest.update(path.read_bytes())
    return digest.digest()


_SOURCES = _source_digest()  # taken at import, so that it describes the code that is running


def chosen_root() -> Path:
    """The folder for everything that nbminimax compiles. What it holds is used even if it cannot be written."""
    chosen = os.environ.get("NBMINIMAX_CACHE") or Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "nbminimax")
    return Path(os.path.expanduser(chosen)).absolute()


def root() -> Path:
    """Where new code goes: the chosen folder, or a temporary one if that cannot be written."""
    folder = chosen_root()
    with contextlib.suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    return folder if os.path.isdir(folder) and os.access(folder, os.W_OK) else Path(_temporary().name)


@cache
def _temporary() -> tempfile.TemporaryDirectory:
    return tempfile.TemporaryDirectory(prefix="nbminimax-")


def _numba_version() -> Any:
    """The text of its version module, which is quicker to find than the number, and survives a copy of the files."""
    found = importlib.util.find_spec("numba")
    with contextlib.suppress(OSError):
        return found and Path(found.origin or "").with_name("_version.py").read_bytes()
    return importlib.import_module("numba").__version__


@cache
def _key() -> str:
    settings = sorted(item for item in os.environ.items() if item[0].startswith("NUMBA_") and "THREAD" not in item[0])
    tools = sys.version, _numba_version(), np.__version__, llvmlite.__version__
    return hashlib.sha256(repr((_SOURCES, tools, objects.processor(), settings)).encode()).hexdigest()[:24]


@cache
def _folder() -> Path:
    folder = root() / "core" / _key()
    with contextlib.suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
        os.utime(folder)
        for other in folder.parent.iterdir():
            with contextlib.suppress(OSError):
                _remove_if_unused(other)
    return folder


def _remove_if_unused(folder: Path) -> None:
    """Only what has the names that we give goes."""
    ours = _OUR_FOLDER.fullmatch(folder.name) and not folder.is_symlink()
    if ours and folder.stat().st_mtime < time.time() - _UNUSED_SECONDS:
        written = [path for path in folder.iterdir() if _OUR_FILE.fullmatch(path.name)]
        for path in written:
            path.unlink()
        if written:
            folder.rmdir()


def _path(name: str, suffix: str) -> Path:
    return _folder() / f"nbminimax.{name.removeprefix('nbminimax.')}.{suffix}"


def _read(path: Path) -> bytes | None:
    for folder in path.parent, chosen_root() / "core" / _key():
        with contextlib.suppress(OSError):
            stored = (folder / path.name).read_bytes()
            if stored[:32] == hashlib.sha256(stored[32:]).digest():
                return stored[32:]
    return None


def _write(path: Path, content: bytes) -> None:
    with contextlib.suppress(OSError):  # a full disk only costs the next process a compilation
        draft = path.with_suffix(f".{os.getpid()}")
        draft.write_bytes(hashlib.sha256(content).digest() + content)
        draft.replace(path)


def first_to_claim(name: str) -> bool:
    with contextlib.suppress(OSError):
        _path(name, "0").touch(exist_ok=False)
        return True
    return False


def has_text(name: str) -> bool:
    return os.path.exists(_path(name, "ll"))


def stored_text(name: str, make: Callable[[], str]) -> str:
    if (stored := _read(_path(name, "ll"))) is None:
        _write(_path(name, "ll"), stored := make().encode())
    return stored.decode()


@cache
def _announce() -> None:
    if sys.stderr:
        print(f"nbminimax: compiling code that is used for the first time; it is kept in {root()}", file=sys.stderr)


def _compile(path: Path, build: Callable[[], tuple[Any, Any]]) -> bytes:
    log.debug("compiling %s", path.stem)
    built, notes = build()
    found = objects.object_code(objects.assembly_of(built)) if built else objects.ObjectCode(b"", False, [], True)
    content = json.dumps([notes, *found[1:]]).encode() + b"\n" + found.code
    if found.portable:
        _write(path, content)
    return content


def load(name: str, build: Callable[[], tuple[Any, Any]], announce: bool = True) -> Loaded:
    """The function called `name`, from disk or from `build`. Its code lasts as long as its owner.

    `build` returns a dispatcher, an Assembly or, if there can be no such function, None; and notes that JSON can hold.
    """
    with compiling:
        if (stored := _read(_path(name, "o"))) is None and announce:
            _announce()
        head, _, code = (stored or _compile(_path(name, "o"), build)).partition(b"\n")
        notes, *needs = json.loads(head)
        address, owner = objects.load(objects.ObjectCode(code, *needs)) if code else (0, None)
        return Loaded(address, notes, owner)


def machine_code(name: str, build: Callable[[], tuple[Any, Any]], announce: bool = True) -> Loaded:
    """The same, loaded once and for good."""
    with compiling:
        if name not in _loaded:
            _loaded[name] = load(name, build, announce)
        return _loaded[name]
