"""The arguments of one call from Fortran, and the way back to that program's output."""

import ctypes
import re
from typing import Any

import numpy as np

from ._library import Library, address_of


class Arguments:
    """Names that start with I to N are integers."""

    def __init__(self, library: Library, addresses: dict[str, int]) -> None:
        self.library, self.addresses = library, addresses

    def __contains__(self, name: str) -> bool:
        return name in self.addresses

    def __getitem__(self, item: str) -> Any:
        """A number, such as NF or IPAR(2)."""
        name, *position = re.findall(r"\w+", item)
        return self.array(name, int(position[0]) if position else 1)[-1].item()

    def array(self, name: str, size: int) -> np.ndarray:
        """A copy."""
        kind = np.dtype(np.int32 if "I" <= name[0] <= "N" else np.float64)
        return np.frombuffer(ctypes.string_at(self.addresses[name], size * kind.itemsize), kind).copy()

    def store(self, name: str, values: Any) -> None:
        """Under the guard, and so in vain if the caller has passed a constant, which it cannot mean to read."""
        old = self.array(name, np.size(values))
        new = np.array(values, old.dtype)
        if new.tobytes() != old.tobytes():
            self.library.call(address_of(ctypes.memmove), self.addresses[name], new, new.nbytes)

    def print(self, form: str, before: Any = (), reals: Any = (), after: Any = ()) -> None:
        """Write integers, reals and more integers to unit 6."""
        text, integers = np.frombuffer(form.encode(), np.uint8), np.array([*before, *after], np.int32)
        words = text, text.size, integers, len(before), np.array(reals, float), len(reals), integers.size
        self.library.call(address_of(self.library.loaded.nbminimax_print), *words)
