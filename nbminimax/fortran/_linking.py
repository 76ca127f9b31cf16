"""Linking objects into a library, with what the user has compiled, and with stand-ins for what nobody defines."""

import hashlib
import json
import os
import re
import shutil
from pathlib import Path

from .._native.cache import digest_of
from .._sparse import blas
from ._entries import OTHER_SOLVERS
from ._text import SourceText
from ._toolchain import OWN_FILES, FortranError, Toolchain, cached_folder, folders_in

# GNU ld's words for what a port would have to say otherwise.
OWN_SYMBOLS_FIRST, NAME_WHAT_IS_MISSING = "-Wl,-Bsymbolic", "-Wl,--no-undefined"
FIRST_DEFINITION_WINS = "-Wl,--allow-multiple-definition"
_MISSING = re.compile(r"undefined reference to [`'](\w+)'")

_HELPERS = {
    "mxvins_": "void mxvins_(int *n, int *k, int *v) { for (int i = 0; i < *n; i++) v[i] = *k; }",
    "mxvset_": "void mxvset_(int *n, double *a, double *v) { for (int i = 0; i < *n; i++) v[i] = *a; }",
    "mxvneg_": "void mxvneg_(int *n, double *u, double *v) { for (int i = 0; i < *n; i++) v[i] = -u[i]; }",
}
_RESULTS = {"_d": "double", "_s": "float", "double_complex": "double _Complex", "float_complex": "float _Complex"}
_linked: dict[Path, str] = {}  # the digest that each named shared library had when this process first met it


def support(tools: Toolchain) -> Path:
    """The folder with the guard, as library.so, and with runtime.o."""

    def make(folder: Path) -> None:
        for name in "_guard.h", "_guard.c", "_runtime.c":
            (folder / name).write_bytes(OWN_FILES[name])
        options = "-O2", "-w", "-fPIC", "-U_FORTIFY_SOURCE"  # which would forbid a jump between stacks
        tools.run(folder, *options, "-shared", "-pthread", "_guard.c", "-o", "library.so")
        tools.run(folder, *options, "-c", "_runtime.c", "-o", "runtime.o")

    return cached_folder(("support", tools._replace(flags=[]).identity()), make)


def given_binaries(flags: list[str]) -> dict[Path, str]:
    """The files that the flags name, outright or by -l, each with its flag."""
    homes = [*folders_in(flags, "-L"), *map(Path, filter(None, os.environ.get("LIBRARY_PATH", "").split(":")))]
    found = {}
    for flag in flags:
        names = [flag[3:]] if flag.startswith("-l:") else [f"lib{flag[2:]}.so", f"lib{flag[2:]}.a"]
        paths = [home / name for home in homes for name in names] if flag.startswith("-l") else [Path(flag)]
        if path := next(filter(os.path.isfile, paths), None):
            found[path] = flag
    return found


def _is_shared(data: bytes) -> bool:
    return data[:4] == b"\x7fELF" and data[16] == 3


def _shared_library(path: Path, data: bytes) -> list[str]:
    """The loader keeps to the first file that it has met of a name, so each version of one gets a path of its own."""

    def copy(folder: Path) -> None:
        (folder / "library.so").write_bytes(data)

    if path.name.encode() not in data:
        folder = cached_folder(("shared", hashlib.sha256(data).digest()), copy)
        return [str(folder / "library.so")]
    if _linked.setdefault(path, digest_of(path)) != digest_of(path):  # it holds its own name, and is found by that
        raise FortranError(f"{path} has changed since it was loaded: start Python again")
    return [str(path), f"-Wl,-rpath,{path.parent}"]


def _binaries(tools: Toolchain, folder: Path, sources: tuple[SourceText, ...]) -> list[str]:
    """The words for the linker, with archives and libraries behind the objects that may need them."""
    objects: list[str] = []
    libraries: list[str] = []
    for number, source in enumerate(source for source in sources if source.compiled):
        if _is_shared(data := source.text.encode("latin-1")):
            libraries += _shared_library(Path(source.name), data)
        else:
            (folder / (name := f"given{number}-{Path(source.name).name}.o")).write_bytes(data)
            (libraries if data[0] == ord("!") else objects).append(name)
    shared = {flag: path for path, flag in given_binaries(tools.flags).items() if _is_shared(path.read_bytes())}
    for flag in tools.flags:
        libraries += _shared_library(shared[flag], shared[flag].read_bytes()) if flag in shared else [flag]
    return (
        objects + libraries + [word for word in libraries if re.search(r"^-l|\.a(\.o)?$", word)]
    )  # they may need each other


def _forwarding(symbol: str, capsule: object) -> str:
    """A routine that passes its arguments on, through a pointer that is set when the library is loaded."""
    result, _, listed = blas.declaration(capsule).decode().partition(" (")
    kind = next((kind for ending, kind in _RESULTS.items() if result.endswith(ending)), result)
    names = [f"a{position}" for position in range(listed.count(",") + 1)]
    parameters = ", ".join(f"void *{name}" for name in names)
    return (
        f'__attribute__((visibility("default"))) {kind} (*nbminimax_borrowed_{symbol})({parameters});\n'
        f"{kind} {symbol}({parameters}) {{ return nbminimax_borrowed_{symbol}({', '.join(names)}); }}"
    )


def _failing(symbol: str) -> str:
    name = symbol.rstrip("_").upper()
    why = "which no supplied file defines"
    if OTHER_SOLVERS.fullmatch(name):
        why = "a solver that nbminimax does not stand in for. Give its source too, and it runs as it is"
    return f'void {symbol}(void) {{ nbminimax_missing("{name}, {why}"); }}'


def link(
    tools: Toolchain, folder: Path, objects: list[str], sources: tuple[SourceText, ...], lenient: tuple[str, ...] = ()
) -> None:
    """Make library.so. What nothing defines is borrowed from SciPy, or else fails when it is called."""
    shutil.copyfile(support(tools) / "runtime.o", folder / "runtime.o")
    words = ["-shared", "-fPIC", "-w", OWN_SYMBOLS_FIRST, "-o", "library.so", "runtime.o", *objects]
    words += [*_binaries(tools, folder, sources), "-ldl"]
    borrowed = {}
    if (said := tools.attempt(folder, *words, NAME_WHAT_IS_MISSING)) is not None:
        missing = sorted({name for name in _MISSING.findall(said) if not name.startswith(lenient)})
        borrowed = {name: found for name in missing if name[-1] == "_" and (found := blas.capsule_of(name[:-1]))}
        code = [_forwarding(n, borrowed[n]) if n in borrowed else _HELPERS.get(n) or _failing(n) for n in missing]
        head = ["#pragma GCC visibility push(hidden)", "void nbminimax_missing(const char *);"]
        (folder / "missing.c").write_text("\n".join([*head, *code, ""]))
        tools.run(folder, "missing.c", *words)
    (folder / "borrowed.json").write_text(json.dumps(list(borrowed)))
    for path in folder.glob("*.o"):
        path.unlink()
