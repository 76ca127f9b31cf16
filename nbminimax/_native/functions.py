"""Looking into Python functions, and rebinding the names that they use."""

from collections.abc import Callable
from types import CellType, CodeType, FunctionType
from typing import Any


def is_own(value: Any) -> bool:
    """Whether it is a Python function that does not come from a library that Numba knows."""
    libraries = ("numpy", "scipy", "numba", "random", "heapq")
    return isinstance(value, FunctionType) and (value.__module__ or "").partition(".")[0] not in libraries


def names_in(code: CodeType) -> list[str]:
    return [
        *code.co_names,
        *(name for inner in code.co_consts if isinstance(inner, CodeType) for name in names_in(inner)),
    ]


def with_globals(function: Any, replace: Callable[[Any], Any], extra: dict[str, Any] | None = None) -> Any:
    """A copy of `function` in which every global and closure variable that it names went through `replace`."""
    known = function.__globals__
    replaced = {name: replace(known[name]) for name in names_in(function.__code__) if name in known}
    cells = tuple(CellType(replace(cell.cell_contents)) for cell in function.__closure__ or ())
    return FunctionType(
        function.__code__, known | (extra or {}) | replaced, function.__name__, function.__defaults__, cells
    )
