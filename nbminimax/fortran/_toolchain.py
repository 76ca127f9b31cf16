"""The compiler, the user's flags for it, and the folders in the cache that hold what it has made."""

import hashlib
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from importlib import resources
from pathlib import Path
from typing import Any, NamedTuple

from .._native import cache, objects

OWN_FILES = {  # the package may be in an archive
    path.name: path.read_bytes()
    for path in sorted(resources.files(__package__).iterdir(), key=str)
    if path.name.endswith((".py", ".c", ".h"))
}
_OWN = hashlib.sha256(b"".join(OWN_FILES.values())).digest()
_SEAL = "sha256"


class FortranError(RuntimeError):
    """Fortran code could not be built, or it stopped or failed while it ran."""

    __module__ = "nbminimax.fortran"


def user_flags() -> list[str]:
    """FFLAGS, with each option joined to its value, and paths that hold in any folder."""
    flags: list[str] = []
    for word in shlex.split(os.environ.get("FFLAGS", "")):
        flags.append(flags.pop() + word if flags and flags[-1] in ("-I", "-L", "-l", "-D", "-U") else word)

    def absolute(flag: str) -> str:
        if re.match("-[IL].", flag):
            return flag[:2] + os.path.abspath(os.path.expanduser(flag[2:]))
        return os.path.abspath(flag) if os.path.isfile(flag) else flag

    return [absolute(flag) for flag in flags]


def folders_in(flags: list[str], option: str) -> list[Path]:
    return [Path(flag[2:]) for flag in flags if flag.startswith(option)]


class Toolchain(NamedTuple):
    command: list[str]
    flags: list[str]  # the user's

    @classmethod
    def find(cls) -> "Toolchain":
        if sys.platform != "linux":
            raise FortranError(f"the bridge to Fortran works only on Linux, and this system is {sys.platform}")
        name, *rest = shlex.split(os.environ.get("FC") or "gfortran")
        if (path := shutil.which(name)) is None:
            raise FortranError(
                f"the Fortran compiler {name!r} was not found. Install gfortran (on Debian or Ubuntu: "
                "sudo apt-get install gfortran; on Fedora: sudo dnf install gcc-gfortran), or set FC to its path"
            )
        return cls([os.path.abspath(path), *rest], user_flags())

    def identity(self) -> Any:
        status = os.stat(self.command[0])
        return self, status.st_size, int(status.st_mtime), objects.processor()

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
    name, home = hashlib.sha256(repr((key, _OWN)).encode()).hexdigest()[:24], cache.root() / "fortran"
    for folder in dict.fromkeys([cache.chosen_root() / "fortran" / name, home / name]):
        if _is_whole(folder):
            return folder
    home.mkdir(exist_ok=True)
    draft = Path(tempfile.mkdtemp(prefix="draft-", dir=home))
    try:
        shutil.copymode(home, draft)  # whoever may read the cache may read this
        make(draft)
        (draft / _SEAL).write_text("".join(f"{cache.digest_of(p)} {p.name}\n" for p in draft.iterdir() if p.is_file()))
        if folder.exists() and not _is_whole(folder):
            shutil.rmtree(folder, ignore_errors=True)
        draft.rename(folder)
    except OSError:
        if not _is_whole(folder):
            raise
    finally:
        shutil.rmtree(draft, ignore_errors=True)
    return folder


def _is_whole(folder: Path) -> bool:
    try:
        listed = [line.split(" ", 1) for line in (folder / _SEAL).read_text().splitlines()]
        return bool(listed) and all(cache.digest_of(folder / name) == digest for digest, name in listed)
    except (OSError, ValueError):
        return False
