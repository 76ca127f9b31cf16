"""The args of an element function as words of 64 bits, from which `jit` builds Numba's values again.

Numbers and arrays are stored without Numba, so that a script whose code is cached need not import it.
"""

import struct
from typing import Any

import numpy as np

from ..._native import Longs
from ..._native.locks import compiling
from ..._native.records import data_address

_FORMATS = {bool: "q", int: "q", float: "d", complex: "dd"}


class Arguments:
    """`kinds` is equal for args that the same code can take. It is `portable` if it says all about them in words."""

    def __init__(self, args: tuple[Any, ...]) -> None:
        self.values, self.portable, self._bytes = args, True, b""
        self.kinds = tuple(self._store(arg, position) for position, arg in enumerate(args))
        self.words: Longs = np.frombuffer(bytearray(self._bytes or bytes(8)), np.int64)

    def _store(self, arg: Any, position: int) -> Any:
        if isinstance(arg, tuple):
            return getattr(arg, "_fields", ()), *(self._store(item, position) for item in arg)
        if not is_plain(arg):
            with compiling:
                from . import jit

                kind, stored = jit.stored_form(arg, position)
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
