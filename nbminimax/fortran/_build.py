"""Compiling Fortran into shared libraries, in the user's cache."""

import hashlib
import json
import os
import re
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from .._native import cache
from ._text import SourceText

HERE = Path(__file__).parent
GUARD = "libnbminimax_guard.so"
FLAGS = [
    "-O3",
    "-march=native",
    "-fPIC",
    "-std=legacy",
    "-w",
    "-fno-backtrace",
    "-fno-range-check",
    "-fno-aggressive-loop-optimizations",
]
_STATEMENTS = "read read_done write write_done open close rewind backspace endfile"
_ENDINGS = "stop_string stop_numeric error_stop_string error_stop_numeric exit_i4 abort pause_string pause_numeric"
_ERRORS = "runtime_error runtime_error_at os_error os_error_at"
_WRAPPED = [f"st_{name}" for name in _STATEMENTS.split()] + _ENDINGS.split() + _ERRORS.split()


class FortranError(RuntimeError):
    """Fortran code could not be built, or it stopped or failed while it ran."""


class Toolchain(NamedTuple):
    command: list[str]
    flags: list[str]  # the user's

    @classmethod
    def find(cls) -> "Toolchain":
        name, *rest = shlex.split(os.environ.get("FC") or "gfortran")
        if (path := shutil.which(name)) is None:
            raise FortranError(
                f"the Fortran compiler {name!r} was not found. Install gfortran (on Debian or Ubuntu: "
                "sudo apt-get install gfortran; on Fedora: sudo dnf install gcc-gfortran), or set FC to its path"
            )
        flags = shlex.split(os.environ.get("FFLAGS", ""))
        return cls(
            [path, *rest],
            [flag[:2] + os.path.abspath(flag[2:]) if re.match("-[IL].", flag) else flag for flag in flags],
        )

    def identity(self) -> Any:
        status = os.stat(self.command[0])
        return self, status.st_size, status.st_mtime_ns, cache.processor()

    def attempt(self, folder: Path, *words: str) -> str | None:
        """Run the compiler. Returns what it said if it failed."""
        done = subprocess.run(
            [*self.command, *words], cwd=folder, capture_output=True, env=os.environ | {"LC_ALL": "C"}, check=False
        )
        return (done.stderr + done.stdout).decode(errors="replace").strip() if done.returncode else None

    def run(self, folder: Path, *words: str) -> None:
        if (said := self.attempt(folder, *words)) is not None:
            raise FortranError(f"the Fortran compiler failed:\n{said[:3000]}")


def cached_folder(key: Any, make: Callable[[Path], None]) -> Path:
    """The folder that `make` fills for this key. It appears whole or not at all, so processes may race for it."""
    own = [path.read_bytes() for path in sorted(HERE.glob("_*.*")) if path.suffix in (".py", ".c")]
    home = cache.root() / "fortran"
    folder = home / hashlib.sha256(repr((key, own)).encode()).hexdigest()[:24]
    if not folder.is_dir():
        home.mkdir(exist_ok=True)
        draft = Path(tempfile.mkdtemp(prefix="draft-", dir=home))
        try:
            make(draft)
            draft.rename(folder)
        except OSError:
            if not folder.is_dir():
                raise
        finally:
            shutil.rmtree(draft, ignore_errors=True)
    return folder


def guard_library(tools: Toolchain) -> Path:
    def make(folder: Path) -> None:
        tools.run(folder, "-O2", "-w", "-fPIC", "-shared", str(HERE / "_guard.c"), f"-Wl,-soname,{GUARD}", "-o", GUARD)

    return cached_folder(("guard", tools._replace(flags=[]).identity()), make) / GUARD


def compile_sources(
    tools: Toolchain, folder: Path, sources: tuple[SourceText, ...], flags: tuple[str, ...], prefix: str
) -> list[str]:
    """Compile each source after those whose modules it uses. Notes every routine's arguments in routines.json."""
    noted = folder / "routines.json"
    routines, objects = json.loads(noted.read_text()) if noted.exists() else {}, []
    for number, source in enumerate(in_order_of_use(sources)):
        name = f"{prefix}{number}.{'f' if source.fixed else 'f90'}"
        (folder / name).write_text(source.text, encoding="latin-1")
        form = [
            "-ffixed-line-length-none" if source.fixed else "-ffree-line-length-none",
            "-cpp" if source.preprocessed else "-nocpp",
        ]
        tools.run(
            folder, *FLAGS, *flags, *tools.flags, *form, "-fdump-tree-original=tree", "-c", name, "-o", f"{name}.o"
        )
        objects.append(f"{name}.o")
        if (tree := folder / "tree").exists():
            routines = _declarations(tree.read_text("latin-1")) | routines
            tree.unlink()
    noted.write_text(json.dumps(routines))
    return objects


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
    waiting, ordered = {source: set(modules_of(source)) for source in sources}, []
    while waiting:
        for source, own in waiting.items():
            used = set(re.findall(r"(?im)^\s*use\b[\s:]*(\w+)", source.text.lower()))
            if not (used - own) & set().union(*waiting.values()):
                break
        ordered.append(source)
        del waiting[source]
    return ordered


def _declarations(tree: str) -> dict[str, list[str]]:
    """From the compiler's dump, with implicit typing resolved: each routine's result type, then its arguments'."""
    found = {}
    for result, name, listed in re.findall(r"^(\w[\w()=]*) (\w+) \((.*)\)$", tree, re.MULTILINE):
        found[name] = [result, *(re.sub(r"\[.*|\s[&*].*|\s\w+$", "", item) for item in listed.split(", ") if item)]
    return found


def link(tools: Toolchain, folder: Path, objects: list[str], lenient: tuple[str, ...] = ()) -> None:
    """Make library.so. A routine that nothing defines becomes one that fails when it is called."""
    wraps = "-Wl," + ",".join(f"--wrap=_gfortran_{name}" for name in _WRAPPED)
    common = [
        "-shared",
        "-fPIC",
        "-w",
        "-Wl,-Bsymbolic",
        wraps,
        "-o",
        "library.so",
        *objects,
        str(guard_library(tools)),
        *tools.flags,
    ]
    said = tools.attempt(folder, *common, "-Wl,--no-undefined")
    if said is not None:
        missing = {
            name for name in re.findall(r"undefined reference to [`'](\w+)'", said) if not name.startswith(lenient)
        }
        stubs = [
            f'void {name}(void) {{ nbminimax_missing("{name.rstrip("_").upper()}"); }}\n' for name in sorted(missing)
        ]
        (folder / "missing.c").write_text("void nbminimax_missing(const char *);\n" + "".join(stubs))
        tools.run(folder, "missing.c", *common)
    for path in folder.glob("*.o"):
        path.unlink()
