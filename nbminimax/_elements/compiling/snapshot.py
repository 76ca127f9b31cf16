"""A function as it is at one moment, which nothing that the user does later can change or free.

Numba copies a small global array into the code, but keeps only the address of any other. So what it compiles is a
snapshot.
"""

from collections.abc import Callable
from types import CellType, FunctionType, ModuleType
from typing import Any

import numpy as np

from ..._native.functions import is_own, is_own_module, members, names_in


def like(model: tuple[Any, ...], items: Any) -> tuple[Any, ...]:
    """A tuple, which is a named one if the model is."""
    return type(model)(*items) if hasattr(model, "_fields") else tuple(items)


def python_form(value: Any) -> Any:
    """The function behind one that is decorated with `numba.njit`. Anything else stays as it is."""
    return value if isinstance(value, ModuleType) else getattr(value, "py_func", value)


class Copier:
    """Copies the user's functions, with all that they name: in globals, closures, defaults, modules and tuples."""

    def __init__(self) -> None:
        self.copies: dict[Any, Any] = {}
        self.recursive = False
        self._open: set[Any] = set()

    def finished(self, copy: Any, original: Any) -> Any:
        """What stands for a function in the copies. Its globals are filled in afterwards."""
        return copy

    def array(self, array: np.ndarray) -> np.ndarray:
        return array

    def items(self, items: tuple[Any, ...], copy: Callable[[Any], Any]) -> tuple[Any, ...]:
        return like(items, map(copy, items))

    def __call__(self, value: Any) -> Any:
        return self._copy(value, [], {})

    def _copy(self, value: Any, names: list[str], modules: dict[ModuleType, ModuleType]) -> Any:
        """`names` are those that the function in hand may look up in a module."""
        if is_own(python_form(value)):
            self.recursive |= value in self._open
            return self.copies[value] if value in self.copies else self._function(value)
        if is_own_module(value):
            if value not in modules:
                modules[value] = ModuleType(value.__name__)
                for name, member in members(value, names).items():
                    setattr(modules[value], name, self._copy(member, names, modules))
            return modules[value]
        if isinstance(value, tuple):
            return self.items(value, lambda item: self._copy(item, names, modules))
        return self.array(value) if isinstance(value, np.ndarray) else value

    def _function(self, original: Any) -> Any:
        function, modules = python_form(original), dict[ModuleType, ModuleType]()
        names, known = names_in(function.__code__), function.__globals__
        scope = {name: known[name] for name in ("__name__", "__package__", "__builtins__") if name in known}
        cells = tuple(CellType() for _ in function.__closure__ or ())
        copy = FunctionType(function.__code__, scope, function.__name__, None, cells)
        copy.__defaults__ = function.__defaults__ and tuple(
            self._copy(v, names, modules) for v in function.__defaults__
        )
        copy.__kwdefaults__ = function.__kwdefaults__ and {
            name: self._copy(value, names, modules) for name, value in function.__kwdefaults__.items()
        }
        self.copies[original] = self.finished(copy, original)
        self._open.add(original)
        scope.update({name: self._copy(known[name], names, modules) for name in names if name in known})
        for cell, given in zip(cells, function.__closure__ or (), strict=True):
            cell.cell_contents = self._copy(given.cell_contents, names, modules)
        self._open.remove(original)
        return self.copies[original]


class Snapshot(Copier):
    """`taken` is plain Python throughout, and has read-only copies of the arrays."""

    def __init__(self, value: Any) -> None:
        super().__init__()
        self._arrays: dict[int, np.ndarray] = {}
        self.taken = self(value)
        self.bytes = sum(array.nbytes for array in self._arrays.values())
        self.copies.clear()  # they would keep the user's functions alive

    def finished(self, copy: Any, original: Any) -> Any:
        copy.signatures = list(getattr(original, "nopython_signatures", ()))
        return copy

    def array(self, array: np.ndarray) -> np.ndarray:
        if id(array) not in self._arrays:
            self._arrays[id(array)] = copy = array.copy("K")
            copy.flags.writeable = False
        return self._arrays[id(array)]
