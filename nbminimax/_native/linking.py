"""Gathering the code of a kernel and of all that it calls. Each is translated once, for all entries and processes."""

import atexit
import dis
import gc
import os
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from importlib import import_module
from pathlib import Path

from .cache import first_to_claim, has_text, root, stored_text
from .entries import entry_code
from .objects import PYTHON_ENTRY, Assembly
from .primitives import IMPLIED, USUAL, Compilable
from .processors import available
from .records import is_record


@cache
def _callees(kernel: Compilable) -> list[Compilable]:
    names = [step.argval for step in dis.get_instructions(kernel.function) if step.opname == "LOAD_GLOBAL"]
    named = (IMPLIED["longs"] if is_record(value) else value for value in map(kernel.function.__globals__.get, names))
    return [
        *dict.fromkeys(
            IMPLIED["address_in"] if value.slot else value for value in named if isinstance(value, Compilable)
        )
    ]


def _callees_first(kernel: Compilable, found: dict[Compilable, None]) -> list[Compilable]:
    for callee in _callees(kernel):
        if callee not in found:
            _callees_first(callee, found)
    found[kernel] = None
    return list(found)


@contextmanager
def _without_collections() -> Iterator[None]:
    """Numba makes so many objects that collecting them as they come takes a tenth of its time."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()


@cache
def _code(kernel: Compilable) -> str:
    def translate() -> str:
        from . import compiler

        callees = [_code(callee) for callee in _callees(kernel)]
        with _without_collections():
            return compiler.translate(kernel, callees)

    return stored_text(kernel.symbol, translate)


def _take_share(kernels: list[Compilable]) -> None:
    """Translate those that no other process has claimed, as far as their callees are ready."""
    while ready := [k for k in kernels if not has_text(k.symbol) and all(has_text(c.symbol) for c in _callees(k))]:
        if not [_code(each) for each in ready if first_to_claim(each.symbol)]:
            return


def assembly(kernel: Compilable) -> Assembly:
    _start_helper()
    _take_share(needed := _callees_first(kernel, {}))
    *helpers, own = map(_code, needed)
    *kinds, returns = kernel.function.__annotations__.values()
    return Assembly(own, kernel.symbol, helpers[::-1], entry_code(PYTHON_ENTRY, kernel.symbol, kinds, returns))


def _start_helper() -> None:
    """Numba compiles in one thread. So for a new cache, a second process starts on the kernels that nearly all solves
    need. The two share them out in the cache, and neither waits for the other."""
    if USUAL and available() > 1 and Path(sys.executable or "").name.startswith("python") and first_to_claim("helper"):
        places = {"NBMINIMAX_CACHE": str(root()), "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
        words, nowhere = [sys.executable, "-P", "-m", __name__, *(each.symbol for each in USUAL)], subprocess.DEVNULL
        with suppress(OSError):
            helper = subprocess.Popen(
                words, env=os.environ | places, stdin=subprocess.PIPE, stdout=nowhere, stderr=nowhere
            )
            threading.Thread(target=helper.wait, daemon=True).start()
            atexit.register(helper.kill)


def _end_with_parent() -> None:
    """However the parent ends, its end of the pipe closes."""
    os.read(0, 1)
    os._exit(0)


if __name__ == "__main__":
    threading.Thread(target=_end_with_parent, daemon=True).start()
    for home, _, name in (symbol.rpartition(".") for symbol in sys.argv[1:]):
        _ = getattr(import_module(home), name).address
