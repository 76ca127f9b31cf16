"""All that Numba freezes into a function's code. A function for which any of it has changed must be compiled again."""

import hashlib
import sys
from enum import Enum, EnumMeta
from types import CodeType, ModuleType
from typing import Any

import numpy as np

from ..._native.functions import in_library, is_own, is_own_module, members, names_in
from .snapshot import python_form


class Identity:
    def __init__(self, subject: Any) -> None:
        self.opaque: list[Any] = []  # objects that are known only by their address, and so only in this process
        self._seen: dict[Any, int] = {}
        self._names: set[str] = set()
        self.key = self._describe(subject, [])
        self._seen.clear()  # it would keep the user's functions alive, and so their data

    def overloads(self) -> list[Any]:
        return _overloads(self._names)

    def digest(self, *more: Any) -> str:
        """The same in every process, unless something is `opaque`."""
        extensions = tuple(self._describe(overload, []) for overload in self.overloads())
        self._seen.clear()
        return hashlib.sha256(repr((_spelled_out((self.key, extensions)), more)).encode()).hexdigest()[:32]

    def _describe(self, value: Any, names: list[str]) -> Any:
        """`names` are those that the function in hand may look up in a module."""
        value = python_form(value)
        if is_own(value) or is_own_module(value):
            place = (value, *names) if isinstance(value, ModuleType) else value
            if place in self._seen:
                return self._seen[place]
            self._seen[place] = len(self._seen)
            if isinstance(value, ModuleType):
                return self._named(members(value, names), names)
            return self._function(value)
        if isinstance(value, np.ndarray | np.generic):
            return type(value).__name__, value.shape, str(value.dtype), hashlib.sha256(value.tobytes()).digest()
        if isinstance(value, tuple):
            return getattr(value, "_fields", ()), *(self._describe(item, names) for item in value)
        if isinstance(value, Enum | EnumMeta):
            return repr(value), repr(list(type(value) if isinstance(value, Enum) else value))
        if value is None or isinstance(value, int | float | complex | str | bytes | slice | np.dtype):
            return repr(value)
        if isinstance(value, ModuleType):
            return value.__name__
        home, name = getattr(value, "__module__", None) or "numpy", getattr(value, "__name__", "")
        if in_library(home) and getattr(sys.modules.get(home), name, None) is value:
            return home, name
        self.opaque.append(value)
        return "at", id(value)

    def _named(self, found: dict[str, Any], names: list[str]) -> Any:
        return tuple((name, self._describe(value, names)) for name, value in found.items())

    def _function(self, function: Any) -> Any:
        names, known = names_in(function.__code__), function.__globals__
        self._names.update(names, (getattr(known.get(name), "__name__", name) for name in names))
        defaults = function.__defaults__, tuple((function.__kwdefaults__ or {}).items())
        bound = *(cell.cell_contents for cell in function.__closure__ or ()), defaults
        named = {name: known[name] for name in names if name in known}
        return function.__code__, self._named(named, names), self._describe(bound, names)


def _overloads(names: set[str]) -> list[Any]:
    """The code with which the user has taught Numba functions and methods of these names."""
    registry = getattr(sys.modules.get("numba.core.typing.templates"), "builtin_registry", None)
    return [
        code
        for template in ((*registry.functions, *registry.attributes) if registry else ())
        if is_own(code := getattr(template, "_overload_func", None))
        and not (code.__module__ or "nbminimax.").startswith("nbminimax.")  # generated code has no module
        and (getattr(template, "_attr", None) or getattr(template.key, "__name__", None)) in names
    ]


def _spelled_out(key: Any) -> Any:
    """Without code objects and sets, whose text differs from one process to the next."""
    if isinstance(key, CodeType):
        shape = key.co_argcount, key.co_flags, key.co_names, key.co_varnames, key.co_freevars, key.co_cellvars
        place = key.co_filename, key.co_firstlineno, key.co_linetable  # messages name lines
        return key.co_code, key.co_exceptiontable, shape, place, _spelled_out(key.co_consts)
    if isinstance(key, frozenset):
        return sorted(map(repr, key))
    return [_spelled_out(item) for item in key] if isinstance(key, tuple) else key
