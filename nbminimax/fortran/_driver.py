"""Running an old main program, with our solver behind its calls of the old ones."""

import ctypes
import os
import re
from collections.abc import Sequence
from typing import Any

from .._native.kernels import Callback, callback_error
from .._solver.settings import read_settings
from ._arguments import Arguments
from ._call import Call, say
from ._elements import pair_signatures
from ._entries import ENTRIES, MOST_ARGUMENTS, OTHER_SOLVERS, stand_ins
from ._library import STOPPED, Recipe, address_of, guard, shim
from ._linking import FIRST_DEFINITION_WINS
from ._text import SourceText, read_sources
from ._toolchain import FortranError


def run_driver(sources: Any, method: str = "primal-dual", words: Sequence[str] = ()) -> bool:
    """`words` are the program's own arguments. Returns whether it ended well, and every call solved its problem."""
    read_settings(method, "auto", 1e-9, None, None, None, None)
    texts = read_sources(sources)
    defined, called = _solvers_in(texts)
    shims = shim(texts, pair_signatures("FUN", "DFUN"))
    library = Recipe((stand_ins(), *texts, *shims), extra=(FIRST_DEFINITION_WINS,)).load()
    if not hasattr(library.loaded, "main"):
        raise FortranError("none of the files holds a main program")
    for name in sorted(called & defined - set(ENTRIES)):
        say(f"{name} is a solver that we do not stand in for. Its source is given, so it runs as it is")
    solved: list[bool] = []

    def solver(number: int, *addresses: int) -> None:
        name = list(ENTRIES)[number]
        guard().nbminimax_flush()
        if name in defined:
            defined.remove(name)
            say(f"the files hold the source of {name}, but our solver takes its calls")
        given = Arguments(library, dict(zip(ENTRIES[name][1].split(), addresses, strict=False)))
        solved.append(Call(name, given, method).solve())

    callback = Callback(solver, 1 + MOST_ARGUMENTS)
    library.point("nbminimax_solver", callback.address)
    argv = (ctypes.c_char_p * (len(words) + 2))(*map(os.fsencode, (texts[0].name, *words)))
    ending = library.call(address_of(library.loaded.main), 1 + len(words), ctypes.addressof(argv))
    if error := callback_error():
        raise error
    if ending not in (0, STOPPED):
        raise FortranError(f"the program ended with {library.message}")
    if ending and library.message != "STOP":
        print(library.message, flush=True)
    return all(solved) and not (ending and library.report.code)


def _solvers_in(texts: tuple[SourceText, ...]) -> tuple[set[str], set[str]]:
    """Those that the files define, and those that they call from outside any solver."""
    defined, called = set(), set()
    for text in texts:
        in_solver = False
        for statement in map(str.upper, text.statements()):
            if heading := re.fullmatch(r"SUBROUTINE(\w+)\(.*", statement):
                in_solver = _is_solver(heading[1])
                defined |= {heading[1]} if in_solver else set()
            elif re.fullmatch(r"END(SUBROUTINE\w*)?", statement):
                in_solver = False
            elif not in_solver and (call := re.search(r"CALL(\w+)\((.*)\)$", statement)) and _is_solver(call[1]):
                called.add(call[1])
                _check_call(text.name, call[1], call[2])
    return defined, called


def _is_solver(name: str) -> bool:
    return name in ENTRIES or bool(OTHER_SOLVERS.fullmatch(name))


def _check_call(file: str, name: str, listed: str) -> None:
    while "(" in listed and (flatter := re.sub(r"\([^()]*\)|\[[^][]*]", "", listed)) != listed:
        listed = flatter
    given = listed.count(",") + 1
    if name in ENTRIES and given != (wanted := len(ENTRIES[name][1].split())):
        raise FortranError(f"{file} calls {name} with {given} arguments, but it takes {wanted}")
