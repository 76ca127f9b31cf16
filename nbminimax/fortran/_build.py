"""Compiling Fortran sources."""

import json
import re
from pathlib import Path
from typing import Any

from .._native.cache import digest_of
from ._linking import given_binaries
from ._text import SourceText
from ._toolchain import FortranError as FortranError  # pickles of format 1 look for it here
from ._toolchain import Toolchain, folders_in

FLAGS = [
    *("-O3", "-march=native", "-fPIC", "-std=legacy", "-w", "-fno-backtrace", "-fstack-clash-protection"),
    *("-fno-range-check", "-fno-aggressive-loop-optimizations", "-fwrapv"),  # old code overruns, and lets integers wrap
]
REENTRANT = "-frecursive"
_MODERN_STORAGE = re.compile(r"(type|class)\(\w+\)[,:a-z]|.*(allocatable|,pointer)")


def keeps_locals(source: SourceText) -> bool:
    """Old compilers kept locals between calls, and old code relies on it. Modern code relies on the reverse: its
    allocatable arrays are freed, and its derived types initialised, in every call."""
    return not any(map(_MODERN_STORAGE.match, source.statements()))


def compile_sources(
    tools: Toolchain, folder: Path, sources: tuple[SourceText, ...], flags: tuple[str, ...], prefix: str
) -> list[str]:
    """Compile each source after those whose modules it uses. Notes every routine's arguments in routines.json."""
    noted = folder / "routines.json"
    routines, objects = json.loads(noted.read_text()) if noted.exists() else {}, []
    search = [f"-I{home}" for home in {found.parent: None for found in _outside_modules(tools, sources)}]
    for number, source in enumerate(in_order_of_use(sources)):
        name = f"{prefix}{number}.{'f' if source.fixed else 'f90'}"
        (folder / name).write_text(source.text, encoding="latin-1")
        storage = ["-fno-automatic"] * (REENTRANT not in flags and keeps_locals(source))
        form = [
            "-ffixed-line-length-none" if source.fixed else "-ffree-line-length-none",
            "-cpp" if source.preprocessed else "-nocpp",
        ]
        options = *FLAGS, *storage, *flags, *tools.flags, *search, *form, "-fdump-tree-original=tree"
        tools.run(folder, *options, "-c", name, "-o", f"{name}.o")
        objects.append(f"{name}.o")
        if (tree := folder / "tree").exists():
            routines = _declarations(tree.read_text("latin-1")) | routines
            tree.unlink()
        (folder / name).unlink()
    noted.write_text(json.dumps(routines))
    return objects


def build_key(tools: Toolchain, sources: tuple[SourceText, ...]) -> Any:
    """All that a build reads, apart from the sources' own text."""
    read = [*_outside_modules(tools, sources), *given_binaries(tools.flags)]
    return tools.identity(), [(str(path), digest_of(path)) for path in read]


def _outside_modules(tools: Toolchain, sources: tuple[SourceText, ...]) -> list[Path]:
    """The .mod files of the modules that were compiled beforehand."""
    wanted = set().union(*map(_used_modules, sources))
    wanted -= set().union(*map(modules_of, sources)) if wanted else set()
    homes = [*folders_in(tools.flags, "-I"), *(Path(s.name).parent for s in sources if s.compiled), Path.cwd()]
    found = [[home / f"{name}.mod" for home in homes if (home / f"{name}.mod").is_file()] for name in sorted(wanted)]
    return [paths[0] for paths in found if paths]


def _used_modules(source: SourceText) -> set[str]:
    statements = source.statements() if re.search(r"(?i)\b(use|submodule)\b", source.text) else ()
    pattern = r"use(?:,non_intrinsic)?(?:::)?(\w+)(?:,.*)?|submodule\((\w+).*"
    return {used[1] or used[2] for statement in statements if (used := re.fullmatch(pattern, statement))}


def modules_of(source: SourceText) -> dict[str, list[str]]:
    """The statements of each module that the source defines."""
    modules: dict[str, list[str]] = {}
    current = None
    for statement in source.statements() if re.search(r"(?im)^\s*module\s", source.text) else ():
        if current is None and (named := re.fullmatch(r"module(\w+)", statement)):
            current = modules[named[1]] = []
        elif statement.startswith("endmodule"):
            current = None
        elif current is not None:
            current.append(statement)
    return modules


def in_order_of_use(sources: tuple[SourceText, ...]) -> list[SourceText]:
    waiting, ordered = {source: set(modules_of(source)) for source in sources if not source.compiled}, []
    while waiting:
        for source, own in waiting.items():
            if not (_used_modules(source) - own) & set().union(*waiting.values()):
                break
        ordered.append(source)
        del waiting[source]
    return ordered


def _declarations(tree: str) -> dict[str, list[str]]:
    """From the compiler's dump, with implicit typing resolved: each routine's result type, then its arguments'.

    The type of an array ends in [].
    """
    found = {}
    for result, name, listed in re.findall(r"^(?!__attribute__)(\w[\w()=]*) (\w+) \((.*)\)$", tree, re.MULTILINE):
        kinds = [re.sub(r"\s[&*].*|\s\w+$", "", re.sub(r"\[.*", "[]", item)) for item in listed.split(", ") if item]
        found[name] = [result, *kinds]
    return found
