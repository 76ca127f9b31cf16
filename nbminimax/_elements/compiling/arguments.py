"""The args of an element function as words of 64 bits, from which `jit` builds Numba's values again.

Numbers and arrays are stored without Numba, so that a script whose code is cached need not import it.
"""

import struct
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._inputs import require_unmasked
from ..._native import Longs
from ..._native.functions import is_own
from ..._native.locks import compiling
from ..._native.records import data_address
from .snapshot import like, python_form

_FORMATS = {bool: "q", int: "q", float: "d", complex: "dd"}


class Arguments:
    """`kinds` is equal for args that the same code can take. It is `portable` if it says all about them in words."""

    def __init__(self, args: tuple[Any, ...]) -> None:
        self.values, self.portable, self._bytes = args, True, b""
        self.functions: list[Any] = []  # they take no words, being compiled along with the element function
        self.opaque = False  # whether any is an object, such as a typed list, to which writes cannot be ruled out
        self.kinds = tuple(self._store(arg, position) for position, arg in enumerate(args))
        self.words: Longs = np.frombuffer(bytearray(self._bytes or bytes(8)), np.int64)

    def with_functions(self, functions: list[Any]) -> tuple[Any, ...]:
        """The values, with these in place of their own functions."""
        others = iter(functions)

        def changed(arg: Any) -> Any:
            if isinstance(arg, tuple):
                return like(arg, map(changed, arg))
            return next(others) if is_function(arg) else arg

        return changed(self.values)

    def _store(self, arg: Any, position: int) -> Any:
        if isinstance(arg, tuple):
            return getattr(arg, "_fields", ()), *(self._store(item, position) for item in arg)
        if not is_plain(arg):
            if is_function(arg):
                self.functions.append(arg)
                return "function"
            with compiling:
                from .unboxing import stored_form

                kind, stored = stored_form(arg, position)
            self.opaque |= not (isinstance(arg, str | bytes | np.ndarray | np.generic | None) or callable(arg))
            self._bytes, self.portable = self._bytes + stored, self.portable and isinstance(arg, str | None)
            return kind
        if isinstance(arg, np.ndarray):
            self._bytes += struct.pack(f"{1 + arg.ndim}q", data_address(arg), *arg.shape)
            return arg.dtype.char, arg.ndim
        self._bytes += struct.pack(_FORMATS[type(arg)], *((arg.real, arg.imag) if type(arg) is complex else (arg,)))
        return type(arg).__name__


def is_plain(arg: Any) -> bool:
    if type(arg) is np.ndarray:
        return arg.dtype in (float, int, bool, complex) and arg.flags.carray
    return type(arg) in _FORMATS and (type(arg) is not int or abs(arg) < 2**63)


def is_function(arg: Any) -> bool:
    return is_own(python_form(arg))


def arrays_in(args: tuple[Any, ...]) -> list[np.ndarray]:
    nested = [array for arg in args if isinstance(arg, tuple) for array in arrays_in(arg)]
    return [arg for arg in args if isinstance(arg, np.ndarray)] + nested


def conversions(given: Any, clean: Any) -> list[tuple[np.ndarray, np.ndarray]]:
    """The arrays that `cleaned` had to copy, each with its copy. The user may change them between solves."""
    if isinstance(given, tuple):
        return [pair for items in zip(given, clean, strict=True) for pair in conversions(*items)]
    return [(given, clean)] if isinstance(given, np.ndarray) and not np.may_share_memory(given, clean) else []


def cleaned(arg: Any, name: str) -> Any:
    """Bring data to the few types for which code is compiled: float64 and int64, in writable contiguous arrays."""
    if isinstance(arg, tuple):
        return like(arg, [cleaned(item, name) for item in arg])
    if sp.issparse(arg):
        raise TypeError(f"{name} is a sparse matrix: pass its data, indices and indptr, or use Linear")
    if isinstance(arg, np.floating | np.integer):
        return arg.item()
    if not isinstance(arg, list | range) and not hasattr(arg, "__array__"):
        return arg
    require_unmasked(arg, name)
    try:
        array = np.asarray(arg)
        kind = {"f": np.float64, "O": np.float64, "i": np.int64, "u": np.int64}.get(array.dtype.kind, array.dtype)
        return np.require(array, kind, ["C", "W", "A"])
    except (TypeError, ValueError):
        raise TypeError(f"{name} must hold numbers in a regular shape") from None
