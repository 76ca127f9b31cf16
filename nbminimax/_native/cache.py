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
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.digest()


_SOURCES = _source_digest()  # taken at import, so that it describes the code that is running


def root() -> Path:
    """The folder for everything that nbminimax compiles, or a temporary one if that cannot be written."""
    chosen = os.environ.get("NBMINIMAX_CACHE") or Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "nbminimax")
    folder = Path(os.path.expanduser(chosen)).absolute()
    with contextlib.suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    return folder if folder.is_dir() and os.access(folder, os.W_OK) else Path(_temporary().name)


@cache
def _temporary() -> tempfile.TemporaryDirectory:
    return tempfile.TemporaryDirectory(prefix="nbminimax-")


def _installed(package: str) -> int:
    """Stands for its version, and is quicker to find than that."""
    found = importlib.util.find_spec(package)
    return os.stat(found.origin).st_mtime_ns if found and found.origin else 0


@cache
def _folder() -> Path:
    settings = sorted(item for item in os.environ.items() if item[0].startswith("NUMBA_") and "THREAD" not in item[0])
    tools = sys.version, _installed("numba"), _installed("numpy"), llvmlite.__version__
    key = repr((_SOURCES, tools, objects.processor(), settings))
    folder = root() / "core" / hashlib.sha256(key.encode()).hexdigest()[:24]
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
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    return stored[32:] if stored[:32] == hashlib.sha256(stored[32:]).digest() else None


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


def machine_code(name: str, build: Callable[[], tuple[Any, Any]], announce: bool = True) -> Loaded:
    """The function called `name`, from disk or from `build`.

    That returns a dispatcher, an Assembly or, if there can be no such function, None; and notes that JSON can hold.
    """
    with compiling:
        if name not in _loaded:
            if (stored := _read(_path(name, "o"))) is None and announce:
                _announce()
            head, _, code = (stored or _compile(_path(name, "o"), build)).partition(b"\n")
            notes, *needs = json.loads(head)
            address, owner = objects.load(objects.ObjectCode(code, *needs)) if code else (0, None)
            _loaded[name] = Loaded(address, notes, owner)
        return _loaded[name]
