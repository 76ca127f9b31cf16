"""Reading Fortran files however they were saved, into text that the compiler takes and that keeps their line
numbers."""

import codecs
import os
import re
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

from ._toolchain import folders_in, user_flags

_INCLUDE = re.compile(r"""\s*#?\s*include\s*['"<]([^'">]+)['">]\s*(!.*)?$""", re.IGNORECASE)
_DIRECTIVE = re.compile(r"^#\s*(if|define|include)", re.MULTILINE)
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_COMPILED = ("\x7fELF", "!<arch>\n")
_FREE_SUFFIXES = (".f90", ".f95", ".f03", ".f08", ".f18")


class SourceText(NamedTuple):
    """A file with its INCLUDE files in place, a byte to a character. Line markers point back at the originals."""

    name: str
    text: str
    fixed: bool
    preprocessed: bool

    @property
    def compiled(self) -> bool:
        """Whether it is an object file or a library, whose `name` is its path."""
        return self.text.startswith(_COMPILED)

    @lru_cache(64)  # noqa: B019
    def statements(self) -> list[str]:
        """The statements in lower case, without comments, labels or blanks."""
        joined: list[str] = []
        continued = False
        for line in () if self.compiled else self.text.lower().split("\n"):
            if line.startswith("#") or (self.fixed and _is_comment(line)):
                continue
            code = re.sub(r"\s|!.*", "", re.sub(r"'[^']*'|\"[^\"]*\"", "''", line[6:] if self.fixed else line))
            if joined and (line[5:6] not in " 0" if self.fixed else continued):
                joined[-1] += code.strip("&")
            elif code:
                joined.append(code.strip("&").lstrip("0123456789"))
            continued = code.endswith("&") if code else continued
        return [part for statement in joined for part in statement.split(";")]


def read_sources(sources: Any) -> tuple[SourceText, ...]:
    paths = [sources] if isinstance(sources, str | os.PathLike) else list(sources)
    if not paths:
        raise ValueError("no Fortran source was given")
    return tuple(_read(path) for path in dict.fromkeys(Path(path).expanduser().absolute() for path in paths))


def _read(path: Path) -> SourceText:
    if path.is_file() and (whole := SourceText(str(path), path.read_bytes().decode("latin-1"), False, False)).compiled:
        return whole
    lines = _lines(path)
    fixed = _is_fixed_form(lines, path.suffix.lower() not in _FREE_SUFFIXES)
    text = "\n".join(_expanded(path, lines, fixed, (path,))) + "\n"
    flags = user_flags()
    macros = [flag[2:].partition("=") for flag in flags if flag.startswith("-D")]
    preprocessed = bool(_DIRECTIVE.search(text) or "-cpp" in flags or (macros and re.match(r"\.F|\.fpp", path.suffix)))
    # In the text, the macros travel with a pickle.
    head = [f"#define {name} {value if equals else 1}\n" for name, equals, value in macros if preprocessed]
    return SourceText(path.name, "".join(head) + text, fixed, preprocessed)


def _lines(path: Path) -> list[str]:
    if not path.is_file():
        raise FileNotFoundError(f"there is no Fortran file {path}")
    data = path.read_bytes()
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if encoding is None and 4 * data.count(0) > len(data):
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        # Other code pages differ only in comments and strings, whose bytes pass through.
        text = data.decode("latin-1").replace("\xa0", " ")
    else:
        text = re.sub("[\u2000-\u200a\u202f\xa0]", " ", re.sub("[\ufeff\u200b]", "", text)).encode().decode("latin-1")
    return re.split(r"\r*\n|\r", re.sub("[\f\0]", "", text.partition("\x1a")[0]))


def _is_comment(line: str) -> bool:
    return not line[:72].strip() or line[0] in "cC*dD" or (line.lstrip()[0] == "!" and not line.startswith("     !"))


def _is_fixed_form(lines: list[str], by_suffix: bool) -> bool:
    """The suffix decides, unless the first columns plainly say otherwise."""
    code = [line for line in lines if not _is_comment(line) and line[0] != "#"]
    in_label_field = sum(bool(re.match(r" {0,4}[a-zA-Z]", line)) for line in code)
    if by_suffix:
        return 4 * in_label_field <= len(code) or in_label_field < 2
    return not in_label_field and any(re.match(r"[cC*](\s+[^=(\s]|\s*$)| {5}[^\s0!a-zA-Z]", line) for line in lines)


def _fixed_line(line: str) -> str:
    """Expand a leading tab, and drop a sequence number. Code that runs past column 72 stays."""
    if line.startswith("#") or _is_comment(line):
        return line if line.startswith("#") else ""
    if tabbed := re.match(r"([ \d]{0,5})\t([1-9]?)", line):
        line = tabbed[1].ljust(5) + (tabbed[2] or " ") + line[tabbed.end() :]
    code, tail = line[:72], line[72:].rstrip()
    numbered = (
        len(tail) == 8
        and re.fullmatch(r"[\w $#.-]*\d\d", tail)
        and not re.search(r"\d\.\d*[de][-+]?\d+$", line.rstrip(), re.I)
    )
    apart = (
        (code[-1:] == " " or tail[:1] == " ")
        and re.fullmatch(r"[\w ]*", tail)
        and not re.search(r"([-+*/,(=]|\.[a-z]+\.) *$", code, re.I)
    )
    keyword = re.fullmatch(r" *(then|stop|return|continue|exit|cycle|go *to *\d+)", tail, re.I) or re.search(
        r"go *to *$", code, re.I
    )
    return code.ljust(72) if numbered or tail == "&" or (apart and not keyword) else line.ljust(72)


def _marker(path: Path, line: int) -> str:
    name = os.fsencode(path).decode("latin-1").replace("\\", "\\\\").replace('"', '\\"')
    return f'# {line} "{name}"'


def _expanded(path: Path, lines: list[str], fixed: bool, parents: tuple[Path, ...]) -> list[str]:
    out = [_marker(path, 1)]
    for number, line in enumerate(lines, 1):
        line = _fixed_line(line) if fixed else line
        named = _INCLUDE.match(line)
        found = named and _find(
            os.fsdecode(named[1].encode("latin-1")),
            [path.parent, parents[0].parent, *folders_in(user_flags(), "-I"), Path.cwd()],
        )
        if not found:
            out.append(line)  # for a missing file, the compiler says so or knows where it is
        elif found in parents:
            raise ValueError(f"{path}, line {number}: {found.name} includes itself")
        else:
            out += [*_expanded(found, _lines(found), fixed, (*parents, found)), _marker(path, number + 1)]
    return out


def _find(name: str, folders: list[Path]) -> Path | None:
    """Files from DOS name each other in any case, and with backslashes."""
    for folder in folders:
        for part in Path(name.strip().replace("\\", "/")).parts:
            alike = (
                [entry for entry in folder.iterdir() if entry.name.lower() == part.lower()] if folder.is_dir() else []
            )
            folder = folder / part if (folder / part).exists() or not alike else alike[0]
        if folder.is_file():
            return folder
    return None
