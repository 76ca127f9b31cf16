"""The compiled sweeps of Numba elements, remembered so that the same function is never compiled twice."""

import hashlib
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from .._native import cache
from .._native.functions import is_own, names_in
from .base import CannotCompile
from .obstacles import explain
from .sweeps import values

RECORDING = -1  # in place of the order of jets
_lock = threading.RLock()
_known: dict[Any, Any] = {}  # the address and its owner, or the reason why there is none


def _frozen(value: Any, seen: set[int]) -> Any:
    """All that Numba freezes into a function's code. A function whose globals have changed must be compiled again."""
    value = getattr(value, "py_func", value)
    if is_own(value) and id(value) not in seen:
        seen.add(id(value))
        named = [value.__globals__[name] for name in names_in(value.__code__) if name in value.__globals__]
        closure = [cell.cell_contents for cell in value.__closure__ or ()]
        return value.__code__, *(_frozen(item, seen) for item in (*named, *closure, *(value.__defaults__ or ())))
    if isinstance(value, np.ndarray):
        return value.shape, value.dtype.str, hashlib.sha1(value.tobytes()).digest()
    if isinstance(value, tuple):
        return tuple(_frozen(item, seen) for item in value)
    return repr(value) if isinstance(value, int | float | complex | str | np.generic) else id(value)


class Routines:
    """The sweeps for one choice of functions and of types of args."""

    def __init__(self, functions: dict[str, Any], args: tuple[Any, ...]) -> None:
        self.functions, self.args, self.kinds = functions, args, None
        self.data, self.outputs, self.complex = np.zeros(1, np.int64), 1, False  # the last two once it is compiled
        if args:
            from . import jit

            self.kinds = jit.types_of(args)
            self.data = jit.stored_form(args, self.kinds)
        fun = functions["fun"]
        # The package's own functions are covered by the key of the disk cache.
        shipped = not args and len(functions) == 1 and (fun.__module__ or "").startswith("nbminimax.problems.")
        self._name = f"{fun.__module__}.{fun.__name__}" if shipped else None
        self._identity = {name: self._name or _frozen(function, set()) for name, function in functions.items()}

    def address(self, sweep: Callable[..., None], name: str = "fun", order: int = 0, width: int = 1) -> int:
        """The sweep around the function called `name`, for jets of the given order and width if it uses them."""
        address, owner = self._built(sweep, name, order, width)
        if sweep is values and owner is not None:
            self.outputs, self.complex = owner.form
        return address

    def recorder(self) -> int:
        """The sweep for values, changed so that it writes a tape."""
        return self._built(values, "fun", RECORDING, 1)[0]

    def explain(self, obstacle: str) -> str:
        return explain(obstacle, getattr(self._built(values, "fun", 0, 1)[1], "obstacles", {}), self.functions["fun"])

    def _built(self, sweep: Callable[..., None], name: str, order: int, width: int) -> tuple[int, Any]:
        key = sweep, self._identity[name], self.kinds, order, width
        with _lock:
            if key not in _known:
                try:
                    _known[key] = self._compile(sweep, name, order, width)
                except CannotCompile as error:
                    _known[key] = str(error)
        if isinstance(_known[key], str):
            raise CannotCompile(_known[key])
        return _known[key]

    def _compile(self, sweep: Callable[..., None], name: str, order: int, width: int) -> tuple[int, Any]:
        def build() -> Any:
            from . import jit

            if order != RECORDING:
                return jit.build(sweep, {name: self.functions[name]}, self.kinds, order, width)
            plain = self._built(sweep, name, 0, 1)[1] or jit.build(sweep, self.functions, self.kinds, 0, 1)
            return jit.recording_form(plain, self.functions[name])

        if self._name:
            return cache.machine_code(f"{self._name}.{sweep.__name__}.{order}.{width}", build), None
        return cache.in_memory(build())
