"""Looking into Python functions, and rebinding the names that they use."""

from collections.abc import Callable
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any

_LIBRARIES = {"numpy", "scipy", "numba", "math", "cmath", "operator", "_operator", "builtins", "random", "heapq"}


def in_library(module: str | None) -> bool:
    """Whether Numba has code of its own for the functions of that module."""
    return (module or "").partition(".")[0] in _LIBRARIES


def is_own(value: Any) -> bool:
    return isinstance(value, FunctionType) and not in_library(value.__module__)


def is_own_module(value: Any) -> bool:
    return isinstance(value, ModuleType) and not in_library(value.__name__)


def names_in(code: CodeType) -> list[str]:
    return [
        *code.co_names,
        *(name for inner in code.co_consts if isinstance(inner, CodeType) for name in names_in(inner)),
    ]


def members(module: ModuleType, names: list[str]) -> dict[str, Any]:
    return {name: getattr(module, name) for name in names if hasattr(module, name)}


def with_globals(function: Any, replace: Callable[[Any], Any], extra: dict[str, Any] | None = None) -> Any:
    """A copy of `function` in which all that it names outside itself, in modules too, went through `replace`."""
    known, names = function.__globals__, names_in(function.__code__)
    copies: dict[ModuleType, ModuleType] = {}

    def changed(value: Any) -> Any:
        if is_own_module(value) and value not in copies:
            copies[value] = ModuleType(value.__name__)
            vars(copies[value]).update({name: changed(member) for name, member in members(value, names).items()})
        return copies[value] if is_own_module(value) else replace(value)

    replaced = {name: changed(known[name]) for name in names if name in known}
    cells = tuple(CellType(changed(cell.cell_contents)) for cell in function.__closure__ or ())
    return FunctionType(
        function.__code__, known | (extra or {}) | replaced, function.__name__, function.__defaults__, cells
    )
